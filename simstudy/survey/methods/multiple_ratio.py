"""Multiple ratio imputation: section 2.1 of Lee, Rancourt and Särndal (1994)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from simstudy.kernels import kernel, sums_in_any_order
from simstudy.study.checks import count_faults
from simstudy.survey.arithmetic import divide, normal_numbers, quotient, uniform_numbers
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.ratio_fit import RatioFit
from simstudy.survey.frame import Frame
from simstudy.survey.methods.multiple import MAX_IMPUTATIONS, MultipleImputation
from simstudy.survey.plan import Plan
from simstudy.survey.recipients import Recipients
from simstudy.survey.requirements import needs_x_positive
from simstudy.survey.treated import Causes


@dataclass(frozen=True)
class MultipleRatio(MultipleImputation):
    """Impute βx + e several times, under the model y ~ N(βx, σ²x).

    Each imputation draws σ (Step 1), draws β (Step 2) or holds it at B̂, and draws each e from the
    standardized residuals (Step 3′) or from the normal distribution (Step 3). Under unequal weights the
    residuals are centred first: the weighted B̂ leaves them a mean that would pass into every imputed value.
    """

    kind = "multiple-ratio"
    reads_x = True
    imputations: int = 2
    residuals: Literal["resampled", "normal"] = "resampled"
    slope: Literal["drawn", "held"] = "drawn"

    def setting_faults(self) -> Iterator[str]:
        return count_faults("imputations", self.imputations, 2, MAX_IMPUTATIONS)

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        yield from needs_x_positive(frame, "multiple ratio imputation")
        yield from plan.variance_faults()

    def _imputations(self, data: SurveyData, rng: np.random.Generator) -> Iterator[np.ndarray]:
        recipients, model, resampled = (
            data.shared(Recipients),
            data.shared(_RatioModel),
            self.residuals == "resampled",
        )
        lists = recipients.starts, recipients.donor_starts, recipients.x, model.root_x, model.residuals
        for _ in range(self.imputations):
            inflation = np.sqrt(model.degrees / rng.chisquare(model.degrees))  # σ_i / σ̂
            slope = model.slope
            if self.slope == "drawn":
                slope = slope + inflation * model.slope_error * normal_numbers(rng, *slope.shape)
            draws = (uniform_numbers if resampled else normal_numbers)(rng, len(recipients.x))
            scale = inflation * (model.correction if resampled else model.sigma)
            yield _imputed(*lists, slope, scale, draws, resampled)

    def _failed(self, data: SurveyData) -> Causes:
        m = data.respondents
        return {"no respondent": m == 0, "only one respondent": (m == 1) & (m < data.sizes)}


class _RatioModel:
    """What all imputations share, by replicate: the residuals (y − B̂x)/√x, σ̂, and B̂'s standard error."""

    def __init__(self, data: SurveyData) -> None:
        recipients, m = data.shared(Recipients), data.moments.m.ravel()
        self.slope, self.degrees = data.shared(RatioFit).slope.ravel(), np.maximum(m - 1, 1)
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
