"""Stores that are copied or read while a run or a prune writes to them."""

import contextlib
import itertools
import pickle
import random
import shutil

import numpy as np
import pytest
import zarr

import simstudy
from simstudy import Estimate, InputError, Results, RunError
from simstudy.runner import driver
from simstudy.store import manifest
from simstudy.store.backends.folder import Folder
from tests.laws.copies import assert_of_one_commit, check, copying, figures, files_of, watching, write_files
from tests.released.stores import GROWN, restore, study_of
from tests.runner.processes import done, slow_study, until
from tests.runner.processes import driver as driver_process
from tests.runner.studies import assert_same_bits, fussy, mean, run, status, study
from tests.store.test_damage import damage_in, scoring


@pytest.fixture(autouse=True)
def many_commits(monkeypatch):
    """Commit after every task, and do not wait for the disk."""
    monkeypatch.setattr(driver, "_MAX_PENDING_BYTES", 0)
    monkeypatch.setattr("os.fsync", lambda descriptor: None)


def median(data):
    return np.median(data, axis=1)


def late_score(data):
    """Its score is first returned some way into a run."""
    return Estimate(data[:, 0], scores={"large": data[:, 1]} if data[:, 0].max() > 2.7 else {})


def miss(estimate, truth):
    return abs(estimate - truth)


def square(estimate, truth):
    return (estimate - truth) ** 2


ESTIMATORS = mean, fussy, median, scoring, late_score


def edited(settings, rng):
    """Return the settings of a study after one or two edits."""
    for _ in range(rng.randint(1, 2)):
        labels = rng.sample("abc", rng.randint(1, 2))
        settings = settings | rng.choice(
            [
                {"samples": settings["samples"] + rng.choice([30, 300])},
                {"factors": {"n": rng.sample([3, 4, 6], rng.randint(1, 2))}},
                {"estimators": {label: rng.choice(ESTIMATORS) for label in labels}},
                {"estimators": settings["estimators"] | {labels[0]: rng.choice(ESTIMATORS)}},
                {"measures": rng.choice([{}, {"m": miss}, {"m": square}])},
                {"seed": rng.randint(1, 2)},
            ]
        )
    return settings


def history(seed, store, monkeypatch):
    """Take a store through some runs. Return the study in hand, and a last action that is yet to be done."""
    rng = random.Random(seed)
    monkeypatch.setattr(manifest, "_CHUNK_BYTES", rng.choice([2**21, 2**15, 2**11]))
    settings = {"samples": 70, "factors": {"n": [3, 4]}, "estimators": {"a": mean, "b": fussy}}
    for _ in range(runs := rng.choice([0, 1, 1, 1, 2])):
        run(study(**settings), store, recompute=True)
        settings = edited(settings, rng)
    prunes = runs and hasattr(simstudy, "prune") and rng.random() < 0.4
    if prunes and rng.random() < 0.5:
        run(study(**settings), store, recompute=True)

    def action():
        run(study(**settings), store, recompute=True)
        if prunes:
            simstudy.prune(store)

    return study(**settings), action


def seeds(quick, in_all):
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, in_all))]


def assert_is_mended(copy, wanted, damage, caplog):
    """A run names the damage of a copy, unless it discards all results, and gives it those of a new store."""
    before = Results(copy).manifest
    caplog.clear()
    run(wanted, copy, recompute=True)
    assert not damage or "Repairing the store" in caplog.text or before.seed != wanted.seed
    assert not damage_in(copy)
    simstudy.prune(copy)
    run(wanted, copy.with_name("clean"))
    assert_same_bits(copy, copy.with_name("clean"))


@pytest.mark.parametrize("seed", seeds(1, 14))
def test_a_copy_gives_one_commit_or_its_damage_is_named_and_mended(tmp_path, monkeypatch, caplog, seed):
    store, copy = tmp_path / "s", tmp_path / "copy"
    wanted, action = history(seed, store, monkeypatch)
    with copying(store, copy, seed) as seen:
        action()
    damage = check(copy, seen)
    if damage != ["there is no manifest"]:
        assert_is_mended(copy, wanted, damage, caplog)


