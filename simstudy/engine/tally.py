"""Adding up samples in an order that depends on their numbers alone.

Floating-point addition is not associative. So samples are added one by one into runs of 500, those into runs
of 4,000, and so on. A worker adds up the runs that it holds from their start, and sends the rest as it is;
a store keeps the sums of each open run apart. Whoever adds, and whenever, the bits are the same.

What a span of samples adds to a store, and the adding up of its pieces.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from simstudy.engine.failures import Cause, count_causes, merge_causes
from simstudy.engine.outcome import FIGURES, Outcome, Shape, interval
from simstudy.engine.sums import add_score, own_score, sum_by_sample
from simstudy.study.estimate import WrongReturnError
from simstudy.study.measures import GROUPS, MEASURES, RETURNED, Score
from simstudy.study.study import Cell, Study, kept_responses

RUNS = (500, 4_000, 32_000, 256_000)
PARTS = ("closed runs", *(f"open run of {length}" for length in RUNS))


class Addend(NamedTuple):
    """The sums of samples `start` to `stop`, with the statistic and the group as the last axes."""

    start: int
    stop: int
    sums: np.ndarray

    @property
    def level(self) -> int:
        """The position in `RUNS` of the shortest run that it is only a part of."""
        for level, length in enumerate(RUNS):
            if self.start % length + self.stop - self.start <= length and self.stop - self.start < length:
                return level
        return len(RUNS)


def parts_for(samples: int) -> tuple[str, ...]:
    """The parts that a store needs for so many samples."""
    return PARTS[: 2 + sum(samples >= length for length in RUNS[:-1])]


def append(addends: list[Addend], by_sample: np.ndarray, first: int) -> None:
    """Add the next samples, the last axis of `by_sample`, as far as the order allows."""
    for addend in _rounds(by_sample, first):
        addends.append(addend)
        while len(addends) > 1 and _continues(*addends[-2:]):
            later, earlier = addends.pop(), addends.pop()
            sums = widened(earlier.sums, later.sums.shape[-2])
            sums += later.sums
            addends.append(Addend(earlier.start, later.stop, sums))


def add_to_parts(parts: np.ndarray, addend: Addend, sums: np.ndarray) -> None:
    """Add `sums`, of an addend's samples, to a store's `parts`, and pass on the runs that this closes."""
    level = addend.level
    parts[(level + 1) % len(PARTS)] += sums
    while level < len(RUNS) and addend.stop % RUNS[level] == 0:
        level += 1
        parts[(level + 1) % len(PARTS)] += parts[level]
        parts[level] = 0


def by_group(by_sample: np.ndarray, first: int = 0) -> np.ndarray:
    """Add up the last axis, whose first entry is sample number `first`, into the jackknife's groups.

    They are added in order: NumPy adds pairwise only along the axis that is contiguous in memory.
    """
    (*others, count), before = by_sample.shape, first % GROUPS
    if before or count % GROUPS:
        padded = np.zeros((*others, -(-(before + count) // GROUPS) * GROUPS))
        padded[..., before : before + count] = by_sample
        by_sample = padded
    return np.ascontiguousarray(by_sample).reshape(*others, -1, GROUPS).sum(axis=-2)


def widened(sums: np.ndarray, statistics: int) -> np.ndarray:
    """`sums` with zeros for the statistics that have since been added."""
    missing = statistics - sums.shape[-2]
    return np.pad(sums, [(0, 0)] * (sums.ndim - 2) + [(0, missing), (0, 0)]) if missing else sums


def _rounds(by_sample: np.ndarray, first: int) -> Iterator[Addend]:
    """At most one sample for each group takes no addition. Nor does a run's beginning need another's."""
    start, end = first, first + by_sample.shape[-1]
    while start < end:
        length = RUNS[0] if start % RUNS[0] == 0 else GROUPS - start % GROUPS
        stop = min(start + length, end)
        yield Addend(start, stop, by_group(by_sample[..., start - first : stop - first], start))
        start = stop


def _continues(earlier: Addend, later: Addend) -> bool:
    """Whether `later` is the next addend of a run that `earlier` holds from its start."""
    level = later.level
    if level == len(RUNS) or earlier.level != level or later.start % RUNS[level] == 0:
        return False
    return earlier.start % RUNS[level] == 0


Kept = dict[str, np.ndarray]
"""Replicates by variable, as arrays of (sample, response). A variable that is all NaN is left out."""


class Span(NamedTuple):
    """Samples `start` to `stop` of one cell, for some of its columns: its targets × estimators."""

    cell: Cell
    columns: tuple[int, ...]
    start: int
    stop: int
    witness_at: int = -1
    """If it starts here, its tally is to bring a witness."""


@dataclass(eq=False)
class Tally:
    """Arrays and lists run over the span's columns first."""

    span: Span
    statistics: list[str]
    seconds: np.ndarray
    """Of (column, 2, group): the replicates that were timed, and their CPU time."""
    causes: list[list[Cause]]
    addends: list[Addend] = field(default_factory=list)
    replicates: list[Kept] = field(default_factory=list)
    witnesses: np.ndarray | None = None
    grain: int = 1
    """The fewest samples that are worth a span of their own."""
    messages: dict[str, str] = field(default_factory=dict)
    """The first warning of each category."""
    strays: bool = False
    """Whether the study's code has drawn from elsewhere than `rng`."""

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
        """The figures of one replicate, and the effect and text of each of its causes."""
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
    """Kept replicates as the outcome that they came from."""
    given: dict[str, Any] = {n: kept[n] for n in FIGURES if n in kept and not np.isnan(kept[n]).all()}
    return Outcome(**given)


class Tallier:
    """Takes a span's samples in order."""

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
        return self._tally.span.stop

    @property
    def nbytes(self) -> int:
        return self._tally.nbytes + self._kept_bytes

    def add(self, columns: Sequence[Column], shape: Shape, seconds: np.ndarray) -> None:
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
        """The replicates of a column's first samples and response sets."""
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
        if score in self._study.measures or (score in MEASURES and self._study.truth is not None):
            raise WrongReturnError(
                f"an estimator returned the score {score!r}, which names a measure. Rename it"
            )
        if (rows := Score(RETURNED + score).rows[:2])[0] not in self._tally.statistics:
            self._tally.statistics += rows

    def _keep(self, columns: Sequence[Column], shape: Shape) -> None:
        study = self._study
        responses = kept_responses(study.keep, study.responses_per_sample)
        samples = min(shape[0], (study.keep_samples or self.stop + shape[0]) - self.stop)
        if responses and samples > 0:
            kept = [self.kept(column, (samples, responses)) for column in columns]
            self._kept.append((samples, kept))
            self._kept_bytes += sum(values.nbytes for variables in kept for values in variables.values())


def _joined(parts: Sequence[Kept], lengths: Sequence[int]) -> Kept:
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
