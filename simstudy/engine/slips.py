"""What probes have found out about a study's code, in the form in which a store keeps it.

The findings stand at the end of the first row of a result's witness, which has room to spare. So they are
erased with the result, and are no part of its sums or its causes. A store that was never probed has zeros.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

PROBED_CELLS = 8
"""The most cells in which a run probes the study's code for slips."""


class Draws(IntEnum):
    """What is wrong with the way in which a generator draws its samples."""

    SOUND = 0
    SAME_SAMPLE = 1
    """It seeds itself, and all its samples are the same."""
    SAME_BLOCK = 2
    """The samples of a block differ, but every block is the same."""
    SHARED = 3
    """The samples of a block share a random draw."""


class Spread(IntEnum):
    """How an estimator stated the uncertainty of its estimates."""

    VARIANCE = 0
    STANDARD_ERROR = 1
    BUILT_IN = 2
    NAMED_VARIANCE = 3
    """Its code says `variance=`, so the order of a pair cannot have been misunderstood."""


class Findings(NamedTuple):
    """The findings for one result or, as arrays, for many."""

    draws: np.ndarray
    """A value of `Draws`."""
    spread: np.ndarray
    """A value of `Spread`."""
    compiled_generator: np.ndarray
    """One more than the number of the first sample that differs from Python's, or 0 if none was found."""
    compiled_estimator: np.ndarray
    """The same for the estimator's results."""


def findings_in(witnesses: np.ndarray) -> Findings:
    """Views of the findings in an array of witnesses, through which they can also be written."""
    return Findings(*[witnesses[..., 0, column] for column in range(-len(Findings._fields), 0)])


def replace_witness(held: np.ndarray, new: np.ndarray) -> None:
    """Overwrite a result's witness. Its findings stay, since the replicates that they are about do."""
    at = np.s_[0, -len(Findings._fields) :]
    findings = np.maximum(held[at], new[at])
    held[...] = new
    held[at] = findings
