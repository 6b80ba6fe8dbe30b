"""Write the measures of every cell to one file, for use in other software."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.errors import InputError
from simstudy.store.backends.folder import patiently
from simstudy.summary.selection import tidied
from simstudy.summary.stored import StoredResults
from simstudy.summary.summary import LACKING, LEFT_OUT
from simstudy.summary.tables.formats import escape_spreadsheet

_COLUMNS = ["value", "mcse", "replicates", "failed"]


def export_summary(results: StoredResults, file: str | os.PathLike[str]) -> Path:
    """Write the whole summary in the format that the file's ending names, and return the file's path.

    The data go to a temporary file first, so that a failure leaves an earlier export as it was.
    """
    path = Path(file).expanduser()
    write = {".csv": _to_csv, ".parquet": _to_parquet, ".nc": _to_netcdf}.get(path.suffix.lower())
    if write is None:
        raise InputError(f"cannot tell the format of {path}. End its name with .csv, .parquet or .nc.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.is_file() and path.stat().st_size and not _is_export(path):
        raise InputError(f"{path} is not an earlier export, and was left untouched. Choose another name.")
    summary = results.summary()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        write(summary, partial)
        patiently(partial.replace, path)
    finally:
        patiently(partial.unlink, missing_ok=True)
    return path


def long_table(summary: xr.Dataset) -> pd.DataFrame:
    """Return a summary with one row for each figure, leaving out the cells that the study excludes."""
    included = (summary["cells"] > 0) | ~summary["complete"]
    columns = [*_COLUMNS, *(name for name in (LACKING, LEFT_OUT) if name in summary)]
    frame = tidied(summary)[columns].reset_coords(drop=True).to_dataframe(summary["value"].dims)
    return frame[np.ravel(included)].reset_index()


def _is_export(path: Path) -> bool:
    """Tell whether a file has the columns of an export, and so may be replaced."""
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


def _to_csv(summary: xr.Dataset, path: Path) -> None:
    """Write CSV, with labels escaped so that a spreadsheet does not run them as formulas."""
    texts = [name for name in summary.dims if summary[name].dtype.kind not in "bif"]
    safe = {name: [escape_spreadsheet(text) for text in summary[name].to_numpy()] for name in texts}
    long_table(summary.assign_coords(safe)).to_csv(path, index=False, lineterminator="\n")


def _to_parquet(summary: xr.Dataset, path: Path) -> None:
    long_table(summary).to_parquet(path, index=False)


def _to_netcdf(summary: xr.Dataset, path: Path) -> None:
    summary.to_netcdf(path, engine="h5netcdf")
