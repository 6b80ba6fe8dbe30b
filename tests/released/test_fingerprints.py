"""Parts keep the fingerprints that the release stored, so that its stores do not refuse them.

A failure under experiments/ may also mean that the experiment was edited. In that case, copy its released
file into studies/ and take the fingerprints from the copy.
"""

import sys

import pytest

from tests.released.fingerprints import GROUPS
from tests.released.recording import PYTHON, read_table

RELEASED = read_table("fingerprints")
QUICK = ["built-in", "subclasses", "named", "studies/own_parts.py", "studies/own_targets.py"]
COMPARED = 2 if sys.version_info[:2] == PYTHON else 1
"""Each part has a hash of its source. Users' code also has one of its bytecode, which varies with Python."""


@pytest.mark.parametrize(
    "group",
    [pytest.param(group, marks=() if group in QUICK else pytest.mark.slow) for group in GROUPS],
)
def test_fingerprints_are_those_of_the_release(group):
    prefix = f"{group}: "
    expected = {
        key.removeprefix(prefix): hashes[:COMPARED]
        for key, hashes in RELEASED.items()
        if key.startswith(prefix)
    }
    found = GROUPS[group]()
    assert expected
    assert {part: found.get(part, [])[:COMPARED] for part in expected} == expected
