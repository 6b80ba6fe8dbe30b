"""The manual's examples run, page by page, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

from simstudy.survey.parts import Part, kinds
from tests.pages import FENCE, run_examples, script_of

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if script_of(page.read_text("utf-8"))], ids=name_of)
def test_examples_run(page, tmp_path):
    run_examples(page.read_text("utf-8"), tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files(page):
    prose = FENCE.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_study_file_page_lists_every_kind():
    page = (ROOT / "docs" / "study-file.md").read_text(encoding="utf-8")
    assert [kind for kind in kinds(Part) if f"`{kind}`" not in page] == []


def test_the_tables_of_variances_are_those_that_the_program_writes():
    """If this fails, run `python docs/site/variance_tables.py`."""
    tables = runpy.run_path(str(ROOT / "docs" / "site" / "variance_tables.py"))
    page = tables["PAGE"].read_text(encoding="utf-8")
    assert tables["with_tables"](page) == page
