"""The model y = βx + ε fitted within classes. The mean model is the ratio model with x = 1."""

from functools import cached_property
from typing import Literal

import numpy as np

from simstudy.survey.arithmetic import Classes, quotient
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.fit import Fit
from simstudy.survey.treated import Causes

FEW_DONORS = 5
NO_DONOR = "a class has nonrespondents and no donor"


class ClassFit(Fit):
    """B̂ = Σ_r wy / Σ_r wx in each class.

    Attributes:
        x_r: Σ wx over each class's respondents; likewise `x_o` over its nonrespondents.
        donors: The number of respondents in each class.
    """

    def __init__(self, data: SurveyData, classes: Classes, x: np.ndarray, has_classes: bool) -> None:
        self.classes, self.x, self.wx = classes, x, data.weights * x
        self._responded, self._weights, self._y = data.responded, data.weights, data.y_or_zero
        self._where = " of a class" * has_classes
        self.x_r, self.donors = classes.sums(self.wx, data.responded), classes.sums(data.responded)
        self._has_recipients = self.donors < classes.sums(data.weights > 0)
        self.x_o = (classes.sums(self.wx) - self.x_r) * self._has_recipients

    def predict(self, values: np.ndarray) -> np.ndarray:
        return self.classes.spread(quotient(self.classes.sums(self._weights, values), self.x_r), self.x)

    def shares(self, coefficients: np.ndarray) -> np.ndarray:
        x_o = self.classes.sums(self.wx * coefficients, ~self._responded)
        return self.classes.spread(quotient(x_o, self.x_r), self._responded)

    @cached_property
    def predicted(self) -> np.ndarray:
        """Each unit's B̂x."""
        return self.predict(self._y)

    @cached_property
    def leverage(self) -> np.ndarray:
        return self.classes.spread(quotient(1.0, self.x_r), self.wx)

    @cached_property
    def failed(self) -> Causes:
        return {
            "no respondent": self.donors.sum(axis=-1) == 0,
            NO_DONOR: self.in_need(self.donors == 0),
            f"x is 0 for every respondent{self._where}": self.in_need(self.x_r == 0),
        }

    @cached_property
    def no_variance(self) -> Causes:
        positive = self.donors if self.wx.all() else self.classes.sums(np.sign(self.wx), self._responded)
        lone = "a class has nonrespondents and only one donor" if self._where else "only one respondent"
        return {
            lone: self.in_need(self.donors == 1),
            f"x is positive for only one respondent{self._where}": self.in_need(positive == 1),
        }

    @cached_property
    def few_donors(self) -> Causes:
        """A class counts (Σ wx)² / Σ (wx)² effective donors, after Kish. With few, B̂ itself is biased."""
        few = self.x_r**2 < (FEW_DONORS - 1e-9) * self.classes.sums(self.wx**2, self._responded)
        has_estimate = ~self.in_need(self.x_r == 0)
        return {f"a class has fewer than {FEW_DONORS} effective donors": self.in_need(few) & has_estimate}

    def in_need(self, condition: np.ndarray) -> np.ndarray:
        """Whether any class with nonrespondents meets the condition."""
        return (condition & self._has_recipients).any(axis=-1)


def class_fit(data: SurveyData, column: str | None, model: Literal["ratio", "mean"]) -> ClassFit:
    """Get it through `data.shared`. Without a column, the sample is one class."""
    x = data.x if model == "ratio" else np.ones(data.weights.shape)
    return ClassFit(data, data.shared(classes_of, column), x, column is not None)


def classes_of(data: SurveyData, column: str | None) -> Classes:
    if column is None:
        return Classes(np.zeros(data.weights.shape, int), 1)
    labels, codes = data.classes(column)
    return Classes.among(codes, len(labels))
