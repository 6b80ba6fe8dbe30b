"""Weighting, duplication and historical substitution against Table 1."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

import simstudy
from simstudy import InputError
from simstudy.survey import SRSWOR, Frame, Survey, SurveyData
from simstudy.survey.data import Responses
from simstudy.survey.designs.srswor import SimplePlan
from simstudy.survey.mechanisms.response_errors import UniformWithErrors
from simstudy.survey.methods.adjustment import Duplication, Historical, Weighting
from simstudy.survey.populations.own import GivenPopulation
from tests.survey.blocks import causes, one_sample, outcome
from tests.survey.platek_formulas import METHODS, totals

NAN = np.nan


def estimator(method, **keys):
    if method in ("a", "b"):
        return (Weighting if method == "a" else Duplication)(**keys)
    then = {"e1": "weighting", "e2": "duplication", "4.2": "respondent-weighting"}[method]
    return Historical(column="history", then=then, **keys)


def sample(y, history=None, classes=None, *, repeats=1):
    """Units of weight 10, whose total is wanted."""
    y = np.array(y, float)
    columns = {"history": history or np.full(len(y), NAN), "class": classes or np.zeros(len(y))}
    responded = np.tile(~np.isnan(y), (repeats, 1))
    return one_sample(np.arange(len(y)), y, responded, 10 * len(y), columns=columns, target="total")


@pytest.mark.parametrize("method", METHODS)
@given(st.integers(0, 2**32), st.integers(1, 8), st.integers(1, 12), st.sampled_from([None, 1, 2, 3]))
def test_equals_table_1_under_unequal_weights(method, seed, n, count, minimum):
    rng, N = np.random.default_rng(seed), 20
    history = np.where(rng.random(N) < 0.5, rng.normal(5, 3, N), NAN)
    classes = rng.integers(count, size=N)
    frame = Frame(np.arange(N), rng.normal(5, 3, N), {"history": history, "class": classes})
    plan = SimplePlan(N=N, n=n, inclusion=rng.uniform(0.1, 1, N))
    units, responded = plan.draw(rng, 2), rng.random((2, 4, n)) < rng.random((2, 4, 1))
    data = SurveyData(frame, plan, units, Responses(responded), "total")
    result = outcome(estimator(method, classes="class", min_respondents=minimum), data)
    for s, r in np.ndindex(2, 4):
        u = units[s]
        possible = totals(method, data.y[s, r], history[u], 1 / plan.inclusion[u], classes[u], minimum)
        if possible:
            assert np.isclose(possible, result.estimate[s, r], rtol=1e-10).any()
        else:
            assert np.isnan(result.estimate[s, r])
    assert "estimate is not finite" not in causes(result)


@pytest.mark.parametrize(
    ("method", "expected"), [("a", {150}), ("b", {140, 160}), ("e1", {200}), ("e2", {180}), ("4.2", {180})]
)
def test_worked_by_hand(method, expected):
    data = sample([2, 4, NAN, NAN, NAN], [50, 50, 6, NAN, NAN], repeats=50)
    assert set(outcome(estimator(method), data).estimate.round(9).ravel()) == expected


@pytest.mark.parametrize(("method", "mean"), [("b", "a"), ("e2", "4.2")])
def test_every_subsample_is_duplicated_equally_often(method, mean):
    """Class p has more than half respond, and class q fewer."""
    y = [1, 10, 100, 1000, NAN, NAN, 1e4, 1e5, NAN, NAN, NAN, NAN, NAN]
    history, classes = [NAN] * 11 + [3, 4], [*"pppppp", *"qqqqqqq"]
    data = sample(y, history, classes, repeats=6000)
    possible = totals(method, np.array(y), np.array(history), np.full(13, 10), np.array(classes))
    values, counts = np.unique(outcome(estimator(method, classes="class"), data).estimate, return_counts=True)
    assert values == pytest.approx(sorted(possible))
    assert len(values) == 12
    assert chisquare(counts).pvalue > 0.001
    assert outcome(estimator(mean, classes="class"), data).estimate[0, 0] == pytest.approx(np.mean(possible))


def test_a_class_without_respondents_fails_or_is_collapsed_and_counted():
    data = sample([1, NAN, 3, 5, NAN, NAN], classes=[*"abccdd"])
    assert causes(outcome(Weighting(classes="class"), data)) == {"a class has no respondent"}
    result = outcome(Weighting(classes="class", min_respondents=1), data)
    assert result.estimate[0, 0] == pytest.approx(10 * (1 + 5 * 4))
    assert causes(result) == {"classes collapsed"}


@pytest.mark.parametrize("method", METHODS)
def test_no_respondent(method):
    chosen = estimator(method, classes="class", min_respondents=1)
    assert causes(outcome(chosen, sample([NAN, NAN], classes=[1, 2]))) == {"no respondent"}


@pytest.mark.parametrize("method", ["e1", "e2", "4.2"])
def test_a_class_with_nothing_missing_needs_no_respondent(method):
    data = sample([1, NAN], [NAN, 7], [1, 2])
    result = outcome(estimator(method, classes="class", min_respondents=2), data)
    assert (result.estimate[0, 0], causes(result)) == (80, set())


def test_historical_values_are_x_by_default():
    data = one_sample([1, 2, 6], [10, 20, 30], [True, True, False], 30)
    assert outcome(Historical(), data).estimate[0, 0] == pytest.approx(12)


def test_simulation_gives_what_enumeration_does(tmp_path):
    """Every sample of 3 from 5, every pattern of responses and records, every subsample."""
    y, history = np.array([2.0, 3, 7, 11, 20]), np.array([1.0, 4, NAN, 9, 15])
    classes = np.array([1, 1, 2, 2, 2])
    survey = Survey(
        "tiny",
        populations={"p": GivenPopulation(np.arange(5.0), y, "tiny", {"history": history, "class": classes})},
        design=SRSWOR(3),
        mechanisms={"m": UniformWithErrors(record_probability=0.5, response_bias=0.1, record_bias=-0.2)},
        rates=[0.4],
        estimators={method: estimator(method, classes="class", min_respondents=1) for method in METHODS},
        samples=20_000,
        target="total",
        keep="none",
    )
    summary = simstudy.run(survey, tmp_path / "s.zarr", workers=0).summary(["bias", "rmse"], by="estimator")
    for method in METHODS:
        errors, chances = [], []
        for u in map(list, itertools.combinations(range(5), 3)):
            for state in map(np.array, itertools.product(range(3), repeat=3)):
                seen = np.where(state == 0, 1.1 * y[u], NAN), np.where(state == 1, 0.8 * history[u], NAN)
                possible = totals(method, *seen, np.full(3, 5 / 3), classes[u], 1)
                errors += [total - y.sum() for total in possible]
                chances += [np.array([0.6, 0.2, 0.2])[state].prod() / len(possible) for _ in possible]
        exact = np.average(errors, weights=chances), np.average(np.square(errors), weights=chances) ** 0.5
        simulated = summary.sel(estimator=method)
        assert (abs(simulated["value"] - exact) < 4 * simulated["mcse"]).all()


def test_a_file_keeps_the_units_that_have_no_record(tmp_path):
    (tmp_path / "frame.csv").write_text("size,now,then,area\n1,11,9,N\n2,23,,N\n3,37,33,S\n4,41,,S\n")
    (tmp_path / "study.toml").write_text("""
        samples = 10
        rates = [0.3]
        design = { kind = "census" }
        populations.frame = { kind = "file", path = "frame.csv", x = "size", y = "now" }
        mechanisms.m = { kind = "uniform" }
        estimators.e1 = { kind = "historical", column = "then", classes = "area" }
    """)
    results = simstudy.run(tmp_path / "study.toml", tmp_path / "s.zarr", workers=0)
    assert (results.replicates()["truth"] == 28).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"min_respondents": 2}, "Name their column"),
        ({"classes": "c", "min_respondents": 0}, "at least 1"),
        ({"classes": "c", "min_respondents": 1.5}, "whole number"),
        ({"then": "guessing"}, "respondent-weighting"),
    ],
)
def test_bad_settings(keys, message):
    with pytest.raises(InputError, match=message):
        Historical(**keys)


def test_misfits_are_named_before_the_run():
    frame = Frame([1, 2], [1, 2], {"empty": [NAN, NAN], "text": ["a", "b"]})
    plan = SRSWOR(2).plan(frame)
    assert "no historical value" in next(Historical(column="empty").faults(frame, plan))
    assert "Lower it" in next(Weighting(classes="text", min_respondents=3).faults(frame, plan))
    with pytest.raises(InputError, match="holds text"):
        next(Historical(column="text").faults(frame, plan))
