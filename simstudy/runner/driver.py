"""The driver: it feeds a pool from the planner and commits what comes back.

Ctrl-C, SIGTERM and SIGHUP during a run.
"""

import contextlib
import errno
import functools
import logging
import os
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType

from simstudy.engine.simulate import compile_own
from simstudy.errors import InputError, RunError
from simstudy.runner.backend import Backend, replay
from simstudy.runner.planner import Budget, Ledger, Planner
from simstudy.runner.pools import Ended, Pool
from simstudy.runner.progress import Meter, Remarks, showing_progress, vigil
from simstudy.runner.task import Task
from simstudy.store.backends.files import Location
from simstudy.store.backends.folder import locate
from simstudy.store.growth.changes import Consent
from simstudy.store.growth.grow import opened_for
from simstudy.store.status import State, notes, read_state
from simstudy.store.writer import Writer
from simstudy.study.study import Study

log = logging.getLogger("simstudy")

COMMIT_SECONDS = 2.0
_COMMIT_SHARE = 1 / 40
"""Of the driver's time. Commits that would take more wait for up to five times as long."""
_MAX_PENDING_BYTES = 2**26
_MAX_HELD_BYTES = 2**28


def fill(study: Study, path: str | os.PathLike[str], backend: Backend, consent: Consent) -> State:
    """Compute what the store at `path` lacks of `study`, and return its state."""
    location, interrupts = locate(path), Interrupts()
    resume = f"What was finished is in {location}; run the study again to resume."
    with interrupts.handled(resume), _full_disk_explained(location, resume):
        if not location.exists("zarr.json"):
            backend.warm_up()
        with opened_for(study, location, consent, functools.partial(replay, backend)) as (
            study,
            store,
            state,
        ):
            if state.complete:
                log.info("%s: nothing left to compute in %s", study.name, location)
            else:
                compile_own(study)
                writer = Writer(store)
                with contextlib.closing(backend.pool(study)) as pool, interrupts.deferred():
                    _Driver(pool, study, state, writer).run(interrupts)
                state = read_state(writer.store)
    for note in notes(state):
        log.warning("%s", note)
    return state


class Interrupts:
    """Turns the signals into `KeyboardInterrupt` or `SystemExit`, so that jobs are cancelled on exit."""

    def __init__(self) -> None:
        self.received: int | None = None
        self._deferring = False

    @contextlib.contextmanager
    def handled(self, farewell: str) -> Iterator[None]:
        """Signals that are ignored, as under nohup, stay so. Only the main thread ever gets one."""
        on_main_thread = threading.current_thread() is threading.main_thread()
        numbers = [
            n for n in _SIGNALS if on_main_thread and signal.getsignal(n) not in (signal.SIG_IGN, None)
        ]
        previous = {number: signal.signal(number, self._receive) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
            if self.received:
                log.warning("Stopped by %s. %s", signal.Signals(self.received).name, farewell)

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """Until the end of this block a signal only sets `received`. A second Ctrl-C does not wait."""
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
        self._stop()

    def _receive(self, number: int, frame: FrameType | None) -> None:
        insists = self.received is not None and number == signal.SIGINT
        self.received = number
        if insists or not self._deferring:
            self._stop()

    def _stop(self) -> None:
        if self.received:
            raise KeyboardInterrupt if self.received == signal.SIGINT else SystemExit(128 + self.received)


class _Driver:
    """An exception may leave the writer halfway through a tally, so only the pool's lead to a commit."""

    def __init__(self, pool: Pool, study: Study, state: State, writer: Writer) -> None:
        self._pool, self._writer, self._name = pool, writer, state.manifest.name
        self._ledger = Ledger(state, writer)
        self._planner = Planner(self._ledger, study)
        self._remarks = Remarks(state)
        self._upcoming: Task | None = None
        self._commit_at = time.monotonic() + COMMIT_SECONDS

    def run(self, interrupts: Interrupts) -> None:
        meter = Meter(self._ledger.finished, self._ledger.total)
        with showing_progress(self._name, meter) as show, vigil(self._pool) as finished:
            while not interrupts.received and self._feed():
                if time.monotonic() > self._commit_at or self._writer.pending_bytes > _MAX_PENDING_BYTES:
                    self._commit()
                for task, results in self._collect(meter):
                    if results is None:
                        self._planner.lose(task)
                    else:
                        finished()
                        self._remarks.on(results, self._pool.slots, meter.seconds_left)
                        self._planner.accept(task, results)
                meter.update(self._ledger.finished, self._ledger.total)
                show()
            self._commit()

    def _feed(self) -> bool:
        """Fill the pool, unless many results wait for earlier ones. False when nothing is running or left."""
        budget = Budget.among(self._pool.slots, self._planner.work)
        while self._ledger.held_bytes < _MAX_HELD_BYTES or not self._pool.running:
            self._upcoming = self._upcoming or self._planner.next_task(budget)
            if not (self._upcoming and self._pool.offer(self._upcoming)):
                break
            self._upcoming = None
        return bool(self._upcoming or self._pool.running)

    def _collect(self, meter: Meter) -> list[Ended]:
        try:
            return self._pool.collect(meter.seconds_left)
        except (RunError, InputError):
            self._commit()
            raise

    def _commit(self) -> None:
        began = time.process_time()
        self._writer.commit()
        pause = (time.process_time() - began) / _COMMIT_SHARE
        self._commit_at = time.monotonic() + min(max(pause, COMMIT_SECONDS), 5 * COMMIT_SECONDS)


@contextlib.contextmanager
def _full_disk_explained(location: Location, resume: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise RunError(
            f"no room to write to {location}: {error.strerror}. Free some space. {resume}"
        ) from error


_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
