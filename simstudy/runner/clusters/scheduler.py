"""`DaskCluster`, the driver's view of a Dask scheduler and its workers, and what its subclasses share.

Dask is imported only on connecting, and pydantic not at all, because local workers import this module too.
"""

import contextlib
import importlib.util
import logging
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.errors import InputError, RunError, refuse

if TYPE_CHECKING:
    from distributed import Client, SpecCluster

    from simstudy.runner.clusters.cluster_file import ClusterFile

log = logging.getLogger("simstudy")

LOOPBACK = "127.0.0.1"
ANY_LOOPBACK_PORT = f"{LOOPBACK}:0"
_CONNECT_SECONDS = 10


class DaskCluster(ABC):
    """A scheduler and its workers. A subclass says how to connect, and how to keep workers running."""

    may_adapt = False
    """Whether the user may have set the cluster to scale with the scheduler's backlog of tasks."""
    slots: int | None = None
    """The number of tasks that will run at once, or None if that is not known beforehand."""

    def __init__(self) -> None:
        self._resources = contextlib.ExitStack()

    @cached_property
    def client(self) -> "Client":
        """The Dask client. The cluster is started, or connected to, on first use."""
        return self._connect()

    def warm_up(self) -> None:  # noqa: B027
        """Start whatever is slow to start and costs nothing to abandon if it is not needed after all."""

    def maintain(self, joined: int, seconds_left: float | None) -> None:  # noqa: B027
        """Replace workers that have ended, and add more if allowed. The pool calls this often.

        `joined` counts all the workers that the run has accepted so far. `seconds_left` is the run's
        estimated remaining time.
        """

    def waiting_for(self) -> str:
        """Complete the sentence "waiting for ...", for a run that has no workers."""
        address = self.client.scheduler.address
        return f"workers to join the scheduler; start some with `dask worker {address}`"

    def close(self) -> None:
        self._resources.close()

    @abstractmethod
    def _connect(self) -> "Client": ...

    def _start_scheduler(self, **options: Any) -> tuple["SpecCluster", "Client"]:
        """Start a scheduler in this process, without workers, and connect a client to it."""
        import dask
        from distributed import Client, Scheduler, SpecCluster

        options = {"port": 0, "dashboard": False, "dashboard_address": ANY_LOOPBACK_PORT} | options
        pages: dict[str, Any] = {} if options["dashboard"] else {"distributed.scheduler.http.routes": []}
        try:
            with dask.config.set(pages):
                scheduler = SpecCluster(
                    scheduler={"cls": Scheduler, "options": options},
                    security=options.get("security"),
                    silence_logs=logging.CRITICAL,
                )
        except RuntimeError as error:
            raise RunError(f"the Dask scheduler could not start: {error.__cause__ or error}.") from error
        self._resources.enter_context(scheduler)
        return scheduler, self._resources.enter_context(
            contextlib.closing(Client(scheduler, set_as_default=False))
        )


class UserClient(DaskCluster):
    """The user's own Dask client, which is left open when the run ends."""

    may_adapt = True

    def __init__(self, client: "Client") -> None:
        from distributed import Client

        super().__init__()
        if not isinstance(client, Client) or client.asynchronous or client.status != "running":
            raise InputError(
                "client must be an open, synchronous distributed.Client, such as Client(cluster)."
            )
        self._client = client

    def _connect(self) -> "Client":
        return self._client


class RemoteScheduler(DaskCluster):
    """A scheduler that the user started, given by its address."""

    may_adapt = True

    def __init__(self, address: str) -> None:
        super().__init__()
        self._address = address

    def _connect(self) -> "Client":
        from distributed import Client
        from distributed.utils import silence_logging_cmgr

        self._resources.enter_context(silence_logging_cmgr(logging.CRITICAL))
        try:
            client = Client(self._address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"cannot reach a Dask scheduler at {self._address}: {error}. Check that it runs, and give "
                "the address that it printed, such as tcp://HOST:8786."
            ) from None
        return self._resources.enter_context(contextlib.closing(client))


class NetworkedCluster(DaskCluster):
    """The base of the clusters that a cluster file describes.

    The scheduler runs in the driver's process. It listens on the network that the file names, and requires
    TLS unless the file turns that off. `library` is the optional package that starts the workers.
    """

    def __init__(self, file: "ClusterFile", library: str) -> None:
        super().__init__()
        needed = [library]
        if file.tls and not file.certificates:
            needed.append("cryptography")
        if file.dashboard:
            needed.append("bokeh")
        if missing := [name for name in needed if importlib.util.find_spec(name) is None]:
            raise InputError(
                f"this cluster needs the extra `cluster`. Install it, or `pip install {' '.join(missing)}`."
            )
        given = [Path(path).expanduser() for _, path in file.certificates or ()]
        refuse(
            f"certificates: there is no file {path}. Check the path." for path in given if not path.is_file()
        )
        self._network = file
        self._tls: dict[str, str] = {}
        """`ca_file`, `cert` and `key`, once connected under TLS. Each is either a path or PEM text."""

    def worker_options(self) -> dict[str, str]:
        """Return the network options for a Dask worker.

        Without `interface` or `host`, a worker listens at the address from which it reaches the scheduler.
        """
        file = self._network
        options = {"dashboard_address": ANY_LOOPBACK_PORT, "protocol": "tls" if file.tls else "tcp"}
        if file.interface:
            return options | {"interface": file.interface}
        return options | ({"host": LOOPBACK} if file.host in (LOOPBACK, "localhost") else {})

    def _listen(self) -> tuple["SpecCluster", "Client"]:
        """Start the scheduler on the cluster file's network, with its TLS and dashboard settings."""
        from distributed import Security

        file = self._network
        options: dict[str, Any] = {"host": file.host, "interface": file.interface, "port": file.port}
        if file.tls:
            given = {name: str(Path(path).expanduser().absolute()) for name, path in file.certificates or ()}
            self._tls = given or self._new_key()
            options |= {"protocol": "tls", "security": Security(**self._security("scheduler", "client"))}
        if file.dashboard:
            options |= {"dashboard": True, "dashboard_address": f"{LOOPBACK}:{file.dashboard}"}
        scheduler, client = self._start_scheduler(**options)
        if file.dashboard:
            port = scheduler.scheduler.services["dashboard"].port
            log.info("The dashboard is at http://%s:%d/status", LOOPBACK, port)
        return scheduler, client

    def _security(self, *roles: str) -> dict[str, Any]:
        """Return the arguments of Dask's `Security` for these roles: scheduler, client or worker."""
        keys = {f"tls_{role}_{name}": self._tls[name] for role in roles for name in ("cert", "key")}
        return keys | {"tls_ca_file": self._tls["ca_file"], "require_encryption": True}

    def _new_key(self) -> dict[str, str]:
        """Make a key and a certificate for this run, as PEM text."""
        from distributed import Security

        made = Security.temporary().get_tls_config_for_role("worker")
        return {name: made[name] for name in ("ca_file", "cert", "key")}


class FailedStarts:
    """Ends a run whose workers keep exiting without joining, instead of restarting them for ever."""

    def __init__(self, allowed: int, message: str) -> None:
        self._allowed, self._message = allowed, message
        self._joined = self._count = 0

    def add(self, ended: int, joined: int) -> None:
        """Count `ended` more exits, and raise if there are too many.

        The count restarts when `joined` changes.
        """
        self._count = self._count + ended if joined == self._joined else 0
        self._joined = joined
        if self._count > self._allowed:
            raise RunError(self._message)
