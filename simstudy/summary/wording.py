"""Write numbers, labels, measures and selections as text, in the same way for tables, figures and pages."""

import math
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from simstudy.study.labels import label_key, tidy
from simstudy.study.measures import Catalogue, Measure
from simstudy.summary.selection import Selection

MISSING = "–"

_PLAIN_DIGITS = 4

_ROUNDING = 1e-10
"""An MCSE below this share of the value is floating-point noise, and is shown as 0."""

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

_TITLED = Catalogue(0.05).from_replicates | {
    name: measure for name, measure in Catalogue(0.05).from_sums.items() if name != "rejection"
}
"""The built-in measures whose titles follow from their names. That of `rejection` depends on alpha."""


def with_error(
    value: float,
    mcse: float,
    digits: int | None = None,
    *,
    shown: bool = True,
    near: int | None = None,
    unit: str = "",
) -> str:
    """Write a value with its MCSE in brackets, as in "12.34 (0.05)".

    The MCSE gets one or two significant digits, and the value gets as many decimals as the MCSE.

    Args:
        value: The figure. One that is not finite is written as a dash.
        mcse: Its Monte Carlo standard error.
        digits: A fixed number of decimals, to use instead.
        shown: Whether to write the brackets. The MCSE decides the decimals either way.
        near: The decimals to come closest to, so that the figures of one column look alike.
        unit: Text to put between the value and the brackets, such as "%".
    """
    if not math.isfinite(value):
        return MISSING
    if digits is None and not abs(value) * _ROUNDING < mcse < math.inf:
        return number(value) + unit + (f" ({0 if math.isfinite(mcse) else MISSING})" if shown else "")
    if digits is None:
        power = _magnitude(max(abs(value), mcse))
        if not -5 <= power < 15:
            return f"{with_error(value / 10**power, mcse / 10**power, shown=shown, unit=unit)}e{power}"
        fewest = -_magnitude(float(f"{mcse:.2g}"))
        digits = min(max(usual_digits([mcse]) if near is None else near, fewest), fewest + 1)
    rounds_to_zero = abs(value) * _ROUNDING < mcse < 0.5 * 10.0**-digits
    error = f"<{number(10.0**-digits, digits)}" if rounds_to_zero else number(mcse, digits)
    return number(value, digits) + unit + (f" ({error})" if shown else "")


def usual_digits(errors: Iterable[float]) -> int:
    """Return the decimals that show the median MCSE's first digit, and its second if the first is 1."""
    positive = [error for error in errors if 0 < error < math.inf]
    return -_magnitude(float(f"{statistics.median(positive):.2g}") / 2) if positive else 0


def number(value: float, digits: int | None = None) -> str:
    """Write `value` with `digits` decimals.

    By default it gets four significant digits, or from 1,000 upwards all its digits before the point.
    """
    if not math.isfinite(value):
        return MISSING if math.isnan(value) else str(value)
    if digits is None:
        return f"{value:z,.0f}" if 999.9 < abs(value) < 1e15 else f"{value:z.{_PLAIN_DIGITS}g}"
    return f"{round(value, digits):z,.{max(digits, 0)}f}"


def ticks(values: Sequence[float]) -> list[str]:
    """Write the numbers of one axis, as in "25,000", "−5M" or "2×10⁻⁷". M is million and bn 1,000 million."""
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
    """Write a level as one line of printable text."""
    text = label_key(tidy(level.item() if isinstance(level, np.generic) else level))
    return "".join(character if character.isprintable() else " " for character in text)


def heading(measure: Measure | str) -> str:
    """Return a measure's title with its unit, such as "Coverage (%)"."""
    known = _TITLED.get(measure) if isinstance(measure, str) else measure
    if known is None:
        return str(measure)
    return (known.title or known.name) + (" (%)" if known.percent else "")


def listing(levels: Iterable[Any], most: int = 6, last: str = "and") -> str:
    """Join levels as in "a, b and c", or as in "a, b and 7 more" if there are more than `most`."""
    words = [label(level) for level in levels]
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    comma = "; " if any(", " in word for word in words) else ", "
    return f" {last} ".join(filter(None, [comma.join(words[:-1]), *words[-1:]]))


def grouped(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, list[Any]]:
    """Collect the second member of each pair under its first, in order of appearance."""
    groups: dict[Any, list[Any]] = {}
    for key, member in pairs:
        groups.setdefault(key, []).append(member)
    return groups


def selected(selection: Selection) -> str:
    """Write out a selection's filters, as in "n = 10 and 20; estimator = mean"."""
    return "; ".join(f"{name} = {listing(levels, 20)}" for name, levels in selection.filters.items())


def selection_notes(selection: Selection) -> list[str]:
    """Return the note that names a selection's filters, or none if it has no filters."""
    return [f"For {selected(selection)}."] if selection.named else []


def scope_note(
    selection: Selection, by: Sequence[str], used: np.ndarray, is_uneven: bool, pooled: str | None
) -> str:
    """Write the note that says which levels were selected, and which dimensions were averaged over.

    `used` marks the cells and estimators that enter any average, and `is_uneven` tells whether some averages
    lack some of these. The dimension `pooled`, if any, was pooled rather than averaged.
    """
    kept, extents = [], {}
    for axis, (name, positions) in enumerate(selection.positions.items()):
        if name in by:
            continue
        if len(positions) < len(selection.manifest.labels[name]):
            kept.append(f"{name} = {listing(selection.values(name))}")
        if len(positions) > 1:
            groups = [group for group in by if selection.dimension_of(group) == name]
            count = len(np.unique(np.nonzero(used)[axis]))
            share = f"{count:,} of " if count < len(positions) else ""
            levels = f"{'up to ' if is_uneven else ''}{share}{len(positions):,} levels"
            extents[name] = f"{name} (within {listing(groups)})" if groups else f"{name} ({levels})"
    sentences = [f"For {'; '.join(kept)}."] if kept else []
    if pooled in extents:
        sentences.append(f"Pooled over {extents.pop(pooled)}, whose variation is in the Monte Carlo error.")
    if extents:
        sentences.append(f"Averaged over {listing(extents.values(), 20)}.")
    return " ".join(sentences)


def _magnitude(value: float) -> int:
    """Return the power of ten of a positive number's first digit."""
    return math.floor(math.log10(value))
