"""What changes results is refused, by fingerprint or by replay, and nothing else is."""

import os
import random
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from simstudy import InputError, Results, per_replicate
from simstudy.engine.simulate import Simulator
from simstudy.engine.tally import Span
from simstudy.store.manifest import changed_parts, manifest_of
from simstudy.store.writer import Writer
from tests.command import simstudy as command
from tests.runner.studies import assert_same_bits, draw, files, mean, run, status, study

KEEPS = pytest.mark.parametrize("keep", ["first", "none"])


def shifted(rng, size, n):
    return draw(rng, size, n) + float(os.getenv(f"SHIFT_{n}", os.getenv("SHIFT", "0")))


def scaled(data):
    return data.mean(axis=-1) * float(os.getenv("SCALE", "1"))


def unseen(**changes):
    return study(**{"generate": shifted, "estimators": {"mean": mean, "scaled": scaled}} | changes)


@KEEPS
@pytest.mark.parametrize("looped", [False, True])
@pytest.mark.parametrize(
    ("variable", "part"), [("SHIFT", "generate"), ("SHIFT_8", "generate"), ("SCALE", "estimator 'scaled'")]
)
def test_a_change_that_no_fingerprint_sees_is_refused_by_part(
    tmp_path, monkeypatch, keep, looped, variable, part
):
    parts = {"generate": per_replicate(lambda rng, n: shifted(rng, 1, n)[0])} if looped else {}
    parts |= {"estimators": {"mean": mean, "scaled": per_replicate(scaled)}} if looped else {}
    original, store = unseen(keep=keep, samples=100, **parts), tmp_path / "s"
    run(original, store)
    before = files(store)
    monkeypatch.setenv(variable, "1.000001")
    with pytest.raises(
        InputError, match=f"^{part} has changed through something outside.*replicates differed"
    ):
        run(original.replace(samples=150), store)
    assert files(store) == before
    run(original.replace(samples=150), store, recompute=True)
    run(original.replace(samples=150), tmp_path / "clean")
    assert_same_bits(store, tmp_path / "clean")


@pytest.mark.parametrize("growth", [{"factors": {"n": [3, 8, 20]}}, {"estimators": {"new": mean}}])
def test_a_new_level_or_estimator_does_not_meet_other_data(tmp_path, monkeypatch, growth):
    run(unseen(), tmp_path / "s")
    monkeypatch.setenv("SHIFT", "1")
    grown = unseen(**growth)
    with pytest.raises(InputError, match="generate has changed"):
        run(grown.replace(estimators={**unseen().estimators, **grown.estimators}), tmp_path / "s")


def test_a_difference_of_rounding_is_none(tmp_path, monkeypatch):
    upgraded = study(estimators={"mean": lambda data: np.mean(data, axis=1)})
    run(upgraded, tmp_path / "s")
    monkeypatch.setattr(np, "mean", lambda data, axis: data.mean(axis) * (1 + 1e-14))
    assert run(upgraded.replace(samples=300), tmp_path / "s").complete
    monkeypatch.setattr(np, "mean", lambda data, axis: data.mean(axis) * (1 + 1e-6))
    with pytest.raises(InputError, match="estimator 'mean' has changed through something outside"):
        run(upgraded.replace(samples=300), tmp_path / "s")


def test_the_check_costs_a_few_percent_or_one_replicate(tmp_path):
    def counted(data):
        with (tmp_path / "calls.txt").open("a") as calls:
            calls.write(".")
        return data.mean()

    def calls_for(samples):
        (tmp_path / "calls.txt").write_text("")
        run(study(estimators={"e": per_replicate(counted)}, samples=samples), tmp_path / "s")
        return len((tmp_path / "calls.txt").read_text())

    assert calls_for(100) == 200
    assert calls_for(100) == 2
    assert calls_for(105) == 10 + 2
    assert 2_000 < calls_for(1_105) <= 2_040


def test_code_that_does_not_repeat_itself_is_told_so_once_and_hides_no_other_change(
    tmp_path, caplog, monkeypatch
):
    def fickle(data):
        return np.random.default_rng().normal(size=len(data))

    unrepeatable = unseen(estimators={"fickle": fickle, "scaled": scaled})
    run(unrepeatable, tmp_path / "s")
    assert run(unrepeatable.replace(samples=300), tmp_path / "s").complete
    assert caplog.text.count("does not repeat itself") == 1 and "estimator 'fickle' gave" in caplog.text
    monkeypatch.setenv("SCALE", "2")
    with pytest.raises(InputError, match=r"^estimator 'scaled' has changed"):
        run(unrepeatable.replace(samples=400), tmp_path / "s")


