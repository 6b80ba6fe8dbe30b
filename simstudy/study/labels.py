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


def rounded_zero(levels: Sequence[Label]) -> float | None:
    """The level that is 0 but for rounding, such as the middle one of `np.arange(-0.3, 0.31, 0.1)`, if any.

    It must be one of three evenly spaced levels. Otherwise it may be meant, as a tolerance is.
    """
    tiny = [level for level in levels if isinstance(level, float) and tidy(level) == 0]
    others = {tidy(float(level)) for level in levels if not isinstance(level, str) and tidy(level) != 0}
    if len(tiny) != 1 or tiny[0] == 0 or not others:
        return None
    step = min(map(float, others), key=abs)
    is_spaced = any(math.isclose(float(other), times * step) for other in others for times in (-1, 2))
    return tiny[0] if is_spaced and abs(step) > 1e9 * abs(tiny[0]) else None
