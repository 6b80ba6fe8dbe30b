"""The section that opens a report: which estimator can be trusted, and when it fails.

What undermines a study's figures.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from simstudy.errors import counted
from simstudy.report.document import Block, Bullets, Caution, Exhibit, Section
from simstudy.report.plots import exhibit
from simstudy.report.plots.marks import has_marks, picture
from simstudy.report.verdict import answers
from simstudy.report.verdict.trust import BIASED, FALSE_CLAIMS, Mark, Ranking, yardsticks
from simstudy.store.status import notes
from simstudy.study.measures import GROUPS, MEASURES
from simstudy.summary.selection import label, listing, with_error
from simstudy.summary.stored import StoredResults
from simstudy.summary.summary import is_test
from simstudy.summary.tables.table import Table

_MOST_POINTS = 24
_BRACKETS = "Monte Carlo standard errors (MCSE) are in brackets."


def findings(source: StoredResults, rankings: Sequence[Ranking] | None) -> Section:
    """Without `rankings` there is no verdict, but there are still the warnings."""
    warnings = list(map(Caution, cautions(source, rankings or [])))
    if rankings is None:
        return Section("Findings", ["This report gives no verdict, by request.", *warnings])
    kinds = dict.fromkeys(map(answers.kind, rankings if source.state.useful.any() else []))
    questions = [[ranking for ranking in rankings if answers.kind(ranking) == kind] for kind in kinds]
    blocks: list[Block] = [*_opening(source, questions), *_picture(source, questions), *warnings]
    for question in questions:
        blocks += [*_details(source, question), *_records(source, question), *_choices(source, question)]
    return Section("Findings", [*blocks, *_remarks(source, rankings if questions else [])])


def _opening(source: StoredResults, questions: list[list[Ranking]]) -> Iterator[str]:
    paragraphs = [
        answers.answer_for_targets(source, question) if question[1:] else answers.answer(source, question[0])
        for question in questions
    ]
    if not any(answers.kind(question[0]) == "estimator" for question in questions):
        paragraphs += _unjudged(source)
    first, *rest = paragraphs or ["No estimator is recommended: there are no results to compare."]
    yield (
        first
        if source.state.complete
        else f"Provisional, with {share_done(source)} of the study run. {first}"
    )
    yield from rest


def _unjudged(source: StoredResults) -> Iterator[str]:
    if source.gives(MEASURES["bias"]):
        yield "No estimator is recommended: the study has no truth, so bias, RMSE and coverage are unknown."
    if scores := [*source.manifest.catalogue.returned, *source.manifest.own_measures]:
        yield (
            f"There is no verdict on {listing(scores)}: only you know whether low or high is better. "
            f"To get one, give the report a criterion, such as lowest:{label(scores[0])} or "
            f"highest:{label(scores[0])}."
        )


def _picture(source: StoredResults, questions: list[list[Ranking]]) -> Iterator[Block]:
    if rankings := [ranking for question in questions for ranking in question if has_marks(ranking)]:
        by_target = len(questions[0]) > 1
        yield from exhibit("trust", lambda: picture(source, rankings, by_target), "What holds, and where.")


def _details(source: StoredResults, question: list[Ranking]) -> Iterator[Block]:
    if len(question) == 1:
        if text := answers.details(source, question[0]):
            yield f"{text} {_BRACKETS}"
        return
    groups = answers.grouped((answers.answer(source, ranking), ranking.target) for ranking in question)
    points = [f"For {listing(targets, _MOST_POINTS)}. {answer}" for answer, targets in groups.items()]
    yield Bullets(points[:_MOST_POINTS])
    if points[_MOST_POINTS:]:
        yield "The other targets are in the tables that follow."


def _records(source: StoredResults, question: list[Ranking]) -> Iterator[Block]:
    """Each estimator's average beside its worst cell."""
    kind = answers.kind(question[0])
    frames = {label(r.target): _record(source, r) for r in question if r.trust.scored["cells"].size}
    if any(len(frame.columns) > 1 for frame in frames.values()):
        frame = pd.concat(frames, names=["target"]).fillna("")
        frame = frame[sorted(frame, key=lambda column: column == "Verdict")]
        notes = ["Cells have equal weights in an average. The worst is that of any one cell.", _BRACKETS]
        table = Table.from_frame(frame if question[1:] else frame.droplevel(0), notes=notes)
        yield Exhibit(f"{kind}s", table, f"Each {kind} on average and at worst")


