"""Read a store's results as labelled data and as tables, from which every figure and page is made."""

import copy
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.engine.tally import Kept
from simstudy.errors import InputError, refuse, unknown
from simstudy.store.reader import open_store
from simstudy.store.snapshot import Snapshot, require_only_growth
from simstudy.store.status import FAILURE_COLUMNS, State
from simstudy.study.measures import ABSOLUTE_ERROR, GROUPS, MEASURES, REJECTED, Measure, Score, mean_truth
from simstudy.summary.hypotheses import Hypotheses
from simstudy.summary.replicates import KEEP, SCORERS, kept_as_given, kept_frame, kept_replicates
from simstudy.summary.selection import Selection, Where, as_list
from simstudy.summary.summary import Summary, TileSums, is_test, summarize
from simstudy.summary.tables.table import Digits, Names, Table, basis_notes
from simstudy.summary.wording import heading, selected

log = logging.getLogger("simstudy")
T = TypeVar("T")

_NEGLIGIBLE_TRUTH = 0.25
"""A truth counts as zero if it lies within this many RMSEs of zero, by the best estimator's RMSE.

A tolerance is needed because the mean of a truth that varies around 0 is never exactly 0.
"""
_MOST_READ = 10_000_000
"""With more kept replicates than this, measures that need the replicates are computed only on request."""
_MOST_SCORED = 10_000
"""The same limit, for the number of combinations of cell, target and estimator."""
_MOST_FIGURES = 200_000
"""A table with more figures than this is refused."""
_LOST_SPREAD = (
    "Some estimates vary so little, beside their distance from the truth, that rounding hides their spread. "
    'Figures that need it are left out; with keep = "all" they are taken from the replicates.'
)
_MIXED = "Size is not averaged with power: keep the factors that decide the null hypothesis, or ask for each."
_NO_NULL = (
    "It is not known where the null hypothesis holds, so rejection rates are not averaged over cells with "
    "different truths. Give the study the argument null to get size and power."
)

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
    """The numbers in a store, and tables of them. The public `Results` adds figures and reports.

    A store can be opened during a run. The results then stay as they were when they were first read.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.store = open_store(path)
        self.manifest = self.store.manifest
        self._warned_of: set[str] = set()
        self._given: dict[Measure, bool] = {}
        self._filters: tuple[Where, ...] = ()
        """The filters that apply to everything that is read."""
        self._whole: StoredResults | None = None
        """The results from which these were narrowed, if any."""

    @property
    def name(self) -> str:
        """The name of the study."""
        return self.manifest.name

    @property
    def pooled_factor(self) -> str | None:
        """The factor whose sums are pooled rather than averaged, if any, such as a survey's `draw`."""
        return self.manifest.pooled_factor

    @property
    def factors(self) -> list[str]:
        """The dimensions by which a report tells cells apart: all but the estimator and a pooled factor."""
        return [name for name in self.manifest.factors if name != self.pooled_factor]

    @property
    def is_narrowed(self) -> bool:
        """Whether a user's `where` has narrowed these results to a part of the store."""
        return self._whole is not None

    @cached_property
    def state(self) -> State:
        """How many samples are done in each cell, and which replicates failed."""
        return self._stored_state.within(self.select().mask) if self._filters else self._stored_state

    @cached_property
    def cells(self) -> xr.Dataset:
        """The measures on which reports rely, for every cell. The measure `size` is the absolute truth."""
        size = Measure("size", lambda sums: np.abs(mean_truth(sums)))
        names = ("bias", "relative_bias", "rmse", "rrmse", "coverage")
        return self.summary([size, *(MEASURES[name] for name in names)], by=[*self.factors, "estimator"])

    @cached_property
    def nulls(self) -> np.ndarray:
        """Whether the null hypothesis holds, as an array over the factors: 1 (yes), 0 (no) or −1 (unknown).

        If the study has no `null`, the hypothesis is inferred from the truth where that is possible.
        """
        return np.where(self.select().mask.any(axis=-1), self._hypotheses.nulls, -1)

    @property
    def draws(self) -> int | None:
        """The fewest levels of the pooled factor that any begun cell has, or None if nothing is pooled."""
        if self.pooled_factor is None or self.select().size(self.pooled_factor) == 1:
            return None
        begun = (self.state.done > 0).sum(axis=self.manifest.dimensions.index(self.pooled_factor))
        return int(np.min(begun, where=begun > 0, initial=self.select().size(self.pooled_factor)))

    @property
    def jackknife_groups(self) -> int:
        """The fewest groups of samples or of draws on which the MCSE of a cell rests."""
        done = self.state.done
        return min(self.draws or int(np.min(done, where=done > 0, initial=GROUPS)), GROUPS)

    def select(self, where: Where | None = None) -> Selection:
        """Select cells and estimators among those that these results cover. Reports use this internally.

        Args:
            where: The levels to use, as in `summary`. By default all.
        """
        return Selection(self.manifest, *self._filters, where)

    def narrowed(self, where: Where | None) -> Self:
        """Return these results as if the store held only some levels. Reports use this internally.

        Args:
            where: The levels to use, as in `summary`, or None for all.
        """
        if not where:
            return self
        selection = self.select({name: as_list(levels) for name, levels in where.items()})
        if not self.state.wanted[selection.mask].any():
            raise InputError(f"the study has no cell with {selected(selection)}. Select other levels.")
        narrow = copy.copy(self)
        for name in ("state", "cells", "nulls", "usual_measures", "effect_factors", "headline"):
            vars(narrow).pop(name, None)
        narrow._filters, narrow._whole, narrow._given = (selection.filters,), self, {}
        return narrow

    @cached_property
    def usual_measures(self) -> list[Measure]:
        """The measures that a table shows by default, which depend on what the estimators give."""
        estimates, intervals, tests = self._what_is_given()
        manifest, known = self.manifest, self.manifest.catalogue.from_sums
        names = list(manifest.catalogue.returned)
        if manifest.null is not None:
            names = [name for name, null in (("size", 1), ("power", 0)) if null in self.nulls] + names
        elif (tests & (("p" in manifest.variables) | ~(intervals & manifest.has_truth))).any():
            names = ["rejection", *names]
        if not manifest.has_truth:
            if estimates.any():
                names = ["mean", "empirical_se", *names]
            return self.measures(names or ["mean"])
        judged = self.headline.measures if estimates.any() or intervals.any() or not names else []
        return [*judged, *(known[name] for name in names)]

    @cached_property
    def effect_factors(self) -> list[str]:
        """In a study of tests, the factors that decide whether the null hypothesis holds."""
        if not any(map(is_test, self.usual_measures)):
            return []
        has_kind = (self.nulls >= 0) | (self.state.useful.any(axis=-1) & (self._hypotheses.kinds != 0))
        kinds = np.ma.masked_array(self._hypotheses.kinds, ~has_kind)
        return [name for axis, name in enumerate(self.manifest.cell_factors) if _varies(kinds, axis)]

    @cached_property
    def headline(self) -> Headline:
        """The measures of bias, accuracy and coverage by which the whole study is judged."""
        return self.headline_for(None)

    def headline_for(self, where: Where | None) -> Headline:
        """Choose the measures of bias, accuracy and coverage for some cells. Reports use this internally.

        Args:
            where: The levels to use, as in `summary`, or None for all.

        Returns:
            Relative bias and relative RMSE, or plain bias and RMSE if the truth is zero or nearly so in some
            cell. Coverage is included if any estimator gives intervals.
        """
        chosen, whole = self.select(where).positions, self.select().positions
        at = {name: [whole[name].index(i) for i in chosen[name]] for name in self.factors}
        cells = self.cells.isel(at)
        truth, rmse = (cells["value"].sel(measure=name).to_numpy() for name in ("size", "rmse"))
        best = np.fmin.reduce(rmse, axis=-1, keepdims=True)
        relative = not (truth <= _NEGLIGIBLE_TRUTH * best).any()
        bias, accuracy = ("relative_bias", "rrmse") if relative else ("bias", "rmse")
        intervals = cells["replicates"].sel(measure="coverage").any()
        return Headline(MEASURES[bias], MEASURES[accuracy], MEASURES["coverage"] if intervals else None)

    def gives(self, measure: Measure) -> bool:
        """Tell whether any replicate counts towards a measure. Reports use this internally.

        Args:
            measure: A `Measure`, such as one that `measures` returns.
        """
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
        """Compute performance measures with their Monte Carlo standard errors (MCSE), as an xarray dataset.

        Use it to go on computing with the results. For a pandas data frame use `to_frame`, and for display
        use `table`. Each measure is taken in each cell first, and then averaged over the dimensions that `by`
        leaves out. An average weighs cells equally. It takes only the cells in which every estimator that is
        compared has been run, and is NaN if any of these has no value. A survey's draws are pooled before the
        measure is taken, unless `by` keeps them.

        Args:
            measures: One or several names, such as "rmse" or "coverage@90", or `Measure` values. By default
                all that the study has, apart from `seconds` and, without `reference`, those that need one. In
                a very large store the default also omits those that are computed from kept replicates.
            by: The dimensions and groups to keep. By default every factor, and "estimator". Targets are
                always kept apart, unless a group of targets is named.
            where: The levels to use, such as `{"shape": "ratio", "rate": [0.1, 0.2]}`. By default all.
            reference: The label of the estimator with which `relative_precision` and `relative_efficiency`
                compare the others. By default there is none.
            deviations: If True, also return the variable `deviation`, with one jackknife deviation for each
                group of samples. It gives the MCSE of further sums and differences. By default False.

        Returns:
            A dataset over the dimensions of `by` and `measure`. Its variables are `value`, `mcse`,
            `replicates` (the number used), `failed`, `cells` (the number averaged) and `complete`. Where
            they apply, `cells_left_out` counts the cells that an average leaves out because another estimator
            lacks them, and `cells_lacking` those that other averages have and this one does not. The
            attribute `notes` then names these cells. It also says if too few draws are pooled.
        """
        kept = list(self.manifest.dimensions) if by is None else as_list(by)
        found = self.annotated(self.measures(measures, reference), kept, where, deviations, measures is None)
        notes = {"notes": " ".join(found.notes)} if found.notes else {}
        return found.figures.assign_attrs({"study": self.name} | notes)

    def annotated(
        self,
        measures: Sequence[Measure],
        by: Sequence[str],
        where: Where | None,
        deviations: bool = False,
        may_mix: bool = False,
    ) -> Summary:
        """Compute a `summary` with the notes that go below it. Tables and figures use this internally.

        Args:
            measures: The `Measure` values to compute.
            by: The dimensions and groups to keep.
            where: The levels to use, or None for all.
            deviations: Whether to keep the jackknife's deviations. By default False.
            may_mix: If True, a rejection rate that is NaN because it would mix size with power gets no note.
        """
        selection, kept = self.select(where), list(by)
        selection.require_names(kept)
        refuse(f"{name} is named twice. Name it once." for name in kept if kept.count(name) > 1)
        kept = selection.unnamed_targets(kept) + kept
        known = self._hypotheses if any(map(is_test, measures)) else Hypotheses.stated(self.manifest)
        found = self._read_consistently(
            lambda: summarize(
                self._sums, self.state, selection, kept, measures, known, self.pooled_factor, deviations
            )
        )
        figures, warnings = found.figures, []
        if found.is_mixed and not may_mix:
            warnings.append(_NO_NULL if self._has_unknown_nulls(selection) else _MIXED)
        if self._sums.lost_spread and (figures["value"].isnull() & (figures["replicates"] > 1)).any():
            warnings.append(_LOST_SPREAD)
        for note in set(warnings) - self._warned_of:
            self._warned_of.add(note)
            log.warning("%s", note)
        return found._replace(notes=[*found.notes, *warnings])

    def table(
        self,
        rows: Names = (),
        columns: Names = (),
        measures: Measures = None,
        *,
        where: Where | None = None,
        reference: str | None = None,
        digits: Digits = None,
        mcse: bool = True,
        caption: str = "",
    ) -> Table:
        """Make a table of measures, averaged over every factor that it does not name.

        Estimators and targets are never averaged, unless you name a group of them. Nor is size averaged with
        power. The dimensions that keep these apart are added as the innermost rows.

        Args:
            rows: What goes down the side, outermost first: one or several factors, groups, "estimator" or
                "measure". By default only the estimators.
            columns: What goes across the top, in the same way. Unless "measure" is named in `rows` or
                `columns`, the measures are the innermost columns.
            measures: One or several names, such as "rmse" or "coverage@90", or `Measure` values. By default
                bias, RMSE and coverage, and any tests and scores. Bias and RMSE are then relative to the
                truth, unless it is near zero in some cell.
            where: The levels to use, such as `{"shape": "ratio", "rate": [0.1, 0.2]}`. By default all.
            reference: The label of the estimator with which `relative_precision` and `relative_efficiency`
                compare the others. By default there is none.
            digits: The number of decimals, or a dict of them by measure. By default each figure gets the
                decimals that its Monte Carlo standard error (MCSE) supports.
            mcse: Whether to show the MCSE in brackets. By default True.
            caption: The title above the table. By default there is none, or the measure's title if no column
                names it.

        Returns:
            A `Table`, which you can print, or write as Markdown, HTML, LaTeX or CSV.
        """
        down, across, selection = as_list(rows), as_list(columns), self.select(where)
        by = [name for name in (*down, *across) if name != "measure"]
        selection.require_names(by)
        chosen = self.usual_measures if measures is None else self.measures(measures, reference)
        by += self.kept_apart(by, chosen, where) + selection.unnamed_estimators(by)
        summary, scope, remarks, _ = self.annotated(chosen, by, where)
        if summary["value"].size > _MOST_FIGURES:
            raise InputError(
                f"this table would hold {summary['value'].size:,} figures; the limit is {_MOST_FIGURES:,}. "
                "Name fewer dimensions, filter them, or use export."
            )
        titles = {measure.name: heading(measure) for measure in chosen}
        if len(chosen) == 1 and across and "measure" not in (*down, *across):
            summary, caption = summary.squeeze("measure"), caption or heading(chosen[0])
        if any(map(is_test, chosen)) and self._has_unknown_nulls(selection) and _NO_NULL not in remarks:
            remarks.append(_NO_NULL)
        notes = [scope, *remarks, *basis_notes(self.state, chosen)]
        return Table.from_summary(
            summary, down, across, digits=digits, mcse=mcse, caption=caption, notes=notes, headings=titles
        )

    def measures(self, chosen: Measures = None, reference: str | None = None) -> list[Measure]:
        """Look up measures by name, or list all that the study has.

        Args:
            chosen: One or several names or `Measure` values. By default those that `summary` gives.
            reference: The label of the estimator with which `relative_precision` and `relative_efficiency`
                compare the others. By default there is none.

        Returns:
            A list of `Measure` values, each with its `name` and `title`.
        """
        names = list(self._all_measures(reference)) if chosen is None else as_list(chosen)
        if not names:
            raise InputError("no measure is named. Name at least one measure.")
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
        """Find the dimensions over which a table or figure must not average. Reports use this internally.

        Args:
            by: The dimensions and groups that are kept already.
            measures: The `Measure` values to be shown.
            where: The levels to use, as in `summary`, or None for all.

        Returns:
            The dimensions to add to `by`, so that neither targets nor size and power are averaged together.
        """
        selection = self.select(where)
        apart = selection.unnamed_targets(by)
        if not any(is_test(measure) and measure.null is None for measure in measures):
            return apart
        index = selection.index
        kinds = np.broadcast_to(self._hypotheses.kinds[..., None], self.manifest.shape)[index]
        nulls = np.broadcast_to(self.nulls[..., None], self.manifest.shape)[index]
        is_begun = self.state.done[index] > 0
        # Where neither the null hypothesis nor the truth is known, any factor may decide the hypothesis.
        is_unknown = (is_begun & (nulls < 0) & (kinds == 0)).any()
        for axis, name in enumerate(self.manifest.factors):
            may_decide = is_unknown and kinds.shape[axis] > 1 and name in self.factors
            if (_varies(np.ma.masked_array(kinds, ~is_begun), axis) or may_decide) and name not in (
                *by,
                *apart,
            ):
                apart.append(name)
        return apart

    def replicates(self, where: Where | None = None, samples: int | None = None) -> xr.Dataset:
        """Read the individual replicates that the store has kept, as an xarray dataset.

        Use it for an analysis that no measure offers. The study's `keep` and `keep_samples` decide which
        replicates are kept.

        Args:
            where: The levels to use, such as `{"n": 20, "estimator": "mean"}`. By default all.
            samples: Read only this many samples of each cell, from the first on. By default all.

        Returns:
            A dataset over the factors, `estimator`, `sample` and `response`. Its variables are `estimate`,
            `variance`, `low`, `high` and `truth`, and also `p`, `df` and scores if any estimator gives them.
        """
        selection = self.select(where)
        return self._read_consistently(lambda: kept_replicates(self.store, self.state, selection, samples))

    def replicates_as_given(self, where: Where, samples: int) -> Kept:
        """Read kept replicates without deriving intervals or p-values. Figures use this internally.

        Args:
            where: The levels to use, as in `replicates`.
            samples: The number of samples to read from each cell.

        Returns:
            A NumPy array for each stored variable, by name.
        """
        selection = self.select(where)
        return self._read_consistently(lambda: kept_as_given(self.store, self.state, selection, samples))

    def replicates_frame(self, where: Where | None = None, samples: int | None = None) -> pd.DataFrame:
        """Read the individual replicates that the store has kept, as a pandas data frame.

        Args:
            where: The levels to use, such as `{"n": 20, "estimator": "mean"}`. By default all.
            samples: Read only this many samples of each cell, from the first on. By default all.

        Returns:
            One row for each kept replicate, including those that failed. The columns are the dimensions and
            variables of `replicates`, and always include `se` and `p`.
        """
        selection = self.select(where)
        return self._read_consistently(lambda: kept_frame(self.store, self.state, selection, samples))

    def failures(self) -> pd.DataFrame:
        """List the replicates that failed, gave warnings or were noted, counted by cause.

        Returns:
            A data frame with one row for each cell, estimator and cause. After the labels come `effect` (such
            as "no estimate" or "noted"), `cause`, the number of `replicates`, and the `sample` and `response`
            of the first such replicate, which you can pass to `simstudy.replay`.
        """
        return pd.DataFrame(self.state.failures(), columns=[*self.manifest.dimensions, *FAILURE_COLUMNS])

    def attachment(self, name: str) -> pd.DataFrame:
        """Read a table that the study stored beside its results.

        Args:
            name: The table's name. A survey stores the units of each population as "population/LABEL", and
                the response curve of each mechanism as "response/LABEL".

        Returns:
            The table, as a data frame.
        """
        if name not in self.manifest.attachments:
            raise InputError(unknown("attachment", name, self.manifest.attachments))
        return pd.DataFrame(self._read_consistently(lambda: self.store.attachment(name)))

    @cached_property
    def _stored_state(self) -> State:
        """The state of the whole store, whatever these results are narrowed to."""
        self.store, state = Snapshot.take(self.store)
        self.manifest = state.manifest
        if state.damage:
            log.warning(
                "The store is damaged, and some results count as not done: %s. Run the study again.",
                state.damage[0],
            )
        return state

    @cached_property
    def _sums(self) -> TileSums:
        return TileSums(self.store, self._stored_state)

    @cached_property
    def _hypotheses(self) -> Hypotheses:
        """What the study's `null` or its truth says of each cell. A selection of cells does not change it."""
        manifest = self.manifest
        if self._whole is not None:
            return self._whole._hypotheses
        if manifest.null is not None or not manifest.has_truth:
            return Hypotheses.stated(manifest)
        found = self.summary(Measure("truth", mean_truth), by=[*self.factors, "estimator"])[
            "value"
        ].to_numpy()
        truth, positions = np.full(manifest.shape[:-1], np.nan), self.select().positions
        pooled = [axis for axis, name in enumerate(manifest.factors) if name not in self.factors]
        at = np.ix_(*(positions[name] for name in manifest.factors))
        truth[at] = np.expand_dims(np.fmax.reduce(found[..., 0], -1), pooled)
        state, (_, intervals, tests) = self.state, self._what_is_given()
        has_own_test = np.where(state.witnessed, ~state.misses_truth, "p" in manifest.variables)
        return Hypotheses.inferred(manifest, truth, (tests & (has_own_test | ~intervals)).any(axis=-1))

    def _has_unknown_nulls(self, selection: Selection) -> bool:
        """Tell whether some selected cell has a truth from which its hypothesis cannot be inferred."""
        is_unknown = (self._hypotheses.nulls < 0) & (self._hypotheses.kinds != 0)
        return bool((is_unknown[..., None] & selection.mask).any())

    def _what_is_given(self) -> np.ndarray:
        """Tell for each result whether it has estimates, whether intervals, and whether tests."""
        measures = [MEASURES["bias"], MEASURES["coverage"], *self.measures("rejection")]
        by, known = self.manifest.dimensions, Hypotheses.stated(self.manifest)
        found = self._read_consistently(
            lambda: summarize(self._sums, self.state, self.select(), by, measures, known, None, False)
        )
        given = np.zeros((*self.manifest.shape, len(measures)), bool)
        given[self.select().index] = found.figures["replicates"].to_numpy() > 0
        return np.moveaxis(given, -1, 0)

    def _all_measures(self, reference: str | None) -> Iterator[str]:
        """Yield the names of the measures that `summary` gives by default."""
        done, manifest = self.state.done, self.manifest  # The first read may bring new scores.
        yield from manifest.catalogue.from_sums
        kept = np.minimum(done, manifest.capacity).sum() * manifest.kept_responses
        if manifest.kept_responses and kept <= _MOST_READ and done.size <= _MOST_SCORED:
            yield from manifest.catalogue.from_replicates
        if reference is not None:
            yield "relative_precision"
            if manifest.has_truth:
                yield "relative_efficiency"

    def _named(self, name: str, reference: str | None) -> Measure:
        """Look up one measure, and refuse it if it needs replicates that the store does not keep."""
        manifest = self.manifest
        measure = manifest.catalogue.named(name, reference)
        summed = (
            measure.score in (ABSOLUTE_ERROR, Score(REJECTED, manifest.alpha))
            or measure.count in manifest.statistics
        )
        if measure.score and measure.score.name in SCORERS and not (summed or manifest.kept_responses):
            raise InputError(f"{name} is taken from replicates, and this store keeps none. {KEEP}")
        return measure

    def _read_consistently(self, read: Callable[[], T]) -> T:
        """Call `read` once the store is a snapshot, unless results have been discarded since."""
        require_only_growth(self._stored_state.manifest, self.store.location)
        return read()


def _varies(values: np.ma.MaskedArray, axis: int) -> bool:
    """Tell whether any two values that are not masked differ along an axis."""
    return bool(np.ma.filled(values.min(axis) != values.max(axis), False).any())
