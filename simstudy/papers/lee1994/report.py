"""The report on Lee, Rancourt and Särndal (1994).

It gives the paper's tables and figures, and the evidence for each departure from the printed text.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from simstudy.papers.paper import Paper, Reproduction, populations
from simstudy.papers.writing import scoreboard
from simstudy.report.document import Exhibit, PageBlock, Section
from simstudy.report.plots import exhibit
from simstudy.report.plots.style import COLOURS, Figure, panels
from simstudy.study.measures import Measure, Sums, empirical_se, rmse, variance_rrmse
from simstudy.summary.selection import Where
from simstudy.summary.tables.table import Table
from simstudy.summary.wording import number
from simstudy.survey import GammaPopulation
from simstudy.survey.cell import realize

_ARB, _RMSE = "variance_absolute_relative_bias", "variance_rrmse"
_GROUPS: dict[str, Where] = {
    "ratio": {"shape": "ratio"},
    "nonratio": {"shape": ["concave", "intercept"]},
    "nonconvex": {"shape": ["ratio", "concave", "intercept"]},
    "all": {},
}
_MECHANISMS: dict[str, Where] = {
    "uniform": {"confounding": "uniform"},
    "nonuniform": {"confounding": "confounded"},
    "all": {},
}
_HEADINGS = {"variance_absolute_relative_bias": "ARB", "coverage": "COVR", "variance_rrmse": "RMSE"}
_KEY = (
    "ARB and RMSE: absolute bias and root mean squared error of the variance estimator, in percent of the "
    "true variance. COVR: coverage of the 95% interval. Populations: ratio, 1 to 3; nonratio, 4 to 6 and 10 "
    "to 12; nonconvex, both."
)
_POINT_ESTIMATORS = ["RAT-O", "RAT-M", "RAT-M-proper", "NN-O", "NN-M"]
_CLAIMS = {
    "Convex populations, nonresponse decreasing in y": ("12 to 22", ["convex"], ["decreasing"]),
    "Convex populations, nonresponse increasing in y": ("30 to 37", ["convex"], ["increasing"]),
    "Other populations, either of these": (
        "under 13",
        ["ratio", "concave", "intercept"],
        ["decreasing", "increasing"],
    ),
    "All populations, uniform nonresponse": (
        "about 0",
        ["ratio", "concave", "convex", "intercept"],
        ["uniform"],
    ),
}
"""The ranges of bias that section 4.1 states, each with the shapes and mechanisms to which it refers."""


def _sections(run: Reproduction) -> Iterator[Section]:
    yield Section("Tables 1 to 3", list(_tables(run)))
    caption = "The first draw of four populations, with the model's mean of y."
    yield Section("Figures 1 to 4", [*exhibit("figures-1-to-4", lambda: _scatter_plots(run), caption)])
    yield Section("The point estimators (section 4.1)", list(_point_estimators(run)))
    yield departures(run)


def _tables(run: Reproduction) -> Iterator[PageBlock]:
    def table(estimators: Sequence[str]) -> Table:
        figures = run.averages(list(_GROUPS), list(_MECHANISMS), estimators, list(_HEADINGS))
        return run.as_printed(
            figures, ["mechanism", "estimator"], ["populations", "measure"], _HEADINGS, _KEY
        )

    yield (
        "Under ratio (RAT) and nearest-neighbour (NN) imputation, the variance is estimated by the ordinary "
        "formula (O), by Rao's (R), by Särndal's (S), or from two imputations (M). RAT-R1, which is Rao's "
        "first formula, and RAT-M-proper are not in the paper's tables. Each measure is taken in each cell, "
        "and then averaged."
    )
    yield populations(run, "abcdg", "standard deviation d·x^g")
    ratio = table(["RAT-O", "RAT-R", "RAT-R1", "RAT-S", "RAT-M", "RAT-M-proper"])
    yield Exhibit("table-2", ratio, "Table 2. Variance estimators under ratio imputation")
    nearest = table(["NN-O", "NN-S", "NN-M"])
    yield Exhibit("table-3", nearest, "Table 3. Variance estimators under nearest-neighbour imputation")


def _scatter_plots(run: Reproduction) -> Figure:
    """Draw Figures 1 to 4: the second population of each shape, with the model's mean of y."""
    shown = list(enumerate(run.survey.populations.items(), 1))[1::3]
    titles = [f"Figure {i}. Population {no}, {label}" for i, (no, (label, _)) in enumerate(shown, 1)]
    figure, grid = panels(titles, xlabel="x", ylabel="y", height=2.5)
    for (_, (label, model)), axes in zip(shown, grid, strict=True):
        units = run.first_draw(label)
        x = np.linspace(0, units["x"].max())
        axes.plot(units["x"], units["y"], "o", markersize=3)
        axes.plot(x, np.polyval([getattr(model, name) for name in "cba"], x), color=COLOURS[1])
    return figure


