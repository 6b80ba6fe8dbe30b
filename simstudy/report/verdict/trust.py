"""Whether each estimator can be trusted in each cell: do its intervals cover, does its test keep its size?

Which of the estimators that can be trusted do best, and which cannot be told apart from them.
"""

import dataclasses
import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from simstudy.study import measures
from simstudy.study.mcse import mcse
from simstudy.study.measures import GROUPS, MEASURES, Measure, Sums
from simstudy.summary.criteria import Criterion, criteria, rates
from simstudy.summary.selection import Selection, Where
from simstudy.summary.stored import StoredResults
from simstudy.summary.summary import is_test, with_mcse

TOLERATED_FAILURES = 0.05
"""An estimator that loses so many more replicates than another is judged on its easy ones."""
BIAS_RATIO = 0.5
"""The bias, in empirical standard errors, at which a 95% interval covers 92% of the time."""
_NOTABLE_BIAS_RATIO = 0.2
"""The bias at which it covers 94.5%: no failure, but worth a word."""

_FALSE_ALARMS = 0.025
_ROUNDING = 1e-9


class Mark(IntEnum):
    """From best to worst. Several cells together get the worst of their marks."""

    UNCHECKED = 0
    HOLDS = 1
    NO_INTERVAL = 2
    BIASED_BUT_COVERS = 3
    UNCLEAR = 4
    INCOMPLETE = 5
    UNDERCOVERS = 6
    BIASED = 7
    OVERSIZED = 8


PASSED = (Mark.HOLDS, Mark.BIASED_BUT_COVERS)
BIASED = (Mark.BIASED, Mark.BIASED_BUT_COVERS)
FAILED = (Mark.UNDERCOVERS, Mark.BIASED, Mark.OVERSIZED)


@dataclass(frozen=True, kw_only=True)
class TrustCheck(Criterion):
    """A rate that must not stray beyond `limit`: coverage or size, in percent."""

    nominal: float
    limit: float


@dataclass(frozen=True)
class Trust:
    """Arrays over the cells, and over the estimators that the criterion applies to."""

    check: TrustCheck | None
    checked: xr.Dataset
    """The summary of the check, or of coverage if there is none."""
    scored: xr.Dataset
    """The summary of the criterion."""
    lost: xr.DataArray
    """The share of replicates that gave no figure."""
    marks: xr.DataArray
    leaning: xr.DataArray
    """Where there is clearly some bias, if not enough for a mark."""


def trust_of(source: StoredResults, criterion: Criterion, where: Where | None = None) -> Trust:
    is_power, has_truth = is_test(criterion.measure), source.manifest.has_truth
    check = _size(criterion.measure) if is_power else _coverage(source.manifest.confidence)
    anywhere = dataclasses.replace(criterion.measure, null=None)
    given, scored, checked, bias = _by_cell(source, where, anywhere, criterion.measure, check.measure, _BIAS)
    is_checked = is_power or bool(has_truth and checked["replicates"].any())
    marks, lost = xr.zeros_like(given["cells"]), _failed_share(given)
    if is_checked:
        marks, lost = _graded(source, check, checked), lost.clip(min=_failed_share(checked))
    leaning = xr.zeros_like(marks, bool)
    if has_truth and not is_power:
        marks = _with_bias(marks, _is_biased(source, bias, BIAS_RATIO), bias["replicates"] > 0)
        leaning = _is_biased(source, bias, _NOTABLE_BIAS_RATIO)
    marks = marks.where(~_lacking(source, given, lost), Mark.INCOMPLETE)
    return Trust(check if is_checked else None, checked, scored, lost, marks, leaning)


def yardsticks(source: StoredResults) -> list[str]:
    """The estimators that see the truth, and so cannot be used in practice."""
    return [name for name, part in source.manifest.parts["estimator"].items() if part.get("yardstick")]


def bound(source: StoredResults, risk: float, claims: int) -> float:
    """The MCSEs that chance exceeds in any of so many one-sided `claims` with at most this `risk`."""
    done = source.state.done
    groups = np.min(done, where=done > 0, initial=GROUPS)
    return float(-stdtrit(max(groups - 1, 1), risk / max(claims, 1)))


