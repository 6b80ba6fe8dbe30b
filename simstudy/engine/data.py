"""The data of one block of a cell, and their truth.

A vectorized generator draws a block all at once, and a looped one draws it sample by sample. Either kind of
data can be handed to any kind of estimator.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from simstudy.engine.calls import compiled
from simstudy.engine.calls.compiled import Stacked
from simstudy.engine.calls.context import Call, CellContext, StudyFunction
from simstudy.engine.calls.modes import BlockData
from simstudy.engine.failures import Failures, WarningLog
from simstudy.engine.outcome import Shape
from simstudy.engine.replicates import Lengths, Pick, picker, protected, stack
from simstudy.study.estimate import WrongReturnError
from simstudy.study.labels import Label

SPARE_BLOCK = -2
"""The number of a block whose data belong to no replicate. They are drawn only to compare others with."""


@dataclass(eq=False)
class DataSource:
    """The generator of one cell, with what has been learnt about the form of its data."""

    context: CellContext
    generate: StudyFunction
    size: int
    """The number of samples in a block."""
    responses: int
    """The number of response sets in a sample."""
    spare_truths: list[Any] | None = field(default=None, init=False)
    """The truths of the spare block, once they have been needed."""
    wrong_axes: dict[StudyFunction, str] = field(default_factory=dict, init=False)
    """For each function that has been probed, the dimension across which it wrongly works, or ""."""
    _pick: Pick | WrongReturnError | None = field(default=None, init=False)

    def caller(
        self, block: int, size: int | None = None, responses: int | None = None
    ) -> Callable[[int], Any]:
        """Prepare the generator for a block. The result takes the number of the block, or of a sample."""
        size, responses = size or self.size, responses or self.responses
        if self.generate.bound.compiled:
            call = self.context.compiled(self.generate, compiled.samples, responses=responses)
            return lambda block: call(block, block * self.size, size)
        return self.context.caller(self.generate, block, size=size, responses=responses)

    def pick(self, data: Any, log: WarningLog) -> Pick:
        """The function that takes one replicate out of data like these. It is worked out only once."""
        if self._pick is None:
            earlier = log.take()
            try:
                self._pick = self._picker(data)
            except WrongReturnError as error:
                self._pick = error
            log.new = earlier  # Warnings about the spare block concern no replicate.
        if isinstance(self._pick, WrongReturnError):
            raise self._pick.with_traceback(None)
        return self._pick

    def first_sample(self, block: int, log: WarningLog) -> BlockData:
        """The data of a block, of which a looped generator has drawn only the first sample."""
        if not self.generate.bound.looped:
            return VectorizedData(self, block, log)
        data = LoopedData(self, block, log, hold=True)
        data.draw(data.first)
        return data

    def _picker(self, data: Any) -> Pick:
        """Generate other numbers of samples and response sets, and see which axes of the data follow."""
        bound = self.generate.bound
        if bound.looped and self.responses == 1:
            return _all_of_it
        lengths = Lengths(None if bound.looped else self.size, self.responses)
        size, responses = [n for n in (2, 3, 5, 7) if n not in lengths][:2]
        others = Lengths(
            size if ("size" in bound.names and not bound.looped) or bound.compiled else lengths.samples,
            responses if "responses" in bound.names and self.responses > 1 else self.responses,
        )
        for tried in dict.fromkeys([others, others._replace(samples=lengths.samples), lengths]):
            try:
                other = self.caller(SPARE_BLOCK, *tried)(SPARE_BLOCK)
            except Exception:  # The generator may work only for its own block size.
                continue
            if pick := picker(data, lengths, other, tried) or (_all_of_it if bound.looped else None):
                return pick
        raise WrongReturnError(f"the data hold no array or list of {self.size} samples to take one from")


def _all_of_it(data: Any, sample: int, response: int) -> Any:
    return data


class VectorizedData:
    """The `BlockData` of a vectorized or compiled generator.

    The block is always drawn whole, so that a sample does not depend on how many samples are wanted.
    Data with their own methods `replicate` and `laid_out`, such as a survey's, are asked for those forms.
    """

    def __init__(self, source: DataSource, block: int, log: WarningLog) -> None:
        self.first = block * source.size
        self._source, self._log = source, log
        self.data = self.whole = source.caller(block)(block)

    def draw(self, sample: int) -> None:
        """Do nothing, since every sample has been drawn already."""

    def replicate(self, sample: int, response: int) -> Any:
        if hasattr(type(self.data), "replicate"):
            return self.data.replicate(sample - self.first, response)
        return protected(self._source.pick(self.data, self._log)(self.data, sample - self.first, response))

    def stacked(self) -> Any:
        return protected(self.data)

    def laid_out(self) -> Any:
        if hasattr(type(self.data), "laid_out"):
            return self.data.laid_out()
        arrays = compiled.standing_in(self.data, np.s_[None, None])
        return self._source.pick(self.data, self._log)(arrays, Stacked.SAMPLE, Stacked.RESPONSE)


class LoopedData:
    """The `BlockData` of a `per_replicate` generator. Only the samples that are wanted are drawn."""

    def __init__(self, source: DataSource, block: int, log: WarningLog, hold: bool) -> None:
        """With `hold`, the samples are kept, so that `stacked` and `laid_out` can be called."""
        self.first = block * source.size
        self.data: Any = None
        """The latest sample."""
        self._source, self._log, self._generate = source, log, source.caller(block)
        self._held: dict[int, Any] | None = {} if hold else None

    def draw(self, sample: int) -> None:
        self.data = self._generate(sample)
        if self._held is not None:  # An array is copied, since a generator may fill the same one every time.
            self._held[sample] = self.data.copy() if isinstance(self.data, np.ndarray) else self.data

    def replicate(self, sample: int, response: int) -> Any:
        if self._source.responses == 1:
            return protected(self.data)
        return protected(self._source.pick(self.data, self._log)(self.data, 0, response))

    def stacked(self) -> Any:
        """Each sample in its own row. A copy of the first one fills the rows of those that were not drawn."""
        return protected(self.whole)

    def laid_out(self) -> Any:
        arrays = compiled.standing_in(self.whole, np.s_[:, None])
        if self._source.responses == 1:
            return arrays
        return self._source.pick(self.data, self._log)(arrays, Stacked.SAMPLE, Stacked.RESPONSE)

    def skip_to(self, sample: int, tolerated: Collection[type[Exception]]) -> None:
        """For stores of format 1 only: advance the block's stream, by drawing the samples before this one."""
        for earlier in range(self.first, sample):
            with contextlib.suppress(*tolerated):
                self._generate(earlier)
        self._log.take()

    @functools.cached_property
    def whole(self) -> Any:
        """The data of the whole block, unprotected."""
        held = self._held or {}
        filler = next(iter(held.values()))
        return stack([held.get(self.first + row, filler) for row in range(self._source.size)])


