"""Ratio imputation: single, with or without a correction factor, and multiple.

The factors are those of Rancourt, Lee and Särndal (1994). Multiple ratio imputation follows section 2.1 of
Lee, Rancourt and Särndal (1994).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from simstudy.kernels import kernel, sums_in_any_order
from simstudy.study.checks import count_faults
from simstudy.survey.arithmetic import divide, normal_numbers, quotient, uniform_numbers
from simstudy.survey.data import SurveyData
from simstudy.survey.designs.srswor import mean_variance
from simstudy.survey.estimator import Method
from simstudy.survey.fits.class_fit import ClassFit, class_fit, needs_x_not_negative, needs_x_positive
from simstudy.survey.frame import Frame
from simstudy.survey.methods.imputed import ImputedRecipients, Predicted, Recipients
from simstudy.survey.methods.multiple import MAX_IMPUTATIONS, AlwaysMultiple
from simstudy.survey.moments import at, slope_of
from simstudy.survey.plan import Plan
from simstudy.survey.treated import Treated
from simstudy.survey.variances.ordinary import Traits
from simstudy.survey.variances.rubin import MultiplyImputed

_MOMENTS = {"1": ("x_o", "x_r"), "2": ("x_o", "x_s"), "3": ("rank_o", "rank_r"), "4": ("rank_o", "rank_s")}
"""The numerator and denominator of each correction factor c, by its number. k is a function of c."""


@dataclass(frozen=True)
class Ratio(Method):
    """Impute B̂x, where B̂ is the respondents' weighted total of y divided by their total of x.

    Use it when y is about proportional to x, as this year's turnover is to last year's. x must not be
    negative.

    Args:
        correction: "none", or a factor that multiplies every imputed value, for response that depends on y.
            "c1" is the nonrespondents' mean x over the respondents', and "c2" over the sample's. "c3" and
            "c4" are the same for the ranks of x. "k1" to "k4" depart the more from 1, the weaker the
            correlation of x and y.
        variance: "linearized", "jackknife" or "bootstrap", which allow for the imputation; "ordinary",
            which does not; or "none". Under SRSWOR and without classes there are also "sarndal", "rao" and
            "rao-first". With a correction, only "sarndal", "ordinary" and "none" hold.
        classes: A column that is known for all sampled units. Each of its values is an imputation class.
            By default the sample is one class.

    References:
        Rancourt, Lee and Särndal (1994), equations 2.8 and 2.11 for the corrections.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Ratio
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": Ratio(variance="linearized")}
        ... ).table["estimate"].round(2).tolist()
        [39.85]
    """

    kind = "ratio"
    reads_x = True
    is_random = False
    correction: Literal["none", "c1", "c2", "c3", "c4", "k1", "k2", "k3", "k4"] = "none"
    variance: str = "none"
    classes: str | None = None

    @property
    def variance_traits(self) -> Traits:
        if self.correction != "none":
            return Traits(ignorable=False, closed_forms=("sarndal",))
        if self.classes is not None:
            return Traits(fit="class-ratio")
        return Traits(fit="class-ratio", closed_forms=("sarndal", "rao", "rao-first"))

    def setting_faults(self) -> Iterator[str]:
        if self.classes is not None and self.correction != "none":
            yield "the correction factors are not defined within classes. Remove `correction` or `classes`."

    def column_names(self) -> list[str]:
        return [] if self.classes is None else [self.classes]

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        yield from list(needs_x_not_negative(frame, "ratio imputation")) or super().faults(frame, plan)

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        if self.classes is not None:
            fit = data.shared(class_fit, self.classes, "ratio")
            return Predicted(data, fit, noted=fit.noted)
        if data.plan.is_srswor or self.correction != "none":
            return _FromMoments(data, self.correction)
        return Predicted(data, data.shared(class_fit, None, "ratio"))


class _FromMoments(Predicted):
    """Ratio imputation in one class. Its mean needs only the moments, so values are built only if asked."""

    def __init__(self, data: SurveyData, correction: str) -> None:
        moments, is_k = data.moments, correction.startswith("k")
        failed = {**moments.no_slope, **moments.no_correlation} if is_k else moments.no_slope
        Treated.__init__(self, data, None, failed=failed)
        names = ("m", "m") if correction == "none" else _MOMENTS[correction[1]]
        above, below = (getattr(moments, name).ravel() for name in names)
        found = _corrected(moments.table, above, below, is_k, data.n, float(data.N))
        self.correction, self.mean, ordinary = found.reshape(3, *moments.shape)
        if data.plan.is_srswor:
            self.mean_variance = ordinary

    @cached_property
    def completed(self) -> Mapping[str, np.ndarray]:
        slope = self.correction * self.data.moments.slope
        return {"y": self.data.completed_with(slope[..., None] * self.data.x)}

    @cached_property
    def fit(self) -> ClassFit:
        return self.data.shared(class_fit, None, "ratio")


@kernel
def _corrected(
    table: np.ndarray, above: np.ndarray, below: np.ndarray, is_k: bool, n: int, N: float
) -> np.ndarray:
    """For each replicate: the correction factor C, the mean, and its ordinary variance under SRSWOR.

    C is c = `above` / `below` (equation 2.8), or the k that follows from it (equation 2.11).
    """
    found, unit = np.empty((3, table.shape[1])), mean_variance(1.0, n, N)
    for i in range(table.shape[1]):
        s, factor = at(table, i), divide(above[i], below[i])
        if is_k:
            factor = 1 + (factor**2 - 1) * (1 - divide(s.xy_r**2, s.xx_r * s.yy_r))
        slope, share = factor * slope_of(s), s.size_o * (1 / n)
        gap = s.y_r - slope * s.x_o
        squares = s.yy_r + slope**2 * s.xx_o + s.size_r * share * gap**2
        found[0, i], found[1, i], found[2, i] = factor, s.y_r - share * gap, unit * squares
    return found


@dataclass(frozen=True)
class MultipleRatio(AlwaysMultiple):
    """Impute βx + e several times under the model y ~ N(βx, σ²x), and combine by Rubin's rule.

    Each imputation draws σ, then β, then an error e for each nonrespondent. x must be positive. Under unequal
    weights the residuals are centred first, because the weighted B̂ leaves them a mean that would otherwise
    pass into every imputed value.

    Args:
        imputations: The number of data sets, from 2 to 1,000.
        residuals: "resampled" draws e from the respondents' standardized residuals (the paper's Step 3′), and
            "normal" from the normal distribution (Step 3).
        slope: "drawn" draws β for each data set (Step 2). "held" keeps it at B̂, which understates the
            variance.
        interval: "normal", as in the paper, or "t", as in Barnard and Rubin (1999). With few imputations the
            normal interval covers too seldom.

    References:
        Lee, Rancourt and Särndal (1994), section 2.1.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import MultipleRatio
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": MultipleRatio(5)}
        ... ).table["estimate"].round(2).tolist()
        [39.22]
    """

    kind = "multiple-ratio"
    reads_x = True
    imputations: int = 2
    residuals: Literal["resampled", "normal"] = "resampled"
    slope: Literal["drawn", "held"] = "drawn"

    @property
    def variance_traits(self) -> Traits:
        return Traits(imputations=self.imputations)

    def setting_faults(self) -> Iterator[str]:
        return count_faults("imputations", self.imputations, 2, MAX_IMPUTATIONS)

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        yield from needs_x_positive(frame, "multiple ratio imputation")
        yield from super().faults(frame, plan)

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        failed = {**data.no_respondent, "only one respondent": (data.respondents == 1) & data.incomplete}
        return MultiplyImputed(data, self._data_sets(data, rng), with_t=self.interval == "t", failed=failed)

    def _data_sets(self, data: SurveyData, rng: np.random.Generator) -> Iterator[Treated]:
        recipients, model = data.shared(Recipients), data.shared(_RatioModel)
        resampled = self.residuals == "resampled"
        lists = recipients.starts, recipients.donor_starts, recipients.x, model.root_x, model.residuals
        for _ in range(self.imputations):
            inflation = np.sqrt(model.degrees / rng.chisquare(model.degrees))  # σ_i / σ̂
            slope = model.slope
            if self.slope == "drawn":
                slope = slope + inflation * model.slope_error * normal_numbers(rng, *slope.shape)
            draws = (uniform_numbers if resampled else normal_numbers)(rng, len(recipients.x))
            scale = inflation * (model.correction if resampled else model.sigma)
            yield ImputedRecipients(data, _imputed(*lists, slope, scale, draws, resampled))


class _RatioModel:
    """What all imputations share, by replicate: the residuals (y − B̂x)/√x, σ̂, and B̂'s standard error."""

    def __init__(self, data: SurveyData) -> None:
        recipients, m = data.shared(Recipients), data.moments.m.ravel()
        self.slope, self.degrees = data.moments.slope.ravel(), np.maximum(m - 1, 1)
        donors = recipients.donor_starts, recipients.donor_x, recipients.donor_y
        self.residuals, squares = _residuals(*donors, self.slope, not data.plan.has_equal_weights)
        self.sigma = np.sqrt(squares / self.degrees)
        self.correction = np.sqrt(m / self.degrees)  # 1 / √(1 − 1/m)
        self.slope_error = self.sigma * np.sqrt(_slope_variance(data).ravel())
        self.root_x = np.sqrt(recipients.x)


