"""The driver: hand tasks from the planner to a pool, and commit the results that come back."""

import contextlib
import errno
import logging
import os
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType

from simstudy.engine.simulate import compile_own
from simstudy.errors import InputError, RunError
from simstudy.runner.backend import Backend
from simstudy.runner.planner import Budget, Ledger, Planner
from simstudy.runner.pools import EndedTask, Pool
from simstudy.runner.progress import EarlyWarnings, ProgressMeter, showing_progress, stall_warning
from simstudy.runner.replayer import Replayer
from simstudy.runner.task import Task, spare_copy
from simstudy.store.backends import Location, locate
from simstudy.store.growth.consent import Consent
from simstudy.store.growth.evidence import require_steady_inputs
from simstudy.store.growth.grow import opened_for
from simstudy.store.growth.recheck import Recheck
from simstudy.store.status import State, notes, read_state
from simstudy.store.writer import Writer
from simstudy.study.arguments import Compiled
from simstudy.study.study import Study

log = logging.getLogger("simstudy")

COMMIT_SECONDS = 2.0
"""The usual time between two commits."""
_COMMIT_SHARE = 1 / 40
"""The share of the driver's time that commits should take.

If they take more, the time between them grows, up to five times `COMMIT_SECONDS`.
"""
_MAX_PENDING_BYTES = 2**26
"""Commit early once this much is waiting to be written."""
_MAX_HELD_BYTES = 2**28
"""Start no more tasks while results of this size are waiting for earlier samples of their cells."""
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def fill(study: Study, path: str | os.PathLike[str], backend: Backend, consent: Consent) -> State:
    """Compute what the store at `path` lacks of `study`, and return the store's state.

    Log records that a series of runs would repeat to no purpose carry the field `routine`. `solve` drops
    them.
    """
    location, interrupts, began = locate(path), _Interrupts(), time.time()
    resume = f"What was finished is in {location}; run the study again to resume."
    with interrupts.handled(resume), _full_disk_explained(location, resume):
        if not location.exists("zarr.json"):
            backend.warm_up()  # a new store will certainly need workers
        with (
            contextlib.closing(Replayer(backend)) as replayer,
            opened_for(study, location, consent, replayer) as (study, store, state),
        ):
            replayer.close()
            if state.complete:
                log.info("%s: nothing left to compute in %s", study.name, location, extra={"routine": True})
            else:
                if any(isinstance(function, Compiled) for _, _, function in study.functions()):
                    compile_own(spare_copy(study))
                writer = Writer(store)
                with contextlib.closing(backend.pool(study)) as pool, interrupts.deferred():
                    _Driver(pool, study, state, writer).run(interrupts)
                state = read_state(writer.store)
                require_steady_inputs(Recheck(writer.store, state, study, replayer), began)
    for note in notes(state):
        log.warning("%s", note.text, extra={"routine": note.kind == "surplus"})
    return state


class _Driver:
    """The main loop of a run: fill the pool, collect its results, and commit them every few seconds.

    An exception may leave the writer halfway through adding a tally, which must not be committed. So the
    driver commits after an exception only if it came from the pool.
    """

    def __init__(self, pool: Pool, study: Study, state: State, writer: Writer) -> None:
        self._pool, self._writer, self._name = pool, writer, state.manifest.name
        self._ledger = Ledger(state, writer)
        self._planner = Planner(self._ledger, study)
        self._warnings = EarlyWarnings(state)
        self._upcoming: Task | None = None
        self._commit_at = time.monotonic() + COMMIT_SECONDS

    def run(self, interrupts: "_Interrupts") -> None:
        """Work until nothing is left or a signal arrives, and then commit."""
        meter = ProgressMeter(self._ledger.finished, self._ledger.total)
        with showing_progress(self._name, meter) as show, stall_warning(self._pool) as finished:
            while not interrupts.received and self._feed():
                if time.monotonic() > self._commit_at or self._writer.pending_bytes > _MAX_PENDING_BYTES:
                    self._commit()
                for task, results in self._collect(meter):
                    if results is None:
                        self._planner.lose(task)
                    else:
                        finished()
                        self._warnings.inspect(results, self._pool.slots, meter.seconds_left)
                        self._planner.accept(task, results)
                meter.update(self._ledger.finished, self._ledger.total)
                show()
            self._commit()

    def _feed(self) -> bool:
        """Offer tasks until the pool is full. Return False when no task is running and none is left.

        No task is offered while too many results are waiting in memory for earlier samples of their cells.
        """
        budget = Budget.among(self._pool.slots, self._planner.work)
        while self._ledger.held_bytes < _MAX_HELD_BYTES or not self._pool.running:
            self._upcoming = self._upcoming or self._planner.next_task(budget)
            if not (self._upcoming and self._pool.offer(self._upcoming)):
                break
            self._upcoming = None
        return bool(self._upcoming or self._pool.running)

    def _collect(self, meter: ProgressMeter) -> list[EndedTask]:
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


class _Interrupts:
    """Turns Ctrl-C, SIGTERM and SIGHUP into `KeyboardInterrupt` or `SystemExit`.

    The run then unwinds normally, which cancels its batch jobs and stops its workers.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self._deferring = False

    @contextlib.contextmanager
    def handled(self, advice: str) -> Iterator[None]:
        """Handle the signals within this block, and log `advice` if one arrived.

        A signal that is being ignored, as under nohup, stays ignored. Python delivers signals only to the
        main thread, so in any other thread this does nothing.
        """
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
                log.warning("Stopped by %s. %s", signal.Signals(self.received).name, advice)

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """Within this block, only note a signal in `received`, and raise when the block ends.

        That gives the driver time to commit. A second Ctrl-C raises at once.
        """
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
        self._stop()

    def _receive(self, number: int, frame: FrameType | None) -> None:
        is_second_ctrl_c = self.received is not None and number == signal.SIGINT
        self.received = number
        if is_second_ctrl_c or not self._deferring:
            self._stop()

    def _stop(self) -> None:
        if self.received:
            raise KeyboardInterrupt if self.received == signal.SIGINT else SystemExit(128 + self.received)


@contextlib.contextmanager
def _full_disk_explained(location: Location, resume: str) -> Iterator[None]:
    """Turn the system's error for a full disk or quota into a `RunError` that says how to go on."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise RunError(
            f"no room to write to {location}: {error.strerror}. Free some space. {resume}"
        ) from error
