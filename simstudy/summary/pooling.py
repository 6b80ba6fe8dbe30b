"""Pool the sums of cells that are repetitions of one another, before any measure is taken from them.

A study may have one *pooled* dimension, whose levels are independent *draws* of something that all the
samples of a cell share. A mean over draws of a ratio or a root, such as the RMSE, is biased if each draw has
few samples. So the draws' sums are added up first. Since the samples of one draw are not independent, the
jackknife then deletes whole draws.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from simstudy.errors import counted
from simstudy.study.mcse import Derived
from simstudy.study.measures import GROUPS, SECONDS, Measure, Sums
from simstudy.summary.basis import Basis
from simstudy.summary.selection import Selection

FEWEST_DRAWS = 20
"""A warning is given if fewer draws than this are pooled. An MCSE from so many is uncertain by 16%."""


class Pools:
    """The used results of a `Basis`, in sets that differ only in their level of the dimension `pooled`."""

    def __init__(self, basis: Basis, selection: Selection, pooled: str) -> None:
        self.used = basis.used
        axis, at = selection.manifest.dimensions.index(pooled), list(np.nonzero(basis.used))
        draw, at[axis] = at[axis], np.zeros_like(at[axis])
        keys = basis.destinations[basis.used] * basis.used.size + np.ravel_multi_index(at, basis.used.shape)
        distinct, self.pool = np.unique(keys, return_inverse=True)
        self.destinations = distinct // basis.used.size
        """The average to which each pool belongs."""
        self._group = np.searchsorted(sorted(selection.positions[pooled]), draw) % GROUPS

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up by pool an array that has one entry for each result of the store."""
        return self._by_group(values[self.used]).sum(axis=-1)

    def sums(self, totals: Sums) -> Sums:
        """Add up each result's `totals` by pool, and by the jackknife's group of draws."""
        return Derived(totals, lambda name: self._by_group(totals[name][self.used]))

    def balanced_sums(self, totals: Sums, measure: Measure) -> Sums:
        """Return the `sums`, with each draw scaled to its pool's mean number of samples.

        Otherwise a precision target, which runs the noisiest draws longest, would give them most weight. The
        sums are NaN if a draw has no samples for this measure, as when the reference estimator lacks it.
        """
        score = measure.score
        own = score.rows[2] if score and score != SECONDS and score.rows[2] in totals else "samples"

        def balanced(name: str) -> np.ndarray:
            sizes = totals["reference:samples" if name.startswith("reference:") else own][self.used]
            mean_sizes = np.bincount(self.pool, sizes) / np.bincount(self.pool)
            with np.errstate(all="ignore"):
                return self._by_group(totals[name][self.used] * (mean_sizes[self.pool] / sizes))

        return Derived(totals, balanced)

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        places = self.pool * GROUPS + self._group
        return np.bincount(places, values, len(self.destinations) * GROUPS).reshape(-1, GROUPS)


def few_draws_notes(pools: Iterable[Pools]) -> Iterator[str]:
    """Yield a caution if some pool has too few draws for its MCSE to be relied on."""
    fewest = min(int(np.bincount(each.pool).min(initial=FEWEST_DRAWS)) for each in pools)
    if fewest < FEWEST_DRAWS:
        yield (
            f"With only {counted(fewest, 'draw')} in a cell, Monte Carlo errors are themselves uncertain, "
            f"and may be far too small. Pool at least {FEWEST_DRAWS} draws."
        )
