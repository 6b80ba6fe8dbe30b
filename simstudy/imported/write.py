"""Write imported replicates into a store.

`study_of` makes a `Study` that has the table's factors, estimators and targets but no code. `ImportedFigures`
turns the rows into the outcomes that a run of it would have had. `write` passes those through the same tally
and writer as a run, so that every measure and MCSE is computed in the same way.
"""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from simstudy.datafile.cells import name_rows
from simstudy.engine.outcome import Outcome, check, interval, p_value
from simstudy.engine.tally import Column, Span, Tallier, Tally
from simstudy.errors import InputError, refuse
from simstudy.fingerprint.hashes import fingerprint
from simstudy.imported.columns import ABSENT, ReplicateTable
from simstudy.store.backends import Location
from simstudy.store.growth.grow import require_distinct_names, require_room
from simstudy.store.manifest import Manifest, manifest_of
from simstudy.store.reader import Store, read_manifest
from simstudy.store.relayout import publish, settled, start_afresh
from simstudy.store.verify import verify
from simstudy.store.writer import Writer
from simstudy.study.checks import is_factor_name
from simstudy.study.labels import Label, label_key
from simstudy.study.measures import GROUPS
from simstudy.study.study import Cell, Study

log = logging.getLogger("simstudy")

_MAX_PENDING_BYTES = 2**26
_ROUNDING = 1e-12
_NO_ROW = "the table has no row for it"
"""The cause of failure that is stored for a replicate which the table lacks."""


def study_of(table: ReplicateTable, name: str, truth: Any, **settings: Any) -> Study:
    """Make the study that a table stands for. Its number of samples is that of the longest cell."""
    roles, factors = table.roles, {name: axis.labels for name, axis in table.factors.items()}
    run = {tuple(labels[i] for labels, i in zip(factors.values(), c, strict=True)) for c in table.cells}
    targets = table.target.labels if "target" in roles.keys else None
    estimators = table.estimator.labels if "estimator" in roles.keys else roles.numbers[:1]
    refuse(
        f"{factor!r} cannot name a factor: it is reserved, or not an identifier. To import a column under "
        "another name, write --factor NAME=COLUMN (factors={NAME: COLUMN})."
        for factor in factors
        if not is_factor_name(factor)
    )
    return Study(
        name,
        factors=factors,
        exclude=lambda **levels: tuple(levels[factor] for factor in factors) not in run,
        generate=Elsewhere(),
        estimators={label_key(label): Elsewhere() for label in estimators},
        targets=targets,
        truth=Elsewhere() if "truth" in roles.figures else _stated(truth, targets),
        samples=max(map(len, table.samples.values())),
        responses_per_sample=len(table.response.labels),
        keep="all",
        **settings,
    )


@dataclass(frozen=True)
class Elsewhere:
    """Stands in for a function that ran in other software. Its name is part of an imported store's hash."""

    description = "imported"

    def __call__(self, data: Any = None, rng: Any = None) -> Any:
        raise InputError("imported replicates cannot be computed again.")


def content_hash(table: ReplicateTable) -> str:
    """A hash of the table that does not depend on the order of its rows or the names of its columns."""
    order, roles = np.lexsort([axis.codes for axis in table.axes]), table.roles
    figures = [table.data.values[column][order] for column in roles.numbers]
    alike = [np.where(np.isnan(values), np.nan, values + 0.0) for values in figures]  # one NaN, and no −0
    return fingerprint([[*roles.figures], [*roles.scores], [axis.codes[order] for axis in table.axes], alike])


class ImportedFigures:
    """The figures in a table's rows, as the outcomes that the tally takes.

    If an estimator has some figure, such as a standard error, in any row, it is expected to have it in all.
    A row that lacks it then counts as failed for the measures that need it.
    """

    def __init__(self, table: ReplicateTable, study: Study, df: float | None) -> None:
        self._table, self._study = table, study
        roles, values = table.roles, table.data.values
        self._values: dict[Any, np.ndarray] = {
            **{"value" if role == "estimate" else role: values[c] for role, c in roles.figures.items()},
            **{("scores", name): values[column] for name, column in roles.scores.items()},
            **({} if df is None else {"df": np.full(len(table.column), float(df))}),
        }
        self._truth = self._values.pop("truth") if "truth" in self._values else self._stated_truth()
        refuse(self._faults())
        self._given = [self._given_by(table.column == column) for column in range(table.width)]

    def columns(self, cell: Cell) -> list[Column]:
        """The outcomes and truths of a cell, for each pair of target and estimator."""
        columns = []
        for rows, given in zip(self._table.rows_of(cell), self._given, strict=True):
            figures = {key: _at(self._values[key], rows) for key in given}
            with np.errstate(all="ignore"):
                outcome = check(figures | {("failed", _NO_ROW): rows == ABSENT}, rows.shape)
            columns.append(Column([outcome], _at(self._truth, rows)))
        return columns

    def _stated_truth(self) -> np.ndarray:
        """Each row's truth, if that was given as a number or by target and not as a column."""
        truth: Any = self._study.truth or 0
        if isinstance(truth, Mapping):
            by_target = np.array([truth[label] for label in self._study.target_labels], float)
            return by_target[self._table.target.codes]
        return np.full(len(self._table.column), float(truth))

    def _faults(self) -> Iterator[str]:
        rows, columns = self._table.data.rows, self._table.roles.figures
        if "p" in columns and (wrong := np.abs(self._values["p"] - 0.5) > 0.5 + _ROUNDING).any():
            yield f"column {columns['p']!r} lies outside 0 to 1 in {name_rows(rows[wrong])}. Give p-values."
        judged = [~np.isnan(self._values[key]) for key in ("value", "low") if key in self._values]
        if (wrong := np.any(judged, axis=0) & ~np.isfinite(self._truth)).any():
            yield f"column {columns['truth']!r} has no finite truth in {name_rows(rows[wrong])}. Fill it in."

    def _given_by(self, rows: np.ndarray) -> list[Any]:
        """The figures that these rows have, but for limits and p-values that the standard error implies."""
        own = {key: values[rows, None] for key, values in self._values.items()}
        given = {key for key, values in own.items() if not np.isnan(values).all()}
        given |= {"low", "high"} if given & {"low", "high"} else set()
        if not given & {"se", "variance"}:
            given.discard("df")
        elif given & {"low", "p"}:
            basis = {key: own[key] for key in given & {"value", "se", "variance", "df"}}
            with np.errstate(all="ignore"):
                given -= _implied(check(basis, (int(rows.sum()), 1)), own, given, self._study.confidence)
        return [key for key in own if key in given]


