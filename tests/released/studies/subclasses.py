"""A survey of the mean, whose estimators are the user's subclasses of built-in ones."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from simstudy import survey


@dataclass(frozen=True)
class ShrunkRatio(survey.Ratio):
    factor: float = 0.98

    def estimate(self, data, rng):
        found = super().estimate(data, rng)
        return dataclasses.replace(found, value=self.factor * found.value)


class Shifted:
    """This mixin adds 1 to the estimate of the built-in class that follows it."""

    def estimate(self, data, rng):
        found = super().estimate(data, rng)
        return dataclasses.replace(found, value=found.value + 1)


class ShiftedMean(Shifted, survey.Mean):
    pass


class ShiftedDeck(Shifted, survey.HotDeck):
    pass


class ShiftedRegression(Shifted, survey.Regression):
    pass


class ShiftedCalibration(Shifted, survey.Calibration):
    pass


class ShiftedHistorical(Shifted, survey.Historical):
    pass


class ShiftedML(Shifted, survey.MLRatio):
    pass


class ShiftedMultiple(Shifted, survey.MultipleRatio):
    pass


@dataclass(frozen=True)
class SignedRatio(survey.Ratio):
    author: str = "the office"


@dataclass(frozen=True)
class SignedMultiple(survey.MultipleRatio):
    author: str = "the office"


class CarefulRegression(survey.Regression):
    def faults(self, frame, plan):
        yield from super().faults(frame, plan)
        if plan.n < 10:
            yield "the sample is too small."


class RaisedMean(survey.Mean):
    def completed(self, data, rng):
        return np.where(data.responded, data.y, 1.1 * super().completed(data, rng))


@dataclass(frozen=True)
class CappedDeck(survey.HotDeck):
    cap: float = 70.0

    def completed(self, data, rng):
        return np.where(data.responded, data.y, np.minimum(super().completed(data, rng), self.cap))


study = survey.Survey(
    "subclasses",
    populations={"gamma": survey.GammaPopulation(size=100, b=1.5, d=2.0)},
    design=survey.SRSWOR(25),
    mechanisms={"large": survey.Logistic("y", "increasing")},
    rates=[0.3],
    estimators={
        "shrunk ratio": ShrunkRatio("k4", "sarndal"),
        "shrunk bootstrap": ShrunkRatio(variance="bootstrap"),
        "shifted mean": ShiftedMean("jackknife"),
        "shifted deck": ShiftedDeck("linearized"),
        "shifted regression": ShiftedRegression(variance="two-phase"),
        "shifted calibration": ShiftedCalibration(variance="linearized"),
        "shifted historical": ShiftedHistorical(),
        "shifted ml": ShiftedML(),
        "shifted multiple": ShiftedMultiple(3),
        "signed ratio": SignedRatio(variance="rao"),
        "signed multiple": SignedMultiple(),
        "careful regression": CarefulRegression(variance="linearized"),
        "raised mean": RaisedMean("ordinary"),
        "raised jackknife": RaisedMean("jackknife"),
        "capped deck": CappedDeck("linearized"),
    },
    samples=30,
    responses_per_sample=2,
    keep_samples=3,
)
