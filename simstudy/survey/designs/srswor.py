"""Simple random sampling without replacement, and the census as its limit.

Dividing a sample among strata or units.

Stratified simple random sampling without replacement.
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
from simstudy.survey.designs.unequal import UnequalPlan
from simstudy.survey.frame import Frame
from simstudy.survey.parts import Design
from simstudy.survey.plan import Plan


@dataclass(frozen=True)
class SRSWOR(Design):
    """`n` units, every set of `n` being equally likely."""

    kind = "srswor"
    n: int

    def setting_faults(self) -> Iterator[str]:
        return sample_size_faults(self.n)

    def plan(self, frame: Frame) -> Plan:
        refuse(sample_size_faults(self.n, frame))
        return SimplePlan(N=frame.size, n=self.n, inclusion=np.full(frame.size, self.n / frame.size))


@dataclass(frozen=True)
class Census(Design):
    """Every unit, so that only the response varies."""

    kind = "census"

    def plan(self, frame: Frame) -> Plan:
        return SRSWOR(frame.size).plan(frame)


class SimplePlan(Plan):
    name = "SRSWOR"
    is_srswor = True

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return draw_srswor(rng, self.N, self.n, size)

    def total_variance(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        squares = _squared_deviations(np.asarray(values, float).reshape(-1, self.n))
        return self.N**2 * mean_variance(squares.reshape(np.shape(values)[:-1]), self.n, self.N)

    def variance_diagonal(self, units: np.ndarray) -> np.ndarray:
        return np.full((len(units), 1, self.n), self.N * (self.N - self.n) / self.n**2)


def sample_size_faults(n: int, frame: Frame | None = None) -> Iterator[str]:
    if n < 1:
        yield f"n must be at least 1, not {n}."
    if frame is not None and n > frame.size:
        yield f"n = {n:,} is more than the {frame.size:,} units of the population. Lower n."


def mean_variance(squares: Any, n: Any, N: float) -> Any:
    """(1/n − 1/N) s², where `squares` is the sum of the squared deviations of n values."""
    return squares * ((1 / n - 1 / N) / np.maximum(n - 1, 1))


def draw_srswor(rng: np.random.Generator, N: int, n: int, size: int) -> np.ndarray:
    """`size` ascending samples of `n` from `range(N)`, at a cost that does not grow with N."""
    if n == N:
        return np.tile(np.arange(N), (size, 1))
    if 5 * n > N:
        return _smallest_keys(uniform_numbers(rng, size, N), n)
    draws = rng.integers(N, size=(size, n), dtype=np.int32 if N < 2**31 else np.int64)  # sorts faster
    draws.sort()
    units, lacking = _distinct(draws)
    short = np.arange(size)
    while lacking.any():  # repeats are drawn again. No unit is favoured, so no set is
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
    """The distinct numbers of each ascending row, at its front; and how many were repeats."""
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
    """Each ascending sample, with as many of the ascending `draws` as it lacks units; and its repeats."""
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


def bounded_shares(
    n: int, sizes: np.ndarray, low: np.ndarray | float, high: np.ndarray | float
) -> np.ndarray:
    """Shares that add up to `n`, in proportion to the positive `sizes` except where a bound holds them."""

    def shares(scale: float) -> np.ndarray:
        return np.clip(scale * sizes, low, high)

    kinks = np.unique([low / sizes, high / sizes])  # the sum of the shares is linear between these scales
    above = bisect.bisect_left(kinks, n, lo=1, hi=max(len(kinks) - 1, 1), key=lambda s: shares(s).sum())
    ends = kinks[above - 1 : above + 1]
    return shares(np.interp(n, [shares(end).sum() for end in ends], ends))


def rounded(shares: np.ndarray) -> np.ndarray:
    """Whole numbers with the same sum: the largest remainders go up, and of equal ones the first."""
    whole, remainders = np.divmod(shares.round(9), 1)
    whole[np.argsort(-remainders.round(8), kind="stable")[: round(remainders.sum())]] += 1
    return whole.astype(int)


@dataclass(frozen=True)
class Stratified(Design):
    """SRSWOR within each value of the column `strata`. A stratum too small for its share is taken whole.

    Args:
        n: The size of the whole sample, unless `sizes` are given.
        allocation: Shares follow a stratum's size, or ("neyman") its size times its standard deviation.
        on: The column of that standard deviation.
        minimum: The least that an allocation gives a stratum.
        sizes: Each stratum's sample size, by label.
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
        return [self.strata] + [self.on] * (self.allocation == "neyman")

    def plan(self, frame: Frame) -> "StratifiedPlan":
        labels, strata = stratum_labels(frame, self.strata)
        counts = np.bincount(strata)
        if self.n is None:
            sizes = np.minimum(self._given(labels), counts)
        else:
            sizes = self._allocated(self.n, frame, strata, counts)
        inclusion = (sizes / counts)[strata]
        return StratifiedPlan(
            N=frame.size, n=int(sizes.sum()), inclusion=inclusion, strata=strata, labels=labels, sizes=sizes
        )

    def _given(self, labels: tuple[str, ...]) -> list[int]:
        given = {label_key(label): size for label, size in (self.sizes or {}).items()}
        faults = [f"sizes: {unknown('stratum', label, labels)}" for label in given if label not in labels]
        if lacking := [label for label in labels if label not in given]:
            faults.append(f"sizes lacks {len(lacking):,} of the strata: {lacking!r:.200}. Give each a size.")
        refuse(faults)
        return [given[label] for label in labels]

    def _allocated(self, n: int, frame: Frame, strata: np.ndarray, counts: np.ndarray) -> np.ndarray:
        refuse(sample_size_faults(n, frame))
        least = np.minimum(counts, self.minimum)
        if n < least.sum():
            raise InputError(
                f"n = {n:,} cannot give {self.minimum} to each of the {len(counts):,} strata of "
                f"{self.strata!r}. Raise n to {least.sum():,}, or use fewer strata."
            )
        spread = _relative_spread(frame.numbers(self.on), strata) if self.allocation == "neyman" else 1.0
        return rounded(bounded_shares(n, counts * spread, least, counts))


@dataclass(frozen=True, eq=False, kw_only=True)
class StratifiedPlan(UnequalPlan):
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
        return np.split(np.argsort(self.strata, kind="stable"), np.bincount(self.strata).cumsum()[:-1])


def stratum_labels(frame: Frame, column: str | None) -> tuple[tuple[str, ...], np.ndarray]:
    """The strata as text, with 3 for 3.0, and each unit's position among them. No column makes one."""
    if column is None:
        return ("",), np.zeros(frame.size, int)
    values, strata = frame.classes(column)
    return tuple(map(label_key, values.tolist())), strata


def _relative_spread(values: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Each stratum's standard deviation, kept above 0 so that a constant one takes what others cannot."""
    counts = np.bincount(strata)
    deviations = values - (np.bincount(strata, values) / counts)[strata]
    spread = np.sqrt(np.bincount(strata, deviations**2) / np.maximum(counts - 1, 1))
    return np.maximum(spread, 1e-12 * np.abs(values).max() or 1.0)
