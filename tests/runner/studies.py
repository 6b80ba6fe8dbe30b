"""Small studies, and the comparison of stores bit by bit."""

import contextlib

import numpy as np
import xarray as xr

from simstudy import Estimate, Study
from simstudy.api.load import runnable
from simstudy.runner.backend import Backend
from simstudy.runner.driver import fill
from simstudy.store.growth.consent import Consent
from simstudy.store.reader import open_store
from simstudy.store.status import read_state, status_of

SURVEY = """
name = "frame"
samples = {samples}
responses_per_sample = 3
rates = {rates}

[design]
kind = "srswor"
n = 5

[populations]
small = {{ kind = "gamma", size = 60, a = 0, b = 1.5, c = 0, d = 4 }}
{population}

[mechanisms]
uniform = {{ kind = "uniform" }}

[estimators]
{estimator}
ratio = {{ kind = "ratio", variance = "sarndal" }}
"""


def survey_file(path, samples=333, rates=(0.3,), population="", estimator=""):
    path.write_text(
        SURVEY.format(samples=samples, rates=list(rates), population=population, estimator=estimator)
    )
    return path


def draw(rng, size, n):
    return rng.normal(size=(size, n))


def mean(data):
    return data.mean(axis=1), data.var(axis=1, ddof=1) / data.shape[1]


def fussy(data, rng):
    """A random estimator that sometimes fails."""
    return Estimate(
        np.median(data, axis=1) + rng.normal(size=len(data)), failed={"outlier": data[:, 0] > 1.5}
    )


def study(**changes):
    settings = {"factors": {"n": [3, 8]}, "generate": draw, "estimators": {"mean": mean, "fussy": fussy}}
    return Study("normal", **settings | {"truth": 0.0, "samples": 250, "block": 64} | changes)


def run(study, store, recompute=False, accept=(), redo=(), **backend):
    """Fill a store, by default in this process, and return its state."""
    with contextlib.closing(Backend(**backend or {"workers": 0})) as chosen:
        return fill(runnable(study), store, chosen, Consent(recompute, accept, redo))


def status(store):
    return status_of(read_state(open_store(store)))


def contents(store):
    """Every array as plain xarray reads it, with the labels sorted."""
    dataset = xr.open_zarr(store, chunks=None).load()
    order = {name: np.argsort(dataset[name].values) for name in open_store(store).manifest.dimensions}
    return dataset.isel(order)


def assert_same_bits(store, reference):
    ours, theirs = contents(store), contents(reference)
    assert set(ours.variables) == set(theirs.variables)
    for name, variable in theirs.variables.items():
        if variable.dtype.kind == "f":
            np.testing.assert_array_equal(ours[name].values.view("u8"), variable.values.view("u8"), name)
        else:
            assert ours[name].values.tolist() == variable.values.tolist(), name


def files(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
