"""Write a paper's report, which opens with how well the published figures agree with ours."""

import logging
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy.papers.paper import COLUMNS, KEYS, Reproduction, expected_share
from simstudy.report import sections
from simstudy.report.document import Caution, Document, Exhibit, PageBlock, Section, publish
from simstudy.report.plots import exhibit
from simstudy.report.plots.style import COLOURS, REFERENCE, Figure, Look, legend, panels
from simstudy.store.backends.folder import patiently
from simstudy.summary.tables.table import Table
from simstudy.summary.wording import heading

log = logging.getLogger("simstudy")

_LARGEST = 10
_LOOKS: dict[str, Look] = {
    "published figure": {"color": COLOURS[0], "marker": "o"},
    "inside its band": {"color": COLOURS[0], "marker": "o"},
    "outside its band": {"color": COLOURS[1], "marker": "s"},
    "not counted": {"color": REFERENCE["color"], "marker": "^"},
}


def write_report(run: Reproduction, folder: Path) -> Path:
    """Write the pages, their tables and figures, and comparison.csv. Return the path of index.html."""
    paper = run.paper
    opening = [] if paper.comparison else [agreement(run)]
    first, *rest = [*opening, *paper.sections(run)]
    first = Section(first.title, [first.blocks[0], *_cautions(run), *first.blocks[1:]])
    closing = [sections.failures(run), sections.rerun(run, _command(run))]
    page = publish(Document(paper.title, [first, *rest, *closing], paper.citation), folder)
    comparison = run.comparison.reindex(columns=COLUMNS)
    patiently(comparison.to_csv, folder / "comparison.csv", index=False, lineterminator="\n")
    if opening:
        log.info("%s: %s", run.name, verdict(run))
    return page


def agreement(run: Reproduction) -> Section:
    """Write the section that compares the published figures with ours."""
    rows, reasons = run.comparison, _reasons(run)
    kept = rows[reasons == ""]
    blocks: list[PageBlock] = [verdict(run)]
    if run.survey.draws or len(kept):
        blocks.append(_method(run.survey.draws))
    blocks += [
        f"Shown but not counted: {count} of the {len(rows)} figures. {reason}"
        for reason, count in reasons[reasons != ""].value_counts(sort=False).items()
    ]
    if len(kept):
        by_measure = {heading(name): part for name, part in kept.groupby("measure", sort=False)}
        blocks.append(Exhibit("agreement", scoreboard(by_measure, "measure"), "Agreement by measure"))
    bands = " Horizontal lines are the bands." if run.survey.draws else ""
    caption = f"Published figures against ours, which agree on the dashed line.{bands}"
    blocks += exhibit("published-against-ours", lambda: _plot(rows, reasons != ""), caption)
    return Section("Agreement with the paper", [*blocks, *_lists(run, kept, rows[reasons != ""])])


def verdict(run: Reproduction) -> str:
    """Sum up the comparison in one sentence."""
    rows = run.comparison[_reasons(run) == ""]
    if not len(rows):
        return f"None of the {len(run.comparison)} published figures is counted."
    if not run.survey.draws:
        gap = _gaps(rows).median()
        return f"The {len(rows)} published figures differ from ours by a median of {gap:.2f} points."
    inside = rows["inside"].sum()
    return f"{inside} of {len(rows)} published figures ({inside / len(rows):.1%}) are inside their bands."


def scoreboard(comparisons: Mapping[str, pd.DataFrame], name: str) -> Table:
    """Tabulate for each set of figures how many are inside their bands, and how far they are from ours."""

    def score(rows: pd.DataFrame) -> dict[str, float]:
        inside = {"Inside": rows["inside"].sum()} if rows["inside"].notna().any() else {}
        gaps = {"Median difference": _gaps(rows).median(), "Largest difference": _gaps(rows).max()}
        return {"Figures": len(rows), **inside, **gaps}

    frame = pd.DataFrame(map(score, comparisons.values()), pd.Index(list(comparisons), name=name))
    return Table.from_frame(frame, digits=2, notes=["Differences are absolute, in percentage points."])


def _cautions(run: Reproduction) -> Iterator[PageBlock]:
    """Warn if the run has fewer samples than the paper's study."""
    if (samples := _samples(run)) < (full := _full_samples(run)):
        wider = " and the bands wider" if run.survey.draws and not run.paper.comparison else ""
        yield Caution(
            f"This run has {samples:,} of the study's {full:,} samples in each cell, so its figures are "
            f"noisier{wider} than at full size. Noise also raises an absolute bias that is near zero."
        )


