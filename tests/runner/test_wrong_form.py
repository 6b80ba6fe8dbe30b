"""An estimator that always returns the wrong form is named at once and stopped, and the others go on."""

import time

import numpy as np
import pytest

import simstudy
from simstudy import Precision, per_replicate
from tests.api.conftest import run  # noqa: F401  (the fixture)


def slow(result):
    def estimator(data):
        time.sleep(0.05)
        return result(data)

    return estimator


def mean(data):
    return data.mean(axis=-1)


def by_target(data):
    return {"a": mean(data), "b": mean(data)}


def study(estimators, **changes):
    arguments = {"factors": {"n": [3, 4]}, "truth": 0.0, "samples": 300}
    arguments["generate"] = lambda rng, size, n: rng.normal(size=(size, n))
    return simstudy.Study("s", estimators=estimators, **arguments | changes)


WRONG = per_replicate(slow(lambda data: (1, 2, 3)))
CASES = [
    pytest.param(study({"wrong": WRONG, "mean": mean}), 0, id="looped"),
    *(
        pytest.param(case, workers, id=name, marks=pytest.mark.slow)
        for name, case, workers in [
            ("workers", study({"wrong": WRONG, "mean": mean}), 2),
            ("vectorized", study({"wrong": slow(lambda data: data), "mean": mean}, block=1), 0),
            ("labels", study({("wrong", "too"): WRONG, "mean": by_target}, truth={"a": 0, "b": 0}), 0),
            (
                "precision",
                study({"wrong": WRONG, "mean": mean}, precision=Precision({"bias": 0.02}, 5000)),
                0,
            ),
        ]
    ),
]


@pytest.mark.parametrize(("both", "workers"), CASES)
def test_it_stops_and_the_others_finish_as_they_would_alone(run, tmp_path, caplog, both, workers):  # noqa: F811
    with pytest.raises(simstudy.RunError, match="WrongReturnError"):
        run(both, workers=workers)
    assert caplog.text.count("The estimator wrong has returned only the wrong form") == 1
    results = simstudy.Results(tmp_path / "s.zarr")
    assert results.state.done[..., 0].sum() < 200 * max(len(both.target_labels), 1)
    alone = run(both.replace(estimators={"mean": both.estimators["mean"]}), "alone")
    ours = results.summary("rmse", where={"estimator": "mean"})
    for name in ("value", "mcse", "replicates"):
        np.testing.assert_array_equal(ours[name], alone.summary("rmse")[name])


@pytest.mark.slow
def test_once_it_is_mended_the_run_goes_on(run):  # noqa: F811
    with pytest.raises(simstudy.RunError):
        run(study({"e": WRONG}))
    assert run(study({"e": per_replicate(mean)})).summary("bias")["replicates"].sum() == 600


@pytest.mark.slow
def test_an_estimator_that_is_sometimes_right_is_not_stopped(run, tmp_path):  # noqa: F811
    sometimes = per_replicate(slow(lambda data: data if data[0] > 0.5 else data[0]))
    with pytest.raises(simstudy.RunError):
        run(study({"e": sometimes}, samples=40))
    assert simstudy.Results(tmp_path / "s.zarr").state.complete
