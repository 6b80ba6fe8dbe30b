"""Some consecutive samples of one block, and what the estimators make of them."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from simstudy.engine import truth
from simstudy.engine.calls import compiled
from simstudy.engine.calls.context import StudyFunction
from simstudy.engine.calls.looped import Gathered
from simstudy.engine.data import Block, DataSource, Singles
from simstudy.engine.failures import Failures, WarningLog
from simstudy.engine.outcome import Outcome, Shape, check
from simstudy.engine.replicates import DIGESTED, digest
from simstudy.engine.returns import figures_in
from simstudy.kernels import working_time
from simstudy.study.estimate import WrongReturnError
from simstudy.study.labels import Label

_OVERHEAD = 0.25
"""The share of its loop that a piece may spend on work for the whole block."""
_QUICK_SECONDS, _UNTIMED = 5e-5, 7
_WHOLE_BLOCK_SECONDS = 1.0
"""A vectorized estimator gets all of a looped generator's block, unless drawing it takes longer."""


@dataclass(frozen=True, eq=False)
class EstimatorFunction(StudyFunction):
    labels: tuple[str, ...] | None = None
    """Those of an estimator that stands for several."""


@dataclass(eq=False)
class CallResult:
    """What one call gave: outcomes for each of its labels and, within it, each target."""

    outcomes: list[list[Outcome]]
    seconds: np.ndarray
    """CPU time by sample, NaN where it was not taken, or for the whole block."""


class Estimands(NamedTuple):
    """The labels of the targets, and their truth: None, a number, a dict or a `StudyFunction`."""

    targets: Sequence[Label]
    truth: Any


class _Loop(NamedTuple):
    """A one-replicate estimator at work. An exception costs only the replicate that raised it."""

    call: Callable[..., Any]
    gathered: Gathered
    mishaps: Failures
    seconds: list[float]


