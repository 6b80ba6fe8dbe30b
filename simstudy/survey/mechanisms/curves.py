"""Mechanisms in which the probability of responding is constant, or a curve in one column.

Each curve has one free parameter, which is solved so that the population has the rate of nonresponse that
the study asks for.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from simstudy.errors import InputError
from simstudy.survey.frame import Frame
from simstudy.survey.parts import Mechanism

_SEARCH_LIMITS = [4.0**power for power in range(1, 21)]
"""A parameter is sought between −limit and limit, for each of these limits in turn."""
_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Uniform(Mechanism):
    """Uniform nonresponse: every unit fails to respond with the same probability, the study's rate.

    The data are then missing completely at random, so use it as the baseline for other mechanisms. It has
    no settings. In a study file it is `kind = "uniform"`.

    Examples:
        >>> from simstudy.survey import Frame, Uniform
        >>> Uniform().probabilities(Frame(x=None, y=[10, 20, 30]), rate=0.3)
        array([0.7, 0.7, 0.7])
    """

    kind = "uniform"

    def probabilities(self, frame: Frame, rate: float) -> np.ndarray:
        return np.full(frame.size, 1 - rate)


@dataclass(frozen=True)
class Logistic(Mechanism):
    """Response that follows a logistic curve in one column.

    A unit responds with probability `floor` + (1 − `floor`) / (1 + exp(−α₀ − α₁z)), where z is the column
    `on`. You fix either α₁ through `strength` or α₀ through `intercept`, and the other is solved for each
    rate. The unit in which z is measured makes no difference. Use `on="y"` for nonresponse that cannot be
    ignored. In a study file this is `kind = "logistic"`.

    Args:
        on: The column z: "x", "y" or any other column of numbers.
        nonresponse: Whether nonresponse is "increasing" or "decreasing" in z.
        strength: The change in the log odds for one standard deviation of z, a positive number. It is 1
            unless you give it or `intercept`.
        intercept: α₀, in place of `strength`. z must then not be negative.
        floor: The lowest probability of responding, at least 0 and below 1. By default 0.

    References:
        Mechanism 5.1 of Beaumont (2000) is `Logistic("y", "increasing", intercept=4, floor=0.2)`.

    Examples:
        >>> from simstudy.survey import Frame, Logistic
        >>> frame = Frame(x=None, y=[10, 20, 30])
        >>> Logistic("y", "increasing").probabilities(frame, rate=0.5).round(2)
        array([0.77, 0.5 , 0.23])
    """

    kind = "logistic"
    on: str
    nonresponse: Literal["increasing", "decreasing"]
    _: KW_ONLY
    strength: float | None = None
    intercept: float | None = None
    floor: float = 0.0

    def setting_faults(self) -> Iterator[str]:
        if self.strength is not None and self.intercept is not None:
            yield "strength and intercept together leave nothing to solve for the rate. Give one of them."
        if self.strength is not None and self.strength <= 0:
            yield f"strength must be positive, not {self.strength}. Set the direction with nonresponse."
        if not 0 <= self.floor < 1:
            yield f"floor is the lowest probability of response. Give 0 ≤ floor < 1, not {self.floor}."

    def column_names(self) -> list[str]:
        return [self.on]

    def faults(self, frame: Frame, rate: float) -> Iterator[str]:
        z = frame.numbers(self.on)
        if missing := np.count_nonzero(~np.isfinite(z)):
            yield f"{self.on} is missing for {missing:,} units. Leave them out, or name another column."
        elif z.min() == z.max():
            yield f'{self.on} is the same for all units. Name another column, or use kind = "uniform".'
        elif self.intercept is None:
            if rate >= 1 - self.floor:
                yield f"the rate {rate} cannot be reached with floor = {self.floor}. Lower one of them."
        elif z.min() < 0:
            yield f"intercept needs {self.on} ≥ 0, and it falls to {z.min():g}. Give strength instead."
        else:
            low, high = sorted(1 - self._at_slope(z, log_slope).mean() for log_slope in (-np.inf, np.inf))
            if not low < rate < high:
                yield (
                    f"the rate {rate} cannot be reached with intercept = {self.intercept}. "
                    f"Use rates between {low:.4g} and {high:.4g}, or give strength instead."
                )

    def probabilities(self, frame: Frame, rate: float) -> np.ndarray:
        z = frame.numbers(self.on)
        if self.intercept is not None:
            return _probabilities_at_rate(lambda log_slope: self._at_slope(z, log_slope), rate)
        if rate == 0:
            return np.ones(frame.size)
        rise = (self.strength or 1.0) * (z - z.mean()) / z.std()
        return _probabilities_at_rate(lambda intercept: self._response(intercept, rise), rate)

    def _at_slope(self, z: np.ndarray, log_slope: float) -> np.ndarray:
        """The probabilities at the given `intercept`, where |α₁| is exp(`log_slope`) / the mean of z."""
        rise = np.multiply(np.exp(log_slope), z / z.mean(), out=np.zeros_like(z), where=z > 0)
        return self._response(self.intercept or 0.0, rise)

    def _response(self, intercept: float, rise: np.ndarray) -> np.ndarray:
        """The probabilities, where `rise` is |α₁|z."""
        log_odds = intercept - rise if self.nonresponse == "increasing" else intercept + rise
        return self.floor + (1 - self.floor) * np.exp(-np.logaddexp(0, -log_odds))


@dataclass(frozen=True)
class LogLog(Mechanism):
    """Response that follows a log-log curve in one column.

    A unit responds with probability exp(−exp(α₀ + α₁z)), where z is the column `on`, and α₀ is solved for
    each rate. Use it to see how a method that assumes logistic response fares under another curve. In a
    study file this is `kind = "log-log"`.

    Args:
        on: The column z: "x", "y" or any other column of numbers.
        nonresponse: Whether nonresponse is "increasing" or "decreasing" in z.
        slope: The absolute value of α₁, a positive number. Unlike the `strength` of `Logistic`, it
            depends on the unit in which z is measured.

    References:
        Beaumont (1999), mechanism 4.2.

    Examples:
        >>> from simstudy.survey import Frame, LogLog
        >>> frame = Frame(x=None, y=[10, 20, 30])
        >>> LogLog("y", "increasing", slope=0.1).probabilities(frame, rate=0.3).round(2)
        array([0.9 , 0.75, 0.45])
    """

    kind = "log-log"
    on: str
    nonresponse: Literal["increasing", "decreasing"]
    slope: float

    def setting_faults(self) -> Iterator[str]:
        if self.slope <= 0:
            yield f"slope must be positive, not {self.slope}. Set the direction with nonresponse."

    def column_names(self) -> list[str]:
        return [self.on]

    def faults(self, frame: Frame, rate: float) -> Iterator[str]:
        if missing := np.count_nonzero(~np.isfinite(frame.numbers(self.on))):
            yield f"{self.on} is missing for {missing:,} units. Leave them out, or name another column."

    def probabilities(self, frame: Frame, rate: float) -> np.ndarray:
        if rate == 0:
            return np.ones(frame.size)
        z = frame.numbers(self.on)
        rise = (self.slope if self.nonresponse == "increasing" else -self.slope) * (z - z.mean())
        return _probabilities_at_rate(lambda intercept: np.exp(-np.exp(intercept + rise)), rate)


@dataclass(frozen=True)
class Exponential(Mechanism):
    """Nonresponse that rises or falls exponentially with one column.

    The probability of nonresponse is 1 − exp(−γz) or exp(−γz), where z is the column `on`, and γ is solved
    for each rate. A unit with z = 0 always responds under the first form and never under the second, which
    limits the rates that can be reached. In a study file this is `kind = "exponential"`.

    Args:
        on: The column z: "x", "y" or any other column of numbers. It must not be negative.
        nonresponse: "increasing" for 1 − exp(−γz), or "decreasing" for exp(−γz).

    References:
        Rancourt, Lee and Särndal (1994), mechanisms M2 to M5.

    Examples:
        >>> from simstudy.survey import Exponential, Frame
        >>> frame = Frame(x=None, y=[10, 20, 30])
        >>> Exponential("y", "increasing").probabilities(frame, rate=0.3).round(2)
        array([0.83, 0.69, 0.58])
    """

    kind = "exponential"
    on: str
    nonresponse: Literal["increasing", "decreasing"]

    def column_names(self) -> list[str]:
        return [self.on]

    def faults(self, frame: Frame, rate: float) -> Iterator[str]:
        z = frame.numbers(self.on)
        if negative := np.count_nonzero(z < 0):
            yield (
                f"{self.on} is negative for {negative:,} units, where exp(−γ{self.on}) is no probability. "
                'Use kind = "logistic".'
            )
            return
        zeros = np.count_nonzero(z == 0)
        low, high = (zeros / len(z), 1) if self.nonresponse == "decreasing" else (0, 1 - zeros / len(z))
        if not low < rate < high:
            why = f", because {self.on} is 0 for {zeros:,} of {len(z):,} units" if zeros else ""
            yield f"the rate {rate} cannot be reached{why}. Use rates between {low:.4g} and {high:.4g}."

    def probabilities(self, frame: Frame, rate: float) -> np.ndarray:
        z = frame.numbers(self.on)
        with np.errstate(divide="ignore"):
            log_z = np.log(z) - np.log(z.mean())

        def response(log_gamma: float) -> np.ndarray:  # γ spans many orders of magnitude
            exponent = -np.exp(log_gamma + log_z)
            return np.exp(exponent) if self.nonresponse == "increasing" else -np.expm1(exponent)

        return _probabilities_at_rate(response, rate)


def _probabilities_at_rate(probabilities: Callable[[float], np.ndarray], rate: float) -> np.ndarray:
    """The response probabilities at the parameter that `parameter_at_rate` finds."""
    with np.errstate(over="ignore"):
        return probabilities(parameter_at_rate(probabilities, rate))


def parameter_at_rate(probabilities: Callable[[float], np.ndarray], rate: float) -> float:
    """Find the parameter at which the mean of the response `probabilities` is 1 − `rate`.

    The mean must rise or fall steadily with the parameter, which may be any real number.
    """

    def excess(parameter: float) -> float:
        return float(probabilities(parameter).mean()) - (1 - rate)

    with np.errstate(over="ignore"):
        for limit in _SEARCH_LIMITS:
            below, above = sorted((excess(end), end) for end in (-limit, limit))
            if below[0] <= 0 <= above[0]:
                return _root(excess, *below, *above)
    raise InputError(f"the rate {rate} cannot be reached. Choose another rate or mechanism.")


def _root(f: Callable[[float], float], f_a: float, a: float, f_b: float, b: float) -> float:
    """Find a root between a and b, where f(a) ≤ 0 ≤ f(b), by Ridders' method.

    Each step at least halves the interval. SciPy's solvers are not used because importing them would take
    each worker longer than computing thirty cells.
    """
    while min(-f_a, f_b) > _TOLERANCE and (a + b) / 2 not in (a, b):
        middle = (a + b) / 2
        f_middle = f(middle)
        guess = middle - (middle - a) * f_middle / math.sqrt(f_middle**2 - f_a * f_b)
        for x, f_x in ((middle, f_middle), (guess, f(guess))):
            if min(a, b) < x < max(a, b):
                a, f_a, b, f_b = (x, f_x, b, f_b) if f_x < 0 else (a, f_a, x, f_x)
    return a if -f_a < f_b else b
