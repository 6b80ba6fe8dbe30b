"""`per_replicate(compile=True)` gives what the loop in Python gives."""

import numpy as np
import pytest
from scipy import stats

import simstudy
from simstudy import Estimate, per_replicate
from simstudy.survey import PPS, Survey, Uniform
from simstudy.survey.populations.own import GivenPopulation
from tests.survey.planned import businesses


def draw(rng, n):
    return rng.normal(size=n), rng.random()


def half(value):
    return value / 2


def jittered(data, rng, n):
    if data[1] > 0.9:
        raise ValueError("too large")
    return simstudy.Estimate(data[0][n - 1] + half(rng.random()), se=data[1], df=n)


def study(generate, estimator, **changes):
    arguments = {"factors": {"n": [3, 5]}, "truth": 0.0, "samples": 70, "block": 50, "keep": "all"}
    return simstudy.Study("s", generate=generate, estimators={"e": estimator}, **arguments | changes)


def assert_same(python, compiled, folder):
    first, second = (
        simstudy.run(s, folder / f"{i}.zarr", workers=0) for i, s in enumerate((python, compiled))
    )
    for name in ("estimate", "variance"):
        assert first.replicates()[name].notnull().any()
        np.testing.assert_allclose(second.replicates()[name], first.replicates()[name], rtol=1e-12)
    np.testing.assert_allclose(second.summary()["value"], first.summary()["value"], rtol=1e-9)
    assert second.failures()["replicates"].tolist() == first.failures()["replicates"].tolist()


@pytest.mark.parametrize("generator_too", [True, False])
@pytest.mark.slow
def test_streams_factors_helpers_and_exceptions(tmp_path, generator_too):
    python = study(per_replicate(draw), per_replicate(jittered), tolerate=ValueError)
    compiled = study(
        per_replicate(draw, compile=generator_too), per_replicate(compile=True)(jittered), tolerate=ValueError
    )
    assert_same(python, compiled, tmp_path)


def test_a_dict_with_shared_parts_and_response_sets_on_the_last_axis(tmp_path):
    def generate(rng, size, responses):
        return {"x": np.arange(50.0), "y": rng.random((size, 4)), "noise": rng.random((size, 2, responses))}

    def estimator(data):
        return data["x"][7] * data["y"][3], data["noise"][1]

    studies = (
        study(generate, per_replicate(estimator, compile=c), responses_per_sample=3) for c in (False, True)
    )
    assert_same(*studies, tmp_path)


def test_a_survey_estimator_gets_its_replicate(tmp_path):
    def carried(data):
        total = 0.0
        for k in range(len(data.x)):
            total += data.weights[k] * (data.y[k] if data.responded[k] else data.columns["industry"][k])
        return total / data.N, data.unit[0]

    frame = businesses()
    parts = {"populations": {"p": GivenPopulation(frame.x, frame.y, "", frame.columns)}, "design": PPS(20)}
    parts |= {"mechanisms": {"m": Uniform()}, "rates": [0.3], "samples": 20, "responses_per_sample": 3}
    surveys = (
        Survey("s", estimators={"e": per_replicate(carried, compile=c)}, **parts) for c in (False, True)
    )
    assert_same(*surveys, tmp_path)


def test_an_index_out_of_bounds_is_an_error_as_in_python(tmp_path):
    beyond = per_replicate(lambda data, n: data[n], compile=True)
    with pytest.raises(simstudy.RunError):
        simstudy.run(
            study(lambda rng, size, n: rng.random((size, n)), beyond), tmp_path / "s.zarr", workers=0
        )
    assert "IndexError" in simstudy.Results(tmp_path / "s.zarr").failures().to_string()


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (lambda data: stats.trim_mean(data, 0.1), r"\(line \d+\): .*trim_mean"),
        (lambda data: data, "must return a number"),
        (lambda data: np.random.normal(), "global generator"),  # noqa: NPY002
        (lambda data: Estimate(p=data[0] > 0.5), "true or false as p"),
        (lambda data, seed: 1.0, "cannot take `seed`"),
    ],
)
def test_what_cannot_be_compiled_is_refused_briefly_before_the_run(tmp_path, estimator, message):
    refused = study(lambda rng, size, n: rng.random((size, n)), per_replicate(estimator, compile=True))
    with pytest.raises(simstudy.InputError, match=message) as error:
        simstudy.run(refused, tmp_path / "s.zarr", workers=0)
    assert len(str(error.value)) < 300 and "remove compile=True" in str(error.value)
