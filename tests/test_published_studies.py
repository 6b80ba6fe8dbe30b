"""The published studies in experiments/, against their published figures.

Those have Monte Carlo errors too: ours, scaled to the number of replicates behind them.
"""

import io
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient

import simstudy
from tests.slips import assert_no_slips

EXPERIMENTS = Path(__file__).parent.parent / "experiments"

# Brown and Forsythe (1974), as rerun in Chalmers's SimDesign with 1,000 replicates
EQUAL_VARIANCES = """\
distribution,ratio,n1,n2,F,Levene,W10,W50
Gaussian,4,40,40,0.991,0.980,0.982,0.975
Gaussian,2,40,40,0.547,0.494,0.494,0.462
Gaussian,1,40,40,0.051,0.059,0.051,0.047
Gaussian,4,10,10,0.498,0.407,0.377,0.322
Gaussian,2,10,10,0.166,0.150,0.142,0.103
Gaussian,1,10,10,0.052,0.053,0.055,0.038
Gaussian,4,20,40,0.930,0.879,0.868,0.850
Gaussian,2,20,40,0.437,0.388,0.371,0.338
Gaussian,1,20,40,0.054,0.048,0.052,0.045
Gaussian,0.5,20,40,0.374,0.334,0.333,0.315
Gaussian,0.25,20,40,0.929,0.874,0.868,0.850
Gaussian,4,10,20,0.686,0.602,0.573,0.509
Gaussian,2,10,20,0.216,0.192,0.175,0.126
Gaussian,1,10,20,0.058,0.058,0.054,0.038
Gaussian,0.5,10,20,0.189,0.187,0.178,0.143
Gaussian,0.25,10,20,0.571,0.498,0.488,0.432
t4,1,40,40,0.222,0.047,0.045,0.042
t4,1,10,10,0.162,0.056,0.050,0.032
t4,1,20,40,0.221,0.058,0.053,0.047
t4,1,10,20,0.176,0.062,0.050,0.034
Chi4,1,40,40,0.159,0.085,0.061,0.040
Chi4,1,10,10,0.141,0.110,0.083,0.050
Chi4,1,20,40,0.195,0.120,0.093,0.052
Chi4,1,10,20,0.135,0.099,0.078,0.045
Cauchy,1,40,40,0.794,0.154,0.022,0.021
Cauchy,1,10,10,0.613,0.168,0.055,0.018
Cauchy,1,20,40,0.779,0.179,0.035,0.030
Cauchy,1,10,20,0.676,0.164,0.044,0.027
"""


@pytest.fixture
def run(tmp_path, caplog):
    def run(name, samples):
        study = simstudy.load_study(EXPERIMENTS / f"{name}.py").replace(samples=samples)
        results = simstudy.run(study, tmp_path / "s.zarr", workers=0)
        assert_no_slips(caplog.text)
        return results

    return run


def distances(results, measure, published, replicates, rounding=0.0, **where):
    """In standard errors of the difference. That of a rate is taken at the pooled rate."""
    ours = results.summary(measure, where=where)
    value, mcse, count = (ours[name].to_numpy().ravel() for name in ("value", "mcse", "replicates"))
    published = np.ravel(published)
    if measure in ("coverage", "rejection", "size"):
        pooled = (value * count + published * replicates) / (count + replicates)
        mcse = np.sqrt(pooled * (100 - pooled) / count)
    gap = np.maximum(np.abs(value - published) - rounding, 0)
    return gap / (mcse * np.sqrt(1 + count / replicates))


def assert_agrees(*arguments, **where):
    found = distances(*arguments, **where)
    assert (found < 3.5).all(), found


@pytest.mark.slow
def test_survival_models(run):
    results = run("survival_models", 120)
    assert_agrees(results, "bias", [-0.0029, -0.0032, -0.0021, 0.0494, 0.0048, 0.0062], 1_600)
    assert_agrees(results, "empirical_se", [0.2093, 0.2094, 0.2091, 0.1381, 0.1516, 0.1511], 1_600)
    assert_agrees(results, "model_se", [0.2079, 0.2080, 0.2080, 0.1539, 0.1541, 0.1542], 1_600, 5e-5)
    assert_agrees(results, "coverage", [95.4, 95.4, 95.4, 96.0, 95.6, 95.8], 1_600)
    assert not results.summary()["failed"].any()


def test_equal_variances(run):
    results, found = run("equal_variances", 1_000), []
    for distribution, ratio, n1, n2, *rates in pd.read_csv(io.StringIO(EQUAL_VARIANCES)).to_numpy():
        cell = {"distribution": distribution, "ratio": ratio, "sizes": f"{n1}, {n2}"}
        found += distances(results, "rejection", 100 * np.array(rates), 1_000, **cell).tolist()
    assert len(found) == 112 and max(found) < 4 and np.mean(np.square(found)) < 1.6


def assert_robust_errors_agree(results):
    rates = [[26.9, 24.9], [22.7, 21.2], [21.6, 20.1], [17.1, 15.9], [12.4, 11.4]]
    assert_agrees(results, "size", rates, 25_000, 0.05)
    assert_agrees(results, "mean_se", np.repeat([0.331, 0.433, 0.448, 0.525, 0.638], 2), 25_000, 5e-4)


def test_robust_errors(run):
    assert_robust_errors_agree(run("robust_errors", 3_000))


@pytest.mark.slow
def test_robust_errors_in_a_notebook(tmp_path):
    """On workers, which can get its functions only from the notebook's cells."""
    call = "simstudy.run(study.replace(samples=5_000), workers=2)"
    cells = [(EXPERIMENTS / "robust_errors.py").read_text("utf-8"), call]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = notebook.cells[-1].outputs[-1].data["text/html"]
    assert "<table" in shown and "HC3 t" in shown
    assert_robust_errors_agree(simstudy.Results(tmp_path / "robust-errors.zarr"))


@pytest.mark.slow
def test_imputed_regressor(run):
    results = run("imputed_regressor", 200)
    assert_agrees(results, "bias", [0.343, 0], 1_000, target="x")
    assert_agrees(results, "coverage", [36, 92.5], 1_000, target="x")
    assert_agrees(results, "bias", 0, np.inf, target="const")


@pytest.mark.slow
def test_cluster_trial(run):
    results = run("cluster_trial", 120)
    assert_agrees(results, "mean", [0.312, 0.300], 1_000)
    assert_agrees(results, "empirical_se", [0.213, 0.214], 1_000)
    assert_agrees(results, "rejection", [26.3, 24.1], 1_000)


@pytest.mark.slow
def test_sparse_regression(run):
    results = run("sparse_regression", 20)
    assert_agrees(results, "least_error", [0.001, 0.004, 0.008], 4, 5e-4, estimator="lasso")
    assert_agrees(results, "least_error", [9e-5, 0.002, 0.005], 4, [5e-6, 5e-4, 5e-4], estimator="refitted")


def test_welch_interval(run):
    published = [[94.0, 94.0], [87.8, 94.2], [93.8, 95.0], [90.2, 94.2]]
    assert_agrees(run("welch_interval", 4_000), "coverage", published, 500)
