"""Imputation by the predictions of a scikit-learn regressor, as in Dagdoug, Goga and Haziza (2025)."""

import copy
import importlib
import importlib.util
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simstudy.errors import unknown
from simstudy.study.checks import count_faults
from simstudy.survey.arithmetic import Classes, quotient
from simstudy.survey.data import SurveyData
from simstudy.survey.estimator import Method
from simstudy.survey.fits.fit import Fit, column_faults, expanded, list_faults
from simstudy.survey.fits.regression_fit import least_squares
from simstudy.survey.frame import Frame
from simstudy.survey.methods.imputed import Predicted
from simstudy.survey.plan import Plan
from simstudy.survey.treated import Causes, Treated
from simstudy.survey.variances.ordinary import Traits

MODELS = {
    "tree": ("sklearn.tree", "DecisionTreeRegressor"),
    "forest": ("sklearn.ensemble", "RandomForestRegressor"),
    "boosting": ("sklearn.ensemble", "GradientBoostingRegressor"),
}
_NOT_SETTINGS = ("random_state", "n_jobs", "verbose", "warm_start")
"""Parameters that users cannot set, because the run seeds each fit and spreads the work itself."""
_MAX_FOLDS, _TRIAL_UNITS = 100, 200


@dataclass(frozen=True, kw_only=True)
class Learner(Method):
    """Impute what a scikit-learn regressor predicts from the auxiliaries.

    Use it when y depends on many auxiliaries, or on them in an unknown way. It fits one model for each
    replicate, so it is much slower than the other methods. It needs `pip install 'simstudy[learners]'`.

    Args:
        model: "tree", "forest" or "boosting"; from Python, also any scikit-learn regressor. It is copied for
            each fit, and a `random_state` of None is set from the study's stream.
        auxiliaries: The columns to predict from, known for all sampled units. They may hold numbers or
            labels.
        settings: Parameters of the model, by their names in scikit-learn.
        weighted: Whether unequal design weights go to the fit as `sample_weight`.
        variance: "linearized", which allows for the imputation; "ordinary", which does not; or "none".
        folds: The number of folds, from 1 to 100, of the cross-validation that gives the linearized variance
            its residuals. With 1, the residuals are those of the fit itself.

    References:
        Dagdoug, Goga and Haziza (2025).

    Examples:
        >>> import pandas as pd, simstudy
        >>> from simstudy.survey import Learner
        >>> sample = pd.DataFrame({"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70]})
        >>> simstudy.estimate(
        ...     sample, x="x", y="y", population_size=100, estimators={"e": Learner(model="tree")}
        ... ).table["estimate"].round(2).tolist()
        [35.67]
    """

    kind = "learner"
    variance_traits = Traits(fit="general", matches=True)
    model: Any
    auxiliaries: tuple[str, ...] = ("x",)
    settings: dict[str, Any] = field(default_factory=dict, hash=False)
    weighted: bool = True
    variance: str = "none"
    folds: int = 10
    _listed = ("auxiliaries",)

    def __post_init__(self) -> None:
        if isinstance(self.settings, dict):
            object.__setattr__(self, "settings", dict(sorted(self.settings.items())))
        super().__post_init__()

    def column_names(self) -> list[str]:
        return list(self.auxiliaries)

    def setting_faults(self) -> Iterator[str]:
        yield from list_faults("auxiliaries", self.auxiliaries, least=1)
        yield from count_faults("folds", self.folds, 1, _MAX_FOLDS)
        if importlib.util.find_spec("sklearn") is None:
            yield "a learner needs scikit-learn. Install it: pip install 'simstudy[learners]'."
        elif not self._is_regressor and not (isinstance(self.model, str) and self.model in MODELS):
            yield f"{unknown('model', self.model, MODELS)} From Python, give a regressor such as Ridge()."
        elif not isinstance(self.settings, dict):
            yield f"settings must be a dict of the model's parameters, not {self.settings!r}."
        else:
            known = [key for key in self._unset().get_params() if key not in _NOT_SETTINGS]
            yield from (unknown("setting", key, known) for key in self.settings if key not in known)

    def faults(self, frame: Frame, plan: Plan) -> Iterator[str]:
        from sklearn.utils.validation import has_fit_parameter

        if self._is_weighted(plan) and not has_fit_parameter(self._unset(), "sample_weight"):
            yield "the design weights are unequal, and the model takes none. Set weighted to false."
        yield from list(column_faults(frame, self.auxiliaries)) or self._trial_faults(frame)
        yield from super().faults(frame, plan)

    def treat(self, data: SurveyData, rng: np.random.Generator) -> Treated:
        import sklearn

        # Cross-validation multiplies the cost, and only the linearized variance has a use for its residuals.
        folds = self.folds if self.variance == "linearized" else 0
        with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
            fit = LearnerFit(
                data, self._regressor(), self.auxiliaries, self._is_weighted(data.plan), folds, rng
            )
        gaps = ~(np.isfinite(fit.predicted) | data.responded).all(axis=-1)
        return Predicted(data, fit, failed={"the model's predictions are not finite": gaps})

    @property
    def _is_regressor(self) -> bool:
        has_methods = all(hasattr(self.model, name) for name in ("fit", "predict", "get_params"))
        return has_methods and not isinstance(self.model, type) and not hasattr(self.model, "predict_proba")

    def _is_weighted(self, plan: Plan) -> bool:
        return self.weighted and not plan.has_equal_weights

    def _unset(self) -> Any:
        if self._is_regressor:
            return importlib.import_module("sklearn.base").clone(self.model)
        module, name = MODELS[self.model]
        return getattr(importlib.import_module(module), name)()

    def _regressor(self) -> Any:
        return self._unset().set_params(**self.settings)

    def _trial_faults(self, frame: Frame) -> Iterator[str]:
        """scikit-learn checks its parameters only when it fits."""
        z = np.column_stack([c[:_TRIAL_UNITS] for name in self.auxiliaries for c in expanded(frame, name)])
        try:
            with warnings.catch_warnings(action="ignore"):
                self._regressor().fit(z.astype(float), np.linspace(1, 2, len(z)))
        except (TypeError, ValueError) as error:
            yield f"a trial fit failed: {error} Check the settings."


