"""SRSWOR, stratified and PPS designs: inclusion probabilities, allocation and variances."""

import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy import InputError
from simstudy.survey import SRSWOR, Census, Frame
from simstudy.survey.designs.pps import PPS
from simstudy.survey.designs.srswor import Stratified
from simstudy.survey.methods.baselines import FullResponse
from tests.survey.blocks import causes, outcome
from tests.survey.planned import businesses, drawn

DESIGNS = [
    SRSWOR(10),
    SRSWOR(50),
    Stratified("size", 20),
    Stratified("size", 60, "neyman"),
    Stratified("size", sizes={"small": 3, "medium": 20, "large": 99}),
    PPS(10),
    PPS(60),
]


def sized(*sizes):
    return Frame(np.array(sizes), np.array(sizes))


def in_strata(*groups):
    x = np.concatenate(groups)
    return Frame(x, x, {"h": np.repeat(np.arange(len(groups), dtype=float), [len(g) for g in groups])})


def assert_frequencies(plan, samples=20_000):
    units = plan.draw(np.random.default_rng(1), samples)
    assert units.shape == (samples, plan.n)
    assert (np.diff(units) > 0).all()
    p, frequency = plan.inclusion, np.bincount(units.ravel(), minlength=plan.N) / samples
    assert (np.abs(frequency - p) <= 4.5 * np.sqrt(p * (1 - p) / samples)).all()


@pytest.mark.parametrize("design", DESIGNS, ids=repr)
def test_inclusion_frequencies_match_the_probabilities(design):
    assert_frequencies(design.plan(businesses()))


@pytest.mark.parametrize(
    ("sizes", "n", "expected"),
    [
        ([10, 20, 100], 2, [1 / 3, 2 / 3, 1]),
        ([1, 1, 2, 10, 100], 3, [0.25, 0.25, 0.5, 1, 1]),  # the second certainty shows only after the first
        ([0.1, 0.2, 0.3], 2, [1 / 3, 2 / 3, 1]),
        ([1, 5, 1e12], 3, [1, 1, 1]),
        ([7], 1, [1]),
    ],
)
def test_pps_takes_large_units_with_certainty(sizes, n, expected):
    plan = PPS(n).plan(sized(*sizes))
    np.testing.assert_allclose(plan.inclusion, expected, rtol=1e-12)
    assert_frequencies(plan)


@given(st.lists(st.floats(1e-3, 1e6), min_size=1, max_size=30), st.data())
def test_pps_probabilities_equal_the_textbook_iteration(sizes, data):
    sizes, n = np.array(sizes), data.draw(st.integers(1, len(sizes)))
    expected, free = np.ones(len(sizes)), np.ones(len(sizes), bool)
    while free.any():
        expected[free] = (n - (~free).sum()) * sizes[free] / sizes[free].sum()
        if expected.max() <= 1:
            break
        free &= expected < 1
        expected[~free] = 1
    plan = PPS(n).plan(sized(*sizes))
    np.testing.assert_allclose(plan.inclusion, expected, rtol=1e-5)
    assert (np.diff(plan.draw(np.random.default_rng(0), 20)) > 0).all()


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        (Stratified("h", 20), [12, 6, 2]),
        (Stratified("h", 21), [13, 6, 2]),
        (Stratified("h", 10), [5, 3, 2]),
        (Stratified("h", 10, minimum=1), [6, 3, 1]),
        (Stratified("h", 100), [60, 30, 10]),
        (Stratified("h", 30, "neyman"), [8, 12, 10]),  # N·S is 60.5, 91.5 and 1,054
        (Stratified("h", sizes={"0": 5, "1": 1, "2": 50}), [5, 1, 10]),
        (Stratified("h", sizes={0: 5, 1.0: 1, 2: 50}), [5, 1, 10]),
    ],
)
def test_allocation(design, expected):
    frame = in_strata(np.tile([-1, 1], 30), np.tile([-3, 3], 15), np.tile([-100, 100], 5))
    assert design.plan(frame).sizes.tolist() == expected


@pytest.mark.parametrize(("n", "expected"), [(6, [2, 2, 2]), (13, [6, 3, 4])])
def test_neyman_gives_constant_strata_only_what_is_left(n, expected):
    frame = in_strata(np.full(20, 0.1), np.full(10, 5.0), np.arange(4.0))
    assert Stratified("h", n, "neyman").plan(frame).sizes.tolist() == expected


