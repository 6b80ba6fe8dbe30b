"""`prune`, which leaves what a new store of the latest study would hold."""

import hashlib
import itertools
import json
import shutil

import numpy as np
import pytest
import xarray as xr

import simstudy
from simstudy import Estimate, InputError, Results, RunError
from simstudy.api.load import runnable
from simstudy.store import manifest
from simstudy.store.backends import locate
from simstudy.store.manifest import FORMAT
from tests.released.stores import FORMAT_1, GROWN, restore, study_of
from tests.released.test_stores import VOUCHED
from tests.runner.studies import assert_same_bits, files, fussy, mean, run, status, study, survey_file
from tests.store.test_commands import printed
from tests.store.test_damage import damage_in, disk_full_after, lasting


def with_p_value(data):
    return Estimate(data[:, 0], p=np.abs(np.tanh(data[:, 1])), scores={"first": data[:, 0]})


def median(data):
    return np.median(data, axis=1)


def miss(estimate, truth):
    return abs(estimate - truth)


WIDE = study(
    factors={"n": {"small": 3, "middle": 5, "large": 8}, "tag": ["x", "y"]},
    estimators={"tested": with_p_value, "mean": mean, "fussy": fussy},
    measures={"miss": miss, "again": miss},
    groups={"kind": ("n", {"small": "few", "middle": "few", "large": "many"})},
    null=lambda n: n > 4,
    attachments=lambda: {"units": {"x": np.arange(3.0)}, "old": {"x": np.arange(4.0)}},
    samples=70,
)
NARROW = WIDE.replace(
    factors={"n": {"large": 8, "small": 3}, "tag": ["x", "y"]},
    estimators={"fussy": fussy, "mean": mean},
    measures={"again": miss},
    groups={"kind": ("n", {"small": "few", "large": "many"})},
    exclude=lambda n, tag: n == "large" and tag == "y",
    attachments=lambda: {"units": {"x": np.arange(3.0)}},
)
REMOVED = ["n middle", "estimator tested", "measure miss", "score first", "the kept replicates' p-value"]
REMOVED += ["1 excluded cell", "attachment old"]


def assert_as_new(store, new):
    assert not damage_in(store)
    assert_same_bits(store, new)
    xr.testing.assert_identical(Results(store).summary(), Results(new).summary())
    assert str(Results(store).table()) == str(Results(new).table())
    assert status(store) == status(new)
    assert files(store).keys() == files(new).keys()


@pytest.mark.parametrize("chunk_bytes", [2**21, pytest.param(2**11, marks=pytest.mark.slow)])
def test_it_leaves_a_new_store_and_a_label_may_come_back_with_other_code(tmp_path, monkeypatch, chunk_bytes):
    monkeypatch.setattr(manifest, "_CHUNK_BYTES", chunk_bytes)
    store, new = tmp_path / "s", tmp_path / "new"
    run(WIDE, store), run(NARROW, store), run(NARROW, new)
    assert "`simstudy prune` removes" in status(store)["notes"][0]
    assert printed("prune", store) == "\n  ".join([f"Removed from {store}:", *REMOVED]) + "\n"
    assert_as_new(store, new)
    before = files(store)
    assert "nothing to remove" in printed("prune", store) and files(store) == before
    back = NARROW.replace(
        factors={"n": {"large": 8, "small": 3, "middle": 6}, "tag": ["x", "y"]},
        estimators={**NARROW.estimators, "tested": median},
        groups=WIDE.groups,
        exclude=None,
    )
    run(back, store), run(back, tmp_path / "back")
    assert_same_bits(store, tmp_path / "back")


@pytest.mark.slow
def test_a_target_and_an_accepted_change_go_too(tmp_path):
    def both(data):
        return {"first": data[:, 0], "second": data[:, 1]}

    def only(data):
        return {"second": data[:, 1]}

    old = study(truth={"first": 0.0, "second": 0.0}, estimators={"a": both, "b": both}, samples=70)
    new = old.replace(truth={"second": 0.0}, estimators={"a": only})
    run(old, tmp_path / "s")
    run(old.replace(estimators={"a": both, "b": lambda data: both(data)}), tmp_path / "s", accept=["b"])
    run(new, tmp_path / "s", accept=["a"])
    removed = simstudy.prune(tmp_path / "s")
    assert removed == ["target first", "estimator b", "the accepted change of estimator 'b'"]
    assert [change["part"] for change in Results(tmp_path / "s").manifest.accepted] == ["estimator 'a'"]
    run(new, tmp_path / "new")
    assert_same_bits(tmp_path / "s", tmp_path / "new")


def test_a_file_that_only_a_dropped_measure_read_is_forgotten(tmp_path):
    def scaled(estimate):
        return estimate * float((tmp_path / "scale").read_text())

    plain, store = study(samples=70, keep="none"), tmp_path / "s"
    (tmp_path / "scale").write_text("1")
    run(plain.replace(measures={"scaled": scaled}), store), run(plain, store)
    assert Results(store).state.inputs
    assert simstudy.prune(store) == ["measure scaled"]
    assert not Results(store).state.inputs


