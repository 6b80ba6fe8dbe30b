"""Weighting by the inverse of an estimated probability of responding.

The augmented inverse probability weighted estimator, after Robins, Rotnitzky and Zhao (1994).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from simstudy.study.checks import count_faults
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.class_fit import ClassFit
from simstudy.survey.fits.fit import list_faults
from simstudy.survey.fits.regression_fit import least_squares, regressor_faults, unfitted
from simstudy.survey.fits.response_fit import PropensityFit, ResponseModel
from simstudy.survey.frame import Frame
from simstudy.survey.methods.calibration import ModelWeighting
from simstudy.survey.methods.reweighted import Reweighted, Scored, negative_weights
from simstudy.survey.plan import Plan
from simstudy.survey.treated import Treated, either

MAX_BINS = 200


@dataclass(frozen=True, kw_only=True)
class Propensity(ModelWeighting):
    """Divide each respondent's weight by p̂, from a logistic regression of response on the auxiliaries.

    Args:
        bins: Cut the sample into this many equal classes of p̂, and use their response rates instead.
    """

    kind = "propensity"
    bins: int | None = None

    def setting_faults(self) -> Iterator[str]:
        yield from super().setting_faults()
        if self.bins is not None:
            yield from count_faults("bins", self.bins, 2, MAX_BINS)

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        if 2 * (self.bins or 0) > plan.n:
            yield f"{self.bins} bins of {plan.n} sampled units leave under two in each. Use fewer bins."
        yield from super().faults(frame, plan)

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        response = data.shared(ResponseModel, self.auxiliaries)
        expansion, failed, noted, bins = response.expansion, response.failed, response.noted, None
        if self.bins is not None:
            bins = ClassFit(data, response.bins(data, self.bins), np.ones(data.weights.shape), True)
            expansion = data.responded + bins.shares(bins.x)
            failed = {**failed, "a bin has no respondent": bins.in_need(bins.donors == 0)}
            noted = {**noted, **bins.few_donors}
        if self.variance == "none":
            return Reweighted.fitted(data, expansion, None, failed, noted)
        score = PropensityFit(data, response, expansion)
        if bins is None:
            return Reweighted.fitted(data, expansion, score, failed, noted)
        return Scored(data, data.y_or_zero, expansion, bins, score=score, failed=failed, noted=noted)


@dataclass(frozen=True, kw_only=True)
class DoublyRobust(ModelWeighting):
    """Σ_s w (m + R (y − m) / p̂), with m from a linear regression and p̂ from a logistic one.

    That sum is linear in the respondents' y, and its weights serve every target.

    Args:
        response_auxiliaries: Those of the logistic regression, if they are not the `auxiliaries`.
    """

    kind = "doubly-robust"
    response_auxiliaries: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        self._freeze("response_auxiliaries")
        super().__post_init__()

    def column_names(self) -> list[str]:
        return [*self.auxiliaries, *self._of_response]

    def setting_faults(self) -> Iterator[str]:
        yield from super().setting_faults()
        yield from list_faults("response_auxiliaries", self.response_auxiliaries or ())

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        yield from regressor_faults(frame, self.response_auxiliaries or ())
        yield from super().faults(frame, plan)

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        response = data.shared(ResponseModel, self._of_response)
        outcome = data.shared(least_squares, self.auxiliaries)
        expansion = response.expansion + outcome.shares_in(1 - response.expansion)
        failed = either(unfitted(data, self.auxiliaries), response.failed)
        noted = response.noted | negative_weights(expansion)
        if self.variance == "none":
            return Reweighted.fitted(data, expansion, None, failed, noted)
        score = PropensityFit(data, response, response.expansion)
        return Scored(data, data.y_or_zero, expansion, outcome, score=score, failed=failed, noted=noted)

    @property
    def _of_response(self) -> tuple[str, ...]:
        return self.auxiliaries if self.response_auxiliaries is None else self.response_auxiliaries
