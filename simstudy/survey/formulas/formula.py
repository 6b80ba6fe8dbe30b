"""From the text of a formula to its steps, each operation after its operands.

A formula that has been read and checked, and its value for every unit.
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
from simstudy.survey.formulas.functions import DRAWS, FUNCTIONS, OPERATORS, Draws, Function, is_labels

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
_BINDING = {"|": 1, "&": 2, **dict.fromkeys(_COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "^": 8}
_PREFIXES = {"!": 3, "-": 7, "+": 7}
_HINTS = {
    "=": "Compare with ==. Arguments go by position, without names.",
    "−": "Write the minus sign as a hyphen.",
    "×": "Multiply with *.",
    **dict.fromkeys("'\"`", "Close the quotes."),
}
_SHOWN = 40


class Value(NamedTuple):
    at: int
    value: Any
    undefined_at: int | None = None
    """Where it first ceased to be finite for some unit, if it did."""


class Name(NamedTuple):
    at: int
    name: str


class Call(NamedTuple):
    at: int
    name: str
    operands: int


Step = Value | Name | Call


class _Token(NamedTuple):
    at: int
    kind: str
    text: str


def parse(text: str) -> list[Step]:
    if len(text) > MAX_LENGTH:
        raise InputError(f"a formula may have {MAX_LENGTH:,} characters, not {len(text):,}. Split it up.")
    parser = _Parser(text)
    steps = list(parser.expression(0, 0))
    parser.expect("", "an operator, such as *,")
    return steps


def slip(text: str, at: int, fault: str) -> InputError:
    """The fault, above the formula with a mark under its place."""
    start = max(at - _SHOWN, 0)
    before = "…" * (start > 0) + text[start:at]
    line = before + text[at : at + _SHOWN] + "…" * (at + _SHOWN < len(text))
    shown = "".join(c if c.isprintable() else " " for c in line)
    return InputError(f"{fault}\n      {shown}\n      {' ' * len(before)}^")


class _Parser:
    """Precedence climbing, with the precedences of R."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._ahead = [_Token(len(text), "end", ""), *reversed(list(self._tokens()))]

    def expression(self, binding: int, depth: int) -> Iterator[Step]:
        """As far as its operators bind more tightly than `binding`."""
        if depth > MAX_NESTING:
            raise self._slip(self._ahead[-1], f"this is nested more than {MAX_NESTING} deep. Split it up.")
        yield from self._operand(depth)
        while _BINDING.get(self._ahead[-1].text, 0) > binding:
            at, _, sign = self._ahead.pop()
            yield from self.expression(_BINDING[sign] - (sign == "^"), depth + 1)
            yield Call(at, sign, 2)
            if sign in _COMPARISONS and self._ahead[-1].text in _COMPARISONS:
                raise self._slip(self._ahead[-1], "comparisons cannot be chained. Write a < x & x < b.")

    def expect(self, sign: str, what: str) -> None:
        if not self._took(sign):
            raise self._unexpected(self._ahead[-1], what)

    def _operand(self, depth: int) -> Iterator[Step]:
        at, kind, text = token = self._ahead.pop()
        if kind in ("number", "label"):
            if kind == "number" and math.isinf(float(text)):
                raise self._slip(token, "this number is too large. Keep it below 1e308.")
            yield Value(at, float(text) if kind == "number" else text[1:-1])
        elif kind == "name":
            yield from self._call(token, depth) if self._took("(") else [Name(at, text.strip("`"))]
        elif text in _PREFIXES:
            yield from self.expression(_PREFIXES[text], depth + 1)
            yield Call(at, f"prefix {text}", 1)
        elif text == "(":
            yield from self.expression(0, depth + 1)
            self.expect(")", "an operator or a closing bracket")
        else:
            raise self._unexpected(token, "a number, a name or an opening bracket")

    def _call(self, function: _Token, depth: int) -> Iterator[Step]:
        count = 0
        while not self._took(")"):
            if count:
                self.expect(",", "an operator, a comma or a closing bracket")
            yield from self.expression(0, depth + 1)
            count += 1
        yield Call(function.at, function.text, count)

    def _took(self, sign: str) -> bool:
        return self._ahead[-1].text == sign and bool(self._ahead.pop())

    def _tokens(self) -> Iterator[_Token]:
        for match in _TOKEN.finditer(self._text):
            token = _Token(match.start(), match.lastgroup or "", _SYNONYMS.get(match[0], match[0]))
            if token.kind == "stray":
                hint = _HINTS.get(token.text, "Remove it, or put a name that holds it in `backticks`.")
                raise self._slip(token, f"{token.text!r} means nothing here. {hint}")
            yield token

    def _unexpected(self, token: _Token, what: str) -> InputError:
        return self._slip(
            token, f"{what} must come here, not {repr(token.text) if token.text else 'the end'}."
        )

    def _slip(self, token: _Token, fault: str) -> InputError:
        return slip(self._text, token.at, fault)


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
"""The nearest spelling is often another function: `logit` for `plogis` is even its inverse."""


