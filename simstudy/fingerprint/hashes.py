"""Take and compare the fingerprints of a study's parts, so that a store never mixes old and new results."""

import dis
import enum
import sys
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from simstudy.fingerprint import code
from simstudy.fingerprint.strict import StrictWalk
from simstudy.fingerprint.walk import Walk, is_pandas


class Likeness(enum.Enum):
    """What two records of a part show."""

    SAME = enum.auto()
    UNSURE = enum.auto()
    """They differ in a way that may not matter, so that only running the part can tell."""
    CHANGED = enum.auto()


def fingerprint(data: Any) -> str:
    """One hash of some data. Stores hold it for attachments and for the files of populations."""
    return Walk().digest(data)


def record_of(part: Any, *, estimator: bool = False) -> dict[str, Any]:
    """What a store records of one part, to learn later whether it has changed. Empty entries are left out.

    "text" reads code as source, and so survives an upgrade of Python. "code" reads it as bytecode, and serves
    when the source cannot be found. `StrictWalk` explains the other entries. For an `estimator`, the name of
    the first parameter does not count.
    """
    walk = StrictWalk(estimator=part if estimator else None)
    record: dict[str, Any] = {"text": walk.digest(part), "state": walk.state_digest()}
    if walk.found_code:
        twin = StrictWalk(by_source=False, estimator=part if estimator else None)
        record |= {"code": twin.digest(part), "code state": twin.state_digest()}
    record |= {"paths": list(walk.paths), "libraries": walk.libraries, "opaque": walk.is_opaque}
    record |= {"remembers": walk.remembers, "foreign": walk.is_foreign, "context": walk.context_digest()}
    return {key: value for key, value in record.items() if value}


def compare(before: Mapping[str, Any], after: Mapping[str, Any]) -> Likeness:
    """Compare a part's record in a store with its record now.

    An edit such as a new annotation may change the text or the bytecode. Only a real change alters both.
    """
    if "text" not in before:
        return _compare_released(before, after)
    has_code = "code" in before and "code" in after

    def differs(by_source: str, by_bytecode: str) -> bool:
        kinds = [by_source, by_bytecode] if has_code else [by_source]
        return all(before.get(kind) != after.get(kind) for kind in kinds)

    has_same_libraries = before.get("libraries") == after.get("libraries")
    if differs("text", "code") or (has_same_libraries and differs("state", "code state")):
        return Likeness.CHANGED
    hints = "text", "code", "state", "context", "paths", "libraries"
    return Likeness.UNSURE if any(before.get(key) != after.get(key) for key in hints) else Likeness.SAME


# Everything below serves only stores of formats 1 and 2. It must keep giving the hashes that they hold.


def fingerprints(part: Any, *, estimator: bool = False, format_1: bool = False) -> dict[str, str]:
    """The hashes "source" and "bytecode" of format 2 and, with `format_1`, the "fingerprint" of that one."""
    walk = Walk(estimator=part if estimator else None)
    hashes = {"source": walk.digest(part)}
    if walk.found_code:
        hashes["bytecode"] = Walk(by_source=False, estimator=part if estimator else None).digest(part)
    if sys.version_info >= (3, 14):
        hashes["source before 3.14"] = _WalkBefore314(estimator=part if estimator else None).digest(part)
    if format_1:
        hashes["fingerprint"] = _format_1_fingerprint(part)
    return hashes


def _compare_released(before: Mapping[str, Any], after: Mapping[str, Any]) -> Likeness:
    """These hashes overlook some edits of users' code, so they never prove such a part the same.

    Format 1's hash overlooks the names of keyword arguments, so it is used only if there is no other.
    """
    kinds = [k for k in ("source", "bytecode") if k in before and k in after] or ["fingerprint"]
    is_as_before = "source" in before and before["source"] == after.get("source before 3.14")
    if not is_as_before and all(k in before and k in after and before[k] != after[k] for k in kinds):
        return Likeness.CHANGED
    return Likeness.UNSURE if after.get("foreign") else Likeness.SAME


_CLASS_BOOKKEEPING = {"__doc__", "__module__", "__dict__", "__weakref__", "__firstlineno__", "_abc_impl"}
_CLASS_BOOKKEEPING |= {"__slotnames__", "__annotations__", "__static_attributes__", "__annotate_func__"}
_CLASS_BOOKKEEPING |= {"__dataclass_fields__", "__dataclass_params__", "__repr__", "__match_args__"}


def _format_1_fingerprint(part: Any) -> str:
    """A part marked `corrects_format_1` was wrong in that release, so its hash is made to differ."""
    return _Format1Walk().digest([part] if hasattr(part, "corrects_format_1") else part)


class _WalkBefore314(Walk):
    """The walk of format 2 as it went before Python 3.14 gave a class a function for its annotations."""

    def _written_in(self, cls: type) -> Iterator[tuple[str, Any]]:
        return (item for item in super()._written_in(cls) if not item[0].startswith("__annotate"))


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
