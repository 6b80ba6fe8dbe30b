"""Making a store ready for a study: create it, or else verify, repair and grow the one that exists."""

import contextlib
import logging
import math
import os
import re
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from simstudy.errors import InputError, refuse
from simstudy.store import format1
from simstudy.store.backends import LOCK, Location, locate
from simstudy.store.growth.changes import ChangeReview, review_changes
from simstudy.store.growth.consent import Consent, require_known, require_same_dimensions
from simstudy.store.growth.inputs import rewrite_inputs
from simstudy.store.growth.recheck import Compute, Recheck, rewrite_witnesses
from simstudy.store.growth.rescore import erase_measures, rescore
from simstudy.store.growth.tolerated import apply_tolerate
from simstudy.store.manifest import USUAL_VARIABLES, Manifest, grown, manifest_of
from simstudy.store.reader import Store, read_manifest
from simstudy.store.relayout import publish, relayout, settled, start_afresh
from simstudy.store.status import State, read_state
from simstudy.store.verify import Verification, verify
from simstudy.store.writer import discard, forget, recount, sweep
from simstudy.study.labels import Label, tidy
from simstudy.study.study import Study, kept_responses

log = logging.getLogger("simstudy")

_RESERVED_NAMES = ("sums", "samples_done", "causes", "part", "statistic", "attachments", *USUAL_VARIABLES)
"""The folders that a store has besides those of its dimensions and groupings."""


@contextlib.contextmanager
def opened_for(
    study: Study, path: str | os.PathLike[str] | Location, consent: Consent, compute: Compute
) -> Iterator[tuple[Study, Store, State]]:
    """Lock a store and make it ready for `study`. Yield the study as it must be run, the store and its state.

    `compute` computes spans for the replay check. Each step leaves a store that a later run can take up, so
    the process may be killed at any point.
    """
    location = locate(path)
    # Check before making the lock file, so that a refusal leaves nothing behind.
    if stored_manifest(location, study) is None:
        require_room(location, study, held=0)
    with location.locked():
        require_distinct_names(location, study)
        old = stored_manifest(location, study)
        study = in_stored_order(study, old)
        new = manifest_of(study, old)
        require_known(consent, new, old)
        if old is None:
            store, state = _create(location, new, study)
        else:
            store, state = _grow(settled(Store(location, old)), new, study, consent, compute)
        yield as_stored(study, store.manifest), store, state


def preview(study: Study, location: Location, consent: Consent) -> tuple[Study, State]:
    """Return the study and state that `opened_for` would give, without writing, verifying or replaying."""
    old = stored_manifest(location, study)
    study = in_stored_order(study, old)
    new = manifest_of(study, old)
    require_known(consent, new, old)
    held = None if old is None else read_state(Store(location, old))
    if held is None or not require_same_dimensions(held, new, consent):
        return study, State.empty(new)
    manifest = grown(held.manifest, new, int(held.done.max()))
    review = review_changes(held, held.under(manifest), study, new, consent, None)
    if review.discards_all:
        return study, State.empty(new)
    state = read_state(Store(location, manifest.replace(**held.manifest.layout)))
    state.done[review.stale] = 0
    return as_stored(study, manifest), state


def stored_manifest(location: Location, study: Study) -> Manifest | None:
    """Return the manifest at `location`, or None if it is vacant. Refuse a store that is not this study's."""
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
    """Return the study with its factors in the store's order, and its levels spelled as in the store.

    For example, the level 0.3 becomes 0.30000000000000004 if that is what the store has.
    """
    if old is None or set(old.cell_factors) != set(study.factors):
        return study
    factors = {name: _with_stored_floats(study.factors[name], old.labels[name]) for name in old.cell_factors}
    is_same = list(factors) == list(study.factors) and all(factors[n] is study.factors[n] for n in factors)
    return study if is_same else study.replace(factors=factors)


def as_stored(study: Study, manifest: Manifest) -> Study:
    """Return the study with the random streams that its store uses, keeping as many samples as that has."""
    return format1.with_old_streams(study, manifest).replace(keep_samples=manifest.capacity)


def require_distinct_names(location: Location, study: Study) -> None:
    """Refuse dimensions and groupings whose names this disk cannot give folders of their own.

    The caller must hold the store's lock.
    """
    names = list(dict.fromkeys([*_RESERVED_NAMES, *study.columns, *study.factors, *study.groups]))
    if sys.platform == "win32" and "://" not in location.name:
        refuse(
            f"Windows keeps the name {name} for a device, so the store can have no such folder. Rename it."
            for name in names
            if re.fullmatch(r"con|prn|aux|nul|(com|lpt)[1-9]", name.lower())
        )
    first = {name.casefold(): name for name in reversed(names)}
    # The disk ignores case if it finds our lock file under its name in capitals.
    if len(first) < len(names) and location.exists(LOCK.upper()):
        refuse(
            f"the disk of {location} ignores case, and takes {name} for {first[name.casefold()]}. Rename it."
            for name in names
            if first[name.casefold()] != name
        )


