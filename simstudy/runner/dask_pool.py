"""Running tasks through a Dask client.

We pin each task to one worker, instead of letting Dask schedule it, for two reasons. Only workers whose
versions have been checked get work. And when a worker dies we know at once which tasks it had, whereas Dask
would let them kill three more workers. A lost task runs again under a `Supervisor`, which finds the call that
was at fault.
"""

import asyncio
import concurrent.futures
import contextlib
import functools
import logging
import pickle
import pkgutil
import queue
import time
import uuid
import warnings
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any

from distributed import Client, Future, KilledWorker

from simstudy.engine.calls.context import whereabouts
from simstudy.errors import InputError, RunError
from simstudy.kernels import announce
from simstudy.runner.clusters.scheduler import DaskCluster
from simstudy.runner.pools import ANNOUNCEMENTS, VERSIONS, EndedTask, divert_dask_random, work
from simstudy.runner.progress import SayOnce
from simstudy.runner.task import CannotLoadStudyError, Task
from simstudy.study.study import Study

log = logging.getLogger("simstudy")

_LOSSES = (KilledWorker, asyncio.CancelledError, concurrent.futures.CancelledError)
"""The exceptions that mean a call was lost with its worker or cancelled, and may be tried again."""
_INSTALL_ADVICE = "The scheduler and the workers need simstudy, and every package that the study imports."
_PATIENCE_SECONDS = 5
_PAUSE_SECONDS = 10
_ANSWER_SECONDS = 3
_SMALL_STUDY_BYTES = 2**16
"""A packed study up to this size is sent along with every task."""
_TOLERATED_DEATHS = 2
"""Once this many workers have died with tasks in hand, all tasks run under supervision."""
_TASK_PREFIX = "cells"
_BACKLOG_PER_SLOT = 32
"""Enough placeholders to ask for several times the present workers. More follow once those have joined."""
_MAX_BACKLOG = 5_000
_BACKLOG_SECONDS = 1


@dataclass(eq=False)
class _Worker:
    """What the driver knows about one Dask worker. `tasks` and `calls` are indexed by their Dask keys."""

    address: str
    threads: int
    accepted: bool | None = None
    """Whether it may get tasks. None until its versions have been checked."""
    tasks: dict[str, Task] = field(default_factory=dict)
    calls: dict[str, Future] = field(default_factory=dict)

    def has_room_for(self, task: Task) -> bool:
        """Only brief tasks may queue behind others, and a task that was lost before runs alone."""
        if not self.tasks:
            return True
        if task.losses or len(self.tasks) > 1.125 * self.threads or next(iter(self.tasks.values())).losses:
            return False
        return len(self.tasks) < self.threads or (
            task.brief and all(each.brief for each in self.tasks.values())
        )


