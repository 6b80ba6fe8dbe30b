"""Performance measures, such as bias and coverage, and the catalogue of those that a study has.

Every measure is a function of sums over replicates. Sums can be merged, so a measure needs neither the
replicates themselves nor a new run when a study grows.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simstudy.errors import InputError, unknown

GROUPS = 50
"""Sums are kept by group, for the jackknife. Sample i belongs to group i mod 50."""

STATISTICS = (
    "samples",
    "estimates",  # replicates with an estimate; the next three sum over them
    "error",  # estimate − truth
    "squared_error",
    "truth",
    "intervals_tried",  # replicates for which the estimator set out to give an interval
    "intervals",  # those with one; the next two sum over them
    "covered",
    "width",
    "variances_tried",
    "variances",  # those with a variance estimate; the next two sum over them
    "variance",
    "squared_variance",
)

Sums = Mapping[str, np.ndarray]
"""Sums by the name of their statistic. All the arrays have the same shape."""

_CANCELLED = 1e-10
"""If the spread is below this share of the sum of squared errors, it is mostly rounding error."""
_ROUNDED_ZERO = 1e-14
"""A truth below this counts as 0, unless the errors are on its scale too."""


class Score(NamedTuple):
    """A number for each replicate, whose count and total are kept beside `STATISTICS`.

    A store can gain some scores after it has been begun. Such a score has a third row, "offered", which
    counts the replicates that it has seen, so that a figure from only some of them can be recognized.
    """

    name: str
    level: float | None = None
    """The level of the test or interval, for a score that depends on one."""

    @property
    def rows(self) -> tuple[str, str, str]:
        """The names of its statistics in a store."""
        title = self.name if self.level is None else f"{self.name} at {100 * self.level:.10g}%"
        return f"{title}:count", f"{title}:total", f"{title}:offered"

    def mean(self, sums: Sums) -> np.ndarray:
        count, total, _ = self.rows
        return sums[total] / sums[count]


ABSOLUTE_ERROR, SECONDS = Score("(absolute error)"), Score("(seconds)")
MEDIAN_ERROR, COVERED_MEAN = Score("(median error)"), Score("(covered mean)")
REJECTED, COVERED = "(rejected)", "(covered)"
"""The names of the scores that have a level."""

RETURNED = "(score) "
"""The prefix of the names of the scores that estimators return."""


def returned_scores(statistics: Iterable[str]) -> list[str]:
    """The names of the scores that estimators have returned, read from the names of the statistics."""
    titles = (row.rpartition(":")[0] for row in statistics if row.startswith(RETURNED))
    return [title.removeprefix(RETURNED) for title in dict.fromkeys(titles)]


@dataclass(frozen=True)
class Measure:
    """A performance measure that is computed from the sums in a store.

    Use it for a measure that is not built in. It needs no new run, it gets a Monte Carlo standard error, and
    it can be given to tables, summaries and plots in place of a measure's name. For the mean of a score of
    each replicate, use the `measures` of `Study` instead.

    Args:
        name: The name under which it appears in summaries and exports.
        formula: A function of a dict of sums, which must work elementwise on arrays. The sums are `samples`;
            the count `estimates` with `error`, `squared_error` and `truth`; the count `intervals` with
            `covered` and `width`; and the count `variances` with `variance` and `squared_variance`. An error
            is the estimate minus the truth. Each of a study's own measures adds `NAME:count` and
            `NAME:total`.
        title: Its heading in tables and plots. By default the name is used.
        count: The sum that counts the replicates behind the measure: "estimates", which is the default,
            "intervals", "variances" or a `NAME:count`.
        percent: Whether `formula` gives a percentage, so that it is shown as one. The default is false.
        score: For built-in measures, the score whose mean this is. Leave it at None.
        null: True if the measure applies only where the null hypothesis holds, as size does, and false if
            only where it does not, as power does. By default, None, it applies everywhere.
        reference: The label of another estimator, whose sums `formula` can then read as `reference:NAME`. By
            default there is none.

    Examples:
        >>> import numpy as np
        >>> import simstudy
        >>> study = simstudy.Study(
        ...     "margin",
        ...     generate=lambda rng, size: rng.normal(size=size),
        ...     estimators={"known variance": lambda data: (data, np.ones_like(data))},
        ...     truth=0.0,
        ...     samples=100,
        ... )
        >>> margin = simstudy.Measure(
        ...     "margin", lambda sums: sums["width"] / sums["intervals"] / 2, count="intervals"
        ... )
        >>> round(simstudy.run(study, workers=0).summary(margin)["value"].item(), 2)
        1.96
    """

    name: str
    formula: Callable[[Sums], np.ndarray]
    title: str = ""
    count: str = "estimates"
    percent: bool = False
    _: KW_ONLY
    score: Score | None = None
    null: bool | None = None
    reference: str | None = None


def mean(sums: Sums) -> np.ndarray:
    """Mean of the estimates."""
    return bias(sums) + mean_truth(sums)


def bias(sums: Sums) -> np.ndarray:
    """Mean of estimate − truth."""
    return sums["error"] / sums["estimates"]


def relative_bias(sums: Sums) -> np.ndarray:
    """100 × bias / truth. Undefined where the truth is 0."""
    return 100 * bias(sums) / mean_truth(sums)


def absolute_relative_bias(sums: Sums) -> np.ndarray:
    """|relative bias|. Within two MCSEs of zero it is mostly noise, and its MCSE is too large."""
    return np.abs(relative_bias(sums))


def empirical_se(sums: Sums) -> np.ndarray:
    """Standard deviation of estimate − truth, with divisor n − 1."""
    return np.sqrt(_true_variance(sums))


def mse(sums: Sums) -> np.ndarray:
    """Mean of (estimate − truth)²."""
    return sums["squared_error"] / sums["estimates"]


def rmse(sums: Sums) -> np.ndarray:
    """Root of the MSE."""
    return np.sqrt(mse(sums))


def rrmse(sums: Sums) -> np.ndarray:
    """100 × RMSE / |truth|. Undefined where the truth is 0."""
    return 100 * rmse(sums) / np.abs(mean_truth(sums))


def coverage(sums: Sums) -> np.ndarray:
    """Percentage of intervals that hold the truth, ends included."""
    return 100 * sums["covered"] / sums["intervals"]


def interval_width(sums: Sums) -> np.ndarray:
    """Mean of high − low. A negative variance gives a width of zero."""
    return sums["width"] / sums["intervals"]


def model_se(sums: Sums) -> np.ndarray:
    """Root of the mean variance estimate (Morris, White and Crowther 2019)."""
    return np.sqrt(sums["variance"] / sums["variances"])


def model_se_relative_error(sums: Sums) -> np.ndarray:
    """100 × (model SE / empirical SE − 1)."""
    return 100 * (model_se(sums) / empirical_se(sums) - 1)


def variance_relative_bias(sums: Sums) -> np.ndarray:
    """100 × (mean variance estimate − V) / V, where V is the variance of the point estimator."""
    return 100 * (sums["variance"] / sums["variances"] / _true_variance(sums) - 1)


def variance_absolute_relative_bias(sums: Sums) -> np.ndarray:
    """|variance relative bias|: the ARB of Lee, Rancourt and Särndal (1994)."""
    return np.abs(variance_relative_bias(sums))


def variance_rrmse(sums: Sums) -> np.ndarray:
    """100 × root of the mean of (variance estimate − V)², over V."""
    target, mean = _true_variance(sums), sums["variance"] / sums["variances"]
    spread = np.maximum(sums["squared_variance"] / sums["variances"] - mean**2, 0)
    return 100 * np.sqrt(spread + (mean - target) ** 2) / target


def relative_precision(sums: Sums) -> np.ndarray:
    """100 × (V of the reference / V − 1): the gain in precision, as in rsimsum (Gasparini 2018)."""
    return 100 * (_true_variance(sums, "reference:") / _true_variance(sums) - 1)


def relative_efficiency(sums: Sums) -> np.ndarray:
    """100 × MSE / MSE of the reference, as in the survey literature: lower is better."""
    return 100 * mse(sums) * sums["reference:estimates"] / sums["reference:squared_error"]


def is_cancelled(error: np.ndarray, squared_error: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Whether the bias is so large beside the spread of the estimates that the sums have lost the spread."""
    return (squared_error - error * (error / count) < _CANCELLED * squared_error) & (count > 1)


