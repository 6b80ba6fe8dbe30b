"""Find what is wrong with a study before any work is done.

Each `*_faults` function yields one message for each fault, so that a user can mend them all at once.
"""

import inspect
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from types import CodeType, NoneType
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.errors import InputError, refuse, unknown
from simstudy.fingerprint.walk import Walk, is_built_in
from simstudy.study.arguments import OFFERED, OPTIONAL, ByName, PerReplicate
from simstudy.study.conditions import confused_factors
from simstudy.study.labels import Label, label_key, tidy
from simstudy.study.mcse import Precision
from simstudy.study.measures import MEASURES, Catalogue

if TYPE_CHECKING:
    from simstudy.study.study import Study

MAX_CELLS = 1_000_000
MAX_RESULTS = 10_000_000
MAX_SAMPLES = 1_000_000_000
MAX_RESPONSES = 10_000

PLAIN: dict[str, Any] = {
    **dict.fromkeys(("exclude", "null", "prepare"), NoneType),
    "truth": (Real, Mapping, NoneType),
    "block": Real,
}
"""For each argument that need not be a function, the types that it may have instead."""

_RESERVED = {name for names in OFFERED.values() for name in names} | {
    *("estimator", "measure", "value", "mcse", "replicates", "failed", "cells", "complete", "deviation"),
    *("sample", "response", "group", "part", "statistic", "sums", "samples_done", "causes", "attachments"),
    *("effect", "cause"),
}
"""Names that a factor cannot have, since arguments, stores or tables already use them."""


def check(study: "Study") -> None:
    """Raise a study's faults in one error.

    There are three rounds, since each needs the one before to have passed: the containers, their contents,
    and the size of the study.
    """
    refuse(_container_faults(study))
    refuse(
        [
            *_factor_faults(study),
            *_target_faults(study),
            *_function_faults(study),
            *_number_faults(study),
            *setting_faults(vars(study)),
        ]
    )
    refuse(_size_faults(study))


def check_one_call(label: Any, estimator: Any, seed: Any, confidence: Any) -> None:
    """Check an estimator that is called outside a study, and raise the faults that a study would."""
    if not _is_name(label, several=False):
        raise InputError("estimators must be a dict whose keys are names, such as {'name': ...}.")
    faults = _signature_faults("estimator", f"estimator {label!r}", estimator, factors=())
    refuse([*faults, *_seed_and_confidence_faults(seed, confidence)])


def doubts(study: "Study") -> Iterator[str]:
    """Warnings about what is allowed, but is probably a mistake."""
    bound = [study.bind(role, f) for role, _, f in study.functions() if role not in ("exclude", "null")]
    taken = {name for function in bound for name in function.names}
    spare = list(dict.fromkeys(name for function in bound for name in function.left_alone))
    for factor in study.factors:
        if factor not in taken and "streams" not in taken:
            hint = f" Should {' or '.join(f'`{name}`' for name in spare[:3])} be renamed?" if spare else ""
            yield f"No function takes the factor `{factor}`, so its levels differ only by chance.{hint}"
    for name, measure in study.measures.items():
        for factor in sorted(study.bind("measure", measure).names & study.factors.keys()):
            if factor in OPTIONAL["measure"]:
                yield (
                    f"The measure {name!r} asks for `{factor}`, and gets the level of the factor `{factor}`, "
                    f"not each replicate's {factor}. Rename the factor."
                )
    yield from _condition_doubts(study)


def _condition_doubts(study: "Study") -> Iterator[str]:
    """Warn where `null` or `exclude` compares a factor with something that it is never given."""
    targets = {"target": study.target_labels} if study.target_labels else {}
    as_text = {name: [label_key(tidy(label)) for label in labels] for name, labels in study.labels.items()}
    for role, given, other, what in (
        ("null", study.levels, study.labels, "value"),
        ("exclude", study.labels, study.levels, "label"),
    ):
        if (function := getattr(study, role)) is None:
            continue
        condition, grid = study.bind(role, function), given | targets if role == "null" else given
        confused = (
            name for instead in (other, as_text) for name in confused_factors(condition, grid, instead)
        )
        for name in dict.fromkeys(confused):
            yield (
                f"`{role}` is never decided by the factor `{name}`. It gets each level's {what}, such as "
                f"{given[name][0]!r:.60}, and seems to compare it with something else. "
                f"Compare it with a {what}."
            )


def _container_faults(study: "Study") -> Iterator[str]:
    for name in ("factors", "estimators", "measures", "groups"):
        value = getattr(study, name)
        if not isinstance(value, Mapping) or not all(_is_name(key, name == "estimators") for key in value):
            raise InputError(f"{name} must be a dict whose keys are names, such as {{'name': ...}}.")
    for name, levels in study.factors.items():
        if not _is_levels(levels):
            yield f"factor {name!r} must be a list of levels, or a dict from labels to values."
        yield from length_faults(f"factor {name!r}", levels)
    for name in ("targets", "same_data"):
        yield from length_faults(name, getattr(study, name))
    if study.targets is not None and not _is_levels(study.targets):
        yield "targets must be a list of labels, such as ['const', 'x']."
    if not _is_levels(study.same_data):
        yield "same_data must be a list of factors, such as ['trim']."
    kinds: Any = study.tolerate
    if not (_is_levels(kinds) and all(isinstance(k, type) and issubclass(k, Exception) for k in kinds)):
        yield "tolerate must be classes of exceptions, such as (np.linalg.LinAlgError,)."


