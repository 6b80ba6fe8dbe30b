"""Finding the warnings of slips in users' code, wherever they are given."""

import re

import pytest

from simstudy.store.status import notes

KINDS = ("repeats", "shared draw", "spread", "compiled")
WARNINGS = re.compile(
    "The replicates repeat|share a random draw|look like standard errors|look like variances|than in Python"
    "|is never decided by|gets the level of the factor|works across the|only the wrong form"
)


def slips_in(results):
    """The texts of a store's notes on slips."""
    return [note.text for note in notes(results.state) if note.kind in KINDS]


def assert_no_slips(output):
    assert not [line for line in output.splitlines() if WARNINGS.search(line)]


def cases(names, quick=2):
    """Parameters, of which all but the first few are marked slow."""
    return [pytest.param(name, marks=pytest.mark.slow if i >= quick else ()) for i, name in enumerate(names)]
