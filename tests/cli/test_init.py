import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy import papers
from simstudy.studyfile import template
from simstudy.survey import FullResponse, Uniform
from simstudy.survey.cell import realize
from tests.command import simstudy as command

X = np.random.default_rng(0).gamma(2, 20, 300).round(1)
Y = (1.5 * X + np.random.default_rng(1).normal(0, 5, 300)).round(1)
CONSTANT_X = {"small-x-refuse", "large-x-refuse", "regression", "predictive-matching"}
CONSTANT_X |= {"propensity", "doubly-robust", "calibration"}


def test_a_frame_becomes_a_study_that_runs_from_anywhere(tmp_path):
    x, y = 'a "b" \\ {c}', "Québec\n[x] #"
    (tmp_path / "data").mkdir()
    frame = pd.DataFrame({x: [X.sum(), *X], y: [Y.sum(), -99, *Y[1:]]})
    frame.to_csv(tmp_path / "data" / "it's.csv", sep=";", decimal=",", index=False)
    init = ["init", "--data", "data/it's.csv", "--x", x, "--y", y, "--out", "studies/mine.toml"]
    assert "--drop-rows 3 " in command(*init, cwd=tmp_path, status=2).stderr
    assert not (tmp_path / "studies").exists()
    command(*init, "--drop-rows", 3, "--missing", -99, cwd=tmp_path)

    file = tmp_path / "studies" / "mine.toml"
    assert tomllib.loads(file.read_text("utf-8"))["populations"]["frame"]["path"] == "../data/it's.csv"
    study = simstudy.load_study(file)
    np.testing.assert_array_equal(study.populations["frame"].y, Y[1:])
    assert study.name == "mine"


@pytest.mark.parametrize(
    ("x", "y", "left_out"),
    [
        (X, Y, set()),
        (np.where(X < 30, 0, X), np.where(Y < 30, 0, Y), set()),
        (X - 30, Y - 50, {"ratio", "ratio-in-classes"}),
        (np.ones(300), Y, CONSTANT_X),
        (X[:13], Y[:13], set()),
        (X[:2], Y[:2], {"predictive-matching"}),
    ],
    ids=["plain", "zeros", "negative", "constant", "small", "two"],
)
def test_the_study_suits_the_frame(x, y, left_out, tmp_path, caplog):
    data, out = tmp_path / "frame.csv", tmp_path / "study.toml"
    pd.DataFrame({"y": x, "x": y}).to_csv(data, index=False)
    out.write_text(text := template.for_data(out, data, "y", "x", {}), "utf-8")
    study = simstudy.load_study(out)
    assert set(re.findall(r"Left out (\S+):", caplog.text)) == left_out
    assert all(f"\n# {label} = " in text for label in left_out)
    small = study.replace(samples=20, responses_per_sample=1, rates=[0.3])
    rmse = simstudy.run(small, tmp_path / "store.zarr", workers=0).summary("rmse")["value"]
    assert np.isfinite(rmse.sel(estimator=["full-response", "mean", "nearest-neighbour"])).all()


def written(frame, tmp_path, x="x", **roles):
    frame.to_csv(data := tmp_path / "frame.csv", index=False)
    out = tmp_path / "study.toml"
    out.write_text(template.for_data(out, data, x, "y", {}, template.FrameColumns(**roles)), "utf-8")
    return simstudy.load_study(out)


