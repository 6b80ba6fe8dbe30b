"""From an outcome to its sums over each sample's replicates."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from simstudy.engine.outcome import (
    Outcome,
    as_replicates,
    critical_value,
    interval,
    leaves_out_zero,
    p_value,
    rejected,
    standard_error,
)
from simstudy.kernels import kernel, sums_in_any_order
from simstudy.study.arguments import ByName
from simstudy.study.measures import ABSOLUTE_ERROR, REJECTED, STATISTICS, Score

_ROW = {name: row for row, name in enumerate(STATISTICS + ABSOLUTE_ERROR.rows + Score(REJECTED).rows)}
_OF_ERRORS = slice(_ROW["estimates"], _ROW["truth"] + 1)
_OF_INTERVALS = slice(_ROW["intervals"], _ROW["width"] + 1)
_OF_VARIANCES = slice(_ROW["variances"], _ROW["squared_variance"] + 1)
_OF_ABSOLUTE, _OF_TESTS = (
    slice(_ROW[s.rows[0]], _ROW[s.rows[1]] + 1) for s in (ABSOLUTE_ERROR, Score(REJECTED))
)
_ROUNDING = 1e-14


def sum_by_sample(
    outcome: Outcome, truth: np.ndarray, confidence: float, alpha: float, sums: np.ndarray
) -> None:
    """Add to `sums`, of (statistic, sample), all but what counts every sample."""

    def tried(name: str, values: np.ndarray) -> None:
        sums[_ROW[name]] += values.shape[1] if outcome.where is None else outcome.where.sum(axis=1)

    if outcome.estimate is not None:
        found = _error_sums(outcome.estimate, _rows(truth, outcome.estimate))
        sums[_OF_ERRORS] += found[:4]
        sums[_OF_ABSOLUTE] += found[::4]
    if outcome.variance is not None:
        tried("variances_tried", outcome.variance)
        sums[_OF_VARIANCES] += _power_sums(outcome.variance)
    if (ends := _ends(outcome, confidence)) is not None:
        tried("intervals_tried", ends[0])
        found = _interval_sums(*ends, _rows(truth, ends[0]))
        sums[_OF_INTERVALS] += found[:3]
    if ends is not None and outcome.p is None and math.isclose(1 - alpha, confidence):
        sums[_OF_TESTS] += found[::3]
    elif (rejections := rejected(outcome, alpha, confidence)) is not None:
        sums[_OF_TESTS] += _power_sums(rejections)[:2]


def covers(low: np.ndarray, high: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """In a census the width is 0, and rounding must not decide."""
    slack = _ROUNDING * np.abs(truth)
    return (low <= truth + slack) & (truth - slack <= high)


def add_score(values: np.ndarray, count: np.ndarray, total: np.ndarray) -> None:
    """Add each sample's number of values that are not NaN, and their sum."""
    found = _power_sums(np.asarray(values, float))
    count += found[0]
    total += found[1]


def own_score(
    measure: ByName, levels: Mapping, outcome: Outcome, truth: np.ndarray, confidence: float
) -> np.ndarray | None:
    """One of the study's own measures, for the replicates that have what it asks for."""
    low, high = interval(outcome, confidence) or (None, None)
    given = {"estimate": outcome.estimate, "variance": outcome.variance, "low": low, "high": high}
    if "se" in measure.optional:
        given["se"] = None if outcome.variance is None else standard_error(outcome.variance)
    if "p" in measure.optional:
        given["p"] = p_value(outcome)
    inputs = [values for name, values in given.items() if name in measure.names] or [outcome.estimate]
    if any(values is None for values in inputs):
        return None
    scores = as_replicates(measure({**levels, **given, "truth": truth}), np.shape(inputs[0]), "scores")  # type: ignore[arg-type]
    return np.where(np.isnan(inputs).any(axis=0), np.nan, scores)  # type: ignore[arg-type]


def _ends(outcome: Outcome, confidence: float) -> tuple[Any, Any, Any, Any] | None:
    """Each interval as two ends, which lie a quantile times the root of a variance further out."""
    if outcome.low is not None and outcome.high is not None:
        return outcome.low, outcome.high, np.zeros(outcome.low.shape), _rows(0.0, outcome.low)
    if outcome.estimate is None or outcome.variance is None:
        return None
    quantile = _rows(critical_value(confidence, outcome.df), outcome.variance)
    return outcome.estimate, outcome.estimate, outcome.variance, quantile


def _rows(values: np.ndarray | float, like: np.ndarray) -> np.ndarray:
    """One row for each sample, or for a single number one row for all."""
    return np.broadcast_to(values, like.shape) if np.ndim(values) else np.full((1, like.shape[1]), values)


@kernel
@sums_in_any_order
def _error_sums(estimates: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Their count, and the sums of their errors, squared errors, truths and absolute errors."""
    sums = np.empty((5, len(estimates)))
    for s in range(len(estimates)):
        count = errors = squares = truths = absolute = 0.0
        for r in range(estimates.shape[1]):
            true = truth[min(s, len(truth) - 1), r]
            error = estimates[s, r] - true
            present, error, true = (1.0, error, true) if error == error else (0.0, 0.0, 0.0)
            count, errors, squares = count + present, errors + error, squares + error * error
            truths, absolute = truths + true, absolute + abs(error)
        sums[0, s], sums[1, s], sums[2, s] = count, errors, squares
        sums[3, s], sums[4, s] = truths, absolute
    return sums


@kernel
@sums_in_any_order
def _power_sums(values: np.ndarray) -> np.ndarray:
    """The count, sum and sum of squares of the values that are not NaN."""
    sums = np.empty((3, len(values)))
    for s in range(len(values)):
        count = total = squares = 0.0
        for r in range(values.shape[1]):
            present, value = (1.0, values[s, r]) if values[s, r] == values[s, r] else (0.0, 0.0)
            count, total, squares = count + present, total + value, squares + value * value
        sums[0, s], sums[1, s], sums[2, s] = count, total, squares
    return sums


@kernel
@sums_in_any_order
def _interval_sums(
    lows: np.ndarray, highs: np.ndarray, variances: np.ndarray, quantiles: np.ndarray, truth: np.ndarray
) -> np.ndarray:
    """How many there are, how many cover the truth, their total width, and how many leave out 0."""
    sums = np.empty((4, len(lows)))
    for s in range(len(lows)):
        count = covered = rejections = 0
        widths = 0.0
        for r in range(lows.shape[1]):
            low, high = _widened(
                lows[s, r], highs[s, r], variances[s, r], quantiles[min(s, len(quantiles) - 1), r]
            )
            width = high - low
            count, widths = count + (width == width), widths + (width if width == width else 0.0)
            covered += covers(low, high, truth[min(s, len(truth) - 1), r])
            rejections += leaves_out_zero(low, high)
        sums[0, s], sums[1, s], sums[2, s], sums[3, s] = count, covered, widths, rejections
    return sums


def _widened(low: Any, high: Any, variance: Any, quantile: Any) -> tuple[Any, Any]:
    half = quantile * standard_error(variance)
    return low - half, high + half
