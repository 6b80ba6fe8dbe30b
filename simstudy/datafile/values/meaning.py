"""Turn raw cells into numbers, labels and missing values.

`interpret` does so. `code_notes` then points out numbers that may be undeclared codes for a missing value,
such as 9999 or one that is labelled "Refused".
"""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.datafile.cells import (
    Cells,
    CellTable,
    ReadRequest,
    figure,
    first_few,
    name_rows,
    quote,
    shortened,
    to_text,
)
from simstudy.datafile.options import ReadOptions, option, setting
from simstudy.datafile.values.numbers import (
    MISSING,
    Readings,
    decimal_mark,
    flag_notes,
    is_plain,
    looks_missing,
    without_flags,
)

_INVISIBLE = dict.fromkeys(map(ord, "\xad\u200b\u2060\ufeff"))
"""A table for `str.translate` that deletes soft hyphens and characters of no width."""


@dataclass(frozen=True)
class ColumnValues:
    """An interpreted column: floats with NaN for missing values, or strings with "" for them."""

    array: np.ndarray
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.array) if self.array.dtype.kind == "f" else self.array == ""


def interpret(table: CellTable, request: ReadRequest) -> dict[str, ColumnValues]:
    """Interpret each requested column.

    A column that need not be numeric becomes labels if it has words, or codes that numbers would spoil.
    """
    options = request.options
    columns = [_RawColumn.of(name, cells, table.rows, request) for name, cells in table.columns.items()]
    numeric = [column for column in columns if column.name in request.numbers or not column.has_words()]
    evidence = [column.readings for column in numeric if column.name in request.numbers]
    values = {}
    for column in columns:
        if column not in numeric:
            values[column.name] = column.labels(column.cells.text)
            continue
        mark = options.decimal or decimal_mark(column.readings, evidence, table.expects_point)
        numbers = column.numbers(mark)
        if column.name not in request.numbers and column.holds_codes(numbers):
            numbers = column.labels(pc.if_else(column.cells.match(MISSING), "", column.cells.text))
        values[column.name] = numbers
    return values


