"""Write the section that opens a report: which estimator can be trusted, when it fails, and any warnings.

A *question* is the list of rankings, one for each target, of either the estimators or the tests.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from simstudy.errors import counted
from simstudy.report.document import Bullets, Caution, Exhibit, PageBlock, Section
from simstudy.report.plots import exhibit
from simstudy.report.plots.marks import has_marks, picture
from simstudy.report.verdict import answers
from simstudy.report.verdict.ranking import FALSE_CLAIMS, Ranking, by_question, replicates_repeat
from simstudy.report.verdict.trust import BIASED, Mark, dropped, yardsticks
from simstudy.store.slips import seen_by_probes
from simstudy.store.status import notes
from simstudy.study.measures import GROUPS, MEASURES
from simstudy.summary.comparison import overall_basis
from simstudy.summary.pooling import FEWEST_DRAWS
from simstudy.summary.stored import StoredResults
from simstudy.summary.summary import is_test
from simstudy.summary.tables.table import UNLIKE, UNLIKE_NOTE, Table
from simstudy.summary.wording import grouped, label, listing, selection_notes, with_error

_MOST_POINTS = 24
_BRACKETS = "Monte Carlo standard errors (MCSE) are in brackets."

_NOTABLE_SHARE = 0.01
"""A warning is given if this share of a cell's replicates fails or warns."""
_NOISY_ACCURACY = 0.05
"""A warning is given if the MCSE of the best RMSE exceeds this share of that RMSE."""
_FLATTERS = "Figures describe only the other replicates, and may flatter."
_LOSSES = {
    ("error", "no estimate"): ("no result", _FLATTERS),
    ("no variance",): ("no interval", _FLATTERS),
    ("no test",): ("no p-value", _FLATTERS),
    ("no score",): ("no score", _FLATTERS),
    ("warned",): ("warnings", "They are used in full."),
}
"""For each set of effects: what such replicates gave, and what that means for the figures."""
_OVERLAPPING = ("no score", "warned")
"""The effects that one replicate can have from several causes, whose counts therefore cannot be added."""


def findings(results: StoredResults, rankings: Sequence[Ranking] | None) -> Section:
    """Write the findings. If `rankings` is None there is no verdict, but the warnings are still given."""
    levels = (level for levels in results.manifest.labels.values() for level in levels)
    marks_code = not any("`" in str(level) for level in levels)  # A label's backticks must stay as they are.
    warnings = [Caution(text, marks_code) for text in cautions(results, rankings or [])]
    if rankings is None:
        return Section("Findings", ["This report gives no verdict, by request.", *warnings])
    if replicates_repeat(results):
        return Section("Findings", ["This report gives no verdict, since the replicates repeat.", *warnings])
    questions = by_question(rankings) if results.state.useful.any() else []
    blocks: list[PageBlock] = [*_opening(results, questions), *_picture(results, questions), *warnings]
    for question in questions:
        blocks += [*_details(results, question), *_records(results, question), *_choices(results, question)]
    return Section("Findings", [*blocks, *_remarks(results, rankings if questions else [])])


def cautions(results: StoredResults, rankings: Sequence[Ranking]) -> Iterator[str]:
    """Yield a warning for each thing that undermines the study's figures."""
    state = results.state
    if not state.complete:
        share = share_done(results)
        yield f"The study is unfinished: {share} is done. Averages skip the cells not yet begun."
    if state.errors:
        yield "The study's code raised errors, or some cells halted. See the failures below."
    yield from (note.text for note in notes(state))
    columns = tuple(range(len(results.manifest.cell_factors), state.done.ndim))
    seen = seen_by_probes(results.manifest, state.evidence).any(axis=columns)
    if (seen & ~results.select().mask.any(axis=columns)).any():
        yield (
            "A slip was seen in a cell that this report leaves out. Only a few cells are probed for slips, "
            "so it may affect the selected cells too. To be sure, run these as a study of their own."
        )
    yield from overall_basis(results).notes()
    yield from _absent(results)
    yield from _losses(results)
    done = _pooled(results, state.done)
    done, is_noisy = done[done > 0], any(map(_is_noisy, rankings))
    if done.size and results.draws and (results.draws < FEWEST_DRAWS or is_noisy):
        yield (
            f"Too few draws for firm findings: with {counted(results.draws, 'draw')} in a cell, Monte Carlo "
            "errors are large or uncertain, and ties may hide real differences. Run more draws."
        )
    elif done.size and (done.min() < GROUPS or is_noisy):
        yield (
            f"Too few replicates for firm findings: with {counted(int(done.min()), 'sample')} in a cell, "
            "Monte Carlo errors are large, and ties may hide real differences. Run more samples."
        )


