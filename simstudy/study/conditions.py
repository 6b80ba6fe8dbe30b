"""Evaluate a study's conditions, `null` and `exclude`, and notice those that cannot mean what they say."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from simstudy.study.arguments import ByName
from simstudy.study.labels import tidy

Grid = Mapping[str, Sequence[Any]]
"""For each factor, and perhaps for `target`, what a condition is given for each of its levels."""

_MOST_TRIED = 10_000


def holds(condition: ByName, grid: Grid) -> np.ndarray:
    """Where a condition is true, as an array with an axis for each entry of `grid`.

    It gets numbers as tables show them, so that `d == 0.3` is true of the 0.30000000000000004 that
    `np.arange` gives. If it then fails or is never true, it may know the exact numbers, and is given those.
    """
    shown = {name: [tidy(level) for level in levels] for name, levels in grid.items()}
    if any(a is not b for name in grid for a, b in zip(shown[name], grid[name], strict=True)):
        with contextlib.suppress(LookupError, ValueError):
            if (found := _evaluated(condition, shown)).any():
                return found
    return _evaluated(condition, grid)


def confused_factors(condition: ByName, given: Grid, instead: Grid) -> Iterator[str]:
    """Yield each factor whose `given` levels never sway the condition, while those `instead` would."""
    grid = {name: levels for name, levels in given.items() if name in condition.names}
    if np.prod([len(levels) for levels in grid.values()]) > _MOST_TRIED:
        return
    for axis, name in enumerate(grid):
        with contextlib.suppress(Exception):  # The condition was not written for the other levels.
            found = holds(condition, grid)
            if name in instead and not _varies(found, axis):
                other = holds(condition, {**grid, name: instead[name]})
                if _varies(other, axis) or (other.any() and not found.any()):
                    yield name


def _evaluated(condition: ByName, grid: Grid) -> np.ndarray:
    cells = (dict(zip(grid, levels, strict=True)) for levels in itertools.product(*grid.values()))
    return np.reshape([bool(condition(cell)) for cell in cells], [len(levels) for levels in grid.values()])


def _varies(found: np.ndarray, axis: int) -> bool:
    return bool((found.any(axis=axis) != found.all(axis=axis)).any())
