"""A vectorized study with targets, a test, scores, its own measure and every sort of cause."""

import warnings

import numpy as np

import simstudy


def prepare(streams, n):
    return streams.rng("design", "n").normal(size=n)


def draw(rng, size, n, slope, setting):
    return {"y": 1 + slope * setting + rng.normal(size=(size, n))}


def least_squares(data, setting, n):
    y, x = data["y"], setting - setting.mean()
    slope = y @ x / (x @ x)
    estimates = {"level": y.mean(axis=1) - slope * setting.mean(), "slope": slope}
    spread = (y - y.mean(axis=1, keepdims=True) - slope[:, None] * x).std(axis=1, ddof=2)
    errors = {"level": spread / np.sqrt(n), "slope": spread / np.sqrt(x @ x)}
    wary = simstudy.Estimate(
        estimates,
        se=errors,
        failed={"an outlier": y.max(axis=1) > 3.5},
        no_variance={"little scatter": spread < 0.6},
        noted={"much scatter": spread > 1.3},
    )
    return {"t": simstudy.Estimate(estimates, se=errors, df=n - 2, scores={"spread": spread}), "wary": wary}


def fragile(data, rng):
    y = data["y"]
    fate = rng.random()
    if fate < 0.25:
        raise np.linalg.LinAlgError("the fit is singular")
    if fate > 0.6:
        warnings.warn("the fit is poor", RuntimeWarning, stacklevel=1)
    return simstudy.Estimate({"level": np.median(y, axis=1)}, p={"level": rng.random(len(y))})


study = simstudy.Study(
    "vectorized",
    factors={"n": [8], "slope": {"flat": 0.0, "steep": 1.0}},
    prepare=prepare,
    generate=draw,
    estimators={("t", "wary"): least_squares, "fragile": fragile},
    truth=lambda slope: {"level": 1.0, "slope": slope},
    null=lambda slope, target: target == "slope" and slope == 0,
    measures={"far": lambda estimate, truth: abs(estimate - truth) > 0.5},
    same_data=["slope"],
    tolerate=(np.linalg.LinAlgError,),
    samples=30,
    block=8,
)
