import functools

import pytest

import simstudy
from tests.report import kinds
from tests.summary import studies
from tests.summary.conftest import hostile, means, unfinished  # noqa: F401


@pytest.fixture(scope="session")
def kind(tmp_path_factory):
    """The results of one of `kinds.KINDS`, by name."""
    return functools.cache(lambda name: studies.run(kinds.KINDS[name](), tmp_path_factory.mktemp("kind")))


@pytest.fixture(scope="session")
def survey(tmp_path_factory):
    return studies.run(
        simstudy.load_study("rancourt1994").replace(samples=5), tmp_path_factory.mktemp("survey")
    )
