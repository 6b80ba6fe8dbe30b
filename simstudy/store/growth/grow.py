"""Making a store ready for a study: create it, or check, repair and grow it.

Whether a study may go into a store, and how it must be adapted to one that exists.
"""

import contextlib
import dataclasses
import logging
import math
import os
import re
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from simstudy.engine.failures import INTOLERABLE, merge_causes
from simstudy.errors import InputError, refuse
from simstudy.store import layout as causes
from simstudy.store.backends.files import LOCK, Location
from simstudy.store.backends.folder import locate
from simstudy.store.growth.changes import ChangeReview, Consent, judge, require_known, require_same_dimensions
from simstudy.store.growth.recheck import Compute, Recheck, void_witnesses
from simstudy.store.growth.rescore import erase_measures, rescore
from simstudy.store.manifest import USUAL_VARIABLES, Manifest, grown, manifest_of
from simstudy.store.reader import Store, read_manifest, samples_done
from simstudy.store.relayout import ATTACHMENTS, publish, relayout, settled
from simstudy.store.status import State, read_state
from simstudy.store.verify import Findings, verify
from simstudy.store.writer import discard, forget, recount, write_causes
from simstudy.study.arguments import PerReplicate
from simstudy.study.labels import Label, tidy
from simstudy.study.study import Study, kept_responses, labels_in

log = logging.getLogger("simstudy")


@contextlib.contextmanager
def opened_for(
    study: Study, path: str | os.PathLike[str] | Location, consent: Consent, compute: Compute
) -> Iterator[tuple[Study, Store, State]]:
    """Lock the store and fit it to `study`, which comes back as the store needs it to be run.

    Each step leaves a store that a later run can take up, so a kill may fall anywhere.
    """
    location = locate(path)
    if stored_manifest(location, study) is None:  # before the lock file, so that a refusal touches nothing
        require_room(location, study, held=0)
    with location.locked():
        require_distinct_names(location, study)
        old = stored_manifest(location, study)
        study = in_stored_order(study, old)
        new = manifest_of(study, old)
        require_known(consent, new)
        if old is None:
            store, state = _create(location, new, study)
        else:
            store, state = _grow(settled(Store(location, old)), new, study, consent, compute)
        yield as_stored(study, store.manifest), store, state


def preview(study: Study, location: Location, consent: Consent) -> tuple[Study, State]:
    """The study and the state that `opened_for` would give. Nothing is written, verified or replayed."""
    old = stored_manifest(location, study)
    study = in_stored_order(study, old)
    new = manifest_of(study, old)
    require_known(consent, new)
    held = None if old is None else read_state(Store(location, old))
    if held is None or not require_same_dimensions(held, new, consent):
        return study, State.empty(new)
    manifest = grown(held.manifest, new, int(held.done.max()))
    verdict = judge(held, held.under(manifest), new, consent, None)
    if verdict.discards_all:
        return study, State.empty(new)
    state = read_state(Store(location, manifest.replace(**held.manifest.layout)))
    state.done[verdict.stale] = 0
    return as_stored(study, manifest), state


def _create(location: Location, manifest: Manifest, study: Study) -> tuple[Store, State]:
    store = publish(location, manifest, study.attachments() if study.attachments else {})
    location.tidy()
    return store, State.empty(store.manifest)


def _grow(
    store: Store, new: Manifest, study: Study, consent: Consent, compute: Compute
) -> tuple[Store, State]:
    old, location, findings = store.manifest, store.location, verify(store)
    held, verdict = findings.state, None
    require_room(location, study, held=int(held.done.sum()))
    if require_same_dimensions(held, new, consent):
        state = held.under(grown(old, new, int(held.done.max())))
        verdict = judge(
            held, state, new, consent, Recheck(store, state, as_stored(study, state.manifest), compute)
        )
    location.tidy()
    if verdict is None or verdict.discards_all:
        for name in [*store.arrays, ATTACHMENTS]:
            location.delete(name)
        return _create(location, manifest_of(study).replace(erasures=old.erasures + 1), study)

    _repair(store, findings)
    store = _changed(store, new, study, held, verdict, findings.metadata_sound)
    state = held if store.manifest is old and not verdict.stale.any() else read_state(store)
    if _tolerate(store, state, study) | (state.unscored & state.asked).any():
        rescore(store, state, study)
        state = read_state(store)
    if not state.complete:
        _mention_versions(old, new)
    return store, state


def _changed(
    store: Store, new: Manifest, study: Study, held: State, verdict: ChangeReview, sound: bool
) -> Store:
    """Old results go before the new fingerprints come, which must never stand over them."""
    old, within = store.manifest, tuple(map(slice, held.done.shape))
    tables = study.attachments or dict
    manifest = _after(grown(old, new, int(held.done.max(where=~verdict.stale[within], initial=0))), verdict)
    store = relayout(store, **manifest.layout)
    forget(store, verdict.stale[within])
    erase_measures(store, [part.key for part in verdict.redone if part.place == "measure"])
    if manifest.to_attributes() != store.manifest.to_attributes() or not sound:
        store = publish(store.location, manifest, tables())
    void_witnesses(store, verdict.void)
    return store


def _after(manifest: Manifest, verdict: ChangeReview) -> Manifest:
    redone = {str(part) for part in verdict.redone}
    return manifest.replace(
        accepted=[change for change in manifest.accepted if change["part"] not in redone] + verdict.accepted,
        sequential=[name for name in manifest.sequential if name not in map(" ".join, verdict.redone)],
        erasures=manifest.erasures + bool(verdict.redone),
    )


