"""Reports and figures of studies with tests, scores, several targets or no truth."""

import re

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy import InputError
from simstudy.report import sections
from simstudy.report.document import Exhibit
from simstudy.report.standard import standard_report
from simstudy.report.verdict.ranking import rank
from simstudy.survey import SRSWOR, Survey, Uniform
from tests.cli.test_table_and_export import printed
from tests.report import kinds
from tests.report.plots.test_plots import marked
from tests.report.test_report import contents
from tests.summary import studies

ESTIMATES, INTERVALS = ["Point estimates"], ["Intervals", "Standard errors and variances"]
SUBJECTS = {
    "tests": ["Tests"],
    "tests and estimates": [*ESTIMATES, *INTERVALS, "Tests"],
    "no null": [*ESTIMATES, *INTERVALS, "Tests"],
    "targets": [*ESTIMATES, *INTERVALS],
    "scores": ["Scores"],
    "no truth": ESTIMATES,
    "special names": [*ESTIMATES, *INTERVALS],
    "shaky": ESTIMATES,
}


@pytest.mark.parametrize("name", kinds.KINDS)
def test_tables_show_what_the_study_has_and_nothing_else(kind, name, monkeypatch, caplog):
    results = kind(name)
    for module in ("findings", "standard"):
        monkeypatch.setattr(f"simstudy.report.{module}.exhibit", lambda *arguments: [])
    caplog.clear()
    tables = [b for b in standard_report(results, rank(results)).sections[2].blocks if isinstance(b, Exhibit)]
    assert [table.name for table in tables if table.name in {*SUBJECTS["no null"], "Scores"}] == SUBJECTS[
        name
    ]
    text = "".join(table.content.to_text() for table in tables)
    assert bool(re.search("Bias|RMSE +|Coverage", text.replace("RMSE of", ""))) == results.manifest.has_truth
    assert "CPU" not in text and not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", kinds.KINDS)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_every_kind_gets_a_whole_report(kind, name, tmp_path):
    text = (kind(name).report(tmp_path, timings=True).parent / "README.md").read_text("utf-8")
    assert "figures/cost.svg" in text
    assert not re.search(r"\bnan\b", text.split("## To run it again")[0])


def test_the_design_counts_cells_and_gives_alpha(kind):
    assert sections.study_size(kind("targets")).startswith("2 cells × 3 targets × 2 estimators")
    facts = sections.design(kind("tests")).blocks[0].items
    assert "Tests reject at the level alpha = 5%." in facts
    assert "The null hypothesis holds in 8 of the 24 cells." in facts
    assert not any("coverage" in fact for fact in facts)


def test_a_failed_fit_counts_once_for_all_its_targets(kind):
    first = kind("shaky").replicates({"estimator": "first", "target": "a"})["estimate"]
    frame = sections.failures(kind("shaky")).blocks[0].content.to_frame().droplevel(["estimator", "cause"])
    assert frame["Replicates"].to_dict() == {"no estimate": (first > 11).sum(), "warned": (first < 9).sum()}
    assert set(frame["Targets"]) == {"all"}


def test_figures_keep_targets_apart_each_on_its_own_scale(kind):
    plot, labels = kind("targets").plot, ["sales[a]", "sales[b]", "sales[c]"]
    for figure in (plot.lines("rmse", "n"), plot.lollipop("rmse"), plot.cost()):
        assert [axes.get_title() for axes in figure.axes] == labels
        assert len({(axes.get_xlim(), axes.get_ylim()) for axes in figure.axes}) == 3
    assert plot.heatmap("coverage", columns="n").axes[0].images[0].get_array().shape == (6, 2)
    assert len(marked(plot.nested_loop("coverage", "n").axes[0])[0].get_ydata()) == 6
    assert "target = sales[c]" in plot.zip(where={"target": "sales[c]"}).texts[-1].get_text()


def test_figures_keep_size_apart_from_power(kind):
    figure = kind("tests").plot.lollipop("rejection")
    assert [axes.get_title() for axes in figure.axes] == ["ratio = 1", "ratio = 2", "ratio = 4"]


