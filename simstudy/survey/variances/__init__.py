"""The variance estimators, by the name that a method's `variance` gives them."""

from simstudy.survey.variances import closed_forms
from simstudy.survey.variances.bootstrap import Bootstrap
from simstudy.survey.variances.jackknife import Jackknife
from simstudy.survey.variances.linearized import Linearized
from simstudy.survey.variances.ordinary import NoVariance, Ordinary, Variance
from simstudy.survey.variances.rubin import Rubin

VARIANCES: dict[str, Variance] = {
    variance.name: variance
    for variance in (
        NoVariance(),
        Ordinary(),
        Linearized(),
        Bootstrap(),
        Jackknife(),
        Rubin(),
        closed_forms.RespondentsAsSample(),
        closed_forms.Sarndal(),
        closed_forms.Rao(),
        closed_forms.RaoFirst(),
        closed_forms.TwoPhase(),
        closed_forms.TwoPhaseRescaled(),
        closed_forms.TwoPhaseResidual(),
    )
}
