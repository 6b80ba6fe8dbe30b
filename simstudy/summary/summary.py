"""Compute measures from a store's sums, average them over cells, and give each its MCSE.

The Monte Carlo standard error (MCSE) comes from a jackknife over groups of samples. Each figure has one
*deviation* for each group. Deviations are averaged and subtracted along with the values, so the MCSE of an
average or a difference allows for the samples that cells and estimators share.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from simstudy.engine.sums import add_score, by_group
from simstudy.engine.tally import Kept, outcome_of
from simstudy.errors import InputError, unknown
from simstudy.store.growth.rescore import keeps_all
from simstudy.store.layout import Tile, region, tiles
from simstudy.store.reader import Store, timings_in
from simstudy.store.status import State, is_useful
from simstudy.study.mcse import Derived, jackknife, mcse
from simstudy.study.measures import GROUPS, REJECTED, SECONDS, Measure, Score, Sums, is_cancelled
from simstudy.summary.replicates import SCORERS
from simstudy.summary.selection import Selection

WARNED = "with warnings"
"""The variable of a summary that counts replicates with warnings. It is absent if there are none."""
_COLUMNS = ("value", "replicates", "failed", "cells", "unfinished", "warned", "nulls")
"""What is added up over the cells of an average. The deviations follow these columns."""
_CACHED_TILES = 128


def summarize(
    sums_of: Callable[[Tile, Measure], Sums],
    state: State,
    selection: Selection,
    by: Sequence[str],
    measures: Sequence[Measure],
    nulls: np.ndarray,
    keep_deviations: bool,
) -> xr.Dataset:
    """Compute each measure in each selected cell, then average over the dimensions that `by` does not name.

    `nulls` tells for each cell whether the null hypothesis holds. An average of rejection rates that would
    mix size with power is NaN, and sets the dataset's attribute `mixed`.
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
            cells = _CellFacts(manifest.responses_per_sample, *(fact[at][chosen] for fact in facts))
            rows = [_row(m, _among(sums_of(tile, m), chosen), cells, groups) for m in measures]
            for destination, row in zip(
                destinations[at][chosen].tolist(), np.stack(rows, axis=1), strict=True
            ):
                totals[destination] += row
    dataset = _dataset(totals.reshape(*shape, *totals.shape[1:]), (*by, "measure"))
    dataset = dataset.assign_coords(coordinates | {"measure": np.array([m.name for m in measures], object)})
    return dataset if keep_deviations else dataset.drop_vars("deviation")


def is_test(measure: Measure) -> bool:
    """Tell whether a measure is a rejection rate: rejection, size or power."""
    return measure.score is not None and measure.score.name == REJECTED


def with_mcse(figures: xr.Dataset) -> xr.Dataset:
    """Recompute `mcse` from `deviation`, after values and deviations were added or averaged alike."""
    deviation = figures["deviation"].transpose(..., "group")
    return figures.assign(mcse=(deviation.dims[:-1], mcse(deviation.to_numpy())))


def difference(first: xr.Dataset, second: xr.Dataset) -> xr.Dataset:
    """Return `first` − `second` with the MCSE of the paired difference. Both must have their deviations."""
    return with_mcse(first[["value", "deviation"]] - second[["value", "deviation"]])


