"""Finding where generated data hold their samples and response sets, by generating other numbers of them.

A length cannot tell: a fixed covariate may be just as long as the block.

The data of one block of a cell, whether its generator draws them all at once or one by one.
"""

import contextlib
import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from simstudy.engine.calls import compiled
from simstudy.engine.calls.compiled import Stacked
from simstudy.engine.calls.context import CellContext, StudyFunction
from simstudy.engine.failures import WarningLog
from simstudy.engine.replicates import parts_of, protected, rebuilt, stack
from simstudy.study.estimate import WrongReturnError

Pick = Callable[[Any, int, int], Any]
"""Takes the data, a sample and a response set, and gives that replicate."""

_CURE = "Return from `prepare` what all samples share, and read it as `setting`"


class Lengths(NamedTuple):
    """How many samples and response sets some data were generated with. A looped generator has no samples."""

    samples: int | None
    responses: int


def picker(data: Any, lengths: Lengths, other: Any, others: Lengths) -> Pick | None:
    """How to take a replicate out of `data`, or None if all of it is the same for every replicate.

    `other` was generated with `others`. Where those are no different, it was drawn from another stream.
    """
    return _Comparison(lengths, others).picker(data, other, "the data")


class _Comparison(NamedTuple):
    lengths: Lengths
    others: Lengths

    def picker(self, data: Any, other: Any, place: str) -> Pick | None:
        shape, other_shape = _shape(data), _shape(other)
        sample = self._sample_axis(data, other, place)
        if sample is not None and isinstance(data, list):
            inner = _Comparison(*(Lengths(None, each.responses) for each in self))
            within = inner.picker(data[0], other[0], f"{place}[0]") if self.lengths.responses > 1 else None
            return lambda data, i, j: within(data[i], i, j) if within else data[i]
        response = self._response_axis(data, other_shape, sample, place)
        if sample is not None or response is not None:
            return _along(sample, response, len(shape))
        if shape != other_shape:
            raise WrongReturnError(
                f"{place} has the shape {shape}, in which no axis runs over the samples. Give each sample a "
                f"row or an item of a list, or make the generator per_replicate. {_CURE}"
            )
        return self._of_parts(data, other, place)

    def _of_parts(self, data: Any, other: Any, place: str) -> Pick | None:
        parts, other_parts = parts_of(data) or {}, parts_of(other) or {}
        picks = {k: self.picker(v, other_parts.get(k), f"{place}[{k!r}]") for k, v in parts.items()}
        if not any(picks.values()):
            return None

        def pick(data: Any, i: int, j: int) -> Any:
            items = (parts_of(data) or {}).items()
            return rebuilt(data, [take(v, i, j) if (take := picks[k]) else v for k, v in items])

        return pick

    def _sample_axis(self, data: Any, other: Any, place: str) -> int | None:
        size, other_size = self.lengths.samples, self.others.samples
        if size != other_size:
            return _only(_shape(data), _shape(other), (size, other_size), place)
        if size is None or _shape(data)[:1] != (size,):
            return None
        if not isinstance(data, list) and np.array_equal(data, other):
            raise WrongReturnError(
                f"cannot tell whether {place} holds {size} samples or is shared by them. "
                f"Let generate take `size` and use it. Or: {_CURE.lower()}"
            )
        return 0

    def _response_axis(self, data: Any, other: tuple[int, ...], sample: int | None, place: str) -> int | None:
        count, other_count, shape = self.lengths.responses, self.others.responses, _shape(data)
        usual = 0 if self.lengths.samples is None else 1 if sample == 0 else len(shape)
        if count == 1:
            return None
        if count != other_count and (axis := _only(shape, other, (count, other_count), place)) is not None:
            return axis
        if count == other_count and shape[usual : usual + 1] == (count,):
            raise WrongReturnError(
                f"cannot tell whether {place} holds {count} response sets or is shared by them. "
                "Let generate take `responses`, and use it for the parts that differ between them"
            )
        return usual if isinstance(data, np.ndarray) and shape[usual : usual + 1] == (1,) else None


def _shape(data: Any) -> tuple[int, ...]:
    return (len(data),) if isinstance(data, list) else tuple(getattr(data, "shape", None) or ())


def _only(shape: tuple[int, ...], other: tuple[int, ...], lengths: tuple[Any, Any], place: str) -> int | None:
    axes = [axis for axis, pair in enumerate(zip(shape, other, strict=False)) if pair == lengths]
    if len(axes) > 1:
        raise WrongReturnError(f"{place} has the shape {shape}, with several axes of replicates. Keep one")
    return axes[0] if axes else None


def _along(sample: int | None, response: int | None, dimensions: int) -> Pick:
    if sample == 0 and response is None:
        return lambda data, i, j: _by_position(data)[i]

    def pick(data: Any, i: int, j: int) -> Any:
        index: list[Any] = [slice(None)] * dimensions
        if sample is not None:
            index[sample] = i
        if response is not None:
            index[response] = j % _shape(data)[response]
        return _by_position(data)[index[0] if dimensions == 1 else tuple(index)]

    return pick


def _by_position(data: Any) -> Any:
    return getattr(data, "iloc", data)


_ANOTHER_BLOCK = -2


