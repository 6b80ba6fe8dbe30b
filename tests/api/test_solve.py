"""The level at which a measure reaches a value, against levels that are known exactly."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import simstudy
from simstudy import Estimate, InputError, Study
from simstudy.api.crossing import LevelReading, NoCrossingError, Search
from simstudy.store.writer import Writer
from simstudy.survey import SRSWOR, RespondentMean, Survey, Uniform
from tests.api.studies import study
from tests.command import simstudy as command

POWER = {"factor": "n", "between": (10, 500), "measure": "rejection", "equals": 80}


def summaries(rng, size, n, d):
    """The difference of two groups' means, and their pooled variance."""
    return rng.normal(d, np.sqrt(2 / n), size), rng.chisquare(2 * n - 2, size) / (2 * n - 2)


def t_test(data, n):
    return Estimate(data[0], 2 * data[1] / n, df=2 * n - 2)


def comparison(**changes):
    parts = {"factors": {"n": [20], "d": [0.5]}, "generate": summaries, "estimators": {"t": t_test}}
    return Study("t", **parts | {"samples": 1_000, "keep": "none", "block": 10_000} | changes)


def power(n, d):
    law, critical = stats.nct(2 * n - 2, d * np.sqrt(n / 2)), stats.t.isf(0.025, 2 * n - 2)
    return 100 * (law.sf(critical) + law.cdf(-critical))


@pytest.fixture
def solve(tmp_path):
    return lambda study, name="s", **changes: simstudy.solve(
        study, tmp_path / f"{name}.zarr", **POWER | {"workers": 0} | changes
    )


def assert_holds(found, truth):
    """Within twice the 95% interval, which is narrow."""
    assert found.low <= found.value <= found.high < 1.25 * found.low
    assert abs(found.value - truth) <= found.high - found.low


def test_64_a_group_give_80_percent_power_for_half_a_standard_deviation(solve):
    assert power(63, 0.5) < 80 < power(64, 0.5)
    found = solve(comparison(samples=1_000_000))
    assert (found.value, found.low) == (64, 64) and found.high <= 65
    assert all(type(n) is int for n in found.results.manifest.labels["n"])
    assert str(found).startswith("n = 64 (95% Monte Carlo interval 64 to 6")


@pytest.mark.slow
def test_a_falling_measure_and_a_continuous_factor(solve):
    falling = solve(comparison(truth=lambda d: d, samples=4_000), measure="rrmse", equals=30)
    assert_holds(falling, 2 / 0.15**2)
    effect = solve(comparison(samples=4_000), "d", factor="d", between=(0.0, 2.0))
    assert_holds(effect, optimize.brentq(lambda d: power(20, d) - 80, 0.1, 1.5))


@pytest.mark.slow
def test_a_second_call_computes_nothing_and_a_larger_one_grows(solve, monkeypatch, caplog):
    first = solve(comparison())
    with monkeypatch.context() as patch:
        patch.setattr(Writer, "add", None)
        assert solve(comparison()) == first
    assert solve(comparison(samples=4_000)) == solve(comparison(samples=4_000), "clean")
    assert not caplog.text
    with pytest.raises(InputError, match="seed has changed"):
        solve(comparison(seed=2))
    assert solve(comparison(seed=2), recompute=True) == solve(comparison(seed=2), "other")


@pytest.mark.slow
def test_all_rounds_share_their_workers_and_give_the_same_bits(solve, monkeypatch):
    from simstudy.runner.clusters import local

    spawned, spawn = [], local._spawn
    monkeypatch.setattr(local, "_spawn", lambda *given: spawned.append(1) or spawn(*given))
    assert solve(comparison(), workers=1) == solve(comparison(), "here")
    assert len(spawned) == 1


def test_where_picks_a_cell_an_estimator_and_a_target(solve):
    def scaled(data):
        return {"mean": data.mean(1), "twice": 2 * data.mean(1)}

    several = study(
        factors={"n": [4], "sd": {"one": 1, "two": 2}},
        generate=lambda rng, size, n, sd: rng.normal(0, sd, (size, n)),
        estimators={"all": scaled, "half": lambda data: scaled(data[:, ::2])},
        truth={"mean": 0, "twice": 0},
        samples=1_000,
    )
    question = {"measure": "rmse", "equals": 0.5}
    with pytest.raises(InputError, match=r"(?s)depends on sd.*depends on target.*depends on estimator"):
        solve(several, **question)
    found = solve(several, **question, where={"sd": "two", "estimator": "half", "target": "twice"})
    assert_holds(found, 127)
    assert found.results.manifest.labels["sd"] == ["two"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"between": (10, 30)}, r"rejection = 80% is out of range: it is 1\d\.?\d*% .* at n = 10 and 4"),
        ({"between": (200, 500)}, "is out of range"),
        ({"equals": 0.8}, r"0\.8% is out of range"),
        ({"between": (10, 64)}, "may be out of range, above"),
        ({"between": (64, 500)}, "may be out of range, below"),
        ({"between": (63, 65)}, "cannot be placed"),
        ({"equals": 100}, "may be out of range, above"),
    ],
)
def test_an_answer_out_of_range_is_no_answer(solve, changes, message):
    with pytest.raises(InputError, match=message):
        solve(comparison(), **changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"factor": "m"}, "unknown factor 'm'"),
        ({"between": (500, 10)}, "the lower first"),
        ({"between": 500}, "two numbers"),
        ({"factor": "d", "between": (0, 2)}, "Write 0.0 and 2.0"),
        ({"equals": "80%"}, "must be a number"),
        ({"where": {"n": 20}}, "cannot fix it"),
        ({"where": {"d": 0.7}}, "unknown d"),
    ],
)
def test_a_bad_question_is_refused_before_any_work(solve, tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        solve(comparison(), **changes)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("measure", "message"), [("rejecton", "Did you mean 'rejection'"), ("rmse", "needs the truth")]
)
def test_a_measure_that_may_be_a_score_is_refused_after_the_first_round(
    solve, caplog, capsys, measure, message
):
    with caplog.at_level("INFO", "simstudy"), pytest.raises(InputError, match=message):
        solve(comparison(), measure=measure)
    assert "taken for a score" in caplog.records[0].message
    assert capsys.readouterr().err.count("100% done") == 1


