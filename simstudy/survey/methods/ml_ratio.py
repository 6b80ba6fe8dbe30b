"""The maximum likelihood estimator of Beaumont (1999), in the notation of `selection.py`.

The parameters are α₀, α₁, d and log σ². They are found by Newton's method within a trust region.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from simstudy.kernels import kernel, sums_in_any_order
from simstudy.survey.fits.class_fit import needs_x_positive
from simstudy.survey.frame import Frame
from simstudy.survey.methods.selection import (
    MAX_STEPS,
    TOLERANCE,
    SelectionEstimator,
    SelectionFit,
    Standardized,
    fill_odds,
    has_run_away,
    units_of,
)
from simstudy.survey.plan import Plan

_C_SQUARED = (16 * np.sqrt(3) / (15 * np.pi)) ** 2
_FIRST_RADIUS = 0.5

Expansion = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Each replicate's log-likelihood, with its gradient and Hessian."""


@dataclass(frozen=True)
class MLRatio(SelectionEstimator):
    """Ratio imputation by maximum likelihood, for response that depends on y itself.

    It fits the ratio model with normal errors together with a response probability that is logistic in y. It
    is efficient if both models hold, and can be badly biased if the errors are not normal. x must be
    positive. The likelihood can have several maxima; this is the one reached by climbing from ordinary ratio
    imputation.

    The paper gives no variance estimator, so there are no intervals.

    References:
        Beaumont (1999), equations 3.3 and 3.4, after Greenlees, Reece and Zieschang (1982).

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import MLRatio
        >>> sample = pd.DataFrame({"x": range(1, 31)})
        >>> sample["y"] = 2 * sample["x"] + sample["x"] ** 0.5 * ([1, -1, 0.5, -0.5, 0] * 6)
        >>> sample.loc[[6, 15, 20, 23, 27, 29], "y"] = None
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": MLRatio()}
        ... ).table["estimate"].round(2).tolist()
        [30.75]
    """

    kind = "ml-ratio"
    reads_x = True

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        yield from needs_x_positive(frame, "the likelihood of the ratio model")

    def _fit(self, block: Standardized) -> SelectionFit:
        rows = block.open
        parameters = np.pad(block.ignorable, ((0, 0), (0, 1)))
        sums = block.apply(_residual_sums, rows, *block.line(rows, 0.0))
        parameters[rows, 3] = np.log(sums[:, 2] / sums[:, 0])
        value, gradient, hessian = _expand(block, rows, parameters[rows], sums)
        radius = np.full(len(rows), _FIRST_RADIUS)
        for _ in range(MAX_STEPS):
            step, at_top = _ascent(gradient, hessian, radius)
            parameters[rows[at_top]] += step[at_top]
            going = ~at_top & ~has_run_away(parameters[rows])
            rows, sums, step, radius, value, gradient, hessian = (
                each[going] for each in (rows, sums, step, radius, value, gradient, hessian)
            )
            if not rows.size:
                break
            trial = _expand(block, rows, parameters[rows] + step, sums)
            better = trial[0] >= value - 1e-14
            parameters[rows[better]] += step[better]
            for old, new in zip((value, gradient, hessian), trial, strict=True):
                old[better] = new[better]
            length = np.linalg.norm(step, axis=1)
            radius = np.where(better, np.maximum(radius, 1.5 * length), length / 4)
        return block.finished(parameters, rows)


