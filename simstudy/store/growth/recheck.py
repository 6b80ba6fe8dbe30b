"""The replay check: compute again a few replicates that a store holds, and compare them with its witnesses.

It finds changes that neither fingerprints nor recorded inputs show, such as a new version of a library, or a
file that another program reads.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from simstudy.engine import witness
from simstudy.engine.failures import ParsedCause, parse_cause
from simstudy.engine.inputs import Input
from simstudy.engine.slips import replace_witness
from simstudy.engine.tally import Span, Tally
from simstudy.store import format1, layout
from simstudy.store.growth.inputs import ResultIndex, by_tile, indices_of
from simstudy.store.reader import Store, timings_in, witnesses_in
from simstudy.store.status import State
from simstudy.study.arguments import PerReplicate
from simstudy.study.study import Study

Witnesses = dict[ResultIndex, np.ndarray | None]
"""New witnesses of some results. None makes a witness void."""
Compute = Callable[[Study, list[Span], float, bool], list[Tally | str]]
"""Computes spans afresh, each for at most about the given seconds. A text says why one could not be.

The last argument tells whether the run has other work, for which it will need its workers anyway.
"""

_SHARE = 0.02
"""The check of `per_replicate` code takes about this share of the replicates that the run will compute."""
_SECONDS = 1.0
"""The time allowed for replaying one span, and for replaying further results than those that must be."""
_SECONDS_IN_FULL = 30.0
"""The time allowed for computing results again in full, to clear a variable that may not matter."""
_SHARED_ROWS = frozenset({"place", "data", "truth"})
"""The rows of a witness that do not depend on the estimator."""
_ACCIDENTS = ("TimeoutError", "CrashError", "NotTriedError", "MemoryError")
"""The exceptions that depend on the machine and need not happen twice. The check skips their results."""


class ReplayOutcome(NamedTuple):
    """What the replay of one result showed."""

    rows: frozenset[str] = frozenset()
    """The rows of its witness that differed."""
    knows_data: bool = False
    """Whether the witness has a digest of the generated data, which helps to tell which part changed."""
    varying: frozenset[str] = frozenset()
    """The rows in which two replays disagreed with each other, so that the code is not reproducible."""
    error: ParsedCause | None = None
    """The first error that the replay raised, if any."""
    inputs: frozenset[Input] = frozenset()
    """The files and variables that the replay read."""
    witness: np.ndarray | None = None
    """The witness that the replay gave, if it is the result's own."""

    @property
    def differs(self) -> bool:
        return bool(self.rows)


class _Reference(NamedTuple):
    """The stored values with which a replay of `samples` samples from `start` is compared.

    They are a witness or, if `by_sums`, the sums of a result of format 1 that has no kept replicates.
    """

    start: int
    samples: int
    values: np.ndarray
    by_sums: bool = False
    seeded: bool = True
    """Whether global random generators were seeded when the values were computed. Format 1 did not."""
    rows: frozenset[str] | None = None
    """The only rows that can be compared, or None for all."""