@given(st.lists(st.lists(st.integers(0, 10**6), min_size=1, max_size=9), min_size=1, max_size=9), st.data())
def test_any_allocation_has_n_units_within_the_bounds(groups, data):
    counts = np.array([len(group) for group in groups])
    n = data.draw(st.integers(int(np.minimum(counts, 2).sum()), int(counts.sum())))
    for allocation in ("proportional", "neyman"):
        sizes = Stratified("h", n, allocation).plan(in_strata(*groups)).sizes
        assert sizes.sum() == n
        assert (np.minimum(counts, 2) <= sizes).all() and (sizes <= counts).all()


def test_the_stratified_variance_is_unbiased_over_all_samples():
    frame = in_strata([1.0, 4, 2, 9], [20.0, 11, 15, 40, 13], [100.0])
    plan = Stratified("h", sizes={"0": 2, "1": 3, "2": 1}).plan(frame)
    pairs = itertools.product(itertools.combinations(range(4), 2), itertools.combinations(range(4, 9), 3))
    units = np.array([[*first, *second, 9] for first, second in pairs])
    totals = (frame.y / plan.inclusion)[units].sum(axis=1)
    assert plan.variance_faults() == []
    assert totals.mean() == pytest.approx(frame.y.sum())
    assert plan.total_variance(frame.y[units][:, None], units).mean() == pytest.approx(totals.var())


@pytest.mark.parametrize("n", [10, 60])
def test_the_pps_total_is_unbiased_and_so_nearly_is_its_variance(n):
    frame = businesses()
    result = outcome(FullResponse(), drawn(frame, PPS(n), 20_000, 1, target="total"))
    assert abs(result.estimate.mean() - frame.y.sum()) < 4 * result.estimate.std() / np.sqrt(20_000)
    assert result.variance.mean() == pytest.approx(result.estimate.var(), rel=0.04)


@pytest.mark.parametrize("design", [*DESIGNS, Census()], ids=repr)
def test_the_diagonal_is_the_variance_of_each_unit_vector(design):
    plan = design.plan(businesses())
    units = plan.draw(np.random.default_rng(0), 3)
    of_each = plan.total_variance(np.tile(np.eye(plan.n), (3, 1, 1)), units)
    np.testing.assert_allclose(plan.variance_diagonal(units)[:, 0], of_each, atol=1e-12)


@pytest.mark.parametrize(
    ("design", "named"),
    [
        (Stratified("size", sizes={"small": 5, "medium": 1, "large": 5}), "one sampled unit.*'medium'"),
        (PPS(1), "one sampled unit"),
    ],
)
def test_one_sampled_unit_gives_a_cause_and_no_variance(design, named):
    frame = businesses()
    with pytest.raises(InputError, match=named):
        raise InputError(*FullResponse().faults(frame, design.plan(frame)))
    assert not list(FullResponse("none").faults(frame, design.plan(frame)))
    unchecked = outcome(FullResponse(), drawn(frame, design, 5, 1))
    assert np.isnan(unchecked.variance).all() and causes(unchecked)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PPS(2).plan(sized(0, -1, 3, 4)), "not a positive number for 2 units"),
        (lambda: PPS(5).plan(sized(1, 2)), "more than the 2 units"),
        (lambda: PPS(0), "at least 1"),
        (lambda: PPS(5, "size").plan(businesses()), "holds text"),
        (lambda: Stratified("size"), "either n"),
        (lambda: Stratified("size", 2.5), "n must be a whole number"),
        (lambda: Stratified("size", 9, on="y"), "neyman"),
        (lambda: Stratified("size", sizes={"small": 0}), "stratum 'small' must be"),
        (lambda: Stratified("size", sizes={"small": 2}, allocation="neyman"), "nothing to allocate"),
        (lambda: Stratified("size", 5).plan(businesses()), "Raise n to 6"),
        (lambda: Stratified("size", 500).plan(businesses()), "Lower n"),
        (lambda: Stratified("sise", 9).plan(businesses()), "Did you mean 'size'"),
        (lambda: Stratified("size", sizes={"smal": 2}).plan(businesses()), "Did you mean 'small'"),
        (lambda: Stratified("size", sizes={"small": 2}).plan(businesses()), "lacks 2 of the strata"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("design", [SRSWOR(5000), Stratified("h", 5000)], ids=repr)
def test_a_sample_allocates_nothing_as_large_as_the_population(design):
    plan, rng = design.plan(in_strata(np.ones(900_000), np.ones(100_000))), np.random.default_rng(0)
    plan.draw(rng, 1)
    tracemalloc.start()
    plan.draw(rng, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < plan.N / 2
