"""Put rankings into the sentences of a report's findings."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from simstudy.errors import counted
from simstudy.report.verdict.ranking import Ranking, Verdict
from simstudy.report.verdict.trust import (
    BIASED,
    FAILED,
    TOLERATED_FAILURES,
    Mark,
    dropped,
    never_recommended,
    yardsticks,
)
from simstudy.summary.comparison import compared_cells
from simstudy.summary.criteria import Criterion
from simstudy.summary.stored import StoredResults
from simstudy.summary.summary import is_test
from simstudy.summary.wording import grouped, label, listing, with_error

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


def answer(results: StoredResults, ranking: Ranking) -> str:
    """Say which estimator to use for one target, or why none can be recommended."""
    if ranking.overall.leaders:
        caveats = [*_reservations(results, ranking), *_better_in_some_scenarios(ranking)]
        return " ".join([_recommendation(results, ranking), *caveats])
    reason = obstacle(results, ranking, ranking.overall)
    opening = f"No {kind(ranking)} is recommended for the whole study: {reason}."
    return " ".join([opening, *_yardstick(results, ranking), *_by_scenario(ranking)])


def answer_for_targets(results: StoredResults, rankings: Sequence[Ranking]) -> str:
    """Sum up the answers for several targets that are ranked by one criterion."""
    chosen = [ranking for ranking in rankings if ranking.overall.leaders]
    refused = grouped((obstacle(results, r, r.overall), r.target) for r in rankings if not r.overall.leaders)

    def named(targets: list[Any], quantifier: str = "each") -> str:
        is_all = len(targets) == len(rankings)
        return f"{quantifier} of the {len(targets):,} targets" if is_all else listing(targets)

    refusal = f"No {kind(rankings[0])} is recommended for"
    sentences = [f"{refusal} {named(targets, 'any')}: {why}." for why, targets in refused.items()]
    if len(sentences) > _MOST_GROUPS:
        sentences = [f"{refusal} {named([t for targets in refused.values() for t in targets], 'any')}."]
    if not chosen:
        return " ".join(sentences)
    shared = [name for name in chosen[0].overall.leaders if all(name in r.overall.leaders for r in chosen)]
    if shared:
        first = f"{_best(chosen[0])} for {named([r.target for r in chosen])}: {either(shared)}."
    else:
        groups = grouped((choice(r.overall), r.target) for r in chosen)
        first = f"{_best(chosen[0])} differs by target{_spelled_out(groups) or '; each is given below'}."
    if qualified := [r.target for r in chosen if any(_reservations(results, r))]:
        sentences.insert(0, f"Mind the reservations below for {named(qualified)}.")
    return " ".join([first, *sentences])


def details(results: StoredResults, ranking: Ranking) -> str:
    """Give the figures of the recommended estimator, and say which rivals do better where.

    If none is recommended, give the figures of the one whose worst coverage or size is best.
    """
    verdict, check = ranking.overall, ranking.trust.check
    if verdict.leaders:
        return " ".join([_record(results, ranking, verdict.leaders[0]), *_rivals(ranking)])
    usable = (verdict.marks != Mark.INCOMPLETE).all(results.factors)
    if check is None or verdict.trusted:
        return ""
    worst = check.worst(ranking.trust.checked["value"], results.factors)[usable].to_series()
    if (rivals := check.sign * worst.drop(never_recommended(results), errors="ignore").dropna()).empty:
        return ""
    nearest = str(rivals.idxmin())
    opening = f"In this run, {label(nearest)} has the {check.best} worst-case {noun(check)}. "
    return (opening if len(rivals) > 1 else "") + _record(results, ranking, nearest)


def obstacle(results: StoredResults, ranking: Ranking, verdict: Verdict) -> str:
    """Say why a verdict recommends no estimator."""
    marks, is_power = verdict.marks, ranking.is_of_tests
    rivals = marks.drop_sel(estimator=never_recommended(results), errors="ignore")
    incomplete = (rivals == Mark.INCOMPLETE).any([name for name in rivals.dims if name != "estimator"])
    if not marks.size or not (verdict.figures["cells"].any() or marks.any() or is_power):
        return "there are no results to compare"
    if not rivals.size:
        if marks["estimator"].isin(dropped(results)).any():
            return "those that could be compared were dropped from the study"
        return "there are only yardsticks"
    if incomplete.all():
        return "every one lacks results in some cells"
    if is_power and (results.nulls[results.select(ranking.where).mask.any(axis=-1)] < 0).all():
        return "size cannot be told from power until the study's argument null says where the null holds"
    if is_power and not rivals.isin([Mark.HOLDS, Mark.UNCLEAR, *FAILED]).any():
        return "power is not compared, since there is no true null hypothesis on which to check size"
    if verdict.trusted and is_power:
        return f"size is kept by {listing(verdict.trusted)}, but there is no cell in which to compare power"
    if verdict.trusted:
        return f"{noun(ranking.criterion)} is undefined in some cells"
    if verdict.faulty_cells:
        is_partial = verdict.faulty_cells < marks.any("estimator").sum()
        extent = " in some cells" if is_partial else ""
        return f"the design is at fault{extent}, since even the yardstick fails"
    holds = "keeps its size" if is_power else "has intervals that hold"
    if verdict.doubtful:
        return f"more samples are needed to tell whether {either(verdict.doubtful)} {holds} in every cell"
    none = "none with enough results" if incomplete.any() else "none"
    return f"{none} {holds} in every cell"


def record(results: StoredResults, ranking: Ranking, criterion: Criterion) -> xr.Dataset:
    """Return each estimator's `value` and `mcse` on average and in its worst cell, along the dimension
    `case`.
    """
    cells = ranking.trust.scored if criterion is ranking.criterion else ranking.trust.checked
    average = results.summary(criterion.measure, by="estimator", where=ranking.where)
    factors = results.factors
    at = (criterion.sign * cells["value"]).fillna(-np.inf).argmax(factors) if factors else {}
    cases = [average.isel(measure=0, drop=True).sel(estimator=cells["estimator"]), cells.isel(at)]
    figures = [case[["value", "mcse"]].reset_coords(drop=True) for case in cases]
    return xr.concat(figures, "case").assign_coords(case=["average", "worst"])


def kind(ranking: Ranking) -> str:
    """Return the word for the things that are ranked."""
    return "test" if ranking.is_of_tests else "estimator"


def noun(criterion: Criterion) -> str:
    """Return a criterion's title for use within a sentence. Acronyms and names of scores keep their case."""
    measure = criterion.measure
    if is_test(measure):
        return "size" if measure.null else "power"
    title = label(measure.title)
    return title if title == measure.name or title[:2].isupper() else title[0].lower() + title[1:]


