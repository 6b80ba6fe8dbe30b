"""What all targets share: a domain, and the way from treated data to an estimate.

A total, and the targets that are a total over another: mean, ratio and proportion.

Quantiles, with the interval of Woodruff (1952).
"""

import dataclasses
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from simstudy.engine.outcome import critical_value
from simstudy.errors import InputError, refuse, unknown
from simstudy.kernels import kernel
from simstudy.study.estimate import Estimate
from simstudy.study.labels import label_key
from simstudy.survey.arithmetic import dot, quotient, row
from simstudy.survey.data import PlainTarget, SurveyData
from simstudy.survey.frame import Frame
from simstudy.survey.parts import Part
from simstudy.survey.treated import Treated, Variable

MAX_DOMAINS = 200


@dataclass(frozen=True, kw_only=True)
class Target(Part, ABC):
    """A figure of the population's y.

    Args:
        by: A column that is known for all sampled units. Each of its values is a domain with its own figure.
        domain: Only this value of `by`.
    """

    by: str | None = None
    domain: str | int | float | None = None

    @abstractmethod
    def estimate(self, treated: Treated, with_variance: bool) -> Estimate:
        """The figure in every replicate. Its variance comes from `treated.variance`."""

    @property
    def plain(self) -> PlainTarget | None:
        """Its name if it is the whole population's mean or total, which every estimator gives."""
        return None

    def setting_faults(self) -> Iterator[str]:
        if self.domain is not None and self.by is None:
            yield "`domain` is one value of a column. Name that column in `by`."

    def column_names(self) -> list[str]:
        return [] if self.by is None else [self.by]

    def faults(self, frame: Frame) -> Iterator[str]:
        """Why it is not defined on this frame. Asked before the run."""
        return iter(())

    def members(self, data: SurveyData) -> np.ndarray:
        """1 for the sampled units in the domain, and 0 for the rest."""
        return data.shared(_members, self.by, self.domain)


def by_domain(targets: Mapping[str, Target], frames: Iterable[Frame]) -> dict[str, Target]:
    """The targets, with one labelled `label[value]` for each domain that any of the frames has."""
    domains: dict[str, dict[str, None]] = {label: {} for label, target in targets.items() if target.by}
    for frame in frames if domains else ():
        for label, known in domains.items():
            try:
                known |= dict.fromkeys(_domains(frame, targets[label].by or ""))
            except InputError as error:
                refuse(f"target {label!r}: {fault}" for fault in error.faults)
    found = [pair for label, target in targets.items() for pair in _split(label, target, domains.get(label))]
    counts = Counter(label for label, _ in found)
    refuse(f"two targets have the label {label!r}. Rename one." for label in counts if counts[label] > 1)
    return dict(found)


def _split(label: str, target: Target, domains: Collection[str] | None) -> list[tuple[str, Target]]:
    if not domains:
        return [(label, target)]
    if target.domain is None:
        return [(f"{label}[{value}]", dataclasses.replace(target, domain=value)) for value in domains]
    if label_key(target.domain) not in domains:
        raise InputError(
            f"target {label!r}: {unknown(f'value of {target.by}', label_key(target.domain), domains)}"
        )
    return [(label, target)]


def _domains(frame: Frame, by: str) -> list[str]:
    if frame.is_y(by):
        raise InputError(f"column {by!r} is y, which is unknown for nonrespondents. Name another column.")
    values = frame.classes(by)[0]
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise InputError(f"column {by!r} has missing values. Give those units a domain of their own.")
    if len(values) > MAX_DOMAINS:
        raise InputError(
            f"column {by!r} has {len(values):,} values, and a target can have {MAX_DOMAINS} domains. "
            "Name a column of coarser classes."
        )
    return [label_key(value) for value in values.tolist()]


def _members(data: SurveyData, by: str | None, domain: str | float | None) -> np.ndarray:
    if by is None or domain is None:
        return np.ones(data.weights.shape)
    values, codes = data.classes(by)
    return np.array([label_key(value) == label_key(domain) for value in values.tolist()], float).take(codes)


@dataclass(frozen=True)
class TotalTarget(Target):
    """Σ y."""

    kind = "total"

    @property
    def plain(self) -> PlainTarget | None:
        return None if self.by else "total"

    def estimate(self, treated: Treated, with_variance: bool) -> Estimate:
        domain = self.members(treated.data)
        total = np.vecdot(treated.weights * domain, treated.values)
        return Estimate(total, treated.variance(Variable(domain)) if with_variance else None)


@dataclass(frozen=True)
class MeanTarget(Target):
    """Σ y / Σ 1."""

    kind = "mean"

    @property
    def plain(self) -> PlainTarget | None:
        return None if self.by else "mean"

    def estimate(self, treated: Treated, with_variance: bool) -> Estimate:
        return ratio_of_totals(treated, Variable(self.members(treated.data)), 1.0, with_variance)