class Estimands(NamedTuple):
    """What the estimators aim at."""

    targets: Sequence[Label]
    """The labels of the targets. It is empty if there is just one target."""
    truth: Any
    """None, a number, a dict of numbers by target, or a `StudyFunction`."""


Truths = list[np.ndarray | None]
"""For each target, one number or an array of (sample, response), or None if the cell has no such target."""

_POOLED = (
    "truth gave one number for a whole block of samples, and another for other data. For each sample's own "
    "truth, reduce along the last axis, or wrap the function in simstudy.per_replicate."
)


class PooledTruthWarning(UserWarning):
    """A truth function reduced a whole block to one number, most likely because it lacks an axis.

    This is no error, since a generator may draw one population for each block.
    """


class Truth:
    """Finds the truth of each target for the replicates of one block."""

    def __init__(self, estimands: Estimands, source: DataSource, block: int, failures: Failures) -> None:
        self._targets, self._truth = estimands
        self._source, self._block, self._failures = source, block, failures
        self._shape = source.size, source.responses
        takes_data = isinstance(self._truth, StudyFunction) and "data" in self._truth.bound.names
        self.is_looped = takes_data and self._truth.bound.looped
        """Whether the truth is a function of one replicate, so that `on_sample` must be called."""
        self.needs_block = takes_data and not self.is_looped
        """Whether it is a function of a whole block's data."""
        self._by_position: dict[int, list[float | None]] = {}

    def on_sample(self, data: BlockData, sample: int) -> None:
        """Call a looped truth function on each replicate of the sample that has just been drawn."""
        size, responses = self._shape
        for response in range(responses):
            given = self._call(sample * responses + response, data.replicate(sample, response))
            self._by_position[sample % size * responses + response] = [
                None if value is None else float(_checked(value, (0, 0)))
                for value in _by_target(given, self._targets)
            ]

    def values(self, data: BlockData, rows: slice, drawn: np.ndarray) -> Truths:
        """The truths for `rows` of the block. Without a truth they are 0, so that errors are estimates."""
        if self._truth is None or not drawn[rows].any():
            return [np.zeros(())] * max(len(self._targets), 1)
        if self.is_looped:
            return self._looped_values(rows)
        given = self._truth
        if isinstance(given, StudyFunction):
            arguments = [data.stacked()] if self.needs_block else []
            given = self._source.context.call(given, self._block, *arguments)
        found = [
            None if value is None and self._targets else _checked(value, self._shape)
            for value in _by_target(given, self._targets)
        ]
        if self.needs_block and self._source.size > 1 and self._is_pooled(found):
            self._failures.log.take()
            warnings.warn(_POOLED, PooledTruthWarning, stacklevel=1)
            self._failures.collect_warnings(slice(None))
        return [values[rows] if values is not None and values.ndim else values for values in found]

    @functools.cached_property
    def _call(self) -> Call:
        return self._source.context.caller(self._truth, self._block)

    def _looped_values(self, rows: slice) -> Truths:
        by_replicate = np.full((max(len(self._targets), 1), math.prod(self._shape)), np.nan)
        by_replicate[:, list(self._by_position)] = np.array(list(self._by_position.values()), float).T
        in_rows = (values.reshape(self._shape)[rows] for values in by_replicate)
        return [None if np.isnan(values).all() else values for values in in_rows]

    def _is_pooled(self, found: Truths) -> bool:
        """Whether a truth is one number for the whole block, and a different number for other data."""
        source, single = self._source, [i for i, v in enumerate(found) if v is not None and not v.ndim]
        if single and source.spare_truths is None:
            source.spare_truths = []
            with contextlib.suppress(Exception):  # This is only a check, and must cost no replicate.
                spare = source.first_sample(SPARE_BLOCK, self._failures.log).stacked()
                given = source.context.call(self._truth, self._block, spare)
                source.spare_truths = _by_target(given, self._targets)
        others = source.spare_truths or []
        return any(np.any(found[i] != others[i]) for i in single if others)


