"""Write the study file of `simstudy init`, with a design, mechanisms and estimators that suit the frame.

The first half of this module writes the text. The second half, from `_starting_design` on, chooses the
design: the smallest of its kind whose intervals keep their coverage under full response.
"""

import itertools
import json
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from simstudy import survey
from simstudy.engine.outcome import critical_value
from simstudy.errors import InputError
from simstudy.fingerprint.walk import settings_of
from simstudy.study.labels import label_key
from simstudy.studyfile.population import read_population, with_variables
from simstudy.survey import SRSWOR, Cluster, Design, Frame, Mechanism, Plan, Stratified, SurveyData
from simstudy.survey.cell import realize
from simstudy.survey.checks import estimator_faults
from simstudy.survey.data import BLOCK_VALUES, Responses
from simstudy.survey.designs.srswor import bounded_shares, rounded
from simstudy.survey.methods.usual import usual_estimators
from simstudy.survey.parts import Part

log = logging.getLogger("simstudy")

_RATES = (0.1, 0.3)
_SKEWED = 1.0  # x is skewed if its coefficient of skewness is above this
_FEW_UNITS = 100  # a smaller frame is not stratified, however skewed
_SAMPLED_STRATA = 3  # the number of strata that are sampled and not taken whole
_LEAST_IN_STRATUM = 15
_WITHIN = 10  # the number of units that are sampled in a large cluster
_MOST_UNITS = 5000
_TRIALS, _COVERAGE = 10_000, 0.935  # a design is accepted if it reaches this coverage in so many samples
_SCREENING, _HOPELESS = 2000, 0.92  # one that covers less than this after so many samples gets no more

_STUDY = """\
# Which estimator can be trusted on this population when some units do not respond?
# Edit, then `simstudy run` this file and `simstudy report` the store. A rerun computes only what is new.

name = {name}
seed = 1
samples = 2000
responses_per_sample = 5
rates = {rates}  # mean probabilities of nonresponse
target = "mean"  # or "total"

# {N:,} units. Below, "x" and "y" stand for its auxiliary and its study variable.
[populations.frame]
{population}

# {about_design}
# Put in the design of your survey: "srswor", "stratified", "pps", "poisson", "systematic" or "cluster".
[design]
{design}

# Who fails to respond. No sample can tell you whether that depends on y: keep the ones that you believe in.
# A formula is the probability of responding. These follow ranks, and never fall below 0.2.
[mechanisms]
{mechanisms}

# "full-response" is the yardstick: the same samples with nobody missing.
[estimators]
{estimators}

# To estimate more than the mean, remove `target` above and name each figure here.
# [targets]
# median = {{ kind = "quantile", order = 0.5 }}
# total = {{ kind = "total", by = "COLUMN" }}
"""


class FrameColumns(NamedTuple):
    """The columns that the user named in addition to x and y."""

    auxiliaries: tuple[str, ...] = ()
    classes: str | None = None
    clusters: str | None = None

    @property
    def columns(self) -> list[str]:
        return [name for name in (*self.auxiliaries, self.classes, self.clusters) if name is not None]


class _Proposal(NamedTuple):
    """A design that `init` may propose."""

    design: Design
    limits: tuple[float, ...] = ()
    """The values at which x is cut into strata, if the design has any."""
    has_take_all: bool = False
    """Whether the last stratum is taken whole."""


def for_data(
    out: Path,
    data: Path,
    x: str | None,
    y: str,
    options: Mapping[str, Any],
    roles: FrameColumns = FrameColumns(),  # noqa: B008
) -> str:
    """Write the text of a study that suits the population in `data`. The caller saves it as `out`."""
    if y in roles.columns:
        raise InputError(f"{y!r} is y, which nonrespondents lack. Use it for nothing else.")
    frame = realize(read_population(data, x=x, y=y, columns=roles.columns, **options), 1, {"population": ""})
    stratum, size_class, rank = (_unused_name(name, frame) for name in ("stratum", "size_class", "x_rank"))
    start = _starting_design(frame, stratum, roles.clusters)
    variables = {rank: "rank(x)"} if frame.has_x else {}
    if start.design.kind == "stratified":
        variables[stratum] = _cut(start.limits)
    sampled = start.limits[: -1 if start.has_take_all else None]
    if roles.classes is None and (limits := [top for top in sampled if top]):
        # The classes follow the strata, but x = 0 gets none of its own, because no ratio can be fitted there.
        variables[size_class], roles = _cut(limits), roles._replace(classes=size_class)
    keys = {"kind": "file", "path": _relative(data, out), "x": x, "y": y, **options, "variables": variables}
    population = {key: value for key, value in keys.items() if value not in (None, {})}
    return _study_text(out, with_variables(frame, variables), population, start, roles, rank)


