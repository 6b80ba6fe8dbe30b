"""The adjusted jackknife of Rao and Shao (1992), for sampling fractions that are not small.

The jackknife estimates sampling and nonresponse variance together, as if units were drawn with replacement.
A finite-population correction 1 − f shrinks both, but only the first should shrink. The share f of the
nonresponse variance is therefore added back, which in a take-all stratum is all of it.
"""

import numpy as np

from simstudy.kernels import kernel, sums_in_any_order
from simstudy.study.estimate import Estimate
from simstudy.survey.arithmetic import Classes, divide
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.class_fit import ClassFit
from simstudy.survey.plan import Plan
from simstudy.survey.targets import Target
from simstudy.survey.treated import Causes, Treated
from simstudy.survey.variances.ordinary import AnyMethod, Variance


class Jackknife(Variance):
    """Delete one unit at a time, and move each imputed value as far as the refitted class ratio moves."""

    name = "jackknife"
    serves_every_target = False

    def why_not_for(self, method: AnyMethod) -> str | None:
        if method.variance_traits.fit != "class-ratio" or not method.variance_traits.ignorable:
            return "holds only for uncorrected mean, ratio and hot-deck imputation"
        return super().why_not_for(method)

    def why_not_under(self, plan: Plan) -> str | None:
        if plan.is_srswor_in_strata:
            return None
        return f"holds only under plain or stratified SRSWOR, and the design is {plan.name}"

    def _can_use(self, treated: Treated) -> bool:
        return isinstance(treated.fit, ClassFit) and treated.expansion is None

    def _estimate(self, treated: Treated, target: Target) -> Estimate:
        data, fit, completed = treated.data, treated.fit, treated.column("y")
        units = data.weights, fit.wx, data.responded, completed, fit.predicted
        of_total = _jackknife(*units, fit.x_r, fit.x_o, fit.classes.codes, *data.shared(_cells, fit.classes))
        return target.from_mean(data, data.mean_of(completed), of_total / data.weight_total**2)

    def _causes(self, treated: Treated) -> tuple[Causes, Causes]:
        return treated.no_variance, treated.variance_notes


