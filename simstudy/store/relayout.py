"""Writing a store's metadata, and changing the layout of its arrays, in an order that a kill cannot spoil.

Readers see the old metadata until the root file, which is written last, changes.

The layout changes when a store gains statistics or variables, gets other chunks, or moves to a newer format.
Pruning it, and emptying it for a changed study, go the same way.
The new chunks are first written to a separate folder. A manifest that points there commits the change, and
only then do they replace the old chunks. So at every step there is one whole copy, and a manifest that
describes it.
"""

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from simstudy.fingerprint.hashes import fingerprint
from simstudy.store import format1, layout
from simstudy.store.backends import Location
from simstudy.store.chunks import COUNT, DamageError
from simstudy.store.layout import ASIDE, ATTACHMENTS, SEALS, Tile
from simstudy.store.manifest import Manifest
from simstudy.store.reader import Store, read_manifest
from simstudy.store.seal import Seal, checksum_of, chunk_name, split_name
from simstudy.study.study import Attachment


def publish(location: Location, manifest: Manifest, tables: Mapping[str, Attachment]) -> Store:
    """Write all the metadata and labels, and those of the attached `tables` that the store lacks."""
    held = {n: entry for n, entry in manifest.attachments.items() if _is_sound(location, manifest, n)}
    entries = {name: _attachment_entry(table) for name, table in tables.items()}
    earlier = {name: entry | {"asked": False} for name, entry in held.items() if name not in entries}
    manifest = _announced(location, read_manifest(location), manifest.replace(attachments=entries | earlier))
    with location.together():
        for name, entry in entries.items():
            if held.get(name, {}).get("path") != entry["path"]:
                _attach(location, entry, tables[name])
    return _write_metadata(location, manifest, None)


def republish(store: Store, manifest: Manifest) -> Store:
    """Write only the metadata that differ from those of `store`."""
    manifest = _announced(store.location, store.manifest, manifest)
    return _write_metadata(store.location, manifest, store.manifest)


def start_afresh(store: Store, manifest: Manifest, tables: Mapping[str, Attachment]) -> Store:
    """Discard all that a store holds, and give it a new manifest. For a reader, both happen at once."""
    location, manifest = store.location, manifest.replace(erasures=store.manifest.erasures + 1)
    moving = list(dict.fromkeys([*store.specs, *layout.specs(manifest), SEALS]))
    entries = {name: _attachment_entry(table) for name, table in tables.items()}
    aside = Store(location, manifest.replace(moving=moving, attachments=entries).with_edition())
    location.delete(ASIDE)
    aside.write_seals({tile: Seal([aside.manifest.edition]) for tile, _ in aside.tiles()})
    store = settled(publish(location, aside.manifest, tables))
    sweep_attachments(store)
    return store


def relayout(store: Store, **changes: Any) -> Store:
    """Rewrite a store with other values for some `LAYOUT` fields of its manifest. It must be undamaged."""
    old, manifest = store.manifest, store.manifest.replace(**changes)
    if manifest.layout == old.layout:
        return store
    if not any(store.has(COUNT, tile) for tile, _ in store.tiles()):
        return republish(store, manifest)
    moving = list(_arrays_to_move(store, Store(store.location, manifest)))
    return rewrite(store, manifest, moving, [np.arange(n) for n in old.shape], np.zeros(old.shape, bool))


def rewrite(
    store: Store, manifest: Manifest, moving: list[str], sources: Sequence[np.ndarray], erased: np.ndarray
) -> Store:
    """Give a store another manifest, and write the arrays named in `moving` anew for it.

    `sources` has, for each dimension, the old position of each new label. `erased` marks those of the new
    manifest's results that are to be left empty.
    """
    location = store.location
    aside = Store(location, manifest.replace(moving=[*moving, SEALS]).with_edition())
    location.delete(ASIDE)
    with location.together():
        seals = {}
        for tile, region in aside.tiles():
            positions = [source[part] for source, part in zip(sources, region, strict=True)]
            seals[tile] = _copy_tile(store, aside, tile, positions, erased[region])
        aside.write_seals(seals)
    return settled(republish(store, aside.manifest))


def settled(store: Store) -> Store:
    """Finish any change of layout that is under way, by moving the new chunks into their places."""
    location, moving = store.location, store.manifest.moving
    if moving:
        for name in moving:
            location.delete(name)
            with location.together():
                for key, content in _seals_aside(store) if name == SEALS else _files_aside(location, name):
                    location.put(key.removeprefix(f"{ASIDE}/"), content)
        store = republish(store, store.manifest.replace(moving=[]))
    if location.keys(ASIDE):
        location.delete(ASIDE)
    return store


def sweep_attachments(store: Store) -> None:
    """Delete the files of attachments that the manifest does not name."""
    folders = {"/".join(key.split("/")[:2]) for key in store.location.keys(ATTACHMENTS)}
    for folder in sorted(folders - {entry["path"] for entry in store.manifest.attachments.values()}):
        store.location.delete(folder)


def _files_aside(location: Location, name: str) -> Iterator[tuple[str, bytes]]:
    return ((key, location.get(key) or b"") for key in location.keys(f"{ASIDE}/{name}"))


def _seals_aside(store: Store) -> Iterator[tuple[str, bytes]]:
    """Yield the seals of the tiles that are begun. One that is lost gives an empty file, and so stays damage.

    During a move every tile has a seal, or a copy that lacks the folder `ASIDE` would look like a new store.
    """
    not_begun = Seal([store.manifest.edition]).to_bytes()
    for tile, _ in store.tiles():
        key = store.key(SEALS, tile)
        if (content := store.location.get(key)) != not_begun:
            yield key, content or b""


