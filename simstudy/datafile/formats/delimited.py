"""Read CSV and other delimited text."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from statistics import median_low

from simstudy.datafile.cells import CellTable, ReadRequest, Row
from simstudy.datafile.layout.grid import are_row_numbers, count_names, head_size, read_grid
from simstudy.datafile.options import option, setting
from simstudy.datafile.text import LEGACY_ENCODINGS, detect_encoding
from simstudy.datafile.values.numbers import looks_numeric
from simstudy.errors import InputError

_DELIMITERS = ",;\t|"
_PADDING = " \t\xa0\x1a\0"
_DATE_AND_TIME = re.compile(r"\d{4}-\d\d-\d\d \d\d:")


def read_delimited(path: Path, request: ReadRequest) -> CellTable:
    """Read a text file, working out its encoding and delimiter unless the options give them."""
    options = request.options
    encoding = detect_encoding(path, options.encoding)
    with path.open(encoding=encoding) as file:
        lines = list(islice(file, head_size(request)))
    delimiter = options.separator or _declared_delimiter(lines) or _likeliest_delimiter(lines, request)
    rows = _rows(path, encoding, delimiter, request)
    if is_from_r := _has_row_names(lines, delimiter):
        header = next(rows)
        rows = chain([Row(header.number, ["", *header.cells])], rows)
    table = read_grid(rows, request, delimiter)
    if is_from_r:
        table.notes.append(
            "the header is one name short, so each row's first cell is taken for R's row name."
        )
    if encoding in LEGACY_ENCODINGS and not options.encoding:
        table.notes.append(
            f"it is not UTF-8, and was read as {encoding}. If names look wrong, set {option('encoding')}."
        )
    return replace(table, expects_point=delimiter == "," or is_from_r)


def _declared_delimiter(lines: list[str]) -> str | None:
    """The delimiter in the "sep=;" line that Excel understands."""
    declared = re.match(r'"?sep=([^"\n])', lines[0], re.IGNORECASE) if lines else None
    return declared[1] if declared else None


def _likeliest_delimiter(lines: list[str], request: ReadRequest) -> str:
    """The delimiter under which the most requested names appear. Ties go to the one with the most cells."""

    def merit(delimiter: str) -> tuple[int, int]:
        try:
            records = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            head = [Row(number, cells) for number, cells in enumerate(records) if cells]
        except csv.Error:
            return 0, 0
        return count_names(head, request), median_low([len(row.cells) for row in head] or [0])

    best = max(_DELIMITERS, key=merit)
    is_spaced = _has_only_spaces(lines) and not merit(best)[0] and (merit(" ")[0] or merit(best)[1] == 1)
    return " " if is_spaced else best


def _has_only_spaces(lines: list[str]) -> bool:
    """Whether the first line has spaces and no other delimiter. Only then may the space be the delimiter."""
    unquoted = re.sub(r'"[^"]*"', "_", next(filter(str.strip, lines), "")).strip()
    return " " in unquoted and not set(unquoted) & set(_DELIMITERS)


def _rows(path: Path, encoding: str, delimiter: str, request: ReadRequest) -> Iterator[Row]:
    """The rows that are not blank, each numbered by the line on which it starts."""
    with path.open(encoding=encoding) as file:
        records = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
        line = 1
        try:
            for cells in records:
                spans_lines = records.line_num > line
                if spans_lines and line not in request.options.keep_rows and _holds_rows(cells, delimiter):
                    raise InputError(
                        f"a quotation mark in row {line} makes one cell of everything down to row "
                        f"{records.line_num}. Close or remove it or, if that is one cell, set "
                        f"{setting('keep_rows', [line])}."
                    )
                if "".join(cells).strip(_PADDING):
                    yield Row(line, cells)
                line = records.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"row {line} cannot be read ({error}). Look there for a quotation mark that is never closed."
            ) from None


def _holds_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines has swallowed a row of data, as after a stray quotation mark."""
    pieces = (re.split(f"[\n{re.escape(delimiter)}]", cell) for cell in cells if "\n" in cell)
    return any(len(parts) > len(cells) and any(map(looks_numeric, parts)) for parts in pieces)


def _has_row_names(lines: Sequence[str], delimiter: str) -> bool:
    """Whether this is a table from R's `write.table`, whose header has no name for the row names.

    Every row must have one cell more than the header. It must also be clear that the extra cell is the
    first: either the rows start with distinct quoted names, or they start with 1, 2, 3 and so on.
    """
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
    if delimiter == " " and any(map(_DATE_AND_TIME.search, lines)):  # its space explains the extra cell
        return False
    is_full = all(row[last] for row in rows)  # if not, the extra cell may come from a trailing delimiter
    return _are_quoted(lines, rows) or (is_full and are_row_numbers(header[0], [row[0] for row in rows]))


def _are_quoted(lines: Sequence[str], rows: list[list[str]]) -> bool:
    """Whether every line starts with a quote and the first cells are distinct, as R writes row names."""
    return all(line.startswith('"') for line in lines) and len({row[0] for row in rows}) == len(rows)
