"""Samples that repeat, or that share a draw, get a warning. Sound studies that look like them get none."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simstudy
from simstudy import per_replicate
from simstudy.store.status import status_of
from tests.slips import cases, slips_in

POPULATION = np.linspace(-1, 1, 21)


def mean(data):
    y = data["y"] if isinstance(data, dict) else data
    if isinstance(y, list):
        return np.array([np.mean(np.asarray(sample)) for sample in y])
    return y.mean(axis=-1), y.var(axis=-1) / y.shape[-1]


def one_at_random(data, rng):
    return rng.permuted(data, axis=-1)[:, 0]


def study(generate, **changes):
    arguments = {"estimators": {"mean": mean}, "samples": 400, "block": 200, "truth": 0.0}
    return simstudy.Study("s", generate=generate, **arguments | changes)


def one_x(rng, size):
    x = rng.normal(size=20)
    return {"x": x, "y": x + rng.normal(size=(size, 20))}


def seeded(rng):
    rng = np.random.default_rng(1)
    return rng.normal(size=20)


def globally_seeded(rng):
    np.random.seed(1)  # noqa: NPY002
    return np.random.normal(size=20)  # noqa: NPY002


SHARED = {
    "hidden in y": study(lambda rng, size: one_x(rng, size)["y"]),
    "one number": study(lambda rng, size: rng.normal(0, 0.2) + rng.normal(size=(size, 20))),
    "binary and tiled": study(
        lambda rng, size: {"x": np.tile(rng.random(20) < 0.5, (size, 1)), "y": rng.normal(size=(size, 20))}
    ),
    "200 written for size": study(lambda rng, size: rng.normal() + rng.normal(size=(200, 7))),
    "one x as long as a block": study(
        lambda rng, size: {"x": rng.normal(size=200), "y": rng.normal(size=(size, 200))}
    ),
    "one block, none kept": study(one_x, samples=100, keep="none"),
    "a list of frames": study(lambda rng, size: list(map(pd.DataFrame, one_x(rng, size)["y"])), block=12),
    "global state": study(lambda rng, size: stats.norm.rvs(size=20) + stats.norm.rvs(size=(size, 20))),
    "looped estimator": study(one_x, estimators={"mean": per_replicate(mean)}),
    "targets and labels": study(
        one_x,
        truth={"a": 0, "b": 0},
        estimators={("e", "f"): lambda data: dict.fromkeys("ef", dict.fromkeys("ab", mean(data)))},
    ),
    "response sets": study(
        lambda rng, size, responses: rng.normal(size=20) + rng.normal(size=(size, responses, 20)),
        responses_per_sample=3,
    ),
    "one level of many cells": study(
        lambda rng, size, a, b: rng.normal(size=20 if a == 3 else (size, 20)) + rng.normal(size=(size, 20)),
        factors={"a": range(5), "b": range(4)},
    ),
}
REPEATING = {
    "global state": study(per_replicate(globally_seeded)),
    "random_state": study(per_replicate(lambda rng: stats.norm.rvs(size=20, random_state=0))),
    "a level": study(per_replicate(lambda rng, law: law(rng)), factors={"law": {"normal": seeded}}),
    "right by luck": study(
        per_replicate(lambda rng: np.random.default_rng(1).permutation([-1.0, 1.0])), samples=20
    ),
    "a list of samples": study(lambda rng, size: np.array([seeded(rng) for _ in range(size)]), block=20),
    "every block": study(lambda rng, size: np.random.default_rng(1).normal(size=(size, 20))),
    "a random estimator too": study(per_replicate(seeded), estimators={"mean": mean, "one": one_at_random}),
    "tests": study(
        per_replicate(seeded), estimators={"t": lambda y: simstudy.Estimate(p=stats.norm.sf(y[:, 0]))}
    ),
}
SOUND = {
    "200 written for size": study(lambda rng, size: rng.normal(size=(200, 7))),
    "fixed data for random estimators": study(per_replicate(seeded), estimators={"one": one_at_random}),
    "a census": study(per_replicate(lambda rng: POPULATION), truth=0.5),
    "a vectorized census": study(lambda rng, size: np.tile(POPULATION, (size, 1))),
    "a census of a seeded population": study(
        per_replicate(seeded), estimators={"e": lambda data: data.mean(axis=-1)}, truth=seeded(None).mean()
    ),
    "a constant estimator": study(
        lambda rng, size: rng.normal(size=(size, 20)), estimators={"e": lambda data: np.ones(len(data))}
    ),
    "rare events": study(lambda rng, size: rng.random((size, 20)) < 0.002),
    "no events": study(per_replicate(lambda rng: stats.binom.rvs(5, 0, size=3, random_state=rng)), truth=1),
    "rare events by seed": study(per_replicate(lambda seed: np.random.default_rng(seed).random(2) < 1e-4)),
    "a fixed design": study(
        lambda rng, size: {"x": seeded(rng), "y": rng.normal(seeded(rng), 1, (size, 20))}
    ),
    "a prepared design": study(
        lambda rng, size, setting: {"x": setting, "y": rng.normal(setting, 1, (size, 20))},
        prepare=lambda streams: streams.rng("x").normal(size=20),
    ),
    "a seed drawn from rng": study(
        lambda rng, size: np.random.default_rng(rng.integers(2**32)).normal(size=(size, 20))
    ),
    "standardized samples": study(lambda rng, size: stats.zscore(rng.normal(size=(size, 20)), axis=1)),
    "200 written in one array": study(
        lambda rng, size: {"x": rng.normal(size=(200, 7)), "y": rng.normal(size=(size, 7))}
    ),
    "no noise in many cells": study(
        lambda rng, size, k: stats.norm.rvs(1, k % 2, (size, 5), random_state=rng), factors={"k": range(12)}
    ),
    "heavy tails": study(lambda rng, size: rng.standard_cauchy((size, 20)) ** 3),
    "ragged samples": study(lambda rng, size: [rng.normal(size=n) for n in rng.integers(1, 9, size)]),
    "padded samples": study(
        lambda rng, size: (lambda n: np.arange(n.max()) < n[:, None])(rng.binomial(3, 0.1, size) + 8),
        factors={"k": range(8)},
    ),
    "a single seeded block": REPEATING["every block"].replace(samples=200),
    "two samples": study(lambda rng, size: rng.normal(size=(size, 20)), samples=2, block=2),
    "same_data": study(
        lambda rng, size, c: rng.normal(size=(size, 20)), factors={"c": [1, 2]}, same_data="c"
    ),
}


def findings(results, folder):
    results.report(folder)
    return (folder / "README.md").read_text("utf-8").partition("## Findings")[2].partition("\n## ")[0]


def test_one_x_for_a_block_is_told_to_the_run_and_to_later_readers(run, tmp_path, caplog):
    run(study(one_x))
    assert "share a random draw" in caplog.text and "`prepare`" in caplog.text
    run(study(one_x, samples=600))
    later = simstudy.Results(tmp_path / "s.zarr")
    assert status_of(later.state)["notes"] == slips_in(later) != []


@pytest.mark.slow
def test_a_generator_that_seeds_itself_gets_a_warning_and_no_verdict(run, tmp_path, caplog):
    results = run(study(per_replicate(seeded), samples=100))
    assert results.summary("coverage")["value"].item() == 100
    assert "The replicates repeat" in caplog.text
    text = findings(simstudy.Results(tmp_path / "s.zarr"), tmp_path / "report")
    assert "no verdict" in text and "The replicates repeat" in text and "hold" not in text
    with pytest.raises(simstudy.InputError, match="repeat"):
        results.plot.trust()


@pytest.mark.parametrize("case", cases(SHARED))
def test_a_shared_draw(run, case):
    (text,) = slips_in(run(SHARED[case]))
    assert "share a random draw" in text


@pytest.mark.parametrize("case", cases(REPEATING))
def test_replicates_that_repeat(run, case):
    (text,) = slips_in(run(REPEATING[case]))
    assert "The replicates repeat" in text


@pytest.mark.parametrize("case", cases(SOUND))
def test_a_sound_study_gets_no_warning(run, case):
    assert slips_in(run(SOUND[case])) == []


@pytest.mark.parametrize("looped", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_seed_is_noticed_in_a_cell_that_was_not_chosen(run, monkeypatch, looped):
    def generate(rng, k, size=None):
        return (np.random.default_rng(1) if k == 1 else rng).normal(size=(size, 5) if size else 5)

    monkeypatch.setattr("simstudy.runner.planner.PROBED_CELLS", 0)
    generator = per_replicate(lambda rng, k: generate(rng, k)) if looped else generate
    (text,) = slips_in(run(study(generator, factors={"k": range(3)}, block=20, samples=40)))
    assert "The replicates repeat (seen at k=1)" in text


def test_the_warning_goes_with_the_results(run):
    assert slips_in(run(study(one_x)))
    mended = study(lambda rng, size: rng.normal(size=(size, 20)), samples=600)
    assert slips_in(run(mended, accept_changes="generate"))
    assert not slips_in(run(mended, redo="all"))


def test_only_a_few_cells_are_probed_and_no_warning_of_a_probe_is_counted(run, caplog):
    probed = set()

    def generate(rng, size, k):
        if size != 200:
            probed.add(k)
            warnings.warn("a short block", stacklevel=1)
        return rng.normal(size=(size, 3))

    results = run(study(generate, factors={"k": range(30)}, samples=200))
    assert len(probed) == 8
    assert results.failures().empty and "a short block" not in caplog.text


@pytest.mark.slow
def test_on_workers_the_report_has_the_warning(run, tmp_path):
    results = run(study(one_x), workers=1)
    assert "share a random draw" in findings(results, tmp_path / "report")


@pytest.mark.slow
def test_a_probe_that_hangs_costs_no_replicate(run):
    def generate(rng, size):
        while size != 200:
            pass
        return rng.normal(size=(size, 20))

    results = run(study(generate), timeout=2)
    assert results.failures().empty and results.summary("bias")["replicates"].item() == 400