def _repair(store: Store, findings: Findings) -> None:
    if damage := findings.state.damage:
        log.warning(
            "Repairing the store: %s%s.", damage[0], f" (and {len(damage) - 1} more)" * (len(damage) > 1)
        )
    for tile in findings.lost:
        discard(store, tile)
    for tile in set(findings.miscounted) - set(findings.lost):
        recount(store, tile)
    damage.clear()


def _tolerate(store: Store, state: State, study: Study) -> bool:
    """Count the stored errors that the study now expects as failed replicates. True if there were any."""
    kinds, found = list(study.tolerate), False  # type: ignore[arg-type]
    for kind in kinds:
        kinds += kind.__subclasses__()
    names = {kind.__name__ for kind in kinds if kind not in INTOLERABLE}
    for tile, _ in store.tiles() if names and state.errors else ():
        logs = store.logs(tile, samples_done(store.read("sums", tile)))
        relaxed = {at: _relaxed(entry, names) for at, entry in logs.items()}
        if relaxed != logs:
            write_causes(store, tile, {at: causes.encode(entry) for at, entry in relaxed.items()})
            found = True
    return found


def _relaxed(entry: causes.Log, names: set[str]) -> causes.Log:
    expected = [cause.effect == "error" and cause.text.partition(":")[0] in names for cause in entry.causes]
    counted = (
        c._replace(effect="no estimate") if fine else c
        for c, fine in zip(entry.causes, expected, strict=True)
    )
    return entry._replace(causes=tuple(merge_causes(counted)))


def _mention_versions(old: Manifest, new: Manifest) -> None:
    for library in ("simstudy", "numpy", "scipy"):
        if old.versions[library] != new.versions[library]:
            log.warning(
                "The store was begun with %s %s and this is %s: new results may differ in their bits "
                "from those of a single run.",
                *(library, old.versions[library], new.versions[library]),
            )


_ARRAYS = ("sums", "samples_done", "causes", "part", "statistic", "attachments", *USUAL_VARIABLES)


def stored_manifest(location: Location, study: Study) -> Manifest | None:
    """The manifest at `location`, unless the place is vacant. Another study's is refused."""
    old = read_manifest(location)
    if old is not None and old.is_imported:
        raise InputError(
            f"{location} holds imported replicates, to which no run can add. Choose another store."
        )
    if old is not None and old.name != study.name:
        raise InputError(
            f"{location} holds the study {old.name!r}, not {study.name!r}. "
            "It was left untouched; choose another store."
        )
    return old


def in_stored_order(study: Study, old: Manifest | None) -> Study:
    """The study with its factors in the store's order, and 0.3 for a stored 0.30000000000000004."""
    if old is None or set(old.cell_factors) != set(study.factors):
        return study
    factors = {name: _snapped(study.factors[name], old.labels[name]) for name in old.cell_factors}
    is_same = list(factors) == list(study.factors) and all(factors[n] is study.factors[n] for n in factors)
    return study if is_same else study.replace(factors=factors)


def as_stored(study: Study, manifest: Manifest) -> Study:
    """The study with the streams and the room for replicates that its store has."""

    def streamed(part: Any, name: str) -> Any:
        is_old = isinstance(part, PerReplicate) and name in manifest.sequential
        return dataclasses.replace(part, sequential=True) if is_old else part

    return study.replace(
        generate=streamed(study.generate, "generate"),
        estimators={
            key: streamed(f, f"estimator {labels_in(key)[0]}") for key, f in study.estimators.items()
        },
        keep_samples=manifest.capacity,
    )


def require_distinct_names(location: Location, study: Study) -> None:
    """Each dimension and group has a folder, under the lock."""
    names = list(dict.fromkeys([*_ARRAYS, *study.columns, *study.factors, *study.groups]))
    if sys.platform == "win32" and "://" not in location.name:
        refuse(
            f"Windows keeps the name {name} for a device, so the store can have no such folder. Rename it."
            for name in names
            if re.fullmatch(r"con|prn|aux|nul|(com|lpt)[1-9]", name.lower())
        )
    first = {name.casefold(): name for name in reversed(names)}
    if len(first) < len(names) and location.exists(LOCK.upper()):
        refuse(
            f"the disk of {location} ignores case, and takes {name} for {first[name.casefold()]}. Rename it."
            for name in names
            if first[name.casefold()] != name
        )


def require_room(location: Location, study: Study, held: int) -> None:
    """Refuse a run whose kept estimates alone, at half their size, would overfill the disk."""
    results = int(study.included.sum()) * math.prod(map(len, study.columns.values()))
    samples = results * int(min(study.samples, study.keep_samples or study.samples)) - held
    least = 4 * samples * kept_responses(study.keep, study.responses_per_sample)
    if least > (free := location.free_bytes()):
        raise InputError(
            f"the replicates to keep need more than {in_bytes(least)}, and the disk of {location} has "
            f'{in_bytes(free)} free. Use another disk, fewer samples, keep_samples, or keep = "none".'
        )


def in_bytes(size: float) -> str:
    for unit in ("kB", "MB", "GB", "TB"):  # noqa: B007
        size /= 1000
        if size < 1000:
            break
    return f"{size:,.{int(size < 10)}f} {unit}"


def _snapped(levels: Any, stored: list[Label]) -> Any:
    if isinstance(levels, Mapping):
        return levels
    known = set(levels)
    twins = {tidy(label): label for label in stored if isinstance(label, float) and label not in known}
    held = set(stored)
    snapped = [twins.pop(tidy(v), v) if isinstance(v, int | float) and v not in held else v for v in levels]
    return levels if snapped == list(levels) else snapped
