"""Mean imputation within classes.

Random hot-deck imputation within classes.
"""

import copy
import dataclasses
from dataclasses import dataclass
from typing import Literal

import numpy as np

from simstudy.kernels import kernel
from simstudy.study.estimate import Estimate
from simstudy.survey.arithmetic import Classes, row, uniform_numbers
from simstudy.survey.data import SurveyData
from simstudy.survey.estimator import Method, is_users
from simstudy.survey.fits.class_fit import ClassFit, class_fit
from simstudy.survey.methods.imputed import Donated, Predicted, in_classes
from simstudy.survey.methods.multiple import Repeatable
from simstudy.survey.treated import Treated
from simstudy.survey.variances.jackknife import jackknifed


@dataclass(frozen=True)
class Mean(Method):
    """Impute the weighted mean of the respondents who have the same value in the column `classes`."""

    kind = "mean"
    is_random = False
    variance: Literal["none", "ordinary", "linearized", "jackknife", "bootstrap"] = "none"
    classes: str | None = None

    def column_names(self) -> list[str]:
        return [] if self.classes is None else [self.classes]

    def completed(self, data: SurveyData, rng: np.random.Generator) -> np.ndarray | None:
        return self.treat(data, rng).values

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        fit = self._fit(data)
        return in_classes(Predicted, data, data.completed_with(fit.predicted), fit)

    def estimate(self, data: SurveyData, rng: np.random.Generator) -> Estimate:
        if self.variance == "jackknife":
            return jackknifed(data, self._fit(data), self._treated(data, rng).values)
        return super().estimate(data, rng)

    def _treated(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        """The estimate follows `completed`, also where a subclass overrides that."""
        if not is_users(self, "completed"):
            return self.treat(data, rng)
        return dataclasses.replace(self.treat(data, copy.deepcopy(rng)), values=self.completed(data, rng))  # type: ignore[arg-type]

    def _fit(self, data: SurveyData) -> ClassFit:
        return data.shared(class_fit, self.classes, "mean")


@dataclass(frozen=True)
class HotDeck(Repeatable, Mean):
    """Impute the y of a respondent in the same class, drawn with replacement in proportion to its weight."""

    kind = "hot-deck"
    is_random = True

    def _drawn(self, data: SurveyData, rng: np.random.Generator, bootstrap: np.ndarray | None) -> Treated:
        fit, weights = self._fit(data), data.weights if bootstrap is None else data.weights * bootstrap
        return in_classes(Donated, data, donated(data, data.y_or_zero, weights, fit.classes, rng), fit)


def donated(
    data: SurveyData, values: np.ndarray, weights: np.ndarray, classes: Classes, rng: np.random.Generator
) -> np.ndarray:
    """`values`, where each nonrespondent has that of a respondent of its class, drawn by `weights`."""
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
    """Lay each class's donors end to end, each as long as its weight, and give each recipient a point."""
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
    """Move each of `found` on to the last unit that starts by its goal, `among` so many.

    All the binary searches take their steps together. Looking up and comparing are separate loops, or the
    compiler would make the comparison a branch.
    """
    while most > 1:
        for j in range(len(goals)):
            probes[j] = starts[np.uintp(found[j] + (among[j] >> 1))]
        for j in range(len(goals)):
            half = among[j] >> 1
            found[j], among[j] = found[j] + half * (probes[j] <= goals[j]), among[j] - half
        most -= most >> 1
