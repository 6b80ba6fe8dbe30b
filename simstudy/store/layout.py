"""The layout of a store: its arrays and their chunks, its metadata files, and the entries of `causes`."""

import functools
import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.array import AsyncArray
from zarr.core.array_spec import ArrayConfig
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore, StorePath

from simstudy.engine import witness
from simstudy.engine.failures import Cause
from simstudy.engine.inputs import Input
from simstudy.store.backends import ROOT, Location
from simstudy.store.manifest import USUAL_VARIABLES, Manifest
from simstudy.study.measures import GROUPS, RETURNED

SPARE = "simstudy.json"
"""The file with a spare copy of the root's attributes. It is written before the root."""

ASIDE = "moving-aside"
"""The folder into which arrays are rewritten when their layout changes."""
SEALS = "tile-seals"
"""The folder with the seal of each tile, which lists the checksums of the tile's chunks."""
ATTACHMENTS = "attachments"
RECORDS = "time-and-witness"
"""The array that holds, for each result, its timings by group and then its witness.

These differ from run to run, so the array has no metadata file and is not part of the Zarr group.
"""
INPUTS = "what-was-read"
"""The array that holds, for each result, the files and variables that its code read. It is hidden too."""
UNRECORDED = Input("generate", "unseen", "inputs that were not recorded")
"""What stands for the inputs of a result that an older format holds."""
TIMINGS = 2 * GROUPS
"""The length of the timings in a record: a count of replicates, and their CPU seconds, for each group."""
RECORD_LENGTH = TIMINGS + math.prod(witness.SHAPE)

_LABEL_CHUNK = 4096

Tile = tuple[int, ...]
"""The chunk index of some neighbouring cells and estimators, the same in every array."""


class ArraySpec(NamedTuple):
    """All that is needed to create or open one Zarr array."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    fill: float | str
    coordinates: str = ""
    """The names of the study's groups, for the attribute from which xarray learns of them."""


def specs(manifest: Manifest) -> dict[str, ArraySpec]:
    """Describe every array of a store, by name."""

    def by_cell(dtype: str, fill: float | str, **axes: tuple[int, int]) -> ArraySpec:
        lengths, chunks = zip(*axes.values(), strict=True) if axes else ((), ())
        dimensions = (*manifest.dimensions, *axes)
        shape = (*manifest.shape, *lengths)
        return ArraySpec(dimensions, shape, (*manifest.tile, *chunks), dtype, fill, " ".join(manifest.groups))

    parts, statistics, responses = len(manifest.runs), len(manifest.statistics), manifest.kept_responses
    arrays = {
        "sums": by_cell("float64", 0, part=(parts, parts), statistic=(statistics,) * 2, group=(GROUPS,) * 2),
        "samples_done": by_cell("int64", 0),
        "causes": by_cell("str", ""),
    }
    if manifest.format > 1:
        arrays[RECORDS] = by_cell("float64", 0, record=(RECORD_LENGTH,) * 2)
    if manifest.format > 2:
        arrays[INPUTS] = by_cell("str", "")
    if responses:
        axes = {"sample": (manifest.capacity, manifest.sample_chunk), "response": (responses, responses)}
        names = map(array_of, [*USUAL_VARIABLES, *manifest.variables])
        arrays |= dict.fromkeys(names, by_cell("float64", np.nan, **axes))
    for name, (dimension, values) in coordinates(manifest).items():
        dtype, fill = ("str", "") if values.dtype == object else (values.dtype.name, 0)
        arrays[name] = ArraySpec((dimension,), values.shape, (_LABEL_CHUNK,), dtype, fill)
    return arrays


