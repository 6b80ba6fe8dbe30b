"""Totals that only their figures give away are refused all at once, and ordinary tables are not."""

import numpy as np
import pandas as pd
import pytest

from simstudy import InputError
from tests.command import simstudy as command
from tests.datafile.reading import FILES, advised_rows, read, size_and_mean

# A number is so many units; a list is a total, followed by its parts.
UNEVEN = [[[[[7, [5]], [6, [6], [10], 2], [33], [[4], [1], 9]], [22]], [32]], [11], [1]]


def outline(parts, rng):
    """Rows of (is a unit, x, y)."""
    rows = []
    for part in parts:
        if isinstance(part, int):
            rows += [(1, x, round(x * rng.normal(1, 0.02))) for x in rng.lognormal(11, 0.7, part).round()]
        else:
            below = outline(part, rng)
            rows += [(0, *sum(np.array(row[1:]) for row in below if row[0])), *below]
    return rows


def table(parts=(UNEVEN,)):
    return pd.DataFrame(outline(parts, np.random.default_rng(1)), columns=["unit", "x", "y"])


def test_three_levels_are_refused_by_row_and_label():
    with pytest.raises(InputError, match=r"row 2 \('KINGDOM'\), row 3 \('MAINLAND'\)") as caught:
        read(FILES / "nested_totals.csv")
    assert size_and_mean(read(FILES / "nested_totals.csv", drop_rows=advised_rows(caught.value))) == (
        12,
        1355,
    )


FORMS = {
    "totals above": table(),
    "totals below": table()[::-1],
    "no grand total": table(UNEVEN),
    "scattered": table([20, [6], 31, [4], 9]),
    "rounded": table().assign(x=lambda t: t.x.round(-1), y=lambda t: t.y.round(-1)),
    "single precision": (table() / [1, 7, 7]).astype(np.float32),
    "x is a rate": table().assign(x=lambda t: t.y / t.x),
    "y changes sign": table().assign(y=lambda t: t.y - t.x),
}


@pytest.mark.parametrize("frame", FORMS.values(), ids=FORMS)
def test_one_cure_leaves_exactly_the_units(frame):
    with pytest.raises(InputError) as caught:
        read(frame)
    cured = read(frame, drop_rows=advised_rows(caught.value))
    np.testing.assert_array_equal(cured.values["y"], frame["y"][frame["unit"] == 1])


@pytest.mark.slow
def test_the_advised_flag_can_be_pasted_and_the_study_keeps_it(tmp_path):
    table().to_excel(tmp_path / "areas.xlsx", index=False, startrow=3)
    init = ["init", "--data", "areas.xlsx", "--x", "x", "--y", "y"]
    flag = command(*init, cwd=tmp_path, status=2).stderr.split("Set ")[1].split()[:2]
    units = table().query("unit == 1")
    line = f"areas.xlsx: {len(units)} units; the mean of 'y' is {units['y'].mean():,.6g};"
    assert line in command(*init, *flag, cwd=tmp_path).stderr
    assert command("run", "study.toml", "--dry-run", cwd=tmp_path).stderr.count(line) == 1


def test_a_sum_that_may_be_chance_is_kept_with_a_note():
    x = [410, 1730, 950, 2211, 5301, 663, 1480, 3020, 577, 1190, 840, 2460]
    columns = read(pd.DataFrame({"x": x, "y": [420, 1790, 941, 2300, 5451, *x[5:]]}))
    assert len(columns.rows) == 12 and advised_rows(columns.notes[0]) == (5,)


ORDINARY = {
    "counts": lambda rng, n: rng.poisson(3, n),
    "skewed": lambda rng, n: rng.lognormal(5, 2, n).round(),
    "heaped": lambda rng, n: rng.lognormal(3, 1, n).round() * 1000 + (rng.random(n) < 0.1) * 37,
    "pay scale": lambda rng, n: rng.choice(rng.integers(100, 3000, 12), n),
    "near multiples": lambda rng, n: rng.integers(1, 5, n) * 1000 + rng.integers(-3, 4, n),
}


@pytest.mark.parametrize("draw", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_tables_are_read(draw):
    rng = np.random.default_rng(2)
    for n in (40, 300, 2000) * 3:
        x = draw(rng, n)
        for y in (x, (1.1 * x).round(), draw(rng, n)):
            assert len(read(pd.DataFrame({"x": x, "y": y})).rows) == n
