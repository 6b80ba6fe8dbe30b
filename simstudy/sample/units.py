"""One real sample from a data file, and the population's totals to which it can be calibrated."""

import logging
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.datafile.cells import name_rows
from simstudy.datafile.options import ReadOptions
from simstudy.datafile.read import Columns, read_columns
from simstudy.errors import InputError, refuse
from simstudy.sample.design import SampleDesign
from simstudy.study.labels import label_key
from simstudy.survey import Frame, Plan, SurveyData
from simstudy.survey.data import PlainTarget, Responses

log = logging.getLogger("simstudy")


@dataclass(frozen=True)
class Totals:
    """The population's totals, by variable and level.

    A numeric variable has the single level "". The variable "" is the size of the population.
    """

    given: Mapping[str, Mapping[str, float]]

    @classmethod
    def read(cls, source: Any) -> "Totals":
        """From a table with the columns `variable`, `level` and `total`."""
        names = ["variable", "level", "total"]
        table = read_columns(source, numbers=[], others=names, may_be_missing=names)
        given: dict[str, dict[str, float]] = {}
        for row, variable, level, total in zip(
            table.rows, *map(table.values.__getitem__, names), strict=True
        ):
            if isinstance(total, str) or not math.isfinite(total):
                raise InputError("totals: the column `total` must hold a number in every row.")
            levels = given.setdefault(as_label(variable), {})
            if as_label(level) in levels or (levels and "" in (*levels, as_label(level))):
                raise InputError(f"totals: row {row} gives {as_label(variable)!r} a second time. Remove it.")
            levels[as_label(level)] = float(total)
        return cls(given)

    def __post_init__(self) -> None:
        sizes = self._sizes
        if not sizes:
            raise InputError("totals: the population's size is missing. Add it in a row with no variable.")
        if not np.allclose([*sizes.values()], max(sizes.values()), rtol=1e-6):
            said = ", ".join(f"{size:,.10g} by {name or 'its own row'}" for name, size in sizes.items())
            raise InputError(f"totals: the population's size is {said}. Make them agree.")

    @property
    def variables(self) -> list[str]:
        return [name for name in self.given if name]

    @property
    def labelled(self) -> list[str]:
        """The variables whose values are levels, even if they are written as numbers."""
        return [name for name in self.variables if "" not in self.given[name]]

    def with_x(self, x: str | None) -> "Totals":
        """The same totals, with those of the column `x` also under the name "x"."""
        return Totals({**self.given, "x": self.given[x]}) if x and x in self.given else self

    def of(self, sample: Frame, name: str | None) -> np.ndarray:
        """As `SurveyData.population_totals`."""
        if name is None:
            return np.array([max(self._sizes.values())])
        refuse(self.faults(sample, name))
        levels = sample.classes(name)[0] if name in self.labelled else [""]
        return np.array([self.given[name][level] for level in levels])

    def faults(self, sample: Frame, name: str) -> Iterator[str]:
        if name not in self.given:
            yield f"the totals lack {name!r}. Add it to them."
        elif name in self.labelled:
            counted = {level for level, count in self.given[name].items() if count > 0}
            sampled = set(sample.classes(name)[0].tolist())
            if lacking := sorted(sampled - counted):
                yield f"the totals count no unit with {name} = {lacking[0]!r}, which the sample has. Add it."
            if absent := sorted(counted - sampled):
                yield f"no sampled unit has {name} = {absent[0]!r}. Merge that level with another."
        elif sample.column(name).dtype.kind != "f":
            yield f"{name!r} holds labels. Give the totals a row for each of its levels."

    @property
    def _sizes(self) -> dict[str, float]:
        return {name: sum(self.given[name].values()) for name in self.given if name in ("", *self.labelled)}


@dataclass(frozen=True, eq=False)
class Sample:
    """A real sample, as estimators see it.

    Attributes:
        table: The columns as they were read, in the order of the file.
        frame: The same units, sorted by x. Those that lack x come last.
        positions: For each unit of `frame`, its position in `table`.
        weights: The design weights, in the order of `frame`.
        unreadable: For each further column that could not be read, why not.
    """

    table: Columns
    frame: Frame
    positions: np.ndarray
    weights: np.ndarray
    design: SampleDesign
    totals: Totals | None
    unreadable: dict[str, str]

    @cached_property
    def plan(self) -> Plan:
        return self.design.plan(self.frame, self.weights)

    def with_x(self) -> "Sample":
        """The units that have an x, as a sample of their own. The population's totals do not apply to it."""
        known = ~np.isnan(self.frame.x)
        if known.all():
            return self
        frame, positions = self.frame.take(np.flatnonzero(known)), self.positions[known]
        return replace(self, frame=frame, positions=positions, weights=self.weights[known], totals=None)

    def population_totals(self, name: str | None) -> np.ndarray:
        if self.totals is None:
            raise InputError(
                "it needs the population's totals, and its auxiliaries for every unit. "
                'Give a file of totals, or calibrate to = "sample".'
            )
        return self.totals.of(self.frame, name)

    def rows(self, chosen: np.ndarray) -> np.ndarray:
        """The numbers in the file of the `chosen` units of the frame."""
        return np.sort(self.table.rows[self.positions[chosen]])

    def data(self, target: PlainTarget, **settings: Any) -> SurveyData:
        """The sample as a block of one replicate. `settings` are further arguments of `SurveyData`."""
        responses = Responses(~np.isnan(self.frame.y)[None, None])
        units = np.arange(self.frame.size)[None]
        rows = self.table.rows[self.positions]
        return SurveyData(
            self.frame, self.plan, units, responses, target, rows, totals=self.population_totals, **settings
        )

    def in_file_order(self, values: np.ndarray) -> np.ndarray:
        return values.ravel()[np.argsort(self.positions)]