def _by_cell(source: StoredResults, where: Where | None, *wanted: Measure) -> list[xr.Dataset]:
    """A summary for each measure, without the estimators that do not set out to give the first."""
    summary = source.summary([dataclasses.replace(m, name=str(i)) for i, m in enumerate(wanted)], where=where)
    first = summary.isel(measure=0)
    applies = ((first["replicates"] + first["failed"] > 0) | ~first["complete"]).any(source.manifest.factors)
    return [summary.isel(measure=i, estimator=applies.to_numpy(), drop=True) for i in range(len(wanted))]


def _coverage(confidence: float) -> TrustCheck:
    """Intervals may miss twice as often as they claim, but not 5 points more."""
    nominal = round(100 * confidence, 10)
    return TrustCheck(MEASURES["coverage"], "highest", nominal=nominal, limit=nominal - min(100 - nominal, 5))


def _size(power: Measure) -> TrustCheck:
    """The upper end of Bradley's (1978) liberal criterion."""
    assert power.score and power.score.level
    alpha = power.score.level
    return TrustCheck(rates(alpha).size, nominal=round(100 * alpha, 10), limit=round(150 * alpha, 10))


def _graded(source: StoredResults, check: TrustCheck, figures: xr.Dataset) -> xr.DataArray:
    """A rate holds if it is within its limit, and surely less than twice as far from the nominal."""
    binomial = np.sqrt(abs(check.limit * (100 - check.limit)) / figures["replicates"].clip(min=1))
    error = np.fmax(figures["mcse"], binomial)  # a rate of 0 or 100 has no spread of its own
    excess = check.sign * (figures["value"] - check.limit)
    holds = (
        (excess <= 0) & (excess + 2 * error <= abs(check.limit - check.nominal)) & figures["mcse"].notnull()
    )
    fails = excess > _alarm(source, figures) * error
    failure = Mark.OVERSIZED if is_test(check.measure) else Mark.UNDERCOVERS
    grades = [excess.isnull(), holds, fails]
    return excess.copy(data=np.select(grades, [Mark.UNCHECKED, Mark.HOLDS, failure], Mark.UNCLEAR))


def _is_biased(source: StoredResults, share: xr.Dataset, ratio: float) -> xr.DataArray:
    """Where the bias clearly exceeds `ratio` empirical standard errors."""
    return share["value"] - ratio / math.hypot(1, ratio) > _alarm(source, share) * share["mcse"]


def _with_bias(marks: xr.DataArray, biased: xr.DataArray, has_estimates: xr.DataArray) -> xr.DataArray:
    cases = {
        Mark.BIASED_BUT_COVERS: biased & (marks == Mark.HOLDS),
        Mark.BIASED: biased & (marks != Mark.UNCLEAR),
        Mark.NO_INTERVAL: (marks == Mark.UNCHECKED) & has_estimates,
    }
    return marks.copy(data=np.select(list(cases.values()), list(cases), marks))


def _alarm(source: StoredResults, figures: xr.Dataset) -> float:
    """Allows for all of an estimator's cells at once."""
    return bound(source, _FALSE_ALARMS, int((figures["replicates"] > 0).any("estimator").sum()))


def _bias_share(sums: Sums) -> np.ndarray:
    """|bias| / RMSE, which is defined even for an estimator that never varies. Rounding is no bias."""
    scale = measures.rmse(sums) + _ROUNDING * np.abs(sums["truth"]) / sums["estimates"]
    return np.abs(measures.bias(sums)) / np.where(scale == 0, 1, scale)


_BIAS = Measure("share", _bias_share)


def _failed_share(figures: xr.Dataset) -> xr.DataArray:
    return figures["failed"] / (figures["failed"] + figures["replicates"]).clip(min=1)


