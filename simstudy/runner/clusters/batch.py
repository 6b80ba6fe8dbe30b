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
from simstudy.runner.clusters.scheduler import FailedStarts, NetworkedCluster

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("simstudy")

_SUBMIT = {"slurm": "sbatch", "pbs": "qsub"}
_LOOK_SECONDS = 1
_SILENCE_SECONDS = {"slurm": 5, "pbs": 60}
"""How long a job may have no workers before we ask SLURM about it, or give it up under PBS."""
_GROW_ABOVE_SECONDS = 60
"""Jobs are added, up to `max_jobs`, only while the run has more than this long to go."""


class BatchJobs(NetworkedCluster):
    """Keeps a number of SLURM or PBS jobs in the queue, each with one worker on each of its cores."""

    def __init__(self, file: QueueFile) -> None:
        super().__init__(file, "dask_jobqueue")
        self._job_class = _job_classes()[file.kind]
        self._file, self._wanted, self._most = file, file.jobs, file.max_jobs or file.jobs
        self.slots = self._most * file.cores
        self._submitted: list[_Submitted] = []
        self._names = (f"simstudy-{number}-job" for number in itertools.count())
        self._look_at = self._ask_at = 0.0
        self._failed_starts = FailedStarts(
            2 * self._most, f"jobs keep ending before their workers join. See {file.logs}/."
        )

    def job(self, scheduler: str, name: str) -> Any:
        """Build one job. dask-jobqueue pastes its arguments into a shell script, so they are quoted here."""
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

    def maintain(self, joined: int, seconds_left: float | None) -> None:
        """Replace the jobs that have ended. Double their number if all have joined and the run is long."""
        if (now := time.monotonic()) < self._look_at:
            return
        self._look_at = now + _LOOK_SECONDS
        workers = [str(worker["name"]) for worker in list(self._scheduler.scheduler_info["workers"].values())]
        for each in self._submitted:
            if any(worker.startswith(each.job.name) for worker in workers):
                each.last_seen, each.has_joined = now, True
        ended = self._ended(now)
        for each in ended:
            log.warning("Job %s has ended. Submitting another.", each.job.job_id)
        self._cancel(ended)
        self._failed_starts.add(len(ended), joined)
        if (seconds_left or 0) > _GROW_ABOVE_SECONDS and all(each.has_joined for each in self._submitted):
            self._wanted = min(2 * self._wanted, self._most)
        self._top_up(may_wait=bool(workers))

    def waiting_for(self) -> str:
        jobs = ", ".join(each.job.job_id for each in self._submitted)
        return f"{self._file.kind.upper()} to start job {jobs}. Jobs write their logs to {self._file.logs}/"

    def close(self) -> None:
        self._cancel(list(self._submitted))
        super().close()

    def _connect(self) -> "Client":
        if shutil.which(command := _SUBMIT[self._file.kind]) is None:
            raise InputError(f"there is no `{command}` on this machine. Run simstudy where you submit jobs.")
        self._scheduler, client = self._listen()
        self._top_up(may_wait=False)
        return client

    def _new_key(self) -> dict[str, str]:
        """Write the run's key to a private folder in the working directory, where the jobs can read it."""
        folder = self._resources.enter_context(tempfile.TemporaryDirectory(prefix=".simstudy-tls-", dir="."))
        paths = {}
        for name, text in super()._new_key().items():
            paths[name] = str(Path(folder, f"{name}.pem").absolute())
            Path(paths[name]).write_text(text, "ascii")
        return paths

    def _top_up(self, may_wait: bool) -> None:
        """Submit jobs until there are as many as are wanted.

        The queue may refuse one, for example because of a limit on jobs. That ends the run, unless `may_wait`
        says that other workers are busy. Then we try again a minute later.
        """
        while len(self._submitted) < self._wanted:
            job = self._scheduler.sync(self._new_job)
            try:
                cluster = self._scheduler.sync(_submit, job)
            except RuntimeError as error:
                refusal = f"{job.submit_command} refused a job: {str(error).rpartition('stderr:')[2].strip()}"
                if not may_wait:
                    raise RunError(f"{refusal}\nCheck the cluster file.") from None
                log.warning("%s", refusal)
                self._look_at += 60
                return
            self._submitted.append(_Submitted(job, cluster, time.monotonic()))

    async def _new_job(self) -> Any:
        return self.job(self._scheduler.scheduler_address, next(self._names))

    def _ended(self, now: float) -> list["_Submitted"]:
        """Return the jobs that have ended.

        SLURM is asked about the jobs that have no workers. PBS is not asked: a job counts as ended when its
        workers have joined and then stayed away.
        """
        silence = _SILENCE_SECONDS[self._file.kind]
        silent = [each for each in self._submitted if now - each.last_seen > silence]
        if self._file.kind == "pbs":
            return [each for each in silent if each.has_joined]
        if not silent or now < self._ask_at:
            return []
        # Ask ever less often while jobs wait in the queue, to spare SLURM's controller.
        self._ask_at = now + min(now - max(each.last_seen for each in silent), 120)
        alive = {
            cluster: _in_slurm_queue([each.job.job_id for each in silent if each.cluster == cluster], cluster)
            for cluster in {each.cluster for each in silent}
        }
        return [each for each in silent if each.job.job_id not in alive[each.cluster]]

    def _cancel(self, jobs: list["_Submitted"]) -> None:
        async def cancel() -> None:
            await asyncio.gather(*(each.job.close() for each in jobs))

        if jobs:
            self._scheduler.sync(cancel)
            self._submitted = [each for each in self._submitted if each not in jobs]


@dataclass(eq=False)
class _Submitted:
    """A job in the queue, with the time at which it was submitted or last had a worker."""

    job: Any
    cluster: str
    """The SLURM cluster that took the job, if it was given `--clusters`.

    Each cluster numbers its own jobs.
    """
    last_seen: float
    has_joined: bool = False


def _job_classes() -> dict[str, Any]:
    """Import dask-jobqueue's job classes, and restore the handler of Ctrl-C, which that import replaces.

    Only the main thread may set a handler, so a first import in any other thread fails.
    """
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


def _cluster_flag(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


async def _submit(job: Any) -> str:
    """Submit a job, and return the SLURM cluster that took it, if `sbatch` names one.

    dask-jobqueue would drop that name, and later cancel the job of the same number on the wrong cluster.
    """
    job.job_id_regexp = r"(?P<job_id>\d+( on cluster \S+)?)"
    await job.start()
    job.job_id, _, cluster = job.job_id.partition(" on cluster ")
    job.cancel_command = shlex.join([job.cancel_command, *_cluster_flag(cluster)])
    return cluster


def _in_slurm_queue(jobs: list[str], cluster: str) -> list[str]:
    """Return those of `jobs` that are queued or running. If SLURM does not answer, return them all."""
    command = ["squeue", *_cluster_flag(cluster), "--noheader", "--format=%i", f"--jobs={','.join(jobs)}"]
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        answer = subprocess.run(command, capture_output=True, text=True, timeout=5)
        if answer.returncode == 0 or "Invalid job id" in answer.stderr:
            return [line.strip() for line in answer.stdout.splitlines()]
    return jobs
