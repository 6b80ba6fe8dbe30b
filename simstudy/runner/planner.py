"""The ledger: what each cell has and lacks. It passes tallies to the writer in their cell's order.

The planner: it packs cheap cells into one task, splits long ones, and singles out what kills workers.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from simstudy.engine.sums import RUNS
from simstudy.engine.tally import Span
from simstudy.runner.task import Halt, Progress, Task, cut
from simstudy.store.status import State, target_samples
from simstudy.store.writer import Writer
from simstudy.study.arguments import PerReplicate
from simstudy.study.study import Cell, Study

Lane = tuple[Cell, tuple[int, ...]]
"""A cell and those of its columns that advance together."""


class Ledger:
    def __init__(self, state: State, writer: Writer) -> None:
        self._manifest, self._writer = state.manifest, writer
        arrays = state.done, state.precise, state.wanted, state.witnessed
        self._done, self._precise, self._wanted, self._witnessed = map(state.manifest.by_column, arrays)
        self._early: dict[Lane, dict[int, Progress | Halt]] = {}
        self._halted_at: dict[Lane, int] = {}
        self.finished, self.total = int(state.done[state.asked].sum()), int(state.wanted[state.asked].sum())
        """Samples, summed over cells and columns."""
        self.held_bytes = 0
        """The size of the tallies that wait for an earlier part of their cell."""

    def lacking(self) -> Iterator[Span]:
        cells = np.argwhere((self._done < self._wanted).any(axis=-1))
        for span in (
            span for cell in cells for span in lacks(self._done, self._wanted, tuple(cell.tolist()))
        ):
            has_witness = span.start and self._witnessed[span.cell][list(span.columns)].all()
            yield span if has_witness else span._replace(witness_at=span.start)

    def is_wanted(self, span: Span) -> bool:
        """False beyond the sample at which the span's cell halted."""
        return span.start < self._halted_at.get(span[:2], np.inf)

    def is_finished(self, lane: Lane) -> bool:
        cell, columns = lane
        return self._done[cell][columns[0]] == self._wanted[cell][columns[0]]

    def enter(self, span: Span, result: Progress | Halt) -> list[Span]:
        """Take the result for the start of `span`. Return the spans that a precision target adds."""
        lane = span[:2]
        if not self.is_wanted(span):
            return []
        early = self._early.setdefault(lane, {})
        early[span.start] = result
        if isinstance(result, Progress):
            self.held_bytes += result.tally.nbytes
        else:
            self._halted_at[lane] = span.start
            for later in [early.pop(start) for start in list(early) if start > span.start]:
                self.held_bytes -= later.tally.nbytes if isinstance(later, Progress) else 0
        self._write_in_order(lane)
        return self._go_on(lane) if self._manifest.precision and self.is_finished(lane) else []

    def _write_in_order(self, lane: Lane) -> None:
        cell, columns = lane
        done, early = self._done[cell], self._early[lane]
        while result := early.pop(int(done[columns[0]]), None):
            if isinstance(result, Halt):
                self._writer.halt(result.span, result.why)
                self.total -= int((self._wanted[cell] - done)[list(columns)].sum())
                break
            span = result.tally.span
            self._writer.add(result.tally)
            done[list(columns)] = span.stop
            self.finished += (span.stop - span.start) * len(columns)
            self.held_bytes -= result.tally.nbytes
        if not early:
            del self._early[lane]

    def _go_on(self, lane: Lane) -> list[Span]:
        """Once all its columns are at a checkpoint, a cell that falls short is sent to the next."""
        cell, columns = lane
        done, wanted, precise = self._done[cell], self._wanted[cell], self._precise[cell]
        precise[list(columns)] = self._writer.is_precise(cell, columns)
        if (done < wanted).any():
            return []
        wanted[:] = np.maximum(done, target_samples(self._manifest, done, precise))
        self.total += int((wanted - done).sum())
        return lacks(self._done, self._wanted, cell)


def lacks(done: np.ndarray, wanted: np.ndarray, cell: Cell) -> list[Span]:
    """What one cell lacks: a span for each set of columns that are equally far."""
    lanes: dict[tuple[int, int], list[int]] = {}
    for column, reach in enumerate(zip(done[cell].tolist(), wanted[cell].tolist(), strict=True)):
        if reach[0] < reach[1]:
            lanes.setdefault(reach, []).append(column)
    return [Span(cell, tuple(columns), *reach) for reach, columns in lanes.items()]


_MAX_SPANS = 1000
_PIECES = 16
_FIRST_GRAIN = 32
_FATAL_LOSSES = 4
"""A task's loss among others, its loss alone, and two losses of one of its blocks."""