def _command(run: Reproduction) -> str:
    """Return the command that repeats this run."""
    draws = f" --draws {run.survey.draws}" if run.survey.draws else ""
    samples = f" --samples {_samples(run)}" if _samples(run) != _full_samples(run) else ""
    return f"simstudy reproduce {run.name}{draws}{samples}"


def _samples(run: Reproduction) -> int:
    """Return the samples that every cell has in the store, which may be more than this run asked for."""
    return int(np.min(run.state.done[run.state.asked]))


def _full_samples(run: Reproduction) -> int:
    """Return the samples that the paper's study file asks for."""
    return tomllib.loads(run.survey.source["text"])["samples"]


def _reasons(run: Reproduction) -> pd.Series:
    """Return for each compared figure the reason why it is not counted, or "" if it counts."""
    return pd.Series(map(run.paper.uncounted, run.comparison.to_dict("records")), run.comparison.index)


def _gaps(rows: pd.DataFrame) -> pd.Series:
    """Return the absolute differences between the published figures and ours."""
    return (rows["published"].astype(float) - rows["value"]).abs()


def _method(draws: int | None) -> str:
    """Explain how the figures are compared."""
    why = "The paper's populations are not published, and the figures move from one draw of them to the next."
    if not draws:
        return (
            f"{why} This run has one draw, so the comparison is a plain one. To count how many figures lie "
            "within that movement needs bands: run it with --draws 40."
        )
    return (
        f"{why} So a figure's band is the central 95% of the same figure over {draws} fresh draws, widened "
        "by half a unit of its last printed digit. A band from this many draws holds one more draw "
        f"{expected_share(draws):.0%} of the time. Figures that share a population tend to fall outside "
        "together. Our figures are means over the draws, and their Monte Carlo standard errors (MCSE) hold "
        "those populations fixed."
    )


def _lists(run: Reproduction, kept: pd.DataFrame, uncounted: pd.DataFrame) -> Iterator[Exhibit]:
    """List the figures that agree worst, and those that are not counted."""
    if run.survey.draws:
        name, caption, rows = "outside", "The figures outside their bands", kept[~kept["inside"]]
    else:
        name, caption = "largest-differences", f"The {_LARGEST} largest differences"
        rows = kept.loc[_gaps(kept).nlargest(_LARGEST).index]
    if len(rows):
        yield Exhibit(name, _listed(rows), caption)
    if len(uncounted):
        yield Exhibit("not-counted", _listed(uncounted), "The figures that are not counted")


def _listed(rows: pd.DataFrame) -> Table:
    titles = {"published": "Published", "value": "Ours", "mcse": "MCSE", "low": "Low", "high": "High"}
    frame = rows.astype({"published": float}).set_index(KEYS)[list(titles)].dropna(axis=1, how="all")
    notes = ["comparison.csv has every figure."]
    return Table.from_frame(frame.rename(columns=titles), digits=2, notes=notes)


def _plot(rows: pd.DataFrame, uncounted: pd.Series) -> Figure:
    """Draw the published figures against ours, with a panel for each measure."""
    status = rows["inside"].map({True: "inside its band", False: "outside its band"})
    rows = rows.assign(status=status.fillna("published figure").mask(uncounted, "not counted"))
    looks: dict[str, Look] = {
        name: dict(look, linestyle="") for name, look in _LOOKS.items() if any(rows["status"] == name)
    }
    measures = rows["measure"].unique()
    height = 4.0 if len(measures) == 1 else 2.6
    figure, grid = panels(
        [heading(name) for name in measures],
        xlabel="Ours (%)",
        ylabel="Published (%)",
        height=height,
        sharex=False,
        sharey=False,
    )
    for measure, axes in zip(measures, grid, strict=True):
        for name, look in looks.items():
            part = rows[(rows["measure"] == measure) & (rows["status"] == name)]
            published = part["published"].astype(float)
            if part["low"].notna().any():
                axes.hlines(published, part["low"], part["high"], look["color"], linewidth=0.6, alpha=0.35)
            axes.plot(part["value"], published, **look, markersize=3 if len(rows) > 100 else 4.5)
        middle = sum(axes.get_ylim()) / 2
        axes.axline((middle, middle), slope=1, **REFERENCE)
    if len(looks) > 1:
        legend(figure, looks)
    return figure
