"""Handing data to estimators: protected from them, stacked for them, or part by part.

A witness: a few totals over some replicates, by which to tell later whether they come out the same.
"""

import copy
import dataclasses
import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from simstudy.fingerprint.walk import is_pandas
from simstudy.study.measures import RETURNED

_NUMBERS = (float, int, np.generic)
_IMMUTABLE = (*_NUMBERS, str, type(None))


def protected(data: Any) -> Any:
    """`data` for one estimator, which cannot change what the next sees: arrays read-only, the rest copied."""
    if isinstance(data, np.ndarray) and not data.dtype.hasobject:
        view = data.view()
        if type(data) is not np.ndarray and np.ma.isMaskedArray(data):
            view.unshare_mask()  # type: ignore[attr-defined]
        view.setflags(write=False)
        return view
    if isinstance(data, _IMMUTABLE) or hasattr(type(data), "replicate"):
        return data
    if _copies_on_write(data.__class__):
        return data.copy(deep=False)
    parts = parts_of(data)
    return copy.deepcopy(data) if parts is None else rebuilt(data, map(protected, parts.values()))


def stack(samples: Sequence[Any]) -> Any:
    """Single samples as one block: an array if they are numbers of one shape, and otherwise a list."""
    first = samples[0]
    if isinstance(first, Mapping):
        return {name: stack([sample[name] for sample in samples]) for name in first}
    if isinstance(first, tuple) and all(len(sample) == len(first) for sample in samples):
        return rebuilt(first, [stack(column) for column in zip(*samples, strict=True)])
    if any(map(np.ma.isMaskedArray, samples)):
        return np.ma.stack(samples) if len({np.shape(sample) for sample in samples}) == 1 else list(samples)
    try:
        return np.array(samples) if _is_plain(first) else list(samples)
    except ValueError:  # ragged
        return list(samples)


def parts_of(data: Any) -> dict[Any, Any] | None:
    """The items of a container, or None if it is none."""
    if isinstance(data, dict):
        return data
    if isinstance(data, tuple) or type(data) is list:
        return dict(enumerate(data))
    if isinstance(data, SimpleNamespace):
        return vars(data)
    if dataclasses.is_dataclass(data) and not isinstance(data, type):
        return {field.name: getattr(data, field.name) for field in dataclasses.fields(data)}
    return None


def rebuilt(data: Any, items: Any) -> Any:
    """A container like `data`, with other items."""
    if type(data) is dict:
        return dict(zip(data, items, strict=True))
    if isinstance(data, tuple | list):
        return type(data)(*items) if hasattr(data, "_fields") else type(data)(items)
    clone = copy.copy(data)
    put: Callable[..., None] = type(data).__setitem__ if isinstance(data, dict) else object.__setattr__
    for key, item in zip(parts_of(data) or (), items, strict=True):
        put(clone, key, item)
    return clone


def _is_plain(sample: Any) -> bool:
    if isinstance(sample, list):
        return all(isinstance(item, str) or _is_plain(item) for item in sample)
    return isinstance(sample, (*_NUMBERS, np.ndarray))


@functools.cache
def _copies_on_write(kind: type) -> bool:
    pandas = sys.modules.get("pandas")
    if pandas is None or not issubclass(kind, (pandas.DataFrame, pandas.Series)):
        return False
    return int(pandas.__version__.partition(".")[0]) >= 3


ROWS = ("place", "data", "truth", "error", "variance", "low", "high", "df", "p", "scores")
CHECKPOINTS = np.array([*2 ** np.arange(9), 10**9])
"""Totals are taken over the first 1, 2, 4... samples, so that a slow study can be checked on just one."""
SHAPE = (len(ROWS), len(CHECKPOINTS))
DIGESTED = 32
"""The samples of a looped generator whose data enter a witness."""

_TOLERANCE = 1e-9
_ROUNDING = 1e-13


def witness_of(kept: Mapping[str, np.ndarray], data: np.ndarray, start: int, block: int) -> np.ndarray:
    """From each sample's first replicate and `digest`. The row `place` holds start, count and block size."""
    columns = {name: values[:, 0] for name, values in kept.items()}
    by_sample = np.zeros((len(ROWS), len(data)))
    by_sample[1] = data
    if "estimate" in columns:
        columns["error"] = columns.pop("estimate") - columns.get("truth", 0)
    for name, values in columns.items():
        by_sample[ROWS.index("scores" if name.startswith(RETURNED) else name)] += _magnitude(values)
    witness = by_sample.cumsum(axis=1)[:, np.minimum(CHECKPOINTS, len(data)) - 1]
    witness[0, :3] = start, len(data), block
    return witness


def place_of(witness: np.ndarray) -> tuple[int, int, int]:
    start, count, block = witness[0, :3].astype(int).tolist()
    return start, count, block


def differences(first: np.ndarray, second: np.ndarray) -> set[str]:
    """The rows that differ by more than rounding, as far as both witnesses go."""
    reach = [np.minimum(CHECKPOINTS, place_of(witness)[1]) for witness in (first, second)]
    one, other = (witness[:, reach[0] == reach[1]] for witness in (first, second))
    scale = np.outer([name not in ("data", "p", "df", "scores") for name in ROWS], one[2] + one[3])
    apart = (np.abs(one - other) > _TOLERANCE * np.maximum(one, other) + _ROUNDING * scale).any(axis=1)
    apart[0] = first[0, 2] not in (0, second[0, 2])
    return {name for name, differs in zip(ROWS, apart, strict=True) if differs}


def knows_data(witness: np.ndarray) -> bool:
    return bool(witness[1].any())


def tests_zero_against_truth(witnesses: np.ndarray) -> np.ndarray:
    """For each, whether there are intervals but no p-values, and a truth other than 0."""
    total = dict(zip(ROWS, np.moveaxis(witnesses[..., -1], -1, 0), strict=True))
    has_intervals = total["variance"] + total["low"] + total["high"] > 0
    return has_intervals & (total["p"] == 0) & (total["truth"] > _TOLERANCE * total["error"])


def digest(data: Any, depth: int = 4) -> float:
    """A number that changes with nearly any number in `data`. It only tells which part to blame."""
    if (parts := parts_of(data)) is not None and depth:
        return sum(digest(part, depth - 1) for part in parts.values())
    if is_pandas(data):
        frame, data = data, data.to_numpy()
        if data.dtype.hasobject and data.ndim == 2:
            return sum(digest(column) for _, column in frame.items())
    if (
        not isinstance(data, np.ndarray | np.generic | float | int)
        or np.asarray(data).dtype.kind not in "fiub"
    ):
        return 0.0
    values = np.ma.filled(data, 0) if np.ma.isMaskedArray(data) else data
    return float(np.log1p(1e12 * _magnitude(np.ravel(values)[: 2**16].astype(float)).sum()))


def _magnitude(values: np.ndarray) -> np.ndarray:
    """Positive, so that totals lose no digits, and yet different for the two signs."""
    return np.where(np.isfinite(values), np.abs(values) + values / 2, 0)
