"""Tests, scores, several targets and several estimators, as published studies need them."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import simstudy
from simstudy import Estimate, InputError, Precision, Results, RunError, Study, per_replicate
from tests.api.studies import assert_near, estimates, mean, normal, study, values
from tests.runner.studies import assert_same_bits


def two_groups(rng, size, n, d):
    return rng.normal(size=(size, n)) + d, rng.normal(size=(size, n))


def wald(data, n):
    a, b = data
    return Estimate(
        a.mean(-1) - b.mean(-1), se=np.sqrt((a.var(-1, ddof=1) + b.var(-1, ddof=1)) / n), df=2 * n - 2
    )


def t_test(data):
    return Estimate(p=stats.ttest_ind(*data, axis=-1).pvalue)


def power(n, d, alpha=0.05):
    law, critical = stats.nct(2 * n - 2, d * np.sqrt(n / 2)), stats.t.isf(alpha / 2, 2 * n - 2)
    return 100 * (law.sf(critical) + law.cdf(-critical))


def comparison(**changes):
    parts = {"factors": {"d": [0, 0.5, 1], "n": [4, 12]}, "generate": two_groups, "samples": 20_000}
    return Study("t", **parts | {"estimators": {"t": t_test}} | changes)


D, N = np.repeat([0, 0.5, 1], 2), np.tile([4, 12], 3)


def test_size_and_power_are_those_of_the_noncentral_t(run):
    results = run(comparison(estimators={"t": t_test, "wald": wald}, truth=lambda d: d))
    for name, alpha in (("rejection", 0.05), ("rejection@1", 0.01), ("rejection@20%", 0.2)):
        assert_near(results, name, power(N, D, alpha), estimator="t")
        assert np.array_equal(values(results, name, estimator="t"), values(results, name, estimator="wald"))
    assert_near(results, "coverage", 95, estimator="wald")
    assert_near(results, "coverage@80", 80, estimator="wald")
    frame = results.replicates_frame({"d": 1, "n": 4}).set_index("estimator")
    np.testing.assert_allclose(frame.loc["wald", "p"], frame.loc["t", "p"])
    assert not results.summary()["failed"].any()


def test_alpha_holds_without_replicates_and_may_change_with_them(run):
    unkept = run(comparison(estimators={"wald": wald}, alpha=0.1, keep="none"), "none")
    assert_near(unkept, "rejection", power(N, D, 0.1))
    with pytest.raises(InputError, match="keeps none"):
        unkept.summary("rejection@1")
    run(comparison(samples=900))
    assert_near(run(comparison(samples=2_000, alpha=0.1)), "rejection", power(N, D, 0.1))
    assert (run(comparison(samples=2_000, alpha=0.1)).summary("rejection")["replicates"] == 2_000).all()


def test_an_own_interval_is_no_interval_of_another_level(run):
    own = {"e": lambda data: Estimate(data[:, 0], low=data[:, 0] - 1.96, high=data[:, 0] + 1.96)}
    results = run(study(estimators=own, samples=5_000))
    assert_near(results, "rejection", 5)
    assert np.isnan([values(results, "coverage@90"), values(results, "rejection@1")]).all()


@pytest.mark.parametrize(
    "known", [{"null": lambda d: d == 0}, {"truth": lambda d: d, "estimators": {"t": wald}}, {}]
)
def test_size_is_never_averaged_with_power(run, known):
    results = run(comparison(samples=2_000, **known))
    rows = results.table(measures="rejection").to_frame().index.names
    assert rows == (["d", "estimator"] if known else ["d", "n", "estimator"])
    if known:
        assert results.summary("rejection", by="n")["value"].isnull().all()
        assert results.summary("rejection", by="n", where={"d": [0.5, 1]})["value"].notnull().all()


def test_size_and_power_each_average_their_own_cells(run):
    results = run(comparison(null=lambda d: d == 0))
    figures = results.summary(["size", "power"], by="estimator").isel(estimator=0)
    assert figures["cells"].values.tolist() == [2, 4]
    assert (abs(figures["value"] - [5, power(N, D)[2:].mean()]) < 4 * figures["mcse"]).all()
    assert "Size at 5%" in repr(results) and "Bias" not in repr(results)
    with pytest.raises(InputError, match="needs the truth"):
        results.summary("bias")


def test_the_mean_of_each_score_is_a_measure_that_a_precision_can_bound(run, tmp_path):
    def losses(data):
        rare = {"Rare/one": 1.0} if data[0] > 2.5 else {}
        return Estimate(scores={"mse": data[0] ** 2, "positive": data[0] > 0} | rare)

    scored = study(truth=None, estimators={"e": per_replicate(losses)}, samples=100)
    precise = scored.replace(precision=Precision({"mse": 0.03}, 10_000))
    run(scored)
    results = run(precise)
    assert_near(results, "mse", 1)
    assert_near(results, "positive", 0.5)
    assert (results.summary("mse")["mcse"] <= 0.03).all() and values(results, "Rare/one").tolist() == [1, 1]
    assert results.replicates_frame()["mse"].mean() == pytest.approx(values(results, "mse").mean(), abs=0.02)
    run(precise, "clean")
    assert_same_bits(tmp_path / "s.zarr", tmp_path / "clean.zarr")
    with pytest.raises(InputError, match="Did you mean 'mse'"):
        run(scored.replace(precision=Precision({"mce": 0.03}, 10_000)))


X = np.column_stack([np.ones(12), np.linspace(-1, 1, 12), np.cos(np.arange(12))])
SE = np.sqrt(np.diag(np.linalg.inv(X.T @ X)))


def regression(**changes):
    def generate(rng, slope):
        return 1 + slope * X[:, 1] + rng.normal(size=12)

    def ols(y):
        b, squares = np.linalg.lstsq(X, y)[:2]
        b, se = (pd.Series(v, ["const", "x", "nuisance"]) for v in (b, SE * np.sqrt(squares[0] / 9)))
        return {"t": Estimate(b, se=se, df=9), "z": Estimate(b, se=se)}

    parts = {"generate": per_replicate(generate), "estimators": {("t", "z"): per_replicate(ols)}}
    truth = {"truth": lambda slope: {"const": 1, "x": slope}}
    return Study("ols", **parts | truth | {"factors": {"slope": [0, 2]}, "samples": 1_500} | changes)


def test_one_fit_serves_several_targets_and_estimators(run, tmp_path):
    results = run(regression(null=lambda slope, target: target == "x" and slope == 0))
    assert_near(results, "empirical_se", np.tile(SE[:2], 2), estimator="t")
    assert_near(results, "coverage", 95, estimator="t")
    assert_near(results, "coverage", 100 - 200 * stats.t.sf(1.96, 9), estimator="z")
    assert_near(results, "size", 5, estimator="t", target="x", slope=0)
    assert results.table(measures="rmse").to_frame().index.names == ["target", "estimator"]
    assert results.summary("rmse", by="estimator").sizes["target"] == 2
    exported = pd.read_csv(results.export(tmp_path / "e.csv"), float_precision="round_trip")
    assert list(exported)[:4] == ["slope", "target", "estimator", "measure"]
    pd.testing.assert_frame_equal(exported, results.to_frame(), check_dtype=False)
    assert xr.open_zarr(tmp_path / "s.zarr")["estimate"].dims[:3] == ("slope", "target", "estimator")
    again = simstudy.replay(tmp_path / "s.zarr", {"slope": 2}, 1_234, study=regression())
    assert again.truth == {"const": 1, "x": 2}
    assert (
        again.estimates.loc[("x", "z"), "estimate"]
        == estimates(results, slope=2, target="x", estimator="z")[1_234]
    )


def test_a_store_gains_targets_and_keeps_its_bits(run, tmp_path):
    fixed = regression(factors={"slope": [2]}, truth={"const": 1, "x": 2}, samples=130)
    run(fixed.replace(truth={"x": 2}, samples=70), "grown")
    run(fixed, "grown")
    run(fixed, "clean")
    assert_same_bits(tmp_path / "grown.zarr", tmp_path / "clean.zarr")
    with pytest.raises(InputError, match="target 'x' has changed from 2 to 3"):
        run(fixed.replace(truth={"const": 1, "x": 3}), "grown")


@pytest.mark.parametrize(
    "estimator",
    [
        lambda data: {"first": data[:, 0], "mean": data.mean(1)},
        lambda data: pd.DataFrame({"mean": data.mean(1), "other": 0.0, "first": data[:, 0]}),
        lambda data: {"first": Estimate(data[:, 0]), "mean": mean(data)},
        per_replicate(lambda data: {"mean": data.mean(), "first": data[0]}),
    ],
)
@pytest.mark.parametrize(
    "truth",
    [
        lambda data: {"first": data[:, 0] - 1, "mean": 0},
        per_replicate(lambda data: pd.Series({"first": data[0] - 1, "mean": 0})),
    ],
)
def test_targets_are_matched_by_label_and_may_have_a_truth_by_replicate(run, estimator, truth):
    results = run(study(estimators={"e": estimator}, truth=truth, samples=300))
    np.testing.assert_allclose(values(results, "rmse", target="first"), 1)
    assert_near(results, "rmse", [1 / 2, 1 / 3], target="mean")


def test_new_special_names_give_way_to_a_studys_own(run):
    def estimator(data, seed, target, p, df):
        return Estimate(np.full(len(data), seed + target + p + df), p=np.full(len(data), 0.5))

    factors = {"n": [2], "seed": [1], "target": [20], "p": [300], "df": [4_000], "alpha": [1]}
    results = run(
        study(
            factors=factors,
            estimators={"e": estimator},
            measures={"mse": lambda p: p + np.zeros((500, 1))},
            samples=500,
        )
    )
    assert [values(results, name)[0] for name in ("bias", "mse")] == [4_321, 300]
    assert results.replicates_frame().loc[0, ["p", "p-value"]].tolist() == [300, 0.5]


def test_seed_is_a_new_integer_for_each_call(run):
    seeds = estimates(
        run(
            study(
                estimators={
                    "e": per_replicate(lambda data, seed: seed),
                    "own": per_replicate(lambda data, seed=7: seed),
                }
            )
        ),
        estimator="e",
    )
    assert len(set(seeds)) == 1_200 and 0 <= seeds.min() < seeds.max() < 2**31
    assert set(
        estimates(run(study(estimators={"own": per_replicate(lambda data, seed=7: seed)})), estimator="own")
    ) == {7}


@pytest.mark.parametrize("generate", [normal, per_replicate(lambda rng, n: rng.normal(size=n))])
def test_tuning_factors_can_share_their_data(run, generate):
    tuned = study(
        factors={"n": [4, 9], "k": [1, 2]},
        estimators={"e": lambda data, k: k * data[:, 0]},
        generate=generate,
    )
    results = run(tuned.replace(same_data="k"))
    assert np.array_equal(2 * estimates(results, k=1), estimates(results, k=2))
    assert not np.array_equal(estimates(results, n=4), estimates(results, n=9))


def singular(data):
    if data[0] > 1:
        raise np.linalg.LinAlgError("singular")
    if data[0] < -1:
        warnings.warn(f"no convergence at {data[0]}", UserWarning, stacklevel=1)
    return data[0]


def test_expected_exceptions_fail_and_warnings_are_counted_and_marked(run, caplog):
    shaky = study(
        factors={"n": [4]}, estimators={"e": per_replicate(singular), "all": lambda data: data[:, 0]}
    )
    with pytest.raises(RunError, match="tolerate"):
        run(shaky)
    assert caplog.text.count("no convergence at") == 1
    for name in ("s", "new"):
        results = run(shaky.replace(tolerate=(ValueError,)), name)
        first, counts = estimates(results, estimator="all"), results.failures().set_index("effect")
        assert counts["replicates"].to_dict() == {
            "no estimate": (first > 1).sum(),
            "warned": (first < -1).sum(),
        }
        assert counts.loc["warned", "cause"] == "UserWarning"
    lines = {line.split()[0]: line for line in results.table().to_text().splitlines() if line}
    assert "†‡" in lines["e"] and "‡" not in lines["all"]


@pytest.mark.parametrize("estimator", [per_replicate(float), np.asarray])
def test_a_generator_may_fail_as_expected(run, estimator):
    generate = per_replicate(lambda rng: singular(rng.normal(size=1)))
    results = run(
        study(factors={}, generate=generate, estimators={"e": estimator}, tolerate=ValueError, samples=3_000)
    )
    assert_near(results, "bias", -stats.norm.pdf(1) / stats.norm.cdf(1))
    assert results.summary("bias")["failed"].item() == np.isnan(estimates(results)).sum() > 400


def test_seconds_are_measured_and_stay_out_of_exports(run):
    def busy(data):
        return sum(range(30_000))

    results = run(study(estimators={"mean": mean, "busy": per_replicate(busy)}, samples=60))
    assert (results.summary("seconds", where={"estimator": "busy"})["replicates"] == 60).all()
    assert (values(results, "seconds", estimator="busy") > 0).all()
    assert "seconds" not in set(results.to_frame()["measure"])


TARGETS = {"truth": {"a": 0, "b": 0}}


@pytest.mark.parametrize("adapt", [lambda f: f, per_replicate])
@pytest.mark.parametrize(
    ("key", "returned", "changes", "form"),
    [
        ("e", lambda v: {"estimate": v, "se": v}, {}, "Estimate(value, se=..."),
        ("e", lambda v: Estimate(p=2 + abs(v)), {}, "Estimate(p=test.pvalue)"),
        ("e", lambda v: Estimate(v, 1 + 0 * v, se=1 + 0 * v), {}, "Estimate(value, se=...) or"),
        ("e", lambda v: Estimate(v, df=3), {}, "se=..., df=..."),
        ("e", lambda v: Estimate(scores=[v]), {}, "scores={'name'"),
        ("e", lambda v: Estimate(scores={"bias": v}), {}, "names a measure"),
        ("e", lambda v: v, TARGETS, "Estimate({'a': ..., 'b': ...}"),
        ("e", lambda v: {"a": v, "c": v}, TARGETS, "keys 'a', 'c', but the study's targets are 'a', 'b'"),
        (("e", "f"), lambda v: {"e": v, "g": v}, {}, "{'e': Estimate(...), 'f': Estimate(...)}"),
    ],
)
def test_a_wrong_return_is_shown_the_right_form(run, adapt, key, returned, changes, form):
    wrong = {key: adapt(lambda data: returned(data[..., 0]))}
    with pytest.raises(RunError) as caught:
        run(study(estimators=wrong, tolerate=Exception, samples=5, **changes))
    assert form in str(caught.value)


def test_only_the_first_samples_are_kept_on_request(run, tmp_path):
    every = run(study(samples=2_000), "all")
    run(study(samples=200, keep_samples=300))
    some = run(study(samples=2_000, keep_samples=300))
    assert np.array_equal(estimates(some, n=9), estimates(every, n=9)[:300])
    assert np.array_equal(values(some, "rmse"), values(every, "rmse"))
    assert "kept replicates only" in " ".join(some.table(measures="coverage@90").notes)
    run(study(samples=2_000), recompute=True)
    assert_same_bits(tmp_path / "s.zarr", tmp_path / "all.zarr")
    assert Results(tmp_path / "s.zarr").replicates().sizes["sample"] == 2_000
