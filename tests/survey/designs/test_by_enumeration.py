"""Poisson, systematic and cluster designs, against every possible sample of a tiny frame."""

import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

import simstudy
from simstudy import InputError
from simstudy.survey import (
    Cluster,
    Frame,
    ModelPopulation,
    Poisson,
    Survey,
    SurveyData,
    Systematic,
    Uniform,
)
from simstudy.survey.data import Responses
from tests.survey import test_contract as contract
from tests.survey.blocks import causes, outcome

X = np.array([3, 1, 4, 1, 5, 9, 2, 6, 5, 30])
Y = np.array([2.0, 7, 1, 8, 2, 8, 1, 8, 4, 60])
C, H = np.array([0, 1, 0, 2, 0, 1, 3, 4, 3, 5]), np.array([0, 0, 0, 0, 0, 0, 1, 1, 1, 1])
FRAME = Frame(X, Y, {"c": C, "h": H, "list": np.array(list("bacbacbacb")), "rolls": C + 3.0})


def shares(sizes, n):
    """The largest is taken for certain until no probability exceeds 1."""
    sizes = dict(sizes)
    largest = max(sizes, key=sizes.get)
    if n * sizes[largest] > sum(sizes.values()):
        return {largest: 1} | shares({k: v for k, v in sizes.items() if k != largest}, n - 1)
    return {k: Fraction(n * int(v), int(sum(sizes.values()))) for k, v in sizes.items()}


