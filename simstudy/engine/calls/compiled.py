"""Run a `per_replicate(compile=True)` function in a loop that Numba compiles together with it.

The source of the loop is written for the form of the data at hand. Each replicate gets the same random stream
as it would in Python. This module does not import Numba until a loop is needed.
"""

import collections
import ctypes
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from simstudy.engine.failures import CompileError
from simstudy.engine.replicates import parts_of, rebuilt
from simstudy.kernels import loading
from simstudy.study.estimate import NUMBERS, Estimate
from simstudy.study.streams import Keys


class Stacked:
    """Stands in for an array of a block's data, to learn which of its axes run over the replicates.

    The function that picks one replicate out of the data is applied to this object, with the indices `SAMPLE`
    and `RESPONSE`. Indexing removes no values: it moves the indexed axes to the front. So `array` always has
    the axes (sample, response, ...), with length 1 where all samples or response sets share the values.
    """

    SAMPLE, RESPONSE = -1, 0

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape = array, array.shape[2:]

    def __getitem__(self, index: Any) -> "Stacked":
        array, picked = self.array, []
        for axis, at in enumerate(index if isinstance(index, tuple) else (index,), 2):
            if isinstance(at, int):
                array = array.swapaxes(0 if at == self.SAMPLE else 1, axis)
                picked.append(axis)
        return Stacked(array.squeeze(tuple(picked)))


def standing_in(data: Any, lead: Any) -> Any:
    """`data` with a `Stacked` for each array. The index `lead` gives an array its two leading axes."""
    if isinstance(data, np.ndarray):
        return Stacked(data[lead])
    if isinstance(data, list) or hasattr(data, "iloc"):
        raise CompileError(
            f"a compiled estimator takes arrays and numbers, alone or in a tuple or dict; the data hold a "
            f"{type(data).__name__}. Generate arrays of one shape, or remove compile=True."
        )
    parts = parts_of(data)
    return data if parts is None else rebuilt(data, [standing_in(part, lead) for part in parts.values()])


def estimates(
    function: Any,
    named: Mapping[str, Any],
    keys: Keys,
    data: Any,
    first: int,
    wanted: range,
    shape: tuple[int, int],
) -> tuple[Estimate, list[tuple[int, Exception]]]:
    """Run a compiled estimator on the replicates at the `wanted` flat positions of a block.

    `first` is the number of the block's first replicate in its cell. Return the figures, and each exception
    with its position. After an exception, the loop goes on with the next replicate.
    """
    loop, raised = _LoopSource(function, named, keys, first, wanted), []
    figures, given = np.full((len(NUMBERS), shape[0] * shape[1]), np.nan), np.zeros(len(NUMBERS), bool)
    loop.body = [
        f"s, r = divmod(i, {loop.input(shape[1])})" if shape[1] > 1 else "s, r = i, 0",
        f"record({loop.call(loop.expression(data))}, {loop.output(figures)}, {loop.output(given)}, i)",
    ]
    run, start = loop.compiled(), wanted.start
    while start < wanted.stop:
        try:
            run(start)
            break
        except Exception as error:
            raised.append((loop.reached, error))
            start = loop.reached + 1
    found: dict[str, Any] = {
        name: figures[row].reshape(shape) for row, name in enumerate(NUMBERS) if given[row]
    }
    return Estimate(**found or {"value": figures[0].reshape(shape)}), raised


def samples(function: Any, named: Mapping[str, Any], keys: Keys, first: int, size: int) -> Any:
    """Run a compiled generator for `size` samples from number `first` on, and stack them along a new axis."""
    jit, arguments = _jit(), {**named, **({"rng": keys.rng(first)} if "rng" in named else {})}
    example = jit.call(function, arguments)
    parts = [np.asarray(part) for part in (example if isinstance(example, tuple) else [example])]
    if any(part.dtype.kind not in "fiubc" for part in parts):
        raise CompileError(
            f"{jit.name_of(function)} must return an array, a number or a tuple of them to be compiled. "
            "Return that, or remove compile=True."
        )
    loop = _LoopSource(function, named, keys, first, range(size))
    stacks = [np.empty((size, *part.shape), part.dtype) for part in parts]
    loop.body = [f"sample = {loop.call()}"]
    for j, stack in enumerate(stacks):
        part = f"sample[{j}]" if isinstance(example, tuple) else "sample"
        loop.body.append(f"stack({part}, {loop.output(stack)}, i)")
    loop.compiled()(0)
    return rebuilt(example, stacks) if isinstance(example, tuple) else stacks[0]


