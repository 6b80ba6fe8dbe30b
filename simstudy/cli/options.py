"""The arguments and options that several commands share, and the functions that parse their values."""

import csv
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from simstudy.errors import InputError

StudyName = Annotated[str, Argument(metavar="STUDY", help="A paper's name, a .toml file or a .py file.")]
StorePath = Annotated[str, Argument(metavar="STORE", help="A store made by `simstudy run`.")]
Samples = Annotated[int | None, Option(metavar="N", help="Samples in each cell, instead of the study's.")]
Workers = Annotated[
    int | None,
    Option(metavar="N", help="Local worker processes; 0 runs in this process. [default: all cores]"),
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")]
Cluster = Annotated[
    Path | None, Option(metavar="FILE", help="Start the SLURM, PBS or SSH cluster in this file.")
]
Recompute = Annotated[
    bool, Option("--recompute", help="Discard and redo the results of parts that changed or raised errors.")
]
AcceptChanges = Annotated[
    str | None,
    Option(metavar="PART,...|all", help="Keep the results of these parts although they have changed."),
]
Timeout = Annotated[
    float | None,
    Option(metavar="SECONDS", help="End any one call that takes longer, and count it as an error."),
]
Filters = Annotated[
    list[str] | None,
    Option(
        metavar="DIM=LEVELS",
        help='Keep only these levels, as in rate=0.1,0.3 or label="a,b". May be repeated.',
    ),
]


# How to read a data file. `init`, `estimate` and `import` share these.
Encoding = Annotated[str | None, Option(metavar="NAME", help="The file's encoding, such as cp1250.")]
Delimiter = Annotated[str | None, Option(metavar="CHAR", help="The character between cells, or tab.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help='The decimal mark: "." or ",".')]
Sheet = Annotated[
    str | None, Option(metavar="NAME", help="The sheet of a workbook, or data frame of an R file.")
]
HeaderRow = Annotated[int | None, Option(metavar="ROW", help="The row that names the columns.")]
Missing = Annotated[
    list[str] | None, Option(metavar="CODE", help="A code for no value, or COLUMN=CODE. May be repeated.")
]
DropRows = Annotated[list[str] | None, Option(metavar="ROWS", help="Rows to leave out, as in 2,15.")]
KeepRows = Annotated[list[str] | None, Option(metavar="ROWS", help="Rows that only look like totals.")]


def parse_filters(filters: list[str] | None) -> dict[str, list[str]]:
    """Parse each --where DIM=LEVELS. Commas separate the levels; one that holds a comma is in quotes."""
    where: dict[str, list[str]] = {}
    for text in filters or ():
        name, _, levels = text.partition("=")
        if not levels:
            raise InputError(f"--where {text}: write a dimension and its levels, as in --where rate=0.1,0.3.")
        where.setdefault(name.strip(), []).extend(next(csv.reader([levels], skipinitialspace=True)))
    return where


def reading_options(
    encoding: Encoding,
    delimiter: Delimiter,
    decimal: Decimal,
    sheet: Sheet,
    header_row: HeaderRow,
    missing: Missing,
    drop_rows: DropRows,
    keep_rows: KeepRows,
) -> dict[str, Any]:
    """The reading options that were given, under the keys that a study file uses."""
    plain = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal, "sheet": sheet}
    lists = {"missing": tuple(missing or ()), "drop_rows": _rows(drop_rows), "keep_rows": _rows(keep_rows)}
    options = plain | {"header_row": header_row} | lists
    return {key: value for key, value in options.items() if value not in (None, ())}


def column_names(listed: str) -> list[str]:
    """Split a list of columns at its commas. A name that holds a comma is in double quotes."""
    return [name.strip() for name in next(csv.reader([listed], skipinitialspace=True), [])]


def _rows(lists: list[str] | None) -> tuple[int, ...]:
    """The row numbers from every use of an option such as --drop-rows 2,15."""
    try:
        return tuple(int(row) for rows in lists or () for row in rows.split(","))
    except ValueError:
        raise InputError(f"{' '.join(lists or ())!r} is no list of rows. Write it as in 2,15.") from None
