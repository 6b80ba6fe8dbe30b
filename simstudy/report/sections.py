"""The sections that every report has, whatever its tables and figures."""

import re
import shlex
from collections.abc import Iterator
from pathlib import PureWindowsPath

import pandas as pd

from simstudy.errors import counted
from simstudy.report.document import Block, Bullets, Code, Exhibit, Section
from simstudy.store.records import WHOLE_STUDY
from simstudy.study.labels import label_key
from simstudy.study.measures import MEASURES
from simstudy.summary.criteria import has_tests
from simstudy.summary.selection import Selection, label, listing
from simstudy.summary.stored import StoredResults
from simstudy.summary.tables.table import Table

_MOST_ROWS = 60
_LONGEST_DEFINITION = 300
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


def size(source: StoredResults) -> str:
    """As in "240 cells × 10 estimators, 1,000 samples a cell"."""
    manifest, state = source.manifest, source.state
    wanted = state.wanted.max(axis=(-2, -1) if manifest.has_targets else -1)
    wanted = wanted[wanted > 0]
    fewest = f"{wanted.min():,} to " if wanted.min() < wanted.max() else ""
    responses = manifest.responses_per_sample
    targets = f"{counted(manifest.shape[-2], 'target')} × " if manifest.has_targets else ""
    return (
        f"{counted(wanted.size, 'cell')} × {targets}{counted(manifest.shape[-1], 'estimator')}, "
        f"{fewest}{counted(int(wanted.max()), 'sample')} a cell"
        + (f", {responses:,} replicates a sample" if responses > 1 else "")
    )


def design(source: StoredResults) -> Section:
    """The size of the study, its factors, and the definition of each labelled part."""
    manifest, selection = source.manifest, Selection(source.manifest)
    facts = [f"{size(source)}."]
    if manifest.excluded:
        facts.append(f"Excluded: {counted(len(manifest.excluded), 'combination')} of levels.")
    if rule := manifest.precision:
        bounds = listing(f"{bound:g} for {name}" for name, bound in rule["mcse"].items())
        facts.append(f"Cells run until the MCSE is at most {bounds}, or to {rule['max_samples']:,} samples.")
    facts += [*_shared(source), *_levels(source)]
    facts += [f"{name}: {listing(selection.values(name), 20)}." for name in manifest.dimensions]
    return Section("Design", [Bullets(facts), *_definitions(source)])


def failures(source: StoredResults) -> Section:
    """Replicates that failed or were noted, by estimator and cause, with the first of each to replay."""
    found = source.failures()
    if found.empty:
        return Section("Failures", ["No replicate failed."])
    causes = _causes(source, found)
    shown = causes.nlargest(_MOST_ROWS, "Replicates").sort_values(
        "estimator", key=lambda names: names.map(source.manifest.labels["estimator"].index), kind="stable"
    )
    notes = [
        *(meaning for effect, meaning in _EFFECTS.items() if effect in set(shown["effect"])),
        "The replay command shows the data of any replicate.",
        *([f"Only the {_MOST_ROWS} commonest causes are shown."] if len(causes) > _MOST_ROWS else []),
    ]
    table = Table.from_frame(
        shown.set_index(["estimator", "effect", "cause"]), caption="Replicates by cause", notes=notes
    )
    return Section("Failures", [Exhibit("failures", table)])


def rerun(source: StoredResults, command: str = "") -> Section:
    """The command, the versions and the study's own text."""
    manifest = source.manifest
    if manifest.is_imported:
        return Section("To run it again", ["The replicates were made by other software, and imported."])
    file = PureWindowsPath(manifest.source.get("path", "")).name  # which splits at both kinds of slash
    study = manifest.source.get("paper") or file
    if study and not command:
        command = f"simstudy run {shlex.quote(study)} --seed {manifest.seed} --samples {manifest.samples}"
    versions = ", ".join(f"{name} {version}" for name, version in manifest.versions.items())
    blocks: list[Block] = [Code(command)] if command else ["The study was defined in Python."]
    blocks.append(f"Seed {manifest.seed}; {versions}.")
    if text := manifest.source.get("text"):
        blocks += [f"The study file{f', {file}' if file else ''}:", Code(text)]
    else:
        blocks += ["Its parts, as the store records them:", Code("\n\n".join(_recorded(source)))]
    return Section("To run it again", blocks)


