"""What all multiple imputation shares: the data sets' estimates, combined by Rubin's rule."""

import dataclasses
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from simstudy.study.checks import count_faults
from simstudy.study.estimate import Estimate
from simstudy.survey.data import SurveyData
from simstudy.survey.estimator import Estimator, Method
from simstudy.survey.frame import Frame
from simstudy.survey.plan import Plan
from simstudy.survey.recipients import Recipients
from simstudy.survey.targets import Target
from simstudy.survey.treated import Causes, Treated, either
from simstudy.survey.variances.closed_forms import mean_and_variance
from simstudy.survey.variances.rubin import rubin

MAX_IMPUTATIONS = 1000


@dataclass(frozen=True)
class MultipleImputation(Estimator):
    """`interval` is normal as in Lee, Rancourt and Särndal (1994), or t as in Barnard and Rubin (1999)."""

    interval: Literal["normal", "t"] = field(default="normal", kw_only=True)

    @abstractmethod
    def _imputations(self, data: SurveyData, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """The values of the `Recipients` in each data set."""

    @abstractmethod
    def _failed(self, data: SurveyData) -> Causes: ...

    def estimate(self, data: SurveyData, rng: np.random.Generator) -> Estimate:
        each = [Estimate(*mean_and_variance(data, imputed)) for imputed in self._imputations(data, rng)]
        return self._combined(data, each)

    def estimate_targets(
        self, data: SurveyData, rng: np.random.Generator, targets: Mapping[str, Target]
    ) -> Mapping[str, Estimate]:
        completed = (
            data.shared(Recipients).completed(data, imputed) for imputed in self._imputations(data, rng)
        )
        found = [Treated(data, values).estimates(targets) for values in completed]
        return {label: self._combined(data, [each[label] for each in found]) for label in targets}

    def _combined(self, data: SurveyData, each: list[Estimate]) -> Estimate:
        found = _combined(each, data.plan.degrees_of_freedom if self.interval == "t" else None)
        return dataclasses.replace(found, failed=either(self._failed(data), found.failed))


@dataclass(frozen=True)
class Repeatable(Method):
    """A random imputation. Several `imputations` are combined by Rubin's rule, with a t interval.

    Each of them first gives the respondents the random weights of a Bayesian bootstrap (Rubin 1981), so that
    the data sets differ by the error of the fit too.
    """

    imputations: int = field(default=1, kw_only=True)

    @abstractmethod
    def _drawn(self, data: SurveyData, rng: np.random.Generator, bootstrap: np.ndarray | None) -> Treated:
        """One imputation. `bootstrap` multiplies the weights, and is 0 for nonrespondents."""

    def setting_faults(self) -> Iterator[str]:
        yield from count_faults("imputations", self.imputations, 1, MAX_IMPUTATIONS)
        if self.imputations > 1 and self.variance != "none":
            yield f'multiple imputation has the variance of Rubin (1987). Remove "{self.variance}".'

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        yield from plan.variance_faults() if self.imputations > 1 else super().faults(frame, plan)

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        return self._drawn(data, rng, None)

    def completed(self, data: SurveyData, rng: np.random.Generator) -> np.ndarray | None:
        return None if self.imputations > 1 else super().completed(data, rng)

    def _from_treated(
        self, data: SurveyData, rng: np.random.Generator, targets: Mapping[str, Target]
    ) -> dict[str, Estimate]:
        if self.imputations == 1:
            return super()._from_treated(data, rng, targets)
        bootstraps = (
            rng.standard_exponential(data.responded.shape) * data.responded for _ in range(self.imputations)
        )
        data_sets = (self._drawn(data, rng, weights) for weights in bootstraps)
        found = [
            dataclasses.replace(each.as_observed(), no_variance=each.no_variance).estimates(targets)
            for each in data_sets
        ]
        degrees = data.plan.degrees_of_freedom
        return {label: _combined([each[label] for each in found], degrees) for label in targets}


def _combined(each: list[Estimate], degrees: int | None) -> Estimate:
    """A cause in any data set is one of the whole."""
    return dataclasses.replace(
        rubin([e.value for e in each], [e.variance for e in each], degrees),
        failed=either(*(e.failed for e in each)),
        no_variance=either(*(e.no_variance for e in each)),
        noted=either(*(e.noted for e in each)),
    )
