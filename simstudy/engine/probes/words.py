"""The words in a user's code, which hint at what it does."""

import dis
import itertools
import weakref
from collections.abc import Iterator
from types import CodeType
from typing import Any

from simstudy.engine.calls.context import StudyFunction
from simstudy.fingerprint.code import nested
from simstudy.study.named import names_in, users_function, values_reached

_known: "weakref.WeakKeyDictionary[StudyFunction, Words]" = weakref.WeakKeyDictionary()


class Words:
    """The words in the user's code of a function or a callable object, and in that of its helpers."""

    def __init__(self, function: Any) -> None:
        starts = [function, getattr(function, "func", None), type(function).__call__]
        reached = (users_function(value) for start in starts for _, value in values_reached(start))
        plain = list(filter(None, reached))
        self.keywords = {name for f in plain for code in nested(f.__code__) for name in _keywords(code)}
        """The names of the arguments that it passes by keyword, unless it only passes on its `rng`."""
        self.all = self.keywords.union(*map(names_in, plain))
        """Those, and the names of its global variables and attributes."""


def words_of(function: StudyFunction) -> Words:
    """The words of one of a study's functions. They are looked up once, and not in every cell."""
    if function not in _known:
        _known[function] = Words(function.bound.function)
    return _known[function]


def _keywords(code: CodeType) -> Iterator[str]:
    """The keywords of a call are a constant tuple, which is loaded just after the last of their values."""
    for last, step in itertools.pairwise(dis.get_instructions(code)):
        if step.opcode in dis.hasconst and isinstance(names := code.co_consts[step.arg or 0], tuple):
            loaded = last.argval[-1:] if isinstance(last.argval, tuple) else (last.argval,)
            yield from names[:-1] if loaded == ("rng",) else names
