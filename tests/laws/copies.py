"""The law Copies: a copy made at any moment gives the figures of one commit, or its damage is named.

Tiles are committed one by one, so each result of a copy may come from another commit. But all that the copy
says of a result must have been so at one moment, and under the very manifest that the copy has.
"""

import contextlib
import json
import os
import random
import tempfile
from pathlib import Path
from unittest import mock

from simstudy import InputError, Results, RunError
from simstudy.store.backends import folder
from simstudy.store.reader import open_store
from simstudy.store.verify import verify
from simstudy.study.labels import tidy

_MAKE_A_COMMIT = ("sums", "causes", "zarr.json")
"""The files and folders whose change may give a store other figures."""


@contextlib.contextmanager
def copying(store: Path, copy: Path, seed: int):
    """Copy a store a few files at a time, between the writes that this process makes to it within the block.

    Like `cp -r`, it goes through the names once, and misses a file that appears behind it. What is left is
    copied when the block ends. It yields a list that gets the store's files at each commit.
    """
    rng, seen = random.Random(seed), [files_of(store)]
    rank = rng.choice(
        [
            str,
            lambda name: [-ord(letter) for letter in name],
            lambda name: random.Random(f"{seed}{name}").random(),
        ]
    )
    wait, chance, most = rng.randrange(15), rng.choice([0.05, 0.2, 0.6]), rng.choice([3, 10, 30])
    last, is_over = None, False

    def copy_next(count):
        nonlocal last, is_over
        left = sorted((name for name in _names(store) if last is None or rank(name) > last), key=rank)
        for name in left[:count]:
            with contextlib.suppress(FileExistsError, NotADirectoryError, IsADirectoryError):
                write_files(copy, {name: (store / name).read_bytes()})
            last = rank(name)
        is_over = last is not None and len(left) <= count

    def after_write(name):
        nonlocal wait
        if name.split("/")[0] in _MAKE_A_COMMIT:
            seen.append(files_of(store))
        wait -= 1
        if wait < 0 and not is_over and rng.random() < chance:
            copy_next(rng.randint(1, most))

    try:
        with watching(store, after_write):
            yield seen
    finally:
        if not is_over:
            copy_next(10**9)


def check(copy: Path, seen) -> list[str]:
    """Assert the law on a copy that `copying` made, and return the damage that `verify` names in it."""
    if not any((copy / name).exists() for name in ("zarr.json", "simstudy.json")):
        with contextlib.suppress(InputError):
            open_store(copy)
            raise AssertionError("a copy without a manifest was opened")
        return ["there is no manifest"]
    damage = verify(open_store(copy)).state.damage
    try:
        results = Results(copy)
        found = figures(results)
    except RunError:
        assert damage, "the copy cannot be read, and verify finds no damage"
        return damage
    assert damage or not results.state.damage
    assert_of_one_commit(found, _manifest(files_of(copy)), seen)
    return damage


def assert_of_one_commit(found, manifest, seen):
    """Assert that each result's figures are those of a commit in `seen`, with this manifest unless None."""
    for files in reversed(seen):
        if found and _manifest(files) and manifest in (None, _manifest(files)):
            with tempfile.TemporaryDirectory() as scratch, contextlib.suppress(RunError):
                write_files(Path(scratch), files)
                held = figures(Results(scratch))
                found = {labels: own for labels, own in found.items() if held.get(labels) != own}
    assert not found, f"the figures of {list(found)} are those of no commit"


def figures(results):
    """Return the measures, failures and kept replicates of each begun result, as text, by its labels."""
    frames = [results.to_frame(), results.failures()]
    if results.manifest.kept_responses and results.state.done.any():
        frames.append(results.replicates_frame())
    dimensions = results.manifest.dimensions
    begun = zip(dimensions, results.state.done.nonzero(), strict=True)
    labels = zip(*(results.manifest.coordinate(name)[at].tolist() for name, at in begun), strict=True)
    found = {_texts(each): [] for each in labels}
    for frame in frames:
        others = [name for name in frame.columns if name not in dimensions]
        for row in frame[[*dimensions, *others]].to_numpy(object).tolist():
            found.get(_texts(row[: len(dimensions)]), []).append(repr(row[len(dimensions) :]))
    return found


@contextlib.contextmanager
def watching(store, after_write):
    """Within the block, call `after_write` with the name of each of the store's files that changes."""

    def watched(function):
        def call(*paths):
            function(*paths)
            if Path(paths[-1]).is_relative_to(store.absolute()):
                after_write(Path(paths[-1]).relative_to(store.absolute()).as_posix())

        return call

    with (
        mock.patch("os.replace", watched(os.replace)),
        mock.patch.object(folder, "remove", watched(folder.remove)),
    ):
        yield


def files_of(store):
    return {name: (store / name).read_bytes() for name in _names(store)}


def write_files(store, files):
    for name, content in files.items():
        (store / name).parent.mkdir(parents=True, exist_ok=True)
        (store / name).write_bytes(content)


def _texts(labels):
    return tuple(str(tidy(label)) for label in labels)


def _names(store):
    """List a store's files, apart from the lock and the unfinished ones, whose names are random."""
    paths = (Path(parent, name) for parent, _, names in os.walk(store) for name in names)
    return [p.relative_to(store).as_posix() for p in paths if not p.name.endswith((".partial", ".lock"))]


def _manifest(files):
    """Return the manifest in a store's files, without the arrays that are moving. None if there is none."""
    if "zarr.json" in files:
        attributes = json.loads(files["zarr.json"])["attributes"]
    elif "simstudy.json" in files:
        attributes = json.loads(files["simstudy.json"])
    else:
        return None
    return json.loads(attributes["manifest"]) | {"moving": []}
