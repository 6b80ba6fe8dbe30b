"""A measure for each estimator, in panels, with its Monte Carlo error.

Accuracy against CPU time: the one figure that differs from run to run.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from simstudy.report.plots import common, style
from simstudy.report.plots.common import BAND, MOST_PANELS, NothingToDrawError, Plotted
from simstudy.report.plots.style import REFERENCE, Figure, Look
from simstudy.report.verdict.trust import Mark, trust_of
from simstudy.study.measures import SECONDS, Measure
from simstudy.summary.criteria import Criterion, criteria, rates
from simstudy.summary.selection import Where, as_list, label, ticks
from simstudy.summary.stored import StoredResults
from simstudy.summary.tables.table import Names

_MOST_TICKS = 12
_USUAL_PANELS = 16
_UNSOUND = {"linestyle": (0, (1, 2)), "markerfacecolor": "white", "markeredgewidth": 0.8}
_UNSOUND_KEY = (
    " Dotted, with open markers: the test does not keep its size in this panel, so its power misleads."
)


def lines(
    source: StoredResults, measure: str | Measure, x: str, panels: Names = (), *, where: Where | None = None
) -> Figure:
    """`measure` against the factor `x`: a line for each estimator, and a panel for each level of `panels`."""
    return _lines(source, measure, x, as_list(panels), where)


def power(
    source: StoredResults, x: str | None = None, panels: Names | None = None, *, where: Where | None = None
) -> Figure:
    """Power curves: how often each test rejects, against `x`. Those that do not keep their size are dotted.

    By default `x` is the factor that decides the null hypothesis, and the other factors make the panels.
    """
    sizes, (rejection, _, power) = common.varied(source, where), rates(source.manifest.alpha)
    numeric = [name for name in sizes if source.manifest.coordinate(name).dtype.kind in "if"]
    effects = [name for name in source.effect_factors if name in sizes]
    x = x or next(iter([*effects, *reversed(numeric), *sizes]), None)
    if x is None:
        raise NothingToDrawError("a power curve needs a factor with several levels. Use a lollipop plot.")
    others = common.fitting({name: count for name, count in sizes.items() if name != x}, _USUAL_PANELS)

    def oversized(panel: Where) -> list[str]:
        """Size is that of the panel's cells, also where `where` hides them."""
        shown = {name: levels for name, levels in (where or {}).items() if name not in source.effect_factors}
        cells = shown | {name: level for name, level in panel.items() if name not in source.effect_factors}
        marks = trust_of(source, Criterion(power, "highest"), cells).marks
        return [
            name for name in marks["estimator"].values if (marks.sel(estimator=name) == Mark.OVERSIZED).any()
        ]

    return _lines(source, rejection, x, others if panels is None else as_list(panels), where, oversized)


def lollipop(
    source: StoredResults, measure: str | Measure, panels: Names = (), *, where: Where | None = None
) -> Figure:
    """Each estimator's `measure` on a stalk from its ideal value, in a panel for each level of `panels`."""
    names = [*common.apart(source, measure, as_list(panels), where), *as_list(panels)]
    data = common.plotted(source, measure, [*names, "estimator"], where)
    estimators, looks = data.value["estimator"].to_numpy().tolist(), common.estimator_looks(source)
    keys, values, errors = _by_panel(data, names, ["estimator"])
    titles = [common.title(names, key) for key in keys]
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


