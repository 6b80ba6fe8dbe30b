"""What cells mean: numbers, labels or missing values.

Pointing out numbers that may be codes for no value, such as 9999 or one labelled "Refused".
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
    SHOWN,
    Cells,
    CellTable,
    ReadOptions,
    Request,
    and_more,
    figure,
    name_rows,
    quote,
    to_text,
)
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


@dataclass(frozen=True)
class Values:
    """A column as floats, with NaN for missing, or as strings, with "" for missing."""

    array: np.ndarray
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.array) if self.array.dtype.kind == "f" else self.array == ""


def interpret(table: CellTable, request: Request) -> dict[str, Values]:
    """The values of each requested column."""
    options = request.options
    columns = [_Column.of(name, cells, table.rows, request) for name, cells in table.columns.items()]
    numeric = [column for column in columns if column.name in request.numbers or not column.has_words()]
    witnesses = [column.readings for column in numeric if column.name in request.numbers]
    values = {}
    for column in columns:
        if column not in numeric:
            values[column.name] = column.labels(column.cells.text)
            continue
        mark = options.decimal or decimal_mark(column.readings, witnesses, table.expects_point)
        numbers = column.numbers(mark)
        if column.name not in request.numbers and column.holds_codes(numbers):
            numbers = column.labels(pc.if_else(column.cells.match(MISSING), "", column.cells.text))
        values[column.name] = numbers
    return values


@dataclass(frozen=True, eq=False)
class _Column:
    name: str
    cells: Cells
    readings: Readings
    rows: np.ndarray
    codes: list[float]
    notes: list[str]

    @classmethod
    def of(cls, name: str, cells: Cells, rows: np.ndarray, request: Request) -> "_Column":
        """A column in which the declared missing-value codes are blank, and figures have no flags."""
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
        unreadable = np.isnan(self.readings.point) & np.isnan(self.readings.comma)
        return bool((unreadable & ~self.cells.match(MISSING)).any())

    def holds_codes(self, numbers: Values) -> bool:
        """Whether reading numbers would spoil codes: "01", "1.1" beside "1.10", or 20 digits."""
        if self.cells.match(r"0\d+|\d{16,}").any():
            return True
        written = ~numbers.missing & np.isnan(self.cells.stored)
        return len(self.cells.text.filter(written).unique()) > len(np.unique(numbers.array[written]))

    def numbers(self, mark: str | None) -> Values:
        if mark is None:
            return Values(np.full(len(self.rows), np.nan), faults=[self._doubt(), *self._text_faults(None)])
        stored = self.cells.stored
        array = _blank(np.where(np.isnan(stored), self.readings.under(mark), stored), self.codes)
        return Values(array, self.notes, list(self._text_faults(mark)))

    def labels(self, text: pa.Array) -> Values:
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
        return Values(np.array(labels, np.str_)[encoded.indices.to_numpy()], notes)

    def _doubt(self) -> str:
        i = int(self.readings.doubtful.argmax())
        return (
            f"{self._cell(i)} of column {self.name!r} can be read in two ways. Set "
            f'decimal = "." if it is {to_text(self.readings.point[i])}, or '
            f'decimal = "," if it is {to_text(self.readings.comma[i])}.'
        )

    def _text_faults(self, mark: str | None) -> Iterator[str]:
        point, comma = self.readings.point, self.readings.comma
        if (words := np.isnan(point) & np.isnan(comma) & ~self.cells.match(MISSING)).any():
            yield f"column {self.name!r} must hold numbers, but has {self._list(words)}. {self._cure(words)}"
        if mark and (foreign := self.readings.only_under("," if mark == "." else ".")).any():
            yield (
                f'column {self.name!r} is read with decimal = "{mark}", but has {self._list(foreign)}. '
                "Write all its numbers one way, or change decimal."
            )
        if (infinite := np.isinf(self.cells.stored)).any():
            yield (
                f"column {self.name!r} is infinite in {name_rows(self.rows[infinite])}. "
                "Correct the data, or list the rows in drop_rows."
            )

    def _cure(self, words: np.ndarray) -> str:
        """A cell with a figure in it is no code for no value, and calling it one would lose the figure."""
        if not (codes := words & ~self.cells.match(r".*\pN.*")).any():
            return "Write them as plain numbers, without units or marks, or name another column."
        example = quote(self.cells.text[int(codes.argmax())])
        return (
            f"Correct the file, declare codes for no value as in missing = [{example}], "
            "or list the rows in drop_rows."
        )

    def _odd_labels(self, labels: list[str]) -> Iterator[str]:
        spellings: dict[str, list[str]] = {}
        for label in filter(None, labels):
            spellings.setdefault(normalize("NFKC", label).casefold().lstrip("0").rstrip("."), []).append(
                label
            )
            if looks_missing(label):
                yield (
                    f"{label!r} in column {self.name!r} is kept as a label. "
                    f"If it means no value, set missing = [{label!r}]."
                )
        if alike := next((group for group in spellings.values() if len(group) > 1), None):
            yield f"{' and '.join(map(quote, alike))} in column {self.name!r} are kept as different labels."

    def _list(self, chosen: np.ndarray) -> str:
        places = np.flatnonzero(chosen)
        return ", ".join(map(self._cell, places[:SHOWN].tolist())) + and_more(len(places))

    def _cell(self, i: int) -> str:
        return f"{quote(self.cells.text[i])} in row {self.rows[i]}"


def _in_one_form(labels: list[str]) -> list[str]:
    """Labels that differ only in Unicode form get one spelling. Any other stays as the file has it."""
    plain = [normalize("NFKC", label.translate(_INVISIBLE)) for label in labels]
    spellings = Counter(plain)
    return [
        form if form and spellings[form] > 1 else label for label, form in zip(labels, plain, strict=True)
    ]


def _numeric_codes(missing: list[str | float]) -> Iterator[float]:
    """The declared codes that are numbers, also as single-precision files store them."""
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
_SHAPES = np.array(
    [7, 8, 9, *range(-9, 0), *(sign * code for code in _REPEATED + _NINES for sign in (1, -1))]
)
_NO_ANSWER = re.compile(
    r"refus|declin|n.?t know|unknown|not sure|missing|no (answer|response|data)|non.?respon|prefer not|skip"
    r"|not (appl|ascert|stated|asked|answer|avail|report|in univ)|inappl|^(dk|na|n/a|niu)\b"
    r"|wei(ß|ss) nicht|keine angabe|verweiger|sai[st] pas|no sabe|no contesta|non sa\b|weet niet",
    re.IGNORECASE,
)
_NEIGHBOURS = 5
_HEAP = 3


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
        setting = [*options.missing, *(_declaration(code, name, columns) for code in codes)]
        yield (
            f"column {name!r} has {found}, used as data.{effect} "
            f"If {means} no value, set missing = {json.dumps(setting, ensure_ascii=False, default=float)}."
        )


def _likely_codes(values: np.ndarray, labels: Mapping[float, str]) -> list[float]:
    """All numbers of a code's shape are set aside first, so that one code cannot hide another."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    shaped = np.isin(distinct, _SHAPES) | np.isin(distinct, _SHAPES[_SHAPES % 1 != 0].astype(np.float32))
    labelled = np.isin(distinct, list(labels))
    likely = np.isin(distinct, [code for code, label in labels.items() if _NO_ANSWER.search(label)])
    large = np.abs(distinct) > 10
    plain = ~shaped & ~likely & ~(labelled & (large | (distinct < 0)))
    if plain.any():
        low, high = distinct[plain][[0, -1]]
        far = (np.abs(distinct) / 2 > max(-low, high)) | ((distinct < 0) & (low >= 0))
        apart = (distinct < low - 1) | (distinct > high + 1)
        likely |= far & ~plain
        likely |= apart & shaped & (labelled | (counts > 1) & (np.abs(distinct) > 90))
        likely[shaped] |= _are_heaped(distinct[shaped], counts[shaped], distinct[plain], counts[plain])
    return distinct[likely].tolist()


def _are_heaped(values: np.ndarray, counts: np.ndarray, others: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Whether each of `values` is far more frequent than any of the `others` next to it."""
    near = np.searchsorted(others, values)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS)
    return (np.abs(values) > 10) & (counts > _HEAP * usual.take(near, mode="clip").max(axis=1))


def _describe(code: float, labels: Mapping[float, str], rows: np.ndarray) -> str:
    label = f" (labelled {quote(labels[code])})" if code in labels else ""
    return f"{_written(code)}{label} in {name_rows(rows)}"


def _declaration(code: float, name: str, columns: Mapping[str, np.ndarray]) -> str | float:
    """A code that other columns hold too, perhaps as a real value, is declared for this column only."""
    is_shared = any(code in values for other, values in columns.items() if other != name)
    return f"{name}={_written(code)}" if is_shared else json.loads(_written(code))


def _written(code: float) -> str:
    """99.9, though a single-precision file stores 99.900002."""
    return to_text(
        code if code.is_integer() or float(np.float32(code)) != code else float(str(np.float32(code)))
    )