def length_faults(what: str, levels: Any) -> Iterator[str]:
    """Refuse too many levels without listing them, which for a long `range` could take all the memory."""
    if _is_levels(levels) and (levels[MAX_CELLS:] if isinstance(levels, range) else len(levels) > MAX_CELLS):
        yield f"{what} has too many levels, over the limit of {MAX_CELLS:,} cells. Give fewer."


def _is_name(key: Any, several: bool) -> bool:
    """Whether `key` is a name or, if `several` are allowed, a tuple of names."""
    names = key if several and isinstance(key, tuple) and key else [key]
    return all(isinstance(name, str) and name for name in names)


def _is_levels(value: Any) -> bool:
    return isinstance(value, Sequence | Mapping | np.ndarray) and not isinstance(value, str)


def is_factor_name(name: object) -> bool:
    """Whether a factor or group may have this name: an identifier that simstudy does not use itself."""
    return (
        isinstance(name, str) and name.isidentifier() and not name.startswith("__") and name not in _RESERVED
    )


def _factor_faults(study: "Study") -> Iterator[str]:
    for name in [*study.factors, *study.groups]:
        if not is_factor_name(name):
            yield (
                f"{name!r} cannot name a factor or group: it is reserved, or is not a valid name in Python. "
                "Rename it."
            )
    for name, labels in study.labels.items():
        yield from _label_faults(f"factor {name!r}", labels)
    for name in study.same_data:
        if name not in study.factors:
            yield f"same_data: {unknown('factor', name, study.factors)}"
    dimensions = study.labels | study.columns
    for name, (factor, groups) in study.groups.items():
        if name in study.factors:
            yield f"{name!r} is both a factor and a group. Rename one."
        if not dimensions.get(factor):
            yield f"group {name!r}: {unknown('factor', factor, dimensions)}"
        elif missing := [str(label) for label in dimensions[factor] if label not in groups]:
            yield f"group {name!r} has no value for {factor} {', '.join(missing)}. Give each one."


def _target_faults(study: "Study") -> Iterator[str]:
    if study.target_labels or isinstance(study.truth, Mapping):
        yield from _label_faults("the dimension target", study.target_labels)
        if "target" in study.factors or "target" in study.groups:
            yield "a study with several targets cannot also have a factor or group `target`. Rename it."
    if isinstance(study.truth, Mapping):
        if missing := [str(label) for label in study.target_labels if label not in study.truth]:
            yield f"truth has no value for {', '.join(missing)}. Give each target one."
    elif study.target_labels and isinstance(study.truth, Real):
        yield "with several targets, truth must be a dict with a number for each."


def _function_faults(study: "Study") -> Iterator[str]:
    if not study.estimators:
        yield "the study has no estimators. Give at least one."
    for label in {label for label in study.estimator_labels if study.estimator_labels.count(label) > 1}:
        yield f"two estimators have the label {label!r}. Rename one."
    for name, measure in study.measures.items():
        if study.truth is None and callable(measure) and "truth" in study.bind("measure", measure).names:
            yield f"measure {name!r} takes the truth, and the study has none. Give it `truth`."
    for name in study.measures.keys() & MEASURES.keys():
        yield f"measure {name!r} is built in. Give yours another name."
    yield from _overridden_defaults(study)
    for role, title, function in study.functions():
        yield from _signature_faults(role, title, function, study.factors)


def _signature_faults(role: str, title: str, function: Any, factors: Collection[str]) -> Iterator[str]:
    if not callable(function):
        yield f"{title} must be a function, not {function!r}."
        return
    bound = ByName(role, function, factors)
    for parameter in bound.unmet:
        yield f"{title} takes an {unknown('argument', parameter, bound.offered)}"
    if bound.looped and role not in ("generate", "estimator", "truth"):
        yield f"{title} cannot be per_replicate: only generators, estimators and the truth can."
    if role == "generate" and not (bound.names & {"rng", "streams", "setting"} or bound.optional):
        yield "generate must take `rng` and draw from it, or the study cannot be reproduced."


def _overridden_defaults(study: "Study") -> Iterator[str]:
    """Refuse estimators that a factor would make identical.

    Estimators that are made in a loop, as `lambda data, n=n: ...`, differ only in the default of `n`. If `n`
    is also a factor, the cell's level replaces all these defaults.
    """
    defaults: dict[tuple[CodeType, str], set[int]] = {}
    for estimator in study.estimators.values():
        if inspect.isfunction(function := getattr(estimator, "function", estimator)):
            for name, parameter in inspect.signature(function).parameters.items():
                if name in study.factors:
                    defaults.setdefault((function.__code__, name), set()).add(id(parameter.default))
    for (_, name), values in defaults.items():
        if len(values) > 1:
            yield f"the factor {name!r} would replace the estimators' own defaults of {name}. Rename one."


