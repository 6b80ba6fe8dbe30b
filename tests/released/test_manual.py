"""The examples of the released manuals keep running."""

import pytest

from tests.pages import run_examples
from tests.released.manual import is_current, released_pages


def cases():
    for release, name, text in released_pages():
        repeated = pytest.mark.skipif(is_current(name, text), reason="test_docs.py runs the same examples.")
        yield pytest.param(text, id=f"{release}/{name}", marks=repeated)


@pytest.mark.slow
@pytest.mark.parametrize("text", list(cases()))
def test_examples_run(text, tmp_path):
    run_examples(text, tmp_path)
