"""The papers' variances under SRSWOR, which need only the respondents' moments.

Get `Sarndal` and `rao` through `data.shared`.
"""

import numpy as np

from simstudy.kernels import kernel
from simstudy.survey.arithmetic import divide
from simstudy.survey.data import SurveyData
from simstudy.survey.designs.srswor import mean_variance
from simstudy.survey.fits.ratio_fit import per_degree, residual_variance, slope_of
from simstudy.survey.moments import at
from simstudy.survey.recipients import Recipients


class Sarndal:
    """V_dif + V_imp, which Särndal (1990) adds to the ordinary variance of the mean.

    Equations 3.1 and 3.2 of Rancourt, Lee and Särndal (1994).
    """

    def __init__(self, data: SurveyData) -> None:
        s = data.moments
        self.terms, spread = _sarndal(s.table, data.n, float(data.N)).reshape(2, *s.shape)
        lone = (spread < 1e-12) & s.incomplete
        self.no_variance = s.one_respondent | {"x is positive for only one respondent": lone}


def rao(data: SurveyData) -> dict[str, np.ndarray]:
    """Rao's (1990) two formulas. The second is equation 2.4 of Lee, Rancourt and Särndal (1994)."""
    first, second = _rao(data.moments.table, data.n, float(data.N)).reshape(2, *data.moments.shape)
    return {"rao-first": first, "rao": second}


def mean_and_variance(data: SurveyData, imputed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the data with the recipients' `imputed` values, and its ordinary variance."""
    recipients = data.shared(Recipients)
    if not data.plan.is_srswor:
        completed = recipients.completed(data, imputed)
        return data.mean_of(completed), data.variance_of(completed)
    s = data.moments
    mean, variance = _completed(s.table, recipients.starts, imputed, data.n, float(data.N))
    return mean.reshape(s.shape), variance.reshape(s.shape)


@kernel
def _sarndal(table: np.ndarray, n: int, N: float) -> np.ndarray:
    found = np.empty((2, table.shape[1]))
    for i in range(table.shape[1]):
        s = at(table, i)
        sum_o, per_x_r, per_r = s.size_o * s.x_o, divide(1.0, s.x_r), divide(1.0, s.size_r)
        squares_o = s.xx_o + sum_o * s.x_o
        a0 = (sum_o - (squares_o - s.x_s * sum_o) * per_x_r * per_r) / max(n - 1, 1)
        a1 = s.x_s * s.x_o * per_x_r
        spread = 1 - s.xx_r * per_degree(s) * per_r * per_x_r**2  # 1 − cv²_xr / m
        sigma2 = divide(residual_variance(s) * per_x_r, spread)
        found[0, i], found[1, i] = ((1 / n - 1 / N) * a0 + (per_r - 1 / n) * a1) * sigma2, spread
    return found


@kernel
def _rao(table: np.ndarray, n: int, N: float) -> np.ndarray:
    found = np.empty((2, table.shape[1]))
    for i in range(table.shape[1]):
        s = at(table, i)
        slope, scatter, per_r = slope_of(s), residual_variance(s), divide(1.0, s.size_r)
        covariance = (s.xy_r - slope * s.xx_r) * per_degree(s)
        sampling = mean_variance(slope**2 * s.xx_s, n, N) + 2 * (1 / n - 1 / N) * slope * covariance
        found[0, i] = (1 / n - 1 / N) * s.yy_r * per_degree(s) + (per_r - 1 / n) * scatter
        found[1, i] = sampling + (per_r - 1 / N) * scatter
    return found


@kernel
def _completed(table: np.ndarray, starts: np.ndarray, imputed: np.ndarray, n: int, N: float) -> np.ndarray:
    found = np.empty((2, table.shape[1]))
    for i in range(table.shape[1]):
        s, excess, squares = at(table, i), 0.0, 0.0
        for j in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            excess += imputed[j] - s.y_r
            squares += (imputed[j] - s.y_r) ** 2
        shift = excess * (1 / n)
        found[0, i], found[1, i] = s.y_r + shift, mean_variance(s.yy_r + squares - excess * shift, n, N)
    return found
