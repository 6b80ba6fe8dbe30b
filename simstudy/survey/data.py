"""A block of samples and their response sets, as estimators see it."""

import copy
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np

from simstudy.engine.calls.compiled import Stacked
from simstudy.kernels import kernel
from simstudy.study.streams import Streams
from simstudy.survey.arithmetic import choose, sampled
from simstudy.survey.frame import Frame
from simstudy.survey.moments import Moments, respondent_moments
from simstudy.survey.plan import Plan
from simstudy.survey.treated import Treated

if TYPE_CHECKING:
    from simstudy.survey.targets import Target

PlainTarget = Literal["mean", "total"]
T = TypeVar("T")
BLOCK_VALUES = 750_000
"""Response indicators in a block: enough to hide the cost of Python, few enough for the cache."""


@dataclass(frozen=True, eq=False)
class Responses:
    """What a mechanism makes of a block of samples. Arrays are of (sample, response, unit)."""

    responded: np.ndarray
    probabilities: np.ndarray | None = None
    """The true response probabilities, of (sample, 1, unit); unknown in a real survey."""
    reported: np.ndarray | None = None
    """y as units report it, if with error."""
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Further data that differ between response sets."""


@dataclass(frozen=True, eq=False)
class Replicate:
    """One sample with one response set. A nonrespondent's y is NaN."""

    unit: np.ndarray
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    responded: np.ndarray
    columns: Mapping[str, np.ndarray]
    N: int
    target: PlainTarget


def _once(compute: Callable[["SurveyData"], Any]) -> Any:
    """A property that is worked out once for all estimators."""
    return property(lambda data: data.shared(compute), doc=compute.__doc__)


