"""Generating any one replicate of a store again, for debugging."""

import logging
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.api.load import StudyLike, load_study, runnable
from simstudy.engine.failures import describe
from simstudy.engine.outcome import FIGURES
from simstudy.engine.piece import Piece
from simstudy.engine.process import one_blas_thread
from simstudy.engine.simulate import Simulator
from simstudy.engine.tally import Column
from simstudy.errors import InputError, RunError, refuse
from simstudy.store.growth.consent import ChangedPart
from simstudy.store.growth.grow import as_stored
from simstudy.store.manifest import Manifest, changed_parts, manifest_of
from simstudy.store.reader import open_store
from simstudy.store.records import WHOLE_STUDY
from simstudy.study.checks import count_faults
from simstudy.study.labels import Label, label_key
from simstudy.study.study import Cell, Study
from simstudy.summary.selection import Selection, Where
from simstudy.survey import Survey

log = logging.getLogger("simstudy")


@dataclass(frozen=True, eq=False)
class Replay:
    """One replicate of a study, as `replay` generated it again."""

    labels: dict[str, Label]
    """The level of each factor in its cell."""
    data: Any
    """The data of this replicate alone."""
    truth: float | dict[Label, float] | None
    """The true value, or one for each target. None if the study has no truth."""
    estimates: pd.DataFrame
    """A row for each estimator and target, with its figures and the `cause` of any failure."""
    block: Any = field(repr=False)
    """The block that vectorized estimators were given. Pass it to one, to see its exception."""


def replay(
    store: str | os.PathLike[str],
    where: Where | None = None,
    sample: int = 0,
    response: int = 0,
    *,
    study: StudyLike | None = None,
) -> Replay:
    """Generate one replicate of a stored study again, and return its data and its estimates.

    Use it to look into a replicate that failed or gave a strange estimate. `simstudy status` names the first
    replicate of each failure. The store is not changed.

    Args:
        store: The store's folder, or its `s3://` address.
        where: The cell, as one level for each factor that has several, such as `{"n": 10}`. It may also
            name the estimators and targets to show. By default nothing is chosen, which suits a study
            with one cell.
        sample: The number of the sample, counted from 0. By default 0.
        response: The number of the response set within that sample, counted from 0. By default 0.
        study: The study that the store was made with, in any form that `run` takes. By default it is
            loaded from the paper or the TOML file that the store names. A study in Python must be given,
            because code is never run from a store.

    Returns:
        An object with the cell's `labels`, the replicate's `data` and `truth`, and `estimates`, a data
        frame with a row for each estimator and the `cause` of any failure. Its `block` is the data that
        vectorized estimators were given: pass it to one of them to see its exception.

    Raises:
        InputError: If `where` does not pick one cell, or the study has changed so that the data would differ.
        RunError: If generating the data raised an error.

    Examples:
        >>> import simstudy
        >>> study = simstudy.Study(
        ...     "dice",
        ...     factors={"n": [4, 8]},
        ...     generate=lambda rng, size, n: rng.integers(1, 7, size=(size, n)),
        ...     estimators={"mean": lambda data: data.mean(axis=1)},
        ...     truth=3.5,
        ...     samples=100,
        ... )
        >>> results = simstudy.run(study, "dice.zarr", workers=0)
        >>> found = simstudy.replay("dice.zarr", where={"n": 4}, sample=17, study=study)
        >>> found.data.tolist(), float(found.estimates.loc["mean", "estimate"])
        ([3, 1, 5, 2], 2.75)
    """
    manifest = open_store(store).manifest
    if manifest.is_imported:
        raise InputError(f"the replicates in {store} were imported. Only their own software can replay them.")
    refuse(
        [
            *count_faults("sample", sample, 0, manifest.longest - 1),
            *count_faults("response", response, 0, manifest.responses_per_sample - 1),
        ]
    )
    sample, response, selection = int(sample), int(response), Selection(manifest, where)
    labels = _one_cell(selection)
    checked = _as_stored(study or _study_source(manifest), manifest)
    cell = _position(checked, labels)
    _require_unchanged(manifest, manifest_of(checked, manifest), labels)
    grid = pd.MultiIndex.from_product(list(checked.columns.values()), names=list(checked.columns))
    wanted = np.all([grid.isin(selection.values(name), name) for name in checked.columns], axis=0)
    piece, columns, data = _compute_replicate(
        checked, cell, np.flatnonzero(wanted).tolist(), sample, response
    )
    at = sample - piece.start, response
    index = grid[wanted] if checked.target_labels else grid[wanted].get_level_values("estimator")
    estimates = pd.DataFrame([_row(*column.replicate(*at, checked.confidence)) for column in columns], index)
    truths = [np.nan if t is None else float(np.broadcast_to(t, piece.shape)[at]) for t in piece.truths]
    truth = dict(zip(checked.target_labels, truths, strict=True)) if checked.target_labels else truths[0]
    estimates["cause"] = estimates.pop("cause")
    return Replay(labels, data, None if checked.truth is None else truth, estimates, piece.data.stacked())


