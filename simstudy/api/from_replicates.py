"""Results from replicates that were made elsewhere, such as in R or Stata."""

import logging
import os
from collections.abc import Callable, Mapping
from numbers import Real
from pathlib import Path, PurePath
from typing import Any

import pandas as pd

from simstudy.datafile.options import ReadOptions
from simstudy.datafile.read import read_records
from simstudy.errors import InputError, refuse, unknown, within
from simstudy.fingerprint.hashes import fingerprint
from simstudy.imported.columns import ColumnRoles, Names, ReplicateTable
from simstudy.imported.write import ImportedFigures, content_hash, study_of, write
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
    """Import replicates that R, Stata or other software made, and get the same results as from a run.

    The table has one row for each data set and estimator, and most arguments name one of its columns.
    `sample` is required, with at least one of `estimate`, `p`, an interval or a score. A table from
    `Results.replicates_frame` needs none of these. No row is dropped: a missing figure, or a missing row,
    counts as a failed replicate. Unless stated otherwise, an argument's default means that the table has no
    such column.

    Args:
        frame: A DataFrame, or the path of a data file in any format that `read_population` takes.
        store: Where to write the results, such as "study.zarr". Importing the same table again changes
            nothing, and a store that a run made is never replaced.
        estimate: The column of the estimates.
        se: The column of their standard errors, from which intervals and tests are built.
        variance: The column of their variances, in place of `se`.
        low: The column of the lower limits of the estimator's own intervals. An open end is -inf.
        high: The column of the upper limits, which goes with `low`. An open end is inf.
        df: The degrees of freedom for t intervals, as a column or as one positive number. It needs `se` or
            `variance`. By default intervals use the normal distribution.
        p: The column of the p-values.
        scores: The columns whose means become measures, or a dict from new names to such columns.
        sample: The column that numbers the data sets of a cell. It pairs their rows across estimators.
        response: The column that numbers replicates nested in one sample, such as its response sets.
        estimator: The column that names the method.
        target: The column that names the estimand, if there are several.
        factors: The columns that define the cells, or a dict from new names to such columns.
        truth: The true value: a number, a column, or a dict with a number for each target. Tests and
            scores need none.
        null: A function of the factors that is true in the cells where the null hypothesis holds, as in
            `Study`.
        confidence: The level of the intervals, which `low` and `high` must have too. By default 0.95, or
            for a table from `replicates_frame` that of its study.
        alpha: The level of the tests. By default 1 − `confidence`, or for a table from `replicates_frame`
            that of its study.
        name: The title of reports. By default the name of the store.
        replace: Whether to discard other imported replicates that the store holds. By default they are
            kept, and the import is refused.
        **reading: How to read a file, where that cannot be worked out: `encoding`, `delimiter`, `decimal`,
            `sheet`, `header_row` and `missing`. The manual's page on data files describes them.

    Returns:
        The results, with the same measures, tables, figures and reports as those of a run.

    Raises:
        InputError: If the table or the store cannot be used. Nothing has then been written.

    Examples:
        >>> import pandas as pd
        >>> import simstudy
        >>> frame = pd.DataFrame({"dataset": [1, 2, 3, 4], "b": [0.4, 0.7, 0.5, 0.8]})
        >>> results = simstudy.from_replicates(frame, "b.zarr", estimate="b", sample="dataset", truth=0.5)
        >>> round(results.summary("bias")["value"].item(), 3)
        0.1
    """
    roles = ColumnRoles.named(
        factors,
        scores,
        **{"estimate": estimate, "se": se, "variance": variance, "low": low, "high": high, "p": p},
        **{"df": _column(df), "truth": _column(truth)},
        **{"sample": sample, "response": response, "estimator": estimator, "target": target},
    )
    if roles == ColumnRoles() and (own := ColumnRoles.of_replicates_frame(frame)):
        roles = own if truth is None else own.without("truth")
    roles.check()
    fixed_df, levels = _fixed_df(df, roles), _levels(frame, confidence, alpha)
    table = _read(frame, roles, reading)
    study = study_of(table, name or PurePath(store).stem, truth, null=null, **levels)
    content = fingerprint([content_hash(table), repr(study.truth), fixed_df])
    study = study.replace(source={"imported": content})
    write(locate(store), study, table, ImportedFigures(table, study, fixed_df), replace)
    for note in (*table.data.notes, *table.notes()):
        log.warning("%s", note)
    return Results(store)


def _column(given: Any) -> str | None:
    """The name of a column, for an argument that may be either that or a value."""
    return given if isinstance(given, str) else None


def _fixed_df(df: Any, roles: ColumnRoles) -> float | None:
    """Check `df`, and return it if it is one number for all rows."""
    if df is not None and not roles.figures.keys() & {"se", "variance"}:
        raise InputError("`df` needs a standard error. Name its column as `se` or `variance`.")
    if df is None or isinstance(df, str):
        return None
    if not (isinstance(df, Real) and float(df) > 0):
        raise InputError(f"`df` must be a column or a positive number, not {df!r:.60}.")
    return float(df)


def _levels(frame: Any, confidence: float | None, alpha: float | None) -> dict[str, Any]:
    """The levels of intervals and tests. A table from `replicates_frame` carries those of its study."""
    remembered = getattr(frame, "attrs", {}).get("simstudy", {}) if confidence is None else {}
    given = {"confidence": confidence, "alpha": alpha}
    return remembered | {name: level for name, level in given.items() if level is not None}


def _read(frame: Any, roles: ColumnRoles, reading: dict[str, Any]) -> ReplicateTable:
    refuse(unknown("argument", key, _READING) for key in reading if key not in _READING)
    source = Path(frame).expanduser() if isinstance(frame, str | os.PathLike) else frame
    with within(str(source) if isinstance(source, Path) else "DataFrame"):
        return ReplicateTable(
            read_records(source, roles.numbers, roles.labels, ReadOptions(**reading)), roles
        )
