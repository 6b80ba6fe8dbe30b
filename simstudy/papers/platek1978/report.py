"""The report on Platek and Gray (1978), which sets the paper's formulas beside a simulation of ours.

It also shows the variance that duplication adds, and the effect of the size of the balancing areas.
"""

import functools
import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from simstudy.papers.paper import COLUMNS, Paper, Reproduction
from simstudy.papers.platek1978.theory import Theory, duplication_ratio, platek_gray
from simstudy.report.document import Bullets, Exhibit, PageBlock, Section
from simstudy.report.plots import exhibit
from simstudy.report.plots.style import COLOURS, REFERENCE, Figure, Look, legend, looks, panels
from simstudy.study.mcse import mcse
from simstudy.study.measures import Measure, Sums, empirical_se
from simstudy.summary.tables.table import Table
from simstudy.summary.wording import listing, with_error
from simstudy.survey import SRSWOR, Frame, Survey
from simstudy.survey.cell import realize
from simstudy.survey.methods.adjustment import Adjustment
from simstudy.survey.parts import Design

CELL = ["mechanism", "rate", "estimator"]
MCSES = 3
"""A difference of up to this many Monte Carlo standard errors is put down to chance."""
LARGE = 25
"""A sample counts as large if every balancing area expects at least this many respondents."""


def _relative_variance(sums: Sums) -> np.ndarray:
    return (100 * empirical_se(sums) * sums["estimates"] / sums["truth"]) ** 2


RELATIVE_VARIANCE = Measure("relative_variance", _relative_variance, "Variance (squared % of the total)")

_BIAS, _VARIANCE = "relative_bias", RELATIVE_VARIANCE.name
_TITLES = {_BIAS: "Bias (% of the total)", _VARIANCE: RELATIVE_VARIANCE.title}
_METHODS = {
    "a": "weighting by the inverse of the response rate",
    "b": "duplication of a random subsample of respondents",
    "e1": "historical values where there are any, then weighting",
    "e2": "historical values, then duplication of respondents",
    "e2-expected": "equation 4.2, the expectation of e2 over all ways of duplicating",
}
_TABULATED_RATES = [0.25, 0.6]
_BRACKETS = "Monte Carlo standard errors in brackets."
_SIMULATED: Look = {"color": COLOURS[0], "marker": "o", "linestyle": "none"}
_FORMULA: Look = {"color": COLOURS[1], "marker": "x", "markersize": 6, "mew": 1.2, "linestyle": "none"}


def sections(run: Reproduction) -> Iterator[Section]:
    yield Section("Formulas against simulation", list(_agreement(run)))
    yield Section("Bias: Table 2", list(_bias(run)))
    yield Section("Variance: equations 6.1 and 6.2", list(_variance(run)))
    yield Section("The cost of duplication", list(_duplication(run)))
    yield Section("The size of the balancing area", list(_areas(run)))
    yield Section("Departures from the printed text", list(_departures(run)))


def comparison(run: Reproduction) -> pd.DataFrame:
    """Return the rows of comparison.csv.

    `published` is the formula's value and `group` the nonresponse rate.
    """
    rows = side_by_side(run).reset_index()
    table = rows["measure"].map({_BIAS: "2", _VARIANCE: "6.1"})
    group = rows["rate"].map("rate {:g}".format)
    return rows.assign(table=table, group=group, published=rows["formula"]).reindex(columns=COLUMNS)


@functools.lru_cache(maxsize=1)
def side_by_side(run: Reproduction) -> pd.DataFrame:
    """Set the `formula` and its terms beside our `value` and `mcse`, for each measure and cell.

    Biases are in percent of the total and variances in the square of that unit, averaged over population
    draws. `inside` tells whether the two agree, and is missing where the sample is not large.
    """
    formulas = _formulas(run.survey)
    simulated = run.summary(["relative_bias", RELATIVE_VARIANCE], by=CELL)[["value", "mcse"]].to_dataframe()
    terms = {_BIAS: "bias", _VARIANCE: "variance"}
    parts = {measure: formulas.assign(formula=formulas[term]) for measure, term in terms.items()}
    rows = pd.concat(parts, names=["measure"]).join(simulated.reorder_levels(["measure", *CELL]))
    margin = MCSES * rows["mcse"] + rows["formula"].abs() / rows["fewest"]
    inside = ((rows["value"] - rows["formula"]).abs() <= margin).astype("boolean")
    rows = rows.assign(low=rows["value"] - margin, high=rows["value"] + margin)
    return rows.assign(inside=inside.where((rows["fewest"] >= LARGE) & margin.notna()))


