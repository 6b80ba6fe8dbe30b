"""Nearest-neighbour and multiple imputation, against the paper's formulas and exact distributions."""

import itertools
import tracemalloc
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from simstudy import InputError
from simstudy.survey import SRSWOR, Frame, MultipleNearestNeighbour, MultipleRatio, SurveyData
from simstudy.survey.data import Responses
from simstudy.survey.designs.srswor import SimplePlan
from simstudy.survey.methods.imputed import Recipients, mean_and_variance
from simstudy.survey.methods.nearest import NearestNeighbour, Neighbours
from simstudy.survey.variances.rubin import rubin
from tests.benchmarks.lee1994 import one_replicate
from tests.survey.blocks import causes, one_sample, outcome, worked_expected, worked_sample

NEAREST = {"NN-O": NearestNeighbour("ordinary"), "NN-S": NearestNeighbour("sarndal")}
MULTIPLE = {
    "RAT-M": MultipleRatio(slope="held"),
    "RAT-M-proper": MultipleRatio(),
    "NN-M": MultipleNearestNeighbour(),
}
ALL = NEAREST | MULTIPLE | {"normal": MultipleRatio(3, residuals="normal")}
N = 100


def sample(seed, n=12):
    rng = np.random.default_rng(seed)
    x = rng.gamma(3, 16, n)
    return x, 1.5 * x + 4 * np.sqrt(x) * rng.standard_normal(n), rng.permutation(n) < 2 * n // 3


def repeated(x, y, responded, times):
    return one_sample(x, y, np.tile(responded, (times, 1)), N)


def drawn_donors(x, responded, count, times, seed=0):
    """The rows of the donors, of (imputation, replicate, recipient in order of x)."""
    data = repeated(x, np.arange(len(x)), responded, times)
    positions = data.shared(Neighbours, count).draw(np.random.default_rng(seed))
    return data.shared(Recipients).donor_y[positions].reshape(count, times, -1).astype(int)


@pytest.mark.parametrize("label", NEAREST)
def test_the_worked_sample(label):
    result = outcome(NEAREST[label], worked_sample())
    expected = worked_expected("lee1994")[label]
    assert (result.estimate.item(), result.variance.item()) == pytest.approx(expected, rel=1e-9)


@given(st.integers(0, 10**6), st.integers(4, 25), st.sampled_from([0, 1e6]))
@settings(max_examples=40, deadline=None)
def test_nearest_neighbours_equal_the_transcription(seed, n, offset):
    x, y, _ = sample(seed, n)
    x, y, rng = x + 30 * offset, y + 40 * offset, np.random.default_rng(seed)
    responded = np.array([rng.permutation(n) < m for m in (n, 2, *rng.integers(2, n, 4))])
    data = one_sample(x, y, responded, N)
    results = {label: outcome(ALL[label], data) for label in (*NEAREST, "NN-M")}
    for index, r in enumerate(responded):
        expected = one_replicate(x, y, r, N, rng)
        for label, result in results.items():
            assert result.estimate[0, index] == pytest.approx(expected[label][0], rel=1e-12)
            if label in NEAREST:
                assert result.variance[0, index] == pytest.approx(expected[label][1], rel=1e-7)


@pytest.mark.parametrize("label", MULTIPLE)
def test_multiple_imputation_has_the_distribution_of_the_transcription(label, transcribed):
    ours = outcome(MULTIPLE[label], repeated(*sample(1), 30_000))
    theirs = np.array([row[label] for row in transcribed])
    for mine, other in zip((ours.estimate[0], ours.variance[0]), theirs.T, strict=True):
        assert stats.ks_2samp(mine.round(8), other.round(8)).pvalue > 1e-3


@pytest.fixture(scope="module")
def transcribed():
    rng = np.random.default_rng(5)
    return [one_replicate(*sample(1), N, rng) for _ in range(4000)]


