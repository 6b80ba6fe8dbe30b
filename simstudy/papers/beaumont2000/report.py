"""The report on Beaumont (2000): Table 1 on a stand-in population, and our readings of the printed text."""

from collections.abc import Iterator

from simstudy.papers.paper import Paper, Reproduction
from simstudy.report.document import Bullets, Caution, Exhibit, PageBlock, Section
from simstudy.summary.tables.table import Table
from simstudy.summary.wording import with_error
from simstudy.survey.methods.regression_by_response import TWO_CYCLE

_POPULATION = "stand-in"
_COLUMNS = {
    "relative_bias": "Mean: RB (%)",
    "rrmse": "Mean: RRMSE (%)",
    "variance_relative_bias": "Variance: RB (%)",
    "variance_rrmse": "Variance: RRMSE (%)",
    "coverage": "Coverage (%)",
}


def sections(run: Reproduction) -> Iterator[Section]:
    yield Section("The stand-in population", list(_stand_in(run)))
    yield Section("Table 1", list(_table_1(run)))
    yield Section("Two-cycles", list(_cycles(run)))
    yield Section("Departures from the printed text", [Bullets(list(_departures(run)))])


def _stand_in(run: Reproduction) -> Iterator[PageBlock]:
    yield Caution(
        "This is not the paper's population, whose 654 people are confidential. The stand-in's coefficient "
        "of variation was chosen with the paper's Table 1 in view, so agreement is no independent "
        "confirmation."
    )
    units = run.first_draw(_POPULATION)
    yield (
        "x and y are gamma variables with a common part. As first drawn, the stand-in has "
        f"{len(units)} units, a coefficient of variation of {units['y'].std() / units['y'].mean():.2f} in y, "
        f"and R² = {units['x'].corr(units['y']) ** 2:.2f}; the paper has R² = 0.73. In the source "
        "repository, experiments/wages.py runs the same study on real wages."
    )


def _table_1(run: Reproduction) -> Iterator[PageBlock]:
    yield (
        "People with high y respond less often. All four estimators impute by regression on x with an "
        "intercept, and estimate the variance by 3.6. They take the response probability to be uniform "
        "(UNIF), uniform within six classes of x (C6X) or of y (ROB_C6Y), or known (KNOWN). RB is the "
        "relative bias, and RRMSE the relative root mean squared error."
    )
    summary = run.summary(list(_COLUMNS), by="estimator")
    caption, notes = "Table 1 on the stand-in population", run.over_draws()
    ours = Table.from_summary(summary, "estimator", digits=2, caption=caption, notes=notes, headings=_COLUMNS)
    yield Exhibit("table1", ours)
    yield run.published_table(["estimator"], "measure", _COLUMNS)


def _cycles(run: Reproduction) -> Iterator[PageBlock]:
    """Count the samples in which the algorithm of ROB_C6Y cycled instead of converging."""
    noted = run.failures().query("estimator == 'ROB_C6Y' and effect == 'noted'")
    two = noted.loc[noted["cause"] == TWO_CYCLE, "replicates"].sum()
    counts = run.summary("bias", by="estimator", where={"estimator": "ROB_C6Y"})
    used, lost = counts["replicates"].item(), counts["failed"].item()
    yield (
        "ROB_C6Y classes the nonrespondents by their predicted y, which depends on those classes in turn. "
        "Its algorithm can alternate between two sets of values for ever; one is then chosen at random. "
        f"That happened in {two:,} of our {used + lost:,} samples, and in 17 of the paper's 5,000. Longer "
        f"cycles, which we settle in the same way: {noted['replicates'].sum() - two:,}. Samples with no "
        f"estimate: {lost:,}."
    )


def _departures(run: Reproduction) -> Iterator[str]:
    """State each of our readings of the printed text, with this run's evidence for it."""

    def ours(estimator: str, measure: str) -> str:
        figure = run.summary(measure, by="estimator", where={"estimator": estimator})
        return with_error(figure["value"].item(), figure["mcse"].item()) + "%"

    yield (
        "Section 5 prints the true variance v with a square root. We take v to be the variance, since the "
        "root would make a relative bias depend on the units of y. KNOWN's variance estimator then has a "
        f"relative bias of {ours('KNOWN', 'variance_relative_bias')}; the paper has −5.4%."
    )
    yield (
        "The B̂ in the imputation variance is defined nowhere. We use B* of 2.5. KNOWN's intervals then cover "
        f"{ours('KNOWN', 'coverage')} of the time; the paper has 92.9%."
    )
    yield (
        "The paper does not give its class limits. We use the population's sextiles, so C6X and ROB_C6Y "
        f"are the least comparable. Their intervals cover {ours('C6X', 'coverage')} and "
        f"{ours('ROB_C6Y', 'coverage')} of the time here, and 34.1% and 87.3% in the paper."
    )
    yield (
        "In 5.1 we keep δ = 0.2 and α₀ = 4, and solve α₁ for a mean response of 70%. That is the same as "
        "keeping the paper's α₁, which is per dollar, and rescaling the population. UNIF's relative bias is "
        f"then {ours('UNIF', 'relative_bias')}; the paper has −10.3%."
    )
    yield (
        "The paper's standard error for the bias of a variance treats v as known. Ours includes the error "
        f"in v, and is larger: {ours('UNIF', 'variance_relative_bias')} for UNIF, against −56.1 (0.08)%."
    )


PAPER = Paper(
    title="Beaumont (2000): regression imputation under nonignorable nonresponse",
    citation="Beaumont, J.-F. (2000), Statistics Canada, on regression imputation and its variance.",
    sections=sections,
    groups={"wages": {"population": _POPULATION}},
    uncounted=lambda row: "The paper's population is confidential, and ours is a stand-in.",
)
