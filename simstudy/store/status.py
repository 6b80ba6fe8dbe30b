"""How far a store has come and what its study still needs (`State`), and how that is told to the user."""

import copy
import itertools
import typing
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from simstudy.engine.failures import Effect
from simstudy.engine.inputs import Input
from simstudy.engine.witness import tests_zero_against_truth
from simstudy.errors import counted
from simstudy.store.chunks import DamageError
from simstudy.store.layout import CauseLog, Tile
from simstudy.store.manifest import Manifest
from simstudy.store.reader import Store, read_latest, samples_done, witnesses_in
from simstudy.store.slips import EVIDENCE, Kind, evidence_in, evidence_within, slips
from simstudy.study.labels import Label, label_key, tidy
from simstudy.study.measures import Score, Sums

FAILURE_COLUMNS = ("effect", "cause", "replicates", "sample", "response")
"""The fields of a record from `State.failures`, after its labels."""
_FLAGS = ("precise", "useful", "witnessed", "unscored", "misses_truth")
"""The arrays of `State` that hold True or False."""
_EFFECTS = ("halted", *typing.get_args(Effect))
_ERRORS = ("halted", "error")
_SHOWN = 15


@dataclass(eq=False)
class State:
    """What a store holds, as arrays with one entry for each result. Damaged results count as not done."""

    manifest: Manifest
    done: np.ndarray
    """The number of samples that have been computed."""
    precise: np.ndarray
    """Whether the precision target is met. True if there is no target."""
    evidence: np.ndarray
    """What tells of slips in the study's code."""
    useful: np.ndarray
    """Whether any replicate gave an estimate, an interval, a test or a score."""
    witnessed: np.ndarray
    """Whether it has a witness for the replay check."""
    unscored: np.ndarray
    """Whether one of the study's own measures was added too late to see all its replicates."""
    misses_truth: np.ndarray
    """Whether it gives no p-value, so that its test is of the value 0, while its truth is not 0."""
    logs: dict[tuple[int, ...], CauseLog] = field(default_factory=dict)
    """The causes of failure, for the results that have any."""
    inputs: dict[tuple[int, ...], frozenset[Input]] = field(default_factory=dict)
    """The files and variables that were read, for the results whose code read any."""
    damage: list[str] = field(default_factory=list)
    """A description of each damaged file that was found."""

    @cached_property
    def wanted(self) -> np.ndarray:
        """The number of samples that the latest study asks for, or the number done if that is more."""
        manifest, wanted = self.manifest, self.done.copy()
        done, precise = manifest.by_column(self.done), manifest.by_column(self.precise)
        target = np.maximum(done, (target_samples(manifest, done, precise) * manifest.included)[..., None])
        wanted[manifest.in_study] = target.reshape(wanted[manifest.in_study].shape)
        return wanted

    @cached_property
    def asked(self) -> np.ndarray:
        """Whether the latest study includes the result."""
        asked = np.zeros(self.done.shape, bool)
        column_axes = (-2, -1) if self.manifest.has_targets else (-1,)
        asked[self.manifest.in_study] = np.expand_dims(self.manifest.included, column_axes)
        return asked

    @property
    def errors(self) -> dict[tuple[int, ...], CauseLog]:
        """The logs of the latest study's results whose code raised an error, or whose cell halted early."""
        return {
            at: log
            for at, log in self.logs.items()
            if self.asked[at] and (self._halt(at) or any(cause.effect == "error" for cause in log.causes))
        }

    @property
    def complete(self) -> bool:
        """Whether every result has all the samples that it should have."""
        return bool((self.done == self.wanted).all())

    def labels_of(self, at: tuple[int, ...]) -> dict[str, Label]:
        """Return a result's label along each dimension."""
        return {name: labels[i] for (name, labels), i in zip(self.manifest.labels.items(), at, strict=True)}

    def failures(self, asked_only: bool = False) -> list[dict[str, Any]]:
        """Return a record for each cause in each result.

        A halt counts as a cause with the effect "halted".
        """
        records = []
        for at, log in sorted(self.logs.items()):
            if asked_only and not self.asked[at]:
                continue
            halt = [("halted", log.halted, 0, int(self.done[at]), 0)] if self._halt(at) else []
            for cause in (*log.causes, *halt):
                records.append(self.labels_of(at) | dict(zip(FAILURE_COLUMNS, cause, strict=True)))
        return records

    def _halt(self, at: tuple[int, ...]) -> str:
        """Return why a result halted, or an empty string if it did not or needs no more samples."""
        return self.logs[at].halted if self.done[at] < self.wanted[at] else ""

    @classmethod
    def empty(cls, manifest: Manifest) -> "State":
        """Return the state of a store without results."""
        flags: dict[str, Any] = {name: np.zeros(manifest.shape, bool) for name in _FLAGS}
        return cls(
            manifest, np.zeros(manifest.shape, np.int64), evidence=np.zeros(manifest.shape, EVIDENCE), **flags
        )

    def under(self, manifest: Manifest) -> "State":
        """Return this state as it would be once the store has grown to `manifest`.

        If the precision target has changed, no result counts as precise, so `wanted` may be too high.
        """
        grown = State.empty(manifest)
        grown.logs, grown.inputs = self.logs, self.inputs
        for name in ("done", *_FLAGS):
            getattr(grown, name)[tuple(map(slice, self.done.shape))] = getattr(self, name)
        grown.precise &= manifest.precision == self.manifest.precision
        return grown

    def within(self, selected: np.ndarray) -> "State":
        """Return this state as if only the `selected` results had ever been asked for."""
        narrow = copy.copy(self)
        for name, held in {**vars(self), "wanted": self.wanted, "asked": self.asked}.items():
            if isinstance(held, np.ndarray):
                setattr(narrow, name, np.where(selected, held, np.zeros_like(held)))
            elif isinstance(held, dict):
                setattr(narrow, name, {at: entry for at, entry in held.items() if selected[at]})
        narrow.evidence = evidence_within(self.manifest, self.evidence, selected)
        left_out = {
            f"{name} {label_key(levels[index])!r}"
            for axis, (name, levels) in enumerate(self.manifest.labels.items())
            for index in range(len(levels))
            if not selected.take(index, axis).any()
        }
        accepted = [change for change in self.manifest.accepted if change["part"] not in left_out]
        narrow.manifest = self.manifest.replace(accepted=accepted)
        return narrow

    def record(self, store: Store, tile: Tile, region: tuple[slice, ...], sums: np.ndarray) -> None:
        """Enter one tile into this state, given its sums."""
        done = samples_done(sums)
        records, logs = store.records(tile, required=bool(done.any())), store.logs(tile, done)
        inputs = store.inputs(tile, done)

        def in_store(at: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(part.start + i for part, i in zip(region, at, strict=True))

        self.logs.update({in_store(at): log for at, log in logs.items()})
        self.inputs.update({in_store(at): read for at, read in inputs.items()})
        self.done[region] = done
        self.precise[region] = is_precise(store, sums)
        totals = dict(zip(self.manifest.statistics, np.moveaxis(sums.sum(axis=(-3, -1)), -1, 0), strict=True))
        self.useful[region] = is_useful(totals)
        self.witnessed[region] = witnesses_in(records)[..., 0, 1] > 0
        self.misses_truth[region] = tests_zero_against_truth(witnesses_in(records))
        self.evidence[region] = evidence_in(totals, witnesses_in(records), self.useful[region])
        for name in self.manifest.own_measures:
            offered = totals.get(Score(name).rows[2], np.inf)
            self.unscored[region] |= offered < done * self.manifest.responses_per_sample


class Note(NamedTuple):
    """Something to tell the reader of a store. Code chooses among notes by `kind`, never by `text`."""

    kind: Literal["surplus", "wrong null", "imprecise", "accepted change", "late measure"] | Kind
    text: str


def read_state(store: Store) -> State:
    """Read a store's state from its sums. Unlike `verify`, this does not read the kept replicates."""

    def read(store: Store) -> State:
        state = State.empty(store.manifest)
        for tile, region in store.tiles():
            try:
                steady = store.at_one_commit(tile)
                state.record(steady, tile, region, steady.read("sums", tile))
            except DamageError as error:
                state.damage.append(error.finding)
        return state

    return read_latest(store, read)


def is_useful(totals: Sums) -> np.ndarray:
    """Return, for each result, whether it has any estimate, interval, test or score."""
    counts = [name for name in totals if name in ("estimates", "intervals") or name.endswith(":count")]
    return np.any([totals[name] > 0 for name in counts], axis=0)


def is_precise(store: Store, sums: np.ndarray) -> np.ndarray:
    """Return, for each result in `sums`, whether it meets the store's precision target."""
    rule = store.manifest.stopping_rule
    if rule is None:
        return np.ones(sums.shape[:-3], bool)
    held = {
        n: m for n, m in store.manifest.catalogue.from_sums.items() if m.count in store.manifest.statistics
    }
    return rule.is_met(held, store.by_group(sums))


def target_samples(manifest: Manifest, done: np.ndarray, precise: np.ndarray) -> np.ndarray:
    """Return how many samples each cell should have now. `done` and `precise` end in an axis of columns."""
    rule = manifest.stopping_rule
    if rule is None:
        return np.full(done.shape[:-1], manifest.samples)
    return rule.target(manifest.samples, done, precise)


def status_of(state: State) -> dict[str, Any]:
    """Return how far the latest study is, as `simstudy status --json` prints it.

    A replicate counts as done once every estimator has been applied to it.
    """
    manifest = state.manifest
    done, wanted = (manifest.by_column(samples)[manifest.included] for samples in (state.done, state.wanted))
    lacking = (wanted - done).max(axis=-1)
    total = int(wanted.max(axis=-1).sum())
    causes = _by_cause(state)
    errors = [cause for cause in causes if cause["effect"] in _ERRORS]
    return {
        "study": manifest.name,
        "complete": not (lacking.any() or errors or state.damage),
        "replicates_done": (total - int(lacking.sum())) * manifest.responses_per_sample,
        "replicates_total": total * manifest.responses_per_sample,
        "cells_done": int((lacking == 0).sum()),
        "cells_total": len(lacking),
        "errors": errors,
        "failures": [cause for cause in causes if cause["effect"] not in _ERRORS],
        "damage": state.damage,
        "notes": [note.text for note in notes(state)],
    }


def as_text(status: dict[str, Any]) -> str:
    """Format the result of `status_of` for a terminal."""
    verdict = "complete" if status["complete"] else "has errors" if status["errors"] else "incomplete"
    lines = [
        f"{status['study']}: {verdict}",
        f"  cells       {status['cells_done']:,} of {status['cells_total']:,}",
        f"  replicates  {status['replicates_done']:,} of {status['replicates_total']:,}",
    ]
    for title, entries in {
        "Errors": [describe(cause) for cause in status["errors"]],
        "Replicates that failed, warned or were noted": [describe(cause) for cause in status["failures"]],
        "Damage, which running the study again repairs": status["damage"],
        "Notes": status["notes"],
    }.items():
        if entries:
            lines += [f"{title}:", *listed(entries)]
    return "\n".join(lines)


def listed(entries: list[str], most: int = _SHOWN) -> list[str]:
    """Return the first `most` entries as indented lines, and a line that counts the rest."""
    more = [f"and {len(entries) - most:,} more"] if len(entries) > most else []
    return [f"  {entry}" for entry in entries[:most] + more]


def describe(cause: dict[str, Any]) -> str:
    """Describe an entry of a status's `errors` or `failures` in one line."""
    first, cells = cause["first"], counted(cause["cells"], "cell")
    where = ", ".join(
        [*(f"{name}={tidy(label)}" for name, label in first["cell"].items()), f"sample {first['sample']}"]
    )
    if cause["effect"] == "halted":
        return f"{cells} halted: {cause['cause']}; first at {where}"
    if first["response"]:
        where += f", response {first['response']}"
    extent = f"{counted(cause['replicates'], 'replicate')} in {cells}"
    return f"{cause['estimator']} ({cause['effect']}): {cause['cause']}; {extent}, first at {where}"


def size_doubts(state: State) -> Iterator[str]:
    """Yield a warning if some estimators test another hypothesis than the study's `null`."""
    found = state.misses_truth & (state.manifest.nulls == 1)[..., None]
    by_estimator = found.reshape(-1, found.shape[-1]).any(axis=0)
    if names := list(itertools.compress(state.manifest.labels["estimator"], by_estimator)):
        yield (
            f"Size and power are wrong for {', '.join(map(str, names))}. An estimator without a p-value "
            "tests that its target is 0, and where the null holds the truth is not 0. Return the p-value."
        )


def notes(state: State) -> Iterator[Note]:
    """Yield the facts about a store that a reader of its results would not expect."""
    manifest, rule = state.manifest, state.manifest.stopping_rule
    most = rule.max_samples if rule else manifest.samples
    if not manifest.is_imported and (surplus := _surplus_text(state, most)):
        yield Note("surplus", surplus)
    yield from (Note("wrong null", text) for text in size_doubts(state))
    yield from itertools.starmap(Note, slips(manifest, state.evidence))
    if rule and (short := _count_cells(state, (state.done >= most) & ~state.precise)):
        yield Note(
            "imprecise",
            f"{counted(short, 'cell')} reached max_samples ({most:,}) short of the precision target. "
            "Raise max_samples and run again to go on.",
        )
    for change in manifest.accepted:
        yield Note(
            "accepted change",
            f"Results were kept across a change of {change['part']}, accepted at up to "
            f"{counted(change['samples'], 'sample')} a cell. {change['replay']}",
        )
    if unscored := _count_cells(state, state.unscored):
        yield Note(
            "late measure",
            f"In {counted(unscored, 'cell')}, a measure that was added later lacks the replicates that were "
            "not kept. Pass --recompute (recompute=True) to run those cells again.",
        )


def _count_cells(state: State, results: np.ndarray) -> int:
    """Count the latest study's cells in which any of the marked `results` lie."""
    return int(state.manifest.by_column(state.asked & results).any(axis=-1).sum())


def _surplus_text(state: State, most: int) -> str:
    """Say what the store holds beyond what the latest study asks for, and how to be rid of it."""
    surplus, cures = list(_surplus_results(state)), []
    if surplus:
        cures.append("`simstudy prune` removes what the study has dropped or excludes.")
    if (longest := np.max(state.done, where=state.asked, initial=0)) > most:
        surplus.append(f"up to {longest:,} samples a cell, not {most:,}")
        cures.append("Samples cannot be taken out of the sums: to have fewer, run with --redo all (redo=).")
    if not surplus:
        return ""
    return (
        f"The store holds more than the study asks for: {'; '.join(surplus)}. "
        "Nothing was deleted, and tables still show it. "
    ) + " ".join(cures)


def _surplus_results(state: State) -> Iterator[str]:
    """Describe the levels and cells that the store holds and the latest study does not ask for."""
    manifest = state.manifest
    for axis, (dimension, labels) in enumerate(manifest.labels.items()):
        dropped = sorted(set(range(len(labels))) - set(manifest.asked[dimension]))
        if held := [str(labels[index]) for index in dropped if state.done.take(index, axis).any()]:
            shown = held if len(held) <= 5 else [*held[:5], "..."]
            yield f"{dimension} {', '.join(shown)}"
    if excluded := manifest.by_column(state.done)[~manifest.included].any(axis=-1).sum():
        yield counted(excluded, "excluded cell")


def _by_cause(state: State) -> list[dict[str, Any]]:
    """Add up the latest study's failures over cells and targets, the most serious effects first.

    A halt concerns a whole cell, so it has no estimator.
    """
    groups: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for record in state.failures(asked_only=True):
        estimator = None if record["effect"] == "halted" else record["estimator"]
        groups.setdefault((record["effect"], estimator, record["cause"]), []).append(record)
    factors = state.manifest.factors
    return [
        {
            "effect": effect,
            "estimator": estimator,
            "cause": cause,
            "replicates": sum(record["replicates"] for record in records),
            "cells": len({tuple(record[name] for name in state.manifest.cell_factors) for record in records}),
            "first": {
                "cell": {name: records[0][name] for name in factors},
                "sample": records[0]["sample"],
                "response": records[0]["response"],
            },
        }
        for (effect, estimator, cause), records in sorted(
            groups.items(), key=lambda g: _EFFECTS.index(g[0][0])
        )
    ]