@dataclass(frozen=True, eq=False)
class _RawColumn:
    """A column's cells with their readings as numbers. `codes` are its numeric codes for a missing value."""

    name: str
    cells: Cells
    readings: Readings
    rows: np.ndarray
    codes: list[float]
    notes: list[str]

    @classmethod
    def of(cls, name: str, cells: Cells, rows: np.ndarray, request: ReadRequest) -> "_RawColumn":
        """Empty the cells that hold a declared code for a missing value, and remove status flags."""
        missing = request.options.missing_in(name)
        codes, notes = list(_numeric_codes(missing)), []
        if missing:
            declared = pc.is_in(cells.text, pa.array(map(to_text, missing), pa.string()))
            cells = Cells(pc.if_else(declared, "", cells.text), _blank(cells.stored, codes))
        if name in request.numbers and not is_plain(cells.text):
            figures = without_flags(cells.text)
            cells, notes = Cells(figures, cells.stored), flag_notes(name, cells.text, figures, rows)
        return cls(name, cells, Readings.of(cells.text), rows, codes, notes)

    def has_words(self) -> bool:
        """Whether some cell is neither a number nor a usual way to write a missing value."""
        unreadable = np.isnan(self.readings.point) & np.isnan(self.readings.comma)
        return bool((unreadable & ~self.cells.match(MISSING)).any())

    def holds_codes(self, numbers: ColumnValues) -> bool:
        """Whether reading the cells as numbers would spoil codes: "01", "1.1" beside "1.10", or 20 digits."""
        if self.cells.match(r"0\d+|\d{16,}").any():
            return True
        written = ~numbers.missing & np.isnan(self.cells.stored)
        return len(self.cells.text.filter(written).unique()) > len(np.unique(numbers.array[written]))

    def numbers(self, mark: str | None) -> ColumnValues:
        """The column as numbers with this decimal mark. If the mark is unknown, that is a fault."""
        if mark is None:
            return ColumnValues(
                np.full(len(self.rows), np.nan), faults=[self._ambiguity_fault(), *self._text_faults(None)]
            )
        stored = self.cells.stored
        array = _blank(np.where(np.isnan(stored), self.readings.under(mark), stored), self.codes)
        return ColumnValues(array, self.notes, list(self._text_faults(mark)))

    def labels(self, text: pa.Array) -> ColumnValues:
        """The column as labels, from this `text` and from the cells that are stored as numbers."""
        if (is_stored := ~np.isnan(self.cells.stored)).any():
            shown = pa.array(map(to_text, self.cells.stored[is_stored]), pa.string())
            text = pc.replace_with_mask(text, is_stored, shown)
        encoded = text.dictionary_encode()
        written = encoded.dictionary.to_pylist()
        labels = _in_one_form(written)
        notes = list(self._odd_labels(list(dict.fromkeys(labels))))
        if merged := next((new for old, new in zip(written, labels, strict=True) if old != new), None):
            notes.append(
                f"labels in column {self.name!r} that differ only in Unicode form, as for {quote(merged)}, "
                "are taken as one."
            )
        return ColumnValues(np.array(labels, np.str_)[encoded.indices.to_numpy()], notes)

    def _ambiguity_fault(self) -> str:
        """The fault for a cell such as "1,234", when nothing shows which decimal mark the file uses."""
        i = int(self.readings.ambiguous.argmax())
        return (
            f"{self._cell(i)} of column {self.name!r} can be read in two ways. Set "
            f"{setting('decimal', '.')} if it is {to_text(self.readings.point[i])}, or "
            f"{setting('decimal', ',')} if it is {to_text(self.readings.comma[i])}."
        )

    def _text_faults(self, mark: str | None) -> Iterator[str]:
        """The faults of a number column: words, numbers with the other decimal mark, and infinities."""
        point, comma = self.readings.point, self.readings.comma
        if (words := np.isnan(point) & np.isnan(comma) & ~self.cells.match(MISSING)).any():
            yield f"column {self.name!r} must hold numbers, but has {self._list(words)}. {self._cure(words)}"
        if mark and (foreign := self.readings.only_under("," if mark == "." else ".")).any():
            yield (
                f"column {self.name!r} is read with {setting('decimal', mark)}, but has "
                f"{self._list(foreign)}. Write all its numbers one way, or change {option('decimal')}."
            )
        if (infinite := np.isinf(self.cells.stored)).any():
            yield (
                f"column {self.name!r} is infinite in {name_rows(self.rows[infinite])}. "
                f"Correct the data, or list the rows in {option('drop_rows')}."
            )

    def _cure(self, words: np.ndarray) -> str:
        """Advise on `words` in a number column.

        Only a cell without digits is suggested as a code for a missing value. Declaring "12 kg" as one
        would lose its figure.
        """
        if not (codes := words & ~self.cells.match(r".*\pN.*")).any():
            return "Write them as plain numbers, without units or marks, or name another column."
        example = shortened(self.cells.text[int(codes.argmax())])
        return (
            f"Correct the file, declare codes for no value as in {setting('missing', [example])}, "
            f"or list the rows in {option('drop_rows')}."
        )

    def _odd_labels(self, labels: list[str]) -> Iterator[str]:
        """Note labels that may mean a missing value, and labels that differ only in case or leading zeros."""
        spellings: dict[str, list[str]] = {}
        for label in filter(None, labels):
            plain = normalize("NFKC", label).casefold().lstrip("0").rstrip(".")
            spellings.setdefault(plain, []).append(label)
            if looks_missing(label):
                yield (
                    f"{label!r} in column {self.name!r} is kept as a label. "
                    f"If it means no value, set {setting('missing', [label])}."
                )
        if alike := next((group for group in spellings.values() if len(group) > 1), None):
            yield f"{' and '.join(map(quote, alike))} in column {self.name!r} are kept as different labels."

    def _list(self, chosen: np.ndarray) -> str:
        return first_few(np.flatnonzero(chosen), self._cell)

    def _cell(self, i: int) -> str:
        return f"{quote(self.cells.text[i])} in row {self.rows[i]}"


def _in_one_form(labels: list[str]) -> list[str]:
    """Give one spelling to labels that differ only in Unicode form. All others stay as the file has them."""
    plain = [normalize("NFKC", label.translate(_INVISIBLE)) for label in labels]
    spellings = Counter(plain)
    return [
        form if form and spellings[form] > 1 else label for label, form in zip(labels, plain, strict=True)
    ]


def _numeric_codes(missing: list[str | float]) -> Iterator[float]:
    """The declared codes that are numbers. A fraction is also given as single precision would store it."""
    for code in missing:
        with suppress(ValueError):
            number = float(code)
            yield number
            if not number.is_integer() and abs(number) < 1e38:
                yield float(np.float32(number))


def _blank(array: np.ndarray, codes: list[float]) -> np.ndarray:
    return np.where(np.isin(array, codes), np.nan, array)


