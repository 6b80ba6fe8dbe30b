"""A small study of each kind that a report must describe."""

import warnings

import numpy as np
from scipy import stats

from simstudy import Estimate, Study, per_replicate
from tests.summary.studies import mean, normal, study

LAWS = {"normal": stats.norm(), "t(4)": stats.t(4), "chi-square(4)": stats.chi2(4), "Cauchy": stats.cauchy()}


def brown_forsythe(samples=1000):
    """Tests of equal variance. Only W50 keeps its size under skew and heavy tails; F never does."""

    def groups(rng, size, law, ratio, n):
        a, b = LAWS[law].rvs((2, size, n), random_state=rng)
        return a * np.sqrt(ratio), b

    def f_test(data, n):
        below = stats.f.cdf(data[0].var(-1) / data[1].var(-1), n - 1, n - 1)
        return Estimate(p=2 * np.minimum(below, 1 - below))

    def levene(centre):
        def test(data):
            return Estimate(
                p=stats.ttest_ind(*(abs(g - centre(g, axis=-1)[:, None]) for g in data), axis=-1)[1]
            )

        return test

    return Study(
        "Brown and Forsythe",
        factors={"ratio": [1, 2, 4], "law": list(LAWS), "n": [10, 40]},
        generate=groups,
        estimators={"F": f_test, "Levene": levene(np.mean), "W50": levene(np.median)},
        null=lambda ratio: ratio == 1,
        samples=samples,
    )


def shift(rng, size, d, n):
    return rng.normal(d, 1, (size, n))


def t_interval(data, n):
    return Estimate(*mean(data), df=n - 1)


def with_tests(**changes):
    def sign(data, n):
        return Estimate(
            p=np.minimum(2 * stats.binom.cdf(np.minimum((data > 0).sum(-1), (data < 0).sum(-1)), n, 0.5), 1)
        )

    estimators = {"t": t_interval, "narrow": lambda data: (mean(data)[0], mean(data)[1] / 4), "sign": sign}
    parts = {
        "factors": {"d": [0, 0.5], "n": [10, 20]},
        "generate": shift,
        "truth": lambda d: d,
        "samples": 1000,
    }
    return study(estimators, **parts | changes)


def targets(count=3):
    """Means of scales a thousandfold apart, the first of them 0. `half` lacks the last."""
    truth = {f"sales[{chr(97 + i)}]": i * 1000.0 ** (i % 3) for i in range(count)}

    def draw(rng, size, n):
        return {name: value + (value or 1) * rng.normal(0, 0.3, (size, n)) for name, value in truth.items()}

    def whole(data, n):
        return {name: t_interval(values, n) for name, values in data.items()}

    def half(data, n):
        return {name: t_interval(data[name][:, : n // 2], n // 2) for name in list(truth)[:-1]}

    def skewed(data, n):
        return whole(data | {"sales[b]": 1.3 * data["sales[b]"]}, n)

    estimators = {"skewed": skewed, "half": half}
    return study(estimators, generate=draw, truth=truth, factors={"n": [10, 40]}, samples=500)


def scores():
    def scored(weight):
        return lambda data: Estimate(scores={"loss": (weight * data[:, 0]) ** 2, "bias": data[:, 1] * weight})

    return study({"light": scored(1), "heavy": scored(2)}, truth=None)


def special_names():
    factors = {"target": ["a", "b"], "p": [1, 2], "df": [3, 4]}
    return study({"t": lambda data: Estimate(*mean(data), df=9)}, factors=factors, generate=normal)


def shaky():
    def fit(data):
        if data[0] > 11:
            raise np.linalg.LinAlgError("singular")
        if data[0] < 9:
            warnings.warn("no convergence", UserWarning, stacklevel=1)
        return {"a": data.mean(), "b": data.mean()}

    estimators = {"shaky": per_replicate(fit), "first": lambda data: {"a": data[:, 0], "b": data[:, 0]}}
    return study(estimators, truth={"a": 10, "b": 10}, tolerate=np.linalg.LinAlgError, samples=200)


KINDS = {
    "tests": brown_forsythe,
    "tests and estimates": with_tests,
    "no null": lambda: with_tests(truth=None),
    "targets": targets,
    "scores": scores,
    "no truth": lambda: study(
        {"first": lambda data: data[:, 0], "mean": lambda data: data.mean(-1)}, truth=None
    ),
    "special names": special_names,
    "shaky": shaky,
}
