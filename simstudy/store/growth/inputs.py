"""Comparing the files and variables that a store's results were made from with what they hold now.

An input is *firm* if a difference in it is a change: a file, or a variable. The others are only *hints*, such
as the listing of a folder. If a hint differs or cannot be looked at, its results are checked by running.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path, PurePath
from typing import TypeVar

import numpy as np

from simstudy.engine.digests import ABSENT, VARIES, look_at
from simstudy.engine.inputs import FILES, Input
from simstudy.store.layout import UNRECORDED, Tile, place_of
from simstudy.store.manifest import Manifest
from simstudy.store.reader import Store, samples_done
from simstudy.store.status import State
from simstudy.store.writer import write_inputs

T = TypeVar("T")
ResultIndex = tuple[int, ...]
"""The position of one result in the store's arrays."""
Inputs = Mapping[ResultIndex, frozenset[Input]]
Moves = dict[tuple[str, str], str]
"""The new path of a file or folder, by its reader and its old path. A reader of "" stands for any."""


class InputCheck:
    """The recorded inputs of one store. Every mask runs over the results of `state`.

    The driver looks at each input first. Workers may have other files and variables than it has, so what
    they read during the replay check, as passed to `learn`, has the last word.
    """

    def __init__(self, state: State, moves: Moves | None = None) -> None:
        """`moves` has the absolute paths that have changed in the study's code."""
        self._state, self._moves = state, dict(moves or {})
        self._has_moved: dict[tuple[str, str], bool] = {}
        """By reader and name, whether a replay read another file in the place of a recorded one."""
        self._read_now: dict[tuple[str, str], str] = {}
        self._look_at = functools.cache(look_at)
        by_set: dict[frozenset[Input], list[ResultIndex]] = defaultdict(list)
        for result, inputs in state.inputs.items():
            by_set[inputs].append(result)
        self._readers: dict[Input, list[list[ResultIndex]]] = defaultdict(list)
        self._digests: dict[tuple[str, str], set[str]] = defaultdict(set)
        for inputs, results in by_set.items():
            for each in inputs - self._of_dropped_measures(inputs):
                self._readers[each].append(results)
                self._digests[each.kind, each.name].add(each.digest)
        for each in self._readers:
            if _holds_path(each) and PurePath(now := self._look_at(each.kind, each.name)).is_absolute():
                self._moves.setdefault((each.reader, str(PurePath(each.digest))), now)

    def readers(self, inputs: Iterable[Input]) -> np.ndarray:
        """Return a mask of the results that were made from any of these inputs."""
        mask = np.zeros(self._state.done.shape, bool)
        for results in {id(group): group for each in inputs for group in self._readers[each]}.values():
            mask[tuple(np.transpose(results))] = True
        return mask

    def of(self, reader: str) -> list[Input]:
        """Return the inputs that one kind of function has read."""
        return [each for each in self._readers if each.reader == reader]

    def only_of(self, results: np.ndarray) -> list[Input]:
        """Return the inputs that were read for none but these results."""
        groups = {id(group): group for each in self._readers.values() for group in each}
        is_within = {key: results[tuple(np.transpose(group))].all() for key, group in groups.items()}
        return [each for each, own in self._readers.items() if all(is_within[id(group)] for group in own)]

    def changed(self) -> list[Input]:
        """Return the firm inputs that are no longer what they were."""
        return [each for each in sorted(self._readers) if self._is_firm(each) and self._differs(each)]

    def moved(self) -> list[Input]:
        """Return the inputs that are now read from another path."""
        return [each for each in self._readers if self.now(each).name != each.name]

    def doubtful(self) -> list[Input]:
        """Return the hints that differ, or that cannot be looked at."""
        hints = (each for each in self._readers if not self._is_firm(each))
        return [each for each in hints if self.varies(each) or self._differs(each)]

    def varies(self, recorded: Input) -> bool:
        """Return whether an input has no one content. Only workers can differ in a variable's value."""
        digests = self._digests[recorded.kind, recorded.name]
        return VARIES in (recorded.digest, *digests) or (recorded.kind == "variable" and len(digests) > 1)

    def edited_since(self, time: float) -> list[Input]:
        """Return the files that were read in two versions, or that were edited after `time` and once read."""
        files = (each for each in sorted(self._readers) if each.kind in FILES and self._is_firm(each))
        return [
            each
            for each in files
            if len(self._digests[each.kind, each.name]) > 1
            or (_is_newer(each.name, time) and self._differs(each))
        ]

    def learn(self, replayed: Inputs) -> None:
        """Take in what a replay has read for some results."""
        self._look_at.cache_clear()
        for result, inputs in replayed.items():
            self._read_now |= {(each.kind, each.name): each.digest for each in inputs}
            moves = dict(_moves_between(self._state.inputs.get(result, frozenset()), inputs))
            self._moves |= moves
            for each in inputs:
                self._has_moved.setdefault((each.reader, str(PurePath(each.name))), False)
            self._has_moved |= dict.fromkeys(moves, True)

    def now(self, recorded: Input) -> Input:
        """Return an input with the name and the digest that it has now."""
        kind, name = recorded.kind, recorded.name
        if kind in (*FILES, "folder") and self._has_moved.get((recorded.reader, str(PurePath(name))), True):
            name = _moved(recorded, self._moves)
        digest = self._read_now.get((kind, name))
        return recorded._replace(name=name, digest=self._look_at(kind, name) if digest is None else digest)

    def describe(self, recorded: Input) -> str:
        """Say what has become of an input."""
        now, is_variable = self.now(recorded), recorded.kind == "variable"
        if now.name != recorded.name:
            return f"{now}, in the place of {recorded.name}, {'differs' if now.digest else 'is missing'}"
        if ABSENT not in (recorded.digest, now.digest):
            return f"{recorded} has another {'value' if is_variable else 'content'}"
        if is_variable:
            return f"{recorded} is {'now' if now.digest else 'no longer'} set"
        return f"{recorded} {'now exists' if now.digest else 'is missing'}"

    def renewed(self, replayed: Inputs, unchecked: np.ndarray, heirs: Mapping[Input, np.ndarray]) -> Inputs:
        """Return the entries that differ once all the store's results are known, or vouched, to be current.

        The results that were `replayed` gain what they read then. Those in `unchecked` were in doubt and
        could not be replayed, so they are marked to be checked when they can be. `heirs` gives, for some
        inputs, further results that are to hold them.
        """

        @functools.cache
        def renew(inputs: frozenset[Input]) -> frozenset[Input]:
            stays = set(filter(self.varies, inputs)) | self._of_dropped_measures(inputs)
            return frozenset([*stays, *map(self.now, inputs - stays)])

        entries = {result: renew(inputs) for result, inputs in self._state.inputs.items()}
        for result, read in replayed.items():
            entries[result] = entries.get(result, frozenset()) - {UNRECORDED} | read
        for recorded, results in [(UNRECORDED, unchecked), *heirs.items()]:
            for result in indices_of(results):
                entries[result] = entries.get(result, frozenset()) | renew(frozenset([recorded]))
        return {
            r: inputs for r, inputs in entries.items() if inputs != self._state.inputs.get(r, frozenset())
        }

    def _of_dropped_measures(self, inputs: frozenset[Input]) -> set[Input]:
        """While the study has no measures, their inputs are neither looked at nor renewed."""
        has_measures = bool(self._state.manifest.own_measures)
        return {each for each in inputs if each.reader == "measure" and not has_measures}

    def _is_firm(self, recorded: Input) -> bool:
        return recorded.kind in (*FILES, "variable") and not (self.varies(recorded) or _holds_path(recorded))

    def _differs(self, recorded: Input) -> bool:
        return self.now(recorded).digest not in (recorded.digest, VARIES)


