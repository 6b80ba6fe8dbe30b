"""Nearest-neighbour imputation, as in section 2.2 of Lee, Rancourt and Särndal (1994).

Multiple imputation by nearest neighbours: section 2.2 of Lee, Rancourt and Särndal (1994).

Finding each recipient's nearest donors in x, with ties settled at random.

The fit behind nearest-neighbour imputation: who gave to whom, and a smooth mean of y along x.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from simstudy.kernels import kernel, sums_in_any_order
from simstudy.study.checks import count_faults
from simstudy.study.estimate import Estimate
from simstudy.survey.arithmetic import divide
from simstudy.survey.data import SurveyData
from simstudy.survey.fits.fit import DonorFit
from simstudy.survey.fits.ratio_fit import RatioFit
from simstudy.survey.frame import Frame
from simstudy.survey.methods.imputed import Imputation, Matched
from simstudy.survey.methods.multiple import MultipleImputation
from simstudy.survey.plan import Plan
from simstudy.survey.recipients import Recipients
from simstudy.survey.requirements import needs_srswor
from simstudy.survey.treated import Causes, Treated
from simstudy.survey.variances.closed_forms import Sarndal, mean_and_variance


@dataclass(frozen=True)
class NearestNeighbour(Imputation):
    """Impute the y of the respondent nearest in x, or of one drawn from those that are equally near."""

    kind = "nearest-neighbour"
    reads_x = True
    variance: Literal["none", "ordinary", "linearized", "sarndal", "bootstrap"] = "none"

    def setting_faults(self) -> Iterator[str]:
        if self.variance == "bootstrap":
            yield 'the bootstrap fails for matching, which finds the copies of a unit. Use "linearized".'

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        if self.variance == "sarndal":
            yield from needs_srswor(plan, 'variance "sarndal"', '"linearized"')
            if count := np.count_nonzero(frame.x < 0):
                yield (
                    'variance "sarndal" takes the variance of y to be proportional to x, and x is negative '
                    f'for {count:,} units. Leave those units out, or use "linearized".'
                )
        yield from super().faults(frame, plan)

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        recipients, donors = data.shared(Recipients), data.shared(Neighbours, 1).draw(rng)[0]
        completed, fit = recipients.completed(data, recipients.donated(donors)), NeighbourFit(data, donors)
        failed = {"no respondent": data.respondents == 0}
        return Matched(data, completed, fit, failed=failed, no_variance=fit.no_variance)

    def estimate(self, data: SurveyData, rng: np.random.Generator) -> Estimate:
        if self.variance == "linearized" or not data.plan.is_srswor:
            return super().estimate(data, rng)
        neighbours, s = data.shared(Neighbours, 1), data.moments
        if len(neighbours.doubtful):
            mean, variance = mean_and_variance(data, data.shared(Recipients).donated(neighbours.draw(rng)[0]))
        else:
            mean, variance = data.shared(_without_ties)
        if self.variance != "sarndal":
            variance_or_none = None if self.variance == "none" else variance
            return Estimate(mean, variance_or_none, failed=s.no_respondent, no_variance=s.one_respondent)
        sarndal = data.shared(Sarndal)
        undefined = sarndal.no_variance | data.shared(RatioFit).failed
        return Estimate(mean, variance + sarndal.terms, failed=s.no_respondent, no_variance=undefined)


def _without_ties(data: SurveyData) -> tuple[np.ndarray, np.ndarray]:
    """Nothing is random then, so all variance formulas can share one imputation."""
    return mean_and_variance(data, data.shared(Recipients).donated(data.shared(Neighbours, 1).start))


MAX_NEIGHBOURS = 100


@dataclass(frozen=True)
class MultipleNearestNeighbour(MultipleImputation):
    """Deal each nonrespondent's M nearest donors out to the M data sets, in random order."""

    kind = "multiple-nearest-neighbour"
    reads_x = True
    imputations: int = 2

    def setting_faults(self) -> Iterator[str]:
        return count_faults("imputations", self.imputations, 2, MAX_NEIGHBOURS)

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        if self.imputations >= plan.n:
            yield (
                f"{self.imputations} imputations need as many donors, and the sample has only {plan.n} "
                "units. Lower imputations, or raise n."
            )
        yield from plan.variance_faults()

    def _imputations(self, data: SurveyData, rng: np.random.Generator) -> Iterator[np.ndarray]:
        return map(data.shared(Recipients).donated, data.shared(Neighbours, self.imputations).draw(rng))

    def _failed(self, data: SurveyData) -> Causes:
        m = data.respondents
        return {
            "no respondent": m == 0,
            "fewer respondents than imputations": m < np.minimum(self.imputations, data.sizes),
        }


_ROUNDING = 16 * np.finfo(float).eps
"""Distances that differ by less than this share of x are equal, as 0.2 − 0.1 and 0.3 − 0.2 are."""


class Neighbours:
    """The `count` nearest donors of each recipient. Get it from `data.shared(Neighbours, count)`.

    Donors are in order of x, so the nearest make an unbroken run, which begins at `start`.
    """

    def __init__(self, data: SurveyData, count: int) -> None:
        recipients = data.shared(Recipients)
        slack = 4 * _ROUNDING * np.abs(data.x[..., [0, -1]]).max()
        repeats = np.broadcast_to((np.diff(data.x) <= slack).any(axis=-1), data.responded.shape[:2]).ravel()
        lists = recipients.starts, recipients.donor_starts, recipients.x, recipients.donor_x
        self.count = count
        self.start, doubtful = _nearest_runs(*lists, recipients.at, repeats, count, slack)
        self.doubtful = np.flatnonzero(doubtful.view(bool))
        """The recipients for which another run may be as near."""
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
    """Around each recipient, a run of donors that are sure to be taken, within one of all that may be."""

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
    """Begin with the `count` donors on the left, and move right while the donor gained is the nearer."""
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
    """Where the donors that may be taken begin, where the sure ones begin and end, and where the rest end.

    From one recipient to the next these bounds move only a little.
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
    """`donors` holds each recipient's position among the donors.

    The mean is a straight line in each of about √m / 2 stretches of x.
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
    """Its end, and the respondents left after it. It has at least `size`, and never splits equal x."""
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
    """Towards an earlier stretch, the line levels off where its standard error passes the residuals'.

    Respondents whose x is nearly the same, as at a top code, leave its slope to chance.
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
