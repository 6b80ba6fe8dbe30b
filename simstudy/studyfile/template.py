"""Writing a study file to start from.

A design that suits a frame: the smallest of its kind under which full response keeps its coverage.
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

from simstudy.engine.outcome import critical_value
from simstudy.errors import InputError
from simstudy.fingerprint.walk import settings_of
from simstudy.study.labels import label_key
from simstudy.studyfile.population import read_population, with_variables
from simstudy.survey import (
    SRSWOR,
    Calibration,
    Cluster,
    Design,
    DoublyRobust,
    FormulaMechanism,
    Frame,
    FullResponse,
    GammaPopulation,
    Matching,
    Mechanism,
    Plan,
    Propensity,
    Ratio,
    Regression,
    Stratified,
    SurveyData,
    Uniform,
)
from simstudy.survey.cell import realize
from simstudy.survey.checks import estimator_faults
from simstudy.survey.data import BLOCK_VALUES, Responses
from simstudy.survey.designs.srswor import bounded_shares, rounded
from simstudy.survey.methods.usual import usual_estimators
from simstudy.survey.parts import Part

log = logging.getLogger("simstudy")

_RATES = (0.1, 0.3)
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
    """The columns that the user named beside x and y."""

    auxiliaries: tuple[str, ...] = ()
    classes: str | None = None
    clusters: str | None = None

    @property
    def columns(self) -> list[str]:
        return [name for name in (*self.auxiliaries, self.classes, self.clusters) if name is not None]


def for_data(
    out: Path,
    data: Path,
    x: str | None,
    y: str,
    options: Mapping[str, Any],
    roles: FrameColumns = FrameColumns(),  # noqa: B008
) -> str:
    """The text of a study that suits the population in `data`, to be saved as `out`."""
    if y in roles.columns:
        raise InputError(f"{y!r} is y, which nonrespondents lack. Use it for nothing else.")
    frame = realize(read_population(data, x=x, y=y, columns=roles.columns, **options), 1, {"population": ""})
    stratum, size_class, rank = (_unused(name, frame) for name in ("stratum", "size_class", "x_rank"))
    start = starting_design(frame, stratum, roles.clusters)
    variables = {rank: "rank(x)"} if frame.has_x else {}
    if start.design.kind == "stratified":
        variables[stratum] = _cut(start.limits)
    sampled = start.limits[: -1 if start.has_take_all else None]
    if roles.classes is None and (limits := [top for top in sampled if top]):  # no ratio fits where x is 0
        variables[size_class], roles = _cut(limits), roles._replace(classes=size_class)
    keys = {"kind": "file", "path": _relative(data, out), "x": x, "y": y, **options, "variables": variables}
    population = {key: value for key, value in keys.items() if value not in (None, {})}
    return _study(out, with_variables(frame, variables), population, start, roles, rank)


def for_made_up_data(out: Path) -> str:
    population = GammaPopulation(size=1000, b=1.5, d=4.5)
    frame = realize(population, 1, {"population": "frame"})
    return _study(out, frame, _keys(population), Start(SRSWOR(200)), FrameColumns(), "x")


def renamed(study: str, out: Path) -> str:
    """A study named after its new file, so that it gets a store of its own."""
    return re.sub(r"(?m)^name = .*$", lambda _: f"name = {_toml(out.stem)}", study, count=1)


class Start(NamedTuple):
    design: Design
    limits: tuple[float, ...] = ()
    """Where x is cut into the strata, if the design has any."""
    has_take_all: bool = False


def _study(
    out: Path, frame: Frame, population: Mapping[str, Any], start: Start, roles: FrameColumns, rank: str
) -> str:
    plan = start.design.plan(frame)
    mechanisms, estimators = _mechanisms(frame, roles), _estimators(frame, plan, roles, rank)
    return _STUDY.format(
        name=_toml(out.stem),
        rates=_toml(_RATES),
        N=frame.size,
        population="\n".join(_pairs(population)),
        about_design=_about(start, plan),
        design="\n".join(_pairs(_keys(start.design))),
        mechanisms="\n".join(_lines(mechanisms, lambda mechanism: _rate_faults(mechanism, frame))),
        estimators="\n".join(
            _lines(estimators, lambda e: (f for _, f in estimator_faults({"": e}, frame, plan)))
        ),
    )


def _about(start: Start, plan: Plan) -> str:
    size = f"{'About ' * plan.has_random_size}{plan.n:,} units."
    if not start.limits:
        return size
    take_all = " The last is taken whole." * start.has_take_all
    return f"{size} x is skewed, so the strata follow it, with Neyman allocation on y.{take_all}"


def _mechanisms(frame: Frame, roles: FrameColumns) -> dict[str, Mechanism]:
    mechanisms: dict[str, Mechanism] = {"uniform": Uniform()}
    a = _unused("a", frame)
    for on, (who, sign) in itertools.product("xy" if frame.has_x else "y", [("small", "+"), ("large", "-")]):
        response = f"0.2 + 0.8*expit({a} {sign} standard(rank({on})))"
        mechanisms[f"{who}-{on}-refuse"] = FormulaMechanism(response, a)
    if roles.clusters:
        mechanisms["clusters-refuse"] = FormulaMechanism(f"expit({a})", a, clusters=roles.clusters)
    return mechanisms


def _rate_faults(mechanism: Mechanism, frame: Frame) -> Iterable[str]:
    try:
        return list(mechanism.faults(frame, max(_RATES)))
    except InputError as error:
        return error.faults


def _estimators(frame: Frame, plan: Plan, roles: FrameColumns, rank: str) -> dict[str, Part]:
    """`rank` is the column that stands for x in models of response."""
    found: dict[str, Part] = {"full-response": FullResponse(), **usual_estimators(frame, plan, roles.classes)}
    if not (frame.has_x or roles.auxiliaries):
        return found
    of_y, of_response = (tuple(dict.fromkeys([x] * frame.has_x + [*roles.auxiliaries])) for x in ("x", rank))
    keys: dict[str, Any] = {"auxiliaries": of_y, "variance": "linearized"}
    if frame.has_x and roles.classes:
        found["ratio-in-classes"] = Ratio(variance="linearized", classes=roles.classes)
    return found | {
        "regression": Regression(**keys),
        "predictive-matching": Matching(on="prediction", neighbours=5, donor="random", **keys),
        "propensity": Propensity(auxiliaries=of_response, variance="linearized"),
        "doubly-robust": DoublyRobust(response_auxiliaries=of_response, **keys),
        "calibration": Calibration(to="population", **keys),
    }


def _cut(limits: Iterable[float]) -> str:
    return f"cut(x, {', '.join(map(label_key, limits))})"


def _unused(name: str, frame: Frame) -> str:
    return _unused(f"{name}_", frame) if name in frame.names else name


def _lines(parts: Mapping[str, Part], faults_of: Callable[[Any], Iterable[str]]) -> Iterator[str]:
    """A line for each part. One that the frame does not allow is commented out, with the reason."""
    for label, part in parts.items():
        line = f"{label} = {{ {', '.join(_pairs(_keys(part)))} }}"
        if fault := next(iter(faults_of(part)), None):
            reason = re.split(r"\.\s", fault)[0]
            log.warning("Left out %s: %s.", label, reason)
            line = f"# {line}  # {reason}"
        yield line


def _keys(part: Part) -> dict[str, Any]:
    return {"kind": part.kind, **settings_of(part)}


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{key} = {_toml(value)}" for key, value in table.items()]


def _toml(value: Any) -> str:
    """JSON's text, numbers and lists are TOML too, but for one control character."""
    if isinstance(value, dict):
        return f"{{ {', '.join(_pairs(value))} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _relative(data: Path, out: Path) -> str:
    whole = data.parent.resolve() / data.name
    try:
        path = Path(os.path.relpath(whole, out.parent.resolve())).as_posix()
    except ValueError:  # on another drive
        return whole.as_posix()
    return whole.as_posix() if path.startswith("~") else path  # a leading ~ would mean the home folder


