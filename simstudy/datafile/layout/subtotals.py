"""Find rows that are totals of other rows. One total left among the units doubles a population's mean.

`find_totals` applies several simple rules, and then a search for totals that have no telling name and may
be nested to any depth, scattered among units, or rounded. That search looks for rows that equal the sum of
the rows next to them. Once these innermost totals are set aside, the same test finds the next level, and so
on. Each sum is weighed by the probability that it holds by coincidence, called its chance below.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from simstudy.datafile.cells import Cells

_TOTAL = (
    r"(?:grand |sub-?)?(?:totals?|totale|totaal|totalt|sum|summe|summa|gesamt|insgesamt|ensemble|合計|итого)"
)
_NAMED_SUM = rf"(?:.*\PL)?{_TOTAL}(?:\PL.*)?|all(?: .*)?"
_EXACT = 1e-9
_ROUNDED = 0.005  # published totals are often rounded, or include suppressed cells
_LARGE = 200  # a smaller sum must hold in every column, since small counts often coincide
_ENOUGH_TERMS = 6  # with fewer, sums such as 1 + 2 = 3 arise by chance
_BEYOND_DOUBT = 1e-6  # nested totals whose joint chance is below this are refused
_SUSPECT = 1e-3  # and those whose joint chance is below this get a note
_LIKELY = 0.02  # a single sum with a greater chance proves nothing by itself
_DOUBTFUL = 1e-4  # the least joint chance that a few short sums can have, so that they only get a note
_SHORT = 6  # a sum of fewer terms is short
_GLANCE = 30_000  # a table over twice this long is searched only if so many rows at one end show a sum
_SINGLE_PRECISION = 1.2e-7


def find_totals(figures: np.ndarray, captions: Sequence[Cells]) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows that are totals, and the rows that may be.

    Args:
        figures: The number columns, with shape (column, row) and NaN for missing values.
        captions: The columns in which a row may be called "Total".
    """
    with np.errstate(all="ignore"):
        nesting = _find_nesting(figures)
        nested = np.isin(np.arange(figures.shape[1]), nesting.totals)
        figures = np.where(np.isfinite(figures), figures, 0.0)
        totals = (
            _grand_totals(figures)
            | _named_summaries(captions)
            | _named_sums(figures, captions)
            | _block_heads(figures)
            | _block_heads(figures[:, ::-1])[::-1]
            | (nested & (nesting.chance < _BEYOND_DOUBT))
        )
    return totals, nested & ~totals & (nesting.chance < _SUSPECT)


def _grand_totals(figures: np.ndarray) -> np.ndarray:
    """Mark the rows that equal the sum of all others, over enough terms to rule out a coincidence.

    An exact sum must hold roughly in the other columns too, or else be large. A sum that is only close
    must be in the first or last row, hold in every column, and have three times as many terms.
    """
    rest = figures.sum(axis=1, keepdims=True) - figures
    exact = _agree(figures, rest, _EXACT)
    found = np.zeros(figures.shape[1], bool)
    for row in np.flatnonzero(exact.any(axis=0)):
        summed = exact[:, row]
        borne_out = _agree(figures[:, row], rest[:, row], _ROUNDED).all()
        if borne_out or np.abs(figures[summed, row]).max() >= _LARGE:
            found[row] = _terms(figures[summed], sums=1) >= _ENOUGH_TERMS
    for end in (0, -1):
        if _agree(figures[:, end], rest[:, end], _ROUNDED).all():
            found[end] |= _terms(figures, sums=1) >= 3 * _ENOUGH_TERMS
    return found


def _named_summaries(captions: Sequence[Cells]) -> np.ndarray:
    """Mark the first or one of the last rows if it alone is called "Total", "Mean" or "Average"."""
    found = np.zeros(len(captions[0].text), bool)
    ends = np.zeros_like(found)
    ends[:1] = ends[-3:] = True
    for caption, word in product(captions, (_TOTAL, "mean", "average")):
        pattern = rf"{word}\W*"
        if caption.where(ends).match(pattern).any() and (named := caption.match(pattern)).sum() == 1:
            found |= named
    return found


