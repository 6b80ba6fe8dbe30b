"""What each estimator makes of one real sample, for one target."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from simstudy.datafile.cells import name_rows
from simstudy.engine.outcome import critical_value
from simstudy.engine.process import one_blas_thread
from simstudy.engine.simulate import Simulator
from simstudy.errors import InputError
from simstudy.sample.units import Sample, gaps
from simstudy.sample.without_x import UnitsWithoutX, needs_x
from simstudy.study.arguments import Compiled, PerReplicate
from simstudy.study.streams import Streams
from simstudy.study.study import Study
from simstudy.survey import Calibration, Estimator, SurveyData
from simstudy.survey.checks import estimator_faults
from simstudy.survey.data import PlainTarget
from simstudy.survey.estimator import target_faults
from simstudy.survey.methods.usual import usual_estimators
from simstudy.survey.parts import Part
from simstudy.survey.targets import Target
from simstudy.survey.treated import Treated

Estimators = Mapping[str, Callable[..., Any]]
FIGURES = ["estimate", "variance", "low", "high"]
_AMONG = "among the units with x, "


class Settings(NamedTuple):
    target: PlainTarget
    confidence: float
    seed: int
    other: Target | None = None
    """The target, if it is not the population's mean or total."""

    def aimed_at(self, target: Target) -> "Settings":
        return self._replace(target=target.plain) if target.plain else self._replace(other=target)

    @property
    def targets(self) -> dict[str, Target]:
        return {} if self.other is None else {self.other.kind: self.other}

    def data(self, sample: Sample) -> SurveyData:
        streams = Streams(self.seed, {})
        return sample.data(self.target, targets=self.targets, confidence=self.confidence, streams=streams)


class EstimatorResult(NamedTuple):
    """What one estimator makes of the sample. `completed` is y, in the order of the sample's frame."""

    figures: Sequence[float] = (np.nan,) * len(FIGURES)
    cause: str = ""
    completed: np.ndarray | None = None
    raised: bool = False


def results_of(
    given: Estimators, calibrations: Estimators, sample: Sample, x: str | None, settings: Settings
) -> dict[str, EstimatorResult]:
    """For one target. The seed gives every target the same imputation.

    If none are `given`, the estimators are the usual ones and the `calibrations`.
    """
    chosen = given or {**_usual(sample, x, settings), **calibrations}
    lacks_x = sample.with_x() is not sample
    on_part = {label: e for label, e in chosen.items() if lacks_x and needs_x(e, x)}
    on_all = {label: e for label, e in chosen.items() if label not in on_part}
    found = _applied(on_all, sample, settings) | _applied_where_x_is_known(on_part, sample, settings)
    for label, result in found.items():
        value, variance = result.figures[:2]
        if not given and np.isfinite(value) and np.isnan(variance) and "no variance:" not in result.cause:
            found[label] = result._replace(cause=f"{_why_no_variance(sample)} {result.cause}".strip())
    return {label: found[label] for label in chosen}


def _usual(sample: Sample, x: str | None, settings: Settings) -> Estimators:
    """Each in the variant that suits the units to which it is applied."""
    usual, for_all = (
        usual_estimators(each.frame, each.plan, sample.design.strata, settings.targets)
        for each in (sample.with_x(), sample)
    )
    return usual | {label: e for label, e in for_all.items() if not needs_x(e, x)}


def _why_no_variance(sample: Sample) -> str:
    faults = sample.plan.variance_faults() or [_AMONG + f for f in sample.with_x().plan.variance_faults()]
    return f"no variance: {' '.join(faults) or 'none of its formulas holds for this design and target.'}"


def _obstacles(estimator: Any, sample: Sample, settings: Settings) -> Iterator[str]:
    """Why the estimator cannot be used on this sample."""
    if not isinstance(estimator, Estimator):
        if settings.other and isinstance(estimator, PerReplicate | Compiled):
            yield "a function of one replicate gives only the population's mean or total."
    elif estimator.needs_truth:
        yield "it needs what only a simulation knows: nonrespondents' y, or response probabilities."
    else:
        yield from target_faults(estimator, settings.targets)
        faults = (fault for _, fault in estimator_faults({"": estimator}, sample.frame, sample.plan))
        yield from list(column_obstacles(estimator, sample, faults)) or _total_obstacles(estimator, sample)


def needs_totals(estimator: Any) -> bool:
    return isinstance(estimator, Calibration) and estimator.to == "population"


def _total_obstacles(estimator: Estimator, sample: Sample) -> tuple[str, ...]:
    try:
        for name in [None, *estimator.column_names()] if needs_totals(estimator) else ():
            sample.population_totals(name)
    except InputError as error:
        return error.faults
    return ()


