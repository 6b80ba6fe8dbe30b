"""rancourt1994 against its published tables, on fewer draws and replicates than the paper's."""

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.papers.paper import Reproduction
from simstudy.papers.writing import write_report

SURVEY = simstudy.load_study("rancourt1994")


def reproduced(survey, folder):
    simstudy.run(survey, folder / "rancourt1994.zarr", workers=0)
    return Reproduction(folder / "rancourt1994.zarr", survey)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return reproduced(SURVEY.replace(samples=200), tmp_path_factory.mktemp("rancourt"))


@pytest.fixture(scope="module")
def tables(run, tmp_path_factory):
    return write_report(run, tmp_path_factory.mktemp("report")).with_name("tables")


def test_one_draw_is_near_the_published_figures(run):
    rows = run.comparison
    gaps = (rows["published"].astype(float) - rows["value"]).abs()
    assert len(rows) == 490
    assert gaps.notna().all()
    assert gaps.groupby(rows["measure"]).median().max() < 1.5


def test_absolute_bias_is_taken_in_each_cell_before_averaging(run):
    cells = run.summary("relative_bias", where={"estimator": "raimp"})["value"]
    row = run.comparison.query("mechanism == 'all' and estimator == 'raimp'").set_index("measure")
    assert cells.size == 240
    assert row.loc["absolute_relative_bias", "value"] == pytest.approx(float(abs(cells).mean()))


@pytest.mark.parametrize(("table", "shape"), [("2", (10, 15)), ("3", (18, 15)), ("4", (4, 18))])
def test_the_tables_have_the_papers_layout_and_the_compared_figures(run, tables, table, shape):
    values = pd.read_csv(tables / f"table-{table}.csv").filter(like="value").to_numpy()
    compared = run.comparison.loc[run.comparison["table"] == table, "value"].to_numpy()
    assert values.shape == shape
    assert np.isclose(compared[:, None], values.ravel(), rtol=1e-12).any(axis=1).all()


def test_the_evidence_bears_out_table_5(tables):
    best = pd.read_csv(tables / "table-5.csv").set_index(["rate", "mechanism"])
    assert best.loc[("> 10%", "unconfounded"), "Lowest RM"].startswith("raimp")
    assert best.loc[("> 10%", "confounded"), "Lowest ARB"][:2] in ("c2", "c4", "k2", "k4")


def test_shared_samples_multiply_the_monte_carlo_error(tables):
    """At low rates the 50 response sets of a sample are nearly copies, so the factor is near √50."""
    ratios = pd.read_csv(tables / "monte-carlo-error.csv")["Ratio"]
    assert ratios[0] == pytest.approx(np.sqrt(50), rel=0.15)
    assert ratios[3] < ratios[0]


@pytest.mark.slow
def test_the_report_holds_for_one_sample(tmp_path):
    page = write_report(
        reproduced(SURVEY.replace(samples=1, responses_per_sample=2), tmp_path), tmp_path / "r"
    )
    text = page.with_name("README.md").read_text("utf-8")
    assert "1 of the study's 1,000 samples" in text
    assert "nan" not in text.split()
