"""lee1994 against its published tables, on fewer draws and replicates than the paper's."""

import dataclasses

import numpy as np
import pytest

import simstudy
from simstudy.engine.simulate import Simulator
from simstudy.engine.tally import Span
from simstudy.papers.lee1994.report import ARB_AS_PRINTED, model_correlation
from simstudy.papers.paper import Reproduction
from simstudy.papers.writing import agreement
from tests.benchmarks import lee1994 as baselines

SURVEY = simstudy.load_study("lee1994")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Twenty draws, whose bands hold a further one 90% of the time."""
    survey = SURVEY.replace(draws=20, samples=1000, responses_per_sample=1, keep="none")
    path = tmp_path_factory.mktemp("lee") / "lee1994.zarr"
    simstudy.run(survey, path, workers=0)
    return Reproduction(path, survey)


def share_inside(rows):
    return rows["inside"].mean()


def test_the_published_figures_are_inside_their_bands(run):
    assert len(run.comparison) == 252
    assert share_inside(run.comparison) >= 0.85


def test_v_as_the_mean_squared_error_is_rejected(run):
    chosen = run.published["measure"] == ARB_AS_PRINTED.name
    assert share_inside(run.comparison[chosen]) >= 0.85
    assert share_inside(run.compare(run.published[chosen], ARB_AS_PRINTED)) < 0.6


def test_the_report_opens_with_the_count_and_lists_those_outside(run):
    misprinted = Reproduction(str(run.store.location), run.survey)
    rows = run.published[run.comparison["inside"] & (run.published["measure"] == "coverage")].head(5)
    misprinted.published = rows.assign(published=["8.7", "9.3", *rows["published"][2:]])
    opening, *_, outside = agreement(misprinted).blocks
    assert opening == "3 of 5 published figures (60.0%) are inside their bands."
    assert outside.content.to_frame()["Published"].tolist() == [8.7, 9.3]


def test_the_published_rat_m_is_not_the_proper_method(run):
    rows = run.published.query("estimator == 'RAT-M' and measure == 'variance_rrmse'")
    assert share_inside(run.compare(rows)) >= 0.85
    assert share_inside(run.compare(rows.assign(estimator="RAT-M-proper"))) < 0.3


def test_population_9_has_the_others_correlation_only_when_corrected():
    models = list(SURVEY.populations.values())
    assert [model_correlation(model) for model in models] == pytest.approx([0.76] * 12, abs=0.005)
    printed = dataclasses.replace(models[8], d=0.75, size=400_000, x_max=None)
    frame = printed.realize(np.random.default_rng(1), np.random.default_rng(2))
    assert model_correlation(printed) == pytest.approx(np.corrcoef(frame.x, frame.y)[0, 1], abs=0.003)
    assert model_correlation(printed) > 0.9


@pytest.mark.parametrize(("baseline", "samples"), [(baselines.plain, 10_000), (baselines.loop, 1500)])
def test_the_benchmarks_baselines_estimate_what_the_study_does(baseline, samples):
    simulator = Simulator(SURVEY.replace(responses_per_sample=1).study())
    cell, names = (1, 1, 0), simulator.study.estimator_labels
    kept = simulator.run(Span(cell, tuple(range(len(names))), 0, 10_000)).replicates
    theirs = baseline(
        simulator.source(cell).context.arguments["setting"], samples, 1, np.random.default_rng(0)
    )
    assert list(theirs) == names
    for label, replicates in zip(names, kept, strict=True):
        ours = replicates["estimate"], replicates["variance"]
        for mine, other in zip(ours, theirs[label], strict=True):
            error = np.sqrt(mine.var() / mine.size + other.var() / other.size)
            assert mine.mean() == pytest.approx(other.mean(), abs=4 * error)
