"""Estimators, and the one path that every estimate takes.

    treated   = method.treat(data, rng)
    estimates = VARIANCES[name].estimates(method, treated, targets)

Every built-in estimator is a `Method`, which has the one hook `treat`. A user may instead override
`estimate` or `completed`; `overrides.py` makes such an estimator look like a method.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from simstudy.errors import refuse, unknown
from simstudy.study.estimate import Estimate, WrongReturnError
from simstudy.survey.data import SurveyData
from simstudy.survey.frame import Frame
from simstudy.survey.overrides import OwnCompleted, OwnEstimator, scaled
from simstudy.survey.parts import Part, kinds
from simstudy.survey.plan import Plan
from simstudy.survey.targets import NOT_FINITE, PLAIN_TARGETS, Target
from simstudy.survey.treated import Treated
from simstudy.survey.variances import VARIANCES
from simstudy.survey.variances.ordinary import AnyMethod, Traits, Variance


@dataclass(frozen=True)
class Estimator(Part, ABC):
    """The base class for an estimator of your own that computes its own estimate and variance.

    Write `estimate`, which gives the population's mean. The total follows from it. Other targets need
    `completed` too. If your estimator imputes or reweights, subclass `Method` instead: that gives it every
    target and variance.

    If the class says `variance = "bootstrap"`, estimates that come without a variance get the bootstrap's.

    Examples:
        >>> import numpy as np, pandas as pd, simstudy
        >>> from simstudy.survey import Estimator
        >>> class Carried(Estimator):
        ...     def estimate(self, data, rng):
        ...         completed = np.where(data.responded, data.y, data.x)
        ...         return data.mean_of(completed), data.variance_of(completed)
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40], "y": [12, None, 33, 47]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"carried": Carried()}
        ... ).table["estimate"].round(2).tolist()
        [28.0]
    """

    is_random: ClassVar[bool] = True
    """Set it to False if the estimator draws nothing. That saves making a stream, and `rng` is then None."""
    reads_x: ClassVar[bool] = False
    """Whether it needs x, although its `column_names` do not say so."""

    @property
    def needs_truth(self) -> bool:
        """Whether it uses what no survey sees: true response probabilities, or nonrespondents' y."""
        return False

    @abstractmethod
    def estimate(self, data: SurveyData, rng: np.random.Generator) -> Any:
        """Estimate the population's mean in every replicate. A total is that times the sum of the weights.

        Args:
            data: A block of samples and their response sets.
            rng: This estimator's own random stream.

        Returns:
            The estimates, `(estimates, variances)`, or an `Estimate`. Arrays are of (sample, response).
        """

    def completed(self, data: SurveyData, rng: np.random.Generator) -> np.ndarray | None:
        """y after imputation, of (sample, response, unit), or None if there is no single such data set.

        Args:
            data: A block of samples and their response sets.
            rng: A stream that gives the same numbers as that of `estimate`.
        """
        return None

    def estimate_targets(
        self, data: SurveyData, rng: np.random.Generator, targets: Mapping[str, Target]
    ) -> Mapping[str, Estimate]:
        """Estimate the targets other than the population's mean and total.

        Args:
            data: A block of samples and their response sets.
            rng: A stream that gives the same numbers as that of `estimate`.
            targets: Those targets, by label.
        """
        if (completed := self.completed(data, rng)) is None:
            raise ValueError("`completed` returned None, and the study's targets need the completed data")
        gaps = {NOT_FINITE: ~np.isfinite(completed).all(axis=-1)}
        treated = Treated(data, {"y": completed}, failed=gaps)
        return {label: treated.with_causes(treated.estimate(target)) for label, target in targets.items()}

    def faults(self, frame: Frame, plan: Plan) -> Iterable[str]:
        """Why it cannot be used on this frame under this design, in sentences. It is asked before the run.

        Args:
            frame: The population, or a real sample.
            plan: The design, as it applies to that frame.
        """
        return ()

    def __call__(self, data: SurveyData, rng: np.random.Generator) -> Any:
        """The study's target as an `Estimate`, or a dict of them if the study has `targets`."""
        if self.needs_truth:
            data = data.revealed()
        method, variance = _as_method(self)
        targets = data.targets or {data.target: PLAIN_TARGETS[data.target]}
        found = _estimates(method, variance, data, rng, targets)
        if degrees := data.plan.interval_degrees:
            found = {label: _with_degrees(each, degrees) for label, each in found.items()}
        return found if data.targets else found[data.target]


