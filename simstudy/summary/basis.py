"""Decide which cells enter each average, so that figures that stand side by side are comparable.

A store need not hold every estimator in every cell: a study may have dropped or gained levels and estimators,
may exclude cells, or may be unfinished. Two rules keep its averages honest.

1. An average takes only the *common* cells, in which all the estimators that are compared have results.
2. An average that still lacks a cell that another average has is marked, and a note names what it lacks.

A *result* is one estimator in one cell, for one target. All arrays here have one entry for each result.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from simstudy.store.status import State
from simstudy.summary.selection import Selection
from simstudy.summary.wording import label, listing

_MOST_NAMED = 4
"""The most sets of cells that a note names."""


class Reference(NamedTuple):
    """The estimator with which a measure compares the others. Its arrays are by cell and target."""

    name: str
    begun: np.ndarray
    """Where it has results."""
    wanted: np.ndarray
    """Where it has results, or is to get them."""


class Basis:
    """The results on which the averages by the dimensions `by` rest.

    Only the results that are marked as `eligible` count. For size, these are the cells of a true null. If
    there is a `reference`, an average takes only the cells that the reference has, unless there are none.
    """

    def __init__(
        self,
        state: State,
        selection: Selection,
        by: Sequence[str],
        eligible: np.ndarray | bool = True,
        reference: Reference | None = None,
    ) -> None:
        self._selection, self._by, self._reference = selection, by, reference
        self.destinations = selection.destinations(by)
        """The average to which each result belongs, or −1 if it is not selected."""
        selected = (self.destinations >= 0) & eligible
        held = selected & (state.done > 0)
        begun = held & reference.begun if reference else held
        common = begun & _common_cells(state, selection)
        # Estimators that have no cell in common each keep their own, as in the row of a dropped level.
        rows = selection.destinations([name for name in by if selection.dimension_of(name) != "estimator"])
        self.used = common | (begun & ~np.isin(rows, rows[common]))
        """The results that enter their average."""
        self.left_out = begun & ~self.used
        """Those that the store holds, but that do not enter, since another estimator has none there."""
        has_figure = np.isin(self.destinations, self.destinations[self.used])
        self.lacking = has_figure & self._used_elsewhere() & ~self.used
        """Those that an average would need in order to cover the same cells as the others."""
        to_run = selected & (state.done < state.wanted)
        self.unfinished = to_run | (self.left_out & (to_run & ~begun).any(axis=-1, keepdims=True))
        """Those by which an average will change as the run goes on."""
        self._unmatched = held & ~begun & has_figure
        """Those that are left out because the reference has no result there."""
        self.left_out |= self._unmatched
        self.used |= held & ~begun & ~np.isin(self.destinations, self.destinations[begun])
        if reference:
            self.unfinished |= held & ~begun & reference.wanted

    def count(self, results: np.ndarray) -> np.ndarray:
        """Count the marked `results` of each average."""
        return np.bincount(self.destinations[results], minlength=self.destinations.max() + 1)

    def notes(self) -> Iterator[str]:
        """Yield the sentences that name the cells that are left out, and those that some averages lack."""
        left_out, unmatched, used = (
            np.asarray(each.any(axis=-1, keepdims=True))
            for each in (self.left_out & ~self._unmatched, self._unmatched, self.used)
        )
        if left_out.any():
            cells = self._named(left_out, left_out | unmatched | used)
            yield f"Averages leave out {cells}, where not every estimator has results."
        if self._reference and unmatched.any():
            cells = self._named(unmatched, left_out | unmatched | used)
            name = label(self._reference.name)
            yield f"Comparisons with {name} leave out {cells}, where it has no results."
        if self.lacking.any():
            yield " ".join(["Not all averages are over the same cells.", *self._gaps()])

    def _used_elsewhere(self) -> np.ndarray:
        """Mark the results whose levels of the averaged dimensions enter any of the averages."""
        dimensions = self._selection.manifest.dimensions
        kept = {dimensions.index(self._selection.dimension_of(name)) for name in self._by}
        found = self.used.any(axis=tuple(kept), keepdims=True)
        for axis in kept:  # A group does not lack a member that no average uses.
            found = found & self.used.any(axis=tuple(set(range(len(dimensions))) - {axis}), keepdims=True)
        return found

    def _gaps(self) -> Iterator[str]:
        """Yield a sentence for each set of averages that lack the same cells."""
        dimensions = self._selection.manifest.dimensions
        kept = tuple(axis for axis, name in enumerate(dimensions) if name in self._by)
        averaged = tuple(axis for axis, name in enumerate(dimensions) if name not in self._by)
        figures = self.used.any(axis=averaged, keepdims=True)
        cells = (self.used | self.lacking).any(axis=kept, keepdims=True)
        remaining = self.lacking.any(axis=averaged, keepdims=True)
        for _ in range(_MOST_NAMED):
            first = np.arange(remaining.size).reshape(remaining.shape) == remaining.argmax()
            gap = (self.lacking & first).any(axis=kept, keepdims=True)
            alike = (self.lacking == gap).all(axis=averaged, keepdims=True)
            which = self._named(alike, figures, "or")
            yield f"{f'Those for {which}' if which else 'Some'} lack {self._named(gap, cells)}."
            remaining &= ~alike
            if not remaining.any():
                return
        yield "Further averages lack other cells."

    def _named(self, chosen: np.ndarray, among: np.ndarray, last: str = "and") -> str:
        """Name the `chosen` places by as few dimensions as tell them from the others `among` which they lie.

        The words are "n = 10 and 20" for whole levels, and otherwise "(n = 10, k = 2)". They are empty if all
        the places are chosen. The word `last` joins the last two.
        """
        manifest, others = self._selection.manifest, among & ~chosen
        axes = [axis for axis, length in enumerate(chosen.shape) if length > 1]
        subsets = (subset for size in range(len(axes)) for subset in itertools.combinations(axes, size + 1))
        phrases: list[str] = []
        for subset in subsets if others.any() else ():
            rest = tuple(axis for axis in range(chosen.ndim) if axis not in subset)
            whole = chosen.any(axis=rest, keepdims=True) & ~others.any(axis=rest, keepdims=True)
            chosen = chosen & ~whole
            positions = np.nonzero(whole)
            names = [manifest.dimensions[axis] for axis in subset]
            levels = [manifest.coordinate(n)[positions[axis]] for n, axis in zip(names, subset, strict=True)]
            if len(subset) == 1 and whole.any():
                phrases.append(f"{names[0]} = {listing(levels[0], last=last)}")
            else:
                for place in zip(*levels, strict=True):
                    pairs = (f"{name} = {label(level)}" for name, level in zip(names, place, strict=True))
                    phrases.append(f"({', '.join(pairs)})")
            if not chosen.any():
                break
        return listing(phrases, _MOST_NAMED, last)


def _common_cells(state: State, selection: Selection) -> np.ndarray:
    """Mark, for each target, the cells in which every estimator that is compared has results.

    Those compared are the estimators that the user has named, or else those that the latest study asks for.
    So an estimator that was dropped takes no cell away from the others. Nor does one that is not yet begun.
    """
    manifest = state.manifest
    begun = selection.mask & (state.done > 0)
    present = begun.any(axis=tuple(range(len(manifest.cell_factors))), keepdims=True)
    asked = np.isin(np.arange(manifest.shape[-1]), manifest.asked["estimator"])
    compared = present if "estimator" in selection.named else present & asked
    return (begun | ~compared).all(axis=-1, keepdims=True)
