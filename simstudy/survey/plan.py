"""A design as it applies to one frame.

Samples of different sizes, as rows of one length.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from simstudy.survey.arithmetic import Classes, sampled


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan(ABC):
    """How samples of `n` units, or of so many on average, are drawn from `N`, and what their variance is."""

    N: int
    n: int
    inclusion: np.ndarray
    """The inclusion probability of each unit of the frame."""

    name: ClassVar[str] = "your own"
    """The design, as messages call it."""
    is_srswor: ClassVar[bool] = False
    has_random_size: ClassVar[bool] = False
    has_t_intervals: ClassVar[bool] = False
    """Whether intervals use t with `degrees_of_freedom`, rather than the normal distribution."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """The units of `size` samples, as (sample, unit). Built-in plans give each ascending.

        Samples of random size are padded to one length with their last unit less N. That index is negative,
        which marks it, and leads to the same unit, so that its values are of a harmless kind.
        """

    def weights(self, units: np.ndarray) -> np.ndarray:
        """Of (sample, 1, unit): the inverse inclusion probabilities, and 0 for padding."""
        return (units[:, None] >= 0) / sampled(self.inclusion, units)

    @abstractmethod
    def total_variance(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The variance estimate of the weighted total of `values`, of (sample, response, unit)."""

    @abstractmethod
    def variance_diagonal(self, units: np.ndarray) -> np.ndarray:
        """The coefficient of each unit's squared value in `total_variance`, of (sample, 1, unit)."""

    @property
    def is_srswor_in_strata(self) -> bool:
        return self.is_srswor

    @property
    def can_be_redrawn(self) -> bool:
        """Whether the bootstrap can draw from a pseudo-population as this design draws from the real one."""
        return self.is_srswor_in_strata

    @property
    def has_equal_weights(self) -> bool:
        return bool(np.ptp(self.inclusion) <= 1e-12 * np.max(self.inclusion))

    @property
    def degrees_of_freedom(self) -> int:
        """Those of `total_variance`."""
        return max(self.n - 1, 1)

    @property
    def interval_degrees(self) -> Any:
        """Those of intervals, or None for normal ones."""
        return self.degrees_of_freedom if self.has_t_intervals else None

    def strata_of(self, units: np.ndarray) -> Classes:
        """The strata of the sampled units. An unstratified design has one."""
        return Classes(np.zeros_like(units)[:, None, :], 1)

    def in_one_cluster(self, weights: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The replicates whose units of weight all came with one cluster, and so show no variance."""
        return np.zeros(weights.shape[:2], bool)

    def variance_faults(self) -> list[str]:
        """Why `total_variance` cannot be had, if so."""
        return ["one sampled unit gives no variance. Raise n."] if self.n == 1 < self.N else []


def padded(units: np.ndarray, N: int) -> np.ndarray:
    """Ascending samples from rows in which N marks a spare place, with padding as `Plan.draw` describes."""
    units = np.sort(units, axis=-1)
    sizes = np.count_nonzero(units < N, axis=-1, keepdims=True)
    units = units[:, : max(sizes.max(), 1)]
    last = np.take_along_axis(units, np.maximum(sizes - 1, 0), axis=-1).clip(max=N - 1)
    return np.where(units < N, units, last - N)
