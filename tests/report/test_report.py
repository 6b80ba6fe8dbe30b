import os
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import simstudy
from simstudy import InputError
from simstudy.report import sections, standard
from simstudy.report.document import Code, Document, Exhibit, Section, publish
from simstudy.summary.tables.table import Table
from simstudy.survey import SRSWOR, FullResponse, TotalTarget
from tests.command import simstudy as command
from tests.summary import studies

TABLE = Table.from_frame(pd.DataFrame({"a": [1]}))
CHROMIUM = shutil.which("chromium")


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def with_tables(*names):
    return Document("Title", [Section("Tables", [Exhibit(name, TABLE) for name in names])])


@pytest.fixture(scope="module")
def page(hostile, tmp_path_factory):
    return hostile.report(tmp_path_factory.mktemp("report"))


def test_the_page_is_whole_offline_and_obeys_no_label(page):
    text = page.read_text("utf-8")
    titles = re.findall(r"<h2[^>]*>(.*?)</h2>", text)
    assert titles == ["Findings", "Design", "Tables", "Figures", "Failures", "To run it again"]
    assert text.count("<img ") == text.count("<source ") == 9
    assert all(link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="([^"]*)"', text))
    assert not re.search("<(b|i|script|out)>", text)
    links = re.findall(r"\]\(((?:tables|figures)/.*?)\)", (page.parent / "README.md").read_text("utf-8"))
    assert {*links, "README.md", "index.html"} == set(contents(page.parent))


@pytest.mark.slow
def test_another_process_writes_the_same_bytes_from_a_moved_store(hostile, page, tmp_path):
    shutil.copytree(str(hostile.store.location), tmp_path / "moved.zarr")
    done = command("report", "moved.zarr", cwd=tmp_path)
    assert (tmp_path / done.stdout.strip()) == tmp_path / "script-x-report" / "index.html"
    assert contents(tmp_path / "script-x-report") == contents(page.parent)


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_the_page_fits_a_phone(page, tmp_path):
    shutil.copy(page, tmp_path)
    measure = (
        "const page = this.contentDocument, images = [...page.images].filter(image => image.naturalWidth);"
        "document.title = [page.documentElement.scrollWidth <= 360, images.length]"
    )
    frame = tmp_path / "frame.html"
    frame.write_text(f'<iframe src="index.html" width="360" onload="{measure}"></iframe>')
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += [
        "--disable-background-networking",
        "--disable-component-update",
        "--allow-file-access-from-files",
    ]
    flags += ["--no-sandbox"] if sys.platform != "win32" and os.geteuid() == 0 else []
    browser = [CHROMIUM, *flags, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", frame.as_uri()]
    assert (
        "<title>true,9</title>" in subprocess.run(browser, capture_output=True, text=True, timeout=120).stdout
    )


def test_names_cannot_leave_the_folder_or_collide(tmp_path):
    publish(with_tables("../../x", "/x", "X", "字", "nul"), tmp_path / "a" / "b")
    written = {name for name in contents(tmp_path) if name.endswith(".csv")}
    assert written == {f"a/b/tables/{name}.csv" for name in ("x", "x-2", "x-3", "untitled", "nul-1")}


def test_only_the_files_of_an_earlier_report_are_replaced(tmp_path):
    publish(with_tables("old", "kept"), tmp_path)
    for name in ("notes.txt", "tables/mine.csv"):
        (tmp_path / name).write_text("mine")
    publish(with_tables("kept"), tmp_path)
    before = contents(tmp_path)
    assert {name for name in before if name.endswith((".csv", ".txt"))} == {
        "notes.txt",
        "tables/mine.csv",
        "tables/kept.csv",
    }
    with pytest.raises(simstudy.InputError, match=r"mine\.csv is not from an earlier report"):
        publish(with_tables("mine"), tmp_path)
    assert contents(tmp_path) == before


def test_a_projects_own_readme_is_never_replaced(means, tmp_path):
    (tmp_path / "README.md").write_text("My project")
    with pytest.raises(simstudy.InputError, match="left untouched"):
        means.report(tmp_path)
    assert contents(tmp_path) == {"README.md": b"My project"}


def test_code_cannot_close_its_fence(tmp_path):
    publish(Document("Title", [Section("Code", [Code("```\n<b>")])]), tmp_path)
    assert "````text\n```\n<b>\n````" in (tmp_path / "README.md").read_text()


def test_failures_are_counted_by_cause(hostile):
    lost = hostile.replicates({"estimator": "<i>"})["estimate"].isnull()
    (row,) = sections.failures(hostile).blocks[0].content.to_frame().reset_index().to_dict("records")
    assert (row["estimator"], row["cause"], row["Cells"]) == ("<i>", "too far <out>", 10)
    assert (row["Replicates"], row["Share (%)"]) == (lost.sum(), round(100 * float(lost.mean()), 1))
    assert row["First"] == f"mechanism=<b>, n=5, sample={lost.values.argmax()}"


def test_a_survey_states_its_design_and_its_command(survey):
    assert any("srswor(n=30)" in fact for fact in sections.design(survey).blocks[0].items)
    assert sections.rerun(survey).blocks[0] == Code("simstudy run rancourt1994 --seed 1 --samples 5")


@pytest.mark.parametrize(
    "settings",
    [
        {"factors": {}, "samples": 1, "estimators": {"only": studies.mean}},
        {"factors": {}, "keep": "none", "precision": simstudy.Precision({"bias": 0.01}, max_samples=2000)},
        {"factors": {"on": [True, False]}, "estimators": {"exact": lambda data: 0 * data[:, 0] + 10}},
        {"estimators": {"never": lambda data: data[:, 0] * float("nan")}},
    ],
    ids=["one replicate", "nothing kept", "no error", "no estimate"],
)
@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.slow
def test_degenerate_studies_get_a_report(tmp_path, settings):
    page = studies.run(studies.study(**settings), tmp_path).report(tmp_path / "report")
    findings = (page.parent / "README.md").read_text("utf-8").split("## ")[1]
    assert "estimator" in findings
    assert not re.search(r"\bnan\b", findings)


def test_a_store_with_nothing_done_gets_a_report(tmp_path):
    text = studies.opened(studies.study(), tmp_path).report(tmp_path / "report").read_text("utf-8")
    assert "0% is done" in text
    assert "<img" not in text


def test_the_design_leaves_out_what_targets_and_designs_override(tmp_path):
    paper = simstudy.load_study("rancourt1994")
    changed = paper.replace(
        design={"small": SRSWOR(20)},
        targets={"sum": TotalTarget()},
        estimators={"full": FullResponse()},
        groups={},
        rates=[0.1],
        samples=2,
    )
    assert (
        "In every cell: responses_per_sample=50."
        in sections.design(studies.run(changed, tmp_path)).blocks[0].items
    )


def test_the_report_says_how_to_draw_another_target(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(standard, "exhibit", lambda name, draw, caption: [caption])
    monkeypatch.chdir(tmp_path)
    blocks = list(standard.figures(kind("targets"), []))
    (at,) = (index for index, block in enumerate(blocks) if isinstance(block, Code))
    assert "only the first target, sales[a]." in blocks[at - 1]
    assert blocks[at + 1].endswith("Target: sales[a].")
    exec(blocks[at].text.replace("'STORE.zarr'", repr(str(kind("targets").store.location))))
    assert "target = sales[b]" in (tmp_path / "figure.svg").read_text("utf-8")


def test_a_report_is_not_written_into_a_store(means):
    with pytest.raises(InputError, match="inside one"):
        means.report(f"{means.store.location}/report")
