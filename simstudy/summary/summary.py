"""Compute measures from a store's sums, average them over cells, and give each its MCSE.

The Monte Carlo standard error (MCSE) comes from a jackknife over groups of samples. Each figure has one
*deviation* for each group. Deviations are averaged and subtracted along with the values, so the MCSE of an
average or a difference allows for the samples that cells and estimators share.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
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
from simstudy.summary.basis import Basis, Reference
from simstudy.summary.hypotheses import Hypotheses
from simstudy.summary.pooling import Pools, few_draws_notes
from simstudy.summary.replicates import RELATIVE_SCORES, SCORERS
from simstudy.summary.selection import Selection
from simstudy.summary.wording import scope_note

WARNED = "with warnings"
"""The variable of a summary that counts replicates with warnings. It is absent if there are none."""
LACKING = "cells_lacking"
"""The variable that counts the cells that other averages have and this one lacks. It too may be absent."""
LEFT_OUT = "cells_left_out"
"""The variable that counts the cells left out because another estimator lacks them. It too may be absent."""
_COLUMNS = ("value", "replicates", "failed", "cells", WARNED)
"""What is added up over the cells of an average. The deviations follow these columns."""
_CACHED_TILES = 128


class Summary(NamedTuple):
    """The figures that `summarize` has computed, and what must be said about them."""

    figures: xr.Dataset
    scope: str
    """The note that says what was selected, and what was averaged."""
    notes: list[str]
    """The notes on cells that are left out or that some averages lack, and on too few draws."""
    is_mixed: bool
    """Whether some rejection rate is NaN because it could mix size with power."""


def summarize(
    sums_of: "TileSums",
    state: State,
    selection: Selection,
    by: Sequence[str],
    measures: Sequence[Measure],
    hypotheses: Hypotheses,
    pooled: str | None,
    keep_deviations: bool,
) -> Summary:
    """Compute each measure in each selected cell, then average over the dimensions that `by` does not name.

    A `Basis` decides which cells enter each average. If the dimension `pooled` is among those averaged, its
    sums are added up before the measures are taken.
    """
    manifest, coordinates = state.manifest, selection.coordinates(by)
    shape = [*(len(coordinates[name]) for name in by), len(measures)]
    needs = [(measure.null, measure.reference) for measure in measures]
    by_need = {
        (null, reference): Basis(
            state,
            selection,
            by,
            null is None or hypotheses.nulls[..., None] == null,
            None if reference is None else sums_of.reference(reference),
        )
        for null, reference in dict.fromkeys(needs)
    }
    bases = [by_need[need] for need in needs]
    notes = list(dict.fromkeys(note for basis in by_need.values() for note in basis.notes()))
    groups = GROUPS if keep_deviations or not set(manifest.dimensions) <= set(by) else 1
    totals = np.zeros((math.prod(shape[:-1]), len(measures), len(_COLUMNS) + groups))
    if pooled and pooled not in by and selection.size(pooled) > 1:
        pools = {need: Pools(basis, selection, pooled) for need, basis in by_need.items()}
        _add_pools(totals, sums_of, state, measures, [pools[need] for need in needs])
        notes += few_draws_notes(pools.values())
    else:
        _add_cells(totals, sums_of, state, measures, bases)
    facts = np.stack([_facts(m, basis, hypotheses) for m, basis in zip(measures, bases, strict=True)], -1)
    unfinished, lacking, left_out, mixed = facts.reshape(-1, *shape)
    counts = {LACKING: lacking, LEFT_OUT: left_out}
    dataset = _dataset(totals.reshape(*shape, -1), (*by, "measure"), counts, unfinished == 0, mixed > 0)
    dataset = dataset.assign_coords(coordinates | {"measure": np.array([m.name for m in measures], object)})
    used = np.any([basis.used for basis in by_need.values()], axis=0)
    return Summary(
        dataset if keep_deviations else dataset.drop_vars("deviation"),
        scope_note(selection, by, used, lacking.any(), pooled),
        notes,
        mixed.any(),
    )


def is_test(measure: Measure) -> bool:
    """Tell whether a measure is a rejection rate: rejection, size or power."""
    return measure.score is not None and measure.score.name == REJECTED


def with_mcse(figures: xr.Dataset) -> xr.Dataset:
    """Recompute `mcse` from `deviation`, after values and deviations were added or averaged alike."""
    deviation = figures["deviation"].transpose(..., "group")
    return figures.assign(mcse=(deviation.dims[:-1], mcse(deviation.to_numpy())))


def difference(first: xr.Dataset, second: xr.Dataset) -> xr.Dataset:
    """Return `first` − `second` with the MCSE of the paired difference.

    Both must come from one summary, with its deviations. The difference lacks cells if either of them does.
    """
    found = with_mcse(first[["value", "deviation"]] - second[["value", "deviation"]])
    return found.assign({LACKING: np.maximum(first[LACKING], second[LACKING])}) if LACKING in first else found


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

    def totals(self, measures: Sequence[Measure], pools: Sequence[Pools]) -> list[Sums]:
        """Return each measure's sums over all samples, as arrays over the store's results, to be pooled."""
        sources = {(m.score, m.reference, m.null): (m, p) for m, p in zip(measures, pools, strict=True)}
        found: dict[tuple, dict[str, np.ndarray]] = {
            source: defaultdict(lambda: np.zeros(self._manifest.shape)) for source in sources
        }
        for tile, at in self._store.tiles():
            for source, (measure, own) in sources.items():
                if own.used[at].any():
                    is_relative = measure.score and measure.score.name in RELATIVE_SCORES
                    for name, sums in (self._stored(tile) if is_relative else self(tile, measure)).items():
                        if not name.endswith("centred"):  # Sums about different centres cannot be added.
                            found[source][name][at] = sums.sum(axis=-1)
        for source, (measure, own) in sources.items():
            if measure.score and measure.score.name in RELATIVE_SCORES:
                found[source].update(self._scored_by_pool(measure.score, own))
        # In a plain dict, a sum that the store lacks is absent, and does not pass for zero.
        return [dict(found[m.score, m.reference, m.null]) for m in measures]

    def reference(self, label: str) -> Reference:
        """Tell in which cells the reference estimator `label` has results, whether or not it is selected."""
        at, state = [self._position(label)], self._state
        return Reference(label, state.done[..., at] > 0, state.wanted[..., at] > 0)

    def _position(self, reference: str) -> int:
        labels = self._manifest.labels["estimator"]
        if reference not in labels:
            raise InputError(unknown("reference estimator", reference, labels))
        return labels.index(reference)

    def _done(self, tile: Tile) -> np.ndarray:
        return self._state.done[region(self._manifest, tile)]

    def _replicates(self, tile: Tile, at: tuple[int, ...]) -> Kept:
        """Return one result's kept replicates. Their estimates are NaN if no estimator gives any."""
        samples = min(self._done(tile)[at], self._manifest.capacity)
        kept = {name: values[at][:samples] for name, values in self._kept(tile).items()}
        kept.setdefault("estimate", np.full((samples, self._manifest.kept_responses), np.nan))
        return kept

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
            rows[at] = by_group(self._scores(score, self._replicates(tile, at)))
        return dict(zip(score.rows, np.moveaxis(rows, -2, 0), strict=True))

    def _scored_by_pool(self, score: Score, pools: Pools) -> dict[str, np.ndarray]:
        """Return each result's totals of a score that compares a replicate with the others of its pool."""
        pool_of, rows = np.full(pools.used.shape, -1), np.zeros((*pools.used.shape, 3))
        pool_of[pools.used] = pools.pool
        members: dict[int, dict[tuple[int, ...], Kept]] = defaultdict(dict)
        for tile, part in self._store.tiles():
            for at in map(tuple, np.argwhere(pools.used[part])):
                result = tuple(side.start + i for side, i in zip(part, at, strict=True))
                members[pool_of[result]][result] = {
                    n: v.copy() for n, v in self._replicates(tile, at).items()
                }
        for draws in members.values():
            names = {"estimate", *self._store.kept}
            joined = {name: np.concatenate([d[name] for d in draws.values()]) for name in names}
            ends = np.cumsum([len(kept["estimate"]) for kept in draws.values()])
            for result, own in zip(draws, np.split(self._scores(score, joined), ends[:-1], -1), strict=True):
                rows[result] = own.sum(axis=-1)
        return dict(zip(score.rows, np.moveaxis(rows, -1, 0), strict=True))

    def _scores(self, score: Score, replicates: Kept) -> np.ndarray:
        """Score kept replicates, and return what each sample adds to each of the score's three rows."""
        manifest, by_sample = self._manifest, np.zeros((3, len(replicates["estimate"])))
        truth, by_sample[2] = replicates.get("truth", np.zeros(())), manifest.kept_responses
        with np.errstate(all="ignore"):
            values = SCORERS[score.name](outcome_of(replicates), truth, score.level or 0, manifest.confidence)
        if values is not None:
            add_score(values, by_sample[0], by_sample[1])
        return by_sample

    def _of_reference(self, tile: Tile, label: str) -> dict[str, np.ndarray]:
        """Return the sums of the reference estimator, repeated for each estimator of the tile."""
        chunk, at = divmod(self._position(label), self._manifest.tile[-1])
        shape, theirs = self._stored(tile)["samples"].shape, self._stored((*tile[:-1], chunk))
        return {
            f"reference:{name}": np.broadcast_to(v[..., at : at + 1, :], shape) for name, v in theirs.items()
        }


