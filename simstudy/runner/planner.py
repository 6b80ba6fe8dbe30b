"""Deciding which samples go into which task, and putting the results back in order.

The `Planner` makes the tasks. The `Ledger` knows what each cell has and what it still needs. Neither affects
the results: each cell's tallies reach the writer in sample order, however the cell was cut into tasks.
"""

import math
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from simstudy.engine.slips import PROBED_CELLS
from simstudy.engine.sums import RUNS
from simstudy.engine.tally import Span
from simstudy.runner.task import Halt, Progress, Task
from simstudy.runner.wrong_form import WrongForms
from simstudy.store.status import State, target_samples
from simstudy.store.writer import Writer
from simstudy.study.arguments import PerReplicate
from simstudy.study.study import Cell, Study

Lane = tuple[Cell, tuple[int, ...]]
"""A cell, and those of its columns that are computed together. It equals `span[:2]`."""

_MAX_SPANS = 1000
"""The most spans in one task."""
_PIECES = 16
"""The number of pieces into which a span is cut to find the block that kills its workers."""
_FIRST_GRAIN = 32
"""The largest grain for `per_replicate` estimators in a cell whose pace is not yet known."""
_FATAL_LOSSES = 4
"""A cell halts after four deaths: the task's among others, the task's alone, and two in a single block."""