def test_on_a_skewed_frame_the_largest_are_taken_whole_and_the_yardstick_covers(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.lognormal(3, 1.5, 400)
    study = written(pd.DataFrame({"x": x, "y": x * rng.gamma(20, 0.1, 400)}), tmp_path)
    frame = realize(study.populations["frame"], 1, {"population": "frame"})
    assert (study.design.plan(frame).inclusion[x.argsort()[-3:]] == 1).all()
    assert min(m.probabilities(frame, 0.3).min() for m in study.mechanisms.values()) >= 0.2
    alone = study.replace(estimators={"full": FullResponse()}, mechanisms={"u": Uniform()}, rates=[0.1])
    assert simstudy.run(alone, tmp_path / "s.zarr", workers=0).summary("coverage")["value"].min() > 92


def test_units_with_an_x_of_zero_get_a_stratum_but_no_class_of_their_own(tmp_path):
    rng = np.random.default_rng(0)
    x = np.append(np.zeros(100), rng.lognormal(3, 1, 400)).astype("float32").astype(float)
    study = written(pd.DataFrame({"x": x, "y": rng.normal(50 + x, 5)}), tmp_path)
    frame = realize(study.populations["frame"], 1, {"population": "frame"})
    np.testing.assert_array_equal(frame.numbers("stratum") == 1, x == 0)
    assert frame.x[frame.numbers("size_class") == 1].any()
    assert not re.search(r"\.\d{5}", (tmp_path / "study.toml").read_text("utf-8"))


def test_small_clusters_of_very_uneven_size_are_drawn_by_size(tmp_path, caplog):
    sizes = np.array([400, 150, *[1, 2, 3, 6] * 100])
    block = np.repeat(np.arange(len(sizes)), sizes)
    y = np.random.default_rng(0).normal(100, 5, len(block)) - 30 * (block == 0)
    study = written(pd.DataFrame({"y": y, "block": block}), tmp_path, None, clusters="block")
    assert (study.design.on, study.design.within) == ("units", 10)
    assert "Even at full response" not in caplog.text


def test_where_no_design_covers_the_nearest_is_written(tmp_path, caplog, monkeypatch):
    coverages = {60: 0.8, 90: 0.9, 135: 0.85, 150: 0.7}
    monkeypatch.setattr(template, "_coverage", lambda design, frame: coverages[design.n])
    assert written(pd.DataFrame({"y": Y}), tmp_path, None).design.n == 90
    assert "cover only about 90%" in caplog.text


def test_classes_clusters_and_auxiliaries_without_x(tmp_path):
    frame = pd.DataFrame({"y": Y, "a": X, "kind": ["p", "q"] * 150, "block": np.arange(300) // 3})
    study = written(frame, tmp_path, None, auxiliaries=("a",), classes="kind", clusters="block")
    assert study.design.clusters == study.mechanisms["clusters-refuse"].clusters == "block"
    assert study.estimators["hot-deck"].classes == "kind" and "ratio" not in study.study().estimators
    assert study.estimators["propensity"].auxiliaries == ("a",)
    assert "on block" not in study.study().attachments()["response/clusters-refuse"]


@pytest.mark.parametrize("paper", papers.NAMES)
def test_a_paper_is_copied_under_a_new_name(paper, tmp_path):
    text = papers.study_file(paper).read_text("utf-8")
    copied = template.renamed(text, tmp_path / 'my \\1 "own".toml')
    assert tomllib.loads(copied) == tomllib.loads(text) | {"name": 'my \\1 "own"'}


@pytest.mark.parametrize("start", [[], ["rancourt1994"]])
def test_nothing_is_overwritten(start, tmp_path):
    assert command("init", *start, cwd=tmp_path).stdout == "study.toml\n"
    assert simstudy.load_study(tmp_path / "study.toml").study().name == "study"
    (tmp_path / "study.toml").write_text("mine")
    assert "exists already" in command("init", *start, cwd=tmp_path, status=2).stderr
    assert (tmp_path / "study.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["rancourt"], "Did you mean 'rancourt1994'"),
        (["--data", "f.csv", "--x", "x"], "--data FILE and --y"),
        (["lee1994", "--data", "f.csv", "--x", "x", "--y", "y"], "either"),
        (["--out", "study.txt"], ".toml"),
        (["--drop-rows", "two"], "no list of rows"),
    ],
)
def test_refusals(arguments, message, tmp_path):
    assert message in command("init", *arguments, cwd=tmp_path, status=2).stderr
    assert not list(tmp_path.iterdir())
