"""What the linearized variance needs to know about a method.

Columns that are known for every sampled unit. One of text holds labels, and gives an indicator of each.

What all matching shares: who gave to whom.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from simstudy.kernels import kernel
from simstudy.survey.arithmetic import divide, quotient
from simstudy.survey.data import SurveyData
from simstudy.survey.frame import Frame
from simstudy.survey.treated import Causes


class Smoother(ABC):
    """A mean of y that is fitted to the respondents, and linear in their values.

    Arrays are of (sample, response, unit), and finite. A fit keeps no reference to its `SurveyData`.
    """

    @abstractmethod
    def predict(self, values: np.ndarray) -> np.ndarray:
        """Every unit's fitted mean m of any variable, from `values` that are 0 for nonrespondents."""

    @property
    @abstractmethod
    def leverage(self) -> np.ndarray:
        """The share of a respondent's own value in its prediction."""

    @property
    @abstractmethod
    def no_variance(self) -> Causes:
        """The replicates whose residuals cannot show the scatter of y."""


class Fit(Smoother):
    """The fit behind an imputation, which also knows what each respondent gives to the imputed values."""

    @abstractmethod
    def shares(self, coefficients: np.ndarray) -> np.ndarray:
        """Each respondent's s, such that Σ_o w·coefficient·(imputed y) = Σ_r w s y; 0 for the others.

        With coefficients of 1, the respondent's weight is expanded by g = 1 + s.
        """


def missing(data: SurveyData) -> np.ndarray:
    """The nonrespondents. Padding counts as none."""
    return ~(data.responded | data.padding)


def incomplete(data: SurveyData) -> np.ndarray:
    """The replicates that have a nonrespondent."""
    return data.respondents < data.sizes


MAX_COLUMNS = 100


def has_labels(source: Frame | SurveyData, name: str) -> bool:
    return source.column(name).dtype.kind not in "fiub"


def expanded(source: Frame | SurveyData, name: str, first: int = 0) -> list[np.ndarray]:
    """The column itself, or the indicators of its labels from the `first` on."""
    if not has_labels(source, name):
        return [source.column(name)]
    labels, codes = source.classes(name)
    return [codes == code for code in range(first, len(labels))]


def list_faults(key: str, names: Sequence[str], least: int = 0) -> Iterator[str]:
    if isinstance(names, str):
        yield f'{key} must be a list, such as ["{names}"].'
    elif len(names) < least:
        yield f"{key} is empty. Name at least one column."
    elif len(set(names)) < len(names):
        yield f"{key} names a column twice. Name it once."


def column_faults(frame: Frame, names: Sequence[str]) -> Iterator[str]:
    widths = {name: len(frame.classes(name)[0]) if has_labels(frame, name) else 1 for name in names}
    for name in names:
        if not has_labels(frame, name) and not np.isfinite(frame.numbers(name)).all():
            yield f"column {name!r} has missing values. Leave those units out, or name another column."
    if sum(widths.values()) > MAX_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        yield (
            f"the auxiliaries make {sum(widths.values()):,} columns, of which {widest!r} makes "
            f"{widths[widest]:,}, and {MAX_COLUMNS} is the most. Merge labels, or leave some out."
        )


class DonorFit(Fit):
    """`recipients` and their donors are positions in the flattened block.

    A donor's own y cannot serve as the mean, since it would leave no residual. Subclasses fit a smooth one.
    """

    def __init__(self, data: SurveyData, recipients: np.ndarray) -> None:
        self._responded, self._weights, self._recipients = data.responded, data.weights, recipients

    @property
    @abstractmethod
    def _donors(self) -> np.ndarray:
        """Of (recipient, donor). A recipient that lacks a donor stands in its place."""

    def shares(self, coefficients: np.ndarray) -> np.ndarray:
        shape, count = self._responded.shape, self._donors.shape[1]
        carried = np.broadcast_to(self._weights * coefficients, shape).ravel().take(self._recipients) / count
        given = np.bincount(self._donors.ravel(), carried.repeat(count), self._responded.size)
        return quotient(given.reshape(shape), self._weights)

    def of_donors(self, values: np.ndarray) -> np.ndarray:
        """`values`, with the mean of its donors' in the place of each recipient's."""
        matched = values.copy()
        matched.reshape(-1)[self._recipients] = means_at(values.ravel(), self._donors)
        return matched


@kernel
def means_at(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The mean of the values at each row of positions. A position of −1 is left out."""
    means = np.empty(len(positions))
    for j in range(len(positions)):
        total = count = 0.0
        for slot in range(positions.shape[1]):
            if positions[j, slot] >= 0:
                total, count = total + values[positions[j, slot]], count + 1
        means[j] = divide(total, count)
    return means
