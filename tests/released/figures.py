"""The figures that the release gave for its survey methods, in simulations and on single samples.

Commit 7218325 made tables/simulated.json and tables/estimated.json, by `python -m tests.released.figures`.
Never make them again with a later simstudy: they stand for the figures that users have already published.
Labels key the random streams, so the labels and settings below must not change either.
"""

import tempfile

import numpy as np
import pandas as pd

import simstudy
from simstudy import survey
from tests.released.recording import NEW_NOTES, require_release, write_table

FIGURES = ("estimate", "variance", "low", "high")


def _with_variances(label, kind, variances, **settings):
    return {f"{label} {variance}": kind(variance=variance, **settings) for variance in variances.split()}


def _imputation_methods():
    usual = "none ordinary linearized jackknife bootstrap"
    two_phase = "linearized two-phase two-phase-rescaled two-phase-residual"
    methods = _with_variances("full", survey.FullResponse, "none ordinary linearized")
    for label, kind in {"mean": survey.Mean, "deck": survey.HotDeck, "ratio": survey.Ratio}.items():
        methods |= _with_variances(label, kind, usual)
        methods |= _with_variances(
            f"{label} classes", kind, "linearized jackknife bootstrap", classes="sector"
        )
    methods |= _with_variances("ratio", survey.Ratio, "sarndal rao rao-first")
    for correction in ("c1", "c2", "c3", "c4", "k1", "k2", "k3", "k4"):
        methods[f"ratio {correction}"] = survey.Ratio(correction)
    methods |= _with_variances("ratio k4", survey.Ratio, "ordinary sarndal", correction="k4")
    methods |= _with_variances("nearest", survey.NearestNeighbour, "none ordinary linearized sarndal")
    methods |= _with_variances("regression", survey.Regression, f"none bootstrap {two_phase}")
    for label, variances, settings in [
        ("wide", "linearized", {"auxiliaries": ("x", "z", "sector")}),
        ("origin", "linearized", {"intercept": False, "error_variance": "x"}),
        ("lambda", "linearized", {"error_variance": (1.0, 0.5)}),
        ("classes", "linearized", {"classes": "sector"}),
        ("drawn", "none linearized bootstrap", {"residuals": "drawn"}),
        ("cells", "linearized two-phase bootstrap", {"response": "classes", "on": "x", "quantiles": 2}),
        ("robust", "none two-phase-rescaled", {"response": "robust", "limits": (30.0,)}),
        ("known", "linearized two-phase-residual", {"response": "known"}),
    ]:
        methods |= _with_variances(f"regression {label}", survey.Regression, variances, **settings)
    methods |= _with_variances("matching", survey.Matching, "none ordinary linearized")
    for label, settings in {
        "three": {"auxiliaries": ("x", "z"), "standardize": True, "neighbours": 3},
        "ties": {"auxiliaries": ("sector",)},
        "prediction": {"on": "prediction", "neighbours": 3, "donor": "random", "classes": "sector"},
    }.items():
        methods |= _with_variances(f"matching {label}", survey.Matching, "linearized", **settings)
    tree = {"model": "tree", "settings": {"min_samples_leaf": 5}, "folds": 2}
    methods |= _with_variances("tree", survey.Learner, "none ordinary linearized", **tree)
    return methods | {
        "forest": survey.Learner(model="forest", settings={"n_estimators": 2}, weighted=False),
        "boosting": survey.Learner(model="boosting", settings={"n_estimators": 2}),
        "ml": survey.MLRatio(),
        "robust": survey.RobustRatio(),
        "robust modified": survey.RobustRatio(modified=True),
    }


def _multiple_imputation_methods():
    donors = {"neighbours": 3, "donor": "random", "imputations": 3}
    return {
        "multiple deck": survey.HotDeck(classes="sector", imputations=3),
        "multiple regression": survey.Regression(residuals="drawn", imputations=3),
        "multiple matching": survey.Matching(**donors),
        "multiple prediction": survey.Matching(on="prediction", **donors),
        "multiple ratio": survey.MultipleRatio(),
        "multiple ratio normal": survey.MultipleRatio(3, "normal", interval="t"),
        "multiple ratio held": survey.MultipleRatio(slope="held"),
        "multiple nearest": survey.MultipleNearestNeighbour(),
        "multiple nearest t": survey.MultipleNearestNeighbour(3, interval="t"),
    }