class _LoopSource:
    """The source of a loop over `positions`, with its arguments. Position 0 is replicate number `first`."""

    def __init__(
        self, function: Any, named: Mapping[str, Any], keys: Keys, first: int, positions: range
    ) -> None:
        self.body: list[str] = []
        self._function, self._stop, self._progress = function, positions.stop, np.zeros(1, int)
        self._arguments: list[Any] = []
        self._tuples: dict[str, type] = {}
        self._head = [f"{self.output(self._progress)}[0] = i"]
        self._named = {name: self.input(value) for name, value in named.items() if name != "rng"}
        if "rng" in named:
            self._named["rng"] = self._reseeded(keys, first, positions)

    @property
    def reached(self) -> int:
        """The position at which the loop last was, and so that of any exception."""
        return int(self._progress[0])

    def output(self, value: Any) -> str:
        """Add an argument that the loop may write to, and return its name in the source."""
        self._arguments.append(value)
        return f"a{len(self._arguments) - 1}"

    def input(self, value: Any) -> str:
        """Add a read-only argument, and return its name in the source."""
        if isinstance(value, np.ndarray):
            value = np.asarray(value, order="C").view()
            value.flags.writeable = False
        return self.output(value)

    def call(self, *data: str) -> str:
        """The source of one call of the user's function."""
        return f"function({', '.join([*data, *(f'{name}={text}' for name, text in self._named.items())])})"

    def expression(self, data: Any) -> str:
        """The source of replicate (s, r) of `data`. A dataclass or a dict becomes a named tuple."""
        if isinstance(data, Stacked):
            samples, responses = data.array.shape[:2]
            return f"{self.input(data.array)}[{'s' if samples > 1 else 0}, {'r' if responses > 1 else 0}]"
        if (parts := parts_of(data)) is None:
            return self.input(data)
        items = "".join(f"{self.expression(part)}, " for part in parts.values())
        if type(data) is tuple:
            return f"({items})"
        name, cls = f"T{len(self._tuples)}", data.__class__
        self._tuples[name] = _tuple_like(cls, tuple(parts))
        return f"{name}({items})"

    def compiled(self) -> Callable[[int], None]:
        """Compile the loop. The result runs it from a given position to the end."""
        names = ", ".join(f"a{j}" for j in range(len(self._arguments)))
        lines = "".join(f"        {line}\n" for line in (*self._head, *self.body))
        text = f"def loop(start, stop, {names}):\n    for i in range(start, stop):\n{lines}"
        loop = _jit().loop(text, self._function, tuple(self._tuples.items()), (0, 0, *self._arguments))
        return lambda start: loop(start, self._stop, *self._arguments)

    def _reseeded(self, keys: Keys, first: int, positions: range) -> str:
        """Add a generator whose state the loop resets for each replicate, and return its name.

        Compiled code cannot make a generator, so it writes each replicate's key straight into the memory
        that holds the state of this one.
        """
        rng = keys.rng(first)
        state = np.ctypeslib.as_array(
            (ctypes.c_uint64 * 5).from_address(rng.bit_generator.ctypes.state_address)
        )
        words = np.frombuffer(b"".join([keys.key(first + i) for i in positions]), "<u8").reshape(-1, 3)
        name, key = self.output(rng), f"{self.input(words)}, i - {self.input(positions.start)}"
        self._head.append(f"reseed({name}, {self.output(state)}, {key})")
        return name


@functools.cache
def _jit() -> Any:
    """Import Numba's side on first use. The time that this takes is charged to no estimator."""
    with loading():
        from simstudy.engine.calls import jit
    return jit


@functools.cache
def _tuple_like(cls: type, keys: tuple[Any, ...]) -> type:
    """The named tuple that stands for `cls`. For a dict, `_keys` lets compiled code index it by key."""
    if issubclass(cls, tuple):
        return cls
    like: Any = collections.namedtuple(cls.__name__, map(str, keys), rename=True)  # type: ignore[misc]
    like._keys = keys if issubclass(cls, dict) else ()  # type: ignore[attr-defined]
    return like