def _add_cells(
    totals: np.ndarray, sums_of: TileSums, state: State, measures: Sequence[Measure], bases: Sequence[Basis]
) -> None:
    """Add the row of each cell to the `totals` of its average."""
    manifest, warned, groups = state.manifest, _warnings(state), totals.shape[-1] - len(_COLUMNS)
    used = np.stack([basis.used for basis in bases], axis=-1)
    for tile in tiles(manifest):
        at = region(manifest, tile)
        if (chosen := np.asarray(used[at].any(axis=-1))).any():
            rows = []
            for measure in measures:
                sums = _among(sums_of(tile, measure), chosen)
                rows.append(_row(measure, sums, sums, warned[at][chosen], state, groups))
            added = np.where(used[at][chosen][..., None], np.stack(rows, axis=1), 0)
            for destination, row in zip(bases[0].destinations[at][chosen].tolist(), added, strict=True):
                totals[destination] += row


def _add_pools(
    totals: np.ndarray, sums_of: TileSums, state: State, measures: Sequence[Measure], pools: Sequence[Pools]
) -> None:
    """Add the row of each pool of cells to the `totals` of its average."""
    warned, by_result = _warnings(state), sums_of.totals(measures, pools)
    for column, (measure, own, sums) in enumerate(zip(measures, pools, by_result, strict=True)):
        if own.used.any():
            rows = _row(
                measure, own.balanced_sums(sums, measure), own.sums(sums), own.total(warned), state, GROUPS
            )
            np.add.at(totals[:, column], own.destinations, rows)


