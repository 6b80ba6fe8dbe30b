"""The faults of other disks and systems, injected."""

import collections
import errno
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from simstudy import InputError, Results
from simstudy.store.backends import folder, locate
from simstudy.store.growth import grow
from tests.runner.studies import assert_same_bits, files, mean, run, study
from tests.store.test_damage import damage_in, scoring

fcntl = pytest.importorskip("fcntl")


def failing(number):
    def fail(*arguments, **options):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.fixture
def in_use(tmp_path, monkeypatch):
    """As on Windows: two of every three tries to replace, delete, read or rewrite a file are refused."""
    tries = collections.Counter()

    def refusing(name, action):
        def call(path, *arguments, **options):
            if Path(path).is_relative_to(tmp_path) and Path(path).exists():
                tries[name, path] += 1
                if tries[name, path] % 3:
                    raise PermissionError(errno.EACCES, "Access is denied", str(path))
            return action(path, *arguments, **options)

        return call

    monkeypatch.setattr(folder, "PAUSES", [0] * 9)
    for owner, names in {os: "replace unlink", shutil: "rmtree", Path: "read_bytes write_bytes"}.items():
        for name in names.split():
            monkeypatch.setattr(owner, name, refusing(name, getattr(owner, name)))
    return lambda: {name for name, _ in tries}


def test_a_store_waits_for_files_that_are_in_use(tmp_path, tmp_path_factory, in_use):
    wider, clean = study(estimators={"mean": mean, "scores": scoring}), tmp_path_factory.mktemp("clean")
    run(study(samples=100, estimators={"mean": mean}), tmp_path / "s")
    (tmp_path / "s/sums/0.partial").touch()
    run(wider, tmp_path / "s")
    assert in_use() == {"replace", "unlink", "rmtree", "read_bytes"}
    assert not damage_in(tmp_path / "s") and not list(tmp_path.rglob("*.partial"))
    run(wider, clean)
    assert_same_bits(shutil.copytree(tmp_path / "s", tmp_path_factory.mktemp("copy") / "s"), clean)


def test_exports_and_reports_wait_for_files_that_are_in_use(tmp_path, tmp_path_factory, in_use):
    for estimators in ({"first": mean}, {"second": mean}):
        run(study(factors={"n": [3]}, estimators=estimators), store := tmp_path_factory.mktemp("store"))
        written = Results(store).export(tmp_path / "all.csv"), Results(store).report(tmp_path / "report")
    assert all("second" in path.read_text("utf-8") for path in written)
    assert in_use() >= {"replace", "write_bytes"}


def test_a_file_that_stays_in_use_is_named_and_nothing_is_lost(tmp_path, monkeypatch):
    def denied(partial, path):
        raise PermissionError(errno.EACCES, "Access is denied", str(partial), None, str(path))

    run(study(samples=100), tmp_path / "s")
    before = files(tmp_path / "s")
    monkeypatch.setattr(folder, "PAUSES", [0])
    monkeypatch.setattr(os, "replace", denied)
    with pytest.raises(PermissionError, match=r"\w: Access is denied. Close any program"):
        run(study(), tmp_path / "s")
    assert files(tmp_path / "s") == before


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP], ids=errno.errorcode.get)
def test_a_disk_without_locks_can_be_read_but_is_not_written(tmp_path, monkeypatch, number):
    run(study(samples=100), tmp_path / "s")
    before = files(tmp_path / "s")
    with monkeypatch.context() as patch:
        patch.setattr(fcntl, "flock", failing(number))
        for name in ("s", "new"):
            with pytest.raises(InputError, match="has no file locks"):
                run(study(), tmp_path / name)
        assert files(tmp_path / "s") == before and not damage_in(tmp_path / "s")
    assert run(study(), tmp_path / "new").complete


def test_a_disk_that_cannot_sync_is_used_and_one_that_fails_to_is_not(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "_F_BARRIERFSYNC", -1)
    monkeypatch.setattr(os, "fsync", failing(errno.EINVAL))
    locate(tmp_path).put("file", b"old")
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(OSError, match="Input/output"):
        locate(tmp_path).put("file", b"new")
    assert files(tmp_path) == {"file": b"old"}


def test_windows_cannot_open_a_folder_to_sync_it(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", failing(errno.EACCES))
        locate(tmp_path).put("a/b", b"text")
    assert files(tmp_path) == {"a/b": b"text"}


def test_macos_is_asked_for_a_barrier_or_else_for_a_sync(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(folder, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(os, "fsync", lambda descriptor: asked.append("fsync"))
    for control in (lambda descriptor, command: asked.append(command), failing(errno.ENOTSUP)):
        monkeypatch.setattr(fcntl, "fcntl", control)
        locate(tmp_path).put("file", b"")
    assert asked == [85, 85, "fsync", "fsync"]


def test_what_a_file_browser_leaves_does_not_make_a_folder_taken(tmp_path):
    for name in (".DS_Store", "._.DS_Store", "Thumbs.db", "Desktop.ini", "notes.txt"):
        (tmp_path / name).write_text("kept")
    with pytest.raises(InputError, match="no simstudy store"):
        run(study(), tmp_path)
    (tmp_path / "notes.txt").unlink()
    assert run(study(), tmp_path).complete
    assert (tmp_path / "Thumbs.db").read_text() == "kept"


def test_a_factor_named_as_a_device_is_refused_on_windows(tmp_path, monkeypatch):
    devices = study(factors={"n": [3], "Aux": [1]})
    assert run(devices, tmp_path / "elsewhere").complete
    monkeypatch.setattr(grow, "sys", SimpleNamespace(platform="win32"))
    with pytest.raises(InputError, match=r"Windows .* Aux"):
        run(devices, tmp_path / "s")
