"""The labels of levels, targets and estimators."""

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
