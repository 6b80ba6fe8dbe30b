"""Record the files and environment variables that a study's code reads while it runs.

A fingerprint sees what a function says, and not what it finds when it opens a file. So the engine listens to
Python's audit events, and to `os.environ`, and a store keeps these inputs with each result.
"""

import contextlib
import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path, PurePath
from types import CodeType, FrameType
from typing import Any, Literal, NamedTuple
from urllib.parse import urlsplit

from simstudy.engine.digests import ABSENT, VARIES, look_at
from simstudy.fingerprint.walk import Walk, is_installed

FILES = ("file", "database")
"""The kinds of input that are known by a path and have a content."""
IMPORTERS = ("importlib._bootstrap", "importlib._bootstrap_external", "_frozen_importlib")

_MOST_INPUTS = 100
"""The most inputs that are recorded one by one for a span."""
_MOST_NAMES = 10_000
"""The most names of scratch files that are held in memory."""
_TICK = 20_000_000
"""The nanoseconds by which the time that a file is given may lag behind the clock."""
_SCRATCH, _PROGRAM = "a file that was written while the study ran", "another program"
_SYSTEM_FOLDERS = ("/proc/", "/sys/")
_HOUSEKEEPERS = (*IMPORTERS, "numba", "simstudy.kernels")
"""The modules that read files to load or compile code. Those files are no inputs."""
_GO_BETWEENS = ("os", "collections.abc", "_collections_abc", "posixpath", "ntpath", "pathlib")
"""The modules that read an environment variable on behalf of their caller."""


class Input(NamedTuple):
    """Something that one of a study's functions read."""

    reader: str
    """The function that read it, such as "generate" or "estimator"."""
    kind: Literal["file", "database", "folder", "variable", "unseen"]
    """An input is "unseen" if we know only that there may be one, as when another program was started."""
    name: str
    digest: str = VARIES
    """A hash of what was found. For a variable that holds an absolute path, it is that path."""

    def __str__(self) -> str:
        noun = "environment variable" if self.kind == "variable" else self.kind
        return self.name if self.kind == "unseen" else f"the {noun} {self.name}"


def forget_cached(parts: list[Any]) -> None:
    """Empty the `functools` caches that the study's code names, which may hold what a file used to say."""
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
        self._may_be_own: set[str] = set()
        """The absolute paths of the recorded files that the study may write without our hearing of it."""
        self._heard: set[tuple[str, Hashable]] = set()
        self._listing: set[tuple[CodeType, int]] = set()
        """The lines of code that go through all the variables."""
        self._began, self._folder = 0, ""

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Start with no inputs, and add to `found` those that are read within this block."""
        _listen()
        self.found, self._heard = set(), set()
        self._began, self._folder = time.time_ns(), _working_folder()
        earlier, _this_thread.log = _this_thread.log, self
        try:
            yield
        finally:
            _this_thread.log = earlier
        self._look_again()

    def hear(self, handler: Callable[..., None], arguments: tuple[Any, ...], key: Hashable = None) -> None:
        """Pass an event to one of the methods below, if the study's own work caused it.

        Code may read an input for every replicate, so an event with a `key` is passed only once a recording.
        """
        if not (reader := self._reader()) or (reader, key) in self._heard or _is_called_by(_HOUSEKEEPERS):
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
        name = name_of(path)
        if not name or (name.endswith(".py") and _is_called_by(("linecache",))):  # It is only being shown.
            return
        if is_written(flags):
            self.on_write(name)
        elif mode is not None or os.path.lexists(name):  # The path of `os.open` may be relative to anything.
            self.on_read(name, "file", may_write=bool(flags & os.O_RDWR))

    def on_connect(self, address: Any) -> None:
        name = name_of(address)
        if name.startswith("file:"):
            from urllib.request import url2pathname

            name = "" if "mode=memory" in name else url2pathname(urlsplit(name).path)
        if name != ":memory:":
            self.on_read(name, "database", may_write=True)

    def on_read(self, path: Any, kind: str, may_write: bool = False) -> None:
        if not (name := name_of(path)):
            return
        whole = os.path.abspath(name)  # noqa: PTH100  (`Path.resolve` would follow links)
        if whole.startswith(_SYSTEM_FOLDERS) or is_installed(whole):
            return
        is_first = whole not in self._read
        if whole in self._written or (is_first and _is_written_since(self._began, name)):
            self.on_write(name)
            self.on_unseen(_SCRATCH)
            return
        if len(self.found) >= _MOST_INPUTS:
            self.on_unseen("more files than are recorded")
            return
        if may_write or (is_first and _is_written_since(self._began - _TICK, name)):
            self._may_be_own.add(whole)
        digest = VARIES if self._read.get(whole) == VARIES else look_at(kind, name)
        first = self._read.setdefault(whole, digest)
        if digest != first and (first == ABSENT or whole in self._may_be_own):
            digest = self._read[whole] = VARIES
        self._add(kind, name if _working_folder() == self._folder else whole, digest)

    def on_write(self, path: Any) -> None:
        """A file that the study writes before it reads it is no input. One that it read first varies."""
        if not (name := name_of(path)):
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
        line = caller.f_code, caller.f_lineno
        if is_installed(caller.f_code.co_filename):
            return
        if name is None:  # Some variable or other differs in every shell, so these are not recorded singly.
            self._listing.add(line)
            self.on_unseen("the whole environment")
        elif line not in self._listing:
            self._add("variable", name, look_at("variable", name))

    def on_unseen(self, what: str) -> None:
        self._add("unseen", what, VARIES)

    def _add(self, kind: Any, name: str, digest: str) -> None:
        self.found.add(Input(self._reader(), kind, name, digest))

    def _look_again(self) -> None:
        """At the end of a recording, find the files that the study has changed or removed without a word."""
        has_run_program = any(each.name == _PROGRAM for each in self.found)
        for each in [each for each in self.found if each.kind in FILES and each.digest != VARIES]:
            whole = os.path.abspath(Path(self._folder, each.name))  # noqa: PTH100
            if (has_run_program or whole in self._may_be_own) and (
                now := look_at(each.kind, whole)
            ) != each.digest:
                self._read[whole] = VARIES
                self.found.remove(each)
                self.found.add(
                    each._replace(digest=VARIES) if now else Input(each.reader, "unseen", _SCRATCH)
                )


class _ThisThread(threading.local):
    log: InputLog | None = None


_this_thread = _ThisThread()


def _unseen(what: str) -> Callable[..., None]:
    return lambda log, *arguments: log.on_unseen(what)


_HANDLERS: dict[str, Callable[..., None]] = {
    "open": InputLog.on_open,
    "sqlite3.connect": InputLog.on_connect,
    "os.chdir": InputLog.on_change_of_folder,
    "os.rename": lambda log, source, target, *folders: log.on_write(target),
    **dict.fromkeys(("os.listdir", "os.scandir"), lambda log, path: log.on_read(path or ".", "folder")),
    **dict.fromkeys(("subprocess.Popen", "os.system", "os.posix_spawn"), _unseen(_PROGRAM)),
    **dict.fromkeys(("os.spawn", "os.fork", "_winapi.CreateProcess"), _unseen(_PROGRAM)),
    **dict.fromkeys(("_thread.start_new_thread", "_thread.start_joinable_thread"), _unseen("another thread")),
    "socket.connect": _unseen("the network"),
}
"""What to do on each audit event. Python's manual has the table of events and their arguments."""


