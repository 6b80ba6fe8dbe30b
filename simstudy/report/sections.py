"""The sections that the standard report and the papers' reports share: design, failures and how to rerun."""

import re
import shlex
from collections.abc import Iterator
from pathlib import PureWindowsPath
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.errors import counted
from simstudy.report.document import Bullets, Code, Exhibit, PageBlock, Section
from simstudy.store.records import WHOLE_STUDY
from simstudy.study.labels import label_key
from simstudy.study.measures import MEASURES
from simstudy.summary.criteria import has_tests
from simstudy.summary.stored import StoredResults
from simstudy.summary.tables.table import Table
from simstudy.summary.wording import label, listing, selected, selection_notes

_MOST_ROWS = 60
_LONGEST_DEFINITION = 300
_SOURCE_CODE = re.compile(r"\n|\blambda\b|^def ")
"""Matches the description of a function, or of a part that holds one. Stores record no other sign of it."""
_PUNCTUATION = re.compile(
    r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|(?P<opening>[(\[{])|(?P<closing>[)\]}])|(?P<comma>, )"""
)
"""Matches brackets and commas. It also matches whole quoted strings, so that those inside are skipped."""
_EFFECTS = {
    "halted": "Halted: the cell has fewer samples than were asked for.",
    "error": "Error: the replicate is left out of all its estimator's measures.",
    "no estimate": "No estimate: the replicate is left out of all its estimator's measures; "
    "this includes the exceptions that the study tolerates.",
    "no variance": "No variance: the replicate is left out of the measures of variances and intervals.",
    "no test": "No test: the replicate is left out of rejection rates.",
    "no score": "No score: the replicate is left out of that score's mean.",
    "warned": "Warned: the replicate is used in full.",
    "noted": "Noted: the replicate is used in full.",
}


def study_size(results: StoredResults) -> str:
    """Describe the size of the study, as in "240 cells × 10 estimators, 1,000 samples a cell"."""
    manifest, state, selection = results.manifest, results.state, results.select()
    wanted = state.wanted.max(axis=(-2, -1) if manifest.has_targets else -1)
    if results.draws:
        draws = (wanted > 0).sum(axis=_draw_axis(results))
        cells, extent = draws, f"{_span(draws, 'draw')} a cell, {_span(wanted, 'sample')} a draw"
    else:
        cells, extent = wanted, f"{_span(wanted, 'sample')} a cell"
    responses = manifest.responses_per_sample
    targets = f"{counted(selection.size('target'), 'target')} × " if manifest.has_targets else ""
    return (
        f"{counted(int(np.count_nonzero(cells)), 'cell')} × {targets}"
        f"{counted(selection.size('estimator'), 'estimator')}, {extent}"
        + (f", {responses:,} replicates a sample" if responses > 1 else "")
    )


def _span(counts: np.ndarray, noun: str) -> str:
    """Give the range of the counts that are not 0, as in "200 to 400 samples"."""
    fewest, most = np.min(counts, where=counts > 0, initial=counts.max()), int(counts.max())
    return (f"{fewest:,} to " if fewest < most else "") + counted(most, noun)


def _draw_axis(results: StoredResults) -> tuple[int, ...]:
    """Return the axis of the pooled factor, whose levels all count as one cell. It is () if there is none."""
    name = results.pooled_factor
    return () if name is None else (results.manifest.dimensions.index(name),)


def design(results: StoredResults) -> Section:
    """Describe the size of the study, its factors, and the definition of each labelled part."""
    manifest, selection = results.manifest, results.select()
    facts = [f"{study_size(results)}."]
    in_selection = manifest.by_column(selection.mask)
    if excluded := int((in_selection.any(axis=-1) & ~manifest.included).any(axis=_draw_axis(results)).sum()):
        facts.append(f"Excluded: {counted(excluded, 'combination')} of levels.")
    if results.draws:
        facts.append(
            f"The levels of {results.pooled_factor} are pooled: a cell holds all "
            "of them, and Monte Carlo errors include the variation between them."
        )
    if rule := manifest.precision:
        bounds = listing(f"{bound:g} for {name}" for name, bound in rule["mcse"].items())
        units = "Draws" if results.draws else "Cells"
        facts.append(
            f"{units} run until the MCSE is at most {bounds}, or to {rule['max_samples']:,} samples."
        )
    facts += [*_shared_settings(results), *_levels(results)]
    facts += [f"{name}: {listing(selection.values(name), 20)}." for name in manifest.dimensions]
    return Section("Design", [Bullets(facts), *_definitions(results)])


def failures(results: StoredResults) -> Section:
    """Count the replicates that failed or were noted, by estimator and cause, and name the first of each."""
    found = results.failures()
    if found.empty:
        place = f" for {selected(results.select())}" if results.is_narrowed else ""
        return Section("Failures", [f"No replicate failed{place}."])
    causes = _causes(results, found)
    shown = causes.nlargest(_MOST_ROWS, "Replicates").sort_values(
        "estimator", key=lambda names: names.map(results.manifest.labels["estimator"].index), kind="stable"
    )
    notes = [
        *(selection_notes(results.select()) if results.is_narrowed else []),
        *(meaning for effect, meaning in _EFFECTS.items() if effect in set(shown["effect"])),
        "The replay command shows the data of any replicate.",
        *([f"Only the {_MOST_ROWS} commonest causes are shown."] if len(causes) > _MOST_ROWS else []),
    ]
    table = Table.from_frame(
        shown.set_index(["estimator", "effect", "cause"]), caption="Replicates by cause", notes=notes
    )
    return Section("Failures", [Exhibit("failures", table)])


def rerun(results: StoredResults, command: str = "") -> Section:
    """Give what is needed to run the study again: the command, the versions and the study's own text."""
    manifest = results.manifest
    if manifest.is_imported:
        origin = "The replicates were made by other software, and imported."
        return Section("To run it again", [origin, *_report_command(results)])
    file = PureWindowsPath(manifest.source.get("path", "")).name  # A Windows path accepts both slashes.
    study = manifest.source.get("paper") or file
    if study and not command:
        command = f"simstudy run {shlex.quote(study)} --seed {manifest.seed} --samples {manifest.samples}"
    versions = ", ".join(f"{name} {version}" for name, version in manifest.versions.items())
    blocks: list[PageBlock] = [Code(command)] if command else ["The study was defined in Python."]
    blocks += [f"Seed {manifest.seed}; {versions}.", *_report_command(results)]
    if text := manifest.source.get("text"):
        blocks += [f"The study file{f', {file}' if file else ''}:", Code(text)]
    else:
        blocks += ["Its parts, as the store records them:", Code("\n\n".join(_recorded(results)))]
    return Section("To run it again", blocks)


def _report_command(results: StoredResults) -> Iterator[PageBlock]:
    """Give the command that makes this report, if it covers only a part of the store."""
    if not results.is_narrowed:
        return
    words = ["simstudy", "report", "STORE.zarr"]
    for name, levels in results.select().filters.items():
        words += ["--where", f"{name}={','.join(_as_field(label_key(level)) for level in levels)}"]
    yield "This report covers a part of the study. To make it again, give the path of your store:"
    yield Code(shlex.join(words))


def _as_field(text: str) -> str:
    """Put a level in double quotes, if `--where` would otherwise split it or strip it."""
    return text if re.fullmatch(r'[^\s,"][^\r\n,"]*', text) else '"' + text.replace('"', '""') + '"'


class StoredDescription(NamedTuple):
    """The description that a store records of one part of its study, parsed into fields.

    Stores of formats 1 and 2 hold a description only as text: the source code of a function, the settings
    of a dataclass as in "srswor(n=30)", or any other value's repr. `parse` is the only place in the reports
    that looks inside that text.
    """

    text: str
    is_empty: bool
    """Whether the study does not have this part."""
    is_brief: bool
    """Whether the text is short enough for a table, and is not source code."""
    kind: str
    """The name before the brackets, such as "srswor"."""
    settings: list[str] | None
    """Each setting between the brackets, such as "n=30". None if the text does not have that form."""

    @classmethod
    def parse(cls, text: str) -> "StoredDescription":
        is_brief = len(text) <= _LONGEST_DEFINITION and not _SOURCE_CODE.search(text)
        kind, settings = "", None
        if is_brief and text.endswith(")"):
            kind, _, inside = text[:-1].partition("(")
            settings = _split_settings(inside)
        return cls(text, text in ("None", "{}"), is_brief, kind, settings)


def _split_settings(text: str) -> list[str]:
    """Split at each comma that is outside brackets and quotes.

    Python's own parser cannot do this, since a setting may be described in words, as in "y=654 values".
    """
    settings, depth, start = [], 0, 0
    for token in _PUNCTUATION.finditer(text):
        if token["opening"]:
            depth += 1
        elif token["closing"]:
            depth -= 1
        elif token["comma"] and depth == 0:
            settings.append(text[start : token.start()])
            start = token.end()
    return [*settings, text[start:]]


def _shared_settings(results: StoredResults) -> Iterator[str]:
    """State the settings of the study's `prepare`, which hold in every cell."""
    prepare = StoredDescription.parse(results.manifest.parts[WHOLE_STUDY]["prepare"]["description"])
    if prepare.settings is None:
        return
    overridden = []
    if prepare.kind == "Prepare":
        # A survey records these defaults even when its designs are a factor, or it has named targets.
        overridden.append("design=None")
        if results.manifest.has_targets:
            overridden.append("target='mean'")
    yield f"In every cell: {', '.join(s for s in prepare.settings if s not in overridden)}."


def _levels(results: StoredResults) -> Iterator[str]:
    """State the nominal levels of intervals and tests, and in how many cells the null hypothesis holds."""
    manifest = results.manifest
    if results.gives(MEASURES["coverage"]):
        yield f"Nominal coverage: {100 * manifest.confidence:g}%."
    if not manifest.has_truth:
        yield "The study has no truth."
    if not has_tests(results):
        return
    yield f"Tests reject at the level alpha = {100 * manifest.alpha:g}%."
    draws, is_run = _draw_axis(results), np.asarray(results.state.wanted.any(axis=-1))
    nulls = np.where(is_run, results.nulls, -1).max(axis=draws)[is_run.any(axis=draws)]
    if (nulls >= 0).any():
        rule = "holds" if manifest.null is not None else "is taken to hold where the truth is 0, which is"
        cases = "combinations of cell and target" if manifest.has_targets else "cells"
        yield f"The null hypothesis {rule} in {(nulls == 1).sum():,} of the {nulls.size:,} {cases}."


def _causes(results: StoredResults, found: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each estimator and cause of failure.

    A fit that fails usually fails for all its targets. Targets with the same counts and the same first
    replicate therefore share a row, so that no replicate is counted twice.
    """
    manifest, keys = results.manifest, ["estimator", "effect", "cause"]
    apart = [*keys, "target"] if manifest.has_targets else keys
    tried = (
        results.state.done.sum(axis=tuple(range(len(manifest.cell_factors)))) * manifest.responses_per_sample
    )
    rows: dict[tuple, list] = {}
    for key, cells in found.groupby(apart, sort=False):
        first, count = cells.iloc[:1].to_dict("records")[0], int(cells["replicates"].sum())
        at = tuple(manifest.labels[name].index(first[name]) for name in manifest.dimensions[-tried.ndim :])
        share = float(f"{100 * count / max(tried[at], 1):.3g}")
        extent = len({tuple(cell) for cell in cells[results.factors].to_numpy().tolist()})
        rows.setdefault((*key[:3], count, share, extent, _replicate(first, results)), []).extend(key[3:])
    frame = pd.DataFrame(list(rows), columns=[*keys, "Replicates", "Share (%)", "Cells", "First"])
    if manifest.has_targets:
        count = results.select().size("target")
        frame.insert(3, "Targets", ["all" if len(t) == count else listing(t) for t in rows.values()])
    return frame


def _definitions(results: StoredResults) -> Iterator[PageBlock]:
    """Yield a table for each dimension, with the groups and the definition of each level.

    Source code is too long for a table, so it is shown only by `rerun`.
    """
    manifest, selection = results.manifest, results.select()
    for name in manifest.dimensions:
        parts, levels = manifest.parts.get(name, {}), selection.values(name).tolist()
        texts = [parts.get(label_key(level), {}).get("description", "") for level in levels]
        columns = {
            g: selection.values(g).tolist() for g in manifest.groups if selection.dimension_of(g) == name
        }
        if any(texts) and all(StoredDescription.parse(text).is_brief for text in texts):
            columns["definition"] = texts
        if columns and len(levels) <= _MOST_ROWS:
            yield Table.from_frame(pd.DataFrame(columns, pd.Index(levels, object, name=name)))


def _recorded(results: StoredResults) -> Iterator[str]:
    """Yield the description of each part, for a study that has no study file to show."""
    parts = results.manifest.parts
    for name in ("prepare", "generate", "truth", "measures"):
        description = StoredDescription.parse(parts[WHOLE_STUDY].get(name, {}).get("description", "None"))
        if not description.is_empty:
            yield f"# {name}\n{description.text}"
    estimators = results.select().values("estimator")
    for place in ("measure", "estimator"):
        for name, part in parts.get(place, {}).items():
            if place == "measure" or name in estimators:
                yield f"# {place} {label(name)}\n{part['description']}"


def _replicate(row: dict, results: StoredResults) -> str:
    """Identify a replicate by its cell and sample, as the replay command needs it."""
    nested = ["response"] if results.manifest.responses_per_sample > 1 else []
    return ", ".join(
        f"{name}={label(row[name])}" for name in [*results.manifest.cell_factors, "sample", *nested]
    )
