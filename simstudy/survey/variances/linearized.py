"""One variance for every method, target and design: the reverse approach, after Shao and Steel (1999).

Σ_s, Σ_r and Σ_o are sums over the sample, its respondents and its nonrespondents; w is the design weight.

Write the estimate of a total as Σ_s w·expected + Σ_r w·s·e. Here `expected` is the variable with its fitted
mean in the place of each missing value, e is a respondent's residual, and s is that respondent's share in
the missing values. Each kind of `Treated` works out these terms, and passes them to the functions below.
"""

import numpy as np

from simstudy.kernels import kernel
from simstudy.study.estimate import Estimate
from simstudy.survey.arithmetic import quotient
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.class_fit import ClassFit
from simstudy.survey.targets import Target
from simstudy.survey.treated import Causes, Treated
from simstudy.survey.variances.ordinary import NOT_IGNORABLE, AnyMethod, Variance

_SATURATED = 1e-9
"""When a leverage is this near to 1, the residual is nothing but rounding error, and counts as 0."""


class Linearized(Variance):
    """The variance of the estimator's linear approximation, which needs the fit behind the method."""

    name = "linearized"

    def why_not_for(self, method: AnyMethod) -> str | None:
        if not method.variance_traits.ignorable:
            return NOT_IGNORABLE
        if method.variance_traits.fit == "none" and method.variance_traits.imputations == 1:
            return "needs a fitted model, and the `variance_traits` of this method declare no `fit`"
        return super().why_not_for(method)

    def _can_use(self, treated: Treated) -> bool:
        return treated.is_observed or treated.fit is not None

    def _estimate(self, treated: Treated, target: Target) -> Estimate:
        return treated.estimate(target, treated.linearized_variance)

    def _causes(self, treated: Treated) -> tuple[Causes, Causes]:
        return treated.no_variance, treated.variance_notes


def reverse_variance(
    data: SurveyData, expected: np.ndarray, influence: np.ndarray, missed: np.ndarray
) -> np.ndarray:
    """v(expected + influence) + Σ_r w·influence² + missed, where `influence` is s·e.

    v is the design's variance estimate, which shrinks as the sampling fraction grows. The other two terms
    remain even in a census. They are the error of the fit, and the nonrespondents' own scatter around it.
    """
    sampling = data.plan.total_variance(expected + influence, data.units)
    return sampling + np.vecdot(influence * influence, data.weights) + missed


def variance_with_class_means(
    data: SurveyData, y: np.ndarray, fit: ClassFit, by_means: np.ndarray
) -> np.ndarray:
    """The variance, on the scale of the mean, when only the units `by_means` count as imputed.

    They have their class's mean in the completed `y`, and all other values are taken as observed. This is
    the formula above, except that residuals are enlarged only in the terms of a census, by m / (m − 1).
    """
    shares, residuals = fit.shares(by_means), (data.y_or_zero - fit.predicted) * data.responded
    squares = residuals**2 * fit.classes.spread(quotient(fit.donors, fit.donors - 1))
    census = np.vecdot(shares * (1 + shares) * squares, data.weights)
    return data.variance_of(y + shares * residuals) + census / data.weight_total**2


def missed_scatter(data: SurveyData, shares: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The nonrespondents' scatter Σ_o w ε² in the domain. ε² is imputed as y is, which gives Σ_r w s e²."""
    return np.maximum(np.vecdot(shares * residuals * residuals, data.weights), 0)


def drawn_variance(data: SurveyData, noise: np.ndarray) -> np.ndarray:
    """The variance that random draws add, if they move each unit's value by `noise`."""
    return np.vecdot(noise * noise, data.weights**2)


@kernel
def residuals_of(
    values: np.ndarray, predicted: np.ndarray, leverage: np.ndarray, responded: np.ndarray
) -> np.ndarray:
    """The respondents' residuals, divided by √(1 − leverage) because the fit has shrunk them by that."""
    residuals = np.empty(responded.shape)
    for s in range(responded.shape[0]):
        for r in range(responded.shape[1]):
            for k in range(responded.shape[2]):
                free = 1 - leverage[s, r, k]
                residual = (values[s, r, k] - predicted[s, r, k]) / np.sqrt(free)
                residuals[s, r, k] = residual if responded[s, r, k] & (free > _SATURATED) else 0.0
    return residuals
