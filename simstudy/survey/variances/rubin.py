"""Rubin's rule for multiple imputation."""

from collections.abc import Sequence

import numpy as np

from simstudy.study.estimate import Estimate
from simstudy.survey.arithmetic import quotient


def rubin(values: Sequence[np.ndarray], variances: Sequence[np.ndarray], degrees: int | None) -> Estimate:
    """The variance within data sets, plus (1 + 1/M) × that between them.

    With the `degrees` of freedom that complete data would have, the interval is the t interval of Barnard
    and Rubin (1999). A census has no variance within, and so only Rubin's M − 1 degrees.
    """
    count = len(values)
    mean, within = sum(values) / count, sum(variances) / count
    between = (1 + 1 / count) / (count - 1) * sum((value - mean) ** 2 for value in values)
    variance = within + between
    if degrees is None:
        return Estimate(mean, variance)
    missing = quotient(between, np.asarray(variance))
    observed = quotient((degrees + 3) / ((degrees + 1) * degrees), np.where(within > 0, 1 - missing, 0))
    inverse = missing**2 / (count - 1) + observed
    return Estimate(mean, variance, df=1 / np.where(inverse > 0, inverse, 1 / degrees))
