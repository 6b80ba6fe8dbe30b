"""Slips in a study's conditions, levels and measures, and estimates that are infinite."""

import numpy as np
import pytest
from scipy import stats

import simstudy
from simstudy import Estimate, per_replicate
from tests.slips import assert_no_slips

EFFECTS = {"none": 0.0, "large": 0.5}
STEPS = np.arange(-0.3, 0.31, 0.1)


def z_test(data):
    return data.mean(axis=-1), np.full(len(data), 1 / 25)


def study(levels, **changes):
    arguments = {
        "generate": lambda rng, size, d: rng.normal(d, size=(size, 25)),
        "estimators": {"z": z_test},
        "truth": lambda d: d,
        "samples": 10,
    }
    return simstudy.Study("s", factors={"d": levels, **changes.pop("more", {})}, **arguments | changes)


@pytest.mark.parametrize(
    ("role", "slip"),
    [
        ("null", study(EFFECTS, null=lambda d: d == "none")),
        ("null", study(EFFECTS, more={"k": [0, 1]}, null=lambda d, k: d == "none" or k == 0)),
        ("null", study([0, 0.5], null=lambda d: d == "0")),
        ("exclude", study(EFFECTS, exclude=lambda d: d == 0)),
        ("exclude", study(EFFECTS, more={"k": [0, 1]}, exclude=lambda **at: at["d"] == 0 and at["k"] == 1)),
    ],
)
def test_a_label_compared_with_a_value(run, caplog, role, slip):
    run(slip)
    assert f"`{role}` is never decided by the factor `d`" in caplog.text
    assert "decided by the factor `k`" not in caplog.text


@pytest.mark.parametrize(
    "sound",
    [
        study(EFFECTS, null=lambda d: d == 0, exclude=lambda d: d == "large"),
        study(EFFECTS, null=lambda: True, exclude=lambda d: d == "dropped since"),
        study([0.2, 0.5], null=lambda d: d == 0, exclude=lambda d: d > 1),
        study({"none": 0.0}, null=lambda d: d == 0),
        study([0.5], more={"p": [3]}, measures={"far": lambda estimate, d: estimate > d}),
    ],
)
def test_sound_conditions_get_no_warning(run, caplog, sound):
    run(sound)
    assert_no_slips(caplog.text)


@pytest.mark.parametrize(
    ("name", "measure"), [("p", lambda p, estimate: estimate < p), ("se", lambda se, estimate: estimate < se)]
)
def test_a_factor_that_hides_a_figure_from_a_measure(run, caplog, name, measure):
    run(study([0], more={name: [0.2]}, measures={"small": measure}))
    assert f"'small' asks for `{name}`, and gets the level of the factor" in caplog.text


@pytest.mark.parametrize("null", [lambda d: d == 0, None])
def test_a_level_that_is_zero_but_for_rounding_gives_a_size(run, null):
    results = run(study(STEPS, null=null, samples=2000))
    rates = results.summary("rejection", by="d")["value"].to_numpy().ravel()
    shift = 5 * STEPS.round(1)
    exact = 100 * (stats.norm.cdf(shift - 1.96) + stats.norm.cdf(-shift - 1.96))
    np.testing.assert_allclose(rates, exact, atol=4.5)
    assert results.nulls.tolist() == [0, 0, 0, 1, 0, 0, 0]
    if null:
        size, power = results.summary(["size", "power"], by="estimator")["value"].to_numpy().ravel()
        assert (size, power) == pytest.approx((rates[3], np.delete(rates, 3).mean()))
    assert np.isnan(results.summary("relative_bias")["value"].squeeze()).values.tolist() == list(shift == 0)


EPS = np.finfo(float).eps


@pytest.mark.parametrize("levels", [STEPS, np.linspace(EPS, 1, 3), [2**-60, 0.1, 0.2]])
def test_functions_get_the_levels_exactly_as_given(run, levels):
    echo = study(
        levels,
        prepare=lambda d: d,
        generate=lambda rng, size, d: np.full(size, d),
        estimators={"e": lambda data, d, setting: (data == d) * (setting == d) * np.log2(abs(d))},
        truth=None,
    )
    found = run(echo).replicates()["estimate"].isel(sample=0).values.ravel()
    np.testing.assert_allclose(found, np.log2(np.abs(levels)), rtol=1e-6)


