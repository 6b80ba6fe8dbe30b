"""Trying a survey study's parts on each other before any long work."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from simstudy.errors import InputError
from simstudy.fingerprint.walk import is_built_in
from simstudy.study.arguments import PerReplicate
from simstudy.survey.cell import realize
from simstudy.survey.estimator import Estimator, target_faults
from simstudy.survey.frame import NO_X, Frame
from simstudy.survey.parts import OWN_RATE, Design, Mechanism, Part, Population
from simstudy.survey.plan import Plan
from simstudy.survey.targets import Target

_PADDING = (
    "the sample size is random, so a block's rows are padded with nonrespondents of weight 0. If the "
    "estimator gives those no part, set its attribute allows_padding = True. Or write it for one sample at "
    "a time, with @simstudy.per_replicate and without `compile`, which leaves them out."
)


@dataclass(frozen=True)
class SurveyParts:
    """The parts of a study, or those of them that could be read from its file.

    If the study has only one design, its label is "".
    """

    populations: Mapping[str, Population]
    designs: Mapping[str, Design]
    mechanisms: Mapping[str, Mechanism]
    rates: Sequence[float] | None
    estimators: Mapping[str, Any]
    seed: int = 1
    draws: int = 1
    is_run: Callable[..., bool] = lambda **labels: True
    """Whether any cell with these labels is run."""
    targets: Mapping[str, Target] = field(default_factory=dict)

    def faults(self) -> list[str]:
        """Each fault once, with the populations that show it."""
        found: dict[tuple[str, str], list[str]] = {}
        for label, population in self.populations.items():
            for draw in range(1, self.draws + 1):
                for part, fault in self._population_faults(population, {"population": label, "draw": draw}):
                    found.setdefault((part, fault), []).append(label)
        unmet = (
            f"estimator {label!r}: {fault}"
            for label, estimator in self.estimators.items()
            for fault in target_faults(estimator, self.targets)
        )
        return [*self._rate_faults(), *unmet, *(_sentence(*f, labels) for f, labels in found.items())]

    def frames(self) -> Iterator[Frame]:
        """Every population in every draw, but for those that have faults."""
        for (label, population), draw in itertools.product(
            self.populations.items(), range(1, self.draws + 1)
        ):
            with contextlib.suppress(InputError):
                yield realize(population, self.seed, {"population": label, "draw": draw})

    def plans(self) -> Iterator[Plan]:
        for frame in self.frames():
            for design in self.designs.values():
                with contextlib.suppress(InputError):
                    yield design.plan(frame)

    def _rate_faults(self) -> Iterator[str]:
        yield from rate_faults(() if self.rates is None else self.rates)
        for label, mechanism in self.mechanisms.items():
            if self.rates is None and not mechanism.has_own_rate:
                yield "`rates` is missing. Add it, as in rates = [0.1, 0.3], or give every mechanism its own."
            elif self.rates is not None and mechanism.has_own_rate:
                yield (
                    f"mechanism {label!r} has its own rate, and would ignore `rates`. Leave `rates` out, or "
                    'give it an unknown, as in response = "expit(a + x)" and solve = "a".'
                )

    def _rates_of(self, mechanism: Mechanism) -> Iterable[float]:
        if mechanism.has_own_rate:
            return [OWN_RATE] if self.rates is None else []
        return filter(_is_rate, () if self.rates is None else self.rates)

    def _population_faults(self, population: Population, at: dict[str, Any]) -> Iterator[tuple[str, str]]:
        try:
            frame = realize(population, self.seed, at)
        except InputError as error:
            yield from (("", fault) for fault in error.faults)
            return
        yield from frame_faults(self.targets, frame)
        for label, mechanism in self.mechanisms.items():
            for rate in self._rates_of(mechanism):
                if self.is_run(**at, mechanism=label, rate=rate):
                    yield from _asking(f"mechanism {label!r}", mechanism.faults, frame, rate)
        for label, design in self.designs.items():
            if self.is_run(**at, design=label):
                yield from self._design_faults(f"design {label!r}" if label else "design", design, frame)

    def _design_faults(self, name: str, design: Design, frame: Frame) -> Iterator[tuple[str, str]]:
        try:
            plan = design.plan(frame)
        except InputError as error:
            yield from ((name, fault) for fault in error.faults)
            return
        yield from estimator_faults(self.estimators, frame, plan)
        for label, estimator in self.estimators.items():
            if plan.has_random_size and not _allows_padding(estimator):
                yield f"estimator {label!r}", _PADDING


def _allows_padding(estimator: Any) -> bool:
    is_ours = isinstance(estimator, Estimator) and is_built_in(estimator)
    declared = getattr(getattr(estimator, "function", estimator), "allows_padding", False)
    return is_ours or declared or isinstance(estimator, PerReplicate)


def estimator_faults(estimators: Mapping[str, Any], frame: Frame, plan: Plan) -> Iterator[tuple[str, str]]:
    for label, estimator in estimators.items():
        if isinstance(estimator, Estimator) and estimator.reads_x and not frame.has_x:
            yield f"estimator {label!r}", NO_X
        elif isinstance(estimator, Estimator):
            yield from _asking(f"estimator {label!r}", _column_faults, estimator, frame)
            yield from _asking(f"estimator {label!r}", estimator.faults, frame, plan)


def frame_faults(targets: Mapping[str, Target], frame: Frame) -> Iterator[tuple[str, str]]:
    for label, target in targets.items():
        yield from _asking(f"target {label!r}", _column_faults, target, frame)
        yield from _asking(f"target {label!r}", target.faults, frame)


def rate_faults(rates: Sequence[Any]) -> Iterator[str]:
    for rate in rates:
        if not _is_rate(rate):
            yield f"rates: {rate!r} is no probability of nonresponse. Give 0 ≤ rate < 1: 0.3 for 30%."


def _is_rate(rate: Any) -> bool:
    return isinstance(rate, Real) and not isinstance(rate, bool) and 0 <= float(rate) < 1


def _column_faults(part: Part, frame: Frame) -> Iterator[str]:
    for name in part.column_names():
        if frame.is_y(name):
            yield f"column {name!r} is y, which is unknown for nonrespondents. Name another column."
        frame.column(name)


def _asking(part: str, faults: Callable[..., Iterable[str]], *arguments: Any) -> Iterator[tuple[str, str]]:
    """The faults that a check returns or raises, each with the name of the part that it concerns."""
    try:
        for fault in faults(*arguments):
            yield part, fault
    except InputError as error:
        yield from ((part, fault) for fault in error.faults)


def _sentence(part: str, fault: str, populations: list[str]) -> str:
    first, *others = dict.fromkeys(populations)
    where = f"population {first!r}" + (f" and {len(others)} more" if others else "")
    return f"{part}, on {where}: {fault}" if part else f"{where}: {fault}"
