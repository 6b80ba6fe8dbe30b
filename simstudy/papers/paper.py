"""What a paper's folder declares, and the results that its report is written from.

Tables in the layouts that Rancourt, Lee and Särndal use in both their papers.
"""

import importlib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from simstudy import papers
from simstudy.papers.comparison import compare, read_published
from simstudy.report.document import Exhibit, Section
from simstudy.results import Results
from simstudy.summary.selection import Where, number
from simstudy.summary.stored import Measures
from simstudy.summary.tables.table import Table
from simstudy.survey import Survey


@dataclass(frozen=True, kw_only=True)
class Paper:
    """The `PAPER` of a folder's report.py, which lies beside study.toml and published.csv.

    A published figure is compared with the average over all the cells that its `group` and `mechanism` pick.

    Args:
        title: The report's title.
        citation: Authors, year, title and journal.
        sections: The report's own sections, which follow the comparison.
        groups: The cells that each published `group` means. By default, the population of that label.
        mechanisms: Likewise for `mechanism`. An empty `Where` means all.
        uncounted: Why a published row is shown but not counted, as a sentence; "" if it counts.
        comparison: The rows of comparison.csv, for a paper that publishes no figures. Its report then
            opens with its own sections.
    """

    title: str
    citation: str
    sections: Callable[["Reproduction"], Iterable[Section]]
    groups: Mapping[str, Where] = field(default_factory=dict)
    mechanisms: Mapping[str, Where] = field(default_factory=dict)
    uncounted: Callable[[Mapping[str, Any]], str] = lambda row: ""
    comparison: Callable[["Reproduction"], pd.DataFrame] | None = None

    def cells(self, group: str, mechanism: str) -> Where:
        """The cells behind a published figure."""
        return {
            **self.groups.get(group, {"population": group}),
            **self.mechanisms.get(mechanism, {"mechanism": mechanism}),
        }


class Reproduction(Results):
    """A paper's results. Further draws or levels that its store may hold stay out of every figure."""

    def __init__(self, path: str | os.PathLike[str], survey: Survey) -> None:
        super().__init__(path)
        self.survey = survey
        self.paper: Paper = importlib.import_module(f"{papers.__name__}.{survey.name}.report").PAPER

    def summary(
        self,
        measures: Measures = None,
        *,
        by: str | Sequence[str] | None = None,
        where: Where | None = None,
        reference: str | None = None,
        deviations: bool = False,
    ) -> xr.Dataset:
        labels = self.manifest.labels
        asked = {
            name: [labels[name][i] for i in positions] for name, positions in self.manifest.asked.items()
        }
        return super().summary(
            measures, by=by, where={**asked, **(where or {})}, reference=reference, deviations=deviations
        )

    @cached_property
    def published(self) -> pd.DataFrame:
        return read_published(papers.study_file(self.name).with_name("published.csv"))

    @cached_property
    def comparison(self) -> pd.DataFrame:
        """The rows of comparison.csv."""
        return self.paper.comparison(self) if self.paper.comparison else self.compare(self.published)

    def compare(self, published: pd.DataFrame, measures: Measures = None) -> pd.DataFrame:
        """Set rows like those of `published` beside ours. `measures` stand in for those of the same name."""
        return compare(published, self, self.paper.cells, self.measures(measures) if measures else ())


def averages(
    run: Reproduction,
    groups: Sequence[str],
    mechanisms: Sequence[str],
    estimators: Sequence[str],
    measures: Sequence[str],
) -> xr.Dataset:
    """Our figures by the published labels, with the dimensions `populations` and `mechanism`."""

    def average(group: str, mechanism: str) -> xr.Dataset:
        where = {**run.paper.cells(group, mechanism), "estimator": estimators}
        return run.summary(measures, by="estimator", where=where)

    nested = [[average(group, mechanism) for mechanism in mechanisms] for group in groups]
    joined = xr.combine_nested(nested, ["populations", "mechanism"])
    return joined.assign_coords(populations=list(groups), mechanism=list(mechanisms))


def as_printed(
    figures: xr.Dataset,
    rows: Sequence[str],
    columns: Sequence[str],
    headings: Mapping[str, str],
    notes: Sequence[str],
) -> Table:
    """One decimal and no brackets, as in print."""
    largest = number(float(figures["mcse"].max()), 2)
    notes = [*notes, f"The largest Monte Carlo standard error is {largest}; the CSV file has each."]
    return Table.from_summary(figures, rows, columns, digits=1, mcse=False, notes=notes, headings=headings)


def over_draws(run: Reproduction) -> list[str]:
    """The note that a table needs if its figures are means over population draws."""
    return [f"Means over {run.survey.draws} draws of the populations."] if run.survey.draws else []


def populations(run: Reproduction, constants: str, spread: str) -> Exhibit:
    """Table 1: each population's `constants`, and its correlation and mean as drawn."""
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
    table = Table.from_frame(pd.DataFrame(rows.values(), index), digits=2, notes=[model, *over_draws(run)])
    return Exhibit("table-1", table, "Table 1. The populations")


def first_draw(run: Reproduction, population: str) -> pd.DataFrame:
    return run.attachment(f"population/{population}").query("draw == 1")
