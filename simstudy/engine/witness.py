"""Witnesses: a few totals over some replicates, by which to tell later whether they come out the same.

A store keeps a witness for each result. Before the store grows, the replay check computes these replicates
again and compares the two witnesses. A witness is an array with one row for each of `ROWS` and one column for
each of `CHECKPOINTS`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simstudy.engine.replicates import parts_of
from simstudy.fingerprint.walk import is_pandas
from simstudy.study.measures import RETURNED

ROWS = ("place", "data", "truth", "error", "variance", "low", "high", "df", "p", "scores")
"""The row "place" holds no totals, but the first sample, the number of samples and the size of a block."""
CHECKPOINTS = np.array([*2 ** np.arange(9), 10**9])
"""Totals are taken over the first 1, 2, 4... samples, so that a slow study can be checked on just one."""
SHAPE = (len(ROWS), len(CHECKPOINTS))
DIGESTED = 32
"""The number of a looped generator's samples whose data enter a witness."""

_TOLERANCE = 1e-9
"""Totals agree if they differ by less than this share of their size."""
_ROUNDING = 1e-13
"""The further slack for figures on the scale of the truth, as a share of the truth plus the error."""


def witness_of(kept: Mapping[str, np.ndarray], data: np.ndarray, start: int, block: int) -> np.ndarray:
    """The witness of some consecutive samples, taken from the first replicate of each.

    Args:
        kept: The replicates' figures by name, as arrays of (sample, response).
        data: The `digest` of each sample's data, or 0 where there is none.
        start: The number of the first sample.
        block: The number of samples in a block, or 0 if that is unknown.
    """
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
    """A witness's first sample, its number of samples, and the size of its blocks."""
    start, count, block = witness[0, :3].astype(int).tolist()
    return start, count, block


def differences(first: np.ndarray, second: np.ndarray) -> set[str]:
    """The names of the rows that differ by more than rounding, at the checkpoints that both have reached."""
    reach = [np.minimum(CHECKPOINTS, place_of(witness)[1]) for witness in (first, second)]
    one, other = (witness[:, reach[0] == reach[1]] for witness in (first, second))
    scale = np.outer([name not in ("data", "p", "df", "scores") for name in ROWS], one[2] + one[3])
    apart = (np.abs(one - other) > _TOLERANCE * np.maximum(one, other) + _ROUNDING * scale).any(axis=1)
    apart[0] = first[0, 2] not in (0, second[0, 2])  # Of the place, only the size of a block must agree.
    return {name for name, differs in zip(ROWS, apart, strict=True) if differs}


def knows_data(witness: np.ndarray) -> bool:
    """Whether the witness holds digests of the data."""
    return bool(witness[1].any())


def tests_zero_against_truth(witnesses: np.ndarray) -> np.ndarray:
    """For each witness, whether it has intervals but no p-values, and a truth other than 0.

    Such an estimator is taken to test that its target is 0, which may not be the hypothesis that was meant.
    """
    total = dict(zip(ROWS, np.moveaxis(witnesses[..., -1], -1, 0), strict=True))
    has_intervals = total["variance"] + total["low"] + total["high"] > 0
    return has_intervals & (total["p"] == 0) & (total["truth"] > _TOLERANCE * total["error"])


def digest(data: Any, depth: int = 4) -> float:
    """A number that changes if nearly any number in `data` does.

    When a replay gives other figures, it tells whether the generator or the estimator has changed.
    """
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
    """A size that is never negative, so that totals do not cancel, and that still differs for x and −x."""
    return np.where(np.isfinite(values), np.abs(values) + values / 2, 0)
