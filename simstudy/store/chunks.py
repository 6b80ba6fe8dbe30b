"""Reading and writing the chunks of a store's tiles, under their seals."""

import copy
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn, Self, TypeVar

import numpy as np

from simstudy.errors import RunError
from simstudy.store import layout
from simstudy.store.backends import Location
from simstudy.store.layout import ASIDE, SEALS, ArraySpec, Tile
from simstudy.store.manifest import Manifest
from simstudy.store.seal import Seal, checksum_of, chunk_name, split_name

T = TypeVar("T")
Step = dict[tuple[str, int], bytes]
"""Chunks of one tile that may be written in any order, by their array and their chunk along `sample`."""

COUNT = "samples_done"
"""The one array of results that no seal covers. It only repeats a statistic of the sums."""
UNDECODABLE = ValueError, RuntimeError
"""What Zarr raises for a damaged chunk. An `OSError` is no damage, since the disk may be out of reach."""


class DamageError(RunError):
    """A file of the store is missing or fails its checksum."""

    def __init__(self, location: Location, key: str, problem: str) -> None:
        super().__init__(f"{location}: {key} {problem}. Run the study again to recompute it.")
        self.finding = f"{key} {problem}"


class TileFiles(NamedTuple):
    """The files of one commit of a tile, apart from its kept replicates and its count."""

    contents: dict[str, bytes | None]
    sums_checksum: str
    origins: list[str]


