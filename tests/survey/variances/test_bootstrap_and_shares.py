"""The linearized variance against a transcription; the bootstrap; and multiple imputation's refinements."""

from dataclasses import dataclass

import numpy as np
import pytest

from simstudy import InputError
from simstudy.survey import (
    PPS,
    SRSWOR,
    Estimator,
    Frame,
    HotDeck,
    Mean,
    MultipleRatio,
    NearestNeighbour,
    Ratio,
    Regression,
    Stratified,
    SurveyData,
    TotalTarget,
)
from simstudy.survey.data import Responses
from simstudy.survey.variances.rubin import rubin
from tests.survey.blocks import causes, one_sample, outcome
from tests.survey.planned import businesses, drawn

STRATIFIED = Stratified("size", sizes={"small": 40, "medium": 60, "large": 40})
L = {"variance": "linearized"}


@pytest.mark.parametrize("design", [SRSWOR(50), PPS(50)], ids=repr)
@pytest.mark.parametrize(
    ("estimator", "model"),
    [
        (Ratio(**L), lambda x, group: (x[:, None], x)),
        (Mean(classes="size", **L), lambda x, group: ((group[:, None] == np.unique(group)) * 1.0, x**0)),
        (Regression(**L), lambda x, group: (np.column_stack([x**0, x]), x**0)),
        (Regression(error_variance="x", **L), lambda x, group: (np.column_stack([x**0, x]), x)),
    ],
)
def test_a_domains_total_equals_the_formula_in_matrices(estimator, model, design):
    data = drawn(businesses(), design, 1, 1)
    data.targets = {"t": TotalTarget(by="industry", domain=1)}
    one = data.replicate(0, 0)
    (z, c), w, r, y = model(one.x, one.columns["size"]), one.weights, one.responded, np.nan_to_num(one.y)
    hat = z @ np.linalg.solve(z.T @ (z * (r * w / c)[:, None]), z.T * (r * w / c))
    d, e = one.columns["industry"] == 1, r * (y - hat @ y) / np.sqrt(1 - np.diag(hat))
    completed, s = np.where(r, y, hat @ y), (w * d * ~r) @ hat / w
    sampling = data.plan.total_variance((d * completed + s * e)[None, None], data.units).item()
    found = estimator(data, None)["t"]
    assert found.value.item() == pytest.approx(w @ (d * completed), rel=1e-9)
    assert found.variance.item() == pytest.approx(sampling + w @ (s * (1 + s) * e**2), rel=1e-9)


@pytest.mark.parametrize("missing", [1, 15])
@pytest.mark.parametrize(
    "estimator",
    [Regression(response="classes", on="industry", error_variance=(9, 1), **L), NearestNeighbour(**L)],
)
def test_the_shares_give_back_the_imputed_values(estimator, missing):
    frame, rng = businesses(60), np.random.default_rng(0)
    data = one_sample(frame.x, frame.y, rng.permutation(60) >= missing, 200, columns=frame.columns)
    treated, a = estimator.treat(data, rng), rng.normal(size=(1, 1, 60))
    imputed = (a * treated.column("y"))[~data.responded].sum()
    assert (treated.fit.shares(a) * data.y_or_zero).sum() == pytest.approx(imputed, rel=1e-9)


def test_in_a_census_mean_imputation_has_the_variance_of_a_sample_of_respondents():
    y, r = np.array([3.0, 8, 1, 9, 4, 7]), np.array([1, 1, 0, 1, 0, 1], bool)
    variance = outcome(Mean(**L), one_sample(y, y, r, 6)).variance.item()
    assert variance == pytest.approx((1 / 4 - 1 / 6) * y[r].var(ddof=1))


def test_the_order_of_tied_units_does_not_shrink_the_variance_of_matching():
    """With one x for all it is a hot deck, even if the frame is sorted by y."""
    y, responded = np.arange(200.0), np.random.default_rng(0).random((2000, 200)) < 0.6
    result = outcome(NearestNeighbour(**L), one_sample(np.ones(200), y, responded, 200))
    assert result.variance.mean() == pytest.approx(result.estimate.var(), rel=0.1)


def test_regression_is_right_when_large_units_refuse():
    """The two-phase variance takes response to be uniform, and falls short."""
    rng = np.random.default_rng(0)
    x = np.sort(rng.gamma(2, 300, 6000))
    frame = Frame(x, 20 + 0.8 * x + 250 * rng.standard_normal(6000))
    plan = SRSWOR(200).plan(frame)
    units = plan.draw(rng, 6000)
    responded = rng.random(units.shape) < 1 / (1 + np.exp((x[units] - 600) / 250))
    data = SurveyData(frame, plan, units, Responses(responded[:, None]))
    ours, two_phase = (outcome(Regression(variance=v), data) for v in ("linearized", "two-phase-residual"))
    assert ours.variance.mean() == pytest.approx(ours.estimate.var(), rel=0.06)
    assert two_phase.variance.mean() < 0.85 * ours.estimate.var()


