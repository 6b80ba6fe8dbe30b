"""What a survey estimates: totals, means, ratios, proportions and quantiles, whole or by domain."""

import dataclasses
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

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
from simstudy.survey.treated import TotalVariance, Treated, Variable

MAX_DOMAINS = 200
NOT_FINITE = "the completed data are not finite"


@dataclass(frozen=True, kw_only=True)
class Target(Part, ABC):
    """A figure of one column of the population. The same code gives its estimate and its true value.

    Args:
        by: A column that is known for all sampled units. Each of its values is a domain with its own figure.
        domain: One value of `by`, if only that domain is wanted.
    """

    of: ClassVar[str] = "y"
    """The column that it is a figure of."""
    by: str | None = None
    domain: str | int | float | None = None

    @abstractmethod
    def estimate(self, treated: Treated, variance: TotalVariance | None) -> Estimate:
        """The figure in every replicate.

        Args:
            treated: The values and weights to estimate from.
            variance: What gives the variance of a total, or None if no variance is wanted.
        """

    @property
    def plain(self) -> PlainTarget | None:
        """The word "mean" or "total" for the whole population's mean or total of y, and otherwise None."""
        return None

    def from_mean(self, data: SurveyData, mean: np.ndarray, variance: np.ndarray | None = None) -> Estimate:
        """The estimate of a `plain` target from that of the mean. A total is the mean times Σw.

        Args:
            data: The block, which has the design weights.
            mean: The estimated mean in every replicate.
            variance: Its variance estimate, if any.
        """
        if self.plain == "mean":
            return Estimate(mean, variance)
        size = data.weight_total
        return Estimate(mean * size, None if variance is None else variance * size**2)

    def setting_faults(self) -> Iterator[str]:
        if self.domain is not None and self.by is None:
            yield "`domain` is one value of a column. Name that column in `by`."

    def column_names(self) -> list[str]:
        return [] if self.by is None else [self.by]

    def faults(self, frame: Frame) -> Iterator[str]:
        """Why the target is not defined on a frame, in sentences. It is asked before the run.

        Args:
            frame: The population, or a real sample.
        """
        return iter(())

    def members(self, data: SurveyData) -> np.ndarray:
        """1 for the sampled units in the domain, and 0 for the rest.

        Args:
            data: The block of samples.
        """
        return data.shared(_members, self.by, self.domain)


@dataclass(frozen=True)
class TotalTarget(Target):
    """The total of y, estimated by its weighted sum. Put it in the `targets` of a `Survey`.

    Args:
        by: A column that is known for all sampled units. Each of its values, at most 200, is then a domain
            with a figure of its own, labelled `label[value]`.
        domain: One value of `by`, if only that domain is wanted.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Mean, TotalTarget
        >>> sample = pd.DataFrame({"y": [12, None, 33, 47], "staff": [1, 2, 2, 5], "area": list("aabb")})
        >>> simstudy.estimate(
        ...     sample, y="y", population_size=100, estimators={"mean": Mean(classes="area")},
        ...     targets={"t": TotalTarget(by="area")},
        ... ).table["estimate"].round(2).tolist()
        [600.0, 2000.0]
    """

    kind = "total"

    @property
    def plain(self) -> PlainTarget | None:
        return "total" if self.of == "y" and not self.by else None

    def estimate(self, treated: Treated, variance: TotalVariance | None) -> Estimate:
        domain = self.members(treated.data)
        total = np.vecdot(treated.weights * domain, treated.column(self.of))
        return Estimate(total, None if variance is None else variance(Variable(self.of, domain)))


