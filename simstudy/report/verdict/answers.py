"""Rankings in words."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from simstudy.errors import counted
from simstudy.report.verdict.trust import (
    BIASED,
    FAILED,
    TOLERATED_FAILURES,
    Mark,
    Ranking,
    Verdict,
    yardsticks,
)
from simstudy.summary.criteria import Criterion
from simstudy.summary.selection import label, listing, with_error
from simstudy.summary.stored import StoredResults
from simstudy.summary.summary import is_test

MEANINGS = {
    Mark.UNCHECKED: "not checked",
    Mark.HOLDS: "holds",
    Mark.NO_INTERVAL: "gives no interval",
    Mark.BIASED_BUT_COVERS: "covers despite bias",
    Mark.UNCLEAR: "is in doubt",
    Mark.INCOMPLETE: "lacks results",
    Mark.UNDERCOVERS: "undercovers",
    Mark.BIASED: "is biased",
    Mark.OVERSIZED: "rejects too often",
}
_MOST_GROUPS = 5


def answer(source: StoredResults, ranking: Ranking) -> str:
    """What to use for one target, or why nothing can be recommended."""
    if ranking.overall.leaders:
        return " ".join(
            [_recommendation(source, ranking), *_reservations(source, ranking), *_specialists(ranking)]
        )
    reason = obstacle(source, ranking, ranking.overall)
    opening = f"No {kind(ranking)} is recommended for the whole study: {reason}."
    return " ".join([opening, *_yardstick(source, ranking), *_by_scenario(ranking)])


def answer_for_targets(source: StoredResults, rankings: Sequence[Ranking]) -> str:
    """The gist of the answers for several targets, by one criterion."""
    chosen = [ranking for ranking in rankings if ranking.overall.leaders]
    refused = grouped((obstacle(source, r, r.overall), r.target) for r in rankings if not r.overall.leaders)

    def named(targets: list[Any]) -> str:
        return f"each of the {len(targets):,} targets" if len(targets) == len(rankings) else listing(targets)

    sentences = [
        f"No {kind(rankings[0])} is recommended for {named(t)}: {why}." for why, t in refused.items()
    ]
    if len(sentences) > _MOST_GROUPS:
        sentences = [
            f"No {kind(rankings[0])} is recommended for {named([t for ts in refused.values() for t in ts])}."
        ]
    if not chosen:
        return " ".join(sentences).replace(" for each of the ", " for any of the ", 1)
    shared = [name for name in chosen[0].overall.leaders if all(name in r.overall.leaders for r in chosen)]
    if shared:
        first = f"{_best(chosen[0])} for {named([r.target for r in chosen])}: {either(shared)}."
    else:
        groups = grouped((choice(r.overall), r.target) for r in chosen)
        first = f"{_best(chosen[0])} differs by target{_spelled_out(groups) or '; each is given below'}."
    if qualified := [r.target for r in chosen if any(_reservations(source, r))]:
        sentences.insert(0, f"Mind the reservations below for {named(qualified)}.")
    return " ".join([first, *sentences])


def details(source: StoredResults, ranking: Ranking) -> str:
    """The record of the choice, or of whichever comes nearest, and who does better where."""
    verdict, check = ranking.overall, ranking.trust.check
    if verdict.leaders:
        return " ".join([_record(source, ranking, verdict.leaders[0]), *_rivals(ranking)])
    usable = (verdict.marks != Mark.INCOMPLETE).all(source.manifest.factors)
    if check is None or verdict.trusted:
        return ""
    worst = check.worst(ranking.trust.checked["value"], list(source.manifest.factors))[usable].to_series()
    if (rivals := check.sign * worst.drop(yardsticks(source), errors="ignore").dropna()).empty:
        return ""
    nearest = str(rivals.idxmin())
    opening = f"In this run, {label(nearest)} has the {check.best} worst-case {noun(check)}. "
    return opening * (len(rivals) > 1) + _record(source, ranking, nearest)


def obstacle(source: StoredResults, ranking: Ranking, verdict: Verdict) -> str:
    """Why a verdict has no leader."""
    marks, is_power = verdict.marks, is_test(ranking.criterion.measure)
    rivals = marks.drop_sel(estimator=yardsticks(source), errors="ignore")
    incomplete = (rivals == Mark.INCOMPLETE).any([name for name in rivals.dims if name != "estimator"])
    if not marks.size or not (verdict.figures["cells"].any() or marks.any() or is_power):
        return "there are no results to compare"
    if not rivals.size:
        return "there are only yardsticks"
    if incomplete.all():
        return "every one lacks results in some cells"
    if is_power and (source.nulls < 0).all():
        return "size cannot be told from power until the study's argument null says where the null holds"
    if is_power and not rivals.isin([Mark.HOLDS, Mark.UNCLEAR, *FAILED]).any():
        return "power is not compared, since there is no true null hypothesis on which to check size"
    if verdict.trusted and is_power:
        return f"size is kept by {listing(verdict.trusted)}, but there is no cell in which to compare power"
    if verdict.trusted:
        return f"{noun(ranking.criterion)} is undefined in some cells"
    if verdict.faulty_cells:
        is_partial = verdict.faulty_cells < marks.any("estimator").sum()
        return f"the design is at fault{' in some cells' * bool(is_partial)}, since even the yardstick fails"
    holds = "keeps its size" if is_power else "has intervals that hold"
    if verdict.doubtful:
        return f"more samples are needed to tell whether {either(verdict.doubtful)} {holds} in every cell"
    return f"none {'with enough results ' * bool(incomplete.any())}{holds} in every cell"


def record(source: StoredResults, ranking: Ranking, criterion: Criterion) -> xr.Dataset:
    """For each estimator, `value` and `mcse` along `case`: the average, and the worst cell."""
    cells = ranking.trust.scored if criterion is ranking.criterion else ranking.trust.checked
    average = source.summary(criterion.measure, by="estimator", where=ranking.where).isel(
        measure=0, drop=True
    )
    factors = source.manifest.factors
    at = (criterion.sign * cells["value"]).fillna(-np.inf).argmax(factors) if factors else {}
    cases = [average.sel(estimator=cells["estimator"]), cells.isel(at)]
    figures = [case[["value", "mcse"]].reset_coords(drop=True) for case in cases]
    return xr.concat(figures, "case").assign_coords(case=["average", "worst"])


def kind(ranking: Ranking) -> str:
    return "test" if is_test(ranking.criterion.measure) else "estimator"


def noun(criterion: Criterion) -> str:
    """A measure's title within a sentence. Acronyms and the names of scores stay as they are."""
    measure = criterion.measure
    if is_test(measure):
        return "size" if measure.null else "power"
    title = label(measure.title)
    return title if title == measure.name or title[:2].isupper() else title[0].lower() + title[1:]


