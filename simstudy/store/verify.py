"""Checking every file of a store for flipped bits, truncation and loss, and that they belong together."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.store import format2, layout
from simstudy.store.chunks import COUNT, DamageError
from simstudy.store.layout import Tile
from simstudy.store.manifest import Manifest
from simstudy.store.reader import Store, read_document, read_latest, samples_done
from simstudy.store.status import State


@dataclass(frozen=True)
class Verification:
    """What `verify` found, in the form that a repair needs."""

    state: State
    """The results that are done and undamaged. Its `damage` lists all that was found wrong."""
    lost: list[Tile]
    """The tiles that must be computed again."""
    miscounted: list[Tile]
    """The tiles whose count or seal must be written again, although their sums may be sound."""
    metadata_sound: bool
    """Whether all metadata match the manifest. They need not while a new manifest is being written."""


def verify(store: Store) -> Verification:
    """Read every file of a store, and report the damage. Nothing is changed, and a run may be going on."""
    return read_latest(store, _verify)


def _verify(store: Store) -> Verification:
    state, faults = State.empty(store.manifest), dict(_metadata_faults(store))
    findings = Verification(state, [], [], metadata_sound=not faults)
    for tile, region in store.tiles():
        try:
            counted = _count(store, tile, findings)
            steady = store.at_one_commit(tile)
            state.record(steady, tile, region, _checked_sums(steady, tile, counted, findings))
        except DamageError as error:
            state.damage.append(error.finding)
            findings.lost.append(tile)
    awaited = _of_next_manifest(store, state) if faults else set()
    state.damage[:0] = [finding for name, finding in faults.items() if name not in awaited]
    return findings


def _count(store: Store, tile: Tile, findings: Verification) -> np.ndarray:
    """Read a tile's count of samples. If it is damaged, note that and return 0."""
    try:
        return store.read(COUNT, tile, required=store.has("sums", tile))
    except DamageError as error:
        findings.state.damage.append(error.finding)
        findings.miscounted.append(tile)
        return np.array(0)


def _checked_sums(store: Store, tile: Tile, counted: np.ndarray, findings: Verification) -> np.ndarray:
    """Return a tile's sums, after checking them against their count and reading every kept replicate."""
    sums = store.read("sums", tile)
    done = samples_done(sums)
    # A run that erases results lowers their count first, and may have done so since it was read.
    if (done < counted).any() and (done < np.minimum(counted, store.read(COUNT, tile))).any():
        problem = "is older than its count" if store.has("sums", tile) else "is missing"
        raise DamageError(store.location, store.key("sums", tile), problem)
    if (done > counted).any() or not store.is_settled(tile):  # A commit is under way, or was cut short.
        findings.miscounted.append(tile)
    due = {(name, chunk) for name in store.kept.values() for chunk in store.sample_chunks(int(done.max()))}
    if store.is_sealed:
        for name, chunk in sorted(due):
            store.read(name, tile, chunk, required=True)
    else:
        format2.check_replicates(store, tile, sums)
    for name, chunk in store.chunks(tile):
        if name in store.kept.values() and (name, chunk) not in due:
            store.read(name, tile, chunk)
    return sums


def _metadata_faults(store: Store) -> Iterator[tuple[str, str]]:
    """Yield the name of each metadata file, coordinate and attachment that is wrong, and a description."""
    if read_document(store.location, layout.SPARE) != store.manifest.to_attributes():
        yield layout.SPARE, f"{layout.SPARE} is missing, damaged or out of date"
    for key, expected in layout.documents(store.manifest).items():
        if not _agrees(read_document(store.location, key), expected):
            yield key, f"{key} is missing, damaged or out of date"
    for name, (_, values) in layout.coordinates(store.manifest).items():
        try:
            if store.read_whole(store.arrays[name]).tolist() != values.tolist():
                yield name, f"the labels of {name} are out of date"
        except DamageError as error:
            yield name, error.finding
    for name, entry in store.manifest.attachments.items():
        try:
            store.attachment(name)
        except DamageError as error:
            yield entry["path"], error.finding


def _of_next_manifest(store: Store, state: State) -> set[str]:
    """Name the faults that come only from a new manifest being half written, and that mislabel no result.

    The spare copy is written first, so it says what the other files are about to be.
    """
    location, old = store.location, store.manifest
    new = Manifest.from_attributes(read_document(location, layout.SPARE))
    if new is None:
        return set()
    is_empty = not (state.done.any() or state.damage)
    if is_empty and not location.exists(layout.ROOT):  # The store is being created.
        attached = (entry["path"] for entry in old.attachments.values())
        return {*layout.documents(old), *layout.coordinates(old), *attached}
    if new.to_attributes() == old.to_attributes():
        return set()
    wrong = dict(_metadata_faults(Store(location, new)))
    awaited = {layout.SPARE} | (layout.documents(new).keys() - wrong.keys() - {layout.ROOT})
    for name in layout.coordinates(new).keys() - wrong.keys() - set(new.moving):
        if is_empty or name in new.groups or _begins_with(new, old, name):
            awaited.add(name)
    return awaited


def _begins_with(new: Manifest, old: Manifest, dimension: str) -> bool:
    """Return whether the labels of a dimension in `new` are those in `old`, and perhaps more."""
    before = old.labels.get(dimension)
    return before is not None and new.labels[dimension][: len(before)] == before


def _agrees(found: Any, expected: Any) -> bool:
    """Compare two JSON documents, ignoring empty fields, which only some versions of Zarr write."""
    if isinstance(found, dict) and isinstance(expected, dict):
        return all(_agrees(found.get(key), expected.get(key)) for key in found.keys() | expected.keys())
    return found == expected or (found in (None, [], {}) and expected in (None, [], {}))
