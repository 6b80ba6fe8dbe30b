"""Every method × design × target: the linearized variance under a true model, and at full response.

Each replicate has a population of its own from the model, so the variance is held against the mean squared
error. `python -m tests.survey.variances.test_linearized` prints the figures, of all methods or of those
named.
"""

import dataclasses
import functools
import sys
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special, stats

from simstudy.survey import (
    PPS,
    SRSWOR,
    Calibration,
    Cluster,
    Design,
    DoublyRobust,
    Duplication,
    Estimator,
    Frame,
    FullResponse,
    HotDeck,
    Learner,
    Matching,
    Mean,
    MeanTarget,
    MultipleRatio,
    NearestNeighbour,
    Poisson,
    Propensity,
    ProportionTarget,
    QuantileTarget,
    Ratio,
    RatioTarget,
    Regression,
    RespondentMean,
    Stratified,
    SurveyData,
    Systematic,
    TotalTarget,
    Weighting,
)
from simstudy.survey.data import Responses
from simstudy.survey.parts import kinds
from simstudy.survey.targets import Target

L = {"variance": "linearized"}
XZ = {"auxiliaries": ("x", "z")}
ONE_OF_FIVE = {"neighbours": 5, "donor": "random"}
METHODS = {
    "full-response": (FullResponse(), "ratio"),
    "respondent-mean": (RespondentMean(**L), "constant"),
    "weighting": (Weighting(classes="class", **L), "classes"),
    "duplication": (Duplication(classes="class", **L), "classes"),
    "mean": (Mean(classes="class", **L), "classes"),
    "hot-deck": (HotDeck(classes="class", **L), "classes"),
    "ratio": (Ratio(**L), "ratio"),
    "ratio in classes": (Ratio(classes="class", **L), "ratio"),
    "regression": (Regression(auxiliaries=("x", "z"), **L), "linear"),
    "regression with rates": (
        Regression(auxiliaries=("x", "z"), response="classes", on="class", **L),
        "linear",
    ),
    "nearest-neighbour": (NearestNeighbour(**L), "curved"),
    "multiple-ratio": (MultipleRatio(10, interval="t"), "ratio"),
    "regression in classes": (Regression(classes="class", **XZ, **L), "linear"),
    "drawn residuals": (Regression(residuals="drawn", **XZ, **L), "linear"),
    "drawn in classes": (
        Regression(intercept=False, error_variance="x", residuals="drawn", classes="class", **L),
        "ratio",
    ),
    "matching": (Matching(standardize=True, **XZ, **L), "linear"),
    "mean of five": (Matching(neighbours=5, **L), "curved"),
    "predictive matching": (Matching(on="prediction", classes="class", **ONE_OF_FIVE, **XZ, **L), "linear"),
    "multiple hot-deck": (HotDeck(classes="class", imputations=10), "classes"),
    "multiple regression": (Regression(residuals="drawn", imputations=10, **XZ), "linear"),
    "multiple matching": (Matching(imputations=10, **ONE_OF_FIVE), "curved"),
    "multiple predictive": (Matching(on="prediction", imputations=10, **ONE_OF_FIVE, **XZ), "linear"),
    "propensity": (Propensity(**XZ, **L), "logistic"),
    "propensity in bins": (Propensity(bins=10, **XZ, **L), "logistic"),
    "doubly robust": (DoublyRobust(**XZ, **L), "logistic"),
    "robust to the outcome": (
        DoublyRobust(auxiliaries=["x"], response_auxiliaries=["x", "z"], **L),
        "logistic",
    ),
    "linear calibration": (Calibration(auxiliaries=["label", "x"], **L), "classes"),
    "logistic calibration": (Calibration(distance="logistic", **XZ, **L), "logistic"),
    "raking": (Calibration(auxiliaries=["label", "x"], distance="raking", to="population", **L), "classes"),
    "empirical likelihood": (
        Calibration(auxiliaries=["label", "z"], distance="empirical-likelihood", to="population", **L),
        "classes",
    ),
    "tree": (Learner(model="tree", auxiliaries=["label"], folds=3, **L), "classes"),
}
"""Each with a model under which it is right."""
COSTLY = {
    label for label, (m, _) in METHODS.items() if m.kind in ("matching", "learner") or "multiple " in label
}
FALLING_SHORT = {"predictive matching", "multiple matching", "multiple predictive"}
"""Held to the figures that the manual gives for them."""
WITHOUT_LINEARIZED = {"historical", "ml-ratio", "robust-ratio", "multiple-nearest-neighbour"}
DESIGNS = {
    "srswor 5%": (8000, SRSWOR(400)),
    "srswor 70%": (600, SRSWOR(420)),
    "take-all": (1500, Stratified("size", sizes={"0": 170, "1": 160, "2": 75})),
    "pps 25%": (1600, PPS(400)),
    "poisson": (1600, Poisson(400, "x")),
    "systematic": (1600, Systematic(300)),
    "one-stage": (1600, Cluster("street", 80)),
    "two-stage": (8000, Cluster("street", 80, within=5, strata="side", on="units")),
}
TO_POPULATION = [label for label, (m, _) in METHODS.items() if getattr(m, "to", None) == "population"]
"""These change the weights even at full response."""
LIMIT = 55.0
KINDS = {
    "mean": MeanTarget,
    "total": TotalTarget,
    "ratio": functools.partial(RatioTarget, "x"),
    "proportion": functools.partial(ProportionTarget, LIMIT),
    "quantile": functools.partial(QuantileTarget, 0.5),
}
TARGETS = {kind: make() for kind, make in KINDS.items()}
TARGETS |= {f"{kind}[in]": make(by="domain", domain="in") for kind, make in KINDS.items()}
BATCH, REPLICATES = 250, 6000


