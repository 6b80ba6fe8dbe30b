"""Populations from data files."""

import hashlib
import logging
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import Any

from simstudy.datafile import ReadOptions, read_columns
from simstudy.errors import InputError, within
from simstudy.fingerprint.hashes import fingerprint
from simstudy.fingerprint.walk import settings_of
from simstudy.survey import Frame, Population
from simstudy.survey.formulas.formula import Formula
from simstudy.survey.populations.given import GivenPopulation

log = logging.getLogger("simstudy")


@dataclass(frozen=True, kw_only=True)
class FileTable(ReadOptions):
    """The keys of a population of `kind = "file"`."""

    path: str
    x: str | None = None
    y: str
    variables: dict[str, str] = field(default_factory=dict)

    def read(self, folder: Path, columns: Iterable[str], gaps: Iterable[str]) -> Population:
        options = {key: value for key, value in settings_of(self).items() if key not in ("path", "x", "y")}
        path = folder / Path(self.path).expanduser()
        return read_population(path, x=self.x, y=self.y, columns=columns, gaps=gaps, **options)


def read_population(
    data: Any,
    *,
    x: str | None = None,
    y: str,
    columns: Iterable[str] = (),
    gaps: Iterable[str] = (),
    variables: Mapping[str, str] = MappingProxyType({}),
    **options: Any,
) -> Population:
    """A population from a data file or a pandas DataFrame.

    `columns` names those that designs, mechanisms and estimators use beside x and y. A row that lacks a
    value is dropped, except in the columns named in `gaps`. `variables` are further columns, as formulas in
    those of the file. `options` are the reading options of a study file, such as `decimal` or `missing`.
    """
    source = Path(data) if isinstance(data, str | os.PathLike) else data
    used = _columns_used(variables, ("x", "y", x, y))
    extra = [name for name in dict.fromkeys([*columns, *used]) if name not in ("x", "y", x, y, *variables)]
    numbers = list(dict.fromkeys([y] if x is None else [x, y]))
    table = read_columns(
        source,
        numbers=numbers,
        others=extra,
        may_be_missing=[name for name in gaps if name in extra and name not in used],
        summarized=y,
        options=ReadOptions(**options),
    )
    for note in table.notes:
        log.warning("%s", note)
    if len(table.rows) < 2:
        raise InputError(f"a population needs at least two units with {' and '.join(map(repr, numbers))}.")
    kept = {name: table.values[name] for name in extra} | (
        {} if x is None or x in ("x", "y") else {x: table.values[x]}
    )
    origin = fingerprint(
        [_file_digest(source) if isinstance(source, Path) else source, sorted(options.items())]
    )
    name = source.name if isinstance(source, Path) else "a DataFrame"
    description = f"{len(table.rows):,} units from {name}, with {f'x = {x} and ' if x else ''}y = {y}"
    auxiliary = None if x is None else table.values[x]
    frame = with_variables(Frame(auxiliary, table.values[y], kept, y), variables)
    origin = fingerprint([origin, dict(variables)]) if variables else origin
    return GivenPopulation(auxiliary, frame.y, origin, frame.columns, y, description, x_name=x or "x")


def with_variables(frame: Frame, variables: Mapping[str, str]) -> Frame:
    known = {name: frame.column(name) for name in frame.names}
    for name, text in variables.items():
        with within(name):
            formula = Formula.read(text)
            if any(map(frame.is_y, formula.names)):
                raise InputError("this would show methods the y of nonrespondents. Use other columns.")
            known[name] = formula.values(known, frame.size)
    columns = {**frame.columns, **{name: known[name] for name in variables}}
    return Frame(known.get("x"), frame.y, columns, frame.y_name)


def _columns_used(variables: Mapping[str, str], taken: tuple[str | None, ...]) -> list[str]:
    used: list[str] = []
    for name, text in variables.items():
        with within(name):
            used += Formula.read(text).names
            if name in (*taken, *used):
                raise InputError("this name is taken, or used above. Give the new variable another.")
    return used


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
