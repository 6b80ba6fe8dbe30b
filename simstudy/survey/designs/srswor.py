"""Simple random sampling without replacement (SRSWOR): of the whole frame, or within strata.

The three designs come first, then their plans, the allocation among strata, and the drawing of samples.
"""

import bisect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, Literal

import numpy as np

from simstudy.errors import InputError, refuse, unknown
from simstudy.kernels import kernel, sums_in_any_order
from simstudy.study.labels import label_key
from simstudy.survey.arithmetic import limit_of_smallest, uniform_numbers
from simstudy.survey.frame import Frame
from simstudy.survey.parts import Design
from simstudy.survey.plan import Plan, UnequalPlan


@dataclass(frozen=True)
class SRSWOR(Design):
    """Simple random sampling without replacement: every set of `n` units is equally likely.

    Every variance estimator serves this design. In a study file it is `kind = "srswor"`.

    Args:
        n: The sample size, from 1 to the number of units in the population.

    Examples:
        >>> from simstudy.survey import SRSWOR, Frame
        >>> SRSWOR(2).plan(Frame(x=None, y=[3, 1, 4, 1, 5])).inclusion
        array([0.4, 0.4, 0.4, 0.4, 0.4])
    """

    kind = "srswor"
    n: int

    def setting_faults(self) -> Iterator[str]:
        return sample_size_faults(self.n)

    def plan(self, frame: Frame) -> Plan:
        refuse(sample_size_faults(self.n, frame))
        return SimplePlan(N=frame.size, n=self.n, inclusion=np.full(frame.size, self.n / frame.size))


@dataclass(frozen=True)
class Census(Design):
    """A design that takes every unit, so that only the response varies between replicates.

    Use it to study the error from nonresponse without any sampling error. It has no settings. In a study
    file it is `kind = "census"`.

    Examples:
        >>> from simstudy.survey import Census, Frame
        >>> Census().plan(Frame(x=None, y=[3, 1, 4])).inclusion
        array([1., 1., 1.])
    """

    kind = "census"

    def plan(self, frame: Frame) -> Plan:
        return SRSWOR(frame.size).plan(frame)


