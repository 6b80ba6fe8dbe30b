"""Compute the large-sample bias and variance of weighting, duplication and historical substitution.

These are Table 2 and equations 6.1 and 6.2 of Platek and Gray (1978). They assume that units respond and make
errors independently of each other, and that classes are never collapsed.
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
"""The grid on which a function of a standard normal variable is averaged."""


@dataclass(frozen=True, eq=False)
class Theory:
    """The bias and variance that the formulas give for the total. For the mean, divide by N and by N²."""

    nonresponse_bias: float
    """The bias of Table 2 that arises because the probability of response is related to y."""
    response_bias: float
    """The bias of Table 2 that arises because responses or historical values differ from y."""
    sampling_variance: float
    """The first term of 6.1, with the covariances between classes. NaN unless SRSWOR or stratified."""
    nonsampling_variance: float
    """The second term of 6.1."""
    duplication_variance: float
    """Equation 6.2, which is 0 without duplication."""
    fewest_respondents: float
    """The smallest expected number of units that carry a class's weights.

    The formulas neglect terms whose relative order is 1 over this number.
    """

    @property
    def bias(self) -> float:
        """The sum of the two biases."""
        return self.nonresponse_bias + self.response_bias

    @property
    def variance(self) -> float:
        """The sum of the three variances."""
        return self.sampling_variance + self.nonsampling_variance + self.duplication_variance


def platek_gray(estimator: Adjustment, frame: Frame, plan: Plan, mechanism: Mechanism, rate: float) -> Theory:
    """Compute the large-sample bias and variance of an estimated total, without simulation.

    Use it to check a simulation of weighting, duplication or historical substitution, or to split an
    estimator's error into its sources. The formulas are first-order approximations. They assume that units
    respond and make errors independently, and that classes are never collapsed.

    Args:
        estimator: A `Weighting`, `Duplication` or `Historical`, with or without classes.
        frame: The population.
        plan: The design applied to that population, as in `SRSWOR(200).plan(frame)`.
        mechanism: The response mechanism. Its response probabilities are used, and so are any response errors
            and missing records that it defines. A `respond` method of your own is ignored.
        rate: The rate of nonresponse that is passed to the mechanism, between 0 and 1.

    Returns:
        An object with `nonresponse_bias`, `response_bias` and their sum `bias`, and with `sampling_variance`,
        `nonsampling_variance`, `duplication_variance` and their sum `variance`. These refer to the total: for
        the mean, divide biases by N and variances by N². The sampling variance is NaN unless the design is
        SRSWOR or stratified. `fewest_respondents` is the smallest number of respondents that any class
        expects; the formulas neglect terms whose relative order is 1 over it.

    References:
        Platek and Gray (1978), Table 2 and equations 6.1 and 6.2.

    Examples:
        >>> import numpy as np
        >>> from simstudy.survey import SRSWOR, Duplication, Frame, Uniform, Weighting, platek_gray
        >>> frame = Frame(x=np.arange(1000), y=1.1 * np.arange(1000))
        >>> plan = SRSWOR(200).plan(frame)
        >>> weighting = platek_gray(Weighting(), frame, plan, Uniform(), rate=0.25)
        >>> duplication = platek_gray(Duplication(), frame, plan, Uniform(), rate=0.25)
        >>> round(duplication.variance / weighting.variance, 2)
        1.14
    """
    codes = np.zeros(frame.size, int) if estimator.classes is None else frame.classes(estimator.classes)[1]
    responses, records = _sources(estimator, frame, mechanism, rate)
    then = estimator.then if isinstance(estimator, Historical) else "weighting"
    carried, kept = ([responses, records], []) if then == "weighting" else ([responses], [records])
    model = _TaylorExpansion(frame.y, plan.inclusion, codes, carried, kept)
    expected, nonsampling_variance = model.linearized()
    return Theory(
        *model.biases(),
        _sampling_variance(expected, plan),
        nonsampling_variance,
        model.duplication_variance() if isinstance(estimator, Duplication) or then == "duplication" else 0.0,
        float(model.carriers.min()),
    )


def duplication_ratio(response_rate: np.ndarray) -> np.ndarray:
    """Return the variance of duplication over that of weighting, at the response rate r.

    It is 1 + r²d(1 − d), where d is the fractional part of 1/r; from r = ½ upwards this equals r(3 − 2r). It
    holds in one class under simple random sampling without finite-population correction, if the respondents
    are a random subsample of fixed size.
    """
    return 1 + response_rate**2 * _rounding_variance(1 / response_rate)


class _ValueSource(NamedTuple):
    """One way in which a sampled unit can supply a value, such as a response or a historical record.

    For each unit it holds the probability that this happens, and the mean and variance of the value.
    """

    probability: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


class _TaylorExpansion:
    """The first-order expansion of an adjusted total, from which Table 2, 6.1 and 6.2 follow.

    The weights of `carried` values are inflated to make up for the missing units, while `kept` values keep
    their design weights. `pi` holds the inclusion probabilities and `codes` each unit's class. A quantity
    that belongs to a class is repeated for each of its units:

    - `carriers` is the expected number of sampled units whose weights are inflated;
    - `inflation` is the factor by which they are inflated;
    - `level` is the expected mean of their value over `pi`, which each missing unit in effect receives.
    """

    def __init__(
        self,
        y: np.ndarray,
        pi: np.ndarray,
        codes: np.ndarray,
        carried: list[_ValueSource],
        kept: list[_ValueSource],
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
        """Return the nonresponse bias and the response bias of Table 2."""
        sources = [(s, self.inflation) for s in self.carried] + [(s, np.ones(1)) for s in self.kept]
        # Summed with the probabilities α, these centred values give the paper's En·Cov*(α, X/Π).
        centred = self.y - self.pi * self._total(self.y) / self._total(self.pi)
        nonresponse = sum((weight * s.probability) @ centred for s, weight in sources)
        response = sum((weight * s.probability) @ (s.mean - self.y) for s, weight in sources)
        return float(nonresponse), float(response)

    def linearized(self) -> tuple[np.ndarray, float]:
        """Return each unit's expected term in the bracket of 6.1, and their sum's non-sampling variance."""
        pi, level, inflation = self.pi, self.level, self.inflation
        terms = [_ValueSource(self.missing, level, np.zeros(1))]
        terms += [_ValueSource(p, mean / pi, variance / pi**2) for p, mean, variance in self.kept]
        terms += [
            _ValueSource(p, level + inflation * (mean / pi - level), variance * (inflation / pi) ** 2)
            for p, mean, variance in self.carried
        ]
        expected = np.sum([p * mean for p, mean, _ in terms], axis=0)
        return expected, float(sum((pi * p) @ (v + (mean - expected) ** 2) for p, mean, v in terms))

    def duplication_variance(self) -> float:
        """Return equation 6.2, the sum over classes of m·d(1 − d)·s².

        Here W + d is the inflation of a class, with whole part W. It varies from sample to sample, so d(1 −
        d) is averaged over a normal approximation to it.
        """
        (p, mean, variance), pi = self.carried[0], self.pi
        squares = np.bincount(self.codes, pi * p * (variance / pi**2 + (mean / pi - self.level) ** 2))
        first = np.unique(self.codes, return_index=True)[1]
        scatter = np.sqrt(self._total(pi * (self.missing + p * (self.inflation - 1) ** 2))) / self.carriers
        inflations = np.maximum(self.inflation[first, None] + scatter[first, None] * _Z, 1)
        return float(squares @ np.average(_rounding_variance(inflations), -1, np.exp(-(_Z**2) / 2)))

    def _total(self, values: np.ndarray) -> np.ndarray:
        """Return for each unit the total of `values` over its class."""
        return np.bincount(self.codes, values)[self.codes]


def _sources(estimator: Adjustment, frame: Frame, mechanism: Mechanism, rate: float) -> list[_ValueSource]:
    """Describe the two sources of values: responses, and historical records."""
    errors = mechanism if isinstance(mechanism, WithErrors) else UniformWithErrors()
    alpha, y = mechanism.probabilities(frame, rate), frame.y
    on_file = (
        frame.numbers(estimator.column) if isinstance(estimator, Historical) else np.full_like(y, np.nan)
    )
    substituted = errors.substitution_probabilities(alpha) * ~np.isnan(on_file)
    history = np.nan_to_num(on_file)
    return [
        _ValueSource(alpha, y * (1 + errors.response_bias), (y * errors.response_noise) ** 2),
        _ValueSource(substituted, history * (1 + errors.record_bias), (history * errors.record_noise) ** 2),
    ]


def _sampling_variance(terms: np.ndarray, plan: Plan) -> float:
    """Return the sampling variance of the plain sum of `terms`, or NaN unless SRSWOR or stratified."""
    if not (plan.is_srswor or isinstance(plan, StratifiedPlan)):
        return np.nan
    strata = plan.strata if isinstance(plan, StratifiedPlan) else np.zeros(plan.N, int)
    sizes, pi = np.bincount(strata)[strata], plan.inclusion
    deviations = terms - np.bincount(strata, terms)[strata] / sizes
    return float((pi * (1 - pi) * sizes / np.maximum(sizes - 1, 1)) @ deviations**2)


def _rounding_variance(weight: np.ndarray) -> np.ndarray:
    """Return d(1 − d), the variance of a weight W + d that is rounded at random to W or W + 1."""
    return weight % 1 * (1 - weight % 1)