def test_surplus_samples_stay_and_the_cure_is_named(tmp_path, caplog):
    run(study(), tmp_path / "s")
    run(study(samples=100, factors={"n": [8]}), tmp_path / "s")
    caplog.clear()
    assert simstudy.prune(tmp_path / "s") == ["n 3"]
    assert "up to 250 samples a cell, not 100" in caplog.text and "--redo all" in caplog.text
    assert "simstudy prune" not in caplog.text
    run(study(factors={"n": [8]}), tmp_path / "new")
    assert_same_bits(tmp_path / "s", tmp_path / "new")


def test_no_store_a_locked_one_and_a_damaged_one_are_refused_untouched(tmp_path):
    with pytest.raises(InputError, match="there is no store"):
        simstudy.prune(tmp_path / "absent")
    assert not list(tmp_path.iterdir())
    store, fewer = tmp_path / "s", study(samples=70, estimators={"mean": mean})
    run(study(samples=70), store), run(fewer, store)
    held = Results(store)
    (store / "estimate/c/0/0/0/0").write_bytes(b"noise")
    before = files(store)
    with locate(store).locked(), pytest.raises(InputError, match="another simstudy run is writing"):
        simstudy.prune(store)
    with pytest.raises(RunError, match=r"estimate/c/0/0/0/0 fails its checksum.*Run the study again"):
        simstudy.prune(store)
    assert files(store) == before
    run(fewer, store)
    assert simstudy.prune(store) == ["estimator fussy"]
    with pytest.raises(InputError, match="pruned"):
        held.summary()


@pytest.mark.slow
def test_a_prune_cut_short_at_any_write_leaves_the_old_store_or_the_pruned_one(tmp_path, monkeypatch):
    """Either a prune or a run may come next."""
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    start, new = tmp_path / "start", tmp_path / "new"
    fewer = study(factors={"n": [8]}, estimators={"mean": median}, samples=70)
    run(fewer.replace(factors={"n": [3, 8]}, attachments=NARROW.attachments), start)
    run(fewer, start), run(fewer, new)
    either = [Results(store).summary("rmse") for store in (start, new)]
    clean = lasting(new)
    for writes in itertools.count():
        store = shutil.copytree(start, tmp_path / str(writes))
        try:
            with disk_full_after(writes):
                simstudy.prune(store)
            break
        except OSError:
            pass
        assert not damage_in(store), writes
        assert any(Results(store).summary("rmse").identical(summary) for summary in either), writes
        if writes % 5 == 0:
            run(fewer, store)
        simstudy.prune(store)
        found = lasting(store)
        assert not damage_in(store) and found.keys() == clean.keys(), writes
        assert all(found[name] == clean[name] for name in clean if "/" in name), writes
    assert writes > 40


@pytest.mark.slow
def test_the_attachments_of_a_dropped_population_go(tmp_path):
    other = 'other = { kind = "gamma", size = 40, a = 9, b = 1, c = 0, d = 2 }'
    run(runnable(survey_file(tmp_path / "study.toml", samples=20, population=other)), tmp_path / "s")
    for name in ("s", "new"):
        run(runnable(survey_file(tmp_path / "study.toml", samples=20)), tmp_path / name)
    assert simstudy.prune(tmp_path / "s") == ["population other", "attachment population/other"]
    assert_as_new(tmp_path / "s", tmp_path / "new")


def drop_first(store, dimension):
    """Make a released store ask for all but the first label of a dimension, as a run of its release would."""
    for file in (store / "zarr.json", store / "simstudy.json"):
        document = json.loads(file.read_text())
        attributes = document.get("attributes", document)
        fields = json.loads(attributes["manifest"])
        del fields["asked"][dimension][0]
        attributes["manifest"] = json.dumps(fields)
        attributes["manifest_sha256"] = hashlib.sha256(attributes["manifest"].encode()).hexdigest()
        file.write_text(json.dumps(document))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["python", "vectorized"])
def test_a_released_store_is_pruned_and_grows(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    restore(name, tmp_path)
    store = tmp_path / f"{name}.zarr"
    before = files(store)
    assert simstudy.prune(store) == [] and files(store) == before | {".lock": b""}
    drop_first(store, "estimator")
    first, *others = Results(store).manifest.labels["estimator"]
    measures = ["bias", "rmse", "coverage", "mae"]
    expected = Results(store).summary(measures, where={"estimator": others})
    assert simstudy.prune(store)[0] == f"estimator {first}"
    assert Results(store).manifest.format == FORMAT and not damage_in(store)
    xr.testing.assert_allclose(Results(store).summary(measures), expected, rtol=1e-12)
    grown = simstudy.run(study_of(name, GROWN), store, workers=0, accept_changes=VOUCHED * (name in FORMAT_1))
    new = simstudy.run(study_of(name, GROWN), "new.zarr", workers=0)
    xr.testing.assert_allclose(grown.summary(measures), new.summary(measures), rtol=1e-9)
