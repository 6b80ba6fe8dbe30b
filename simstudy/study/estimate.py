"""What an estimator returns, and how that is taken apart into figures for each label and target."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from simstudy.study.labels import Label

Figures = dict[Any, Any]
"""The fields of an `Estimate` that were given, by name. An entry of a dict has the key (field, name)."""

NUMBERS = ("value", "variance", "low", "high", "se", "df", "p")
DICTS = ("scores", "failed", "no_variance", "noted")
_BY_TARGET = set(NUMBERS) - {"df"}


class WrongReturnError(TypeError):
    """An estimator returned something of the wrong form. This is an error, whatever the study tolerates."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """What an estimator found in each replicate: an estimate, a test, scores, or any of these together.

    An estimator may simply return its estimates, or `(estimates, variances)`. Return an `Estimate` to give
    more, such as your own interval, a p-value, or the reason why a replicate failed.

    In vectorized code each figure is an array with one number for each replicate. Under `per_replicate` it is
    one number. In a study with several targets each figure is a dict or a Series by target, although `df`, a
    score or a mask may also be one for all of them. A figure that is not finite counts as a failure, even if
    no cause explains it. Every argument is optional.

    Args:
        value: The point estimate.
        variance: The estimate of its variance. Without `low` and `high`, the interval is the estimate ± a
            quantile times the standard error, at the study's `confidence`.
        low: The lower limit of your own interval, at the study's `confidence`. Give both limits or neither,
            and use `-np.inf` for an open end.
        high: The upper limit of that interval, or `np.inf` for an open end.
        se: The standard error. Give either this or `variance`.
        df: The degrees of freedom, for the quantile of t. By default the normal quantile is used. One number
            may serve all replicates.
        p: A p-value, from 0 to 1. Without it, the test is that the target is 0, and it rejects where the
            interval leaves out 0.
        scores: Further numbers by name, such as a loss. The mean of each becomes a measure.
        failed: For the text of each cause, a mask of the replicates that gave no result.
        no_variance: For the text of each cause, a mask of the replicates that have an estimate, but no
            variance and no interval.
        noted: For the text of each note, a mask of the replicates to which it applies. They are counted, and
            are still used in full.

    Examples:
        >>> import simstudy
        >>> def t_interval(data):
        ...     se = data.std(axis=-1, ddof=1) / 5**0.5
        ...     wild = abs(data).max(axis=-1) > 3
        ...     return simstudy.Estimate(data.mean(axis=-1), se=se, df=4, failed={"outlier": wild})
        >>> study = simstudy.Study(
        ...     "t-interval",
        ...     generate=lambda rng, size: rng.normal(size=(size, 5)),
        ...     estimators={"t": t_interval},
        ...     truth=0.0,
        ...     samples=1000,
        ... )
        >>> coverage = simstudy.run(study, workers=0).summary("coverage")
        >>> round(coverage["value"].item(), 1), coverage["failed"].item()
        (94.3, 10)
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
    """Whether `p` holds true or false, as when a test's decision is given in place of its p-value."""
    if isinstance(p, float):
        return False
    if isinstance(p, Mapping):
        return any(map(_is_decision, p.values()))
    values = np.asarray(p)
    if values.dtype.hasobject:  # A row of a DataFrame can mix types in this way.
        return any(isinstance(value, bool | np.bool_) for value in values.flat)
    return values.dtype.kind == "b"


def as_estimate(returned: Any) -> Estimate:
    """Accept estimates alone, `(estimates, variances)`, or an `Estimate`."""
    if isinstance(returned, Estimate):
        return returned
    if not isinstance(returned, tuple):
        return Estimate(returned)
    # A library's named tuple, such as (statistic, pvalue), must not pass for an estimate and its variance.
    fields = getattr(returned, "_fields", None)
    if len(returned) != 2 or (fields and not fields[1].lower().startswith("var")):
        what = f"({', '.join(fields)})" if fields else f"a tuple of {len(returned)}"
        raise WrongReturnError(
            f"returned {what}; return estimates, (estimates, variances), or name each figure, as in "
            "simstudy.Estimate(value, se=..., p=...) or simstudy.Estimate(value, low=..., high=...)"
        )
    return Estimate(*returned)


