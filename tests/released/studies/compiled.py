"""A study whose generator and estimator are compiled, and whose estimator raises now and then."""

import simstudy


@simstudy.per_replicate(compile=True)
def draw(rng, n):
    return rng.normal(0.0, 1.0, n)


def clipped(value):
    return min(max(value, -1.5), 1.5)


@simstudy.per_replicate(compile=True)
def winsorized(sample, rng):
    if sample[0] > 1.2:
        raise ValueError("the first value is too large")
    total = 0.0
    for value in sample:
        total += clipped(value)
    return total / len(sample) + 0.01 * rng.random(), 1 / len(sample)


study = simstudy.Study(
    "compiled",
    factors={"n": [6]},
    generate=draw,
    estimators={"winsorized": winsorized},
    truth=0.0,
    null=lambda: True,
    measures={"wide": lambda low, high: high - low > 1},
    tolerate=ValueError,
    samples=30,
    block=16,
)
