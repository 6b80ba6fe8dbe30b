"""A scheduler and its workers, as the driver sees them. Dask is imported only on connecting.

What all clusters from a file share: a scheduler in the driver, on the file's network, under TLS.
"""

import contextlib
import importlib.util
import logging
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.errors import InputError, RunError, refuse
from simstudy.runner import processes as dask_random
from simstudy.runner.clusters.cluster_file import Certificates, ClusterFile

if TYPE_CHECKING:
    from distributed import Client, SpecCluster

LOOPBACK = "127.0.0.1"
ANY_LOOPBACK_PORT = f"{LOOPBACK}:0"
_CONNECT_SECONDS = 10


class DaskCluster(ABC):
    may_adapt = False
    """Whether somebody else may be sizing it by the scheduler's backlog."""

    def __init__(self) -> None:
        self._resources = contextlib.ExitStack()

    @cached_property
    def client(self) -> "Client":
        import distributed  # noqa: F401

        dask_random.divert()
        return self._connect()

    @property
    def slots(self) -> int | None:
        """The tasks that will run at once, if that is known beforehand."""
        return None

    def warm_up(self) -> None:  # noqa: B027
        """Begin what is slow to start and free to abandon."""

    def tend(self, joined: int, seconds_left: float | None) -> None:  # noqa: B027
        """Replace and add workers. `joined` counts those that the run has ever accepted."""

    def awaited(self) -> str:
        """What a run without workers is waiting for."""
        address = self.client.scheduler.address
        return f"workers to join the scheduler; start some with `dask worker {address}`"

    def close(self) -> None:
        self._resources.close()

    @abstractmethod
    def _connect(self) -> "Client": ...

    def _start_scheduler(self, **options: Any) -> tuple["SpecCluster", "Client"]:
        """A scheduler in this process, without workers."""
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


class Borrowed(DaskCluster):
    """The user's own client, which is left as it was found."""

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


class Remote(DaskCluster):
    """A scheduler that somebody else started."""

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


class FalseStarts:
    """Counts the workers that have ended since one last joined, so that restarting them has an end."""

    def __init__(self, allowed: int, message: str) -> None:
        self._allowed, self._message = allowed, message
        self._joined = self._count = 0

    def add(self, ended: int, joined: int) -> None:
        self._count = self._count + ended if joined == self._joined else 0
        self._joined = joined
        if self._count > self._allowed:
            raise RunError(self._message)


log = logging.getLogger("simstudy")


class Networked(DaskCluster):
    def __init__(self, file: ClusterFile, library: str) -> None:
        super().__init__()
        needed = [
            library,
            *["cryptography"] * (file.tls and not file.certificates),
            *["bokeh"] * bool(file.dashboard),
        ]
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
        """`ca_file`, `cert` and `key`, once connected under TLS. Dask takes each as a path or as text."""

    def worker_options(self) -> dict[str, str]:
        """Unless told otherwise, a Dask worker listens at the address from which it reaches the scheduler."""
        file = self._network
        options = {"dashboard_address": ANY_LOOPBACK_PORT, "protocol": "tls" if file.tls else "tcp"}
        if file.interface:
            return options | {"interface": file.interface}
        return options | ({"host": LOOPBACK} if file.host in (LOOPBACK, "localhost") else {})

    def _listen(self) -> tuple["SpecCluster", "Client"]:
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
        """The arguments of Dask's `Security`."""
        keys = {f"tls_{role}_{name}": self._tls[name] for role in roles for name in ("cert", "key")}
        return keys | {"tls_ca_file": self._tls["ca_file"], "require_encryption": True}

    def _new_key(self) -> dict[str, str]:
        """A key and a certificate for this run, as PEM text."""
        from distributed import Security

        made = Security.temporary().get_tls_config_for_role("worker")
        return {name: made[name] for name in Certificates.model_fields}
