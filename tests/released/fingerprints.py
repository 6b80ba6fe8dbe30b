"""The fingerprints that the release stored for built-in parts, users' subclasses and whole studies.

Commit 7218325 made tables/fingerprints.json, by `python -m tests.released.fingerprints`. Never make it again
with a later simstudy: a part whose fingerprint changes is refused by every store that holds it. The classes
and functions below stand for users' code, so an edit of them changes their fingerprints too.
"""

import functools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import simstudy
from simstudy import survey
from tests.released.recording import HERE, require_release, write_table

PAPERS = ("rancourt1994", "lee1994", "beaumont1999", "beaumont2000", "platek1978")
EXPERIMENTS = (
    "beresewicz2023.toml business_survey.py cluster_trial.py dagdoug2025.toml equal_variances.py "
    "imputed_regressor.py larbi2024.toml mean_of_ratios.py robust_errors.py sparse_regression.py "
    "survival_models.py uniform_maximum.py wages.py welch_interval.py"
)
STUDIES = (
    "blocks.py compiled.py domains.toml fits.py frame.toml looped.py own_parts.py own_targets.py "
    "subclasses.py vectorized.py"
)

_ERRORS = {"response_bias": 0.1, "response_noise": 0.2, "record_probability": 0.8}
_ERRORS |= {"record_dependence": 0.1, "record_bias": -0.1, "record_noise": 0.3}
_RISING = {"on": "y", "nonresponse": "increasing"}
_WIDE = {"auxiliaries": ("x", "z"), "variance": "linearized"}
_CLASSES = {"classes": "sector", "min_respondents": 3}
_DOMAIN = {"by": "sector", "domain": "goods"}
SETTINGS = {
    "AreaPopulation": (
        {"size": 50, "areas": (2, 5)},
        {"spread": 0.4, "homogeneity": 0.2, "persistence": 0.7, "growth": 0.1},
    ),
    "CorrelatedGamma": ({"size": 50, "cv": 0.5, "r_squared": 0.6}, {"mean": 2.0}),
    "GammaPopulation": (
        {"size": 50, "b": 1.5, "d": 2.0},
        {"a": 1.0, "c": 0.01, "g": 0.6, "x_shape": 2.0, "x_scale": 10.0, "x_max": 200.0},
    ),
    "LinearPopulation": (
        {"size": 50, "b": 1.5, "variance": 2.0},
        {"a": 1.0, "power": 1.0, "errors": "exponential", "x_mean": 2.0},
    ),
    "ModelPopulation": (
        {"size": 50, "variables": {"u": "gamma(2, 1)", "y": "u + normal(0, 1)"}},
        {"x": "a", "normals": ("a", "b"), "correlation": 0.5},
    ),
    "Census": ({},),
    "Cluster": (
        {"clusters": "school", "n": 5},
        {"within": 3, "strata": "region", "on": "units"},
        {"n": None, "strata": "region", "sizes": {"east": 2, "west": 3}},
    ),
    "PPS": ({"n": 10}, {"on": "z"}),
    "Poisson": ({"n": 10}, {"on": "z"}),
    "SRSWOR": ({"n": 10},),
    "Stratified": (
        {"strata": "region", "n": 10},
        {"allocation": "neyman", "on": "z", "minimum": 3},
        {"n": None, "sizes": {"east": 2, "west": 3}},
    ),
    "Systematic": ({"n": 10}, {"order": "x", "on": "z", "variance": "successive-differences"}),
    "Exponential": (_RISING, {"on": "x", "nonresponse": "decreasing"}),
    "FormulaMechanism": (
        {"response": "0.7"},
        {"response": "expit(a + z)", "solve": "a", "clusters": "school", "within": "0.9"},
    ),
    "LogLog": (_RISING | {"slope": 0.5}, {"nonresponse": "decreasing"}),
    "Logistic": (_RISING, {"strength": 2.0, "floor": 0.1}, {"intercept": 1.0}),
    "LogisticWithErrors": (_RISING, _ERRORS | {"strength": 2.0, "floor": 0.1}),
    "Uniform": ({},),
    "UniformWithErrors": ({}, _ERRORS),
    "Calibration": ({}, _WIDE | {"distance": "raking", "to": "population"}),
    "DoublyRobust": ({}, _WIDE | {"response_auxiliaries": ("z",)}),
    "Duplication": ({}, _CLASSES | {"variance": "bootstrap"}),
    "FullResponse": ({}, {"variance": "none"}),
    "Historical": ({}, _CLASSES | {"column": "record", "then": "duplication"}),
    "HotDeck": ({}, {"variance": "jackknife", "classes": "sector"}, {"imputations": 3}),
    "Learner": (
        {"model": "tree"},
        _WIDE | {"model": "forest", "settings": {"n_estimators": 5}, "weighted": False, "folds": 3},
    ),
    "MLRatio": ({},),
    "Matching": (
        {},
        _WIDE | {"standardize": True, "neighbours": 3, "classes": "sector"},
        {"on": "prediction", "neighbours": 3, "donor": "random", "imputations": 3},
    ),
    "Mean": ({}, {"variance": "linearized", "classes": "sector"}),
    "MultipleNearestNeighbour": ({}, {"imputations": 3, "interval": "t"}),
    "MultipleRatio": ({}, {"imputations": 3, "residuals": "normal", "slope": "held", "interval": "t"}),
    "NearestNeighbour": ({}, {"variance": "sarndal"}),
    "Propensity": ({}, _WIDE | {"bins": 5}),
    "Ratio": ({}, {"correction": "k4", "variance": "sarndal"}, {"classes": "sector"}),
    "Regression": (
        {},
        _WIDE | {"intercept": False, "error_variance": "x", "classes": "sector"},
        {"residuals": "drawn", "imputations": 3},
        {"response": "classes", "on": "x", "quantiles": 4, "variance": "two-phase"},
        {"response": "robust", "limits": [10.0, 20.0], "error_variance": [1.0, 0.5]},
    ),
    "RespondentMean": ({}, {"variance": "linearized"}),
    "RobustRatio": ({}, {"modified": True}),
    "Weighting": ({}, _CLASSES | {"variance": "linearized"}),
    "MeanTarget": ({}, _DOMAIN),
    "ProportionTarget": ({"below": 30.0}, _DOMAIN),
    "QuantileTarget": ({"order": 0.5}, _DOMAIN),
    "RatioTarget": ({"over": "x"}, _DOMAIN),
    "TotalTarget": ({}, _DOMAIN),
}
"""For each built-in kind, the settings that it requires, and then some changes to them."""
BASES = {
    "Design": ({},),
    "Estimator": ({},),
    "Mechanism": ({},),
    "Population": ({},),
    "WithErrors": ({}, _ERRORS),
    "Plan": ({"N": 4, "n": 2, "inclusion": np.full(4, 0.5)},),
}
"""The same for the classes that only a subclass can instantiate."""
_ABSTRACT_METHODS = {
    "Design": ["plan"],
    "Estimator": ["estimate"],
    "Mechanism": ["probabilities"],
    "Population": ["realize"],
    "WithErrors": ["probabilities"],
    "Plan": ["draw", "total_variance", "variance_diagonal"],
}


