"""The array operations that the survey formulas share, each written to be quick on a whole block.

Some take arrays of (sample, response, unit). Others take one replicate's vectors, and are for use inside
kernels.
"""

import math

import numpy as np

from simstudy.kernels import kernel, sums_in_any_order


def quotient(numerator: np.ndarray | float, denominator: np.ndarray) -> np.ndarray:
    """Divide, but give 0 where the denominator is 0. Where that matters, the caller names the cause."""
    zero = denominator == 0
    return numerator / (np.where(zero, np.inf, denominator) if zero.any() else denominator)


def divide(numerator: float, denominator: float) -> float:
    """`quotient` inside a kernel."""
    return numerator / (denominator if denominator != 0 else np.inf)


def row(values: np.ndarray, sample: int, response: int) -> np.ndarray:
    """One replicate's entries in an array whose first two axes may each have length 1."""
    return values[min(sample, values.shape[0] - 1), min(response, values.shape[1] - 1)]


@sums_in_any_order
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@sums_in_any_order
def weighted_dot(w: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for k in range(len(w)):
        total += w[k] * a[k] * b[k]
    return total


@kernel
def choose(mask: np.ndarray, values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """`np.where` for arrays of (sample, response, unit). It is quicker, since it does not branch."""
    chosen = np.empty(mask.shape)
    for s in range(mask.shape[0]):
        for r in range(mask.shape[1]):
            inside, outside = row(values, s, r), row(others, s, r)
            for k in range(mask.shape[2]):
                value, other = inside[k], outside[k]
                chosen[s, r, k] = value if mask[s, r, k] else other
    return chosen


def sampled(column: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The units' entries in a column of the frame, of (sample, 1, unit)."""
    is_common = column.dtype in (np.float64, np.intp) and units.dtype == np.intp
    return (_taken(column, units.ravel()) if is_common else column[units]).reshape(len(units), 1, -1)


@kernel
def _taken(column: np.ndarray, units: np.ndarray) -> np.ndarray:
    taken = np.empty(len(units), column.dtype)
    for k in range(len(units)):
        taken[k] = column[units[k]]
    return taken


def limit_of_smallest(keys: np.ndarray, count: int) -> float:
    """A number below which exactly `count` of the keys lie.

    The keys are uniform on [0, 1), so interpolating finds it in a few passes, without a sort.
    """
    low, high, below_low, below_high = 0.0, 1.0, 0, len(keys)
    while below_high > count:
        guess = low + (high - low) * (count - below_low + 0.5) / (below_high - below_low + 1)
        if not low < guess < high:  # two keys are equal
            break
        below = 0
        for k in range(len(keys)):
            below += keys[k] < guess
        if below < count:
            low, below_low = guess, below
        else:
            high, below_high = guess, below
    return high


class Classes:
    """A partition of each replicate's units, with sums by class in one pass however many classes there are.

    `codes`, of (sample, 1 or response, unit), run from 0 to `count` − 1. Arrays by class are of
    (sample, response, class).
    """

    def __init__(self, codes: np.ndarray, count: int) -> None:
        self.codes, self.count = np.ascontiguousarray(codes, np.intp), count
        self._ones = np.ones((1, 1, codes.shape[-1]))

    @classmethod
    def among(cls, codes: np.ndarray, count: int) -> "Classes":
        """Like the constructor. If there are more classes than units, each sample's own are renumbered."""
        if count <= codes.shape[-1]:
            return cls(codes, count)
        order = np.argsort(codes, axis=-1)
        ascending = np.take_along_axis(codes, order, axis=-1)
        ranks = np.cumsum(np.diff(ascending, axis=-1, prepend=ascending[..., :1]) > 0, axis=-1)
        renumbered = np.empty_like(ranks)
        np.put_along_axis(renumbered, order, ranks, axis=-1)
        return cls(renumbered, int(ranks.max()) + 1)

    def sums(self, values: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
        """The sum of `values` × `times` in each class; 0 in an empty one. Either may be a mask."""
        return _sums(self.codes, self.count, *((self._ones, values) if times is None else (values, times)))

    def spread(self, by_class: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
        """Give each unit its class's value, multiplied by `times`."""
        return _spread(self.codes, np.asarray(by_class, float), self._ones if times is None else times)


def add_by_class(codes: np.ndarray, values: np.ndarray, times: np.ndarray, sums: np.ndarray) -> None:
    """`Classes.sums` for one replicate, inside a kernel."""
    if len(sums) == 1:
        sums[0] += dot(values, times)
    else:
        for k in range(len(codes)):
            sums[np.uintp(codes[k])] += values[k] * times[k]


def _replicates(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[int, int]:
    return max(a.shape[0], b.shape[0], c.shape[0]), max(a.shape[1], b.shape[1], c.shape[1])


@kernel
def _sums(codes: np.ndarray, count: int, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    samples, responses = _replicates(codes, values, times)
    sums = np.zeros((samples, responses, count))
    for s in range(samples):
        for r in range(responses):
            add_by_class(row(codes, s, r), row(values, s, r), row(times, s, r), sums[s, r])
    return sums


@kernel
def _spread(codes: np.ndarray, by_class: np.ndarray, times: np.ndarray) -> np.ndarray:
    samples, responses = _replicates(codes, by_class, times)
    spread = np.empty((samples, responses, codes.shape[2]))
    for s in range(samples):
        for r in range(responses):
            code, value, factor = row(codes, s, r), row(by_class, s, r), row(times, s, r)
            if len(value) == 1:
                for k in range(len(code)):
                    spread[s, r, k] = value[0] * factor[k]
            else:
                for k in range(len(code)):
                    spread[s, r, k] = value[np.uintp(code[k])] * factor[k]
    return spread


_WORTH_IT = 5_000
"""For fewer random numbers than this, NumPy's own functions are quicker than a kernel."""


def uniform_numbers(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """The same numbers as `rng.random(shape)`, and the same state of `rng` afterwards, in less time."""
    if not isinstance(rng.bit_generator, np.random.SFC64) or math.prod(shape) < _WORTH_IT:
        return rng.random(shape)
    state = rng.bit_generator.state
    numbers, state["state"]["state"] = _sfc64(state["state"]["state"], int(math.prod(shape)))
    rng.bit_generator.state = state
    return numbers.reshape(shape)


def normal_numbers(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """The same as `rng.standard_normal(shape)`. Numba's version is quicker: it does not branch on signs."""
    count = int(math.prod(shape))
    return rng.standard_normal(shape) if count < _WORTH_IT else _normal(rng, count).reshape(shape)


@kernel
def _normal(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.standard_normal(count)


@kernel
def _sfc64(state: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Doty-Humphrey's generator SFC64. NumPy makes each number from the top 53 of its 64 bits."""
    numbers, after, u = np.empty(count), np.empty(4, np.uint64), np.uint64
    a, b, c, counter = state[0], state[1], state[2], state[3]
    for i in range(count):
        bits = a + b + counter
        a, b, c, counter = b ^ (b >> u(11)), c + (c << u(3)), (c << u(24) | c >> u(40)) + bits, counter + u(1)
        numbers[i] = np.int64(bits >> u(11)) * 2.0**-53
    after[0], after[1], after[2], after[3] = a, b, c, counter
    return numbers, after
