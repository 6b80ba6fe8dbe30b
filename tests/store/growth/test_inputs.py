"""A store knows the files and variables that its results were made from, and names the one that changed."""

import contextlib
import functools
import linecache
import os
import re
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import simstudy
from simstudy import Estimate, InputError, Results, RunError, per_replicate
from simstudy.runner.dry_run import forecast
from simstudy.runner.planner import Budget
from simstudy.store.growth.consent import Consent
from simstudy.store.writer import Writer
from tests.runner.studies import assert_same_bits, files, mean, run, study


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sd.txt").write_text("10")
    return tmp_path


def number(name="sd.txt"):
    return float(Path(name).read_text())


def from_file(rng, size, n):
    return rng.normal(scale=number(), size=(size, n))


def from_variable(rng, size, n):
    return rng.normal(scale=float(os.environ["SD"]), size=(size, n))


def from_path(path):
    return lambda rng, size, n: rng.normal(scale=number(path), size=(size, n))


def from_program(rng, size, n):
    said = subprocess.check_output([sys.executable, "-Sc", "print(open('sd.txt').read())"])
    return rng.normal(scale=float(said), size=(size, n))


def median(data):
    return np.median(data, axis=1)


def spread(**changes):
    return study(**{"generate": from_file, "estimators": {"mean": mean}, "factors": {"n": [25]}} | changes)


def rmse(store="s"):
    return Results(store).summary("rmse")["value"].item()


@pytest.fixture(params=["file", "variable", "path", "program"])
def versions(request, folder, monkeypatch):
    """A study whose standard deviation is 10, a function that makes it 1, and what a refusal must say."""
    for year, sd in ((2023, "10"), (2024, "1")):
        (folder / str(year)).mkdir()
        (folder / str(year) / "sd.txt").write_text(sd)
    monkeypatch.setenv("SD", "10")
    generate, named = {
        "file": (from_file, "the file sd.txt has another content"),
        "variable": (from_variable, "the environment variable SD has another value"),
        "path": (
            from_path(folder / "2023" / "sd.txt"),
            "2024.sd.txt, in the place of .*2023.sd.txt, differs",
        ),
        "program": (from_program, "a file that another program reads"),
    }[request.param]

    def edit():
        Path("sd.txt").write_text("1")
        monkeypatch.setenv("SD", "1")
        return spread(generate=from_path(folder / "2024" / "sd.txt") if request.param == "path" else generate)

    return spread(generate=generate), edit, named


def test_an_edited_input_is_refused_by_name_though_the_store_is_complete(folder, versions):
    original, edit, named = versions
    run(original, "s")
    before, edited = files(folder / "s"), edit()
    assert rmse() == pytest.approx(10 / 5, rel=0.15)
    with pytest.raises(InputError, match=f"^generate has changed.*{named}"):
        run(edited, "s")
    with pytest.raises(InputError, match=named):
        run(edited.replace(estimators={"median": median}), "s")
    assert files(folder / "s") == before
    run(edited, "s", recompute=True)
    run(edited, "clean")
    assert_same_bits("s", "clean")
    assert rmse() == pytest.approx(1 / 5, rel=0.15)


@pytest.mark.parametrize("versions", ["file", "variable", "path"], indirect=True)
def test_no_level_is_swapped_across_an_edit(versions):
    original, edit, named = versions
    run(original, "s")
    with pytest.raises(InputError, match=named):
        run(edit().replace(factors={"n": [30]}), "s")


@pytest.mark.parametrize("read", [number, lambda: Path("sd.txt").stat().st_size])
def test_a_new_estimator_does_not_meet_data_that_the_old_ones_ignore(read):
    def generate(rng, size, n):
        return rng.normal(size=size), rng.normal(read(), size=size)

    estimators = {"cheap": lambda data: data[0]}
    run(spread(generate=generate, estimators=estimators), "s")
    Path("sd.txt").write_text("1")
    with pytest.raises(InputError, match=r"^generate has changed"):
        run(spread(generate=generate, estimators=estimators | {"twin": lambda data: data[1]}), "s")


def by_cell(rng, size, a, b):
    return rng.normal(number(f"{a}{b}.txt"), size=(size, 4))


