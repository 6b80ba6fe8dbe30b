"""Whole commands, from the start of Python to its exit."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import psutil

from simstudy.api.load import runnable
from simstudy.engine.process import one_blas_thread
from simstudy.engine.simulate import Simulator
from tests.benchmarks import rancourt1994, release
from tests.benchmarks.cell_time import peak_megabytes

CHEAP = """
import numpy as np
def draw(rng, size, a, b):
    return rng.normal(a, 1 + b, (size, 10))
grid = {"a": list(range(100)), "b": list(range(50))}
"""
OURS = """
import simstudy
study = simstudy.Study("cheap", factors=grid, generate=draw, estimators={"mean": lambda data: data.mean(1)},
                       truth=lambda a: a, samples=500)
simstudy.run(study, workers=%d).summary(["bias", "rmse"])
"""
XYZPY = """
import xyzpy
def cell(a, b):
    estimates = draw(np.random.default_rng([a, b]), 500, a, b).mean(1)
    return estimates, (estimates - a).mean(), np.sqrt(((estimates - a) ** 2).mean())
if __name__ == "__main__":
    runner = xyzpy.Runner(cell, ["estimate", "bias", "rmse"], var_dims={"estimate": ["sample"]})
    xyzpy.Harvester(runner, "cheap.h5").harvest_combos(grid, num_workers=%d or None, verbosity=0)
"""
STAGES = """
import time
started = time.perf_counter()
from unittest import mock
import simstudy.api.run as api, simstudy.papers.writing as writing, simstudy.store.growth.grow as grow
from simstudy.runner.driver import _Driver
from simstudy.store.writer import Writer
spent = dict.fromkeys(["compute", "create", "commit", "report"], 0.0)
def timed(owner, name, stage):
    function = getattr(owner, name)
    def wrapper(*arguments):
        before = time.perf_counter()
        result = function(*arguments)
        spent[stage] += time.perf_counter() - before
        return result
    mock.patch.object(owner, name, wrapper).start()
timed(_Driver, "run", "compute"), timed(grow, "_create", "create")
timed(Writer, "commit", "commit"), timed(writing, "write_report", "report")
api.reproduce()
total = time.perf_counter() - started
compute, store = spent["compute"] - spent["commit"], spent["create"] + spent["commit"]
print(f"  start-up and checks {total - compute - store - spent['report']:.1f} s, waiting for workers "
      f"{compute:.1f} s, store {store:.1f} s, reports {spent['report']:.1f} s")
"""


def main():
    print(f"--help: {best('-m', 'simstudy', '--help', times=10):.2f} s")
    reproduce_beside_release()
    against_plain()
    for paper, samples in (("rancourt1994", 10_000), ("beaumont1999", 4_000)):
        one, two = (best(*run("--samples", samples, "--workers", n, paper=paper), times=2) for n in (1, 2))
        print(f"{paper}, {samples:,} samples: one worker {one:.1f} s, two {two:.1f} s ({one / two:.2f} ×)")
    for workers in (0, 2):
        ours, theirs = (best("-c", CHEAP + code % workers) for code in (OURS, XYZPY))
        print(f"5,000 cheap cells on {workers} workers: ours {ours:.1f} s, xyzpy {theirs:.1f} s")
    with tempfile.TemporaryDirectory() as folder:
        seconds, peak = watched(folder, "-m", "simstudy", "reproduce")
    print(
        f"reproduce, all five papers: {seconds:.1f} s, at most {peak:.0f} MB a process. In the driver:",
        flush=True,
    )
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-c", STAGES], cwd=folder, stderr=subprocess.DEVNULL, check=True)


def reproduce_beside_release():
    def seconds(environment):
        with tempfile.TemporaryDirectory() as folder:
            before = os.times()
            wall = timed(folder, "-m", "simstudy", "reproduce", env=environment)
            return f"{wall:.1f} s ({sum(os.times()[2:4]) - sum(before[2:4]):.1f} s of CPU)"

    with tempfile.TemporaryDirectory() as cache, release.checked_out() as released:
        ours = release.environment(release.ROOT) | {"NUMBA_CACHE_DIR": cache}
        print(f"reproduce: {seconds(ours)} when it first compiles, then {seconds(ours)}", flush=True)
        if released:
            print(f"  the release: {seconds(release.environment(released))}", flush=True)


def against_plain():
    ours, plain = best(*run("--workers", 2), times=5), plain_study()
    print(
        f"run rancourt1994: {ours:.1f} s on 2 workers, plain {plain:.1f} s on 1 core ({plain / ours:.1f} ×)"
    )
    with tempfile.TemporaryDirectory() as folder:
        _, peak = watched(folder, *run("--workers", 2))
        print(f"  at most {peak:.0f} MB a process; again, it takes {timed(folder, *run()):.1f} s")


def plain_study():
    """The plain baseline over all cells, without its set-up, measures or storage."""
    study = runnable("rancourt1994")
    simulator, rng = Simulator(study), np.random.default_rng(1)
    settings = [simulator.source(cell).context.arguments["setting"] for cell in np.ndindex(study.shape)]
    with one_blas_thread():
        started = time.perf_counter()
        for setting in settings:
            rancourt1994.plain(setting, study.samples, study.responses_per_sample, rng)
        return time.perf_counter() - started


def run(*options, paper="rancourt1994"):
    return "-m", "simstudy", "run", paper, *options


def best(*arguments, times=3):
    def once():
        with tempfile.TemporaryDirectory() as folder:
            return timed(folder, *arguments)

    return min(once() for _ in range(times))


def timed(folder, *arguments, env=None):
    started = time.perf_counter()
    subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=folder, env=env, capture_output=True, check=True
    )
    return time.perf_counter() - started


def watched(folder, *arguments):
    """The seconds, and the peak resident megabytes of any one process (Linux)."""
    started, peak, quiet = time.perf_counter(), 0, subprocess.DEVNULL
    driver = psutil.Popen([sys.executable, *map(str, arguments)], cwd=folder, stdout=quiet, stderr=quiet)
    while driver.poll() is None:
        with contextlib.suppress(psutil.Error, OSError, IndexError):
            for process in [driver, *driver.children()]:
                peak = max(peak, peak_megabytes(process.pid))
        time.sleep(0.1)
    assert driver.returncode == 0
    return time.perf_counter() - started, peak
