"""`solve`: finding the level of a factor at which a measure, known with Monte Carlo error, reaches a value.

`_Question` turns levels into runs of the study, and their results into readings of the measure. `Search`
knows only those readings: it chooses the levels to try, and estimates the crossing. docs/solve.md describes
the method.
"""

import contextlib
import itertools
import logging
import math
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from simstudy.api.load import StudyLike, load_study, runnable
from simstudy.api.run import consent_to, default_store, run_on
from simstudy.engine.simulate import may_be_score
from simstudy.errors import InputError, counted, refuse, unknown
from simstudy.results import Results
from simstudy.runner.backend import Backend
from simstudy.runner.progress import SayOnce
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

_CLEAR = 3.0
"""A level is clearly on one side of the crossing if its measure misses the value by this many MCSEs."""
_GAPS = 6
"""The window around the crossing is split until no gap is wider than its width divided by this."""
_RESOLUTION = 1e-5
"""No gap is split that is narrower than this share of the whole range."""
_POINTS = 1001
"""The number of levels at which the fitted curve is evaluated."""
_MISFIT = 0.001
"""The level of the test that the readings scatter about the curve more than their MCSEs allow."""
_NO_ANSWER = {
    "outside": "{goal} is out of range: {ends}. Widen `between`, or narrow it if the measure turns.",
    "flat": "{goal} cannot be placed: {ends}, and neither is clearly off. Widen `between` or raise samples.",
    "several": "{goal} is reached more than once. Narrow `between` to where the measure only rises or falls.",
    "below": "{goal} may be out of range, below it: {ends}. Widen `between`, or raise samples.",
    "above": "{goal} may be out of range, above it: {ends}. Widen `between`, or raise samples.",
}


@dataclass(frozen=True)
class Solution:
    """The answer of `solve`.

    `value` is the level of `factor` that was sought, and `low` and `high` are its 95% Monte Carlo interval.
    `results` holds every level that was tried.
    """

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
    """Find the level of a factor at which a measure reaches a value, such as the sample size for 80% power.

    The search runs the study at about 15 to 20 levels, each with the study's `samples`, which must be at
    least 50. It then fits a parabola through the levels near the crossing. All levels go into an ordinary
    store, so a search resumes, and a second call computes nothing.

    Give at most one of `workers`, `scheduler`, `cluster` and `client`.

    Args:
        study: A `Study`, a `Survey`, a paper's name, or the path of a `.toml` or `.py` file.
        store: A folder, or `s3://BUCKET/NAME.zarr`. By default NAME.zarr, after the study's name.
        factor: The name of a factor whose levels are a list of numbers; in a survey, "rate". The levels
            that the study lists are not used.
        between: The lower and the upper end of the range to search, in which the measure must only rise
            or only fall. Two ints ask for whole levels, and the answer is then the first at or past the
            crossing. For any other levels write floats, as in `(0.0, 2.0)`.
        measure: A measure or its name, such as "rejection" or "rrmse".
        equals: The value to reach, in the measure's own unit: 80 for a power of 80%.
        where: One level of every other factor, one estimator and one target, wherever the study has
            several, such as `{"d": 0.5}`. By default nothing is chosen.
        workers: The number of local worker processes. By default one for each core. With 0 the study runs
            in this process.
        scheduler: The address of a running Dask scheduler. By default none.
        cluster: The path of a cluster file for SLURM, PBS or SSH. By default none.
        client: Your own synchronous `distributed.Client`. By default none.
        recompute: If True, discard and compute again the results of parts that have changed or raised
            errors. By default False.
        accept_changes: The parts whose results are to be kept although they have changed, or "all", as for
            `run`. By default none.
        timeout: The seconds after which one call of the study's code is stopped and counted as an error.
            By default there is no limit.

    Returns:
        An object whose `value` is the level, whose `low` and `high` are its 95% Monte Carlo interval, and
        whose `results` are the `Results` of all levels that were tried.

    Raises:
        InputError: If the question has faults, or if the answer is or may be out of range. The levels that
            were tried stay in the store.
        RunError: If the study's code raised an error.

    Example:
        How many observations bring the RMSE of a mean down to 0.42 standard deviations?

        >>> import simstudy
        >>> study = simstudy.Study(
        ...     "means",
        ...     factors={"n": [10]},
        ...     generate=lambda rng, size, n: rng.normal(size=(size, n)),
        ...     estimators={"mean": lambda data: data.mean(axis=1)},
        ...     truth=0.0,
        ...     samples=5_000,
        ... )
        >>> print(simstudy.solve(study, factor="n", between=(2, 20), measure="rmse", equals=0.42, workers=0))
        n = 6 (95% Monte Carlo interval 6 to 6)
    """
    hand_over(study)
    search = _search(between, equals)
    question = _Question(load_study(study), factor, search, measure, float(equals), where or {})
    store = default_store(question.study) if store is None else store
    consent = consent_to(recompute, accept_changes)
    backend = Backend(workers, scheduler, cluster, client, timeout)
    with contextlib.closing(backend), _without_repeats():

        def read(levels: list[float]) -> dict[float, LevelReading]:
            run_on(backend, question.study_at(levels), store, consent)
            return question.readings(Results(store), levels)

        try:
            found = search.find(read, df=min(question.study.samples, GROUPS) - 1)
        except NoCrossingError as error:
            raise InputError(question.no_answer(Results(store), error.reason)) from None
    if not found.is_smooth:
        log.warning("The measure is not smooth in %s near the answer, so the interval was widened.", factor)
    if question.failed:
        log.warning(
            "At the levels tried, the measure leaves out %s that failed.",
            counted(question.failed, "replicate"),
        )
    return Solution(factor, found.value, found.low, found.high, Results(store))