class TileSums:
    """Supply the sums that a measure needs, for one tile of the store at a time.

    A tile is a block of cells and estimators that is stored together. Most sums are read as they are. Those
    that the run did not compute are taken from the kept replicates.
    """

    def __init__(self, store: Store, state: State) -> None:
        self.lost_spread = False
        """Whether rounding has destroyed the variance in some sums that no kept replicates could mend."""
        self._store, self._state, self._manifest = store, state, store.manifest
        self._stored = functools.lru_cache(_CACHED_TILES)(self._read)
        self._kept = functools.lru_cache(1)(lambda tile: store.replicates(tile, self._done(tile)))

    def __call__(self, tile: Tile, measure: Measure) -> Sums:
        """Return the sums, as arrays over the tile's results and the jackknife's groups."""
        sums = self._stored(tile)
        if measure.reference is not None:
            return {**sums, **self._of_reference(tile, measure.reference)}
        if measure.score == SECONDS:
            timings = np.moveaxis(timings_in(self._store.records(tile)), -2, 0)
            return {**sums, **dict(zip(SECONDS.rows, (*timings, timings[0]), strict=True))}
        if measure.score and measure.score.name in SCORERS:
            return {**sums, **self._scored(tile, measure.score, sums)}
        return sums

    def _done(self, tile: Tile) -> np.ndarray:
        return self._state.done[region(self._manifest, tile)]

    def _replicates(self, tile: Tile, at: tuple[int, ...]) -> Kept:
        return {name: values[at][: self._done(tile)[at]] for name, values in self._kept(tile).items()}

    def _read(self, tile: Tile) -> Sums:
        store = self._store
        sums = store.by_group(
            store.read("sums", tile) if self._done(tile).any() else store.blank("sums", tile)
        )
        with np.errstate(all="ignore"):
            cancelled = is_cancelled(
                *(sums[name].sum(axis=-1) for name in ("error", "squared_error", "estimates"))
            )
        return sums | self._centred(tile, sums, cancelled) if cancelled.any() else sums

    def _centred(self, tile: Tile, sums: Sums, cancelled: np.ndarray) -> dict[str, np.ndarray]:
        """Recompute the sums of errors about their own median, for the results marked as `cancelled`.

        If estimates lie very far from the truth compared with their spread, the variance is lost when the
        squared mean error is subtracted from the mean squared error. It can be recovered only where all
        replicates were kept.
        """
        centred, squared = sums["error"].copy(), sums["squared_error"].copy()
        mended = cancelled & keeps_all(self._manifest, self._done(tile))
        self.lost_spread |= bool((cancelled & ~mended).any())
        for at in map(tuple, np.argwhere(mended)):
            kept = self._replicates(tile, at)
            error = kept["estimate"] - kept.get("truth", 0)
            error -= np.nanmedian(error)
            centred[at], squared[at] = by_group(np.nansum([error, error**2], axis=-1))
        return {"centred": centred, "squared_centred": squared}

    def _scored(self, tile: Tile, score: Score, sums: Sums) -> dict[str, np.ndarray]:
        """Return a score's sums: the stored ones, or those of the kept replicates wherever these are more."""
        manifest = self._manifest
        rows = np.stack([sums.get(row, 0 * sums["samples"]) for row in score.rows], axis=-2)
        kept = np.minimum(self._done(tile), manifest.capacity) * manifest.kept_responses
        for at in map(tuple, np.argwhere(kept > rows[..., 2, :].sum(axis=-1))):
            replicates = self._replicates(tile, at)
            by_sample = np.zeros((3, kept[at] // manifest.kept_responses))
            truth, by_sample[2] = replicates.get("truth", np.zeros(())), manifest.kept_responses
            with np.errstate(all="ignore"):
                values = SCORERS[score.name](
                    outcome_of(replicates), truth, score.level or 0, manifest.confidence
                )
            if values is not None:
                add_score(values, by_sample[0], by_sample[1])
            rows[at] = by_group(by_sample)
        return dict(zip(score.rows, np.moveaxis(rows, -2, 0), strict=True))

    def _of_reference(self, tile: Tile, label: str) -> dict[str, np.ndarray]:
        """Return the sums of the reference estimator, repeated for each estimator of the tile."""
        labels = self._manifest.labels["estimator"]
        if label not in labels:
            raise InputError(unknown("reference estimator", label, labels))
        chunk, at = divmod(labels.index(label), self._manifest.tile[-1])
        shape, theirs = self._stored(tile)["samples"].shape, self._stored((*tile[:-1], chunk))
        return {
            f"reference:{name}": np.broadcast_to(v[..., at : at + 1, :], shape) for name, v in theirs.items()
        }


class _CellFacts(NamedTuple):
    """What `_row` needs to know of the selected results of one tile, apart from their sums."""

    responses: int
    wanted: np.ndarray
    warned: np.ndarray
    nulls: np.ndarray


def _among(sums: Sums, chosen: np.ndarray) -> Sums:
    """Return the sums of the `chosen` results. Each is extracted only if a measure asks for it."""
    return Derived(sums, lambda name: sums[name][chosen])


def _warnings(state: State) -> np.ndarray:
    """Count the replicates that gave warnings, for each cell and estimator."""
    warned = np.zeros(state.done.shape, int)
    for at, log in state.logs.items():
        warned[at] = sum(cause.replicates for cause in log.causes if cause.effect == "warned")
    return warned


def _row(measure: Measure, sums: Sums, cells: _CellFacts, groups: int) -> np.ndarray:
    """Return what each cell adds to an average: `_COLUMNS`, and then its deviations.

    If `groups` is 1, nothing is averaged, and the cell's MCSE stands in for its deviations to save memory.
    """
    value, deviations = jackknife(measure, sums)
    done, count = sums["samples"].sum(axis=-1), sums[measure.count].sum(axis=-1)
    applies = sums.get(f"{measure.count}_tried", sums[measure.count]).any(axis=-1)
    if not applies.all():  # An estimator that gives nothing at all counts as failed for every measure.
        applies |= ~is_useful(Derived(sums, lambda name: sums[name].sum(axis=-1)))
    offered = done * cells.responses
    if measure.score and measure.score.rows[2] in sums:
        offered = sums[measure.score.rows[2]].sum(axis=-1)
    counts = [count, applies * (offered - count), done > 0, done < cells.wanted, cells.warned]
    nulls = (cells.nulls == 1) & is_test(measure)
    row = np.column_stack([value, *counts, nulls, deviations if groups > 1 else mcse(deviations)])
    row[done == 0] = [name == "unfinished" for name in _COLUMNS] + [0] * groups
    if measure.null is not None:
        row[cells.nulls != measure.null] = 0
    return row


def _dataset(totals: np.ndarray, dimensions: tuple[str, ...]) -> xr.Dataset:
    """Divide the totals by the number of cells in each average, and label the result."""
    value, replicates, failed, cells, unfinished, warned, nulls = np.moveaxis(
        totals[..., : len(_COLUMNS)], -1, 0
    )
    mixed = (nulls > 0) & (nulls < cells)
    averaged = np.where((cells > 0) & ~mixed, cells, np.nan)
    counts = {"replicates": replicates, "failed": failed, "cells": cells}
    if warned.any():
        counts[WARNED] = warned
    variables = {
        "value": (dimensions, value / averaged),
        "deviation": ((*dimensions, "group"), totals[..., len(_COLUMNS) :] / averaged[..., None]),
        **{name: (dimensions, count.astype(np.int64)) for name, count in counts.items()},
        "complete": (dimensions, unfinished == 0),
    }
    dataset = with_mcse(xr.Dataset(variables))[["value", "mcse", *counts, "complete", "deviation"]]
    return dataset.assign_attrs(mixed=mixed.any())
