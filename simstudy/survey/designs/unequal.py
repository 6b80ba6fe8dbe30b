"""Deville's variance estimator, which the stratified, PPS, systematic and cluster designs share."""

from dataclasses import dataclass

import numpy as np

from simstudy.survey.arithmetic import Classes, quotient, sampled
from simstudy.survey.plan import Plan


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