@dataclass(eq=False)
class Recheck:
    """The replay check of one store.

    `state` is the store's state as the study would grow it, and every mask runs over its results.
    """

    store: Store
    state: State
    study: Study
    compute: Compute
    seen: dict[ResultIndex, ReplayOutcome] = field(default_factory=dict)
    """The outcome of each result that has been replayed."""
    is_incomplete: bool = False
    """Whether any chosen result could not be checked."""
    _tried: set[ResultIndex] = field(default_factory=set)
    _quickest_span: float = np.inf
    _latest_tile: tuple[Any, Any] = None, None

    @property
    def inputs(self) -> dict[ResultIndex, frozenset[Input]]:
        """What was read for each result that has been replayed."""
        return {result: replayed.inputs for result, replayed in self.seen.items()}

    def replayable(self, usable: np.ndarray) -> np.ndarray:
        """Return a mask of the `usable` results that can be replayed.

        A result whose estimator or target has been dropped can at least show whether the data are the same.
        It is used where its cell has no other.
        """
        state, columns = self.state, tuple(range(len(self.state.manifest.cell_factors), usable.ndim))
        held = usable & (state.done > 0) & ~self._with_accidents()
        for result in state.errors:
            held[result] &= state.useful[result]
        own = held & state.asked
        bare_cells = state.asked.any(axis=columns, keepdims=True) & ~own.any(axis=columns, keepdims=True)
        return own | (held & bare_cells)

    def cover(self, replayable: np.ndarray, needed: np.ndarray, closely: bool) -> None:
        """Replay a few results, which between them have every level and column in `needed`."""
        self.replay(self._covering(replayable, needed), closely)

    def replay(self, results: Iterable[ResultIndex], closely: bool = False) -> None:
        """Replay those of these results that have not been. `closely` takes more samples of looped code."""
        chosen = [result for result in results if result not in self._tried]
        self._tried.update(chosen)
        references = {result: found for result in chosen if (found := self._reference(result))}
        samples = witness.DIGESTED if closely else _SHARE * self._ahead / max(len(self._tried), 1)
        first = self._replay(references, 2 ** int(np.log2(np.clip(samples, 1, witness.DIGESTED))), _SECONDS)
        seen = {result: _compare(references[result], found) for result, found in first.items()}
        seen |= self._confirm({result: references[result] for result in seen if seen[result].differs}, first)
        self.is_incomplete |= len(seen) < len(references)
        self.seen |= {result: each for result, each in seen.items() if not _is_accident(each.error)}

    def replay_more(self, replayable: np.ndarray) -> None:
        """Replay further results, cell by cell in a random order, for about a second.

        A change that nothing has recorded may concern just one cell, or one estimator.
        """
        by_cell = replayable.reshape(-1, np.prod(replayable.shape[len(self.state.manifest.cell_factors) :]))
        order = np.random.default_rng(int(self.state.done.sum())).permutation(np.flatnonzero(by_cell.any(1)))
        cells, deadline = iter(order.tolist()), time.monotonic() + _SECONDS
        while (left := deadline - time.monotonic()) > self._quickest_span:
            batch: list[ResultIndex] = []
            for cell in cells:
                flat = cell * by_cell.shape[1] + np.flatnonzero(by_cell[cell])
                results = map(tuple, np.transpose(np.unravel_index(flat, replayable.shape)).tolist())
                costs = {result: self._cost(result) for result in results if result not in self._tried}
                batch += [result for result, seconds in costs.items() if seconds < _SECONDS]
                left -= max(self._quickest_span, 0.005, sum(s for s in costs.values() if s < _SECONDS))
                if left <= 0:
                    break
            if not batch:
                return
            self.replay(batch)

    def agrees_in_full(self, results: np.ndarray) -> bool:
        """Compute all samples of these results again. Return whether that was quick, and the sums agree."""
        state, lanes = self.state, defaultdict(list)
        for result in indices_of(results & (state.done > 0)):
            if not state.asked[result]:
                return False
            cell, column = state.manifest.place_in_study(result)
            lanes[cell, int(state.done[result])].append((column, result))
        deadline = time.monotonic() + _SECONDS_IN_FULL
        for (cell, done), own in lanes.items():
            span, left = Span(cell, tuple(column for column, _ in own), 0, done), deadline - time.monotonic()
            tally = self.compute(self.study, [span], left, self._ahead > 0)[0] if left > 0 else "too slow"
            if isinstance(tally, str) or tally.span.stop < done:
                return False
            if not all(self._has_sums(result, tally, position) for position, (_, result) in enumerate(own)):
                return False
        return True

    def _has_sums(self, result: ResultIndex, tally: Tally, position: int) -> bool:
        """Return whether the stored sums of a result are, but for rounding, those of a tally's column."""
        tile, at = layout.place_of(self.store.manifest, result)
        stored = self.store.by_group(self.store.read("sums", tile)[at])
        found: Any = sum(addend.sums[position] for addend in tally.addends)
        return all(
            np.allclose(stored.get(name, 0), sums, rtol=0, atol=1e-9 * np.abs(sums).max())
            for name, sums in zip(tally.statistics, found, strict=True)
        )

    def new_witnesses(self, results: np.ndarray) -> Witnesses:
        """Return the witnesses that these results need if they are kept across a change.

        One that a replay has confirmed stays. One that could not be replayed proves nothing any more.
        """
        witnesses: Witnesses = {}
        for result in indices_of(results & (self.state.done > 0)):
            replayed = self.seen.get(result) if self.state.asked[result] else None
            if replayed is None or replayed.differs:
                witnesses[result] = replayed.witness if replayed else None
        return witnesses

    @cached_property
    def _ahead(self) -> int:
        """The samples that the run will compute, summed over its results."""
        return int((self.state.wanted - self.state.done)[self.state.asked].sum())

    def _with_accidents(self) -> np.ndarray:
        """Return a mask of the results that have had a timeout, a crash or a lack of memory."""
        affected = np.zeros(self.state.done.shape, bool)
        for result, log in self.state.logs.items():
            affected[result] = any(_is_accident(parse_cause(cause.text)) for cause in log.causes)
        return affected

    def _confirm(
        self, doubtful: dict[ResultIndex, _Reference], earlier: dict
    ) -> dict[ResultIndex, ReplayOutcome]:
        """Replay twice more the results that differed, to tell a change from code that does not repeat.

        They now get all the samples of their witness, since a shortened replay may itself make a difference.
        Where only scores vary, such as timings, the other figures still count. Where those vary too, the
        data and the truth still count.
        """
        first = self._replay(doubtful, 0, np.inf)
        seen = {result: _compare(doubtful[result], found) for result, found in first.items()}
        again = {
            r: doubtful[r] for r, found in first.items() if seen[r].differs and not isinstance(found, str)
        }
        for result, twice in self._replay(again, 0, np.inf).items():
            once, reference = first[result], doubtful[result]
            if isinstance(once, str) or isinstance(twice, str):
                continue
            varying = _compare(reference._replace(values=once.values), twice).rows
            if not isinstance(earlier[result], str):  # A timing may differ only in a process's first call.
                varying |= _compare(reference._replace(values=once.values), earlier[result]).rows & {"scores"}
            if once.strays and not reference.seeded:
                varying |= seen[result].rows
            rows = seen[result].rows - varying
            if varying - {"scores", "data"}:
                rows &= {"place"} if "data" in varying else _SHARED_ROWS
            seen[result] = seen[result]._replace(rows=rows, varying=varying)
        return seen

    def _covering(self, usable: np.ndarray, needed: np.ndarray) -> Iterator[ResultIndex]:
        """Choose `usable` results that cover every level and column in `needed`, from few cells.

        It is greedy: each step takes the cell that covers most of what is left. If that cell has no needed
        column, its cheapest one is replayed, which at least checks the data.
        """
        manifest, cut = self.state.manifest, len(self.state.manifest.cell_factors)
        held = usable.reshape(*usable.shape[:cut], -1)
        columns: Any = needed.reshape(-1, held.shape[-1]).any(axis=0)
        levels: list[Any] = [
            np.moveaxis(needed, axis, 0).reshape(manifest.shape[axis], -1).any(axis=1) for axis in range(cut)
        ]
        cells = np.argwhere(held.any(axis=-1))
        has, left, first = held[held.any(axis=-1)].reshape(len(cells), len(columns)), columns.copy(), True
        while len(cells) and needed.any():
            gains = (has & left).sum(axis=1) + sum(
                wanted[cells[:, axis]] for axis, wanted in enumerate(levels)
            )
            if not (gains.any() or first):
                return
            cell, own, first = tuple(cells[gains.argmax()].tolist()), has[gains.argmax()], False
            results = [(*cell, *at) for at in np.ndindex(manifest.shape[cut:])]
            wanted = [results[column] for column in np.flatnonzero(own & columns)]
            yield from wanted or [min((results[c] for c in np.flatnonzero(own)), key=self._seconds)]
            left &= ~own
            for axis, level in enumerate(cell):
                levels[axis][level] = False

    def _cost(self, result: ResultIndex) -> float:
        """Return about the seconds that a result's estimator takes in the shortest replay."""
        is_unknown, seconds = self._seconds(result)
        samples = 1 if self._is_looped(result) else 500 if callable(self.study.block) else self.study.block
        return np.inf if is_unknown else seconds * samples * self.study.responses_per_sample

    def _records(self, result: ResultIndex) -> np.ndarray:
        tile, at = layout.place_of(self.store.manifest, result)
        if tile != self._latest_tile[0]:
            self._latest_tile = tile, self.store.records(tile)
        return self._latest_tile[1][at]

    def _seconds(self, result: ResultIndex) -> tuple[bool, float]:
        """Return a key that sorts results by their time for a replicate. Untimed looped ones come last."""
        count, seconds = timings_in(self._records(result)).sum(axis=-1)
        return not count and self._is_looped(result), seconds / max(count, 1)

    def _reference(self, result: ResultIndex) -> _Reference | None:
        """Return what to compare a result with, or None if an accepted change has voided its witness.

        A result without any witness dates from format 1, and is compared by its kept replicates or its sums.
        """
        store, done = self.store, int(self.state.done[result])
        tile, at = layout.place_of(store.manifest, result)
        stored = witnesses_in(self._records(result))
        start, count, _ = witness.place_of(stored)
        if count:
            return _Reference(start, count, stored, rows=self._rows(result)) if count > 0 else None
        if not self.state.asked[result]:
            return None
        if not store.kept:
            return _Reference(0, done, format1.stored_sums(store, tile, at), by_sums=True, seeded=False)
        count = min(done, store.manifest.capacity, 64 if callable(self.study.block) else self.study.block)
        kept = format1.first_replicates(store, tile, at, count)
        return _Reference(0, count, witness.witness_of(kept, np.zeros(count), 0, 0), seeded=False)

    def _rows(self, result: ResultIndex) -> frozenset[str]:
        """Return the rows of a result's witness that a replay can be expected to give again.

        Across an accepted change, format 2 kept a witness whose data alone differed.
        """
        manifest, rows = self.state.manifest, frozenset(witness.ROWS)
        if not self.state.asked[result]:
            has_same_target = self._stand_in(result)[:-1] == result[:-1]
            rows = _SHARED_ROWS if has_same_target else _SHARED_ROWS - {"truth"}
        return rows - {"data"} if manifest.accepted else rows

    def _stand_in(self, result: ResultIndex) -> ResultIndex:
        """Return the result itself or, if its estimator or target was dropped, another of its cell."""
        asked = self.state.manifest.asked.values()
        return tuple(
            i if i in positions else positions[0] for i, positions in zip(result, asked, strict=True)
        )

    def _replay(
        self, references: dict[ResultIndex, _Reference], samples: int, seconds: float
    ) -> dict[ResultIndex, "_Recomputed | str"]:
        """Compute the samples of each reference again.

        `per_replicate` code gets at most `samples`, unless 0.
        """
        manifest, lanes = self.state.manifest, defaultdict(list)
        generates_in_loop = isinstance(self.study.generate, PerReplicate)
        for result, (start, count, _, by_sums, *_) in references.items():
            looped = samples and not by_sums and (generates_in_loop or self._is_looped(result))
            cell, column = manifest.place_in_study(self._stand_in(result))
            lanes[cell, start, start + (min(count, samples) if looped else count)].append((column, result))
        spans = [
            Span(cell, tuple(c for c, _ in own), start, stop, start)
            for (cell, start, stop), own in lanes.items()
        ]
        found: dict[ResultIndex, _Recomputed | str] = {}
        tallies = self.compute(self.study, spans, seconds, self._ahead > 0) if spans else []
        for own, tally in zip(lanes.values(), tallies, strict=True):
            if not isinstance(tally, str):
                self._quickest_span = min(self._quickest_span, tally.elapsed)
            for position, (_, result) in enumerate(own):
                if isinstance(tally, str):
                    found[result] = tally
                elif not references[result].by_sums or tally.span.stop == references[result].samples:
                    found[result] = _recomputed(tally, position, references[result].by_sums)
        return found

    def _is_looped(self, result: ResultIndex) -> bool:
        """Return whether the result's estimator is called for one replicate at a time."""
        label = self.state.manifest.labels["estimator"][self._stand_in(result)[-1]]
        return isinstance(self.study.estimator_of.get(str(label)), PerReplicate)


