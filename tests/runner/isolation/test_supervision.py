"""Nothing hangs, and a bad estimator hurts only itself."""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import time

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

from simstudy import InputError, Results, RunError, per_replicate
from simstudy.engine.calls.context import whereabouts
from simstudy.runner import processes, progress
from simstudy.runner.clusters import local
from tests.command import simstudy as command
from tests.runner.processes import driver, is_gone, started, until
from tests.runner.studies import assert_same_bits, mean, run, status, study

MISHAPS = {
    "sleeps": (lambda: time.sleep(1000), "TimeoutError"),
    "holds the GIL": (lambda: ctypes.PyDLL(None).sleep(1000), "TimeoutError"),
    "crashes": (lambda: ctypes.string_at(0), "died of SIGSEGV"),
    "exits": (lambda: os._exit(7), "died with status 7"),
}


def first(data):
    return data[..., 0]


@pytest.mark.parametrize(("name", "workers"), [*zip(MISHAPS, [0, 1, 2, 0], strict=True)])
@pytest.mark.slow
def test_a_rare_mishap_costs_its_replicate_alone(tmp_path, name, workers):
    mishap, cause = MISHAPS[name]
    estimators = {"bad": per_replicate(lambda data: mishap() if data[0] > 2.2 else data[0]), "first": first}
    timeout = None if name == "crashes" else 1
    rare = study(factors={"n": [3]}, estimators=estimators, samples=150)
    assert run(rare, tmp_path / "s", workers=workers, timeout=timeout).complete
    bad, good = Results(tmp_path / "s").replicates()["estimate"].to_numpy().reshape(2, -1)
    np.testing.assert_array_equal(bad, np.where(good > 2.2, np.nan, good))
    (error,) = status(tmp_path / "s")["errors"]
    assert (error["estimator"], error["replicates"]) == ("bad", (good > 2.2).sum()) and cause in error[
        "cause"
    ]
    run(rare.replace(tolerate=(TimeoutError, RuntimeError)), tmp_path / "s")
    assert status(tmp_path / "s")["complete"]


@pytest.mark.slow
def test_an_estimator_that_always_crashes_costs_few_workers_and_no_other_result(tmp_path, monkeypatch):
    spawn, spawned = local._spawn, []
    monkeypatch.setattr(local, "_spawn", lambda: spawned.append(1) or spawn())
    many = study(factors={"n": [3, 4, 5]}, samples=2_000)
    run(many.replace(estimators={"bad": lambda data: os.abort(), "mean": mean}), tmp_path / "s", workers=2)
    run(many, tmp_path / "clean")
    ours, clean = (Results(tmp_path / name).summary(where={"estimator": "mean"}) for name in ("s", "clean"))
    assert ours.equals(clean) and len(spawned) <= 5
    errors = status(tmp_path / "s")["errors"]
    assert {error["estimator"] for error in errors} == {"bad"}
    assert sum(error["replicates"] for error in errors) == 6_000


def test_supervision_changes_no_bit_and_leaves_no_process(tmp_path, capfd):
    def talkative(data):
        print("hello")
        return mean(data)

    before = set(psutil.Process().children(recursive=True))
    run(study(estimators={"mean": talkative}), tmp_path / "s", workers=0, timeout=60)
    run(study(estimators={"mean": mean}), tmp_path / "clean")
    assert_same_bits(tmp_path / "s", tmp_path / "clean")
    assert set(psutil.Process().children(recursive=True)) <= before and "hello" in capfd.readouterr().err
    with pytest.raises(InputError, match="positive number of seconds"):
        run(study(), tmp_path / "s", workers=0, timeout=0)


@pytest.mark.parametrize("where", ["here", "workers"])
def test_what_runs_is_named_when_nothing_finishes(tmp_path, monkeypatch, caplog, request, where):
    monkeypatch.setattr(progress, "PATIENCE_SECONDS", 0.2)
    release = tmp_path / "go.txt"

    def stuck(data, n):
        while n == 8 and not release.exists():
            time.sleep(0.01)
        return data[0]

    def on_hearing():
        until(lambda: "Still running: estimator stuck at n=8, near sample 0" in caplog.text, 60)
        release.touch()

    listener = threading.Thread(target=on_hearing)
    listener.start()
    backend = {"workers": 0} if where == "here" else {"client": request.getfixturevalue("client")}
    run(study(estimators={"stuck": per_replicate(stuck)}, samples=1), tmp_path / "s", **backend)
    listener.join()
    assert "--timeout" in caplog.text


@pytest.mark.slow
def test_a_worker_that_dask_drops_is_replaced(tmp_path):
    once = tmp_path / "once.txt"

    def deaf(data):
        if not once.exists():
            once.write_text(str(os.getpid()))
            ctypes.PyDLL(None).sleep(1000)
        return mean(data)

    with dask.config.set({"distributed.scheduler.worker-ttl": "1s"}):
        assert run(study(estimators={"deaf": deaf}), tmp_path / "s", workers=1).complete
    assert not psutil.pid_exists(int(once.read_text())) and not status(tmp_path / "s")["errors"]


