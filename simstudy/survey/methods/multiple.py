"""Multiple imputation: the settings that methods have for it, and the repeating of a random imputation.

A method that imputes several times returns a `MultiplyImputed`, and Rubin's rule does the rest. There are two
ways to draw its data sets. The methods of Lee, Rancourt and Särndal (1994) draw as their paper says. The
others call `repeated`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from simstudy.study.checks import count_faults
from simstudy.survey.data import SurveyData
from simstudy.survey.estimator import Method
from simstudy.survey.treated import Treated
from simstudy.survey.variances.rubin import MultiplyImputed

MAX_IMPUTATIONS = 1000


@dataclass(frozen=True)
class AlwaysMultiple(Method):
    """A method that always imputes several times, and lets its user choose the kind of interval."""

    interval: Literal["normal", "t"] = field(default="normal", kw_only=True)


@dataclass(frozen=True)
class Repeatable(Method):
    """A random imputation that is made once, or several times if `imputations` says so."""

    imputations: int = field(default=1, kw_only=True)

    def setting_faults(self) -> Iterator[str]:
        return count_faults("imputations", self.imputations, 1, MAX_IMPUTATIONS)


def repeated(
    impute: Callable[[SurveyData, np.random.Generator, np.ndarray | None], Treated],
    imputations: int,
    data: SurveyData,
    rng: np.random.Generator,
) -> Treated:
    """Call `impute` once for a single imputation, or once for each data set of a multiple one.

    The data sets must differ by the error of the fit too. So each first gives the respondents the random
    factors of a Bayesian bootstrap (Rubin 1981), which `impute` gets as its last argument and multiplies
    the weights by. For a single imputation that argument is None.
    """
    if imputations == 1:
        return impute(data, rng, None)
    data_sets = (
        impute(data, rng, rng.standard_exponential(data.responded.shape) * data.responded)
        for _ in range(imputations)
    )
    return MultiplyImputed(data, data_sets, with_t=True)
