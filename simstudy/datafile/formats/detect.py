"""Choose the reader for a source, after unpacking it if it is zipped or compressed."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, Any

from simstudy.datafile.cells import CellTable, ReadRequest, first_few, quote, reading_as
from simstudy.datafile.formats import frames, rfiles, workbooks
from simstudy.datafile.formats.delimited import read_delimited
from simstudy.datafile.text import MEGABYTE, first_bytes, require_file
from simstudy.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 1000 * MEGABYTE

Reader = Callable[[Path, ReadRequest], CellTable]

_BY_SIGNATURE: dict[bytes, Reader] = {
    b"PK\x03\x04": workbooks.read_xlsx,
    b"\xd0\xcf\x11\xe0": workbooks.read_xls,
    b"PAR1\x15": frames.read_parquet,
}
_BY_SUFFIX: dict[str, Reader] = {
    ".parquet": frames.read_parquet,
    **dict.fromkeys(frames.STATISTICAL_FORMATS, frames.read_statistical),
    **dict.fromkeys(rfiles.SUFFIXES, rfiles.read_r),
}
_LOWER_LIMITS = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xls"), workbooks.MAX_BYTES),
    **dict.fromkeys(rfiles.SUFFIXES, rfiles.MAX_BYTES),
}
_ARCHIVES = {".zip", ".tar", ".tgz", ".zst", ".7z", ".rar"}
_UNREAD = {".pkl", ".pickle", ".ods", ".xlsb", ".json", ".pdf", ".numbers"}
"""Formats that are refused by name. Loading a pickle could run any code."""

_COMPRESSIONS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_LAYERS = 2  # R compresses its files, which may then be zipped


def read_table(source: Path | pd.DataFrame, request: ReadRequest) -> CellTable:
    """Read the requested cells of a file or a DataFrame, whatever its format."""
    if not isinstance(source, Path):
        return frames.read_frame(source, request)
    require_file(source, MAX_BYTES)
    with _unpacked(source) as path:
        return _reader(path)(path, request)


def _reader(path: Path) -> Reader:
    """Choose by the file's first bytes before its suffix, since many downloads called ".xls" are text."""
    suffix, start = path.suffix.lower(), first_bytes(path)
    if suffix in _ARCHIVES:
        raise InputError(f"a {suffix} archive cannot be read here. Unpack it first.")
    if suffix in _UNREAD:
        raise InputError(f"{suffix} files are not read. Save the data as CSV, .xlsx or Parquet.")
    signed = (reader for signature, reader in _BY_SIGNATURE.items() if start.startswith(signature))
    return next(signed, _BY_SUFFIX.get(suffix, read_delimited))


@contextmanager
def _unpacked(path: Path) -> Iterator[Path]:
    """Give a temporary copy of the file that is packed in `path`, or `path` itself if nothing is.

    Unpacking stops with an error at the most bytes that a file of that kind may have.
    """
    with ExitStack() as stack:
        for _ in range(_LAYERS):
            with reading_as("an archive"):
                content = _content(path, stack)
            if content is None:
                break
            name, stream = content
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            path = folder / f"data{''.join(name.suffixes[-2:])}"
            _copy(stream, path, _LOWER_LIMITS.get(path.suffix.lower(), MAX_BYTES))
        yield path


def _content(path: Path, stack: ExitStack) -> tuple[PurePosixPath, IO[bytes]] | None:
    """The name and the bytes of what is packed in `path`, if anything is."""
    suffix, start = path.suffix.lower(), first_bytes(path)
    if suffix == ".zip":
        archive = stack.enter_context(zipfile.ZipFile(path))
        member = _only_member(archive)
        return PurePosixPath(member), stack.enter_context(archive.open(member))
    for signature, open_stream in _COMPRESSIONS.items():
        if re.match(signature, start):
            name = path.stem if suffix in _COMPRESSED_SUFFIXES else path.name
            return PurePosixPath(name), stack.enter_context(open_stream(path))
    return None


def _only_member(archive: zipfile.ZipFile) -> str:
    """The one file in an archive. Folders do not count, nor do the hidden files that macOS adds."""
    files = [member.filename for member in archive.infolist() if not member.is_dir()]
    files = [file for file in files if not PurePosixPath(file).name.startswith(".")]
    if not files:
        raise InputError("this archive is empty. Check that it is the right file.")
    if len(files) > 1:
        names = first_few(files, quote)
        raise InputError(f"this archive holds several files: {names}. Unpack the one with the data.")
    return files[0]


def _copy(stream: IO[bytes], path: Path, limit: int) -> None:
    """Copy at most `limit` bytes. They are counted as they come, since an archive may misstate its size."""
    with path.open("wb") as file:
        while chunk := _next_chunk(stream):
            if file.tell() + len(chunk) > limit:
                raise InputError(
                    f"unpacked, it exceeds the limit of {limit // MEGABYTE:,} MB for this kind of file. "
                    "Save a copy that holds only what the study needs."
                )
            file.write(chunk)


def _next_chunk(stream: IO[bytes]) -> bytes:
    with reading_as("an archive"):
        return stream.read(MEGABYTE)