@functools.cache
def _listen() -> None:
    """Start to listen, for the rest of the process. Python cannot remove an audit hook."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _HANDLERS and (log := _this_thread.log):
            is_plain = event in ("open", "sqlite3.connect") and isinstance(arguments[0], str | PurePath)
            log.hear(_HANDLERS[event], arguments, key=arguments if is_plain else None)

    def on_variable(name: str | None, frame: FrameType) -> None:
        if log := _this_thread.log:
            while frame.f_back and is_in(frame, _GO_BETWEENS):
                frame = frame.f_back
            log.hear(InputLog.on_variable, (name, frame), key=(name, frame.f_code, frame.f_lineno))

    sys.addaudithook(hook)
    on_each_variable(on_variable)


def on_each_variable(listener: Callable[[str | None, FrameType], None]) -> None:
    """From now on, call `listener` with each environment variable that is read, and the frame that reads it.

    None stands for all variables.
    """
    _listeners().append(listener)


@functools.cache
def _listeners() -> list[Callable[[str | None, FrameType], None]]:
    """Python has no audit event for reading a variable, so two methods of `os.environ` are wrapped."""
    listeners: list[Callable[[str | None, FrameType], None]] = []
    environment: Any = type(os.environ)
    get, iterate = environment.__getitem__, environment.__iter__

    def heard_get(self: Any, key: Any) -> Any:
        for listener in listeners if isinstance(key, str | bytes) else ():
            listener(os.fsdecode(key), sys._getframe(1))
        return get(self, key)

    def heard_iterate(self: Any) -> Any:
        for listener in listeners:
            listener(None, sys._getframe(1))
        return iterate(self)

    environment.__getitem__, environment.__iter__ = heard_get, heard_iterate
    return listeners


def is_written(flags: int) -> bool:
    """Whether a file is opened with flags that let it be written, and not read as it was."""
    return bool(flags & os.O_WRONLY or (flags & os.O_RDWR and flags & (os.O_TRUNC | os.O_EXCL | os.O_APPEND)))


def _is_written_since(nanoseconds: int, name: str) -> bool:
    try:
        return nanoseconds <= Path(name).stat().st_mtime_ns <= time.time_ns()
    except (OSError, ValueError):
        return False


def _is_called_by(modules: tuple[str, ...]) -> bool:
    """Whether the call of the study's code has come here through any of these modules.

    The search stops at the engine, since the whole run may itself take place during an import.
    """
    frame: FrameType | None = sys._getframe()
    while frame and not is_in(frame, ("simstudy.engine.simulate", "simstudy.store")):
        if is_in(frame, modules):
            return True
        frame = frame.f_back
    return False


def is_in(frame: FrameType, modules: tuple[str, ...]) -> bool:
    """Whether a frame's code is in one of these modules or packages."""
    return _is_among(str(frame.f_globals.get("__name__")), modules)


@functools.lru_cache(maxsize=4096)
def _is_among(name: str, modules: tuple[str, ...]) -> bool:
    return any(name == module or name.startswith(f"{module}.") for module in modules)


def name_of(path: Any) -> str:
    """A path as text, or "" for a file descriptor."""
    return os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else ""


def _working_folder() -> str:
    try:
        return os.getcwd()  # noqa: PTH109
    except OSError:  # It has been deleted.
        return ""