@KEEPS
def test_an_accepted_change_is_recorded_and_later_ones_are_still_seen(tmp_path, monkeypatch, keep):
    store = tmp_path / "s"
    run(unseen(keep=keep), store)
    monkeypatch.setenv("SCALE", "2")
    with pytest.raises(InputError, match="--accept-changes scaled"):
        run(unseen(keep=keep, samples=300), store, accept=["generate"])
    run(unseen(keep=keep, samples=300), store, accept=["scaled"])
    run(unseen(keep=keep, samples=350), store)
    (note,) = status(store)["notes"]
    assert re.search("change of estimator 'scaled'.* 250 samples.*differed", note)
    assert "kept across a change" in Results(store).report(tmp_path / "report").read_text(encoding="utf-8")
    monkeypatch.setenv("SCALE", "3")
    with pytest.raises(InputError, match="estimator 'scaled' has changed"):
        run(unseen(keep=keep, samples=400), store)
    run(unseen(keep=keep, samples=400), store, recompute=True)
    assert not status(store)["notes"]


def test_a_refusal_tells_whether_the_replay_agreed(tmp_path):
    run(study(estimators={"e": lambda data: data.mean(axis=1)}), tmp_path / "s")
    with pytest.raises(InputError, match="replicates differed"):
        run(study(estimators={"e": lambda data: data[:, 0]}), tmp_path / "s")
    tidied = study(estimators={"e": lambda data: np.mean(data, 1)}, samples=300)
    with pytest.raises(InputError, match=r"replicates agreed.*--accept-changes e"):
        run(tidied, tmp_path / "s")
    run(tidied, tmp_path / "s", accept=["all"])
    run(tidied, tmp_path / "clean")
    assert_same_bits(tmp_path / "s", tmp_path / "clean")


@pytest.mark.parametrize(
    ("changes", "accept", "message"),
    [
        ({"seed": 2}, "all", "seed has changed from 1 to 2"),
        ({"seed": 2}, "seed", "a change of seed cannot be accepted"),
        ({"block": 128}, "all", "block has changed"),
        ({"block": lambda: 128}, "all", "block has changed"),
        ({"same_data": ["n"]}, "all", "same_data has changed"),
        ({}, "maen", "Did you mean 'mean'"),
    ],
)
def test_what_would_repeat_or_mislabel_samples_cannot_be_accepted(tmp_path, changes, accept, message):
    run(study(), tmp_path / "s")
    with pytest.raises(InputError, match=message):
        run(study(samples=300, **changes), tmp_path / "s", accept=[accept])


SOURCE = """
from pathlib import Path
import numpy as np
import simstudy

FOLDER = Path(__file__).resolve().parent
FILE, NAME = FOLDER / "centre.txt", str(FOLDER / "centre.txt")
TRIM, WEIGHTS = 1, np.array([1.0, 2.0, 3.0])

def draw(rng, size, n, spread=2):
    centre = float(FILE.read_text()) + 0 * len(NAME + FOLDER.name)
    noise, other = rng.normal(loc=3, size=(size, n)), rng.uniform(low=0.5, size=(size, n))
    return centre + spread * noise - other

def shrink(value, by=0.5, towards=1):
    return by * value + (1 - by) * towards

class Weighted:
    power = 2
    def __call__(self, data):
        return data[:, :3] @ WEIGHTS**self.power / 6

def trimmed(data, n):
    ordered = np.sort(data, axis=1)
    low, high = ordered[:, TRIM], ordered[:, n - 2]
    spread = np.var(ordered, axis=1, ddof=1)
    return shrink(high - low / 2, by=0.25), np.where(low < high, spread, 1) / n

study = simstudy.Study(
    "edited",
    factors={"n": [5]},
    generate=draw,
    estimators={"trimmed": trimmed, "weighted": Weighted(), "max": lambda data: data.max(axis=1)},
    truth=lambda n: 4 + n,
    samples=20,
    block=20,
)
"""


def written(folder, source=SOURCE):
    folder.mkdir(exist_ok=True)
    (folder / "centre.txt").write_text("0")
    (folder / "study.py").write_text(source)
    return folder / "study.py"


@pytest.mark.slow
def test_a_study_may_move_and_rename_its_locals_but_not_edit_its_file(tmp_path):
    command("run", written(tmp_path / "a"), "--workers", 0, cwd=tmp_path / "a")
    moved = Path(shutil.move(tmp_path / "a", tmp_path / "b.v2"))
    written(moved, SOURCE.replace("ordered", "ranked").replace("data", "sample").replace("noise", "e"))
    command("run", "study.py", "--samples", 30, "--workers", 0, cwd=moved)
    (moved / "centre.txt").write_text("1")
    grow = ("run", "study.py", "--samples", 40, "--workers", 1)
    assert "generate has changed" in command(*grow, cwd=moved, status=2).stderr
    assert "kept across a change" in command(*grow, "--accept-changes", "generate,max", cwd=moved).stderr


