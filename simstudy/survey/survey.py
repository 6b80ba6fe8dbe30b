"""A survey study: populations × mechanisms × rates, turned into an ordinary `Study`."""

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
from simstudy.survey.estimator import Method, always_heeded_completed, overrides
from simstudy.survey.methods.ratio import MultipleRatio
from simstudy.survey.parts import Design, Mechanism, Population
from simstudy.survey.plan import Plan
from simstudy.survey.targets import Target, by_domain

MAX_DRAWS = 10_000
_TRANSLATED = ("name", "estimators", "targets", "groups")
"""The arguments that `Survey` shares with `Study` and changes. It passes the other shared ones on."""


@dataclass(frozen=True, eq=False)
class Survey:
    """A simulation study of nonresponse: which estimator can be trusted on these populations?

    Every population is crossed with every mechanism and rate. In each such cell, samples are drawn by the
    design, some units fail to respond, and all estimators are applied to the same data. Give it to
    `simstudy.run`.

    Args:
        name: The study's name. Its store is NAME.zarr by default.
        populations: `Population` values, by label.
        design: One `Design`, or a dict of them by label, which adds the dimension `design`.
        mechanisms: `Mechanism` values, by label.
        rates: Mean probabilities of nonresponse, each from 0 to below 1. Leave them out if every mechanism
            has its own rate.
        estimators: By label: `Estimator` values, or plain functions of a `SurveyData` that estimate the
            target.
        samples: How many samples to draw in each cell. With `precision`, it is the most that are drawn.
        target: "mean" or "total": what is estimated of y.
        targets: In the place of `target`, several targets by label, which adds the dimension `target`.
        draws: Realize each population this many times, up to 10,000, which adds the dimension `draw`.
            Tables and reports pool the draws.
        seed: The whole number from which all random streams are derived.
        responses_per_sample: How many response sets to draw for each sample.
        keep: Which single replicates the store keeps: "first", "all" or "none". See `Study`.
        keep_samples: How many samples of each cell `keep="first"` keeps. See `Study`.
        tolerate: Types of exception that count as a failed replicate, and not as an error.
        confidence: The level of the intervals, such as 0.95.
        precision: A `Precision`, to stop each cell once its figures are precise enough.
        exclude: A function of the factors that returns True for the cells to leave out.
        measures: Measures of your own, by name. See `Study`.
        groups: Further ways to group levels in tables: for each name, a factor and a dict from its labels
            to their groups. Labels that it leaves out go into the group "other".
        source: Where the study came from. `load_study` fills it in.

    Examples:
        >>> import simstudy
        >>> from simstudy import survey
        >>> study = survey.Survey(
        ...     "first",
        ...     populations={"firms": survey.LinearPopulation(size=500, b=1.5, variance=1, power=1)},
        ...     design=survey.SRSWOR(50),
        ...     mechanisms={"uniform": survey.Uniform()},
        ...     rates=[0.3],
        ...     estimators={"mean": survey.Mean(), "ratio": survey.Ratio()},
        ...     samples=200,
        ... )
        >>> rmse = simstudy.run(study, workers=0).summary("rmse", by="estimator")["value"]
        >>> bool(rmse.sel(estimator="ratio") < rmse.sel(estimator="mean"))
        True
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
        """A copy with some arguments changed.

        Args:
            changes: New values for any arguments of `Survey`, by name.
        """
        return dataclasses.replace(self, **changes)

    def add(self, **parts: Mapping[str, Any]) -> "Survey":
        """A copy with more parts. A label that the study already has is refused.

        Args:
            parts: Any of `populations`, `mechanisms`, `estimators`, `targets` and `measures`, each a dict by
                label.
        """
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
        checked = SurveyParts(*parts, self.seed, self.draws or 1, targets=self.targets)
        study = self._unchecked_study(by_domain(self.targets, checked.frames()))
        is_run = _is_run(study)
        refuse(dataclasses.replace(checked, is_run=is_run).faults())
        shown = self.populations, self.mechanisms, self.rates, self.seed, self.draws or 1, is_run
        return study.replace(
            estimators=with_corrections_marked(self.estimators, checked.plans()),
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
        groups = {}
        for name, (factor, given) in self.groups.items():
            others = dict.fromkeys(labels.get(factor, ()), "other")
            groups[name] = factor, others | _by_label(factor, given, targets)
        shared = Survey.__dataclass_fields__.keys() & Study.__dataclass_fields__.keys()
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
            groups=groups,
            **{name: getattr(self, name) for name in shared if name not in _TRANSLATED},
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
    """The groups by label. A group given for a target with domains applies to each of those domains."""
    if factor != "target":
        return dict(groups)
    whole = {label: label.removesuffix(f"[{target.domain}]") for label, target in targets.items()}
    known = {label: groups[name] for label, name in whole.items() if name in groups}
    return known | {label: group for label, group in groups.items() if label not in whole.values()}


def _is_run(study: Study) -> Callable[..., bool]:
    """A function that tells whether the study runs any cell with the given labels."""

    def is_run(**labels: Any) -> bool:
        at = (
            known.index(labels[name]) if name in labels else slice(None)
            for name, known in study.labels.items()
        )
        return bool(study.included[tuple(at)].any())

    return is_run


def with_corrections_marked(estimators: Mapping[str, Any], plans: Iterable[Plan]) -> Mapping[str, Any]:
    """Mark the estimators for which a release gave wrong results, so that its stores are not continued.

    A mark is an attribute on a copy of the estimator, and changes its fingerprint.
    """
    marked = dict(estimators)
    resampling = [
        label
        for label, estimator in estimators.items()
        if isinstance(estimator, MultipleRatio) and estimator.residuals == "resampled"
    ]
    # Stores of format 1 did not centre the resampled residuals under unequal weights.
    if resampling and not all(plan.has_equal_weights for plan in plans):
        marked |= {label: _with_mark(marked[label], "corrects_format_1") for label in resampling}
    for label, estimator in marked.items():
        if _completed_was_ignored(estimator):
            marked[label] = _with_mark(estimator, "heeds_completed")
    return marked


def _completed_was_ignored(estimator: Any) -> bool:
    """Whether version 0.1.0 took no notice of this estimator's own `completed`."""
    if not isinstance(estimator, Method) or overrides(estimator, "estimate"):
        return False
    return overrides(estimator, "completed") and not always_heeded_completed(estimator)


def _with_mark(estimator: Any, mark: str) -> Any:
    marked = copy.copy(estimator)
    object.__setattr__(marked, mark, True)
    return marked
