"""Finding a study's changed parts, and deciding whether to keep, redo or refuse their results."""

import enum
import logging
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from numbers import Integral
from typing import NamedTuple

import numpy as np

from simstudy.errors import InputError, refuse, unknown
from simstudy.store.growth.recheck import Recheck, ReplayOutcome, ResultIndex
from simstudy.store.growth.rescore import keeps_all
from simstudy.store.manifest import Manifest, changed_parts
from simstudy.store.records import CODE, SETTINGS, WHOLE_STUDY
from simstudy.store.status import State
from simstudy.study.labels import label_key
from simstudy.study.study import Study

log = logging.getLogger("simstudy")

_START_AFRESH = "Use another store, or pass --recompute (recompute=True) to discard all results in this one"
_UNSEEN = "through something outside its code, such as a file, an environment variable or a library,"
"""How a part is said to have changed if only the replay check saw it, and no fingerprint did."""


class Consent(NamedTuple):
    """What the user allows a run to do about changes: the values of `recompute` and `accept_changes`."""

    recompute: bool = False
    accept: Collection[str] = ()


class ChangedPart(NamedTuple):
    """A part of a study, by its place and key in `Manifest.parts`.

    Its text is stored in `Manifest.accepted`, and must stay as it is.
    """

    place: str
    key: str

    def __str__(self) -> str:
        if self.place == WHOLE_STUDY:
            return "the set-up of every cell" if self.key == "prepare" else self.key
        return f"{self.place} {self.key!r}"

    @property
    def names(self) -> set[str]:
        """The names by which --accept-changes may refer to it."""
        return {"all", self.key, *(f"{self.place}{sign}{self.key}" for sign in "=: " if self.place)}

    def results(self, manifest: Manifest) -> np.ndarray:
        """Return a mask of the store's results that depend on this part."""
        results = np.ones(manifest.shape, bool)
        if self.place in manifest.labels:
            others = [label_key(label) != self.key for label in manifest.labels[self.place]]
            np.moveaxis(results, manifest.dimensions.index(self.place), 0)[others] = False
        return results


@dataclass(eq=False)
class ChangeReview:
    """What is to be done about the changes. The arrays are masks over the results of the grown store."""

    stale: np.ndarray
    """The results to erase and compute again."""
    void: np.ndarray
    """The results that are kept although the replay differed, so that their witnesses no longer hold."""
    redone: list[ChangedPart] = field(default_factory=list)
    accepted: list[dict] = field(default_factory=list)
    """The new entries for `Manifest.accepted`."""

    @property
    def discards_all(self) -> bool:
        """Whether a part on which every result depends is redone, so that the store starts afresh."""
        return any(part.place == WHOLE_STUDY for part in self.redone)


class _ReplayFinding(enum.Enum):
    """What the replay check showed about a change. The text is stored with a change that is accepted."""

    AGREED = "A replay of stored replicates agreed."
    DIFFERED = "A replay of stored replicates differed."
    UNCHECKED = "No stored replicate was replayed."


@dataclass
class _Change:
    """What is known about the change of one part."""

    how: str
    """The words that follow "has changed" in a refusal."""
    replay: _ReplayFinding = _ReplayFinding.UNCHECKED
    error: str = ""
    """The error that the part now raises in the replay, if any."""
    acceptable: bool = True
    """False if keeping the results would repeat or mislabel samples, whatever the user says."""
    or_else: set[str] = field(default_factory=set)
    """The names of other parts that may be the real cause. Accepting any of them accepts this change."""


