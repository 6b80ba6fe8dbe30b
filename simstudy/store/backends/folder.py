"""A store in a folder, and file operations that survive power cuts and files that are briefly in use."""

import asyncio
import contextlib
import errno
import itertools
import os
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import filelock
from zarr.core.buffer import Buffer
from zarr.storage import LocalStore

from simstudy.errors import InputError
from simstudy.store.backends import LOCK, Location, is_leftover

T = TypeVar("T")

PAUSES = [0.01 * 2**attempt for attempt in range(9)]
"""The seconds to wait between tries on a file that is in use. They add up to about five."""
_IN_USE = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.ENOTEMPTY)
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)
_F_BARRIERFSYNC = 85
_SYNCS_AT_ONCE = 32


class Folder(Location):
    """A folder on a local or mounted disk."""

    _batch: "FileBatch"
    """The batch that collects the writes of the present step."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.folder = Path(path).expanduser().absolute()
        self._lock_file: os.stat_result | None = None
        super().__init__(os.fspath(path), _FolderStore(self.folder, read_only=True))

    def get(self, key: str) -> bytes | None:
        try:
            return patiently((self.folder / key).read_bytes) if self.exists(key) else None
        except FileNotFoundError:
            return None

    def _batched(self) -> "FileBatch":
        self._batch = FileBatch(self._confirm_lock)
        return self._batch

    def _write(self, key: str, content: bytes) -> None:
        self._batch.write(self.folder / key, content)

    def _remove(self, key: str) -> None:
        remove(self.folder / key)

    def exists(self, key: str) -> bool:
        return (self.folder / key).is_file()

    def is_vacant(self) -> bool:
        if not self.folder.is_dir():
            return not self.folder.exists()
        return all(is_leftover(entry.name) for entry in self.folder.iterdir())

    def free_bytes(self) -> float:
        usage = shutil.disk_usage(next(path for path in (self.folder, *self.folder.parents) if path.exists()))
        return usage.free if usage.total else float("inf")  # some mounts report no size

    @contextlib.contextmanager
    def _lock(self) -> Iterator[None]:
        """Lock with the operating system's file lock. filelock's soft lock would outlast a killed driver."""
        lock = filelock.FileLock(self.folder / LOCK, timeout=0, fallback_to_soft=False)
        try:
            make_folder(self.folder)
            lock.acquire()
        except filelock.Timeout:
            raise self.in_use_error() from None
        except OSError as error:
            raise self._unwritable(error) from None
        try:
            self._lock_file = (self.folder / LOCK).stat()
            sync_folder(self.folder)  # the last driver may have been killed before it synced the folder
            yield
        finally:
            lock.release()

    def _has_lock(self) -> bool:
        """Our lock file is open, so no other file can have been given its number on the disk."""
        try:
            return self._lock_file is not None and os.path.samestat(
                self._lock_file, (self.folder / LOCK).stat()
            )
        except (FileNotFoundError, NotADirectoryError):
            return False

    def _confirm_lock(self) -> None:
        if self._is_locked and not self._has_lock():
            raise self.lost_error()

    def tidy(self) -> None:
        self.confirm()
        for leftover in self.folder.rglob("*.partial"):
            remove(leftover)

    def _unwritable(self, error: OSError) -> InputError:
        if error.errno in _NO_LOCKS:
            return InputError(
                f"the disk of {self} has no file locks, so two runs could spoil each other's results. Keep "
                "the store on another disk, or have this one mounted with locks (Lustre: `-o flock`)."
            )
        cause = getattr(error.__cause__, "strerror", error.strerror)
        return InputError(f"cannot write to {self}: {cause}. Choose another place.")


class _FolderStore(LocalStore):
    """The folder as a Zarr store. Zarr's own class does not wait for a file that is in use."""

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Buffer | None:
        """Read a file, trying again if need be, since Windows cannot open one while it is being replaced."""
        for pause in PAUSES:
            with contextlib.suppress(PermissionError):
                return await super().get(key, prototype, byte_range)
            await asyncio.sleep(pause)
        return await super().get(key, prototype, byte_range)


class FileBatch(contextlib.AbstractContextManager["FileBatch"]):
    """Files that are each replaced atomically, in any order, when the `with` block ends.

    Each is first written under a temporary name, synced to the disk and then renamed. The syncs run in
    parallel, because a disk takes little longer for many than for one. If the block raises, no file is
    replaced. `confirm` is called before each file is written or renamed, and raises to prevent that.
    """

    def __init__(self, confirm: Callable[[], None]) -> None:
        self._confirm = confirm
        self._paths: dict[Path, Path] = {}
        """The final path of each temporary file."""
        self._folders: set[Path] = set()

    def write(self, path: Path, content: bytes) -> None:
        self._confirm()
        self._folders.update([path.parent, *(made.parent for made in _make_missing(path.parent))])
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial")
        self._paths[partial] = path
        partial.write_bytes(content)

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        try:
            if kind is None:
                self._commit()
        finally:
            for partial in self._paths:
                with contextlib.suppress(OSError):
                    partial.unlink()

    def _commit(self) -> None:
        with ThreadPoolExecutor(_SYNCS_AT_ONCE) as threads:
            list(threads.map(_sync_file, self._paths))
            for partial in list(self._paths):
                self._confirm()
                patiently(partial.replace, self._paths[partial])
                del self._paths[partial]
            list(threads.map(sync_folder, sorted(self._folders)))


def patiently(action: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """Call `action` with these arguments, and keep trying for five seconds if its file is in use.

    Windows cannot replace or delete a file that a reader, an indexer or a virus scanner has open, and the
    Finder of macOS writes into folders while they are being deleted.
    """
    pauses = iter(PAUSES)
    while True:
        try:
            return action(*arguments, **options)
        except OSError as error:
            if error.errno not in _IN_USE:
                raise
            if (pause := next(pauses, None)) is None:
                raise type(error)(
                    f"{error.filename2 or error.filename}: {error.strerror}. "
                    "Close any program that has it open, or check its permissions."
                ) from error
        time.sleep(pause)


def remove(path: Path) -> None:
    """Remove a file, or a folder with all that it holds. When this returns, it is gone from the disk."""
    if path.exists():
        patiently(shutil.rmtree if path.is_dir() else os.unlink, path)
        sync_folder(path.parent)


def make_folder(folder: Path) -> None:
    """Make a folder and any missing parents, durably."""
    for made in _make_missing(folder):
        sync_folder(made.parent)


def sync_folder(folder: Path) -> None:
    """Write a folder's list of names to the disk. Windows cannot open a folder, so there it does nothing."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return
    try:
        _sync(descriptor)
    finally:
        os.close(descriptor)


def _make_missing(folder: Path) -> list[Path]:
    """Make a folder and its parents, and return those that did not exist before."""
    missing = list(itertools.takewhile(lambda each: not each.is_dir(), (folder, *folder.parents)))
    if missing:
        patiently(folder.mkdir, parents=True, exist_ok=True)
    return missing


def _sync_file(path: Path) -> None:
    with patiently(path.open, "r+b") as file:
        _sync(file.fileno())


def _sync(descriptor: int) -> None:
    """Write a file's content to the disk. A file system that cannot sync is used all the same."""
    if sys.platform == "darwin":  # on macOS, fsync lets the drive reorder writes; see fcntl(2)
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, _F_BARRIERFSYNC)
            return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