@dataclass(eq=False)
class DataSource:
    """A cell's generator."""

    scene: CellContext
    part: StudyFunction
    size: int
    responses: int
    other_truths: list[Any] | None = field(default=None, init=False)
    """Those of `another_block`, once they have been needed."""
    _pick: Pick | WrongReturnError | None = field(default=None, init=False)

    def caller(
        self, block: int, size: int | None = None, responses: int | None = None
    ) -> Callable[[int], Any]:
        if self.part.function.compiled:
            call = self.scene.compiled(self.part, compiled.samples, responses=responses or self.responses)
            return lambda block: call(block, block * self.size, size or self.size)
        return self.scene.caller(
            self.part, block, size=size or self.size, responses=responses or self.responses
        )

    def pick(self, data: Any, heard: WarningLog) -> Pick:
        """How to take one replicate out of data like these. It is found once."""
        if self._pick is None:
            earlier = heard.take()
            try:
                self._pick = self._picker(data)
            except WrongReturnError as error:
                self._pick = error
            heard.new = earlier
        if isinstance(self._pick, WrongReturnError):
            raise self._pick.with_traceback(None)
        return self._pick

    def another_block(self, heard: WarningLog) -> Any:
        """Data that belong to no replicate, as a function of a whole block gets them."""
        if not self.part.function.looped:
            return Block(self, _ANOTHER_BLOCK, heard).stacked()
        singles = Singles(self, _ANOTHER_BLOCK, heard, hold=True)
        singles.draw(singles.first)
        return singles.stacked()

    def _picker(self, data: Any) -> Pick:
        looped, names = self.part.function.looped, self.part.function.names
        if looped and self.responses == 1:
            return _all_of_it
        lengths = Lengths(None if looped else self.size, self.responses)
        size, responses = [n for n in (2, 3, 5, 7) if n not in lengths][:2]
        others = Lengths(
            size if ("size" in names and not looped) or self.part.function.compiled else lengths.samples,
            responses if "responses" in names and self.responses > 1 else self.responses,
        )
        for tried in dict.fromkeys([others, others._replace(samples=lengths.samples), lengths]):
            try:
                other = self.caller(_ANOTHER_BLOCK, *tried)(_ANOTHER_BLOCK)
            except Exception:  # it may insist on its own size
                continue
            if pick := picker(data, lengths, other, tried) or (_all_of_it if looped else None):
                return pick
        raise WrongReturnError(f"the data hold no array or list of {self.size} samples to take one from")


class Block:
    """Samples drawn all at once. It is always drawn whole, however many of them are wanted."""

    def __init__(self, source: DataSource, index: int, heard: WarningLog) -> None:
        self.first = index * source.size
        self._source, self._heard = source, heard
        self.data = source.caller(index)(index)

    def draw(self, sample: int) -> None:
        """Make ready for `replicate`."""

    def replicate(self, sample: int, response: int) -> Any:
        if hasattr(type(self.data), "replicate"):
            return self.data.replicate(sample - self.first, response)
        return protected(self._source.pick(self.data, self._heard)(self.data, sample - self.first, response))

    def stacked(self) -> Any:
        return protected(self.data)

    def laid_out(self) -> Any:
        """One replicate, with a `Stacked` in the place of each array."""
        if hasattr(type(self.data), "laid_out"):
            return self.data.laid_out()
        arrays = compiled.standing_in(self.data, np.s_[None, None])
        return self._source.pick(self.data, self._heard)(arrays, Stacked.SAMPLE, Stacked.RESPONSE)


class Singles:
    """Samples drawn one by one, and only those that are wanted."""

    def __init__(self, source: DataSource, index: int, heard: WarningLog, hold: bool) -> None:
        """`hold` keeps the samples for `stacked`."""
        self.first = index * source.size
        self.data: Any = None
        """The latest sample."""
        self._source, self._heard, self._generate = source, heard, source.caller(index)
        self._held: dict[int, Any] | None = {} if hold else None

    def skip_to(self, sample: int, tolerated: Collection[type[Exception]]) -> None:
        for earlier in range(self.first, sample):
            with contextlib.suppress(*tolerated):
                self._generate(earlier)
        self._heard.take()

    def draw(self, sample: int) -> None:
        self.data = self._generate(sample)
        if self._held is not None:  # a copy, since a generator may fill the same array every time
            self._held[sample] = self.data.copy() if isinstance(self.data, np.ndarray) else self.data

    def replicate(self, sample: int, response: int) -> Any:
        if self._source.responses == 1:
            return protected(self.data)
        return protected(self._source.pick(self.data, self._heard)(self.data, 0, response))

    def stacked(self) -> Any:
        """Each sample in its own row. A copy of one of them stands in for those that were not drawn."""
        return protected(self._stack)

    def laid_out(self) -> Any:
        arrays = compiled.standing_in(self._stack, np.s_[:, None])
        if self._source.responses == 1:
            return arrays
        return self._source.pick(self.data, self._heard)(arrays, Stacked.SAMPLE, Stacked.RESPONSE)

    @functools.cached_property
    def _stack(self) -> Any:
        held = self._held or {}
        spare = next(iter(held.values()))
        return stack([held.get(self.first + row, spare) for row in range(self._source.size)])


def _all_of_it(data: Any, sample: int, response: int) -> Any:
    return data
