"""The two-phase variance of regression imputation: equations 3.5 and 3.6 of Beaumont (2000)."""

import numpy as np

from simstudy.kernels import kernel, sums_in_any_order
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.consistent_fit import ConsistentFit


def two_phase_variance(data: SurveyData, fit: ConsistentFit, mean: np.ndarray, variant: str) -> np.ndarray:
    """Of the mean. Vsam is the design's quadratic form in c + (y − c)/p, with 1/p for 1/p² on its diagonal.

    The centre c is the mean, or in "two-phase-residual" the prediction.
    """
    units = data.y_or_zero, fit.predicted, fit.expansion, data.weights, data.shared(_diagonal)
    values, rest = _expanded(*units, mean, variant == "two-phase-residual", data.target == "mean")
    size = np.vecdot(data.weights, fit.expansion) if variant == "two-phase-rescaled" else data.weight_total
    return (data.plan.total_variance(values, data.units) + rest) / size**2


def _diagonal(data: SurveyData) -> np.ndarray:
    return np.broadcast_to(data.plan.variance_diagonal(data.units), data.weights.shape).astype(float)


@kernel
@sums_in_any_order
def _expanded(
    y: np.ndarray,
    predicted: np.ndarray,
    expansion: np.ndarray,
    weights: np.ndarray,
    diagonal: np.ndarray,
    means: np.ndarray,
    about_prediction: bool,
    less_mean: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The values of the quadratic form; and Vimp, less what the form has too much on its diagonal."""
    values, rest = np.empty(y.shape), np.empty(means.shape)
    for s in range(y.shape[0]):
        for r in range(y.shape[1]):
            mean, total = means[s, r], 0.0
            for k in range(y.shape[2]):
                g, m = expansion[s, r, k], predicted[s, r, k]
                centre = m if about_prediction else mean
                deviation, residual = y[s, r, k] - centre, y[s, r, k] - m
                values[s, r, k] = g * deviation + (centre - mean if less_mean else centre)
                total += g * (g - 1) * ((weights[s, 0, k] * residual) ** 2 - diagonal[s, 0, k] * deviation**2)
            rest[s, r] = total
    return values, rest
