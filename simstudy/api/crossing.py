"""The search for the level at which noisy readings of a measure cross a value.

`Search` knows nothing of studies: it chooses the levels to try, and estimates the crossing from their
readings. docs/solve.md describes the method.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from simstudy.study.mcse import mcse

_CLEAR = 3.0
"""A level is clearly on one side of the crossing if its measure misses the value by this many MCSEs."""
_GAPS = 6
"""The window around the crossing is split until no gap is wider than its width divided by this."""
_RESOLUTION = 1e-5
"""No gap is split that is narrower than this share of the whole range."""
_POINTS = 1001
"""The number of levels at which the fitted curve is evaluated."""
_MISFIT = 0.001
"""The level of the test that the readings scatter about the curve more than their MCSEs allow."""


class LevelReading(NamedTuple):
    """The measure at one level of the factor."""

    excess: float
    """The measure's value minus the value that is sought."""
    deviations: np.ndarray
    """The measure's jackknife deviations, one for each group of samples."""
    noise: float
    """The measure's MCSE, or a larger figure where the MCSE is known to be too small."""

    @property
    def side(self) -> int:
        """1 if the measure is clearly above the value sought, −1 if clearly below, and 0 otherwise."""
        return int(np.sign(self.excess)) if abs(self.excess) > _CLEAR * self.noise else 0


class Crossing(NamedTuple):
    """The estimated level with its 95% interval, and whether a parabola fitted the readings around it."""

    value: float
    low: float
    high: float
    is_smooth: bool


class NoCrossingError(Exception):
    """The search found no single crossing within its range. `solve` explains each `reason`."""

    def __init__(self, reason: Literal["outside", "flat", "several", "below", "above"]) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass(frozen=True)
class Search:
    """A search for the crossing between the levels `first` and `last`, among whole numbers if `whole`.

    If the range is positive, the search works on a logarithmic scale.
    """

    first: float
    last: float
    whole: bool

    def find(self, read: Callable[[list[float]], Mapping[float, LevelReading]], df: int) -> Crossing:
        """Try levels until the window around the crossing is finely covered, and then estimate the crossing.

        `read` returns the readings of the given levels, whose deviations have `df` degrees of freedom.
        """
        readings = read([self.first, self.last])
        direction = _direction(readings[self.first], readings[self.last])
        while new := self._midpoints(window := _window(readings, direction)):
            readings = read(sorted([*readings, *new]))
        found = self._fit({level: readings[level] for level in window}, direction, df)
        if found.low == window[0] and not readings[window[0]].side:
            raise NoCrossingError("below")
        if found.high == math.inf and not readings[window[-1]].side:
            raise NoCrossingError("above")
        return found._replace(value=min(found.value, window[-1]), high=min(found.high, window[-1]))

    def _position(self, level: float | np.ndarray) -> np.ndarray:
        """Return where a level lies in the range, from 0 at `first` to 1 at `last`."""
        scale = np.log if self.first > 0 else np.asarray
        return (scale(level) - scale(self.first)) / (scale(self.last) - scale(self.first))

    def _midpoints(self, window: list[float]) -> list[float]:
        """Return the levels to try next: one in the middle of each gap of the window that is too wide."""
        positions = self._position(np.array(window))
        finest = 0 if self.whole else _RESOLUTION
        wide = np.diff(positions) > max(np.ptp(positions) / _GAPS, finest)
        gaps = itertools.compress(itertools.pairwise(window), wide)
        return [middle for low, high in gaps if low < (middle := self._middle(low, high)) < high]

    def _middle(self, low: float, high: float) -> float:
        middle = math.sqrt(low * high) if self.first > 0 else (low + high) / 2
        if self.whole:
            return max(round(middle), low + 1)
        # Keep two digits of the distance from `low`, for a short label. Adding 0.0 turns -0.0 into 0.0.
        return round(middle, 1 - math.floor(math.log10(middle - low))) + 0.0

    def _fit(self, window: Mapping[float, LevelReading], direction: int, df: int) -> Crossing:
        """Fit a parabola through the window, and find where it and the edges of its 95% band cross the value.

        The least-squares weights are applied to the jackknife deviations too, so the band is right even if
        the levels share random numbers.
        """
        levels, degree = np.array(list(window)), min(len(window) - 1, 2)
        fine = np.linspace(levels[0], levels[-1], _POINTS)
        fine = np.unique(fine.round()).astype(int) if self.whole else fine
        known, asked = (self._powers(each, levels, degree) for each in (levels, fine))
        figures = np.array([[direction * each.excess, *each.deviations] for each in window.values()])
        coefficients = np.linalg.lstsq(known, figures)[0]
        curve, misfit = asked @ coefficients, _misfit(figures - known @ coefficients, degree)
        margin = stdtrit(df, 0.975) * np.sqrt(mcse(curve[:, 1:]) ** 2 + misfit)
        ends = [*fine.tolist(), math.inf]  # infinity stands for a crossing beyond the window
        low, value = (int(np.append(curve[:, 0] + shift >= 0, True).argmax()) for shift in (margin, 0))
        high = np.flatnonzero(np.append(True, curve[:, 0] < margin))[-1]
        if len(window) == 2 and not self.whole:  # the measure jumps, or has no Monte Carlo error
            low, high = 0, len(fine) - 1
        return Crossing(ends[value], ends[low], ends[high], not misfit)

    def _powers(self, at: np.ndarray, levels: np.ndarray, degree: int) -> np.ndarray:
        """Return the design matrix of a polynomial at the levels `at`, scaled to the range of `levels`."""
        left, right = self._position(levels[[0, -1]])
        return np.vander((self._position(at) - left) / (right - left), degree + 1)


def _direction(first: LevelReading, last: LevelReading) -> int:
    """Return 1 if the measure rises over the range and −1 if it falls. Raise if the ends show no crossing."""
    if first.side == last.side:
        raise NoCrossingError("outside" if first.side else "flat")
    return int(np.sign(last.side - first.side))


def _window(readings: Mapping[float, LevelReading], direction: int) -> list[float]:
    """Return the levels from the last that is clearly before the crossing to the first clearly after it."""
    levels = sorted(readings)
    left = max((level for level in levels if readings[level].side == -direction), default=levels[0])
    right = min((level for level in levels if readings[level].side == direction), default=levels[-1])
    if left >= right:
        raise NoCrossingError("several")
    return [level for level in levels if left <= level <= right]


def _misfit(residuals: np.ndarray, degree: int) -> float:
    """Estimate the variance about the curve beyond Monte Carlo error.

    Return 0 unless there clearly is some.
    """
    df = len(residuals) - degree - 1
    found, expected = np.sum(residuals[:, 0] ** 2), np.sum(residuals[:, 1:] ** 2)
    return (found - expected) / df if df and found > expected * chdtri(df, _MISFIT) / df else 0.0