@pytest.mark.parametrize("imputations", [2, 5])
@pytest.mark.parametrize("slope", ["drawn", "held"])
@pytest.mark.parametrize("residuals", ["normal", "resampled"])
def test_multiple_ratio_has_the_variance_that_its_steps_imply(imputations, slope, residuals):
    x, y, r = sample(2, 24)
    n, m, b = len(x), r.sum(), y[r].sum() / x[r].sum()
    e = (y - b * x)[r] / np.sqrt(x[r])
    sigma2 = e @ e / (m - 1)
    w = e / np.sqrt((1 - 1 / m) * sigma2)
    w_mean, w_variance = (w.mean(), w.var()) if residuals == "resampled" else (0, 1)
    square = sigma2 * (m - 1) / (m - 3)  # E σ_i²
    mean = np.sqrt(sigma2 * (m - 1)) * stats.chi2(m - 1).expect(lambda g: g**-0.5)  # E σ_i
    shift = w_mean * np.sqrt(x[~r]).sum()
    spread = w_variance * x[~r].sum() + (slope == "drawn") * x[~r].sum() ** 2 / x[r].sum()
    variance = (square * spread + (square - mean**2) * shift**2) / n**2 / imputations

    estimates = outcome(MultipleRatio(imputations, residuals, slope), repeated(x, y, r, 60_000)).estimate
    assert estimates.mean() == pytest.approx(
        b * x.mean() + mean * shift / n, abs=4 * np.sqrt(variance / estimates.size)
    )
    assert estimates.var() == pytest.approx(variance, rel=0.025)


def test_rubins_rule_by_hand():
    data = one_sample([1, 2, 3], [1, 2, 0], [True, True, False], 6)
    combined = rubin(
        *zip(*(mean_and_variance(data, np.array([y])) for y in (0.0, 3.0, 6.0)), strict=True), None
    )
    mean, variance = combined.value, combined.variance
    within, between = (1 / 3 - 1 / 6) * (1 + 1 + 7) / 3, 1
    assert (mean.item(), variance.item()) == pytest.approx((2, within + (1 + 1 / 3) * between))


@given(st.lists(st.tuples(st.integers(-3, 6), st.booleans()), min_size=2, max_size=8), st.integers(1, 3))
@settings(max_examples=80, deadline=None)
def test_every_allowed_deal_of_donors_is_equally_likely(units, count):
    """Exact arithmetic on tenths says which donors are tied; the estimator sees them as floats."""
    units = [(0, True)] * (count - sum(r for _, r in units)) + [*units, (2, False)]
    tenths, responded = map(np.array, zip(*units, strict=True))
    times, x = 3000, [Fraction(int(t), 10) for t in tenths]
    drawn = drawn_donors(tenths / 10, responded, count, times)
    recipients = sorted(np.flatnonzero(~responded), key=x.__getitem__)
    for index, k in enumerate(recipients):
        distance = {int(d): abs(x[d] - x[k]) for d in np.flatnonzero(responded)}
        nearest = sorted(distance.values())[:count]
        deals = itertools.permutations(distance, count)
        allowed = [deal for deal in deals if sorted(distance[d] for d in deal) == nearest]
        seen = Counter(map(tuple, drawn[:, :, index].T.tolist()))
        assert seen.keys() <= set(allowed)
        assert len(allowed) == 1 or stats.chisquare([seen[deal] for deal in allowed]).pvalue > 1e-6


@pytest.mark.parametrize("x", [[0.1, 0.3, 0.2], [0.3, 0.1, 0.2], [1000.1, 1000.3, 1000.2], [1, 3, 2]])
def test_a_tie_between_left_and_right_is_fair(x):
    share = drawn_donors(x, [True, True, False], 1, 10_000).mean()
    assert share == pytest.approx(0.5, abs=0.02)


def test_a_small_real_difference_is_no_tie():
    assert (drawn_donors([1 - 1e-12, 3, 2], [True, True, False], 1, 100) == 1).all()


def test_ties_are_drawn_anew_for_each_recipient():
    first, second = drawn_donors([5] * 5, [True, False, True, False, True], 1, 9000)[0].T
    assert stats.chisquare(list(Counter(zip(first, second, strict=True)).values())).pvalue > 1e-3
    assert np.mean(first == second) == pytest.approx(1 / 3, abs=0.02)


def test_heavy_ties_take_little_memory():
    rng = np.random.default_rng(0)
    x = np.concatenate([np.zeros(1913), rng.integers(1, 500, 3087)])
    data = one_sample(x, x + (x == 0) * rng.random(5000), rng.random((60, 5000)) < 0.7, 10_000)
    tracemalloc.start()
    results = [outcome(ALL[label], data) for label in ("NN-O", "NN-M")]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6
    assert all(np.isfinite(result.variance).all() for result in results)