def either(names: Sequence[str]) -> str:
    return listing(names, last="or")


def choice(verdict: Verdict, most: int = 6) -> str:
    """List the leaders in the study's order, and say if one is biased or may yet be overtaken."""
    names = [name for name in verdict.marks["estimator"].to_numpy() if name in verdict.leaders]
    text = listing([f"{n} (though biased)" if _is_biased(verdict, n) else n for n in names], most, "or")
    return f"{text} (unless {either(verdict.contenders)} proves to hold)" if verdict.contenders else text


def _is_biased(verdict: Verdict, name: str) -> bool:
    return bool(verdict.marks.sel(estimator=name).isin(BIASED).any())


def _best(ranking: Ranking) -> str:
    return "Best test" if ranking.is_of_tests else "Best choice"


def _recommendation(results: StoredResults, ranking: Ranking) -> str:
    """Name the best estimators, and say among which they were chosen."""
    verdict, criterion, check = ranking.overall, ranking.criterion, ranking.trust.check
    leaders, ranked = verdict.leaders, len(verdict.leaders) + len(verdict.behind)
    holds = "keeps its size" if ranking.is_of_tests else "has intervals that hold"
    if len(set(verdict.marks["estimator"].to_numpy()) - set(never_recommended(results))) == 1:
        only = f"There is only one {kind(ranking)} to judge: {label(leaders[0])}."
        return f"{only} It {holds} in every cell." if check else only
    opening = f"{_best(ranking)}: {either(leaders)}."
    if ranked == 1:
        reason = f"is shown to {'keep its size' if ranking.is_of_tests else 'have intervals that hold'}"
        return (
            f"{opening} No other {kind(ranking)} {reason if check else 'has enough results'} in every cell."
        )
    held = "that keep their size" if ranking.is_of_tests else "whose intervals hold"
    field = f"Of the {counted(ranked, kind(ranking))} {f'{held} in every cell' if check else 'compared'}"
    if len(leaders) > 1:
        tie = f"these have the {criterion.best} {noun(criterion)}, and cannot be told apart"
        return f"{opening} {field}, {tie}.{_widths(results, ranking)}"
    return f"{opening} {field}, it has the {criterion.best} {noun(criterion)} on average."


