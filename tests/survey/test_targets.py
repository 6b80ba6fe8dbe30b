"""Targets: their definitions, their domains, and their way from a study file to a store."""

from dataclasses import dataclass

import numpy as np
import pytest

import simstudy
from simstudy import InputError
from simstudy.survey import (
    PPS,
    SRSWOR,
    Duplication,
    Estimator,
    Frame,
    FullResponse,
    Historical,
    HotDeck,
    MeanTarget,
    MultipleNearestNeighbour,
    MultipleRatio,
    NearestNeighbour,
    ProportionTarget,
    QuantileTarget,
    Ratio,
    RatioTarget,
    Regression,
    RobustRatio,
    Survey,
    TotalTarget,
    Uniform,
)
from simstudy.survey.populations.own import GivenPopulation
from tests.survey.blocks import one_sample
from tests.survey.planned import businesses, drawn

FRAME = businesses(300)
TARGETS = {"mean": MeanTarget(), "sales": TotalTarget(by="size"), "median": QuantileTarget(0.5)}


def survey(**changes):
    arguments = {
        "populations": {"p": GivenPopulation(FRAME.x, FRAME.y, "", FRAME.columns)},
        "design": SRSWOR(60),
        "mechanisms": {"m": Uniform()},
        "rates": [0.3],
        "estimators": {"deck": HotDeck("linearized")},
        "targets": TARGETS,
        "samples": 40,
    }
    return Survey("s", **arguments | changes)


def replicates(study, store):
    return simstudy.run(study, store, workers=0).replicates().squeeze()


def aimed(data, **targets):
    data.targets = targets
    return data


def test_woodruffs_interval_by_hand():
    y = np.random.default_rng(0).permutation(100) ** 2.0
    data = aimed(one_sample(np.arange(100), y, np.ones(100), 400), q=QuantileTarget(0.3))
    found = FullResponse()(data, None)["q"]
    margin = 1.96 * np.sqrt(0.75 * 0.3 * 0.7 / 99)
    low, high = ((np.ceil(100 * share) - 1) ** 2 for share in (0.3 - margin, 0.3 + margin))
    figures = np.ravel([found.value, found.low, found.high, found.variance])
    assert figures == pytest.approx([29**2, low, high, ((high - low) / 3.92) ** 2])


def test_a_proportion_leaves_out_the_limit_itself():
    data = aimed(one_sample([1, 2, 3, 4], [1, 5, 5, 9], np.ones(4), 8), p=ProportionTarget(5))
    assert FullResponse()(data, None)["p"].value.item() == 0.25


@pytest.mark.parametrize(
    ("target", "effect", "cause"),
    [
        (MeanTarget(by="d", domain="absent"), "failed", "no value in the domain"),
        (MeanTarget(by="d", domain="one"), "no_variance", "only one value in the domain"),
        (RatioTarget("zero"), "failed", "the denominator is 0"),
        (QuantileTarget(0.9), "no_variance", "no value lies above the quantile"),
        (QuantileTarget(0.1), "noted", "the interval is cut short by the end of the data"),
    ],
)
def test_what_a_sample_cannot_show_is_named(target, effect, cause):
    columns = {"d": ["one", "rest", "rest", "rest"], "zero": np.zeros(4)}
    data = aimed(one_sample([1, 2, 3, 4], [1, 4, 5, 9], np.ones(4), 80, columns=columns), t=target)
    assert getattr(FullResponse()(data, None)["t"], effect)[cause].all()


@pytest.mark.parametrize(
    "estimator",
    [
        HotDeck("linearized", "size"),
        NearestNeighbour("ordinary"),
        MultipleRatio(),
        MultipleNearestNeighbour(),
        Duplication(classes="size"),
        Historical(then="duplication"),
        Regression(response="robust", quantiles=4),
        Ratio("k4"),
        RobustRatio(),
    ],
    ids=lambda estimator: estimator.kind,
)
@pytest.mark.parametrize("design", [SRSWOR(80), PPS(80)], ids=repr)
def test_domains_add_up_to_the_total_which_is_that_of_a_study_without_targets(estimator, design):
    frame = Frame(np.ceil(FRAME.x / 5), FRAME.y, FRAME.columns)  # ties make matching random
    alone = estimator(drawn(frame, design, 4, 3, target="total"), np.random.default_rng(1))
    domains = {str(d): TotalTarget(by="industry", domain=d) for d in range(3)}
    found = estimator(
        aimed(drawn(frame, design, 4, 3), **domains, all=TotalTarget()), np.random.default_rng(1)
    )
    np.testing.assert_array_equal(found["all"].value, alone.value)
    np.testing.assert_allclose(sum(found[label].value for label in domains), alone.value, rtol=1e-9)


