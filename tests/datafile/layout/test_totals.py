"""Totals are refused by row, and coincidences are not."""

import numpy as np
import pandas as pd
import pytest

from simstudy.datafile.options import ReadOptions
from simstudy.datafile.read import read_columns
from simstudy.errors import InputError

NORTH = [("a", 12, 15), ("b", 40, 38), ("c", 7, 9)]
SOUTH = [("d", 101, 90), ("e", 55, 61), ("f", 23, 20), ("g", 3, 5)]
MANY = [(f"unit {i}", 1000 + 37 * i, 900 + i * i) for i in range(20)]


def total(name, rows, error=0):
    return name, sum(row[1] for row in rows) + error, sum(row[2] for row in rows) - error


def read(rows, **options):
    frame = pd.DataFrame(rows, columns=["name", "x", "y"])
    return read_columns(frame, numbers=["x", "y"], options=ReadOptions(**options))


WITH_TOTALS = {
    "last": ([*NORTH, total("", NORTH)], [4]),
    "first": ([total("Country", SOUTH), *SOUTH], [1]),
    "sorted in": ([*NORTH, total("Country", NORTH + SOUTH), *SOUTH], [4]),
    "rounded": ([*MANY, total("Country", MANY, error=5)], [21]),
    "in one column": ([*NORTH, *SOUTH, ("Country", 241, 34)], [8]),
    "named only": ([*NORTH, ("TOTAL:", 500, 600)], [4]),
    "mean": ([*NORTH, ("Mean", 19.7, 20.7)], [4]),
    "named subtotal": ([*NORTH, total("North, total", NORTH), *SOUTH], [4]),
    "subtotals below": ([*NORTH, total("North", NORTH), *SOUTH, total("South", SOUTH)], [4, 9]),
    "three levels": (
        [total("Country", NORTH + SOUTH), total("N", NORTH), *NORTH, total("S", SOUTH), *SOUTH],
        [1, 2, 6],
    ),
}


@pytest.mark.parametrize(("rows", "totals"), WITH_TOTALS.values(), ids=WITH_TOTALS)
def test_totals_are_refused_and_either_cure_works(rows, totals):
    with pytest.raises(InputError) as caught:
        read(rows)
    assert f"drop_rows = {totals}" in str(caught.value)
    assert len(read(rows, drop_rows=tuple(totals)).rows) == len(rows) - len(totals)
    assert len(read(rows, keep_rows=tuple(totals)).rows) == len(rows)


@pytest.mark.parametrize(
    "x", [[1, 2, 3], [5, 5], [1, 2, 3, 6], [1, 2, 3, 4, 10], [0] * 9, [1] * 30, 2 ** np.arange(12)]
)
def test_coincidences_are_not_totals(x):
    assert len(read([("unit", value, 2 * value) for value in x]).rows) == len(x)


def test_names_and_ratings_are_not_totals():
    assert len(read([*NORTH, ("Total Wine", 30, 31), ("average", 4, 5), ("average", 6, 7)]).rows) == 6


def test_small_counts_that_add_up_in_one_column_are_not_a_total():
    assert len(read([("unit", x, x + 1) for x in (2, 1, 4, 3, 1, 2, 13)]).rows) == 7