@contextlib.contextmanager
def played_back(store, states, rng, monkeypatch):
    """Within the block, take a store's files through these states, a few between two of a reader's reads."""
    present, ahead, pace = files_of(store), iter(states), rng.choice([0.05, 0.3, 0.9])
    exists = Folder.exists

    def advancing(folder, key):
        nonlocal present
        while rng.random() < pace and (files := next(ahead, None)):
            if present.keys() - files.keys():
                shutil.rmtree(store)
                present = {}
            write_files(store, {name: files[name] for name in files if files[name] != present.get(name)})
            present = files
        return exists(folder, key)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "exists", advancing)
        yield


@pytest.mark.parametrize("seed", seeds(0, 5))
def test_a_reader_gets_one_commit_whatever_is_written_between_its_reads(tmp_path, monkeypatch, seed):
    store, rng = tmp_path / "s", random.Random(seed)
    _, action = history(100 + seed, store, monkeypatch)
    states = []
    with watching(store, lambda name: states.append(files_of(store))):
        action()
    states = [files for files in states if "simstudy.json" in files]
    commits = [
        files
        for before, files in itertools.pairwise([{}, *states])
        if any(files[n] != before.get(n) for n in files if n.startswith(("sums", "causes", "zarr.json")))
    ]
    readers = [damage_in] * 6 + [lambda store: status(store)["damage"]] * 3 + [None]
    for reader in readers if states else ():
        start = rng.randrange(len(states))
        shutil.rmtree(store)
        write_files(store, states[start])
        found = {}
        with played_back(store, states[start:], rng, monkeypatch):
            if reader:
                assert reader(store) == []
            else:
                try:
                    found = figures(results := Results(store))
                    assert not results.state.damage
                except InputError as error:
                    assert "Open it again" in str(error)
        assert_of_one_commit(found, None, [states[0], *commits])


def test_a_copy_with_a_commit_between_the_estimates_and_the_rest(tmp_path, caplog):
    store, copy = tmp_path / "s", tmp_path / "copy"
    with interrupted(after=100):
        run(study(), store)
    early = {name: content for name, content in files_of(store).items() if name < "f"}
    run(study(), store)
    write_files(copy, files_of(store) | early)
    assert damage_in(copy) == ["causes/c/0/0 is from another moment than its seal"]
    assert not Results(copy).summary()["replicates"].any()
    assert "not done: causes/c/0/0 is from another moment" in caplog.text
    assert_is_mended(copy, study(), damage_in(copy), caplog)


@contextlib.contextmanager
def interrupted(after):
    """Interrupt a run after its first commit of more than `after` samples."""
    commit = driver.Writer.commit

    def commit_and_stop(writer):
        commit(writer)
        if done(writer.store.location.folder) > after:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver.Writer, "commit", commit_and_stop)
        yield


@pytest.mark.parametrize(
    "change",
    [
        pytest.param({"samples": 200}, marks=pytest.mark.slow),
        {"estimators": {"mean": median, "fussy": fussy}},
    ],
)
def test_any_one_file_from_before_or_after_a_run_is_named(tmp_path, change):
    """The count and the spare copy of the manifest are left out, since no figure comes from them."""
    run(study(samples=100), tmp_path / "s")
    before = files_of(tmp_path / "s")
    run(study(**{"samples": 100} | change), tmp_path / "s", recompute=True)
    after = files_of(tmp_path / "s")
    names = [name for name in before if "/c/" in name or name == "zarr.json"]
    names = [name for name in names if before[name] != after[name] and "samples_done" not in name]
    assert {"zarr.json", "sums", "estimate", "time-and-witness"} <= {name.split("/")[0] for name in names}
    for name, (most, one) in itertools.product(names, [(before, after), (after, before)]):
        write_files(tmp_path / "copy", most | {name: one[name]})
        assert damage_in(tmp_path / "copy"), name


@pytest.mark.slow
def test_chunks_from_a_later_moment_are_not_taken_for_those_of_a_new_level(tmp_path, monkeypatch):
    monkeypatch.setattr(manifest, "_CHUNK_BYTES", 2**11)
    run(study(factors={"n": [3]}), tmp_path / "s")
    before = files_of(tmp_path / "s")
    run(study(factors={"n": [3, 5]}), tmp_path / "s")
    write_files(tmp_path / "copy", files_of(tmp_path / "s") | before)
    for name in ("copy", "clean"):
        run(study(factors={"n": [3, 8]}), tmp_path / name)
    assert_same_bits(tmp_path / "copy", tmp_path / "clean")


