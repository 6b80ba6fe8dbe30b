"""Arguments and options that several commands share.

The options that say how to read a data file, which `init` and `estimate` share.
"""

import ast
import contextlib
import csv
import logging
import re
import shlex
from collections.abc import Iterator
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


def parse_filters(filters: list[str] | None) -> dict[str, list[str]]:
    """Levels are separated by commas; one that holds a comma goes in double quotes."""
    where: dict[str, list[str]] = {}
    for text in filters or ():
        name, _, levels = text.partition("=")
        if not levels:
            raise InputError(f"--where {text}: write a dimension and its levels, as in --where rate=0.1,0.3.")
        where.setdefault(name.strip(), []).extend(next(csv.reader([levels], skipinitialspace=True)))
    return where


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

_ITEM = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|-?\d[\d.e+-]*)"""
_SETTING = re.compile(
    rf"\b(encoding|delimiter|decimal|sheet|header_row|missing|\w{{4}}_rows) = (\[{_ITEM}(?:, {_ITEM})*\])?"
)
_KEY = re.compile(r"\b(header_row|drop_rows|keep_rows|(?<=Set )sheet)\b")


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
    """Those that were given, as the keys of a study file."""
    plain = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal, "sheet": sheet}
    lists = {"missing": tuple(missing or ()), "drop_rows": _rows(drop_rows), "keep_rows": _rows(keep_rows)}
    options = plain | {"header_row": header_row} | lists
    return {key: value for key, value in options.items() if value not in (None, ())}


def column_names(listed: str) -> list[str]:
    """From a list with commas, in which a name that holds a comma is in double quotes."""
    return [name.strip() for name in next(csv.reader([listed], skipinitialspace=True), [])]


@contextlib.contextmanager
def advising_flags() -> Iterator[None]:
    """The reader's messages advise the keys of a study file. Have them advise flags instead."""

    def reworded(record: logging.LogRecord) -> bool:
        record.msg, record.args = _as_flags(record.getMessage()), ()
        return True

    log = logging.getLogger("simstudy")
    log.addFilter(reworded)
    try:
        yield
    except InputError as error:
        raise InputError(*map(_as_flags, error.faults)) from None
    finally:
        log.removeFilter(reworded)


def _as_flags(message: str) -> str:
    def flag(match: re.Match[str]) -> str:
        name, items = f"--{match[1].replace('_', '-')}", re.findall(_ITEM, match[2] or "")
        if name == "--missing":
            codes = (ast.literal_eval(item) if item[0] in "'\"" else item for item in items)
            return " ".join(f"{name} {shlex.quote(code)}" for code in codes)
        return f"{name} {','.join(items)}"

    return _KEY.sub(lambda match: f"--{match[1].replace('_', '-')}", _SETTING.sub(flag, message))


def _rows(lists: list[str] | None) -> tuple[int, ...]:
    try:
        return tuple(int(row) for rows in lists or () for row in rows.split(","))
    except ValueError:
        raise InputError(f"{' '.join(lists or ())!r} is no list of rows. Write it as in 2,15.") from None
