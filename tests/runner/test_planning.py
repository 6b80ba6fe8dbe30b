"""However work is cut, ordered and lost, the store gets the same bits."""

import random
import sys
from unittest import mock

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from simstudy import Precision, Results
from simstudy.engine.process import one_blas_thread
from simstudy.engine.simulate import Simulator
from simstudy.runner import driver, progress
from simstudy.runner.backend import Backend
from simstudy.runner.planner import Budget
from simstudy.runner.task import compute
from tests.runner.studies import assert_same_bits, draw, fussy, mean, run, status, study

PRECISE = {
    "samples": 100,
    "precision": Precision({"bias": 0.03}, max_samples=1_500),
    "estimators": {"mean": mean},
}


class UnrulyPool:
    """Tasks end in any order, stop early, and are lost once at random or whenever `fatal` says."""

    slots = 5

    def __init__(self, study, seed, fatal=lambda span: False):
        self.simulator, self.rng, self.fatal = Simulator(study), random.Random(seed), fatal
        self.tasks, self.offered = [], []

    @property
    def running(self):
        return len(self.tasks)

    def offer(self, task):
        if has_room := self.running < self.slots:
            self.tasks.append(task)
            self.offered.append(task)
        return has_room

    def collect(self, seconds_left):
        task = self.tasks.pop(self.rng.randrange(self.running))
        results = compute(self.simulator, task._replace(room=self.rng.choice([1, 40_000, task.room])))
        killed = any(self.fatal(result.tally.span) for result in results if hasattr(result, "tally"))
        return [(task, None if killed or (task.losses < 2 and self.rng.random() < 0.3) else results)]

    def close(self):
        assert not self.tasks


def run_unruly(study, store, seed, **options):
    pool = UnrulyPool(study, seed, **options)
    with (
        mock.patch.object(Backend, "pool", return_value=pool),
        mock.patch.object(Budget, "among", return_value=Budget(100.0, 60_000)),
        mock.patch.object(driver, "_MAX_PENDING_BYTES", 300_000),
        mock.patch.object(driver, "_MAX_HELD_BYTES", 100_000),
    ):
        run(study, store)
    return pool


@pytest.mark.parametrize(
    "changes", [{"samples": 1_010}, PRECISE, PRECISE | {"estimators": {"a": mean, "b": fussy}}]
)
def test_order_cuts_and_losses_change_no_bit(tmp_path, changes):
    run(study(**changes), tmp_path / "clean")
    for seed in range(3):
        run_unruly(study(**changes), tmp_path / str(seed), seed)
        assert_same_bits(tmp_path / str(seed), tmp_path / "clean")


def test_one_long_cell_is_shared_out_and_cheap_cells_are_packed(tmp_path):
    long = run_unruly(study(factors={"n": [3]}, samples=5_000), tmp_path / "long", seed=1)
    assert len({task.spans[0].start for task in long.offered}) > 10
    many = run_unruly(study(factors={"n": range(2, 40)}, samples=5, keep="none"), tmp_path / "many", seed=1)
    assert max(len(task.spans) for task in many.offered) > 1


