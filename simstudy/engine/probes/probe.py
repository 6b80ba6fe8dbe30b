"""What all probes share: calls that leave no trace in a run's results, a time limit, and arrays of data."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from simstudy.engine.calls.context import Call, Place, Watch
from simstudy.engine.data import SPARE_BLOCK, DataSource
from simstudy.engine.failures import CrashError, NotTriedError, WarningLog
from simstudy.engine.replicates import parts_of, rebuilt, stack
from simstudy.kernels import this_thread

_WAITING = 5
"""Time counts as CPU time, or as this fraction of the time that has passed if the code mostly waits."""


class Inconclusive(BaseException):
    """Ends a probe that cannot tell. It is no `Exception`, so that it is never counted as a failure."""


def clock() -> float:
    """The seconds that this thread has worked, apart from compiling, with some weight given to waiting."""
    waited = (time.monotonic() - this_thread.seconds_loading) / _WAITING
    return time.thread_time() - this_thread.seconds_loading + waited


@contextlib.contextmanager
def probing(source: DataSource, log: WarningLog, deadline: float = math.inf) -> Iterator[DataSource]:
    """Yield a copy of `source` for a probe. Its warnings are dropped, and any exception ends it in silence.

    No call begins once `clock()` has passed `deadline`.
    """
    context = dataclasses.replace(source.context, watch=_ProbeWatch(source.context.watch, deadline))
    new, messages = log.take(), dict(log.messages)
    try:
        with contextlib.suppress(Exception, SystemExit, Inconclusive):
            yield dataclasses.replace(source, context=context)
    finally:
        log.new, log.messages = new, messages


def spare_block(source: DataSource, number: int = 0) -> Any:
    """A block of data that belong to no replicate. Each `number` gives another."""
    block = SPARE_BLOCK - number
    generate = source.caller(block)
    if not source.generate.bound.looped:
        return generate(block)
    samples = []
    for row in range(source.size):
        with contextlib.suppress(Exception):  # The study may tolerate it. Other samples then fill the block.
            samples.append(mapped(generate(block * source.size + row), _copied))
    return stack([samples[row % len(samples)] for row in range(source.size)])


def arrays_in(data: Any) -> list[Any]:
    """The parts of the data that hold no further parts. A list counts as one, since it holds samples."""
    parts = None if isinstance(data, list) else parts_of(data)
    return [data] if parts is None else [array for part in parts.values() for array in arrays_in(part)]


def mapped(data: Any, change: Callable[[Any], Any]) -> Any:
    """The data with `change` applied to each of their `arrays_in`, in order."""
    parts = None if isinstance(data, list) else parts_of(data)
    return change(data) if parts is None else rebuilt(data, [mapped(part, change) for part in parts.values()])


def shape_of(array: Any) -> tuple[int, ...]:
    """The shape of an array or data frame, or that of a list if all its items are like the first."""
    if isinstance(array, list):
        return (len(array), *(shape_of(array[0]) if array else ()))
    shape = getattr(array, "shape", ())
    return shape if isinstance(shape, tuple) else ()


def _copied(array: Any) -> Any:
    """A generator may fill the same array in every call."""
    return array.copy() if isinstance(array, np.ndarray) else array


class _ProbeWatch(Watch):
    """Reports a probe's calls at a place of their own, so that a hang is not blamed on a replicate."""

    def __init__(self, watch: Watch, deadline: float) -> None:
        super().__init__()
        self._watch, self._deadline = watch, deadline

    def around(self, call: Call, place: Place) -> Call:
        watched = self._watch.around(call, place._replace(cell=f"{place.cell} (a check for slips)".strip()))

        def probe(*arguments: Any) -> Any:
            if clock() > self._deadline:
                raise Inconclusive
            try:
                return watched(*arguments)
            except (TimeoutError, CrashError, NotTriedError, MemoryError):
                raise Inconclusive from None

        return probe
