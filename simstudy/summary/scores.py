"""Scores that are taken after the run, on one result's kept replicates.

The sums that a measure needs: those that a store holds, and those that its kept replicates give.
"""

import functools
from collections.abc import Callable

import numpy as np

from simstudy.engine.outcome import Outcome, indicator, interval, interval_at, rejected
from simstudy.engine.sums import add_score, by_group, covers
from simstudy.engine.tally import Kept, outcome_of
from simstudy.errors import InputError, unknown
from simstudy.store.growth.rescore import keeps_all
from simstudy.store.layout import Tile, region
from simstudy.store.reader import Store, timings_in
from simstudy.store.status import State
from simstudy.study.measures import (
    ABSOLUTE_ERROR,
    COVERED,
    COVERED_MEAN,
    MEDIAN_ERROR,
    REJECTED,
    SECONDS,
    Measure,
    Score,
    Sums,
    is_cancelled,
)

Scorer = Callable[[Outcome, np.ndarray, float, float], np.ndarray | None]
"""Takes an outcome, its truth, the score's level and the study's confidence."""


def absolute_error(outcome: Outcome, truth: np.ndarray, level: float, confidence: float) -> np.ndarray | None:
    return None if outcome.estimate is None else np.abs(outcome.estimate - truth)


def covered(outcome: Outcome, truth: np.ndarray, level: float, confidence: float) -> np.ndarray | None:
    limits = interval_at(outcome, level, confidence)
    return None if limits is None else indicator(covers(*limits, truth), limits[0])


def rejections(outcome: Outcome, truth: np.ndarray, level: float, confidence: float) -> np.ndarray | None:
    return rejected(outcome, level, confidence)


def median_error(outcome: Outcome, truth: np.ndarray, level: float, confidence: float) -> np.ndarray | None:
    """The median plus each replicate's influence on it, because the jackknife fails on a median itself.

    The density at the median comes from two quantiles, as far apart as Hall and Sheather (1988) advise.
    """
    if outcome.estimate is None:
        return None
    error = outcome.estimate - truth
    width = min(0.97 * np.isfinite(error).sum() ** (-1 / 3), 0.5)
    below, median, above = np.nanquantile(error, [0.5 - width, 0.5, 0.5 + width])
    side = np.sign(error - median)
    return median + (above - below) / (4 * width) * (side - np.nanmean(side))


def covered_mean(outcome: Outcome, truth: np.ndarray, level: float, confidence: float) -> np.ndarray | None:
    """Whether the interval holds the truth plus the bias, and each replicate's influence on that."""
    if outcome.estimate is None or (limits := interval(outcome, confidence)) is None:
        return None

    def holds(shift: float) -> np.ndarray:
        return indicator(covers(*limits, truth + shift), limits[0])

    error = outcome.estimate - truth
    bias, step = np.nanmean(error), 0.25 * np.nanstd(error)
    slope = np.nanmean(holds(bias + step) - holds(bias - step)) / (2 * step) if step else 0
    influence = slope * error + 0 * holds(bias)
    return holds(bias) + (influence - np.nanmean(influence))


SCORERS: dict[str, Scorer] = {
    ABSOLUTE_ERROR.name: absolute_error,
    COVERED: covered,
    REJECTED: rejections,
    MEDIAN_ERROR.name: median_error,
    COVERED_MEAN.name: covered_mean,
}


_CACHED_TILES = 128


class TileSums:
    def __init__(self, store: Store, state: State) -> None:
        self.lost_spread = False
        """Whether sums were met that have lost the spread of their estimates."""
        self._store, self._state, self._manifest = store, state, store.manifest
        self._stored = functools.lru_cache(_CACHED_TILES)(self._read)
        self._kept = functools.lru_cache(1)(lambda tile: store.replicates(tile, self._done(tile)))

    def __call__(self, tile: Tile, measure: Measure) -> Sums:
        """Arrays over the tile's results and the groups."""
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
        """The sums of errors about their own median, for results that lie far from the truth."""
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
        """A score's stored sums, or those of the kept replicates wherever they are more."""
        manifest = self._manifest
        rows = np.stack([sums.get(row, 0 * sums["samples"]) for row in score.rows], axis=-2)
        kept = np.minimum(self._done(tile), manifest.capacity) * manifest.kept_responses
        for at in map(tuple, np.argwhere(kept > rows[..., 2, :].sum(axis=-1))):
            replicates, by_sample = (
                self._replicates(tile, at),
                np.zeros((3, kept[at] // manifest.kept_responses)),
            )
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
        labels = self._manifest.labels["estimator"]
        if label not in labels:
            raise InputError(unknown("reference estimator", label, labels))
        chunk, at = divmod(labels.index(label), self._manifest.tile[-1])
        shape, theirs = self._stored(tile)["samples"].shape, self._stored((*tile[:-1], chunk))
        return {
            f"reference:{name}": np.broadcast_to(v[..., at : at + 1, :], shape) for name, v in theirs.items()
        }
