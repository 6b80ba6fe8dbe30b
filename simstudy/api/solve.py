"""Finding the level of a factor at which a measure reaches a value.

Where a measure that is known only with Monte Carlo error crosses a value, as a factor varies.
"""

import contextlib
import itertools
import logging
import math
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from simstudy.api.load import StudyLike, load_study, runnable
from simstudy.api.run import consent_to, default_store, run_on
from simstudy.engine.simulate import may_be_score
from simstudy.errors import InputError, counted, refuse, unknown
from simstudy.results import Results
from simstudy.runner.backend import Backend
from simstudy.store.manifest import manifest_of
from simstudy.study.labels import Label
from simstudy.study.mcse import mcse
from simstudy.study.measures import GROUPS, Measure
from simstudy.study.study import Study
from simstudy.studyfile.script import hand_over
from simstudy.summary.selection import Selection, Where
from simstudy.survey import Survey

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("simstudy")

_NO_ANSWER = {
    "outside": "{goal} is out of range: {ends}. Widen `between`, or narrow it if the measure turns.",
    "flat": "{goal} cannot be placed: {ends}, and neither is clearly off. Widen `between` or raise samples.",
    "several": "{goal} is reached more than once. Narrow `between` to where the measure only rises or falls.",
    "below": "{goal} may be out of range, below it: {ends}. Widen `between`, or raise samples.",
    "above": "{goal} may be out of range, above it: {ends}. Widen `between`, or raise samples.",
}
_ROUTINE = ("The store holds more than", "nothing left to compute")


@dataclass(frozen=True)
class Solution:
    """The level `value`, with its 95% Monte Carlo interval, and the `results` of all levels tried."""

    factor: str
    value: float
    low: float
    high: float
    results: Results = field(repr=False, compare=False)

    def __str__(self) -> str:
        width = self.high - self.low
        decimals = 0 if isinstance(self.value, int) else max(1 - math.floor(math.log10(width or 1e-4)), 0)
        value, low, high = (f"{level:,.{decimals}f}" for level in (self.value, self.low, self.high))
        return f"{self.factor} = {value} (95% Monte Carlo interval {low} to {high})"


def solve(
    study: StudyLike,
    store: str | os.PathLike[str] | None = None,
    *,
    factor: str,
    between: Sequence[float],
    measure: str | Measure,
    equals: float,
    where: Where | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    recompute: bool = False,
    accept_changes: str | Collection[str] = (),
    timeout: float | None = None,
) -> Solution:
    """The level of `factor` at which `measure` reaches `equals`. Each level tried gets the study's samples.

    Args:
        between: The range to search, in which the measure must only rise or only fall. Two ints ask for
            whole levels; the answer is then the first at or past the crossing.
        equals: In the measure's own unit: 80 for a power of 80%.
        where: One level of every other factor, one estimator and one target, where there are several.

    The other arguments are those of `run`.

    Raises:
        InputError: Also if the answer is, or may be, out of range. The levels that were tried are stored.
    """
    hand_over(study)
    search = _search(between, equals)
    question = _Question(load_study(study), factor, search, measure, float(equals), where or {})
    store = default_store(question.study) if store is None else store
    consent = consent_to(recompute, accept_changes)
    backend = Backend(workers, scheduler, cluster, client, timeout)
    with contextlib.closing(backend), _each_said_once():

        def read(levels: list[float]) -> dict[float, Reading]:
            run_on(backend, question.study_at(levels), store, consent)
            return question.readings(Results(store), levels)

        try:
            found = search.find(read, df=min(question.study.samples, GROUPS) - 1)
        except NoCrossingError as error:
            raise InputError(question.no_answer(Results(store), *error.args)) from None
    if not found.is_smooth:
        log.warning("The measure is not smooth in %s near the answer, so the interval was widened.", factor)
    if question.failed:
        log.warning(
            "At the levels tried, the measure leaves out %s that failed.",
            counted(question.failed, "replicate"),
        )
    return Solution(factor, found.value, found.low, found.high, Results(store))


class Reading(NamedTuple):
    """A measure at one level."""

    excess: float
    """Its value less the one that is sought."""
    deviations: np.ndarray
    """Those of the jackknife."""
    noise: float
    """Its MCSE, or more where that is known to be too small."""

    @property
    def side(self) -> int:
        """1 or −1, or 0 within Monte Carlo error."""
        return int(np.sign(self.excess)) if abs(self.excess) > _CLEAR * self.noise else 0


class Crossing(NamedTuple):
    value: float
    low: float
    high: float
    is_smooth: bool


