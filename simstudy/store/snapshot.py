"""A store as it was at one moment, for a reader that goes on using it while runs add to it."""

import numpy as np

from simstudy.errors import InputError
from simstudy.store import format2, layout
from simstudy.store.backends import Location
from simstudy.store.chunks import TileFiles
from simstudy.store.layout import Tile
from simstudy.store.manifest import Manifest, changed_parts
from simstudy.store.reader import Store, read_latest, read_manifest, samples_done
from simstudy.store.status import State, read_state
from simstudy.study.labels import label_key

_MOST_HELD_BYTES = 2**28
"""Beyond this size, the sums of finished tiles are read again when they are needed."""
_OF_THE_SUMS = ("edition", "longest", "capacity", "accepted")
"""The fields of a manifest, besides its layout, that must go with the sums that are read."""


class Snapshot(Store):
    """The results that a store held when `take` was called.

    The sums, causes and timings stay in memory as they were. The kept replicates are too large for that, and
    are read from the store as it now is. That is sound as long as runs have only added to them.
    """

    def __init__(self, opened: Manifest, now: Store) -> None:
        present = {name: getattr(now.manifest, name) for name in _OF_THE_SUMS}
        super().__init__(now.location, opened.replace(**now.manifest.layout, **present))
        self._now = now
        self._held_bytes = 0
        self._checked: set[Tile] = set()

    @classmethod
    def take(cls, opened: Store) -> tuple["Snapshot", State]:
        """Read the present results for the levels that the store had when it was `opened`."""

        def attempt(now: Store) -> tuple[Snapshot, State]:
            _compare(opened.manifest, now.manifest, now.location)
            snapshot = cls(opened.manifest, now)
            return snapshot, read_state(snapshot)

        return read_latest(opened, attempt)

    def at_one_commit(self, tile: Tile) -> Store:
        files = self._held[tile] = self._now.tile_files(tile)
        self._held_bytes += sum(len(content or b"") for content in files.contents.values())
        if self._held_bytes > _MOST_HELD_BYTES:
            is_finished = (samples_done(self.read("sums", tile)) >= self.manifest.samples).all()
            if is_finished:
                whole = self.holding(tile, files)
                self._held[tile] = files._replace(contents={})
                return whole
        return self

    def content(
        self, name: str, tile: Tile, sample_chunk: int = 0, *, required: bool = False
    ) -> bytes | None:
        if tile not in self._held:  # It was damaged, and counts as not begun.
            return None
        files = self._held[tile]
        if not files.contents:
            files = read_latest(self._now, lambda now: self._unchanged(now, tile))
        return files.contents[name] if files.contents[name] or not required else self.missing(name, tile)

    def replicates(self, tile: Tile, done: np.ndarray) -> dict[str, np.ndarray]:
        samples = min(int(done.max()), self.manifest.capacity)
        if not samples:
            return {}
        positions = layout.positions(self.manifest, tile)

        def attempt(now: Store) -> dict[str, np.ndarray]:
            _compare(self.manifest, now.manifest, now.location)
            self._now = now
            found = {v: now.gather(name, [*positions, np.arange(samples)]) for v, name in self.kept.items()}
            self._require_still_there(now, tile, done)
            return found

        variables = read_latest(self._now, attempt)
        for values in variables.values():
            values[np.arange(samples) >= done[..., None]] = np.nan
        return variables

    def _unchanged(self, now: Store, tile: Tile) -> TileFiles:
        """Read a tile again whose files were not held, and refuse if they have changed."""
        _compare(self.manifest, now.manifest, now.location)
        if now.manifest.layout == self.manifest.layout:
            files = now.tile_files(tile)
            if files.sums_checksum == self._held[tile].sums_checksum:
                return files
        raise InputError(f"{self.location} has grown since these results were opened. Open it again.")

    def _require_still_there(self, now: Store, tile: Tile, done: np.ndarray) -> None:
        """Refuse unless the store's kept replicates begin with those of the tile's `done` samples."""
        positions, origins = layout.positions(self.manifest, tile), self._held[tile].origins
        reached = samples_done(now.gather("sums", positions))
        if (reached < done).any():
            raise _recomputed(self.location)
        for other in layout.tiles_holding(now.manifest, positions):
            if now.is_sealed:
                if not set(origins).issubset(now.seal(other).origins):
                    raise _recomputed(self.location)
            elif other not in self._checked:
                format2.check_replicates(now, other, now.read("sums", other))
                self._checked.add(other)


def require_only_growth(opened: Manifest, location: Location) -> None:
    """Refuse to read on if a store has lost results since it was `opened`, or its study has changed."""
    _compare(opened, read_manifest(location), location)


def _compare(opened: Manifest, now: Manifest | None, location: Location) -> None:
    if now is None or now.erasures != opened.erasures or any(changed_parts(opened, now)):
        raise _recomputed(location)
    for dimension, labels in opened.labels.items():
        if list(map(label_key, now.labels.get(dimension, [])[: len(labels)])) != list(map(label_key, labels)):
            raise _recomputed(location)


def _recomputed(location: Location) -> InputError:
    return InputError(
        f"{location} has been recomputed or removed since these results were opened, or it was pruned. "
        "Open it again; to compare two versions, give them different labels or stores."
    )
