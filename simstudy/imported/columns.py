"""Make sense of a table of replicates: what each column holds, and which replicate each row is.

Labels are sorted, so the order of the rows has no effect on the result.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.datafile.cells import count_rows, name_rows
from simstudy.datafile.read import Columns
from simstudy.errors import counted, refuse
from simstudy.study.labels import Label, label_key
from simstudy.study.measures import MEASURES
from simstudy.study.study import Cell

Names = str | Sequence[str] | Mapping[str, str]
"""Columns, or a dict from the names that they are to have to the columns."""

_KEYS = ("target", "estimator", "sample", "response")
_FIGURES = ("estimate", "variance", "low", "high", "df", "p", "truth")

ABSENT = -1
"""Stands for the position of a row that the table lacks."""


@dataclass(frozen=True)
class ColumnRoles:
    """Which column of the table plays which role. Each field maps names to columns.

    Attributes:
        factors: The factors, which define the cells.
        keys: Those of `target`, `estimator`, `sample` and `response` that the table has.
        figures: Those of `estimate`, `se`, `variance`, `low`, `high`, `df`, `p` and `truth` that it has.
        scores: The scores, whose means become measures.
    """

    factors: dict[str, str] = field(default_factory=dict)
    keys: dict[str, str] = field(default_factory=dict)
    figures: dict[str, str] = field(default_factory=dict)
    scores: dict[str, str] = field(default_factory=dict)

    @classmethod
    def named(cls, factors: Names, scores: Names, **columns: Any) -> "ColumnRoles":
        """The roles that the user gave. `columns` has each key and figure, or None if it is not there."""
        given = {role: column for role, column in columns.items() if column is not None}
        keys = {role: given.pop(role) for role in _KEYS if role in given}
        return cls(_by_name(factors), keys, given, _by_name(scores))

    @classmethod
    def of_replicates_frame(cls, frame: Any) -> "ColumnRoles | None":
        """Recognize a table from `Results.replicates_frame` by the order of its columns, or return None."""
        names = list(frame.columns) if isinstance(frame, pd.DataFrame) else []
        first = names.index("estimator") if "estimator" in names else 0
        if names[first : first + 9] != [*_KEYS[1:], "estimate", "se", "variance", "low", "high", "truth"]:
            return None
        return cls.named(
            [name for name in names[:first] if name != "target"],
            [name for name in names[first + 9 :] if name not in _FIGURES],
            **{role: role for role in _KEYS if role in names},
            **{role: role for role in _FIGURES if role in names[first:] and frame[role].notna().any()},
        )

    def without(self, figure: str) -> "ColumnRoles":
        return replace(self, figures={role: c for role, c in self.figures.items() if role != figure})

    @property
    def labels(self) -> list[str]:
        """The columns that identify a replicate."""
        return [*self.factors.values(), *self.keys.values()]

    @property
    def numbers(self) -> list[str]:
        """The columns that hold its results."""
        return [*self.figures.values(), *self.scores.values()]

    def check(self) -> None:
        """Refuse roles that are missing or contradict each other."""
        columns = [*self.labels, *self.numbers]
        refuse(f"name each column by a string, not by {c!r:.60}." for c in columns if not isinstance(c, str))
        refuse(self._faults())

    def _faults(self) -> Iterator[str]:
        given = self.figures.keys()
        if "sample" not in self.keys:
            yield "`sample` must name the column that numbers the data sets, by which rows are paired."
        if not (given & {"estimate", "p", "low", "high"} or self.scores):
            yield "there is nothing to import. Name a column as `estimate`, as `p` or among the scores."
        if {"se", "variance"} <= given:
            yield "`se` and `variance` say the same thing. Give only one."
        if ("low" in given) != ("high" in given):
            yield "give both `low` and `high`. An open end is Inf or -Inf."
        if given & {"se", "variance"} and "estimate" not in given:
            yield "a standard error needs its estimate. Name that column as `estimate`."
        for column in self.labels:
            if self.labels.count(column) > 1 or column in self.figures.values():
                yield f"the column {column!r} has two roles. Give it one, or make a copy of it."
        for name in self.scores.keys() & MEASURES.keys():
            yield f"the score {name!r} has the name of a measure. Give it another name."


def _by_name(names: Names) -> dict[str, str]:
    if isinstance(names, Mapping):
        return dict(names)
    return {name: name for name in ([names] if isinstance(names, str) else names)}


class CodedLabels(NamedTuple):
    """A column's distinct labels in ascending order, and the position of each row's label among them."""

    labels: list[Label]
    codes: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "CodedLabels":
        """Code a column. Its labels are integers if all its values are whole numbers."""
        distinct, codes = np.unique(values, return_inverse=True)
        is_whole = distinct.dtype.kind == "f" and not (distinct % 1).any() and abs(distinct).max() < 2**53
        return cls((distinct.astype(int) if is_whole else distinct).tolist(), codes)


class ReplicateTable:
    """A table of replicates, with the cell, target, estimator, sample and response set of each row.

    Attributes:
        data: The columns as they were read.
        roles: What each column holds.
        factors: Each factor's levels, coded. `target`, `estimator`, `sample` and `response` are coded in
            the same way, and have a single level if the table has no column for them.
        axes: All of those, which together identify a replicate.
        column: For each row, its pair of target and estimator, numbered as the columns of a store are.
        width: The number of such pairs.
    """

    def __init__(self, table: Columns, roles: ColumnRoles) -> None:
        refuse(_unlabelled(table, roles))
        self.data, self.roles = table, roles
        self.factors = {name: CodedLabels.of(table.values[column]) for name, column in roles.factors.items()}
        lone = np.zeros(len(table.rows))
        self.target, self.estimator, self.sample, self.response = (
            CodedLabels.of(table.values[roles.keys[key]] if key in roles.keys else lone) for key in _KEYS
        )
        self.axes = [*self.factors.values(), self.target, self.estimator, self.sample, self.response]
        self.column = self.target.codes * len(self.estimator.labels) + self.estimator.codes
        self.width = len(self.target.labels) * len(self.estimator.labels)
        refuse(self._repeats())

    @cached_property
    def cells(self) -> dict[Cell, np.ndarray]:
        """The positions of the rows in each cell that has any."""
        constant = np.zeros_like(self.column)  # gives the sort a key even if there are no factors
        codes = np.column_stack([constant, *(axis.codes for axis in self.factors.values())])
        order = np.lexsort(codes.T[::-1])
        starts = np.flatnonzero(np.diff(codes[order], axis=0).any(axis=1)) + 1
        return {tuple(codes[rows[0], 1:].tolist()): rows for rows in np.split(order, starts)}

    @cached_property
    def samples(self) -> dict[Cell, np.ndarray]:
        """The codes of each cell's samples, in the order in which they are stored.

        If the cells mostly use the same sample numbers, they may have shared their data sets. Each sample
        then has the same position in every cell, so that the MCSE can pair them, and a number that a cell
        skips is a failed sample. Otherwise each cell just has its own samples.
        """
        own = {cell: np.unique(self.sample.codes[rows]) for cell, rows in self.cells.items()}
        longest = max(own.values(), key=len)
        if all(np.isin(codes, longest).mean() > 0.5 for codes in own.values()):
            return {cell: np.arange(codes[-1] + 1) for cell, codes in own.items()}
        return own

    def rows_of(self, cell: Cell) -> np.ndarray:
        """The position of each replicate's row, or `ABSENT`, with shape (column, sample, response)."""
        rows, samples = self.cells[cell], self.samples[cell]
        places = np.full((self.width, len(samples), len(self.response.labels)), ABSENT)
        at = np.searchsorted(samples, self.sample.codes[rows])
        places[self.column[rows], at, self.response.codes[rows]] = rows
        return places

    def notes(self) -> Iterator[str]:
        """Warnings about the cells, samples and replicates that the table lacks."""
        lengths = [len(samples) for samples in self.samples.values()]
        combinations = int(np.prod([len(axis.labels) for axis in self.factors.values()]))
        if empty := combinations - len(lengths):
            yield f"No rows for {empty:,} of {combinations:,} combinations of levels, which are excluded."
        if min(lengths) < max(lengths):
            yield f"Cells have from {min(lengths):,} to {max(lengths):,} samples."
        expected = sum(lengths) * self.width * len(self.response.labels)
        if absent := expected - len(self.column):
            yield f"No row for {absent:,} of {expected:,} replicates, which count as failed."
        if skipped := self._skipped():
            yield (
                f"The column {self.roles.keys['sample']!r} skips {counted(skipped, 'number')}. If those "
                "data sets failed, give each a row without figures, so that they are counted."
            )

    def _skipped(self) -> int:
        """How many sample numbers no row has. Numbers that lie far apart, such as seeds, skip none."""
        first, last, count = self.sample.labels[0], self.sample.labels[-1], len(self.sample.labels)
        skipped = last - first + 1 - count if isinstance(first, int) and isinstance(last, int) else 0
        return skipped if skipped < count else 0

    def _repeats(self) -> Iterator[str]:
        """The fault, if two rows are the same replicate."""
        keys = pd.DataFrame({position: axis.codes for position, axis in enumerate(self.axes)})
        if (repeated := keys.duplicated().to_numpy()).any():
            row, rows = int(repeated.argmax()), self.data.rows
            twins = (keys == keys.iloc[row]).all(axis=1).to_numpy()
            shown = ", ".join(f"{c}={label_key(self.data.values[c][row].item())}" for c in self.roles.labels)
            yield (
                f"{name_rows(rows[twins])} are the same replicate ({shown}); in all, there is an earlier "
                f"twin of {count_rows(rows[repeated])}. Name the column that tells them apart as a factor, "
                "the estimator or the target, or remove them."
            )


def _unlabelled(table: Columns, roles: ColumnRoles) -> Iterator[str]:
    for column in roles.labels:
        values = table.values[column]
        if (empty := np.isnan(values) if values.dtype.kind == "f" else values == "").any():
            yield f"column {column!r} is empty in {name_rows(table.rows[empty])}. Give every row a label."
