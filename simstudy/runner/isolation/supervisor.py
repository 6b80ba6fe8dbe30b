"""The few bytes of shared memory in which a supervised process shows its supervisor what it is calling.

Computing tasks in a process of their own, so that a call that hangs or crashes costs only itself.
"""

import contextlib
import mmap
import os
import pickle
import queue
import signal
import struct
import subprocess
import tempfile
import threading
import time
import weakref
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from simstudy.engine.calls.context import Place, Watch
from simstudy.engine.failures import NotTriedError
from simstudy.runner import processes as children
from simstudy.runner.task import Task

SIZE = 4096
_HEAD = struct.Struct("5q2H")


class Entry(NamedTuple):
    serial: int
    """Counts the calls."""
    number: int
    """That of its replicate or block."""
    sample: int
    span: int
    proven: bool
    """Whether this function has ever returned in this cell."""
    place: Place


class Board:
    def __init__(self, path: str) -> None:
        with open(path, "r+b") as file:  # noqa: PTH123
            self._memory = mmap.mmap(file.fileno(), SIZE)

    def show(self, entry: Entry) -> None:
        purpose, cell = (text.encode() for text in entry.place)
        self._memory[_HEAD.size : _HEAD.size + len(purpose) + len(cell)] = purpose + cell
        _HEAD.pack_into(self._memory, 0, *entry[:5], len(purpose), len(cell))

    def clear(self) -> None:
        self._memory[:8] = bytes(8)

    def read(self) -> Entry | None:
        content = self._memory[:]
        serial, number, sample, span, proven, first, second = _HEAD.unpack_from(content)
        text = content[_HEAD.size :]
        place = Place(
            text[:first].decode(errors="replace"), text[first : first + second].decode(errors="replace")
        )
        return Entry(serial, number, sample, span, bool(proven), place) if serial else None

    def close(self) -> None:
        self._memory.close()


_DEATHS = 3
"""In a row, before a function that has never returned in a cell is given up there."""
_LOOK_SECONDS = 0.05


class CrashError(RuntimeError):
    """A call ended its process."""


class Supervisor(Watch):
    """After a death it starts another process, in which the fatal call raises instead of being made."""

    def __init__(self, packed_study: bytes, timeout: float | None) -> None:
        super().__init__()
        self._packed_study, self._timeout = packed_study, timeout
        self._process: _Process | None = None
        self._struck: dict[tuple[Place, int | None], Exception] = {}
        self._deaths: Counter[Place] = Counter()
        self._proven: set[str | Place] = set()

    def compute(self, task: Task) -> bytes:
        """The pickled results of the task, or of its beginning."""
        doubted: list[tuple[Place, int] | None] = []
        while True:
            self._process = process = self._process or _Process(self._packed_study)
            if answer := process.ask((task, self._struck), self._timeout):
                self._proven |= answer[1]
                if isinstance(answer[0], Exception):
                    raise answer[0]
                return answer[0]
            entry, status = process.overdue or process.board.read(), process.status()
            self.close()
            call = entry and (entry.place, entry.number)
            if entry is None and doubted.count(None) == _DEATHS:
                raise CrashError(f"a process for the study keeps ending outside its code, {_told(status)}")
            if entry is None or (status == -9 and call not in doubted):  # someone else may have killed it
                doubted.append(call)
            else:
                task = self._strike(entry, status, task)

    def whereabouts(self) -> str:
        with contextlib.suppress(ValueError):  # the board has just been closed
            if entry := self._process and self._process.board.read():
                return f"{entry.place}, near sample {entry.sample}"
        return ""

    def close(self) -> None:
        if self._process:
            self._process.close()
        self._process = None

    def _strike(self, entry: Entry, status: int | None, task: Task) -> Task:
        """Strike a call, or all at its place. Return the task, cut short if more deaths are likely."""
        place, hung = entry.place, status is None
        self._struck[place, entry.number] = (
            TimeoutError(f"it took longer than the timeout of {self._timeout:g} s")
            if hung
            else CrashError(f"its process died {_told(status)}")
        )
        self._proven |= {place, place.purpose} if entry.proven else set()
        if place in self._proven:
            last = task.spans[entry.span]
            stop = min(max(entry.sample, last.start) + 1, last.stop)
            return task._replace(spans=[*task.spans[: entry.span], last._replace(stop=stop)])
        self._deaths[place] += 1
        given_up = any(at.purpose == place.purpose and number is None for at, number in self._struck)
        if self._deaths[place] >= _DEATHS or (given_up and place.purpose not in self._proven):
            self._struck[place, None] = NotTriedError(
                f"it always {'hung' if hung else 'crashed'} in this cell"
            )
        return task


class _Process:
    def __init__(self, packed_study: bytes) -> None:
        handle, path = tempfile.mkstemp(prefix="simstudy-")
        with os.fdopen(handle, "wb") as file:
            file.write(bytes(SIZE))
        self.board, self._path = Board(path), Path(path)
        self._child = children.spawn("simstudy.runner.isolation.child", path, stdout=subprocess.PIPE)
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.overdue: Entry | None = None
        self._has_ended = False
        self.close = weakref.finalize(self, _close, self._child, self.board, self._path)
        threading.Thread(target=_listen, args=(self._child.stdout, self._answers), daemon=True).start()
        self._send(packed_study)

    def ask(self, request: Any, timeout: float | None) -> Any:
        """Its answer, or None if it has ended or one call has outlasted `timeout`."""
        self._send(request)
        serial, since = 0, 0.0
        while not self._has_ended:
            with contextlib.suppress(queue.Empty):
                answer = self._answers.get(timeout=_LOOK_SECONDS)
                self._has_ended = answer is None
                _remove(self._path)  # both have it open by now
                return answer
            self._has_ended = self._child.poll() is not None
            if (entry := self.board.read()) is None or entry.serial != serial:
                serial, since = entry.serial if entry else 0, time.monotonic()
            elif timeout and time.monotonic() - since > timeout:
                self.overdue = entry
                break
        return None

    def status(self) -> int | None:
        """Its exit status, or None if it still runs."""
        return self._child.wait() if self._has_ended else None

    def _send(self, message: Any) -> None:
        assert self._child.stdin
        with contextlib.suppress(OSError):  # it has ended, and `ask` will see that
            pickle.dump(message, self._child.stdin)
            self._child.stdin.flush()


def _listen(pipe: Any, answers: "queue.SimpleQueue[Any]") -> None:
    with contextlib.suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
        while True:
            answers.put(pickle.load(pipe))
    answers.put(None)


def _close(child: children.Child, board: Board, path: Path) -> None:
    children.end(child)
    board.close()
    _remove(path)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):  # Windows keeps a file while it is mapped
        path.unlink()


def _told(status: int | None) -> str:
    if status and -status in set(signal.Signals):
        return f"of {signal.Signals(-status).name}" + ", perhaps for lack of memory" * (status == -9)
    return f"with status {status}"
