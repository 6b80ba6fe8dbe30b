"""Multiple ratio imputation: section 2.1 of Lee, Rancourt and Särndal (1994)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from simstudy.kernels import kernel, sums_in_any_order
from simstudy.study.checks import count_faults
from simstudy.survey.arithmetic import divide, normal_numbers, quotient, uniform_numbers
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.class_fit import needs_x_positive
from simstudy.survey.frame import Frame
from simstudy.survey.methods.imputed import ImputedRecipients, Recipients
from simstudy.survey.methods.multiple import MAX_IMPUTATIONS, AlwaysMultiple
from simstudy.survey.plan import Plan
from simstudy.survey.treated import Treated
from simstudy.survey.variances.ordinary import Traits
from simstudy.survey.variances.rubin import MultiplyImputed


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

    Example:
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
    def traits(self) -> Traits:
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
