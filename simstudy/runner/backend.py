"""Where tasks run: in this process, on local worker processes, or on a cluster.

Computing the spans of the replay check, where the run itself will be computed.
"""

import contextlib
import math
import os
from collections import deque
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

from simstudy.engine.tally import Span, Tally
from simstudy.errors import InputError, refuse
from simstudy.runner.clusters.local import Local
from simstudy.runner.clusters.scheduler import Borrowed, DaskCluster, Remote
from simstudy.runner.pools import InProcessPool, Pool
from simstudy.runner.progress import vigil
from simstudy.runner.task import Halt, Task, pack
from simstudy.study.checks import count_faults
from simstudy.study.study import Study

if TYPE_CHECKING:
    from distributed import Client


class Backend:
    """One choice of where to run. Its cluster starts when first needed, and lasts until `close`."""

    def __init__(
        self,
        workers: int | None = None,
        scheduler: str | None = None,
        cluster: str | os.PathLike[str] | None = None,
        client: "Client | None" = None,
        timeout: float | None = None,
    ) -> None:
        choices = {"workers": workers, "scheduler": scheduler, "cluster": cluster, "client": client}
        if len(given := [name for name, value in choices.items() if value is not None]) > 1:
            raise InputError(f"{' and '.join(given)} exclude each other. Give only one.")
        if workers is not None:
            refuse(count_faults("workers", workers, 0, 1024))
        if timeout is not None and not (isinstance(timeout, Real) and 0 < timeout < math.inf):
            raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        self._timeout = timeout
        self._cluster: DaskCluster | None = None
        if client is not None:
            self._cluster = Borrowed(client)
        elif scheduler is not None:
            self._cluster = Remote(scheduler)
        elif cluster is not None:
            self._cluster = _from_file(Path(cluster))
        elif workers != 0:
            self._cluster = Local(workers)

    @property
    def slots(self) -> int | None:
        """The tasks that will run at once, if that can be told without starting anything."""
        return self._cluster.slots if self._cluster else 1

    def warm_up(self) -> None:
        if self._cluster:
            self._cluster.warm_up()

    def pool(self, study: Study) -> Pool:
        if self._cluster is None:
            return InProcessPool(study, self._timeout)
        self.warm_up()
        packed = pack(study)
        from simstudy.runner.dask_pool import DaskPool

        return DaskPool(study, packed, self._cluster, self._timeout)

    def close(self) -> None:
        if self._cluster:
            self._cluster.close()


def _from_file(path: Path) -> DaskCluster:
    from simstudy.runner.clusters.batch import Jobs
    from simstudy.runner.clusters.cluster_file import SshFile, read_cluster_file
    from simstudy.runner.clusters.ssh import Hosts

    file = read_cluster_file(path)
    return Hosts(file) if isinstance(file, SshFile) else Jobs(file)


_TASKS = 32
_ROOM = 2**30
_FATAL_LOSSES = 3


def replay(backend: Backend, study: Study, spans: list[Span], seconds: float) -> list[Tally | str]:
    """The tally of each span, as far as it gets in `seconds`, or why it has none."""
    waiting = deque(
        Task(spans[i::_TASKS], seconds, _ROOM, replay=True) for i in range(min(len(spans), _TASKS))
    )
    found: dict[Span, Tally | str] = {}
    with (
        contextlib.closing(backend.pool(study.replace(keep="none", measures={}, precision=None))) as pool,
        vigil(pool) as finished,
    ):
        while waiting or pool.running:
            while waiting and pool.offer(waiting[0]):
                waiting.popleft()
            for task, results in pool.collect(None):
                finished()
                for span, result in zip(task.spans, results or (), strict=False):
                    found[span] = result.why if isinstance(result, Halt) else result.tally
                rest, losses = task.spans[len(results or ()) :], task.losses + (results is None)
                if losses == _FATAL_LOSSES:
                    found |= dict.fromkeys(rest, "a crash of its workers")
                elif rest:
                    waiting.append(task._replace(spans=rest, losses=losses))
    return [found[span] for span in spans]
