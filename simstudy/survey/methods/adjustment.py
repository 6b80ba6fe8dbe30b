"""Weighting, duplication and historical substitution within classes: Table 1 of Platek and Gray (1978)."""

from collections.abc import Iterator, Mapping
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
from simstudy.survey.targets import Target
from simstudy.survey.treated import TotalVariance, Treated, Variable
from simstudy.survey.variances.ordinary import Traits


class UnitRoles(NamedTuple):
    """The part that each unit plays in a `Balance`. Arrays are of (sample, response, unit)."""

    carriers: np.ndarray
    """Marks the units whose weights grow, to make up for the units without a value."""
    kept: np.ndarray
    """Marks the units that have a value and keep their own weights."""
    weighted: np.ndarray
    """Each unit's value times its design weight, or 0 if it has no value."""


@dataclass(frozen=True, kw_only=True)
class Adjustment(Method):
    """What the three methods share: the classes, and the collapsing of those with too few respondents."""

    variance_traits = Traits(fit="general", reweights=True)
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

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        return _Balanced(self, data, rng)

    def _substituted(self, data: SurveyData) -> Mapping[str, np.ndarray]:
        """The columns in which the method put historical values."""
        return {}

    @property
    def _duplicates(self) -> bool:
        return False

    def _units(self, data: SurveyData) -> UnitRoles:
        return data.shared(_respondents)


@dataclass(frozen=True, kw_only=True)
class Weighting(Adjustment):
    """Multiply each respondent's weight by its class's number of sampled units over its respondents.

    Use it for units that gave no answers at all, when response is about uniform within classes.

    Args:
        classes: The column of weighting classes or balancing areas. By default the sample is one class.
        min_respondents: A class that has fewer respondents is collapsed with its neighbours, in the order of
            their labels. By default none is collapsed, and a class without respondents gives no estimate.
        variance: "linearized", "bootstrap" or "none".

    References:
        Platek and Gray (1978), methods (a) and (c) of Table 1.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Weighting
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70]})
        >>> sample["area"] = list("aaabbb")
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": Weighting(classes="area")}
        ... ).table["estimate"].round(2).tolist()
        [37.0]
    """

    kind = "weighting"
    is_random = False
    variance: str = "none"


@dataclass(frozen=True, kw_only=True)
class Duplication(Adjustment):
    """Make up for nonrespondents by counting a random subsample of their class's respondents once more.

    Its expectation is `Weighting`. It keeps each factor a whole number, at the cost of a larger variance.

    Args:
        classes: The column of weighting classes or balancing areas. By default the sample is one class.
        min_respondents: A class that has fewer respondents is collapsed with its neighbours, in the order of
            their labels. By default none is collapsed, and a class without respondents gives no estimate.
        variance: "linearized", "bootstrap" or "none".

    References:
        Platek and Gray (1978), methods (b) and (d) of Table 1.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Duplication
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70]})
        >>> sample["area"] = list("aaabbb")
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": Duplication(classes="area")}
        ... ).table["estimate"].round(2).tolist()
        [40.5]
    """

    kind = "duplication"
    variance: str = "none"

    @property
    def _duplicates(self) -> bool:
        return True


@dataclass(frozen=True, kw_only=True)
class Historical(Adjustment):
    """Give each nonrespondent its historical value if it has one, and make up for the rest by weights.

    Use it when earlier values, such as those of a census or of the last wave, exist for most units. It has no
    variance estimator, since no sample shows the errors of its records.

    Args:
        classes: The column of weighting classes or balancing areas. By default the sample is one class.
        min_respondents: A class that has fewer respondents is collapsed with its neighbours, in the order of
            their labels. By default none is collapsed, and a class without respondents gives no estimate.
        column: The column of historical values. It may have gaps.
        then: How to make up for nonrespondents without such a value. "weighting" raises the weights of
            respondents and substitutes alike. "duplication" duplicates respondents only, and
            "respondent-weighting" is the expectation of that.

    References:
        Platek and Gray (1978), methods (e1) and (e2) of Table 1, and equation 4.2.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Historical
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": Historical()}
        ... ).table["estimate"].round(2).tolist()
        [38.0]
    """

    kind = "historical"
    variance = "none"
    variance_traits = Traits(reweights=True)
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

    def _substituted(self, data: SurveyData) -> Mapping[str, np.ndarray]:
        return {"y": data.shared(_with_records, self.column)[0]}

    def _units(self, data: SurveyData) -> UnitRoles:
        units = data.shared(_with_records, self.column)[1]
        if self.then != "weighting":
            return units
        return UnitRoles((units.carriers | units.kept) & ~data.padding, data.padding, units.weighted)


