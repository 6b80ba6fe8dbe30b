"""Read data frames from R's own files. Nothing in them is run, and only the columns needed are converted."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.datafile.cells import CellTable, ReadRequest, Row, reading_as
from simstudy.datafile.formats.frames import read_typed, row_names
from simstudy.datafile.layout.grid import count_names, only_fitting
from simstudy.datafile.text import MEGABYTE, require_file
from simstudy.errors import InputError, unknown

if TYPE_CHECKING:
    import pandas as pd
    from rdata.parser import RObject

SUFFIXES = (".rds", ".rda", ".rdata")
MAX_BYTES = 100 * MEGABYTE
_TIME_UNITS = {"Date": "D", "POSIXct": "s"}
_MISSING_INTEGER64 = -(2**63)


def read_r(path: Path, request: ReadRequest) -> CellTable:
    """Read a file from R's `saveRDS` or `save`. If it has several data frames, the option `sheet` chooses."""
    require_file(path, MAX_BYTES)
    quietly = warnings.catch_warnings(action="ignore")  # rdata warns of every class that it does not know
    with reading_as("an R file"), quietly:
        frames = {name: value for name, value in _objects(path, request) if "data.frame" in value.classes}
        if not frames:
            raise InputError("it holds no data frame. In R, save as.data.frame() of the data.")
        counts = {name: count_names([Row(1, frame.names)], request) for name, frame in frames.items()}
        name = request.options.sheet or only_fitting("data frame", counts)
        if name not in frames:
            raise InputError(unknown("data frame", name, frames))
        table = _table(frames[name], request)
    if len(frames) > 1 and not request.options.sheet:
        table.notes.append(f"read the data frame {name!r}, the only one with these columns.")
    return table


@dataclass(frozen=True)
class _ParsedObject:
    """An R object that rdata has parsed but not converted, and the encoding of any text that states none."""

    parsed: RObject
    encoding: str

    def converted(self) -> Any:
        from rdata.conversion import convert

        return convert(self.parsed, default_encoding=self.encoding)

    def attribute(self, name: str, default: Any = ()) -> Any:
        return self.attributes[name].converted() if name in self.attributes else default

    def pairs(self) -> Iterator[tuple[str, _ParsedObject]]:
        """The members of a pairlist, which is how R holds attributes and saved workspaces."""
        link = self.parsed
        while link.tag is not None:
            member, rest = link.value
            yield replace(self, parsed=link.tag).converted(), replace(self, parsed=member)
            link = rest

    @cached_property
    def attributes(self) -> dict[str, _ParsedObject]:
        pairlist = self.parsed.attributes
        return {} if pairlist is None else dict(replace(self, parsed=pairlist).pairs())

    @property
    def classes(self) -> list[str]:
        return list(self.attribute("class"))

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.attribute("names")]


def _objects(path: Path, request: ReadRequest) -> list[tuple[str, _ParsedObject]]:
    """The objects in a file, by name. A file from `saveRDS` holds one, which is called "data" here."""
    from rdata.parser import RObjectType, parse_data

    file = parse_data(path.read_bytes())
    whole = _ParsedObject(file.object, request.options.encoding or file.extra.encoding or "utf-8")
    return list(whole.pairs()) if file.object.info.type is RObjectType.LIST else [("data", whole)]


def _table(frame: _ParsedObject, request: ReadRequest) -> CellTable:
    import pandas as pd

    def load(positions: list[int], rows: int | None) -> pd.DataFrame:
        return pd.DataFrame({i: _series(columns[i], frame.names[i]) for i in positions})[:rows]

    columns = [replace(frame, parsed=column) for column in frame.parsed.value]
    value_labels = dict(enumerate(map(_value_labels, columns)))
    return read_typed(frame.names, load, request, value_labels, row_names(frame.attribute("row.names")))


def _series(column: _ParsedObject, name: str) -> pd.Series:
    """Convert a column. R stores dates and 64-bit integers as plain floats, so their class is checked."""
    import pandas as pd

    values = column.converted()
    if isinstance(values, list | dict) or np.ndim(values) > 2 or np.size(values) != len(values):
        raise InputError(f"column {name!r} is a list or a matrix. In R, make plain columns of it.")
    if "factor" in column.classes:
        return pd.Series(values)
    if "integer64" in column.classes:
        integers = np.asarray(values, np.float64).view(np.int64)
        return pd.Series(integers, dtype="Int64").mask(integers == _MISSING_INTEGER64)
    series = pd.Series(values.ravel() if np.ma.isMaskedArray(values) else np.ravel(np.asarray(values)))
    if unit := next((unit for kind, unit in _TIME_UNITS.items() if kind in column.classes), None):
        return pd.to_datetime(series, unit=unit)
    return series.mask(_declared_missing(series, column))


def _declared_missing(series: pd.Series, column: _ParsedObject) -> pd.Series:
    """Which values an SPSS file declared missing. R's package haven keeps that in attributes."""
    declared = series.isin(list(column.attribute("na_values")))
    if len(limits := column.attribute("na_range")):
        declared |= series.between(*limits)
    return declared


def _value_labels(column: _ParsedObject) -> dict[float, str]:
    """The value labels from R's package haven, which keeps a vector of codes whose names are the labels."""
    labels = column.attributes.get("labels")
    if labels is None or not isinstance(labels.parsed.value, np.ndarray):
        return {}
    return dict(zip(labels.parsed.value.tolist(), labels.names, strict=False))
