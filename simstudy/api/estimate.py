"""Applying estimators to one real sample."""

import dataclasses
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy import papers
from simstudy.api.load import StudyLike, load_study
from simstudy.datafile.options import ReadOptions
from simstudy.errors import InputError, refuse, unknown
from simstudy.sample.design import SampleDesign
from simstudy.sample.estimates import (
    FIGURES,
    EstimatorResult,
    Estimators,
    Settings,
    column_obstacles,
    needs_totals,
    results_of,
)
from simstudy.sample.units import Sample, SampleLayout, Totals
from simstudy.studyfile.toml import read_estimators_and_targets
from simstudy.summary.tables.table import Table
from simstudy.survey import Calibration, Survey
from simstudy.survey.checks import frame_faults
from simstudy.survey.data import PlainTarget
from simstudy.survey.parts import Part
from simstudy.survey.targets import Target, by_domain


@dataclass(frozen=True, eq=False, repr=False)
class SampleEstimates:
    """What the estimators make of one sample. Printing it shows the table and its causes.

    Args:
        table: `estimate`, `variance`, `low` and `high` by estimator, and the `cause` of whatever is missing.
            With `targets`, it is by target and estimator.
        completed: The file's rows in their order, with `weight`, `x`, `y`, the flag `imputed`, and y as
            completed by each estimator that makes one such data set.
        caption: The target, the design and the response, in words.
        raised: The labels of the estimators whose code raised an exception.
    """

    table: pd.DataFrame
    completed: pd.DataFrame
    caption: str
    raised: tuple[str, ...]

    def __repr__(self) -> str:
        return self.figures().to_text() + "".join(f"\n{cause}" for cause in self.causes())

    def causes(self) -> list[str]:
        """Each cause once for each estimator, with its targets if it does not concern them all."""
        found: dict[tuple[str, str], list[str]] = {}
        for key, cause in self.table["cause"].items():
            *target, label = key if isinstance(key, tuple) else [key]
            found.setdefault((label, cause), []).extend(target)
        count = len(self.table.index.unique(0))
        return [
            f"{label}{f' ({_listed(targets)})' if 0 < len(targets) < count else ''}: {cause}"
            for (label, cause), targets in found.items()
            if cause
        ]

    def figures(self) -> Table:
        """The table without its causes, for printing or for a paper."""
        variances = self.table["variance"]
        least = np.sqrt(variances[variances > 1e-20 * self.table["estimate"] ** 2].min())
        digits = {}
        if least > 0 and self.table.index.nlevels == 1:
            # Give as many decimals as show two digits of the smallest standard error.
            digits = dict.fromkeys(("estimate", "low", "high"), max(1 - math.floor(math.log10(least)), 0))
        return Table.from_frame(self.table[FIGURES], digits=digits, caption=self.caption)


def estimate(
    data: "str | os.PathLike[str] | pd.DataFrame",
    *,
    x: str | None = None,
    y: str,
    population_size: int | None = None,
    weights: str | None = None,
    strata: str | None = None,
    clusters: str | Sequence[str] = (),
    fpc: str | Sequence[str] = (),
    totals: "str | os.PathLike[str] | pd.DataFrame | None" = None,
    estimators: Estimators | StudyLike | None = None,
    target: PlainTarget = "mean",
    targets: Mapping[str, Target] | None = None,
    confidence: float = 0.95,
    seed: int = 1,
    **options: Any,
) -> SampleEstimates:
    """Estimate the mean, total or other targets of y from one real sample, in which nonrespondents lack y.

    Use it once a simulation has told you which method to trust. The estimators are the very ones that a study
    runs. Describe the design by `population_size`, or else by `weights` or `fpc`.

    Args:
        data: A data file or a DataFrame, with a row for each sampled unit, nonrespondents included.
        x: The column of the auxiliary, for the methods that take only one.
        y: The column to estimate. It is missing for the nonrespondents.
        population_size: N, if the sample is a simple random one without replacement.
        weights: Otherwise, the column of design weights. Each must be at least 1.
        strata: The column of strata, if any.
        clusters: The column of clusters, nested in strata; or one column for each of two stages.
        fpc: For each stage, the column that counts its units in the population. Without it, clusters count
            as drawn with replacement.
        totals: A file or DataFrame with the columns `variable`, `level` and `total`, for calibration to the
            population.
        estimators: A dict of estimators by label, or a study, study file or paper's name that has them. By
            default they are mean, hot-deck, ratio, regression and nearest-neighbour imputation.
        target: "mean" or "total".
        targets: In the place of `target`, several by label. By default, those of the study, if it has any.
        confidence: The level of the intervals.
        seed: The seed of the estimators that draw at random.
        options: How to read the file, with the reading options of a study file, such as `decimal` or
            `missing`.

    Returns:
        An object with the estimates in `table`, and the imputed data in `completed`.

    Examples:
        >>> import pandas as pd, simstudy
        >>> sample = pd.DataFrame({"last": [10, 20, 30, 40, 50, 60], "this": [12, 25, None, 41, None, 70]})
        >>> found = simstudy.estimate(sample, x="last", y="this", population_size=100)
        >>> found.table.loc[["mean", "ratio"], "estimate"].round(2).tolist()
        [37.0, 39.85]
    """
    given, in_study = ({}, {}) if estimators is None else _parts(estimators)
    targets = in_study if targets is None else targets
    refuse(_setting_faults(target, targets))
    design = SampleDesign(population_size, weights, strata, _names(clusters), _names(fpc))
    known = None if totals is None else Totals.read(_source(totals))
    calibrations = _calibrations(known, given)
    parts = [p for each in (given, calibrations, targets) for p in each.values() if isinstance(p, Part)]
    sample = SampleLayout(x, y, design, known).read(
        _source(data), [name for part in parts for name in part.column_names()], ReadOptions(**options)
    )
    refuse(_target_obstacles(targets, sample))
    plain = Settings(target, confidence, seed)
    aims = {label: plain.aimed_at(each) for label, each in by_domain(targets, [sample.frame]).items()}
    found = {
        label: results_of(given, calibrations, sample, x, settings)
        for label, settings in (aims or {"": plain}).items()
    }
    table = pd.concat({label: _table(results) for label, results in found.items()}, names=["target"])
    results = [pair for each in found.values() for pair in each.items()]
    raised = tuple(dict.fromkeys(label for label, result in results if result.has("error")))
    completed = {label: result.completed for label, result in results if result.completed is not None}
    caption = _caption(sample, "Targets" if aims else f"The {target}", y, confidence)
    return SampleEstimates(
        table if aims else table.droplevel(0), _completed(sample, x, y, completed), caption, raised
    )