def targets_in(given: Any, size: int | None = None) -> list[Any] | None:
    """The labels of the targets in what a truth function returned, or None if it has no labels.

    A Series of `size` values whose labels are not all text is taken to run over the samples of a block.
    """
    if isinstance(given, Mapping):
        return list(given)
    if hasattr(type(given), "items") and hasattr(given, "ndim"):
        labels = given.keys().tolist()
        is_numbered = len(given) == size and not all(isinstance(label, str) for label in labels)
        return None if is_numbered else labels
    return None


def _by_target(given: Any, targets: Sequence[Label]) -> list[Any]:
    """Split a truth by target, with None for each target that it lacks."""
    if not targets:
        if isinstance(given, Mapping):
            raise ValueError(
                f"truth returned a dict. Name its keys in the study: targets={list(given)!r:.200}"
            )
        return [given]
    labels = targets_in(given)
    if labels is None or not any(target in labels for target in targets):
        raise ValueError(
            f"truth must return a dict with a number for each of {targets!r:.200}; got {given!r:.80}"
        )
    return [given[target] if target in labels else None for target in targets]


def _checked(given: Any, shape: Shape) -> np.ndarray:
    """One target's truth, as a single finite number or as an array of (sample, response)."""
    truth = np.asarray(given, float)
    if truth.shape in (shape[:1], (shape[0], 1)):
        truth = np.broadcast_to(truth.reshape(-1, 1), shape)
    if truth.shape not in ((), shape) or not np.isfinite(truth).all():
        raise ValueError(
            f"truth must be one finite number, or one for each replicate; got {given!r:.80}. "
            "Wrap a truth of one replicate in simstudy.per_replicate"
        )
    return truth