class Balance:
    """In each class, the weights of the carriers (see `UnitRoles`) are raised to cover the missing units.

    With a `minimum` number of carriers, classes that have fewer are collapsed into groups.

    Attributes:
        total: The estimated total, with the carriers' weights divided by their group's response rate.
        collapsed: Marks the replicates in which classes were collapsed.
        impossible: Marks those in which a group has missing units and no carrier.
        nobody: Marks those in which there are missing units and no carrier at all.
    """

    def __init__(self, classes: Classes, units: UnitRoles, minimum: int | None) -> None:
        self._classes, self.units = classes, units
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
        return self.groups.spread(1 + quotient(missing, carriers), self.units.carriers)

    def duplicated(self, rng: np.random.Generator) -> np.ndarray:
        """The same factors, rounded up for a simple random subsample of carriers and down for the rest."""
        keys = uniform_numbers(rng, *self.units.carriers.shape)
        return _duplicated(self.groups.codes, self.units.carriers, *self._counts, keys)

    @property
    def _counts(self) -> tuple[np.ndarray, np.ndarray]:
        carriers, kept, _ = self.units
        return self.groups.sums(carriers), self.groups.sums(~(carriers | kept))


class _Balanced(Reweighted):
    """The weights that a `Balance` gives.

    The population's mean is the total divided by the sum of the design weights (equation 4.3). Under unequal
    weights the final weights have another sum, because the response rates count units.
    """

    def __init__(self, method: Adjustment, data: SurveyData, rng: np.random.Generator) -> None:
        units = method._units(data)
        balance = Balance(data.shared(classes_of, method.classes), units, method.min_respondents)
        failed = {"no respondent": balance.nobody, "a class has no respondent": balance.impossible}
        noted = {"classes collapsed": balance.collapsed & ~balance.nobody}
        Treated.__init__(self, data, None, failed=failed, noted=noted)
        self.completed, self._balance, self._classes = method._substituted(data), balance, method.classes
        if method._duplicates:
            self.expansion = balance.duplicated(rng) + units.kept
            self.mean = np.vecdot(self.expansion, units.weighted) / data.weight_total
        else:
            self.mean = balance.total / data.weight_total

    @cached_property
    def expansion(self) -> np.ndarray:
        return self._balance.inflated() + self._balance.units.kept

    @cached_property
    def fit(self) -> ClassFit:
        counted = quotient(1.0, self.data.weights)  # with this for x, Σ wx is a number of units
        return ClassFit(self.data, counted, self._balance.groups if self._classes else None)

    def estimate(self, target: Target, variance: TotalVariance | None = None) -> Estimate:
        if variance is None or not target.plain:
            return super().estimate(target, variance)
        centre = self.mean[..., None] if target.plain == "mean" else 0.0
        of_total = variance(Variable("y", np.ones(1), centre=centre))
        return target.from_mean(self.data, self.mean, of_total / self.data.weight_total**2)

    @cached_property
    def _shares(self) -> np.ndarray:
        return self.fit.shares(np.ones(self.data.weights.shape))


def _respondents(data: SurveyData) -> UnitRoles:
    return UnitRoles(data.responded, data.padding, data.y_or_zero * data.weights)


def _with_records(data: SurveyData, column: str) -> tuple[np.ndarray, UnitRoles]:
    """y with each nonrespondent's historical value, or 0 if it has none; and the roles that follow."""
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
