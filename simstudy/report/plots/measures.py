"""Draw a performance measure for each estimator, across the cells of a study.

The methods of `Plots` describe each figure and its arguments.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.image import AxesImage
from matplotlib.ticker import LogLocator

from simstudy.report.plots import common, style
from simstudy.report.plots.common import BAND, MOST_PANELS, NothingToDrawError, PlotData
from simstudy.report.plots.style import REFERENCE, Figure, Look
from simstudy.report.verdict.trust import Mark, trust_of
from simstudy.study.measures import SECONDS, Measure
from simstudy.summary.criteria import Criterion, criteria, rates
from simstudy.summary.selection import Where, as_list
from simstudy.summary.stored import StoredResults
from simstudy.summary.tables.table import Names
from simstudy.summary.wording import label, listing, number, ticks, usual_digits, with_error

MOST_LOOPED = 2000
_MOST_ROWS = 120
_MOST_WRITTEN = 12
"""The most columns of a heat map that show their numbers, and the most levels that a footnote lists."""
_MOST_TICKS = 12
_USUAL_PANELS = 16
_OVERSIZED = {"linestyle": (0, (1, 2)), "markerfacecolor": "white", "markeredgewidth": 0.8}
_OVERSIZED_KEY = (
    " Dotted, with open markers: the test does not keep its size in this panel, so its power misleads."
)
_POINT: Look = {"linestyle": "", "markersize": 7}

CPU_TIME = Measure(
    "time", lambda sums: 1000 * SECONDS.mean(sums), "CPU ms a replicate", SECONDS.rows[0], score=SECONDS
)
SHARED_WORK = "Times vary with the machine and its load. Work that estimators share may be charged to one."


def lines(
    results: StoredResults,
    measure: str | Measure,
    x: str,
    panels: list[str],
    where: Where | None,
    oversized: Callable[[Where], list[str]] | None = None,
) -> Figure:
    """Draw a measure against the factor `x`.

    For power curves, `oversized` takes a panel's levels and returns the tests to draw as dotted in it.
    """
    names = [*common.apart(results, measure, [*panels, x], where), *panels]
    data = common.plotted(results, measure, [*names, x, "estimator"], where)
    keys, values, errors = _by_panel(data, names, ["estimator"], [x])
    levels, order = data.value[x].to_numpy(), np.flatnonzero(np.isfinite(values).any(axis=(0, 1)))
    if numeric := levels.dtype.kind in "if":
        order = order[np.argsort(levels[order])]
    places = levels[order] if numeric else np.arange(len(order))
    titles = common.titles(names, keys)
    figure, grid = style.panels(titles, xlabel=x, ylabel=data.title, sharey=data.one_scale)
    dotted = [oversized(dict(zip(names, key, strict=True))) if oversized else [] for key in keys]
    for axes, value, mcse, oversized_here in zip(grid, values, errors, dotted, strict=True):
        for (name, look), line, error in zip(data.looks.items(), value, mcse, strict=True):
            common.band(
                axes, places, line[order], error[order], look | (_OVERSIZED if name in oversized_here else {})
            )
        common.reference(axes, 100 * results.manifest.alpha if oversized else data.ideal)
        if numeric:
            _mark_numbers(axes, places)
        else:
            _mark_names(axes, levels[order])
    if not numeric:
        figure.set_figheight(figure.get_figheight() + 0.06 * min(max(len(label(v)) for v in levels), 24))
    style.legend(figure, data.looks)
    style.footnote(figure, f"{data.note} Bands: ± {BAND} MCSE.{_OVERSIZED_KEY if any(dotted) else ''}")
    return figure


def power(results: StoredResults, x: str | None, panels: Names | None, where: Where | None) -> Figure:
    """Draw rejection rates against `x`, dotting the tests that do not keep their size."""
    sizes, (rejection, _, power) = common.varied(results, where), rates(results.manifest.alpha)
    numeric = [name for name in sizes if results.manifest.coordinate(name).dtype.kind in "if"]
    effects = [name for name in results.effect_factors if name in sizes]
    x = x or next(iter([*effects, *reversed(numeric), *sizes]), None)
    if x is None:
        raise NothingToDrawError("a power curve needs a factor with several levels. Use a lollipop plot.")
    others = common.fitting({name: count for name, count in sizes.items() if name != x}, _USUAL_PANELS)

    def oversized(panel: Where) -> list[str]:
        """Find the tests that fail in this panel's null cells, even if `where` leaves those cells out."""
        shown = {name: levels for name, levels in (where or {}).items() if name not in results.effect_factors}
        cells = shown | {name: level for name, level in panel.items() if name not in results.effect_factors}
        marks = trust_of(results, Criterion(power, "highest"), cells).marks
        return [
            name for name in marks["estimator"].values if (marks.sel(estimator=name) == Mark.OVERSIZED).any()
        ]

    return lines(results, rejection, x, others if panels is None else as_list(panels), where, oversized)