def _agreement(run: Reproduction) -> Iterator[PageBlock]:
    rows = side_by_side(run).dropna(subset="inside")
    draws = f" Figures are means over {run.survey.draws} population draws." if run.survey.draws else ""
    yield (
        f"{rows['inside'].sum()} of {len(rows)} biases and variances agree with the paper's formulas. "
        f"The paper has no simulation, so the study is ours.{draws}"
    )
    yield (
        "The formulas are first-order approximations. They neglect terms of relative order 1/m, where m is "
        "the number of respondents that the thinnest balancing area expects. A figure agrees if it lies "
        f"within {MCSES} Monte Carlo standard errors (MCSE) plus 1/m of the formula's value. Cells with m "
        f"below {LARGE} are not counted as large samples; the section on balancing areas shows them. "
        "All cells share their samples, so their Monte Carlo errors tend to lean the same way."
    )
    yield (
        f"Each replicate estimates the total of y from a simple random sample of {_sample_size(run)}. The "
        "population lies along a line, on which y rises, and its balancing areas are equal stretches of that "
        "line. The rate is the mean probability of nonresponse. The estimators are:"
    )
    yield Bullets(
        [f"{name}: {meaning}." for name, meaning in _METHODS.items()]
        + ["a-K: weighting in K balancing areas. All the others use one."]
    )
    if len(rows):
        draw = partial(agreement, rows, list(run.survey.estimators))
        yield from exhibit("agreement", draw, "Every counted figure. Bars are ± 2 MCSE.")
    if len(outside := rows[~rows["inside"]]):
        table = _beside(outside.rename(index=_TITLES), {"formula": "Formula"}, "Figures that do not agree")
        yield Exhibit("outside", table)


def _bias(run: Reproduction) -> Iterator[PageBlock]:
    yield (
        "Under uniform there is no nonresponse bias. Under gradient, areas with large y respond less often. "
        "Under errors, responses and records are also too low and noisy. Historical values lag behind y, so "
        "e1 and e2 have a response bias under all three. comparison.csv has the other rates and estimators."
    )
    terms = {"nonresponse_bias": "Nonresponse bias", "response_bias": "Response bias", "formula": "Table 2"}
    yield Exhibit("bias", _beside(_methods(run, _BIAS), terms, _TITLES[_BIAS]))


def _variance(run: Reproduction) -> Iterator[PageBlock]:
    yield (
        "Equation 6.1 has a sampling and a non-sampling term, and duplication adds 6.2. The paper gives 6.1 "
        "for a and e1; for e2 we apply the same Taylor expansion to 4.2."
    )
    terms = {f"{term}_variance": term.capitalize() for term in ("sampling", "nonsampling", "duplication")}
    yield Exhibit(
        "variance", _beside(_methods(run, _VARIANCE), terms | {"formula": "Sum"}, _TITLES[_VARIANCE])
    )


