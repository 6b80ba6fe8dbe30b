"""The model populations on which the papers' studies are run. Each has one x and one y."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from simstudy.errors import InputError
from simstudy.survey.frame import Frame
from simstudy.survey.parts import Population

MAX_UNITS = 10_000_000
_AREA_MEAN = 100
"""The mean of y in an `AreaPopulation`."""


@dataclass(frozen=True, kw_only=True)
class GammaPopulation(Population):
    """A skewed population, like one of businesses, in which y scatters around a line or parabola in x.

    x has a gamma distribution. Given x, y has a gamma distribution with mean a + bx + cx² and standard
    deviation d·x^g. With the default a, c and g, the model behind ratio imputation holds exactly; change
    a or c to see what happens when it does not. Populations of one study that have the same `size` and
    distribution of x share their values of x. In a study file this is `kind = "gamma"`.

    Args:
        size: The number of units, from 2 to 10,000,000.
        a: The intercept of the mean of y, by default 0. The mean must be positive for every unit.
        b: The coefficient of x in the mean of y.
        c: The coefficient of x² in the mean of y, by default 0.
        d: The standard deviation of y at x = 1, a positive number.
        g: The power of x in the standard deviation of y, by default 0.5.
        x_shape: The positive shape parameter of the distribution of x, by default 3.
        x_scale: The positive scale parameter of the distribution of x, by default 16.
        x_max: Any x above this limit is drawn again. It must be at least the mean of x, which is
            `x_shape` × `x_scale`. By default there is no limit.

    References:
        Rancourt, Lee and Särndal (1994); Lee, Rancourt and Särndal (1994).

    Examples:
        >>> from numpy.random import default_rng
        >>> from simstudy.survey import GammaPopulation
        >>> frame = GammaPopulation(size=100_000, b=1.5, d=4.5).realize(default_rng(1), default_rng(2))
        >>> round(frame.x.mean()), round(frame.y.mean())
        (48, 72)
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
        yield from self._not_positive("d", "x_shape", "x_scale")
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


@dataclass(frozen=True, kw_only=True)
class LinearPopulation(Population):
    """A population in which x is exponential and y is linear in x.

    y = a + bx + ε, where ε has mean 0 and variance `variance`·x^`power`. Use it to vary the intercept and
    the distribution of the errors. Unlike in a `GammaPopulation`, y can be negative. Populations of one
    study that have the same `size` and `x_mean` share their values of x. In a study file this is
    `kind = "linear"`.

    Args:
        size: The number of units, from 2 to 10,000,000.
        a: The intercept, by default 0.
        b: The slope.
        variance: The variance of ε at x = 1, a positive number.
        power: The power of x in the variance of ε. The default, 0, makes the variance constant.
        errors: The distribution of ε: "normal" (the default), or "exponential", shifted to a mean of 0.
        x_mean: The mean of x, a positive number. By default 3.

    References:
        Beaumont (1999), equation 4.1.

    Examples:
        >>> from numpy.random import default_rng
        >>> from simstudy.survey import LinearPopulation
        >>> population = LinearPopulation(size=100_000, b=1.5, variance=4.5, power=1)
        >>> frame = population.realize(default_rng(1), default_rng(2))
        >>> print(frame.x.mean().round(1), frame.y.mean().round(1))
        3.0 4.5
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
        yield from self._not_positive("variance", "x_mean")

    def realize(self, rng: np.random.Generator, shared: np.random.Generator) -> Frame:
        x = shared.exponential(self.x_mean, self.size)
        errors = (
            rng.normal(size=self.size) if self.errors == "normal" else rng.exponential(size=self.size) - 1
        )
        return Frame(x, self.a + self.b * x + np.sqrt(self.variance * x**self.power) * errors)


@dataclass(frozen=True, kw_only=True)
class CorrelatedGamma(Population):
    """A population in which x and y have the same skewed distribution, like wages in two years.

    x = G₀ + G₁ and y = G₀ + G₂, where G₀, G₁ and G₂ are independent gamma variables. It stands in for the
    confidential population of Beaumont (2000). In a study file this is `kind = "correlated-gamma"`.

    Args:
        size: The number of units, from 2 to 10,000,000.
        mean: The mean of x, and of y. A positive number, by default 1.
        cv: The coefficient of variation of x, and of y. A positive number.
        r_squared: The squared correlation of x and y, from 0 to 1.

    Examples:
        >>> import numpy as np
        >>> from simstudy.survey import CorrelatedGamma
        >>> population = CorrelatedGamma(size=100_000, cv=0.8, r_squared=0.64)
        >>> frame = population.realize(np.random.default_rng(1), np.random.default_rng(2))
        >>> print(np.corrcoef(frame.x, frame.y)[0, 1].round(1))
        0.8
    """

    kind = "correlated-gamma"
    size: int
    mean: float = 1.0
    cv: float
    r_squared: float

    def setting_faults(self) -> Iterator[str]:
        yield from size_faults(self.size)
        yield from self._not_positive("mean", "cv")
        if not 0 <= self.r_squared <= 1:
            yield f"r_squared must be from 0 to 1, not {self.r_squared}."

    def realize(self, rng: np.random.Generator, shared: np.random.Generator) -> Frame:
        shape, correlation = self.cv**-2, np.sqrt(self.r_squared)
        common = rng.gamma(shape * correlation, self.mean / shape, self.size)
        x, y = common + rng.gamma(shape * (1 - correlation), self.mean / shape, (2, self.size))
        return Frame(x, y)


@dataclass(frozen=True, kw_only=True)
class AreaPopulation(Population):
    """A population of units along a line, which is cut into areas of several sizes.

    Use it to compare adjustments for nonresponse within small areas and within large ones. y is lognormal
    with mean 100 and rises along the line, so small areas are more homogeneous than large ones. x is the
    unit's value in an earlier period, and the column `position` runs from 0 to 1. In a study file this is
    `kind = "areas"`.

    Args:
        size: The number of units, from 2 to 10,000,000.
        areas: Whole numbers from 1 to `size`. For each number K, the column `area-K` cuts the line into K
            equal stretches, numbered from 1.
        spread: The standard deviation of log y, above 0 and at most 5. By default 0.5.
        homogeneity: The share of the variance of log y that position explains, from 0 to 1. By default 0.1.
        persistence: The correlation of log x and log y at a given position, from 0 to 1. By default 0.8.
        growth: How far the mean of y lies above the mean of x, such as 0.05 for 5%. It must be above −1,
            and is 0 by default.

    Examples:
        >>> from numpy.random import default_rng
        >>> from simstudy.survey import AreaPopulation
        >>> frame = AreaPopulation(size=6, areas=(2, 3)).realize(default_rng(1), default_rng(2))
        >>> frame.column("area-2"), frame.column("area-3")
        (array([1, 1, 1, 2, 2, 2]), array([1, 1, 2, 2, 3, 3]))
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
        x, y = self._lognormal(position, earlier) / (1 + self.growth), self._lognormal(position, now)
        return Frame(x, y, {"position": position, **columns})

    def _lognormal(self, position: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Lognormal values with a trend along the line, scaled so that their mean is exactly 100."""
        trend = (position - position.mean()) / position.std()
        values = np.exp(self.spread * (self.homogeneity**0.5 * trend + (1 - self.homogeneity) ** 0.5 * noise))
        return _AREA_MEAN * values / values.mean()


def size_faults(size: int) -> Iterator[str]:
    """Check the number of units of a model population."""
    if not 2 <= size <= MAX_UNITS:
        yield f"size must be from 2 to {MAX_UNITS:,}, not {size:,}."
