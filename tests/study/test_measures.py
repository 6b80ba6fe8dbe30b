"""Measures against their plain definitions, and MCSEs against the spread over seeds."""

import numpy as np
import pytest

import simstudy
from simstudy.study.measures import MEASURES
from simstudy.summary.summary import difference


def draw(rng, size, responses):
    return rng.normal(size=(size, 1)) + rng.normal(size=(size, responses)), rng.normal(
        2, 1, (size, responses)
    )


def ragged(data):
    """Some estimates and variances are missing, and some variances negative."""
    error, variance = data
    return np.where(error > 3, np.nan, 10.3 + error), np.where(variance > 3.5, np.inf, variance)


def test_every_measure_equals_its_definition_on_the_replicates(tmp_path):
    study = simstudy.Study(
        "s",
        generate=draw,
        estimators={"e": ragged, "half": lambda data: 10 + data[0] / 2},
        truth=10,
        samples=777,
        responses_per_sample=3,
        keep="all",
    )
    results = simstudy.run(study, tmp_path / "s.zarr", workers=0)
    kept, all_h = results.replicates({"estimator": "e"}), results.replicates()["estimate"][1].to_numpy()
    all_e, all_v = kept["estimate"].to_numpy().ravel(), kept["variance"].to_numpy().ravel()
    e, e_v, v = all_e[~np.isnan(all_e)], all_e[~np.isnan(all_v)], all_v[~np.isnan(all_v)]
    assert len(v) < len(e) < 777 * 3
    true_variance, margin = e.var(ddof=1), 1.96 * np.sqrt(np.maximum(v, 0))
    expected = {
        "bias": e.mean() - 10,
        "relative_bias": 10 * (e.mean() - 10),
        "absolute_relative_bias": abs(10 * (e.mean() - 10)),
        "empirical_se": e.std(ddof=1),
        "rmse": np.sqrt(np.mean((e - 10) ** 2)),
        "rrmse": 10 * np.sqrt(np.mean((e - 10) ** 2)),
        "coverage": 100 * np.mean((e_v - margin <= 10) & (e_v + margin >= 10)),
        "interval_width": 2 * margin.mean(),
        "variance_relative_bias": 100 * (v.mean() / true_variance - 1),
        "variance_absolute_relative_bias": abs(100 * (v.mean() / true_variance - 1)),
        "mean": e.mean(),
        "mse": np.mean((e - 10) ** 2),
        "mae": np.mean(abs(e - 10)),
        "median_bias": np.median(e) - 10,
        "model_se": np.sqrt(v.mean()),
        "model_se_relative_error": 100 * (np.sqrt(v.mean()) / e.std(ddof=1) - 1),
        "bias_eliminated_coverage": 100 * np.mean(abs(e_v - e.mean()) <= margin),
        "rejection": 100 * np.mean(abs(e_v) > margin),
        "variance_rrmse": 100 * np.sqrt(np.mean((v - true_variance) ** 2)) / true_variance,
    }
    summary = results.summary().isel(estimator=0)
    assert summary["value"].to_series().to_dict() == pytest.approx(expected, rel=1e-11)
    at_90, halved = np.sqrt(np.maximum(v, 0)) * 1.6448536269514722, np.mean((all_h - 10) ** 2)
    later = {
        "coverage@90": 100 * np.mean(abs(e_v - 10) <= at_90),
        "relative_precision": 100 * (all_h.var(ddof=1) / true_variance - 1),
        "relative_efficiency": 100 * np.mean((e - 10) ** 2) / halved,
    }
    asked = results.summary(list(later), reference="half").isel(estimator=0)
    assert asked["value"].to_series().to_dict() == pytest.approx(later, rel=1e-11)
    counts = summary.sel(measure=["rmse", "coverage", "variance_rrmse"])
    assert counts["replicates"].values.tolist() == [len(e), len(v), len(v)]
    assert (summary["replicates"] + summary["failed"] == 777 * 3).all()
    assert results.failures().set_index("cause")["replicates"].to_dict() == {
        "estimate is not finite": 777 * 3 - len(e),
        "variance is not finite": len(e) - len(v),
        "negative variance": (v < 0).sum(),
    }


