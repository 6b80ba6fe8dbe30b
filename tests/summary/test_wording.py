"""Numbers as text, in tables and on axes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy.summary.wording import ticks, with_error


@pytest.mark.parametrize(
    ("value", "mcse", "text"),
    [
        (12.3456, 0.052, "12.35 (0.05)"),
        (12.3456, 0.0147, "12.346 (0.015)"),
        (12.3456, 0.0996, "12.35 (0.10)"),
        (-0.004, 0.3, "0.0 (0.3)"),
        (1234567.0, 4321.0, "1,235,000 (4,000)"),
        (1.234e-9, 4e-11, "1.23 (0.04)e-9"),
        (100.0, 0.0, "100 (0)"),
        (0.0, 0.0, "0 (0)"),
        (2.5, 1e-17, "2.5 (0)"),
        (2.5, np.nan, "2.5 (–)"),
        (0.0, np.nan, "0 (–)"),
        (np.nan, np.nan, "–"),
    ],
)
def test_digits_follow_the_mcse(value, mcse, text):
    assert with_error(value, mcse) == text


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e4), st.none() | st.integers(-8, 8))
def test_rounding_is_small_beside_the_mcse_which_shows_at_most_two_digits(value, mcse, near):
    shown, error = with_error(value, mcse, near=near).replace(",", "").strip(")").split(" (")
    assert abs(float(shown) - value) <= 0.53 * mcse
    assert 1 <= len(error.replace(".", "").strip("0")) <= 2


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([-5e6, 0, 5e6], ["−5M", "0", "5M"]),
        ([25_000, 50_000], ["25,000", "50,000"]),
        ([0.1, 0.15, 0.1 + 0.2], ["0.10", "0.15", "0.30"]),
        ([1e9, 1.5e9], ["1.0bn", "1.5bn"]),
        ([1_000_001, 1_000_002], ["1.000001M", "1.000002M"]),
        ([-1e-23, 2e-7], ["0", "2×10⁻⁷"]),
    ],
)
def test_ticks(values, texts):
    assert ticks(values) == texts


def test_a_unit_stands_before_the_brackets():
    assert with_error(12.3456, 0.052, unit="%") == "12.35% (0.05)"
    assert with_error(100.0, 0.0, unit="%") == "100% (0)"
    assert with_error(np.nan, np.nan, unit="%") == "–"
