"""Every cell's measures in one file, for other software."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.errors import InputError
from simstudy.store.backends.folder import patiently
from simstudy.summary.selection import Where, tidied
from simstudy.summary.stored import Measures, StoredResults
from simstudy.summary.tables import formats as escape

_COLUMNS = ["value", "mcse", "replicates", "failed"]


def export(source: StoredResults, file: str | os.PathLike[str]) -> Path:
    """Write every measure of every cell and estimator to a .csv, .parquet or .nc file.

    The tables have a column for each factor and any `target`, then `estimator, measure, value, mcse,
    replicates, failed`, and no rows for excluded cells.
    NetCDF holds `summary()`, in which such cells are NaN.
    """
    path = Path(file).expanduser()
    write = {".csv": _to_csv, ".parquet": _to_parquet, ".nc": _to_netcdf}.get(path.suffix.lower())
    if write is None:
        raise InputError(f"cannot tell the format of {path}. End its name with .csv, .parquet or .nc.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.is_file() and path.stat().st_size and not _is_export(path):
        raise InputError(f"{path} is not an earlier export, and was left untouched. Choose another name.")
    summary = source.summary()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        write(summary, partial)
        patiently(partial.replace, path)
    finally:
        patiently(partial.unlink, missing_ok=True)
    return path


def to_frame(
    source: StoredResults,
    measures: Measures = None,
    *,
    by: str | Sequence[str] | None = None,
    where: Where | None = None,
    reference: str | None = None,
) -> pd.DataFrame:
    """`summary` as a long table, with the columns of `export`."""
    return _long(source.summary(measures, by=by, where=where, reference=reference))


def _is_export(path: Path) -> bool:
    try:
        match path.suffix.lower():
            case ".csv":
                names = set(pd.read_csv(path, nrows=0).columns)
            case ".parquet":
                names = set(pd.read_parquet(path).columns)
            case _:
                with xr.open_dataset(path, engine="h5netcdf") as dataset:
                    names = set(dataset.variables)
    except (ValueError, OSError):
        return False
    return names >= set(_COLUMNS)


def _long(summary: xr.Dataset) -> pd.DataFrame:
    included = (summary["cells"] > 0) | ~summary["complete"]
    frame = tidied(summary)[_COLUMNS].reset_coords(drop=True).to_dataframe(summary["value"].dims)
    return frame[np.ravel(included)].reset_index()


def _to_csv(summary: xr.Dataset, path: Path) -> None:
    texts = [name for name in summary.dims if summary[name].dtype.kind not in "bif"]
    safe = {name: [escape.spreadsheet(text) for text in summary[name].to_numpy()] for name in texts}
    _long(summary.assign_coords(safe)).to_csv(path, index=False, lineterminator="\n")


def _to_parquet(summary: xr.Dataset, path: Path) -> None:
    _long(summary).to_parquet(path, index=False)


def _to_netcdf(summary: xr.Dataset, path: Path) -> None:
    summary.to_netcdf(path, engine="h5netcdf")