def _shared(source: StoredResults) -> Iterator[str]:
    """The settings of `prepare`, but for those of a survey that its factors or targets override."""
    text = source.manifest.parts[WHOLE_STUDY]["prepare"]["description"]
    if not (text.endswith(")") and _is_brief(text)):
        return
    kind, _, settings = text[:-1].partition("(")
    if kind == "Prepare":
        settings = settings.removeprefix("design=None, ")
        if source.manifest.has_targets:
            settings = settings.replace("target='mean', responses_per_sample=", "responses_per_sample=")
    yield f"In every cell: {settings}."


def _levels(source: StoredResults) -> Iterator[str]:
    """The nominal levels of intervals and tests, and the cells in which a rejection is an error."""
    manifest = source.manifest
    if source.gives(MEASURES["coverage"]):
        yield f"Nominal coverage: {100 * manifest.confidence:g}%."
    if not manifest.has_truth:
        yield "The study has no truth."
    if not has_tests(source):
        return
    yield f"Tests reject at the level alpha = {100 * manifest.alpha:g}%."
    nulls = source.nulls[source.state.wanted.any(axis=-1)]
    if (nulls >= 0).any():
        rule = "holds" if manifest.null is not None else "is taken to hold where the truth is 0, which is"
        cases = "combinations of cell and target" if manifest.has_targets else "cells"
        yield f"The null hypothesis {rule} in {(nulls == 1).sum():,} of the {nulls.size:,} {cases}."


def _causes(source: StoredResults, found: pd.DataFrame) -> pd.DataFrame:
    """A row for each cause. Targets that it befell alike share a row, so that no replicate counts twice."""
    manifest, keys = source.manifest, ["estimator", "effect", "cause"]
    apart = [*keys, *["target"] * manifest.has_targets]
    tried = (
        source.state.done.sum(axis=tuple(range(len(manifest.cell_factors)))) * manifest.responses_per_sample
    )
    rows: dict[tuple, list] = {}
    for key, cells in found.groupby(apart, sort=False):
        first, count = cells.iloc[:1].to_dict("records")[0], int(cells["replicates"].sum())
        at = tuple(manifest.labels[name].index(first[name]) for name in manifest.dimensions[-tried.ndim :])
        share = float(f"{100 * count / max(tried[at], 1):.3g}")
        rows.setdefault((*key[:3], count, share, len(cells), _replicate(first, source)), []).extend(key[3:])
    frame = pd.DataFrame(list(rows), columns=[*keys, "Replicates", "Share (%)", "Cells", "First"])
    if manifest.has_targets:
        frame.insert(3, "Targets", ["all" if len(t) == len(tried) else listing(t) for t in rows.values()])
    return frame


def _definitions(source: StoredResults) -> Iterator[Block]:
    """Code is too long for a table, and is left to `rerun`."""
    manifest, selection = source.manifest, Selection(source.manifest)
    for name in manifest.dimensions:
        parts, levels = manifest.parts.get(name, {}), selection.values(name).tolist()
        texts = [parts.get(label_key(level), {}).get("description", "") for level in levels]
        columns = {
            g: selection.values(g).tolist() for g in manifest.groups if selection.dimension_of(g) == name
        }
        if any(texts) and all(map(_is_brief, texts)):
            columns["definition"] = texts
        if columns and len(levels) <= _MOST_ROWS:
            yield Table.from_frame(pd.DataFrame(columns, pd.Index(levels, object, name=name)))


def _is_brief(description: str) -> bool:
    """True for a part's settings, as against its code."""
    return len(description) <= _LONGEST_DEFINITION and not re.search(r"\n|\blambda\b|^def ", description)


def _recorded(source: StoredResults) -> Iterator[str]:
    parts = source.manifest.parts
    for name in ("prepare", "generate", "truth", "measures"):
        if (text := parts[WHOLE_STUDY].get(name, {}).get("description", "None")) not in ("None", "{}"):
            yield f"# {name}\n{text}"
    for place in ("measure", "estimator"):
        for name, part in parts.get(place, {}).items():
            yield f"# {place} {label(name)}\n{part['description']}"


def _replicate(row: dict, source: StoredResults) -> str:
    nested = ["response"] if source.manifest.responses_per_sample > 1 else []
    return ", ".join(
        f"{name}={label(row[name])}" for name in [*source.manifest.cell_factors, "sample", *nested]
    )
