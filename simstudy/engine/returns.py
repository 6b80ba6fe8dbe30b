"""Taking what an estimator returned apart, into the figures of each of its labels and each target."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from simstudy.study.estimate import Estimate, WrongReturnError, as_estimate
from simstudy.study.labels import Label

Figures = dict[Any, Any]
"""The fields of an `Estimate` that were given. An entry of one of its dicts has the key (field, name)."""

NUMBERS = ("value", "variance", "low", "high", "se", "df", "p")
DICTS = ("scores", "failed", "no_variance", "noted")
_BY_TARGET = set(NUMBERS) - {"df"}


def figures_in(returned: Any, labels: tuple[str, ...] | None, targets: Sequence[Label]) -> list[Figures]:
    """One entry for each label and, within it, each target. Without `labels` the estimator stands alone."""
    if labels is None:
        return _by_target(returned, targets) if targets else [_alone(returned)]
    if (
        not isinstance(returned, dict)
        or len(returned) != len(labels)
        or not all(map(returned.__contains__, labels))
    ):
        what = f"the keys {_listed(returned)}" if isinstance(returned, dict) else _kind(returned)
        form = ", ".join(f"{label!r}: Estimate(...)" for label in labels[:4])
        raise WrongReturnError(f"returned {what}; expected a dict with a result for each label: {{{form}}}")
    return [figures for label in labels for figures in figures_in(returned[label], None, targets)]


def flat(estimate: Estimate) -> Figures:
    fields = vars(estimate)
    figures: Figures = {name: fields[name] for name in NUMBERS if fields[name] is not None}
    for name in DICTS:
        if type(entries := fields[name]) is not dict and not hasattr(entries, "items"):
            raise WrongReturnError(f"{name} must be a dict, as in Estimate({name}={{'name': ...}})")
        for key, value in entries.items():
            figures[name, str(key)] = value
    return figures


def _alone(returned: Any) -> Figures:
    figures = {} if returned is None else flat(as_estimate(returned))
    if isinstance(value := figures.get("value"), dict):
        raise WrongReturnError(
            f"returned a dict with the keys {_listed(value)}. For one result, return "
            "simstudy.Estimate(value, se=..., p=..., scores={...}); for several targets, name them in "
            "truth={...}; for several estimators, give the function a tuple of labels"
        )
    return figures


def _by_target(returned: Any, targets: Sequence[Label]) -> list[Figures]:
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
    """A library's Series may hold more than the targets, such as nuisance terms. A dict may not."""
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
    return ", ".join(texts[:6]) + ", ..." * (len(texts) > 6)
