"""What a method makes of a block of samples: completed columns and final weights.

Every survey estimate passes through a `Treated`. A method returns one, a target reads its figure from it,
and a variance asks it how that figure varies.
"""

import functools
from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from simstudy.study.estimate import Estimate, WrongReturnError
from simstudy.survey.arithmetic import quotient

if TYPE_CHECKING:
    from simstudy.survey.data import SurveyData
    from simstudy.survey.targets import Target

Causes = Mapping[str, np.ndarray]
"""For each cause, a mask of (sample, response) that marks the replicates to which it applies."""
NO_CAUSES: Causes = MappingProxyType({})


class Variable(NamedTuple):
    """The linearized variable of a target: the target varies as the weighted total of this does.

    Its value for a unit is domain × h(column) − offset.

    Attributes:
        column: The name of the column that the target is a figure of.
        domain: 1 for the units in the target's domain, and 0 for the others.
        threshold: With it, h(y) is the indicator of y ≤ threshold. Without it, h(y) is y.
        offset: Subtracted from each unit's value, and so weighted by the final weights.
        centre: Subtracted from each sampled unit under its design weight, whatever its final weight.
    """

    column: str
    domain: np.ndarray
    threshold: np.ndarray | float | None = None
    offset: np.ndarray | float = 0.0
    centre: np.ndarray | float = 0.0

    def h(self, values: np.ndarray) -> np.ndarray:
        if self.threshold is None:
            return values
        return (values <= self.threshold).astype(float)

    def of(self, values: np.ndarray) -> np.ndarray:
        """The variable, for units that have these values in its column."""
        return self.domain * self.h(values) - self.offset


TotalVariance = Callable[[Variable], np.ndarray]
"""A function that gives the variance estimate of a variable's total, in every replicate."""