def mean_truth(sums: Sums) -> np.ndarray:
    """Mean of the truth. One that is 0 but for rounding, such as 0.1 + 0.2 − 0.3, is 0."""
    truth = sums["truth"] / sums["estimates"]
    return np.where(np.abs(truth) < np.minimum(_ROUNDED_ZERO, 1e-9 * rmse(sums)), 0, truth)


def _true_variance(sums: Sums, of: str = "") -> np.ndarray:
    """V, the variance of estimate − truth. With `of="reference:"` it is that of the reference estimator.

    Where `is_cancelled`, a summary may supply sums of errors about a nearer centre, taken from the kept
    replicates. They are used if they are there, and otherwise V is NaN.
    """
    names = ["centred", "squared_centred"] if f"{of}centred" in sums else ["error", "squared_error"]
    error, squares, count = (sums[of + name] for name in [*names, "estimates"])
    spread = np.maximum(squares - error * (error / count), 0)
    return np.where(is_cancelled(error, squares, count), np.nan, spread) / (count - 1)


def mean_of(score: Score, name: str, title: str = "", percent: bool = False) -> Measure:
    """The measure that is the mean of a score."""

    def formula(sums: Sums) -> np.ndarray:
        return 100 * score.mean(sums) if percent else score.mean(sums)

    return Measure(name, formula, title or name, score.rows[0], percent, score=score)


