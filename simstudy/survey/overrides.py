"""Users' estimators that override `estimate` or `completed`, wrapped so that they have `treat` like ours."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.study.estimate import Estimate, as_estimate
from simstudy.survey.data import SurveyData
from simstudy.survey.targets import Target
from simstudy.survey.treated import NO_CAUSES, Causes, TotalVariance, Treated
from simstudy.survey.variances.ordinary import Traits

_completing: ContextVar[Any] = ContextVar("completing", default=None)
"""The method whose own `completed` is running. If that calls `estimate`, it must not be called again."""


class _Wrapped:
    """What a variance asks of a method, answered for a user's estimator."""

    def __init__(self, estimator: Any) -> None:
        self.estimator, self.needs_truth = estimator, estimator.needs_truth
        self.classes = getattr(estimator, "classes", None)
        traits = getattr(estimator, "variance_traits", None)
        self.variance_traits = traits if isinstance(traits, Traits) else Traits()


class OwnCompleted(_Wrapped):
    """A subclass of a method that fills in y in its own way. The estimate follows those values."""

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        if _completing.get() is self.estimator:
            return self.estimator.treat(data, rng)
        treated = self.estimator.treat(data, copy.deepcopy(rng))
        token = _completing.set(self.estimator)
        try:
            values = self.estimator.completed(data, rng)
        finally:
            _completing.reset(token)
        if values is None:
            return treated
        inherited = treated.data_set()
        if inherited is not None and np.array_equal(values, inherited, equal_nan=True):
            return treated
        return treated.with_y(values)


class OwnEstimator(_Wrapped):
    """An estimator that computes the mean by itself. `estimate_targets` gives its other targets."""

    def __init__(self, estimator: Any, estimate_targets: Callable[..., Mapping[str, Estimate]]) -> None:
        super().__init__(estimator)
        self.estimate_targets = estimate_targets

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        return _Asked(data, self, rng)


class _Asked(Treated):
    """It holds no values, and answers each target by asking the user's estimator."""

    def __init__(self, data: SurveyData, own: OwnEstimator, rng: np.random.Generator) -> None:
        super().__init__(data, None)
        self._own, self._rng = own, rng

    def estimate(self, target: Target, variance: TotalVariance | None = None) -> Estimate:
        data = self.data
        if not target.plain:
            label = next(label for label, each in data.targets.items() if each is target)
            return self._others[label]
        # Each call gets the same random numbers, so that all targets come from one imputation.
        rng = copy.deepcopy(self._rng) if data.targets else self._rng
        aimed = data.aimed_at(target.plain) if data.targets else data
        mean = as_estimate(self._own.estimator.estimate(aimed, rng))
        return mean if target.plain == "mean" else scaled(mean, data.weight_total)

    def with_causes(
        self, found: Estimate, no_variance: Causes = NO_CAUSES, noted: Causes = NO_CAUSES
    ) -> Estimate:
        """The runner checks what a user returned, so it is passed on untouched."""
        return found

    @cached_property
    def _others(self) -> Mapping[str, Estimate]:
        others = {label: target for label, target in self.data.targets.items() if not target.plain}
        return self._own.estimate_targets(self._own.estimator, self.data, copy.deepcopy(self._rng), others)


def scaled(found: Estimate, factor: np.ndarray) -> Estimate:
    """An estimate with all its figures multiplied by a factor of (sample, 1), as from a mean to a total."""

    def times(values: Any, power: int = 1) -> Any:
        if values is None:
            return None
        return values * (factor[:, 0] if np.ndim(values) == 1 else factor) ** power

    figures = {name: times(getattr(found, name)) for name in ("value", "se", "low", "high")}
    return dataclasses.replace(found, variance=times(found.variance, 2), **figures)
