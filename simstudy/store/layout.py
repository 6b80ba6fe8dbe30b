"""The arrays of a store, and the metadata files that describe them.

The entries of the `causes` array: what went wrong for one estimator in one cell.
"""

import functools
import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.array import AsyncArray
from zarr.core.array_spec import ArrayConfig
from zarr.storage import MemoryStore, StorePath

from simstudy.engine import witness
from simstudy.engine.failures import Cause
from simstudy.store.backends.files import Location
from simstudy.store.manifest import USUAL_VARIABLES, Manifest
from simstudy.study.measures import GROUPS, RETURNED

ROOT = "zarr.json"
SPARE = "simstudy.json"
"""A copy of the root's attributes, written ahead of it."""

ASIDE = "moving-aside"
"""The folder in which arrays take on a new layout."""
RECORDS = "time-and-witness"
"""For each result, its timings by group and then its witness. They differ from run to run, so this array has
no metadata file, and is no part of the Zarr group."""
TIMINGS = 2 * GROUPS

_LABEL_CHUNK = 4096

Tile = tuple[int, ...]
"""The chunk index of some neighbouring cells and estimators, the same in every array."""


class Spec(NamedTuple):
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    fill: float | str
    coordinates: str = ""


def specs(manifest: Manifest) -> dict[str, Spec]:
    """Every array of a store, by name."""

    def by_cell(dtype: str, fill: float | str, **axes: tuple[int, int]) -> Spec:
        lengths, chunks = zip(*axes.values(), strict=True) if axes else ((), ())
        dimensions = (*manifest.dimensions, *axes)
        shape = (*manifest.shape, *lengths)
        return Spec(dimensions, shape, (*manifest.tile, *chunks), dtype, fill, " ".join(manifest.groups))

    parts, statistics, responses = len(manifest.runs), len(manifest.statistics), manifest.kept_responses
    arrays = {
        "sums": by_cell("float64", 0, part=(parts, parts), statistic=(statistics,) * 2, group=(GROUPS,) * 2),
        "samples_done": by_cell("int64", 0),
        "causes": by_cell("str", ""),
    }
    if manifest.format > 1:
        arrays[RECORDS] = by_cell("float64", 0, record=(TIMINGS + math.prod(witness.SHAPE),) * 2)
    if responses:
        axes = {"sample": (manifest.capacity, manifest.sample_chunk), "response": (responses, responses)}
        names = map(array_of, [*USUAL_VARIABLES, *manifest.variables])
        arrays |= dict.fromkeys(names, by_cell("float64", np.nan, **axes))
    for name, (dimension, values) in coordinates(manifest).items():
        dtype, fill = ("str", "") if values.dtype == object else (values.dtype.name, 0)
        arrays[name] = Spec((dimension,), values.shape, (_LABEL_CHUNK,), dtype, fill)
    return arrays


def array_of(variable: str) -> str:
    """The array of a kept variable. No factor can have its name, even on a disk that ignores case."""
    if not variable.startswith(RETURNED):
        return {"p": "p-value", "df": "t-df"}.get(variable, variable)
    name = variable.removeprefix(RETURNED)
    plain = re.sub(r"[^a-z0-9_]", "_", name.lower())[:40]
    return f"score-{plain}" + f"-{hashlib.sha256(name.encode()).hexdigest()[:8]}" * (plain != name)


def coordinates(manifest: Manifest) -> dict[str, tuple[str, np.ndarray]]:
    """The dimension and values of every coordinate."""
    dimension_of = {name: name for name in manifest.dimensions} | {
        n: g[0] for n, g in manifest.groups.items()
    }
    fixed = {"part": manifest.runs, "statistic": manifest.statistics}
    return {name: (dimension, manifest.coordinate(name)) for name, dimension in dimension_of.items()} | {
        name: (name, np.array(values, object)) for name, values in fixed.items()
    }


def attachment_spec(rows: int, columns: int) -> Spec:
    return Spec(("row", "column"), (rows, columns), (max(min(rows, 2**17), 1), columns), "float64", np.nan)


