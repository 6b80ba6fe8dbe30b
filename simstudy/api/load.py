"""Finding a study by a paper's name or a file."""

import os
from pathlib import Path

from simstudy import papers
from simstudy.engine.simulate import check_precision, with_targets
from simstudy.errors import InputError, unknown
from simstudy.study.study import Study
from simstudy.survey import Survey

StudyLike = Study | Survey | str | os.PathLike[str]


def load_study(study: StudyLike) -> Study | Survey:
    """A paper's study by its name, or the study in a `.toml` or `.py` file."""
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


def runnable(study: StudyLike, **changes: object) -> Study:
    """The checked study, with those of `changes` that are not None."""
    loaded = load_study(study)
    if given := {name: value for name, value in changes.items() if value is not None}:
        loaded = loaded.replace(**given)
    checked = loaded.study() if isinstance(loaded, Survey) else with_targets(loaded)
    check_precision(checked)
    return checked