def _number_faults(study: "Study") -> Iterator[str]:
    if not callable(study.block):
        yield from count_faults("block", study.block, 1, 1_000_000)
    if isinstance(study.truth, Real | Mapping):
        for value in study.truth.values() if isinstance(study.truth, Mapping) else [study.truth]:
            if not (isinstance(value, Real) and math.isfinite(value)):
                yield f"truth must be finite, not {value!r:.60}. If it varies, give one function."


def _size_faults(study: "Study") -> Iterator[str]:
    cells, columns = math.prod(study.shape), math.prod(map(len, study.columns.values()))
    if cells > MAX_CELLS or cells * columns > MAX_RESULTS:
        yield (
            f"{cells:,} cells × {columns} estimators is over the limit of {MAX_CELLS:,} "
            f"cells or {MAX_RESULTS:,} cells × estimators. Split the study."
        )
    elif not study.included.any():
        yield "exclude leaves no cell. It must be true only for the combinations to leave out."


def setting_faults(settings: Mapping[str, Any]) -> Iterator[str]:
    """The faults in the settings that a `Study` shares with a study file, given by name."""
    name, samples, confidence = settings["name"], settings["samples"], settings["confidence"]
    if not isinstance(name, str) or not name.strip():
        yield "the study needs a name."
    yield from count_faults("samples", samples, 1, MAX_SAMPLES)
    yield from count_faults("responses_per_sample", settings["responses_per_sample"], 1, MAX_RESPONSES)
    yield from _seed_and_confidence_faults(settings["seed"], confidence)
    if settings["keep"] not in ("first", "all", "none"):
        yield unknown("value of keep", settings["keep"], ("first", "all", "none"))
    if settings.get("keep_samples") is not None:
        yield from count_faults("keep_samples", settings["keep_samples"], 1, MAX_SAMPLES)
    if settings.get("alpha") is not None:
        yield from _level_faults("alpha", settings["alpha"], example=0.05)
    if settings["precision"] is not None:
        yield from _precision_faults(settings)


def _seed_and_confidence_faults(seed: Any, confidence: Any) -> Iterator[str]:
    yield from count_faults("seed", seed, 0, 2**64)
    yield from _level_faults("confidence", confidence, example=0.95)


def _level_faults(name: str, level: Any, example: float) -> Iterator[str]:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        yield f"{name} must lie between 0 and 1, such as {example}, not {level!r}."


def _precision_faults(settings: Mapping[str, Any]) -> Iterator[str]:
    precision, minimum = settings["precision"], settings["samples"]
    if not (isinstance(precision, Precision) and isinstance(precision.mcse, Mapping) and precision.mcse):
        yield "precision must name a bound, as in Precision({'coverage': 0.2}, max_samples=100_000)."
        return
    least = minimum if isinstance(minimum, int) else 1
    yield from count_faults("precision: max_samples", precision.max_samples, least, MAX_SAMPLES)
    has_truth, has_null = settings.get("truth", 0) is not None, settings.get("null") is not None
    known = Catalogue(0.05, settings.get("measures", ()), (), has_truth, has_null).from_sums
    for name, bound in precision.mcse.items():
        if name not in known and not may_return_scores(settings.get("estimators", {})):
            yield f"precision: {unknown('measure', name, known)}"
        if not (isinstance(bound, Real) and float(bound) > 0):
            yield f"precision: the bound for {name} must be a positive number, not {bound!r}."


def may_return_scores(estimators: Mapping[Any, Any]) -> bool:
    """Whether any estimator is, or holds, a function that is not simstudy's own. Ours return no scores.

    The names of scores are known only once the estimators have run. So a study with such an estimator may
    name a measure that is still unknown, and that name is checked against the results.
    """
    return any(
        isinstance(f, PerReplicate) or not is_built_in(f) or Walk(trust_revisions=False).through(f).found_code
        for f in estimators.values()
        if callable(f)
    )


def count_faults(name: str, value: Any, least: int, most: int) -> Iterator[str]:
    """Yield a fault unless `value` is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        yield f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}."


def _label_faults(what: str, labels: Iterable[Any]) -> Iterator[str]:
    seen: set[str] = set()
    for label in labels:
        if not isinstance(label, Label) or label != label or label == "":
            yield (
                f"{what}: level {label!r} is neither a number nor text. "
                "Give the levels as a dict from labels to values."
            )
        elif label_key(label) in seen:
            yield f"{what} has the level {label!r} twice. Remove one."
        seen.add(label_key(label))
    if not seen:
        yield f"{what} has no levels. Give at least one."
