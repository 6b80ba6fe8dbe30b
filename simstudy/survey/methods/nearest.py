"""Imputation by the nearest respondents in x: section 2.2 of Lee, Rancourt and Särndal (1994)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simstudy.kernels import kernel, sums_in_any_order
from simstudy.study.checks import count_faults
from simstudy.survey.arithmetic import divide
from simstudy.survey.data import SurveyData
from simstudy.survey.estimator import Method
from simstudy.survey.fits.fit import DonorFit
from simstudy.survey.frame import Frame
from simstudy.survey.methods.imputed import ImputedRecipients, Matched, Recipients, mean_and_variance
from simstudy.survey.methods.multiple import AlwaysMultiple
from simstudy.survey.plan import Plan
from simstudy.survey.treated import Causes, Treated
from simstudy.survey.variances.ordinary import Traits
from simstudy.survey.variances.rubin import MultiplyImputed

MAX_NEIGHBOURS = 100


@dataclass(frozen=True)
class NearestNeighbour(Method):
    """Impute the y of the respondent who is nearest in x. Ties are settled at random.

    It needs no model of how y depends on x, and imputes real values. It is biased where the largest
    nonrespondents have no respondent as large. For several auxiliaries or for classes, use `Matching`.

    Args:
        variance: "linearized", which allows for the imputation; "sarndal", which does so under SRSWOR and
            the ratio model; "ordinary", which does not; or "none".

    References:
        Lee, Rancourt and Särndal (1994), section 2.2.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import NearestNeighbour
        >>> sample = pd.DataFrame({"x": [10, 20, 28, 40, 55, 60], "y": [12, 25, None, 41, None, 70]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": NearestNeighbour()}
        ... ).table["estimate"].round(2).tolist()
        [40.5]
    """

    kind = "nearest-neighbour"
    reads_x = True
    variance_traits = Traits(fit="general", matches=True, closed_forms=("sarndal",))
    variance: str = "none"

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        return _FromNearest(data, rng)


@dataclass(frozen=True)
class MultipleNearestNeighbour(AlwaysMultiple):
    """Multiple imputation in which each nonrespondent's M nearest donors go to the M data sets.

    The donors are dealt out in random order, and the data sets are combined by Rubin's rule. This is the
    paper's method. For your own work, `Matching` with `imputations` also allows for the error of the fit.

    Args:
        imputations: M, from 2 to 100.
        interval: "normal", as in the paper, or "t", as in Barnard and Rubin (1999). With few imputations the
            normal interval covers too seldom.

    References:
        Lee, Rancourt and Särndal (1994), section 2.2.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import MultipleNearestNeighbour
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": MultipleNearestNeighbour()}
        ... ).table["estimate"].round(2).tolist()
        [39.42]
    """

    kind = "multiple-nearest-neighbour"
    reads_x = True
    imputations: int = 2

    @property
    def variance_traits(self) -> Traits:
        return Traits(matches=True, imputations=self.imputations)

    def setting_faults(self) -> Iterator[str]:
        return count_faults("imputations", self.imputations, 2, MAX_NEIGHBOURS)

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        if self.imputations >= plan.n:
            yield (
                f"{self.imputations} imputations need as many donors, and the sample has only {plan.n} "
                "units. Lower imputations, or raise n."
            )
        yield from super().faults(frame, plan)

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        recipients, donors = data.shared(Recipients), data.shared(Neighbours, self.imputations).draw(rng)
        data_sets = (ImputedRecipients(data, recipients.donated(each)) for each in donors)
        too_few = data.respondents < np.minimum(self.imputations, data.sizes)
        failed = {**data.no_respondent, "fewer respondents than imputations": too_few}
        return MultiplyImputed(data, data_sets, with_t=self.interval == "t", failed=failed)


class _FromNearest(Matched):
    """Each recipient has its nearest donor's y. The values and the fit are built only if they are needed."""

    def __init__(self, data: SurveyData, rng: np.random.Generator) -> None:
        Treated.__init__(self, data, None, failed=data.no_respondent)
        neighbours = data.shared(Neighbours, 1)
        has_ties = len(neighbours.doubtful) > 0
        self._donors = neighbours.draw(rng)[0] if has_ties else neighbours.start
        if data.plan.is_srswor and has_ties:
            self.mean, self.mean_variance = _from_donors(data, self._donors)
        elif data.plan.is_srswor:  # nothing is random, so estimators that differ in their variance share this
            self.mean, self.mean_variance = data.shared(_from_only_nearest)

    @cached_property
    def completed(self) -> Mapping[str, np.ndarray]:
        recipients = self.data.shared(Recipients)
        return {"y": recipients.completed(self.data, recipients.donated(self._donors))}

    @cached_property
    def fit(self) -> "NeighbourFit":
        return NeighbourFit(self.data, self._donors)


