"""Power cuts, on a model of a disk that promises only what has been synced."""

import os
import random
import shutil

import numpy as np
import pytest

from simstudy.store import manifest
from simstudy.store.reader import open_store
from simstudy.store.verify import verify
from tests.runner.studies import assert_same_bits, files, fussy, run, study
from tests.store.test_damage import CHANGES, ONE_CELL, damage_in

pytestmark = pytest.mark.skipif(os.name == "nt", reason="folders cannot be synced")


class Disk:
    """By inode, a file is its bytes and a folder is its names with their inodes."""

    def __init__(self, root):
        self._root, self._rng, self._pinned = root, random.Random(1), {}
        self._synced = self._live()
        self.cuts = []

    def fsync(self, descriptor):
        live, inode = self._live(), os.fstat(descriptor).st_ino
        self.cuts.append(self.left(live, lambda: self._rng.random() < 0.5))
        if inode in live:
            self._synced[inode] = live[inode]

    def left(self, live=None, is_lucky=lambda: False):
        """The files after a cut. Changes of names that were not synced last by luck, and such bytes never."""

        def walk(path, inode):
            if not self._pinned[inode][1]:
                yield path, self._synced.get(inode, b"")
                return
            old, new = self._synced.get(inode, {}), (live or {}).get(inode, {})
            for name in sorted(old | new):
                if child := (new if is_lucky() else old).get(name):
                    yield from walk((*path, name), child)

        return {"/".join(path): content for path, content in walk((), self._root.stat().st_ino)}

    def close(self):
        for descriptor, _ in self._pinned.values():
            os.close(descriptor)

    def _live(self):
        inodes = {path: path.stat().st_ino for path in (self._root, *self._root.rglob("*"))}
        for path, inode in inodes.items():
            if inode not in self._pinned:  # or its number would be used again
                self._pinned[inode] = os.open(path, os.O_RDONLY), path.is_dir()
        return {
            inode: {each.name: inodes[each] for each in path.iterdir()}
            if path.is_dir()
            else path.read_bytes()
            for path, inode in inodes.items()
        }


def restored(cut, folder):
    for name, content in cut.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder / "s"


def lasting(cut):
    return {name: content for name, content in cut.items() if not name.endswith((".partial", ".lock"))}


def assert_claims_only_what_it_has(store, references):
    """Under the new fingerprint, which comes with an erasure, only the new replicates will do."""
    held = open_store(store)
    findings = verify(held)
    assert not findings.lost, findings.state.damage
    if done := findings.state.done[0, 0]:
        reference = open_store(references[held.manifest.erasures])
        np.testing.assert_array_equal(*(each.arrays["estimate"][0, 0, :done] for each in (held, reference)))
    return done


@pytest.mark.parametrize(
    "step",
    ["forgetting", *(pytest.param(s, marks=pytest.mark.slow) for s in ("creation", "growth", "widening"))],
)
def test_a_power_cut_at_any_sync_loses_nothing_committed_and_mixes_nothing_in(tmp_path, monkeypatch, step):
    monkeypatch.setattr(manifest, "_CHUNK_BYTES", 1_000)
    old = study(**ONE_CELL, estimators={"a": fussy})
    new, recompute = old.replace(**CHANGES[step]), step == "forgetting"
    run(old, tmp_path / "old")
    run(new, tmp_path / "new")
    (root := tmp_path / "disk").mkdir()
    if step != "creation":
        shutil.copytree(tmp_path / "old", root / "s")
    disk = Disk(root)
    monkeypatch.setattr("simstudy.store.backends.folder._F_BARRIERFSYNC", -1)
    monkeypatch.setattr("simstudy.store.backends.folder._SYNCS_AT_ONCE", 1)
    monkeypatch.setattr(os, "fsync", disk.fsync)
    run(new, root / "s", recompute)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    disk.close()
    assert lasting(disk.left()) == lasting(files(root))
    cuts = list({frozenset(lasting(cut).items()): cut for cut in disk.cuts}.values())
    assert len(cuts) > 10
    for number, cut in enumerate(cuts):
        store = restored(cut, tmp_path / str(number))
        if step != "creation" or "s/simstudy.json" in cut:
            references = (tmp_path / "old", root / "s") if recompute else (root / "s",)
            done = assert_claims_only_what_it_has(store, references)
            assert done >= old.samples or step in ("creation", "forgetting")
        if number % (len(cuts) // 8) == 0:
            run(new, store, recompute)
            assert not damage_in(store)
            assert_same_bits(store, tmp_path / "new")
