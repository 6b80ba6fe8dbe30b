"""Workbooks, statistical packages' files and DataFrames."""

from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from simstudy.datafile.options import ReadOptions
from simstudy.datafile.read import read_columns
from simstudy.errors import InputError

FRAME = pd.DataFrame({"s": ["01", "1", "NA"], "n": [7, 8, 9], "x": [0.1, 1.234, 5.0], "y": [2.5, None, 4.0]})
WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_values_and_refuses_damage(tmp_path, suffix):
    path = tmp_path / f"frame.{suffix}"
    WRITERS[suffix](FRAME.assign(s=["01", "1", "EU"]), str(path))
    values = read_columns(path, numbers=["x", "Y"], others=["s"], may_be_missing=["Y"]).values
    np.testing.assert_equal(values, {"x": [0.1, 1.234, 5], "Y": [2.5, np.nan, 4], "s": ["01", "1", "EU"]})
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError, match="cannot be read as"):
        read_columns(path, numbers=["x"])


def test_spss_declared_missing_values_are_missing(tmp_path):
    path = tmp_path / "frame.sav"
    pyreadstat.write_sav(
        FRAME, str(path), missing_ranges={"n": [8]}, variable_value_labels={"n": {7: "seven"}}
    )
    assert read_columns(path, numbers=["n"]).values["n"].tolist() == [7, 9]


def test_a_dataframe_of_any_types():
    frame = pd.DataFrame(
        {
            2019: pd.array([1, 2, None, 4], "Int64"),
            "y": [Decimal("1.234"), "2.5", 3, np.float32(0.5)],
            "s": pd.Categorical(["a", None, "b", "b"]),
        },
        index=pd.Index(2**60 + np.arange(4), name="id"),
    )
    columns = read_columns(frame, numbers=["2019", "y"], others=["s", "id"])
    expected = {"2019": [1, 4], "y": [1.234, 0.5], "s": ["a", "b"], "id": [str(2**60), str(2**60 + 3)]}
    np.testing.assert_equal(columns.values, expected)
    assert columns.rows.tolist() == [1, 4]


@pytest.mark.parametrize("column", [[1.0, np.inf], pd.to_datetime(["2020-01-01", "2021-01-01"])])
def test_infinities_and_dates_are_no_numbers(column):
    with pytest.raises(InputError, match="row 2"):
        read_columns(pd.DataFrame({"x": column}), numbers=["x"])


def test_a_published_sheet(tmp_path):
    rows = [
        ["Estimates"],
        [],
        ["Area", "Population"],
        [None, 2018, 2019],
        ["A", 1.234, "7"],
        ["B", 5, 6],
        ["Note: draft"],
    ]
    path = workbook(tmp_path, About=[["Read me"]], Data=rows)
    columns = read_columns(path, numbers=["2018", "2019"], others=["area"], options=ReadOptions(decimal=","))
    np.testing.assert_equal(columns.values, {"2018": [1.234, 5], "2019": [7, 6], "area": ["A", "B"]})
    assert columns.rows.tolist() == [5, 6]


def test_two_fitting_sheets_need_the_sheet_option(tmp_path):
    path = workbook(tmp_path, Old=[["x"], [1]], New=[["x"], [2]])
    with pytest.raises(InputError, match="Set sheet to one of: Old, New"):
        read_columns(path, numbers=["x"])
    assert read_columns(path, numbers=["x"], options=ReadOptions(sheet="New")).values["x"] == [2]


def test_a_formula_without_a_result_is_no_nonrespondent(tmp_path):
    path = workbook(tmp_path, Data=[["x", "y"], [1, 2], [3, "=A3*2"]])
    with pytest.raises(InputError, match=r"never calculated.* row 3"):
        read_columns(path, numbers=["x", "y"], may_be_missing=["y"])


def test_text_named_xls_is_read_as_text(tmp_path):
    (path := tmp_path / "export.xls").write_text("x\ty\n1\t2\n")
    assert read_columns(path, numbers=["y"]).values["y"] == [2]


def test_pickles_absent_files_and_huge_files_are_refused(tmp_path):
    FRAME.to_pickle(tmp_path / "frame.pkl")
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(1_100_000_000)
    for name, message in {"frame.pkl": "not read", "none.csv": "no such file", "huge.csv": "limit"}.items():
        with pytest.raises(InputError, match=message):
            read_columns(tmp_path / name, numbers=["x"])
