"""The walk whose hashes today's stores hold. It sorts what it meets by how much a difference proves.

- The user's code and plain data are *certain*: if they differ, the part has changed.
- The *state* inside a library's objects proves a change only while the libraries keep their versions.
- The *context*, such as what a model has fitted, proves nothing, but is a reason to check by running.
- What cannot be hashed at all makes the part *opaque*, and it is then always checked by running.
"""

import contextlib
import functools
import importlib.metadata
import itertools
import os
import sys
import threading
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import numpy as np

from simstudy.fingerprint import code
from simstudy.fingerprint.walk import Token, Walk, is_model, is_pandas, members

_LOOKUPS = {"eval", "exec", "globals", "locals", "__import__", "import_module", "run_path"}
"""The names by which code can reach values that it does not name."""
_LOCKS = (type(threading.Lock()), type(threading.RLock()))


class StrictWalk(Walk):
    """One walk through a part. Call `digest` first, and then `state_digest` and `context_digest`."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.paths: list[str] = []
        """The absolute paths that were met, in order. Only the names of their files are hashed."""
        self.is_opaque = False
        self.remembers = False
        """Whether its code may keep what it has read in one call, to use it in another."""
        self.is_foreign = False
        """Whether it holds any code but simstudy's own."""
        self._packages: set[str] = set()
        self._state: list[Any] = []
        self._context: list[Any] = []

    @property
    def libraries(self) -> dict[str, str]:
        """The version of each installed library that was met."""
        names = (self._packages | self.imports) - {"simstudy", *sys.stdlib_module_names}
        return {name: version for name in sorted(names) if (version := self._version(name))}

    def state_digest(self) -> str:
        """The hash of the state inside the objects of libraries, or "" if there are none."""
        return self._digest_of_all(self._state)

    def context_digest(self) -> str:
        return self._digest_of_all(self._context)

    def _digest_of_all(self, waiting: list[Any]) -> str:
        """Hash the values that were set aside, and those that are set aside on the way."""
        digests = []
        while waiting:
            values, waiting[:] = list(waiting), []
            digests.append(self.digest(values))
        return self.digest(digests) if digests else ""

    def _tokens(self, value: Any) -> Iterator[Token]:
        if isinstance(value, np.ma.MaskedArray):
            yield from self._tokens(["masked", value.data, np.ma.getmaskarray(value)])
        elif isinstance(value, set | frozenset):
            yield from self._tokens(sorted(value, key=lambda item: Walk().digest(item)))
        else:
            if isinstance(value, np.ndarray) and value.dtype.names:
                yield repr(value.dtype.descr).encode()
            yield from super()._tokens(value)

    def _scalar(self, value: Any) -> Any:
        hashed = super()._scalar(value)
        if isinstance(value, str | PurePath) and hashed != value and PurePath(value).is_absolute():
            self.paths.append(str(value))
        return hashed

    def _contents(self, value: Any) -> Any:
        if value is os.environ:  # The variables that are read are recorded as the study runs.
            return "the environment"
        if isinstance(value, functools.partial):
            return [type(value), value.func, value.args, sorted(value.keywords.items())]
        if type(value).__module__ == "joblib.memory" and hasattr(value, "func"):  # It keeps line numbers.
            self.remembers = True
            return ["kept on disk", value.func]
        if isinstance(value, ModuleType) and not self._is_users(value.__name__):
            self._note_library(value.__name__)
        if isinstance(value, BuiltinFunctionType | np.ufunc) and not _is_bound(value):
            self._note_library(getattr(value, "__module__", None) or "numpy", is_code=True)
            return [value.__name__, self._reduced(value) if value.__name__.endswith("(vectorized)") else None]
        if isinstance(value, functools.cached_property) or hasattr(type(value), "cache_clear"):
            self.remembers = True
        if not isinstance(value, FunctionType | type | ModuleType) and hasattr(type(value), "__get__"):
            if self._is_users(type(value).__module__):
                return self._instance(value)
            if hasattr(value, "targetoptions"):  # These are Numba's, such as fastmath.
                self._state.append(value.targetoptions)
        return super()._contents(value)

    def _function(self, function: FunctionType) -> Any:
        home = str(function.__globals__.get("__name__"))
        if not self._is_users(home):
            self._note_library(function.__module__ or home, is_code=True)
        self.is_foreign |= not home.startswith("simstudy.")
        return super()._function(function)

    def _code(self, function: FunctionType, closure: list[Any]) -> tuple[Any, list[Any], list[str]]:
        text, found, names = super()._code(function, closure)
        held, inner = function.__globals__, list(code.nested(function.__code__))
        if not self.by_source:  # The instructions do not say which of them a `try` covers.
            text = [text, [each.co_exceptiontable for each in inner]]
        named = code.global_names(function.__code__)
        found += [held[n] for n in sorted(named) if n in held and n.startswith("__") and not n.endswith("__")]
        if "__file__" in named and "__file__" in held:
            self.paths.append(os.path.abspath(held["__file__"]))  # noqa: PTH100
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        self.remembers |= _stores_outside(function) or any(map(_is_empty_container, [*found, *defaults]))
        self.is_opaque |= _looks_up(named, names)
        return text, found, [*names, "vars"] if _hands_on_module(function, closure) else names

    def _class(self, cls: type) -> Any:
        if not self._is_users(cls.__module__):
            self._note_library(cls.__module__)
        return super()._class(cls)

    def _written_in(self, cls: type) -> Iterator[tuple[str, Any]]:
        """From Python 3.14, a class keeps its annotations in a function, which knows the line numbers."""
        return (item for item in super()._written_in(cls) if not item[0].startswith("__annotate"))

    def _instance(self, value: Any) -> Any:
        if is_model(value):
            self._context.append(members(value))
            self.is_foreign = True
        elif is_pandas(value):
            kinds = [repr(dtype) for dtype in (value.dtypes if value.ndim == 2 else [value.dtype])]
            self._state.append(kinds)
            self._note_library("pandas")
            names = [value.name if value.ndim == 1 else None, [list(axis.names) for axis in value.axes]]
            return [names, super()._instance(value)]
        return super()._instance(value)

    def _reduced(self, value: Any) -> Any:
        if isinstance(value, _LOCKS):
            return "a lock"
        home, reduced = type(value).__module__, super()._reduced(value)
        if not isinstance(value, Mapping | np.ufunc) and not _can_be_reduced(value):
            self.is_opaque = self.is_foreign = True
        package = home.partition(".")[0]
        if self._is_users(home) or package in ("simstudy", *sys.stdlib_module_names):
            return reduced
        self._state.append(reduced)
        self._note_library(home, is_code=callable(value))
        return f"an object of {package}"

    def _note_library(self, module: str, is_code: bool = False) -> None:
        """Note a library's package. The module of its function is state, since libraries move their code."""
        self._packages.add(package := module.partition(".")[0])
        if is_code and package != "simstudy":
            self._state.append(module)
            self.is_foreign = True

    def _version(self, package: str) -> str:
        """A package that is imported only inside a function may not be loaded, so it is never asked."""
        loaded = sys.modules.get(package) if package in self._packages else None
        return str(getattr(loaded, "__version__", "")) or _installed_version(package)


