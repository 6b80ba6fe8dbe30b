"""A store's numbers as labelled data: what every table, figure and page is made from."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.engine.tally import Kept
from simstudy.errors import InputError, refuse, unknown
from simstudy.store.manifest import changed_parts
from simstudy.store.reader import DamageError, Store, open_store, read_manifest
from simstudy.store.status import FAILURE_COLUMNS, State, read_state
from simstudy.study.measures import ABSOLUTE_ERROR, MEASURES, REJECTED, Measure, Score
from simstudy.summary.replicates import KEEP, kept_as_given, kept_frame, kept_replicates
from simstudy.summary.scores import SCORERS, TileSums
from simstudy.summary.selection import Selection, Where, as_list
from simstudy.summary.summary import is_test, summarize

log = logging.getLogger("simstudy")
T = TypeVar("T")

_NEGLIGIBLE_TRUTH = 0.25
"""In RMSEs of the best estimator. The mean of a truth that varies around 0 is never exactly 0."""
_MOST_READ = 10_000_000
_MOST_SCORED = 10_000
"""Beyond so many kept replicates, or results, the measures that need them must be asked for by name."""
_LOST_SPREAD = (
    "Some estimates vary so little, beside their distance from the truth, that rounding hides their spread. "
    'Figures that need it are left out; with keep = "all" they are taken from the replicates.'
)
_MIXED = "Size is not averaged with power: keep the factors that decide the null hypothesis, or ask for each."

Measures = str | Measure | Sequence[str | Measure] | None


class Headline(NamedTuple):
    """The measures by which a study's estimators are judged."""

    bias: Measure
    accuracy: Measure
    coverage: Measure | None

    @property
    def measures(self) -> list[Measure]:
        return [measure for measure in self if measure is not None]


