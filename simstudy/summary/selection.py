"""Choosing cells by their labels, and saying which of them are averaged together.

Numbers, measures and selections in words.
"""

import contextlib
import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from simstudy.errors import refuse, unknown
from simstudy.store.manifest import Manifest
from simstudy.study.labels import label_key, tidy
from simstudy.study.measures import Catalogue, Measure

Where = Mapping[str, Any]
"""For each of some dimensions or groups, the level or the list of levels to keep."""


class Selection:
    """Some of a store's cells and estimators, in the study's order, or in the order that `where` gives."""

    def __init__(self, manifest: Manifest, where: Where | None = None) -> None:
        self.manifest = manifest
        self.positions = {name: _study_order(manifest, name) for name in manifest.dimensions}
        """The store's positions that are kept, by dimension."""
        self.require_names(where or {})
        refuse(
            [fault for name, levels in (where or {}).items() for fault in self._narrow(name, as_list(levels))]
        )

    def require_names(self, names: Iterable[str]) -> None:
        known = [*self.manifest.dimensions, *self.manifest.groups]
        refuse(unknown("dimension or group", name, known) for name in names if name not in known)

    def dimension_of(self, name: str) -> str:
        return self.manifest.groups[name][0] if name in self.manifest.groups else name

    def unnamed_estimators(self, by: Sequence[str]) -> list[str]:
        """["estimator"] if keeping only `by` would average estimators unasked, or would keep nothing."""
        named = "estimator" in map(self.dimension_of, by)
        return [] if named or (by and len(self.positions["estimator"]) == 1) else ["estimator"]

    def unnamed_targets(self, by: Sequence[str]) -> list[str]:
        """["target"] if keeping only `by` would average targets unasked."""
        is_averaged = self.manifest.has_targets and "target" not in map(self.dimension_of, by)
        return ["target"] if is_averaged and len(self.positions["target"]) > 1 else []

    def values(self, name: str) -> np.ndarray:
        """The value of a dimension or group at each kept position."""
        return self.manifest.coordinate(name)[self.positions[self.dimension_of(name)]]

    def coordinates(self, names: Sequence[str]) -> dict[str, Any]:
        """The distinct levels of each of `names`, with the groups that ride on them."""
        values = {name: self.values(name) for name in names}
        levels = {name: np.array(list(dict.fromkeys(v)), v.dtype) for name, v in values.items()}
        riders = {group for group, (dimension, _) in self.manifest.groups.items() if dimension in names}
        return levels | {g: (self.dimension_of(g), self.values(g)) for g in sorted(riders - set(names))}

    def destinations(self, by: Sequence[str]) -> np.ndarray:
        """For each cell and estimator of the store, its flat position in the grid of `by`, or −1."""
        flat = np.zeros([len(positions) for positions in self.positions.values()], np.int64)
        for name in by:
            values = self.values(name).tolist()
            code = {level: index for index, level in enumerate(dict.fromkeys(values))}
            axis = [-1 if dimension == self.dimension_of(name) else 1 for dimension in self.positions]
            flat = flat * len(code) + np.reshape([code[value] for value in values], axis)
        destinations = np.full(self.manifest.shape, -1)
        destinations[np.ix_(*self.positions.values())] = flat
        return destinations

    def _narrow(self, name: str, levels: list[Any]) -> Iterable[str]:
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
    """One name or level, or several, as a list."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def tidied(dataset: xr.Dataset) -> xr.Dataset:
    """With levels such as 0.30000000000000004 as 0.3."""
    numeric = {name: dataset[name].to_numpy() for name in dataset.dims if dataset[name].dtype.kind == "f"}
    levels = {name: [tidy(level) for level in values.tolist()] for name, values in numeric.items()}
    return dataset.assign_coords({name: v for name, v in levels.items() if len(set(v)) == len(v)})


def _key(level: Any, known: Mapping[str, str]) -> str:
    """A level as a label, so that "0.10" from a command line finds 0.1."""
    key = label_key(level.item() if isinstance(level, np.generic) else level)
    if key not in known:
        with contextlib.suppress(ValueError):
            key = label_key(tidy(float(key)))
    return known.get(key, key)


def _study_order(manifest: Manifest, dimension: str) -> list[int]:
    """The latest study's levels, then those that only earlier runs asked for."""
    return list(dict.fromkeys([*manifest.asked[dimension], *range(len(manifest.labels[dimension]))]))


MISSING = "–"
_PLAIN_DIGITS = 4
_ROUNDING = 1e-10
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_TITLED = Catalogue(0.05).from_replicates | {
    name: measure for name, measure in Catalogue(0.05).from_sums.items() if name != "rejection"
}