MEASURES = {
    formula.__name__: Measure(formula.__name__, formula, title, count, percent)
    for formula, title, count, percent in (
        (bias, "Bias", "estimates", False),
        (relative_bias, "Relative bias", "estimates", True),
        (absolute_relative_bias, "Absolute relative bias", "estimates", True),
        (empirical_se, "Empirical SE", "estimates", False),
        (rmse, "RMSE", "estimates", False),
        (rrmse, "Relative RMSE", "estimates", True),
        (coverage, "Coverage", "intervals", True),
        (interval_width, "Interval width", "intervals", False),
        (variance_relative_bias, "Relative bias of variance", "variances", True),
        (variance_absolute_relative_bias, "Absolute relative bias of variance", "variances", True),
        (variance_rrmse, "Relative RMSE of variance", "variances", True),
    )
}
"""The measures whose names are reserved. A study's own measure may replace any other built-in one."""


_FURTHER = (
    Measure("mean", mean, "Mean"),
    Measure("mse", mse, "MSE"),
    mean_of(ABSOLUTE_ERROR, "mae", "Mean absolute error"),
    Measure("model_se", model_se, "Model SE", "variances"),
    Measure(
        "model_se_relative_error",
        model_se_relative_error,
        "Relative error of model SE",
        "variances",
        percent=True,
    ),
)
_FROM_REPLICATES = (
    mean_of(MEDIAN_ERROR, "median_bias", "Median bias"),
    mean_of(COVERED_MEAN, "bias_eliminated_coverage", "Bias-eliminated coverage", percent=True),
)
_SECONDS = mean_of(SECONDS, "seconds", "CPU seconds")
_RELATIVE = {
    "relative_precision": (relative_precision, "Gain in precision over"),
    "relative_efficiency": (relative_efficiency, "MSE relative to"),
}
_TESTS = {"rejection": None, "size": True, "power": False}
"""The rates of rejection, each with its `Measure.null`."""
_NEED_TRUTH = {
    *("bias", "relative_bias", "absolute_relative_bias", "rmse", "rrmse", "coverage", "mse", "mae"),
    *("median_bias", "relative_efficiency"),
}


