"""`estimate` with clusters, population counts and totals, against the textbook's formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simstudy
from simstudy import InputError
from simstudy.survey import Calibration, Mean, MeanTarget
from tests.command import simstudy as command
from tests.survey.schools import pupils, totals_of, two_stages

PUPILS = pupils()
SAMPLE, TOTALS = two_stages(PUPILS, "region", "pupil"), totals_of(PUPILS)
DESIGN = {"y": "y", "weights": "w", "strata": "region", "clusters": "school"}


def by_the_book(sample, second, stages):
    """The variance of the total, with population counts for so many stages."""
    variance = 0
    for _, stratum in sample.groupby("region"):
        totals = (stratum["w"] * stratum["y"]).groupby(stratum["school"]).sum()
        n, N = len(totals), stratum["N1"].iloc[0]
        variance += (1 - n / N * (stages > 0)) * n * totals.var()
        for _, school in stratum.groupby("school") if stages == 2 else ():
            y, M = school.groupby(second)["y"].sum(), school["N2"].iloc[0]
            variance += N / n * M**2 * (1 / len(y) - 1 / M) * y.var() if len(y) < M else 0
    return variance


@pytest.mark.parametrize(
    ("second", "keys", "said"),
    [
        ("pupil", {}, "24 clusters of school, within the strata of region, drawn with replacement"),
        ("pupil", {"fpc": ["N1"]}, "no variance from a later stage. The weights are not those"),
        ("pupil", {"fpc": ["N1", "N2"], "weights": None}, "then single units by SRSWOR in each. Intervals"),
        ("room", {"fpc": ["N1"], "clusters": ["school", "room"]}, "no variance from a later stage"),
        ("room", {"fpc": ["N1", "N2"], "clusters": ["school", "room"]}, "then room by SRSWOR"),
    ],
)
def test_the_variance_and_the_interval(second, keys, said):
    sample = two_stages(PUPILS, "region", second)
    sample["school"] //= 3  # the same numbers in every region
    found = simstudy.estimate(sample, target="total", **DESIGN | keys)
    total, variance = sample["w"] @ sample["y"], by_the_book(sample, second, len(keys.get("fpc", ())))
    margin = stats.t.ppf(0.975, 21) * variance**0.5
    np.testing.assert_allclose(
        found.table.iloc[0, :4].tolist(), [total, variance, total - margin, total + margin]
    )
    assert said in found.caption and found.table.index.tolist() == ["mean", "hot-deck"]


def test_weights_that_add_up_are_no_rows_of_totals():
    sample = two_stages(PUPILS, "region", "pupil", n=13)
    found = simstudy.estimate(sample, x="x", estimators={"e": Mean()}, target="total", **DESIGN)
    assert found.table["estimate"].item() == pytest.approx(sample["w"] @ sample["y"])


def test_a_domain_within_one_cluster_has_no_variance():
    targets = {"m": MeanTarget(by="school", domain=int(SAMPLE["school"][0]))}
    found = simstudy.estimate(SAMPLE, targets=targets, **DESIGN).table
    assert found["variance"].isna().all() and found["cause"].str.contains("lie in one cluster").all()


def test_without_clusters_it_says_so():
    caption = simstudy.estimate(SAMPLE, y="y", population_size=len(PUPILS)).caption
    assert "single units (SRSWOR), without strata, and no clusters" in caption


def test_the_command_calibrates_the_respondents_to_totals(tmp_path):
    sample = SAMPLE.assign(y=SAMPLE["y"].mask(SAMPLE.index % 5 == 0))
    sample.to_csv(tmp_path / "s.csv", index=False)
    TOTALS.to_csv(tmp_path / "t.csv", index=False)
    flags = "--y y --x x --strata region --clusters school,pupil --fpc N1,N2 --totals t.csv --target total"
    command("estimate", "s.csv", *flags.split(), "--out", "e.csv", cwd=tmp_path)
    found, r = pd.read_csv(tmp_path / "e.csv", index_col=0), sample.dropna()
    z, whole = (np.column_stack([pd.get_dummies(t["track"]), t["sex"] == 1, t["x"]]) for t in (r, PUPILS))
    slopes = np.linalg.solve(z.T * r["w"].values @ z, z.T @ (r["w"] * r["y"]))
    assert found.loc["calibration", "estimate"] == pytest.approx(whole.sum(axis=0) @ slopes, rel=1e-9)
    assert found.notna().all(axis=None)


@pytest.mark.parametrize(
    ("sample", "totals", "cause"),
    [
        (SAMPLE, None, "needs the population's totals"),
        (SAMPLE.assign(x=[np.nan, *SAMPLE["x"][1:]]), TOTALS, "for every unit"),
        (SAMPLE, TOTALS[TOTALS["variable"] != "x"], "the totals lack 'x'"),
        (SAMPLE.replace({"track": {"c": "b"}}), TOTALS, "no sampled unit has track = 'c'"),
        (SAMPLE.replace({"track": {"c": "C"}}), TOTALS, "count no unit with track = 'C'"),
    ],
)
def test_totals_that_do_not_fit_give_no_estimate(sample, totals, cause):
    estimators = {"e": Calibration(auxiliaries=("track", "x"), to="population")}
    found = simstudy.estimate(sample, x="x", totals=totals, estimators=estimators, **DESIGN).table.iloc[0]
    assert np.isnan(found["estimate"]) and cause in found["cause"]


@pytest.mark.parametrize(
    ("columns", "keys", "message"),
    [
        ({"N1": 0.2}, {"fpc": "N1"}, "not the sampling fraction"),
        ({}, {"fpc": "N1", "strata": None, "weights": None, "clusters": ()}, "less than the number sampled"),
        ({"N1": 50 + SAMPLE["sex"]}, {"fpc": "N1"}, "differs within a stratum"),
        ({"w": ["many", *SAMPLE["w"][1:]]}, {}, "many"),
        ({"school": np.nan}, {}, "'school' is missing"),
        ({}, {"fpc": ["N1", "N2"], "clusters": ()}, "more columns than there are stages"),
        ({}, {"fpc": "N1", "weights": None, "clusters": ["school", "room"]}, "every stage"),
        ({}, {"totals": TOTALS[1:]}, "Make them agree"),
        ({}, {"totals": TOTALS[-1:]}, "size is missing"),
        ({}, {"totals": pd.concat([TOTALS, TOTALS[-1:]])}, "a second time"),
        ({}, {"totals": TOTALS, "estimators": {"e": Mean()}}, "no estimator uses the totals"),
    ],
)
def test_refusals(columns, keys, message):
    with pytest.raises(InputError, match=message):
        simstudy.estimate(SAMPLE.assign(**columns), **DESIGN | keys)
