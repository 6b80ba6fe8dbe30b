"""The parsing of the descriptions that stores hold as text."""

import pytest

from simstudy.report.sections import StoredDescription


@pytest.mark.parametrize(
    ("text", "kind", "settings"),
    [
        ("srswor(n=30)", "srswor", ["n=30"]),
        (
            "Prepare(design=stratified(n=30, by='a, b'), k=2)",
            "Prepare",
            ["design=stratified(n=30, by='a, b')", "k=2"],
        ),
        (
            "given(y=1,654 values, name='(', sizes={'a': 1, 'b': 2})",
            "given",
            ["y=1,654 values", "name='('", "sizes={'a': 1, 'b': 2}"],
        ),
        ('fit(note="it\'s, so", k=2)', "fit", ['note="it\'s, so"', "k=2"]),
        ("654 values", "", None),
    ],
)
def test_settings_are_split_outside_brackets_and_quotes(text, kind, settings):
    description = StoredDescription.parse(text)
    assert (description.kind, description.settings, description.is_brief) == (kind, settings, True)


@pytest.mark.parametrize(
    "text", ["def f(n):\n    return g(n)", "prepare=lambda n: g(n)", f"f(a={'1' * 300})"]
)
def test_code_and_long_texts_have_no_settings(text):
    description = StoredDescription.parse(text)
    assert (description.settings, description.is_brief) == (None, False)
