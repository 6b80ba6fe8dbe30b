"""Where a store's files live. `Location` is the interface, and `folder` and `s3` implement it."""

import contextlib
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator

from zarr.abc.store import Store
from zarr.core.sync import sync

from simstudy.errors import InputError, RunError

LOCK = ".lock"
ROOT = "zarr.json"
_FILE_BROWSER_FILES = (
    ".ds_store",
    ".localized",
    "icon\r",
    "thumbs.db",
    "ehthumbs.db",
    "desktop.ini",
    ".directory",
)


class Location(ABC):
    """A store's files as plain bytes, each named by a key such as `sums/c/0/0`.

    Every write and deletion is durable once it returns, so a power cut does no more harm than a kill. `zarr`
    lets the Zarr library read the same files.

    A lock cannot keep a user from deleting, moving or overwriting the store. So its holder confirms that the
    store is still its own before each step that writes.
    """

    def __init__(self, name: str, zarr: Store) -> None:
        self.name = name
        self.zarr = zarr
        self._is_locked = self._is_lost = False
        self._roots: list[bytes | None] = []
        """The root file as the lock's holder found or last wrote it, and any that it is about to write."""
        self._in_step = False

    def __str__(self) -> str:
        return self.name

    @abstractmethod
    def get(self, key: str) -> bytes | None:
        """Return the content of a file, or None if there is no such file."""

    def put(self, key: str, content: bytes) -> None:
        """Write a whole file, atomically."""
        if key == ROOT:
            self._roots.append(content)
        with self.together():
            self._write(key, content)
        if key == ROOT:
            self._roots = [content]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Group writes whose order does not matter, which is quicker.

        They may not be visible, or durable, until the block ends.
        """
        if self._in_step:
            yield
            return
        self.confirm()
        self._in_step = True
        try:
            with self._batched():
                yield
        finally:
            self._in_step = False

    def keys(self, folder: str) -> list[str]:
        """List every file under a folder, except unfinished ones."""

        async def listed() -> list[str]:
            return [key async for key in self.zarr.list_prefix(f"{folder}/")]

        return sorted(key for key in sync(listed()) if not key.endswith(".partial"))

    def delete(self, key: str) -> None:
        """Remove a file, or a folder with all that it holds."""
        with self.together():
            self._remove(key)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the store's write lock for a block. The lock does not outlast a holder that is killed."""
        with self._lock():
            self._roots, self._is_locked = [self.get(ROOT)], True
            try:
                yield
            except (RunError, OSError):
                self.confirm()  # a store that has gone is the likelier cause, and the one to name
                raise
            else:
                if not self._is_lost:
                    self.confirm()
            finally:
                self._is_locked = self._is_lost = False

    def confirm(self) -> None:
        """Raise a `RunError` if we took the lock, and the lock or the store is no longer the one we took."""
        if self._is_locked and (self._is_lost or not self._has_lock() or self.get(ROOT) not in self._roots):
            self._is_lost = True
            raise self.lost_error()

    @abstractmethod
    def exists(self, key: str) -> bool:
        """Return whether there is such a file."""

    @abstractmethod
    def is_vacant(self) -> bool:
        """Return whether a new store may be made here: there are no files, or only leftovers."""

    @abstractmethod
    def free_bytes(self) -> float:
        """Return the free space, or infinity if it is unknown."""

    @abstractmethod
    def _write(self, key: str, content: bytes) -> None:
        """Do the work of `put`, within `_batched`."""

    @abstractmethod
    def _remove(self, key: str) -> None:
        """Do the work of `delete`."""

    @abstractmethod
    def _lock(self) -> contextlib.AbstractContextManager[None]:
        """Take the lock, or raise an `InputError`, and release it when the block ends."""

    @abstractmethod
    def _has_lock(self) -> bool:
        """Return whether the lock that `_lock` took is still the store's lock."""

    def _batched(self) -> contextlib.AbstractContextManager[object]:
        """Collect the writes of a block, if this kind of location can make them faster together."""
        return contextlib.nullcontext()

    def lost_error(self) -> RunError:
        """Return the error to raise when the store or its lock has been taken from under its writer."""
        return RunError(
            f"{self} or its lock was deleted, moved or replaced while this run was writing to it, or another "
            "run took over. This run has stopped, and writes nothing more there. To go on, run it again with "
            "the path that the store now has."
        )

    def in_use_error(self) -> InputError:
        """Return the error to raise when another run holds the lock."""
        return InputError(
            f"another simstudy run is writing to {self}. Wait for it or stop it; "
            "`simstudy status` shows how far it is."
        )

    def tidy(self) -> None:  # noqa: B027
        """Remove the partial files that a killed run left behind."""


def locate(path: str | os.PathLike[str] | Location) -> Location:
    """Return the `Location` of a folder or of an `s3://` address. Nothing is read or written yet."""
    from simstudy.store.backends.folder import Folder

    if isinstance(path, Location):
        return path
    name = os.fspath(path)
    if "://" not in name:
        return Folder(path)
    if not name.startswith("s3://"):
        raise InputError(f"cannot keep a store at {name}. Give a folder, or s3://BUCKET/NAME.zarr.")
    try:
        from simstudy.store.backends.s3 import Bucket
    except ImportError:
        raise InputError("a store on S3 needs the extra `s3`. Install it, or `pip install s3fs`.") from None
    return Bucket(name)


def is_leftover(name: str) -> bool:
    """Return whether a file was left by a file browser, or by a driver killed before its first write."""
    is_partial = name.startswith("simstudy.") and name.endswith(".partial")
    return is_partial or name == LOCK or name.startswith("._") or name.lower() in _FILE_BROWSER_FILES
