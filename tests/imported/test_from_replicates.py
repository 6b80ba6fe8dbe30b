"""Replicates from other software, against plain pandas and against the runs that made them."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from scipy import stats

import simstudy
from simstudy import Estimate, InputError
from simstudy.store.writer import Writer
from tests.api.studies import mean, study, values
from tests.command import simstudy as command

COLUMNS = {"estimate": "b", "se": "se", "estimator": "method", "sample": "dataset"}


def table(samples=120):
    rng = np.random.default_rng(1)
    levels = {"n": [10, 40], "rho": [0.1, 0.7], "dataset": range(1, samples + 1), "method": ["CC", "MI"]}
    frame = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    shared = rng.normal(0.5, 0.2, len(frame) // 2).repeat(2)
    return frame.assign(b=shared + rng.normal(0, 0.02, len(frame)), se=rng.gamma(20, 0.01, len(frame)))


@pytest.fixture
def load(tmp_path):
    return lambda frame, store="s", **changes: simstudy.from_replicates(
        frame, tmp_path / f"{store}.zarr", **COLUMNS | {"factors": ["n", "rho"], "truth": 0.5} | changes
    )


def by_cell(frame, figure):
    return figure.groupby([frame.n, frame.rho, frame.method])


def files(store):
    return {path.relative_to(store): path.read_bytes() for path in store.rglob("*") if path.is_file()}


def assert_same_figures(first, second, measures=None, rtol=1e-12):
    one, other = (results.to_frame(measures) for results in (first, second))
    keys = list(one.columns[:-4])
    one, other = (frame.sort_values(keys, ignore_index=True) for frame in (one, other))
    pd.testing.assert_frame_equal(one, other, rtol=rtol, atol=rtol)


def test_measures_are_those_of_plain_pandas(load, caplog):
    frame = table()
    results, error = load(frame), frame.b - 0.5
    expected = {
        "bias": by_cell(frame, error).mean(),
        "empirical_se": by_cell(frame, frame.b).std(),
        "model_se": by_cell(frame, frame.se**2).mean() ** 0.5,
        "coverage": 100 * by_cell(frame, error.abs() <= 1.96 * frame.se).mean(),
        "coverage@80": 100 * by_cell(frame, error.abs() <= stats.norm.ppf(0.9) * frame.se).mean(),
        "rejection": 100 * by_cell(frame, frame.b.abs() > 1.96 * frame.se).mean(),
        "median_bias": by_cell(frame, error).median(),
    }
    for measure, figures in expected.items():
        np.testing.assert_allclose(values(results, measure), figures, err_msg=measure)
    assert not caplog.text


def test_df_limits_p_values_scores_and_a_truth_by_row(load):
    frame = table().eval("theta = 0.4 + rho / 5").eval("p = 1 / (1 + 200 * b**2)").eval("big = b > 0.5")
    frame = frame.assign(lower=frame.b - 0.1, upper=np.inf, nu=frame.n - 7)
    t = load(frame, "t", df="nu", truth="theta", p="p", scores={"large": "big"})
    covered = (frame.b - frame.theta).abs() <= stats.t.ppf(0.975, frame.nu) * frame.se
    for measure, figure in {"coverage": 100 * covered, "rejection": 100 * (frame.p <= 0.05)}.items():
        np.testing.assert_allclose(values(t, measure), by_cell(frame, figure).mean())
    np.testing.assert_allclose(values(t, "large"), by_cell(frame, frame.big).mean())
    assert np.array_equal(
        values(load(frame, "3", df=3, truth="theta"), "coverage")[:4], values(t, "coverage")[:4]
    )
    own = load(frame, "own", low="lower", high="upper")
    np.testing.assert_allclose(values(own, "coverage"), 100 * by_cell(frame, frame.lower <= 0.5).mean())
    tests = load(frame, "p", estimate=None, se=None, p="p", truth=None, null=lambda rho: rho == 0.1)
    assert np.array_equal(values(tests, "power", rho=0.7), values(t, "rejection", rho=0.7))


def test_each_target_has_its_own_truth(load):
    frame = table()
    results = load(frame, factors="n", target="rho", truth={0.7: 2, 0.1: 1})
    np.testing.assert_allclose(values(results, "bias"), by_cell(frame, frame.b).mean() - [1, 1, 2, 2] * 2)


def rich(data):
    estimate, variance = mean(data)
    wild = {"wild": data[..., 0] > 2}
    return Estimate(estimate, variance, df=3, scores={"top": data.max(-1)}, no_variance=wild)


ESTIMATORS = {
    "t": rich,
    "z": mean,
    "point": lambda data: np.where(data[..., 0] > 1, np.nan, data[..., 1]),
    "own": lambda data: Estimate(data[..., 0], low=data[..., 0] - 1, high=data[..., 0] + 2),
    "test": lambda data: Estimate(p=stats.norm.cdf(data[..., 0])),
}


@pytest.mark.parametrize(
    "changes",
    [
        {"estimators": ESTIMATORS, "confidence": 0.9},
        {"truth": None, "alpha": 0.01},
        {"truth": {"a": 0, "b": 1}, "estimators": {"e": lambda data: {"a": mean(data), "b": rich(data)}}},
        {
            "generate": lambda rng, size, responses, n: rng.normal(size=(size, responses, n)),
            **{"responses_per_sample": 3, "keep": "all", "truth": lambda data: data[..., 0] / 9},
        },
    ],
)
def test_a_runs_replicates_go_round_trip(run, tmp_path, changes):
    made = run(study(samples=130, **changes))
    back = simstudy.from_replicates(made.replicates_frame(), tmp_path / "back.zarr")
    assert_same_figures(made, back)
    assert_same_figures(made, back, "rejection@20")


def test_what_is_lacking_is_counted(load, caplog, tmp_path):
    frame = table().query("not (n == 40 and rho == 0.7) and not (n == 40 and dataset > 70)")
    frame = frame.query("not (n == 40 and method == 'MI') and not (rho == 0.7 and dataset == 9)")
    frame = frame.query("not (n == 10 and rho == 0.1 and method == 'MI' and dataset <= 5)").copy()
    frame.loc[frame.query("n == 10 and rho == 0.1 and method == 'CC' and dataset > 117").index, "se"] = np.nan
    results = load(frame)
    counts = results.to_frame(["bias", "coverage"]).set_index("measure")[["replicates", "failed"]]
    assert counts.loc["bias"].values.tolist() == [[120, 0], [115, 5], [119, 1], [119, 1], [70, 0], [0, 70]]
    assert counts.loc["coverage"].values.tolist()[0] == [117, 3]
    for note in ("1 of 4 combinations", "from 70 to 120 samples", "No row for 77 of 620"):
        assert note in caplog.text
    status = json.loads(command("status", tmp_path / "s.zarr", "--json").stdout)
    assert status["complete"] and not status["notes"]


def test_skipped_numbers_are_pointed_out_and_numbering_may_run_through_cells(load, caplog):
    frame = table()
    through = frame.assign(dataset=1 + np.arange(len(frame)) // 2)
    assert_same_figures(load(frame), load(through, "through"))
    assert not caplog.text
    load(frame.query("dataset != 17"), "gap")
    assert "skips 1 number" in caplog.text


def test_rows_are_paired_by_sample_whatever_their_order(load, tmp_path):
    frame = table().query("not (method == 'MI' and dataset == 1)")
    results = load(frame, name="x")
    load(frame.sample(frac=1, random_state=1), "shuffled", name="x")
    assert files(tmp_path / "s.zarr") == files(tmp_path / "shuffled.zarr")
    pairs = results.replicates()["estimate"].sel(n=10, rho=0.1).squeeze().to_numpy()
    assert np.isnan(pairs[1, 0]) and np.corrcoef(pairs[:, 1:])[0, 1] > 0.98


def test_importing_again_is_harmless_and_other_data_need_consent(load, run, tmp_path):
    load(table())
    before = files(tmp_path / "s.zarr")
    load(table()[::-1])
    for frame, changes in ((table(121), {}), (table(), {"truth": 0.6}), (table(), {"confidence": 0.9})):
        with pytest.raises(InputError, match="--replace"):
            load(frame, **changes)
    with pytest.raises(InputError, match="holds imported replicates"):
        run(study(), recompute=True)
    with pytest.raises(InputError, match="were imported"):
        simstudy.replay(tmp_path / "s.zarr")
    assert files(tmp_path / "s.zarr") == before
    smaller = {"frame": table(60).query("n == 10"), "factors": "rho", "se": None}
    assert_same_figures(load(**smaller, replace=True), load(**smaller, store="clean"))
    assert files(tmp_path / "s.zarr").keys() == files(tmp_path / "clean.zarr").keys()
    run(study(samples=5), "run")
    with pytest.raises(InputError, match="was run, not imported"):
        load(table(), "run", replace=True)


def test_importing_again_finishes_an_interrupted_import_and_mends_damage(load, tmp_path, monkeypatch):
    clean = load(table(), "clean")
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(Writer, "_with_replicates", None)
        load(table())
    assert not simstudy.Results(tmp_path / "s.zarr").state.complete
    assert_same_figures(load(table()), clean)
    next(path for path in (tmp_path / "s.zarr/estimate/c").rglob("*") if path.is_file()).write_bytes(b"x")
    assert_same_figures(load(table()), clean)


@pytest.mark.parametrize(
    ("alter", "changes", "message"),
    [
        (lambda f: pd.concat([f, f[6:7]]), {}, r"rows 7, 961 are the same replicate \(n=10, rho=0.1"),
        (None, {"factors": ["n"]}, "Name the column that tells them apart"),
        (lambda f: f.assign(n=f.n.mask(f.index == 2)), {}, "'n' is empty in row 3"),
        (lambda f: f.assign(p=f.index / 958), {"p": "p"}, "outside 0 to 1 in row 960"),
        (lambda f: f.assign(t=f.b.mask(f.index == 4)), {"truth": "t"}, "no finite truth in row 5"),
        (lambda f: f.assign(b=f.b.astype(str).mask(f.index == 1, "error")), {}, "'error' in row 2"),
        (lambda f: f.rename(columns={"n": "n.obs"}), {"factors": ["n.obs", "rho"]}, "NAME=COLUMN"),
        (lambda f: f[:0], {}, "no rows"),
        (None, {"se": "sse"}, "Did you mean 'se'"),
        (None, {"variance": "se"}, "Give only one"),
        (None, {"low": "b"}, "both `low` and `high`"),
        (None, {"sample": None}, "`sample` must name"),
        (None, {"se": None, "df": 3}, "needs a standard error"),
        (None, {"scores": {"bias": "b"}}, "name of a measure"),
        (None, {"truth": {"a": 1}}, "column of the targets"),
        (None, {"factors": "n", "target": "rho"}, "several targets"),
        (None, {"factors": "n", "target": "rho", "truth": {0.1: 0}}, "no value for 0.7"),
        (None, {"method": "method"}, "unknown argument 'method'"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(load, tmp_path, alter, changes, message):
    with pytest.raises(InputError, match=message):
        load(alter(table()) if alter else table(), **changes)
    assert not any(tmp_path.iterdir())


def to_stata(frame, path):
    """As Stata users keep them: methods as labelled codes, and levels in single precision."""
    coded = frame.assign(method=1 + (frame.method == "MI"), rho=frame.rho.astype("float32").astype(float))
    pyreadstat.write_dta(coded, path, variable_value_labels={"method": {1: "CC", 2: "MI"}})


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("r.csv", lambda frame, path: frame.to_csv(path, na_rep="NA")),
        ("r.txt", lambda frame, path: frame.to_csv(path, sep=";", decimal=",", index=False)),
        ("r.parquet", pd.DataFrame.to_parquet),
        ("r.rds", lambda frame, path: rdata.write_rds(path, frame.astype({"method": object}))),
        ("r.dta", to_stata),
    ],
)
def test_every_format_gives_the_same(load, tmp_path, name, write):
    frame = table(60)
    frame.loc[3, "se"], frame.loc[8, "b"] = np.nan, np.nan if name == "r.dta" else np.inf
    write(frame, tmp_path / name)
    assert_same_figures(load(tmp_path / name, "file"), load(frame))


def test_levels_that_look_like_missing_values_or_totals_stay(load, tmp_path):
    frame = table(60).replace({"method": {"CC": "Total", "MI": "mean"}, "rho": {0.7: "none"}})
    frame.to_csv(tmp_path / "r.csv")
    labels = load(tmp_path / "r.csv").manifest.labels
    assert (labels["rho"], labels["estimator"]) == (["0.1", "none"], ["Total", "mean"])
    flagged = load(table(60).assign(rho=frame.rho == "none"), "flagged")
    assert flagged.summary("bias", where={"rho": True})["rho"].values.tolist() == [True]


@pytest.mark.slow
def test_the_command_and_a_report(load, tmp_path):
    table(60).rename(columns={"n": "n.obs"}).to_csv(tmp_path / "mi.csv")
    flags = [text for role, column in COLUMNS.items() for text in (f"--{role}", column)]
    done = command(
        "import",
        "mi.csv",
        *flags,
        *["--factor", "n=n.obs", "--factor", "rho", "--truth", "0.5"],
        cwd=tmp_path,
    )
    results = simstudy.Results(tmp_path / done.stdout.strip())
    assert_same_figures(results, load(table(60)))
    assert "made by other software" in results.report(tmp_path / "report").read_text("utf-8")
