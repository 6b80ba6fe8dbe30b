"""Damaged files, and runs cut short at each of their writes."""

import contextlib
import errno
import itertools
import os
import random
import shutil
from unittest import mock

import pytest

from simstudy import Estimate, RunError
from simstudy.api.load import runnable
from simstudy.store import manifest
from simstudy.store.backends.folder import remove
from simstudy.store.layout import RECORDS, SEALS
from simstudy.store.reader import open_store
from simstudy.store.verify import verify
from tests.runner.studies import assert_same_bits, files, fussy, mean, run, study, survey_file


def damage_in(store):
    return verify(open_store(store)).state.damage


def lasting(store):
    return {name: content for name, content in files(store).items() if not name.startswith((RECORDS, SEALS))}


def flip(path, rng):
    content = bytearray(path.read_bytes())
    content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
    path.write_bytes(content)


HARMS = {
    "flipped": flip,
    "truncated": lambda path, rng: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "emptied": lambda path, rng: path.write_bytes(b""),
    "missing": lambda path, rng: path.unlink(),
}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    survey = runnable(survey_file(folder / "study.toml", samples=60))
    run(survey, folder / "s")
    assert not damage_in(folder / "s")
    return survey, folder / "s"


@pytest.mark.slow
def test_harm_to_any_file_is_found_and_repaired(tmp_path, sound):
    (survey, clean), store, rng = sound, tmp_path / "s", random.Random(1)
    shutil.copytree(clean, store)
    whole = lasting(clean)
    checked = [
        name
        for name in sorted(files(clean))
        if (name != ".lock" and not name.startswith("attachments")) or "/c/" in name
    ]
    for name, other in zip(checked, itertools.cycle(HARMS), strict=False):
        for harm in HARMS if name.split("/")[0] in ("sums", "samples_done") else [other]:
            HARMS[harm](store / name, rng)
            assert any(name.split("/")[0] in finding for finding in damage_in(store)), (name, harm)
            run(survey, store)
            assert lasting(store) == whole, (name, harm)


def test_sums_that_were_rolled_back_are_found(tmp_path):
    run(study(samples=100), tmp_path / "s")
    (sums,) = (path for path in (tmp_path / "s/sums/c").rglob("*") if path.is_file())
    old = sums.read_bytes()
    run(study(), tmp_path / "s")
    sums.write_bytes(old)
    assert damage_in(tmp_path / "s") == ["sums/c/0/0/0/0/0 is from another moment than its seal"]


@contextlib.contextmanager
def disk_full_after(writes):
    """Within the block, refuse every write or deletion after so many."""
    count = itertools.count()

    def failing(method):
        def call(*arguments):
            if next(count) >= writes:
                raise OSError(errno.ENOSPC, "No space left on device")
            method(*arguments)

        return call

    with (
        mock.patch("os.replace", failing(os.replace)),
        mock.patch("simstudy.store.backends.folder.remove", failing(remove)),
    ):
        yield


def cut_short(writes, *arguments, **options):
    """Run until the disk refuses a write or a deletion. False if the run ended before."""
    with disk_full_after(writes):
        try:
            run(*arguments, **options)
        except RunError as error:
            assert "Free some space" in str(error)
            return True
    return False


def scoring(data):
    return Estimate(scores={"first": data[:, 0]})


ONE_CELL = {"factors": {"n": [3]}, "samples": 100}
CHANGES = {
    "creation": {},
    "growth": {"samples": 150, "estimators": {"new": mean, "a": fussy}},
    "forgetting": {"estimators": {"a": mean}},
    "emptying": {"seed": 2},
    "discarding": {},
    "widening": {
        "samples": 600,
        "estimators": {"a": fussy, "b": scoring},
        "measures": {"m": lambda estimate: estimate},
    },
}


@pytest.mark.parametrize("step", CHANGES)
@pytest.mark.slow
def test_a_run_cut_short_at_any_write_resumes_to_the_same_bits(tmp_path, monkeypatch, step):
    """After a cut in the middle of recomputing, the user may also go back to the old study."""
    monkeypatch.setattr(manifest, "_CHUNK_BYTES", 1_000)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)  # Power cuts have tests of their own.
    old = study(**ONE_CELL, estimators={"a": fussy})
    new = old.replace(**CHANGES[step])
    run(old, tmp_path / "old")
    run(new, tmp_path / "new")
    start = tmp_path / "start"
    start.mkdir() if step == "creation" else shutil.copytree(tmp_path / "old", start)
    if step == "discarding":
        flip(start / "estimate/c/0/0/0/0", random.Random(1))
    recompute = step in ("forgetting", "emptying")
    for writes in itertools.count():
        store = shutil.copytree(start, tmp_path / str(writes))
        if not cut_short(writes, new, store, recompute):
            break
        goal = "old" if recompute and writes % 2 else "new"
        run({"old": old, "new": new}[goal], store, recompute)
        assert not damage_in(store), writes
        assert_same_bits(store, tmp_path / goal)
    assert writes > 10