def _record(source: StoredResults, ranking: Ranking) -> pd.DataFrame:
    names, columns = ranking.trust.marks["estimator"].to_numpy().tolist(), {}
    for criterion in filter(None, [ranking.trust.check, ranking.criterion]):
        figures, measure = answers.record(source, ranking, criterion), criterion.measure
        title = answers.noun(criterion).title() if is_test(measure) else label(measure.title)
        for case in figures["case"].to_numpy() if figures["value"].notnull().any() else ():
            own = figures.sel(case=case)
            texts = map(with_error, own["value"].to_numpy().tolist(), own["mcse"].to_numpy().tolist())
            columns[f"{title}{' (%)' * measure.percent}, {case}"] = list(texts)
    columns["Verdict"] = [_standing(source, ranking, name) for name in names]
    return pd.DataFrame(columns, pd.Index(names, name="estimator"))


def _standing(source: StoredResults, ranking: Ranking, name: str) -> str:
    marks, leaders = ranking.trust.marks.sel(estimator=name), ranking.overall.leaders
    worst = Mark(int(marks.max()))
    words = [answers.MEANINGS[worst]] if worst else []
    if worst >= Mark.BIASED_BUT_COVERS:
        alike = marks.isin(BIASED) if worst == Mark.BIASED else marks == worst
        words[0] += f" in {counted(int(alike.sum()), 'cell')}"
    if worst == Mark.BIASED and (marks == Mark.UNDERCOVERS).any():
        words.append(f"undercovers in {int((marks == Mark.UNDERCOVERS).sum()):,} more")
    if name in leaders:
        words.insert(0, "tied for best" if leaders[1:] else "best")
    return "; ".join(["yardstick"] * (name in yardsticks(source)) + words)


def _choices(source: StoredResults, question: list[Ranking]) -> Iterator[Block]:
    """The choice in each scenario."""
    factor, kind = question[0].factor, answers.kind(question[0])
    rows = {
        (label(ranking.target), label(level)): (
            answers.choice(verdict, 15) or f"No choice: {answers.obstacle(source, ranking, verdict)}",
            listing(verdict.behind, 15),
        )
        for ranking in question
        for level, verdict in ranking.by_level.items()
    }
    has_rivals = any(ranking.trust.marks.sizes["estimator"] > 1 for ranking in question)
    if has_rivals and any(verdict.leaders for ranking in question for verdict in ranking.by_level.values()):
        index = pd.MultiIndex.from_tuples(list(rows), names=["target", factor])
        frame = pd.DataFrame(list(rows.values()), index, ["Best", "Clearly behind"])
        frame = frame.loc[:, (frame != "").any()]
        note = f"Only {kind}s that pass in every cell of a level are compared for that level."
        table = Table.from_frame(frame if question[1:] else frame.droplevel(0), notes=[note])
        yield Exhibit("findings", table, f"The best {kind} for each {factor}")


def _remarks(source: StoredResults, rankings: Sequence[Ranking]) -> Iterator[str]:
    manifest = source.manifest
    if any(v.leaders[1:] or v.behind for r in rankings for v in (r.overall, *r.by_level.values())):
        yield (
            "Estimators are told apart by their paired differences. The bound allows for all the comparisons "
            f"made here, so that the chance of any false claim is at most {FALSE_CLAIMS:.0%}."
        )
    compared = {name for ranking in rankings for name in ranking.trust.marks["estimator"].to_numpy()}
    if rankings and (others := [name for name in manifest.labels["estimator"] if name not in compared]):
        yield f"Not judged, since they give no {answers.noun(rankings[0].criterion)}: {listing(others, 15)}."
    if rankings and (seeing := yardsticks(source)):
        yield f"Shown as a yardstick, and never recommended, since it needs the truth: {listing(seeing)}."
    if manifest.has_truth and source.gives(MEASURES["bias"]) and not source.headline.accuracy.percent:
        yield "Where the truth is zero or nearly so in some cells, bias and RMSE are not relative to it."


