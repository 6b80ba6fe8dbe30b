"""Finding a study by a paper's name or a file."""

import difflib
import logging
import os
from pathlib import Path

from simstudy import papers
from simstudy.engine.simulate import with_targets
from simstudy.errors import InputError, unknown
from simstudy.study.study import Study
from simstudy.survey import Survey

StudyLike = Study | Survey | str | os.PathLike[str]


def load_study(study: StudyLike) -> Study | Survey:
    """Load one of the papers' studies by name, or the study in a file, without running it.

    Use it to look at a study, or to change some of its settings with `replace` before you pass it to `run`.

    Args:
        study: A paper's name ("rancourt1994", "lee1994", "beaumont1999", "beaumont2000" or "platek1978"),
            or the path of a `.toml` or `.py` file. Loading a `.py` file runs the code in it. A `Study` or a
            `Survey` is returned as it is.

    Returns:
        A `Survey` for a paper or a TOML file. For a Python file, the `Study` or `Survey` that it defines.

    Raises:
        InputError: If there is no such paper or file, or the file has faults.

    Examples:
        >>> import simstudy
        >>> survey = simstudy.load_study("lee1994")
        >>> shorter = survey.replace(samples=100)
        >>> shorter.name, shorter.samples
        ('lee1994', 100)
    """
    if isinstance(study, Study | Survey):
        return study
    from simstudy.studyfile.script import read_script
    from simstudy.studyfile.toml import read_study_file

    if study in papers.NAMES:
        survey = read_study_file(papers.study_file(str(study)))
        return survey.replace(source={"paper": study, "text": survey.source["text"]})
    path = Path(study)
    readers = {".toml": read_study_file, ".py": read_script}
    if path.suffix.lower() not in readers:
        raise InputError(f"{unknown('study', str(study), papers.NAMES)} Or give a .toml or .py file.")
    return readers[path.suffix.lower()](path)


def load_with(study: StudyLike, **changes: object) -> Study | Survey:
    """Load a study, and apply those of `changes` that are not None."""
    loaded = load_study(study)
    given = {name: value for name, value in changes.items() if value is not None}
    return loaded.replace(**given) if given else loaded


def runnable(study: StudyLike, **changes: object) -> Study:
    """Load a study as `load_with` does, and return it as a checked `Study`."""
    loaded = load_with(study, **changes)
    checked = loaded.study() if isinstance(loaded, Survey) else with_targets(loaded)
    for name in checked.precision.mcse if checked.precision else ():
        if name not in checked.catalogue.from_sums:
            announce_score(checked, name)
    return checked


def announce_score(study: Study, name: str) -> None:
    """Say that a name which is none of the study's measures is taken for a score.

    An estimator may return a score in only a few replicates, so nothing short of the run can tell whether the
    name is misspelt. If it resembles that of a measure, this is a warning.
    """
    nearest = difflib.get_close_matches(str(name).lower(), study.catalogue.from_sums, n=1)
    text = f"{name!r} is not a measure of the study, so it is taken for a score that an estimator returns."
    if nearest:
        text += f" Did you mean {nearest[0]!r}? If no estimator returns it, the run ends with an error."
    logging.getLogger("simstudy").log(logging.WARNING if nearest else logging.INFO, "%s", text)
