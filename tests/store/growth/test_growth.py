"""Growing a store, and what it refuses."""

import collections
import json
import shutil
import sys

import numpy as np
import pytest

from simstudy import InputError, Results
from simstudy.api.load import runnable
from simstudy.runner import pools
from simstudy.store import manifest
from simstudy.store.backends.folder import Folder
from tests.runner.studies import assert_same_bits, contents, files, fussy, mean, run, study, survey_file


@pytest.fixture
def computed(monkeypatch):
    """The samples computed, by cell and estimator, other than for the replay check."""
    counts, compute = collections.Counter(), pools.compute

    def counting(simulator, task):
        results, study = compute(simulator, task), simulator.study
        for cell, columns, start, stop, *_ in (result.tally.span for result in results if not task.replay):
            for column in columns:
                counts[*study.labels_of(cell).values(), study.estimator_labels[column]] += stop - start
        return results

    monkeypatch.setattr(pools, "compute", counting)
    return counts


@pytest.mark.parametrize("chunk_bytes", [2**21, 2**11])
def test_growth_in_steps_computes_each_sample_once_and_gives_the_same_bits(
    tmp_path, computed, monkeypatch, chunk_bytes
):
    monkeypatch.setattr(manifest, "_CHUNK_BYTES", chunk_bytes)
    settings = {}
    for step in (
        {"samples": 333},
        {"samples": 1_010},
        {"rates": [0.1, 0.3]},
        {"population": '"a-much-longer-label" = { kind = "gamma", size = 40, a = 9, b = 1, c = 0, d = 2 }'},
        {"estimator": 'respondent = { kind = "respondent-mean" }'},
    ):
        settings |= step
        survey = runnable(survey_file(tmp_path / "study.toml", **settings))
        run(survey, tmp_path / "grown")
    assert list(computed.values()) == [1_010] * 8
    run(survey, tmp_path / "clean")
    assert_same_bits(tmp_path / "grown", tmp_path / "clean")


def test_factors_may_be_reordered_and_labels_may_change_type(tmp_path):
    run(study(factors={"n": [3], "tag": [1, 2]}), tmp_path / "grown")
    run(study(factors={"tag": ["x", 2, 1], "n": [8, 3]}), tmp_path / "grown")
    run(study(factors={"n": [3, 8], "tag": [1, 2, "x"]}), tmp_path / "clean")
    assert_same_bits(tmp_path / "grown", tmp_path / "clean")


def test_asking_for_less_deletes_nothing_and_says_so(tmp_path, caplog, computed):
    run(study(factors={"n": [3, 5, 8]}), tmp_path / "s")
    before = contents(tmp_path / "s").drop_attrs()
    computed.clear()
    run(study(samples=100, estimators={"mean": mean}, exclude=lambda n: n == 8), tmp_path / "s")
    assert not computed
    assert contents(tmp_path / "s").drop_attrs().identical(before)
    assert "n 5; estimator fussy; 1 excluded cell; up to 250 samples a cell, not 100" in caplog.text


def median(data):
    return np.median(data, axis=1)


@pytest.mark.parametrize(
    ("changes", "message", "redone"),
    [
        ({"estimators": {"mean": median, "fussy": fussy}}, "estimator 'mean' has changed", 2),
        ({"factors": {"n": {"a": 3, "b": 9}}}, "n 'b' has changed from 8 to 9", 2),
        ({"seed": 2}, "seed has changed from 1 to 2", 4),
        ({"keep": "none"}, "keep has changed", 4),
        ({"generate": lambda rng, size, n: rng.random((size, n))}, "generate has changed", 4),
        (
            {"factors": {"n": {"a": 3, "b": 8}, "design": ["x"]}},
            "factors n, and the study now has n, design",
            4,
        ),
    ],
)
def test_a_changed_part_is_refused_by_name_and_recomputed_on_request(
    tmp_path, computed, changes, message, redone
):
    original, store = study(factors={"n": {"a": 3, "b": 8}}), tmp_path / "s"
    run(original, store)
    before = files(store)
    with pytest.raises(InputError, match=message):
        run(original.replace(**changes), store)
    assert files(store) == before
    computed.clear()
    run(original.replace(**changes), store, recompute=True)
    assert len(computed) == redone
    run(original.replace(**changes), tmp_path / "clean")
    assert_same_bits(store, tmp_path / "clean")


