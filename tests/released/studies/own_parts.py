"""A survey whose population, design, plan, mechanisms and estimators are all the user's own."""

from dataclasses import dataclass

import numpy as np

import simstudy
from simstudy import survey
from simstudy.survey import Design, Estimator, Frame, Mechanism, Plan, Population, Ratio


@dataclass(frozen=True)
class Shops(Population):
    size: int = 80

    def realize(self, rng, shared):
        x = shared.gamma(3, 10, self.size)
        return Frame(x, x * rng.gamma(10, 0.12, self.size), {"side": np.arange(self.size) % 2})


@dataclass(frozen=True, eq=False, kw_only=True)
class Shuffled(Plan):
    def draw(self, rng, size):
        return np.sort(rng.random((size, self.N)).argsort(axis=1)[:, : self.n], axis=1)

    def total_variance(self, values, units):
        return self.N * (self.N - self.n) / self.n * values.var(axis=-1, ddof=1)

    def variance_diagonal(self, units):
        return np.full((len(units), 1, self.n), self.N * (self.N - self.n) / self.n**2)


@dataclass(frozen=True)
class Lottery(Design):
    n: int

    def plan(self, frame):
        return Shuffled(N=frame.size, n=self.n, inclusion=np.full(frame.size, self.n / frame.size))


@dataclass(frozen=True)
class LargestRefuse(Mechanism):
    def probabilities(self, frame, rate):
        large = frame.y > np.median(frame.y)
        return 1 - large * rate / large.mean()


class Alike(Mechanism):
    def probabilities(self, frame, rate):
        return np.full(frame.size, 1 - rate)


@dataclass(frozen=True)
class Carried(Estimator):
    growth: float

    def estimate(self, data, rng):
        completed = np.where(data.responded, data.y, self.growth * data.x)
        return data.mean_of(completed), data.variance_of(completed)


class Jittered(Estimator):
    def __init__(self, spread):
        self.spread = spread

    def estimate(self, data, rng):
        guess = data.x + rng.normal(0, self.spread, data.y.shape)
        return data.mean_of(np.where(data.responded, data.y, guess))


class Oracle(Estimator):
    needs_truth = True

    def estimate(self, data, rng):
        return data.mean_of(np.where(data.responded, data.true_y / data.true_probabilities, 0))


def carried_forward(data):
    return data.estimate_from(np.where(data.responded, data.y, data.x))


def calls_a_built_in(data, rng):
    return Ratio(variance="linearized")(data, rng)


DECK = survey.HotDeck(classes="side")


def completes_by_a_built_in(data, rng):
    return data.estimate_from(DECK.completed(data, rng))


def asks_a_built_in(data, rng):
    return survey.Mean().estimate(data, rng).value * data.N


@simstudy.per_replicate
def respondents(data):
    return data.N * np.average(data.y[data.responded], weights=data.weights[data.responded])


study = survey.Survey(
    "own-parts",
    populations={"shops": Shops()},
    design=Lottery(20),
    mechanisms={"largest": LargestRefuse(), "alike": Alike()},
    rates=[0.3],
    estimators={
        "carried": Carried(1.1),
        "jittered": Jittered(2.0),
        "oracle": Oracle(),
        "forward": carried_forward,
        "calls": calls_a_built_in,
        "completes": completes_by_a_built_in,
        "asks": asks_a_built_in,
        "looped": respondents,
        "ratio": Ratio(variance="linearized"),
    },
    target="total",
    samples=30,
    keep_samples=3,
)
