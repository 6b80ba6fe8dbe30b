"""Calibration, propensity weighting and the doubly robust estimator, against SciPy and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

from simstudy.survey import PPS, SRSWOR, Calibration, DoublyRobust, Frame, Propensity
from tests.survey.blocks import causes, one_sample, outcome
from tests.survey.planned import businesses, drawn, regressors, replicates

FRAME = businesses(600)
AUXILIARIES = ["x", "size"]
DISTANCES = {
    "linear": lambda u: 1 + u,
    "raking": np.exp,
    "logistic": lambda u: 1 + np.exp(u),
    "empirical-likelihood": lambda u: 1 / (1 - u),
}


@pytest.fixture(scope="module")
def data():
    return drawn(FRAME, PPS(200), 2, 2, rate=0.4, target="total")


def probabilities(unit):
    z = regressors(unit.x, unit.columns["size"])
    return sm.GLM(unit.responded * 1.0, z, sm.families.Binomial(), var_weights=unit.weights).fit(tol=1e-12).mu


@pytest.mark.parametrize("to", ["sample", "population"])
@pytest.mark.parametrize("distance", DISTANCES)
def test_calibration_solves_its_equations(data, distance, to):
    found, F = (
        outcome(Calibration(auxiliaries=AUXILIARIES, distance=distance, to=to), data),
        DISTANCES[distance],
    )
    for at, unit in replicates(data):
        z, w, r = regressors(unit.x, unit.columns["size"]), unit.weights, unit.responded
        totals = w @ z if to == "sample" else regressors(FRAME.x, FRAME.columns["size"]).sum(axis=0)
        root = optimize.least_squares(
            lambda lam, z, w, totals: w * F(z @ lam) @ z / totals - 1,
            np.zeros(4),
            args=(z[r], w[r], totals),
            x_scale=0.05,
            gtol=1e-14,
        )
        assert found[0][at] == pytest.approx(w[r] * F(z[r] @ root.x) @ unit.y[r], rel=1e-7)


def test_at_full_response_calibration_to_the_population_has_the_usual_variance():
    data = drawn(FRAME, SRSWOR(100), 2, 1, rate=0, target="total")
    found = outcome(Calibration(auxiliaries=AUXILIARIES, to="population", variance="linearized"), data)
    for at, unit in replicates(data):
        z, totals = (
            regressors(unit.x, unit.columns["size"]),
            regressors(FRAME.x, FRAME.columns["size"]).sum(0),
        )
        g, fit = z @ np.linalg.solve(6 * z.T @ z, totals), sm.OLS(unit.y, z).fit()
        expected = totals @ fit.params, 600 * 5 * np.var(g * fit.resid, ddof=1)
        assert (found[0][at], found[1][at]) == pytest.approx(expected, rel=1e-9)


def test_propensity_weighting_and_its_variance(data):
    found = outcome(Propensity(auxiliaries=AUXILIARIES, variance="linearized"), data)
    for at, unit in replicates(data):
        z, w, r, p = (
            regressors(unit.x, unit.columns["size"]),
            unit.weights,
            unit.responded,
            probabilities(unit),
        )
        fit = sm.WLS((unit.y / p)[r], z[r], (w * (1 - p))[r]).fit()
        leverage = np.diag(fit.model.wexog @ fit.model.pinv_wexog)
        eta, s = p * (z @ fit.params), 1 / p[r] - 1
        e = (unit.y - eta)[r] / np.sqrt(1 - leverage)
        eta[r] = unit.y[r] + s * e
        variance = data.plan.total_variance(eta[None, None], data.units[at[0], None]).item()
        expected = (w / p)[r] @ unit.y[r], variance + w[r] @ (s * (1 + s) * e**2)
        assert (found[0][at], found[1][at]) == pytest.approx(expected, rel=1e-7)


def test_bins_are_equal_classes_of_the_score(data):
    found = outcome(Propensity(auxiliaries=AUXILIARIES, bins=5), data)
    for at, unit in replicates(data):
        w, r, total = unit.weights, unit.responded, 0
        for b in np.split(np.argsort(probabilities(unit)), 5):
            total += w[b].sum() * np.average(unit.y[b][r[b]], weights=w[b][r[b]])
        assert found[0][at] == pytest.approx(total)


def test_doubly_robust_adds_the_weighted_residuals_to_the_predictions(data):
    found = outcome(DoublyRobust(auxiliaries=["x"], response_auxiliaries=AUXILIARIES), data)
    for at, unit in replicates(data):
        z, w, r = sm.add_constant(unit.x), unit.weights, unit.responded
        m = sm.WLS(unit.y[r], z[r], w[r]).fit().predict(z)
        assert found[0][at] == pytest.approx(w @ m + (w * (unit.y - m) / probabilities(unit))[r].sum())


X = np.arange(12.0)
GROUP = np.array(list("aaaabbbbcccc"))
MIXED = X % 2 == 0


@pytest.mark.parametrize(
    ("method", "responded", "cause"),
    [
        (Propensity(), X < 6, "separation: some nonrespondents are like no respondent"),
        (DoublyRobust(), X < 6, "separation: some nonrespondents are like no respondent"),
        (Propensity(auxiliaries=["group"]), MIXED & (X < 8), "a class of 'group' has no respondent"),
        (Calibration(auxiliaries=["group"]), MIXED & (X > 3), "a class of 'group' has no respondent"),
        (Calibration(auxiliaries=["x", "like"]), X < 11, "the respondents' auxiliaries are collinear"),
        (
            Calibration(distance="raking"),
            X < 4,
            "no convergence: weights of this form may not reach the totals",
        ),
        (Propensity(bins=4), np.isin(X, [0, 2, 3, 7]), "a bin has no respondent"),
    ],
)
def test_each_failure_has_its_cause(method, responded, cause):
    found = outcome(
        method, one_sample(X, X**2, responded, 100, columns={"group": GROUP, "like": X.clip(0, 10)})
    )
    assert np.isnan(found[0]).all()
    assert cause in causes(found)


@pytest.mark.parametrize("method", [Propensity, lambda **keys: Calibration(distance="logistic", **keys)])
def test_a_class_in_which_all_respond_keeps_its_weights(method):
    responded = MIXED | (GROUP == "b")
    data = one_sample(X, X**2, responded, 100, columns={"group": GROUP})
    found = outcome(method(auxiliaries=["group"], variance="linearized"), data)
    assert found[0].item() == pytest.approx(
        np.mean([np.mean(X[responded & (g == GROUP)] ** 2) for g in "abc"])
    )
    assert found[1].item() > 0


def test_a_label_outside_the_sample_matters_only_for_the_populations_totals():
    frame = Frame(FRAME.x, FRAME.y, {"kind": np.where(np.arange(600) == 0, "a", FRAME.columns["size"])})
    data = drawn(frame, SRSWOR(100), 1, 1)
    assert "a" not in data.column("kind")
    without = outcome(Calibration(auxiliaries=["size"]), drawn(FRAME, SRSWOR(100), 1, 1))
    assert outcome(Calibration(auxiliaries=["kind"]), data)[0] == pytest.approx(without[0])
    found = outcome(Calibration(auxiliaries=["kind"], to="population"), data)
    assert causes(found) == {"a class of 'kind' has no respondent"}
