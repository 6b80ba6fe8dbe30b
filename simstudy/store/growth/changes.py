"""Finding a study's changed parts, and deciding whether to keep, redo or refuse their results."""

import enum
import itertools
import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from numbers import Integral
from typing import NamedTuple

import numpy as np

from simstudy.engine.inputs import Input
from simstudy.errors import InputError, RunError, refuse, unknown
from simstudy.fingerprint.hashes import Likeness
from simstudy.store.growth.inputs import InputCheck, Inputs, ResultIndex, moved_paths
from simstudy.store.growth.recheck import Recheck, ReplayOutcome
from simstudy.store.growth.rescore import keeps_all
from simstudy.store.layout import UNRECORDED
from simstudy.store.manifest import Manifest, changed_parts, library_versions
from simstudy.store.records import CODE, SETTINGS, WHOLE_STUDY
from simstudy.store.status import State
from simstudy.study.labels import label_key
from simstudy.study.study import Study

log = logging.getLogger("simstudy")

_START_AFRESH = "Use another store, or pass --recompute (recompute=True) to discard all results in this one"
_OUTSIDE = "through something outside its code"
_UNSEEN = f"{_OUTSIDE}, such as a library or a file that another program reads,"
"""How a part is said to have changed if only the replay check saw it."""
_INPUTS_SHOWN = 3
_NUMERICAL = ("numpy", "scipy")


