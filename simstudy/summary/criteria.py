"""What estimators are compared by, and which way is better."""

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
from simstudy.summary.scores import SCORERS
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
_LOSSES = (
    *("rmse", "rrmse", "mse", "mae", "empirical_se", "interval_width", "variance_rrmse"),
    *("absolute_relative_bias", "variance_absolute_relative_bias"),
)


@dataclass(frozen=True)
class Criterion:
    measure: Measure
    best: Literal["lowest", "highest"] = "lowest"
    signed: Measure | None = None
    """If `measure` is a distance from an ideal: the measure whose distance it is."""

    @property
    def sign(self) -> int:
        """What makes a loss of the measure."""
        return 1 if self.best == "lowest" else -1

    def worst(self, values: xr.DataArray, over: list[str]) -> xr.DataArray:
        return self.sign * (self.sign * values).reduce(np.fmax.reduce, over) if over else values


class Rates(NamedTuple):
    """How often tests reject: in any cell, where the null hypothesis holds, and where it does not."""

    rejection: Measure
    size: Measure
    power: Measure


def criteria(source: StoredResults, chosen: str | None = None, where: Where | None = None) -> list[Criterion]:
    """The one that is `chosen`, or else accuracy and power, as far as the study has them."""
    if chosen is not None:
        return [_named(source, chosen)]
    found = []
    if source.manifest.has_truth and source.gives(MEASURES["bias"]):
        found.append(Criterion(source.headline_for(where).accuracy))
    elif source.manifest.has_truth and source.gives(MEASURES["coverage"]):
        found.append(Criterion(MEASURES["interval_width"]))
    if has_tests(source):
        found.append(Criterion(rates(source.manifest.alpha).power, "highest"))
    return found


def has_tests(source: StoredResults) -> bool:
    """True if the study is about tests. Any interval is a test too, but is not shown as one unasked."""
    return any(map(is_test, source.usual_measures))


def rates(alpha: float) -> Rates:
    def rate(name: str, null: bool | None) -> Measure:
        measure = mean_of(Score(REJECTED, alpha), name, f"{name.title()} at {100 * alpha:g}%", percent=True)
        return dataclasses.replace(measure, null=null)

    return Rates(rate("rejection", None), rate("size", True), rate("power", False))


def ideal(source: StoredResults, measure: Measure) -> float | None:
    """The value that a measure is read against: zero bias, nominal coverage, or a test's level."""
    score = measure.score
    if _is_users(measure):
        return None
    if score and score.level and (score.name == COVERED or measure.null):
        return 100 * score.level
    if measure.name == "coverage" or score == COVERED_MEAN:
        return 100 * source.manifest.confidence
    return _IDEALS.get(measure.name.partition("@")[0])


def _is_users(measure: Measure) -> bool:
    """A score may have the name of a built-in measure, and mean something else."""
    return measure.score is not None and measure.score.name not in SCORERS


def _named(source: StoredResults, chosen: str) -> Criterion:
    best, _, name = chosen.partition(":")
    if best not in ("lowest", "highest"):
        best, name = "", chosen
    is_power = name == "power" and name not in source.manifest.catalogue.from_sums
    (measure,) = [rates(source.manifest.alpha).power] if is_power else source.measures([name])
    if measure.score == SECONDS:
        raise InputError("CPU time differs from run to run, and is no criterion. Ask for timings instead.")
    if is_test(measure) and (measure.null is not False or best == "lowest"):
        raise InputError(f"{chosen} is no criterion. Choose power: size is then checked first.")
    if best or is_test(measure):
        return Criterion(measure, "lowest" if best == "lowest" else "highest")
    if name in _LOSSES and not _is_users(measure):
        return Criterion(measure)
    if (aim := ideal(source, measure)) is not None and measure.reference is None:
        return Criterion(_distance(measure, aim), signed=measure)
    raise InputError(
        f"is a low or a high {name} better? Give the criterion as lowest:{name} or highest:{name}."
    )


def _distance(measure: Measure, aim: float) -> Measure:
    """Taken in each cell, so that errors of opposite sign do not cancel in an average."""
    noun = measure.title[0].lower() + measure.title[1:]
    title = f"Distance of {noun} from {aim:g}%" if aim else f"Absolute {noun}"
    return dataclasses.replace(measure, formula=lambda sums: np.abs(measure.formula(sums) - aim), title=title)