class Budget(NamedTuple):
    """The time that one task should take, and the size that its results should have."""

    seconds: float
    nbytes: int

    @classmethod
    def among(cls, slots: int, work: float = 0) -> "Budget":
        """Choose the budget for a pool of `slots`, with `work` seconds of computing not yet handed out.

        With more workers, tasks are longer and their results smaller, which spares the driver's time and
        memory. Tasks are also longer while much work is left. They shorten towards the end of the run, so
        that all workers finish together.
        """
        shortest, longest = min(max(slots / 200, 0.25), 10), min(max(slots / 40, 1), 30)
        seconds = min(max(work / (3 * max(slots, 1)), shortest), longest)
        return cls(seconds, min(max(2**26 // max(slots, 1), 2**19), 2**23))


class _Pace(NamedTuple):
    """The time that one sample of a lane takes, and the size of its results."""

    seconds: float = math.inf
    nbytes: float = 0.0
    grain: int = 0
    """A span of this lane may be cut at any multiple of this many samples. 0 means that it is unknown."""

    def share_of(self, budget: Budget) -> float:
        """Return the share of a task's budget that one sample uses up."""
        return max(self.seconds / budget.seconds, self.nbytes / budget.nbytes)


class Planner:
    """Makes tasks of about equal length, by packing cheap cells together and splitting long ones.

    When a task kills its worker, the planner retries it in smaller pieces until it has found the block at
    fault.
    """

    def __init__(self, ledger: "Ledger", study: Study) -> None:
        self._ledger, self._looped = ledger, _looped_columns(study)
        self._block = (
            0 if callable(study.block) or isinstance(study.generate, PerReplicate) else int(study.block)
        )
        self._unplanned = ledger.missing()
        self._queue: deque[Span] = deque()
        self._retries: deque[Task] = deque()
        self._paces: dict[Lane, _Pace] = {}
        """The paces of the lanes that have begun and are not finished."""
        self._latest, self._columns = _Pace(), 1
        self._handed_out = ledger.finished
        self._wrong_forms = WrongForms(study, ledger.useful)
        self._stopping: list[int] = []
        """The columns that will be given up once no task is under way."""
        self._under_way = 0

    @property
    def work(self) -> float:
        """The seconds of computing not yet handed out, at the latest pace. 0 until a pace is known."""
        seconds = (self._ledger.total - self._handed_out) * self._latest.seconds / self._columns
        return seconds if 0 < seconds < math.inf else 0

    def next_task(self, budget: Budget) -> Task | None:
        """Return the next task, or None if there is nothing to hand out at present.

        Lost tasks come first. A new task is expected to use up `budget`, and its worker stops it at twice
        that.
        """
        if self._stopping and not self._under_way:
            self._plan_anew()
        task = None if self._stopping else self._next_task(budget)
        self._under_way += task is not None
        return task

    def _plan_anew(self) -> None:
        """Give up the columns that are stopping, and plan what the others lack."""
        self._ledger.give_up(self._stopping)
        self._unplanned, self._handed_out = self._ledger.missing(), self._ledger.finished
        self._queue, self._retries, self._stopping = deque(), deque(), []
        self._paces, self._latest = {}, _Pace()

    def _next_task(self, budget: Budget) -> Task | None:
        while self._retries:
            retry = self._retries.popleft()
            if any(map(self._ledger.is_wanted, retry.spans)):
                return retry
        spans: list[Span] = []
        left = 1.0  # the share of the budget that is still free
        while left > 0.1 and len(spans) < _MAX_SPANS and (span := self._next_span()):
            self._handed_out += span.size
            pace = self._pace_of(span)
            share = pace.share_of(budget)
            spans.append(self._trimmed(span, left / share, pace.grain))
            left -= (spans[-1].stop - span.start) * share
        seconds = 2 * (budget.seconds if self._latest.seconds < math.inf else min(budget.seconds, 0.25))
        # A task is brief unless it is expected to take three times its budget.
        return Task(spans, seconds, 2 * budget.nbytes, brief=left > -2) if spans else None

    def accept(self, task: Task, results: list[Progress | Halt]) -> None:
        """Pass a task's results to the ledger, and queue again the samples that it had no time for."""
        self._under_way -= 1
        self._enter(task, results)
        computed = [result for result in results if isinstance(result, Progress)]
        self._stopping += self._wrong_forms.columns_to_stop(computed, self._ledger.total - self._handed_out)

    def _enter(self, task: Task, results: list[Progress | Halt]) -> None:
        again: list[Span] = []
        for span, result in zip(task.spans, results, strict=False):
            if isinstance(result, Progress):
                self._update_pace(result)
                if (reached := result.tally.span.stop) < span.stop:
                    again.append(span._replace(start=reached))
            added = self._ledger.enter(span, result)
            self._handed_out += sum(each.size for each in added)  # offsets what `_put_back` subtracts below
            again += added
            if self._ledger.is_finished(span[:2]):
                self._paces.pop(span[:2], None)
        self._put_back([*again, *task.spans[len(results) :]])

    def lose(self, task: Task) -> None:
        """Plan the retry of a task whose worker died.

        The task is first retried alone on a worker, and then in ever smaller pieces. When a single block
        keeps killing its worker, its cell halts there.
        """
        self._under_way -= 1
        losses = task.losses + 1
        if task.losses and task.seconds:
            pieces = [piece for span in task.spans for piece in self._pieces(span, task)]
            self._retries.extendleft(reversed(pieces))
        elif losses < _FATAL_LOSSES:
            self._retries.appendleft(task._replace(losses=losses))
        else:
            self._enter(
                task, [Halt(task.spans[0], "its workers kept dying, of a crash or for lack of memory")]
            )

    def _pieces(self, span: Span, task: Task) -> Iterable[Task]:
        """Cut a span of a lost task into smaller tasks.

        A task with `seconds=0` stops after one block. That is the only way to shorten a span whose grain is
        not yet known.
        """
        size = self._pace_of(span).grain
        for piece in _cut(span, size, _PIECES) if size else [span]:
            several = size and len(_cut(piece, size, 2)) > 1
            yield Task([piece], task.seconds if several else 0, task.room, losses=2)

    def _pace_of(self, span: Span) -> _Pace:
        """Return the pace of a span's lane. For a new lane, use the latest pace and a grain that is safe."""
        grain = min(max((span.stop - span.start) // 8, 1), _FIRST_GRAIN)
        grain = grain if self._looped.issuperset(span.columns) else self._block
        return self._paces.get(span[:2], self._latest._replace(grain=grain))

    def _trimmed(self, span: Span, samples: float, grain: int) -> Span:
        """Return about the first `samples` samples of a span, and queue the rest again.

        The cut falls on a multiple of the grain. If the span is long enough, it falls at the end of one of
        the runs in which samples are added up (`RUNS`), which keeps the task's results small.
        """
        if not grain:
            return span
        grain = max([grain, *(run for run in RUNS if run % grain == 0 and 2 * run <= samples)])
        stop = (span.start // grain + max(round(samples / grain), 1)) * grain
        if stop >= span.stop:
            return span
        self._put_back([span._replace(start=stop)])
        return span._replace(stop=stop)

    def _update_pace(self, progress: Progress) -> None:
        span = progress.tally.span
        samples = span.stop - span.start
        known = self._paces.get(span[:2], _Pace())
        # The estimate rises by at most a quarter, since one slow task may only have been loading the study.
        seconds = min(max(progress.seconds, 1e-6) / samples, 1.25 * known.seconds)
        self._latest = _Pace(seconds, progress.tally.nbytes / samples)
        self._columns = len(span.columns)
        self._paces[span[:2]] = self._latest._replace(grain=progress.tally.grain)

    def _put_back(self, spans: list[Span]) -> None:
        self._handed_out -= sum(span.size for span in spans)
        self._queue.extendleft(reversed(spans))

    def _next_span(self) -> Span | None:
        while self._queue:
            if self._ledger.is_wanted(span := self._queue.popleft()):
                return span
        return next(self._unplanned, None)


class Ledger:
    """Knows what each cell has and still needs, and passes its tallies to the writer in sample order."""

    def __init__(self, state: State, writer: Writer) -> None:
        self._manifest, self._writer = state.manifest, writer
        arrays = state.done, state.precise, state.wanted, state.witnessed
        self._done, self._precise, self._wanted, self._witnessed = map(state.manifest.by_column, arrays)
        self._early: dict[Lane, dict[int, Progress | Halt]] = {}
        self._halted_at: dict[Lane, int] = {}
        self._active = np.ones(self._done.shape[-1], bool)
        """False for the columns that have been given up."""
        self.finished, self.total = int(state.done[state.asked].sum()), int(state.wanted[state.asked].sum())
        """The samples that are finished, and those that are wanted, summed over cells and columns."""
        self.useful: Any = state.manifest.by_column(state.useful).reshape(-1, len(self._active)).any(axis=0)
        """For each column, whether the store held any figure of it when the run began."""
        self.held_bytes = 0
        """The size of the tallies that are waiting for earlier samples of their cell."""

    def missing(self) -> Iterator[Span]:
        """Yield the spans that the store lacks. Those without a witness for the replay check ask for one."""
        cells = np.argwhere((self._done < self._wanted).any(axis=-1))
        probed = _varied(np.argwhere(((self._done < self._wanted) & ~self._witnessed).any(axis=-1)))
        for cell in cells:
            for span in missing_spans(self._done, self._wanted, tuple(cell.tolist())):
                has_witness = span.start and self._witnessed[span.cell][list(span.columns)].all()
                yield (
                    span if has_witness else span._replace(witness_at=span.start, probed=span.cell in probed)
                )

    def give_up(self, columns: Collection[int]) -> None:
        """Want no more samples of these columns, and drop the results that are waiting for earlier ones.

        No task may be under way, and the spans that are `missing` must then be planned anew.
        """
        self._active[list(columns)] = False
        self._wanted[..., list(columns)] = self._done[..., list(columns)]
        self.total = self.finished + int((self._wanted - self._done).sum())
        self._early, self._halted_at, self.held_bytes = {}, {}, 0
        for cell in (
            np.argwhere((self._done == self._wanted).all(axis=-1)) if self._manifest.precision else ()
        ):
            self._extend(tuple(cell.tolist()))

    def is_wanted(self, span: Span) -> bool:
        """Return False if the span's lane has halted at or before the span's first sample."""
        return span.start < self._halted_at.get(span[:2], np.inf)

    def is_finished(self, lane: Lane) -> bool:
        cell, columns = lane
        return self._done[cell][columns[0]] == self._wanted[cell][columns[0]]

    def enter(self, span: Span, result: Progress | Halt) -> list[Span]:
        """Take the result for `span`, or for its beginning. Return any spans that a precision target adds."""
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
        return self._next_checkpoint(lane) if self._manifest.precision and self.is_finished(lane) else []

    def _write_in_order(self, lane: Lane) -> None:
        """Pass to the writer every waiting result that continues the lane without a gap."""
        cell, columns = lane
        done, early = self._done[cell], self._early[lane]
        while result := early.pop(int(done[columns[0]]), None):
            if isinstance(result, Halt):
                self._writer.halt(result.span, result.why)
                self.total -= int((self._wanted[cell] - done)[list(columns)].sum())
                break
            span = result.tally.span
            self._writer.add(result.tally)
            self._witnessed[cell][list(columns)] |= result.tally.witnesses is not None
            done[list(columns)] = span.stop
            self.finished += span.size
            self.held_bytes -= result.tally.nbytes
        if not early:
            del self._early[lane]

    def _next_checkpoint(self, lane: Lane) -> list[Span]:
        """Return the spans up to a cell's next checkpoint, if it falls short of the precision target.

        The decision waits until all the cell's columns have reached the present checkpoint.
        """
        cell, columns = lane
        self._precise[cell][list(columns)] = self._writer.is_precise(cell, columns)
        if (self._done[cell] < self._wanted[cell]).any():
            return []
        self._extend(cell)
        return missing_spans(self._done, self._wanted, cell)

    def _extend(self, cell: Cell) -> None:
        """Raise what a finished cell wants to its next checkpoint, if it is not yet precise enough."""
        done, precise = self._done[cell][self._active], self._precise[cell][self._active]
        if done.any():
            wanted = np.maximum(done, target_samples(self._manifest, done, precise))
            self._wanted[cell][self._active] = wanted
            self.total += int((wanted - done).sum())


def missing_spans(done: np.ndarray, wanted: np.ndarray, cell: Cell) -> list[Span]:
    """Return what one cell lacks: a span for each set of columns that have, and want, the same samples."""
    lanes: dict[tuple[int, int], list[int]] = {}
    for column, reach in enumerate(zip(done[cell].tolist(), wanted[cell].tolist(), strict=True)):
        if reach[0] < reach[1]:
            lanes.setdefault(reach, []).append(column)
    return [Span(cell, tuple(columns), *reach) for reach, columns in lanes.items()]


def _varied(cells: np.ndarray) -> set[Cell]:
    """Choose a few of these cells to probe, which between them have as many of the levels as possible."""
    cells, chosen = np.random.default_rng(0).permutation(cells), set()
    is_new = np.ones(cells.shape, bool)
    for _ in range(min(len(cells), PROBED_CELLS)):
        best = is_new.sum(axis=1).argmax()
        chosen.add(tuple(cells[best].tolist()))
        is_new &= cells != cells[best]
        cells, is_new = np.delete(cells, best, axis=0), np.delete(is_new, best, axis=0)
    return chosen


def _looped_columns(study: Study) -> set[int]:
    """Return the columns whose estimators run one replicate at a time, and so can stop after any sample."""
    by_label = [isinstance(f, PerReplicate) and not f.sequential for f in study.estimator_of.values()]
    targets = len(study.target_labels) if study.target_labels else 1
    return {column for column, looped in enumerate(by_label * targets) if looped}


def _cut(span: Span, grain: int, pieces: int) -> list[Span]:
    """Cut `span` into at most `pieces` pieces, at multiples of `grain`."""
    first, end = span.start // grain, -(-span.stop // grain)
    step = -(-(end - first) // pieces)
    return [
        span._replace(start=max(at * grain, span.start), stop=min((at + step) * grain, span.stop))
        for at in range(first, end, step)
    ]
