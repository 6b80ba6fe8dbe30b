"""A looped study with targets and a test, whose generator and estimator warn and raise."""

import warnings

import numpy as np

import simstudy
from simstudy import Estimate, per_replicate


class NoFit(Exception):
    pass


@per_replicate
def draw(rng, shift):
    y = rng.normal(shift, size=7)
    if y[3] > shift + 1.3:
        raise NoFit("the sample was lost")
    return y


@per_replicate
def moments(sample, rng):
    if sample.min() < -1.7:
        raise NoFit(f"the least value is {sample.min():.2f}")
    if sample.max() > 1.8:
        warnings.warn("a large value", UserWarning, stacklevel=1)
    again = rng.choice(sample, (20, len(sample)))
    return Estimate(
        {"mean": sample.mean(), "sd": sample.std(ddof=1)},
        {"mean": again.mean(axis=1).var(), "sd": again.std(axis=1).var()},
    )


@per_replicate
def signs(sample, seed):
    flips = np.random.default_rng(seed).choice([-1, 1], (39, len(sample)))
    extreme = np.abs(flips @ sample) >= abs(sample.sum()) - 1e-9
    return Estimate(p={"mean": (1 + extreme.sum()) / 40})


study = simstudy.Study(
    "fits",
    factors={"shift": [0.0, 0.8]},
    generate=draw,
    estimators={"moments": moments, "signs": signs},
    truth=lambda shift: {"mean": shift, "sd": 1.0},
    null=lambda shift, target: target == "mean" and shift == 0,
    measures={"above": lambda estimate, truth: estimate > truth},
    tolerate=NoFit,
    alpha=0.1,
    samples=30,
    block=16,
)