def test_the_file_of_one_cell_concerns_that_cell_alone():
    for name in ("11", "12", "21", "22"):
        Path(f"{name}.txt").write_text("0")
    crossed = spread(generate=by_cell, factors={"a": [1, 2], "b": [1, 2]})
    run(crossed, "s")
    Path("12.txt").write_text("9")
    with pytest.raises(InputError, match=r"the file 12\.txt has another content"):
        run(crossed.replace(samples=500), "s")
    run(crossed.replace(samples=100), "s", recompute=True)
    summary = Results("s").summary("bias")
    assert summary["replicates"].values.ravel().tolist() == [250, 100, 250, 250]
    assert summary["value"].values.ravel() == pytest.approx([0, 9, 0, 0], abs=0.2)


@pytest.mark.parametrize("read", [number, lambda: Path("sd.txt").stat().st_size])
def test_a_score_that_never_repeats_hides_no_change(read):
    def timed(data):
        return Estimate(data[:, 0] * read(), scores={"time": np.full(len(data), time.perf_counter())})

    timing = study(estimators={"timed": timed})
    run(timing, "s")
    run(timing.replace(samples=300), "s")
    Path("sd.txt").write_text("1")
    with pytest.raises(InputError, match=r"^estimator 'timed' has changed"):
        run(timing.replace(samples=400), "s")


def test_an_edit_that_no_replayed_replicate_shows_is_refused_all_the_same():
    def rarely(data):
        return np.where(data[:, 0] > 2.8, number(), 0)

    rare = study(estimators={"mean": mean, "rarely": rarely}, factors={"n": [3]}, samples=5000, block=8)
    run(rare, "s")
    Path("sd.txt").write_text("1")
    with pytest.raises(InputError, match=r"^estimator 'rarely' has changed.*sd\.txt.*replicates agreed"):
        run(rare, "s")


@functools.cache
def cached():
    return number()


def test_a_cache_neither_hides_a_file_nor_outlives_it():
    def generate(rng, size, n):
        return rng.normal(size=(size, n)) + cached() * (np.arange(size)[:, None] == 7) * (n == 8)

    run(study(generate=generate), "s")
    Path("sd.txt").write_text("1")
    with pytest.raises(InputError, match=r"sd\.txt"):
        run(study(generate=generate), "s")
    run(study(generate=generate), "s", recompute=True)
    run(study(generate=lambda rng, size, n: generate(rng, size, n)), "clean")
    assert cached() == 1
    assert_same_bits("s", "clean")


@pytest.mark.parametrize("editor", ["the study", "another thread"])
def test_an_edit_during_a_run_ends_it_with_an_error(editor):
    def generate(rng, size, n):
        data = from_file(rng, size, n)
        if n == 8 and editor == "the study":
            Path("sd.txt").write_text("1")
        elif n == 8:
            (thread := threading.Thread(target=Path("sd.txt").write_text, args=("1",))).start()
            thread.join()
        return data

    with pytest.raises(RunError, match=r"the file sd\.txt changed during the run.*--recompute"):
        run(study(generate=generate), "s")
    with pytest.raises(InputError, match="generate has changed"):
        run(study(generate=generate), "s")
    run(study(generate=generate), "s", recompute=True)
    run(study(generate=generate), "clean")
    assert_same_bits("s", "clean")


def through_scratch(data):
    with tempfile.TemporaryDirectory() as scratch:
        np.save(Path(scratch, "data.npy"), data)
        return np.load(Path(scratch, "data.npy")).mean()


def through_program(data):
    script = f"open('out.txt', 'w').write('{data.mean()}')"
    subprocess.run([sys.executable, "-Sc", script], check=True, env={**os.environ})
    return number("out.txt")


def counting(data):
    Path("sd.txt").write_text(str(number() + 1))
    return data.mean()


def kept_on_disk(data):
    try:
        return data.mean() + np.load("kept.npy")
    except FileNotFoundError:
        np.save("kept.npy", 1.0)
        return data.mean() + 1.0


def logging_to_database(data):
    with contextlib.closing(sqlite3.connect("log.db")) as database, database:
        database.execute("create table if not exists calls (x)")
        database.execute("insert into calls values (1)")
    return data.mean()


def through_library(data):
    """Python hears nothing of a file that a compiled library writes."""
    with tempfile.TemporaryDirectory() as scratch:
        with contextlib.closing(sqlite3.connect(":memory:")) as database:
            database.execute("vacuum into ?", [f"{scratch}/made"])
        return data.mean() + len(Path(scratch, "made").read_bytes())


def importing(data):
    import colorsys
    import warnings

    warnings.warn(f"{colorsys.ONE_THIRD}", stacklevel=1)
    return data.mean()