def _weighting_methods():
    methods = _with_variances("respondents", survey.RespondentMean, "none srswor linearized bootstrap")
    for label, kind in {"weighting": survey.Weighting, "duplication": survey.Duplication}.items():
        methods |= _with_variances(label, kind, "none linearized bootstrap", classes="sector")
        methods[f"{label} collapsed"] = kind(classes="stratum", min_respondents=10, variance="linearized")
    for then in ("weighting", "duplication", "respondent-weighting"):
        methods[f"historical {then}"] = survey.Historical(classes="sector", column="record", then=then)
    methods |= _with_variances("propensity", survey.Propensity, "none linearized")
    methods |= _with_variances("calibration", survey.Calibration, "none linearized")
    methods |= _with_variances("doubly", survey.DoublyRobust, "none linearized")
    for distance in ("raking", "logistic", "empirical-likelihood"):
        methods[f"calibration {distance}"] = survey.Calibration(distance=distance, variance="linearized")
    wide = {"auxiliaries": ("x", "sector"), "variance": "linearized"}
    return methods | {
        "propensity bins": survey.Propensity(bins=3, **wide),
        "calibration population": survey.Calibration(to="population", **wide),
        "raking population": survey.Calibration(to="population", distance="raking", **wide),
        "doubly apart": survey.DoublyRobust(response_auxiliaries=("z",), **wide),
    }


ESTIMATORS = _imputation_methods() | _multiple_imputation_methods() | _weighting_methods()
DESIGNS = {
    "srswor": survey.SRSWOR(41),
    "stratified": survey.Stratified("stratum", 41, "neyman"),
    "pps": survey.PPS(41),
    "poisson": survey.Poisson(41, "x"),
    "cluster": survey.Cluster("cluster", 9, within=5),
    "systematic": survey.Systematic(41, order="x"),
}
TARGETS = {
    "mean": survey.MeanTarget(),
    "total": survey.TotalTarget(),
    "domain": survey.MeanTarget(by="sector", domain="goods"),
    "ratio": survey.RatioTarget("z"),
    "proportion": survey.ProportionTarget(30.0),
    "median": survey.QuantileTarget(0.5),
}
AIMS = {"mean": {"target": "mean"}, "total": {"target": "total"}, "targets": {"targets": TARGETS}}


def units(size):
    """Make a skewed frame. Its values come from arithmetic on whole numbers, so no library can alter them."""
    unit = np.arange(size)

    def scattered(step):
        return ((unit + 3) ** 2 * step % 1009 + unit / size) / 1010

    x = 5 + 50 * scattered(389) ** 2
    frame = pd.DataFrame({"x": x, "z": 2 + 6 * scattered(577), "cluster": unit % 30})
    frame["y"] = 3 + 1.2 * x + frame["z"] + (scattered(733) - 0.5) * (8 + x / 2)
    frame["sector"] = np.where(scattered(211) < 0.45, "goods", "trade")
    frame["stratum"] = np.select([x < 12, x < 30], ["small", "medium"], "large")
    frame["record"] = np.where(scattered(97) < 0.6, 1.4 * x, np.nan)
    return frame


def digest(values):
    """Sum the finite values with weights that rise from 1 to 2, so that their order and gaps count too."""
    values = np.asarray(values, float)
    weighted = values * np.linspace(1, 2, len(values))
    return float(f"{weighted[np.isfinite(values)].sum():.10g}") or 0


def study_of(design, aim, labels):
    columns = ["z", "sector", "stratum", "cluster", "record"]
    population = simstudy.read_population(units(240), x="x", y="y", columns=columns, gaps=["record"])
    whole = survey.Survey(
        "figures",
        populations={"firms": population},
        design=DESIGNS[design],
        mechanisms={"large": survey.FormulaMechanism("expit(a - 0.02*x)", "a")},
        # At the higher rate some replicates fail or are noted, so that the causes are recorded too.
        rates=[0.3, 0.8],
        estimators={label: ESTIMATORS[label] for label in labels},
        samples=2,
        responses_per_sample=2,
        keep="all",
        **AIMS[aim],
    )
    # A survey's own block has 1,000 samples, and the bootstrap would resample them all.
    return whole.study().replace(block=2)


def simulated(design, aim, labels):
    """Return for each estimator the digests of its figures, and its numbers of replicates by cause."""
    with tempfile.TemporaryDirectory() as folder:
        results = simstudy.run(study_of(design, aim, labels), f"{folder}/figures.zarr", workers=0)
        kept, failures = results.replicates_frame(), results.failures()
        failures = failures[~failures["cause"].isin(NEW_NOTES)]
    order = [name for name in ("rate", "target", "sample", "response") if name in kept]
    kept = kept.astype(dict.fromkeys(order, str)).sort_values(order)
    found = {}
    for label in labels:
        own = kept[kept["estimator"] == label]
        # Dividing by the truth keeps a total from hiding a proportion in the same sum.
        digests = [digest(own[name] / own["truth"] ** (2 if name == "variance" else 1)) for name in FIGURES]
        counts = failures[failures["estimator"] == label].groupby(["effect", "cause"])["replicates"].sum()
        found[label] = digests, {f"{effect}: {cause}": int(n) for (effect, cause), n in counts.items()}
    return found


