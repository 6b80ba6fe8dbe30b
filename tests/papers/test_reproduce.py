"""`simstudy reproduce`: its files, its stores, its cluster and its refusals."""

import logging

import pandas as pd
import pytest

import simstudy as library
from simstudy.api.run import reproduce
from simstudy.papers import study_file
from simstudy.runner.backend import Backend
from tests.command import simstudy


def files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def as_text(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    done = simstudy("reproduce", "lee1994", "--samples", 2, "--workers", 0, cwd=folder)
    return folder / "results", done


def test_it_writes_a_store_and_a_report_and_prints_the_page(plain):
    folder, done = plain
    assert done.stdout.split() == ["results/lee1994/index.html"]
    assert library.Results(folder / "lee1994.zarr").state.complete
    for name in ("index.html", "README.md", "tables/table-2.tex", "figures/published-against-ours.svg"):
        assert (folder / "lee1994" / name).stat().st_size


def test_without_draws_the_published_rows_get_values_and_no_bands(plain):
    rows = as_text(plain[0] / "lee1994" / "comparison.csv")
    published = as_text(study_file("lee1994").with_name("published.csv"))
    assert list(rows) == [*published, "value", "mcse", "low", "high", "inside"]
    assert rows[list(published)].equals(published)
    assert rows[["value", "mcse"]].astype(float).notna().all(axis=None)
    assert (rows[["low", "high", "inside"]] == "").all(axis=None)


def test_a_small_plain_report_says_what_it_lacks(plain):
    text = (plain[0] / "lee1994" / "README.md").read_text("utf-8")
    assert "--draws 40" in text
    assert "2 of the study's 1,000 samples" in text
    assert "simstudy reproduce lee1994 --samples 2" in text
    assert str(plain[0].parent) not in text


def test_a_finished_study_starts_no_cluster_and_gives_the_same_files(plain, monkeypatch):
    before = files(plain[0] / "lee1994")
    monkeypatch.setattr(Backend, "warm_up", lambda self: pytest.fail("started a cluster"))
    reproduce("lee1994", plain[0], samples=2)
    assert files(plain[0] / "lee1994") == before


@pytest.mark.parametrize(("first", "second", "sibling"), [(None, 2, "draws"), (2, None, "single")])
def test_a_store_with_the_other_dimensions_gets_a_sibling(tmp_path, caplog, first, second, sibling):
    survey = library.load_study("beaumont2000").replace(samples=5, draws=first)
    library.run(survey, tmp_path / "beaumont2000.zarr", workers=0)
    before = files(tmp_path / "beaumont2000.zarr")
    with caplog.at_level(logging.INFO, "simstudy"):
        reproduce("beaumont2000", tmp_path, draws=second, samples=5, workers=0)
    assert f"beaumont2000-{sibling}.zarr" in caplog.text
    assert library.Results(tmp_path / f"beaumont2000-{sibling}.zarr").state.complete
    assert files(tmp_path / "beaumont2000.zarr") == before


def test_draws_and_levels_from_other_runs_do_not_count(tmp_path):
    def compared(draws):
        reproduce("beaumont2000", tmp_path, draws=draws, samples=5, workers=0)
        return (tmp_path / "beaumont2000" / "comparison.csv").read_text()

    two, three = compared(2), compared(3)
    other = library.load_study("beaumont2000").replace(draws=3, samples=5, keep="none", rates=[0.5])
    library.run(other, tmp_path / "beaumont2000.zarr", workers=0)
    assert compared(2) == two != three


@pytest.mark.slow
def test_papers_share_one_cluster(tmp_path, monkeypatch):
    backends, pool = [], Backend.pool
    monkeypatch.setattr(Backend, "pool", lambda self, study: backends.append(self) or pool(self, study))
    pages = reproduce(["beaumont1999", "beaumont2000"], tmp_path, samples=2, workers=1)
    assert all(page.is_file() for page in pages.values())
    assert len(backends) == 2
    assert backends[0] is backends[1]


def test_bad_arguments_are_named_together_before_any_work(tmp_path):
    done = simstudy("reproduce", "lee1994", "lee94", "--draws", 0, cwd=tmp_path, status=2)
    assert "Did you mean 'lee1994'?" in done.stderr
    assert "draws must be a whole number" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "in_the_way", ["out", "out/lee1994", "out/lee1994/README.md", "out/lee1994.zarr/notes"]
)
def test_a_file_in_the_last_papers_way_stops_the_first(tmp_path, in_the_way):
    (tmp_path / in_the_way).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / in_the_way).write_text("mine")
    before = files(tmp_path)
    with pytest.raises(library.InputError):
        reproduce(["rancourt1994", "lee1994"], tmp_path / "out", workers=0)
    assert files(tmp_path) == before


def test_every_figure_has_a_layout_for_phones(plain):
    page = (plain[0] / "lee1994" / "index.html").read_text("utf-8")
    assert page.count("<img ") == page.count("<source ") == 2
