"""Take and compare the fingerprints of a study's parts, so that a store never mixes old and new results."""

import dis
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from simstudy.fingerprint import code
from simstudy.fingerprint.walk import Walk, is_pandas


def fingerprint(part: Any) -> str:
    """A hash of a part's parameters, data and code."""
    return Walk().digest(part)


def fingerprints(part: Any, *, estimator: bool = False, format_1: bool = False) -> dict[str, str]:
    """The hashes that a store records for one part, by their kind.

    "source" reads code as source, and so survives an upgrade of Python. A part with code of the user's also
    gets "bytecode", which serves when the source cannot be found. With `format_1`, "fingerprint" is the hash
    that a store of that format holds. For an `estimator`, the name of the first parameter does not count.
    """
    walk = Walk(estimator=part if estimator else None)
    hashes = {"source": walk.digest(part)}
    if walk.found_code:
        hashes["bytecode"] = Walk(by_source=False, estimator=part if estimator else None).digest(part)
    if format_1:
        hashes["fingerprint"] = _format_1_fingerprint(part)
    return hashes


def differ(before: Mapping[str, Any], after: Mapping[str, Any]) -> bool:
    """Whether a part has changed, which it has if the hashes of every kind that both records hold differ.

    Format 1's hash overlooks the names of keyword arguments, so it is used only if there is no other.
    """
    kinds = [k for k in ("source", "bytecode") if k in before and k in after] or ["fingerprint"]
    return all(kind in before and kind in after and before[kind] != after[kind] for kind in kinds)


# Everything below serves only stores of format 1. It must keep giving the hashes that they hold.

_CLASS_BOOKKEEPING = {"__doc__", "__module__", "__dict__", "__weakref__", "__firstlineno__", "_abc_impl"}
_CLASS_BOOKKEEPING |= {"__slotnames__", "__annotations__", "__static_attributes__", "__annotate_func__"}
_CLASS_BOOKKEEPING |= {"__dataclass_fields__", "__dataclass_params__", "__repr__", "__match_args__"}


def _format_1_fingerprint(part: Any) -> str:
    """A part marked `corrects_format_1` was wrong in that release, so its hash is made to differ."""
    return _Format1Walk().digest([part] if hasattr(part, "corrects_format_1") else part)


class _Format1Walk(Walk):
    """The walk of format 1, which reads code as bytecode and counts the names of local variables."""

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
        found = code.named_globals(function, code.global_names(function.__code__))
        names = dict.fromkeys(name for part in code.nested(function.__code__) for name in part.co_names)
        return function.__code__, [*found, *closure], list(names)

    def _written_in(self, cls: type) -> Iterator[tuple[str, Any]]:
        return (item for item in self._attributes(cls).items() if item[0] not in _CLASS_BOOKKEEPING)

    def _instance(self, value: Any) -> Any:
        if is_pandas(value):
            return [[axis.tolist() for axis in value.axes], value.to_numpy()]
        return "NumPy's global generator" if value is np.random.mtrand._rand else self._reduced(value)
