"""Run a study's code. These are the engine's entry points.

A `Simulator` computes spans of samples, and is all that a worker needs. `apply_once` calls one estimator on
one real sample. The other functions try a study's code before a run, to learn what only running it can tell.
"""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from simstudy.engine.calls.context import CellContext, StudyFunction, Watch
from simstudy.engine.calls.snapshot import refresh_jitted
from simstudy.engine.data import DataSource, Estimands, targets_in
from simstudy.engine.failures import CompileError, WarningLog, logging_warnings
from simstudy.engine.global_rng import GlobalGenerators, generators_in, generators_in_setting
from simstudy.engine.inputs import Input, InputLog, forget_cached
from simstudy.engine.outcome import Outcome
from simstudy.engine.piece import Piece
from simstudy.engine.probes.axis import AxisCheck
from simstudy.engine.probes.findings import is_suspect, note_spreads, probe
from simstudy.engine.probes.probe import clock
from simstudy.engine.process import keep_freed_memory, one_blas_thread
from simstudy.engine.slips import findings_in
from simstudy.engine.sums import by_group
from simstudy.engine.tally import Column, Span, Tallier, Tally
from simstudy.engine.witness import witness_of
from simstudy.study.arguments import ByName, Compiled
from simstudy.study.checks import check_one_call
from simstudy.study.labels import Label
from simstudy.study.measures import GROUPS
from simstudy.study.streams import Streams
from simstudy.study.study import Cell, Study, labels_in

T = TypeVar("T")

_MOST_CELLS = 10_000
"""The most cells in which a truth function is asked for its targets."""


