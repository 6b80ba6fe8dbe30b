"""What a worker does: load a packed study, and compute the spans of a task."""

import functools
import importlib.util
import io
import pickle
import pkgutil
import sys
import threading
import time
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from simstudy.engine.calls.snapshot import is_users_jitted, snapshot
from simstudy.engine.failures import describe
from simstudy.engine.modules import forget_outdated
from simstudy.engine.process import one_blas_thread
from simstudy.engine.simulate import Simulator, held_by
from simstudy.engine.tally import Span, Tally
from simstudy.errors import InputError
from simstudy.fingerprint.strict import StrictWalk
from simstudy.fingerprint.walk import GLOBAL_GENERATORS, Walk, is_installed
from simstudy.kernels import this_thread
from simstudy.study.study import Study

_CACHED: type = type(functools.cache(len))
_has_packed = threading.Event()


class Task(NamedTuple):
    """Spans to compute in order, until `seconds` have passed or the results take `room` bytes.

    A task with `seconds=0` stops after its first block.
    """

    spans: list[Span]
    seconds: float
    room: int
    brief: bool = False
    """Whether it is expected to end on time, so that it may queue on a worker behind another brief task."""
    losses: int = 0
    """How often its worker has died.

    After one loss it gets a worker to itself, and runs under supervision.
    """
    replay: bool = False
    """Whether it belongs to the replay check.

    Then each span gets `seconds`, and its cell is prepared anew.
    """


class Progress(NamedTuple):
    """The tally of a span, or of its beginning, and the seconds that it took."""

    tally: Tally
    seconds: float
    loaded: bool = False
    """Whether code was imported or compiled meanwhile, so that `seconds` say little about later spans."""


class Halt(NamedTuple):
    """A span whose first sample cannot be computed, and the reason. Its cell gets no further in this run."""

    span: Span
    why: str


class CannotLoadStudyError(RuntimeError):
    """This process cannot load the study, usually because a package is not installed."""


def compute(simulator: Simulator, task: Task) -> list[Progress | Halt]:
    """Compute a task, and return a result for each span that was reached before time or room ran out.

    Both limits are checked after each block, or after each sample of `per_replicate` code.
    """
    results: list[Progress | Halt] = []
    deadline, room = time.monotonic() + task.seconds, task.room
    with one_blas_thread():
        for position, span in enumerate(task.spans):
            simulator.watch.span = position
            if task.replay:
                simulator.source.cache_clear()
                deadline = time.monotonic() + task.seconds
            result = _attempt(simulator, span, deadline if task.seconds else -np.inf, room)
            results.append(result)
            room -= result.tally.nbytes if isinstance(result, Progress) else 0
            if room <= 0 or time.monotonic() > deadline:
                break
    return results


def _attempt(simulator: Simulator, span: Span, deadline: float, room: int) -> Progress | Halt:
    started, before = time.monotonic(), _code_loaded()
    try:
        tally = simulator.run(span, deadline, room)
    except (Exception, SystemExit) as error:
        return Halt(span, describe(error))
    return Progress(tally, time.monotonic() - started, _code_loaded() != before)


def _code_loaded() -> tuple[int, float]:
    return len(sys.modules), this_thread.seconds_loading


def pack(study: Study) -> bytes:
    """Pickle a study so that a worker can load it without the user's files.

    The user's own modules are pickled by value. Installed packages are only named.
    """
    _has_packed.set()
    lean = study.replace(attachments=None, exclude=None, source={})
    registered = cloudpickle.list_registry_pickle_by_value()
    walk, file = Walk(trust_revisions=False).through([*held_by(lean), lean.tolerate]), io.BytesIO()
    modules = [module for module in walk.modules if module.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(file).dump((lean, sorted(filter(_is_installed, walk.imports))))
        return file.getvalue()
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"the study cannot be sent to workers: {error}. Open files, locks and connections inside "
            "the function that uses them, or run in this process with workers=0."
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def unpack(packed: bytes) -> Study:
    """Load a packed study, and check that the packages which its functions import are installed here.

    Without that check, an import inside a function would fail in every replicate and be counted as its error.
    """
    if not _has_packed.is_set():  # Otherwise this is the driver's process, whose modules are the study's.
        forget_outdated()
    try:
        study, imports = pickle.loads(packed)
    except Exception as error:
        raise CannotLoadStudyError(f"{type(error).__name__}: {error}") from None
    if missing := [name for name in imports if not _is_installed(name)]:
        raise CannotLoadStudyError(f"it lacks {', '.join(missing)}")
    return study


def spare_copy(study: Study) -> Study:
    """Return a study to try in this process, without filling the caches that the run itself will use.

    The run would not read a cached file again, and so would not record it. A study that keeps nothing from
    one call to the next, or that cannot be copied, is returned as it is.
    """
    walk = StrictWalk(trust_revisions=False).through(held_by(study))
    if walk.is_opaque or not walk.remembers:  # A copy has only the values that the code names.
        return study
    try:
        return unpack(pack(study)).replace(exclude=study.exclude)
    except (InputError, CannotLoadStudyError):
        return study


def _is_installed(package: str) -> bool:
    return package in sys.modules or importlib.util.find_spec(package) is not None


class _Pickler(cloudpickle.Pickler):
    """Pickles global random generators by name, so that the worker uses its own instead of a copy.

    This matters for objects that hold one, as SciPy's distributions do. A function that the user has jitted
    is sent as its snapshot, since a worker that has seen it before would use its old machine code.
    One under `functools.cache` would be pickled by name, which fails for a script, so it gets a new cache.
    """

    def reducer_override(self, value: Any) -> Any:
        for name, generator in GLOBAL_GENERATORS.items():
            if value is generator:
                return pkgutil.resolve_name, (name,)
        if is_users_jitted(value):
            return snapshot(value).__reduce__()
        if isinstance(value, _CACHED) and _is_users(value):
            return _cached, (value.__wrapped__, value.cache_parameters())  # type: ignore[attr-defined]
        return super().reducer_override(value)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _is_users(cached: Any) -> bool:
    """Whether the user has put this cache around a function, so that no library has it under its name."""
    home = sys.modules.get(getattr(cached, "__module__", ""))
    is_library = is_installed(getattr(home, "__file__", None) or ".")
    return not (is_library and getattr(home, getattr(cached, "__name__", ""), None) is cached)