def _named_sums(figures: np.ndarray, captions: Sequence[Cells]) -> np.ndarray:
    """Mark the rows with a word for "total" that equal a sum of the other rows.

    The sum may run up or down to the next such row, or over the whole table.
    """
    named = np.any([caption.match(_NAMED_SUM) for caption in captions], axis=0)
    places = np.flatnonzero(named)
    if not len(places):
        return named
    running = np.cumsum(np.where(named, 0.0, figures), axis=1)
    runs = np.diff(running[:, places], axis=1, prepend=0.0, append=running[:, -1:])
    sums = (runs[:, :-1], runs[:, 1:], running[:, -1:])
    named[places] = np.any([_agree(figures[:, places], sum_, _ROUNDED).all(axis=0) for sum_ in sums], axis=0)
    return named


def _block_heads(figures: np.ndarray) -> np.ndarray:
    """Mark unnamed subtotals if the whole table falls into blocks that each start with their exact sum.

    A list of counties in which each state comes before its counties is an example.
    """
    found = np.zeros(figures.shape[1], bool)
    for start in (0, 1):  # starting at 1 skips a grand total
        heads = _blocks(figures, start)
        if len(heads) > 1 and _terms(figures[:, start:], sums=len(heads)) >= 2 * _ENOUGH_TERMS:
            found[heads] = True
            found[0] |= _agree(figures[:, 0], figures[:, heads].sum(axis=1), _ROUNDED).all()
    return found


def _blocks(figures: np.ndarray, head: int) -> list[int]:
    """The first row of each block from row `head` to the end. It is empty if the rows form no such blocks."""
    sizes = np.abs(figures).sum(axis=0)
    running, heads = np.cumsum(sizes), []
    while head < len(sizes):
        end = int(np.searchsorted(running, running[head] + sizes[head] * (1 + _EXACT), side="right"))
        if end <= head + 1 or not np.allclose(
            figures[:, head], figures[:, head + 1 : end].sum(axis=1), _EXACT, 0
        ):
            return []
        heads.append(head)
        head = end
    return heads


def _terms(figures: np.ndarray, sums: int) -> int:
    """Count the terms of the `sums` sums in `figures`, as a measure of the evidence for them.

    Each column counts again, unless it is a linear combination of others. Sums of two terms do not count.
    """
    terms = int(figures.any(axis=0).sum()) - sums
    if terms <= 2 * sums:
        return 0
    return terms * int(np.linalg.matrix_rank(figures / np.abs(figures).max()))


def _agree(figures: np.ndarray, sums: np.ndarray, tolerance: float) -> np.ndarray:
    """Whether each figure is within a relative `tolerance` of its sum. A figure of 0 never is."""
    return np.abs(figures - sums) < tolerance * np.abs(figures)


class _Nesting(NamedTuple):
    """The positions of nested totals, and the chance that a table without totals would show as many."""

    totals: list[int]
    chance: float


class _Sum(NamedTuple):
    """A row that equals the sum of the rows after it."""

    total: int
    """The position of that row."""
    last: int
    """The position of the last term."""
    chance: float
    """The probability of such a match by coincidence. It is 1 if the row merely repeats a single term."""


def _find_nesting(figures: np.ndarray) -> _Nesting:
    """Find the likeliest nested totals among `figures`, which have shape (column, row) and NaN for missing.

    The search is made for each choice of columns, with totals above and below their terms, and with exact
    and with rounded sums. The one whose sums are least likely to be coincidences is kept.
    """
    best, rows = (0.0, _Nesting([], 1.0)), np.arange(figures.shape[1])
    ends = figures[:, :_GLANCE], figures[:, -_GLANCE:]
    if len(rows) > 2 * _GLANCE and not any(_find_nesting(end).totals for end in ends):
        return best[1]
    for columns, order, rounded in product(_additive_columns(figures), (rows, rows[::-1]), (False, True)):
        sums = _SumSearch(columns[:, order], rounded).sums()
        evidence = -sum(math.log(found.chance) for found in sums)
        if evidence > best[0]:
            totals = sorted(int(order[found.total]) for found in sums)
            chance = _joint_chance(sums, columns[0, order])
            if _are_slight(sums, len(rows)):
                chance = max(chance, _DOUBTFUL)
            best = evidence, _Nesting(totals, chance)
    return best[1]


def _are_slight(sums: list[_Sum], rows: int) -> bool:
    """Whether these are a few short sums in a long table, as round figures give by chance once deflated."""
    lengths = [found.last - found.total for found in sums]
    return max(lengths) < _SHORT and sum(lengths) < rows / 10


