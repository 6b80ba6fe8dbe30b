"""Read sources whose columns have names and types: DataFrames, Parquet, Stata, SPSS and SAS."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.datafile.cells import (
    CAPTION_COLUMNS,
    Cells,
    CellTable,
    ReadRequest,
    reading_as,
    to_cell,
    to_text,
)
from simstudy.datafile.layout.grid import HEAD_ROWS, label_candidates, label_position, locate
from simstudy.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

STATISTICAL_FORMATS = {
    ".dta": ("Stata", "read_dta"),
    ".sav": ("SPSS", "read_sav"),
    ".zsav": ("SPSS", "read_sav"),
    ".por": ("SPSS", "read_por"),
    ".sas7bdat": ("SAS", "read_sas7bdat"),
    ".xpt": ("SAS", "read_xport"),
}

Load = Callable[[list[int], int | None], "pd.DataFrame"]
"""A function that loads the columns at some positions. It loads so many rows, or all if that is None."""


def read_frame(frame: pd.DataFrame, request: ReadRequest) -> CellTable:
    """Read a DataFrame. The named levels of its index count as columns."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"expected a path or a pandas DataFrame, not a {type(frame).__name__}.")
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    names = [to_text(to_cell(name)) for name in frame.columns]
    labels = row_names(frame.index)
    return read_typed(names, lambda positions, rows: frame.iloc[:rows, positions], request, {}, labels)


def read_parquet(path: Path, request: ReadRequest) -> CellTable:
    """Read a Parquet file, loading only the columns that are needed."""
    import pandas as pd
    import pyarrow.parquet as pq

    def load(positions: list[int], rows: int | None) -> pd.DataFrame:
        wanted = [names[position] for position in positions]
        columns = file.read(wanted) if rows is None else next(file.iter_batches(rows, columns=wanted))
        return columns.to_pandas(ignore_metadata=True, types_mapper=pd.ArrowDtype)

    with reading_as("Parquet"), pq.ParquetFile(path) as file:
        names = file.schema_arrow.names
        return read_typed(names, load, request, {})


def read_statistical(path: Path, request: ReadRequest) -> CellTable:
    """Read a Stata, SPSS or SAS file.

    A labelled value is read as its code, and a value that the file declares missing is missing.
    """
    import pyreadstat

    def load(positions: list[int], rows: int | None) -> pd.DataFrame:
        wanted = [names[position] for position in positions]
        return read(str(path), usecols=wanted, row_limit=rows or 0, **settings)[0][wanted]

    kind, function = STATISTICAL_FORMATS[path.suffix.lower()]
    read = getattr(pyreadstat, function)
    settings = {"encoding": request.options.encoding} if request.options.encoding else {}
    with reading_as(kind):
        metadata = read(str(path), metadataonly=True, **settings)[1]
        names = metadata.column_names
        value_labels = {i: metadata.variable_value_labels.get(name, {}) for i, name in enumerate(names)}
        return read_typed(names, load, request, value_labels)


def read_typed(
    names: Sequence[str],
    load: Load,
    request: ReadRequest,
    value_labels: Mapping[int, Mapping[Any, str]],
    labels: Cells | None = None,
) -> CellTable:
    """Read the requested columns of any source that has named and typed columns.

    Args:
        names: The names of all the source's columns.
        load: Loads some of them.
        request: What to read.
        value_labels: The labels of each column's codes, by the position of the column.
        labels: The names of the rows, if the source has any. Otherwise a column of names is looked for.
    """
    positions = locate(request.names, names)
    leading = range(min(CAPTION_COLUMNS, len(names)))
    needed = sorted({*leading, *positions.values()})
    frame = load(needed, None)
    rows = np.arange(1, len(frame) + 1)
    keep = ~np.isin(rows, request.options.drop_rows)
    cells = {position: _cells(frame.iloc[:, i]).where(keep) for i, position in enumerate(needed)}
    labels = labels or _row_labels(
        load, label_candidates(len(names), [positions[n] for n in request.numbers])
    )
    return CellTable(
        {name: cells[position] for name, position in positions.items()},
        rows[keep],
        [cells[i] for i in leading],
        last_row=len(frame),
        labels=labels and labels.where(keep),
        value_labels={name: _of_numeric_codes(value_labels.get(i, {})) for name, i in positions.items()},
        expects_point=True,
    )


def row_names(index: Sequence[Any]) -> Cells | None:
    """The names of the rows, if a DataFrame's index or R's row names are text and not numbers."""
    return Cells.of([str(name) for name in index]) if len(index) and isinstance(index[0], str) else None


def _row_labels(load: Load, candidates: list[int]) -> Cells | None:
    """Load the column by which messages can name the rows, if one of the `candidates` suits.

    Every error is ignored, because a column that nobody asked for must not stop the reading.
    """
    heads = {}
    with suppress(Exception):
        head = load(candidates, HEAD_ROWS)
        for position, (_, column) in zip(candidates, head.items(), strict=True):
            heads[position] = list(map(_cells(column).shown, range(len(head))))
        if (best := label_position(heads)) is not None:
            return _cells(load([best], None).iloc[:, 0])
    return None


def _of_numeric_codes(value_labels: Mapping[Any, str]) -> dict[float, str]:
    return {float(code): label for code, label in value_labels.items() if isinstance(code, int | float)}


def _cells(column: pd.Series) -> Cells:
    """The cells of a column. Integers too long for a float become text, so that codes keep their digits."""
    if column.dtype.kind in "biuf":
        stored = column.to_numpy(np.float64, na_value=np.nan)
        if column.dtype.kind == "f" or not (np.abs(stored) >= 2**53).any():
            return Cells.of_numbers(stored)
    present = column.astype(object).where(column.notna(), None)
    return Cells.of([to_cell(value) for value in present])
