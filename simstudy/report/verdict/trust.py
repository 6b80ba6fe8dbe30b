"""Judge each estimator in each cell: do its intervals cover, is it biased, does its test keep its size?"""

import dataclasses
import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from simstudy.study import measures
from simstudy.study.measures import MEASURES, Measure, Sums
from simstudy.summary.comparison import compared_cells
from simstudy.summary.criteria import Criterion, rates
from simstudy.summary.selection import Where
from simstudy.summary.stored import StoredResults
from simstudy.summary.summary import is_test

TOLERATED_FAILURES = 0.05
"""The share of replicates that an estimator may lose beyond the share that its best rival loses.

One that loses more is not compared, since its figures may describe only the easy replicates.
"""
BIAS_RATIO = 0.5
"""A bias of more empirical standard errors than this is marked. A 95% interval then covers 92%."""
_NOTABLE_BIAS_RATIO = 0.2
"""A bias of more than this is mentioned, but is not a failure. A 95% interval then covers 94.5%."""
_FALSE_ALARMS = 0.025
"""The largest chance that a check wrongly fails an estimator in any of its cells."""
ROUNDING = 1e-9
"""A relative difference below this is put down to floating-point rounding."""


class Mark(IntEnum):
    """The judgement of one estimator in one cell, from best to worst.

    Several cells together get the worst of their marks. docs/reports.md defines each mark.
    """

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
    """A rate, coverage or size, that must not be worse than `limit`. All figures are in percent."""

    nominal: float
    limit: float


@dataclass(frozen=True)
class Trust:
    """The judgements for one criterion, as arrays over the cells and the estimators that it applies to."""

    check: TrustCheck | None
    """The rate that was checked, or None if there are no intervals or there is no truth to check them by."""
    checked: xr.Dataset
    """The summary of that rate, or of coverage if nothing was checked."""
    scored: xr.Dataset
    """The summary of the criterion."""
    lost: xr.DataArray
    """The share of replicates that gave no figure."""
    marks: xr.DataArray
    some_bias: xr.DataArray
    """Where there is clearly some bias, even if it is too small for a mark."""


def trust_of(results: StoredResults, criterion: Criterion, where: Where | None = None) -> Trust:
    """Mark each estimator in each selected cell.

    If the criterion is power, tests are checked for their size. Otherwise estimators are checked for coverage
    and bias. In both cases, an estimator that lacks results is marked as incomplete.
    """
    is_power, has_truth = is_test(criterion.measure), results.manifest.has_truth
    check = _size(criterion.measure) if is_power else _coverage(results.manifest.confidence)
    anywhere = dataclasses.replace(criterion.measure, null=None)
    given, scored, checked, bias = _by_cell(results, where, anywhere, criterion.measure, check.measure, _BIAS)
    is_checked = is_power or bool(has_truth and checked["replicates"].any())
    marks, lost = xr.zeros_like(given["cells"]), _failed_share(given)
    if is_checked:
        marks, lost = _graded(results, check, checked), lost.clip(min=_failed_share(checked))
    some_bias = xr.zeros_like(marks, bool)
    if has_truth and not is_power:
        marks = _with_bias(marks, _is_biased(results, bias, BIAS_RATIO), bias["replicates"] > 0)
        some_bias = _is_biased(results, bias, _NOTABLE_BIAS_RATIO)
    marks = marks.where(~_lacking(results, given, lost), Mark.INCOMPLETE)
    return Trust(check if is_checked else None, checked, scored, lost, marks, some_bias)


def yardsticks(results: StoredResults) -> list[str]:
    """Return the estimators that use the truth, such as full response, and so cannot be used in practice."""
    parts, selected = results.manifest.parts["estimator"], results.select().values("estimator")
    return [name for name, part in parts.items() if part.get("yardstick") and name in selected]


def dropped(results: StoredResults) -> list[str]:
    """Return the estimators that the latest study no longer has, unless the user has named them."""
    manifest, selection = results.manifest, results.select()
    if "estimator" in selection.named:
        return []
    positions = [at for at in selection.positions["estimator"] if at not in manifest.asked["estimator"]]
    return [str(manifest.labels["estimator"][at]) for at in positions]


def never_recommended(results: StoredResults) -> list[str]:
    """Return the estimators that are shown and judged, but are no rivals of the others."""
    return list(dict.fromkeys([*yardsticks(results), *dropped(results)]))


def bound(results: StoredResults, risk: float, claims: int) -> float:
    """Return a critical value, in MCSEs, for a number of one-sided `claims` with Bonferroni's correction.

    The chance that Monte Carlo error alone exceeds it in any of the claims is at most `risk`. It is a
    quantile of Student's t, with the degrees of freedom of the jackknife.
    """
    return float(-stdtrit(max(results.jackknife_groups - 1, 1), risk / max(claims, 1)))


