"""Every method gets every target, design and variance that does not refuse it, and users' methods do too."""

import dataclasses
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy import survey
from simstudy.engine.outcome import check
from simstudy.study.estimate import WrongReturnError
from simstudy.survey.estimator import target_faults, variance_of, variances_for
from simstudy.survey.parts import kinds
from simstudy.survey.populations.own import GivenPopulation
from simstudy.survey.variances import VARIANCES
from tests.pages import FENCE
from tests.survey.blocks import causes, outcome
from tests.survey.planned import businesses, drawn
from tests.survey.test_contract import DESIGNS, QUICK_DESIGNS, VARIANTS, WEIGHTING, block, population


def method_in_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "own-parts.md").read_text(encoding="utf-8")
    (code,) = [code for _, code in FENCE.findall(page) if code.startswith("# ratio_on.py")]
    module = sys.modules["ratio_on"] = types.ModuleType("ratio_on")
    exec(code, vars(module))
    return module.RatioOn


RatioOn = method_in_the_manual()
PLAIN = {"mean": survey.MeanTarget(), "total": survey.TotalTarget()}
TARGETS = PLAIN | {
    "domain": survey.MeanTarget(by="industry", domain=1),
    "ratio": survey.RatioTarget("x"),
    "proportion": survey.ProportionTarget(45),
    "quantile": survey.QuantileTarget(0.5),
}
METHODS = {kind: cls(**VARIANTS[kind][0]) for kind, cls in kinds(survey.Method).items()}
SINGLE = {kind: method for kind, method in METHODS.items() if method.variance_traits.imputations == 1}
METHODS["in the manual"] = RatioOn("x", "industry")
every_design = pytest.mark.parametrize(
    "design",
    [
        pytest.param(d, id=n, marks=() if n in QUICK_DESIGNS[:1] else pytest.mark.slow)
        for n, d in DESIGNS.items()
    ],
)


def with_variance(method, name):
    return dataclasses.replace(method, variance=name) if "variance" in vars(method) else method


def offered(method):
    """The variances that a user can choose for it."""
    return variances_for(method) if "variance" in vars(method) else [variance_of(method).name]


def results(method, data, targets):
    data.targets = targets
    with np.errstate(all="ignore"):
        found = method(data, np.random.default_rng(0))
        return {label: check(each, data.responded.shape[:2]) for label, each in found.items()}


def test_the_lists_here_are_complete():
    assert {type(target) for target in TARGETS.values()} == set(kinds(survey.targets.Target).values())
    assert {name for method in METHODS.values() for name in variances_for(method)} == VARIANCES.keys()


def test_no_built_in_method_has_a_second_hook():
    for cls in kinds(survey.Estimator).values():
        for name in ("estimate", "completed", "estimate_targets", "__call__"):
            assert getattr(cls, name) is getattr(survey.Method, name), (cls, name)


@every_design
@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_every_variance_that_is_not_refused_gives_figures_and_leaves_the_estimates_alone(method, design):
    frame, first = population(), {}
    for name in offered(method):
        varied = with_variance(method, name)
        if any(varied.faults(frame, design.plan(frame))):
            continue
        targets = PLAIN if any(target_faults(varied, TARGETS)) else TARGETS
        for label, found in results(varied, block(design), targets).items():
            assert np.isfinite(found.estimate).all(), (name, label, causes(found))
            np.testing.assert_allclose(found.estimate, first.setdefault(label, found.estimate), rtol=1e-9)
            assert (found.variance is None) == (name == "none")
            assert name == "none" or np.isfinite(found.variance).all(), (name, label, causes(found))
    assert first.keys() == TARGETS.keys()


@every_design
@pytest.mark.parametrize("method", SINGLE.values(), ids=SINGLE)
def test_a_variance_that_would_be_refused_gives_no_figure_if_the_checks_are_passed_by(method, design):
    """The checks cannot see a method that a plain function calls."""
    expected = results(with_variance(method, "none"), block(design), TARGETS)
    for name in set(offered(method)) - {"bootstrap"}:
        holds = not VARIANCES[name].why_not_under(design.plan(population()))
        for label, found in results(with_variance(method, name), block(design), TARGETS).items():
            np.testing.assert_allclose(found.estimate, expected[label].estimate, rtol=1e-9)
            if not (holds and (label in PLAIN or VARIANCES[name].serves_every_target)):
                assert found.variance is None or np.isnan(found.variance).all()