def _lacking(source: StoredResults, given: xr.Dataset, lost: xr.DataArray) -> xr.DataArray:
    """Where an estimator has no result in a cell that was begun, or far fewer than a rival."""
    has_any = given["replicates"] > 0
    rivals = has_any & ~given["estimator"].isin(yardsticks(source))
    fewest = lost.where(rivals, 1).reduce(np.min, "estimator", initial=1)
    return (given["cells"] > 0).any("estimator") & (~has_any | (lost - fewest > TOLERATED_FAILURES))


FALSE_CLAIMS = 0.05
"""The chance, at most, that a report tells any two equally good estimators apart."""

_MOST_SCENARIOS = 12


@dataclass(frozen=True)
class Verdict:
    """The estimators in some cells, sorted by what can be said of them. Yardsticks are in no list."""

    trusted: list[str]
    doubtful: list[str]
    """Those that fail nowhere, but are not shown to hold everywhere."""
    leaders: list[str]
    """The best of the trusted, then those that cannot be told apart from it."""
    behind: list[str]
    """The rest of the trusted, best first."""
    tempting: list[str]
    """Those that are clearly better by the criterion, but not trusted."""
    faulty_cells: int
    """The cells in which even the yardsticks fail."""
    marks: xr.DataArray
    figures: xr.Dataset
    """The criterion, averaged over the cells."""

    @property
    def contenders(self) -> list[str]:
        """Those that would lead if more samples showed them to hold."""
        return [name for name in self.tempting if name in self.doubtful]


@dataclass(frozen=True)
class Ranking:
    """One target by one criterion: over all cells, and for each level of `factor`."""

    target: Any
    criterion: Criterion
    trust: Trust
    where: Where
    factor: str | None
    overall: Verdict
    by_level: dict[Any, Verdict]


def rank(source: StoredResults, criterion: str | None = None, where: Where | None = None) -> list[Ranking]:
    """A ranking for each target and criterion, with ties under one Bonferroni bound for them all."""
    manifest, factor = source.manifest, scenario_factor(source, where)
    places = each_target(source, where)
    questions = [(place, each) for place in places for each in criteria(source, criterion, place)]
    scenarios, estimators = 1 + (len(manifest.labels[factor]) if factor else 0), manifest.shape[-1]
    tie = bound(source, FALSE_CLAIMS, len(questions) * scenarios * estimators * (estimators - 1))
    return [_ranking(source, each, place, factor, tie) for place, each in questions]


def each_target(source: StoredResults, where: Where | None = None) -> list[Where]:
    """`where`, narrowed to one target at a time."""
    if not source.manifest.has_targets:
        return [where or {}]
    targets = Selection(source.manifest, where).values("target").tolist()
    return [{**(where or {}), "target": target} for target in targets]


def scenario_factor(source: StoredResults, where: Where | None = None) -> str | None:
    """The factor that findings are given by: `mechanism`, or else the first with a few levels, text first.

    One that decides the null hypothesis of a study's tests would part size from power.
    """
    manifest, positions = source.manifest, Selection(source.manifest, where).positions
    effects = source.effect_factors
    varied = [name for name in manifest.cell_factors if len(positions[name]) > 1 and name not in effects]
    if "mechanism" in varied:
        return "mechanism"
    few = [name for name in varied if len(positions[name]) <= _MOST_SCENARIOS]
    return min(few, key=lambda name: manifest.coordinate(name).dtype != object, default=None)


def _ranking(
    source: StoredResults, criterion: Criterion, where: Where, factor: str | None, tie: float
) -> Ranking:
    trust = trust_of(source, criterion, where)
    figures = _averages(source, criterion, where, factor).sel(estimator=trust.marks["estimator"])

    def verdict(at: dict[str, int], averaged: xr.Dataset) -> Verdict:
        return _verdict(trust, at, averaged, criterion, yardsticks(source), tie)

    overall, by_level = verdict({}, figures if factor is None else _pooled(figures, factor)), {}
    if factor is not None:
        levels = enumerate(figures[factor].to_numpy().tolist())
        by_level = {level: verdict({factor: i}, figures.isel({factor: i})) for i, level in levels}
    target = where["target"] if source.manifest.has_targets else None
    return Ranking(target, criterion, trust, where, factor, overall, by_level)