def either(names: Sequence[str]) -> str:
    return listing(names, last="or")


def choice(verdict: Verdict, most: int = 6) -> str:
    """The leaders in the study's order, with a word of warning where one is due."""
    names = [name for name in verdict.marks["estimator"].to_numpy() if name in verdict.leaders]
    text = listing([name + " (though biased)" * _is_biased(verdict, name) for name in names], most, "or")
    return f"{text} (unless {either(verdict.contenders)} proves to hold)" if verdict.contenders else text


def _is_biased(verdict: Verdict, name: str) -> bool:
    return bool(verdict.marks.sel(estimator=name).isin(BIASED).any())


def _best(ranking: Ranking) -> str:
    return "Best test" if kind(ranking) == "test" else "Best choice"


def _recommendation(source: StoredResults, ranking: Ranking) -> str:
    verdict, criterion, check = ranking.overall, ranking.criterion, ranking.trust.check
    leaders, ranked = verdict.leaders, len(verdict.leaders) + len(verdict.behind)
    holds = "keeps its size" if kind(ranking) == "test" else "has intervals that hold"
    if len(set(verdict.marks["estimator"].to_numpy()) - set(yardsticks(source))) == 1:
        only = f"There is only one {kind(ranking)} to judge: {label(leaders[0])}."
        return f"{only} It {holds} in every cell." if check else only
    opening = f"{_best(ranking)}: {either(leaders)}."
    if ranked == 1:
        reason = f"is shown to {'keep its size' if kind(ranking) == 'test' else 'have intervals that hold'}"
        return (
            f"{opening} No other {kind(ranking)} {reason if check else 'has enough results'} in every cell."
        )
    held = "that keep their size" if kind(ranking) == "test" else "whose intervals hold"
    field = f"Of the {counted(ranked, kind(ranking))} {f'{held} in every cell' if check else 'compared'}"
    if len(leaders) > 1:
        tie = f"these have the {criterion.best} {noun(criterion)}, and cannot be told apart"
        return f"{opening} {field}, {tie}.{_widths(source, ranking)}"
    return f"{opening} {field}, it has the {criterion.best} {noun(criterion)} on average."


