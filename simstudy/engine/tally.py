"""Tallies: what a worker sends to the store for a span of samples.

A tally holds the span's sums, its kept replicates and its causes of failure. A `Tallier` builds it piece by
piece.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from simstudy.engine.failures import Cause, count_causes, merge_causes
from simstudy.engine.inputs import Input
from simstudy.engine.outcome import FIGURES, Outcome, Shape, interval
from simstudy.engine.sums import Addend, add_score, append, own_score, sum_by_sample, widened
from simstudy.study.estimate import WrongReturnError
from simstudy.study.measures import GROUPS, MEASURES, RETURNED, Score
from simstudy.study.study import Cell, Study, kept_responses

Kept = dict[str, np.ndarray]
"""Replicates by variable, as arrays of (sample, response). A variable that is all NaN is left out."""


class Span(NamedTuple):
    """Samples `start` to `stop` of one cell, for some columns. A column is a target and an estimator."""

    cell: Cell
    columns: tuple[int, ...]
    start: int
    stop: int
    witness_at: int = -1
    """If the span starts at this sample, its tally must include witnesses."""
    probed: bool = False
    """Whether the study's code gets all the probes for slips when the witnesses are taken."""

    @property
    def size(self) -> int:
        """The number of its samples, summed over its columns."""
        return (self.stop - self.start) * len(self.columns)


@dataclass(eq=False)
class Tally:
    """The results of a span. `seconds`, `causes`, `replicates` and `witnesses` run over its columns."""

    span: Span
    """The samples that were computed, which may be fewer than were asked for."""
    statistics: list[str]
    """The names of the sums, in the order in which the addends hold them."""
    seconds: np.ndarray
    """An array of (column, 2, group): the number of replicates that were timed, and their CPU time."""
    causes: list[list[Cause]]
    addends: list[Addend] = field(default_factory=list)
    """The sums, each an array of (column, statistic, group)."""
    replicates: list[Kept] = field(default_factory=list)
    witnesses: np.ndarray | None = None
    inputs: list[frozenset[Input]] = field(default_factory=list)
    """For each column, the files and variables that were read for it. The list is empty if none were."""
    elapsed: float = 0.0
    """The seconds that it took by the clock. Only the replay check fills this in."""
    grain: int = 1
    """The fewest samples that are worth a span of their own."""
    messages: dict[str, str] = field(default_factory=dict)
    """The first warning of each category."""
    used_global_rng: bool = False
    """Whether the study's code has other sources of random numbers than `rng`, which had to be seeded."""

    @property
    def nbytes(self) -> int:
        kept = (array for variables in self.replicates for array in variables.values())
        return sum(array.nbytes for array in (self.seconds, *(addend.sums for addend in self.addends), *kept))


class Column(NamedTuple):
    """What one estimator gave for one target in some samples."""

    outcomes: Sequence[Outcome]
    truth: np.ndarray

    def replicate(
        self, row: int, response: int, confidence: float
    ) -> tuple[dict[str, float], list[tuple[str, str]]]:
        """The figures of one replicate by name, and the effect and text of each of its causes."""
        figures: dict[str, float] = {}
        at = row, response
        for outcome in self.outcomes:
            if outcome.where is None or outcome.where[at]:
                given = outcome.figures
                given["low"], given["high"] = interval(outcome, confidence) or (None, None)
                figures |= {
                    name: float(v[at]) for name, v in {**outcome.scores, **given}.items() if v is not None
                }
        return figures, [(effect, text) for o in self.outcomes for effect, text, mask in o.masks if mask[at]]


def outcome_of(kept: Kept) -> Outcome:
    """Turn kept replicates back into an outcome, from which sums can be taken again."""
    given: dict[str, Any] = {n: kept[n] for n in FIGURES if n in kept and not np.isnan(kept[n]).all()}
    return Outcome(**given)