_SKEWED, _FEW_UNITS = 1.0, 100
_SAMPLED_STRATA, _LEAST_IN_STRATUM = 3, 15
_WITHIN = 10
_TRIALS, _COVERAGE = 10_000, 0.935
_SCREENING, _HOPELESS = 2000, 0.92
"""A design that covers less than this after so many trials gets no more."""
_MOST_UNITS = 5000


def starting_design(frame: Frame, strata: str, clusters: str | None) -> Start:
    """The first that covers, or else the one that comes nearest. `strata` is a free name for a column."""
    tried = []
    for start in _in_clusters(frame, clusters) if clusters else _of_units(frame, strata):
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


def _of_units(frame: Frame, strata: str) -> Iterator[Start]:
    for n in _sample_sizes(frame.size):
        yield _by_size(frame, n, strata) if _is_skewed(frame) else Start(SRSWOR(n))


def _in_clusters(frame: Frame, clusters: str) -> Iterator[Start]:
    """Small clusters are taken whole, by a skewed x. Large or uneven ones go by size, and are subsampled."""
    sizes = np.bincount(frame.classes(clusters)[1])
    for n in _sample_sizes(len(sizes)):
        if sizes.mean() < 2 * _WITHIN:
            yield Start(Cluster(clusters, n, on="x" if _is_skewed(frame) and frame.x.min() > 0 else None))
        if sizes.mean() >= 2 * _WITHIN or np.ptp(sizes):
            yield Start(Cluster(clusters, n, within=_WITHIN, on="units"))


