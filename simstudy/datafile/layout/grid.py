"""The table within rows of text or a sheet: below the titles and above the footnotes.

Finding the row that names the columns, and the columns in it.

Telling the rows of words round a table from its data. In doubt a row is data, and is checked as such.

Text tables from R's `write.table`, whose header has no name for the first column, that of row names.

Finding the column by which people know the rows, so that messages can name them.
"""

import csv
import re
import unicodedata
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice, pairwise
from operator import itemgetter
from statistics import mode

import numpy as np

from simstudy.datafile.cells import (
    CAPTION_COLUMNS,
    Cell,
    Cells,
    CellTable,
    Request,
    Row,
    count_rows,
    name_rows,
    quote,
    to_text,
)
from simstudy.datafile.values.numbers import looks_missing, looks_numeric, without_flag
from simstudy.errors import InputError, refuse, unknown

_BATCH_ROWS = 20_000
_MAX_FOOTNOTES = 500
_ROW_NAMES = "If the rows start with R's row names, put a name for them at the start of the header."


def read_grid(rows: Iterator[Row], request: Request, delimiter: str | None = None) -> CellTable:
    """Read rows that are not blank. With a `delimiter`, a row of the wrong length has shifted cells."""
    head = list(islice(rows, head_size(request)))
    place, names = find_header(head, request)
    header, first_rows = head[place], head[place + 1 :]
    settings = "header_row, delimiter or encoding" if delimiter else "header_row or sheet"
    hint = f" If row {header.number} is not the header, or is misread, set {settings}."
    positions = locate(request.names, names, hint)

    numeric = [positions[name] for name in request.numbers]
    body = _Body(chain(first_rows, rows), header, numeric, request)
    leading, label = range(min(CAPTION_COLUMNS, len(names))), _label_position(first_rows, len(names), numeric)
    cells, numbers, lengths = _collect(iter(body), sorted({*leading, *positions.values(), label or 0}))
    columns = {name: cells[position] for name, position in positions.items()}
    labels = None if label is None else cells[label]
    table = CellTable(columns, numbers, [cells[i] for i in leading], body.last_row, labels, notes=body.notes)
    if delimiter:
        _check_long_rows(table, lengths, len(names), first_rows)
        _check_short_rows(table, lengths, names, collapses=delimiter == " " and not request.options.delimiter)
    _check_unnamed_cells(table, names, first_rows)
    return table


class _Body:
    """The rows of data, as a stream. The last few are held back, since they may prove to be footnotes."""

    def __init__(self, rows: Iterator[Row], header: Row, numeric: list[int], request: Request) -> None:
        self.rows, self.header, self.numeric, self.options = rows, header, numeric, request.options
        self.last_row = header.number
        self.notes: list[str] = []

    def __iter__(self) -> Iterator[Row]:
        dropped = set(self.options.drop_rows)
        return (row for row in self._between_margins() if row.number not in dropped)

    def _between_margins(self) -> Iterator[Row]:
        held = deque(self._without_units(list(islice(self.rows, _MAX_FOOTNOTES))))
        for row in self.rows:
            held.append(row)
            yield held.popleft()
        self.last_row = held[-1].number if held else self.header.number
        yield from self._without_footnotes(list(held))

    def _without_units(self, rows: list[Row]) -> list[Row]:
        if not rows or rows[0].number in self.options.keep_rows or not is_units_row(rows[0], self.numeric):
            return rows
        self.notes.append(f"skipped row {rows[0].number} as part of the header: {_opening(rows[0])}.")
        return rows[1:]

    def _without_footnotes(self, rows: list[Row]) -> list[Row]:
        end = len(rows) - count_footnotes(rows, self.numeric, self.options.keep_rows)
        if footnotes := [row.number for row in rows[end:]]:
            opening = _opening(rows[end])
            self.notes.append(f"skipped {count_rows(footnotes)} of notes from row {footnotes[0]}: {opening}.")
        return rows[:end]


