"""Notice a vectorized function that runs down the wrong axis of its data.

Usually the shape of its result gives it away. But the wrong axis gives the right shape if it is as long as
the number of samples in a block, or of response sets. That axis may be one of the data, or one that the
function makes, as by slicing or resampling. So each function is tried on a few samples. It is wrong if it
fails on those, and if its result for one sample also depends on the other samples.
"""

import dataclasses
import itertools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from simstudy.engine.calls.context import StudyFunction
from simstudy.engine.calls.modes import CallResult, VectorizedCalls, mode_of
from simstudy.engine.data import SPARE_BLOCK, DataSource, Estimands, Truth
from simstudy.engine.failures import Failures, WarningLog, describe
from simstudy.engine.outcome import Outcome
from simstudy.engine.piece import Piece
from simstudy.engine.probes.probe import arrays_in, mapped, probing, shape_of, spare_block
from simstudy.engine.replicates import axis_with, protected
from simstudy.study.estimate import WrongReturnError

_DIMENSIONS = {"size": "samples", "responses": "response sets"}
"""The fields of a `DataSource` that give the shape of a block's results, and what they count."""
_NOTICEABLE = 0.01
"""A result has changed if it has moved by this share of its spread."""

Figures = list[np.ndarray]
"""All that a function returned, as arrays of (sample, response)."""
Apply = Callable[[DataSource, Any, int], Figures | None]
"""Calls a function on some data, with the streams of a block. It gives None if the function fails."""


class AxisCheck:
    """Checks the functions of one study, and remembers what need not be checked again in other cells."""

    def __init__(self, estimands: Estimands) -> None:
        self._estimands = estimands
        self._sound: set[Hashable] = set()
        """Each function that was found sound, with its levels and the shapes of its data."""

    def reject_wrong(self, piece: Piece, log: WarningLog) -> None:
        """Turn the results of estimators that ran down the wrong axis into errors. Raise if the truth did."""
        source, truth = piece.source, self._estimands.truth
        functions = [
            f for f, result in piece.results.items() if mode_of(f) is VectorizedCalls and _has_figures(result)
        ]
        if isinstance(truth, StudyFunction) and "data" in truth.bound.names and not truth.bound.looped:
            functions.append(truth)
        if not piece.has_data or hasattr(type(piece.data.data), "replicate"):  # Those are a survey's.
            return
        for function in functions:
            if function not in source.wrong_axes:
                source.wrong_axes[function] = self._wrong_axis(function, piece, log)
            if dimension := source.wrong_axes[function]:
                if function is truth:
                    raise ValueError(f"truth {_explanation(source, dimension)}")
                _make_error(piece, function, WrongReturnError(_explanation(source, dimension)))

    def _wrong_axis(self, function: StudyFunction, piece: Piece, log: WarningLog) -> str:
        """The dimension across which a function wrongly works, or ""."""
        source, names = piece.source, function.bound.names
        shapes = [shape_of(array) for array in arrays_in(piece.data.whole)]
        labels = source.context.streams.labels
        levels = [label for name, label in labels.items() if names & {name, "setting"}]
        if (case := (function, source.size, *shapes, *levels)) in self._sound:
            return ""
        _detach(piece)
        is_truth = function is self._estimands.truth
        apply = _of_truth(self._estimands, log) if is_truth else _of_estimator(function, self._estimands, log)
        doubtful = [name for name in _DIMENSIONS if _is_doubtful(name, apply, piece, shapes, log)]
        wrong = next((name for name in doubtful if _runs_down(name, apply, source, shapes, log)), "")
        if not doubtful or not (wrong or is_truth or _is_constant(piece.results[function])):
            self._sound.add(case)
        return wrong


def _make_error(piece: Piece, estimator: StudyFunction, error: Exception) -> None:
    """Put an error in the place of an estimator's figures. Warnings and the generator's failures stay."""
    by_column, seconds = piece.results[estimator]
    failed = Outcome(masks=(("error", describe(error), piece.drawn[piece.rows]),))
    outcomes = [[failed, *(o for o in own if not o.figures_given)] for own in by_column]
    piece.results[estimator] = CallResult(outcomes, seconds)


def _has_figures(result: CallResult) -> bool:
    return any(outcome.figures_given for outcomes in result.outcomes for outcome in outcomes)


def _is_constant(result: CallResult) -> bool:
    """Whether some figure has no spread, as in a cell without noise. A probe there says little of others."""
    figures = (values for own in result.outcomes for outcome in own for values in outcome.figures_given)
    return not all(np.fmin.reduce(values, None) < np.fmax.reduce(values, None) for values in figures)


def _explanation(source: DataSource, dimension: str) -> str:
    return (
        f"works across the {getattr(source, dimension)} {_DIMENSIONS[dimension]} of a block, and not within "
        "each: its result has the right shape only because another axis is just as long. "
        "Reduce along the last axis, or wrap a one-replicate function in simstudy.per_replicate"
    )