def _compute_replicate(
    study: Study, cell: Cell, columns: list[int], sample: int, response: int
) -> tuple[Piece, list[Column], Any]:
    """Compute one sample. Return its piece, the results of each column, and the data of the one replicate."""
    try:
        with one_blas_thread():
            simulator = Simulator(study)
            piece, found = simulator.piece(cell, columns, sample, sample + 1)
            return piece, found, simulator.guarded(lambda _: piece.data.replicate(sample, response))
    except Exception as error:
        raise RunError(f"the data could not be generated: {describe(error)}") from error


def _one_cell(selection: Selection) -> dict[str, Label]:
    """Return the level of each factor, and refuse a selection that leaves several."""
    levels = {factor: selection.values(factor).tolist() for factor in selection.manifest.cell_factors}
    refuse(
        f"name one level of {factor}, as in --where {factor}={values[0]}."
        for factor, values in levels.items()
        if len(values) > 1
    )
    return {factor: values[0] for factor, values in levels.items()}


def _study_source(manifest: Manifest) -> str:
    """Return the paper or TOML file from which the store's study can be loaded without running any code."""
    source = manifest.source.get("paper") or manifest.source.get("path", "")
    if "paper" in manifest.source or (source.lower().endswith(".toml") and Path(source).is_file()):
        return source
    made = f"from {source}" if source else "from Python"
    raise InputError(f"this store was made {made}. Name its study with --study FILE, or study= in Python.")


def _as_stored(study: StudyLike, manifest: Manifest) -> Study:
    """Return the study with the seed and the draws that the store was run with."""
    loaded = load_study(study)
    draws = len(manifest.labels.get("draw", ())) if isinstance(loaded, Survey) else 0
    return as_stored(runnable(loaded, seed=manifest.seed, keep=manifest.keep, draws=draws or None), manifest)


def _position(study: Study, labels: dict[str, Label]) -> Cell:
    """Return the position in the study of the cell with these labels."""
    keys = {factor: [label_key(label) for label in known] for factor, known in study.labels.items()}
    if keys.keys() != labels.keys() or any(label_key(labels[name]) not in keys[name] for name in keys):
        raise InputError(f"the study has no cell {labels}. Give the study that the store was made with.")
    return tuple(known.index(label_key(labels[factor])) for factor, known in keys.items())


def _require_unchanged(stored: Manifest, current: Manifest, labels: dict[str, Label]) -> None:
    """Refuse a change that would alter the replicate's data. A changed estimator only gets a warning."""
    for place, key in changed_parts(stored, current):
        if place == "estimator":
            log.warning("The estimator %r has changed since the run; this is what it gives now.", key)
        elif place == WHOLE_STUDY or (place in labels and key == label_key(labels[place])):
            raise InputError(
                f"{ChangedPart(place, key)} has changed since the run, so the replicate would differ. "
                "Give the study as it was."
            )


def _row(figures: dict[str, float], causes: list[tuple[str, str]]) -> dict[str, Any]:
    """Return one row of `Replay.estimates`, with NaN for any usual figure that is missing."""
    return dict.fromkeys(FIGURES[:4], np.nan) | figures | {"cause": "; ".join(text for _, text in causes)}
