"""Workers in SLURM or PBS jobs, submitted through dask-jobqueue and replaced when they end."""

import asyncio
import contextlib
import itertools
import logging
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.engine.process import ONE_THREAD
from simstudy.errors import InputError, RunError
from simstudy.runner.clusters.cluster_file import QueueFile
from simstudy.runner.clusters.scheduler import FalseStarts, Networked

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("simstudy")

_SUBMIT = {"slurm": "sbatch", "pbs": "qsub"}
_LOOK_SECONDS = 1
_SILENCE_SECONDS = {"slurm": 5, "pbs": 60}
"""How long a job may be without workers before SLURM is asked about it, or a PBS job is given up."""
_GROW_ABOVE_SECONDS = 60


@dataclass(eq=False)
class _Submitted:
    job: Any
    cluster: str
    """Where SLURM put it, if it was given `--clusters`. Each cluster numbers its own jobs."""
    heard: float
    has_joined: bool = False


class Jobs(Networked):
    def __init__(self, file: QueueFile) -> None:
        super().__init__(file, "dask_jobqueue")
        self._job_class = _job_classes()[file.kind]
        self._file, self._wanted = file, file.jobs
        self._submitted: list[_Submitted] = []
        self._names = (f"simstudy-{number}-job" for number in itertools.count())
        self._look_at = self._ask_at = 0.0
        self._false_starts = FalseStarts(
            2 * (file.max_jobs or file.jobs), f"jobs keep ending before their workers join. See {file.logs}/."
        )

    @property
    def slots(self) -> int:
        return (self._file.max_jobs or self._file.jobs) * self._file.cores

    def job(self, scheduler: str, name: str) -> Any:
        """One job. dask-jobqueue pastes its arguments into a shell script, so they are quoted here."""
        file = self._file
        flags = self.worker_options() | {f"tls_{name}": path for name, path in self._tls.items()}
        exports = " ".join(f"{name}={value}" for name, value in ONE_THREAD.items())
        return self._job_class(
            shlex.quote(scheduler),
            name=name,
            job_name="simstudy",
            cores=file.cores,
            processes=file.cores,
            memory=file.memory,
            walltime=file.walltime,
            queue=file.queue,
            account=file.account,
            log_directory=file.logs,
            python=shlex.quote(file.python),
            job_extra_directives=file.directives,
            job_script_prologue=[*file.prologue, f"export {exports}"],
            worker_extra_args=[
                f"--{key.replace('_', '-')} {shlex.quote(text)}" for key, text in flags.items()
            ],
        )

    def tend(self, joined: int, seconds_left: float | None) -> None:
        if (now := time.monotonic()) < self._look_at:
            return
        self._look_at = now + _LOOK_SECONDS
        workers = [str(worker["name"]) for worker in list(self._scheduler.scheduler_info["workers"].values())]
        for each in self._submitted:
            if any(worker.startswith(each.job.name) for worker in workers):
                each.heard, each.has_joined = now, True
        ended = self._ended(now)
        for each in ended:
            log.warning("Job %s has ended. Submitting another.", each.job.job_id)
        self._cancel(ended)
        self._false_starts.add(len(ended), joined)
        if (seconds_left or 0) > _GROW_ABOVE_SECONDS and all(each.has_joined for each in self._submitted):
            self._wanted = min(2 * self._wanted, self._file.max_jobs or self._file.jobs)
        self._top_up(patiently=bool(workers))

    def awaited(self) -> str:
        jobs = ", ".join(each.job.job_id for each in self._submitted)
        return f"{self._file.kind.upper()} to start job {jobs}. Jobs write their logs to {self._file.logs}/"

    def close(self) -> None:
        self._cancel(list(self._submitted))
        super().close()

    def _connect(self) -> "Client":
        if shutil.which(command := _SUBMIT[self._file.kind]) is None:
            raise InputError(f"there is no `{command}` on this machine. Run simstudy where you submit jobs.")
        self._scheduler, client = self._listen()
        self._top_up(patiently=False)
        return client

    def _new_key(self) -> dict[str, str]:
        """As files in a private folder of the working directory, where the jobs can read them."""
        folder = self._resources.enter_context(tempfile.TemporaryDirectory(prefix=".simstudy-tls-", dir="."))
        paths = {}
        for name, text in super()._new_key().items():
            paths[name] = str(Path(folder, f"{name}.pem").absolute())
            Path(paths[name]).write_text(text, "ascii")
        return paths

    def _top_up(self, patiently: bool) -> None:
        """While some workers are busy, a refusal, such as a limit on jobs, only puts off the next try."""
        while len(self._submitted) < self._wanted:
            job = self._scheduler.sync(self._new_job)
            try:
                cluster = self._scheduler.sync(_submit, job)
            except RuntimeError as error:
                refusal = f"{job.submit_command} refused a job: {str(error).rpartition('stderr:')[2].strip()}"
                if not patiently:
                    raise RunError(f"{refusal}\nCheck the cluster file.") from None
                log.warning("%s", refusal)
                self._look_at += 60
                return
            self._submitted.append(_Submitted(job, cluster, time.monotonic()))

    async def _new_job(self) -> Any:
        return self.job(self._scheduler.scheduler_address, next(self._names))

    def _ended(self, now: float) -> list[_Submitted]:
        silence = _SILENCE_SECONDS[self._file.kind]
        silent = [each for each in self._submitted if now - each.heard > silence]
        if self._file.kind == "pbs":
            return [each for each in silent if each.has_joined]
        if not silent or now < self._ask_at:
            return []
        self._ask_at = now + min(now - max(each.heard for each in silent), 120)  # spare the controller
        alive = {
            cluster: _in_slurm_queue([each.job.job_id for each in silent if each.cluster == cluster], cluster)
            for cluster in {each.cluster for each in silent}
        }
        return [each for each in silent if each.job.job_id not in alive[each.cluster]]

    def _cancel(self, jobs: list[_Submitted]) -> None:
        async def cancel() -> None:
            await asyncio.gather(*(each.job.close() for each in jobs))

        if jobs:
            self._scheduler.sync(cancel)
            self._submitted = [each for each in self._submitted if each not in jobs]


