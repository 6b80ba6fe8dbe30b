"""--redo, and a change of `tolerate`: the ways on that need no change of code."""

import numpy as np
import pytest

import simstudy
from simstudy import InputError, Results, RunError, per_replicate
from tests.command import simstudy as command
from tests.runner.studies import assert_same_bits, files, mean, run, study, survey_file


def samples_in(store):
    summary = Results(store).summary("bias")
    return (summary["replicates"] + summary["failed"]).values.squeeze(-1).tolist()


@pytest.mark.parametrize(
    ("redo", "expected"),
    [
        ("mean", [[100, 250], [100, 250]]),
        ("n=8", [[250, 250], [100, 100]]),
        ("fussy, 3", [[100, 100], [250, 100]]),
        (["generate"], [[100, 100], [100, 100]]),
        ("all", [[100, 100], [100, 100]]),
    ],
)
def test_it_discards_just_the_parts_that_it_names(tmp_path, redo, expected):
    run(study(), tmp_path / "s")
    simstudy.run(study(samples=100), tmp_path / "s", workers=0, redo=redo)
    assert samples_in(tmp_path / "s") == expected
    run(study(), tmp_path / "s")
    run(study(), tmp_path / "clean")
    assert_same_bits(tmp_path / "s", tmp_path / "clean")


def test_it_covers_a_change_of_that_part_and_of_no_other(tmp_path):
    run(study(), tmp_path / "s")
    changed = study(estimators={"mean": lambda data: data[:, 0], "fussy": mean})
    with pytest.raises(InputError, match=r"^estimator 'fussy' has changed"):
        run(changed, tmp_path / "s", redo=["mean"])
    assert run(changed, tmp_path / "s", redo=["mean"], accept=["all"]).complete
    assert [change["part"] for change in Results(tmp_path / "s").manifest.accepted] == ["estimator 'fussy'"]
    other = study(seed=2, factors={"n": [4], "k": [1]})
    run(other, tmp_path / "s", redo=["all"])
    run(other, tmp_path / "clean")
    assert_same_bits(tmp_path / "s", tmp_path / "clean")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"redo": "maen"}, "--redo: unknown part 'maen'. Did you mean 'mean'"),
        ({"redo": "mean", "accept_changes": "mean"}, "both name 'mean'"),
        ({"redo": True}, "redo must name parts"),
    ],
)
def test_a_wrong_name_loses_nothing(tmp_path, flags, message):
    run(study(), tmp_path / "s")
    before = files(tmp_path / "s")
    with pytest.raises(InputError, match=message):
        simstudy.run(study(), tmp_path / "s", workers=0, **flags)
    assert files(tmp_path / "s") == before


@pytest.mark.slow
def test_the_flag_may_be_repeated_and_a_dry_run_counts_it(tmp_path):
    file = survey_file(tmp_path / "s.toml", rates=(0.1, 0.2, 0.3))
    command("run", file, "--workers", 0, cwd=tmp_path)
    flags = "--workers", 0, "--redo", "rate=0.1", "--redo", "rate=0.3", "--samples", 10
    assert "of which 60 are to be" in command("run", file, *flags, "--dry-run", cwd=tmp_path).stdout
    command("run", file, *flags, cwd=tmp_path)
    assert np.ravel(samples_in(tmp_path / "frame.zarr")).tolist() == [30, 999, 30]


@pytest.mark.slow
def test_solve_discards_once_before_its_search(tmp_path):
    options = {"factor": "n", "between": (2, 50), "measure": "rmse", "equals": 0.3, "workers": 0}
    sought = study(estimators={"mean": mean}, samples=64)
    first = simstudy.solve(sought.replace(seed=2), tmp_path / "s", **options)
    again = simstudy.solve(sought, tmp_path / "s", redo="all", **options)
    assert str(first) != str(again) == str(simstudy.solve(sought, tmp_path / "clean", **options))


def picky(data):
    if data[0] > 0.4:
        raise (ValueError if data[1] < 1.5 else KeyError)(f"{data[0]} is too high")
    return data[0]


def test_errors_whose_messages_vary_follow_tolerate_both_ways(tmp_path):
    def effects(tolerate, store):
        tolerant = study(estimators={"picky": per_replicate(picky)}, factors={"n": [3]}, tolerate=tolerate)
        try:
            simstudy.run(tolerant, tmp_path / store, workers=0)
        except RunError as error:
            assert "`tolerate`" in str(error)
        return Results(tmp_path / store).failures().groupby("effect")["replicates"].sum().to_dict()

    errors = effects((), "s")["error"]
    assert errors > 60
    assert effects((ValueError, LookupError), "s") == {"no estimate": errors}
    assert effects(ValueError, "s") == effects(ValueError, "clean") and len(effects(ValueError, "s")) == 2
    assert effects((), "s") == {"error": errors}
