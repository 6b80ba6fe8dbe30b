"""Running a project in a process that has never seen any of it: into a new store, or until it is killed."""

import atexit
import contextlib
import functools
import gc
import itertools
import logging
import os
import pickle
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

import simstudy
from simstudy.runner import driver

LABELS = ("n", "law", "target", "estimator")
_KILLED = 9


def figures(store):
    """Return the figures and the number of samples of each result that is begun, by its labels."""
    results = simstudy.Results(store)
    names = ["bias", "rmse", "coverage", "mean", *results.manifest.own_measures]
    summary = results.summary(names)
    dimensions = [name for name in LABELS if name in summary.dims]
    values = [summary[name].transpose(*dimensions, "measure").values for name in ("value", "mcse", "failed")]
    used = summary["replicates"].transpose(*dimensions, "measure").values
    found = {}
    for at in itertools.product(*(range(summary.sizes[name]) for name in dimensions)):
        labels = tuple(summary[name].values.tolist()[i] for name, i in zip(dimensions, at, strict=True))
        if samples := int(used[at][0] + values[2][at][0]):
            found[labels] = samples, repr([each[at].tolist() for each in (*values, used)])
    return found


def in_new_store(folder, variables, samples):
    """Return the figures of a new store, and whether its run had errors."""
    return _call("_run_anew", folder, variables, samples)


def run_and_die(folder, variables, store, writes, flags):
    """Run a project, and end the process without warning just before it replaces a file for that time."""
    _call("_run_and_die", folder, variables, store, writes, flags)


def set_variables(variables):
    for name in [name for name in os.environ if name.startswith("LAW_")]:
        del os.environ[name]
    os.environ.update({name: value for name, value in variables.items() if value is not None})


def _run_anew(samples):
    with tempfile.TemporaryDirectory() as scratch:
        store, had_errors = Path(scratch, "new.zarr"), False
        try:
            simstudy.run(simstudy.load_study("study.py").replace(samples=samples), store, workers=0)
        except simstudy.RunError:
            had_errors = True
        return figures(store), had_errors


def _run_and_die(store, writes, flags):
    replace, count = os.replace, itertools.count(1)

    def dying(*paths):
        if next(count) >= writes:
            os._exit(_KILLED)
        replace(*paths)

    os.replace, driver.COMMIT_SECONDS = dying, 0
    with contextlib.suppress(simstudy.InputError, simstudy.RunError):
        simstudy.run("study.py", store, workers=0, **flags)


def _call(function, folder, variables, *arguments):
    """Call a function of this module in a new process. Return None if that was killed."""
    with tempfile.TemporaryDirectory() as scratch:
        answer = Path(scratch, "answer")
        server = _server() if hasattr(os, "fork") else _server.__wrapped__()
        pickle.dump((function, folder, variables, arguments, answer), server.stdin)
        server.stdin.flush()
        status = int(server.stdout.readline() or server.wait())
        assert status in (0, _KILLED), "the new process failed"
        return None if status else pickle.loads(answer.read_bytes())


@functools.cache
def _server():
    """Start a process that has loaded the libraries and no project, so that its forks start quickly."""
    command, root = [sys.executable, "-B", "-m", __name__], Path(__file__).parents[2]
    server = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=root)
    atexit.register(server.communicate)
    return server


def _answer(function, folder, variables, arguments, answer):
    try:
        os.chdir(folder)
        set_variables(variables)
        answer.write_bytes(pickle.dumps(globals()[function](*arguments)))
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def _twice(data):
    return data, data


def _serve():
    os.fsync = lambda descriptor: None  # No power fails here.
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:  # This loads what simstudy loads on first use.
        other = simstudy.Study(
            "other", generate=lambda rng, size: rng.random(size), estimators={"e": _twice}, truth=0, samples=2
        )
        simstudy.run(other, scratch, workers=0)
        figures(scratch)
    for name in ("scipy.stats", "simstudy.studyfile.toml", "simstudy.studyfile.script"):
        __import__(name)
    gc.disable()
    while sys.stdin.buffer.peek():
        request = pickle.load(sys.stdin.buffer)
        if not (child := os.fork() if hasattr(os, "fork") else 0):
            _answer(*request)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)


if __name__ == "__main__":
    _serve()
