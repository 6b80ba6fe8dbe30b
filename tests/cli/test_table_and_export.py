import pandas as pd
import pytest
from typer.testing import CliRunner

from simstudy import load_study
from simstudy.cli import app
from tests.command import simstudy
from tests.summary import studies


@pytest.fixture(scope="module")
def means(tmp_path_factory):
    return studies.run(studies.study(), tmp_path_factory.mktemp("means"))


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    return studies.run(load_study("rancourt1994").replace(samples=5), tmp_path_factory.mktemp("survey"))


def printed(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.mark.parametrize("kind", ["text", "markdown", "html", "latex", "csv"])
def test_table_prints_what_python_gives(survey, kind):
    options = [
        "--rows",
        "shape,estimator",
        "--columns",
        "rate",
        "--measure",
        "rrmse",
        "--measure",
        "coverage",
    ]
    options += ["--where", "rate=0.10,0.4", "--where", "mechanism=M4", "--format", kind]
    where = {"rate": [0.1, 0.4], "mechanism": "M4"}
    table = survey.table(["shape", "estimator"], "rate", ["rrmse", "coverage"], where=where)
    assert printed("table", survey.store.location, *options) == getattr(table, f"to_{kind}")()


def test_export(means, tmp_path):
    printed("export", means.store.location, "--out", tmp_path / "new" / "a.csv")
    assert len(pd.read_csv(tmp_path / "new" / "a.csv")) == 2 * 3 * len(means.measures())


def test_a_mistake_exits_2_with_its_cure(means):
    done = simstudy("table", means.store.location, "--rows", "estimater", status=2)
    assert "Did you mean 'estimator'?" in done.stderr