class LevelReading(NamedTuple):
    """The measure at one level of the factor."""

    excess: float
    """The measure's value minus the value that is sought."""
    deviations: np.ndarray
    """The measure's jackknife deviations, one for each group of samples."""
    noise: float
    """The measure's MCSE, or a larger figure where the MCSE is known to be too small."""

    @property
    def side(self) -> int:
        """1 if the measure is clearly above the value sought, −1 if clearly below, and 0 otherwise."""
        return int(np.sign(self.excess)) if abs(self.excess) > _CLEAR * self.noise else 0


class Crossing(NamedTuple):
    """The estimated level with its 95% interval, and whether a parabola fitted the readings around it."""

    value: float
    low: float
    high: float
    is_smooth: bool


class NoCrossingError(Exception):
    """The search found no single crossing within its range. `_NO_ANSWER` explains each `reason`."""

    def __init__(self, reason: Literal["outside", "flat", "several", "below", "above"]) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass(frozen=True)
class Search:
    """A search for the crossing between the levels `first` and `last`, among whole numbers if `whole`.

    If the range is positive, the search works on a logarithmic scale.
    """

    first: float
    last: float
    whole: bool

    def find(self, read: Callable[[list[float]], Mapping[float, LevelReading]], df: int) -> Crossing:
        """Try levels until the window around the crossing is finely covered, and then estimate the crossing.

        `read` returns the readings of the given levels, whose deviations have `df` degrees of freedom.
        """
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
        """Return where a level lies in the range, from 0 at `first` to 1 at `last`."""
        scale = np.log if self.first > 0 else np.asarray
        return (scale(level) - scale(self.first)) / (scale(self.last) - scale(self.first))

    def _midpoints(self, window: list[float]) -> list[float]:
        """Return the levels to try next: one in the middle of each gap of the window that is too wide."""
        positions = self._position(np.array(window))
        finest = 0 if self.whole else _RESOLUTION
        wide = np.diff(positions) > max(np.ptp(positions) / _GAPS, finest)
        gaps = itertools.compress(itertools.pairwise(window), wide)
        return [middle for low, high in gaps if low < (middle := self._middle(low, high)) < high]

    def _middle(self, low: float, high: float) -> float:
        middle = math.sqrt(low * high) if self.first > 0 else (low + high) / 2
        if self.whole:
            return max(round(middle), low + 1)
        # Keep two digits of the distance from `low`, for a short label. Adding 0.0 turns -0.0 into 0.0.
        return round(middle, 1 - math.floor(math.log10(middle - low))) + 0.0

    def _fit(self, window: Mapping[float, LevelReading], direction: int, df: int) -> Crossing:
        """Fit a parabola through the window, and find where it and the edges of its 95% band cross the value.

        The least-squares weights are applied to the jackknife deviations too, so the band is right even if
        the levels share random numbers.
        """
        levels, degree = np.array(list(window)), min(len(window) - 1, 2)
        fine = np.linspace(levels[0], levels[-1], _POINTS)
        fine = np.unique(fine.round()).astype(int) if self.whole else fine
        known, asked = (self._powers(each, levels, degree) for each in (levels, fine))
        figures = np.array([[direction * each.excess, *each.deviations] for each in window.values()])
        coefficients = np.linalg.lstsq(known, figures)[0]
        curve, misfit = asked @ coefficients, _misfit(figures - known @ coefficients, degree)
        margin = stdtrit(df, 0.975) * np.sqrt(mcse(curve[:, 1:]) ** 2 + misfit)
        ends = [*fine.tolist(), math.inf]  # infinity stands for a crossing beyond the window
        low, value = (int(np.append(curve[:, 0] + shift >= 0, True).argmax()) for shift in (margin, 0))
        high = np.flatnonzero(np.append(True, curve[:, 0] < margin))[-1]
        if len(window) == 2 and not self.whole:  # the measure jumps, or has no Monte Carlo error
            low, high = 0, len(fine) - 1
        return Crossing(ends[value], ends[low], ends[high], not misfit)

    def _powers(self, at: np.ndarray, levels: np.ndarray, degree: int) -> np.ndarray:
        """Return the design matrix of a polynomial at the levels `at`, scaled to the range of `levels`."""
        left, right = self._position(levels[[0, -1]])
        return np.vander((self._position(at) - left) / (right - left), degree + 1)


