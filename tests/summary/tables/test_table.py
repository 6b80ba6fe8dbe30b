import csv
import html
import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from simstudy import InputError
from simstudy.summary.tables import formats
from simstudy.summary.tables.table import Table
from simstudy.summary.wording import with_error
from tests.summary import studies
from tests.summary.studies import HOSTILE


def test_a_table_holds_the_figures_of_the_replicates(means):
    errors = (means.replicates()["estimate"] - 10).squeeze("response")
    rmse = np.sqrt((errors**2).mean("sample"))
    by_cell = means.table("estimator", "n", "rmse").to_frame()
    assert by_cell.loc["median", (20, "value")] == pytest.approx(float(rmse.sel(n=20, estimator="median")))
    averaged = means.table(measures=["bias", "rmse"])
    np.testing.assert_allclose(averaged.to_frame()["rmse", "value"], rmse.mean("n"))
    assert "Averaged over n (2 levels)." in averaged.notes


def test_estimators_are_never_averaged_unasked(means):
    assert means.table("n").to_frame().index.names == ["n", "estimator"]
    one = means.table("n", where={"estimator": "median"})
    assert one.to_frame().index.names == ["n"]
    assert "For estimator = median." in one.notes


def test_layouts():
    columns = pd.MultiIndex.from_product([[10, 50], ["a", "b"]], names=["n", None])
    frame = pd.DataFrame([[1.5, 2, 3, 4], [-10.25, 6, 7, np.nan]], pd.Index(["x", "y"], name="e"), columns)
    table = Table.from_frame(frame, caption="Title")
    assert table.to_text().splitlines() == [
        "Title",
        "",
        "    n = 10    n = 50",
        "e       a  b   a   b",
        "-  ------  -  --  --",
        "x    1.5   2   3   4",
        "y  -10.25  6   7   –",
    ]
    assert "| e | n = 10, a | n = 10, b | n = 50, a | n = 50, b |" in table.to_markdown()
    assert '<th scope="col" colspan="2" class="span">n = 50</th>' in table.to_html()
    assert r"\multicolumn{2}{c}{n = 50} \\\cmidrule(lr){2-3}\cmidrule(lr){4-5}" in table.to_latex()


def test_fixed_digits_and_measures_in_rows(means):
    table = means.table(
        "measure", "estimator", ["rrmse", "coverage"], digits={"rrmse": 3, "coverage": 0}, mcse=False
    )
    assert re.search(r"Relative RMSE \(%\)( +\d\.\d{3}){3}\nCoverage \(%\) +\d\d +– +\d\d", table.to_text())


def test_marks(unfinished, hostile):
    text = unfinished.table("estimator", "n", "rmse").to_text()
    assert re.search(r"\nmean +[\d.]+ \([\d.]+\) +[\d.]+ +\([\d.]+\)\* +–\*\n", text)
    assert "* Incomplete" in text
    assert "complete" in unfinished.table().to_csv()
    marked = [line.split()[0] for line in hostile.table().to_text().splitlines() if ")†" in line]
    assert marked == ["<i>"]


def test_excluded_rows_are_left_out(tmp_path):
    study = studies.study(factors={"n": [5, 20], "k": [1, 2]}, exclude=lambda n, k: (n, k) == (5, 2))
    table = studies.run(study, tmp_path).table(["n", "k"], "estimator", "bias")
    assert table.to_frame().index.tolist() == [(5, 1), (20, 1), (20, 2)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rows": "m"}, "unknown dimension or group 'm'"),
        ({"rows": "n", "columns": "n"}, "named twice"),
        ({"measures": "rsme"}, "Did you mean 'rmse'"),
        ({"measures": []}, "at least one measure"),
        ({"where": {"n": 7}}, "unknown n '7'"),
    ],
)
def test_bad_requests(means, arguments, message):
    with pytest.raises(InputError, match=message):
        means.table(**arguments)


def test_labels_stay_text_in_html_markdown_and_csv(hostile):
    table = hostile.table("estimator", "mechanism", "bias")
    rendered = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(table.to_markdown())
    for page in (table.to_html(), rendered, hostile._repr_html_()):
        assert set(HOSTILE) <= {html.unescape(text) for text in re.findall(r">([^<>]*)</t[dh]>", page)}
    rows = list(csv.reader(io.StringIO(table.to_csv())))
    assert [row[0] for row in rows[1:4]] == ["<b>", "'=1+1", "$5_a$ & 10%"]
    assert "'=1+1, value" in rows[0]
    assert [float(row[1]) for row in rows[1:]] == table.to_frame().iloc[:, 0].tolist()


@given(
    st.text("ab1 .)-+=_*`[]()<>&#!|~$\\:/", min_size=1).map(lambda text: " ".join(text.split())).filter(bool)
)
def test_any_text_is_a_plain_markdown_paragraph(text):
    page = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(formats.escape_markdown(text))
    assert page == f"<p>{html.escape(text)}</p>\n"


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdfLaTeX")
def test_latex_compiles_and_keeps_the_labels(hostile, unfinished, tmp_path):
    alphabet = [chr(code) for code in (*range(33, 0x250), *range(0x370, 0x400))]
    tables = [
        hostile.table("estimator", ["mechanism", "n"], "bias"),
        hostile.table(["mechanism", "n"], caption=" ".join(HOSTILE)),
        unfinished.table(),
        Table.from_frame(pd.DataFrame({"text": [*alphabet, *formats._LATEX, *formats._LATEX_READS]})),
    ]
    body = "".join(table.to_latex() for table in tables)
    start = r"\documentclass{article}\usepackage{booktabs,graphicx,longtable}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{start}\n{body}\\end{{document}}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    text = subprocess.check_output(["pdftotext", "t.pdf", "-"], cwd=tmp_path, encoding="utf-8")
    for shown in ("<b>", "=1+1", "& 10%", r"\end{x}", "[U+5B57]"):
        assert shown in text


def test_fixed_digits_do_not_round_an_error_to_zero():
    assert with_error(5.42, 0.004, 2) == "5.42 (<0.01)"
    assert with_error(5.42, 0.0, 2) == "5.42 (0.00)"
