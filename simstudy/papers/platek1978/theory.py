"""Large-sample bias and variance of weighting, duplication and historical substitution.

These are Table 2 and equations 6.1 and 6.2 of Platek and Gray (1978), for units that respond and err
independently of each other, and classes that are never collapsed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.survey.designs.srswor import StratifiedPlan
from simstudy.survey.frame import Frame
from simstudy.survey.mechanisms.response_errors import UniformWithErrors, WithErrors
from simstudy.survey.methods.adjustment import Adjustment, Duplication, Historical
from simstudy.survey.parts import Mechanism
from simstudy.survey.plan import Plan

_Z = np.linspace(-5, 5, 401)
"""Where a standard normal variable is evaluated, to average over it."""


class _Source(NamedTuple):
    """How likely each sampled unit is to give one kind of value, and that value's mean and variance."""

    probability: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True, eq=False)
class Theory:
    """What the formulas give for the total. Divide by N, or N², for the mean."""

    nonresponse_bias: float
    response_bias: float
    sampling_variance: float
    """The first term of 6.1, with the covariances between classes. NaN under PPS."""
    nonsampling_variance: float
    """The second term of 6.1."""
    duplication_variance: float
    """6.2, which is 0 without duplication."""
    fewest_respondents: float
    """The least that any class expects to carry its weights. The formulas neglect terms of order 1 / this."""

    @property
    def bias(self) -> float:
        return self.nonresponse_bias + self.response_bias

    @property
    def variance(self) -> float:
        return self.sampling_variance + self.nonsampling_variance + self.duplication_variance


def platek_gray(estimator: Adjustment, frame: Frame, plan: Plan, mechanism: Mechanism, rate: float) -> Theory:
    """The bias and variance of an estimator in one cell. `plan` is the design's plan for `frame`."""
    codes = np.zeros(frame.size, int) if estimator.classes is None else frame.classes(estimator.classes)[1]
    responses, records = _sources(estimator, frame, mechanism, rate)
    then = estimator.then if isinstance(estimator, Historical) else "weighting"
    carried, kept = ([responses, records], []) if then == "weighting" else ([responses], [records])
    model = _Model(frame.y, plan.inclusion, codes, carried, kept)
    expected, nonsampling_variance = model.linearized()
    return Theory(
        *model.biases(),
        _sampling_variance(expected, plan),
        nonsampling_variance,
        model.duplication_variance() if isinstance(estimator, Duplication) or then == "duplication" else 0.0,
        float(model.carriers.min()),
    )


def duplication_ratio(response_rate: np.ndarray) -> np.ndarray:
    """The variance of duplication over that of weighting: 1 + r²d(1 − d), with d the fraction in 1/r.

    It holds in one class under simple random sampling, for a fixed number of respondents who are a random
    subsample, without finite-population correction. From r = ½ up it is r(3 − 2r).
    """
    return 1 + response_rate**2 * _rounding_variance(1 / response_rate)


class _Model:
    """The weights of `carried` values make up for the missing units; `kept` values keep theirs.

    A figure of a class is held once for each of its units.
    """

    def __init__(
        self, y: np.ndarray, pi: np.ndarray, codes: np.ndarray, carried: list[_Source], kept: list[_Source]
    ) -> None:
        self.y, self.pi, self.codes, self.carried, self.kept = y, pi, codes, carried, kept
        self.carrying = np.sum([source.probability for source in carried], axis=0)
        self.missing = 1 - self.carrying - sum(source.probability for source in kept)
        self.carriers = self._total(pi * self.carrying)
        if not self.carriers.all():
            raise InputError("the formulas need a chance of response in every class. Use larger classes.")
        self.inflation = 1 + self._total(pi * self.missing) / self.carriers
        self.level = sum(self._total(s.probability * s.mean) for s in carried) / self.carriers

    def biases(self) -> tuple[float, float]:
        """Table 2: the nonresponse bias, and the response bias."""
        sources = [(s, self.inflation) for s in self.carried] + [(s, np.ones(1)) for s in self.kept]
        centred = self.y - self.pi * self._total(self.y) / self._total(self.pi)  # Σαc = En·Cov*(α, X/Π)
        nonresponse = sum((weight * s.probability) @ centred for s, weight in sources)
        response = sum((weight * s.probability) @ (s.mean - self.y) for s, weight in sources)
        return float(nonresponse), float(response)

    def linearized(self) -> tuple[np.ndarray, float]:
        """Each unit's expected term in the bracket of 6.1, and the variance of their sum given the sample."""
        pi, level, inflation = self.pi, self.level, self.inflation
        terms = [_Source(self.missing, level, np.zeros(1))]
        terms += [_Source(p, mean / pi, variance / pi**2) for p, mean, variance in self.kept]
        terms += [
            _Source(p, level + inflation * (mean / pi - level), variance * (inflation / pi) ** 2)
            for p, mean, variance in self.carried
        ]
        expected = np.sum([p * mean for p, mean, _ in terms], axis=0)
        return expected, float(sum((pi * p) @ (v + (mean - expected) ** 2) for p, mean, v in terms))

    def duplication_variance(self) -> float:
        """6.2: m·d(1 − d)·s² in each class, averaged over a normal approximation to the inflation W + d."""
        (p, mean, variance), pi = self.carried[0], self.pi
        squares = np.bincount(self.codes, pi * p * (variance / pi**2 + (mean / pi - self.level) ** 2))
        first = np.unique(self.codes, return_index=True)[1]
        scatter = np.sqrt(self._total(pi * (self.missing + p * (self.inflation - 1) ** 2))) / self.carriers
        inflations = np.maximum(self.inflation[first, None] + scatter[first, None] * _Z, 1)
        return float(squares @ np.average(_rounding_variance(inflations), -1, np.exp(-(_Z**2) / 2)))

    def _total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.codes, values)[self.codes]


def _sources(estimator: Adjustment, frame: Frame, mechanism: Mechanism, rate: float) -> list[_Source]:
    """Responses and historical records."""
    errors = mechanism if isinstance(mechanism, WithErrors) else UniformWithErrors()
    alpha, y = mechanism.probabilities(frame, rate), frame.y
    on_file = (
        frame.numbers(estimator.column) if isinstance(estimator, Historical) else np.full_like(y, np.nan)
    )
    substituted, history = (
        errors.substitution_probabilities(alpha) * ~np.isnan(on_file),
        np.nan_to_num(on_file),
    )
    return [
        _Source(alpha, y * (1 + errors.response_bias), (y * errors.response_noise) ** 2),
        _Source(substituted, history * (1 + errors.record_bias), (history * errors.record_noise) ** 2),
    ]


def _sampling_variance(terms: np.ndarray, plan: Plan) -> float:
    """The variance over samples of the plain sum of `terms`."""
    if not (plan.is_srswor or isinstance(plan, StratifiedPlan)):
        return np.nan
    strata = plan.strata if isinstance(plan, StratifiedPlan) else np.zeros(plan.N, int)
    sizes, pi = np.bincount(strata)[strata], plan.inclusion
    deviations = terms - np.bincount(strata, terms)[strata] / sizes
    return float((pi * (1 - pi) * sizes / np.maximum(sizes - 1, 1)) @ deviations**2)


def _rounding_variance(weight: np.ndarray) -> np.ndarray:
    """d(1 − d): the variance of W + d rounded at random to W or W + 1."""
    return weight % 1 * (1 - weight % 1)
