"""ML, R-T1 and R-T1M against the worked sample, SciPy and the paper's own algorithm."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from simstudy.survey import SRSWOR, Frame, Ratio
from simstudy.survey.designs.srswor import Stratified
from simstudy.survey.mechanisms.curves import Logistic, LogLog
from simstudy.survey.methods import ml_ratio, robust_ratio
from simstudy.survey.methods.ml_ratio import MLRatio
from simstudy.survey.methods.robust_ratio import RobustRatio
from simstudy.survey.methods.selection import Standardized
from simstudy.survey.populations.published import LinearPopulation
from tests.survey import beaumont_formulas as paper
from tests.survey.blocks import causes, one_sample, outcome, worked_expected, worked_sample
from tests.survey.planned import businesses, drawn

ESTIMATORS = {"ML": MLRatio(), "R-T1": RobustRatio(), "R-T1M": RobustRatio(modified=True)}
each_estimator = pytest.mark.parametrize("label", ESTIMATORS)


def census(seed, count, size=1000, on="y", nonresponse="increasing", **model):
    rng = np.random.default_rng(seed)
    frame = LinearPopulation(size=size, b=1.5, **{"variance": 4.5, "power": 1} | model).realize(rng, rng)
    p = LogLog(on, nonresponse, 0.1).probabilities(frame, 0.3)
    return frame.x, frame.y, rng.random((count, size)) < p


def estimates(label, x, y, responded):
    return outcome(ESTIMATORS[label], one_sample(x, y, responded, len(x))).estimate[0]


def as_printed(label, x, y, r, w=None):
    w = np.ones(len(x)) if w is None else w
    if label == "ML":
        return paper.ml(x, y, r, w, jac="3-point", tol=1e-9)
    return paper.robust(x, y, r, w, label == "R-T1M")[0]


@each_estimator
def test_worked_sample(label):
    expected, _ = worked_expected("beaumont1999")[label]
    value = outcome(ESTIMATORS[label], worked_sample()).estimate.item()
    assert value == pytest.approx(expected, rel=1e-5 if label == "ML" else 1e-6)


@each_estimator
@pytest.mark.parametrize("errors", ["normal", "exponential"])
@pytest.mark.parametrize("model", [{}, {"a": 0.5, "variance": 13.5, "power": 0}], ids=["ratio", "nonratio"])
@pytest.mark.parametrize("on", ["x", "y"])
@pytest.mark.parametrize("nonresponse", ["increasing", "decreasing"])
def test_equals_scipy_or_the_alternating_algorithm(label, errors, model, on, nonresponse):
    x, y, responded = census(0, 3, on=on, nonresponse=nonresponse, errors=errors, **model)
    expected = [as_printed(label, x, y, r) for r in responded]
    np.testing.assert_allclose(estimates(label, x, y, responded), expected, rtol=1e-5)


@each_estimator
def test_design_weights_enter_every_sum(label):
    data = drawn(businesses(400), Stratified(strata="size", n=150, allocation="neyman"), 3, 2)
    assert np.ptp(data.weights) > 1
    replicates = [data.replicate(*index) for index in np.ndindex(3, 2)]
    expected = [as_printed(label, s.x, s.y, s.responded, s.weights) for s in replicates]
    np.testing.assert_allclose(outcome(ESTIMATORS[label], data).estimate.ravel(), expected, rtol=1e-6)


def test_ml_has_the_derivatives_of_its_likelihood():
    block = Standardized(one_sample(*census(1, 1, 60), 60))
    rows, steps = np.zeros(4, int), 1e-5 * np.eye(4)
    at, sums = (
        np.array([0.7, -0.6, 0.2, -0.4]),
        block.apply(ml_ratio._residual_sums, rows, *block.line(rows, 0.0)),
    )
    here, above, below = (ml_ratio._expand(block, rows, at + k * steps, sums) for k in (0, 1, -1))
    np.testing.assert_allclose(here[1][0], (above[0] - below[0]) / 2e-5, atol=1e-8)
    np.testing.assert_allclose(here[2][0], (above[1] - below[1]) / 2e-5, atol=1e-8)


def test_ml_stays_at_the_maximum_nearest_the_ignorable_fit():
    x, y, (r,) = census(0, 1, errors="exponential")
    weights = np.ones(len(x))
    elsewhere = paper.ml(x, y, r, weights, start=np.array([2, 20, -0.4, 0.5]))
    assert elsewhere < 0.6 * y.mean()
    assert estimates("ML", x, y, r).item() == pytest.approx(y.mean(), rel=0.1)


@each_estimator
@settings(max_examples=15, deadline=None)
@given(seed=st.integers(0, 1000), x_unit=st.floats(1e-9, 1e9), y_unit=st.floats(1e-9, 1e9))
def test_units_make_no_difference(label, seed, x_unit, y_unit):
    x, y, responded = census(seed, 4, 200)
    scaled = estimates(label, x * x_unit, y * y_unit, responded)
    np.testing.assert_allclose(scaled / y_unit, estimates(label, x, y, responded), rtol=1e-8)


@each_estimator
def test_a_mean_a_million_times_the_spread_costs_no_digits(label):
    rng = np.random.default_rng(2)
    u = rng.normal(size=300)
    v = u + 0.5 * rng.normal(size=300)
    responded = rng.random((5, 300)) < ndtr(0.6 - 0.4 * v)
    near, far = (estimates(label, mean + u, mean + v, responded) - mean for mean in (1e4, 1e6))
    np.testing.assert_allclose(far, near, atol=1e-3)


@each_estimator
def test_a_replicate_does_not_depend_on_its_block(label):
    x, y, responded = census(3, 80)
    responded[5], responded[6], responded[7, 1:] = True, False, False
    alone = [estimates(label, x, y, r).item() for r in responded[:10]]
    np.testing.assert_allclose(estimates(label, x, y, responded)[:10], alone, rtol=1e-9)


@each_estimator
def test_replicates_with_nothing_to_fit(label):
    x, y = np.arange(1.0, 7), np.array([3, 3, 6, 8, 10, 20.0])
    responded = [[1] * 6, [0, 0, 1, 1, 1, 0], [0] * 6, [1, 1, 0, 0, 0, 0], [0, 0, 0, 0, 0, 1]]
    result = outcome(ESTIMATORS[label], one_sample(x, y, responded, 60))
    np.testing.assert_allclose(result.estimate[0], [y.mean(), 2 * x.mean(), *[np.nan] * 3])
    assert causes(result) == {"no respondent", "respondents' y do not vary"}


@pytest.mark.parametrize("label", ["R-T1", "R-T1M"])
def test_robust_methods_take_zero_x(label):
    x, y, responded = census(4, 2, 300)
    x[:30] = 0
    expected = [as_printed(label, x, y, r) for r in responded]
    np.testing.assert_allclose(estimates(label, x, y, responded), expected, rtol=1e-8)
    assert causes(outcome(ESTIMATORS[label], one_sample(x, y, x > 0, 300))) == {
        "x is 0 for every nonrespondent"
    }


@pytest.mark.parametrize(("label", "lowest"), [("ML", 0.0), ("R-T1", -1.0)])
def test_impossible_x_is_refused_before_the_run(label, lowest):
    frame = Frame([lowest, 1, 2], [1, 2, 3])
    (fault,) = ESTIMATORS[label].faults(frame, SRSWOR(2).plan(frame))
    assert "negative for 1 unit" in fault


def test_runaways_are_those_of_the_papers_algorithm_and_are_counted():
    x, y, responded = census(3, 60, on="x", errors="exponential")
    result = outcome(RobustRatio(), one_sample(x, y, responded, len(x)))
    fits = [paper.robust(x, y, r, np.ones(len(x)), False) for r in responded]
    sound = [
        (1 / p[r] - 1).sum() <= 1.5 * (~r).sum()
        or abs(mean - y[r].mean() / x[r].mean() * x.mean()) <= y[r].std() / 2
        for (mean, p), r in zip(fits, responded, strict=True)
    ]
    assert 0 < sum(sound) < len(sound)
    np.testing.assert_allclose(result.estimate[0], np.where(sound, [f[0] for f in fits], np.nan), rtol=1e-6)
    assert all(cause.startswith("ran away") for cause in causes(result))


def test_an_unlikely_respondent_is_no_runaway():
    x, y, _ = census(8, 1, 300)
    x[0], y[0] = 40, 60
    r = np.random.default_rng(8).random(300) < Logistic("y", "increasing").probabilities(Frame(x, y), 0.3)
    r[0] = True
    mean, p = paper.robust(x, y, r, np.ones(300), True)
    assert (1 / p[r] - 1).sum() > 1.5 * (~r).sum()
    assert estimates("R-T1M", x, y, r).item() == pytest.approx(mean, rel=1e-6)


@each_estimator
def test_separation_gives_a_cause_and_no_number(label):
    x = np.arange(1.0, 21)
    result = outcome(ESTIMATORS[label], one_sample(x, 2 * x + np.cos(x) / 10, x < 15, 200))
    assert np.isnan(result.estimate).all()
    assert all(cause.startswith(("ran away", "no convergence")) for cause in causes(result))


@each_estimator
def test_an_unfinished_fit_is_not_used(label, monkeypatch):
    for module in (ml_ratio, robust_ratio):
        monkeypatch.setattr(module, "MAX_STEPS", 1)
    result = outcome(ESTIMATORS[label], one_sample(*census(5, 3), 1000))
    assert np.isnan(result.estimate).all()
    assert causes(result) == {"no convergence in 100 steps"}


@each_estimator
def test_completed_data_have_the_estimate_as_their_mean(label):
    data = worked_sample()
    completed = ESTIMATORS[label].completed(data, None)
    assert completed.mean() == pytest.approx(outcome(ESTIMATORS[label], data).estimate.item())
    np.testing.assert_array_equal(completed[data.responded], data.y[data.responded])
    slopes = (completed / data.x)[~data.responded]
    np.testing.assert_allclose(slopes, slopes[0])


def test_the_methods_remove_most_of_the_bias_of_ratio_imputation():
    x, y, responded = census(6, 50)
    ratio = outcome(Ratio(), one_sample(x, y, responded, len(x))).estimate.mean()
    for label in ESTIMATORS:
        assert abs(estimates(label, x, y, responded).mean() - y.mean()) < abs(ratio - y.mean()) / 3


def test_normal_plot_weights_respondents_by_their_fitted_probabilities():
    x, y, (r,) = census(7, 1, 400)
    mean, p = paper.robust(x, y, r, np.ones(len(x)), False)
    residuals, weights = ((y - mean / x.mean() * x) / np.sqrt(x))[r], 1 / p[r]
    ordered = np.sort(residuals)
    below, up_to = (side(residuals, ordered[:, None]) @ weights for side in (np.less, np.less_equal))
    quantiles, standardized = RobustRatio().normal_plot(one_sample(x, y, r, len(x)))
    np.testing.assert_allclose(ndtr(quantiles), (below + up_to) / 2 / weights.sum(), atol=1e-8)
    np.testing.assert_allclose(
        standardized, ordered / np.average(residuals**2, weights=weights) ** 0.5, atol=1e-8
    )
