"""Regression imputation against the worked sample and the printed formulas."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simstudy import InputError
from simstudy.survey import SRSWOR, Frame, Ratio
from simstudy.survey.designs.srswor import SimplePlan, Stratified
from simstudy.survey.methods import regression_by_response
from simstudy.survey.methods.regression import Regression
from tests.survey import beaumont_formulas as paper
from tests.survey.blocks import causes, one_sample, outcome, worked_expected, worked_sample
from tests.survey.planned import businesses, drawn

MODELS = {
    "UNIF": {},
    "X classes cut at 35 and 60": {"response": "classes", "on": "x", "limits": [35, 60]},
    "robust Y classes cut at 50 and 100": {"response": "robust", "limits": [50, 100]},
    "KNOWN": {"response": "known"},
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
STRATIFIED = Stratified(strata="size", n=90, allocation="neyman")


def rescaled(**keys):
    return Regression(variance="two-phase-rescaled", **keys)


def completed(estimator, data):
    return estimator.completed(data.revealed(), np.random.default_rng(0))


def sample(seed, n=80, count=1):
    rng = np.random.default_rng(seed)
    x, z = rng.gamma(3, 16, n), rng.normal(size=n)
    y = 10 + 1.5 * x + 5 * z + 3 * np.sqrt(x) * rng.normal(size=n)
    p = 0.5 + 0.45 / (1 + np.exp((y - 90) / 30))
    return x, z, y, p, rng.random((count, n)) < p


def probabilities(model, X, v, x, y, r, w, known):
    """Every set of p that the response model may end with."""
    match model.get("response"):
        case "known":
            return [known]
        case "robust":
            return paper.robust_class_rates(X, v, y, r, w, model["limits"])
    return [paper.class_rates(np.digitize(x, model.get("limits", [np.inf]), right=True), r, w)]


@pytest.mark.parametrize("label", MODELS)
def test_worked_sample(label):
    result = outcome(rescaled(**MODELS[label]), worked_sample())
    expected = worked_expected("beaumont2000")[label]
    assert (result.estimate.item(), result.variance.item()) == pytest.approx(expected, rel=1e-9)


@each_model
@pytest.mark.parametrize(
    ("keys", "columns", "weights"),
    [
        ({}, [0, 1], [1, 0]),
        ({"intercept": False, "error_variance": "x"}, [1], [1]),
        ({"auxiliaries": ["x", "z"], "error_variance": [20, 1, 0.5]}, [0, 1, 2], [20, 1, 0.5]),
        ({"auxiliaries": []}, [0], [1]),
    ],
)
@settings(max_examples=8, deadline=None)
@given(seed=st.integers(0, 10_000))
def test_equals_the_printed_formulas(model, keys, columns, weights, seed):
    x, z, y, known, (r,) = sample(seed)
    X, w = np.column_stack([np.ones(80), x, z])[:, columns], np.full(80, 2.5)
    data = one_sample(x, np.where(r, y, np.nan), r, 200, probabilities=known, columns={"z": z})
    first, second = (
        outcome(Regression(variance=name, **keys, **model), data)
        for name in ("two-phase", "two-phase-rescaled")
    )
    ours = first.estimate.item(), first.variance.item(), second.variance.item()
    ends = probabilities(model, X, X @ weights, x, y, r, w, known)
    expected = [paper.regression(X, X @ weights, y, r, w, p, paper.srswor_joint(80, 200)) for p in ends]
    chosen = np.argmin([abs(each[0] - ours[0]) for each in expected])
    assert ours == pytest.approx(expected[chosen], rel=1e-9)
    imputed = paper.imputed(X, X @ weights, y, r, w, ends[chosen])
    np.testing.assert_allclose(completed(Regression(**keys, **model), data)[0, 0], imputed[np.argsort(x)])


@each_model
def test_equals_the_double_sum_under_a_stratified_design(model):
    data = drawn(businesses(400), STRATIFIED, 2, 2)
    result = outcome(rescaled(**model), data)
    for index in np.ndindex(2, 2):
        s = data.replicate(*index)
        same = s.columns["size"][:, None] == s.columns["size"]
        n_h, pi = same.sum(axis=1), 1 / s.weights
        joint = np.where(same, pi * (n_h - 1) / (n_h / pi - 1), np.outer(pi, pi))
        np.fill_diagonal(joint, pi)
        X, v, y = np.column_stack([np.ones(90), s.x]), np.ones(90), np.nan_to_num(s.y)
        (p,) = probabilities(model, X, v, s.x, y, s.responded, s.weights, np.full(90, 0.7))
        mean, _, variance = paper.regression(X, v, y, s.responded, s.weights, p, joint)
        assert (result.estimate[index], result.variance[index]) == pytest.approx((mean, variance), rel=1e-9)


@each_model
def test_a_total_is_n_times_the_mean(model):
    mean, total = (
        outcome(rescaled(**model), drawn(businesses(400), STRATIFIED, 3, 1, target=target))
        for target in ("mean", "total")
    )
    np.testing.assert_allclose(total.estimate, 400 * mean.estimate)
    np.testing.assert_allclose(total.variance, 400**2 * mean.variance)


@each_model
def test_full_response_gives_the_full_sample_estimator(model):
    _, _, y, p, _ = sample(1)
    result = outcome(rescaled(**model), one_sample(np.full(80, 40.0), y, np.ones(80), 200, probabilities=p))
    assert result.estimate.item() == pytest.approx(y.mean())
    assert result.variance.item() == pytest.approx((1 / 80 - 1 / 200) * y.var(ddof=1))


def test_ratio_imputation_is_a_special_case():
    data = drawn(businesses(400), STRATIFIED, 3, 2)
    regression = Regression(intercept=False, error_variance="x")
    np.testing.assert_allclose(outcome(regression, data).estimate, outcome(Ratio(), data).estimate)


def test_each_value_of_a_text_column_is_a_class():
    x, z, y, _, r = sample(2, count=3)
    data = one_sample(x, y, r, 200, columns={"z": z, "sign": np.where(z > 0, "plus", "minus")})
    named = outcome(rescaled(response="classes", on="sign"), data)
    limited = outcome(rescaled(response="classes", on="z", limits=[0]), data)
    np.testing.assert_allclose(named[:2], limited[:2])


@pytest.mark.parametrize("keys", [{"response": "classes", "on": "x"}, {"response": "robust"}])
def test_quantiles_are_the_populations_and_tell_nothing_more(keys):
    frame = businesses(400)
    data = drawn(frame, SRSWOR(100), 4, 1)
    limits = np.quantile(frame.column(keys.get("on", "y")), [0.25, 0.5, 0.75])
    by_quantiles, by_limits = (
        outcome(rescaled(**keys, **k), data) for k in ({"quantiles": 4}, {"limits": limits})
    )
    np.testing.assert_array_equal(by_quantiles[:2], by_limits[:2])


@each_model
def test_large_means_and_small_units_cost_no_digits(model):
    x, _, y, p, r = sample(3, count=4)
    usual = outcome(rescaled(**model), one_sample(x, y, r, 200, probabilities=p))
    moved = model | ({"limits": (np.array(model["limits"]) + 3e7) * 1e-12} if "limits" in model else {})
    far = outcome(
        rescaled(**moved), one_sample((x + 3e7) * 1e-12, (y + 3e7) * 1e-12, r, 200, probabilities=p)
    )
    np.testing.assert_allclose(far.estimate * 1e12 - 3e7, usual.estimate, rtol=1e-7)
    np.testing.assert_allclose(far.variance * 1e24, usual.variance, rtol=1e-6)


def test_cycles_are_counted_and_settled_by_a_fair_coin():
    x, _, y, _, responded = sample(4, 60, 400)
    X, ones, limits = np.column_stack([np.ones(60), x]), np.ones(60), np.quantile(y, np.arange(1, 6) / 6)
    ends = [paper.robust_class_rates(X, ones, y, r, ones, limits) for r in responded]
    estimator = Regression(response="robust", limits=limits)
    estimate = estimator(one_sample(x, y, responded, 60), np.random.default_rng(0))
    cycling = np.flatnonzero(estimate.noted["two-cycle, settled at random"])
    assert cycling.tolist() == [i for i, end in enumerate(ends) if len(end) == 2] != []

    r, end = responded[cycling[0]], ends[cycling[0]]
    again = outcome(estimator, one_sample(x, y, np.tile(r, (1000, 1)), 60)).estimate
    for p in end:
        share = np.isclose(again, (X @ paper.coefficients(X, ones, y, r, ones, p)).mean(), rtol=1e-10).mean()
        assert share == pytest.approx(0.5, abs=0.05)


def test_an_unfinished_fit_is_not_used(monkeypatch):
    monkeypatch.setattr(regression_by_response, "MAX_PASSES", 1)
    result = outcome(Regression(response="robust", limits=[50, 100]), worked_sample())
    assert causes(result) == {"no convergence in 1 passes"}


@each_model
def test_every_response_set_of_a_tiny_sample_has_a_number_or_a_cause(model):
    x, y = np.array([20, 20, 40, 50, 70, 90.0]), np.array([30, 45, 60, 85, 110, 120.0])
    responded = np.array(list(itertools.product([False, True], repeat=6)))
    data = one_sample(x, y, responded, 60, probabilities=np.linspace(0.9, 0.5, 6))
    result = outcome(rescaled(**model), data)
    expected = {
        "no respondent",
        "the respondents' auxiliaries are collinear",
        "no more respondents than regression coefficients",
        "a response class has no respondent",
    }
    assert "no respondent" in causes(result)
    assert {cause for cause in causes(result) if "cycle" not in cause} <= expected
    assert ("a response class has no respondent" in causes(result)) == ("limits" in model)
    assert np.isnan(result.estimate[0, [len(set(x[r])) < 2 for r in responded]]).all()
    np.testing.assert_allclose(completed(Regression(**model), data).mean(axis=-1), result.estimate)


@each_model
def test_a_replicate_does_not_depend_on_its_block(model):
    x, _, y, p, responded = sample(5, count=6)
    responded[1], responded[2] = True, False
    blocks = [responded, *responded]
    together, *alone = (outcome(rescaled(**model), one_sample(x, y, r, 200, probabilities=p)) for r in blocks)
    np.testing.assert_allclose(
        together[:2], np.concatenate([each[:2] for each in alone], axis=-1), rtol=1e-12
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"auxiliaries": "x"}, "must be a list"),
        ({"auxiliaries": [], "intercept": False}, "nothing to regress on"),
        ({"intercept": False}, "needs an intercept"),
        ({"error_variance": "z"}, "error_variance"),
        ({"error_variance": [1]}, "one number for each of: constant, x"),
        ({"limits": [1]}, "has no classes"),
        ({"response": "classes"}, "needs `on`"),
        ({"response": "classes", "on": "y"}, 'use "robust"'),
        ({"response": "classes", "on": "x", "limits": [1], "quantiles": 3}, "not both"),
        ({"response": "robust"}, "Give limits or quantiles"),
        ({"response": "robust", "quantiles": 1}, "from 2 to 100"),
        ({"response": "robust", "limits": [2, 1]}, "ascending"),
        ({"response": "robust", "limits": []}, "ascending"),
    ],
)
def test_bad_settings_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Regression(**keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"error_variance": "x"}, "zero or negative for 2 units"),
        ({"auxiliaries": ["x", "double"]}, "combination of the others"),
        ({"auxiliaries": ["gaps"]}, "missing values"),
    ],
)
def test_frames_that_do_not_fit_are_refused(keys, message):
    x = np.arange(-1.0, 5)
    frame = Frame(x, x**2, {"double": 2 * x, "gaps": np.where(x > 0, x, np.nan)})
    plan = SRSWOR(4).plan(frame)
    assert not list(Regression().faults(frame, plan))
    (fault,) = Regression(**keys).faults(frame, plan)
    assert message in fault


@pytest.mark.parametrize("keys", [{"response": "classes", "on": "x"}, {"response": "robust"}])
def test_one_real_sample_does_not_show_population_quantiles(keys):
    frame = Frame([1, 2, 3, 4, 5], [1, np.nan, 3, np.nan, 5])
    (fault,) = Regression(quantiles=2, **keys).faults(frame, SimplePlan(N=50, n=5, inclusion=np.full(5, 0.1)))
    assert "Give limits; the values seen suggest [3]" in fault
