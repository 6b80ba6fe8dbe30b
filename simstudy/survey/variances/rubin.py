"""Rubin's (1987) rule, which combines the data sets of a multiple imputation."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from simstudy.study.estimate import Estimate
from simstudy.survey.arithmetic import quotient
from simstudy.survey.data import SurveyData
from simstudy.survey.targets import Target
from simstudy.survey.treated import NO_CAUSES, Causes, Treated, either
from simstudy.survey.variances.ordinary import AnyMethod, Variance


class MultiplyImputed(Treated):
    """Several completed data sets.

    Args:
        data_sets: They can be gone through once. Each is drawn in its turn, so only one is in memory.
        with_t: Whether intervals are the t intervals of Barnard and Rubin (1999), or normal ones.
        failed: Causes of failure beyond those of the single data sets.
    """

    def __init__(
        self, data: SurveyData, data_sets: Iterable[Treated], *, with_t: bool, failed: Causes = NO_CAUSES
    ) -> None:
        super().__init__(data, None, failed=failed)
        self.data_sets, self.with_t = data_sets, with_t

    def data_set(self) -> None:
        return None


class Rubin(Variance):
    """The ordinary variance within the data sets, plus the variance between them."""

    name = "rubin"

    def why_not_for(self, method: AnyMethod) -> str | None:
        return None if method.variance_traits.imputations > 1 else "needs several imputations"

    def estimates(
        self, method: AnyMethod, treated: Treated, targets: Mapping[str, Target]
    ) -> dict[str, Estimate]:
        if not isinstance(treated, MultiplyImputed):
            return {label: self._without(treated, target) for label, target in targets.items()}
        found: dict[str, list[Estimate]] = {label: [] for label in targets}
        for each in treated.data_sets:
            for label, target in targets.items():
                found[label].append(each.with_causes(each.estimate_as_observed(target), each.no_variance))
        degrees = treated.data.plan.degrees_of_freedom if treated.with_t else None
        return {label: treated.with_causes(_combined(each, degrees)) for label, each in found.items()}


def rubin(values: Sequence[np.ndarray], variances: Sequence[np.ndarray], degrees: int | None) -> Estimate:
    """Pool M estimates: the variance is their mean variance, plus (1 + 1/M) × the variance between them.

    `degrees` are the degrees of freedom that complete data would have. With them, the interval is the t
    interval of Barnard and Rubin (1999). A census has no variance within, and so has Rubin's M − 1 degrees.
    """
    count = len(values)
    mean, within = sum(values) / count, sum(variances) / count
    between = (1 + 1 / count) / (count - 1) * sum((value - mean) ** 2 for value in values)
    variance = within + between
    if degrees is None:
        return Estimate(mean, variance)
    missing = quotient(between, np.asarray(variance))
    observed = quotient((degrees + 3) / ((degrees + 1) * degrees), np.where(within > 0, 1 - missing, 0))
    inverse = missing**2 / (count - 1) + observed
    return Estimate(mean, variance, df=1 / np.where(inverse > 0, inverse, 1 / degrees))


def _combined(each: list[Estimate], degrees: int | None) -> Estimate:
    """A cause that applies to any one data set applies to the pooled estimate."""
    effects = "failed", "no_variance", "noted"
    causes: dict[str, Any] = {name: either(*(getattr(e, name) for e in each)) for name in effects}
    return dataclasses.replace(rubin([e.value for e in each], [e.variance for e in each], degrees), **causes)
