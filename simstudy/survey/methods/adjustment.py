"""Weighting, duplication and historical substitution: Table 1 of Platek and Gray (1978).

Making up for missing units within classes: by inflating weights, or by duplicating respondents.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.kernels import kernel, sums_in_any_order
from simstudy.study.estimate import Estimate
from simstudy.survey.arithmetic import Classes, choose, limit_of_smallest, quotient, row, uniform_numbers
from simstudy.survey.data import SurveyData
from simstudy.survey.estimator import Method
from simstudy.survey.fits.class_fit import ClassFit, classes_of
from simstudy.survey.frame import Frame
from simstudy.survey.mechanisms.response_errors import RECORD_FACTOR
from simstudy.survey.methods.reweighted import Reweighted
from simstudy.survey.plan import Plan
from simstudy.survey.treated import Variable


class UnitRoles(NamedTuple):
    """Masks of (sample, response, unit), and each unit's value times its design weight, or else 0."""

    carriers: np.ndarray
    """Those whose weights make up for the units without a value."""
    kept: np.ndarray
    """Those that keep their own weights."""
    weighted: np.ndarray


class Balance:
    """In each class, the weights of the carriers grow to stand for all units but the kept ones.

    With a `minimum` of carriers, classes that have fewer are collapsed into groups.

    Attributes:
        total: The sum of the weighted values, inflated so.
        collapsed: The replicates in which classes were collapsed.
        impossible: Those in which a group has missing units and no carrier.
        nobody: Those in which there are missing units and no carrier at all.
    """

    def __init__(self, classes: Classes, units: UnitRoles, minimum: int | None) -> None:
        self._classes, self._units = classes, units
        self.total, self._groups, flags = _balanced(classes.codes, classes.count, *units, int(minimum or 0))
        self.collapsed, self.impossible, self.nobody = flags

    @cached_property
    def groups(self) -> Classes:
        if not self.collapsed.any():
            return self._classes
        return Classes(self._classes.spread(self._groups), self._classes.count)

    def inflated(self) -> np.ndarray:
        """Each carrier's factor: its group's inverse response rate."""
        carriers, missing = self._counts
        return self.groups.spread(1 + quotient(missing, carriers), self._units.carriers)

    def duplicated(self, rng: np.random.Generator) -> np.ndarray:
        """The same in whole numbers: W + 1 for a simple random subsample of carriers, W for the rest."""
        keys = uniform_numbers(rng, *self._units.carriers.shape)
        return _duplicated(self.groups.codes, self._units.carriers, *self._counts, keys)

    @property
    def _counts(self) -> tuple[np.ndarray, np.ndarray]:
        carriers, kept, _ = self._units
        return self.groups.sums(carriers), self.groups.sums(~(carriers | kept))


@dataclass(frozen=True, kw_only=True)
class Adjustment(Method):
    """Equation 4.3. The population's mean is that total over the sum of the design weights.

    Args:
        classes: The column of balancing areas or weighting classes. By default there is one class.
        min_respondents: Collapse a class that has fewer with its neighbours. By default none is collapsed.
    """

    classes: str | None = None
    min_respondents: int | None = None

    def setting_faults(self) -> Iterator[str]:
        if (minimum := self.min_respondents) is None:
            return
        if self.classes is None:
            yield "min_respondents collapses classes, and there are none. Name their column in classes."
        if not isinstance(minimum, int | np.integer) or minimum < 1:
            yield f"min_respondents must be a whole number of at least 1, not {minimum!r}. Or leave it out."

    def column_names(self) -> list[str]:
        return [] if self.classes is None else [self.classes]

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        if (self.min_respondents or 0) > plan.n:
            yield f"min_respondents = {self.min_respondents} is more than the {plan.n} sampled. Lower it."
        yield from super().faults(frame, plan)

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Reweighted:
        balance, units = self._balance(data), self._units(data)
        expansion = (balance.duplicated(rng) if self._duplicates else balance.inflated()) + units.kept
        failed, noted = _causes(balance)
        if self.variance != "linearized":
            return Reweighted(data, self._values(data), expansion, None, failed=failed, noted=noted)
        counted = quotient(1.0, data.weights)  # with this for x, Σ wx is a number of units
        fit = ClassFit(data, balance.groups, counted, bool(self.classes))
        noted |= fit.few_donors
        unrounded = data.responded + fit.shares(np.ones(data.weights.shape))
        return Reweighted(
            data,
            self._values(data),
            expansion,
            fit,
            unrounded,
            failed=failed,
            no_variance=fit.no_variance,
            noted=noted,
        )

    def estimate(self, data: SurveyData, rng: np.random.Generator) -> Estimate:
        if self.variance != "linearized" and not self._duplicates:
            failed, noted = _causes(balance := self._balance(data))
            return Estimate(balance.total / data.weight_total, failed=failed, noted=noted)
        treated, variance = self.treat(data, rng), None
        mean = np.vecdot(treated.expansion, self._units(data).weighted) / data.weight_total
        if self.variance == "linearized":
            centre = mean[..., None] if data.target == "mean" else 0.0
            variance = treated.variance(Variable(np.ones(1)), centre) / data.weight_total**2
        return Estimate(
            mean, variance, failed=treated.failed, no_variance=treated.no_variance, noted=treated.noted
        )

    @property
    def _duplicates(self) -> bool:
        return False

    def _values(self, data: SurveyData) -> np.ndarray:
        return data.y_or_zero

    def _units(self, data: SurveyData) -> UnitRoles:
        return data.shared(_respondents)

    def _balance(self, data: SurveyData) -> Balance:
        return Balance(data.shared(classes_of, self.classes), self._units(data), self.min_respondents)


