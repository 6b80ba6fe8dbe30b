"""Nonresponse that depends on nothing.

Logistic response, and with a floor and a fixed intercept mechanism 5.1 of Beaumont (2000).

Mechanism 4.2 of Beaumont (1999).

Mechanisms M2 to M5 of Rancourt, Lee and Särndal (1994).

Finding the parameter at which a mechanism has the rate asked of it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from simstudy.errors import InputError
from simstudy.survey.frame import Frame
from simstudy.survey.parts import Mechanism


@dataclass(frozen=True)
class Uniform(Mechanism):
    """Every unit fails to respond with probability `rate`."""

    kind = "uniform"

    def probabilities(self, frame: Frame, rate: float) -> np.ndarray:
        return np.full(frame.size, 1 - rate)


@dataclass(frozen=True)
class Logistic(Mechanism):
    """Response with probability `floor` + (1 − `floor`) / (1 + exp(−α₀ − α₁z)), where z is the column `on`.

    `strength`, 1 by default, is |α₁| per standard deviation of z, and α₀ is solved for the rate.
    If `intercept` gives α₀ instead, α₁ is solved for. Either way the units of z make no difference.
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
            yield "strength and intercept leave nothing to solve for the rate. Give one of them."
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
            return calibrated(lambda log_slope: self._at_slope(z, log_slope), rate)
        if rate == 0:
            return np.ones(frame.size)
        rise = (self.strength or 1.0) * (z - z.mean()) / z.std()
        return calibrated(lambda intercept: self._response(intercept, rise), rate)

    def _at_slope(self, z: np.ndarray, log_slope: float) -> np.ndarray:
        rise = np.multiply(np.exp(log_slope), z / z.mean(), out=np.zeros_like(z), where=z > 0)
        return self._response(self.intercept or 0.0, rise)

    def _response(self, intercept: float, rise: np.ndarray) -> np.ndarray:
        log_odds = intercept - rise if self.nonresponse == "increasing" else intercept + rise
        return self.floor + (1 - self.floor) * np.exp(-np.logaddexp(0, -log_odds))


@dataclass(frozen=True)
class LogLog(Mechanism):
    """Response with probability exp(−exp(α₀ + α₁z)), where z is the column `on`.

    `slope` is |α₁|, per unit of z, and α₀ is solved for the rate.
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
        return calibrated(lambda intercept: np.exp(-np.exp(intercept + rise)), rate)


@dataclass(frozen=True)
class Exponential(Mechanism):
    """Nonresponse with probability exp(−γz) ("decreasing") or 1 − exp(−γz) ("increasing").

    z is the column `on`, and γ is solved so that the population mean of that probability is the rate.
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

        return calibrated(response, rate)


_REACHES = [4.0**power for power in range(1, 21)]
_TOLERANCE = 1e-13


def calibrated(probabilities: Callable[[float], np.ndarray], rate: float) -> np.ndarray:
    """The response probabilities whose mean is 1 − `rate`, from a family monotone in one real parameter."""
    with np.errstate(over="ignore"):
        return probabilities(parameter_for(probabilities, rate))


def parameter_for(probabilities: Callable[[float], np.ndarray], rate: float) -> float:
    def excess(parameter: float) -> float:
        return float(probabilities(parameter).mean()) - (1 - rate)

    with np.errstate(over="ignore"):
        for reach in _REACHES:
            below, above = sorted((excess(end), end) for end in (-reach, reach))
            if below[0] <= 0 <= above[0]:
                return _root(excess, *below, *above)
    raise InputError(f"the rate {rate} cannot be reached. Choose another rate or mechanism.")


def _root(f: Callable[[float], float], f_a: float, a: float, f_b: float, b: float) -> float:
    """A root between a and b, where f(a) ≤ 0 ≤ f(b), by Ridders' method: each step at least halves the gap.

    Importing SciPy's solvers would take each worker longer than thirty cells do.
    """
    while min(-f_a, f_b) > _TOLERANCE and (a + b) / 2 not in (a, b):
        middle = (a + b) / 2
        f_middle = f(middle)
        guess = middle - (middle - a) * f_middle / math.sqrt(f_middle**2 - f_a * f_b)
        for x, f_x in ((middle, f_middle), (guess, f(guess))):
            if min(a, b) < x < max(a, b):
                a, f_a, b, f_b = (x, f_x, b, f_b) if f_x < 0 else (a, f_a, x, f_x)
    return a if -f_a < f_b else b