def _source(data: Any) -> Any:
    return Path(data) if isinstance(data, str | os.PathLike) else data


def _names(columns: str | Sequence[str]) -> tuple[str, ...]:
    return (columns,) if isinstance(columns, str) else tuple(columns)


def _calibrations(totals: Totals | None, given: Estimators) -> dict[str, Calibration]:
    """The calibration estimators that join the usual ones when totals are given."""
    if totals and given and not any(map(needs_totals, given.values())):
        raise InputError(
            'no estimator uses the totals. Add one of kind "calibration" with to = "population".'
        )
    if given or not totals:
        return {}
    linear = Calibration(auxiliaries=tuple(totals.variables), to="population", variance="linearized")
    return {"calibration": linear, "raking": dataclasses.replace(linear, distance="raking")}


def _setting_faults(target: str, targets: Any) -> Iterator[str]:
    if target not in ("mean", "total"):
        yield f"{unknown('target', target, ('mean', 'total'))} For others, put [targets] in a study file."
    if not (isinstance(targets, Mapping) and all(isinstance(each, Target) for each in targets.values())):
        yield "targets must be a dict from labels to targets, such as {'median': QuantileTarget(0.5)}."
    elif targets and target != "mean":
        yield 'give a target or several targets, not both. Among several, a total is of the kind "total".'


def _target_obstacles(targets: Mapping[str, Target], sample: Sample) -> Iterator[str]:
    for label, target in targets.items():
        faults = (fault for _, fault in frame_faults({label: target}, sample.frame))
        yield from (f"target {label!r}: {fault}" for fault in column_obstacles(target, sample, faults))


def _table(results: dict[str, EstimatorResult]) -> pd.DataFrame:
    rows = [[*result.figures, result.cause] for result in results.values()]
    return pd.DataFrame(rows, pd.Index(list(results), name="estimator"), [*FIGURES, "cause"])


def _parts(given: Estimators | StudyLike) -> tuple[Estimators, Mapping[str, Target]]:
    """The estimators and targets. Nothing else is read of a study file, so its frame need not be at hand."""
    if isinstance(given, Mapping) and given:
        return given, {}
    if given in papers.NAMES:
        return read_estimators_and_targets(papers.study_file(str(given)))
    if isinstance(given, str | os.PathLike) and Path(given).suffix.lower() == ".toml":
        return read_estimators_and_targets(Path(given))
    study = load_study(given) if isinstance(given, str | os.PathLike | Survey) else None
    if not isinstance(study, Survey):
        raise InputError("estimators must come from a survey study, or be a dict from labels to estimators.")
    return study.estimators, study.targets


def _completed(sample: Sample, x: str | None, y: str, filled: dict[str, np.ndarray]) -> pd.DataFrame:
    values, weights = sample.table.values, sample.in_file_order(sample.weights)
    columns = {
        "weight": weights,
        **({"x": values[x]} if x else {}),
        "y": values[y],
        "imputed": np.isnan(values[y]),
    }
    columns |= {f"y_{label}": sample.in_file_order(completed) for label, completed in filled.items()}
    return pd.DataFrame(columns, pd.Index(sample.table.rows, name="row"))


def _listed(targets: list[str]) -> str:
    return ", ".join(targets[:4]) + (f" and {len(targets) - 4} more" if len(targets) > 4 else "")


def _caption(sample: Sample, what: str, y: str, confidence: float) -> str:
    frame, weights = sample.frame, sample.weights
    return (
        f"{what} of {y}, with {100 * confidence:g}% intervals. {np.isfinite(frame.y).sum():,} of "
        f"{frame.size:,} sampled units responded, and the weights add up to {weights.sum():,.10g}. "
        f"{sample.design.assumed(frame, weights)}"
    )
