"""Fixed-size sampling with probability proportional to size.

Poisson sampling, whose sample size is random.

Systematic sampling in a fixed order.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from simstudy.errors import InputError, refuse
from simstudy.kernels import kernel
from simstudy.survey.arithmetic import sampled, uniform_numbers
from simstudy.survey.designs.srswor import bounded_shares, sample_size_faults
from simstudy.survey.designs.unequal import UnequalPlan
from simstudy.survey.frame import Frame
from simstudy.survey.parts import Design
from simstudy.survey.plan import Plan, padded

_CERTAIN = 1 - 1e-9
"""A probability above this is 1 but for rounding."""
_SHUFFLED_AT_ONCE = 250_000
_STARTS = 2**28
"""Starts lie on a grid this fine."""


@dataclass(frozen=True)
class PPS(Design):
    """`n` units by randomized systematic sampling, with probabilities in proportion to the column `on`.

    A unit whose probability would exceed 1 is taken with certainty, and the others share the rest of n.
    """

    kind = "pps"
    n: int
    on: str = "x"

    def setting_faults(self) -> Iterator[str]:
        return sample_size_faults(self.n)

    def column_names(self) -> list[str]:
        return [self.on]

    def plan(self, frame: Frame) -> Plan:
        inclusion = inclusion_by_size(frame, self.n, self.on)
        return PPSPlan(N=frame.size, n=self.n, inclusion=inclusion, strata=np.zeros(frame.size, np.int8))


def inclusion_by_size(frame: Frame, n: int, on: str | None) -> np.ndarray:
    """Probabilities that add up to n: in proportion to a column as far as 1 allows, or else equal."""
    refuse(sample_size_faults(n, frame))
    if on is None:
        return np.full(frame.size, n / frame.size)
    inclusion = bounded_shares(n, positive_sizes(frame.numbers(on), on, "units"), 0.0, 1.0)
    return np.where(inclusion > _CERTAIN, 1.0, inclusion)


def positive_sizes(sizes: np.ndarray, on: str, of: str) -> np.ndarray:
    if count := np.count_nonzero(~(np.isfinite(sizes) & (sizes > 0))):
        raise InputError(
            f"{on} is not a positive number for {count:,} {of}, which PPS could never sample. "
            'Give them a small positive size, name another column in `on`, or use kind = "stratified".'
        )
    return sizes


class PPSPlan(UnequalPlan):
    name = "PPS"
    can_be_redrawn = True

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        sizes = self.inclusion[self._uncertain]
        drawn = self._uncertain[draw_systematic(rng, sizes, self._draws, size, self.N)]
        return with_certain(drawn, self.inclusion)

    def variance_faults(self) -> list[str]:
        return self.lone_strata_faults(np.array([self._draws]), 'Raise n, or use variance = "none".')

    @cached_property
    def _uncertain(self) -> np.ndarray:
        return np.flatnonzero(self.inclusion < 1)

    @property
    def _draws(self) -> int:
        return self.n - (self.N - len(self._uncertain))


def with_certain(drawn: np.ndarray, inclusion: np.ndarray) -> np.ndarray:
    """Ascending samples of the `drawn` units and those taken with certainty."""
    return np.sort(np.hstack([drawn, np.tile(np.flatnonzero(inclusion == 1), (len(drawn), 1))]), axis=-1)


def systematic_positions(sizes: np.ndarray, starts: np.ndarray, n: int) -> np.ndarray:
    """A sample of `n` positions in `sizes` for each start, all in the one order."""
    if not n:
        return np.empty((len(starts), 0), np.intp)
    return _crossing(np.arange(len(sizes))[None], sizes, starts, n)


def draw_systematic(rng: np.random.Generator, sizes: np.ndarray, n: int, size: int, N: int) -> np.ndarray:
    """`size` samples of `n` positions in `sizes`, each after a new shuffle. The frame has `N` units."""
    if not n:
        return np.empty((size, 0), np.intp)
    step, drawn = max(_SHUFFLED_AT_ONCE // N, 1), []
    for count in (min(step, size - start) for start in range(0, size, step)):
        shuffled = np.tile(np.arange(len(sizes)), (count, 1))
        rng.permuted(shuffled, axis=-1, out=shuffled)
        drawn.append(_crossing(shuffled, sizes, rng.integers(_STARTS, size=count) / _STARTS, n))
    return np.concatenate(drawn)


@kernel
def _crossing(shuffled: np.ndarray, sizes: np.ndarray, starts: np.ndarray, n: int) -> np.ndarray:
    """Lay the units end to end over a length of n from the start, and take those at whole numbers."""
    taken, last = np.empty((len(starts), n), np.intp), len(sizes) - 1
    length = 0.0
    for unit in range(len(sizes)):
        length += sizes[unit]
    for s in range(len(starts)):
        order = shuffled[min(s, len(shuffled) - 1)]
        at, end = 0, sizes[order[0]]
        for draw in range(n):
            mark = (draw + 1 - starts[s]) * (length / n)
            while end < mark and at < last:
                at += 1
                end += sizes[order[at]]
            taken[s, draw] = order[at]
    return taken


@dataclass(frozen=True)
class Poisson(Design):
    """Each unit is taken independently, `n` on average: all alike, or in proportion to the column `on`."""

    kind = "poisson"
    n: int
    on: str | None = None

    def setting_faults(self) -> Iterator[str]:
        return sample_size_faults(self.n)

    def column_names(self) -> list[str]:
        return [] if self.on is None else [self.on]

    def plan(self, frame: Frame) -> Plan:
        return PoissonPlan(N=frame.size, n=self.n, inclusion=inclusion_by_size(frame, self.n, self.on))


class PoissonPlan(Plan):
    name = "Poisson"
    has_random_size = True

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        samples = [np.flatnonzero(uniform_numbers(rng, self.N) < self.inclusion) for _ in range(size)]
        units = np.full((size, max(map(len, samples)) + 1), self.N)
        for row, sample in zip(units, samples, strict=True):
            row[: len(sample)] = sample
        return padded(units, self.N)

    def total_variance(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        return np.vecdot(np.square(values, dtype=float), self.variance_diagonal(units))

    def variance_diagonal(self, units: np.ndarray) -> np.ndarray:
        weights = self.weights(units)
        return weights * (weights - 1)

    def variance_faults(self) -> list[str]:
        return []


@dataclass(frozen=True)
class Systematic(Design):
    """`n` units at equal steps from a random start. No variance estimator is unbiased under it.

    Args:
        order: The column by which the units are listed. Without one, and among ties, they keep their order.
        on: A column of sizes, to which the probabilities are then in proportion.
        variance: What stands in for the variance: that of a list in random order, or one from the
            differences between successive sampled units.
    """

    kind = "systematic"
    n: int
    order: str | None = None
    on: str | None = None
    variance: Literal["random-order", "successive-differences"] = "random-order"

    def setting_faults(self) -> Iterator[str]:
        return sample_size_faults(self.n)

    def column_names(self) -> list[str]:
        return [name for name in (self.order, self.on) if name is not None]

    def plan(self, frame: Frame) -> Plan:
        keys = [frame.rows] + ([] if self.order is None else [frame.classes(self.order)[1]])
        inclusion, listed = inclusion_by_size(frame, self.n, self.on), np.lexsort(keys)
        return (SystematicPlan if self.variance == "random-order" else SuccessivePlan)(
            N=frame.size,
            n=self.n,
            inclusion=inclusion,
            strata=np.zeros(frame.size, np.int8),
            listed=listed[inclusion[listed] < 1],
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SystematicPlan(UnequalPlan):
    name = "systematic"
    listed: np.ndarray
    """The units in their order, but for those taken with certainty."""

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        positions = systematic_positions(self.inclusion[self.listed], rng.random(size), self._draws)
        return with_certain(self.listed[positions], self.inclusion)

    def variance_faults(self) -> list[str]:
        return self.lone_strata_faults(np.array([self._draws]), 'Raise n, or use variance = "none".')

    @property
    def _draws(self) -> int:
        return self.n - (self.N - len(self.listed))


class SuccessivePlan(SystematicPlan):
    """(1 − π̄) n / (2(n − 1)) Σ (yₖ/πₖ − yₖ₋₁/πₖ₋₁)², over the n units not taken with certainty."""

    def total_variance(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        order, factor = self._in_order(units)
        differences = np.diff(np.take_along_axis(values * self.weights(units), order, axis=-1))
        return factor[..., 0] * np.vecdot(differences, differences)

    def variance_diagonal(self, units: np.ndarray) -> np.ndarray:
        (order, factor), neighbours = self._in_order(units), np.zeros((len(units), 1, self.n))
        np.put_along_axis(neighbours, order, 1, axis=-1)
        np.put_along_axis(neighbours, order[..., 1:-1], 2, axis=-1)
        return factor * neighbours * self.weights(units) ** 2

    def _in_order(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the listed units lie in each sample, and the factor before the sum."""
        unsampled = (1 - sampled(self.inclusion, units)).sum(axis=-1, keepdims=True)
        order = sampled(self._places, units).argsort(axis=-1)[..., : self._draws]
        return order, unsampled / (2 * max(self._draws - 1, 1))

    @cached_property
    def _places(self) -> np.ndarray:
        places = np.full(self.N, self.N)
        places[self.listed] = np.arange(len(self.listed))
        return places
