"""Bands, and the comparison of published figures with them."""

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.papers.paper import band, compare, expected_share


@pytest.mark.parametrize("draws", [5, 20, 40, 100])
def test_a_band_holds_one_more_draw_as_often_as_the_report_says(draws):
    figures = np.random.default_rng(draws).standard_normal((4000, draws + 1))
    bands = np.array([band(row[1:], "0.00000000") for row in figures])
    share = np.mean((bands[:, 0] <= figures[:, 0]) & (figures[:, 0] <= bands[:, 1]))
    expected = expected_share(draws)
    assert share == pytest.approx(expected, abs=3 * np.sqrt(expected * (1 - expected) / len(figures)))


@pytest.mark.parametrize(("printed", "half_unit"), [("12", 0.5), ("12.0", 0.05), ("-0.30", 0.005)])
def test_a_band_is_widened_by_half_a_printed_unit(printed, half_unit):
    assert band(np.arange(1.0, 80), printed) == pytest.approx((2 - half_unit, 78 + half_unit))


def shifted(rng, size, draw, sign):
    return 100 + sign * draw + rng.standard_normal(size)


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    """In draw d the relative bias is ±d%, so its absolute value averages to d, and it to 0."""
    study = simstudy.Study(
        "shifted",
        factors={"draw": [1, 2, 3], "sign": [-1, 1]},
        generate=shifted,
        estimators={"plain": lambda data: data},
        truth=100.0,
        samples=20_000,
    )
    results = simstudy.run(study, tmp_path_factory.mktemp("bands") / "s.zarr", workers=0)
    published = pd.DataFrame(
        [
            ("both", "absolute_relative_bias", "2.5"),
            ("both", "absolute_relative_bias", "3.1"),
            ("both", "absolute_relative_bias", "0.9"),
            ("both", "relative_bias", "2.5"),
            ("low", "relative_bias", "-2.5"),
        ],
        columns=["group", "measure", "published"],
    ).assign(mechanism="all", estimator="plain")
    return compare(published, results, lambda group, mechanism: {"sign": -1} if group == "low" else {})


def test_only_figures_within_the_draws_are_inside(rows):
    assert rows["inside"].tolist() == [True, False, False, False, True]
    assert rows.loc[0, ["low", "high"]].tolist() == pytest.approx([0.95, 3.05], abs=0.02)


def test_the_value_is_the_mean_over_draws_with_its_simulation_error(rows):
    assert rows["value"].tolist() == pytest.approx([2, 2, 2, 0, -2], abs=0.02)
    assert rows["mcse"].tolist() == pytest.approx(np.array([6, 6, 6, 6, 3]) ** -0.5 / 20_000**0.5, rel=0.3)
