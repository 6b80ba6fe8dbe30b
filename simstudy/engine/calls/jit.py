"""Compile the loops of `per_replicate(compile=True)` with Numba, and explain briefly when that fails.

Importing this module imports Numba, which is slow. Import it only when there is something to compile.
"""

import collections
import contextlib
import functools
import inspect
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted, overload

from simstudy.engine.failures import CompileError
from simstudy.kernels import linked, loading
from simstudy.study.estimate import NUMBERS, Estimate

_Figures = collections.namedtuple("_Figures", NUMBERS)  # type: ignore[misc]
_RETURNS = "it must return a number, (estimate, variance), or an Estimate of numbers"
_DECISION = "it gives true or false as p, and must give the p-value"
_TYPES: dict[Any, Any] = {}
_GLOBAL_STREAMS = re.compile(r"numba_get_(np|py)_random_state")
"""The symbols by which compiled code reaches Numba's global generators, which we cannot seed."""


def call(function: Any, named: Mapping[str, Any]) -> Any:
    """Compile `function` and call it once with the arguments `named`."""
    text = f"def loop({', '.join(named)}):\n    return function({', '.join(f'{n}={n}' for n in named)})"
    return loop(text, function, (), tuple(named.values()))(*named.values())


def loop(text: str, function: Any, tuples: tuple[tuple[str, type], ...], arguments: tuple[Any, ...]) -> Any:
    """Compile the function `loop` that `text` defines, for arguments of the types of `arguments`.

    The text may call the user's `function`, and the named tuples that `tuples` lists by name. Any failure
    to compile becomes a short `CompileError`.
    """
    try:
        return _compiled(text, function, tuples, tuple(map(_type_of, arguments)))
    except Exception as error:
        raise CompileError(
            f"Numba cannot compile {name_of(function)}{_place(error, function)}: {_gist(error)}. "
            "Rewrite that, or remove compile=True."
        ) from None


def _type_of(value: Any) -> Any:
    """`numba.typeof` with a cache, since it is too slow to ask for every argument of every block."""
    if type(value) is np.ndarray:
        key: Any = value.dtype, value.ndim, value.flags.num
    elif type(value) in (float, bool, str, np.random.Generator) or (type(value) is int and value < 2**63):
        key = type(value)
    else:
        return numba.typeof(value)
    if key not in _TYPES:
        _TYPES[key] = numba.typeof(value)
    return _TYPES[key]


def name_of(function: Any) -> str:
    return getattr(function, "__name__", type(function).__name__)


@functools.lru_cache(maxsize=256)
def _compiled(text: str, function: Any, tuples: tuple[tuple[str, type], ...], signature: tuple) -> Any:
    if not (isinstance(function, FunctionType) or is_jitted(function)):
        raise TypeError("it is not a plain Python function")
    known = {"function": _checked(function), "record": record, "stack": _stack, "reseed": _reseed}
    exec(text, namespace := {"__name__": __name__, **known, **dict(tuples)})
    with loading(), warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        compiled = numba.njit(namespace["loop"], error_model="numpy")
        entry = compiled.compile(signature)
        if _GLOBAL_STREAMS.search(compiled.inspect_llvm(signature)):
            raise TypeError(
                "it draws from a global generator, which no seed reaches in compiled code; use rng"
            )
    return entry


@functools.lru_cache(maxsize=256)
def _checked(function: Any) -> Any:
    """Compile a function and its helpers, so that an index out of bounds raises as it does in Python."""
    if is_jitted(function):
        return function
    return numba.njit(linked(function, _checked), error_model="numpy", boundscheck=True)


