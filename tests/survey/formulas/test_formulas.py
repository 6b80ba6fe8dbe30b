"""Formulas: their values against NumPy and SciPy, their refusals, and random text."""

import random
import sys

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

import simstudy
from simstudy import InputError
from simstudy.survey import Census, FormulaMechanism, Frame, Mean, ModelPopulation, Ratio, Survey, Uniform
from simstudy.survey.cell import realize
from simstudy.survey.data import Responses
from simstudy.survey.formulas.formula import Formula
from simstudy.survey.formulas.functions import DRAWS, FUNCTIONS, Draws

X, G = np.array([-1.0, 0, 2, 2, 7]), np.array(["a", "b", "a", "c", "b"])
VARIABLES = {"x": X, "g": G, "api.stu": X + 1, "two words": X + 2}


def values(text):
    return Formula.read(text, may_draw=True).values(VARIABLES, 5, Draws(np.random.default_rng(0), 5))


def frame_of(size=20_000, *, label="p", keys=None, **variables):
    return realize(ModelPopulation(size=size, variables=variables, **keys or {}), 1, {"population": label})


@pytest.mark.parametrize(
    ("text", "expected"),
    {
        "2 - 3*x - 1 + 8/2/2": 3 - 3 * X,
        "-x^2 + 2^-1 + 2**3^2": -(X**2) + 512.5,
        "2^-x*3": 3 * 2**-X,
        "x > 0 & x < 5 | g == 'b'": [0, 1, 1, 1, 1],
        'not x > 0 and g != "a"': [0, 1, 0, 0, 0],
        "(x > 0) + (x > 1) - (x > 5)": [0, 0, 2, 2, 1],
        "api.stu * `two words` % 5": (X + 1) * (X + 2) % 5,
        "where(x > 0, log(x), 0)": np.log([1, 1, 2, 2, 7]),
        "max(min(x, 3, 2.5), 0)": X.clip(0, 2.5),
        "logit(expit(x)) + pnorm(x)": X + stats.norm.cdf(X),
        "rank(x) + standard(x) * sd(x)": stats.rankdata(X) + X - X.mean(),
        "mean(x, g) + count(g)": [2.5, 5.5, 2.5, 3, 5.5],
        "cut(x, 0, quantile(x, 0.5))": [1, 1, 2, 2, 3],
        "label(cut(x, 0), 'low', 'high') == 'high'": X > 0,
        "per(g, unit()) + 10*blocks(2)": [11, 12, 11, 24, 22],
    }.items(),
)
def test_values(text, expected):
    np.testing.assert_allclose(values(text), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "law"),
    {
        "normal(5, 2)": stats.norm(5, 2),
        "lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
        "uniform(1, 3)": stats.uniform(1, 2),
        "gamma(0.5, 50)": stats.gamma(0.5, scale=50),
        "exponential(4)": stats.expon(scale=4),
        "chisquare(4)": stats.chi2(4),
        "t(3)": stats.t(3),
        "beta(2, 5)": stats.beta(2, 5),
        "weibull(2, 3)": stats.weibull_min(2, scale=3),
        "pareto(3, 2)": stats.pareto(3, scale=2),
        "bernoulli(0.3)": stats.bernoulli(0.3),
        "binomial(6, 0.3)": stats.binom(6, 0.3),
        "poisson(3)": stats.poisson(3),
        "integer(-1, 3)": stats.randint(-1, 4),
        "categorical(0.5, 0.3, 0.2)": stats.rv_discrete(values=([1, 2, 3], [0.5, 0.3, 0.2])),
    }.items(),
)
def test_distributions(text, law):
    y, points = frame_of(y=text).y, law.ppf(np.linspace(0.02, 0.98, 25))
    np.testing.assert_allclose((y[:, None] <= points).mean(axis=0), law.cdf(points), atol=0.016)


@pytest.mark.parametrize(
    ("text", "place", "message"),
    [
        ("2x + 1", "x + 1", "an operator"),
        ("1 + (x * 2", "", "closing bracket"),
        ("1 + z", "z", "unknown variable 'z'"),
        ("1 + norml(0, 1)", "norml(0, 1)", "Did you mean 'normal'"),
        ("1 + normal(1)", "normal(1)", r"Write normal\(mean, sd\)"),
        ("normal(0, sd=1)", "=1)", "by position"),
        ("1 + normal(0, x)", "normal(0, x)", "standard deviation"),
        ("0 < x < 1", "< 1", "chained"),
        ("1 + (log(x) > 0)", "log(x) > 0)", "undefined or too large for 1 of 5"),
        ("9^9^9", "^9^9", "too large"),
        ("2 * g", "g", "labels"),
        ("g == 'A'", "== 'A'", "no unit has the label 'A'"),
        ("x.__class__", "x.__class__", "unknown variable"),
        ("__import__('os')", "__import__('os')", "unknown function"),
    ],
)
def test_a_slip_is_shown_at_its_place(text, place, message):
    with pytest.raises(InputError, match=message) as raised:
        values(text)
    *_, line, mark = str(raised.value).split("\n")
    assert line[mark.index("^") :] == place


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "plogis": stats.logistic.cdf(X),
        "qlogis": stats.logistic.ppf(0.2),
        "median": np.median(X),
        "pmin": X.clip(None, 1),
        "pmax": X.clip(1),
        "scale": stats.zscore(X),
    }.items(),
)
def test_a_function_of_r_is_answered_with_its_equivalent(name, expected):
    advice = Formula.read(advice_for(name))
    np.testing.assert_allclose(advice.values({"x": X, "p": 0.2, "a": X, "b": 1}, 5), expected)