def _slope_variance(data: SurveyData) -> np.ndarray:
    """V(B̂) / σ² = Σw²x / (Σwx)² over the respondents, which is 1 / Σx under equal weights."""
    if data.plan.is_srswor:
        return quotient(1.0, data.moments.m * data.moments.x_r)
    weighted = data.responded * (data.weights * data.x)
    return quotient(np.vecdot(weighted, data.weights), weighted.sum(axis=-1) ** 2)


@kernel
@sums_in_any_order
def _residuals(
    starts: np.ndarray, x: np.ndarray, y: np.ndarray, slopes: np.ndarray, centred: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The donors' standardized residuals, and each replicate's sum of their squares before any centring."""
    residuals, squares = np.empty(len(x)), np.empty(len(slopes))
    for i in range(len(slopes)):
        first, end, slope = np.uintp(starts[i]), np.uintp(starts[i + 1]), slopes[i]
        total = spread = 0.0
        for j in range(first, end):
            residuals[j] = residual = (y[j] - slope * x[j]) / np.sqrt(x[j])
            total, spread = total + residual, spread + residual**2
        squares[i] = spread
        if centred:
            for j in range(first, end):
                residuals[j] -= divide(total, starts[i + 1] - starts[i])
    return residuals, squares


@kernel
def _imputed(
    starts: np.ndarray,
    donor_starts: np.ndarray,
    x: np.ndarray,
    root_x: np.ndarray,
    residuals: np.ndarray,
    slopes: np.ndarray,
    scales: np.ndarray,
    draws: np.ndarray,
    resampled: bool,
) -> np.ndarray:
    """`draws` are the errors themselves, or if `resampled` uniform numbers that choose a donor's residual."""
    imputed = np.empty(len(x))
    for i in range(len(slopes)):
        first, m, slope, scale = donor_starts[i], donor_starts[i + 1] - donor_starts[i], slopes[i], scales[i]
        for j in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            error = residuals[np.uintp(first + int(draws[j] * m))] if resampled and m else draws[j]
            imputed[j] = slope * x[j] + error * scale * root_x[j]
    return imputed
