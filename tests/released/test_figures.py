"""The survey methods give the figures of the release, in simulations and on single samples."""

import pytest

from tests.released.figures import AIMS, DESIGNS, ESTIMATORS, SAMPLE_CASES, estimated, simulated
from tests.released.recording import read_table

SIMULATED, ESTIMATED = read_table("simulated"), read_table("estimated")
QUICK_ESTIMATORS = ["mean linearized", "ratio linearized", "ratio sarndal", "respondents srswor"]
QUICK_SAMPLES = ["no x, total"]
REWORDED = {
    "the respondent mean's variance holds only under SRSWOR, and the design is stratified. "
    'Use variance = "linearized".': (
        'variance "srswor" holds only under SRSWOR, and the design is stratified. Use "linearized".'
    )
}
"""Refusals that say the same as in the release, in other words."""
CAUSES = [REWORDED.get(cause, cause) for cause in ESTIMATED["causes"]]


def close_to(figures):
    return pytest.approx(figures, rel=1e-8, abs=1e-12)


def assert_simulates_as_released(design, aim, labels):
    """Only what the release accepted is run, since a later version may accept more."""
    expected = {}
    for label in labels:
        if row := SIMULATED.get(f"{design}/{label}", {}).get(aim):
            counts = {SIMULATED["causes"][number]: count for number, count in row[4:]}
            expected[label] = close_to(row[:4]), counts
    assert expected
    assert simulated(design, aim, list(expected)) == expected


@pytest.mark.parametrize("aim", AIMS)
def test_the_commonest_methods_give_the_released_figures(aim):
    assert_simulates_as_released("srswor", aim, QUICK_ESTIMATORS)


@pytest.mark.slow
@pytest.mark.parametrize("aim", AIMS)
@pytest.mark.parametrize("design", DESIGNS)
def test_every_method_gives_the_released_figures(design, aim):
    assert_simulates_as_released(design, aim, ESTIMATORS)


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=() if case in QUICK_SAMPLES else pytest.mark.slow) for case in SAMPLE_CASES],
)
def test_a_sample_gives_the_released_estimates(case):
    """A later version may add default estimators, and columns of completed data."""
    rows, completed, raised = estimated(case)
    expected = {
        label: (close_to(row[:4]), [CAUSES[number] for number in row[4:]])
        for label, row in ESTIMATED[case]["table"].items()
    }
    assert not raised
    assert {label: rows.get(label) for label in expected} == expected
    columns = ESTIMATED[case]["completed"]
    assert {name: completed.get(name) for name in columns} == close_to(columns)