class Tallier:
    """Builds the tally of a span from its pieces, which must be added in order."""

    def __init__(self, study: Study, span: Span) -> None:
        self._study, self._levels = study, study.levels_of(span.cell)
        self._own = {Score(name): study.bind("measure", f) for name, f in study.measures.items()}
        self._kept: list[tuple[int, list[Kept]]] = []
        self._kept_bytes = 0
        statistics, seconds = list(study.catalogue.statistics), np.zeros((len(span.columns), 2, GROUPS))
        self._offered = np.flatnonzero([name.endswith(":offered") for name in statistics])
        self._tally = Tally(span._replace(stop=span.start), statistics, seconds, [[] for _ in span.columns])

    @property
    def stop(self) -> int:
        """The number of the next sample to add."""
        return self._tally.span.stop

    @property
    def nbytes(self) -> int:
        return self._tally.nbytes + self._kept_bytes

    def add(self, columns: Sequence[Column], shape: Shape, seconds: np.ndarray) -> None:
        """Add the next piece, which has `shape` samples and response sets."""
        tally, first = self._tally, self.stop
        append(tally.addends, self._by_sample(columns, shape), first)
        for position, column in enumerate(columns):
            if masks := [mask for outcome in column.outcomes for mask in outcome.masks]:
                tally.causes[position] = merge_causes([*tally.causes[position], *count_causes(masks, first)])
        self._keep(columns, shape)
        tally.seconds += seconds
        tally.span = tally.span._replace(stop=first + shape[0])

    def finished(self) -> Tally:
        tally = self._tally
        tally.addends = [a._replace(sums=widened(a.sums, len(tally.statistics))) for a in tally.addends]
        lengths = [length for length, _ in self._kept]
        tally.replicates = [
            _joined(parts, lengths) for parts in zip(*(k for _, k in self._kept), strict=True)
        ]
        return tally

    def kept(self, column: Column, shape: Shape) -> Kept:
        """The figures of a column's first `shape` samples and response sets, with its outcomes combined."""
        kept: Kept = {}
        for outcome in column.outcomes:
            scores = {RETURNED + name: values for name, values in outcome.scores.items()}
            for name, values in (outcome.figures | scores).items():
                if values is not None and not np.isnan(part := values[: shape[0], : shape[1]]).all():
                    kept[name] = np.fmax(kept[name], part) if name in kept else part.copy()
        if self._study.truth is not None:
            truth = column.truth[: shape[0], : shape[1]] if column.truth.ndim else column.truth
            kept["truth"] = np.full(shape, truth)
        return kept

    def _by_sample(self, columns: Sequence[Column], shape: Shape) -> np.ndarray:
        """The sums over each sample's replicates, as an array of (column, statistic, sample)."""
        study, statistics = self._study, self._tally.statistics
        for name in sorted({name for column in columns for o in column.outcomes for name in o.scores}):
            self._admit(name)
        by_sample = np.zeros((len(columns), len(statistics), shape[0]))
        by_sample[:, 0], by_sample[:, self._offered] = 1, shape[1]
        for (outcomes, truth), sums in zip(columns, by_sample, strict=True):
            for outcome in outcomes:
                sum_by_sample(outcome, truth, study.confidence, study.test_level, sums)
                scores: dict = {Score(RETURNED + name): values for name, values in outcome.scores.items()}
                for score, measure in self._own.items():
                    scores[score] = own_score(measure, self._levels, outcome, truth, study.confidence)
                for score, values in scores.items():
                    if values is not None:
                        add_score(values, *(sums[statistics.index(row)] for row in score.rows[:2]))
        return by_sample

    def _admit(self, score: str) -> None:
        """Make room among the statistics for a score that an estimator has returned."""
        if score in self._study.measures or (score in MEASURES and self._study.truth is not None):
            raise WrongReturnError(
                f"an estimator returned the score {score!r}, which names a measure. Rename it"
            )
        if (rows := Score(RETURNED + score).rows[:2])[0] not in self._tally.statistics:
            self._tally.statistics += rows

    def _keep(self, columns: Sequence[Column], shape: Shape) -> None:
        """Set aside the replicates that the study's `keep` and `keep_samples` ask for."""
        study = self._study
        responses = kept_responses(study.keep, study.responses_per_sample)
        samples = min(shape[0], (study.keep_samples or self.stop + shape[0]) - self.stop)
        if responses and samples > 0:
            kept = [self.kept(column, (samples, responses)) for column in columns]
            self._kept.append((samples, kept))
            self._kept_bytes += sum(values.nbytes for variables in kept for values in variables.values())


def _joined(parts: Sequence[Kept], lengths: Sequence[int]) -> Kept:
    """Join the kept replicates of several pieces, with NaN where a piece lacks a variable."""
    if len(parts) == 1:
        return parts[0]
    widths = {name: values.shape[1] for part in parts for name, values in part.items()}
    return {
        name: np.concatenate(
            [
                part[name] if name in part else np.full((n, width), np.nan)
                for part, n in zip(parts, lengths, strict=True)
            ]
        )
        for name, width in widths.items()
    }
