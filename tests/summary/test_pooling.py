"""A survey's draws are pooled before any measure is taken, and their MCSE comes from deleting whole draws."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

import simstudy
from simstudy import survey
from simstudy.report.findings import cautions
from simstudy.report.sections import failures, study_size
from simstudy.report.verdict.ranking import rank
from simstudy.report.verdict.trust import Mark
from tests.summary import studies


def model(draws, samples, size=2000, n=100, **changes):
    parts = {
        "populations": {"p": survey.ModelPopulation(size=size, variables={"y": "normal(10, 1)"})},
        "design": survey.SRSWOR(n),
        "mechanisms": {"uniform": survey.Uniform()},
        "rates": [0.3],
        "estimators": {"full": survey.FullResponse()},
    }
    return survey.Survey("draws", draws=draws, samples=samples, **parts | changes)


def figures(results, measures, variable="value", **options):
    return results.summary(measures, by="estimator", **options)[variable].squeeze().values.tolist()


def errors_of(results):
    kept = results.replicates().squeeze()
    return (kept["estimate"] - kept["truth"]).to_numpy()


@pytest.fixture(scope="module")
def one_each(tmp_path_factory):
    """A new population for each replicate."""
    return studies.run(model(120, 1), tmp_path_factory.mktemp("one"))


def test_measures_are_those_of_all_replicates_together(one_each):
    kept, errors = one_each.replicates().squeeze(), errors_of(one_each)
    centre = kept["truth"] + errors.mean()
    expected = {
        "rmse": np.sqrt(np.mean(errors**2)),
        "variance_relative_bias": 100 * (kept["variance"].mean() / errors.var(ddof=1) - 1),
        "median_bias": np.median(errors),
        "bias_eliminated_coverage": 100 * ((kept["low"] <= centre) & (centre <= kept["high"])).mean(),
    }
    assert figures(one_each, list(expected)) == pytest.approx(list(map(float, expected.values())))
    assert figures(one_each, "rmse", "replicates") == 120
    assert one_each.table().notes[0].startswith("Pooled over draw (120 levels)")


def test_a_summary_that_keeps_the_draws_is_by_draw(one_each):
    np.testing.assert_allclose(one_each.summary("rmse")["value"].squeeze(), np.abs(errors_of(one_each)))


def test_the_verdict_is_on_the_pooled_cell(one_each):
    (ranking,) = rank(one_each)
    assert ranking.trust.checked["replicates"].values.ravel().tolist() == [120]
    assert ranking.trust.marks.item() in (Mark.HOLDS, Mark.UNCLEAR)


@pytest.mark.slow
@pytest.mark.parametrize("samples", [20, 1])
def test_pooled_figures_are_those_of_theory(samples, tmp_path):
    results, names = studies.run(model(300, samples), tmp_path), ["rmse", "variance_relative_bias"]
    gaps = np.subtract(figures(results, names), [np.sqrt(1 / 100 - 1 / 2000), 0])
    assert (np.abs(gaps) < 3 * np.array(figures(results, names, "mcse"))).all()


def capped(data):
    """An estimator whose error depends much on the population, since it caps the large values."""
    return np.nanmean(np.minimum(data.y, 10), axis=-1)


def small(draws, samples, **changes):
    estimators = {"capped": capped, "mean": survey.RespondentMean()}
    return model(draws, samples, 30, 20, **{"estimators": estimators} | changes)


def test_the_mcse_is_that_of_a_mean_of_independent_draws(tmp_path):
    results = studies.run(small(8, 30, estimators={"capped": capped}), tmp_path)
    by_draw = errors_of(results).mean(axis=-1)
    assert figures(results, "bias", "mcse") == pytest.approx(by_draw.std(ddof=1) / np.sqrt(8))
    one = errors_of(results)[2]
    assert figures(results, "bias", "mcse", where={"draw": 3}) == pytest.approx(one.std(ddof=1) / np.sqrt(30))
    assert "Too few draws for firm findings: with 8 draws" in " ".join(cautions(results, rank(results)))


@pytest.mark.slow
def test_the_mcse_matches_the_spread_over_independent_studies(tmp_path):
    """Populations with different labels have streams of their own, as under different seeds."""
    population = survey.ModelPopulation(size=30, variables={"y": "normal(10, 1)"})
    many = small(12, 20, populations={f"p{i}": population for i in range(120)})
    names = ["bias", "rmse", "empirical_se", "median_bias"]
    summary = studies.run(many, tmp_path).summary(names, by=["population", "estimator"])
    ratio = np.sqrt((summary["mcse"] ** 2).mean("population")) / summary["value"].std("population", ddof=1)
    assert (np.abs(ratio - 1) < 0.2).all(), ratio.to_series()  # The spread is itself uncertain by 6.5%.


def test_draws_weigh_equally_and_are_the_same_for_all_estimators(tmp_path):
    studies.run(small(3, 4, estimators={"capped": capped}), tmp_path)
    results = studies.run(small(2, 12), tmp_path)
    mse = results.summary("mse")["value"].squeeze()
    assert figures(results, "rmse") == pytest.approx(np.sqrt(mse[:2].mean("draw")).values)
    assert "Averages leave out draw = 3" in " ".join(results.table().notes)
    alone = {"where": {"estimator": "capped"}}
    assert figures(results, "rmse", **alone) == pytest.approx(np.sqrt(mse[:, 0].mean().item()))
    assert figures(results, "rmse", "replicates", **alone) == 28
    shared = mse[:2].mean("draw").values
    assert figures(results, "relative_efficiency@mean", **alone) == pytest.approx(100 * shared[0] / shared[1])


def test_failed_replicates_are_counted_in_a_pool(tmp_path):
    estimators = {"mean": survey.RespondentMean(variance="linearized")}
    results = studies.run(model(3, 20, 30, 5, rates=[0.75], estimators=estimators), tmp_path)
    lost = int(np.isnan(errors_of(results)).sum())
    assert lost and figures(results, ["bias", "rmse", "empirical_se"], "failed") == [lost] * 3
    assert (
        figures(results, None, "failed") == results.summary()["failed"].sum("draw").squeeze().values.tolist()
    )
    assert ")†" in results.table(measures="bias").to_text()
    assert study_size(results) == "1 cell × 1 estimator, 3 draws a cell, 20 samples a draw"
    assert set(failures(results).blocks[0].content.to_frame()["Cells"]) == {1}


def test_a_table_that_pools_few_draws_says_so(one_each):
    few = {"draw": [1, 2, 3]}
    assert "With only 3 draws in a cell" in " ".join(one_each.table(measures="bias", where=few).notes)
    assert "With only 3 draws" in one_each.summary("bias", by="estimator", where=few).attrs["notes"]
    for table in (one_each.table(measures="bias"), one_each.table("draw", measures="bias", where=few)):
        assert "With only" not in " ".join(table.notes)


def test_a_factor_that_is_only_called_draw_is_averaged(tmp_path):
    results = studies.run(studies.study(factors={"draw": [1, 2, 3]}, samples=3), tmp_path)
    assert figures(results, "rmse") == pytest.approx(results.summary("rmse")["value"].mean("draw").squeeze())
    assert results.table().notes[0] == "Averaged over draw (3 levels)."


@pytest.mark.parametrize("release", ["31adc51", "7218325"])
def test_released_stores_are_pooled(release, tmp_path):
    """Each release made its store, of 6 draws with 2 samples."""
    with zipfile.ZipFile(Path(__file__).with_name("released_draws.zip")) as stores:
        stores.extractall(tmp_path)
    results = simstudy.Results(tmp_path / f"{release}.zarr")
    assert figures(results, "rmse") == pytest.approx(np.sqrt(np.mean(errors_of(results) ** 2)))
