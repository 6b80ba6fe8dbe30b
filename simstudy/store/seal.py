"""Seals, which tell whether the files of a tile belong together and with the manifest.

A chunk's own checksum shows that the chunk is whole. It cannot show that the chunk was copied a minute before
the sums beside it. So each tile has a seal, which lists the checksums of its chunks. A writer announces new
chunks in the seal before it writes them. The seal then allows the states that a kill could leave, and no
others.
"""

import dataclasses
import hashlib
import json
import zlib
from dataclasses import dataclass, field

Checksums = dict[str, str]
"""The checksums of some chunks of a tile, by their `chunk_name`."""


def chunk_name(array: str, sample_chunk: int = 0) -> str:
    """Return the name by which a seal knows a chunk of its tile."""
    return f"{array}/{sample_chunk}"


def split_name(name: str) -> tuple[str, int]:
    """Return the array and the chunk along `sample` that a `chunk_name` stands for."""
    array, _, sample_chunk = name.rpartition("/")
    return array, int(sample_chunk)


def checksum_of(content: bytes) -> str:
    """Return the CRC-32C with which every chunk ends. Decoding the chunk tests it against the content."""
    return content[-4:].hex()


SUMS = chunk_name("sums")


@dataclass(frozen=True)
class Seal:
    """The record of which chunks make up one tile. Without arguments, it is that of a tile not yet begun."""

    editions: list[str] = field(default_factory=list)
    """The editions of the manifest that describe these chunks. There are two while the manifest changes."""
    origins: list[str] = field(default_factory=list)
    """Names that last until results of the tile are erased. They tell a reader of an erasure."""
    chunks: Checksums = field(default_factory=dict)
    steps: list[Checksums] = field(default_factory=list)
    """The chunks that are being written, in the order of their steps."""

    @property
    def names(self) -> set[str]:
        """The names of all chunks that the tile has or is about to get."""
        return set(self.chunks).union(*self.steps)

    def allowed(self, name: str, sums: str | None) -> list[str | None]:
        """Return the checksums that a chunk may have beside sums with the checksum `sums`.

        None stands for no chunk. The steps before that of the sums are finished if the sums are new, and the
        steps after it have not begun if they are old.
        """
        finished, open_steps = [self.chunks], self.steps
        for number, step in enumerate(self.steps):
            if SUMS in step and step[SUMS] != self.chunks.get(SUMS):
                if sums == step[SUMS]:
                    finished, open_steps = [self.chunks, *self.steps[: number + 1]], self.steps[number + 1 :]
                else:
                    open_steps = self.steps[:number]
        latest = next((step[name] for step in reversed(finished) if name in step), None)
        return [latest, *(step[name] for step in open_steps if name in step)]

    def finished(self) -> "Seal":
        """Return the seal as it is once all its steps have been written."""
        written = {name: checksum for step in self.steps for name, checksum in step.items()}
        return self.replace(chunks=self.chunks | written, steps=[])

    def with_new_origin(self) -> "Seal":
        """Return the seal with an origin that is a hash of all it now says, its old origins included."""
        return self.replace(origins=[hashlib.sha256(self.to_bytes()).hexdigest()[:12]])

    def replace(self, **changes: object) -> "Seal":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def to_bytes(self) -> bytes:
        """Return the content of its file: a line of JSON, and a line with the CRC-32 of that."""
        text = json.dumps(vars(self)).encode()
        return b"%s\n%08x" % (text, zlib.crc32(text))

    @classmethod
    def from_bytes(cls, content: bytes) -> "Seal | None":
        """Read a seal. Return None if it fails its checksum."""
        text, _, checksum = content.rpartition(b"\n")
        return cls(**json.loads(text)) if text and checksum == b"%08x" % zlib.crc32(text) else None
