"""A store's files as plain bytes, wherever they live."""

import contextlib
from abc import ABC, abstractmethod

from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from simstudy.errors import InputError

LOCK = ".lock"
_FILE_BROWSERS = (
    ".ds_store",
    ".localized",
    "icon\r",
    "thumbs.db",
    "ehthumbs.db",
    "desktop.ini",
    ".directory",
)


def is_litter(name: str) -> bool:
    """Whether a file is left by a file browser, or by a driver that was killed before its first write."""
    is_half = name.startswith("simstudy.") and name.endswith(".partial")
    return is_half or name == LOCK or name.startswith("._") or name.lower() in _FILE_BROWSERS


class Location(ABC):
    """Each write and deletion lasts once it returns, so a power cut does no more harm than a kill."""

    def __init__(self, name: str, zarr: Store) -> None:
        self.name = name
        self.zarr = zarr

    def __str__(self) -> str:
        return self.name

    def get(self, key: str) -> bytes | None:
        if not self.exists(key):
            return None
        buffer = sync(self.zarr.get(key, default_buffer_prototype()))
        return None if buffer is None else buffer.to_bytes()

    def put(self, key: str, content: bytes) -> None:
        """Write a whole file, atomically."""
        sync(self.zarr.set(key, default_buffer_prototype().buffer.from_bytes(content)))

    def together(self) -> contextlib.AbstractContextManager[None]:
        """Writes whose order does not matter, which is quicker. They may be unseen until the block ends."""
        return contextlib.nullcontext()

    def keys(self, folder: str) -> list[str]:
        """Every file under a folder."""

        async def listed() -> list[str]:
            return [key async for key in self.zarr.list_prefix(f"{folder}/")]

        return sorted(key for key in sync(listed()) if not key.endswith(".partial"))

    def delete(self, key: str) -> None:
        """Remove a file, or a folder with all that it holds."""
        sync(self.zarr.delete(key))

    @abstractmethod
    def exists(self, key: str) -> bool:
        """Whether there is such a file."""

    @abstractmethod
    def is_vacant(self) -> bool:
        """True if nothing is here but litter."""

    @abstractmethod
    def free_bytes(self) -> float: ...

    @abstractmethod
    def locked(self) -> contextlib.AbstractContextManager[None]:
        """Be the only writer, under a lock that does not outlast its holder."""

    def taken(self) -> InputError:
        return InputError(
            f"another simstudy run is writing to {self}. Wait for it or stop it; "
            "`simstudy status` shows how far it is."
        )

    def tidy(self) -> None:  # noqa: B027
        """Remove the halves of writes that a kill cut short."""
