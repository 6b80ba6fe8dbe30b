"""Committing tallies to a store. The driver is the only writer."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from simstudy.engine.failures import MAX_CAUSES, merge_causes
from simstudy.engine.inputs import Input
from simstudy.engine.sums import add_to_parts
from simstudy.engine.tally import Span, Tally
from simstudy.store import layout
from simstudy.store.layout import INPUTS, RECORDS, CauseLog, Tile
from simstudy.store.manifest import in_order
from simstudy.store.reader import Store, samples_done, timings_in, witnesses_in
from simstudy.store.relayout import relayout
from simstudy.store.status import is_precise
from simstudy.study.study import Cell

Position = tuple[int, ...]
Logs = dict[Position, CauseLog]
Inputs = dict[Position, frozenset[Input]]


@dataclass(eq=False)
class _PendingTile:
    """A tile's sums and records in memory, with all that has been added since its last commit."""

    sums: np.ndarray
    records: np.ndarray
    committed: Logs
    """The logs of causes as they were at the last commit."""
    reach: int
    """The most samples that any of the tile's results had at the last commit."""
    logs: Logs
    """The logs of causes as they are now."""
    inputs: Inputs
    replicates: dict[int, list[tuple[Position, int, dict[str, np.ndarray]]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    """For each sample chunk, the new replicates: their position, first sample in the chunk, and values."""


class Writer:
    """Collects the latest study's tallies in memory, and writes them to the store at each `commit`.

    Each cell's tallies must be added in sample order. `store` is replaced when the layout has to change.
    """

    def __init__(self, store: Store) -> None:
        self.store = store
        self.pending_bytes = 0
        self._pending: dict[Tile, _PendingTile] = {}
        manifest = store.manifest
        asked = list(manifest.asked.values())
        self._levels, cut = asked[: len(manifest.cell_factors)], len(manifest.cell_factors)
        self._columns = list(itertools.product(*asked[cut:]))

    def add(self, tally: Tally) -> None:
        """Add a tally to the pending tiles of its results."""
        self._widen_layout(tally)
        span, manifest = tally.span, self.store.manifest
        rows = [manifest.statistics.index(name) for name in tally.statistics]
        places = list(self._locate(span.cell, span.columns))
        for addend in tally.addends:
            sums = np.zeros((len(places), len(manifest.statistics), addend.sums.shape[-1]))
            sums[:, rows] = addend.sums
            for (pending, at), own in zip(places, sums, strict=True):
                add_to_parts(pending.sums[at], addend, own)
        for column, (pending, at) in enumerate(places):
            timings_in(pending.records[at])[...] += tally.seconds[column]
            if tally.witnesses is not None:
                witnesses_in(pending.records[at])[...] = tally.witnesses[column]
            if tally.inputs:
                pending.inputs[at] = tally.inputs[column].union(pending.inputs.get(at, ()))
            earlier = pending.logs.get(at, CauseLog())
            if tally.causes[column] or earlier.halted:
                merged = merge_causes([*earlier.causes, *tally.causes[column]], MAX_CAUSES)
                pending.logs[at] = CauseLog(span.stop, tuple(merged))
            for chunk in self.store.sample_chunks(span.stop)[span.start // manifest.sample_chunk :]:
                if tally.replicates:
                    first = span.start - chunk * manifest.sample_chunk
                    pending.replicates[chunk].append((at, first, tally.replicates[column]))
        self.pending_bytes += tally.nbytes

    def halt(self, span: Span, why: str) -> None:
        """Record why a cell got no further."""
        for pending, at in self._locate(span.cell, span.columns):
            pending.logs[at] = pending.logs.get(at, CauseLog())._replace(halted=why)

    def is_precise(self, cell: Cell, columns: tuple[int, ...]) -> np.ndarray:
        """Return whether each of these columns meets the precision target, with its pending sums."""
        return is_precise(
            self.store, np.stack([pending.sums[at] for pending, at in self._locate(cell, columns)])
        )

    def commit(self) -> None:
        """Write the pending tiles, in an order that leaves a usable store if it is cut short anywhere.

        The sums are the record of what is done, so they are written after the replicates and causes that they
        count.
        """
        tiles, self._pending, self.pending_bytes = self._pending, {}, 0
        for step in (
            self._mark_begun,
            self._write_details,
            self._write_sums,
            self._settle_causes,
            self._write_count,
        ):
            with self.store.location.together():
                for tile, pending in tiles.items():
                    step(tile, pending)

    def _mark_begun(self, tile: Tile, pending: _PendingTile) -> None:
        """Give a new tile a count of 0, so that `verify` can tell a lost count from one never written."""
        if not self.store.has("samples_done", tile):
            self.store.write("samples_done", tile, 0)

    def _write_details(self, tile: Tile, pending: _PendingTile) -> None:
        """Write all that must be there before the sums: kept replicates, records, inputs and causes."""
        store = self.store
        for chunk, pieces in sorted(pending.replicates.items()):
            is_committed = chunk * store.manifest.sample_chunk < pending.reach
            for variable in store.kept:
                self._write_replicates(variable, tile, chunk, pieces, is_committed)
        store.write(RECORDS, tile, pending.records)
        write_inputs(store, tile, pending.inputs, samples_done(pending.sums))
        write_causes(store, tile, pending.logs, pending.committed)

    def _write_sums(self, tile: Tile, pending: _PendingTile) -> None:
        self.store.write("sums", tile, pending.sums)

    def _settle_causes(self, tile: Tile, pending: _PendingTile) -> None:
        """Drop the logs that went with the old sums, now that the new sums are written."""
        if pending.logs != pending.committed:
            write_causes(self.store, tile, pending.logs)

    def _write_count(self, tile: Tile, pending: _PendingTile) -> None:
        self.store.write("samples_done", tile, samples_done(pending.sums))

    def _write_replicates(
        self, variable: str, tile: Tile, chunk: int, pieces: list, is_committed: bool
    ) -> None:
        """Write new replicates of one variable into one chunk.

        The chunk's present content is kept only if committed sums count some of it. Otherwise it can only be
        left over from a commit that was cut short.
        """
        pieces = [(at, first, kept[variable]) for at, first, kept in pieces if variable in kept]
        if is_committed and not pieces:
            return
        store, name = self.store, layout.array_of(variable)
        stored = (
            store.read(name, tile, chunk, required=True) if is_committed else store.blank(name, tile, chunk)
        )
        for at, first, values in pieces:
            inside = values[max(-first, 0) : stored.shape[-2] - first]
            stored[at][max(first, 0) :][: len(inside)] = inside
        store.write(name, tile, stored, chunk)

    def _widen_layout(self, tally: Tally) -> None:
        """Give the store any statistics and variables of this tally that it lacks.

        Which scores and variables the estimators return is known only once they have run.
        """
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

    def _locate(self, cell: Cell, columns: tuple[int, ...]) -> Iterator[tuple[_PendingTile, Position]]:
        """Yield the pending tile and the position in it for each of these columns of a cell."""
        levels = [positions[level] for positions, level in zip(self._levels, cell, strict=True)]
        for column in columns:
            tile, at = layout.place_of(self.store.manifest, (*levels, *self._columns[column]))
            if tile not in self._pending:
                sums = self.store.read("sums", tile)
                done, records = samples_done(sums), self.store.records(tile)
                logs, inputs = self.store.logs(tile, done), self.store.inputs(tile, done)
                self._pending[tile] = _PendingTile(sums, records, logs, int(done.max()), dict(logs), inputs)
                self.pending_bytes += sums.nbytes
            yield self._pending[tile], at


def forget(store: Store, stale: np.ndarray) -> None:
    """Erase the results that `stale` marks. The count and the sums go first, the reverse of a commit."""
    for tile, region in store.tiles():
        if not (stale[region].any() and store.has("samples_done", tile)):
            continue
        for name in ("samples_done", "sums", "causes", RECORDS, INPUTS, *store.kept.values()):
            chunks = itertools.count() if name in store.kept.values() else [0]
            for chunk in itertools.takewhile(lambda chunk: store.has(name, tile, chunk), chunks):  # noqa: B023
                values = store.read(name, tile, chunk)
                values[stale[region]] = store.arrays[name].fill_value
                store.write(name, tile, values, chunk)


def discard(store: Store, tile: Tile) -> None:
    """Erase a whole tile without reading it.

    Its count is deleted last, so that `verify` still finds the damage if this is cut short.
    """
    for name in ("sums", "causes", RECORDS, INPUTS, *store.kept.values(), "samples_done"):
        store.location.delete(layout.chunk_key(name, *tile))


def recount(store: Store, tile: Tile) -> None:
    """Finish a commit that was cut short after it had written the sums."""
    done = samples_done(store.read("sums", tile))
    write_causes(store, tile, store.logs(tile, done))
    store.location.delete(store.key("samples_done", tile))  # or Zarr would read the damaged chunk first
    store.write("samples_done", tile, done)


def write_causes(store: Store, tile: Tile, logs: Logs, committed: Logs | None = None) -> None:
    """Replace a tile's chunk of `causes`. Results that have no log get an empty entry.

    While new sums are still to be written, pass the `committed` logs too, which go with the old sums.
    """
    texts, before = store.blank("causes", tile), logs if committed is None else committed
    for at, log in logs.items():
        texts[at] = layout.encode_logs(before.get(at, CauseLog()), log)
    store.write("causes", tile, texts)


def write_inputs(store: Store, tile: Tile, inputs: Inputs, done: np.ndarray) -> None:
    """Replace a tile's chunk of inputs, for results that have `done` samples."""
    store.write(INPUTS, tile, layout.encode_inputs(inputs, done))