@dataclass(frozen=True)
class Method(Estimator):
    """The base class for a method of imputation or weighting. Write `treat`, and the rest follows.

    The method then serves every target under every design. Give it a field or attribute `variance`, which
    may be "none", "ordinary" or "bootstrap". If `treat` returns a `Predicted`, say so in the attribute
    `variance_traits`, and "linearized" and perhaps "jackknife" serve it too.

    Under a design of random size, samples are filled up with nonrespondents of weight 0. If the method gives
    those no part, say so with `allows_padding = True`; without that, such a design is refused.

    Examples:
        >>> from dataclasses import dataclass
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Method, Treated
        >>> @dataclass(frozen=True)
        ... class Grown(Method):
        ...     growth: float
        ...     variance: str = "ordinary"
        ...     def treat(self, data, rng):
        ...         return Treated(data, {"y": data.completed_with(self.growth * data.x)})
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40], "y": [12, None, 33, 47]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"grown": Grown(1.2)}
        ... ).table["estimate"].round(2).tolist()
        [29.0]
    """

    _listed: ClassVar[tuple[str, ...]] = ()
    """The fields that may be given as lists. They become tuples, so that the method can be hashed."""
    _is_mean_or_hot_deck: ClassVar[bool] = False

    if TYPE_CHECKING:  # most subclasses make it a field, and a field here would change their order

        @property
        def variance(self) -> str: ...

    def __post_init__(self) -> None:
        for name in self._listed:
            if isinstance(values := getattr(self, name), list | np.ndarray):
                object.__setattr__(self, name, tuple(np.asarray(values).tolist()))
        super().__post_init__()
        refuse(_variance_setting_faults(self))

    @property
    def variance_traits(self) -> Traits:
        """What the variances need to know about this method."""
        return Traits()

    @abstractmethod
    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        """Complete the data or change the weights, in every replicate at once.

        Args:
            data: A block of samples and their response sets.
            rng: This estimator's own random stream.
        """

    def estimate(self, data: SurveyData, rng: np.random.Generator) -> Estimate:
        (found,) = Method.estimate_targets(self, data, rng, {"": PLAIN_TARGETS[data.target]}).values()
        return found if data.target == "mean" else scaled(found, 1 / data.weight_total)

    def completed(self, data: SurveyData, rng: np.random.Generator) -> np.ndarray | None:
        return self.treat(data.revealed() if self.needs_truth else data, rng).data_set()

    def estimate_targets(
        self, data: SurveyData, rng: np.random.Generator, targets: Mapping[str, Target]
    ) -> Mapping[str, Estimate]:
        method, variance = _heeding_completed(self), variance_of(self)
        if variance.name == "bootstrap":  # it is added last, so that it reruns a subclass's whole `estimate`
            variance = VARIANCES["none"]
        return _estimates(method, variance, data, rng, targets)

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        variance = variance_of(self)
        if reason := variance.why_not_under(plan):
            instead = '"linearized"' if "linearized" in variances_for(self) else '"ordinary" or "none"'
            yield f'variance "{variance.name}" {reason}. Use {instead}.'
        yield from variance.faults(frame, plan)


def variance_of(method: Method) -> Variance:
    """The variance that a method's settings ask for."""
    if method.variance_traits.imputations > 1:
        return VARIANCES["rubin"]
    return VARIANCES.get(_variance_name(method), VARIANCES["none"])


def variances_for(method: Method) -> list[str]:
    """The names of the variances that hold for a method, under at least one design."""
    return [name for name, variance in VARIANCES.items() if not variance.why_not_for(method)]


def target_faults(estimator: Any, targets: Mapping[str, Target]) -> Iterator[str]:
    """Why the estimator cannot give all of these targets."""
    others = [label for label, target in targets.items() if not target.plain]
    if not (others and isinstance(estimator, Estimator)):
        return
    only = f"only the population's mean and total, not the target {others[0]!r}"
    if overrides(estimator, "estimate"):
        if not (overrides(estimator, "completed") or overrides(estimator, "estimate_targets")):
            yield f"`estimate` gives {only}. Add a method `completed` that returns the completed data."
    elif isinstance(estimator, Method) and not (variance := variance_of(estimator)).serves_every_target:
        general = "linearized" if "linearized" in variances_for(estimator) else "ordinary"
        yield f'variance "{variance.name}" serves {only}. Use "{general}" or "none".'


