"""The law Like with like: figures that stand side by side average the same cells, or the table says not.

The expected tables are worked out with plain sets, from the figures of the single cells.
"""

import math
from collections import defaultdict
from pathlib import Path

import numpy as np

import simstudy

MEASURE = "mean"
"""A measure that every study has."""


def check(store: Path) -> None:
    """Assert the law for the table by estimator, and for the table by each factor and estimator."""
    results = simstudy.Results(store)
    manifest, by_cell = results.manifest, results.summary(MEASURE).isel(measure=0)
    dimensions, values = by_cell["value"].dims, by_cell["value"].to_numpy()
    figures = {tuple(at): values[tuple(at)] for at in np.argwhere(by_cell["cells"].to_numpy()).tolist()}
    # A summary lists the latest study's estimators first.
    common = _common(figures, range(len(manifest.asked["estimator"])), manifest.has_targets)
    # Targets are never averaged, and a survey's draws are pooled.
    apart = [name for name in dimensions[:-1] if name in ("draw", "target")]
    others = [name for name in dimensions[:-1] if name not in apart and by_cell.sizes[name] > 1]
    for extra in [[], *([name] for name in others if len(others) > 1)]:
        by = [*apart, *extra, "estimator"]
        _check_table(results, by, figures, common, [dimensions.index(name) for name in by])


def _common(figures: dict, asked: range, has_targets: bool) -> set:
    """Return the results in those cells that every begun estimator of the latest study has."""

    def target(at: tuple) -> int:
        return at[-2] if has_targets else 0

    begun = {(target(at), at[-1]) for at in figures if at[-1] in asked}
    return {at for at in figures if all((*at[:-1], e) in figures for t, e in begun if t == target(at))}


def _check_table(results: simstudy.Results, by: list, figures: dict, common: set, axes: list) -> None:
    def place(at: tuple) -> tuple:
        return tuple(at[axis] for axis in axes)

    def cell(at: tuple) -> tuple:
        return tuple(level for axis, level in enumerate(at) if axis not in axes)

    rows_with_common_cells = {place(at)[:-1] for at in common}
    used, left_out = defaultdict(list), defaultdict(int)
    for at in figures:
        if at in common or place(at)[:-1] not in rows_with_common_cells:
            used[place(at)].append(at)
        else:
            left_out[place(at)] += 1
    everywhere = {cell(at) for members in used.values() for at in members}

    summary = results.summary(MEASURE, by=by).isel(measure=0)
    found = {name: summary[name].to_numpy() for name in summary.data_vars}
    none, marked = np.zeros_like(found["cells"]), 0
    for at in np.ndindex(found["cells"].shape):
        members, where = used.get(at, []), f"the figure at {at} of the table by {by}"
        expected = sum(figures[member] for member in members) / len(members) if members else math.nan
        lacking = len(everywhere) - len(members) if members else 0
        assert found["cells"][at] == len(members), f"{where} averages other cells"
        assert np.isclose(found["value"][at], expected, 1e-9, 1e-12, equal_nan=True), f"{where} is wrong"
        assert found.get("cells_lacking", none)[at] == lacking, f"{where} does not say what it lacks"
        assert found.get("cells_left_out", none)[at] == left_out[at], f"{where} hides what it leaves out"
        marked += bool(lacking) and not math.isnan(expected)

    table = results.table(by, measures=MEASURE)
    notes = " ".join(table.notes)
    assert table.replace(notes=()).to_text().count("§") == marked, f"the table by {by} has the wrong marks"
    is_uneven = any(len(members) < len(everywhere) for members in used.values())
    assert ("Not all averages are over the same cells" in notes) == is_uneven, notes
    assert ("Averages leave out" in notes) == any(left_out.values()), notes