class Treated:
    """A block of samples after its nonresponse has been treated. `Method.treat` returns one.

    Use this class for a method that only says which values and weights it arrives at. That gives every
    target and the variance "bootstrap"; without new weights, "ordinary" too. For "linearized", return a
    `Predicted`.

    Args:
        data: The block that was treated.
        completed: The columns that the method filled in, by name, such as `{"y": values}`. Each is an array
            of (sample, response, unit). A method that only changes weights gives `{}`.
        weights: The final weights, of (sample, response, unit). By default they are the design weights.
        failed: For each cause, a mask of (sample, response) of the replicates that have no estimate.
        noted: Likewise, of the replicates that are used in full, and counted under the cause.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Method, Treated
        >>> class CarryForward(Method):
        ...     variance = "ordinary"
        ...     def treat(self, data, rng):
        ...         return Treated(data, {"y": data.completed_with(data.x)})
        >>> sample = pd.DataFrame({"last": [10, 20, 30, 40], "this": [12, None, 33, 47]})
        >>> found = simstudy.estimate(
        ...     sample, x="last", y="this", population_size=100, estimators={"carried": CarryForward()}
        ... )
        >>> found.table["estimate"].round(2).tolist()
        [28.0]
    """

    # Subclasses say what more they know. Any of these may be a property that is computed when first asked.
    fit: Any = None
    """The fit behind the values or weights, if the linearized variance can use one."""
    mean: Any = None
    """The estimate of the population's mean of y, if it can be had without building the values."""
    mean_variance: Any = None
    """Likewise the ordinary variance of that mean."""
    expansion: Any = None
    """What each design weight is multiplied by, or None if the weights are unchanged."""
    are_predictions = False
    """Whether the imputed values lack the scatter of real ones."""
    is_observed = False
    """Whether every value is a real one, so that nonresponse adds nothing to the variance."""

    def __init__(
        self,
        data: "SurveyData",
        completed: Mapping[str, np.ndarray] | None,
        *,
        weights: np.ndarray | None = None,
        failed: Causes = NO_CAUSES,
        noted: Causes = NO_CAUSES,
    ) -> None:
        self.data, self.failed, self.noted = data, failed, noted
        if weights is not None:
            self.expansion = quotient(_by_unit(weights, data, "weights"), data.weights)
        if completed is None:  # a subclass builds the columns when they are first needed
            return
        if not isinstance(completed, Mapping):
            raise WrongReturnError('gave completed values without a name; write Treated(data, {"y": values})')
        self.completed = {name: _by_unit(values, data, name) for name, values in completed.items()}
        if "y" not in completed:
            unserved = ((self.weights != 0) & ~data.responded).any(axis=-1)
            self.failed = {**failed, "a nonrespondent has a weight and no value": unserved}

    @cached_property
    def completed(self) -> Mapping[str, np.ndarray]:
        """The columns that the method filled in, by name."""
        raise WrongReturnError('gave no completed columns; write Treated(data, {"y": values})')

    @cached_property
    def weights(self) -> np.ndarray:
        """The final weights."""
        if self.expansion is None:
            return self.data.weights
        return self.data.weights * self.expansion

    @property
    def no_variance(self) -> Causes:
        """The replicates in which the fit cannot show the scatter of y."""
        return NO_CAUSES if self.fit is None else self.fit.no_variance

    @property
    def variance_notes(self) -> Causes:
        """The replicates in which a variance that rests on the fit is doubtful."""
        return NO_CAUSES if self.fit is None else self.fit.noted

    def column(self, name: str) -> np.ndarray:
        """A column as targets see it: completed by the method, or else with 0 for each missing value.

        Args:
            name: "y", "x", or the name of a further column.
        """
        if name in self.completed:
            return self.completed[name]
        return self.data.values_or_zero(name)

    def ascending(self, name: str) -> np.ndarray:
        """Each replicate's units in the order of their values. All quantiles of a column share one sort.

        Args:
            name: The column to sort by.
        """
        if name not in self._orders:
            self._orders[name] = np.argsort(self.column(name), axis=-1)
        return self._orders[name]

    def data_set(self) -> np.ndarray | None:
        """The completed y, with NaN in replicates that failed. None if y alone does not give the estimate."""
        if self.expansion is not None:
            return None
        y = np.broadcast_to(self.column("y"), self.data.responded.shape)
        return np.where(any_of(self.failed)[..., None], np.nan, y)

    def with_y(self, values: np.ndarray) -> "Treated":
        """The block as a subclass's `completed` has filled it in, under the design weights.

        Args:
            values: The completed y.
        """
        return Treated(self.data, {"y": values}, failed=self.failed)

    def estimate(self, target: "Target", variance: TotalVariance | None = None) -> Estimate:
        """The target's figure in every replicate, without the method's causes.

        Args:
            target: What to estimate.
            variance: What gives the variance of a total. Without it, the estimate has no variance.
        """
        if variance is None and target.plain and self.mean is not None:
            return target.from_mean(self.data, self.mean)
        return target.estimate(self, variance)

    def estimate_as_observed(self, target: "Target") -> Estimate:
        """The same figure with the ordinary variance, which takes all values for observed ones.

        Args:
            target: What to estimate.
        """
        if target.plain and self.mean_variance is not None:
            return target.from_mean(self.data, self.mean, self.mean_variance)
        return self.estimate(target, self.ordinary_variance)

    def ordinary_variance(self, variable: Variable) -> np.ndarray:
        """The design's variance estimate of a total, as if all values had been observed.

        Args:
            variable: What is totalled.
        """
        return self.data.plan.total_variance(variable.of(self.column(variable.column)), self.data.units)

    def linearized_variance(self, variable: Variable) -> np.ndarray:
        """The variance estimate of a total that allows for nonresponse. Subclasses with a fit supply it.

        Args:
            variable: What is totalled.
        """
        return self.ordinary_variance(variable)

    def with_causes(
        self, found: Estimate, no_variance: Causes = NO_CAUSES, noted: Causes = NO_CAUSES
    ) -> Estimate:
        """An estimate as the runner takes it: one figure for each replicate, with all its causes.

        A replicate is charged to its first cause, so those of the method come before those of the target.

        Args:
            found: The target's figures and causes.
            no_variance: The replicates in which the chosen variance is not defined.
            noted: The chosen variance's notes.
        """
        shape = self.data.responded.shape[:2]
        figures = [
            values if values is None or values.shape == shape else np.broadcast_to(values, shape)
            for values in (found.value, found.variance, found.low, found.high)
        ]
        return Estimate(
            *figures,
            df=found.df,
            failed=either(self.failed, found.failed),
            no_variance=either(no_variance, found.no_variance),
            noted=either(self.noted, noted, found.noted),
        )

    @cached_property
    def _orders(self) -> dict[str, np.ndarray]:
        return {}


def either(*all_causes: Causes) -> dict[str, np.ndarray]:
    """Combine causes. One that is given twice applies wherever either of its masks does."""
    found: dict[str, np.ndarray] = {}
    for causes in all_causes:
        for cause, mask in causes.items():
            found[cause] = found[cause] | mask if cause in found else mask
    return found


def any_of(causes: Causes) -> np.ndarray:
    """The replicates to which at least one of the causes applies."""
    return functools.reduce(np.logical_or, causes.values(), np.zeros((1, 1), bool))


def _by_unit(values: Any, data: "SurveyData", name: str) -> np.ndarray:
    """Check the shape of what a method gave, because compiled loops do not check their indices."""
    values = np.asarray(values, float)
    samples, responses, units = data.responded.shape
    if values.shape not in ((samples, responses, units), (samples, 1, units)):
        raise WrongReturnError(
            f"gave {name} of shape {values.shape}; expected {data.responded.shape}, like data.responded"
        )
    return values
