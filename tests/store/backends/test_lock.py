"""A run whose store or lock is deleted, moved or replaced stops, and writes nothing more there."""

import os
import shutil

import pytest

from simstudy import Results, RunError
from simstudy.runner import driver
from simstudy.store.writer import Writer
from tests.runner.processes import done, slow_study, until
from tests.runner.processes import driver as driver_process
from tests.runner.studies import assert_same_bits, files, mean, run, study
from tests.store.test_damage import damage_in

pytestmark = pytest.mark.skipif(os.name == "nt", reason="a lock file that is open cannot be deleted")


def shifted(data):
    return data.mean(axis=1) + 37


def delete_and_run_another(store):
    shutil.rmtree(store)
    run(study(samples=64, estimators={"mean": shifted}), store)


def unlock_and_run_another(store):
    (store / ".lock").unlink()
    run(study(estimators={"mean": mean}), store)


def replace_by_a_copy(store):
    shutil.copytree(store.rename(store.with_name("moved")), store)


def copy_over(other):
    def action(store):
        run(other, store.with_name("other"))
        shutil.copytree(
            store.with_name("other"), store, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".lock")
        )

    return action


ACTIONS = {
    "deleted": shutil.rmtree,
    "deleted, and another run": delete_and_run_another,
    "lock deleted": lambda store: (store / ".lock").unlink(),
    "lock deleted, and another run": unlock_and_run_another,
    "renamed": lambda store: store.rename(store.with_name("moved")),
    "replaced by its copy": replace_by_a_copy,
    "another study copied over it": copy_over(study(estimators={"mean": shifted})),
    "the same study copied over it": copy_over(study(estimators={"mean": mean})),
}


def after_the_first_commit(monkeypatch, action):
    """Make a run commit after every task, and call `action` once it has committed some results."""
    commit = Writer.commit

    def commit_and_act(writer):
        has_results = writer.pending_bytes > 0
        commit(writer)
        if has_results:
            monkeypatch.setattr(Writer, "commit", commit)
            action()

    monkeypatch.setattr(driver, "_MAX_PENDING_BYTES", 0)
    monkeypatch.setattr(Writer, "commit", commit_and_act)


@pytest.mark.parametrize("action", ACTIONS)
def test_the_run_stops_and_writes_nothing_more(tmp_path, monkeypatch, action):
    store, left = tmp_path / "s", {}

    def act():
        ACTIONS[action](store)
        left.update(files=files(tmp_path), paths=sorted(tmp_path.rglob("*")))

    after_the_first_commit(monkeypatch, act)
    with pytest.raises(RunError, match="deleted, moved or replaced"):
        run(study(estimators={"mean": mean}), store)
    assert left == {"files": files(tmp_path), "paths": sorted(tmp_path.rglob("*"))}
    assert not any(damage_in(root.parent) for root in tmp_path.glob("*/simstudy.json"))


def test_a_store_that_was_moved_goes_on_at_its_new_path(tmp_path, monkeypatch):
    after_the_first_commit(monkeypatch, lambda: (tmp_path / "s").rename(tmp_path / "moved"))
    with pytest.raises(RunError, match="path that the store now has"):
        run(study(), tmp_path / "s")
    for name in ("moved", "clean"):
        run(study(), tmp_path / name)
    assert_same_bits(tmp_path / "moved", tmp_path / "clean")


def test_touching_linking_and_copying_its_files_does_not_stop_a_run(tmp_path, monkeypatch):
    def back_up():
        shutil.copytree(tmp_path / "s", tmp_path / "linked", copy_function=os.link)
        for path in (tmp_path / "s").rglob("*"):
            os.utime(path)

    after_the_first_commit(monkeypatch, back_up)
    assert run(study(), tmp_path / "s").complete


@pytest.mark.slow
def test_a_real_run_ends_with_an_error_when_a_mended_study_takes_its_place(tmp_path):
    file, store, log = slow_study(tmp_path / "slow.py", 10**6), tmp_path / "s", tmp_path / "log"
    with driver_process(file, "--store", store, "--workers", 1, log=log) as process:
        until(lambda: done(store))
        shutil.rmtree(store.rename(tmp_path / "bin"))
        run(study(), store)
        before = files(store)
        assert process.wait(60) == 1
    assert "deleted, moved or replaced" in log.read_text() and "Traceback" not in log.read_text()
    assert files(store) == before and Results(store).state.complete