@dataclass(frozen=True, eq=False)
class Formula:
    text: str
    steps: Sequence[Step]

    @classmethod
    def read(cls, text: str | float, *, may_draw: bool = False) -> "Formula":
        if isinstance(text, bool) or not isinstance(text, str | int | float):
            raise InputError(f'write a formula as text, such as "2*x + 1", not {text!r:.60}.')
        formula = cls(str(text), parse(str(text)))
        for step in formula.steps:
            if isinstance(step, Call) and (fault := _call_fault(step, may_draw)):
                raise slip(formula.text, step.at, fault)
        return formula

    @property
    def names(self) -> list[str]:
        """The variables that it still lacks."""
        return list(dict.fromkeys(step.name for step in self.steps if isinstance(step, Name)))

    def require_names(self, known: Collection[str]) -> None:
        for step in self.steps:
            if isinstance(step, Name) and step.name not in known:
                fault = unknown("variable", step.name, known)
                raise slip(self.text, step.at, fault if known else f"no variable {step.name!r} lies above.")

    def given(self, variables: Mapping[str, Any], draws: Draws | None = None) -> "Formula":
        """The formula, with all worked out that these variables allow."""
        left: list[Step] = []
        for step in self.steps:
            if isinstance(step, Name) and step.name in variables:
                step = _value(step.at, variables[step.name])
            elif isinstance(step, Call):
                first = len(left) - step.operands
                operands = [each for each in left[first:] if isinstance(each, Value)]
                if len(operands) == step.operands:
                    step, left = self._called(step, operands, draws), left[:first]
            left.append(step)
        return Formula(self.text, left)

    def values(self, variables: Mapping[str, Any], size: int, draws: Draws | None = None) -> np.ndarray:
        """Finite numbers, or labels, for `size` units."""
        result = self.result(variables, draws)
        values = np.broadcast_to(result.value, size)
        if not is_labels(values) and (count := np.count_nonzero(~np.isfinite(values))):
            fault = (
                f"this is missing, undefined or too large for {count:,} of {size:,} units. "
                "Change it, or set those units apart with where(...)."
            )
            raise slip(self.text, result.undefined_at or 0, fault)
        return values

    def result(self, variables: Mapping[str, Any], draws: Draws | None = None) -> Value:
        self.require_names(variables)
        (result,) = self.given(variables, draws).steps
        assert isinstance(result, Value)
        return result

    def _called(self, call: Call, operands: list[Value], draws: Draws | None) -> Value:
        parameters = _parameters(call.name)
        for position, operand in enumerate(operands):
            takes_labels = parameters[min(position, len(parameters) - 1)].name.startswith("any")
            if is_labels(operand.value) and not takes_labels:
                fault = "these are labels, where numbers are needed. Compare them, as in (sector == 'goods')."
                raise slip(self.text, operand.at, fault)
        arguments = [draws] * (call.name in DRAWS) + [operand.value for operand in operands]
        try:
            with np.errstate(all="ignore"):
                return _value(call.at, _function(call.name)(*arguments), operands)
        except InputError as error:
            raise slip(self.text, call.at, str(error)) from None


def _value(at: int, value: Any, operands: Sequence[Value] = ()) -> Value:
    if is_labels(value):
        return Value(at, value)
    numbers = np.asarray(value, float)
    if np.isfinite(numbers).all():
        return Value(at, numbers)
    return Value(at, numbers, next((o.undefined_at for o in operands if o.undefined_at is not None), at))


def _call_fault(call: Call, may_draw: bool) -> str:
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
        names = ("…" if p.kind is p.VAR_POSITIONAL else p.name.removeprefix("any_") for p in parameters)
        return f"the number of arguments is wrong. Write {call.name}({', '.join(names)})."
    return ""


def _function(name: str) -> Function:
    return OPERATORS.get(name) or FUNCTIONS.get(name) or DRAWS[name]


@functools.cache
def _parameters(name: str) -> list[inspect.Parameter]:
    return [p for p in inspect.signature(_function(name)).parameters.values() if p.name != "self"]
