"""A report on some levels of a store says what a report on a study of only those levels says."""

import difflib
import re
import shlex

import numpy as np
import pytest

import simstudy
from simstudy import InputError, survey
from simstudy.cli.options import parse_filters
from simstudy.report import sections
from simstudy.report.document import Code, Document, publish
from simstudy.report.findings import cautions, findings
from simstudy.report.verdict.ranking import replicates_repeat
from simstudy.store.status import notes
from tests.cli.test_table_and_export import printed
from tests.report import kinds
from tests.summary import studies
from tests.summary.studies import HOSTILE, mean, run, shifted, study


def fails_if_small(data, n):
    value, variance = mean(data)
    return simstudy.Estimate(value, variance, failed={"too small": np.full(value.shape, n == 5)})


def means(sizes, names):
    estimators = {"mean": mean, "picky": fails_if_small, "shifted": shifted(0.5)}
    return study({name: estimators[name] for name in names}, factors={"n": sizes, "k": [1, 2]})


def households(populations, mechanisms, rates, targets, estimators, draws):
    parts = {
        "populations": {
            name: survey.LinearPopulation(size=200, b=b, variance=1, power=1)
            for name, b in {"flat": 1, "steep": 3}.items()
        },
        "mechanisms": {"uniform": survey.Uniform(), "other": survey.Uniform()},
        "targets": {"mean": survey.MeanTarget(), "total": survey.TotalTarget()},
        "estimators": {"full": survey.FullResponse(), "ratio": survey.Ratio(), "plain": survey.Mean()},
    }
    wanted = dict(zip(parts, (populations, mechanisms, targets, estimators), strict=True))
    chosen = {part: {name: parts[part][name] for name in names} for part, names in wanted.items()}
    return survey.Survey(
        "households", **chosen, rates=rates, design=survey.SRSWOR(20), samples=20, draws=draws
    )


CASES = {
    "means": (
        lambda: means([5, 20, 80], ["mean", "picky", "shifted"]),
        lambda: means([20, 80], ["mean", "picky"]),
        {"n": [20, 80], "estimator": ["mean", "picky"]},
    ),
    "tests": (
        lambda: kinds.with_tests(null=lambda d: d == 0),
        lambda: kinds.with_tests(null=lambda d: d == 0, factors={"d": [0.5], "n": [10, 20]}),
        {"d": 0.5},
    ),
    "survey": (
        lambda: households(
            ["flat", "steep"],
            ["uniform", "other"],
            [0.2, 0.9],
            ["mean", "total"],
            ["full", "ratio", "plain"],
            4,
        ),
        lambda: households(["flat"], ["other"], [0.2], ["total"], ["ratio", "plain"], 3),
        {"population": "flat", "mechanism": "other", "rate": 0.2, "target": "total"}
        | {"estimator": ["ratio", "plain"], "draw": [1, 2, 3]},
    ),
}
SELECTED = re.compile(r"(For|This report covers only|(?<=failed) for) \w+ = .*?(?=\.( |$))(\. )?", re.M)
"""Matches the words that say what was selected."""


def words(folder):
    text = (folder / "README.md").read_text("utf-8")
    text = re.sub(r"This report covers a part.*?```.*?```", "", text, flags=re.S)
    return re.findall(r"[\w.]*\w", SELECTED.sub("", text))


def drawn(path):
    """The words and numbers in a figure, apart from its small print."""
    texts = re.findall(r"<text[^>]*>([^<]*)</text>|<!-- (.*?) -->", path.read_text("utf-8"))
    return {text for pair in texts for text in pair if text and " " not in text and not text.endswith(".")}


@pytest.mark.slow
@pytest.mark.parametrize(("whole", "part", "where"), CASES.values(), ids=CASES)
def test_the_report_is_that_of_a_smaller_study(whole, part, where, tmp_path):
    narrowed = run(whole(), tmp_path / "whole").report(tmp_path / "narrowed", where=where).parent
    smaller = run(part(), tmp_path / "part").report(tmp_path / "smaller").parent
    assert not [line for line in difflib.ndiff(words(narrowed), words(smaller)) if line[0] in "+-"]
    assert f"This report covers only {next(iter(where))} = " in (narrowed / "index.html").read_text("utf-8")
    for table in smaller.glob("tables/*.csv"):
        assert (narrowed / "tables" / table.name).read_text("utf-8") == table.read_text("utf-8")
    for figure in smaller.glob("figures/*.svg"):
        assert drawn(narrowed / "figures" / figure.name) == drawn(figure) != set()


@pytest.fixture
def undrawn(monkeypatch):
    for module in ("findings", "standard"):
        monkeypatch.setattr(f"simstudy.report.{module}.exhibit", lambda *arguments: [])


