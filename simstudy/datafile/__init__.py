"""The one reader of data files, for populations and samples alike, and of the text of settings files."""

from simstudy.datafile.cells import ReadOptions
from simstudy.datafile.read import Columns, read_columns
from simstudy.datafile.text import read_text, read_toml

__all__ = ["Columns", "ReadOptions", "read_columns", "read_text", "read_toml"]
