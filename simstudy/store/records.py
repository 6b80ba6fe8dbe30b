"""What a store records of each part of its study: fingerprints, and a description."""

import dataclasses
import inspect
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from simstudy.fingerprint.hashes import fingerprints, record_of
from simstudy.fingerprint.walk import settings_of
from simstudy.study.arguments import Compiled, PerReplicate
from simstudy.study.labels import label_key
from simstudy.study.study import Study, labels_in

WHOLE_STUDY = ""
"""The place of the parts on which every result depends.

A part is identified by a place and a key. The other places are the store's dimensions, and "measure".
"""
SETTINGS = ("seed", "responses_per_sample", "keep", "confidence", "same_data", "factors")
"""The parts of the whole study that are plain values. A change of one can never be accepted."""
CODE = ("generate", "prepare", "truth", "block")
"""The parts of the whole study that may be functions."""
ALL_MEASURES = "measures"
"""The key of the one record that format 1 has for all the study's own measures together."""

Record = dict[str, Any]
Parts = dict[str, dict[str, Record]]
"""Records by place, and then by key."""


def parts_of(study: Study, format_2: bool = False, format_1: Collection[str] | None = None) -> Parts:
    """Return the record of every part of a study.

    To compare the study with records of an older format, it needs that format's fingerprints too. Ask for
    them with `format_2`, or by passing the store's own measures as `format_1`.
    """
    whole = {name: getattr(study, name) for name in (*SETTINGS, *CODE)}
    whole |= {"factors": sorted(study.factors), "same_data": sorted(study.same_data)}
    by_label = {name: levels if isinstance(levels, Mapping) else {} for name, levels in study.factors.items()}
    if study.target_labels:
        by_label["target"] = study.targets if isinstance(study.targets, Mapping) else {}
    if isinstance(study.truth, Mapping):
        whole["truth"], by_label["target"] = "a number for each target", study.truth
    if format_1 is not None:
        whole[ALL_MEASURES] = {name: study.measures.get(name) for name in format_1}
    older = {"format_1": format_1 is not None} if format_2 or format_1 is not None else None
    parts = {
        place: {label_key(label): _record(part, older) for label, part in members.items()}
        for place, members in {WHOLE_STUDY: whole, **by_label, "measure": study.measures}.items()
    }
    parts[WHOLE_STUDY]["prepare"]["pooled_factor"] = getattr(study.prepare, "pooled_factor", None)
    records = {key: _record(part, older, estimator=True) for key, part in study.estimators.items()}
    return parts | {
        "estimator": {label: record for key, record in records.items() for label in labels_in(key)}
    }


def _record(part: Any, older: dict[str, bool] | None, estimator: bool = False) -> Record:
    """Return a part's fingerprints and description.

    An estimator that needs the truth is marked as a yardstick: reports show it, but do not recommend it.
    """
    yardstick = {"yardstick": True} if getattr(part, "needs_truth", False) is True else {}
    hashes = {} if older is None else fingerprints(part, estimator=estimator, **older)
    return {**record_of(part, estimator=estimator), **hashes, "description": _describe(part), **yardstick}


def _describe(part: Any) -> str:
    """Describe a part as nearly as possible in the form in which its author wrote it."""
    if isinstance(part, PerReplicate | Compiled):
        return _describe(part.function)
    if isinstance(own := getattr(part, "description", None), str) and own:
        return own
    if isinstance(part, np.ndarray):
        return f"{part.size:,} values"
    if type(part).__module__.startswith("scipy.stats") and hasattr(part, "dist"):  # a frozen distribution
        settings = [*map(_describe, part.args), *(f"{k}={_describe(v)}" for k, v in part.kwds.items())]
        return f"{part.dist.name}({', '.join(settings)})"
    if isinstance(part, Mapping):
        return "{" + ", ".join(f"{key!r}: {_describe(value)}" for key, value in part.items()) + "}"
    if dataclasses.is_dataclass(part) and not isinstance(part, type):
        settings = [f"{name}={_describe(value)}" for name, value in settings_of(part).items()]
        return f"{getattr(part, 'kind', '') or type(part).__name__}({', '.join(settings)})"
    if inspect.isfunction(part) and not str(part.__module__).startswith(("simstudy.", "numpy", "scipy")):
        try:
            return inspect.getsource(part).strip()
        except OSError:
            pass
    text = getattr(part, "__qualname__", None) or repr(part.item() if isinstance(part, np.generic) else part)
    return type(part).__name__ if " at 0x" in text else text[:500]
