"""The model y = βx + ε fitted within classes. The mean model is the ratio model with x = 1."""

from collections.abc import Iterator
from functools import cached_property
from typing import Literal

import numpy as np

from simstudy.survey.arithmetic import Classes, quotient
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.fit import Fit
from simstudy.survey.frame import Frame
from simstudy.survey.treated import Causes

FEW_DONORS = 5
NO_DONOR = "a class has nonrespondents and no donor"


class ClassFit(Fit):
    """The ratio model, fitted in each class: a unit's prediction is B̂x, with B̂ = Σ_r wy / Σ_r wx.

    Mean, ratio and hot-deck imputation rest on it. Give it to `Predicted` in a `Method` of your own, and that
    method has the linearized variance and the jackknife.

    Args:
        data: The block of samples.
        x: The auxiliary, of (sample, 1, unit), such as `data.column("staff")`. It must not be negative.
            By default it is 1, which makes B̂ the mean of the respondents.
        classes: The name of the column of classes. By default the sample is one class.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import ClassFit, Method, Predicted, Traits
        >>> class RootRatio(Method):
        ...     variance, variance_traits = "jackknife", Traits(fit="class-ratio")
        ...     def treat(self, data, rng):
        ...         return Predicted(data, ClassFit(data, data.x**0.5))
        >>> sample = pd.DataFrame({"x": [1, 4, 9, 16], "y": [10, None, 29, 41]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"root": RootRatio()}
        ... ).table["estimate"].round(2).tolist()
        [25.0]
    """

    shares_are_checked = False

    def __init__(
        self, data: SurveyData, x: np.ndarray | None = None, classes: str | Classes | None = None
    ) -> None:
        self.classes = classes if isinstance(classes, Classes) else data.shared(classes_of, classes)
        self.x = np.ones(data.weights.shape) if x is None else np.broadcast_to(x, data.weights.shape)
        self.wx = data.weights * self.x
        self._responded, self._weights, self._y = data.responded, data.weights, data.y_or_zero
        self._where = "" if classes is None else " of a class"
        self.donors = self.classes.sums(data.responded)
        """The number of respondents in each class."""
        self._has_recipients = self.donors < self.classes.sums(data.weights > 0)
        self.x_r = self.classes.sums(self.wx, data.responded)
        """Σ wx over each class's respondents."""
        self.x_o = (self.classes.sums(self.wx) - self.x_r) * self._has_recipients
        """Σ wx over each class's nonrespondents."""

    def predict(self, values: np.ndarray) -> np.ndarray:
        return self.classes.spread(quotient(self.classes.sums(self._weights, values), self.x_r), self.x)

    def predicted_y(self, data: SurveyData) -> np.ndarray:
        return self.predicted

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
    def noted(self) -> Causes:
        """Classes with few effective donors, counted as (Σ wx)² / Σ (wx)² after Kish. B̂ is then biased."""
        few = self.x_r**2 < (FEW_DONORS - 1e-9) * self.classes.sums(self.wx**2, self._responded)
        has_estimate = ~self.in_need(self.x_r == 0)
        return {f"a class has fewer than {FEW_DONORS} effective donors": self.in_need(few) & has_estimate}

    def in_need(self, condition: np.ndarray) -> np.ndarray:
        """The replicates in which some class that has nonrespondents meets a condition.

        Args:
            condition: A mask of (sample, response, class).
        """
        return (condition & self._has_recipients).any(axis=-1)


def class_fit(data: SurveyData, column: str | None, model: Literal["ratio", "mean"]) -> ClassFit:
    """The fit in the classes of `column`. Call it through `data.shared`, so that methods share it."""
    return ClassFit(data, data.x if model == "ratio" else None, column)


def classes_of(data: SurveyData, column: str | None) -> Classes:
    """The classes that a column's values make. Without a column, the sample is one class."""
    if column is None:
        return Classes(np.zeros(data.weights.shape, int), 1)
    labels, codes = data.classes(column)
    return Classes.among(codes, len(labels))


def needs_x_not_negative(frame: Frame, method: str) -> Iterator[str]:
    """Why a method that rests on the ratio model cannot be used on this frame, if so."""
    if count := np.count_nonzero(frame.x < 0):
        yield (
            f"{method} takes the variance of y to be proportional to x, and x is negative for {count:,} "
            'units. Leave those units out, or use kind = "regression" or "nearest-neighbour".'
        )


def needs_x_positive(frame: Frame, method: str) -> Iterator[str]:
    """The same for a method that also divides by x."""
    if count := np.count_nonzero(frame.x <= 0):
        yield (
            f"{method} divides by x, which is zero or negative for {count:,} units. "
            "Leave those units out, or choose another estimator."
        )