class Simulator:
    """Computes any span of a study, with the same bits wherever and whenever it does so."""

    def __init__(self, study: Study, watch: Watch | None = None) -> None:
        keep_freed_memory()
        forget_cached(held_by(study))
        refresh_jitted([part for part in held_by(study) if not isinstance(part, Compiled)])
        self.study, self.watch = study, watch or Watch()
        self._inputs, self._is_scoring = InputLog(self._reader), False
        self._prepared_from: dict[Cell, set[Input]] = {}
        """The inputs that were read to prepare each cell, since later spans may use the same setting."""
        self._functions = {role: self._function(role) for role in ("prepare", "block", "generate", "truth")}
        self._estimands = Estimands(study.target_labels, self._functions["truth"] or study.truth)
        self._axes = AxisCheck(self._estimands)
        self._estimators = [pair for key, f in study.estimators.items() for pair in self._estimator(key, f)]
        """For each of the study's estimator labels, its function and its position among that one's labels."""
        self.source = functools.lru_cache(maxsize=2)(self._source)
        """Gives the `DataSource` of a cell, which is prepared on first use."""
        self._generators = functools.cache(lambda name, i: generators_in(study.levels[name][i]))
        self._global_rng = GlobalGenerators(forget=self.source.cache_clear)

    def run(self, span: Span, deadline: float = np.inf, max_bytes: float = np.inf) -> Tally:
        """Tally `span`, stopping early once `time.monotonic()` passes `deadline` or it fills `max_bytes`.

        An estimator's exception is counted as a cause. Any other exception ends the tally just before the
        sample that raised it, or is raised if that is the span's first sample.
        """
        allowed = deadline - time.monotonic()  # The work may have to start again, with the same time.
        with self._inputs.recording():
            tally = self.guarded(lambda log: self._run(span, time.monotonic() + allowed, max_bytes, log))
        if read := self._inputs.found | self._prepared_from.get(span.cell, set()):
            tally.inputs = [self._read_for(column, read) for column in span.columns]
        return tally

    def piece(self, cell: Cell, columns: Sequence[int], start: int, stop: int) -> tuple[Piece, list[Column]]:
        """Compute some samples of one block. Return the piece, which holds their data, and its `columns`."""

        def compute(log: WarningLog) -> tuple[Piece, list[Column]]:
            piece = self._piece(cell, start, log).compute(self._estimators_of(columns), stop, hold=True)
            self._axes.reject_wrong(piece, log)
            return piece, [self._column(piece, column) for column in columns]

        return self.guarded(compute)

    def guarded(self, action: Callable[[WarningLog], T]) -> T:
        """Do an action that runs the study's code, with its warnings logged and all generators seeded."""
        return _guarded(action, self._global_rng)

    def _run(self, span: Span, deadline: float, max_bytes: float, log: WarningLog) -> Tally:
        tallier, estimators = Tallier(self.study, span), self._estimators_of(span.columns)
        size, witnesses, grain = self.source(span.cell).size, None, 1
        while (start := tallier.stop) < span.stop:
            stop = min((start // size + 1) * size, span.stop)
            needs_witness = start == span.start == span.witness_at
            try:
                piece, began = self._piece(span.cell, start, log), clock()
                piece.compute(estimators, stop, deadline, digests=needs_witness)
                self._axes.reject_wrong(piece, log)
                columns = [self._column(piece, column) for column in span.columns]
                with self._scoring():
                    tallier.add(columns, piece.shape, self._seconds(piece, span.columns))
            except (Exception, SystemExit):
                if start == span.start:
                    raise
                break
            grain = piece.grain
            if needs_witness:
                witnesses = _witnesses(piece, columns, tallier)
                findings, by_column = findings_in(witnesses), list(map(self._estimator_of, span.columns))
                note_spreads(findings, by_column, columns)
                if span.probed or is_suspect(piece, log):
                    pieces = max(self.study.samples / max(piece.shape[0], piece.grain), 1)
                    probe(findings, piece, by_column, pieces * (clock() - began), log)
            if piece.stop < stop or time.monotonic() > deadline or tallier.nbytes > max_bytes:
                break
        return dataclasses.replace(
            tallier.finished(),
            witnesses=witnesses,
            grain=grain,
            messages=log.messages,
            used_global_rng=self._global_rng.used,
        )

    def _reader(self) -> str:
        """The study's function that is running, as the reader of an `Input`."""
        if place := self.watch.now:
            return place.purpose
        return "measure" if self._is_scoring else ""

    @contextlib.contextmanager
    def _scoring(self) -> Iterator[None]:
        self._is_scoring = bool(self.study.measures)
        try:
            yield
        finally:
            self._is_scoring = False

    def _read_for(self, column: int, read: set[Input]) -> frozenset[Input]:
        """The inputs on which one column depends: its own estimator's, and those that all columns share."""
        own = self._estimator_of(column).purpose[:200]
        shared = [each for each in read if not each.reader.startswith("estimator")]
        return frozenset(
            [*shared, *(each._replace(reader="estimator") for each in read if each.reader == own)]
        )

    def _piece(self, cell: Cell, start: int, log: WarningLog) -> Piece:
        tolerated: Any = self.study.tolerate
        return Piece(self.source(cell), self._estimands, tuple(tolerated), start, log)

    def _estimator_of(self, column: int) -> StudyFunction:
        return self._estimators[column % len(self._estimators)][0]

    def _estimators_of(self, columns: Sequence[int]) -> list[StudyFunction]:
        """The functions to call for these columns. One that serves several columns is listed once."""
        return list(dict.fromkeys(map(self._estimator_of, columns)))

    def _column(self, piece: Piece, column: int) -> Column:
        target, position = divmod(column, len(self._estimators))
        (estimator, label), truth = self._estimators[position], piece.truths[target]
        if truth is None:
            mask = np.ones(piece.shape, bool)
            absent = Outcome(masks=(("no estimate", "the cell has no such target", mask),))
            return Column([absent], np.full((), np.nan))
        return Column(piece.results[estimator].outcomes[label * len(piece.truths) + target], truth)

    def _seconds(self, piece: Piece, columns: Sequence[int]) -> np.ndarray:
        """For each column, the replicates that were timed and their CPU time, by jackknife group.

        A vectorized call is timed as a whole, so the number of its block decides its group.
        """
        timed = {}
        for estimator, result in piece.results.items():
            if result.seconds.ndim:
                by_sample = [np.isfinite(result.seconds) * piece.shape[1], np.nan_to_num(result.seconds)]
                timed[estimator] = by_group(np.array(by_sample), piece.start)
            else:
                timed[estimator] = np.zeros((2, GROUPS))
                timed[estimator][:, piece.block % GROUPS] = piece.source.size * piece.shape[1], result.seconds
        return np.array([timed[self._estimator_of(column)] for column in columns])

    def _source(self, cell: Cell) -> DataSource:
        """Prepare a cell: call the study's `prepare`, and find the size of its blocks."""
        study, (prepare, block, generate, _) = self.study, self._functions.values()
        streams = Streams(int(study.seed), study.labels_of(cell), ignored=study.same_data)
        held = [g for name, i in zip(study.factors, cell, strict=True) for g in self._generators(name, i)]
        context = CellContext(streams, study.levels_of(cell), held, self._global_rng, self.watch)
        setting: Any = context.call(prepare, -1) if prepare else None
        arguments, held = {**context.arguments, "setting": setting}, held + generators_in_setting(setting)
        context = CellContext(streams, arguments, held, self._global_rng, self.watch)
        size: Any = context.call(block, -1) if block else study.block
        assert generate
        if read := {each for each in self._inputs.found if each.reader in ("prepare", "block")}:
            self._prepared_from[cell] = read
        return DataSource(context, generate, int(size), study.responses_per_sample)

    def _function(self, role: str) -> StudyFunction | None:
        if not callable(function := getattr(self.study, role)):
            return None
        return StudyFunction(self.study.bind(role, function), role, generators_in(function))

    def _estimator(self, key: Any, function: Any) -> list[tuple[StudyFunction, int]]:
        labels, bound = labels_in(key), self.study.bind("estimator", function)
        several = labels if isinstance(key, tuple) else None
        estimator = StudyFunction(bound, f"estimator {labels[0]}", generators_in(function), several)
        return [(estimator, position) for position in range(len(labels))]


def held_by(study: Study) -> list[Any]:
    """The functions, levels and targets of a study, which are all that may hold the user's code."""
    return [*(function for _, _, function in study.functions()), *study.factors.values(), study.targets]


def apply_once(
    label: str,
    estimator: Callable[..., Any],
    data: Any,
    *,
    seed: int,
    confidence: float,
    targets: Sequence[Label],
) -> list[tuple[dict[str, float], list[tuple[str, str]]]]:
    """Call one estimator on one real sample, just as a run would call it on its first replicate.

    The estimator gets the random streams that `label` has in a study without factors. Its exceptions and
    warnings become causes, and linear algebra is held to one thread.

    Args:
        label: The estimator's label, which keys its random streams.
        estimator: A vectorized, `per_replicate` or compiled function.
        data: A block of one sample with one response set, such as a `SurveyData`.
        seed: The seed of the random streams.
        confidence: The level of the intervals that are built from variances.
        targets: The labels of the targets, or none if the estimator gives a single result.

    Returns:
        For each target, or once if there are none, the figures by name and the (effect, text) of each cause.

    Raises:
        InputError: If the label, the seed or the confidence is bad, or if the estimator asks for an unknown
            argument or cannot be compiled.
    """
    check_one_call(label, estimator, seed, confidence)
    function = StudyFunction(ByName("estimator", estimator), f"estimator {label}", generators_in(estimator))
    generate = StudyFunction(ByName("generate", lambda: data), "generate")
    global_rng = GlobalGenerators(forget=lambda: None)
    context = CellContext(Streams(int(seed), {}), {"setting": None}, [], global_rng, Watch())

    def compute(log: WarningLog) -> Piece:
        source = DataSource(context, generate, size=1, responses=1)
        piece = Piece(source, Estimands(list(targets), truth=None), tolerated=(), start=0, log=log)
        return piece.compute([function], stop=1, hold=True)

    with one_blas_thread():
        by_target = _guarded(compute, global_rng).results[function].outcomes
    return [Column(outcomes, np.zeros(())).replicate(0, 0, confidence) for outcomes in by_target]


def compile_own(study: Study) -> None:
    """Compile the user's `compile=True` functions on one sample, and refuse any that Numba cannot compile."""
    columns = [column for column, f in enumerate(study.estimator_of.values()) if isinstance(f, Compiled)]
    if (columns or isinstance(study.generate, Compiled)) and study.included.any():
        try:
            Simulator(study).piece(_cells(study)[0], columns, 0, 1)
        except CompileError:
            raise
        except Exception:  # The run will raise this too, and will say where.
            return


def with_targets(study: Study) -> Study:
    """Fill in a study's `targets`, if its truth is a function that returns a dict.

    A truth that depends on the levels alone is called in every cell. One that needs the data or the setting
    is called in the first cell only.
    """
    if study.targets is not None or not callable(study.truth):
        return study
    simulator, truth = Simulator(study), study.bind("truth", study.truth)
    found: dict[Any, None] = {}

    def ask(log: WarningLog) -> None:
        for cell in _cells(study):
            if truth.names & {"data", "setting"}:
                found.update(dict.fromkeys(_targets_of_first_block(simulator, cell, log) or ()))
                return
            if (labels := targets_in(truth(study.levels_of(cell)))) is None:
                return
            found.update(dict.fromkeys(labels))

    with contextlib.suppress(Exception, SystemExit):  # The run will raise this too, and will record it.
        simulator.guarded(ask)
    return study.replace(targets=list(found)) if found else study


def _targets_of_first_block(simulator: Simulator, cell: Cell, log: WarningLog) -> list[Any] | None:
    source, truth = simulator.source(cell), simulator.study.bind("truth", simulator.study.truth)
    given = []
    if "data" in truth.names:
        data = source.first_sample(0, log)
        given = [data.replicate(0, 0) if truth.looped else data.stacked()]
    returned = source.context.call(StudyFunction(truth, "truth"), 0, *given)
    return targets_in(returned, None if truth.looped else source.size)


def _cells(study: Study) -> list[Cell]:
    return [tuple(cell) for cell in np.argwhere(study.included)[:_MOST_CELLS].tolist()]


def _guarded(action: Callable[[WarningLog], T], global_rng: GlobalGenerators) -> T:
    """NumPy's warnings about arithmetic are off, since a figure that is not finite is counted anyway."""
    with np.errstate(all="ignore"):
        return logging_warnings(lambda log: global_rng.during(lambda: action(log)))


def _witnesses(piece: Piece, columns: Sequence[Column], tallier: Tallier) -> np.ndarray:
    digests = np.zeros(piece.shape[0])
    digests[: len(piece.digests)] = piece.digests[: len(digests)]
    kept = (tallier.kept(column, (len(digests), 1)) for column in columns)
    return np.array([witness_of(variables, digests, piece.start, piece.source.size) for variables in kept])
