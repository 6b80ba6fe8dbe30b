"""Select cells and estimators by their labels, and work out which of them are averaged together."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from simstudy.errors import refuse, unknown
from simstudy.store.manifest import Manifest
from simstudy.study.labels import label_key, tidy

Where = Mapping[str, Any]
"""For each of some dimensions or groups, the level or the list of levels to keep."""


class Selection:
    """A subset of a store's cells and estimators.

    Each of the `filters` narrows it further. Levels come in the study's order, or in the order in which the
    last filter on their dimension lists them.
    """

    def __init__(self, manifest: Manifest, *filters: Where | None) -> None:
        self.manifest = manifest
        self.positions = {name: _study_order(manifest, name) for name in manifest.dimensions}
        """For each dimension, the positions in the store of the selected levels."""
        pairs = [pair for where in filters for pair in (where or {}).items()]
        self.named = list(dict.fromkeys(name for name, _ in pairs))
        """The dimensions and groups that the filters name."""
        self.require_names(self.named)
        refuse([fault for name, levels in pairs for fault in self._narrow(name, as_list(levels))])

    @property
    def index(self) -> tuple[np.ndarray, ...]:
        """The index that picks the selection out of an array over the store's cells and estimators."""
        return np.ix_(*self.positions.values())

    @property
    def mask(self) -> np.ndarray:
        """Whether each cell and estimator of the store is selected."""
        mask = np.zeros(self.manifest.shape, bool)
        mask[self.index] = True
        return mask

    @property
    def filters(self) -> dict[str, list[Any]]:
        """The levels that are left of each dimension or group that the filters name."""
        return {name: list(dict.fromkeys(self.values(name).tolist())) for name in self.named}

    def size(self, dimension: str) -> int:
        """Count the selected levels of a dimension."""
        return len(self.positions[dimension])

    def require_names(self, names: Iterable[str]) -> None:
        """Refuse any name that is neither a dimension nor a group of the store."""
        known = [*self.manifest.dimensions, *self.manifest.groups]
        refuse(unknown("dimension or group", name, known) for name in names if name not in known)

    def dimension_of(self, name: str) -> str:
        """Return the dimension whose levels a group classifies, or `name` itself if it is a dimension."""
        return self.manifest.groups[name][0] if name in self.manifest.groups else name

    def unnamed_estimators(self, by: Sequence[str]) -> list[str]:
        """Return ["estimator"] if that dimension must be added to `by`, and otherwise [].

        It must be added if several estimators would be averaged without the user asking for it, or if `by` is
        empty.
        """
        named = "estimator" in map(self.dimension_of, by)
        return [] if named or (by and len(self.positions["estimator"]) == 1) else ["estimator"]

    def unnamed_targets(self, by: Sequence[str]) -> list[str]:
        """Return ["target"] if keeping only `by` would average several targets, and otherwise []."""
        is_averaged = self.manifest.has_targets and "target" not in map(self.dimension_of, by)
        return ["target"] if is_averaged and len(self.positions["target"]) > 1 else []

    def values(self, name: str) -> np.ndarray:
        """Return the level of a dimension or group at each selected position."""
        return self.manifest.coordinate(name)[self.positions[self.dimension_of(name)]]

    def coordinates(self, names: Sequence[str]) -> dict[str, Any]:
        """Return xarray coordinates for the distinct levels of each of `names`, and for their groups."""
        values = {name: self.values(name) for name in names}
        levels = {name: np.array(list(dict.fromkeys(v)), v.dtype) for name, v in values.items()}
        groups = {group for group, (dimension, _) in self.manifest.groups.items() if dimension in names}
        return levels | {g: (self.dimension_of(g), self.values(g)) for g in sorted(groups - set(names))}

    def destinations(self, by: Sequence[str]) -> np.ndarray:
        """Return, for each cell and estimator of the store, the average to which it contributes.

        An average is identified by its flat index in the array whose dimensions are `by`. Results that are
        not selected get −1.
        """
        flat = np.zeros([len(positions) for positions in self.positions.values()], np.int64)
        for name in by:
            values = self.values(name).tolist()
            code = {level: index for index, level in enumerate(dict.fromkeys(values))}
            axis = [-1 if dimension == self.dimension_of(name) else 1 for dimension in self.positions]
            flat = flat * len(code) + np.reshape([code[value] for value in values], axis)
        destinations = np.full(self.manifest.shape, -1)
        destinations[self.index] = flat
        return destinations

    def _narrow(self, name: str, levels: list[Any]) -> Iterable[str]:
        """Keep only these `levels` of a dimension or group, and return a message for each fault."""
        dimension, values = self.dimension_of(name), self.manifest.coordinate(name).tolist()
        keys = [label_key(value) for value in values]
        known = {label_key(tidy(value)): key for value, key in zip(values, keys, strict=True)}
        shown, known = list(known), known | {key: key for key in keys}
        wanted = dict.fromkeys(_key(level, known) for level in levels)
        if missing := [key for key in wanted if key not in known]:
            return [unknown(name, key, shown) for key in missing]
        rank = {key: index for index, key in enumerate(wanted)}
        kept = [position for position in self.positions[dimension] if keys[position] in rank]
        self.positions[dimension] = sorted(kept, key=lambda position: rank[keys[position]])
        return [] if kept else [f"the filters leave no {dimension}. Loosen the one on {name}."]


def as_list(value: Any) -> list[Any]:
    """Return a single name or level, or an iterable of them, as a list."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def tidied(dataset: xr.Dataset) -> xr.Dataset:
    """Show levels such as 0.30000000000000004 as 0.3, unless two levels would then coincide."""
    numeric = {name: dataset[name].to_numpy() for name in dataset.dims if dataset[name].dtype.kind == "f"}
    levels = {name: [tidy(level) for level in values.tolist()] for name, values in numeric.items()}
    return dataset.assign_coords({name: v for name, v in levels.items() if len(set(v)) == len(v)})


def _key(level: Any, known: Mapping[str, str]) -> str:
    """Return the key of the level that the user means, so that "0.10" from a command line finds 0.1."""
    key = label_key(level.item() if isinstance(level, np.generic) else level)
    if key not in known:
        with contextlib.suppress(ValueError):
            key = label_key(tidy(float(key)))
    return known.get(key, key)


def _study_order(manifest: Manifest, dimension: str) -> list[int]:
    """Return the positions of the latest study's levels, and then of those that only earlier runs had."""
    return list(dict.fromkeys([*manifest.asked[dimension], *range(len(manifest.labels[dimension]))]))
