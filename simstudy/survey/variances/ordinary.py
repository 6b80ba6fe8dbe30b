"""What every variance has in common, and the two that ask nothing of a method: none, and the ordinary one."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol, get_args

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.study.estimate import Estimate
from simstudy.survey.data import SurveyData
from simstudy.survey.frame import Frame
from simstudy.survey.plan import Plan
from simstudy.survey.targets import Target
from simstudy.survey.treated import NO_CAUSES, Causes, Treated

FitKind = Literal["none", "general", "class-ratio"]
_FIT_KINDS = get_args(FitKind)
NOT_IGNORABLE = "takes response not to depend on y, and this method allows that it does"
_CHANGED = "does not hold for what `treat` or `completed` returned"


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a method declares about itself, so that each variance can tell before a run whether it holds.

    Set it as the attribute `variance_traits` of a `Method` of your own.

    Args:
        fit: What `treat` returns. "none": only values or weights. "general": a `Predicted` with any `Fit`,
            which "linearized" needs. "class-ratio": one with a `ClassFit`, which "jackknife" needs too.
        reweights: True if the method changes the weights. "ordinary" then does not serve it.
        ignorable: False if the method allows that response depends on y itself. "linearized" and "bootstrap"
            assume that it does not.
        matches: True if the method takes values from the most similar respondents. "bootstrap" then fails,
            because it copies units, and a unit's copies are its nearest neighbours.
        response_auxiliaries: The columns on which the method takes response to depend, if it has such a
            model. "bootstrap" then draws its response sets from a logistic regression on them.
        imputations: The number of completed data sets. Only built-in methods can make more than one.
        closed_forms: The variances of the papers that were derived for this very method. Only built-in
            methods have any.

    Examples:
        >>> from simstudy.survey import Ratio, Traits
        >>> Ratio(classes="industry").variance_traits == Traits(fit="class-ratio")
        True
    """

    fit: FitKind = "none"
    reweights: bool = False
    ignorable: bool = True
    matches: bool = False
    response_auxiliaries: tuple[str, ...] | None = None
    imputations: int = 1
    closed_forms: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.fit not in _FIT_KINDS:
            raise InputError(unknown("fit", self.fit, get_args(FitKind)))


class AnyMethod(Protocol):
    """What a variance may ask of a method. A user's estimator is wrapped so that it has this form too."""

    @property
    def variance_traits(self) -> Traits: ...

    @property
    def needs_truth(self) -> bool: ...

    def treat(self, data: SurveyData, rng: Any) -> Treated: ...


class Variance:
    """A variance estimator. It says which methods, designs and targets it cannot serve, and why."""

    name: ClassVar[str]
    """What a method's `variance` calls it."""
    serves_every_target: ClassVar[bool] = True
    """False if it serves only the population's mean and total."""

    def why_not_for(self, method: AnyMethod) -> str | None:
        """Why it does not hold for this method, as the end of a sentence that starts with its name."""
        if method.variance_traits.imputations > 1:
            return "is for one data set, and multiple imputation has the variance of Rubin (1987)"
        return None

    def why_not_under(self, plan: Plan) -> str | None:
        """Why it does not hold under this design, in the same form."""
        return None

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        """Whatever else stands in its way on this frame, such as a stratum with one sampled unit."""
        yield from plan.variance_faults()

    def estimates(
        self, method: AnyMethod, treated: Treated, targets: Mapping[str, Target]
    ) -> dict[str, Estimate]:
        """Every target's estimate with this variance, by label. `treated` is what the method returned.

        A study's checks refuse what a variance cannot serve. A method that a user's own function calls
        escapes those checks. Whatever cannot be served then gets an estimate without a variance.
        """
        found = {}
        for label, target in targets.items():
            if not (self.serves_every_target or target.plain):
                found[label] = treated.with_causes(treated.estimate(target))
            elif reason := self.why_not_under(treated.data.plan):
                found[label] = self._without(treated, target, reason)
            elif not self._can_use(treated):
                found[label] = self._without(treated, target)
            else:
                found[label] = treated.with_causes(self._estimate(treated, target), *self._causes(treated))
        return found

    def _estimate(self, treated: Treated, target: Target) -> Estimate:
        raise NotImplementedError

    def _causes(self, treated: Treated) -> tuple[Causes, Causes]:
        """The replicates in which this variance is not defined, and those in which it is doubtful."""
        return NO_CAUSES, NO_CAUSES

    def _can_use(self, treated: Treated) -> bool:
        """Whether `treated` is what the method's traits promised. A user's subclass may have changed it."""
        return True

    def _without(self, treated: Treated, target: Target, reason: str = _CHANGED) -> Estimate:
        """The target's estimate, with a cause for its missing variance in every replicate."""
        found = dataclasses.replace(treated.estimate(target), variance=np.full((1, 1), np.nan))
        return treated.with_causes(found, {f'variance "{self.name}" {reason}': np.ones((1, 1), bool)})


class NoVariance(Variance):
    """Estimates alone."""

    name = "none"

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        return iter(())

    def _estimate(self, treated: Treated, target: Target) -> Estimate:
        return treated.estimate(target)


class Ordinary(Variance):
    """The design's variance estimate, as if the imputed values were real ones.

    It is what an analyst gets who does not know of the imputation, and as a rule it is too small.
    """

    name = "ordinary"

    def why_not_for(self, method: AnyMethod) -> str | None:
        if method.variance_traits.reweights:
            return "is for completed data under the design weights, and this method changes the weights"
        return super().why_not_for(method)

    def _can_use(self, treated: Treated) -> bool:
        return treated.expansion is None

    def _estimate(self, treated: Treated, target: Target) -> Estimate:
        return treated.estimate_as_observed(target)

    def _causes(self, treated: Treated) -> tuple[Causes, Causes]:
        if treated.is_observed:
            return NO_CAUSES, NO_CAUSES
        return {"only one respondent": treated.data.respondents == 1}, NO_CAUSES
