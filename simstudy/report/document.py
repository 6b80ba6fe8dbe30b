"""The building blocks of a report, and how they are written to a folder as HTML and Markdown.

All text in a block is plain. It is escaped when it is written, so markup in a label is never obeyed.
"""

import base64
import html
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from simstudy.errors import InputError
from simstudy.store.backends.folder import patiently
from simstudy.store.layout import SPARE
from simstudy.summary.tables.formats import escape_markdown, file_name
from simstudy.summary.tables.table import Table
from simstudy.summary.wording import label

if TYPE_CHECKING:
    from simstudy.report.plots.style import Figure

_PAGES = ("README.md", "index.html")
_FOLDED_ROWS = 40
"""A table with more rows than this is folded away until the reader clicks on it."""
_PHONE = "screen and (max-width: 40rem)"
_RECORD = re.compile(r"<!-- Written by simstudy, with:((?: (?:tables|figures)/[a-z0-9-]+\.[a-z]+)*) -->\n\Z")
"""The comment that ends each page and lists the report's files, so that a later report may replace them."""


@dataclass(frozen=True)
class Bullets:
    """A bulleted list."""

    items: Sequence[str]


@dataclass(frozen=True)
class Caution:
    """A warning, which is set apart from the text."""

    text: str
    marks_code: bool = False
    """Whether the words between backticks are code. Otherwise backticks are shown as they are."""


@dataclass(frozen=True)
class Code:
    """A command or source code, shown verbatim."""

    text: str


@dataclass(frozen=True)
class Exhibit:
    """A table or figure that is also saved on its own, as tables/NAME.csv and .tex or figures/NAME.svg."""

    name: str
    content: "Table | Figure"
    caption: str = ""
    """If this is empty, a table keeps its own caption."""
    narrow: "Figure | None" = None
    """The same figure, laid out for a phone."""


@dataclass(frozen=True)
class Section:
    """A heading and the blocks under it. A section without blocks is left out."""

    title: str
    blocks: Sequence["PageBlock"]


@dataclass(frozen=True)
class Document:
    """A whole report."""

    title: str
    sections: Sequence[Section]
    subtitle: str = ""


PageBlock: TypeAlias = str | Bullets | Caution | Code | Table | Exhibit | Section
"""Anything that a section can hold. A string is a paragraph."""


def publish(document: Document, folder: str | os.PathLike[str], formats: Sequence[str] = ()) -> Path:
    """Write index.html, README.md, tables/ and figures/, and return the path of the page.

    Figures are saved as SVG, and in any further `formats`. Only an earlier report's files are replaced.
    """
    folder, renderer = Path(folder), _Renderer(formats)
    markdown, page = renderer.document(document)
    record = f"<!-- Written by simstudy, with:{''.join(f' {name}' for name in renderer.files)} -->\n"
    pages = {"README.md": f"{markdown}\n\n{record}".encode(), "index.html": f"{page}\n{record}".encode()}
    earlier = claim(folder, renderer.files)
    for name in earlier - {*pages, *renderer.files}:
        patiently((folder / name).unlink, missing_ok=True)
    for name, content in (pages | renderer.files).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        patiently((folder / name).write_bytes, content)
    return folder / "index.html"


