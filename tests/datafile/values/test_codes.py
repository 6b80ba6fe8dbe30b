"""Codes for no value and status flags are named, and every read shows what it took."""

import shlex

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import simstudy
from simstudy import InputError
from simstudy.datafile.read import read_columns
from tests.command import simstudy as command
from tests.datafile.reading import FILES, read, size_and_mean, written

HEIGHTS = list(range(150, 190))


def notes(y, **options):
    """All but the summary."""
    return " ".join(read(pd.DataFrame({"x": 1.5, "y": y}), **options).notes[:-1])


def test_one_code_does_not_hide_another():
    note = read(FILES / "two_codes.csv").notes[0]
    assert "7777 in row 43, and 9999 in rows 41, 42" in note and "mean is 170." in note
    assert "missing = [7777, 9999]" in note
    assert size_and_mean(read(FILES / "two_codes.csv", missing=(7777, 9999))) == (39, 170)


@pytest.mark.parametrize("code", [888, 66666, 9998, 997, -1, -8, -77, 999.9, 99999999999])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_code_of_any_shape_is_named_and_the_advice_removes_it(code, dtype):
    y = np.array([*HEIGHTS, code], dtype if code < 1e7 else float)
    assert f"missing = [{code}]" in notes(y)
    assert "dropped 1 row" in notes(y, missing=(code,))


def test_a_heap_is_named_though_real_values_lie_beyond_it():
    assert "missing = [9999]" in notes([*range(8000, 30_000, 170), *[9999] * 4])


@pytest.mark.parametrize("y", [range(120), [*HEIGHTS, 222], range(-20, 20), [1, 2, 3, 4, 5, 6, 7, 7, 7]])
def test_ordinary_values_of_that_shape_are_not(y):
    assert notes(list(y)) == ""


@pytest.mark.slow
def test_the_advised_flags_keep_earlier_codes_and_spare_other_columns(tmp_path):
    frame = pd.DataFrame({"x": [999, *range(900, 942)], "my y": [*HEIGHTS, 999, 7777, "x"]})
    frame.to_csv(tmp_path / "f.csv", index=False)
    estimate = ["estimate", "f.csv", "--x", "x", "--y", "my y", "--population-size", 500]
    advice = command(*estimate, "--missing", "x", cwd=tmp_path).stderr.split("set ")[1].split(".\n")[0]
    assert advice == "--missing x --missing 'my y=999' --missing 7777"
    said = command(*estimate, *shlex.split(advice), cwd=tmp_path).stderr
    assert "43 units; the mean of 'my y' in the 40 that have it is 169.5" in said
    assert "'x' is missing" not in said


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_labelled_codes_are_named_and_the_ends_of_a_scale_are_not(tmp_path, suffix):
    frame = pd.DataFrame({"x": 1, "y": [0, 1, 2, 3, 4, 5, 6, 10, 98]})
    labels = {
        "y": {0: "never", 10: "always", 5: "Don't know", 6: "Refused", 98: "ei osaa sanoa", 99: "Missing"}
    }
    getattr(pyreadstat, f"write_{suffix}")(frame, str(tmp_path / f"f.{suffix}"), variable_value_labels=labels)
    note = read(tmp_path / f"f.{suffix}").notes[0]
    assert "6 (labelled 'Refused') in row 7" in note and "missing = [5, 6, 98]" in note


def test_in_a_scale_that_is_labelled_throughout_only_the_code_is_named(tmp_path):
    labels = {"y": {point: f"{point} stars" for point in range(1, 8)} | {99: "ei osaa sanoa"}}
    frame = pd.DataFrame({"x": 1, "y": list(labels["y"])})
    pyreadstat.write_sav(frame, str(tmp_path / "f.sav"), variable_value_labels=labels)
    assert "missing = [99]" in read(tmp_path / "f.sav").notes[0]


def test_flagged_figures_are_read_with_a_note():
    columns = read(FILES / "flags.tsv", "2018", "2019")
    assert size_and_mean(columns, "2019") == (5, 3100)
    assert "3 figures with a status flag, which is ignored: '1100 e' in row 2" in columns.notes[2]


@pytest.mark.parametrize(
    "cell", ["1100,5 bep", "1100,5 (p)", "1100,5 [r]", "1100,5*", "1100,5\xa0p", "1 100,5 E"]
)
def test_other_flags(tmp_path, cell):
    assert read(written(tmp_path, f"x;y\n1;{cell}\n2;: c\n")).values["y"].tolist() == [1100.5]


@pytest.mark.parametrize("cell", ["12 k", "12 m", "12 bn", "12 usd", "12%", "12e", "<5"])
def test_a_unit_is_no_flag_and_is_not_called_missing(tmp_path, cell):
    with pytest.raises(InputError, match="plain numbers") as caught:
        read(written(tmp_path, f"x,y\n1,2\n3,{cell}\n"))
    assert "missing" not in str(caught.value).split("frame.csv")[1]


def test_a_first_row_without_figures_is_a_unit_and_labels_keep_their_letters(tmp_path):
    path = written(tmp_path, "area,x,y,s\nAD,:,:,a\nAL,2,3 e,1 b\nAM,4,5,1 c\n")
    columns = read_columns(path, numbers=["x", "y"], others=["s"], may_be_missing=["x", "y"])
    assert columns.values["s"].tolist() == ["a", "1 b", "1 c"]


def test_labels_that_differ_only_in_unicode_form_are_one():
    labels = ["Que\u0301bec", "Qu\xe9bec", "New\xa0York", "New York\u200b", "Ge\u0301nova"]
    columns = read(pd.DataFrame({"x": 1, "y": 2, "s": labels}), others=["s"])
    assert columns.values["s"].tolist() == ["Qu\xe9bec", "Qu\xe9bec", "New York", "New York", "Ge\u0301nova"]
    assert "Unicode form" in columns.notes[0]


COUNTRIES = pd.DataFrame(
    {
        "x": [3, 5, 1, 80],
        "y": [4, 6, 2, 90.5],
        "part": ["east", "west", "west", "west"],
        "code": ["A1", "B2", "C3", "W0"],
        "name": ["Aland", "Bland", "Cland", "World"],
    }
)
SUMMARY = (
    "4 units; the mean of 'y' is 25.625; the largest are 90.5 in row {} ('World'), 6 in row {} ('Bland'), 4"
)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "stata"])
def test_a_file_is_summarized_by_the_labels_of_its_rows(tmp_path, caplog, suffix):
    path = tmp_path / f"frame.{suffix.replace('stata', 'dta')}"
    getattr(COUNTRIES, f"to_{suffix}")(path)
    simstudy.read_population(path, x="x", y="y")
    assert SUMMARY.format(*((5, 3) if suffix == "csv" else (4, 2))) in caplog.text


def test_a_dataframe_and_a_sample_are_summarized_where_python_shows_it(caplog):
    simstudy.read_population(COUNTRIES[["x", "y"]].set_axis(list(COUNTRIES["name"])), x="x", y="y")
    simstudy.estimate(COUNTRIES, x="x", y="y", population_size=40)
    assert [r.levelname for r in caplog.records if SUMMARY.format(4, 2) in r.message] == ["WARNING"] * 2
