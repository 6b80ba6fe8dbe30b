"""Mean, ratio and hot-deck imputation within classes, and their jackknife."""

import numpy as np
import pytest

from simstudy import InputError
from simstudy.survey import SRSWOR, Census, Frame, HotDeck, Mean, Ratio
from simstudy.survey.designs.pps import PPS
from simstudy.survey.designs.srswor import Stratified
from tests.survey.blocks import causes, one_sample, outcome
from tests.survey.planned import businesses, drawn

METHODS = [Mean, Ratio, HotDeck]
TAKE_ALL = Stratified("size", sizes={"small": 15, "medium": 20, "large": 12})


def plain(method, x, y, w, r, classes, strata, completed):
    """The total and its variance, deleting one unit at a time."""
    x = x if method is Ratio else np.ones(len(x))

    def predicted(weights):
        donors = (r & (classes == c) for c in classes)
        return x * [weights[d] @ y[d] / (weights[d] @ x[d]) for d in donors]

    values = completed if method is HotDeck else np.where(r, y, predicted(w))
    total, variance = w @ values, 0.0
    for j in range(len(x)):
        mates = strata == strata[j]
        n_h = mates.sum()
        w_j = np.where(mates, w * n_h / (n_h - 1), w)
        w_j[j] = 0
        adjusted = np.where(r, y, values + predicted(w_j) - predicted(w))
        variance += (1 - 1 / w[j]) * (n_h - 1) / n_h * (w_j @ adjusted - total) ** 2
    for k, e in enumerate(values - predicted(w)):
        x_r, x_s = (w * x)[r & (classes == classes[k])].sum(), (w * x)[classes == classes[k]].sum()
        variance += w[k] * e**2 * (x_s / x_r * (x_s / x_r - 1) / (1 - w[k] * x[k] / x_r) if r[k] else 1)
    return total, variance


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("classes", [None, "industry", "size"])
@pytest.mark.parametrize("design", [SRSWOR(60), TAKE_ALL], ids=["srswor", "stratified"])
def test_equals_plain_deletion(method, classes, design):
    data = drawn(businesses(), design, 2, 2, target="total")
    estimator = method(variance="jackknife", classes=classes)
    result, completed = outcome(estimator, data), estimator.completed(data, np.random.default_rng(0))
    for at in np.ndindex(2, 2):
        one, same = data.replicate(*at), np.zeros(data.n)
        groups = one.columns.get(classes, same), one.columns["size"] if design is TAKE_ALL else same
        expected = plain(method, one.x, one.y, one.weights, one.responded, *groups, completed[at])
        np.testing.assert_allclose([result.estimate[at], result.variance[at]], expected, rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "design",
    [SRSWOR(120), Census(), Stratified("size", sizes={"small": 40, "medium": 100, "large": 40})],
    ids=["30%", "census", "take-all"],
)
def test_the_jackknife_is_nearly_unbiased_at_large_sampling_fractions(method, design):
    data = drawn(businesses(400), design, 4000, 1)
    result = outcome(method(variance="jackknife", classes="industry"), data)
    assert np.nanmean(result.variance) == pytest.approx(np.nanvar(result.estimate), rel=0.1)


def test_in_a_census_mean_imputation_has_the_variance_of_a_sample_of_respondents():
    y, r = np.array([3.0, 8, 1, 9, 4, 7]), np.array([1, 1, 0, 1, 0, 1], bool)
    result = outcome(Mean("jackknife"), one_sample(y, y, r, 6))
    assert result.variance[0, 0] == pytest.approx((1 / 4 - 1 / 6) * y[r].var(ddof=1))


@pytest.mark.parametrize("design", [SRSWOR(30), TAKE_ALL, PPS(30)], ids=repr)
def test_one_class_gives_the_fast_path(design):
    frame = businesses()
    data = drawn(Frame(frame.x, frame.y, {**frame.columns, "all": np.ones(frame.size)}), design, 5, 3)
    fast, general = (outcome(Ratio(variance="ordinary", classes=c), data) for c in (None, "all"))
    np.testing.assert_allclose(fast[:2], general[:2], rtol=1e-9)


@pytest.mark.parametrize("design", [SRSWOR(12), PPS(12)], ids=repr)
def test_donors_come_from_the_class_in_proportion_to_their_weights(design):
    once = drawn(businesses(), design, 1, 1, seed=3)
    one, draws = once.replicate(0, 0), 1500
    rng = np.random.default_rng(0)
    donated = np.array([HotDeck(classes="size").completed(once, rng)[0, 0] for _ in range(draws)])
    assert (donated[:, one.responded] == one.y[one.responded]).all()
    served = ~one.responded & np.isin(one.columns["size"], one.columns["size"][one.responded])
    assert served.sum() >= 2
    for k in np.flatnonzero(served):
        p = one.weights * (one.responded & (one.columns["size"] == one.columns["size"][k]))
        p, frequency = p / p.sum(), (donated[:, k, None] == one.y).mean(axis=0)
        assert (np.abs(frequency - p) <= 4 * np.sqrt(p * (1 - p) / draws)).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("responded", "cause", "has_estimate"),
    [
        ([1, 1, 0, 0, 0, 1], "a class has nonrespondents and no donor", False),
        ([0, 0, 0, 0, 0, 0], "no respondent", False),
        ([1, 1, 1, 1, 0, 1], "a class has nonrespondents and only one donor", True),
        ([1, 1, 0, 1, 1, 1], None, True),  # a class of one that needs no donor is no trouble
    ],
)
def test_classes_short_of_donors(method, responded, cause, has_estimate):
    data = one_sample(np.arange(1, 7), [3, 1, 4, 1, 5, 9], responded, 20, columns={"c": list("aaabbc")})
    result = outcome(method(variance="jackknife", classes="c"), data)
    assert causes(result) == {
        cause,
        "a class has fewer than 5 effective donors" if has_estimate else None,
    } - {None}
    assert np.isfinite([result.estimate, result.variance]).ravel().tolist() == [has_estimate, cause is None]


@pytest.mark.parametrize(
    ("x", "cause"),
    [([0, 0, 2], "x is 0 for every respondent"), ([0, 1, 2], "x is positive for only one respondent")],
)
def test_ratio_with_zero_x(x, cause):
    result = outcome(Ratio(variance="jackknife"), one_sample(x, [1, 2, 3], [1, 1, 0], 9))
    assert {text for effect, text, mask in result.masks if effect != "noted" and mask.any()} == {cause}


@pytest.mark.parametrize("method", METHODS)
def test_the_jackknife_refuses_pps_by_name(method):
    frame = businesses()
    (fault,) = method(variance="jackknife").faults(frame, PPS(10).plan(frame))
    assert "the design is PPS" in fault


@pytest.mark.parametrize(
    "settings",
    [
        {"classes": "c", "correction": "c1"},
        {"classes": "c", "variance": "sarndal"},
        {"correction": "k4", "variance": "jackknife"},
    ],
)
def test_ratio_refuses_what_has_no_formula(settings):
    with pytest.raises(InputError):
        Ratio(**settings)