def _additive_columns(figures: np.ndarray) -> Iterator[np.ndarray]:
    """The sets of columns in which to look for sums.

    Each column that is never negative is tried alone, since the others may be rates, which do not add up.
    It is then tried with each other column.
    """
    figures = np.array([_in_steps(column) for column in figures])
    for i, column in enumerate(figures):
        if np.nansum(column) > 0 and not (column < 0).any():
            yield column[None]
            yield from (figures[[i, other]] for other in range(len(figures)) if other != i)


def _in_steps(column: np.ndarray) -> np.ndarray:
    """Express a column as whole multiples of the step to which it was rounded, so that sums are exact."""
    known = column[np.isfinite(column) & (column != 0)]
    if not len(known) or not 1e-100 < np.abs(known).sum() < 1e100:
        return np.full(len(column), np.nan)
    finest = 15 - math.ceil(math.log10(np.abs(known).sum()))  # so that sums stay exact
    scales = (10.0**digits for digits in range(min(0, finest), finest))
    scale = next((scale for scale in scales if _are_whole(known * scale)), 10.0**finest)
    step = np.gcd.reduce(np.round(known * scale).astype(np.int64))
    return np.where(np.isfinite(column), np.round(column * scale) / step, np.nan)


def _are_whole(values: np.ndarray) -> bool:
    return bool((np.abs(values - np.round(values)) <= _SINGLE_PRECISION * np.abs(values)).all())


