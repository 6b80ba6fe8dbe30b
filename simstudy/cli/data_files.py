"""The commands that start from a data file: `init`, `estimate` and `import`."""

import logging
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from simstudy.cli.options import READING, column_names, reading_options, with_options
from simstudy.errors import InputError, RunError, refuse, unknown

log = logging.getLogger("simstudy")


@with_options(READING)
def init(
    paper: Annotated[str | None, Argument(metavar="[PAPER]", help="Start from this paper's study.")] = None,
    data: Annotated[Path | None, Option(metavar="FILE", help="Start from this population.")] = None,
    x: Annotated[str | None, Option(metavar="COLUMN", help="Its auxiliary variable, a size.")] = None,
    y: Annotated[str | None, Option(metavar="COLUMN", help="Its study variable.")] = None,
    auxiliaries: Annotated[str, Option(metavar="A,B", help="Further auxiliaries: numbers or labels.")] = "",
    classes: Annotated[str | None, Option(metavar="COLUMN", help="Its imputation classes.")] = None,
    clusters: Annotated[str | None, Option(metavar="COLUMN", help="Sample these clusters.")] = None,
    out: Annotated[Path, Option(metavar="FILE.toml", help="The new study file.")] = Path("study.toml"),
    **reading: Any,
) -> None:
    """Write a study file to start from: for a paper, for your data, or else for a made-up population."""
    from simstudy.datafile.options import spelled_as_flags
    from simstudy.studyfile import template

    if out.exists() or out.is_symlink():
        raise InputError(f"{out} exists already. Remove it, or choose another name with --out.")
    if out.suffix.lower() != ".toml":
        raise InputError(f"a study file's name ends in .toml, and {out} does not. Change --out.")
    reading = reading_options(reading)
    if paper is None and data is not None and y is not None:
        roles = template.FrameColumns(tuple(column_names(auxiliaries)), classes, clusters)
        with spelled_as_flags():
            text = template.for_data(out, data, x, y, reading, roles)
    elif any([reading, data, x, y, auxiliaries, classes, clusters]):
        raise InputError("give either a paper's name, or --data FILE and --y COLUMN, with any other flags.")
    else:
        text = template.for_made_up_data(out) if paper is None else template.renamed(_paper_text(paper), out)
    out.parent.mkdir(parents=True, exist_ok=True)
    with out.open("x", encoding="utf-8") as file:
        file.write(text)
    print(out, flush=True)
    log.info("Read and edit it, then: simstudy run %s", shlex.quote(str(out)))


def _paper_text(name: str) -> str:
    """The text of a paper's study file."""
    from simstudy import papers

    if name not in papers.NAMES:
        raise InputError(f"{unknown('paper', name, papers.NAMES)} For a data file, use --data.")
    return papers.study_file(name).read_text("utf-8")


@with_options(READING)
def estimate(
    file: Annotated[Path, Argument(metavar="FILE", help="A sample, with a row for each sampled unit.")],
    y: Annotated[str, Option(metavar="COLUMN", help="The study variable, empty for nonrespondents.")],
    x: Annotated[str | None, Option(metavar="COLUMN", help="The auxiliary variable, if any.")] = None,
    population_size: Annotated[int | None, Option(metavar="N", help="N, if the sample is an SRSWOR.")] = None,
    weights: Annotated[str | None, Option(metavar="COLUMN", help="Otherwise, the design weights.")] = None,
    strata: Annotated[str | None, Option(metavar="COLUMN", help="The strata.")] = None,
    clusters: Annotated[str, Option(metavar="C1[,C2]", help="The clusters of each stage.")] = "",
    fpc: Annotated[str, Option(metavar="N1[,N2]", help="The population counts of each stage.")] = "",
    totals: Annotated[Path | None, Option(metavar="FILE", help="Population totals to calibrate to.")] = None,
    study: Annotated[
        str | None, Option("--study", metavar="STUDY", help="Use this study's estimators and targets.")
    ] = None,
    target: Annotated[str, Option(metavar="mean|total", help="What to estimate.")] = "mean",
    confidence: Annotated[float, Option(metavar="LEVEL", help="The level of the intervals.")] = 0.95,
    seed: Annotated[int, Option(metavar="S", help="For estimators that draw at random.")] = 1,
    out: Annotated[Path | None, Option(metavar="FILE.csv", help="Also write the estimates here.")] = None,
    completed: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Write the completed data here, with imputation flags.")
    ] = None,
    **reading: Any,
) -> None:
    """Apply estimators to one real sample with missing y."""
    from simstudy.api.estimate import FIGURES, estimate
    from simstudy.datafile.options import spelled_as_flags
    from simstudy.store.backends.folder import patiently
    from simstudy.summary.tables.table import Table

    refuse(_output_faults(file, [path for path in (out, completed) if path]))
    with spelled_as_flags():
        found = estimate(
            file,
            x=x,
            y=y,
            population_size=population_size,
            weights=weights,
            strata=strata,
            clusters=column_names(clusters),
            fpc=column_names(fpc),
            totals=totals,
            estimators=study,
            target=target,  # type: ignore[arg-type]
            confidence=confidence,
            seed=seed,
            **reading_options(reading),
        )
    causes = found.causes()
    if found.table["estimate"].isna().all() and not found.raised:
        raise InputError(*causes)
    print(found.figures().to_text(), end="", flush=True)
    for cause in causes:
        log.warning("%s", cause)
    if out:
        patiently(out.write_text, Table.from_frame(found.table[FIGURES]).to_csv(), "utf-8")
    if completed:  # needs no escaping for spreadsheets: cells are numbers, and no heading starts a formula
        patiently(found.completed.astype({"imputed": int}).to_csv, completed)
    if found.raised:
        raise RunError(f"the code of {', '.join(found.raised)} raised an error. The other figures stand.")


