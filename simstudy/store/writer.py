"""Committing tallies to a store. The driver is the only writer."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from simstudy.engine.failures import MAX_CAUSES, merge_causes
from simstudy.engine.inputs import Input
from simstudy.engine.slips import replace_witness
from simstudy.engine.sums import add_to_parts
from simstudy.engine.tally import Span, Tally
from simstudy.store import layout
from simstudy.store.chunks import COUNT, Step
from simstudy.store.layout import INPUTS, RECORDS, SEALS, CauseLog, Tile
from simstudy.store.manifest import in_order
from simstudy.store.reader import Store, samples_done, timings_in, witnesses_in
from simstudy.store.relayout import relayout
from simstudy.store.seal import Seal
from simstudy.store.status import is_precise
from simstudy.study.study import Cell

Position = tuple[int, ...]
Logs = dict[Position, CauseLog]
Inputs = dict[Position, frozenset[Input]]

_MOST_ENCODED_BYTES = 2**26
"""A commit writes its tiles in groups whose files take about this much memory."""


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
        self._seals: dict[Tile, Seal] = {}
        """Each tile's seal as this writer first read or last wrote it."""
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
        if any(pending.sums[at][:, 0].sum() != span.start for pending, at in places):
            raise self.store.location.lost_error()  # The sums are not those from which the run was planned.
        for addend in tally.addends:
            sums = np.zeros((len(places), len(manifest.statistics), addend.sums.shape[-1]))
            sums[:, rows] = addend.sums
            for (pending, at), own in zip(places, sums, strict=True):
                add_to_parts(pending.sums[at], addend, own)
        for column, (pending, at) in enumerate(places):
            timings_in(pending.records[at])[...] += tally.seconds[column]
            if tally.witnesses is not None:
                replace_witness(witnesses_in(pending.records[at]), tally.witnesses[column])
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
        changes: dict[Tile, list[Step]] = {}
        size = 0
        for tile, pending in tiles.items():
            self._require_own(tile)
            changes[tile] = self._steps(tile, pending)
            size += sum(len(content) for step in changes[tile] for content in step.values())
            if size > _MOST_ENCODED_BYTES:
                self._seals |= self.store.write_steps(changes)
                changes, size = {}, 0
        self._seals |= self.store.write_steps(changes)

    def _require_own(self, tile: Tile) -> None:
        """Stop if something else has written to a tile, as when another store is copied over this one."""
        seal = self.store.seal(tile)
        if self._seals.setdefault(tile, seal) != seal:
            raise self.store.location.lost_error()

    def _steps(self, tile: Tile, pending: _PendingTile) -> list[Step]:
        """Encode a tile's new chunks: those that must be there before the sums, the sums, and the rest."""
        store, done = self.store, samples_done(pending.sums)
        before = {
            RECORDS: pending.records,
            INPUTS: layout.encode_inputs(pending.inputs, done),
            "causes": _causes(store, tile, pending.logs, pending.committed),
        }
        if not store.has(COUNT, tile):  # With a count of 0, `verify` can tell if the count is lost later.
            before[COUNT] = np.zeros_like(done)
        after = {COUNT: done}
        if pending.logs != pending.committed:  # Drop the logs that went with the old sums.
            after["causes"] = _causes(store, tile, pending.logs)
        steps = [_encoded(store, arrays) for arrays in (before, {"sums": pending.sums}, after)]
        for chunk, pieces in sorted(pending.replicates.items()):
            is_committed = chunk * store.manifest.sample_chunk < pending.reach
            for variable, name in store.kept.items():
                own = [(at, first, kept[variable]) for at, first, kept in pieces if variable in kept]
                if own or not is_committed:
                    values = self._with_replicates(name, tile, chunk, own, is_committed)
                    steps[0][name, chunk] = store.encode(name, values)
        return steps

    def _with_replicates(
        self, name: str, tile: Tile, chunk: int, pieces: list, is_committed: bool
    ) -> np.ndarray:
        """Return one chunk of an array of kept replicates, with the new replicates in it.

        The chunk's present content is kept only if committed sums count some of it. Otherwise it can only be
        left over from a commit that was cut short.
        """
        store = self.store
        stored = (
            store.read(name, tile, chunk, required=True) if is_committed else store.blank(name, tile, chunk)
        )
        for at, first, values in pieces:
            inside = values[max(-first, 0) : stored.shape[-2] - first]
            stored[at][max(first, 0) :][: len(inside)] = inside
        return stored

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
            self._seals.clear()

    def _locate(self, cell: Cell, columns: tuple[int, ...]) -> Iterator[tuple[_PendingTile, Position]]:
        """Yield the pending tile and the position in it for each of these columns of a cell."""
        levels = [positions[level] for positions, level in zip(self._levels, cell, strict=True)]
        for column in columns:
            tile, at = layout.place_of(self.store.manifest, (*levels, *self._columns[column]))
            if tile not in self._pending:
                self._require_own(tile)
                sums = self.store.read("sums", tile)
                done, records = samples_done(sums), self.store.records(tile)
                logs, inputs = self.store.logs(tile, done), self.store.inputs(tile, done)
                self._pending[tile] = _PendingTile(sums, records, logs, int(done.max()), dict(logs), inputs)
                self.pending_bytes += sums.nbytes
            yield self._pending[tile], at


