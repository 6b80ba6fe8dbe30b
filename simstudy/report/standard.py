"""The report that any study gets.

The figures that a standard report shows of a study.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from simstudy.report import sections
from simstudy.report.document import Block, Code, Document, Exhibit, Section
from simstudy.report.plots import Plots, common, exhibit
from simstudy.report.plots.curves import CPU_TIME, SHARED_WORK
from simstudy.report.plots.marks import has_marks, picture
from simstudy.report.plots.populations import stored
from simstudy.report.plots.style import Figure
from simstudy.report.verdict.findings import findings
from simstudy.report.verdict.trust import Ranking, each_target, scenario_factor
from simstudy.study.measures import MEASURES, Catalogue, Measure
from simstudy.summary.criteria import has_tests, rates
from simstudy.summary.selection import Where, heading, label, listing
from simstudy.summary.stored import StoredResults
from simstudy.summary.summary import is_test
from simstudy.summary.tables.table import tabulate

_MOST_ROWS = 200
_MOST_OVERALL_ROWS = 5000
_MOST_COLUMNS = 5
_BUILT_IN = Catalogue(0.05).from_sums
"""By the names that a study's own scores may have taken."""


def standard_report(
    source: StoredResults, rankings: Sequence[Ranking] | None, timings: bool = False
) -> Document:
    begun = source.state.useful.any()
    return Document(
        source.name,
        [
            findings(source, rankings),
            sections.design(source),
            Section("Tables", [*_overall_tables(source), *_factor_tables(source)] if begun else []),
            Section("Figures", list(figures(source, rankings or []))),
            sections.failures(source),
            sections.rerun(source),
            Section("CPU time", list(_timings(source, rankings or [])) if timings else []),
        ],
        f"A Monte Carlo study of {sections.size(source)}.",
    )


def _overall_tables(source: StoredResults) -> Iterator[Block]:
    for caption, chosen in _subjects(source).items():
        if not (given := [measure for measure in chosen if source.gives(measure)]):
            continue
        if _rows(source, [], given) > _MOST_OVERALL_ROWS:
            yield f"{caption}: the table would be too long. The export command gives every cell."
        else:
            yield Exhibit(caption, tabulate(source, measures=given, caption=caption))


def _subjects(source: StoredResults) -> dict[str, list[Measure]]:
    manifest, (bias, accuracy, _) = source.manifest, source.headline
    known, (rejection, size, power) = manifest.catalogue.from_sums, rates(manifest.alpha)
    errors = [bias, *[MEASURES["absolute_relative_bias"]] * bias.percent, accuracy]
    spread = ["model_se", "model_se_relative_error", "variance_relative_bias", "variance_rrmse"]
    tests = [size, power] if (source.nulls >= 0).any() else [rejection]
    return {
        "Point estimates": [
            *(errors if manifest.has_truth else [_BUILT_IN["mean"]]),
            MEASURES["empirical_se"],
        ],
        "Intervals": [*[MEASURES["coverage"]] * manifest.has_truth, MEASURES["interval_width"]],
        "Standard errors and variances": [_BUILT_IN[name] for name in spread],
        "Tests": tests if has_tests(source) else [],
        "Scores": [known[name] for name in manifest.catalogue.returned],
        "The study's own measures": [known[name] for name in manifest.own_measures],
    }


def _factor_tables(source: StoredResults) -> Iterator[Block]:
    """Every cell if there are few, or else each factor in turn."""
    sizes, usual, factor = varied(source), source.usual_measures, scenario_factor(source)
    rest = list(sizes)
    if (
        factor
        and sizes[factor] <= _MOST_COLUMNS
        and _rows(source, [factor], usual) <= _MOST_ROWS * sizes[factor]
    ):
        rest.remove(factor)
        for measure in filter(source.gives, usual):
            caption = f"{heading(measure)} by {factor}"
            yield Exhibit(caption, tabulate(source, (), factor, measure, caption=caption))
    targets = ["target"] * source.manifest.has_targets
    if rest and _rows(source, list(sizes), usual) <= _MOST_ROWS:
        yield Exhibit("cells", tabulate(source, [*targets, *sizes], caption="Every cell"))
        return
    long = [name for name in rest if _rows(source, [name], usual) > _MOST_ROWS]
    for name in rest:
        if name not in long:
            yield Exhibit(f"by-{name}", tabulate(source, [*targets, name], caption=f"By {name}"))
    if rest:
        omitted = f"Tables by {listing(long)} would be too long. " if long else ""
        yield f"{omitted}The table command makes any other table, and the export command gives every cell."


