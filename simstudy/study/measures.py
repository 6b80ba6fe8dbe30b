"""Performance measures, as functions of sums that can be merged.

The measures that one study has, by name.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simstudy.errors import InputError, unknown

GROUPS = 50
"""Sample i belongs to group i mod 50. Sums are kept by group, for the jackknife."""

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

_CANCELLED = 1e-10
"""A spread this small beside the squared errors is mostly the rounding of their sums."""


class Score(NamedTuple):
    """A number for each replicate, whose count and total are kept beside `STATISTICS`.

    One that a store can gain later also counts the replicates that were offered to it.
    """

    name: str
    level: float | None = None

    @property
    def rows(self) -> tuple[str, str, str]:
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
"""What the name of a score begins with if an estimator returned it."""


@dataclass(frozen=True)
class Measure:
    """A figure of merit computed by `formula` from the sums named in `STATISTICS`."""

    name: str
    formula: Callable[[Sums], np.ndarray]
    title: str = ""
    count: str = "estimates"
    """The statistic that counts the replicates behind this measure."""
    percent: bool = False
    _: KW_ONLY
    score: Score | None = None
    """The score whose mean it is."""
    null: bool | None = None
    """If not None, it applies only where the null hypothesis is this."""
    reference: str | None = None
    """The estimator whose sums it also reads, as `reference:NAME`."""


def mean(sums: Sums) -> np.ndarray:
    """Mean of the estimates."""
    return bias(sums) + _truth(sums)


def bias(sums: Sums) -> np.ndarray:
    """Mean of estimate − truth."""
    return sums["error"] / sums["estimates"]


def relative_bias(sums: Sums) -> np.ndarray:
    """100 × bias / truth. Undefined where the truth is 0."""
    return 100 * bias(sums) / _truth(sums)


def absolute_relative_bias(sums: Sums) -> np.ndarray:
    """|relative bias|. Within two MCSEs of zero it is mostly noise, and its MCSE errs high."""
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
    return 100 * rmse(sums) / np.abs(_truth(sums))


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
    """Whether estimates lie so far from the truth, for their spread, that the sums have lost it."""
    return (squared_error - error * (error / count) < _CANCELLED * squared_error) & (count > 1)


def _truth(sums: Sums) -> np.ndarray:
    return sums["truth"] / sums["estimates"]


def _true_variance(sums: Sums, of: str = "") -> np.ndarray:
    """Sums of errors about another centre than the truth are used if they are on offer."""
    names = ["centred", "squared_centred"] if f"{of}centred" in sums else ["error", "squared_error"]
    error, squares, count = (sums[of + name] for name in [*names, "estimates"])
    spread = np.maximum(squares - error * (error / count), 0)
    return np.where(is_cancelled(error, squares, count), np.nan, spread) / (count - 1)


def mean_of(score: Score, name: str, title: str = "", percent: bool = False) -> Measure:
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
"""The measures whose names are reserved. A study's own take the place of any other."""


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
_NEED_TRUTH = {
    *("bias", "relative_bias", "absolute_relative_bias", "rmse", "rrmse", "coverage", "mse", "mae"),
    *("median_bias", "relative_efficiency"),
}


@dataclass(frozen=True)
class Catalogue:
    alpha: float
    own: Collection[str] = ()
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
        tests = [self._test(name, self.alpha, name) for name in (_TESTS if self.has_null else ["rejection"])]
        own = [mean_of(Score(name), name) for name in self.own]
        returned = [mean_of(Score(RETURNED + name), name) for name in self.returned]
        built_in = self._possible([*MEASURES.values(), *_FURTHER, *tests])
        return built_in | {measure.name: measure for measure in (*returned, *own)}

    @cached_property
    def from_replicates(self) -> dict[str, Measure]:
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
    try:
        level = round(float(percent.removesuffix("%")) / 100, 14)
    except ValueError:
        level = 0
    if not (0.01 if name.startswith("coverage") else 0) < level < 1:
        raise InputError(f"{name}: give the level in percent, as in coverage@90 or rejection@1.")
    return level
