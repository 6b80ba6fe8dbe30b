"""A process that computes tasks under supervision. It reads requests from its pipe, and answers each."""

import contextlib
import itertools
import os
import pickle
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from simstudy.engine.calls.context import Call, Place, Watch
from simstudy.engine.simulate import Simulator
from simstudy.kernels import this_thread
from simstudy.runner.isolation.supervisor import Board, Entry
from simstudy.runner.processes import die_with_parent, release_stdin
from simstudy.runner.task import UnfitError, compute, unpack


class _Shown(Watch):
    def __init__(self, board: Board) -> None:
        super().__init__()
        self.struck: Mapping[tuple[Place, int | None], Exception] = {}
        """What calls raise instead of being made: one by its number, or with None all at a place."""
        self.proven: set[str] = set()
        """The purposes of the calls that have returned."""
        self._board, self._serials, self._places = board, itertools.count(1), set[Place]()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the clock of the call under way, and start it anew afterwards."""
        entry = self._board.read()
        self._board.clear()
        try:
            yield
        finally:
            if entry:
                self._board.show(entry._replace(serial=next(self._serials)))

    def around(self, call: Call, place: Place) -> Call:
        def shown(number: int, *data: Any) -> Any:
            if error := self.struck.get((place, number)) or self.struck.get((place, None)):
                raise error.with_traceback(None)
            proven = place in self._places
            self._board.show(Entry(next(self._serials), number, self.sample, self.span, proven, place))
            try:
                return call(number, *data)
            finally:
                self._board.clear()
                self._places.add(place)
                self.proven.add(place.purpose)

        return shown


def _serve() -> None:
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    release_stdin()
    os.dup2(2, 1)  # what the study prints must not get among the answers
    watch = _Shown(Board(sys.argv[1]))
    this_thread.untimed = watch.paused
    try:
        simulator = Simulator(unpack(pickle.load(requests)), watch)
        while True:
            task, watch.struck = pickle.load(requests)
            answer = pickle.dumps(compute(simulator, task))
            pickle.dump((answer, watch.proven), answers)
            answers.flush()
    except UnfitError as error:
        pickle.dump((error, set()), answers)
        answers.flush()
    except EOFError:
        pass


if __name__ == "__main__":
    die_with_parent()
    _serve()
    os._exit(0)
