"""Choosing where tasks run: in this process, on local worker processes, or on a cluster."""

import math
import os
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

from simstudy.errors import InputError, refuse
from simstudy.runner.clusters.local import LocalWorkers
from simstudy.runner.clusters.scheduler import DaskCluster, RemoteScheduler, UserClient
from simstudy.runner.pools import InProcessPool, Pool
from simstudy.runner.task import pack, spare_copy
from simstudy.study.checks import count_faults
from simstudy.study.study import Study

if TYPE_CHECKING:
    from distributed import Client


class Backend:
    """The user's choice of where to run, checked. The arguments are those of `simstudy.run`.

    Its cluster starts when it is first needed and lasts until `close`, so several runs can share one.
    """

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
            self._cluster = UserClient(client)
        elif scheduler is not None:
            self._cluster = RemoteScheduler(scheduler)
        elif cluster is not None:
            self._cluster = _from_file(Path(cluster))
        elif workers != 0:
            self._cluster = LocalWorkers(workers)

    @property
    def slots(self) -> int | None:
        """How many tasks will run at once, or None if that cannot be told without starting the cluster."""
        return self._cluster.slots if self._cluster else 1

    def warm_up(self) -> None:
        """Start local worker processes early, so that they load while the driver prepares the store."""
        if self._cluster:
            self._cluster.warm_up()

    def pool(self, study: Study) -> Pool:
        """Return a pool that runs the tasks of this study. The caller must close it."""
        if self._cluster is None:
            return InProcessPool(study, self._timeout)
        self.warm_up()
        packed = pack(study)
        from simstudy.runner.dask_pool import DaskPool

        return DaskPool(study, packed, self._cluster, self._timeout)

    def checking_pool(self, study: Study, will_grow: bool) -> Pool:
        """Return a pool for the replay check. The caller must close it.

        If the store needs no other work, one supervised process stands in for local workers.
        """
        if isinstance(self._cluster, LocalWorkers) and not will_grow:
            return InProcessPool(study, self._timeout, supervised=True)
        return self.pool(study if self._cluster else spare_copy(study))

    def close(self) -> None:
        """Stop the workers, jobs and scheduler that this back end started."""
        if self._cluster:
            self._cluster.close()


def _from_file(path: Path) -> DaskCluster:
    from simstudy.runner.clusters.batch import BatchJobs
    from simstudy.runner.clusters.cluster_file import SshFile, read_cluster_file
    from simstudy.runner.clusters.ssh import SshHosts

    file = read_cluster_file(path)
    return SshHosts(file) if isinstance(file, SshFile) else BatchJobs(file)