def stepping(pi, order):
    """Every start, on a grid fine enough to be exact."""
    grid, law = math.lcm(*(Fraction(p).denominator for p in pi.values())), Counter()
    ends = [0, *itertools.accumulate(int(pi[k] * grid) for k in order)]
    for start in range(grid):
        hit = (k for i, k in enumerate(order) if (ends[i + 1] + start) // grid > (ends[i] + start) // grid)
        law[frozenset(hit)] += 1 / grid
    return law


def simple(members, n):
    sets = list(itertools.combinations(members, min(n, len(members))))
    return {frozenset(s): 1 / len(sets) for s in sets}


def together(laws):
    law = Counter()
    for parts in itertools.product(*(each.items() for each in laws)):
        law[frozenset().union(*(s for s, _ in parts))] += math.prod(p for _, p in parts)
    return law


def mixture(weighted_laws):
    law = Counter()
    for weight, each in weighted_laws:
        law.update({s: weight * p for s, p in each.items()})
    return law


def shuffled(sizes, n):
    orders = list(itertools.permutations(sizes))
    return mixture((1 / len(orders), stepping(shares(sizes, n), order)) for order in orders)


def in_clusters(first, within=9):
    return mixture(
        (p, together(simple(np.flatnonzero(c == C).tolist(), within) for c in s)) for s, p in first.items()
    )


def poisson(pi):
    return together({frozenset([k]): float(p), frozenset(): float(1 - p)} for k, p in pi.items())


LISTED = sorted(range(10), key=FRAME.columns["list"].__getitem__)
EQUAL, BY_X, SUMS = dict.fromkeys(range(10), 1), dict(enumerate(X)), np.bincount(C, X)
UNBIASED = {
    "bernoulli": (Poisson(3), lambda: poisson(shares(EQUAL, 3))),
    "poisson": (Poisson(4, "x"), lambda: poisson(shares(BY_X, 4))),
    "one stage": (Cluster("c", 3), lambda: in_clusters(simple(range(6), 3))),
    "two stages": (Cluster("c", 3, within=2), lambda: in_clusters(simple(range(6), 3), 2)),
    "strata": (
        Cluster("c", strata="h", sizes={"0": 2, "1": 3}, within=2),
        lambda: in_clusters(together([simple([0, 1, 2], 2), simple([3, 4, 5], 3)]), 2),
    ),
}
CASES = UNBIASED | {
    "systematic": (Systematic(3), lambda: stepping(shares(EQUAL, 3), range(10))),
    "listed": (
        Systematic(4, "list", "x", "successive-differences"),
        lambda: stepping(shares(BY_X, 4), LISTED),
    ),
    "by units": (
        Cluster("c", 2, within=2, on="units"),
        lambda: in_clusters(shuffled(dict(enumerate(np.bincount(C))), 2), 2),
    ),
    "by sums": (Cluster("c", 3, on="x"), lambda: in_clusters(shuffled(dict(enumerate(SUMS)), 3))),
    "by own size, in strata": (
        Cluster("c", 4, strata="h", on="rolls", within=2),
        lambda: in_clusters(together([shuffled({0: 3, 1: 4, 2: 5}, 2), shuffled({3: 6, 4: 7, 5: 8}, 2)]), 2),
    ),
}


@pytest.mark.parametrize(("design", "enumerated"), CASES.values(), ids=CASES)
def test_inclusion_probabilities_and_the_chance_of_each_sample(design, enumerated):
    (frame, rows), law, count = FRAME.sorted_by_x(), enumerated(), 10_000
    plan = design.plan(frame)
    np.testing.assert_allclose(plan.inclusion, [sum(p for s, p in law.items() if k in s) for k in rows])
    units = plan.draw(np.random.default_rng(0), count)
    seen = Counter(frozenset(rows[sample[sample >= 0]].tolist()) for sample in units)
    assert all(law[s] > 0 for s in seen) and plan.has_random_size == (len({len(s) for s in law}) > 1)
    assert all(abs(seen[s] - count * p) < 5 * math.sqrt(count * p) + 3 for s, p in law.items())


@pytest.mark.parametrize(("design", "enumerated"), UNBIASED.values(), ids=UNBIASED)
def test_the_total_and_its_variance_estimate_are_exactly_unbiased(design, enumerated):
    plan, law = design.plan(FRAME), enumerated()
    units = np.array([sorted(s) + [max(s, default=0) - 10] * (11 - len(s)) for s in law])
    p, totals = np.array([*law.values()]), np.vecdot(plan.weights(units), Y[units][:, None])[:, 0]
    assert p @ totals == pytest.approx(Y.sum())
    assert p @ plan.total_variance(Y[units][:, None], units)[:, 0] == pytest.approx(
        p @ (totals - Y.sum()) ** 2
    )


@pytest.mark.parametrize("design", [design for design, _ in CASES.values()], ids=CASES)
def test_the_diagonal_is_that_of_the_variance(design):
    plan = design.plan(FRAME)
    units = plan.draw(np.random.default_rng(0), 6)
    alone = np.tile(np.eye(units.shape[1]), (6, 1, 1))
    np.testing.assert_allclose(
        plan.variance_diagonal(units)[:, 0], plan.total_variance(alone, units), atol=1e-9
    )


def test_what_stands_in_for_the_variance_of_a_systematic_sample():
    units = np.array([[0, 2, 4, 6, 7]])
    listed = Y[[k for k in LISTED if k in units]]
    expected = {
        "random-order": listed.var(ddof=1),
        "successive-differences": (np.diff(listed) ** 2).mean() / 2,
    }
    for variance, s2 in expected.items():
        plan = Systematic(5, "list", variance=variance).plan(FRAME)
        assert plan.total_variance(Y[units][:, None], units).item() == pytest.approx(100 * 0.5 * s2 / 5)


PADDED = [e for e in contract.ESTIMATORS if "pps" in contract.accepted(e)]


@pytest.mark.parametrize("rate", [0, 0.3])
@pytest.mark.parametrize("estimator", PADDED, ids=str)
def test_padding_changes_no_result(estimator, rate):
    frame, rng = contract.population().sorted_by_x()[0], np.random.default_rng(0)
    plan, repeats = Poisson(50, "x").plan(frame), 200 if contract.is_random(estimator) and rate else 1
    sample = plan.draw(rng, 1)[0]
    responded, found = rng.random(len(sample)) >= rate, []
    for extra in (0, 25):
        units = np.append(sample, np.full(extra, sample[-1] - frame.size))[None]
        responses = np.tile(np.append(responded, np.ones(extra, bool)), (1, repeats, 1))
        data = SurveyData(frame, plan, units, Responses(responses, contract.P[units][:, None]))
        result = outcome(estimator, data)
        found.append((np.array([v[0] for v in result[:2] if v is not None]), causes(result)))
    (plain, said), (padded, said_too) = found
    error = np.sqrt((plain.var(axis=-1) + padded.var(axis=-1)) / repeats)
    assert (abs(plain - padded).mean(axis=-1) * (repeats == 1) <= 1e-6 * abs(plain[:, 0])).all()
    assert (abs((plain - padded).mean(axis=-1)) <= 5 * error + 1e-6 * abs(plain[:, 0])).all()
    assert said == said_too


def test_padding_never_misleads_a_users_estimator(tmp_path):
    def size(data):
        return (data.weights > 0).sum(axis=-1)

    survey = Survey(
        "s",
        populations={"p": ModelPopulation(size=50, variables={"y": "unit()"})},
        design=Poisson(10),
        mechanisms={"m": Uniform()},
        rates=[0.3],
        estimators={"block": size, "one": simstudy.per_replicate(lambda data: len(data.responded))},
        samples=200,
    )
    with pytest.raises(InputError, match=r"'block'.*allows_padding"):
        survey.study()
    size.allows_padding = True
    block, one = (
        simstudy.run(survey, tmp_path / "s.zarr", workers=0).summary("mean")["value"].squeeze().values
    )
    assert block == pytest.approx(one) and one == pytest.approx(10, abs=0.9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Cluster("c"), "give n, the number of clusters"),
        (lambda: Cluster("c", 7), "counts clusters, and there are 6"),
        (lambda: Cluster("c", 2, within=0), "within"),
        (lambda: Cluster("c", 2, on="h"), "not a positive number for 3 clusters"),
        (lambda: Cluster("c", 3, strata="h"), "cannot give 2 to each"),
        (lambda: Poisson(11), "Lower n"),
        (lambda: Systematic(2, "absent"), "unknown column"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make().plan(FRAME)


@pytest.mark.parametrize("design", [Cluster("c", 1), Cluster("c", 3, within=1), Systematic(1)], ids=str)
def test_a_single_draw_gives_no_variance(design):
    assert "no variance" in design.plan(FRAME).variance_faults()[0]