def open_array(location: Location, name: str, spec: Spec) -> zarr.Array:
    return _array(StorePath(location.zarr, name), spec)


def write_whole(location: Location, name: str, spec: Spec, values: np.ndarray) -> None:
    """Write an array without reading its old chunks, which may be damaged or of another type."""
    chunks: dict[str, Any] = {}
    _array(StorePath(MemoryStore(chunks)), spec)[...] = values
    for key, content in chunks.items():
        location.put(f"{name}/{key}", content.to_bytes())


def array_document(spec: Spec) -> dict[str, Any]:
    """The content of an array's `zarr.json`."""
    buffers = _metadata(spec).to_buffer_dict(zarr.core.buffer.default_buffer_prototype())
    return json.loads(buffers[ROOT].to_bytes())


def documents(manifest: Manifest) -> dict[str, dict[str, Any]]:
    """Every metadata file by key. The root comes last: it holds all the others, and commits them."""
    hidden = [RECORDS, *manifest.moving]
    arrays = {name: array_document(spec) for name, spec in specs(manifest).items() if name not in hidden}
    consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
    root = {"zarr_format": 3, "node_type": "group", "attributes": manifest.to_attributes()}
    return {f"{name}/{ROOT}": document for name, document in arrays.items()} | {
        ROOT: root | {"consolidated_metadata": consolidated}
    }


def tiles(manifest: Manifest) -> Iterator[Tile]:
    counts = (-(-length // chunk) for length, chunk in zip(manifest.shape, manifest.tile, strict=True))
    return itertools.product(*map(range, counts))


def region(manifest: Manifest, tile: Tile) -> tuple[slice, ...]:
    """The cells and estimators of a tile."""
    return tuple(
        slice(index * chunk, min((index + 1) * chunk, length))
        for index, chunk, length in zip(tile, manifest.tile, manifest.shape, strict=True)
    )


def place_of(manifest: Manifest, result: Sequence[int]) -> tuple[Tile, tuple[int, ...]]:
    """The tile of one result, and its position in that."""
    tile, at = zip(*map(divmod, result, manifest.tile), strict=True)
    return tile, at


def chunk_key(name: str, *index: int) -> str:
    return "/".join([name, "c", *map(str, index)])


def _array(path: StorePath, spec: Spec) -> zarr.Array:
    """An array that writes every chunk, even one of fill values, so that a missing chunk means loss."""
    return zarr.Array(AsyncArray(_metadata(spec), path, ArrayConfig(order="C", write_empty_chunks=True)))


@functools.lru_cache(maxsize=256)
def _metadata(spec: Spec) -> Any:
    return zarr.create_array(
        MemoryStore(),
        shape=spec.shape,
        chunks=spec.chunks,
        dtype=str if spec.dtype == "str" else spec.dtype,
        fill_value=spec.fill,
        dimension_names=spec.dimensions,
        compressors=[ZstdCodec(level=-1), Crc32cCodec()],  # the default codecs miss flipped bits
        attributes={"coordinates": spec.coordinates} if spec.coordinates else None,
        zarr_format=3,
    ).metadata


class Log(NamedTuple):
    """The causes among the first `samples` samples, and why the cell got no further, if it halted."""

    samples: int = 0
    causes: tuple[Cause, ...] = ()
    halted: str = ""


def encode(log: Log) -> str:
    """The lasting entry. It does not depend on how the cell was cut into tasks."""
    if not (log.causes or log.halted):
        return ""
    return json.dumps([log._replace(samples=max((cause.sample + 1 for cause in log.causes), default=0))])


def encode_change(committed: Log, coming: Log) -> str:
    """The entry while new sums are being written. It holds the logs for both the old and the new."""
    return encode(committed) if coming == committed else json.dumps([committed, coming])


def decode(text: str, samples_done: int) -> Log:
    """The log that goes with the committed sums."""
    for samples, causes, halted in reversed(json.loads(text or "[]")):
        if samples <= samples_done:
            return Log(samples, tuple(Cause(*cause) for cause in causes), halted)
    return Log()
