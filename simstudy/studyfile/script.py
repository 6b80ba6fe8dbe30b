"""Read a study from a Python file. Unlike reading a TOML file, this runs the file's code."""

import contextvars
import logging
import runpy
import sys
import traceback
from pathlib import Path

from simstudy.datafile.text import read_text
from simstudy.engine.modules import forget_outdated
from simstudy.errors import InputError
from simstudy.study.study import Study
from simstudy.survey import Survey

log = logging.getLogger("simstudy")
_is_reading = contextvars.ContextVar("reading", default=False)


def read_script(path: Path) -> Study | Survey:
    """Run a Python file, and return its variable `study`, or else its only `Study` or `Survey`."""
    text = read_text(path)
    sys.path.insert(0, str(path.resolve().parent))  # as `python FILE` does, so it can import files beside it
    forget_outdated(path.resolve().parent)
    token = _is_reading.set(True)
    try:
        names = runpy.run_path(str(path), run_name="<study>")
    except _HandOver as stop:
        log.info("%s was read up to its call of simstudy.run, and that study is used.", path)
        names = {"study": stop.args[0]}
    except InputError:
        raise
    except Exception as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        where = f"{path}, line {lines[-1]}" if lines else str(path)
        raise InputError(
            f"{where}: {type(error).__name__}: {error}. Run it with python to see more."
        ) from None
    finally:
        _is_reading.reset(token)
    studies = {name: value for name, value in names.items() if isinstance(value, Study | Survey)}
    if "study" not in studies and len(studies) != 1:
        raise InputError(f"{path} must define `study = simstudy.Study(...)`, outside any function or `if`.")
    study = studies.get("study") or next(iter(studies.values()))
    return study.replace(source={"path": str(path.resolve()), "text": text})


def hand_over(study: object) -> None:
    """If a script is being read, stop it and pass `study` to `read_script`. Otherwise do nothing.

    `run` and `solve` call this first, so that reading a script does not also run its simulation.
    """
    if _is_reading.get() and isinstance(study, Study | Survey):
        raise _HandOver(study)


class _HandOver(BaseException):
    """Stops a script at its own call of `run` or `solve`, and carries the study that it passed.

    It derives from `BaseException` so that an `except Exception` in the script does not catch it.
    """
