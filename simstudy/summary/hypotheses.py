"""Work out in which cells the null hypothesis holds, so that size is never averaged with power."""

from typing import NamedTuple

import numpy as np

from simstudy.store.manifest import Manifest


class Hypotheses(NamedTuple):
    """What is known of the null hypothesis, as arrays over the factors."""

    nulls: np.ndarray
    """Whether it holds: 1 (yes), 0 (no) or −1 (unknown)."""
    kinds: np.ndarray
    """A number for each cell. Rejection rates may be averaged only over cells with the same number."""

    @classmethod
    def stated(cls, manifest: Manifest) -> "Hypotheses":
        """Take them from the study's `null`. If it has none, nothing is known."""
        return cls(manifest.nulls, (manifest.nulls == 1).astype(float))

    @classmethod
    def inferred(cls, manifest: Manifest, truth: np.ndarray, gives_p: np.ndarray) -> "Hypotheses":
        """Take the hypothesis to hold where the `truth` is 0, unless the tests may be of another value.

        A test that is derived from an interval is of the value 0. A p-value may test any value, such as a
        ratio of 1. So it is unknown what a target's p-values test if its truth is never 0, and cells with
        different truths are then not averaged. The exception is a constant target beside one that is 0, as
        among the coefficients of a regression.
        """
        cells, is_zero = tuple(range(len(manifest.cell_factors))), truth == 0
        rounded = np.vectorize(lambda value: float(f"{value:.9g}"))(truth)  # A mean has rounding errors.
        is_constant = np.fmin.reduce(rounded, cells) == np.fmax.reduce(rounded, cells)
        is_unknown = gives_p.any(axis=cells) & ~is_zero.any(axis=cells) & ~(is_constant & is_zero.any())
        nulls = np.where(is_unknown | np.isnan(truth), -1, is_zero)
        return cls(nulls, np.nan_to_num(np.where(is_unknown, rounded, is_zero)))
