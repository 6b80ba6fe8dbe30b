"""Record the files and environment variables that a study's code reads while it runs.

A fingerprint sees what a function says, and not what it finds when it opens a file. So the engine listens to
Python's audit events, and to `os.environ`, and a store keeps these inputs with each result.
"""

import contextlib
import functools
import hashlib
import os
import stat
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path, PurePath
from types import FrameType
from typing import Any, Literal, NamedTuple

from simstudy.fingerprint.walk import Walk, is_installed
from simstudy.kernels import loading

ABSENT = ""
"""The digest of a file that does not exist, or of a variable that is not set."""
VARIES = "varies"
"""The digest of an input that has no one content, such as a file that the study itself writes to."""

_MOST_INPUTS = 100
"""The most inputs that are recorded one by one for a span."""
_MOST_NAMES = 10_000
"""The most names of scratch files that are held in memory."""
_SETTLED_SECONDS = 2.0
"""A file that is newer than this is hashed at every use, since a disk may keep times in steps of 2 s."""
_SYSTEM_FOLDERS = ("/proc/", "/sys/")
_HOUSEKEEPERS = ("importlib._bootstrap", "_frozen_importlib", "linecache", "numba", "simstudy.kernels")
"""The modules that read files to load, show or compile code. Those files are no inputs."""
_GO_BETWEENS = ("os", "collections.abc", "_collections_abc", "posixpath", "ntpath", "pathlib")
"""The modules that read an environment variable on behalf of their caller."""


class Input(NamedTuple):
    """Something that one of a study's functions read."""

    reader: str
    """The function that read it, such as "generate" or "estimator"."""
    kind: Literal["file", "folder", "variable", "unseen"]
    """An input is "unseen" if we know only that there may be one, as when another program was started."""
    name: str
    digest: str = VARIES
    """A hash of what was found. For a variable that holds an absolute path, it is that path."""

    def __str__(self) -> str:
        noun = {"file": "the file ", "folder": "the folder ", "variable": "the environment variable "}
        return noun.get(self.kind, "") + self.name


def look_at(kind: str, name: str) -> str:
    """Return the digest that an input has now, in this process."""
    if kind == "variable":
        return _variable_digest(name, os.environ.get(name))
    try:
        if kind == "folder":
            return _hashed(repr(sorted(entry.name for entry in Path(name).iterdir())).encode())
        return _file_digest(name) if kind == "file" else VARIES
    except (OSError, ValueError):
        return ABSENT


def forget_cached(parts: list[Any]) -> None:
    """Empty the `functools` caches of the user's functions, which may hold what a file used to say."""
    for cached in Walk(trust_revisions=False).through(parts).caches:
        cached.cache_clear()


class InputLog:
    """The inputs that the study's code reads in one thread.

    `reader` returns the name of the study's function that is running, or "" between calls.
    """

    def __init__(self, reader: Callable[[], str]) -> None:
        self.found: set[Input] = set()
        self._reader = reader
        self._read: dict[str, str] = {}
        """By absolute path, the first digest of each file that has been recorded."""
        self._written: set[str] = set()
        self._heard: set[tuple[str, Hashable]] = set()
        self._began, self._folder, self._has_listed_variables = 0, "", False

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Start with no inputs, and add to `found` those that are read within this block."""
        _listen()
        self.found, self._heard, self._has_listed_variables = set(), set(), False
        self._began, self._folder = time.time_ns(), _working_folder()
        earlier, _this_thread.log = _this_thread.log, self
        try:
            yield
        finally:
            _this_thread.log = earlier

    def hear(self, handler: Callable[..., None], arguments: tuple[Any, ...], key: Hashable = None) -> None:
        """Pass an event to one of the methods below, if the study's own work caused it.

        Code may read an input for every replicate, so an event with a `key` is passed only once a recording.
        """
        if (
            not (reader := self._reader())
            or (reader, key) in self._heard
            or _is_housekeeping(sys._getframe())
        ):
            return
        if key is not None and len(self._heard) < _MOST_NAMES:
            self._heard.add((reader, key))
        _this_thread.log = None  # Hashing a file raises events too.
        try:
            handler(self, *arguments)
        finally:
            _this_thread.log = self

    def on_change_of_folder(self, path: Any) -> None:
        self._heard.clear()  # A relative path now names another file.

    def on_open(self, path: Any, mode: str | None, flags: int) -> None:
        if not (name := _name_of(path)):
            return
        if flags & (os.O_WRONLY | os.O_RDWR):
            if flags & os.O_RDWR and not flags & (os.O_TRUNC | os.O_EXCL):
                self.on_read(name)
            self.on_write(name)
        elif mode is not None or os.path.lexists(name):  # The path of `os.open` may be relative to anything.
            self.on_read(name)

    def on_read(self, path: Any, kind: Literal["file", "folder"] = "file") -> None:
        if not (name := _name_of(path)):
            return
        whole = os.path.abspath(name)  # noqa: PTH100  (`Path.resolve` would follow links)
        if whole.startswith(_SYSTEM_FOLDERS) or is_installed(whole):
            return
        if whole in self._written or (whole not in self._read and self._is_new(name)):
            self.on_write(name)
            self.on_unseen("a file that was written while the study ran")
        elif len(self.found) < _MOST_INPUTS:
            digest = VARIES if self._read.get(whole) == VARIES else look_at(kind, name)
            if self._read.setdefault(whole, digest) == ABSENT != digest:  # The study may have made it.
                digest = VARIES
            self._add(kind, name if _working_folder() == self._folder else whole, digest)
        else:
            self.on_unseen("more files than are recorded")

    def on_write(self, path: Any) -> None:
        """A file that the study writes before it reads it is no input. One that it read first varies."""
        if not (name := _name_of(path)):
            return
        whole = os.path.abspath(name)  # noqa: PTH100
        if whole in self._read:
            self._read[whole] = VARIES
            self._add("file", name, VARIES)
        else:
            if len(self._written) > _MOST_NAMES:
                self._written.clear()
            self._written.add(whole)

    def on_variable(self, name: str | None, caller: FrameType) -> None:
        """Record a variable that the user's own code reads. A `name` of None stands for all variables."""
        if is_installed(caller.f_code.co_filename) or self._has_listed_variables:
            return
        if name is None:  # Some variable or other differs in every shell.
            self._has_listed_variables = True
            self.on_unseen("the whole environment")
        else:
            self._add("variable", name, look_at("variable", name))

    def on_unseen(self, what: str) -> None:
        self._add("unseen", what, VARIES)

    def _add(self, kind: Any, name: str, digest: str) -> None:
        self.found.add(Input(self._reader(), kind, name, digest))

    def _is_new(self, name: str) -> bool:
        """Whether a file has been written since the recording began, most likely by the study itself."""
        try:
            return self._began <= Path(name).stat().st_mtime_ns <= time.time_ns()
        except (OSError, ValueError):
            return False


