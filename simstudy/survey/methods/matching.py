"""Matching on several auxiliaries or on a prediction, with the search for neighbours that it needs."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from simstudy.kernels import kernel
from simstudy.study.checks import count_faults
from simstudy.survey.arithmetic import Classes, quotient, row
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.class_fit import ClassFit, class_fit, classes_of
from simstudy.survey.fits.fit import DonorFit, column_faults, expanded, has_labels, list_faults, means_at
from simstudy.survey.fits.regression_fit import RegressionFit, least_squares, regressor_faults, unfitted
from simstudy.survey.frame import Frame
from simstudy.survey.methods.imputed import Matched
from simstudy.survey.methods.multiple import Repeatable, repeated
from simstudy.survey.methods.nearest import MAX_NEIGHBOURS
from simstudy.survey.plan import Plan
from simstudy.survey.treated import Causes, Treated, either
from simstudy.survey.variances.ordinary import Traits


@dataclass(frozen=True, kw_only=True)
class Matching(Repeatable):
    """Impute from the most similar respondents in the same class. Ties are settled at random.

    This covers k nearest neighbours on several auxiliaries, and predictive mean matching. Use it where you
    want real values and do not trust a model for the values themselves.

    Args:
        auxiliaries: The columns to match on, known for all sampled units. They may hold numbers or labels.
        on: "auxiliaries" measures Euclidean distance, in which a different label counts as 1. "prediction"
            measures the distance between predictions of a linear regression on the auxiliaries.
        standardize: Whether to divide each numeric auxiliary by its standard deviation in the sample.
        neighbours: How many of the nearest respondents to use, from 1 to 100.
        donor: "mean" imputes the mean y of the neighbours, and "random" the y of one of them.
        classes: A column that is known for all sampled units. Each of its values is an imputation class.
            By default the sample is one class.
        variance: "linearized", which allows for the imputation; "ordinary", which does not; or "none".
        imputations: The number of data sets, from 1 to 1,000. More than 1 is multiple imputation, which has
            Rubin's variance and a t interval; `variance` is then left out. It needs `donor="random"`
            and more than one neighbour.

    References:
        Yang and Kim (2020), for the variance of matching on a prediction.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Matching
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": Matching(neighbours=2)}
        ... ).table["estimate"].round(2).tolist()
        [39.42]
    """

    kind = "matching"
    auxiliaries: tuple[str, ...] = ("x",)
    on: Literal["auxiliaries", "prediction"] = "auxiliaries"
    standardize: bool = False
    neighbours: int = 1
    donor: Literal["mean", "random"] = "mean"
    classes: str | None = None
    variance: str = "none"
    _listed = ("auxiliaries",)

    @property
    def variance_traits(self) -> Traits:
        return Traits(fit="general", matches=True, imputations=self.imputations)

    def column_names(self) -> list[str]:
        return [*self.auxiliaries, *([self.classes] if self.classes else [])]

    def setting_faults(self) -> Iterator[str]:
        yield from super().setting_faults()
        yield from list_faults("auxiliaries", self.auxiliaries, least=1)
        yield from count_faults("neighbours", self.neighbours, 1, MAX_NEIGHBOURS)
        if self.standardize and self.on == "prediction":
            yield "a prediction does not depend on the units of the auxiliaries. Remove standardize."
        if self.imputations > 1 and (self.donor == "mean" or self.neighbours == 1):
            yield 'multiple imputation needs a choice of donors. Set donor = "random" and neighbours = 5.'

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        if self.neighbours >= plan.n:
            yield f"{self.neighbours} neighbours need a larger sample than {plan.n}. Lower them, or raise n."
        yield from (regressor_faults if self.on == "prediction" else column_faults)(frame, self.auxiliaries)
        yield from super().faults(frame, plan)

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        return repeated(self._impute, self.imputations, data, rng)

    def _impute(self, data: SurveyData, rng: np.random.Generator, factors: np.ndarray | None) -> Treated:
        matches = data.shared(_matches, self.auxiliaries, self.on, self.standardize, self.classes)
        linear = data.shared(least_squares, self.auxiliaries)
        # In a multiple imputation the random factors move the recipients' predictions, if those are matched
        # on. Otherwise they are the chances with which the neighbours are drawn.
        points, chances = None, factors
        if factors is not None and self.on == "prediction":
            refitted = RegressionFit(data, linear.model, factors)
            points, chances = refitted.predict(data.y_or_zero)[:, :, None], None
        donors = matches.nearest(data.missing, self.neighbours, rng, points)
        if self.donor == "random":
            donors = _one_of(donors, rng, chances)
        in_classes = data.shared(class_fit, self.classes, "mean")
        kind = PredictiveFit if self.on == "prediction" else MatchingFit
        fit = kind(data, donors, linear, in_classes, functools.partial(matches.nearest, rng=rng))
        y = fit.of_donors(data.y_or_zero)
        treated = Matched(data, y, fit, failed=self._failed(data), noted=in_classes.noted)
        treated.are_predictions = donors.shape[1] > 1
        return treated

    def _failed(self, data: SurveyData) -> Causes:
        fit = data.shared(class_fit, self.classes, "mean")
        few = {"fewer donors than neighbours": fit.in_need(fit.donors < self.neighbours)}
        return either(fit.failed, few, unfitted(data, self.auxiliaries) if self.on == "prediction" else {})


class Matches:
    """The respondents of a block, sorted so that their nearest can be found quickly.

    `points` are the coordinates of all units, of (sample, 1 or response, coordinate, unit).
    """

    def __init__(self, points: np.ndarray, responded: np.ndarray, classes: Classes) -> None:
        order = np.argsort(points[:, :, 0], axis=-1, kind="stable")
        if classes.count > 1:
            codes = np.take_along_axis(classes.codes, order, axis=-1)
            order = np.take_along_axis(order, np.argsort(codes, axis=-1, kind="stable"), axis=-1)
        self._points, self._donors = points, (points, responded, order, classes.codes, classes.count)

    def nearest(
        self, wanted: np.ndarray, count: int, rng: np.random.Generator, at: np.ndarray | None = None
    ) -> np.ndarray:
        """For each `wanted` unit a row of `count` other respondents of its class, or −1 where they run out.

        They are positions in the flattened block. `at` has the wanted units' points, if those differ.
        """
        seeds = rng.integers(_FAR, size=np.count_nonzero(wanted))
        return _nearest(*self._donors, self._points if at is None else at, wanted, seeds, int(count))


def _matches(
    data: SurveyData, auxiliaries: tuple[str, ...], on: str, standardize: bool, classes: str | None
) -> Matches:
    if on == "prediction":
        columns = [data.shared(least_squares, auxiliaries).predict(data.y_or_zero)]
    else:
        numbers_first = sorted(auxiliaries, key=functools.partial(has_labels, data))
        columns = [column for name in numbers_first for column in _coordinates(data, name, standardize)]
    points = np.stack(np.broadcast_arrays(*columns), axis=2, dtype=float)
    return Matches(points, data.responded, data.shared(classes_of, classes))


def _coordinates(data: SurveyData, name: str, standardize: bool) -> list[np.ndarray]:
    if has_labels(data, name):
        return [np.sqrt(0.5) * indicator for indicator in expanded(data, name)]
    column = data.column(name)
    if not standardize:
        return [column]
    deviations = column - data.mean_of(column)[..., None]
    return [quotient(deviations, np.sqrt(data.mean_of(deviations**2))[..., None])]


def _one_of(donors: np.ndarray, rng: np.random.Generator, chances: np.ndarray | None) -> np.ndarray:
    """Draw one donor from each row, in proportion to its entry in `chances`, or else with equal chances."""
    ends = (np.ones(donors.shape) if chances is None else chances.take(donors)).cumsum(axis=1)
    chosen = (ends[:, :-1] <= rng.random((len(donors), 1)) * ends[:, -1:]).sum(axis=1, keepdims=True)
    return np.take_along_axis(donors, chosen, axis=1)


SMOOTHED_OVER = 10


class MatchingFit(DonorFit):
    """Who gave to whom, and a mean of y: a linear regression plus the mean residual of near respondents.

    Args:
        donors: Of (nonrespondent, donor), with −1 where a donor is lacking.
        linear: The regression on the auxiliaries.
        in_classes: The fit that counts the donors of each class.
        nearest: As `Matches.nearest`.
    """

    def __init__(
        self,
        data: SurveyData,
        donors: np.ndarray,
        linear: RegressionFit,
        in_classes: ClassFit,
        nearest: Callable[[np.ndarray, int], np.ndarray],
    ) -> None:
        super().__init__(data, np.flatnonzero(data.missing))
        self._found, self._linear, self._in_classes, self._nearest = donors, linear, in_classes, nearest

    def predict(self, values: np.ndarray) -> np.ndarray:
        predicted = self._linear.predict(values)
        return predicted + means_at((values - predicted).ravel(), self._neighbours).reshape(predicted.shape)

    @cached_property
    def leverage(self) -> np.ndarray:
        """The neighbours' noise inflates each residual. A lower leverage makes `residuals_of` undo that."""
        count = np.count_nonzero(self._neighbours >= 0, axis=-1).reshape(self._responded.shape)
        return 1 - (1 - self._linear.leverage) * (1 + quotient(1.0, count))

    @property
    def no_variance(self) -> Causes:
        return either(self._in_classes.no_variance, self._linear.no_variance)

    @cached_property
    def _donors(self) -> np.ndarray:
        return np.where(self._found < 0, self._recipients[:, None], self._found)

    @cached_property
    def _neighbours(self) -> np.ndarray:
        return self._nearest(np.ones(self._responded.shape, bool), SMOOTHED_OVER)