def _duplication(run: Reproduction) -> Iterator[PageBlock]:
    formula = side_by_side(run).xs((_VARIANCE, "uniform"))["formula"].unstack("estimator")
    ratios = variance_ratio(run, "b", "a", "uniform").assign(formula=formula["b"] / formula["a"])
    yield (
        "At response rate r ≥ ½, duplication multiplies the variance of weighting by r(3 − 2r): at most "
        "12.5% more, at r = ¾. That takes simple random sampling, one balancing area, respondents who are a "
        "random subsample of fixed size, and no finite-population correction. Below ½, with 1/r = W + d, the "
        "factor is 1 + r²d(1 − d)."
    )
    yield (
        "Estimators a and b under the mechanism uniform meet these conditions but for two. The number of "
        "respondents varies, so that duplication has a cost even at r = ½. And with a sampling fraction f, "
        "the finite-population correction divides the added share by 1 − rf. 6.1 and 6.2 allow for both."
    )
    caption = "Variance of b over that of a, under uniform nonresponse"
    yield from exhibit("duplication", partial(duplication_cost, ratios), f"{caption}. Bars are ± 2 MCSE.")
    ratios = ratios.assign(ideal=duplication_ratio(1 - ratios.index.to_numpy(float)))
    terms = {"ideal": "1 + r²d(1 − d)", "formula": "6.1 and 6.2"}
    yield Exhibit("duplication", _beside(ratios.rename_axis("nonresponse"), terms, caption, digits=3))


def _areas(run: Reproduction) -> Iterator[PageBlock]:
    counts = {"a": 1} | {name: int(name[2:]) for name in run.survey.estimators if name.startswith("a-")}
    sizes = {name: _sample_size(run) / count for name, count in counts.items()}
    rows = _errors_by_area(run)
    rmse = rows["RMSE"]["value"].unstack("estimator")[list(sizes)].dropna()
    best = (f"{sizes[name]:g} at {rate:.0%}" for rate, name in rmse.idxmin(axis=1).items())
    yield (
        "Smaller areas are more homogeneous, which removes nonresponse bias, but their weights vary more, "
        "which adds variance. Under the mechanism gradient, the expected sample size of the area with the "
        f"least simulated RMSE is {listing(best)} nonresponse. Close runners-up may differ by chance."
    )
    caption = "Weighting in balancing areas under the mechanism gradient. Bars are ± 2 MCSE."
    yield from exhibit("balancing-areas", partial(trade_off, rows, sizes), caption)
    yield (
        "Equation 6.1 holds the variance that comes from unequal expected weights, but not that from their "
        "instability, which is of second order. So it falls short in small areas. An area without a "
        "respondent is collapsed with its neighbour, which the formulas ignore as well."
    )
    rate = _TABULATED_RATES[-1]
    shown = side_by_side(run).xs((_VARIANCE, "gradient", rate)).loc[list(sizes)]
    shown = shown.assign(size=list(sizes.values()), collapsed=_collapsed(run, "gradient", rate))
    terms = {"size": "Sample an area", "fewest": "m", "collapsed": "Collapsed (%)", "formula": "6.1"}
    caption = f"{_TITLES[_VARIANCE]} under the mechanism gradient, at {rate:.0%} nonresponse"
    table = _beside(shown.fillna({"collapsed": 0.0}), terms, caption, digits=1)
    note = "Collapsed: the share of replicates in which any area was."
    yield Exhibit("balancing-areas", table.replace(notes=(*table.notes, note)))


def _departures(run: Reproduction) -> Iterator[PageBlock]:
    rate = _TABULATED_RATES[-1]
    row = side_by_side(run).loc[_BIAS, "errors", rate, "e2"]
    yield (
        "In our copy of Table 2, the response bias that respondents contribute to e2 has a factor En, the "
        "expected sample size. We leave it out: the sum beside it is a population total already, and the "
        f"factor would multiply the term by hundreds. Under errors at {rate:.0%} nonresponse, our reading "
        f"gives a bias of {row['formula']:.2f}%, and simulation {_simulated(row)}%."
    )
    row = side_by_side(run).loc[_BIAS, "errors", rate, "e1"]
    yield (
        "Our copy of Table 2 marks the bias of historical values B″. We read B′, as in A1.6. In the same "
        f"cell that gives e1 a bias of {row['formula']:.2f}%, and simulation {_simulated(row)}%."
    )


