"""Fetch the numbers behind a figure, and draw the elements that several figures share."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullLocator

from simstudy.errors import InputError
from simstudy.report.plots.style import REFERENCE, Look, is_narrow, looks, wrapped
from simstudy.study.measures import Measure
from simstudy.summary.criteria import ideal
from simstudy.summary.selection import Where
from simstudy.summary.stored import StoredResults
from simstudy.summary.tables.formats import flat_heading
from simstudy.summary.tables.table import basis_notes
from simstudy.summary.wording import heading, label, ticks

BAND = 2
"""The half-width of bands and bars, in MCSEs."""
MOST_PANELS = 48


class NothingToDrawError(InputError):
    """The figure would be empty."""


class TooMuchToDrawError(InputError):
    """The figure would be too crowded to read."""


@dataclass(frozen=True)
class PlotData:
    """One measure along some dimensions, with its title, its ideal value and the note for the small print."""

    value: xr.DataArray
    mcse: xr.DataArray
    title: str
    ideal: float | None
    note: str
    one_scale: bool
    """Whether panels may share an axis. They may not if they show targets that each have their own units."""
    looks: dict[Any, Look]
    """The look of each estimator, in the order of the values. It is empty if estimators are not kept."""

    def combinations(self, names: Sequence[str]) -> list[tuple[Any, ...]]:
        """Return every combination of the levels of `names`, in the order that `arrays` uses."""
        return list(itertools.product(*(self.value[name].to_numpy().tolist() for name in names)))

    def arrays(self, *sides: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return values and MCSEs with one axis for each of `sides`, which runs over its combinations."""
        shape = [math.prod(self.value.sizes[name] for name in side) for side in sides]
        value, mcse = (v.transpose(*itertools.chain(*sides)).to_numpy() for v in (self.value, self.mcse))
        return value.reshape(shape), mcse.reshape(shape)


def plotted(
    results: StoredResults, measure: str | Measure, by: Sequence[str], where: Where | None
) -> PlotData:
    """Summarize a measure by the dimensions `by`, leaving out estimators that have no value anywhere."""
    (chosen,) = results.measures([measure])
    found = results.annotated([chosen], by, where)
    summary = found.figures.isel(measure=0)
    marks = [
        "" if summary["complete"].all() else "Incomplete: not all samples have been run.",
        "Failed replicates are left out." if summary["failed"].any() else "",
        *basis_notes(results.state, [chosen]),
    ]
    if summary["value"].isnull().all():
        raise NothingToDrawError(f"no selected cell has a value of {chosen.name}. Choose another measure.")
    known, shown = estimator_looks(results), {}
    if "estimator" in by:
        summary = summary.dropna("estimator", how="all", subset=["value"])
        shown = {name: known[name] for name in summary["estimator"].to_numpy().tolist()}
    note = " ".join(filter(None, [found.scope, *found.notes, *marks]))
    one_scale = chosen.percent or not (results.manifest.has_targets and summary.sizes.get("target", 1) > 1)
    return PlotData(
        summary["value"], summary["mcse"], heading(chosen), ideal(results, chosen), note, one_scale, shown
    )


def varied(results: StoredResults, where: Where | None = None) -> dict[str, int]:
    """Count the selected levels of each factor that has several. Neither target nor pooled factor counts."""
    sizes = {name: results.select(where).size(name) for name in results.manifest.cell_factors}
    return {name: count for name, count in sizes.items() if count > 1 and name != results.pooled_factor}


def fitting(sizes: dict[str, int], most: int) -> list[str]:
    """Take each factor in turn, unless it would bring the number of combinations above `most`."""
    names: list[str] = []
    for name, count in sizes.items():
        if count <= most:
            names.append(name)
            most //= count
    return names


def apart(
    results: StoredResults, measure: str | Measure, by: Sequence[str], where: Where | None
) -> list[str]:
    """Return the dimensions to add to `by`, so that neither targets nor size and power are averaged."""
    results.select().require_names(by)
    return results.kept_apart(by, results.measures([measure]), where)


def estimator_looks(results: StoredResults) -> dict[Any, Look]:
    """Return each estimator's colour, marker and dash.

    They follow the store's order of labels, to which a run only appends. So an estimator looks the same in
    every figure, whatever is selected and however the store grows.
    """
    return looks(results.manifest.labels["estimator"])


def titles(names: Sequence[str], panels: Sequence[Sequence[Any]]) -> list[str]:
    """Write each panel's title from the levels that it shows."""
    return [flat_heading(names, [label(level) for level in levels]) for levels in panels]


def limit(count: int, most: int, what: str) -> None:
    """Refuse a figure that would have more than `most` panels or combinations."""
    if count > most:
        raise TooMuchToDrawError(
            f"this figure would have {count:,} {what}; the limit is {most:,}. Ask for fewer."
        )


def band(axes: Axes, x: np.ndarray, value: np.ndarray, mcse: np.ndarray, look: Look) -> None:
    """Draw a line inside a band of its Monte Carlo error."""
    low, high = value - BAND * mcse, value + BAND * mcse
    axes.fill_between(x, low, high, color=look["color"], alpha=0.15, linewidth=0)
    if len(x) == 1:
        axes.vlines(x, low, high, color=look["color"])
    axes.plot(x, value, markevery=math.ceil(len(x) / 12), **look)


def reference(axes: Axes, level: float | None) -> None:
    """Draw a horizontal line at a measure's ideal value, if it has one."""
    if level is not None:
        axes.axhline(level, **REFERENCE)


def log_x(axes: Axes) -> None:
    """Make the x axis logarithmic, with plain labels, since our style turns Matplotlib's mathtext off."""
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: ticks([value])[0]))
    axes.xaxis.set_minor_locator(NullLocator())


def row_name(name: Any) -> str:
    return wrapped(name, 17 if is_narrow() else 30)


def name_rows(axes: Axes, names: Sequence[Any]) -> None:
    """Label the rows 0, 1, 2 and so on with `names`, from the top down."""
    axes.set_yticks(range(len(names)), [row_name(name) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)


def rows_height(names: Sequence[Any], least: float) -> float:
    """Return the height in inches that `name_rows` needs, with at least `least` for each row."""
    lines = max(row_name(name).count("\n") + 1 for name in names)
    return len(names) * max(least, 0.14 * lines + 0.04)