@pytest.mark.parametrize("kind", [kind for kind, method in SINGLE.items() if "bootstrap" in offered(method)])
def test_a_bootstrap_variance_of_zero_carries_a_note(kind):
    sample = pd.DataFrame(
        {"x": [10, 20, 30, 40, 50, 60], "y": [12, 25, None, 41, None, 70], "g": [*"abbbbb"]}
    )
    found = simstudy.estimate(
        sample,
        x="x",
        y="y",
        population_size=100,
        estimators={"e": type(METHODS[kind])(variance="bootstrap")},
        targets={"a": survey.MeanTarget(by="g", domain="a")},
    ).table.iloc[0]
    assert not found["variance"] < 1e-20 or "the variance of 0 means nothing" in found["cause"]
    assert kind not in WEIGHTING or found["variance"] < 1e-20


@pytest.mark.parametrize(
    ("kind", "name"), [("regression", "ordinary"), ("calibration", "bootstrap"), ("propensity", "bootstrap")]
)
def test_these_are_served(kind, name):
    assert name in variances_for(METHODS[kind])


@every_design
def test_the_method_in_the_manual_equals_the_built_in_ratio_on_x(design):
    own, ours, frame = RatioOn("x", "industry"), survey.Ratio(classes="industry"), population()
    assert (
        variances_for(own)
        == variances_for(ours)
        == ["none", "ordinary", "linearized", "bootstrap", "jackknife"]
    )
    for name in variances_for(own)[1:]:
        pair = with_variance(own, name), with_variance(ours, name)
        faults = [list(each.faults(frame, design.plan(frame))) for each in pair]
        assert faults[0] == faults[1]
        if not faults[0]:
            targets = PLAIN if name == "jackknife" else TARGETS
            found, expected = (results(each, block(design), targets) for each in pair)
            np.testing.assert_allclose(*([each[:2] for each in r.values()] for r in (found, expected)))


@pytest.mark.parametrize("kind", ["regression", "matching", "learner"])
def test_the_ordinary_variance_is_the_textbook_one_for_the_completed_data(kind):
    method, data = with_variance(METHODS[kind], "ordinary"), block(survey.SRSWOR(40), target="total")
    expanded = data.weights * method.completed(data, np.random.default_rng(0))
    found = outcome(method, data)
    np.testing.assert_allclose(found.estimate, expanded.sum(axis=-1))
    np.testing.assert_allclose(found.variance, (1 - 40 / data.N) * 40 * expanded.var(axis=-1, ddof=1))


@pytest.mark.slow
@pytest.mark.parametrize("design", [survey.SRSWOR(300), survey.Stratified("size", 300, "neyman")], ids=repr)
def test_the_bootstrap_of_weighting_methods_matches_their_spread(design, tmp_path):
    """Response depends on a column that is not x, so classes of x would not do for the bootstrap."""
    frame, columns = businesses(1500), ["x", "industry"]
    labelled = frame.columns | {"industry": np.array(list("abc"))[frame.columns["industry"]]}
    methods = {
        "propensity": survey.Propensity(auxiliaries=columns),
        "calibration": survey.Calibration(auxiliaries=columns),
        "to population": survey.Calibration(auxiliaries=columns, to="population"),
        "doubly robust": survey.DoublyRobust(auxiliaries=columns),
    }
    study = survey.Survey(
        "s",
        populations={"p": GivenPopulation(frame.x, frame.y, "", labelled)},
        design=design,
        mechanisms={"m": survey.FormulaMechanism(response="0.85 - 0.45 * (industry == 'c')")},
        estimators=methods,
        samples=4000,
    )
    spread = simstudy.run(study, tmp_path / "spread.zarr", workers=0).summary("rmse", by="estimator")["value"]
    study = study.replace(
        estimators={n: with_variance(m, "bootstrap") for n, m in methods.items()}, samples=40
    )
    kept = simstudy.run(study.study().replace(block=40), tmp_path / "boot.zarr", workers=0).replicates()
    for label in methods:
        ratio = kept["variance"].sel(estimator=label).mean() / spread.sel(estimator=label) ** 2
        assert 0.85 < ratio.item() < 1.15, label


def test_a_target_reads_the_column_that_it_names():
    class MeanOfX(survey.MeanTarget):
        of = "x"

    data = block(survey.SRSWOR(40))
    imputed = results(survey.Ratio(variance="linearized"), data, {"x": MeanOfX()})["x"]
    np.testing.assert_allclose(imputed.estimate, data.x.mean(axis=-1))
    np.testing.assert_allclose(imputed.variance, (1 / 40 - 1 / data.N) * data.x.var(axis=-1, ddof=1))
    weighted = results(survey.RespondentMean("none"), data, {"x": MeanOfX()})["x"]
    np.testing.assert_allclose(weighted.estimate, data.x.mean(axis=-1, where=data.responded))


