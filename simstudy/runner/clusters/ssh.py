"""Workers on machines that are reached by SSH, which are logged in to again when they have been away."""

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
from simstudy.runner.clusters.scheduler import Networked
from simstudy.version import __version__

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("simstudy")

_START_SECONDS = 300
_FAREWELL_SECONDS = 5
_LONGEST_PAUSE_SECONDS = 60


def _cause(error: Exception) -> str:
    return str(error) or "no answer"


class _Host:
    def __init__(self, name: str, file: SshFile, settings: dict[str, Any]) -> None:
        self._name, self._file, self._settings = name, file, settings
        self.has_worked: asyncio.Future[None] = asyncio.Future()
        self._trouble, self._pause = "", 1

    async def keep(self) -> None:
        """Have workers there until cancelled."""
        while True:
            trouble = await self._visit()
            if not self.has_worked.done():
                raise RunError(trouble)
            if trouble != self._trouble:
                log.warning("%s The run goes on, and will log in again.", trouble)
            self._trouble = trouble
            await asyncio.sleep(self._pause)
            self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)

    async def _visit(self) -> str:
        """Log in and run the workers. Return why that came to an end."""
        with warnings.catch_warnings(action="ignore"):  # about old ciphers that it still offers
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
            return await self._attend(process)
        except (OSError, asyncssh.Error) as error:
            return f"lost {name}: {_cause(error)}."
        finally:
            connection.abort()

    async def _attend(self, process: Any) -> str:
        pulse = asyncio.create_task(self._pulse(process))
        try:
            return await self._listen(process)
        finally:
            pulse.cancel()
            with contextlib.suppress(Exception):  # a host that cannot be told will miss the pulse
                process.stdin.write_eof()
                await asyncio.wait_for(process.wait(), _FAREWELL_SECONDS)

    async def _pulse(self, process: Any) -> None:
        with contextlib.suppress(Exception):  # `_listen` will hear of it
            process.stdin.write(json.dumps(self._settings, default=str))
            while True:
                process.stdin.write("\n")
                await asyncio.sleep(self._settings["silence"] / 10)

    async def _listen(self, process: Any) -> str:
        """Read all that the host prints, lest it block. Return why its workers have ended."""
        said, last, is_ready = "", "no answer", False
        async with asyncio.timeout(_START_SECONDS) as deadline:
            async for line in process.stdout:
                if ssh_worker.READY in line:
                    deadline.reschedule(None)
                    is_ready = True
                    self._welcome()
                elif line.startswith(ssh_worker.SAYS):
                    said = line.removeprefix(ssh_worker.SAYS).strip()
                last = line.strip() or last
        if is_ready:
            return f"lost {self._name}: {said or 'its workers have ended'}."
        if said:
            return f"{self._name}: {said}. Check the cluster file's network, any firewall, and the clocks."
        return (
            f"{self._name}: {last}. Check that {self._file.python} is there, and has simstudy {__version__}."
        )

    def _welcome(self) -> None:
        if self.has_worked.done():
            log.info("%s is back.", self._name)
        else:
            self.has_worked.set_result(None)
        self._trouble, self._pause = "", 1


class Hosts(Networked):
    def __init__(self, file: SshFile) -> None:
        super().__init__(file, "asyncssh")
        self._file = file
        self._tasks: list[asyncio.Task] = []

    @property
    def slots(self) -> int:
        return len(self._file.hosts) * self._file.cores

    def awaited(self) -> str:
        return f"{', '.join(self._file.hosts)} to be reachable by SSH"

    def _connect(self) -> "Client":
        scheduler, client = self._listen()
        self._resources.callback(scheduler.sync, self._log_out)
        scheduler.sync(self._log_in, self._settings(scheduler.scheduler_address))
        return client

    def _settings(self, scheduler: str) -> dict[str, Any]:
        """What `ssh_worker` is told. A host is given up when Dask would give up its workers."""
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
        """Wait until every host works. One that fails before it ever has is a fault in the set-up."""
        hosts = [_Host(name, self._file, settings) for name in self._file.hosts]
        self._tasks = [asyncio.create_task(host.keep()) for host in hosts]
        for host, task in zip(hosts, self._tasks, strict=True):
            await asyncio.wait([host.has_worked, task], return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                task.result()

    async def _log_out(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
