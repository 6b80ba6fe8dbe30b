"""Cluster files, and the job scripts that they give."""

import contextlib
import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from simstudy import InputError
from simstudy.runner.backend import Backend
from simstudy.runner.clusters import batch
from simstudy.runner.clusters.batch import BatchJobs
from simstudy.runner.clusters.cluster_file import read_cluster_file
from tests.runner.processes import until

READY = Path(__file__).parents[3] / "cluster"
VALID = {"kind": "slurm", "cores": 2, "memory": "2GB", "host": "127.0.0.1"}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(**changes):
    settings = {key: value for key, value in (VALID | changes).items() if value is not None}
    Path("cluster.toml").write_text(
        "".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items())
    )
    return Path("cluster.toml")


def script(path):
    return BatchJobs(read_cluster_file(path)).job("tls://127.0.0.1:1", "job").job_script()


def test_the_ready_files_load_and_leave_ctrl_c_alone():
    before = signal.getsignal(signal.SIGINT)
    slots = {path.stem: Backend(cluster=path).slots for path in READY.glob("*.toml")}
    assert slots == {"slurm": 64, "pbs": 64, "ssh": 16}
    assert signal.getsignal(signal.SIGINT) is before
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("slurm", ["#SBATCH --cpus-per-task=16", "#SBATCH --mem=15G", "#SBATCH -t 01:00:00"]),
        ("pbs", ["#PBS -l select=1:ncpus=16:mem=15GB", "#PBS -l walltime=01:00:00", "#PBS -N simstudy"]),
    ],
)
def test_a_job_runs_a_single_threaded_worker_on_each_core(kind, lines):
    text = script(READY / f"{kind}.toml")
    assert set(lines) <= set(text.splitlines())
    for words in (
        "--nthreads 1",
        "--nworkers 16",
        "--interface ib0",
        "--protocol tls",
        "address 127.0.0.1:0",
    ):
        assert words in text


def test_a_job_is_looked_for_and_cancelled_on_the_cluster_that_took_it(monkeypatch):
    """Stand-ins answer as SLURM does, for which the real one would need a database of clusters."""
    for name, answer in {
        "sbatch": "echo Submitted batch job $((6 + $(grep -c sbatch calls))) on cluster far",
        "squeue": '[ "$1" != --clusters=far ] || cat queue',
        "scancel": "",
    }.items():
        Path(name).write_text(f'#!/bin/sh\necho {name} "$@" >> calls\n{answer}\n')
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setitem(batch._SILENCE_SECONDS, "slurm", 0)
    monkeypatch.setattr(batch, "_LOOK_SECONDS", 0)

    def calls(name):
        cluster.maintain(0, None)
        return [line for line in Path("calls").read_text().splitlines() if line.startswith(name)]

    Path("queue").write_text("CLUSTER: far\n7\n")
    with contextlib.closing(BatchJobs(read_cluster_file(written(directives=["-M far,near"])))) as cluster:
        assert cluster.client.status == "running"
        until(lambda: len(calls("squeue")) > 1)
        assert len(calls("sbatch")) == 1
        Path("queue").write_text("CLUSTER: far\n8\n")
        assert until(lambda: calls("scancel")) == ["scancel --clusters=far 7"]
    assert Path("calls").read_text().endswith("scancel --clusters=far 8\n")


def test_a_path_stays_one_word_in_a_job_script():
    python = Path("my python; touch $(touch a) b").absolute()
    python.write_text('#!/bin/sh\necho "$GREETING" "$1" "$3"\n')
    python.chmod(0o755)
    text = script(written(python=str(python), prologue=["export GREETING=hello"]))
    assert subprocess.check_output(["sh", "-c", text], text=True) == "hello -m tls://127.0.0.1:1\n"
    assert not Path("a").exists() and not Path("b").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kind": "slurn"}, "Did you mean 'slurm'"),
        ({"kind": None}, "kind is missing"),
        ({"cores": "2"}, "valid integer, not '2'"),
        ({"wall_time": "1:00"}, "Did you mean 'walltime'"),
        ({"queue": "short\ntouch a"}, "queue: .* one word"),
        ({"account": "$(touch a)"}, "account: .* one word"),
        ({"directives": ["--qos=a\ntouch a"]}, "directives.0: .* one line"),
        ({"host": None}, "either `interface`"),
        ({"memory": "16"}, "too little"),
        ({"jobs": 3, "max_jobs": 2}, "at least jobs"),
        ({"cores": 0, "memory": None}, "(?s)2 faults.*cores.*memory is missing"),
        ({"kind": "ssh", "memory": None, "hosts": ["a; b"]}, "hosts.0: .* one word"),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        Backend(cluster=written(**changes))


def test_a_file_that_is_absent_or_no_toml_is_refused():
    Path("cluster.py").write_text("import os")
    for name, message in {"absent.toml": "no such file", "cluster.py": "not valid TOML"}.items():
        with pytest.raises(InputError, match=message):
            Backend(cluster=name)
