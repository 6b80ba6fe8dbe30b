"""Workers on machines that are reached by SSH. If a host goes away, the driver keeps logging in again."""

import asyncio
import contextlib
import json
import logging
import shlex
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.errors import RunError
from simstudy.runner.clusters import ssh_worker
from simstudy.runner.clusters.cluster_file import SshFile
from simstudy.runner.clusters.scheduler import NetworkedCluster
from simstudy.version import __version__

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("simstudy")

_START_SECONDS = 300
_EXIT_SECONDS = 5
_LONGEST_PAUSE_SECONDS = 60


class SshHosts(NetworkedCluster):
    """Runs `ssh_worker` on each host of a cluster file."""

    def __init__(self, file: SshFile) -> None:
        super().__init__(file, "asyncssh")
        self._file, self.slots = file, len(file.hosts) * file.cores
        self._tasks: list[asyncio.Task] = []

    def waiting_for(self) -> str:
        return f"{', '.join(self._file.hosts)} to be reachable by SSH"

    def _connect(self) -> "Client":
        scheduler, client = self._listen()
        self._resources.callback(scheduler.sync, self._log_out)
        scheduler.sync(self._log_in, self._settings(scheduler.scheduler_address))
        return client

    def _settings(self, scheduler: str) -> dict[str, Any]:
        """Return the settings that `ssh_worker` is sent.

        `silence` is the time after which a silent host, or driver, is given up. It equals the time after
        which Dask gives up a connection.
        """
        import dask
        from dask.utils import parse_timedelta

        options: dict[str, Any] = {"nthreads": 1, "death_timeout": 60} | self.worker_options()
        return {
            "scheduler": scheduler,
            "workers": self._file.cores,
            "options": options | ({"security": self._security("worker")} if self._tls else {}),
            "silence": parse_timedelta(dask.config.get("distributed.comm.timeouts.tcp")),
            "dask": dask.config.global_config,
        }

    async def _log_in(self, settings: dict[str, Any]) -> None:
        """Log in to all hosts, and wait until each has workers.

        A host that fails before it has ever worked stops the run, since that points to a mistake in the
        set-up.
        """
        hosts = [_Host(name, self._file, settings) for name in self._file.hosts]
        self._tasks = [asyncio.create_task(host.keep_running()) for host in hosts]
        for host, task in zip(hosts, self._tasks, strict=True):
            await asyncio.wait([host.has_worked, task], return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                task.result()

    async def _log_out(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)


class _Host:
    """The driver's connection to one host."""

    def __init__(self, name: str, file: SshFile, settings: dict[str, Any]) -> None:
        self._name, self._file, self._settings = name, file, settings
        self.has_worked: asyncio.Future[None] = asyncio.Future()
        self._trouble, self._pause = "", 1

    async def keep_running(self) -> None:
        """Keep workers running on the host until cancelled, logging in again after growing pauses."""
        while True:
            trouble = await self._run_session()
            if not self.has_worked.done():
                raise RunError(trouble)
            if trouble != self._trouble:
                log.warning("%s The run goes on, and will log in again.", trouble)
            self._trouble = trouble
            await asyncio.sleep(self._pause)
            self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)

    async def _run_session(self) -> str:
        """Log in and run the workers. When that comes to an end, return a sentence that says why."""
        with warnings.catch_warnings(action="ignore"):  # asyncssh warns about old ciphers that it offers
            import asyncssh

        name, silence = self._name, self._settings["silence"]
        login = {"connect_timeout": 30, "keepalive_interval": silence / 3, "keepalive_count_max": 2}
        if self._file.ssh_config:
            login["config"] = Path(self._file.ssh_config).expanduser()
        try:
            connection = await asyncssh.connect(name, **login)
        except (OSError, ValueError, asyncssh.Error) as error:
            return f"cannot log in to {name}: {_cause(error)}. Check that `ssh {name}` needs no password."
        command = shlex.join([self._file.python, "-m", ssh_worker.__name__])
        try:
            process = await connection.create_process(command, stderr=asyncssh.STDOUT, errors="replace")
            return await self._supervise(process)
        except (OSError, asyncssh.Error) as error:
            return f"lost {name}: {_cause(error)}."
        finally:
            connection.abort()

    async def _supervise(self, process: Any) -> str:
        """Send heartbeats to the host's process and read its output. Afterwards, tell it to exit."""
        heartbeats = asyncio.create_task(self._send_heartbeats(process))
        try:
            return await self._read_output(process)
        finally:
            heartbeats.cancel()
            with contextlib.suppress(Exception):  # a host that cannot be told will notice the silence
                process.stdin.write_eof()
                await asyncio.wait_for(process.wait(), _EXIT_SECONDS)

    async def _send_heartbeats(self, process: Any) -> None:
        """Send the settings as one line, and from then on an empty line at regular intervals."""
        with contextlib.suppress(Exception):  # `_read_output` will notice the lost connection
            process.stdin.write(json.dumps(self._settings, default=str))
            while True:
                process.stdin.write("\n")
                await asyncio.sleep(self._settings["silence"] / 10)

    async def _read_output(self, process: Any) -> str:
        """Read all that the host prints, or it would block on a full pipe. Return why its workers ended."""
        said, last, is_ready = "", "no answer", False
        async with asyncio.timeout(_START_SECONDS) as deadline:
            async for line in process.stdout:
                if ssh_worker.READY in line:
                    deadline.reschedule(None)
                    is_ready = True
                    self._mark_ready()
                elif line.startswith(ssh_worker.PREFIX):
                    said = line.removeprefix(ssh_worker.PREFIX).strip()
                last = line.strip() or last
        if is_ready:
            return f"lost {self._name}: {said or 'its workers have ended'}."
        if said:
            return f"{self._name}: {said}. Check the cluster file's network, any firewall, and the clocks."
        return (
            f"{self._name}: {last}. Check that {self._file.python} is there, and has simstudy {__version__}."
        )

    def _mark_ready(self) -> None:
        if self.has_worked.done():
            log.info("%s is back.", self._name)
        else:
            self.has_worked.set_result(None)
        self._trouble, self._pause = "", 1


def _cause(error: Exception) -> str:
    return str(error) or "no answer"
