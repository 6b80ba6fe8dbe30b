"""The operators and functions that a formula can use.

`OPERATORS` and `FUNCTIONS` serve every formula. `DRAWS`, which draw at random or number the units, serve
only those of a model population. A value that is undefined for a unit is NaN, and stays NaN through
comparisons and logic. Messages show the names of the parameters, so choose them for users to read.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.errors import InputError

Function = Callable[..., Any]

TAKES_LABELS = {
    "==": ("a", "b"),
    "!=": ("a", "b"),
    "where": ("yes", "no"),
    "label": ("first", "others"),
    "mean": ("groups",),
    "count": ("groups",),
    "per": ("groups", "value"),
}
"""The parameters that accept labels, by operator or function. All other parameters take only numbers."""
_LARGEST_COUNT = 1e15


def is_labels(values: Any) -> bool:
    return np.asarray(values).dtype.kind not in "fiub"


def require(condition: Any, fault: str) -> None:
    """Raise the fault unless the condition holds for every unit."""
    if not np.all(condition):
        raise InputError(fault)


def _unless_undefined(result: Any, *operands: Any) -> np.ndarray:
    """The result as floats, with NaN for the units for which any operand is NaN."""
    undefined = sum(np.isnan(operand) for operand in operands if not is_labels(operand))
    return np.where(undefined, np.nan, result)


def _equal(a: Any, b: Any) -> np.ndarray:
    """Compare numbers or labels. A label that no unit has is refused, since it is probably misspelt."""
    require(is_labels(a) == is_labels(b), "this compares labels with numbers. Check the quotes.")
    for label, column in ((a, b), (b, a)):
        if isinstance(label, str) and not np.any(column == label):
            known = ", ".join(map(repr, np.unique(column)[:10].tolist()))
            raise InputError(f"no unit has the label {label!r}. Choose from: {known}.")
    return _unless_undefined(a == b, a, b)


def _where(condition: Any, yes: Any, no: Any) -> np.ndarray:
    require(is_labels(yes) == is_labels(no), "give two numbers or two labels to choose from.")
    chosen = np.where(condition != 0, yes, no)
    if is_labels(chosen):
        require(~np.isnan(condition), "the condition is undefined for some units. Change it.")
    return chosen if is_labels(chosen) else _unless_undefined(chosen, condition)


def _label(number: Any, first: Any, *others: Any) -> np.ndarray:
    """Give the classes 1, 2, ... the labels that follow."""
    labels = [first, *others]
    require([isinstance(label, str) for label in labels], "write each label in quotes, as in 'goods'.")
    require(np.isin(number, range(1, len(labels) + 1)), f"the classes must run from 1 to {len(labels)}.")
    return np.array(labels)[np.asarray(number, int) - 1]


def _factor(number: Any) -> np.ndarray:
    """Turn numbers into labels, so that methods treat them as categories."""
    require(np.isfinite(number), "this is undefined for some units. Change it.")
    return np.char.mod("%.15g", number)


def _cut(x: Any, limit: Any, *others: Any) -> np.ndarray:
    """The class of x, counted from 1. A value on a limit belongs to the class below it."""
    return _unless_undefined(1.0 + sum(x > each for each in (limit, *others)), x, limit, *others)


def groups_of(groups: Any) -> tuple[np.ndarray, np.ndarray]:
    """Number the groups from 0. Returns the first unit of each group, and each unit's group."""
    require(np.ndim(groups), "the groups must be a variable, such as the clusters.")
    require(groups == groups, "the group is undefined for some units. Change it.")  # NaN differs from NaN
    return np.unique(groups, return_index=True, return_inverse=True)[1:]


def _mean(x: Any, groups: Any = None) -> Any:
    if groups is None:
        return np.mean(x)
    codes = groups_of(groups)[1]
    return (np.bincount(codes, np.broadcast_to(x, codes.shape)) / np.bincount(codes))[codes]


def _count(groups: Any) -> np.ndarray:
    codes = groups_of(groups)[1]
    return np.bincount(codes)[codes].astype(float)


def _rank(x: Any) -> np.ndarray:
    """The ranks from 1, with tied values at their mean rank."""
    require(np.ndim(x), "only a variable has ranks.")
    _, groups, counts = np.unique(x, return_inverse=True, return_counts=True)
    return _unless_undefined((counts.cumsum() - (counts - 1) / 2)[groups], x)


def _quantile(x: Any, order: Any) -> Any:
    require((order >= 0) & (order <= 1), "the order must lie from 0 to 1.")
    return np.quantile(x, order)


def _standard(x: Any) -> Any:
    require(np.ptp(x) != 0, "this is the same for all units, so it cannot be standardized.")
    return (x - np.mean(x)) / np.std(x)


def _of_one(function: Function) -> Function:
    """Give a NumPy function the signature (x), against which a call's arguments are counted."""
    return lambda x: function(x)


def _of_two(function: Function) -> Function:
    """Give a NumPy function the signature (a, b)."""
    return lambda a, b: function(a, b)


def _logical(function: Function) -> Function:
    """Make a comparison or a logical operator give 1, 0 or NaN."""
    return lambda a, b: _unless_undefined(function(a, b), a, b)


_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "%": np.mod, "^": np.power}
_ORDER = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}

OPERATORS: dict[str, Function] = {
    **{sign: _of_two(function) for sign, function in _ARITHMETIC.items()},
    **{sign: _logical(function) for sign, function in _ORDER.items()},
    "==": _equal,
    "!=": lambda a, b: 1 - _equal(a, b),
    "&": _logical(np.logical_and),
    "|": _logical(np.logical_or),
    "prefix !": lambda a: _unless_undefined(a == 0, a),
    "prefix -": _of_one(np.negative),
    "prefix +": _of_one(np.positive),
}

