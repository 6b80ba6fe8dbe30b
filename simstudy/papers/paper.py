"""Declare a paper, and compare its published figures with ours.

No paper publishes its populations, so a published figure is compared with a *band*: the range that the same
figure covers over fresh draws of the populations. `Reproduction` also has the figures and tables that several
papers' reports share.
"""

import importlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from simstudy import papers
from simstudy.report.document import Exhibit, Section
from simstudy.results import Results
from simstudy.study.measures import Measure
from simstudy.summary.selection import Where
from simstudy.summary.stored import Measures, StoredResults
from simstudy.summary.summary import with_mcse
from simstudy.summary.tables.table import Names, Table
from simstudy.summary.wording import number
from simstudy.survey import Survey

KEYS = ["table", "group", "mechanism", "estimator", "measure"]
"""The columns that identify a published figure."""
COLUMNS = [*KEYS, "published", "published_se", "value", "mcse", "low", "high", "inside"]
"""The columns of comparison.csv."""
CONTENT = 0.95
"""The share of population draws that a band is meant to hold."""


@dataclass(frozen=True, kw_only=True)
class Paper:
    """What the report of one paper needs to know.

    Each paper's folder holds study.toml, any published.csv, and a report.py that defines one of these as
    `PAPER`. A published figure is compared with our average over the cells that its `group` and `mechanism`
    select.

    Args:
        title: The report's title.
        citation: Authors, year, title and journal.
        sections: A function that yields the report's own sections, which follow the comparison.
        groups: The cells that each published `group` stands for. By default the population with that label.
        mechanisms: The same for each published `mechanism`. An empty `Where` selects all cells.
        uncounted: A function that takes a published row, and returns a sentence on why it is shown but not
            counted, or "" if it counts.
        comparison: For a paper that publishes no figures, a function that returns the rows of comparison.csv.
            The report then opens with the paper's own sections.
    """

    title: str
    citation: str
    sections: Callable[["Reproduction"], Iterable[Section]]
    groups: Mapping[str, Where] = field(default_factory=dict)
    mechanisms: Mapping[str, Where] = field(default_factory=dict)
    uncounted: Callable[[Mapping[str, Any]], str] = lambda row: ""
    comparison: Callable[["Reproduction"], pd.DataFrame] | None = None

    def cells(self, group: str, mechanism: str) -> Where:
        """Select the cells behind a published figure."""
        return {
            **self.groups.get(group, {"population": group}),
            **self.mechanisms.get(mechanism, {"mechanism": mechanism}),
        }


class Reproduction(Results):
    """The results of a paper's study.

    The store may hold further draws or levels from earlier runs. They are left out of everything.
    """

    def __init__(self, path: str | os.PathLike[str], survey: Survey) -> None:
        super().__init__(path)
        self.survey = survey
        self.paper: Paper = importlib.import_module(f"{papers.__name__}.{survey.name}.report").PAPER
        labels, asked = self.manifest.labels, self.manifest.asked
        self._filters = ({name: [labels[name][i] for i in asked[name]] for name in labels},)

    @property
    def pooled_factor(self) -> None:
        """A paper's figure is that of one population, so ours is a mean over draws, which are not pooled."""
        return None

    @cached_property
    def published(self) -> pd.DataFrame:
        """The rows of published.csv as text, so that each figure keeps the decimals that were printed."""
        path = papers.study_file(self.name).with_name("published.csv")
        return pd.read_csv(path, dtype=str, keep_default_na=False)

    @cached_property
    def comparison(self) -> pd.DataFrame:
        """The rows of comparison.csv."""
        return self.paper.comparison(self) if self.paper.comparison else self.compare(self.published)

    def compare(self, published: pd.DataFrame, measures: Measures = None) -> pd.DataFrame:
        """Compare rows like those of published.csv with ours. `measures` replace those of the same name."""
        return compare(published, self, self.paper.cells, self.measures(measures) if measures else ())

    def first_draw(self, population: str) -> pd.DataFrame:
        """Return the stored units of a population's first draw."""
        return self.attachment(f"population/{population}").query("draw == 1")

    def over_draws(self) -> list[str]:
        """Return the note that a table needs if its figures are means over population draws."""
        return [f"Means over {self.survey.draws} draws of the populations."] if self.survey.draws else []

    def averages(
        self, groups: Sequence[str], mechanisms: Sequence[str], estimators: Sequence[str], measures: Measures
    ) -> xr.Dataset:
        """Average our figures by the published labels, along the dimensions `populations` and `mechanism`."""

        def average(group: str, mechanism: str) -> xr.Dataset:
            where = {**self.paper.cells(group, mechanism), "estimator": estimators}
            return self.summary(measures, by="estimator", where=where)

        nested = [[average(group, mechanism) for mechanism in mechanisms] for group in groups]
        joined = xr.combine_nested(nested, ["populations", "mechanism"])
        return joined.assign_coords(populations=list(groups), mechanism=list(mechanisms))

    def as_printed(
        self, figures: xr.Dataset, rows: Names, columns: Names, headings: Mapping[str, str], key: str
    ) -> Table:
        """Lay out a table as the papers print theirs, with one decimal and no MCSEs in brackets.

        `key` is the note that explains the `headings`.
        """
        largest = number(float(figures["mcse"].max()), 2)
        error = f"The largest Monte Carlo standard error is {largest}; the CSV file has each."
        notes = [key, *self.over_draws(), error]
        return Table.from_summary(
            figures, rows, columns, digits=1, mcse=False, notes=notes, headings=headings
        )

    def published_table(self, rows: list[str], column: str, headings: Mapping[str, str]) -> Exhibit:
        """Lay out the published Table 1 of the two Beaumont papers, with its standard errors."""
        errors = self.published["published_se"].map(lambda se: se and f" ({se})")
        figures = self.published.assign(figure=self.published["published"] + errors)
        printed = figures.pivot_table("figure", rows, column, aggfunc="first", sort=False)
        printed = printed.rename(columns=headings).rename_axis(columns=None)
        table = Table.from_frame(printed, notes=["The paper's standard errors in brackets."])
        return Exhibit("table1-published", table, "Table 1 as published")


