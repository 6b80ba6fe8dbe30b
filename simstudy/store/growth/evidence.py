"""Finding what has changed since a store's results were made: by fingerprints, by inputs, and by replay."""

import enum
import itertools
import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np

from simstudy.engine.inputs import Input
from simstudy.errors import RunError
from simstudy.fingerprint.hashes import Likeness
from simstudy.store.format1 import recorded_measures
from simstudy.store.growth.consent import ChangedPart, Consent, results_of
from simstudy.store.growth.inputs import InputCheck, ResultIndex, indices_of, moved_paths
from simstudy.store.growth.recheck import Recheck, ReplayOutcome
from simstudy.store.growth.rescore import read_by_measures
from simstudy.store.layout import UNRECORDED
from simstudy.store.manifest import Manifest, changed_parts, library_versions
from simstudy.store.records import CODE, SETTINGS, WHOLE_STUDY
from simstudy.store.status import State
from simstudy.study.labels import label_key
from simstudy.study.study import Study

log = logging.getLogger("simstudy")

BY_INPUTS = "through something outside its code"
"""How a part is said to have changed if only a file or a variable that it read has."""
_UNSEEN = f"{BY_INPUTS}, such as a library or a file that another program reads,"
"""How a part is said to have changed if only the replay check saw it."""
_INPUTS_SHOWN = 3
_NUMERICAL = ("numpy", "scipy")


class ReplayFinding(enum.Enum):
    """What the replay check showed about a change. The text is stored with a change that is accepted."""

    AGREED = "A replay of stored replicates agreed."
    DIFFERED = "A replay of stored replicates differed."
    UNCHECKED = "No stored replicate was replayed."


@dataclass
class Change:
    """What is known about the change of one part."""

    how: str
    """The words that follow "has changed" in a refusal."""
    results: np.ndarray
    """A mask of the results that it concerns. For a changed file, these may be a few of the part's."""
    inputs: list[str] = field(default_factory=list)
    """What has become of each changed file or variable that the part read."""
    is_of_variables: bool = True
    """Whether all those inputs are environment variables."""
    replay: ReplayFinding = ReplayFinding.UNCHECKED
    error: str = ""
    """The error that the part now raises in the replay, if any."""
    acceptable: bool = True
    """False if keeping the results would repeat or mislabel samples, whatever the user says."""
    or_else: set[str] = field(default_factory=set)
    """The names of other parts that may be the real cause. Accepting any of them accepts this change."""

    def is_accepted(self, part: ChangedPart, consent: Consent) -> bool:
        return self.acceptable and not (part.names | self.or_else).isdisjoint(consent.accept)


