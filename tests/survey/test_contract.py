"""What every built-in estimator promises, under each design that it accepts."""

import numpy as np
import pytest

from simstudy.survey import SRSWOR, Census, Cluster, Design, Estimator, Frame, Poisson, SurveyData, Systematic
from simstudy.survey.data import Responses
from simstudy.survey.designs.pps import PPS
from simstudy.survey.designs.srswor import Stratified
from simstudy.survey.parts import kinds
from tests.survey.blocks import causes, outcome
from tests.survey.planned import businesses

CORRECTIONS = ["c1", "c2", "c3", "c4", "k1", "k2", "k3", "k4"]
IN_CLASSES = [
    {"variance": v, "classes": c} for v in ("ordinary", "jackknife", "linearized") for c in (None, "industry")
]
BALANCED = [{}, {"classes": "industry"}, {"classes": "industry", "min_respondents": 10}]
LINEARIZED = [keys | {"variance": "linearized"} for keys in BALANCED]
MODELLED = {"auxiliaries": ("x", "industry"), "variance": "linearized"}
VARIANTS = {
    "calibration": [MODELLED, MODELLED | {"distance": "logistic"}],
    "doubly-robust": [MODELLED],
    "learner": [{"model": "tree", "settings": {"min_samples_leaf": 3}, "variance": "linearized", "folds": 1}],
    "matching": [
        MODELLED | {"standardize": True, "neighbours": 2},
        MODELLED | {"on": "prediction", "classes": "industry"},
        {"neighbours": 3, "donor": "random", "imputations": 2},
    ],
    "propensity": [MODELLED, MODELLED | {"bins": 3}],
    "duplication": [*BALANCED, *LINEARIZED],
    "full-response": [{}],
    "historical": [
        {"column": "history", "then": then, **classes}
        for then in ("weighting", "duplication", "respondent-weighting")
        for classes in BALANCED[:2]
    ],
    "hot-deck": [{}, {"imputations": 2}, *IN_CLASSES],
    "mean": [{}, *IN_CLASSES],
    "ml-ratio": [{}],
    "multiple-nearest-neighbour": [{}, {"imputations": 3}],
    "multiple-ratio": [{}, {"residuals": "normal"}, {"slope": "held", "imputations": 5}],
    "nearest-neighbour": [{}, {"variance": "ordinary"}, {"variance": "sarndal"}, LINEARIZED[0]],
    "ratio": [
        *({"variance": variance} for variance in ("none", "sarndal", "rao", "rao-first")),
        *({"correction": c, "variance": v} for c in CORRECTIONS for v in ("ordinary", "sarndal")),
        *IN_CLASSES,
    ],
    "regression": [
        {"variance": "two-phase"},
        {"variance": "ordinary"},
        {"variance": "linearized"},
        {"variance": "linearized", "response": "known"},
        {"variance": "two-phase-residual"},
        {"variance": "linearized", "classes": "industry"},
        {"variance": "linearized", "residuals": "drawn"},
        {"residuals": "drawn", "imputations": 2},
        {"variance": "two-phase-rescaled", "response": "known"},
        {"intercept": False, "error_variance": "x", "response": "classes", "on": "industry"},
        {"response": "classes", "on": "x", "quantiles": 2, "variance": "two-phase"},
        {"response": "robust", "limits": (40.0,), "variance": "two-phase-rescaled"},
    ],
    "respondent-mean": [{}, {"variance": "none"}, LINEARIZED[0]],
    "robust-ratio": [{}, {"modified": True}],
    "weighting": [*BALANCED, *LINEARIZED],
}
DESIGNS = {
    "srswor": SRSWOR(40),
    "stratified": Stratified("size", 40, "neyman"),
    "pps": PPS(40),
    "census": Census(),
    "poisson": Poisson(45),
    "systematic": Systematic(40),
    "cluster": Cluster("town", 10),
}
QUICK_DESIGNS = ("srswor", "stratified", "pps")
WEIGHTING = {"respondent-mean", "weighting", "duplication", "historical"}
WEIGHTING |= {"calibration", "propensity", "doubly-robust"}

_rng, _businesses = np.random.default_rng(1), businesses()
N = _businesses.size
X, Y = 4 * np.ceil(_businesses.x / 4), np.abs(_businesses.y)  # x has many ties
HISTORY = np.where(_rng.random(N) < 0.7, Y + _rng.normal(size=N), np.nan)
P = _rng.uniform(0.6, 0.9, N)
RESPONDED = _rng.random(N) < P


def population(x=X, y=Y, history=HISTORY):
    return Frame(x, y, {**_businesses.columns, "history": history, "town": np.arange(N) % 30})


def block(design, frame=None, *, order=None, responded=RESPONDED, repeats=1, target="mean"):
    """Always the same two samples with the same respondents, whatever the order of the frame's rows."""
    usual, usual_rows = population().sorted_by_x()
    drawn = design.plan(usual).draw(np.random.default_rng(2), 2)
    frame, order = frame or population(), np.arange(N) if order is None else order
    columns = {name: column[order] for name, column in frame.columns.items()}
    frame, rows = Frame(frame.x[order], frame.y[order], columns).sorted_by_x()
    names = order[rows]
    units = np.sort(np.where(drawn < 0, N, np.argsort(names)[usual_rows[drawn]]))
    last = np.where(units < N, units, 0).max(axis=1, keepdims=True)
    units = np.where(units < N, units, last - N)  # the padding of a sample of random size
    responses = Responses(responded[names[units]][:, None].repeat(repeats, axis=1), P[names[units]][:, None])
    return SurveyData(frame, design.plan(frame), units, responses, target)