def indices_of(results: np.ndarray) -> list[ResultIndex]:
    """Return the positions of the results that a mask marks."""
    return list(map(tuple, np.argwhere(results).tolist()))


def moved_paths(old: Manifest, new: Manifest) -> Moves:
    """Return the new spelling of each absolute path that a part of the study holds."""
    moves: Moves = {}
    for place, records in new.parts.items():
        reader = place if place in ("estimator", "measure") else ""  # Others may hand a path on.
        for key, record in records.items():
            before, after = old.parts.get(place, {}).get(key, {}).get("paths", []), record.get("paths", [])
            if len(before) == len(after):
                moves |= {
                    (reader, str(PurePath(was))): now
                    for was, now in zip(before, after, strict=True)
                    if was != now
                }
    return moves


def by_tile(store: Store, values: Mapping[ResultIndex, T]) -> dict[Tile, dict[tuple[int, ...], T]]:
    """Sort values that belong to results by their tile, and then by their position in it."""
    found: dict[Tile, dict[tuple[int, ...], T]] = defaultdict(dict)
    for result, value in values.items():
        tile, at = place_of(store.manifest, result)
        found[tile][at] = value
    return found


def rewrite_inputs(store: Store, entries: Inputs) -> None:
    """Replace the inputs of some results. Those of a result without samples are dropped."""
    for tile, own in by_tile(store, entries).items():
        if (done := samples_done(store.read("sums", tile))).any():
            write_inputs(store, tile, store.inputs(tile, done) | own, done)


def _holds_path(recorded: Input) -> bool:
    """Whether an input is a variable that names a file or folder. What is read from there counts instead."""
    return recorded.kind == "variable" and PurePath(recorded.digest).is_absolute()


def _moved(recorded: Input, moves: Moves) -> str:
    """Return the path that a file has after the move of itself, or of the nearest folder that has moved."""
    path = PurePath(recorded.name)
    for place in (path, *path.parents) if moves else ():
        if new := moves.get((recorded.reader, str(place))) or moves.get(("", str(place))):
            return str(PurePath(new) / path.relative_to(place))
    return recorded.name


def _moves_between(
    recorded: frozenset[Input], read: frozenset[Input]
) -> Iterator[tuple[tuple[str, str], str]]:
    """Yield the entries of `Moves` for each file that a function has read in the place of another.

    Two files are paired by their content, or else by their name, or else by being the only ones left.
    """
    for reader in {each.reader for each in read}:
        before, after = (
            {each.name: each.digest for each in inputs if each.reader == reader and each.kind in FILES}
            for inputs in (recorded, read)
        )
        gone, come = sorted(before.keys() - after.keys()), sorted(after.keys() - before.keys())
        for old in gone:
            same_name = [new for new in come if PurePath(new).name == PurePath(old).name]
            same_content = [new for new in come if after[new] == before[old]]
            if found := same_content or same_name or (come if len(gone) == len(come) == 1 else []):
                yield (reader, str(PurePath(old))), found[0]
                if found[0] in same_name:
                    yield (reader, str(PurePath(old).parent)), str(PurePath(found[0]).parent)


def _is_newer(name: str, time: float) -> bool:
    try:
        return Path(name).stat().st_mtime >= time
    except (OSError, ValueError):
        return False