def _is_skewed(frame: Frame) -> bool:
    deviations = frame.x - frame.x.mean()
    return frame.size >= _FEW_UNITS and np.mean(deviations**3) > _SKEWED * deviations.std() ** 3


def _sample_sizes(N: int) -> Iterator[int]:
    """A fifth of the population, from 30 to 200 units; then more, up to half of it."""
    n, most = min(max(N // 5, 30), 200), max(min(N // 2, _MOST_UNITS), 2)
    while n < most:
        yield n
        n += n // 2
    yield most


def _by_size(frame: Frame, n: int, strata: str) -> Start:
    """Take all that PPS would surely take, cut the rest into equal sums of √x, and allocate after Neyman.

    Where many units have an x of 0, it says nothing of their size, and they make a stratum of their own.
    """
    x = np.sort(frame.x)
    sizes = x - min(x[0], 0) + 1e-9 * np.ptp(x)
    rest = x[bounded_shares(n, sizes, 0.0, 1.0) < 1 - 1e-9]
    roots = np.sqrt(sizes[: len(rest)]).cumsum()
    cuts = rest[roots.searchsorted(roots[-1] * np.arange(1, _SAMPLED_STRATA) / _SAMPLED_STRATA)]
    has_take_all = len(rest) < len(x)
    has_zeros = x[0] == 0 and np.sum(x == 0) >= 2 * _LEAST_IN_STRATUM
    tops = np.unique([*[0.0] * int(has_zeros), *cuts[cuts < rest[-1]], *[rest[-1]] * has_take_all])
    limits = np.array([_shortest(top, x[x > top][0]) for top in tops])
    codes = np.searchsorted(limits, frame.x)
    counts = np.bincount(codes)
    spread = np.array([frame.y[codes == code].std() for code in range(len(counts))])
    least = np.minimum(counts, _LEAST_IN_STRATUM)
    least[-1] = counts[-1] if has_take_all else least[-1]
    needs = counts * np.maximum(spread, 1e-9 * spread.max() or 1.0)
    taken = rounded(bounded_shares(max(n, least.sum()), needs, least, counts))
    design = Stratified(strata, sizes={str(code + 1): int(size) for code, size in enumerate(taken)})
    return Start(design, tuple(limits.tolist()), has_take_all)


def _shortest(low: float, high: float) -> float:
    """`low`, or a number of fewer decimals that is above it and below `high`."""
    near = (round(float(low) + step / 10**digits, digits) for digits in range(16) for step in (0, 1))
    return next((number for number in near if low <= number < high), low)


def _coverage(design: Design, frame: Frame) -> float:
    plan, rng, covered, trials = design.plan(frame), np.random.default_rng(0), 0, 0
    while trials < _SCREENING or (trials < _TRIALS and covered >= _HOPELESS * trials):
        units = plan.draw(rng, min(max(BLOCK_VALUES // plan.n, 1), _SCREENING))
        data = SurveyData(frame, plan, units, Responses(units[:, None] >= 0))
        mean, variance = data.estimate_from(data.y_or_zero)
        margin = critical_value(0.95, plan.interval_degrees) * np.sqrt(variance) + 1e-12 * np.abs(mean)
        covered += int(np.sum(np.abs(mean - frame.y.mean()) <= margin))
        trials += len(units)
    return covered / trials
