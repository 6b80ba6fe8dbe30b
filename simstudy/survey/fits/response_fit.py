"""Response probabilities that are uniform within classes, as in Beaumont (2000).

Response probabilities from a logistic regression, and what their estimation does to a variance.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from simstudy.kernels import kernel
from simstudy.survey.arithmetic import Classes, divide, quotient, row, weighted_dot
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.fit import Smoother, incomplete
from simstudy.survey.fits.newton import MAX_STEPS, Link, solve
from simstudy.survey.fits.regression_fit import (
    LinearModel,
    RegressionFit,
    invert_gram,
    least_squares,
    totals,
    unfitted,
)
from simstudy.survey.treated import Causes

TWO_CYCLE = "two-cycle, settled at random"
MAX_PASSES = 100
_NO_RESPONDENT = "a response class has no respondent"


class ResponseFit(NamedTuple):
    expansion: np.ndarray
    """1/p for respondents and 0 for the rest, of (sample, response, unit)."""
    failed: dict[str, np.ndarray]
    noted: dict[str, np.ndarray]


def class_rates(data: SurveyData, classes: Classes) -> ResponseFit:
    """The weighted response rate of each unit's class."""
    size_r, size_o = classes.sums(data.weights, data.responded), classes.sums(data.weights, ~data.responded)
    return _in_classes(data, classes, size_r, size_o)


def robust_class_rates(
    data: SurveyData, model: LinearModel, limits: np.ndarray, rng: np.random.Generator
) -> ResponseFit:
    """Section 4: class the nonrespondents by their predicted y, refit with the new rates, and repeat.

    A cycle is left at a point chosen at random.
    """
    classes = cut(data.y_or_zero, limits)
    size_r, coins = classes.sums(data.weights, data.responded), rng.random(data.responded.shape[:2])
    units = model.regressors, data.weights, model.weights, data.y_or_zero, data.responded, classes.codes
    size_o, period = _settled(*units, size_r, limits, coins, MAX_PASSES)
    fit = _in_classes(data, classes, size_r, size_o)
    noted = {TWO_CYCLE: period == 2, "longer cycle, settled at random": period > 2}
    return ResponseFit(
        fit.expansion, fit.failed | {f"no convergence in {MAX_PASSES} passes": period == 0}, noted
    )


def cut(values: np.ndarray, limits: np.ndarray) -> Classes:
    """Classes of the values. A value on a limit goes to the class below."""
    return Classes(_cut(np.asarray(values, float), limits), len(limits) + 1)


def _in_classes(data: SurveyData, classes: Classes, size_r: np.ndarray, size_o: np.ndarray) -> ResponseFit:
    failed = {_NO_RESPONDENT: ((size_r == 0) & (size_o > 0)).any(axis=-1)}
    return ResponseFit(classes.spread(1 + quotient(size_o, size_r), data.responded), failed, {})


@kernel
def _cut(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    codes = np.empty(values.shape, np.intp)
    for s in range(values.shape[0]):
        for r in range(values.shape[1]):
            classify(values[s, r], limits, codes[s, r])
    return codes


def classify(values: np.ndarray, limits: np.ndarray, codes: np.ndarray) -> None:
    for k in range(len(values)):
        codes[k] = values[k] > limits[0]
    for limit in limits[1:]:  # for a few limits, much quicker than a binary search
        for k in range(len(values)):
            codes[k] += values[k] > limit


@kernel
def _settled(
    regressors: np.ndarray,
    weights: np.ndarray,
    fit_weights: np.ndarray,
    y: np.ndarray,
    responded: np.ndarray,
    codes: np.ndarray,
    size_r: np.ndarray,
    limits: np.ndarray,
    coins: np.ndarray,
    passes: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The nonrespondents' weight in each class, and the length of the cycle that ended the passes, or 0."""
    (samples, responses, n), p, count = responded.shape, regressors.shape[2], len(limits) + 1
    size_o, periods = np.zeros(size_r.shape), np.zeros((samples, responses), np.intp)
    history, factors, w, predicted = np.zeros((passes + 1, count)), np.empty(count), np.empty(n), np.empty(n)
    inverse, right, absent, classes = (
        np.empty((p, p)),
        np.empty(p),
        np.empty(n, np.intp),
        np.empty(n, np.intp),
    )
    for s in range(samples):
        for r in range(responses):
            z, plain, missing = row(regressors, s, r), row(fit_weights, s, r), 0
            for k in range(n):
                absent[missing] = k
                missing += not responded[s, r, k]
            for latest in range(1, passes + 1):
                for c in range(count):
                    factors[c], history[latest, c] = 1 + divide(history[latest - 1, c], size_r[s, r, c]), 0.0
                for k in range(n):
                    w[k] = plain[k] * responded[s, r, k] * factors[np.uintp(codes[s, r, k])]
                _predict(z, w, y[s, r], absent[:missing], inverse, right, predicted)
                classify(predicted[:missing], limits, classes)
                for j in range(missing):
                    history[latest, classes[j]] += weights[s, 0, absent[j]]
                periods[s, r] = period = _period(history, latest)
                if period:
                    for c in range(count):
                        size_o[s, r, c] = history[latest - 1 - int(coins[s, r] * period), c]
                    break
    return size_o, periods


def _predict(
    z: np.ndarray,
    w: np.ndarray,
    y: np.ndarray,
    units: np.ndarray,
    inverse: np.ndarray,
    right: np.ndarray,
    predicted: np.ndarray,
) -> None:
    """z′B for `units`, into the start of `predicted`. `inverse` and `right` are room to work in."""
    invert_gram(z, w, inverse, right)
    for i in range(len(z)):
        right[i] = weighted_dot(w, z[i], y)
    for j in range(len(units)):
        predicted[j] = 0.0
    for i in range(len(z)):
        coefficient = 0.0
        for other in range(len(z)):
            coefficient += inverse[i, other] * right[other]
        for j in range(len(units)):
            predicted[j] += coefficient * z[i, np.uintp(units[j])]


def _period(history: np.ndarray, latest: int) -> int:
    """How many passes ago the classes last had their latest weights, or 0."""
    for period in range(1, latest + 1):
        same = True
        for c in range(history.shape[1]):
            same &= history[latest, c] == history[latest - period, c]
        if same:
            return period
    return 0


class ResponseModel:
    """The logistic regression of response on the auxiliaries, under the design weights.

    Get it through `data.shared`. `expansion` is 1/p̂ for respondents, and 0 for the rest.
    """

    def __init__(self, data: SurveyData, auxiliaries: tuple[str, ...]) -> None:
        self.model, some = data.shared(least_squares, auxiliaries).model, data.shared(incomplete)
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
    """m = p̂ z′c: the part of a variable whose imbalance the estimated probabilities remove.

    c = (Σ_r w (1 − p̂) z z′)⁻¹ Σ_r w g (1 − p̂) z y, after Kim and Kim (2007). The method's `expansion` g is
    1/p̂, or stands in for it.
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