@dataclass(frozen=True)
class Search:
    """The range of a factor. Distances in it are ratios if it is positive."""

    first: float
    last: float
    whole: bool

    def find(self, read: Callable[[list[float]], Mapping[float, Reading]], df: int) -> Crossing:
        """`read` gives the readings of some levels. Their deviations have `df` degrees of freedom."""
        readings = read([self.first, self.last])
        direction = _direction(readings[self.first], readings[self.last])
        while new := self._midpoints(window := _window(readings, direction)):
            readings = read(sorted([*readings, *new]))
        found = self._fit({level: readings[level] for level in window}, direction, df)
        if found.low == window[0] and not readings[window[0]].side:
            raise NoCrossingError("below")
        if found.high == math.inf and not readings[window[-1]].side:
            raise NoCrossingError("above")
        return found._replace(value=min(found.value, window[-1]), high=min(found.high, window[-1]))

    def _position(self, level: float | np.ndarray) -> np.ndarray:
        """From 0 to 1."""
        scale = np.log if self.first > 0 else np.asarray
        return (scale(level) - scale(self.first)) / (scale(self.last) - scale(self.first))

    def _midpoints(self, window: list[float]) -> list[float]:
        positions = self._position(np.array(window))
        wide = np.diff(positions) > max(np.ptp(positions) / _GAPS, _RESOLUTION * (not self.whole))
        gaps = itertools.compress(itertools.pairwise(window), wide)
        return [middle for low, high in gaps if low < (middle := self._middle(low, high)) < high]

    def _middle(self, low: float, high: float) -> float:
        middle = math.sqrt(low * high) if self.first > 0 else (low + high) / 2
        if self.whole:
            return max(round(middle), low + 1)
        return round(middle, 1 - math.floor(math.log10(middle - low))) + 0.0

    def _fit(self, window: Mapping[float, Reading], direction: int, df: int) -> Crossing:
        """Where a parabola through the window, and each edge of its 95% band, passes the value.

        The same weights carry the deviations, so the band holds even if levels share random numbers.
        """
        levels, degree = np.array(list(window)), min(len(window) - 1, 2)
        fine = np.linspace(levels[0], levels[-1], _POINTS)
        fine = np.unique(fine.round()).astype(int) if self.whole else fine
        known, asked = (self._powers(each, levels, degree) for each in (levels, fine))
        figures = np.array([[direction * each.excess, *each.deviations] for each in window.values()])
        coefficients = np.linalg.lstsq(known, figures)[0]
        curve, misfit = asked @ coefficients, _misfit(figures - known @ coefficients, degree)
        margin = stdtrit(df, 0.975) * np.sqrt(mcse(curve[:, 1:]) ** 2 + misfit)
        ends = [*fine.tolist(), math.inf]
        low, value = (int(np.append(curve[:, 0] + shift >= 0, True).argmax()) for shift in (margin, 0))
        high = np.flatnonzero(np.append(True, curve[:, 0] < margin))[-1]
        if len(window) == 2 and not self.whole:  # a jump, or a measure without error
            low, high = 0, len(fine) - 1
        return Crossing(ends[value], ends[low], ends[high], not misfit)

    def _powers(self, at: np.ndarray, levels: np.ndarray, degree: int) -> np.ndarray:
        left, right = self._position(levels[[0, -1]])
        return np.vander((self._position(at) - left) / (right - left), degree + 1)


class _Question:
    """A measure of one estimator and target, in cells that differ in one factor only."""

    def __init__(
        self,
        given: Study | Survey,
        factor: str,
        search: Search,
        measure: str | Measure,
        equals: float,
        where: Where,
    ) -> None:
        self._given, self._factor, self._search = given, factor, search
        self._measure, self._equals = measure, equals
        self.study, self.failed = runnable(given), 0
        refuse(_factor_faults(self.study, factor, search, where))
        self._where = _one_of_each(self.study, factor, where)
        if not isinstance(measure, str | Measure):
            raise InputError(f"measure must be one name, such as 'rejection', not {measure!r}.")
        if isinstance(measure, str):
            try:
                self.study.catalogue.named(measure)
            except InputError:
                if not may_be_score(self.study, measure):
                    raise

    def study_at(self, levels: list[float]) -> Study:
        given = self._given
        study = runnable(given, rates=levels) if isinstance(given, Survey) else self.study
        factors = {
            name: levels if name == self._factor else _only(own, self._where[name])
            for name, own in study.factors.items()
        }
        groups = {name: group for name, group in study.groups.items() if group[0] != self._factor}
        return study.replace(factors=factors, groups=groups)

    def readings(self, results: Results, levels: list[float]) -> dict[float, Reading]:
        measure, figures = self._figures(results, levels)
        self.failed = int(figures["failed"].sum())
        readings = {}
        for position, level in enumerate(levels):
            at = figures.isel({self._factor: position})
            value, error = at["value"].item(), at["mcse"].item()
            if math.isnan(value + error):
                raise InputError(
                    f"{measure.name} has no value, or no MCSE, at {self._factor} = {level:g}, where "
                    f"{counted(at['failed'].item(), 'replicate')} failed. Narrow `between`, or choose a "
                    "measure that the estimator has there."
                )
            noise = max(error, _binomial_error(measure, self._equals, at["replicates"].item()))
            readings[level] = Reading(value - self._equals, at["deviation"].to_numpy(), noise)
        return readings

    def no_answer(self, results: Results, reason: str) -> str:
        levels = [self._search.first, self._search.last]
        measure, figures = self._figures(results, levels)
        unit = "%" * measure.percent
        ends = " and ".join(
            f"{value:.4g}{unit} (MCSE {error:.2g}) at {self._factor} = {level:g}"
            for level, value, error in zip(levels, figures["value"].data, figures["mcse"].data, strict=True)
        )
        return _NO_ANSWER[reason].format(
            goal=f"{measure.name} = {self._equals:g}{unit}", ends=f"it is {ends}"
        )

    def _figures(self, results: Results, levels: list[float]) -> tuple[Measure, Any]:
        (measure,), where = results.measures(self._measure), {**self._where, self._factor: levels}
        summary = results.summary(measure, by=self._factor, where=where, deviations=True)
        return measure, summary.squeeze("measure")


