"""`estimate` keeps every reported y, whether or not its unit has an x."""

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.survey import (
    Mean,
    MultipleRatio,
    NearestNeighbour,
    Ratio,
    Regression,
    RespondentMean,
    Weighting,
)
from tests.datafile.reading import FILES

NAN = np.nan
SAMPLE = pd.DataFrame(
    {
        "x": [10, 20, 30, NAN, NAN, 100, 200, 400, NAN],
        "y": [12, 18, NAN, 60, NAN, 110, 220, NAN, 4800],
        "h": ["small"] * 5 + ["large"] * 4,
        "w": [20] * 5 + [1] * 4,
    }
)


def estimate(data=SAMPLE, **arguments):
    return simstudy.estimate(data, **{"x": "x", "y": "y", "weights": "w", "strata": "h"} | arguments)


def test_with_full_response_every_method_gives_the_total_and_variance_of_r_survey(caplog):
    columns = {"x": "last_year", "y": "this_year", "weights": "weight", "strata": "size"}
    table = estimate(FILES / "missing_x.csv", **columns, target="total").table
    np.testing.assert_allclose(table["estimate"], 8440)
    np.testing.assert_allclose(table["variance"] ** 0.5, 593.35, atol=0.005)
    assert "'last_year' is missing in row 10" in caplog.text


@pytest.mark.parametrize("target", ["mean", "total"])
def test_a_unit_without_x_stays_out_of_the_fit_only_and_one_without_either_gets_a_mean(target):
    found = estimate(target=target)
    slope = (20 * (12 + 18) + 110 + 220) / (20 * (10 + 20) + 100 + 200)
    expected = [12, 18, 30 * slope, 60, 30, 110, 220, 400 * slope, 4800]
    np.testing.assert_allclose(found.completed["y_ratio"], expected)
    np.testing.assert_allclose(found.completed["y_mean"].iloc[[2, 4, 7]], [30, 30, (110 + 220 + 4800) / 3])
    totals = SAMPLE["w"].to_numpy() @ found.completed.filter(like="y_").to_numpy()
    np.testing.assert_allclose(found.table["estimate"], totals / (104 if target == "mean" else 1))
    assert found.completed["weight"].tolist() == SAMPLE["w"].tolist()


@pytest.mark.parametrize(
    "estimator",
    [Mean("jackknife", "h"), RespondentMean("none"), Regression(auxiliaries=("w",)), Weighting(classes="h")],
)
def test_a_method_that_needs_no_x_does_not_miss_it(estimator):
    with_gaps, without = (
        estimate(data, estimators={"e": estimator}) for data in (SAMPLE, SAMPLE.assign(x=1))
    )
    pd.testing.assert_frame_equal(with_gaps.table, without.table)
    assert np.isfinite(with_gaps.table.loc["e", "estimate"])


def test_a_function_of_your_own_never_sees_a_missing_x():
    own = simstudy.per_replicate(lambda unit: unit.weights @ unit.x)
    found = estimate(estimators={"own": own}, target="total")
    assert found.table.loc["own", "estimate"] == pytest.approx(20 * 60 + 700 + 20 * (60 + 30) + 4800)


def test_a_whole_stratum_may_lack_x():
    births = SAMPLE.assign(x=SAMPLE["x"].where(SAMPLE["h"] == "small"))
    found = estimate(births)
    assert found.completed["y_ratio"].tolist()[5:] == [110, 220, 1710, 4800]
    assert found.table.loc["ratio", "variance"] > 0


@pytest.mark.parametrize(
    ("y", "lacking", "cause"),
    [
        ([NAN] * 5, "estimate", "nobody in the stratum"),
        ([NAN, NAN, NAN, 60, NAN], "variance", "only one donor"),
    ],
)
def test_too_few_donors_are_named(y, lacking, cause):
    row = estimate(SAMPLE.assign(y=[*y, *SAMPLE["y"][5:]])).table.loc["ratio"]
    assert np.isnan(row[lacking]) and cause in row["cause"] and "5," in row["cause"]


@pytest.mark.slow
def test_the_variance_is_about_unbiased():
    rng = np.random.default_rng(1)
    x = rng.gamma(3, 16, 400)
    y = 1.5 * x + rng.normal(0, 1.5 * x**0.5)
    estimators = {"a": Ratio(variance="sarndal"), "b": NearestNeighbour("sarndal"), "c": MultipleRatio()}
    tables = []
    for seed in range(2000):
        sample = pd.DataFrame({"x": x, "y": y}).sample(150, random_state=rng).mask(rng.random((150, 2)) < 0.3)
        found = simstudy.estimate(sample, x="x", y="y", population_size=400, estimators=estimators, seed=seed)
        tables.append(found.table[["estimate", "variance"]].to_numpy())
    estimates, variances = np.transpose(tables)
    np.testing.assert_allclose(estimates.mean(axis=1), y.mean(), rtol=0.005)
    np.testing.assert_allclose(variances.mean(axis=1), estimates.var(axis=1), rtol=0.1)