def stored(study):
    """Return the hashes that a store would hold for each part of a study, without running it.

    This is the only use of simstudy's internals here. If they move, change these imports and nothing else.
    """
    from simstudy.api.load import runnable
    from simstudy.store.records import parts_of

    return {
        f"{place} {label}".strip(): [record[kind] for kind in ("source", "bytecode") if kind in record]
        for place, records in parts_of(runnable(study), format_2=True).items()
        for label, record in records.items()
    }


def _of_parts(parts):
    """Fingerprint loose parts: estimators as those of a study, and all else as the levels of a factor."""
    estimators = {label: part for label, part in parts.items() if isinstance(part, survey.Estimator)}
    levels = {label: part for label, part in parts.items() if label not in estimators}
    study = simstudy.Study(
        "parts",
        factors={"level": levels or {"none": None}},
        generate=lambda rng, size, level: rng.random(size),
        estimators=estimators or {"none": lambda data: data},
        samples=1,
    )
    found = stored(study)
    return {label: found[f"{'estimator' if label in estimators else 'level'} {label}"] for label in parts}


def _instances(label, kind, settings):
    required, *changes = settings
    changed = {f"{label} {n}": kind(**(required | change)) for n, change in enumerate(changes, 1)}
    return {label: kind(**required), **changed}