@dataclass(frozen=True)
class SampleLayout:
    """What the columns of a sample are, and how it was drawn."""

    x: str | None
    y: str
    design: SampleDesign
    totals: Totals | None

    def __post_init__(self) -> None:
        of_design = [*self.design.numbers, *self.design.labels]
        if self.y in (self.x, *of_design):
            raise InputError(f"{self.y!r} is y, which nonrespondents lack. Use it for nothing else.")
        for name in {"x", "y"}.intersection(of_design) - {self.x}:
            raise InputError(f"no part of the design can be in a column called {name!r}. Rename it.")

    def read(self, source: Any, columns: Collection[str], options: ReadOptions) -> Sample:
        """Read the sample from a file or DataFrame.

        `columns` are those that estimators and targets ask for. If one cannot be read, only the estimators
        that need it go without a result.
        """
        further = [name for name in dict.fromkeys(columns) if name not in ("x", "y", self.x, self.y)]
        table, unreadable = self._readable(source, further, options)
        for note in table.notes:
            log.warning("%s", note)
        refuse(self._gap_faults(table))
        if self.x is not None:
            self._name_rows_without_x(table, self.x)
        others = {name: values for name, values in table.values.items() if name != self.y}
        for name in others.keys() & (self.totals.labelled if self.totals else ()):
            others[name] = np.array([as_label(value) for value in others[name]])
        x = None if self.x is None else table.values[self.x]
        frame, order = Frame(x, table.values[self.y], others, self.y).sorted_by_x()
        weights = self.design.weights_of(frame, table.rows[order])
        totals = self.totals.with_x(self.x) if self.totals else None
        return Sample(table, frame, order, weights, self.design, totals, unreadable)

    def _readable(
        self, source: Any, further: list[str], options: ReadOptions
    ) -> tuple[Columns, dict[str, str]]:
        def read(*names: str) -> Columns:
            return self._columns(source, [*self.design.labels, *self.design.numbers, *names], options)

        try:
            return read(*further), {}
        except InputError:
            read()
        unreadable = {}
        for name in further:
            try:
                read(name)
            except InputError as error:
                unreadable[name] = " ".join(error.faults)
        return read(*(name for name in further if name not in unreadable)), unreadable

    def _columns(self, source: Any, others: list[str], options: ReadOptions) -> Columns:
        """Read x, y and the `others`.

        The reader looks for rows of totals among the columns that must be numbers. Weights are often
        multiples of each other and would mislead it, so they are asked for as numbers only if they did not
        come as such.
        """

        def read(*more: str) -> Columns:
            numbers = [name for name in (self.x, self.y, *more) if name is not None]
            rest = [name for name in dict.fromkeys(others) if name not in numbers]
            every = [*numbers, *rest]
            return read_columns(
                source, numbers=numbers, others=rest, may_be_missing=every, summarized=self.y, options=options
            )

        table = read()
        as_text = [name for name in self.design.numbers if table.values[name].dtype.kind != "f"]
        return read(*as_text) if as_text else table

    def _gap_faults(self, table: Columns) -> Iterator[str]:
        no_y = gaps(table.values[self.y])
        if self.x is None:
            if no_y.all():
                yield f"{self.y!r} is missing in the whole sample. Check the name of the column."
        elif (no_x := gaps(table.values[self.x])).all():
            yield f"{self.x!r} is missing in the whole sample. Fill it in, or choose another x."
        elif (no_x | no_y).all():
            yield f"no row has both {self.x!r} and {self.y!r}. Check the names of the columns."
        for name in self.design.labels:
            if (unknown := gaps(table.values[name])).any():
                yield f"{name!r} is missing in {name_rows(table.rows[unknown])}. Fill it in."

    def _name_rows_without_x(self, table: Columns, x: str) -> None:
        no_x, no_y = gaps(table.values[x]), gaps(table.values[self.y])
        if len(rows := table.rows[no_x & ~no_y]):
            log.warning(
                "%r is missing in %s. The reported %r counts in every estimate, but in no fit on x.",
                *(self.x, name_rows(rows), self.y),
            )
        if len(rows := table.rows[no_x & no_y]):
            log.warning(
                "%r and %r are both missing in %s. Methods that need x impute the respondents' mean%s there.",
                *(self.x, self.y, name_rows(rows), " in the stratum" if self.design.strata else ""),
            )


def gaps(column: np.ndarray) -> np.ndarray:
    return np.isnan(column) if column.dtype.kind == "f" else column == ""


def as_label(value: Any) -> str:
    """A value as the text of a level: "3" for 3.0, and "" for a missing value."""
    return "" if value != value else label_key(value.item() if isinstance(value, np.generic) else value)
