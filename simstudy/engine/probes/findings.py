"""Run the probes of a piece within their time, and note what they find in its witnesses."""

import math
from collections.abc import Sequence

from simstudy.engine.calls.context import StudyFunction
from simstudy.engine.failures import WarningLog
from simstudy.engine.piece import Piece
from simstudy.engine.probes import compiled, draws
from simstudy.engine.probes.probe import arrays_in, clock, probing, shape_of
from simstudy.engine.probes.words import words_of
from simstudy.engine.slips import Draws, Findings, Spread
from simstudy.engine.tally import Column
from simstudy.fingerprint.walk import is_built_in

_SECONDS, _SHARE = 0.1, 0.01
"""A cell's probes may take so many seconds, and this share of the time that the cell is expected to take."""


def note_spreads(findings: Findings, estimators: Sequence[StudyFunction], columns: Sequence[Column]) -> None:
    """Note for each column how its estimator stated the uncertainty of its estimates."""
    for position, (estimator, column) in enumerate(zip(estimators, columns, strict=True)):
        if is_built_in(estimator.bound.function):
            findings.spread[position] = Spread.BUILT_IN
        elif any(outcome.gave_se for outcome in column.outcomes):
            findings.spread[position] = Spread.STANDARD_ERROR
        elif "variance" in words_of(estimator).keywords:
            findings.spread[position] = Spread.NAMED_VARIANCE


def is_suspect(piece: Piece, log: WarningLog) -> bool:
    """Whether a cell is to be probed although it was not chosen, since its generator seems to seed itself."""
    if not piece.has_data or piece.drawing_seconds > _SECONDS or hasattr(type(piece.data.data), "replicate"):
        return False
    if draws.may_seed(piece.source):
        with probing(piece.source, log, clock() + _SECONDS) as spare:
            return draws.repeats_without_rng(spare)
    return False


def probe(
    findings: Findings, piece: Piece, estimators: Sequence[StudyFunction], seconds: float, log: WarningLog
) -> None:
    """Probe the generator, and the compiled ones among `estimators`, which has one for each column.

    The piece must have been tallied, since its arrays may be overwritten. `seconds` is the time that its
    whole cell is expected to take.
    """
    if not piece.has_data:
        return
    source, bound = piece.source, piece.source.generate.bound
    own = [estimator for estimator in dict.fromkeys(estimators) if estimator.bound.compiled]
    allowed = (_SECONDS + _SHARE * seconds) / (1 + bound.compiled + len(own))
    drawing = piece.drawing_seconds / source.size
    for estimator in own:
        if compiled.SLOWER * piece.results[estimator].seconds / piece.shape[0] < allowed:
            with probing(source, log, clock() + allowed) as spare:
                if (sample := compiled.first_other_result(piece, estimator, spare, log)) is not None:
                    findings.compiled_estimator[[each is estimator for each in estimators]] = sample + 1
    if bound.compiled and compiled.SLOWER * drawing < allowed:
        with probing(source, log, clock() + allowed) as spare:
            if (sample := compiled.first_other_sample(piece, spare)) is not None:
                findings.compiled_generator[:] = sample + 1
    if not hasattr(type(piece.data.data), "replicate"):  # Otherwise they are a survey's, and we drew them.
        findings.draws[:] = _draws(piece, allowed, drawing, log)


def _draws(piece: Piece, allowed: float, drawing: float, log: WarningLog) -> Draws:
    """Probe the generator for `allowed` seconds. If it is vectorized, a sample takes it `drawing` seconds."""
    source, bound, deadline = piece.source, piece.source.generate.bound, clock() + allowed
    most_rows = allowed / (3 * draws.BLOCKS * drawing) if drawing else math.inf
    if not (bound.looped or bound.compiled) and source.size > 1 and most_rows >= draws.FEWEST_ROWS / 3:
        with probing(source, log, deadline) as spare:
            shapes = [shape_of(array) for array in arrays_in(piece.data.whole)]
            if found := draws.between_blocks(spare, shapes, most_rows):
                return found
    if drawing * (compiled.SLOWER if bound.compiled else source.size) < allowed:
        with probing(source, log, deadline) as spare:
            if draws.seeds_itself(spare):
                return Draws.SAME_SAMPLE
    return Draws.SOUND
