"""A task: some spans of a study in, their tallies out.

A study as bytes that a worker can load without the user's files.
"""

import importlib.util
import io
import pickle
import pkgutil
import sys
import time
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from simstudy.engine.failures import describe
from simstudy.engine.process import one_blas_thread
from simstudy.engine.simulate import Simulator
from simstudy.engine.tally import Span, Tally
from simstudy.errors import InputError
from simstudy.fingerprint.walk import GLOBAL_GENERATORS, Walk
from simstudy.study.study import Study


class Task(NamedTuple):
    """Spans to work through in order, until `seconds` have passed or the results fill `room` bytes."""

    spans: list[Span]
    seconds: float
    room: int
    brief: bool = False
    """Whether it is known to end on time, so that it can queue behind another."""
    losses: int = 0
    """How often its worker has died. After one loss it gets a worker to itself, and runs apart."""
    replay: bool = False
    """Whether each span gets `seconds` of its own, and its cell is prepared anew."""


class Progress(NamedTuple):
    """The tally of a span, or of its beginning, and the time that it took."""

    tally: Tally
    seconds: float


class Halt(NamedTuple):
    """A span whose first sample cannot be computed."""

    span: Span
    why: str


def compute(simulator: Simulator, task: Task) -> list[Progress | Halt]:
    """A result for each span that was reached. Time and room are looked at after each piece."""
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
    started = time.monotonic()
    try:
        return Progress(simulator.run(span, deadline, room), time.monotonic() - started)
    except (Exception, SystemExit) as error:
        return Halt(span, describe(error))


def cut(span: Span, grain: int, pieces: int) -> list[Span]:
    """`span` in at most so many pieces, cut at multiples of `grain`."""
    first, end = span.start // grain, -(-span.stop // grain)
    step = -(-(end - first) // pieces)
    return [
        span._replace(start=max(at * grain, span.start), stop=min((at + step) * grain, span.stop))
        for at in range(first, end, step)
    ]


class UnfitError(RuntimeError):
    """This process cannot load the study."""


def pack(study: Study) -> bytes:
    lean = study.replace(attachments=None, exclude=None, source={})
    parts = [*(function for _, _, function in lean.functions()), *lean.factors.values(), lean.targets]
    registered = cloudpickle.list_registry_pickle_by_value()
    walk, file = Walk(trust_revisions=False).through([*parts, lean.tolerate]), io.BytesIO()
    modules = [module for module in walk.modules if module.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(file).dump((lean, sorted(filter(_is_here, walk.imports))))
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
    """A package that the study's functions import as they run must be there too, or they would all fail."""
    try:
        study, imports = pickle.loads(packed)
    except Exception as error:
        raise UnfitError(f"{type(error).__name__}: {error}") from None
    if missing := [name for name in imports if not _is_here(name)]:
        raise UnfitError(f"it lacks {', '.join(missing)}")
    return study


def _is_here(package: str) -> bool:
    return package in sys.modules or importlib.util.find_spec(package) is not None


class _Pickler(cloudpickle.Pickler):
    """What holds a global generator, as SciPy's distributions do, gets the worker's own and not a copy."""

    def reducer_override(self, value: Any) -> Any:
        for name, generator in GLOBAL_GENERATORS.items():
            if value is generator:
                return pkgutil.resolve_name, (name,)
        return super().reducer_override(value)