DEAF = """
import ctypes, pathlib
import simstudy

def deaf(data):
    pathlib.Path(__file__).with_name("deaf.txt").touch()
    ctypes.PyDLL(None).sleep(1000)

study = simstudy.Study("s", generate=lambda rng, size: rng.random(size), estimators={"e": deaf}, samples=9)
"""


@pytest.mark.parametrize("options", [(), ("--timeout", 500)])
@pytest.mark.slow
def test_a_worker_that_holds_the_gil_dies_with_its_driver(tmp_path, options):
    (tmp_path / "s.py").write_text(DEAF)
    with driver(tmp_path / "s.py", "--workers", 1, *options, log=tmp_path / "log", cwd=tmp_path) as process:
        until((tmp_path / "deaf.txt").exists)
        family = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        until(lambda: all(map(is_gone, family)), 30)
    assert len(family) == 1 + bool(options)


def test_a_timeout_on_the_command_line(tmp_path):
    (tmp_path / "s.py").write_text(DEAF)
    ended = command("run", "s.py", "--workers", 0, "--timeout", 0.5, cwd=tmp_path, status=1)
    assert "e (error): TimeoutError: it took longer than the timeout of 0.5 s; 9 replicates" in ended.stderr


ELSEWHERE = """
import ctypes, sys, types
from simstudy.runner import processes
processes.sys = types.SimpleNamespace(platform="darwin", executable=sys.executable)
processes.die_with_parent()
print("tied", flush=True)
ctypes.PyDLL(None).sleep(1000)
"""


def test_without_linux_a_child_still_dies_with_its_parent(tmp_path):
    (tmp_path / "child.py").write_text(ELSEWHERE)
    parent = (
        "import time; from simstudy.runner.processes import spawn; child = spawn('child'); time.sleep(1000)"
    )
    with started(sys.executable, "-c", parent, log=tmp_path / "log", cwd=tmp_path) as process:
        until(lambda: "tied" in (tmp_path / "log").read_text())
        family = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGKILL)
        until(lambda: all(map(is_gone, family)), 30)
    assert len(family) == 2


def test_on_windows_a_child_gets_a_process_group(monkeypatch):
    monkeypatch.setattr(processes, "_is_windows", lambda: True)
    monkeypatch.setattr(subprocess, "Popen", lambda command, **options: options)
    options = processes.spawn("module")
    assert options["creationflags"] == 0x200 and "start_new_session" not in options


def test_no_thread_of_a_local_worker_waits_on_standard_input(tmp_path):
    """That would deadlock the loading of SciPy on Windows."""

    def looks(data):
        calls = [
            (task / "syscall").read_text().split() for task in type(tmp_path)("/proc/self/task").iterdir()
        ]
        readers = sum(call[:2] in (["0", "0x0"], ["63", "0x0"]) for call in calls)
        return np.full(len(data), readers + (os.readlink("/proc/self/fd/0") != os.devnull))  # noqa: PTH115

    run(study(estimators={"looks": looks}, samples=5), tmp_path / "s", workers=1)
    assert (Results(tmp_path / "s").replicates()["estimate"] == 0).all()


@pytest.mark.slow
def test_a_worker_that_lacks_a_package_is_left_out(tmp_path, monkeypatch, caplog):
    (tmp_path / "rare.py").write_text("def first(data):\n    return data[:, 0]\n")
    monkeypatch.syspath_prepend(tmp_path)

    def lazy(data):
        import rare

        time.sleep(0.02)
        return rare.first(data)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster, set_as_default=False) as both:
        poor, rich = both.nthreads()
        both.run(lambda: __import__("sys").path.remove(str(tmp_path)), workers=[poor])
        run(study(estimators={"lazy": lazy}, samples=2_000), tmp_path / "s", client=both)
        assert (
            status(tmp_path / "s")["complete"]
            and f"{poor} cannot load the study: it lacks rare" in caplog.text
        )
        both.retire_workers([rich])
        with pytest.raises(RunError, match="it lacks rare"):
            run(study(estimators={"lazy": lazy}), tmp_path / "other", client=both)


@pytest.mark.slow
def test_adaptive_scaling_sees_the_backlog(tmp_path):
    def slow(data):
        time.sleep(0.2)
        return np.full(len(data), len(whereabouts()))

    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "protocol": "tcp://",
        "processes": False,
    }
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster:
        cluster.adapt(minimum=0, maximum=8, interval="200ms", target_duration="2s")
        with Client(cluster, set_as_default=False) as adaptive:
            run(study(estimators={"slow": slow}, samples=64 * 60), tmp_path / "s", client=adaptive)
            until(lambda: not cluster.scheduler.tasks)
    assert Results(tmp_path / "s").replicates()["estimate"].max() > 3  # calls under way at once
