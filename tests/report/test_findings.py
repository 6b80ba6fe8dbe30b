import numpy as np
import pytest
from scipy import stats

import simstudy
from simstudy import Estimate, InputError
from simstudy.report.document import Bullets
from simstudy.report.findings import cautions, findings
from simstudy.report.verdict.ranking import rank, scenario_factor
from simstudy.report.verdict.trust import Mark
from tests.report import kinds
from tests.summary import studies
from tests.summary.studies import fragile, mean, median, run, shifted, study

LARGE = {"factors": {"n": [50, 80]}, "samples": 1000}


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    monkeypatch.setattr("simstudy.report.findings.exhibit", lambda *arguments: [])


def ranked(results, criterion=None):
    (ranking,) = rank(results, criterion)
    return ranking


def said(results, criterion=None):
    return [block for block in findings(results, rank(results, criterion)).blocks if isinstance(block, str)]


def warned(results):
    return " ".join(cautions(results, rank(results)))


def worst_marks(ranking):
    marks = ranking.trust.marks
    return marks.max(marks.dims[:-1]).to_series().to_dict()


def scaled(estimator, by):
    return lambda data: (estimator(data)[0], by * estimator(data)[1])


def halved(data):
    return mean(data[:, ::2])


def yardstick(estimator):
    estimator.needs_truth = True
    return estimator


def test_the_mean_wins_under_normality(tmp_path):
    results = run(study({"half": halved, "mean": mean, "median": median}, **LARGE), tmp_path)
    ranking = ranked(results)
    for verdict in (ranking.overall, *ranking.by_level.values()):
        assert (verdict.leaders, verdict.behind) == (["mean"], ["half"])
    assert said(results)[0].startswith("Best choice: mean. Of the 2 estimators whose intervals hold")
    assert not warned(results)


def test_the_most_accurate_is_not_recommended_if_its_intervals_fail(tmp_path):
    estimators = {"narrow": scaled(mean, 0.25), "bare": lambda data: mean(data)[0], "half": halved}
    estimators |= {"shifted": shifted(0.3), "wide": scaled(shifted(0.3), 9)}
    results = run(study(estimators, **LARGE), tmp_path)
    assert worst_marks(ranked(results)) == {
        "narrow": Mark.UNDERCOVERS,
        "bare": Mark.NO_INTERVAL,
        "half": Mark.HOLDS,
        "shifted": Mark.BIASED,
        "wide": Mark.BIASED_BUT_COVERS,
    }
    answer, details, *_ = said(results)
    assert answer.startswith("Best choice: half.")
    assert "undercovers; bare" in details and "gives no interval" in details


def test_the_worst_case_stands_beside_the_average(tmp_path):
    results = run(study({"z": mean}, factors={"n": [2, 50]}, samples=4000), tmp_path)
    table = next(b.content for b in findings(results, rank(results)).blocks if hasattr(b, "content"))
    row = {name: text.split()[0] for name, text in table.to_frame().loc["z"].items()}
    exact = 100 - 200 * stats.t.sf(1.96, [1, 49])
    assert float(row["Coverage (%), worst"]) == pytest.approx(exact[0], abs=2.5)
    assert float(row["Coverage (%), average"]) == pytest.approx(exact.mean(), abs=1.5)
    assert float(row["Relative RMSE (%), worst"]) == pytest.approx(10 / np.sqrt(2), rel=0.04)
    assert said(results)[0] == (
        "No estimator is recommended for the whole study: none has intervals that hold in every cell. "
        "Best choice by n: z for n = 50. There is none for n = 2."
    )


def test_too_few_samples_show_nothing_to_hold(tmp_path):
    results = run(study({"mean": mean}, factors={"n": [50]}, samples=8), tmp_path)
    assert "more samples are needed to tell whether mean has intervals that hold" in said(results)[0]
    assert "Too few replicates" in warned(results)


def test_a_better_estimator_that_is_in_doubt_is_named_with_the_choice(tmp_path):
    def borderline(data):
        """Misses in one replicate of nine."""
        misses = np.arange(len(data)) % 9 == 0
        return Estimate(data.mean(-1), low=np.where(misses, 11, 9), high=np.full(len(data), 12))

    results = run(study({"borderline": borderline, "half": halved}, **LARGE), tmp_path)
    assert said(results)[0].startswith("Best choice: half.")
    assert "More samples may change the choice: relative RMSE is better for borderline" in said(results)[0]


def test_the_design_is_blamed_if_the_yardstick_fails(tmp_path):
    def skewed(rng, size, n):
        return rng.lognormal(0, 2, (size, n))

    estimators = {"full": yardstick(scaled(mean, 1)), "half": halved}
    results = run(study(estimators, generate=skewed, truth=np.exp(2)), tmp_path)
    assert "the design is at fault, since even the yardstick fails" in said(results)[0]


