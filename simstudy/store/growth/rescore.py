"""Scoring a study's own measures from the kept replicates, when a measure is new or has changed."""

import contextlib
import warnings
from collections.abc import Collection

import numpy as np

from simstudy.engine.failures import describe
from simstudy.engine.inputs import Input, InputLog, forget_cached
from simstudy.engine.sums import Addend, add_score, add_to_parts, append, own_score, parts_for
from simstudy.engine.tally import Kept, outcome_of
from simstudy.errors import InputError
from simstudy.store.growth.inputs import ResultIndex, rewrite_inputs
from simstudy.store.manifest import Manifest
from simstudy.store.reader import Store
from simstudy.store.status import State
from simstudy.study.measures import Score
from simstudy.study.study import Study


def rescore(store: Store, state: State, study: Study) -> None:
    """Score the study's own measures for the results that lack them, from the kept replicates.

    A measure that has already scored some of a result's replicates is scored again only if all were kept.
    """
    manifest, whole = store.manifest, keeps_all(store.manifest, state.done)
    log, inputs = InputLog(lambda: "measure"), dict[ResultIndex, frozenset[Input]]()
    forget_cached(list(study.measures.values()))
    for tile, region in store.tiles():
        if not (lacking := (state.unscored & state.asked)[region]).any():
            continue
        sums, kept = store.read("sums", tile), store.replicates(tile, state.done[region])
        for at in map(tuple, np.argwhere(lacking).tolist() if kept else ()):
            result = tuple(part.start + i for part, i in zip(region, at, strict=True))
            cell, _ = manifest.place_in_study(result)
            own = {name: values[at][: state.done[result]] for name, values in kept.items()}
            for name in study.measures:
                rows = [manifest.statistics.index(row) for row in Score(name).rows]
                if whole[result] or not sums[at][:, rows[2]].any():
                    with log.recording():
                        sums[at][:, rows] = _measure_sums(study, name, cell, own, len(manifest.runs))
                    if log.found:
                        inputs[result] = inputs.get(result, state.inputs.get(result, frozenset())) | log.found
        rewrite_inputs(store, inputs)
        inputs.clear()
        store.write("sums", tile, sums)


def read_by_measures(study: Study, cell: tuple[int, ...]) -> frozenset[Input]:
    """Try the study's measures on made-up figures, and return the inputs that they read in this cell."""
    figures = {name: np.ones((2, study.responses_per_sample)) for name in ("estimate", "variance", "truth")}
    log = InputLog(lambda: "measure")
    forget_cached(list(study.measures.values()))
    with log.recording(), warnings.catch_warnings(action="ignore"):
        for name in study.measures:
            with contextlib.suppress(InputError):
                _measure_sums(study, name, cell, figures, len(parts_for(2)))
    return frozenset(log.found)


def keeps_all(manifest: Manifest, done: np.ndarray) -> np.ndarray:
    """Return, for each result with `done` samples, whether the store has kept all its replicates."""
    keeps_all_responses = manifest.kept_responses == manifest.responses_per_sample
    return (done == 0) | ((done <= manifest.capacity) & keeps_all_responses)


def erase_measures(store: Store, names: Collection[str]) -> None:
    """Set the sums of these measures to 0 throughout the store."""
    statistics = store.manifest.statistics
    rows = [statistics.index(row) for name in names for row in Score(name).rows if row in statistics]
    if not rows:
        return
    for tile, _ in store.tiles():
        if store.has("sums", tile):
            sums = store.read("sums", tile)
            sums[..., rows, :] = 0
            store.write("sums", tile, sums)


def _measure_sums(study: Study, name: str, cell: tuple[int, ...], kept: Kept, count: int) -> np.ndarray:
    """Score one measure on kept replicates, and return the very sums that a run would have stored."""
    samples, responses = next(iter(kept.values())).shape
    by_sample = np.zeros((3, samples))
    by_sample[2] = responses
    measure, truth = study.bind("measure", study.measures[name]), kept.get("truth", np.zeros(()))
    try:
        with np.errstate(all="ignore"):
            scores = own_score(measure, study.levels_of(cell), outcome_of(kept), truth, study.confidence)
    except Exception as error:
        raise InputError(
            f"measure {name!r} failed: {describe(error)}. Mend it; no result was lost."
        ) from error
    if scores is not None:
        add_score(scores, by_sample[0], by_sample[1])
    addends: list[Addend] = []
    append(addends, by_sample, 0)
    parts = np.zeros((count, *addends[0].sums.shape))
    for addend in addends:
        add_to_parts(parts, addend, addend.sums)
    return parts