def array_of(variable: str) -> str:
    """Return the name of the array that holds a kept variable, such as the estimate or a returned score.

    The name cannot clash with that of a factor, even on a disk that ignores case.
    """
    if not variable.startswith(RETURNED):
        return {"p": "p-value", "df": "t-df"}.get(variable, variable)
    name = variable.removeprefix(RETURNED)
    plain = re.sub(r"[^a-z0-9_]", "_", name.lower())[:40]
    if plain == name:
        return f"score-{plain}"
    return f"score-{plain}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def coordinates(manifest: Manifest) -> dict[str, tuple[str, np.ndarray]]:
    """Return the dimension and the values of every coordinate array, by name."""
    dimension_of = {name: name for name in manifest.dimensions} | {
        n: g[0] for n, g in manifest.groups.items()
    }
    fixed = {"part": manifest.runs, "statistic": manifest.statistics}
    return {name: (dimension, manifest.coordinate(name)) for name, dimension in dimension_of.items()} | {
        name: (name, np.array(values, object)) for name, values in fixed.items()
    }


def attachment_spec(rows: int, columns: int) -> ArraySpec:
    """Describe the array of an attachment, a table of numbers that is stored beside the results."""
    return ArraySpec(
        ("row", "column"), (rows, columns), (max(min(rows, 2**17), 1), columns), "float64", np.nan
    )


def open_array(location: Location, name: str, spec: ArraySpec) -> zarr.Array:
    """Open an array from its description, without reading its metadata file."""
    return _array(StorePath(location.zarr, name), spec)


def write_whole(location: Location, name: str, spec: ArraySpec, values: np.ndarray) -> None:
    """Write an array without reading its old chunks, which may be damaged or of another type."""
    chunks: dict[str, Any] = {}
    _array(StorePath(MemoryStore(chunks)), spec)[...] = values
    for key, content in chunks.items():
        location.put(f"{name}/{key}", content.to_bytes())


def encode_chunk(spec: ArraySpec, values: np.ndarray) -> bytes:
    """Return the file of a chunk that begins with `values`. At an array's edge, the rest is fill values."""
    files: dict[str, Any] = {}
    _one_chunk(spec, files)[tuple(map(slice, values.shape))] = values
    (content,) = files.values()
    return content.to_bytes()


def decode_chunk(spec: ArraySpec, content: bytes, shape: Sequence[int]) -> np.ndarray:
    """Return the values of a chunk's file, as far as `shape` reaches."""
    key = "/".join(["c", *"0" * len(spec.chunks)])
    files = {key: default_buffer_prototype().buffer.from_bytes(content)}
    return np.asarray(_one_chunk(spec, files)[tuple(map(slice, shape))])


def array_document(spec: ArraySpec) -> dict[str, Any]:
    """Return the content of an array's `zarr.json`."""
    buffers = _metadata(spec).to_buffer_dict(default_buffer_prototype())
    return json.loads(buffers[ROOT].to_bytes())


def documents(manifest: Manifest) -> dict[str, dict[str, Any]]:
    """Return the content of every metadata file, by key.

    The root comes last. It holds a copy of all the others, so writing it is what makes a change take effect.
    """
    hidden = [RECORDS, INPUTS, *manifest.moving]
    arrays = {name: array_document(spec) for name, spec in specs(manifest).items() if name not in hidden}
    consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
    root = {"zarr_format": 3, "node_type": "group", "attributes": manifest.to_attributes()}
    return {f"{name}/{ROOT}": document for name, document in arrays.items()} | {
        ROOT: root | {"consolidated_metadata": consolidated}
    }


def tiles(manifest: Manifest) -> Iterator[Tile]:
    """Return the index of every tile."""
    return np.ndindex(manifest.tile_counts)


def region(manifest: Manifest, tile: Tile) -> tuple[slice, ...]:
    """Return the slices that select a tile's results from an array."""
    return tuple(
        slice(index * chunk, min((index + 1) * chunk, length))
        for index, chunk, length in zip(tile, manifest.tile, manifest.shape, strict=True)
    )


def positions(manifest: Manifest, tile: Tile) -> list[np.ndarray]:
    """Return the positions of a tile's results along each dimension."""
    return [np.arange(part.start, part.stop) for part in region(manifest, tile)]


