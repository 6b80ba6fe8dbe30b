"""The individual replicates that a store has kept.

A measure as the samples accumulate, from one result's kept replicates.
"""

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.engine.outcome import interval, p_value, standard_error
from simstudy.engine.sums import add_score, by_group, sum_by_sample
from simstudy.engine.tally import Kept, outcome_of
from simstudy.errors import InputError
from simstudy.store.layout import array_of
from simstudy.store.manifest import USUAL_VARIABLES, Manifest
from simstudy.store.reader import Store
from simstudy.store.status import State
from simstudy.study.mcse import jackknife, mcse
from simstudy.study.measures import ABSOLUTE_ERROR, COVERED, REJECTED, RETURNED, Catalogue, Measure
from simstudy.summary.scores import SCORERS
from simstudy.summary.selection import Selection, tidied

KEEP = 'Run the study with keep = "first" or "all".'
_TAKEN = {*USUAL_VARIABLES, "se", "p", "df", "sample", "response"}


def kept_replicates(store: Store, state: State, selection: Selection, limit: int | None) -> xr.Dataset:
    return _dataset(_variables(store, _kept(state, selection, limit), selection), selection)


def kept_frame(store: Store, state: State, selection: Selection, limit: int | None) -> pd.DataFrame:
    """A row for each replicate that was kept, including those that failed."""
    done = _kept(state, selection, limit)
    variables = _variables(store, done, selection, tests=True)
    variables = {"estimate": variables["estimate"], "se": standard_error(variables["variance"])} | variables
    dataset = _dataset(variables, selection).reset_coords(drop=True)
    there = np.arange(dataset.sizes["sample"])[:, None] < done[..., None, None]
    frame = tidied(dataset).to_dataframe(dataset["estimate"].dims)
    frame.attrs["simstudy"] = {"confidence": store.manifest.confidence, "alpha": store.manifest.alpha}
    return frame[np.broadcast_to(there, dataset["estimate"].shape).ravel()].reset_index()


def kept_as_given(store: Store, state: State, selection: Selection, limit: int | None) -> Kept:
    return _read(store, _kept(state, selection, limit), selection)


def shown_name(variable: str, manifest: Manifest) -> str:
    """A variable's plain name, unless the study uses that for something else."""
    name = variable.removeprefix(RETURNED)
    is_taken = name in manifest.labels or name in manifest.groups or (name != variable and name in _TAKEN)
    return ("standard error" if variable == "se" else array_of(variable)) if is_taken else name


def _kept(state: State, selection: Selection, limit: int | None) -> np.ndarray:
    if not state.manifest.kept_responses:
        raise InputError(f"this store keeps no replicates. {KEEP}")
    capacity = state.manifest.capacity
    return np.minimum(state.done[np.ix_(*selection.positions.values())], min(limit or capacity, capacity))


def _read(store: Store, done: np.ndarray, selection: Selection, tests: bool = False) -> Kept:
    manifest = store.manifest
    names = dict.fromkeys([*USUAL_VARIABLES, *["p"] * tests, *sorted(manifest.variables, reverse=True)])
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
    """Intervals, and on request p-values, are filled in for the estimators that give none of their own."""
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


def running(
    manifest: Manifest, measure: Measure, kept: Kept, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A measure and its MCSE after each of `counts` samples."""
    rows = _by_sample(manifest, measure, kept)
    by_sample = np.stack(list(rows.values()))
    steps = [by_group(by_sample[:, a:b], a) for a, b in zip([0, *counts], counts, strict=False)]
    value, deviations = jackknife(
        measure, dict(zip(rows, np.stack(steps, axis=1).cumsum(axis=1), strict=True))
    )
    return value, mcse(deviations)


def require_running(measure: Measure) -> None:
    """Refuse a measure that needs more than one estimator's replicates up to each point."""
    score = measure.score
    is_summed = (
        not score or score.name in (ABSOLUTE_ERROR.name, COVERED, REJECTED) or score.name.startswith(RETURNED)
    )
    if measure.reference is not None or not is_summed:
        raise InputError(f"{measure.name} cannot be followed from sample to sample. Choose another measure.")


def _by_sample(manifest: Manifest, measure: Measure, kept: Kept) -> dict[str, np.ndarray]:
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
