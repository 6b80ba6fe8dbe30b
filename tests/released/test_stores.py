"""Stores of the releases open whole, and grow to the figures that the release would have reached."""

import functools
import itertools
import shutil
import sys

import numpy as np
import pytest
import xarray as xr

import simstudy
from simstudy.store.manifest import FORMAT
from simstudy.store.reader import open_store
from simstudy.store.verify import verify
from tests.released.stores import (
    FORMAT_1,
    FORMAT_2,
    GROWN,
    PYTHON,
    SAMPLES,
    STUDIES,
    figures,
    restore,
    study_of,
)
from tests.runner.studies import assert_same_bits, files, run
from tests.slips import slips_in
from tests.store.test_damage import cut_short

VOUCHED = [] if sys.version_info[:2] == PYTHON else ["all"]
"""The changes to accept in a store of format 1. One of format 2 must grow without any."""
SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in FORMAT_2]


@pytest.fixture(params=[*FORMAT_1, *SLOW])
def released(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return request.param, tmp_path / f"{request.param}.zarr", restore(request.param, tmp_path)


def assert_gives(results, expected):
    found = figures(results, expected["measures"])
    for name in ("value", "mcse", "replicates", "failed"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-8, atol=1e-10, err_msg=name)
    if "causes" in expected:  # The first release did not record them.
        assert found["causes"] == expected["causes"]


def test_it_opens_whole_and_reading_changes_nothing(released, tmp_path):
    _, store, expected = released
    before = files(store)
    assert not verify(open_store(store)).state.damage
    assert_gives(simstudy.Results(store), expected[SAMPLES])
    assert not slips_in(simstudy.Results(store))
    assert "Findings" in simstudy.Results(store).report(tmp_path / "report").read_text(encoding="utf-8")
    assert files(store) == before


def test_it_grows_to_the_released_figures(released):
    name, store, expected = released
    accepted = VOUCHED if name in FORMAT_1 else []
    for samples in (SAMPLES, SAMPLES + 5, GROWN):
        results = simstudy.run(study_of(name, samples), store, workers=0, accept_changes=accepted)
    assert_gives(results, expected[GROWN])
    assert not verify(open_store(store)).state.damage
    assert (xr.open_zarr(store, chunks=None)["samples_done"] == GROWN).all()


@pytest.mark.parametrize("released", ["paper", "toml", "python", *SLOW], indirect=True)
def test_a_seed_keeps_its_figures_in_a_new_store(released):
    name, _, expected = released
    assert_gives(simstudy.run(study_of(name, GROWN), "new.zarr", workers=0), expected[GROWN])


@pytest.mark.parametrize("released", ["python", "looped"], indirect=True)
def test_a_change_that_its_fingerprints_miss_is_refused(released):
    """The release did not see the names of keywords."""
    name, store, _ = released
    file, before = store.with_name(STUDIES[name]), files(store)
    edits = {"normal(loc=shift": "normal(scale=shift", "(20, n)).mean(axis=1)": "(20, n)).mean(out=1)"}
    file.write_text(functools.reduce(lambda text, edit: text.replace(*edit), edits.items(), file.read_text()))
    with pytest.raises(simstudy.InputError, match={"python": "generate", "looped": "'bootstrap'"}[name]):
        simstudy.run(study_of(name, GROWN), store, workers=0)
    assert files(store) == before | {".lock": b""}


@pytest.mark.parametrize("released", ["looped"], indirect=True)
def test_new_measures_come_from_its_replicates(released):
    results = simstudy.Results(released[1])
    errors = np.abs(results.replicates()["estimate"] - 1).mean("sample")
    np.testing.assert_allclose(results.summary("mae")["value"], errors)


@pytest.mark.slow
@pytest.mark.parametrize("released", ["looped", "vectorized"], indirect=True)
def test_a_migration_cut_short_at_any_write_loses_nothing(released, tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    name, start, expected = released
    study, accepted = study_of(name, SAMPLES), VOUCHED if name in FORMAT_1 else []
    run(study, whole := shutil.copytree(start, tmp_path / "whole"), accept=accepted)
    assert open_store(whole).manifest.format == FORMAT
    for writes in itertools.count():
        store = shutil.copytree(start, tmp_path / str(writes))
        if not cut_short(writes, study, store, accept=accepted):
            break
        assert not verify(open_store(store)).state.damage
        if not (results := simstudy.Results(store)).state.unscored.any():  # or a measure is being redone
            assert_gives(results, expected[SAMPLES])
        assert (results.state.done[results.state.asked] == SAMPLES).all()
        run(study, store, accept=accepted)
        assert not verify(open_store(store)).state.damage
        assert_same_bits(store, whole)
    assert writes > 10
