"""Copy a function together with the values that it names, so that its machine code cannot go stale.

Numba takes global variables, closures and the attributes of modules for constants, and never looks at them
again. So a user's function is never compiled itself. Its snapshot is, and it gets a new snapshot whenever
one of those values has changed. Where Python code calls a function that the user has jitted, that one is
compiled again instead.
"""

import contextlib
import sys
import threading
import weakref
from collections import OrderedDict
from collections.abc import Hashable
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from simstudy.fingerprint.hashes import fingerprint
from simstudy.fingerprint.walk import Walk
from simstudy.kernels import is_helper
from simstudy.study.named import closure_of, globals_of, names_in, users_function, values_reached

_STAND_IN = "snapshot of "
_MOST_KEPT = 64
_snapshots: OrderedDict[Hashable, Any] = OrderedDict()
"""The latest snapshots, by all that went into them."""
_compiled_from: "weakref.WeakKeyDictionary[Any, Hashable]" = weakref.WeakKeyDictionary()
"""For each jitted function of the user's that a run has met, all that went into its machine code."""
_lock = threading.RLock()


def snapshot(function: Any) -> Any:
    """A copy of a plain or jitted function as it is now. While nothing changes, it is the same object."""
    if not users_function(function):
        return function
    key = _ingredients(function)
    with _lock:
        if key not in _snapshots:
            _snapshots[key] = _Copier().function(function)
        _snapshots.move_to_end(key)
        if len(_snapshots) > _MOST_KEPT:
            _snapshots.popitem(last=False)
        return _snapshots[key]


def refresh_jitted(parts: list[Any]) -> None:
    """Compile again each jitted function that `parts` reach, unless its values are known to be the same."""
    keys: dict[Any, Hashable] = {}

    def refresh(jitted: Any) -> Hashable:
        """A function comes after those that it calls, since its machine code includes theirs."""
        if jitted not in keys:
            keys[jitted] = None
            called = [*_jitted_in(jitted.py_func), *_jitted_arguments(jitted)]
            keys[jitted] = key = _ingredients(jitted), tuple(map(refresh, called))
            if jitted.signatures and _compiled_from.get(jitted) != key:
                jitted.recompile()
            _compiled_from[jitted] = key
        return keys[jitted]

    for jitted in _jitted_in(parts):
        with _lock:
            refresh(jitted)


def is_users_jitted(value: Any) -> bool:
    """Whether `value` is a function that the user has decorated with `numba.njit` or `numba.jit`."""
    return type(value).__name__ == "CPUDispatcher" and users_function(value) is not None


def _jitted_in(part: Any) -> list[Any]:
    """The user's jitted functions that `part` names or holds, in whatever container or object."""
    if "numba" not in sys.modules:
        return []
    return list(filter(is_users_jitted, Walk(trust_revisions=False).through(part).jitted))


def _jitted_arguments(jitted: Any) -> list[Any]:
    """The user's jitted functions that have been passed to this one, and so were compiled into it."""
    found = []
    for kind in (kind for signature in jitted.signatures for kind in signature):
        with contextlib.suppress(AttributeError, ReferenceError):
            found.append(kind.dispatcher)
    return list(filter(is_users_jitted, found))


def _ingredients(function: Any) -> Hashable:
    return tuple((name, _identity(value)) for name, value in values_reached(function))


def _identity(value: Any) -> Hashable:
    """All that shapes machine code in one value. What a function or module holds is listed separately."""
    if is_users_jitted(value):
        return value.py_func.__code__, repr(_options(value))
    if plain := users_function(value):
        return plain.__code__
    if isinstance(value, ModuleType):
        return value.__name__.removeprefix(_STAND_IN)
    if isinstance(value, tuple):
        return type(value).__name__, getattr(value, "_fields", ()), *map(_identity, value)
    if isinstance(value, str | np.generic | np.ufunc):
        return repr(value)
    return getattr(value, "__module__", None), fingerprint(value)


def _options(jitted: Any) -> dict[str, Any]:
    """The arguments of `numba.jit` that give such a function again, though without a cache on disk."""
    signatures = None if getattr(jitted, "_can_compile", True) else jitted.nopython_signatures
    return {"signature_or_function": signatures, "locals": jitted.locals, **jitted.targetoptions}


class _Copier:
    """Makes one snapshot. Each function is copied once, even if it calls itself."""

    def __init__(self) -> None:
        self._copies: dict[Any, Any] = {}

    def copy(self, value: Any, names: frozenset[str] = frozenset()) -> Any:
        """Copy a value that is named in code whose attributes are `names`."""
        if isinstance(value, np.ndarray):  # Machine code points to a large array, and holds no copy of it.
            return value.copy(order="K")
        if type(value) is tuple:
            return tuple(self.copy(item, names) for item in value)
        if isinstance(value, ModuleType):
            return self._module(value, names)
        return self.function(value) if is_users_jitted(value) else value

    def function(self, original: Any) -> Any:
        """Copy a plain or jitted function, and the plain helpers that will be compiled with it.

        Any other plain function stays as it is, since Numba may know it by an overload.
        """
        if original in self._copies:
            return self._copies[original]
        plain = getattr(original, "py_func", original)
        names, enclosed = names_in(plain), closure_of(plain)
        cells = tuple(CellType() for _ in enclosed)
        defaults = self.copy(plain.__defaults__)
        copy = FunctionType(plain.__code__, dict(plain.__globals__), plain.__name__, defaults, cells)
        copy.__module__, copy.__kwdefaults__ = plain.__module__, plain.__kwdefaults__
        made, signatures = copy, None
        if original is not plain:
            import numba

            options = _options(original)
            signatures = options.pop("signature_or_function")
            made = numba.jit(**options)(copy)
        self._copies[original] = made
        for name, value in globals_of(plain).items():
            is_linked = original is plain and is_helper(value, plain)
            copy.__globals__[name] = self.function(value) if is_linked else self.copy(value, names)
        for cell, value in zip(cells, enclosed.values(), strict=True):
            cell.cell_contents = self.copy(value, names)
        if signatures:
            for signature in signatures:
                made.compile(signature)  # type: ignore[attr-defined]
            made.disable_compile()  # type: ignore[attr-defined]
        return made

    def _module(self, module: ModuleType, names: frozenset[str]) -> ModuleType:
        """The module itself or, if any of the attributes that are named has to be copied, a stand-in."""
        if (module, names) not in self._copies:
            self._copies[module, names] = module
            held = vars(module)
            copies = {name: self.copy(held[name], names) for name in names & held.keys()}
            if any(copy is not held[name] for name, copy in copies.items()):
                self._copies[module, names] = stand_in = ModuleType(_STAND_IN + module.__name__)
                vars(stand_in).update(copies)
        return self._copies[module, names]