def _gist(error: Exception) -> str:
    """The line that says what went wrong, out of a message from Numba that may run to pages."""
    if isinstance(error, RecursionError):
        return "it calls itself"
    text = re.sub(r"\x1b\[\d*m| at 0x[0-9a-f]+| from '[^']*'", "", str(error))
    # Numba wraps the errors of `_record` in one of its own, and keeps only their text.
    if own := next((message for message in (_RETURNS, _DECISION) if message in text), None):
        return own
    if call := re.search(r">>> (.+)", text):
        return f"it has no version of {call[1]:.160}"
    lines = (line.strip() for line in text.splitlines())
    first = next((line for line in lines if line and not line.startswith("Failed in")), repr(error))
    return first[:200].rstrip(".:")


def _place(error: Exception, function: Any) -> str:
    """The line of the user's file that Numba's message points to, if it names one."""
    with contextlib.suppress(TypeError):
        name = re.escape(
            inspect.getfile(getattr(function, "py_func", function)).replace("\\", "/").rpartition("/")[2]
        )
        if found := re.search(rf'{name}(?:", line | \()(\d+)', str(error)):
            return f" (line {found[1]})"
    return ""


@overload(Estimate, strict=False)
def _estimate(*_: Any, **__: Any) -> Callable[..., Any]:
    """Let compiled code build an `Estimate`, as a named tuple of its numbers."""

    def figures(value=None, variance=None, low=None, high=None, se=None, df=None, p=None):  # type: ignore[no-untyped-def]
        return _Figures(value, variance, low, high, se, df, p)

    return figures


@overload(operator.getitem, prefer_literal=True)
def _by_key(items, key):  # type: ignore[no-untyped-def]
    """Let compiled code write `data["y"]` where a named tuple stands for a dict."""
    keys = getattr(getattr(items, "instance_class", None), "_keys", ())
    if isinstance(key, numba.types.StringLiteral) and key.literal_value in keys:
        position = keys.index(key.literal_value)
        return lambda items, key: items[position]
    return None


def record(result: Any, figures: np.ndarray, given: np.ndarray, i: int) -> None:
    """Put a result into column `i` of `figures`, and mark its rows as `given`. `_record` implements it."""


@overload(record, strict=False)
def _record(result: Any, figures: Any, given: Any, i: Any) -> Callable[..., None]:
    """Write the code of `record` for the type of result that the estimator returns."""
    types = numba.types
    is_estimate = getattr(result, "instance_class", None) is _Figures
    is_pair = isinstance(result, types.BaseAnonymousTuple) and len(result) == 2
    parts = (
        {f"result[{row}]": kind for row, kind in enumerate(result)}
        if is_estimate or is_pair
        else {"result": result}
    )
    lines = ["def put(result, figures, given, i):"]
    for row, (part, kind) in enumerate(parts.items()):
        if NUMBERS[row] == "p" and isinstance(kind, types.Boolean):
            raise numba.TypingError(_DECISION)
        if isinstance(kind, types.Integer | types.Float | types.Boolean):
            lines.append(f"    figures[{row}, i], given[{row}] = {part}, True")
        elif not (is_estimate and kind == types.none):
            raise numba.TypingError(_RETURNS)
    exec("\n".join(lines), namespace := dict[str, Any](__name__=__name__))
    return namespace["put"]


@numba.njit
def _stack(part: Any, stacked: np.ndarray, i: int) -> None:
    """Copy one sample into row `i` of `stacked`."""
    values = np.asarray(part)
    if values.shape != stacked.shape[1:]:
        raise ValueError("a compiled generator must give all samples the same shape; remove compile=True")
    room, flat = stacked.reshape(-1), values.ravel()
    for k in range(len(flat)):
        room[i * len(flat) + k] = flat[k]


@numba.njit
def _reseed(rng: np.random.Generator, state: np.ndarray, keys: np.ndarray, i: int) -> None:
    """Seed as SFC64 does: set three words and a counter of 1, drop a half-used number, step 12 times."""
    state[0], state[1], state[2], state[3], state[4] = keys[i, 0], keys[i, 1], keys[i, 2], 1, 0
    for _ in range(12):
        rng.random()