@dataclass(frozen=True)
class _SumSearch:
    """A search for rows that equal the sum of the rows after them.

    Attributes:
        figures: One or two columns in whole steps, with shape (column, row). Sums are sought in the first,
            and must hold in the second too.
        rounded: Whether a total may differ from its sum by errors of rounding.
    """

    figures: np.ndarray
    rounded: bool

    def sums(self) -> list[_Sum]:
        """Find the sums level by level, from the innermost.

        When no likely sum is left, doubtful ones are accepted if setting them aside reveals a likely one.
        """
        found: list[_Sum] = []
        while more := self._likely(found) or (self._confirmed_by_greater(found) if found else []):
            found += more
        found = self._proven(found)
        return [*found, *self._repeats(found)] if found else []

    def _likely(self, known: list[_Sum], doubtful: tuple[_Sum, ...] = ()) -> list[_Sum]:
        """The new sums that are unlikely to be coincidences, once these totals are set aside."""
        sums = [found for found in self._matches(known, doubtful, _LIKELY) if found.chance < _LIKELY]
        units, tries = self._units([*known, *sums]), self._tries([*known, *sums])
        return [found for found in sums if not units[found.total] and found.chance * tries[found.total] < 0.5]

    def _confirmed_by_greater(self, known: list[_Sum]) -> list[_Sum]:
        """The doubtful sums without which a greater sum would not hold, and that greater sum.

        An example is a region with only one district, whose row it merely repeats.
        """
        doubtful = self._matches(known, (), np.inf)
        for tried in (doubtful, [found for found in doubtful if found.chance == 1]):
            if greater := self._likely(known, tuple(tried)):
                inside = self._units(greater)
                return [*greater, *(found for found in tried if inside[found.total])]
        return []

    def _proven(self, sums: list[_Sum]) -> list[_Sum]:
        """Keep the sums that chance cannot explain, and the sums that lie within those."""
        tries = self._tries(sums)
        sure = {found for found in sums if found.chance * tries[found.total] < _LIKELY}
        inside = self._units(list(sure))
        return [found for found in sums if found in sure or inside[found.total]]

    def _repeats(self, known: list[_Sum]) -> list[_Sum]:
        """Find totals of a single unit that no greater sum confirms.

        In a table that has other totals, a large figure that occurs only in two adjacent rows is enough.
        """
        column, tries = self.figures[0], self._tries(known)
        others = np.delete(column, [found.total for found in known])
        return [
            found
            for found in self._matches(known, (), np.inf)
            if found.chance == 1
            and tries[found.total] < _LIKELY * column[found.total]
            and np.count_nonzero(others == column[found.total]) == 2
        ]

    def _tries(self, sums: list[_Sum]) -> np.ndarray:
        """For each row, the number of rows like it that had the opportunity to match by coincidence.

        The last terms of sums are one such group, and the rows outside all sums are the other.
        """
        last = np.isin(np.arange(self.figures.shape[1]), [found.last for found in sums])
        outside = ~self._units(sums) & ~last
        outside[[found.total for found in sums]] = False
        return np.where(last, last.sum(), outside.sum() + 1)

    def _matches(self, known: list[_Sum], doubtful: tuple[_Sum, ...], most: float) -> list[_Sum]:
        """Find the rows that equal the sum of the next rows, skipping the `known` and `doubtful` totals.

        To save time, a match is left out if a rough bound shows that its chance is `most` or more.
        """
        rows = np.delete(np.arange(self.figures.shape[1]), [found.total for found in (*known, *doubtful)])
        figures = self.figures[:, rows]
        running = np.cumsum(np.nan_to_num(figures), axis=1)
        heads = np.flatnonzero((figures[0] > 0) & ~self._units(known)[rows])
        ends = _nearest(running[0], running[0, heads] + figures[0, heads])
        totals, gaps = figures[:, heads], np.cumsum(np.isnan(figures), axis=1)
        slack = self._slack(totals, ends - heads)
        agree = np.abs(running[:, ends] - running[:, heads] - totals) <= slack
        agree[1:] |= np.isnan(totals[1:]) | (gaps[1:, ends] > gaps[1:, heads])
        least = np.nanprod(np.minimum((2 * slack + 1) * (ends - heads) / np.abs(totals), 1), axis=0)
        chosen = np.flatnonzero(agree.all(axis=0) & (ends > heads) & (least < most))
        return [
            _Sum(rows[head], rows[end], _chance(figures[:, head : end + 1], 2 * width))
            for head, end, width in zip(heads[chosen], ends[chosen], slack.T[chosen], strict=True)
        ]

    def _slack(self, totals: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """How many steps a total may be from the sum of its `terms` terms."""
        rounding = np.sqrt(terms + 1) + _SINGLE_PRECISION * np.abs(totals)
        return np.floor(rounding) if self.rounded else np.zeros(totals.shape)

    def _units(self, sums: list[_Sum]) -> np.ndarray:
        """Mark the rows that are terms of a sum, and so are units.

        A sum's last term is not marked, because it may yet be a total with terms of its own.
        """
        steps = np.zeros(self.figures.shape[1] + 1, int)
        np.add.at(steps, [found.total + 1 for found in sums], 1)
        np.add.at(steps, [found.last for found in sums], -1)
        return np.cumsum(steps[:-1]) > 0


def _nearest(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each of `values`, the position of the nearest number in `ascending`."""
    above = np.minimum(np.searchsorted(ascending, values), len(ascending) - 1)
    below = np.maximum(above - 1, 0)
    return np.where(values - ascending[below] < ascending[above] - values, below, above)


def _chance(block: np.ndarray, widths: np.ndarray) -> float:
    """The probability that the first row of `block` is within `widths` of the others' sum by coincidence.

    The running sum advances by a typical term at a time, and one of its values has to land on the total.
    Round figures do so more easily. A second column lowers the probability only as far as it is not
    proportional to the first.
    """
    first, terms = np.nan_to_num(block[0]), block[0, 1:][block[0, 1:] > 0]
    if len(terms) < 2:
        return 1.0
    typical = min((terms.sum() - terms.max()) / (len(terms) - 1), float(np.linalg.norm(terms - terms.mean())))
    chance = _hit_probability(first, widths[0], typical)
    for other, width in zip(block[1:], widths[1:], strict=True):
        if not np.isnan(other).any():
            chance *= _hit_probability(
                other, width, float(np.linalg.norm(other - first * (other[0] / first[0])))
            )
    return min(chance, 0.5)


def _hit_probability(values: np.ndarray, width: float, spread: float) -> float:
    """The probability that a sum which varies over `spread` lands in a window of `width` plus one step."""
    window = width + max(int(np.gcd.reduce(values.astype(np.int64))), 1)
    return window / max(spread, window)


def _joint_chance(sums: list[_Sum], column: np.ndarray) -> float:
    """The probability of finding so many sums, each so unlikely, in a table of this length without totals.

    Sums whose totals have the same value count once.
    """
    chances = sorted({column[found.total]: found.chance for found in sums}.values())
    logs = (m * math.log(len(column) * chance) - math.lgamma(m + 1) for m, chance in enumerate(chances, 1))
    return math.exp(min(0.0, *logs))
