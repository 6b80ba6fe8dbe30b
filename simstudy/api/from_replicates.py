"""Results from replicates that were made elsewhere, such as in R or Stata."""

import logging
import os
from collections.abc import Callable, Mapping
from numbers import Real
from pathlib import Path, PurePath
from typing import Any

import pandas as pd

from simstudy.datafile import ReadOptions
from simstudy.datafile.read import read_records
from simstudy.errors import InputError, refuse, unknown
from simstudy.fingerprint.hashes import fingerprint
from simstudy.imported.columns import ColumnRoles, Names, RowPlaces
from simstudy.imported.write import Figures, content_of, study_of, write
from simstudy.results import Results
from simstudy.store.backends import locate

log = logging.getLogger("simstudy")

_READING = ("encoding", "delimiter", "decimal", "sheet", "header_row", "missing")


def from_replicates(
    frame: pd.DataFrame | str | os.PathLike[str],
    store: str | os.PathLike[str],
    *,
    estimate: str | None = None,
    se: str | None = None,
    variance: str | None = None,
    low: str | None = None,
    high: str | None = None,
    df: str | float | None = None,
    p: str | None = None,
    scores: Names = (),
    sample: str | None = None,
    response: str | None = None,
    estimator: str | None = None,
    target: str | None = None,
    factors: Names = (),
    truth: str | float | Mapping[Any, float] | None = None,
    null: Callable[..., bool] | None = None,
    confidence: float | None = None,
    alpha: float | None = None,
    name: str | None = None,
    replace: bool = False,
    **reading: Any,
) -> Results:
    """Store a table that has a row for each data set and estimator, as if a run had made it.

    Most arguments name a column. A table from `Results.replicates_frame` needs none of them.

    Args:
        frame: A DataFrame, or a data file, for which `reading` takes the options of `read_population`.
        df: A column, or one number.
        scores: Columns whose means become measures, or a dict from new names to columns.
        sample: Tells a cell's data sets apart, and pairs their rows across estimators.
        response: Tells apart the replicates that are nested in one sample.
        factors: The columns that define the cells, or a dict from new names to columns.
        truth: A number, a column, or a dict by target. Tests and scores need none.
        null: As in `Study`, and so are `alpha` and `confidence`, which is also the level of `low` and `high`.
        name: The title of reports. By default that of the store.
        replace: Discard other imported replicates that the store holds.

    Raises:
        InputError: If the table or the store will not do. Nothing has then been written.
    """
    roles = ColumnRoles.named(
        factors,
        scores,
        **{"estimate": estimate, "se": se, "variance": variance, "low": low, "high": high, "p": p},
        **{"df": _column(df), "truth": _column(truth)},
        **{"sample": sample, "response": response, "estimator": estimator, "target": target},
    )
    if roles == ColumnRoles() and (own := ColumnRoles.of_our_own(frame)):
        roles = own if truth is None else own.without("truth")
    roles.check()
    fixed_df, levels = _fixed_df(df, roles), _levels(frame, confidence, alpha)
    grid = _read(frame, roles, reading)
    study = study_of(grid, name or PurePath(store).stem, truth, null=null, **levels)
    content = fingerprint([content_of(grid), repr(study.truth), fixed_df])
    study = study.replace(source={"imported": content})
    write(locate(store), study, grid, Figures(grid, study, fixed_df), replace)
    for note in (*grid.table.notes, *grid.notes()):
        log.warning("%s", note)
    return Results(store)


def _column(given: Any) -> str | None:
    return given if isinstance(given, str) else None


def _fixed_df(df: Any, roles: ColumnRoles) -> float | None:
    if df is not None and not roles.figures.keys() & {"se", "variance"}:
        raise InputError("`df` needs a standard error. Name its column as `se` or `variance`.")
    if df is None or isinstance(df, str):
        return None
    if not (isinstance(df, Real) and float(df) > 0):
        raise InputError(f"`df` must be a column or a positive number, not {df!r:.60}.")
    return float(df)


def _levels(frame: Any, confidence: float | None, alpha: float | None) -> dict[str, Any]:
    """A table from `replicates_frame` remembers those of its study."""
    remembered = getattr(frame, "attrs", {}).get("simstudy", {}) if confidence is None else {}
    given = {"confidence": confidence, "alpha": alpha}
    return remembered | {name: level for name, level in given.items() if level is not None}


def _read(frame: Any, roles: ColumnRoles, reading: dict[str, Any]) -> RowPlaces:
    refuse(unknown("argument", key, _READING) for key in reading if key not in _READING)
    source = Path(frame).expanduser() if isinstance(frame, str | os.PathLike) else frame
    try:
        return RowPlaces(read_records(source, roles.numbers, roles.labels, ReadOptions(**reading)), roles)
    except InputError as error:
        where = source if isinstance(source, Path) else "DataFrame"
        raise InputError(*(f"{where}: {fault}" for fault in error.faults)) from None