class DaskPool:
    """A `Pool` on the workers of a Dask cluster.

    All waiting happens on the client's event loop. When something happens there, the loop puts a callback
    into `_events`, and `collect` runs it. So only the driver's thread ever changes the pool's state.
    """

    def __init__(
        self, study: Study, packed_study: bytes, cluster: DaskCluster, timeout: float | None
    ) -> None:
        divert_dask_random()  # before the client connects, which is when Dask first draws
        self._packed_study, self._cluster, self._client = packed_study, cluster, cluster.client
        self._labels_of, self._timeout, self._backlog = study.labels_of, timeout, _Backlog(cluster.client)
        self._deaths, self._task_seconds, self._has_results = 0, 0.0, False
        self._workers: dict[str, _Worker] = {}
        self._events: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._ended: list[EndedTask] = []
        self._said = SayOnce()
        self._joined = 0
        self._idle_since = time.monotonic()
        self._complain_after = _PATIENCE_SECONDS
        self._client.subscribe_topic(ANNOUNCEMENTS, lambda event: announce(event[1]))
        self._name = _key("study")
        self._sent: Future | None = None
        self._watch = self._on_loop(self._watch_workers())

    @property
    def slots(self) -> int:
        return sum(worker.threads for worker in self._workers.values() if worker.accepted)

    @property
    def running(self) -> int:
        return sum(len(worker.tasks) for worker in self._workers.values())

    def offer(self, task: Task) -> bool:
        free = (worker for worker in self._workers.values() if worker.accepted and worker.has_room_for(task))
        worker = min(free, key=lambda worker: len(worker.tasks) / worker.threads, default=None)
        if worker is None or self._client.status != "running":
            return False
        supervised = bool(self._timeout or task.losses or self._deaths >= _TOLERATED_DEATHS)
        arguments = self._name, self._study(), pickle.dumps(task), supervised, self._timeout
        key = self._call(worker, self._task_ended, work, *arguments)
        worker.tasks[key], self._task_seconds = task, task.seconds / 2 or self._task_seconds
        return True

    def collect(self, seconds_left: float | None) -> list[EndedTask]:
        with contextlib.suppress(queue.Empty):
            self._events.get(timeout=0.1)()
            for _ in range(min(self._events.qsize(), 32)):
                self._events.get()()
        if self._client.status != "running" or self._watch.done():
            raise RunError("the connection to the Dask scheduler was lost. Run again to resume.")
        self._cluster.maintain(self._joined, seconds_left)
        if self._cluster.may_adapt:
            tasks = (seconds_left or 0) * self.slots / (self._task_seconds or 1)
            self._backlog.show(tasks - self.running, self.slots)
        self._mention_waiting()
        ended, self._ended = self._ended, []
        return ended

    def whereabouts(self) -> list[str]:
        busy = [worker for worker in list(self._workers.values()) if worker.tasks][:4]
        return [text for worker in busy for text in self._on_loop(self._ask_whereabouts(worker)).result()]

    async def _ask_whereabouts(self, worker: _Worker) -> list[str]:
        """Ask a worker what it is calling. If it does not answer, name the cell that it was given."""
        tasks = list(worker.tasks.values())
        try:
            asked = self._client.run(whereabouts, workers=[worker.address], asynchronous=True)
            return (await asyncio.wait_for(asked, _ANSWER_SECONDS))[worker.address]
        except Exception:
            labels = self._labels_of(tasks[0].spans[0].cell) if tasks else {}
            cell = ", ".join(f"{factor}={label}" for factor, label in labels.items())
            return [f"{cell or 'a cell'}, on a worker that does not answer ({worker.address})"]

    def close(self) -> None:
        self._watch.cancel()
        self._backlog.keep(0)
        for worker in self._workers.values():
            _release_calls(worker)
        if self._sent is not None:
            self._sent.release()

    def _study(self) -> bytes | Future:
        """Return the packed study as an argument for `work`.

        A small study goes with each task, so that no worker has to fetch it from another that may be stuck. A
        large one is sent once, as the result of a task. Unlike scattered data, Dask can restore that if the
        workers that hold it die.
        """
        if len(self._packed_study) <= _SMALL_STUDY_BYTES:
            return self._packed_study
        if self._sent is None or self._sent.status in ("error", "cancelled"):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._sent = self._client.submit(bytes, self._packed_study, key=_key("study"))
        return self._sent

    async def _watch_workers(self) -> None:
        """Poll the scheduler for its usable workers, often at first, and report each change to the driver."""
        known, pause, stalled = None, 0.02, _PausedWorkers(self._client)
        while True:
            threads, away = await self._client.nthreads(asynchronous=True), await stalled.addresses()
            if (threads := {at: count for at, count in threads.items() if at not in away}) != known:
                self._events.put(functools.partial(self._update_workers, threads))
            known, pause = threads, min(pause * 1.05, 0.5)
            await asyncio.sleep(pause)

    def _update_workers(self, threads: dict[str, int]) -> None:
        """Count the tasks of workers that have left as lost, and ask new workers for their versions."""
        for address in self._workers.keys() - threads.keys():
            worker = self._workers.pop(address)
            _release_calls(worker)
            self._ended += [(task, None) for task in worker.tasks.values()]
            if worker.tasks:
                self._deaths += 1
                log.warning("The worker at %s is gone. Its tasks will run again.", address)
        for address in threads.keys() - self._workers.keys():
            self._workers[address] = _Worker(address, threads[address])
            self._ask_versions(self._workers[address])

    def _ask_versions(self, worker: _Worker) -> None:
        """Read `VERSIONS` on a worker, with a function of the standard library.

        Sending a function of ours would shut down a worker that cannot import simstudy.
        """
        self._call(worker, self._check_versions, pkgutil.resolve_name, f"{work.__module__}:VERSIONS")

    def _check_versions(self, worker: _Worker, key: str, versions: Any) -> None:
        """Accept or refuse a worker. Raise if every worker so far has been refused."""
        if isinstance(versions, _LOSSES):
            self._ask_versions(worker)
            return
        fault = _version_fault(versions)
        worker.accepted = not fault
        self._joined += worker.accepted
        if fault:
            refusal = f"the worker at {worker.address} was refused: it {fault}. Install the same as here."
            if not self._joined and all(each.accepted is False for each in self._workers.values()):
                raise InputError(refusal)
            self._said.warn(fault, f"Going on, but {refusal}")
        elif (numpy := versions["NumPy"]) != VERSIONS["NumPy"]:
            self._said.warn(
                numpy, f"Some workers have NumPy {numpy}: their results may differ from the others'."
            )

    def _task_ended(self, worker: _Worker, key: str, outcome: Any) -> None:
        task = worker.tasks.pop(key)
        if isinstance(outcome, CannotLoadStudyError):
            self._leave_out(worker, outcome)
            self._ended.append((task, []))
            return
        self._has_results |= isinstance(outcome, bytes)
        if not isinstance(outcome, (bytes, *_LOSSES)):
            cause = f"{type(outcome).__name__}: {outcome}"
            raise RunError(f"the worker at {worker.address} failed: {cause}. {_INSTALL_ADVICE}") from outcome
        self._ended.append((task, pickle.loads(outcome) if isinstance(outcome, bytes) else None))

    def _leave_out(self, worker: _Worker, error: CannotLoadStudyError) -> None:
        """Stop using a worker that cannot load the study. Raise if no worker can."""
        worker.accepted = False
        refusal = f"the worker at {worker.address} cannot load the study: {error}. {_INSTALL_ADVICE}"
        if not self._has_results and all(each.accepted is False for each in self._workers.values()):
            raise RunError(refusal)
        self._said.warn(str(error), f"Going on without it, but {refusal}")

    def _call(self, worker: _Worker, then: Callable[[_Worker, str, Any], None], *call: Any) -> str:
        """Run a function on a worker, and return its Dask key. `then` later gets its result or exception."""
        key = _key(_TASK_PREFIX)
        future = self._client.submit(*call, key=key, workers=[worker.address])

        def deliver(outcome: Any) -> None:
            if worker.calls.pop(key, None) is not None:
                future.release()
                then(worker, key, outcome)

        async def wait() -> None:
            try:
                outcome = await future
            except (Exception, *_LOSSES) as error:
                outcome = error
            self._events.put(functools.partial(deliver, outcome))

        worker.calls[key] = future
        self._on_loop(wait())
        return key

    def _on_loop(self, coroutine: Coroutine[Any, Any, Any]) -> concurrent.futures.Future:
        return asyncio.run_coroutine_threadsafe(coroutine, self._client.loop.asyncio_loop)  # type: ignore[union-attr]

    def _mention_waiting(self) -> None:
        """While there is no worker, say at growing intervals what the run is waiting for."""
        now = time.monotonic()
        if self.slots:
            self._idle_since, self._complain_after = now, _PATIENCE_SECONDS
        elif (waited := now - self._idle_since) > self._complain_after:
            log.warning("No worker for %d s: waiting for %s.", waited, self._cluster.waiting_for())
            self._complain_after += min(max(self._complain_after, 25), 600)


