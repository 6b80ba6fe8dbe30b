"""The selection model of Beaumont (1999), and all that its estimators share.

The model is y = βx + ε with V(ε) = σ²x, and a response probability that is logistic in y. It is fitted in a
form that is free of units. y becomes t = (y − ȳ_r) / s, where s is the respondents' standard deviation, and
x becomes u = x / x̄_s = 1 + v. The log-odds of response are α₀ + α₁t. The `shift` d stands for β, through
βx̄_s = B̂x̄_s + d·s, so d = 0 is ordinary ratio imputation.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from simstudy.kernels import kernel
from simstudy.survey.arithmetic import quotient
from simstudy.survey.data import SurveyData
from simstudy.survey.estimator import Method
from simstudy.survey.treated import Treated, any_of
from simstudy.survey.variances.ordinary import Traits

TOLERANCE = 1e-5
"""A Newton step below this is the last. It leaves an error of about its square."""
MAX_STEPS = 100
_STEEPEST = 1e4
"""An |α₁| above this makes response a step function of y."""


class SplitUnits(NamedTuple):
    """One replicate's respondents (r) and nonrespondents (o), inside a kernel."""

    w_r: np.ndarray
    v_r: np.ndarray
    t_r: np.ndarray
    w_o: np.ndarray
    v_o: np.ndarray


class SelectionFit(NamedTuple):
    parameters: np.ndarray
    """α₀, α₁ and d of each replicate, then any others."""
    failed: dict[str, np.ndarray]