def _search(between: Any, equals: Any) -> Search:
    def is_number(value: Any) -> bool:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)

    ends = list(between) if isinstance(between, Collection) else []
    if not (len(ends) == 2 and all(map(is_number, ends)) and ends[0] < ends[1]):
        raise InputError(f"between must be two numbers, the lower first, such as (10, 500), not {between!r}.")
    if not is_number(equals):
        raise InputError(f"equals must be a number, such as 80 for 80%, not {equals!r}.")
    whole = all(isinstance(end, Integral) for end in ends)
    first, last = map(int if whole else float, ends)
    return Search(first, last, whole)


def _factor_faults(study: Study, factor: str, search: Search, where: Where) -> Iterator[str]:
    levels = study.factors.get(factor)
    if levels is None:
        yield unknown("factor", factor, study.factors)
    elif isinstance(levels, Mapping) or not all(
        type(level) in (int, float) for level in study.labels[factor]
    ):
        yield f"the levels of {factor} are no list of numbers, so none lies between them. Choose another."
    elif search.whole and any(level % 1 for level in levels):
        yield (
            f"two ints in `between` ask for whole levels, but {factor} has others. "
            f"Write {search.first:.1f} and {search.last:.1f}."
        )
    if factor in where:
        yield f"{factor} is what is sought, so `where` cannot fix it."
    if study.samples < GROUPS:
        yield f"{study.samples} samples are too few to tell a level's MCSE. Give {GROUPS} or more."


def _one_of_each(study: Study, factor: str, where: Where) -> dict[str, Label]:
    selection = Selection(manifest_of(study), where)
    labels = selection.manifest.labels
    left = {name: [labels[name][i] for i in at] for name, at in selection.positions.items() if name != factor}
    refuse(
        f"the answer depends on {name}, which has {len(own)} levels. Choose one, as in "
        f"--where {name}={own[0]} (where={{{name!r}: {own[0]!r}}})."
        for name, own in left.items()
        if len(own) > 1
    )
    return {name: own[0] for name, own in left.items()}


def _only(levels: Any, label: Label) -> Any:
    return {label: levels[label]} if isinstance(levels, Mapping) else [label]


def _binomial_error(measure: Measure, percent: float, replicates: int) -> float:
    """That of a rate at the value sought. A rate of 100% in a few samples has an MCSE of 0."""
    is_rate = measure.percent and (measure.score is not None or measure.count == "intervals")
    return math.sqrt(max(percent * (100 - percent), 0) / replicates) if is_rate else 0


@contextlib.contextmanager
def _each_said_once() -> Iterator[None]:
    """Every round is a run, and would repeat what the last one said."""
    said: set[str] = set()

    def is_news(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        is_old = message in said or any(text in message for text in _ROUTINE)
        said.add(message)
        return not is_old

    log.addFilter(is_news)
    try:
        yield
    finally:
        log.removeFilter(is_news)


_CLEAR = 3.0
"""The MCSEs by which a level must miss the value to be taken as on one side of the crossing."""
_GAPS = 6
"""No gap between the levels around the crossing is to be wider than their range over this."""
_RESOLUTION = 1e-5
_POINTS = 1001
_MISFIT = 0.001


class NoCrossingError(Exception):
    """Its argument says why: "outside", "flat", "several", or that it may lie "below" or "above"."""


def _direction(first: Reading, last: Reading) -> int:
    if first.side == last.side:
        raise NoCrossingError("outside" if first.side else "flat")
    return int(np.sign(last.side - first.side))


def _window(readings: Mapping[float, Reading], direction: int) -> list[float]:
    """The levels from the last that is clearly before the crossing to the first that is clearly after it."""
    levels = sorted(readings)
    left = max((level for level in levels if readings[level].side == -direction), default=levels[0])
    right = min((level for level in levels if readings[level].side == direction), default=levels[-1])
    if left >= right:
        raise NoCrossingError("several")
    return [level for level in levels if left <= level <= right]


def _misfit(residuals: np.ndarray, degree: int) -> float:
    """The variance about the curve beyond Monte Carlo error, if there clearly is any."""
    df = len(residuals) - degree - 1
    found, expected = np.sum(residuals[:, 0] ** 2), np.sum(residuals[:, 1:] ** 2)
    return (found - expected) / df if df and found > expected * chdtri(df, _MISFIT) / df else 0.0