def test_with_one_sample_a_group_the_mcse_of_bias_is_the_usual_one(tmp_path):
    study = simstudy.Study(
        "s",
        generate=lambda rng, size: rng.normal(size=size),
        estimators={"e": np.asarray},
        truth=0,
        samples=37,
    )
    results = simstudy.run(study, tmp_path / "s.zarr", workers=0)
    estimates = results.replicates()["estimate"].to_numpy()
    assert results.summary("bias")["mcse"].item() == pytest.approx(estimates.std(ddof=1) / np.sqrt(37))
    assert np.isnan(results.summary("relative_bias")["value"].item())


def test_the_mcses_of_the_further_measures_match_their_spread(tmp_path):
    """Each draw is a study of its own, of skewed estimates whose SEs go with them."""

    def mean(data):
        return simstudy.Estimate(data.mean(axis=1), se=data.std(axis=1, ddof=1) / 8**0.5, df=7)

    study = simstudy.Study(
        "s",
        factors={"draw": range(400)},
        generate=lambda rng, size, draw: rng.exponential(size=(size, 8)),
        estimators={"mean": mean, "part": lambda data: data[:, :5].mean(axis=1)},
        truth=0.9,
        samples=1_000,
    )
    names = ["mean", "mse", "mae", "median_bias", "model_se", "model_se_relative_error", "rejection@1"]
    names += ["bias_eliminated_coverage", "coverage@90", "relative_precision", "relative_efficiency"]
    results = simstudy.run(study, tmp_path / "s.zarr", workers=0)
    assert_honest(results.summary(names, where={"estimator": "mean"}, reference="part"))


@pytest.fixture(scope="module")
def seeds(tmp_path_factory):
    """400 independent runs of two cells that share their samples, with 50 response sets a sample.

    Every draw of one fixed population has streams of its own, so `draw` plays the part of the seed.
    """
    from simstudy.survey.cell import realize
    from simstudy.survey.populations.own import GivenPopulation

    paper = simstudy.load_study("rancourt1994")
    frame = realize(paper.populations["ratio-0.7"], 1, {"population": "ratio-0.7"})
    survey = paper.replace(
        populations={"p": GivenPopulation(frame.x, frame.y, "fixed", {})},
        mechanisms={label: paper.mechanisms[label] for label in ("M4", "M5")},
        estimators={label: paper.estimators[label] for label in ("respondent", "raimp")},
        rates=[0.4],
        groups={},
        samples=1000,
        draws=400,
        keep="none",
    )
    return simstudy.run(survey, tmp_path_factory.mktemp("seeds") / "s.zarr", workers=0)


SMOOTH = [name for name in MEASURES if name != "variance_absolute_relative_bias"]
"""Here the variances are nearly unbiased, and an absolute value is not smooth at zero."""


def assert_honest(figures):
    ratio = np.sqrt((figures["mcse"] ** 2).mean("draw")) / figures["value"].std("draw", ddof=1)
    assert (np.abs(ratio - 1) < 0.15).all(), ratio.to_series().sort_values()


@pytest.mark.slow
def test_mcse_of_single_cells_matches_the_spread_over_seeds(seeds):
    assert_honest(seeds.summary(SMOOTH))


def test_mcse_of_table_averages_matches_the_spread_over_seeds(seeds):
    assert_honest(seeds.summary(SMOOTH, by=["draw", "estimator"]))


def test_mcse_of_paired_differences_matches_the_spread_over_seeds(seeds):
    figures = seeds.summary(["bias", "rrmse", "coverage"], by=["draw", "estimator"], deviations=True)
    assert_honest(difference(*(figures.isel(estimator=e, drop=True) for e in (0, 1))))


def test_treating_response_sets_as_independent_would_be_caught(seeds):
    figures = seeds.summary(["bias", "empirical_se"])
    naive = figures["value"].sel(measure="empirical_se", drop=True) / np.sqrt(1000 * 50)
    with pytest.raises(AssertionError):
        assert_honest(figures.sel(measure="bias", drop=True).assign(mcse=naive))


def test_near_zero_the_mcse_of_an_absolute_bias_errs_high(seeds):
    figures = seeds.summary("variance_absolute_relative_bias")
    ratio = np.sqrt((figures["mcse"] ** 2).mean("draw")) / figures["value"].std("draw", ddof=1)
    assert ((ratio > 0.85) & (ratio < 1.15 / np.sqrt(1 - 2 / np.pi))).all()
