"""Fingerprints of a study's parts, which keep results of changed code or data out of a store."""

import dis
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from simstudy.fingerprint import code
from simstudy.fingerprint.walk import Walk, is_pandas, named_globals

_CLASS_BOOKKEEPING = {"__doc__", "__module__", "__dict__", "__weakref__", "__firstlineno__", "_abc_impl"}
_CLASS_BOOKKEEPING |= {"__slotnames__", "__annotations__", "__static_attributes__", "__annotate_func__"}
_CLASS_BOOKKEEPING |= {"__dataclass_fields__", "__dataclass_params__", "__repr__", "__match_args__"}


def fingerprint(part: Any) -> str:
    """A hash of a part's parameters, data and code."""
    return Walk().digest(part)


def fingerprints(part: Any, *, estimator: bool = False, format_1: bool = False) -> dict[str, str]:
    """A hash that reads code as source, which outlasts a version of Python, and one that needs no source."""
    walk = Walk(estimator=part if estimator else None)
    hashes = {"source": walk.digest(part)}
    if walk.code:
        hashes["bytecode"] = Walk(by_source=False, estimator=part if estimator else None).digest(part)
    if format_1:  # a part that the release got wrong must not match what it stored
        hashes["fingerprint"] = _Format1Walk().digest([part] if hasattr(part, "corrects_format_1") else part)
    return hashes


def differ(before: Mapping[str, Any], after: Mapping[str, Any]) -> bool:
    """Format 1's hash misses the names of keywords, so it is the last resort."""
    kinds = [k for k in ("source", "bytecode") if k in before and k in after] or ["fingerprint"]
    return all(kind in before and kind in after and before[kind] != after[kind] for kind in kinds)


class _Format1Walk(Walk):
    """How stores of format 1 took their fingerprints."""

    def _scalar(self, value: Any) -> Any:
        return value

    def _contents(self, value: Any) -> Any:
        if not isinstance(value, CodeType):
            return super()._contents(value)
        steps = [step for step in dis.get_instructions(value) if step.opname not in ("NOP", "EXTENDED_ARG")]
        position = {step.offset: index for index, step in enumerate(steps)}
        jumps = {*dis.hasjrel, *dis.hasjabs}
        operands = [position.get(step.argval) if step.opcode in jumps else step.argval for step in steps]
        return [value.co_varnames, [step.opname for step in steps], operands]

    def _code(self, function: FunctionType, closure: list[Any]) -> tuple[Any, list[Any], list[str]]:
        found = named_globals(function, code.global_names(function.__code__))
        names = dict.fromkeys(name for part in code.nested(function.__code__) for name in part.co_names)
        return function.__code__, [*found, *closure], list(names)

    def _written_in(self, cls: type) -> Iterator[tuple[str, Any]]:
        return (item for item in self._attributes(cls).items() if item[0] not in _CLASS_BOOKKEEPING)

    def _instance(self, value: Any) -> Any:
        if is_pandas(value):
            return [[axis.tolist() for axis in value.axes], value.to_numpy()]
        return "NumPy's global generator" if value is np.random.mtrand._rand else self._reduced(value)
