"""Make random numbers repeatable when a study draws them from elsewhere than `rng`.

The other sources are NumPy's and Python's global state, and any generator that the user's code holds. Each is
seeded before every call, and is afterwards put back as it was found. The global state is slow to seed and is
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
    """Seeds and restores these generators for one simulator."""

    def __init__(self, forget: Callable[[], None]) -> None:
        """`forget` must drop whatever was computed before the global state was seeded."""
        self.used = False
        """Whether any such generator has had to be seeded."""
        self._forget = forget
        self._globals: list[Any] = []
        self._found: dict[int, tuple[Any, Any]] = {}
        """By id, each generator that has been seeded, with the state in which it was found."""

    def during(self, action: Callable[[], T]) -> T:
        """Do `action`. If it turns out to draw from the global state, do it again with that state seeded."""
        if not self._globals:
            with _lock.watching() as is_disturbed, self._restoring():
                try:
                    result = action()
                except Exception:
                    if not is_disturbed():
                        raise
                if not is_disturbed():
                    return result
            self._globals = list(GLOBAL_GENERATORS.values())
            self._forget()
        with _lock.exclusive(), self._restoring():
            return action()

    def seeder(
        self, generators: Sequence[Any], streams: Streams, purpose: str
    ) -> Callable[[int], None] | None:
        """A function that seeds `generators` and the global state, given the number of a call.

        The result is None if there is nothing to seed.
        """
        every = [*enumerate(generators), *enumerate(self._globals, -len(self._globals))]
        if not every:
            return None
        self.used = True
        keys = streams.keys(f"strays of {purpose}")  # Changing this text would change released results.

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
            while self._found:  # In reverse order, since two generators may share one bit generator.
                _restore(*self._found.popitem()[1])


def generators_in(part: Any) -> list[Any]:
    """The random generators that a function or value holds, or that its code names."""
    return Walk(trust_revisions=False).through(part).generators


def generators_in_setting(setting: Any) -> list[Any]:
    """The random generators in the result of `prepare`. Our own settings hold none, and are not searched."""
    return [] if setting is None or is_built_in(setting) else generators_in(setting)


class _GlobalStateLock:
    """Lets any number of threads watch the global state for draws, or lets a single thread seed it."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._watching = 0
        self._before: list[tuple[Any, Any]] = []
        self._disturbed = False

    @contextlib.contextmanager
    def watching(self) -> Iterator[Callable[[], bool]]:
        """Yield a function that tells whether any watching thread has drawn from the global state.

        If one has, the last thread to leave restores the state.
        """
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
                if self._disturbed and not self._watching:
                    for generator, state in self._before:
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


_lock = _GlobalStateLock()


def _seed(generator: Any, words: list[int]) -> None:
    if isinstance(generator, random.Random):
        generator.seed(sum(word << 32 * place for place, word in enumerate(words)))
    elif isinstance(generator, np.random.RandomState) and isinstance(_bits(generator), np.random.MT19937):
        generator.seed(words)
    else:
        _bits(generator).state = type(_bits(generator))(words).state


def _bits(generator: Any) -> Any:
    """The bit generator behind any of NumPy's generators."""
    return getattr(generator, "bit_generator", None) or getattr(generator, "_bit_generator", generator)


def _state(generator: Any) -> Any:
    """A generator's state, in a form that can be compared with `==`."""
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
