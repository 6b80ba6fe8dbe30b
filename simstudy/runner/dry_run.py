"""`--dry-run`: forecast a run's time and disk space from a short trial in this process, writing nothing."""

import os
import time
import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simstudy.engine.simulate import Simulator
from simstudy.engine.tally import Span
from simstudy.errors import counted
from simstudy.runner.planner import missing_spans
from simstudy.runner.progress import cost_of_keeping, duration, kept_bytes
from simstudy.runner.task import Halt, Progress, Task, compute
from simstudy.store.backends import locate
from simstudy.store.growth.consent import Consent
from simstudy.store.growth.grow import in_bytes, preview, require_room
from simstudy.store.status import status_of
from simstudy.study.study import Study

_TRIAL_CELLS = 20
_TRIAL_SECONDS = 2.0


def forecast(study: Study, path: str | os.PathLike[str], slots: int | None, consent: Consent) -> str:
    """Describe the cells, replicates, time and disk space that a run on `slots` workers would take.

    It refuses whatever a run would refuse, except for changes that only the replay check can find.
    """
    location = locate(path)
    study, state = preview(study, location, consent)
    require_room(location, study, held=int(state.done.sum()))
    status = status_of(state)
    left = status["replicates_total"] - status["replicates_done"]
    factors = " × ".join(f"{len(labels):,} {name}" for name, labels in study.labels.items())
    rows = {
        "cells": f"{status['cells_total']:,}" + (f" of {factors}" if factors else ""),
        "estimators": f"{len(study.estimator_labels):,}",
        "replicates": f"{status['replicates_total']:,}, of which {left:,} are to be computed",
    }
    if left:
        trial = _Trial(Simulator(study), {})
        seconds, nbytes = _extrapolate(trial, *map(state.manifest.by_column, (state.done, state.wanted)))
        shared = f", {duration(seconds / slots)} on {counted(slots, 'worker')}" if slots and slots > 1 else ""
        free = location.free_bytes()
        rows["time"] = f"about {duration(seconds)} on one core{shared}, and a few seconds to start"
        rows["disk"] = f"about {in_bytes(nbytes)}" + (f" of {in_bytes(free)} free" if free < np.inf else "")
        if cost := cost_of_keeping(kept_bytes(state), seconds / (slots or 1)):
            rows["keeping"] = cost
        if study.precision:
            rows["precision"] = f"cells may go on to {study.precision.max_samples:,} samples, and take more"
        if trial.errors:
            rows["errors"] = "; ".join(list(trial.errors)[:3])
    return "\n".join(
        [f"{study.name} into {location}", *(f"  {name:<12}{text}" for name, text in rows.items())]
    )


def _extrapolate(trial: "_Trial", done: np.ndarray, wanted: np.ndarray) -> tuple[float, float]:
    """Estimate the seconds and bytes of all missing samples, by a ratio estimate from random cells."""
    cells = np.random.default_rng(0).permutation(np.argwhere((done < wanted).any(axis=-1)))[:_TRIAL_CELLS]
    spans = [span for cell in cells for span in missing_spans(done, wanted, tuple(cell.tolist()))]
    costs: list[_Cost] = []
    deadline = time.process_time() + _TRIAL_SECONDS
    for span in spans:
        costs.append(trial.cost(span))
        if time.process_time() > deadline:
            break
    samples, seconds, nbytes = np.sum(costs, axis=0)
    scale = (wanted - done).sum() / samples
    return seconds * scale, nbytes * scale


class _Cost(NamedTuple):
    """The number of samples that a span has, summed over its columns, and their time and disk space."""

    samples: int
    seconds: float
    nbytes: float


@dataclass
class _Trial:
    """Times a few samples of each span that it is given, and collects the errors that they raise."""

    simulator: Simulator
    errors: dict[str, None]

    def cost(self, span: Span) -> _Cost:
        """Estimate the cost of a whole span from its beginning.

        The time of the first block includes preparing the cell, so the pace is taken from a few later blocks.
        """
        if not (first := self._run(span, seconds=0)):
            return _Cost(span.size, 0, 0)
        rest = span._replace(start=first.tally.span.stop)
        later = (self._run(rest, seconds=0.03) if rest.start < rest.stop else None) or first
        tally = later.tally
        length = tally.span.stop - tally.span.start
        kept = _compressed([values for variables in tally.replicates for values in variables.values()])
        sums = _compressed([tally.addends[0].sums])
        seconds = first.seconds + later.seconds * (rest.stop - rest.start) / length
        return _Cost(span.size, seconds, sums + kept * (span.stop - span.start) / length)

    def _run(self, span: Span, seconds: float) -> Progress | None:
        """Compute a span for about `seconds` and measure its CPU time. Return None if the cell halts."""
        started = time.process_time()
        (result,) = compute(self.simulator, Task([span], seconds, room=2**22))
        if isinstance(result, Progress) and result.loaded:
            # Imports and compilation happen once in a run, not in every cell, so time it again.
            self.simulator = Simulator(self.simulator.study)
            return self._run(span, seconds)
        if isinstance(result, Halt):
            self.errors[result.why] = None
            return None
        names = self.simulator.study.estimator_labels
        for column, causes in zip(span.columns, result.tally.causes, strict=True):
            name = names[column % len(names)]
            self.errors |= {f"{name}: {cause.text}": None for cause in causes if cause.effect == "error"}
        return result._replace(seconds=time.process_time() - started)


def _compressed(arrays: list[np.ndarray]) -> int:
    """Return roughly how many bytes these arrays would take in the store."""
    return len(zlib.compress(b"".join(array.tobytes() for array in arrays), level=1))