def _by_cell(results: StoredResults, where: Where | None, *wanted: Measure) -> list[xr.Dataset]:
    """Summarize each measure by cell, for the estimators to which the first measure applies."""
    named = [dataclasses.replace(m, name=str(i)) for i, m in enumerate(wanted)]
    summary = compared_cells(results, named, where)
    first = summary.isel(measure=0)
    applies = ((first["replicates"] + first["failed"] > 0) | ~first["complete"]).any(results.factors)
    return [summary.isel(measure=i, estimator=applies.to_numpy(), drop=True) for i in range(len(wanted))]


def _coverage(confidence: float) -> TrustCheck:
    """Return the check of coverage.

    Intervals may miss twice as often as claimed, but at most 5 points more.
    """
    nominal = round(100 * confidence, 10)
    return TrustCheck(MEASURES["coverage"], "highest", nominal=nominal, limit=nominal - min(100 - nominal, 5))


def _size(power: Measure) -> TrustCheck:
    """Return the check of size. Its limit, 1.5 alpha, is that of Bradley's (1978) liberal criterion."""
    assert power.score and power.score.level
    alpha = power.score.level
    return TrustCheck(rates(alpha).size, nominal=round(100 * alpha, 10), limit=round(150 * alpha, 10))


def _graded(results: StoredResults, check: TrustCheck, figures: xr.Dataset) -> xr.DataArray:
    """Mark a rate in each cell as holding, failing or in doubt.

    It holds if it is within its limit, and at least 2 MCSE short of twice the limit's distance from the
    nominal rate. It fails if it is clearly beyond the limit.
    """
    binomial = np.sqrt(abs(check.limit * (100 - check.limit)) / figures["replicates"].clip(min=1))
    error = np.fmax(figures["mcse"], binomial)  # An observed rate of 0 or 100 would have an MCSE of 0.
    excess = check.sign * (figures["value"] - check.limit)
    holds = (
        (excess <= 0) & (excess + 2 * error <= abs(check.limit - check.nominal)) & figures["mcse"].notnull()
    )
    fails = excess > _critical_value(results, figures) * error
    failure = Mark.OVERSIZED if is_test(check.measure) else Mark.UNDERCOVERS
    grades = [excess.isnull(), holds, fails]
    return excess.copy(data=np.select(grades, [Mark.UNCHECKED, Mark.HOLDS, failure], Mark.UNCLEAR))


def _is_biased(results: StoredResults, share: xr.Dataset, ratio: float) -> xr.DataArray:
    """Tell where the bias clearly exceeds `ratio` empirical standard errors.

    `share` is the summary of |bias| / RMSE, which equals ratio / √(1 + ratio²) at that limit.
    """
    return share["value"] - ratio / math.hypot(1, ratio) > _critical_value(results, share) * share["mcse"]


def _with_bias(marks: xr.DataArray, biased: xr.DataArray, has_estimates: xr.DataArray) -> xr.DataArray:
    """Combine the marks for coverage with the finding of bias."""
    cases = {
        Mark.BIASED_BUT_COVERS: biased & (marks == Mark.HOLDS),
        Mark.BIASED: biased & (marks != Mark.UNCLEAR),
        Mark.NO_INTERVAL: (marks == Mark.UNCHECKED) & has_estimates,
    }
    return marks.copy(data=np.select(list(cases.values()), list(cases), marks))


def _critical_value(results: StoredResults, figures: xr.Dataset) -> float:
    """Return by how many MCSEs a limit must be passed, allowing for the number of cells that are checked."""
    return bound(results, _FALSE_ALARMS, int((figures["replicates"] > 0).any("estimator").sum()))


def _bias_share(sums: Sums) -> np.ndarray:
    """Compute |bias| / RMSE, which is defined even for an estimator that never varies.

    The denominator is raised slightly, so that the rounding error of an exact estimator is not taken for
    bias.
    """
    scale = measures.rmse(sums) + ROUNDING * np.abs(sums["truth"]) / sums["estimates"]
    return np.abs(measures.bias(sums)) / np.where(scale == 0, 1, scale)


_BIAS = Measure("share", _bias_share)


def _failed_share(figures: xr.Dataset) -> xr.DataArray:
    return figures["failed"] / (figures["failed"] + figures["replicates"]).clip(min=1)


def _lacking(results: StoredResults, given: xr.Dataset, lost: xr.DataArray) -> xr.DataArray:
    """Tell where an estimator has no result in a cell that was begun, or has far fewer than a rival."""
    has_any = given["replicates"] > 0
    rivals = has_any & ~given["estimator"].isin(never_recommended(results))
    fewest = lost.where(rivals, 1).reduce(np.min, "estimator", initial=1)
    falls_short = ~has_any | given["has_gaps"] | (lost - fewest > TOLERATED_FAILURES)
    return (given["cells"] > 0).any("estimator") & falls_short