def accepted(estimator):
    frame = population()
    return [name for name, design in DESIGNS.items() if not any(estimator.faults(frame, design.plan(frame)))]


def is_random(estimator):
    """A tree on one auxiliary, without folds, has nothing to draw."""
    return estimator.is_random and estimator.kind != "learner"


def figures(estimator, data, seed=0):
    """The estimates, and the variances if there are any. All must be there, or a test could hold emptily."""
    result = outcome(estimator, data, seed)
    found = np.array([values for values in result[:2] if values is not None])
    assert np.isfinite(found).all(), causes(result)
    return found


ESTIMATORS = [kinds(Estimator)[kind](**keys) for kind, variants in VARIANTS.items() for keys in variants]
every_estimator = pytest.mark.parametrize(
    ("estimator", "design"),
    [
        pytest.param(
            e, DESIGNS[name], id=f"{e}-{name}", marks=() if name in QUICK_DESIGNS else pytest.mark.slow
        )
        for e in ESTIMATORS
        for name in accepted(e)
    ],
)


def test_every_kind_is_held_to_the_contract():
    assert VARIANTS.keys() == kinds(Estimator).keys()
    assert DESIGNS.keys() == kinds(Design).keys()
    assert all(accepted(estimator) for estimator in ESTIMATORS)


@every_estimator
def test_unchanged_by_row_order(estimator, design):
    repeats = 300 if is_random(estimator) else 1
    first = figures(estimator, block(design, repeats=repeats))
    second = figures(estimator, block(design, order=np.arange(N)[::-1], repeats=repeats), seed=1)
    centre = np.mean([first, second], axis=(0, -1))[..., None]
    for a, b in ((first, second), (np.abs(first - centre), np.abs(second - centre))):
        error = np.sqrt((a.var(axis=-1) + b.var(axis=-1)) / repeats)
        assert (np.abs(a.mean(axis=-1) - b.mean(axis=-1)) <= 5 * error + 1e-6 * np.abs(centre[..., 0])).all()


@every_estimator
def test_equivariant_in_scale(estimator, design):
    scale, keys = 0.007, vars(estimator)
    rescaled = type(estimator)(**keys | ({"limits": (40 * scale,)} if keys.get("limits") else {}))
    scaled = figures(rescaled, block(design, population(3000 * X, scale * Y, scale * HISTORY)))
    for power, (found, usual) in enumerate(zip(scaled, figures(estimator, block(design)), strict=True), 1):
        np.testing.assert_allclose(found, usual * scale**power, rtol=1e-6)


@every_estimator
@pytest.mark.parametrize("target", ["mean", "total"])
def test_is_the_full_sample_estimator_at_full_response(estimator, design, target):
    data = block(design, responded=np.ones(N, bool), target=target)
    size = data.weights.sum(axis=-1) if target == "mean" else 1
    expected = (data.weights * data.y_or_zero).sum(axis=-1) / size
    centred = data.y_or_zero - expected[..., None] if target == "mean" else data.y_or_zero
    variance = data.plan.total_variance(centred, data.units) / size**2
    for found, value in zip(figures(estimator, data), (expected, variance), strict=False):
        # A census has a variance of 0, which an iterative fit reaches only to rounding.
        np.testing.assert_allclose(
            found, value, rtol=1e-9, atol=0 if value.any() else 1e-15 * expected.max() ** 2
        )


@every_estimator
@pytest.mark.parametrize("unseen", [-1e9, np.nan])
def test_blind_to_the_y_of_nonrespondents(estimator, design, unseen):
    hidden = block(design, population(y=np.where(RESPONDED, Y, unseen)))
    seen, found = figures(estimator, block(design)), outcome(estimator, hidden)
    is_blind = np.allclose([values for values in found[:2] if values is not None], seen, rtol=1e-7, atol=0)
    assert is_blind == (estimator.kind != "full-response")


@every_estimator
def test_completed_data_keep_the_responses_and_give_the_estimate(estimator, design):
    data = block(design, repeats=3, target="total")
    completed = estimator.completed(data.revealed(), np.random.default_rng(0))
    makes_one_data_set = estimator.kind not in WEIGHTING and getattr(estimator, "imputations", 1) == 1
    assert (completed is not None) == makes_one_data_set
    if makes_one_data_set:
        np.testing.assert_array_equal(completed[data.responded], data.y[data.responded])
        np.testing.assert_allclose((data.weights * completed).sum(axis=-1), figures(estimator, data)[0])


@every_estimator
def test_without_respondents_there_is_a_named_cause(estimator, design):
    nothing = block(design, population(history=np.full(N, np.nan)), responded=np.zeros(N, bool))
    assert causes(outcome(estimator, nothing)) == {"no respondent"} or estimator.kind == "full-response"
