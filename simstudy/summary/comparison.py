"""Give the figures of those cells in which the estimators are compared, for a verdict on them."""

import numpy as np
import xarray as xr

from simstudy.summary.basis import Basis
from simstudy.summary.selection import Where
from simstudy.summary.stored import Measures, StoredResults

_EMPTY = {"value": np.nan, "mcse": np.nan, "replicates": 0, "failed": 0, "cells": 0}


def overall_basis(results: StoredResults, where: Where | None = None) -> Basis:
    """Find the results behind each estimator's average over all the selected cells, for each target."""
    manifest = results.manifest
    return Basis(results.state, results.select(where), manifest.dimensions[len(manifest.cell_factors) :])


def compared_cells(results: StoredResults, measures: Measures, where: Where | None) -> xr.Dataset:
    """Summarize measures by cell and estimator, with any draws pooled.

    The cells that the overall averages leave out are empty, and marked as `is_left_out`. The variable
    `has_gaps` marks where an estimator lacks results that enter the averages of others.
    """
    by, basis = [*results.factors, "estimator"], overall_basis(results, where)
    summary, selected = results.summary(measures, by=by, where=where), results.select(where).index

    def in_any_draw(marked: np.ndarray) -> xr.DataArray:
        found = xr.DataArray(marked[selected], dims=results.manifest.dimensions)
        return found.any([name for name in found.dims if name not in by])

    is_left_out = in_any_draw(basis.left_out).any("estimator") & ~in_any_draw(basis.used).any("estimator")
    has_gaps = in_any_draw(basis.used.any(axis=-1, keepdims=True) & ~basis.used)
    emptied = {name: summary[name].where(~is_left_out, empty) for name, empty in _EMPTY.items()}
    return summary.assign(emptied).assign(is_left_out=is_left_out, has_gaps=has_gaps)
