"""Regression imputation with a model of response: the estimator of Beaumont (2000).

The regression weights each respondent by the inverse of its response probability p. Equation numbers are
those of the paper.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simstudy.kernels import kernel
from simstudy.survey.arithmetic import Classes, choose, divide, quotient, row, weighted_dot
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.newton import classify
from simstudy.survey.fits.regression_fit import (
    COLLINEAR,
    LinearModel,
    RegressionFit,
    combined,
    empty_labels,
    inverse_gram,
    invert_gram,
    times,
    totals,
)
from simstudy.survey.methods.imputed import Predicted

MAX_PASSES = 100
TWO_CYCLE = "two-cycle, settled at random"
_NO_RESPONDENT = "a response class has no respondent"


class ResponseFit(NamedTuple):
    """Response probabilities, and the replicates in which estimating them failed or was doubtful."""

    expansion: np.ndarray
    """1/p for respondents and 0 for the rest, of (sample, response, unit)."""
    failed: dict[str, np.ndarray]
    noted: dict[str, np.ndarray]


class WeightedByResponse(Predicted):
    """The completed data of equations 2.6 and 2.7. Their mean is that of the predictions (equation 3.2)."""

    def __init__(self, data: SurveyData, model: LinearModel, response: ResponseFit, is_uniform: bool) -> None:
        fit = ConsistentFit(data, model, response.expansion)
        failed = {**empty_labels(data, model), COLLINEAR: fit.collinear & data.incomplete, **response.failed}
        super().__init__(data, fit, failed=failed, noted=response.noted)
        self._is_uniform = is_uniform

    @cached_property
    def mean(self) -> np.ndarray:
        data = self.data
        mean = data.mean_of(self.fit.predicted)
        if data.incomplete.all():
            return mean
        return np.where(data.incomplete, mean, data.mean_of(data.y_or_zero))  # those need no fit

    @cached_property
    def completed(self) -> Mapping[str, np.ndarray]:
        return {"y": self.data.completed_with(self.fit.predicted if self._is_uniform else self.fit.imputed)}


class ConsistentFit(RegressionFit):
    """Impute z′(B* + Δ*), where Δ* is such that a regression on the completed sample gives B* again.

    If there are too few nonrespondents to determine Δ*, only equation 3.1 is imposed, and Δ* is a multiple of
    λ. If all respondents have the same expansion, Δ* is 0.
    """

    def __init__(self, data: SurveyData, model: LinearModel, expansion: np.ndarray) -> None:
        super().__init__(data, model, expansion)
        self._y = data.y_or_zero

    @cached_property
    def predicted(self) -> np.ndarray:
        return self.predict(self._y)

    @property
    def imputed(self) -> np.ndarray:
        excess = totals(self.regressors, self._weights_r, self._y - self.predicted)
        return self.predicted - combined(self.regressors, times(self._inverse_o, excess))

    def predicted_y(self, data: SurveyData) -> np.ndarray:
        return self.predicted

    def shares(self, coefficients: np.ndarray) -> np.ndarray:
        total = self._of_recipients(coefficients)
        pull = combined(self.regressors, times(self._inverse_o, total))  # how each residual moves Δ*
        through_b = self._expanded(total + totals(self.regressors, self._weights_r, pull))
        return through_b - pull * self._responded / self.c

    @cached_property
    def _weights_r(self) -> np.ndarray:
        return self.model.weights * self._responded

    @cached_property
    def _inverse_o(self) -> np.ndarray:
        weights_o = self.model.weights * ~self._responded
        (inverse, dependent), lam = inverse_gram(self.regressors, weights_o), self.model.lam
        along = (
            lam[..., None]
            * lam[..., None, :]
            * quotient(1.0, np.vecdot(weights_o, self.c**2))[..., None, None]
        )
        return np.where((dependent > self.model.spare)[..., None, None], along, inverse)


def known_rates(data: SurveyData) -> ResponseFit:
    """The true probabilities. Where everyone responded, they are taken to be 1."""
    expansion = choose(data.responded, quotient(1.0, data.true_probabilities), np.zeros((1, 1, data.n)))
    return ResponseFit(np.where(data.incomplete[..., None], expansion, data.responded), {}, {})


def class_rates(data: SurveyData, classes: Classes) -> ResponseFit:
    """The weighted response rate of each unit's class."""
    size_r, size_o = classes.sums(data.weights, data.responded), classes.sums(data.weights, ~data.responded)
    return _in_classes(data, classes, size_r, size_o)


def robust_class_rates(
    data: SurveyData, model: LinearModel, limits: np.ndarray, rng: np.random.Generator
) -> ResponseFit:
    """Response rates in classes of y, by the robust method of section 4.

    Put the nonrespondents into classes by their predicted y, refit with the rates that this gives, and
    repeat. If the classes go round in a cycle, one point of the cycle is chosen at random.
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
