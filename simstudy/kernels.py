"""Kernels: loops that Numba compiles when they are first called, and that are kept on disk for later runs.

A kernel takes arrays and numbers, changes none of them, and returns new ones. It may call plain functions
of its own package, which are compiled into it. It may not call another kernel. Numba is slow to import, so
it is imported only when the first kernel is called.
"""

import contextlib
import functools
import hashlib
import logging
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

from simstudy.study.named import globals_of

F = TypeVar("F", bound=Callable[..., Any])

log = logging.getLogger("simstudy")
_one_at_a_time = threading.RLock()


class _ThreadState(threading.local):
    """What compiling needs to know about the thread that it runs in."""

    seconds_loading = 0.0
    """The CPU time that went into compiling and loading. It is left out of the estimators' timings."""
    tell: Callable[[str], None] | None = None
    """In a worker, the function that sends a message to the driver."""
    untimed: Callable[[], AbstractContextManager[Any]] = contextlib.nullcontext
    """Makes a context in which the clock of `--timeout` is stopped, so that compiling does not count."""


this_thread = _ThreadState()


def kernel(function: F) -> F:
    """Make `function` a kernel, which is compiled once for each combination of its arguments' types.

    Arithmetic follows IEEE 754: 1/0 is inf, and the compiler never assumes that a value is not NaN. A boolean
    array arrives as 0 and 1.
    """
    loaded: dict[tuple[Any, ...], Callable[..., Any]] = {}

    @functools.wraps(function)
    def call(*given: Any) -> Any:
        arguments = [_plain(a) if isinstance(a, np.ndarray) else a for a in given]
        kinds = tuple([(a.dtype, a.ndim) if type(a) is np.ndarray else type(a) for a in arguments])
        if kinds not in loaded:
            with loading():
                loaded[kinds] = _load(function, tuple(map(_type_of, arguments)))
        return loaded[kinds](*arguments)

    return cast(F, call)


def sums_in_any_order(function: F) -> F:
    """Let the compiler reorder this function's arithmetic, so that its sums use vector instructions.

    The order is fixed by the machine code, so the bits are the same in every run on one kind of processor.
    """
    function.fastmath = {"reassoc", "contract"}  # type: ignore[attr-defined]
    return function


@contextlib.contextmanager
def loading() -> Iterator[None]:
    """A context for compiling or loading code. It admits one thread at a time, and is not timed."""
    began = time.thread_time()
    try:
        with this_thread.untimed(), _one_at_a_time:
            yield
    finally:
        this_thread.seconds_loading += time.thread_time() - began


def working_time() -> float:
    """This thread's CPU time, apart from compiling and loading."""
    return time.thread_time() - this_thread.seconds_loading


def start_numba() -> None:
    """Do most of the work of loading a first kernel. A worker calls this while its cluster is starting."""
    from numba.core.registry import cpu_target

    cpu_target.target_context.refresh()


@functools.cache
def announce(message: str) -> None:
    """Tell the user something, at most once in each process."""
    (this_thread.tell or log.info)(message)


@functools.cache
def _load(function: FunctionType, signature: tuple[Any, ...]) -> Callable[..., Any]:
    """Load a kernel from the cache, compiling it if it is not there. Without a usable cache, just compile."""
    import filelock

    digest = hashlib.blake2b(repr([*_ingredients(function), signature]).encode(), digest_size=8).hexdigest()
    name = f"{function.__name__.strip('_')}_{digest}"
    if (root := cache_folder()) is not None:
        with contextlib.suppress(OSError, NotImplementedError), filelock.FileLock(root / f"{name}.lock"):
            try:
                return _compile(function, signature, name, root)
            except Exception:
                # A crash may have cut a cached file short. A fault in the kernel itself is raised again.
                shutil.rmtree(root / name, ignore_errors=True)
                return _compile(function, signature, name, root)
    return _compile(function, signature, name, None)


@functools.cache
def cache_folder() -> Path | None:
    """The folder for compiled kernels, or None if it cannot be written to.

    It is never inside the installed package, which may be read-only.
    """
    with contextlib.suppress(OSError, RuntimeError):
        base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(base, "simstudy-kernels")
        folder.mkdir(parents=True, exist_ok=True)
        return folder if os.access(folder, os.W_OK) else None
    return None


def _compile(function: FunctionType, signature: tuple[Any, ...], name: str, root: Path | None) -> Any:
    """Compile with Numba's own cache in the folder `root / name`, and tell the user if that takes work."""
    import numba
    from numba.core import event

    later = f"Later runs load them from {root}." if root else "Set NUMBA_CACHE_DIR to a folder to keep them."

    class Announcer(event.Listener):
        def on_start(self, event: Any) -> None:
            announce(f"Compiling the loops that this study uses, in up to half a minute. {later}")

        def on_end(self, event: Any) -> None:
            pass

    copy = linked(function, _inlined)
    copy.__qualname__ = name  # Machine code is found by name, so no two kernels may share one.
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, str(root / name) if root else ""
    try:
        compiled = numba.njit(copy, cache=root is not None, nogil=True, **_options(function))
    finally:
        config.CACHE_DIR = usual
    with event.install_listener("numba:compile", Announcer()):
        return compiled.compile(signature) if hasattr(compiled, "compile") else function


def linked(function: FunctionType, compiled: Callable[[FunctionType], Any]) -> FunctionType:
    """A copy of `function` that calls the `compiled` form of its helpers."""
    helpers = {
        name: compiled(value) for name, value in globals_of(function).items() if is_helper(value, function)
    }
    copy = FunctionType(
        function.__code__, function.__globals__ | helpers, None, function.__defaults__, function.__closure__
    )
    copy.__module__, copy.__kwdefaults__ = function.__module__, function.__kwdefaults__
    return copy


@functools.cache
def _inlined(helper: FunctionType) -> Any:
    """Compile a helper inline, so that a fresh kernel and one from the cache have the same machine code."""
    import numba

    options: dict[str, Any] = _options(helper) | {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(linked(helper, _inlined), **options)


def _options(function: FunctionType) -> dict[str, Any]:
    return {
        "error_model": "numpy",
        "fastmath": getattr(function, "fastmath", False),
        "no_cfunc_wrapper": True,
    }


def _ingredients(function: FunctionType) -> Iterator[Any]:
    """All that shapes the machine code, as a key for the cache. Numba would miss a change in another file."""
    code = function.__code__
    yield sys.version, code.co_code, code.co_consts, code.co_names, sorted(getattr(function, "fastmath", ()))
    for _, value in globals_of(function).items():
        if is_helper(value, function):
            yield from _ingredients(value)
        else:
            yield value if isinstance(value, int | float | tuple) else getattr(value, "_fields", None)


def is_helper(value: Any, caller: FunctionType) -> bool:
    """Whether `value` is a plain function of the caller's own package."""
    package = caller.__module__.partition(".")[0]
    return isinstance(value, FunctionType) and value.__module__.partition(".")[0] == package


def _plain(array: np.ndarray) -> np.ndarray:
    """An array as a kernel gets it: contiguous, and with a mask as 0 and 1.

    Multiplying by a boolean would compile to a branch, which the processor cannot predict.
    """
    array = np.asarray(array, order="C")
    return array.view(np.uint8) if array.dtype.kind == "b" else array


def _type_of(argument: Any) -> Any:
    """Numba's type of an argument. All arrays count as read-only, so that one compilation serves for all."""
    import numba

    found = numba.typeof(argument)
    return found.copy(readonly=True, layout="C") if isinstance(argument, np.ndarray) else found