def _opening(results: StoredResults, questions: list[list[Ranking]]) -> Iterator[str]:
    """Yield the paragraphs that answer each question."""
    paragraphs = [
        answers.answer_for_targets(results, question)
        if question[1:]
        else answers.answer(results, question[0])
        for question in questions
    ]
    if all(question[0].is_of_tests for question in questions):
        paragraphs += _unjudged(results)
    first, *rest = paragraphs or ["No estimator is recommended: there are no results to compare."]
    if not results.state.complete:
        first = f"Provisional, with {share_done(results)} of the study run. {first}"
    yield first
    yield from rest


def _unjudged(results: StoredResults) -> Iterator[str]:
    """Explain why estimates or scores got no verdict."""
    if results.gives(MEASURES["bias"]):
        yield "No estimator is recommended: the study has no truth, so bias, RMSE and coverage are unknown."
    if scores := [*results.manifest.catalogue.returned, *results.manifest.own_measures]:
        yield (
            f"There is no verdict on {listing(scores)}: only you know whether low or high is better. "
            f"To get one, give the report a criterion, such as lowest:{label(scores[0])} or "
            f"highest:{label(scores[0])}."
        )


def _picture(results: StoredResults, questions: list[list[Ranking]]) -> Iterator[PageBlock]:
    if rankings := [ranking for question in questions for ranking in question if has_marks(ranking)]:
        by_target = len(questions[0]) > 1
        yield from exhibit("trust", lambda: picture(results, rankings, by_target), "What holds, and where.")


def _details(results: StoredResults, question: list[Ranking]) -> Iterator[PageBlock]:
    """Give the figures behind the answer, or with several targets the answer for each."""
    if len(question) == 1:
        if text := answers.details(results, question[0]):
            yield f"{text} {_BRACKETS}"
        return
    groups = grouped((answers.answer(results, ranking), ranking.target) for ranking in question)
    points = [f"For {listing(targets, _MOST_POINTS)}. {answer}" for answer, targets in groups.items()]
    yield Bullets(points[:_MOST_POINTS])
    if points[_MOST_POINTS:]:
        yield "The other targets are in the tables that follow."


def _records(results: StoredResults, question: list[Ranking]) -> Iterator[PageBlock]:
    """Yield the table that sets each estimator's average beside its worst cell."""
    kind = answers.kind(question[0])
    frames = {label(r.target): _record(results, r) for r in question if r.trust.scored["cells"].size}
    if any(len(frame.columns) > 1 for frame in frames.values()):
        frame = pd.concat(frames, names=["target"]).fillna("")
        frame = frame[sorted(frame, key=lambda column: column == "Verdict")]
        notes = [
            *selection_notes(results.select()),
            "Cells have equal weights in an average. The worst is that of any one cell.",
            *overall_basis(results).notes(),
            _BRACKETS,
            *([UNLIKE_NOTE] if any(text.endswith(UNLIKE) for text in frame.to_numpy().flat) else []),
        ]
        table = Table.from_frame(frame if question[1:] else frame.droplevel(0), notes=notes)
        yield Exhibit(f"{kind}s", table, f"Each {kind} on average and at worst")


def _record(results: StoredResults, ranking: Ranking) -> pd.DataFrame:
    """Return the rows of that table for one target."""
    names, columns = ranking.trust.marks["estimator"].to_numpy().tolist(), {}
    has_gaps = ranking.trust.scored["has_gaps"].any(results.factors)
    for criterion in filter(None, [ranking.trust.check, ranking.criterion]):
        figures, measure = answers.record(results, ranking, criterion), criterion.measure
        title = answers.noun(criterion).title() if is_test(measure) else label(measure.title)
        unit = " (%)" if measure.percent else ""
        for case in figures["case"].to_numpy() if figures["value"].notnull().any() else ():
            own = figures.sel(case=case)
            texts = map(with_error, own["value"].to_numpy().tolist(), own["mcse"].to_numpy().tolist())
            marks = np.where(has_gaps & own["value"].notnull() & (case == "average"), UNLIKE, "")
            columns[f"{title}{unit}, {case}"] = [text + mark for text, mark in zip(texts, marks, strict=True)]
    columns["Verdict"] = [_standing(results, ranking, name) for name in names]
    return pd.DataFrame(columns, pd.Index(names, name="estimator"))


def _standing(results: StoredResults, ranking: Ranking, name: str) -> str:
    """Sum up one estimator for the column Verdict, as in "undercovers in 3 cells"."""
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
    if name in yardsticks(results):
        words.insert(0, "yardstick")
    if name in dropped(results):
        words.insert(0, "dropped")
    return "; ".join(words)