class Piece:
    """Samples `start` to `stop`, which comes sooner than asked if a loop runs out of time."""

    def __init__(
        self,
        source: DataSource,
        estimands: Estimands,
        tolerated: tuple[type[Exception], ...],
        start: int,
        heard: WarningLog,
    ) -> None:
        self.estimands, self.source, self.start, self.stop = estimands, source, start, start
        self.index, self.block_shape = start // source.size, (source.size, source.responses)
        self.first = self.index * source.size
        self.results: dict[EstimatorFunction, CallResult] = {}
        self.truths: truth.Truths = []
        self.digests: list[float] = []
        self.grain = source.size
        """The fewest samples that are worth a piece of their own."""
        self._truth = estimands.truth if isinstance(estimands.truth, StudyFunction) else None
        self._heard, self._tolerated = heard, tolerated
        self._shared = Failures(self._tolerated, heard)
        self._drawn = np.ones(self.block_shape, bool)
        self._time_at = 0
        self._looped_truths: dict[int, list[Any]] = {}

    @property
    def shape(self) -> Shape:
        return self.stop - self.start, self.source.responses

    @property
    def rows(self) -> slice:
        return slice(self.start - self.first, self.stop - self.first)

    def compute(
        self,
        estimators: Sequence[EstimatorFunction],
        stop: int,
        deadline: float = math.inf,
        *,
        digests: bool = False,
        hold: bool = False,
    ) -> "Piece":
        """`digests` takes the data's, for a witness. `hold` keeps `data.stacked` available."""
        began, self.stop = time.monotonic(), stop
        looped = {e: self._loop_for(e) for e in estimators if e.function.looped}
        vectorized = [estimator for estimator in estimators if estimator not in looped]
        whole = bool(vectorized) or (self._truth_takes_data and not self._truth_is_looped)
        self.source.scene.watch.sample = stop - 1
        self._generate(hold or whole, digests)
        in_loop = 0.0
        if self._drawn.any() and (looped or self._truth_is_looped or isinstance(self.data, Singles)):
            padded = whole and isinstance(self.data, Singles)
            least = _WHOLE_BLOCK_SECONDS if padded else (time.monotonic() - began) / _OVERHEAD
            in_loop = self._loop(looped, max(deadline, began + least), digests)
        self.truths = self._truths()
        self.results = {e: self._gather(loop) for e, loop in looped.items()}
        self.results |= {estimator: self._apply(estimator) for estimator in vectorized}
        if in_loop and not any(estimator.starts_with_block for estimator in looped):
            least = max(least, (time.monotonic() - began - in_loop) / _OVERHEAD)
            self.grain = min(math.ceil(least / in_loop * self.shape[0]), self.source.size)
        return self

    @property
    def _truth_takes_data(self) -> bool:
        return self._truth is not None and "data" in self._truth.function.names

    @property
    def _truth_is_looped(self) -> bool:
        return self._truth is not None and self._truth_takes_data and self._truth.function.looped

    def _loop_for(self, estimator: EstimatorFunction) -> _Loop:
        gathered = Gathered(estimator.labels, self.estimands.targets)
        call = self.source.scene.caller(estimator, self.index)
        return _Loop(call, gathered, Failures(self._tolerated, self._heard), [math.nan] * self.source.size)

    def _generate(self, hold: bool, digests: bool) -> None:
        self._heard.take()
        if self.source.part.function.looped:
            self.data: Block | Singles = Singles(self.source, self.index, self._heard, hold)
            return
        try:
            self.data = Block(self.source, self.index, self._heard)
            self.digests = [digest(self.data.data)] if digests else []
        except self._tolerated as error:
            self._shared.raised(error, slice(None))
            self._drawn[:] = False
        self._shared.listen(slice(None), " in generate")

    def _loop(self, looped: dict[EstimatorFunction, _Loop], deadline: float, digests: bool) -> float:
        """Take sample after sample through all the looped functions. Return the seconds that it took."""
        behind = [loop for estimator, loop in looped.items() if estimator.starts_with_block]
        if isinstance(self.data, Singles) and self.source.part.starts_with_block and not behind:
            self.data.skip_to(self.start, self._tolerated)
        began, loops, watch = time.monotonic(), list(looped.values()), self.source.scene.watch
        true = self._truth and self._truth_is_looped and self.source.scene.caller(self._truth, self.index)
        with np.errstate(divide="warn", over="warn", invalid="warn"):
            for sample in range(self.first if behind else self.start, self.stop):
                watch.sample = sample
                try:
                    if self._draw(sample, true, digests and sample >= self.start):
                        self._estimate(sample, loops if sample >= self.start else behind)
                except (Exception, SystemExit):
                    if sample <= self.start:
                        raise
                    self.stop = sample  # the next piece will meet it first, and halt
                    break
                if time.monotonic() > deadline and not behind:
                    self.stop = sample + 1
                    break
        return time.monotonic() - began

    def _draw(self, sample: int, true: Any, digests: bool) -> bool:
        row, responses, drawn = sample - self.first, self.source.responses, True
        try:
            self.data.draw(sample)
        except self._tolerated as error:
            self._shared.raised(error, slice(row * responses, (row + 1) * responses))
            self._drawn[row] = drawn = False
        if digests and isinstance(self.data, Singles):
            self.digests.append(digest(self.data.data) if drawn and len(self.digests) < DIGESTED else 0)
        for response in range(responses) if true and drawn else ():
            given = true(sample * responses + response, self.data.replicate(sample, response))
            self._looped_truths[row * responses + response] = [
                None if value is None else float(truth.checked(value, (0, 0)))
                for value in truth.by_target(given, self.estimands.targets)
            ]
        if self._heard.new:
            self._shared.listen(slice(row * responses, (row + 1) * responses), " in generate")
        return drawn

    def _estimate(self, sample: int, loops: list[_Loop]) -> None:
        """Reading the CPU's clock costs as much as a cheap call, so after a quick sample some go untimed."""
        row, responses, heard = sample - self.first, self.source.responses, self._heard
        is_timed = row >= self._time_at
        began = clock = time.thread_time() if is_timed else 0
        for call, gathered, mishaps, seconds in loops:
            for response in range(responses):
                position = row * responses + response
                try:
                    gathered.add(
                        position, call(sample * responses + response, self.data.replicate(sample, response))
                    )
                except Exception as error:
                    mishaps.raised(error, position)
                if heard.new:
                    mishaps.listen(position)
            if is_timed:
                earlier, clock = clock, time.thread_time()
                seconds[row] = clock - earlier
        if is_timed and clock - began < _QUICK_SECONDS:
            self._time_at = row + _UNTIMED

    def _truths(self) -> truth.Truths:
        targets = self.estimands.targets
        if self.estimands.truth is None or not self._drawn[self.rows].any():
            return [np.zeros(())] * max(len(targets), 1)
        if self._truth_is_looped:
            by_replicate = np.full((max(len(targets), 1), math.prod(self.block_shape)), np.nan)
            by_replicate[:, list(self._looped_truths)] = np.array(list(self._looped_truths.values()), float).T
            in_piece = (values.reshape(self.block_shape)[self.rows] for values in by_replicate)
            return [None if np.isnan(values).all() else values for values in in_piece]
        given: Any = self.estimands.truth
        if self._truth is not None:
            data = [self.data.stacked()] if self._truth_takes_data else []
            given = self.source.scene.call(self._truth, self.index, *data)
        found = [
            None if v is None and targets else truth.checked(v, self.block_shape)
            for v in truth.by_target(given, targets)
        ]
        if self._truth_takes_data and self.source.size > 1 and self._is_pooled(found):
            self._heard.take()
            warnings.warn(truth.POOLED, truth.PooledTruthWarning, stacklevel=1)
            self._shared.listen(slice(None))
        return [values[self.rows] if values is not None and values.ndim else values for values in found]

    def _is_pooled(self, found: truth.Truths) -> bool:
        """Whether a truth is one number for the whole block, and another number for other data."""
        source, single = self.source, [i for i, v in enumerate(found) if v is not None and not v.ndim]
        if single and self._truth and source.other_truths is None:
            source.other_truths = []
            with contextlib.suppress(Exception):  # nothing is learnt, and no replicate is at stake
                given = source.scene.call(self._truth, self.index, source.another_block(self._heard))
                source.other_truths = truth.by_target(given, self.estimands.targets)
        others = source.other_truths or []
        return any(np.any(found[i] != others[i]) for i in single if others)

    def _gather(self, loop: _Loop) -> CallResult:
        outcomes = loop.gathered.outcomes(self.rows.start * self.source.responses, self.shape)
        return CallResult(self._with_mishaps(outcomes, loop.mishaps), np.array(loop.seconds[self.rows]))

    def _apply(self, estimator: EstimatorFunction) -> CallResult:
        """An exception costs the whole block."""
        mishaps, began = Failures(self._tolerated, self._heard), working_time()
        outcomes: list[list[Outcome]] = [[] for _ in (estimator.labels or "1") for _ in self.truths]
        where = None if self._drawn.all() else self._drawn
        self._heard.take()
        try:
            if self._drawn[self.rows].any():
                if estimator.function.compiled:
                    returned, where = self._compiled(estimator, mishaps)
                else:
                    returned = self.source.scene.call(estimator, self.index, self._whole_block())
                if returned is None:
                    raise WrongReturnError("returned None; expected real numbers. Is a `return` missing?")
                columns = figures_in(returned, estimator.labels, self.estimands.targets)
                outcomes = [[self._own_rows(check(figures, self.block_shape, where))] for figures in columns]
        except compiled.CompileError:
            raise
        except Exception as error:
            mishaps.raised(error, slice(None))
        seconds = np.array(working_time() - began)
        mishaps.listen(slice(None))
        return CallResult(self._with_mishaps(outcomes, mishaps), seconds)

    def _whole_block(self) -> Any:
        """Data that ask are told which samples count, so that a slow estimator can skip the others."""
        data = self.data.stacked()
        return data.with_wanted_samples(self.rows) if hasattr(type(data), "with_wanted_samples") else data

    def _own_rows(self, outcome: Outcome) -> Outcome:
        return outcome if self.shape == self.block_shape else outcome.rows(self.rows)

    def _compiled(self, estimator: EstimatorFunction, mishaps: Failures) -> tuple[Any, np.ndarray | None]:
        """The figures, and the replicates that they speak for. An exception costs only its own."""
        if estimator.labels or self.estimands.targets:
            raise compiled.CompileError(
                "a compiled estimator gives one result, not several labels or targets. Remove compile=True."
            )
        responses, call = self.source.responses, self.source.scene.compiled(estimator, compiled.estimates)
        wanted = range(self.rows.start * responses, self.rows.stop * responses)
        found, raised = call(
            self.index, self.data.laid_out(), self.first * responses, wanted, self.block_shape
        )
        where = self._drawn.copy()
        for position, error in raised:
            if where.flat[position]:
                mishaps.raised(error, position)
                where.flat[position] = False
        return found, None if where.all() else where

    def _with_mishaps(self, outcomes: list[list[Outcome]], own: Failures) -> list[list[Outcome]]:
        masks = self._shared.masks(self.block_shape, self.rows) + own.masks(self.block_shape, self.rows)
        return [[*column, Outcome(masks=masks)] for column in outcomes] if masks else outcomes