FUNCTIONS: dict[str, Function] = {
    **{f.__name__: _of_one(f) for f in (np.sqrt, np.exp, np.log, np.sin, np.cos, np.floor, np.ceil, np.sign)},
    "abs": _of_one(np.abs),
    "round": _of_one(np.round),
    "expit": lambda x: np.exp(-np.logaddexp(0, -x)),
    "logit": lambda p: np.log(p) - np.log1p(-p),
    "pnorm": lambda x: np.vectorize(math.erfc, [float])(-x / math.sqrt(2)) / 2,
    "min": lambda a, b, *others: functools.reduce(np.minimum, others, np.minimum(a, b)),
    "max": lambda a, b, *others: functools.reduce(np.maximum, others, np.maximum(a, b)),
    "where": _where,
    "cut": _cut,
    "label": _label,
    "factor": _factor,
    "mean": _mean,
    "sd": _of_one(np.std),
    "standard": _standard,
    "rank": _rank,
    "quantile": _quantile,
    "count": _count,
}


@dataclass(frozen=True)
class Draws:
    """The functions that only a model population can use, for `size` units.

    A formula calls each public method by its name. Every argument may be one number, or one for each unit.
    """

    rng: np.random.Generator
    size: int

    def normal(self, mean: Any, sd: Any) -> np.ndarray:
        require(sd >= 0, "the standard deviation must be 0 or more for every unit.")
        return mean + sd * self.rng.standard_normal(self.size)

    def lognormal(self, mean_of_log: Any, sd_of_log: Any) -> np.ndarray:
        return np.exp(self.normal(mean_of_log, sd_of_log))

    def uniform(self, low: Any, high: Any) -> np.ndarray:
        require(low <= high, "low must not exceed high for any unit.")
        return low + (high - low) * self.rng.random(self.size)

    def gamma(self, shape: Any, scale: Any) -> np.ndarray:
        return self.rng.gamma(_positive("shape", shape), _positive("scale", scale), self.size)

    def exponential(self, mean: Any) -> np.ndarray:
        return self.rng.exponential(_positive("the mean", mean), self.size)

    def chisquare(self, df: Any) -> np.ndarray:
        return self.rng.chisquare(_positive("df", df), self.size)

    def t(self, df: Any) -> np.ndarray:
        return self.rng.standard_t(_positive("df", df), self.size)

    def beta(self, a: Any, b: Any) -> np.ndarray:
        return self.rng.beta(_positive("a", a), _positive("b", b), self.size)

    def weibull(self, shape: Any, scale: Any) -> np.ndarray:
        return _positive("scale", scale) * self.rng.weibull(_positive("shape", shape), self.size)

    def pareto(self, shape: Any, minimum: Any) -> np.ndarray:
        return _positive("the minimum", minimum) * (1 + self.rng.pareto(_positive("shape", shape), self.size))

    def bernoulli(self, p: Any) -> np.ndarray:
        return self.binomial(1.0, p)

    def binomial(self, n: Any, p: Any) -> np.ndarray:
        require((p >= 0) & (p <= 1), "p must lie from 0 to 1 for every unit.")
        require(_is_whole(n) & (n >= 0), "n must be a whole number, 0 or more, for every unit.")
        return self.rng.binomial(np.asarray(n, np.int64), p, self.size).astype(float)

    def poisson(self, mean: Any) -> np.ndarray:
        require((mean >= 0) & (mean <= _LARGEST_COUNT), "the mean must lie from 0 to 1e15 for every unit.")
        return self.rng.poisson(mean, self.size).astype(float)

    def integer(self, low: Any, high: Any) -> np.ndarray:
        require(_is_whole(low) & _is_whole(high) & (low <= high), "give two whole numbers, the lower first.")
        return np.floor(self.uniform(0, high + 1 - low)) + low

    def categorical(self, p1: Any, p2: Any, *others: Any) -> np.ndarray:
        shares = (p1, p2, *others)
        for share in shares:
            require(share >= 0, "no probability may be negative.")
        require(abs(sum(shares) - 1) < 1e-6, "the probabilities must add up to 1. Write 1/3, not 0.33.")
        left, classes = self.rng.random(self.size), np.ones(self.size)
        for share in shares[:-1]:
            left -= share
            classes += left >= 0
        return classes

    def unit(self) -> np.ndarray:
        """Each unit's number, from 1."""
        return np.arange(1.0, self.size + 1)

    def blocks(self, count: Any) -> np.ndarray:
        """Each unit's block, from 1, when the units are cut in order into `count` blocks of equal size."""
        is_count = np.ndim(count) == 0 and _is_whole(count) and 1 <= count <= self.size
        require(is_count, "the number of blocks must be one whole number, from 1 to the size.")
        return np.arange(self.size) * int(count) // self.size + 1.0

    def per(self, groups: Any, value: Any) -> np.ndarray:
        """Give all units of a group the value of its first unit, as for a cluster effect."""
        first, codes = groups_of(groups)
        return np.broadcast_to(value, self.size)[first[codes]]


DRAWS = {name: method for name, method in vars(Draws).items() if not name.startswith("_")}


def _positive(name: str, value: Any) -> Any:
    require((value > 0) & (value < np.inf), f"{name} must be positive and finite for every unit.")
    return value


def _is_whole(value: Any) -> Any:
    return (np.floor(value) == value) & (np.abs(value) <= _LARGEST_COUNT)
