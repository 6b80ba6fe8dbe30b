"""Sums have the same bits however their samples are cut into spans and pieces."""

import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from simstudy.engine.sums import add_to_parts, append, parts_for

SAMPLES = 70_000
VALUES = np.random.default_rng(1).standard_cauchy((1, SAMPLES))
CUTS = st.lists(st.integers(1, SAMPLES - 1) | st.integers(1, 139).map(lambda k: 500 * k), max_size=12)


def stored(spans, pieces=()):
    parts = np.zeros((len(parts_for(SAMPLES)), 1, 50))
    for start, stop in itertools.pairwise(sorted({0, *spans, SAMPLES})):
        addends = []
        for a, b in itertools.pairwise(sorted({start, *(p for p in pieces if start < p < stop), stop})):
            append(addends, VALUES[:, a:b], a)
        assert len(addends) <= 10 + 2 * 7 * 3
        for addend in addends:
            add_to_parts(parts, addend, addend.sums)
    return parts


@settings(derandomize=True, max_examples=60, deadline=None)
@given(CUTS, CUTS)
def test_cuts_change_no_bit(spans, pieces):
    assert stored(spans, pieces).tobytes() == stored([]).tobytes()


def test_the_parts_add_up_to_each_groups_sum():
    np.testing.assert_allclose(stored([777]).sum(axis=0)[0], VALUES.reshape(-1, 50).sum(axis=0))


def test_a_long_span_from_the_start_of_a_run_sends_a_few_arrays():
    addends = []
    append(addends, VALUES[:, :32_000], 64_000)
    assert len(addends) == 1
