"""The replay check: computing again a few replicates that a store holds, and comparing them."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from simstudy.engine import witness
from simstudy.engine.tally import Span, Tally
from simstudy.store import layout
from simstudy.store.manifest import Manifest
from simstudy.store.reader import Store, timings_in, witnesses_in
from simstudy.store.status import State
from simstudy.study.arguments import PerReplicate
from simstudy.study.study import Study

Result = tuple[int, ...]
Compute = Callable[[Study, list[Span], float], list[Tally | str]]
"""Computes spans afresh, each for at most about so many seconds. Text says why one could not be."""

_SHARE = 0.02
"""Of the replicates to come, those that a looped study spends on the check."""
_SECONDS = 1.0
_CHANCES = ("TimeoutError", "CrashError", "NotTriedError", "MemoryError")
_COMPARED = ("estimates", "squared_error", "truth", "variances", "variance", "width")


class Replayed(NamedTuple):
    """What the replay of one result showed."""

    rows: frozenset[str] = frozenset()
    """Those of its witness that came out otherwise."""
    knows_data: bool = False
    repeats: bool = True
    """Whether two replays agreed with each other."""
    error: str = ""

    @property
    def differs(self) -> bool:
        return bool(self.rows - {"data"})


class _Reference(NamedTuple):
    """What a result is to be compared with: a witness, or in format 1 without replicates, all its sums."""

    start: int
    samples: int
    values: np.ndarray
    by_sums: bool = False
    seeded: bool = True
    """Whether randomness from elsewhere than `rng` was seeded when it was made."""


@dataclass(eq=False)
class Recheck:
    """Arrays run over the results of `state`, which is that of the store as the study would grow it."""

    store: Store
    state: State
    study: Study
    compute: Compute

    def run(
        self, usable: np.ndarray, changed: np.ndarray, also: np.ndarray
    ) -> tuple[dict[Result, Replayed], bool]:
        """Replay `usable` results of every level and column that will grow, has `changed`, or is in `also`.

        Returns what was seen, and whether some result could not be checked.
        """
        growing = self.state.asked & (self.state.done < self.state.wanted)
        usable = usable & ~self._unlucky()
        chosen = list(self._covering(usable & self.state.asked & self.state.useful, growing | changed | also))
        references = {result: found for result in chosen if (found := self._reference(result))}
        ahead = (self.state.wanted - self.state.done)[growing].sum()
        few = witness.DIGESTED if changed.any() else _SHARE * ahead / max(len(references), 1)
        few = 2 ** int(np.log2(np.clip(few, 1, witness.DIGESTED)))
        first = self._replay(references, few, _SECONDS)
        seen = {result: _compare(references[result], found) for result, found in first.items()}
        doubtful = {result: references[result] for result, replayed in seen.items() if replayed.differs}
        if doubtful:
            seen |= self._confirm(doubtful, first, few)
        fair = {
            result: replayed for result, replayed in seen.items() if not replayed.error.startswith(_CHANCES)
        }
        return fair, len(seen) < len(references)

    def _unlucky(self) -> np.ndarray:
        """The results that have met with what need not happen twice."""
        unlucky = np.zeros(self.state.done.shape, bool)
        for result, log in self.state.logs.items():
            unlucky[result] = any(c.text.startswith(_CHANCES) for c in log.causes)
        return unlucky

    def _confirm(self, doubtful: dict[Result, _Reference], first: dict, few: int) -> dict[Result, Replayed]:
        """Do it again. A vectorized estimator now gets all that it had from a looped generator."""
        padded = {result: doubtful[result] for result in doubtful if self._is_padded(result)}
        first = first | self._replay(padded, 0, np.inf)
        second = self._replay({r: v for r, v in doubtful.items() if r not in padded}, few, _SECONDS)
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

    def _covering(self, usable: np.ndarray, needed: np.ndarray) -> Iterator[Result]:
        """A greedy cover by cells. Where no needed column is held, the cheapest one shows the data."""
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

    def _seconds(self, result: Result) -> tuple[bool, float]:
        tile, at = layout.place_of(self.store.manifest, result)
        count, seconds = timings_in(self.store.records(tile)[at]).sum(axis=-1)
        return not count and self._is_looped(result), seconds / max(count, 1)

    def _reference(self, result: Result) -> _Reference | None:
        store, done = self.store, int(self.state.done[result])
        tile, at = layout.place_of(store.manifest, result)
        stored = witnesses_in(store.records(tile)[at])
        start, count, _ = witness.place_of(stored)
        if count:
            return _Reference(start, count, stored) if count > 0 else None
        if not store.kept:
            sums = store.by_group(store.read("sums", tile)[at])
            return _Reference(0, done, np.array([sums[name] for name in _COMPARED]), True, False)
        count = min(done, store.manifest.capacity, 64 if callable(self.study.block) else self.study.block)
        wanted = np.zeros(store.blank("samples_done", tile).shape, int)
        wanted[at] = count
        kept = {name: values[at] for name, values in store.replicates(tile, wanted).items()}
        return _Reference(0, count, witness.witness_of(kept, np.zeros(count), 0, 0), seeded=False)

    def _replay(
        self, references: dict[Result, _Reference], few: int, seconds: float
    ) -> dict[Result, "_Found | str"]:
        """With `few`, looped code is replayed on only so many samples."""
        manifest, lanes = self.state.manifest, defaultdict(list)
        for result, (start, count, _, by_sums, _) in references.items():
            looped = few and not by_sums and (self._is_looped(result) or self._is_padded(result))
            cell, column = _in_study(manifest, result)
            lanes[cell, start, start + (min(count, few) if looped else count)].append((column, result))
        spans = [
            Span(cell, tuple(c for c, _ in own), start, stop, start)
            for (cell, start, stop), own in lanes.items()
        ]
        found: dict[Result, _Found | str] = {}
        for own, tally in zip(
            lanes.values(), self.compute(self.study, spans, seconds) if spans else (), strict=True
        ):
            for position, (_, result) in enumerate(own):
                if isinstance(tally, str):
                    found[result] = tally
                elif not references[result].by_sums or tally.span.stop == references[result].samples:
                    found[result] = _found(tally, position, references[result].by_sums)
        return found

    def _is_looped(self, result: Result) -> bool:
        label = self.state.manifest.labels["estimator"][result[-1]]
        return isinstance(self.study.estimator_of.get(str(label)), PerReplicate)

    def _is_padded(self, result: Result) -> bool:
        return isinstance(self.study.generate, PerReplicate) and not self._is_looped(result)


class _Found(NamedTuple):
    values: np.ndarray
    strays: bool
    error: str


def void_witnesses(store: Store, results: np.ndarray) -> None:
    """After a change that was accepted they prove nothing. Each result gets a new one when it next grows."""
    for tile, region in store.tiles():
        if results[region].any() and store.has(layout.RECORDS, tile):
            records = store.records(tile)
            witnesses_in(records)[results[region], 0, 1] = -1
            store.write(layout.RECORDS, tile, records)


def _found(tally: Tally, position: int, by_sums: bool) -> _Found:
    assert tally.witnesses is not None
    rows = [tally.statistics.index(name) for name in _COMPARED]
    values: Any = (
        sum(addend.sums[position, rows] for addend in tally.addends) if by_sums else tally.witnesses[position]
    )
    errors = (cause.text for cause in tally.causes[position] if cause.effect == "error")
    return _Found(values, tally.used_global_rng, next(errors, ""))


def _compare(reference: _Reference, found: _Found | str) -> Replayed:
    if isinstance(found, str):
        return Replayed(frozenset({"data", "error"}), True, error=found)
    if reference.by_sums:
        slack = 1e-13 * np.abs(reference.values[_COMPARED.index("truth")])
        same = np.isclose(reference.values, found.values, rtol=1e-9, atol=slack).all(axis=1)
        return Replayed(frozenset(np.array(_COMPARED)[~same].tolist()), error=found.error)
    knows_data = witness.knows_data(reference.values)
    rows = witness.differences(reference.values, found.values) - (set() if knows_data else {"data"})
    return Replayed(frozenset(rows), knows_data, error=found.error)


def _in_study(manifest: Manifest, result: Result) -> tuple[tuple[int, ...], int]:
    """A result's cell and column in the latest study."""
    asked, cut = list(manifest.asked.values()), len(manifest.cell_factors)
    at = [positions.index(position) for positions, position in zip(asked, result, strict=True)]
    return tuple(at[:cut]), int(np.ravel_multi_index(at[cut:], [len(each) for each in asked[cut:]]))