_MOST_TREES = 20
"""How many trees of a forest give the shares. More would cost memory and change little."""
_AVERAGE_LEAVES = ("DecisionTreeRegressor", "RandomForestRegressor", "ExtraTreesRegressor")
_SEEDS = 2**32


class LearnerFit(Fit):
    """The regressor, fitted to the respondents of each replicate.

    `predicted` is the fit of y. A learner is not linear in y, so it cannot be fitted to another variable.

    Args:
        regressor: An unfitted copy, which is seeded anew for each replicate.
        folds: For the respondents' residuals: 0 if they are not needed, and 1 for those of the fit itself.
    """

    shares_are_checked = False

    def __init__(
        self,
        data: SurveyData,
        regressor: Any,
        auxiliaries: tuple[str, ...],
        weighted: bool,
        folds: int,
        rng: np.random.Generator,
    ) -> None:
        shape = data.responded.shape
        self._regressor, self._folds = regressor, folds
        self._seeded = [
            key for key, v in regressor.get_params().items() if key.endswith("random_state") and v is None
        ]
        self._responded, self._weights = data.responded, data.weights
        self._few = data.incomplete & (data.respondents < 3)
        has_leaves = type(regressor).__name__ in _AVERAGE_LEAVES
        self._linear = data.shared(least_squares, auxiliaries) if folds and not has_leaves else None
        self.predicted, self._leaves = np.full(shape, np.nan), list[np.ndarray]()
        self.predicted[data.wanted] = 0.0
        seeds = rng.integers(_SEEDS, size=shape[:2])
        for at, z in _replicates(data, auxiliaries):
            w = data.weights[at[0], 0]
            self._learn(at, z, data.y_or_zero[at], w / w[w > 0].mean() if weighted else None, int(seeds[at]))

    def predict(self, values: np.ndarray) -> np.ndarray:
        """The fit of y, whatever `values` are. A respondent's own prediction is cross-validated."""
        return self.predicted

    def shares(self, coefficients: np.ndarray) -> np.ndarray:
        """The shares within a tree's leaves, averaged over a forest. Other learners use a regression's."""
        if self._linear is not None:
            return self._linear.shares(coefficients)
        shares, carried = np.zeros(self._responded.shape), self._weights * coefficients * ~self._responded
        for codes in self._leaves:
            leaves = Classes(codes, int(codes.max()) + 1)
            per_donor = quotient(leaves.sums(carried), leaves.sums(self._weights, self._responded))
            shares += leaves.spread(per_donor, self._responded) / len(self._leaves)
        return shares

    @property
    def leverage(self) -> np.ndarray:
        return np.zeros(self._responded.shape)

    @property
    def no_variance(self) -> Causes:
        return {"fewer than three respondents": self._few}

    def _learn(self, at: tuple[int, ...], z: np.ndarray, y: np.ndarray, w: Any, seed: int) -> None:
        donors = np.flatnonzero(self._responded[at])
        seeded = self._regressor.set_params(**dict.fromkeys(self._seeded, seed))

        def fitted(units: np.ndarray) -> Any:
            fresh = copy.deepcopy(seeded)
            return fresh.fit(z[units], y[units], **({} if w is None else {"sample_weight": w[units]}))

        model = fitted(donors)
        self.predicted[at] = model.predict(z)
        if self._folds and self._linear is None:
            self._note_leaves(at, model.apply(z).reshape(len(z), -1).T[:_MOST_TREES])
        if self._folds > 1 and not self._few[at]:
            folds = np.random.default_rng(seed).permutation(len(donors)) % self._folds
            for fold in np.unique(folds):
                held = donors[folds == fold]
                self.predicted[at][held] = fitted(donors[folds != fold]).predict(z[held])

    def _note_leaves(self, at: tuple[int, ...], trees: np.ndarray) -> None:
        self._leaves = self._leaves or [np.zeros(self._responded.shape, np.int32) for _ in trees]
        for codes, leaves in zip(self._leaves, trees, strict=True):
            codes[at] = leaves


def _replicates(
    data: SurveyData, auxiliaries: tuple[str, ...]
) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """The wanted replicates that have both donors and recipients, each with its matrix of auxiliaries."""
    columns = [np.broadcast_to(c, data.responded.shape) for name in auxiliaries for c in expanded(data, name)]
    needed = np.zeros(data.respondents.shape, bool)
    needed[data.wanted] = (data.incomplete & (data.respondents > 0))[data.wanted]
    for at in map(tuple, np.argwhere(needed)):
        yield at, np.column_stack([column[at] for column in columns]).astype(float)
