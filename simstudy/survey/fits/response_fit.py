"""Response probabilities from a logistic regression, and what their estimation does to a variance."""

from functools import cached_property

import numpy as np

from simstudy.kernels import kernel
from simstudy.survey.arithmetic import Classes, quotient
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.fit import Smoother
from simstudy.survey.fits.newton import MAX_STEPS, Link, solve
from simstudy.survey.fits.regression_fit import (
    RegressionFit,
    least_squares,
    totals,
    unfitted,
)
from simstudy.survey.treated import Causes


class ResponseModel:
    """The logistic regression of response on the auxiliaries, under the design weights.

    Get it through `data.shared`. `expansion` is 1/p̂ for respondents, and 0 for the rest.
    """

    def __init__(self, data: SurveyData, auxiliaries: tuple[str, ...]) -> None:
        self.model, some = data.shared(least_squares, auxiliaries).model, data.incomplete
        responding = totals(self.model.regressors, data.weights * data.responded, np.ones((1, 1, data.n)))
        found = solve(self.model.regressors, data.weights, responding, Link.PROBABILITY)
        self.probabilities = np.where(some[..., None], found.values, 1.0)
        self.expansion = quotient(data.responded, self.probabilities)
        self.failed = {
            **unfitted(data, auxiliaries),
            "separation: some nonrespondents are like no respondent": found.falling & some,
            f"no convergence in {MAX_STEPS} steps": ~found.converged & some,
        }
        certain = found.rising & ~found.falling & some
        self.noted = {"separation: some respondents are like no nonrespondent": certain}

    def bins(self, data: SurveyData, count: int) -> Classes:
        """Classes of p̂ with equally many sampled units, as nearly as ties allow."""
        ascending = np.sort(np.where(data.padding, np.inf, self.probabilities), axis=-1)
        last = np.maximum(-(-data.sizes[..., None] * np.arange(1, count) // count) - 1, 0)
        return Classes(_binned(self.probabilities, np.take_along_axis(ascending, last, axis=-1)), count)


class PropensityFit(Smoother):
    """The part m = p̂ z′c of a variable whose imbalance the estimated probabilities remove.

    c = (Σ_r w (1 − p̂) z z′)⁻¹ Σ_r w g (1 − p̂) z y, after Kim and Kim (2007). g is the method's `expansion`:
    1/p̂, or the inverse response rate of a bin of p̂.
    """

    def __init__(self, data: SurveyData, response: ResponseModel, expansion: np.ndarray) -> None:
        self._p, self.expansion = response.probabilities, expansion
        self._fit = RegressionFit(data, response.model, (1 - self._p) * data.responded)

    def predict(self, values: np.ndarray) -> np.ndarray:
        return self._p * self._fit.predict(values * self.expansion)

    @cached_property
    def leverage(self) -> np.ndarray:
        return self._fit.leverage * np.minimum(self._p * self.expansion, 1)

    @property
    def no_variance(self) -> Causes:
        return self._fit.no_variance


@kernel
def _binned(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    codes = np.empty(values.shape, np.intp)
    for s in range(values.shape[0]):
        for r in range(values.shape[1]):
            classify(values[s, r], limits[s, r], codes[s, r])
    return codes


def classify(values: np.ndarray, limits: np.ndarray, codes: np.ndarray) -> None:
    """Write the class of each value into `codes`. A value on a limit goes to the class below."""
    for k in range(len(values)):
        codes[k] = values[k] > limits[0]
    for limit in limits[1:]:  # for a few limits, much quicker than a binary search
        for k in range(len(values)):
            codes[k] += values[k] > limit
