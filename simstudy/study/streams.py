"""Random streams that are keyed by what they are for, and never by when or where they are drawn.

A key is a hash of the seed, a purpose such as "generate", the labels of the cell, and the number of the block
or replicate. So adding a level, an estimator or a worker changes no other stream.
"""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from simstudy.study.labels import Label, label_key


@dataclass(frozen=True)
class Streams:
    """The random streams of one block of one cell or, for `per_replicate` code, of one `sample`.

    A user's function gets this object if it asks for `streams`.
    """

    seed: int
    labels: Mapping[str, Label]
    block: int = 0
    sample: int | None = None
    ignored: Collection[str] = ()
    """The study's `same_data`: the factors that `own` and `keys` leave out of the key."""

    def rng(self, purpose: str, *factors: str) -> np.random.Generator:
        """The stream for `purpose`, shared by all cells that have the same levels of `factors`."""
        if self.sample is not None:
            return self._keys(purpose, factors).rng(self.sample)
        key = self._text(purpose, factors, self.block)
        entropy = np.frombuffer(hashlib.blake2b(key, digest_size=16).digest(), "<u4")
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(entropy.tolist())))

    def own(self, purpose: str) -> np.random.Generator:
        """This cell's own stream for `purpose`. Only cells that differ just in `ignored` factors share it."""
        return self.rng(purpose, *self._own_factors)

    def at(self, block: int, sample: int | None = None) -> "Streams":
        """The streams of another block, or of one sample, in the same cell."""
        return Streams(self.seed, self.labels, block, sample, self.ignored)

    def keys(self, purpose: str) -> "Keys":
        """This cell's own streams for `purpose`, one for each numbered call."""
        return self._keys(purpose, self._own_factors)

    @property
    def _own_factors(self) -> list[str]:
        return [factor for factor in self.labels if factor not in self.ignored]

    def _keys(self, purpose: str, factors: Collection[str]) -> "Keys":
        return Keys(self._text(purpose, factors, None))

    def _text(self, purpose: str, factors: Collection[str], block: int | None) -> bytes:
        levels = {factor: label_key(self.labels[factor]) for factor in factors}
        return json.dumps([self.seed, purpose, levels, block], sort_keys=True).encode()


class Keys:
    """Numbered streams for one purpose in one cell. They are cheap enough to make one for every replicate."""

    def __init__(self, text: bytes) -> None:
        self._hash = hashlib.blake2b(text, digest_size=24)

    def key(self, number: int) -> bytes:
        keyed = self._hash.copy()
        keyed.update(b"%d" % number)
        return keyed.digest()

    def rng(self, number: int) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(_Key(self.key(number))))  # type: ignore[arg-type]

    def seed(self, number: int) -> int:
        """An integer seed below 2³¹, which is a range that every library accepts."""
        return int.from_bytes(self.key(number)[:4], "little") >> 1


class _Key(ISpawnableSeedSequence):
    """A seed sequence that hands its three words straight to SFC64.

    NumPy's `SeedSequence` is slow because it mixes its input, and a hash needs no further mixing. Any other
    request, such as `spawn`, is passed on to a real `SeedSequence`.
    """

    def __init__(self, key: bytes) -> None:
        self._key = key

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        if n_words == 3 and dtype is np.uint64:
            return np.frombuffer(self._key, "<u8")
        return self._sequence().generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> list[Any]:
        self._parent: np.random.SeedSequence = getattr(self, "_parent", None) or self._sequence()
        return self._parent.spawn(n_children)

    def _sequence(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(int.from_bytes(self._key, "little"))
