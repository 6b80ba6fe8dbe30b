"""The two estimators that others are compared with: full response, and the respondents alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simstudy.survey.data import SurveyData
from simstudy.survey.estimator import Method
from simstudy.survey.fits.class_fit import ClassFit, class_fit
from simstudy.survey.methods.reweighted import Reweighted
from simstudy.survey.treated import NO_CAUSES, Treated
from simstudy.survey.variances.ordinary import Traits


@dataclass(frozen=True)
class FullResponse(Method):
    """What the survey would have found had everyone answered. Add it to a study as a yardstick.

    It uses the true y of the whole sample, so it works only in a simulation. Reports show it, and never
    recommend it.

    Args:
        variance: "ordinary" or "linearized", which here are both the design's variance estimate; or "none".

    Examples:
        >>> import simstudy
        >>> from simstudy.survey import FullResponse
        >>> study = simstudy.load_study("beaumont1999")
        >>> "yardstick" in study.add(estimators={"yardstick": FullResponse()}).estimators
        True
    """

    kind = "full-response"
    is_random = False
    variance_traits = Traits(fit="general")
    variance: str = "ordinary"

    @property
    def needs_truth(self) -> bool:
        return True

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        treated = Treated(data, {"y": data.true_y})
        treated.is_observed = True
        return treated


@dataclass(frozen=True)
class RespondentMean(Method):
    """Ignore the nonrespondents: all respondents' weights grow by one factor, to those of the sample.

    It is unbiased only if response is uniform. Use it to see how much the other methods gain.

    Args:
        variance: "srswor", which is (1/m − 1/N) s²_r for m respondents and holds only under SRSWOR; or
            "linearized", "bootstrap" or "none".

    References:
        Rancourt, Lee and Särndal (1994), section 5.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import RespondentMean
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": RespondentMean()}
        ... ).table["estimate"].round(2).tolist()
        [37.0]
    """

    kind = "respondent-mean"
    is_random = False
    variance_traits = Traits(fit="general", reweights=True, closed_forms=("srswor",))
    variance: str = "srswor"

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        return _Respondents(data)


class _Respondents(Reweighted):
    """The respondents, whose weights grow by one factor. Their mean is known without building the weights."""

    variance_notes = NO_CAUSES

    def __init__(self, data: SurveyData) -> None:
        Treated.__init__(self, data, None, failed=data.moments.no_respondent)

    @cached_property
    def mean(self) -> np.ndarray:
        return self.data.moments.y_r

    @cached_property
    def fit(self) -> ClassFit:
        return self.data.shared(class_fit, None, "mean")

    @cached_property
    def expansion(self) -> np.ndarray:
        return self.data.responded + self.fit.shares(self.fit.x)