def _output_faults(sample: Path, outputs: list[Path]) -> Iterator[str]:
    if len({path.resolve() for path in outputs}) < len(outputs):
        yield "--out and --completed name the same file. Give each its own."
    for path in outputs:
        if path.exists() and sample.exists() and path.samefile(sample):
            yield f"{path} is the sample, which would be overwritten. Choose another name."
        elif path.suffix.lower() != ".csv" or path.is_dir() or not path.parent.is_dir():
            yield f"cannot write {path}. Name a .csv file in a folder that exists."


def _column(help_text: str, metavar: str = "COLUMN") -> Any:
    """An option of `import` that names a column."""
    return Option(metavar=metavar, help=help_text)


@with_options(READING, without=["drop_rows", "keep_rows"])
def import_(
    file: Annotated[Path, Argument(metavar="FILE", help="A row for each data set and estimator.")],
    sample: Annotated[str, Option("--sample", metavar="COLUMN", help="The number of the data set.")],
    store: Annotated[str | None, Option(metavar="PATH", help="The store. [default: FILE.zarr]")] = None,
    estimate: Annotated[str | None, _column("The estimate.")] = None,
    se: Annotated[str | None, _column("Its standard error.")] = None,
    variance: Annotated[str | None, _column("Its variance, in place of --se.")] = None,
    df: Annotated[str | None, _column("Degrees of freedom, for t intervals.", "COLUMN|NUMBER")] = None,
    low: Annotated[str | None, _column("The lower limit of the estimator's own interval.")] = None,
    high: Annotated[str | None, _column("The upper limit.")] = None,
    p: Annotated[str | None, Option("--p", metavar="COLUMN", help="The p-value.")] = None,
    score: Annotated[list[str] | None, _column("A number to average. May be repeated.")] = None,
    estimator: Annotated[str | None, _column("The method.")] = None,
    target: Annotated[str | None, _column("The estimand, if there are several.")] = None,
    factor: Annotated[list[str] | None, _column("A factor, or NAME=COLUMN. May be repeated.")] = None,
    response: Annotated[str | None, _column("The number of a replicate nested in its sample.")] = None,
    truth: Annotated[
        list[str] | None, _column("The truth, or TARGET=NUMBER for each target.", "COLUMN|NUMBER")
    ] = None,
    confidence: Annotated[float, Option(metavar="LEVEL", help="The level of the intervals.")] = 0.95,
    alpha: Annotated[
        float | None, Option(metavar="LEVEL", help="The level of the tests. [default: 1 − confidence]")
    ] = None,
    name: Annotated[str | None, Option(metavar="TEXT", help="The title of reports.")] = None,
    replace: Annotated[bool, Option("--replace", help="Discard other replicates in the store.")] = False,
    **reading: Any,
) -> None:
    """Make a store of replicates from other software, for table, report and export."""
    from simstudy.api.from_replicates import from_replicates
    from simstudy.datafile.options import spelled_as_flags

    store = store or f"{file.stem}.zarr"
    with spelled_as_flags():
        from_replicates(
            file,
            store,
            estimate=estimate,
            se=se,
            variance=variance,
            low=low,
            high=high,
            df=df and _number_or_column(df),
            p=p,
            scores=_by_name(score),
            sample=sample,
            response=response,
            estimator=estimator,
            target=target,
            factors=_by_name(factor),
            truth=_truth(truth or []),
            confidence=confidence,
            alpha=alpha,
            name=name,
            replace=replace,
            **reading_options(reading),
        )
    print(store)


def _by_name(texts: list[str] | None) -> dict[str, str]:
    """Parse each NAME=COLUMN. A COLUMN alone keeps its own name."""
    return {text.partition("=")[0]: text.split("=", 1)[-1] for text in texts or ()}


def _truth(texts: list[str]) -> Any:
    """Parse --truth: one number or column, or a TARGET=NUMBER for each target."""
    if texts and all("=" in text for text in texts):
        return {text.rpartition("=")[0]: _number_or_column(text.rpartition("=")[2]) for text in texts}
    if len(texts) > 1:
        raise InputError("give --truth once, or once for each target, as in --truth x=1 --truth const=0.")
    return _number_or_column(texts[0]) if texts else None


def _number_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
