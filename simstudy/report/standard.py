"""Assemble the standard report, choosing the tables and figures that suit the study."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from simstudy.report import sections
from simstudy.report.document import Code, Document, Exhibit, PageBlock, Section
from simstudy.report.findings import findings
from simstudy.report.plots import Plots, common, exhibit
from simstudy.report.plots.distributions import selected_attachments
from simstudy.report.plots.marks import has_marks, picture
from simstudy.report.plots.measures import CPU_TIME, SHARED_WORK
from simstudy.report.plots.style import Figure
from simstudy.report.verdict.ranking import Ranking, each_target, scenario_factor
from simstudy.study.measures import MEASURES, Catalogue, Measure
from simstudy.summary.criteria import has_tests, rates
from simstudy.summary.selection import Where
from simstudy.summary.stored import StoredResults
from simstudy.summary.summary import is_test
from simstudy.summary.wording import heading, label, listing, selected

_MOST_ROWS = 200
_MOST_OVERALL_ROWS = 5000
_MOST_COLUMNS = 5
_MOST_PANELS = 16
_MOST_LOOPED = 120
_MOST_TILES = 40
_BUILT_IN = Catalogue(0.05).from_sums
"""The built-in measures. A study's own catalogue may give some of their names to its scores."""

Drawing = tuple[str, Callable[[], Figure], str]
"""A figure's file name, the function that draws it, and its caption."""


def standard_report(
    results: StoredResults, rankings: Sequence[Ranking] | None, timings: bool = False
) -> Document:
    """Assemble the report. If `rankings` is None, it gives no verdict."""
    begun = results.state.useful.any()
    scope = f" This report covers only {selected(results.select())}." if results.is_narrowed else ""
    return Document(
        results.name,
        [
            findings(results, rankings),
            sections.design(results),
            Section("Tables", [*_overall_tables(results), *_factor_tables(results)] if begun else []),
            Section("Figures", list(figures(results, rankings or []))),
            sections.failures(results),
            sections.rerun(results),
            Section("CPU time", list(_timings(results, rankings or [])) if timings else []),
        ],
        f"A Monte Carlo study of {sections.study_size(results)}.{scope}",
    )


def _overall_tables(results: StoredResults) -> Iterator[PageBlock]:
    """Yield a table of averages over all cells, for each subject on which the estimators give something."""
    for caption, chosen in _subjects(results).items():
        if not (given := [measure for measure in chosen if results.gives(measure)]):
            continue
        if _rows(results, [], given) > _MOST_OVERALL_ROWS:
            yield f"{caption}: the table would be too long. The export command gives every cell."
        else:
            yield Exhibit(caption, results.table(measures=given, caption=caption))


def _subjects(results: StoredResults) -> dict[str, list[Measure]]:
    """Group the measures by subject, under the captions of their tables."""
    manifest, (bias, accuracy, _) = results.manifest, results.headline
    known, (rejection, size, power) = manifest.catalogue.from_sums, rates(manifest.alpha)
    errors = [bias, MEASURES["absolute_relative_bias"], accuracy] if bias.percent else [bias, accuracy]
    point = errors if manifest.has_truth else [_BUILT_IN["mean"]]
    coverage = [MEASURES["coverage"]] if manifest.has_truth else []
    spread = ["model_se", "model_se_relative_error", "variance_relative_bias", "variance_rrmse"]
    nulls = results.nulls[results.state.useful.any(axis=-1)]
    tests = ([size, power] if (nulls >= 0).any() else []) + ([rejection] if (nulls < 0).any() else [])
    return {
        "Point estimates": [*point, MEASURES["empirical_se"]],
        "Intervals": [*coverage, MEASURES["interval_width"]],
        "Standard errors and variances": [_BUILT_IN[name] for name in spread],
        "Tests": tests if has_tests(results) else [],
        "Scores": [known[name] for name in manifest.catalogue.returned],
        "The study's own measures": [known[name] for name in manifest.own_measures],
    }


def _factor_tables(results: StoredResults) -> Iterator[PageBlock]:
    """Yield tables by scenario, and then one of every cell if there are few, or else one for each factor."""
    sizes, usual, factor = varied(results), results.usual_measures, scenario_factor(results)
    rest = list(sizes)
    if (
        factor
        and sizes[factor] <= _MOST_COLUMNS
        and _rows(results, [factor], usual) <= _MOST_ROWS * sizes[factor]
    ):
        rest.remove(factor)
        for measure in filter(results.gives, usual):
            caption = f"{heading(measure)} by {factor}"
            yield Exhibit(caption, results.table((), factor, measure, caption=caption))
    targets = ["target"] if results.manifest.has_targets else []
    if rest and _rows(results, list(sizes), usual) <= _MOST_ROWS:
        yield Exhibit("cells", results.table([*targets, *sizes], caption="Every cell"))
        return
    long = [name for name in rest if _rows(results, [name], usual) > _MOST_ROWS]
    for name in rest:
        if name not in long:
            yield Exhibit(f"by-{name}", results.table([*targets, name], caption=f"By {name}"))
    if rest:
        omitted = f"Tables by {listing(long)} would be too long. " if long else ""
        yield f"{omitted}The table command makes any other table, and the export command gives every cell."