def test_a_sound_yardstick_is_neither_recommended_nor_an_excuse(tmp_path):
    results = run(study({"full": yardstick(scaled(mean, 1)), "off": shifted(1)}, **LARGE), tmp_path)
    assert said(results)[0].endswith("none has intervals that hold in every cell.")
    assert "yardstick" in said(results)[-1]


def test_power_is_compared_only_among_tests_that_keep_their_size(kind):
    ranking = ranked(kind("tests"))
    assert (ranking.factor, ranking.overall.leaders) == ("law", ["W50"])
    assert set(ranking.overall.better_untrusted) == {"F", "Levene"}
    assert ranking.by_level["normal"].leaders == ["F"]
    assert said(kind("tests"))[0].startswith("Best test: W50.")


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"truth": None}, "size cannot be told from power"),
        ({"factors": {"d": [0.5], "n": [20]}}, "size cannot be told from power"),
        ({"factors": {"d": [0.5], "n": [20]}, "null": lambda d: d == 0}, "no true null hypothesis"),
        ({"factors": {"d": [0], "n": [20]}}, "size is kept by t and sign, but there is no cell"),
    ],
)
def test_no_test_is_recommended_without_both_size_and_power(tmp_path, changes, reason):
    results = run(kinds.with_tests(**changes), tmp_path)
    assert rank(results)[-1].overall.leaders == []
    assert any(text.startswith("No test is recommended") and reason in text for text in said(results))


def test_each_target_is_judged_apart(kind):
    results = kind("targets")
    rankings = rank(results)
    assert [ranking.overall.leaders for ranking in rankings] == [["skewed"], ["half"], ["skewed"]]
    assert [ranking.criterion.measure.name for ranking in rankings] == ["rmse", "rrmse", "rrmse"]
    assert said(results)[0].startswith("Best choice differs by target")
    assert [len(b.items) for b in findings(results, rankings).blocks if isinstance(b, Bullets)] == [3]
    assert warned(results) == "Some estimators give nothing for some targets: half for sales[c]."


def test_the_direction_of_a_score_is_never_guessed(kind):
    results = kind("scores")
    assert said(results)[0].startswith("There is no verdict on bias and loss")
    for name in ("loss", "bias"):
        with pytest.raises(InputError, match=f"lowest:{name} or highest:{name}"):
            rank(results, name)
    assert ranked(results, "lowest:loss").overall.leaders == ["light"]
    assert said(results, "highest:loss")[0].startswith("Best choice: heavy.")


@pytest.mark.parametrize("criterion", ["size", "rejection", "lowest:power", "seconds", "rsme"])
def test_a_criterion_that_would_mislead_is_refused(kind, criterion):
    with pytest.raises(InputError, match=r"no criterion|unknown measure"):
        rank(kind("tests"), criterion)


def test_nothing_is_called_bias_without_a_truth(kind):
    assert rank(kind("no truth")) == []
    assert "has no truth" in said(kind("no truth"))[0]
    assert ranked(kind("no truth"), "empirical_se").overall.leaders == ["mean"]


def test_the_criterion_decides_among_those_that_hold(tmp_path):
    estimators = {"wide": scaled(mean, 4), "half": halved, "narrow": scaled(mean, 0.25)}
    results = run(study(estimators, **LARGE), tmp_path)
    assert ranked(results).overall.leaders == ["wide"]
    assert ranked(results, "interval_width").overall.leaders == ["half"]


def test_the_overall_figures_are_those_of_the_summary(unfinished):
    figures = ranked(unfinished).overall.figures
    expected = unfinished.summary("rrmse", by="estimator").isel(measure=0)
    for name in ("value", "mcse"):
        np.testing.assert_allclose(figures[name], expected[name])


def test_ties_go_by_the_paired_difference(tmp_path):
    def inflated(data):
        return 10 + 1.001 * (data.mean(axis=-1) - 10)

    estimators = {"a": lambda data: data.mean(-1), "same": lambda data: data.sum(-1) / data.shape[-1]}
    verdict = ranked(run(study(estimators | {"inflated": inflated}), tmp_path)).overall
    assert np.ptp(verdict.figures["value"].values) < 0.1 * verdict.figures["mcse"].min()
    assert set(verdict.leaders) == {"a", "same"}