def overrides(estimator: Estimator, name: str) -> bool:
    """Whether a user's class has its own `estimate`, `completed` or `estimate_targets`. Ours never do."""
    return getattr(type(estimator), name) not in (getattr(Estimator, name), getattr(Method, name))


def always_heeded_completed(method: Method) -> bool:
    """Whether 0.1.0 used a subclass's own `completed`. It did for single mean and hot-deck imputation."""
    return method._is_mean_or_hot_deck and method.variance_traits.imputations == 1


def _estimates(
    method: AnyMethod, variance: Variance, data: SurveyData, rng: Any, targets: Mapping[str, Target]
) -> dict[str, Estimate]:
    """Treat the block, and then estimate every target with this variance."""
    treated = method.treat(data, rng)
    if not isinstance(treated, Treated):
        raise WrongReturnError(
            f'`treat` returned {type(treated).__name__}; return Treated(data, {{"y": values}}) or a Predicted'
        )
    if isinstance(method, Method) and type(treated) is Treated and not treated.is_observed:
        changed = (data.responded & (treated.column("y") != data.y_or_zero)).any(axis=-1)
        treated.noted = {**treated.noted, "the method changed the y of respondents too": changed}
    return variance.estimates(method, treated, targets)


def _as_method(estimator: Estimator) -> tuple[AnyMethod, Variance]:
    """Any estimator as something that has `treat`, and the variance that goes with it."""
    has_own_estimate, has_own_targets = (
        overrides(estimator, "estimate"),
        overrides(estimator, "estimate_targets"),
    )
    if isinstance(estimator, Method) and not (has_own_estimate or has_own_targets):
        return _heeding_completed(estimator), variance_of(estimator)
    # If a subclass changes the estimate, its parent's `treat` no longer tells what the other targets are.
    estimate_targets = type(estimator).estimate_targets if has_own_targets else Estimator.estimate_targets
    name = "bootstrap" if _variance_name(estimator) == "bootstrap" else "none"
    return OwnEstimator(estimator, estimate_targets), VARIANCES[name]


def _heeding_completed(method: Method) -> AnyMethod:
    """The method, with the values of a subclass's own `completed` in the place of those of `treat`.

    A subclass that overrides `estimate` as well has made its change there, and it must not be made twice.
    """
    if overrides(method, "completed") and (
        always_heeded_completed(method) or not overrides(method, "estimate")
    ):
        return OwnCompleted(method)
    return method


def _variance_name(estimator: Estimator) -> str:
    """A user's estimator may lack the attribute `variance`, or mean something else by it."""
    name = getattr(estimator, "variance", None)
    return name if isinstance(name, str) else "none"


def _variance_setting_faults(method: Method) -> Iterator[str]:
    name = getattr(method, "variance", "none")
    if not isinstance(name, str) or name not in VARIANCES:
        # A subclass may have a setting of this name for its own purposes.
        types = [field.type for field in dataclasses.fields(method) if field.name == "variance"]
        if (isinstance(name, str) or types == [str]) and not overrides(method, "estimate"):
            yield unknown("variance", name, variances_for(method))
    elif name != "none" and (reason := VARIANCES[name].why_not_for(method)):
        is_in_class = name == getattr(type(method), "variance", None) == "bootstrap"
        if is_in_class and isinstance(method, tuple(kinds(Method).values())):  # type: ignore[type-abstract]
            return  # the subclass of a built-in method may ask for the bootstrap, as any `Estimator` may
        choices = ", ".join(f'"{each}"' for each in variances_for(method))
        cure = f'Remove "{name}"' if method.variance_traits.imputations > 1 else f"Use one of {choices}"
        yield f'variance "{name}" {reason}. {cure}.'


def _with_degrees(found: Estimate, degrees: int) -> Estimate:
    """Give an estimate the design's degrees of freedom, unless it has its own, or its own interval."""
    has_error = found.variance is not None or found.se is not None
    if has_error and found.df is None and found.low is None:
        return dataclasses.replace(found, df=degrees)
    return found