@pytest.mark.parametrize(
    "estimator",
    [
        through_scratch,
        through_program,
        counting,
        kept_on_disk,
        logging_to_database,
        through_library,
        importing,
    ],
)
def test_what_a_study_writes_or_imports_itself_is_no_input(monkeypatch, estimator):
    own = study(estimators={"e": per_replicate(estimator)}, samples=3)
    run(own, "s")
    monkeypatch.setenv("UNREAD", "1")
    assert run(own, "s").complete and run(own.replace(samples=5), "s").complete


def test_a_file_that_is_gone_or_has_come_is_named():
    def optional(data):
        return data[:, 0] + (number("extra.txt") if Path("extra.txt").exists() else 0) * 0

    Path("extra.txt").write_text("1")
    run(study(estimators={"e": optional}), "s")
    Path("extra.txt").unlink()
    with pytest.raises(InputError, match=r"the file extra\.txt is missing"):
        run(study(estimators={"e": optional}), "s")
    run(study(estimators={"e": optional}), "s", accept=["e"])
    Path("extra.txt").write_text("2")
    with pytest.raises(InputError, match=r"the file extra\.txt now exists"):
        run(study(estimators={"e": optional}), "s")


def test_any_number_of_edits_during_a_run_is_an_error(monkeypatch):
    add, contents = Writer.add, iter(["5", "9", "10"])

    def adding(writer, tally):
        Path("sd.txt").write_text(next(contents, "10"))
        add(writer, tally)

    monkeypatch.setattr(Writer, "add", adding)
    monkeypatch.setattr(Budget, "among", lambda *arguments: Budget(1e-9, 2**20))
    os.utime("sd.txt", (0, 0))
    with pytest.raises(RunError, match="changed during the run"):
        run(spread(samples=640), "s")


def test_a_database_counts_by_what_it_holds_wherever_that_is():
    def reading(data):
        with contextlib.closing(sqlite3.connect("file:p.db?mode=ro", uri=True)) as database:
            return data[:, 0] + 0 * database.execute("select x from t").fetchone()[0]

    with contextlib.closing(sqlite3.connect("p.db", isolation_level=None)) as editor:
        editor.executescript("pragma journal_mode = wal; create table t as select 0 as x")
        run(study(estimators={"e": reading}), "s")
        editor.execute("update t set x = 1")
        with pytest.raises(InputError, match=r"the database p\.db has another content"):
            run(study(estimators={"e": reading}), "s")
        run(study(estimators={"e": reading}), "s", recompute=True)
    assert run(study(estimators={"e": reading}), "s").complete


@pytest.mark.parametrize("read", [lambda: linecache.getline("sd.txt", 1), lambda: np.memmap("sd.txt")[0]])
def test_a_file_counts_however_python_opens_it(read):
    linecache.clearcache()
    reading = study(estimators={"e": lambda data: data[:, 0] + 0 * float(read())})
    run(reading, "s")
    Path("sd.txt").write_text("20")
    with pytest.raises(InputError, match=r"sd\.txt has another content"):
        run(reading, "s")


def test_the_record_of_a_cached_file_outlasts_the_cell_that_read_it():
    def generate(rng, size, n):
        data = rng.normal(size=(size, n))
        return data + (cached() if data[0, 0] > 1.2 else 0)

    rare = study(generate=generate, estimators={"mean": mean}, block=2)
    first = [at for at, inputs in run(rare, "s").inputs.items() if inputs]
    assert first == [(0, 0)]
    run(rare.replace(factors={"n": [8]}), "s")
    simstudy.prune("s")
    Path("sd.txt").write_text("1")
    with pytest.raises(InputError, match=r"sd\.txt has another content"):
        run(rare.replace(factors={"n": [8]}), "s")


def test_a_replay_fills_no_cache_that_would_hide_a_file_from_the_run():
    def anew():
        held = {}

        def generate(rng, size, n):
            held["sd"] = held.get("sd") or number()
            return rng.normal(size=(size, n)) + 0 * held["sd"]

        return spread(generate=generate)

    run(anew(), "s")
    for sd in ("1", "2"):
        Path("sd.txt").write_text(sd)
        with pytest.raises(InputError, match=r"outside its code.*sd\.txt has another content"):
            run(anew(), "s")
        run(anew(), "s", recompute=True)


LAZY = """
import functools, simstudy
@functools.cache
def zero():
    return 0
def shifted(data):
    import helper
    return zero() * data + helper.SHIFT
study = simstudy.Study(
    "s", generate=lambda rng, size: rng.random(size), estimators={"e": shifted}, truth=0, samples=9
)
"""


