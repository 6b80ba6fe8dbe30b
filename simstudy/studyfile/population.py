"""Read a population from a data file or a DataFrame, for Python and for `kind = "file"` in a study file."""

import hashlib
import logging
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import Any

from simstudy.datafile.options import ReadOptions
from simstudy.errors import InputError, within
from simstudy.fingerprint.hashes import fingerprint
from simstudy.fingerprint.walk import settings_of
from simstudy.survey import Frame, Population
from simstudy.survey.formulas.formula import Formula
from simstudy.survey.populations.own import GivenPopulation

log = logging.getLogger("simstudy")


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
    """Read a population from a data file or a pandas DataFrame, with one row for each unit.

    Use it to run a `Survey` on your own frame, such as last year's census. A row that lacks a value is
    dropped, and a row that looks like a total is refused. The logger "simstudy" reports what was dropped,
    the number of units, and their mean and largest values. In a study file this is `kind = "file"`.

    Args:
        data: A DataFrame, or the path of a delimited text, Excel, Parquet, Stata, SPSS, SAS or R file.
        x: The column of the auxiliary variable, which must hold numbers. By default there is none.
        y: The column of the study variable, which must hold numbers.
        columns: The other columns that designs, mechanisms, estimators or targets use. They may hold
            numbers or labels. By default none is read.
        gaps: Those of `columns` in which a missing value does not drop the row. By default none.
        variables: New columns by name, as formulas in the columns of the file, such as
            `{"size": "cut(x, 10, 50)"}`. They may neither use y nor draw at random. By default none.
        **options: How to read the file, where that cannot be worked out: `encoding`, `delimiter`, `decimal`,
            `sheet`, `header_row`, `missing`, `drop_rows` and `keep_rows`. The manual's page on data files
            describes them.

    Returns:
        A population for the `populations` of a `Survey`.

    Raises:
        InputError: If the data cannot be read without a guess. It names the rows, and the option to set.

    Examples:
        >>> import pandas as pd
        >>> import simstudy
        >>> firms = pd.DataFrame({"turnover": [12.5, 40, 7.25], "wages": [3.1, 9.8, -9]})
        >>> population = simstudy.read_population(firms, x="turnover", y="wages", missing=[-9])
        >>> population.y
        array([3.1, 9.8])
    """
    from simstudy.datafile.read import (
        read_columns,  # loads pyarrow, which a study without data files never needs
    )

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
    kept = {name: table.values[name] for name in extra}
    if x is not None and x not in ("x", "y"):  # x also keeps its own name
        kept[x] = table.values[x]
    origin = fingerprint(
        [_file_digest(source) if isinstance(source, Path) else source, sorted(options.items())]
    )
    name = source.name if isinstance(source, Path) else "a DataFrame"
    description = f"{len(table.rows):,} units from {name}, with {f'x = {x} and ' if x else ''}y = {y}"
    auxiliary = None if x is None else table.values[x]
    frame = with_variables(Frame(auxiliary, table.values[y], kept, y), variables)
    origin = fingerprint([origin, dict(variables)]) if variables else origin
    return GivenPopulation(auxiliary, frame.y, origin, frame.columns, y, description, x_name=x or "x")


@dataclass(frozen=True, kw_only=True)
class FileTable(ReadOptions):
    """The keys of a population of `kind = "file"` in a study file, which include the reading options."""

    path: str
    x: str | None = None
    y: str
    variables: dict[str, str] = field(default_factory=dict)

    def read(self, folder: Path, columns: Iterable[str], gaps: Iterable[str]) -> Population:
        """Read the population. `folder` holds the study file, and the rest is as in `read_population`."""
        options = {key: value for key, value in settings_of(self).items() if key not in ("path", "x", "y")}
        path = folder / Path(self.path).expanduser()
        return read_population(path, x=self.x, y=self.y, columns=columns, gaps=gaps, **options)


def with_variables(frame: Frame, variables: Mapping[str, str]) -> Frame:
    """The frame with further columns, computed from formulas in order. None of them may use y."""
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
    """The columns that the formulas use. A new variable must not have one of their names, or one `taken`."""
    used: list[str] = []
    for name, text in variables.items():
        with within(name):
            used += Formula.read(text).names
            if name in (*taken, *used):
                raise InputError("this name is taken, or used above. Give the new variable another name.")
    return used


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
