"""Runs through a real one-node SLURM on loopback."""

import contextlib
import getpass
import http.client
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from simstudy import RunError
from simstudy.api.load import runnable
from simstudy.runner.clusters import batch
from tests.runner.processes import done, driver, free_port, listening, slow_study, started, until
from tests.runner.studies import assert_same_bits, run, status, study

pytestmark = pytest.mark.backends

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser={user}
SlurmdUser={user}
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000 State=UNKNOWN
PartitionName=debug Nodes={host} Default=YES MaxTime=INFINITE State=UP
"""


def ask(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True).stdout.split()


def queued():
    return ask("squeue", "--noheader", "--format=%i")


@pytest.fixture(scope="module", autouse=True)
def slurm():
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin")
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        assert shutil.which("slurmctld"), "run `make test-backends`, which installs SLURM"
        host, ports = socket.gethostname().partition(".")[0], (free_port(), free_port())
        settings = CONFIGURATION.format(host=host, user=getpass.getuser(), ports=ports, folder=folder)
        (folder / "slurm.conf").write_text(settings)
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(1024))
        for name in ("state", "spool"):
            (folder / name).mkdir()
        munge = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        stack.enter_context(
            started("munged", "-F", f"--socket={folder}/munge.socket", *munge, log=folder / "munge.log")
        )
        until((folder / "munge.socket").exists, 30)
        for daemon in ("slurmctld", "slurmd"):
            stack.enter_context(started(daemon, "-D", log=folder / f"{daemon}.log"))
        until(lambda: ask("sinfo", "--noheader", "--format=%t") == ["idle"], 60)
        yield
        ask("scancel", "--partition=debug")
        until(lambda: not queued())


def cluster_file(folder, *lines, network='host = "127.0.0.1"'):
    common = 'kind = "slurm"', network, 'memory = "1GB"'
    (folder / "slurm.toml").write_text("\n".join([*common, *lines]))
    return folder / "slurm.toml"


def assert_as_clean(store, file, monkeypatch):
    monkeypatch.setenv("PAUSE", "0")
    run(runnable(file), store.with_name("clean"))
    assert_same_bits(store, store.with_name("clean"))


def test_a_cancelled_job_is_replaced_and_changes_no_bit(tmp_path, monkeypatch):
    folder = tmp_path / "a folder"
    folder.mkdir()
    file, store, log = (
        slow_study(folder / "slow.py", samples=12_000, pause=0.03),
        folder / "s",
        folder / "log",
    )
    options = "--store", store, "--cluster", cluster_file(folder, "cores = 2")
    with driver(file, *options, log=log, cwd=folder) as process:
        until(lambda: done(store) or process.poll())
        (job,) = queued()
        (_, _, _, _, _, *rows) = ask("scontrol", "listpids", job)
        assert listening(*map(psutil.Process, [process.pid, *map(int, rows[::5])])) == {"127.0.0.1"}
        ask("scancel", job)
        assert process.wait(150) == 0, log.read_text()
    assert f"Job {job} has ended" in log.read_text()
    assert "Traceback" not in log.read_text()
    assert "tls://127.0.0.1" in next(folder.glob("simstudy-logs/*.err")).read_text()
    assert not list(folder.glob(".simstudy-tls-*"))
    until(lambda: not queued(), 30)
    assert_as_clean(store, file, monkeypatch)


def test_the_dashboard_is_served_and_jobs_exit_when_the_driver_is_killed(tmp_path):
    file, port = slow_study(tmp_path / "slow.py", samples=10**6), free_port()
    cluster = cluster_file(tmp_path, "cores = 1", f"dashboard = {port}", network='interface = "lo"')
    with driver(file, "--cluster", cluster, log=tmp_path / "log", cwd=tmp_path) as process:
        until(lambda: done(tmp_path / "slow.zarr"))
        assert listening(psutil.Process(process.pid)) == {"127.0.0.1"}
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as dashboard:
            dashboard.request("GET", "/status")
            assert dashboard.getresponse().status == 200
        process.kill()
    until(lambda: not queued())


def test_a_long_run_adds_jobs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(batch, "_GROW_ABOVE_SECONDS", 1)
    file = cluster_file(tmp_path, "cores = 1", "jobs = 1", "max_jobs = 2", "tls = false")
    assert run(runnable(slow_study(tmp_path / "slow.py", samples=8_000)), "s", cluster=file).complete
    assert len(list(tmp_path.glob("simstudy-logs/*.err"))) == 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('queue = "absent"', "sbatch refused a job: .*partition"),
        ('prologue = ["exit 1"]', "See simstudy-logs"),
    ],
)
def test_jobs_that_cannot_work_end_the_run(tmp_path, monkeypatch, line, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(batch._SILENCE_SECONDS, "slurm", 0.5)
    with pytest.raises(RunError, match=message):
        run(study(), "s", cluster=cluster_file(tmp_path, "cores = 1", line))


def test_the_batch_script_stops_on_sigterm_and_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file, store = slow_study(tmp_path / "slow.py", samples=12_000), tmp_path / "slow.zarr"
    submit = (
        "sbatch",
        "--parsable",
        "--cpus-per-task=2",
        Path(__file__).parents[2] / "cluster/run.sbatch",
        file,
    )
    (job,) = ask(*submit)
    until(lambda: done(store))
    ask("scancel", job)
    until(lambda: not queued())
    assert "Stopped by SIGTERM" in Path(f"slurm-{job}.out").read_text()
    assert not status(store)["complete"]
    monkeypatch.setenv("PAUSE", "0")
    ask(*submit)
    until(lambda: not queued())
    assert_as_clean(store, file, monkeypatch)
