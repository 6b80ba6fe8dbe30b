"""Small studies with known answers, and awkward ones."""

import contextlib

import numpy as np

import simstudy
from simstudy.runner.backend import Backend
from simstudy.runner.replayer import Replayer
from simstudy.store.growth.consent import Consent
from simstudy.store.growth.grow import opened_for

HOSTILE = ["<b>", "=1+1", "$5_a$ & 10%", "Québec", "../../up", "_a|b*[c]", "a,b", r"\end{x}~^#β≥字"]


def normal(rng, size, n=10):
    return rng.normal(10, 1, (size, n))


def mean(data):
    return data.mean(axis=-1), data.var(axis=-1, ddof=1) / data.shape[-1]


def median(data):
    return np.median(data, axis=-1)


def shifted(by):
    def estimator(data):
        value, variance = mean(data)
        return value + by, variance

    return estimator


def fragile(data):
    """Fails on its worst replicates, and so looks the most accurate."""
    value, variance = mean(data)
    return simstudy.Estimate(value, variance, failed={"too far <out>": np.abs(value - 10) > 0.2})


def study(estimators=None, name="means", **settings):
    estimators = estimators or {"mean": mean, "median": median, "shifted": shifted(0.5)}
    defaults = {"generate": normal, "truth": 10.0, "samples": 400, "factors": {"n": [5, 20]}}
    return simstudy.Study(name, estimators=estimators, **defaults | settings)


def hostile():
    estimators = {label: shifted(index / 20) for index, label in enumerate(HOSTILE)}
    factors = {"mechanism": HOSTILE[:5], "n": [5, 20]}
    return study(estimators | {"<i>": fragile}, "../<script>$x_$", factors=factors, samples=100)


def run(study, folder):
    return simstudy.run(study, folder / "store.zarr", workers=0)


def unfinished(folder):
    """A store in which n = 80 is not begun, and n = 20 and `median` have half their samples."""
    run(study(samples=200), folder)
    run(study({"mean": mean, "shifted": shifted(0.5)}, factors={"n": [5]}), folder)
    return opened(study(factors={"n": [5, 20, 80]}), folder)


def opened(study, folder):
    """The store as a run of `study` leaves it before computing anything new."""
    with (
        contextlib.closing(Backend(0, None, None, None, None)) as backend,
        opened_for(study, folder / "store.zarr", Consent(), Replayer(backend)),
    ):
        pass
    return simstudy.Results(folder / "store.zarr")
