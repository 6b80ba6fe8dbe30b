"""Averages that stand side by side are over the same cells, or are marked, after any history of a store."""

import itertools
import random
import re

import numpy as np
import pytest

from simstudy import survey
from simstudy.summary.summary import difference
from tests.laws.like_with_like import check
from tests.summary import studies
from tests.summary.studies import mean, median, run, study


def normal(rng, size, n):
    return rng.normal(0, 1, (size, n))


def first_half(data):
    return mean(data[:, : data.shape[-1] // 2])


def robust(data):
    """The median, with its variance under normality."""
    return median(data), np.pi / 2 * mean(data)[1]


def history(folder, *steps):
    """Run each of the `steps`, a list of sample sizes and the names of some estimators, into one store."""
    known = {"mean": mean, "median": robust, "old": first_half}
    for sizes, names in steps:
        parts = {"factors": {"n": sizes}, "generate": normal, "truth": 0.0, "samples": 2000}
        results = run(study({name: known[name] for name in names.split()}, **parts), folder)
    return results


@pytest.fixture(scope="module")
def dropped_level(tmp_path_factory):
    return history(tmp_path_factory.mktemp("level"), ([10, 100], "mean"), ([100], "mean median"))


@pytest.fixture(scope="module")
def dropped_estimator(tmp_path_factory):
    return history(tmp_path_factory.mktemp("estimator"), ([100], "mean old"), ([30, 100], "mean median"))


def readme(results, folder):
    return (results.report(folder).parent / "README.md").read_text("utf-8")


def test_a_cell_that_one_estimator_lacks_is_left_out_for_all(dropped_level):
    table = dropped_level.table(measures="rmse")
    assert table.to_frame()["rmse", "value"].tolist() == pytest.approx([0.100, 0.125], abs=0.006)
    for text in (table.to_text(), table.to_markdown(), table.to_html(), table.to_latex()):
        assert "Averaged over n (1 of 2 levels). Averages leave out n = 10, where" in " ".join(text.split())
    assert "cells_left_out" in table.to_csv()
    assert dropped_level.to_frame("rmse", by="estimator")["cells_left_out"].tolist() == [1, 0]


def test_the_cell_that_is_left_out_can_still_be_seen(dropped_level):
    errors = dropped_level.replicates({"estimator": "mean"})["estimate"].squeeze()
    rmse, by_n = np.sqrt((errors**2).mean("sample")), dropped_level.table("estimator", "n", "rmse")
    assert by_n.to_frame().loc["mean", (10, "value")] == pytest.approx(rmse.sel(n=10).item())
    assert "§" not in by_n.to_text() and "leave out" not in by_n.to_text()
    alone = dropped_level.summary("rmse", by="estimator", where={"estimator": "mean"})
    assert alone["value"].item() == pytest.approx(rmse.mean().item())


def test_figures_leave_out_the_same_cell(dropped_level):
    figure = dropped_level.plot.lollipop("rmse")
    points = [line.get_xdata()[0] for line in figure.axes[0].lines[:2]]
    assert points == pytest.approx([0.100, 0.125], abs=0.006)
    assert "Averages leave out n = 10" in " ".join(figure.texts[-1].get_text().split())


@pytest.mark.slow
def test_the_verdict_leaves_out_the_same_cell(dropped_level, tmp_path):
    text = readme(dropped_level, tmp_path)
    assert "Best choice: mean. Of the 2 estimators whose intervals hold in every cell" in text
    assert re.search(
        r"RMSE is 0\.(09|10)\d+ \([\d.]+\) on average and 0\.(09|10)\d+ \([\d.]+\) at worst", text
    )
    assert "Averages leave out n = 10" in text.split("## Design")[0]
    assert "lacks results" not in text


def test_a_dropped_estimator_takes_no_cell_from_the_others(dropped_estimator, tmp_path):
    fresh = history(tmp_path, ([30, 100], "mean median")).summary("rmse", by="estimator")
    grown = dropped_estimator.summary("rmse", by="estimator", deviations=True)
    np.testing.assert_allclose(grown["value"][:2], fresh["value"], rtol=1e-12)
    assert grown["cells_lacking"].values.ravel().tolist() == [0, 0, 1]
    assert "Those for estimator = old lack n = 30." in grown.attrs["notes"]
    assert difference(grown.sel(estimator="mean"), grown.sel(estimator="old"))["cells_lacking"] == 1


def test_estimators_that_are_named_are_compared_on_their_common_cells(dropped_estimator):
    table = dropped_estimator.table(measures="rmse", where={"estimator": ["mean", "old"]})
    assert table.to_frame()["rmse", "value"].tolist() == pytest.approx([0.1, 50**-0.5], rel=0.05)
    assert "§" not in table.to_text()


def test_a_comparison_with_a_reference_is_over_the_cells_that_it_has(dropped_estimator):
    mse = dropped_estimator.summary("mse", where={"n": 100})["value"].values.ravel()
    table = dropped_estimator.table(measures=["relative_efficiency", "rmse"], reference="old")
    frame = table.to_frame()
    assert frame["relative_efficiency", "value"].tolist() == pytest.approx(100 * mse / mse[2])
    assert "Comparisons with old leave out n = 30, where it has no results." in table.notes
    assert frame["rmse", "value"].equals(dropped_estimator.table(measures="rmse").to_frame()["rmse", "value"])
    by_n = dropped_estimator.summary("relative_efficiency@old", where={"estimator": "mean"})
    assert by_n["value"].isnull().values.ravel().tolist() == [True, False] and "notes" not in by_n.attrs
    narrow = dropped_estimator.narrowed({"estimator": "mean"}).summary(
        "relative_efficiency@old", by="estimator"
    )
    assert narrow["value"].item() == pytest.approx(100 * mse[0] / mse[2])


@pytest.mark.slow
def test_a_dropped_estimator_does_not_win_by_its_easy_cells(dropped_estimator, tmp_path):
    text = readme(dropped_estimator, tmp_path)
    assert "Best choice: mean. Of the 2 estimators" in text
    assert re.search(r"\| old \|.*\)§ \|.*lacks results in 1 cell", text)


def test_an_average_that_lacks_an_excluded_cell_is_marked(tmp_path):
    factors = {"k": [2, 5, 10], "tau": [0, 0.5, 1]}
    results = run(study(factors=factors, exclude=lambda k, tau: (k, tau) == (2, 1), samples=50), tmp_path)
    table = results.table("k", "estimator", "rmse")
    assert [line.count("§") for line in table.to_text().splitlines()[4:7]] == [3, 0, 0]
    assert table.notes[:2] == (
        "Averaged over tau (up to 3 levels).",
        "Not all averages are over the same cells. Those for k = 2 lack tau = 1.",
    )
    for text in (table.to_markdown(), table.to_html(), table.to_latex()):
        assert text.count("§") == 4 and "k = 2 lack tau = 1" in text
    assert table.to_frame()["mean", "cells_lacking"].tolist() == [1, 0, 0]
    assert "k = 2 lack tau = 1" in " ".join(results.plot.lines("rmse", "k").texts[-1].get_text().split())
    assert "§" not in results.table().to_text() + results.table("k", where={"tau": [0, 0.5]}).to_text()


def test_groups_differ_in_their_members_but_not_in_the_other_factors(tmp_path):
    parts = {"factors": {"k": [1, 2, 3], "n": [5, 20]}, "groups": {"half": ("k", {1: "a", 2: "a", 3: "b"})}}
    assert "§" not in run(study(**parts, samples=50), tmp_path).table("half").to_text()
    uneven = run(study(**parts, samples=50, exclude=lambda k, n: (k, n) == (2, 5)), tmp_path / "uneven")
    summary = uneven.summary("bias", by=["half", "estimator"])
    assert summary["cells_lacking"].sel(estimator="mean").values.ravel().tolist() == [1, 0]
    assert "lack (k = 2, n = 5)." in summary.attrs["notes"]


def test_an_estimator_that_is_not_begun_empties_no_table(tmp_path):
    before = run(study({"mean": mean}, samples=50), tmp_path).summary("rmse", by="estimator")
    after = studies.opened(study(samples=50), tmp_path).summary("rmse", by="estimator")
    assert after["value"].sel(estimator="mean") == before["value"].item()
    assert after["complete"].values.ravel().tolist() == [True, False, False]


def test_an_average_that_waits_for_another_estimator_is_incomplete(tmp_path):
    run(study({"mean": mean}, samples=50), tmp_path)
    run(study({"median": median}, factors={"n": [5]}, samples=50), tmp_path)
    waiting = studies.opened(study({"mean": mean, "median": median}, samples=50), tmp_path)
    summary = waiting.summary("rmse", by="estimator")
    assert summary["cells"].values.ravel().tolist() == [1, 1]
    assert not summary["complete"].any()


def noise(rng, size, a=0, b=0):
    return rng.normal(10 * a + b, 1, size)


def shifted(by):
    def estimator(data):
        """The estimator that is shifted by 2 has no figure where a is 2."""
        return np.where((by == 2) & (data > 15), np.nan, data + by)

    return estimator


def some(rng, options):
    return rng.sample(list(options), rng.randint(1, len(options)))


def python_studies(rng):
    """Yield studies that add, drop and exclude levels and estimators."""
    names = rng.choice([[], ["a"], ["a", "b"], ["a", "b"], ["a", "b"]])
    while True:
        factors = {name: some(rng, range(3)) for name in names}
        parts = {"factors": factors, "generate": noise, "truth": 0.0, "samples": rng.choice([3, 5])}
        if names[1:] and factors["a"][1:] and rng.random() < 0.5:
            cell = factors["a"][0], factors["b"][0]
            parts["exclude"] = lambda a, b, cell=cell: (a, b) == cell
        yield study({f"e{by}": shifted(by) for by in some(rng, range(4))}, **parts)


def surveys(rng):
    """Yield studies that add and drop targets and draws too."""
    targets = {
        "mean": survey.MeanTarget(),
        "total": survey.TotalTarget(),
        "median": survey.QuantileTarget(0.5),
    }
    estimators = {"mean": survey.Mean(), "ratio": survey.Ratio(), "full": survey.FullResponse()}
    has_draws = rng.random() < 0.5
    while True:
        yield survey.Survey(
            "grown",
            populations={"p": survey.LinearPopulation(size=100, b=1.5, variance=1, power=1)},
            design=survey.SRSWOR(20),
            mechanisms={"uniform": survey.Uniform()},
            rates=some(rng, [0.1, 0.2, 0.3]),
            targets={name: targets[name] for name in some(rng, targets)},
            estimators={name: estimators[name] for name in some(rng, estimators)},
            draws=rng.randint(1, 3) if has_draws else None,
            samples=rng.choice([3, 5]),
        ).study()


def generated_history(studies_from, seed, folder):
    """Yield the results after each of a few runs, some of which stop before they compute anything."""
    rng = random.Random(seed)
    for each in itertools.islice(studies_from(rng), 4):
        yield (studies.opened if rng.random() < 0.25 else run)(each, folder)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("studies_from", "seed"),
    [
        *((python_studies, seed) for seed in range(2)),
        *(slow(python_studies, seed) for seed in range(2, 14)),
        *(slow(surveys, seed) for seed in range(6)),
    ],
)
def test_the_law_holds_after_a_generated_history(studies_from, seed, tmp_path):
    for _ in generated_history(studies_from, seed, tmp_path):
        check(tmp_path / "store.zarr")