def _choices(results: StoredResults, question: list[Ranking]) -> Iterator[PageBlock]:
    """Yield the table of the best estimators in each scenario."""
    factor, kind = question[0].factor, answers.kind(question[0])
    rows = {
        (label(ranking.target), label(level)): (
            answers.choice(verdict, 15) or f"No choice: {answers.obstacle(results, ranking, verdict)}",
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
        notes = [*selection_notes(results.select()), note]
        table = Table.from_frame(frame if question[1:] else frame.droplevel(0), notes=notes)
        yield Exhibit("findings", table, f"The best {kind} for each {factor}")


def _remarks(results: StoredResults, rankings: Sequence[Ranking]) -> Iterator[str]:
    """Yield the closing remarks on how estimators were compared, and which were not."""
    manifest = results.manifest
    if any(v.leaders[1:] or v.behind for r in rankings for v in (r.overall, *r.by_level.values())):
        yield (
            "Estimators are told apart by their paired differences. The bound allows for all the comparisons "
            f"made here, so that the chance of any false claim is at most {FALSE_CLAIMS:.0%}."
        )
    compared = {name for ranking in rankings for name in ranking.trust.marks["estimator"].to_numpy()}
    others = [name for name in results.select().values("estimator") if name not in compared]
    if rankings and others:
        yield f"Not judged, since they give no {answers.noun(rankings[0].criterion)}: {listing(others, 15)}."
    if rankings and (names := yardsticks(results)):
        yield f"Shown as a yardstick, and never recommended, since it needs the truth: {listing(names)}."
    if rankings and (names := [name for name in dropped(results) if name in compared]):
        yield f"Dropped by the latest study, and so shown but not recommended: {listing(names)}."
    if manifest.has_truth and results.gives(MEASURES["bias"]) and not results.headline.accuracy.percent:
        yield "Where the truth is zero or nearly so in some cells, bias and RMSE are not relative to it."


def share_done(results: StoredResults) -> str:
    return f"{np.floor(100 * results.state.done.sum() / results.state.wanted.sum()):.0f}%"


def _lacks_target(results: StoredResults) -> np.ndarray:
    """Tell, by target and estimator, where an estimator gave nothing although it did for another target."""
    cells = tuple(range(len(results.manifest.cell_factors)))
    useful, tried = results.state.useful.any(axis=cells), results.state.done.any(axis=cells)
    return np.asarray(tried & ~useful & useful.any(axis=0) & results.manifest.has_targets)


def _absent(results: StoredResults) -> Iterator[str]:
    """Warn of estimators that give nothing for some targets."""
    labels = results.manifest.labels
    if (lacks := _lacks_target(results)).any():
        gaps = [
            f"{label(name)} for {listing(labels['target'][i] for i in np.flatnonzero(column))}"
            for name, column in zip(labels["estimator"], lacks.T, strict=True)
            if column.any()
        ]
        yield f"Some estimators give nothing for some targets: {'; '.join(gaps)}."


def _losses(results: StoredResults) -> Iterator[str]:
    """Warn of estimators for which many replicates failed or gave warnings."""
    for effects, (what, consequence) in _LOSSES.items():
        shares = _worst_shares(results, effects)
        if notable := [f"{name} ({share:.0%})" for name, share in shares.items() if share >= _NOTABLE_SHARE]:
            yield f"Many replicates gave {what}. In the worst cell: {listing(notable, 15)}. {consequence}"


def _worst_shares(results: StoredResults, effects: Sequence[str]) -> dict[str, float]:
    """Return for each estimator the largest share of a cell's replicates that had one of `effects`."""
    manifest, state = results.manifest, results.state
    counts, combine = np.zeros(manifest.shape), max if effects[0] in _OVERLAPPING else sum
    for at, log in state.logs.items():
        counts[at] = combine([0, *(cause.replicates for cause in log.causes if cause.effect in effects)])
    tried = _pooled(results, state.done) * manifest.responses_per_sample
    shares = _pooled(results, counts) / np.maximum(tried, 1)
    worst = (shares * ~_lacks_target(results)).reshape(-1, manifest.shape[-1]).max(axis=0)
    return dict(zip(map(label, manifest.labels["estimator"]), worst.tolist(), strict=True))


def _pooled(results: StoredResults, counts: np.ndarray) -> np.ndarray:
    """Add up the counts of each result over the pooled factor, if there is one."""
    name = results.pooled_factor
    return counts if name is None else counts.sum(axis=results.manifest.dimensions.index(name))


def _is_noisy(ranking: Ranking) -> bool:
    """Tell whether the best RMSE, overall or in some scenario, has too large an MCSE for firm findings."""
    if not ranking.is_by_rmse:
        return False
    verdicts = [ranking.overall, *ranking.by_level.values()]
    best = [verdict.figures.sel(estimator=verdict.leaders[0]) for verdict in verdicts if verdict.leaders]
    return any(not figure["mcse"] <= _NOISY_ACCURACY * figure["value"] for figure in best)
