"""Give all figures one style, without changing Matplotlib's settings for any other figure."""

import contextlib
import io
import math
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.figure
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.ticker import ScalarFormatter
from matplotlib.transforms import Bbox

from simstudy.summary.wording import label, ticks

COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#882255", "#888888", "#332288", "#999933", "#AA4499"),
)
"""Okabe and Ito's colour-blind-safe set without its yellow, followed by a grey and four of Tol's muted set.
"""
MARKERS = "os^DvPX<>p*"
DASHES = ("-", "--", ":", "-.")
REFERENCE: dict[str, Any] = {"color": "#555555", "linewidth": 0.8, "linestyle": (0, (4, 3)), "zorder": 1.5}
"""The look of a line at zero bias or nominal coverage."""
WIDTH, NARROW = 8.0, 3.6
"""The widths of a figure in inches: for a page, and for a phone or one column of a journal."""

Look = dict[str, Any]
"""Keyword arguments of `Axes.plot`, such as colour, marker and dash."""

_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-400, 400),
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 9,
    "axes.titley": 1.0,
    "figure.labelsize": 9,
    "figure.titlesize": 9.5,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markeredgewidth": 0,
    "lines.markersize": 5,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
    "svg.fonttype": "none",
    "svg.hashsalt": "simstudy",
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
}
_width = ContextVar("width", default=WIDTH)
_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


@contextlib.contextmanager
def styled(inches: float | None = None) -> Iterator[None]:
    """Apply our style, and a width of `inches`, to the figures that are built inside.

    Use it as `with styled():` or as the decorator `@styled()`. By default the width stays as it is.
    """
    before = _width.set(inches or width())
    try:
        with mpl.rc_context(_SETTINGS):
            yield
    finally:
        _width.reset(before)


def width() -> float:
    """Return the width in inches that the figure being built may take."""
    return _width.get()


def is_narrow() -> bool:
    return width() < WIDTH


class PlainTicks(ScalarFormatter):
    """Writes each tick in full, so that the axis needs no offset or exponent in its corner."""

    def format_ticks(self, values: Any) -> list[str]:
        return ticks([float(value) for value in values])


class _RepeatableLayout(ConstrainedLayoutEngine):
    """Constrained layout with rounded positions, since the solver's last bits vary from call to call."""

    def execute(self, fig: matplotlib.figure.Figure) -> None:
        super().execute(fig)
        for axes in filter(Axes.get_in_layout, fig.axes):
            # Positions are often round numbers. Adding 1/π keeps them away from the points at which the
            # floor jumps, where the last bits would still decide the result.
            millionths = [math.floor(1e6 * side + 1 / math.pi) for side in axes.get_position(True).bounds]
            axes.set_position(Bbox.from_bounds(*(side / 1e6 for side in millionths)))
            axes.set_in_layout(True)


class Figure(matplotlib.figure.Figure):
    """A Matplotlib figure that keeps the style wherever it is drawn, and saves the same bytes each time."""

    def __init__(self, inches: tuple[float, float]) -> None:
        self._engine, self._is_layout_pass = _RepeatableLayout(), False
        super().__init__(inches, layout=self._engine)

    def draw(self, renderer: Any) -> None:
        """Draw in our style.

        Matplotlib draws twice when it saves, the first time only to settle the layout. Under `to_bytes`, that
        first pass computes the layout and renders nothing, which saves time.
        """
        is_layout_pass, self._is_layout_pass = self._is_layout_pass, False
        with styled():
            if is_layout_pass and self.get_layout_engine() is self._engine:
                self._engine.execute(self)
            else:
                super().draw(renderer)

    def savefig(self, fname: Any, **options: Any) -> None:
        """Save the figure without a date, so that its bytes are the same each time."""
        kind = options.get("format") or Path(str(fname)).suffix[1:].lower()
        with styled(), warnings.catch_warnings():
            if kind == "svg":  # The viewer typesets an SVG's text with its own fonts.
                warnings.filterwarnings("ignore", "Glyph .* missing from font")
            super().savefig(fname, **{"metadata": _UNDATED.get(kind), **options})

    def to_bytes(self, kind: str, **options: Any) -> bytes:
        """Return the figure as the content of a file in the format `kind`: "svg", "pdf" or "png"."""
        self._is_layout_pass = True
        self.savefig(buffer := io.BytesIO(), format=kind, **options)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.to_bytes("png", dpi=110)