def for_made_up_data(out: Path) -> str:
    """Write the text of a study of a made-up gamma population."""
    population = survey.GammaPopulation(size=1000, b=1.5, d=4.5)
    frame = realize(population, 1, {"population": "frame"})
    return _study_text(out, frame, _keys(population), _Proposal(SRSWOR(200)), FrameColumns(), "x")


def renamed(study: str, out: Path) -> str:
    """Rename the study in a text after its new file, so that it gets a store of its own."""
    return re.sub(r"(?m)^name = .*$", lambda _: f"name = {_toml(out.stem)}", study, count=1)


def _study_text(
    out: Path, frame: Frame, population: Mapping[str, Any], start: _Proposal, roles: FrameColumns, rank: str
) -> str:
    """Fill in the template. `population` has the keys of its table, and `rank` is as in `_estimators`."""
    plan = start.design.plan(frame)
    mechanisms, estimators = _mechanisms(frame, roles), _estimators(frame, plan, roles, rank)
    return _STUDY.format(
        name=_toml(out.stem),
        rates=_toml(_RATES),
        N=frame.size,
        population="\n".join(_pairs(population)),
        about_design=_design_comment(start, plan),
        design="\n".join(_pairs(_keys(start.design))),
        mechanisms="\n".join(_lines(mechanisms, lambda mechanism: _rate_faults(mechanism, frame))),
        estimators="\n".join(
            _lines(estimators, lambda e: (f for _, f in estimator_faults({"": e}, frame, plan)))
        ),
    )


def _design_comment(start: _Proposal, plan: Plan) -> str:
    """The comment above the design."""
    sentences = [f"About {plan.n:,} units." if plan.has_random_size else f"{plan.n:,} units."]
    if start.limits:
        sentences.append("x is skewed, so the strata follow it, with Neyman allocation on y.")
        if start.has_take_all:
            sentences.append("The last is taken whole.")
    return " ".join(sentences)


def _mechanisms(frame: Frame, roles: FrameColumns) -> dict[str, Mechanism]:
    """Uniform nonresponse, nonresponse that follows the rank of x or y either way, and that of clusters."""
    mechanisms: dict[str, Mechanism] = {"uniform": survey.Uniform()}
    a = _unused_name("a", frame)
    for on, (who, sign) in itertools.product("xy" if frame.has_x else "y", [("small", "+"), ("large", "-")]):
        response = f"0.2 + 0.8*expit({a} {sign} standard(rank({on})))"
        mechanisms[f"{who}-{on}-refuse"] = survey.FormulaMechanism(response, a)
    if roles.clusters:
        mechanisms["clusters-refuse"] = survey.FormulaMechanism(f"expit({a})", a, clusters=roles.clusters)
    return mechanisms


def _rate_faults(mechanism: Mechanism, frame: Frame) -> Iterable[str]:
    try:
        return list(mechanism.faults(frame, max(_RATES)))
    except InputError as error:
        return error.faults


