"""Draw individual values rather than summaries: one cell's replicates, and a survey's stored populations.

The methods of `Plots` describe each figure and its arguments.
"""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb

from simstudy.errors import counted
from simstudy.report.plots import common, style
from simstudy.report.plots.common import BAND, MOST_PANELS, NothingToDrawError
from simstudy.report.plots.style import COLOURS, REFERENCE, Figure, Look
from simstudy.study.labels import label_key
from simstudy.study.measures import GROUPS, MEASURES, Measure
from simstudy.summary.criteria import ideal
from simstudy.summary.replicates import require_running, running_measure
from simstudy.summary.selection import Where, as_list
from simstudy.summary.stored import StoredResults
from simstudy.summary.tables.table import Names
from simstudy.summary.wording import heading, label

_ZIPPED = 1000
_MOST_REPLICATES = 200_000
_BINS = 50
_MOST_POINTS = 5000
_MOST_VECTOR_POINTS = 200
"""A scatter plot with more points is embedded as a bitmap, to keep the file small."""


def zip_plot(results: StoredResults, where: Where | None) -> Figure:
    """Draw one cell's intervals, ranked by how nearly they miss (Morris, White and Crowther 2019)."""
    if not results.manifest.has_truth:
        raise NothingToDrawError("a zip plot needs the truth, and the study has none. Give it `truth`.")
    kept, note = _one_cell(results, where, _ZIPPED, "low")
    errors = (kept[["estimate", "low", "high"]] - kept["truth"]).isel(response=0)
    names, looks = errors["estimator"].to_numpy().tolist(), common.estimator_looks(results)
    common.limit(len(names), MOST_PANELS, "panels")
    figure, grid = style.panels(
        names, xlabel="Interval − truth", ylabel="Centile of the interval", height=1.8
    )
    span = _span(np.concatenate([errors["low"], errors["high"]]))
    for axes, name in zip(grid, names, strict=True):
        own = errors.sel(estimator=name).dropna("sample")
        low, high = _ranked(*(own[variable].to_numpy() for variable in ("estimate", "low", "high")))
        full = np.array(to_rgb(looks[name]["color"]))
        colours = np.where(((low <= 0) & (high >= 0))[:, None], 0.65 + 0.35 * full, full)
        centiles = 100 * (np.arange(len(low)) + 0.5) / len(low)
        width = float(np.clip(90 / len(low), 0.4, 3))
        ends: Any = np.stack([low.clip(*span), centiles, high.clip(*span), centiles], -1).reshape(-1, 2, 2)
        axes.add_collection(LineCollection(ends, colors=colours, linewidth=width, rasterized=True), False)
        axes.axvline(0, **REFERENCE | {"zorder": 3})
        axes.axhline(100 * results.manifest.confidence, **REFERENCE | {"zorder": 3})
        axes.set(xlim=span, ylim=(0, 100), yticks=[0, 50, 100])
        axes.locator_params(axis="x", nbins=3)
        axes.grid(False)
    key = "Dark intervals miss the truth. They begin at the dashed line if coverage is nominal."
    style.footnote(figure, f"{note} {key}")
    return figure


def histograms(results: StoredResults, where: Where | None) -> Figure:
    """Draw each estimator's errors in one cell, or its estimates if the study has no truth."""
    kept, note = _one_cell(results, where, _MOST_REPLICATES, "estimate")
    has_truth = results.manifest.has_truth
    origin = kept["truth"] if has_truth else 0
    errors = (kept["estimate"] - origin).to_numpy().reshape(kept.sizes["estimator"], -1)
    names, looks = kept["estimator"].to_numpy().tolist(), common.estimator_looks(results)
    figure, (axes,) = style.panels(
        [""],
        xlabel="Estimate − truth" if has_truth else "Estimate",
        height=common.rows_height(names, 0.36) + 0.3,
    )
    span = _span(errors, has_truth)
    for row, (name, error) in enumerate(zip(names, errors, strict=True)):
        error = error[np.isfinite(error)]
        counts, edges = np.histogram(error, int(np.clip(2 * np.sqrt(len(error)), 10, _BINS)), span)
        half, colour = 0.44 * counts / max(counts.max(), 1), looks[name]["color"]
        axes.stairs(row + half, edges, baseline=row - half, fill=True, color=colour, alpha=0.3, linewidth=0)
        axes.hlines(row, np.quantile(error, 0.025), np.quantile(error, 0.975), colour)
        axes.plot(error.mean(), row, markersize=7, **looks[name])
    if has_truth:
        axes.axvline(0, **REFERENCE)
    axes.set_xlim(span)
    axes.locator_params(axis="x", nbins=4 if style.is_narrow() else 7)
    axes.grid(False, axis="y")
    common.name_rows(axes, names)
    beyond = int(np.sum((errors < span[0]) | (errors > span[1])))
    cut = f" Beyond the axis: {counted(beyond, 'estimate')}." if beyond else ""
    style.footnote(figure, f"{note} Marker: the mean. Line: the middle 95%.{cut}")
    return figure


