"""Pools, which run tasks for the driver, and `work`, the function that a Dask worker runs.

Every worker imports this module as it starts, so it must not import the store, pandas or other slow
libraries. The pool that talks to Dask is in `dask_pool`.
"""

import contextlib
import pickle
import random
import sys
import threading
from types import SimpleNamespace
from typing import Protocol

import numpy as np

from simstudy.engine.calls.context import whereabouts
from simstudy.engine.simulate import Simulator
from simstudy.errors import RunError
from simstudy.kernels import this_thread
from simstudy.runner.isolation.supervisor import Supervisor
from simstudy.runner.task import CannotLoadStudyError, Halt, Progress, Task, compute, pack, unpack
from simstudy.study.study import Study
from simstudy.version import __version__

EndedTask = tuple[Task, list[Progress | Halt] | None]
"""A task with its results, or with None if its worker died."""
VERSIONS = {"simstudy": __version__, "Python": "{}.{}".format(*sys.version_info), "NumPy": np.__version__}
"""The driver reads this on each worker, and compares it with its own, before it sends any task."""
ANNOUNCEMENTS = "simstudy-announcements"
"""The Dask topic on which a worker tells the driver that it is compiling."""

_loaded = threading.local()
_DASK_GENERATOR = random.Random()
_DASK_RANDOM = SimpleNamespace(
    **{name: getattr(_DASK_GENERATOR, name, value) for name, value in vars(random).items()}
)
"""A stand-in for the module `random`, whose functions draw from `_DASK_GENERATOR`."""


class Pool(Protocol):
    """What the driver needs of a place that runs tasks."""

    @property
    def slots(self) -> int:
        """The number of tasks that can run at once."""

    @property
    def running(self) -> int:
        """The number of tasks that were accepted and have not yet been collected."""

    def offer(self, task: Task) -> bool:
        """Start a task if there is room for it, and return whether there was."""

    def collect(self, seconds_left: float | None) -> list[EndedTask]:
        """Wait a moment, and return the tasks that have ended.

        `seconds_left` is the run's estimated remaining time, by which a cluster may decide to grow.
        """

    def whereabouts(self) -> list[str]:
        """Describe the calls of the study's code that are under way. This is called from another thread."""

    def close(self) -> None:
        """Abandon the tasks that are running."""


class InProcessPool:
    """Runs one task at a time in the driver's process, without Dask, so that breakpoints and profilers work.

    If `supervised`, the study runs in a process of its own instead. So it does with a timeout, since only a
    process can be stopped by force.
    """

    slots = 1

    def __init__(self, study: Study, timeout: float | None, supervised: bool = False) -> None:
        divert_dask_random()  # the user may have a Dask cluster of their own in this process
        is_apart = supervised or timeout is not None
        self._runner = Supervisor(pack(study), timeout) if is_apart else Simulator(study)
        self._task: Task | None = None

    @property
    def running(self) -> int:
        return int(self._task is not None)

    def offer(self, task: Task) -> bool:
        if self._task is not None:
            return False
        self._task = task
        return True

    def collect(self, seconds_left: float | None) -> list[EndedTask]:
        task, self._task = self._task, None
        if task is None:
            return []
        if not isinstance(self._runner, Supervisor):
            return [(task, compute(self._runner, task))]
        try:
            return [(task, pickle.loads(self._runner.compute(task)))]
        except CannotLoadStudyError as error:
            raise RunError(
                f"another process cannot load the study: {error}. Run it with workers=0 and no timeout."
            ) from None

    def whereabouts(self) -> list[str]:
        return whereabouts()

    def close(self) -> None:
        self._task = None
        if isinstance(self._runner, Supervisor):
            self._runner.close()


def work(
    name: str, packed_study: bytes, pickled_task: bytes, supervised: bool, timeout: float | None
) -> bytes:
    """Compute one task on a Dask worker, and return its pickled results.

    The arguments and results are bytes, because Dask searches any other object for futures, which costs more
    than pickling. The study is unpacked once for each `name`. Each thread keeps its own copy, as the user's
    objects may hold state. If `supervised`, the study runs in a process of its own.
    """
    if getattr(_loaded, "name", None) != (name, supervised):
        divert_dask_random()
        _loaded.name = _loaded.runner = None  # dropping a Supervisor ends its process
        _loaded.runner = Supervisor(packed_study, timeout) if supervised else Simulator(unpack(packed_study))
        _loaded.name = name, supervised
    this_thread.tell = _tell_driver
    task = pickle.loads(pickled_task)
    return _loaded.runner.compute(task) if supervised else pickle.dumps(compute(_loaded.runner, task))


def _tell_driver(message: str) -> None:
    from distributed import get_worker

    with contextlib.suppress(ValueError):  # this thread does not belong to a Dask worker
        get_worker().log_event(ANNOUNCEMENTS, message)


def divert_dask_random() -> None:
    """Keep Dask's own random draws out of Python's global random state.

    Dask picks workers and pauses at random, from threads of its own. That would advance the user's global
    state, and take numbers out of the stream that a study's code has been given. So this patches the modules
    of Dask and Tornado that are loaded by now to use a separate generator.
    """
    for name, module in list(sys.modules.items()):
        names = vars(module) if name.partition(".")[0] in ("dask", "distributed", "tornado") else {}
        if names.get("random") is random:
            names["random"] = _DASK_RANDOM
        if names.get("randint") is random.randint:
            names["randint"] = _DASK_GENERATOR.randint