def _is_doubtful(dimension: str, apply: Apply, piece: Piece, shapes: list[tuple], log: WarningLog) -> bool:
    """Whether a function needs the full probe. It does not if it works on a few of the piece's replicates."""
    length, bound = getattr(piece.source, dimension), piece.source.generate.bound
    matches = max((shape.count(length) for shape in shapes), default=0)
    if length == 1 or matches != 1:
        return length > 1 and matches > 1  # With two such axes, only the generator can tell which is which.
    if dimension not in bound.names and not (dimension == "size" and (bound.looped or bound.compiled)):
        return False  # The axis may be that long by chance.
    with probing(piece.source, log) as source:
        count = next(n for n in itertools.count(3) if not any(n in shape for shape in shapes))
        axes = [shape.index(length) if length in shape else None for shape in shapes]
        few = _taken(piece.data.whole, axes, np.arange(count) % length)
        return apply(dataclasses.replace(source, **{dimension: count}), few, 0) is None  # type: ignore[arg-type]
    return False


def _detach(piece: Piece) -> None:
    """Copy a piece's results, since they may lie in arrays that the study's code fills in every call."""
    every: Any = np.arange(piece.shape[0])
    piece.truths = [None if truth is None else truth.copy() for truth in piece.truths]
    for function, (outcomes, seconds) in piece.results.items():
        piece.results[function] = CallResult([[o.rows(every) for o in own] for own in outcomes], seconds)


def _runs_down(dimension: str, apply: Apply, real: DataSource, shapes: list[tuple], log: WarningLog) -> bool:
    """Whether a function works across `dimension`. `shapes` are those of the arrays of a whole block."""
    with probing(real, log) as source:
        length, position = getattr(source, dimension), list(_DIMENSIONS).index(dimension)
        count = next(n for n in itertools.count(3) if not any(n in shape for shape in shapes))

        def with_only(count: int) -> DataSource:
            return dataclasses.replace(source, **{dimension: count})  # type: ignore[arg-type]

        try:
            few = spare_block(with_only(count))
        except Exception:  # The generator may work only for a whole block.
            few = None
        pairs = zip(shapes, shapes if few is None else map(shape_of, arrays_in(few)), strict=True)
        axes = [axis_with(shape, other, (length, count), "the data") for shape, other in pairs]
        if all(axis is None for axis in axes):  # The generator takes no notice of what it is asked for.
            axes = [position if shape[position : position + 1] == (length,) else None for shape in shapes]
        elif apply(with_only(count), few, 0) is not None:
            return False
        whole = spare_block(source)
        if apply(with_only(length - 1), _taken(whole, axes, np.arange(length - 1)), 0) is not None:
            return False
        kept = np.arange(max(length // 4, 1))
        mixed = _taken(whole, axes, np.pad(kept, (0, length - len(kept))))  # The rest repeat the first.
        before, after, again = apply(source, whole, 0), apply(source, mixed, 0), apply(source, whole, 1)
        if not any(
            _gap(first, second, kept, position) > 2 * _gap(first, third, kept, position) + _noticeable(first)
            for first, second, third in zip(before or (), after or (), again or (), strict=False)
        ):
            return False
        # A function may pool its block on purpose. Each result then still moves with its own sample.
        moved = apply(source, _taken(whole, axes, np.roll(np.arange(length), 1)), 0)
        return not moved or not all(
            np.allclose(np.roll(first, 1, position), second, rtol=1e-6, atol=0, equal_nan=True)
            for first, second in zip(before or (), moved, strict=False)
        )
    return False


def _taken(data: Any, axes: list[int | None], index: np.ndarray) -> Any:
    """The data with only the entries `index` along the axis that `axes` gives for each array."""

    def take(array: Any, axis: int | None) -> Any:
        if axis is None:
            return array
        if isinstance(array, list):
            return [array[i] for i in index] if axis == 0 else [take(item, axis - 1) for item in array]
        return array.take(index, axis=axis)

    remaining = iter(axes)
    return mapped(data, lambda array: take(array, next(remaining)))


def _gap(first: np.ndarray, second: np.ndarray, kept: np.ndarray, axis: int) -> float:
    """The mean distance between two sets of results, over the replicates whose data were kept."""
    gaps = np.abs(first - second).take(kept, axis=axis)
    return float(np.where(np.isfinite(gaps), gaps, 0).mean())


def _noticeable(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return _NOTICEABLE * finite.std() + 1e-9 * np.abs(finite).mean() if finite.size else np.inf


class _Block(NamedTuple):
    """Data for a vectorized call."""

    data: Any

    def stacked(self) -> Any:
        return protected(self.data)


def _everything(source: DataSource, data: Any) -> tuple[Any, slice, np.ndarray]:
    """The arguments that ask for the results of a whole block."""
    return _Block(data), slice(0, source.size), np.ones((source.size, source.responses), bool)


def _of_estimator(estimator: StudyFunction, estimands: Estimands, log: WarningLog) -> Apply:
    def apply(source: DataSource, data: Any, stream: int) -> Figures | None:
        shape, block = (source.size, source.responses), SPARE_BLOCK - stream
        calls = VectorizedCalls(estimator, source.context, block, shape, estimands.targets, Failures((), log))
        outcomes = [outcome for own in calls.result(*_everything(source, data)).outcomes for outcome in own]
        return (
            [values.copy() for outcome in outcomes for values in outcome.figures_given] if outcomes else None
        )

    return apply


def _of_truth(estimands: Estimands, log: WarningLog) -> Apply:
    def apply(source: DataSource, data: Any, stream: int) -> Figures | None:
        truth = Truth(estimands, source, SPARE_BLOCK - stream, Failures((), log))
        try:
            found = truth.values(*_everything(source, data))
        except Exception:
            return None
        return [values.copy() for values in found if values is not None and values.ndim]

    return apply
