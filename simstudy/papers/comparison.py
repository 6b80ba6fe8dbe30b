"""Published figures beside ours, and the bands that say whether they agree."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.study.measures import Measure
from simstudy.summary.selection import Where
from simstudy.summary.stored import StoredResults
from simstudy.summary.summary import with_mcse

KEYS = ["table", "group", "mechanism", "estimator", "measure"]
COLUMNS = [*KEYS, "published", "published_se", "value", "mcse", "low", "high", "inside"]
CONTENT = 0.95


def read_published(path: Path) -> pd.DataFrame:
    """As text, so that each figure keeps the decimals that it was printed with."""
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def compare(
    published: pd.DataFrame,
    source: StoredResults,
    cells: Callable[[str, str], Where],
    instead: Sequence[Measure] = (),
) -> pd.DataFrame:
    """`published` with our `value` and its `mcse`, and with population draws `low`, `high` and `inside`.

    With draws, `value` is the mean over them, and `mcse` its error with those populations held fixed.
    """
    ours = pd.DataFrame.from_dict(dict(_our_figures(published, source, cells, instead)), orient="index")
    rows = published.join(ours.reindex(columns=["value", "mcse", "low", "high"]))
    figure = rows["published"].astype(float)
    inside = (rows["low"] <= figure) & (figure <= rows["high"])
    return rows.assign(inside=inside.astype("boolean").where(_has_draws(source) & figure.notna()))


def band(draws: np.ndarray, printed: str) -> tuple[float, float]:
    """The central 95% of a figure's K draws, widened by half a unit of the last printed digit.

    The quantile p is the draw of rank p(K + 1), interpolated (Hyndman and Fan 1996, definition 6). Of the
    usual rules it is the one whose band holds one more draw, such as the paper's, 95% of the time.
    """
    low, high = np.quantile(draws, [(1 - CONTENT) / 2, (1 + CONTENT) / 2], method="weibull")
    half_unit = 0.5 * 10.0 ** -len(printed.partition(".")[2])
    return low - half_unit, high + half_unit


def expected_share(draws: int) -> float:
    """The chance that a band holds one more draw. Under 39 draws the band is their range, and holds less."""
    return min(CONTENT, (draws - 1) / (draws + 1))


def _our_figures(
    published: pd.DataFrame,
    source: StoredResults,
    cells: Callable[[str, str], Where],
    instead: Sequence[Measure],
) -> Iterator[tuple[int, dict[str, float]]]:
    by = ["draw", "estimator"] if _has_draws(source) else ["estimator"]
    replaced = {measure.name: measure for measure in instead}
    for (group, mechanism), rows in published.groupby(["group", "mechanism"], sort=False):
        measures = [replaced.get(name, name) for name in rows["measure"].unique()]
        where = {**cells(group, mechanism), "estimator": list(rows["estimator"].unique())}
        summary = source.summary(measures, by=by, where=where, deviations=True)
        means = _mean_over_draws(summary)[["value", "mcse"]].to_dataframe(["estimator", "measure"])
        for index, row in rows.iterrows():
            at = {"estimator": row["estimator"], "measure": row["measure"]}
            figure = {name: float(means.at[tuple(at.values()), name]) for name in ("value", "mcse")}
            if "draw" in by:
                figure["low"], figure["high"] = band(summary["value"].sel(at).to_numpy(), row["published"])
            yield index, figure


def _mean_over_draws(summary: xr.Dataset) -> xr.Dataset:
    if "draw" not in summary.dims:
        return summary
    return with_mcse(summary[["value", "deviation"]].mean("draw", skipna=False))


def _has_draws(source: StoredResults) -> bool:
    return "draw" in source.manifest.factors