def _averages(source: StoredResults, criterion: Criterion, where: Where, factor: str | None) -> xr.Dataset:
    """With `noise`: the distance that chance alone gives an ideal estimator, √(2/π) MCSEs in each cell."""
    by = [*filter(None, [factor]), "estimator"]
    figures = source.summary(criterion.measure, by=by, where=where, deviations=True).isel(measure=0)
    if criterion.signed is None:
        return figures.assign(noise=0 * figures["value"])
    errors = source.summary(criterion.signed, where=where)["mcse"].isel(measure=0)
    noise = errors.mean([name for name in source.manifest.factors if name != factor])
    return figures.assign(noise=math.sqrt(2 / math.pi) * noise)


def _pooled(figures: xr.Dataset, factor: str) -> xr.Dataset:
    """The average over all cells, from the averages within each level of `factor`."""
    cells = figures["cells"]
    means = figures[["value", "deviation", "noise"]].where(cells > 0, 0) * cells / cells.sum(factor)
    return with_mcse(means.sum(factor, skipna=False).assign(cells=cells.sum(factor)))


def _verdict(
    trust: Trust, at: dict[str, int], figures: xr.Dataset, criterion: Criterion, barred: list[str], tie: float
) -> Verdict:
    marks, names = trust.marks.isel(at), figures["estimator"].to_numpy()
    grid = _by_estimator(marks)
    is_yardstick = np.isin(names, barred)
    rivals = ~is_yardstick & ~(grid == Mark.INCOMPLETE).any(axis=0)
    unfailed = rivals & np.isin(grid, [Mark.UNCHECKED, Mark.UNCLEAR, *PASSED]).all(axis=0)
    doubtful = unfailed & (grid == Mark.UNCLEAR).any(axis=0)
    trusted = rivals if trust.check is None else unfailed & ~doubtful & grid.any(axis=0)
    has_check = _by_estimator(trust.checked["value"].isel(at).notnull()) & is_yardstick
    faulty = has_check.any(axis=1) & (np.isin(grid, FAILED) | ~has_check).all(axis=1)
    unranked = Verdict(
        list(names[trusted]),
        list(names[doubtful]),
        [],
        [],
        [],
        int(faulty.sum()) * bool(trust.check),
        marks,
        figures,
    )
    return _ranked(unranked, list(names[rivals]), criterion, tie)


def _ranked(verdict: Verdict, rivals: list[str], criterion: Criterion, tie: float) -> Verdict:
    losses = (criterion.sign * verdict.figures["value"].to_series()[rivals]).dropna()
    order = losses.sort_values(kind="stable").index.tolist()
    trusted = [name for name in order if name in verdict.trusted]
    if not trusted:
        return verdict
    lead = _clear_leads(verdict.figures, trusted[0], criterion, tie)
    return dataclasses.replace(
        verdict,
        leaders=[name for name in trusted if lead[name] == 0],
        behind=[name for name in trusted if lead[name] > 0],
        tempting=[name for name in order if lead[name] < 0],
    )


def _clear_leads(figures: xr.Dataset, best: str, criterion: Criterion, tie: float) -> dict[str, int]:
    """For each estimator, 1 if `best` is clearly better, −1 if it is clearly worse, and otherwise 0."""
    names = figures["estimator"].to_numpy().tolist()
    value, error, noise, deviation = (figures[v].to_numpy() for v in ("value", "mcse", "noise", "deviation"))
    first = names.index(best)
    gap = criterion.sign * (value - value[first])
    clear = np.abs(gap) > tie * mcse(deviation - deviation[first]) + _ROUNDING * np.abs(value)
    if criterion.signed is not None:
        is_off = value - noise > tie * error
        clear &= np.where(gap > 0, is_off, is_off[first])
    return dict(zip(names, np.where(clear, np.sign(gap), 0).tolist(), strict=True))


def _by_estimator(values: xr.DataArray) -> np.ndarray:
    """As a matrix of (cell, estimator)."""
    return values.to_numpy().reshape(math.prod(values.shape[:-1]), values.shape[-1])
