"""Designs that can sample with probability proportional to size: PPS, Poisson and systematic sampling.

The three designs come first, then their plans, the inclusion probabilities, and the systematic draw.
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
from simstudy.survey.frame import Frame
from simstudy.survey.parts import Design
from simstudy.survey.plan import Plan, UnequalPlan, padded

_CERTAIN = 1 - 1e-9
"""An inclusion probability above this differs from 1 only by rounding, and is set to 1."""
_SHUFFLED_AT_ONCE = 250_000
"""To save memory, the shuffled copies of a frame that are held at one time have about this many units."""
_STARTS = 2**28
"""The random start of a PPS sample is one of this many equally spaced points from 0 to 1."""


@dataclass(frozen=True)
class PPS(Design):
    """Sampling of fixed size, with probability proportional to size and without replacement.

    Use it for a skewed population in which y is roughly proportional to a known measure of size. A unit
    whose probability would exceed 1 is taken with certainty, and the others share the rest of `n`. The
    scheme is randomized systematic sampling, so the order of the frame plays no part. The variance
    estimate is Deville's approximation. In a study file this is `kind = "pps"`.

    Args:
        n: The sample size, from 1 to the number of units in the population.
        on: The column of sizes, all of which must be positive. By default "x".

    Examples:
        >>> from simstudy.survey import PPS, Frame
        >>> PPS(2).plan(Frame(x=[10, 20, 100], y=[12, 19, 104])).inclusion.round(3)
        array([0.333, 0.667, 1.   ])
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


@dataclass(frozen=True)
class Poisson(Design):
    """Poisson sampling: each unit is taken independently of the others, so the sample size is random.

    The variance estimate is unbiased, and an empty sample counts as a failed replicate. The samples of a
    block are padded to one length, which a vectorized estimator of your own must allow for; see the
    manual's page on designs. In a study file this is `kind = "poisson"`.

    Args:
        n: The expected sample size, from 1 to the number of units in the population.
        on: A column of positive sizes, to which the probabilities are proportional as under `PPS`.
            By default all units have the same probability.

    Examples:
        >>> from simstudy.survey import Frame, Poisson
        >>> Poisson(2, on="x").plan(Frame(x=[1, 2, 3, 4], y=[2, 3, 7, 8])).inclusion
        array([0.2, 0.4, 0.6, 0.8])
    """

    kind = "poisson"
    n: int
    on: str | None = None

    def setting_faults(self) -> Iterator[str]:
        return sample_size_faults(self.n)

    def column_names(self) -> list[str]:
        return [] if self.on is None else [self.on]

    def plan(self, frame: Frame) -> Plan:
        return PoissonPlan(N=frame.size, n=self.n, inclusion=inclusion_by_size(frame, self.n, self.on))


@dataclass(frozen=True)
class Systematic(Design):
    """Systematic sampling: `n` units at equal steps through a list, from a random start.

    Use it to see what an ordered list gains, and how far the usual variance estimates then go wrong. None
    is unbiased under this design, because most pairs of units are never sampled together. The step may be
    fractional, so the size is always `n`. In a study file this is `kind = "systematic"`.

    Args:
        n: The sample size, from 1 to the number of units in the population.
        order: The column by which the list is sorted. By default, and among ties, the units keep the order
            that they have in the population.
        on: A column of positive sizes, to which the probabilities are proportional as under `PPS`.
            By default all units have the same probability.
        variance: The approximation to the sampling variance that all estimators use. "random-order" (the
            default) treats the list as shuffled, and is too large if y follows the order.
            "successive-differences" uses the differences between neighbouring sampled units.

    Examples:
        >>> import numpy as np
        >>> from simstudy.survey import Frame, Systematic
        >>> plan = Systematic(3).plan(Frame(x=None, y=range(12)))
        >>> plan.draw(np.random.default_rng(1), size=2)
        array([[1, 5, 9],
               [0, 4, 8]])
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
        return (SystematicPlan if self.variance == "random-order" else SuccessiveDifferencesPlan)(
            N=frame.size,
            n=self.n,
            inclusion=inclusion,
            strata=np.zeros(frame.size, np.int8),
            listed=listed[inclusion[listed] < 1],
        )


class PPSPlan(UnequalPlan):
    """The plan of randomized systematic sampling, which shuffles the units anew for every sample."""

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
        """The units that are not taken with certainty."""
        return np.flatnonzero(self.inclusion < 1)

    @property
    def _draws(self) -> int:
        """How many units are drawn at random."""
        return self.n - (self.N - len(self._uncertain))


class PoissonPlan(Plan):
    """The plan of Poisson sampling, with the unbiased variance estimate Σ (1 − π) y²/π²."""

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


@dataclass(frozen=True, eq=False, kw_only=True)
class SystematicPlan(PPSPlan):
    """The plan of systematic sampling, whose variance is estimated as if the list were in random order."""

    name = "systematic"
    can_be_redrawn = False
    listed: np.ndarray
    """The units in the order of the list, without those that are taken with certainty."""

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        positions = systematic_positions(self.inclusion[self.listed], rng.random(size), self._draws)
        return with_certain(self.listed[positions], self.inclusion)


class SuccessiveDifferencesPlan(SystematicPlan):
    """A systematic plan whose variance is estimated from the differences between successive units.

    The estimate is (1 − π̄) n / (2(n − 1)) Σ (yₖ/πₖ − yₖ₋₁/πₖ₋₁)², over the n sampled units that are not
    taken with certainty.
    """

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
        """The positions that put each sample in the order of the list, and the factor before the sum."""
        unsampled = (1 - sampled(self.inclusion, units)).sum(axis=-1, keepdims=True)
        order = sampled(self._places, units).argsort(axis=-1)[..., : self._draws]
        return order, unsampled / (2 * max(self._draws - 1, 1))

    @cached_property
    def _places(self) -> np.ndarray:
        """Each unit's place in the list. Units taken with certainty get N, so that they sort last."""
        places = np.full(self.N, self.N)
        places[self.listed] = np.arange(len(self.listed))
        return places


