"""The report on Beaumont (1999).

It gives Table 1, the normal probability plot, the cause of ML's bias on the non-ratio populations, the fits
that failed, and our readings of the printed text.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from simstudy.engine.outcome import check
from simstudy.papers.paper import Paper, Reproduction
from simstudy.report.document import Bullets, Caution, Exhibit, PageBlock, Section
from simstudy.report.plots import exhibit
from simstudy.report.plots.style import COLOURS, REFERENCE, Figure, Look, legend, panels
from simstudy.study.streams import Streams
from simstudy.summary.tables.table import Table
from simstudy.summary.wording import with_error
from simstudy.survey import Census, SurveyData, cell
from simstudy.survey.methods.robust_ratio import RobustRatio
from simstudy.survey.populations.own import GivenPopulation

MECHANISM = "DEC-Y"
"""The mechanism under which the report draws new response sets from the stored populations."""
RESPONSE_SETS = 100
"""The number of such response sets behind each figure of ML's bias."""
_NONRATIO = ("exponential-nonratio", "normal-nonratio")
_ITERATIVE = ["ML", "R-T1", "R-T1M"]
_SMALLEST = 50
_POINTS: Look = {"color": COLOURS[0], "marker": "o", "markersize": 2, "linestyle": "none"}


def sections(run: Reproduction) -> Iterator[Section]:
    yield Section("Table 1", list(_table_1(run)))
    yield Section("Are the errors normal?", list(_normality(run)))
    yield Section("ML on the non-ratio populations", list(_ml_off_model(run)))
    yield Section("Convergence", list(_convergence(run)))
    yield Section("Departures from the printed text", [Bullets(list(_departures(run)))])


def uncounted(row: Mapping[str, Any]) -> str:
    """Return why a published figure is not counted, or "" if it counts."""
    if row["estimator"] == "ML" and row["group"] in _NONRATIO:
        return (
            "ML on the non-ratio populations is driven by the few smallest x, and is not expected to match."
        )
    return ""


def _table_1(run: Reproduction) -> Iterator[PageBlock]:
    yield (
        "Every unit is in the sample and 70% respond. The probability of response decreases (DEC) or "
        "increases (INC) with y or x. RAT is ratio imputation, and RAT-C corrects it by the factor k4. "
        "ML, R-T1 and R-T1M fit a response probability that is logistic in y."
    )
    layout = ["mechanism", "estimator"]
    ours = run.table(layout, "population", "relative_bias", digits=2, caption="Table 1: relative bias (%)")
    notes = [*ours.notes, "ML on the non-ratio populations is not expected to match the paper."]
    yield Exhibit("table1", ours.replace(notes=notes))

    yield run.published_table(layout, "group", {})

    where = {"mechanism": ["DEC-Y", "INC-Y"], "estimator": ["R-T1M", "R-T1", "RAT-C", "RAT"]}
    bias = run.summary("absolute_relative_bias", by="estimator", where=where).squeeze("measure")
    figures = [
        f"{name} {with_error(bias['value'].loc[name].item(), bias['mcse'].loc[name].item())}"
        for name in where["estimator"]
    ]
    yield (
        "When response depends on y, the paper ranks R-T1M first, then R-T1, RAT-C and RAT. Our mean "
        f"absolute relative biases there, in percent, are {', '.join(figures)}."
    )


def _normality(run: Reproduction) -> Iterator[PageBlock]:
    yield (
        "ML assumes the ratio model with normal errors. To check that from the respondents alone, section "
        "3.2.2 plots their standardized residuals against normal quantiles, counting each respondent with "
        "the inverse of its fitted response probability. Only normal-ratio should follow the line."
    )
    caption = f"One response set under {MECHANISM} from each population as first drawn, fitted by R-T1."
    yield from exhibit("normal-plot", lambda: normal_plot(run), caption)


def _ml_off_model(run: Reproduction) -> Iterator[PageBlock]:
    """Show that the units with the smallest x drive ML's bias where its model does not hold."""
    yield Caution("These ten figures are not expected to match the paper's, and are not counted.")
    yield (
        "ML takes the error variance to be proportional to x. Where it is really constant, the units with x "
        "near 0 dominate the likelihood, and the bias depends on how near 0 they happen to be. The table "
        f"shows what taking the {_SMALLEST} smallest x out of each population does."
    )
    columns = {"All units": 0, f"Without the {_SMALLEST} smallest x": _SMALLEST}
    biases = pd.DataFrame(
        [[ml_bias(run, label, count) for count in columns.values()] for label in run.survey.populations],
        pd.Index(run.survey.populations, name="population"),
        list(columns),
    )
    note = f"From {RESPONSE_SETS} further response sets of each population as first drawn."
    caption = f"Relative bias of ML under {MECHANISM} (%)"
    yield Exhibit("ml-smallest-x", Table.from_frame(biases, digits=0, caption=caption, notes=[note]))


def _convergence(run: Reproduction) -> Iterator[PageBlock]:
    counts = run.summary("bias", by="estimator", where={"estimator": _ITERATIVE}).squeeze("measure")
    rows = counts[["replicates", "failed"]].to_pandas()
    yield (
        "A fit that does not converge, or that runs away, is counted and left out of Table 1. The paper "
        "reports no such counts. Left out here: "
        + "; ".join(f"{r.failed:,} of {r.replicates + r.failed:,} for {r.Index}" for r in rows.itertuples())
        + "."
    )
    failures = run.failures().query("estimator in @_ITERATIVE")
    if len(failures):
        lost = failures.groupby(["estimator", "cause", "population", "mechanism"])[["replicates"]].sum()
        yield Exhibit("convergence", Table.from_frame(lost, digits=0, caption="Fits left out"))


