"""Take single replicates out of a user's data, and stack single samples into a block.

The data may be any nesting of arrays, data frames, lists, tuples, dicts and dataclasses. A length cannot tell
which axes run over the samples, since a fixed covariate may be just as long as the block. So `picker`
compares the data with others that were generated with another number of samples.
"""

import copy
import dataclasses
import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from simstudy.study.estimate import WrongReturnError

_NUMBERS = (float, int, np.generic)
_IMMUTABLE = (*_NUMBERS, str, type(None))


def protected(data: Any) -> Any:
    """Give an estimator data that it cannot spoil for the next: arrays are read-only, the rest is copied."""
    if isinstance(data, np.ndarray) and not data.dtype.hasobject:
        view = data.view()
        if type(data) is not np.ndarray and np.ma.isMaskedArray(data):
            view.unshare_mask()  # type: ignore[attr-defined]
        view.setflags(write=False)
        return view
    if isinstance(data, _IMMUTABLE) or hasattr(type(data), "replicate"):
        return data
    if _copies_on_write(data.__class__):
        return data.copy(deep=False)
    parts = parts_of(data)
    return copy.deepcopy(data) if parts is None else rebuilt(data, map(protected, parts.values()))


def stack(samples: Sequence[Any]) -> Any:
    """Join single samples into a block: an array if they are numbers of one shape, and otherwise a list."""
    first = samples[0]
    if isinstance(first, Mapping):
        return {name: stack([sample[name] for sample in samples]) for name in first}
    if isinstance(first, tuple) and all(len(sample) == len(first) for sample in samples):
        return rebuilt(first, [stack(column) for column in zip(*samples, strict=True)])
    if any(map(np.ma.isMaskedArray, samples)):
        return np.ma.stack(samples) if len({np.shape(sample) for sample in samples}) == 1 else list(samples)
    try:
        return np.array(samples) if _is_plain(first) else list(samples)
    except ValueError:  # The samples differ in shape.
        return list(samples)


def parts_of(data: Any) -> dict[Any, Any] | None:
    """The items of a container by key or position, or None if `data` is no container."""
    if isinstance(data, dict):
        return data
    if isinstance(data, tuple) or type(data) is list:
        return dict(enumerate(data))
    if isinstance(data, SimpleNamespace):
        return vars(data)
    if dataclasses.is_dataclass(data) and not isinstance(data, type):
        return {field.name: getattr(data, field.name) for field in dataclasses.fields(data)}
    return None


def rebuilt(data: Any, items: Any) -> Any:
    """A container of the same kind as `data`, with `items` in the place of its own."""
    if type(data) is dict:
        return dict(zip(data, items, strict=True))
    if isinstance(data, tuple | list):
        return type(data)(*items) if hasattr(data, "_fields") else type(data)(items)
    clone = copy.copy(data)
    put: Callable[..., None] = type(data).__setitem__ if isinstance(data, dict) else object.__setattr__
    for key, item in zip(parts_of(data) or (), items, strict=True):
        put(clone, key, item)
    return clone


def _is_plain(sample: Any) -> bool:
    if isinstance(sample, list):
        return all(isinstance(item, str) or _is_plain(item) for item in sample)
    return isinstance(sample, (*_NUMBERS, np.ndarray))


@functools.cache
def _copies_on_write(kind: type) -> bool:
    """Whether a shallow copy is enough to protect data of this kind, as it is from pandas 3 on."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not issubclass(kind, (pandas.DataFrame, pandas.Series)):
        return False
    return int(pandas.__version__.partition(".")[0]) >= 3


Pick = Callable[[Any, int, int], Any]
"""A function of the data and the positions of a sample and a response set, which returns that replicate."""

_CURE = "Return from `prepare` what all samples share, and read it as `setting`"


class Lengths(NamedTuple):
    """The numbers of samples and of response sets with which some data were generated."""

    samples: int | None
    """None for a looped generator, whose data have no axis of samples."""
    responses: int


def picker(data: Any, lengths: Lengths, other: Any, others: Lengths) -> Pick | None:
    """Find how to take a replicate out of `data`. Return None if all replicates share all of it.

    `data` was generated with `lengths`, and `other` with `others` from another random stream. An axis runs
    over the samples or the response sets if its length changed as their number did.
    """
    return _Comparison(lengths, others).picker(data, other, "the data")


class _Comparison(NamedTuple):
    """Goes through two sets of data side by side. `place` names the current part, for messages."""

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
        """The axis that runs over the samples, or None if they all share this part."""
        size, other_size = self.lengths.samples, self.others.samples
        if size != other_size:
            return axis_with(_shape(data), _shape(other), (size, other_size), place)
        if size is None or _shape(data)[:1] != (size,):
            return None
        if not isinstance(data, list) and np.array_equal(data, other):
            raise WrongReturnError(
                f"cannot tell whether {place} holds {size} samples or is shared by them. "
                f"Let generate take `size` and use it. Or: {_CURE.lower()}"
            )
        return 0

    def _response_axis(self, data: Any, other: tuple[int, ...], sample: int | None, place: str) -> int | None:
        """The axis that runs over the response sets, or None if they all share this part."""
        count, other_count, shape = self.lengths.responses, self.others.responses, _shape(data)
        usual = 0 if self.lengths.samples is None else 1 if sample == 0 else len(shape)
        if count == 1:
            return None
        if (
            count != other_count
            and (axis := axis_with(shape, other, (count, other_count), place)) is not None
        ):
            return axis
        if count == other_count and shape[usual : usual + 1] == (count,):
            raise WrongReturnError(
                f"cannot tell whether {place} holds {count} response sets or is shared by them. "
                "Let generate take `responses`, and use it for the parts that differ between them"
            )
        return usual if isinstance(data, np.ndarray) and shape[usual : usual + 1] == (1,) else None


def _shape(data: Any) -> tuple[int, ...]:
    return (len(data),) if isinstance(data, list) else tuple(getattr(data, "shape", None) or ())


def axis_with(shape: tuple[int, ...], other: tuple[int, ...], lengths: tuple, place: str) -> int | None:
    """The one axis whose lengths in the two shapes are `lengths`, or None if there is no such axis."""
    axes = [axis for axis, pair in enumerate(zip(shape, other, strict=False)) if pair == lengths]
    if len(axes) > 1:
        raise WrongReturnError(f"{place} has the shape {shape}, with several axes of replicates. Keep one")
    return axes[0] if axes else None


def _along(sample: int | None, response: int | None, dimensions: int) -> Pick:
    """Pick a replicate along the axes `sample` and `response` of an array or data frame."""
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
