"""Notice a generator whose samples are not independent: they repeat, or those of a block share a draw."""

import copy
import dataclasses
from typing import Any

import numpy as np

from simstudy.engine.calls.context import StudyFunction
from simstudy.engine.data import DataSource
from simstudy.engine.probes.probe import arrays_in, shape_of, spare_block
from simstudy.engine.probes.words import Words, words_of
from simstudy.engine.slips import Draws
from simstudy.fingerprint.hashes import fingerprint

_SEEDING = {"seed", "default_rng", "random_state", "manual_seed", "RandomState", "Random", "SeedSequence"}
_SEEDING |= {"Generator", "set_seed", "PRNGKey"}
"""The names of functions and arguments by which code seeds a generator."""
_SAMPLES = 32
"""So many samples of a generator that seeds itself must be the same."""

BLOCKS = 12
_MOST_ROWS, FEWEST_ROWS = 100, 10
_MOST_COLUMNS = 16
_MOST_TIED = 0.8
"""A variable is not tested if more than this share of its values are equal."""
_CRITICAL = 82.0
"""The value that χ² with `BLOCKS` − 1 degrees of freedom exceeds with a probability below 1e-12."""


def may_seed(source: DataSource) -> bool:
    """Whether the generator or a level names a way to seed, and the generator is given no seed of ours."""
    generate = source.generate
    if generate.bound.optional or "streams" in generate.bound.names:
        return False
    levels = (Words(value) for value in source.context.arguments.values() if callable(value))
    return any(_SEEDING & words.all for words in [words_of(generate), *levels])


def repeats_without_rng(source: DataSource) -> bool:
    """Whether two calls give the same. A sound generator raises at its first draw, so this costs little."""
    bound = source.generate.bound
    size = 1 if bound.looped or bound.compiled else 2
    short = dataclasses.replace(source, generate=_without_rng(source.generate), size=size)
    return fingerprint(spare_block(short)) == fingerprint(spare_block(short, 1))


def seeds_itself(source: DataSource) -> bool:
    """Whether the generator has no use for `rng`, seeds a generator, and gives the same sample every time.

    A generator that only returns fixed data, as for a census, seeds nothing.
    """
    generate = source.generate
    if not may_seed(source):
        return False
    without_rng = dataclasses.replace(source, generate=_without_rng(generate), size=1)
    if not generate.bound.looped and not generate.bound.compiled:
        without_rng.size = source.size
        if _varies(spare_block(without_rng), source.size):
            return False
    first = fingerprint(spare_block(without_rng))
    calls = _SAMPLES if without_rng.size == 1 else 2
    return all(fingerprint(spare_block(without_rng, number)) == first for number in range(1, calls))


def between_blocks(source: DataSource, shapes: list[tuple], most_rows: float) -> Draws:
    """Compare some short blocks of a vectorized generator. `shapes` are those of a whole block's arrays.

    Independent samples differ as much within a block as between blocks. The test of that is Kruskal and
    Wallis's, on a few of the numbers in each sample.
    """
    rows = int(np.clip(most_rows, FEWEST_ROWS, _MOST_ROWS))
    rows = rows if rows < source.size else max(source.size - 1, FEWEST_ROWS + (source.size == FEWEST_ROWS))
    short = dataclasses.replace(source, size=rows) if "size" in source.generate.bound.names else source
    blocks = [_variables(spare_block(short, n), shapes, (source.size, short.size)) for n in range(BLOCKS)]
    common = [key for key in blocks[0] if all(key in block for block in blocks)]
    values = np.array([[block[key] for block in blocks] for key in common])
    if (values == values[:, :1]).all():
        return Draws.SOUND if (values == values[..., :1]).all() else Draws.SAME_BLOCK
    return Draws.SHARED if any(_kruskal_wallis(variable) > _CRITICAL for variable in values) else Draws.SOUND


def _without_rng(generate: StudyFunction) -> StudyFunction:
    """The generator in Python, with an `rng` that is of no use, so that it fails if it draws from that."""
    plain = generate.in_python() if generate.bound.compiled else generate
    bound, function = copy.copy(plain.bound), plain.bound.function
    if "rng" in bound.names:
        bound.function = lambda **named: function(**{**named, "rng": object()})
    return dataclasses.replace(plain, bound=bound)


def _varies(block: Any, size: int) -> bool:
    """Whether the samples of a block differ."""
    shapes = [shape_of(array) for array in arrays_in(block)]
    return any(np.ptp(values) > 0 for values in _variables(block, shapes, (size, size)).values())


def _variables(block: Any, shapes: list[tuple], lengths: tuple[int, int]) -> dict[tuple, np.ndarray]:
    """Some numbers of each sample, by where they stand. `lengths` are a whole block's and this one's.

    The width of an array is part of the key, so that samples that are padded to the longest in their block
    are not compared with those of a block of another width.
    """
    found, (size, rows), arrays = {}, lengths, arrays_in(block)
    axes = [list(zip(shape, shape_of(a), strict=False)) for a, shape in zip(arrays, shapes, strict=True)]
    n_is_size = any(lengths in pairs and (size, size) in pairs for pairs in axes)
    for position, (array, shape, pairs) in enumerate(zip(arrays, shapes, axes, strict=True)):
        if lengths in pairs and isinstance(array, list):
            table = _of_list(array)
        elif lengths in pairs:
            table = _numbers(np.moveaxis(np.asarray(array), pairs.index(lengths), 0)).reshape(rows, -1)
        elif (size, size) in pairs and not n_is_size:  # The generator has the number written for `size`.
            if isinstance(array, list) or rows > size:
                continue
            table = _numbers(np.moveaxis(np.asarray(array), shape.index(size), 0)[:rows]).reshape(rows, -1)
        elif shape == shape_of(array) and (shape or isinstance(array, float)):  # An integer may be a seed.
            table = _numbers(array).reshape(1, -1)
        else:
            continue
        if table.size:
            chosen = np.unique(np.linspace(0, table.shape[1] - 1, _MOST_COLUMNS).astype(int))
            columns = [table.mean(axis=1), table.std(axis=1), *table[:, chosen].T]
            rounded = np.nan_to_num(columns).astype(np.float32)  # Rounding errors must not pass for draws.
            for number, column in enumerate(rounded):
                found[position, table.shape[1], number] = np.broadcast_to(column, rows)
    return found


def _of_list(samples: list[Any]) -> np.ndarray:
    """The first and the last numbers of each array of each sample. Samples may differ in length."""
    half = _MOST_COLUMNS // 2
    flat = ([_numbers(array).ravel() for array in arrays_in(sample)] for sample in samples)
    return np.array([[np.resize(end, half) for a in own for end in (a, a[::-1])] for own in flat]).reshape(
        len(samples), -1
    )


def _numbers(array: Any) -> np.ndarray:
    """An array or a data frame as floats. Whatever is not a number is left out."""
    values = np.asarray(array.select_dtypes(["number", "bool"]).astype(float) if _is_frame(array) else array)
    return values.astype(float) if values.dtype.kind in "fiub" else np.zeros(0)


def _is_frame(array: Any) -> bool:
    return hasattr(type(array), "select_dtypes")


def _kruskal_wallis(values: np.ndarray) -> float:
    """The statistic for an array of (block, sample), or 0 if it has too many ties to be trusted."""
    _, places, counts = np.unique(values.ravel(), return_inverse=True, return_counts=True)
    if counts.max() > _MOST_TIED * values.size:
        return 0.0
    ranks = (counts.cumsum() - counts / 2)[places].reshape(values.shape)
    return float((values.size - 1) * ranks.mean(axis=1).var() / ranks.var())