def _departures(run: Reproduction) -> Iterator[str]:
    """State each of our readings of the printed text, with this run's evidence for it."""

    def ours(population: str, mechanism: str, estimator: str, measure: str = "relative_bias") -> str:
        where = {"population": population, "mechanism": mechanism, "estimator": estimator}
        figure = run.summary(measure, by="estimator", where=where)
        return with_error(figure["value"].item(), figure["mcse"].item()) + "%"

    yield (
        "The denominator of 2.1 is printed as a sum over the nonrespondents; we sum over the whole sample. "
        f"RAT's bias under UNIFORM on normal-ratio is then {ours('normal-ratio', 'UNIFORM', 'RAT')}, and the "
        "paper has 0.0%."
    )
    yield (
        "In 3.4 we read k = 1 / √(c²α₁²σ²X + 1), with the 1 under the root, and c = 16√3 / (15π). Where its "
        f"assumptions hold, on normal-ratio, ML's bias is then {ours('normal-ratio', 'DEC-Y', 'ML')} under "
        f"DEC-Y and {ours('normal-ratio', 'INC-Y', 'ML')} under INC-Y. The paper has 1.4% and −0.1%."
    )
    yield (
        "The scan of Table 1 has 33.9 for ML under INC-X on normal-nonratio. We take it to be −33.9: "
        f"ours is {ours('normal-nonratio', 'INC-X', 'ML')}."
    )
    yield (
        "The likelihood can have several maxima, and the paper names no starting point. We climb from the "
        "ignorable fit, α₁ = 0. Under UNIFORM on normal-nonratio the climb goes either way, which shows as a "
        f"relative RMSE of {ours('normal-nonratio', 'UNIFORM', 'ML', 'rrmse')}, against "
        f"{ours('normal-ratio', 'UNIFORM', 'ML', 'rrmse')} on normal-ratio. The paper's standard errors of "
        "1.06 and 0.07 for those two cells show the same."
    )
    yield (
        "With exponential errors under INC-Y and INC-X, some climbs end at a steep maximum where β is far "
        "too low. Those are maxima, and count. How many do so varies greatly with the population draw. Under "
        f"INC-Y on exponential-ratio our bias is {ours('exponential-ratio', 'INC-Y', 'ML')}; the paper has "
        "−12.0%, with a standard error ten times that of the other estimators."
    )
    where = {"population": "exponential-ratio", "mechanism": "DEC-X", "estimator": "R-T1"}
    cell = run.summary("relative_bias", by="estimator", where=where)
    lost, used = cell["failed"].item(), cell["replicates"].item()
    yield (
        "R-T1 can run away to a solution in which a few respondents carry huge weights. We leave out a fit "
        "that ends over half a standard deviation of y from the ratio estimate, if its Σ(1/p − 1) over the "
        "respondents is also above 1.5 times the number of nonrespondents. Those limits are our "
        f"convention. Under DEC-X on exponential-ratio, {lost:,} of {lost + used:,} fits run away or do not "
        f"converge, and the rest have a bias of {ours(*where.values())}. The paper has 12.5%."
    )


def normal_plot(run: Reproduction) -> Figure:
    """Draw the plot of section 3.2.2 for one response set of each population, fitted by R-T1."""
    labels = list(run.survey.populations)
    figure, axes = panels(labels, xlabel="Normal quantile", ylabel="Standardized residual", sharey=False)
    for label, panel in zip(labels, axes, strict=True):
        panel.plot(*RobustRatio().normal_plot(_response_sets(run, label, 1)[0]), **_POINTS, rasterized=True)
        panel.axline((0, 0), slope=1, **REFERENCE)
    legend(figure, {"Respondents, weighted by 1/p": _POINTS, "Normal errors": REFERENCE})
    return figure


def ml_bias(run: Reproduction, population: str, without: int) -> float:
    """Simulate ML's relative bias, in percent, after removing the `without` units with the smallest x."""
    data, truth = _response_sets(run, population, RESPONSE_SETS, without)
    with np.errstate(all="ignore"):
        estimates: Any = check(run.survey.estimators["ML"](data, None), (RESPONSE_SETS, 1)).estimate
    return float(100 * (np.nanmean(estimates) / truth - 1))


def _response_sets(run: Reproduction, label: str, count: int, without: int = 0) -> tuple[SurveyData, float]:
    """Draw response sets from the first draw of a stored population, and return them with its mean of y."""
    units = run.first_draw(label).sort_values("x")[without:]
    population = GivenPopulation(units["x"].to_numpy(), units["y"].to_numpy(), label, {})
    streams = Streams(run.survey.seed, {"population": label, "mechanism": MECHANISM})
    mechanism, rate = run.survey.mechanisms[MECHANISM], (run.survey.rates or ())[0]
    setting = cell.Prepare(Census(), "mean", 1)(
        streams, population=population, mechanism=mechanism, rate=rate
    )
    return cell.generate(streams, count, 1, setting), float(setting.frame.y.mean())


PAPER = Paper(
    title="Beaumont (1999): robust estimation under nonignorable nonresponse",
    citation=(
        "Beaumont, J.-F. (1999). A robust estimation method in the presence of nonignorable nonresponse. "
        "Proceedings of the Section on Survey Research Methods, American Statistical Association."
    ),
    sections=sections,
    uncounted=uncounted,
)