def test_power_curves_dot_the_tests_that_do_not_keep_their_size(kind):
    results, where = kind("tests"), {"n": 40, "law": ["normal", "Cauchy"], "ratio": [2, 4]}
    normal, cauchy = results.plot.power(where=where).axes
    expected = results.summary("rejection", where=where)["value"].sel(law="normal", estimator="F")
    np.testing.assert_array_equal(marked(normal)[0].get_ydata(), expected.squeeze())
    assert [marked(axes)[0].get_linestyle() == "-" for axes in (normal, cauchy)] == [True, False]
    assert list(normal.lines[-1].get_ydata()) == [5, 5]


@pytest.mark.parametrize(
    ("name", "measure", "where"),
    [
        ("tests", "power", {"law": "normal", "n": 10, "ratio": 2, "estimator": "F"}),
        ("tests and estimates", "rejection@1", {"d": 0.5, "n": 10, "estimator": "t"}),
        ("scores", "bias", {"n": 5, "estimator": "heavy"}),
        ("no truth", "mean", {"n": 5, "estimator": "first"}),
        ("special names", "coverage", {"target": "b", "p": 2, "df": 3}),
    ],
)
def test_convergence_ends_at_the_stored_figure(kind, name, measure, where):
    (line,) = marked(kind(name).plot.convergence(measure, where=where).axes[0])
    assert line.get_ydata()[-1] == pytest.approx(kind(name).summary(measure, where=where)["value"].item())


def test_without_a_truth_no_figure_speaks_of_one(kind):
    (axes,) = kind("no truth").plot.distributions().axes
    assert axes.get_xlabel() == "Estimate"
    assert [line.get_xdata()[0] for line in axes.lines] == pytest.approx([10, 10], abs=0.2)
    for draw in (kind("no null").plot.zip, kind("no null").plot.trust):
        with pytest.raises(InputError, match="truth"):
            draw()


def test_the_picture_gives_each_scenarios_worst_size(kind):
    sizes = kind("tests").summary("size")["value"].max(["ratio", "n"]).sel(law="Cauchy").squeeze()
    texts = [text.get_text() for text in kind("tests").plot.trust().axes[0].texts][3::4]
    assert texts == [f"{sign} {size:.1f}" for sign, size in zip("RR✓", sizes.values, strict=True)]


def test_timings_are_apart_and_the_rest_repeats_from_run_to_run(kind, tmp_path):
    again = studies.run(kinds.scores(), tmp_path)
    plain = contents(kind("scores").report(tmp_path / "plain", verdict=False).parent)
    printed("report", again.store.location, "--out", tmp_path / "timed", "--no-verdict", "--timings")
    timed = contents(tmp_path / "timed")
    assert b"no verdict, by request" in plain["README.md"]
    assert timed["README.md"].split(b"## CPU time")[0] == plain["README.md"].split(b"<!-- Written")[0]
    differing = {name for name in timed if timed[name] != plain.get(name)}
    assert differing == {
        "README.md",
        "index.html",
        "figures/cost.svg",
        "tables/timings.csv",
        "tables/timings.tex",
    }


def test_the_command_takes_a_criterion(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("simstudy.report.standard.exhibit", lambda *arguments: [])
    printed("report", kind("scores").store.location, "--out", tmp_path, "--criterion", "lowest:loss")
    assert "Best choice: light." in (tmp_path / "README.md").read_text("utf-8")


def test_figures_use_the_files_column_names_and_readable_numbers(tmp_path):
    frame = pd.DataFrame({"Beds": np.arange(1.0, 41), "Costs is high": 5e6 * np.arange(1, 41)})
    survey = Survey(
        "costs",
        populations={"frame": simstudy.read_population(frame, x="Beds", y="Costs is high")},
        design=SRSWOR(10),
        mechanisms={"uniform": Uniform()},
        rates=[0.1],
        estimators={"zero": lambda data: np.zeros(data.responded.shape[:2])},
        samples=2,
    )
    plot = studies.run(survey, tmp_path).plot
    (axes,) = plot.populations().axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Beds", "Costs is high")
    assert "200M" in [text.get_text() for text in axes.get_yticklabels()]
    assert plot.response().axes[0].get_xlabel() == "Beds"
