"""Record why replicates failed, and count them by cause.

While a block is computed, `Failures` notes which replicates raised an exception or gave a warning. These
notes become masks over the replicates, and `count_causes` turns the masks into the `Cause`s of a store.
"""

import contextlib
import math
import re
import sys
import threading
import traceback
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from simstudy.errors import InputError
from simstudy.fingerprint.walk import PACKAGE_FOLDER
from simstudy.study.estimate import WrongReturnError

T = TypeVar("T")

MAX_CAUSES = 20
"""The number of causes that are kept apart for one estimator in one cell. Later ones are pooled."""
_OTHER_MESSAGES = ": other messages"

Effect = Literal["error", "no estimate", "no variance", "no test", "no score", "warned", "noted"]
"""What a cause does to a replicate. The manual's page on measures explains each effect."""
Mask = tuple[Effect, str, np.ndarray]
"""An effect, the text of its cause, and a mask of (sample, response) for the replicates that it affects."""


class CompileError(InputError):
    """Numba cannot compile a user's function for these arguments."""


class CrashError(RuntimeError):
    """A call of the study's code ended its process."""


class NotTriedError(RuntimeError):
    """A call was left out, because those before it all hung or crashed."""


INTOLERABLE = (WrongReturnError, NotTriedError)
"""The exceptions that count as errors even if the study's `tolerate` covers them."""


class Cause(NamedTuple):
    """Something that affected `replicates` replicates, the first of which was `sample`, `response`."""

    effect: Effect
    text: str
    replicates: int
    sample: int
    response: int


class ParsedCause(NamedTuple):
    """What the text of a cause says about the exception behind it."""

    text: str
    exception: str
    """The name of the exception's class. For a cause that is no exception, it is some other text."""
    from_user_code: bool
    """Whether the exception passed through the user's code, and was not raised by simstudy alone."""


class Failures:
    """The exceptions and warnings of one block, each with the flat positions of its replicates."""

    def __init__(self, tolerated: tuple[type[Exception], ...], log: "WarningLog") -> None:
        self._tolerated, self.log = tolerated, log
        self._found: dict[tuple[Effect, str], list[int | slice]] = defaultdict(list)

    def raised(self, error: Exception, at: int | slice) -> None:
        """Record an exception: as a failed replicate if the study tolerates it, and otherwise as an error."""
        expected = isinstance(error, self._tolerated) and not isinstance(error, INTOLERABLE)
        self._found["no estimate" if expected else "error", describe(error)].append(at)

    def collect_warnings(self, at: int | slice, source: str = "") -> None:
        """Charge the log's new warnings to the replicates `at`. `source` is appended to their category."""
        for category in self.log.take():
            self._found["warned", category + source].append(at)

    def masks(self, shape: tuple[int, int], rows: slice) -> tuple[Mask, ...]:
        """A mask for each cause, over `rows` of a block of this `shape`."""
        masks = []
        for (effect, text), places in self._found.items():
            mask = np.zeros(math.prod(shape), bool)
            for place in places:
                mask[place] = True
            masks.append((effect, text, mask.reshape(shape)[rows]))
        return tuple(masks)


def count_causes(masks: Iterable[Mask], first: int) -> list[Cause]:
    """The causes in masks whose first sample is number `first`, in the order in which they arose."""
    causes = []
    for effect, text, mask in masks:
        if count := np.count_nonzero(mask):
            sample, response = divmod(int(mask.argmax()), mask.shape[1])
            causes.append(Cause(effect, text, int(count), first + sample, response))
    return merge_causes(sorted(causes, key=lambda cause: (cause.sample, cause.response, *cause[:2])))


def merge_causes(causes: Iterable[Cause], limit: int | None = None) -> list[Cause]:
    """Add up equal causes, given in the order in which they arose, and pool those beyond `limit`."""
    merged: dict[tuple[str, str], Cause] = {}
    for cause in causes:
        if limit is not None and len(merged) >= limit and cause[:2] not in merged:
            cause = cause._replace(text=_pooled(cause))
        earlier = merged.get(cause[:2], cause._replace(replicates=0))
        merged[cause[:2]] = earlier._replace(replicates=earlier.replicates + cause.replicates)
    return list(merged.values())


def _pooled(cause: Cause) -> str:
    """The text under which a cause is pooled. An exception keeps its class, which may be tolerated later."""
    parsed = parse_cause(cause.text)
    is_exception = parsed.from_user_code and cause.effect in ("error", "no estimate")
    return parsed.exception + _OTHER_MESSAGES if is_exception else "other causes"


def parse_cause(text: str) -> ParsedCause:
    """Split the text of a cause into fields. No other code may look inside that text.

    A store holds an exception only as the line that `describe` writes, such as
    `ValueError: no donors (in impute, line 12)`.
    """
    from_user_code = re.search(r" \(in .+, line \w+\)$", text) or text.endswith(_OTHER_MESSAGES)
    return ParsedCause(text, text.partition(":")[0], bool(from_user_code))


def describe(error: BaseException) -> str:
    """An exception in one line, with the outermost function and line outside simstudy that it came from."""
    frames = [(frame.f_code, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    outside = (pair for pair in frames if not Path(pair[0].co_filename).is_relative_to(PACKAGE_FOLDER))
    where = next((f" (in {code.co_name}, line {line})" for code, line in outside), "")
    return " ".join(f"{type(error).__name__}: {error}".split())[:400] + where


class WarningLog:
    """The warnings that a study's code has given in one thread."""

    def __init__(self) -> None:
        self.new: set[str] = set()
        """The names of the categories since the last `take`."""
        self.messages: dict[str, str] = {}
        """The first message of each category."""

    def take(self) -> set[str]:
        """Return the new categories, and clear them."""
        taken, self.new = self.new, set()
        return taken


_NEVER_LOGGED = (ResourceWarning, ImportWarning)
_HIDDEN_BY_DEFAULT = (*_NEVER_LOGGED, DeprecationWarning, PendingDeprecationWarning)


class _WarningHook:
    """Sends each thread's warnings to its own log.

    Python's warning filters apply to the whole process, so tasks in several threads must share one hook.
    The warnings of threads without a log are shown as usual.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._logs: dict[int, WarningLog] = {}
        self._undo = contextlib.ExitStack()

    def logging(self, action: Callable[[WarningLog], T]) -> T:
        """Do `action`, while this thread's warnings go into the log that it is given, and are not shown."""
        with self._lock:
            if not self._logs:
                self._undo.enter_context(warnings.catch_warnings(action="always"))
                self._show, warnings.showwarning = warnings.showwarning, self._receive
            log = self._logs[threading.get_ident()] = WarningLog()
        try:
            return action(log)
        finally:
            with self._lock:
                del self._logs[threading.get_ident()]
                if not self._logs:
                    self._undo.close()

    def _receive(self, message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        log = self._logs.get(threading.get_ident())
        if log is None:
            if not issubclass(category, _HIDDEN_BY_DEFAULT):
                self._show(message, category, *place, **more)
        elif not issubclass(category, _NEVER_LOGGED) and not _is_importing():
            log.new.add(category.__name__)
            log.messages.setdefault(category.__name__, " ".join(str(message).split())[:200])


logging_warnings = _WarningHook().logging


def _is_importing() -> bool:
    """Whether the logged action is importing a module.

    An import warns once on each worker, which says nothing about the replicate. The search stops at
    `logging_warnings`, since the whole run may itself take place during an import.
    """
    frame: Any = sys._getframe()
    while frame and frame.f_code is not _WarningHook.logging.__code__:
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return True
        frame = frame.f_back
    return False