def variance_ratio(run: Reproduction, over: str, under: str, mechanism: str) -> pd.DataFrame:
    """Return the simulated ratio of two estimators' variances at each rate, with the MCSE of the paired
    ratio.
    """
    summary = run.summary(RELATIVE_VARIANCE, by=CELL, deviations=True)
    summary = summary.sel(mechanism=mechanism, measure=RELATIVE_VARIANCE.name)
    top, bottom = summary.sel(estimator=over), summary.sel(estimator=under)
    ratio = top["value"] / bottom["value"]
    deviations = (top["deviation"] - ratio * bottom["deviation"]) / bottom["value"]
    return pd.DataFrame({"value": ratio.to_series(), "mcse": mcse(deviations.to_numpy())})


def _formulas(survey: Survey) -> pd.DataFrame:
    """Evaluate the paper's formulas for each mechanism, rate and estimator, averaged over the populations."""
    assert isinstance(survey.design, Design)
    rows = []
    for label, draw in itertools.product(survey.populations, range(1, (survey.draws or 1) + 1)):
        frame = realize(survey.populations[label], survey.seed, {"population": label, "draw": draw})
        plan = survey.design.plan(frame)
        for mechanism, rate in itertools.product(survey.mechanisms, survey.rates or ()):
            for name, estimator in survey.estimators.items():
                assert isinstance(estimator, Adjustment)
                found = platek_gray(estimator, frame, plan, survey.mechanisms[mechanism], rate)
                rows.append(dict(zip(CELL, (mechanism, rate, name), strict=True)) | _relative(found, frame))
    return pd.DataFrame(rows).groupby(CELL, sort=False).mean()


def _relative(found: Theory, frame: Frame) -> dict[str, float]:
    """Express biases in percent of the total, and variances in the square of that unit."""
    per_cent = frame.y.sum() / 100
    biases = ("nonresponse_bias", "response_bias", "bias")
    variances = ("sampling_variance", "nonsampling_variance", "duplication_variance", "variance")
    return {
        **{name: getattr(found, name) / per_cent for name in biases},
        **{name: getattr(found, name) / per_cent**2 for name in variances},
        "fewest": found.fewest_respondents,
    }


def agreement(rows: pd.DataFrame, estimators: list[str]) -> Figure:
    """Draw simulation against formula, with a panel for the bias and one for the variance."""
    figure, axes = panels(
        list(_TITLES.values()), xlabel="Formula", ylabel="Simulation", height=3.2, sharex=False, sharey=False
    )
    look: dict[str, Look] = {name: style | {"linestyle": "none"} for name, style in looks(estimators).items()}
    for measure, ax in zip(_TITLES, axes, strict=True):
        points = rows.xs(measure)
        for name, own in points.groupby("estimator", sort=False):
            ax.errorbar(own["formula"], own["value"], 2 * own["mcse"], elinewidth=0.6, **look[name])
        ax.axline((points["formula"].mean(),) * 2, slope=1, **REFERENCE)
    legend(figure, {name: look[name] for name in rows.index.unique("estimator")})
    return figure


def duplication_cost(ratios: pd.DataFrame) -> Figure:
    """Draw the variance that duplication adds.

    `ratios` has `formula`, `value` and `mcse` by nonresponse rate.
    """
    figure, (ax,) = panels([""], xlabel="Response rate r (%)", ylabel="Added variance (%)")
    curves: dict[str, tuple[np.ndarray, Look]] = {
        "r(3 − 2r)": (np.linspace(0.5, 1, 101), {"color": "black"}),
        "Below ½: 1 + r²d(1 − d)": (np.linspace(1 / 3, 0.5, 51), {"color": "black", "ls": ":"}),
    }
    for r, look in curves.values():
        ax.plot(100 * r, 100 * (duplication_ratio(r) - 1), **look)
    response = 100 * (1 - ratios.index.to_numpy(float))
    ax.errorbar(response, 100 * (ratios["value"] - 1), 200 * ratios["mcse"], **_SIMULATED)
    ax.plot(response, 100 * (ratios["formula"] - 1), zorder=3, **_FORMULA)
    entries = {name: look for name, (_, look) in curves.items()}
    legend(figure, entries | {"Simulation": _SIMULATED, "6.1 and 6.2": _FORMULA})
    return figure


