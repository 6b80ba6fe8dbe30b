"""Ratio imputation, with the correction factors of Rancourt, Lee and Särndal (1994)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from simstudy.kernels import kernel
from simstudy.study.estimate import Estimate
from simstudy.survey.arithmetic import divide
from simstudy.survey.data import SurveyData
from simstudy.survey.designs.srswor import mean_variance
from simstudy.survey.fits.class_fit import ClassFit, class_fit
from simstudy.survey.fits.ratio_fit import RatioFit, slope_of
from simstudy.survey.frame import Frame
from simstudy.survey.methods.imputed import Imputation, Predicted, in_classes
from simstudy.survey.moments import at
from simstudy.survey.plan import Plan
from simstudy.survey.requirements import needs_srswor, needs_x_not_negative
from simstudy.survey.treated import Causes, Treated
from simstudy.survey.variances.closed_forms import Sarndal, rao
from simstudy.survey.variances.jackknife import jackknifed

_SRSWOR_VARIANCES = ("sarndal", "rao", "rao-first")
_MEANS = {"1": ("x_o", "x_r"), "2": ("x_o", "x_s"), "3": ("rank_o", "rank_r"), "4": ("rank_o", "rank_s")}


@dataclass(frozen=True)
class Ratio(Imputation):
    """Impute C·B̂·x, where B̂ = ȳ_r / x̄_r and C is 1, or a correction factor 2.8 or 2.11.

    With `classes`, each value of that column has its own B̂.
    """

    kind = "ratio"
    reads_x = True
    is_random = False
    correction: Literal["none", "c1", "c2", "c3", "c4", "k1", "k2", "k3", "k4"] = "none"
    variance: Literal[
        "none", "ordinary", "linearized", "sarndal", "rao", "rao-first", "jackknife", "bootstrap"
    ] = "none"
    classes: str | None = None

    def setting_faults(self) -> Iterator[str]:
        if self.correction != "none" and self.variance not in ("none", "ordinary", "sarndal"):
            yield f'variance "{self.variance}" knows no correction factor. Use "sarndal".'
        if self.classes is not None and self.correction != "none":
            yield "the correction factors are not defined within classes. Remove `correction` or `classes`."
        if self.classes is not None and self.variance in _SRSWOR_VARIANCES:
            yield f'variance "{self.variance}" knows no classes. Use "linearized".'

    def column_names(self) -> list[str]:
        return [] if self.classes is None else [self.classes]

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        yield from needs_x_not_negative(frame, "ratio imputation")
        if self.variance in _SRSWOR_VARIANCES:
            instead = '"linearized"' if self.correction == "none" else '"ordinary" or "none"'
            yield from needs_srswor(plan, f'variance "{self.variance}"', instead)
        yield from super().faults(frame, plan)

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        if self.classes or self.variance in ("linearized", "jackknife"):
            fit = self._class_fit(data)
            return in_classes(Predicted, data, data.completed_with(fit.predicted), fit)
        imputed = self._from_moments(data)[0][..., None] * data.x
        return Treated(data, data.completed_with(imputed), failed=self._failed(data), are_predictions=True)

    def estimate(self, data: SurveyData, rng: np.random.Generator) -> Estimate:
        if self.variance == "jackknife":
            return jackknifed(data, self._class_fit(data), self.treat(data, rng).values)
        if (
            self.classes
            or self.variance == "linearized"
            or (self.variance == "ordinary" and not data.plan.is_srswor)
        ):
            return super().estimate(data, rng)
        _, mean, variance = self._from_moments(data)
        if self.variance in ("none", "bootstrap"):
            return Estimate(mean, failed=self._failed(data))
        variance = data.shared(rao)[self.variance] if self.variance.startswith("rao") else variance
        undefined = (
            data.shared(Sarndal).no_variance if self.variance == "sarndal" else data.moments.one_respondent
        )
        return Estimate(mean, variance, failed=self._failed(data), no_variance=undefined)

    def _class_fit(self, data: SurveyData) -> ClassFit:
        return data.shared(class_fit, self.classes, "ratio")

    def _from_moments(self, data: SurveyData) -> np.ndarray:
        """C·B̂, the mean, and its variance under SRSWOR: the ordinary one, or Särndal's."""
        s = data.moments
        above, below = (getattr(s, name).ravel() for name in _MEANS.get(self.correction[1], ("m", "m")))
        added = data.shared(Sarndal).terms.ravel() if self.variance == "sarndal" else np.zeros(s.m.size)
        found = _corrected(s.table, above, below, self.correction[0] == "k", added, data.n, float(data.N))
        return found.reshape(3, *s.shape)

    def _failed(self, data: SurveyData) -> Causes:
        fit = data.shared(RatioFit)
        return {**fit.failed, **(fit.no_correlation if self.correction[0] == "k" else {})}


@kernel
def _corrected(
    table: np.ndarray, above: np.ndarray, below: np.ndarray, is_k: bool, added: np.ndarray, n: int, N: float
) -> np.ndarray:
    """With c = `above` / `below`. Equation 3.3 multiplies Särndal's terms, which are `added`, by C²."""
    found, unit = np.empty((3, table.shape[1])), mean_variance(1.0, n, N)
    for i in range(table.shape[1]):
        s, factor = at(table, i), divide(above[i], below[i])
        if is_k:
            factor = 1 + (factor**2 - 1) * (1 - divide(s.xy_r**2, s.xx_r * s.yy_r))
        slope, share = factor * slope_of(s), s.size_o * (1 / n)
        gap = s.y_r - slope * s.x_o
        squares = s.yy_r + slope**2 * s.xx_o + s.size_r * share * gap**2
        found[0, i], found[1, i], found[2, i] = (
            slope,
            s.y_r - share * gap,
            unit * squares + factor**2 * added[i],
        )
    return found