def inclusion_by_size(frame: Frame, n: int, on: str | None) -> np.ndarray:
    """Inclusion probabilities that add up to n.

    They are proportional to the column `on`, except that none exceeds 1. Without a column they are equal.
    """
    refuse(sample_size_faults(n, frame))
    if on is None:
        return np.full(frame.size, n / frame.size)
    inclusion = bounded_shares(n, positive_sizes(frame.numbers(on), on, "units"), 0.0, 1.0)
    return np.where(inclusion > _CERTAIN, 1.0, inclusion)


def positive_sizes(sizes: np.ndarray, on: str, of: str) -> np.ndarray:
    """Return the `sizes` from the column `on`, unless some are not positive. `of` is what has them."""
    if count := np.count_nonzero(~(np.isfinite(sizes) & (sizes > 0))):
        raise InputError(
            f"{on} is not a positive number for {count:,} {of}, which PPS could never sample. "
            'Give them a small positive size, name another column in `on`, or use kind = "stratified".'
        )
    return sizes


def with_certain(drawn: np.ndarray, inclusion: np.ndarray) -> np.ndarray:
    """Add the units that are taken with certainty to each sample of `drawn` units, and sort it."""
    return np.sort(np.hstack([drawn, np.tile(np.flatnonzero(inclusion == 1), (len(drawn), 1))]), axis=-1)


def systematic_positions(sizes: np.ndarray, starts: np.ndarray, n: int) -> np.ndarray:
    """Take a systematic sample of `n` positions in `sizes` from each start, without shuffling."""
    if not n:
        return np.empty((len(starts), 0), np.intp)
    return _select_systematic(np.arange(len(sizes))[None], sizes, starts, n)


def draw_systematic(rng: np.random.Generator, sizes: np.ndarray, n: int, size: int, N: int) -> np.ndarray:
    """Draw `size` systematic samples of `n` positions in `sizes`, shuffling before each.

    `N`, the number of units in the frame, decides how many samples are shuffled at a time.
    """
    if not n:
        return np.empty((size, 0), np.intp)
    step, drawn = max(_SHUFFLED_AT_ONCE // N, 1), []
    for count in (min(step, size - start) for start in range(0, size, step)):
        shuffled = np.tile(np.arange(len(sizes)), (count, 1))
        rng.permuted(shuffled, axis=-1, out=shuffled)
        drawn.append(_select_systematic(shuffled, sizes, rng.integers(_STARTS, size=count) / _STARTS, n))
    return np.concatenate(drawn)


@kernel
def _select_systematic(shuffled: np.ndarray, sizes: np.ndarray, starts: np.ndarray, n: int) -> np.ndarray:
    """Select `n` units systematically for each start, with probability proportional to `sizes`.

    The units are laid end to end in the order of a row of `shuffled`, and scaled to a total length of n.
    The sample holds the units that cover the points 1 − start, 2 − start, ..., n − start. If `shuffled`
    has only one row, all samples use it.
    """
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
