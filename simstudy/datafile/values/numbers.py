"""Read numbers as people write them: 1234.5, "1,234.5", "1.234,5", "1 234,5" and "$1,234.50".

Statistical offices may put a status flag after a figure, as in "1100 e", "1100 (p)" and "1100*". The last
functions here take those off.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.datafile.cells import matches, quote
from simstudy.errors import counted

MISSING = r"|\.|na|n/a|n\.a\.|#n/a|<na>|nan|null|none|#null!|\\N"
"""A pattern for the usual ways to write a missing value. Its first alternative is the empty cell."""
_SPACERS = " \xa0\u202f\u2009'’"
_CURRENCIES = "$€£¥₹"
_OTHER_MARK = {".": ",", ",": "."}


@dataclass(frozen=True)
class Readings:
    """A column's values under each decimal mark, with NaN where a cell is no number under it."""

    point: np.ndarray
    comma: np.ndarray
    grouped: set[str]
    """The decimal marks under which some cell clearly separates thousands, as "1,234,567" does under "."."""

    @classmethod
    def of(cls, text: pa.Array) -> "Readings":
        if (plain := _plain_numbers(text)) is not None:
            return cls(plain, _parse(text, ","), set())
        text = _without_currency(pc.replace_substring(text, "−", "-"))
        point, comma = _parse(text, "."), _parse(text, ",")
        sure = {".": np.isfinite(point) & np.isnan(comma), ",": np.isfinite(comma) & np.isnan(point)}
        grouped = {mark for mark in sure if _contains(text.filter(sure[mark]), _OTHER_MARK[mark])}
        return cls(point, comma, grouped)

    def under(self, mark: str) -> np.ndarray:
        return self.point if mark == "." else self.comma

    def only_under(self, mark: str) -> np.ndarray:
        """Which cells are numbers under `mark` and not under the other."""
        return np.isfinite(self.under(mark)) & np.isnan(self.under(_OTHER_MARK[mark]))

    @property
    def ambiguous(self) -> np.ndarray:
        """Which cells are a different number under each mark, as "1,234" is."""
        return np.abs(self.point - self.comma) > 0


def decimal_mark(column: Readings, neighbours: Iterable[Readings], expects_point: bool) -> str | None:
    """Work out a column's decimal mark. Returns None if its values would depend on a guess.

    The column's own cells decide if they can, then the other number columns, and then the file's format.
    Even so, "1,234" is read as 1234 only if some cell shows that the file separates thousands.
    """
    everyone = [column, *neighbours]
    if not column.ambiguous.any():
        return max(".,", key=lambda mark: column.only_under(mark).sum())
    shown = _marks_shown([column]) or _marks_shown(everyone) or ({"."} if expects_point else set())
    if len(shown) != 1:
        return None
    mark = shown.pop()
    separates_thousands = any(mark in other.grouped for other in everyone)
    return mark if separates_thousands or not _implies_thousands(column, mark) else None


def is_plain(text: pa.Array) -> bool:
    """Whether a column has only blanks, and numbers as programs write them."""
    return _plain_numbers(text) is not None


def looks_numeric(text: str) -> bool:
    """Whether a cell could be a number, however written."""
    return (
        re.fullmatch(rf"[-−+(.,{_CURRENCIES} ]*\d[\d.,{_SPACERS}]*([eE][-+]?\d+)?[%){_CURRENCIES}]?", text)
        is not None
    )


def looks_missing(text: str) -> bool:
    """Whether a cell is one of the usual ways to write "no value"."""
    return re.fullmatch(MISSING, text, re.IGNORECASE) is not None


def _marks_shown(columns: Iterable[Readings]) -> set[str]:
    """The decimal marks for which there is evidence: some cell is a number under that mark only."""
    return {mark for column in columns for mark in ".," if column.only_under(mark).any()}


def _implies_thousands(column: Readings, mark: str) -> bool:
    """Whether, under this decimal mark, the separator in some ambiguous cell would separate thousands."""
    return bool((np.abs(column.under(mark)) > np.abs(column.under(_OTHER_MARK[mark]))).any())


def _plain_numbers(text: pa.Array) -> np.ndarray | None:
    """Quickly convert a column of blanks and finite numbers as programs write them. Any other gives None."""
    try:
        values = pc.if_else(pc.equal(text, ""), None, text).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return (
        values.to_numpy(zero_copy_only=False) if pc.all(pc.is_finite(values), min_count=0).as_py() else None
    )


def _parse(text: pa.Array, mark: str) -> np.ndarray:
    """Read each cell with this decimal mark, giving NaN where it is not a finite number."""
    other = _OTHER_MARK[mark]
    whole = "|".join([r"\d+", _in_groups(f"[{other}]"), _in_groups(f"[{_SPACERS}]")])
    valid = matches(text, rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?")
    plain = pc.replace_substring_regex(text.filter(valid), f"[{other}{_SPACERS}]", "")
    plain = pc.replace_substring(plain, mark, ".")
    values = np.full(len(text), np.nan)
    values[valid] = plain.cast(pa.float64()).to_numpy()
    return np.where(np.isinf(values), np.nan, values)


def _in_groups(separator: str) -> str:
    """A pattern for 1,234,567, or for 12,34,567 as written in India."""
    return rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:{separator}\d\d)+{separator}\d{{3}}"


def _without_currency(text: pa.Array) -> pa.Array:
    """Strip a currency sign, unless the column mixes several."""
    signs = [sign for sign in _CURRENCIES if _contains(text, sign)]
    if len(signs) != 1:
        return text
    return pc.replace_substring_regex(text, rf"^([-+]?)[{signs[0]}]\pZ*|\pZ*[{signs[0]}]$", r"\1")


def _contains(text: pa.Array, part: str) -> bool:
    return bool(pc.any(pc.match_substring(text, part)).as_py())


# Eurostat's flags are these letters in alphabetical order, which keeps units such as "usd", "eur" and "sec"
# from matching. "n" matches only alone, because "bn" means a billion.
_LETTERS = r"b?(?:c?d?e?f?i?p?r?s?u?z?)|n"
_FLAG = rf"[ \xa0]+(?:{_LETTERS}|E)|[ \xa0]*(?:\*+|[†‡]|\((?:{_LETTERS})\)|\[(?:{_LETTERS})\])"
_FLAGGED = rf"^(.*\d)(?:{_FLAG})$|^:[ \xa0]*[a-z]{{0,3}}$"


def without_flag(text: str) -> str:
    """A cell's text without its status flag. Eurostat's ":", a missing value, becomes empty."""
    return re.sub(_FLAGGED, r"\1", text)


def without_flags(text: pa.Array) -> pa.Array:
    """Apply `without_flag` to a whole column."""
    return pc.replace_substring_regex(text, _FLAGGED, r"\1")


def flag_notes(name: str, text: pa.Array, figures: pa.Array, rows: np.ndarray) -> list[str]:
    """The notes on the flags that were taken off the cells `text`, which left `figures`."""
    changed = pc.not_equal(text, figures).to_numpy(zero_copy_only=False)
    has_figure = pc.not_equal(figures, "").to_numpy(zero_copy_only=False)
    notes = []
    if len(flagged := np.flatnonzero(changed & has_figure)):
        i = int(flagged[0])
        notes.append(
            f"column {name!r} has {counted(len(flagged), 'figure')} with a status flag, which is ignored: "
            f"{quote(text[i])} in row {rows[i]} is read as {figures[i]}."
        )
    if absent := int((changed & ~has_figure).sum()):
        notes.append(f"column {name!r} has ':' in {counted(absent, 'row')}, which is read as no value.")
    return notes
