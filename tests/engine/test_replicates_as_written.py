"""Estimators get what the generator returned, with random numbers that neither repeat nor drift."""

import collections
import copy
import random

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from simstudy import InputError, Results, RunError, per_replicate
from simstudy.store.backends.folder import Folder
from tests.api.studies import assert_near, estimates, mean, normal, study, values
from tests.command import simstudy as command
from tests.runner.studies import assert_same_bits


def looped(generate, estimator, **changes):
    parts = {"generate": per_replicate(generate), "estimators": {"e": per_replicate(estimator)}}
    return study(**{"factors": {}} | parts | changes)


def test_shared_streams_differ_between_replicates_and_not_between_cells(run):
    def generate(streams, shift):
        return shift + streams.rng("noise", "n").normal(size=20)

    results = run(looped(generate, np.mean, factors={"n": [20], "shift": [0, 1]}, samples=2_000))
    assert len(set(estimates(results, shift=0))) == 2_000
    np.testing.assert_allclose(estimates(results, shift=1), estimates(results, shift=0) + 1)
    assert_near(results, "empirical_se", 20**-0.5)


MODULE_RNG, MODULE_STATE, MODULE_RANDOM = np.random.default_rng(1), np.random.RandomState(1), random.Random(1)
FROZEN, GAUSS = stats.norm(), random.gauss
STRAYS = {
    "generator": lambda data: MODULE_RNG.normal(size=len(data)),
    "state": lambda data: MODULE_STATE.normal(size=len(data)),
    "numpy": lambda data: np.random.normal(size=len(data)),  # noqa: NPY002
    "scipy": lambda data: FROZEN.rvs(len(data)),
    "python": per_replicate(lambda data: random.random()),
    "imported": per_replicate(lambda data: GAUSS(0, 1)),
    "instance": per_replicate(lambda data: MODULE_RANDOM.random()),
    "rarely": per_replicate(lambda data: np.random.normal() if data[0] > 2.5 else data[0]),  # noqa: NPY002
    "setting": lambda data, setting: setting["rng"].normal(size=len(data)),
}


def next_draws():
    generators = MODULE_RNG, MODULE_STATE, MODULE_RANDOM, np.random.mtrand._rand, random._inst
    return [generator.random() for generator in copy.deepcopy(generators)]


def test_randomness_from_elsewhere_is_distinct_repeatable_and_put_back(run, tmp_path, request):
    strays = study(estimators=STRAYS, prepare=lambda streams: {"rng": streams.own("own")}, samples=2_000)
    before = next_draws()
    run(strays.replace(samples=777), "grown")
    drawn = estimates(run(strays, "grown"))
    assert len(set(drawn)) == len(drawn) == 2 * 2_000 * len(STRAYS)
    run(strays, "workers", workers=2)
    assert next_draws() == before
    client, before = request.getfixturevalue("client"), next_draws()
    run(strays, "threads", workers=None, client=client)
    assert next_draws() == before
    for name in ("workers", "threads"):
        assert_same_bits(tmp_path / f"{name}.zarr", tmp_path / "grown.zarr")


def test_a_stray_estimator_does_not_depend_on_the_others(run):
    alone = run(study(estimators={"numpy": STRAYS["numpy"]}), "alone")
    among = run(study(estimators={name: STRAYS[name] for name in ("python", "scipy", "numpy")}), "among")
    assert np.array_equal(estimates(alone), estimates(among, estimator="numpy"))


@pytest.mark.parametrize("estimator", [per_replicate(np.mean), lambda data: data.mean(axis=1)])
def test_a_mask_reaches_the_estimator(run, estimator):
    def generate(rng):
        return np.ma.masked_greater(rng.normal(size=30), 0)

    assert_near(run(looped(generate, np.mean, estimators={"e": estimator})), "bias", -np.sqrt(2 / np.pi))


Pair = collections.namedtuple("Pair", "x y")
SAMPLES = {
    "frames": lambda rng: [pd.DataFrame({"y": rng.normal(size=3)}), pd.DataFrame({"replicate": [1, 2, 3]})],
    "ragged": lambda rng: [rng.normal(size=3), rng.normal(size=5)],
    "groups": lambda rng: [rng.normal(size=3), rng.normal(size=3)],
    "numbers": lambda rng: [1, rng.random()],
    "keys": lambda rng: collections.OrderedDict({f"k{rng.integers(9)}": rng.integers(3, size=2)}),
    "named": lambda rng: Pair("text", rng.random(2) < 0.5),
    "frame": lambda rng: pd.DataFrame({"replicate": pd.Categorical(["a", "b"]), "y": rng.random(2)}),
}


@pytest.mark.parametrize("draw", SAMPLES.values(), ids=SAMPLES)
def test_a_looped_estimator_gets_the_very_sample(run, draw):
    made, got = [], []
    run(looped(lambda rng: made.append(draw(rng)) or made[-1], lambda d: got.append(d) or 0.0, samples=9))
    assert len(got) == 9
    assert [(type(sample), repr(sample)) for sample in got] == [(type(s), repr(s)) for s in made]