def review_changes(
    old: State, state: State, study: Study, new: Manifest, consent: Consent, check: Recheck | None
) -> ChangeReview:
    """Decide what to do about each change of the study, and refuse those that `consent` does not cover.

    `old` is the store's state, `new` is the study's manifest, and `state` is `old` as the study would grow
    it. Without a `check`, only fingerprints are compared.

    Two changes need no consent, since nothing is lost: that of a part which has never given a figure, and
    that of a measure which can be scored again from kept replicates.
    """
    manifest = state.manifest
    changes = {
        ChangedPart(*part): _describe_change(old.manifest, new, study, ChangedPart(*part))
        for part in changed_parts(old.manifest, new)
    }
    review = ChangeReview(np.zeros(manifest.shape, bool), np.zeros(manifest.shape, bool))
    if consent.recompute:
        _redo_incomplete(old, state, new, review)
    for part, change in list(changes.items()):
        is_free = keeps_all(old.manifest, old.done).all() and part.place == "measure"
        is_given_up = consent.recompute and not _is_accepted(part, change, consent)
        if is_free or is_given_up or not state.useful[part.results(manifest)].any():
            _redo(part, state, review)
            del changes[part]
    if check and not review.discards_all and all(change.acceptable for change in changes.values()):
        _replay(check, changes, review, everything=old.manifest.format == 1)
    refusals = []
    for part, change in changes.items():
        if _is_accepted(part, change, consent):
            results = part.results(manifest)
            if change.replay is _ReplayFinding.DIFFERED:
                review.void |= results
            samples = int(state.done[results].max())
            review.accepted.append({"part": str(part), "samples": samples, "replay": change.replay.value})
        elif consent.recompute:
            _redo(part, state, review)
        else:
            refusals.append(_explain(part, change))
    refuse(refusals)
    return review


def require_known(consent: Consent, manifest: Manifest) -> None:
    """Refuse names in --accept-changes that are no part of the study, or whose change cannot be accepted."""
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
    """Return True if the study has the store's dimensions, and False if the store must be emptied for it.

    Raise instead if emptying it would lose results without `recompute`.
    """
    old = state.manifest
    if (old.dimensions, old.has_targets) == (new.dimensions, new.has_targets):
        return True
    if state.useful.any() and not consent.recompute:
        before, after = (", ".join(manifest.factors) or "none" for manifest in (old, new))
        raise InputError(
            f"the store has the factors {before}, and the study now has {after}. A store can gain levels, "
            f"but cannot gain or lose a factor. {_START_AFRESH}."
        )
    return False


def _is_accepted(part: ChangedPart, change: _Change, consent: Consent) -> bool:
    return change.acceptable and not (part.names | change.or_else).isdisjoint(consent.accept)


def _redo(part: ChangedPart, state: State, review: ChangeReview) -> None:
    """Mark a part, and the results that depend on it, to be computed again."""
    review.redone.append(part)
    lost = part.results(state.manifest)
    if part.place == "measure":  # it is scored again wherever all replicates are kept
        lost &= ~keeps_all(state.manifest, state.done)
    review.stale |= lost


def _redo_incomplete(old: State, state: State, new: Manifest, review: ChangeReview) -> None:
    """Mark the other results that `recompute` redoes.

    They are those with errors, and those that did not keep replicates which a new measure or a higher
    `keep_samples` now needs.
    """
    for result in old.errors:
        review.stale[result] = True
    unscored = state.unscored | bool(set(new.own_measures) - set(old.manifest.own_measures))
    review.stale |= state.asked & unscored & ~keeps_all(old.manifest, state.done)
    if new.kept_responses and new.capacity > old.manifest.capacity:
        review.stale |= state.done > old.manifest.capacity


def _replay(
    check: Recheck, changes: dict[ChangedPart, _Change], review: ChangeReview, everything: bool
) -> None:
    """Run the replay check, note what it showed on each change, and add the changes that only it can see.

    With `everything`, all levels and estimators are replayed, and not only those that change or will grow.
    """
    manifest = check.state.manifest
    depends = {part: part.results(manifest) for part in changes if part.place != "measure"}
    changed = np.any([np.zeros(manifest.shape, bool), *depends.values()], axis=0)
    seen, incomplete = check.run(~review.stale, changed, review.stale | everything)
    unrepeatable = {result: replayed for result, replayed in seen.items() if not replayed.repeats}
    seen = {result: replayed for result, replayed in seen.items() if replayed.repeats}
    for part, results in depends.items():
        if any(results[result] for result in seen):
            changes[part].replay = _ReplayFinding.AGREED
    for result, suspects in _suspects(check.state, seen):
        known = [part for part, results in depends.items() if results[result] and part in suspects]
        for part in known or suspects[:1]:
            change = changes.setdefault(
                part, _Change(_UNSEEN, or_else={n for s in suspects for n in s.names})
            )
            error = seen[result].error
            change.replay, change.error = _ReplayFinding.DIFFERED, error.text if error else ""
            change.acceptable &= "place" not in seen[result].rows
            if not known and suspects[-1].place == "estimator" and part != suspects[-1]:
                change.how = f"(or else {suspects[-1]}) {_UNSEEN}"
    _warn_of_unchecked(manifest, unrepeatable, incomplete)


