"""Mechanisms with response errors, and the population of areas."""

import numpy as np
import pytest

from simstudy import InputError
from simstudy.survey import Frame
from simstudy.survey.data import Responses
from simstudy.survey.mechanisms.response_errors import RECORD_FACTOR, LogisticWithErrors, UniformWithErrors
from simstudy.survey.populations.published import AreaPopulation

ALPHA = np.array([0, 0.3, 0.8, 1])


def respond(mechanism):
    rng, frame = np.random.default_rng(0), Frame(np.arange(4), [10, 20, 30, 40])
    drawn = Responses(rng.random((1, 100_000, 4)) < ALPHA, ALPHA[None, None])
    return mechanism.respond(rng, frame, np.arange(4)[None], drawn)


@pytest.mark.parametrize(
    ("dependence", "expected"),
    [(0, [0.6, 0.42, 0.12, 0]), (1, [0.6, 0.3, 0, 0]), (-1, [0.6, 0.6, 0.2, 0]), (0.5, [0.6, 0.36, 0.06, 0])],
)
def test_how_often_a_unit_has_a_record_and_no_response(dependence, expected):
    mechanism = UniformWithErrors(record_probability=0.6, record_dependence=dependence)
    assert mechanism.substitution_probabilities(ALPHA) == pytest.approx(expected)
    found = ~np.isnan(respond(mechanism).columns[RECORD_FACTOR][0])
    assert found.mean(axis=0) == pytest.approx(expected, abs=0.006)


def test_errors_are_relative():
    drawn = respond(
        UniformWithErrors(response_bias=0.1, response_noise=0.2, record_bias=-0.3, record_noise=0.4)
    )
    reported, factor = drawn.reported[0, :, 3], drawn.columns[RECORD_FACTOR][0, :, 0]
    assert (reported.mean(), reported.std()) == pytest.approx((44, 8), rel=0.01)
    assert (factor.mean(), factor.std()) == pytest.approx((0.7, 0.4), rel=0.01)


def test_by_default_there_is_no_error():
    drawn = respond(UniformWithErrors())
    assert (drawn.reported == [10, 20, 30, 40]).all()
    assert np.array_equal(drawn.columns[RECORD_FACTOR] == 1, ~drawn.responded)


def test_faults_of_the_mechanism_and_of_its_errors_come_together():
    with pytest.raises(InputError) as raised:
        LogisticWithErrors("x", "increasing", strength=-1, record_probability=2, response_noise=-1)
    assert len(raised.value.faults) == 3


def test_area_population_has_the_stated_moments():
    population = AreaPopulation(size=100_000, areas=(4, 7), homogeneity=0.2, persistence=0.5, growth=0.25)
    frame = population.realize(np.random.default_rng(0), None)
    logs = np.log([frame.y, frame.x])
    correlations = np.corrcoef([*logs, frame.column("position")])[0]
    assert (frame.y.mean(), frame.x.mean()) == pytest.approx((100, 80))
    assert logs.std(axis=1) == pytest.approx(0.5, abs=0.01)
    assert correlations[1:] == pytest.approx([0.2 + 0.8 * 0.5, 0.2**0.5], abs=0.01)
    assert np.array_equal(frame.column("area-4"), np.repeat([1, 2, 3, 4], 25_000))
    assert set(np.bincount(frame.column("area-7"))[1:]) == {14_285, 14_286}


@pytest.mark.parametrize("keys", [{"areas": (11,)}, {"homogeneity": 2}, {"spread": 0}, {"growth": -1}])
def test_bad_area_population(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        AreaPopulation(**{"size": 10, "areas": (2,)} | keys)