class Consent(NamedTuple):
    """What the user allows a run to do about changes: its `recompute`, `accept_changes` and `redo`."""

    recompute: bool = False
    accept: Collection[str] = ()
    redo: Collection[str] = ()

    @property
    def redoes_all(self) -> bool:
        return not {"all", *CODE, *SETTINGS}.isdisjoint(self.redo)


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
        """The names by which --accept-changes and --redo may refer to it."""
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
    """The parts all of whose results are stale."""
    accepted: list[dict] = field(default_factory=list)
    """The new entries for `Manifest.accepted`."""
    inputs: Inputs = field(default_factory=dict)
    """The new entries of the results that are kept, where their inputs have moved or been vouched for."""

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
    results: np.ndarray
    """A mask of the results that it concerns. For a changed file, these may be a few of the part's."""
    inputs: list[str] = field(default_factory=list)
    """What has become of each changed file or variable that the part read."""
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
    it. Without a `check`, nothing is replayed, and inputs are taken to be as this process sees them.
    """
    manifest, inputs = state.manifest, InputCheck(state, moved_paths(old.manifest, new))
    review = ChangeReview(np.zeros(manifest.shape, bool), np.zeros(manifest.shape, bool))
    changes = {
        part: _describe_change(old.manifest, manifest, study, part)
        for part in map(ChangedPart._make, changed_parts(old.manifest, new))
    }
    doubted = _doubted_parts(old.manifest, new)
    _add_changed_inputs(changes, inputs, state, measures=True)
    _redo_as_asked(old, state, new, consent, review)
    _redo_doubted_measures(
        old, state, [p for p in doubted if p.place == "measure" and p not in changes], review
    )
    _redo_without_asking(old, state, changes, consent, review)

    in_doubt = _results_of([part for part in doubted if part.place != "measure"], manifest)
    if review.discards_all:
        return review
    if check and all(change.acceptable for change in changes.values()):
        _replay(old.manifest, check, inputs, changes, in_doubt, consent, review)
    else:
        _add_changed_inputs(changes, inputs, state, usable=~review.stale)
    _redo_without_asking(old, state, changes, consent, review)
    refuse(
        _explain(part, change) for part, change in changes.items() if not _is_accepted(part, change, consent)
    )

    replayed = {r: read for r, read in check.inputs.items() if state.asked[r]} if check else {}
    unchecked = (in_doubt | inputs.readers(inputs.doubtful())) & (state.done > 0) & ~state.asked
    for part, change in changes.items():
        if change.replay is _ReplayFinding.DIFFERED:
            review.void |= change.results
        elif part.place != "measure":
            review.void |= change.results & ~state.asked
        samples = int(state.done[change.results].max())
        review.accepted.append({"part": str(part), "samples": samples, "replay": change.replay.value})
    review.inputs = inputs.renewed(replayed, unchecked, keep_measures=not new.own_measures)
    return review


def require_steady_inputs(check: Recheck, began: float) -> None:
    """Raise if an input was edited during the run that `began` at this time, and has just ended.

    Where the study writes to its own input, or may read what is not recorded, a replay must tell.
    """
    state, inputs = check.state, InputCheck(check.state)
    edited = inputs.edited_since(began)
    if not edited and (varying := [each for each in inputs.doubtful() if inputs.varies(each)]):
        named = [each for each in varying if each.kind != "unseen"]
        replayable = check.replayable(inputs.readers(varying))
        check.cover(replayable, inputs.readers(named), closely=False)
        check.replay(_listed(replayable)[:1])
        if any(replayed.differs for replayed in check.seen.values()):
            edited = named or [Input("", "unseen", "something that the study reads")]
    if names := list(dict.fromkeys(map(str, edited))):
        raise RunError(
            f"{_some(names)} changed during the run, so some results of {state.manifest.name} are out of "
            "date. Pass --recompute (recompute=True) to redo them."
        )


def require_known(consent: Consent, manifest: Manifest, old: Manifest | None) -> None:
    """Refuse names in --accept-changes or --redo that are no part of the study, nor of the store."""
    parts = [*_named_parts(manifest), *(_named_parts(old) if old else ())]
    known, shown = {name for part in parts for name in part.names}, dict.fromkeys(part.key for part in parts)
    faults = [
        f"a change of {name} cannot be accepted. {_START_AFRESH}."
        if name in SETTINGS
        else f"--accept-changes: {unknown('part', name, ['all', *shown])}"
        for name in consent.accept
        if name not in known
    ]
    for name in consent.redo:
        if name not in known and name not in SETTINGS:
            faults.append(f"--redo: {unknown('part', name, ['all', *shown])}")
        elif name in consent.accept:
            faults.append(f"--redo and --accept-changes both name {name!r}. Choose one.")
    refuse(faults)


def _named_parts(manifest: Manifest) -> list[ChangedPart]:
    places = [place for place in manifest.parts if place != WHOLE_STUDY]
    own = [ChangedPart(place, key) for place in places for key in manifest.definitions(place)]
    return [*(ChangedPart(WHOLE_STUDY, key) for key in CODE), *own]


def require_same_dimensions(state: State, new: Manifest, consent: Consent) -> bool:
    """Return True if the study has the store's dimensions, and False if the store must be emptied for it.

    Raise instead if emptying it would lose results without consent.
    """
    old = state.manifest
    if consent.redoes_all:
        return False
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
    for part in _named_parts(state.manifest) if consent.redo else ():
        if not part.names.isdisjoint(consent.redo):
            _redo(part, state, review)
    if consent.recompute:
        _redo_incomplete(old, state, new, review)


def _redo_without_asking(
    old: State, state: State, changes: dict[ChangedPart, _Change], consent: Consent, review: ChangeReview
) -> None:
    """Take out of `changes` those whose results are to be redone.

    Two changes need no consent, since nothing is lost: that of a part which has given no figure that is still
    wanted, and that of a measure which can be scored again from kept replicates.
    """
    for part, change in list(changes.items()):
        is_free = part.place == "measure" and keeps_all(old.manifest, old.done).all()
        is_given_up = consent.recompute and not _is_accepted(part, change, consent)
        is_lost = part in review.redone or not (state.useful & change.results & ~review.stale).any()
        if is_free or is_given_up or is_lost:
            _redo(part, state, review, change.results)
            del changes[part]


def _redo_doubted_measures(
    old: State, state: State, measures: list[ChangedPart], review: ChangeReview
) -> None:
    """Score again the measures that may have changed. A witness has no measures, so a replay cannot tell."""
    for part in measures:
        if keeps_all(old.manifest, old.done).all():
            _redo(part, state, review)
        elif part not in review.redone and "text" in old.manifest.parts["measure"].get(part.key, {}):
            log.warning(
                "Not all replicates are kept, so it cannot be checked that %s scores them as it did. "
                "If it may not, pass --redo %s (redo=).",
                part,
                part.key,
            )


def _doubted_parts(old: Manifest, new: Manifest) -> list[ChangedPart]:
    """Return the parts that their fingerprints show neither to have changed nor to be the same."""
    opaque = [
        (p, k) for p, records in new.parts.items() for k, record in records.items() if "opaque" in record
    ]
    held = [(place, key) for place, key in opaque if key in old.parts.get(place, {})]
    return [ChangedPart(*part) for part in dict.fromkeys([*changed_parts(old, new, Likeness.UNSURE), *held])]


def _results_of(parts: Iterable[ChangedPart], manifest: Manifest) -> np.ndarray:
    results = np.zeros(manifest.shape, bool)
    for part in parts:
        results |= part.results(manifest)
    return results


def _listed(results: np.ndarray) -> list[ResultIndex]:
    return list(map(tuple, np.argwhere(results).tolist()))


def _add_changed_inputs(
    changes: dict[ChangedPart, _Change],
    inputs: InputCheck,
    state: State,
    *,
    usable: np.ndarray | bool = True,
    measures: bool = False,
) -> None:
    """Add to `changes` the parts that read a changed input: either the measures, or else all other parts.

    A part that may remember what it has read need not read it again in each cell. So all the results of all
    such parts count as made from its inputs.
    """
    manifest = state.manifest
    remembering = [
        ChangedPart(place, key)
        for place, records in manifest.parts.items()
        for key, record in records.items()
        if "remembers" in record and place != "measure"
    ]
    for recorded in inputs.changed():
        if (recorded.reader == "measure") != measures or not (
            read := inputs.readers([recorded]) & usable
        ).any():
            continue
        found = {
            part: part.results(manifest) & (read | measures) for part in _readers(recorded, read, manifest)
        }
        shares_memory = [
            p
            for p in remembering
            if p in found or (p.place != "estimator" and p.results(manifest)[read].any())
        ]
        if shares_memory and not measures:
            for part in remembering:
                found[part] = found.get(part, False) | part.results(manifest)
        for part, results in found.items():
            change = changes.setdefault(part, _Change(_OUTSIDE, results))
            change.results = change.results | results
            change.inputs.append(inputs.describe(recorded))


def _readers(recorded: Input, results: np.ndarray, manifest: Manifest) -> list[ChangedPart]:
    """Return the parts that read an input for these results. Measures are not told apart."""
    if recorded.reader == "measure":
        return [ChangedPart("measure", name) for name in manifest.parts["measure"] if manifest.own_measures]
    if recorded.reader != "estimator":
        return [ChangedPart(WHOLE_STUDY, recorded.reader)]
    has_read = np.any(results.reshape(-1, results.shape[-1]), axis=0)
    labels = itertools.compress(manifest.labels["estimator"], has_read.tolist())
    return [ChangedPart("estimator", label_key(label)) for label in labels]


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
    old: Manifest,
    check: Recheck,
    inputs: InputCheck,
    changes: dict[ChangedPart, _Change],
    in_doubt: np.ndarray,
    consent: Consent,
    review: ChangeReview,
) -> None:
    """Run the replay check, note what it showed on each change, and add the changes that only it can see."""
    state, manifest = check.state, check.state.manifest
    replayable = check.replayable(~review.stale)
    code = {part: change for part, change in changes.items() if part.place != "measure"}
    changed = _results_of(code, manifest)
    is_foreign = any(
        "foreign" in record for records in manifest.parts.values() for record in records.values()
    )
    is_upgraded = any(
        old.versions[name] != now for name, now in library_versions().items() if name in _NUMERICAL
    )
    suspect = [each for each in [*inputs.changed(), *inputs.moved()] if each.reader != "measure"]

    # One reader of each suspect input shows what the workers find there.
    check.replay(
        dict.fromkeys(r for each in suspect for r in _listed(inputs.readers([each]) & replayable)[:1]), True
    )
    needed = (state.done < state.wanted) | changed | review.stale | (old.format == 1)
    if not needed.any() and (is_foreign or is_upgraded):
        check.replay(_first_cell(replayable, manifest))
    check.cover(replayable, needed, closely=bool(changed.any()))
    accepted = _results_of([p for p, change in code.items() if _is_accepted(p, change, consent)], manifest)
    check.replay(_listed(replayable & (in_doubt | accepted)), closely=True)
    hints = [each for each in inputs.doubtful() if is_foreign or each != UNRECORDED]
    check.replay(_listed(replayable & inputs.readers(hints)))
    if is_foreign:
        check.replay_more(replayable)

    inputs.learn(check.inputs)
    _add_changed_inputs(changes, inputs, state, usable=~review.stale)
    by_input = {part: change for part, change in changes.items() if change.inputs and part.place != "measure"}
    for part, change in by_input.items():
        if _is_accepted(part, change, consent):
            check.replay(_listed(replayable & change.results), closely=True)
    if _blame(check, changes):  # What has escaped every record may have changed other results too.
        check.replay(_listed(replayable))
        _blame(check, changes)
    _warn_of_unchecked(check)


def _first_cell(results: np.ndarray, manifest: Manifest) -> list[ResultIndex]:
    """Return those of these results that lie in the first cell that has any."""
    cut = len(manifest.cell_factors)
    cells = np.argwhere(results.reshape(*results.shape[:cut], -1).any(axis=-1))[:1].tolist()
    return [(*cell, *at) for cell in cells for at in _listed(results[tuple(cell)])]


def _blame(check: Recheck, changes: dict[ChangedPart, _Change]) -> bool:
    """Charge each difference that the replay showed to a part. Return whether any had no known cause."""
    manifest, seen, is_unexplained = check.state.manifest, check.seen, False
    for part, change in changes.items():
        is_checked = any(change.results[result] and not each.varying for result, each in seen.items())
        if part.place != "measure" and is_checked and change.replay is _ReplayFinding.UNCHECKED:
            change.replay = _ReplayFinding.AGREED
    for result, suspects in _suspects(check.state, seen):
        known = [
            part
            for part, change in changes.items()
            if part.place != "measure" and change.results[result] and (change.inputs or part in suspects)
        ]
        is_unexplained |= not known
        for part in known or suspects[:1]:
            change = changes.setdefault(
                part, _Change(_UNSEEN, part.results(manifest), or_else={n for s in suspects for n in s.names})
            )
            if not known:
                change.results = part.results(manifest)
            error = seen[result].error
            change.replay, change.error = _ReplayFinding.DIFFERED, error.text if error else ""
            change.acceptable &= "place" not in seen[result].rows
            if not known and not change.inputs and suspects[-1].place == "estimator" and part != suspects[-1]:
                change.how = f"(or else {suspects[-1]}) {_UNSEEN}"
    return is_unexplained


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


def _warn_of_unchecked(check: Recheck) -> None:
    """Warn of results that the replay could not check, because they vary or have nothing to compare with."""
    if varying := {result: each.varying for result, each in check.seen.items() if each.varying}:
        labels = check.state.manifest.labels["estimator"]
        names = dict.fromkeys(f"estimator {labels[result[-1]]!r}" for result in varying)
        log.warning(
            "The code does not repeat itself: from the same seed, %s gave other results when run again. "
            "The run goes on, but it cannot be reproduced or checked for changes. Draw all randomness from "
            "`rng` or `seed`.",
            "generate" if any("data" in rows for rows in varying.values()) else " and ".join(names),
        )
    if check.is_incomplete:
        log.warning(
            "This store was written without replicates to replay, so only its fingerprints were checked."
        )


def _describe_change(old: Manifest, new: Manifest, study: Study, part: ChangedPart) -> _Change:
    """Describe a change that a fingerprint showed, and decide whether the user may accept it."""
    before, after = (m.definitions(part.place).get(part.key, {}).get("description", "") for m in (old, new))
    brief = before and before != after and len(before + after) < 300 and "\n" not in before + after
    how = f"from {before} to {after}" if brief else "in its code, parameters or data"
    if before == after:
        versions = ((n, old.versions[n], library_versions()[n]) for n in ("python", *_NUMERICAL))
        how += "".join(f", or with {n} going from {was} to {now}" for n, was, now in versions if was != now)
    is_block_size = part.key == "block" and isinstance(study.block, Integral)
    is_setting = part.key in SETTINGS or is_block_size or old.has_truth != new.has_truth
    return _Change(how, part.results(new), acceptable=not (part.place == WHOLE_STUDY and is_setting))


def _explain(part: ChangedPart, change: _Change) -> str:
    """Write the refusal of one change: what has changed, and what the user can do."""
    redo = "Give it a new label, or pass --recompute (recompute=True) to redo just its results"
    found = f": {_some(list(dict.fromkeys(change.inputs)))}" if change.inputs else ""
    sentences = [f"{part} has changed {change.how} since the stored results were made{found}."]
    if change.acceptable or change.replay is _ReplayFinding.DIFFERED:
        sentences.append(change.replay.value)
    if change.error:
        sentences.append(f"It now raises {change.error}.")
    if change.how == _OUTSIDE:
        redo = "Undo that, or pass --recompute (recompute=True) to redo the results that were made from it"
    elif part.place == WHOLE_STUDY:
        redo = _START_AFRESH
    sentences.append(f"{redo}.")
    if change.acceptable:
        name = part.key if part.place in (WHOLE_STUDY, "estimator") else f"{part.place}={part.key}"
        sentences.append(
            f"If you vouch for the change, keep them with --accept-changes {name} (accept_changes=)."
        )
    return " ".join(sentences)


def _some(texts: list[str]) -> str:
    more = f", and {len(texts) - _INPUTS_SHOWN:,} more" if len(texts) > _INPUTS_SHOWN else ""
    return "; ".join(texts[:_INPUTS_SHOWN]) + more
