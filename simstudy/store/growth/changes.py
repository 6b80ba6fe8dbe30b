"""What has changed since a store's results were made, and whether they are kept, refused or discarded."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from simstudy.errors import refuse, unknown
from simstudy.store.growth.recheck import Recheck, Replayed, Result
from simstudy.store.growth.rescore import keeps_all
from simstudy.store.manifest import Manifest, changed_parts
from simstudy.store.records import CODE, SETTINGS, WHOLE_STUDY
from simstudy.store.status import State
from simstudy.study.labels import label_key

log = logging.getLogger("simstudy")
_START_AFRESH = "Use another store, or pass --recompute (recompute=True) to discard all results in this one"
_AGREED, _DIFFERED = "A replay of stored replicates agreed.", "A replay of stored replicates differed."
_UNCHECKED = "No stored replicate was replayed."


class Consent(NamedTuple):
    """What the user allows a run to do about changes."""

    recompute: bool = False
    accept: Collection[str] = ()


class ChangedPart(NamedTuple):
    place: str
    key: str

    def __str__(self) -> str:
        if self.place == WHOLE_STUDY:
            return "the set-up of every cell" if self.key == "prepare" else self.key
        return f"{self.place} {self.key!r}"

    @property
    def names(self) -> set[str]:
        """What it may be called in --accept-changes."""
        return {"all", self.key, *(f"{self.place}{sign}{self.key}" for sign in "=: " if self.place)}

    def results(self, manifest: Manifest) -> np.ndarray:
        """Those that depend on it."""
        results = np.ones(manifest.shape, bool)
        if self.place in manifest.labels:
            others = [label_key(label) != self.key for label in manifest.labels[self.place]]
            np.moveaxis(results, manifest.dimensions.index(self.place), 0)[others] = False
        return results


@dataclass
class _Change:
    how: str
    replay: str = _UNCHECKED
    error: str = ""
    acceptable: bool = True
    or_else: set[str] = field(default_factory=set)
    """The names of other parts that may be the one."""


@dataclass(eq=False)
class ChangeReview:
    """Arrays run over the results of the grown store."""

    stale: np.ndarray
    void: np.ndarray
    """Results whose witnesses no longer hold."""
    redone: list[ChangedPart] = field(default_factory=list)
    accepted: list[dict] = field(default_factory=list)

    @property
    def discards_all(self) -> bool:
        return any(part.place == WHOLE_STUDY for part in self.redone)


def require_known(consent: Consent, manifest: Manifest) -> None:
    places = [place for place in manifest.parts if place != WHOLE_STUDY]
    parts = [ChangedPart(WHOLE_STUDY, key) for key in CODE] + [
        ChangedPart(p, k) for p in places for k in manifest.definitions(p)
    ]
    known, shown = {name for part in parts for name in part.names}, dict.fromkeys(part.key for part in parts)
    refuse(
        f"a change of {name} cannot be accepted. {_START_AFRESH}."
        if name in SETTINGS
        else f"--accept-changes: {unknown('part', name, ['all', *shown])}"
        for name in consent.accept
        if name not in known
    )


def require_same_dimensions(state: State, new: Manifest, consent: Consent) -> bool:
    """False if the store must be emptied."""
    old = state.manifest
    if (old.dimensions, old.has_targets) == (new.dimensions, new.has_targets):
        return True
    before, after = (", ".join(manifest.factors) or "none" for manifest in (old, new))
    fault = (
        f"the store has the factors {before}, and the study now has {after}. A store can gain levels, "
        f"but cannot gain or lose a factor. {_START_AFRESH}."
    )
    refuse([fault] if state.useful.any() and not consent.recompute else [])
    return False


def judge(old: State, state: State, new: Manifest, consent: Consent, check: Recheck | None) -> ChangeReview:
    """Refuse the changes that `consent` does not cover. `state` is `old` as the study `new` would grow it.

    Results without a single figure may always go, and so may a measure that can be taken again.
    """
    manifest = state.manifest
    changes = {
        ChangedPart(*part): _described(old.manifest, new, ChangedPart(*part))
        for part in changed_parts(old.manifest, new)
    }
    verdict = ChangeReview(np.zeros(manifest.shape, bool), np.zeros(manifest.shape, bool))
    if consent.recompute:
        _redo_flawed(old, state, new, verdict)
    for part, change in list(changes.items()):
        is_free = keeps_all(old.manifest, old.done).all() and part.place == "measure"
        is_given_up = consent.recompute and not _is_accepted(part, change, consent)
        if is_free or is_given_up or not state.useful[part.results(manifest)].any():
            _redo(part, state, verdict)
            del changes[part]
    if check and not verdict.discards_all and all(change.acceptable for change in changes.values()):
        _replay(check, changes, verdict, everything=old.manifest.format == 1)
    refusals = []
    for part, change in changes.items():
        if _is_accepted(part, change, consent):
            results = part.results(manifest)
            verdict.void |= results & (change.replay == _DIFFERED)
            samples = int(state.done[results].max())
            verdict.accepted.append({"part": str(part), "samples": samples, "replay": change.replay})
        elif consent.recompute:
            _redo(part, state, verdict)
        else:
            refusals.append(_explain(part, change))
    refuse(refusals)
    return verdict


def _is_accepted(part: ChangedPart, change: _Change, consent: Consent) -> bool:
    return change.acceptable and not (part.names | change.or_else).isdisjoint(consent.accept)


def _redo(part: ChangedPart, state: State, verdict: ChangeReview) -> None:
    verdict.redone.append(part)
    lost = part.results(state.manifest)
    verdict.stale |= lost & ~keeps_all(state.manifest, state.done) if part.place == "measure" else lost


def _redo_flawed(old: State, state: State, new: Manifest, verdict: ChangeReview) -> None:
    """Results with errors, and those that lack replicates which a measure or `keep_samples` now asks for."""
    for result in old.errors:
        verdict.stale[result] = True
    unscored = state.unscored | bool(set(new.own_measures) - set(old.manifest.own_measures))
    verdict.stale |= state.asked & unscored & ~keeps_all(old.manifest, state.done)
    if new.kept_responses and new.capacity > old.manifest.capacity:
        verdict.stale |= state.done > old.manifest.capacity


def _replay(
    check: Recheck, changes: dict[ChangedPart, _Change], verdict: ChangeReview, everything: bool
) -> None:
    """Note on each change what the replay showed, and add the changes that only it can see."""
    manifest = check.state.manifest
    depends = {part: part.results(manifest) for part in changes if part.place != "measure"}
    changed = np.any([np.zeros(manifest.shape, bool), *depends.values()], axis=0)
    seen, incomplete = check.run(~verdict.stale, changed, verdict.stale | everything)
    fickle = {result: replayed for result, replayed in seen.items() if not replayed.repeats}
    seen = {result: replayed for result, replayed in seen.items() if replayed.repeats}
    for part, results in depends.items():
        if any(results[result] for result in seen):
            changes[part].replay = _AGREED
    for result, suspects in _suspects(manifest, seen):
        known = [part for part, results in depends.items() if results[result] and part in suspects]
        for part in known or suspects[:1]:
            change = changes.setdefault(
                part, _Change(_UNSEEN, or_else={n for s in suspects for n in s.names})
            )
            change.replay, change.error = _DIFFERED, seen[result].error
            change.acceptable &= "place" not in seen[result].rows
            if not known and suspects[-1].place == "estimator" and part != suspects[-1]:
                change.how = f"(or else {suspects[-1]}) {_UNSEEN}"
    _warn(manifest, fickle, incomplete)


_UNSEEN = "through something outside its code, such as a file, an environment variable or a library,"


def _suspects(manifest: Manifest, seen: dict[Result, Replayed]) -> Iterator[tuple[Result, list[ChangedPart]]]:
    """For each result that differs, the parts that may be the cause, the likeliest first."""
    agreeing, cut = defaultdict(list), len(manifest.cell_factors)
    for result, replayed in seen.items():
        agreeing[result[:cut]].append(not replayed.differs)
    for result, replayed in seen.items():
        if not replayed.differs:
            continue
        *levels, estimator = (
            ChangedPart(n, label_key(labels[i]))
            for (n, labels), i in zip(manifest.labels.items(), result, strict=True)
        )
        generate, prepare, truth, block = (ChangedPart(WHOLE_STUDY, key) for key in CODE)
        if "place" in replayed.rows:
            yield result, [block, prepare, *levels]
        elif "data" in replayed.rows or ("truth" in replayed.rows and not replayed.knows_data):
            yield result, [generate, prepare, block, truth, *levels]
        elif "truth" in replayed.rows and not replayed.error:
            yield result, [truth, prepare, *levels]
        elif replayed.knows_data or any(agreeing[result[:cut]]) or replayed.error:
            yield result, [estimator, prepare, *levels, *([] if replayed.knows_data else [generate])]
        else:
            yield result, [generate, prepare, block, *levels, estimator]


def _warn(manifest: Manifest, fickle: dict[Result, Replayed], incomplete: bool) -> None:
    if fickle:
        names = dict.fromkeys(f"estimator {manifest.labels['estimator'][result[-1]]!r}" for result in fickle)
        log.warning(
            "The code does not repeat itself: from the same seed, %s gave other results when run again. "
            "The run goes on, but it cannot be reproduced or checked for changes. Draw all randomness from "
            "`rng` or `seed`.",
            "generate" if any("data" in each.rows for each in fickle.values()) else " and ".join(names),
        )
    if incomplete:
        log.warning(
            "This store was written without replicates to replay, so only its fingerprints were checked."
        )


def _described(old: Manifest, new: Manifest, part: ChangedPart) -> _Change:
    before, after = (m.definitions(part.place).get(part.key, {}).get("description", "") for m in (old, new))
    brief = before and before != after and len(before + after) < 300 and "\n" not in before + after
    how = f"from {before} to {after}" if brief else "in its code, parameters or data"
    if before == after:
        versions = ((n, old.versions[n], new.versions[n]) for n in ("python", "numpy", "scipy"))
        how += "".join(f", or with {n} going from {was} to {now}" for n, was, now in versions if was != now)
    is_setting = (
        part.key in SETTINGS or (part.key == "block" and after.isdigit()) or old.has_truth != new.has_truth
    )
    return _Change(how, acceptable=not (part.place == WHOLE_STUDY and is_setting))


def _explain(part: ChangedPart, change: _Change) -> str:
    redo = "Give it a new label, or pass --recompute (recompute=True) to redo just its results"
    sentences = [f"{part} has changed {change.how} since the stored results were made."]
    sentences += [change.replay] * (change.acceptable or change.replay == _DIFFERED)
    sentences += [f"It now raises {change.error}."] * bool(change.error)
    sentences.append(f"{_START_AFRESH if part.place == WHOLE_STUDY else redo}.")
    if change.acceptable:
        name = part.key if part.place in (WHOLE_STUDY, "estimator") else f"{part.place}={part.key}"
        sentences.append(
            f"If you vouch for the change, keep them with --accept-changes {name} (accept_changes=)."
        )
    return " ".join(sentences)
