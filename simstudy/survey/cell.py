"""What happens in one cell of a survey study: the functions that `Survey` gives the runner.

Stores know `Prepare`, `generate`, `truth` and `block` by their names, so those must not change.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from simstudy.errors import InputError
from simstudy.fingerprint.walk import is_built_in
from simstudy.study.streams import Streams
from simstudy.survey.arithmetic import Classes, sampled
from simstudy.survey.data import BLOCK_VALUES, PlainTarget, Responses, SurveyData
from simstudy.survey.designs.srswor import Census
from simstudy.survey.frame import Frame
from simstudy.survey.parts import OWN_RATE, Design, Mechanism, Population
from simstudy.survey.plan import Plan
from simstudy.survey.targets import Target
from simstudy.survey.treated import Treated, any_of

_BLOCK_SIZES = (1000, 500, 250, 200, 100, 50, 25, 20, 10, 5, 2, 1)
"""Blocks are drawn whole, so their size should divide a round number of samples."""


@dataclass(frozen=True, eq=False)
class Setting:
    """A cell's population, sorted by x, with its plan and response probabilities."""

    frame: Frame
    rows: np.ndarray
    plan: Plan
    mechanism: Mechanism
    probabilities: np.ndarray
    target: PlainTarget
    truth: float | dict[str, float | None]
    block: int
    targets: Mapping[str, Target]
    confidence: float


@dataclass(frozen=True)
class Prepare:
    """Make a cell's `Setting`, once for all its blocks."""

    design: Design | None
    """None if the design is a factor."""
    target: PlainTarget
    responses_per_sample: int
    targets: Mapping[str, Target] = field(default_factory=dict, compare=False)
    """These and `confidence` have fingerprints of their own, so that a store can gain a target."""
    confidence: float = field(default=0.95, compare=False)
    pooled_factor: ClassVar[str] = "draw"
    """Its levels are repetitions of one population model, so summaries pool them."""

    def __call__(self, streams: Streams, **levels: Any) -> Setting:
        frame = realize(levels["population"], streams.seed, streams.labels)
        truth = _truths(frame, self.targets) or float(
            frame.y.mean() if self.target == "mean" else frame.y.sum()
        )
        probabilities = response_probabilities(levels["mechanism"], frame, levels.get("rate", OWN_RATE))
        by_x, rows = frame.sorted_by_x()
        plan = plan_by_x(self.design or levels["design"], frame, by_x, rows)
        room = BLOCK_VALUES // (plan.n * self.responses_per_sample)
        block = next((size for size in _BLOCK_SIZES if size <= room), 1)
        response = levels["mechanism"], probabilities[rows]
        return Setting(by_x, rows, plan, *response, self.target, truth, block, self.targets, self.confidence)


def _truths(frame: Frame, targets: Mapping[str, Target]) -> dict[str, float | None]:
    """Each target's true value, which is what a census finds. It is None for an empty domain."""
    if not targets:
        return {}
    everyone = Responses(np.ones((1, 1, frame.size), bool))
    census = SurveyData(frame, Census().plan(frame), np.arange(frame.size)[None], everyone)
    observed = Treated(census, {"y": census.y})
    found = {label: observed.estimate(target) for label, target in targets.items()}
    return {label: None if any_of(e.failed).any() else e.value.item() for label, e in found.items()}


def realize(population: Population, seed: int, labels: Mapping[str, Any]) -> Frame:
    """The population with this label, in this draw."""
    streams = Streams(seed, {"population": labels["population"], "draw": labels.get("draw", 1)})
    frame = population.realize(streams.own("population"), streams.rng("shared by populations", "draw"))
    if not (np.isfinite(frame.x).all() and np.isfinite(frame.y).all() and frame.size):
        raise InputError("every unit of a population needs a finite x and y. Leave out those that lack one.")
    return frame


def response_probabilities(mechanism: Mechanism, frame: Frame, rate: float) -> np.ndarray:
    probabilities = np.asarray(mechanism.probabilities(frame, rate), float)
    if probabilities.shape != (frame.size,) or not ((probabilities >= 0) & (probabilities <= 1)).all():
        raise InputError("a mechanism must give each unit of the frame one probability from 0 to 1.")
    return probabilities


