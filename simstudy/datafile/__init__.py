"""Read columns from data files, for populations, samples and imported replicates; and read TOML files.

A data file is read in three steps. `formats` opens it and gives its cells. `layout` finds the table among
titles, footnotes and totals. `values` turns the cells into numbers, labels and missing values. `read` joins
the steps. This package knows nothing of studies.
"""

import importlib
from typing import TYPE_CHECKING, Any

from simstudy.datafile.options import ReadOptions
from simstudy.datafile.text import read_text, read_toml

if TYPE_CHECKING:
    from simstudy.datafile.read import Columns, read_columns

__all__ = ["Columns", "ReadOptions", "read_columns", "read_text", "read_toml"]


def __getattr__(name: str) -> Any:
    """Import the reader on first use, because it loads pyarrow, which most commands never need."""
    if name in ("Columns", "read_columns"):
        return getattr(importlib.import_module("simstudy.datafile.read"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
