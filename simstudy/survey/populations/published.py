"""The gamma populations of Rancourt, Lee and Särndal (1994) and Lee, Rancourt and Särndal (1994).

The populations of Beaumont (1999).

Two skewed variables with one distribution, such as wages in two years.

A population along a line, cut into balancing areas of several sizes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from simstudy.errors import InputError
from simstudy.survey.frame import Frame
from simstudy.survey.parts import Population

MAX_UNITS = 10_000_000


@dataclass(frozen=True, kw_only=True)
class GammaPopulation(Population):
    """x is gamma; given x, y is gamma with mean a + bx + cx² and standard deviation d·x^g.

    Populations with the same `size` and distribution of x share their x. An x above `x_max` is redrawn.
    """

    kind = "gamma"
    size: int
    a: float = 0.0
    b: float
    c: float = 0.0
    d: float
    g: float = 0.5
    x_shape: float = 3.0
    x_scale: float = 16.0
    x_max: float | None = None

    def setting_faults(self) -> Iterator[str]:
        yield from size_faults(self.size)
        for name in ("d", "x_shape", "x_scale"):
            if getattr(self, name) <= 0:
                yield f"{name} must be positive, not {getattr(self, name)}."
        if self.x_max is not None and self.x_max < self.x_shape * self.x_scale:
            yield f"x_max = {self.x_max} is below the mean of x, {self.x_shape * self.x_scale}. Raise it."

    def realize(self, rng: np.random.Generator, shared: np.random.Generator) -> Frame:
        x = shared.gamma(self.x_shape, self.x_scale, self.size)
        while (too_large := x >= (self.x_max or np.inf)).any():
            x[too_large] = shared.gamma(self.x_shape, self.x_scale, np.count_nonzero(too_large))
        mean, variance = self.a + self.b * x + self.c * x**2, (self.d * x**self.g) ** 2
        if (mean <= 0).any():
            raise InputError(
                f"the mean of y, a + bx + cx², is not positive at x = {x[mean <= 0].min():.4g}. "
                "Change a, b or c, or set x_max."
            )
        return Frame(x, rng.gamma(mean**2 / variance, variance / mean))


def size_faults(size: int) -> Iterator[str]:
    if not 2 <= size <= MAX_UNITS:
        yield f"size must be from 2 to {MAX_UNITS:,}, not {size:,}."


@dataclass(frozen=True, kw_only=True)
class LinearPopulation(Population):
    """Model 4.1: x is exponential, and y = a + bx + ε, where ε has mean 0 and variance `variance`·x^`power`.

    Populations with the same `size` and `x_mean` share their x. y can be negative.
    """

    kind = "linear"
    size: int
    a: float = 0.0
    b: float
    variance: float
    power: float = 0.0
    errors: Literal["normal", "exponential"] = "normal"
    x_mean: float = 3.0

    def setting_faults(self) -> Iterator[str]:
        yield from size_faults(self.size)
        for name in ("variance", "x_mean"):
            if getattr(self, name) <= 0:
                yield f"{name} must be positive, not {getattr(self, name)}."

    def realize(self, rng: np.random.Generator, shared: np.random.Generator) -> Frame:
        x = shared.exponential(self.x_mean, self.size)
        errors = (
            rng.normal(size=self.size) if self.errors == "normal" else rng.exponential(size=self.size) - 1
        )
        return Frame(x, self.a + self.b * x + np.sqrt(self.variance * x**self.power) * errors)


@dataclass(frozen=True, kw_only=True)
class CorrelatedGamma(Population):
    """x = G₀ + G₁ and y = G₀ + G₂, where the G are independent gammas.

    x and y each have this `mean` and coefficient of variation `cv`, and their squared correlation is
    `r_squared`. It stands in for the confidential population of Beaumont (2000).
    """

    kind = "correlated-gamma"
    size: int
    mean: float = 1.0
    cv: float
    r_squared: float

    def setting_faults(self) -> Iterator[str]:
        yield from size_faults(self.size)
        for name in ("mean", "cv"):
            if getattr(self, name) <= 0:
                yield f"{name} must be positive, not {getattr(self, name)}."
        if not 0 <= self.r_squared <= 1:
            yield f"r_squared must be from 0 to 1, not {self.r_squared}."

    def realize(self, rng: np.random.Generator, shared: np.random.Generator) -> Frame:
        shape, correlation = self.cv**-2, np.sqrt(self.r_squared)
        common = rng.gamma(shape * correlation, self.mean / shape, self.size)
        x, y = common + rng.gamma(shape * (1 - correlation), self.mean / shape, (2, self.size))
        return Frame(x, y)


_MEAN = 100


@dataclass(frozen=True, kw_only=True)
class AreaPopulation(Population):
    """y is lognormal and rises along a line, so that small areas are more homogeneous than large ones.

    x is the unit's value in an earlier period. The column `position` runs from 0 to 1, and for each K
    in `areas` the column `area-K` cuts the line into K equal stretches, numbered in order.

    Args:
        spread: The standard deviation of log y.
        homogeneity: The share of the variance of log y that position explains.
        persistence: The correlation of log x and log y at a given position.
        growth: How far the mean of y, which is 100, lies above that of x: 0.05 for 5%.
    """

    kind = "areas"
    size: int
    areas: tuple[int, ...]
    spread: float = 0.5
    homogeneity: float = 0.1
    persistence: float = 0.8
    growth: float = 0.0

    def setting_faults(self) -> Iterator[str]:
        yield from size_faults(self.size)
        if not all(isinstance(count, int | np.integer) and 1 <= count <= self.size for count in self.areas):
            yield f"areas must be whole numbers from 1 to size, not {list(self.areas)}."
        if not 0 < self.spread <= 5:
            yield f"spread must be above 0 and at most 5, not {self.spread}."
        for name in ("homogeneity", "persistence"):
            if not 0 <= getattr(self, name) <= 1:
                yield f"{name} must be from 0 to 1, not {getattr(self, name)}."
        if self.growth <= -1:
            yield f"growth must be above −1, not {self.growth}. Give 0.05 for 5%."

    def realize(self, rng: np.random.Generator, shared: np.random.Generator) -> Frame:
        place = np.arange(self.size)
        position = (place + 0.5) / self.size
        now, change = rng.standard_normal((2, self.size))
        earlier = self.persistence * now + np.sqrt(1 - self.persistence**2) * change
        columns = {f"area-{count}": place * count // self.size + 1 for count in self.areas}
        x, y = self._values(position, earlier) / (1 + self.growth), self._values(position, now)
        return Frame(x, y, {"position": position, **columns})

    def _values(self, position: np.ndarray, noise: np.ndarray) -> np.ndarray:
        trend = (position - position.mean()) / position.std()
        values = np.exp(self.spread * (self.homogeneity**0.5 * trend + (1 - self.homogeneity) ** 0.5 * noise))
        return _MEAN * values / values.mean()