@pytest.mark.parametrize("kind", [kind for kind, m in SINGLE.items() if not (m.is_random or m.needs_truth)])
def test_a_real_sample_gives_what_it_gives_as_a_replicate(kind):
    method = with_variance(METHODS[kind], "linearized")
    data = block(survey.SRSWOR(40))
    unit = data.replicate(0, 0)
    sample = pd.DataFrame({"x": unit.x, "y": unit.y, **unit.columns})
    found = simstudy.estimate(
        sample, x="x", y="y", population_size=data.N, estimators={"e": method}, targets=TARGETS
    ).table.droplevel("estimator")
    for label, expected in results(method, data, TARGETS).items():
        figures = found.loc[label, ["estimate", "variance"]].tolist()
        variance = np.nan if expected.variance is None else expected.variance[0, 0]
        np.testing.assert_allclose(figures, [expected.estimate[0, 0], variance], rtol=1e-7)


def imputing_100(method):
    """A subclass of the method's class that overrides `completed`, with the same settings."""

    def completed(self, data, rng):
        return np.where(data.responded, data.y, 100.0)

    return type("Hundred", (type(method),), {"completed": completed})(**vars(method))


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_subclass_that_completes_otherwise_estimates_otherwise(method):
    own, data = imputing_100(method), block(survey.SRSWOR(40))
    values = np.where(data.responded, data.y, 100.0)
    np.testing.assert_allclose(outcome(own, data).estimate, values.mean(axis=-1))
    np.testing.assert_allclose(own.estimate(data.revealed(), np.random.default_rng(0)).value, values.mean(-1))
    if not any(target_faults(own, TARGETS)):
        np.testing.assert_allclose(results(own, data, TARGETS)["proportion"].estimate, (values < 45).mean(-1))


@pytest.mark.parametrize("method", SINGLE.values(), ids=SINGLE)
def test_its_variance_follows_its_values_or_says_that_it_does_not(method):
    data = block(survey.SRSWOR(40))
    values = np.where(data.responded, data.y, 100.0)
    for name in set(offered(method)) - {"none", "bootstrap"}:
        found = outcome(imputing_100(with_variance(method, name)), data)
        if name == "ordinary":
            np.testing.assert_allclose(found.variance, (1 / 40 - 1 / data.N) * values.var(axis=-1, ddof=1))
        elif name in ("linearized", "jackknife") and method.kind not in {*WEIGHTING, "full-response"}:
            assert any("rests on the parent class's fit" in cause for cause in causes(found))
        else:
            assert np.isnan(found.variance).all()
            assert f'variance "{name}" does not hold for what `treat` or `completed` returned' in causes(
                found
            )


def test_an_override_that_changes_nothing_keeps_the_closed_form():
    class Same(survey.Ratio):
        def completed(self, data, rng):
            return super().completed(data, rng)

    data = block(survey.SRSWOR(40))
    found, expected = (outcome(cls(variance="sarndal"), data)[:2] for cls in (Same, survey.Ratio))
    np.testing.assert_array_equal(found, expected)


def test_a_change_that_is_made_in_both_overrides_is_made_once():
    class Doubled(survey.Ratio):
        def completed(self, data, rng):
            return 2 * super().completed(data, rng)

        def estimate(self, data, rng):
            return 2 * super().estimate(data, rng).value

    data = block(survey.SRSWOR(40))
    np.testing.assert_allclose(outcome(Doubled(), data).estimate, 2 * outcome(survey.Ratio(), data).estimate)


def test_completed_may_call_estimate():
    class Filled(survey.RespondentMean):
        def completed(self, data, rng):
            return np.where(data.responded, data.y, self.estimate(data, rng).value[..., None])

    data = block(survey.SRSWOR(40))
    np.testing.assert_allclose(outcome(Filled("none"), data).estimate, np.nanmean(data.y, axis=-1))


@pytest.mark.parametrize("base", [survey.Historical, survey.RobustRatio])
def test_a_class_attribute_that_asks_for_the_bootstrap_still_counts(base):
    own = type("Own", (base,), {"variance": "bootstrap"})()
    assert np.isfinite(outcome(own, block(survey.SRSWOR(40))).variance).all()


def treating(treat, variance="none", traits=survey.Traits()):  # noqa: B008
    members = {"treat": lambda self, data, rng: treat(data), "variance": variance, "variance_traits": traits}
    return type("Own", (survey.Method,), members)()


