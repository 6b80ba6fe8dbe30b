"""What an estimator returns."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np


class WrongReturnError(TypeError):
    """An estimator returned something of the wrong form. No study can tolerate that."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """What an estimator found in each replicate: an estimate, a test, scores, or any of them together.

    In a study with several targets each figure is a dict or Series by target; `df`, a score or a mask
    may also be one for all of them. A figure that is not finite fails even if no cause explains it.

    Args:
        variance: Or `se`, its root. Without `low` and `high`, the interval is the estimate ± a quantile
            times the standard error: that of t with `df` degrees of freedom, or else the normal one.
        p: A p-value. Without it, the test is that the target is 0.
        scores: Numbers by name, such as a loss. The mean of each becomes a measure.
        failed: For each cause, a mask of the replicates that gave nothing.
        no_variance: Likewise, of those with an estimate, but no variance and no interval.
        noted: Likewise, of those that are used in full, and counted.
    """

    value: Any = None
    variance: Any = None
    low: Any = None
    high: Any = None
    _: KW_ONLY
    se: Any = None
    df: Any = None
    p: Any = None
    scores: Mapping[str, Any] = field(default_factory=dict)
    failed: Mapping[str, Any] = field(default_factory=dict)
    no_variance: Mapping[str, Any] = field(default_factory=dict)
    noted: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.p is not None and _is_decision(self.p):
            raise WrongReturnError(
                "gave true or false as p, where true would count as p = 1, which is no rejection. "
                "Give the p-value or, for a test at the study's alpha, p=np.where(rejected, 0.0, 1.0)"
            )


def _is_decision(p: Any) -> bool:
    if isinstance(p, float):
        return False
    if isinstance(p, Mapping):
        return any(map(_is_decision, p.values()))
    values = np.asarray(p)
    if values.dtype.hasobject:  # as in a row of a DataFrame
        return any(isinstance(value, bool | np.bool_) for value in values.flat)
    return values.dtype.kind == "b"


def as_estimate(returned: Any) -> Estimate:
    """Accept estimates alone, `(estimates, variances)`, or an `Estimate`."""
    if isinstance(returned, Estimate):
        return returned
    if not isinstance(returned, tuple):
        return Estimate(returned)
    fields = getattr(returned, "_fields", None)  # a library's result, whose second field is something else
    if len(returned) != 2 or (fields and not fields[1].lower().startswith("var")):
        what = f"({', '.join(fields)})" if fields else f"a tuple of {len(returned)}"
        raise WrongReturnError(
            f"returned {what}; return estimates, (estimates, variances), or name each figure, as in "
            "simstudy.Estimate(value, se=..., p=...) or simstudy.Estimate(value, low=..., high=...)"
        )
    return Estimate(*returned)