def lollipop(results: StoredResults, measure: str | Measure, panels: Names, where: Where | None) -> Figure:
    """Draw each estimator's measure on a stalk from its ideal value."""
    names = [*common.apart(results, measure, as_list(panels), where), *as_list(panels)]
    data = common.plotted(results, measure, [*names, "estimator"], where)
    estimators, looks = list(data.looks), data.looks
    keys, values, errors = _by_panel(data, names, ["estimator"])
    titles = common.titles(names, keys)
    height = common.rows_height(estimators, 0.18) + 0.6
    long = max(map(len, estimators)) > 15
    columns = 1 if style.is_narrow() else min(len(titles), 2) if long else None
    figure, grid = style.panels(
        titles, xlabel=data.title, height=height, columns=columns, sharex=data.one_scale
    )
    rows, colours = np.arange(len(estimators)), [looks[name]["color"] for name in estimators]
    for axes, value, mcse in zip(grid, values, errors, strict=True):
        axes.hlines(rows, data.ideal or 0, value, colours, linewidth=0.8)
        axes.hlines(rows, value - BAND * mcse, value + BAND * mcse, colours, linewidth=8, alpha=0.3)
        for row, name in enumerate(estimators):
            axes.plot(value[row], row, markersize=6, **looks[name])
        axes.axvline(data.ideal or 0, **REFERENCE)
        axes.grid(False, axis="y")
        axes.locator_params(axis="x", nbins=3 if len(grid) > 2 or style.is_narrow() else 6)
    common.name_rows(grid[0], estimators)
    style.footnote(figure, f"{data.note} Bars: ± {BAND} MCSE.")
    return figure


def cost(results: StoredResults, measure: str | Measure | None, panels: Names, where: Where | None) -> Figure:
    """Draw each estimator's measure against its CPU time."""
    if not results.gives(CPU_TIME):
        raise NothingToDrawError("this store holds no timings. Run the study into a new store.")
    measure = measure or _usual(results, where)
    names = [*common.apart(results, measure, as_list(panels), where), *as_list(panels)]
    data = common.plotted(results, measure, [*names, "estimator"], where)
    spent = results.summary(CPU_TIME, by=[*names, "estimator"], where=where)["value"].isel(measure=0)
    spent = spent.sel(estimator=data.value["estimator"])
    values, errors = data.arrays(names, ["estimator"])
    times = spent.where(spent > 0).to_numpy().reshape(values.shape)
    common.limit(len(values), MOST_PANELS, "panels")
    titles = common.titles(names, data.combinations(names))
    looks = {name: look | _POINT for name, look in data.looks.items()}
    figure, grid = style.panels(titles, xlabel=CPU_TIME.title, ylabel=data.title, sharey=data.one_scale)
    for axes, time, value, mcse in zip(grid, times, values, errors, strict=True):
        for look, x, y, error in zip(looks.values(), time, value, mcse, strict=True):
            axes.errorbar(x, y, BAND * error, **look)
        common.log_x(axes)
        axes.xaxis.set_major_locator(LogLocator(numticks=4))
    if np.isfinite(times).any():
        decades = np.log10(times[np.isfinite(times)])
        grid[0].set_xlim(10 ** (np.floor(decades.min()) - 0.1), 10 ** (np.ceil(decades.max()) + 0.1))
    style.legend(figure, looks)
    style.footnote(figure, f"{data.note} Bars: ± {BAND} MCSE. {SHARED_WORK}")
    return figure


