"""The report on Rancourt, Lee and Särndal (1994).

It gives Tables 1 to 4, the evidence for the advice in Table 5, Figure 1, bias against the rate of
nonresponse, and our departures from the printed text.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.papers.paper import Paper, Reproduction, populations
from simstudy.report.document import Exhibit, PageBlock, Section
from simstudy.report.plots import exhibit
from simstudy.report.plots.style import COLOURS, REFERENCE, Figure, Look, is_narrow, legend, looks, panels
from simstudy.study.measures import MEASURES, Measure, Sums, empirical_se
from simstudy.summary.summary import difference
from simstudy.summary.tables.table import Table
from simstudy.summary.wording import MISSING, with_error

SHAPES = ("ratio", "concave", "convex", "nonratio")
MECHANISMS = ("M1", "M2", "M3", "M4", "M5")
_UNCORRECTED, _S_CORRECTED = ("respondent", "raimp"), ("c2", "c4", "k2", "k4")
_SHOWN = ["respondent", "raimp", "c4", "k4"]
"""The estimators in the figure of bias against the rate of nonresponse."""
_HEADINGS = {"absolute_relative_bias": "ARB", "rrmse": "RM", "coverage": "CVR"}
_KEY = (
    "ARB: absolute relative bias. RM: relative RMSE. CVR: coverage of the 95% interval. All are in percent."
)
_RATES = {"≤ 10%": [0.1], "> 10%": [0.2, 0.3, 0.4]}
_MEASURES = {"absolute_relative_bias": "ARB", "rrmse": "RM"}
_ADVICE = {
    ("≤ 10%", "uniform"): "any",
    ("≤ 10%", "unconfounded"): "any but respondent",
    ("≤ 10%", "confounded"): "any but respondent",
    ("> 10%", "uniform"): "any; raimp is slightly better",
    ("> 10%", "unconfounded"): "raimp",
    ("> 10%", "confounded"): "c2, c4, k2 or k4",
}
"""Table 5: the estimators that the paper suggests, by rate of nonresponse and kind of mechanism."""


def _sections(run: Reproduction) -> Iterator[Section]:
    yield Section("Tables 1 to 4", list(_tables(run)))
    yield advice(run)
    yield Section("Figures", [*confounded_sample(run), *bias_against_rate(run)])
    yield Section("Departures from the printed text", [_monte_carlo_error(run), _sign(run), _table_4(run)])


def _tables(run: Reproduction) -> Iterator[PageBlock]:
    def table(groups: Sequence[str], mechanisms: Sequence[str], estimators: Sequence[str]) -> Table:
        figures = run.averages(groups, mechanisms, estimators, list(_HEADINGS))
        figures = figures if len(groups) > 1 else figures.squeeze("populations")
        rows = ["populations", "estimator"] if len(groups) > 1 else ["estimator"]
        return run.as_printed(figures, rows, ["mechanism", "measure"], _HEADINGS, _KEY)

    yield (
        "Nonresponse is uniform under M1. It decreases with x under M2 and increases with x under M3, which "
        "are unconfounded; it decreases with y under M4 and increases with y under M5, which are confounded. "
        "The estimators are the respondent mean, ratio imputation (raimp), and ratio imputation with the "
        "correction factors c1 to c4 and k1 to k4. Each measure is taken in each cell, and then averaged."
    )
    yield populations(run, "abcd", "variance d²x")
    yield Exhibit(
        "table-2",
        table(["ratio"], MECHANISMS, [*_UNCORRECTED, *_S_CORRECTED, "c1", "c3", "k1", "k3"]),
        "Table 2. The ratio populations, averaged over three correlations and four rates",
    )
    yield Exhibit(
        "table-3",
        table(SHAPES[1:], MECHANISMS, [*_UNCORRECTED, *_S_CORRECTED]),
        "Table 3. The other populations, averaged likewise",
    )
    yield Exhibit(
        "table-4",
        table(["all"], [*MECHANISMS, "all"], [*_UNCORRECTED, "c4", "k4"]),
        "Table 4. Averages over all populations",
    )


def advice(run: Reproduction) -> Section:
    """Set the advice of Table 5 beside the estimators that do best in our results."""
    by = ["confounding", "estimator"]
    parts = [
        run.summary(list(_MEASURES), by=by, where={"shape": "ratio", "rate": rates}, deviations=True)
        for rates in _RATES.values()
    ]
    figures = xr.concat(parts, pd.Index(list(_RATES), name="rate"))
    best = pd.DataFrame(
        {"The paper suggests": suggested}
        | {
            f"Lowest {title}": _lowest(figures.sel(rate=rate, confounding=confounding, measure=measure))
            for measure, title in _MEASURES.items()
        }
        for (rate, confounding), suggested in _ADVICE.items()
    ).set_index(pd.MultiIndex.from_tuples(list(_ADVICE), names=["rate", "mechanism"]))
    ties = "After the lowest figure come the estimators within two standard errors of the paired difference."
    evidence = Table.from_summary(figures, ["rate", "estimator"], ["confounding"], headings=_MEASURES)
    return Section(
        "The evidence for Table 5",
        [
            "Table 5 is advice for ratio populations, and holds no figures. Here it stands beside the "
            "estimators that do best on those populations.",
            Exhibit(
                "table-5", Table.from_frame(best, notes=[ties]), "Table 5. Suggested and best estimators"
            ),
            Exhibit(
                "table-5-evidence", evidence, "Absolute relative bias (ARB) and relative RMSE (RM), in %"
            ),
        ],
    )


def _lowest(figures: xr.Dataset) -> str:
    """Name the estimator with the lowest figure, then those within two MCSEs of the paired difference."""
    if figures["value"].isnull().all():
        return MISSING
    figures = figures.sortby("value")
    best = figures.isel(estimator=0, drop=True)
    gap = difference(figures, best)
    tied = figures["estimator"][gap["value"] <= 2 * gap["mcse"].fillna(0)].to_numpy()
    first = f"{tied[0]}: {with_error(float(best['value']), float(best['mcse']))}"
    return "; ".join(filter(None, [first, ", ".join(tied[1:])]))


def confounded_sample(run: Reproduction) -> Iterator[PageBlock]:
    """Draw Figure 1.

    Like the paper's, it illustrates confounded nonresponse and is not a simulation result.
    """
    sample = run.first_draw("ratio-0.7").sort_values("x").iloc[4::10].sort_values("y")
    parts = {"respondents": sample.iloc[:5], "nonrespondents": sample.iloc[5:], "whole sample": sample}
    slopes = {name: part["y"].sum() / part["x"].sum() for name, part in parts.items()}
    optimal = slopes["nonrespondents"] / slopes["respondents"]
    c1 = parts["nonrespondents"]["x"].mean() / parts["respondents"]["x"].mean()
    caption = (
        "Figure 1. An illustration of confounded nonresponse: every tenth unit of population 1 in order of "
        "x, of which the five with the largest y do not respond. Lines are ratio fits. The factor that would "
        f"restore the sample mean is {optimal:.2f}, and c1 is {c1:.2f}."
    )
    return exhibit("figure-1", lambda: _ratio_fits(parts, slopes), caption)


def bias_against_rate(run: Reproduction) -> Iterator[PageBlock]:
    by = ["shape", "mechanism", "estimator", "rate"]
    bias = run.summary("relative_bias", by=by, where={"estimator": _SHOWN}).squeeze("measure")
    look = looks(run.manifest.labels["estimator"])
    caption = (
        "Relative bias against the rate of nonresponse, averaged over the three correlations. Shading, "
        "where it is wide enough to see, is ± 1.96 Monte Carlo standard errors."
    )
    return exhibit("bias-against-rate", lambda: _bias_curves(bias, look), caption)


def _ratio_fits(parts: dict[str, pd.DataFrame], slopes: dict[str, float]) -> Figure:
    shown: dict[str, Look] = {
        "respondents": {"color": COLOURS[0], "marker": "o"},
        "nonrespondents": {"color": COLOURS[1], "marker": "s"},
        "whole sample": {"color": REFERENCE["color"], "linestyle": "--"},
    }
    figure, (axes,) = panels([""], xlabel="x", ylabel="y", height=3.2)
    ends = np.array([0, 1.05 * parts["whole sample"]["x"].max()])
    for name, look in shown.items():
        axes.plot(ends, slopes[name] * ends, **look, markersize=0)
        if "marker" in look:
            axes.plot(parts[name]["x"], parts[name]["y"], **look, linestyle="", markersize=6)
    legend(figure, shown)
    return figure


def _bias_curves(bias: xr.Dataset, look: dict[str, Look]) -> Figure:
    """Draw bias against the rate. Each shape has its own scale, in a row of panels or on a phone a column."""
    shapes, mechanisms, rates = (bias[name].to_numpy() for name in ("shape", "mechanism", "rate"))
    groups = np.array_split(shapes, len(shapes) // 2 if is_narrow() else len(shapes))
    places = [{"shape": s, "mechanism": m} for group in groups for m in mechanisms for s in group]
    columns = 2 if is_narrow() else len(mechanisms)
    figure, grid = panels(
        [", ".join(place.values()) for place in places],
        xlabel="Nonresponse (%)",
        ylabel="Relative bias (%)",
        columns=columns,
        height=1.4 if is_narrow() else 1.7,
        sharey=False,
    )
    for index, (place, axes) in enumerate(zip(places, grid, strict=True)):
        if (first := places.index(place | {"mechanism": mechanisms[0]})) != index:
            axes.sharey(grid[first])
            axes.tick_params(labelleft=is_narrow())
        axes.axhline(0, **REFERENCE)
        axes.set_xticks(100 * rates)
        for name in _SHOWN:
            value, mcse = (bias[part].sel(place | {"estimator": name}) for part in ("value", "mcse"))
            axes.plot(100 * rates, value, **look[name], markersize=3)
            limits = value - 1.96 * mcse, value + 1.96 * mcse
            axes.fill_between(100 * rates, *limits, color=look[name]["color"], alpha=0.2, linewidth=0)
    legend(figure, {name: look[name] for name in _SHOWN})
    return figure


def _error_if_independent(sums: Sums) -> np.ndarray:
    """Compute the MCSE that relative bias would have if every response set had a sample of its own."""
    return 100 * empirical_se(sums) * np.sqrt(sums["estimates"]) / sums["truth"]


def _monte_carlo_error(run: Reproduction) -> Section:
    """Compare the true Monte Carlo error with the one that independent response sets would give."""
    measures = [MEASURES["relative_bias"], Measure("naive", _error_if_independent)]
    cells = run.summary(measures, where={"estimator": "raimp"})
    naive, true = cells["value"].sel(measure="naive"), cells["mcse"].sel(measure="relative_bias")
    columns = {"If independent": naive, "True": true, "Ratio": true / naive}
    frame = pd.DataFrame({name: values.to_series() for name, values in columns.items()})
    caption = "The median MCSE of raimp's relative bias in a cell, in percentage points"
    return Section(
        "The Monte Carlo error",
        [
            "The paper puts its Monte Carlo error below 0.1%. That would hold if its 50,000 response sets "
            "were independent, but 50 of them share each sample. Our standard errors come from a jackknife "
            "over groups of samples. For the relative bias of raimp they exceed 0.1 points in "
            f"{int((true > 0.1).sum()):,} of {true.size:,} cells.",
            Exhibit("monte-carlo-error", Table.from_frame(frame.groupby("rate").median(), digits=3), caption),
        ],
    )


def _sign(run: Reproduction) -> Section:
    """Show that our reading of the sign in M3 and M5 gives the intended rates of nonresponse."""
    curves = run.attachment("response/M5")
    rates = 1 - curves.groupby("rate")["probability"].mean()
    return Section(
        "The sign in M3 and M5",
        [
            "In the scanned text the probability of nonresponse reads 1 − exp(γz), which is negative for a "
            "positive γ. We use 1 − exp(−γz), as section 2 of the paper does. On the first population M5 "
            f"then gives mean probabilities of {', '.join(f'{rate:.1%}' for rate in rates)}."
        ],
    )


def _table_4(run: Reproduction) -> Section:
    """Check our restoration of the scanned Table 4 against the means of the published Tables 2 and 3."""
    published = run.published.astype({"published": float}).set_index(["mechanism", "estimator", "measure"])
    parts, whole = (published[(published["table"] == "4") == chosen]["published"] for chosen in (False, True))
    gaps = (whole - parts.groupby(level=[0, 1, 2]).mean()).abs().dropna()
    return Section(
        "The published Table 4",
        [
            "Its digits are scrambled in the scan, and were put back in place from the means of Tables 2 and "
            f"3. The {len(gaps)} figures for single mechanisms differ from those means by at most "
            f"{gaps.max():.2f}. Two overall figures are lost, and are left out of the comparison."
        ],
    )


PAPER = Paper(
    title="Rancourt, Lee and Särndal (1994), reproduced",
    citation=(
        "Rancourt, E., Lee, H. and Särndal, C.-E. (1994). Bias corrections for survey estimates from data "
        "with ratio imputed values for confounded nonresponse. Survey Methodology."
    ),
    sections=_sections,
    groups={shape: {"shape": shape} for shape in SHAPES} | {"all": {}},
    mechanisms={"all": {}},
)