def _widths(source: StoredResults, ranking: Ranking) -> str:
    """Accuracy cannot choose among several intervals around one estimate."""
    leaders, figures = ranking.overall.leaders, ranking.overall.figures["value"]
    if ranking.criterion.measure.name not in ("rmse", "rrmse") or not _is_one(figures.sel(estimator=leaders)):
        return ""
    widths = source.summary("interval_width", by="estimator", where={**ranking.where, "estimator": leaders})
    if _is_one(widths["value"]):
        return ""
    return " They differ only in their intervals: to rank those, choose the criterion interval_width."


def _is_one(values: xr.DataArray) -> bool:
    return not np.ptp(values.to_numpy()) > 1e-9 * np.abs(values).max()


def _reservations(source: StoredResults, ranking: Ranking) -> Iterator[str]:
    """What a reader of the first paragraph must know about the choice."""
    trust, leaders = ranking.trust, ranking.overall.leaders
    if trust.check is None:
        yield "Coverage has not been checked."
    yield from _biases(source, ranking)
    if (lost := float(trust.lost.sel(estimator=leaders).max())) > TOLERATED_FAILURES:
        yield f"But up to {lost:.0%} of a cell's replicates failed, and are left out."
    if near := ranking.overall.contenders:
        yield (
            f"More samples may change the choice: {noun(ranking.criterion)} is better for {listing(near)}, "
            "which may or may not hold."
        )
    yield from _yardstick(source, ranking)


def _biases(source: StoredResults, ranking: Ranking) -> Iterator[str]:
    """If one leader's bias is told, so is that of the rest, lest they seem to have none."""
    leaders, leaning = ranking.overall.leaders, ranking.trust.leaning
    if names := [name for name in leaders if _is_biased(ranking.overall, name)]:
        claim = f"in some cells there is clear bias in {listing(names)}"
    elif names := [name for name in leaders if leaning.sel(estimator=name).any()]:
        where = _places(ranking, leaning.sel(estimator=names))
        claim = f"{listing(names)} {'have' if names[1:] else 'has'} some bias{where}"
    else:
        return
    bias = Criterion(source.headline_for(ranking.where).bias)

    def largest(of: list[str]) -> str:
        cells = source.summary(bias.measure, where={**ranking.where, "estimator": of})
        worst = cells.isel(abs(cells["value"]).fillna(0).argmax(...))
        figure = with_error(float(worst["value"]), float(worst["mcse"]), shown=False)
        return figure + "%" * bias.measure.percent

    yield f"But {claim}: {noun(bias)} reaches {largest(names)}."
    if rest := [name for name in leaders if name not in names]:
        yield f"For {listing(rest)} it reaches {largest(rest)}."


def _places(ranking: Ranking, found: xr.DataArray) -> str:
    """As in " where mechanism is a or b", or nothing if that would be everywhere."""
    levels = [level for level in ranking.by_level if found.sel({ranking.factor: level}).any()]
    return f" where {ranking.factor} is {either(levels)}" if len(levels) < len(ranking.by_level) else ""


def _specialists(ranking: Ranking) -> Iterator[str]:
    """Those that beat the choice on average, and are the choice in some scenarios, but fail in others."""
    verdict = ranking.overall
    for name in verdict.tempting:
        levels = [level for level, local in ranking.by_level.items() if name in local.leaders]
        levels = [level for level in levels if verdict.leaders[0] in ranking.by_level[level].behind]
        if levels and name not in verdict.doubtful:
            where = f"Where {ranking.factor} is {either(levels)}"
            yield f"{where}, {label(name)} is better, but it fails elsewhere."
            return