def _point_estimators(run: Reproduction) -> Iterator[PageBlock]:
    where = {"estimator": _POINT_ESTIMATORS}
    yield "Within single imputation the variance formulas share one point estimator, shown as RAT-O or NN-O."
    for name, measure, caption in (
        ("point-bias", "relative_bias", "Relative bias (%)"),
        ("point-standard-error", "empirical_se", "Standard error of the point estimators"),
    ):
        yield Exhibit(name, run.table(["shape", "mechanism"], "estimator", measure, where=where), caption)
    claims = pd.DataFrame(
        [(stated, _range(run, shapes, mechanisms)) for stated, shapes, mechanisms in _CLAIMS.values()],
        pd.Index(list(_CLAIMS), name="cells"),
        ["The paper", "Ours"],
    )
    caption = "The range of absolute relative bias (%) over populations and point estimators"
    yield Exhibit("point-bias-ranges", Table.from_frame(claims), caption)


def _range(run: Reproduction, shapes: list[str], mechanisms: list[str]) -> str:
    """Write the range of the point estimators' absolute relative bias over some cells."""
    where = {"shape": shapes, "mechanism": mechanisms, "estimator": _POINT_ESTIMATORS}
    bias = run.summary("absolute_relative_bias", by=["population", "mechanism", "estimator"], where=where)
    return " to ".join(number(float(end), 1) for end in (bias["value"].min(), bias["value"].max()))


def departures(run: Reproduction) -> Section:
    return Section(
        "Departures from the printed text", [_population_9(run), _definitions(run), _multiple_imputation(run)]
    )


def _population_9(run: Reproduction) -> Section:
    """Show that the printed d of population 9 does not give the correlation that the paper reports."""
    models = {k: m for k, m in run.survey.populations.items() if isinstance(m, GammaPopulation)}
    label, draws = list(models)[8], range(1, (run.survey.draws or 1) + 1)
    used = models.pop(label)

    def correlations(model: GammaPopulation) -> dict[str, float]:
        frames = (realize(model, run.survey.seed, {"population": label, "draw": draw}) for draw in draws)
        drawn = np.mean([np.corrcoef(frame.x, frame.y)[0, 1] for frame in frames])
        return {"In the model": model_correlation(model), "As drawn": float(drawn)}

    readings = {"d = 1.75 (used)": used, "d = 0.75 (as printed)": dataclasses.replace(used, d=0.75)}
    frame = pd.DataFrame(map(correlations, readings.values()), pd.Index(list(readings), name="reading"))
    others = [model_correlation(model) for model in models.values()]
    return Section(
        "Population 9",
        [
            "Table 1 prints d = 0.75; we use 1.75. The authors chose d to give a correlation of 0.75, and "
            f"report 0.755 for this population. The other eleven models give {np.mean(others):.2f}, each to "
            f"within {np.ptp(others):.4f}.",
            Exhibit("population-9", Table.from_frame(frame, digits=3), "The correlation in population 9"),
        ],
    )


