"""List the values that a function names, in its own code and in that of the user's helpers."""

from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any

from simstudy.fingerprint.code import global_names, nested
from simstudy.fingerprint.walk import is_installed


def values_reached(function: Any) -> Iterator[tuple[str, Any]]:
    """Yield `function`, and by name each value that it may read, directly or through the user's functions.

    Of a module, only the attributes that the code names are followed. Classes and other objects are yielded,
    and are not entered.
    """
    entered: set[Any] = set()

    def visit(name: str, value: Any, names: frozenset[str]) -> Iterator[tuple[str, Any]]:
        yield name, value
        if isinstance(value, ModuleType) and (value, names) not in entered:
            entered.add((value, names))
            for attribute in sorted(names & vars(value).keys()):
                yield from visit(attribute, vars(value)[attribute], names)
        elif (plain := users_function(value)) and plain not in entered:
            entered.add(plain)
            for each in [*globals_of(plain).items(), *closure_of(plain).items(), *_defaults_of(plain)]:
                yield from visit(*each, names_in(plain))

    return visit("", function, frozenset())


def users_function(value: Any) -> FunctionType | None:
    """The Python function that `value` is, or that Numba compiles for it, if the user wrote it."""
    plain = (
        value.py_func if type(value).__module__.startswith("numba.") and hasattr(value, "py_func") else value
    )
    if not isinstance(plain, FunctionType):
        return None
    file = plain.__code__.co_filename
    return None if file.startswith("<frozen") or is_installed(file) else plain


def names_in(function: FunctionType) -> frozenset[str]:
    """The names of the global variables and the attributes in a function's code."""
    return frozenset(name for part in nested(function.__code__) for name in part.co_names)


def globals_of(function: FunctionType) -> dict[str, Any]:
    """The global variables that a function loads."""
    known = function.__globals__
    return {name: known[name] for name in global_names(function.__code__) if name in known}


def closure_of(function: FunctionType) -> dict[str, Any]:
    """The variables of a function's closure, with None for any that has not been assigned yet."""
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:
            found[name] = None
    return found


def _defaults_of(function: FunctionType) -> list[tuple[str, Any]]:
    by_position = [("default", value) for value in function.__defaults__ or ()]
    return [*by_position, *(function.__kwdefaults__ or {}).items()]