class StoredResults:
    """It can be opened during a run, and shows the store as it was when first asked."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.store = open_store(path)
        self.manifest = self.store.manifest
        self._said: set[str] = set()
        self._given: dict[Measure, bool] = {}

    @property
    def name(self) -> str:
        return self.manifest.name

    @cached_property
    def state(self) -> State:
        state = self._reading(lambda: read_state(self.store))
        if state.damage:
            log.warning("The store is damaged, and some results count as not done. Run the study again.")
        return state

    @cached_property
    def cells(self) -> xr.Dataset:
        """The summary of every cell by the measures that reports go by, and the size of the truth."""
        size = Measure("size", lambda sums: np.abs(sums["truth"]) / sums["estimates"])
        names = ("bias", "relative_bias", "rmse", "rrmse", "coverage")
        return self.summary([size, *(MEASURES[name] for name in names)])

    @cached_property
    def nulls(self) -> np.ndarray:
        """Over the factors, 1, 0 or −1 for unknown: whether `null` holds, or without it the truth is 0."""
        manifest = self.manifest
        if manifest.null is not None or not manifest.has_truth:
            return manifest.nulls
        nulls, truth = (
            manifest.nulls.copy(),
            np.fmax.reduce(self.cells["value"].sel(measure="size").to_numpy(), -1),
        )
        nulls[np.ix_(*list(Selection(manifest).positions.values())[:-1])] = np.where(
            np.isnan(truth), -1, truth == 0
        )
        return nulls

    @cached_property
    def usual_measures(self) -> list[Measure]:
        """Those that a table shows unasked."""
        manifest, known = self.manifest, self.manifest.catalogue.from_sums
        rejection = self.measures("rejection")
        counts = self.summary([MEASURES["bias"], MEASURES["coverage"], *rejection])["replicates"]
        estimates, intervals, tests = counts.to_numpy().reshape(-1, 3).T > 0
        names = list(manifest.catalogue.returned)
        if manifest.null is not None:
            names = ["size"] * (1 in manifest.nulls) + ["power"] * (0 in manifest.nulls) + names
        elif "p" in manifest.variables or (tests & ~(intervals & manifest.has_truth)).any():
            names = ["rejection", *names]
        if not manifest.has_truth:
            return self.measures(["mean", "empirical_se"] * int(estimates.any()) + names or ["mean"])
        judged = self.headline.measures if estimates.any() or intervals.any() or not names else []
        return [*judged, *(known[name] for name in names)]

    @cached_property
    def effect_factors(self) -> list[str]:
        """In a study of tests, the factors that decide whether the null hypothesis holds."""
        if not any(map(is_test, self.usual_measures)):
            return []
        nulls = np.ma.masked_less(self.nulls, 0)
        factors = enumerate(self.manifest.cell_factors)
        return [
            name for axis, name in factors if np.ma.filled(nulls.min(axis) != nulls.max(axis), False).any()
        ]

    @cached_property
    def headline(self) -> Headline:
        return self.headline_for(None)

    def headline_for(self, where: Where | None) -> Headline:
        """Relative measures, unless some cell's truth is 0 or nearly so. Coverage, if there are intervals."""
        selection = Selection(self.manifest, where)
        whole = Selection(self.manifest).positions
        cells = self.cells.isel(
            {
                name: [whole[name].index(i) for i in selection.positions[name]]
                for name in self.manifest.factors
            }
        )
        truth, rmse = (cells["value"].sel(measure=name).to_numpy() for name in ("size", "rmse"))
        best = np.fmin.reduce(rmse, axis=-1, keepdims=True)
        relative = not (truth <= _NEGLIGIBLE_TRUTH * best).any()
        bias, accuracy = ("relative_bias", "rrmse") if relative else ("bias", "rmse")
        intervals = cells["replicates"].sel(measure="coverage").any()
        return Headline(MEASURES[bias], MEASURES[accuracy], MEASURES["coverage"] if intervals else None)

    def gives(self, measure: Measure) -> bool:
        """Whether any replicate counts towards `measure`."""
        if measure not in self._given:
            self._given[measure] = bool(self.summary(measure)["replicates"].any())
        return self._given[measure]

    def summary(
        self,
        measures: Measures = None,
        *,
        by: str | Sequence[str] | None = None,
        where: Where | None = None,
        reference: str | None = None,
        deviations: bool = False,
    ) -> xr.Dataset:
        """Measures for each cell and estimator, or averaged over all that `by` leaves out.

        Args:
            measures: Names, or `Measure` values. By default all but `seconds` and the relative ones.
            by: The dimensions and groups to keep. By default every factor, and `estimator`. Targets are kept
                apart unless a group of them is named.
            where: The levels to use, such as `{"shape": "ratio", "rate": [0.1, 0.2]}`.
            reference: The estimator that `relative_precision` and `relative_efficiency` compare with.
            deviations: Also give the jackknife's deviations, for the MCSE of further sums and differences.

        Returns:
            `value`, `mcse`, `replicates` (used), `failed`, `cells` (averaged) and `complete`. An average
            weighs cells equally. It skips those not yet begun, and is NaN if another has no value.
        """
        selection, chosen = Selection(self.manifest, where), self.measures(measures, reference)
        kept = list(self.manifest.dimensions) if by is None else as_list(by)
        selection.require_names(kept)
        refuse(f"{name} is named twice. Name it once." for name in kept if kept.count(name) > 1)
        kept = selection.unnamed_targets(kept) + kept
        nulls = self.nulls if any(map(is_test, chosen)) else self.manifest.nulls
        summary = self._reading(
            lambda: summarize(self._sums, self.state, selection, kept, chosen, nulls, deviations)
        )
        mixed = summary.attrs.pop("mixed") and measures is not None
        lost = self._sums.lost_spread and (summary["value"].isnull() & (summary["replicates"] > 1)).any()
        notes = [_MIXED] * bool(mixed) + [_LOST_SPREAD] * bool(lost)
        for note in set(notes) - self._said:
            self._said.add(note)
            log.warning("%s", note)
        return summary.assign_attrs({"study": self.name} | ({"notes": " ".join(notes)} if notes else {}))

    def measures(self, chosen: Measures = None, reference: str | None = None) -> list[Measure]:
        """The study's measures, or the chosen ones."""
        names = list(self._all_measures(reference)) if chosen is None else as_list(chosen)
        refuse([] if names else ["no measure is named. Name at least one measure."])
        found: list[Measure] = []
        faults: list[str] = []
        for name in dict.fromkeys(names):
            try:
                found.append(name if isinstance(name, Measure) else self._named(name, reference))
            except InputError as error:
                faults += error.faults
        refuse(faults)
        return found

    def kept_apart(self, by: Sequence[str], measures: Sequence[Measure], where: Where | None) -> list[str]:
        """The factors that must join `by`, lest targets be averaged, or size with power."""
        selection = Selection(self.manifest, where)
        apart = selection.unnamed_targets(by)
        if not any(is_test(measure) and measure.null is None for measure in measures):
            return apart
        index = np.ix_(*selection.positions.values())
        nulls = np.broadcast_to(self.nulls[..., None], self.manifest.shape)[index]
        nulls = np.ma.masked_array(nulls, self.state.done[index] == 0)
        for axis, name in enumerate(self.manifest.factors):
            differs = np.ma.filled(nulls.min(axis) != nulls.max(axis), False).any()
            is_unknown = nulls.shape[axis] > 1 and np.ma.filled(nulls < 0, False).any()
            if (differs or is_unknown) and name not in (*by, *apart):
                apart.append(name)
        return apart

    def replicates(self, where: Where | None = None, samples: int | None = None) -> xr.Dataset:
        """The kept replicates of the first `samples`: `estimate`, `variance`, `low`, `high` and `truth`.

        `p`, `df` and scores are there if any estimator gives them.
        """
        selection = Selection(self.manifest, where)
        return self._reading(lambda: kept_replicates(self.store, self.state, selection, samples))

    def replicates_as_given(self, where: Where, samples: int) -> Kept:
        """The stored variables behind `replicates`, with no interval or p-value filled in."""
        selection = Selection(self.manifest, where)
        return self._reading(lambda: kept_as_given(self.store, self.state, selection, samples))

    def replicates_frame(self, where: Where | None = None, samples: int | None = None) -> pd.DataFrame:
        """`replicates` with a row for each, and always with `se` and `p`."""
        selection = Selection(self.manifest, where)
        return self._reading(lambda: kept_frame(self.store, self.state, selection, samples))

    def failures(self) -> pd.DataFrame:
        """Replicates that failed or were noted, by cell, estimator and cause, with the first to replay."""
        return pd.DataFrame(
            self.state.failures(),
            columns=[*self.manifest.dimensions, *FAILURE_COLUMNS],
        )

    def attachment(self, name: str) -> pd.DataFrame:
        """A table stored beside the results, such as "population/LABEL"."""
        refuse(
            []
            if name in self.manifest.attachments
            else [unknown("attachment", name, self.manifest.attachments)]
        )
        return pd.DataFrame(self.store.attachment(name))

    @cached_property
    def _sums(self) -> TileSums:
        return TileSums(self.store, self.state)

    def _all_measures(self, reference: str | None) -> Iterator[str]:
        manifest, done = self.manifest, self.state.done
        yield from manifest.catalogue.from_sums
        kept = np.minimum(done, manifest.capacity).sum() * manifest.kept_responses
        if manifest.kept_responses and kept <= _MOST_READ and done.size <= _MOST_SCORED:
            yield from manifest.catalogue.from_replicates
        if reference is not None:
            yield from ["relative_precision", *["relative_efficiency"] * manifest.has_truth]

    def _named(self, name: str, reference: str | None) -> Measure:
        manifest = self.manifest
        measure = manifest.catalogue.named(name, reference)
        summed = (
            measure.score in (ABSOLUTE_ERROR, Score(REJECTED, manifest.alpha))
            or measure.count in manifest.statistics
        )
        if measure.score and measure.score.name in SCORERS and not (summed or manifest.kept_responses):
            raise InputError(f"{name} is taken from replicates, and this store keeps none. {KEEP}")
        return measure

    def _reading(self, read: Callable[[], T]) -> T:
        """What `read` gives, from chunks that did not change their layout meanwhile."""
        self._follow()
        while True:
            try:
                found = read()
            except DamageError:
                if not self._follow():
                    raise
            else:
                if not self._follow():
                    return found

    def _follow(self) -> bool:
        """Take on the store's layout, and tell whether it is new. Growth leaves these results as they are."""
        now = read_manifest(self.store.location)
        if now is None or now.erasures != self.manifest.erasures or any(changed_parts(self.manifest, now)):
            raise InputError(
                f"{self.store.location} has been recomputed or removed since these results were opened. "
                "Open it again; to compare two versions, give them different labels or stores."
            )
        if now.layout == self.manifest.layout:
            return False
        self.manifest = self.manifest.replace(**now.layout)
        self.store = Store(self.store.location, self.manifest)
        vars(self).pop("_sums", None)
        if "state" in vars(self):
            self.state.manifest = self.manifest
        return True
