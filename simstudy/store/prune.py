"""Removing from a store what its latest study does not ask for.

A prune is a change of layout in which every array moves, so it is as safe under a kill as any other.
"""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from simstudy.engine.sums import parts_for
from simstudy.errors import RunError, counted
from simstudy.store import format1, layout
from simstudy.store.manifest import FORMAT, Manifest, in_order, with_chunk_sizes
from simstudy.store.reader import Store, open_store
from simstudy.store.relayout import rewrite, settled, sweep_attachments
from simstudy.store.status import State, read_state
from simstudy.store.verify import verify
from simstudy.store.writer import recount, write_inputs
from simstudy.study.labels import label_key, tidy
from simstudy.study.measures import RETURNED, Score


def prune_store(path: str | os.PathLike[str]) -> tuple[list[str], State]:
    """Prune a store. Return a description of each thing that was removed, and the state of what is left."""
    location = open_store(path).location  # before the lock file, so that a refusal leaves nothing behind
    with location.locked():
        store = settled(open_store(location))
        findings = verify(store)
        state = findings.state
        if state.damage:
            raise RunError(
                f"{location} is damaged: {state.damage[0]}. Nothing was removed. Run the study again to "
                "repair the store, and then prune it."
            )
        location.tidy()
        manifest = _pruned_manifest(state, *_in_use(store, state))
        if removed := list(_differences(state, manifest)):
            for tile in findings.miscounted:
                recount(store, tile)
            store = _rewritten(store, state, manifest)
            state = read_state(store)
        sweep_attachments(store)
        if not manifest.own_measures:
            _drop_inputs_of_measures(store, state)
    return removed, state


def _rewritten(store: Store, state: State, manifest: Manifest) -> Store:
    """Write the latest study's results anew under the pruned manifest."""
    old, manifest = store.manifest, with_chunk_sizes(manifest)
    moving = list(dict.fromkeys([*store.specs, *layout.specs(manifest)]))
    sources = [np.array(positions) for positions in old.asked.values()]
    return rewrite(store, manifest, moving, sources, erased=~state.asked[old.in_study])


def _drop_inputs_of_measures(store: Store, state: State) -> None:
    """Remove the record of the files and variables that measures have read."""
    if not any(each.reader == "measure" for inputs in set(state.inputs.values()) for each in inputs):
        return
    for tile, region in store.tiles():
        if (done := state.done[region]).any():
            recorded = store.inputs(tile, done).items()
            others = {at: frozenset(e for e in inputs if e.reader != "measure") for at, inputs in recorded}
            write_inputs(store, tile, others, done)


def _pruned_manifest(state: State, statistics: list[str], variables: list[str]) -> Manifest:
    """Return the manifest with only the labels, parts and attachments that the latest study asks for."""
    old = state.manifest
    labels = {name: [old.labels[name][i] for i in positions] for name, positions in old.asked.items()}
    keys = {name: set(map(label_key, values)) for name, values in labels.items()}
    keys["measure"] = set(old.own_measures)
    dropped = {(place, key) for place, key in _parts(old) if key not in keys[place]}
    rule = old.stopping_rule
    reached = int(state.done.max(where=state.asked, initial=0))
    longest = max(rule.max_samples if rule else old.samples, reached)
    return old.replace(
        labels=labels,
        asked={name: list(range(len(values))) for name, values in labels.items()},
        null=old.null and _null_of_study(old),
        groups={
            name: (dimension, {key: group for key, group in groups.items() if key in keys[dimension]})
            for name, (dimension, groups) in old.groups.items()
        },
        parts={
            place: {key: record for key, record in records.items() if (place, key) not in dropped}
            for place, records in old.parts.items()
        },
        accepted=[c for c in old.accepted if c["part"] not in {f"{place} {key!r}" for place, key in dropped}],
        sequential=format1.old_streams_left(old, [key for place, key in dropped if place == "estimator"]),
        attachments={n: entry for n, entry in old.attachments.items() if _is_asked(n, entry, keys, dropped)},
        erasures=old.erasures + 1,
        longest=longest,
        capacity=min(old.capacity, longest),
        statistics=statistics,
        variables=variables,
        runs=list(parts_for(longest)),
        format=FORMAT,
    )


