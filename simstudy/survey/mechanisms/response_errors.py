"""The response errors and historical records of Platek and Gray (1978, equations 4.4 and 4.5)."""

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
"""The column by which a nonrespondent's historical value is multiplied. NaN where no record is found."""


@dataclass(frozen=True, kw_only=True)
class WithErrors(Mechanism):
    """Adds errors to the mechanism that follows it among a class's bases.

    A respondent reports y(1 + `response_bias` + `response_noise`·z), with z standard normal. A
    nonrespondent's historical value is distorted likewise by `record_bias` and `record_noise`.

    Args:
        record_probability: α′, the probability that a unit's historical record is found.
        record_dependence: The covariance of responding and having a record, as a share of the most that
            their probabilities allow: from −1, through 0 for independence, to 1.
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
        """α″ = (1 − α)α′ − Cov(δ, δ′), the probability of not responding and having a record (A1.4a)."""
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
        z = normal_numbers(rng, *shape)  # one is enough: a unit has a response or a record, never both
        y = sampled(frame.y, units) if drawn.reported is None else drawn.reported
        reported = _reported(y, z, float(self.response_bias), float(self.response_noise))
        records = drawn.responded, response, chances, draws
        factor = _record_factors(*records, z, float(self.record_bias), float(self.record_noise))
        return dataclasses.replace(drawn, reported=reported, columns={**drawn.columns, RECORD_FACTOR: factor})


@kernel
def _reported(y: np.ndarray, z: np.ndarray, bias: float, noise: float) -> np.ndarray:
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
    """Given nonresponse, a record is found with the probability α″ / (1 − α)."""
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


@dataclass(frozen=True)
class UniformWithErrors(WithErrors, Uniform):
    """Uniform nonresponse, with response errors and incomplete historical records."""

    kind = "uniform-with-errors"


@dataclass(frozen=True)
class LogisticWithErrors(WithErrors, Logistic):
    """Logistic nonresponse, with response errors and incomplete historical records."""

    kind = "logistic-with-errors"
