"""A survey with unequal weights and several targets, with the user's own estimators and targets."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from simstudy import survey
from simstudy.survey import Calibration, Estimator, HotDeck, Mean, MeanTarget, MultipleRatio, Ratio


@dataclass(frozen=True)
class SignedMean(MeanTarget):
    author: str = "the office"


class CarefulMean(MeanTarget):
    def faults(self, frame):
        if frame.size < 10:
            yield "the population is too small."


@dataclass(frozen=True)
class Carried(Estimator):
    growth: float = 1.1

    def completed(self, data, rng):
        return np.where(data.responded, data.y, self.growth * data.x)

    def estimate(self, data, rng):
        completed = self.completed(data, rng)
        return data.mean_of(completed), data.variance_of(completed)


class Resampled(Estimator):
    variance = "bootstrap"

    def completed(self, data, rng):
        return np.where(data.responded, data.y, data.x * rng.uniform(0.9, 1.3, data.y.shape))

    def estimate(self, data, rng):
        return data.mean_of(self.completed(data, rng))


class GrownRatio(Ratio):
    def completed(self, data, rng):
        return np.where(data.responded, data.y, 1.05 * super().completed(data, rng))

    def estimate(self, data, rng):
        found = super().estimate(data, rng)
        return dataclasses.replace(found, value=1.01 * found.value)


class RaisedMean(Mean):
    def completed(self, data, rng):
        return np.where(data.responded, data.y, 1.1 * super().completed(data, rng))


class CappedDeck(HotDeck):
    def completed(self, data, rng):
        return np.where(data.responded, data.y, np.minimum(super().completed(data, rng), 120))


@dataclass(frozen=True)
class SignedCalibration(Calibration):
    author: str = "the office"


@dataclass(frozen=True)
class SignedMultiple(MultipleRatio):
    author: str = "the office"


def carried_forward(data):
    return data.estimate_from(np.where(data.responded, data.y, data.x))


def calls_a_built_in(data, rng):
    return HotDeck("linearized")(data, rng)


study = survey.Survey(
    "own-targets",
    populations={"line": survey.AreaPopulation(size=90, areas=(2,))},
    design=survey.PPS(25),
    mechanisms={"uniform": survey.Uniform()},
    rates=[0.3],
    targets={
        "mean": SignedMean(),
        "area": CarefulMean(by="area-2", domain=1),
        "total": survey.TotalTarget(),
        "median": survey.QuantileTarget(0.5),
    },
    estimators={
        "carried": Carried(),
        "resampled": Resampled(),
        "grown ratio": GrownRatio(variance="linearized"),
        "raised mean": RaisedMean("linearized"),
        "capped deck": CappedDeck("ordinary"),
        "signed calibration": SignedCalibration(variance="linearized"),
        "signed multiple": SignedMultiple(),
        "forward": carried_forward,
        "calls": calls_a_built_in,
    },
    samples=30,
    keep_samples=3,
)
