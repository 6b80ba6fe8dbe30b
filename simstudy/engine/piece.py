"""Compute a piece: some consecutive samples of one block, with their truth and their estimates."""

import math
import time
from collections.abc import Sequence

import numpy as np

from simstudy.engine.calls.context import StudyFunction
from simstudy.engine.calls.modes import CallResult, Calls, mode_of
from simstudy.engine.data import DataSource, Estimands, LoopedData, Truth, Truths, VectorizedData
from simstudy.engine.failures import Failures, WarningLog
from simstudy.engine.outcome import Outcome, Shape
from simstudy.engine.witness import DIGESTED, digest
from simstudy.kernels import working_time

_OVERHEAD = 0.25
"""A piece's loop runs long enough that the work for the whole block takes at most this share of its time."""
_WHOLE_BLOCK_SECONDS = 1.0
"""A vectorized estimator gets all of a looped generator's block, unless drawing it takes longer than this."""
_QUICK_SECONDS, _TIMED_ONE_IN = 5e-5, 7
"""Reading the CPU's clock costs as much as a cheap call, so only some of the quick samples are timed."""


class Piece:
    """Samples `start` to `stop` of one block. If its loop runs out of time, it stops sooner than asked."""

    data: VectorizedData | LoopedData

    def __init__(
        self,
        source: DataSource,
        estimands: Estimands,
        tolerated: tuple[type[Exception], ...],
        start: int,
        log: WarningLog,
    ) -> None:
        self.source, self.start, self.stop = source, start, start
        self.block, self.block_shape = start // source.size, (source.size, source.responses)
        self.first = self.block * source.size
        """The number of the block's first sample."""
        self.results: dict[StudyFunction, CallResult] = {}
        self.truths: Truths = []
        self.digests: list[float] = []
        """Digests of the data, for a witness."""
        self.grain = source.size
        """The fewest samples that are worth a piece of their own."""
        self._targets, self._tolerated, self._log = estimands.targets, tolerated, log
        self._shared = Failures(tolerated, log)
        """The exceptions and warnings of the generator and the truth, which concern every estimator."""
        self._truth = Truth(estimands, source, self.block, self._shared)
        self.drawn = np.ones(self.block_shape, bool)
        """A mask of the block's replicates, false where the generator raised a tolerated exception."""
        self.drawing_seconds = 0.0
        """The CPU time that a vectorized or compiled generator took for the block."""
        self._next_timed = 0

    @property
    def shape(self) -> Shape:
        return self.stop - self.start, self.source.responses

    @property
    def rows(self) -> slice:
        """The positions of the piece's samples in their block."""
        return slice(self.start - self.first, self.stop - self.first)

    @property
    def has_data(self) -> bool:
        """Whether any of its samples could be generated."""
        return bool(self.drawn[self.rows].any())

    def compute(
        self,
        estimators: Sequence[StudyFunction],
        stop: int,
        deadline: float = math.inf,
        *,
        digests: bool = False,
        hold: bool = False,
    ) -> "Piece":
        """Generate the data, find their truth and call the estimators. Return the piece itself.

        Args:
            estimators: The estimators to call.
            stop: The end of the samples that are wanted, which must lie within the block.
            deadline: The `time.monotonic()` after which a loop begins no further sample.
            digests: Whether to take digests of the data, for a witness.
            hold: Whether `data.stacked()` must be available afterwards.
        """
        began, self.stop = time.monotonic(), stop
        calls = [self._calls_of(estimator) for estimator in estimators]
        looped = [each for each in calls if each.is_looped]
        needs_block = len(looped) < len(calls) or self._truth.needs_block
        self.source.context.watch.sample = stop - 1
        self._generate(hold or needs_block, digests)

        in_loop, draws_in_loop = 0.0, self.source.generate.bound.looped
        if self.drawn.any() and (looped or self._truth.is_looped or draws_in_loop):
            if needs_block and draws_in_loop:
                least = _WHOLE_BLOCK_SECONDS
            else:
                least = (time.monotonic() - began) / _OVERHEAD
            is_sequential = self._catch_up(looped)
            in_loop = self._loop(looped, math.inf if is_sequential else max(deadline, began + least), digests)

        self.truths = self._truth.values(self.data, self.rows, self.drawn)
        self.results = {each.estimator: self._result(each) for each in calls}
        if in_loop and not is_sequential:
            least = max(least, (time.monotonic() - began - in_loop) / _OVERHEAD)
            self.grain = min(math.ceil(least / in_loop * self.shape[0]), self.source.size)
        return self

    def _calls_of(self, estimator: StudyFunction) -> Calls:
        context, failures = self.source.context, Failures(self._tolerated, self._log)
        return mode_of(estimator)(estimator, context, self.block, self.block_shape, self._targets, failures)

    def _generate(self, hold: bool, digests: bool) -> None:
        """Draw a vectorized generator's block, or get ready to draw a looped generator's samples."""
        self._log.take()
        if self.source.generate.bound.looped:
            self.data = LoopedData(self.source, self.block, self._log, hold)
            return
        try:
            began = working_time()
            self.data = VectorizedData(self.source, self.block, self._log)
            self.drawing_seconds = working_time() - began
            self.digests = [digest(self.data.data)] if digests else []
        except self._tolerated as error:
            self.data = None  # type: ignore[assignment]  # Nothing reads it, since no replicate was drawn.
            self._shared.raised(error, slice(None))
            self.drawn[:] = False
        self._shared.collect_warnings(slice(None), " in generate")

    def _loop(self, looped: list[Calls], deadline: float, digests: bool) -> float:
        """Take one sample after another through all the looped functions. Return the seconds that it took."""
        began, watch = time.monotonic(), self.source.context.watch
        with np.errstate(divide="warn", over="warn", invalid="warn"):
            for sample in range(self.start, self.stop):
                watch.sample = sample
                try:
                    if self._draw(sample, digests):
                        self._estimate(sample, looped)
                except (Exception, SystemExit):
                    if sample == self.start:
                        raise
                    self.stop = sample  # The next piece begins with this sample, and raises the exception.
                    break
                if time.monotonic() > deadline:
                    self.stop = sample + 1
                    break
        return time.monotonic() - began

    def _draw(self, sample: int, digests: bool) -> bool:
        """Draw one sample and find its truth. Return False if the generator raised a tolerated exception."""
        drawn = True
        try:
            self.data.draw(sample)
        except self._tolerated as error:
            self._shared.raised(error, self._positions(sample))
            self.drawn[sample - self.first] = drawn = False
        if digests and isinstance(self.data, LoopedData):
            self.digests.append(digest(self.data.data) if drawn and len(self.digests) < DIGESTED else 0)
        if drawn and self._truth.is_looped:
            self._truth.on_sample(self.data, sample)
        if self._log.new:
            self._shared.collect_warnings(self._positions(sample), " in generate")
        return drawn

    def _positions(self, sample: int) -> slice:
        """The flat positions of a sample's replicates in their block."""
        row, responses = sample - self.first, self.source.responses
        return slice(row * responses, (row + 1) * responses)

    def _estimate(self, sample: int, looped: list[Calls]) -> None:
        if sample < self._next_timed:
            for calls in looped:
                calls.on_sample(self.data, sample)
            return
        began = clock = time.thread_time()
        for calls in looped:
            calls.on_sample(self.data, sample)
            earlier, clock = clock, time.thread_time()
            calls.add_time(sample, clock - earlier)
        if clock - began < _QUICK_SECONDS:
            self._next_timed = sample + _TIMED_ONE_IN

    def _result(self, calls: Calls) -> CallResult:
        """An estimator's result, with one more outcome in each column for the exceptions and warnings."""
        shape, rows = self.block_shape, self.rows
        result = calls.result(self.data, rows, self.drawn)
        if masks := self._shared.masks(shape, rows) + calls.failures.masks(shape, rows):
            return CallResult([[*column, Outcome(masks=masks)] for column in result.outcomes], result.seconds)
        return result

    def _catch_up(self, looped: list[Calls]) -> bool:
        """For stores of format 1 only: repeat the calls for the block's samples before `start`.

        In that format, the replicates of a looped function draw in turn from their block's stream. Return
        whether any estimator does so. Such a piece is never cut short, since the next would repeat its work.
        """
        if sequential := [calls for calls in looped if calls.estimator.is_sequential]:
            for sample in range(self.first, self.start):
                self.source.context.watch.sample = sample
                if self._draw(sample, digests=False):
                    self._estimate(sample, sequential)
        elif isinstance(self.data, LoopedData) and self.source.generate.is_sequential:
            self.data.skip_to(self.start, self._tolerated)
        return bool(sequential)
