"""Where method, target and design meet: a block after its nonresponse has been treated."""

import dataclasses
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from simstudy.study.estimate import Estimate

if TYPE_CHECKING:
    from simstudy.survey.data import SurveyData
    from simstudy.survey.targets import Target

Causes = Mapping[str, np.ndarray]


def either(*all_causes: Causes) -> dict[str, np.ndarray]:
    """Each cause, in the replicates where any of these has it."""
    found: dict[str, np.ndarray] = {}
    for causes in all_causes:
        found |= {cause: found.get(cause, False) | mask for cause, mask in causes.items()}
    return found


class Variable(NamedTuple):
    """d·h(y) − offset: a target varies as the weighted total of this does, up to a factor.

    d is 1 in the `domain` and 0 outside. h(y) is y itself, or with a `threshold` the indicator of y ≤ that.
    """

    domain: np.ndarray
    threshold: np.ndarray | float | None = None
    offset: np.ndarray | float = 0.0

    def h(self, y: np.ndarray) -> np.ndarray:
        return y if self.threshold is None else (y <= self.threshold).astype(float)

    def of(self, y: np.ndarray) -> np.ndarray:
        return self.domain * self.h(y) - self.offset


@dataclass(frozen=True, eq=False)
class Treated:
    """Values and weights from which any target can be estimated, and the replicates that have none.

    This class takes the values for observed ones. Its subclasses know how a method made them.
    """

    data: "SurveyData"
    values: np.ndarray
    _: KW_ONLY
    failed: Causes = field(default_factory=dict)
    no_variance: Causes = field(default_factory=dict)
    noted: Causes = field(default_factory=dict)
    are_predictions: bool = False
    """Whether imputed values lack the scatter of real ones."""

    @property
    def weights(self) -> np.ndarray:
        return self.data.weights

    def variance(self, variable: Variable) -> np.ndarray:
        """The variance estimate of the variable's total."""
        return self.data.plan.total_variance(variable.of(self.values), self.data.units)

    def as_observed(self) -> "Treated":
        """The same values, with the ordinary variance."""
        alone = {"only one respondent": self.data.respondents == 1}
        return Treated(
            self.data,
            self.values,
            failed=self.failed,
            no_variance=alone,
            noted=self.noted,
            are_predictions=self.are_predictions,
        )

    def estimates(self, targets: "Mapping[str, Target]", with_variance: bool = True) -> dict[str, Estimate]:
        return {label: self.estimate(target, with_variance) for label, target in targets.items()}

    def estimate(self, target: "Target", with_variance: bool = True) -> Estimate:
        """The target's estimate in every replicate, with the method's causes before its own."""
        found, shape = target.estimate(self, with_variance), self.data.responded.shape[:2]
        figures = {name: getattr(found, name) for name in ("value", "variance", "low", "high")}
        changes: dict[str, Any] = {n: np.broadcast_to(v, shape) for n, v in figures.items() if v is not None}
        for effect in ("failed", "no_variance", "noted"):
            changes[effect] = {**getattr(self, effect), **getattr(found, effect)}
        return dataclasses.replace(found, **changes)

    @cached_property
    def ascending(self) -> np.ndarray:
        """Each replicate's units, in order of their values."""
        return np.argsort(self.values, axis=-1)