def _unused(self, *arguments):
    return None


def _subclasses(name):
    """Subclass a public class as a dataclass with one more field, and as a plain class."""
    base = getattr(survey, name)
    methods = {"__module__": __name__} | dict.fromkeys(_ABSTRACT_METHODS.get(name, ()), _unused)
    extra = {"__annotations__": {"note": float}, "note": field(default=1.5, kw_only=True)}
    return {
        "dataclass": dataclass(frozen=True)(type("WithField", (base,), methods | extra)),
        "plain": type("Plain", (base,), methods | {"note": 1.5}),
    }


def built_in_parts():
    parts = {}
    for name, settings in SETTINGS.items():
        parts |= _instances(name, getattr(survey, name), settings)
    frame = pd.DataFrame({"last": [1.0, 2.0, 4.0], "this": [2.0, 3.0, 7.0], "side": ["a", "b", "a"]})
    parts["file"] = simstudy.read_population(frame, y="this")
    parts["file 1"] = simstudy.read_population(
        frame, x="last", y="this", columns=["side", "size"], variables={"size": "cut(x, 3)"}
    )
    return _of_parts(parts)


def subclassed_parts():
    parts = {}
    for name, settings in (SETTINGS | BASES).items():
        for style, subclass in _subclasses(name).items():
            parts |= _instances(f"{style} {name}", subclass, settings)
    # These three are no parts of a study, but a part may name a subclass of them, or hold a frame.
    for name in ("Frame", "Survey", "SurveyData"):
        parts |= {f"{style} {name}": subclass for style, subclass in _subclasses(name).items()}
    columns = [1.0, 2.0], [3.0, 5.0], {"side": np.array([0, 1])}
    parts["a held frame"] = survey.Frame(*columns)
    parts["a held plain Frame"] = parts["plain Frame"](*columns)
    return _of_parts(parts)


def named_objects():
    """Fingerprint each public class and function as it counts where a user's code names it."""
    names = {name: getattr(simstudy, name) for name in simstudy.__all__ if name != "__version__"}
    names |= {f"survey.{name}": getattr(survey, name) for name in survey.__all__}
    return _of_parts(names | {"simstudy": simstudy, "survey": survey})


def _of_study(study):
    found = stored(study)
    # The last bits of these wages depend on the processor's exponential function.
    found.pop("population wagepan", None)
    return found


GROUPS = {"built-in": built_in_parts, "subclasses": subclassed_parts, "named": named_objects}
GROUPS |= {paper: functools.partial(_of_study, paper) for paper in PAPERS}
for _folder, _files in {HERE.parent.parent / "experiments": EXPERIMENTS, HERE / "studies": STUDIES}.items():
    for _file in _files.split():
        GROUPS[f"{_folder.name}/{_file}"] = functools.partial(_of_study, _folder / _file)


if __name__ == "__main__":
    require_release()
    assert {*SETTINGS, *BASES, "Frame", "Survey", "SurveyData", "platek_gray"} == set(survey.__all__)
    rows = {f"{group}: {part}": hashes for group, take in GROUPS.items() for part, hashes in take().items()}
    write_table("fingerprints", rows)
