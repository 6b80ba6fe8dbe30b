"""The part that estimates: any `Estimator`, and the `Method` that treats nonresponse."""

import copy
import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from simstudy.study.estimate import Estimate, as_estimate
from simstudy.survey.data import SurveyData
from simstudy.survey.frame import Frame
from simstudy.survey.parts import Part
from simstudy.survey.plan import Plan
from simstudy.survey.requirements import variance_faults
from simstudy.survey.targets import MeanTarget, Target, TotalTarget
from simstudy.survey.treated import Treated
from simstudy.survey.variances.bootstrap import bootstrap_faults, bootstrapped

_FOR_EVERY_TARGET = ("none", "ordinary", "linearized", "bootstrap")
_PLAIN: dict[str, Target] = {"mean": MeanTarget(), "total": TotalTarget()}


@dataclass(frozen=True)
class Estimator(Part, ABC):
    """An estimator whose `variance` is "bootstrap" gets that variance, unless it returns one of its own."""

    is_random: ClassVar[bool] = True
    """False spares the cost of a stream; `rng` is then None."""
    reads_x: ClassVar[bool] = False
    """Whether it needs x, although its `column_names` do not say so."""

    @property
    def needs_truth(self) -> bool:
        """Whether it uses what no survey sees: true response probabilities, or nonrespondents' y."""
        return False

    @abstractmethod
    def estimate(self, data: SurveyData, rng: np.random.Generator) -> Any:
        """Estimate the population mean for every replicate. Totals follow from it."""

    def faults(self, frame: Frame, plan: Plan) -> Iterable[str]:
        """Why it cannot be used on this frame under this plan. Asked before the run."""
        return ()

    def completed(self, data: SurveyData, rng: np.random.Generator) -> np.ndarray | None:
        """y after imputation, if the method makes one such data set. `rng` is as for `estimate`."""
        return None

    def estimate_targets(
        self, data: SurveyData, rng: np.random.Generator, targets: Mapping[str, Target]
    ) -> Mapping[str, Estimate]:
        """Estimate targets other than the population's mean and total. `rng` is as for `estimate`."""
        if (completed := self.completed(data, rng)) is None:
            raise ValueError("`completed` returned None, and the study's targets need the completed data")
        completed = np.asarray(completed, float)
        gaps = {"the completed data are not finite": ~np.isfinite(completed).all(axis=-1)}
        return Treated(data, completed, failed=gaps).estimates(targets, with_variance=False)

    def __call__(self, data: SurveyData, rng: np.random.Generator) -> Any:
        data = data.revealed() if self.needs_truth else data
        found = _estimates(self, data, rng)
        if _name_in(self, "variance") == "bootstrap" and (bare := _without_variance(found)):
            found |= bootstrapped(bare, functools.partial(_estimates, self), data, _name_in(self, "classes"))
        if degrees := data.plan.interval_degrees:
            found = {label: _with_degrees(each, degrees) for label, each in found.items()}
        return found if data.targets else found[data.target]


@dataclass(frozen=True)
class Method(Estimator):
    """Imputation or weighting. From `treat` follow every target and, under every design, its variance.

    A method that has a closed form for the mean overrides `estimate` too, with the same random draws.
    """

    if TYPE_CHECKING:

        @property
        def variance(self) -> str: ...

    @abstractmethod
    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        """Complete the data, or change the weights."""

    def estimate(self, data: SurveyData, rng: np.random.Generator) -> Estimate:
        (found,) = self._from_treated(data, rng, {"": _PLAIN[data.target]}).values()
        return found if data.target == "mean" else _scaled(found, 1 / data.weight_total)

    def estimate_targets(
        self, data: SurveyData, rng: np.random.Generator, targets: Mapping[str, Target]
    ) -> Mapping[str, Estimate]:
        return self._from_treated(data, rng, targets)

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        yield from (
            bootstrap_faults(plan) if self.variance == "bootstrap" else variance_faults(plan, self.variance)
        )

    def _freeze(self, *names: str) -> None:
        """Make tuples of those of these fields that were given as lists."""
        for name in names:
            if isinstance(values := getattr(self, name), list | np.ndarray):
                object.__setattr__(self, name, tuple(np.asarray(values).tolist()))

    def _treated(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        return self.treat(data, rng)

    def _from_treated(
        self, data: SurveyData, rng: np.random.Generator, targets: Mapping[str, Target]
    ) -> dict[str, Estimate]:
        treated = self._treated(data, rng)
        if self.variance == "ordinary":
            treated = treated.as_observed()
        return treated.estimates(targets, with_variance=self.variance in ("ordinary", "linearized"))


def target_faults(estimator: Any, targets: Mapping[str, Target]) -> Iterator[str]:
    """Why the estimator cannot give all of these targets."""
    others = [label for label, target in targets.items() if not target.plain]
    if not (others and isinstance(estimator, Estimator)):
        return
    only = f"only the population's mean and total, not the target {others[0]!r}"
    if is_users(estimator, "estimate"):
        if not (is_users(estimator, "completed") or is_users(estimator, "estimate_targets")):
            yield f"`estimate` gives {only}. Add a method `completed` that returns the completed data."
    elif (variance := _name_in(estimator, "variance") or "none") not in _FOR_EVERY_TARGET:
        yield f'variance "{variance}" serves {only}. Use "linearized" or "none".'


def _estimates(estimator: Estimator, data: SurveyData, rng: np.random.Generator) -> dict[str, Estimate]:
    """By target. Every call gets the same random numbers, so that all targets come from one imputation."""
    if not data.targets:
        return {data.target: _plain(estimator, data, rng)}
    found, others = dict[str, Estimate](), {}
    for label, target in data.targets.items():
        if target.plain:
            found[label] = _plain(estimator, data.aimed_at(target.plain), copy.deepcopy(rng))
        else:
            others[label] = target
    if others:
        inherited = is_users(estimator, "estimate") and not is_users(estimator, "estimate_targets")
        found |= (Estimator if inherited else type(estimator)).estimate_targets(estimator, data, rng, others)
    return {label: found[label] for label in data.targets}


def _plain(estimator: Estimator, data: SurveyData, rng: np.random.Generator) -> Estimate:
    mean = as_estimate(estimator.estimate(data, rng))
    return mean if data.target == "mean" else _scaled(mean, data.weight_total)


def _scaled(mean: Estimate, factor: np.ndarray) -> Estimate:
    def times(values: Any, power: int = 1) -> Any:
        if values is None:
            return None
        return values * (factor[:, 0] if np.ndim(values) == 1 else factor) ** power

    scaled = {name: times(getattr(mean, name)) for name in ("value", "se", "low", "high")}
    return dataclasses.replace(mean, variance=times(mean.variance, 2), **scaled)


def _with_degrees(found: Estimate, degrees: int) -> Estimate:
    has_error = found.variance is not None or found.se is not None
    is_open = has_error and found.df is None and found.low is None
    return dataclasses.replace(found, df=degrees) if is_open else found


def _without_variance(found: Mapping[str, Estimate]) -> dict[str, Estimate]:
    return {label: e for label, e in found.items() if e.variance is None and e.se is None and e.low is None}


def _name_in(estimator: Estimator, attribute: str) -> str | None:
    """A user's estimator may lack the attribute, or mean something else by it."""
    value = getattr(estimator, attribute, None)
    return value if isinstance(value, str) else None


def is_users(estimator: Estimator, method: str) -> bool:
    return not getattr(type(estimator), method).__module__.startswith("simstudy.")