EDITS = [
    *[(r"\b\d\b(?!\.)", digit) for digit in "0124"],
    *[(r"(?<= )[-+*/](?= )", sign) for sign in "-+*/"],
    *[(r"\b(low|high|spread|noise|other|centre)\b", name) for name in ("low", "high", "noise", "spread")],
    *[(r"\b(loc|low|by|towards|ddof)(?==)", word) for word in ("scale", "high", "towards", "by")],
    *[(r"\b(var|max|sort|normal)\b", name) for name in ("std", "min", "cumsum", "laplace")],
    (r"0\.\d+|\d\.0", "0.75"),
    ("<", ">"),
]


@pytest.mark.slow
def test_every_random_edit_that_changes_results_changes_a_fingerprint(tmp_path):
    def loaded(name, source):
        edited = runpy.run_path(str(written(tmp_path / name, source)))["study"]
        tally = Simulator(edited).run(Span((0,), (0, 1, 2), 0, 20))
        return edited, [{name: v.tolist() for name, v in kept.items()} for kept in tally.replicates]

    (original, results), rng, refused = loaded("original", SOURCE), random.Random(1), 0
    run(original, tmp_path / "s")
    start, stop = SOURCE.index("TRIM"), SOURCE.index("    samples=")
    for number in range(300):
        pattern, word = rng.choice(EDITS)
        found = rng.choice([m for m in re.finditer(pattern, SOURCE) if start <= m.start() < stop])
        if "factors=" in SOURCE[SOURCE.rfind("\n", 0, found.start()) : found.start()]:
            continue
        try:
            edited, others = loaded(str(number), SOURCE[: found.start()] + word + SOURCE[found.end() :])
        except Exception:
            continue
        if repr(others) != repr(results):
            assert any(changed_parts(manifest_of(original), manifest_of(edited))), (found, word)
            refused += 1
            if refused % 20 == 0:
                with pytest.raises(InputError, match="has changed"):
                    run(edited.replace(samples=40), tmp_path / "s")
    assert refused > 120


def test_a_fitted_model_and_a_used_distribution_are_no_change(tmp_path):
    from sklearn.linear_model import Ridge

    model = Ridge()

    def fitted(data):
        return model.fit(data[:, None], data).coef_[0]

    def ridge(samples):
        return study(
            factors={"law": {"t": stats.t(5)}},
            generate=per_replicate(lambda rng, law: law.rvs(9, random_state=rng)),
            estimators={"ridge": per_replicate(fitted)},
            samples=samples,
        )

    run(ridge(5), tmp_path / "s")
    assert run(ridge(9), tmp_path / "s").complete
    model.set_params(alpha=2)
    with pytest.raises(InputError, match="estimator 'ridge' has changed"):
        run(ridge(9), tmp_path / "s")


def score(estimate, truth):
    return (estimate - truth) ** 4


def test_a_measure_is_added_or_changed_from_the_kept_replicates(tmp_path, monkeypatch):
    run(study(samples=777), tmp_path / "s")
    for measure in (lambda estimate: estimate, score):
        run(study(samples=777, measures={"m": measure}), tmp_path / "clean", recompute=True)
        with monkeypatch.context() as patch:
            patch.delattr(Writer, "add")
            run(study(samples=777, measures={"m": measure}), tmp_path / "s")
    run(study(samples=777, measures={"m": score}), tmp_path / "new")
    assert_same_bits(tmp_path / "s", tmp_path / "new")


def test_a_measure_added_without_replicates_counts_from_then_on_and_says_so(tmp_path):
    run(study(keep="none"), tmp_path / "s")
    later = study(keep="none", samples=400, measures={"m": score})
    run(later, tmp_path / "s")
    counts = Results(tmp_path / "s").summary(["bias", "m"], where={"estimator": "mean", "n": 3})
    assert counts["replicates"].values.ravel().tolist() == [400, 150] and not counts["failed"].any()
    assert "added later" in status(tmp_path / "s")["notes"][0]
    with pytest.raises(InputError, match="measure 'm' has changed"):
        run(later.replace(measures={"m": lambda estimate: estimate}), tmp_path / "s")
    run(later, tmp_path / "s", recompute=True)
    run(later, tmp_path / "clean")
    assert_same_bits(tmp_path / "s", tmp_path / "clean")
