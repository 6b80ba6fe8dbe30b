"""A process starts quickly only if it does not import the libraries that it has no use for."""

import subprocess
import sys

import pytest

REPORTS = {"pandas", "xarray", "matplotlib", "pydantic"}


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("runner.clusters.local", {"numpy", "zarr", "distributed", *REPORTS}),
        ("runner.pools", {"zarr", "distributed", *REPORTS}),
        ("runner.isolation.child", {"zarr", "distributed", *REPORTS}),
        ("api.run", {"distributed", *REPORTS}),
    ],
)
def test_slow_libraries_are_not_imported(module, unwanted):
    code = f"import sys, simstudy.{module}; print(*sys.modules)"
    assert unwanted.isdisjoint(subprocess.check_output([sys.executable, "-c", code], text=True).split())
