"""Compiled code is compared with Python, and never outlives the values that it names."""

import functools
import importlib
import sys
import types

import numba
import numpy as np
import pytest
from numba.core import event

import simstudy
from simstudy import per_replicate
from tests.slips import slips_in


def with_gaps(rng, size, responses):
    values = rng.normal(size=(size, responses, 20) if responses > 1 else (size, 20))
    return np.where(rng.random(values.shape) < 0.1, np.nan, values)


def study(estimators, generate=with_gaps, **changes):
    return simstudy.Study("s", generate=generate, estimators=estimators, truth=0.0, samples=100, **changes)


def compiled(function):
    return per_replicate(function, compile=True)


@pytest.mark.slow
@pytest.mark.parametrize("responses", [1, 3])
def test_the_median_of_data_with_gaps_is_named(run, caplog, responses):
    estimators = {"median": compiled(lambda y: np.median(y)), "sum": compiled(lambda y: np.nansum(y))}
    results = run(study(estimators, responses_per_sample=responses, keep="all"))
    (text,) = slips_in(results)
    assert "the estimator 'median' gives other results than in Python" in text and text in caplog.text
    python = run(study({"median": per_replicate(np.median)}, responses_per_sample=responses, keep="all"), "p")
    ours, theirs = (r.replicates({"estimator": "median"})["estimate"].values[0] for r in (results, python))
    assert f"in sample {(np.isnan(ours) != np.isnan(theirs)).any(axis=-1).argmax()}." in text


@pytest.mark.slow
def test_a_generator_that_differs_is_named(run):
    def generate(rng):
        values = rng.normal(size=9)
        values[values > 1] = np.nan
        return np.median(values)

    (text,) = slips_in(run(study({"e": lambda data: data}, compiled(generate))))
    assert "`generate` gives other results than in Python" in text


MODULE = """\
import numba
import numpy as np

import shifts

GLOBAL = HELPED = JITTED = 0.0
SMALL, LARGE = np.zeros(3), np.zeros(200_000)


def helper():
    return HELPED


@numba.njit
def jitted(depth):
    return JITTED if depth == 0 else jitted(depth - 1)


def enclosing():
    enclosed = 0.0

    def estimator(sample):
        own = GLOBAL + enclosed + helper() + jitted(2) + SMALL[1] + LARGE[-1]
        return 0 * sample + own + shifts.ATTRIBUTE + shifts.jitted(1)

    def enclose(value):
        nonlocal enclosed
        enclosed = value

    return estimator, enclose


estimator, enclose = enclosing()
"""
SHIFTS = """\
import numba

ATTRIBUTE = JITTED = 0.0


@numba.njit("float64(float64)")
def jitted(x):
    return JITTED * x
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    """A user's module, whose estimator adds up values of every kind."""
    (tmp_path / "own_code.py").write_text(MODULE)
    (tmp_path / "shifts.py").write_text(SHIFTS)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("own_code")
    del sys.modules["own_code"], sys.modules["shifts"]


def edits(own):
    """Raise each of those values from 0 to 5 in turn."""
    yield
    for module, name in [(own, "GLOBAL"), (own, "HELPED"), (own, "JITTED"), (own.shifts, "ATTRIBUTE")]:
        yield setattr(module, name, 5.0)
    yield setattr(own.shifts, "JITTED", 5.0)
    yield own.enclose(5.0)
    yield own.SMALL.fill(5)
    yield own.LARGE.fill(5)


def bias(run, estimator, name, **options):
    results = run(study({"e": estimator}, lambda rng, size: rng.normal(size=size)), name, **options)
    assert not slips_in(results)
    return results.summary("bias")["value"].item()


SHIFT = 0.0


def test_a_changed_global_is_compiled_anew_and_an_unchanged_one_is_not(run, monkeypatch):
    estimator = compiled(lambda sample: SHIFT)
    assert bias(run, estimator, "before") == 0
    monkeypatch.setitem(globals(), "SHIFT", 5.0)
    assert bias(run, estimator, "after") == 5
    with event.install_recorder("numba:compile") as recorder:
        assert bias(run, estimator, "again") == 5
    assert not recorder.buffer


@pytest.mark.slow
def test_every_kind_of_input_is_followed(run, own):
    assert own.jitted(1) == 0  # The user's own machine code now exists, and will go stale.
    found = [bias(run, compiled(own.estimator), str(i)) for i, _ in enumerate(edits(own))]
    assert found == list(range(0, 45, 5))


@pytest.mark.slow
def test_so_is_a_jitted_helper_of_code_that_is_not_compiled(run, own):
    inner = own.jitted
    outer = numba.njit(lambda: inner(1))
    assert outer() == 0
    own.JITTED = 5.0
    assert bias(run, lambda data: 0 * data + outer(), "after") == 5
    with event.install_recorder("numba:compile") as recorder:
        assert bias(run, per_replicate(lambda sample: outer()), "again") == 5
    assert not recorder.buffer


@pytest.mark.slow
def test_so_is_a_jitted_function_however_it_is_held(run, monkeypatch):
    a, b, c, d, e, f, passed = (numba.njit(lambda: SHIFT) for _ in range(7))
    table, listed, holder, calls = {"a": a}, [b], types.SimpleNamespace(c=c), numba.njit(lambda g: g())

    def total(data, given, level, default=e):
        held = table["a"]() + listed[0]() + holder.c()
        return 0 * data + held + given() + default() + level() + calls(passed)

    estimators = {"e": functools.partial(total, given=d), "compiled": compiled(lambda sample, level: level())}
    held = study(estimators, lambda rng, size: rng.normal(size=size), factors={"level": {"f": f}})
    for value in (1.0, 5.0):
        monkeypatch.setitem(globals(), "SHIFT", value)
        assert run(held, str(value)).summary("bias")["value"].values.ravel().tolist() == [7 * value, value]


@pytest.mark.slow
def test_a_generator_and_a_jitted_estimator_are_followed(run, own):
    generate, jitted = compiled(lambda rng: 0 * rng.random() + own.GLOBAL), own.jitted
    estimator = compiled(numba.njit(lambda sample: sample + jitted(0)))
    for value in (1.0, 2.0):
        own.GLOBAL = own.JITTED = value
        assert run(study({"e": estimator}, generate), str(value)).summary("bias")["value"].item() == 2 * value


@pytest.mark.slow
def test_so_it_is_on_a_client_that_outlives_the_runs(run, own):
    from distributed import Client, LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):

        def both(name):
            estimators = compiled(own.estimator), per_replicate(own.estimator)
            return [bias(run, e, f"{name}{i}", workers=None, client=client) for i, e in enumerate(estimators)]

        def compilations():
            from simstudy.engine.calls import jit

            return jit._compiled.cache_info().misses

        assert both("before") == [0, 0]
        list(edits(own))
        assert both("after") == [40, 40]
        count = client.run(compilations)
        assert both("again") == [40, 40] and client.run(compilations) == count
