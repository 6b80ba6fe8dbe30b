"""Check an estimator's figures, and derive the intervals and tests that follow from them."""

import math
from collections.abc import Iterable, Iterator, Mapping
from statistics import NormalDist
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from simstudy.engine.failures import Effect, Mask
from simstudy.study.estimate import Estimate, Figures, WrongReturnError, flat

Shape = tuple[int, int]
"""The numbers of samples and of response sets."""

FIGURES = ("estimate", "variance", "low", "high", "df", "p")
_P_ROUNDING = 1e-12
_WRONG_P = "p lies outside 0 to 1; give a probability, as in simstudy.Estimate(p=test.pvalue)"


class Outcome(NamedTuple):
    """The checked figures of one estimator for one target.

    Each figure is an array of (sample, response), with NaN wherever it is missing, or is None if the
    estimator did not give it. `masks` hold the causes.
    """

    estimate: np.ndarray | None = None
    variance: np.ndarray | None = None
    low: np.ndarray | None = None
    high: np.ndarray | None = None
    df: np.ndarray | None = None
    p: np.ndarray | None = None
    scores: Mapping[str, np.ndarray] = MappingProxyType({})
    masks: tuple[Mask, ...] = ()
    where: np.ndarray | None = None
    """A mask of the replicates that this outcome is about, or None for all of them.

    A looped estimator may return different figures for different replicates. It then has several outcomes.
    """
    gave_se: bool = False
    """Whether the estimator gave standard errors, whose squares are in `variance`."""

    @property
    def figures(self) -> dict[str, Any]:
        return dict(zip(FIGURES, self, strict=False))

    @property
    def figures_given(self) -> list[np.ndarray]:
        """The figures and the scores that the estimator gave."""
        return [values for values in (*self.figures.values(), *self.scores.values()) if values is not None]

    def rows(self, rows: slice) -> "Outcome":
        """The outcome of only these samples."""
        *figures, where = (None if values is None else values[rows] for values in (*self[:6], self.where))
        scores = {name: values[rows] for name, values in self.scores.items()}
        masks = tuple((effect, text, mask[rows]) for effect, text, mask in self.masks)
        return Outcome(*figures, scores, masks, where, self.gave_se)  # type: ignore[call-arg, arg-type]


def check(figures: Figures | Estimate, shape: Shape, where: np.ndarray | None = None) -> Outcome:
    """Check the form and the shapes of `figures`, and give every missing value exactly one cause.

    Replicates outside the mask `where` get NaN and no cause, since another outcome accounts for them.
    """
    figures = flat(figures) if isinstance(figures, Estimate) else figures
    given, masks = _arrays(figures, shape), _Masks(figures, shape)
    value, p = given.get("value"), given.get("p")
    lost = masks.blame("no estimate", masks.given("failed"), None if where is None else ~where)
    if p is not None:
        lost = masks.blame("error", [(_WRONG_P, (p < -_P_ROUNDING) | (p > 1 + _P_ROUNDING))], lost)
    untested = lost  # A p-value still counts if only the estimate is lost, as an infinite odds ratio is.
    if value is not None:
        lost = masks.blame("no estimate", _not_finite(value, "estimate"), lost)
    variance, low, high, df = _uncertainty(given, masks, lost)
    if p is not None:
        masks.blame("no test", _not_finite(p, "p"), lost)
        p = _without(p.clip(0, 1), untested)
    scores = {
        key[1]: _without(values, masks.blame("no score", _not_finite(values, key[1]), lost))
        for key, values in given.items()
        if isinstance(key, tuple)
    }
    masks.found.extend(("noted", text, mask) for text, mask in masks.given("noted"))
    value = _without(value, lost)
    return Outcome(value, variance, low, high, df, p, scores, tuple(masks.found), where, "se" in given)


def as_replicates(values: Any, shape: Shape, what: str) -> np.ndarray:
    """Convert `values` to floats of (sample, response). `what` names them if their form is wrong."""
    array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    expected = shape if shape[1] > 1 else shape[:1]
    if array.dtype.kind not in "fiub":
        raise WrongReturnError(f"returned {what} of type {array.dtype}; expected real numbers")
    if array.shape not in (shape, expected):
        raise WrongReturnError(
            f"returned {what} of shape {array.shape}; expected {expected}, one for each replicate. "
            "Reduce along the last axis, or wrap a one-replicate function in simstudy.per_replicate"
        )
    return np.ascontiguousarray(array, float).reshape(shape)


