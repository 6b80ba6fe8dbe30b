"""Delimited text as people save it."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import TypeAdapter

from simstudy.datafile.options import ReadOptions
from simstudy.datafile.read import read_columns
from simstudy.datafile.text import read_text
from simstudy.errors import InputError

CLEAN = "name,x,y\nCafé,1200,1350.5\nBolt,35,-41.25\nDyno,15400,7\n"


@pytest.fixture
def read(tmp_path):
    def read(content, *, others=(), may_be_missing=(), **options):
        path = tmp_path / "frame.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_columns(
            path,
            numbers=["x", "y"],
            others=others,
            may_be_missing=may_be_missing,
            options=ReadOptions(**options),
        )

    return read


ORDINARY = {
    **{
        name: CLEAN.encode(name) for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
    },
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "trailing delimiters": "name,x,y\nCafé,1200,1350.5,\nBolt,35,-41.25,\nDyno,15400,7,\n",
    "loose header": CLEAN.replace("name,x,y", ' Name , "X",Y '),
    "german": "name;x;y\nCafé;1.200;1.350,5\nBolt;35;-41,25\nDyno;15.400;7\n",
    "french": "name;x;y\nCafé;1\u202f200;1 350,5\nBolt;35;−41,25\nDyno;15\xa0400;7\n",
    "dollars": 'name,x,y\nCafé,"1,200","$1,350.50"\nBolt,35,-$41.25\nDyno,"15,400",$7.00\n',
    "titles": '"Sales, yearly" 1 2\nTable 4\n\n' + CLEAN,
    "units": CLEAN.replace("y\n", "y\n,Persons,\n", 1),
    "empty rows": CLEAN.replace("\nBolt", "\n\n,,\nBolt") + "\n,,\n",
    "footnotes": CLEAN + "\nFootnotes:\n1,Counts are from the register.\nSource: Tax office, annual file\n",
}


@pytest.mark.parametrize("content", ORDINARY.values(), ids=ORDINARY)
def test_an_ordinary_file_reads_as_a_clean_one(read, content):
    values = read(content, others=["name"]).values
    assert {name: array.tolist() for name, array in values.items()} == {
        "x": [1200, 35, 15400],
        "y": [1350.5, -41.25, 7],
        "name": ["Café", "Bolt", "Dyno"],
    }


@settings(max_examples=30, deadline=None)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=3), st.sampled_from(".,")
)
def test_floats_round_trip(tmp_path_factory, numbers, mark):
    path = tmp_path_factory.getbasetemp() / "floats.csv"
    path.write_text("x;y\n" + "".join(f"{number!r};1\n" for number in numbers).replace(".", mark))
    columns = read_columns(path, numbers=["x"], options=ReadOptions(decimal=mark))
    assert columns.values["x"].tobytes() == np.array(numbers).tobytes()


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [('x,y\n"1,234",5\n', 1234, 1.234), ("x;y\n1.234;5\n", 1.234, 1234), ("x\ty\n1,234\t5\n", 1234, 1.234)],
)
def test_an_ambiguous_number_needs_the_decimal_option(read, content, point, comma):
    with pytest.raises(InputError, match=r"row 2 .* two ways. Set decimal"):
        read(content)
    assert read(content, decimal=".").values["x"][0] == point
    assert read(content, decimal=",").values["x"][0] == comma


@pytest.mark.parametrize("content", ["x,y\n1.234,5\n", "x;y\n1,234;0,5\n", "x\ty\n1.234\t5\n2.5\t1\n"])
def test_three_decimals_need_no_option_where_the_file_shows_its_mark(read, content):
    assert read(content).values["x"][0] == 1.234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y\n1.234;1\n2.345;1\n3,5;1\n", "two ways"),
        ("x;y\n1.5;1\n2.5;1\n3,5;1\n", "'3,5' in row 4"),
        ("x,y\n1,2\n3,inf\n", "'inf' in row 3"),
        ("x,y\n1,2\n3,1e999\n", "'1e999' in row 3"),
        ("x,y\n1,2\n3,0x10\n", "'0x10' in row 3"),
        ("x,y\n$1,2\n€3,4\n", "'€3' in row 3"),
        ("n,x,y\na,1,2\nNew York,none yet,none yet\n", "'none yet' in row 3"),
        ("x,y\n1,2\n1,234,5\n", "more cells .* row 3"),
        ("x,y,z\n1,2,\n3,4,\n1,234,5,\n", "more cells .* row 4"),
        ('x,y,n\n1,2,"a\n3,4,b\n5,6,c\n', "quotation mark in row 2"),
        ("x,y,y\n1,2,3\n", "2 columns are named 'y'"),
        ("Title\nx,why\n1,2\n", "unknown column 'y'.*x, why"),
        ("x,y\n", "no rows of data"),
        ("", "no data"),
        ("x,y\n1,\n", "no row is complete"),
        (b"\x80\x04\x95\0\0\0\0" * 9, "not text"),
        ("n,x,y\nØst,1,2\n".encode() + "Øst,3,4\n".encode("cp1252"), "mixes encodings"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_all_faults_come_at_once(read):
    with pytest.raises(InputError) as caught:
        read("x,y\n1,2\nabc,3\n4,def\n5,6,7\n", drop_rows=(9,))
    assert len(caught.value.faults) == 4


def test_incomplete_rows_are_dropped_aloud_or_kept_where_allowed(read):
    content = "x,y\n1,NA\n\n.,2\n3,4\n-99.0,5\n6,x\n7\n"
    dropped = read(content, missing=(-99, "x"))
    assert dropped.rows.tolist() == [5]
    assert (
        "dropped 5 rows with missing values (2 lack 'x', 3 lack 'y'): rows 2, 4, 6, 7, 8" in dropped.notes[-1]
    )
    kept = read(content, missing=("-99", "x"), may_be_missing=["y"])
    np.testing.assert_array_equal(kept.values["y"], [np.nan, 4, np.nan, np.nan])


def test_a_footnote_is_no_nonrespondent_and_a_nonrespondent_no_footnote(read):
    footnote = "x,name,y\n5,a,6\n7,b,8\n\nNotes:\n1,Counts are from the register.\n"
    assert read(footnote, may_be_missing=["y"]).rows.tolist() == [2, 3]
    nonrespondent = "name,x,y\na,5,6\n\nNote: Print and Paper Ltd,7,\n"
    assert read(nonrespondent, may_be_missing=["y"]).rows.tolist() == [2, 4]


def test_an_undeclared_code_is_pointed_out(read):
    assert "missing = [-99]" in read("x,y\n1,2\n3,-99\n").notes[0]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1", "NA", "2.5"], [1, 2.5]),
        (["01", "1", "NA"], ["01", "1"]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["EU", "NA", ""], ["EU", "NA"]),
        (["9007199254740993", "9007199254740992"], ["9007199254740993", "9007199254740992"]),
        (['"two\nlines"', "b"], ["two\nlines", "b"]),
    ],
)
def test_codes_are_neither_merged_nor_lost(read, cells, expected):
    content = "x,y,s\n" + "".join(f"1,2,{cell}\n" for cell in cells)
    assert read(content, others=["s"]).values["s"].tolist() == expected


def test_options_override_detection(read):
    content = "x y s\n0 0 old\nx y s\n1  2 Łódź\n".encode("cp1250")
    columns = read(content, others=["s"], encoding="cp1250", delimiter=" ", header_row=3)
    assert (columns.values["s"].tolist(), columns.rows.tolist(), columns.notes) == (["Łódź"], [4], ())


@pytest.mark.slow
def test_a_long_file_loses_no_row(read):
    columns = read("x,y\n" + "".join(f"{i},1\n" for i in range(40_000)) + "\nSource: register\n")
    np.testing.assert_array_equal(columns.values["x"], np.arange(40_000))
    np.testing.assert_array_equal(columns.rows, np.arange(40_000) + 2)


def test_options_are_checked_and_suit_pydantic():
    with pytest.raises(InputError, match="3 faults"):
        ReadOptions(encoding="klingon", delimiter="::", header_row=0)
    options = TypeAdapter(ReadOptions).validate_python({"missing": [-99, "x"], "drop_rows": [2]})
    assert options == ReadOptions(missing=(-99, "x"), drop_rows=(2,))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_study_files_from_windows_editors(tmp_path, encoding):
    path = tmp_path / "study.toml"
    path.write_bytes('name = "café"\r\nseed = 1\r\n'.encode(encoding))
    assert read_text(path) == 'name = "café"\nseed = 1\n'


def test_importing_loads_no_format_library():
    code = "import sys, simstudy.datafile; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pandas", "pyarrow", "openpyxl", "xlrd", "pyreadstat"} & set(loaded)