class Figures(NamedTuple):
    """In percent, and the Monte Carlo error of the first."""

    variance_bias: float
    error: float
    coverage: float


@functools.cache
def frame_of(N):
    rng = np.random.default_rng(N)
    x = np.sort(10 + rng.gamma(3, 10, N))
    columns = {
        "class": rng.integers(3, size=N),
        "z": rng.normal(size=N),
        "size": np.searchsorted([0.6, 0.95], (np.arange(N) + 0.5) / N),
    }
    columns["label"] = np.array(["a", "b", "c"])[columns["class"]]
    columns["domain"], street = np.where(rng.random(N) < 0.4, "in", "out"), rng.integers(320, size=N)
    return Frame(x, np.zeros(N), columns | {"street": street, "side": street % 2})


def model_of(frame, model):
    """The mean and standard deviation of y, and the probability of responding: about 70%."""
    x, z, group = frame.x, frame.columns["z"], frame.columns["class"]
    large_refuse = 0.35 + 0.6 / (1 + (x / 45) ** 2)
    return {
        "constant": (60, 15, np.full(frame.size, 0.7)),
        "classes": (50 + 10 * group, 15, 0.85 - 0.15 * group),
        "ratio": (1.5 * x, 2 * np.sqrt(x), large_refuse),
        "linear": (20 + x + 5 * z, 12, large_refuse),
        "logistic": (20 + x + 10 * z, 12, special.expit(1.8 - 0.02 * x - 0.4 * z)),
        "curved": (10 * np.sqrt(x), 2 * np.sqrt(x), large_refuse),
    }[model]


def truths(frame, y):
    """Of each row of y, by the definitions."""
    found = {}
    for suffix, inside in (("", slice(None)), ("[in]", frame.columns["domain"] == "in")):
        part = y[:, inside]
        found |= {
            f"mean{suffix}": part.mean(axis=1),
            f"total{suffix}": part.sum(axis=1),
            f"ratio{suffix}": part.sum(axis=1) / frame.x[inside].sum(),
            f"proportion{suffix}": (part < LIMIT).mean(axis=1),
            f"quantile{suffix}": np.quantile(part, 0.5, axis=1, method="inverted_cdf"),
        }
    return found


def samples_of(plan, rng, size):
    """A systematic sample's variance estimate is right only on average over the orders of the list."""
    if plan.name != "systematic":
        return plan.draw(rng, size)
    relisted = (dataclasses.replace(plan, listed=rng.permutation(plan.listed)) for _ in range(size))
    return np.vstack([each.draw(rng, 1) for each in relisted])


def block_of(design, model, rng, size=BATCH, everyone=False):
    frame = frame_of(DESIGNS[design][0])
    plan, (mean, deviation, p) = DESIGNS[design][1].plan(frame), model_of(frame, model)
    y, units = mean + deviation * rng.standard_normal((size, frame.size)), samples_of(plan, rng, size)
    responded = (rng.random(units.shape) < p[units]) | everyone
    seen = np.take_along_axis(y, units, axis=1)[:, None]
    data = SurveyData(frame, plan, units, Responses(responded[:, None], reported=seen), targets=TARGETS)
    return data, seen, truths(frame, y)