@pytest.mark.parametrize("seed", range(3))
def test_a_fatal_block_costs_only_the_rest_of_its_cell(tmp_path, seed):
    long = study(factors={"n": [3, 5, 8]}, samples=3_000, keep="none")
    run_unruly(
        long, tmp_path / "s", seed, fatal=lambda span: span.cell == (1,) and span.start <= 2_000 < span.stop
    )
    assert Results(tmp_path / "s").state.done[:, 0].tolist() == [3_000, 2_000 // 64 * 64, 3_000]
    run(long, tmp_path / "s")
    run(long, tmp_path / "clean")
    assert_same_bits(tmp_path / "s", tmp_path / "clean")


@pytest.mark.parametrize("error", [ValueError("no data"), SystemExit(3)])
def test_a_generator_that_raises_keeps_the_blocks_before(tmp_path, error):
    def faulty(rng, size, n, streams):
        if n == 8 and streams.block >= 11:
            raise error
        return draw(rng, size, n)

    state = run(study(generate=faulty, samples=1_010), tmp_path / "a")
    assert state.done[:, 0].tolist() == [1_010, 11 * 64]
    assert not status(tmp_path / "a")["complete"]
    run_unruly(study(generate=faulty, samples=1_010), tmp_path / "b", seed=1)
    assert_same_bits(tmp_path / "a", tmp_path / "b")
    run(study(generate=faulty, samples=700), tmp_path / "a")
    assert status(tmp_path / "a")["complete"]


def test_cells_stop_at_their_precision_or_say_that_they_fell_short(tmp_path, caplog):
    state = run(
        study(factors={"n": [2, 10, 400]}, **PRECISE | {"precision": Precision({"bias": 0.02}, 600)}),
        tmp_path / "s",
    )
    assert state.done[0, 0] == 600 and 100 < state.done[1, 0] < 600 and state.done[2, 0] == 100
    mcse = Results(tmp_path / "s").summary("bias")["mcse"].values.ravel()
    assert mcse[0] > 0.02 >= max(mcse[1:])
    assert "1 cell reached max_samples (600) short" in caplog.text


def test_a_precision_target_grows_to_the_bits_of_one_run(tmp_path):
    both = {"mean": mean, "fussy": fussy}
    steps = [({"mean": mean}, 0.05, 450), (both, 0.05, 450), (both, 0.04, 3_000)]
    for estimators, bound, most in steps:
        last = study(samples=100, estimators=estimators, precision=Precision({"bias": bound}, most))
        run(last, tmp_path / "grown")
    run(last, tmp_path / "clean")
    assert_same_bits(tmp_path / "grown", tmp_path / "clean")


@pytest.mark.slow
def test_the_mcse_of_an_average_over_cells_of_unequal_length_is_honest(tmp_path):
    """Each copy is a study of its own, whose cells share random numbers and stop at different lengths."""

    def shared(streams, size, scale):
        return scale * streams.rng("data", "copy").normal(size=size)

    copies = study(
        factors={"copy": range(400), "scale": [0.5, 1, 2]},
        generate=shared,
        estimators={"value": lambda data: data},
        precision=Precision({"bias": 0.08}, 2_000),
        samples=100,
        block=1_000,
        keep="none",
    )
    lengths = np.median(run(copies, tmp_path / "s").done[..., 0], axis=0)
    assert lengths[0] == 100 and lengths[0] < lengths[1] < lengths[2]
    averages = Results(tmp_path / "s").summary(["bias", "rmse"], by="copy")
    ratio = np.sqrt((averages["mcse"] ** 2).mean("copy")) / averages["value"].std("copy")
    np.testing.assert_allclose(ratio, 1, atol=0.15)


def test_blas_runs_on_one_thread_and_is_given_back():
    with threadpool_limits(2):
        before = threadpool_info()
        with one_blas_thread():
            assert {library["num_threads"] for library in threadpool_info()} == {1}
        assert threadpool_info() == before


def test_the_time_left_leaves_out_the_start_up():
    with mock.patch.object(progress.time, "monotonic") as clock:
        clock.return_value = 0
        meter = progress.ProgressMeter(finished=0, total=1_000)
        for clock.return_value, finished in [(50, 0), (100, 100), (110, 400)]:
            meter.update(finished, 1_000)
        assert str(meter) == "40% done, 20 s left"


def test_progress_suits_a_terminal_a_notebook_and_a_quiet_script(tmp_path, capsys, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(sys.stderr, "isatty", lambda: True)
        patch.setenv("TERM", "xterm")
        run(study().replace(name="[bold]"), tmp_path / "terminal")
    assert "[bold]" in (shown := capsys.readouterr().err) and "━" in shown and "100% done" in shown
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    run(study(), tmp_path / "notebook")
    assert capsys.readouterr().err.count("\n") == 1
    with caplog.at_level("WARNING", "simstudy"):
        run(study(), tmp_path / "quiet")
    assert capsys.readouterr() == ("", "")