@dataclass(frozen=True)
class MeanTarget(Target):
    """The mean of y, estimated by Σwy / Σw with the final weights. Put it in the `targets` of a `Survey`.

    `Weighting`, `Duplication` and `Historical` divide the whole population's total by the sum of the design
    weights instead, as their paper does.

    Args:
        by: A column that is known for all sampled units. Each of its values, at most 200, is then a domain
            with a figure of its own, labelled `label[value]`.
        domain: One value of `by`, if only that domain is wanted.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Mean, MeanTarget
        >>> sample = pd.DataFrame({"y": [12, None, 33, 47], "staff": [1, 2, 2, 5], "area": list("aabb")})
        >>> simstudy.estimate(
        ...     sample, y="y", population_size=100, estimators={"mean": Mean(classes="area")},
        ...     targets={"t": MeanTarget(by="area")},
        ... ).table["estimate"].round(2).tolist()
        [12.0, 40.0]
    """

    kind = "mean"

    @property
    def plain(self) -> PlainTarget | None:
        return "mean" if self.of == "y" and not self.by else None

    def estimate(self, treated: Treated, variance: TotalVariance | None) -> Estimate:
        return ratio_of_totals(treated, Variable(self.of, self.members(treated.data)), 1.0, variance)


@dataclass(frozen=True)
class RatioTarget(Target):
    """The total of y divided by that of another column, such as turnover per employee.

    Args:
        over: The column of the denominator. It must hold a number for every sampled unit.
        by: A column that is known for all sampled units. Each of its values, at most 200, is then a domain
            with a figure of its own, labelled `label[value]`.
        domain: One value of `by`, if only that domain is wanted.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Mean, RatioTarget
        >>> sample = pd.DataFrame({"y": [12, None, 33, 47], "staff": [1, 2, 2, 5], "area": list("aabb")})
        >>> simstudy.estimate(
        ...     sample, y="y", population_size=100, estimators={"mean": Mean(classes="area")},
        ...     targets={"t": RatioTarget("staff")},
        ... ).table["estimate"].round(2).tolist()
        [10.4]
    """

    kind = "ratio"
    over: str

    def column_names(self) -> list[str]:
        return [*super().column_names(), self.over]

    def faults(self, frame: Frame) -> Iterator[str]:
        if not np.isfinite(frame.numbers(self.over)).all():
            yield f"column {self.over!r} has missing values. Leave those units out, or name another column."

    def estimate(self, treated: Treated, variance: TotalVariance | None) -> Estimate:
        variable = Variable(self.of, self.members(treated.data))
        return ratio_of_totals(treated, variable, treated.column(self.over), variance)


@dataclass(frozen=True)
class ProportionTarget(Target):
    """The share of the units whose y is below a limit, such as a poverty line. It lies from 0 to 1.

    Args:
        below: The limit. A unit whose y equals it does not count.
        by: A column that is known for all sampled units. Each of its values, at most 200, is then a domain
            with a figure of its own, labelled `label[value]`.
        domain: One value of `by`, if only that domain is wanted.

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Mean, ProportionTarget
        >>> sample = pd.DataFrame({"y": [12, None, 33, 47], "staff": [1, 2, 2, 5], "area": list("aabb")})
        >>> simstudy.estimate(
        ...     sample, y="y", population_size=100, estimators={"mean": Mean(classes="area")},
        ...     targets={"t": ProportionTarget(40)},
        ... ).table["estimate"].round(2).tolist()
        [0.75]
    """

    kind = "proportion"
    below: float

    def setting_faults(self) -> Iterator[str]:
        yield from super().setting_faults()
        if isinstance(self.below, bool) or not isinstance(self.below, Real):
            yield f"below must be a number, not {self.below!r}."

    def estimate(self, treated: Treated, variance: TotalVariance | None) -> Estimate:
        just_below = np.nextafter(self.below, -np.inf)
        return share_up_to(treated, Variable(self.of, self.members(treated.data), just_below), variance)


_ROUNDING = 1e-10
"""A share of the weight counts as reaching a quantile's order if it falls short by less than this."""