@dataclass(frozen=True)
class RatioTarget(Target):
    """Σ y over the total of the column `over`, which is known for all sampled units."""

    kind = "ratio"
    over: str

    def column_names(self) -> list[str]:
        return [*super().column_names(), self.over]

    def faults(self, frame: Frame) -> Iterator[str]:
        if not np.isfinite(frame.numbers(self.over)).all():
            yield f"column {self.over!r} has missing values. Leave those units out, or name another column."

    def estimate(self, treated: Treated, with_variance: bool) -> Estimate:
        data = treated.data
        return ratio_of_totals(treated, Variable(self.members(data)), data.column(self.over), with_variance)


@dataclass(frozen=True)
class ProportionTarget(Target):
    """The share of the units whose y is less than `below`."""

    kind = "proportion"
    below: float

    def setting_faults(self) -> Iterator[str]:
        yield from super().setting_faults()
        if isinstance(self.below, bool) or not isinstance(self.below, Real):
            yield f"below must be a number, not {self.below!r}."

    def estimate(self, treated: Treated, with_variance: bool) -> Estimate:
        return share_up_to(
            treated, self.members(treated.data), np.nextafter(self.below, -np.inf), with_variance
        )


def share_up_to(
    treated: Treated, domain: np.ndarray, threshold: np.ndarray | float, with_variance: bool
) -> Estimate:
    """The distribution function of y at `threshold`."""
    share = ratio_of_totals(treated, Variable(domain, threshold), 1.0, with_variance)
    if not treated.are_predictions:
        return share
    imputed = treated.data.respondents < treated.data.sizes
    return dataclasses.replace(
        share, noted={"predicted values have too little scatter for this target": imputed}
    )


def ratio_of_totals(
    treated: Treated, variable: Variable, over: np.ndarray | float, with_variance: bool
) -> Estimate:
    weights, base = treated.weights * variable.domain, variable.domain * over
    size, count = np.vecdot(weights, base), np.count_nonzero(weights, axis=-1)
    ratio = quotient(np.vecdot(weights, variable.h(treated.values)), size)
    failed = {"no value in the domain": count == 0, "the denominator is 0": size == 0}
    if not with_variance:
        return Estimate(ratio, failed=failed)
    variance = quotient(treated.variance(variable._replace(offset=ratio[..., None] * base)), size**2)
    data = treated.data
    alone = {
        "only one value in the domain": (count == 1) & (data.N > 1),
        "the domain's values lie in one cluster": data.plan.in_one_cluster(weights, data.units),
    }
    return Estimate(ratio, variance, failed=failed, no_variance=alone)


_ROUNDING = 1e-10
"""A share of the weight that misses the order by less than this has reached it."""


@dataclass(frozen=True)
class QuantileTarget(Target):
    """The least y at which the share of the weight reaches `order`.

    The interval of that share is turned into one of y, and the variance is the one that its width implies.
    """

    kind = "quantile"
    order: float

    def setting_faults(self) -> Iterator[str]:
        yield from super().setting_faults()
        if not (isinstance(self.order, Real) and 0 < float(self.order) < 1):
            yield f"order must lie between 0 and 1, such as 0.5 for the median; not {self.order!r}."

    def estimate(self, treated: Treated, with_variance: bool) -> Estimate:
        data, domain = treated.data, self.members(treated.data)
        weights = treated.weights * domain

        def inverse(shares: np.ndarray) -> np.ndarray:
            return _least_reaching(treated.values, treated.ascending, weights, shares.clip(0, 1))

        quantile = inverse(np.full(data.responded.shape[:2], float(self.order)))
        share = share_up_to(treated, domain, quantile[..., None], with_variance)
        if not with_variance:
            return dataclasses.replace(share, value=quantile)
        z = critical_value(data.confidence, data.plan.interval_degrees)
        margin = z * np.sqrt(share.variance)
        low, high = inverse(self.order - margin), inverse(self.order + margin)
        cut_short = margin > min(self.order, 1 - self.order)
        return Estimate(
            quantile,
            ((high - low) / (2 * z)) ** 2,
            low,
            high,
            failed=share.failed,
            no_variance={
                **share.no_variance,
                "no value lies above the quantile": share.value > 1 - _ROUNDING,
            },
            noted={**share.noted, "the interval is cut short by the end of the data": cut_short},
        )


@kernel
def _least_reaching(
    values: np.ndarray, ascending: np.ndarray, weights: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    found, ones = np.empty(shares.shape), np.ones(values.shape[2])
    for s in range(shares.shape[0]):
        for r in range(shares.shape[1]):
            w, order = row(weights, s, r), row(ascending, s, r)
            lacking = (shares[s, r] - _ROUNDING) * dot(w, ones)
            found[s, r] = np.nan
            for k in range(len(order)):
                lacking -= w[order[k]]
                if lacking <= 0 and w[order[k]] != 0:
                    found[s, r] = row(values, s, r)[order[k]]
                    break
    return found
