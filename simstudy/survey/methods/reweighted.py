"""Respondents with new weights. Each kind knows the terms of its linearized variance."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from simstudy.survey.arithmetic import choose
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.fit import Smoother
from simstudy.survey.treated import Causes, Treated, Variable
from simstudy.survey.variances.linearized import (
    drawn_variance,
    missed_scatter,
    residuals_of,
    reverse_variance,
)

MakeFit = Callable[[], Smoother]


class Reweighted(Treated):
    """Each design weight is multiplied by its `expansion`, which is 0 for a unit without a value.

    That gives the same total as imputing the target's variable by some fit would. Only the linearized
    variance needs that fit, so `make_fit` is not called until then.
    """

    def __init__(
        self, data: SurveyData, expansion: np.ndarray, make_fit: MakeFit, *, failed: Causes, noted: Causes
    ) -> None:
        super().__init__(data, None, failed=failed, noted=noted)
        self.expansion, self._make_fit = expansion, make_fit

    @cached_property
    def completed(self) -> Mapping[str, np.ndarray]:
        return {}

    @cached_property
    def fit(self) -> Smoother:
        return self._make_fit()

    def linearized_variance(self, variable: Variable) -> np.ndarray:
        data, fit = self.data, self.fit
        values = self._of_respondents(variable)
        predicted, shares = fit.predict(values), self._shares
        residuals = residuals_of(values, predicted, fit.leverage, data.responded)
        rounding = drawn_variance(data, (self.expansion - 1 - shares) * residuals)
        expected = choose(data.responded, values, predicted) - variable.centre
        rest = missed_scatter(data, shares, residuals) + rounding
        return reverse_variance(data, expected, shares * residuals, rest)

    def _of_respondents(self, variable: Variable) -> np.ndarray:
        """The variable, with 0 for nonrespondents."""
        return variable.of(self.column(variable.column)) * self.data.responded

    @cached_property
    def _shares(self) -> np.ndarray:
        """What each respondent stands for beyond itself, before any random rounding of the weights."""
        return self.expansion - self.data.responded


def negative_weights(expansion: np.ndarray) -> Causes:
    return {"some weights are negative": expansion.min(axis=-1) < 0}
