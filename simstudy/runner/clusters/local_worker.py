"""One local worker. It reads its name and the scheduler's address from the driver's pipe."""

import asyncio
import gc
import logging
import os
import sys

from simstudy.runner.clusters.scheduler import ANY_LOOPBACK_PORT, LOOPBACK
from simstudy.runner.processes import die_with_parent, release_stdin

_SETTINGS = {"distributed.worker.profile.enabled": False, "distributed.worker.http.routes": []}


async def _serve() -> None:
    import dask
    from distributed import Worker

    import simstudy.runner.pools  # noqa: F401  (loaded while the driver is still starting)
    from simstudy.kernels import start_numba

    start_numba()
    gc.freeze()
    gc.enable()
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask.config.set(_SETTINGS)
    name, _, address = sys.stdin.readline().strip().partition(" ")
    release_stdin()
    if address:
        async with Worker(
            address, name=name, nthreads=1, memory_limit=0, host=LOOPBACK, dashboard_address=ANY_LOOPBACK_PORT
        ) as worker:
            await worker.finished()


if __name__ == "__main__":
    gc.disable()  # imports make no garbage, and collecting slows them by a fifth
    die_with_parent()
    asyncio.run(_serve())
    os._exit(0)
