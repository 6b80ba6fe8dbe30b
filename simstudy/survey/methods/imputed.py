"""Data that an imputation has completed. Each kind knows the terms of its linearized variance."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.kernels import kernel
from simstudy.study.estimate import WrongReturnError
from simstudy.survey.arithmetic import choose, quotient
from simstudy.survey.data import SurveyData
from simstudy.survey.designs.srswor import mean_variance
from simstudy.survey.fits.fit import Fit
from simstudy.survey.moments import at
from simstudy.survey.treated import NO_CAUSES, Causes, Treated, Variable, any_of, either
from simstudy.survey.variances.linearized import (
    drawn_variance,
    missed_scatter,
    residuals_of,
    reverse_variance,
)


class Imputed(Treated):
    """y has been filled in, and the weights are the design's."""

    @property
    def variance_notes(self) -> Causes:
        return either(super().variance_notes, self._changed)

    def with_y(self, values: np.ndarray) -> Treated:
        twin = copy.copy(self)
        checked = Treated(self.data, {"y": values}).column("y")
        twin.completed = {"y": np.broadcast_to(checked, self.data.responded.shape).copy()}
        twin.mean = twin.mean_variance = None
        note = "the variance rests on the parent class's fit, not on what `completed` returned"
        twin._changed = {note: self.data.incomplete}
        return twin

    def linearized_variance(self, variable: Variable) -> np.ndarray:
        if variable.column != "y":  # nothing was imputed in it
            return self.ordinary_variance(variable)
        return self._linearized(variable, self.column("y"))

    _changed: Causes = NO_CAUSES

    def _linearized(self, variable: Variable, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class Predicted(Imputed):
    """A block in which each missing y is the prediction of a fit. `Method.treat` can return one.

    A method that does so has the linearized variance, for every target under every design.

    Args:
        data: The block that was treated.
        fit: A `ClassFit`, or a `Fit` of your own. Its `failed` replicates have no estimate.
        failed: For each further cause, a mask of (sample, response) of the replicates without an estimate.
        noted: Likewise, of the replicates that are used in full, and counted under the cause.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import ClassFit, Method, Predicted, Traits
        >>> class ByStaff(Method):
        ...     variance, variance_traits = "linearized", Traits(fit="class-ratio")
        ...     def column_names(self):
        ...         return ["staff"]
        ...     def treat(self, data, rng):
        ...         return Predicted(data, ClassFit(data, data.column("staff")))
        >>> sample = pd.DataFrame({"staff": [1, 2, 3, 4], "y": [10, None, 29, 41]})
        >>> simstudy.estimate(
        ...     sample, y="y", population_size=100, estimators={"staff": ByStaff()}
        ... ).table["estimate"].round(2).tolist()
        [25.0]
    """

    are_predictions = True

    def __init__(
        self, data: SurveyData, fit: Fit, *, failed: Causes = NO_CAUSES, noted: Causes = NO_CAUSES
    ) -> None:
        super().__init__(data, None, failed=either(data.no_respondent, failed, fit.failed), noted=noted)
        self.fit = fit

    @cached_property
    def completed(self) -> Mapping[str, np.ndarray]:
        return {"y": self.data.completed_with(self._predicted)}

    def _linearized(self, variable: Variable, y: np.ndarray) -> np.ndarray:
        data, shares = self.data, self.fit.shares(variable.domain)
        if self.fit.shares_are_checked:
            self._check(shares, variable.domain)
        if variable.threshold is None:
            influence, errors = shares * self._residuals, self._residuals
        else:
            slopes = variable.domain * self._indicator_slope(y, variable.threshold)
            influence = self.fit.shares(slopes) * self._residuals
            errors = variable.h(y) - variable.h(self._predicted)
        return reverse_variance(data, variable.of(y), influence, missed_scatter(data, shares, errors))

    def _check(self, shares: np.ndarray, domain: np.ndarray) -> None:
        """A slip in a user's `shares` would give a wrong variance and show nowhere else."""
        data = self.data
        given = data.weights * shares * data.y_or_zero
        gap = np.vecdot(data.weights * domain * self._predicted, data.missing) - given.sum(axis=-1)
        is_wrong = (np.abs(gap) > 1e-6 * np.abs(given).sum(axis=-1)) | (shares * data.missing).any(axis=-1)
        if (is_wrong & np.isfinite(gap) & ~any_of(self.failed)).any():
            raise WrongReturnError(
                "the fit's `shares` do not agree with its `predict`. They must be 0 for nonrespondents, and "
                "Σ w·share·y must equal Σ w·coefficient·prediction over the nonrespondents"
            )

    def _indicator_slope(self, y: np.ndarray, threshold: np.ndarray | float) -> np.ndarray:
        """The derivative of the indicator of y ≤ threshold, smoothed over σ̂ / ∛m on either side."""
        data = self.data
        scatter = quotient(
            np.vecdot(self._residuals**2, data.weights), np.vecdot(data.responded, data.weights)
        )
        width = quotient(np.sqrt(scatter), np.cbrt(data.respondents))[..., None]
        return (np.abs(y - threshold) <= width) * quotient(-0.5, width)

    @cached_property
    def _predicted(self) -> np.ndarray:
        return _in_full(self.fit.predicted_y(self.data), self.data)

    @cached_property
    def _residuals(self) -> np.ndarray:
        leverage = _in_full(self.fit.leverage, self.data)
        return residuals_of(self.data.y_or_zero, self._predicted, leverage, self.data.responded)


class Donated(Imputed):
    """Each imputed value is the y of a random respondent, so the fit gives the mean of any function of y."""

    def __init__(
        self, data: SurveyData, y: np.ndarray, fit: Fit, *, failed: Causes, noted: Causes = NO_CAUSES
    ) -> None:
        super().__init__(data, {"y": y}, failed=failed, noted=noted)
        self.fit = fit

    def _linearized(self, variable: Variable, y: np.ndarray) -> np.ndarray:
        data, values = self.data, variable.h(y)
        predicted = self.fit.predict(values * data.responded)
        residuals = residuals_of(values, predicted, self.fit.leverage, data.responded)
        shares, expected = self.fit.shares(variable.domain), choose(data.responded, values, predicted)
        noise = variable.domain * self._noise(values, predicted) * ~data.responded
        rest = missed_scatter(data, shares, residuals) + drawn_variance(data, noise)
        return reverse_variance(data, variable.domain * expected - variable.offset, shares * residuals, rest)

    def _noise(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """How far the choice of its donor moves a recipient's value, beyond what the shares account for."""
        return values - predicted


class Matched(Donated):
    """Each imputed value comes from near respondents. Its fit is a `DonorFit`.

    The donors' shares account for the residuals that they pass on. What remains is the difference between
    the fitted means of donor and recipient.
    """

    def _noise(self, values: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        return self.fit.of_donors(predicted) - predicted


class Recipients:
    """A block's nonrespondents and respondents as two flat lists, so that imputation touches only the gaps.

    Get it from `data.shared(Recipients)`. The lists go replicate after replicate, each in order of x.

    Attributes:
        at: Each recipient's position in the flattened block.
        x: Each recipient's x.
        starts: Where each replicate's recipients begin in their list, and where the last one's end.
        donor_starts: The same for the list of donors, whose values are `donor_x` and `donor_y`.
    """

    def __init__(self, data: SurveyData) -> None:
        self.donor_starts = np.append(0, data.respondents.cumsum())
        self.starts = data.n * np.arange(len(self.donor_starts)) - self.donor_starts
        lists = _listed(data.responded, data.x_or_zero, data.y_or_zero, int(self.donor_starts[-1]))
        self.at, self.x, self.donor_x, self.donor_y = lists

    def donated(self, donors: np.ndarray) -> np.ndarray:
        """The y at these positions among the donors. With too few donors the values are arbitrary."""
        return self.donor_y.take(donors, mode="clip") if len(self.donor_y) else np.zeros(donors.shape)

    def completed(self, data: SurveyData, imputed: np.ndarray) -> np.ndarray:
        """y, of (sample, response, unit), with each recipient's imputed value in its place."""
        completed = data.y_or_zero.copy()
        completed.reshape(-1)[self.at] = imputed
        return completed


class ImputedRecipients(Treated):
    """A data set that is given by the imputed values alone, in the order of the `Recipients`.

    Under SRSWOR its mean and ordinary variance follow from those values and the respondents' moments, so
    the completed column is built only if another target needs it.
    """

    def __init__(self, data: SurveyData, imputed: np.ndarray) -> None:
        super().__init__(data, None)
        self._imputed = imputed
        if data.plan.is_srswor:
            self.mean, self.mean_variance = mean_and_variance(data, imputed)

    @cached_property
    def completed(self) -> Mapping[str, np.ndarray]:
        return {"y": self.data.shared(Recipients).completed(self.data, self._imputed)}


def mean_and_variance(data: SurveyData, imputed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Under SRSWOR: the mean of the data with the recipients' `imputed` values, and its ordinary variance."""
    moments, starts = data.moments, data.shared(Recipients).starts
    mean, variance = _completed(moments.table, starts, imputed, data.n, float(data.N))
    return mean.reshape(moments.shape), variance.reshape(moments.shape)


def _in_full(values: Any, data: SurveyData) -> np.ndarray:
    """A user's fit may give one row for all response sets, and compiled loops do not check their indices."""
    return np.broadcast_to(np.asarray(values, float), data.responded.shape)


@kernel
def _completed(table: np.ndarray, starts: np.ndarray, imputed: np.ndarray, n: int, N: float) -> np.ndarray:
    found = np.empty((2, table.shape[1]))
    for i in range(table.shape[1]):
        s, excess, squares = at(table, i), 0.0, 0.0
        for j in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            excess += imputed[j] - s.y_r
            squares += (imputed[j] - s.y_r) ** 2
        shift = excess * (1 / n)
        found[0, i], found[1, i] = s.y_r + shift, mean_variance(s.yy_r + squares - excess * shift, n, N)
    return found


@kernel
def _listed(responded: np.ndarray, x: np.ndarray, y: np.ndarray, donors: int) -> tuple[np.ndarray, ...]:
    """Every unit is written to both lists, and only its own list moves on. That avoids a branch."""
    recipients = responded.size - donors
    at, recipient_x = np.empty(recipients + 1, np.intp), np.empty(recipients + 1)
    donor_x, donor_y = np.empty(donors + 1), np.empty(donors + 1)
    position = donor = 0
    for s in range(responded.shape[0]):
        for r in range(responded.shape[1]):
            for k in range(responded.shape[2]):
                d, j, own_x = np.uintp(donor), np.uintp(position - donor), x[s, 0, k]
                donor_x[d], donor_y[d], at[j], recipient_x[j] = own_x, y[s, r, k], position, own_x
                position, donor = position + 1, donor + responded[s, r, k]
    return at[:-1], recipient_x[:-1], donor_x[:-1], donor_y[:-1]
