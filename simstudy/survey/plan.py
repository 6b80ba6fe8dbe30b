"""A sampling plan: a design applied to one frame, which can draw samples and estimate their variance.

`UnequalPlan` has Deville's variance estimator, which the stratified, PPS and systematic designs share.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from simstudy.survey.arithmetic import Classes, quotient, sampled


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan(ABC):
    """A design applied to one frame: it draws samples, and estimates the variance of a total.

    `Design.plan` returns one. To add a design of your own, subclass `Plan` and write `draw`,
    `total_variance` and `variance_diagonal`. They work on a block of samples at once. Values have the shape
    (sample, response, unit), and whatever is the same for all response sets has (sample, 1, unit).

    Args:
        N: The number of units in the frame.
        n: The sample size, or its expected value if the size is random.
        inclusion: The inclusion probability of each unit of the frame, as an array of length `N`.

    Examples:
        >>> import numpy as np
        >>> from simstudy.survey import SRSWOR, Frame
        >>> frame = Frame(x=None, y=[3, 1, 4, 1, 5, 9])
        >>> plan = SRSWOR(2).plan(frame)
        >>> units = np.array([[0, 4]])  # one sample, which holds the units 0 and 4
        >>> plan.weights(units)
        array([[[3., 3.]]])
        >>> plan.total_variance(frame.y[units[:, None]], units)
        array([[24.]])
    """

    N: int
    n: int
    inclusion: np.ndarray

    name: ClassVar[str] = "your own"
    """What messages call the design."""
    is_srswor: ClassVar[bool] = False
    """Whether the design is simple random sampling without replacement, or a census."""
    has_random_size: ClassVar[bool] = False
    """Whether samples differ in size, so that `draw` pads them."""
    has_t_intervals: ClassVar[bool] = False
    """Whether intervals use t with `degrees_of_freedom`, rather than the normal distribution."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Draw a block of samples.

        Samples of random size are padded to one length. The padding is the sample's last unit minus N.
        Being negative, it can be told from a real unit. As an index it still leads to that last unit, so
        the values looked up for it are ordinary ones, which do no harm in arithmetic.

        Args:
            rng: The source of all random numbers.
            size: The number of samples.

        Returns:
            The sampled units as rows of the frame, counted from 0, with shape (sample, unit). The built-in
            plans give each sample in ascending order.
        """

    def weights(self, units: np.ndarray) -> np.ndarray:
        """Give the design weights of the sampled units.

        Args:
            units: The samples, as `draw` returns them.

        Returns:
            The inverse inclusion probabilities, and 0 for padding, with shape (sample, 1, unit).
        """
        return (units[:, None] >= 0) / sampled(self.inclusion, units)

    @abstractmethod
    def total_variance(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Estimate the sampling variance of a weighted total, as if every unit had responded.

        Args:
            values: The unweighted values of the sampled units, with shape (sample, response, unit).
            units: The samples, as `draw` returns them.

        Returns:
            The variance estimates, with shape (sample, response).
        """

    @abstractmethod
    def variance_diagonal(self, units: np.ndarray) -> np.ndarray:
        """Give the coefficient that each unit's squared value has in `total_variance`.

        `total_variance` is a quadratic form in the values, and this is the diagonal of its matrix.

        Args:
            units: The samples, as `draw` returns them.

        Returns:
            The coefficients, with shape (sample, 1, unit).
        """

    @property
    def is_srswor_in_strata(self) -> bool:
        """Whether the design is SRSWOR within each stratum. An unstratified SRSWOR counts too."""
        return self.is_srswor

    @property
    def can_be_redrawn(self) -> bool:
        """Whether the bootstrap can draw from a pseudo-population as this design draws from the real one."""
        return self.is_srswor_in_strata

    @property
    def has_equal_weights(self) -> bool:
        """Whether all units of the frame have the same inclusion probability, up to rounding."""
        return bool(np.ptp(self.inclusion) <= 1e-12 * np.max(self.inclusion))

    @property
    def degrees_of_freedom(self) -> int:
        """The degrees of freedom of `total_variance`."""
        return max(self.n - 1, 1)

    @property
    def interval_degrees(self) -> Any:
        """The degrees of freedom of t intervals, or None if intervals use the normal distribution."""
        return self.degrees_of_freedom if self.has_t_intervals else None

    def strata_of(self, units: np.ndarray) -> Classes:
        """Give the strata of the sampled units. An unstratified design has a single stratum.

        Args:
            units: The samples, as `draw` returns them.

        Returns:
            Each unit's stratum, in an object that computes sums by stratum.
        """
        return Classes(np.zeros_like(units)[:, None, :], 1)

    def in_one_cluster(self, weights: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Find the replicates in which a domain lies within one sampled cluster, and so shows no variance.

        Args:
            weights: The weights, with shape (sample, response, unit), and 0 for the units that do not count.
            units: The samples, as `draw` returns them.

        Returns:
            True or false for each replicate. It is always false under a design without clusters.
        """
        return np.zeros(weights.shape[:2], bool)

    def variance_faults(self) -> list[str]:
        """Say why this plan has no variance estimate. The list is empty if it has one."""
        return ["one sampled unit gives no variance. Raise n."] if self.n == 1 < self.N else []


def padded(units: np.ndarray, N: int) -> np.ndarray:
    """Sort samples of different sizes, and pad them as `Plan.draw` describes.

    In `units`, each row is a sample, and the number N fills the places that the sample does not need.
    """
    units = np.sort(units, axis=-1)
    sizes = np.count_nonzero(units < N, axis=-1, keepdims=True)
    units = units[:, : max(sizes.max(), 1)]
    last = np.take_along_axis(units, np.maximum(sizes - 1, 0), axis=-1).clip(max=N - 1)
    return np.where(units < N, units, last - N)


@dataclass(frozen=True, eq=False, kw_only=True)
class UnequalPlan(Plan):
    """A plan of fixed size, whose variance is estimated by Deville's formula within each stratum.

    With aₖ = (1 − πₖ) / Σ (1 − π), the estimate is Σ (1 − πₖ)(yₖ/πₖ − Σ a y/π)² / (1 − Σ a²). It needs no
    joint inclusion probabilities, and under SRSWOR it equals the usual unbiased estimator.
    """

    strata: np.ndarray
    """The stratum of each unit of the frame, as a position in `labels`."""
    labels: tuple[str, ...] = ("",)
    """The names of the strata. An unstratified plan has the one label ""."""

    @property
    def degrees_of_freedom(self) -> int:
        return max(self.n - len(self.labels), 1)

    def strata_of(self, units: np.ndarray) -> Classes:
        return Classes(sampled(self.strata, units), len(self.labels))

    def total_variance(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        inclusion = sampled(self.inclusion, units)
        return deville_variance(np.asarray(values, float), 1 / inclusion, self.strata_of(units), inclusion)

    def variance_diagonal(self, units: np.ndarray) -> np.ndarray:
        inclusion = sampled(self.inclusion, units)
        return deville_diagonal(self.strata_of(units), inclusion) / inclusion**2

    def lone_strata_faults(self, drawn: np.ndarray, cure: str) -> list[str]:
        return lone_strata_faults(self.labels, drawn, cure, "unit")


def lone_strata_faults(labels: tuple[str, ...], drawn: np.ndarray, cure: str, what: str) -> list[str]:
    """Name the strata that have no variance estimate because only one unit or cluster is drawn in them.

    Args:
        labels: The names of the strata.
        drawn: The number drawn in each stratum, not counting those taken with certainty.
        cure: The advice that ends the message.
        what: "unit" or "cluster".
    """
    lone = [repr(labels[stratum]) for stratum in np.flatnonzero(drawn == 1)]
    if not lone:
        return []
    if labels == ("",):
        return [f"one sampled {what}, beside any taken with certainty, gives no variance. {cure}"]
    more = f" and {len(lone) - 5:,} more" if len(lone) > 5 else ""
    return [f"a stratum with one sampled {what} gives no variance: {', '.join(lone[:5])}{more}. {cure}"]


def deville_variance(
    values: np.ndarray, weights: np.ndarray, strata: Classes, inclusion: np.ndarray
) -> np.ndarray:
    """Deville's variance estimate of Σ weights × values, added up over the strata."""
    shares, coefficients = _deville_terms(strata, inclusion)
    deviations = values * weights
    deviations -= strata.spread(strata.sums(shares * weights, values))
    return np.vecdot(np.square(deviations, out=deviations), coefficients)


def deville_diagonal(strata: Classes, inclusion: np.ndarray) -> np.ndarray:
    """The coefficient that each squared weighted value has in `deville_variance`."""
    shares, coefficients = _deville_terms(strata, inclusion)
    return coefficients * (1 - shares)


def _deville_terms(strata: Classes, inclusion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's aₖ, and the coefficient of its squared deviation.

    The coefficient is NaN for a unit that is the only one drawn in its stratum.
    """
    shares = quotient(1 - inclusion, strata.spread(strata.sums(1 - inclusion)))
    degrees = 1 - strata.spread(strata.sums(shares, shares))
    return shares, (1 - inclusion) / np.where(degrees > 0, degrees, np.nan)
