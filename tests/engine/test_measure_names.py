"""A misspelt measure is refused early, and the name of a score that an estimator returns is not."""

import pytest

import simstudy
from simstudy import Estimate, InputError, Precision, per_replicate
from simstudy.engine import simulate
from tests.api.studies import mean, study


def bounding(name, estimator):
    return study(estimators={"e": estimator}, samples=100, precision=Precision({name: 10.0}, 200))


def with_a_local_called_scores(data):
    return mean({"scores": data}["scores"])


@pytest.mark.parametrize("estimator", [mean, with_a_local_called_scores, per_replicate(mean)])
def test_a_misspelt_measure_is_refused_before_any_work(run, tmp_path, estimator):
    with pytest.raises(InputError, match="Did you mean 'coverage'"):
        run(bounding("coverge", estimator))
    assert not any(tmp_path.iterdir())


def test_with_only_built_in_estimators_it_is_refused_without_a_trial():
    with pytest.raises(InputError, match="unknown measure 'loss'"):
        simstudy.load_study("lee1994").replace(precision=Precision({"loss": 1.0}, 10**6)).study()


def test_a_score_is_found_however_the_code_spells_it(run, caplog):
    def hidden(data):
        return Estimate(data[:, 0], **{"SCORES".lower(): {"covered": data[:, 0] > 0}})

    assert run(bounding("covered", hidden)).summary("covered")["value"].notnull().all()
    assert "unknown measure" not in caplog.text


def test_a_score_may_appear_in_only_some_replicates_of_some_cells(run):
    def sometimes(data, n):
        return Estimate(data[0], scores={"big_bias": data[0]} if n == 9 and data[0] > 1 else {})

    results = run(bounding("big_bias", per_replicate(sometimes)))
    assert results.summary("big_bias", where={"n": 9})["value"].item() > 1


def test_a_name_like_no_measure_is_checked_only_by_the_run(run, monkeypatch):
    monkeypatch.delattr(simulate, "_scores_in_trial")
    with pytest.raises(InputError, match=r"unknown measure 'xyz'.*No result was lost"):
        run(bounding("xyz", mean))


def test_a_trial_that_runs_out_of_time_warns_and_leaves_it_to_the_run(run, monkeypatch, caplog):
    monkeypatch.setattr(simulate, "_TRIAL_SECONDS", -1.0)
    with pytest.raises(InputError, match="No result was lost"):
        run(bounding("coverge", mean))
    assert "Did you mean 'coverage'" in caplog.text
