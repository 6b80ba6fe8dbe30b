"""Starting and ending the child processes that compute: local workers and supervised processes.

A child loads its libraries while its parent goes on, does not receive the terminal's Ctrl-C, and never
outlives its parent.
"""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
from typing import Any

from simstudy.engine.process import ONE_THREAD

Child = subprocess.Popen[bytes]

_PARENT_VARIABLE = "SIMSTUDY_PARENT"
_PR_SET_PDEATHSIG = 1
_CREATE_NEW_PROCESS_GROUP = 0x200
_KILL_ORPHAN_SCRIPT = """
import contextlib, sys, time, psutil
child = psutil.Process(int(sys.argv[2]))
with contextlib.suppress(psutil.Error):
    parent = psutil.Process(int(sys.argv[1]))
    while child.is_running() and parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
        time.sleep(0.5)
with contextlib.suppress(psutil.Error):
    child.kill()
"""
"""A small program that waits for a parent to end and then kills its child, where the kernel cannot."""


def spawn(module: str, *arguments: str, **options: Any) -> Child:
    """Start `python -m module` with a pipe as its standard input. `options` are passed to `Popen`.

    The child gets this process's import path. Unlike `multiprocessing`, it does not run the user's script
    again, so scripts need no `__main__` guard.
    """
    path = os.pathsep.join(str(entry) or os.curdir for entry in sys.path)
    settings = {"PYTHONPATH": path, "PYTHONUNBUFFERED": "1", _PARENT_VARIABLE: str(os.getpid())}
    own_group = {"creationflags": _CREATE_NEW_PROCESS_GROUP} if _is_windows() else {"start_new_session": True}
    command = [sys.executable, "-P", "-m", module, *arguments]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, env=os.environ | ONE_THREAD | settings, **own_group, **options
    )


def kill(child: Child) -> None:
    """Kill a child and all that it has started. None of them holds anything that needs a graceful exit."""
    with contextlib.suppress(OSError), child:
        if child.returncode is None and not _is_windows():
            with contextlib.suppress(OSError):
                os.killpg(child.pid, signal.SIGKILL)
        elif child.returncode is None:  # on Windows the child may be only a launcher that started Python
            _kill_descendants(child.pid)
        child.kill()


def die_with_parent() -> None:
    """Called in a child: arrange to be killed when the parent ends.

    A thread of the child could not do this while the study's code holds the GIL. On Linux the kernel does it.
    Elsewhere a small helper process does.
    """
    parent = int(os.environ.pop(_PARENT_VARIABLE))
    kernel_will_kill = (
        sys.platform == "linux" and ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL) == 0
    )
    if not (kernel_will_kill and os.getppid() == parent):
        quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        subprocess.Popen(
            [sys.executable, "-P", "-c", _KILL_ORPHAN_SCRIPT, str(parent), str(os.getpid())], **quiet
        )


def release_stdin() -> None:
    """Point standard input at the null device.

    On Windows, loading SciPy waits for any read from standard input to end (numpy#24290).
    """
    null = os.open(os.devnull, os.O_RDONLY)
    os.dup2(null, 0)
    os.close(null)


def _is_windows() -> bool:
    return sys.platform == "win32"


def _kill_descendants(pid: int) -> None:
    import psutil

    with contextlib.suppress(psutil.Error):
        for process in psutil.Process(pid).children(recursive=True):
            process.kill()
