"""Completed data that know their linearized variance: imputed by predictions, or from donors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simstudy.survey.arithmetic import choose, quotient
from simstudy.survey.data import SurveyData
from simstudy.survey.estimator import Method
from simstudy.survey.fits.class_fit import ClassFit
from simstudy.survey.fits.fit import DonorFit, Fit
from simstudy.survey.treated import Treated, Variable
from simstudy.survey.variances.linearized import (
    drawn_variance,
    linearized_variance,
    missed_scatter,
    residuals_of,
)


@dataclass(frozen=True)
class Imputation(Method):
    """A method that makes one completed data set."""

    def completed(self, data: SurveyData, rng: np.random.Generator) -> np.ndarray | None:
        treated = self.treat(data, rng)
        return np.where(np.any(list(treated.failed.values()), axis=0)[..., None], np.nan, treated.values)


@dataclass(frozen=True, eq=False)
class Predicted(Treated):
    """Each imputed value is a prediction of `fit`."""

    fit: Fit

    def __post_init__(self) -> None:
        object.__setattr__(self, "are_predictions", True)

    def variance(self, variable: Variable) -> np.ndarray:
        data, shares = self.data, self.fit.shares(variable.domain)
        if variable.threshold is None:
            influence, errors = shares * self._residuals, self._residuals
        else:
            influence = self.fit.shares(variable.domain * self._slope(variable.threshold)) * self._residuals
            errors = variable.h(self.values) - variable.h(self._predicted)
        return linearized_variance(
            data, variable.of(self.values), influence, missed_scatter(data, shares, errors)
        )

    def _slope(self, threshold: np.ndarray | float) -> np.ndarray:
        """The derivative of the indicator in an imputed value, smoothed over σ̂ / ∛m on either side."""
        data = self.data
        scatter = quotient(
            np.vecdot(self._residuals**2, data.weights), np.vecdot(data.responded, data.weights)
        )
        width = quotient(np.sqrt(scatter), np.cbrt(data.respondents))[..., None]
        return (np.abs(self.values - threshold) <= width) * quotient(-0.5, width)

    @cached_property
    def _predicted(self) -> np.ndarray:
        return self.fit.predict(self.data.y_or_zero)

    @cached_property
    def _residuals(self) -> np.ndarray:
        return residuals_of(self.data.y_or_zero, self._predicted, self.fit.leverage, self.data.responded)


@dataclass(frozen=True, eq=False)
class Donated(Treated):
    """Each imputed value is a random respondent's y, so `fit` gives the mean of any function of it."""

    fit: Fit

    def variance(self, variable: Variable) -> np.ndarray:
        data, values = self.data, variable.h(self.values)
        predicted = self.fit.predict(values * data.responded)
        residuals = residuals_of(values, predicted, self.fit.leverage, data.responded)
        shares, expected = self.fit.shares(variable.domain), choose(data.responded, values, predicted)
        noise = variable.domain * self._noise(values, predicted) * ~data.responded
        rest = missed_scatter(data, shares, residuals) + drawn_variance(data, noise)
        return linearized_variance(
            data, variable.domain * expected - variable.offset, shares * residuals, rest
        )

    def _noise(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """What the choice of its donor adds to a recipient's value, beyond the donors' shares."""
        return values - predicted


@dataclass(frozen=True, eq=False)
class Matched(Donated):
    """Each imputed value comes from near respondents, whose shares hold the residuals that they pass on."""

    fit: DonorFit

    def _noise(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        return self.fit.of_donors(predicted) - predicted


def in_classes(
    kind: type[Predicted | Donated], data: SurveyData, values: np.ndarray, fit: ClassFit
) -> Treated:
    return kind(data, values, fit, failed=fit.failed, no_variance=fit.no_variance, noted=fit.few_donors)
