"""Simulating a cell, piece by piece. This is all that a worker does.

Learning a study's targets from its truth function, by calling it.
"""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from simstudy.engine import tally as runs
from simstudy.engine.calls.compiled import CompileError
from simstudy.engine.calls.context import CellContext, StudyFunction
from simstudy.engine.calls.watch import Watch
from simstudy.engine.data import Block, DataSource, Singles
from simstudy.engine.failures import WarningLog, listening
from simstudy.engine.global_rng import GlobalGenerators, generators_in, generators_in_setting
from simstudy.engine.outcome import Outcome
from simstudy.engine.piece import Estimands, EstimatorFunction, Piece
from simstudy.engine.process import keep_freed_memory, one_blas_thread
from simstudy.engine.replicates import witness_of
from simstudy.engine.tally import Column, Span, Tallier, Tally
from simstudy.engine.truth import targets_in
from simstudy.study.arguments import Compiled, bind
from simstudy.study.checks import check_one_call
from simstudy.study.labels import Label
from simstudy.study.measures import GROUPS
from simstudy.study.streams import Streams
from simstudy.study.study import Cell, Study, labels_in

T = TypeVar("T")


class Simulator:
    """Computes any span of a study, with the same bits wherever and whenever it does."""

    def __init__(self, study: Study, watch: Watch | None = None) -> None:
        keep_freed_memory()
        self.study, self.watch = study, watch or Watch()
        self._parts = {role: self._part(role) for role in ("prepare", "block", "generate", "truth")}
        self._calls = [call for key, f in study.estimators.items() for call in self._estimator(key, f)]
        truth = self._parts["truth"] or study.truth
        self._estimands = Estimands(study.target_labels, truth)
        self.source = functools.lru_cache(maxsize=2)(self._source)
        self._generators = functools.cache(lambda name, i: generators_in(study.levels[name][i]))
        self._strays = GlobalGenerators(self.source.cache_clear)

    def run(self, span: Span, deadline: float = np.inf, max_bytes: float = np.inf) -> Tally:
        """Tally `span`, or as much of it as fits before `time.monotonic()` passes `deadline`.

        If the study's code raises, the tally ends before that; at the span's start, the exception is raised.
        """
        allowed = deadline - time.monotonic()
        return self.guarded(lambda heard: self._run(span, time.monotonic() + allowed, max_bytes, heard))

    def piece(self, cell: Cell, columns: Sequence[int], start: int, stop: int) -> tuple[Piece, list[Column]]:
        """Some samples of one block, with their data, and what `columns` make of them."""

        def compute(heard: WarningLog) -> tuple[Piece, list[Column]]:
            piece = self._piece(cell, start, heard).compute(self._estimators(columns), stop, hold=True)
            return piece, [self._column(piece, column) for column in columns]

        return self.guarded(compute)

    def guarded(self, action: Callable[[WarningLog], T]) -> T:
        """Run some of the study's code. Whatever is not finite is counted, and needs no warning."""
        return _guarded(action, self._strays)

    def _run(self, span: Span, deadline: float, max_bytes: float, heard: WarningLog) -> Tally:
        tallier, estimators = Tallier(self.study, span), self._estimators(span.columns)
        size, witnesses, grain = self.source(span.cell).size, None, 1
        while (start := tallier.stop) < span.stop:
            stop, witnessed = (
                min((start // size + 1) * size, span.stop),
                start == span.start == span.witness_at,
            )
            try:
                piece = self._piece(span.cell, start, heard).compute(
                    estimators, stop, deadline, digests=witnessed
                )
                columns = [self._column(piece, column) for column in span.columns]
                tallier.add(columns, piece.shape, self._seconds(piece, span.columns))
            except (Exception, SystemExit):
                if start == span.start:
                    raise
                break
            witnesses, grain = _witnesses(piece, columns, tallier) if witnessed else witnesses, piece.grain
            if piece.stop < stop or time.monotonic() > deadline or tallier.nbytes > max_bytes:
                break
        found = {
            "witnesses": witnesses,
            "grain": grain,
            "messages": heard.messages,
            "strays": self._strays.met,
        }
        return dataclasses.replace(tallier.finished(), **found)  # type: ignore[arg-type]

    def _piece(self, cell: Cell, start: int, heard: WarningLog) -> Piece:
        return Piece(self.source(cell), self._estimands, tuple(self.study.tolerate), start, heard)  # type: ignore[arg-type]

    def _estimators(self, columns: Sequence[int]) -> list[EstimatorFunction]:
        return list(dict.fromkeys(self._calls[column % len(self._calls)][0] for column in columns))

    def _column(self, piece: Piece, column: int) -> Column:
        target, position = divmod(column, len(self._calls))
        (estimator, label), truth = self._calls[position], piece.truths[target]
        outcomes = piece.results[estimator].outcomes[label * len(piece.truths) + target]
        if truth is None:
            absent = Outcome(
                masks=(("no estimate", "the cell has no such target", np.ones(piece.shape, bool)),)
            )
            return Column([absent], np.full((), np.nan))
        return Column(outcomes, truth)

    def _seconds(self, piece: Piece, columns: Sequence[int]) -> np.ndarray:
        """A vectorized call is timed as a whole, so its block, not its samples, decides the group."""
        timed = {}
        for estimator, result in piece.results.items():
            if result.seconds.ndim:
                by_sample = [np.isfinite(result.seconds) * piece.shape[1], np.nan_to_num(result.seconds)]
                timed[estimator] = runs.by_group(np.array(by_sample), piece.start)
            else:
                timed[estimator] = np.zeros((2, GROUPS))
                timed[estimator][:, piece.index % GROUPS] = piece.source.size * piece.shape[1], result.seconds
        return np.array([timed[self._calls[column % len(self._calls)][0]] for column in columns])

    def _source(self, cell: Cell) -> DataSource:
        study, (prepare, block, generate, _) = self.study, self._parts.values()
        streams = Streams(int(study.seed), study.labels_of(cell), ignored=study.same_data)
        held = [g for name, i in zip(study.factors, cell, strict=True) for g in self._generators(name, i)]
        scene = CellContext(streams, study.levels_of(cell), held, self._strays, self.watch)
        setting: Any = scene.call(prepare, -1) if prepare else None
        arguments = {**scene.arguments, "setting": setting}
        scene = CellContext(
            streams, arguments, held + generators_in_setting(setting), self._strays, self.watch
        )
        size: Any = scene.call(block, -1) if block else study.block
        assert generate
        return DataSource(scene, generate, int(size), study.responses_per_sample)

    def _part(self, role: str) -> StudyFunction | None:
        if not callable(function := getattr(self.study, role)):
            return None
        return StudyFunction(self.study.bind(role, function), role, generators_in(function))

    def _estimator(self, key: Any, function: Any) -> list[tuple[EstimatorFunction, int]]:
        """For each of its labels, the call and the label's position in it."""
        labels, bound = labels_in(key), self.study.bind("estimator", function)
        several = labels if isinstance(key, tuple) else None
        call = EstimatorFunction(bound, f"estimator {labels[0]}", generators_in(function), several)
        return [(call, position) for position in range(len(labels))]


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
    function = EstimatorFunction(bind("estimator", estimator), f"estimator {label}", generators_in(estimator))
    generate = StudyFunction(bind("generate", lambda: data), "generate")
    global_rng = GlobalGenerators(forget=lambda: None)
    context = CellContext(Streams(int(seed), {}), {"setting": None}, [], global_rng, Watch())

    def compute(warned: WarningLog) -> Piece:
        source = DataSource(context, generate, size=1, responses=1)
        piece = Piece(source, Estimands(list(targets), truth=None), (), 0, warned)
        return piece.compute([function], stop=1, hold=True)

    with one_blas_thread():
        piece = _guarded(compute, global_rng)
    by_target = zip(piece.results[function].outcomes, piece.truths, strict=True)
    return [Column(outcomes, np.asarray(truth)).replicate(0, 0, confidence) for outcomes, truth in by_target]


def _guarded(action: Callable[[WarningLog], T], global_rng: GlobalGenerators) -> T:
    with listening() as heard, np.errstate(all="ignore"):
        return global_rng.during(lambda: action(heard))


def compile_own(study: Study) -> None:
    """Compile the functions that ask for it, on one sample of the first cell. Refuse those that cannot be."""
    columns = [column for column, f in enumerate(study.estimator_of.values()) if isinstance(f, Compiled)]
    if (columns or isinstance(study.generate, Compiled)) and study.included.any():
        try:
            Simulator(study).piece(tuple(np.argwhere(study.included)[0].tolist()), columns, 0, 1)
        except CompileError:
            raise
        except Exception:  # the run will meet it too, and say where
            return


def _witnesses(piece: Piece, columns: Sequence[Column], tallier: Tallier) -> np.ndarray:
    data = np.zeros(piece.shape[0])
    data[: len(piece.digests)] = piece.digests[: len(data)]
    kept = (tallier.kept(column, (len(data), 1)) for column in columns)
    return np.array([witness_of(variables, data, piece.start, piece.source.size) for variables in kept])


_MOST_CELLS = 10_000


def with_targets(study: Study) -> Study:
    """The study with `targets`, if its truth is a function that returns a dict.

    A truth of the levels alone is asked in every cell. One that needs more is asked in the first.
    """
    if study.targets is not None or not callable(study.truth):
        return study
    simulator, truth = Simulator(study), study.bind("truth", study.truth)
    cells = [tuple(cell) for cell in np.argwhere(study.included)[:_MOST_CELLS].tolist()]
    found: dict[Any, None] = {}

    def ask(heard: WarningLog) -> None:
        for cell in cells:
            if truth.names & {"data", "setting"}:
                found.update(dict.fromkeys(_asked_with_data(simulator, cell, heard) or ()))
                return
            if (labels := targets_in(truth(study.levels_of(cell)))) is None:
                return
            found.update(dict.fromkeys(labels))

    with contextlib.suppress(Exception, SystemExit):  # the run will meet it, and record it
        simulator.guarded(ask)
    return study.replace(targets=list(found)) if found else study


def _asked_with_data(simulator: Simulator, cell: Cell, heard: WarningLog) -> list[Any] | None:
    source, truth = simulator.source(cell), simulator.study.bind("truth", simulator.study.truth)
    given = []
    if "data" in truth.names:
        data = Singles(source, 0, heard, True) if source.part.function.looped else Block(source, 0, heard)
        data.draw(0)
        given = [data.replicate(0, 0) if truth.looped else data.stacked()]
    return targets_in(
        source.scene.call(StudyFunction(truth, "truth"), 0, *given), None if truth.looped else source.size
    )
