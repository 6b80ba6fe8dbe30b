"""The names of a study's parts, and what the user allows a run to do about their changes."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from simstudy.errors import InputError, refuse, unknown
from simstudy.store.manifest import Manifest
from simstudy.store.records import CODE, SETTINGS, WHOLE_STUDY
from simstudy.store.status import State
from simstudy.study.labels import label_key

START_AFRESH = "Use another store, or pass --recompute (recompute=True) to discard all results in this one"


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
    def name(self) -> str:
        """The name by which messages tell the user to refer to it."""
        return self.key if self.place in (WHOLE_STUDY, "estimator") else f"{self.place}={self.key}"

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


def require_known(consent: Consent, manifest: Manifest, old: Manifest | None) -> None:
    """Refuse names in --accept-changes or --redo that are no part of the study, nor of the store."""
    parts = [*named_parts(manifest), *(named_parts(old) if old else ())]
    known, shown = {name for part in parts for name in part.names}, dict.fromkeys(part.name for part in parts)
    faults = [
        f"a change of {name} cannot be accepted. {START_AFRESH}."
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
            f"but cannot gain or lose a factor. {START_AFRESH}."
        )
    return False


def named_parts(manifest: Manifest) -> list[ChangedPart]:
    """Return the parts that --accept-changes and --redo can name, apart from the settings."""
    places = [place for place in manifest.parts if place != WHOLE_STUDY]
    own = [ChangedPart(place, key) for place in places for key in manifest.definitions(place)]
    return [*(ChangedPart(WHOLE_STUDY, key) for key in CODE), *own]


def results_of(parts: Iterable[ChangedPart], manifest: Manifest) -> np.ndarray:
    """Return a mask of the results that depend on any of these parts."""
    results = np.zeros(manifest.shape, bool)
    for part in parts:
        results |= part.results(manifest)
    return results
