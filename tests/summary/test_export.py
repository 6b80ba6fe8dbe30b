import numpy as np
import pandas as pd
import pytest
import xarray as xr

from simstudy import InputError
from tests.summary import studies


def test_every_format_holds_the_summary_exactly(hostile, tmp_path):
    summary = hostile.summary()
    text = pd.read_csv(hostile.export(tmp_path / "a.csv"), dtype=str)
    parquet = pd.read_parquet(hostile.export(tmp_path / "a.parquet"))
    for frame in (text, parquet):
        assert list(frame) == [
            "mechanism",
            "n",
            "estimator",
            "measure",
            "value",
            "mcse",
            "replicates",
            "failed",
        ]
        for name in ("value", "mcse", "replicates", "failed"):
            np.testing.assert_array_equal(list(map(float, frame[name])), summary[name].to_numpy().ravel())
    assert list(parquet["estimator"].unique()[:-1]) == studies.HOSTILE
    assert list(text["estimator"].unique()[:4]) == ["<b>", "'=1+1", "$5_a$ & 10%", "Québec"]
    xr.testing.assert_equal(xr.load_dataset(hostile.export(tmp_path / "a.nc")), summary)


def test_excluded_cells_are_left_out_and_unfinished_ones_are_not(unfinished, tmp_path):
    results = studies.run(studies.study(factors={"k": [-1, 2, 3]}, exclude=lambda k: k == 2), tmp_path)
    assert set(pd.read_csv(results.export(tmp_path / "a.csv"))["k"]) == {-1, 3}
    frame = pd.read_csv(unfinished.export(tmp_path / "b.csv"))
    assert frame.groupby("n")["replicates"].max().to_dict() == {5: 400, 20: 200, 80: 0}


def test_groups_and_flags_survive_netcdf(tmp_path):
    study = studies.study(factors={"flag": [True, False], "n": [5]}, groups={"kind": ("n", {5: "small"})})
    results = studies.run(study, tmp_path)
    xr.testing.assert_equal(xr.load_dataset(results.export(tmp_path / "a.nc")), results.summary())


def test_an_unknown_ending_is_refused(means, tmp_path):
    with pytest.raises(InputError, match=r"\.csv, \.parquet or \.nc"):
        means.export(tmp_path / "a.xlsx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.nc"])
def test_only_an_earlier_export_is_replaced(means, tmp_path, name):
    path = means.export(tmp_path / name)
    assert means.export(path) == path
    path.write_text("x,y\n1,2\n")
    with pytest.raises(InputError, match="not an earlier export"):
        means.export(path)
    assert path.read_text() == "x,y\n1,2\n"
