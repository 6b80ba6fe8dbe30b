"""The standard figures, which users reach as `results.plot`."""

from collections.abc import Callable, Iterator

from simstudy.report.document import Exhibit, PageBlock
from simstudy.report.plots import distributions, marks, measures
from simstudy.report.plots.common import NothingToDrawError, TooMuchToDrawError
from simstudy.report.plots.style import NARROW, Figure, styled
from simstudy.study.measures import Measure
from simstudy.summary.selection import Where, as_list
from simstudy.summary.stored import StoredResults
from simstudy.summary.tables.table import Names


class Plots:
    """The standard figures of a study, which you get as `results.plot`.

    Each method returns a Matplotlib figure, whose `savefig` writes SVG, PDF or PNG. Pyplot and your
    Matplotlib settings are not touched. Figures of a measure average over the factors that they do not show,
    as tables do, but keep targets apart, and size apart from power. MCSE is the Monte Carlo standard error.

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
        >>> figure = simstudy.run(study, workers=0).plot.lines("rmse", x="n")
        >>> figure.axes[0].get_ylabel()
        'RMSE'
        >>> figure.savefig("rmse.svg")
    """

    def __init__(self, results: StoredResults, width: float | None = None) -> None:
        self._results, self._width = results, width

    @property
    def narrow(self) -> "Plots":
        """The same figures, 3.6 inches wide, for a phone or for one column of a journal."""
        return Plots(self._results, NARROW)

    def trust(self, *, where: Where | None = None) -> Figure:
        """Show where each estimator holds, is biased or undercovers, and where each test keeps its size.

        Estimators are the rows, and scenarios such as response mechanisms are the columns. Each box shows the
        worst of its cells.

        Args:
            where: The levels to use, such as `{"rate": [0.1, 0.2]}`. By default all.
        """
        with styled(self._width):
            return marks.trust(self._results, where)

    def lines(
        self, measure: str | Measure, x: str, panels: Names = (), *, where: Where | None = None
    ) -> Figure:
        """Draw a measure against a factor, with a line for each estimator and a band of ± 2 MCSE.

        Args:
            measure: A measure's name, such as "coverage", or a `Measure`.
            x: The factor or group along the horizontal axis.
            panels: One or several factors or groups, whose levels each get a panel. By default none.
            where: The levels to use, such as `{"rate": [0.1, 0.2]}`. By default all.
        """
        with styled(self._width):
            return measures.lines(self._results, measure, x, as_list(panels), where)

    def lollipop(self, measure: str | Measure, panels: Names = (), *, where: Where | None = None) -> Figure:
        """Draw each estimator's measure as a point on a stalk, with a bar of ± 2 MCSE.

        The stalk starts at the measure's ideal value, such as nominal coverage, or otherwise at zero.

        Args:
            measure: A measure's name, such as "coverage", or a `Measure`.
            panels: One or several factors or groups, whose levels each get a panel. By default none.
            where: The levels to use, such as `{"rate": [0.1, 0.2]}`. By default all.
        """
        with styled(self._width):
            return measures.lollipop(self._results, measure, panels, where)

    def power(
        self, x: str | None = None, panels: Names | None = None, *, where: Where | None = None
    ) -> Figure:
        """Draw how often each test rejects against a factor. A test that does not keep its size is dotted.

        Args:
            x: The factor along the horizontal axis. By default the one that decides whether the null
                hypothesis holds, or else the last numeric factor that varies.
            panels: One or several factors or groups, whose levels each get a panel. By default as many of the
                other factors as fit into 16 panels.
            where: The levels to use, such as `{"n": 20}`. By default all.
        """
        with styled(self._width):
            return measures.power(self._results, x, panels, where)

    def cost(
        self, measure: str | Measure | None = None, panels: Names = (), *, where: Where | None = None
    ) -> Figure:
        """Draw each estimator's measure against its CPU time. Only this figure differs from run to run.

        Args:
            measure: A measure's name or a `Measure`. By default RMSE, or power if there are only tests.
            panels: One or several factors or groups, whose levels each get a panel. By default none.
            where: The levels to use, such as `{"n": 20}`. By default all.
        """
        with styled(self._width):
            return measures.cost(self._results, measure, panels, where)

    def heatmap(
        self,
        measure: str | Measure,
        rows: Names = "estimator",
        columns: Names = (),
        *,
        where: Where | None = None,
    ) -> Figure:
        """Draw a measure as colour, to compare many cells at once.

        Args:
            measure: A measure's name, such as "rrmse", or a `Measure`.
            rows: The factors, groups or "estimator" down the side, outermost first. By default "estimator".
                If the estimators are named neither here nor in `columns`, they become the innermost rows.
            columns: Those across the top, outermost first. By default there is a single column.
            where: The levels to use, such as `{"rate": [0.1, 0.2]}`. By default all.
        """
        with styled(self._width):
            return measures.heatmap(self._results, measure, rows, columns, where)

    def nested_loop(
        self, measure: str | Measure, over: Names | None = None, *, where: Where | None = None
    ) -> Figure:
        """Draw a measure in every combination of several factors, one after another along one axis.

        Args:
            measure: A measure's name, such as "bias", or a `Measure`.
            over: The factors to combine, outermost first. By default all that have several levels.
            where: The levels to use, such as `{"rate": [0.1, 0.2]}`. By default all.

        References:
            Rücker and Schwarzer (2014).
        """
        with styled(self._width):
            return measures.nested_loop(self._results, measure, over, where)

    def zip(self, *, where: Where | None = None) -> Figure:
        """Draw one cell's first 1,000 confidence intervals, ranked so that those that miss are on top.

        The figure shows whether undercoverage comes from bias or from intervals that are too short. It needs
        a truth and kept replicates.

        Args:
            where: The levels to use, such as `{"n": 20}`. The first selected cell that has intervals is
                drawn. By default all cells are selected.

        References:
            Morris, White and Crowther (2019).
        """
        with styled(self._width):
            return distributions.zip_plot(self._results, where)

    def distributions(self, *, where: Where | None = None) -> Figure:
        """Draw a histogram of each estimator's errors in one cell, or of its estimates if there is no truth.

        Args:
            where: The levels to use, such as `{"n": 20}`. The kept replicates of the first selected cell that
                has estimates are drawn. By default all cells are selected.
        """
        with styled(self._width):
            return distributions.histograms(self._results, where)

    def convergence(self, measure: str | Measure, *, where: Where | None = None) -> Figure:
        """Draw a measure in one cell as the samples accumulate, to see whether there are enough of them.

        Args:
            measure: A measure's name, such as "bias", or a `Measure`. Measures that need a reference
                estimator, `median_bias`, `bias_eliminated_coverage`, `seconds` and the study's own `measures`
                are refused.
            where: The levels to use, such as `{"n": 20}`. The kept replicates of the first selected cell that
                has this measure are used. By default all cells are selected.
        """
        with styled(self._width):
            return distributions.convergence(self._results, measure, where)

    def populations(self, labels: Names | None = None) -> Figure:
        """Draw y against x in each population of a survey, or y against its rank if there is no x.

        If the populations were drawn several times, the first draw is shown.

        Args:
            labels: The label of one population, or a list of them. By default all.
        """
        with styled(self._width):
            return distributions.populations(self._results, labels)

    def response(self, labels: Names | None = None) -> Figure:
        """Draw a survey's probability of response under each mechanism and rate, in its first population.

        Args:
            labels: The label of one mechanism, or a list of them. By default all.
        """
        with styled(self._width):
            return distributions.response(self._results, labels)


def exhibit(name: str, draw: Callable[[], Figure], caption: str) -> Iterator[PageBlock]:
    """Draw a figure for a report, at the width of a page and at that of a phone.

    An empty figure is left out. One that is too large to read is replaced by a sentence that says so.
    """
    try:
        wide, narrow = (styled(width)(draw)() for width in (None, NARROW))
    except TooMuchToDrawError:
        yield f"Left out, as too large to read: {caption}"
    except NothingToDrawError:
        return
    else:
        yield Exhibit(name, wide, caption, narrow)
