"""Rows that sum up other rows. Left among the units, one total doubles a population's mean.

Totals that only their figures give away: nested to any depth, scattered among units, or rounded.

A total is the sum of the units that follow it. Once the innermost totals are set aside, the same holds for
the next level, and so on. Each sum is weighed by the chance that it holds by coincidence.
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
_LARGE = 200
_ENOUGH_TERMS = 6  # with fewer, sums such as 1 + 2 = 3 arise by chance
_BEYOND_DOUBT, _SUSPECT = 1e-6, 1e-3  # chances of coincidence


def find_totals(figures: np.ndarray, captions: Sequence[Cells]) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are totals, by their `figures` (columns × rows) and what they are called; which may be."""
    with np.errstate(all="ignore"):
        nesting = find_nesting(figures)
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
    """Rows that equal the sum of all others, over enough terms to rule out chance.

    A sum that the other columns do not bear out must be large, since small counts often coincide.
    One that is only close must be the first or last row and hold in every column, over more terms.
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
    """A row near either end that alone is called just "Total" or "Mean", whatever its figures."""
    found = np.zeros(len(captions[0].text), bool)
    ends = np.zeros_like(found)
    ends[:1] = ends[-3:] = True
    for caption, word in product(captions, (_TOTAL, "mean", "average")):
        pattern = rf"{word}\W*"
        if caption.where(ends).match(pattern).any() and (named := caption.match(pattern)).sum() == 1:
            found |= named
    return found


def _named_sums(figures: np.ndarray, captions: Sequence[Cells]) -> np.ndarray:
    """Rows with a word for "total" that sum the rows from there to the next such row, up or down."""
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
    """Unnamed subtotals: the table falls into blocks, each headed by its sum, as states head counties."""
    found = np.zeros(figures.shape[1], bool)
    for start in (0, 1):  # 1 passes over a grand total
        heads = _blocks(figures, start)
        if len(heads) > 1 and _terms(figures[:, start:], sums=len(heads)) >= 2 * _ENOUGH_TERMS:
            found[heads] = True
            found[0] |= _agree(figures[:, 0], figures[:, heads].sum(axis=1), _ROUNDED).all()
    return found


def _blocks(figures: np.ndarray, head: int) -> list[int]:
    """The heads of blocks that run from `head` to the end, or nothing if the rows form no such blocks."""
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
    """How many terms make up `sums` sums. Proportional columns count once, and sums of two not at all."""
    terms = int(figures.any(axis=0).sum()) - sums
    if terms <= 2 * sums:
        return 0
    return terms * int(np.linalg.matrix_rank(figures / np.abs(figures).max()))


def _agree(figures: np.ndarray, sums: np.ndarray, tolerance: float) -> np.ndarray:
    return np.abs(figures - sums) < tolerance * np.abs(figures)


_LIKELY = 0.02  # a sum with a greater chance of coincidence proves nothing by itself
_DOUBTFUL = 1e-4
_SHORT = 6
_GLANCE = 30_000  # a longer table is searched only if so many rows at one of its ends show a sum
_SINGLE_PRECISION = 1.2e-7


class Nesting(NamedTuple):
    """The positions of the totals, and the chance that a table without any shows as many."""

    totals: list[int]
    chance: float


class _Sum(NamedTuple):
    total: int
    last: int
    """The position of its last term."""
    chance: float


def find_nesting(figures: np.ndarray) -> Nesting:
    """The likeliest totals among `figures`, of columns × rows, with NaN for missing."""
    best, rows = (0.0, Nesting([], 1.0)), np.arange(figures.shape[1])
    ends = figures[:, :_GLANCE], figures[:, -_GLANCE:]
    if len(rows) > 2 * _GLANCE and not any(find_nesting(end).totals for end in ends):
        return best[1]
    for columns, order, rounded in product(_additive(figures), (rows, rows[::-1]), (False, True)):
        sums = _Reading(columns[:, order], rounded).sums()
        evidence = -sum(math.log(found.chance) for found in sums)
        if evidence > best[0]:
            totals = sorted(int(order[found.total]) for found in sums)
            chance = _joint_chance(sums, columns[0, order])
            best = (
                evidence,
                Nesting(totals, max(chance, _DOUBTFUL) if _are_slight(sums, len(rows)) else chance),
            )
    return best[1]


def _are_slight(sums: list[_Sum], rows: int) -> bool:
    """A few short sums in a long table. Round figures that were deflated give such by chance."""
    lengths = [found.last - found.total for found in sums]
    return max(lengths) < _SHORT and sum(lengths) < rows / 10


def _additive(figures: np.ndarray) -> Iterator[np.ndarray]:
    """Each column that is never negative: alone, since the others may be rates, and with each of them."""
    figures = np.array([_in_steps(column) for column in figures])
    for i, column in enumerate(figures):
        if np.nansum(column) > 0 and not (column < 0).any():
            yield column[None]
            yield from (figures[[i, other]] for other in range(len(figures)) if other != i)


def _in_steps(column: np.ndarray) -> np.ndarray:
    """As whole multiples of the step to which it was rounded."""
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
class _Reading:
    """One way to read a table: which columns add up, and whether exactly. Totals come before their terms."""

    figures: np.ndarray
    rounded: bool

    def sums(self) -> list[_Sum]:
        """Level by level. Where that stalls, doubtful sums count if they let a greater one come out."""
        found: list[_Sum] = []
        while more := self._likely(found) or (self._borne_out(found) if found else []):
            found += more
        found = self._proven(found)
        return [*found, *self._repeats(found)] if found else []

    def _likely(self, known: list[_Sum], doubtful: tuple[_Sum, ...] = ()) -> list[_Sum]:
        sums = [found for found in self._matches(known, doubtful, _LIKELY) if found.chance < _LIKELY]
        units, tries = self._units([*known, *sums]), self._tries([*known, *sums])
        return [found for found in sums if not units[found.total] and found.chance * tries[found.total] < 0.5]

    def _borne_out(self, known: list[_Sum]) -> list[_Sum]:
        """Such as a region with one district, whose row it merely repeats."""
        doubtful = self._matches(known, (), np.inf)
        for tried in (doubtful, [found for found in doubtful if found.chance == 1]):
            if greater := self._likely(known, tuple(tried)):
                inside = self._units(greater)
                return [*greater, *(found for found in tried if inside[found.total])]
        return []

    def _proven(self, sums: list[_Sum]) -> list[_Sum]:
        """Those that chance cannot explain, and those on which they rest."""
        tries = self._tries(sums)
        sure = {found for found in sums if found.chance * tries[found.total] < _LIKELY}
        inside = self._units(list(sure))
        return [found for found in sums if found in sure or inside[found.total]]

    def _repeats(self, known: list[_Sum]) -> list[_Sum]:
        """Totals of one unit that no greater sum bears out. Among other totals, a rare figure is proof."""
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
        """For each row, how many like it might match by chance: last terms, or rows outside all sums."""
        last = np.isin(np.arange(self.figures.shape[1]), [found.last for found in sums])
        outside = ~self._units(sums) & ~last
        outside[[found.total for found in sums]] = False
        return np.where(last, last.sum(), outside.sum() + 1)

    def _matches(self, known: list[_Sum], doubtful: tuple[_Sum, ...], most: float) -> list[_Sum]:
        """The rows that equal a sum of the next ones, not counting totals, unless chance exceeds `most`."""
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
        """How far a total may be from its sum."""
        rounding = np.sqrt(terms + 1) + _SINGLE_PRECISION * np.abs(totals)
        return np.floor(rounding) if self.rounded else np.zeros(totals.shape)

    def _units(self, sums: list[_Sum]) -> np.ndarray:
        """Which rows a sum shows to be units. Its last term may yet be a total, with terms of its own."""
        steps = np.zeros(self.figures.shape[1] + 1, int)
        np.add.at(steps, [found.total + 1 for found in sums], 1)
        np.add.at(steps, [found.last for found in sums], -1)
        return np.cumsum(steps[:-1]) > 0


def _nearest(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    above = np.minimum(np.searchsorted(ascending, values), len(ascending) - 1)
    below = np.maximum(above - 1, 0)
    return np.where(values - ascending[below] < ascending[above] - values, below, above)


def _chance(block: np.ndarray, widths: np.ndarray) -> float:
    """That the first row of `block` meets the sum of the others within `widths`, by coincidence.

    Running sums advance by a typical term, and one of them has to hit. Round figures hit more easily, and a
    second column counts only as far as it is not proportional to the first.
    """
    first, terms = np.nan_to_num(block[0]), block[0, 1:][block[0, 1:] > 0]
    if len(terms) < 2:
        return 1.0
    typical = min((terms.sum() - terms.max()) / (len(terms) - 1), float(np.linalg.norm(terms - terms.mean())))
    chance = _hit(first, widths[0], typical)
    for other, width in zip(block[1:], widths[1:], strict=True):
        if not np.isnan(other).any():
            chance *= _hit(other, width, float(np.linalg.norm(other - first * (other[0] / first[0]))))
    return min(chance, 0.5)


def _hit(values: np.ndarray, width: float, spread: float) -> float:
    window = width + max(int(np.gcd.reduce(values.astype(np.int64))), 1)
    return window / max(spread, window)


def _joint_chance(sums: list[_Sum], column: np.ndarray) -> float:
    """Of as many sums as unlikely, among so many rows. The same total, found again, counts once."""
    chances = sorted({column[found.total]: found.chance for found in sums}.values())
    logs = (m * math.log(len(column) * chance) - math.lgamma(m + 1) for m, chance in enumerate(chances, 1))
    return math.exp(min(0.0, *logs))
