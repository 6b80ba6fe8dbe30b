"""The public `Results`, which offers a store's numbers, tables, figures and report in one place."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from simstudy.errors import InputError, refuse, unknown
from simstudy.report.document import claim, publish
from simstudy.report.sections import study_size
from simstudy.summary.export import export_summary, long_table
from simstudy.summary.selection import Where, as_list
from simstudy.summary.stored import Measures, StoredResults

if TYPE_CHECKING:
    from simstudy.report.plots import Plots

_FIGURE_FORMATS = ("svg", "pdf", "png")


class Results(StoredResults):
    """The results of a study, read from its store.

    `simstudy.run` returns one, and `Results(path)` opens a store later. Nothing here simulates. You can open
    a store during a run: the results then stay as they were when they were first read, and incomplete figures
    are marked.

    Use `table`, `plot` and `report` to look at the results, and `summary`, `to_frame` and `export` to compute
    with them. `replicates` and `failures` go down to single replicates.

    Args:
        path: The store: a folder such as "study.zarr", or `s3://BUCKET/NAME.zarr`.

    Examples:
        >>> import simstudy
        >>> study = simstudy.Study(
        ...     "means",
        ...     factors={"n": [10, 40]},
        ...     generate=lambda rng, size, n: rng.normal(10, 1, (size, n)),
        ...     estimators={"mean": lambda data: data.mean(axis=-1)},
        ...     truth=10.0,
        ...     samples=500,
        ... )
        >>> _ = simstudy.run(study, "means.zarr", workers=0)
        >>> results = simstudy.Results("means.zarr")
        >>> print(results.table(rows="estimator", columns="n", measures="rmse"))
        RMSE
        <BLANKLINE>
        estimator         n = 10         n = 40
        ---------  -------------  -------------
        mean       0.348 (0.014)  0.163 (0.005)
        <BLANKLINE>
        Monte Carlo standard errors in brackets.
        >>> results.summary("rmse")["value"].sel(n=40, estimator="mean").round(3).item()
        0.163
    """

    def to_frame(
        self,
        measures: Measures = None,
        *,
        by: str | Sequence[str] | None = None,
        where: Where | None = None,
        reference: str | None = None,
    ) -> pd.DataFrame:
        """Compute the same figures as `summary`, as a pandas data frame with one row for each.

        Args:
            measures: One or several names or `Measure` values. By default those that `summary` gives.
            by: The dimensions and groups to keep; the others are averaged over. By default every factor, and
                "estimator".
            where: The levels to use, such as `{"shape": "ratio", "rate": [0.1, 0.2]}`. By default all.
            reference: The label of the estimator with which `relative_precision` and `relative_efficiency`
                compare the others. By default there is none.

        Returns:
            A column for each dimension that is kept, and then `measure`, `value`, `mcse`, `replicates` and
            `failed`. Cells that the study excludes have no rows. If averages leave out or lack cells, the
            columns `cells_left_out` and `cells_lacking` count them, as in `summary`.
        """
        return long_table(self.summary(measures, by=by, where=where, reference=reference))

    def export(self, file: str | os.PathLike[str]) -> Path:
        """Write every measure of every cell and estimator to a file, for use in other software.

        CSV and Parquet files hold `to_frame()`: a column for each factor and for any `target`, and then
        `estimator`, `measure`, `value`, `mcse`, `replicates` and `failed`. Excluded cells have no rows. A
        NetCDF file holds `summary()`, in which those cells are NaN.

        Args:
            file: A path that ends in .csv, .parquet or .nc. An earlier export at that path is replaced, but
                any other file is left alone and the export is refused.

        Returns:
            The path of the file.
        """
        return export_summary(self, file)

    @property
    def plot(self) -> "Plots":
        """The standard figures, as in `results.plot.lines("coverage", x="n")`. See `help(results.plot)`."""
        from simstudy.report.plots import Plots

        return Plots(self)

    def report(
        self,
        folder: str | os.PathLike[str],
        *,
        where: Where | None = None,
        figures: str | Sequence[str] = (),
        criterion: str | None = None,
        verdict: bool = True,
        timings: bool = False,
    ) -> Path:
        """Write a report of the study: its findings, design, tables, figures and failures.

        Args:
            folder: Where to write index.html, README.md, tables/ and figures/. The files of an earlier report
                are replaced. If any other file would be replaced, the report is refused.
            where: The levels to report on, such as `{"n": [10, 20], "estimator": ["mean", "median"]}`. The
                verdicts, tables, figures and counts of failures then ignore all others. By default all.
            figures: "pdf", "png" or both, to save the figures in these formats too. By default only as SVG.
            criterion: The measure by which the best estimator is chosen, such as "interval_width". For a
                score or a measure of your own, say which way is better: "lowest:loss" or "highest:hits". By
                default RMSE, and power for tests.
            verdict: Whether to judge and recommend estimators. By default True.
            timings: Whether to add a last section on CPU time, which is the only part that differs from run
                to run. By default False.

        Returns:
            The path of index.html.
        """
        from simstudy.report.standard import standard_report
        from simstudy.report.verdict.ranking import rank

        formats, folder = as_list(figures), Path(folder).expanduser()
        refuse(unknown("figure format", f, _FIGURE_FORMATS) for f in formats if f not in _FIGURE_FORMATS)
        if criterion is not None and not verdict:
            raise InputError(
                "a report without a verdict has no use for a criterion. Leave out one of the two."
            )
        results = self.narrowed(where)
        claim(folder)
        rankings = rank(results, criterion) if verdict else None
        return publish(standard_report(results, rankings, timings), folder, formats)

    def __repr__(self) -> str:
        return f"Results of {self.name}: {study_size(self)}\n\n{self.table()!r}"

    def _repr_html_(self) -> str:
        return self.table(caption=f"{self.name}: {study_size(self)}")._repr_html_()