def compare(
    published: pd.DataFrame,
    results: StoredResults,
    cells: Callable[[str, str], Where],
    instead: Sequence[Measure] = (),
) -> pd.DataFrame:
    """Add our `value` and `mcse` to the published rows, and with population draws `low`, `high` and `inside`.

    With draws, `value` is the mean over them, and `mcse` is its error with those populations held fixed.
    `cells` turns a published group and mechanism into a selection. The measures `instead` replace those of
    the same name, to try another reading of the paper.
    """
    has_draws = "draw" in results.manifest.factors
    by = ["draw", "estimator"] if has_draws else ["estimator"]
    replaced = {measure.name: measure for measure in instead}
    found: dict[int, dict[str, float]] = {}
    for (group, mechanism), rows in published.groupby(["group", "mechanism"], sort=False):
        measures = [replaced.get(name, name) for name in rows["measure"].unique()]
        where = {**cells(group, mechanism), "estimator": list(rows["estimator"].unique())}
        found.update(_our_figures(rows, results.summary(measures, by=by, where=where, deviations=True)))
    ours = pd.DataFrame.from_dict(found, orient="index")
    rows = published.join(ours.reindex(columns=["value", "mcse", "low", "high"]))
    figure = rows["published"].astype(float)
    inside = (rows["low"] <= figure) & (figure <= rows["high"])
    return rows.assign(inside=inside.astype("boolean").where(has_draws & figure.notna()))


def band(draws: np.ndarray, printed: str) -> tuple[float, float]:
    """Return the central 95% of a figure's K draws, widened by half a unit of the last printed digit.

    The quantile p is the draw of rank p(K + 1), interpolated (Hyndman and Fan 1996, definition 6). Of the
    usual rules, this is the one whose band holds one more draw, such as the paper's, 95% of the time.
    """
    low, high = np.quantile(draws, [(1 - CONTENT) / 2, (1 + CONTENT) / 2], method="weibull")
    half_unit = 0.5 * 10.0 ** -len(printed.partition(".")[2])
    return low - half_unit, high + half_unit


def expected_share(draws: int) -> float:
    """Return the chance that a band holds one more draw. Under 39 draws it is their range, and holds less."""
    return min(CONTENT, (draws - 1) / (draws + 1))


def _our_figures(rows: pd.DataFrame, summary: xr.Dataset) -> Iterator[tuple[int, dict[str, float]]]:
    """Yield the index of each published row, with our value, its MCSE and any band from their summary."""
    means = summary[["value", "deviation"]]
    if "draw" in summary.dims:
        means = means.mean("draw", skipna=False)
    ours = with_mcse(means)[["value", "mcse"]].to_dataframe(["estimator", "measure"])
    for index, row in rows.iterrows():
        at = {"estimator": row["estimator"], "measure": row["measure"]}
        figure = {name: float(ours.at[tuple(at.values()), name]) for name in ("value", "mcse")}
        if "draw" in summary.dims:
            figure["low"], figure["high"] = band(summary["value"].sel(at).to_numpy(), row["published"])
        yield index, figure


def populations(run: Reproduction, constants: str, spread: str) -> Exhibit:
    """Make Table 1 of the two 1994 papers: each population's model, and its correlation and mean as drawn.

    Each letter of `constants` names a parameter of the model, and `spread` describes the spread of y in
    words.
    """
    rows = {}
    for label, population in run.survey.populations.items():
        stored = run.attachment(f"population/{label}").groupby("draw")
        draws = [units for _, units in stored][: run.survey.draws]
        rows[label] = {name: getattr(population, name) for name in constants} | {
            "Correlation": np.mean([units["x"].corr(units["y"]) for units in draws]),
            "Mean of y": np.mean([units["y"].mean() for units in draws]),
        }
    index = pd.MultiIndex.from_tuples(list(enumerate(rows, 1)), names=["no.", "population"])
    model = (
        f"Given x, y has mean a + bx + cx² and {spread}. All populations share one x, which is drawn again "
        "above 300, where the concave mean would be negative."
    )
    table = Table.from_frame(pd.DataFrame(rows.values(), index), digits=2, notes=[model, *run.over_draws()])
    return Exhibit("table-1", table, "Table 1. The populations")