def test_truths_are_the_populations_and_a_store_can_gain_a_target(tmp_path):
    first = replicates(survey(targets={"median": TARGETS["median"]}), tmp_path / "grown.zarr").load()
    grown, fresh = (replicates(survey(), tmp_path / name) for name in ("grown.zarr", "fresh.zarr"))
    truths = {
        f"sales[{size}]": FRAME.y[FRAME.columns["size"] == size].sum()
        for size in ("large", "medium", "small")
    }
    truths |= {"mean": FRAME.y.mean(), "median": np.sort(FRAME.y)[149]}
    assert fresh["truth"].isel(sample=0).to_series().to_dict() == pytest.approx(truths)
    for name in ("estimate", "variance"):
        np.testing.assert_array_equal(
            grown[name].sel(target=list(truths)), fresh[name].sel(target=list(truths))
        )
        np.testing.assert_array_equal(first[name], fresh[name].sel(target="median"))
    with pytest.raises(InputError, match="target 'median' has changed"):
        replicates(survey(targets={"median": QuantileTarget(0.6)}), tmp_path / "grown.zarr")


@dataclass(frozen=True)
class Carried(Estimator):
    def estimate(self, data, rng):
        completed = np.where(data.responded, data.y, data.x)
        return data.mean_of(completed), data.variance_of(completed)


class Completing(Carried):
    def completed(self, data, rng):
        return np.where(data.responded, data.y, data.x)


def test_estimators_of_your_own_give_the_targets_that_they_can(tmp_path):
    def plain(data):
        return data.estimate_from(np.where(data.responded, data.y, data.x))

    found = replicates(survey(estimators={"class": Completing(), "plain": plain}), tmp_path / "s.zarr")
    own, function = found.sel(estimator="class"), found.sel(estimator="plain")
    np.testing.assert_allclose(own["estimate"], function["estimate"])
    np.testing.assert_allclose(own["variance"].sel(target="mean"), function["variance"].sel(target="mean"))
    assert own["variance"].sel(target="median").isnull().all() and function["variance"].notnull().any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimators": {"e": Carried()}}, "Add a method `completed`"),
        (
            {"estimators": {"e": HotDeck("jackknife")}},
            "only the population's mean and total, not the target 'sales'",
        ),
        ({"target": "total"}, "not both"),
        ({"targets": {"t": "median"}}, "must be a Target"),
        ({"targets": {"t": MeanTarget(by="y")}}, "is y"),
        ({"targets": {"t": MeanTarget(by="x")}}, "300 values"),
        ({"targets": {"t": MeanTarget(by="size", domain="smal")}}, "small"),
        ({"targets": {"t": RatioTarget("size")}}, "holds text"),
        ({"targets": {"t": RatioTarget("y")}}, "is y"),
        ({"targets": {"t": MeanTarget(by="industry"), "t[0]": MeanTarget()}}, "two targets"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        survey(**changes).study()


def test_a_study_file_reads_the_columns_of_its_targets(tmp_path):
    (tmp_path / "f.csv").write_text(
        "a,b,area,sector\n1,11,2,goods\n2,23,3,trade\n3,37,5,goods\n4,41,6,trade\n"
    )
    (tmp_path / "s.toml").write_text("""
        samples = 5
        rates = [0]
        design = { kind = "census" }
        populations.frame = { kind = "file", path = "f.csv", x = "a", y = "b" }
        mechanisms.m = { kind = "uniform" }
        estimators.e = { kind = "ratio", variance = "linearized" }
        [targets]
        poor = { kind = "proportion", below = 20, groups = { form = "share" } }
        yield = { kind = "ratio", over = "area" }
        sales = { kind = "total", by = "sector", groups = { form = "sum" } }
    """)
    found = replicates(tmp_path / "s.toml", tmp_path / "s.zarr").isel(sample=0)
    expected = {"poor": 0.25, "yield": 7, "sales[goods]": 48, "sales[trade]": 64}
    assert found["estimate"].to_series().to_dict() == pytest.approx(expected)
    assert found["form"].values.tolist() == ["share", "other", "sum", "sum"]