def looks(labels: Iterable[Any]) -> dict[Any, Look]:
    """Give each label a colour, a marker and a dash, as keyword arguments of `Axes.plot`."""
    return {
        name: {
            "color": COLOURS[index % len(COLOURS)],
            "marker": MARKERS[index % len(MARKERS)],
            "linestyle": DASHES[index // len(COLOURS) % len(DASHES)],
        }
        for index, name in enumerate(labels)
    }


def panels(
    titles: Sequence[Any],
    *,
    xlabel: str = "",
    ylabel: str = "",
    columns: int | None = None,
    height: float = 2.3,
    sharex: bool = True,
    sharey: bool = True,
) -> tuple[Figure, list[Axes]]:
    """Create a figure with one panel, `height` inches high, for each title."""
    count = len(titles)
    columns = columns or _columns(count)
    rows, inches = math.ceil(count / columns), width() if columns > 1 else min(width(), 0.8 * WIDTH)
    # A narrow figure repeats the tick labels under each row, and needs room between them and the next title.
    gaps = 0.2 * (rows - 1) if is_narrow() else 0
    figure = Figure((inches, max(rows * height + gaps + 0.5, 3.0 if ylabel else 0)))
    if gaps:
        figure._engine.set(h_pad=0.09)
    grid = figure.subplots(rows, columns, sharex=sharex, sharey=sharey, squeeze=False).ravel().tolist()
    characters = int((9.5 if is_narrow() else 11) * inches / columns)
    for axes, title in zip(grid, titles, strict=False):
        axes.set_title(wrapped(title, characters))
        axes.xaxis.set_major_formatter(PlainTicks())
        axes.yaxis.set_major_formatter(PlainTicks())
        if is_narrow():  # On a phone, the bottom row and its tick labels may be far out of sight.
            axes.tick_params(labelbottom=True)
    for axes in grid[count:]:
        axes.remove()
    for axes in grid[:count][-columns:]:
        axes.set_xlabel(wrapped(xlabel, characters + 2))
        axes.tick_params(labelbottom=True)
    if ylabel:
        name_y = figure.supylabel if rows > 1 else grid[0].set_ylabel
        name_y(wrapped(ylabel, int(10 * figure.get_figheight())))
    return figure, grid[:count]


def _columns(count: int) -> int:
    """Choose how many of `count` panels stand side by side."""
    if is_narrow():
        return 1 if count <= 3 else 2
    return count if count <= 3 else {4: 2, 5: 3, 6: 3, 9: 3}.get(count, 4)


def legend(figure: Figure, entries: Mapping[Any, Look]) -> None:
    """Put a legend above the panels, and make the figure that much taller."""
    texts = [wrapped(name, max(int(5 * figure.get_figwidth()) - 1, 34)) for name in entries]
    longest = max(len(line) for text in texts for line in text.split("\n"))
    rows = math.ceil(len(texts) / max(int(figure.get_figwidth() / (0.65 + 0.08 * longest)), 1))
    lines = rows * max(text.count("\n") + 1 for text in texts)
    handles = [Line2D([], [], **look) for look in entries.values()]
    columns = math.ceil(len(texts) / rows)
    figure.legend(handles, texts, loc="outside upper center", ncols=columns)
    figure.set_figheight(figure.get_figheight() + 0.18 * lines)


def footnote(figure: Figure, text: str) -> None:
    """Put small print below all else, as the last of `figure.texts`. Call it after `legend`."""
    if lines := textwrap.wrap(label(text), int(15.5 * figure.get_figwidth())):
        room = 0.135 * len(lines) + 0.06
        figure.set_figheight(height := figure.get_figheight() + room)
        figure._engine.set(rect=(0, room / height, 1, 1 - room / height))
        figure.text(0.008, 0.04 / height, "\n".join(lines), size=7.5, color="#555555", va="bottom")


def shortened(text: Any, width: int) -> str:
    """Write a label on one line of `width` characters, cutting out its middle if it is too long."""
    whole = label(text)
    return whole if len(whole) <= width else f"{whole[: width // 2]}…{whole[1 - width // 2 :]}"


def wrapped(text: Any, width: int) -> str:
    """Wrap a label onto at most three lines.

    A longer one loses its middle, as labels often differ at the end.
    """
    whole = label(text)
    lines = textwrap.wrap(whole, width)
    return "\n".join(lines if len(lines) <= 3 else [*lines[:2], "…" + whole[1 - width :]])