@dataclass(frozen=True, kw_only=True)
class Weighting(Adjustment):
    """Methods (a) and (c): inflate the respondents' weights by n_b / m_b."""

    kind = "weighting"
    is_random = False
    variance: Literal["none", "linearized", "bootstrap"] = "none"


@dataclass(frozen=True, kw_only=True)
class Duplication(Adjustment):
    """Methods (b) and (d): count a random subsample of respondents once more than the others."""

    kind = "duplication"
    variance: Literal["none", "linearized", "bootstrap"] = "none"

    @property
    def _duplicates(self) -> bool:
        return True


@dataclass(frozen=True, kw_only=True)
class Historical(Adjustment):
    """Substitute the historical value in `column` where there is one, `then` make up for the rest.

    "weighting" (e1) inflates respondents and substitutes alike. "duplication" (e2) duplicates
    respondents only, and "respondent-weighting" is its expectation, equation 4.2.
    """

    kind = "historical"
    variance = "none"
    column: str = "x"
    then: Literal["weighting", "duplication", "respondent-weighting"] = "weighting"

    def column_names(self) -> list[str]:
        return [*super().column_names(), self.column]

    def columns_with_gaps(self) -> list[str]:
        return [] if self.column in ("x", self.classes) else [self.column]

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        yield from super().faults(frame, plan)
        if np.isnan(frame.numbers(self.column)).all():
            yield f"column {self.column!r} holds no historical value. Name another column."

    @property
    def _duplicates(self) -> bool:
        return self.then == "duplication"

    def _values(self, data: SurveyData) -> np.ndarray:
        return data.shared(_with_records, self.column)[0]

    def _units(self, data: SurveyData) -> UnitRoles:
        units = data.shared(_with_records, self.column)[1]
        if self.then != "weighting":
            return units
        return UnitRoles((units.carriers | units.kept) & ~data.padding, data.padding, units.weighted)


def _causes(balance: Balance) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The replicates that failed, and those that are noted."""
    failed = {"no respondent": balance.nobody, "a class has no respondent": balance.impossible}
    return failed, {"classes collapsed": balance.collapsed & ~balance.nobody}


def _respondents(data: SurveyData) -> UnitRoles:
    return UnitRoles(data.responded, data.padding, data.y_or_zero * data.weights)


def _with_records(data: SurveyData, column: str) -> tuple[np.ndarray, UnitRoles]:
    """y with the historical values of nonrespondents, or else 0. Those that got one are kept."""
    history = data.column(column) * _record_factor(data)
    substituted = ~(data.responded | np.isnan(history))
    values = choose(substituted, history, data.y_or_zero)
    return values, UnitRoles(data.responded, substituted | data.padding, values * data.weights)


def _record_factor(data: SurveyData) -> np.ndarray | float:
    try:
        return data.column(RECORD_FACTOR)
    except InputError:  # the mechanism leaves the records as they are
        return 1.0


@kernel
def _balanced(
    codes: np.ndarray,
    count: int,
    is_carrier: np.ndarray,
    kept: np.ndarray,
    weighted: np.ndarray,
    minimum: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The totals, each class's group, and the flags."""
    samples, responses, _ = weighted.shape
    totals, groups = np.empty((samples, responses)), np.empty((samples, responses, count), np.intp)
    flags = np.empty((3, samples, responses), np.bool_)
    carriers, sizes, sums = np.empty(count, np.intp), np.empty(count, np.intp), np.empty(count)
    for s in range(samples):
        for r in range(responses):
            total = _add_up(
                row(codes, s, r), is_carrier[s, r], row(kept, s, r), weighted[s, r], carriers, sizes, sums
            )
            group, collapsed = groups[s, r], _collapse(carriers, sizes, minimum, groups[s, r])
            held, size, carried, impossible, anybody = 0, 0, 0.0, False, False
            for c in range(count):
                held, size, carried = held + carriers[c], size + sizes[c], carried + sums[c]
                ends = c == count - 1 or group[c + 1] != group[c]
                total += ends * carried * (size - held) / max(held, 1)
                impossible, anybody = impossible | (ends & (size > 0) & (held == 0)), anybody | (held > 0)
                held, size, carried = held * (not ends), size * (not ends), carried * (not ends)
            totals[s, r] = total
            flags[0, s, r], flags[1, s, r], flags[2, s, r] = collapsed, impossible, impossible and not anybody
    return totals, groups, flags