def _collect(rows: Iterator[Row], needed: list[int]) -> tuple[dict[int, Cells], np.ndarray, np.ndarray]:
    """The cells at the `needed` positions, with each row's number and length."""
    batches = [_batch(rows, needed)]
    while len(batches[-1][1]) == _BATCH_ROWS:
        batches.append(_batch(rows, needed))
    parts, numbers, lengths = zip(*batches, strict=True)
    columns = {position: Cells.join([part.pop(position) for part in parts]) for position in needed}
    return columns, np.concatenate(numbers), np.concatenate(lengths)


def _batch(rows: Iterator[Row], needed: list[int]) -> tuple[dict[int, Cells], np.ndarray, np.ndarray]:
    """The next rows, packed into arrays, because Python objects take several times the memory."""
    pick, padding = itemgetter(*needed, 0), [""] * (needed[-1] + 1)  # the extra 0 makes it always give tuples
    flat: list[Cell] = []
    numbers, lengths = [], []
    for row in islice(rows, _BATCH_ROWS):
        numbers.append(row.number)
        lengths.append(length := len(row.cells))
        flat += pick(row.cells if length >= len(padding) else [*row.cells, *padding])
    columns = {position: Cells.of(flat[i :: len(needed) + 1]) for i, position in enumerate(needed)}
    return columns, np.array(numbers, np.int64), np.array(lengths, np.int64)


def _label_position(first_rows: Sequence[Row], width: int, numeric: list[int]) -> int | None:
    heads = {i: [row.text(i) for row in first_rows] for i in label_candidates(width, numeric)}
    return label_position(heads)


def _check_long_rows(table: CellTable, lengths: np.ndarray, width: int, first_rows: Sequence[Row]) -> None:
    padded = [len(row.cells) for row in first_rows if not any(row.cells[width:])]
    allowed = max(width, mode(padded or [0]))  # some programs end every row with a delimiter
    if len(long := table.rows[lengths > allowed]):
        fault = (
            f"there are more cells than the header's {width} in {name_rows(long)}, so values may be in "
            "the wrong columns. Put quotation marks round values that hold the delimiter, name every "
            "column, or set delimiter or drop_rows."
        )
        if len(long) == len(lengths):  # whatever else seems wrong follows from this
            raise InputError(f"{fault} {_ROW_NAMES}")
        table.faults.append(fault)


def _check_unnamed_cells(table: CellTable, names: list[str], first_rows: Sequence[Row]) -> None:
    """A spreadsheet that opens a table from R puts every name one column too far left."""
    rows, named = (
        [row for row in first_rows if row.number in table.rows[: len(first_rows)]],
        _count_named(names),
    )
    filled = [row.number for row in rows if any(map(to_text, row.cells[named:]))]
    is_numbered = are_row_numbers(names[0], [row.text(0) for row in rows]) and names[0] != ""
    if is_numbered and len(filled) == len(rows):
        raise InputError(
            f"the column under {names[0]!r} counts the rows and the last has no name, so the names may be "
            f"one column too far left. {_ROW_NAMES} Otherwise name the last column."
        )
    if filled or (is_numbered and all(len(row.cells) > len(names) for row in rows)):
        first = (filled or table.rows)[0]
        table.notes.append(f"ignored the cells after the last named column, as in row {first}. {_ROW_NAMES}")


def _check_short_rows(table: CellTable, lengths: np.ndarray, names: list[str], collapses: bool) -> None:
    """Where a run of delimiters `collapses` into one, an empty cell leaves no trace of its place."""
    named = _count_named(names)
    if len(short := table.rows[lengths < named]):
        fewer = f"there are fewer cells than the header's {named} in {name_rows(short)}"
        if collapses:
            table.faults.append(f"{fewer}, and spaces do not show which are empty. Write NA in those.")
        else:
            table.notes.append(f"{fewer}. The last ones were taken as missing.")


def _count_named(names: list[str]) -> int:
    """How many columns there are up to the last that has a name."""
    return max(i for i, name in enumerate(names, 1) if name)


def _opening(row: Row) -> str:
    return quote(" ".join(filter(None, map(to_text, row.cells))))


HEAD_ROWS = 200  # the header is looked for among this many rows