def _suspects(
    state: State, seen: dict[ResultIndex, ReplayOutcome]
) -> Iterator[tuple[ResultIndex, list[ChangedPart]]]:
    """Yield each result whose replay differed, with the parts that may be the cause, the likeliest first.

    The rows of the witness that differ tell which. The row "place" holds the size of a block. If the data and
    the truth are as they were, or another estimator of the cell agrees, the estimator is to blame.
    """
    agreeing, cut = defaultdict(list), len(state.manifest.cell_factors)
    for result, replayed in seen.items():
        agreeing[result[:cut]].append(not replayed.differs)
    for result, replayed in seen.items():
        if not replayed.differs:
            continue
        *levels, estimator = (
            ChangedPart(n, label_key(label)) for n, label in state.labels_of(result).items()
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


def _warn_of_unchecked(
    manifest: Manifest, unrepeatable: dict[ResultIndex, ReplayOutcome], incomplete: bool
) -> None:
    """Warn of results that the replay could not check, because they vary or have nothing to compare with."""
    if unrepeatable:
        names = dict.fromkeys(
            f"estimator {manifest.labels['estimator'][result[-1]]!r}" for result in unrepeatable
        )
        log.warning(
            "The code does not repeat itself: from the same seed, %s gave other results when run again. "
            "The run goes on, but it cannot be reproduced or checked for changes. Draw all randomness from "
            "`rng` or `seed`.",
            "generate" if any("data" in each.rows for each in unrepeatable.values()) else " and ".join(names),
        )
    if incomplete:
        log.warning(
            "This store was written without replicates to replay, so only its fingerprints were checked."
        )


def _describe_change(old: Manifest, new: Manifest, study: Study, part: ChangedPart) -> _Change:
    """Describe a change that a fingerprint showed, and decide whether the user may accept it."""
    before, after = (m.definitions(part.place).get(part.key, {}).get("description", "") for m in (old, new))
    brief = before and before != after and len(before + after) < 300 and "\n" not in before + after
    how = f"from {before} to {after}" if brief else "in its code, parameters or data"
    if before == after:
        versions = ((n, old.versions[n], new.versions[n]) for n in ("python", "numpy", "scipy"))
        how += "".join(f", or with {n} going from {was} to {now}" for n, was, now in versions if was != now)
    is_block_size = part.key == "block" and isinstance(study.block, Integral)
    is_setting = part.key in SETTINGS or is_block_size or old.has_truth != new.has_truth
    return _Change(how, acceptable=not (part.place == WHOLE_STUDY and is_setting))


def _explain(part: ChangedPart, change: _Change) -> str:
    """Write the refusal of one change: what has changed, and what the user can do."""
    redo = "Give it a new label, or pass --recompute (recompute=True) to redo just its results"
    sentences = [f"{part} has changed {change.how} since the stored results were made."]
    if change.acceptable or change.replay is _ReplayFinding.DIFFERED:
        sentences.append(change.replay.value)
    if change.error:
        sentences.append(f"It now raises {change.error}.")
    sentences.append(f"{_START_AFRESH if part.place == WHOLE_STUDY else redo}.")
    if change.acceptable:
        name = part.key if part.place in (WHOLE_STUDY, "estimator") else f"{part.place}={part.key}"
        sentences.append(
            f"If you vouch for the change, keep them with --accept-changes {name} (accept_changes=)."
        )
    return " ".join(sentences)