def _cells(data: SurveyData, classes: Classes) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Cross the imputation classes with the strata. Each combination of the two is called a cell here.

    Returns each unit's stratum, each stratum's sample size, each unit's cell, and the number of cells.
    """
    strata = data.plan.strata_of(data.units)
    cells = Classes.among(classes.codes * strata.count + strata.codes, classes.count * strata.count)
    return strata.codes, strata.sums(np.ones(cells.codes.shape)), cells.codes, cells.count


# The columns of the table of cells. The first four are sums over the cell: Σ we and Σ wx of its respondents,
# Σ wx of its nonrespondents, and Σ wy of all. The last four describe a deletion in the cell: the factor by
# which the weights of the stratum grow, the shift of the total that this causes, the class's odds
# Σ_o wx / Σ_r wx, and the class's Σ_r wx.
_E_R, _X_R, _X_O, _TOTAL, _OWN, _SHIFT, _ODDS, _CLASS_X_R = range(8)


@kernel
def _jackknife(
    weights: np.ndarray,
    wx: np.ndarray,
    responded: np.ndarray,
    completed: np.ndarray,
    predicted: np.ndarray,
    x_r: np.ndarray,
    x_o: np.ndarray,
    classes: np.ndarray,
    strata: np.ndarray,
    sizes: np.ndarray,
    codes: np.ndarray,
    count: int,
) -> np.ndarray:
    """The variance of the total.

    Deleting a unit raises the weights of its whole stratum, which moves every class that meets the stratum.
    It then removes the unit from its own class. So sums by cell give all n deletions in time O(n).
    """
    samples, responses, n = responded.shape
    variance, cells = np.empty((samples, responses)), np.empty((count, 8))
    factors, shifts = np.empty(n), np.empty(sizes.shape[2])
    class_of, stratum_of = np.zeros(count, np.intp), np.zeros(count, np.intp)
    for s in range(samples):
        w, x, code = weights[s, 0], wx[s, 0], codes[s, 0]
        for k in range(n):
            class_of[code[k]], stratum_of[code[k]] = classes[s, 0, k], strata[s, 0, k]
            factors[k] = (1 - 1 / w[k]) * (1 - 1 / sizes[s, 0, strata[s, 0, k]])
        for r in range(responses):
            unit = w, x, responded[s, r], completed[s, r], predicted[s, r]
            _sum_cells(*unit, code, cells)
            _reweight(cells, class_of, stratum_of, sizes[s, 0], x_r[s, r], x_o[s, r], shifts)
            variance[s, r] = _delete_each(*unit, code, cells, factors)
    return variance


def _sum_cells(
    w: np.ndarray,
    wx: np.ndarray,
    inside: np.ndarray,
    y: np.ndarray,
    m: np.ndarray,
    code: np.ndarray,
    cells: np.ndarray,
) -> None:
    """Fill in the first four columns of `cells`. `inside` marks the respondents, and `m` is B̂x."""
    for i in range(len(cells)):
        cells[i, _E_R] = cells[i, _X_R] = cells[i, _X_O] = cells[i, _TOTAL] = 0.0
    for k in range(len(w)):
        c, is_r = np.uintp(code[k]), np.float64(inside[k])
        we, wx_r, wx_o, wy = w[k] * (y[k] - m[k]) * is_r, wx[k] * is_r, wx[k] * (1 - is_r), w[k] * y[k]
        cells[c, _E_R] += we
        cells[c, _X_R] += wx_r
        cells[c, _X_O] += wx_o
        cells[c, _TOTAL] += wy


def _reweight(
    cells: np.ndarray,
    classes: np.ndarray,
    strata: np.ndarray,
    sizes: np.ndarray,
    x_r: np.ndarray,
    x_o: np.ndarray,
    shifts: np.ndarray,
) -> None:
    """Turn each cell's sums into those of its class after its stratum's weights have grown.

    The weighted residuals of a whole class add up to 0, so only the cell's own remain.
    """
    for h in range(len(shifts)):
        shifts[h] = 0.0
    for c in range(len(cells)):
        growth, class_r, class_o = 1 / max(sizes[strata[c]] - 1, 1.0), x_r[classes[c]], x_o[classes[c]]
        cells[c, _E_R] *= growth
        cells[c, _X_R], cells[c, _X_O] = class_r + growth * cells[c, _X_R], class_o + growth * cells[c, _X_O]
        cells[c, _OWN], cells[c, _ODDS], cells[c, _CLASS_X_R] = 1 + growth, divide(class_o, class_r), class_r
        cells[c, _SHIFT] = divide(cells[c, _E_R] * cells[c, _X_O], cells[c, _X_R])  # (B̂₍ⱼ₎ − B̂)·X_o₍ⱼ₎
        shifts[strata[c]] += cells[c, _SHIFT] + growth * cells[c, _TOTAL]
    for c in range(len(cells)):
        cells[c, _SHIFT] = shifts[strata[c]] - cells[c, _SHIFT]


@sums_in_any_order
def _delete_each(
    w: np.ndarray,
    wx: np.ndarray,
    inside: np.ndarray,
    y: np.ndarray,
    m: np.ndarray,
    code: np.ndarray,
    cells: np.ndarray,
    factors: np.ndarray,
) -> float:
    """The jackknife, plus the variance that nonresponse and the draw of donors would give a census."""
    variance = 0.0
    for k in range(len(w)):
        c, is_r, e = np.uintp(code[k]), np.float64(inside[k]), y[k] - m[k]
        own, odds, class_r = cells[c, _OWN], cells[c, _ODDS], cells[c, _CLASS_X_R]
        e_r, x_r = cells[c, _E_R] - own * w[k] * e * is_r, cells[c, _X_R] - own * wx[k] * is_r
        x_o = cells[c, _X_O] - own * wx[k] * (1 - is_r)
        shift = cells[c, _SHIFT] - own * w[k] * y[k] + divide(e_r * x_o, x_r)
        census = is_r * divide(odds * (1 + odds) * class_r, class_r - wx[k]) + (1 - is_r)
        variance += factors[k] * shift**2 + census * w[k] * e**2
    return variance
