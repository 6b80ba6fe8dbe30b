"""Imputation within classes: by the mean of the respondents, or by the value of a random one."""

from dataclasses import dataclass

import numpy as np

from simstudy.kernels import kernel
from simstudy.survey.arithmetic import Classes, row, uniform_numbers
from simstudy.survey.data import SurveyData
from simstudy.survey.estimator import Method
from simstudy.survey.fits.class_fit import class_fit
from simstudy.survey.methods.imputed import Donated, Predicted
from simstudy.survey.methods.multiple import Repeatable, repeated
from simstudy.survey.treated import Treated
from simstudy.survey.variances.ordinary import Traits


@dataclass(frozen=True)
class Mean(Method):
    """Impute the weighted mean of the respondents in the same class.

    Use it for means and totals when y and response are both about uniform within classes. The imputed values
    have no scatter, so it distorts proportions and quantiles.

    Args:
        variance: "linearized", "jackknife" or "bootstrap", which allow for the imputation; "ordinary",
            which does not; or "none".
        classes: A column that is known for all sampled units. Each of its values is an imputation class.
            By default the sample is one class.

    References:
        Rao and Shao (1992), for the jackknife.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Mean
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70]})
        >>> sample["area"] = list("aaabbb")
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": Mean(classes="area")}
        ... ).table["estimate"].round(2).tolist()
        [37.0]
    """

    kind = "mean"
    is_random = False
    _is_mean_or_hot_deck = True
    variance: str = "none"
    classes: str | None = None

    @property
    def variance_traits(self) -> Traits:
        return Traits(fit="class-ratio")

    def column_names(self) -> list[str]:
        return [] if self.classes is None else [self.classes]

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        fit = data.shared(class_fit, self.classes, "mean")
        return Predicted(data, fit, noted=fit.noted)


@dataclass(frozen=True)
class HotDeck(Repeatable, Mean):
    """Impute the y of a random respondent in the same class, drawn with replacement by its weight.

    The imputed values are real ones, so it suits proportions and quantiles. The draws add to the variance.

    Args:
        variance: "linearized", "jackknife" or "bootstrap", which allow for the imputation; "ordinary",
            which does not; or "none".
        classes: A column that is known for all sampled units. Each of its values is an imputation class.
            By default the sample is one class.
        imputations: The number of data sets, from 1 to 1,000. More than 1 is multiple imputation, which has
            Rubin's variance and a t interval; `variance` is then left out.

    References:
        Rao and Shao (1992), for the jackknife; Rubin (1981, 1987), for multiple imputation.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import HotDeck
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70]})
        >>> sample["area"] = list("aaabbb")
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": HotDeck(classes="area")}
        ... ).table["estimate"].round(2).tolist()
        [40.5]
    """

    kind = "hot-deck"
    is_random = True

    @property
    def variance_traits(self) -> Traits:
        return Traits(fit="class-ratio", imputations=self.imputations)

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        return repeated(self._impute, self.imputations, data, rng)

    def _impute(self, data: SurveyData, rng: np.random.Generator, factors: np.ndarray | None) -> Treated:
        fit = data.shared(class_fit, self.classes, "mean")
        weights = data.weights if factors is None else data.weights * factors
        y = donated(data, data.y_or_zero, weights, fit.classes, rng)
        return Donated(data, y, fit, failed=fit.failed, noted=fit.noted)


def donated(
    data: SurveyData, values: np.ndarray, weights: np.ndarray, classes: Classes, rng: np.random.Generator
) -> np.ndarray:
    """Give each nonrespondent the value of a respondent of its class, drawn by `weights`."""
    recipients = np.flatnonzero(~data.responded)
    points = uniform_numbers(rng, len(recipients))
    units = values, data.responded, weights, classes.codes
    return _donated(*units, classes.count, recipients, data.n - data.respondents, points)


@kernel
def _donated(
    y: np.ndarray,
    responded: np.ndarray,
    weights: np.ndarray,
    codes: np.ndarray,
    count: int,
    recipients: np.ndarray,
    missing: np.ndarray,
    points: np.ndarray,
) -> np.ndarray:
    """Lay each class's donors end to end on a line, each taking a length equal to its weight.

    Each recipient has a uniform point on its class's line, and takes the donor that it falls on.
    """
    (samples, responses, n), completed = y.shape, np.empty(y.shape)
    order, bounds = np.empty(n, np.intp), np.empty(count + 2, np.intp)
    starts, lengths, goals, probes = np.empty(n), np.empty(count), np.empty(n), np.empty(n)
    served, found, among = np.empty(n, np.intp), np.empty(n, np.intp), np.empty(n, np.intp)
    listed = used = 0
    for s in range(samples):
        largest = _sort_by_class(codes[s, 0], order, bounds)
        for r in range(responses):
            _lay_out(row(weights, s, r), responded[s, r], order, bounds, starts, lengths)
            for unit in range(n):
                completed[s, r, unit] = y[s, r, unit]
            j = 0
            for position in recipients[listed : listed + missing[s, r]]:
                k = np.uintp(position - (s * responses + r) * n)
                c = np.uintp(codes[s, 0, k])
                if lengths[c] > 0:
                    served[j], goals[j] = k, points[used + j] * lengths[c]
                    found[j], among[j] = bounds[c], bounds[c + np.uintp(1)] - bounds[c]
                    j += 1
            _search(starts, goals[:j], found, among, largest, probes)
            for each in range(j):
                completed[s, r, np.uintp(served[each])] = y[s, r, np.uintp(order[np.uintp(found[each])])]
            listed, used = listed + missing[s, r], used + j
    return completed


def _sort_by_class(codes: np.ndarray, order: np.ndarray, bounds: np.ndarray) -> int:
    """Put the units in `order`, class c from `bounds[c]` on. Return the size of the largest class."""
    largest = 0
    for c in range(len(bounds)):
        bounds[c] = 0
    for code in codes:
        bounds[code + 2] += 1
    for c in range(1, len(bounds)):
        largest = max(largest, bounds[c])
        bounds[c] += bounds[c - 1]
    for k in range(len(codes)):
        order[bounds[codes[k] + 1]] = k
        bounds[codes[k] + 1] += 1
    return largest


def _lay_out(
    w: np.ndarray,
    responded: np.ndarray,
    order: np.ndarray,
    bounds: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Fill in where each unit, in `order`, starts on its class's line, and how long each line is."""
    for c in range(len(lengths)):
        length = 0.0
        for i in range(np.uintp(bounds[c]), np.uintp(bounds[c + 1])):
            starts[i] = length
            length += w[np.uintp(order[i])] * responded[np.uintp(order[i])]
        lengths[c] = length


def _search(
    starts: np.ndarray, goals: np.ndarray, found: np.ndarray, among: np.ndarray, most: int, probes: np.ndarray
) -> None:
    """For each goal, find the last unit that starts at or before it, by binary search.

    A search begins at its entry of `found`, covers `among` units, and leaves its result in `found`. All the
    searches take their steps together. Looking up and comparing are separate loops, because the compiler
    would otherwise turn the comparison into a slow branch.
    """
    while most > 1:
        for j in range(len(goals)):
            probes[j] = starts[np.uintp(found[j] + (among[j] >> 1))]
        for j in range(len(goals)):
            half = among[j] >> 1
            found[j], among[j] = found[j] + half * (probes[j] <= goals[j]), among[j] - half
        most -= most >> 1
