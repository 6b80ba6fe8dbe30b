"""Local workers, and a user's own client."""

import subprocess
import sys
import threading

import pytest
from distributed import Status

from simstudy import InputError, Precision, RunError
from simstudy.api.load import runnable
from simstudy.runner import dask_pool
from simstudy.runner.clusters import local, scheduler
from simstudy.runner.pools import work
from tests.runner.processes import free_port
from tests.runner.studies import assert_same_bits, run, status, study, survey_file

SCRIPT = """
import simstudy
from neighbour import draw

print("the script ran")
study = simstudy.Study("s", generate=draw, estimators={"x": lambda data: data}, truth=0.0, samples=100)
for samples in (100, 90):
    simstudy.run(study.replace(samples=samples), workers=1)
"""


def test_every_back_end_gives_the_same_bits_under_a_precision_target(tmp_path, client):
    file = survey_file(tmp_path / "study.toml", rates=[0.1, 0.3, 0.5])
    survey = runnable(file, precision=Precision({"relative_bias": 0.5}, 9_000))
    assert len(set(run(survey, tmp_path / "here").done.ravel())) > 1
    for name, backend in {
        "one": {"workers": 1},
        "two": {"workers": 2},
        "threads": {"client": client},
    }.items():
        run(survey, tmp_path / name, **backend)
        assert_same_bits(tmp_path / name, tmp_path / "here")
    assert client.submit(abs, -1).result() == 1


def test_cancelled_tasks_run_again(tmp_path, client, monkeypatch):
    submit, calls = client.submit, []

    def fickle(*arguments, **options):
        calls.append(future := submit(*arguments, **options))
        if len(calls) in (1, 3, 5):  # the question about versions, the study, and a task
            future.cancel()
        return future

    monkeypatch.setattr(client, "submit", fickle)
    monkeypatch.setattr(dask_pool, "_SMALL_STUDY_BYTES", 0)
    run(study(), tmp_path / "fickle", client=client)
    run(study(), tmp_path / "clean")
    assert len(calls) > 5
    assert_same_bits(tmp_path / "fickle", tmp_path / "clean")


def test_a_paused_workers_tasks_run_elsewhere(tmp_path, client, monkeypatch, caplog):
    client.cluster.scale(2)
    client.wait_for_workers(2)
    worker = client.cluster.workers[0]
    worker.memory_manager.memory_pause_fraction = False  # or it would resume by itself
    monkeypatch.setattr(dask_pool, "_PAUSE_SECONDS", 0.2)
    submit = client.submit

    def pausing(function, *arguments, **options):
        if function is work and options["workers"] == [worker.address]:
            client.sync(_pause, worker)
        return submit(function, *arguments, **options)

    monkeypatch.setattr(client, "submit", pausing)
    many = study(factors={"n": list(range(3, 43))})
    assert run(many, tmp_path / "paused", client=client).complete
    assert "paused for lack of memory" in caplog.text


async def _pause(worker):
    worker.status = Status.paused


def test_a_script_needs_no_main_guard_and_shows_warnings(tmp_path):
    (tmp_path / "neighbour.py").write_text("def draw(rng, size):\n    return rng.normal(size=size)\n")
    (tmp_path / "script.py").write_text(SCRIPT)
    ended = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert (ended.returncode, ended.stdout) == (0, "the script ran\n"), ended.stderr
    *_, progress, warning = ended.stderr.splitlines()
    assert "Traceback" not in ended.stderr
    assert "100% done" in progress and "holds more" in warning
    assert status(tmp_path / "s.zarr")["complete"]


def test_a_finished_study_starts_no_workers(tmp_path, monkeypatch):
    run(study(), tmp_path / "s")
    monkeypatch.setattr(local, "_spawn", lambda: pytest.fail("a worker was started"))
    assert run(study(), tmp_path / "s", workers=2).complete


def test_workers_that_cannot_start_end_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", "false")
    with pytest.raises(RunError, match="keep exiting"):
        run(study(), tmp_path / "s", workers=1)


def test_a_study_that_cannot_be_sent_is_refused(tmp_path):
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent"):
        run(study(estimators={"locked": lambda data: lock and data[:, 0]}), tmp_path / "s", workers=1)


def test_bad_choices_of_back_end_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler, "_CONNECT_SECONDS", 0.2)
    for backend, message in [
        ({"scheduler": f"tcp://127.0.0.1:{free_port()}"}, "cannot reach a Dask scheduler"),
        ({"scheduler": "nonsense://127.0.0.1:1"}, "cannot reach a Dask scheduler"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "exclude each other"),
        ({"workers": -1}, "whole number"),
        ({"client": "tcp://127.0.0.1:1"}, "distributed.Client"),
    ]:
        with pytest.raises(InputError, match=message):
            run(study(), tmp_path / "s", **backend)
