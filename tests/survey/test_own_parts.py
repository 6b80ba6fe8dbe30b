"""Parts that users write."""

from dataclasses import dataclass

import numpy as np
import pytest

import simstudy
from simstudy.survey import (
    PPS,
    SRSWOR,
    Census,
    Design,
    Estimator,
    FullResponse,
    HotDeck,
    Mean,
    Mechanism,
    Plan,
    Ratio,
    Regression,
    Stratified,
    Survey,
    Uniform,
)
from simstudy.survey.populations.own import GivenPopulation
from tests.survey.planned import businesses

FRAME = businesses(600)


def survey(design, estimators, **changes):
    arguments = {
        "populations": {"p": GivenPopulation(FRAME.x, FRAME.y, "", FRAME.columns)},
        "mechanisms": {"m": Uniform()},
        "rates": [0.3],
        "samples": 2000,
    }
    return Survey("s", design=design, estimators=estimators, **(arguments | changes))


@pytest.fixture
def run(tmp_path):
    return lambda *arguments, **changes: simstudy.run(
        survey(*arguments, **changes), tmp_path / "s.zarr", workers=0
    )


class EveryTwentieth(Plan):
    def draw(self, rng, size):
        return rng.permuted(rng.integers(20, size=(size, 1)) + 20 * np.arange(30), axis=1)

    def total_variance(self, values, units):
        return 600**2 * (np.diff(values) ** 2).mean(axis=-1) / (2 * 30)

    def variance_diagonal(self, units):
        return np.ones(units.shape)[:, None]


@dataclass(frozen=True)
class Systematic(Design):
    def plan(self, frame):
        return EveryTwentieth(N=600, n=30, inclusion=np.full(600, 1 / 20))


def test_a_design_sees_the_frames_own_order_and_estimators_the_order_of_x(run):
    estimators = {"full": FullResponse(), "sorted": lambda data: (np.diff(data.x) >= 0).all(axis=-1)}
    kept = run(Systematic(), estimators).replicates()
    samples = FRAME.y.reshape(30, 20).T
    for name, possible in (
        ("estimate", samples.mean(axis=1)),
        ("variance", (np.diff(samples) ** 2).mean(1) / 60),
    ):
        found = kept[name].sel(estimator="full").to_numpy().ravel()
        assert np.unique(found.round(8)) == pytest.approx(np.sort(possible))
    assert kept["estimate"].sel(estimator="sorted").all()


def test_a_mechanism_that_misses_its_rate_is_refused():
    class Backwards(Mechanism):
        def probabilities(self, frame, rate):
            return np.full(frame.size, rate)

    with pytest.raises(simstudy.InputError, match=r"nonresponse is 0\.7"):
        survey(SRSWOR(30), {"r": Ratio()}, mechanisms={"m": Backwards()}).study()


@pytest.mark.parametrize("target", ["mean", "total"])
def test_a_plain_function_gets_the_target_from_completed_data(run, target):
    estimators = {"full": FullResponse(), "plain": lambda data: data.estimate_from(data.y)}
    values = run(PPS(40), estimators, rates=[0], target=target, samples=100).summary()["value"]
    np.testing.assert_allclose(values.sel(estimator="plain"), values.sel(estimator="full"), rtol=1e-9)


def test_a_standard_error_of_your_own_is_scaled_to_the_total(run):
    class Own(Estimator):
        def estimate(self, data, rng):
            return simstudy.Estimate(data.mean_of(data.y), se=np.sqrt(data.variance_of(data.y)))

    kept = run(
        PPS(40), {"full": FullResponse(), "own": Own()}, rates=[0], target="total", samples=10
    ).replicates()
    np.testing.assert_allclose(*(kept["variance"].sel(estimator=label) for label in ("own", "full")))


def test_rounding_does_not_decide_a_census(run):
    populations = {str(seed): businesses(500, seed) for seed in range(12)}
    populations = {label: GivenPopulation(frame.x, frame.y, "", {}) for label, frame in populations.items()}
    estimators = {"full": FullResponse(), "ratio": Ratio(variance="sarndal")}
    values = run(Census(), estimators, populations=populations, rates=[0], samples=70).summary()["value"]
    assert (values.sel(measure="bias") != 0).any()
    assert (values.sel(measure="coverage") == 100).all()
    assert values.sel(measure="variance_relative_bias").isnull().all()


@pytest.mark.parametrize("design", [SRSWOR(120), PPS(120), Stratified("size", 120, "neyman")], ids=repr)
def test_the_residual_two_phase_variance_holds_under_efficient_designs(run, design):
    results = run(design, {"r": Regression(variance="two-phase-residual")}, target="total", samples=8000)
    values = results.summary(by="estimator")["value"].isel(estimator=0).to_series()
    assert results.failures().empty
    assert abs(values["variance_relative_bias"]) < 10
    assert 92 < values["coverage"] < 96


@pytest.mark.parametrize("base", [Mean, HotDeck])
def test_a_subclass_that_completes_otherwise_estimates_otherwise(tmp_path, base):
    class Raised(base):
        def completed(self, data, rng):
            return 0 * super().completed(data, rng) + 7

    paper = simstudy.load_study("lee1994")
    one = {name: dict([next(iter(getattr(paper, name).items()))]) for name in ("populations", "mechanisms")}
    study = paper.replace(**one, estimators={"e": Raised()}, groups={}, samples=3, responses_per_sample=1)
    results = simstudy.run(study, tmp_path / "s.zarr", workers=0)
    np.testing.assert_allclose(results.summary("mean")["value"], 7)
