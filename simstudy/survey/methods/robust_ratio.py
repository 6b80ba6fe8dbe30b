"""The robust estimators R-T1 and R-T1M of Beaumont (1999), in the notation of `selection.py`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from simstudy.kernels import kernel, sums_in_any_order
from simstudy.survey.fits.class_fit import needs_x_not_negative
from simstudy.survey.frame import Frame
from simstudy.survey.methods.selection import (
    MAX_STEPS,
    TOLERANCE,
    SelectionEstimator,
    SelectionFit,
    Standardized,
    fill_odds,
    has_run_away,
    odds_against,
    units_of,
)
from simstudy.survey.plan import Plan

_LONGEST_STEP = 0.5
_MOST_PASSES = 100.0
"""One step goes no further than this many passes of the paper's algorithm at their present pace."""
_FAR, _MOST_IMPLIED = 0.5, 1.5
"""A fit has run away if |d| is above 0.5 and it implies over 1.5 times the actual nonrespondents."""


@dataclass(frozen=True)
class RobustRatio(SelectionEstimator):
    """Ratio imputation for response that depends on y itself, without assuming normal errors.

    It solves Σ_r (y − βx) / p(y) = 0 together with a logistic regression of response on y, in which βx stands
    for a nonrespondent's y. x must not be negative.

    The paper gives no variance estimator, so there are no intervals.

    Args:
        modified: False gives the paper's R-T1. True gives R-T1M, in which the equation for the slope of the
            logistic regression multiplies by βx for the respondents too.

    References:
        Beaumont (1999).

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import RobustRatio
        >>> sample = pd.DataFrame({"x": range(1, 31)})
        >>> sample["y"] = 2 * sample["x"] + sample["x"] ** 0.5 * ([1, -1, 0.5, -0.5, 0] * 6)
        >>> sample.loc[[6, 15, 20, 23, 27, 29], "y"] = None
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": RobustRatio()}
        ... ).table["estimate"].round(2).tolist()
        [30.7]
    """

    kind = "robust-ratio"
    reads_x = True
    modified: bool = False

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        yield from needs_x_not_negative(frame, "robust ratio imputation")

    def _fit(self, block: Standardized) -> SelectionFit:
        parameters, rows = block.ignorable.copy(), block.open
        radius, heading = np.full(len(parameters), _LONGEST_STEP), np.zeros_like(parameters)
        for _ in range(MAX_STEPS):
            if not rows.size:
                break
            step = self._step(block, rows, parameters[rows])
            length = np.abs(step).max(axis=1)
            turned_back = np.vecdot(step, heading[rows]) < 0
            radius[rows] = np.minimum(radius[rows] * np.where(turned_back, 0.5, 1.2), _LONGEST_STEP)
            heading[rows] = step * (radius[rows] / np.maximum(length, radius[rows]))[:, None]
            parameters[rows] += heading[rows]
            rows = rows[(length > TOLERANCE) & ~has_run_away(parameters[rows])]
        far = np.flatnonzero(np.abs(parameters[:, 2]) > _FAR)
        overblown = np.zeros(len(parameters), bool)
        overblown[far] = block.apply(_implied, far, parameters[far]) > _MOST_IMPLIED
        failed = block.finished(parameters, rows).failed
        return SelectionFit(parameters, failed | {"ran away: a few respondents got huge weights": overblown})

    def _step(self, block: Standardized, rows: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Newton's step for all three equations, kept in the direction of the paper's alternating algorithm.

        One pass of that algorithm moves d by `drift`, and each later pass by `gain` times as much as the one
        before. Newton's step is the sum of all these moves. A solution that the algorithm would move away
        from is thus never taken.
        """
        a0, a1, shift = parameters.T
        sums = block.apply(_sums, rows, a0, a1, *block.line(rows, shift), bool(self.modified))
        (a, b, c, d), scores, by_shift, pull, misfit = sums[:4], sums[4:6], sums[6:8], sums[8:10], sums[10]
        # Newton's step for α with d held, and the derivative of the fitted α with respect to d.
        refit, follow = (
            np.array([d * f - b * g, a * g - c * f]) / (a * d - b * c) for f, g in (scores, by_shift)
        )
        drift, gain = misfit + (pull * refit).sum(axis=0), (pull * follow).sum(axis=0)
        step = drift / np.maximum(1 - gain, 1 / _MOST_PASSES)
        return np.column_stack([*(refit + follow * step), step])


@kernel
def _sums(
    units: np.ndarray,
    m: np.ndarray,
    rows: np.ndarray,
    a0: np.ndarray,
    a1: np.ndarray,
    level: np.ndarray,
    slope: np.ndarray,
    modified: bool,
) -> np.ndarray:
    """The sums for Newton's step, with a column for each of the `rows`.

    A column holds the logistic regression's information (4 entries), its scores (2), their derivatives in d
    (2), and the results of `_ratio_equation` (3). Since Σ(R − p) = 0, v can stand for βx in the modified
    equation.
    """
    n = units.shape[2]
    sums, odds, predicted = np.zeros((11, len(rows))), np.empty(n), np.empty(n)
    for j in range(len(rows)):
        w_r, v_r, t_r, w_o, v_o = units_of(units, m, rows[j])
        fill_odds(a0[j], a1[j], t_r, odds)
        sums[8, j], sums[9, j], sums[10, j] = _ratio_equation(w_r, v_r, t_r, odds, level[j], slope[j])
        of_r = _logistic_sums(w_r, v_r, t_r, odds, modified, True)
        for k in range(len(w_o)):
            predicted[k] = level[j] + slope[j] * v_o[k]
        fill_odds(a0[j], a1[j], predicted[: len(w_o)], odds)
        of_o = _logistic_sums(w_o, v_o, predicted, odds, modified, False)
        for entry in range(6):
            sums[entry, j] = of_r[entry] + of_o[entry]
        sums[6, j], sums[7, j] = -a1[j] * of_o[6], -a1[j] * of_o[7] + (0.0 if modified else of_o[8])
    return sums


@sums_in_any_order
def _logistic_sums(
    w: np.ndarray, v: np.ndarray, t: np.ndarray, odds: np.ndarray, modified: bool, responded: bool
) -> tuple[float, ...]:
    """The sums of the logistic regression over the respondents, or over the nonrespondents.

    In order: the four entries of the information, the two scores, and then the information's first column and
    the first score with each unit also weighted by u.
    """
    a = b = c = d = score = score_z = a_u = c_u = score_u = 0.0
    for k in range(len(w)):
        p, z, u = 1 / (1 + odds[k]), v[k] if modified else t[k], 1 + v[k]
        spread, miss = w[k] * (odds[k] * p) * p, w[k] * (odds[k] * p if responded else -p)
        a, b, c, d = a + spread, b + spread * t[k], c + spread * z, d + spread * z * t[k]
        score, score_z = score + miss, score_z + miss * z
        a_u, c_u, score_u = a_u + spread * u, c_u + spread * z * u, score_u + miss * u
    return a, b, c, d, score, score_z, a_u, c_u, score_u


@sums_in_any_order
def _ratio_equation(
    w: np.ndarray, v: np.ndarray, t: np.ndarray, odds: np.ndarray, level: float, slope: float
) -> tuple[float, float, float]:
    """The move of d that solves Σ_r e / p = 0. Its derivatives in α₀ and α₁ come first, then the move."""
    size = misfit = by_0 = by_1 = 0.0
    for k in range(len(w)):
        e, weight = t[k] - level - slope * v[k], w[k] * (1 + odds[k])
        size, misfit = size + weight * (1 + v[k]), misfit + weight * e
        by_0, by_1 = by_0 - w[k] * odds[k] * e, by_1 - w[k] * odds[k] * e * t[k]
    return by_0 / size, by_1 / size, misfit / size


@kernel
def _implied(units: np.ndarray, m: np.ndarray, rows: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """The number of nonrespondents that the fit implies, Σ_r (1/p − 1), divided by their actual number."""
    implied = np.empty(len(rows))
    for j in range(len(rows)):
        w_r, _, t_r, w_o, _ = units_of(units, m, rows[j])
        stood_for = size_o = 0.0
        for k in range(len(w_r)):
            stood_for += w_r[k] * odds_against(parameters[j, 0] + parameters[j, 1] * t_r[k])
        for weight in w_o:
            size_o += weight
        implied[j] = stood_for / size_o
    return implied
