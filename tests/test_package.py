"""The example in `help(simstudy)` runs."""

import doctest

import pytest

import simstudy


@pytest.mark.slow
def test_the_packages_own_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        simstudy.__doc__, {"__name__": "__main__"}, "simstudy", None, None
    )
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples))