def false_claims(folder, studies, samples):
    """Of so many studies of six estimators with one law, in five scenarios: those that tell any apart."""

    def own_part(index):
        return lambda data: Estimate(*mean(data[:, index::6]), df=4)

    factors = {"study": list(range(studies)), "mechanism": list("abcde"), "n": [30]}
    estimators = {f"e{index}": own_part(index) for index in range(6)}
    results = run(study(estimators, factors=factors, samples=samples, keep="none"), folder)
    rankings = [rank(results, where={"study": index})[0] for index in range(studies)]
    assert np.mean([len(ranking.overall.leaders) for ranking in rankings]) > 5
    return sum(
        any(v.behind or v.better_untrusted for v in (ranking.overall, *ranking.by_level.values()))
        or bool((ranking.trust.marks > Mark.UNCLEAR).any())
        for ranking in rankings
    )


@pytest.mark.parametrize("count", [30, pytest.param(200, marks=pytest.mark.slow)])
def test_false_claims_among_identical_estimators_stay_within_5_percent(tmp_path, count):
    assert false_claims(tmp_path, count, 300) <= stats.binom.ppf(0.95, count, 0.05)


def test_noise_is_not_taken_for_bias(tmp_path):
    estimators = {"mean": lambda data: data.mean(-1), "noisy": lambda data: data[:, 0]}
    estimators["shifted"] = lambda data: data.mean(-1) + 0.1
    results = run(study(estimators, factors={"k": list(range(60))}), tmp_path)
    assert ranked(results, "bias").overall.leaders == ["mean", "noisy"]


def test_opposite_biases_do_not_cancel(tmp_path):
    estimators = {
        "swinging": lambda data, sign: data.mean(-1) + sign,
        "steady": lambda data: data.mean(-1) + 0.3,
    }
    results = run(study(estimators, factors={"sign": [-1, 1]}), tmp_path)
    assert ranked(results, "relative_bias").overall.leaders == ["steady"]
    assert (
        "Coverage has not been checked. But in some cells there is clear bias in steady" in said(results)[0]
    )


def test_rounding_is_no_bias(tmp_path):
    census = {"census": lambda data: Estimate(0 * data[:, 0] + 0.1 + 0.2, 0 * data[:, 0])}
    assert worst_marks(ranked(run(study(census, truth=0.3), tmp_path))) == {"census": Mark.HOLDS}


def test_failing_on_the_hard_replicates_wins_nothing(tmp_path):
    results = run(study({"fragile": fragile, "mean": mean}, factors={"n": [30]}), tmp_path)
    assert results.summary("rmse", by="estimator")["value"].squeeze().idxmin() == "fragile"
    assert ranked(results).overall.leaders == ["mean"]
    share = results.replicates({"estimator": "fragile"})["estimate"].isnull().mean().item()
    assert f"gave no result. In the worst cell: fragile ({share:.0%})" in warned(results)


def test_failures_that_all_share_are_told_in_the_first_paragraph(tmp_path):
    results = run(study({"fragile": fragile}, factors={"n": [30]}), tmp_path)
    assert "of a cell's replicates failed" in said(results)[0]


@pytest.mark.parametrize("truth", [0.0, lambda data: data.mean(axis=-1)])
def test_a_truth_of_zero_falls_back_on_absolute_measures(tmp_path, truth):
    centred = study({"median": median}, generate=lambda rng, size: rng.normal(size=(size, 9)), truth=truth)
    results = run(centred, tmp_path)
    assert [measure.name for measure in results.headline.measures] == ["bias", "rmse"]
    assert ranked(results).criterion.measure.name == "rmse"


def test_an_unfinished_study_says_so_first(unfinished):
    assert said(unfinished)[0].startswith("Provisional, with 44% of the study run.")
    assert "unfinished: 44% is done" in warned(unfinished)


def test_an_estimator_without_the_hard_cells_is_not_ranked(tmp_path):
    def partial(data, n):
        if n == 5:
            raise ValueError("too small")
        return data.mean(axis=-1)

    with pytest.raises(simstudy.RunError):
        run(study({"partial": partial, "median": median}), tmp_path)
    results = simstudy.Results(tmp_path / "store.zarr")
    ranking = ranked(results)
    assert (ranking.overall.leaders, ranking.by_level[20].leaders) == (["median"], ["partial"])
    assert "raised errors" in warned(results)


def test_an_accepted_change_is_a_warning(tmp_path):
    run(study({"e": mean}), tmp_path)
    results = simstudy.run(study({"e": halved}), tmp_path / "store.zarr", workers=0, accept_changes="all")
    assert "Results were kept across a change of estimator" in warned(results)


def test_findings_go_by_mechanism_or_else_by_a_factor_of_few_levels(survey, tmp_path):
    assert scenario_factor(survey) == "mechanism"
    factors = {"k": list(range(9)), "n": [5, 20], "law": ["a", "b"]}
    assert scenario_factor(run(studies.study(factors=factors, samples=5), tmp_path)) == "law"