def _widths(results: StoredResults, ranking: Ranking) -> str:
    """Point to interval width if the leaders share one point estimate, so that RMSE cannot separate them."""
    leaders, figures = ranking.overall.leaders, ranking.overall.figures["value"]
    if not (ranking.is_by_rmse and _all_equal(figures.sel(estimator=leaders))):
        return ""
    widths = results.summary("interval_width", by="estimator", where=ranking.where)
    if _all_equal(widths["value"].sel(estimator=leaders)):
        return ""
    return " They differ only in their intervals: to rank those, choose the criterion interval_width."


def _all_equal(values: xr.DataArray) -> bool:
    """Tell whether all the values are equal, apart from rounding."""
    return not np.ptp(values.to_numpy()) > 1e-9 * np.abs(values).max()


def _reservations(results: StoredResults, ranking: Ranking) -> Iterator[str]:
    """Yield the caveats about the recommended estimators that belong in the first paragraph."""
    trust, leaders = ranking.trust, ranking.overall.leaders
    if trust.check is None:
        yield "Coverage has not been checked."
    yield from _biases(results, ranking)
    if (lost := float(trust.lost.sel(estimator=leaders).max())) > TOLERATED_FAILURES:
        yield f"But up to {lost:.0%} of a cell's replicates failed, and are left out."
    if near := ranking.overall.contenders:
        yield (
            f"More samples may change the choice: {noun(ranking.criterion)} is better for {listing(near)}, "
            "which may or may not hold."
        )
    yield from _yardstick(results, ranking)


def _biases(results: StoredResults, ranking: Ranking) -> Iterator[str]:
    """Report any clear bias of the leaders.

    If one leader's bias is reported, so is that of the others, which would otherwise seem to have none.
    """
    leaders, some_bias = ranking.overall.leaders, ranking.trust.some_bias
    if names := [name for name in leaders if _is_biased(ranking.overall, name)]:
        claim = f"in some cells there is clear bias in {listing(names)}"
    elif names := [name for name in leaders if some_bias.sel(estimator=name).any()]:
        where = _places(ranking, some_bias.sel(estimator=names))
        claim = f"{listing(names)} {'have' if names[1:] else 'has'} some bias{where}"
    else:
        return
    bias = Criterion(results.headline_for(ranking.where).bias)

    def largest(of: list[str]) -> str:
        cells = compared_cells(results, bias.measure, ranking.where).sel(estimator=of)
        worst = cells.isel(abs(cells["value"]).fillna(0).argmax(...))
        figure = with_error(float(worst["value"]), float(worst["mcse"]), shown=False)
        return f"{figure}%" if bias.measure.percent else figure

    yield f"But {claim}: {noun(bias)} reaches {largest(names)}."
    if rest := [name for name in leaders if name not in names]:
        yield f"For {listing(rest)} it reaches {largest(rest)}."


def _places(ranking: Ranking, found: xr.DataArray) -> str:
    """Name the scenarios in which something was `found`, as in " where mechanism is a or b".

    Return "" if it was found in all of them.
    """
    levels = [level for level in ranking.by_level if found.sel({ranking.factor: level}).any()]
    return f" where {ranking.factor} is {either(levels)}" if len(levels) < len(ranking.by_level) else ""


def _better_in_some_scenarios(ranking: Ranking) -> Iterator[str]:
    """Name an estimator that is better on average and in some scenarios, but that fails in others."""
    verdict = ranking.overall
    for name in verdict.better_untrusted:
        levels = [level for level, local in ranking.by_level.items() if name in local.leaders]
        levels = [level for level in levels if verdict.leaders[0] in ranking.by_level[level].behind]
        if levels and name not in verdict.doubtful:
            where = f"Where {ranking.factor} is {either(levels)}"
            yield f"{where}, {label(name)} is better, but it fails elsewhere."
            return


def _yardstick(results: StoredResults, ranking: Ranking) -> Iterator[str]:
    """Blame the design if even the best yardstick fails, or is in doubt while nothing is recommended."""
    trust, faulty = ranking.trust, ranking.overall.faulty_cells
    own = trust.checked["value"].isel(estimator=trust.marks["estimator"].isin(yardsticks(results)))
    if trust.check is None or own.isnull().all():
        return
    check = trust.check
    best = -check.sign * (-check.sign * own).reduce(np.fmax.reduce, "estimator")
    worst = float(check.worst(best, results.factors))
    names = listing(own.dropna("estimator", how="all")["estimator"].to_numpy())
    fact = f"{noun(check)} for {names} is {worst:.1f}% at worst"
    if faulty:
        cells = counted(int(best.notnull().sum()), "cell")
        yield f"The yardstick fails in {faulty:,} of {cells}: {fact}. Change the design or its sample size."
    elif check.sign * (worst - check.limit) > 0 and not ranking.overall.leaders:
        yield f"The design may be at fault, since even the yardstick is in doubt: {fact}."


