"""Opening a store and reading from it. Reading takes no lock, and never runs stored code."""

import functools
import json
import os
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import zarr

from simstudy.engine import witness
from simstudy.engine.inputs import Input
from simstudy.errors import InputError, RunError
from simstudy.store import layout
from simstudy.store.backends import Location, locate
from simstudy.store.layout import CauseLog, Tile
from simstudy.store.manifest import FORMAT, Manifest


class DamageError(RunError):
    """A file of the store is missing or fails its checksum."""

    def __init__(self, location: Location, key: str, problem: str) -> None:
        super().__init__(f"{location}: {key} {problem}. Run the study again to recompute it.")
        self.finding = f"{key} {problem}"


class Store:
    """The arrays of a store, read and written one tile at a time.

    It describes the store as one manifest does. It stays valid while a run adds results, until the layout
    changes.
    """

    def __init__(self, location: Location, manifest: Manifest) -> None:
        self.location = location
        self.manifest = manifest

    @cached_property
    def arrays(self) -> dict[str, zarr.Array]:
        """Every array, by name.

        One that is halfway through a change of layout is read from where it now is.
        """

        def path(name: str) -> str:
            return f"{layout.ASIDE}/{name}" if name in self.manifest.moving else name

        return {
            n: layout.open_array(self.location, path(n), s) for n, s in layout.specs(self.manifest).items()
        }

    @property
    def kept(self) -> dict[str, str]:
        """The name of the array that holds each variable of the kept replicates."""
        return {variable: layout.array_of(variable) for variable in self.manifest.variables}

    @property
    def result_arrays(self) -> list[str]:
        """The names of the arrays to which results are written."""
        names = "sums", "samples_done", "causes", layout.RECORDS, layout.INPUTS, *self.kept.values()
        return [name for name in names if name in self.arrays]

    def sample_chunks(self, samples: int) -> range:
        """Return the chunks along `sample` that hold the kept replicates of the first `samples` samples."""
        return range(-(-min(samples, self.manifest.capacity) // self.manifest.sample_chunk))

    def key(self, name: str, tile: Tile, sample_chunk: int = 0) -> str:
        """Return the key of the file that holds one chunk of an array."""
        trailing = [sample_chunk, 0, 0][: self.arrays[name].ndim - len(tile)]
        return layout.chunk_key(self.arrays[name].path, *tile, *trailing)

    def has(self, name: str, tile: Tile, sample_chunk: int = 0) -> bool:
        """Return whether a chunk has been written."""
        return self.location.exists(self.key(name, tile, sample_chunk))

    def selection(self, name: str, tile: Tile, sample_chunk: int = 0) -> tuple[slice, ...]:
        """Return the slices of an array that one chunk holds."""
        region, length = layout.region(self.manifest, tile), self.manifest.sample_chunk
        if "sample" not in (self.arrays[name].metadata.dimension_names or ()):  # type: ignore[union-attr]
            return region
        return (
            *region,
            slice(sample_chunk * length, min((sample_chunk + 1) * length, self.manifest.capacity)),
        )

    def read(self, name: str, tile: Tile, sample_chunk: int = 0, *, required: bool = False) -> np.ndarray:
        """Read one chunk.

        If it is absent, raise `DamageError` if it is `required`, or else return fill values.
        """
        array, selection = self.arrays[name], self.selection(name, tile, sample_chunk)
        key = self.key(name, tile, sample_chunk)
        if self.location.exists(key):
            return self._decoded(array, selection, key)
        if required:
            raise DamageError(self.location, key, "is missing")
        return self.blank(name, tile, sample_chunk)

    def write(self, name: str, tile: Tile, values: np.ndarray | int, sample_chunk: int = 0) -> None:
        """Write one chunk. The caller must hold the store's lock."""
        self.arrays[name][self.selection(name, tile, sample_chunk)] = values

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
        if layout.RECORDS not in self.arrays:
            return np.zeros((*self.blank("samples_done", tile).shape, layout.RECORD_LENGTH))
        return self.read(layout.RECORDS, tile, required=required)

    def blank(self, name: str, tile: Tile, sample_chunk: int = 0) -> np.ndarray:
        """Return a chunk of fill values."""
        array, selection = self.arrays[name], self.selection(name, tile, sample_chunk)
        shape = [part.stop - part.start for part in selection] + list(array.shape[len(selection) :])
        return np.full(shape, array.fill_value, array.dtype)

    def read_whole(self, array: zarr.Array) -> np.ndarray:
        """Read a coordinate or an attachment. All its chunks must be there."""
        for index in np.ndindex(array.cdata_shape):
            if not self.location.exists(key := layout.chunk_key(array.path, *index)):
                raise DamageError(self.location, key, "is missing")
        return self._decoded(array, ..., array.path)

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
        if layout.INPUTS not in self.arrays or not begun:
            return dict.fromkeys(begun, frozenset([layout.UNRECORDED]))
        texts, found = self.read(layout.INPUTS, tile, required=True), {}
        for at in begun:
            samples, inputs = layout.decode_inputs(texts[at])
            if samples < done[at]:
                raise DamageError(self.location, self.key(layout.INPUTS, tile), "is older than the sums")
            if inputs:
                found[at] = inputs
        return found

    def attachment(self, name: str) -> dict[str, np.ndarray]:
        """Read an attached table, such as a realized population, as columns by name."""
        entry = self.manifest.attachments[name]
        spec = layout.attachment_spec(entry["rows"], len(entry["columns"]))
        table = self.read_whole(layout.open_array(self.location, entry["path"], spec))
        return dict(zip(entry["columns"], table.T, strict=True))

    def tiles(self) -> Iterator[tuple[Tile, tuple[slice, ...]]]:
        """Return each tile with the slices that select its results."""
        return ((tile, layout.region(self.manifest, tile)) for tile in layout.tiles(self.manifest))

    def _decoded(self, array: zarr.Array, selection: Any, key: str) -> np.ndarray:
        try:
            return np.asarray(array[selection])
        except (ValueError, RuntimeError) as error:  # not OSError: an unreachable disk is not damaged
            raise DamageError(self.location, key, "fails its checksum") from error


def samples_done(sums: np.ndarray) -> np.ndarray:
    """Return how many samples each result's sums cover. This is the true record of what is done."""
    return sums[..., 0, :].sum(axis=(-2, -1)).astype(np.int64)


def timings_in(records: np.ndarray) -> np.ndarray:
    """Return a view of the timings in records: the replicates timed, and their CPU seconds, by group."""
    return records[..., : layout.TIMINGS].reshape(*records.shape[:-1], 2, -1)


def witnesses_in(records: np.ndarray) -> np.ndarray:
    """Return a view of the witnesses in records."""
    return records[..., layout.TIMINGS :].reshape(*records.shape[:-1], *witness.SHAPE)


def open_store(path: str | os.PathLike[str]) -> Store:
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
