"""`status`, `verify` and `run --dry-run`."""

import json
import re

import pytest
from typer.testing import CliRunner

from simstudy import InputError, Results, RunError
from simstudy import run as run_study
from simstudy.api.load import runnable
from simstudy.cli import app
from simstudy.runner.dry_run import forecast
from simstudy.store.growth.consent import Consent
from tests.command import simstudy
from tests.runner.processes import slow_study
from tests.runner.studies import contents, files, fussy, mean, run, status, study, survey_file


def printed(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def broken(data, n):
    return data[:, 5]


def test_errors_fail_the_run_and_show_in_status(tmp_path):
    faulty, store = study(estimators={"fussy": fussy, "broken": broken}), tmp_path / "s"
    for _ in range(2):
        with pytest.raises(RunError, match=r"broken \(error\): IndexError"):
            run_study(faulty, store, workers=0)
    found = json.loads(printed("status", store, "--json"))
    assert (found["complete"], found["replicates_done"], found["replicates_total"]) == (False, 500, 500)
    (error,), (failure,) = found["errors"], found["failures"]
    assert (error["estimator"], error["replicates"], error["first"]["cell"]) == ("broken", 250, {"n": 3})
    assert failure["replicates"] == contents(store)["estimate"].sel(estimator="fussy").isnull().sum() > 0
    assert re.search(r"(?s)has errors.*IndexError.*fussy \(no estimate\): outlier", printed("status", store))
    run_study(faulty.replace(estimators={"fussy": fussy, "broken": mean}), store, workers=0, recompute=True)
    assert printed("status", store).startswith("normal: complete")


def test_verify_exits_with_1_on_damage(tmp_path):
    run(study(), store := tmp_path / "s")
    assert "is sound" in printed("verify", store)
    (store / "sums/c/0/0/0/0/0").write_bytes(b"noise")
    assert "sums/c/0/0/0/0/0 fails its checksum" in simstudy("verify", store, status=1).stdout
    assert status(store)["damage"] and not status(store)["complete"]


def test_a_dry_run_writes_nothing_and_foresees_the_disk(tmp_path):
    file, store = slow_study(tmp_path / "slow.py", samples=20_000, pause=0), tmp_path / "s"
    text = printed("run", file, "--store", store, "--dry-run")
    assert "40,000, of which 40,000" in text and "on one core" in text
    assert not store.exists()
    run(runnable(file), store)
    before = files(store)
    foreseen = 1e3 * float(re.search(r"disk +about ([\d.]+) kB", text)[1])
    assert foreseen == pytest.approx(sum(map(len, before.values())), rel=0.3)
    assert "60,000, of which 20,000" in printed(
        "run", file, "--store", store, "--dry-run", "--samples", 30_000
    )
    with pytest.raises(InputError, match="seed has changed"):
        printed("run", file, "--store", store, "--dry-run", "--seed", 5)
    assert files(store) == before


def test_a_dry_run_counts_what_is_recomputed_and_shows_errors(tmp_path):
    run(study(), tmp_path / "s")
    changed = study(estimators={"mean": broken}, factors={"n": [2, 3]})
    text = forecast(changed, tmp_path / "s", slots=1, consent=Consent(recompute=True))
    assert "500, of which 500" in text and "mean: IndexError" in text


def test_opening_a_store_or_a_toml_study_runs_no_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "__import__('pathlib').Path('ran').touch()"
    script = slow_study(tmp_path / "slow.py", samples=50, pause=0)
    script.write_text(f"{code}\n{script.read_text()}")
    run(runnable(script), "s")
    (tmp_path / "ran").unlink()
    assert code.encode() in files(tmp_path / "s")["zarr.json"]
    printed("status", "s"), printed("verify", "s"), Results("s").summary(), contents("s")
    run(
        runnable(survey_file(tmp_path / "a.toml", samples=5, estimator=f'"{code}" = {{ kind = "ratio" }}')),
        "a",
    )
    for kind in (code, "pathlib.Path.touch"):
        with pytest.raises(InputError, match="kind"):
            runnable(survey_file(tmp_path / "b.toml", estimator=f'b = {{ kind = "{kind}" }}'))
    assert not (tmp_path / "ran").exists()
