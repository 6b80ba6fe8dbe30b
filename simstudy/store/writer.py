"""Committing tallies to a store. The driver is the only writer."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from simstudy.engine.failures import MAX_CAUSES, merge_causes
from simstudy.engine.sums import add_to_parts
from simstudy.engine.tally import Span, Tally
from simstudy.store import layout
from simstudy.store import layout as causes
from simstudy.store.layout import RECORDS, Log, Tile
from simstudy.store.manifest import in_order
from simstudy.store.reader import Store, samples_done, timings_in, witnesses_in
from simstudy.store.relayout import relayout
from simstudy.store.status import is_precise
from simstudy.study.study import Cell

Position = tuple[int, ...]


@dataclass(eq=False)
class _Draft:
    """A tile with what has been added since its last commit."""

    sums: np.ndarray
    records: np.ndarray
    committed: dict[Position, Log]
    reach: int
    """The most samples that any of the tile's results had at that commit."""
    logs: dict[Position, Log] = field(default_factory=dict)
    replicates: dict[int, list[tuple[Position, int, dict[str, np.ndarray]]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    """By sample chunk: the position, the first sample and the values."""

    def log(self, at: Position) -> Log:
        return self.logs.get(at) or self.committed.get(at, Log())


class Writer:
    """Collects the latest study's tallies, each cell's in order, and commits them."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.pending_bytes = 0
        self._drafts: dict[Tile, _Draft] = {}
        manifest = store.manifest
        asked = list(manifest.asked.values())
        self._levels, cut = asked[: len(manifest.cell_factors)], len(manifest.cell_factors)
        self._columns = list(itertools.product(*asked[cut:]))

    def add(self, tally: Tally) -> None:
        self._make_room(tally)
        span, manifest = tally.span, self.store.manifest
        rows = [manifest.statistics.index(name) for name in tally.statistics]
        places = list(self._locate(span.cell, span.columns))
        for addend in tally.addends:
            sums = np.zeros((len(places), len(manifest.statistics), addend.sums.shape[-1]))
            sums[:, rows] = addend.sums
            for (draft, at), own in zip(places, sums, strict=True):
                add_to_parts(draft.sums[at], addend, own)
        for column, (draft, at) in enumerate(places):
            timings_in(draft.records[at])[...] += tally.seconds[column]
            if tally.witnesses is not None:
                witnesses_in(draft.records[at])[...] = tally.witnesses[column]
            earlier = draft.log(at)
            if tally.causes[column] or earlier.halted:
                merged = merge_causes([*earlier.causes, *tally.causes[column]], MAX_CAUSES)
                draft.logs[at] = Log(span.stop, tuple(merged))
            for chunk in self.store.sample_chunks(span.stop)[span.start // manifest.sample_chunk :]:
                if tally.replicates:
                    first = span.start - chunk * manifest.sample_chunk
                    draft.replicates[chunk].append((at, first, tally.replicates[column]))
        self.pending_bytes += tally.nbytes

    def halt(self, span: Span, why: str) -> None:
        """Record why a cell got no further."""
        for draft, at in self._locate(span.cell, span.columns):
            draft.logs[at] = draft.log(at)._replace(halted=why)

    def is_precise(self, cell: Cell, columns: tuple[int, ...]) -> np.ndarray:
        return is_precise(self.store, np.stack([draft.sums[at] for draft, at in self._locate(cell, columns)]))

    def commit(self) -> None:
        """The sums are the record of what is done, so they go after all that they vouch for."""
        drafts, self._drafts, self.pending_bytes = self._drafts, {}, 0
        for step in (self._begin, self._write_evidence, self._write_sums, self._settle_causes, self._count):
            with self.store.location.together():
                for tile, draft in drafts.items():
                    step(tile, draft)

    def _begin(self, tile: Tile, draft: _Draft) -> None:
        if not self.store.has("samples_done", tile):
            self.store.write("samples_done", tile, 0)

    def _write_evidence(self, tile: Tile, draft: _Draft) -> None:
        store = self.store
        for chunk, pieces in sorted(draft.replicates.items()):
            vouched_for = chunk * store.manifest.sample_chunk < draft.reach
            for variable in store.kept:
                self._write_replicates(variable, tile, chunk, pieces, vouched_for)
        store.write(RECORDS, tile, draft.records)
        logs = draft.committed | draft.logs
        change = {at: causes.encode_change(draft.committed.get(at, Log()), log) for at, log in logs.items()}
        write_causes(store, tile, change)

    def _write_sums(self, tile: Tile, draft: _Draft) -> None:
        self.store.write("sums", tile, draft.sums)

    def _settle_causes(self, tile: Tile, draft: _Draft) -> None:
        if draft.logs:
            logs = draft.committed | draft.logs
            write_causes(self.store, tile, {at: causes.encode(log) for at, log in logs.items()})

    def _count(self, tile: Tile, draft: _Draft) -> None:
        self.store.write("samples_done", tile, samples_done(draft.sums))

    def _write_replicates(
        self, variable: str, tile: Tile, chunk: int, pieces: list, vouched_for: bool
    ) -> None:
        """What a chunk holds is kept only if sums vouch for it."""
        pieces = [(at, first, kept[variable]) for at, first, kept in pieces if variable in kept]
        if vouched_for and not pieces:
            return
        store, name = self.store, layout.array_of(variable)
        stored = (
            store.read(name, tile, chunk, required=True) if vouched_for else store.blank(name, tile, chunk)
        )
        for at, first, values in pieces:
            inside = values[max(-first, 0) : stored.shape[-2] - first]
            stored[at][max(first, 0) :][: len(inside)] = inside
        store.write(name, tile, stored, chunk)

    def _make_room(self, tally: Tally) -> None:
        """Which scores and variables estimators give is known only once they have run."""
        manifest, variables = self.store.manifest, {name for kept in tally.replicates for name in kept}
        if not (
            variables.issubset(manifest.variables) and set(tally.statistics).issubset(manifest.statistics)
        ):
            self.commit()
            self.store = relayout(
                self.store,
                statistics=in_order([*manifest.statistics, *tally.statistics]),
                variables=sorted(variables.union(manifest.variables)),
            )

    def _locate(self, cell: Cell, columns: tuple[int, ...]) -> Iterator[tuple[_Draft, Position]]:
        levels = [positions[level] for positions, level in zip(self._levels, cell, strict=True)]
        for column in columns:
            tile, at = layout.place_of(self.store.manifest, (*levels, *self._columns[column]))
            if tile not in self._drafts:
                sums = self.store.read("sums", tile)
                done, records = samples_done(sums), self.store.records(tile)
                self._drafts[tile] = _Draft(sums, records, self.store.logs(tile, done), int(done.max()))
                self.pending_bytes += sums.nbytes
            yield self._drafts[tile], at


def forget(store: Store, stale: np.ndarray) -> None:
    """Erase the results that `stale` marks, in the reverse order of a commit."""
    for tile, region in store.tiles():
        if not (stale[region].any() and store.has("samples_done", tile)):
            continue
        for name in ("samples_done", "sums", "causes", RECORDS, *store.kept.values()):
            chunks = itertools.count() if name in store.kept.values() else [0]
            for chunk in itertools.takewhile(lambda chunk: store.has(name, tile, chunk), chunks):  # noqa: B023
                values = store.read(name, tile, chunk)
                values[stale[region]] = store.arrays[name].fill_value
                store.write(name, tile, values, chunk)


def discard(store: Store, tile: Tile) -> None:
    """Erase a whole tile without reading it. Its count goes last: until then the loss stays on record."""
    for name in ("sums", "causes", RECORDS, *store.kept.values(), "samples_done"):
        store.location.delete(layout.chunk_key(name, *tile))


def recount(store: Store, tile: Tile) -> None:
    """Finish a commit that got as far as the sums."""
    done = samples_done(store.read("sums", tile))
    write_causes(store, tile, {at: causes.encode(log) for at, log in store.logs(tile, done).items()})
    store.location.delete(store.key("samples_done", tile))  # Zarr would read it first, and it may be damaged
    store.write("samples_done", tile, done)


def write_causes(store: Store, tile: Tile, entries: dict[Position, str]) -> None:
    texts = store.blank("causes", tile)
    for at, text in entries.items():
        texts[at] = text
    store.write("causes", tile, texts)