def test_donors_come_from_the_recipients_own_sample():
    rng = np.random.default_rng(3)
    frame = Frame(np.arange(40) // 3, np.arange(40))
    plan = SRSWOR(6).plan(frame)
    units, responded = plan.draw(rng, 30), rng.random((30, 4, 6)) < 0.4
    completed = NearestNeighbour().completed(SurveyData(frame, plan, units, Responses(responded)), rng)
    for s, r in np.ndindex(30, 4):
        donors = units[s][responded[s, r]]
        if not len(donors):
            assert np.isnan(completed[s, r]).all()
            continue
        used = completed[s, r].astype(int)
        assert set(used) == set(donors)
        shortest = np.abs(frame.x[units[s], None] - frame.x[donors]).min(axis=1)
        assert (np.abs(frame.x[used] - frame.x[units[s]]) == shortest).all()


def test_the_completed_data_are_those_behind_the_estimate():
    data = repeated([1, 1, 1, 2, 3], [1, 2, 0, 0, 7], [True, True, False, False, True], 50)
    completed = NEAREST["NN-O"].completed(data, np.random.default_rng(4))
    assert completed.mean(axis=-1) == pytest.approx(outcome(NEAREST["NN-O"], data, seed=4).estimate)


@pytest.mark.parametrize("label", ALL)
def test_results_do_not_depend_on_the_other_estimators(label):
    x, y, r = sample(3)
    alone, together = (repeated(x.round(-1) + 1, y, r, 20) for _ in range(2))
    for other in reversed(ALL.values()):
        outcome(other, together, seed=9)
    assert np.array_equal(outcome(ALL[label], alone)[:2], outcome(ALL[label], together)[:2])


@pytest.mark.parametrize("label", ["NN-O", *MULTIPLE])
def test_the_weighted_route_agrees_under_equal_weights(label):
    class Unrecognized(SimplePlan):
        is_srswor = False

    simple, general = (repeated(*sample(4), 20) for _ in range(2))
    general.plan = Unrecognized(N=N, n=12, inclusion=simple.plan.inclusion)
    assert np.allclose(outcome(ALL[label], simple)[:2], outcome(ALL[label], general)[:2], rtol=1e-10)


def test_recipients_keep_their_own_weights():
    class Unequal(SimplePlan):
        is_srswor = False

    plan = Unequal(N=14, n=3, inclusion=1 / np.array([8, 4, 2]))
    responses = Responses(np.array([[[True, False, True]]]))
    data = SurveyData(Frame([1, 4, 5], [10, 0, 30]), plan, np.arange(3)[None], responses)
    assert outcome(NearestNeighbour(), data).estimate.item() == pytest.approx((80 + 120 + 60) / 14)


@pytest.mark.parametrize(
    ("label", "m", "has_estimate", "cause"),
    [
        *((label, 0, False, "no respondent") for label in ALL),
        ("NN-O", 1, True, "only one respondent"),
        ("NN-S", 1, True, "only one respondent"),
        ("RAT-M", 1, False, "only one respondent"),
        ("NN-M", 1, False, "fewer respondents than imputations"),
    ],
)
def test_too_few_respondents_is_a_named_cause(label, m, has_estimate, cause):
    x, y, _ = sample(5)
    result = outcome(ALL[label], one_sample(x, y, np.arange(12) < m, N))
    assert causes(result) == {cause}
    assert np.isfinite(result.estimate.item()) == has_estimate
    assert np.isnan(result.variance.item())


@pytest.mark.parametrize("label", ALL)
def test_full_response_gives_the_sample_mean(label):
    x, y, _ = sample(6)
    result = outcome(ALL[label], one_sample(x, y, np.ones(12), N))
    assert np.ravel(result[:2]) == pytest.approx([y.mean(), (1 / 12 - 1 / N) * y.var(ddof=1)])


def test_sarndals_variance_needs_a_positive_x_among_the_respondents():
    result = outcome(NEAREST["NN-S"], one_sample([0, 0, 4], [1, 1, 0], [True, True, False], N))
    assert (result.estimate.item(), causes(result)) == (1, {"x is 0 for every respondent"})


@pytest.mark.parametrize(
    ("smallest", "refusing"),
    [(1, set()), (0, {"RAT-M", "RAT-M-proper", "normal"}), (-1, {"RAT-M", "RAT-M-proper", "normal", "NN-S"})],
)
def test_an_x_that_is_not_positive_is_refused_where_it_matters(smallest, refusing):
    frame = Frame([smallest, 2, 3, 4], [1, 2, 3, 4])
    plan = SRSWOR(3).plan(frame)
    assert {label for label, estimator in ALL.items() if list(estimator.faults(frame, plan))} == refusing


@pytest.mark.parametrize("kind", [MultipleRatio, MultipleNearestNeighbour])
def test_one_imputation_is_refused(kind):
    with pytest.raises(InputError, match="imputations must be a whole number from 2"):
        kind(imputations=1)
