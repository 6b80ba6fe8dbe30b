"""Rank the estimators that can be trusted, and find those that cannot be told apart from the best.

A *scenario* is one level of the factor by which findings are given, usually the response mechanism.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from simstudy.report.verdict.trust import (
    FAILED,
    PASSED,
    ROUNDING,
    Mark,
    Trust,
    bound,
    never_recommended,
    trust_of,
    yardsticks,
)
from simstudy.store.slips import repeating
from simstudy.study.mcse import mcse
from simstudy.summary.comparison import compared_cells
from simstudy.summary.criteria import Criterion, criteria
from simstudy.summary.selection import Where
from simstudy.summary.stored import StoredResults
from simstudy.summary.summary import is_test
from simstudy.summary.wording import grouped

FALSE_CLAIMS = 0.05
"""The largest chance that a report tells any two equally good estimators apart."""
_MOST_SCENARIOS = 12


@dataclass(frozen=True)
class Verdict:
    """The estimators, sorted by what can be said of them in a set of cells.

    Yardsticks and dropped estimators are in no list.
    """

    trusted: list[str]
    """Those that hold in every cell. If nothing could be checked, all that have enough results."""
    doubtful: list[str]
    """Those that fail nowhere, but are not shown to hold everywhere."""
    leaders: list[str]
    """The best of the trusted estimators, followed by those that cannot be told apart from it."""
    behind: list[str]
    """The other trusted estimators, best first."""
    better_untrusted: list[str]
    """Those that are clearly better than the best leader by the criterion, but are not trusted."""
    faulty_cells: int
    """The number of cells in which even the yardsticks fail, which points to a fault of the design."""
    marks: xr.DataArray
    figures: xr.Dataset
    """The criterion, averaged over the cells."""

    @property
    def contenders(self) -> list[str]:
        """Those that would lead if more samples showed them to hold."""
        return [name for name in self.better_untrusted if name in self.doubtful]


@dataclass(frozen=True)
class Ranking:
    """The verdicts for one target and one criterion: over all cells, and for each level of `factor`."""

    target: Any
    criterion: Criterion
    trust: Trust
    where: Where
    factor: str | None
    overall: Verdict
    by_level: dict[Any, Verdict]

    @property
    def is_of_tests(self) -> bool:
        """Whether tests are ranked by their power, rather than estimators by another measure."""
        return is_test(self.criterion.measure)

    @property
    def is_by_rmse(self) -> bool:
        """Whether the criterion is RMSE, plain or relative."""
        return self.criterion.measure.name in ("rmse", "rrmse")


def rank(results: StoredResults, criterion: str | None = None, where: Where | None = None) -> list[Ranking]:
    """Rank the estimators for each target and criterion. One Bonferroni bound covers all the comparisons.

    Nothing is ranked if the replicates repeat.
    """
    if replicates_repeat(results):
        return []
    selection, factor = results.select(), scenario_factor(results, where)
    places = each_target(results, where)
    questions = [(place, each) for place in places for each in criteria(results, criterion, place)]
    scenarios, estimators = 1 + (selection.size(factor) if factor else 0), selection.size("estimator")
    tie = bound(results, FALSE_CLAIMS, len(questions) * scenarios * estimators * (estimators - 1))
    return [_ranking(results, each, place, factor, tie) for place, each in questions]


def replicates_repeat(results: StoredResults) -> bool:
    """Tell whether the generator gave the same samples again and again, so that nothing can be judged."""
    return bool(repeating(results.manifest, results.state.evidence).any())


def by_question(rankings: Sequence[Ranking]) -> list[list[Ranking]]:
    """Separate the rankings of estimators from those of tests, keeping their order."""
    return list(grouped((ranking.is_of_tests, ranking) for ranking in rankings).values())


def each_target(results: StoredResults, where: Where | None = None) -> list[Where]:
    """Return a copy of `where` for each selected target, narrowed to that target."""
    if not results.manifest.has_targets:
        return [where or {}]
    targets = results.select(where).values("target").tolist()
    return [{**(where or {}), "target": target} for target in targets]


def scenario_factor(results: StoredResults, where: Where | None = None) -> str | None:
    """Choose the factor by which findings are given, if any suits.

    This is `mechanism` if that varies. Otherwise it is the first factor with a few levels, preferring one
    that is labelled with text. A factor that decides whether the null hypothesis holds is never chosen, since
    each scenario needs cells of both size and power.
    """
    manifest, positions = results.manifest, results.select(where).positions
    unsuited = [*results.effect_factors, results.pooled_factor]
    varied = [name for name in manifest.cell_factors if len(positions[name]) > 1 and name not in unsuited]
    if "mechanism" in varied:
        return "mechanism"
    few = [name for name in varied if len(positions[name]) <= _MOST_SCENARIOS]
    return min(few, key=lambda name: manifest.coordinate(name).dtype != object, default=None)


def _ranking(
    results: StoredResults, criterion: Criterion, where: Where, factor: str | None, tie: float
) -> Ranking:
    """Judge and rank the estimators for one target. Differences within `tie` MCSEs count as ties."""
    trust = trust_of(results, criterion, where)
    judged = {"estimator": trust.marks["estimator"]}
    figures = _averages(results, criterion, where, None).sel(judged)
    overall, by_level = _verdict(results, criterion, trust, {}, figures, tie), {}
    if factor is not None:
        figures = _averages(results, criterion, where, factor).sel(judged)
        for i, level in enumerate(figures[factor].to_numpy().tolist()):
            at = {factor: i}
            if not _is_left_out(trust.scored.isel(at)):
                by_level[level] = _verdict(results, criterion, trust, at, figures.isel(at), tie)
    target = where["target"] if results.manifest.has_targets else None
    return Ranking(target, criterion, trust, where, factor, overall, by_level)


def _averages(results: StoredResults, criterion: Criterion, where: Where, factor: str | None) -> xr.Dataset:
    """Average the criterion within each scenario, and add the variable `noise`.

    If the criterion is a distance from an ideal value, even an ideal estimator is √(2/π) MCSEs away in each
    cell on average. `noise` is that distance, and is 0 for any other criterion.
    """
    by = [*filter(None, [factor]), "estimator"]
    figures = results.summary(criterion.measure, by=by, where=where, deviations=True).isel(measure=0)
    if criterion.signed is None:
        return figures.assign(noise=0 * figures["value"])
    errors = compared_cells(results, criterion.signed, where)["mcse"].isel(measure=0)
    noise = errors.mean([name for name in results.factors if name != factor])
    return figures.assign(noise=math.sqrt(2 / math.pi) * noise)


def _is_left_out(cells: xr.Dataset) -> bool:
    """Tell whether a scenario has results only in cells that the comparison of estimators leaves out."""
    return bool(cells["is_left_out"].any() and not cells["cells"].any())


def _verdict(
    results: StoredResults, criterion: Criterion, trust: Trust, at: Where, figures: xr.Dataset, tie: float
) -> Verdict:
    """Sort the estimators by their marks in the cells `at`, and rank those that are trusted."""
    marks, names = trust.marks.isel(at), figures["estimator"].to_numpy()
    grid = _by_estimator(marks)
    is_yardstick = np.isin(names, yardsticks(results))
    rivals = ~np.isin(names, never_recommended(results)) & ~(grid == Mark.INCOMPLETE).any(axis=0)
    unfailed = rivals & np.isin(grid, [Mark.UNCHECKED, Mark.UNCLEAR, *PASSED]).all(axis=0)
    doubtful = unfailed & (grid == Mark.UNCLEAR).any(axis=0)
    trusted = rivals if trust.check is None else unfailed & ~doubtful & grid.any(axis=0)
    has_check = _by_estimator(trust.checked["value"].isel(at).notnull()) & is_yardstick
    faulty = has_check.any(axis=1) & (np.isin(grid, FAILED) | ~has_check).all(axis=1)

    losses = (criterion.sign * figures["value"].to_series()[list(names[rivals])]).dropna()
    order = losses.sort_values(kind="stable").index.tolist()
    ranked = [name for name in order if name in names[trusted]]
    lead = _clear_leads(figures, ranked[0], criterion, tie) if ranked else dict.fromkeys(order, 0)
    return Verdict(
        trusted=list(names[trusted]),
        doubtful=list(names[doubtful]),
        leaders=[name for name in ranked if lead[name] == 0],
        behind=[name for name in ranked if lead[name] > 0],
        better_untrusted=[name for name in order if lead[name] < 0],
        faulty_cells=int(faulty.sum()) if trust.check else 0,
        marks=marks,
        figures=figures,
    )


def _clear_leads(figures: xr.Dataset, best: str, criterion: Criterion, tie: float) -> dict[str, int]:
    """Return for each estimator 1 if `best` is clearly better, −1 if it is clearly worse, and otherwise 0.

    If the criterion is a distance from an ideal value, the worse of the two must also be clearly further from
    the ideal than noise alone would put it.
    """
    names = figures["estimator"].to_numpy().tolist()
    value, error, noise, deviation = (figures[v].to_numpy() for v in ("value", "mcse", "noise", "deviation"))
    first = names.index(best)
    gap = criterion.sign * (value - value[first])
    clear = np.abs(gap) > tie * mcse(deviation - deviation[first]) + ROUNDING * np.abs(value)
    if criterion.signed is not None:
        is_off = value - noise > tie * error
        clear &= np.where(gap > 0, is_off, is_off[first])
    return dict(zip(names, np.where(clear, np.sign(gap), 0).tolist(), strict=True))


def _by_estimator(values: xr.DataArray) -> np.ndarray:
    """Reshape values to a matrix with a row for each cell and a column for each estimator."""
    return values.to_numpy().reshape(math.prod(values.shape[:-1]), values.shape[-1])