def _rows(results: StoredResults, by: list[str], chosen: Sequence[Measure]) -> int:
    """Count the rows of a table by `by`, including those for estimators and all else that is kept apart."""
    names = [*by, *results.kept_apart(by, chosen, None), "estimator"]
    return math.prod(map(results.select().size, names))


def _timings(results: StoredResults, rankings: Sequence[Ranking]) -> Iterator[PageBlock]:
    """Set performance against CPU time, by the criterion of the rankings if they all have the same."""
    if not results.gives(CPU_TIME):
        yield "This store holds no timings."
        return
    yield f"This is the only section that differs from run to run. {SHARED_WORK}"
    measure = None
    if len({ranking.criterion.measure.name for ranking in rankings}) == 1:
        measure = rankings[0].criterion.measure if results.gives(rankings[0].criterion.measure) else None
    where, more = _first_targets(results)
    draw = partial(Plots(results).cost, measure, where=where)
    yield from exhibit("cost", draw, f"Performance against CPU time{more}.")
    first = {"target": results.cells["target"].to_numpy()[0]} if results.manifest.has_targets else {}
    yield Exhibit("timings", results.table(measures=CPU_TIME, where=first, mcse=False, caption="CPU time"))


def figures(results: StoredResults, rankings: Sequence[Ranking]) -> Iterator[PageBlock]:
    """Yield the report's figures. Several targets are shown side by side, and then the first in detail."""
    first, *others = each_target(results)
    if results.state.useful.any():
        if others:
            yield from _shown(_of_targets(results, rankings))
            yield from _how_to_draw(results, first, others[0])
        detailed = chain(
            _of_measures(results, first), _of_tests(results, first), _of_replicates(results, first, rankings)
        )
        yield from _shown(detailed, f" Target: {label(first['target'])}." if others else "")
    yield from _shown(_of_attachments(results))


def varied(results: StoredResults) -> dict[str, int]:
    """Count the levels of each factor that has several. The factor that defines the scenarios comes first."""
    first = scenario_factor(results)
    return dict(sorted(common.varied(results).items(), key=lambda item: item[0] != first))


def _shown(drawings: Iterator[Drawing], remark: str = "") -> Iterator[PageBlock]:
    for name, draw, caption in drawings:
        yield from exhibit(name, draw, caption + remark)


def _how_to_draw(results: StoredResults, first: Where, other: Where) -> Iterator[PageBlock]:
    """Explain, with code, how to draw the detailed figures for a target other than the first."""
    yield (
        f"The detailed figures that follow cover only the first target, {label(first['target'])}. For "
        "another, name it in Python as below, with the path of your store. The same where serves lines, "
        "heatmap, nested_loop, power, distributions, zip and convergence."
    )
    measure = next(iter(_measures(results, other)), results.usual_measures[0])
    where = {**results.select().filters, **other}
    call = f"plot.lollipop({measure.name!r}, {_panels(results)!r}, where={where!r})"
    yield Code(f"import simstudy\n\nplot = simstudy.Results('STORE.zarr').plot\n{call}.savefig('figure.svg')")


def _panels(results: StoredResults) -> list[str]:
    """Return the factor that defines the scenarios, if it has few enough levels for a panel each."""
    factor = scenario_factor(results)
    return [name for name, count in varied(results).items() if name == factor and count <= _MOST_PANELS]


def _measures(results: StoredResults, where: Where | None) -> list[Measure]:
    """Return the default measures other than tests, relative to the truth if these cells allow it."""
    usual = [measure for measure in results.usual_measures if not is_test(measure)]
    if results.headline.bias not in usual:
        return usual
    return [*results.headline_for(where).measures, *(m for m in usual if m not in results.headline)]


def _first_targets(results: StoredResults) -> tuple[Where, str]:
    """Select as many targets as fit into one figure, and return the words that say so in its caption."""
    if not results.manifest.has_targets:
        return {}, ""
    targets = results.cells["target"].to_numpy()
    more = f", for the first {_MOST_PANELS} targets" if len(targets) > _MOST_PANELS else ""
    return {"target": targets[:_MOST_PANELS]}, more