@dataclass(frozen=True)
class QuantileTarget(Target):
    """A quantile of y, such as the median: the least y at which the share of the weight reaches `order`.

    The interval is found for that share, and then turned into one of y. The variance is the one that the
    width of this interval implies.

    Args:
        order: A number between 0 and 1, such as 0.5 for the median.
        by: A column that is known for all sampled units. Each of its values, at most 200, is then a domain
            with a figure of its own, labelled `label[value]`.
        domain: One value of `by`, if only that domain is wanted.

    References:
        Woodruff (1952).

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Mean, QuantileTarget
        >>> sample = pd.DataFrame({"y": [12, None, 33, 47], "staff": [1, 2, 2, 5], "area": list("aabb")})
        >>> simstudy.estimate(
        ...     sample, y="y", population_size=100, estimators={"mean": Mean(classes="area")},
        ...     targets={"t": QuantileTarget(0.75)},
        ... ).table["estimate"].round(2).tolist()
        [33.0]
    """

    kind = "quantile"
    order: float

    def setting_faults(self) -> Iterator[str]:
        yield from super().setting_faults()
        if not (isinstance(self.order, Real) and 0 < float(self.order) < 1):
            yield f"order must lie between 0 and 1, such as 0.5 for the median; not {self.order!r}."

    def estimate(self, treated: Treated, variance: TotalVariance | None) -> Estimate:
        data, domain = treated.data, self.members(treated.data)
        values, weights = treated.column(self.of), treated.weights * domain

        def inverse(shares: np.ndarray) -> np.ndarray:
            return _least_reaching(values, treated.ascending(self.of), weights, shares.clip(0, 1))

        quantile = inverse(np.full(data.responded.shape[:2], float(self.order)))
        share = share_up_to(treated, Variable(self.of, domain, quantile[..., None]), variance)
        if variance is None:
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


PLAIN_TARGETS: dict[str, Target] = {"mean": MeanTarget(), "total": TotalTarget()}
"""The targets that a study's `target` can name."""


def ratio_of_totals(
    treated: Treated, variable: Variable, over: np.ndarray | float, variance: TotalVariance | None
) -> Estimate:
    """The total of `variable` divided by that of `over` in the same domain, with its linearized variance."""
    weights, base = treated.weights * variable.domain, variable.domain * over
    size, count = np.vecdot(weights, base), np.count_nonzero(weights, axis=-1)
    ratio = quotient(np.vecdot(weights, variable.h(treated.column(variable.column))), size)
    failed = {"no value in the domain": count == 0, "the denominator is 0": size == 0}
    if variance is None:
        return Estimate(ratio, failed=failed)
    of_residuals = variance(variable._replace(offset=ratio[..., None] * base))
    data = treated.data
    alone = {
        "only one value in the domain": (count == 1) & (data.N > 1),
        "the domain's values lie in one cluster": data.plan.in_one_cluster(weights, data.units),
    }
    return Estimate(ratio, quotient(of_residuals, size**2), failed=failed, no_variance=alone)


def share_up_to(treated: Treated, variable: Variable, variance: TotalVariance | None) -> Estimate:
    """The distribution function of a column, at the threshold of `variable`."""
    share, data = ratio_of_totals(treated, variable, 1.0, variance), treated.data
    # A NaN would count as above every threshold, and would not show in the result as it does in a total.
    gaps = {NOT_FINITE: np.isnan(treated.column(variable.column).sum(axis=-1))}
    noted = {}
    if treated.are_predictions and variable.column in treated.completed:
        noted["predicted values have too little scatter for this target"] = data.incomplete
    return dataclasses.replace(share, failed={**share.failed, **gaps}, noted=noted)


@kernel
def _least_reaching(
    values: np.ndarray, ascending: np.ndarray, weights: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """In each replicate, the least value at which the cumulated weight reaches its share of the whole."""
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


def by_domain(targets: Mapping[str, Target], frames: Iterable[Frame]) -> dict[str, Target]:
    """Replace each target that has `by` by one for each domain of the frames, labelled `label[value]`."""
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
