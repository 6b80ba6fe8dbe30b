"""The study of Platek and Gray (1978), its report, and its baselines."""

import dataclasses

import numpy as np
import pytest

import simstudy
from simstudy.papers.paper import COLUMNS, Reproduction
from simstudy.papers.platek1978.report import variance_ratio
from simstudy.report.document import Document, publish
from simstudy.study.streams import Streams
from simstudy.survey.cell import Prepare
from tests.benchmarks.platek1978 import loop, plain

SURVEY = simstudy.load_study("platek1978").replace(rates=[0.25, 0.6])


def reproduction(folder, **changes):
    survey = SURVEY.replace(**changes)
    simstudy.run(survey, folder / "s.zarr", workers=0)
    return Reproduction(folder / "s.zarr", survey)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("platek")


@pytest.fixture(scope="module")
def run(folder):
    return reproduction(folder, samples=1000)


def test_formulas_agree_with_simulation(run):
    assert list(run.comparison) == COLUMNS
    counted = run.comparison["inside"].dropna()
    assert len(counted) > 70
    assert counted.mean() > 0.97
    assert run.comparison.query("estimator == 'a-200'")["inside"].isna().all()


@pytest.mark.parametrize("ignored", ["record_bias", "response_bias", "response_noise"])
def test_the_comparison_rejects_formulas_that_ignore_part_of_the_model(run, folder, ignored):
    mechanisms = {label: dataclasses.replace(m, **{ignored: 0.0}) for label, m in SURVEY.mechanisms.items()}
    wrong = Reproduction(folder / "s.zarr", run.survey.replace(mechanisms=mechanisms))
    assert (~wrong.comparison["inside"]).sum() >= 3


def test_duplication_costs_an_eighth_at_three_quarters_response(run):
    ratio = variance_ratio(run, "b", "a", "uniform").loc[0.25]
    assert ratio["mcse"] < 0.025
    assert ratio["value"] == pytest.approx(1 + 0.125 / (1 - 0.75 * 0.1), abs=4 * ratio["mcse"])


@pytest.mark.parametrize("changes", [{"samples": 1}, {"samples": 20, "draws": 2}])
@pytest.mark.slow
def test_small_runs_have_a_report(tmp_path, changes):
    run = reproduction(tmp_path, **changes)
    publish(Document("", list(run.paper.sections(run))), tmp_path / "report")
    names = {path.stem for path in (tmp_path / "report" / "figures").iterdir()}
    assert names >= {"duplication", "balancing-areas"}


@pytest.mark.parametrize(("baseline", "samples"), [(plain, 500), (loop, 60)])
def test_baselines_simulate_the_same_cell(run, baseline, samples):
    levels = {"population": SURVEY.populations["line"], "mechanism": SURVEY.mechanisms["errors"], "rate": 0.6}
    setting = Prepare(SURVEY.design, "total", 1)(Streams(SURVEY.seed, {"population": "line"}), **levels)
    theirs = baseline(setting, samples, 1, np.random.default_rng(0))
    ours = run.summary(["bias", "empirical_se"], by="estimator", where={"mechanism": "errors", "rate": 0.6})
    assert list(theirs) == list(SURVEY.estimators)
    for label, (estimates, _) in theirs.items():
        bias, se = ours["value"].sel(estimator=label).to_numpy()
        assert estimates.mean() - setting.truth == pytest.approx(bias, abs=5 * se / samples**0.5)
        assert estimates.std() == pytest.approx(se, rel=4 / samples**0.5)