@sums_in_any_order
def _add_up(
    codes: np.ndarray,
    is_carrier: np.ndarray,
    kept: np.ndarray,
    weighted: np.ndarray,
    carriers: np.ndarray,
    sizes: np.ndarray,
    sums: np.ndarray,
) -> float:
    """Fill in each class's carriers, units that are not kept, and carriers' sum. Return the plain sum."""
    held, size, carried, total = 0, 0, 0.0, 0.0
    for k in range(len(codes)):
        held, size = held + is_carrier[k], size + 1 - kept[k]
        carried, total = carried + weighted[k] * is_carrier[k], total + weighted[k]
    if len(sums) == 1:
        carriers[0], sizes[0], sums[0] = held, size, carried
        return total
    for c in range(len(sums)):
        carriers[c], sizes[c], sums[c] = 0, 0, 0.0
    for k in range(len(codes)):
        own, is_one, counted, value = np.uintp(codes[k]), is_carrier[k], 1 - kept[k], weighted[k]
        carriers[own] += is_one
        sizes[own] += counted
        sums[own] += value * is_one
    return total


def _collapse(carriers: np.ndarray, sizes: np.ndarray, minimum: int, groups: np.ndarray) -> bool:
    """Put each class's group into `groups`, and say whether any class was short.

    In order, a class that has missing units and fewer than `minimum` carriers takes in the following
    classes until it has enough. If they run out, it takes in the preceding groups.
    """
    group, held, short, any_short = 0, 0, False, False
    for c in range(len(carriers)):
        groups[c], held = group, held * short + carriers[c]
        short = (short | (sizes[c] > carriers[c])) & (held < minimum)
        group, any_short = group + (not short), any_short | short
    if short:
        first, held = len(carriers), 0
        while first > 0 and held < minimum:
            first -= 1
            held += carriers[first]
        for c in range(first, len(carriers)):
            groups[c] = groups[first]
    return any_short


@kernel
def _duplicated(
    codes: np.ndarray, is_carrier: np.ndarray, carriers: np.ndarray, missing: np.ndarray, keys: np.ndarray
) -> np.ndarray:
    """The carriers with the smallest keys in their group are counted once more."""
    (samples, responses, n), count = keys.shape, carriers.shape[2]
    factors, listed = np.empty(keys.shape), np.empty(n + count)
    slot, times, limits = np.empty(count, np.intp), np.empty(count), np.empty(count)
    for s in range(samples):
        for r in range(responses):
            code, start = row(codes, s, r), 0
            for c in range(count):  # a spare slot for each group lets the other units be written too
                slot[c], start = start, start + int(carriers[s, r, c]) + 1
            for k in range(n):
                own = np.uintp(code[k])
                listed[np.uintp(slot[own])] = keys[s, r, k]
                slot[own] += is_carrier[s, r, k]
            for c in range(count):
                held = int(carriers[s, r, c])
                copies, extra = divmod(int(missing[s, r, c]), max(held, 1))
                times[c], limits[c] = 1 + copies, limit_of_smallest(listed[slot[c] - held : slot[c]], extra)
            for k in range(n):
                own = np.uintp(code[k])
                factors[s, r, k] = (times[own] + (keys[s, r, k] < limits[own])) * is_carrier[s, r, k]
    return factors
