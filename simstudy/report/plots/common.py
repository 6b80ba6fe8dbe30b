"""The numbers behind a figure, and the marks that several figures share."""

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
from simstudy.summary.selection import Selection, Where, heading, label, scope, ticks
from simstudy.summary.stored import StoredResults
from simstudy.summary.tables.formats import flat_heading
from simstudy.summary.tables.table import basis

BAND = 2
"""The half-width of bands and bars, in MCSEs."""
MOST_PANELS = 48


class NothingToDrawError(InputError):
    """The figure would be empty."""


class TooMuchToDrawError(InputError):
    """The figure could not be read."""


@dataclass(frozen=True)
class Plotted:
    """One measure along some dimensions."""

    value: xr.DataArray
    mcse: xr.DataArray
    title: str
    ideal: float | None
    note: str
    one_scale: bool
    """False if it holds several targets, each in its own units."""

    def combinations(self, names: Sequence[str]) -> list[tuple[Any, ...]]:
        return list(itertools.product(*(self.value[name].to_numpy().tolist() for name in names)))

    def arrays(self, *sides: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Values and MCSEs, with one axis for the combinations of each of `sides`."""
        shape = [math.prod(self.value.sizes[name] for name in side) for side in sides]
        value, mcse = (v.transpose(*itertools.chain(*sides)).to_numpy() for v in (self.value, self.mcse))
        return value.reshape(shape), mcse.reshape(shape)


def plotted(source: StoredResults, measure: str | Measure, by: Sequence[str], where: Where | None) -> Plotted:
    """Estimators that have no value anywhere are dropped."""
    (chosen,) = source.measures([measure])
    summary = source.summary(chosen, by=by, where=where).isel(measure=0)
    marks = [
        "" if summary["complete"].all() else "Incomplete: not all samples have been run.",
        "Failed replicates are left out." if summary["failed"].any() else "",
        *basis(source, [chosen]),
    ]
    if summary["value"].isnull().all():
        raise NothingToDrawError(f"no selected cell has a value of {chosen.name}. Choose another measure.")
    if "estimator" in by:
        summary = summary.dropna("estimator", how="all", subset=["value"])
    note = " ".join(filter(None, [scope(Selection(source.manifest, where), by), *marks]))
    one_scale = chosen.percent or not (source.manifest.has_targets and summary.sizes.get("target", 1) > 1)
    return Plotted(summary["value"], summary["mcse"], heading(chosen), ideal(source, chosen), note, one_scale)


def varied(source: StoredResults, where: Where | None = None) -> dict[str, int]:
    """The number of levels of each factor that has several, other than the target."""
    positions = Selection(source.manifest, where).positions
    return {name: count for name in source.manifest.cell_factors if (count := len(positions[name])) > 1}


def fitting(sizes: dict[str, int], most: int) -> list[str]:
    """The factors, taken in turn, that give at most `most` combinations."""
    names: list[str] = []
    for name, count in sizes.items():
        if count <= most:
            names.append(name)
            most //= count
    return names


def apart(source: StoredResults, measure: str | Measure, by: Sequence[str], where: Where | None) -> list[str]:
    """The factors that a figure must show beside `by`, lest it average targets, or size with power."""
    Selection(source.manifest).require_names(by)
    return source.kept_apart(by, source.measures([measure]), where)


def estimator_looks(source: StoredResults) -> dict[Any, Look]:
    """A store only ever appends labels, so an estimator's look survives filters and growth."""
    return looks(source.manifest.labels["estimator"])


def title(names: Sequence[str], levels: Sequence[Any]) -> str:
    return flat_heading(names, [label(level) for level in levels])


def limit(count: int, most: int, what: str) -> None:
    if count > most:
        raise TooMuchToDrawError(
            f"this figure would have {count:,} {what}; the limit is {most:,}. Ask for fewer."
        )


def band(axes: Axes, x: np.ndarray, value: np.ndarray, mcse: np.ndarray, look: Look) -> None:
    """A line within its Monte Carlo error."""
    low, high = value - BAND * mcse, value + BAND * mcse
    axes.fill_between(x, low, high, color=look["color"], alpha=0.15, linewidth=0)
    if len(x) == 1:
        axes.vlines(x, low, high, color=look["color"])
    axes.plot(x, value, markevery=math.ceil(len(x) / 12), **look)


def reference(axes: Axes, level: float | None) -> None:
    if level is not None:
        axes.axhline(level, **REFERENCE)


def log_x(axes: Axes) -> None:
    """A logarithmic axis whose labels need no mathtext."""
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: ticks([value])[0]))
    axes.xaxis.set_minor_locator(NullLocator())


def row_name(name: Any) -> str:
    return wrapped(name, 17 if is_narrow() else 30)


def name_rows(axes: Axes, names: Sequence[Any]) -> None:
    """One name for each of 0, 1, 2..., from the top down."""
    axes.set_yticks(range(len(names)), [row_name(name) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)


def rows_height(names: Sequence[Any], least: float) -> float:
    """The inches that `name_rows` needs, with `least` for each row."""
    lines = max(row_name(name).count("\n") + 1 for name in names)
    return len(names) * max(least, 0.14 * lines + 0.04)