_NOTABLE_SHARE = 0.01
_NOISY_ACCURACY = 0.05
"""The MCSE of an RMSE, as a share of it."""
_FLATTERS = "Figures describe only the other replicates, and may flatter."
_LOSSES = {
    ("error", "no estimate"): ("no result", _FLATTERS),
    ("no variance",): ("no interval", _FLATTERS),
    ("no test",): ("no p-value", _FLATTERS),
    ("no score",): ("no score", _FLATTERS),
    ("warned",): ("warnings", "They are used in full."),
}
_OVERLAPPING = ("no score", "warned")
"""The effects that one replicate can have from several causes."""


def cautions(source: StoredResults, rankings: Sequence[Ranking]) -> Iterator[str]:
    state = source.state
    if not state.complete:
        yield f"The study is unfinished: {share_done(source)} is done. Averages skip the cells not yet begun."
    if state.errors:
        yield "The study's code raised errors, or some cells halted. See the failures below."
    yield from (note.text for note in notes(state))
    yield from _absent(source)
    yield from _losses(source)
    done = state.done[state.done > 0]
    if done.size and (done.min() < GROUPS or any(map(_is_noisy, rankings))):
        yield (
            f"Too few replicates for firm findings: with {counted(int(done.min()), 'sample')} in a cell, "
            "Monte Carlo errors are large, and ties may hide real differences. Run more samples."
        )


def share_done(source: StoredResults) -> str:
    return f"{np.floor(100 * source.state.done.sum() / source.state.wanted.sum()):.0f}%"


def _lacks_target(source: StoredResults) -> np.ndarray:
    """Over (target, estimator): whether it was tried and gave nothing, though it did for another target."""
    cells = tuple(range(len(source.manifest.cell_factors)))
    useful, tried = source.state.useful.any(axis=cells), source.state.done.any(axis=cells)
    return np.asarray(tried & ~useful & useful.any(axis=0) & source.manifest.has_targets)


def _absent(source: StoredResults) -> Iterator[str]:
    labels = source.manifest.labels
    if (lacks := _lacks_target(source)).any():
        gaps = [
            f"{label(name)} for {listing(labels['target'][i] for i in np.flatnonzero(column))}"
            for name, column in zip(labels["estimator"], lacks.T, strict=True)
            if column.any()
        ]
        yield f"Some estimators give nothing for some targets: {'; '.join(gaps)}."


def _losses(source: StoredResults) -> Iterator[str]:
    for effects, (what, consequence) in _LOSSES.items():
        shares = _worst_shares(source, effects)
        if notable := [f"{name} ({share:.0%})" for name, share in shares.items() if share >= _NOTABLE_SHARE]:
            yield f"Many replicates gave {what}. In the worst cell: {listing(notable, 15)}. {consequence}"


def _worst_shares(source: StoredResults, effects: Sequence[str]) -> dict[str, float]:
    """For each estimator, the largest share of a cell's replicates that had one of `effects`."""
    manifest, state = source.manifest, source.state
    shares, combine = np.zeros(manifest.shape), max if effects[0] in _OVERLAPPING else sum
    for at, log in state.logs.items():
        count = combine([0, *(cause.replicates for cause in log.causes if cause.effect in effects)])
        shares[at] = count / max(state.done[at] * manifest.responses_per_sample, 1)
    worst = (shares * ~_lacks_target(source)).reshape(-1, manifest.shape[-1]).max(axis=0)
    return dict(zip(map(label, manifest.labels["estimator"]), worst.tolist(), strict=True))


def _is_noisy(ranking: Ranking) -> bool:
    if ranking.criterion.measure.name not in ("rmse", "rrmse"):
        return False
    verdicts = [ranking.overall, *ranking.by_level.values()]
    best = [verdict.figures.sel(estimator=verdict.leaders[0]) for verdict in verdicts if verdict.leaders]
    return any(not figure["mcse"] <= _NOISY_ACCURACY * figure["value"] for figure in best)
