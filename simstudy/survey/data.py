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
from simstudy.survey.treated import Causes, Treated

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
    """One sample with one response set, as a `per_replicate` function gets it. A nonrespondent's y is NaN."""

    unit: np.ndarray
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    responded: np.ndarray
    columns: Mapping[str, np.ndarray]
    N: int
    target: PlainTarget


def _once(compute: Callable[["SurveyData"], Any]) -> Any:
    """Make a property that is computed once for a block, however many estimators ask for it."""
    return property(lambda data: data.shared(compute), doc=compute.__doc__)


class SurveyData:
    """A block of samples with their response sets, as an estimator gets it. You never construct one.

    Arrays have the axes (sample, response, unit). Where the response set makes no difference, as for `x` and
    `weights`, that axis has length 1. Within a sample, units are in order of x. Under a design of random size
    each sample is filled up to the length `n` with `padding`: units of weight 0 that did not respond.

    Columns go by name. `column(name)` gives any that is known for the whole sample. `y` is the column that
    nonrespondents lack, and `x` is the auxiliary of the methods that take only one.

    Args:
        frame: The population, sorted by x.
        plan: The design, as it applies to that frame.
        units: The sampled units, of (sample, unit), as positions in `frame`.
        responses: Who responded, and what else the mechanism drew.
        target: "mean" or "total", if the study has one target.
        rows: For each unit of `frame`, its row before the sorting.
        targets: The study's targets by label, if it has several. They take the place of `target`.
        confidence: The level of intervals.
        streams: The random streams of the block.
        totals: What `population_totals` gives, if `frame` is only a real sample.

    Examples:
        >>> import numpy as np, pandas as pd, simstudy
        >>> def carried(data):
        ...     return data.estimate_from(np.where(data.responded, data.y, data.x))
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40], "y": [12, None, 33, 47]})
        >>> found = simstudy.estimate(sample, x="x", y="y", population_size=100, estimators={"own": carried})
        >>> found.table["estimate"].round(2).tolist()
        [28.0]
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
        """The auxiliary of the methods that take only one."""
        return self._sampled(self._frame.column("x"))

    @_once
    def x_or_zero(self) -> np.ndarray:
        """x, or 0 for every unit if the population has no x."""
        return self.x if self._frame.has_x else self._sampled(self._frame.x)

    @_once
    def y(self) -> np.ndarray:
        """The reported y, with NaN for nonrespondents."""
        return _read_only(choose(self.responded, self._reported, np.full((1, 1, self.n), np.nan)))

    @_once
    def y_or_zero(self) -> np.ndarray:
        """The reported y, with 0 for nonrespondents, which suits sums."""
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
        """The number of respondents, of (sample, response)."""
        return _count(self.responded)

    @_once
    def missing(self) -> np.ndarray:
        """Marks the nonrespondents. Unlike `~responded`, it leaves out the padding."""
        return _read_only(~(self.responded | self.padding))

    @_once
    def incomplete(self) -> np.ndarray:
        """Marks the replicates that have a nonrespondent, of (sample, response)."""
        return self.respondents < self.sizes

    @_once
    def no_respondent(self) -> Causes:
        """The replicates without a respondent, as a cause."""
        return {"no respondent": self.respondents == 0}

    @_once
    def moments(self) -> Moments:
        """Means and sums of squares over the respondents."""
        if self.plan.is_srswor:
            relative = np.ones((1, 1, self.n))
        else:
            relative = self.weights * (self.n / self.weight_total[..., None])
        return respondent_moments(self.x_or_zero, self._reported, self.ranks, self.responded, relative)

    def completed_with(self, imputed: np.ndarray) -> np.ndarray:
        """y, with imputed values in the place of the missing ones.

        Args:
            imputed: A value for every unit, of (sample, 1 or response, unit). Respondents' are not used.
        """
        return choose(self.responded, self._reported, imputed)

    def column(self, name: str) -> np.ndarray:
        """A column that is known for the whole sample.

        Args:
            name: "x", a further column of the frame, or one that the mechanism added. Not y.
        """
        if name in self._responses.columns:
            return self._responses.columns[name]
        return self._sampled(self._frame.column(self._known(name)))

    def values_or_zero(self, name: str) -> np.ndarray:
        """Any column, with 0 where a nonrespondent lacks its value.

        Args:
            name: "y", or any name that `column` takes.
        """
        return self.y_or_zero if self._frame.is_y(name) else self.column(name)

    def classes(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column's distinct values in the frame, and each sampled unit's position among them.

        Args:
            name: A column that is known for the whole sample.
        """
        labels, codes = self._frame.classes(self._known(name))
        return labels, self._sampled(codes)

    def population_quantiles(self, name: str, count: int) -> np.ndarray:
        """The limits that cut the population into equal classes.

        These limits are the only facts about the population's y that an estimator may use.

        Args:
            name: A column of numbers, or "y".
            count: The number of classes.
        """
        return self._frame.quantiles(name, count)

    def population_totals(self, name: str | None) -> np.ndarray:
        """A column's total in the population. For labels, the count of each, in the order of `classes(name)`.

        Args:
            name: A column that is known for the whole sample. None gives the size of the population.
        """
        if self._totals is not None:
            return self._totals(name)
        if name is None:
            return np.array([float(self.N)])
        if (column := self._frame.column(self._known(name))).dtype.kind in "fiub":
            return column.sum(dtype=float, keepdims=True)
        return np.bincount(self._frame.classes(name)[1]).astype(float)

    def mean_of(self, values: np.ndarray) -> np.ndarray:
        """The mean of each replicate under the design weights, of (sample, response).

        Args:
            values: A value for every sampled unit.
        """
        return np.vecdot(values, self.weights) / self.weight_total

    def variance_of(self, values: np.ndarray) -> np.ndarray:
        """The design's variance estimate of `mean_of(values)`, as if all values were observed.

        If the study's target is the total, it is the variance of the weighted total, divided by (Σw)².

        Args:
            values: A value for every sampled unit.
        """
        if self.target == "mean":
            values = values - self.mean_of(values)[..., None]
        return self.plan.total_variance(values, self.units) / self.weight_total**2

    def estimate_from(self, completed: np.ndarray) -> Any:
        """The study's target and its ordinary variance. A plain function can return this as it is.

        In a study with `targets`, the result is a dict with an `Estimate` for each.

        Args:
            completed: y after imputation. All its values are taken for observed ones.
        """
        if self.targets:
            treated = Treated(self, {"y": np.broadcast_to(completed, self.responded.shape)})
            return {
                label: treated.with_causes(treated.estimate_as_observed(target))
                for label, target in self.targets.items()
            }
        scale = self.weight_total if self.target == "total" else 1.0
        return self.mean_of(completed) * scale, self.variance_of(completed) * scale**2

    def shared(self, compute: Callable[..., T], *arguments: Hashable) -> T:
        """`compute(data, *arguments)`, computed once for the block and shared by all estimators.

        Args:
            compute: It must not be random, or depend on `target`. Its result must not hold on to the data,
                or the block would stay in memory until the garbage collector runs.
            arguments: Further arguments, which must be hashable.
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
        """The same block with `true_y` and `true_probabilities`, for an estimator that has `needs_truth`."""
        twin = copy.copy(self)
        twin._revealed = True
        return twin

    def with_wanted_samples(self, rows: slice) -> "SurveyData":
        """The same block, marked with the samples whose results the runner will use.

        Args:
            rows: Those samples. A slow estimator may skip the others.
        """
        twin = copy.copy(self)
        twin.wanted = rows
        return twin

    def aimed_at(self, target: PlainTarget) -> "SurveyData":
        """The same block, as it would be in a study with only one target.

        Args:
            target: "mean" or "total".
        """
        twin = copy.copy(self)
        twin.target, twin.targets = target, {}
        return twin

    def resampled(self, at: tuple[int, ...], positions: np.ndarray, responded: np.ndarray) -> "SurveyData":
        """A block of bootstrap samples, made of the units of one replicate.

        Args:
            at: The sample and the response set of that replicate.
            positions: Its units that each new sample takes, of (new sample, unit).
            responded: Which of those respond, in the same shape.
        """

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
        """One replicate without its padding, as a `per_replicate` function gets it.

        Args:
            sample: The number of its sample in the block.
            response: The number of its response set.
        """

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
        """All replicates at once, in the form from which a compiled loop takes them one by one."""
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
