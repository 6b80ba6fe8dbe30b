"""Notice that a module of the user's has been edited since a process imported it.

Python imports a module once. A process that reads a study's file twice, or a worker that serves several runs,
would otherwise go on with the old code.
"""

import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

_sources: dict[str, tuple[ModuleType, bytes | None]] = {}
"""By name, each of the user's modules that has been met, with its file's content at that time."""


def remember(modules: Iterable[ModuleType]) -> None:
    """Note the source of those of these modules that have not been met before."""
    for module in modules:
        if _sources.get(module.__name__, (None,))[0] is not module:
            _sources[module.__name__] = module, _source_of(module)


def forget_outdated(folder: Path | None = None) -> None:
    """Let the modules that have been met be imported afresh, if any of them is out of date.

    A module is out of date if its file has been edited, or if `folder` has another module of that name. The
    modules near it go too, since they may hold its old functions.
    """
    loaded = {name: entry for name, entry in _sources.items() if sys.modules.get(name) is entry[0]}
    roots = {
        _root_of(module)
        for module, source in loaded.values()
        if source != _source_of(module) or (folder and _is_shadowed(module, folder))
    }
    for name, (module, _) in loaded.items():
        if name != "__main__" and _root_of(module) in roots:
            del sys.modules[name], _sources[name]


def _source_of(module: ModuleType) -> bytes | None:
    try:
        return Path(module.__file__ or "").read_bytes()
    except (AttributeError, OSError):
        return None


def _root_of(module: ModuleType) -> Path | None:
    """The folder on Python's path from which a module was imported."""
    if not (file := getattr(module, "__file__", None)):
        return None
    path = Path(file).resolve()
    depth = module.__name__.count(".") + (path.stem == "__init__")
    return path.parents[min(depth, len(path.parents) - 1)]


def _is_shadowed(module: ModuleType, folder: Path) -> bool:
    top = module.__name__.partition(".")[0]
    has_own = (folder / f"{top}.py").is_file() or (folder / top / "__init__.py").is_file()
    return has_own and _root_of(module) not in (folder, None)
