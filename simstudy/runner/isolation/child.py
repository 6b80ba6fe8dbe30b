"""The supervised process. It reads tasks from a pipe and answers each with its results.

Before each call of the study's code, it notes in shared memory which call that is. So if it crashes or hangs,
the supervisor can still read which call was at fault.
"""

import contextlib
import itertools
import mmap
import os
import pickle
import struct
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from simstudy.engine.calls.context import Call, Place, Watch
from simstudy.engine.simulate import Simulator
from simstudy.kernels import this_thread
from simstudy.runner.processes import die_with_parent, release_stdin
from simstudy.runner.task import CannotLoadStudyError, compute, unpack

STATUS_BYTES = 4096
_HEAD = struct.Struct("5q2H")
"""The five numbers of a `CurrentCall`, and the lengths of the two texts of its place, which follow."""


def _serve() -> None:
    """Load the study, and then compute tasks until the supervisor closes the pipe."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    release_stdin()
    os.dup2(2, 1)  # send what the study prints to standard error, so that it cannot corrupt the answers
    watch = _ReportingWatch(CallStatus(sys.argv[1]))
    this_thread.untimed = watch.paused
    try:
        simulator = Simulator(unpack(pickle.load(requests)), watch)
        while True:
            task, watch.blocked = pickle.load(requests)
            answer = pickle.dumps(compute(simulator, task))
            pickle.dump((answer, watch.returned), answers)
            answers.flush()
    except CannotLoadStudyError as error:
        pickle.dump((error, set()), answers)
        answers.flush()
    except EOFError:
        pass


class CurrentCall(NamedTuple):
    """The call of the study's code that is under way. Its `place` names the function and the cell."""

    serial: int
    """Counts this process's calls from 1, which tells one long call from many short ones."""
    number: int
    """The number of the call's replicate or block."""
    sample: int
    span: int
    """The position of the call's span in the task."""
    has_returned: bool
    """Whether this function has returned before in this cell."""
    place: Place


class CallStatus:
    """A few bytes of shared memory, to which the child writes its current call for the supervisor to read."""

    def __init__(self, path: str) -> None:
        with open(path, "r+b") as file:  # noqa: PTH123
            self._memory = mmap.mmap(file.fileno(), STATUS_BYTES)

    def show(self, entry: CurrentCall) -> None:
        purpose, cell = (text.encode() for text in entry.place)
        self._memory[_HEAD.size : _HEAD.size + len(purpose) + len(cell)] = purpose + cell
        _HEAD.pack_into(self._memory, 0, *entry[:5], len(purpose), len(cell))

    def clear(self) -> None:
        self._memory[:8] = bytes(8)

    def read(self) -> CurrentCall | None:
        """Return the current call, or None between calls."""
        content = self._memory[:]
        serial, number, sample, span, has_returned, first, second = _HEAD.unpack_from(content)
        text = content[_HEAD.size :]
        place = Place(
            text[:first].decode(errors="replace"), text[first : first + second].decode(errors="replace")
        )
        return CurrentCall(serial, number, sample, span, bool(has_returned), place) if serial else None

    def close(self) -> None:
        self._memory.close()


class _ReportingWatch(Watch):
    """Wraps each call of the study's code, to report it in the `CallStatus` or skip it if it is blocked."""

    def __init__(self, call_status: CallStatus) -> None:
        super().__init__()
        self.blocked: Mapping[tuple[Place, int | None], Exception] = {}
        """The errors to raise instead of making a call, by place and number. None stands for all numbers."""
        self.returned: set[str] = set()
        """The functions, named by their purpose, that have returned at least once in any cell."""
        self._call_status, self._serials, self._places = call_status, itertools.count(1), set[Place]()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Exempt this block, such as a compilation, from the timeout. The call's time then starts anew."""
        entry = self._call_status.read()
        self._call_status.clear()
        try:
            yield
        finally:
            if entry:
                self._call_status.show(entry._replace(serial=next(self._serials)))

    def around(self, call: Call, place: Place) -> Call:
        def reported(number: int, *data: Any) -> Any:
            if error := self.blocked.get((place, number)) or self.blocked.get((place, None)):
                raise error.with_traceback(None)
            has_returned = place in self._places
            self._call_status.show(
                CurrentCall(next(self._serials), number, self.sample, self.span, has_returned, place)
            )
            try:
                return call(number, *data)
            finally:
                self._call_status.clear()
                self._places.add(place)
                self.returned.add(place.purpose)

        return super().around(reported, place)


if __name__ == "__main__":
    die_with_parent()
    _serve()
    os._exit(0)
