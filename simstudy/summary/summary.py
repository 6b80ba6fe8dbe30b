"""Measures by cell, their averages over cells, and differences, each with its MCSE."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from simstudy.store.layout import Tile, region, tiles
from simstudy.store.status import State, is_useful
from simstudy.study.mcse import Derived, jackknife, mcse
from simstudy.study.measures import GROUPS, REJECTED, Measure, Sums
from simstudy.summary.selection import Selection

WARNED = "with warnings"
"""The variable of a summary that counts warnings, if there are any."""
_COLUMNS = ("value", "replicates", "failed", "cells", "unfinished", "warned", "nulls")


def summarize(
    sums_of: Callable[[Tile, Measure], Sums],
    state: State,
    selection: Selection,
    by: Sequence[str],
    measures: Sequence[Measure],
    nulls: np.ndarray,
    keep_deviations: bool,
) -> xr.Dataset:
    """Take each measure in each cell, then average over whatever `by` does not name.

    An average of rejection rates of which only some are `nulls` is NaN, and sets the attribute `mixed`.
    """
    manifest, coordinates = state.manifest, selection.coordinates(by)
    shape = [len(coordinates[name]) for name in by]
    destinations = np.where(state.wanted > 0, selection.destinations(by), -1)
    groups = GROUPS if keep_deviations or not set(manifest.dimensions) <= set(by) else 1
    totals = np.zeros((math.prod(shape), len(measures), len(_COLUMNS) + groups))
    facts = state.wanted, _warnings(state), np.broadcast_to(nulls[..., None], manifest.shape)
    for tile in tiles(manifest):
        at = region(manifest, tile)
        if (chosen := destinations[at] >= 0).any():
            cells = _Cells(manifest.responses_per_sample, *(fact[at][chosen] for fact in facts))
            rows = [_row(m, _among(sums_of(tile, m), chosen), cells, groups) for m in measures]
            for destination, row in zip(
                destinations[at][chosen].tolist(), np.stack(rows, axis=1), strict=True
            ):
                totals[destination] += row
    dataset = _dataset(totals.reshape(*shape, *totals.shape[1:]), (*by, "measure"))
    dataset = dataset.assign_coords(coordinates | {"measure": np.array([m.name for m in measures], object)})
    return dataset if keep_deviations else dataset.drop_vars("deviation")


def is_test(measure: Measure) -> bool:
    return measure.score is not None and measure.score.name == REJECTED


def with_mcse(figures: xr.Dataset) -> xr.Dataset:
    """Set `mcse` from `deviation`, after any sum, difference or average of values and deviations alike."""
    deviation = figures["deviation"].transpose(..., "group")
    return figures.assign(mcse=(deviation.dims[:-1], mcse(deviation.to_numpy())))


def difference(first: xr.Dataset, second: xr.Dataset) -> xr.Dataset:
    """`first` − `second`, with the MCSE of the paired difference. Both need their deviations."""
    return with_mcse(first[["value", "deviation"]] - second[["value", "deviation"]])


class _Cells(NamedTuple):
    responses: int
    wanted: np.ndarray
    warned: np.ndarray
    nulls: np.ndarray


def _among(sums: Sums, chosen: np.ndarray) -> Sums:
    return Derived(sums, lambda name: sums[name][chosen])


def _warnings(state: State) -> np.ndarray:
    warned = np.zeros(state.done.shape, int)
    for at, log in state.logs.items():
        warned[at] = sum(cause.replicates for cause in log.causes if cause.effect == "warned")
    return warned


def _row(measure: Measure, sums: Sums, cells: _Cells, groups: int) -> np.ndarray:
    """What each cell adds to an average: `_COLUMNS`, then its deviations, or just their norm."""
    value, deviations = jackknife(measure, sums)
    done, count = sums["samples"].sum(axis=-1), sums[measure.count].sum(axis=-1)
    applies = sums.get(f"{measure.count}_tried", sums[measure.count]).any(axis=-1)
    if not applies.all():  # an estimator that gives nothing at all has failed by every measure
        applies |= ~is_useful(Derived(sums, lambda name: sums[name].sum(axis=-1)))
    is_counted = measure.score is not None and measure.score.rows[2] in sums
    offered = (
        sums[measure.score.rows[2]].sum(axis=-1) if measure.score and is_counted else done * cells.responses
    )
    counts = [count, applies * (offered - count), done > 0, done < cells.wanted, cells.warned]
    nulls = (cells.nulls == 1) & is_test(measure)
    row = np.column_stack([value, *counts, nulls, deviations if groups > 1 else mcse(deviations)])
    row[done == 0] = [name == "unfinished" for name in _COLUMNS] + [0] * groups
    if measure.null is not None:
        row[cells.nulls != measure.null] = 0
    return row


def _dataset(totals: np.ndarray, dimensions: tuple[str, ...]) -> xr.Dataset:
    value, replicates, failed, cells, unfinished, warned, nulls = np.moveaxis(
        totals[..., : len(_COLUMNS)], -1, 0
    )
    mixed = (nulls > 0) & (nulls < cells)
    averaged = np.where((cells > 0) & ~mixed, cells, np.nan)
    counts = {"replicates": replicates, "failed": failed, "cells": cells} | (
        {WARNED: warned} if warned.any() else {}
    )
    variables = {
        "value": (dimensions, value / averaged),
        "deviation": ((*dimensions, "group"), totals[..., len(_COLUMNS) :] / averaged[..., None]),
        **{name: (dimensions, count.astype(np.int64)) for name, count in counts.items()},
        "complete": (dimensions, unfinished == 0),
    }
    dataset = with_mcse(xr.Dataset(variables))[["value", "mcse", *counts, "complete", "deviation"]]
    return dataset.assign_attrs(mixed=mixed.any())
