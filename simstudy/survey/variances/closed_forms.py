"""The variances that the papers derive, each for one method and for the population's mean or total."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from simstudy.kernels import kernel, sums_in_any_order
from simstudy.study.estimate import Estimate
from simstudy.survey.arithmetic import divide
from simstudy.survey.data import SurveyData
from simstudy.survey.designs.srswor import mean_variance
from simstudy.survey.frame import Frame
from simstudy.survey.moments import at, per_degree, residual_variance, slope_of
from simstudy.survey.plan import Plan
from simstudy.survey.targets import Target
from simstudy.survey.treated import NO_CAUSES, Causes, Treated
from simstudy.survey.variances.ordinary import AnyMethod, Variance


class ClosedForm(Variance):
    """A formula that holds only for the methods that list it in their traits."""

    serves_every_target = False
    derived_for: ClassVar[str]
    needs_srswor: ClassVar[bool] = True

    def why_not_for(self, method: AnyMethod) -> str | None:
        if self.name not in method.variance_traits.closed_forms:
            return f"holds only for {self.derived_for}"
        return super().why_not_for(method)

    def why_not_under(self, plan: Plan) -> str | None:
        if self.needs_srswor and not plan.is_srswor:
            return f"holds only under SRSWOR, and the design is {plan.name}"
        return None

    def _can_use(self, treated: Treated) -> bool:
        return treated.mean is not None

    def _estimate(self, treated: Treated, target: Target) -> Estimate:
        return target.from_mean(treated.data, treated.mean, self._of_mean(treated, target))

    def _of_mean(self, treated: Treated, target: Target) -> np.ndarray:
        """The variance on the scale of the mean."""
        raise NotImplementedError

    def _causes(self, treated: Treated) -> tuple[Causes, Causes]:
        return treated.data.moments.one_respondent, NO_CAUSES


class RespondentsAsSample(ClosedForm):
    """(1/m − 1/N) s²_r, as in Rancourt, Lee and Särndal (1994, section 5)."""

    name = "srswor"
    derived_for = "the mean of the respondents"

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        return iter(())

    def _of_mean(self, treated: Treated, target: Target) -> np.ndarray:
        moments = treated.data.moments
        return mean_variance(moments.yy_r, moments.m, treated.data.N)


class Sarndal(ClosedForm):
    """The ordinary variance, plus the terms V_dif and V_imp of Särndal (1990).

    The terms are equations 3.1 and 3.2 of Rancourt, Lee and Särndal (1994). Their equation 3.3 multiplies
    both by C², where C is the correction factor.
    """

    name = "sarndal"
    derived_for = "ratio imputation without classes, and for nearest-neighbour imputation"

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        if count := np.count_nonzero(frame.x < 0):
            yield (
                'variance "sarndal" takes the variance of y to be proportional to x, and x is negative '
                f'for {count:,} units. Leave those units out, or use "linearized".'
            )
        yield from super().faults(frame, plan)

    def _of_mean(self, treated: Treated, target: Target) -> np.ndarray:
        terms, correction = treated.data.shared(_sarndal_terms)[0], getattr(treated, "correction", None)
        if correction is None:
            return treated.mean_variance + terms
        return _with_terms(treated.mean_variance, correction, terms)

    def _causes(self, treated: Treated) -> tuple[Causes, Causes]:
        return treated.data.shared(_sarndal_terms)[1], NO_CAUSES


class Rao(ClosedForm):
    """The second formula of Rao (1990), which is equation 2.4 of Lee, Rancourt and Särndal (1994)."""

    name = "rao"
    derived_for = "ratio imputation without classes and without a correction factor"
    _formula = 1

    def _of_mean(self, treated: Treated, target: Target) -> np.ndarray:
        return treated.data.shared(_rao_formulas)[self._formula]


class RaoFirst(Rao):
    """The first formula of Rao (1990), which uses the x of the respondents only."""

    name = "rao-first"
    _formula = 0


class TwoPhase(ClosedForm):
    """Equation 3.5 of Beaumont (2000), which takes response for a second phase of sampling.

    Its term Vsam is the design's quadratic form in c + (y − c)/p, with 1/p in the place of 1/p² on the
    diagonal. The centre c is the estimated mean.
    """

    name = "two-phase"
    derived_for = "regression imputation without classes and without drawn residuals"
    needs_srswor = False
    centred_on_predictions: ClassVar[bool] = False

    def _of_mean(self, treated: Treated, target: Target) -> np.ndarray:
        data, fit = treated.data, treated.fit
        units = data.y_or_zero, fit.predicted, fit.expansion, data.weights, data.shared(_diagonal)
        values, rest = _expanded(*units, treated.mean, self.centred_on_predictions, target.plain == "mean")
        return (data.plan.total_variance(values, data.units) + rest) / self._population_size(treated) ** 2

    def _population_size(self, treated: Treated) -> np.ndarray:
        return treated.data.weight_total

    def _causes(self, treated: Treated) -> tuple[Causes, Causes]:
        return treated.no_variance, NO_CAUSES


class TwoPhaseRescaled(TwoPhase):
    """Equation 3.6 of Beaumont (2000), which estimates the population's size from the respondents."""

    name = "two-phase-rescaled"

    def _population_size(self, treated: Treated) -> np.ndarray:
        return np.vecdot(treated.data.weights, treated.fit.expansion)