def forget(store: Store, stale: np.ndarray) -> None:
    """Erase the results that `stale` marks. The count and the sums go first, the reverse of a commit."""

    def erased(name: str, tile: Tile, chunk: int = 0) -> np.ndarray:
        values = store.read(name, tile, chunk)
        values[stale[layout.region(store.manifest, tile)]] = store.specs[name].fill
        return values

    for tile, region in store.tiles():
        if not (stale[region].any() and store.has(COUNT, tile)):
            continue
        order = [COUNT], ["sums"], store.details
        steps = [_encoded(store, {name: erased(name, tile) for name in names}) for names in order]
        store.write_steps({tile: steps}, erasing=True)
        for name, chunk in store.chunks(tile):
            if name in store.kept.values():
                store.write(name, tile, erased(name, tile, chunk), chunk)


def discard(store: Store, tile: Tile) -> None:
    """Erase a whole tile without reading it.

    Its count is deleted last, so that `verify` still finds the damage if this is cut short.
    """
    for name in ("sums", SEALS, *store.details, *store.kept.values(), COUNT):
        store.location.delete(layout.chunk_key(name, *tile))


def recount(store: Store, tile: Tile) -> None:
    """Finish a commit that was cut short, or write a count again that was lost."""
    done = samples_done(store.read("sums", tile))
    arrays = {COUNT: done, "causes": _causes(store, tile, store.logs(tile, done))}
    store.write_steps({tile: [_encoded(store, arrays)]})


def sweep(store: Store) -> None:
    """Delete the chunks that belong to no tile, which a copy may have picked up from another moment.

    They would pass for results once the store has grown to where they lie.
    """
    own: set[str] = set()
    for tile, _ in store.tiles():
        own.update(
            store.key(name, tile, chunk) for name, chunk in [*store.chunks(tile), (COUNT, 0), (SEALS, 0)]
        )
    for name in (store.specs.keys() - layout.coordinates(store.manifest).keys()) | {SEALS}:
        depth = store.key(name, (0,) * len(store.manifest.tile)).count("/") + 1
        strays = set(store.location.keys(layout.chunk_key(name))) - own
        for key in sorted({"/".join(key.split("/")[:depth]) for key in strays}):
            store.location.delete(key)


def write_causes(store: Store, tile: Tile, logs: Logs) -> None:
    """Replace a tile's chunk of `causes`."""
    store.write("causes", tile, _causes(store, tile, logs))


def write_inputs(store: Store, tile: Tile, inputs: Inputs, done: np.ndarray) -> None:
    """Replace a tile's chunk of inputs, for results that have `done` samples."""
    store.write(INPUTS, tile, layout.encode_inputs(inputs, done))


def _causes(store: Store, tile: Tile, logs: Logs, committed: Logs | None = None) -> np.ndarray:
    """Return a tile's chunk of `causes`. Results that have no log get an empty entry.

    While new sums are still to be written, pass the `committed` logs too, which go with the old sums.
    """
    texts, before = store.blank("causes", tile), logs if committed is None else committed
    for at, log in logs.items():
        texts[at] = layout.encode_logs(before.get(at, CauseLog()), log)
    return texts


def _encoded(store: Store, arrays: dict[str, np.ndarray]) -> Step:
    """Encode one tile's chunks of some arrays that have no dimension `sample`."""
    return {(name, 0): store.encode(name, values) for name, values in arrays.items()}