def heatmap(
    results: StoredResults, measure: str | Measure, rows: Names, columns: Names, where: Where | None
) -> Figure:
    """Draw a measure as colour. A narrow figure puts the longer side down the page."""
    down, across = as_list(rows), as_list(columns)
    down[:0] = common.apart(results, measure, [*down, *across], where)
    down += results.select(where).unnamed_estimators([*down, *across])
    data, narrow = common.plotted(results, measure, [*down, *across], where), style.is_narrow()
    if narrow and len(data.combinations(across)) > len(data.combinations(down)):
        down, across = across, down
    value, mcse = data.arrays(down, across)
    left, below = _ticks(data, down, 90, _MOST_ROWS), _ticks(data, across, 36, int(5 * style.width()))
    lengths = [len(text) for text in below.values()]
    upright = len(lengths) * (max(lengths) + 2) > 7 * style.width()
    height = common.rows_height(list(left.values()), 0.26) + 1 + (0.07 * max(lengths) if upright else 0)
    figure = Figure((style.width(), max(height, 2.6) + (0.6 if narrow else 0)))
    axes = figure.subplots()
    norm = Normalize() if data.ideal is None else CenteredNorm(data.ideal)
    colours = "YlGnBu" if data.ideal is None else "RdBu_r"
    image = axes.imshow(value, colours, norm, aspect="auto", interpolation="none")
    bar: dict[str, Any] = (
        {"location": "top", "pad": 0.01} if narrow else {"aspect": 8 * figure.get_figheight()}
    )
    scale = figure.colorbar(image, label=style.wrapped(data.title, 30), format=style.PlainTicks(), **bar)
    if narrow:
        scale.ax.locator_params(axis="x", nbins=3)
    axes.set_yticks(list(left), [common.row_name(text) for text in left.values()])
    axes.set_xticks(list(below), list(below.values()), rotation=90 if upright else 0)
    axes.set(xlabel=", ".join(across), ylabel=", ".join(down), facecolor="#bbbbbb")
    axes.grid(False)
    if value.shape[1] <= _MOST_WRITTEN and value.shape[0] <= _MOST_ROWS:
        _write_values(axes, image, value, mcse)
    style.footnote(figure, _note(data) + (" Light grey: no value." if np.isnan(value).any() else ""))
    return figure


def nested_loop(
    results: StoredResults, measure: str | Measure, over: Names | None, where: Where | None
) -> Figure:
    """Draw a measure in every combination of the factors `over` (Rücker and Schwarzer 2014)."""
    selection = results.select(where)
    varied = [name for name in results.factors if len(selection.positions[name]) > 1]
    names = varied if over is None else as_list(over)
    names[:0] = common.apart(results, measure, names, where)
    if not names:
        raise NothingToDrawError(
            "a nested-loop plot needs a factor with several levels. Use a lollipop plot."
        )
    data = common.plotted(results, measure, [*names, "estimator"], where)
    values, _ = data.arrays(["estimator"], names)
    count = values.shape[1]
    common.limit(count, MOST_LOOPED, "combinations")
    heights = [3.4, 0.45 * len(names)]
    figure = Figure((style.width(), sum(heights) + 0.3))
    axes, key = figure.subplots(2, sharex=True, height_ratios=heights)
    edges, spacing = np.arange(count + 1).repeat(2)[1:-1], math.ceil(count / 12)
    for index, (look, line) in enumerate(zip(data.looks.values(), values, strict=True)):
        axes.plot(edges, line.repeat(2), **look | {"marker": "", "linewidth": 0.9})
        marked = np.arange(index % spacing, count, spacing)
        axes.plot(marked + 0.5, line[marked], **look | {"linestyle": ""})
    common.reference(axes, data.ideal)
    axes.yaxis.set_major_formatter(style.PlainTicks())
    axes.set(ylabel=style.wrapped(data.title, 40), xticks=[], xlim=(0, count))
    unlisted = _draw_loops(key, data, names, edges)
    style.legend(figure, data.looks)
    style.footnote(
        figure, f"{_note(data)} Each grey staircase climbs through the levels of its factor.{unlisted}"
    )
    return figure


