"""Randomness from elsewhere than `rng`: NumPy's and Python's global state, and generators that code holds.

Each is seeded before every call, and put back as it was found. The global state is slow to seed and is
shared between threads, so it is seeded only once the study has been seen to draw from it.
"""

import contextlib
import pickle
import random
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from simstudy.fingerprint.walk import GLOBAL_GENERATORS, Walk, is_built_in
from simstudy.study.streams import Streams

T = TypeVar("T")


class GlobalGenerators:
    def __init__(self, forget: Callable[[], None]) -> None:
        """`forget` drops whatever was computed before the global state was seeded."""
        self.met = False
        """Whether any has been seeded."""
        self._forget = forget
        self._globals: list[Any] = []
        self._found: dict[int, tuple[Any, Any]] = {}

    def during(self, action: Callable[[], T]) -> T:
        """The result of `action`, which is done again if it turns out to draw from the global state."""
        if not self._globals:
            with _turns.watching() as is_disturbed, self._restoring():
                try:
                    result = action()
                except Exception:
                    if not is_disturbed():
                        raise
                if not is_disturbed():
                    return result
            self._globals = list(GLOBAL_GENERATORS.values())
            self._forget()
        with _turns.exclusive(), self._restoring():
            return action()

    def seeder(
        self, generators: Sequence[Any], streams: Streams, purpose: str
    ) -> Callable[[int], None] | None:
        """What seeds `generators` and the global state for a numbered call, if there is anything to seed."""
        every = [*enumerate(generators), *enumerate(self._globals, -len(self._globals))]
        if not every:
            return None
        self.met, keys = True, streams.keys(f"strays of {purpose}")

        def seed(number: int) -> None:
            words = np.frombuffer(keys.key(number), "<u4").tolist()
            for position, generator in every:
                if id(generator) not in self._found:
                    self._found[id(generator)] = generator, _state(generator)
                _seed(generator, [position + 2, *words])

        return seed

    @contextlib.contextmanager
    def _restoring(self) -> Iterator[None]:
        try:
            yield
        finally:
            while self._found:  # last first, since two may wrap one bit generator
                _restore(*self._found.popitem()[1])


def generators_in(part: Any) -> list[Any]:
    return Walk(trust_revisions=False).through(part).generators


def generators_in_setting(setting: Any) -> list[Any]:
    return [] if setting is None or is_built_in(setting) else generators_in(setting)


class _Turns:
    """Threads may all watch the global state, or one of them may seed it."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._watching = 0
        self._before: list[tuple[Any, Any]] = []
        self._disturbed = False

    @contextlib.contextmanager
    def watching(self) -> Iterator[Callable[[], bool]]:
        """Yields what tells whether any watcher has drawn from it. The last to leave puts it back."""
        with self._changed:
            if not self._watching:
                self._before = [(generator, _state(generator)) for generator in GLOBAL_GENERATORS.values()]
                self._disturbed = False
            self._watching += 1
        try:
            yield self._is_disturbed
        except BaseException:
            self._is_disturbed()
            raise
        finally:
            with self._changed:
                self._watching -= 1
                for generator, state in self._before if self._disturbed and not self._watching else ():
                    _restore(generator, state)
                self._changed.notify_all()

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._watching)
            yield

    def _is_disturbed(self) -> bool:
        if any(_state(generator) != state for generator, state in self._before):
            self._disturbed = True
        return self._disturbed


_turns = _Turns()


def _seed(generator: Any, words: list[int]) -> None:
    if isinstance(generator, random.Random):
        generator.seed(sum(word << 32 * place for place, word in enumerate(words)))
    elif isinstance(generator, np.random.RandomState) and isinstance(_bits(generator), np.random.MT19937):
        generator.seed(words)
    else:
        _bits(generator).state = type(_bits(generator))(words).state


def _bits(generator: Any) -> Any:
    return getattr(generator, "bit_generator", None) or getattr(generator, "_bit_generator", generator)


def _state(generator: Any) -> Any:
    """In a form that can be compared."""
    if isinstance(generator, random.SystemRandom):
        return None
    if isinstance(generator, random.Random):
        return generator.getstate()
    legacy = isinstance(generator, np.random.RandomState)
    return pickle.dumps(generator.get_state(legacy=False) if legacy else _bits(generator).state)


def _restore(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.RandomState):
        generator.set_state(pickle.loads(state))
    elif not isinstance(generator, random.Random):
        _bits(generator).state = pickle.loads(state)
    elif state is not None:
        generator.setstate(state)