def trade_off(rows: pd.DataFrame, sizes: dict[str, float]) -> Figure:
    """Draw bias, standard error and RMSE against the sample size of a balancing area.

    `rows` comes from `_errors_by_area`, and `sizes` gives the expected sample size for each estimator.
    """
    titles = list(rows.columns.unique(0))
    xlabel = "Expected sample size of a balancing area"
    figure, axes = panels(titles, xlabel=xlabel, ylabel="Per cent of the total", height=3, sharey=False)
    look = looks(rows.index.unique("rate"))
    x = list(sizes.values())
    for title, ax in zip(titles, axes, strict=True):
        for rate, style in look.items():
            own = rows[title].xs(rate).loc[list(sizes)]
            ax.errorbar(x, own["value"], 2 * own["mcse"], elinewidth=0.6, **style)
            ax.plot(x, own["formula"], color=style["color"], linestyle=":")
        ax.set_xscale("log")
        ax.set_xticks(x, [f"{size:g}" for size in x])
        ax.minorticks_off()
    axes[0].axhline(0, **REFERENCE)
    entries = {f"{rate:.0%} nonresponse": style for rate, style in look.items()}
    legend(figure, entries | {"Formulas": {"color": "black", "linestyle": ":"}})
    return figure


def _sample_size(run: Reproduction) -> int:
    assert isinstance(run.survey.design, SRSWOR)
    return run.survey.design.n


def _methods(run: Reproduction, measure: str) -> pd.DataFrame:
    """Select the rows of the paper's own methods, at the rates that the tables show."""
    rows = side_by_side(run).xs(measure)
    return rows[rows.index.isin(_TABULATED_RATES, "rate") & rows.index.isin(list(_METHODS), "estimator")]


def _beside(rows: pd.DataFrame, terms: dict[str, str], caption: str, digits: int = 2) -> Table:
    """Tabulate the columns `terms` under their headings, followed by the simulated figure."""
    simulated = [_simulated(row, digits) for _, row in rows.iterrows()]
    frame = rows[list(terms)].rename(columns=terms).assign(Simulation=simulated)
    return Table.from_frame(frame, digits=digits, caption=caption, notes=[_BRACKETS])


def _simulated(row: pd.Series, digits: int = 2) -> str:
    return with_error(row["value"], row["mcse"], digits)


def _errors_by_area(run: Reproduction) -> pd.DataFrame:
    """Return bias, standard error and RMSE under the mechanism gradient, by rate and estimator.

    Each has the columns `value`, `mcse` and `formula`.
    """
    rows = side_by_side(run).xs("gradient", level="mechanism")
    bias, variance = rows.xs(_BIAS), rows.xs(_VARIANCE)
    se = np.sqrt(variance[["value", "formula"]])
    rmse = run.summary("rrmse", by=["rate", "estimator"], where={"mechanism": "gradient"}).squeeze("measure")
    columns = {
        "Bias": bias[["value", "mcse", "formula"]],
        "Standard error": se.assign(mcse=variance["mcse"] / (2 * se["value"])),
        "RMSE": rmse.to_dataframe()[["value", "mcse"]].assign(
            formula=np.hypot(bias["formula"], se["formula"])
        ),
    }
    return pd.concat(columns, axis=1)


def _collapsed(run: Reproduction, mechanism: str, rate: float) -> pd.Series:
    """Return for each estimator the percentage of replicates in which areas were collapsed."""
    noted = run.failures().query("mechanism == @mechanism and rate == @rate and effect == 'noted'")
    used = run.summary(_BIAS, by="estimator", where={"mechanism": mechanism, "rate": rate})["replicates"]
    return 100 * noted.groupby("estimator")["replicates"].sum() / used.squeeze("measure").to_series()


PAPER = Paper(
    title="Platek and Gray (1978): weighting, duplication and historical substitution",
    citation="Platek, R. and Gray, G. B. (1978). Non-response and imputation. Survey Methodology.",
    sections=sections,
    comparison=comparison,
)
