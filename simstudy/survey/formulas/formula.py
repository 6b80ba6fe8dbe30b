"""Read a formula from its text, check it, and compute its value for every unit.

The parser turns the text into steps in postfix order, where each operation follows its operands. Every step
remembers its position in the text, so that an error can point to the place.
"""

import functools
import inspect
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.survey.formulas.functions import (
    DRAWS,
    FUNCTIONS,
    OPERATORS,
    TAKES_LABELS,
    Draws,
    Function,
    is_labels,
)

MAX_LENGTH, MAX_NESTING = 2000, 30

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<sign>\*\*|[<>=!]=|[-+*/%^<>&|!(),]|(?:and|or|not)(?![\w.]))
    | (?P<name>[^\W\d][\w.]*|`[^`]+`)
    | (?P<label>'[^']*'|"[^"]*")
    | (?P<stray>\S)""",
    re.VERBOSE,
)
_SYNONYMS = {"**": "^", "and": "&", "or": "|", "not": "!"}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_PRECEDENCE = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(_COMPARISONS, 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "%": 6,
    "^": 8,
}
_PREFIX_PRECEDENCE = {"!": 3, "-": 7, "+": 7}
_HINTS = {
    "=": "Compare with ==. Arguments go by position, without names.",
    "−": "Write the minus sign as a hyphen.",
    "×": "Multiply with *.",
    **dict.fromkeys("'\"`", "Close the quotes."),
}
_SHOWN = 40
"""An error shows at most this many characters of the formula on each side of its place."""


_FROM_R = {
    "ifelse": "where(condition, yes, no)",
    "plogis": "expit(x)",
    "qlogis": "logit(p)",
    "pmin": "min(a, b)",
    "pmax": "max(a, b)",
    "median": "quantile(x, 0.5)",
    "scale": "standard(x)",
    "rnorm": "normal(mean, sd)",
    "rlnorm": "lognormal(mean_of_log, sd_of_log)",
    "runif": "uniform(low, high)",
    "rbinom": "binomial(size, p)",
    "rpois": "poisson(mean)",
    "rexp": "exponential(1/rate)",
    "rgamma": "gamma(shape, 1/rate)",
}
"""What to write for a function of R.

Suggesting the nearest spelling would mislead: for `plogis` it would be `logit`, which is its inverse.
"""


class _ValueStep(NamedTuple):
    """A constant, or a part of the formula that has been computed. `at` is its position in the text."""

    at: int
    value: Any
    undefined_at: int | None = None
    """If the value is not finite for some unit, the position of the step that first made it so."""


class _NameStep(NamedTuple):
    """A variable whose value has not been put in yet."""

    at: int
    name: str


class _CallStep(NamedTuple):
    """An operator or a function, and the number of its operands."""

    at: int
    name: str
    operands: int


