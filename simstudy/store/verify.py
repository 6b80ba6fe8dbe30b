"""Checking every file of a store for flipped bits, truncation and loss."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.store import layout
from simstudy.store.layout import Tile
from simstudy.store.reader import DamageError, Store, read_document, samples_done
from simstudy.store.status import State


@dataclass(frozen=True)
class Verification:
    """What `verify` found, in the form that a repair needs."""

    state: State
    """The results that are done and undamaged. Its `damage` lists all that was found wrong."""
    lost: list[Tile]
    """The tiles that must be computed again."""
    miscounted: list[Tile]
    """The tiles whose `samples_done` must be written again, although their sums may be sound."""
    metadata_sound: bool


def verify(store: Store) -> Verification:
    """Read every file of a store, and report the damage. Nothing is changed."""
    state = State.empty(store.manifest)
    state.damage.extend(_metadata_damage(store))
    findings = Verification(state, [], [], metadata_sound=not state.damage)
    for tile, region in store.tiles():
        try:
            state.record(store, tile, region, _checked_sums(store, tile, findings))
        except DamageError as error:
            state.damage.append(error.finding)
            findings.lost.append(tile)
    return findings


def _checked_sums(store: Store, tile: Tile, findings: Verification) -> np.ndarray:
    """Return a tile's sums, after checking that every kept replicate which they count is there.

    The sums are in turn checked against `samples_done`, which shows if they are missing or out of date.
    """
    begun = store.has("sums", tile) or store.has("causes", tile)
    try:
        counted = store.read("samples_done", tile, required=begun)
    except DamageError as error:
        findings.state.damage.append(error.finding)
        findings.miscounted.append(tile)
        counted = np.array(0)
    sums = store.read("sums", tile, required=bool(counted.any()))
    done = samples_done(sums)
    if (done < counted).any():
        raise DamageError(store.location, store.key("sums", tile), "is older than its count")
    if (done > counted).any():  # the run was killed between writing the sums and their count
        findings.miscounted.append(tile)
    for name in store.kept.values():
        for chunk in itertools.count():
            if chunk not in store.sample_chunks(int(done.max())) and not store.has(name, tile, chunk):
                break
            store.read(name, tile, chunk, required=True)
    return sums


def _metadata_damage(store: Store) -> Iterator[str]:
    """Describe each metadata file, coordinate and attachment that does not match the manifest."""
    if read_document(store.location, layout.SPARE) != store.manifest.to_attributes():
        yield f"{layout.SPARE} is missing, damaged or out of date"
    for key, expected in layout.documents(store.manifest).items():
        if not _agrees(read_document(store.location, key), expected):
            yield f"{key} is missing, damaged or out of date"
    for name, (_, values) in layout.coordinates(store.manifest).items():
        try:
            if store.read_whole(store.arrays[name]).tolist() != values.tolist():
                yield f"the labels of {name} are out of date"
        except DamageError as error:
            yield error.finding
    for name in store.manifest.attachments:
        try:
            store.attachment(name)
        except DamageError as error:
            yield error.finding


def _agrees(found: Any, expected: Any) -> bool:
    """Compare two JSON documents, ignoring empty fields, which only some versions of Zarr write."""
    if isinstance(found, dict) and isinstance(expected, dict):
        return all(_agrees(found.get(key), expected.get(key)) for key in found.keys() | expected.keys())
    return found == expected or (found in (None, [], {}) and expected in (None, [], {}))