def _estimators(frame: Frame, plan: Plan, roles: FrameColumns, rank: str) -> dict[str, Part]:
    """The estimators that the columns allow. Models of response use the column `rank` in place of x."""
    found: dict[str, Part] = {
        "full-response": survey.FullResponse(),
        **usual_estimators(frame, plan, roles.classes),
    }
    if not (frame.has_x or roles.auxiliaries):
        return found
    of_y, of_response = (
        tuple(dict.fromkeys([x, *roles.auxiliaries] if frame.has_x else roles.auxiliaries))
        for x in ("x", rank)
    )
    keys: dict[str, Any] = {"auxiliaries": of_y, "variance": "linearized"}
    if frame.has_x and roles.classes:
        found["ratio-in-classes"] = survey.Ratio(variance="linearized", classes=roles.classes)
    return found | {
        "regression": survey.Regression(**keys),
        "predictive-matching": survey.Matching(on="prediction", neighbours=5, donor="random", **keys),
        "propensity": survey.Propensity(auxiliaries=of_response, variance="linearized"),
        "doubly-robust": survey.DoublyRobust(response_auxiliaries=of_response, **keys),
        "calibration": survey.Calibration(to="population", **keys),
    }


def _cut(limits: Iterable[float]) -> str:
    """The formula that cuts x at these limits."""
    return f"cut(x, {', '.join(map(label_key, limits))})"


def _unused_name(name: str, frame: Frame) -> str:
    """The name, with as many underscores added as make it differ from every column of the frame."""
    return _unused_name(f"{name}_", frame) if name in frame.names else name


def _lines(parts: Mapping[str, Part], faults_of: Callable[[Any], Iterable[str]]) -> Iterator[str]:
    """A line of TOML for each part. One that the frame does not allow is commented out, with the reason."""
    for label, part in parts.items():
        line = f"{label} = {{ {', '.join(_pairs(_keys(part)))} }}"
        if fault := next(iter(faults_of(part)), None):
            reason = " ".join(fault.split())  # on one line, since it goes into a comment
            log.warning("Left out %s: %s", label, reason)
            line = f"# {line}  # {reason}"
        yield line


def _keys(part: Part) -> dict[str, Any]:
    return {"kind": part.kind, **settings_of(part)}


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{key} = {_toml(value)}" for key, value in table.items()]


def _toml(value: Any) -> str:
    """Write a value as TOML. JSON's strings, numbers and lists are valid TOML, once DEL is escaped."""
    if isinstance(value, dict):
        return f"{{ {', '.join(_pairs(value))} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _relative(data: Path, out: Path) -> str:
    """The path of the data relative to the study file, so that the two can be moved together."""
    whole = data.parent.resolve() / data.name
    try:
        path = Path(os.path.relpath(whole, out.parent.resolve())).as_posix()
    except ValueError:  # on another drive
        return whole.as_posix()
    return whole.as_posix() if path.startswith("~") else path  # a leading ~ would mean the home folder


def _starting_design(frame: Frame, strata: str, clusters: str | None) -> _Proposal:
    """Try designs of growing size, and return the first whose intervals cover well enough at full response.

    If none does, warn and return the one that came nearest. `strata` is the name that a column of strata
    may have.
    """
    tried = []
    for start in _cluster_proposals(frame, clusters) if clusters else _unit_proposals(frame, strata):
        cut = {strata: 1 + np.searchsorted(start.limits, frame.x)}
        coverage = _coverage(start.design, Frame(frame.x, frame.y, {**frame.columns, **cut}))
        if coverage >= _COVERAGE:
            return start
        tried.append((coverage, start))
    coverage, start = max(tried, key=lambda trial: trial[0])
    log.warning(
        "Even at full response, the 95%% intervals of this design cover only about %.0f%%: the sample is "
        "small, or a few units dominate y. Take those with certainty, in a stratum of their own.",
        100 * coverage,
    )
    return start


def _unit_proposals(frame: Frame, strata: str) -> Iterator[_Proposal]:
    """The designs to try without clusters: stratified by size if x is skewed, and otherwise SRSWOR."""
    for n in _sample_sizes(frame.size):
        yield _stratified_by_size(frame, n, strata) if _is_skewed(frame) else _Proposal(SRSWOR(n))


