"""Compare what a compiled function gave for its first few samples with what it gives in Python."""

import contextlib
import dataclasses
import itertools

import numpy as np

from simstudy.engine.calls.context import StudyFunction
from simstudy.engine.calls.modes import LoopedCalls
from simstudy.engine.data import DataSource
from simstudy.engine.failures import Failures, WarningLog
from simstudy.engine.outcome import FIGURES, Outcome
from simstudy.engine.piece import Piece
from simstudy.engine.probes.probe import Inconclusive, arrays_in

_SAMPLES = 100
"""The most samples that are compared."""
SLOWER = 100
"""Python is taken to be this many times slower, to tell whether there is time for even one sample."""


def first_other_sample(piece: Piece, source: DataSource) -> int | None:
    """The number of the first sample that the compiled generator draws otherwise than Python, if any."""
    generate = dataclasses.replace(source, generate=source.generate.in_python()).caller(piece.block)
    stacks = arrays_in(piece.data.whole)
    for sample in _samples(piece):
        for compiled, python in zip(stacks, arrays_in(generate(sample)), strict=True):
            own = compiled[sample - piece.first]
            if own.shape != np.shape(python) or _differ(own + 0.0, python + 0.0, compiled[:_SAMPLES]).any():
                return sample
    return None


def first_other_result(
    piece: Piece, estimator: StudyFunction, source: DataSource, log: WarningLog
) -> int | None:
    """The number of the first sample for which a compiled estimator and Python disagree, if any."""
    failures, stop = Failures((), log), piece.start
    calls = LoopedCalls(estimator.in_python(), source.context, piece.block, piece.block_shape, (), failures)
    with contextlib.suppress(Exception, Inconclusive):  # The samples so far are still compared.
        for sample in _samples(piece):
            if piece.drawn[sample - piece.first].all():
                piece.data.draw(sample)
                calls.on_sample(piece.data, sample)
            stop = sample + 1
    rows = slice(piece.rows.start, stop - piece.first)
    if not (outcomes := calls.result(piece.data, rows, piece.drawn).outcomes[0]):
        return None  # It runs only when compiled.
    python = _figures(outcomes, (stop - piece.start, source.responses))
    compiled = _figures(piece.results[estimator].outcomes[0], piece.shape)
    differ = np.any([_differ(c[: len(p)], p, c) for c, p in zip(compiled, python, strict=True)], axis=(0, 2))
    return piece.start + int(differ.argmax()) if differ.any() else None


def _samples(piece: Piece) -> range:
    return range(piece.start, min(piece.stop, piece.start + _SAMPLES))


def _figures(outcomes: list[Outcome], shape: tuple[int, int]) -> list[np.ndarray]:
    """Each figure over all the outcomes, with NaN where none gives it."""
    found = {name: np.full(shape, np.nan) for name in FIGURES}
    for outcome, name in itertools.product(outcomes, FIGURES):
        if (values := outcome.figures[name]) is not None:
            found[name] = np.fmax(found[name], values)
    return list(found.values())


def _differ(compiled: np.ndarray, python: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Where two results differ by more than rounding, or the last step of an iteration, could explain."""
    finite = (typical + 0.0)[np.isfinite(typical)]
    slack = 1e-3 * np.median(np.abs(finite - np.median(finite.real))) if finite.size else 0
    return ~np.isclose(compiled, python, rtol=1e-5, atol=slack + 1e-12, equal_nan=True)