def test_failed_replicates_are_told(solve, caplog):
    def shaky(data, n):
        return Estimate(data[0], 2 * data[1] / n, failed={"wild": (data[1] > 1.3) | (n < 10)})

    solve(comparison(estimators={"t": shaky}))
    assert "replicates that failed" in caplog.text
    with pytest.raises(InputError, match="no value, or no MCSE, at n = 5, where 1,000 replicates failed"):
        solve(comparison(estimators={"t": shaky}), between=(5, 500))


def test_the_rate_of_a_survey(solve):
    y = np.random.default_rng(1).gamma(4, 10, 2_000)
    frame = pd.DataFrame({"x": y + 1, "y": y})
    survey = Survey(
        "rates",
        populations={"frame": simstudy.read_population(frame, x="x", y="y")},
        design=SRSWOR(200),
        mechanisms={"uniform": Uniform()},
        rates=[0.3],
        estimators={"respondents": RespondentMean()},
        samples=2_000,
    )
    found = solve(survey, factor="rate", between=(0.1, 0.8), measure="rrmse", equals=5)
    respondents = 1 / ((0.05 * y.mean()) ** 2 / y.var(ddof=1) + 1 / 2_000)
    assert_holds(found, 1 - respondents / 200)


def test_the_command(tmp_path):
    (tmp_path / "mean.py").write_text(
        "import simstudy\n"
        "study = simstudy.Study('mean', factors={'n': [4]}, truth=0, samples=10,\n"
        "    generate=lambda rng, size, n: rng.normal(size=(size, n)), estimators={'e': lambda d: d.mean(1)})"
    )
    question = (
        "solve mean.py --factor n --between 2 50 --measure rmse --equals 0.42 --samples 9000 --workers 0"
    )
    assert command(*question.split(), cwd=tmp_path).stdout == "n = 6 (95% Monte Carlo interval 6 to 6)\n"


def binomial_search(rng, rate, samples, search, equals):
    """A search among rates whose replicates are drawn directly, in the jackknife's 50 groups."""
    known = {}

    def reading(level):
        groups = 100 * rng.binomial(samples // 50, rate(level) / 100, 50) / (samples // 50)
        deviations = (groups - groups.mean()) / np.sqrt(50 * 49)
        noise = max(np.linalg.norm(deviations), np.sqrt(equals * (100 - equals) / samples))
        return LevelReading(groups.mean() - equals, deviations, noise)

    def read(levels):
        known.update({level: reading(level) for level in levels if level not in known})
        return dict(known)

    return search.find(read, df=49), len(known)


def normal_power(n):
    return 100 * special.ndtr(np.sqrt(n / 8) - 1.96)


@pytest.mark.parametrize(("samples", "equals"), [(200, 80), (1_000, 80), (1_000, 95), (50_000, 50)])
def test_the_interval_covers_as_often_as_it_claims(samples, equals):
    rng, truth = np.random.default_rng(1), 8 * (1.96 + stats.norm.ppf(equals / 100)) ** 2
    search = Search(10.0, 500.0, whole=False)
    found = [binomial_search(rng, normal_power, samples, search, equals)[0] for _ in range(400)]
    assert 0.915 < np.mean([each.low <= truth <= each.high for each in found]) < 0.98


@pytest.mark.slow
def test_the_interval_covers_through_the_store_and_with_shared_random_numbers(solve):
    truth = optimize.brentq(lambda d: power(20, d) - 80, 0.1, 1.5)
    studies = (comparison(seed=seed, same_data=["d"] * (seed % 2)) for seed in range(30))
    found = [solve(each, each.seed, factor="d", between=(0.2, 2.0)) for each in studies]
    distances = [3.92 * (each.value - truth) / (each.high - each.low) for each in found]
    assert sum(each.low <= truth <= each.high for each in found) >= 25
    assert 0.65 < np.sqrt(np.mean(np.square(distances))) < 1.4


def test_a_jump_is_bracketed_and_a_wave_is_refused():
    rng, search = np.random.default_rng(1), Search(0.0, 1.0, whole=False)
    jump, _ = binomial_search(rng, lambda x: 10 if x < 0.3 else 90, 1_000, search, 50)
    assert jump.low < 0.3 <= jump.high < jump.low + 1e-4
    with pytest.raises(NoCrossingError, match="several"):
        binomial_search(rng, lambda x: 50 + 40 * np.sin(3 * np.pi * (x - 0.5)), 1_000, search, 50)
