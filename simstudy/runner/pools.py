"""What the driver needs of a place to run tasks, and the simplest such place.

What a Dask worker is asked to run.
"""

import contextlib
import pickle
import sys
import threading
from typing import Protocol

import numpy as np

from simstudy.engine.calls.context import whereabouts
from simstudy.engine.simulate import Simulator
from simstudy.kernels import this_thread
from simstudy.runner import processes as dask_random
from simstudy.runner.isolation.supervisor import Supervisor
from simstudy.runner.task import Halt, Progress, Task, compute, pack, unpack
from simstudy.study.study import Study
from simstudy.version import __version__

Ended = tuple[Task, list[Progress | Halt] | None]
"""A task and its results, or None if it was lost."""


class Pool(Protocol):
    @property
    def slots(self) -> int:
        """The tasks that can run at once."""

    @property
    def running(self) -> int: ...

    def offer(self, task: Task) -> bool:
        """Start a task, if there is room for it."""

    def collect(self, seconds_left: float | None) -> list[Ended]:
        """Wait a moment for tasks to end. A cluster may grow if the run has long to go."""

    def whereabouts(self) -> list[str]:
        """What is running. It is asked from another thread."""

    def close(self) -> None: ...


class InProcessPool:
    """No Dask at all, so that breakpoints and profilers work. Only a timeout takes a process to enforce."""

    slots = 1

    def __init__(self, study: Study, timeout: float | None) -> None:
        dask_random.divert()  # the caller may have a cluster in this process
        self._runner = Simulator(study) if timeout is None else Supervisor(pack(study), timeout)
        self._task: Task | None = None

    @property
    def running(self) -> int:
        return int(self._task is not None)

    def offer(self, task: Task) -> bool:
        if self._task is not None:
            return False
        self._task = task
        return True

    def collect(self, seconds_left: float | None) -> list[Ended]:
        task, self._task = self._task, None
        if task is None:
            return []
        if isinstance(self._runner, Supervisor):
            return [(task, pickle.loads(self._runner.compute(task)))]
        return [(task, compute(self._runner, task))]

    def whereabouts(self) -> list[str]:
        return whereabouts()

    def close(self) -> None:
        self._task = None
        if isinstance(self._runner, Supervisor):
            self._runner.close()


VERSIONS = {"simstudy": __version__, "Python": "{}.{}".format(*sys.version_info), "NumPy": np.__version__}
"""What a worker is asked before it gets any work."""
ANNOUNCEMENTS = "simstudy-announcements"
"""The Dask topic on which a worker says that it is compiling."""

_loaded = threading.local()


def work(name: str, packed_study: bytes, pickled_task: bytes, apart: bool, timeout: float | None) -> bytes:
    """Dask would search through anything but bytes, which costs more than pickling.

    Each thread has its own copy of the study, as users' objects may hold state. `apart` puts it in a process.
    """
    if getattr(_loaded, "name", None) != (name, apart):
        dask_random.divert()
        _loaded.name = _loaded.runner = None  # which ends any process
        _loaded.runner = Supervisor(packed_study, timeout) if apart else Simulator(unpack(packed_study))
        _loaded.name = name, apart
    this_thread.tell = _tell_driver
    task = pickle.loads(pickled_task)
    return _loaded.runner.compute(task) if apart else pickle.dumps(compute(_loaded.runner, task))


def _tell_driver(message: str) -> None:
    from distributed import get_worker

    with contextlib.suppress(ValueError):  # no worker runs this thread
        get_worker().log_event(ANNOUNCEMENTS, message)
