"""What each estimator makes of one real sample, for one target.

The sample becomes a `SurveyData` of one replicate, and estimators are called on it just as in a simulation.
An estimator that cannot be used costs only its own row, which then says why.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from simstudy.datafile.cells import name_rows
from simstudy.engine.outcome import critical_value, margin, standard_error
from simstudy.engine.simulate import apply_once
from simstudy.errors import InputError
from simstudy.sample.units import Sample, gaps
from simstudy.sample.without_x import UnitsWithoutX, needs_x
from simstudy.study.arguments import Compiled, PerReplicate
from simstudy.study.streams import Streams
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
    """What is asked of the estimators."""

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


class Remark(NamedTuple):
    """Why a figure is missing or doubtful.

    Attributes:
        effect: What befell the result, as for a replicate: "error", "no estimate", "no variance", "noted"
            and so on. It is empty for a remark that is printed without one.
        text: The cause, in one or more sentences.
        among_with_x: Whether it concerns only the units that have x.
    """

    effect: str
    text: str
    among_with_x: bool = False


class EstimatorResult(NamedTuple):
    """What one estimator makes of the sample. `completed` is y, in the order of the sample's frame."""

    figures: Sequence[float] = (np.nan,) * len(FIGURES)
    remarks: Sequence[Remark] = ()
    completed: np.ndarray | None = None

    def has(self, effect: str) -> bool:
        return any(remark.effect == effect for remark in self.remarks)

    @property
    def cause(self) -> str:
        """All remarks as one text. Those among the units with x follow each other, and say so once."""
        sentences, is_among = [], False
        for effect, text, among_with_x in self.remarks:
            start = _AMONG if among_with_x and not is_among else ""
            sentences.append(f"{start}{effect}: {text}" if effect else start + text)
            is_among = among_with_x
        return " ".join(sentences)


def results_of(
    given: Estimators, calibrations: Estimators, sample: Sample, x: str | None, settings: Settings
) -> dict[str, EstimatorResult]:
    """Each estimator's result for one target. The seed gives every target the same imputation.

    If no estimators are `given`, they are the usual ones and the `calibrations`.
    """
    chosen = given or {**_usual(sample, x, settings), **calibrations}
    lacks_x = sample.with_x() is not sample
    on_part = {label: e for label, e in chosen.items() if lacks_x and needs_x(e, x)}
    on_all = {label: e for label, e in chosen.items() if label not in on_part}
    found = _applied(on_all, sample, settings) | _applied_where_x_is_known(on_part, sample, settings)
    for label, result in found.items():
        value, variance = result.figures[:2]
        if not given and np.isfinite(value) and np.isnan(variance) and not result.has("no variance"):
            found[label] = result._replace(remarks=[_why_no_variance(sample), *result.remarks])
    return {label: found[label] for label in chosen}


def _usual(sample: Sample, x: str | None, settings: Settings) -> Estimators:
    """The usual estimators, each with the variance that suits the units to which it is applied."""
    usual, for_all = (
        usual_estimators(each.frame, each.plan, sample.design.strata, settings.targets)
        for each in (sample.with_x(), sample)
    )
    return usual | {label: e for label, e in for_all.items() if not needs_x(e, x)}


def _why_no_variance(sample: Sample) -> Remark:
    faults = sample.plan.variance_faults() or [_AMONG + f for f in sample.with_x().plan.variance_faults()]
    return Remark("no variance", " ".join(faults) or "none of its formulas holds for this design and target.")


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
    """Why a part cannot use its columns: they were unreadable, or it has `faults`, or they have gaps."""
    if unreadable := [name for name in part.column_names() if name in sample.unreadable]:
        yield from (sample.unreadable[name] for name in unreadable)
    elif found := list(faults):
        yield from found
    else:
        for name in sorted({*part.column_names()} - {*part.columns_with_gaps()}):
            if len(lacking := sample.rows(gaps(sample.frame.column(name)))):
                yield f"{name!r} is missing in {name_rows(lacking)}. Fill it in."


