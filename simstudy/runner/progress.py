"""Showing a run's progress: a bar on a terminal, one line in a notebook, plain lines in a log.

Saying what is running when nothing has finished for a while.

What is worth saying before a run ends: the first warnings and errors, and the cost of kept replicates.
"""

import contextlib
import datetime
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator

import numpy as np

from simstudy.runner.pools import Pool
from simstudy.runner.task import Halt, Progress
from simstudy.store.growth.grow import in_bytes
from simstudy.store.status import State

log = logging.getLogger("simstudy")

Show = Callable[[], None]


class Meter:
    """The work finished and in all. The pace is taken from the first result on, without the start-up."""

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


def duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.{int(seconds < 10)}f} s"
    return (
        str(datetime.timedelta(seconds=round(seconds))) if seconds < 1e7 else f"{seconds / 86400:,.0f} days"
    )


def showing_progress(name: str, meter: Meter) -> contextlib.AbstractContextManager[Show]:
    """It goes to standard error, unless the `simstudy` logger's own level is above INFO."""
    if log.level > logging.INFO or sys.stderr is None:
        return contextlib.nullcontext(lambda: None)
    if "ipykernel" in sys.modules:
        return _lines(name, meter, in_place=True)
    return _bar(name, meter) if sys.stderr.isatty() else _lines(name, meter, in_place=False)


@contextlib.contextmanager
def _bar(name: str, meter: Meter) -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TextColumn("{task.fields[meter]}")
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4, redirect_stdout=False) as bar:
        task = bar.add_task(name, completed=meter.finished, total=meter.total, meter=meter)
        yield lambda: bar.update(task, completed=meter.finished, total=meter.total)


@contextlib.contextmanager
def _lines(name: str, meter: Meter, in_place: bool) -> Iterator[Show]:
    """In a log, lines come ever further apart, from ten seconds to ten minutes."""
    due = 0.0

    def write(end: str) -> None:
        with contextlib.suppress(OSError):  # a log on a full disk, or a closed pipe, must not end the run
            print(
                f"\r{name}: {meter!s:32}" if in_place else f"{name}: {meter}",
                end=end,
                file=sys.stderr,
                flush=True,
            )

    def show() -> None:
        nonlocal due
        if meter.elapsed >= due and meter.finished < meter.total and (in_place or meter.seconds_left):
            write("" if in_place else "\n")
            due = meter.elapsed + (0.5 if in_place else min(max(meter.elapsed / 10, 10), 600))

    yield show
    write("\n")


PATIENCE_SECONDS = 20.0
_SHOWN = 3


@contextlib.contextmanager
def vigil(pool: Pool) -> Iterator[Callable[[], None]]:
    """Yields what to call whenever something finishes. Slow studies earn more patience."""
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
                log.warning(
                    "Nothing has finished for %s. Still running: %s%s. "
                    "If it hangs, --timeout SECONDS bounds a call.",
                    *(
                        duration(waited),
                        "; ".join(running[:_SHOWN]),
                        "; and others" * (len(running) > _SHOWN),
                    ),
                )

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield finished
    finally:
        ended.set()


_LARGE_BYTES = 2e9
_BYTES_PER_SECOND = 1e8
"""What one driver receives, compresses and writes."""
_WORTH_SECONDS = 10
_KEEP_FEWER = (
    'keep_samples = 1000 keeps the first of each cell, and keep = "none" none; measures use all either way.'
)


class Remarks:
    def __init__(self, state: State) -> None:
        self._manifest, self._said = state.manifest, set[str]()
        self._kept_bytes, self._seconds, self._replicates = kept_bytes(state), 0.0, 0
        self._to_come = int((state.wanted - state.done).sum())
        self._say("kept", cost_of_keeping(self._kept_bytes))

    def on(self, results: list[Progress | Halt], slots: int, seconds_left: float | None) -> None:
        for result in results:
            if isinstance(result, Progress):
                self._on_progress(result, is_long=(seconds_left or 0) > _WORTH_SECONDS)
        if self._seconds > 1:
            seconds = self._seconds * self._to_come / self._replicates / max(slots, 1)
            self._say("kept", cost_of_keeping(self._kept_bytes, seconds))

    def _on_progress(self, progress: Progress, is_long: bool) -> None:
        tally, manifest = progress.tally, self._manifest
        self._seconds += progress.seconds
        self._replicates += (tally.span.stop - tally.span.start) * len(tally.span.columns)
        for category, message in tally.messages.items():
            self._say(category, f"{category}: {message} (Warnings are counted by category, and shown once.)")
        for column, causes in zip(tally.span.columns, tally.causes, strict=True) if is_long else ():
            asked = manifest.asked["estimator"]
            label = manifest.labels["estimator"][asked[column % len(asked)]]
            for cause in (cause for cause in causes if cause.effect == "error"):
                self._say(
                    f"error of {label}", f"The estimator {label} has errors: {cause.text}. The run goes on."
                )

    def _say(self, topic: str, text: str) -> None:
        if text and topic not in self._said:
            self._said.add(topic)
            log.warning("%s", text)


def kept_bytes(state: State) -> float:
    """About what the replicates that are still to be kept take: an estimate and a variance each."""
    manifest = state.manifest
    samples = np.minimum(state.wanted, manifest.capacity) - np.minimum(state.done, manifest.capacity)
    return 16.0 * samples.sum() * manifest.kept_responses


def cost_of_keeping(size: float, computing_seconds: float = np.inf) -> str:
    """A warning, if replicates of this size are many, or take longer to store than to compute."""
    if (storing := size / _BYTES_PER_SECOND) > max(computing_seconds, _WORTH_SECONDS):
        cost = f"Storing about {in_bytes(size)} of replicates will be the bottleneck, at {storing:,.0f} s."
        return f"{cost} {_KEEP_FEWER}"
    return (
        f"The kept replicates will take about {in_bytes(size)}. {_KEEP_FEWER}" if size > _LARGE_BYTES else ""
    )