_REPEATED = [float(str(digit) * length) for digit in range(1, 10) for length in range(2, 16)]
_NINES = [
    float("9" * length + end) for length in range(1, 15) for end in ("5", "6", "7", "8", ".9", ".99", ".999")
]
_CODE_LIKE = np.array(
    [7, 8, 9, *range(-9, 0), *(sign * code for code in _REPEATED + _NINES for sign in (1, -1))]
)
"""The numbers that look like codes for a missing value, such as 9, -1, 77, 998 and 99.9."""
_NO_ANSWER = re.compile(
    r"refus|declin|n.?t know|unknown|not sure|missing|no (answer|response|data)|non.?respon|prefer not|skip"
    r"|not (appl|ascert|stated|asked|answer|avail|report|in univ)|inappl|^(dk|na|n/a|niu)\b"
    r"|wei(ß|ss) nicht|keine angabe|verweiger|sai[st] pas|no sabe|no contesta|non sa\b|weet niet",
    re.IGNORECASE,
)
_NEIGHBOURS = 5
_HEAP = 3
"""A value is heaped if it is over this many times as frequent as each of its `_NEIGHBOURS` on either side."""


def code_notes(columns: Mapping[str, np.ndarray], table: CellTable, options: ReadOptions) -> Iterator[str]:
    """A note for each of the number `columns` that holds likely codes, with the setting that removes them."""
    for name, values in columns.items():
        labels = table.value_labels.get(name, {})
        if not (codes := _likely_codes(values, labels)):
            continue
        found = ", and ".join(_describe(code, labels, table.rows[values == code]) for code in codes)
        rest = values[~np.isin(values, codes) & ~np.isnan(values)]
        it, means = ("it", "it means") if len(codes) == 1 else ("them", "they mean")
        effect = f" Without {it} the column's mean is {figure(rest.mean())}." if len(rest) else ""
        declared = [*options.missing, *(_declaration(code, name, columns) for code in codes)]
        yield (
            f"column {name!r} has {found}, used as data.{effect} "
            f"If {means} no value, set {setting('missing', declared)}."
        )


def _likely_codes(values: np.ndarray, labels: Mapping[float, str]) -> list[float]:
    """The values that are probably codes for a missing value. The manual's page on data files has the rules.

    Each value is compared with the plain ones, which neither look like a code nor are labelled like one.
    That way one code, such as 9998, cannot make another, such as 9999, seem ordinary.
    """
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    code_like = np.isin(distinct, _CODE_LIKE) | np.isin(
        distinct, _CODE_LIKE[_CODE_LIKE % 1 != 0].astype(np.float32)
    )
    labelled = np.isin(distinct, list(labels))
    likely = np.isin(distinct, [code for code, label in labels.items() if _NO_ANSWER.search(label)])
    large = np.abs(distinct) > 10
    plain = ~code_like & ~likely & ~(labelled & (large | (distinct < 0)))
    if plain.any():
        low, high = distinct[plain][[0, -1]]
        far = (np.abs(distinct) / 2 > max(-low, high)) | ((distinct < 0) & (low >= 0))
        apart = (distinct < low - 1) | (distinct > high + 1)
        likely |= far & ~plain
        likely |= apart & code_like & (labelled | (counts > 1) & (np.abs(distinct) > 90))
        likely[code_like] |= _are_heaped(
            distinct[code_like], counts[code_like], distinct[plain], counts[plain]
        )
    return distinct[likely].tolist()


def _are_heaped(values: np.ndarray, counts: np.ndarray, others: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Whether each of `values` is far more frequent than the `others` near it, whose counts are `usual`."""
    near = np.searchsorted(others, values)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS)
    return (np.abs(values) > 10) & (counts > _HEAP * usual.take(near, mode="clip").max(axis=1))


def _describe(code: float, labels: Mapping[float, str], rows: np.ndarray) -> str:
    label = f" (labelled {quote(labels[code])})" if code in labels else ""
    return f"{_written(code)}{label} in {name_rows(rows)}"


def _declaration(code: float, name: str, columns: Mapping[str, np.ndarray]) -> str | float:
    """The entry of `missing` that declares a code.

    If another column holds the same number, perhaps as a real value, it is declared for this column only.
    """
    is_shared = any(code in values for other, values in columns.items() if other != name)
    return f"{name}={_written(code)}" if is_shared else json.loads(_written(code))


def _written(code: float) -> str:
    """A code as people write it: 99.9, although a single-precision file stores 99.900002."""
    is_single = not code.is_integer() and float(np.float32(code)) == code
    return to_text(float(str(np.float32(code))) if is_single else code)
