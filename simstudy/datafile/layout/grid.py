"""Find the table in the rows of a text file or a sheet: its header, its rows of data, and their labels.

Titles above the header, a row of units under it and footnotes at the end are skipped. A row that could be
either a note or data is treated as data, so that a fault in it is reported and not hidden.
"""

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
    Cells,
    CellTable,
    CellValue,
    ReadRequest,
    Row,
    count_rows,
    name_rows,
    quote,
    to_text,
)
from simstudy.datafile.options import option
from simstudy.datafile.values.numbers import looks_missing, looks_numeric, without_flag
from simstudy.errors import InputError, refuse, unknown

HEAD_ROWS = 200
"""The header is looked for among this many rows."""
_BATCH_ROWS = 20_000
_MAX_FOOTNOTES = 500
_SEARCHED_COLUMNS = 30
"""The labels of the rows are looked for among this many columns."""
_ROW_NAMES = "If the rows start with R's row names, put a name for them at the start of the header."
_NOTE_OPENING = re.compile(r"[#*†©]|\D[^:]*:(\s|$)")
"""How a footnote starts: with a mark, or with words and a colon, as in "Source: "."""
_NAME_OF_SERIALS = re.compile(
    r"(.*[\W_])?(id|n[or]|num(ber)?|row|obs|unit|case|index|label)\W*|#", re.IGNORECASE
)


def read_grid(rows: Iterator[Row], request: ReadRequest, delimiter: str | None = None) -> CellTable:
    """Find the header among `rows`, none of which is blank, and collect the requested columns below it.

    `delimiter` is given for a text file. There a row of the wrong length may have its cells in the wrong
    columns, so the lengths are checked.
    """
    head = list(islice(rows, head_size(request)))
    place, names = _find_header(head, request)
    header, first_rows = head[place], head[place + 1 :]
    others = f", {option('delimiter')} or {option('encoding')}" if delimiter else f" or {option('sheet')}"
    hint = f" If row {header.number} is not the header, or is misread, set {option('header_row')}{others}."
    positions = locate(request.names, names, hint)

    numeric = [positions[name] for name in request.numbers]
    body = _Body(chain(first_rows, rows), header, numeric, request)
    heads = {i: [row.text(i) for row in first_rows] for i in label_candidates(len(names), numeric)}
    leading, label = range(min(CAPTION_COLUMNS, len(names))), label_position(heads)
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
    """Iterates over the rows of data, and notes the row of units and the footnotes that it skips.

    A file may be too large to hold as Python objects, so the rows are passed on as they come. Only the last
    few hundred are held back, because they may turn out to be footnotes.
    """

    def __init__(self, rows: Iterator[Row], header: Row, numeric: list[int], request: ReadRequest) -> None:
        self.rows, self.header, self.numeric, self.options = rows, header, numeric, request.options
        self.last_row = header.number
        self.notes: list[str] = []

    def __iter__(self) -> Iterator[Row]:
        dropped = set(self.options.drop_rows)
        return (row for row in self._without_units_and_footnotes() if row.number not in dropped)

    def _without_units_and_footnotes(self) -> Iterator[Row]:
        held = deque(self._without_units(list(islice(self.rows, _MAX_FOOTNOTES))))
        for row in self.rows:
            held.append(row)
            yield held.popleft()
        self.last_row = held[-1].number if held else self.header.number
        yield from self._without_footnotes(list(held))

    def _without_units(self, rows: list[Row]) -> list[Row]:
        if not rows or rows[0].number in self.options.keep_rows or not _is_units_row(rows[0], self.numeric):
            return rows
        self.notes.append(f"skipped row {rows[0].number} as part of the header: {_opening(rows[0])}.")
        return rows[1:]

    def _without_footnotes(self, rows: list[Row]) -> list[Row]:
        end = len(rows) - _count_footnotes(rows, self.numeric, self.options.keep_rows)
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
    """Pack the next rows into arrays, because Python objects take several times as much memory."""
    pick, padding = itemgetter(*needed, 0), [""] * (needed[-1] + 1)  # the extra 0 makes it always give tuples
    flat: list[CellValue] = []
    numbers, lengths = [], []
    for row in islice(rows, _BATCH_ROWS):
        numbers.append(row.number)
        lengths.append(length := len(row.cells))
        flat += pick(row.cells if length >= len(padding) else [*row.cells, *padding])
    columns = {position: Cells.of(flat[i :: len(needed) + 1]) for i, position in enumerate(needed)}
    return columns, np.array(numbers, np.int64), np.array(lengths, np.int64)


