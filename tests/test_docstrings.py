"""`help()` explains every public name and each of its parameters, and its examples run."""

import doctest
import inspect
import re

import pytest

import simstudy
from simstudy import survey
from simstudy.api.estimate import SampleEstimates
from simstudy.report.plots import Plots
from tests.slips import assert_no_slips

PUBLIC = {
    **{name: getattr(simstudy, name) for name in simstudy.__all__ if name != "__version__"},
    **{f"survey.{name}": getattr(survey, name) for name in survey.__all__},
}
RETURNED = {"Results.plot": Plots, "SampleEstimates": SampleEstimates}
"""Classes that users get back, and never construct."""


def methods_of(name, cls):
    """The public methods that simstudy wrote, inherited ones included."""
    for attribute, method in inspect.getmembers(cls, inspect.isroutine):
        if not attribute.startswith("_") and (getattr(method, "__module__", "") or "").startswith("simstudy"):
            yield f"{name}.{attribute}", method


CLASSES = {name: value for name, value in (PUBLIC | RETURNED).items() if inspect.isclass(value)}
CALLABLES = PUBLIC | {name: method for pair in CLASSES.items() for name, method in methods_of(*pair)}


def undocumented(function):
    """The parameters that have no entry, with some text, under `Args:` in the docstring."""
    section = re.search(r"^Args:\n((?: .*\n?|\n)*)", inspect.getdoc(function) or "", re.M)
    documented = re.findall(r"^    \**(\w+): +\S", section[1] if section else "", re.M)
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # an exception that adds nothing to the built-in one
        return []
    return [name for name in parameters if name not in ("self", *documented)]


@pytest.mark.parametrize("name", PUBLIC | CLASSES)
def test_it_and_its_methods_explain_every_parameter(name):
    own = {label: value for label, value in CALLABLES.items() if name in (label, label.rpartition(".")[0])}
    assert [label for label, value in own.items() if not inspect.getdoc(value)] == []
    assert {label: lacking for label, value in own.items() if (lacking := undocumented(value))} == {}


def test_an_undocumented_parameter_is_noticed():
    def trimmed(data, share, *, axis=0):
        """A mean without the `share` of extreme values.

        Args:
            data: The values.
            share:

        Returns:
            axis: This is no argument.
        """

    assert undocumented(trimmed) == ["share", "axis"]


def test_every_public_name_has_an_example_of_its_own():
    assert [name for name, value in PUBLIC.items() if ">>> " not in (value.__doc__ or "")] == []


EXAMPLES = {value.__doc__: name for name, value in CALLABLES.items() if ">>> " in (value.__doc__ or "")}


@pytest.mark.slow
@pytest.mark.parametrize(("text", "name"), EXAMPLES.items(), ids=EXAMPLES.values())
def test_its_example_runs(text, name, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0
    assert_no_slips(caplog.text)
