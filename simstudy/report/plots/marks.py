"""The picture that opens a report: estimators against scenarios, each marked as holding or failing."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from simstudy.report.plots import common, style
from simstudy.report.plots.common import NothingToDrawError
from simstudy.report.plots.style import Figure
from simstudy.report.verdict.answers import kind
from simstudy.report.verdict.trust import BIAS_RATIO, Mark, Ranking, TrustCheck, rank, yardsticks
from simstudy.summary.selection import Where, as_list, label, listing
from simstudy.summary.stored import StoredResults

_KEY = {
    Mark.UNCHECKED: ("", "#ffffff", ""),
    Mark.HOLDS: ("✓", "#a9d8f2", "holds"),
    Mark.NO_INTERVAL: ("○", "#f0f0f0", "no interval, no clear bias"),
    Mark.BIASED_BUT_COVERS: ("b", "#dcd3ee", "biased, but covers"),
    Mark.UNCLEAR: ("?", "#fbf5c8", "in doubt"),
    Mark.INCOMPLETE: ("×", "#bbbbbb", "lacks results"),
    Mark.UNDERCOVERS: ("U", "#f7c566", "undercovers"),
    Mark.BIASED: ("B", "#ee9166", "biased"),
    Mark.OVERSIZED: ("R", "#ee9166", "rejects too often"),
}
_COLUMN = 0.44
"""The fewest inches."""
_MOST_STRIPS = 48


class Strip(NamedTuple):
    """The worst mark and the worst coverage or size, over (estimator, column)."""

    title: str
    rows: list[str]
    columns: list[str]
    marks: np.ndarray
    worst: np.ndarray


def trust(source: StoredResults, *, where: Where | None = None) -> Figure:
    """Where each estimator holds, is biased or undercovers, and where each test keeps its size."""
    rankings = [ranking for ranking in rank(source, where=where) if has_marks(ranking)]
    if not rankings:
        raise NothingToDrawError(
            "nothing can be checked here: that takes a truth, or a true null hypothesis."
        )
    return picture(source, rankings, where=where)


def has_marks(ranking: Ranking) -> bool:
    return bool((~ranking.trust.marks.isin([Mark.UNCHECKED, Mark.INCOMPLETE])).any())


def picture(
    source: StoredResults, rankings: Sequence[Ranking], by_target: bool = False, where: Where | None = None
) -> Figure:
    """A column for each scenario, or else for each target."""
    whole = list(_by_target(source, rankings) if by_target else (_by_scenario(source, r) for r in rankings))
    common.limit(len(whole) * math.ceil(len(whole[0].columns) / 12), _MOST_STRIPS, "panels")
    longest = max(
        len(line) for strip in whole for row in strip.rows for line in common.row_name(row).split("\n")
    )
    room = style.width() - 0.25 - 0.068 * longest
    strips = [part for strip in whole for part in _cut(strip, int(room / _COLUMN))]
    across = max(len(strip.columns) for strip in strips)
    column = min(room / across, 1.3)
    headings = [_headings(strip.columns, column) for strip in strips]
    heights = [common.rows_height(strip.rows, 0.25) for strip in strips]
    above = sum(0.4 + inches for _, _, inches in headings)
    inches = max(style.width() - room + across * column, min(style.width(), 5.5))
    figure = Figure((inches, sum(heights) + above))
    grid = figure.subplots(len(strips), squeeze=False, height_ratios=heights)[:, 0]
    for axes, strip, (texts, rotation, _) in zip(grid, strips, headings, strict=True):
        _draw(axes, strip)
        axes.set_xticks(range(len(texts)), texts, rotation=rotation)
        axes.set_xlim(-0.5, across - 0.5)
        axes.set_xlabel(style.wrapped(strip.title, int(12 * room)), loc="left", weight="bold", size=8)
    shown = {mark for strip in strips for mark in strip.marks.flat}
    swatch = {"marker": "s", "markersize": 11, "linestyle": ""}
    key = {
        f"{sign} {words}": swatch | {"color": c} for m, (sign, c, words) in _KEY.items() if m and m in shown
    }
    style.legend(figure, key)
    style.footnote(figure, " ".join(_rules(source, rankings, where)))
    return figure


def _by_scenario(source: StoredResults, ranking: Ranking) -> Strip:
    marks, worst = _worst(source, ranking, ranking.factor)
    levels = marks[ranking.factor].to_numpy() if ranking.factor else ["all cells"]
    target = f"{label(ranking.target)}: " if ranking.target is not None else ""
    title = target + _subject(ranking) + (f" by {ranking.factor}" if ranking.factor else "")
    grids = (values.to_numpy().reshape(len(levels), -1).T for values in (marks, worst))
    return Strip(title, _rows(source, marks), list(map(label, levels)), *grids)


def _by_target(source: StoredResults, rankings: Sequence[Ranking]) -> Iterator[Strip]:
    for each in dict.fromkeys(map(kind, rankings)):
        own = [ranking for ranking in rankings if kind(ranking) == each]
        found = zip(*(_worst(source, ranking, None) for ranking in own), strict=True)
        marks, worst = (xr.concat(list(values), "column", join="outer") for values in found)
        order = [name for name in source.cells["estimator"].to_numpy() if name in marks["estimator"]]
        marks, worst = marks.sel(estimator=order).fillna(0).astype(int), worst.sel(estimator=order)
        subject = _subject(next((ranking for ranking in own if ranking.trust.check), own[0]))
        columns = [label(ranking.target) for ranking in own]
        yield Strip(f"{subject} by target", _rows(source, marks), columns, marks.values.T, worst.values.T)


def _worst(source: StoredResults, ranking: Ranking, kept: str | None) -> tuple[xr.DataArray, xr.DataArray]:
    over, trust = [name for name in source.manifest.factors if name != kept], ranking.trust
    worst = (trust.check or ranking.criterion).worst(trust.checked["value"], over)
    return trust.marks.max(over), worst if trust.check else worst * np.nan


def _subject(ranking: Ranking) -> str:
    return (
        "Largest size (%)"
        if kind(ranking) == "test"
        else "Lowest coverage (%)"
        if ranking.trust.check
        else "Bias"
    )


def _rows(source: StoredResults, marks: xr.DataArray) -> list[str]:
    return [name + " (yardstick)" * (name in yardsticks(source)) for name in marks["estimator"].to_numpy()]


def _cut(strip: Strip, most: int) -> Iterator[Strip]:
    """In parts of about equal width."""
    count = len(strip.columns)
    step = math.ceil(count / math.ceil(count / most))
    for part in (slice(start, start + step) for start in range(0, count, step)):
        yield strip._replace(
            columns=strip.columns[part], marks=strip.marks[:, part], worst=strip.worst[:, part]
        )


def _headings(names: list[str], column: float) -> tuple[list[str], int, float]:
    """Their text, their rotation and the inches that they take. They lie flat if whole words fit."""
    letters = int(column / 0.072)
    words = [word for name in names for word in name.replace("-", "- ").split()]
    is_flat = max(map(len, words), default=0) <= letters and max(map(len, names)) <= 3 * letters
    texts = [style.wrapped(name, letters if is_flat else 20) for name in names]
    if is_flat:
        return texts, 0, 0.13 * max(text.count("\n") + 1 for text in texts)
    return texts, 90, 0.068 * max(len(line) for text in texts for line in text.split("\n"))


def _draw(axes: Axes, strip: Strip) -> None:
    colours = np.array([[to_rgb(_KEY[mark][1]) for mark in row] for row in strip.marks])
    rows, columns = (np.arange(count + 1) - 0.5 for count in strip.marks.shape)
    axes.pcolormesh(columns, rows, colours, edgecolors="white", linewidth=1.5)
    for (row, column), mark in np.ndenumerate(strip.marks):
        worst = strip.worst[row, column]
        figure = "" if np.isnan(worst) else f" {worst:.{0 if worst >= 99.95 else 1}f}"
        axes.text(column, row, _KEY[mark][0] + figure, size=7.5, ha="center", va="center", in_layout=False)
    common.name_rows(axes, strip.rows)
    axes.xaxis.set(ticks_position="top", label_position="top")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.grid(False)


def _rules(source: StoredResults, rankings: Sequence[Ranking], where: Where | None) -> Iterator[str]:
    checks: dict[Any, TrustCheck | None] = {}
    for ranking in rankings:
        checks[kind(ranking)] = checks.get(kind(ranking)) or ranking.trust.check
    for name, levels in (where or {}).items():
        yield f"For {name} = {listing(as_list(levels))}."
    yield "Each box shows the worst of its cells."
    if check := checks.get("estimator"):
        yield f"Intervals hold if they cover at least {check.limit:g}% (nominal: {check.nominal:g}%)."
    if "estimator" in checks:
        yield f"Biased: by clearly more than {BIAS_RATIO:g} empirical SE."
    if check := checks.get("test"):
        yield f"A test holds if its size is at most {check.limit:g}% (nominal: {check.nominal:g}%)."
    if any((ranking.trust.marks == Mark.UNCLEAR).any() for ranking in rankings):
        yield "In doubt: too near the limit for this many samples."
    if not source.state.complete:
        yield "Incomplete: not all samples have been run."
