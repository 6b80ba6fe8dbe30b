"""The estimators that `init` and `estimate` choose when the user names none."""

import dataclasses
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from simstudy.survey.estimator import Estimator, Method, target_faults
from simstudy.survey.frame import Frame
from simstudy.survey.methods.mean import HotDeck, Mean
from simstudy.survey.methods.nearest import NearestNeighbour
from simstudy.survey.methods.ratio import Ratio
from simstudy.survey.methods.regression import Regression
from simstudy.survey.plan import Plan
from simstudy.survey.targets import Target

_WITHOUT_X = ("mean", "hot-deck")


def usual_estimators(
    frame: Frame, plan: Plan, classes: str | None = None, targets: Mapping[str, Target] = MappingProxyType({})
) -> dict[str, Estimator]:
    """Each usual method with its variance, or with none if the frame, the design or a target allows none."""
    methods: dict[str, Method] = {
        "mean": Mean("linearized", classes),
        "hot-deck": HotDeck("linearized", classes),
        "ratio": Ratio(variance="linearized"),
        "regression": Regression(variance="linearized"),
        "nearest-neighbour": NearestNeighbour("linearized"),
    }
    if plan.is_srswor:  # the only design for which the correction was derived
        methods["ratio-k4"] = Ratio("k4", "sarndal")

    def fitting(method: Any) -> Estimator:
        has_fault = any(method.faults(frame, plan)) or any(target_faults(method, targets))
        return dataclasses.replace(method, variance="none") if has_fault else method

    return {label: fitting(method) for label, method in methods.items() if frame.has_x or label in _WITHOUT_X}
