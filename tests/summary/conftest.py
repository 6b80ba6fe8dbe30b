import pytest

from tests.summary import studies


@pytest.fixture(scope="session")
def means(tmp_path_factory):
    return studies.run(studies.study(), tmp_path_factory.mktemp("means"))


@pytest.fixture(scope="session")
def hostile(tmp_path_factory):
    return studies.run(studies.hostile(), tmp_path_factory.mktemp("hostile"))


@pytest.fixture(scope="session")
def unfinished(tmp_path_factory):
    return studies.unfinished(tmp_path_factory.mktemp("unfinished"))