class TwoPhaseResidual(TwoPhase):
    """Equation 3.5 with each unit's prediction as its centre c, so that only residuals are divided by p."""

    name = "two-phase-residual"
    centred_on_predictions = True


def _sarndal_terms(data: SurveyData) -> tuple[np.ndarray, Causes]:
    """V_dif + V_imp, and the replicates in which they are not defined."""
    moments = data.moments
    terms, spread = _sarndal(moments.table, data.n, float(data.N)).reshape(2, *moments.shape)
    lone = {"x is positive for only one respondent": (spread < 1e-12) & moments.incomplete}
    return terms, {**moments.one_respondent, **lone, **moments.no_slope}


def _rao_formulas(data: SurveyData) -> np.ndarray:
    return _rao(data.moments.table, data.n, float(data.N)).reshape(2, *data.moments.shape)


@kernel
def _sarndal(table: np.ndarray, n: int, N: float) -> np.ndarray:
    found = np.empty((2, table.shape[1]))
    for i in range(table.shape[1]):
        s = at(table, i)
        sum_o, per_x_r, per_r = s.size_o * s.x_o, divide(1.0, s.x_r), divide(1.0, s.size_r)
        squares_o = s.xx_o + sum_o * s.x_o
        a0 = (sum_o - (squares_o - s.x_s * sum_o) * per_x_r * per_r) / max(n - 1, 1)
        a1 = s.x_s * s.x_o * per_x_r
        spread = 1 - s.xx_r * per_degree(s) * per_r * per_x_r**2  # 1 − cv²_xr / m
        sigma2 = divide(residual_variance(s) * per_x_r, spread)
        found[0, i], found[1, i] = ((1 / n - 1 / N) * a0 + (per_r - 1 / n) * a1) * sigma2, spread
    return found


@kernel
def _with_terms(ordinary: np.ndarray, correction: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Equation 3.3. Compiled, it takes one pass over the replicates, where NumPy would take three."""
    return ordinary + correction * correction * terms


@kernel
def _rao(table: np.ndarray, n: int, N: float) -> np.ndarray:
    found = np.empty((2, table.shape[1]))
    for i in range(table.shape[1]):
        s = at(table, i)
        slope, scatter, per_r = slope_of(s), residual_variance(s), divide(1.0, s.size_r)
        covariance = (s.xy_r - slope * s.xx_r) * per_degree(s)
        sampling = mean_variance(slope**2 * s.xx_s, n, N) + 2 * (1 / n - 1 / N) * slope * covariance
        found[0, i] = (1 / n - 1 / N) * s.yy_r * per_degree(s) + (per_r - 1 / n) * scatter
        found[1, i] = sampling + (per_r - 1 / N) * scatter
    return found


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
    """The values that enter the design's quadratic form, and the rest of the variance.

    That rest is Vimp, less the excess that the form has on its diagonal.
    """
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