def test_a_method_of_your_own_that_reweights():
    def treat(data):
        return survey.Treated(data, {}, weights=data.responded * data.N / data.respondents[..., None])

    data = drawn(businesses(), survey.SRSWOR(40), 3, 2)
    expected = outcome(survey.RespondentMean("bootstrap"), data)[:2]
    np.testing.assert_allclose(outcome(treating(treat, "bootstrap"), data)[:2], expected)
    assert np.isnan(outcome(treating(treat, "ordinary"), data).variance).all()


@pytest.mark.parametrize(
    ("variance", "traits", "message"),
    [
        ("linearized", survey.Traits(), 'needs a fitted model.* Use one of "none", "ordinary", "bootstrap"'),
        ("linearised", survey.Traits(fit="general"), "Did you mean 'linearized'"),
        ("jackknife", survey.Traits(fit="general"), "holds only for uncorrected mean"),
        ("bootstrap", survey.Traits(matches=True), "find the copies"),
        ("bootstrap", survey.Traits(ignorable=False), "depend on y"),
        ("jackknife", survey.Traits(fit="class-ratio", ignorable=False), "holds only for uncorrected mean"),
        ("ordinary", survey.Traits(reweights=True), "changes the weights"),
        ("sarndal", survey.Traits(fit="class-ratio"), "holds only for ratio imputation"),
    ],
)
def test_a_variance_that_cannot_serve_a_method_of_your_own_is_refused(variance, traits, message):
    with pytest.raises(simstudy.InputError, match=message):
        treating(None, variance, traits)


def test_slips_in_a_method_of_your_own_give_no_number():
    data = block(survey.SRSWOR(40))
    gaps = results(treating(lambda data: survey.Treated(data, {"y": data.y})), data, TARGETS)
    assert all(np.isnan(found.estimate).all() for found in gaps.values())
    misspelt = treating(lambda data: survey.Treated(data, {"Y": data.completed_with(data.x)}))
    assert causes(results(misspelt, data, PLAIN)["mean"]) == {"a nonrespondent has a weight and no value"}
    unfitted = treating(
        lambda data: survey.Treated(data, {"y": data.x}), "linearized", survey.Traits(fit="general")
    )
    assert np.isnan(results(unfitted, data, PLAIN)["mean"].variance).all()
    with pytest.raises(WrongReturnError, match="shape"):
        results(treating(lambda data: survey.Treated(data, {"y": data.x[:, 0]})), data, PLAIN)
    with pytest.raises(WrongReturnError, match="Treated"):
        results(treating(lambda data: data.completed_with(data.x)), data, PLAIN)


def test_overwriting_the_respondents_is_noted():
    careless = treating(lambda data: survey.Treated(data, {"y": 2 * data.x}))
    assert causes(outcome(careless, block(survey.SRSWOR(40)))) == {
        "the method changed the y of respondents too"
    }


@pytest.mark.parametrize("slip", [1, 3])
def test_the_shares_of_a_fit_of_your_own_are_checked(slip):
    class Own(survey.ClassFit):
        shares_are_checked = survey.Fit.shares_are_checked

        def shares(self, coefficients):
            return slip * super().shares(coefficients)

    own = treating(lambda data: survey.Predicted(data, Own(data)), "linearized", survey.Traits(fit="general"))
    data = block(survey.SRSWOR(40))
    if slip == 1:
        np.testing.assert_allclose(outcome(own, data)[:2], outcome(survey.Mean("linearized"), data)[:2])
    else:
        with pytest.raises(WrongReturnError, match="do not agree"):
            outcome(own, data)


def test_a_multiple_hot_deck_with_both_overrides_estimates_as_its_estimate_says():
    class Both(survey.HotDeck):
        def completed(self, data, rng):
            return np.where(data.responded, data.y, 100.0)

        def estimate(self, data, rng):
            return super().estimate(data, rng)

    found, expected = (
        outcome(cls(imputations=3), block(survey.SRSWOR(40))) for cls in (Both, survey.HotDeck)
    )
    np.testing.assert_allclose(found[:2], expected[:2])


@pytest.mark.parametrize("base", [survey.Historical, survey.RobustRatio, survey.MultipleRatio])
def test_a_subclass_may_have_settings_of_its_own_with_likely_names(base):
    fields = [("variance", float, 4.0), ("traits", tuple, ("height",))]
    own, data = (
        dataclasses.make_dataclass("Own", fields, bases=(base,), frozen=True)(),
        block(survey.SRSWOR(40)),
    )
    np.testing.assert_array_equal(outcome(own, data).estimate, outcome(base(), data).estimate)
