"""Read the individual replicates that a store has kept, and compute from them what its sums cannot give.

That is a measure as the samples accumulate, and the scores that are taken after the run, such as median bias
or coverage at another level. A *result* is one estimator in one cell, for one target.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.engine.outcome import (
    Outcome,
    indicator,
    interval,
    interval_at,
    p_value,
    rejected,
    standard_error,
)
from simstudy.engine.sums import add_score, by_group, covers, sum_by_sample
from simstudy.engine.tally import Kept, outcome_of
from simstudy.errors import InputError
from simstudy.store.layout import array_of
from simstudy.store.manifest import USUAL_VARIABLES, Manifest
from simstudy.store.reader import Store
from simstudy.store.status import State
from simstudy.study.mcse import jackknife, mcse
from simstudy.study.measures import (
    ABSOLUTE_ERROR,
    COVERED,
    COVERED_MEAN,
    MEDIAN_ERROR,
    REJECTED,
    RETURNED,
    Catalogue,
    Measure,
)
from simstudy.summary.selection import Selection, tidied

KEEP = 'Run the study with keep = "first" or "all".'
"""The advice that ends an error about replicates that were not kept."""
_TAKEN = {*USUAL_VARIABLES, "se", "p", "df", "sample", "response"}
"""The names of built-in variables, under which a user's score cannot be shown."""


def kept_replicates(store: Store, state: State, selection: Selection, limit: int | None) -> xr.Dataset:
    """Return the selected replicates of the first `limit` samples, with intervals filled in."""
    return _dataset(_variables(store, _kept(state, selection, limit), selection), selection)


def kept_frame(store: Store, state: State, selection: Selection, limit: int | None) -> pd.DataFrame:
    """Return a row for each selected replicate that was kept, including those that failed."""
    done = _kept(state, selection, limit)
    variables = _variables(store, done, selection, tests=True)
    variables = {"estimate": variables["estimate"], "se": standard_error(variables["variance"])} | variables
    dataset = _dataset(variables, selection).reset_coords(drop=True)
    there = np.arange(dataset.sizes["sample"])[:, None] < done[..., None, None]
    frame = tidied(dataset).to_dataframe(dataset["estimate"].dims)
    frame.attrs["simstudy"] = {"confidence": store.manifest.confidence, "alpha": store.manifest.alpha}
    return frame[np.broadcast_to(there, dataset["estimate"].shape).ravel()].reset_index()


def kept_as_given(store: Store, state: State, selection: Selection, limit: int | None) -> Kept:
    """Return the selected replicates as the estimators gave them, with no interval or p-value filled in."""
    return _read(store, _kept(state, selection, limit), selection)


def shown_name(variable: str, manifest: Manifest) -> str:
    """Return the name under which a stored variable is shown.

    This is its plain name, unless a factor, a group or a built-in variable has that name already.
    """
    name = variable.removeprefix(RETURNED)
    is_taken = name in manifest.labels or name in manifest.groups or (name != variable and name in _TAKEN)
    return ("standard error" if variable == "se" else array_of(variable)) if is_taken else name


def _kept(state: State, selection: Selection, limit: int | None) -> np.ndarray:
    """Return the number of samples to read for each selected result."""
    if not state.manifest.kept_responses:
        raise InputError(f"this store keeps no replicates. {KEEP}")
    capacity = state.manifest.capacity
    return np.minimum(state.done[selection.index], min(limit or capacity, capacity))


def _read(store: Store, done: np.ndarray, selection: Selection, tests: bool = False) -> Kept:
    """Read the first `done` samples of each selected result, padded with NaN to a common length."""
    manifest = store.manifest
    of_tests = ["p"] if tests else []
    names = dict.fromkeys([*USUAL_VARIABLES, *of_tests, *sorted(manifest.variables, reverse=True)])
    variables = {
        name: np.full((*done.shape, int(done.max()), manifest.kept_responses), np.nan) for name in names
    }
    destinations = selection.destinations(manifest.dimensions)
    for tile, region in store.tiles():
        chosen = destinations[region] >= 0
        at = np.unravel_index(destinations[region][chosen], done.shape)
        wanted = np.zeros(chosen.shape, int)
        wanted[chosen] = done[at]
        for name, values in store.replicates(tile, wanted).items():
            variables[name][..., : values.shape[-2], :][at] = values[chosen]
    return variables


def _variables(store: Store, done: np.ndarray, selection: Selection, tests: bool = False) -> Kept:
    """Read replicates, and derive intervals (and with `tests` p-values) where an estimator gave none."""
    manifest, variables = store.manifest, _read(store, done, selection, tests)
    for result in map(tuple, np.argwhere(done)):
        outcome = outcome_of({name: values[result] for name, values in variables.items()})
        with np.errstate(all="ignore"):
            if "p" in variables and (p := p_value(outcome)) is not None:
                variables["p"][result] = p
            if limits := interval(outcome, manifest.confidence):
                variables["low"][result], variables["high"][result] = limits
    return variables


def _dataset(variables: dict[str, np.ndarray], selection: Selection) -> xr.Dataset:
    manifest = selection.manifest
    dimensions = (*manifest.dimensions, "sample", "response")
    named = {shown_name(name, manifest): (dimensions, values) for name, values in variables.items()}
    return xr.Dataset(named, selection.coordinates(manifest.dimensions))