def _by_panel(
    data: PlotData, names: list[str], *sides: Sequence[str]
) -> tuple[list[tuple[Any, ...]], np.ndarray, np.ndarray]:
    """Return the levels, values and MCSEs of each panel that would not be empty."""
    values, errors = data.arrays(names, *sides)
    kept = np.isfinite(values).reshape(len(values), -1).any(axis=1)
    common.limit(int(kept.sum()), MOST_PANELS, "panels")
    return list(itertools.compress(data.combinations(names), kept)), values[kept], errors[kept]


def _mark_numbers(axes: Axes, levels: np.ndarray) -> None:
    """Set up the axis of a numeric factor.

    It is logarithmic if the levels grow by multiples, and has its ticks at the levels if there is room.
    """
    places = levels.astype(float)
    if len(levels) > 2 and levels[0] > 0 and np.median(levels) <= levels[-1] / 4:
        common.log_x(axes)
        places = np.log(places)
    if len(levels) <= 6 and (np.diff(places) >= np.ptp(places) / 8).all():
        axes.set_xticks(levels, [ticks([float(f"{level:.6g}")])[0] for level in levels])
    elif axes.get_xscale() == "linear":
        axes.locator_params(axis="x", nbins=4)


def _mark_names(axes: Axes, levels: np.ndarray) -> None:
    """Label the axis of a factor whose levels are text, skipping some if there are many."""
    shown = range(0, len(levels), math.ceil(len(levels) / _MOST_TICKS))
    texts = [style.shortened(levels[index], 24) for index in shown]
    axes.set_xticks(shown, texts, rotation=90 if sum(len(text) + 2 for text in texts) > 24 else 0)
    axes.set_xlim(-0.4, len(levels) - 0.6)


def _usual(results: StoredResults, where: Where | None) -> Measure:
    """Choose the default measure of `cost`: the first criterion that has results."""
    known = [criterion.measure for criterion in criteria(results, where=where)]
    return next((measure for measure in known if results.gives(measure)), results.usual_measures[-1])


def _note(data: PlotData) -> str:
    return data.note + (
        "" if data.one_scale else " The targets share one scale, though their units may differ."
    )


def _ticks(data: PlotData, names: Sequence[str], width: int, most: int) -> dict[int, str]:
    """Label at most `most` of a heat map's rows or columns, by position, in about `width` characters each."""
    keys = data.combinations(names)
    shown = range(0, len(keys), math.ceil(len(keys) / most))
    return {i: ", ".join(style.shortened(level, width // len(names)) for level in keys[i]) for i in shown}


def _write_values(axes: Axes, image: AxesImage, value: np.ndarray, mcse: np.ndarray) -> None:
    """Write each value into its tile of a heat map, if they all fit."""
    near = usual_digits(mcse.flat)
    texts = {at: with_error(v, float(mcse[at]), shown=False, near=near) for at, v in np.ndenumerate(value)}
    if max(map(len, texts.values())) * value.shape[1] > (26 if style.is_narrow() else 72):
        return
    lightness = image.to_rgba(value)[..., :3] @ [0.3, 0.59, 0.11]
    for (row, column), text in texts.items():
        colour = "white" if lightness[row, column] < 0.5 else "black"
        if np.isfinite(value[row, column]):
            axes.text(column, row, text, color=colour, size=7, ha="center", va="center", in_layout=False)


def _draw_loops(axes: Axes, data: PlotData, names: list[str], edges: np.ndarray) -> str:
    """Draw the staircases that show each factor's level, and return a note of the levels that did not fit."""
    sizes, unlisted = [data.value.sizes[name] for name in names], ""
    for row, (name, positions) in enumerate(zip(names, np.indices(sizes), strict=True)):
        steps = 0.45 * positions.ravel() / max(sizes[row] - 1, 1) - row
        axes.plot(edges, steps.repeat(2), color="#777777", linewidth=0.8)
        levels = [
            number(v) if isinstance(v, float) else style.shortened(v, 20) for v in data.value[name].values
        ]
        most = max((int(12 * style.width()) - 6 - len(name)) // (max(map(len, levels)) + 2), 2)
        axes.text(0, 0.55 - row, f"{name}: {listing(levels, most)}", size=8, in_layout=False)
        if most < len(levels) <= _MOST_WRITTEN:
            unlisted += f" {name}: {listing(levels, _MOST_WRITTEN)}."
    axes.set_ylim(0.9 - len(names), 0.9)
    axes.set_axis_off()
    return unlisted
