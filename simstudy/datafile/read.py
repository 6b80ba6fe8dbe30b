"""Read named columns of a file or a DataFrame as arrays.

`read_columns` reads a table of units that people may have edited, so it looks for totals and for codes of
missing values, and drops incomplete rows. `read_records` reads a table that a program wrote, and keeps
every row.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow.compute as pc

from simstudy.datafile.cells import Cells, CellTable, ReadRequest, count_rows, figure, first_few, name_rows
from simstudy.datafile.formats.detect import read_table
from simstudy.datafile.layout.subtotals import find_totals
from simstudy.datafile.options import ReadOptions, option, setting
from simstudy.datafile.values.meaning import ColumnValues, code_notes, interpret
from simstudy.errors import InputError, counted, refuse, within

if TYPE_CHECKING:
    import pandas as pd

_LARGEST = 3
"""The summary of a read shows this many of the largest values."""


_SPELLED = {r"\+?inf(inity)?": np.inf, r"-inf(inity)?": -np.inf, "true": 1.0, "false": 0.0}
"""The words that programs write for numbers, as patterns, with their values."""


@dataclass(frozen=True)
class Columns:
    """The values of the rows that were kept.

    Attributes:
        values: An array for each column, under the name by which it was asked for.
        rows: Each row's number as the user sees it: the line of a text file, the row of a sheet,
            or else the observation's position from 1.
        notes: What the user should be told, such as which rows were dropped.
    """

    values: dict[str, np.ndarray]
    rows: np.ndarray
    notes: tuple[str, ...]


def read_columns(
    source: Path | pd.DataFrame,
    *,
    numbers: Sequence[str],
    others: Sequence[str] = (),
    may_be_missing: Sequence[str] = (),
    summarized: str | None = None,
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
) -> Columns:
    """Read columns from delimited text, Excel, Parquet, Stata, SPSS, SAS, R or a DataFrame.

    Args:
        source: The file or DataFrame.
        numbers: Columns that must be numeric. They come back as float64.
        others: Columns such as strata: float64 if all their values are numbers, else strings.
            Codes such as "01" stay strings.
        may_be_missing: Those of the columns in which a missing value is kept, as NaN (or "" among
            strings). A row that lacks any other column is dropped, and counted in the notes.
        summarized: One of `numbers`. The last note then counts the units, and shows the mean and the
            largest values of this column.
        options: How to read the file, where that cannot be worked out from the file itself.

    Raises:
        InputError: With all faults found, each with its row and its cure.
    """
    source = Path(source) if isinstance(source, str) else source
    where = str(source) if isinstance(source, Path) else "DataFrame"
    request = ReadRequest(tuple(numbers), tuple(others), tuple(may_be_missing), options, summarized)
    with within(where):
        columns = _columns_of_units(read_table(source, request), request)
    return replace(columns, notes=tuple(f"{Path(where).name}: {note}" for note in columns.notes))


def read_records(
    source: Path | pd.DataFrame, numbers: Sequence[str], labels: Sequence[str], options: ReadOptions
) -> Columns:
    """Read a table that a program wrote. No row is dropped or taken for a total.

    The columns in `numbers` come back as floats, which may be infinite; true and false become 1 and 0. Those
    in `labels` come back as floats or as strings. A missing value is NaN, or "" among strings.
    """
    request = ReadRequest(tuple(numbers), tuple(labels), (*numbers, *labels), options)
    table = read_table(source, request)
    if not len(table.rows):
        raise InputError("there are no rows of data.")
    special = {name: _special_values(table.columns[name]) for name in numbers}
    plain = {name: _emptied(table.columns[name], ~np.isnan(special[name])) for name in numbers}
    read = interpret(replace(table, columns=table.columns | plain), request)
    refuse([*table.faults, *(fault for column in read.values() for fault in column.faults)])
    values = {name: _labels(read[name].array, name, table) for name in labels}
    if not isinstance(source, Path):
        values |= {name: values[name] == 1 for name in labels if source.dtypes.get(name) == np.bool_}
    values |= {name: np.where(np.isnan(special[name]), read[name].array, special[name]) for name in numbers}
    return Columns(values, table.rows, (*table.notes, *(n for column in read.values() for n in column.notes)))


def _columns_of_units(table: CellTable, request: ReadRequest) -> Columns:
    """Interpret the cells, refuse unreadable values and totals, and drop incomplete rows."""
    if not len(table.rows):
        raise InputError(
            f"there are no rows of data. Check the file, and {option('header_row')} and "
            f"{option('drop_rows')} if you set them."
        )
    values = interpret(table, request)
    required = {name: column.missing for name, column in values.items() if name not in request.may_be_missing}
    complete = ~np.any([np.zeros(len(table.rows), bool), *required.values()], axis=0)
    lacking = ", ".join(f"{gaps.sum():,} lack {name!r}" for name, gaps in required.items() if gaps.any())

    totals, suspects = _totals(table, values, complete, request)
    faults = [*table.faults, *(fault for column in values.values() for fault in column.faults)]
    refuse([*faults, *_drop_rows_faults(table, request), *_total_faults(totals, table, request.options)])
    if not complete.any():
        raise InputError(
            f"no row is complete: {lacking}. Check the names of the columns, and {option('missing')} if "
            "you set it."
        )

    notes = list(_notes(table, values, suspects, request.options))
    if len(dropped := table.rows[~complete]):
        notes.append(f"dropped {count_rows(dropped)} with missing values ({lacking}): {name_rows(dropped)}.")
    if name := request.summarized:
        notes.append(_summary(name, values[name].array, complete, table))
    kept = {name: column.array[complete] for name, column in values.items()}
    return Columns(kept, table.rows[complete], tuple(notes))


def _notes(
    table: CellTable, values: dict[str, ColumnValues], suspects: list[int], options: ReadOptions
) -> Iterator[str]:
    """The notes on layout and values, on rows that may be totals, and on the rows in `drop_rows`."""
    yield from table.notes
    yield from (note for column in values.values() for note in column.notes)
    numbers = {name: column.array for name, column in values.items() if column.array.dtype.kind == "f"}
    yield from code_notes(numbers, table, options)
    if suspects:
        rows = sorted([*options.drop_rows, *table.rows[suspects].tolist()])
        yield (
            f"kept {first_few(suspects, table.name_row)}, though equal to a sum of adjacent rows. If that is "
            f"no coincidence, set {setting('drop_rows', rows)}."
        )
    if listed := sorted(set(options.drop_rows)):
        yield f"dropped {count_rows(listed)} listed in {option('drop_rows')}: {name_rows(listed)}."


def _drop_rows_faults(table: CellTable, request: ReadRequest) -> Iterator[str]:
    if beyond := [row for row in request.options.drop_rows if row > table.last_row]:
        yield (
            f"{option('drop_rows')} lists {name_rows(beyond)}, but the last row is {table.last_row}. "
            f"Correct {option('drop_rows')}."
        )


def _totals(
    table: CellTable, values: dict[str, ColumnValues], complete: np.ndarray, request: ReadRequest
) -> tuple[list[int], list[int]]:
    """The positions of the rows that are totals, and of those that may be.

    Incomplete rows are left out because they are dropped anyway, and so are the rows in `keep_rows`.
    """
    if not request.numbers:
        return [], []
    figures = np.array([values[name].array for name in dict.fromkeys(request.numbers)])
    totals, suspects = find_totals(figures, table.captions + [table.columns[name] for name in request.others])
    in_question = complete & ~np.isin(table.rows, request.options.keep_rows)
    return np.flatnonzero(totals & in_question).tolist(), np.flatnonzero(suspects & in_question).tolist()


def _total_faults(totals: list[int], table: CellTable, options: ReadOptions) -> Iterator[str]:
    if rows := table.rows[totals].tolist():
        verdict, them = ("looks like a total", "it") if len(rows) == 1 else ("look like totals", "them")
        yield (
            f"{first_few(totals, table.name_row)} {verdict} or summary of other rows, and would distort "
            f"every result. Set {setting('drop_rows', sorted([*options.drop_rows, *rows]))} to leave {them} "
            f"out, or {setting('keep_rows', sorted([*options.keep_rows, *rows]))} to use {them} as data."
        )


def _summary(name: str, values: np.ndarray, kept: np.ndarray, table: CellTable) -> str:
    """The note that counts the rows `kept`, and shows the mean and the largest of their `values`.

    It lets the user see a stray row for "World", or a code 9999, that no rule has found.
    """
    units = counted(int(kept.sum()), "unit")
    known = np.flatnonzero(kept & ~np.isnan(values))
    if not len(known):
        return f"{units}, none with {name!r}."
    among = f" in the {len(known):,} that have it" if len(known) < kept.sum() else ""
    largest = known[np.argsort(-values[known], kind="stable")[:_LARGEST]]
    shown = ", ".join(f"{figure(values[i])} in {table.name_row(i)}" for i in largest.tolist())
    return f"{units}; the mean of {name!r}{among} is {figure(values[known].mean())}; the largest are {shown}."


def _special_values(cells: Cells) -> np.ndarray:
    """The values of the cells that are infinite, true or false, and NaN for all other cells."""
    found = np.where(np.isinf(cells.stored), cells.stored, np.nan)
    for pattern, value in _SPELLED.items():
        found[cells.match(pattern)] = value
    return found


def _emptied(cells: Cells, chosen: np.ndarray) -> Cells:
    """The column with the `chosen` cells emptied."""
    return Cells(pc.if_else(chosen, "", cells.text), np.where(chosen, np.nan, cells.stored))


def _labels(values: np.ndarray, name: str, table: CellTable) -> np.ndarray:
    """The levels of a column of labels. A word such as "none" among numbers is a level, so all stay text."""
    cells = table.columns[name]
    if values.dtype.kind != "f":
        return values
    if (np.isnan(values) & cells.match("none|null|na|n/a")).any():
        return np.array([cells.shown(i) for i in range(len(values))])
    codes, places = np.unique(values, return_inverse=True)
    return _code_labels(codes, table.value_labels.get(name, {}))[places]


def _code_labels(codes: np.ndarray, names: Mapping[float, str]) -> np.ndarray:
    """Label numeric codes with the file's value labels, if each code has a distinct one.

    Otherwise the numbers are their own labels. Those that were stored in single precision are rounded back,
    so that a level is 0.1 and not 0.100000001.
    """
    if all(code in names for code in codes) and len({names[code] for code in codes}) == len(codes):
        return np.array([names[code] for code in codes])
    with np.errstate(over="ignore"):
        short = codes.astype(np.float32).astype(str).astype(float)
        is_single = (codes.astype(np.float32) == codes).all() and (codes % 1).any()
    return short if is_single and all(float(f"{value:.6g}") == value for value in short) else codes
