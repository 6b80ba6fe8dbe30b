"""The results of a study, as users meet them."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from simstudy.errors import InputError, refuse, unknown
from simstudy.report.document import claim, publish
from simstudy.report.sections import size
from simstudy.summary.export import export, to_frame
from simstudy.summary.selection import as_list
from simstudy.summary.stored import StoredResults
from simstudy.summary.tables.table import tabulate

if TYPE_CHECKING:
    from simstudy.report.plots import Plots

_FIGURE_FORMATS = ("svg", "pdf", "png")


class Results(StoredResults):
    """The results in a store: `Results("study.zarr")`."""

    table = tabulate
    export = export
    to_frame = to_frame

    @property
    def plot(self) -> "Plots":
        """The figures, as in `results.plot.lines("coverage", x="n")`."""
        from simstudy.report.plots import Plots

        return Plots(self)

    def report(
        self,
        folder: str | os.PathLike[str],
        *,
        figures: str | Sequence[str] = (),
        criterion: str | None = None,
        verdict: bool = True,
        timings: bool = False,
    ) -> Path:
        """Write index.html, README.md, tables/ and figures/ into `folder`, and return the page's path.

        Args:
            figures: "pdf" or "png", to save figures in these formats as well as SVG.
            criterion: The measure to choose by, such as "interval_width". For a score, say which way is
                better: "lowest:loss" or "highest:hits". By default RMSE, and power for tests.
            verdict: Whether to judge and recommend estimators at all.
            timings: Add a last section on CPU time, the one part that differs from run to run.
        """
        from simstudy.report.standard import standard_report
        from simstudy.report.verdict.trust import rank

        formats, folder = as_list(figures), Path(folder).expanduser()
        refuse(unknown("figure format", f, _FIGURE_FORMATS) for f in formats if f not in _FIGURE_FORMATS)
        if criterion is not None and not verdict:
            raise InputError(
                "a report without a verdict has no use for a criterion. Leave out one of the two."
            )
        claim(folder)
        rankings = rank(self, criterion) if verdict else None
        return publish(standard_report(self, rankings, timings), folder, formats)

    def __repr__(self) -> str:
        return f"Results of {self.name}: {size(self)}\n\n{self.table()!r}"

    def _repr_html_(self) -> str:
        return self.table(caption=f"{self.name}: {size(self)}")._repr_html_()