@functools.cache
def _installed_version(package: str) -> str:
    with contextlib.suppress(importlib.metadata.PackageNotFoundError, ValueError):
        return importlib.metadata.version(package)
    return ""


def _is_bound(function: Any) -> bool:
    """Whether a built-in function is the method of some object, such as `table.get`."""
    return not isinstance(getattr(function, "__self__", None), ModuleType | None)


def _can_be_reduced(value: Any) -> bool:
    try:
        value.__reduce_ex__(4)
    except Exception:
        return False
    return True


def _is_empty_container(value: Any) -> bool:
    return isinstance(value, dict | list | set) and not value


def _looks_up(global_names: list[str], attributes: list[str]) -> bool:
    """Whether code may reach values by a name that it computes. A method called `eval` is harmless."""
    return bool(_LOOKUPS & {*global_names} or {"import_module", "run_path", "modules"} & {*attributes})


def _stores_outside(function: FunctionType) -> bool:
    """Whether a function assigns to a global variable, to one of its closure, or to an attribute."""
    return any(
        step.opname in ("STORE_GLOBAL", "STORE_ATTR")
        or (step.opname == "STORE_DEREF" and step.argval in function.__code__.co_freevars)
        for step in code.steps_of(function.__code__)
    )


def _hands_on_module(function: FunctionType, closure: list[Any]) -> bool:
    """Whether a function uses a module other than by taking an attribute, so that any member may matter."""
    values = function.__globals__ | dict(zip(function.__code__.co_freevars, closure, strict=True))
    return any(
        step.opname in ("LOAD_GLOBAL", "LOAD_DEREF")
        and following.opname not in ("LOAD_ATTR", "LOAD_METHOD")
        and isinstance(values.get(step.argval), ModuleType)
        for step, following in itertools.pairwise(code.steps_of(function.__code__))
    )
