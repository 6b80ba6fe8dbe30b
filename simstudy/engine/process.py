"""Settings of the whole process that a simulation needs: one thread for linear algebra, and reused memory.

This module imports no NumPy, so that the runner can start its workers before NumPy has loaded.
"""

import contextlib
import ctypes
import functools
import os
import platform
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""The environment variables that limit a library to one thread when it is loaded."""

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class _ThreadLimit:
    """The limit applies to the whole process, so it is lifted only when the last task has finished."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._undo = contextlib.ExitStack()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Hold linear algebra to one thread, because the number of threads changes how sums are rounded."""
        with self._lock:
            if self._users == 0:
                self._undo.enter_context(_loaded_libraries(len(sys.modules)).limit(limits=1))
                for name, value in ONE_THREAD.items():  # A study may import SciPy midway.
                    if os.environ.get(name) != value:
                        self._undo.callback(_restore_variable, name, os.environ.get(name))
                        os.environ[name] = value
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._undo.close()


one_blas_thread = _ThreadLimit().held


@functools.cache
def keep_freed_memory() -> None:
    """Let glibc keep up to 128 MB of freed arrays for the next block; see mallopt(3).

    By default, and even more so under Dask's nanny, glibc returns them to the system at once. Page faults
    then take about half of a block's time.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 2**27)
        mallopt(_M_MMAP_THRESHOLD, 2**25)


@functools.lru_cache(maxsize=1)
def _loaded_libraries(modules_imported: int) -> ThreadpoolController:
    """Find the loaded libraries. That takes milliseconds, so it is repeated only after a new import."""
    return ThreadpoolController()


def _restore_variable(name: str, value: str | None) -> None:
    """Give an environment variable its earlier value, or remove it if it had none."""
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value