@dataclass(frozen=True)
class Stratified(Design):
    """Stratified sampling: an independent SRSWOR in each stratum.

    Give either the total sample size `n`, which is then allocated among the strata, or each stratum's own
    in `sizes`. A stratum with fewer units than its share is taken whole. A variance estimate needs two
    sampled units in every stratum that is not taken whole. In a study file this is `kind = "stratified"`.

    Args:
        strata: The name of a column. Each of its values is a stratum.
        n: The size of the whole sample. Leave it out if you give `sizes`.
        allocation: How `n` is divided. "proportional" (the default) follows the number of units in each
            stratum, and "neyman" follows that number times the stratum's standard deviation.
        on: The column whose standard deviation Neyman allocation uses. By default "x".
        minimum: The smallest sample that an allocation gives a stratum, at least 1. By default 2.
        sizes: The sample size of every stratum, by its label, in place of `n` and an allocation.

    Examples:
        >>> from simstudy.survey import Frame, Stratified
        >>> frame = Frame(x=None, y=range(6), columns={"size": ["small"] * 4 + ["large"] * 2})
        >>> Stratified("size", sizes={"small": 2, "large": 2}).plan(frame).inclusion
        array([0.5, 0.5, 0.5, 0.5, 1. , 1. ])
    """

    kind = "stratified"
    strata: str
    n: int | None = None
    allocation: Literal["proportional", "neyman"] = "proportional"
    on: str = "x"
    minimum: int = 2
    sizes: dict[str, int] | None = None

    def setting_faults(self) -> Iterator[str]:
        if (self.n is None) == (self.sizes is None):
            yield "give either n, or each stratum's sample size as in sizes = { small = 20, large = 10 }."
        if self.sizes is not None and (self.allocation, self.minimum) != ("proportional", 2):
            yield "`sizes` leaves nothing to allocate. Remove `allocation` and `minimum`."
        if self.on != "x" and self.allocation != "neyman":
            yield '`on` is for allocation = "neyman". Add that, or remove `on`.'
        if not isinstance(self.sizes, Mapping | None):
            yield f"sizes must map each stratum to its sample size, not {self.sizes!r:.60}."
            return
        counts = {f"the size for stratum {label!r}": size for label, size in (self.sizes or {}).items()}
        for name, count in (counts | {"minimum": self.minimum, "n": 1 if self.n is None else self.n}).items():
            if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
                yield f"{name} must be a whole number of at least 1, not {count!r}."

    def column_names(self) -> list[str]:
        return [self.strata, self.on] if self.allocation == "neyman" else [self.strata]

    def plan(self, frame: Frame) -> "StratifiedPlan":
        labels, strata = stratum_labels(frame, self.strata)
        counts = np.bincount(strata)
        if self.n is None:
            sizes = np.minimum(self._given_sizes(labels), counts)
        else:
            sizes = self._allocated_sizes(self.n, frame, strata, counts)
        inclusion = (sizes / counts)[strata]
        return StratifiedPlan(
            N=frame.size, n=int(sizes.sum()), inclusion=inclusion, strata=strata, labels=labels, sizes=sizes
        )

    def _given_sizes(self, labels: tuple[str, ...]) -> list[int]:
        """The user's `sizes` in the order of `labels`. They must name every stratum, and no other."""
        given = {label_key(label): size for label, size in (self.sizes or {}).items()}
        faults = [f"sizes: {unknown('stratum', label, labels)}" for label in given if label not in labels]
        if lacking := [label for label in labels if label not in given]:
            faults.append(f"sizes lacks {len(lacking):,} of the strata: {lacking!r:.200}. Give each a size.")
        refuse(faults)
        return [given[label] for label in labels]

    def _allocated_sizes(self, n: int, frame: Frame, strata: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Divide `n` among the strata, which have `counts` units."""
        refuse(sample_size_faults(n, frame))
        least = np.minimum(counts, self.minimum)
        if n < least.sum():
            raise InputError(
                f"n = {n:,} cannot give {self.minimum} to each of the {len(counts):,} strata of "
                f"{self.strata!r}. Raise n to {least.sum():,}, or use fewer strata."
            )
        spread = _stratum_deviations(frame.numbers(self.on), strata) if self.allocation == "neyman" else 1.0
        return rounded(bounded_shares(n, counts * spread, least, counts))


class SimplePlan(Plan):
    """The plan of an SRSWOR or a census, with the usual unbiased variance estimator."""

    name = "SRSWOR"
    is_srswor = True

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return draw_srswor(rng, self.N, self.n, size)

    def total_variance(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        squares = _squared_deviations(np.asarray(values, float).reshape(-1, self.n))
        return self.N**2 * mean_variance(squares.reshape(np.shape(values)[:-1]), self.n, self.N)

    def variance_diagonal(self, units: np.ndarray) -> np.ndarray:
        return np.full((len(units), 1, self.n), self.N * (self.N - self.n) / self.n**2)


@dataclass(frozen=True, eq=False, kw_only=True)
class StratifiedPlan(UnequalPlan):
    """The plan of a stratified SRSWOR."""

    name = "stratified"
    is_srswor_in_strata = True
    sizes: np.ndarray
    """Each stratum's sample size."""

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        drawn = [
            members[draw_srswor(rng, len(members), n, size)]
            for members, n in zip(self._members, self.sizes, strict=True)
        ]
        return np.sort(np.concatenate(drawn, axis=-1), axis=-1)

    def variance_faults(self) -> list[str]:
        drawn = np.where(self.sizes < np.bincount(self.strata), self.sizes, 0)
        return self.lone_strata_faults(drawn, 'Sample two, merge strata, or use variance = "none".')

    @cached_property
    def _members(self) -> list[np.ndarray]:
        """The units of each stratum."""
        return np.split(np.argsort(self.strata, kind="stable"), np.bincount(self.strata).cumsum()[:-1])


def sample_size_faults(n: int, frame: Frame | None = None) -> Iterator[str]:
    """Check a sample size, and if a frame is given, that it has so many units."""
    if n < 1:
        yield f"n must be at least 1, not {n}."
    if frame is not None and n > frame.size:
        yield f"n = {n:,} is more than the {frame.size:,} units of the population. Lower n."


def mean_variance(squares: Any, n: Any, N: float) -> Any:
    """The variance estimate of a mean under SRSWOR, (1/n − 1/N) s².

    `squares` is the sum of the squared deviations of the n values from their mean.
    """
    return squares * ((1 / n - 1 / N) / np.maximum(n - 1, 1))


def stratum_labels(frame: Frame, column: str | None) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of the strata, and the position of each unit's stratum among them.

    The names are text, in which 3.0 is written "3". Without a column, all units are in one stratum, "".
    """
    if column is None:
        return ("",), np.zeros(frame.size, int)
    values, strata = frame.classes(column)
    return tuple(map(label_key, values.tolist())), strata


def bounded_shares(
    n: int, sizes: np.ndarray, low: np.ndarray | float, high: np.ndarray | float
) -> np.ndarray:
    """Divide `n` in proportion to the positive `sizes`, keeping each share between `low` and `high`.

    What a bound takes from one share, or adds to it, is spread over the others in the same proportions.
    """

    def shares(scale: float) -> np.ndarray:
        return np.clip(scale * sizes, low, high)

    kinks = np.unique([low / sizes, high / sizes])  # the sum of the shares is linear between these scales
    above = bisect.bisect_left(kinks, n, lo=1, hi=max(len(kinks) - 1, 1), key=lambda s: shares(s).sum())
    ends = kinks[above - 1 : above + 1]
    return shares(np.interp(n, [shares(end).sum() for end in ends], ends))


def rounded(shares: np.ndarray) -> np.ndarray:
    """Round shares to whole numbers with the same sum, by largest remainders. Ties go to the first."""
    whole, remainders = np.divmod(shares.round(9), 1)
    whole[np.argsort(-remainders.round(8), kind="stable")[: round(remainders.sum())]] += 1
    return whole.astype(int)


def _stratum_deviations(values: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """The standard deviation in each stratum, for Neyman allocation.

    A constant stratum gets a tiny positive value instead of 0, so that it can still receive the part of the
    sample for which the other strata have no room.
    """
    counts = np.bincount(strata)
    deviations = values - (np.bincount(strata, values) / counts)[strata]
    spread = np.sqrt(np.bincount(strata, deviations**2) / np.maximum(counts - 1, 1))
    return np.maximum(spread, 1e-12 * np.abs(values).max() or 1.0)


def draw_srswor(rng: np.random.Generator, N: int, n: int, size: int) -> np.ndarray:
    """Draw `size` samples of `n` numbers from `range(N)`, each in ascending order.

    The cost grows with n and not with N. A sample of more than a fifth of the units takes those with the
    smallest random keys. A smaller one is drawn with replacement, and its repeats are drawn again until
    none is left. That treats all units alike, so every set of n is equally likely.
    """
    if n == N:
        return np.tile(np.arange(N), (size, 1))
    if 5 * n > N:
        return _smallest_keys(uniform_numbers(rng, size, N), n)
    draws = rng.integers(N, size=(size, n), dtype=np.int32 if N < 2**31 else np.int64)  # sorts faster
    draws.sort()
    units, lacking = _distinct(draws)
    short = np.arange(size)
    while lacking.any():
        short, lacking = short[lacking > 0], lacking[lacking > 0]
        offsets = N * np.arange(len(short)).repeat(lacking)
        draws = np.sort(offsets + rng.integers(N, size=len(offsets))) - offsets
        units[short], lacking = _merged(units[short], lacking, draws)
    return units


@kernel
def _smallest_keys(keys: np.ndarray, n: int) -> np.ndarray:
    """The units with the n smallest keys in each row."""
    units = np.empty((len(keys), n), np.intp)
    for s in range(len(keys)):
        limit, taken = limit_of_smallest(keys[s], n), 0
        for unit in range(keys.shape[1]):
            units[s, np.uintp(taken)] = unit
            taken += keys[s, unit] < limit
            if taken == n:
                break
    return units


@kernel
def _distinct(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move the distinct numbers of each ascending row to its front, and count the repeats left out."""
    units, repeats = np.empty(draws.shape, np.intp), np.empty(len(draws), np.intp)
    for s in range(len(draws)):
        last, units[s, 0] = 0, draws[s, 0]
        for k in range(1, draws.shape[1]):
            last += draws[s, k] != draws[s, k - 1]
            units[s, np.uintp(last)] = draws[s, k]
        repeats[s] = draws.shape[1] - 1 - last
    return units, repeats


@kernel
def _merged(units: np.ndarray, lacking: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill up incomplete samples with new draws, keeping each in ascending order.

    Sample s takes the next `lacking[s]` of `draws`, which must ascend. A draw that the sample already holds
    is left out, and the second result counts these for each sample.
    """
    merged, repeats, n = np.empty(units.shape, np.intp), np.empty(len(units), np.intp), units.shape[1]
    first = 0
    for s in range(len(units)):
        old, held, count = 0, n - lacking[s], 0
        for new in range(first, first + lacking[s]):
            while old < held and units[s, old] <= draws[new]:
                merged[s, count] = units[s, old]
                old, count = old + 1, count + 1
            if count == 0 or merged[s, count - 1] != draws[new]:
                merged[s, count] = draws[new]
                count += 1
        for k in range(held - old):
            merged[s, count + k] = units[s, old + k]
        first, repeats[s] = first + lacking[s], n - (count + held - old)
    return merged, repeats


@kernel
@sums_in_any_order
def _squared_deviations(values: np.ndarray) -> np.ndarray:
    """The sum of the squared deviations of each row from its mean."""
    squares, n = np.empty(len(values)), values.shape[1]
    for i in range(len(values)):
        total, spread = 0.0, 0.0
        for k in range(n):
            total += values[i, k]
        mean = total / n
        for k in range(n):
            spread += (values[i, k] - mean) ** 2
        squares[i] = spread
    return squares
