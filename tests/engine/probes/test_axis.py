"""A function that runs down the wrong axis is an error, even where its result has the right shape."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simstudy
from simstudy import Estimate, per_replicate
from tests.slips import cases

N = 40


def normal(rng, size, n):
    return rng.normal(0.2, size=(size, n))


def study(estimators, **changes):
    arguments = {"generate": normal, "factors": {"n": [N]}, "block": N, "samples": 3 * N, "truth": 0.2}
    return simstudy.Study("s", estimators=estimators, **arguments | changes)


def mean(data):
    return data.mean(axis=-1)


def errors(run, tmp_path, wrong, name="s", **options):
    with pytest.raises(simstudy.RunError, match="per_replicate"):
        run(wrong, name, **options)
    results = simstudy.Results(tmp_path / f"{name}.zarr")
    return results, results.failures().groupby("estimator")["replicates"].sum().to_dict()


def test_a_forgotten_per_replicate_fails_at_500_as_it_does_at_400(run, tmp_path):
    def t_test(sample):
        return Estimate(p=stats.ttest_1samp(sample, 0).pvalue)

    both = study({"t": t_test, "mean": mean}, factors={"n": [400, 500]}, block=500, samples=1000)
    results, failed = errors(run, tmp_path, both)
    assert failed == {"t": 2000}
    assert "works across the 500 samples" in results.failures()["cause"].iloc[1]
    assert results.summary("bias", where={"estimator": "mean"})["replicates"].sum() == 2000


WRONG = {
    "two arms": (
        {"e": lambda data: Estimate(p=stats.ttest_ind(data[..., :N], data[..., N:]).pvalue)},
        {"factors": {"n": [2 * N]}},
    ),
    "resamples": (
        {"e": lambda data, rng: data[:, rng.integers(5, size=(N, 5))].mean(axis=-1).std(axis=0)},
        {"factors": {"n": [5]}},
    ),
    "differences": ({"e": lambda data: np.diff(data).mean(axis=0)}, {"factors": {"n": [N + 1]}}),
    "an intercept": (
        {"e": lambda data: np.c_[np.ones(len(data)), data].mean(axis=0)},
        {"factors": {"n": [N - 1]}},
    ),
    "only the variance": ({"e": lambda data: (mean(data), stats.sem(data) ** 2)}, {}),
    "no keepdims": ({"e": lambda data: mean(data / data.std(axis=1))}, {}),
    "a score": ({"e": lambda data: Estimate(mean(data), scores={"skew": stats.skew(data)})}, {}),
    "random": ({"e": lambda data, rng: stats.trim_mean(data + rng.normal(0, 0.1, data.shape), 0.1)}, {}),
    "looped data": ({"e": stats.skew}, {"generate": per_replicate(lambda rng, n: rng.normal(size=n))}),
    "a list": ({"e": stats.skew}, {"generate": lambda rng, size, n: list(normal(rng, size, n))}),
    "no size": ({"e": stats.skew}, {"generate": lambda rng, n: normal(rng, N, n)}),
    "a frame": (
        {"e": lambda data: data.mean()},
        {"generate": lambda rng, size, n: pd.DataFrame(normal(rng, size, n))},
    ),
    "a fixed x": (
        {"e": lambda data: stats.skew(data["y"]) + data["x"].mean()},
        {"generate": lambda rng, size, n: {"x": np.arange(n), "y": normal(rng, size, n)}},
    ),
    "targets": ({"e": lambda data: {"a": mean(data), "b": stats.skew(data)}}, {"truth": {"a": 0, "b": 0}}),
    "labels": ({("e", "f"): lambda data: {"e": mean(data), "f": stats.skew(data)}}, {}),
    "response sets": (
        {"e": lambda data: data.mean(axis=1)},
        {
            "generate": lambda rng, size, responses, n: rng.normal(size=(size, responses, n)),
            "responses_per_sample": N,
            "block": 12,
        },
    ),
}


@pytest.mark.parametrize("case", cases(WRONG))
def test_every_replicate_of_the_wrong_axis_is_an_error(run, tmp_path, case):
    wrong = study(WRONG[case][0], **WRONG[case][1])
    each = wrong.samples * wrong.responses_per_sample * max(len(wrong.target_labels), 1)
    assert errors(run, tmp_path, wrong)[1] == dict.fromkeys(wrong.estimator_labels, each)


def test_a_truth_down_the_wrong_axis_halts_its_cell(run):
    with pytest.raises(simstudy.RunError, match="halted: ValueError: truth works across the 40 samples"):
        run(study({"mean": mean}, truth=lambda data: stats.trim_mean(data, 0.1)))


@pytest.mark.slow
def test_the_causes_are_the_same_when_the_store_has_grown(run, tmp_path):
    def often_fails(rng, n):
        return rng.normal(size=n) * (1 / int(rng.random() < 0.5))

    wrong = study({"e": stats.skew}, generate=per_replicate(often_fails), tolerate=ZeroDivisionError)
    errors(run, tmp_path, wrong.replace(samples=50), "grown")
    grown, whole = (errors(run, tmp_path, wrong, name)[0] for name in ("grown", "whole"))
    assert grown.failures().equals(whole.failures())


def test_correct_code_runs_and_keeps_its_numbers(run):
    data_buffers, out = {}, np.empty(N)

    def into_a_buffer(rng, size, n):
        return rng.standard_normal(out=data_buffers.setdefault(size, np.empty((size, n))))

    estimators = {
        "mean": mean,
        "n for size": lambda data, n: Estimate(mean(data), se=np.full(n, n**-0.5)),
        "random": lambda data, rng: mean(rng.poisson(np.exp(data)) + rng.gamma(np.exp(data), size=(N, N))),
        "pooled": lambda data: mean(data) / data.std(),
        "scipy": lambda data: stats.trim_mean(data, 0, axis=1),
    }
    sound = study({"into a buffer": lambda data: np.mean(data, axis=-1, out=out)}, generate=into_a_buffer)
    buffered = run(sound, "buffered").replicates()["estimate"].squeeze()
    plain = run(study(estimators, generate=lambda rng, size, n: rng.standard_normal((size, n))))
    assert plain.failures().empty
    np.testing.assert_array_equal(buffered, plain.replicates()["estimate"].sel(estimator="mean").squeeze())


def test_correct_code_that_needs_a_whole_block_runs(run):
    estimators = {
        "pooled": lambda data: mean(data.reshape(N, -1)) / data.std(),
        "reshaped": lambda data: mean(data.reshape(N, -1)),
        "random": lambda data, rng: mean(data + rng.normal(size=(N, 7))),
    }
    assert run(study(estimators, factors={"n": [7]})).failures().empty


def test_cells_with_data_of_one_shape_share_one_small_call(run):
    sizes = []

    def counted(data):
        sizes.append(len(data))
        return mean(data)

    run(study({"e": counted}, factors={"n": [7], "k": range(10)}, samples=N))
    assert [size for size in sizes if size != N] == [3]


def test_samples_along_the_last_axis_are_sound(run):
    transposed = study({"e": stats.skew}, generate=lambda rng, size, n: rng.normal(size=(n, size)))
    assert run(transposed).failures().empty