def column_obstacles(part: Part, sample: Sample, faults: Iterator[str]) -> Iterator[str]:
    """Columns that could not be read; or else the part's own `faults`; or else gaps in its columns."""
    if unreadable := [name for name in part.column_names() if name in sample.unreadable]:
        yield from (sample.unreadable[name] for name in unreadable)
    elif found := list(faults):
        yield from found
    else:
        for name in sorted({*part.column_names()} - {*part.columns_with_gaps()}):
            if len(lacking := sample.rows(gaps(sample.frame.column(name)))):
                yield f"{name!r} is missing in {name_rows(lacking)}. Fill it in."


def _recording(estimator: Any, label: str, completed: dict[str, np.ndarray]) -> Any:
    """The estimator, which also leaves the data that it completed, by the same draw, in `completed`."""

    def recording(data: SurveyData, rng: np.random.Generator) -> Any:
        if (values := estimator.completed(data, copy.deepcopy(rng))) is not None:
            completed[label] = values
        return estimator(data, rng)

    return recording if isinstance(estimator, Estimator) else estimator


def _applied(estimators: Estimators, sample: Sample, settings: Settings) -> dict[str, EstimatorResult]:
    if not estimators:
        return {}
    data, completed = settings.data(sample), dict[str, np.ndarray]()
    study = Study(
        "estimate",
        generate=lambda rng: data,
        estimators={label: _recording(e, label, completed) for label, e in estimators.items()},
        truth=dict.fromkeys(settings.targets, 0.0) or 0.0,
        samples=1,
        block=1,
        seed=settings.seed,
        confidence=settings.confidence,
    )
    obstacles = {label: " ".join(_obstacles(e, sample, settings)) for label, e in estimators.items()}
    usable = {label: column for column, label in enumerate(estimators) if not obstacles[label]}
    with one_blas_thread():
        _, columns = Simulator(study).piece((), list(usable.values()), 0, 1)
    results = {
        label: _result(*column.replicate(0, 0, settings.confidence), completed.get(label))
        for label, column in zip(usable, columns, strict=True)
    }
    return {label: EstimatorResult(cause=obstacle) for label, obstacle in obstacles.items()} | results


def _result(
    figures: dict[str, float], causes: list[tuple[str, str]], completed: np.ndarray | None
) -> EstimatorResult:
    return EstimatorResult(
        [figures.get(name, np.nan) for name in FIGURES],
        " ".join(f"{effect}: {text}." for effect, text in causes),
        completed if np.isfinite(figures.get("estimate", np.nan)) else None,
        any(effect == "error" for effect, _ in causes),
    )


def _applied_where_x_is_known(
    estimators: Estimators, sample: Sample, settings: Settings
) -> dict[str, EstimatorResult]:
    others = UnitsWithoutX(sample, settings.target)
    if obstacle := others.obstacle():
        return dict.fromkeys(estimators, EstimatorResult(cause=obstacle))
    results = _applied(estimators, sample.with_x(), settings._replace(other=None))
    extend = _extended if settings.other is None else _from_completed
    return {label: extend(result, others, settings) for label, result in results.items()}


def _from_completed(result: EstimatorResult, others: UnitsWithoutX, settings: Settings) -> EstimatorResult:
    """A target other than the mean or total, for the whole sample."""
    if np.isnan(result.figures[0]):
        return EstimatorResult(cause=_AMONG + result.cause, raised=result.raised)
    if result.completed is None or settings.other is None:
        return EstimatorResult(cause="no estimate: for this target it needs an x for every unit.")
    completed = others.completed(result.completed)
    found = Treated(settings.data(others.sample), completed[None, None]).estimate(settings.other, False)
    if failed := [f"no estimate: {cause}." for cause, mask in found.failed.items() if mask.any()]:
        return EstimatorResult(cause=failed[0], completed=completed)
    cause = "no variance: for this target it needs an x for every unit."
    return EstimatorResult([found.value.item(), *[np.nan] * 3], cause, completed)


def _extended(result: EstimatorResult, others: UnitsWithoutX, settings: Settings) -> EstimatorResult:
    """The result for the whole sample, from that for the units with x."""
    value, variance, low, _ = result.figures
    causes = [_AMONG + result.cause] if result.cause else []
    if np.isnan(value):
        return result._replace(cause=" ".join(causes))
    own, z = (
        critical_value(settings.confidence, each.plan.interval_degrees)
        for each in (others.sample.with_x(), others.sample)
    )
    if not np.isnan(low) and not np.isclose(value - low, own * np.sqrt(np.maximum(variance, 0))):
        causes.append("its own interval is not used, since it leaves out the units that lack x.")
    if not np.isnan(variance) and others.no_variance():
        causes.append(others.no_variance())
    value, variance = others.added_to(value, variance, result.completed)
    if variance < 0:
        causes.append("noted: negative variance.")
    margin = z * np.sqrt(np.maximum(variance, 0))
    completed = None if result.completed is None else others.completed(result.completed)
    return EstimatorResult([value, variance, value - margin, value + margin], " ".join(causes), completed)
