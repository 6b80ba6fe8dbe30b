"""What the tests of the reader share."""

import re
from pathlib import Path

from simstudy.datafile.options import ReadOptions
from simstudy.datafile.read import read_columns

FILES = Path(__file__).with_name("files")


def read(source, x="x", y="y", others=(), **options):
    return read_columns(source, numbers=[x, y], others=others, summarized=y, options=ReadOptions(**options))


def written(folder, text, name="frame.csv"):
    (folder / name).write_text(text, "utf-8")
    return folder / name


def size_and_mean(columns, y="y"):
    return len(columns.rows), columns.values[y].mean()


def advised_rows(message):
    return tuple(map(int, re.search(r"drop_rows = \[(.*?)\]", str(message))[1].split(",")))