def _parts(manifest: Manifest) -> Iterator[tuple[str, str]]:
    """Yield the place and the key of each label and measure that a store knows."""
    for place in (*manifest.dimensions, "measure"):
        yield from ((place, key) for key in manifest.definitions(place))


def _null_of_study(manifest: Manifest) -> str:
    """Return `Manifest.null` for the latest study's grid alone."""
    marks = np.array(list(manifest.null or "")).reshape(manifest.shape[:-1])
    return "".join(marks[np.ix_(*(manifest.asked[factor] for factor in manifest.factors))].ravel())


def _is_asked(
    name: str, entry: dict[str, Any], keys: dict[str, set[str]], dropped: set[tuple[str, str]]
) -> bool:
    """Return whether the latest study gives an attachment.

    Formats 1 and 2 did not record that. There, one goes only if it is named KIND/LABEL after a dropped level.
    """
    if "asked" in entry:
        return entry["asked"]
    label = name.partition("/")[2]
    factors = keys.keys() - {"estimator", "measure"}
    was_dropped = any((factor, label) in dropped for factor in factors)
    return not was_dropped or any(label in keys[factor] for factor in factors)


def _in_use(store: Store, state: State) -> tuple[list[str], list[str]]:
    """Return the statistics and the kept variables that a store of only the latest study's results has."""
    manifest = store.manifest
    scores: set[str] = set()
    variables: set[str] = set()
    for tile, region in store.tiles():
        if not (asked := state.asked[region] & (state.done[region] > 0)).any():
            continue
        sums = store.by_group(store.read("sums", tile)[asked])
        returned = (Score(RETURNED + name).rows[:2] for name in manifest.catalogue.returned)
        scores.update(row for rows in returned if sums[rows[0]].any() for row in rows)
        chunks = store.sample_chunks(int(state.done[region].max()))
        for variable, name in store.kept.items():
            values = (store.read(name, tile, chunk)[asked] for chunk in chunks)
            if variable not in variables and any(not np.isnan(each).all() for each in values):
                variables.add(variable)
    return in_order([*manifest.catalogue.statistics, *scores]), sorted(variables)


def _differences(state: State, pruned: Manifest) -> Iterator[str]:
    """Describe what a store holds that the `pruned` manifest has no place for."""
    old, kept = state.manifest, set(_parts(pruned))
    for dimension, labels in old.labels.items():
        yield from (
            f"{dimension} {tidy(label)}" for label in labels if (dimension, label_key(label)) not in kept
        )
    measures = dict.fromkeys(key for place, key in _parts(old) if place == "measure")
    yield from (f"measure {name}" for name in measures if name not in old.own_measures)
    yield from _unused_figures(state, pruned)
    has_content = state.done > 0
    for result in state.logs:
        has_content[result] = True
    if excluded := old.by_column(has_content)[~old.included].any(axis=-1).sum():
        yield counted(excluded, "excluded cell")
    yield from (f"attachment {name}" for name in old.attachments if name not in pruned.attachments)
    yield from (f"the accepted change of {c['part']}" for c in old.accepted if c not in pruned.accepted)


def _unused_figures(state: State, pruned: Manifest) -> Iterator[str]:
    """Describe the scores and variables that only estimators which were dropped or recomputed gave."""
    old = state.manifest
    if old.format == 1 or not (old.erasures or state.done[~state.asked].any()):
        return  # Format 1 lists every variable, and a score that is always NaN is no leftover.
    yield from (f"score {name}" for name in old.catalogue.returned if name not in pruned.catalogue.returned)
    for variable in old.variables:
        if variable not in pruned.variables and not variable.startswith(RETURNED):
            yield f"the kept replicates' {layout.array_of(variable)}"
