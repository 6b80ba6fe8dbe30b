"""Response written as a formula, by single units or by whole clusters."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass

import numpy as np

from simstudy.errors import InputError, faults_of, within
from simstudy.survey.arithmetic import Classes, sampled
from simstudy.survey.data import Responses
from simstudy.survey.formulas.formula import Formula
from simstudy.survey.formulas.functions import groups_of, is_labels
from simstudy.survey.frame import Frame
from simstudy.survey.mechanisms.curves import parameter_for
from simstudy.survey.parts import Mechanism

_ROUNDING = 1e-9


@dataclass(frozen=True)
class FormulaMechanism(Mechanism):
    """`response` is the probability of responding, as a formula in the columns of the population.

    Args:
        solve: A name in `response`, which is solved for each rate. Without it the formula has its own rate.
        clusters: A column. Each of its clusters takes part as a whole, with the probability `response`.
        within: The probability that a unit responds if its cluster takes part.
    """

    kind = "formula"
    response: str | float
    solve: str | None = None
    _: KW_ONLY
    clusters: str | None = None
    within: str | float = 1.0

    @property
    def has_own_rate(self) -> bool:
        return self.solve is None

    def setting_faults(self) -> Iterator[str]:
        slips = [
            f for key in ("response", "within") for f in faults_of(key, Formula.read, getattr(self, key))
        ]
        yield from slips
        if not slips and self.solve is not None:
            if self.solve not in Formula.read(self.response).names:
                yield f'solve: `response` has no {self.solve!r}. Write, say, "expit({self.solve} + 0.2*x)".'
            if self.solve in Formula.read(self.within).names:
                yield f"solve: {self.solve!r} may stand only in `response`. Take it out of `within`."
        if self.within != 1 and self.clusters is None:
            yield "`within` is the response within clusters. Name their column in `clusters`."

    def column_names(self) -> list[str]:
        names = [*Formula.read(self.response).names, *Formula.read(self.within).names, self.clusters]
        return [name for name in dict.fromkeys(names) if name is not None and name != self.solve]

    def faults(self, frame: Frame, rate: float) -> Iterator[str]:
        if self.solve in frame.names:
            yield f"solve: {self.solve!r} is a column of the population. Call the unknown something else."
        elif not self.probabilities(frame, rate).any():
            yield "no unit ever responds. `response` is the probability of responding, not of refusing."

    def probabilities(self, frame: Frame, rate: float) -> np.ndarray:
        inside = self._within(frame)
        with within("response"):
            formula = self._given(self.response, frame)
            if self.solve is not None:
                formula = formula.given({self.solve: _solution(formula, self.solve, inside, rate)})
            response = _probabilities(formula, frame.size)
        if self.clusters is not None:
            first, clusters = groups_of(frame.column(self.clusters))
            if np.abs(response - response[first[clusters]]).max() > _ROUNDING:
                raise InputError(
                    f"`response` differs within a cluster of {self.clusters!r}. Use a figure of the cluster, "
                    f"such as mean(y, {self.clusters}), and put what concerns single units in `within`."
                )
        return response * inside

    def respond(
        self, rng: np.random.Generator, frame: Frame, units: np.ndarray, drawn: Responses
    ) -> Responses:
        if self.clusters is None:
            return drawn
        labels, codes = frame.classes(self.clusters)
        clusters, shape = Classes.among(sampled(codes, units), len(labels)), drawn.responded.shape
        inside = sampled(self._within(frame), units)
        takes_part = clusters.spread(rng.random((*shape[:2], clusters.count)), inside) < drawn.probabilities
        return dataclasses.replace(drawn, responded=takes_part & (rng.random(shape) < inside))

    def _within(self, frame: Frame) -> np.ndarray:
        with within("within"):
            return _probabilities(self._given(self.within, frame), frame.size)

    def _given(self, text: str | float, frame: Frame) -> Formula:
        formula = Formula.read(text)
        columns = {name: frame.column(name) for name in formula.names if name in ("x", *frame.names)}
        formula.require_names([*frame.names, *filter(None, [self.solve])])
        return formula.given(columns)


def _solution(formula: Formula, unknown: str, inside: np.ndarray, rate: float) -> float:
    """The value of the unknown that gives the rate: among all numbers, or else among the positive ones."""

    def response(value: float) -> np.ndarray:
        return np.clip(_numbers(formula.result({unknown: value}).value), -1, 2) * inside

    def solved(scale: Callable[[float], float]) -> float:
        return scale(parameter_for(lambda parameter: response(scale(parameter)), rate))

    for scale in (float, np.exp):
        with contextlib.suppress(ValueError):
            if abs(1 - response(value := solved(scale)).mean() - rate) < _ROUNDING:
                return value
    _numbers(formula.values({unknown: 1.0}, len(inside)))
    raise InputError(
        f"no value of {unknown!r} gives the rate {rate}. Choose another rate, or a formula that rises or "
        f"falls steadily with {unknown!r}."
    )


def _numbers(values: np.ndarray) -> np.ndarray:
    if is_labels(values):
        raise InputError("this gives labels. Give a probability, as in where(sector == 'goods', 0.9, 0.6).")
    return values


def _probabilities(formula: Formula, size: int) -> np.ndarray:
    values = _numbers(formula.values({}, size))
    if count := np.count_nonzero(np.abs(values - 0.5) > 0.5 + _ROUNDING):
        raise InputError(
            f"this is no probability for {count:,} units: it runs from {values.min():.4g} to "
            f"{values.max():.4g}. Keep it from 0 to 1, with expit(...), or with min(...) and max(...)."
        )
    return values.clip(0, 1)