def _rows(source: StoredResults, by: list[str], chosen: Sequence[Measure]) -> int:
    """Those of a table with `by`, and all that must be kept apart, down its side."""
    names = [*by, *source.kept_apart(by, chosen, None), "estimator"]
    return math.prod(len(source.manifest.labels[name]) for name in names)


def _timings(source: StoredResults, rankings: Sequence[Ranking]) -> Iterator[Block]:
    if not source.gives(CPU_TIME):
        yield "This store holds no timings."
        return
    yield f"This is the only section that differs from run to run. {SHARED_WORK}"
    yield from timing_figure(source, rankings)
    first = {"target": source.cells["target"].to_numpy()[0]} if source.manifest.has_targets else {}
    yield Exhibit("timings", tabulate(source, measures=CPU_TIME, where=first, mcse=False, caption="CPU time"))


_MOST_PANELS = 16
_MOST_LOOPED = 120
_MOST_TILES = 40

Drawing = tuple[str, Callable[[], Figure], str]
"""A figure's file name, what draws it, and its caption."""


def figures(source: StoredResults, rankings: Sequence[Ranking]) -> Iterator[Block]:
    """With several targets: all of them side by side, and then the first in detail."""
    first, *others = each_target(source)
    if source.state.useful.any():
        if others:
            yield from _shown(_of_targets(source, rankings))
            yield from _how_to_draw(source, first, others[0])
        detailed = chain(
            _of_measures(source, first), _of_tests(source, first), _of_replicates(source, first, rankings)
        )
        yield from _shown(detailed, f" Target: {label(first['target'])}." if others else "")
    yield from _shown(_of_attachments(source))


def timing_figure(source: StoredResults, rankings: Sequence[Ranking]) -> Iterator[Block]:
    is_chosen = len({ranking.criterion.measure.name for ranking in rankings}) == 1
    measure = (
        rankings[0].criterion.measure if is_chosen and source.gives(rankings[0].criterion.measure) else None
    )
    where, more = _first_targets(source)
    return exhibit(
        "cost", partial(Plots(source).cost, measure, where=where), f"Performance against CPU time{more}."
    )


def varied(source: StoredResults) -> dict[str, int]:
    """The number of levels of each factor that has several, beginning with that of the findings."""
    first = scenario_factor(source)
    return dict(sorted(common.varied(source).items(), key=lambda item: item[0] != first))


def _shown(drawings: Iterator[Drawing], remark: str = "") -> Iterator[Block]:
    for name, draw, caption in drawings:
        yield from exhibit(name, draw, caption + remark)


def _how_to_draw(source: StoredResults, first: Where, other: Where) -> Iterator[Block]:
    yield (
        f"The detailed figures that follow cover only the first target, {label(first['target'])}. For "
        "another, name it in Python as below, with the path of your store. The same where serves lines, "
        "heatmap, nested_loop, power, distributions, zip and convergence."
    )
    measure = next(iter(_measures(source, other)), source.usual_measures[0])
    call = f"plot.lollipop({measure.name!r}, {_panels(source)!r}, where={other!r})"
    yield Code(f"import simstudy\n\nplot = simstudy.Results('STORE.zarr').plot\n{call}.savefig('figure.svg')")


def _panels(source: StoredResults) -> list[str]:
    factor = scenario_factor(source)
    return [name for name, count in varied(source).items() if name == factor and count <= _MOST_PANELS]


def _measures(source: StoredResults, where: Where | None) -> list[Measure]:
    """The usual ones but for tests, relative to the truth where these cells allow it."""
    usual = [measure for measure in source.usual_measures if not is_test(measure)]
    if source.headline.bias not in usual:
        return usual
    return [*source.headline_for(where).measures, *(m for m in usual if m not in source.headline)]


