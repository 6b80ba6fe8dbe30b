"""The studies in experiments/, run small, against what is known of them."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import simstudy
from simstudy.papers import NAMES
from tests.command import simstudy as command
from tests.slips import assert_no_slips, slips_in

EXPERIMENTS = Path(__file__).parent.parent / "experiments"


def run(name, samples, folder):
    store = folder / "store.zarr"
    done = command("run", EXPERIMENTS / name, "--samples", samples, "--workers", 0, "--store", store)
    assert_no_slips(done.stderr)
    return simstudy.Results(store)


def distance(summary, expected=0.0, **labels):
    """In Monte Carlo standard errors."""
    chosen = summary.sel(**labels)
    return ((chosen["value"] - expected) / chosen["mcse"]).to_numpy()


def test_uniform_maximum_has_its_exact_errors(tmp_path):
    summary, n = run("uniform_maximum.py", 20_000, tmp_path).summary(), np.array([5, 20, 100])
    exact = {
        ("maximum", "bias"): -1 / (n + 1),
        ("maximum", "rmse"): np.sqrt(2 / ((n + 1) * (n + 2))),
        ("maximum", "coverage"): 95,
        ("scaled-maximum", "bias"): 0,
        ("scaled-maximum", "rmse"): np.sqrt(1 / (n * (n + 2))),
        ("twice-the-mean", "rmse"): np.sqrt(1 / (3 * n)),
    }
    for (estimator, measure), value in exact.items():
        assert (np.abs(distance(summary, value, estimator=estimator, measure=measure)) < 4).all()


@pytest.mark.slow
def test_business_survey_needs_classes_and_the_jackknife(tmp_path):
    summary = run("business_survey.py", 600, tmp_path).summary().sel(rate=0.3).squeeze()
    assert (np.abs(distance(summary, measure="bias", estimator="full-response")) < 4).all()
    assert distance(summary, measure="bias", estimator="ratio", mechanism="by-industry") < -4
    assert (np.abs(distance(summary, measure="bias", estimator="ratio-by-industry")) < 4).all()
    variance = summary.sel(measure="variance_relative_bias", mechanism="uniform")
    for estimator in ("ratio", "ratio-by-industry", "mean-by-stratum", "hot-deck-by-stratum"):
        assert abs(distance(variance, estimator=estimator)) < 4
    naive, honest = variance["value"].sel(estimator=["ratio-by-industry-naive", "ratio-by-industry"])
    assert naive < honest - 5


@pytest.mark.slow
def test_wages_run_without_a_warning_of_slips(tmp_path):
    assert run("wages.py", 100, tmp_path).state.complete


@pytest.mark.slow
@pytest.mark.parametrize("paper", NAMES)
def test_so_do_the_papers(paper, tmp_path, caplog):
    simstudy.run(simstudy.load_study(paper).replace(samples=60, keep="none"), tmp_path / "s.zarr", workers=0)
    assert_no_slips(caplog.text)


@pytest.mark.slow
def test_mean_of_ratios_joins_the_paper_and_changes_nothing_in_it(tmp_path):
    ours = run("mean_of_ratios.py", 20, tmp_path).summary("relative_bias")
    paper = simstudy.load_study("rancourt1994")
    alone = simstudy.run(paper.replace(samples=20, rates=[0.4]), tmp_path / "paper.zarr", workers=0)
    expected = alone.summary("relative_bias")["value"]
    np.testing.assert_array_equal(ours["value"].sel(rate=[0.4], estimator=list(paper.estimators)), expected)
    bias = ours["value"].sel(mechanism="M1", rate=0.4).squeeze()
    excess = bias.sel(estimator="mean-of-ratios") - bias.sel(estimator="raimp")
    assert excess.sel(population="ratio-0.9") == pytest.approx(0, abs=2)
    assert excess.sel(population="nonratio-0.9") > 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "samples"), [("larbi2024", 100), ("beresewicz2023", 20), ("dagdoug2025", 20)]
)
def test_a_short_run_of_a_published_survey_study_holds_most_of_its_figures(name, samples, tmp_path):
    """The range of 12 draws holds one more with probability 11/13, and figures fall outside together."""
    study = simstudy.load_study(EXPERIMENTS / f"{name}.toml").replace(samples=samples, draws=12)
    results = simstudy.run(study, tmp_path / "store.zarr", workers=0)
    found = runpy.run_path(str(EXPERIMENTS / "compare.py"))["comparison"](name, results)
    assert np.isfinite(found["ours"]).all() and not slips_in(results)
    assert found["inside"].mean() > 0.7
