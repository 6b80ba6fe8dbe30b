"""The pseudo-population bootstrap under the response model, after Chen, Haziza, Léger and Mashreghi (2019).

Each respondent is copied 1/p̂ times, and each copy 1/π times, where p̂ is its estimated probability of
responding and π its inclusion probability. Samples are drawn from that population by the design, and response
sets by p̂. The method is then run again on each, so the bootstrap needs to know nothing of how it works.
"""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from simstudy.errors import InputError, refuse
from simstudy.study.estimate import Estimate
from simstudy.survey.arithmetic import Classes, quotient
from simstudy.survey.data import BLOCK_VALUES, SurveyData
from simstudy.survey.designs.pps import draw_systematic
from simstudy.survey.designs.srswor import draw_srswor
from simstudy.survey.fits.class_fit import classes_of
from simstudy.survey.fits.newton import ResponseModel
from simstudy.survey.plan import Plan
from simstudy.survey.targets import Target
from simstudy.survey.treated import Causes, Treated, any_of
from simstudy.survey.variances.ordinary import NOT_IGNORABLE, AnyMethod, NoVariance, Variance

RESAMPLES = 200
_MOST_CLASSES, _LEAST_CLASS = 5, 20
_FEW_RESPONDENTS = 10
_ROUNDING = 1e-12


class Bootstrap(Variance):
    """The variance of the estimates over 200 bootstrap samples of each replicate."""

    name = "bootstrap"

    def why_not_for(self, method: AnyMethod) -> str | None:
        if not method.variance_traits.ignorable:
            return NOT_IGNORABLE
        if method.needs_truth:
            return "knows only what a survey sees, and this method uses more"
        if method.variance_traits.matches:
            return "fails for matching and for learners, which find the copies of a unit"
        return super().why_not_for(method)

    def why_not_under(self, plan: Plan) -> str | None:
        return None if plan.can_be_redrawn else f"cannot redraw the design, which is {plan.name}"

    def estimates(
        self, method: AnyMethod, treated: Treated, targets: Mapping[str, Target]
    ) -> dict[str, Estimate]:
        found = NoVariance().estimates(method, treated, targets)
        # A user's estimator may return a variance of its own, which is then kept.
        bare = {
            label: targets[label]
            for label, each in found.items()
            if each.variance is None and each.se is None and each.low is None
        }
        if not bare:
            return found
        data = treated.data
        if reason := self.why_not_under(data.plan):
            raise InputError(f'variance "bootstrap" {reason}.')
        refuse(data.plan.variance_faults())
        expansion, unfitted = _inverse_probabilities(method, data)
        variances, lost = _resampled(method, data, bare, expansion, ~any_of(unfitted))
        thin = f"a stratum has fewer than {_FEW_RESPONDENTS} respondents, so the bootstrap is too small"
        noted = {thin: _has_thin_stratum(data)}
        is_uncertain = data.incomplete | (data.weights > 1).any(axis=-1)
        for label in bare:
            value = np.reshape(found[label].value, lost[label].shape)
            is_flat = is_uncertain & (variances[label] <= (_ROUNDING * value) ** 2)
            found[label] = dataclasses.replace(
                found[label],
                variance=variances[label],
                no_variance={**unfitted, "most bootstrap samples gave no estimate": lost[label] > 0.5},
                noted={
                    **found[label].noted,
                    **noted,
                    "some bootstrap samples gave no estimate": lost[label] > 0,
                    "all bootstrap samples gave one estimate, so the variance of 0 means nothing": is_flat,
                },
            )
        return found


def _inverse_probabilities(method: AnyMethod, data: SurveyData) -> tuple[np.ndarray, Causes]:
    """1/p̂ for each respondent and 0 for the others, and the replicates in which p̂ cannot be estimated.

    p̂ comes from the method's own model of response if it has one. Otherwise it is the response rate in the
    method's `classes`, or else in up to five equal classes of x. The 1/p̂ of a replicate add up to n.
    """
    if (auxiliaries := method.variance_traits.response_auxiliaries) is not None:
        model = data.shared(ResponseModel, auxiliaries)
        odds = model.expansion - data.responded
        scale = quotient(data.n - data.respondents, odds.sum(axis=-1))
        unfitted = {"the bootstrap's logistic model of response could not be fitted": any_of(model.failed)}
        return data.responded + odds * scale[..., None], unfitted
    column = getattr(method, "classes", None)
    classes = classes_of(data, column) if isinstance(column, str) else _classes_of_x(data)
    respondents, sizes = classes.sums(data.responded), classes.sums(np.ones(data.weights.shape))
    empty = ((respondents == 0) & (sizes > 0)).any(axis=-1)
    expansion = classes.spread(quotient(sizes, respondents), data.responded)
    return expansion, {"a response class has no respondent": empty}


def _resampled(
    method: AnyMethod,
    data: SurveyData,
    targets: Mapping[str, Target],
    expansion: np.ndarray,
    usable: np.ndarray,
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """By target: each replicate's variance, and the share of its bootstrap samples that gave no estimate."""
    variances = {label: np.full(usable.shape, np.nan) for label in targets}
    lost = {label: np.full(usable.shape, np.nan) for label in targets}
    rng = data.streams.own("bootstrap")
    for at in map(tuple, np.argwhere(usable)):
        again = [
            NoVariance().estimates(method, method.treat(block, rng.spawn(1)[0]), targets)
            for block in _resamples(data, at, expansion[at], rng)
        ]
        for label in targets:
            variances[label][at], lost[label][at] = _pooled([_usable(each[label]) for each in again])
    return variances, lost


def _classes_of_x(data: SurveyData) -> Classes:
    count = min(max(data.n // _LEAST_CLASS, 1), _MOST_CLASSES)
    return Classes(((data.ranks - 1) * count // data.n).astype(int), count)


def _resamples(
    data: SurveyData, at: tuple[int, ...], expansion: np.ndarray, rng: np.random.Generator
) -> Iterator[SurveyData]:
    """Blocks of bootstrap samples for the replicate `at`. Each block has a pseudo-population of its own.

    Units that were taken with certainty are drawn apart from the rest of their stratum.
    """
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
    """Draw `size` samples from the part of the pseudo-population that one stratum's `copies` stand for."""
    w, n = weights[copies], len(copies)
    counts = _rounded(w, rng)
    N = int(counts.sum())
    if np.ptp(w) <= 1e-9 * w[0]:
        return copies[counts.cumsum().searchsorted(draw_srswor(rng, N, n, size), "right")]
    return copies.repeat(counts)[draw_systematic(rng, (1 / w).repeat(counts), n, size, N)]


def _rounded(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Round at random, keeping each value's expectation. A sum that was a whole number stays the same."""
    return np.diff((values.cumsum().round(6) + rng.random()).astype(int), prepend=0)


def _usable(estimate: Estimate) -> np.ndarray:
    """A block's estimates in one list, with NaN for those that failed."""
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


def _has_thin_stratum(data: SurveyData) -> np.ndarray:
    """With m respondents in a stratum, a bootstrap that copies units has only (m − 1)/m of its variance."""
    strata = data.plan.strata_of(data.units)
    is_sampled = strata.sums(data.weights > 1) > 0
    return np.count_nonzero((strata.sums(data.responded) < _FEW_RESPONDENTS) & is_sampled, axis=-1) > 0
