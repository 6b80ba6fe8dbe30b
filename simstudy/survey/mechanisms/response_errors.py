"""Mechanisms that add response errors and incomplete historical records, after Platek and Gray (1978)."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from simstudy.kernels import kernel
from simstudy.survey.arithmetic import normal_numbers, row, sampled, uniform_numbers
from simstudy.survey.data import Responses
from simstudy.survey.frame import Frame
from simstudy.survey.mechanisms.curves import Logistic, Uniform
from simstudy.survey.parts import Mechanism

RECORD_FACTOR = "record factor"
"""The column of factors by which nonrespondents' historical values are multiplied.

It is NaN for respondents, and for nonrespondents whose record is not found.
"""


@dataclass(frozen=True, kw_only=True)
class WithErrors(Mechanism):
    """A base class that adds response errors and incomplete historical records to another mechanism.

    Name it first among the bases of a dataclass, before the mechanism that decides who responds.
    `UniformWithErrors` and `LogisticWithErrors` are made in this way.

    A respondent reports y(1 + `response_bias` + `response_noise`·z), where z is standard normal. Every
    estimator sees that value, while the truth stays y. The `record_` settings affect only `Historical`
    estimators. Errors are independent between units and between replicates.

    Args:
        response_bias: The relative bias of reported values, such as 0.05 for 5%. By default 0.
        response_noise: The relative standard deviation of reported values, 0 (the default) or more.
        record_probability: The probability α′ that a unit's historical record is found, from 0 to 1.
            By default 1.
        record_dependence: The covariance of responding and having a record, as a share from −1 to 1 of
            the most that their probabilities allow. The default, 0, makes them independent. Above 0,
            nonrespondents have fewer records.
        record_bias: The relative bias of historical values. By default 0.
        record_noise: The relative standard deviation of historical values, 0 (the default) or more.

    References:
        Platek and Gray (1978), equations 4.4 and 4.5.

    Examples:
        >>> from dataclasses import dataclass
        >>> from simstudy.survey import Exponential, WithErrors
        >>> @dataclass(frozen=True)
        ... class NoisyExponential(WithErrors, Exponential):
        ...     pass
        >>> mechanism = NoisyExponential("y", "increasing", response_noise=0.1)
        >>> mechanism.on, mechanism.response_noise
        ('y', 0.1)
    """

    response_bias: float = 0.0
    response_noise: float = 0.0
    record_probability: float = 1.0
    record_dependence: float = 0.0
    record_bias: float = 0.0
    record_noise: float = 0.0

    def setting_faults(self) -> Iterator[str]:
        yield from super().setting_faults()
        for name in ("response_noise", "record_noise"):
            if getattr(self, name) < 0:
                yield f"{name} is a relative standard deviation. Give 0 or more, not {getattr(self, name)}."
        for name, low in (("record_probability", 0), ("record_dependence", -1)):
            if not low <= getattr(self, name) <= 1:
                yield f"{name} must be from {low} to 1, not {getattr(self, name)}."

    def substitution_probabilities(self, response: np.ndarray) -> np.ndarray:
        """Give each unit's probability of not responding and having a historical record.

        This is α″ = (1 − α)α′ − Cov(δ, δ′) of Platek and Gray (1978, equation A1.4a), where δ indicates a
        response and δ′ a record.

        Args:
            response: Each unit's probability α of responding.
        """
        record, dependence = self.record_probability, self.record_dependence
        extreme = np.maximum(record - response, 0) if dependence > 0 else np.minimum(record, 1 - response)
        return (1 - abs(dependence)) * (1 - response) * record + abs(dependence) * extreme

    def respond(
        self, rng: np.random.Generator, frame: Frame, units: np.ndarray, drawn: Responses
    ) -> Responses:
        drawn = super().respond(rng, frame, units, drawn)
        assert drawn.probabilities is not None
        response, shape = drawn.probabilities, drawn.responded.shape
        draws, chances = uniform_numbers(rng, *shape), self.substitution_probabilities(response)
        z = normal_numbers(rng, *shape)  # serves both errors: a unit's record is used only without a response
        y = sampled(frame.y, units) if drawn.reported is None else drawn.reported
        reported = _reported(y, z, float(self.response_bias), float(self.response_noise))
        records = drawn.responded, response, chances, draws
        factor = _record_factors(*records, z, float(self.record_bias), float(self.record_noise))
        return dataclasses.replace(drawn, reported=reported, columns={**drawn.columns, RECORD_FACTOR: factor})


@dataclass(frozen=True)
class UniformWithErrors(WithErrors, Uniform):
    """Uniform nonresponse, with response errors and incomplete historical records.

    Every unit fails to respond with the same probability. A respondent reports
    y(1 + `response_bias` + `response_noise`·z), where z is standard normal, while the truth stays y. The
    `record_` settings affect only `Historical` estimators. In a study file this is
    `kind = "uniform-with-errors"`.

    Args:
        response_bias: The relative bias of reported values, such as 0.05 for 5%. By default 0.
        response_noise: The relative standard deviation of reported values, 0 (the default) or more.
        record_probability: The probability that a unit's historical record is found, from 0 to 1.
            By default 1.
        record_dependence: The covariance of responding and having a record, as a share from −1 to 1 of
            the most that their probabilities allow. The default, 0, makes them independent.
        record_bias: The relative bias of historical values. By default 0.
        record_noise: The relative standard deviation of historical values, 0 (the default) or more.

    References:
        Platek and Gray (1978), equations 4.4 and 4.5.

    Examples:
        A unit that responds with probability 0.8 is replaced by its record with probability 0.2 × 0.6:

        >>> import numpy as np
        >>> from simstudy.survey import UniformWithErrors
        >>> UniformWithErrors(record_probability=0.6).substitution_probabilities(np.array([0.8]))
        array([0.12])
    """

    kind = "uniform-with-errors"


@dataclass(frozen=True)
class LogisticWithErrors(WithErrors, Logistic):
    """Logistic response in one column, with response errors and incomplete historical records.

    Units respond as under `Logistic`. A respondent reports y(1 + `response_bias` + `response_noise`·z),
    where z is standard normal, while the truth stays y. The `record_` settings affect only `Historical`
    estimators. In a study file this is `kind = "logistic-with-errors"`.

    Args:
        on: The column on which response depends: "x", "y" or any other column of numbers.
        nonresponse: Whether nonresponse is "increasing" or "decreasing" in that column.
        strength: The change in the log odds for one standard deviation of the column, a positive number.
            It is 1 unless you give it or `intercept`.
        intercept: The intercept of the log odds, in place of `strength`. The slope is then solved for each
            rate, and the column must not be negative.
        floor: The lowest probability of responding, at least 0 and below 1. By default 0.
        response_bias: The relative bias of reported values, such as 0.05 for 5%. By default 0.
        response_noise: The relative standard deviation of reported values, 0 (the default) or more.
        record_probability: The probability that a unit's historical record is found, from 0 to 1.
            By default 1.
        record_dependence: The covariance of responding and having a record, as a share from −1 to 1 of
            the most that their probabilities allow. The default, 0, makes them independent.
        record_bias: The relative bias of historical values. By default 0.
        record_noise: The relative standard deviation of historical values, 0 (the default) or more.

    References:
        Platek and Gray (1978), equations 4.4 and 4.5.

    Examples:
        >>> from simstudy.survey import Frame, LogisticWithErrors
        >>> mechanism = LogisticWithErrors("y", "increasing", record_probability=0.6)
        >>> response = mechanism.probabilities(Frame(x=None, y=[10, 20, 30]), rate=0.5)
        >>> response.round(2), mechanism.substitution_probabilities(response).round(2)
        (array([0.77, 0.5 , 0.23]), array([0.14, 0.3 , 0.46]))
    """

    kind = "logistic-with-errors"


@kernel
def _reported(y: np.ndarray, z: np.ndarray, bias: float, noise: float) -> np.ndarray:
    """The values of y as units would report them, given the standard normal errors `z`."""
    reported = np.empty(z.shape)
    for s in range(z.shape[0]):
        for r in range(z.shape[1]):
            true = row(y, s, r)
            for k in range(z.shape[2]):
                reported[s, r, k] = true[k] * _distortion(z[s, r, k], bias, noise)
    return reported


@kernel
def _record_factors(
    responded: np.ndarray,
    response: np.ndarray,
    substitution: np.ndarray,
    draws: np.ndarray,
    z: np.ndarray,
    bias: float,
    noise: float,
) -> np.ndarray:
    """The column `RECORD_FACTOR`. A nonrespondent's record is found with probability α″ / (1 − α)."""
    factors = np.empty(z.shape)
    for s in range(z.shape[0]):
        for r in range(z.shape[1]):
            alpha, both = row(response, s, r), row(substitution, s, r)
            for k in range(z.shape[2]):
                found = (draws[s, r, k] * (1 - alpha[k]) < both[k]) & (responded[s, r, k] == 0)
                factor = _distortion(z[s, r, k], bias, noise)
                factors[s, r, k] = factor if found else np.nan
    return factors


def _distortion(z: float, bias: float, noise: float) -> float:
    return 1 + bias + noise * z