class PredictiveFit(MatchingFit):
    """The fit behind matching on a prediction z′B, after Yang and Kim (2020).

    A donor and its recipient agree in z′B but differ in z. Through that difference the error of B reaches the
    estimate, which adds a term to the shares.
    """

    def shares(self, coefficients: np.ndarray) -> np.ndarray:
        given = super().shares(coefficients)
        return given + self._linear.shares_in(coefficients * ~self._responded - given)


_DROPPED_BITS = 29
"""Squared distances that agree to seven digits are equal, as those from 0.2 to 0.1 and to 0.3 are."""
_FAR = 1 << 62


@kernel
def _nearest(
    points: np.ndarray,
    responded: np.ndarray,
    order: np.ndarray,
    codes: np.ndarray,
    classes: int,
    at: np.ndarray,
    wanted: np.ndarray,
    seeds: np.ndarray,
    count: int,
) -> np.ndarray:
    (samples, responses, n), dimensions = responded.shape, points.shape[2]
    found, donors = np.empty((len(seeds), count), np.intp), np.empty((dimensions, n))
    positions, bounds, point = np.empty(n, np.intp), np.empty(classes + 1, np.intp), np.empty(dimensions)
    best, squares, j = np.empty((3, count), np.int64), np.empty(64 if dimensions > 1 else 8), 0
    for s in range(samples):
        for r in range(responses):
            z, own, code, m = row(points, s, r), row(at, s, r), row(codes, s, r), 0
            first = (s * responses + r) * n
            for c in range(classes + 1):
                bounds[c] = 0
            for k in row(order, s, r):
                for i in range(dimensions):
                    donors[i, m] = z[i, k]
                positions[m] = first + k
                m += responded[s, r, k]
                bounds[code[k] + 1] = m
            for c in range(classes):
                bounds[c + 1] = max(bounds[c + 1], bounds[c])
            for k in range(n):
                if wanted[s, r, k]:
                    for i in range(dimensions):
                        point[i] = own[i, k]
                    start, end = bounds[code[k]], bounds[code[k] + 1]
                    _search(donors, positions, start, end, point, first + k, seeds[j], squares, best)
                    for slot in range(count):
                        found[j, slot] = best[2, slot]
                    j += 1
    return found


