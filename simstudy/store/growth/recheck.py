"""The replay check: compute again a few replicates that a store holds, and compare them with its witnesses.

It finds changes that no fingerprint sees, such as an edited data file or a new version of a library.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from simstudy.engine import witness
from simstudy.engine.tally import Span, Tally
from simstudy.store import format1, layout
from simstudy.store.layout import ParsedCause, parse_cause
from simstudy.store.reader import Store, timings_in, witnesses_in
from simstudy.store.status import State
from simstudy.study.arguments import PerReplicate
from simstudy.study.study import Study

ResultIndex = tuple[int, ...]
"""The position of one result in the store's arrays."""
Compute = Callable[[Study, list[Span], float], list[Tally | str]]
"""Computes spans afresh, each for at most about the given seconds. A text says why one could not be."""

_SHARE = 0.02
"""The check of `per_replicate` code takes about this share of the replicates that the run will compute."""
_SECONDS = 1.0
"""The time allowed for replaying one span."""
_ACCIDENTS = ("TimeoutError", "CrashError", "NotTriedError", "MemoryError")
"""The exceptions that depend on the machine and need not happen twice. The check skips their results."""


class ReplayOutcome(NamedTuple):
    """What the replay of one result showed."""

    rows: frozenset[str] = frozenset()
    """The rows of its witness that differed."""
    knows_data: bool = False
    """Whether the witness has a digest of the generated data, which helps to tell which part changed."""
    repeats: bool = True
    """False if two replays disagreed with each other, so that the code is not reproducible."""
    error: ParsedCause | None = None
    """The first error that the replay raised, if any."""

    @property
    def differs(self) -> bool:
        """Whether any figure differed. A difference in the data alone changes no result."""
        return bool(self.rows - {"data"})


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


@dataclass(eq=False)
class Recheck:
    """The replay check of one store.

    `state` is the store's state as the study would grow it, and every mask runs over its results.
    """

    store: Store
    state: State
    study: Study
    compute: Compute

    def run(
        self, usable: np.ndarray, changed: np.ndarray, also: np.ndarray
    ) -> tuple[dict[ResultIndex, ReplayOutcome], bool]:
        """Replay some `usable` results, covering those that will grow or are in `changed` or `also`.

        Return the outcome for each result that was replayed, and whether any chosen result could not be
        checked.
        """
        growing = self.state.asked & (self.state.done < self.state.wanted)
        usable = usable & ~self._with_accidents()
        chosen = list(self._covering(usable & self.state.asked & self.state.useful, growing | changed | also))
        references = {result: found for result in chosen if (found := self._reference(result))}
        ahead = (self.state.wanted - self.state.done)[growing].sum()
        samples = witness.DIGESTED if changed.any() else _SHARE * ahead / max(len(references), 1)
        samples = 2 ** int(np.log2(np.clip(samples, 1, witness.DIGESTED)))
        first = self._replay(references, samples, _SECONDS)
        seen = {result: _compare(references[result], found) for result, found in first.items()}
        doubtful = {result: references[result] for result, replayed in seen.items() if replayed.differs}
        if doubtful:
            seen |= self._confirm(doubtful, first, samples)
        fair = {result: replayed for result, replayed in seen.items() if not _is_accident(replayed.error)}
        return fair, len(seen) < len(references)

    def _with_accidents(self) -> np.ndarray:
        """Return a mask of the results that have had a timeout, a crash or a lack of memory."""
        affected = np.zeros(self.state.done.shape, bool)
        for result, log in self.state.logs.items():
            affected[result] = any(_is_accident(parse_cause(cause.text)) for cause in log.causes)
        return affected

    def _confirm(
        self, doubtful: dict[ResultIndex, _Reference], first: dict, samples: int
    ) -> dict[ResultIndex, ReplayOutcome]:
        """Replay again the results that differed, to tell a change from code that does not repeat itself.

        A vectorized estimator of `per_replicate` data now gets all the samples that it had originally, since
        the shortened first replay may itself have made the difference.
        """
        padded = {result: doubtful[result] for result in doubtful if self._is_padded(result)}
        first = first | self._replay(padded, 0, np.inf)
        second = self._replay({r: v for r, v in doubtful.items() if r not in padded}, samples, _SECONDS)
        second |= self._replay(padded, 0, np.inf)
        seen = {}
        for result, reference in doubtful.items():
            once, twice = first[result], second.get(result, first[result])
            seen[result] = _compare(reference, once)
            if not (isinstance(once, str) or isinstance(twice, str)):
                again = _compare(reference._replace(values=once.values), twice)
                if again.differs or (once.strays and not reference.seeded):
                    seen[result] = again._replace(repeats=False)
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

    def _seconds(self, result: ResultIndex) -> tuple[bool, float]:
        """Return a key that sorts results by their time for a replicate. Untimed looped ones come last."""
        tile, at = layout.place_of(self.store.manifest, result)
        count, seconds = timings_in(self.store.records(tile)[at]).sum(axis=-1)
        return not count and self._is_looped(result), seconds / max(count, 1)

    def _reference(self, result: ResultIndex) -> _Reference | None:
        """Return what to compare a result with, or None if an accepted change has voided its witness.

        A result without any witness dates from format 1, and is compared by its kept replicates or its sums.
        """
        store, done = self.store, int(self.state.done[result])
        tile, at = layout.place_of(store.manifest, result)
        stored = witnesses_in(store.records(tile)[at])
        start, count, _ = witness.place_of(stored)
        if count:
            return _Reference(start, count, stored) if count > 0 else None
        if not store.kept:
            return _Reference(0, done, format1.stored_sums(store, tile, at), by_sums=True, seeded=False)
        count = min(done, store.manifest.capacity, 64 if callable(self.study.block) else self.study.block)
        kept = format1.first_replicates(store, tile, at, count)
        return _Reference(0, count, witness.witness_of(kept, np.zeros(count), 0, 0), seeded=False)

    def _replay(
        self, references: dict[ResultIndex, _Reference], samples: int, seconds: float
    ) -> dict[ResultIndex, "_Recomputed | str"]:
        """Compute the samples of each reference again.

        `per_replicate` code gets at most `samples`, unless 0.
        """
        manifest, lanes = self.state.manifest, defaultdict(list)
        for result, (start, count, _, by_sums, _) in references.items():
            looped = samples and not by_sums and (self._is_looped(result) or self._is_padded(result))
            cell, column = manifest.place_in_study(result)
            lanes[cell, start, start + (min(count, samples) if looped else count)].append((column, result))
        spans = [
            Span(cell, tuple(c for c, _ in own), start, stop, start)
            for (cell, start, stop), own in lanes.items()
        ]
        found: dict[ResultIndex, _Recomputed | str] = {}
        tallies = self.compute(self.study, spans, seconds) if spans else []
        for own, tally in zip(lanes.values(), tallies, strict=True):
            for position, (_, result) in enumerate(own):
                if isinstance(tally, str):
                    found[result] = tally
                elif not references[result].by_sums or tally.span.stop == references[result].samples:
                    found[result] = _recomputed(tally, position, references[result].by_sums)
        return found

    def _is_looped(self, result: ResultIndex) -> bool:
        """Return whether the result's estimator is called for one replicate at a time."""
        label = self.state.manifest.labels["estimator"][result[-1]]
        return isinstance(self.study.estimator_of.get(str(label)), PerReplicate)

    def _is_padded(self, result: ResultIndex) -> bool:
        """Return whether the result's estimator takes whole blocks of data that are generated one by one."""
        return isinstance(self.study.generate, PerReplicate) and not self._is_looped(result)


