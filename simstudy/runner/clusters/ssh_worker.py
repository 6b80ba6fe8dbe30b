"""The program that runs the workers on one SSH host.

The driver sends one line of settings on standard input, which keeps the TLS key off the command line. It then
sends a heartbeat. When the heartbeat stops, because the run has ended or the network has failed, this process
ends with all its workers.
"""

import asyncio
import json
import multiprocessing
import os
import select
import sys
import threading
from typing import Any, NoReturn

PREFIX = "simstudy says: "
"""Marks this program's messages to the driver, among all that the shell, Dask and the study print."""
READY = f"{PREFIX}ready"


async def _serve(settings: dict[str, Any]) -> None:
    """Start the workers, tell the driver that they are ready, and keep them running."""
    import dask
    from distributed import Nanny

    async def start() -> Nanny:
        return await Nanny(settings["scheduler"], **settings["options"])

    async def keep_running(nanny: Nanny) -> None:
        """Replace a nanny that closes.

        It restarts a worker that dies, but not one that the scheduler drops.
        """
        while True:
            await nanny.finished()
            nanny = await start()

    dask.config.update(dask.config.global_config, settings["dask"])
    try:
        nannies = await asyncio.gather(*(start() for _ in range(settings["workers"])))
        print(READY, flush=True)
        await asyncio.gather(*map(keep_running, nannies))
    except Exception as error:
        _end(f"the workers cannot join the scheduler: {error.__cause__ or error}")


def _end_when_driver_is_silent(silence: float) -> None:
    """Read heartbeats until standard input closes or none comes for `silence` seconds, and then exit."""
    while select.select([sys.stdin], [], [], silence)[0] and os.read(sys.stdin.fileno(), 4096):
        pass
    _end("the driver fell silent")


def _end(why: str) -> NoReturn:
    """Kill the workers, tell the driver why, and exit.

    They are killed because a worker whose estimator holds the GIL would not notice that the driver has gone.
    """
    try:
        for worker in multiprocessing.active_children():
            worker.kill()
        os.set_blocking(sys.stdout.fileno(), False)  # there may be nobody to read it
        os.write(sys.stdout.fileno(), f"\n{PREFIX}{why}\n".encode())
    finally:
        os._exit(1)


if __name__ == "__main__":
    received = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_when_driver_is_silent, args=(received["silence"],), daemon=True).start()
    asyncio.run(_serve(received))
