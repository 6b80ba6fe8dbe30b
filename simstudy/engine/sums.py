"""Turn outcomes into sums, and add these up in an order that depends only on the numbers of the samples.

`sum_by_sample` sums over the replicates of each sample. `append` and `add_to_parts` then add up the samples.

Floating-point addition is not associative, so its order must not depend on how the work was divided. Samples
are added one by one into runs of 500, those into runs of 4,000, and so on. A worker adds up the runs that it
holds from their start, and sends the rest as they are. A store keeps the sums of each unfinished run apart.
The bits are then the same, whoever does the adding and whenever they do it.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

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
from simstudy.study.measures import ABSOLUTE_ERROR, GROUPS, REJECTED, STATISTICS, Score

RUNS = (500, 4_000, 32_000, 256_000)
"""The lengths of the runs, in samples. A run is open until all of its samples have been added."""
PARTS = ("closed runs", *(f"open run of {length}" for length in RUNS))
"""The parts into which a store divides its sums."""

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
    """Add an outcome's built-in statistics to `sums`, an array of (statistic, sample).

    The statistics that count every sample or replicate, whatever its outcome, are left to the caller.
    """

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
        sums[_OF_TESTS] += found[::3]  # The test rejects where the interval leaves out 0.
    elif (rejections := rejected(outcome, alpha, confidence)) is not None:
        sums[_OF_TESTS] += _power_sums(rejections)[:2]


def covers(low: np.ndarray, high: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Whether intervals hold the truth. The slack keeps rounding from deciding where the width is 0."""
    slack = _ROUNDING * np.abs(truth)
    return (low <= truth + slack) & (truth - slack <= high)


def add_score(values: np.ndarray, count: np.ndarray, total: np.ndarray) -> None:
    """Add each sample's number of values that are not NaN to `count`, and their sum to `total`."""
    found = _power_sums(np.asarray(values, float))
    count += found[0]
    total += found[1]


def own_score(
    measure: ByName, levels: Mapping, outcome: Outcome, truth: np.ndarray, confidence: float
) -> np.ndarray | None:
    """Score each replicate by one of the study's own measures.

    A replicate gets NaN if it lacks a figure that the measure asks for. The result is None if the estimator
    never gives that figure.
    """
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
    """The intervals as (low, high, variance, quantile), so that one kernel serves both kinds of interval.

    The limits are low − quantile × √variance and high + quantile × √variance. An estimator's own limits have
    a variance of 0, and an interval built from a variance has the estimate as both low and high.
    """
    if outcome.low is not None and outcome.high is not None:
        return outcome.low, outcome.high, np.zeros(outcome.low.shape), _rows(0.0, outcome.low)
    if outcome.estimate is None or outcome.variance is None:
        return None
    quantile = _rows(critical_value(confidence, outcome.df), outcome.variance)
    return outcome.estimate, outcome.estimate, outcome.variance, quantile


def _rows(values: np.ndarray | float, like: np.ndarray) -> np.ndarray:
    """`values` with one row for each sample. A single number becomes one row that serves them all."""
    return np.broadcast_to(values, like.shape) if np.ndim(values) else np.full((1, like.shape[1]), values)


@kernel
@sums_in_any_order
def _error_sums(estimates: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """By sample: the number of estimates, and the sums of error, error², truth and |error| over them."""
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
    """By sample: the count, the sum and the sum of squares of the values that are not NaN."""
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
    """By sample: the number of intervals, those that cover, their total width, and those that exclude 0."""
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


class Addend(NamedTuple):
    """The sums of samples `start` to `stop`, with the statistic and the group as the last axes."""

    start: int
    stop: int
    sums: np.ndarray

    @property
    def level(self) -> int:
        """The position in `RUNS` of the shortest run that holds these samples and is not filled by them."""
        for level, length in enumerate(RUNS):
            if self.start % length + self.stop - self.start <= length and self.stop - self.start < length:
                return level
        return len(RUNS)


def parts_for(samples: int) -> tuple[str, ...]:
    """The parts that a store needs for so many samples."""
    return PARTS[: 2 + sum(samples >= length for length in RUNS[:-1])]


def append(addends: list[Addend], by_sample: np.ndarray, first: int) -> None:
    """Extend `addends` by the next samples, and merge neighbouring addends wherever the order allows.

    The samples run along the last axis of `by_sample`, and begin with number `first`.
    """
    for addend in _first_addends(by_sample, first):
        addends.append(addend)
        while len(addends) > 1 and _continues(*addends[-2:]):
            later, earlier = addends.pop(), addends.pop()
            sums = widened(earlier.sums, later.sums.shape[-2])
            sums += later.sums
            addends.append(Addend(earlier.start, later.stop, sums))


def add_to_parts(parts: np.ndarray, addend: Addend, sums: np.ndarray) -> None:
    """Add the `sums` of an addend's samples to a store's `parts`.

    Each run that this completes is then added to the next longer run, or at last to the closed runs.
    """
    level = addend.level
    parts[(level + 1) % len(PARTS)] += sums
    while level < len(RUNS) and addend.stop % RUNS[level] == 0:
        level += 1
        parts[(level + 1) % len(PARTS)] += parts[level]
        parts[level] = 0


def by_group(by_sample: np.ndarray, first: int = 0) -> np.ndarray:
    """Add up the last axis, whose first entry is sample number `first`, into the jackknife's groups.

    The samples are added one after another, since NumPy uses pairwise addition only along the axis that is
    contiguous in memory.
    """
    (*others, count), before = by_sample.shape, first % GROUPS
    if before or count % GROUPS:
        padded = np.zeros((*others, -(-(before + count) // GROUPS) * GROUPS))
        padded[..., before : before + count] = by_sample
        by_sample = padded
    return np.ascontiguousarray(by_sample).reshape(*others, -1, GROUPS).sum(axis=-2)


def widened(sums: np.ndarray, statistics: int) -> np.ndarray:
    """`sums` with rows of zeros for the scores that have appeared since it was taken."""
    missing = statistics - sums.shape[-2]
    return np.pad(sums, [(0, 0)] * (sums.ndim - 2) + [(0, missing), (0, 0)]) if missing else sums


def _first_addends(by_sample: np.ndarray, first: int) -> Iterator[Addend]:
    """Cut samples into the longest addends that can be summed without knowing any earlier sum.

    From the start of a run, that is the whole run. Elsewhere it is at most one sample for each group, which
    takes no addition at all.
    """
    start, end = first, first + by_sample.shape[-1]
    while start < end:
        length = RUNS[0] if start % RUNS[0] == 0 else GROUPS - start % GROUPS
        stop = min(start + length, end)
        yield Addend(start, stop, by_group(by_sample[..., start - first : stop - first], start))
        start = stop


def _continues(earlier: Addend, later: Addend) -> bool:
    """Whether `later` is the next addend of a run that `earlier` holds from its start."""
    level = later.level
    if level == len(RUNS) or earlier.level != level or later.start % RUNS[level] == 0:
        return False
    return earlier.start % RUNS[level] == 0