def write(
    location: Location, study: Study, table: ReplicateTable, figures: ImportedFigures, replace: bool
) -> None:
    """Write the replicates to a store, unless it already has them. With `replace`, others are discarded."""
    # A cell is committed whole, so one that has as many samples as the shortest cell is complete.
    new = manifest_of(study).replace(samples=min(map(len, table.samples.values())))
    _replaceable(location, new, replace)  # before the lock file, so that a refusal touches nothing
    require_room(location, study, held=0)
    with location.locked():
        require_distinct_names(location, study)
        if old := _replaceable(location, new, replace):
            store = settled(Store(location, old))
            if _is_same(old, new) and old.name == new.name and _is_whole(store):
                log.info("%s already holds these replicates.", location)
                return
        writer = Writer(start_afresh(store, new, {}) if old else publish(location, new, {}))
        location.tidy()
        for cell in table.cells:
            writer.add(_tally(study, cell, figures))
            if writer.pending_bytes > _MAX_PENDING_BYTES:
                writer.commit()
        writer.commit()


def _tally(study: Study, cell: Cell, figures: ImportedFigures) -> Tally:
    columns = figures.columns(cell)
    samples, responses = columns[0].truth.shape
    tallier = Tallier(study, Span(cell, tuple(range(len(columns))), 0, samples))
    with np.errstate(all="ignore"):
        tallier.add(columns, (samples, responses), np.zeros((len(columns), 2, GROUPS)))
    return tallier.finished()


def _replaceable(location: Location, new: Manifest, replace: bool) -> Manifest | None:
    """The manifest that the store already has, if any. Refuses a store that must not be overwritten."""
    old = read_manifest(location)
    if old and not old.is_imported:
        raise InputError(
            f"{location} holds the study {old.name!r}, which was run, not imported. "
            "It was left untouched; choose another store."
        )
    if old and not (replace or _is_same(old, new)):
        raise InputError(
            f"{location} holds other replicates, or the same under other settings. It was left untouched. "
            "Choose another store, or pass --replace (replace=True) to discard them."
        )
    return old


def _is_same(old: Manifest, new: Manifest) -> bool:
    fields = ("source", "dimensions", "labels", "confidence", "alpha", "null")
    return all(getattr(old, name) == getattr(new, name) for name in fields)


def _is_whole(store: Store) -> bool:
    findings = verify(store)
    state = findings.state
    return state.complete and findings.metadata_sound and not (state.damage or findings.miscounted)


def _implied(basis: Outcome, own: Mapping[Any, np.ndarray], given: set[Any], confidence: float) -> set[str]:
    """Which of the limits and the p-value are just what the estimate and standard error in `basis` give.

    Those are not stored. An estimator with limits of its own could not be judged at another level later.
    """

    def agrees(key: str, expected: Any) -> bool:
        return key not in given or np.allclose(own[key], expected, rtol=_ROUNDING, atol=0, equal_nan=True)

    low, high = interval(basis, confidence) or (np.nan, np.nan)
    if not (agrees("low", low) and agrees("high", high)):
        return set()
    return {"low", "high", "p"} if agrees("p", p_value(basis)) else {"low", "high"}


def _at(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The values in these rows, with NaN for the rows that are `ABSENT`."""
    return np.where(rows == ABSENT, np.nan, values[rows])


def _stated(truth: Any, targets: list[Label] | None) -> Any:
    """Check a truth that is not a column, and return it as `Study` takes it: a number, or one by target."""
    truth = truth.to_dict() if hasattr(truth, "to_dict") else truth
    if truth is None or (isinstance(truth, Real) and targets is None):
        return truth
    if not isinstance(truth, Mapping | Real):
        raise InputError(f"truth must be a number, a column or a dict by target, not {truth!r:.60}.")
    if targets is None:
        raise InputError("a truth for each target needs the column of the targets. Name it as `target`.")
    if isinstance(truth, Real):
        if len(targets) > 1:
            raise InputError("there are several targets. Give the truth of each, or a column.")
        return {targets[0]: truth}
    by_key = {label_key(label): value for label, value in truth.items()}
    return {label: by_key[label_key(label)] for label in targets if label_key(label) in by_key}
