"""The populations and response curves that a study stored beside its results."""

import math

import numpy as np

from simstudy.report.plots import common, style
from simstudy.report.plots.common import MOST_PANELS, NothingToDrawError
from simstudy.report.plots.style import COLOURS, Figure, Look
from simstudy.summary.selection import as_list, label
from simstudy.summary.stored import StoredResults
from simstudy.summary.tables.table import Names

_MOST_POINTS = 5000
_MOST_VECTOR_POINTS = 200


def populations(source: StoredResults, labels: Names | None = None) -> Figure:
    """y against x in each population, or in its first draw. Without an x, y against its rank."""
    names = _chosen(source, "population", labels)
    figure, grid = style.panels(names, height=2.1 if names[1:] else 2.8, sharex=False, sharey=False)
    thinned = False
    for axes, name in zip(grid, names, strict=True):
        units = source.attachment(f"population/{name}").query("draw == 1")
        columns = _column_names(source, name)
        if "x" not in units:
            units, columns["x"] = units.assign(x=units["y"].rank(method="first")), f"Rank of {columns['y']}"
        shown = units.iloc[:: math.ceil(len(units) / _MOST_POINTS)]
        if len(shown) < len(units):
            extremes = [*units.nlargest(100, "x").index, *units.nlargest(100, "y").index]
            shown, thinned = units.loc[shown.index.union(extremes)], True
        look: Look = {"color": COLOURS[0], "alpha": 0.5, "markersize": 3}
        axes.plot(shown["x"], shown["y"], "o", rasterized=len(shown) > _MOST_VECTOR_POINTS, **look)
        axes.set(xlabel=style.shortened(columns["x"], 25), ylabel=style.shortened(columns["y"], 25))
        axes.locator_params(nbins=3 if len(names) > 1 or style.is_narrow() else 6)
    if thinned:
        style.footnote(figure, f"Large populations show up to {_MOST_POINTS:,} units, and the 100 largest.")
    return figure


def response(source: StoredResults, labels: Names | None = None) -> Figure:
    """The probability of response under each mechanism and rate, in the first population."""
    names = _chosen(source, "response", labels)
    curves = [source.attachment(f"response/{name}") for name in names]
    rates = sorted({rate for curve in curves for rate in curve["rate"]})
    shades = np.linspace(0.65, 0, len(rates)) if len(rates) > 1 else [0]
    looks: dict[float, Look] = {
        rate: {"color": str(shade), "linestyle": style.DASHES[index % len(style.DASHES)]}
        for index, (rate, shade) in enumerate(zip(rates, shades, strict=True))
    }
    figure, grid = style.panels(names, ylabel="Probability of response", sharex=False)
    first = stored(source, "population")[0]
    for axes, curve in zip(grid, curves, strict=True):
        on = next(column for column in curve if column.startswith("on "))
        for rate, points in curve.groupby("rate"):
            axes.plot(points[on], points["probability"], **looks[rate])
        name = _column_names(source, first).get(on[3:], on[3:])
        axes.set(xlabel=style.shortened(name, 25), ylim=(-0.03, 1.03))
        axes.locator_params(axis="x", nbins=3)
    style.legend(figure, {f"rate = {label(rate)}": look for rate, look in looks.items()})
    style.footnote(figure, f"For population {label(first)}.")
    return figure


def stored(source: StoredResults, kind: str) -> list[str]:
    """The labels of the attachments of one kind."""
    return [
        name.removeprefix(f"{kind}/") for name in source.manifest.attachments if name.startswith(f"{kind}/")
    ]


def _column_names(source: StoredResults, population: str) -> dict[str, str]:
    """What x and y are called in a population's file, which a table's headings say: "x is BEDS"."""
    is_named = population in stored(source, "names")
    headings = source.attachment(f"names/{population}").columns if is_named else []
    return {"x": "x", "y": "y"} | dict(heading.split(" is ", 1) for heading in headings)


def _chosen(source: StoredResults, kind: str, labels: Names | None) -> list[str]:
    names = stored(source, kind) if labels is None else as_list(labels)
    if not names:
        raise NothingToDrawError(f"this store holds no {kind} to draw. Only survey studies have them.")
    common.limit(len(names), MOST_PANELS, "panels")
    return names