class Budget(NamedTuple):
    """What one task should take."""

    seconds: float
    nbytes: int

    @classmethod
    def among(cls, slots: int, work: float = 0) -> "Budget":
        """More workers get longer tasks with smaller results, to spare the driver's time and memory.

        So does more `work`, in seconds not yet handed out. So tasks shorten again towards the end, and all
        workers end together.
        """
        shortest, longest = min(max(slots / 200, 0.25), 10), min(max(slots / 40, 1), 30)
        seconds = min(max(work / (3 * max(slots, 1)), shortest), longest)
        return cls(seconds, min(max(2**26 // max(slots, 1), 2**19), 2**23))


class _Pace(NamedTuple):
    """What a sample takes."""

    seconds: float = math.inf
    nbytes: float = 0.0
    grain: int = 0

    def share_of(self, budget: Budget) -> float:
        return max(self.seconds / budget.seconds, self.nbytes / budget.nbytes)


class Planner:
    def __init__(self, ledger: Ledger, study: Study) -> None:
        self._ledger, self._looped = ledger, _looped_columns(study)
        self._block = (
            0 if callable(study.block) or isinstance(study.generate, PerReplicate) else int(study.block)
        )
        self._unplanned = ledger.lacking()
        self._queue: deque[Span] = deque()
        self._suspects: deque[Task] = deque()
        self._paces: dict[Lane, _Pace] = {}
        """Of the cells under way."""
        self._latest, self._columns = _Pace(), 1
        self._handed_out = ledger.finished

    @property
    def work(self) -> float:
        """The seconds that are not yet handed out, at the latest pace; 0 until there is one."""
        seconds = (self._ledger.total - self._handed_out) * self._latest.seconds / self._columns
        return seconds if 0 < seconds < math.inf else 0

    def next_task(self, budget: Budget) -> Task | None:
        """A task that is expected to use up `budget`, and is stopped at twice that."""
        while self._suspects:
            suspect = self._suspects.popleft()
            if any(map(self._ledger.is_wanted, suspect.spans)):
                return suspect
        spans: list[Span] = []
        left = 1.0
        while left > 0.1 and len(spans) < _MAX_SPANS and (span := self._next_span()):
            self._handed_out += _size(span)
            pace = self._pace_of(span)
            share = pace.share_of(budget)
            spans.append(self._trimmed(span, left / share, pace.grain))
            left -= (spans[-1].stop - span.start) * share
        seconds = 2 * (budget.seconds if self._latest.seconds < math.inf else min(budget.seconds, 0.25))
        return Task(spans, seconds, 2 * budget.nbytes, brief=left > -2) if spans else None

    def accept(self, task: Task, results: list[Progress | Halt]) -> None:
        """Take a task's results, and put back what it had no time for."""
        again: list[Span] = []
        for span, result in zip(task.spans, results, strict=False):
            if isinstance(result, Progress):
                self._learn(result)
                if (reached := result.tally.span.stop) < span.stop:
                    again.append(span._replace(start=reached))
            added = self._ledger.enter(span, result)
            self._handed_out += sum(map(_size, added))  # which putting them back undoes
            again += added
            if self._ledger.is_finished(span[:2]):
                self._paces.pop(span[:2], None)
        self._put_back([*again, *task.spans[len(results) :]])

    def lose(self, task: Task) -> None:
        """A task's worker died. Try it alone, then in ever smaller pieces, and give up on one block."""
        losses = task.losses + 1
        if losses == 1:
            self._suspects.appendleft(task._replace(losses=losses))
        elif task.seconds:
            pieces = [piece for span in task.spans for piece in self._pieces(span, task)]
            self._suspects.extendleft(reversed(pieces))
        elif losses < _FATAL_LOSSES:
            self._suspects.appendleft(task._replace(losses=losses))
        else:
            self.accept(
                task, [Halt(task.spans[0], "its workers kept dying, of a crash or for lack of memory")]
            )

    def _pieces(self, span: Span, task: Task) -> Iterable[Task]:
        """A task of no seconds stops after one block, which is all that can be asked of an untried cell."""
        size = self._pace_of(span).grain
        for piece in cut(span, size, _PIECES) if size else [span]:
            several = size and len(cut(piece, size, 2)) > 1
            yield Task([piece], task.seconds if several else 0, task.room, losses=2)

    def _pace_of(self, span: Span) -> _Pace:
        """Until a cell's own is known, the latest, with a grain that is known to be safe."""
        grain = min(max((span.stop - span.start) // 8, 1), _FIRST_GRAIN)
        grain = grain if self._looped.issuperset(span.columns) else self._block
        return self._paces.get(span[:2], self._latest._replace(grain=grain))

    def _trimmed(self, span: Span, samples: float, grain: int) -> Span:
        """About the first `samples` of a span, in whole grains or runs. The rest is put back."""
        if not grain:
            return span
        grain = max([grain, *(run for run in RUNS if run % grain == 0 and 2 * run <= samples)])
        stop = (span.start // grain + max(round(samples / grain), 1)) * grain
        if stop >= span.stop:
            return span
        self._put_back([span._replace(start=stop)])
        return span._replace(stop=stop)

    def _learn(self, progress: Progress) -> None:
        span = progress.tally.span
        samples = span.stop - span.start
        known = self._paces.get(span[:2], _Pace())  # one slow task may only have been loading the study
        seconds = min(max(progress.seconds, 1e-6) / samples, 1.25 * known.seconds)
        self._latest = _Pace(seconds, progress.tally.nbytes / samples)
        self._columns = len(span.columns)
        self._paces[span[:2]] = self._latest._replace(grain=progress.tally.grain)

    def _put_back(self, spans: list[Span]) -> None:
        self._handed_out -= sum(map(_size, spans))
        self._queue.extendleft(reversed(spans))

    def _next_span(self) -> Span | None:
        while self._queue:
            if self._ledger.is_wanted(span := self._queue.popleft()):
                return span
        return next(self._unplanned, None)


def _size(span: Span) -> int:
    return (span.stop - span.start) * len(span.columns)


def _looped_columns(study: Study) -> set[int]:
    """Those whose samples can be computed in any pieces."""
    by_label = [isinstance(f, PerReplicate) and not f.sequential for f in study.estimator_of.values()]
    return {column for column, looped in enumerate(by_label * len(study.target_labels or "1")) if looped}