class _Recomputed(NamedTuple):
    """What a replay gave for one result, in the form of its `_Reference`."""

    values: np.ndarray
    strays: bool
    """Whether the code drew from a global random generator instead of its `rng`."""
    error: ParsedCause | None


def void_witnesses(store: Store, results: np.ndarray) -> None:
    """Mark the witnesses of these results as void, since they prove nothing after an accepted change.

    Each result gets a new witness when it next grows.
    """
    for tile, region in store.tiles():
        if results[region].any() and store.has(layout.RECORDS, tile):
            records = store.records(tile)
            witnesses_in(records)[results[region], 0, 1] = -1
            store.write(layout.RECORDS, tile, records)


def _recomputed(tally: Tally, position: int, by_sums: bool) -> _Recomputed:
    assert tally.witnesses is not None
    rows = [tally.statistics.index(name) for name in format1.COMPARED_SUMS]
    values: Any = (
        sum(addend.sums[position, rows] for addend in tally.addends) if by_sums else tally.witnesses[position]
    )
    errors = (parse_cause(cause.text) for cause in tally.causes[position] if cause.effect == "error")
    return _Recomputed(values, tally.used_global_rng, next(errors, None))


def _compare(reference: _Reference, found: _Recomputed | str) -> ReplayOutcome:
    """Compare a replay with its reference. A text stands for a replay that halted, and gives the reason."""
    if isinstance(found, str):
        return ReplayOutcome(frozenset({"data", "error"}), knows_data=True, error=parse_cause(found))
    if reference.by_sums:
        return ReplayOutcome(format1.differing_sums(reference.values, found.values), error=found.error)
    knows_data = witness.knows_data(reference.values)
    rows = witness.differences(reference.values, found.values) - (set() if knows_data else {"data"})
    return ReplayOutcome(frozenset(rows), knows_data, error=found.error)


def _is_accident(cause: ParsedCause | None) -> bool:
    return cause is not None and cause.exception in _ACCIDENTS
