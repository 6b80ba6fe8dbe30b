"""Opening a store and reading from it. Reading takes no lock, and never runs stored code."""

import functools
import json
import os
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import zarr

from simstudy.engine import witness
from simstudy.engine.inputs import Input
from simstudy.errors import InputError, RunError
from simstudy.store import layout
from simstudy.store.backends import Location, locate
from simstudy.store.chunks import COUNT, UNDECODABLE, Chunks, DamageError
from simstudy.store.layout import CauseLog, Tile
from simstudy.store.manifest import FORMAT, Manifest

T = TypeVar("T")


class Store(Chunks):
    """The arrays of a store, read and written one tile at a time.

    It describes the store as one manifest does. It stays valid while a run adds results, until the manifest
    changes: see `read_latest`.
    """

    @cached_property
    def arrays(self) -> dict[str, zarr.Array]:
        """Every array, by name, as Zarr opens it. What is read from these is not checked against seals."""
        return {n: layout.open_array(self.location, self.path(n), spec) for n, spec in self.specs.items()}

    def at_one_commit(self, tile: Tile) -> "Store":
        """Return a store in which a tile's sums and their details stay those of one commit."""
        return self.holding(tile, self.tile_files(tile))

    def replicates(self, tile: Tile, done: np.ndarray) -> dict[str, np.ndarray]:
        """Read a tile's kept replicates, by variable. Those beyond each result's `done` samples are NaN."""
        samples, variables = min(int(done.max()), self.manifest.capacity), {}
        for variable, name in self.kept.items() if samples else ():
            chunks = [self.read(name, tile, chunk, required=True) for chunk in self.sample_chunks(samples)]
            variables[variable] = values = np.concatenate(chunks, axis=-2)[..., :samples, :]
            values[np.arange(samples) >= done[..., None]] = np.nan
        return variables

    def records(self, tile: Tile, *, required: bool = False) -> np.ndarray:
        """Read a tile's timings and witnesses, which `timings_in` and `witnesses_in` take apart.

        A store of format 1 has none, and gives zeros.
        """
        if layout.RECORDS not in self.specs:
            return np.zeros((*self.blank(COUNT, tile).shape, layout.RECORD_LENGTH))
        return self.read(layout.RECORDS, tile, required=required)

    def read_whole(self, array: zarr.Array) -> np.ndarray:
        """Read a coordinate or an attachment. All its chunks must be there."""
        for index in np.ndindex(array.cdata_shape):
            if not self.location.exists(key := layout.chunk_key(array.path, *index)):
                raise DamageError(self.location, key, "is missing")
        try:
            return np.asarray(array[...])
        except UNDECODABLE as error:
            raise DamageError(self.location, array.path, "fails its checksum") from error

    def by_group(self, sums: np.ndarray) -> dict[str, np.ndarray]:
        """Add up stored sums over `part`, and return them by statistic, with the group as the last axis."""
        total = functools.reduce(np.add, np.moveaxis(sums, -3, 0))
        return {name: total[..., row, :] for row, name in enumerate(self.manifest.statistics)}

    def logs(self, tile: Tile, done: np.ndarray) -> dict[tuple[int, ...], CauseLog]:
        """Read the logs of causes in a tile, by position in the tile. Results without any are left out."""
        texts = self.read("causes", tile, required=bool(done.any()))
        written = (tuple(at) for at in np.argwhere(texts != "").tolist())
        return {at: layout.decode_log(texts[at], done[at]) for at in written}

    def inputs(self, tile: Tile, done: np.ndarray) -> dict[tuple[int, ...], frozenset[Input]]:
        """Read the inputs of a tile's results, by position in the tile. Those without any are left out."""
        begun = [tuple(at) for at in np.argwhere(done).tolist()]
        if layout.INPUTS not in self.specs or not begun:
            return dict.fromkeys(begun, frozenset([layout.UNRECORDED]))
        texts = self.read(layout.INPUTS, tile, required=True)
        return {at: layout.decode_inputs(texts[at]) for at in begun if texts[at]}

    def attachment(self, name: str) -> dict[str, np.ndarray]:
        """Read an attached table, such as a realized population, as columns by name."""
        entry = self.manifest.attachments[name]
        spec = layout.attachment_spec(entry["rows"], len(entry["columns"]))
        table = self.read_whole(layout.open_array(self.location, entry["path"], spec))
        return dict(zip(entry["columns"], table.T, strict=True))

    def tiles(self) -> Iterator[tuple[Tile, tuple[slice, ...]]]:
        """Return each tile with the slices that select its results."""
        return ((tile, layout.region(self.manifest, tile)) for tile in layout.tiles(self.manifest))


def read_latest(store: Store, read: Callable[[Store], T]) -> T:
    """Call `read` on a store, and again on the store as it then is whenever its manifest has changed.

    A store whose manifest was not read from its files, but made up by the caller, is read only once.
    """
    while True:
        try:
            found = read(store)
        except DamageError:
            if (now := _reopened(store)) is store:
                raise
        else:
            if (now := _reopened(store)) is store:
                return found
        store = now


def _reopened(store: Store) -> Store:
    """Return the store itself if its manifest is unchanged, and otherwise the store as it now is."""
    if not store.manifest.was_read:
        return store
    now = read_manifest(store.location)
    if now is None:
        raise InputError(f"{store.location} has been removed since it was opened.")
    return store if now.to_attributes() == store.manifest.to_attributes() else Store(store.location, now)


def samples_done(sums: np.ndarray) -> np.ndarray:
    """Return how many samples each result's sums cover. This is the true record of what is done."""
    return sums[..., 0, :].sum(axis=(-2, -1)).astype(np.int64)


def timings_in(records: np.ndarray) -> np.ndarray:
    """Return a view of the timings in records: the replicates timed, and their CPU seconds, by group."""
    return records[..., : layout.TIMINGS].reshape(*records.shape[:-1], 2, -1)


def witnesses_in(records: np.ndarray) -> np.ndarray:
    """Return a view of the witnesses in records."""
    return records[..., layout.TIMINGS :].reshape(*records.shape[:-1], *witness.SHAPE)


def open_store(path: str | os.PathLike[str] | Location) -> Store:
    """Open an existing store for reading, or raise an `InputError`."""
    location = locate(path)
    manifest = read_manifest(location)
    if manifest is None:
        raise InputError(f"there is no store at {location}. Check the path, or make one with `simstudy run`.")
    return Store(location, manifest)


def read_manifest(location: Location) -> Manifest | None:
    """Read the manifest at `location`, or its spare copy. Return None if the place is vacant.

    Raise if it holds a store of a newer format, a store with no readable manifest, or anything else.
    """
    root = read_document(location, layout.ROOT).get("attributes")
    copies = [root if isinstance(root, dict) else {}, read_document(location, layout.SPARE)]
    for attributes in copies:
        written = attributes.get("simstudy_format")
        if isinstance(written, int) and written > FORMAT:
            raise InputError(
                f"{location} has store format {written}, and this simstudy reads up to {FORMAT}. "
                "Upgrade simstudy."
            )
        if manifest := Manifest.from_attributes(attributes):
            return manifest
    if location.is_vacant():
        return None
    if any("manifest" in attributes for attributes in copies):
        raise RunError(f"both copies of the manifest of {location} are damaged. Run into a new store.")
    raise InputError(f"{location} exists and is no simstudy store. It was left untouched; use another path.")


def read_document(location: Location, key: str) -> dict[str, Any]:
    """Read a JSON file of the store. Return an empty dict if it is absent or unreadable."""
    try:
        document = json.loads(location.get(key) or b"{}")
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}