def require_room(location: Location, study: Study, held: int) -> None:
    """Refuse a run whose kept estimates alone, compressed to half their size, would not fit on the disk.

    `held` is the number of samples that the store already has, summed over its results.
    """
    results = int(study.included.sum()) * math.prod(map(len, study.columns.values()))
    samples = results * int(min(study.samples, study.keep_samples or study.samples)) - held
    least = 4 * samples * kept_responses(study.keep, study.responses_per_sample)
    if least > (free := location.free_bytes()):
        raise InputError(
            f"the replicates to keep need more than {in_bytes(least)}, and the disk of {location} has "
            f'{in_bytes(free)} free. Use another disk, fewer samples, keep_samples, or keep = "none".'
        )


def in_bytes(size: float) -> str:
    """Format a size for people, as in 3.2 MB."""
    for unit in ("kB", "MB", "GB", "TB"):  # noqa: B007
        size /= 1000
        if size < 1000:
            break
    return f"{size:.1f} {unit}" if size < 10 else f"{size:,.0f} {unit}"


def _create(location: Location, manifest: Manifest, study: Study) -> tuple[Store, State]:
    store = publish(location, manifest, study.attachments() if study.attachments else {})
    location.tidy()
    return store, State.empty(store.manifest)


def _grow(
    store: Store, new: Manifest, study: Study, consent: Consent, compute: Compute
) -> tuple[Store, State]:
    """Verify an existing store, review the study's changes, and only then repair the store and grow it."""
    old, location, findings = store.manifest, store.location, verify(store)
    held, review = findings.state, None
    afresh = manifest_of(study) if old.has_older_records else new  # A replay may alter what the code holds.
    require_room(location, study, held=int(held.done.sum()))
    if require_same_dimensions(held, new, consent):
        state = held.under(grown(old, new, int(held.done.max())))
        check = Recheck(store, state, as_stored(study, state.manifest), compute)
        review = review_changes(held, state, study, new, consent, check)
    location.tidy()
    if review is None or review.discards_all:
        store = start_afresh(store, afresh, study.attachments() if study.attachments else {})
        return store, State.empty(store.manifest)

    _repair(store, findings)
    # This comes before the manifest that records the new `tolerate`, so that a kill cannot skip it.
    is_revised = apply_tolerate(store, held, study, old.tolerated)
    store = _apply_review(store, new, study, held, review, findings.metadata_sound)
    is_revised |= store.manifest is not old or bool(review.stale.any() or review.inputs or review.redone)
    state = read_state(store) if is_revised else held
    if (state.unscored & state.asked).any():
        rescore(store, state, study)
        state = read_state(store)
    if not state.complete:
        _mention_versions(old, new)
    return store, state


def _apply_review(
    store: Store, new: Manifest, study: Study, held: State, review: ChangeReview, sound: bool
) -> Store:
    """Erase the stale results, and give the store its new layout and manifest.

    The results are erased first, so that new fingerprints never describe old results, even after a kill.
    """
    old, within = store.manifest, tuple(map(slice, held.done.shape))
    manifest = _reviewed_manifest(
        grown(old, new, int(held.done.max(where=~review.stale[within], initial=0))), review
    )
    store = relayout(store, **manifest.layout)
    forget(store, review.stale[within])
    erase_measures(store, [part.key for part in review.redone if part.place == "measure"])
    if manifest.to_attributes() != store.manifest.to_attributes() or not sound:
        store = publish(store.location, manifest, study.attachments() if study.attachments else {})
    rewrite_witnesses(store, review.witnesses)
    rewrite_inputs(store, review.inputs)
    return store


def _reviewed_manifest(manifest: Manifest, review: ChangeReview) -> Manifest:
    """Record the accepted changes in a manifest, and clear what it says about the parts that are redone."""
    redone = {str(part) for part in review.redone}
    estimators = [part.key for part in review.redone if part.place == "estimator"]
    return manifest.replace(
        accepted=[change for change in manifest.accepted if change["part"] not in redone] + review.accepted,
        sequential=format1.old_streams_left(manifest, estimators),
        erasures=manifest.erasures + 1 if review.redone or review.stale.any() else manifest.erasures,
    )


def _repair(store: Store, findings: Verification) -> None:
    """Discard the damaged tiles, which the run will compute again, and correct wrong counts."""
    if damage := findings.state.damage:
        more = f" (and {len(damage) - 1} more)" if len(damage) > 1 else ""
        log.warning("Repairing the store: %s%s.", damage[0], more)
    for tile in findings.lost:
        discard(store, tile)
    for tile in set(findings.miscounted) - set(findings.lost):
        recount(store, tile)
    sweep(store)
    damage.clear()


def _mention_versions(old: Manifest, new: Manifest) -> None:
    for library in ("simstudy", "numpy", "scipy"):
        if old.versions[library] != new.versions[library]:
            log.warning(
                "The store was begun with %s %s and this is %s: new results may not be identical "
                "to those of a single run.",
                library,
                old.versions[library],
                new.versions[library],
            )


def _with_stored_floats(levels: Any, stored: list[Label]) -> Any:
    """Replace each level that the store lacks by a stored one that differs from it only by rounding."""
    if isinstance(levels, Mapping):
        return levels
    known = set(levels)
    twins = {tidy(label): label for label in stored if isinstance(label, float) and label not in known}
    held = set(stored)
    snapped = [twins.pop(tidy(v), v) if isinstance(v, int | float) and v not in held else v for v in levels]
    return levels if snapped == list(levels) else snapped