def model_correlation(model: GammaPopulation) -> float:
    """Compute the model's correlation of x and y from the moments of x's gamma distribution."""

    def moment(power: float) -> float:
        return model.x_scale**power * math.gamma(model.x_shape + power) / math.gamma(model.x_shape)

    def covariance(p: int, q: int) -> float:
        return moment(p + q) - moment(p) * moment(q)

    with_x, with_square = (model.b * covariance(1, p) + model.c * covariance(2, p) for p in (1, 2))
    variance = model.b * with_x + model.c * with_square + model.d**2 * moment(2 * model.g)
    return with_x / math.sqrt(covariance(1, 1) * variance)


def _bias_against_mse(sums: Sums) -> np.ndarray:
    """Compute the variance estimator's absolute relative bias as printed, with the MSE as the true V."""
    return 100 * np.abs(sums["variance"] / sums["variances"] / rmse(sums) ** 2 - 1)


def _absolute_rmse(sums: Sums) -> np.ndarray:
    """Compute the variance estimator's RMSE as printed, in the units of V."""
    return variance_rrmse(sums) * empirical_se(sums) ** 2 / 100


ARB_AS_PRINTED = Measure(_ARB, _bias_against_mse, count="variances")
_RMSE_AS_PRINTED = Measure(_RMSE, _absolute_rmse, count="variances")


def _definitions(run: Reproduction) -> Section:
    """Compare the published figures with ours under both readings of V and of RMSE."""
    arb, rms = (run.published["measure"] == measure for measure in (_ARB, _RMSE))
    readings = {
        "ARB, V the variance (used)": run.comparison[arb],
        "ARB, V the mean squared error (as printed)": run.compare(run.published[arb], ARB_AS_PRINTED),
        "RMSE in percent of V (used)": run.comparison[rms],
        "RMSE not divided by V (as printed)": run.compare(run.published[rms], _RMSE_AS_PRINTED),
    }
    typical = float((run.summary("empirical_se")["value"] ** 2).median())
    return Section(
        "V and RMSE",
        [
            "The text defines V as the mean squared error of the point estimator; we use its variance. The "
            "two differ under confounded nonresponse, where the point estimator is biased.",
            "The text also defines the RMSE of a variance estimator in the units of V; we give it in percent "
            "of V. The evidence is weaker here: the two readings coincide at V = 100, and the median V is "
            f"{number(typical, 0)}.",
            Exhibit("definitions", scoreboard(readings, "reading"), "Tables 2 and 3 under each reading"),
        ],
    )


def _multiple_imputation(run: Reproduction) -> Section:
    """Compare the published RAT-M with ours, both with the slope held and with the slope drawn."""
    chosen = run.published["estimator"] == "RAT-M"
    held = run.comparison[chosen]
    drawn = run.compare(run.published[chosen].assign(estimator="RAT-M-proper"))
    readings = {"RAT-M, slope held (used)": held, "RAT-M-proper, slope drawn (as printed)": drawn}
    published, with_held, with_drawn = (
        "{:.0f} to {:.0f}".format(*rows.loc[rows["measure"] == _RMSE, name].astype(float).agg(["min", "max"]))
        for rows, name in ((held, "published"), (held, "value"), (drawn, "value"))
    )
    return Section(
        "Multiple ratio imputation",
        [
            "As printed, each imputation draws its own slope (Step 2). That is the proper method and the "
            f"estimator's default, here RAT-M-proper. It gives an RMSE of {with_drawn}, where the paper has "
            f"{published}. Holding the slope at its estimate gives {with_held}, and that RAT-M is what "
            "we compare with the paper. This is an inference from the figures, not a known fact about the "
            "authors' program.",
            "Residuals are divided by √x before they are resampled. So one unit with a small x and a large y "
            "can raise the RMSE of both far above the paper's in a single draw of the populations.",
            Exhibit("rat-m", scoreboard(readings, "reading"), "The published RAT-M under each reading"),
        ],
    )


PAPER = Paper(
    title="Lee, Rancourt and Särndal (1994), reproduced",
    citation=(
        "Lee, H., Rancourt, E. and Särndal, C.-E. (1994). Experiments with variance estimation from survey "
        "data with imputed values. Journal of Official Statistics, 10, 231–243."
    ),
    sections=_sections,
    groups=_GROUPS,
    mechanisms=_MECHANISMS,
)
