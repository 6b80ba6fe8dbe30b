"""The arguments and options that several commands share, and the functions that parse their values."""

import csv
from collections.abc import Callable, Collection, Mapping
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Argument, Option

from simstudy.errors import InputError

StorePath = Annotated[str, Argument(metavar="STORE", help="A store made by `simstudy run`.")]
Filters = Annotated[
    list[str] | None,
    Option(
        metavar="DIM=LEVELS",
        help='Keep only these levels, as in rate=0.1,0.3 or label="a,b". May be repeated.',
    ),
]

RUNNING = {
    "workers": Annotated[
        int | None,
        Option(metavar="N", help="Local worker processes; 0 runs in this process. [default: all cores]"),
    ],
    "scheduler": Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ],
    "cluster": Annotated[
        Path | None, Option(metavar="FILE", help="Start the SLURM, PBS or SSH cluster in this file.")
    ],
    "recompute": Annotated[
        bool,
        Option("--recompute", help="Discard and redo the results of parts that changed or raised errors."),
    ],
    "redo": Annotated[
        list[str] | None,
        Option(metavar="PART,...|all", help="Discard and redo the results of these parts, changed or not."),
    ],
    "accept_changes": Annotated[
        list[str] | None,
        Option(metavar="PART,...|all", help="Keep the results of these parts although they have changed."),
    ],
    "timeout": Annotated[
        float | None,
        Option(metavar="SECONDS", help="End any one call that takes longer, and count it as an error."),
    ],
}
"""Where to run a study, and what to do about its changes. The keys are arguments of `simstudy.run`."""

READING = {
    "encoding": Annotated[str | None, Option(metavar="NAME", help="The file's encoding, such as cp1250.")],
    "delimiter": Annotated[str | None, Option(metavar="CHAR", help="The character between cells, or tab.")],
    "decimal": Annotated[str | None, Option(metavar="MARK", help='The decimal mark: "." or ",".')],
    "sheet": Annotated[
        str | None, Option(metavar="NAME", help="The sheet of a workbook, or data frame of an R file.")
    ],
    "header_row": Annotated[int | None, Option(metavar="ROW", help="The row that names the columns.")],
    "missing": Annotated[
        list[str] | None, Option(metavar="CODE", help="A code for no value, or COLUMN=CODE. May be repeated.")
    ],
    "drop_rows": Annotated[list[str] | None, Option(metavar="ROWS", help="Rows to leave out, as in 2,15.")],
    "keep_rows": Annotated[list[str] | None, Option(metavar="ROWS", help="Rows that only look like totals.")],
}
"""How to read a data file. The keys are those of a study file."""


def with_options(options: Mapping[str, Any], *, without: Collection[str] = ()) -> Callable[[Any], Any]:
    """Give a command a group of `options`, which it receives in its `**` parameter.

    A flag is false by default, and any other option is None. The help lists them after the command's own
    parameters, but before any that are keyword-only.
    """

    def extend(command: Any) -> Any:
        own = signature(command).parameters.values()
        parameters = [each for each in own if each.kind is Parameter.POSITIONAL_OR_KEYWORD]
        for name, option in options.items():
            if name not in without:
                default = False if get_args(option)[0] is bool else None
                parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=option))
        parameters += [each for each in own if each.kind is Parameter.KEYWORD_ONLY]
        command.__signature__ = Signature(parameters)  # which is what Typer reads
        return command

    return extend


def parse_filters(filters: list[str] | None) -> dict[str, list[str]]:
    """Parse each --where DIM=LEVELS. Commas separate the levels; one that holds a comma is in quotes."""
    where: dict[str, list[str]] = {}
    for text in filters or ():
        name, _, levels = text.partition("=")
        if not levels:
            raise InputError(f"--where {text}: write a dimension and its levels, as in --where rate=0.1,0.3.")
        where.setdefault(name.strip(), []).extend(next(csv.reader([levels], skipinitialspace=True)))
    return where


def running_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values of the `RUNNING` options, with the parts from every use of an option in one text."""
    return {**given, **{name: ",".join(given[name] or ()) for name in ("redo", "accept_changes")}}


def reading_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Parse the values of the `READING` options, and return those that were given."""
    options = {key: given.get(key) for key in READING}
    options["missing"] = tuple(options["missing"] or ())
    options["drop_rows"], options["keep_rows"] = _rows(options["drop_rows"]), _rows(options["keep_rows"])
    return {key: value for key, value in options.items() if value not in (None, ())}


def column_names(listed: str) -> list[str]:
    """Split a list of columns at its commas. A name that holds a comma is in double quotes."""
    return [name.strip() for name in next(csv.reader([listed], skipinitialspace=True), [])]


def _rows(lists: list[str] | None) -> tuple[int, ...]:
    """The row numbers from every use of an option such as --drop-rows 2,15."""
    try:
        return tuple(int(row) for rows in lists or () for row in rows.split(","))
    except ValueError:
        raise InputError(f"{' '.join(lists or ())!r} is no list of rows. Write it as in 2,15.") from None