def _sample():
    sample = units(60).drop(columns="record")
    sample.loc[sample.index % 7 % 3 == 1, "y"] = np.nan
    sample["weight"] = sample["stratum"].map({"small": 20.0, "medium": 8.0, "large": 2.0})
    sample["unequal"] = 1 + 200 / sample["x"]
    return sample.assign(cluster=sample.index % 10, clusters=40, members=15)


def _sample_without_some_x():
    sample = _sample()
    sample.loc[[1, 2, 11, 20, 33], "x"] = np.nan
    return sample


def _totals():
    rows = [("sector", "goods", 300), ("sector", "trade", 340), ("x", None, 9000)]
    return pd.DataFrame(rows, columns=["variable", "level", "total"])


def _sample_cases():
    strata = {"weights": "weight", "strata": "stratum"}
    designs = {
        "srswor": (_sample, {"population_size": 400}),
        "strata": (_sample, strata),
        "unequal weights": (_sample, {"weights": "unequal"}),
        "clusters": (_sample, {"weights": "unequal", "clusters": "cluster"}),
        "clusters with fpc": (_sample, {"clusters": "cluster", "fpc": ["clusters", "members"]}),
        "totals": (_sample, strata | {"totals": _totals()}),
        "no x": (_sample, strata | {"x": None, "confidence": 0.9, "seed": 7}),
        "srswor, some without x": (_sample_without_some_x, {"population_size": 400}),
        "strata, some without x": (_sample_without_some_x, strata),
    }
    cases = {
        f"{name}, {aim}": (sample, options | AIMS[aim])
        for name, (sample, options) in designs.items()
        for aim in AIMS
    }
    # The sample has no historical records, and its other columns serve every other estimator.
    every = {label: each for label, each in ESTIMATORS.items() if not label.startswith("historical")}
    every = {label: each for label, each in every.items() if not label.endswith("population")}
    every["historical"] = survey.Historical(classes="sector")
    for name, aim in [("srswor", "mean"), ("strata, some without x", "total")]:
        sample, options = designs[name]
        cases[f"{name}, {aim}, every estimator"] = sample, options | AIMS[aim] | {"estimators": every}
    return cases


SAMPLE_CASES = _sample_cases()


def estimated(case):
    """Return the digests and causes by estimator, the digests of the completed data, and who raised."""
    sample, options = SAMPLE_CASES[case]
    found = simstudy.estimate(sample(), **({"x": "x", "y": "y"} | options))
    table = found.table.reset_index()
    if "target" in table:
        # These are the targets' rough sizes. Dividing by them keeps a total from hiding a proportion.
        size = table["target"].map({"total": 1e4, "ratio": 5, "proportion": 0.5}).fillna(30)
        for name in FIGURES:
            table[name] /= size ** (2 if name == "variance" else 1)
    rows = {
        label: ([digest(own[name]) for name in FIGURES], own["cause"].tolist())
        for label, own in table.groupby("estimator", sort=False)
    }
    completed = {name: digest(column) for name, column in found.completed.reset_index().items()}
    return rows, completed, list(found.raised)


def _is_accepted(design, aim, label):
    try:
        study_of(design, aim, [label])
    except simstudy.InputError:
        return False
    return True


def _number_of(cause, causes):
    """Causes are long and recur, so a table holds each once, and refers to it by its position."""
    if cause not in causes:
        causes.append(cause)
    return causes.index(cause)


def _make_simulated():
    causes = []
    table = {"causes": causes}
    for design in DESIGNS:
        for aim in AIMS:
            labels = [label for label in ESTIMATORS if _is_accepted(design, aim, label)]
            for label, (digests, counts) in simulated(design, aim, labels).items():
                numbered = [[_number_of(cause, causes), count] for cause, count in counts.items()]
                table.setdefault(f"{design}/{label}", {})[aim] = [*digests, *numbered]
    return table


def _make_estimated():
    causes = []
    table = {"causes": causes}
    for case in SAMPLE_CASES:
        rows, completed, raised = estimated(case)
        assert not raised, (case, raised)
        rows = {
            label: [*digests, *(_number_of(cause, causes) for cause in texts)]
            for label, (digests, texts) in rows.items()
        }
        table[case] = {"table": rows, "completed": completed}
    return table


if __name__ == "__main__":
    require_release()
    write_table("simulated", _make_simulated())
    write_table("estimated", _make_estimated())
