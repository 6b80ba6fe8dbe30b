"""Running a study.

Reproducing the papers.
"""

import contextlib
import csv
import logging
import os
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.api.load import StudyLike, load_study, runnable
from simstudy.errors import InputError, RunError, refuse, unknown
from simstudy.papers import NAMES
from simstudy.papers.paper import Reproduction
from simstudy.papers.writing import write_report
from simstudy.report.document import claim
from simstudy.runner.backend import Backend
from simstudy.runner.driver import fill
from simstudy.store.growth.changes import Consent
from simstudy.store.reader import locate, read_manifest
from simstudy.store.status import describe, listed, status_of
from simstudy.study.checks import count_faults, doubts
from simstudy.study.estimate import WrongReturnError
from simstudy.study.study import Study
from simstudy.studyfile.script import hand_over
from simstudy.summary.selection import as_list
from simstudy.survey.survey import MAX_DRAWS, Survey

if TYPE_CHECKING:
    from distributed import Client

    from simstudy.results import Results

log = logging.getLogger("simstudy")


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
    timeout: float | None = None,
) -> "Results":
    """Compute what `store` lacks of `study`. Running again resumes or grows it.

    Args:
        study: A `Study`, a `Survey`, a paper's name, or a `.toml` or `.py` file.
        store: A folder, or `s3://BUCKET/NAME.zarr`. By default NAME.zarr.
        workers: Local worker processes, by default one for each core. With 0, run in this process.
        scheduler: The address of a running Dask scheduler.
        cluster: A cluster file, for SLURM, PBS or SSH.
        client: Your own Dask client.
        recompute: Discard and redo the results of parts that have changed or raised errors.
        accept_changes: Keep the results of these parts, or of "all", although they have changed.
        timeout: The seconds after which one call of the study's code is ended, and counted as an error.

    Raises:
        InputError: Before any work, if the study or the store will not do.
        RunError: If the study's code raised. All other results are stored, and `Results` opens them.
    """
    hand_over(study)
    checked = runnable(study)
    store = default_store(checked) if store is None else store
    with contextlib.closing(Backend(workers, scheduler, cluster, client, timeout)) as backend:
        run_on(backend, checked, store, consent_to(recompute, accept_changes))
    from simstudy.results import Results

    return Results(store)


def run_on(backend: Backend, study: Study, store: str | os.PathLike[str], consent: Consent) -> None:
    for doubt in doubts(study):
        log.warning("%s", doubt)
    state = fill(study, store, backend, consent)
    if state.errors:
        errors = listed([describe(error) for error in status_of(state)["errors"]], most=5)
        cure = f"All other results are in {store}. Mend the cause, then pass --recompute (recompute=True)."
        raised = [error for error in errors if "(error)" in error and " (in " in error]
        if any(WrongReturnError.__name__ not in error for error in raised):
            cure += " If an exception is to be expected, name it in the study's `tolerate` instead."
        raise RunError("\n".join([f"{study.name} had errors:", *errors, cure]))
    known = state.manifest.catalogue.from_sums
    bounds = study.precision.mcse if study.precision else ()
    refuse(
        f"precision: {unknown('measure', name, known)} No result was lost."
        for name in bounds
        if name not in known
    )


def consent_to(recompute: bool, accept_changes: str | Collection[str] | None) -> Consent:
    """A text may name several parts, with commas between."""
    if isinstance(accept_changes, str):
        accept_changes = [name.strip() for name in next(csv.reader([accept_changes]), [])]
    if not isinstance(accept_changes, Collection | None):
        raise InputError(
            f'accept_changes must name parts, as in ["generate"], or be "all", not {accept_changes!r}.'
        )
    return Consent(recompute, [str(name) for name in accept_changes or ()])


def default_store(study: Study) -> str:
    return re.sub(r"[^\w.-]+", "-", study.name).strip(".-")[:100] + ".zarr"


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
    timeout: float | None = None,
) -> dict[str, Path]:
    """Run each paper's study into OUT/PAPER.zarr, write its report into OUT/PAPER/, and return the pages.

    Args:
        draws: Draw each population this many times, which gives each published figure its band.
        samples: Samples in each cell, instead of the paper's.

    The other arguments are those of `run`. All papers share one cluster.
    """
    names, out = list(dict.fromkeys(as_list(papers))), Path(out)
    refuse(_faults(names, out, draws))
    surveys = {name: _survey(name, draws, samples) for name in names}
    studies = {name: survey.study() for name, survey in surveys.items()}
    stores = {name: _store(out, survey) for name, survey in surveys.items()}
    for name in names:
        claim(out / name)
    pages = {}
    with contextlib.closing(Backend(workers, scheduler, cluster, client, timeout)) as backend:
        for name in names:
            run_on(backend, studies[name], stores[name], consent_to(recompute, accept_changes))
            pages[name] = write_report(Reproduction(stores[name], surveys[name]), out / name)
    return pages


def _faults(names: list[str], out: Path, draws: int | None) -> Iterator[str]:
    yield from (unknown("paper", name, NAMES) for name in names if name not in NAMES)
    if draws is not None:
        yield from count_faults("draws", draws, 1, MAX_DRAWS)
    if file := next((path for path in (out, *out.parents) if path.is_file()), None):
        yield f"{file} is a file. The results need a folder: give another path."


def _survey(name: str, draws: int | None, samples: int | None) -> Survey:
    survey = load_study(name)
    assert isinstance(survey, Survey)
    changes: dict[str, Any] = {} if samples is None else {"samples": samples}
    if draws is not None and draws > 1:
        changes |= {"draws": draws, "keep": "none"}
    return survey.replace(**changes)


def _store(out: Path, survey: Survey) -> Path:
    """PAPER.zarr, or a store beside it if that one differs in `draw`: no store gains or loses a dimension."""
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
