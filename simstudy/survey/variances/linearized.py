"""One variance for every method, target and design: the reverse approach, after Shao and Steel (1999).

An estimate of a total is Σ_s w·expected + Σ_r w·s·e, where `expected` is the variable with the fitted mean in
the place of each missing value, e is a respondent's residual, and s its share in the missing values.
"""

import numpy as np

from simstudy.kernels import kernel
from simstudy.survey.data import SurveyData

_SATURATED = 1e-9
"""A leverage this near to 1 leaves a residual of rounding errors."""


def linearized_variance(
    data: SurveyData, expected: np.ndarray, influence: np.ndarray, missed: np.ndarray
) -> np.ndarray:
    """v(expected + influence) + Σ_r w·influence² + missed, where `influence` is s·e.

    The design's v shrinks with the sampling fraction, and the other two terms are what a census leaves: the
    error of the fit, and the nonrespondents' own scatter around it, which `missed_scatter` estimates.
    """
    sampling = data.plan.total_variance(expected + influence, data.units)
    return sampling + np.vecdot(influence * influence, data.weights) + missed


def missed_scatter(data: SurveyData, shares: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Σ_o w ε² in the domain, with ε² imputed as y is: Σ_r w s e²."""
    return np.maximum(np.vecdot(shares * residuals * residuals, data.weights), 0)


def drawn_variance(data: SurveyData, noise: np.ndarray) -> np.ndarray:
    """What the choice of donors adds, if it moves each unit's value by `noise`."""
    return np.vecdot(noise * noise, data.weights**2)


@kernel
def residuals_of(
    values: np.ndarray, predicted: np.ndarray, leverage: np.ndarray, responded: np.ndarray
) -> np.ndarray:
    """The respondents' residuals over √(1 − leverage), which undoes their shrinking by the fit."""
    residuals = np.empty(responded.shape)
    for s in range(responded.shape[0]):
        for r in range(responded.shape[1]):
            for k in range(responded.shape[2]):
                free = 1 - leverage[s, r, k]
                residual = (values[s, r, k] - predicted[s, r, k]) / np.sqrt(free)
                residuals[s, r, k] = residual if responded[s, r, k] & (free > _SATURATED) else 0.0
    return residuals
