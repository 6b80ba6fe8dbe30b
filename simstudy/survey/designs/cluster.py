"""Cluster sampling in one or two stages, and its variance estimator, which real samples use too."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from simstudy.errors import InputError
from simstudy.kernels import kernel
from simstudy.study.checks import count_faults
from simstudy.survey.arithmetic import Classes, quotient, sampled, uniform_numbers
from simstudy.survey.designs.pps import PPS, positive_sizes
from simstudy.survey.designs.srswor import SRSWOR, Stratified, stratum_labels
from simstudy.survey.frame import Frame
from simstudy.survey.parts import Design
from simstudy.survey.plan import Plan, deville_diagonal, deville_variance, lone_strata_faults, padded

UNITS = "units"
"""The value of `on` that makes a cluster's number of units its measure of size."""


@dataclass(frozen=True)
class Cluster(Design):
    """Cluster sampling: a sample of clusters, and then all their units or an SRSWOR in each.

    Use it for pupils in schools, or persons in households. Intervals use the t distribution, with the
    number of sampled clusters minus the number of strata as its degrees of freedom. If the clusters give
    unequal numbers of units, the sample size is random. In a study file this is `kind = "cluster"`.

    Args:
        clusters: The name of a column. Each of its values is a cluster.
        n: The number of sampled clusters. Strata share it in proportion to their numbers of clusters,
            and each gets at least two. Leave it out if you give `sizes`.
        within: The number of units sampled in each cluster. A smaller cluster is taken whole, and by
            default all are. A variance estimate needs at least 2.
        strata: A column of strata, by default none. Clusters are nested in strata, so a value of
            `clusters` that occurs in two strata makes two clusters.
        sizes: The number of sampled clusters in every stratum, by its label, in place of `n`.
        on: The measure of size, to draw clusters with probability proportional to it. "units" counts each
            cluster's units. A column is added up over each cluster, unless it is constant within every
            cluster, in which case its value is the cluster's size. By default probabilities are equal.

    Examples:
        >>> from simstudy.survey import Cluster, Frame
        >>> frame = Frame(x=None, y=range(8), columns={"school": list("aabbcccc")})
        >>> Cluster("school", 2, within=2).plan(frame).inclusion.round(2)
        array([0.67, 0.67, 0.67, 0.67, 0.33, 0.33, 0.33, 0.33])
    """

    kind = "cluster"
    clusters: str
    n: int | None = None
    _: KW_ONLY
    within: int | None = None
    strata: str | None = None
    sizes: dict[str, int] | None = None
    on: str | None = None

    def setting_faults(self) -> Iterator[str]:
        if self.strata is not None:
            Stratified(self.strata, self.n, sizes=self.sizes)  # raises the faults of n and sizes
        elif self.n is None or self.sizes is not None:
            yield "give n, the number of clusters; or `strata`, with n or with each stratum's `sizes`."
        else:
            yield from count_faults("n", self.n, 1, 10**9)
        if self.within is not None:
            yield from count_faults("within", self.within, 1, 10**9)

    def column_names(self) -> list[str]:
        on = None if self.on == UNITS else self.on
        return [name for name in (self.clusters, self.strata, on) if name is not None]

    def plan(self, frame: Frame) -> Plan:
        labels, strata = stratum_labels(frame, self.strata)
        first, clusters = nested(strata, frame.classes(self.clusters)[1])
        counts, strata = np.bincount(clusters), strata[first]
        drawn, sizes = (
            self._clusters_to_draw(frame.take(first)),
            self._measures_of_size(frame, first, clusters),
        )
        stages = [self._first_stage(sizes[strata == h], int(n)) for h, n in enumerate(drawn)]
        chances = np.concatenate([stage.inclusion for stage in stages])  # `nested` lists them by stratum
        taken = np.minimum(counts, self.within or frame.size)
        return ClusterPlan(
            N=frame.size,
            n=round(chances @ taken),
            inclusion=(chances * taken / counts)[clusters],
            clusters=clusters,
            labels=labels,
            drawn=drawn,
            strata=strata,
            chances=chances,
            taken=taken,
            fractions=taken / counts,
            first_stages=stages,
        )

    def _clusters_to_draw(self, clusters: Frame) -> np.ndarray:
        """The number of clusters to draw in each stratum. `clusters` has one row for each cluster."""
        if self.n is not None and self.n > clusters.size:
            raise InputError(f"n = {self.n:,} counts clusters, and there are {clusters.size:,}. Lower n.")
        if self.strata is None:
            return np.array([self.n])
        return Stratified(self.strata, self.n, sizes=self.sizes).plan(clusters).sizes

    def _first_stage(self, sizes: np.ndarray, n: int) -> Plan:
        """The plan that draws `n` of one stratum's clusters, which have these `sizes`."""
        return (SRSWOR(n) if self.on is None else PPS(n)).plan(Frame(sizes, sizes))

    def _measures_of_size(self, frame: Frame, first: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        """Each cluster's measure of size. `first` is its first unit, and `clusters` is each unit's."""
        if self.on == UNITS and UNITS in frame.names:
            raise InputError(f'on = "{UNITS}" counts the units, but a column has that name too. Rename it.')
        if self.on is None or self.on == UNITS:
            return np.bincount(clusters)
        values = frame.numbers(self.on)
        if np.ptp(values) == 0:
            raise InputError(f'{self.on} is the same for all units. To count them, use on = "{UNITS}".')
        sizes = values[first] if (values == values[first][clusters]).all() else np.bincount(clusters, values)
        return positive_sizes(sizes, self.on, "clusters")


@dataclass(frozen=True, eq=False, kw_only=True)
class StagedPlan(Plan):
    """A plan with the variance estimator of one or two stages of sampling. Subclasses supply `draw`.

    The estimate is Deville's formula on the clusters' weighted totals, plus Σ πᵢ (1 − fᵢ) mᵢ s²ᵢ for the
    second stage, where s²ᵢ is the sample variance of the weighted values in cluster i.
    """

    has_t_intervals = True
    clusters: np.ndarray
    """For each unit of the frame, the number of its cluster."""
    labels: tuple[str, ...]
    """The names of the strata."""
    drawn: np.ndarray
    """For each stratum, the number of clusters in a sample."""
    strata: np.ndarray
    """For each cluster, its stratum as a position in `labels`."""
    chances: np.ndarray
    """For each cluster, its inclusion probability πᵢ. It is 0 for clusters drawn with replacement."""
    taken: np.ndarray
    """For each cluster, the number mᵢ of its units that the second stage takes."""
    fractions: np.ndarray
    """For each cluster, the share fᵢ of its units that the second stage takes."""

    @property
    def degrees_of_freedom(self) -> int:
        return max(int(self.drawn.sum()) - len(self.labels), 1)

    def strata_of(self, units: np.ndarray) -> Classes:
        return Classes(self.strata[sampled(self.clusters, units)], len(self.labels))

    def total_variance(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        return self._variance(values * self.weights(units), self.clusters[units], units >= 0)

    def variance_diagonal(self, units: np.ndarray) -> np.ndarray:
        clusters, chosen = self._sampled_clusters(self.clusters[units])
        within = self._within_coefficients(chosen) * (1 - 1 / self.taken[chosen])
        return clusters.spread(
            deville_diagonal(*self._first_stage(chosen)) + within, self.weights(units) ** 2
        )

    def in_one_cluster(self, weights: np.ndarray, units: np.ndarray) -> np.ndarray:
        clusters, chosen = self._sampled_clusters(self.clusters[units])
        met = clusters.sums(weights) != 0
        return (met.sum(axis=-1) == 1) & (met & (self.chances[chosen] < 1)).any(axis=-1)

    def variance_faults(self) -> list[str]:
        certain = np.bincount(self.strata, self.chances == 1)
        faults = lone_strata_faults(
            self.labels, self.drawn - certain, "Take two, or merge strata.", "cluster"
        )
        if count := np.count_nonzero((self.taken == 1) & (self.fractions < 1)):
            faults.append(f"one unit out of several gives no variance within {count:,} clusters. Take two.")
        return faults

    def _variance(self, weighted: np.ndarray, codes: np.ndarray, present: np.ndarray) -> np.ndarray:
        """The variance estimate, from the weighted values of the second stage's units.

        `codes` gives each unit's cluster, and `present` is false for padding.
        """
        clusters, chosen = self._sampled_clusters(codes)
        totals, within = clusters.sums(weighted), self._within_coefficients(chosen)
        between = deville_variance(totals, np.ones(chosen.shape), *self._first_stage(chosen))
        if not within.any():
            return between
        deviations = weighted - clusters.spread(totals / self.taken[chosen], present[:, None])
        return between + np.vecdot(clusters.sums(deviations, deviations), within)

    def _first_stage(self, chosen: np.ndarray) -> tuple[Classes, np.ndarray]:
        """The strata and the inclusion probabilities of the `chosen` clusters."""
        return Classes(self.strata[chosen], len(self.labels)), self.chances[chosen]

    def _within_coefficients(self, chosen: np.ndarray) -> np.ndarray:
        """The coefficient of each chosen cluster's sum of squared deviations, πᵢ (1 − fᵢ) mᵢ / (mᵢ − 1)."""
        taken = self.taken[chosen]
        return quotient(self.chances[chosen] * (1 - self.fractions[chosen]) * taken, taken - 1.0)

    def _sampled_clusters(self, codes: np.ndarray) -> tuple[Classes, np.ndarray]:
        """Number the clusters of each sample from 0.

        Returns the units grouped by those numbers, and the cluster of the frame that each number stands for.
        """
        count = int(self.drawn.sum())
        numbers, chosen = _number_clusters(codes, len(self.strata), count)
        return Classes(numbers, count), chosen


@dataclass(frozen=True, eq=False, kw_only=True)
class ClusterPlan(StagedPlan):
    """The plan of a `Cluster` design."""

    name = "one of clusters"
    first_stages: list[Plan]
    """For each stratum, a plan whose units are its clusters."""

    @cached_property
    def has_random_size(self) -> bool:  # type: ignore[override]
        uncertain = self.chances < 1
        return any(len(set(self.taken[uncertain & (self.strata == h)])) > 1 for h in range(len(self.labels)))

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        starts = np.searchsorted(self.strata, np.arange(len(self.labels)))
        chosen = np.hstack(
            [start + s.draw(rng, size) for start, s in zip(starts, self.first_stages, strict=True)]
        )
        points = uniform_numbers(rng, size, int(self.taken[chosen].sum(axis=-1).max()))
        return padded(_second_stage(chosen, *self._members, self.taken, points), self.N)

    @cached_property
    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        """The units sorted by cluster, and the position at which each cluster begins among them."""
        return np.argsort(self.clusters, kind="stable"), np.append(0, np.bincount(self.clusters).cumsum())


def nested(outer: np.ndarray, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group the units that agree in both codes, such as stratum and cluster.

    Returns the first unit of each group, and each unit's group. Groups are numbered in order of `outer`.
    """
    return np.unique(outer * (inner.max() + 1) + inner, return_index=True, return_inverse=True)[1:]


@kernel
def _number_clusters(codes: np.ndarray, clusters: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the `count` clusters of each sample in the order in which its units meet them."""
    samples, n = codes.shape
    numbers, chosen = np.empty((samples, 1, n), np.intp), np.zeros((samples, 1, count), np.intp)
    number_of = np.full(clusters, -1)
    for s in range(samples):
        met = 0
        for k in range(n):
            if number_of[codes[s, k]] < 0:
                number_of[codes[s, k]], chosen[s, 0, met] = met, codes[s, k]
                met += 1
            numbers[s, 0, k] = number_of[codes[s, k]]
        for number in range(met):
            number_of[chosen[s, 0, number]] = -1
    return numbers, chosen


@kernel
def _second_stage(
    chosen: np.ndarray, members: np.ndarray, starts: np.ndarray, taken: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Draw an SRSWOR of `taken` units in each chosen cluster, by a partial Fisher-Yates shuffle.

    `points` are uniform random numbers, one for each unit drawn. Places that a sample does not need hold N.
    """
    units, pool = np.full(points.shape, len(members)), members.copy()
    for s in range(len(chosen)):
        k = 0
        for cluster in chosen[s]:
            for here in range(starts[cluster], starts[cluster] + taken[cluster]):
                other = here + int(points[s, k] * (starts[cluster + 1] - here))
                pool[here], pool[other] = pool[other], pool[here]
                units[s, k] = pool[here]
                k += 1
    return units
