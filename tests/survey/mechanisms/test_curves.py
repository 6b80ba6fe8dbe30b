"""The logistic and log-log mechanisms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit

from simstudy import InputError
from simstudy.survey import Frame
from simstudy.survey.mechanisms.curves import Logistic, LogLog

_rng = np.random.default_rng(0)
FRAME = Frame(
    _rng.normal(size=200),
    _rng.gamma(1.5, 15_000, 200),
    {"flat": np.ones(200), "gaps": np.r_[np.nan, np.arange(199)], "outlier": np.r_[1e12, np.arange(199)]},
)
directions = pytest.mark.parametrize(("nonresponse", "sign"), [("increasing", -1), ("decreasing", 1)])


@given(
    rate=st.floats(0, 0.99),
    on=st.sampled_from(["x", "y", "outlier"]),
    nonresponse=st.sampled_from(["increasing", "decreasing"]),
    strength=st.floats(0.01, 20),
)
def test_logistic_has_the_rate_asked(rate, on, nonresponse, strength):
    mechanism = Logistic(on, nonresponse, strength=strength)
    assert not list(mechanism.faults(FRAME, rate))
    assert mechanism.probabilities(FRAME, rate).mean() == pytest.approx(1 - rate, abs=1e-9)


@directions
@pytest.mark.parametrize("strength", [None, 2.5])
def test_strength_is_the_log_odds_ratio_per_standard_deviation(nonresponse, sign, strength):
    p = Logistic("y", nonresponse, strength=strength).probabilities(FRAME, 0.3)
    slopes = np.diff(logit(p)) / np.diff(FRAME.y) * FRAME.y.std()
    np.testing.assert_allclose(slopes, sign * (strength or 1), rtol=1e-4)


def test_a_fixed_intercept_gives_mechanism_5_1_of_beaumont_2000():
    printed = 0.2 + 0.8 * expit(4 - 0.000125 * FRAME.y)
    mechanism, rate = Logistic("y", "increasing", intercept=4, floor=0.2), 1 - printed.mean()
    for unit in (1, 1e-9):
        np.testing.assert_allclose(mechanism.probabilities(Frame(FRAME.x, FRAME.y * unit), rate), printed)


@directions
def test_log_log_is_mechanism_4_2_of_beaumont_1999(nonresponse, sign):
    printed = np.exp(-np.exp(-1 - sign * 0.1 * FRAME.x))
    np.testing.assert_allclose(
        LogLog("x", nonresponse, 0.1).probabilities(FRAME, 1 - printed.mean()), printed
    )
    assert (LogLog("x", nonresponse, 0.1).probabilities(FRAME, 0) == 1).all()


@pytest.mark.parametrize(
    ("mechanism", "message"),
    [
        (Logistic("flat", "increasing"), "same for all units"),
        (Logistic("gaps", "increasing"), "missing for 1 unit"),
        (LogLog("gaps", "increasing", 1), "missing for 1 unit"),
        (Logistic("x", "increasing", floor=0.8), "cannot be reached with floor"),
        (Logistic("x", "increasing", intercept=4), "needs x ≥ 0"),
        (Logistic("y", "decreasing", intercept=4), "between 0 and 0.01799"),
    ],
)
def test_what_cannot_be_had_is_said_before_the_run(mechanism, message):
    (fault,) = mechanism.faults(FRAME, 0.3)
    assert message in fault


@pytest.mark.parametrize(
    "make",
    [
        lambda: Logistic("x", "increasing", strength=-1),
        lambda: Logistic("x", "increasing", strength=1, intercept=0),
        lambda: Logistic("x", "increasing", floor=1),
        lambda: LogLog("x", "increasing", -0.1),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(InputError):
        make()
