"""Dask workers on this machine. Each is a child process that runs this module as a script.

We do not use Dask's `LocalCluster`. Our own children can load their libraries before the scheduler exists, do
not run the user's script again, and always die with the driver.
"""

import asyncio
import contextlib
import gc
import logging
import os
import sys
from functools import cached_property
from typing import TYPE_CHECKING, Any

from simstudy.runner.clusters.scheduler import ANY_LOOPBACK_PORT, LOOPBACK, DaskCluster, FailedStarts
from simstudy.runner.processes import Child, die_with_parent, kill, release_stdin, spawn

if TYPE_CHECKING:
    from distributed import Client

_WORKER_SETTINGS = {"distributed.worker.profile.enabled": False, "distributed.worker.http.routes": []}


class LocalWorkers(DaskCluster):
    """Single-threaded workers on this machine: `workers` of them, or by default one for each core."""

    def __init__(self, workers: int | None) -> None:
        super().__init__()
        self._wanted = workers
        self._processes: list[Child] = []
        self._scheduler: Any = None
        self._seen: set[str] = set()

    @cached_property
    def slots(self) -> int:  # type: ignore[override]
        return self._wanted or _cores()

    def warm_up(self) -> None:
        if not self._processes:
            self._processes = [_spawn() for _ in range(self.slots)]
            self._failed_starts = FailedStarts(
                3 * len(self._processes), "the workers keep exiting as they start. Try --workers 0."
            )

    def maintain(self, joined: int, seconds_left: float | None) -> None:
        """Replace the workers that have died, and those that Dask has dropped for not answering."""
        present = {worker["name"] for worker in list(self._scheduler.scheduler_info["workers"].values())}
        dropped, self._seen = self._seen - present, present
        gone = [each for each in self._processes if each.poll() is not None or _name(each) in dropped]
        self._failed_starts.add(len(gone), joined)
        for process in gone:
            kill(process)
            self._processes[self._processes.index(process)] = successor = _spawn()
            self._send_address(successor)

    def waiting_for(self) -> str:
        return "the local worker processes to start"

    def close(self) -> None:
        while self._processes:
            kill(self._processes.pop())
        super().close()

    def _connect(self) -> "Client":
        self.warm_up()
        self._scheduler, client = self._start_scheduler(host=LOOPBACK, protocol="tcp")
        for process in self._processes:
            self._send_address(process)
        return client

    def _send_address(self, process: Child) -> None:
        """Tell a worker process its name and the scheduler's address, for which it is waiting."""
        assert process.stdin
        with contextlib.suppress(OSError):  # it has died, and `maintain` will see that
            process.stdin.write(f"{_name(process)} {self._scheduler.scheduler_address}\n".encode())


def _cores() -> int:
    """Count the cores that this process may use, within the limits of a container or a batch job."""
    from dask.system import CPU_COUNT

    return CPU_COUNT


def _spawn() -> Child:
    return spawn(__name__, bufsize=0)


def _name(process: Child) -> str:
    return f"local-{process.pid}"


async def _run_worker() -> None:
    """In the child: load the libraries, read a name and the scheduler's address from the pipe, and work."""
    import dask
    from distributed import Worker

    import simstudy.runner.pools  # noqa: F401  (loaded while the driver is still starting)
    from simstudy.kernels import start_numba

    start_numba()
    gc.freeze()
    gc.enable()
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask.config.set(_WORKER_SETTINGS)
    name, _, address = sys.stdin.readline().strip().partition(" ")
    release_stdin()
    if address:
        async with Worker(
            address, name=name, nthreads=1, memory_limit=0, host=LOOPBACK, dashboard_address=ANY_LOOPBACK_PORT
        ) as worker:
            await worker.finished()


if __name__ == "__main__":
    gc.disable()  # imports leave no garbage, and garbage collection would slow them by a fifth
    die_with_parent()
    asyncio.run(_run_worker())
    os._exit(0)