def tiles_holding(manifest: Manifest, positions: Sequence[np.ndarray]) -> Iterator[Tile]:
    """Return the tiles that hold the results at these positions along each dimension."""
    indices = (np.unique(at // length).tolist() for at, length in zip(positions, manifest.tile, strict=True))
    return itertools.product(*indices)


def place_of(manifest: Manifest, result: Sequence[int]) -> tuple[Tile, tuple[int, ...]]:
    """Return the tile that holds a result, and the result's position within that tile."""
    tile, at = zip(*map(divmod, result, manifest.tile), strict=True)
    return tile, at


def chunk_key(name: str, *index: int) -> str:
    """Return the key of a chunk's file or, for a shorter index, of the folder that holds such chunks."""
    return "/".join([name, "c", *map(str, index)])


def _array(path: StorePath, spec: ArraySpec) -> zarr.Array:
    """Make an array that writes every chunk, even one of fill values, so a missing chunk means damage."""
    return zarr.Array(AsyncArray(_metadata(spec), path, ArrayConfig(order="C", write_empty_chunks=True)))


def _one_chunk(spec: ArraySpec, files: dict[str, Any]) -> zarr.Array:
    """Make an array in memory that is one chunk of the array `spec`."""
    return _array(StorePath(MemoryStore(files)), spec._replace(shape=spec.chunks))


@functools.lru_cache(maxsize=256)
def _metadata(spec: ArraySpec) -> Any:
    return zarr.create_array(
        MemoryStore(),
        shape=spec.shape,
        chunks=spec.chunks,
        dtype=str if spec.dtype == "str" else spec.dtype,
        fill_value=spec.fill,
        dimension_names=spec.dimensions,
        compressors=[ZstdCodec(level=-1), Crc32cCodec()],  # Zarr's default codecs miss flipped bits
        attributes={"coordinates": spec.coordinates} if spec.coordinates else None,
        zarr_format=3,
    ).metadata


class CauseLog(NamedTuple):
    """What went wrong for one result: the causes among its first `samples`, and why it halted, if it did."""

    samples: int = 0
    causes: tuple[Cause, ...] = ()
    halted: str = ""


def encode_logs(committed: CauseLog, coming: CauseLog) -> str:
    """Return the entry of `causes` for a result's logs, which differ only while new sums are being written.

    The entry then has the logs for both the old sums and the new, so that it is right whether or not the
    commit finishes. Otherwise it has one log, which does not depend on how the cell was cut into tasks.
    """
    if coming != committed:
        return json.dumps([committed, coming])
    if not (coming.causes or coming.halted):
        return ""
    samples = max((cause.sample + 1 for cause in coming.causes), default=0)
    return json.dumps([coming._replace(samples=samples)])


def decode_log(text: str, samples_done: int) -> CauseLog:
    """Return the log in an entry of `causes` that belongs with the sums of `samples_done` samples."""
    for samples, causes, halted in reversed(json.loads(text or "[]")):
        if samples <= samples_done:
            return CauseLog(samples, tuple(Cause(*cause) for cause in causes), halted)
    return CauseLog()


def encode_inputs(inputs: Mapping[tuple[int, ...], frozenset[Input]], done: np.ndarray) -> np.ndarray:
    """Return the entries of `INPUTS`: for each result that is begun and has inputs, their list in JSON."""
    texts = np.full(done.shape, "", object)
    for at, own in inputs.items():
        if own and done[at]:
            texts[at] = _inputs_entry(own)
    return texts


@functools.lru_cache(maxsize=1024)
def _inputs_entry(inputs: frozenset[Input]) -> str:
    return json.dumps(sorted(inputs))


@functools.lru_cache(maxsize=1024)
def decode_inputs(text: str) -> frozenset[Input]:
    """Return the inputs in an entry of `INPUTS`."""
    return frozenset(Input(*each) for each in json.loads(text))