class Standardized:
    """A block's replicates in the form above, in one flat list. Get it from `data.shared(Standardized)`."""

    def __init__(self, data: SurveyData) -> None:
        s = data.moments
        self.scale = np.sqrt(quotient(s.yy_r, s.size_r))
        self.ratio_estimate = s.slope * s.x_s
        self.failed = s.no_slope | {
            "x is 0 for every nonrespondent": s.incomplete & ~((data.x > 0) & ~data.responded).any(axis=-1),
            "respondents' y do not vary": s.incomplete & (self.scale == 0),
        }
        per_scale = quotient(1.0, self.scale)
        w = data.weights / data.weight_total[..., None]
        v = quotient(data.x - s.x_s[:, :1, None], s.x_s[:, :1, None])
        self.level = ((self.ratio_estimate - s.y_r) * per_scale).ravel()
        """Ratio imputation predicts t = `level` + `slope`·v. A shift adds to both."""
        self.slope = (self.ratio_estimate * per_scale).ravel()
        self._units = _parted(data.responded, data.respondents, w, v, data.y_or_zero, s.y_r, per_scale)
        self._m = data.respondents.ravel()

        residuals = data.y_or_zero - s.slope[..., None] * data.x * data.responded
        exact = np.vecdot(residuals, residuals) <= 1e-26 * np.vecdot(data.y_or_zero, data.y_or_zero)
        self.open = np.flatnonzero(s.incomplete & ~exact & ~any_of(self.failed))
        """The replicates to fit. In the others, if they have not failed, β is B̂ whatever the response."""
        self.ignorable = np.zeros((s.m.size, 3))
        """α₀, α₁ and d if response does not depend on y."""
        self.ignorable[self.open, 0] = np.log(s.size_r.flat[self.open] / s.size_o.flat[self.open])

    def apply(self, sums: Callable[..., np.ndarray], rows: np.ndarray, *more: Any) -> np.ndarray:
        """Call a kernel that reads these rows with `units_of`. Arrays among `more` have as many rows."""
        return sums(self._units, self._m, rows, *more)

    def line(self, rows: np.ndarray, shift: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The level and slope of the predicted t in these rows."""
        return self.level[rows] + shift, self.slope[rows] + shift

    def finished(self, parameters: np.ndarray, unfinished: np.ndarray) -> SelectionFit:
        """The fit, with the cause of each failure. `unfinished` lists those that ran out of steps."""
        stopped = np.zeros(len(parameters), bool)
        stopped[unfinished] = True
        causes = {
            "ran away: response became a step function of y": has_run_away(parameters),
            f"no convergence in {MAX_STEPS} steps": stopped,
        }
        return SelectionFit(parameters, causes)


def has_run_away(parameters: np.ndarray) -> np.ndarray:
    return ~(np.abs(parameters[:, 1]) <= _STEEPEST)


def odds_against(log_odds: Any) -> Any:
    """exp(−log_odds) = 1/p − 1, kept finite so that a weight of 0 cancels it."""
    return np.exp(-np.maximum(log_odds, -300.0))


def fill_odds(a0: float, a1: float, t: np.ndarray, odds: np.ndarray) -> None:
    """Write the odds against response into `odds`. Within the loops that sum them, exp would be slow."""
    for k in range(len(t)):
        odds[k] = odds_against(a0 + a1 * t[k])


def units_of(units: np.ndarray, respondents: np.ndarray, i: int) -> SplitUnits:
    m = respondents[i]
    return SplitUnits(units[i, 0, :m], units[i, 1, :m], units[i, 2, :m], units[i, 0, m:], units[i, 1, m:])


@kernel
def _parted(
    responded: np.ndarray,
    m: np.ndarray,
    w: np.ndarray,
    v: np.ndarray,
    y: np.ndarray,
    y_r: np.ndarray,
    per_scale: np.ndarray,
) -> np.ndarray:
    """w, v and t, of (replicate, 3, unit), with the respondents first."""
    samples, responses, n = responded.shape
    units = np.empty((samples * responses, 3, n))
    for s in range(samples):
        for r in range(responses):
            own, before = units[s * responses + r], 0
            for k in range(n):
                is_r = 1 * responded[s, r, k]
                at = np.uintp(is_r * before + (1 - is_r) * (m[s, r] + k - before))
                own[0, at], own[1, at] = w[s, 0, k], v[s, 0, k]
                own[2, at], before = (y[s, r, k] - y_r[s, r]) * per_scale[s, r], before + is_r
    return units


@dataclass(frozen=True)
class SelectionEstimator(Method):
    """Estimate the mean by β*·x̄_s, where β* is fitted together with the model of response."""

    is_random = False
    variance = "none"
    variance_traits = Traits(ignorable=False)

    @abstractmethod
    def _fit(self, block: Standardized) -> SelectionFit: ...

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        return _InProportionToX(data, self._fit(data.shared(Standardized)))

    def normal_plot(self, data: SurveyData) -> tuple[np.ndarray, np.ndarray]:
        """The points of the normal probability plot of section 3.2.2, for the first replicate.

        Each respondent counts with its weight over its fitted response probability, and is placed at the
        middle of its step in the distribution function.

        Args:
            data: A block of samples and their response sets.

        Returns:
            Normal quantiles and the respondents' standardized residuals, both ascending. Both are empty if
            the fit fails.
        """
        from scipy.special import ndtri

        block = data.shared(Standardized)
        fit = self._fit(block)
        treated = _InProportionToX(data, fit)
        if any_of(treated.failed)[0, 0]:
            return np.empty(0), np.empty(0)
        shown = data.responded[0, 0] & (data.x[0, 0] > 0)
        x, y, weights = (values[0, 0, shown] for values in (data.x, data.y, data.weights))
        t = (y - data.moments.y_r[0, 0]) / block.scale[0, 0]
        weights = weights * (1 + odds_against(fit.parameters[0, 0] + fit.parameters[0, 1] * t))
        residuals = (y - treated.mean[0, 0] / data.moments.x_s[0, 0] * x) / np.sqrt(x)
        order = np.argsort(residuals)
        residuals, shares = residuals[order], weights[order] / weights.sum()
        return ndtri(np.cumsum(shares) - shares / 2), residuals / np.sqrt(shares @ residuals**2)


class _InProportionToX(Treated):
    """The model gives only the mean. Values in proportion to x are imputed so that they have that mean."""

    are_predictions = True

    def __init__(self, data: SurveyData, fit: SelectionFit) -> None:
        block, shape = data.shared(Standardized), data.responded.shape[:2]
        failed = block.failed | {cause: mask.reshape(shape) for cause, mask in fit.failed.items()}
        super().__init__(data, None, failed=failed)
        mean = block.ratio_estimate + fit.parameters[:, 2].reshape(shape) * block.scale
        self.mean = np.where(data.moments.incomplete, mean, data.moments.y_r)

    @cached_property
    def completed(self) -> Mapping[str, np.ndarray]:
        data = self.data
        lacking = self.mean * data.weight_total - np.vecdot(data.weights, data.y_or_zero)
        slope = quotient(lacking, np.vecdot(data.weights * data.x, ~data.responded))
        return {"y": data.completed_with(slope[..., None] * data.x)}
