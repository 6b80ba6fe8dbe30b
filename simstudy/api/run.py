"""`run`, which runs a study into a store, and `reproduce`, which does so for the papers' studies."""

import contextlib
import csv
import logging
import os
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.api.load import StudyLike, load_with, runnable
from simstudy.engine.failures import parse_cause
from simstudy.errors import InputError, RunError, refuse, unknown
from simstudy.papers import NAMES
from simstudy.runner.backend import Backend
from simstudy.runner.driver import fill
from simstudy.store.backends import locate
from simstudy.store.growth.consent import Consent
from simstudy.store.reader import read_manifest
from simstudy.store.status import describe, listed, status_of
from simstudy.study.checks import count_faults, doubts
from simstudy.study.estimate import WrongReturnError
from simstudy.study.study import Study
from simstudy.studyfile.script import hand_over
from simstudy.survey.survey import MAX_DRAWS, Survey

if TYPE_CHECKING:
    from distributed import Client

    from simstudy.results import Results

log = logging.getLogger("simstudy")

_ERRORS_SHOWN = 5


def run(
    study: StudyLike,
    store: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    recompute: bool = False,
    accept_changes: str | Collection[str] = (),
    redo: str | Collection[str] = (),
    timeout: float | None = None,
) -> "Results":
    """Run a study, save its results in a store, and return them.

    Only what the store lacks is computed. So the same call starts a study, resumes it after an interruption,
    and extends it after you have added samples, levels or estimators. The results do not depend on the number
    of workers. If a part of the study, or a file or an environment variable that it reads, has changed since
    its results were stored, the run is refused unless you pass `recompute`, `redo` or `accept_changes`.

    Give at most one of `workers`, `scheduler`, `cluster` and `client`.

    Args:
        study: A `Study`, a `Survey`, a paper's name, or the path of a `.toml` or `.py` file.
        store: A folder, or `s3://BUCKET/NAME.zarr`. By default NAME.zarr in the working directory, where
            NAME is the study's name.
        workers: The number of local worker processes, up to 1,024. By default one for each core. With 0
            the study runs in this process, where breakpoints work.
        scheduler: The address of a running Dask scheduler, such as "tcp://10.0.0.1:8786". By default none.
        cluster: The path of a cluster file, which starts workers through SLURM, PBS or SSH. By default none.
        client: Your own synchronous `distributed.Client`, which is left open. By default none.
        recompute: If True, discard and compute again the results of parts that have changed or raised
            errors. By default False.
        accept_changes: The parts whose results are to be kept although they have changed, as a list or as
            one text with commas. Name a part by its label, as "FACTOR=LABEL", or as "generate", "prepare",
            "truth" or "block". "all" accepts every change that can be accepted. By default none.
        redo: The parts whose results are to be discarded and computed again, whether or not they have
            changed. They are named as for `accept_changes`, and "all" starts the store afresh. By default
            none.
        timeout: The seconds after which one call of the study's code is stopped and counted as an error.
            By default there is no limit.

    Returns:
        The `Results` in the store.

    Raises:
        InputError: Before any work, if the study has faults or does not match the store.
        RunError: If the study's code raised an error, a file that it reads was edited meanwhile, or the run
            could not go on. All other results are stored, and `Results(store)` opens them.

    Examples:
        >>> import simstudy
        >>> study = simstudy.Study(
        ...     "means",
        ...     factors={"n": [10, 40]},
        ...     generate=lambda rng, size, n: rng.normal(size=(size, n)),
        ...     estimators={"mean": lambda data: data.mean(axis=1)},
        ...     truth=0.0,
        ...     samples=10_000,
        ... )
        >>> results = simstudy.run(study, "means.zarr", workers=0)
        >>> results.summary("rmse", by="n")["value"].round(2).values.ravel().tolist()
        [0.32, 0.16]
    """
    hand_over(study)
    checked = runnable(study)
    store = default_store(checked) if store is None else store
    with contextlib.closing(Backend(workers, scheduler, cluster, client, timeout)) as backend:
        run_on(backend, checked, store, consent_to(recompute, accept_changes, redo))
    from simstudy.results import Results

    return Results(store)


