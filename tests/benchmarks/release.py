"""An earlier release, to run beside this one: the first, or the commit that the variable BASELINE names."""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

COMMIT = os.environ.get("BASELINE", "31adc51")
ROOT = Path(__file__).resolve().parents[2]


@contextlib.contextmanager
def checked_out():
    """A folder that holds its package, or None if git does not have it."""
    archive = subprocess.run(["git", "archive", COMMIT, "simstudy"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"The release is left out: git does not have the commit {COMMIT}.")
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        yield Path(folder)


def environment(package):
    return os.environ | {"PYTHONPATH": str(package)}


@contextlib.contextmanager
def cell_timer(package, work, scale=1):
    """A function that runs a cell once in an interpreter of its own, and gives its CPU time and peak MB."""
    command = [sys.executable, str(Path(__file__).with_name("cell_time.py")), work, str(scale)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment(package), text=True, **pipes) as process:

        def run():
            print(file=process.stdin, flush=True)
            return tuple(map(float, process.stdout.readline().split()))

        yield run