@dataclass(frozen=True)
class Catalogue:
    """The measures that one study has, by name."""

    alpha: float
    own: Collection[str] = ()
    """The names of the study's own measures."""
    returned: Collection[str] = ()
    """The names of the scores that estimators have returned."""
    has_truth: bool = True
    has_null: bool = False

    @property
    def statistics(self) -> tuple[str, ...]:
        """The sums that a worker keeps, before any estimator has returned a score."""
        scores = [ABSOLUTE_ERROR, Score(REJECTED, self.alpha), *map(Score, self.own)]
        return STATISTICS + tuple(row for score in scores for row in score.rows)

    @cached_property
    def from_sums(self) -> dict[str, Measure]:
        """The measures that the stored sums are enough for."""
        tests = [self._test(name, self.alpha, name) for name in (_TESTS if self.has_null else ["rejection"])]
        own = [mean_of(Score(name), name) for name in self.own]
        returned = [mean_of(Score(RETURNED + name), name) for name in self.returned]
        built_in = self._possible([*MEASURES.values(), *_FURTHER, *tests])
        return built_in | {measure.name: measure for measure in (*returned, *own)}

    @cached_property
    def from_replicates(self) -> dict[str, Measure]:
        """The measures that need the kept replicates."""
        return {n: m for n, m in self._possible(_FROM_REPLICATES).items() if n not in self.from_sums}

    def named(self, name: str, reference: str | None = None) -> Measure:
        """A measure by its name, which may end in a level or a reference: `coverage@90`, `rejection@1`."""
        known = {"seconds": _SECONDS} | self.from_replicates | self.from_sums
        if name in known:
            return known[name]
        stem, _, detail = str(name).partition("@")
        if stem in _NEED_TRUTH and not self.has_truth:
            raise InputError(f"{stem} needs the truth, and the study has none. Give it `truth`.")
        if stem in _RELATIVE:
            return _relative(name, stem, detail or reference)
        if _TESTS.get(stem) is not None and not self.has_null:
            raise InputError(f"{stem} needs to know where the null hypothesis holds. Give the study `null`.")
        if stem in _TESTS:
            return self._test(stem, _level(name, detail), name)
        if stem == "coverage":
            return mean_of(
                Score(COVERED, _level(name, detail)), name, f"Coverage at {detail.strip('%')}%", True
            )
        raise InputError(unknown("measure", name, [*known, *_RELATIVE]))

    def _possible(self, candidates: Collection[Measure]) -> dict[str, Measure]:
        return {m.name: m for m in candidates if self.has_truth or m.name not in _NEED_TRUTH}

    def _test(self, stem: str, alpha: float, name: str) -> Measure:
        measure = mean_of(Score(REJECTED, alpha), name, f"{stem.title()} at {100 * alpha:g}%", percent=True)
        return dataclasses.replace(measure, null=_TESTS[stem])


def _relative(name: str, stem: str, reference: str | None) -> Measure:
    if not reference:
        raise InputError(
            f"{stem} compares with another estimator. Name it, as in {stem}@LABEL or reference=."
        )
    formula, title = _RELATIVE[stem]
    return Measure(name, formula, f"{title} {reference}", percent=True, reference=reference)


def _level(name: str, percent: str) -> float:
    """The level after the @ in a measure's name, as a fraction."""
    try:
        level = round(float(percent.removesuffix("%")) / 100, 14)
    except ValueError:
        level = 0
    if not (0.01 if name.startswith("coverage") else 0) < level < 1:
        raise InputError(f"{name}: give the level in percent, as in coverage@90 or rejection@1.")
    return level