def claim(folder: Path, names: Iterable[str] = ()) -> set[str]:
    """Check that a report may be written into `folder`, and return the files of an earlier report there.

    The folder is refused if it lies in a store, or if the two pages or the files `names` would replace a file
    that no earlier report wrote.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. A report needs a folder: give another path.")
    if any((place / SPARE).is_file() for place in (folder, *folder.resolve().parents)):
        raise InputError(f"{folder} is a store, or inside one. Write the report into another folder.")
    earlier = set()
    for page in (folder / name for name in _PAGES):
        if page.is_file() and (record := _RECORD.search(page.read_text("utf-8", "replace"))):
            earlier |= {page.name, *record[1].split()}
    for name in (*_PAGES, *names):
        if name not in earlier and os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} is not from an earlier report, and was left untouched. "
                "Move it, or write the report into another folder."
            )
    return earlier


class _Rendered(NamedTuple):
    """The same content in both languages."""

    markdown: str
    html: str


class _Renderer:
    """Renders each block as Markdown and as HTML, and collects the files of the exhibits."""

    def __init__(self, formats: Sequence[str]) -> None:
        self.formats = list(dict.fromkeys(["svg", *formats]))
        self.files: dict[str, bytes] = {}

    def document(self, document: Document) -> _Rendered:
        sections = [section for section in document.sections if section.blocks]
        links = (f'<a href="#s{n}">{html.escape(s.title)}</a>' for n, s in enumerate(sections, 1))
        parts = [_heading(document.title, 1)]
        if document.subtitle:
            parts.append(self.block(document.subtitle, 1))
        parts.append(_Rendered("", f"<nav>{' '.join(links)}</nav>"))
        parts += [self.section(section, 2, f' id="s{n}"') for n, section in enumerate(sections, 1)]
        body, style = _joined(parts), files(__package__).joinpath("page.css").read_text("utf-8")
        head = (
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{html.escape(document.title)}</title>\n<style>\n{style}</style>\n</head>"
        )
        return _Rendered(body.markdown, f"{head}\n<body>\n<main>\n{body.html}\n</main>\n</body>\n</html>")

    def section(self, section: Section, depth: int, anchor: str = "") -> _Rendered:
        if not section.blocks:
            return _Rendered("", "")
        return _joined(
            [_heading(section.title, depth, anchor), *(self.block(b, depth) for b in section.blocks)]
        )

    def block(self, block: PageBlock, depth: int) -> _Rendered:
        match block:
            case str():
                return _Rendered(escape_markdown(block), f"<p>{html.escape(block)}</p>")
            case Bullets(items):
                points = "".join(f"<li>{html.escape(item)}</li>" for item in items)
                return _Rendered(
                    "\n".join(f"- {escape_markdown(item)}" for item in items), f"<ul>{points}</ul>"
                )
            case Caution(text, marks_code):
                words = (
                    _with_code(text) if marks_code else _Rendered(escape_markdown(text), html.escape(text))
                )
                boxed = f'<p class="caution"><strong>Warning.</strong> {words.html}</p>'
                return _Rendered(f"> **Warning.** {words.markdown}", boxed)
            case Code(text):
                # The fence must be longer than any run of backticks in the text.
                fence = "`" + max(["``", *re.findall("`+", text)], key=len)
                return _Rendered(
                    f"{fence}text\n{text.rstrip()}\n{fence}", f"<pre>{html.escape(text.rstrip())}</pre>"
                )
            case Table():
                return _Rendered(block.to_markdown().rstrip(), block.to_html().rstrip())
            case Exhibit():
                return self.exhibit(block)
            case Section():
                return self.section(block, depth + 1)
        raise TypeError(f"a section cannot hold a {type(block).__name__}. Put a figure in an Exhibit.")

    def exhibit(self, exhibit: Exhibit) -> _Rendered:
        """Render a table or figure, and add its files.

        The HTML page embeds figures, so that it stands alone.
        """
        content, caption = exhibit.content, exhibit.caption
        if isinstance(content, Table):
            stem = self.stem("tables", exhibit.name)
            table = content.replace(caption=caption or content.caption)
            self.files |= {f"{stem}.csv": table.to_csv().encode(), f"{stem}.tex": table.to_latex().encode()}
            shown = _joined([self.block(table, 0), _Rendered(f"[CSV]({stem}.csv) · [LaTeX]({stem}.tex)", "")])
            return (
                _folded(shown, f"{table.caption} ({len(table)} rows)") if len(table) > _FOLDED_ROWS else shown
            )
        stem = self.stem("figures", exhibit.name)
        for kind in self.formats:
            self.files[f"{stem}.{kind}"] = content.to_bytes(kind)
        source = _embedded(self.files[f"{stem}.svg"])
        width, text = round(content.get_figwidth() * 110), html.escape(caption)
        image = f'<img src="{source}" alt="{text}" width="{width}" style="--width:{width}px">'
        if exhibit.narrow is not None:
            narrow = _embedded(exhibit.narrow.to_bytes("svg"))
            image = f'<picture><source media="{_PHONE}" srcset="{narrow}" width="420">{image}</picture>'
        return _Rendered(
            f"![{escape_markdown(exhibit.name)}]({stem}.svg)\n\n{escape_markdown(caption)}".rstrip(),
            f"<figure>{image}<figcaption>{text}</figcaption></figure>",
        )

    def stem(self, folder: str, name: str) -> str:
        """Return a path, without its ending, that no other exhibit has."""
        stem = first = f"{folder}/{file_name(name)}"
        count = 1
        while any(file.startswith(f"{stem}.") for file in self.files):
            count += 1
            stem = f"{first}-{count}"
        return stem


def _with_code(text: str) -> _Rendered:
    """Render text in which the words between backticks are code."""
    markdown, page = "", ""
    for index, piece in enumerate(re.split(r"`([^`\n]+)`", text)):
        if index % 2:
            markdown += f"`{piece}`"
            page += f"<code>{html.escape(piece)}</code>"
        else:
            markdown += " " * piece.startswith(" ") + escape_markdown(piece) + " " * piece.endswith(" ")
            page += html.escape(piece)
    return _Rendered(markdown, page)


def _embedded(svg: bytes) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()


def _heading(title: str, depth: int, anchor: str = "") -> _Rendered:
    return _Rendered(
        f"{'#' * depth} {escape_markdown(title)}", f"<h{depth}{anchor}>{html.escape(title)}</h{depth}>"
    )


def _folded(content: _Rendered, title: str) -> _Rendered:
    start = f"<details><summary>{html.escape(label(title))}</summary>"
    return _Rendered(*(f"{start}\n\n{text}\n\n</details>" for text in content))


def _joined(parts: list[_Rendered]) -> _Rendered:
    markdown, page = (filter(None, texts) for texts in zip(*parts, strict=True))
    return _Rendered("\n\n".join(markdown), "\n".join(page))