class Evidence:
    """The changes that have been found so far. Every mask runs over the results of `state`.

    `old` is the store's manifest, `new` is the study's, and `state` is the store as the study would grow it.
    """

    def __init__(self, old: Manifest, new: Manifest, state: State, study: Study) -> None:
        """Compare the fingerprints, and the inputs of the measures. None of that needs a replay."""
        self._old, self._state, self._manifest = old, state, state.manifest
        self.inputs = InputCheck(state, moved_paths(old, new))
        self.changes = {
            part: _describe_change(old, state.manifest, study, part)
            for part in map(ChangedPart._make, changed_parts(old, new))
        }
        unsure = map(ChangedPart._make, changed_parts(old, new, Likeness.UNSURE))
        opaque = (part for part in _parts_marked("opaque", new) if part.key in old.parts.get(part.place, {}))
        self.doubted = list(dict.fromkeys([*unsure, *opaque]))
        """The parts that their fingerprints show neither to have changed nor to be the same."""
        self._look_at_measures(study)

    @property
    def in_doubt(self) -> np.ndarray:
        """A mask of the results of the `doubted` parts. Measures are left out, since no replay has them."""
        return results_of((part for part in self.doubted if part.place != "measure"), self._manifest)

    def look(self, usable: np.ndarray, has_replayed: bool) -> None:
        """Add the parts that read a changed input for any of the `usable` results.

        Without a replay, a missing file does not count, since it may have moved or be on the workers only.
        """
        for recorded in self.inputs.changed():
            if recorded.reader == "measure" or not (has_replayed or self.inputs.now(recorded).digest):
                continue
            if (read := self.inputs.readers([recorded]) & usable).any():
                for part, results in self._made_from(recorded, read).items():
                    self._add_input(part, results, recorded)

    def replay(self, check: Recheck, usable: np.ndarray, consent: Consent) -> None:
        """Replay some `usable` results, look at the inputs, and add the changes that either shows."""
        replayable = check.replayable(usable)
        self._replay_chosen(check, replayable, redone=~usable)
        self.inputs.learn(check.inputs)
        self.look(usable, has_replayed=True)
        for part, change in self._of_code().items():
            if change.is_accepted(part, consent):  # Each result that is kept needs a witness that holds.
                check.replay(indices_of(replayable & change.results), closely=True)
        if self._blame(check.seen):  # What has escaped every record may have changed other results too.
            check.replay(indices_of(replayable))
            self._blame(check.seen)
        for part, change in self._of_code().items():
            # Many variables only set a pause, a number of threads or what is printed.
            may_not_matter = change.how == BY_INPUTS and change.is_of_variables
            is_open = change.replay is ReplayFinding.AGREED and not change.is_accepted(part, consent)
            if may_not_matter and is_open and check.agrees_in_full(change.results & usable):
                del self.changes[part]
        _warn_of_unchecked(check)

    def heirs(self, leaving: np.ndarray) -> dict[Input, np.ndarray]:
        """For each input that only `leaving` results have recorded, return the others that may rest on it.

        Code that remembers may have read it for all, and the record must outlast a prune.
        """
        staying, found = (self._state.done > 0) & ~leaving, {}
        for each in self.inputs.only_of(leaving) if _parts_marked("remembers", self._manifest) else ():
            if each.reader == "measure":
                found[each] = staying
            else:
                made = self._made_from(each, self.inputs.readers([each]))
                found[each] = np.any(list(made.values()), axis=0) & staying
        return found

    def _look_at_measures(self, study: Study) -> None:
        """Add the measures if an input of theirs has changed, or is in doubt. They are not told apart.

        A replay has no measures, so they are tried here, to see from where they now read.
        """
        inputs, manifest = self.inputs, self._manifest
        readers = (
            indices_of(inputs.readers([each]) & self._state.asked)[:1] for each in inputs.of("measure")
        )
        for result in dict.fromkeys(itertools.chain(*readers)):
            inputs.learn({result: read_by_measures(study, manifest.place_in_study(result)[0])})
        measures = [ChangedPart("measure", name) for name in manifest.parts["measure"]]
        for recorded in inputs.changed():
            for part in measures if recorded.reader == "measure" else ():
                self._add_input(part, part.results(manifest), recorded)
        if any(each.reader == "measure" and each.kind != "variable" for each in inputs.doubtful()):
            self.doubted += [part for part in measures if part not in self.doubted]

    def _replay_chosen(self, check: Recheck, replayable: np.ndarray, redone: np.ndarray) -> None:
        """Replay the results that there is a reason to doubt, some that stand for those to come, and others.

        The fingerprints of simstudy's own parts miss nothing. So a study without other code gets no replay of
        its own accord, unless it grows or NumPy or SciPy has been upgraded.
        """
        state, inputs = self._state, self.inputs
        is_foreign = bool(_parts_marked("foreign", self._manifest))
        is_upgraded = any(self._old.versions[name] != library_versions()[name] for name in _NUMERICAL)

        # One reader of each suspect input shows what the workers find there.
        suspect = (each for each in [*inputs.changed(), *inputs.moved()] if each.reader != "measure")
        readers = (indices_of(inputs.readers([each]) & replayable)[:1] for each in suspect)
        check.replay(dict.fromkeys(itertools.chain(*readers)), closely=True)
        check.replay(indices_of(replayable & self.in_doubt), closely=True)
        hints = [each for each in inputs.doubtful() if is_foreign or each != UNRECORDED]
        check.replay(indices_of(replayable & inputs.readers(hints)))

        changed = results_of(self._of_code(), self._manifest)
        is_of_format_1 = recorded_measures(self._old) is not None  # A prune may have changed its layout.
        needed = (state.done < state.wanted) | changed | redone | is_of_format_1
        if needed.any():
            check.cover(replayable, needed, closely=bool(changed.any()))
        elif is_foreign or is_upgraded:
            check.replay(_in_first_cell(replayable, self._manifest))
        if is_foreign:
            check.replay_more(replayable)

    def _of_code(self) -> dict[ChangedPart, Change]:
        """The changes that a replay can show, which are all but those of measures."""
        return {part: change for part, change in self.changes.items() if part.place != "measure"}

    def _add_input(self, part: ChangedPart, results: np.ndarray, recorded: Input) -> None:
        change = self.changes.setdefault(part, Change(BY_INPUTS, results))
        change.results = change.results | results
        change.inputs.append(self.inputs.describe(recorded))
        change.is_of_variables &= recorded.kind == "variable"

    def _made_from(self, recorded: Input, read: np.ndarray) -> dict[ChangedPart, np.ndarray]:
        """Return the parts that used an input, each with a mask of the results that it made from it.

        These are the results for which it was `read`, unless the reader may remember it from one call to the
        next. Then they are all the results of all the parts that have such a memory, since they may share it.
        """
        manifest = self._manifest
        if recorded.reader == "estimator":
            labels = (manifest.labels["estimator"][i] for i in np.unique(np.nonzero(read)[-1]))
            readers = [ChangedPart("estimator", label_key(label)) for label in labels]
        else:
            readers = [ChangedPart(WHOLE_STUDY, recorded.reader)]
        made = {part: part.results(manifest) & read for part in readers}
        remembering = [part for part in _parts_marked("remembers", manifest) if part.place != "measure"]
        # A level, or what `prepare` returns, may hold the code that the reader called.
        others = (part for part in remembering if part.place != "estimator" and part.key != "generate")
        if not set(readers).isdisjoint(remembering) or results_of(others, manifest)[read].any():
            made |= {part: part.results(manifest) for part in remembering}
        return made

    def _blame(self, seen: dict[ResultIndex, ReplayOutcome]) -> bool:
        """Charge each difference that the replay showed to a part. Return whether any had no known cause."""
        for change in self._of_code().values():
            is_checked = any(change.results[result] and not each.varying for result, each in seen.items())
            if is_checked and change.replay is ReplayFinding.UNCHECKED:
                change.replay = ReplayFinding.AGREED
        is_unexplained = False
        for result, suspects in _suspects(self._state, seen):
            known = [
                change
                for part, change in self._of_code().items()
                if change.results[result] and (change.inputs or part in suspects)
            ]
            is_unexplained |= not known
            for change in known or [self._add_unseen(suspects)]:
                error = seen[result].error
                change.replay, change.error = ReplayFinding.DIFFERED, error.text if error else ""
                change.acceptable &= "place" not in seen[result].rows
        return is_unexplained

    def _add_unseen(self, suspects: list[ChangedPart]) -> Change:
        """Add a change of the likeliest of the `suspects`, which concerns all that part's results."""
        part, last = suspects[0], suspects[-1]
        how = f"(or else {last}) {_UNSEEN}" if last.place == "estimator" and last != part else _UNSEEN
        results, names = part.results(self._manifest), {name for each in suspects for name in each.names}
        change = self.changes.setdefault(part, Change(how, results, or_else=names))
        change.results = results
        return change


