"""Call a study's functions for one cell, giving each its own random stream.

Every call passes through a `Watch`, which knows the call that is under way. The runner can then name a call
that never returns.
"""

import copy
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from simstudy.engine.calls.snapshot import is_users_jitted, snapshot
from simstudy.engine.failures import CompileError
from simstudy.engine.global_rng import GlobalGenerators
from simstudy.kernels import loading
from simstudy.study.arguments import ByName
from simstudy.study.labels import tidy
from simstudy.study.streams import Streams

Call = Callable[..., Any]
"""A function that is ready to be called. It takes the number of its block or replicate, then any data."""


@dataclass(frozen=True, eq=False)
class StudyFunction:
    """One of a study's functions, such as its generator or an estimator."""

    bound: ByName
    """The function, with the arguments that it asks for."""
    purpose: str
    """The text that keys its random streams, such as "generate" or "estimator mean"."""
    generators: Sequence[Any] = ()
    """The random generators that its code holds, for instance in a global variable."""
    labels: tuple[str, ...] | None = None
    """The labels of an estimator that returns a result for each of several."""

    @property
    def is_sequential(self) -> bool:
        """Whether its replicates draw in turn from their block's stream, as in stores of format 1."""
        return self.bound.sequential and "rng" in self.bound.names

    @cached_property
    def snapshot(self) -> Any:
        """The copy of the function that is compiled, with the values that it named when the run began."""
        with loading():
            return snapshot(self.bound.function)

    def in_python(self) -> "StudyFunction":
        """A compiled function as one that is looped in Python, with the same random streams."""
        bound = copy.copy(self.bound)
        bound.function = getattr(self.snapshot, "py_func", self.snapshot)
        bound.compiled, bound.looped = False, True
        return replace(self, bound=bound)


@dataclass(frozen=True, eq=False)
class CellContext:
    """What all the calls in one cell have in common."""

    streams: Streams
    arguments: Mapping[str, Any]
    """The cell's levels and, once `prepare` has run, the `setting`."""
    generators: Sequence[Any]
    """The random generators that the levels and the setting hold."""
    global_rng: GlobalGenerators
    watch: "Watch"

    def call(self, function: StudyFunction, block: int, *data: Any, **given: Any) -> Any:
        """Call a function of a whole block once, and return its result."""
        return self.caller(function, block, **given)(block, *data)

    def caller(self, function: StudyFunction, block: int, **given: Any) -> Call:
        """Prepare the calls of `function` in one block, doing once whatever they share.

        A vectorized function is then called with the number of the block. A looped one is called with the
        number of its sample or replicate, counted from the start of the cell.
        """
        bound, streams = function.bound, self.streams.at(block)
        named = bound.taken({**self.arguments, "streams": streams, **given})
        per_call = self._per_call_arguments(function, streams)
        if "rng" in bound.names and "rng" not in per_call:
            is_random = getattr(bound.function, "is_random", True)
            named["rng"] = streams.own(function.purpose) if is_random else None
        reseed = self.global_rng.seeder([*function.generators, *self.generators], streams, function.purpose)
        plain, data_by_name, makers = bound.function, "data" in bound.names, tuple(per_call.items())

        def call(number: int, *data: Any) -> Any:
            for name, make in makers:
                named[name] = make(number)
            if reseed:
                reseed(number)
            return plain(**named, data=data[0]) if data_by_name else plain(*data, **named)

        return self._watched(call, function)

    def compiled(self, function: StudyFunction, loop: Callable[..., Any], **given: Any) -> Call:
        """Prepare a compiled loop over the replicates of a block.

        `loop` gets the user's function, its named arguments and the keys of its streams, followed by the
        arguments of the call after the number of the block.
        """
        bound = function.bound
        if asked := (bound.names & {"streams"} | bound.optional) - set(self.streams.labels):
            raise CompileError(
                f"compiled code cannot take `{min(asked)}`. Use `rng`, or remove compile=True."
            )
        named = bound.taken({**self.arguments, "rng": None, **given})
        named |= {name: snapshot(value) for name, value in named.items() if is_users_jitted(value)}
        keys = self.streams.keys(function.purpose)
        return self._watched(lambda block, *more: loop(function.snapshot, named, keys, *more), function)

    def _watched(self, call: Call, function: StudyFunction) -> Call:
        return self.watch.around(call, Place(function.purpose[:200], self._cell))

    @cached_property
    def _cell(self) -> str:
        return ", ".join(f"{factor}={tidy(label)}" for factor, label in self.streams.labels.items())[:800]

    def _per_call_arguments(self, function: StudyFunction, streams: Streams) -> dict[str, Call]:
        """For each argument that differs from call to call, the function that makes it from their number."""
        makers: dict[str, Call] = {}
        bound = function.bound
        if "seed" in bound.optional:
            makers["seed"] = streams.keys(f"seed of {function.purpose}").seed
        if bound.looped and "rng" in bound.names and not bound.sequential:
            makers["rng"] = streams.keys(function.purpose).rng
        if bound.looped and "streams" in bound.names:
            makers["streams"] = lambda sample: streams.at(streams.block, sample)
        return makers


class Place(NamedTuple):
    """One of a study's functions in one cell, in words for a message."""

    purpose: str
    cell: str

    def __str__(self) -> str:
        return f"{self.purpose} at {self.cell}" if self.cell else self.purpose


class Watch:
    """Keeps track of the call that one simulator is making, so that another thread can report it."""

    def __init__(self) -> None:
        self.sample = 0
        """The sample that is being worked on. For a vectorized call it is the last one that is wanted."""
        self.span = 0
        """The position, within the task, of the span that is being worked on."""
        self.now: Place | None = None
        """The call that is under way."""
        with _watches_lock:
            _watches.add(self)

    def around(self, call: Call, place: Place) -> Call:
        """Wrap `call`, so that `place` is on record while it runs."""

        def watched(*arguments: Any) -> Any:
            self.now = place
            try:
                return call(*arguments)
            finally:
                self.now = None

        return watched

    def whereabouts(self) -> str:
        """Describe the call that is under way, or return "" if there is none."""
        return f"{place}, near sample {self.sample}" if (place := self.now) else ""


_watches: "weakref.WeakSet[Watch]" = weakref.WeakSet()
_watches_lock = threading.Lock()


def whereabouts() -> list[str]:
    """Describe the calls that are under way in this process, or in the processes that it supervises."""
    with _watches_lock:
        return list(filter(None, (watch.whereabouts() for watch in _watches)))