class _PausedWorkers:
    """Finds the workers that Dask has paused for lack of memory, which may hold their tasks for ever."""

    def __init__(self, client: Client) -> None:
        self._client, self._due = client, time.monotonic() + _PAUSE_SECONDS
        self._paused: set[str] = set()
        self._stalled: set[str] = set()

    async def addresses(self) -> set[str]:
        """Return the workers that were paused at both of the last two checks."""
        if time.monotonic() > self._due:
            workers = (await self._client.scheduler.identity(n_workers=-1))["workers"]
            paused = {address for address, worker in workers.items() if worker["status"] == "paused"}
            for address in paused & self._paused - self._stalled:
                log.warning("The worker at %s is paused for lack of memory. It gets no work.", address)
            self._stalled, self._paused = paused & self._paused, paused
            self._due = time.monotonic() + _PAUSE_SECONDS
        return self._stalled


class _Backlog:
    """Shows Dask's adaptive scaling the work that the driver has not yet submitted.

    Adaptive scaling counts tasks that cannot run, each at the mean duration of the tasks with the same
    prefix. So we submit placeholders with our tasks' prefix, which ask for a resource that no worker has.
    """

    def __init__(self, client: Client) -> None:
        self._client, self._look_at = client, 0.0
        self._shown: list[Future] = []

    def show(self, tasks: float, slots: int) -> None:
        """Bring the number of placeholders near to `tasks`, at most once a second."""
        if time.monotonic() < self._look_at:
            return
        self._look_at = time.monotonic() + _BACKLOG_SECONDS
        # Without workers, one waiting task is enough to make the cluster start one.
        wanted = int(min(max(tasks, 0), _BACKLOG_PER_SLOT * slots, _MAX_BACKLOG)) if slots else 1
        self.keep(wanted)
        if (lacking := wanted - len(self._shown)) > len(self._shown) // 4:
            keys = [_key(_TASK_PREFIX) for _ in range(lacking)]
            self._shown += self._client.map(int, [0] * lacking, key=keys, resources={"simstudy-backlog": 1})

    def keep(self, count: int) -> None:
        """Withdraw all but `count` placeholders."""
        while len(self._shown) > count:
            self._shown.pop().release()


def _version_fault(versions: Any) -> str:
    """Say why a worker with these versions cannot be used, or return an empty string if it can."""
    if isinstance(versions, BaseException):
        return f"cannot import simstudy {VERSIONS['simstudy']} ({versions})"
    differing = (name for name in ("simstudy", "Python") if versions.get(name) != VERSIONS[name])
    return " and ".join(f"has {name} {versions.get(name)}, not {VERSIONS[name]}" for name in differing)


def _release_calls(worker: _Worker) -> None:
    """Stop waiting for a worker's calls.

    Releasing a future ends the wait for it. Cancelling the wait instead would break the request in which the
    client gathers the results of several futures together.
    """
    for future in worker.calls.values():
        future.release()
    worker.calls.clear()


def _key(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex}"
