"""The ways to call an estimator: vectorized, looped and compiled.

Each way is a subclass of `Calls`, which is all that a `Piece` knows of them. To add another way, write a
subclass and let `mode_of` choose it.
"""

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from numbers import Number
from types import NoneType
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from simstudy.engine.calls import compiled
from simstudy.engine.calls.context import CellContext, StudyFunction
from simstudy.engine.failures import CompileError, Failures, describe
from simstudy.engine.outcome import Outcome, Shape, check
from simstudy.kernels import working_time
from simstudy.study.estimate import DICTS, NUMBERS, Estimate, Figures, WrongReturnError, figures_in
from simstudy.study.labels import Label


class BlockData(Protocol):
    """The data of one block, in the form that each way of calling needs."""

    def replicate(self, sample: int, response: int) -> Any:
        """One replicate of the sample that has just been drawn."""

    def stacked(self) -> Any:
        """All the samples together."""

    def laid_out(self) -> Any:
        """One replicate, with a `Stacked` in the place of each array, for a compiled loop."""


class CallResult(NamedTuple):
    """What one estimator gave for the samples of a piece."""

    outcomes: list[list[Outcome]]
    """A list for each of the estimator's labels and, within a label, for each target."""
    seconds: np.ndarray
    """CPU time: one number for the whole block, or one for each sample, with NaN where it was not timed."""


class Calls(ABC):
    """The calls of one estimator in one block.

    If `is_looped`, the piece calls `on_sample` for each sample as it is drawn. At the end it calls `result`
    in any case. The estimator's exceptions and warnings go into `failures`.
    """

    is_looped: ClassVar[bool] = False

    def __init__(
        self,
        estimator: StudyFunction,
        context: CellContext,
        block: int,
        shape: Shape,
        targets: Sequence[Label],
        failures: Failures,
    ) -> None:
        self.estimator, self.failures = estimator, failures
        self._context, self._block, self._shape, self._targets = context, block, shape, targets
        labels = len(estimator.labels) if estimator.labels else 1
        self._columns = labels * max(len(targets), 1)

    def on_sample(self, data: BlockData, sample: int) -> None:  # noqa: B027  (only looped calls need it)
        """Work on the replicates of the sample that has just been drawn."""

    def add_time(self, sample: int, seconds: float) -> None:  # noqa: B027
        """Record the CPU time that `on_sample` took for one sample."""

    @abstractmethod
    def result(self, data: BlockData, rows: slice, drawn: np.ndarray) -> CallResult:
        """The result for `rows` of the block. `drawn` marks the replicates that could be generated."""


def mode_of(estimator: StudyFunction) -> type[Calls]:
    """The class that calls this estimator."""
    if estimator.bound.looped:
        return LoopedCalls
    return CompiledCalls if estimator.bound.compiled else VectorizedCalls


class VectorizedCalls(Calls):
    """One call for the whole block. An exception costs every replicate of the block."""

    def result(self, data: BlockData, rows: slice, drawn: np.ndarray) -> CallResult:
        began = working_time()
        outcomes: list[list[Outcome]] = [[] for _ in range(self._columns)]
        self.failures.log.take()
        try:
            if drawn[rows].any():
                outcomes = self._outcomes(*self._call(data, rows, drawn), rows)
        except CompileError:
            raise
        except Exception as error:
            self.failures.raised(error, slice(None))
        seconds = np.array(working_time() - began)
        self.failures.collect_warnings(slice(None))
        return CallResult(outcomes, seconds)

    def _call(self, data: BlockData, rows: slice, drawn: np.ndarray) -> tuple[Any, np.ndarray]:
        """What the estimator returns, and a mask of the replicates for which that holds."""
        block = data.stacked()
        if hasattr(type(block), "with_wanted_samples"):  # A slow estimator can then skip the other samples.
            block = block.with_wanted_samples(rows)
        return self._context.call(self.estimator, self._block, block), drawn

    def _outcomes(self, returned: Any, valid: np.ndarray, rows: slice) -> list[list[Outcome]]:
        if returned is None:
            raise WrongReturnError("returned None; expected real numbers. Is a `return` missing?")
        where = None if valid.all() else valid
        columns = figures_in(returned, self.estimator.labels, self._targets)
        outcomes = [check(figures, self._shape, where) for figures in columns]
        is_whole = rows.stop - rows.start == self._shape[0]
        return [[outcome if is_whole else outcome.rows(rows)] for outcome in outcomes]