def _by_scenario(ranking: Ranking) -> Iterator[str]:
    """Give the best estimator in each scenario, for a study in which none holds everywhere."""
    verdicts = ranking.by_level.items()
    if not (groups := grouped((choice(v), level) for level, v in verdicts if v.leaders)):
        return
    # A number needs the name of its factor, as in "mean for n = 100".
    named = "" if all(isinstance(level, str) for level in ranking.by_level) else f"{ranking.factor} = "
    yield f"{_best(ranking)} by {ranking.factor}{_spelled_out(groups, named) or ': see the table below'}."
    some_bias = grouped(
        (name, level)
        for level, verdict in verdicts
        for name in verdict.leaders
        if ranking.trust.some_bias.sel({ranking.factor: level, "estimator": name}).any()
        and not _is_biased(verdict, name)
    )
    if rest := [level for level, verdict in verdicts if not verdict.leaders]:
        yield f"There is none for {named}{listing(rest)}."
    if some_bias:
        places = [f"{label(name)} for {named}{listing(levels)}" for name, levels in some_bias.items()]
        yield f"Some bias remains in {_clauses(places)}."


def _record(results: StoredResults, ranking: Ranking, name: str) -> str:
    """State one estimator's coverage or size and its criterion, on average and in its worst cell."""

    def facts(criterion: Criterion) -> str:
        own = record(results, ranking, criterion).sel(estimator=name)
        average, worst = (_quoted(own.isel(case=case), criterion) for case in (0, 1))
        several = ranking.trust.checked["cells"].size > ranking.trust.checked.sizes["estimator"]
        return f"{noun(criterion)} is {average}" + (f" on average and {worst} at worst" if several else "")

    known = [ranking.criterion] if ranking.trust.scored["value"].sel(estimator=name).notnull().any() else []
    return f"For {label(name)}, {'; '.join(map(facts, filter(None, [ranking.trust.check, *known])))}."


def _rivals(ranking: Ranking) -> Iterator[str]:
    """Name the runner-up, those that do better but are not trusted, and those that win in some scenario."""
    verdict, criterion = ranking.overall, ranking.criterion
    best = verdict.leaders[0]

    def figure(of: Verdict, name: str) -> str:
        return _quoted(of.figures.sel(estimator=name), criterion)

    if verdict.behind:
        yield f"Next comes {label(verdict.behind[0])}, at {figure(verdict, verdict.behind[0])} on average."
    faults = verdict.marks.max([name for name in verdict.marks.dims if name != "estimator"]).to_series()
    if better_untrusted := [
        f"{label(n)}, at {figure(verdict, n)}, {MEANINGS[faults[n]]}" for n in verdict.better_untrusted
    ]:
        yield f"Better in {noun(criterion)}, but not recommended: {_clauses(better_untrusted)}."
    if places := [
        f"{label(local.leaders[0])} for {ranking.factor} = {label(level)}, at "
        f"{figure(local, local.leaders[0])} against {figure(local, best)}"
        for level, local in ranking.by_level.items()
        if best in local.behind
    ]:
        yield f"Better in places: {_clauses(places)}."


def _quoted(figure: xr.Dataset, criterion: Criterion) -> str:
    unit = "%" if criterion.measure.percent else ""
    return with_error(float(figure["value"]), float(figure["mcse"]), unit=unit)


def _clauses(clauses: list[str]) -> str:
    """Join the first few clauses, and count the rest."""
    if len(clauses) > _MOST_GROUPS:
        clauses = [*clauses[:_MOST_GROUPS], f"and {len(clauses) - _MOST_GROUPS:,} more"]
    return "; ".join(clauses)


def _spelled_out(groups: dict[str, list[Any]], prefix: str = "") -> str:
    """Write groups as in ": ratio for a and b; mean for c", or return "" if there are too many."""
    parts = [f"{chosen} for {prefix}{listing(members)}" for chosen, members in groups.items()]
    return f": {'; '.join(parts)}" if len(parts) <= _MOST_GROUPS else ""
