"""Calling a study's functions in one cell, each with the random numbers that are its due."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from simstudy.engine.calls.compiled import CompileError
from simstudy.engine.calls.watch import Place, Watch
from simstudy.engine.global_rng import GlobalGenerators
from simstudy.study.arguments import ByName
from simstudy.study.labels import tidy
from simstudy.study.streams import Streams


@dataclass(frozen=True, eq=False)
class StudyFunction:
    """One of a study's functions."""

    function: ByName
    purpose: str
    """What its streams are keyed by."""
    generators: Sequence[Any] = ()
    """Those that its code holds."""

    @property
    def starts_with_block(self) -> bool:
        return self.function.sequential and "rng" in self.function.names


@dataclass(frozen=True, eq=False)
class CellContext:
    """What all calls in a cell have in common."""

    streams: Streams
    arguments: Mapping[str, Any]
    generators: Sequence[Any]
    """Those that the levels and the setting hold."""
    strays: GlobalGenerators
    watch: Watch

    def call(self, part: StudyFunction, block: int, *data: Any, **given: Any) -> Any:
        """Call a function of a whole block."""
        return self.caller(part, block, **given)(block, *data)

    def caller(self, part: StudyFunction, block: int, **given: Any) -> Callable[..., Any]:
        """A function of a call's number and its data. A replicate's number counts from the cell's first."""
        function, streams = part.function, self.streams.at(block)
        named = function.taken({**self.arguments, "streams": streams, **given})
        fresh = self._fresh(part, streams)
        if "rng" in function.names and "rng" not in fresh:
            named["rng"] = (
                streams.own(part.purpose) if getattr(function.function, "is_random", True) else None
            )
        seed_strays = self.strays.seeder([*part.generators, *self.generators], streams, part.purpose)
        by_name, makers = "data" in function.names, tuple(fresh.items())

        def call(number: int, *data: Any) -> Any:
            for name, make in makers:
                named[name] = make(number)
            if seed_strays:
                seed_strays(number)
            return function.function(**named, data=data[0]) if by_name else function.function(*data, **named)

        return self._watched(call, part)

    def compiled(self, part: StudyFunction, loop: Callable[..., Any], **given: Any) -> Callable[..., Any]:
        """A function of a block's number, which gives `loop` the part's function, arguments and streams."""
        if asked := (part.function.names & {"streams"} | part.function.optional) - set(self.streams.labels):
            raise CompileError(
                f"compiled code cannot take `{min(asked)}`. Use `rng`, or remove compile=True."
            )
        named, keys = (
            part.function.taken({**self.arguments, "rng": None, **given}),
            self.streams.keys(part.purpose),
        )
        return self._watched(lambda block, *more: loop(part.function.function, named, keys, *more), part)

    def _watched(self, call: Callable[..., Any], part: StudyFunction) -> Callable[..., Any]:
        return self.watch.around(call, Place(part.purpose[:200], self._cell))

    @cached_property
    def _cell(self) -> str:
        return ", ".join(f"{factor}={tidy(label)}" for factor, label in self.streams.labels.items())[:800]

    def _fresh(self, part: StudyFunction, streams: Streams) -> dict[str, Callable[[int], Any]]:
        """The arguments that differ from call to call."""
        fresh: dict[str, Callable[[int], Any]] = {}
        looped = part.function.looped
        if "seed" in part.function.optional:
            fresh["seed"] = streams.keys(f"seed of {part.purpose}").seed
        if looped and "rng" in part.function.names and not part.function.sequential:
            fresh["rng"] = streams.keys(part.purpose).rng
        if looped and "streams" in part.function.names:
            fresh["streams"] = lambda sample: streams.at(streams.block, sample)
        return fresh
