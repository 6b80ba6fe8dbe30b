"""R's own files, which files/make.R wrote, and its text tables."""

import pytest

from simstudy import InputError
from tests.datafile.reading import FILES, read, size_and_mean, written


@pytest.mark.parametrize("name", ["towns.rds", "workspace.RData"])
def test_a_data_frame_is_read_with_its_missing_values_and_row_names(name):
    columns = read(FILES / name, others=["size"])
    values = {name: array.tolist() for name, array in columns.values.items()}
    assert values == {"x": [10, 20], "y": [12, 19], "size": ["small", "large"]}
    assert "12 in row 1 ('Zürich')" in columns.notes[-1]


def test_factors_and_long_integers_give_their_values_not_their_storage():
    values = read(FILES / "towns.rds", "grade", "long").values
    assert (values["grade"].tolist(), values["long"].tolist()) == ([30, 5, 10, 20, 5], [1, 2, 3, 4, 5])


def test_declared_codes_are_missing_and_labelled_ones_are_named():
    columns = read(FILES / "towns.rds", "grade", "answer")
    assert columns.values["answer"].tolist() == [12, 19, 6, 15]
    assert "6 (labelled 'Refused')" in columns.notes[0]


def test_sheet_chooses_among_data_frames():
    with pytest.raises(InputError, match="Set sheet to one of: towns, villages"):
        read(FILES / "workspace.RData", y="x")
    assert read(FILES / "workspace.RData", y="x", sheet="villages").values["x"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("name", "y", "message"),
    [
        ("towns.rds", "day", "2020-01-01"),
        ("towns.rds", "pair", "matrix"),
        ("vector.rds", "y", "no data frame"),
    ],
)
def test_what_is_no_column_of_numbers_is_refused(name, y, message):
    with pytest.raises(InputError, match=message):
        read(FILES / name, y=y)


def test_text_named_rds_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be read as an R file"):
        read(written(tmp_path, "x,y\n1,2\n", "frame.rds"))


TABLE = (FILES / "r_table.txt").read_text()
TABLES = {
    "spaces": TABLE,
    "tabs": TABLE.replace(" ", "\t"),
    "trailing spaces": TABLE.replace("\n", "  \n"),
    "trailing tabs": TABLE.replace(" ", "\t").replace("\n", "\t\n"),
    "space after the header": TABLE.replace("\n", " \n", 1),
    "commas": TABLE.replace(" ", ","),
    "unquoted": TABLE.replace('"', ""),
    "printed": "   x  y\n1 10 12\n2 20 19\n3 30 35\n4 41 44\n",
    "named rows": TABLE.replace('"1"', '"New York"'),
    "no row names": '"x" "y"\n10 12\n20 19\n30 35\n41 44\n',
    "decimal commas": TABLE.replace("12", "12,5").replace("19", "18,5"),
    "empty for NA": '"x"\t"y"\t"z"\n"1"\t10\t12\t\n"2"\t20\t19\t\n"3"\t30\t35\t7\n"4"\t41\t44\t\n',
}


@pytest.mark.parametrize("text", TABLES.values(), ids=TABLES)
def test_a_table_as_r_writes_it(tmp_path, text):
    assert size_and_mean(read(written(tmp_path, text))) == (4, 27.5)


@pytest.mark.parametrize("text", ["x,y,\n7,10,12\n9,20,19\n", "x,y\n1,10,\n2,20,\n"])
def test_names_that_may_be_shifted_get_a_note(tmp_path, text):
    assert "R's row names" in read(written(tmp_path, text)).notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n7,10,12\n9,20,19\n", "R's row names"),
        ("Title\nx,y,\n1,10,12\n2,20,19\n", "one column too far left"),
        ("id,x,y\n1,10,12,5\n2,20,19,5\n", "more cells"),
        ('"name" "x" "y" "at"\n"a" 1 2 2020-01-01 10:00:00\n"b" 3 4 2020-01-01 11:00:00\n', "more cells"),
        ("x y z\n1 2 3\n4   6\n", "spaces do not show"),
        ('"ex" "why"\n"1" 10 12\n', "Choose from: ex, why"),
    ],
)
def test_cells_that_may_be_in_the_wrong_column_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(written(tmp_path, text))
