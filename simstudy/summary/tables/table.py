"""Lay out a summary as a table for terminals, notebooks, papers and spreadsheets."""

import csv
import html
import io
import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.errors import refuse, unknown
from simstudy.store.growth.rescore import keeps_all
from simstudy.store.status import State, size_doubts
from simstudy.study.measures import Measure
from simstudy.summary.replicates import SCORERS
from simstudy.summary.selection import as_list, tidied
from simstudy.summary.summary import LACKING, LEFT_OUT, WARNED
from simstudy.summary.tables.formats import (
    Labels,
    TableText,
    escape_markdown,
    escape_spreadsheet,
    flat_heading,
)
from simstudy.summary.wording import MISSING, heading, label, listing, number, usual_digits, with_error

Names = str | Sequence[str]
Digits = int | Mapping[Any, int] | None

_UNFINISHED, _FAILED, _WARNED = "*", "†", "‡"
UNLIKE = "§"
UNLIKE_NOTE = f"{UNLIKE} Lacks some cells that other averages have, so it cannot be compared with them."
_MARKS = {
    _UNFINISHED: f"{_UNFINISHED} Incomplete: not all samples have been run.",
    _FAILED: f"{_FAILED} Some replicates failed and are left out.",
    _WARNED: f"{_WARNED} Some replicates gave warnings, and are used in full.",
    UNLIKE: UNLIKE_NOTE,
    MISSING: f"A dash ({MISSING}) stands for a figure that is undefined or not available.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A table of results that can be printed, shown in a notebook, or written in several formats.

    You get one from `Results.table`. To make one from your own numbers, use `Table.from_summary` or
    `Table.from_frame` rather than the constructor. `len(table)` is the number of rows.

    Args:
        _grid: The formatted text. It is internal, and the two `from_` methods supply it.
        _frame: The unrounded numbers, which those methods supply too.
        caption: The title above the table. By default there is none.
        notes: The sentences below the table. By default there are none.

    Examples:
        >>> import pandas as pd
        >>> import simstudy
        >>> frame = pd.DataFrame({"bias": [0.123, -1.5]}, pd.Index(["ratio", "mean"], name="method"))
        >>> table = simstudy.Table.from_frame(frame, digits=1, caption="Two methods")
        >>> print(table)
        Two methods
        <BLANKLINE>
        method  bias
        ------  ----
        ratio    0.1
        mean    -1.5
        >>> table.to_csv().splitlines()
        ['method,bias', 'ratio,0.123', 'mean,-1.5']
    """

    _grid: TableText
    _frame: pd.DataFrame
    caption: str = ""
    notes: tuple[str, ...] = ()

    @classmethod
    def from_summary(
        cls,
        summary: xr.Dataset,
        rows: Names = (),
        columns: Names = (),
        *,
        digits: Digits = None,
        mcse: bool = True,
        caption: str = "",
        notes: Sequence[str] = (),
        headings: Mapping[str, str] | None = None,
    ) -> "Table":
        """Lay out a dataset like those of `Results.summary`, for instance after you have changed it.

        Args:
            summary: A dataset with the variable `value`, and usually `mcse`. If it has `complete`,
                `failed` or `cells_lacking`, the figures that these concern are marked.
            rows: The dimensions down the side, outermost first. Any dimension that is not named, other than
                `measure`, is added as the innermost rows.
            columns: The dimensions across the top, outermost first. If `measure` is not named, it is added as
                the innermost columns.
            digits: The number of decimals, or a dict of them by measure. By default each figure gets the
                decimals that its Monte Carlo standard error (MCSE) supports.
            mcse: Whether to show the MCSE in brackets. By default True.
            caption: The title above the table. By default there is none.
            notes: Sentences to put below the table, before those that explain its brackets and marks.
            headings: Titles to show for some measures, by name. By default the built-in titles.

        Returns:
            The table, without the rows in which every cell is excluded from the study.
        """
        down, across = _arranged(summary, as_list(rows), as_list(columns))
        values = _laid_out(summary, down, across)
        texts = _texts(values, digits, mcse)
        index, header = _index(summary, down), _index(summary, across)
        titles = {name: heading(name) for name in values["measure"].flat} | dict(headings or {})
        kept = (texts != "").any(axis=1) | (texts == "").all()
        grid = _grid(pd.DataFrame(texts, index, header)[kept], titles)
        explained = [note for mark, note in _MARKS.items() if any(mark in text for text in texts.flat)]
        brackets = ["Monte Carlo standard errors in brackets."] if mcse else []
        frame = _numbers(values, index, header)[kept]
        return cls(grid, frame, caption, tuple(filter(None, (*notes, *brackets, *explained))))

    @classmethod
    def from_frame(
        cls, frame: pd.DataFrame, *, digits: Digits = None, caption: str = "", notes: Sequence[str] = ()
    ) -> "Table":
        """Make a table of the text and numbers in a pandas data frame.

        Args:
            frame: The contents. Its index labels the rows, unless it is an unnamed index of integers.
            digits: The number of decimals, or a dict of them by column. By default four significant digits.
                Integers are always shown in full.
            caption: The title above the table. By default there is none.
            notes: Sentences to put below the table. By default there are none.

        Returns:
            The table, with the same rows and columns as `frame`.
        """
        texts = pd.DataFrame("", frame.index, frame.columns, dtype=object)
        for position, (name, column) in enumerate(frame.items()):
            places = digits.get(name) if isinstance(digits, Mapping) else digits
            texts.iloc[:, position] = [_plain(value, places) for value in column]
        return cls(_grid(texts, {}), frame.copy(), caption, tuple(notes))

    def replace(self, **changes: Any) -> "Table":
        """Return a copy of the table with another caption or other notes.

        Args:
            **changes: `caption`, a string, or `notes`, a sequence of sentences, or both.
        """
        return replace(self, **changes)

    def to_frame(self) -> pd.DataFrame:
        """Return the unrounded numbers as a pandas data frame.

        For a table of results, the innermost level of the columns holds `value` and `mcse`. It also holds
        `failed` if any replicate failed, `complete` if any figure is incomplete, and `cells_lacking` and
        `cells_left_out` if the summary has them.
        """
        return self._frame.copy()

    def to_text(self) -> str:
        """Return the table as plain text with aligned columns, as `print` shows it."""
        notes = textwrap.fill(" ".join(map(label, self.notes)), 100)
        return "\n\n".join(filter(None, [label(self.caption), self._grid.text(), notes])) + "\n"

    def to_markdown(self) -> str:
        """Return the table as Markdown, with its caption and notes."""
        caption = self.caption and f"**{escape_markdown(self.caption)}**"
        notes = escape_markdown(" ".join(self.notes))
        return "\n\n".join(filter(None, [caption, self._grid.markdown(), notes])) + "\n"

    def to_html(self) -> str:
        """Return the table as a fragment of HTML, with its caption and notes."""
        caption = self.caption and f'<p class="caption">{html.escape(self.caption)}</p>'
        notes = f'<p class="notes">{html.escape(" ".join(self.notes))}</p>' if self.notes else ""
        return f'<div class="table">{caption}<div class="scroll">{self._grid.html()}</div>{notes}</div>\n'

    def to_latex(self) -> str:
        """Return the table as LaTeX. It needs booktabs and graphicx, and beyond 40 rows longtable."""
        return self._grid.latex(self.caption, self.notes) + "\n"

    def to_csv(self) -> str:
        """Return the unrounded numbers as CSV, under one line of headings and without caption or notes."""
        frame, out = self._frame, io.StringIO()
        levels = [name or "" for name in frame.columns.names]
        header = [flat_heading(levels, column) for column in _labels(frame.columns, {})]
        stubs = _labels(frame.index, {}) if self._grid.row_levels else [()] * len(frame)
        lines = [(*stub, *row) for stub, row in zip(stubs, frame.astype(object).to_numpy(), strict=True)]
        for line in [(*self._grid.row_levels, *header), *lines]:
            csv.writer(out, lineterminator="\n").writerow(map(_csv_field, line))
        return out.getvalue()

    def __len__(self) -> int:
        return len(self._frame)

    def __repr__(self) -> str:
        return self.to_text().rstrip("\n")

    def _repr_html_(self) -> str:
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.to_html()}</div>'


def basis_notes(state: State, measures: list[Measure]) -> Iterator[str]:
    """Yield the notes that say which measures rest on fewer cells or replicates than were run."""
    manifest = state.manifest
    if any(measure.null for measure in measures):
        yield "Size is from the cells where the null hypothesis holds."
    if any(measure.null is False for measure in measures):
        yield "Power is from the cells where the null hypothesis is false. Too large a size inflates it."
    if any(measure.null is not None for measure in measures):
        yield from size_doubts(state)
    late = [m for m in measures if m.score and m.score.name in SCORERS and m.count not in manifest.statistics]
    if late and not keeps_all(manifest, state.done).all():
        yield f"From the kept replicates only: {listing(m.title for m in late)}."


def _arranged(summary: xr.Dataset, rows: list[str], columns: list[str]) -> tuple[list[str], list[str]]:
    """Check the dimensions that the user named, and add all others to the rows or the columns."""
    dimensions, named = [str(name) for name in summary["value"].dims], [*rows, *columns]
    refuse(unknown("dimension", name, dimensions) for name in named if name not in dimensions)
    refuse(f"{name} is named twice. Name it once." for name in named if named.count(name) > 1)
    rest = [name for name in dimensions if name not in named]
    return [*rows, *(n for n in rest if n != "measure")], [*columns, *(n for n in rest if n == "measure")]


def _laid_out(summary: xr.Dataset, rows: list[str], columns: list[str]) -> dict[str, np.ndarray]:
    """Return each variable of the summary as a matrix of the table's rows and columns."""
    value = summary["value"].transpose(*rows, *columns)
    shape = [math.prod(value.sizes[name] for name in side) for side in (rows, columns)]
    defaults = {
        "value": 0,
        "mcse": np.nan,
        "failed": 0,
        "complete": True,
        "cells": 1,
        "measure": "",
        WARNED: 0,
        LACKING: 0,
        LEFT_OUT: 0,
    }
    found = {n: summary[n].variable if n in summary else xr.Variable((), d) for n, d in defaults.items()}
    values = {name: v.set_dims(value.sizes).to_numpy().reshape(shape) for name, v in found.items()}
    return values | {"complete": values["complete"].astype(bool)}


def _texts(values: dict[str, np.ndarray], digits: Digits, shown: bool) -> np.ndarray:
    """Format each figure with its marks. One measure's figures get the same decimals where MCSEs allow."""
    texts = np.empty(values["value"].shape, object)
    for name in set(values["measure"].flat):
        own, places = values["measure"] == name, digits.get(name) if isinstance(digits, Mapping) else digits
        figures = zip(values["value"][own].tolist(), errors := values["mcse"][own].tolist(), strict=True)
        near = usual_digits(errors)
        texts[own] = [with_error(value, mcse, places, shown=shown, near=near) for value, mcse in figures]
    texts[(values["cells"] == 0) & values["complete"]] = ""
    texts[~values["complete"]] += _UNFINISHED
    texts[values["failed"] > 0] += _FAILED
    texts[values[WARNED] > 0] += _WARNED
    texts[(values[LACKING] > 0) & np.isfinite(values["value"])] += UNLIKE
    return texts


def _index(summary: xr.Dataset, names: list[str]) -> pd.Index:
    levels = [tidied(summary)[name].to_numpy() for name in names]
    if len(names) > 1:
        return pd.MultiIndex.from_product(levels, names=names)
    return pd.Index(levels[0], name=names[0]) if names else pd.RangeIndex(1)


def _numbers(values: dict[str, np.ndarray], index: pd.Index, header: pd.Index) -> pd.DataFrame:
    """Return the unrounded numbers. Those behind marks and notes are included only where they apply."""
    names = ["value", "mcse"]
    if values["failed"].any():
        names.append("failed")
    if not values["complete"].all():
        names.append("complete")
    names += [name for name in (LACKING, LEFT_OUT) if values[name].any()]
    keys = header.to_frame().to_numpy().tolist() if any(header.names) else [[]]
    columns = {(*k, n): values[n][:, i] for i, k in enumerate(keys) for n in names}
    return pd.DataFrame(columns, index).rename_axis(columns=[*filter(None, header.names), None])


def _grid(texts: pd.DataFrame, titles: Mapping[str, str]) -> TableText:
    """Attach the row and column labels to formatted cells. `titles` replace the names of measures."""

    def levels(index: pd.Index) -> Labels:
        return tuple("" if name is None else label(name) for name in index.names)

    counter = texts.index.names == [None] and texts.index.dtype.kind in "iu"
    rows: list[Labels] = [()] * len(texts) if counter else _labels(texts.index, titles)
    unnamed = texts.columns.names == [None] and texts.columns.tolist() == [0]
    columns: list[Labels] = [("",)] if unnamed else _labels(texts.columns, titles)
    cells = [tuple(row) for row in texts.to_numpy()]
    return TableText(() if counter else levels(texts.index), levels(texts.columns), rows, columns, cells)


def _labels(index: pd.Index, titles: Mapping[str, str]) -> list[Labels]:
    levels = [
        [
            label(titles.get(value, value) if name == "measure" else value)
            for value in index.get_level_values(i)
        ]
        for i, name in enumerate(index.names)
    ]
    return list(zip(*levels, strict=True))


def _plain(value: Any, digits: int | None) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, Real):
        return number(float(value), digits)
    return MISSING if pd.isna(value) else label(value)


def _csv_field(value: Any) -> Any:
    return escape_spreadsheet(value) if isinstance(value, str) else "" if pd.isna(value) else value
