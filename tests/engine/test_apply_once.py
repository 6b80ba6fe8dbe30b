"""An estimator that is applied once gives what it gives on the first replicate of a study."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from simstudy import Estimate, InputError, Study, per_replicate
from simstudy.engine.calls.compiled import Stacked
from simstudy.engine.simulate import Simulator, apply_once

HELD = np.random.default_rng(5)


@dataclass
class OneSample:
    """Like `SurveyData`, it knows how to hand out its replicates."""

    y: np.ndarray

    def replicate(self, sample, response):
        return self.y[sample]

    def laid_out(self):
        return Stacked(self.y[:, None])


DATA = OneSample(np.arange(5.0)[None])


def warns(data):
    warnings.warn("careful", stacklevel=1)
    return Estimate(data.y.mean(axis=-1), noted={"small": np.array([True])})


def jittered(data, rng):
    return data.mean() + rng.normal(), 2.0


ESTIMATORS = {
    "vectorized": lambda data, rng, setting: (data.y.mean(axis=-1) + rng.normal(), np.ones(1)),
    "looped": per_replicate(jittered),
    "compiled": per_replicate(jittered, compile=True),
    "seed": per_replicate(lambda data, seed: Estimate(seed, se=1.0, df=4, scores={"loss": 2.0})),
    "global": lambda data: np.random.normal(size=1),  # noqa: NPY002
    "held": lambda data: HELD.normal(size=1),
    "raises": lambda data: 1 / 0,
    "looped and raises": per_replicate(lambda data: data[9]),
    "warns": warns,
    "wrong shape": lambda data: data.y,
    "by target": per_replicate(lambda data, rng: {"b": rng.normal()}),
}


@pytest.mark.parametrize(
    ("label", "targets"), [*((label, []) for label in ESTIMATORS), ("by target", ["a", "b"])]
)
def test_it_gives_the_draws_figures_and_causes_of_a_study(label, targets):
    settings = {"seed": 7, "confidence": 0.9}
    parts = {"generate": lambda rng: DATA, "estimators": {label: ESTIMATORS[label]}, "samples": 1, "block": 1}
    study = Study("s", truth=dict.fromkeys(targets, 0.0) or 0.0, **parts, **settings)
    _, columns = Simulator(study).piece((), range(max(len(targets), 1)), 0, 1)
    found = apply_once(label, ESTIMATORS[label], DATA, targets=targets, **settings)
    np.testing.assert_equal(found, [column.replicate(0, 0, 0.9) for column in columns])
    assert all(figures or causes for figures, causes in found)


def test_bad_input_is_refused_in_one_message():
    with pytest.raises(InputError, match=r"(?s)unknown argument 'n'.*seed must.*confidence must"):
        apply_once("e", lambda data, n: 1, DATA, seed=-1, confidence=95, targets=())
    with pytest.raises(InputError, match="must be a function"):
        apply_once("e", "mean", DATA, seed=1, confidence=0.95, targets=())
    with pytest.raises(InputError, match="keys are names"):
        apply_once("", warns, DATA, seed=1, confidence=0.95, targets=())


def test_linear_algebra_has_one_thread():
    threads = per_replicate(lambda data: max((pool["num_threads"] for pool in threadpool_info()), default=1))
    with threadpool_limits(2):
        ((figures, _),) = apply_once("e", threads, DATA, seed=1, confidence=0.95, targets=())
    assert figures["estimate"] == 1