_Step = _ValueStep | _NameStep | _CallStep


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula that has been read and checked. Make one with `read`, and compute it with `values`."""

    text: str
    steps: Sequence[_Step]

    @classmethod
    def read(cls, text: str | float, *, may_draw: bool = False) -> "Formula":
        """Parse a formula and check its calls. Only if it `may_draw` can it use the functions of `Draws`."""
        if isinstance(text, bool) or not isinstance(text, str | int | float):
            raise InputError(f'write a formula as text, such as "2*x + 1", not {text!r:.60}.')
        formula = cls(str(text), _parse(str(text)))
        for step in formula.steps:
            if isinstance(step, _CallStep) and (fault := _call_fault(step, may_draw)):
                raise _error_at(formula.text, step.at, fault)
        return formula

    @property
    def names(self) -> list[str]:
        """The variables whose values have not been put in yet."""
        return list(dict.fromkeys(step.name for step in self.steps if isinstance(step, _NameStep)))

    def require_names(self, known: Collection[str]) -> None:
        """Refuse the formula if it uses a variable that is not `known`."""
        for step in self.steps:
            if isinstance(step, _NameStep) and step.name not in known:
                if not known:
                    raise _error_at(
                        self.text, step.at, f"no variable {step.name!r} is defined above this one."
                    )
                raise _error_at(self.text, step.at, unknown("variable", step.name, known))

    def substitute(self, variables: Mapping[str, Any], draws: Draws | None = None) -> "Formula":
        """Put in these variables, and compute every part of the formula that needs no others."""
        left: list[_Step] = []
        for step in self.steps:
            if isinstance(step, _NameStep) and step.name in variables:
                step = _value(step.at, variables[step.name])
            elif isinstance(step, _CallStep):
                first = len(left) - step.operands
                operands = [each for each in left[first:] if isinstance(each, _ValueStep)]
                if len(operands) == step.operands:
                    step, left = self._apply(step, operands, draws), left[:first]
            left.append(step)
        return Formula(self.text, left)

    def values(self, variables: Mapping[str, Any], size: int, draws: Draws | None = None) -> np.ndarray:
        """Compute the formula for `size` units. The result must be labels or finite numbers."""
        result = self.result(variables, draws)
        values = np.broadcast_to(result.value, size)
        if not is_labels(values) and (count := np.count_nonzero(~np.isfinite(values))):
            fault = (
                f"this is missing, undefined or too large for {count:,} of {size:,} units. "
                "Change it, or set those units apart with where(...)."
            )
            raise _error_at(self.text, result.undefined_at or 0, fault)
        return values

    def result(self, variables: Mapping[str, Any], draws: Draws | None = None) -> _ValueStep:
        """Compute the formula, without checking that the result is finite."""
        self.require_names(variables)
        (result,) = self.substitute(variables, draws).steps
        assert isinstance(result, _ValueStep)
        return result

    def _apply(self, call: _CallStep, operands: list[_ValueStep], draws: Draws | None) -> _ValueStep:
        """Apply an operator or a function to operands that have been computed."""
        parameters = _parameters(call.name)
        for position, operand in enumerate(operands):
            parameter = parameters[min(position, len(parameters) - 1)].name  # the last may take several
            if is_labels(operand.value) and parameter not in TAKES_LABELS.get(call.name, ()):
                fault = "these are labels, where numbers are needed. Compare them, as in (sector == 'goods')."
                raise _error_at(self.text, operand.at, fault)
        arguments = [operand.value for operand in operands]
        if call.name in DRAWS:
            arguments.insert(0, draws)
        try:
            with np.errstate(all="ignore"):
                return _value(call.at, _function(call.name)(*arguments), operands)
        except InputError as error:
            raise _error_at(self.text, call.at, str(error)) from None


def _value(at: int, value: Any, operands: Sequence[_ValueStep] = ()) -> _ValueStep:
    """The step for a computed value, which notes where it became undefined if it is not finite."""
    if is_labels(value):
        return _ValueStep(at, value)
    numbers = np.asarray(value, float)
    if np.isfinite(numbers).all():
        return _ValueStep(at, numbers)
    return _ValueStep(at, numbers, next((o.undefined_at for o in operands if o.undefined_at is not None), at))


def _call_fault(call: _CallStep, may_draw: bool) -> str:
    """Say what is wrong with the name of a call or its number of arguments, or return ""."""
    if call.name in DRAWS and not may_draw:
        return f"only a population can use {call.name}(...). Make it one of its variables."
    if call.name in _FROM_R:
        return f"unknown function {call.name!r}. Write {_FROM_R[call.name]}."
    if not any(call.name in known for known in (OPERATORS, FUNCTIONS, DRAWS)):
        choices = sorted([*FUNCTIONS, *(DRAWS if may_draw else ())])
        return unknown("function", call.name, choices, most=len(choices))
    parameters = _parameters(call.name)
    try:
        inspect.Signature(parameters).bind(*range(call.operands))
    except TypeError:
        names = ("…" if p.kind is p.VAR_POSITIONAL else p.name for p in parameters)
        return f"the number of arguments is wrong. Write {call.name}({', '.join(names)})."
    return ""


def _function(name: str) -> Function:
    return OPERATORS.get(name) or FUNCTIONS.get(name) or DRAWS[name]


@functools.cache
def _parameters(name: str) -> list[inspect.Parameter]:
    return [p for p in inspect.signature(_function(name)).parameters.values() if p.name != "self"]


def _error_at(text: str, at: int, fault: str) -> InputError:
    """An error that states the fault, and below it shows the formula with a ^ under position `at`."""
    start, stop = max(at - _SHOWN, 0), at + _SHOWN
    before = f"…{text[start:at]}" if start > 0 else text[:at]
    line = before + (f"{text[at:stop]}…" if stop < len(text) else text[at:])
    shown = "".join(c if c.isprintable() else " " for c in line)
    return InputError(f"{fault}\n      {shown}\n      {' ' * len(before)}^")


def _parse(text: str) -> list[_Step]:
    if len(text) > MAX_LENGTH:
        raise InputError(f"a formula may have {MAX_LENGTH:,} characters, not {len(text):,}. Split it up.")
    parser = _Parser(text)
    steps = list(parser.expression(0, 0))
    parser.expect("", "an operator, such as *,")
    return steps


class _Token(NamedTuple):
    at: int
    kind: str
    text: str


class _Parser:
    """A parser by precedence climbing. The operators have the same precedence as in R."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._ahead = [_Token(len(text), "end", ""), *reversed(list(self._tokens()))]  # the next is last

    def expression(self, precedence: int, depth: int) -> Iterator[_Step]:
        """Read an expression, up to the first operator that binds no more tightly than `precedence`."""
        if depth > MAX_NESTING:
            raise self._error(self._ahead[-1], f"this is nested more than {MAX_NESTING} deep. Split it up.")
        yield from self._operand(depth)
        while _PRECEDENCE.get(self._ahead[-1].text, 0) > precedence:
            at, _, sign = self._ahead.pop()
            binds = _PRECEDENCE[sign] - 1 if sign == "^" else _PRECEDENCE[sign]  # a^b^c is a^(b^c)
            yield from self.expression(binds, depth + 1)
            yield _CallStep(at, sign, 2)
            if sign in _COMPARISONS and self._ahead[-1].text in _COMPARISONS:
                raise self._error(self._ahead[-1], "comparisons cannot be chained. Write a < x & x < b.")

    def expect(self, sign: str, what: str) -> None:
        """Read `sign`, or else raise an error that says `what` must come here."""
        if not self._accept(sign):
            raise self._unexpected(self._ahead[-1], what)

    def _operand(self, depth: int) -> Iterator[_Step]:
        at, kind, text = token = self._ahead.pop()
        if kind in ("number", "label"):
            if kind == "number" and math.isinf(float(text)):
                raise self._error(token, "this number is too large. Keep it below 1e308.")
            yield _ValueStep(at, float(text) if kind == "number" else text[1:-1])
        elif kind == "name":
            yield from self._call(token, depth) if self._accept("(") else [_NameStep(at, text.strip("`"))]
        elif text in _PREFIX_PRECEDENCE:
            yield from self.expression(_PREFIX_PRECEDENCE[text], depth + 1)
            yield _CallStep(at, f"prefix {text}", 1)
        elif text == "(":
            yield from self.expression(0, depth + 1)
            self.expect(")", "an operator or a closing bracket")
        else:
            raise self._unexpected(token, "a number, a name or an opening bracket")

    def _call(self, function: _Token, depth: int) -> Iterator[_Step]:
        count = 0
        while not self._accept(")"):
            if count:
                self.expect(",", "an operator, a comma or a closing bracket")
            yield from self.expression(0, depth + 1)
            count += 1
        yield _CallStep(function.at, function.text, count)

    def _accept(self, sign: str) -> bool:
        """Read the next token if it is `sign`, and say whether it was."""
        if self._ahead[-1].text != sign:
            return False
        self._ahead.pop()
        return True

    def _tokens(self) -> Iterator[_Token]:
        for match in _TOKEN.finditer(self._text):
            token = _Token(match.start(), match.lastgroup or "", _SYNONYMS.get(match[0], match[0]))
            if token.kind == "stray":
                hint = _HINTS.get(token.text, "Remove it, or put a name that holds it in `backticks`.")
                raise self._error(token, f"{token.text!r} means nothing here. {hint}")
            yield token

    def _unexpected(self, token: _Token, what: str) -> InputError:
        return self._error(
            token, f"{what} must come here, not {repr(token.text) if token.text else 'the end'}."
        )

    def _error(self, token: _Token, fault: str) -> InputError:
        return _error_at(self._text, token.at, fault)
