"""Monte Carlo standard errors (MCSEs), and the rule for running a cell until they are small enough.

One jackknife serves every measure, and every average or difference of measures.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from simstudy.study.measures import Measure, Sums


def jackknife(measure: Measure, by_group: Sums) -> tuple[np.ndarray, np.ndarray]:
    """A measure's value, and the deviation that each group (the last axis) adds to it.

    The deviation of group g is √(1 − n_g/n) × (value − value without g): the delete-a-group jackknife
    (Kott 2001), weighted for groups of unequal size. Deviations average and subtract across cells and
    estimators as values do, so `mcse` holds for any such combination, however its terms are correlated.
    """
    totals = Derived(by_group, lambda name: by_group[name].sum(axis=-1, keepdims=True))
    without = Derived(by_group, lambda name: totals[name] - by_group[name])
    with np.errstate(all="ignore"):
        value = measure.formula(totals)
        value = np.where(np.isfinite(value), value, np.nan)
        weight = np.sqrt(without[measure.count] / totals[measure.count])
        deviations = weight * (value - measure.formula(without))
    return value[..., 0], np.where(np.isfinite(deviations), deviations, np.nan)


def mcse(deviations: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error that goes with the deviations of `jackknife`."""
    return np.sqrt(np.sum(deviations**2, axis=-1))


class Derived(Sums):
    """Sums with the same names as `source`. Each is computed by `derive` when it is first asked for."""

    def __init__(self, source: Sums, derive: Callable[[str], np.ndarray]) -> None:
        self._source, self._derive = source, derive
        self._known: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._known:
            self._known[name] = self._derive(name)
        return self._known[name]

    def __contains__(self, name: object) -> bool:
        return name in self._source

    def __iter__(self) -> Iterator[str]:
        return iter(self._source)

    def __len__(self) -> int:
        return len(self._source)


@dataclass(frozen=True)
class Precision:
    """A rule for running each cell until its figures are precise enough.

    Give it to a study as `precision` when you know the Monte Carlo standard error (MCSE) that you need, but
    not the number of samples that this takes. A cell runs until each named measure of every estimator has an
    MCSE within its bound, and has at least the study's `samples`.

    The MCSE is looked at only at fixed checkpoints, each about a quarter beyond the last. So the point at
    which a cell stops does not depend on workers, timing or interruptions.

    Args:
        mcse: The largest acceptable MCSE of each measure, as a positive number in the measure's own unit:
            `{"coverage": 0.5}` asks for half a percentage point. It may name the study's own measures, the
            scores that estimators return, and the built-in measures that follow from the stored sums alone.
        max_samples: The number of samples at which a cell stops even if it is not yet precise enough. It must
            be at least the study's `samples`.

    Examples:
        >>> import simstudy
        >>> study = simstudy.Study(
        ...     "precise",
        ...     factors={"sd": [1, 3]},
        ...     generate=lambda rng, size, sd: rng.normal(0, sd, size),
        ...     estimators={"draw": lambda data: data},
        ...     truth=0.0,
        ...     samples=100,
        ...     precision=simstudy.Precision({"bias": 0.05}, max_samples=100_000),
        ... )
        >>> simstudy.run(study, workers=0).summary("bias")["replicates"].values.ravel().tolist()
        [700, 4800]
    """

    mcse: Mapping[str, float]
    max_samples: int

    def is_met(self, measures: Mapping[str, Measure], by_group: Sums) -> np.ndarray:
        """Tell for each result whether all the bounds hold. This is for simstudy's own use.

        A measure without a value does not hold a cell back.

        Args:
            measures: The measures that the store has, by name.
            by_group: The sums by name, with the jackknife's groups along the last axis.
        """
        met = np.ones(by_group["samples"].shape[:-1], bool)
        for name, bound in self.mcse.items():
            if name in measures:  # A score is a measure only once an estimator has returned it.
                value, deviations = jackknife(measures[name], by_group)
                met &= np.isnan(value) | (mcse(deviations) <= bound)
        return met

    def target(self, minimum: int, done: np.ndarray, met: np.ndarray) -> np.ndarray:
        """Return the number of samples that each cell should have next. This is for simstudy's own use.

        Args:
            minimum: The study's `samples`.
            done: The number of samples that each result has, with a cell's columns along the last axis.
            met: What `is_met` gives for these results.
        """
        checkpoints = self._checkpoints(minimum)
        last = len(checkpoints) - 1
        at = np.minimum(np.searchsorted(checkpoints, done.max(axis=-1)), last)
        falls_short = (done.min(axis=-1) == checkpoints[at]) & ~met.all(axis=-1)
        return checkpoints[np.minimum(at + falls_short, last)]

    def _checkpoints(self, minimum: int) -> np.ndarray:
        ladder = [100]
        while ladder[-1] < self.max_samples:
            ladder.append(100 * math.ceil(ladder[-1] * 1.25 / 100))
        return np.unique(np.clip([minimum, *ladder], minimum, self.max_samples))
