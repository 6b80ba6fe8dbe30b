"""Typeset a table's text as plain text, Markdown, HTML or LaTeX, and escape users' labels for each format.

Labels may hold any character. Escaping ensures that they are shown as written, and never obeyed as markup.
"""

import html
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rich.cells import cell_len

from simstudy.summary.wording import MISSING

Labels = tuple[str, ...]

_FIGURE = re.compile(
    rf"([-−+]?\d[\d,]*|{MISSING}[*†§]*)((?:\.\d+)?(?:e[-+]?\d+)?%?)( \(<?[\d,.{MISSING}]+\)\S*|[*†‡§]*)"
)
"""Matches a formatted figure in three parts: before the point, from the point on, and its MCSE or marks."""
_PAD = "\u2007"  # a space as wide as a digit
_POINT_PAD = "\u2008"  # a space as wide as a decimal point
_LONG_TABLE = 40
"""With more rows than this, a LaTeX table may run over several pages."""

_MARKDOWN = re.compile(r"[\\`*\[\]|$~#]|(?<![^\W_])_|_(?![^\W_])|^[-+](?![\d.])|:(?=//)")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon"
_MATH = {
    **dict(zip("αβγδεζηθικλμνξπρστυφχψω", f"{_GREEK} phi chi psi omega".split(), strict=True)),
    **{"Γ": "Gamma", "Δ": "Delta", "Θ": "Theta", "Λ": "Lambda", "Π": "Pi", "Σ": "Sigma", "Φ": "Phi"},
    **{"Ψ": "Psi", "Ω": "Omega", "≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "∞": "infty"},
    **{"√": "surd", "→": "to", "∝": "propto", "±": "pm", "×": "times", "·": "cdot"},
}
_LATEX = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    **{character: f"{{{character}}}" for character in "[]*-'"},
    **{character: f"$\\{name}$" for character, name in _MATH.items()},
    **{character: f"$_{digit}$" for digit, character in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "`": r"\textasciigrave{}", '"': r"\texttt{\char34}"},
    **{"−": "$-$", "–": "--", "†": r"\dag{}", "‡": r"\ddag{}"},
}
_LATEX_READS = "ßæÆøØœŒłŁ—‘’“”…§°²³£€"
"""Characters outside ASCII that pdfLaTeX can typeset as they are."""
_LATEX_ACCENTS = re.compile("[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")


