import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import simstudy
from simstudy.survey import SRSWOR, Exponential, Survey
from simstudy.survey.populations.own import GivenPopulation
from tests.survey import rancourt_formulas
from tests.survey.blocks import causes, one_sample, outcome, worked_expected, worked_sample

ESTIMATORS = simstudy.load_study("rancourt1994").estimators


@pytest.mark.parametrize(("label", "expected"), worked_expected("rancourt1994").items())
def test_worked_sample(label, expected):
    result = outcome(ESTIMATORS[label], worked_sample())
    assert (result.estimate.item(), result.variance.item()) == pytest.approx(expected, rel=1e-9)


@st.composite
def samples(draw):
    """Coarse grids give ties and zeros; the offset puts the mean a million times the spread."""
    n = draw(st.integers(2, 12))
    offset = draw(st.sampled_from([0, 0, 1, 1e6]))
    steps = draw(st.sampled_from([2, 7, 1000]))
    column = st.lists(st.integers(0, steps).map(lambda k: offset + k / steps), min_size=n, max_size=n)
    return draw(column), draw(column), draw(st.lists(st.booleans(), min_size=n, max_size=n))


@given(samples())
@example(([1, 2, 3], [2, 3, 7], [True, True, True]))
@example(([1, 2, 3], [2, 3, 7], [False, True, False]))
@example(([1, 2, 3], [2, 3, 7], [False, False, False]))
@example(([0, 0, 0], [2, 3, 7], [True, True, True]))
@example(([0, 0, 0.3], [2, 3, 7], [True, True, False]))
@example(([0, 0.1, 0.3], [2, 3, 7], [True, True, False]))
@example(([0.1, 0.1, 0.1, 0.7], [2, 3, 7, 1], [True, True, True, False]))
@example(([1, 2, 3, 4, 5], [2, 3, 1e15, 9, 8], [True, True, False, True, True]))
@example(([1, 2, 3, 4, 1e9], [2, 3, 7, 9, 8], [True, True, False, True, False]))
@example(([1, 2, 3, 4], [1e-30, 3e-30, 7, 2e-30], [True, True, False, True]))
def test_fast_path_equals_the_transcription_in_exact_arithmetic(sample):
    x, y, responded = sample
    exact_x, exact_y = (np.array([Fraction(value) for value in column]) for column in (x, y))
    expected = rancourt_formulas.estimate(exact_x, exact_y, np.array(responded), 50)
    data = one_sample(x, y, responded, 50)
    for label, estimator in ESTIMATORS.items():
        result = outcome(estimator, data)
        estimate, variance = map(float, expected[label])
        noise = 1e-13 * np.ptp(np.array(y)[responded]) ** 2 if any(responded) else 0
        assert result.estimate.item() == pytest.approx(estimate, rel=1e-10, abs=0, nan_ok=True), label
        assert result.variance.item() == pytest.approx(variance, rel=1e-7, abs=noise, nan_ok=True), label
        assert not any("not finite" in cause for cause in causes(result)), label


@pytest.mark.parametrize(
    ("label", "x", "responded", "cause"),
    [
        ("respondent", [1, 2, 3], [0, 0, 0], "no respondent"),
        ("raimp", [1, 2, 3], [0, 1, 0], "only one respondent"),
        ("raimp", [0, 0, 3], [1, 1, 0], "x is 0 for every respondent"),
        ("raimp", [0, 2, 3], [1, 1, 0], "x is positive for only one respondent"),
        ("k4", [2, 2, 3], [1, 1, 0], "no correlation: respondents' x or y do not vary"),
    ],
)
def test_causes_are_named(label, x, responded, cause):
    assert causes(outcome(ESTIMATORS[label], one_sample(x, [4, 5, 9], responded, 10))) == {cause}


def test_simulation_agrees_with_enumerating_every_sample_and_response_set(tmp_path):
    x, y = np.array([1.0, 2, 2, 4, 7, 9]), np.array([2.0, 1, 5, 6, 15, 11])
    population, mechanism = GivenPopulation(x, y, "tiny", {}), Exponential("y", "increasing")
    p = mechanism.probabilities(population.realize(None, None), 0.3)
    chances, outcomes = [], []
    for units, responded in itertools.product(itertools.combinations(range(6), 4), np.ndindex(2, 2, 2, 2)):
        s, r = list(units), np.array(responded, bool)
        chances.append(np.where(r, p[s], 1 - p[s]).prod() / 15)
        outcomes.append(list(rancourt_formulas.estimate(x[s], y[s], r, 6).values()))
    estimates, variances = np.transpose(outcomes, (2, 1, 0))

    def expectation(values, given):
        return (np.where(given, values, 0) @ chances) / (given @ chances)

    errors, has_variance = estimates - y.mean(), ~np.isnan(variances)
    exact = {
        "bias": expectation(errors, ~np.isnan(errors)),
        "rmse": np.sqrt(expectation(errors**2, ~np.isnan(errors))),
        "coverage": 100 * expectation(errors**2 <= 1.96**2 * variances, has_variance),
    }
    survey = Survey(
        "tiny",
        populations={"p": population},
        design=SRSWOR(4),
        mechanisms={"m": mechanism},
        rates=[0.3],
        estimators=ESTIMATORS,
        samples=40_000,
        responses_per_sample=5,
    )
    summary = simstudy.run(survey, tmp_path / "tiny.zarr", workers=0).summary(by="estimator")
    for measure, expected in exact.items():
        simulated = summary.sel(measure=measure)
        assert (np.abs(simulated["value"] - expected) < 4 * simulated["mcse"]).all(), measure
        assert simulated["mcse"].median() < (0.2 if measure == "coverage" else 0.02), measure
    failed = summary["failed"].sel(measure="coverage") / 200_000
    np.testing.assert_allclose(failed, 1 - has_variance @ chances, atol=0.003)
