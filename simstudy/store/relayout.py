"""Writing a store's metadata. Readers see the old layout until the root, written last, changes.

Giving a store's arrays another layout: more statistics or variables, other chunks, or a newer format.

The new chunks are written aside, a manifest that points to them commits the change, and only then do they
replace the old ones. So a kill at any step leaves one whole copy, and a manifest that describes it.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from simstudy.fingerprint.hashes import fingerprint
from simstudy.store import layout
from simstudy.store.backends.files import Location
from simstudy.store.layout import ASIDE, RECORDS, Tile
from simstudy.store.manifest import Manifest
from simstudy.store.reader import DamageError, Store
from simstudy.study.measures import Score
from simstudy.study.study import Attachment

ATTACHMENTS = "attachments"


def publish(location: Location, manifest: Manifest, tables: Mapping[str, Attachment]) -> Store:
    """Write all the metadata, the labels, and those of the attached `tables` that are not there."""
    held = {n: entry for n, entry in manifest.attachments.items() if _is_sound(location, manifest, n)}
    entries = {name: _entry(table) for name, table in tables.items()}
    manifest = manifest.replace(attachments=entries | {n: e for n, e in held.items() if n not in entries})
    location.put(layout.SPARE, json.dumps(manifest.to_attributes()).encode())
    with location.together():
        for name, entry in entries.items():
            if held.get(name) != entry:
                _attach(location, entry, tables[name])
    return _describe(location, manifest, None)


def republish(store: Store, manifest: Manifest) -> Store:
    """Write only the metadata that differ from those of `store`."""
    store.location.put(layout.SPARE, json.dumps(manifest.to_attributes()).encode())
    return _describe(store.location, manifest, store.manifest)


def _describe(location: Location, manifest: Manifest, old: Manifest | None) -> Store:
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
    try:
        Store(location, manifest).attachment(attachment)
    except DamageError:
        return False
    return True


def _entry(table: Attachment) -> dict:
    rows = len(next(iter(table.values())))
    return {"path": f"{ATTACHMENTS}/{fingerprint(dict(table))}", "columns": list(table), "rows": rows}


def _attach(location: Location, entry: Mapping, table: Attachment) -> None:
    spec = layout.attachment_spec(entry["rows"], len(table))
    location.put(f"{entry['path']}/{layout.ROOT}", json.dumps(layout.array_document(spec)).encode())
    layout.write_whole(location, entry["path"], spec, np.column_stack([*table.values()]))


def relayout(store: Store, **changes: Any) -> Store:
    """The store, whose results must be sound, with some of the `LAYOUT` fields of its manifest changed."""
    old, manifest = store.manifest, store.manifest.replace(**changes)
    if manifest.layout == old.layout:
        return store
    begun = np.zeros(old.shape, bool)
    for tile, region in store.tiles():
        begun[region] = store.has("samples_done", tile)
    if not begun.any():
        return republish(store, manifest)
    target = Store(store.location, manifest)
    aside = Store(store.location, manifest.replace(moving=list(_differing(store, target))))
    store.location.delete(ASIDE)
    with store.location.together():
        for tile, region in aside.tiles():
            if begun[region].any():
                _copy(store, aside, tile, region)
    return settled(republish(store, aside.manifest))


def settled(store: Store) -> Store:
    """The store with its arrays in their places, if they still lie aside."""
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


def _differing(old: Store, new: Store) -> Iterator[str]:
    held = ["sums", "samples_done", "causes", *([RECORDS] * (RECORDS in old.arrays)), *old.kept.values()]
    for name in ("sums", "samples_done", "causes", RECORDS, *new.kept.values()):
        reordered = name == "sums" and old.manifest.statistics != new.manifest.statistics
        if name not in held or reordered or old.arrays[name].chunks != new.arrays[name].chunks:
            yield name


def _copy(old: Store, new: Store, tile: Tile, region: tuple[slice, ...]) -> None:
    reach = int(np.max(old.arrays["samples_done"][region]))
    for name in new.manifest.moving:
        for chunk in new.sample_chunks(reach) if name in new.kept.values() else [0]:
            values = new.blank(name, tile, chunk)
            if name == "sums":
                _widen(old, np.asarray(old.arrays[name][region]), new, values)
            elif name in old.arrays and (name in old.kept.values() or name not in new.kept.values()):
                values = np.asarray(old.arrays[name][new.selection(name, tile, chunk)])
            new.write(name, tile, values, chunk)


def _widen(old: Store, sums: np.ndarray, new: Store, into: np.ndarray) -> None:
    """In format 1 every replicate was offered to the study's own measures."""
    before, row, parts = old.manifest, new.manifest.statistics.index, slice(sums.shape[-3])
    into[..., parts, [row(name) for name in before.statistics], :] = sums
    for offered in (Score(name).rows[2] for name in before.own_measures if before.format == 1):
        if offered in new.manifest.statistics:
            into[..., parts, row(offered), :] = sums[..., 0, :] * before.responses_per_sample
