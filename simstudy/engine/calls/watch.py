"""Knowing which of a study's calls is under way, so that one that never returns can be named."""

import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

Call = Callable[..., Any]
"""Takes its number, and any data."""


class NotTriedError(RuntimeError):
    """A call was left out, because those before it all hung or crashed. No study can tolerate that."""


class Place(NamedTuple):
    """One of a study's functions in one cell."""

    purpose: str
    cell: str

    def __str__(self) -> str:
        return f"{self.purpose} at {self.cell}" if self.cell else self.purpose


class Watch:
    def __init__(self) -> None:
        self.sample = 0
        """The sample that is being worked on, or the last of its block."""
        self.span = 0
        """The position of its span in the task."""
        self._now: Place | None = None
        with _listing:
            _watches.add(self)

    def around(self, call: Call, place: Place) -> Call:
        def watched(*arguments: Any) -> Any:
            self._now = place
            try:
                return call(*arguments)
            finally:
                self._now = None

        return watched

    def whereabouts(self) -> str:
        return f"{place}, near sample {self.sample}" if (place := self._now) else ""


_watches: "weakref.WeakSet[Watch]" = weakref.WeakSet()
_listing = threading.Lock()


def whereabouts() -> list[str]:
    """The calls that are under way in this process, or under its supervision."""
    with _listing:
        return list(filter(None, (watch.whereabouts() for watch in _watches)))
