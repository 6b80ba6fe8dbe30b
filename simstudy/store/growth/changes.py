"""Deciding whether to keep, redo or refuse the results of a study's changed parts."""

import logging
from dataclasses import dataclass, field

import numpy as np

from simstudy.errors import refuse
from simstudy.store.growth.consent import START_AFRESH, ChangedPart, Consent, named_parts
from simstudy.store.growth.evidence import BY_INPUTS, Change, Evidence, ReplayFinding, first_few
from simstudy.store.growth.inputs import Inputs
from simstudy.store.growth.recheck import Recheck, Witnesses
from simstudy.store.growth.rescore import keeps_all
from simstudy.store.manifest import Manifest
from simstudy.store.records import WHOLE_STUDY
from simstudy.store.status import State
from simstudy.study.study import Study

log = logging.getLogger("simstudy")


@dataclass(eq=False)
class ChangeReview:
    """What is to be done about the changes."""

    stale: np.ndarray
    """A mask of the results of the grown store that are to be erased and computed again."""
    redone: list[ChangedPart] = field(default_factory=list)
    """The parts all of whose results are stale."""
    accepted: list[dict] = field(default_factory=list)
    """The new entries for `Manifest.accepted`."""
    witnesses: Witnesses = field(default_factory=dict)
    """The new witnesses of the results that are kept across an accepted change."""
    inputs: Inputs = field(default_factory=dict)
    """The new entries of the results that are kept, where their inputs have moved or been vouched for."""

    @property
    def discards_all(self) -> bool:
        """Whether a part on which every result depends is redone, so that the store starts afresh."""
        return any(part.place == WHOLE_STUDY for part in self.redone)


def review_changes(
    old: State, state: State, study: Study, new: Manifest, consent: Consent, check: Recheck | None
) -> ChangeReview:
    """Decide what to do about each change of the study, and refuse those that `consent` does not cover.

    `old` is the store's state, `new` is the study's manifest, and `state` is `old` as the study would grow
    it. Without a `check`, nothing is replayed, and inputs are taken to be as this process sees them.
    """
    evidence, review = (
        Evidence(old.manifest, new, state, study),
        ChangeReview(np.zeros(state.done.shape, bool)),
    )
    changes = evidence.changes
    _redo_as_asked(old, state, new, consent, review)
    _redo_without_asking(old, state, changes, consent, review)
    if review.discards_all:
        return review
    if check and all(change.acceptable for change in changes.values()):
        evidence.replay(check, ~review.stale, consent)
    else:
        evidence.look(~review.stale, has_replayed=False)
    _redo_without_asking(old, state, changes, consent, review)
    refuse(_explain(part, each) for part, each in changes.items() if not each.is_accepted(part, consent))
    for part in evidence.doubted:
        if part.place == "measure" and part not in (*changes, *review.redone):
            _redo_doubted_measure(part, old, state, review)
    if check:
        _renew_records(evidence, check, review)
    return review


def _renew_records(evidence: Evidence, check: Recheck, review: ChangeReview) -> None:
    """Note the changes that were accepted, and what the results that are kept now count as made from."""
    state, inputs = check.state, evidence.inputs
    for part, change in evidence.changes.items():
        samples = int(state.done[change.results].max())
        review.accepted.append({"part": str(part), "samples": samples, "replay": change.replay.value})
        if part.place != "measure":
            review.witnesses |= check.new_witnesses(change.results & ~review.stale)
    replayed = {result: read for result, read in check.inputs.items() if state.asked[result]}
    unchecked = (evidence.in_doubt | inputs.readers(inputs.doubtful())) & (state.done > 0) & ~state.asked
    review.inputs = inputs.renewed(replayed, unchecked, evidence.heirs(~state.asked | review.stale))


def _redo(part: ChangedPart, state: State, review: ChangeReview, results: np.ndarray | None = None) -> None:
    """Mark the results that depend on a part, or only these `results` of it, to be computed again."""
    lost = part.results(state.manifest)
    if results is not None and (lost & ~results & (state.done > 0)).any():
        review.stale |= results
        return
    review.redone.append(part)
    if part.place == "measure":  # it is scored again wherever all replicates are kept
        lost &= ~keeps_all(state.manifest, state.done)
    review.stale |= lost


def _redo_as_asked(old: State, state: State, new: Manifest, consent: Consent, review: ChangeReview) -> None:
    for part in named_parts(state.manifest) if consent.redo else ():
        if not part.names.isdisjoint(consent.redo):
            _redo(part, state, review)
    if consent.recompute:
        _redo_incomplete(old, state, new, review)


def _redo_without_asking(
    old: State, state: State, changes: dict[ChangedPart, Change], consent: Consent, review: ChangeReview
) -> None:
    """Take out of `changes` those whose results are to be redone.

    Two changes need no consent, since nothing is lost: that of a part which has given no figure that is still
    wanted, and that of a measure which can be scored again from kept replicates.
    """
    for part, change in list(changes.items()):
        is_free = part.place == "measure" and keeps_all(old.manifest, old.done).all()
        is_given_up = consent.recompute and not change.is_accepted(part, consent)
        is_lost = part in review.redone or not (state.useful & change.results & ~review.stale).any()
        if is_free or is_given_up or is_lost:
            _redo(part, state, review, change.results)
            del changes[part]


def _redo_doubted_measure(part: ChangedPart, old: State, state: State, review: ChangeReview) -> None:
    """Score again a measure that may have changed. A witness has no measures, so a replay cannot tell."""
    if keeps_all(old.manifest, old.done).all():
        _redo(part, state, review)
    elif not old.manifest.has_older_records:
        log.warning(
            "Not all replicates are kept, so it cannot be checked that %s scores them as it did. "
            "If it may not, pass --redo %s (redo=).",
            part,
            part.key,
        )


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


def _explain(part: ChangedPart, change: Change) -> str:
    """Write the refusal of one change: what has changed, and what the user can do."""
    redo = "Give it a new label, or pass --recompute (recompute=True) to redo just its results"
    found = f": {first_few(change.inputs)}" if change.inputs else ""
    sentences = [f"{part} has changed {change.how} since the stored results were made{found}."]
    if change.acceptable or change.replay is ReplayFinding.DIFFERED:
        sentences.append(change.replay.value)
    if change.error:
        sentences.append(f"It now raises {change.error}.")
    if change.how == BY_INPUTS:
        redo = "Undo that, or pass --recompute (recompute=True) to redo the results that were made from it"
    elif part.place == WHOLE_STUDY:
        redo = START_AFRESH
    sentences.append(f"{redo}.")
    if change.acceptable:
        sentences.append(
            f"If you vouch for the change, keep them with --accept-changes {part.name} (accept_changes=)."
        )
    return " ".join(sentences)