def _of_targets(results: StoredResults, rankings: Sequence[Ranking]) -> Iterator[Drawing]:
    """Yield the figures that set several targets side by side."""
    where, more = _first_targets(results)
    if marked := [r for r in rankings if r.factor and has_marks(r) and r.target in where["target"]]:
        yield "trust-by-target", partial(picture, results, marked), f"What holds, and where{more}."
    tests = rates(results.manifest.alpha)[1:] if has_tests(results) else ()
    for measure in [*_measures(results, None), *tests]:
        if measure is not results.headline.bias:  # Biases of opposite sign would cancel in the average.
            draw = partial(Plots(results).lollipop, measure, where=where)
            yield f"{measure.name}-by-target", draw, f"{heading(measure)} by target{more}."


def _of_measures(results: StoredResults, where: Where) -> Iterator[Drawing]:
    """Yield a figure for each measure, against a numeric factor if there is one, and two overviews."""
    plot, sizes, measures = Plots(results), varied(results), _measures(results, where)
    panels = _panels(results)
    numeric = [name for name in sizes if results.manifest.coordinate(name).dtype.kind in "if"]
    x = next((name for name in reversed(numeric) if name not in panels), next(iter(numeric), None))
    bias, accuracy, _ = results.headline_for(where)
    for measure in measures:
        if x is None or measure is accuracy:
            yield measure.name, partial(plot.lollipop, measure, panels, where=where), f"{heading(measure)}."
        else:
            draw = partial(plot.lines, measure, x, [name for name in panels if name != x], where=where)
            yield measure.name, draw, f"{heading(measure)} against {x}."
    if accuracy not in measures:
        return
    if tiled := common.fitting(sizes, _MOST_TILES):
        draw = partial(plot.heatmap, accuracy, columns=tiled, where=where)
        yield "heat-map", draw, f"{heading(accuracy)} by {listing(tiled)}."
    if len(looped := common.fitting(sizes, _MOST_LOOPED)) > 1:
        draw = partial(plot.nested_loop, bias, looped, where=where)
        yield "nested-loop", draw, f"{heading(bias)} in each combination of {listing(looped)}."


def _of_tests(results: StoredResults, where: Where) -> Iterator[Drawing]:
    """Yield the figures of size and power, for a study of tests."""
    if not has_tests(results):
        return
    plot, (rejection, size, _) = Plots(results), rates(results.manifest.alpha)
    sizes = {name: count for name, count in varied(results).items() if name not in results.effect_factors}
    panels = common.fitting(sizes, _MOST_PANELS)
    yield "size", partial(plot.lollipop, size, panels, where=where), f"{heading(size)}."
    if varied(results):
        draw = partial(plot.power, where=where)
        yield "power", draw, "How often each test rejects. The dashed line is alpha."
    else:
        yield "rejection", partial(plot.lollipop, rejection, where=where), f"{heading(rejection)}."


def _of_replicates(results: StoredResults, where: Where, rankings: Sequence[Ranking]) -> Iterator[Drawing]:
    """Yield the figures that show the kept replicates of one cell."""
    if not results.manifest.kept_responses:
        return
    plot, (cell, place) = Plots(results), _hardest_cell(results, where, rankings)
    first = {**cell, "estimator": results.cells["estimator"].to_numpy()[:_MOST_PANELS]}
    what = "The errors of the estimates" if results.manifest.has_truth else "The estimates"
    yield "distributions", partial(plot.distributions, where=cell), f"{what}{place}."
    yield "zip", partial(plot.zip, where=first), f"Zip plot of the intervals{place}."
    for measure in _measures(results, where)[:1]:
        draw = partial(plot.convergence, measure, where=cell)
        yield "convergence", draw, f"{heading(measure)} as samples grow{place}."


def _hardest_cell(
    results: StoredResults, where: Where, rankings: Sequence[Ranking]
) -> tuple[dict[str, Any], str]:
    """Find the cell in which the recommended estimator does worst, and the words that say so in a caption.

    If no estimator is recommended, `where` is returned as it is, and the figures take its first cell.
    """
    if not (rankings and rankings[0].where == where and rankings[0].overall.leaders and varied(results)):
        return dict(where), ""
    ranking, choice = rankings[0], rankings[0].overall.leaders[0]
    losses = ranking.criterion.sign * ranking.trust.scored["value"].sel(estimator=choice)
    worst = losses[np.unravel_index(np.nanargmax(losses.to_numpy()), losses.shape)]
    cell = {name: worst[name].item() for name in results.factors}
    return cell, f", in the cell where {label(choice)} does worst"


def _of_attachments(results: StoredResults) -> Iterator[Drawing]:
    """Yield the figures of a survey's populations and response mechanisms."""
    plot = Plots(results)
    for kind, draw, caption in (
        ("population", plot.populations, "The populations"),
        ("response", plot.response, "The response mechanisms"),
    ):
        labels = selected_attachments(results, kind)
        more = f": the first {_MOST_PANELS}" if len(labels) > _MOST_PANELS else ""
        yield kind, partial(draw, labels[:_MOST_PANELS]), f"{caption}{more}."