class Chunks:
    """The files of a store's results, as one manifest lays them out. `reader.Store` knows what they mean.

    Each chunk that is read is checked against its tile's seal, and each that is written is entered there.
    """

    def __init__(self, location: Location, manifest: Manifest) -> None:
        self.location = location
        self.manifest = manifest
        self.specs: dict[str, ArraySpec] = layout.specs(manifest)
        self._held: dict[Tile, TileFiles] = {}

    @property
    def is_sealed(self) -> bool:
        return self.manifest.format > 2

    @property
    def kept(self) -> dict[str, str]:
        """The name of the array that holds each variable of the kept replicates."""
        return {variable: layout.array_of(variable) for variable in self.manifest.variables}

    @property
    def details(self) -> list[str]:
        """The names of the arrays that go with the sums, other than their count and the kept replicates."""
        return [name for name in ("causes", layout.RECORDS, layout.INPUTS) if name in self.specs]

    @property
    def result_arrays(self) -> list[str]:
        """The names of the arrays to which results are written."""
        return ["sums", COUNT, *self.details, *(name for name in self.kept.values() if name in self.specs)]

    def sample_chunks(self, samples: int) -> range:
        """Return the chunks along `sample` that hold the kept replicates of the first `samples` samples."""
        return range(-(-min(samples, self.manifest.capacity) // self.manifest.sample_chunk))

    def path(self, name: str) -> str:
        """Return the folder of an array, which is another one halfway through a change of layout."""
        return f"{ASIDE}/{name}" if name in self.manifest.moving else name

    def key(self, name: str, tile: Tile, sample_chunk: int = 0) -> str:
        """Return the key of the file that holds one chunk of an array, or a tile's seal."""
        trailing = [] if name == SEALS else [sample_chunk, 0, 0][: len(self.specs[name].shape) - len(tile)]
        return layout.chunk_key(self.path(name), *tile, *trailing)

    def has(self, name: str, tile: Tile, sample_chunk: int = 0) -> bool:
        """Return whether a chunk has been written."""
        return self.location.exists(self.key(name, tile, sample_chunk))

    def chunks(self, tile: Tile) -> list[tuple[str, int]]:
        """List the chunks that a tile has or is about to get, as arrays and chunks along `sample`."""
        if self.is_sealed:
            return sorted(map(split_name, self._patiently(tile, lambda: self.seal(tile)).names))
        found = [(name, 0) for name in ("sums", *self.details) if self.has(name, tile)]
        for name in self.kept.values():
            written = itertools.takewhile(functools.partial(self.has, name, tile), itertools.count())
            found += [(name, chunk) for chunk in written]
        return found

    def blank(self, name: str, tile: Tile, sample_chunk: int = 0) -> np.ndarray:
        """Return a chunk of fill values."""
        spec = self.specs[name]
        return np.full(self._shape(name, tile, sample_chunk), spec.fill, _dtype(spec))

    def read(self, name: str, tile: Tile, sample_chunk: int = 0, *, required: bool = False) -> np.ndarray:
        """Read one chunk.

        If the tile has no such chunk, raise `DamageError` if it is `required`, or else return fill values.
        """
        content = self.content(name, tile, sample_chunk, required=required)
        if content is None:
            return self.blank(name, tile, sample_chunk)
        return self._decode(name, tile, sample_chunk, content)

    def content(
        self, name: str, tile: Tile, sample_chunk: int = 0, *, required: bool = False
    ) -> bytes | None:
        """Read the file of a chunk as `read` does, without decoding it."""

        def attempt() -> bytes | None:
            if tile in self._held and name in self._held[tile].contents:
                found = self._held[tile].contents[name]
            elif self.is_sealed and name != COUNT:
                seal = self.seal(tile)
                sums = self.location.get(self.key("sums", tile)) if seal.steps or name == "sums" else None
                found = self._sealed_content(seal, sums, name, tile, sample_chunk)
            else:
                found = self.location.get(self.key(name, tile, sample_chunk))
            return self.missing(name, tile, sample_chunk) if found is None and required else found

        return self._patiently(tile, attempt)

    def missing(self, name: str, tile: Tile, sample_chunk: int = 0) -> NoReturn:
        raise DamageError(self.location, self.key(name, tile, sample_chunk), "is missing")

    def gather(self, name: str, positions: Sequence[np.ndarray]) -> np.ndarray:
        """Read an array at these positions along its leading dimensions, whichever chunks they are in."""
        spec, cut = self.specs[name], len(self.manifest.tile)
        found = np.full([*map(len, positions), *spec.shape[len(positions) :]], spec.fill, _dtype(spec))
        pieces = [
            [
                (index, np.flatnonzero(at // n == index), at[at // n == index] % n)
                for index in np.unique(at // n)
            ]
            for at, n in zip(positions, spec.chunks, strict=False)
        ]
        for piece in itertools.product(*pieces):
            index, there, inside = zip(*piece, strict=True)
            values = self.read(name, tuple(map(int, index[:cut])), *map(int, index[cut:]))
            found[_grid(there)] = values[_grid(inside)]
        return found

    def holding(self, tile: Tile, files: TileFiles) -> Self:
        """Return a store that reads these files of a tile from memory."""
        store = copy.copy(self)
        store._held = {tile: files}
        return store

    def tile_files(self, tile: Tile) -> TileFiles:
        """Read a tile's sums and their details as they are at one commit, although a run may be writing."""
        names = "sums", *self.details
        key = self.key("sums", tile)

        def sealed() -> TileFiles:
            seal, sums = self.seal(tile), self.location.get(key)
            contents = {name: self._sealed_content(seal, sums, name, tile, 0) for name in names}
            return TileFiles(contents, checksum_of(sums or b""), seal.origins)

        if self.is_sealed:
            return self._patiently(tile, sealed)
        while True:
            contents = {name: self.location.get(self.key(name, tile)) for name in names}
            if contents["sums"] == self.location.get(key):
                return TileFiles(contents, checksum_of(contents["sums"] or b""), [])

    def seal(self, tile: Tile) -> Seal:
        """Read a tile's seal, and check that it belongs with the manifest."""
        key = self.key(SEALS, tile)
        content = self.location.get(key)
        if content is None:
            is_due = SEALS in self.manifest.moving or self.has("sums", tile)
            return self.missing(SEALS, tile) if is_due else Seal()
        seal = Seal.from_bytes(content)
        if seal is None:
            raise DamageError(self.location, key, "fails its checksum")
        if self.manifest.edition not in seal.editions:
            raise DamageError(self.location, key, "is from another moment than the manifest")
        return seal

    def is_settled(self, tile: Tile) -> bool:
        """Return whether no write to a tile is under way, or was cut short."""
        return not (self.is_sealed and self._patiently(tile, lambda: self.seal(tile)).steps)

    def settled_seal(self, tile: Tile) -> Seal:
        """Return a seal that lists a tile's chunks just as they are. The caller must hold the lock."""
        seal = self.seal(tile) if self.is_sealed else Seal()
        unsure = set().union(*seal.steps) if self.is_sealed else {chunk_name(*c) for c in self.chunks(tile)}
        chunks = dict(seal.chunks)
        for name in sorted(unsure):
            array, sample_chunk = split_name(name)
            if (content := self.content(array, tile, sample_chunk)) is not None:
                chunks[name] = checksum_of(content)
        return seal.replace(chunks=chunks, steps=[])

    def encode(self, name: str, values: np.ndarray) -> bytes:
        """Return the file of a chunk with these values."""
        return layout.encode_chunk(self.specs[name], values)

    def write(self, name: str, tile: Tile, values: np.ndarray, sample_chunk: int = 0) -> None:
        """Write one chunk. The caller must hold the store's lock."""
        self.write_steps({tile: [{(name, sample_chunk): self.encode(name, values)}]})

    def write_steps(self, changes: Mapping[Tile, Sequence[Step]], erasing: bool = False) -> dict[Tile, Seal]:
        """Write chunks of some tiles step by step, and return the tiles' new seals.

        The seals announce the chunks first, and list only the new ones at the end. Pass `erasing` if results
        are taken away. The caller must hold the store's lock.
        """
        seals = {}
        for tile, steps in changes.items():
            announced = [
                {
                    chunk_name(*chunk): checksum_of(content)
                    for chunk, content in step.items()
                    if chunk[0] != COUNT
                }
                for step in steps
            ]
            seal = self.settled_seal(tile).replace(editions=[self.manifest.edition], steps=announced)
            seals[tile] = seal.with_new_origin() if erasing or not seal.origins else seal
        self.write_seals(seals)
        for of_each_tile in itertools.zip_longest(*changes.values()):
            with self.location.together():
                for tile, step in zip(changes, of_each_tile, strict=True):
                    for (name, sample_chunk), content in (step or {}).items():
                        self.location.put(self.key(name, tile, sample_chunk), content)
        seals = {
            tile: (seal.with_new_origin() if erasing else seal).finished() for tile, seal in seals.items()
        }
        self.write_seals(seals)
        return seals

    def write_seals(self, seals: Mapping[Tile, Seal]) -> None:
        """Write the seals of some tiles, unless the store's format has none."""
        with self.location.together():
            for tile, seal in seals.items() if self.is_sealed else ():
                self.location.put(self.key(SEALS, tile), seal.to_bytes())

    def _shape(self, name: str, tile: Tile, sample_chunk: int) -> list[int]:
        """Return the shape of the part of a chunk that lies within its array."""
        spec, index = self.specs[name], (*tile, sample_chunk, 0, 0)
        lengths = zip(index, spec.chunks, spec.shape, strict=False)
        return [max(min(chunk, length - i * chunk), 0) for i, chunk, length in lengths]

    def _decode(self, name: str, tile: Tile, sample_chunk: int, content: bytes) -> np.ndarray:
        try:
            return layout.decode_chunk(self.specs[name], content, self._shape(name, tile, sample_chunk))
        except UNDECODABLE as error:
            raise DamageError(
                self.location, self.key(name, tile, sample_chunk), "fails its checksum"
            ) from error

    def _sealed_content(
        self, seal: Seal, sums: bytes | None, name: str, tile: Tile, sample_chunk: int
    ) -> bytes | None:
        """Read a chunk's file, if the seal allows it beside `sums`. One that it does not list is ignored."""
        key = self.key(name, tile, sample_chunk)
        allowed = seal.allowed(chunk_name(name, sample_chunk), checksum_of(sums) if sums else None)
        if not any(allowed):
            return None
        content = sums if name == "sums" else self.location.get(key)
        if content is not None and checksum_of(content) in allowed:
            return content
        if None in allowed:
            return None
        if content is None:
            self.missing(name, tile, sample_chunk)
        self._decode(name, tile, sample_chunk, content)  # Flipped bits are named as such.
        raise DamageError(self.location, key, "is from another moment than its seal")

    def _patiently(self, tile: Tile, read: Callable[[], T]) -> T:
        """Call `read`, and believe in damage that it finds only if no run has written to the tile since."""
        stamp = None
        while True:
            try:
                return read()
            except DamageError:
                before, stamp = stamp, [self.location.get(self.key(name, tile)) for name in (SEALS, "sums")]
                if stamp == before:
                    raise


def _dtype(spec: ArraySpec) -> Any:
    return np.dtypes.StringDType() if spec.dtype == "str" else spec.dtype


def _grid(positions: Sequence[np.ndarray]) -> tuple[Any, ...]:
    """Return the index of all combinations of these positions, as slices if possible, which are faster."""
    if all((np.diff(at) == 1).all() for at in positions):
        return tuple(slice(at[0], at[-1] + 1) for at in positions)
    return np.ix_(*positions)