@pytest.mark.parametrize(("name", "mean"), {"rexp": 1 / 4, "rgamma": 3 / 4}.items())
def test_the_advice_for_a_draw_of_r_keeps_its_rate(name, mean):
    assert frame_of(shape=3, rate=4, y=advice_for(name)).y.mean() == pytest.approx(mean, rel=0.03)


def advice_for(name):
    with pytest.raises(InputError) as raised:
        values(f"{name}(x)")
    return str(raised.value).partition("Write ")[2].partition(".\n")[0]


@pytest.mark.parametrize(
    "text", ["(" * 900 + "1" + ")" * 900, "-" * 1900 + "1", "2^" * 900 + "2", "1+" * 2000]
)
def test_length_and_nesting_are_limited(text):
    with pytest.raises(InputError, match="Split it up"):
        values(text)


def random_formula(rng, depth=0):
    if depth > 3 or rng.random() < 0.35:
        return rng.choice(["x", "g", "0", "1", "2", "-1", "0.5", "1e308", "1e-320", "1e15", "'a'", "(0/0)"])
    if rng.random() < 0.4:
        sign = rng.choice([*"+-*/%^<>&|", "==", "!=", "**"])
        return f"({random_formula(rng, depth + 1)} {sign} {random_formula(rng, depth + 1)})"
    arguments = (random_formula(rng, depth + 1) for _ in range(rng.choice([0, 1, 1, 1, 2, 2, 3])))
    return f"{rng.choice([*FUNCTIONS, *DRAWS])}({', '.join(arguments)})"


def damaged(rng, text):
    junk = [
        *"()[]{}.,:;=@#\\'\"`\0\n²٣é\ud800",
        ".__class__",
        "__import__('os')",
        "open('f')",
        "lambda:",
        " if ",
    ]
    at = rng.randrange(len(text))
    return text[:at] + rng.choice(junk) + text[at + rng.randrange(3) :]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [4000, pytest.param(200_000, marks=pytest.mark.slow)])
def test_random_text_gives_values_or_a_refusal_and_reaches_nothing(count):
    rng, results, reached = random.Random(count), 0, []
    for text in ("quantile(x, 0.5) + rank(x) + pnorm(x)", "label(integer(1, 2), 'a', 'b')"):
        values(text)  # NumPy imports some of its own modules late
    watched = {"import", "open", "exec", "compile", "os.system"}
    sys.addaudithook(lambda event, arguments: event in watched and reached.append((event, arguments)))
    try:
        for _ in range(count):
            text = random_formula(rng)
            try:
                found = values(damaged(rng, text) if rng.random() < 0.3 else text)
            except InputError as error:
                assert str(error).endswith("^"), text
            else:
                assert found.shape == (5,) and (found.dtype.kind == "U" or np.isfinite(found).all()), text
                results += 1
    finally:
        watched.clear()
    assert not reached and count / 10 < results < count * 0.9


def test_correlated_normals_scaled_noise_and_cluster_effects():
    matrix = ((1, 0.7, -0.2), (0.7, 1, 0), (-0.2, 0, 1))
    frame = frame_of(
        keys={"normals": ("a", "b", "c"), "correlation": matrix},
        school="blocks(2000)",
        u="per(school, normal(0, 2))",
        m="a + b",
        y="m + normal(0, sd(m) * sqrt(1/0.3^2 - 1))",
    )
    np.testing.assert_allclose(np.cov([frame.column(name) for name in "abc"]), matrix, atol=0.04)
    assert np.corrcoef(frame.y, frame.column("m"))[0, 1] == pytest.approx(0.3, abs=0.03)
    effects = frame.column("u").reshape(2000, 10)
    assert not np.ptp(effects, axis=1).any() and effects.std() == pytest.approx(2, abs=0.13)