def _check_long_rows(table: CellTable, lengths: np.ndarray, width: int, first_rows: Sequence[Row]) -> None:
    """Refuse rows that have more cells than the header."""
    padded = [len(row.cells) for row in first_rows if not any(row.cells[width:])]
    allowed = max(width, mode(padded or [0]))  # some programs end every row with a delimiter
    if len(long := table.rows[lengths > allowed]):
        fault = (
            f"there are more cells than the header's {width} in {name_rows(long)}, so values may be in "
            "the wrong columns. Put quotation marks round values that hold the delimiter, name every "
            f"column, or set {option('delimiter')} or {option('drop_rows')}."
        )
        if len(long) == len(lengths):  # every other fault would follow from this one, so raise it alone
            raise InputError(f"{fault} {_ROW_NAMES}")
        table.faults.append(fault)


def _check_unnamed_cells(table: CellTable, names: list[str], first_rows: Sequence[Row]) -> None:
    """Note cells after the last named column, and refuse them if the header seems to be shifted.

    When a spreadsheet opens a table from R that has row names, every name lands one column too far left.
    """
    rows = [row for row in first_rows if row.number in table.rows[: len(first_rows)]]
    named = _count_named(names)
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
    """Note rows that have fewer cells than the header.

    If a run of delimiters `collapses` into one, as spaces do, nothing shows which cell is empty. Such rows
    are then refused.
    """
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
    """The start of a row's text, to quote in a note."""
    return quote(" ".join(filter(None, map(to_text, row.cells))))


def _find_header(head: Sequence[Row], request: ReadRequest) -> tuple[int, list[str]]:
    """Find the header. Returns its position in `head`, the first rows of the file, and its names.

    Unless the options name it, it is the first row that holds the most of the requested names. If no row
    holds any, it is the first that has more than half as many filled cells as the fullest.
    """
    if not head:
        raise InputError("there are no data in it. Check that this is the right file, and that it was saved.")
    places = range(len(head))
    if (declared := request.options.header_row) is not None:
        place = next((i for i in places if head[i].number == declared), None)
        if place is None:
            raise InputError(
                f"{option('header_row')} is {declared}, but that row is empty. Count from 1 at the top."
            )
    elif count_names(head, request):
        place = max(places, key=lambda i: _count_requested(_names(head, i), request))
    else:
        filled = [sum(cell != "" for cell in row.cells) for row in head]
        place = next(i for i in places if filled[i] > max(filled) / 2)
    return place, _names(head, place)


def count_names(head: Sequence[Row], request: ReadRequest) -> int:
    """How many of the requested names the best candidate for a header holds."""
    return max((_count_requested(_names(head, i), request) for i in range(len(head))), default=0)


def only_fitting(what: str, counts: Mapping[str, int]) -> str:
    """Choose the sheet or data frame with the most of the requested names, and refuse a tie.

    `what` is "sheet" or "data frame", and `counts` says how many of the names each has.
    """
    best = [name for name, count in counts.items() if count == max(counts.values())]
    if len(best) > 1:
        cause = "more than one" if counts[best[0]] else "no"
        raise InputError(
            f"{cause} {what} has the columns asked for. Set {option('sheet')} to one of: {', '.join(best)}."
        )
    return best[0]


def head_size(request: ReadRequest) -> int:
    """How many rows to read before looking for the header."""
    return HEAD_ROWS + (request.options.header_row or 0)


def locate(wanted: Sequence[str], names: Sequence[str], hint: str = "") -> dict[str, int]:
    """Find the position of each wanted column among `names`. `hint` is added if one is not there.

    Case, spacing and underscores are ignored, unless some name matches exactly.
    """
    found = {name: _positions(name, names) for name in wanted}
    faults = []
    for name, places in found.items():
        if not places:
            faults.append(unknown("column", name, filter(None, names)) + hint)
        elif len(places) > 1:
            where = ", ".join(str(i + 1) for i in places)
            faults.append(f"{len(places)} columns are named {name!r} (columns {where}). Rename all but one.")
    refuse(faults)
    return {name: places[0] for name, places in found.items()}


def _positions(name: str, names: Sequence[str]) -> list[int]:
    exact = [i for i, other in enumerate(names) if other == name]
    return exact or [i for i, other in enumerate(names) if _fold(other) == _fold(name)]


def _names(head: Sequence[Row], place: int) -> list[str]:
    """The names in a row. A blank one is taken from the row directly above, as in a two-row header."""
    follows = place > 0 and head[place - 1].number == head[place].number - 1
    above = dict(enumerate(head[place - 1].cells)) if follows else {}
    return [to_text(cell) or to_text(above.get(i, "")) for i, cell in enumerate(head[place].cells)]


