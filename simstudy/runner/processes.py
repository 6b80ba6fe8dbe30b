"""Python processes that load while their parent does, miss the terminal's Ctrl-C, and never outlive it.

Keeping Dask's own draws out of Python's global random state.

It picks workers and pauses at random, from threads of its own. That would move the caller's state, and break
into the stream that a study's code has been given.
"""

import contextlib
import ctypes
import os
import random
import signal
import subprocess
import sys
from types import SimpleNamespace
from typing import Any

from simstudy.engine.process import ONE_THREAD

Child = subprocess.Popen[bytes]

_PARENT = "SIMSTUDY_PARENT"
_PR_SET_PDEATHSIG = 1
_CREATE_NEW_PROCESS_GROUP = 0x200
_REAPER = """
import contextlib, sys, time, psutil
child = psutil.Process(int(sys.argv[2]))
with contextlib.suppress(psutil.Error):
    parent = psutil.Process(int(sys.argv[1]))
    while child.is_running() and parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
        time.sleep(0.5)
with contextlib.suppress(psutil.Error):
    child.kill()
"""


def spawn(module: str, *arguments: str, **options: Any) -> Child:
    """Run a module that reads from a pipe, with this process's import path and without the user's script."""
    path = os.pathsep.join(str(entry) or os.curdir for entry in sys.path)
    settings = {"PYTHONPATH": path, "PYTHONUNBUFFERED": "1", _PARENT: str(os.getpid())}
    apart = {"creationflags": _CREATE_NEW_PROCESS_GROUP} if _is_windows() else {"start_new_session": True}
    command = [sys.executable, "-P", "-m", module, *arguments]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, env=os.environ | ONE_THREAD | settings, **apart, **options
    )


def end(child: Child) -> None:
    """It holds nothing worth a graceful end, and nor does whatever it has started."""
    with contextlib.suppress(OSError), child:
        if child.returncode is None and not _is_windows():
            with contextlib.suppress(OSError):
                os.killpg(child.pid, signal.SIGKILL)
        elif child.returncode is None:  # where the child may be only a launcher of Python
            _kill_descendants(child.pid)
        child.kill()


def die_with_parent() -> None:
    """Called in a child. No thread of its own could see to this while the study's code holds the GIL."""
    parent = int(os.environ.pop(_PARENT))
    is_tied = sys.platform == "linux" and ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL) == 0
    if not (is_tied and os.getppid() == parent):
        quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        subprocess.Popen([sys.executable, "-P", "-c", _REAPER, str(parent), str(os.getpid())], **quiet)


def release_stdin() -> None:
    """On Windows, loading SciPy waits for any read from standard input to end (numpy#24290)."""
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


_OWN = random.Random()
_MODULE = SimpleNamespace(**{name: getattr(_OWN, name, value) for name, value in vars(random).items()})


def divert() -> None:
    """Give Dask's modules, as far as they are loaded, a generator of their own."""
    for name, module in list(sys.modules.items()):
        names = vars(module) if name.partition(".")[0] in ("dask", "distributed", "tornado") else {}
        if names.get("random") is random:
            names["random"] = _MODULE
        if names.get("randint") is random.randint:
            names["randint"] = _OWN.randint