def _applied(estimators: Estimators, sample: Sample, settings: Settings) -> dict[str, EstimatorResult]:
    data, results = settings.data(sample), {}
    for label, estimator in estimators.items():
        if obstacles := [Remark("", text) for text in _obstacles(estimator, sample, settings)]:
            results[label] = EstimatorResult(remarks=obstacles)
        else:
            results[label] = _applied_one(label, estimator, data, settings)
    return results


def _applied_one(label: str, estimator: Any, data: SurveyData, settings: Settings) -> EstimatorResult:
    completed = None

    def keeping_completed(data: SurveyData, rng: np.random.Generator) -> Any:
        """A copy of the stream makes the same draws, so the completed data are those of the estimate."""
        nonlocal completed
        completed = estimator.completed(data, copy.deepcopy(rng))
        return estimator(data, rng)

    function = keeping_completed if isinstance(estimator, Estimator) else estimator
    ((figures, causes),) = apply_once(
        label,
        function,
        data,
        seed=settings.seed,
        confidence=settings.confidence,
        targets=list(settings.targets),
    )
    return EstimatorResult(
        [figures.get(name, np.nan) for name in FIGURES],
        [Remark(effect, f"{text}.") for effect, text in causes],
        completed if np.isfinite(figures.get("estimate", np.nan)) else None,
    )


def _applied_where_x_is_known(
    estimators: Estimators, sample: Sample, settings: Settings
) -> dict[str, EstimatorResult]:
    """Apply the estimators to the units that have x, and then add the others."""
    if not estimators:
        return {}
    others = UnitsWithoutX(sample, settings.target)
    if reason := others.why_no_estimate():
        return dict.fromkeys(estimators, EstimatorResult(remarks=[Remark("", reason)]))
    extend, results = _extended if settings.other is None else _from_completed, {}
    for label, result in _applied(estimators, sample.with_x(), settings._replace(other=None)).items():
        result = result._replace(remarks=[remark._replace(among_with_x=True) for remark in result.remarks])
        results[label] = result if np.isnan(result.figures[0]) else extend(result, others, settings)
    return results


def _from_completed(result: EstimatorResult, others: UnitsWithoutX, settings: Settings) -> EstimatorResult:
    """A target other than the mean or total, from the completed data of the whole sample."""
    needs_all = "for this target it needs an x for every unit."
    if result.completed is None or settings.other is None:
        return EstimatorResult(remarks=[Remark("no estimate", needs_all)])
    completed = others.completed(result.completed)
    found = Treated(settings.data(others.sample), {"y": completed[None, None]}).estimate(settings.other)
    if failed := [Remark("no estimate", f"{cause}.") for cause, mask in found.failed.items() if mask.any()]:
        return EstimatorResult(remarks=failed[:1], completed=completed)
    return EstimatorResult([found.value.item(), *[np.nan] * 3], [Remark("no variance", needs_all)], completed)


def _extended(result: EstimatorResult, others: UnitsWithoutX, settings: Settings) -> EstimatorResult:
    """The mean or total of the whole sample, from that of the units with x."""
    (value, variance, low, _), remarks = result.figures, list(result.remarks)
    z_with_x = critical_value(settings.confidence, others.sample.with_x().plan.interval_degrees)
    if not np.isnan(low) and not np.isclose(value - low, z_with_x * standard_error(np.array(variance))):
        remarks.append(Remark("", "its own interval is not used, since it leaves out the units that lack x."))
    if not np.isnan(variance) and (reason := others.why_no_variance()):
        remarks.append(Remark("no variance", reason))
    value, variance = others.added_to(value, variance, result.completed)
    if variance < 0:
        remarks.append(Remark("noted", "negative variance."))
    half = margin(np.array(variance), others.sample.plan.interval_degrees, settings.confidence)
    completed = None if result.completed is None else others.completed(result.completed)
    return EstimatorResult([value, variance, value - half, value + half], remarks, completed)
