"""The options that say how to read a data file, and how messages spell them.

A message that advises an option builds that part of its text with `option` or `setting`. These give the
spelling of a study file and of Python, `drop_rows = [2]`, or within `spelled_as_flags` that of the command
line, `--drop-rows 2`.
"""

import json
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal

from simstudy.errors import refuse

_as_flags = ContextVar("as_flags", default=False)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a data file. What is left as None is worked out from the file.

    Rows are numbered from 1, as an editor or a spreadsheet shows them.

    Attributes:
        encoding: The encoding of a text file that has no byte-order mark, such as "cp1250".
        delimiter: The character between the cells of a text file, or "tab".
        decimal: The decimal mark. The other of "." and "," then separates thousands.
        sheet: The name of a workbook's sheet, or of a data frame in an R file.
        header_row: The row that names the columns.
        missing: Codes that mean "no value" in any column read, such as -99 or "x", or in one: "age=99".
        drop_rows: Rows to leave out.
        keep_rows: Rows that are ordinary units, although they look like totals or notes.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    header_row: int | None = None
    missing: tuple[str | float, ...] = ()
    drop_rows: tuple[int, ...] = ()
    keep_rows: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        refuse(self._faults())

    @property
    def separator(self) -> str | None:
        """The character that `delimiter` stands for."""
        return "\t" if self.delimiter in ("tab", r"\t") else self.delimiter

    def missing_in(self, column: str) -> list[str | float]:
        """The codes for a missing value that apply to a column. "age=99" gives "99" for the column age."""
        return [code.removeprefix(f"{column}=") if isinstance(code, str) else code for code in self.missing]

    def _faults(self) -> Iterator[str]:
        if self.encoding is not None and not _is_encoding(self.encoding):
            yield f'unknown encoding {self.encoding!r}. Use a name such as "utf-8", "cp1252" or "shift_jis".'
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            yield f'delimiter is {self.delimiter!r}. Give one character, such as ";", or "tab".'
        if self.decimal not in (None, ".", ","):
            yield f'decimal is {self.decimal!r}. Give "." or ",".'
        if self.header_row is not None and self.header_row < 1:
            yield f"{option('header_row')} is {self.header_row}. Rows are numbered from 1."
        if isinstance(self.missing, str):
            yield f"missing is a list of codes. Write [{self.missing!r}]."
        both = f"{option('drop_rows')} and {option('keep_rows')}"
        if any(row < 1 for row in (*self.drop_rows, *self.keep_rows)):
            yield f"{both} take row numbers, which start at 1."
        for row in sorted(set(self.drop_rows) & set(self.keep_rows)):
            yield f"row {row} is in both {both}. Remove it from one."


def option(key: str) -> str:
    """The name of a field of `ReadOptions`, as the user writes it: `header_row`, or `--header-row`."""
    return f"--{key.replace('_', '-')}" if _as_flags.get() else key


def setting(key: str, value: str | Sequence[str | float]) -> str:
    """An option with its value, ready for the user to paste: `missing = [-99]`, or `--missing -99`."""
    if not _as_flags.get():
        return f"{key} = {_as_json(value)}"
    if isinstance(value, str):
        return f"{option(key)} {_as_json(value)}"
    items = [item if isinstance(item, str) else _as_json(item) for item in value]
    if key == "missing":  # a code may hold a comma, so each gets a flag of its own
        return " ".join(f"{option(key)} {shlex.quote(item)}" for item in items)
    return f"{option(key)} {','.join(items)}"


@contextmanager
def spelled_as_flags() -> Iterator[None]:
    """Have the messages that are made inside advise flags of the command line."""
    token = _as_flags.set(True)
    try:
        yield
    finally:
        _as_flags.reset(token)


def _as_json(value: object) -> str:
    """JSON's strings, numbers and lists are valid in TOML and in Python too."""
    return json.dumps(value, ensure_ascii=False, default=lambda number: number.item())  # NumPy's numbers


def _is_encoding(name: str) -> bool:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        return False
    return True