def _direction(first: LevelReading, last: LevelReading) -> int:
    """Return 1 if the measure rises over the range and −1 if it falls. Raise if the ends show no crossing."""
    if first.side == last.side:
        raise NoCrossingError("outside" if first.side else "flat")
    return int(np.sign(last.side - first.side))


def _window(readings: Mapping[float, LevelReading], direction: int) -> list[float]:
    """Return the levels from the last that is clearly before the crossing to the first clearly after it."""
    levels = sorted(readings)
    left = max((level for level in levels if readings[level].side == -direction), default=levels[0])
    right = min((level for level in levels if readings[level].side == direction), default=levels[-1])
    if left >= right:
        raise NoCrossingError("several")
    return [level for level in levels if left <= level <= right]


def _misfit(residuals: np.ndarray, degree: int) -> float:
    """Estimate the variance about the curve beyond Monte Carlo error.

    Return 0 unless there clearly is some.
    """
    df = len(residuals) - degree - 1
    found, expected = np.sum(residuals[:, 0] ** 2), np.sum(residuals[:, 1:] ** 2)
    return (found - expected) / df if df and found > expected * chdtri(df, _MISFIT) / df else 0.0


class _Question:
    """What `solve` was asked, checked: one measure of one estimator and target, as one factor varies."""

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
        """Return the study with these levels of the factor, and the chosen level of each other one."""
        given = self._given
        study = runnable(given, rates=levels) if isinstance(given, Survey) else self.study
        factors = {
            name: levels if name == self._factor else _only(own, self._where[name])
            for name, own in study.factors.items()
        }
        groups = {name: group for name, group in study.groups.items() if group[0] != self._factor}
        return study.replace(factors=factors, groups=groups)

    def readings(self, results: Results, levels: list[float]) -> dict[float, LevelReading]:
        """Read the measure at each level, and note in `failed` how many replicates failed at them all."""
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
            readings[level] = LevelReading(value - self._equals, at["deviation"].to_numpy(), noise)
        return readings

    def no_answer(self, results: Results, reason: str) -> str:
        """Write the message for a search without an answer, with the measure at both ends of the range."""
        levels = [self._search.first, self._search.last]
        measure, figures = self._figures(results, levels)
        unit = "%" if measure.percent else ""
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
    """Check the arguments `between` and `equals`, and return the search of that range."""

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
        yield f"the levels of {factor} are not a list of numbers, so it cannot be searched. Choose another."
    elif search.whole and any(level % 1 for level in levels):
        yield (
            f"two ints in `between` ask for whole levels, but {factor} has others. "
            f"Write {search.first:.1f} and {search.last:.1f}."
        )
    if factor in where:
        yield f"{factor} is what is sought, so `where` cannot fix it."
    if study.samples < GROUPS:
        yield f"{study.samples} samples are too few to estimate a level's MCSE. Give {GROUPS} or more."


def _one_of_each(study: Study, factor: str, where: Where) -> dict[str, Label]:
    """Return the one label that `where` leaves of each other dimension, and refuse if it leaves several."""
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
    """Return a factor's levels, a list or a dict, reduced to the one with this label."""
    return {label: levels[label]} if isinstance(levels, Mapping) else [label]


def _binomial_error(measure: Measure, percent: float, replicates: int) -> float:
    """Return the standard error that a rate would have at the value sought, or 0 for other measures.

    It is a floor for the MCSE, which is 0 when a rate happens to be 0% or 100% in a few samples.
    """
    is_rate = measure.percent and (measure.score is not None or measure.count == "intervals")
    return math.sqrt(max(percent * (100 - percent), 0) / replicates) if is_rate else 0


@contextlib.contextmanager
def _without_repeats() -> Iterator[None]:
    """Keep the log short, although every round of the search is a run that would repeat the last one's lines.

    Records that the driver marks as `routine`, such as that the store holds other levels too, are dropped.
    """
    said = SayOnce()

    def is_news(record: logging.LogRecord) -> bool:
        return not getattr(record, "routine", False) and said.is_new(record.getMessage())

    log.addFilter(is_news)
    try:
        yield
    finally:
        log.removeFilter(is_news)
