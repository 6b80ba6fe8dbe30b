"""A misspelt measure is pointed out before any work, and the name of a score is never refused."""

import pytest

import simstudy
from simstudy import Estimate, InputError, Precision, per_replicate
from simstudy.api.load import runnable
from tests.api.studies import mean, study


def bounding(name, estimator):
    return study(estimators={"e": estimator}, samples=100, precision=Precision({name: 10.0}, 200))


def with_a_local_called_scores(data):
    return mean({"scores": data}["scores"])


@pytest.mark.parametrize("estimator", [mean, with_a_local_called_scores, per_replicate(mean)])
@pytest.mark.parametrize(("name", "meant"), [("coverge", "coverage"), ("RMSE", "rmse")])
def test_a_misspelt_measure_gets_a_warning_before_any_work_and_an_error_after(
    run, caplog, estimator, name, meant
):
    runnable(bounding(name, estimator))
    assert [record.levelname for record in caplog.records if f"mean {meant!r}" in record.message] == [
        "WARNING"
    ]
    with pytest.raises(InputError, match="No result was lost"):
        run(bounding(name, estimator))


def test_with_only_built_in_estimators_it_is_refused_at_once():
    with pytest.raises(InputError, match="unknown measure 'loss'"):
        simstudy.load_study("lee1994").replace(precision=Precision({"loss": 1.0}, 10**6)).study()


def test_a_score_is_found_however_the_code_spells_it(run):
    def hidden(data):
        return Estimate(data[:, 0], **{"SCORES".lower(): {"covered": data[:, 0] > 0}})

    assert run(bounding("covered", hidden)).summary("covered")["value"].notnull().all()


def test_a_score_may_appear_in_only_some_replicates_of_some_cells(run):
    def sometimes(data, n):
        return Estimate(data[0], scores={"big_bias": data[0]} if n == 9 and data[0] > 1 else {})

    results = run(bounding("big_bias", per_replicate(sometimes)))
    assert results.summary("big_bias", where={"n": 9})["value"].item() > 1


def test_a_name_like_no_measure_gets_no_warning(run, caplog):
    with pytest.raises(InputError, match=r"unknown measure 'xyz'.*No result was lost"):
        run(bounding("xyz", mean))
    assert "WARNING" not in caplog.text


def test_no_estimator_is_called_to_check_a_name():
    """Outside the run, a crash or a hang would not be survived."""
    calls = []
    runnable(bounding("rmse_cv", lambda data: calls.append(1) or data[:, 0]))
    assert not calls
