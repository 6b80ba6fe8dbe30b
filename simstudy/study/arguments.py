"""Give users' functions the arguments that they ask for by name, and mark functions of one replicate."""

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
"""The arguments that a function may ask for in each role, besides the factors."""
OPTIONAL = {"generate": ("seed",), "estimator": ("seed",), "measure": ("se", "p"), "null": ("target",)}
"""Further arguments, whose names are not reserved: a factor or a default with that name takes precedence."""


@dataclass(frozen=True)
class PerReplicate:
    """A function of one replicate, which the engine calls in a loop."""

    function: Callable[..., Any]
    sequential: bool = field(default=False, compare=False, kw_only=True)
    """Whether replicates draw from their block's stream one after another, as in stores of format 1."""

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.function(*arguments, **named)


@dataclass(frozen=True)
class Compiled:
    """A function of one replicate, which the engine compiles into a loop over a whole block."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.function(*arguments, **named)


def per_replicate(function: Callable[..., Any] | None = None, *, compile: bool = False) -> Any:
    """Mark a generator, an estimator or a truth as handling one replicate at a time.

    By default a study's functions work on a whole block of samples. Use this for code that cannot, such as a
    model fit from a library. Each replicate has its own random streams, and an estimator's exception costs
    only that replicate. A generator that is marked in this way does not take `size`.

    Args:
        function: The function of one replicate. Leave it out to get a decorator, as in
            `@per_replicate(compile=True)`.
        compile: If true, Numba compiles a generator or an estimator together with the loop around it. A few
            replicates are compared with those of the loop in Python, and a difference gets a warning. The
            function must then work on arrays and numbers and, if it is an estimator, give a single result.
            The default is false.

    Returns:
        The marked function, to give to a `Study` or a `Survey`. It can still be called directly.

    Examples:
        >>> import simstudy
        >>> @simstudy.per_replicate
        ... def midrange(sample):
        ...     return (sample.min() + sample.max()) / 2
        >>> study = simstudy.Study(
        ...     "midrange",
        ...     generate=simstudy.per_replicate(lambda rng: rng.uniform(size=20)),
        ...     estimators={"midrange": midrange},
        ...     truth=0.5,
        ...     samples=500,
        ... )
        >>> round(simstudy.run(study, workers=0).summary("rmse")["value"].item(), 3)
        0.033
    """
    adapter = Compiled if compile else PerReplicate
    return adapter if function is None else adapter(function)


class ByName:
    """A function, together with the arguments that it asks for in its role, such as "estimator".

    An estimator gets the data first, by position. Any other function with `**kwargs` gets all the `factors`.
    An optional argument is not passed if a factor has the same name, or if the parameter has a default other
    than None.

    Attributes:
        function: The user's function itself, without the wrapper of `per_replicate`.
        looped: Whether it is called in Python for each replicate.
        compiled: Whether it is called in a compiled loop. Only generators and estimators can be.
        sequential: See `PerReplicate.sequential`.
        offered: The names of all the arguments that it could have asked for.
        names: Those that it gets.
        optional: Those among `names` that are optional.
        unmet: Its parameters that have no default and get no argument. Any of these is a fault.
        left_alone: All its named parameters that get no argument.
    """

    def __init__(self, role: str, function: Any, factors: Collection[str] = ()) -> None:
        offered, optional, data_first = OFFERED[role], OPTIONAL.get(role, ()), role == "estimator"
        is_adapted = isinstance(function, PerReplicate | Compiled)
        self.compiled = isinstance(function, Compiled) and "rng" in offered
        self.looped = is_adapted and not self.compiled
        self.sequential = isinstance(function, PerReplicate) and function.sequential
        self.function = function.function if is_adapted else function
        self.offered = list(dict.fromkeys([*offered, *factors, *optional]))
        parameters = _parameters(self.function)[data_first:]
        named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        by_keyword = [p for p in named if p.kind != p.POSITIONAL_ONLY]
        unset = (p.name for p in by_keyword if p.default is p.empty or p.default is None)
        self.optional = {name for name in unset if name in optional and name not in factors}
        self.names = {p.name for p in by_keyword if p.name in offered or p.name in factors} | self.optional
        if not data_first and any(p.kind == p.VAR_KEYWORD for p in parameters):
            self.names.update(factors)
        self.unmet = [p.name for p in named if p.default is p.empty and p.name not in self.names]
        self.left_alone = [p.name for p in named if p.name not in self.names]

    def __call__(self, arguments: Mapping[str, Any], *data: Any) -> Any:
        return self.function(*data, **self.taken(arguments))

    def taken(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Those of `arguments` that the function asks for."""
        return {name: arguments[name] for name in self.offered if name in self.names and name in arguments}


def _parameters(function: Callable[..., Any]) -> list[_Parameter]:
    """A function's parameters, without those that `functools.partial` has fixed by name."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # Some compiled functions have no signature.
        return []
    bound = function.keywords if isinstance(function, functools.partial) else {}
    return [parameter for parameter in parameters if parameter.name not in bound]
