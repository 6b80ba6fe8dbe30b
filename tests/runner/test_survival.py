"""Real processes that are killed, interrupted or run out of room."""

import os
import resource
import signal
import subprocess
import sys
import threading

import psutil
import pytest

from simstudy.api.load import runnable
from simstudy.errors import InputError
from simstudy.runner import driver
from simstudy.store.writer import Writer
from tests.runner.kills import survive
from tests.runner.processes import done, is_gone, listening, slow_study, started, until
from tests.runner.studies import assert_same_bits, draw, run, status, study


@pytest.mark.slow
def test_kills_at_random_moments_leave_the_bits_of_a_clean_run(tmp_path):
    assert survive(tmp_path, kills=8, seed=1).total() == 8


def test_a_run_listens_on_loopback_refuses_a_second_driver_and_stops_on_ctrl_c(tmp_path):
    file, store, log = slow_study(tmp_path / "slow.py", 100_000), tmp_path / "s.zarr", tmp_path / "log"
    heed = "import signal, simstudy.cli; signal.signal(2, signal.default_int_handler); simstudy.cli.main()"
    command = sys.executable, "-c", heed, "run", file, "--store", store, "--workers", 2
    with started(*command, log=log) as process:
        committed = until(lambda: done(store))
        until(lambda: "left" in log.read_text())
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        assert len(family) == 3
        assert listening(*family) == {"127.0.0.1"}
        with pytest.raises(InputError, match="another simstudy run is writing"):
            run(runnable(file), store)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 130
    assert all(map(is_gone, family))
    assert committed <= done(store) < 200_000
    text = log.read_text()
    assert "Stopped by SIGINT" in text and "again to resume" in text
    assert not any(mark in text for mark in ("Traceback", "\x1b", "\r"))


@pytest.fixture
def ctrl_c_heeded():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize(
    ("signals", "raised", "committed"),
    [
        ([signal.SIGINT], KeyboardInterrupt, 64),
        ([signal.SIGTERM, signal.SIGTERM], SystemExit, 64),
        ([signal.SIGINT, signal.SIGINT], KeyboardInterrupt, 0),
    ],
)
def test_a_signal_never_commits_half_a_tally(
    tmp_path, monkeypatch, ctrl_c_heeded, signals, raised, committed
):
    locate = Writer._locate

    def interrupted(writer, cell, estimators):
        for place in locate(writer, cell, estimators):
            yield place
            while pending:
                signal.raise_signal(pending.pop())

    pending = list(signals)
    monkeypatch.setattr(Writer, "_locate", interrupted)
    monkeypatch.setattr(driver, "COMMIT_SECONDS", 1000)
    with pytest.raises(raised) as stop:
        run(study(), tmp_path / "stopped")
    assert raised is KeyboardInterrupt or stop.value.code == 143
    assert done(tmp_path / "stopped") == committed
    run(study(), tmp_path / "stopped")
    run(study(), tmp_path / "clean")
    assert_same_bits(tmp_path / "stopped", tmp_path / "clean")


def test_a_run_works_off_the_main_thread(tmp_path):
    thread = threading.Thread(target=run, args=(study(), tmp_path / "s"))
    thread.start()
    thread.join()
    assert status(tmp_path / "s")["complete"]


def test_a_write_that_the_system_refuses_gets_a_cure(tmp_path):
    file = slow_study(tmp_path / "slow.py", pause=0)
    ended = subprocess.run(
        [sys.executable, "-B", "-m", "simstudy", "run", file, "--store", tmp_path / "full", "--workers", "0"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000)),
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 1
    assert "no room to write" in ended.stderr and "Traceback" not in ended.stderr
    for name in ("full", "clean"):
        run(runnable(file), tmp_path / name)
    assert_same_bits(tmp_path / "full", tmp_path / "clean")


def test_a_block_that_kills_workers_halts_only_its_cell(tmp_path):
    def deadly(rng, size, n, streams):
        if (n, streams.block) == (5, 2):
            os.kill(os.getpid(), signal.SIGKILL)
        return draw(rng, size, n)

    state = run(study(generate=deadly, factors={"n": [3, 5, 8, 9]}), tmp_path / "s", workers=2)
    assert state.done[:, 0].tolist() == [250, 128, 250, 250]
    (error,) = status(tmp_path / "s")["errors"]
    assert "died of SIGKILL" in error["cause"]
    assert error["first"] == {"cell": {"n": 5}, "sample": 128, "response": 0}