def interval(outcome: Outcome, confidence: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The estimator's own interval, or the estimate ± a quantile times its standard error."""
    if outcome.low is not None and outcome.high is not None:
        return outcome.low, outcome.high
    if outcome.variance is None:
        return None
    half = margin(outcome.variance, outcome.df, confidence)
    return outcome.estimate - half, outcome.estimate + half


def margin(variance: np.ndarray, df: np.ndarray | None, confidence: float) -> np.ndarray:
    """Half the width of a two-sided interval."""
    return critical_value(confidence, df) * standard_error(variance)


def critical_value(confidence: float, df: np.ndarray | None = None) -> Any:
    """The two-sided quantile of t or, without `df`, the normal one. At 95% that is by convention 1.96."""
    if df is None:
        return 1.96 if confidence == 0.95 else NormalDist().inv_cdf((1 + confidence) / 2)
    from scipy.special import stdtrit

    distinct, places = np.unique(df, return_inverse=True)
    return stdtrit(distinct, (1 + confidence) / 2)[places]


def standard_error(variance: np.ndarray) -> np.ndarray:
    """The root of the variance, or 0 where the variance is negative."""
    return np.sqrt(np.maximum(variance, 0))


def p_value(outcome: Outcome) -> np.ndarray | None:
    """The estimator's own p-value, or else the two-sided one for the hypothesis that the target is 0.

    The second is given only where it agrees with the interval, that is, where that is built from a variance.
    """
    if outcome.p is not None or outcome.variance is None or outcome.low is not None:
        return outcome.p
    from scipy.special import ndtr, stdtr

    statistic = -np.abs(outcome.estimate / standard_error(outcome.variance))
    return 2 * (ndtr(statistic) if outcome.df is None else stdtr(outcome.df, statistic))


def rejected(outcome: Outcome, alpha: float, confidence: float) -> np.ndarray | None:
    """1 where the test rejects: where p ≤ alpha or, without p, the 1 − alpha interval leaves out 0."""
    if outcome.p is not None:
        return indicator(outcome.p <= alpha, outcome.p)
    limits = interval_at(outcome, round(1 - alpha, 14), confidence)
    return None if limits is None else indicator(leaves_out_zero(*limits), limits[0])


def leaves_out_zero(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (low > 0) | (high < 0)


def interval_at(outcome: Outcome, level: float, confidence: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The interval at `level`, or None if it is unknown.

    An estimator's own interval has the study's `confidence`, and tells nothing about any other level.
    """
    return interval(outcome, level) if outcome.low is None or math.isclose(level, confidence) else None


def indicator(condition: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """`condition` as 1 or 0, with NaN wherever `basis` is NaN."""
    return np.where(np.isnan(basis), np.nan, condition)


class _Masks:
    """Collects the causes of one outcome."""

    def __init__(self, figures: Figures, shape: Shape) -> None:
        self._figures, self._shape = figures, shape
        self.found: list[Mask] = []

    def given(self, field: str) -> Iterator[tuple[str, np.ndarray]]:
        """The causes that the estimator itself gave in a field such as `failed`, each with its mask."""
        for key, applies in self._figures.items():
            if (
                isinstance(key, tuple)
                and key[0] == field
                and np.count_nonzero(mask := np.asarray(applies, bool))
            ):
                yield key[1], np.broadcast_to(mask[:, None] if mask.ndim == 1 else mask, self._shape)

    def blame(self, effect: Effect, faults: Iterable[tuple[str, np.ndarray]], lost: Any) -> Any:
        """Charge each replicate that is not yet `lost` to the first of the `faults` that it shows.

        Return the mask of all replicates that are lost now. In both masks, None means that there are none.
        """
        for text, mask in faults:
            if mask.any():
                self.found.append((effect, text, mask if lost is None else mask & ~lost))
                lost = mask if lost is None else mask | lost
        return lost


def _arrays(figures: Figures, shape: Shape) -> Figures:
    """The numbers and the scores in `figures`, as arrays of (sample, response)."""
    if ("low" in figures) != ("high" in figures):
        raise WrongReturnError("returned only one of low and high; give both, using ±inf for an open end")
    if "se" in figures and "variance" in figures:
        raise WrongReturnError(
            "returned both se and variance; give Estimate(value, se=...) or Estimate(value, variance=...)"
        )
    if "df" in figures and not figures.keys() & {"se", "variance", "low", "p"}:
        raise WrongReturnError("returned df without a standard error; give Estimate(value, se=..., df=...)")
    given = {}
    for key, values in figures.items():
        if (key == "df" and np.size(values) == 1) or (key in ("low", "high") and _is_open(values)):
            given[key] = np.full(shape, values, float)
        elif isinstance(key, str) or key[0] == "scores":
            what = {"value": "estimates"}.get(key, key) if isinstance(key, str) else f"the score {key[1]}"
            given[key] = as_replicates(values, shape, what)
    if "value" not in given and (not given or given.keys() & {"se", "variance"}):
        given["value"] = np.full(shape, np.nan)
    return given


def _is_open(end: Any) -> bool:
    return isinstance(end, float) and math.isinf(end)


def _uncertainty(given: Figures, masks: _Masks, lost: Any) -> tuple[Any, Any, Any, Any]:
    """The checked variance, low, high and df. If the estimator gives its own limits, df is not needed."""
    se, low, high = given.get("se"), given.get("low"), given.get("high")
    variance = given.get("variance") if se is None else se**2
    df = given.get("df") if low is None and variance is not None else None
    if variance is not None or low is not None:
        lost = masks.blame("no variance", masks.given("no_variance"), lost)
    if variance is not None:
        faults = _not_finite(variance, "variance")
        if se is not None:
            faults.append(("standard error is negative", se < 0))
        if df is not None:
            faults.append(("df is not positive", ~(df > 0)))
        gone = masks.blame("no variance", faults, lost)
        variance, df = _without(variance, gone), _without(df, gone)
        if not variance.min() >= 0:
            masks.found.append(("noted", "negative variance", variance < 0))
    if low is not None and high is not None:
        gone = masks.blame("no variance", [("interval is undefined or reversed", ~(low <= high))], lost)
        low, high = _without(low, gone), _without(high, gone)
    return variance, low, high, df


def _not_finite(values: np.ndarray, name: str) -> list[tuple[str, np.ndarray]]:
    is_plain = math.isfinite(np.vdot(values, values))  # This is the quickest test of all the values.
    return [] if is_plain else [(f"{name} is not finite", ~np.isfinite(values))]


def _without(values: Any, lost: np.ndarray | None) -> Any:
    return values if values is None or lost is None else np.where(lost, np.nan, values)
