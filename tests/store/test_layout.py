"""The one place where the text of a stored cause is taken apart."""

import pytest

from simstudy.engine.failures import describe, parse_cause


def test_the_engines_description_of_an_exception_is_parsed():
    with pytest.raises(ValueError) as caught:
        (lambda: float("a: b"))()
    assert parse_cause(describe(caught.value))[1:] == ("ValueError", True)
    assert parse_cause(describe(TimeoutError()))[1:] == ("TimeoutError", False)


@pytest.mark.parametrize(
    ("text", "exception", "from_user_code"),
    [
        ("ValueError: no donors (in impute, line 12)", "ValueError", True),
        ("KeyError: 'WrongReturnError' (in <lambda>, line 3)", "KeyError", True),
        ("CrashError: its process died of SIGSEGV", "CrashError", False),
        ("WrongReturnError: expected a number (in metres)", "WrongReturnError", False),
    ],
)
def test_released_texts_are_parsed(text, exception, from_user_code):
    assert parse_cause(text) == (text, exception, from_user_code)