def _yardstick(source: StoredResults, ranking: Ranking) -> Iterator[str]:
    trust, faulty = ranking.trust, ranking.overall.faulty_cells
    own = trust.checked["value"].isel(estimator=trust.marks["estimator"].isin(yardsticks(source)))
    if trust.check is None or own.isnull().all():
        return
    check = trust.check
    best = -check.sign * (-check.sign * own).reduce(np.fmax.reduce, "estimator")
    worst = float(check.worst(best, list(source.manifest.factors)))
    names = listing(own.dropna("estimator", how="all")["estimator"].to_numpy())
    fact = f"{noun(check)} for {names} is {worst:.1f}% at worst"
    if faulty:
        cells = counted(int(best.notnull().sum()), "cell")
        yield f"The yardstick fails in {faulty:,} of {cells}: {fact}. Change the design or its sample size."
    elif check.sign * (worst - check.limit) > 0 and not ranking.overall.leaders:
        yield f"The design may be at fault, since even the yardstick is in doubt: {fact}."


def _by_scenario(ranking: Ranking) -> Iterator[str]:
    verdicts = ranking.by_level.items()
    if not (groups := grouped((choice(v), level) for level, v in verdicts if v.leaders)):
        return
    yield f"{_best(ranking)} by {ranking.factor}{_spelled_out(groups) or ': see the table below'}."
    leaning = grouped(
        (name, level)
        for level, verdict in verdicts
        for name in verdict.leaders
        if ranking.trust.leaning.sel({ranking.factor: level, "estimator": name}).any()
        and not _is_biased(verdict, name)
    )
    if rest := [level for level, verdict in verdicts if not verdict.leaders]:
        yield f"There is none for {listing(rest)}."
    if leaning:
        places = [f"{label(name)} for {listing(levels)}" for name, levels in leaning.items()]
        yield f"Some bias remains in {_clauses(places)}."


def _record(source: StoredResults, ranking: Ranking, name: str) -> str:
    def facts(criterion: Criterion) -> str:
        own = record(source, ranking, criterion).sel(estimator=name)
        average, worst = (_quoted(own.isel(case=case), criterion) for case in (0, 1))
        several = ranking.trust.checked["cells"].size > ranking.trust.checked.sizes["estimator"]
        return f"{noun(criterion)} is {average}" + (f" on average and {worst} at worst" if several else "")

    known = [ranking.criterion] if ranking.trust.scored["value"].sel(estimator=name).notnull().any() else []
    return f"For {label(name)}, {'; '.join(map(facts, filter(None, [ranking.trust.check, *known])))}."


def _rivals(ranking: Ranking) -> Iterator[str]:
    verdict, criterion = ranking.overall, ranking.criterion
    best = verdict.leaders[0]

    def figure(of: Verdict, name: str) -> str:
        return _quoted(of.figures.sel(estimator=name), criterion)

    if verdict.behind:
        yield f"Next comes {label(verdict.behind[0])}, at {figure(verdict, verdict.behind[0])} on average."
    faults = verdict.marks.max([name for name in verdict.marks.dims if name != "estimator"]).to_series()
    if tempting := [f"{label(n)}, at {figure(verdict, n)}, {MEANINGS[faults[n]]}" for n in verdict.tempting]:
        yield f"Better in {noun(criterion)}, but not recommended: {_clauses(tempting)}."
    if places := [
        f"{label(local.leaders[0])} for {ranking.factor} = {label(level)}, at "
        f"{figure(local, local.leaders[0])} against {figure(local, best)}"
        for level, local in ranking.by_level.items()
        if best in local.behind
    ]:
        yield f"Better in places: {_clauses(places)}."


def _quoted(figure: xr.Dataset, criterion: Criterion) -> str:
    text = with_error(float(figure["value"]), float(figure["mcse"]))
    return text.replace(" (", "% (") if criterion.measure.percent else text


def _clauses(clauses: list[str]) -> str:
    more = len(clauses) - _MOST_GROUPS
    return "; ".join(clauses[:_MOST_GROUPS] + [f"and {more:,} more"] * (more > 0))


def grouped(pairs: Iterable[tuple[str, Any]]) -> dict[str, list[Any]]:
    groups: dict[str, list[Any]] = {}
    for key, member in pairs:
        groups.setdefault(key, []).append(member)
    return groups


def _spelled_out(groups: dict[str, list[Any]]) -> str:
    """As in ": ratio for a and b; mean for c", or nothing if that would be long."""
    parts = [f"{chosen} for {listing(members)}" for chosen, members in groups.items()]
    return f": {'; '.join(parts)}" if len(parts) <= _MOST_GROUPS else ""
