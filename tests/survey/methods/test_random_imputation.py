"""Regression in classes and with drawn residuals, and multiple imputation of any random imputer."""

import numpy as np
import pytest
import statsmodels.api as sm

from simstudy.errors import InputError
from simstudy.survey import PPS, HotDeck, Ratio, Regression
from tests.survey.blocks import causes, one_sample, outcome
from tests.survey.planned import businesses, drawn, regressors, replicates

FRAME = businesses(600)


@pytest.fixture(scope="module")
def data():
    return drawn(FRAME, PPS(200), 2, 2)


@pytest.mark.parametrize("classes", [None, "industry"])
@pytest.mark.parametrize("residuals", ["none", "drawn"])
def test_each_class_has_its_own_regression_and_residuals(data, classes, residuals):
    method = Regression(auxiliaries=["x", "size"], error_variance="x", classes=classes, residuals=residuals)
    found = method.completed(data, np.random.default_rng(0))
    for at, unit in replicates(data):
        z, w, root = regressors(unit.x, unit.columns["size"]), unit.weights, np.sqrt(unit.x)
        groups = unit.columns[classes] if classes else np.zeros(len(z))
        for inside in groups == np.unique(groups)[:, None]:
            r, o = inside & unit.responded, inside & ~unit.responded
            fit = sm.WLS(unit.y[r], z[r], (w / unit.x)[r]).fit()
            pool = fit.resid / root[r] * (residuals == "drawn")
            added = (found[at][o] - fit.predict(z[o])) / root[o] + np.average(pool, weights=w[r])
            assert np.abs(added[:, None] - pool).min(axis=1).max() < 1e-8


def test_through_the_origin_it_is_ratio_imputation_in_classes(data):
    keys = {"classes": "industry", "variance": "linearized"}
    found = outcome(Regression(intercept=False, error_variance="x", **keys), data)
    np.testing.assert_allclose(found[:2], outcome(Ratio(**keys), data)[:2])


@pytest.mark.parametrize(
    ("responded", "cause"),
    [
        ([1, 1, 1, 0, 0, 0, 0, 0], "a class has nonrespondents and no donor"),
        ([1, 1, 1, 0, 1, 0, 0, 0], "the respondents' auxiliaries are collinear in a class"),
        ([1, 1, 1, 0, 1, 0, 1, 0], "a class has no more respondents than regression coefficients"),
    ],
)
def test_each_failure_in_a_class_has_its_cause(responded, cause):
    x = np.arange(8.0)
    data = one_sample(x, x**2, responded, 80, columns={"half": x // 4})
    assert causes(outcome(Regression(classes="half", variance="linearized"), data)) == {cause}


@pytest.mark.parametrize(
    "method", [HotDeck(imputations=4), Regression(auxiliaries=[], residuals="drawn", imputations=4)]
)
def test_multiple_imputation_of_a_mean_has_the_moments_of_the_bayesian_bootstrap(method):
    n, m, y = 40, 24, np.random.default_rng(1).normal(size=40)
    data = one_sample(np.arange(n), y, np.tile(np.arange(n) < m, (8000, 1)), 10**9)
    value, variance = outcome(method, data)[:2]
    between = (n - m) * (n + 1) / (m + 1) * y[:m].var() / n**2  # of the mean of a Pólya urn's draws
    within = (y[:m].var() - between) / (n - 1)
    assert value.mean() == pytest.approx(y[:m].mean(), abs=4 * np.sqrt(between / 4 / 8000))
    assert value.var() == pytest.approx(between / 4, rel=0.06)
    assert variance.mean() == pytest.approx(within + 1.25 * between, rel=0.02)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"imputations": 5}, "needs random values"),
        ({"imputations": 5, "residuals": "drawn", "variance": "linearized"}, "Rubin"),
        ({"classes": "industry", "variance": "two-phase"}, "without classes and without drawn residuals"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Regression(**keys)
