"""Choose the measure by which estimators are compared, and say whether low or high values are better."""

import dataclasses
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from simstudy.errors import InputError
from simstudy.study.measures import (
    COVERED,
    COVERED_MEAN,
    MEASURES,
    REJECTED,
    SECONDS,
    Measure,
    Score,
    mean_of,
)
from simstudy.summary.replicates import SCORERS
from simstudy.summary.selection import Where
from simstudy.summary.stored import StoredResults
from simstudy.summary.summary import is_test

_IDEALS = {"relative_efficiency": 100.0} | dict.fromkeys(
    (
        *("bias", "relative_bias", "median_bias"),
        *("variance_relative_bias", "model_se_relative_error", "relative_precision"),
    ),
    0.0,
)
"""The value that each of these measures has for an ideal estimator."""
_LOSSES = (
    *("rmse", "rrmse", "mse", "mae", "empirical_se", "interval_width", "variance_rrmse"),
    *("absolute_relative_bias", "variance_absolute_relative_bias"),
)
"""The built-in measures for which lower is always better."""


@dataclass(frozen=True)
class Criterion:
    """A measure by which estimators are ranked, and the direction that is better."""

    measure: Measure
    best: Literal["lowest", "highest"] = "lowest"
    signed: Measure | None = None
    """If `measure` is the absolute distance of another measure from its ideal value, that other measure."""

    @property
    def sign(self) -> int:
        """The factor, 1 or −1, that turns the measure into a loss, so that lower is better."""
        return 1 if self.best == "lowest" else -1

    def worst(self, values: xr.DataArray, over: list[str]) -> xr.DataArray:
        """Return the worst of `values` over the dimensions `over`, ignoring NaN."""
        return self.sign * (self.sign * values).reduce(np.fmax.reduce, over) if over else values


class RejectionRates(NamedTuple):
    """The rejection rate in all cells, in those where the null hypothesis holds, and in the others."""

    rejection: Measure
    size: Measure
    power: Measure


def criteria(
    results: StoredResults, chosen: str | None = None, where: Where | None = None
) -> list[Criterion]:
    """Return the criteria by which a study's estimators are ranked.

    If the user has `chosen` one, such as "mae" or "lowest:loss", it is the only one. Otherwise point
    estimates are ranked by RMSE, intervals without point estimates by their width, and tests by their power.
    """
    if chosen is not None:
        return [_named(results, chosen)]
    found = []
    if results.manifest.has_truth and results.gives(MEASURES["bias"]):
        found.append(Criterion(results.headline_for(where).accuracy))
    elif results.manifest.has_truth and results.gives(MEASURES["coverage"]):
        found.append(Criterion(MEASURES["interval_width"]))
    if has_tests(results):
        found.append(Criterion(rates(results.manifest.alpha).power, "highest"))
    return found


def has_tests(results: StoredResults) -> bool:
    """Tell whether the study is about hypothesis tests.

    Every confidence interval implies a test, but intervals alone do not make it a study of tests.
    """
    return any(map(is_test, results.usual_measures))


def rates(alpha: float) -> RejectionRates:
    """Return the measures of rejection, size and power at the significance level `alpha`."""

    def rate(name: str, null: bool | None) -> Measure:
        measure = mean_of(Score(REJECTED, alpha), name, f"{name.title()} at {100 * alpha:g}%", percent=True)
        return dataclasses.replace(measure, null=null)

    return RejectionRates(rate("rejection", None), rate("size", True), rate("power", False))


def ideal(results: StoredResults, measure: Measure) -> float | None:
    """Return the ideal value of a measure, such as zero bias, nominal coverage or a test's level, if any."""
    score = measure.score
    if _is_user_score(measure):
        return None
    if score and score.level and (score.name == COVERED or measure.null):
        return 100 * score.level
    if measure.name == "coverage" or score == COVERED_MEAN:
        return 100 * results.manifest.confidence
    return _IDEALS.get(measure.name.partition("@")[0])


def _is_user_score(measure: Measure) -> bool:
    """Tell whether a measure is the user's own score, which may share the name of a built-in measure."""
    return measure.score is not None and measure.score.name not in SCORERS


def _named(results: StoredResults, chosen: str) -> Criterion:
    """Parse a criterion given as NAME, lowest:NAME or highest:NAME, and refuse one that cannot rank."""
    best, _, name = chosen.partition(":")
    if best not in ("lowest", "highest"):
        best, name = "", chosen
    is_power = name == "power" and name not in results.manifest.catalogue.from_sums
    (measure,) = [rates(results.manifest.alpha).power] if is_power else results.measures([name])
    if measure.score == SECONDS:
        raise InputError(
            "CPU time differs from run to run, so it is no criterion for a ranking. Ask for timings instead."
        )
    if is_test(measure) and (measure.null is not False or best == "lowest"):
        raise InputError(
            f"{chosen} is no criterion for ranking tests. Choose power, which compares only the tests that "
            "keep their size."
        )
    if best or is_test(measure):
        return Criterion(measure, "lowest" if best == "lowest" else "highest")
    if name in _LOSSES and not _is_user_score(measure):
        return Criterion(measure)
    if (aim := ideal(results, measure)) is not None and measure.reference is None:
        return Criterion(_distance(measure, aim), signed=measure)
    raise InputError(
        f"is a low or a high {name} better? Give the criterion as lowest:{name} or highest:{name}."
    )


def _distance(measure: Measure, aim: float) -> Measure:
    """Return a measure of the absolute distance between `measure` and its ideal value `aim`.

    The distance is taken in each cell, so that errors of opposite sign do not cancel in an average.
    """
    noun = measure.title[0].lower() + measure.title[1:]
    title = f"Distance of {noun} from {aim:g}%" if aim else f"Absolute {noun}"
    return dataclasses.replace(measure, formula=lambda sums: np.abs(measure.formula(sums) - aim), title=title)