def generate(streams: Streams, size: int, responses: int, setting: Setting) -> SurveyData:
    """Draw a block. All mechanisms and rates get the same samples, but their own response sets."""
    sharing = [factor for factor in ("population", "design", "draw") if factor in streams.labels]
    units = setting.plan.draw(streams.rng("samples", *sharing), size)
    rng = streams.own("responses")
    probabilities = sampled(setting.probabilities, units)
    drawn = Responses(bernoulli(rng, probabilities, (size, responses, units.shape[1])), probabilities)
    drawn = setting.mechanism.respond(rng, setting.frame, units, drawn)
    return SurveyData(
        setting.frame,
        setting.plan,
        units,
        drawn,
        setting.target,
        setting.rows,
        targets=setting.targets,
        confidence=setting.confidence,
        streams=streams,
    )


def truth(setting: Setting) -> float | dict[str, float | None]:
    return setting.truth


def block(setting: Setting) -> int:
    return setting.block


def bernoulli(rng: np.random.Generator, probabilities: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Independent trials of (sample, response, unit). The response axis of `probabilities` may have length 1.

    One random byte settles 255 of 256 trials. The rest are ties, and a second draw settles those exactly.
    """
    scaled = 256 * probabilities
    whole = np.minimum(scaled, 255).astype(np.uint8)
    thresholds = whole.repeat(shape[1] // whole.shape[1], axis=1).ravel()
    digits = rng.bit_generator.random_raw(-(-thresholds.size // 8)).view(np.uint8)[: thresholds.size]
    trials, tied = digits < thresholds, np.flatnonzero(digits == thresholds)
    at = tied if whole.shape == shape else tied // (shape[1] * shape[2]) * shape[2] + tied % shape[2]
    trials[tied] = rng.random(len(tied)) < scaled.take(at) - whole.take(at)
    return trials.reshape(shape)


def plan_by_x(design: Design, frame: Frame, by_x: Frame, rows: np.ndarray) -> Plan:
    """The plan for `by_x`, which is `frame` sorted into the order `rows`.

    A built-in design can work on the sorted frame. A user's design may depend on the order of the rows, so it
    is given the frame as it was, and its plan is translated.
    """
    if is_built_in(design):
        return design.plan(by_x)
    own = design.plan(frame)
    return _Reordered(N=own.N, n=own.n, inclusion=np.asarray(own.inclusion, float)[rows], own=own, rows=rows)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Reordered(Plan):
    """A user's plan, translated to the frame that is sorted by x."""

    own: Plan
    rows: np.ndarray

    def __post_init__(self) -> None:
        for trait in ("name", "is_srswor"):
            object.__setattr__(self, trait, getattr(self.own, trait))

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        units = np.sort(self._position[self.own.draw(rng, size)], axis=-1)
        if units.shape != (size, self.n) or (units[:, 1:] == units[:, :-1]).any():
            raise ValueError(f"the plan must draw {size} samples of {self.n} distinct units, a sample a row")
        return units

    def total_variance(self, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        own, order = self._as_own(units)
        return self.own.total_variance(np.take_along_axis(values, order, axis=-1), own)

    def variance_diagonal(self, units: np.ndarray) -> np.ndarray:
        own, order = self._as_own(units)
        return np.take_along_axis(self.own.variance_diagonal(own), order.argsort(axis=-1), axis=-1)

    @property
    def is_srswor_in_strata(self) -> bool:
        return self.own.is_srswor_in_strata

    @property
    def degrees_of_freedom(self) -> int:
        return self.own.degrees_of_freedom

    def strata_of(self, units: np.ndarray) -> Classes:
        return self.own.strata_of(self.rows[units])

    def variance_faults(self) -> list[str]:
        return self.own.variance_faults()

    def _as_own(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The units as ascending rows of the frame, and the order that makes them so."""
        own = self.rows[units]
        return np.sort(own, axis=-1), own.argsort(axis=-1)[:, None, :]

    @cached_property
    def _position(self) -> np.ndarray:
        return self.rows.argsort()