@pytest.mark.parametrize(
    ("levels", "zeros"),
    [
        (STEPS, 1),
        (STEPS[:4], 1),
        (np.arange(0.4, -0.05, -0.1), 1),
        (np.linspace(EPS, 1, 3), 0),
        ([1, 0.5, EPS], 0),
        ([2**-60, 0.1, 0.2], 0),
        ([EPS], 0),
    ],
)
def test_conditions_take_only_a_residue_of_rounding_for_zero(levels, zeros):
    assert (~study([*levels, 9], exclude=lambda d: d in (0, 9)).included).sum() == zeros + 1


@pytest.mark.parametrize(
    "condition",
    [
        lambda d: d >= STEPS[3],
        lambda d: d < STEPS[4],
        lambda d: d in (0.1 * 3, 0.5),
        lambda d, q: d == 1 - q,
        lambda d: 1 / d > 5,
    ],
)
def test_conditions_on_exact_numbers_stay_exact(condition):
    levels, more = [*STEPS.tolist(), 0.1 * 3, 1 - 0.9, 0.5], {"q": [0.9, 0.5]}
    levels = [d for d in levels if d not in STEPS[[4, 6]]]
    exact = [[condition(*(d, q)[: condition.__code__.co_argcount]) for q in more["q"]] for d in levels]
    assert (~study(levels, more=more, exclude=condition).included).tolist() == exact


def test_code_that_knows_the_exact_levels_still_finds_them(run):
    shifts = {d: d for d in STEPS}
    exact = study(STEPS, generate=lambda rng, size, d: rng.normal(shifts[d], size=(size, 25)))
    results = run(exact.replace(null=lambda d: d == STEPS[3], exclude=lambda d: shifts[d] < -0.25))
    assert results.nulls.tolist() == [0, 0, 0, 1, 0, 0, 0]
    assert np.isnan(results.summary("relative_bias", where={"d": 0})["value"].item())


def test_conditions_get_levels_as_tables_show_them():
    assert study(STEPS, exclude=lambda d: d in (0, 0.1)).included.tolist() == [1, 1, 1, 0, 0, 1, 1]


def test_tiny_levels_and_truths_that_are_meant_stay(run):
    tolerances = [np.finfo(float).eps, 1e-8, 1e-4]
    assert study(tolerances).levels["d"] == tolerances
    tiny = study([1e-20], generate=lambda rng, size, d: np.full((size, 1), 1.5 * d))
    assert run(tiny).summary("relative_bias")["value"].item() == pytest.approx(50)


def odds_ratio(counts):
    """Fisher's test for two groups of 8."""
    a, b = counts[..., 0], counts[..., 1]
    return Estimate(a * (8 - b) / (b * (8 - a)), p=stats.hypergeom.sf(a - 1, 16, a + b, 8))


@pytest.mark.parametrize("estimator", [odds_ratio, per_replicate(odds_ratio)])
def test_the_p_value_of_an_infinite_estimate_counts(run, estimator):
    def generate(rng, size):
        return rng.binomial(8, [0.8, 0.2], (size, 2))

    results = run(simstudy.Study("s", generate=generate, estimators={"e": estimator}, samples=1000))
    a, b = np.mgrid[:9, :9]
    chance = stats.binom.pmf(a, 8, 0.8) * stats.binom.pmf(b, 8, 0.2)
    exact = 100 * chance[stats.hypergeom.sf(a - 1, 16, a + b, 8) <= 0.05].sum()
    power, mean = (results.summary(name).squeeze() for name in ("rejection", "mean"))
    assert (power["replicates"], power["failed"]) == (1000, 0)
    assert abs(power["value"] - exact) < 3.5 * power["mcse"]
    assert mean["failed"] == results.failures().query("effect == 'no estimate'")["replicates"].sum() > 200


def test_the_p_value_of_a_replicate_that_is_said_to_have_failed_does_not_count(run):
    def estimator(data):
        return Estimate(data[:, 0], p=np.zeros(len(data)), failed={"odd": np.arange(len(data)) % 2 == 1})

    assert run(study([0], estimators={"e": estimator})).summary("rejection")["replicates"].item() == 5