@pytest.mark.parametrize("n", [3, 499, 500, 501])
def test_a_fixed_covariate_of_any_length_is_shared(run, n):
    def generate(rng, size, n):
        x = np.linspace(1, 2, n)
        return {"x": x, "y": 2 * x + rng.normal(size=(size, n)), "across": rng.normal(size=(n, size))}

    def slope(data):
        assert data["x"].shape == data["y"].shape == data["across"].shape
        return data["x"] @ data["y"] / (data["x"] @ data["x"])

    results = run(
        study(factors={"n": [n]}, generate=generate, estimators={"e": per_replicate(slope)}, truth=2)
    )
    assert_near(results, "rmse", np.linalg.norm(np.linspace(1, 2, n)) ** -1)


@pytest.mark.parametrize("adapt", [lambda f: f, per_replicate])
def test_a_sample_as_long_as_its_response_sets_is_not_cut_up(run, adapt):
    def generate(rng, size, responses):
        samples = () if adapt is per_replicate else (size,)
        return rng.normal(size=(*samples, 4)), rng.random((*samples, responses, 4)) < 0.5

    shapes = per_replicate(lambda data: 10 * data[0].size + data[1].size)
    changes = {"factors": {}, "responses_per_sample": 4, "keep": "all", "samples": 7}
    assert set(estimates(run(study(generate=adapt(generate), estimators={"e": shapes}, **changes)))) == {44}


@pytest.mark.parametrize(
    ("generate", "changes", "cure"),
    [
        (lambda rng: (np.arange(500.0), rng.normal(size=(500, 500))), {}, "Let generate take `size`"),
        (lambda rng, size: (rng.random(size), rng.random(size * 4)), {}, "make the generator per_replicate"),
        (lambda rng, size: rng.random((size, 3)), {"responses_per_sample": 3}, "take `responses`"),
    ],
)
def test_data_whose_axes_cannot_be_known_are_refused(run, generate, changes, cure):
    with pytest.raises(RunError, match=cure):
        run(study(factors={}, generate=generate, estimators={"e": per_replicate(len)}, **changes))


@pytest.mark.parametrize("estimator", [per_replicate(float), np.asarray])
def test_a_looped_generator_is_called_for_the_wanted_samples_only(run, estimator):
    calls = []
    run(looped(lambda rng: calls.append(1) or rng.random(), float, estimators={"e": estimator}, samples=20))
    assert len(calls) == 20


def test_a_looped_generator_that_raises_halts_at_its_sample(run, tmp_path):
    def generate(streams):
        return 1 / (streams.sample - 137)

    with pytest.raises(RunError, match=r"ZeroDivisionError.*sample 137"):
        run(looped(generate, float))
    assert len(estimates(Results(tmp_path / "s.zarr"))) == 137


def test_a_factor_that_nothing_takes_is_pointed_out(run, caplog):
    run(study(), "fine")
    assert not caplog.text
    run(study(factors={"sd": [1, 2]}, generate=lambda rng, size, sigma=1: rng.normal(0, sigma, (size, 3))))
    assert "No function takes the factor `sd`" in caplog.text and "`sigma`" in caplog.text


def test_a_spread_far_from_the_truth_is_right_or_absent(run, caplog):
    far = study(factors={"n": [10]}, generate=lambda rng, size, n: 1e7 + normal(rng, size, n), samples=4_000)
    assert_near(run(far), "empirical_se", 10**-0.5)
    assert_near(run(far), "variance_relative_bias", 0)
    unkept = run(far.replace(keep="none"), "none")
    assert np.isnan(values(unkept, "empirical_se")) and "rounding hides their spread" in caplog.text
    assert "rounding hides" in " ".join(unkept.table(measures="empirical_se").notes)
    assert (
        values(run(study(estimators={"e": lambda d: 0.1 + 0 * d[:, 0]}), "flat"), "empirical_se").max() == 0
    )


def test_levels_from_arange_are_shown_and_found_as_written(run, tmp_path):
    def rhos(levels):
        return study(factors={"rho": levels}, generate=lambda rng, size, rho: rho + normal(rng, size, 3))

    results = run(rhos(np.arange(-0.3, 0.45, 0.1)))
    written = [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3, 0.4]
    assert results.to_frame("bias")["rho"].tolist() == written
    for rho in written:
        assert_near(results, "bias", rho, rho=rho)
    shown = command("table", tmp_path / "s.zarr", "--rows", "rho", "--where", "rho=0.3,0").stdout
    assert [line.split()[0] for line in shown.splitlines() if line[:1] == "0"] == ["0.3", "0"]
    assert run(rhos(written)).summary().sizes["rho"] == len(written)


def test_names_that_differ_in_case_are_refused_on_a_disk_that_ignores_it(run, monkeypatch):
    both = study(factors={"n": [4], "N": [9]}, estimators={"e": lambda data, N: mean(data)})
    assert run(both).summary()["N"].values.tolist() == [9]
    exists = Folder.exists
    monkeypatch.setattr(Folder, "exists", lambda folder, key: exists(folder, key.lower()))
    with pytest.raises(InputError, match="ignores case, and takes N for n"):
        run(both, "other")