def _ascent(gradient: np.ndarray, hessian: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step within `radius` that most raises the quadratic model, and whether it ends at a maximum."""
    curvature, axes = np.linalg.eigh(-hessian)
    slopes = np.vecdot(axes.mT, gradient[:, None])
    damping = np.maximum(1e-12 - curvature[:, :1], 0)
    for _ in range(8):  # Moré and Sorensen (1983)
        moves = slopes / (curvature + damping)
        length = np.linalg.norm(moves, axis=1, keepdims=True)
        rate = (moves**2 / (curvature + damping)).sum(axis=1, keepdims=True)
        damping += np.where(length > radius[:, None], (length / radius[:, None] - 1) * length**2 / rate, 0)
    return np.vecdot(axes, moves[:, None]), (damping[:, 0] == 0) & (length[:, 0] < TOLERANCE)


def _expand(block: Standardized, rows: np.ndarray, parameters: np.ndarray, sums: np.ndarray) -> Expansion:
    """The three terms of the log-likelihood, added up."""
    value, gradient, hessian = _nonresponse_term(block, rows, parameters)
    response = block.apply(_response_sums, rows, parameters)
    value += response[:, 0]
    gradient[:, :2] += response[:, 1:3]
    hessian[:, :2, :2] -= response[:, [[3, 4], [4, 5]]]

    (size, size_u, squares), shift, log_variance = sums.T, parameters[:, 2], parameters[:, 3]
    precision = np.exp(-log_variance)
    misfit, pull = precision * (squares + shift**2 * size_u) / 2, precision * shift * size_u
    value -= size * log_variance / 2 + misfit
    gradient[:, 2:] += np.column_stack([-pull, misfit - size / 2])
    hessian[:, 2:, 2:] += np.array([[-precision * size_u, pull], [pull, -misfit]]).T
    return value, gradient, hessian


@kernel
@sums_in_any_order
def _residual_sums(
    units: np.ndarray, m: np.ndarray, rows: np.ndarray, level: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """Σ 1, Σ u and Σ e²/u over the respondents, at d = 0: all that the normal density needs."""
    sums = np.empty((len(rows), 3))
    for j in range(len(rows)):
        w, v, t, _, _ = units_of(units, m, rows[j])
        size = size_u = squares = 0.0
        for k in range(len(w)):
            size, size_u = size + w[k], size_u + w[k] * (1 + v[k])
            squares += w[k] * (t[k] - level[j] - slope[j] * v[k]) ** 2 / (1 + v[k])
        sums[j, 0], sums[j, 1], sums[j, 2] = size, size_u, squares
    return sums


@kernel
@sums_in_any_order
def _response_sums(units: np.ndarray, m: np.ndarray, rows: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Σ log p over the respondents, its two derivatives, and the three entries of its information."""
    sums, odds = np.empty((len(rows), 6)), np.empty(units.shape[2])
    for j in range(len(rows)):
        w, _, t, _, _ = units_of(units, m, rows[j])
        fill_odds(parameters[j, 0], parameters[j, 1], t, odds)
        by_0 = by_1 = by_00 = by_01 = by_11 = 0.0
        for k in range(len(w)):
            p = 1 / (1 + odds[k])
            miss = w[k] * odds[k] * p
            by_0, by_1 = by_0 + miss, by_1 + miss * t[k]
            by_00, by_01, by_11 = by_00 + miss * p, by_01 + miss * p * t[k], by_11 + miss * p * t[k] ** 2
        for entry, value in enumerate((_log_probability(w, odds), by_0, by_1, by_00, by_01, by_11)):
            sums[j, entry] = value
    return sums


def _log_probability(w: np.ndarray, odds: np.ndarray) -> float:
    total = 0.0
    for k in range(len(w)):
        total -= w[k] * np.log(1 + odds[k])
    return total


def _nonresponse_term(block: Standardized, rows: np.ndarray, parameters: np.ndarray) -> Expansion:
    """Σ log(1 − E p) over the nonrespondents, by the chain rule from `_nonresponse_sums`."""
    a0, a1, shift, log_variance = parameters.T
    level, slope = block.line(rows, shift)
    noise = _C_SQUARED * np.exp(log_variance)
    blur = noise * a1**2
    sums = block.apply(_nonresponse_sums, rows, np.column_stack([a0 + a1 * level, a1 * slope, blur]))
    first, second = sums[:, 1:4], sums[:, [[4, 5, 7], [5, 6, 8], [7, 8, 9]]]

    zero, one = np.zeros_like(a0), np.ones_like(a0)
    jacobian = np.array([[one, level, a1, zero], [zero, slope, a1, zero], [zero, 2 * noise * a1, zero, blur]])
    jacobian = jacobian.transpose(2, 0, 1)
    hessian = jacobian.mT @ second @ jacobian
    hessian[:, [1, 2], [2, 1]] += (first[:, 0] + first[:, 1])[:, None]
    hessian[:, 1::2, 1::2] += (
        first[:, 2] * np.array([[2 * noise, 2 * noise * a1], [2 * noise * a1, blur]])
    ).T
    return sums[:, 0], np.vecdot(jacobian.mT, first[:, None]), hessian


@kernel
@sums_in_any_order
def _nonresponse_sums(units: np.ndarray, m: np.ndarray, rows: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """That sum, and its first and second derivatives with respect to `inner`: level, slope and blur.

    Approximation 3.4 makes the log-odds of E p equal to h = k·(level + slope·v), k = 1 / √(1 + blur·u).
    """
    n = units.shape[2]
    sums, ks, hs, odds = np.empty((len(rows), 10)), np.empty(n), np.empty(n), np.empty(n)
    for j in range(len(rows)):
        _, _, _, w, v = units_of(units, m, rows[j])
        for i in range(len(w)):
            ks[i] = 1 / np.sqrt(1 + inner[j, 2] * (1 + v[i]))
            hs[i] = ks[i] * (inner[j, 0] + inner[j, 1] * v[i])
        fill_odds(0.0, -1.0, hs[: len(w)], odds)
        by_l = by_s = by_b = by_ll = by_ls = by_ss = by_lb = by_sb = by_bb = 0.0
        for i in range(len(w)):
            k, h, q = ks[i], hs[i], 1 / (1 + odds[i])
            miss, fade = w[i] * odds[i] * q, (1 + v[i]) * k * k
            twice, mixed = miss * q * k * k, miss * (q * h + 1) * k * fade / 2
            by_l, by_s, by_b = by_l - miss * k, by_s - miss * k * v[i], by_b + miss * h * fade / 2
            by_ll, by_ls, by_ss = by_ll - twice, by_ls - twice * v[i], by_ss - twice * v[i] ** 2
            by_lb, by_sb = by_lb + mixed, by_sb + mixed * v[i]
            by_bb -= miss * (q * h + 3) * h * fade**2 / 4
        found = _log_probability(w, odds), by_l, by_s, by_b, by_ll, by_ls, by_ss, by_lb, by_sb, by_bb
        for entry, value in enumerate(found):
            sums[j, entry] = value
    return sums
