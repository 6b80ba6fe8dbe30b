"""How a real sample was drawn: what its user says, the plan that this implies, and what is assumed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simstudy.datafile.cells import name_rows
from simstudy.errors import InputError, counted, refuse
from simstudy.study.checks import count_faults
from simstudy.survey.arithmetic import Classes
from simstudy.survey.designs.cluster import StagedPlan, nested
from simstudy.survey.designs.srswor import SimplePlan, stratum_labels
from simstudy.survey.frame import Frame
from simstudy.survey.plan import Plan, UnequalPlan


class Stage(NamedTuple):
    """One stage of a real sample. Arrays are by row."""

    groups: np.ndarray
    """The stratum or cluster in which the stage drew."""
    units: np.ndarray
    """The cluster or single unit that it drew."""
    taken: np.ndarray
    """How many it drew there."""
    counts: np.ndarray
    """How many there were to draw from; infinite if that is not known."""


def stages_of(sample: Frame, strata: str | None, clusters: Sequence[str], fpc: Sequence[str]) -> list[Stage]:
    """The stages that these columns describe. A stage without a column of clusters draws single rows."""
    groups, stages = stratum_labels(sample, strata)[1], []
    for stage in range(max(len(clusters), len(fpc))):
        drawn = sample.classes(clusters[stage])[1] if stage < len(clusters) else np.arange(sample.size)
        first, units = nested(groups, drawn)
        counts = sample.numbers(fpc[stage]) if stage < len(fpc) else np.full(sample.size, np.inf)
        stages.append(Stage(groups, units, np.bincount(groups[first])[groups], counts))
        groups = units
    return stages


def observed_plan(
    sample: Frame, weights: np.ndarray, strata: str | None, stages: Sequence[Stage] = ()
) -> Plan:
    """The plan under which the units of `sample` have these design weights."""
    N, n = weights.sum(), sample.size  # rounded weights need not add up to a whole number
    labels, codes = stratum_labels(sample, strata)
    if stages:
        return _in_stages(weights, labels, *stages)
    plan = ObservedPlan(N=N, n=n, inclusion=1 / weights, strata=codes, labels=labels)
    if len(labels) == 1 and plan.is_srswor_in_strata:
        return SimplePlan(N=N, n=n, inclusion=plan.inclusion)
    return plan


def _in_stages(
    weights: np.ndarray, labels: tuple[str, ...], first: Stage, second: Stage | None = None
) -> Plan:
    rows = np.unique(first.units, return_index=True)[1]
    if second is None or np.isinf(second.counts).all():  # nothing is added for a second stage
        second = Stage(first.units, first.units, *np.ones((2, len(weights))))
    return ObservedStages(
        N=weights.sum(),
        n=len(weights),
        inclusion=1 / weights,
        clusters=first.units,
        labels=labels,
        drawn=np.bincount(first.groups[rows]),
        strata=first.groups[rows],
        chances=(first.taken / first.counts)[rows],
        taken=second.taken[rows],
        fractions=(second.taken / second.counts)[rows],
        secondary=second.units,
    )


class ObservedPlan(UnequalPlan):
    """A real sample of single units, in strata. Its frame is the sample itself."""

    can_be_redrawn = True

    @property
    def name(self) -> str:  # type: ignore[override]
        return "stratified" if self.is_srswor_in_strata else "one of unequal weights"

    @cached_property
    def is_srswor_in_strata(self) -> bool:
        first = np.unique(self.strata, return_index=True)[1]
        return np.allclose(self.inclusion, self.inclusion[first][self.strata], rtol=1e-9, atol=0)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return np.tile(np.arange(self.n), (size, 1))

    def variance_faults(self) -> list[str]:
        return self.lone_strata_faults(np.bincount(self.strata, self.inclusion < 1), "Merge it with another.")


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservedStages(StagedPlan):
    """A real sample in stages. Its frame is the sample itself, and a second-stage unit may have many rows."""

    name = "one with clusters or population counts"
    secondary: np.ndarray

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return np.tile(np.arange(self.n), (size, 1))

    def total_variance(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        first = np.unique(self.secondary, return_index=True)[1]
        totals = Classes(self.secondary[None, None], len(first)).sums(values * self.weights(units))
        return self._variance(totals, self.clusters[first][None], np.ones((1, len(first)), bool))


_ROUNDING = 1e-6  # a weight this close to 1 is 1, computed or stored inexactly
_AGREEMENT = 0.01


@dataclass(frozen=True)
class SampleDesign:
    """The design as the user gave it. The fields are the arguments of `simstudy.estimate`."""

    population_size: int | None
    weights: str | None
    strata: str | None
    clusters: tuple[str, ...]
    fpc: tuple[str, ...]

    def __post_init__(self) -> None:
        refuse(self._faults())

    @property
    def numbers(self) -> list[str]:
        """The columns that must be numeric."""
        return [*filter(None, [self.weights]), *self.fpc]

    @property
    def labels(self) -> list[str]:
        return [*filter(None, [self.strata]), *self.clusters]

    def weights_of(self, sample: Frame, rows: np.ndarray) -> np.ndarray:
        """The design weights, given or implied. `rows` are the units' numbers in the file, for messages."""
        stages = self._stages(sample)
        refuse(f for name, s in zip(self.fpc, stages, strict=False) for f in _count_faults(name, s, rows))
        if self.population_size is not None:
            what = f"the population size, for {sample.size:,} sampled rows,"
            refuse(count_faults(what, self.population_size, sample.size, 10**12))
            return np.full(sample.size, self.population_size / sample.size)
        weights = _implied(stages) if self.weights is None else sample.numbers(self.weights)
        weights = np.where(np.abs(weights - 1) < _ROUNDING, 1.0, weights)
        if (unfit := ~(weights >= 1)).any():
            raise InputError(
                f"{self.weights!r} is missing or below 1 in {name_rows(np.sort(rows[unfit]))}. Give design "
                "weights, 1 / inclusion probability, for respondents and nonrespondents alike."
            )
        return weights

    def plan(self, sample: Frame, weights: np.ndarray) -> Plan:
        return observed_plan(sample, weights, self.strata, self._stages(sample))

    def assumed(self, sample: Frame, weights: np.ndarray) -> str:
        """The design that the variances take for granted, in words."""
        plan, stages = self.plan(sample, weights), self._stages(sample)
        strata = f"within the strata of {self.strata}" if self.strata else "without strata"
        if self.clusters:
            clusters = f"{counted(stages[0].units.max() + 1, 'cluster')} of {self.clusters[0]}"
            text = f"Assumed design: {clusters}, {strata}, {self._drawing}."
        else:
            how = "SRSWOR" if plan.is_srswor_in_strata or self.fpc else "unequal probabilities, fixed size"
            text = f"Assumed design: single units ({how}), {strata}, and no clusters. If there are any, "
            text += "name them, or the variances will be too small."
        if len(self.fpc) == len(stages) > 0 and not np.allclose(weights, _implied(stages), _AGREEMENT):
            text += " The weights are not those that the population counts imply: check both."
        if plan.has_t_intervals:
            text += f" Intervals use t({plan.degrees_of_freedom:,})."
        return text

    @property
    def _drawing(self) -> str:
        if not self.fpc:
            return "drawn with replacement, which covers any later stages"
        if len(self.fpc) == 1:
            return "drawn by SRSWOR, with no variance from a later stage"
        return f"drawn by SRSWOR; then {[*self.clusters, 'single units'][1]} by SRSWOR in each"

    def _stages(self, sample: Frame) -> list[Stage]:
        return stages_of(sample, self.strata, self.clusters, self.fpc)

    def _faults(self) -> Iterator[str]:
        if (self.population_size is None) != bool(self.weights or self.fpc):
            yield "give either the population size (for SRSWOR), or columns of weights or population counts."
        elif self.population_size is not None and self.labels:
            yield "a sample with strata or clusters needs weights or fpc in place of the population size."
        elif self.weights is None and len(self.fpc) < len(self.clusters):
            yield "without weights, every stage needs its population count. Give weights, or a second fpc."
        if len(self.clusters) > 2 or len(set(self.clusters)) < len(self.clusters):
            yield "name one column of clusters, or two different ones. With more stages, name only the first."
        if len(self.fpc) > min(len(self.clusters) + 1, 2):
            yield "fpc names more columns than there are stages. Give one for each, and two at most."


def _implied(stages: list[Stage]) -> np.ndarray:
    """The weights that follow from the numbers drawn and the population counts."""
    return np.prod([stage.counts / stage.taken for stage in stages], axis=0)


def _count_faults(name: str, stage: Stage, rows: np.ndarray) -> Iterator[str]:
    first = np.unique(stage.groups, return_index=True)[1]
    if (short := ~(stage.counts >= stage.taken)).any():
        yield (
            f"{name!r} is missing, or less than the number sampled, in {name_rows(np.sort(rows[short]))}. "
            "Give the number that there were to draw from, not the sampling fraction."
        )
    elif (uneven := stage.counts != stage.counts[first][stage.groups]).any():
        yield (
            f"{name!r} differs within a stratum or cluster, as in {name_rows(np.sort(rows[uneven]))}. "
            "Give one count for each, and name the strata if there are any."
        )
