"""The yardstick: what the survey would have found had everyone answered.

The mean of the respondents.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from simstudy.study.estimate import Estimate
from simstudy.survey.data import SurveyData
from simstudy.survey.designs.srswor import mean_variance
from simstudy.survey.estimator import Method
from simstudy.survey.fits.class_fit import class_fit
from simstudy.survey.frame import Frame
from simstudy.survey.methods.reweighted import Reweighted
from simstudy.survey.plan import Plan
from simstudy.survey.requirements import needs_srswor
from simstudy.survey.treated import Treated


@dataclass(frozen=True)
class FullResponse(Method):
    """The true y of the whole sample, with the design's variance estimate under either name."""

    kind = "full-response"
    is_random = False
    variance: Literal["ordinary", "linearized", "none"] = "ordinary"

    @property
    def needs_truth(self) -> bool:
        return True

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        return _Observed(data, data.true_y)


class _Observed(Treated):
    def as_observed(self) -> Treated:
        return self


@dataclass(frozen=True)
class RespondentMean(Method):
    """The respondents alone, whose weights grow by one factor to those of the whole sample.

    The variance "srswor" is (1/m − 1/N) s²_r, as in Rancourt, Lee and Särndal (1994, section 5).
    """

    kind = "respondent-mean"
    is_random = False
    variance: Literal["srswor", "linearized", "bootstrap", "none"] = "srswor"

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        if self.variance == "srswor":
            return needs_srswor(plan, "the respondent mean's variance", 'variance = "linearized"')
        return super().faults(frame, plan)

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        fit = data.shared(class_fit, None, "mean")
        expansion = data.responded + fit.shares(fit.x)
        return Reweighted(
            data, data.y_or_zero, expansion, fit, failed=fit.failed, no_variance=fit.no_variance
        )

    def estimate(self, data: SurveyData, rng: np.random.Generator) -> Estimate:
        if self.variance == "linearized":
            return super().estimate(data, rng)
        s = data.moments
        variance = mean_variance(s.yy_r, s.m, data.N) if self.variance == "srswor" else None
        return Estimate(s.y_r, variance, failed=s.no_respondent, no_variance=s.one_respondent)