@pytest.mark.slow
def test_workers_that_outlive_a_run_import_what_has_changed_afresh(folder, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("study.py").write_text(LAZY)
    Path("helper.py").write_text("from shifts import SHIFT")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    try:
        with LocalCluster(n_workers=1, **options) as cluster, Client(cluster, set_as_default=False) as client:
            for source, sd, shift in (("1", "0", 1), ("int(open('sd.txt').read())", "2", 2), (None, "3", 3)):
                Path("sd.txt").write_text(sd)
                if source:
                    Path("shifts.py").write_text(f"SHIFT = {source}")
                results = simstudy.run("study.py", client=client, recompute=True)
                assert results.summary("bias")["value"] == shift
    finally:
        del sys.modules["helper"], sys.modules["shifts"]


def test_a_variable_is_no_change_if_every_sample_comes_out_the_same(monkeypatch):
    def rarely(data):
        return np.where(data[:, 0] > float(os.environ["CUT"]), 1.0, 0)

    rare = study(estimators={"rarely": rarely}, factors={"n": [3]}, samples=800, block=8)
    for cut in ("50", "60"):
        monkeypatch.setenv("CUT", cut)
        assert run(rare, "s").complete and not Results("s").manifest.accepted
    monkeypatch.setenv("CUT", "2.3")
    with pytest.raises(InputError, match=r"variable CUT has another value.*replicates agreed"):
        run(rare, "s")


def test_a_copy_of_the_environment_hides_no_variable_and_records_no_other(monkeypatch):
    def generate(rng, size, n):
        assert dict(os.environ) == os.environ.copy()
        return from_variable(rng, size, n)

    monkeypatch.setenv("SD", "1")
    (inputs,) = set(run(spread(generate=generate), "s").inputs.values())
    assert {each.name for each in inputs} == {"SD", "the whole environment"}


def test_a_store_does_not_give_away_the_value_of_a_variable(monkeypatch):
    monkeypatch.setenv("SD", "1.2345678")
    state = run(spread(generate=from_variable), "s")
    ((recorded,),) = set(state.inputs.values())
    assert recorded.name == "SD" and re.fullmatch("[0-9a-f]{12}", recorded.digest)


@pytest.mark.slow
@pytest.mark.parametrize("backend", [{"workers": 2}, {"workers": 0, "timeout": 30}])
def test_workers_and_supervised_processes_record_inputs_too(backend):
    run(spread(), "s", **backend)
    Path("sd.txt").write_text("10.0")
    with pytest.raises(InputError, match=r"sd\.txt has another content.*replicates agreed"):
        run(spread(), "s", **backend)


SCRIPT = """
import helper, simstudy
study = simstudy.Study(
    "s", generate=lambda rng, size: rng.random(size), estimators={"e": helper.shifted}, truth=0, samples=9
)
"""


def test_a_script_that_is_read_again_sees_its_helper_as_it_is_now(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("study.py").write_text(SCRIPT)
    try:
        for shift in (0, 5):
            Path("helper.py").write_text(f"def shifted(data):\n    return 0 * data + {shift}")
            assert simstudy.run("study.py", f"{shift}.zarr", workers=0).summary("bias")["value"] == shift
    finally:
        del sys.modules["helper"]


def test_the_insides_of_a_library_may_change_with_its_version(monkeypatch):
    """The attribute stands for what a new SciPy keeps in a frozen distribution."""
    law = stats.multivariate_normal([0, 0, 0])
    drawn = study(generate=lambda rng, size, n: law.rvs(size, random_state=rng))
    run(drawn, "s")
    law._new_cache = 1
    with pytest.raises(InputError, match="generate has changed"):
        run(drawn, "s")
    monkeypatch.setattr("scipy.__version__", "99.0")
    assert run(drawn.replace(samples=300), "s").complete
    monkeypatch.setattr("scipy.__version__", "100.0")
    law.mean += 1
    with pytest.raises(InputError, match=r"generate has changed.*replicates differed"):
        run(drawn.replace(samples=300), "s")


def test_a_generator_that_fails_on_the_first_sample_is_no_change():
    def generate(rng, n):
        data = rng.normal(size=n)
        if data[0] < 1:
            raise ArithmeticError("no such sample")
        return data

    frail = study(generate=per_replicate(generate), tolerate=ArithmeticError, truth=2.0, samples=40)
    run(frail, "s")
    assert run(frail, "s").complete and run(frail.replace(samples=41), "s").complete


def test_a_dry_run_times_a_study_that_reads_a_file():
    text = forecast(spread(), "s", slots=1, consent=Consent())
    assert "250 are to be computed" in text and "errors" not in text