def _count_requested(names: Sequence[str], request: ReadRequest) -> int:
    return len(set(map(_fold, names)) & set(map(_fold, request.names)))


def _fold(name: str) -> str:
    """A name without the differences of case, spacing and Unicode form that matching ignores."""
    plain = unicodedata.normalize("NFKC", name).casefold().replace("_", " ")
    return " ".join(plain.strip("#\ufeff\u200b").split())


def _count_footnotes(rows: Sequence[Row], numeric: Sequence[int], keep: Sequence[int]) -> int:
    """How many of the last rows are footnotes. `numeric` has the positions of the number columns."""
    start = len(rows)
    for i in range(len(rows) - 1, 0, -1):
        row, after_gap = rows[i], rows[i].number > rows[i - 1].number + 1
        if row.number in keep or _is_data(row, numeric):
            break
        if _opens_footnotes(row, numeric, after_gap):
            start = i
    return len(rows) - start


def _is_units_row(row: Row, numeric: Sequence[int]) -> bool:
    """Whether a row gives units of measure: it has no figures, and words in the number columns."""
    has_figures = any(re.match(r"\W*\d", to_text(cell)) for cell in row.cells)
    return not has_figures and not all(map(looks_missing, _texts_at(row, numeric)))


def _is_data(row: Row, numeric: Sequence[int]) -> bool:
    numbers = [looks_numeric(text) for text in _texts_at(row, numeric)]
    is_note = _is_numbered_note(row) or (0 in numeric and _NOTE_OPENING.match(to_text(row.cells[0])))
    return all(numbers) or (any(numbers) and not is_note)


def _opens_footnotes(row: Row, numeric: Sequence[int], after_gap: bool) -> bool:
    """Whether a row that is not data looks like the first footnote. `after_gap`: it follows an empty row."""
    first, *rest = filter(None, map(to_text, row.cells))
    if looks_numeric(first) or looks_missing(first):
        return after_gap and _is_numbered_note(row)
    if _NOTE_OPENING.match(first):
        return True
    return (after_gap or " " in first) and not (rest and any(_texts_at(row, numeric)))


def _is_numbered_note(row: Row) -> bool:
    """Whether a row has a short mark such as "1)", then a sentence, and no figures."""
    mark, *rest = map(to_text, row.cells)
    return (
        len(mark) <= 3
        and any(len(text.split()) > 3 for text in rest[:1])
        and not any(map(looks_numeric, rest))
    )


def _texts_at(row: Row, positions: Sequence[int]) -> list[str]:
    return [without_flag(row.text(i)) for i in positions]


def are_row_numbers(heading: str, cells: Sequence[str]) -> bool:
    """Whether the cells count 1, 2, 3 and so on under a heading that, unlike "id", does not call for it."""
    counted = all(cell == str(number) for number, cell in enumerate(cells, 1))
    return counted and len(cells) > 1 and not _NAME_OF_SERIALS.fullmatch(heading)


def label_candidates(width: int, numeric: Sequence[int]) -> list[int]:
    """The positions of the columns that might label the rows, in a table of `width` columns."""
    return [i for i in range(min(width, _SEARCHED_COLUMNS)) if i not in numeric]


def label_position(heads: Mapping[int, Sequence[str]]) -> int | None:
    """Choose the column by which messages name the rows. `heads` has the first cells of each candidate.

    A column of names is preferred to one of codes, and that to one of serial numbers.
    """
    merits = {i: _merit(cells) for i, cells in heads.items() if _is_words(cells) or _is_serial(cells, i)}
    return max(merits, key=merits.__getitem__, default=None)


def _merit(cells: Sequence[str]) -> tuple[bool, bool, bool, int]:
    """Rank a column as labels: by being mostly distinct, being words, lacking digits, and variety."""
    distinct = set(cells)
    with_digits = [cell for cell in distinct if re.search(r"\d", cell)]
    return (
        len(distinct) > len(cells) / 2,
        _is_words(cells),
        len(with_digits) < len(distinct) / 2,
        len(distinct),
    )


def _is_words(cells: Sequence[str]) -> bool:
    """Whether most cells are words, and these vary more than a column of yes and no does."""
    words = [cell for cell in map(without_flag, cells) if not looks_numeric(cell) and not looks_missing(cell)]
    return len(words) > len(cells) / 2 and len(set(words)) >= min(len(words), 3)


def _is_serial(cells: Sequence[str], position: int) -> bool:
    """Whether this is the first column, and holds rising whole numbers."""
    is_whole = position == 0 and all(re.fullmatch(r"\d{1,30}", cell) for cell in cells)
    return is_whole and all(low < high for low, high in pairwise(map(int, cells)))