def with_error(
    value: float, mcse: float, digits: int | None = None, *, shown: bool = True, near: int | None = None
) -> str:
    """A figure as in "12.34 (0.05)".

    Unless `digits` fixes the decimals, the MCSE gets one or two significant digits, whichever brings the
    decimals closer to `near`, and the value gets as many decimals.
    """
    if not math.isfinite(value):
        return MISSING
    if digits is None and not abs(value) * _ROUNDING < mcse < math.inf:
        return number(value) + (f" ({0 if math.isfinite(mcse) else MISSING})" if shown else "")
    if digits is None:
        power = _magnitude(max(abs(value), mcse))
        if not -5 <= power < 15:
            return f"{with_error(value / 10**power, mcse / 10**power, shown=shown)}e{power}"
        fewest = -_magnitude(float(f"{mcse:.2g}"))
        digits = min(max(usual_digits([mcse]) if near is None else near, fewest), fewest + 1)
    hidden = abs(value) * _ROUNDING < mcse < 0.5 * 10.0**-digits  # which would read as no error at all
    error = f"<{number(10.0**-digits, digits)}" if hidden else number(mcse, digits)
    return number(value, digits) + (f" ({error})" if shown else "")


def usual_digits(errors: Iterable[float]) -> int:
    """The decimals that show the median MCSE to its first digit, or to its second if the first is 1."""
    positive = [error for error in errors if 0 < error < math.inf]
    return -_magnitude(float(f"{statistics.median(positive):.2g}") / 2) if positive else 0


def number(value: float, digits: int | None = None) -> str:
    """`value` with `digits` decimals, or else with four significant digits, or all before the point."""
    if not math.isfinite(value):
        return MISSING if math.isnan(value) else str(value)
    if digits is None:
        return f"{value:z,.0f}" if 999.9 < abs(value) < 1e15 else f"{value:z.{_PLAIN_DIGITS}g}"
    return f"{round(value, digits):z,.{max(digits, 0)}f}"


def ticks(values: Sequence[float]) -> list[str]:
    """Numbers for one axis, as in "25,000", "−5M" or "2×10⁻⁷": M is million, and bn 1,000 million."""
    largest = max(map(abs, values), default=0)
    power = _magnitude(largest) if 0 < largest < math.inf else 0
    if -5 <= power < 12:
        scale, unit = (1e9, "bn") if power >= 9 else (1e6, "M") if power >= 6 else (1, "")
    else:
        scale, unit = 10.0**power, f"×10{str(power).translate(_SUPERSCRIPTS)}"
    scaled = [round(value / scale, 11 - _magnitude(largest / scale or 1)) for value in values]
    digits = max((len(np.format_float_positional(value).partition(".")[2]) for value in scaled), default=0)
    return [number(value, digits).replace("-", "−") + unit if value else "0" for value in scaled]


def label(level: Any) -> str:
    """A level as one line of text."""
    text = label_key(tidy(level.item() if isinstance(level, np.generic) else level))
    return "".join(character if character.isprintable() else " " for character in text)


def heading(measure: Measure | str) -> str:
    """A measure's title with its unit, such as "Coverage (%)"."""
    known = _TITLED.get(measure) if isinstance(measure, str) else measure
    if known is None:
        return str(measure)
    return (known.title or known.name) + (" (%)" if known.percent else "")


def listing(levels: Iterable[Any], most: int = 6, last: str = "and") -> str:
    """Levels as in "a, b and c", or "a, b and 7 more"."""
    words = [label(level) for level in levels]
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    comma = "; " if any(", " in word for word in words) else ", "
    return f" {last} ".join(filter(None, [comma.join(words[:-1]), *words[-1:]]))


def scope(selection: Selection, by: Sequence[str]) -> str:
    """What a filter kept, and what was averaged because `by` does not name it."""
    kept, averaged = [], []
    for name, positions in selection.positions.items():
        if name in by:
            continue
        if len(positions) < len(selection.manifest.labels[name]):
            kept.append(f"{name} = {listing(selection.values(name))}")
        if len(positions) > 1:
            groups = [group for group in by if selection.dimension_of(group) == name]
            averaged.append(
                f"{name} (within {listing(groups)})" if groups else f"{name} ({len(positions):,} levels)"
            )
    sentences = [
        f"For {'; '.join(kept)}." if kept else "",
        f"Averaged over {listing(averaged, 20)}." if averaged else "",
    ]
    return " ".join(filter(None, sentences))


def _magnitude(value: float) -> int:
    return math.floor(math.log10(value))
