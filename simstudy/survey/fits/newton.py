"""Newton's method for Σ w F(z′λ) z = T, and the logistic model of response that is fitted by it.

With the F of a distance, this is calibration. With the logistic F, it is a logistic regression.
"""

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simstudy.kernels import kernel
from simstudy.survey.arithmetic import Classes, dot, quotient, row, weighted_dot
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.fit import Smoother
from simstudy.survey.fits.regression_fit import RegressionFit, invert_gram, least_squares, totals, unfitted
from simstudy.survey.treated import Causes

MAX_STEPS = 60
_HALVINGS = 30
_CLOSE = 1e-8
"""After an error this small, one more step is taken. If that step is long, λ is going to infinity."""
_TINY = 1e-12


class Link(IntEnum):
    """F(u)."""

    LINEAR = 0  # 1 + u
    RAKING = 1  # exp u
    LOGISTIC = 2  # 1 + exp u
    EMPIRICAL_LIKELIHOOD = 3  # 1 / (1 − u)
    PROBABILITY = 4  # 1 / (1 + exp −u)


class NewtonSolution(NamedTuple):
    """F(z′λ) and its derivative, which are 0 for units without weight, and how each replicate ended."""

    values: np.ndarray
    slopes: np.ndarray
    converged: np.ndarray
    falling: np.ndarray
    """Whether the equations hold only as z′λ goes to −∞ for some units; likewise `rising` for +∞."""
    rising: np.ndarray


def solve(regressors: np.ndarray, weights: np.ndarray, totals: np.ndarray, link: Link) -> NewtonSolution:
    """Solve for λ. The first regressor must be 1, and `totals` must have all replicates."""
    values, slopes, ends = _solved(regressors, weights, totals, int(link))
    return NewtonSolution(values, slopes, *ends.view(bool))


@kernel
def _solved(
    regressors: np.ndarray, weights: np.ndarray, totals: np.ndarray, link: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (samples, responses, p), n = totals.shape, regressors.shape[3]
    values, slopes = np.zeros((samples, responses, n)), np.zeros((samples, responses, n))
    ends, room, units = np.zeros((3, samples, responses), np.uint8), np.empty(p * n), np.empty(n, np.intp)
    w, f, df = np.empty(n), np.empty(n), np.empty(n)
    for s in range(samples):
        for r in range(responses):
            all_w, all_z, m = row(weights, s, r), row(regressors, s, r), 0
            for k in range(n):
                units[m], w[m] = k, all_w[k]
                m += all_w[k] > 0
            z = room[: p * m].reshape((p, m))
            for j in range(p):
                for k in range(m):
                    z[j, k] = all_z[j, np.uintp(units[k])]
            converged, falling, rising = _iterate(z, w[:m], totals[s, r], link, f[:m], df[:m])
            ends[0, s, r], ends[1, s, r], ends[2, s, r] = converged, falling, rising
            for k in range(m * converged):
                values[s, r, units[k]], slopes[s, r, units[k]] = f[k], df[k]
    return values, slopes, ends


def _iterate(
    z: np.ndarray, w: np.ndarray, total: np.ndarray, link: int, f: np.ndarray, df: np.ndarray
) -> tuple[bool, bool, bool]:
    """Solve for one replicate, leaving F and its derivative in `f` and `df`.

    Each step is halved until it brings the totals nearer. Returns `converged`, `falling` and `rising`.
    """
    (p, m), size = z.shape, dot(w, z[0])
    u, step, curvature = np.empty(m), np.empty(m), np.empty(m)
    inverse, gap, scale, room = np.empty((p, p)), np.empty(p), np.empty(p), np.empty(p)
    for j in range(p):
        scale[j] = max(size * weighted_dot(w, z[j], z[j]), 1e-300)
    start = _inverse_link(total[0] / size, link)
    for k in range(m):
        u[k], step[k] = start, 0.0
    error = length = distance = np.inf
    for _ in range(MAX_STEPS if m else 0):
        is_last, length = error < _CLOSE**2, 2.0
        for _ in range(_HALVINGS):
            length /= 2
            _evaluate(u, step, length, link, f, df)
            for j in range(p):
                gap[j] = total[j] - weighted_dot(w, f, z[j])
            if is_last or (distance == np.inf or _form(inverse, gap) < distance):
                break
        else:
            break
        error, lowest, highest = 0.0, 0.0, 0.0
        for j in range(p):
            error += gap[j] ** 2 / scale[j]
        for k in range(m):
            u[k], curvature[k] = u[k] + length * step[k], w[k] * df[k]
            lowest, highest, step[k] = min(lowest, step[k]), max(highest, step[k]), 0.0
        if is_last:
            return error < 100 * _CLOSE**2, lowest < -0.5, highest > 0.5
        invert_gram(z, curvature, inverse, room)
        distance = _form(inverse, gap)
        for j in range(p):
            change = dot(inverse[j], gap)
            for k in range(m):
                step[k] += change * z[j, k]
    return False, False, False


def _form(matrix: np.ndarray, vector: np.ndarray) -> float:
    """The quadratic form of `matrix` in `vector`."""
    found = 0.0
    for j in range(len(vector)):
        found += vector[j] * dot(matrix[j], vector)
    return found


def _evaluate(
    u: np.ndarray, step: np.ndarray, length: float, link: int, f: np.ndarray, df: np.ndarray
) -> None:
    """Write F and its derivative at u + length × step into `f` and `df`."""
    for k in range(len(u)):
        at = u[k] + length * step[k]
        if link == Link.LINEAR:
            f[k], df[k] = 1 + at, 1.0
        elif link == Link.EMPIRICAL_LIKELIHOOD:
            f[k] = 1 / (1 - at) if at < 1 else np.nan
            df[k] = f[k] * f[k]
        elif link == Link.PROBABILITY:
            odds = np.exp(min(-at, 300.0))
            f[k] = 1 / (1 + odds)
            df[k] = f[k] * f[k] * odds
        else:
            df[k] = np.exp(at)
            f[k] = df[k] + (link == Link.LOGISTIC)


def _inverse_link(value: float, link: int) -> float:
    if link == Link.LINEAR:
        return value - 1
    if link == Link.EMPIRICAL_LIKELIHOOD:
        return 1 - 1 / value
    if link == Link.PROBABILITY:
        return np.log(max(value, _TINY) / max(1 - value, _TINY))
    return np.log(max(value - (link == Link.LOGISTIC), _TINY))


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
