"""Mechanisms with response errors and historical records."""

import numpy as np
import pytest

from simstudy import InputError
from simstudy.survey import Frame
from simstudy.survey.data import Responses
from simstudy.survey.mechanisms.response_errors import RECORD_FACTOR, LogisticWithErrors, UniformWithErrors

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