def reproduce(
    papers: str | Sequence[str] = NAMES,
    out: str | os.PathLike[str] = "results",
    *,
    draws: int | None = None,
    samples: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    recompute: bool = False,
    accept_changes: str | Collection[str] = (),
    redo: str | Collection[str] = (),
    timeout: float | None = None,
) -> dict[str, Path]:
    """Run the papers' studies, and write reports that set the results beside the published figures.

    Each study is run into OUT/PAPER.zarr, as by `run`, and its report is written into OUT/PAPER/. All papers
    share the same workers. Give at most one of `workers`, `scheduler`, `cluster` and `client`.

    Args:
        papers: One or several of "rancourt1994", "lee1994", "beaumont1999", "beaumont2000" and
            "platek1978". By default all five.
        out: The folder for the stores and the reports. By default "results".
        draws: How many times to draw each population. The papers' own populations were random, so 40 or
            more draws give each published figure a band in which it should lie. By default one.
        samples: The number of samples in each cell. By default that of the paper's study file.
        workers: The number of local worker processes. By default one for each core. With 0 the studies
            run in this process.
        scheduler: The address of a running Dask scheduler. By default none.
        cluster: The path of a cluster file for SLURM, PBS or SSH. By default none.
        client: Your own synchronous `distributed.Client`. By default none.
        recompute: If True, discard and compute again the results of parts that have changed or raised
            errors. By default False.
        accept_changes: The parts whose results are to be kept although they have changed, or "all", as for
            `run`. By default none.
        redo: The parts whose results are to be computed again in each paper's store, or "all", as for `run`.
            By default none.
        timeout: The seconds after which one call of a study's code is stopped and counted as an error.
            By default there is no limit.

    Returns:
        The path of each report's page, by the paper's name.

    Examples:
        >>> import simstudy
        >>> pages = simstudy.reproduce("platek1978", "results", samples=50, workers=0)
        >>> pages["platek1978"].as_posix()
        'results/platek1978/index.html'
    """
    # Reports need pandas, xarray and Matplotlib, which `run` should not wait for.
    from simstudy.papers.paper import Reproduction
    from simstudy.papers.writing import write_report
    from simstudy.report.document import claim
    from simstudy.summary.selection import as_list

    names, out = list(dict.fromkeys(as_list(papers))), Path(out)
    refuse(_reproduce_faults(names, out, draws))
    surveys = {name: _paper_survey(name, draws, samples) for name in names}
    studies = {name: survey.study() for name, survey in surveys.items()}
    stores = {name: _paper_store(out, survey) for name, survey in surveys.items()}
    for name in names:
        claim(out / name)
    pages = {}
    with contextlib.closing(Backend(workers, scheduler, cluster, client, timeout)) as backend:
        for name in names:
            run_on(backend, studies[name], stores[name], consent_to(recompute, accept_changes, redo))
            pages[name] = write_report(Reproduction(stores[name], surveys[name]), out / name)
    return pages


def run_on(backend: Backend, study: Study, store: str | os.PathLike[str], consent: Consent) -> None:
    """Run a checked study on a back end that the caller closes. Raise a `RunError` if the study had errors.

    The measures of a precision target are checked afterwards, since estimators may return scores of their
    own.
    """
    for doubt in doubts(study):
        log.warning("%s", doubt)
    state = fill(study, store, backend, consent)
    if state.errors:
        raise RunError(_explain_errors(study, store, status_of(state)["errors"]))
    known = state.manifest.catalogue.from_sums
    bounds = study.precision.mcse if study.precision else ()
    refuse(
        f"precision: {unknown('measure', name, known)} No result was lost."
        for name in bounds
        if name not in known
    )


def consent_to(
    recompute: bool, accept_changes: str | Collection[str] | None, redo: str | Collection[str] | None = None
) -> Consent:
    """Check the arguments of these names."""
    return Consent(recompute, _part_names("accept_changes", accept_changes), _part_names("redo", redo))


def _part_names(argument: str, given: str | Collection[str] | None) -> list[str]:
    """Return the parts that an argument names. One text may name several, with commas."""
    if isinstance(given, str):
        return [name.strip() for name in next(csv.reader([given]), [])]
    if not isinstance(given, Collection | None):
        raise InputError(f'{argument} must name parts, as in ["generate"], or be "all", not {given!r}.')
    return [str(name) for name in given or ()]


def default_store(study: Study) -> str:
    """Return NAME.zarr, with any characters of the study's name that do not suit a file name replaced."""
    return re.sub(r"[^\w.-]+", "-", study.name).strip(".-")[:100] + ".zarr"


def _explain_errors(study: Study, store: str | os.PathLike[str], errors: list[dict[str, Any]]) -> str:
    """List the first errors of a run, and say what to do about them."""
    lines = listed([describe(error) for error in errors], most=_ERRORS_SHOWN)
    cure = f"All other results are in {store}. Mend the cause, then pass --recompute (recompute=True)."
    raised = [parse_cause(error["cause"]) for error in errors[:_ERRORS_SHOWN] if error["effect"] == "error"]
    if any(cause.from_user_code and cause.exception != WrongReturnError.__name__ for cause in raised):
        cure += " If an exception is to be expected, name it in the study's `tolerate` instead."
    return "\n".join([f"{study.name} had errors:", *lines, cure])


def _reproduce_faults(names: list[str], out: Path, draws: int | None) -> Iterator[str]:
    yield from (unknown("paper", name, NAMES) for name in names if name not in NAMES)
    if draws is not None:
        yield from count_faults("draws", draws, 1, MAX_DRAWS)
    if file := next((path for path in (out, *out.parents) if path.is_file()), None):
        yield f"{file} is a file. The results need a folder: give another path."


def _paper_survey(name: str, draws: int | None, samples: int | None) -> Survey:
    """Load a paper's study with the user's draws and samples. With several draws, no replicates are kept."""
    several = {"draws": draws, "keep": "none"} if draws is not None and draws > 1 else {}
    survey = load_with(name, samples=samples, **several)
    assert isinstance(survey, Survey)
    return survey


def _paper_store(out: Path, survey: Survey) -> Path:
    """Choose the store for a paper: PAPER.zarr if possible, and otherwise one beside it.

    A run with draws has the further dimension `draw`, and a store cannot gain or lose a dimension.
    """
    usual = out / f"{survey.name}.zarr"
    held = read_manifest(locate(usual))
    if held is not None and held.name != survey.name:
        raise InputError(f"{usual} holds the study {held.name!r}. Move it, or choose another folder.")
    if held is None or ("draw" in held.factors) == bool(survey.draws):
        return usual
    sibling = usual.with_stem(f"{survey.name}-{'draws' if survey.draws else 'single'}")
    log.info(
        "%s was run %s --draws, so this run uses %s.", usual, "without" if survey.draws else "with", sibling
    )
    return sibling
