"""Dask workers on this machine: plain `children` rather than a `LocalCluster`."""

import contextlib
from typing import TYPE_CHECKING, Any

from simstudy.runner import processes as children
from simstudy.runner.clusters.scheduler import LOOPBACK, DaskCluster, FalseStarts

if TYPE_CHECKING:
    from distributed import Client


class Local(DaskCluster):
    def __init__(self, workers: int | None) -> None:
        super().__init__()
        self._wanted = workers
        self._processes: list[children.Child] = []
        self._scheduler: Any = None
        self._seen: set[str] = set()

    @property
    def slots(self) -> int:
        return self._wanted or _cores()

    def warm_up(self) -> None:
        if not self._processes:
            self._processes = [_spawn() for _ in range(self.slots)]
            self._false_starts = FalseStarts(
                3 * len(self._processes), "the workers keep exiting as they start. Try --workers 0."
            )

    def tend(self, joined: int, seconds_left: float | None) -> None:
        """Replace the workers that have died, and those that Dask has dropped for their silence."""
        present = {worker["name"] for worker in list(self._scheduler.scheduler_info["workers"].values())}
        dropped, self._seen = self._seen - present, present
        gone = [each for each in self._processes if each.poll() is not None or _name(each) in dropped]
        self._false_starts.add(len(gone), joined)
        for process in gone:
            children.end(process)
            self._processes[self._processes.index(process)] = successor = _spawn()
            self._introduce(successor)

    def awaited(self) -> str:
        return "the local worker processes to start"

    def close(self) -> None:
        while self._processes:
            children.end(self._processes.pop())
        super().close()

    def _connect(self) -> "Client":
        self.warm_up()
        self._scheduler, client = self._start_scheduler(host=LOOPBACK, protocol="tcp")
        for process in self._processes:
            self._introduce(process)
        return client

    def _introduce(self, process: children.Child) -> None:
        assert process.stdin
        with contextlib.suppress(OSError):  # it has died, and `tend` will see that
            process.stdin.write(f"{_name(process)} {self._scheduler.scheduler_address}\n".encode())


def _cores() -> int:
    """Those that this process may use, within the limits of a container or a batch job."""
    from dask.system import CPU_COUNT

    return CPU_COUNT


def _spawn() -> children.Child:
    return children.spawn("simstudy.runner.clusters.local_worker", bufsize=0)


def _name(process: children.Child) -> str:
    return f"local-{process.pid}"
