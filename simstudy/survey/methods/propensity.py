"""Weighting by estimated response probabilities, alone or together with a regression of y."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from simstudy.study.checks import count_faults
from simstudy.survey.arithmetic import choose
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.class_fit import ClassFit
from simstudy.survey.fits.fit import Smoother, list_faults
from simstudy.survey.fits.newton import PropensityFit, ResponseModel
from simstudy.survey.fits.regression_fit import least_squares, regressor_faults, unfitted
from simstudy.survey.frame import Frame
from simstudy.survey.methods.calibration import ModelWeighting
from simstudy.survey.methods.reweighted import MakeFit, Reweighted, negative_weights
from simstudy.survey.plan import Plan
from simstudy.survey.treated import Causes, Treated, Variable, either
from simstudy.survey.variances.linearized import missed_scatter, residuals_of, reverse_variance
from simstudy.survey.variances.ordinary import Traits

MAX_BINS = 200


@dataclass(frozen=True, kw_only=True)
class Propensity(ModelWeighting):
    """Divide each respondent's weight by its estimated probability of responding, p̂.

    p̂ comes from a logistic regression of response on the auxiliaries. Use it for units that gave no answers
    at all. With skewed auxiliaries a few respondents can get huge weights, which `bins` prevents.

    Args:
        auxiliaries: The columns of the model, known for all sampled units. They may hold numbers or labels.
            The model always has an intercept.
        variance: "linearized", "bootstrap" or "none".
        bins: Cut the sample into this many equal classes of p̂, from 2 to 200, and use their response rates
            in the place of p̂.

    References:
        Kim and Kim (2007), for the linearized variance.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Propensity
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": Propensity()}
        ... ).table["estimate"].round(2).tolist()
        [40.8]
    """

    kind = "propensity"
    bins: int | None = None

    def setting_faults(self) -> Iterator[str]:
        yield from super().setting_faults()
        if self.bins is not None:
            yield from count_faults("bins", self.bins, 2, MAX_BINS)

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        if 2 * (self.bins or 0) > plan.n:
            yield f"{self.bins} bins of {plan.n} sampled units leave under two in each. Use fewer bins."
        yield from super().faults(frame, plan)

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        response = data.shared(ResponseModel, self.auxiliaries)
        if self.bins is None:
            return Reweighted(
                data,
                response.expansion,
                lambda: PropensityFit(data, response, response.expansion),
                failed=response.failed,
                noted=response.noted,
            )
        bins = ClassFit(data, classes=response.bins(data, self.bins))
        expansion = data.responded + bins.shares(bins.x)
        return _WithTwoFits(
            data,
            expansion,
            bins,
            lambda: PropensityFit(data, response, expansion),
            failed={**response.failed, "a bin has no respondent": bins.in_need(bins.donors == 0)},
            noted={**response.noted, **bins.noted},
        )


@dataclass(frozen=True, kw_only=True)
class DoublyRobust(ModelWeighting):
    """Augmented inverse probability weighting: Σ_s w (m + R (y − m) / p̂).

    m is a linear regression's prediction of y, R marks the respondents, and p̂ comes from a logistic
    regression of response. The estimate is consistent if either model is right. The sum is linear in the
    respondents' y, so it gives weights that serve every target.

    Args:
        auxiliaries: The columns of the model, known for all sampled units. They may hold numbers or labels.
            The model always has an intercept.
        variance: "linearized", "bootstrap" or "none".
        response_auxiliaries: The columns of the logistic regression. By default they are the `auxiliaries`.

    References:
        Robins, Rotnitzky and Zhao (1994).

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import DoublyRobust
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": DoublyRobust()}
        ... ).table["estimate"].round(2).tolist()
        [39.86]
    """

    kind = "doubly-robust"
    response_auxiliaries: tuple[str, ...] | None = None
    _listed = ("auxiliaries", "response_auxiliaries")

    @property
    def variance_traits(self) -> Traits:
        return Traits(fit="general", reweights=True, response_auxiliaries=self._of_response)

    def column_names(self) -> list[str]:
        return [*self.auxiliaries, *self._of_response]

    def setting_faults(self) -> Iterator[str]:
        yield from super().setting_faults()
        yield from list_faults("response_auxiliaries", self.response_auxiliaries or ())

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        yield from regressor_faults(frame, self.response_auxiliaries or ())
        yield from super().faults(frame, plan)

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        response = data.shared(ResponseModel, self._of_response)
        outcome = data.shared(least_squares, self.auxiliaries)
        expansion = response.expansion + outcome.shares_in(1 - response.expansion)
        return _WithTwoFits(
            data,
            expansion,
            outcome,
            lambda: PropensityFit(data, response, response.expansion),
            failed=either(unfitted(data, self.auxiliaries), response.failed),
            noted={**response.noted, **negative_weights(expansion)},
        )

    @property
    def _of_response(self) -> tuple[str, ...]:
        return self.auxiliaries if self.response_auxiliaries is None else self.response_auxiliaries


class _WithTwoFits(Reweighted):
    """Weights that come from a fit of y, `first`, and from estimated response probabilities too.

    `first` is a regression, or the means of the bins. `fit` is then fitted to its residuals, which allows
    for the probabilities being estimated.
    """

    def __init__(
        self, data: SurveyData, expansion: np.ndarray, first: Smoother, make_fit: MakeFit, **causes: Causes
    ) -> None:
        super().__init__(data, expansion, make_fit, **causes)
        self._first = first

    @property
    def no_variance(self) -> Causes:
        return either(self._first.no_variance, self.fit.no_variance)

    def linearized_variance(self, variable: Variable) -> np.ndarray:
        data, first, score = self.data, self._first, self.fit
        assert isinstance(score, PropensityFit)
        values = self._of_respondents(variable)
        by_first = first.predict(values)
        by_both = by_first + score.predict((values - by_first) * data.responded)
        residuals = residuals_of(values, by_both, np.maximum(first.leverage, score.leverage), data.responded)
        of_first = residuals_of(values, by_first, first.leverage, data.responded)
        shares, further = score.expansion - data.responded, self.expansion - score.expansion
        expected, missed = choose(data.responded, values, by_both), missed_scatter(data, shares, residuals)
        return reverse_variance(data, expected, shares * residuals + further * of_first, missed)
