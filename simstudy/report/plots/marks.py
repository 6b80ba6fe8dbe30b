"""Draw the picture that opens a report: estimators against scenarios, each marked as holding or failing."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from simstudy.report.plots import common, style
from simstudy.report.plots.common import NothingToDrawError
from simstudy.report.plots.style import Figure
from simstudy.report.verdict.ranking import Ranking, by_question, rank, replicates_repeat
from simstudy.report.verdict.trust import BIAS_RATIO, Mark, dropped, yardsticks
from simstudy.summary.comparison import overall_basis
from simstudy.summary.selection import Where
from simstudy.summary.stored import StoredResults
from simstudy.summary.wording import label, selection_notes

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
"""The symbol, the colour and the legend's words for each mark."""
_COLUMN = 0.44
"""The least width of a column, in inches."""
_MOST_STRIPS = 48


class Strip(NamedTuple):
    """One panel of the picture. Its arrays hold the worst mark and worst rate, by estimator and column."""

    title: str
    rows: list[str]
    columns: list[str]
    marks: np.ndarray
    worst: np.ndarray


def trust(results: StoredResults, where: Where | None) -> Figure:
    """Judge the selected cells by the default criteria, and draw the marks."""
    if replicates_repeat(results):
        raise NothingToDrawError("nothing can be judged, since the replicates repeat. Draw them from `rng`.")
    rankings = [ranking for ranking in rank(results, where=where) if has_marks(ranking)]
    if not rankings:
        raise NothingToDrawError(
            "nothing can be checked here, since a check needs a truth or a true null hypothesis."
        )
    return picture(results, rankings, where=where)


def has_marks(ranking: Ranking) -> bool:
    """Tell whether anything could be checked, so that there is something to draw."""
    return bool((~ranking.trust.marks.isin([Mark.UNCHECKED, Mark.INCOMPLETE])).any())


def picture(
    results: StoredResults, rankings: Sequence[Ranking], by_target: bool = False, where: Where | None = None
) -> Figure:
    """Draw the marks of `rankings`, with a column for each scenario or, if `by_target`, for each target."""
    whole = list(_by_target(results, rankings) if by_target else (_by_scenario(results, r) for r in rankings))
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
    style.footnote(figure, " ".join(_rules(results, rankings, where)))
    return figure


def _by_scenario(results: StoredResults, ranking: Ranking) -> Strip:
    marks, worst = _worst(results, ranking, ranking.factor)
    levels = marks[ranking.factor].to_numpy() if ranking.factor else ["all cells"]
    target = f"{label(ranking.target)}: " if ranking.target is not None else ""
    title = target + _subject(ranking) + (f" by {ranking.factor}" if ranking.factor else "")
    grids = (values.to_numpy().reshape(len(levels), -1).T for values in (marks, worst))
    return Strip(title, _rows(results, marks), list(map(label, levels)), *grids)


def _by_target(results: StoredResults, rankings: Sequence[Ranking]) -> Iterator[Strip]:
    """Yield one panel for the estimators and one for the tests, each with a column for every target."""
    for own in by_question(rankings):
        found = zip(*(_worst(results, ranking, None) for ranking in own), strict=True)
        marks, worst = (xr.concat(list(values), "column", join="outer") for values in found)
        order = [name for name in results.cells["estimator"].to_numpy() if name in marks["estimator"]]
        marks, worst = marks.sel(estimator=order).fillna(0).astype(int), worst.sel(estimator=order)
        subject = _subject(next((ranking for ranking in own if ranking.trust.check), own[0]))
        columns = [label(ranking.target) for ranking in own]
        yield Strip(f"{subject} by target", _rows(results, marks), columns, marks.values.T, worst.values.T)


def _worst(results: StoredResults, ranking: Ranking, kept: str | None) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the worst mark and the worst coverage or size over all factors other than `kept`."""
    over, trust = [name for name in results.factors if name != kept], ranking.trust
    worst = (trust.check or ranking.criterion).worst(trust.checked["value"], over)
    return trust.marks.max(over), worst if trust.check else worst * np.nan


def _subject(ranking: Ranking) -> str:
    if ranking.is_of_tests:
        return "Largest size (%)"
    return "Lowest coverage (%)" if ranking.trust.check else "Bias"


def _rows(results: StoredResults, marks: xr.DataArray) -> list[str]:
    names = marks["estimator"].to_numpy()
    roles = dict.fromkeys(dropped(results), "dropped") | dict.fromkeys(yardsticks(results), "yardstick")
    return [f"{name} ({roles[name]})" if name in roles else name for name in names]


def _cut(strip: Strip, most: int) -> Iterator[Strip]:
    """Cut a panel into parts of about equal width, with at most `most` columns each."""
    count = len(strip.columns)
    step = math.ceil(count / math.ceil(count / most))
    for part in (slice(start, start + step) for start in range(0, count, step)):
        yield strip._replace(
            columns=strip.columns[part], marks=strip.marks[:, part], worst=strip.worst[:, part]
        )


def _headings(names: list[str], column: float) -> tuple[list[str], int, float]:
    """Return the text, rotation and height in inches of column headings.

    They are level if whole words fit.
    """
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


def _rules(results: StoredResults, rankings: Sequence[Ranking], where: Where | None) -> Iterator[str]:
    """Yield the small print that explains how the marks were given."""
    estimator_checks = [ranking.trust.check for ranking in rankings if not ranking.is_of_tests]
    test_checks = [ranking.trust.check for ranking in rankings if ranking.is_of_tests]
    yield from selection_notes(results.select(where))
    yield from overall_basis(results, where).notes()
    yield "Each box shows the worst of its cells."
    if check := next(filter(None, estimator_checks), None):
        yield f"Intervals hold if they cover at least {check.limit:g}% (nominal: {check.nominal:g}%)."
    if estimator_checks:
        yield f"Biased: by clearly more than {BIAS_RATIO:g} empirical SE."
    if check := next(filter(None, test_checks), None):
        yield f"A test holds if its size is at most {check.limit:g}% (nominal: {check.nominal:g}%)."
    if any((ranking.trust.marks == Mark.UNCLEAR).any() for ranking in rankings):
        yield "In doubt: too near the limit for this many samples."
    if not results.state.complete:
        yield "Incomplete: not all samples have been run."