class _ThisThread(threading.local):
    log: InputLog | None = None


_this_thread = _ThisThread()


def _unseen(what: str) -> Callable[..., None]:
    return lambda log, *arguments: log.on_unseen(what)


_HANDLERS: dict[str, Callable[..., None]] = {
    "open": InputLog.on_open,
    "sqlite3.connect": InputLog.on_read,
    "os.chdir": InputLog.on_change_of_folder,
    "os.rename": lambda log, source, target, *folders: log.on_write(target),
    **dict.fromkeys(("os.listdir", "os.scandir"), lambda log, path: log.on_read(path or ".", "folder")),
    **dict.fromkeys(("subprocess.Popen", "os.system", "os.posix_spawn"), _unseen("another program")),
    **dict.fromkeys(("os.spawn", "os.fork", "_winapi.CreateProcess"), _unseen("another program")),
    **dict.fromkeys(("_thread.start_new_thread", "_thread.start_joinable_thread"), _unseen("another thread")),
    "socket.connect": _unseen("the network"),
}
"""What to do on each audit event. Python's manual has the table of events and their arguments."""


@functools.cache
def _listen() -> None:
    """Start to listen, for the rest of the process. Python cannot remove an audit hook.

    Reading an environment variable raises no event, so two methods of `os.environ` are wrapped instead.
    """

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _HANDLERS and (log := _this_thread.log):
            is_plain = event == "open" and isinstance(arguments[0], str | PurePath)
            log.hear(_HANDLERS[event], arguments, key=arguments if is_plain else None)

    environment: Any = type(os.environ)
    get, iterate = environment.__getitem__, environment.__iter__

    def heard_get(self: Any, key: Any) -> Any:
        if (log := _this_thread.log) and isinstance(key, str | bytes):
            caller = _asking(sys._getframe(1))
            log.hear(InputLog.on_variable, (os.fsdecode(key), caller), key=(key, caller.f_code))
        return get(self, key)

    def heard_iterate(self: Any) -> Any:
        if log := _this_thread.log:
            log.hear(InputLog.on_variable, (None, _asking(sys._getframe(1))))
        return iterate(self)

    sys.addaudithook(hook)
    environment.__getitem__, environment.__iter__ = heard_get, heard_iterate


def _asking(frame: FrameType) -> FrameType:
    """The frame that wants a variable: this one, or the one on whose behalf it reads."""
    while frame.f_back and _is_in(frame, _GO_BETWEENS):
        frame = frame.f_back
    return frame


def _is_housekeeping(frame: FrameType | None) -> bool:
    """Whether the call of the study's code is importing, compiling or showing code.

    The search stops at the engine, since the whole run may itself take place during an import.
    """
    while frame and not _is_in(frame, ("simstudy.engine.simulate", "simstudy.store")):
        if _is_in(frame, _HOUSEKEEPERS):
            return True
        frame = frame.f_back
    return False


def _is_in(frame: FrameType, modules: tuple[str, ...]) -> bool:
    """Whether a frame's code is in one of these modules or packages."""
    return _is_among(str(frame.f_globals.get("__name__")), modules)


@functools.lru_cache(maxsize=4096)
def _is_among(name: str, modules: tuple[str, ...]) -> bool:
    return any(name == module or name.startswith(f"{module}.") for module in modules)


def _name_of(path: Any) -> str:
    """A path as text, or "" for a file descriptor."""
    return os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else ""


def _working_folder() -> str:
    try:
        return os.getcwd()  # noqa: PTH109
    except OSError:  # It has been deleted.
        return ""


def _file_digest(name: str) -> str:
    found = Path(name).stat()
    if not stat.S_ISREG(found.st_mode):  # Reading a pipe would take its content away from the study.
        return VARIES
    stamp = found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
    is_settled = abs(time.time() - found.st_mtime) > _SETTLED_SECONDS
    return (_content_digest if is_settled else _content_digest.__wrapped__)(name, stamp)


@functools.lru_cache(maxsize=4096)
def _content_digest(name: str, stamp: tuple[int, ...]) -> str:
    """Hash a file. The time counts neither towards a timeout nor as that of an estimator."""
    with loading(), Path(name).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]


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
