"""What all formats share: the request, the table of raw cells that answers it, and phrases for messages."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.datafile.options import ReadOptions
from simstudy.errors import InputError, counted

_SHOWN = 8
"""A message lists at most this many rows, cells or files."""


CAPTION_COLUMNS = 3
"""A word such as "Total" is looked for in this many leading columns."""

CellValue = str | float


@dataclass(slots=True)
class Row:
    """A row of a text file or a sheet, with its number as the user's editor shows it."""

    number: int
    cells: Sequence[CellValue]

    def text(self, position: int) -> str:
        """The text of a cell, or "" if the row ends before it."""
        return to_text(self.cells[position]) if position < len(self.cells) else ""


@dataclass(frozen=True)
class ReadRequest:
    """The columns to read, and how. The fields are the arguments of `read_columns`."""

    numbers: tuple[str, ...]
    others: tuple[str, ...]
    may_be_missing: tuple[str, ...]
    options: ReadOptions
    summarized: str | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """Every column that was asked for, once."""
        return tuple(dict.fromkeys(self.numbers + self.others + self.may_be_missing))


@dataclass(frozen=True)
class Cells:
    """The raw cells of one column.

    A cell that the file stores as a number is in `stored`, and its `text` is empty. Any other cell is in
    `text`, and is NaN in `stored`.
    """

    text: pa.Array
    stored: np.ndarray

    @classmethod
    def of_text(cls, text: pa.Array) -> Self:
        return cls(pc.utf8_trim_whitespace(text.fill_null("")), _no_numbers(len(text)))

    @classmethod
    def of_numbers(cls, stored: np.ndarray) -> Self:
        return cls(pa.repeat("", len(stored)), stored)

    @classmethod
    def of(cls, cells: Sequence[CellValue]) -> Self:
        """A column from Python values, among which text and numbers may be mixed."""
        try:
            return cls.of_text(pa.array(cells, pa.string()))
        except pa.ArrowTypeError:
            text = pa.array([cell.strip() if isinstance(cell, str) else "" for cell in cells])
            return cls(text, np.array([np.nan if isinstance(cell, str) else cell for cell in cells]))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """One column from its consecutive parts."""
        text = pa.concat_arrays([part.text for part in parts])
        if all(np.isnan(part.stored).all() for part in parts):
            return cls(text, _no_numbers(len(text)))
        return cls(text, np.concatenate([part.stored for part in parts]))

    def where(self, keep: np.ndarray) -> Self:
        """The cells for which `keep` is true."""
        return type(self)(self.text.filter(keep), self.stored[keep])

    def shown(self, i: int) -> str:
        """Cell `i` as text, even if it is stored as a number."""
        return self.text[i].as_py() if np.isnan(self.stored[i]) else to_text(self.stored[i])

    def match(self, pattern: str) -> np.ndarray:
        """Which cells hold text that matches `pattern` in full, whatever its case."""
        return matches(self.text, pattern)


@dataclass(frozen=True)
class CellTable:
    """The raw cells of the requested columns, without titles, footnotes and the rows in `drop_rows`.

    Attributes:
        columns: The cells, under the names by which the columns were asked for.
        rows: The number of each row, as the user sees it.
        captions: The first few columns of the file, in which a row may be called "Total".
        last_row: The number of the file's last row, whether or not it was kept.
        labels: The column of names or codes by which messages identify a row, if there is one.
        value_labels: For each column, what the file says that its codes stand for.
        expects_point: Whether the format itself suggests that "1.234" has a decimal point.
        notes: What the user should be told about how the file was read.
        faults: What is wrong with the layout. These are raised later, together with the faults of the values.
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
        """Name the row at position `i` for a message, as in "row 6 ('World')"."""
        label = "" if self.labels is None else self.labels.shown(i)
        return f"row {self.rows[i]}" + (f" ({quote(label)})" if label else "")


def to_cell(value: object) -> CellValue:
    """Turn any Python value into a cell. An integer too long for a float keeps its digits, as text."""
    if isinstance(value, float) or (type(value) is int and abs(value) <= 2**53):
        return float(value)
    return "" if value is None else str(value)


def to_text(cell: CellValue) -> str:
    """A cell as a spreadsheet shows it: 2019, not 2019.0."""
    return cell.strip() if isinstance(cell, str) else repr(float(cell)).removesuffix(".0")


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Which of `text` match `pattern` in full, whatever their case."""
    return pc.match_substring_regex(text, f"(?is)^(?:{pattern})$").to_numpy(zero_copy_only=False)


def _no_numbers(count: int) -> np.ndarray:
    """An array of `count` NaNs, as a view that takes no memory."""
    return np.broadcast_to(np.nan, count)


def name_rows(rows: Sequence[int] | np.ndarray) -> str:
    """Name the first few rows: "row 3", or "rows 3, 5, 8 and 12 more"."""
    noun = "rows" if len(rows) > 1 else "row"
    return f"{noun} {first_few(rows)}"


def count_rows(rows: Sequence[int] | np.ndarray) -> str:
    """Count rows: "1 row", or "1,200 rows"."""
    return counted(len(rows), "row")


def first_few(things: Sequence[Any] | np.ndarray, name: Callable[[Any], str] = str) -> str:
    """List the first few things by their `name`, and count the rest: "3, 5, 8 and 12 more"."""
    more = f" and {len(things) - _SHOWN:,} more" if len(things) > _SHOWN else ""
    return ", ".join(map(name, things[:_SHOWN])) + more


def figure(value: float) -> str:
    """Write a number with six significant digits, or in full if it is larger: 245.088, or 11,082,718."""
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.6g}"


def shortened(text: object) -> str:
    """A cell's text, cut to fit in a message."""
    whole = str(text)
    return whole if len(whole) <= 40 else whole[:37] + "..."


def quote(text: object) -> str:
    """A cell's text in quotes, cut to fit in a message."""
    return repr(shortened(text))


@contextmanager
def reading_as(kind: str) -> Iterator[None]:
    """Give one `InputError` for the many ways in which a library fails on a damaged file of this `kind`."""
    try:
        yield
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"cannot be read as {kind} ({error}). It may be damaged, cut short or protected by a password. "
            "Save it again, or export it as CSV."
        ) from error