def _lines(
    source: StoredResults,
    measure: str | Measure,
    x: str,
    panels: list[str],
    where: Where | None,
    oversized: Callable[[Where], list[str]] | None = None,
) -> Figure:
    names = [*common.apart(source, measure, [*panels, x], where), *panels]
    data = common.plotted(source, measure, [*names, x, "estimator"], where)
    keys, values, errors = _by_panel(data, names, ["estimator"], [x])
    levels, order = data.value[x].to_numpy(), np.flatnonzero(np.isfinite(values).any(axis=(0, 1)))
    if numeric := levels.dtype.kind in "if":
        order = order[np.argsort(levels[order])]
    places = levels[order] if numeric else np.arange(len(order))
    titles = [common.title(names, key) for key in keys]
    figure, grid = style.panels(titles, xlabel=x, ylabel=data.title, sharey=data.one_scale)
    known = common.estimator_looks(source)
    looks = {name: known[name] for name in data.value["estimator"].to_numpy()}
    dotted = [oversized(dict(zip(names, key, strict=True))) if oversized else [] for key in keys]
    for axes, value, mcse, unsound in zip(grid, values, errors, dotted, strict=True):
        for (name, look), line, error in zip(looks.items(), value, mcse, strict=True):
            common.band(axes, places, line[order], error[order], look | (_UNSOUND if name in unsound else {}))
        common.reference(axes, 100 * source.manifest.alpha if oversized else data.ideal)
        _mark_numbers(axes, places) if numeric else _mark_names(axes, levels[order])
    if not numeric:
        figure.set_figheight(figure.get_figheight() + 0.06 * min(max(len(label(v)) for v in levels), 24))
    style.legend(figure, looks)
    style.footnote(figure, f"{data.note} Bands: ± {BAND} MCSE.{_UNSOUND_KEY * any(dotted)}")
    return figure


def _by_panel(
    data: Plotted, names: list[str], *sides: Sequence[str]
) -> tuple[list[tuple[Any, ...]], np.ndarray, np.ndarray]:
    """The levels, values and MCSEs of each panel that would not be empty."""
    values, errors = data.arrays(names, *sides)
    kept = np.isfinite(values).reshape(len(values), -1).any(axis=1)
    common.limit(int(kept.sum()), MOST_PANELS, "panels")
    return list(itertools.compress(data.combinations(names), kept)), values[kept], errors[kept]


def _mark_numbers(axes: Axes, levels: np.ndarray) -> None:
    """A logarithmic axis for levels that grow by multiples, and ticks at the levels if there is room."""
    places = levels.astype(float)
    if len(levels) > 2 and levels[0] > 0 and np.median(levels) <= levels[-1] / 4:
        common.log_x(axes)
        places = np.log(places)
    if len(levels) <= 6 and (np.diff(places) >= np.ptp(places) / 8).all():
        axes.set_xticks(levels, [ticks([float(f"{level:.6g}")])[0] for level in levels])
    elif axes.get_xscale() == "linear":
        axes.locator_params(axis="x", nbins=4)


def _mark_names(axes: Axes, levels: np.ndarray) -> None:
    shown = range(0, len(levels), -(-len(levels) // _MOST_TICKS))
    texts = [style.shortened(levels[index], 24) for index in shown]
    axes.set_xticks(shown, texts, rotation=90 if sum(len(text) + 2 for text in texts) > 24 else 0)
    axes.set_xlim(-0.4, len(levels) - 0.6)


CPU_TIME = Measure(
    "time", lambda sums: 1000 * SECONDS.mean(sums), "CPU ms a replicate", SECONDS.rows[0], score=SECONDS
)
SHARED_WORK = "Times vary with the machine and its load. Work that estimators share may be charged to one."
_POINT: Look = {"linestyle": "", "markersize": 7}


def cost(
    source: StoredResults,
    measure: str | Measure | None = None,
    panels: Names = (),
    *,
    where: Where | None = None,
) -> Figure:
    """Each estimator's `measure`, by default its RMSE or else its power, against its CPU time."""
    if not source.gives(CPU_TIME):
        raise NothingToDrawError("this store holds no timings. Run the study into a new store.")
    measure = measure or _usual(source, where)
    names = [*common.apart(source, measure, as_list(panels), where), *as_list(panels)]
    data = common.plotted(source, measure, [*names, "estimator"], where)
    spent = source.summary(CPU_TIME, by=[*names, "estimator"], where=where)["value"].isel(measure=0)
    spent = spent.sel(estimator=data.value["estimator"])
    values, errors = data.arrays(names, ["estimator"])
    times = spent.where(spent > 0).to_numpy().reshape(values.shape)
    common.limit(len(values), MOST_PANELS, "panels")
    titles, known = (
        [common.title(names, key) for key in data.combinations(names)],
        common.estimator_looks(source),
    )
    looks = {name: known[name] | _POINT for name in data.value["estimator"].to_numpy()}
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


def _usual(source: StoredResults, where: Where | None) -> Measure:
    known = [criterion.measure for criterion in criteria(source, where=where)]
    return next((measure for measure in known if source.gives(measure)), source.usual_measures[-1])
