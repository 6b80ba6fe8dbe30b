"""The kept replicates of one cell: the first that `where` leaves and that has any."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb

from simstudy.errors import counted
from simstudy.report.plots import common, style
from simstudy.report.plots.common import BAND, MOST_PANELS, NothingToDrawError
from simstudy.report.plots.style import REFERENCE, Figure
from simstudy.study.measures import GROUPS, MEASURES, Measure
from simstudy.summary.criteria import ideal
from simstudy.summary.replicates import require_running, running
from simstudy.summary.selection import Selection, Where, heading, label
from simstudy.summary.stored import StoredResults

_ZIPPED = 1000
_MOST_REPLICATES = 200_000
_BINS = 50


def zip_plot(source: StoredResults, *, where: Where | None = None) -> Figure:
    """One cell's intervals, ranked by how near they come to missing (Morris, White and Crowther 2019)."""
    if not source.manifest.has_truth:
        raise NothingToDrawError("a zip plot needs the truth, and the study has none. Give it `truth`.")
    kept, note = _one_cell(source, where, _ZIPPED, "low")
    errors = (kept[["estimate", "low", "high"]] - kept["truth"]).isel(response=0)
    names, looks = errors["estimator"].to_numpy().tolist(), common.estimator_looks(source)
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
        axes.axhline(100 * source.manifest.confidence, **REFERENCE | {"zorder": 3})
        axes.set(xlim=span, ylim=(0, 100), yticks=[0, 50, 100])
        axes.locator_params(axis="x", nbins=3)
        axes.grid(False)
    key = "Dark intervals miss the truth. They begin at the dashed line if coverage is nominal."
    style.footnote(figure, f"{note} {key}")
    return figure


def distributions(source: StoredResults, *, where: Where | None = None) -> Figure:
    """The errors of each estimator in one cell, as histograms. Without a truth, its estimates."""
    kept, note = _one_cell(source, where, _MOST_REPLICATES, "estimate")
    has_truth = source.manifest.has_truth
    errors = (
        (kept["estimate"] - (kept["truth"] if has_truth else 0))
        .to_numpy()
        .reshape(kept.sizes["estimator"], -1)
    )
    names, looks = kept["estimator"].to_numpy().tolist(), common.estimator_looks(source)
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


def convergence(source: StoredResults, measure: str | Measure, *, where: Where | None = None) -> Figure:
    """`measure` in one cell as the samples accumulate."""
    manifest, (chosen,) = source.manifest, source.measures([measure])
    require_running(chosen)
    cell, known = _first_cell(source, where, chosen), common.estimator_looks(source)
    given = source.replicates_as_given(cell, max(_MOST_REPLICATES // max(manifest.kept_responses, 1), 1))
    total = given["estimate"].shape[-2]
    counts = np.unique(np.geomspace(min(GROUPS, max(total // 10, 1)), total, 30).round().astype(int))
    done = source.state.done[np.ix_(*Selection(manifest, cell).positions.values())].ravel()
    figure, (axes,) = style.panels([""], xlabel="Samples", ylabel=heading(chosen), height=3)
    for index, name in enumerate(cell["estimator"]):
        own = {variable: values.reshape(-1, *values.shape[-2:])[index] for variable, values in given.items()}
        value, error = running(manifest, chosen, own, counts)
        common.band(axes, counts, np.where(counts <= done[index], value, np.nan), error, known[name])
    common.reference(axes, ideal(source, chosen))
    if total > 2000:
        common.log_x(axes)
    else:
        axes.locator_params(axis="x", nbins=5)
    style.legend(figure, {name: known[name] for name in cell["estimator"]})
    style.footnote(figure, f"{_note(source, cell, total, manifest.kept_responses)} Bands: ± {BAND} MCSE.")
    return figure


def _first_cell(source: StoredResults, where: Where | None, measure: Measure) -> dict[str, Any]:
    """The first cell in which `measure` has replicates, with the estimators that give them."""
    used = source.summary(measure, where=where)["replicates"].isel(measure=0) > 0
    if not used.any():
        raise NothingToDrawError(
            "no selected cell has anything for this figure. Run the study, or select another."
        )
    first = used[np.unravel_index(used.to_numpy().argmax(), used.shape)[:-1]]
    cell = {name: first[name].item() for name in source.manifest.factors}
    return cell | {"estimator": first["estimator"][first].to_numpy().tolist()}


def _one_cell(source: StoredResults, where: Where | None, most: int, needed: str) -> tuple[xr.Dataset, str]:
    """The replicates of the estimators that have any of `needed`, and words that say which they are."""
    manifest = source.manifest
    cell = _first_cell(source, where, MEASURES["coverage" if needed == "low" else "bias"])
    responses = 1 if needed == "low" else max(manifest.kept_responses, 1)
    kept = source.replicates(cell, max(most // responses, 1))
    kept = kept.isel({**dict.fromkeys(manifest.factors, 0), "response": slice(responses)})
    kept = kept.dropna("estimator", how="all", subset=[needed])
    if not kept.sizes["estimator"]:
        raise NothingToDrawError(
            "the kept replicates of this cell have nothing for this figure. Select another."
        )
    return kept, _note(source, cell, kept.sizes["sample"], responses)


def _note(source: StoredResults, cell: Where, samples: int, responses: int) -> str:
    place = "; ".join(f"{name} = {label(cell[name])}" for name in source.manifest.factors)
    nested = ", the first replicate of each" if responses < source.manifest.responses_per_sample else ""
    return f"{f'For {place}. ' if place else ''}{counted(samples, 'sample')}{nested}."


def _ranked(error: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Intervals around the truth in order of error over margin, so that all that miss come last."""
    with np.errstate(all="ignore"):
        strain = np.nan_to_num(np.abs(error / np.where(error > 0, error - low, high - error)))
    order = np.lexsort([strain, (low > 0) | (high < 0)])
    return low[order], high[order]


def _span(values: np.ndarray, with_zero: bool = True) -> tuple[float, float]:
    """Limits that hold all but the wildest of `values`."""
    low, high = np.quantile(np.append(values[np.isfinite(values)], [0] * with_zero), [0.005, 0.995])
    if with_zero:
        low, high = min(low, 0), max(high, 0)
    margin = 0.12 * (high - low) or 1
    return low - margin, high + margin
