"""A response mechanism that the user writes as a formula, for single units or for whole clusters."""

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
from simstudy.survey.mechanisms.curves import parameter_at_rate
from simstudy.survey.parts import Mechanism

_ROUNDING = 1e-9


@dataclass(frozen=True)
class FormulaMechanism(Mechanism):
    """Response with a probability that is written as a formula in the columns of the population.

    Use it when response depends on several columns or on labels, or when whole clusters refuse. The
    manual's page on populations lists the functions that a formula may call. In a study file this is
    `kind = "formula"`.

    Args:
        response: The probability of responding, as a number or as a formula in any columns, y included.
            It must lie from 0 to 1 for every unit.
        solve: The name of an unknown in `response`, which is solved for each of the study's rates. The
            probability should rise or fall steadily with it. By default there is none: the formula then
            has its own rate, and the study must leave out `rates`.
        clusters: A column of clusters. Each cluster then takes part or refuses as a whole, and `response`
            is the probability that it takes part, which must be the same for all its units. By default
            units respond independently.
        within: With `clusters`, the probability that a unit responds if its cluster takes part, as a
            number or a formula. By default 1. The rate counts both kinds of nonresponse.

    Examples:
        >>> from simstudy.survey import FormulaMechanism, Frame
        >>> frame = Frame(x=None, y=[10, 20, 30], columns={"sector": ["trade", "goods", "goods"]})
        >>> mechanism = FormulaMechanism("a - 0.3*(sector == 'trade')", solve="a")
        >>> mechanism.probabilities(frame, rate=0.2).round(2)
        array([0.6, 0.9, 0.9])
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
        unreadable = [
            *faults_of("response", Formula.read, self.response),
            *faults_of("within", Formula.read, self.within),
        ]
        yield from unreadable
        if not unreadable and self.solve is not None:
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
        inside = self._response_within(frame)
        with within("response"):
            formula = self._with_columns(self.response, frame)
            if self.solve is not None:
                formula = formula.substitute({self.solve: _solve_for(formula, self.solve, inside, rate)})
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
        inside = sampled(self._response_within(frame), units)
        takes_part = clusters.spread(rng.random((*shape[:2], clusters.count)), inside) < drawn.probabilities
        # `drawn.probabilities` is P(cluster takes part) × `inside`, so the draw is scaled by `inside` too.
        # Every unit of a cluster then gets the same answer.
        return dataclasses.replace(drawn, responded=takes_part & (rng.random(shape) < inside))

    def _response_within(self, frame: Frame) -> np.ndarray:
        """Each unit's probability of responding if its cluster takes part."""
        with within("within"):
            return _probabilities(self._with_columns(self.within, frame), frame.size)

    def _with_columns(self, text: str | float, frame: Frame) -> Formula:
        """Read a formula and put in the frame's columns, so that only the unknown is left."""
        formula = Formula.read(text)
        columns = {name: frame.column(name) for name in formula.names if name in ("x", *frame.names)}
        formula.require_names([*frame.names, *filter(None, [self.solve])])
        return formula.substitute(columns)


def _solve_for(formula: Formula, unknown: str, inside: np.ndarray, rate: float) -> float:
    """Find the value of the unknown at which the mean probability of nonresponse is `rate`.

    The search first covers all numbers. If that fails, it covers the positive ones on a log scale, which
    suits formulas such as exp(-a*x). `inside` is the probability of responding within a cluster.
    """

    def response(value: float) -> np.ndarray:
        return np.clip(_numbers(formula.result({unknown: value}).value), -1, 2) * inside

    def solved(scale: Callable[[float], float]) -> float:
        return scale(parameter_at_rate(lambda parameter: response(scale(parameter)), rate))

    for scale in (float, np.exp):
        with contextlib.suppress(ValueError):
            if abs(1 - response(value := solved(scale)).mean() - rate) < _ROUNDING:
                return value
    _numbers(formula.values({unknown: 1.0}, len(inside)))  # raises a more precise fault, if there is one
    raise InputError(
        f"no value of {unknown!r} gives the rate {rate}. Choose another rate, or a formula that rises or "
        f"falls steadily with {unknown!r}."
    )


def _numbers(values: np.ndarray) -> np.ndarray:
    if is_labels(values):
        raise InputError("this gives labels. Give a probability, as in where(sector == 'goods', 0.9, 0.6).")
    return values


def _probabilities(formula: Formula, size: int) -> np.ndarray:
    """Evaluate a formula for `size` units, and refuse values outside 0 to 1."""
    values = _numbers(formula.values({}, size))
    if count := np.count_nonzero(np.abs(values - 0.5) > 0.5 + _ROUNDING):
        raise InputError(
            f"this is no probability for {count:,} units: it runs from {values.min():.4g} to "
            f"{values.max():.4g}. Keep it from 0 to 1, with expit(...), or with min(...) and max(...)."
        )
    return values.clip(0, 1)