def _cluster_proposals(frame: Frame, clusters: str) -> Iterator[_Proposal]:
    """The cluster designs to try.

    Small clusters are taken whole, and are drawn in proportion to x if that is skewed. Large or uneven
    clusters are drawn in proportion to their number of units, and are subsampled.
    """
    sizes = np.bincount(frame.classes(clusters)[1])
    for n in _sample_sizes(len(sizes)):
        if sizes.mean() < 2 * _WITHIN:
            yield _Proposal(Cluster(clusters, n, on="x" if _is_skewed(frame) and frame.x.min() > 0 else None))
        if sizes.mean() >= 2 * _WITHIN or np.ptp(sizes):
            yield _Proposal(Cluster(clusters, n, within=_WITHIN, on="units"))


def _is_skewed(frame: Frame) -> bool:
    deviations = frame.x - frame.x.mean()
    return frame.size >= _FEW_UNITS and np.mean(deviations**3) > _SKEWED * deviations.std() ** 3


def _sample_sizes(N: int) -> Iterator[int]:
    """The sample sizes to try: a fifth of N, kept within 30 to 200, and then larger ones up to half of N."""
    n, most = min(max(N // 5, 30), 200), max(min(N // 2, _MOST_UNITS), 2)
    while n < most:
        yield n
        n += n // 2
    yield most


def _stratified_by_size(frame: Frame, n: int, strata: str) -> _Proposal:
    """A design of about `n` units, stratified by x.

    The units that PPS would take with certainty form a stratum that is taken whole. The others are cut into
    strata with equal sums of √x, and get Neyman allocation on y. If many units have an x of 0, which says
    nothing about their size, they form a stratum of their own.
    """
    x = np.sort(frame.x)
    sizes = x - min(x[0], 0) + 1e-9 * np.ptp(x)
    rest = x[bounded_shares(n, sizes, 0.0, 1.0) < 1 - 1e-9]
    roots = np.sqrt(sizes[: len(rest)]).cumsum()
    cuts = rest[roots.searchsorted(roots[-1] * np.arange(1, _SAMPLED_STRATA) / _SAMPLED_STRATA)]
    has_take_all = len(rest) < len(x)
    tops = list(cuts[cuts < rest[-1]])  # the largest x of every stratum but the last
    if x[0] == 0 and np.sum(x == 0) >= 2 * _LEAST_IN_STRATUM:
        tops.append(0.0)
    if has_take_all:
        tops.append(rest[-1])
    limits = np.array([_shortest(top, x[x > top][0]) for top in np.unique(tops)])
    codes = np.searchsorted(limits, frame.x)
    counts = np.bincount(codes)
    spread = np.array([frame.y[codes == code].std() for code in range(len(counts))])
    least = np.minimum(counts, _LEAST_IN_STRATUM)
    least[-1] = counts[-1] if has_take_all else least[-1]
    needs = counts * np.maximum(spread, 1e-9 * spread.max() or 1.0)
    taken = rounded(bounded_shares(max(n, least.sum()), needs, least, counts))
    design = Stratified(strata, sizes={str(code + 1): int(size) for code, size in enumerate(taken)})
    return _Proposal(design, tuple(limits.tolist()), has_take_all)


def _shortest(low: float, high: float) -> float:
    """A number with few decimals from `low` up to but not including `high`, to serve as a readable limit."""
    near = (round(float(low) + step / 10**digits, digits) for digits in range(16) for step in (0, 1))
    return next((number for number in near if low <= number < high), low)


def _coverage(design: Design, frame: Frame) -> float:
    """Simulate how often the 95% interval for the mean covers it under this design, at full response."""
    plan, rng, covered, trials = design.plan(frame), np.random.default_rng(0), 0, 0
    while trials < _SCREENING or (trials < _TRIALS and covered >= _HOPELESS * trials):
        units = plan.draw(rng, min(max(BLOCK_VALUES // plan.n, 1), _SCREENING))
        data = SurveyData(frame, plan, units, Responses(units[:, None] >= 0))
        mean, variance = data.estimate_from(data.y_or_zero)
        margin = critical_value(0.95, plan.interval_degrees) * np.sqrt(variance) + 1e-12 * np.abs(mean)
        covered += int(np.sum(np.abs(mean - frame.y.mean()) <= margin))
        trials += len(units)
    return covered / trials
