"""Regression imputation: its settings, their checks, and the choice between its two forms."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from simstudy.errors import unknown
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.class_fit import classes_of
from simstudy.survey.fits.fit import column_faults, has_labels
from simstudy.survey.fits.regression_fit import LinearModel, empty_labels, regressor_faults
from simstudy.survey.frame import Frame, equal_limits
from simstudy.survey.methods.imputed import Predicted
from simstudy.survey.methods.multiple import Repeatable, repeated
from simstudy.survey.methods.regression_by_response import (
    ResponseFit,
    WeightedByResponse,
    class_rates,
    cut,
    known_rates,
    robust_class_rates,
)
from simstudy.survey.methods.regression_in_classes import ClassRegressionFit, Perturbed, Residuals
from simstudy.survey.plan import Plan
from simstudy.survey.treated import Treated
from simstudy.survey.variances.ordinary import Traits

_MAX_CLASSES = 100
_TWO_PHASE = ("two-phase", "two-phase-rescaled", "two-phase-residual")


@dataclass(frozen=True, kw_only=True)
class Regression(Repeatable):
    """Impute the prediction of a weighted linear regression of y on the auxiliaries.

    Use it when y is about linear in what is known of the nonrespondents. With a model of `response`, each
    respondent is also weighted by the inverse of its response probability p, which protects against a wrong
    regression. With `residuals="drawn"` the imputed values have scatter, as proportions and quantiles need.

    Args:
        auxiliaries: The regressors, known for all sampled units. They may hold numbers or labels.
        intercept: Whether the regression has an intercept.
        error_variance: What the variance of the errors is proportional to: "constant", the name of an
            auxiliary, or a linear function of them, given as its coefficients with the intercept's first.
        response: Where p comes from. "uniform": the overall response rate. "classes": the rates in classes
            of the column `on`. "robust": the rates in classes of y, found by iteration. "known": the true
            probabilities, which only a simulation has.
        on: The column that makes the response classes, for `response="classes"`.
        limits: The ascending limits between the response classes. Without these and without `quantiles`, each
            value of `on` is a class.
        quantiles: In the place of `limits`: the number of equal classes of the population, from 2 to 100.
        variance: "linearized", which rests on the regression; "bootstrap"; "ordinary", which ignores the
            imputation; or "none". Without `classes` and drawn residuals there are three more, which rest on
            the model of response: "two-phase", "two-phase-rescaled" and "two-phase-residual". The last
            stays stable where the design has removed most of the variance.
        classes: A column in each of whose classes a separate regression is fitted. It excludes `response`.
        residuals: "none", or "drawn" to add the residual of a random respondent of the same class to each
            prediction. That too excludes `response`.
        imputations: The number of data sets, from 1 to 1,000. More than 1 is multiple imputation, which has
            Rubin's variance and a t interval; `variance` is then left out. It needs drawn residuals.

    References:
        Beaumont (2000): equations 2.5 and 3.2 for the estimator, section 4 for "robust", and equations 3.5
        and 3.6 for the two-phase variances.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Regression
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": Regression()}
        ... ).table["estimate"].round(2).tolist()
        [39.8]
    """

    kind = "regression"
    auxiliaries: tuple[str, ...] = ("x",)
    intercept: bool = True
    error_variance: str | tuple[float, ...] = "constant"
    response: Literal["uniform", "classes", "robust", "known"] = "uniform"
    on: str | None = None
    limits: tuple[float, ...] | None = None
    quantiles: int | None = None
    variance: str = "none"
    classes: str | None = None
    residuals: Literal["none", "drawn"] = "none"
    _listed = ("auxiliaries", "error_variance", "limits")

    @property
    def needs_truth(self) -> bool:
        return self.response == "known"

    @property
    def variance_traits(self) -> Traits:
        return Traits(
            fit="general",
            ignorable=self.response != "robust",
            imputations=self.imputations,
            closed_forms=_TWO_PHASE if self._is_beaumonts else (),
        )

    def column_names(self) -> list[str]:
        return [*self.auxiliaries, *filter(None, (self.on, self.classes))]

    def setting_faults(self) -> Iterator[str]:
        yield from super().setting_faults()
        yield from self._model_faults()
        yield from self._class_faults()
        if self.imputations > 1 and self.residuals == "none":
            yield 'multiple imputation needs random values. Set residuals = "drawn".'
        if not self._is_beaumonts and self.response != "uniform":
            yield "classes and drawn residuals go with no model of response. Remove `response`."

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

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        if not self._is_beaumonts:
            return repeated(self._impute_in_classes, self.imputations, data, rng)
        model = self._model(data)
        response = self._response_fit(data, model, rng)
        return WeightedByResponse(data, model, response, is_uniform=self.response == "uniform")

    def _impute_in_classes(
        self, data: SurveyData, rng: np.random.Generator, factors: np.ndarray | None
    ) -> Treated:
        model, classes = self._model(data), data.shared(classes_of, self.classes)
        expansion = data.responded.astype(float) if factors is None else factors
        fit, failed = ClassRegressionFit(data, model, classes, expansion), empty_labels(data, model)
        if self.residuals == "none":
            return Predicted(data, fit, failed=failed)
        pool = Residuals(data, fit.predicted_y(data), np.sqrt(model.c), classes, data.weights * expansion)
        return Perturbed(pool, fit, failed, rng)

    def _model(self, data: SurveyData) -> LinearModel:
        return data.shared(LinearModel, self.auxiliaries, self.intercept, tuple(self._lambda))

    def _response_fit(self, data: SurveyData, model: LinearModel, rng: np.random.Generator) -> ResponseFit:
        if self.response == "known":
            return known_rates(data)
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
        """The column by which the response classes are made."""
        return self.on or "y"

    @property
    def _lambda(self) -> np.ndarray:
        """The coefficients λ of the error variance, one for each of the terms."""
        if not isinstance(self.error_variance, str):
            return np.array(self.error_variance, float)
        return np.eye(len(self._terms))[self._terms.index(self.error_variance)]

    @property
    def _terms(self) -> list[str]:
        return ["constant", *self.auxiliaries] if self.intercept else list(self.auxiliaries)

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
