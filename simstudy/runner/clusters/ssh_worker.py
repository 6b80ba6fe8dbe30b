"""The workers on one SSH host.

The driver sends one line of settings, which keeps its TLS key off the command line, and then a pulse. When
the pulse stops, whether the run has ended or the network has failed, this process ends with all its workers.
"""

import asyncio
import json
import multiprocessing
import os
import select
import sys
import threading
from typing import Any, NoReturn

SAYS = "simstudy says: "
"""Sets this process's words apart from all that the shell, Dask and the study print."""
READY = f"{SAYS}ready"


def _end(why: str) -> NoReturn:
    """By force: a worker whose estimator holds the GIL would not notice that it is alone."""
    try:
        for worker in multiprocessing.active_children():
            worker.kill()
        os.set_blocking(sys.stdout.fileno(), False)  # there may be nobody to read it
        os.write(sys.stdout.fileno(), f"\n{SAYS}{why}\n".encode())
    finally:
        os._exit(1)


async def _serve(settings: dict[str, Any]) -> None:
    import dask
    from distributed import Nanny

    async def start() -> Nanny:
        return await Nanny(settings["scheduler"], **settings["options"])

    async def keep(nanny: Nanny) -> None:
        """A nanny restarts a worker that dies, but closes with one that the scheduler has dropped."""
        while True:
            await nanny.finished()
            nanny = await start()

    dask.config.update(dask.config.global_config, settings["dask"])
    try:
        nannies = await asyncio.gather(*(start() for _ in range(settings["workers"])))
        print(READY, flush=True)
        await asyncio.gather(*map(keep, nannies))
    except Exception as error:
        _end(f"the workers cannot join the scheduler: {error.__cause__ or error}")


def _end_with_pulse(silence: float) -> None:
    while select.select([sys.stdin], [], [], silence)[0] and os.read(sys.stdin.fileno(), 4096):
        pass
    _end("the driver fell silent")


if __name__ == "__main__":
    told = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_pulse, args=(told["silence"],), daemon=True).start()
    asyncio.run(_serve(told))
