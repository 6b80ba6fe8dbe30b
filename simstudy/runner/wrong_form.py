"""Notice during a run that an estimator always returns the wrong form, so that it can be stopped.

The driver decides this, and workers skip nothing. So the store holds the first samples of each cell exactly
as it would after an interruption.
"""

import logging
from collections.abc import Iterable

import numpy as np

from simstudy.engine.failures import parse_cause
from simstudy.engine.tally import Tally
from simstudy.runner.task import Progress
from simstudy.store.status import is_useful
from simstudy.study.estimate import WrongReturnError
from simstudy.study.study import Study

log = logging.getLogger("simstudy")

_FEWEST_REPLICATES = 5
"""An estimator is stopped after so many replicates of the wrong form, if it has given no figure at all."""
_LONG_SECONDS = 2.0
"""A run with less work left than this is simply finished."""


class WrongForms:
    """Counts the replicates of the wrong form, for each estimator that has not yet given a figure."""

    def __init__(self, study: Study, useful: np.ndarray) -> None:
        """`useful` tells for each column whether it has given a figure in an earlier run."""
        self._labels, self._columns = study.estimator_labels, len(useful)
        has_figures = useful.reshape(-1, len(self._labels)).any(axis=0)
        self._counts = dict.fromkeys(np.flatnonzero(~has_figures).tolist(), 0)
        self._causes: dict[int, str] = {}

    def columns_to_stop(self, results: Iterable[Progress], samples_left: int) -> list[int]:
        """Take in a task's results. Warn of each estimator that is now to stop, and return its columns.

        `samples_left` are those not yet handed out, summed over the columns.
        """
        seconds = samples = 0.0
        for result in results:
            if self._counts:
                self._count(result.tally)
            if not result.loaded:
                seconds, samples = seconds + result.seconds, samples + result.tally.span.size
        seconds_left = seconds * samples_left / max(samples, 1)
        targets, columns = self._columns // len(self._labels), list[int]()
        for estimator, count in list(self._counts.items()):
            if count >= _FEWEST_REPLICATES * targets and seconds_left > _LONG_SECONDS:
                del self._counts[estimator]
                columns += range(estimator, self._columns, len(self._labels))
                log.warning(
                    "The estimator %s has returned only the wrong form so far, and is stopped: %s. "
                    "Any others go on.",
                    self._labels[estimator],
                    self._causes[estimator],
                )
        return columns

    def _count(self, tally: Tally) -> None:
        sums = np.sum([addend.sums.sum(axis=-1) for addend in tally.addends], axis=0)
        useful = is_useful(dict(zip(tally.statistics, sums.T, strict=True)))
        for column, causes, has_figures in zip(tally.span.columns, tally.causes, useful, strict=True):
            estimator = column % len(self._labels)
            if has_figures:
                self._counts.pop(estimator, None)
            for cause in causes if estimator in self._counts else ():
                if cause.effect == "error" and parse_cause(cause.text).exception == WrongReturnError.__name__:
                    self._counts[estimator] += cause.replicates
                    self._causes.setdefault(estimator, cause.text)
