"""Matching and learners, against scikit-learn and plain loops."""

import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

import simstudy
from simstudy.errors import InputError
from simstudy.fingerprint.hashes import fingerprint
from simstudy.survey import (
    PPS,
    SRSWOR,
    Frame,
    GammaPopulation,
    Learner,
    Matching,
    Mean,
    Regression,
    Survey,
    Uniform,
)
from tests.survey.blocks import causes, one_sample, outcome
from tests.survey.planned import businesses, drawn, replicates

_businesses, _rng = businesses(900), np.random.default_rng(3)
NAMES = ["x", "a", "b"]
_columns = {"a": _rng.normal(0, 30, 900), "b": _rng.normal(0, 5, 900)}
FRAME = Frame(_businesses.x, _businesses.y + _columns["a"], {**_businesses.columns, **_columns})


@pytest.fixture(scope="module")
def data():
    return drawn(FRAME, PPS(300), 2, 2)


def matrix(unit):
    return np.column_stack([unit.x, unit.columns["a"], unit.columns["b"]])


def completed(method, data, seed=0):
    return method.completed(data, np.random.default_rng(seed))


@pytest.mark.parametrize("neighbours", [1, 5])
@pytest.mark.parametrize("classes", [None, "industry"])
@pytest.mark.parametrize("space", ["raw", "standardized", "labelled", "prediction"])
def test_it_imputes_the_mean_of_the_nearest(data, space, classes, neighbours):
    keys = {
        "standardize": space == "standardized",
        "on": "prediction" if space == "prediction" else "auxiliaries",
    }
    names = NAMES + ["size"] * (space == "labelled")
    found = completed(Matching(auxiliaries=names, neighbours=neighbours, classes=classes, **keys), data)
    for at, unit in replicates(data):
        z, r, w = matrix(unit), unit.responded, unit.weights
        z = {
            "raw": z,
            "standardized": z / np.sqrt(np.diag(np.cov(z.T, aweights=w))),
            "labelled": np.c_[z, (unit.columns["size"][:, None] == ["small", "medium", "large"]) / 2**0.5],
            "prediction": LinearRegression().fit(z[r], unit.y[r], w[r]).predict(z)[:, None],
        }[space]
        groups = unit.columns[classes] if classes else np.zeros(len(z))
        for inside in groups == np.unique(groups)[:, None]:
            model = KNeighborsRegressor(neighbours).fit(z[inside & r], unit.y[inside & r])
            np.testing.assert_allclose(found[at][inside & ~r], model.predict(z[inside & ~r]))


