"""The commands that need only a store: `status`, `verify`, `prune`, `table`, `report` and `export`."""

import json
import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from simstudy.cli.options import Filters, StorePath, parse_filters
from simstudy.errors import RunError

Dimensions = Annotated[
    list[str] | None,
    Option(metavar="DIMS", help="Factors, groups, estimator or measure, separated by commas."),
]


TableFormat = StrEnum("TableFormat", ["text", "markdown", "html", "latex", "csv"])


def status(
    store: StorePath, as_json: Annotated[bool, Option("--json", help="Print JSON, with every cause.")] = False
) -> None:
    """Show how much of a study is done, and what failed. This also works during a run."""
    from simstudy.store.reader import open_store
    from simstudy.store.status import as_text, read_state, status_of

    found = status_of(read_state(open_store(store)))
    print(json.dumps(found, indent=2) if as_json else as_text(found))


def verify(store: StorePath) -> None:
    """Check every file of a store. Exit with 1 if any is damaged or missing."""
    from simstudy.store.reader import open_store
    from simstudy.store.verify import verify as verify_store

    state = verify_store(open_store(store)).state
    if state.damage:
        print("\n".join(state.damage))
        raise RunError(f"{store} is damaged. Run the study again to recompute what was lost.")
    print(f"{store} is sound{'' if state.complete else ', and incomplete'}.")


def prune(store: StorePath) -> None:
    """Remove the levels, estimators, measures and cells that the latest study does not ask for."""
    from simstudy.api.prune import prune as prune_store

    if removed := prune_store(store):
        print("\n  ".join([f"Removed from {store}:", *removed]))
    else:
        print(f"{store} holds nothing to remove.")


def table(
    store: StorePath,
    rows: Dimensions = None,
    columns: Dimensions = None,
    measure: Annotated[
        list[str] | None, Option(metavar="M", help="One or more measures. [default: bias, RMSE and coverage]")
    ] = None,
    where: Filters = None,
    reference: Annotated[
        str | None,
        Option(
            metavar="ESTIMATOR",
            help="The estimator that relative_precision and relative_efficiency compare with.",
        ),
    ] = None,
    format: Annotated[TableFormat, Option(help="The format of the table.")] = TableFormat.text,
    digits: Annotated[
        int | None, Option(metavar="N", min=0, max=15, help="Decimals. [default: those the MCSE supports]")
    ] = None,
) -> None:
    """Print a table of results, averaged over the factors that it does not name."""
    from simstudy.results import Results

    results, levels = Results(store), parse_filters(where)
    made = results.table(
        _names(rows),
        _names(columns),
        _names(measure) or None,
        where=levels,
        reference=reference,
        digits=digits,
    )
    print(getattr(made, f"to_{format}")(), end="")


def report(
    store: StorePath,
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder. [default: NAME-report]")] = None,
    where: Filters = None,
    figures: Annotated[
        list[str] | None, Option(metavar="FORMATS", help="Save figures as pdf or png as well as SVG.")
    ] = None,
    criterion: Annotated[
        str | None,
        Option(
            metavar="M",
            help="The measure to choose by; for a score, lowest:NAME or highest:NAME. "
            "[default: RMSE, and power for tests]",
        ),
    ] = None,
    verdict: Annotated[bool, Option(help="Whether to judge and recommend estimators.")] = True,
    timings: Annotated[bool, Option("--timings", help="Add a section on accuracy against CPU time.")] = False,
) -> None:
    """Write a report: findings, design, tables, figures and failures, as HTML and Markdown."""
    from simstudy.results import Results
    from simstudy.summary.tables.formats import file_name

    results = Results(store)
    folder = out or f"{file_name(results.name)}-report"
    page = results.report(
        folder,
        where=parse_filters(where),
        figures=_names(figures),
        criterion=criterion,
        verdict=verdict,
        timings=timings,
    )
    print(page)


def export(
    store: StorePath, out: Annotated[Path, Option(metavar="FILE", help="A .csv, .parquet or .nc file.")]
) -> None:
    """Write every measure of every cell and estimator to a file."""
    from simstudy.results import Results

    results = Results(store)
    print(results.export(out))
    if not results.state.complete:
        logging.getLogger("simstudy").warning("The study is unfinished: some cells have fewer replicates.")


def _names(given: list[str] | None) -> list[str]:
    """Collect the names from an option that may be repeated, and may hold several names with commas."""
    return [name.strip() for text in given or [] for name in text.split(",") if name.strip()]