def convergence(results: StoredResults, measure: str | Measure, where: Where | None) -> Figure:
    """Draw a measure in one cell as the samples accumulate."""
    manifest, (chosen,) = results.manifest, results.measures([measure])
    require_running(chosen)
    cell, known = _first_cell(results, where, chosen), common.estimator_looks(results)
    given = results.replicates_as_given(cell, max(_MOST_REPLICATES // max(manifest.kept_responses, 1), 1))
    total = given["estimate"].shape[-2]
    counts = np.unique(np.geomspace(min(GROUPS, max(total // 10, 1)), total, 30).round().astype(int))
    done = results.state.done[results.select(cell).index].ravel()
    figure, (axes,) = style.panels([""], xlabel="Samples", ylabel=heading(chosen), height=3)
    for index, name in enumerate(cell["estimator"]):
        own = {variable: values.reshape(-1, *values.shape[-2:])[index] for variable, values in given.items()}
        value, error = running_measure(manifest, chosen, own, counts)
        common.band(axes, counts, np.where(counts <= done[index], value, np.nan), error, known[name])
    common.reference(axes, ideal(results, chosen))
    if total > 2000:
        common.log_x(axes)
    else:
        axes.locator_params(axis="x", nbins=5)
    style.legend(figure, {name: known[name] for name in cell["estimator"]})
    style.footnote(figure, f"{_note(results, cell, total, manifest.kept_responses)} Bands: ± {BAND} MCSE.")
    return figure


def populations(results: StoredResults, labels: Names | None) -> Figure:
    """Draw y against x in the first draw of each population, or y against its rank if there is no x."""
    names = _chosen(results, "population", labels)
    figure, grid = style.panels(names, height=2.1 if names[1:] else 2.8, sharex=False, sharey=False)
    thinned = False
    for axes, name in zip(grid, names, strict=True):
        units = results.attachment(f"population/{name}")
        units = units[units["draw"] == min(_first_draw(results), units["draw"].max())]
        columns = _parse_column_names(results, name)
        if "x" not in units:
            units, columns["x"] = units.assign(x=units["y"].rank(method="first")), f"Rank of {columns['y']}"
        shown = units.iloc[:: math.ceil(len(units) / _MOST_POINTS)]
        if len(shown) < len(units):
            extremes = [*units.nlargest(100, "x").index, *units.nlargest(100, "y").index]
            shown, thinned = units.loc[shown.index.union(extremes)], True
        look: Look = {"color": COLOURS[0], "alpha": 0.5, "markersize": 3}
        axes.plot(shown["x"], shown["y"], "o", rasterized=len(shown) > _MOST_VECTOR_POINTS, **look)
        axes.set(xlabel=style.shortened(columns["x"], 25), ylabel=style.shortened(columns["y"], 25))
        axes.locator_params(nbins=3 if len(names) > 1 or style.is_narrow() else 6)
    if thinned:
        style.footnote(figure, f"Large populations show up to {_MOST_POINTS:,} units, and the 100 largest.")
    return figure


def response(results: StoredResults, labels: Names | None) -> Figure:
    """Draw the probability of response under each mechanism and rate, in the first population."""
    names = _chosen(results, "response", labels)
    curves = [results.attachment(f"response/{name}") for name in names]
    if "rate" in results.manifest.dimensions:
        others = np.setdiff1d(results.manifest.coordinate("rate"), results.select().values("rate"))
        curves = [curve[~curve["rate"].isin(others)] for curve in curves]
    rates = sorted({rate for curve in curves for rate in curve["rate"]})
    shades = np.linspace(0.65, 0, len(rates)) if len(rates) > 1 else [0]
    looks: dict[float, Look] = {
        rate: {"color": str(shade), "linestyle": style.DASHES[index % len(style.DASHES)]}
        for index, (rate, shade) in enumerate(zip(rates, shades, strict=True))
    }
    figure, grid = style.panels(names, ylabel="Probability of response", sharex=False)
    first = attachment_labels(results, "population")[0]
    for axes, curve in zip(grid, curves, strict=True):
        # Stores name the variable along which a curve runs only in a column's heading, such as "on y".
        on = next(column for column in curve.columns if column.startswith("on "))
        variable = on.removeprefix("on ")
        for rate, points in curve.groupby("rate"):
            axes.plot(points[on], points["probability"], **looks[rate])
        name = _parse_column_names(results, first).get(variable, variable)
        axes.set(xlabel=style.shortened(name, 25), ylim=(-0.03, 1.03))
        axes.locator_params(axis="x", nbins=3)
    style.legend(figure, {f"rate = {label(rate)}": look for rate, look in looks.items()})
    style.footnote(figure, f"For population {label(first)}.")
    return figure


def attachment_labels(results: StoredResults, kind: str) -> list[str]:
    """Return the labels of the stored attachments of one kind, such as "population"."""
    return [
        name.removeprefix(f"{kind}/") for name in results.manifest.attachments if name.startswith(f"{kind}/")
    ]


def selected_attachments(results: StoredResults, kind: str) -> list[str]:
    """Return those of the `attachment_labels` of "population" or "response" that the results cover.

    Response curves are stored only for the first draw of the first population.
    """

    def covers(dimension: str, level: Any) -> bool:
        return dimension not in results.manifest.dimensions or label_key(level) in map(
            label_key, results.select().values(dimension).tolist()
        )

    populations = attachment_labels(results, "population")
    if kind == "population":
        return [name for name in populations if covers("population", name)]
    if populations and not (covers("population", populations[0]) and covers("draw", 1)):
        return []
    return [name for name in attachment_labels(results, kind) if covers("mechanism", name)]


def _first_draw(results: StoredResults) -> int:
    name = results.manifest.pooled_factor
    return 1 if name is None else int(results.select().values(name).min())


def _first_cell(results: StoredResults, where: Where | None, measure: Measure) -> dict[str, Any]:
    """Find the first selected cell in which `measure` has replicates, and the estimators that give them."""
    used = results.summary(measure, where=where)["replicates"].isel(measure=0) > 0
    if not used.any():
        raise NothingToDrawError(
            "no selected cell has anything for this figure. Run the study, or select another."
        )
    first = used[np.unravel_index(used.to_numpy().argmax(), used.shape)[:-1]]
    cell = {name: first[name].item() for name in results.manifest.factors}
    return cell | {"estimator": first["estimator"][first].to_numpy().tolist()}


def _one_cell(results: StoredResults, where: Where | None, most: int, needed: str) -> tuple[xr.Dataset, str]:
    """Read up to `most` replicates of the first suitable cell, and write the note that says which they are.

    Estimators that have no value of the variable `needed`, "estimate" or "low", are left out.
    """
    manifest = results.manifest
    cell = _first_cell(results, where, MEASURES["coverage" if needed == "low" else "bias"])
    responses = 1 if needed == "low" else max(manifest.kept_responses, 1)
    kept = results.replicates(cell, max(most // responses, 1))
    kept = kept.isel({**dict.fromkeys(manifest.factors, 0), "response": slice(responses)})
    kept = kept.dropna("estimator", how="all", subset=[needed])
    if not kept.sizes["estimator"]:
        raise NothingToDrawError(
            "the kept replicates of this cell have nothing for this figure. Select another."
        )
    return kept, _note(results, cell, kept.sizes["sample"], responses)


def _note(results: StoredResults, cell: Where, samples: int, responses: int) -> str:
    place = "; ".join(f"{name} = {label(cell[name])}" for name in results.manifest.factors)
    nested = ", the first replicate of each" if responses < results.manifest.responses_per_sample else ""
    return f"{f'For {place}. ' if place else ''}{counted(samples, 'sample')}{nested}."


def _ranked(error: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort intervals, given relative to the truth, by error over margin. All that miss come last."""
    with np.errstate(all="ignore"):
        strain = np.nan_to_num(np.abs(error / np.where(error > 0, error - low, high - error)))
    order = np.lexsort([strain, (low > 0) | (high < 0)])
    return low[order], high[order]


def _span(values: np.ndarray, with_zero: bool = True) -> tuple[float, float]:
    """Return axis limits that hold the central 99% of `values` and, if `with_zero`, also zero."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(np.append(finite, 0) if with_zero else finite, [0.005, 0.995])
    if with_zero:
        low, high = min(low, 0), max(high, 0)
    margin = 0.12 * (high - low) or 1
    return low - margin, high + margin


def _parse_column_names(results: StoredResults, population: str) -> dict[str, str]:
    """Return what x and y are called in a population's data file.

    Stores hold this only as text, in the headings of an attachment, such as "x is BEDS".
    """
    is_named = population in attachment_labels(results, "names")
    headings = results.attachment(f"names/{population}").columns if is_named else []
    return {"x": "x", "y": "y"} | dict(heading.split(" is ", 1) for heading in headings)


def _chosen(results: StoredResults, kind: str, labels: Names | None) -> list[str]:
    names = attachment_labels(results, kind) if labels is None else as_list(labels)
    if not names:
        raise NothingToDrawError(f"this store holds no {kind} to draw. Only survey studies have them.")
    common.limit(len(names), MOST_PANELS, "panels")
    return names
