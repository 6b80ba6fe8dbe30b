"""Models that are fitted to the respondents, as the linearized variance needs to know them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from simstudy.kernels import kernel
from simstudy.survey.arithmetic import divide, quotient
from simstudy.survey.data import SurveyData
from simstudy.survey.frame import Frame
from simstudy.survey.treated import NO_CAUSES, Causes


class Smoother(ABC):
    """A mean of y that is fitted to the respondents, and is linear in their values.

    Arrays are of (sample, response, unit), and finite. A fit that is shared between estimators must not
    hold on to its `SurveyData`, or the block would stay in memory until the garbage collector runs.
    """

    @abstractmethod
    def predict(self, values: np.ndarray) -> np.ndarray:
        """Fit the model to any variable, and return every unit's fitted mean.

        Args:
            values: The variable, with 0 for nonrespondents.
        """

    @property
    @abstractmethod
    def leverage(self) -> np.ndarray:
        """The coefficient of each respondent's own value in its fitted mean."""

    @property
    def failed(self) -> Causes:
        """The replicates in which the model cannot be fitted, by cause."""
        return NO_CAUSES

    @property
    def no_variance(self) -> Causes:
        """The replicates whose residuals cannot show the scatter of y, by cause."""
        return NO_CAUSES

    @property
    def noted(self) -> Causes:
        """The replicates in which the fit is doubtful, by cause."""
        return NO_CAUSES


class Fit(Smoother):
    """The model behind an imputation. Subclass it to give a model of your own the linearized variance.

    Write `predict`, `shares` and the property `leverage`. All three return finite arrays of
    (sample, response, unit). The properties `failed`, `no_variance` and `noted` may name causes.

    Examples:
        >>> import numpy as np, pandas as pd, simstudy
        >>> from simstudy.survey import Fit, Method, Predicted, Traits
        >>> class MeanOfRatios(Fit):
        ...     def __init__(self, data):
        ...         self.data = data
        ...         self.part = data.responded / data.x / data.respondents[..., None]
        ...     def predict(self, values):
        ...         return self.data.x * np.vecdot(self.part, values)[..., None]
        ...     def shares(self, coefficients):
        ...         lacking = np.vecdot(self.data.weights * self.data.x * coefficients, self.data.missing)
        ...         return lacking[..., None] * self.part / self.data.weights
        ...     @property
        ...     def leverage(self):
        ...         return self.part * self.data.x
        >>> class ByMeanOfRatios(Method):
        ...     variance, variance_traits = "linearized", Traits(fit="general")
        ...     def treat(self, data, rng):
        ...         return Predicted(data, MeanOfRatios(data))
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40], "y": [12, None, 33, 52]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"own": ByMeanOfRatios()}
        ... ).table["estimate"].round(2).tolist()
        [30.25]
    """

    shares_are_checked: ClassVar[bool] = True
    """Whether `shares` is tested against `predict` before each use. Built-in fits have tests instead."""

    def predicted_y(self, data: SurveyData) -> np.ndarray:
        """Every unit's fitted mean of y. A fit that several methods share may keep the result.

        Args:
            data: The block that the fit was made for.
        """
        return self.predict(data.y_or_zero)

    @abstractmethod
    def shares(self, coefficients: np.ndarray) -> np.ndarray:
        """Each respondent's share s in the imputed values: Σ_o w·coefficient·(imputed y) = Σ_r w s y.

        Σ_o and Σ_r are sums over the nonrespondents and the respondents, and w is the design weight.
        s is 0 for nonrespondents. With coefficients of 1, imputing is the same as multiplying each
        respondent's weight by 1 + s.

        Args:
            coefficients: A number for each unit, such as the indicator of a domain.
        """


MAX_COLUMNS = 100


def has_labels(source: Frame | SurveyData, name: str) -> bool:
    """Whether a column holds text. As an auxiliary, such a column gives an indicator of each label."""
    return source.column(name).dtype.kind not in "fiub"


def expanded(source: Frame | SurveyData, name: str, first: int = 0) -> list[np.ndarray]:
    """The column itself, or the indicators of its labels from the `first` on."""
    if not has_labels(source, name):
        return [source.column(name)]
    labels, codes = source.classes(name)
    return [codes == code for code in range(first, len(labels))]


def list_faults(key: str, names: Sequence[str], least: int = 0) -> Iterator[str]:
    """What is wrong with the setting `key`, which must list at least `least` distinct columns."""
    if isinstance(names, str):
        yield f'{key} must be a list, such as ["{names}"].'
    elif len(names) < least:
        yield f"{key} is empty. Name at least one column."
    elif len(set(names)) < len(names):
        yield f"{key} names a column twice. Name it once."


def column_faults(frame: Frame, names: Sequence[str]) -> Iterator[str]:
    """Why these columns cannot serve as auxiliaries: they have gaps, or too many labels."""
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
    """What all matching has in common: it knows which respondents gave to which nonrespondents.

    `recipients` and their donors are positions in the flattened block. A donor's own y cannot serve as the
    fitted mean, because that would leave no residuals, so each subclass fits a smooth mean too.
    """

    def __init__(self, data: SurveyData, recipients: np.ndarray) -> None:
        self._responded, self._weights, self._recipients = data.responded, data.weights, recipients

    @property
    @abstractmethod
    def _donors(self) -> np.ndarray:
        """The positions of (recipient, donor). Where a donor is lacking, the recipient's own stands in."""

    def shares(self, coefficients: np.ndarray) -> np.ndarray:
        shape, count = self._responded.shape, self._donors.shape[1]
        carried = np.broadcast_to(self._weights * coefficients, shape).ravel().take(self._recipients) / count
        given = np.bincount(self._donors.ravel(), carried.repeat(count), self._responded.size)
        return quotient(given.reshape(shape), self._weights)

    def of_donors(self, values: np.ndarray) -> np.ndarray:
        """A copy of `values` in which each recipient has the mean of its donors' values."""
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
