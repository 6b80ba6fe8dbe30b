"""Tables for terminals, notebooks, papers and spreadsheets.

From a store to a table.
"""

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

from simstudy.errors import InputError, refuse, unknown
from simstudy.store.growth.rescore import keeps_all
from simstudy.store.status import size_doubts
from simstudy.study.measures import Measure
from simstudy.summary.scores import SCORERS
from simstudy.summary.selection import (
    MISSING,
    Selection,
    Where,
    as_list,
    heading,
    label,
    listing,
    number,
    scope,
    tidied,
    usual_digits,
    with_error,
)
from simstudy.summary.stored import Measures, StoredResults
from simstudy.summary.summary import WARNED
from simstudy.summary.tables import formats as escape
from simstudy.summary.tables.formats import Labels, TableText, flat_heading

Names = str | Sequence[str]
Digits = int | Mapping[Any, int] | None

_UNFINISHED, _FAILED, _WARNED = "*", "†", "‡"
_MARKS = {
    _UNFINISHED: f"{_UNFINISHED} Incomplete: not all samples have been run.",
    _FAILED: f"{_FAILED} Some replicates failed and are left out.",
    _WARNED: f"{_WARNED} Some replicates gave warnings, and are used in full.",
    MISSING: f"A dash ({MISSING}) stands for a figure that is undefined or not available.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Print it, show it in a notebook, or call one of its `to_` methods."""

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
        """Lay out `value` and `mcse`, marked by `complete` and `failed` if the summary has them.

        Args:
            rows: Dimensions, outermost first. Any that is not named goes last: `measure` in the columns,
                others in the rows.
            columns: Likewise.
            digits: Decimals, or decimals by measure, in place of those that each MCSE supports.
            mcse: Whether to show the MCSE in brackets.
            headings: What to show in place of some measures' titles.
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
        """Text and numbers as they are. `digits` may be by column. An unnamed 0, 1, 2 index is not shown."""
        texts = pd.DataFrame("", frame.index, frame.columns, dtype=object)
        for position, (name, column) in enumerate(frame.items()):
            places = digits.get(name) if isinstance(digits, Mapping) else digits
            texts.iloc[:, position] = [_plain(value, places) for value in column]
        return cls(_grid(texts, {}), frame.copy(), caption, tuple(notes))

    def replace(self, **changes: Any) -> "Table":
        """A copy with another `caption` or other `notes`."""
        return replace(self, **changes)

    def to_frame(self) -> pd.DataFrame:
        """The unrounded numbers. From a summary, the innermost column level holds `value` and `mcse`."""
        return self._frame.copy()

    def to_text(self) -> str:
        notes = textwrap.fill(" ".join(map(label, self.notes)), 100)
        return "\n\n".join(filter(None, [label(self.caption), self._grid.text(), notes])) + "\n"

    def to_markdown(self) -> str:
        caption = self.caption and f"**{escape.markdown(self.caption)}**"
        notes = escape.markdown(" ".join(self.notes))
        return "\n\n".join(filter(None, [caption, self._grid.markdown(), notes])) + "\n"

    def to_html(self) -> str:
        caption = self.caption and f'<p class="caption">{html.escape(self.caption)}</p>'
        notes = f'<p class="notes">{html.escape(" ".join(self.notes))}</p>' if self.notes else ""
        return f'<div class="table">{caption}<div class="scroll">{self._grid.html()}</div>{notes}</div>\n'

    def to_latex(self) -> str:
        return self._grid.latex(self.caption, self.notes) + "\n"

    def to_csv(self) -> str:
        """The unrounded numbers, under one line of headings."""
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


def _arranged(summary: xr.Dataset, rows: list[str], columns: list[str]) -> tuple[list[str], list[str]]:
    dimensions, named = [str(name) for name in summary["value"].dims], [*rows, *columns]
    refuse(unknown("dimension", name, dimensions) for name in named if name not in dimensions)
    refuse(f"{name} is named twice. Name it once." for name in named if named.count(name) > 1)
    rest = [name for name in dimensions if name not in named]
    return [*rows, *(n for n in rest if n != "measure")], [*columns, *(n for n in rest if n == "measure")]


def _laid_out(summary: xr.Dataset, rows: list[str], columns: list[str]) -> dict[str, np.ndarray]:
    """Each variable as a matrix."""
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
    }
    found = {n: summary[n].variable if n in summary else xr.Variable((), d) for n, d in defaults.items()}
    values = {name: v.set_dims(value.sizes).to_numpy().reshape(shape) for name, v in found.items()}
    return values | {"complete": values["complete"].astype(bool)}


def _texts(values: dict[str, np.ndarray], digits: Digits, shown: bool) -> np.ndarray:
    """Figures with their marks. Those of one measure get the same decimals where their MCSEs allow."""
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
    return texts


def _index(summary: xr.Dataset, names: list[str]) -> pd.Index:
    levels = [tidied(summary)[name].to_numpy() for name in names]
    if len(names) > 1:
        return pd.MultiIndex.from_product(levels, names=names)
    return pd.Index(levels[0], name=names[0]) if names else pd.RangeIndex(1)


def _numbers(values: dict[str, np.ndarray], index: pd.Index, header: pd.Index) -> pd.DataFrame:
    """`failed` and `complete` are given only where the table has marks for them."""
    wanted = {
        "value": 1,
        "mcse": 1,
        "failed": values["failed"].any(),
        "complete": not values["complete"].all(),
    }
    keys = header.to_frame().to_numpy().tolist() if any(header.names) else [[]]
    columns = {(*k, n): values[n][:, i] for i, k in enumerate(keys) for n, given in wanted.items() if given}
    return pd.DataFrame(columns, index).rename_axis(columns=[*filter(None, header.names), None])


def _grid(texts: pd.DataFrame, titles: Mapping[str, str]) -> TableText:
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
    return escape.spreadsheet(value) if isinstance(value, str) else "" if pd.isna(value) else value


MAX_FIGURES = 200_000


def tabulate(
    source: StoredResults,
    rows: Names = (),
    columns: Names = (),
    measures: Measures = None,
    *,
    where: Where | None = None,
    reference: str | None = None,
    digits: Digits = None,
    mcse: bool = True,
    caption: str = "",
) -> Table:
    """A table of measures, averaged over every factor that it does not name.

    Args:
        rows: Factors, groups, "estimator" or "measure", outermost first. Estimators are never averaged
            unless a group of them is named: by default they are the innermost rows. Nor are targets, nor
            size with power: the factors that it takes are added to the rows.
        columns: Likewise. By default measures are the innermost columns.
        measures: By default bias, RMSE and coverage: relative where the truth allows, and tests and scores.
        where: The levels to use, such as `{"shape": "ratio", "rate": [0.1, 0.2]}`.
        reference: The estimator that `relative_precision` and `relative_efficiency` compare with.
        digits: Decimals, or decimals by measure, in place of those that each MCSE supports.
        mcse: Whether to show the MCSE in brackets.
    """
    down, across, selection = as_list(rows), as_list(columns), Selection(source.manifest, where)
    by = [name for name in (*down, *across) if name != "measure"]
    selection.require_names(by)
    chosen = source.usual_measures if measures is None else source.measures(measures, reference)
    by += source.kept_apart(by, chosen, where) + selection.unnamed_estimators(by)
    summary = source.summary(chosen, by=by, where=where)
    if summary["value"].size > MAX_FIGURES:
        raise InputError(
            f"this table would hold {summary['value'].size:,} figures; the limit is {MAX_FIGURES:,}. "
            "Name fewer dimensions, filter them, or use export."
        )
    titles = {measure.name: heading(measure) for measure in chosen}
    if len(chosen) == 1 and across and "measure" not in (*down, *across):
        summary, caption = summary.squeeze("measure"), caption or heading(chosen[0])
    notes = [scope(selection, by), summary.attrs.get("notes", ""), *basis(source, chosen)]
    return Table.from_summary(
        summary, down, across, digits=digits, mcse=mcse, caption=caption, notes=notes, headings=titles
    )


def basis(source: StoredResults, measures: list[Measure]) -> Iterator[str]:
    """Which figures rest on fewer cells or replicates than were run."""
    manifest = source.manifest
    if any(measure.null for measure in measures):
        yield "Size is from the cells where the null hypothesis holds."
    if any(measure.null is False for measure in measures):
        yield "Power is from the cells where the null hypothesis is false. Too large a size inflates it."
    if any(measure.null is not None for measure in measures):
        yield from size_doubts(source.state)
    late = [m for m in measures if m.score and m.score.name in SCORERS and m.count not in manifest.statistics]
    if late and not keeps_all(manifest, source.state.done).all():
        yield f"From the kept replicates only: {listing(m.title for m in late)}."
