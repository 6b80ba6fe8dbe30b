"""The CPU time of one cell, with whichever simstudy is first on the path: this one, or the release.

It imports nothing else of the tests, so that both can run it: `python cell_time.py WORK SCALE` runs
the cell once for each line of its input.
"""

import contextlib
import importlib
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import simstudy
from simstudy import survey


def found(name, *modules):
    """`name`, from the first of these modules that this version of simstudy has."""
    for module in modules:
        with contextlib.suppress(ImportError):
            return getattr(importlib.import_module(f"simstudy.{module}"), name)
    raise ImportError(name)


one_blas_thread = found("one_blas_thread", "engine.process", "runner.blas")
Simulator, Span = found("Simulator", "engine.simulate", "simulate"), found("Span", "engine.tally", "tally")
jackknife = found("jackknife", "study.mcse", "study.jackknife", "measures")
MEASURES, STATISTICS = (found(name, "study.measures", "measures") for name in ("MEASURES", "STATISTICS"))


@dataclass(frozen=True)
class Businesses(survey.Population):
    size: int

    def realize(self, rng, shared):
        x, industry = rng.lognormal(6, 1.2, self.size), rng.integers(20, size=self.size)
        y = rng.gamma((0.9 + industry / 60) * x / 20, 20)
        stratum = np.searchsorted(np.quantile(x, [0.6, 0.9, 0.99]), x)
        return survey.Frame(x, y, {"stratum": stratum, "industry": industry})


def business(scale=1):
    return survey.Survey(
        "business",
        populations={"firms": Businesses(50_000 * scale)},
        design=survey.Stratified("stratum", 2_000 * scale, "neyman"),
        mechanisms={"uniform": survey.Uniform()},
        rates=[0.3],
        estimators={
            "ratio": survey.Ratio(variance="jackknife", classes="industry"),
            "hot-deck": survey.HotDeck(variance="jackknife", classes="industry"),
            "nearest": survey.NearestNeighbour(),
            "regression": survey.Regression(),
        },
        samples=250,
        responses_per_sample=10,
        target="total",
    )


def study_of(work, scale=1):
    """The study, and the cell that is timed."""
    study = (business(scale) if work == "business" else simstudy.load_study(work)).study()
    return study, (0, *(length - 1 for length in study.shape[1:]))


def cell_of(work, scale=1):
    """A function that runs the cell, from its set-up to the released measures and their MCSEs."""
    study, cell = study_of(work, scale)
    simulator, span = Simulator(study), Span(cell, tuple(range(len(study.estimators))), 0, study.samples)

    def run():
        (simulator.source if hasattr(simulator, "source") else simulator._arguments).cache_clear()
        tally = simulator.run(span)
        if hasattr(tally, "addends"):
            sums = sum(addend.sums for addend in tally.addends)
        else:
            sums = sum(tally.blocks) + (0 if tally.tail is None else tally.tail)
        by_group = dict(zip(STATISTICS, sums.swapaxes(0, 1), strict=False))
        return [jackknife(measure, by_group) for measure in MEASURES.values()]

    return run


def cpu_seconds(function):
    started = time.process_time()
    function()
    return time.process_time() - started


def peak_megabytes(pid="self"):
    """From Linux's /proc, because getrusage counts what the parent held before it forked."""
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3


if __name__ == "__main__":
    timed = cell_of(sys.argv[1], int(sys.argv[2]))
    with one_blas_thread():
        for _ in sys.stdin:
            print(cpu_seconds(timed), peak_megabytes(), flush=True)
