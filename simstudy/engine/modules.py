"""Notice that a module of the user's is out of date: its source, or what it read on import, has changed.

Python imports a module once. A process that reads a study's file twice, or a worker that serves several runs,
would otherwise go on with the old code and data.
"""

import functools
import sys
import sysconfig
import threading
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

from simstudy.engine.digests import look_at
from simstudy.engine.inputs import IMPORTERS, is_in, is_written, name_of, on_each_variable
from simstudy.fingerprint.walk import is_installed

_NOT_THE_MODULE = (*IMPORTERS, "simstudy.engine", "simstudy.runner", "simstudy.store")
"""What these read, a module has not asked for, even if it began the work."""

_made_from: dict[str, dict[tuple[str, str], str]] = {}
"""By the file of each module, the digest of its source and of each input that it read on import."""
_lock = threading.Lock()


def forget_outdated(folder: Path | None = None) -> None:
    """Let the user's modules be imported afresh if they are out of date, and watch later imports.

    A module is also out of date if `folder` has another of that name. The modules near it go too, since they
    may hold its old values.
    """
    with _lock:
        _watch_imports()
        own = _users_modules()
        roots = {name: _root_of(name, file) for name, file in own.items()}
        outdated = {
            roots[name]
            for name, file in own.items()
            if _has_changed(file) or (folder and roots[name] != folder and _has_module(folder, name))
        }
        for name, file in own.items():
            if roots[name] in outdated and file.endswith(".py"):
                del sys.modules[name]
                _made_from.pop(file, None)


def _users_modules() -> dict[str, str]:
    """The file of each module that is loaded and not installed, by name. The main script is left out."""
    main, libraries = (
        sys.modules.get("__main__"),
        (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib")),
    )
    files = {
        n: getattr(m, "__dict__", {}).get("__file__") for n, m in list(sys.modules.items()) if m is not main
    }
    others = {
        n: file for n, file in files.items() if isinstance(file, str) and not file.startswith(libraries)
    }
    return {name: file for name, file in others.items() if not is_installed(file)}


def _has_changed(file: str) -> bool:
    """A module that was imported before the watch began is taken to be as its source is now."""
    if file not in _made_from:
        _note_source(file)
    return any(look_at(*each) != digest for each, digest in _made_from[file].items())


@functools.cache
def _watch_imports() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not is_written(arguments[2]) and (name := name_of(arguments[0])):
            _note_input("file", name, sys._getframe().f_back)
        elif event == "exec" and _is_users_module(arguments[0]):
            _note_source(arguments[0].co_filename)

    sys.addaudithook(hook)
    on_each_variable(functools.partial(_note_input, "variable"))


def _is_users_module(code: Any) -> bool:
    is_module = isinstance(code, CodeType) and code.co_name == "<module>"
    return is_module and code.co_filename.endswith(".py") and not is_installed(code.co_filename)


def _note_source(file: str) -> None:
    _made_from[file] = {("file", file): look_at("file", file)}


def _note_input(kind: str, name: str | None, frame: FrameType | None) -> None:
    """Note an input if the top level of a user's module is reading it, itself or through other functions."""
    while frame and frame.f_code.co_name != "<module>" and not is_in(frame, _NOT_THE_MODULE):
        frame = frame.f_back
    is_imported = frame and frame.f_back and is_in(frame.f_back, IMPORTERS)
    if frame and name and is_imported and frame.f_code.co_filename in _made_from:
        _made_from[frame.f_code.co_filename][kind, name] = look_at(kind, name)


def _root_of(module: str, file: str) -> Path:
    """The folder on Python's path from which a module was imported."""
    path = Path(file).resolve()
    depth = module.count(".") + (path.stem == "__init__")
    return path.parents[min(depth, len(path.parents) - 1)]


def _has_module(folder: Path, module: str) -> bool:
    top = module.partition(".")[0]
    return (folder / f"{top}.py").is_file() or (folder / top / "__init__.py").is_file()
