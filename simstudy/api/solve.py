"""`solve`: finding the level of a factor at which a measure, known with Monte Carlo error, reaches a value.

`_Question` turns levels into runs of the study, and their results into the readings that `crossing.Search`
asks for. docs/solve.md describes the method.
"""

import contextlib
import logging
import math
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from simstudy.api.crossing import LevelReading, NoCrossingError, Search
from simstudy.api.load import StudyLike, announce_score, load_study, runnable
from simstudy.api.run import consent_to, default_store, run_on
from simstudy.errors import InputError, counted, refuse, unknown
from simstudy.results import Results
from simstudy.runner.backend import Backend
from simstudy.runner.progress import SayOnce
from simstudy.store.manifest import manifest_of
from simstudy.study.checks import may_return_scores
from simstudy.study.labels import Label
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
    redo: str | Collection[str] = (),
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
        redo: The parts whose stored results are to be discarded before the search, or "all", as for `run`.
            By default none.
        timeout: The seconds after which one call of the study's code is stopped and counted as an error.
            By default there is no limit.

    Returns:
        An object whose `value` is the level, whose `low` and `high` are its 95% Monte Carlo interval, and
        whose `results` are the `Results` of all levels that were tried.

    Raises:
        InputError: If the question has faults, or if the answer is or may be out of range. The levels that
            were tried stay in the store.
        RunError: If the study's code raised an error.

    Examples:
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
    consent = consent_to(recompute, accept_changes, redo)
    backend = Backend(workers, scheduler, cluster, client, timeout)
    with contextlib.closing(backend), _without_repeats():

        def read(levels: list[float]) -> dict[float, LevelReading]:
            nonlocal consent
            run_on(backend, question.study_at(levels), store, consent)
            consent = consent._replace(redo=())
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


@dataclass(eq=False)
class _Question:
    """What `solve` was asked, checked: one measure of one estimator and target, as one factor varies."""

    given: Study | Survey
    factor: str
    search: Search
    measure: str | Measure
    equals: float
    where: Where

    def __post_init__(self) -> None:
        self.study, self.failed = runnable(self.given), 0
        refuse(_factor_faults(self.study, self.factor, self.search, self.where))
        self._chosen = _one_of_each(self.study, self.factor, self.where)
        if not isinstance(self.measure, str | Measure):
            raise InputError(f"measure must be one name, such as 'rejection', not {self.measure!r}.")
        if isinstance(self.measure, str):
            try:
                self.study.catalogue.named(self.measure)
            except InputError:
                if not may_return_scores(self.study.estimators):
                    raise
                announce_score(self.study, self.measure)

    def study_at(self, levels: list[float]) -> Study:
        """Return the study with these levels of the factor, and the chosen level of each other one."""
        study = runnable(self.given, rates=levels) if isinstance(self.given, Survey) else self.study
        factors = {
            name: levels if name == self.factor else _only(own, self._chosen[name])
            for name, own in study.factors.items()
        }
        groups = {name: group for name, group in study.groups.items() if group[0] != self.factor}
        return study.replace(factors=factors, groups=groups)

    def readings(self, results: Results, levels: list[float]) -> dict[float, LevelReading]:
        """Read the measure at each level, and note in `failed` how many replicates failed at them all."""
        measure, figures = self._figures(results, levels)
        self.failed = int(figures["failed"].sum())
        readings = {}
        for position, level in enumerate(levels):
            at = figures.isel({self.factor: position})
            value, error = at["value"].item(), at["mcse"].item()
            if math.isnan(value + error):
                raise InputError(
                    f"{measure.name} has no value, or no MCSE, at {self.factor} = {level:g}, where "
                    f"{counted(at['failed'].item(), 'replicate')} failed. Narrow `between`, or choose a "
                    "measure that the estimator has there."
                )
            noise = max(error, _binomial_error(measure, self.equals, at["replicates"].item()))
            readings[level] = LevelReading(value - self.equals, at["deviation"].to_numpy(), noise)
        return readings

    def no_answer(self, results: Results, reason: str) -> str:
        """Write the message for a search without an answer, with the measure at both ends of the range."""
        levels = [self.search.first, self.search.last]
        measure, figures = self._figures(results, levels)
        unit = "%" if measure.percent else ""
        ends = " and ".join(
            f"{value:.4g}{unit} (MCSE {error:.2g}) at {self.factor} = {level:g}"
            for level, value, error in zip(levels, figures["value"].data, figures["mcse"].data, strict=True)
        )
        return _NO_ANSWER[reason].format(goal=f"{measure.name} = {self.equals:g}{unit}", ends=f"it is {ends}")

    def _figures(self, results: Results, levels: list[float]) -> tuple[Measure, Any]:
        (measure,), where = results.measures(self.measure), {**self._chosen, self.factor: levels}
        summary = results.summary(measure, by=self.factor, where=where, deviations=True)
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
