"""Calibration for nonresponse in one step, and the base of all weighting by a model of auxiliaries."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from simstudy.survey.data import SurveyData
from simstudy.survey.estimator import Method
from simstudy.survey.fits.fit import list_faults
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
from simstudy.survey.variances.ordinary import Traits


@dataclass(frozen=True, kw_only=True)
class ModelWeighting(Method):
    """Weights from a model with an intercept and the `auxiliaries`, which may hold labels."""

    is_random = False
    auxiliaries: tuple[str, ...] = ("x",)
    variance: str = "none"
    _listed: ClassVar[tuple[str, ...]] = ("auxiliaries",)

    @property
    def variance_traits(self) -> Traits:
        return Traits(fit="general", reweights=True, response_auxiliaries=self.auxiliaries)

    def column_names(self) -> list[str]:
        return list(self.auxiliaries)

    def setting_faults(self) -> Iterator[str]:
        return list_faults("auxiliaries", self.auxiliaries)

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        yield from regressor_faults(frame, self.auxiliaries)
        yield from super().faults(frame, plan)


@dataclass(frozen=True, kw_only=True)
class Calibration(ModelWeighting):
    """Change the respondents' weights so that they reproduce the totals of the auxiliaries.

    Each weight w becomes w·F(z′λ). Use it for units that gave no answers at all, when the auxiliaries explain
    y or response.

    Args:
        auxiliaries: The columns of the model, known for all sampled units. They may hold numbers or labels.
            The model always has an intercept.
        variance: "linearized", "bootstrap" or "none".
        distance: The form of F(u). "linear" is 1 + u, which can give negative weights. "raking" is exp u,
            "logistic" is 1 + exp u, and "empirical-likelihood" is 1 / (1 − u).
        to: "sample" reproduces the totals that the whole sample estimates. "population" reproduces the true
            ones, which also removes sampling variance.

    References:
        Deville and Särndal (1992), for the distances.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Calibration
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": Calibration()}
        ... ).table["estimate"].round(2).tolist()
        [39.8]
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

        def make_fit() -> RegressionFit:
            slopes = np.where(data.incomplete[..., None], found.slopes, data.responded)
            return RegressionFit(data, data.shared(least_squares, self.auxiliaries).model, slopes)

        kind = Reweighted if self.to == "sample" else _ToPopulation
        return kind(data, found.values, make_fit, failed=failed, noted=negative_weights(found.values))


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
    """Weights that reproduce the population's totals.

    The total of the fitted means is then known, so only the residuals vary: v(g e) + Σ_r w g (g − 1) e². At
    full response this is the usual v(g e), and the residuals are not corrected for leverage.
    """

    def linearized_variance(self, variable: Variable) -> np.ndarray:
        data, g = self.data, self.expansion
        values = self._of_respondents(variable)
        residuals = residuals_of(values, self.fit.predict(values), self._leverage, data.responded)
        census = np.maximum(np.vecdot((g - 1) * residuals**2, self.weights), 0) * data.incomplete
        return data.plan.total_variance(g * residuals, data.units) + census

    @cached_property
    def _leverage(self) -> np.ndarray:
        return self.fit.leverage * self.data.incomplete[..., None]
