"""A survey study: populations × mechanisms × rates, as an ordinary `Study`.

Where the first release gave wrong results, so that its stores must not be continued.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from simstudy.errors import refuse, unknown
from simstudy.study.checks import count_faults, length_faults
from simstudy.study.mcse import Precision
from simstudy.study.study import Study
from simstudy.survey import cell
from simstudy.survey.attachments import attachments
from simstudy.survey.checks import SurveyParts, rate_faults
from simstudy.survey.data import PlainTarget
from simstudy.survey.methods.multiple_ratio import MultipleRatio
from simstudy.survey.parts import Design, Mechanism, Population
from simstudy.survey.plan import Plan
from simstudy.survey.targets import Target, by_domain

MAX_DRAWS = 10_000
_PASSED_ON = (
    "samples",
    "seed",
    "responses_per_sample",
    "keep",
    "keep_samples",
    "tolerate",
    "confidence",
    "precision",
    "measures",
    "exclude",
    "source",
)


@dataclass(frozen=True, eq=False)
class Survey:
    """Which estimator can be trusted on these populations, under these kinds of nonresponse?

    Args:
        design: One design, or a dict of them, which adds the dimension `design`.
        rates: Mean probabilities of nonresponse. Leave them out if every mechanism has its own.
        estimators: `Estimator` values, or plain functions of a `SurveyData` that estimate the target.
        targets: In the place of `target`, several by label, which adds the dimension `target`.
        draws: Realize each population this many times, which adds the dimension `draw`.

    The other arguments are those of `Study`.
    """

    name: str
    _: KW_ONLY
    populations: Mapping[str, Population]
    design: Design | Mapping[str, Design]
    mechanisms: Mapping[str, Mechanism]
    rates: Sequence[float] | None = None
    estimators: Mapping[str, Callable[..., Any]]
    samples: int
    target: PlainTarget = "mean"
    targets: Mapping[str, Target] = field(default_factory=dict)
    draws: int | None = None
    seed: int = 1
    responses_per_sample: int = 1
    keep: Literal["first", "all", "none"] = "first"
    keep_samples: int | None = None
    tolerate: Sequence[type[Exception]] = ()
    confidence: float = 0.95
    precision: Precision | None = None
    exclude: Callable[..., bool] | None = None
    measures: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    groups: Mapping[str, tuple[str, Mapping[Any, str]]] = field(default_factory=dict)
    source: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def replace(self, **changes: Any) -> "Survey":
        """A copy with some arguments changed."""
        return dataclasses.replace(self, **changes)

    def add(self, **parts: Mapping[str, Any]) -> "Survey":
        """A copy with more `populations`, `mechanisms`, `estimators`, `targets` or `measures`."""
        known = ("populations", "mechanisms", "estimators", "targets", "measures")
        refuse(unknown("argument", name, known) for name in parts if name not in known)
        taken = (
            (name, label) for name, new in parts.items() for label in new if label in getattr(self, name)
        )
        refuse(f"{name} already has {label!r}. Give yours another label." for name, label in taken)
        return self.replace(**{name: {**getattr(self, name), **new} for name, new in parts.items()})

    def study(self) -> Study:
        """Check that the parts fit together, and make the study that the runner takes."""
        refuse(self._type_faults())
        parts = self.populations, self._designs, self.mechanisms, self.rates, self.estimators
        fit = SurveyParts(*parts, self.seed, self.draws or 1, targets=self.targets)
        study = self._unchecked_study(by_domain(self.targets, fit.frames()))
        is_run = _is_run(study)
        refuse(dataclasses.replace(fit, is_run=is_run).faults())
        shown = self.populations, self.mechanisms, self.rates, self.seed, self.draws or 1, is_run
        return study.replace(
            estimators=with_corrections_marked(self.estimators, fit.plans()),
            attachments=lambda: dict(attachments(*shown)),
        )

    @property
    def _designs(self) -> Mapping[str, Design]:
        return self.design if isinstance(self.design, Mapping) else {"": self.design}

    def _unchecked_study(self, targets: Mapping[str, Target]) -> Study:
        one_design = None if isinstance(self.design, Mapping) else self.design
        factors: dict[str, Any] = {"draw": list(range(1, self.draws + 1))} if self.draws else {}
        factors |= {"population": self.populations} | ({} if one_design else {"design": self.design})
        factors["mechanism"] = self.mechanisms
        if self.rates is not None:
            factors["rate"] = [float(rate) if type(rate) is int else rate for rate in self.rates]
        labels = factors | {"estimator": self.estimators, "target": targets}
        return Study(
            self.name,
            factors=factors,
            prepare=cell.Prepare(
                one_design, self.target, self.responses_per_sample, targets, self.confidence
            ),
            generate=cell.generate,
            truth=cell.truth,
            targets=targets or (),
            block=cell.block,
            estimators=self.estimators,
            groups={
                name: (
                    factor,
                    dict.fromkeys(labels.get(factor, ()), "other") | _by_label(factor, groups, targets),
                )
                for name, (factor, groups) in self.groups.items()
            },
            **{name: getattr(self, name) for name in _PASSED_ON},
        )

    def _type_faults(self) -> Iterator[str]:
        for base, parts in (
            (Population, self.populations),
            (Design, self._designs),
            (Mechanism, self.mechanisms),
            (Target, self.targets),
        ):
            if not isinstance(parts, Mapping):
                yield f"{base.__name__.lower()}s must be a dict from labels to {base.__name__} values."
                continue
            for label, part in parts.items():
                if not isinstance(part, base):
                    yield f"{base.__name__.lower()} {label!r} must be a {base.__name__}, not {part!r:.60}."
        rates = () if self.rates is None else self.rates
        if isinstance(rates, str) or not hasattr(rates, "__len__"):
            yield f"rates must be a list, such as [0.1, 0.3], not {self.rates!r}."
        elif too_many := list(length_faults("rates", rates)):
            yield from too_many
        elif any(rate != rate for rate in rates):
            yield from rate_faults(rates)
        if self.target not in ("mean", "total"):
            yield unknown("target", self.target, ("mean", "total"))
        if self.targets and self.target != "mean":
            yield 'give `target` or `targets`, not both. In `targets`, a total is of the kind "total".'
        if self.draws is not None:
            yield from count_faults("draws", self.draws, 1, MAX_DRAWS)


def _by_label(factor: str, groups: Mapping[Any, str], targets: Mapping[str, Target]) -> dict[Any, str]:
    """A target's group is that of each of its domains."""
    if factor != "target":
        return dict(groups)
    whole = {label: label.removesuffix(f"[{target.domain}]") for label, target in targets.items()}
    known = {label: groups[name] for label, name in whole.items() if name in groups}
    return known | {label: group for label, group in groups.items() if label not in whole.values()}


def _is_run(study: Study) -> Callable[..., bool]:
    def is_run(**labels: Any) -> bool:
        at = (
            known.index(labels[name]) if name in labels else slice(None)
            for name, known in study.labels.items()
        )
        return bool(study.included[tuple(at)].any())

    return is_run


def with_corrections_marked(estimators: Mapping[str, Any], plans: Iterable[Plan]) -> Mapping[str, Any]:
    """Resampled residuals were not centred under unequal weights. Only such a study's estimator is marked."""
    affected = [
        label
        for label, e in estimators.items()
        if isinstance(e, MultipleRatio) and e.residuals == "resampled"
    ]
    if not affected or all(plan.has_equal_weights for plan in plans):
        return estimators
    marked = {label: copy.copy(estimators[label]) for label in affected}
    for estimator in marked.values():
        object.__setattr__(estimator, "corrects_format_1", True)
    return {**estimators, **marked}