class SurveyData:
    """Arrays have the axes (sample, response, unit), with 1 for `response` where it makes no difference.

    Within a sample, units are in order of x. Under a design of random size they are followed by `padding`,
    up to the length `n`: units of weight 0 that did not respond.
    """

    def __init__(
        self,
        frame: Frame,
        plan: Plan,
        units: np.ndarray,
        responses: Responses,
        target: PlainTarget = "mean",
        rows: np.ndarray | None = None,
        *,
        targets: "Mapping[str, Target] | None" = None,
        confidence: float = 0.95,
        streams: Streams | None = None,
        totals: Callable[[str | None], np.ndarray] | None = None,
    ) -> None:
        """`units`, of (sample, unit), index `frame`, which is sorted by x; `rows` undoes that sort.

        `targets`, if any, take the place of `target`. `totals` are for a frame that is only the sample.
        """
        self.targets, self.confidence, self.streams = targets or {}, confidence, streams or Streams(1, {})
        self.plan, self.units, self.target = plan, _read_only(units), target
        self.N, self.n = plan.N, units.shape[1]
        is_padded = (units[:, -1] < 0).any()
        self.responded = _read_only(
            responses.responded & (units[:, None] >= 0) if is_padded else responses.responded
        )
        self._frame, self._responses, self._rows, self._totals = frame, responses, rows, totals
        self._shared: dict[Hashable, Any] = {}
        self._revealed = False
        self.wanted = slice(None)
        """The samples whose results will be used. A block is drawn whole, however few those are."""

    @_once
    def x(self) -> np.ndarray:
        return self._sampled(self._frame.column("x"))

    @_once
    def x_or_zero(self) -> np.ndarray:
        """0 throughout in a population without x."""
        return self.x if self._frame.has_x else self._sampled(self._frame.x)

    @_once
    def y(self) -> np.ndarray:
        """NaN for nonrespondents."""
        return _read_only(choose(self.responded, self._reported, np.full((1, 1, self.n), np.nan)))

    @_once
    def y_or_zero(self) -> np.ndarray:
        """0 for nonrespondents, which suits sums."""
        return _read_only(self.completed_with(np.zeros((1, 1, self.n))))

    @_once
    def weights(self) -> np.ndarray:
        """Design weights: the inverses of the inclusion probabilities."""
        return _read_only(self.plan.weights(self.units))

    @_once
    def padding(self) -> np.ndarray:
        """The places that hold no sampled unit."""
        return _read_only(self.units[:, None] < 0)

    @_once
    def sizes(self) -> np.ndarray:
        """How many units were sampled, of (sample, 1)."""
        return self.n - _count(self.padding)

    @_once
    def weight_total(self) -> np.ndarray:
        """The sum of the weights, of (sample, 1)."""
        return self.weights.sum(axis=-1)

    @_once
    def ranks(self) -> np.ndarray:
        """The rank of x within its sample, from 1; ties get their midrank."""
        return _read_only(_midranks(np.where(self.padding, np.inf, self.x_or_zero)))

    @_once
    def respondents(self) -> np.ndarray:
        """How many there are, of (sample, response)."""
        return _count(self.responded)

    @_once
    def moments(self) -> Moments:
        """Means and sums of squares over the respondents."""
        if self.plan.is_srswor:
            relative = np.ones((1, 1, self.n))
        else:
            relative = self.weights * (self.n / self.weight_total[..., None])
        return respondent_moments(self.x_or_zero, self._reported, self.ranks, self.responded, relative)

    def completed_with(self, imputed: np.ndarray) -> np.ndarray:
        """y, with the entries of `imputed` in the place of the nonrespondents'."""
        return choose(self.responded, self._reported, imputed)

    def column(self, name: str) -> np.ndarray:
        """A further column of the frame, or one that the mechanism added."""
        if name in self._responses.columns:
            return self._responses.columns[name]
        return self._sampled(self._frame.column(self._known(name)))

    def classes(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column's distinct values in the frame, and each sampled unit's position among them."""
        labels, codes = self._frame.classes(self._known(name))
        return labels, self._sampled(codes)

    def population_quantiles(self, name: str, count: int) -> np.ndarray:
        """The limits of `count` equal classes of the frame: for y, all that an estimator may learn."""
        return self._frame.quantiles(name, count)

    def population_totals(self, name: str | None) -> np.ndarray:
        """The total of a numeric column, or the count of each label in `classes(name)`. For None, [N]."""
        if self._totals is not None:
            return self._totals(name)
        if name is None:
            return np.array([float(self.N)])
        if (column := self._frame.column(self._known(name))).dtype.kind in "fiub":
            return column.sum(dtype=float, keepdims=True)
        return np.bincount(self._frame.classes(name)[1]).astype(float)

    def mean_of(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean over each sample."""
        return np.vecdot(values, self.weights) / self.weight_total

    def variance_of(self, values: np.ndarray) -> np.ndarray:
        """The design's variance estimate for `mean_of(values)`, as if all values were observed.

        For a total it is that of the weighted total, over the squared sum of the weights.
        """
        if self.target == "mean":
            values = values - self.mean_of(values)[..., None]
        return self.plan.total_variance(values, self.units) / self.weight_total**2

    def estimate_from(self, completed: np.ndarray) -> Any:
        """The study's target and its variance estimate, as if all of `completed` were observed.

        In a study with `targets`, an `Estimate` for each.
        """
        if self.targets:
            return Treated(self, np.asarray(completed, float)).estimates(self.targets)
        scale = self.weight_total if self.target == "total" else 1.0
        return self.mean_of(completed) * scale, self.variance_of(completed) * scale**2

    def shared(self, compute: Callable[..., T], *arguments: Hashable) -> T:
        """`compute(self, *arguments)`, worked out once for all estimators.

        It must not be random or depend on `target`. Its result must not hold `self`, or blocks linger.
        """
        key = compute, *arguments
        if key not in self._shared:
            self._shared[key] = compute(self, *arguments)
        return self._shared[key]

    @property
    def true_y(self) -> np.ndarray:
        """Everyone's y, without response error. Only for estimators that declare `needs_truth`."""
        self._require_revealed()
        return self._sampled(self._frame.y)

    @property
    def true_probabilities(self) -> np.ndarray:
        """The response probabilities. Only for estimators that declare `needs_truth`."""
        self._require_revealed()
        assert self._responses.probabilities is not None
        return self._responses.probabilities

    def revealed(self) -> "SurveyData":
        twin = copy.copy(self)
        twin._revealed = True
        return twin

    def with_wanted_samples(self, rows: slice) -> "SurveyData":
        twin = copy.copy(self)
        twin.wanted = rows
        return twin

    def aimed_at(self, target: PlainTarget) -> "SurveyData":
        """The same block, in a study whose only target is this one."""
        twin = copy.copy(self)
        twin.target, twin.targets = target, {}
        return twin

    def resampled(self, at: tuple[int, ...], positions: np.ndarray, responded: np.ndarray) -> "SurveyData":
        """A block made of the units of the replicate `at`. Both arrays are of (new sample, unit)."""

        def pick(values: np.ndarray) -> np.ndarray:
            return values[at[0], at[1] % values.shape[1]].take(positions)[:, None, :]

        known = self._responses.probabilities
        columns = {name: pick(column) for name, column in self._responses.columns.items()}
        twin = copy.copy(self)
        twin.units, twin.responded = _read_only(self.units[at[0]].take(positions)), responded[:, None, :]
        twin._responses = Responses(
            twin.responded, known if known is None else pick(known), pick(self.y), columns
        )
        twin._shared, twin.wanted = {}, slice(None)
        return twin

    def replicate(self, sample: int, response: int) -> Replicate:
        def pick(values: np.ndarray) -> np.ndarray:
            return values[sample, response % values.shape[1], :size]

        size = self.sizes[sample, 0]
        units = self.units[sample, :size]
        columns = {name: column[units] for name, column in self._frame.columns.items()}
        columns |= {name: pick(column) for name, column in self._responses.columns.items()}
        arrays = map(pick, (self._x_or_nan, self.y, self.weights, self.responded))
        rows = units if self._rows is None else self._rows[units]
        return Replicate(rows, *arrays, columns, self.N, self.target)  # type: ignore[call-arg, arg-type]

    def laid_out(self) -> Replicate:
        """`replicate` for a compiled loop."""
        columns = {name: self._sampled(c) for name, c in self._frame.columns.items() if c.dtype.kind != "O"}
        stacked = {name: Stacked(column) for name, column in {**columns, **self._responses.columns}.items()}
        rows = self.units if self._rows is None else self._rows[self.units]
        arrays = map(Stacked, (rows[:, None], self._x_or_nan, self.y, self.weights, self.responded))
        return Replicate(*arrays, stacked, self.N, self.target)  # type: ignore[call-arg, arg-type]

    @_once
    def _x_or_nan(self) -> np.ndarray:
        return self.x if self._frame.has_x else np.full(self.weights.shape, np.nan)

    @_once
    def _reported(self) -> np.ndarray:
        reported = self._responses.reported
        return self._sampled(self._frame.y) if reported is None else np.asarray(reported, float)

    def _sampled(self, column: np.ndarray) -> np.ndarray:
        return _read_only(sampled(column, self.units))

    def _known(self, name: str) -> str:
        if self._frame.is_y(name):
            raise ValueError(f"column {name!r} is y, which a survey sees only for respondents; use data.y")
        return name

    def _require_revealed(self) -> None:
        if not self._revealed:
            raise AttributeError("no survey sees this; an Estimator that uses it must set needs_truth = True")


@kernel
def _midranks(x: np.ndarray) -> np.ndarray:
    ranks, n = np.empty(x.shape), x.shape[2]
    for s in range(len(x)):
        first = 0
        for last in range(n):
            if last == n - 1 or x[s, 0, last + 1] != x[s, 0, last]:
                for k in range(first, last + 1):
                    ranks[s, 0, k] = (first + last) / 2 + 1
                first = last + 1
    return ranks


@kernel
def _count(responded: np.ndarray) -> np.ndarray:
    counts = np.empty(responded.shape[:2], np.intp)
    for s in range(responded.shape[0]):
        for r in range(responded.shape[1]):
            count = 0
            for k in range(responded.shape[2]):
                count += responded[s, r, k]
            counts[s, r] = count
    return counts


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