def test_a_variable_keeps_its_draws_in_other_populations_and_beside_new_variables():
    first = frame_of(9, x="gamma(2, 1)", y="normal(0, 1)")
    second = frame_of(9, label="q", z="gamma(2, 1)", x="gamma(2, 1)", y="normal(0, 1)")
    assert (first.x == second.x).all() and (first.y != second.y).all()
    assert (second.x != second.column("z")).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"variables": {"y": "x", "x": "1"}}, "y: no variable 'x' is defined above"),
        ({"variables": {"z": "1"}}, "y: unknown variable 'y'"),
        ({"variables": {"z": "1", "y": "1"}, "y": "z"}, "Rename 'y'"),
        ({"normals": ("a", "b", "c"), "correlation": -0.6}, "positive definite"),
        ({"normals": ("a", "b")}, "correlation = 0 if they are independent"),
        ({"correlation": 0.5}, "goes with `normals`"),
    ],
)
def test_refusals_of_a_model(keys, message):
    with pytest.raises(InputError, match=message):
        ModelPopulation(**{"size": 10, "variables": {"y": "1"}} | keys)


FRAME = Frame(X + 2, X, {"g": G})


@pytest.mark.parametrize("rate", [0.05, 0.6])
@pytest.mark.parametrize(
    ("response", "unknown"),
    {
        "expit(a - 0.2*y)": lambda p: logit(p) + 0.2 * X,
        "1 - exp(-a*x)": lambda p: np.log1p(-p) / (X + 2),
        "0.3 + 0.7*expit(log(a) + (g == 'a'))": lambda p: logit((p - 0.3) / 0.7) - (G == "a"),
    }.items(),
)
def test_the_unknown_is_solved_for_the_rate(response, unknown, rate):
    p = FormulaMechanism(response, "a").probabilities(FRAME, rate)
    assert p.mean() == pytest.approx(1 - rate, abs=1e-9) and np.ptp(unknown(p)) < 1e-6


def test_whole_clusters_refuse():
    mechanism = FormulaMechanism("expit(mean(y, g) / 3)", clusters="g", within="where(x > 2, 0.5, 1)")
    cluster, unit = expit(np.array([0.5, 3.5, 0.5, 2, 3.5]) / 3), np.where(X > 0, 0.5, 1)
    independent = Responses(np.ones((1, 40_000, 5), bool), mechanism.probabilities(FRAME, np.nan)[None, None])
    drawn = mechanism.respond(np.random.default_rng(0), FRAME, np.arange(5)[None], independent).responded[0]
    joint = np.outer(unit, unit) * np.where(G[:, None] == G, cluster, np.outer(cluster, cluster))
    np.fill_diagonal(joint, cluster * unit)
    np.testing.assert_allclose(drawn.T @ drawn.astype(float) / 40_000, joint, atol=0.011)


@pytest.mark.parametrize(
    ("mechanism", "changes", "message"),
    [
        (FormulaMechanism("0.5"), {}, "has its own rate"),
        (Uniform(), {"rates": None}, "`rates` is missing"),
        (FormulaMechanism("y"), {"rates": None}, "no probability"),
        (FormulaMechanism("a * y", "a"), {}, "no probability"),
        (FormulaMechanism("0.9 + 0.1*expit(a)", "a"), {}, "no value of 'a' gives the rate 0.3"),
        (FormulaMechanism("expit(a + log(y - 5))", "a"), {}, "undefined"),
        (FormulaMechanism("expit(a + x)", "a"), {}, "no column was named as x"),
        (FormulaMechanism("expit(g + y)", "g"), {}, "is a column"),
        (FormulaMechanism("expit(a + y)", "a", clusters="g"), {}, "differs within a cluster"),
        (Uniform(), {"estimators": {"ratio": Ratio()}}, "'ratio'.*no column was named as x"),
    ],
)
def test_refusals_before_the_run(mechanism, changes, message):
    survey = Survey(
        "s",
        populations={"p": ModelPopulation(size=10, variables={"g": "blocks(2)", "y": "unit()"})},
        design=Census(),
        mechanisms={"m": mechanism},
        rates=[0.3],
        estimators={"mean": Mean()},
        samples=10,
    )
    with pytest.raises(InputError, match=message):
        survey.replace(**changes).study()


def test_a_study_without_rates_or_x_on_a_model_and_on_a_file(tmp_path):
    (tmp_path / "f.csv").write_text("pay,kind\n" + "10,a\n20,b\n" * 100)
    (tmp_path / "s.toml").write_text("""
samples = 400
design = { kind = "census" }
populations.file = { kind = "file", path = "f.csv", y = "pay" }
mechanisms.m = { kind = "formula", response = "where(kind == 'a', 0.9, 0.3)" }
estimators.naive = { kind = "respondent-mean" }
estimators.classes = { kind = "mean", classes = "kind" }
[populations.model]
kind = "model"
size = 200
variables = { step = 10, kind = "label(blocks(2), 'a', 'b')", y = "step * blocks(2)" }
""")
    results = simstudy.run(tmp_path / "s.toml", tmp_path / "s.zarr", workers=0)
    bias = results.summary("bias")["value"].squeeze()
    assert "rate" not in bias.coords
    np.testing.assert_allclose(bias.transpose("population", "estimator"), [[-2.5, 0]] * 2, atol=0.08)