def _among(sums: Sums, chosen: np.ndarray) -> Sums:
    """Return the sums of the `chosen` results. Each is extracted only if a measure asks for it."""
    return Derived(sums, lambda name: sums[name][chosen])


def _warnings(state: State) -> np.ndarray:
    """Count the replicates that gave warnings, for each cell and estimator."""
    warned = np.zeros(state.done.shape, int)
    for at, log in state.logs.items():
        warned[at] = sum(cause.replicates for cause in log.causes if cause.effect == "warned")
    return warned


def _row(
    measure: Measure, weighted: Sums, sums: Sums, warned: np.ndarray, state: State, groups: int
) -> np.ndarray:
    """Return what each cell adds to an average: `_COLUMNS`, and then its deviations.

    The measure is taken from the `weighted` sums, and replicates are counted in the plain `sums`. If `groups`
    is 1, nothing is averaged, and the cell's MCSE stands in for its deviations to save memory.
    """
    value, deviations = jackknife(measure, weighted)
    done, count = sums["samples"].sum(axis=-1), sums[measure.count].sum(axis=-1)
    applies = sums.get(f"{measure.count}_tried", sums[measure.count]).any(axis=-1)
    if not applies.all():  # An estimator that gives nothing at all counts as failed for every measure.
        applies |= ~is_useful(Derived(sums, lambda name: sums[name].sum(axis=-1)))
    offered = done * state.manifest.responses_per_sample
    if measure.score and measure.score.rows[2] in sums:
        offered = sums[measure.score.rows[2]].sum(axis=-1)
    counts = [count, applies * (offered - count), np.ones_like(count), warned]
    return np.column_stack([value, *counts, deviations if groups > 1 else mcse(deviations)])


def _facts(measure: Measure, basis: Basis, hypotheses: Hypotheses) -> np.ndarray:
    """Count for each average the results that are unfinished, lacking and left out, and those of a test that
    differ in kind from another of its results.
    """
    kinds = np.broadcast_to(hypotheses.kinds[..., None], basis.used.shape)
    lowest = np.full(basis.destinations.max() + 1, np.inf)
    np.minimum.at(lowest, basis.destinations[basis.used], kinds[basis.used])
    mixed = basis.used & (kinds > lowest[basis.destinations]) & is_test(measure)
    return np.stack([basis.count(each) for each in (basis.unfinished, basis.lacking, basis.left_out, mixed)])


def _dataset(
    totals: np.ndarray,
    dimensions: tuple[str, ...],
    gaps: dict[str, np.ndarray],
    complete: np.ndarray,
    mixed: np.ndarray,
) -> xr.Dataset:
    """Divide the totals by the number of cells in each average, and label the result."""
    value, replicates, failed, cells, warned = np.moveaxis(totals[..., : len(_COLUMNS)], -1, 0)
    averaged = np.where((cells > 0) & ~mixed, cells, np.nan)
    counts = {"replicates": replicates, "failed": failed, "cells": cells}
    counts |= {name: count for name, count in {WARNED: warned, **gaps}.items() if count.any()}
    variables = {
        "value": (dimensions, value / averaged),
        "deviation": ((*dimensions, "group"), totals[..., len(_COLUMNS) :] / averaged[..., None]),
        **{name: (dimensions, count.astype(np.int64)) for name, count in counts.items()},
        "complete": (dimensions, complete),
    }
    return with_mcse(xr.Dataset(variables))[["value", "mcse", *counts, "complete", "deviation"]]