class _Recomputed(NamedTuple):
    """What a replay gave for one result, in the form of its `_Reference`."""

    values: np.ndarray
    strays: bool
    """Whether the code drew from a global random generator instead of its `rng`."""
    error: ParsedCause | None
    inputs: frozenset[Input]


def rewrite_witnesses(store: Store, witnesses: Witnesses) -> None:
    """Replace the witnesses of some results. A result whose witness is void gets a new one when it grows."""
    for tile, own in by_tile(store, witnesses).items():
        records = store.records(tile)
        for at, values in own.items():
            if values is None:
                witnesses_in(records)[at][0, 1] = -1
            else:
                replace_witness(witnesses_in(records)[at], values)
        store.write(layout.RECORDS, tile, records)


def _recomputed(tally: Tally, position: int, by_sums: bool) -> _Recomputed:
    assert tally.witnesses is not None
    rows = [tally.statistics.index(name) for name in format1.COMPARED_SUMS]
    values: Any = (
        sum(addend.sums[position, rows] for addend in tally.addends) if by_sums else tally.witnesses[position]
    )
    errors = (parse_cause(cause.text) for cause in tally.causes[position] if cause.effect == "error")
    inputs = tally.inputs[position] if tally.inputs else frozenset()
    return _Recomputed(values, tally.used_global_rng, next(errors, None), inputs)


def _compare(reference: _Reference, found: _Recomputed | str) -> ReplayOutcome:
    """Compare a replay with its reference. A text stands for a replay that halted, and gives the reason."""
    if isinstance(found, str):
        return ReplayOutcome(frozenset({"data", "error"}), knows_data=True, error=parse_cause(found))
    if reference.by_sums:
        return ReplayOutcome(
            format1.differing_sums(reference.values, found.values), error=found.error, inputs=found.inputs
        )
    knows_data = witness.knows_data(reference.values)
    rows = witness.differences(reference.values, found.values) - (set() if knows_data else {"data"})
    if reference.rows is not None and "error" not in reference.rows:  # Another estimator stood in.
        shared = frozenset(each for each in found.inputs if each.reader != "estimator")
        return ReplayOutcome(reference.rows.intersection(rows), knows_data, inputs=shared)
    compared = frozenset(rows) if reference.rows is None else reference.rows.intersection(rows)
    return ReplayOutcome(compared, knows_data, error=found.error, inputs=found.inputs, witness=found.values)


def _is_accident(cause: ParsedCause | None) -> bool:
    return cause is not None and cause.exception in _ACCIDENTS
