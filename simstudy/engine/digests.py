"""Hashes of what a file, a database, a folder or an environment variable holds at this moment."""

import contextlib
import functools
import hashlib
import os
import stat
import time
from collections.abc import Callable
from pathlib import Path, PurePath

from simstudy.kernels import this_thread

ABSENT = ""
"""The digest of a file that does not exist, or of a variable that is not set."""
VARIES = "varies"
"""The digest of an input that has no one content, such as a file that the study itself writes to."""

_SETTLED_SECONDS = 2.0
"""A file that is newer than this is hashed at every use, since a disk may keep times in steps of 2 s."""
_LARGEST_DATABASE = 2**29
_DATABASE_HEADER = 100
"""The bytes in which SQLite counts its transactions."""


def look_at(kind: str, name: str) -> str:
    """Return the digest that an input of this kind has now, in this process."""
    try:
        if kind == "variable":
            return _variable_digest(name, os.environ.get(name))
        if kind == "folder":
            return _hashed(repr(sorted(entry.name for entry in Path(name).iterdir())).encode())
        if kind == "database":
            return _unless_known(_database_digest, name, beside=f"{name}-wal")
        return _unless_known(_file_digest, name) if kind == "file" else VARIES
    except (OSError, ValueError):
        return ABSENT


def _unless_known(digest: Callable[[str], str], name: str, beside: str = "") -> str:
    """Hash a file, unless it and the one `beside` it have not been touched since it was last hashed.

    The time does not count towards a timeout.
    """
    found = [Path(name).stat(), *([Path(beside).stat()] if beside and Path(beside).exists() else [])]
    if not stat.S_ISREG(found[0].st_mode):  # Reading a pipe would take its content away from the study.
        return VARIES
    stamp = tuple((f.st_dev, f.st_ino, f.st_size, f.st_mtime_ns, f.st_ctime_ns) for f in found)
    is_settled = all(abs(time.time() - each.st_mtime) > _SETTLED_SECONDS for each in found)
    with this_thread.untimed():
        return _remembered(digest, name, stamp) if is_settled else digest(name)


@functools.lru_cache(maxsize=4096)
def _remembered(digest: Callable[[str], str], name: str, stamp: tuple) -> str:
    return digest(name)


def _file_digest(name: str) -> str:
    with Path(name).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]


def _database_digest(name: str) -> str:
    """Ask SQLite for the content: some may be in its log, and closing the file would undo its locks."""
    import sqlite3

    if Path(name).stat().st_size > _LARGEST_DATABASE:
        return VARIES
    try:
        address = f"{Path(name).absolute().as_uri()}?mode=ro"
        with contextlib.closing(sqlite3.connect(address, uri=True, timeout=0.2)) as database:
            return _hashed(database.serialize()[_DATABASE_HEADER:])
    except (sqlite3.Error, AttributeError):  # It is being written, or this SQLite cannot serialize.
        return VARIES


@functools.lru_cache(maxsize=4096)
def _variable_digest(name: str, value: str | None) -> str:
    """A variable may hold a password, and stores get published. So its hash is one that is slow to guess."""
    if value is None:
        return ABSENT
    if PurePath(value).is_absolute() and os.path.lexists(value):
        return value
    return hashlib.pbkdf2_hmac("sha256", os.fsencode(value), os.fsencode(name), 20_000).hex()[:12]


def _hashed(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]
