from tests.api.conftest import run  # noqa: F401  (the fixture)