@pytest.mark.parametrize(("x", "is_noted"), [([1] * 6, False), ([1, 1, 1, 1, 1, 9], True)])
def test_few_effective_donors_are_noted(x, is_noted):
    data = one_sample([*x, 1], np.arange(7), [1] * 6 + [0], 70)
    assert causes(outcome(Ratio(**L), data)) == (
        {"a class has fewer than 5 effective donors"} if is_noted else set()
    )


def test_barnard_and_rubins_degrees_of_freedom():
    values, within = (
        [np.array([1.0, 1, 2]), np.array([3.0, 3, 2]), np.array([5.0, 5, 2])],
        np.array([16.0, 0, 1]),
    )
    share = (4 / 3 * 4) / (16 + 4 / 3 * 4)
    old, observed = 2 / share**2, 21 / 23 * 20 * (1 - share)
    expected = [old * observed / (old + observed), 2, 21 / 23 * 20]
    assert rubin(values, [within] * 3, 20).df == pytest.approx(expected)


def test_multiple_ratio_imputation_under_pps_is_centred_on_ratio_imputation():
    rng = np.random.default_rng(0)
    x = rng.lognormal(3, 1.2, 3000)
    data = drawn(
        Frame(x, 1.5 * x + 3 * np.sqrt(x) * rng.standard_normal(3000)), PPS(100), 4000, 1, target="total"
    )
    multiple = outcome(MultipleRatio(5), data)
    assert multiple.variance.mean() == pytest.approx(multiple.estimate.var(), rel=0.15)
    once = drawn(businesses(), PPS(30), 1, 1, target="total")
    many = [outcome(MultipleRatio(100, slope="held"), once, seed).estimate.item() for seed in range(30)]
    assert np.mean(many) == pytest.approx(
        outcome(Ratio(), once).estimate.item(), abs=4 * np.std(many) / 30**0.5
    )


@dataclass(frozen=True)
class OwnRatio(Estimator):
    is_random = False
    variance = "bootstrap"

    def estimate(self, data, rng):
        slope = np.nansum(data.weights * data.y, axis=-1) / (data.weights * data.x * data.responded).sum(
            axis=-1
        )
        return slope * data.mean_of(data.x)


@pytest.mark.parametrize("design", [SRSWOR(80), SRSWOR(280), STRATIFIED, PPS(80)], ids=repr)
@pytest.mark.parametrize("estimator", [OwnRatio(), HotDeck("bootstrap", "industry")], ids=["own", "hot-deck"])
def test_the_bootstrap_is_nearly_unbiased(estimator, design):
    frame = businesses(400)
    bare = Ratio() if isinstance(estimator, OwnRatio) else HotDeck(classes="industry")
    true = outcome(bare, drawn(frame, design, 6000, 1, target="total")).estimate.var()
    found = outcome(estimator, drawn(frame, design, 100, 1, seed=1, target="total")).variance
    assert found.mean() == pytest.approx(true, abs=0.1 * true + 2.5 * found.std() / 10)


def test_the_bootstrap_leaves_the_estimate_and_a_variance_of_your_own_alone():
    class Both(OwnRatio):
        def estimate(self, data, rng):
            return super().estimate(data, rng), np.full((2, 1), 7.0)

    data = drawn(businesses(), SRSWOR(40), 2, 1)
    assert (outcome(Both(), data).variance == 7).all()
    np.testing.assert_array_equal(*(outcome(HotDeck(v), data).estimate for v in ("none", "bootstrap")))


def test_the_bootstrap_names_what_it_cannot_do():
    data = one_sample(np.arange(6), np.arange(6), [1, 1, 1, 1, 0, 0], 60)
    assert any("bootstrap is too small" in cause for cause in causes(outcome(Mean("bootstrap"), data)))
    with pytest.raises(InputError, match="fails for matching"):
        NearestNeighbour("bootstrap")
    with pytest.raises(InputError, match="not to depend on y"):
        Regression(response="robust", quantiles=3, **L)


def test_a_top_code_does_not_blow_up_the_variance_of_nearest_neighbour():
    rng = np.random.default_rng(0)
    x = np.minimum(rng.uniform(0, 120, 20_000), 100)
    data = drawn(Frame(x, x + rng.normal(0, 20, len(x))), SRSWOR(200), 3000, 1)
    variance = outcome(NearestNeighbour(**L), data).variance
    assert variance.max() < 2 * np.median(variance)
