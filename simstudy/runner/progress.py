"""What the user is told during a run: its progress, calls that seem stuck, and the first warnings."""

import contextlib
import datetime
import logging
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator

import numpy as np

from simstudy.runner.pools import Pool
from simstudy.runner.task import Halt, Progress
from simstudy.store.growth.grow import in_bytes
from simstudy.store.status import State

log = logging.getLogger("simstudy")

Show = Callable[[], None]

PATIENCE_SECONDS = 20.0
"""The shortest time without a result after which `stall_warning` speaks."""
_CALLS_SHOWN = 3
_LARGE_BYTES = 2e9
"""Kept replicates beyond this size get a warning."""
_BYTES_PER_SECOND = 1e8
"""About how fast one driver receives, compresses and writes replicates."""
_LONG_SECONDS = 10
"""A wait shorter than this is not worth a warning."""
_KEEP_FEWER = (
    'keep_samples = 1000 keeps only the first 1,000 samples of each cell, and keep = "none" keeps '
    "no replicates. The measures use all replicates either way."
)


class ProgressMeter:
    """Counts finished and total work, and estimates the time left.

    The pace is measured from the first result on, so that the workers' start-up does not distort it.
    """

    def __init__(self, finished: int, total: int) -> None:
        self.finished, self.total = finished, total
        self._started = time.monotonic()
        self._first: tuple[float, int] | None = None

    def update(self, finished: int, total: int) -> None:
        if self._first is None and finished > self.finished:
            self._first = time.monotonic(), finished
        self.finished, self.total = finished, total

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def seconds_left(self) -> float | None:
        if self._first is None:
            return None
        seconds, gained = time.monotonic() - self._first[0], self.finished - self._first[1]
        return seconds * (self.total - self.finished) / gained if gained and seconds > 1 else None

    def __str__(self) -> str:
        if self.finished == self.total:
            return f"100% done in {duration(self.elapsed)}"
        left = "" if self.seconds_left is None else f", {duration(self.seconds_left)} left"
        return f"{100 * self.finished // self.total}% done{left}"


def showing_progress(name: str, meter: ProgressMeter) -> contextlib.AbstractContextManager[Show]:
    """Show the meter on standard error. The block receives a function that refreshes the display.

    A terminal gets a bar, a notebook one line that is rewritten, and a log file plain lines. Nothing is shown
    if the level of the `simstudy` logger itself is above INFO.
    """
    if log.level > logging.INFO or sys.stderr is None:
        return contextlib.nullcontext(lambda: None)
    if "ipykernel" in sys.modules:
        return _lines(name, meter, in_place=True)
    return _bar(name, meter) if sys.stderr.isatty() else _lines(name, meter, in_place=False)


@contextlib.contextmanager
def _bar(name: str, meter: ProgressMeter) -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TextColumn("{task.fields[meter]}")
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4, redirect_stdout=False) as bar:
        task = bar.add_task(name, completed=meter.finished, total=meter.total, meter=meter)
        yield lambda: bar.update(task, completed=meter.finished, total=meter.total)


@contextlib.contextmanager
def _lines(name: str, meter: ProgressMeter, in_place: bool) -> Iterator[Show]:
    """Show progress as text. Unless it is rewritten `in_place`, lines come 10 seconds to 10 minutes apart."""
    due = 0.0

    def write(end: str) -> None:
        line = f"\r{name}: {meter!s:32}" if in_place else f"{name}: {meter}"
        with contextlib.suppress(OSError):  # a log on a full disk, or a closed pipe, must not end the run
            print(line, end=end, file=sys.stderr, flush=True)

    def show() -> None:
        nonlocal due
        if meter.elapsed >= due and meter.finished < meter.total and (in_place or meter.seconds_left):
            write("" if in_place else "\n")
            due = meter.elapsed + (0.5 if in_place else min(max(meter.elapsed / 10, 10), 600))

    yield show
    write("\n")


