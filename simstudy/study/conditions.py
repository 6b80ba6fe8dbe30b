"""Evaluate a study's conditions, `null` and `exclude`, and notice those that cannot mean what they say."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from simstudy.fingerprint.code import nested
from simstudy.study.arguments import ByName
from simstudy.study.labels import as_meant
from simstudy.study.named import users_function, values_reached

Grid = Mapping[str, Sequence[Any]]
"""For each factor, and perhaps for `target`, what a condition is given for each of its levels."""

_MOST_TRIED = 10_000


def holds(condition: ByName, grid: Grid) -> np.ndarray:
    """Where a condition is true, as an array with an axis for each entry of `grid`.

    It gets numbers without their rounding errors, so that `d == 0.3` is true of the 0.30000000000000004 that
    `np.arange` gives. It gets the exact numbers if its code holds them, or if it otherwise fails or is never
    true. It is also true where it singles out an exact number, as `d == 1 - q` may.
    """
    meant = {name: as_meant(levels) if name in condition.names else levels for name, levels in grid.items()}
    pairs: dict[str, Any] = {name: list(zip(grid[name], meant[name], strict=True)) for name in grid}
    rounded = {a for own in pairs.values() for a, b in own if isinstance(a, float) and abs(a - b) > 0}
    if rounded and not any(_has_any(value, rounded) for value in _values_in(condition.function)):
        with contextlib.suppress(Exception):
            if (found := _evaluated(condition, meant)).any():
                beyond = {name: [a if a is b else a + (a - b) for a, b in own] for name, own in pairs.items()}
                with contextlib.suppress(Exception):  # It may know only the numbers as they were meant.
                    found |= _evaluated(condition, grid) & ~_evaluated(condition, beyond)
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


def _values_in(function: Any) -> Iterator[Any]:
    """The values that a function names, and the constants in its code and in that of its helpers."""
    for _, value in values_reached(function):
        plain = users_function(value)
        yield [code.co_consts for code in nested(plain.__code__)] if plain else value


def _has_any(value: Any, numbers: set[float]) -> bool:
    """Whether one of `numbers` is `value`, or is among its items or keys."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "f" and bool(np.isin(value, list(numbers)).any())
    if isinstance(value, Mapping | list | tuple | set | frozenset):
        return any(_has_any(item, numbers) for item in value)
    return isinstance(value, float) and value in numbers


def _evaluated(condition: ByName, grid: Grid) -> np.ndarray:
    cells = (dict(zip(grid, levels, strict=True)) for levels in itertools.product(*grid.values()))
    return np.reshape([bool(condition(cell)) for cell in cells], [len(levels) for levels in grid.values()])


def _varies(found: np.ndarray, axis: int) -> bool:
    return bool((found.any(axis=axis) != found.all(axis=axis)).any())
