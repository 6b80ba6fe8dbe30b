"""Studies from any field, written in Python."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simstudy
from simstudy import Estimate, InputError, Results, RunError, per_replicate
from simstudy.survey.parts import Part, kinds
from tests.api.studies import assert_near, mean, normal, study
from tests.command import simstudy as command


def test_normal_and_own_intervals_have_their_exact_coverage(run):
    def t_interval(data, n):
        estimate, variance = mean(data)
        margin = stats.t.ppf(0.95, n - 1) * np.sqrt(variance)
        return Estimate(estimate, variance, low=estimate - margin, high=estimate + margin)

    results = run(study(estimators={"z": mean, "t": t_interval}, samples=40_000, confidence=0.9))
    assert_near(results, "coverage", 90, estimator="t")
    assert_near(results, "coverage", 100 - 200 * stats.t.sf(stats.norm.ppf(0.95), [3, 8]), estimator="z")
    assert_near(results, "rmse", [1 / 2, 1 / 3], estimator="z")


def test_an_open_ended_interval_has_coverage_and_no_width(run):
    def upper(data, n):
        return Estimate(data.mean(-1), low=-np.inf, high=data.mean(-1) + 1.645 / n**0.5)

    results = run(study(estimators={"upper": upper}, samples=10_000))
    assert_near(results, "coverage", 95)
    assert results.summary("interval_width")["value"].isnull().all()


def test_truth_by_cell_and_by_replicate(run):
    by_cell = run(study(generate=lambda rng, size, n: n + normal(rng, size, n), truth=lambda n: n), "cell")
    assert_near(by_cell, "relative_bias", 0)
    first = run(study(truth=lambda data: data[:, 0], samples=20_000), "replicate")
    assert_near(first, "rmse", np.sqrt([3 / 4, 8 / 9]))


@pytest.mark.parametrize(
    ("changes", "warned"),
    [
        ({"truth": lambda data: data.mean()}, 1200),
        (
            {"truth": lambda data: data.mean(), "generate": per_replicate(lambda rng, n: rng.normal(size=n))},
            1200,
        ),
        ({"truth": lambda data: data.shape[-1]}, 0),
        ({"truth": lambda data: data.mean(axis=-1)}, 0),
    ],
)
def test_a_truth_that_forgets_its_axis_is_warned_of(run, caplog, changes, warned):
    failures = run(study(**changes)).failures()
    assert failures["replicates"][failures["cause"] == "PooledTruthWarning"].sum() == warned
    assert ("reduce along the last axis" in caplog.text) == bool(warned)


def test_levels_may_be_any_values_and_cells_excluded(run):
    factors = {"n": [4, 9], "shift": {"none": lambda x: x, "up": lambda x: x + 100}}
    results = run(
        study(
            factors=factors,
            generate=lambda rng, size, n, shift: shift(normal(rng, size, n)),
            exclude=lambda n, shift: n == 9 and shift == "up",
        )
    )
    cells = results.summary("bias").isel(estimator=0, measure=0)
    np.testing.assert_allclose(cells["value"], [[0, 100], [0, np.nan]], atol=0.1)
    assert cells["complete"].all()
    averages = results.summary("bias", by="shift").isel(measure=0)
    np.testing.assert_allclose(averages["value"], [0, 100], atol=0.1)
    assert averages["cells"].values.tolist() == [2, 1]


def test_own_measures(run):
    scores = {
        "mae": lambda estimate, truth: abs(estimate - truth),
        "rejects": lambda low, high: (low > 0) | (high < 0),
    }
    results = run(
        study(measures=scores, estimators={"mean": mean, "point": lambda d: d.mean(-1)}, samples=9000)
    )
    assert_near(results, "mae", np.sqrt(2 / np.pi) / np.array([2, 3]), estimator="point")
    values = results.summary(["rejects", "coverage"])["value"]
    np.testing.assert_allclose(values.sel(estimator="mean") @ values["measure"].copy(data=[100, 1]), 100)
    assert values.sel(estimator="point").isnull().all()
    mse = simstudy.Measure("mse", lambda sums: sums["squared_error"] / sums["estimates"])
    assert_near(results, mse, [1 / 4, 1 / 9], estimator="mean")


def test_the_adapter_gives_what_the_vectorized_function_gives(run):
    results = run(study(estimators={"all": mean, "one": per_replicate(mean)}, samples=130))
    values = results.summary()["value"]
    np.testing.assert_allclose(values.sel(estimator="one"), values.sel(estimator="all"), rtol=1e-12)
    one_by_one = per_replicate(lambda rng, n: rng.normal(size=n))
    estimators = {"all": mean, "one": per_replicate(mean)}
    values = run(study(generate=one_by_one, estimators=estimators, samples=130), "looped").summary()["value"]
    np.testing.assert_allclose(values.sel(estimator="one"), values.sel(estimator="all"), rtol=1e-11)


def test_a_random_estimator_has_its_own_stream(run):
    def jitter(data, rng):
        return rng.normal(size=len(data))

    alone = run(study(estimators={"b": jitter}), "alone").replicates()["estimate"]
    both = run(study(estimators={"a": jitter, "b": jitter}), "both").replicates()["estimate"]
    assert np.array_equal(alone.sel(estimator="b"), both.sel(estimator="b"))
    assert not np.array_equal(both.sel(estimator="a"), both.sel(estimator="b"))


def test_levels_arrive_in_the_order_of_the_factors(run):
    def generate(rng, size, **levels):
        return np.full(size, int("".join(map(str, levels.values()))))

    factors = {name: [digit] for digit, name in enumerate("zbyaxc", 1)}
    results = run(study(factors=factors, generate=generate, estimators={"e": np.asarray}))
    assert results.summary("bias")["value"].item() == 123456


@pytest.mark.parametrize(("before", "after"), [({1: 100}, [1]), ([1], {1: 100}), (["1"], [1]), ([1], [1.0])])
def test_a_level_that_keeps_its_label_and_changes_its_value_is_refused(run, before, after):
    first, second = (study(factors={"n": [4], "level": levels}) for levels in (before, after))
    run(first)
    with pytest.raises(InputError, match="level '1' has changed"):
        run(second)
    run(second, recompute=True)
    run(second)
    with pytest.raises(InputError, match="level '1' has changed"):
        run(first)


def test_samples_may_be_ragged_data_frames_that_estimators_spoil(run):
    def generate(rng):
        return pd.DataFrame({"y": rng.normal(size=rng.integers(3, 9))})

    def spoils(frame):
        frame["y"] = 100.0
        return frame["y"].mean()

    estimators = {"spoils": per_replicate(spoils), "mean": per_replicate(lambda frame: frame["y"].mean())}
    results = run(study(factors={}, generate=per_replicate(generate), estimators=estimators, block=200))
    assert_near(results, "rmse", np.sqrt(np.mean(1 / np.arange(3, 9))), estimator="mean")


def test_the_adapter_refuses_data_without_an_axis_of_samples(run, tmp_path):
    with pytest.raises(RunError):
        run(study(generate=lambda rng, n: rng.normal(size=n), estimators={"e": per_replicate(np.mean)}))
    assert "no array or list of 500 samples" in Results(tmp_path / "s.zarr").failures()["cause"][0]


def test_a_factor_may_not_flatten_estimators_made_in_a_loop():
    with pytest.raises(InputError, match="own defaults of n"):
        study(estimators={f"first {n}": lambda data, n=n: data[:, :n].mean(-1) for n in (2, 3)})


def test_results_opened_before_a_recompute_do_not_pass_off_the_new_figures(run):
    before = run(study())
    run(study(samples=700))
    assert before.summary()["complete"].all()
    run(study(estimators={"mean": lambda data: data[:, 0]}), recompute=True)
    for read in (before.summary, before.replicates):
        with pytest.raises(InputError, match="recomputed"):
            read()


def test_a_script_that_runs_itself_is_only_read_and_any_locale_can_print(tmp_path, monkeypatch):
    (tmp_path / "s.py").write_text(
        "import simstudy\n"
        "simstudy.run(simstudy.Study('s', generate=lambda rng, size: rng.random(size), truth=0.5,\n"
        "    samples=9, factors={'a': [1], 'b': [2]}, estimators={'e': abs}))\n"
    )
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setenv(name, value)
    assert "1 a × 1 b" in command("run", "s.py", "--dry-run", cwd=tmp_path).stdout
    assert not (tmp_path / "s.zarr").exists()


def raises(data):
    raise ZeroDivisionError("no luck")


def sorts_in_place(data):
    data.sort(axis=0)
    return data[:, 0]


@pytest.mark.parametrize(
    ("faulty", "cause"),
    [
        (raises, "ZeroDivisionError: no luck (in raises, line"),
        (np.mean, "shape (); expected (500,)"),
        (lambda data: data.mean(axis=0), "expected (500,)"),
        (lambda data: None, "expected real numbers"),
        (lambda data: (data[:, 0],) * 3, "tuple of 3"),
        (lambda data: stats.ttest_1samp(data, 0, axis=1).confidence_interval(), "returned (low, high)"),
        (lambda data: Estimate(p=data[:, 0] > 1.645), "true or false as p"),
        (lambda data: Estimate(p={"mean": data[:, 0] > 1.645}), "true or false as p"),
        (per_replicate(lambda data: Estimate(p=data[0] > 1.645)), "true or false as p"),
        (lambda data: Estimate(p=pd.Series(data[:, 0] > 1.645, dtype=object)), "true or false as p"),
        (sorts_in_place, "read-only"),
        (per_replicate(lambda data: data), "expected one number"),
    ],
)
def test_a_faulty_estimator_costs_only_its_own_results(run, tmp_path, faulty, cause):
    with pytest.raises(RunError) as raised:
        run(study(estimators={"faulty": faulty, "mean": mean}))
    assert ("`tolerate`" in str(raised.value)) == (faulty in (raises, sorts_in_place))
    results = Results(tmp_path / "s.zarr")
    failures = results.failures()
    assert (
        failures[["estimator", "effect", "replicates"]].to_numpy().tolist() == [["faulty", "error", 600]] * 2
    )
    assert cause in failures["cause"][0]
    assert results.summary(where={"estimator": "mean"}).equals(run(study(), "clean").summary())
    mended = run(study(estimators={"faulty": mean, "mean": mean}))
    assert mended.failures().empty


def test_a_rare_failure_is_counted_and_replayed(run, tmp_path):
    def fussy(data):
        if data.max() > 3:
            raise ValueError("an outlier")
        return data.mean()

    fussy_study = study(estimators={"fussy": per_replicate(fussy), "max": lambda data: data.max(-1)})
    with pytest.raises(RunError):
        run(fussy_study)
    results = Results(tmp_path / "s.zarr")
    failure = results.failures().set_index("n").loc[9]
    largest = results.replicates({"n": 9, "estimator": "max"})["estimate"].to_numpy().ravel()
    assert (failure["replicates"], failure["sample"]) == ((largest > 3).sum(), (largest > 3).argmax())
    again = simstudy.replay(tmp_path / "s.zarr", {"n": 9}, failure["sample"], study=fussy_study)
    assert again.data.max() == largest[failure["sample"]] == again.estimates.loc["max", "estimate"]
    assert "an outlier" in again.estimates.loc["fussy", "cause"]


def test_replay_refuses_a_study_that_would_give_other_data(run, tmp_path):
    run(study())
    with pytest.raises(InputError, match="generate has changed"):
        simstudy.replay(
            tmp_path / "s.zarr", {"n": 4}, study=study(generate=lambda rng, size, n: rng.random((size, n)))
        )
    with pytest.raises(InputError, match="--study"):
        simstudy.replay(tmp_path / "s.zarr", {"n": 4})


@pytest.mark.slow
def test_replay_of_a_paper_from_the_command_line(tmp_path):
    command(
        "run", "rancourt1994", "--store", tmp_path / "r.zarr", "--samples", 3, "--seed", 5, "--workers", 0
    )
    cell = {"population": "convex-0.8", "mechanism": "M4", "rate": 0.3}
    where = [word for name, level in cell.items() for word in ("--where", f"{name}={level}")]
    shown = command("replay", tmp_path / "r.zarr", *where, "--sample", 2).stdout
    stored = (
        Results(tmp_path / "r.zarr").replicates(cell | {"estimator": "k4"})["estimate"].to_numpy().ravel()
    )
    assert repr(float(stored[2])) in shown
    assert "name one level of rate" in command("replay", tmp_path / "r.zarr", *where[:4], status=2).stderr


def test_all_faults_of_a_study_come_in_one_message():
    with pytest.raises(InputError) as caught:
        study(
            factors={"n": [4, 4.0], "rng": [1], "shape": [(1, 2)]},
            generate=lambda rng, reps: None,
            estimators={"mean": "mean"},
            samples=1e4,
            confidence=95,
            precision=simstudy.Precision({"coverge": 1}, 10),
        )
    expected = ["twice", "'rng' cannot", "dict from labels", "'reps'", "must be a function", "samples must"]
    for words in [*expected, "such as 0.95", "Did you mean 'coverage'"]:
        assert words in str(caught.value)


def test_limits_give_a_quick_refusal():
    with pytest.raises(InputError, match="over the limit of 1,000,000 cells"):
        study(factors={"n": range(1, 2000), "m": range(2000), "k": range(2000)})
    with pytest.raises(InputError, match="1,000,000,000"):
        study(samples=10**10)


def test_public_names_resolve():
    for module in (simstudy, simstudy.survey):
        assert all(getattr(module, name) is not None for name in module.__all__)
    assert {cls.__name__ for cls in kinds(Part).values()} <= set(simstudy.survey.__all__)
