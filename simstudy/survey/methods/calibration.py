"""What calibration, propensity weighting and the doubly robust estimator share.

Calibration for nonresponse in one step, with the distances of Deville and Särndal (1992).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from simstudy.survey.data import SurveyData
from simstudy.survey.estimator import Method
from simstudy.survey.fits.fit import incomplete, list_faults
from simstudy.survey.fits.newton import Link, NewtonSolution, solve
from simstudy.survey.fits.regression_fit import (
    RegressionFit,
    least_squares,
    regressor_faults,
    totals,
    unfitted,
)
from simstudy.survey.frame import Frame
from simstudy.survey.methods.reweighted import Reweighted, negative_weights
from simstudy.survey.plan import Plan
from simstudy.survey.treated import Treated, Variable
from simstudy.survey.variances.linearized import residuals_of


@dataclass(frozen=True, kw_only=True)
class ModelWeighting(Method):
    """Weights from a model with an intercept and the `auxiliaries`, which may hold labels."""

    is_random = False
    auxiliaries: tuple[str, ...] = ("x",)
    variance: Literal["none", "linearized"] = "none"

    def __post_init__(self) -> None:
        self._freeze("auxiliaries")
        super().__post_init__()

    def column_names(self) -> list[str]:
        return list(self.auxiliaries)

    def setting_faults(self) -> Iterator[str]:
        return list_faults("auxiliaries", self.auxiliaries)

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        yield from regressor_faults(frame, self.auxiliaries)
        yield from super().faults(frame, plan)


@dataclass(frozen=True, kw_only=True)
class Calibration(ModelWeighting):
    """Give the respondents weights w·F(z′λ) that reproduce the totals of 1 and of the auxiliaries.

    Args:
        distance: F(u) is 1 + u, exp u, 1 + exp u or 1 / (1 − u), in this order.
        to: Whose totals: the population's, or those that the whole sample estimates.
    """

    kind = "calibration"
    distance: Literal["linear", "raking", "logistic", "empirical-likelihood"] = "linear"
    to: Literal["sample", "population"] = "sample"

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        found = data.shared(_calibrated, self.auxiliaries, self.distance, self.to)
        failed = {
            **unfitted(data, self.auxiliaries, for_population=self.to == "population"),
            "no convergence: weights of this form may not reach the totals": ~found.converged,
        }
        fit = None
        if self.variance == "linearized":
            slopes = np.where(data.shared(incomplete)[..., None], found.slopes, data.responded)
            fit = RegressionFit(data, data.shared(least_squares, self.auxiliaries).model, slopes)
        kind = Reweighted if self.to == "sample" else _ToPopulation
        return kind.fitted(data, found.values, fit, failed, negative_weights(found.values))


def _calibrated(data: SurveyData, auxiliaries: tuple[str, ...], distance: str, to: str) -> NewtonSolution:
    model = data.shared(least_squares, auxiliaries).model
    if to == "sample":
        goal = totals(model.regressors, data.weights, np.ones((1, 1, data.n)))
    else:
        size = data.population_totals(None)
        each = [data.population_totals(name)[int(name in model.labelled) :] for name in auxiliaries]
        goal = np.concatenate([size, *each]) - size * model.centres
    goal = np.broadcast_to(goal, (*data.responded.shape[:2], goal.shape[-1]))
    link = Link[distance.replace("-", "_").upper()]
    return solve(model.regressors, data.weights * data.responded, goal, link)


class _ToPopulation(Reweighted):
    """The total of the fitted means is known, so only the residuals vary: v(g e) + Σ_r w g (g − 1) e².

    At full response it is the usual v(g e), with residuals as they are.
    """

    def variance(self, variable: Variable, centre: np.ndarray | float = 0.0) -> np.ndarray:
        data, g = self.data, self.expansion
        assert self.fit is not None
        values = variable.of(self.values) * data.responded
        residuals = residuals_of(values, self.fit.predict(values), self._leverage, data.responded)
        census = np.maximum(np.vecdot((g - 1) * residuals**2, self.weights), 0) * data.shared(incomplete)
        return data.plan.total_variance(g * residuals, data.units) + census

    @cached_property
    def _leverage(self) -> np.ndarray:
        assert self.fit is not None
        return self.fit.leverage * self.data.shared(incomplete)[..., None]
