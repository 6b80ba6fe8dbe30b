"""Gathering what a one-replicate estimator returns, replicate by replicate, into outcomes."""

import functools
import operator
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from numbers import Number
from types import NoneType
from typing import Any

import numpy as np

from simstudy.engine.failures import describe
from simstudy.engine.outcome import Outcome, Shape, check
from simstudy.engine.returns import DICTS, NUMBERS, Figures, figures_in
from simstudy.study.estimate import Estimate, WrongReturnError
from simstudy.study.labels import Label

_FLOATS = {float, np.float64, int, bool, np.bool_, np.int64}
_VALUE, _PAIR = ("value",), ("value", "variance")
_fields = operator.attrgetter(*NUMBERS, *DICTS)


class Gathered:
    """Replicates are sorted by the form of their result, so that each counts as it would on its own."""

    def __init__(self, labels: tuple[str, ...] | None, targets: Sequence[Label]) -> None:
        self._labels, self._targets = labels, targets
        self._is_plain = labels is None and not targets
        columns = len(labels or "1") * max(len(targets), 1)
        self._forms: list[dict[tuple, list[tuple]]] = [defaultdict(list) for _ in range(columns)]

    def add(self, position: int, returned: Any) -> None:
        """Take the result of the replicate at a flat `position`, or raise and take none of it."""
        if self._is_plain and (row := _plain(returned)):
            self._forms[0][row[0]].append((position, *row[1]))
            return
        rows = self._plain_by_label(returned) or [
            (tuple(figures), _numbers(figures))
            for figures in figures_in(returned, self._labels, self._targets)
        ]
        for forms, (form, numbers) in zip(self._forms, rows, strict=True):
            forms[form].append((position, *numbers))

    def _plain_by_label(self, returned: Any) -> list[Any]:
        if self._targets or type(returned) is not dict or tuple(returned) != self._labels:
            return []
        rows = list(map(_plain, returned.values()))
        return rows if all(rows) else []

    def outcomes(self, first: int, shape: Shape) -> list[list[Outcome]]:
        """For each label and target, the outcomes of the replicates from position `first` on."""
        return [list(_outcomes(forms, first, shape)) for forms in self._forms]


def _outcomes(forms: dict[tuple, list[tuple]], first: int, shape: Shape) -> Iterator[Outcome]:
    for form in sorted(forms, key=repr):
        table = np.array(forms[form], float)
        table = table[(first <= table[:, 0]) & (table[:, 0] < first + shape[0] * shape[1])]
        positions = table[:, 0].astype(int) - first
        where = np.zeros(shape, bool)
        where.flat[positions] = True
        arrays = np.zeros((len(form), *shape))
        arrays.reshape(len(form), where.size)[:, positions] = table[:, 1:].T
        try:
            yield check(dict(zip(form, arrays, strict=True)), shape, where)
        except WrongReturnError as error:
            yield Outcome(masks=(("error", describe(error), where),))


def _plain(returned: Any) -> tuple[tuple, Iterable[Any]] | None:
    """The form and the numbers of a result that needs no taking apart, as most do not."""
    kind = type(returned)
    if kind is Estimate:
        fields = _fields(returned)
        given, form = _form_of(*map(type, fields))
        return (form, compress(fields, given)) if form and not any(fields[len(NUMBERS) :]) else None
    if kind in _FLOATS:
        return _VALUE, (returned,)
    return (_PAIR, returned) if kind is tuple and len(returned) == 2 and _are_floats(returned) else None


@functools.cache
def _form_of(*kinds: type) -> tuple[list[bool], tuple[str, ...]]:
    """Which numbers an `Estimate` with fields of these types has, and their names if all is plain."""
    numbers, dicts = kinds[: len(NUMBERS)], kinds[len(NUMBERS) :]
    given = [kind is not NoneType for kind in numbers]
    is_plain = _FLOATS.issuperset(compress(numbers, given)) and set(dicts) == {dict}
    return given, tuple(compress(NUMBERS, given)) if is_plain else ()


def _are_floats(values: Any) -> bool:
    return _FLOATS.issuperset(map(type, values))


def _numbers(figures: Figures) -> Any:
    values = figures.values()
    return values if _are_floats(values) else [_number(key, value) for key, value in figures.items()]


def _number(key: Any, value: Any) -> float:
    if isinstance(key, tuple) and key[0] != "scores":
        return bool(value)
    if value is None or value is np.ma.masked:
        return np.nan
    array, what = np.asarray(value), key if isinstance(key, str) else f"the score {key[1]}"
    if array.ndim and (key == "value" or array.size != 1):
        hint = ". For several targets, name them in truth={...} or targets=[...]"
        raise WrongReturnError(f"returned shape {array.shape} as {what}; expected one number{hint}")
    if array.dtype.kind not in "fiub" and not (array.dtype.hasobject and isinstance(value, Number)):
        hint = ". Take its figures out, as in simstudy.Estimate(fit.params, se=fit.bse, p=fit.pvalues)"
        raise WrongReturnError(f"returned one {type(value).__name__} as {what}; expected a real number{hint}")
    return float(array.item())
