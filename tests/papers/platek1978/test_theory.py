"""Table 2, 6.1 and 6.2 against the printed formulas, exact results and simulation."""

import itertools

import numpy as np
import pytest
from scipy.stats import binom

import simstudy
from simstudy import InputError
from simstudy.papers.platek1978.theory import duplication_ratio, platek_gray
from simstudy.survey import SRSWOR, Frame, Survey, Uniform
from simstudy.survey.cell import realize
from simstudy.survey.designs.pps import PPS
from simstudy.survey.designs.srswor import Stratified
from simstudy.survey.mechanisms.response_errors import LogisticWithErrors
from simstudy.survey.methods.adjustment import Duplication, Historical, Weighting
from simstudy.survey.populations.published import AreaPopulation
from tests.survey.platek_formulas import totals

POPULATION = AreaPopulation(size=600, areas=(2, 3), homogeneity=0.3, growth=0.1)
FRAME = realize(POPULATION, 1, {"population": "p"})
MECHANISM = LogisticWithErrors(
    "y",
    "increasing",
    response_bias=0.05,
    response_noise=0.3,
    record_probability=0.6,
    record_dependence=0.3,
    record_bias=-0.1,
    record_noise=0.5,
)
ALPHA = MECHANISM.probabilities(FRAME, 0.4)
ALPHA2 = (1 - ALPHA) * 0.6 - 0.3 * (np.minimum(ALPHA, 0.6) - ALPHA * 0.6)
ESTIMATORS = {
    "a": Weighting(classes="area-2"),
    "b": Duplication(classes="area-2"),
    "e1": Historical(classes="area-2"),
    "e2": Historical(classes="area-2", then="duplication"),
    "4.2": Historical(classes="area-2", then="respondent-weighting"),
}


def table_2(method, X, pi, a, a2, B, B1):
    En = pi.sum()
    mean, mean2 = pi @ a / En, pi @ a2 / En
    cov, cov2 = (np.cov(p, X / pi, aweights=pi, ddof=0)[0, 1] for p in (a, a2))
    if method in ("a", "b"):
        return En * cov / mean, a @ B / mean
    if method == "e1":
        return En * (cov + cov2) / (mean + mean2), (a @ B + a2 @ B1) / (mean + mean2)
    return En * (1 - mean2) * cov / mean + En * cov2, (1 - mean2) / mean * (a @ B) + a2 @ B1


@pytest.mark.parametrize("method", ESTIMATORS)
def test_table_2_as_printed(method):
    plan = PPS(n=60).plan(FRAME)
    columns = FRAME.y, plan.inclusion, ALPHA, ALPHA2, 0.05 * FRAME.y, 0.9 * FRAME.x - FRAME.y
    areas = [table_2(method, *(c[FRAME.column("area-2") == area] for c in columns)) for area in (1, 2)]
    found = platek_gray(ESTIMATORS[method], FRAME, plan, MECHANISM, 0.4)
    assert (found.nonresponse_bias, found.response_bias) == pytest.approx(np.sum(areas, axis=0))


def test_6_1_as_printed():
    n, N, pi = 60, 600, 0.1
    response, record = 1.05 * FRAME.y, 0.9 * FRAME.x
    Ey, Ez = ALPHA @ response + ALPHA2 @ record, pi * (ALPHA + ALPHA2).sum()
    bracket = (ALPHA * response + ALPHA2 * record) / pi / Ey - (ALPHA + ALPHA2) / Ez
    squares = sum(
        p * ((mean / pi / Ey - 1 / Ez) ** 2 + (sd / pi / Ey) ** 2)
        for p, mean, sd in ((ALPHA, response, 0.3 * FRAME.y), (ALPHA2, record, 0.5 * FRAME.x))
    )
    front = (n * Ey / Ez) ** 2
    found = platek_gray(Historical(), FRAME, SRSWOR(n).plan(FRAME), MECHANISM, 0.4)
    assert found.sampling_variance == pytest.approx(front * n * (1 - n / N) * bracket.var(ddof=1))
    assert found.nonsampling_variance == pytest.approx(front * pi * (squares - bracket**2).sum())


@pytest.mark.parametrize(("n", "m"), [(8, 8), (8, 6), (8, 5), (8, 4), (8, 3), (9, 2)])
def test_duplication_ratio_by_enumeration(n, m):
    """Respondents drawn with replacement from the values 0 and 1, so without finite-population correction."""
    samples = [np.array([*y, *[np.nan] * (n - m)]) for y in itertools.product([0, 1], repeat=m)]
    rest = np.full(n, np.nan), np.ones(n), np.zeros(n)
    b, a = (np.var([totals(method, y, *rest) for y in samples]) for method in "ba")
    r = m / n
    assert b / a == pytest.approx(duplication_ratio(r))
    assert r < 0.5 or b / a == pytest.approx(r * (3 - 2 * r))


@pytest.mark.parametrize("rate", [0.1, 0.25, 0.5, 0.6])
def test_6_2_against_the_exact_sum_over_numbers_of_respondents(rate):
    n, m = 400, np.arange(1, 401)
    d = n / m % 1
    exact = (600 / n) ** 2 * FRAME.y.var(ddof=1) * binom.pmf(m, n, 1 - rate) @ (m * d * (1 - d))
    found = platek_gray(Duplication(), FRAME, SRSWOR(n).plan(FRAME), Uniform(), rate)
    assert found.duplication_variance == pytest.approx(exact, rel=0.02)


def test_formulas_agree_with_simulation(tmp_path):
    """Within 4 MCSE and 1/m, with areas that cut across strata, and so are correlated."""
    designs = {"srswor": SRSWOR(200), "stratified": Stratified("area-3", sizes={"1": 40, "2": 60, "3": 100})}
    designs["pps"] = PPS(n=200)
    survey = Survey(
        "theory",
        populations={"p": POPULATION},
        design=designs,
        mechanisms={"m": MECHANISM},
        rates=[0.4],
        estimators=ESTIMATORS,
        samples=10_000,
        target="total",
        keep="none",
    )
    results = simstudy.run(survey, tmp_path / "s.zarr", workers=0)
    summary = results.summary(["bias", "empirical_se"], by=["design", "estimator"])
    for design, method in itertools.product(designs, ESTIMATORS):
        found = platek_gray(ESTIMATORS[method], FRAME, designs[design].plan(FRAME), MECHANISM, 0.4)
        cell, neglected = summary.sel(design=design, estimator=method), 1 / found.fewest_respondents
        (bias, se), (bias_mcse, se_mcse) = cell["value"].to_numpy(), cell["mcse"].to_numpy()
        assert abs(bias - found.bias) < 4 * bias_mcse + abs(found.bias) * neglected
        if design == "pps":
            assert np.isnan(found.variance)
        else:
            assert abs(se**2 - found.variance) < 4 * 2 * se * se_mcse + found.variance * neglected


def test_a_class_that_never_responds_is_refused():
    class Deaf(Uniform):
        def probabilities(self, frame, rate):
            return frame.x

    frame = Frame([0, 1], [1, 2])
    with pytest.raises(InputError, match="every class"):
        platek_gray(Weighting(classes="x"), frame, SRSWOR(2).plan(frame), Deaf(), 0.5)
