"""One cell on one core: ours against the release, plain NumPy and a loop over replicates."""

import contextlib
import functools
import importlib
import time

import numpy as np

from simstudy import papers
from simstudy.engine.process import one_blas_thread
from simstudy.engine.simulate import Simulator
from tests.benchmarks import release
from tests.benchmarks.cell_time import cpu_seconds, study_of

LOOP_REPLICATES = 200
"""A loop is timed on this many replicates, and scaled to the cell."""


def main():
    print("One cell on one core, in ms of CPU (best of several). Ours includes set-up, measures and MCSEs.")
    with release.checked_out() as released:
        for work in ("business", *papers.NAMES):
            with contextlib.ExitStack() as stack, one_blas_thread():
                packages = {"ours": release.ROOT} | ({"release": released} if released else {})
                timers = {
                    name: stack.enter_context(release.cell_timer(p, work)) for name, p in packages.items()
                }
                times = best(
                    {name: lambda run=run: run()[0] for name, run in timers.items()} | baselines(work)
                )
            ours = times.pop("ours")
            others = ", ".join(f"{name} {1e3 * t:,.1f} ({t / ours:.2f} × ours)" for name, t in times.items())
            print(f"  {work}: ours {1e3 * ours:,.1f}, {others}", flush=True)
    with (
        release.cell_timer(release.ROOT, "business") as small,
        release.cell_timer(release.ROOT, "business", 10) as large,
    ):
        times = best({"small": lambda: small()[0], "large": lambda: large()[0]})
        growth = times["large"] / times["small"]
        print(f"  business at ten times the size: {growth:.1f} × the time, {large()[1]:.0f} MB")


def baselines(work):
    """For each, a function that gives its seconds for the cell."""
    study, cell = study_of(work)
    setting, responses = (
        Simulator(study).source(cell).context.arguments["setting"],
        study.responses_per_sample,
    )
    module = importlib.import_module(f"tests.benchmarks.{work}")

    def seconds(name):
        samples = max(LOOP_REPLICATES // responses, 1) if name == "loop" else study.samples
        run = functools.partial(getattr(module, name), setting, samples, responses, np.random.default_rng(1))
        with np.errstate(all="ignore"):
            return cpu_seconds(run) * study.samples / samples

    return {
        name: functools.partial(seconds, name) for name in ("plain", "loop", "floor") if hasattr(module, name)
    }


def best(timers, seconds=3):
    """Each one's least time in at least three turns. They take turns, since the machine's speed drifts."""
    turns, started = [[timer() for timer in timers.values()]], time.monotonic()
    while len(turns) < 3 or time.monotonic() < started + seconds:
        turns.append([timer() for timer in timers.values()])
    return dict(zip(timers, np.min(turns, axis=0), strict=True))
