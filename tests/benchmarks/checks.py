"""What it costs to check a store and a study's code.

The machine drifts by more than the checks take, so they are timed directly, in one process, and not by turns.
"""

import contextlib
import os
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

import simstudy
from simstudy.engine import simulate
from simstudy.engine.inputs import InputLog
from simstudy.papers import NAMES
from simstudy.runner import driver
from simstudy.store.growth import grow
from tests.benchmarks import release
from tests.benchmarks.runs import timed

SECONDS = 60
CHECKS = {
    "before the run": [(grow, "manifest_of"), (grow, "verify"), (grow, "review_changes")],
    "probes": [(simulate, "probe"), (simulate, "is_suspect"), (simulate.AxisCheck, "reject_wrong")],
    "recording": [(InputLog, "hear")],
    "after it": [(driver, "require_steady_inputs")],
}


def scale():
    return float(Path("sd.txt").read_text()) * float(os.getenv("SCALE", "1"))


def vectorized():
    return simstudy.Study(
        "vectorized",
        factors={"n": [50, 100, 200, 500], "shift": [0, 1, 2]},
        generate=lambda rng, size, n, shift: rng.normal(shift, scale(), (size, n)),
        estimators={"mean": lambda data: data.mean(1), "median": lambda data: np.median(data, 1)},
        truth=lambda shift: shift,
        samples=2000,
        keep_samples=1000,
    )


def looped():
    """It reads its file and its variable for every replicate, which is the worst case for the recording."""
    line = simstudy.per_replicate(lambda data: np.polyfit(np.arange(len(data)), data, 1)[1])
    return vectorized().replace(
        name="looped",
        generate=simstudy.per_replicate(lambda rng, n, shift: rng.normal(shift, scale(), n)),
        estimators={"line": line, "median": simstudy.per_replicate(lambda data: np.median(data))},
        samples=500,
    )


def main():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("sd.txt").write_text("1")
        for study in (vectorized(), looped()):
            simstudy.run(study, "warm-up.zarr" + study.name, workers=0)
            pilot, _ = timed_checks(study)
            longer = study.replace(samples=int(study.samples * 1.3 * SECONDS / pilot))
            seconds, spent = timed_checks(longer)
            parts = ", ".join(f"{name} {each:.2f} s" for name, each in spent.items())
            print(f"{study.name}, grown for {seconds:.0f} s: {sum(spent.values()) / seconds:.1%} ({parts})")
    with release.checked_out() as released:
        for paper in NAMES:
            times = [
                rerun(paper, release.environment(root)) for root in filter(None, (release.ROOT, released))
            ]
            print(f"{paper}, complete: " + " s, the release ".join(f"{each:.1f}" for each in times) + " s")


def timed_checks(study):
    """Run a study, and return the seconds that it took, and those of each kind of check."""
    spent, depth = dict.fromkeys(CHECKS, 0.0), [0]

    def timing(function, kind):
        def call(*arguments, **options):
            began, depth[0] = time.perf_counter(), depth[0] + 1
            try:
                return function(*arguments, **options)
            finally:
                depth[0] -= 1
                spent[kind] += 0 if depth[0] else time.perf_counter() - began

        return call

    with contextlib.ExitStack() as patches:
        for kind, places in CHECKS.items():
            for owner, name in places:
                patches.enter_context(mock.patch.object(owner, name, timing(getattr(owner, name), kind)))
        began = time.perf_counter()
        simstudy.run(study, workers=0)
    return time.perf_counter() - began, spent


def rerun(paper, environment):
    with tempfile.TemporaryDirectory() as folder:
        return min([timed(folder, "-m", "simstudy", "run", paper, env=environment) for _ in range(4)][1:])