def _job_classes() -> dict[str, Any]:
    """Importing dask-jobqueue takes over Ctrl-C, which only the main thread can do, and which is undone."""
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    try:
        from dask_jobqueue.pbs import PBSJob
        from dask_jobqueue.slurm import SLURMJob
    except ValueError:
        raise InputError(
            "to submit jobs from a thread, `import dask_jobqueue` in the main one first."
        ) from None
    if on_ctrl_c not in (None, signal.getsignal(signal.SIGINT)):
        signal.signal(signal.SIGINT, on_ctrl_c)
    return {"slurm": SLURMJob, "pbs": PBSJob}


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


async def _submit(job: Any) -> str:
    """Return the cluster, if `sbatch` names one. dask-jobqueue would drop it, and cancel on the wrong one."""
    job.job_id_regexp = r"(?P<job_id>\d+( on cluster \S+)?)"
    await job.start()
    job.job_id, _, cluster = job.job_id.partition(" on cluster ")
    job.cancel_command = shlex.join([job.cancel_command, *_on(cluster)])
    return cluster


def _in_slurm_queue(jobs: list[str], cluster: str) -> list[str]:
    """Those of `jobs` that have not ended; all of them if SLURM does not answer."""
    command = ["squeue", *_on(cluster), "--noheader", "--format=%i", f"--jobs={','.join(jobs)}"]
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        answer = subprocess.run(command, capture_output=True, text=True, timeout=5)
        if answer.returncode == 0 or "Invalid job id" in answer.stderr:
            return [line.strip() for line in answer.stdout.splitlines()]
    return jobs