def figures_in(returned: Any, labels: tuple[str, ...] | None, targets: Sequence[Label]) -> list[Figures]:
    """Split what an estimator returned into the figures of each label and, within a label, of each target.

    `labels` is None for an estimator with a single label, which returns its result directly.
    """
    if labels is None:
        return _by_target(returned, targets) if targets else [_alone(returned)]
    if not isinstance(returned, dict) or returned.keys() != set(labels):
        what = f"the keys {_listed(returned)}" if isinstance(returned, dict) else _kind(returned)
        form = ", ".join(f"{label!r}: Estimate(...)" for label in labels[:4])
        raise WrongReturnError(f"returned {what}; expected a dict with a result for each label: {{{form}}}")
    return [figures for label in labels for figures in figures_in(returned[label], None, targets)]


def flat(estimate: Estimate) -> Figures:
    """The figures that an `Estimate` holds, as one dict."""
    fields = vars(estimate)
    figures: Figures = {name: fields[name] for name in NUMBERS if fields[name] is not None}
    for name in DICTS:
        if type(entries := fields[name]) is not dict and not hasattr(entries, "items"):
            raise WrongReturnError(f"{name} must be a dict, as in Estimate({name}={{'name': ...}})")
        for key, value in entries.items():
            figures[name, str(key)] = value
    return figures


def _alone(returned: Any) -> Figures:
    """The figures of a result for one label and one target."""
    figures = {} if returned is None else flat(as_estimate(returned))
    if isinstance(value := figures.get("value"), dict):
        raise WrongReturnError(
            f"returned a dict with the keys {_listed(value)}. For one result, return "
            "simstudy.Estimate(value, se=..., p=..., scores={...}); for several targets, name them in "
            "truth={...}; for several estimators, give the function a tuple of labels"
        )
    return figures


def _by_target(returned: Any, targets: Sequence[Label]) -> list[Figures]:
    """Split by target either a dict of whole results, or one result whose figures are each by target."""
    if returned is None:
        return [{} for _ in targets]
    if isinstance(returned, dict) and any(isinstance(part, Estimate | tuple) for part in returned.values()):
        _keyed(returned, "value", targets)
        return [_alone(returned[target]) if target in returned else _absent(returned) for target in targets]
    common, keyed = {}, {}
    for key, given in flat(as_estimate(returned)).items():
        if (parts := _keyed(given, key, targets)) is None:
            common[key] = given
        else:
            keyed[key] = parts
    main = [parts for key, parts in keyed.items() if key in _BY_TARGET]
    return [
        _absent(main[0])
        if main and not any(target in parts for parts in main)
        else common | {key: parts[target] for key, parts in keyed.items() if target in parts}
        for target in targets
    ]


def _keyed(given: Any, key: Any, targets: Sequence[Label]) -> Mapping[Any, Any] | None:
    """The values of one figure by target, or None if the same value serves all targets.

    A Series may hold more than the targets, such as a model's nuisance terms. A dict may not.
    """
    if isinstance(given, Mapping):
        parts, wrong = given, not all(label in targets for label in given)
    elif hasattr(type(given), "items") and hasattr(given, "ndim"):
        parts = dict(
            zip(given.index.tolist(), given.tolist(), strict=True) if given.ndim == 1 else given.items()
        )
        wrong = not any(target in parts for target in targets)
        if wrong and key not in _BY_TARGET:
            return None
    elif key in _BY_TARGET:
        raise WrongReturnError(f"returned {_kind(given)} as {key}, but {_expected(targets)}")
    else:
        return None
    if wrong:
        raise WrongReturnError(f"returned the keys {_listed(parts)}, but {_expected(targets)}")
    return parts


def _absent(given: Iterable[Any]) -> Figures:
    """The figures of a target that the estimator left out, which counts as a failure."""
    return {("failed", f"this target was not among those returned: {_listed(given)}"): True}


def _expected(targets: Sequence[Label]) -> str:
    form = ", ".join(f"{target!r}: ..." for target in targets[:3])
    return (
        f"the study's targets are {_listed(targets)}. Give each figure as a dict or Series by target, "
        f"as in simstudy.Estimate({{{form}}}, se={{{form}}})"
    )


def _kind(value: Any) -> str:
    return f"one {type(value).__name__}"


def _listed(keys: Iterable[Any]) -> str:
    texts = [repr(key) for key in keys]
    return ", ".join(texts if len(texts) <= 6 else [*texts[:6], "..."])
