"""Users' functions ask for what they need by the names of their parameters."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

_Parameter = inspect.Parameter

OFFERED = {
    "exclude": (),
    "null": (),
    "prepare": ("streams",),
    "block": ("setting",),
    "generate": ("rng", "size", "responses", "streams", "setting"),
    "truth": ("data", "setting"),
    "estimator": ("rng", "setting"),
    "measure": ("estimate", "truth", "variance", "low", "high"),
}
OPTIONAL = {"generate": ("seed",), "estimator": ("seed",), "measure": ("se", "p"), "null": ("target",)}


@dataclass(frozen=True)
class PerReplicate:
    """A function of one replicate, which the runner calls in a loop."""

    function: Callable[..., Any]
    sequential: bool = field(default=False, compare=False, kw_only=True)
    """Whether replicates draw from their block's stream one after another, as in stores of format 1."""

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.function(*arguments, **named)


@dataclass(frozen=True)
class Compiled:
    """A function of one replicate in a compiled loop, which the runner takes for one of a whole block."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.function(*arguments, **named)


def per_replicate(function: Callable[..., Any] | None = None, *, compile: bool = False) -> Any:
    """Adapt a generator, an estimator or a truth that handles one replicate at a time.

    With `compile`, Numba compiles a generator or an estimator, and the loop around it.
    """
    adapter = Compiled if compile else PerReplicate
    return adapter if function is None else adapter(function)


class ByName:
    """A function, and those of the offered arguments that it takes.

    An estimator gets the data first, by position. Any other function with `**kwargs` gets `levels`.
    An `optional` argument gives way to a factor of the same name, and to a default other than None.
    """

    def __init__(
        self,
        function: Any,
        offered: Collection[str],
        levels: Collection[str],
        optional: Collection[str] = (),
        *,
        data_first: bool = False,
    ) -> None:
        is_adapted = isinstance(function, PerReplicate | Compiled)
        self.compiled = isinstance(function, Compiled) and "rng" in offered
        self.looped = is_adapted and not self.compiled
        self.sequential = isinstance(function, PerReplicate) and function.sequential
        self.function = function.function if is_adapted else function
        self.offered = list(dict.fromkeys([*offered, *levels, *optional]))
        parameters = _parameters(self.function)[data_first:]
        named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        by_keyword = [p for p in named if p.kind != p.POSITIONAL_ONLY]
        unset = (p.name for p in by_keyword if p.default is p.empty or p.default is None)
        self.optional = {name for name in unset if name in optional and name not in levels}
        self.names = {p.name for p in by_keyword if p.name in offered or p.name in levels} | self.optional
        if not data_first and any(p.kind == p.VAR_KEYWORD for p in parameters):
            self.names.update(levels)
        self.unmet = [p.name for p in named if p.default is p.empty and p.name not in self.names]
        self.left_alone = [p.name for p in named if p.name not in self.names]

    def __call__(self, arguments: Mapping[str, Any], *data: Any) -> Any:
        return self.function(*data, **self.taken(arguments))

    def taken(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        return {name: arguments[name] for name in self.offered if name in self.names and name in arguments}


def bind(role: str, function: Any, factors: Collection[str] = ()) -> ByName:
    """Pair `function` with the arguments that it may ask for in its role, such as "estimator"."""
    return ByName(function, OFFERED[role], factors, OPTIONAL.get(role, ()), data_first=role == "estimator")


def _parameters(function: Callable[..., Any]) -> list[_Parameter]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # some compiled functions have no signature
        return []
    bound = function.keywords if isinstance(function, functools.partial) else {}
    return [parameter for parameter in parameters if parameter.name not in bound]