@pytest.mark.parametrize(
    ("keys", "chances"),
    [
        ({}, [0, 1 / 3, 1 / 3, 1 / 3, 0]),
        ({"neighbours": 4, "donor": "random"}, [1 / 8, 1 / 4, 1 / 4, 1 / 4, 1 / 8]),
    ],
)
def test_donors_that_tie_are_equally_likely(keys, chances):
    x, y = [0.0, 0.1, 0.1, 0.2, 0.3, 0.4], [0, 1, 2, -1, 3, 4]
    data = one_sample(x, y, np.tile(np.array(y) >= 0, (6000, 1)), 100)
    donors = completed(Matching(**keys), data)[0, :, 3].astype(int)
    np.testing.assert_allclose(np.bincount(donors, minlength=5) / 6000, chances, atol=0.025)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"neighbours": 5}, "fewer donors than neighbours"),
        ({"classes": "half"}, "a class has nonrespondents and no donor"),
        ({"on": "prediction", "auxiliaries": ["half"]}, "the respondents' auxiliaries are collinear"),
    ],
)
def test_each_failure_has_its_cause(keys, cause):
    x = np.arange(8.0)
    found = outcome(
        Matching(variance="linearized", **keys), one_sample(x, x, x < 4, 80, columns={"half": x // 4})
    )
    assert np.isnan(found[0]).all()
    assert cause in causes(found)


@pytest.mark.parametrize(
    ("model", "settings", "plain"),
    [
        ("tree", {"min_samples_leaf": 10}, DecisionTreeRegressor(min_samples_leaf=10)),
        (RandomForestRegressor(3, random_state=4), {}, RandomForestRegressor(3, random_state=4)),
        (Ridge(), {"alpha": 500.0}, Ridge(500)),
    ],
)
def test_a_learner_imputes_its_predictions(data, model, settings, plain):
    found = completed(Learner(model=model, auxiliaries=NAMES, settings=settings), data)
    for at, unit in replicates(data):
        z, r = matrix(unit), unit.responded
        plain.fit(z[r], unit.y[r], (unit.weights / unit.weights.mean())[r])
        np.testing.assert_allclose(found[at][~r], plain.predict(z[~r]))


@pytest.mark.parametrize(
    ("learner", "ours"),
    [
        ({"model": "tree", "auxiliaries": ["size"]}, Mean("linearized", "size")),
        (
            {"model": LinearRegression(), "auxiliaries": NAMES},
            Regression(auxiliaries=NAMES, variance="linearized"),
        ),
    ],
)
def test_a_learner_that_is_one_of_our_methods_has_nearly_its_variance(data, learner, ours):
    found, expected = outcome(Learner(variance="linearized", **learner), data), outcome(ours, data)
    np.testing.assert_allclose(found[0], expected[0])
    np.testing.assert_allclose(found[1], expected[1], rtol=0.1)


@pytest.mark.parametrize("model", ["forest", "boosting"])
def test_a_random_learner_follows_the_stream_whatever_its_variance(model):
    keys = {"model": model, "settings": {"n_estimators": 3, "max_features": 1}, "auxiliaries": NAMES}
    data = drawn(FRAME, SRSWOR(60), 1, 1)
    first, other = (outcome(Learner(**keys), data, seed)[0] for seed in (1, 2))
    again = outcome(Learner(variance="linearized", folds=2, **keys), data, 1)
    assert first == again[0] != other
    assert again[1] > 0


def test_a_learner_is_fitted_only_to_the_samples_asked_for_and_they_do_not_change_as_a_store_grows(
    tmp_path, monkeypatch
):
    fits, fit = [], DecisionTreeRegressor.fit
    monkeypatch.setattr(DecisionTreeRegressor, "fit", lambda *given: fits.append(1) or fit(*given))
    survey = Survey(
        "s",
        populations={"p": GammaPopulation(size=100, b=1.5, d=4)},
        design=SRSWOR(30),
        mechanisms={"m": Uniform()},
        rates=[0.3],
        estimators={"tree": Learner(model="tree", variance="linearized", folds=2)},
        samples=6,
    )
    at_once = simstudy.run(survey, tmp_path / "a.zarr", workers=0).replicates_frame()
    assert len(fits) < 100
    simstudy.run(survey.replace(samples=2), tmp_path / "b.zarr", workers=0)
    assert simstudy.run(survey, tmp_path / "b.zarr", workers=0).replicates_frame().equals(at_once)
    assert at_once["variance"].gt(0).all()


def test_a_learners_settings_count_in_its_fingerprint():
    models = [Learner(model=Ridge(1)), Learner(model=Ridge(2)), Learner(model=Ridge(1), settings={"tol": 1})]
    assert len({fingerprint(each) for each in [*models, Learner(model=Ridge(1))]}) == 3


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        (Learner, {"model": "os.system"}, "unknown model"),
        (Learner, {"model": Ridge}, "give a regressor"),
        (Learner, {"model": "tree", "settings": {"min_sample_leaf": 5}}, "Did you mean 'min_samples_leaf'"),
        (Learner, {"model": "forest", "settings": {"n_jobs": 8}}, "unknown setting"),
        (Matching, {"imputations": 5}, "a choice of donors"),
        (Matching, {"auxiliaries": []}, "at least one"),
        (Matching, {"auxiliaries": "x"}, "must be a list"),
    ],
)
def test_bad_settings_are_refused(kind, keys, message):
    with pytest.raises(InputError, match=message):
        kind(**keys)


def test_a_learner_is_tried_before_the_run():
    plan = PPS(50).plan(FRAME)
    assert "max_depth" in "".join(Learner(model="tree", settings={"max_depth": -1}).faults(FRAME, plan))
    assert "takes none" in "".join(Learner(model=KNeighborsRegressor()).faults(FRAME, plan))
    assert not any(Learner(model=KNeighborsRegressor(), weighted=False).faults(FRAME, plan))


def test_without_scikit_learn_the_cure_is_named(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"simstudy\[learners\]"):
        Learner(model="tree")