def running_measure(
    manifest: Manifest, measure: Measure, kept: Kept, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a measure and its MCSE after each of `counts` samples, from one result's kept replicates."""
    rows = _by_sample(manifest, measure, kept)
    by_sample = np.stack(list(rows.values()))
    steps = [by_group(by_sample[:, a:b], a) for a, b in zip([0, *counts], counts, strict=False)]
    running = np.stack(steps, axis=1).cumsum(axis=1)
    value, deviations = jackknife(measure, dict(zip(rows, running, strict=True)))
    return value, mcse(deviations)


def require_running(measure: Measure) -> None:
    """Refuse a measure that `running_measure` cannot compute.

    It cannot compute a measure that compares two estimators, nor one that is not a sum over replicates, such
    as the median bias.
    """
    score = measure.score
    is_summed = (
        not score or score.name in (ABSOLUTE_ERROR.name, COVERED, REJECTED) or score.name.startswith(RETURNED)
    )
    if measure.reference is not None or not is_summed:
        raise InputError(f"{measure.name} cannot be followed from sample to sample. Choose another measure.")


def _by_sample(manifest: Manifest, measure: Measure, kept: Kept) -> dict[str, np.ndarray]:
    """Return what each sample adds to the sums that `measure` needs."""
    outcome, truth, statistics = outcome_of(kept), np.nan_to_num(kept["truth"]), Catalogue(0.05).statistics
    sums = np.zeros((len(statistics), len(truth)))
    sum_by_sample(outcome, truth, manifest.confidence, manifest.alpha, sums)
    if (score := measure.score) is None:
        return dict(zip(statistics, sums, strict=True))
    scorer, (count, total) = SCORERS.get(score.name), np.zeros((2, len(truth)))
    values = scorer(outcome, truth, score.level or 0, manifest.confidence) if scorer else kept[score.name]
    if values is not None:
        add_score(values, count, total)
    return dict(zip(score.rows, (count, total), strict=False))


Scorer = Callable[[Outcome, np.ndarray, float, float], np.ndarray | None]
"""A function that gives each replicate a score, whose mean is the measure.

It takes one result's outcome, its truth, the score's level and the study's confidence level. It returns None
if the estimator does not give what the score needs.
"""


def absolute_error(outcome: Outcome, truth: np.ndarray, level: float, confidence: float) -> np.ndarray | None:
    """Score each replicate by |estimate − truth|."""
    return None if outcome.estimate is None else np.abs(outcome.estimate - truth)


def covered(outcome: Outcome, truth: np.ndarray, level: float, confidence: float) -> np.ndarray | None:
    """Score each replicate by whether its interval at `level` holds the truth."""
    limits = interval_at(outcome, level, confidence)
    return None if limits is None else indicator(covers(*limits, truth), limits[0])


def rejections(outcome: Outcome, truth: np.ndarray, level: float, confidence: float) -> np.ndarray | None:
    """Score each replicate by whether its test rejects at `level`."""
    return rejected(outcome, level, confidence)


def median_error(outcome: Outcome, truth: np.ndarray, level: float, confidence: float) -> np.ndarray | None:
    """Score each replicate by the median error plus the replicate's influence on that median.

    The jackknife is inconsistent for a median. The mean of these scores is the median error, and their
    jackknife gives a valid MCSE. The influence needs the density at the median, which is estimated from two
    quantiles with the bandwidth of Hall and Sheather (1988).
    """
    if outcome.estimate is None:
        return None
    error = outcome.estimate - truth
    width = min(0.97 * np.isfinite(error).sum() ** (-1 / 3), 0.5)
    below, median, above = np.nanquantile(error, [0.5 - width, 0.5, 0.5 + width])
    side = np.sign(error - median)
    return median + (above - below) / (4 * width) * (side - np.nanmean(side))


def covered_mean(outcome: Outcome, truth: np.ndarray, level: float, confidence: float) -> np.ndarray | None:
    """Score each replicate for bias-eliminated coverage: does its interval hold the truth plus the bias?

    The bias is itself estimated from the replicates. So each score also includes the replicate's influence
    through that estimate, which leaves the mean as it is and corrects the MCSE.
    """
    if outcome.estimate is None or (limits := interval(outcome, confidence)) is None:
        return None

    def holds(shift: float) -> np.ndarray:
        return indicator(covers(*limits, truth + shift), limits[0])

    error = outcome.estimate - truth
    bias, step = np.nanmean(error), 0.25 * np.nanstd(error)
    slope = np.nanmean(holds(bias + step) - holds(bias - step)) / (2 * step) if step else 0
    influence = slope * error + 0 * holds(bias)  # the second term is NaN for a replicate without an interval
    return holds(bias) + (influence - np.nanmean(influence))


SCORERS: dict[str, Scorer] = {
    ABSOLUTE_ERROR.name: absolute_error,
    COVERED: covered,
    REJECTED: rejections,
    MEDIAN_ERROR.name: median_error,
    COVERED_MEAN.name: covered_mean,
}
"""The built-in scores that can be taken from kept replicates, by name."""
RELATIVE_SCORES = (MEDIAN_ERROR.name, COVERED_MEAN.name)
"""Those among them that compare a replicate with all the others, through their median or their mean."""