def find_header(head: Sequence[Row], request: Request) -> tuple[int, list[str]]:
    """The header's place in `head`, and its names.

    It is the first row that holds the most of the requested names or, if none holds any, the first
    that is about as full as the fullest. Blanks in it are filled from the row above, for two-row headers.
    """
    if not head:
        raise InputError("there are no data in it. Check that this is the right file, and that it was saved.")
    places = range(len(head))
    if (declared := request.options.header_row) is not None:
        place = next((i for i in places if head[i].number == declared), None)
        if place is None:
            raise InputError(f"header_row is {declared}, but that row is empty. Count from 1 at the top.")
    elif count_names(head, request):
        place = max(places, key=lambda i: _count(_names(head, i), request))
    else:
        filled = [sum(cell != "" for cell in row.cells) for row in head]
        place = next(i for i in places if filled[i] > max(filled) / 2)
    return place, _names(head, place)


def count_names(head: Sequence[Row], request: Request) -> int:
    """How many of the requested names the best candidate for a header holds."""
    return max((_count(_names(head, i), request) for i in range(len(head))), default=0)


def only_fitting(what: str, counts: Mapping[str, int]) -> str:
    """The sheet or data frame that holds the most of the requested names, which `counts` gives."""
    best = [name for name, count in counts.items() if count == max(counts.values())]
    if len(best) > 1:
        cause = "more than one" if counts[best[0]] else "no"
        raise InputError(f"{cause} {what} has the columns asked for. Set sheet to one of: {', '.join(best)}.")
    return best[0]


def head_size(request: Request) -> int:
    """How many rows to read before looking for the header."""
    return HEAD_ROWS + (request.options.header_row or 0)


def locate(wanted: Sequence[str], names: Sequence[str], hint: str = "") -> dict[str, int]:
    """The position of each wanted column. Case and spacing count only where they tell two apart."""
    found = {name: _positions(name, names) for name in wanted}
    refuse(
        f"{len(places)} columns are named {name!r} (columns {', '.join(str(i + 1) for i in places)}). "
        "Rename all but one."
        if places
        else unknown("column", name, filter(None, names)) + hint
        for name, places in found.items()
        if len(places) != 1
    )
    return {name: places[0] for name, places in found.items()}


def _positions(name: str, names: Sequence[str]) -> list[int]:
    exact = [i for i, other in enumerate(names) if other == name]
    return exact or [i for i, other in enumerate(names) if _fold(other) == _fold(name)]


def _names(head: Sequence[Row], place: int) -> list[str]:
    follows = place > 0 and head[place - 1].number == head[place].number - 1
    above = dict(enumerate(head[place - 1].cells)) if follows else {}
    return [to_text(cell) or to_text(above.get(i, "")) for i, cell in enumerate(head[place].cells)]


def _count(names: Sequence[str], request: Request) -> int:
    return len(set(map(_fold, names)) & set(map(_fold, request.names)))


def _fold(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name).casefold().replace("_", " ")
    return " ".join(plain.strip("#\ufeff\u200b").split())


_NOTE_OPENING = re.compile(r"[#*†©]|\D[^:]*:(\s|$)")


def count_footnotes(rows: Sequence[Row], numeric: Sequence[int], keep: Sequence[int]) -> int:
    """How many of the last rows are footnotes. `numeric` has the positions of the number columns."""
    start = len(rows)
    for i in range(len(rows) - 1, 0, -1):
        row, after_gap = rows[i], rows[i].number > rows[i - 1].number + 1
        if row.number in keep or _is_data(row, numeric):
            break
        if _opens_footnotes(row, numeric, after_gap):
            start = i
    return len(rows) - start


def is_units_row(row: Row, numeric: Sequence[int]) -> bool:
    """Whether a row under the header has words, such as "Persons", in number columns, and no figures."""
    has_figures = any(re.match(r"\W*\d", to_text(cell)) for cell in row.cells)
    return not has_figures and not all(map(looks_missing, _at(row, numeric)))


def _is_data(row: Row, numeric: Sequence[int]) -> bool:
    numbers = [looks_numeric(text) for text in _at(row, numeric)]
    is_note = _is_numbered_note(row) or (0 in numeric and _NOTE_OPENING.match(to_text(row.cells[0])))
    return all(numbers) or (any(numbers) and not is_note)


