"""Respondents with new weights, which know their linearized variance."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from simstudy.survey.arithmetic import choose
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.fit import Smoother
from simstudy.survey.fits.response_fit import PropensityFit
from simstudy.survey.treated import Causes, Treated, Variable, either
from simstudy.survey.variances.linearized import (
    drawn_variance,
    linearized_variance,
    missed_scatter,
    residuals_of,
)


@dataclass(frozen=True, eq=False)
class Reweighted(Treated):
    """Each design weight is multiplied by its `expansion`, which is 0 for a unit without a value.

    That is the same as imputing the target's variable by `fit`.
    """

    expansion: np.ndarray
    fit: Smoother | None
    """None if the method has no linearized variance."""
    unrounded: np.ndarray | None = None
    """The expansions before a method rounded them at random, which adds to the variance."""

    @classmethod
    def fitted(
        cls, data: SurveyData, expansion: np.ndarray, fit: Smoother | None, failed: Causes, noted: Causes
    ) -> "Reweighted":
        no_variance = fit.no_variance if fit else {}
        return cls(data, data.y_or_zero, expansion, fit, failed=failed, no_variance=no_variance, noted=noted)

    @cached_property
    def weights(self) -> np.ndarray:
        return self.data.weights * self.expansion

    def variance(self, variable: Variable, centre: np.ndarray | float = 0.0) -> np.ndarray:
        """`centre` is taken from every sampled unit's value, under its design weight."""
        data, fit = self.data, self.fit
        assert fit is not None
        values = variable.of(self.values) * data.responded
        predicted, shares = fit.predict(values), self._shares
        residuals = residuals_of(values, predicted, fit.leverage, data.responded)
        rounding = drawn_variance(data, (self.expansion - 1 - shares) * residuals)
        expected = choose(data.responded, values, predicted) - centre
        return linearized_variance(
            data, expected, shares * residuals, missed_scatter(data, shares, residuals) + rounding
        )

    @cached_property
    def _shares(self) -> np.ndarray:
        return (self.expansion if self.unrounded is None else self.unrounded) - self.data.responded


@dataclass(frozen=True, eq=False)
class Scored(Reweighted):
    """Weights from `fit` and an estimated propensity, which balances a part of that fit's residuals too."""

    fit: Smoother
    score: PropensityFit = field(kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "no_variance", either(self.fit.no_variance, self.score.no_variance))

    def variance(self, variable: Variable, centre: np.ndarray | float = 0.0) -> np.ndarray:
        data, fit, score = self.data, self.fit, self.score
        values = variable.of(self.values) * data.responded
        first = fit.predict(values)
        both = first + score.predict((values - first) * data.responded)
        residuals = residuals_of(values, both, np.maximum(fit.leverage, score.leverage), data.responded)
        shares, further = score.expansion - data.responded, self.expansion - score.expansion
        influence = shares * residuals + further * residuals_of(values, first, fit.leverage, data.responded)
        expected = choose(data.responded, values, both) - centre
        return linearized_variance(data, expected, influence, missed_scatter(data, shares, residuals))


def negative_weights(expansion: np.ndarray) -> dict[str, np.ndarray]:
    return {"some weights are negative": expansion.min(axis=-1) < 0}
