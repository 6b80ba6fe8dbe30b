"""A measure over many cells at once."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.image import AxesImage

from simstudy.report.plots import common, style
from simstudy.report.plots.common import NothingToDrawError, Plotted
from simstudy.report.plots.style import Figure
from simstudy.study.measures import Measure
from simstudy.summary.selection import Selection, Where, as_list, listing, number, usual_digits, with_error
from simstudy.summary.stored import StoredResults
from simstudy.summary.tables.table import Names

MOST_LOOPED = 2000
_MOST_ROWS = 120
_MOST_WRITTEN = 12


def heatmap(
    source: StoredResults,
    measure: str | Measure,
    rows: Names = "estimator",
    columns: Names = (),
    *,
    where: Where | None = None,
) -> Figure:
    """`measure` as colour. Estimators are never averaged: if they are not named, they are the inner rows."""
    down, across = as_list(rows), as_list(columns)
    down[:0] = common.apart(source, measure, [*down, *across], where)
    down += Selection(source.manifest, where).unnamed_estimators([*down, *across])
    data, narrow = common.plotted(source, measure, [*down, *across], where), style.is_narrow()
    if narrow and len(data.combinations(across)) > len(data.combinations(down)):
        down, across = across, down
    value, mcse = data.arrays(down, across)
    left, below = _ticks(data, down, 90, _MOST_ROWS), _ticks(data, across, 36, int(5 * style.width()))
    lengths = [len(text) for text in below.values()]
    upright = len(lengths) * (max(lengths) + 2) > 7 * style.width()
    height = common.rows_height(list(left.values()), 0.26) + 1 + 0.07 * max(lengths) * upright
    figure = Figure((style.width(), max(height, 2.6) + 0.6 * narrow))
    axes = figure.subplots()
    norm = Normalize() if data.ideal is None else CenteredNorm(data.ideal)
    colours = "YlGnBu" if data.ideal is None else "RdBu_r"
    image = axes.imshow(value, colours, norm, aspect="auto", interpolation="none")
    bar: dict[str, Any] = (
        {"location": "top", "pad": 0.01} if narrow else {"aspect": 8 * figure.get_figheight()}
    )
    scale = figure.colorbar(image, label=style.wrapped(data.title, 30), format=style.Readable(), **bar)
    if narrow:
        scale.ax.locator_params(axis="x", nbins=3)
    axes.set_yticks(list(left), [common.row_name(text) for text in left.values()])
    axes.set_xticks(list(below), list(below.values()), rotation=90 * upright)
    axes.set(xlabel=", ".join(across), ylabel=", ".join(down), facecolor="#bbbbbb")
    axes.grid(False)
    if value.shape[1] <= _MOST_WRITTEN and value.shape[0] <= _MOST_ROWS:
        _write_values(axes, image, value, mcse)
    style.footnote(figure, _note(data) + (" Light grey: no value." if np.isnan(value).any() else ""))
    return figure


def nested_loop(
    source: StoredResults, measure: str | Measure, over: Names | None = None, *, where: Where | None = None
) -> Figure:
    """`measure` in every combination of the factors `over`, outermost first (Rücker and Schwarzer 2014)."""
    selection = Selection(source.manifest, where)
    varied = [name for name in source.manifest.factors if len(selection.positions[name]) > 1]
    names = varied if over is None else as_list(over)
    names[:0] = common.apart(source, measure, names, where)
    if not names:
        raise NothingToDrawError(
            "a nested-loop plot needs a factor with several levels. Use a lollipop plot."
        )
    data = common.plotted(source, measure, [*names, "estimator"], where)
    values, _ = data.arrays(["estimator"], names)
    count, known = values.shape[1], common.estimator_looks(source)
    common.limit(count, MOST_LOOPED, "combinations")
    heights = [3.4, 0.45 * len(names)]
    figure = Figure((style.width(), sum(heights) + 0.3))
    axes, key = figure.subplots(2, sharex=True, height_ratios=heights)
    looks = {name: known[name] for name in data.value["estimator"].to_numpy()}
    edges, spacing = np.arange(count + 1).repeat(2)[1:-1], math.ceil(count / 12)
    for index, (look, line) in enumerate(zip(looks.values(), values, strict=True)):
        axes.plot(edges, line.repeat(2), **look | {"marker": "", "linewidth": 0.9})
        marked = np.arange(index % spacing, count, spacing)
        axes.plot(marked + 0.5, line[marked], **look | {"linestyle": ""})
    common.reference(axes, data.ideal)
    axes.yaxis.set_major_formatter(style.Readable())
    axes.set(ylabel=style.wrapped(data.title, 40), xticks=[], xlim=(0, count))
    unlisted = _draw_loops(key, data, names, edges)
    style.legend(figure, looks)
    style.footnote(
        figure, f"{_note(data)} Each grey staircase climbs through the levels of its factor.{unlisted}"
    )
    return figure


def _note(data: Plotted) -> str:
    return data.note + (
        "" if data.one_scale else " The targets share one scale, though their units may differ."
    )


def _ticks(data: Plotted, names: Sequence[str], width: int, most: int) -> dict[int, str]:
    keys = data.combinations(names)
    shown = range(0, len(keys), math.ceil(len(keys) / most))
    return {i: ", ".join(style.shortened(level, width // len(names)) for level in keys[i]) for i in shown}


def _write_values(axes: Axes, image: AxesImage, value: np.ndarray, mcse: np.ndarray) -> None:
    near = usual_digits(mcse.flat)
    texts = {at: with_error(v, float(mcse[at]), shown=False, near=near) for at, v in np.ndenumerate(value)}
    if max(map(len, texts.values())) * value.shape[1] > (26 if style.is_narrow() else 72):
        return
    lightness = image.to_rgba(value)[..., :3] @ [0.3, 0.59, 0.11]
    for (row, column), text in texts.items():
        colour = "white" if lightness[row, column] < 0.5 else "black"
        if np.isfinite(value[row, column]):
            axes.text(column, row, text, color=colour, size=7, ha="center", va="center", in_layout=False)


def _draw_loops(axes: Axes, data: Plotted, names: list[str], edges: np.ndarray) -> str:
    """Return, for the small print, the levels that found no room."""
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
