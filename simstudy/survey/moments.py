"""Means and sums of squares over the respondents.

The estimators and variances of the papers are functions of these alone. They are computed in one pass over
a block, and then serve every such estimator without a look at single units.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from simstudy.kernels import kernel, sums_in_any_order
from simstudy.survey.arithmetic import divide, dot, quotient, row

_CANCELLATION = 1e-5
"""If centring leaves less than this share of a sum of squares, digits were lost, and it is computed again."""


class Moment(NamedTuple):
    """Weighted moments of the respondents (r), nonrespondents (o) and whole sample (s).

    Weights are scaled to add up to n, so under equal weights `size_r` is `m`, the number of respondents.
    `xx_r` is Σ (x − x̄_r)² over r, and so on. The mean over an empty set is 0 for r, and the sample's for o.
    """

    m: Any
    size_r: Any
    size_o: Any
    x_r: Any
    y_r: Any
    xx_r: Any
    xy_r: Any
    yy_r: Any
    x_o: Any
    xx_o: Any
    x_s: Any
    xx_s: Any
    rank_r: Any
    rank_o: Any
    rank_s: Any


_FIELDS = len(Moment._fields)


class Moments:
    """The fields of `Moment` as arrays of (sample, response). Kernels take `table`, and read it with `at`."""

    def __init__(self, table: np.ndarray, shape: tuple[int, ...]) -> None:
        self.table, self.shape = table, shape[:2]
        self.incomplete = self.size_o > 0
        """Whether there is anything to impute."""
        self.no_respondent = {"no respondent": self.m == 0}
        self.one_respondent = {"only one respondent": self.m == 1}

    @cached_property
    def slope(self) -> np.ndarray:
        """B̂ = ȳ_r / x̄_r, the slope of the ratio model y = βx + ε with V(ε) = σ²x."""
        return quotient(self.y_r, self.x_r)

    @cached_property
    def no_slope(self) -> dict[str, np.ndarray]:
        """The replicates that need B̂ and have none, by cause."""
        return self.no_respondent | {"x is 0 for every respondent": (self.x_r == 0) & self.incomplete}

    @cached_property
    def no_correlation(self) -> dict[str, np.ndarray]:
        """Likewise for the correlation of x and y."""
        undefined = (self.xx_r * self.yy_r == 0) & self.incomplete
        return {"no correlation: respondents' x or y do not vary": undefined}

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in Moment._fields:
            raise AttributeError(name)
        return self.table[Moment._fields.index(name)].reshape(self.shape)


def at(t: np.ndarray, i: int) -> Moment:
    """The moments of replicate number `i` in the table `t`."""
    respondents = t[0, i], t[1, i], t[2, i], t[3, i], t[4, i], t[5, i], t[6, i], t[7, i]
    return Moment(*respondents, t[8, i], t[9, i], t[10, i], t[11, i], t[12, i], t[13, i], t[14, i])


def slope_of(s: Moment) -> float:
    """B̂, inside a kernel."""
    return divide(s.y_r, s.x_r)


def residual_variance(s: Moment) -> float:
    """S²_er = Σ (y − B̂x)² / (m − 1) over the respondents."""
    slope = slope_of(s)
    return max(s.yy_r - slope * (2 * s.xy_r - slope * s.xx_r), 0.0) * per_degree(s)


def per_degree(s: Moment) -> float:
    """1 / (m − 1), or 1 if there is only one respondent."""
    return 1 / max(s.m - 1, 1.0)


def respondent_moments(
    x: np.ndarray, y: np.ndarray, ranks: np.ndarray, responded: np.ndarray, weights: np.ndarray
) -> Moments:
    """The moments of a block. Arrays are of (sample, 1 or response, unit), and `weights` add up to n."""
    return Moments(_table(x, y, ranks, responded, weights), responded.shape)


@kernel
def _table(
    x: np.ndarray, y: np.ndarray, ranks: np.ndarray, responded: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    samples, responses, n = responded.shape
    table, u, rank = np.empty((_FIELDS, samples * responses)), np.empty(n), np.empty(n)
    for s in range(samples):
        w = row(weights, s, 0)
        x_s, rank_s, xx_s = dot(w, x[s, 0]) / n, dot(w, ranks[s, 0]) / n, 0.0
        sampled = 0
        for k in range(n):
            sampled += w[k] > 0
            u[k], rank[k] = x[s, 0, k] - x_s, ranks[s, 0, k] - rank_s
            xx_s += w[k] * u[k] ** 2
        for r in range(responses):
            values, inside = row(y, s, r), responded[s, r]
            centre = values[n // 2]  # any value will do: a poor one, or NaN, leads to `_two_pass`
            m, size_r, su, sv, suu, suv, svv, excess = _sums(inside, w, u, values, centre, rank)
            size_o = n - size_r if m < sampled else 0.0
            per_r, per_o = divide(1.0, size_r), divide(1.0, size_o)
            du, dv = su * per_r, sv * per_r
            x_r, y_r, xx_r, xy_r, yy_r = x_s + du, centre + dv, suu - su * du, suv - su * dv, svv - sv * dv
            if not (xx_r > _CANCELLATION * suu and yy_r > _CANCELLATION * svv):
                x_r, y_r, xx_r, xy_r, yy_r = _two_pass(inside, w, x[s, 0], values, per_r)
            x_o, xx_o = x_s - su * per_o, xx_s - xx_r - su**2 * (per_r + per_o)
            rank_r, rank_o = rank_s + excess * per_r, rank_s - excess * per_o
            of_respondents = m, size_r, size_o, x_r, y_r, xx_r, xy_r, yy_r
            found = (*of_respondents, x_o, xx_o, x_s, xx_s, rank_r, rank_o, rank_s)
            for field in range(_FIELDS):
                table[field, s * responses + r] = found[field]
    return table


@sums_in_any_order
def _sums(
    inside: np.ndarray, w: np.ndarray, u: np.ndarray, y: np.ndarray, centre: float, rank: np.ndarray
) -> tuple[float, ...]:
    """Weighted sums over the respondents of u = x − x̄_s, of v = y − centre, and of their products."""
    m = size = su = sv = suu = suv = svv = excess = 0.0
    for k in range(len(w)):
        a, v = inside[k] * w[k], y[k] - centre
        m, size, excess = m + inside[k], size + a, excess + a * rank[k]
        su, sv = su + a * u[k], sv + a * v
        suu, suv, svv = suu + a * u[k] * u[k], suv + a * u[k] * v, svv + a * v * v
    return m, size, su, sv, suu, suv, svv, excess


def _two_pass(
    inside: np.ndarray, w: np.ndarray, x: np.ndarray, y: np.ndarray, per_r: float
) -> tuple[float, ...]:
    """The same moments without loss of digits. They are exactly 0 if all values are equal."""
    x_0 = y_0 = du = dv = xx = xy = yy = 0.0
    for k in range(len(w)):
        if inside[k]:
            x_0, y_0 = x[k], y[k]
            break
    for k in range(len(w)):
        if inside[k]:
            du, dv = du + w[k] * (x[k] - x_0), dv + w[k] * (y[k] - y_0)
    du, dv = du * per_r, dv * per_r
    for k in range(len(w)):
        if inside[k]:
            u, v = x[k] - x_0 - du, y[k] - y_0 - dv
            xx, xy, yy = xx + w[k] * u * u, xy + w[k] * u * v, yy + w[k] * v * v
    return x_0 + du, y_0 + dv, xx, xy, yy