@dataclass(frozen=True)
class TableText:
    """The formatted text of a table, ready to be typeset.

    Rows and columns may be nested. `row_levels` and `column_levels` name the nested dimensions, and each row
    or column has one label for each of them.
    """

    row_levels: Labels
    column_levels: Labels
    rows: list[Labels]
    columns: list[Labels]
    cells: list[Labels]

    def text(self) -> str:
        """Typeset the table for a terminal.

        Columns are widened where a heading that spans them needs room.
        """
        stub = len(self.row_levels)
        body = [[*labels, *map(_spaced, cells)] for labels, cells in self._body()]
        header = self._header()
        widths = [max(map(cell_len, column), default=0) for column in zip(*body, strict=True)]
        widths = widths or [0] * (stub + len(self.columns))
        for line in reversed(header):
            for text, start, span in line:
                lacking = cell_len(text) - sum(widths[start : start + span]) - 2 * (span - 1)
                for column in range(span):
                    widths[start + column] += max((lacking + column) // span, 0)
        sides = "l" * stub + self._sides()

        def fitted(text: str, start: int, span: int) -> str:
            room = " " * (sum(widths[start : start + span]) + 2 * (span - 1) - cell_len(text))
            if span > 1:
                return room[: len(room) // 2] + text + room[len(room) // 2 :]
            return text + room if sides[start] == "l" else room + text

        rule = [("-" * width, column, 1) for column, width in enumerate(widths)]
        lines = [*header, rule, *([(text, column, 1) for column, text in enumerate(row)] for row in body)]
        return "\n".join("  ".join(fitted(*part) for part in line).rstrip() for line in lines)

    def markdown(self) -> str:
        """Typeset the table as Markdown, which allows only one line of headings."""
        header = [*self.row_levels, *(flat_heading(self.column_levels, column) for column in self.columns)]
        rule = [":--" if side == "l" else "--:" for side in "l" * len(self.row_levels) + self._sides()]
        body = [(*labels, *cells) for labels, cells in zip(_sparse(self.rows), self.cells, strict=True)]
        lines = [map(escape_markdown, header), rule, *(map(escape_markdown, row) for row in body)]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)

    def html(self) -> str:
        sides = "l" * len(self.row_levels) + self._sides()

        def heading(text: str, start: int, span: int) -> str:
            how = f'colspan="{span}" class="span"' if span > 1 else f'class="{sides[start]}"'
            return f'<th scope="col" {how}>{html.escape(text)}</th>'

        def cell(text: str, side: str) -> str:
            return f'<td class="l">{html.escape(text)}</td>' if side == "l" else f"<td>{_minus(text)}</td>"

        head = ["<tr>" + "".join(heading(*part) for part in line) + "</tr>" for line in self._header()]
        body = [
            ('<tr class="first">' if len(labels) > 1 and labels[0] else "<tr>")
            + "".join(f'<th scope="row">{html.escape(text)}</th>' for text in labels)
            + "".join(map(cell, cells, sides[len(labels) :]))
            + "</tr>"
            for labels, cells in self._body()
        ]
        return "\n".join(["<table><thead>", *head, "</thead><tbody>", *body, "</tbody></table>"])

    def latex(self, caption: str, notes: Sequence[str]) -> str:
        """Typeset a `table` with booktabs rules, or a `longtable` if it would not fit on a page."""
        sides = "l" * len(self.row_levels) + self._sides()
        head, body = [r"\toprule", *self._latex_header(), r"\midrule"], list(self._latex_body())
        title = [f"\\caption{{{escape_latex(caption)}}}"] if caption else []
        foot = [f"\\par{{\\footnotesize {escape_latex(' '.join(notes))}\\par}}"] if notes else []
        if len(body) > _LONG_TABLE:
            start = [r"% Needs \usepackage{booktabs,longtable}", r"{\footnotesize"]
            start += [f"\\begin{{longtable}}{{{sides}}}"]
            start += [*(line + r" \\" for line in title), *head, r"\endfirsthead", *head, r"\endhead"]
            return "\n".join([*start, *body, r"\bottomrule", r"\end{longtable}}", *foot])
        tabular = [f"\\begin{{tabular}}{{{sides}}}", *head, *body, r"\bottomrule", r"\end{tabular}}"]
        fit = r"\ifdim\wd0>\linewidth\resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi\smallskip"
        start = [r"% Needs \usepackage{booktabs,graphicx}", r"\begin{table}[htbp]", r"\centering", *title]
        return "\n".join([*start, r"\smallskip\sbox0{%", *tabular, fit, *foot, r"\end{table}"])

    def _latex_header(self) -> Iterator[str]:
        for line in self._header():
            parts = [
                f"\\multicolumn{{{span}}}{{c}}{{{escape_latex(text)}}}" if span > 1 else escape_latex(text)
                for text, _, span in line
            ]
            rules = [f"\\cmidrule(lr){{{start + 1}-{start + span}}}" for _, start, span in line if span > 1]
            yield " & ".join(parts) + r" \\" + "".join(rules)

    def _latex_body(self) -> Iterator[str]:
        sides = self._sides()
        for index, (labels, cells) in enumerate(self._body()):
            gap = r"\addlinespace " if index and len(labels) > 1 and labels[0] else ""
            shown = [
                _latex_figure(c) if s == "r" else escape_latex(c) for c, s in zip(cells, sides, strict=True)
            ]
            yield gap + " & ".join([*map(escape_latex, labels), *shown]) + r" \\"

    def _header(self) -> list[list[tuple[str, int, int]]]:
        """Return the lines of headings.

        Each heading is its text, its first column and the columns it spans.
        """
        lines = []
        for depth, level in enumerate(self.column_levels, 1):
            last = depth == len(self.column_levels)
            line = [(name if last else "", column, 1) for column, name in enumerate(self.row_levels)]
            start = len(line)
            keys = [(*column[:depth], index if last else 0) for index, column in enumerate(self.columns)]
            for key, under in itertools.groupby(keys):
                line.append((flat_heading([level], [str(key[-2])]), start, len(list(under))))
                start += line[-1][2]
            lines.append(line)
        return lines

    def _body(self) -> Iterator[tuple[Labels, Labels]]:
        """Return the labels and the cells of each row, with figures aligned on their decimal points."""
        columns = zip(zip(*self.cells, strict=True), self._sides(), strict=False)
        aligned = [_aligned(column) if side == "r" else column for column, side in columns]
        return zip(_sparse(self.rows), zip(*aligned, strict=True), strict=False)

    def _sides(self) -> str:
        """Return a letter for each column's alignment: "r" if it holds figures, and otherwise "l"."""
        return "".join(
            "r" if all(not row[column] or _FIGURE.fullmatch(row[column]) for row in self.cells) else "l"
            for column in range(len(self.columns))
        )


def flat_heading(levels: Sequence[str], labels: Sequence[str]) -> str:
    """Join a column's labels into one line. A bare number gets the name of its factor: "n = 10, RMSE"."""
    return ", ".join(
        f"{level} = {text}" if level and (_FIGURE.fullmatch(text) or text in ("True", "False")) else text
        for level, text in zip(levels, labels, strict=True)
        if text
    )


def escape_markdown(text: str) -> str:
    """Escape text so that Markdown shows it as one plain paragraph."""
    escaped = _MARKDOWN.sub(r"\\\g<0>", " ".join(text.split())).translate(_ENTITIES)
    return re.sub(r"^(\d+)([.)])(?= |$)", r"\1\\\2", escaped)


def escape_latex(text: str) -> str:
    """Escape text for LaTeX.

    A character that pdfLaTeX lacks is shown there as its code point, and as itself in XeLaTeX or LuaLaTeX.
    """
    return "".join(map(_latex_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def escape_spreadsheet(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky and not _PLAIN_NUMBER.fullmatch(text) else text


def file_name(text: str) -> str:
    """Turn text into a file name of lower-case letters, digits and hyphens that every system accepts."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    name = re.sub("[^a-z0-9]+", "-", plain.lower())[:60].strip("-") or "untitled"
    is_reserved_on_windows = re.fullmatch(r"con|prn|aux|nul|(com|lpt)\d", name)
    return f"{name}-1" if is_reserved_on_windows else name


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    accented = character < "\u0180" and _LATEX_ACCENTS.fullmatch(unicodedata.normalize("NFD", character))
    if " " <= character <= "~" or character in _LATEX_READS or accented:
        return character
    code = f"{{[U+{ord(character):04X}]}}"
    return f"\\ifdefined\\Umathcode {character}\\else{code}\\fi{{}}" if character.isprintable() else code


def _sparse(rows: list[Labels]) -> Iterator[Labels]:
    """Blank the outer labels that repeat those of the row above."""
    for above, row in zip([(), *rows], rows, strict=False):
        yield tuple("" if row[:n] == above[:n] and n < len(row) else text for n, text in enumerate(row, 1))


def _aligned(column: Labels) -> Labels:
    """Pad figures on the right, so that their decimal points and their brackets line up."""
    parts = [match.groups() if (match := _FIGURE.fullmatch(text)) else ("", "", "") for text in column]
    decimals, errors = (max((part[index] for part in parts), key=len) for index in (1, 2))

    def padded(text: str, longest: str) -> str:
        if "." in longest and "." not in text and len(text) < len(longest):
            text += _POINT_PAD
        return text.ljust(len(longest), _PAD)

    return tuple(
        whole and whole + padded(rest, decimals) + padded(error, errors) for whole, rest, error in parts
    )


def _spaced(text: str) -> str:
    return text.replace(_PAD, " ").replace(_POINT_PAD, " ")


def _minus(figure: str) -> str:
    return html.escape(figure).replace("-", "−")


def _latex_figure(figure: str) -> str:
    blanks = {_PAD: r"\phantom{0}", _POINT_PAD: r"\phantom{.}", " ": " ", "-": "$-$"}
    return "".join(blanks.get(character) or escape_latex(character) for character in figure)