def _announced(location: Location, old: Manifest | None, manifest: Manifest) -> Manifest:
    """Prepare a store for a new manifest: let the seals allow its edition, and write its spare copy."""
    manifest = manifest.with_edition()
    if old and old.edition not in ("", manifest.edition) and SEALS not in manifest.moving:
        store, seals = Store(location, old), {}
        for tile, _ in store.tiles():
            with contextlib.suppress(DamageError):
                if (seal := store.seal(tile)).editions:
                    seals[tile] = seal.replace(editions=[old.edition, manifest.edition])
        store.write_seals(seals)
    location.put(layout.SPARE, json.dumps(manifest.to_attributes()).encode())
    return manifest


def _write_metadata(location: Location, manifest: Manifest, old: Manifest | None) -> Store:
    """Write the labels and metadata files that differ from those of `old`, and then the root."""
    store, labels = Store(location, manifest), layout.coordinates(old) if old else {}
    before = layout.documents(old) if old else {}
    changed = {key: each for key, each in layout.documents(manifest).items() if before.get(key) != each}
    root = changed.pop(layout.ROOT, None)
    with location.together():
        for name, (_, values) in layout.coordinates(manifest).items():
            if name in manifest.moving or name not in labels or labels[name][1].tolist() != values.tolist():
                layout.write_whole(location, store.path(name), store.specs[name], values)
        for key, document in changed.items():
            location.put(key, json.dumps(document).encode())
    if root:
        location.put(layout.ROOT, json.dumps(root).encode())
    return store


def _is_sound(location: Location, manifest: Manifest, attachment: str) -> bool:
    """Return whether an attachment is there and passes its checksums."""
    try:
        Store(location, manifest).attachment(attachment)
    except DamageError:
        return False
    return True


def _attachment_entry(table: Attachment) -> dict:
    """Return the manifest's entry for a table, whose path is the fingerprint of its content.

    "asked" says whether the latest study gives the table.
    """
    rows = len(next(iter(table.values())))
    path = f"{ATTACHMENTS}/{fingerprint(dict(table))}"
    return {"path": path, "columns": list(table), "rows": rows, "asked": True}


def _attach(location: Location, entry: Mapping, table: Attachment) -> None:
    spec = layout.attachment_spec(entry["rows"], len(table))
    location.put(f"{entry['path']}/{layout.ROOT}", json.dumps(layout.array_document(spec)).encode())
    layout.write_whole(location, entry["path"], spec, np.column_stack([*table.values()]))


def _arrays_to_move(old: Store, new: Store) -> Iterator[str]:
    """Yield the arrays that must be rewritten: new ones, and those with other chunks or statistics."""
    for name in new.result_arrays:
        reordered = name == "sums" and old.manifest.statistics != new.manifest.statistics
        if name not in old.result_arrays or reordered or old.specs[name].chunks != new.specs[name].chunks:
            yield name
    if (old.manifest.statistics, old.manifest.runs) != (new.manifest.statistics, new.manifest.runs):
        yield from ("statistic", "part")


def _copy_tile(old: Store, new: Store, tile: Tile, positions: list[np.ndarray], erased: np.ndarray) -> Seal:
    """Write one tile of every array that is moving, from the results at `positions`. Return its seal."""
    edition, moving = new.manifest.edition, new.manifest.moving
    sources = [old.settled_seal(each) for each in layout.tiles_holding(old.manifest, positions)]
    if erased.all() or not any(seal.chunks for seal in sources):
        return Seal([edition])
    # An array that stays where it is has the same tiles as before, so there is only one source.
    chunks = {name: value for name, value in sources[0].chunks.items() if split_name(name)[0] not in moving}
    done = np.where(erased, 0, old.gather(COUNT, positions))
    for name in [name for name in new.result_arrays if name in moving]:
        for chunk in new.sample_chunks(int(done.max())) if name in new.kept.values() else [0]:
            values = _copied_chunk(old, new, name, tile, chunk, positions)
            values[erased] = new.specs[name].fill
            content = new.encode(name, values)
            new.location.put(new.key(name, tile, chunk), content)
            if name != COUNT:
                chunks[chunk_name(name, chunk)] = checksum_of(content)
    seal = Seal([edition], sorted({origin for seal in sources for origin in seal.origins}), chunks)
    return seal if seal.origins else seal.with_new_origin()


def _copied_chunk(
    old: Store, new: Store, name: str, tile: Tile, chunk: int, positions: list[np.ndarray]
) -> np.ndarray:
    """Return the values of one chunk in the new layout."""
    values = new.blank(name, tile, chunk)
    if name == "sums":
        _copy_sums(old.manifest, new.manifest, old.gather(name, positions), values)
    elif name in old.kept.values():
        return old.gather(name, [*positions, chunk * new.manifest.sample_chunk + np.arange(values.shape[-2])])
    elif name in old.result_arrays:
        return old.gather(name, positions)
    elif name == layout.INPUTS:
        unrecorded = dict.fromkeys(np.ndindex(values.shape), frozenset([layout.UNRECORDED]))
        return layout.encode_inputs(unrecorded, old.gather(COUNT, positions))
    return values


def _copy_sums(old: Manifest, new: Manifest, sums: np.ndarray, into: np.ndarray) -> None:
    """Copy each statistic to its row in the new layout, if it has one. New statistics and parts stay 0."""
    shared = [name for name in old.statistics if name in new.statistics]
    before, after = ([manifest.statistics.index(name) for name in shared] for manifest in (old, new))
    into[..., : sums.shape[-3], after, :] = sums[..., : into.shape[-3], before, :]
    if old.format == 1:
        format1.fill_offered(old, new, sums, into)