def estimates_of(method, data, seen, rng):
    if method == "full-response":  # the frame does not hold the y of each replicate's own population
        return data.estimate_from(seen)
    return METHODS[method][0](data, rng)


def simulated(method, design, replicates):
    rng, rows = np.random.default_rng(1), {label: [] for label in TARGETS}
    for _ in range(replicates // BATCH):
        data, seen, truth = block_of(design, METHODS[method][1], rng)
        for label, found in estimates_of(method, data, seen, rng).items():
            df = found.df
            margin = (1.96 if df is None else stats.t.ppf(0.975, df)) * np.sqrt(found.variance)
            low, high = (
                (found.value - margin, found.value + margin) if found.low is None else (found.low, found.high)
            )
            true = truth[label][:, None]
            rows[label].append(
                np.hstack([(found.value - true) ** 2, found.variance, (low <= true) & (true <= high)])
            )
    return {label: figures_of(*np.vstack(parts).T) for label, parts in rows.items()}


def figures_of(squares, variances, covered):
    ratio = variances.mean() / squares.mean()
    error = (variances - ratio * squares).std() / squares.mean() / np.sqrt(len(squares))
    return Figures(100 * (ratio - 1), 100 * error, 100 * covered.mean())


def replicates_of(method):
    """A learner is fitted replicate by replicate."""
    return REPLICATES // 6 if method == "tree" else REPLICATES


def is_exception(method, target):
    """Those of the manual. Rubin's rule is too large where the model knows more than the target."""
    is_step = target.startswith(("proportion", "quantile"))
    if method.startswith("multiple"):
        return is_step or target.endswith("[in]")
    return method in ("mean", "mean of five", "tree") and is_step


def assert_holds(method, design, replicates):
    """Within 10%, and covering 93% to 97%, but for 2.5 Monte Carlo standard errors."""
    slack = 250 * np.sqrt(0.95 * 0.05 / replicates)
    most_bias, least_coverage = (20, 91.5) if method in FALLING_SHORT else (10, 93)
    for target, found in simulated(method, design, replicates).items():
        if not is_exception(method, target):
            assert abs(found.variance_bias) < most_bias + 2.5 * found.error, (target, found)
            assert least_coverage - slack < found.coverage < 97 + slack, (target, found)


def test_every_kind_takes_part():
    assert {method.kind for method, _ in METHODS.values()} | WITHOUT_LINEARIZED == kinds(Estimator).keys()
    assert {design.kind for _, design in DESIGNS.values()} | {"census"} == kinds(Design).keys()
    assert KINDS.keys() == kinds(Target).keys()


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("method", METHODS)
def test_the_variance_holds(method, design):
    assert_holds(method, design, replicates_of(method))


@pytest.mark.parametrize("method", [method for method in METHODS if method not in COSTLY])
def test_the_variance_holds_roughly_where_most_of_it_comes_from_nonresponse(method):
    assert_holds(method, "srswor 70%", 2 * BATCH)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("method", [m for m in METHODS if m not in ("full-response", *TO_POPULATION)])
def test_at_full_response_it_is_the_designs_variance(method, design):
    rng = np.random.default_rng(0)
    data, y, _ = block_of(design, METHODS[method][1], rng, size=2, everyone=True)
    found, w = METHODS[method][0](data, rng), data.weights
    for suffix, d in (("", 1.0), ("[in]", data.column("domain") == "in")):
        for kind, values, over in (
            ("total", y, None),
            ("mean", y, 1),
            ("ratio", y, data.x),
            ("proportion", y < LIMIT, 1),
        ):
            size = 1.0 if over is None else (w * d * over).sum(axis=-1)
            value = (w * d * values).sum(axis=-1) / size
            z = d * (values if over is None else values - value[..., None] * over)
            expected = value, data.plan.total_variance(z, data.units) / size**2
            np.testing.assert_allclose(
                [found[kind + suffix].value, found[kind + suffix].variance], expected, 1e-9
            )
        median, observed = found[f"quantile{suffix}"], data.estimate_from(y)[f"quantile{suffix}"]
        np.testing.assert_allclose([median.value, median.variance], [observed.value, observed.variance], 1e-9)


if __name__ == "__main__":
    print(" " * 36, *(f"{label:>14}" for label in TARGETS), sep="")
    for method in sys.argv[1:] or METHODS:
        for design in DESIGNS:
            found = simulated(method, design, replicates_of(method)).values()
            print(
                f"{method:24}{design:12}",
                *(f"{f.variance_bias:+8.0f}{f.coverage:6.1f}" for f in found),
                sep="",
            )
