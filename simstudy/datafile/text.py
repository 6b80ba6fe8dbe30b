"""Read text in the encodings that editors and spreadsheets save, and read study and cluster files as TOML.

People paste TOML from web pages and word processors, so a syntax error is explained by its likely cause.
"""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from simstudy.datafile.options import option
from simstudy.errors import InputError, within

MEGABYTE = 1_000_000
MAX_STUDY_BYTES = 10 * MEGABYTE
LEGACY_ENCODINGS = ("cp1252", "latin-1")  # latin-1 decodes the five bytes that cp1252 leaves out
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file. A syntax error is shown with its line, and with advice if the line shows a cause."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_explain(str(error), text)}") from None


def read_text(path: Path) -> str:
    """The text of a study or cluster file, without a byte-order mark and with "\\n" ending its lines."""
    with within(str(path)):
        require_file(path, MAX_STUDY_BYTES)
        return path.read_text(detect_encoding(path)).lstrip("\ufeff").rstrip("\x1a")


def require_file(path: Path, limit: int) -> None:
    """Refuse anything but a readable file of at most `limit` bytes."""
    try:
        if not path.is_file():
            raise InputError(_why_no_file(path))
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot be opened ({error.strerror}). Check the path and permissions.") from None
    if (size := path.stat().st_size) > limit:
        raise InputError(
            f"its {size / MEGABYTE:,.0f} MB exceed the limit of {limit // MEGABYTE:,} MB for this kind of "
            "file. Save a copy that holds only what the study needs."
        )


def detect_encoding(path: Path, declared: str | None = None) -> str:
    """Work out the encoding of a text file, and check that the whole file is valid in it.

    A byte-order mark counts first, then the encoding that the user `declared`. Without either, the file is
    tried as UTF-16, as UTF-8 and in the Western code pages.
    """
    start = first_bytes(path)
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    known = marked or declared or _unmarked_utf16(start)
    if not known and b"\0" in start:
        raise InputError(
            "it holds NUL bytes, so it is not text, nor any format that simstudy reads. "
            "Remove them, or save it as UTF-8 text."
        )
    if _decodes(path, known or "utf-8"):
        return known or "utf-8"
    if known:
        raise InputError(f"this is not valid {known} text. Correct the encoding, or save it again as UTF-8.")
    if not all(chunk.isascii() for chunk in _chunks(path, "utf-8", errors="ignore")):
        raise InputError(
            "this is partly UTF-8 and partly not, so it mixes encodings or has an Asian one. "
            f"Save it again as UTF-8 or, for a data file, set {option('encoding')}."
        )
    return next(encoding for encoding in LEGACY_ENCODINGS if _decodes(path, encoding))


def first_bytes(path: Path) -> bytes:
    """The start of a file, which is enough to recognize its format."""
    with path.open("rb") as file:
        return file.read(4096)


def _why_no_file(path: Path) -> str:
    if path.exists():
        return "this is a folder or a stream, not a file. Check the path."
    if set(str(path)) & set("\b\f\n\r\t"):
        return "there is no such file. In quotes, \\n and \\t stand for other characters: write / for \\."
    return "there is no such file. Check the path."


def _unmarked_utf16(start: bytes) -> str | None:
    """Recognize UTF-16 without a byte-order mark: most high bytes are zero, and few low bytes are."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) / 4 or min(even, odd) > len(start) / 100:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decodes(path: Path, encoding: str) -> bool:
    try:
        return all(_chunks(path, encoding))
    except UnicodeError:
        return False


def _chunks(path: Path, encoding: str, errors: str = "strict") -> Iterator[str]:
    with path.open(encoding=encoding, errors=errors) as file:
        while chunk := file.read(MEGABYTE):
            yield chunk


_STRING_OR_COMMENT = re.compile(r"""("(?:[^"\\]|\\.)*"|'[^']*')|#.*""")
_VALUE = r"(?:=\s*\[?|,)\s*"

# Advice for a line that is not valid TOML. The first pattern that is found in the line applies, once the
# line's strings have been emptied and its comment removed.
_CURES = {
    r"^\s*(```|~~~)": "This is the fence of a Markdown code block. Delete it, and the other fence too.",
    r"[“”„‘’«»]": 'Put text in straight quotes: "text".',
    r"[−–—]\d": "Write a minus sign as a plain hyphen: -1.",
    r"^\s*(//|;|%|--)|\s(//|;)": "Start a comment with #.",
    r"^\s*[\w-]+\s*(:|<-)": "Write = between a key and its value.",
    rf"{_VALUE}(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    rf"{_VALUE}[-+]?[\d.]+\s*%": "Write a share as a fraction: 0.3 for 30%.",
    r"^[^=\[{]*=\s*[-+]?\d+[, ']\d": "Write numbers as 1000 and 0.5, and put a list in brackets: [1, 2].",
    rf"{_VALUE}[-+]?(\.\d|0\d+\s*($|[],}}])|\d+\.(?!\d))": "Write numbers as 0.5, 5.0 and 5.",
    r"""(?<!["'])["'](?!["'])""": "Close the quotation mark, on the same line.",
    r"=\s*$": "Give the key a value, or delete the line.",
    r"=\s*(?!true\b|false\b)(\d*[^\W\d]|[./~])[^=(]*($|[,}])": 'Put text in quotes: "text".',
    r"^\s*\[+[^]=,]*(\w \w|[^]\x00-\x7f])[^]=,]*\]": 'Put such a label in quotes: [table."my label"].',
}


def _explain(message: str, text: str) -> str:
    """The sentences that follow tomllib's own `message`: the faulty line, and what to do about it.

    The kind and the place of an error are taken from the message, which is all that tomllib gives.
    """
    if place := re.search(r"at line (\d+), column (\d+)", message):
        line = text.split("\n")[int(place[1]) - 1]
        cure = _odd_character(line, int(place[2]) - 1) or _cure(message, line)
    elif message.startswith(("Unclosed", "Unterminated", 'Expected "\'"')):
        return " Close the bracket or quotation mark that is left open."
    else:  # the error is at the end of the text
        line = text.rstrip().split("\n")[-1]
        cure = _cure(message, line)
    return f" The line is {line.strip()[:100]!r}. {cure}".rstrip()


def _odd_character(line: str, column: int) -> str | None:
    """Name an invisible character at the place of the error. Text copied from a web page often has them."""
    character = line[column : column + 1]
    if character.isprintable() or character == "\t":
        return None
    name = unicodedata.name(character, "control character").lower()
    cure = "Replace each with a plain space" if character.isspace() else "Delete each"
    return f"It holds an invisible {name} (U+{ord(character):04X}). {cure}."


def _cure(message: str, line: str) -> str:
    if message.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        return "This key or table is given twice. Keep one."
    if message.startswith(("Unescaped", "Invalid hex", "Escaped", "Illegal")) and "\\" in line:
        return "In a Windows path, write / for \\."
    bare = _STRING_OR_COMMENT.sub(lambda match: '""' if match[1] else "", line)
    if cure := next((cure for pattern, cure in _CURES.items() if re.search(pattern, bare)), None):
        return cure
    if message.startswith("Unclosed array"):
        return "Put commas between the values of a list, and ] at its end, here or in the line above."
    return ""