class CompiledCalls(VectorizedCalls):
    """One compiled loop over the block. An exception costs only the replicate that raised it."""

    def _call(self, data: BlockData, rows: slice, drawn: np.ndarray) -> tuple[Any, np.ndarray]:
        if self.estimator.labels or self._targets:
            raise CompileError(
                "a compiled estimator gives one result, not several labels or targets. Remove compile=True."
            )
        size, responses = self._shape
        call = self._context.compiled(self.estimator, compiled.estimates)
        wanted = range(rows.start * responses, rows.stop * responses)
        first = self._block * size * responses
        found, raised = call(self._block, data.laid_out(), first, wanted, self._shape)
        valid = drawn.copy()
        for position, error in raised:
            if valid.flat[position]:
                self.failures.raised(error, position)
                valid.flat[position] = False
        return found, valid


class LoopedCalls(Calls):
    """One call for each replicate. An exception costs only the replicate that raised it.

    Results are sorted by their form, which is the names of the figures that they hold. The results of one
    form are checked together, so that each counts as it would on its own.
    """

    is_looped = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        size, self._responses = self._shape
        self._first = self._block * size
        self._call = self._context.caller(self.estimator, self._block)
        self._seconds = [math.nan] * size
        self._has_one_result = self.estimator.labels is None and not self._targets
        self._forms: list[dict[tuple, list[tuple]]] = [defaultdict(list) for _ in range(self._columns)]
        """For each label and target, and each form, the rows (position in the block, *numbers)."""

    def on_sample(self, data: BlockData, sample: int) -> None:
        responses, failures = self._responses, self.failures
        for response in range(responses):
            position = (sample - self._first) * responses + response
            try:
                returned = self._call(sample * responses + response, data.replicate(sample, response))
                if self._has_one_result and (row := _plain(returned)):
                    self._forms[0][row[0]].append((position, *row[1]))
                else:
                    self._add(position, returned)
            except Exception as error:
                failures.raised(error, position)
            if failures.log.new:
                failures.collect_warnings(position)

    def add_time(self, sample: int, seconds: float) -> None:
        self._seconds[sample - self._first] = seconds

    def result(self, data: BlockData, rows: slice, drawn: np.ndarray) -> CallResult:
        first, shape = rows.start * self._responses, (rows.stop - rows.start, self._responses)
        outcomes = [list(_outcomes_by_form(forms, first, shape)) for forms in self._forms]
        return CallResult(outcomes, np.array(self._seconds[rows]))

    def _add(self, position: int, returned: Any) -> None:
        """Keep a replicate's result for every label and target, or raise and keep none of it."""
        rows = self._plain_by_label(returned) or [
            (tuple(figures), _numbers(figures))
            for figures in figures_in(returned, self.estimator.labels, self._targets)
        ]
        for forms, (form, numbers) in zip(self._forms, rows, strict=True):
            forms[form].append((position, *numbers))

    def _plain_by_label(self, returned: Any) -> list[Any]:
        """A shortcut for a dict with a `_plain` result under each label. It is empty for anything else."""
        if self._targets or type(returned) is not dict or tuple(returned) != self.estimator.labels:
            return []
        rows = list(map(_plain, returned.values()))
        return rows if all(rows) else []


def _outcomes_by_form(forms: dict[tuple, list[tuple]], first: int, shape: Shape) -> Iterator[Outcome]:
    """One outcome for each form, over the `shape` replicates that begin at position `first` of the block."""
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


_FLOATS = {float, np.float64, int, bool, np.bool_, np.int64}
_VALUE, _PAIR = ("value",), ("value", "variance")
_fields = operator.attrgetter(*NUMBERS, *DICTS)


def _plain(returned: Any) -> tuple[tuple, Iterable[Any]] | None:
    """The form and the numbers of a result that holds only plain numbers, or None for any other result.

    Most results are plain, and this shortcut is much quicker than `figures_in`.
    """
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
    """For an `Estimate` whose fields have these types: which numbers are given, and its form if plain."""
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
    """One figure of one replicate as a number. A mask, such as an entry of `failed`, becomes 0 or 1."""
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
