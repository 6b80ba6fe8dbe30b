"""Estimates from a sample in which some units lack x.

An estimator that needs x is applied to the units that have it. The others are then added: a respondent with
the y that it reported, and a nonrespondent with the weighted mean of the respondents of its stratum.
"""

from typing import Any

import numpy as np

from simstudy.datafile.cells import name_rows
from simstudy.fingerprint.walk import is_built_in
from simstudy.sample.units import Sample
from simstudy.survey import ClassFit, Estimator
from simstudy.survey.data import PlainTarget
from simstudy.survey.variances.linearized import variance_with_class_means


def needs_x(estimator: Any, x: str | None) -> bool:
    """Whether an estimator may read x, which the file calls `x`. Only of a built-in one can we know."""
    if not (isinstance(estimator, Estimator) and is_built_in(estimator)):
        return True
    return estimator.reads_x or not {"x", x}.isdisjoint(estimator.column_names())


class UnitsWithoutX:
    """The units that lack x. Arrays are in the order of the sample's frame, in which these come last."""

    def __init__(self, sample: Sample, target: PlainTarget) -> None:
        self.sample, self._target = sample, target
        self._data = sample.data(target)
        self._means = ClassFit(self._data, classes=sample.design.strata)
        self._recipients = np.isnan(sample.frame.x) & np.isnan(sample.frame.y)

    def why_no_estimate(self) -> str | None:
        """Why they cannot be imputed, if so."""
        if len(rows := self._recipients_with(donors=0)):
            return f"x and y are missing in {name_rows(rows)}, and nobody in the stratum responded."
        return None

    def why_no_variance(self) -> str | None:
        """Why there is no variance once they are added, if so."""
        if faults := self.sample.plan.variance_faults():
            return " ".join(faults)
        if len(rows := self._recipients_with(donors=1)):
            return f"x and y are missing in {name_rows(rows)}, with only one donor."
        return None

    def completed(self, with_x: np.ndarray | None) -> np.ndarray:
        """Everyone's y, given that of the units with x. Without that, their nonrespondents get means too."""
        y = self._data.completed_with(self._means.predicted).ravel()
        return y if with_x is None else np.concatenate([with_x.ravel(), y[with_x.size :]])

    def added_to(self, estimate: float, variance: float, with_x: np.ndarray | None) -> tuple[float, float]:
        """The estimate and variance for the whole sample, from those for the units with x.

        Whatever the estimator's variance has beyond the ordinary one is the cost of its imputation, and is
        kept. The ordinary part is replaced by the variance for the whole sample.
        """
        whole, part = self._data, self.sample.with_x().data(self._target)
        y, whole_size, part_size = self.completed(with_x), whole.weight_total.item(), part.weight_total.item()
        whole_scale, part_scale = (whole_size, part_size) if self._target == "mean" else (1.0, 1.0)
        total = estimate * part_scale + self.sample.weights[part.n :] @ y[part.n :]
        if self.why_no_variance():
            return total / whole_scale, np.nan
        ordinary = part.variance_of(y[None, None, : part.n]).item() * part_size**2
        of_whole = variance_with_class_means(whole, y[None, None], self._means, self._recipients[None, None])
        of_total = of_whole.item() * whole_size**2 + variance * part_scale**2 - ordinary
        return total / whole_scale, of_total / whole_scale**2

    def _recipients_with(self, donors: int) -> np.ndarray:
        """The rows of those that lack x and y, and have exactly so many respondents in their stratum."""
        in_stratum = self._means.classes.spread(self._means.donors).ravel()
        return self.sample.rows(self._recipients & (in_stratum == donors))
