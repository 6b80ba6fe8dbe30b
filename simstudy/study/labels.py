"""The labels of levels, targets and estimators."""

import math
from collections.abc import Sequence

Label = str | int | float | bool


def label_key(label: Label) -> str:
    """A label as the text by which streams and stores know it. It is the same for 10 and 10.0."""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def tidy(label: Label) -> Label:
    """A label for display, without the rounding error of `np.arange`: 0.3, not 0.30000000000000004."""
    if not isinstance(label, float) or float(f"{label:.12g}") == label:
        return label
    short = float(f"{round(label, 13):.12g}") + 0.0
    return short if abs(short - label) <= 8e-15 * max(abs(label), 1) else label


def as_meant(levels: Sequence[Label]) -> list[Label]:
    """A factor's levels without their rounding errors. A tiny level becomes 0 only if it is such an error."""
    return [
        tidy(level) if not isinstance(level, float) or tidy(level) != 0 or _is_residue(i, levels) else level
        for i, level in enumerate(levels)
    ]


def _is_residue(position: int, levels: Sequence[Label]) -> bool:
    """Whether a tiny level is what rounding has left of 0, as in `np.arange(-0.3, 0.31, 0.1)`.

    It must be one of three evenly spaced levels. It must also lie across 0 from some level, or be just what
    the steps from the first level add up to. Otherwise it may be meant, as in `np.linspace(eps, 1, 3)`.
    """
    numbers = [float(level) if isinstance(level, int | float) else math.nan for level in levels]
    tiny, others = numbers[position], [n for n in numbers if tidy(n) != 0 and not math.isnan(n)]
    step = min(others, key=abs, default=0)
    is_spaced = any(math.isclose(other, times * step) for other in others for times in (-1, 2))
    sums = (numbers[0] + i * (numbers[1] - numbers[0]) == numbers[i] for i in range(2, position + 1))
    is_reached = position > 1 and all(sums)
    return is_spaced and abs(step) > 1e9 * abs(tiny) and (is_reached or any(n * tiny < 0 for n in others))
