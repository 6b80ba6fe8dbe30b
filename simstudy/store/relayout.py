"""Writing a store's metadata, and changing the layout of its arrays, in an order that a kill cannot spoil.

Readers see the old metadata until the root file, which is written last, changes.

The layout changes when a store gains statistics or variables, gets other chunks, or moves to a newer format.
The new chunks are first written to a separate folder. A manifest that points there commits the change, and
only then do they replace the old chunks. So at every step there is one whole copy, and a manifest that
describes it.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from simstudy.fingerprint.hashes import fingerprint
from simstudy.store import format1, layout
from simstudy.store.backends import Location
from simstudy.store.layout import ASIDE, Tile
from simstudy.store.manifest import Manifest
from simstudy.store.reader import DamageError, Store, samples_done
from simstudy.study.study import Attachment

ATTACHMENTS = "attachments"


def publish(location: Location, manifest: Manifest, tables: Mapping[str, Attachment]) -> Store:
    """Write all the metadata and labels, and those of the attached `tables` that the store lacks."""
    held = {n: entry for n, entry in manifest.attachments.items() if _is_sound(location, manifest, n)}
    entries = {name: _attachment_entry(table) for name, table in tables.items()}
    manifest = manifest.replace(attachments=entries | {n: e for n, e in held.items() if n not in entries})
    location.put(layout.SPARE, json.dumps(manifest.to_attributes()).encode())
    with location.together():
        for name, entry in entries.items():
            if held.get(name) != entry:
                _attach(location, entry, tables[name])
    return _write_metadata(location, manifest, None)


def republish(store: Store, manifest: Manifest) -> Store:
    """Write only the metadata that differ from those of `store`."""
    store.location.put(layout.SPARE, json.dumps(manifest.to_attributes()).encode())
    return _write_metadata(store.location, manifest, store.manifest)


def relayout(store: Store, **changes: Any) -> Store:
    """Rewrite a store with other values for some `LAYOUT` fields of its manifest. It must be undamaged."""
    old, manifest = store.manifest, store.manifest.replace(**changes)
    if manifest.layout == old.layout:
        return store
    begun = np.zeros(old.shape, bool)
    for tile, region in store.tiles():
        begun[region] = store.has("samples_done", tile)
    if not begun.any():
        return republish(store, manifest)
    target = Store(store.location, manifest)
    aside = Store(store.location, manifest.replace(moving=list(_arrays_to_move(store, target))))
    store.location.delete(ASIDE)
    with store.location.together():
        for tile, region in aside.tiles():
            if begun[region].any():
                _copy_tile(store, aside, tile, region)
    return settled(republish(store, aside.manifest))


def settled(store: Store) -> Store:
    """Finish any change of layout that is under way, by moving the new chunks into their places."""
    location, moving = store.location, store.manifest.moving
    if moving:
        for name in moving:
            location.delete(name)
            with location.together():
                for key in location.keys(f"{ASIDE}/{name}"):
                    location.put(key.removeprefix(f"{ASIDE}/"), location.get(key) or b"")
        store = republish(store, store.manifest.replace(moving=[]))
    if location.keys(ASIDE):
        location.delete(ASIDE)
    return store


def _write_metadata(location: Location, manifest: Manifest, old: Manifest | None) -> Store:
    """Write the labels and metadata files that differ from those of `old`, and then the root."""
    specs, labels = layout.specs(manifest), layout.coordinates(old) if old else {}
    before = layout.documents(old) if old else {}
    changed = {key: each for key, each in layout.documents(manifest).items() if before.get(key) != each}
    root = changed.pop(layout.ROOT, None)
    with location.together():
        for name, (_, values) in layout.coordinates(manifest).items():
            if name not in labels or labels[name][1].tolist() != values.tolist():
                layout.write_whole(location, name, specs[name], values)
        for key, document in changed.items():
            location.put(key, json.dumps(document).encode())
    if root:
        location.put(layout.ROOT, json.dumps(root).encode())
    return Store(location, manifest)


def _is_sound(location: Location, manifest: Manifest, attachment: str) -> bool:
    """Return whether an attachment is there and passes its checksums."""
    try:
        Store(location, manifest).attachment(attachment)
    except DamageError:
        return False
    return True


def _attachment_entry(table: Attachment) -> dict:
    """Return the manifest's entry for a table, whose path is the fingerprint of its content."""
    rows = len(next(iter(table.values())))
    return {"path": f"{ATTACHMENTS}/{fingerprint(dict(table))}", "columns": list(table), "rows": rows}


def _attach(location: Location, entry: Mapping, table: Attachment) -> None:
    spec = layout.attachment_spec(entry["rows"], len(table))
    location.put(f"{entry['path']}/{layout.ROOT}", json.dumps(layout.array_document(spec)).encode())
    layout.write_whole(location, entry["path"], spec, np.column_stack([*table.values()]))


def _arrays_to_move(old: Store, new: Store) -> Iterator[str]:
    """Yield the arrays that must be rewritten: new ones, and those with other chunks or statistics."""
    for name in new.result_arrays:
        reordered = name == "sums" and old.manifest.statistics != new.manifest.statistics
        if name not in old.result_arrays or reordered or old.arrays[name].chunks != new.arrays[name].chunks:
            yield name


def _copy_tile(old: Store, new: Store, tile: Tile, region: tuple[slice, ...]) -> None:
    """Write one tile of every array that is moving, in the new layout."""
    reach = int(np.max(old.arrays["samples_done"][region]))
    for name in new.manifest.moving:
        for chunk in new.sample_chunks(reach) if name in new.kept.values() else [0]:
            values = new.blank(name, tile, chunk)
            if name == "sums":
                _copy_sums(old.manifest, new.manifest, np.asarray(old.arrays[name][region]), values)
            elif name in old.result_arrays:
                values = np.asarray(old.arrays[name][new.selection(name, tile, chunk)])
            elif name == layout.INPUTS:
                done = samples_done(np.asarray(old.arrays["sums"][region]))
                unrecorded = dict.fromkeys(np.ndindex(done.shape), frozenset([layout.UNRECORDED]))
                values = layout.encode_inputs(unrecorded, done)
            new.write(name, tile, values, chunk)


def _copy_sums(old: Manifest, new: Manifest, sums: np.ndarray, into: np.ndarray) -> None:
    """Copy each statistic to its row in the new layout. Statistics and parts that are new stay 0."""
    rows = [new.statistics.index(name) for name in old.statistics]
    into[..., : sums.shape[-3], rows, :] = sums
    if old.format == 1:
        format1.fill_offered(old, new, sums, into)
