"""What the runner adds to each call of one-replicate code, against a bare loop, in CPU time."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import simstudy
from simstudy import Estimate, Study, per_replicate
from simstudy.engine.process import one_blas_thread
from simstudy.engine.simulate import Simulator
from simstudy.engine.tally import Span

ROBUST_ERRORS = Path(__file__).parents[2] / "experiments" / "robust_errors.py"


def array(rng):
    return rng.normal(size=30)


def frame(rng):
    return pd.DataFrame({"x": rng.normal(size=30), "y": rng.normal(size=30), "z": rng.normal(size=30)})


CASES = {
    "an array, one number back": (array, lambda data: data[0]),
    "an array, an Estimate back": (array, lambda data: Estimate(data[0], se=1.0, df=29)),
    "a DataFrame, an Estimate back": (frame, lambda data: Estimate(data.iat[0, 0], se=1.0, df=29)),
}


def main():
    print("CPU time that the runner adds to a bare loop, in µs (the best of many rounds, taken in turns).")
    for title, (generate, estimator) in CASES.items():
        parts = {"generate": per_replicate(generate), "estimators": {"e": per_replicate(estimator)}}
        study = Study("calls", **parts, truth=0, samples=500)
        ours, bare = in_turns(study, on_a_worker(study), rounds=60)
        print(f"  {title}: {(ours - bare) / 2:.1f} a call, {ours - bare:.1f} a replicate of two calls")
    study = simstudy.load_study(ROBUST_ERRORS)
    short, long = study.replace(samples=500), study.replace(samples=10_000)
    for title, (ours, bare) in {
        "on a worker": in_turns(short, on_a_worker(short), rounds=20),
        "with its store": in_turns(long, lambda: whole(long), rounds=3),
    }.items():
        print(f"  robust_errors.py {title}: {ours / bare:.2f} × a bare loop of {bare:.0f} a fit")


def in_turns(study, ours, rounds):
    """The µs that a sample takes with the runner, and without."""
    with one_blas_thread():
        times = [[seconds(ours), seconds(lambda: bare_loop(study))] for _ in range(rounds)]
    return 1e6 * np.min(times, axis=0) / study.samples


def on_a_worker(study):
    simulator, span = Simulator(study), Span((), tuple(range(len(study.estimator_labels))), 0, study.samples)
    return lambda: simulator.run(span)


def whole(study):
    with tempfile.TemporaryDirectory() as folder:
        simstudy.run(study, Path(folder) / "s.zarr", workers=0)


def bare_loop(study):
    """The study's own functions, on one stream. What they return is dropped."""
    rng, generate = np.random.Generator(np.random.SFC64(1)), study.generate.function
    (estimator,) = (each.function for each in study.estimators.values())
    for _ in range(study.samples):
        estimator(generate(rng))


def seconds(function):
    started = time.process_time()
    function()
    return time.process_time() - started