def require_steady_inputs(check: Recheck, began: float) -> None:
    """Raise if an input was edited during the run that `began` at this time, and has just ended.

    Where the study writes to its own input, or may read what is not recorded, a replay must tell.
    """
    inputs = InputCheck(check.state)
    edited = [str(each) for each in inputs.edited_since(began)]
    varying = [each for each in inputs.doubtful() if inputs.varies(each) and each != UNRECORDED]
    if varying and not edited:
        named = [each for each in varying if each.kind != "unseen"]
        replayable = check.replayable(inputs.readers(varying))
        check.cover(replayable, inputs.readers(named), closely=False)
        check.replay(indices_of(replayable)[:1])
        if any(replayed.differs for replayed in check.seen.values()):
            edited = [str(each) for each in named] or ["something that the study reads"]
    if edited:
        raise RunError(
            f"{first_few(edited)} changed during the run, so some results of {check.state.manifest.name} are "
            "out of date. Pass --recompute (recompute=True) to redo them."
        )


def first_few(texts: list[str]) -> str:
    """Join the first few distinct texts about inputs, and count the rest."""
    texts = list(dict.fromkeys(texts))
    more = f", and {len(texts) - _INPUTS_SHOWN:,} more" if len(texts) > _INPUTS_SHOWN else ""
    return "; ".join(texts[:_INPUTS_SHOWN]) + more


def _parts_marked(mark: str, manifest: Manifest) -> list[ChangedPart]:
    """Return the parts whose record has an entry such as "opaque"."""
    records = ((place, *item) for place, members in manifest.parts.items() for item in members.items())
    return [ChangedPart(place, key) for place, key, record in records if mark in record]


def _in_first_cell(results: np.ndarray, manifest: Manifest) -> list[ResultIndex]:
    """Return those of these results that lie in the first cell that has any."""
    cut = len(manifest.cell_factors)
    cells = np.argwhere(results.reshape(*results.shape[:cut], -1).any(axis=-1))[:1].tolist()
    return [(*cell, *at) for cell in cells for at in indices_of(results[tuple(cell)])]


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


def _describe_change(old: Manifest, new: Manifest, study: Study, part: ChangedPart) -> Change:
    """Describe a change that a fingerprint showed, and decide whether the user may accept it."""
    before, after = (m.definitions(part.place).get(part.key, {}).get("description", "") for m in (old, new))
    brief = before and before != after and len(before + after) < 300 and "\n" not in before + after
    how = f"from {before} to {after}" if brief else "in its code, parameters or data"
    if before == after:
        versions = ((n, old.versions[n], library_versions()[n]) for n in ("python", *_NUMERICAL))
        how += "".join(f", or with {n} going from {was} to {now}" for n, was, now in versions if was != now)
    is_block_size = part.key == "block" and isinstance(study.block, Integral)
    is_setting = part.key in SETTINGS or is_block_size or old.has_truth != new.has_truth
    return Change(how, part.results(new), acceptable=not (part.place == WHOLE_STUDY and is_setting))