@pytest.mark.parametrize("held_bytes", [2**28, pytest.param(0, marks=pytest.mark.slow)])
def test_results_that_are_held_stay_those_of_their_commit(tmp_path, monkeypatch, held_bytes):
    monkeypatch.setattr("simstudy.store.snapshot._MOST_HELD_BYTES", held_bytes)
    with interrupted(after=100):
        run(study(), tmp_path / "s")
    held = Results(tmp_path / "s")
    assert not held.state.complete
    expected = figures(Results(shutil.copytree(tmp_path / "s", tmp_path / "then")))
    wider = study(factors={"n": range(2, 12)}, estimators={"mean": mean, "fussy": fussy, "new": scoring})
    run(wider.replace(samples=600), tmp_path / "s")
    assert figures(held) == expected


def test_results_too_large_to_hold_are_read_again_and_never_mixed(tmp_path, monkeypatch):
    monkeypatch.setattr("simstudy.store.snapshot._MOST_HELD_BYTES", 0)
    run(study(), tmp_path / "s")
    first, second = Results(tmp_path / "s"), Results(tmp_path / "s")
    assert (first.summary("bias")["replicates"].sel(estimator="mean") == 250).all() and second.state.complete
    run(study(samples=255), tmp_path / "s")
    with pytest.raises(InputError, match="Open it again"):
        second.summary("bias")


def test_results_that_are_held_refuse_the_replicates_of_a_store_made_anew(tmp_path):
    """The new store has the same manifest, since only a file that the study reads has changed."""

    def shifted(data):
        return data[:, 0] + float((tmp_path / "shift").read_text())

    (tmp_path / "shift").write_text("0")
    run(wanted := study(samples=60, estimators={"shifted": shifted}), tmp_path / "s")
    held = Results(tmp_path / "s")
    held.summary("bias")
    shutil.rmtree(tmp_path / "s")
    (tmp_path / "shift").write_text("10")
    run(wanted, tmp_path / "s")
    with pytest.raises(InputError, match="Open it again"):
        held.replicates()


@pytest.mark.slow
def test_results_can_be_sent_to_another_process(tmp_path):
    run(study(samples=70), tmp_path / "s")
    results = Results(tmp_path / "s")
    assert results.state.complete
    assert figures(pickle.loads(pickle.dumps(results))) == figures(results)


def blank_end(values):
    values[..., 20:, :] = np.nan
    return values


@pytest.mark.slow
@pytest.mark.parametrize(
    ("array", "harm"),
    [
        ("estimate", blank_end),
        ("truth", blank_end),
        ("variance", blank_end),
        ("estimate", lambda v: v + 1e-4),
    ],
)
def test_replicates_of_format_2_that_do_not_match_the_sums_are_named(tmp_path, monkeypatch, array, harm):
    monkeypatch.chdir(tmp_path)
    restore("vectorized", tmp_path)
    kept = zarr.open_array(f"vectorized.zarr/{array}", mode="r+")
    kept[...] = harm(kept[...])
    assert "does not hold the replicates that the sums count" in damage_in("vectorized.zarr")[0]
    with pytest.raises(RunError, match="does not hold the replicates"):
        Results("vectorized.zarr").replicates()
    if array == "variance":
        for name in ("vectorized.zarr", "clean"):
            run(study_of("vectorized", GROWN), name)
        assert_same_bits("vectorized.zarr", "clean")


@pytest.mark.slow
def test_a_real_run_that_commits_all_the_time_is_never_found_damaged(tmp_path):
    file, store = slow_study(tmp_path / "slow.py", samples=20_000, pause=0.005), tmp_path / "s"
    hurry = "import simstudy.runner.driver as driver\ndriver._MAX_PENDING_BYTES = 0\n"
    file.write_text(hurry + file.read_text())
    with driver_process(file, "--store", store, "--workers", 0, log=tmp_path / "log") as process:
        until(lambda: done(store))
        while process.poll() is None:
            assert damage_in(store) == []
            results = Results(store)
            counted = results.summary("bias")["replicates"].to_numpy().squeeze()
            kept = results.replicates()["estimate"].notnull().sum(["sample", "response"]).to_numpy().squeeze()
            assert counted.tolist() == kept.tolist()
    assert process.returncode == 0
