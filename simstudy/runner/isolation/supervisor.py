"""Computing tasks in a child process, so that a call which hangs or crashes loses only its own results.

The messages of the errors that are made here are stored as causes. Rewording one would split a cause in two
in the stores that already hold it.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import tempfile
import threading
import time
import weakref
from collections import Counter
from pathlib import Path
from typing import Any

from simstudy.engine.calls.context import Place, Watch
from simstudy.engine.failures import CrashError, NotTriedError
from simstudy.runner.isolation.child import STATUS_BYTES, CallStatus, CurrentCall
from simstudy.runner.processes import Child, kill, spawn
from simstudy.runner.task import Task

_MAX_DEATHS = 3
"""A function that kills this many processes in a cell, without once returning there, is given up there."""
_LOOK_SECONDS = 0.05
_KILLED = -9
"""The exit status of a process that was ended by SIGKILL."""


class Supervisor(Watch):
    """Runs a study's tasks in a child process, and survives that process's death.

    When a call crashes or outlasts the timeout, the supervisor blocks it and starts the task again in a new
    process. There the blocked call raises an error instead of being made, which is counted like any other.
    """

    def __init__(self, packed_study: bytes, timeout: float | None) -> None:
        super().__init__()
        self._packed_study, self._timeout = packed_study, timeout
        self._process: _Process | None = None
        self._blocked: dict[tuple[Place, int | None], Exception] = {}
        self._deaths: Counter[Place] = Counter()
        self._returned: set[str | Place] = set()

    def compute(self, task: Task) -> bytes:
        """Return the pickled results of the task, or of its beginning."""
        retried: list[tuple[Place, int] | None] = []
        while True:
            self._process = process = self._process or _Process(self._packed_study)
            if answer := process.ask((task, self._blocked), self._timeout):
                self._returned |= answer[1]
                if isinstance(answer[0], Exception):
                    raise answer[0]
                return answer[0]
            entry, status = process.overdue or process.call_status.read(), process.status()
            self.close()
            call = entry and (entry.place, entry.number)
            if entry is None and retried.count(None) == _MAX_DEATHS:
                raise CrashError(
                    f"a process for the study keeps ending outside its code, {_describe_exit(status)}"
                )
            # SIGKILL may have come from outside, so the call gets a second try before it is blamed.
            if entry is None or (status == _KILLED and call not in retried):
                retried.append(call)
            else:
                task = self._block(entry, status, task)

    def whereabouts(self) -> str:
        with contextlib.suppress(ValueError):  # the shared memory has just been closed
            if entry := self._process and self._process.call_status.read():
                return f"{entry.place}, near sample {entry.sample}"
        return ""

    def close(self) -> None:
        if self._process:
            self._process.close()
        self._process = None

    def _block(self, entry: CurrentCall, status: int | None, task: Task) -> Task:
        """Block the call that ended a process, and return the task to run next.

        If the function has returned in this cell before, its failures are occasional and more may follow. The
        task is then cut short after the failed sample, so that a later death does not repeat this work.

        If it has never returned in this cell, all its calls there are blocked after `_MAX_DEATHS` deaths. One
        death is enough if it was given up in another cell and has never returned anywhere.
        """
        place, hung = entry.place, status is None
        self._blocked[place, entry.number] = (
            TimeoutError(f"it took longer than the timeout of {self._timeout:g} s")
            if hung
            else CrashError(f"its process died {_describe_exit(status)}")
        )
        if entry.has_returned:
            self._returned |= {place, place.purpose}
        if place in self._returned:
            last = task.spans[entry.span]
            stop = min(max(entry.sample, last.start) + 1, last.stop)
            return task._replace(spans=[*task.spans[: entry.span], last._replace(stop=stop)])
        self._deaths[place] += 1
        given_up = any(at.purpose == place.purpose and number is None for at, number in self._blocked)
        if self._deaths[place] >= _MAX_DEATHS or (given_up and place.purpose not in self._returned):
            self._blocked[place, None] = NotTriedError(
                f"it always {'hung' if hung else 'crashed'} in this cell"
            )
        return task


class _Process:
    """One child process, with its pipes and its `CallStatus`. It is killed when this object is dropped."""

    def __init__(self, packed_study: bytes) -> None:
        handle, path = tempfile.mkstemp(prefix="simstudy-")
        with os.fdopen(handle, "wb") as file:
            file.write(bytes(STATUS_BYTES))
        self.call_status, self._path = CallStatus(path), Path(path)
        self._child = spawn("simstudy.runner.isolation.child", path, stdout=subprocess.PIPE)
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.overdue: CurrentCall | None = None
        self._has_ended = False
        self.close = weakref.finalize(self, _close, self._child, self.call_status, self._path)
        threading.Thread(target=_listen, args=(self._child.stdout, self._answers), daemon=True).start()
        self._send(packed_study)

    def ask(self, request: Any, timeout: float | None) -> Any:
        """Send a request and return the answer, or None if the process ends or a call outlasts `timeout`."""
        self._send(request)
        serial, since = 0, 0.0
        while not self._has_ended:
            with contextlib.suppress(queue.Empty):
                answer = self._answers.get(timeout=_LOOK_SECONDS)
                self._has_ended = answer is None
                _remove(self._path)  # both processes have mapped the file by now
                return answer
            self._has_ended = self._child.poll() is not None
            if (entry := self.call_status.read()) is None or entry.serial != serial:
                serial, since = entry.serial if entry else 0, time.monotonic()
            elif timeout and time.monotonic() - since > timeout:
                self.overdue = entry
                break
        return None

    def status(self) -> int | None:
        """Return the exit status, or None if the process is still running."""
        return self._child.wait() if self._has_ended else None

    def _send(self, message: Any) -> None:
        assert self._child.stdin
        with contextlib.suppress(OSError):  # it has ended, and `ask` will see that
            pickle.dump(message, self._child.stdin)
            self._child.stdin.flush()


def _listen(pipe: Any, answers: "queue.SimpleQueue[Any]") -> None:
    """Queue each answer from the pipe, and None when the pipe closes."""
    with contextlib.suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
        while True:
            answers.put(pickle.load(pipe))
    answers.put(None)


def _close(child: Child, call_status: CallStatus, path: Path) -> None:
    kill(child)
    call_status.close()
    _remove(path)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):  # Windows keeps a file while it is mapped
        path.unlink()


def _describe_exit(status: int | None) -> str:
    if status and -status in set(signal.Signals):
        hint = ", perhaps for lack of memory" if status == _KILLED else ""
        return f"of {signal.Signals(-status).name}{hint}"
    return f"with status {status}"
