"""The examples of each released manual, which manuals/ holds without their prose.

Commit 7218325 made manuals/7218325.md, by `python -m tests.released.manual 7218325`. Never make a release's
file again from a later manual, and never edit one: it stands for the code that users have copied.
"""

import re
import sys

from tests.pages import FENCE, script_of
from tests.released.recording import HERE

ROOT = HERE.parent.parent


def released_pages():
    """Yield the release, the name and the text of every page in manuals/."""
    for file in sorted((HERE / "manuals").glob("*.md")):
        _, *sections = re.split(r"^## (\S+\.md)$", file.read_text("utf-8"), flags=re.M)
        for name, text in zip(sections[::2], sections[1::2], strict=True):
            yield file.stem, name, text


def is_current(name, text):
    """Tell whether the present manual has a page of this name with the very same examples."""
    page = ROOT / name
    return page.is_file() and script_of(page.read_text("utf-8")) == script_of(text)


def _make(release):
    parts = [
        "# The examples of the released manual",
        f"Each section is one page of commit {release}, without its prose. Never edit one.",
    ]
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]:
        blocks = [block[0] for block in FENCE.finditer(page.read_text("utf-8")) if script_of(block[0])]
        if blocks:
            parts += [f"## {page.relative_to(ROOT).as_posix()}", *blocks]
    with (HERE / "manuals" / f"{release}.md").open("x", encoding="utf-8") as file:
        file.write("\n\n".join(parts) + "\n")


if __name__ == "__main__":
    _make(sys.argv[1])