def off_by(**shifts):
    """The mean, shifted by so many of its standard errors under each mechanism."""
    return lambda data, mechanism, n: (mean(data)[0] + shifts.get(mechanism, 0) / np.sqrt(n), mean(data)[1])


def by_mechanism(estimators, folder):
    factors = {"mechanism": ["a", "b", "c"], "n": [100]}
    return run(study(estimators, factors=factors, samples=4000), folder)


def test_a_bias_too_small_to_fail_is_told_with_the_choice(tmp_path):
    results = by_mechanism({"off": off_by(b=-0.4), "half": halved}, tmp_path)
    assert worst_marks(ranked(results))["off"] == Mark.HOLDS
    first, figure = said(results)[0].split(
        " But off has some bias where mechanism is b: relative bias reaches "
    )
    assert first.startswith("Best choice: off.")
    assert float(figure.removesuffix("%.")) == pytest.approx(-0.4, abs=0.06)


def test_so_is_that_of_a_tied_choice(tmp_path):
    def calm(data, mechanism):
        """No bias, and the same RMSE."""
        return 10 + (mean(data)[0] - 10) * np.hypot(1, 0.4 * (mechanism == "b")), mean(data)[1]

    results = by_mechanism({"off": off_by(b=0.4), "calm": calm}, tmp_path)
    first, figure = said(results)[0].split(" For calm it reaches ")
    assert "But off has some bias" in first
    assert abs(float(figure.removesuffix("%."))) < 0.1


def test_an_estimator_that_was_dropped_is_recommended_only_if_it_is_named(tmp_path):
    run(study({"cheat": mean, "half": halved}, **LARGE), tmp_path)
    results = run(study({"half": halved}, **LARGE), tmp_path)
    ranking, text = ranked(results), said(results)
    assert {tuple(v.leaders) for v in (ranking.overall, *ranking.by_level.values())} == {("half",)}
    assert text[0].startswith("There is only one estimator to judge: half.")
    assert "Dropped by the latest study, and so shown but not recommended: cheat." in text
    assert worst_marks(ranking)["cheat"] == Mark.HOLDS
    assert ranked(results.narrowed({"estimator": ["cheat", "half"]})).overall.leaders == ["cheat"]


def test_so_is_that_of_the_choice_for_one_mechanism(tmp_path):
    results = by_mechanism({"off": off_by(b=0.4, c=3)}, tmp_path)
    assert said(results)[0].endswith("off for a and b. There is none for c. Some bias remains in off for b.")


def test_a_better_estimator_that_fails_in_one_scenario_is_named_for_the_others(tmp_path):
    results = by_mechanism({"sharp": off_by(c=1), "half": halved}, tmp_path)
    assert said(results)[0] == (
        "Best choice: half. No other estimator is shown to have intervals that hold in every cell. "
        "Where mechanism is a or b, sharp is better, but it fails elsewhere."
    )


def test_intervals_around_one_estimate_are_not_called_alike(tmp_path):
    estimators = {"mean": mean, "same": scaled(mean, 1)}
    assert "intervals:" not in said(run(study(estimators, **LARGE), tmp_path))[0]
    results = run(study(estimators | {"wide": scaled(mean, 2)}, **LARGE), tmp_path)
    assert "They differ only in their intervals:" in said(results)[0]
    assert ranked(results, "interval_width").overall.leaders == ["mean", "same"]


@pytest.mark.parametrize(("null", "is_wrong"), [(0, False), (1, True)])
def test_an_interval_that_tests_0_under_another_null_is_pointed_out(tmp_path, caplog, null, is_wrong):
    def tested(data):
        return Estimate(*mean(data), p=stats.ttest_1samp(data, null, axis=-1).pvalue)

    results = run(
        simstudy.Study(
            "shift",
            factors={"mu": [0, 1, 2]},
            generate=lambda rng, size, mu: rng.normal(mu, size=(size, 10)),
            estimators={"tested": tested, "bare": mean},
            truth=lambda mu: mu,
            null=lambda mu: mu == null,
            samples=100,
        ),
        tmp_path,
    )
    for text in (caplog.text, warned(results), results.table().to_markdown()):
        assert ("Size and power are wrong for bare." in text) == is_wrong


def test_no_power_is_shown_if_the_null_always_holds(tmp_path):
    results = run(study(**LARGE).replace(null=lambda: True), tmp_path)
    names = [measure.name for measure in results.usual_measures]
    assert "size" in names and "power" not in names


def test_a_distribution_of_scipy_is_described_by_its_settings(tmp_path):
    results = run(study(factors={"n": [5], "errors": {"heavy": stats.t(3, scale=2)}}), tmp_path)
    assert results.manifest.parts["errors"]["heavy"]["description"] == "t(3, scale=2)"
