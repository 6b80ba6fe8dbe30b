"""Read Excel workbooks, old and new. A formula gives its saved value; nothing is calculated or run."""

import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from simstudy.datafile.cells import CellTable, ReadRequest, Row, reading_as, to_cell, to_text
from simstudy.datafile.layout.grid import count_names, head_size, only_fitting, read_grid
from simstudy.datafile.text import MEGABYTE, require_file
from simstudy.errors import InputError, unknown

MAX_BYTES = 100 * MEGABYTE
_UNCALCULATED = "a formula never calculated by Excel"

SheetValues = Iterable[Sequence[object]]


def read_xlsx(path: Path, request: ReadRequest) -> CellTable:
    """Read a workbook of Excel 2007 or later."""
    import openpyxl

    def load(data_only: bool) -> closing[Any]:
        return closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only))

    require_file(path, MAX_BYTES)
    content = path.read_bytes()
    quietly = warnings.catch_warnings(action="ignore")  # openpyxl warns of every style that it skips
    with reading_as("an Excel workbook"), quietly, load(False) as written, load(True) as saved:
        names = [sheet.title for sheet in written.worksheets]
        return _read_sheet(names, lambda name: _xlsx_values(written[name], saved[name]), request)


def read_xls(path: Path, request: ReadRequest) -> CellTable:
    """Read a workbook of Excel 97 to 2003."""
    import xlrd

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def values(name: str) -> SheetValues:
        return ([value(cell) for cell in row] for row in book.sheet_by_name(name).get_rows())

    require_file(path, MAX_BYTES)
    with reading_as("an Excel workbook"), xlrd.open_workbook(path, logfile=io.StringIO()) as book:
        return _read_sheet(book.sheet_names(), values, request)


def _xlsx_values(written: Any, saved: Any) -> SheetValues:
    """The values of a sheet, which is opened twice: as `written`, with formulas, and with `saved` results.

    To save time, the saved results are parsed only down to the last row that has a formula.
    """
    for sheet in (written, saved):
        sheet.reset_dimensions()  # some programs record too few rows
    results = enumerate(saved.rows)
    for index, row in enumerate(written.rows):
        if any(cell.data_type == "f" for cell in row):
            result = next(cells for other, cells in results if other == index)
            yield [_result(*pair) for pair in zip(row, result, strict=True)]
        else:
            yield [cell.value for cell in row]


def _result(written: Any, saved: Any) -> object:
    """A cell's saved result. A formula that has none gives a text, so that it is not taken as missing."""
    lacks_result = written.data_type == "f" and saved.value is None and saved.data_type == "n"
    return _UNCALCULATED if lacks_result else saved.value


def _read_sheet(names: list[str], values: Callable[[str], SheetValues], request: ReadRequest) -> CellTable:
    """Read the sheet that the options name, or else the only one that has the requested columns."""
    name = request.options.sheet or _only_fitting_sheet(names, values, request)
    if name not in names:
        raise InputError(unknown("sheet", name, names))
    table = read_grid(_rows(values(name)), request)
    if len(names) > 1 and not request.options.sheet:
        table.notes.append(f"read the sheet {name!r}, the only one with these columns.")
    return table


def _only_fitting_sheet(names: list[str], values: Callable[[str], SheetValues], request: ReadRequest) -> str:
    heads = {name: list(islice(_rows(values(name)), head_size(request))) for name in names}
    counts = {name: count_names(head, request) for name, head in heads.items() if head}
    return only_fitting("sheet", counts) if counts else names[0]


def _rows(values: SheetValues) -> Iterator[Row]:
    """The rows that are not blank, numbered from 1."""
    rows = (Row(number, [to_cell(value) for value in row]) for number, row in enumerate(values, 1))
    return (row for row in rows if any(map(to_text, row.cells)))
