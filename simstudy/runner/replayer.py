"""Computing the spans of the replay check, on the back end of the run."""

import dataclasses
from collections import deque

from simstudy.engine.tally import Span, Tally
from simstudy.runner.backend import Backend
from simstudy.runner.pools import Pool
from simstudy.runner.progress import stall_warning
from simstudy.runner.task import Halt, Task
from simstudy.study.study import Study

_TASKS = 32
_ROOM = 2**30
_LOSSES = 3
"""The replay check gives up on a task after its worker has died this many times."""


class Replayer:
    """A `Compute` for the replay check. Its rounds share one pool until `close`."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._pool: Pool | None = None

    def __call__(self, study: Study, spans: list[Span], seconds: float, will_grow: bool) -> list[Tally | str]:
        """For each span, return its tally as far as it gets in `seconds`, or the reason why it has none."""
        if self._pool is None:
            lean = study.replace(keep="none", measures={}, precision=None)
            self._pool = self._backend.checking_pool(lean, will_grow)
        waiting = deque(
            Task(spans[i::_TASKS], seconds, _ROOM, replay=True) for i in range(min(len(spans), _TASKS))
        )
        pool, found = self._pool, dict[Span, Tally | str]()
        with stall_warning(pool) as finished:
            while waiting or pool.running:
                while waiting and pool.offer(waiting[0]):
                    waiting.popleft()
                for task, results in pool.collect(None):
                    finished()
                    for span, result in zip(task.spans, results or (), strict=False):
                        if isinstance(result, Halt):
                            found[span] = result.why
                        else:
                            found[span] = dataclasses.replace(result.tally, elapsed=result.seconds)
                    rest, losses = task.spans[len(results or ()) :], task.losses + (results is None)
                    if losses == _LOSSES:
                        found |= dict.fromkeys(rest, "a crash of its workers")
                    elif rest:
                        waiting.append(task._replace(spans=rest, losses=losses))
        return [found[span] for span in spans]

    def close(self) -> None:
        if self._pool:
            self._pool.close()
        self._pool = None
