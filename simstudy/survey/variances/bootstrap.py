"""The pseudo-population bootstrap under the response model, after Chen, Haziza, Léger and Mashreghi (2019).

Each respondent is copied 1/p̂ times, and each copy 1/π times. Samples are drawn from that population by the
design, response sets by p̂, and the estimator is run again on each. It needs nothing but the estimator.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from simstudy.errors import refuse
from simstudy.study.estimate import Estimate
from simstudy.survey.arithmetic import Classes, quotient
from simstudy.survey.data import BLOCK_VALUES, SurveyData
from simstudy.survey.designs.pps import draw_systematic
from simstudy.survey.designs.srswor import draw_srswor
from simstudy.survey.fits.class_fit import classes_of
from simstudy.survey.plan import Plan

RESAMPLES = 200
_MOST_CLASSES, _LEAST_CLASS = 5, 20
_FEW_RESPONDENTS = 10

Estimates = Mapping[str, Estimate]


def bootstrap_faults(plan: Plan) -> Iterator[str]:
    if not plan.can_be_redrawn:
        yield f'variance "bootstrap" cannot redraw the design, which is {plan.name}. Use "linearized".'
    yield from plan.variance_faults()


def bootstrapped(
    found: Estimates,
    estimate: Callable[[SurveyData, np.random.Generator], Estimates],
    data: SurveyData,
    column: str | None,
) -> dict[str, Estimate]:
    """`found`, which `estimate` made of `data`, with variances.

    p̂ is the response rate in the classes of `column`, or else in up to five equal classes of x.
    """
    refuse(bootstrap_faults(data.plan))
    classes = _by_x(data) if column is None else classes_of(data, column)
    respondents, sizes = classes.sums(data.responded), classes.sums(np.ones(data.weights.shape))
    expansion = classes.spread(quotient(sizes, respondents), data.responded)
    empty = ((respondents == 0) & (sizes > 0)).any(axis=-1)
    variances, lost = ({label: np.full(empty.shape, np.nan) for label in found} for _ in range(2))
    rng = data.streams.own("bootstrap")
    for at in map(tuple, np.argwhere(~empty)):
        again = [estimate(block, rng.spawn(1)[0]) for block in _resamples(data, at, expansion[at], rng)]
        for label in found:
            variances[label][at], lost[label][at] = _pooled([_usable(each[label]) for each in again])
    thin = {
        f"a stratum has fewer than {_FEW_RESPONDENTS} respondents, so the bootstrap is too small": _thin(data)
    }
    return {
        label: dataclasses.replace(
            each,
            variance=variances[label],
            no_variance={
                "a response class has no respondent": empty,
                "most bootstrap samples gave no estimate": lost[label] > 0.5,
            },
            noted={**each.noted, **thin, "some bootstrap samples gave no estimate": lost[label] > 0},
        )
        for label, each in found.items()
    }


def _by_x(data: SurveyData) -> Classes:
    count = min(max(data.n // _LEAST_CLASS, 1), _MOST_CLASSES)
    return Classes(((data.ranks - 1) * count // data.n).astype(int), count)


def _resamples(
    data: SurveyData, at: tuple[int, ...], expansion: np.ndarray, rng: np.random.Generator
) -> Iterator[SurveyData]:
    """Blocks of bootstrap samples for one replicate, each from a pseudo-population of its own."""
    strata, weights = data.plan.strata_of(data.units[at[0], None]).codes[0, 0], data.weights[at[0], 0]
    blocks = min(-(-RESAMPLES * data.n // BLOCK_VALUES), RESAMPLES // 2)
    for _ in range(blocks):
        copies = np.arange(data.n).repeat(_rounded(expansion, rng))
        groups = 2 * strata[copies] + (weights[copies] == 1)
        parts = [
            _drawn(copies[groups == group], weights, RESAMPLES // blocks, rng) for group in np.unique(groups)
        ]
        positions = np.sort(np.concatenate(parts, axis=-1), axis=-1)
        yield data.resampled(at, positions, rng.random(positions.shape) * expansion[positions] < 1)


def _drawn(copies: np.ndarray, weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """`size` samples from the part of the pseudo-population that one stratum's `copies` stand for."""
    w, n = weights[copies], len(copies)
    counts = _rounded(w, rng)
    N = int(counts.sum())
    if np.ptp(w) <= 1e-9 * w[0]:
        return copies[counts.cumsum().searchsorted(draw_srswor(rng, N, n, size), "right")]
    return copies.repeat(counts)[draw_systematic(rng, (1 / w).repeat(counts), n, size, N)]


def _rounded(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Whole numbers with these expectations, rounded systematically so that a whole sum is kept."""
    return np.diff((values.cumsum().round(6) + rng.random()).astype(int), prepend=0)


def _usable(estimate: Estimate) -> np.ndarray:
    values = np.array(estimate.value, float).ravel()
    for mask in estimate.failed.values():
        values[np.broadcast_to(np.ravel(mask).astype(bool), values.shape)] = np.nan
    return values


def _pooled(blocks: list[np.ndarray]) -> tuple[float, float]:
    """The variance within blocks, and the share of the estimates that is missing."""
    kept = [values[np.isfinite(values)] for values in blocks]
    squares = sum(len(values) * values.var() for values in kept if len(values))
    degrees = sum(max(len(values) - 1, 0) for values in kept)
    return squares / degrees if degrees else np.nan, 1 - sum(map(len, kept)) / sum(map(len, blocks))


def _thin(data: SurveyData) -> np.ndarray:
    """Like every bootstrap that copies units, it shrinks a stratum's variance by about (m − 1)/m."""
    strata = data.plan.strata_of(data.units)
    is_sampled = strata.sums(data.weights > 1) > 0
    return np.count_nonzero((strata.sums(data.responded) < _FEW_RESPONDENTS) & is_sampled, axis=-1) > 0
