"""The standard figures."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, ParamSpec

from simstudy.report.document import Block, Exhibit
from simstudy.report.plots import curves as measures
from simstudy.report.plots import curves as timings
from simstudy.report.plots import distributions as replicates
from simstudy.report.plots import grids, marks
from simstudy.report.plots import populations as attachments
from simstudy.report.plots.common import NothingToDrawError, TooMuchToDrawError
from simstudy.report.plots.style import NARROW, Figure, styled
from simstudy.summary.stored import StoredResults

P = ParamSpec("P")


def exhibit(name: str, draw: Callable[[], Figure], caption: str) -> Iterator[Block]:
    """A figure for a report, in both widths, unless it would be empty."""
    try:
        wide, narrow = (styled(width)(draw)() for width in (None, NARROW))
    except TooMuchToDrawError:
        yield f"Left out, as too large to read: {caption}"
    except NothingToDrawError:
        return
    else:
        yield Exhibit(name, wide, caption, narrow)


def _method(
    draw: Callable[Concatenate[StoredResults, P], Figure],
) -> Callable[Concatenate["Plots", P], Figure]:
    @functools.wraps(draw)
    def method(plots: "Plots", /, *arguments: Any, **options: Any) -> Figure:
        with styled(plots._width):
            return draw(plots._source, *arguments, **options)

    return method


class Plots:
    """`results.plot`. Each method returns a Matplotlib figure, which `savefig` writes as SVG, PDF or PNG."""

    def __init__(self, source: StoredResults, width: float | None = None) -> None:
        self._source, self._width = source, width

    @property
    def narrow(self) -> "Plots":
        """The same figures, 3.6 inches wide: for a phone, or for one column of a journal."""
        return Plots(self._source, NARROW)

    trust = _method(marks.trust)
    power = _method(measures.power)
    cost = _method(timings.cost)
    lines = _method(measures.lines)
    lollipop = _method(measures.lollipop)
    heatmap = _method(grids.heatmap)
    nested_loop = _method(grids.nested_loop)
    zip = _method(replicates.zip_plot)
    distributions = _method(replicates.distributions)
    convergence = _method(replicates.convergence)
    populations = _method(attachments.populations)
    response = _method(attachments.response)
