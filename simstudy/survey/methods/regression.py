"""Regression imputation with response probabilities, and its two-phase variance: Beaumont (2000)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from simstudy.errors import unknown
from simstudy.study.estimate import Estimate
from simstudy.survey.arithmetic import choose, quotient
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.class_fit import classes_of
from simstudy.survey.fits.consistent_fit import ConsistentFit
from simstudy.survey.fits.fit import column_faults, has_labels, incomplete
from simstudy.survey.fits.regression_fit import COLLINEAR, LinearModel, empty_labels, regressor_faults
from simstudy.survey.fits.response_fit import ResponseFit, class_rates, cut, robust_class_rates
from simstudy.survey.frame import Frame, equal_limits
from simstudy.survey.methods.imputed import Imputation, Predicted
from simstudy.survey.methods.multiple import Repeatable
from simstudy.survey.methods.residuals import ClassRegressionFit, Perturbed, Residuals
from simstudy.survey.plan import Plan
from simstudy.survey.treated import Causes, Treated, either
from simstudy.survey.variances.two_phase import two_phase_variance

_MAX_CLASSES = 100
_NOT_FOR_Y = {("robust", "linearized"), ("robust", "bootstrap"), ("known", "bootstrap")}


@dataclass(frozen=True, kw_only=True)
class Regression(Repeatable, Imputation):
    """The sample mean of x′B*, where B* weights each respondent by w / (p·x′λ): equations 2.5 and 3.2.

    Args:
        error_variance: What V(ε) is proportional to: "constant", one of the auxiliaries, or x′λ, given as
            λ with the intercept's entry first.
        response: Where p comes from: the overall response rate, the rates in "classes" of the column `on`,
            the rates in classes of y by the "robust" method of section 4, or the "known" probabilities.
        limits: The limits between classes. Or `quantiles`: that many equal classes of the population.
            With neither, each value of `on` is a class.
        variance: "two-phase" is equation 3.5, and "two-phase-rescaled" 3.6. "two-phase-residual" expands
            only the residuals by 1/p, which keeps it stable where the design has removed most variance.
            All three rest on the model of response, and "linearized" on the regression.
        classes: Fit a regression of its own in each class of this column.
        residuals: "drawn" adds to each prediction the residual of a random respondent of its class.
    """

    kind = "regression"
    auxiliaries: tuple[str, ...] = ("x",)
    intercept: bool = True
    error_variance: str | tuple[float, ...] = "constant"
    response: Literal["uniform", "classes", "robust", "known"] = "uniform"
    on: str | None = None
    limits: tuple[float, ...] | None = None
    quantiles: int | None = None
    variance: Literal[
        "none", "linearized", "two-phase", "two-phase-rescaled", "two-phase-residual", "bootstrap"
    ] = "none"
    classes: str | None = None
    residuals: Literal["none", "drawn"] = "none"

    def __post_init__(self) -> None:
        self._freeze("auxiliaries", "error_variance", "limits")
        super().__post_init__()

    @property
    def needs_truth(self) -> bool:
        return self.response == "known"

    def column_names(self) -> list[str]:
        return [*self.auxiliaries, *filter(None, (self.on, self.classes))]

    def setting_faults(self) -> Iterator[str]:
        yield from super().setting_faults()
        yield from self._model_faults()
        yield from self._class_faults()
        if self.imputations > 1 and self.residuals == "none":
            yield 'multiple imputation needs random values. Set residuals = "drawn".'
        if not self._is_beaumonts and (self.response != "uniform" or self.variance.startswith("two-phase")):
            yield (
                "classes and drawn residuals go with no model of response. "
                'Remove `response`, and use the variance "linearized".'
            )
        if (self.response, self.variance) in _NOT_FOR_Y:
            yield (
                f'variance "{self.variance}" takes response not to depend on y, and "{self.response}" '
                'allows that it does. Use "two-phase-residual".'
            )

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        cut_column = [self.on] if self.on and (self.limits or self.quantiles) else []
        for name in cut_column:
            frame.numbers(name)
        if gaps := list(column_faults(frame, [*self.auxiliaries, *cut_column])):
            yield from gaps
            return
        yield from self._regressor_faults(frame)
        if self.quantiles and (frame.size < plan.N or np.isnan(frame.column(self._classed)).any()):
            seen = frame.numbers(self._classed)
            limits = equal_limits(seen[~np.isnan(seen)], self.quantiles)
            yield (
                f"quantiles are those of {self._classed} in the whole population, which this sample does not "
                f"show. Give limits; the values seen suggest [{', '.join(f'{v:.4g}' for v in limits)}]."
            )
        yield from super().faults(frame, plan)

    def estimate(self, data: SurveyData, rng: np.random.Generator) -> Estimate:
        if self.variance == "linearized" or not self._is_beaumonts:
            return super().estimate(data, rng)
        fit, failed, noted = self._fit(data, rng)
        mean = data.mean_of(fit.predicted)
        if (complete := ~data.shared(incomplete)).any():  # whether or not there is a fit
            mean = np.where(complete, data.mean_of(data.y_or_zero), mean)
        is_two_phase = self.variance.startswith("two-phase")
        variance = two_phase_variance(data, fit, mean, self.variance) if is_two_phase else None
        return Estimate(mean, variance, failed=failed, no_variance=fit.no_variance, noted=noted)

    def _drawn(self, data: SurveyData, rng: np.random.Generator, bootstrap: np.ndarray | None) -> Treated:
        if not self._is_beaumonts:
            return self._in_classes(data, rng, data.responded * 1.0 if bootstrap is None else bootstrap)
        fit, failed, noted = self._fit(data, rng)
        completed = data.completed_with(fit.predicted if self.response == "uniform" else fit.imputed)
        return Predicted(data, completed, fit, failed=failed, no_variance=fit.no_variance, noted=noted)

    def _in_classes(self, data: SurveyData, rng: np.random.Generator, expansion: np.ndarray) -> Treated:
        model, classes = self._model(data), data.shared(classes_of, self.classes)
        fit = ClassRegressionFit(data, model, classes, expansion)
        failed = either({"no respondent": data.respondents == 0}, empty_labels(data, model), fit.failed)
        predicted = fit.predict(data.y_or_zero)
        if self.residuals == "none":
            completed = data.completed_with(predicted)
            return Predicted(data, completed, fit, failed=failed, no_variance=fit.no_variance)
        pool = Residuals(data, predicted, np.sqrt(model.c), classes, data.weights * expansion)
        return Perturbed(data, pool.completed(rng), fit, pool, failed=failed, no_variance=fit.no_variance)

    def _model(self, data: SurveyData) -> LinearModel:
        return data.shared(LinearModel, self.auxiliaries, self.intercept, tuple(self._lambda))

    def _fit(self, data: SurveyData, rng: np.random.Generator) -> tuple[ConsistentFit, Causes, Causes]:
        """The fit, the replicates that failed, and those that are noted."""
        model = self._model(data)
        response = self._response_fit(data, model, rng)
        fit = ConsistentFit(data, model, response.expansion)
        failed = {
            "no respondent": data.respondents == 0,
            **empty_labels(data, model),
            COLLINEAR: fit.collinear & data.shared(incomplete),
        }
        return fit, failed | response.failed, response.noted

    def _response_fit(self, data: SurveyData, model: LinearModel, rng: np.random.Generator) -> ResponseFit:
        if self.response == "known":
            expansion = choose(
                data.responded, quotient(1.0, data.true_probabilities), np.zeros((1, 1, data.n))
            )
            expansion = np.where(data.shared(incomplete)[..., None], expansion, data.responded)
            return ResponseFit(expansion, {}, {})
        if self.quantiles:
            limits = data.population_quantiles(self._classed, self.quantiles)
        elif self.limits:
            limits = np.array(self.limits, float)
        else:
            return class_rates(data, data.shared(classes_of, self.on))
        if self.response == "robust":
            return robust_class_rates(data, model, limits, rng)
        return class_rates(data, cut(data.column(self._classed), limits))

    @property
    def _is_beaumonts(self) -> bool:
        """Whether it is the paper's estimator, which can have a model of response."""
        return self.classes is None and self.residuals == "none"

    @property
    def _classed(self) -> str:
        return self.on or "y"

    @property
    def _lambda(self) -> np.ndarray:
        if not isinstance(self.error_variance, str):
            return np.array(self.error_variance, float)
        return np.eye(len(self._terms))[self._terms.index(self.error_variance)]

    @property
    def _terms(self) -> list[str]:
        return ["constant"] * self.intercept + list(self.auxiliaries)

    def _regressor_faults(self, frame: Frame) -> Iterator[str]:
        if not self.intercept and any(has_labels(frame, name) for name in self.auxiliaries):
            yield "an auxiliary that holds labels needs the intercept. Keep it, or use `classes`."
        c = np.full(frame.size, self._lambda[0] * self.intercept)
        for name, lam in zip(self.auxiliaries, self._lambda[self.intercept :], strict=True):
            c += lam * frame.numbers(name) if lam else 0.0
        if count := np.count_nonzero(c <= 0):
            yield (
                f"error_variance is zero or negative for {count:,} units. "
                'Leave those units out, or use "constant".'
            )
        yield from regressor_faults(frame, self.auxiliaries, self.intercept)

    def _model_faults(self) -> Iterator[str]:
        if isinstance(self.auxiliaries, str):
            yield f'auxiliaries must be a list, such as ["{self.auxiliaries}"].'
        elif not self._terms:
            yield "there is nothing to regress on. Give auxiliaries, or keep the intercept."
        elif self.error_variance == "constant" and not self.intercept:
            yield "a constant error variance needs an intercept. Set error_variance to an auxiliary."
        elif isinstance(self.error_variance, str):
            if self.error_variance not in self._terms:
                yield unknown("error_variance", self.error_variance, self._terms)
        elif np.shape(self.error_variance) != (len(self._terms),) or not np.isfinite(self._lambda).all():
            yield f"error_variance needs one number for each of: {', '.join(self._terms)}."

    def _class_faults(self) -> Iterator[str]:
        given = [name for name in ("on", "limits", "quantiles") if getattr(self, name) is not None]
        if self.response in ("uniform", "known") and given:
            yield f'response "{self.response}" has no classes. Remove {given[0]}, or use "classes".'
        if self.response == "classes" and self.on in (None, "y"):
            yield 'response "classes" needs `on`, a column known for all units. For y, use "robust".'
        if self.response == "robust" and given not in (["limits"], ["quantiles"]):
            yield 'response "robust" makes classes of y. Give limits or quantiles, and no `on`.'
        if self.response == "classes" and given[-2:] == ["limits", "quantiles"]:
            yield "give limits or quantiles, not both."
        if self.quantiles is not None and self.quantiles not in range(2, _MAX_CLASSES + 1):
            yield f"quantiles is the number of classes, from 2 to {_MAX_CLASSES}, not {self.quantiles!r}."
        if self.limits is not None and not (
            isinstance(self.limits, tuple)
            and 0 < len(self.limits) < _MAX_CLASSES
            and all(low < high for low, high in pairwise((-np.inf, *self.limits, np.inf)))
        ):
            yield f"limits must be a list of 1 to {_MAX_CLASSES - 1} ascending numbers, not {self.limits!r}."