def _from_donors(data: SurveyData, donors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return mean_and_variance(data, data.shared(Recipients).donated(donors))


def _from_only_nearest(data: SurveyData) -> tuple[np.ndarray, np.ndarray]:
    return _from_donors(data, data.shared(Neighbours, 1).start)


_ROUNDING = 16 * np.finfo(float).eps
"""Distances that differ by less than this share of x are equal, as 0.2 − 0.1 and 0.3 − 0.2 are."""


class Neighbours:
    """The `count` nearest donors of each recipient. Get it from `data.shared(Neighbours, count)`.

    Donors are in order of x, so a recipient's nearest ones are consecutive. `start` holds the first of them.
    """

    def __init__(self, data: SurveyData, count: int) -> None:
        recipients = data.shared(Recipients)
        slack = 4 * _ROUNDING * np.abs(data.x[..., [0, -1]]).max()
        repeats = np.broadcast_to((np.diff(data.x) <= slack).any(axis=-1), data.responded.shape[:2]).ravel()
        lists = recipients.starts, recipients.donor_starts, recipients.x, recipients.donor_x
        self.count = count
        self.start, doubtful = _nearest_runs(*lists, recipients.at, repeats, count, slack)
        self.doubtful = np.flatnonzero(doubtful.view(bool))
        """The recipients for which other donors may be just as near."""
        self._ties = None
        if len(self.doubtful):
            self._ties = _Ties(_equally_near(*lists, self.doubtful, self.start, count), count)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Positions among the donors, of (`count`, recipient), in random order along the first axis."""
        order = _permutations(rng, self.count, len(self.start))
        positions = self.start + order
        if self._ties is not None:
            chosen = self._ties.draw(rng)
            positions[:, self.doubtful] = np.take_along_axis(chosen, order[:, self.doubtful], axis=0)
        return positions


class _Ties:
    """The donors of the recipients that have ties.

    Each has a range of candidates. Inside it lies a range of donors that are nearer than the tied ones, and
    so are sure to be taken.
    """

    def __init__(self, bounds: np.ndarray, count: int) -> None:
        self.first, self.first_sure, end_sure, end = bounds
        self.count, self.candidates, self.sure = (
            count,
            end - self.first,
            np.maximum(end_sure - self.first_sure, 0),
        )

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """The sure donors, and the rest drawn without replacement from the tied ones by Floyd's method."""
        picks = np.empty((self.count, len(self.sure)), np.intp)  # candidates are numbered sure ones first
        for slot in range(self.count):
            last = self.candidates - self.count + slot
            pick = rng.integers(np.minimum(self.sure, last), last, endpoint=True)
            pick = np.where((picks[:slot] == pick).any(axis=0), last, pick)
            picks[slot] = np.where(slot < self.sure, slot, pick)
        tied = self.first + picks - self.sure
        tied += self.sure * (tied >= self.first_sure)
        return np.where(picks < self.sure, self.first_sure + picks, tied)


@kernel
def _nearest_runs(
    starts: np.ndarray,
    donor_starts: np.ndarray,
    x: np.ndarray,
    donor_x: np.ndarray,
    at: np.ndarray,
    repeats: np.ndarray,
    count: int,
    slack: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each recipient's first donor, and whether it may have ties.

    Begin with the `count` donors to its left. Move right as long as the donor gained is nearer than the one
    lost.
    """
    start, doubtful, top = np.empty(len(x), np.intp), np.zeros(len(x), np.uint8), len(donor_x) - 1
    for j in range(len(x)):
        start[j] = at[j] - j - count  # every earlier unit is a donor or a recipient
    for step in range(count):
        for i in range(len(starts) - 1):
            first, end, repeated = donor_starts[i], donor_starts[i + 1], repeats[i]
            for j in range(np.uintp(starts[i]), np.uintp(starts[i + 1] if end - first >= count else 0)):
                gained = at[j] - np.intp(j) + step
                lost = gained - count
                loss = donor_x[np.uintp(min(gained, top))] + donor_x[np.uintp(max(lost, 0))] - 2 * x[j]
                start[j] += (lost < first) | ((loss < 0) & (gained < end))
                doubtful[j] |= repeated | (abs(loss) <= slack)
    return start, doubtful


@kernel
def _equally_near(
    starts: np.ndarray,
    donor_starts: np.ndarray,
    x: np.ndarray,
    donor_x: np.ndarray,
    which: np.ndarray,
    start: np.ndarray,
    count: int,
) -> np.ndarray:
    """The two ranges of `_Ties`: first candidate, first sure donor, end of the sure ones, end of all.

    These bounds move little from one recipient to the next, so each search starts where the last one ended.
    """
    bounds = np.empty((4, len(which)), np.intp)
    i = a = b = c = d = 0
    for number in range(len(which)):
        j = which[number]
        while starts[i + 1] <= j:
            i += 1
        first, end = donor_starts[i], donor_starts[i + 1]
        reach = max(x[j] - donor_x[start[j]], donor_x[start[j] + count - 1] - x[j])
        slack = _ROUNDING * (abs(x[j]) + reach)
        a = _first_beyond(donor_x, first, end, a, x[j] - (reach + slack), True)
        b = _first_beyond(donor_x, first, end, b, x[j] - (reach - slack), False)
        c = _first_beyond(donor_x, first, end, c, x[j] + (reach - slack), True)
        d = _first_beyond(donor_x, first, end, d, x[j] + (reach + slack), False)
        bounds[0, number], bounds[1, number], bounds[2, number], bounds[3, number] = a, b, c, d
    return bounds


def _first_beyond(values: np.ndarray, first: int, end: int, guess: int, limit: float, or_at: bool) -> int:
    at = max(guess, first)
    while at < end and (values[at] < limit if or_at else values[at] <= limit):
        at += 1
    while at > first and (values[at - 1] >= limit if or_at else values[at - 1] > limit):
        at -= 1
    return at


def _permutations(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """`size` random orders of `range(count)`, as columns. Each new item takes a rank, and shifts the rest."""
    ranks = np.zeros((count, size), np.uint8)
    for item in range(1, count):
        ranks[item] = rng.integers(item + 1, size=size, dtype=np.uint8)
        ranks[:item] += ranks[:item] >= ranks[item]
    return ranks


class NeighbourFit(DonorFit):
    """Who gave to whom, and a smooth mean of y along x. `donors` are positions in the list of donors.

    For m respondents, the mean is a straight line in each of about √m / 2 stretches of x.
    """

    def __init__(self, data: SurveyData, donors: np.ndarray) -> None:
        super().__init__(data, data.shared(Recipients).at)
        self._x, self._m, self._positions = data.x, data.respondents, donors

    def predict(self, values: np.ndarray) -> np.ndarray:
        return _lines(self._x, values, self._responded, self._m)[0]

    @cached_property
    def leverage(self) -> np.ndarray:
        return _lines(self._x, self._x, self._responded, self._m)[1]

    @property
    def no_variance(self) -> Causes:
        return {"fewer than three respondents": self._m < min(3, self._responded.shape[2])}

    @cached_property
    def _donors(self) -> np.ndarray:
        has_donors = self._m.take(self._recipients // self._responded.shape[2]) > 0
        listed = np.append(np.flatnonzero(self._responded), 0)
        return np.where(has_donors, listed.take(self._positions, mode="clip"), self._recipients)[:, None]


@kernel
def _lines(x: np.ndarray, values: np.ndarray, responded: np.ndarray, m: np.ndarray) -> np.ndarray:
    """The predictions and the leverages."""
    samples, responses, n = responded.shape
    found = np.empty((2, samples, responses, n))
    for s in range(samples):
        for r in range(responses):
            inside, y = responded[s, r], values[s, min(r, values.shape[1] - 1)]
            size, left, start = m[s, r] // max(int(np.sqrt(m[s, r]) / 2 + 0.5), 1), m[s, r], 0
            while start < n:
                stop, left = _stretch(x[s, 0], inside, start, size, left)
                part = slice(start, stop)
                _line(
                    x[s, 0, part],
                    y[part],
                    inside[part],
                    start > 0,
                    found[0, s, r, part],
                    found[1, s, r, part],
                )
                start = stop
    return found


def _stretch(x: np.ndarray, inside: np.ndarray, start: int, size: int, left: int) -> tuple[int, int]:
    """Where a stretch ends, and how many respondents are left after it.

    A stretch has at least `size` respondents, and units with equal x stay together.
    """
    stop, goal = start + 1, left - size
    left -= inside[start]
    while stop < len(x) and (left > goal or x[stop] == x[stop - 1]):
        left -= inside[stop]
        stop += 1
    return (stop if left >= max(size, 1) else len(x)), left


@sums_in_any_order
def _line(
    x: np.ndarray,
    y: np.ndarray,
    inside: np.ndarray,
    is_inner: bool,
    predicted: np.ndarray,
    leverage: np.ndarray,
) -> None:
    """Fit a line to one stretch, and write its predictions and leverages.

    If the respondents have nearly the same x, as at a top code, the slope is left to chance. So towards an
    earlier stretch the line levels off, at the point where its standard error passes that of the residuals.
    """
    origin = x[len(x) // 2]
    count = su = suu = sy = suy = 0.0
    for k in range(len(x)):
        u = (x[k] - origin) * inside[k]
        count, su, suu, sy, suy = (
            count + inside[k],
            su + u,
            suu + u * u,
            sy + y[k] * inside[k],
            suy + u * y[k],
        )
    per_count = divide(1.0, count)
    spread = suu - su * su * per_count
    per_spread = 1 / spread if spread > 1e-9 * suu else 0.0
    slope = (suy - su * sy * per_count) * per_spread
    lowest = -np.sqrt(max(spread, 0.0)) if is_inner else -np.inf
    for k in range(len(x)):
        u = max(x[k] - origin - su * per_count, lowest)
        predicted[k], leverage[k] = sy * per_count + slope * u, per_count + u * u * per_spread
