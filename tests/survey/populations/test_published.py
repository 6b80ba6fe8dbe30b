"""The linear, correlated-gamma and area populations."""

import numpy as np
import pytest
from scipy.stats import skew

from simstudy import InputError
from simstudy.survey import AreaPopulation, CorrelatedGamma, LinearPopulation


def realized(population):
    return population.realize(np.random.default_rng(1), np.random.default_rng(2))


@pytest.mark.parametrize(("errors", "skewness"), [("normal", 0), ("exponential", 2)])
@pytest.mark.parametrize(("a", "variance", "power"), [(0, 4.5, 1), (0.5, 13.5, 0)])
def test_linear_populations_have_the_papers_moments(errors, skewness, a, variance, power):
    frame = realized(
        LinearPopulation(size=400_000, a=a, b=1.5, variance=variance, power=power, errors=errors)
    )
    e = (frame.y - a - 1.5 * frame.x) / np.sqrt(variance * frame.x**power)
    assert (frame.x.mean(), e.mean(), e.var(), skew(e)) == pytest.approx((3, 0, 1, skewness), abs=0.04)
    assert np.corrcoef(frame.x, frame.y)[0, 1] ** 2 == pytest.approx(0.6, abs=0.01)


def test_correlated_gammas_have_the_moments_asked():
    frame = realized(CorrelatedGamma(size=400_000, mean=50, cv=0.8, r_squared=0.73))
    for values in (frame.x, frame.y):
        assert (values.mean(), values.std()) == pytest.approx((50, 40), rel=0.01)
    assert np.corrcoef(frame.x, frame.y)[0, 1] ** 2 == pytest.approx(0.73, abs=0.005)


@pytest.mark.parametrize(
    "make",
    [
        lambda: LinearPopulation(size=10, b=1, variance=0),
        lambda: CorrelatedGamma(size=10, cv=1, r_squared=73),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(InputError):
        make()


def test_area_population_has_the_stated_moments():
    population = AreaPopulation(size=100_000, areas=(4, 7), homogeneity=0.2, persistence=0.5, growth=0.25)
    frame = population.realize(np.random.default_rng(0), None)
    logs = np.log([frame.y, frame.x])
    correlations = np.corrcoef([*logs, frame.column("position")])[0]
    assert (frame.y.mean(), frame.x.mean()) == pytest.approx((100, 80))
    assert logs.std(axis=1) == pytest.approx(0.5, abs=0.01)
    assert correlations[1:] == pytest.approx([0.2 + 0.8 * 0.5, 0.2**0.5], abs=0.01)
    assert np.array_equal(frame.column("area-4"), np.repeat([1, 2, 3, 4], 25_000))
    assert set(np.bincount(frame.column("area-7"))[1:]) == {14_285, 14_286}


@pytest.mark.parametrize("keys", [{"areas": (11,)}, {"homogeneity": 2}, {"spread": 0}, {"growth": -1}])
def test_bad_area_population(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        AreaPopulation(**{"size": 10, "areas": (2,)} | keys)