def _search(
    donors: np.ndarray,
    positions: np.ndarray,
    start: int,
    end: int,
    point: np.ndarray,
    itself: int,
    seed: int,
    squares: np.ndarray,
    best: np.ndarray,
) -> None:
    """Go outward along the first coordinate, a stretch at a time, until that alone is too far.

    The rows of `best` are the distance, the lot that settles ties, and the position.
    """
    for slot in range(best.shape[1]):
        best[0, slot], best[1, slot], best[2, slot] = _FAR, 0, -1
    left, beyond, worst = start, end, _FAR
    while left < beyond:
        middle = (left + beyond) // 2
        left, beyond = (middle + 1, beyond) if donors[0, middle] < point[0] else (left, middle)
    right = left
    while left > start or right < end:
        to_left = point[0] - donors[0, left - 1] if left > start else np.inf
        to_right = donors[0, right] - point[0] if right < end else np.inf
        if _rounded(min(to_left, to_right) ** 2) > worst:
            break
        if right == end or to_left < to_right:
            size = min(len(squares), left - start)
            first = left = left - size
        else:
            size = min(len(squares), end - right)
            first, right = right, right + size
        _squared_distances(donors, first, size, point, squares)
        for k in range(size):
            distance = _rounded(squares[k])
            if distance <= worst and positions[first + k] != itself:
                worst = _insert(best, distance, _lot(seed + first + k), positions[first + k])


def _squared_distances(
    donors: np.ndarray, first: int, size: int, point: np.ndarray, squares: np.ndarray
) -> None:
    for k in range(size):
        squares[k] = 0.0
    for i in range(len(point)):
        centre = point[i]
        for k in range(size):
            squares[k] += (donors[i, np.uintp(first + k)] - centre) ** 2


def _rounded(square: float) -> int:
    """A squared distance as a whole number, less its last bits. That keeps the order of distances."""
    return (np.float64(square).view(np.int64) + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS  # type: ignore[return-value]


def _lot(number: int) -> int:
    """A pseudo-random number for settling ties, by the mixing steps of SplitMix64."""
    u = np.uint64
    bits = u(number) * u(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> u(30))) * u(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> u(27))) * u(0x94D049BB133111EB)
    return np.int64(bits >> u(1))  # type: ignore[return-value]


def _insert(best: np.ndarray, distance: int, lot: int, position: int) -> int:
    """Keep `best` in order, and return the distance of its last."""
    slot = count = best.shape[1]
    while slot and (
        distance < best[0, slot - 1] or (distance == best[0, slot - 1] and lot < best[1, slot - 1])
    ):
        slot -= 1
        if slot + 1 < count:
            best[0, slot + 1], best[1, slot + 1], best[2, slot + 1] = (
                best[0, slot],
                best[1, slot],
                best[2, slot],
            )
    if slot < count:
        best[0, slot], best[1, slot], best[2, slot] = distance, lot, position
    return best[0, count - 1]
