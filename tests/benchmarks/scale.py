"""The runner at scale: many cells, many replicates, one long cell, and the workers that a driver can feed.

Each case runs in a driver of its own, so that its memory and CPU time are its own.
"""

import contextlib
import logging
import math
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple
from unittest import mock

from simstudy import Study
from simstudy.api.load import runnable
from simstudy.errors import counted
from simstudy.runner.backend import Backend
from simstudy.runner.driver import fill
from simstudy.runner.planner import Budget, Planner
from simstudy.store.growth.consent import Consent
from simstudy.store.writer import Writer
from tests.benchmarks.cell_time import peak_megabytes

WORKERS = 2


class Run(NamedTuple):
    """From the first result to the last commit."""

    seconds: float
    driver_seconds: float
    """Of CPU, with the scheduler's."""
    worker_seconds: float
    commit_seconds: float
    result_bytes: int
    tasks: int
    peak_megabytes: float


def cheap(cells, samples):
    return Study(
        "cheap",
        factors={"a": range(cells // 100), "b": range(100)} if cells > 1 else {},
        generate=lambda rng, size: rng.normal(size=(size, 10)),
        estimators={"mean": lambda data: data.mean(axis=1)},
        truth=0.0,
        samples=samples,
        block=min(samples, 10_000),
        keep="first" if cells > 1 else "none",
    )


def main():
    print(f"{'study':<34}{'seconds':>9}{'ms a cell':>11}{'driver MB':>11}{'workers busy':>14}")
    for cells, samples in [(10_000, 100), (100_000, 100), (10_000, 1_000), (1, 50_000_000)]:
        run = _apart(_measure, cells, samples)
        per_cell = f"{1000 * run.seconds / cells:.2f}" if cells > 1 else ""
        title, busy = (
            f"{counted(cells, 'cell')} × {samples:,} samples",
            run.worker_seconds / (WORKERS * run.seconds),
        )
        print(f"{title:<34}{run.seconds:>9.1f}{per_cell:>11}{run.peak_megabytes:>11.0f}{busy:>14.0%}")

    empty = _apart(_measure, 1_000, 1, True)
    task_rate = empty.tasks / empty.driver_seconds
    longest = Budget.among(10**6, math.inf).seconds
    print(f"\nOne driver handles {task_rate:,.0f} tasks a second.")
    print(f"With tasks of {longest:.0f} s and small results, it can feed {task_rate * longest:,.0f} workers.")
    for samples, kept in [(5_000, None), (5_000, 1_000), (20_000, 1_000)]:
        run = _apart(_measure_paper, samples, kept)
        print(
            f"rancourt1994, {samples:,} samples, keep_samples = {kept}: the driver has "
            f"{run.driver_seconds / run.worker_seconds:.1%} of the workers' CPU, "
            f"and {run.peak_megabytes:.0f} MB."
        )


def _apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def _measure(cells, samples, cell_by_cell=False):
    with mock.patch("simstudy.runner.planner._MAX_SPANS", 1) if cell_by_cell else contextlib.nullcontext():
        return _timed(cheap(cells, samples))


def _measure_paper(samples, kept):
    return _timed(runnable("rancourt1994", samples=samples, keep_samples=kept))


def _timed(study):
    logging.getLogger("simstudy").setLevel(logging.WARNING)
    accept, commit = Planner.accept, Writer.commit
    tasks, commits, clocks = [], [], []

    def tallied(planner, task, results):
        tasks.append((sum(each.seconds for each in results), sum(each.tally.nbytes for each in results)))
        clocks.append((time.monotonic(), time.process_time()))
        accept(planner, task, results)

    def timed(writer):
        started = time.monotonic()
        commit(writer)
        if tasks:
            commits.append(time.monotonic() - started)
            clocks.append((time.monotonic(), time.process_time()))

    with (
        tempfile.TemporaryDirectory() as store,
        contextlib.closing(Backend(WORKERS)) as backend,
        mock.patch.object(Planner, "accept", tallied),
        mock.patch.object(Writer, "commit", timed),
    ):
        assert fill(study, store, backend, Consent()).complete
    seconds, driver_seconds = (last - first for first, last in zip(clocks[0], clocks[-1], strict=True))
    worker_seconds, result_bytes = map(sum, zip(*tasks[1:], strict=True))
    return Run(
        seconds, driver_seconds, worker_seconds, sum(commits), result_bytes, len(tasks), peak_megabytes()
    )


if __name__ == "__main__":
    main()