@contextlib.contextmanager
def stall_warning(pool: Pool) -> Iterator[Callable[[], None]]:
    """Warn, from a background thread, when nothing has finished for a while, and name what is running.

    The block receives a function to call whenever a task finishes. The warning waits for three times the
    longest gap so far (at most an hour), so that a study that is merely slow does not keep triggering it.
    """
    ended, last, due = threading.Event(), time.monotonic(), PATIENCE_SECONDS
    longest = 0.0

    def finished() -> None:
        nonlocal last, due, longest
        longest, last = max(longest, time.monotonic() - last), time.monotonic()
        due = max(PATIENCE_SECONDS, min(3 * longest, 3600))

    def watch() -> None:
        nonlocal due
        while not ended.wait(PATIENCE_SECONDS / 20):
            if (waited := time.monotonic() - last) > due and (running := pool.whereabouts()):
                due = 3 * waited
                if len(running) > _CALLS_SHOWN:
                    running = [*running[:_CALLS_SHOWN], "and others"]
                log.warning(
                    "Nothing has finished for %s. Still running: %s. "
                    "If it hangs, --timeout SECONDS bounds a call.",
                    duration(waited),
                    "; ".join(running),
                )

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield finished
    finally:
        ended.set()


def duration(seconds: float) -> str:
    """Format a time for people, as in 2.5 s, 0:12:30 or 200 days."""
    if seconds < 60:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    if seconds < 1e7:
        return str(datetime.timedelta(seconds=round(seconds)))
    return f"{seconds / 86400:,.0f} days"


class EarlyWarnings:
    """Tells the user, once each, what they may want to stop a run for.

    That is the first warning of each category, the first error of each estimator, and a high cost of keeping
    replicates.
    """

    def __init__(self, state: State) -> None:
        self._manifest, self._said = state.manifest, SayOnce()
        self._kept_bytes, self._seconds, self._replicates = kept_bytes(state), 0.0, 0
        self._replicates_to_come = int((state.wanted - state.done).sum())
        self._mention_cost_of_keeping(np.inf)

    def inspect(self, results: list[Progress | Halt], slots: int, seconds_left: float | None) -> None:
        """Look through the results of one task."""
        for result in results:
            if isinstance(result, Progress):
                self._inspect_tally(result, is_long=(seconds_left or 0) > _LONG_SECONDS)
        if self._seconds > 1:
            seconds = self._seconds * self._replicates_to_come / self._replicates / max(slots, 1)
            self._mention_cost_of_keeping(seconds)

    def _inspect_tally(self, progress: Progress, is_long: bool) -> None:
        tally, manifest = progress.tally, self._manifest
        self._seconds += progress.seconds
        self._replicates += tally.span.size
        for category, message in tally.messages.items():
            text = f"{category}: {message} (Warnings are counted by category, and shown once.)"
            self._said.warn(("warning", category), text)
        if not is_long:  # a short run lists its errors when it ends
            return
        for column, causes in zip(tally.span.columns, tally.causes, strict=True):
            asked = manifest.asked["estimator"]
            label = manifest.labels["estimator"][asked[column % len(asked)]]
            for cause in (cause for cause in causes if cause.effect == "error"):
                text = f"The estimator {label} has errors: {cause.text}. The run goes on."
                self._said.warn(("error", label), text)

    def _mention_cost_of_keeping(self, computing_seconds: float) -> None:
        if text := cost_of_keeping(self._kept_bytes, computing_seconds):
            self._said.warn("kept replicates", text)


def kept_bytes(state: State) -> float:
    """Estimate the size of the replicates that are still to be kept, at an estimate and a variance each."""
    manifest = state.manifest
    samples = np.minimum(state.wanted, manifest.capacity) - np.minimum(state.done, manifest.capacity)
    return 16.0 * samples.sum() * manifest.kept_responses


def cost_of_keeping(size: float, computing_seconds: float = np.inf) -> str:
    """Return a warning if replicates of this size are very large or slower to store than to compute.

    Otherwise return an empty string.
    """
    if (storing := size / _BYTES_PER_SECOND) > max(computing_seconds, _LONG_SECONDS):
        cost = f"Storing about {in_bytes(size)} of replicates will be the bottleneck, at {storing:,.0f} s."
        return f"{cost} {_KEEP_FEWER}"
    if size > _LARGE_BYTES:
        return f"The kept replicates will take about {in_bytes(size)}. {_KEEP_FEWER}"
    return ""


class SayOnce:
    """Remembers the topics that have been mentioned, so that the user hears of each only once."""

    def __init__(self) -> None:
        self._topics: set[Hashable] = set()

    def is_new(self, topic: Hashable) -> bool:
        """Return True the first time that this topic comes up, and False ever after."""
        if topic in self._topics:
            return False
        self._topics.add(topic)
        return True

    def warn(self, topic: Hashable, message: str) -> None:
        """Log a warning, unless there has been one on this topic."""
        if self.is_new(topic):
            log.warning("%s", message)
