"""What a user can say about a file that does not speak for itself.

Phrases that the reader's messages share.

What is asked of every format, and the uninterpreted cells with which it answers.

One message for the many ways in which libraries fail on a damaged file.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.errors import InputError, counted, refuse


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
        """The codes for no value that hold in a column."""
        return [code.removeprefix(f"{column}=") if isinstance(code, str) else code for code in self.missing]

    def _faults(self) -> Iterator[str]:
        if self.encoding is not None and not _is_encoding(self.encoding):
            yield f'unknown encoding {self.encoding!r}. Use a name such as "utf-8", "cp1252" or "shift_jis".'
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            yield f'delimiter is {self.delimiter!r}. Give one character, such as ";", or "tab".'
        if self.decimal not in (None, ".", ","):
            yield f'decimal is {self.decimal!r}. Give "." or ",".'
        if self.header_row is not None and self.header_row < 1:
            yield f"header_row is {self.header_row}. Rows are numbered from 1."
        if isinstance(self.missing, str):
            yield f"missing is a list of codes. Write [{self.missing!r}]."
        if any(row < 1 for row in (*self.drop_rows, *self.keep_rows)):
            yield "drop_rows and keep_rows take row numbers, which start at 1."
        for row in sorted(set(self.drop_rows) & set(self.keep_rows)):
            yield f"row {row} is in both drop_rows and keep_rows. Remove it from one."


def _is_encoding(name: str) -> bool:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        return False
    return True


SHOWN = 8


def name_rows(rows: Sequence[int] | np.ndarray) -> str:
    """Name the first few rows: "row 3", or "rows 3, 5, 8 and 12 more"."""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:SHOWN]))}{and_more(len(rows))}"


def count_rows(rows: Sequence[int] | np.ndarray) -> str:
    """Count rows: "1 row", or "1,200 rows"."""
    return counted(len(rows), "row")


def and_more(count: int) -> str:
    """The end of a list that shows only the first few of `count` things."""
    return f" and {count - SHOWN:,} more" if count > SHOWN else ""


def figure(value: float) -> str:
    """A number to six digits, or to a whole one: 245.088, or 11,082,718."""
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.6g}"


def quote(text: object) -> str:
    """A cell's text, cut to fit in a message."""
    shown = str(text)
    return repr(shown if len(shown) <= 40 else shown[:37] + "...")


CAPTION_COLUMNS = 3  # a word such as "Total" is looked for in this many leading columns

Cell = str | float


@dataclass(slots=True)
class Row:
    """A row of a text file or a sheet."""

    number: int
    cells: Sequence[Cell]

    def text(self, position: int) -> str:
        return to_text(self.cells[position]) if position < len(self.cells) else ""


@dataclass(frozen=True)
class Request:
    """The arguments of `read_columns`."""

    numbers: tuple[str, ...]
    others: tuple[str, ...]
    may_be_missing: tuple[str, ...]
    options: ReadOptions
    summarized: str | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.numbers + self.others + self.may_be_missing))


@dataclass(frozen=True)
class Cells:
    """A column. A cell that the file stores as a number is in `stored`, and its `text` is empty."""

    text: pa.Array
    stored: np.ndarray

    @classmethod
    def of_text(cls, text: pa.Array) -> Self:
        return cls(pc.utf8_trim_whitespace(text.fill_null("")), _no_numbers(len(text)))

    @classmethod
    def of_numbers(cls, stored: np.ndarray) -> Self:
        return cls(pa.repeat("", len(stored)), stored)

    @classmethod
    def of(cls, cells: Sequence[Cell]) -> Self:
        try:
            return cls.of_text(pa.array(cells, pa.string()))
        except pa.ArrowTypeError:
            text = pa.array([cell.strip() if isinstance(cell, str) else "" for cell in cells])
            return cls(text, np.array([np.nan if isinstance(cell, str) else cell for cell in cells]))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        text = pa.concat_arrays([part.text for part in parts])
        if all(np.isnan(part.stored).all() for part in parts):
            return cls(text, _no_numbers(len(text)))
        return cls(text, np.concatenate([part.stored for part in parts]))

    def where(self, keep: np.ndarray) -> Self:
        return type(self)(self.text.filter(keep), self.stored[keep])

    def shown(self, i: int) -> str:
        return self.text[i].as_py() if np.isnan(self.stored[i]) else to_text(self.stored[i])

    def match(self, pattern: str) -> np.ndarray:
        """Which cells hold text that matches `pattern` in full, whatever its case."""
        return matches(self.text, pattern)


@dataclass(frozen=True)
class CellTable:
    """The requested columns, less the rows that are no data or that the user dropped.

    Attributes:
        captions: The leading columns, which may say what a row is.
        labels: The column by which people know the rows, if there is one.
        value_labels: What the file says that the codes of a column stand for.
        expects_point: Whether the format itself suggests that "1.234" has a decimal point.
    """

    columns: dict[str, Cells]
    rows: np.ndarray
    captions: list[Cells]
    last_row: int
    labels: Cells | None = None
    value_labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    expects_point: bool = False
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def name_row(self, i: int) -> str:
        """The row at a position, as in "row 6 ('World')"."""
        label = "" if self.labels is None else self.labels.shown(i)
        return f"row {self.rows[i]}" + (f" ({quote(label)})" if label else "")


def to_cell(value: object) -> Cell:
    """Any Python value as a cell. Integers too long for a float keep their digits as text."""
    if isinstance(value, float) or (type(value) is int and abs(value) <= 2**53):
        return float(value)
    return "" if value is None else str(value)


def to_text(cell: Cell) -> str:
    """A cell as a spreadsheet shows it: 2019, not 2019.0."""
    return cell.strip() if isinstance(cell, str) else repr(float(cell)).removesuffix(".0")


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Which of `text` match `pattern` in full, whatever their case."""
    return pc.match_substring_regex(text, f"(?is)^(?:{pattern})$").to_numpy(zero_copy_only=False)


def _no_numbers(count: int) -> np.ndarray:
    """NaN throughout, in a view that takes no memory."""
    return np.broadcast_to(np.nan, count)


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn a library's failure to read a file of this `kind` into an InputError."""
    try:
        yield
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"cannot be read as {kind} ({error}). It may be damaged, cut short or protected by a password. "
            "Save it again, or export it as CSV."
        ) from error
