"""Survey studies: populations, sampling designs, response mechanisms, and estimators under nonresponse."""

import importlib
from typing import Any

from simstudy.survey.data import SurveyData
from simstudy.survey.designs.cluster import Cluster
from simstudy.survey.designs.pps import PPS, Poisson, Systematic
from simstudy.survey.designs.srswor import SRSWOR, Census, Stratified
from simstudy.survey.estimator import Estimator, Method
from simstudy.survey.fits.class_fit import ClassFit
from simstudy.survey.fits.fit import Fit
from simstudy.survey.frame import Frame
from simstudy.survey.mechanisms.by_formula import FormulaMechanism
from simstudy.survey.mechanisms.curves import Exponential, Logistic, LogLog, Uniform
from simstudy.survey.mechanisms.response_errors import LogisticWithErrors, UniformWithErrors, WithErrors
from simstudy.survey.methods.adjustment import Duplication, Historical, Weighting
from simstudy.survey.methods.baselines import FullResponse, RespondentMean
from simstudy.survey.methods.calibration import Calibration
from simstudy.survey.methods.imputed import Predicted
from simstudy.survey.methods.learner import Learner
from simstudy.survey.methods.matching import Matching
from simstudy.survey.methods.mean import HotDeck, Mean
from simstudy.survey.methods.ml_ratio import MLRatio
from simstudy.survey.methods.nearest import MultipleNearestNeighbour, NearestNeighbour
from simstudy.survey.methods.propensity import DoublyRobust, Propensity
from simstudy.survey.methods.ratio import MultipleRatio, Ratio
from simstudy.survey.methods.regression import Regression
from simstudy.survey.methods.robust_ratio import RobustRatio
from simstudy.survey.parts import Design, Mechanism, Population
from simstudy.survey.plan import Plan
from simstudy.survey.populations.own import ModelPopulation
from simstudy.survey.populations.published import (
    AreaPopulation,
    CorrelatedGamma,
    GammaPopulation,
    LinearPopulation,
)
from simstudy.survey.survey import Survey
from simstudy.survey.targets import MeanTarget, ProportionTarget, QuantileTarget, RatioTarget, TotalTarget
from simstudy.survey.treated import Treated
from simstudy.survey.variances.ordinary import Traits

__all__ = [
    "PPS",
    "SRSWOR",
    "AreaPopulation",
    "Calibration",
    "Census",
    "ClassFit",
    "Cluster",
    "CorrelatedGamma",
    "Design",
    "DoublyRobust",
    "Duplication",
    "Estimator",
    "Exponential",
    "Fit",
    "FormulaMechanism",
    "Frame",
    "FullResponse",
    "GammaPopulation",
    "Historical",
    "HotDeck",
    "Learner",
    "LinearPopulation",
    "LogLog",
    "Logistic",
    "LogisticWithErrors",
    "MLRatio",
    "Matching",
    "Mean",
    "MeanTarget",
    "Mechanism",
    "Method",
    "ModelPopulation",
    "MultipleNearestNeighbour",
    "MultipleRatio",
    "NearestNeighbour",
    "Plan",
    "Poisson",
    "Population",
    "Predicted",
    "Propensity",
    "ProportionTarget",
    "QuantileTarget",
    "Ratio",
    "RatioTarget",
    "Regression",
    "RespondentMean",
    "RobustRatio",
    "Stratified",
    "Survey",
    "SurveyData",
    "Systematic",
    "TotalTarget",
    "Traits",
    "Treated",
    "Uniform",
    "UniformWithErrors",
    "Weighting",
    "WithErrors",
    "platek_gray",
]


def __getattr__(name: str) -> Any:
    if name == "platek_gray":  # a public name here, though the theory belongs to its paper
        return importlib.import_module("simstudy.papers.platek1978.theory").platek_gray
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
