"""Opening a store and reading from it. Nothing here locks, or runs stored code."""

import functools
import json
import math
import os
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import zarr

from simstudy.engine import witness
from simstudy.errors import InputError, RunError
from simstudy.store import layout
from simstudy.store import layout as causes
from simstudy.store.backends.files import Location
from simstudy.store.backends.folder import locate
from simstudy.store.layout import Tile
from simstudy.store.manifest import FORMAT, Manifest


class DamageError(RunError):
    """A file of the store is missing or fails its checksum."""

    def __init__(self, location: Location, key: str, problem: str) -> None:
        super().__init__(f"{location}: {key} {problem}. Run the study again to recompute it.")
        self.finding = f"{key} {problem}"


class Store:
    """A store as one manifest describes it, which stays valid during a run until the layout changes."""

    def __init__(self, location: Location, manifest: Manifest) -> None:
        self.location = location
        self.manifest = manifest

    @cached_property
    def arrays(self) -> dict[str, zarr.Array]:
        def path(name: str) -> str:
            return f"{layout.ASIDE}/{name}" if name in self.manifest.moving else name

        return {
            n: layout.open_array(self.location, path(n), s) for n, s in layout.specs(self.manifest).items()
        }

    @property
    def kept(self) -> dict[str, str]:
        """The array of each variable of the kept replicates."""
        return {variable: layout.array_of(variable) for variable in self.manifest.variables}

    def sample_chunks(self, samples: int) -> range:
        """Those that hold the kept replicates of so many samples."""
        return range(-(-min(samples, self.manifest.capacity) // self.manifest.sample_chunk))

    def key(self, name: str, tile: Tile, sample_chunk: int = 0) -> str:
        trailing = [sample_chunk, 0, 0][: self.arrays[name].ndim - len(tile)]
        return layout.chunk_key(self.arrays[name].path, *tile, *trailing)

    def has(self, name: str, tile: Tile, sample_chunk: int = 0) -> bool:
        return self.location.exists(self.key(name, tile, sample_chunk))

    def selection(self, name: str, tile: Tile, sample_chunk: int = 0) -> tuple[slice, ...]:
        """The part of an array that one chunk holds."""
        region, length = layout.region(self.manifest, tile), self.manifest.sample_chunk
        if "sample" not in (self.arrays[name].metadata.dimension_names or ()):  # type: ignore[union-attr]
            return region
        return (
            *region,
            slice(sample_chunk * length, min((sample_chunk + 1) * length, self.manifest.capacity)),
        )

    def read(self, name: str, tile: Tile, sample_chunk: int = 0, *, required: bool = False) -> np.ndarray:
        """One chunk. If it is absent and not `required`, its fill values."""
        array, selection = self.arrays[name], self.selection(name, tile, sample_chunk)
        key = self.key(name, tile, sample_chunk)
        if self.location.exists(key):
            return self._decoded(array, selection, key)
        if required:
            raise DamageError(self.location, key, "is missing")
        return self.blank(name, tile, sample_chunk)

    def write(self, name: str, tile: Tile, values: np.ndarray | int, sample_chunk: int = 0) -> None:
        """Only under the store's lock."""
        self.arrays[name][self.selection(name, tile, sample_chunk)] = values

    def replicates(self, tile: Tile, done: np.ndarray) -> dict[str, np.ndarray]:
        """What a tile keeps of the first `done` samples of each result, by variable. The rest is NaN."""
        samples, variables = min(int(done.max()), self.manifest.capacity), {}
        for variable, name in self.kept.items() if samples else ():
            chunks = [self.read(name, tile, chunk, required=True) for chunk in self.sample_chunks(samples)]
            variables[variable] = values = np.concatenate(chunks, axis=-2)[..., :samples, :]
            values[np.arange(samples) >= done[..., None]] = np.nan
        return variables

    def records(self, tile: Tile, *, required: bool = False) -> np.ndarray:
        """See `timings_in` and `witnesses_in`. Format 1 has none."""
        if layout.RECORDS not in self.arrays:
            return np.zeros(
                (*self.blank("samples_done", tile).shape, layout.TIMINGS + math.prod(witness.SHAPE))
            )
        return self.read(layout.RECORDS, tile, required=required)

    def blank(self, name: str, tile: Tile, sample_chunk: int = 0) -> np.ndarray:
        array, selection = self.arrays[name], self.selection(name, tile, sample_chunk)
        shape = [part.stop - part.start for part in selection] + list(array.shape[len(selection) :])
        return np.full(shape, array.fill_value, array.dtype)

    def read_whole(self, array: zarr.Array) -> np.ndarray:
        """A coordinate or an attachment, all of whose chunks must be there."""
        for index in np.ndindex(array.cdata_shape):
            if not self.location.exists(key := layout.chunk_key(array.path, *index)):
                raise DamageError(self.location, key, "is missing")
        return self._decoded(array, ..., array.path)

    def by_group(self, sums: np.ndarray) -> dict[str, np.ndarray]:
        """Stored sums by the name of their statistic, with the group as the last axis."""
        total = functools.reduce(np.add, np.moveaxis(sums, -3, 0))
        return {name: total[..., row, :] for row, name in enumerate(self.manifest.statistics)}

    def logs(self, tile: Tile, done: np.ndarray) -> dict[tuple[int, ...], causes.Log]:
        """The logs of a tile that are not empty, by position in the tile."""
        texts = self.read("causes", tile, required=bool(done.any()))
        written = (tuple(at) for at in np.argwhere(texts != "").tolist())
        return {at: causes.decode(texts[at], done[at]) for at in written}

    def attachment(self, name: str) -> dict[str, np.ndarray]:
        entry = self.manifest.attachments[name]
        spec = layout.attachment_spec(entry["rows"], len(entry["columns"]))
        table = self.read_whole(layout.open_array(self.location, entry["path"], spec))
        return dict(zip(entry["columns"], table.T, strict=True))

    def tiles(self) -> Iterator[tuple[Tile, tuple[slice, ...]]]:
        return ((tile, layout.region(self.manifest, tile)) for tile in layout.tiles(self.manifest))

    def _decoded(self, array: zarr.Array, selection: Any, key: str) -> np.ndarray:
        try:
            return np.asarray(array[selection])
        except (ValueError, RuntimeError) as error:  # not OSError: a disk that is away is not damaged
            raise DamageError(self.location, key, "fails its checksum") from error


def samples_done(sums: np.ndarray) -> np.ndarray:
    """The samples that stored sums cover: the record of what is done."""
    return sums[..., 0, :].sum(axis=(-2, -1)).astype(np.int64)


def timings_in(records: np.ndarray) -> np.ndarray:
    """A view: the replicates that were timed and their CPU seconds, by group."""
    return records[..., : layout.TIMINGS].reshape(*records.shape[:-1], 2, -1)


def witnesses_in(records: np.ndarray) -> np.ndarray:
    """A view."""
    return records[..., layout.TIMINGS :].reshape(*records.shape[:-1], *witness.SHAPE)


def open_store(path: str | os.PathLike[str]) -> Store:
    location = locate(path)
    manifest = read_manifest(location)
    if manifest is None:
        raise InputError(f"there is no store at {location}. Check the path, or make one with `simstudy run`.")
    return Store(location, manifest)


def read_manifest(location: Location) -> Manifest | None:
    """The manifest at `location`, or None if the place is vacant. Anything else is refused."""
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
    """A JSON file of the store, or nothing if it is absent or unreadable."""
    try:
        document = json.loads(location.get(key) or b"{}")
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}