def test_a_changed_data_file_is_refused(tmp_path):
    rows = "".join(f"{x},{2 * x + x % 3}\n" for x in range(1, 30))
    population = 'frame = { kind = "file", path = "frame.csv", x = "x", y = "y" }'
    file = survey_file(tmp_path / "study.toml", samples=10, population=population)
    (tmp_path / "frame.csv").write_text(f"x,y\n{rows}7,15\n")
    run(runnable(file), tmp_path / "s")
    (tmp_path / "frame.csv").write_text(f"x,y\n{rows}7,16\n")
    with pytest.raises(InputError, match="population 'frame' has changed"):
        run(runnable(file), tmp_path / "s")


def test_a_part_that_was_dropped_is_still_checked_when_it_returns(tmp_path):
    run(study(), tmp_path / "s")
    run(study(estimators={"fussy": fussy}), tmp_path / "s")
    with pytest.raises(InputError, match="estimator 'mean' has changed"):
        run(study(estimators={"mean": median}), tmp_path / "s")


def test_what_is_not_this_studys_store_is_refused_untouched(tmp_path):
    run(study(), tmp_path / "newer")
    run(study().replace(name="other"), tmp_path / "other")
    root = json.loads((tmp_path / "newer/zarr.json").read_text())
    root["attributes"]["simstudy_format"] = manifest.FORMAT + 1
    (tmp_path / "newer/zarr.json").write_text(json.dumps(root))
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/chapter.tex").write_text("text")
    before = files(tmp_path)
    refusals = {"newer": "Upgrade", "other": "holds the study 'other'", "thesis": "no simstudy store"}
    for name, message in (refusals | {"thesis/chapter.tex": "no simstudy store"}).items():
        with pytest.raises(InputError, match=message):
            run(study(), tmp_path / name, recompute=True)
    assert files(tmp_path) == before
    with pytest.raises(InputError, match="Give a folder, or s3://"):
        run(study(), "nonsense://place")


def test_a_run_that_cannot_fit_on_the_disk_is_refused_before_any_write(tmp_path):
    huge = study(samples=10**9, factors={"n": range(2, 2 + shutil.disk_usage(tmp_path).total // 10**9 + 1)})
    with pytest.raises(InputError, match='keep = "none"'):
        run(huge, tmp_path / "s")
    assert not list(tmp_path.iterdir())
    run(study(), tmp_path / "s")
    before = files(tmp_path)
    with pytest.raises(InputError, match="free"):
        run(huge, tmp_path / "s")
    assert files(tmp_path) == before


def test_a_pilot_that_grows_has_about_the_files_of_a_single_run(tmp_path):
    run(study(factors={"n": [3]}, estimators={"mean": mean}, samples=10), tmp_path / "grown")
    full = study(factors={"n": range(2, 30)}, samples=1_500)
    for name in ("grown", "clean"):
        run(full, tmp_path / name)
    assert_same_bits(tmp_path / "grown", tmp_path / "clean")
    assert len(files(tmp_path / "grown")) == len(files(tmp_path / "clean"))
    assert not (tmp_path / "grown/low/c").exists()


def test_results_that_are_open_follow_a_change_of_layout(tmp_path):
    run(study(factors={"n": [3]}), tmp_path / "s")
    before = (results := Results(tmp_path / "s")).summary()
    run(study(factors={"n": range(2, 30)}), tmp_path / "s")
    assert results.summary().equals(before)


def test_large_kept_replicates_are_mentioned_before_any_work(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(pools, "compute", lambda *arguments: sys.exit(caplog.text))
    monkeypatch.setattr(Folder, "free_bytes", lambda folder: 1e15)
    with pytest.raises(SystemExit, match=r"about 6\.4 GB\. keep_samples"):
        run(study(samples=10**8), tmp_path / "s")