def test_the_command_obeys_where(tmp_path, undrawn):
    results = run(means([5, 20], ["picky", "shifted"]), tmp_path)
    printed("report", tmp_path / "store.zarr", "--where", "n=20", "--out", tmp_path / "report")
    text = (tmp_path / "report" / "README.md").read_text("utf-8")
    assert "2 cells × 2 estimators, 400 samples a cell. This report covers only n = 20." in text
    assert "Best choice: picky." in text and "No replicate failed for n = 20." in text
    assert "simstudy report STORE.zarr --where n=20" in text
    results.report(tmp_path / "again", where={"n": 20})
    assert len(results.failures()) == 2 and results.table().to_text().count("†")


def seeded_at_zero(rng, size, k):
    return (rng if k else np.random.default_rng(1)).normal(10, 1, (size, 50))


def with_se(data):
    value, variance = mean(data)
    return value, np.sqrt(variance)


def kinds_of_notes(results, **where):
    return {note.kind for note in notes(results.narrowed(where).state)}


def test_warnings_of_what_is_left_out_go_with_it(tmp_path):
    parts = {"generate": seeded_at_zero, "factors": {"k": [0, 1]}, "samples": 1000}
    run(study({"mean": mean, "slip": with_se}, **parts), tmp_path)
    changed = study({"mean": mean, "slip": lambda data: with_se(data)}, **parts)
    results = simstudy.run(changed, tmp_path / "store.zarr", workers=0, accept_changes="slip")
    assert kinds_of_notes(results, k=1) == {"spread", "accepted change"}
    assert kinds_of_notes(results, estimator="mean") == {"repeats"}
    assert not list(cautions(results.narrowed({"k": 1, "estimator": "mean"}), []))
    assert [replicates_repeat(results.narrowed({"k": k})) for k in (0, 1)] == [True, False]


def test_a_cell_that_was_not_probed_is_not_taken_for_sound(tmp_path):
    def sharing(rng, size, n):
        return rng.normal(size=(size, n)) + 3 * rng.normal()

    results = run(
        study({"mean": mean}, generate=sharing, factors={"n": range(10, 20)}, samples=1000), tmp_path
    )
    (unprobed,) = np.nonzero(results.state.evidence["draws"][:, 0] == 0)
    assert 2 <= len(unprobed) < 10
    narrow = results.narrowed({"n": 10 + int(unprobed[0])})
    assert "seen in a cell that this report leaves out" in " ".join(cautions(narrow, []))


@pytest.mark.parametrize(
    ("name", "markdown", "page"),
    [
        ("<b>", "it. `simstudy prune` removes", "it. <code>simstudy prune</code> removes"),
        ("`a`", r"estimator \`a\`.", "estimator `a`."),
    ],
)
def test_a_warning_shows_commands_as_code_and_labels_as_text(name, markdown, page, tmp_path):
    run(study({"mean": mean, name: mean}, factors={}, samples=2), tmp_path)
    results = run(study({"mean": mean}, factors={}, samples=2), tmp_path)
    written = publish(Document("", [findings(results, None)]), tmp_path / "report")
    assert page in written.read_text("utf-8") and "<b>" not in written.read_text("utf-8")
    assert markdown in written.with_name("README.md").read_text("utf-8")


def test_the_code_for_another_target_keeps_the_selection(kind, tmp_path, undrawn):
    page = kind("targets").report(tmp_path, where={"n": 40, "target": ["sales[c]", "sales[b]"]})
    assert "where={'n': [40], 'target': 'sales[b]'}" in page.with_name("README.md").read_text("utf-8")


def test_the_suggested_command_selects_the_same_levels(hostile):
    where = {"estimator": HOSTILE, "mechanism": HOSTILE[:2]}
    blocks = sections.rerun(hostile.narrowed(where)).blocks
    (command,) = [b.text for b in blocks if isinstance(b, Code) and b.text.startswith("simstudy report")]
    assert parse_filters(shlex.split(command)[4::2]) == where


def test_a_selection_of_the_finished_cells_is_not_provisional(unfinished, tmp_path, undrawn):
    page = unfinished.report(tmp_path, where={"n": 5, "estimator": ["mean", "shifted"]})
    assert not re.search("Provisional|unfinished|Incomplete", page.read_text("utf-8"))


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"m": 1}, "unknown dimension"),
        ({"n": 7}, "unknown n '7'"),
        ({"n": 5, "k": 2}, "no cell with n = 5; k = 2"),
    ],
)
def test_a_bad_selection_writes_nothing(where, message, tmp_path):
    excluding = study(factors={"n": [5, 20], "k": [1, 2]}, exclude=lambda n, k: (n, k) == (5, 2), samples=2)
    with pytest.raises(InputError, match=message):
        studies.run(excluding, tmp_path).report(tmp_path / "report", where=where)
    assert not (tmp_path / "report").exists()
