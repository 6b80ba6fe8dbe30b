"""What befell replicates, counted by cause.

Hearing the warnings that a study's code gives, thread by thread.

The exceptions and warnings of a study's code, replicate by replicate.
"""

import contextlib
import math
import sys
import threading
import traceback
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from simstudy.engine.calls.watch import NotTriedError
from simstudy.study.estimate import WrongReturnError

MAX_CAUSES = 20
"""Causes kept apart for one estimator in one cell. Later ones are pooled."""

Effect = Literal["error", "no estimate", "no variance", "no test", "no score", "warned", "noted"]
Mask = tuple[Effect, str, np.ndarray]
"""An effect, its cause, and the replicates that it befell."""

_PACKAGE = Path(__file__).parents[1]


class Cause(NamedTuple):
    """Something that befell `replicates` replicates, first at `sample` and `response`."""

    effect: Effect
    text: str
    replicates: int
    sample: int
    response: int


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
            cause = cause._replace(text="other causes")
        earlier = merged.get(cause[:2], cause._replace(replicates=0))
        merged[cause[:2]] = earlier._replace(replicates=earlier.replicates + cause.replicates)
    return list(merged.values())


def describe(error: BaseException) -> str:
    """An exception in one line, with the place where it left the user's code."""
    frames = [(frame.f_code, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    outside = ((code, line) for code, line in frames if not Path(code.co_filename).is_relative_to(_PACKAGE))
    where = next((f" (in {code.co_name}, line {line})" for code, line in outside), "")
    return " ".join(f"{type(error).__name__}: {error}".split())[:400] + where


_UNHEARD = (ResourceWarning, ImportWarning)
_HIDDEN_BY_DEFAULT = (*_UNHEARD, DeprecationWarning, PendingDeprecationWarning)


class WarningLog:
    def __init__(self) -> None:
        self.new: set[str] = set()
        """The categories since the last `take`."""
        self.messages: dict[str, str] = {}
        """The first of each category."""

    def take(self) -> set[str]:
        taken, self.new = self.new, set()
        return taken


class _Ear:
    """Python's filters are process-wide, so tasks in several threads share one hook."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._listeners: dict[int, WarningLog] = {}
        self._undo = contextlib.ExitStack()

    @contextlib.contextmanager
    def listening(self) -> Iterator[WarningLog]:
        with self._lock:
            if not self._listeners:
                self._undo.enter_context(warnings.catch_warnings(action="always"))
                self._show, warnings.showwarning = warnings.showwarning, self._hear
            heard = self._listeners[threading.get_ident()] = WarningLog()
        try:
            yield heard
        finally:
            with self._lock:
                del self._listeners[threading.get_ident()]
                if not self._listeners:
                    self._undo.close()

    def _hear(self, message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        heard = self._listeners.get(threading.get_ident())
        if heard is None:
            if not issubclass(category, _HIDDEN_BY_DEFAULT):
                self._show(message, category, *place, **more)
        elif not issubclass(category, _UNHEARD) and not _is_importing():
            heard.new.add(category.__name__)
            heard.messages.setdefault(category.__name__, " ".join(str(message).split())[:200])


def _is_importing() -> bool:
    """An import warns once on each worker, which says nothing of the replicate."""
    frame: Any = sys._getframe()
    while frame and frame.f_globals.get("__name__") != "simstudy.engine.calls.context":
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return True
        frame = frame.f_back
    return False


listening = _Ear().listening


INTOLERABLE = (WrongReturnError, NotTriedError)


class Failures:
    """Exceptions and warnings, each with the flat positions in the block that it befell."""

    def __init__(self, tolerated: tuple[type[Exception], ...], heard: WarningLog) -> None:
        self._tolerated, self._heard = tolerated, heard
        self._found: dict[tuple[Effect, str], list[int | slice]] = defaultdict(list)

    def raised(self, error: Exception, at: int | slice) -> None:
        expected = isinstance(error, self._tolerated) and not isinstance(error, INTOLERABLE)
        self._found["no estimate" if expected else "error", describe(error)].append(at)

    def listen(self, at: int | slice, source: str = "") -> None:
        for category in self._heard.take():
            self._found["warned", category + source].append(at)

    def masks(self, shape: tuple[int, int], rows: slice) -> tuple[Mask, ...]:
        masks = []
        for (effect, text), places in self._found.items():
            mask = np.zeros(math.prod(shape), bool)
            for place in places:
                mask[place] = True
            masks.append((effect, text, mask.reshape(shape)[rows]))
        return tuple(masks)