def _first_targets(source: StoredResults) -> tuple[Where, str]:
    if not source.manifest.has_targets:
        return {}, ""
    targets = source.cells["target"].to_numpy()
    more = f", for the first {_MOST_PANELS} targets" if len(targets) > _MOST_PANELS else ""
    return {"target": targets[:_MOST_PANELS]}, more


def _of_targets(source: StoredResults, rankings: Sequence[Ranking]) -> Iterator[Drawing]:
    where, more = _first_targets(source)
    if marked := [r for r in rankings if r.factor and has_marks(r) and r.target in where["target"]]:
        yield "trust-by-target", partial(picture, source, marked), f"What holds, and where{more}."
    tests = rates(source.manifest.alpha)[1:] if has_tests(source) else ()
    for measure in [*_measures(source, None), *tests]:
        if measure is not source.headline.bias:  # which would cancel over the cells
            draw = partial(Plots(source).lollipop, measure, where=where)
            yield f"{measure.name}-by-target", draw, f"{heading(measure)} by target{more}."


def _of_measures(source: StoredResults, where: Where) -> Iterator[Drawing]:
    plot, sizes, measures = Plots(source), varied(source), _measures(source, where)
    panels = _panels(source)
    numeric = [
        name for name in sizes if source.manifest.coordinate(name).dtype.kind in "if" and name != "draw"
    ]
    x = next((name for name in reversed(numeric) if name not in panels), next(iter(numeric), None))
    bias, accuracy, _ = source.headline_for(where)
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


def _of_tests(source: StoredResults, where: Where) -> Iterator[Drawing]:
    if not has_tests(source):
        return
    plot, (rejection, size, _) = Plots(source), rates(source.manifest.alpha)
    sizes = {name: count for name, count in varied(source).items() if name not in source.effect_factors}
    panels = common.fitting(sizes, _MOST_PANELS)
    yield "size", partial(plot.lollipop, size, panels, where=where), f"{heading(size)}."
    if varied(source):
        yield (
            "power",
            partial(plot.power, where=where),
            "How often each test rejects. The dashed line is alpha.",
        )
    else:
        yield "rejection", partial(plot.lollipop, rejection, where=where), f"{heading(rejection)}."


def _of_replicates(source: StoredResults, where: Where, rankings: Sequence[Ranking]) -> Iterator[Drawing]:
    if not source.manifest.kept_responses:
        return
    plot, (cell, place) = Plots(source), _hardest_cell(source, where, rankings)
    first = {**cell, "estimator": source.cells["estimator"].to_numpy()[:_MOST_PANELS]}
    what = "The errors of the estimates" if source.manifest.has_truth else "The estimates"
    yield "distributions", partial(plot.distributions, where=cell), f"{what}{place}."
    yield "zip", partial(plot.zip, where=first), f"Zip plot of the intervals{place}."
    for measure in _measures(source, where)[:1]:
        draw = partial(plot.convergence, measure, where=cell)
        yield "convergence", draw, f"{heading(measure)} as samples grow{place}."


def _hardest_cell(
    source: StoredResults, where: Where, rankings: Sequence[Ranking]
) -> tuple[dict[str, Any], str]:
    """Where the recommended estimator does worst. Without one, figures take the first cell."""
    if not (rankings and rankings[0].where == where and rankings[0].overall.leaders and varied(source)):
        return dict(where), ""
    ranking, choice = rankings[0], rankings[0].overall.leaders[0]
    losses = ranking.criterion.sign * ranking.trust.scored["value"].sel(estimator=choice)
    worst = losses[np.unravel_index(np.nanargmax(losses.to_numpy()), losses.shape)]
    cell = {name: worst[name].item() for name in source.manifest.factors}
    return cell, f", in the cell where {label(choice)} does worst"


def _of_attachments(source: StoredResults) -> Iterator[Drawing]:
    plot = Plots(source)
    for kind, draw, caption in (
        ("population", plot.populations, "The populations"),
        ("response", plot.response, "The response mechanisms"),
    ):
        labels = stored(source, kind)
        more = f": the first {_MOST_PANELS}" if len(labels) > _MOST_PANELS else ""
        yield kind, partial(draw, labels[:_MOST_PANELS]), f"{caption}{more}."
