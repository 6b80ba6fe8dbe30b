"""Estimates from a sample in which some units lack x.

An estimator that needs x is applied to the units that have it. The others are then added: a respondent with
the y that it reported, and a nonrespondent with the weighted mean of the respondents of its stratum.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.datafile.cells import name_rows
from simstudy.fingerprint.walk import is_built_in
from simstudy.sample.units import Sample
from simstudy.survey import Estimator
from simstudy.survey.arithmetic import quotient
from simstudy.survey.data import PlainTarget


def needs_x(estimator: Any, x: str | None) -> bool:
    """Any estimator may, unless it is built in and known not to. `x` is the column's name in the file."""
    if not (isinstance(estimator, Estimator) and is_built_in(estimator)):
        return True
    return estimator.reads_x or not {"x", x}.isdisjoint(estimator.column_names())


@dataclass(frozen=True, eq=False)
class UnitsWithoutX:
    """Arrays are in the order of the sample's frame, in which these units come last."""

    sample: Sample
    target: PlainTarget

    def obstacle(self) -> str:
        """Why they cannot be imputed, if so."""
        if len(rows := self._recipients_with(donors=0)):
            return f"x and y are missing in {name_rows(rows)}, and nobody in the stratum responded."
        return ""

    def no_variance(self) -> str:
        """Why there is no variance once they are added, if so."""
        if faults := self.sample.plan.variance_faults():
            return f"no variance: {' '.join(faults)}"
        if len(rows := self._recipients_with(donors=1)):
            return f"no variance: x and y are missing in {name_rows(rows)}, with only one donor."
        return ""

    def completed(self, with_x: np.ndarray | None) -> np.ndarray:
        """Everyone's y, given that of the units with x. Without that, their nonrespondents get means too."""
        y = np.where(self._responded, self.sample.frame.y, self._means)
        return y if with_x is None else np.concatenate([with_x.ravel(), y[with_x.size :]])

    def added_to(self, estimate: float, variance: float, with_x: np.ndarray | None) -> tuple[float, float]:
        """The estimate and variance for the whole sample, from those for the units with x.

        The estimator's variance keeps what it counts beyond the design's variance of the completed data:
        the cost of its imputation. The design's part is replaced by that for the whole sample.
        """
        sample, part, y = self.sample, self.sample.with_x(), self.completed(with_x)
        n, w = part.frame.size, sample.weights
        part_scale, scale = (w[:n].sum(), w.sum()) if self.target == "mean" else (1.0, 1.0)
        total = estimate * part_scale + w[n:] @ y[n:]
        imputation = variance * part_scale**2 - self._design_variance(part, y[:n])
        sampling = self._design_variance(sample, y + self._shares * self._residuals)
        undefined = np.nan if self.no_variance() else 0.0
        return total / scale, (sampling + imputation + self._census_variance + undefined) / scale**2

    def _design_variance(self, sample: Sample, values: np.ndarray) -> float:
        """On the scale of a total."""
        data = sample.data(self.target)
        return (data.variance_of(values[None, None]) * data.weight_total**2).item()

    @property
    def _census_variance(self) -> float:
        """What imputing means would cost even in a census: Σ w g (g − 1) e², where g is 1 + the share."""
        donors = self._in_stratum(self._responded)
        squares = self._residuals**2 * quotient(donors, donors - 1)
        return float(self.sample.weights * self._shares * (1 + self._shares) @ squares)

    @cached_property
    def _responded(self) -> np.ndarray:
        return ~np.isnan(self.sample.frame.y)

    @cached_property
    def _recipients(self) -> np.ndarray:
        return np.isnan(self.sample.frame.x) & ~self._responded

    @cached_property
    def _means(self) -> np.ndarray:
        return self._per_respondent(np.nan_to_num(self.sample.frame.y))

    @cached_property
    def _residuals(self) -> np.ndarray:
        return np.nan_to_num(self.sample.frame.y - self._means)

    @cached_property
    def _shares(self) -> np.ndarray:
        """How much each respondent stands for the units that lack both x and y."""
        return self._per_respondent(self._recipients)

    def _per_respondent(self, values: np.ndarray) -> np.ndarray:
        """The weighted sum of `values` in each unit's stratum, over the weight of its respondents."""
        w = self.sample.weights
        return quotient(self._in_stratum(w * values), self._in_stratum(w * self._responded))

    def _in_stratum(self, values: np.ndarray) -> np.ndarray:
        strata = self.sample.stratum_codes()
        return np.bincount(strata, values)[strata]

    def _recipients_with(self, donors: int) -> np.ndarray:
        return self.sample.rows(self._recipients & (self._in_stratum(self._responded) == donors))