def _opens_footnotes(row: Row, numeric: Sequence[int], after_gap: bool) -> bool:
    first, *rest = filter(None, map(to_text, row.cells))
    if looks_numeric(first) or looks_missing(first):
        return after_gap and _is_numbered_note(row)
    if _NOTE_OPENING.match(first):
        return True
    return (after_gap or " " in first) and not (rest and any(_at(row, numeric)))


def _is_numbered_note(row: Row) -> bool:
    """A short mark, then a sentence, and no figures."""
    mark, *rest = map(to_text, row.cells)
    return (
        len(mark) <= 3
        and any(len(text.split()) > 3 for text in rest[:1])
        and not any(map(looks_numeric, rest))
    )


def _at(row: Row, positions: Sequence[int]) -> list[str]:
    return [without_flag(row.text(i)) for i in positions]


_NAME_OF_SERIALS = re.compile(
    r"(.*[\W_])?(id|n[or]|num(ber)?|row|obs|unit|case|index|label)\W*|#", re.IGNORECASE
)
_DATE_AND_TIME = re.compile(r"\d{4}-\d\d-\d\d \d\d:")


def has_row_names(lines: Sequence[str], delimiter: str) -> bool:
    """Whether each row has a cell more than the header, and that cell is beyond doubt the first."""
    lines = [line.rstrip(" \n") for line in lines if line.strip()]
    if lines and lines[0].startswith('"'):
        lines[0] = lines[0].rstrip(delimiter)
    try:
        header, *rows = [*csv.reader(lines, delimiter=delimiter, skipinitialspace=True)] or [[]]
    except csv.Error:
        return False
    last = len(header)
    if any(len(row) <= last or any(row[last + 1 :]) for row in rows) or not any(row[last] for row in rows):
        return False
    if delimiter == " " and any(map(_DATE_AND_TIME.search, lines)):  # it is the cell more
        return False
    is_full = all(row[last] for row in rows)  # else the cell more may be a delimiter that ends the row
    return _are_quoted(lines, rows) or (is_full and are_row_numbers(header[0], [row[0] for row in rows]))


def _are_quoted(lines: Sequence[str], rows: list[list[str]]) -> bool:
    """As R writes them unless told otherwise."""
    return all(line.startswith('"') for line in lines) and len({row[0] for row in rows}) == len(rows)


def are_row_numbers(heading: str, cells: Sequence[str]) -> bool:
    """1, 2, 3 and so on, under a heading that does not suit them."""
    counted = all(cell == str(number) for number, cell in enumerate(cells, 1))
    return counted and len(cells) > 1 and not _NAME_OF_SERIALS.fullmatch(heading)


_SEARCHED_COLUMNS = 30


def label_candidates(width: int, numeric: Sequence[int]) -> list[int]:
    """The positions worth looking at, in a table of this `width`."""
    return [i for i in range(min(width, _SEARCHED_COLUMNS)) if i not in numeric]


def label_position(heads: Mapping[int, Sequence[str]]) -> int | None:
    """Of the columns that start with these cells, the one of names, else of codes, else of serial numbers."""
    merits = {i: _merit(cells) for i, cells in heads.items() if _is_words(cells) or _is_serial(cells, i)}
    return max(merits, key=merits.__getitem__, default=None)


def _merit(cells: Sequence[str]) -> tuple[bool, bool, bool, int]:
    distinct = set(cells)
    with_digits = [cell for cell in distinct if re.search(r"\d", cell)]
    return (
        len(distinct) > len(cells) / 2,
        _is_words(cells),
        len(with_digits) < len(distinct) / 2,
        len(distinct),
    )


def _is_words(cells: Sequence[str]) -> bool:
    words = [cell for cell in map(without_flag, cells) if not looks_numeric(cell) and not looks_missing(cell)]
    return len(words) > len(cells) / 2 and len(set(words)) >= min(len(words), 3)


def _is_serial(cells: Sequence[str], position: int) -> bool:
    is_whole = position == 0 and all(re.fullmatch(r"\d{1,30}", cell) for cell in cells)
    return is_whole and all(low < high for low, high in pairwise(map(int, cells)))
