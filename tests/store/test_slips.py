"""Standard errors that were given as variances, and the reverse, are noticed from a store's sums."""

import numpy as np
import pytest

import simstudy
from simstudy import Estimate, per_replicate
from simstudy.store.status import status_of
from tests.api.conftest import run  # noqa: F401  (the fixture)
from tests.slips import cases, slips_in


def study(estimators, n=(50,), sd=1, **changes):
    def generate(rng, size, responses, n):
        return rng.normal(0, sd, (size, responses, n) if responses > 1 else (size, n))

    arguments = {"factors": {"n": n}, "truth": 0.0, "samples": 1000, "keep": "none"}
    return simstudy.Study("s", generate=generate, estimators=estimators, **arguments | changes)


def with_se(data):
    return data.mean(axis=-1), data.std(axis=-1, ddof=1) / np.sqrt(data.shape[-1])


def times(factor):
    return lambda data: (with_se(data)[0], factor * with_se(data)[1] ** 2)


def test_only_the_estimator_that_returned_standard_errors_is_named(run, tmp_path, caplog):  # noqa: F811
    run(study({"slip": with_se, "sound": times(1)}))
    (text,) = status_of(simstudy.Results(tmp_path / "s.zarr").state)["notes"]
    assert "Does the estimator 'slip' return standard errors" in text and text in caplog.text


SLIPS = {
    "large": study({"e": with_se}, sd=100),
    "levels": study({"e": with_se}, n=[5, 50, 200]),
    "looped": study({"e": per_replicate(with_se)}, samples=200),
    "response sets": study({"e": with_se}, responses_per_sample=2),
    "by keyword": study({"e": lambda d: Estimate(d.mean(axis=-1), variance=with_se(d)[1])}, n=[10, 200]),
    "no truth": study({"e": with_se}, truth=None),
    "one target of one label": study(
        {
            ("e", "f"): lambda d: {
                "e": {"a": times(1)(d), "b": with_se(d)},
                "f": dict.fromkeys("ab", times(1)(d)),
            }
        },
        truth={"a": 0, "b": 0},
    ),
}


@pytest.mark.parametrize("case", cases(SLIPS))
def test_standard_errors_as_variances(run, case):  # noqa: F811
    (text,) = slips_in(run(SLIPS[case]))
    assert "'e'" in text and "look like standard errors" in text
    assert ("?" in text) == (case not in ("levels", "by keyword"))  # One cell cannot tell.


def test_variances_as_standard_errors(run):  # noqa: F811
    (text,) = slips_in(run(study({"e": lambda d: Estimate(d.mean(axis=-1), se=times(1)(d)[1])}, n=[20, 50])))
    assert "look like variances" in text


SOUND = {
    "named as variance": study({"e": lambda d: Estimate(d.mean(axis=-1), variance=times(7)(d)[1])}),
    "right in most cells by chance": study({"e": times(7)}, n=[45, 50, 55, 150]),
    "too large or small": study({str(c): times(c) for c in (0, 0.01, 0.3, 1, 2, 3, 20, 100)}),
    "right in one cell by chance": study({"e": times(7)}, n=[25, 50, 100]),
    "named as se": study({"e": lambda d: Estimate(d.mean(axis=-1), se=7**0.5 * with_se(d)[1])}),
    "an se near 1": study({"e": times(1)}, sd=7),
    "few samples": study({str(c): times(c) for c in (3, 5, 7, 10)}, samples=10),
    "a constant": study({"e": lambda d: (np.full(len(d), 0.1), np.zeros(len(d)))}),
}


@pytest.mark.parametrize("case", cases(SOUND))
def test_variances_that_are_merely_poor_get_no_warning(run, case):  # noqa: F811
    assert slips_in(run(SOUND[case])) == []
