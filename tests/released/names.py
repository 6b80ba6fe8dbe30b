"""The public names of the release, with their parameters, and the arguments and flags of its commands.

Commit 7218325 made tables/names.json and tables/commands.json, by `python -m tests.released.names`. Never
make them again with a later simstudy: they stand for the calls in users' scripts.
"""

import dataclasses
import functools
import inspect
from collections.abc import Mapping

import typer

import simstudy
from simstudy.cli import app
from tests.released.recording import require_release, write_table

REQUIRED = "(required)"
METHODS = {
    "Results": "summary replicates replicates_frame failures attachment plot report table to_frame export",
    "Study": "replace",
    "Table": "from_frame from_summary replace to_csv to_frame to_html to_latex to_markdown to_text",
    "survey.Design": "plan",
    "survey.Estimator": "estimate completed faults needs_truth",
    "survey.MLRatio": "normal_plot",
    "survey.Mechanism": "probabilities faults",
    "survey.Plan": "draw total_variance variance_diagonal",
    "survey.Population": "realize",
    "survey.RobustRatio": "normal_plot",
    "survey.Survey": "add replace",
    "survey.SurveyData": "column estimate_from mean_of variance_of",
}
"""The members of public classes that the manual describes."""


def find(name):
    """Return the object of a name such as "survey.Ratio"."""
    return functools.reduce(getattr, name.split("."), simstudy)


def parameters(value):
    """List the name, kind and default of each parameter. The list is empty if there is no signature."""
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):
        return []
    return [[each.name, each.kind.name, _default(value, each)] for each in signature.parameters.values()]


def _default(owner, parameter):
    default = parameter.default
    if default is parameter.empty:
        is_variable = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        return "" if is_variable else REQUIRED
    for field in dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ():
        if field.name == parameter.name and field.default_factory is not dataclasses.MISSING:
            default = field.default_factory()
    return repr(dict(default) if isinstance(default, Mapping) else default)


def commands():
    """Describe each command's flags by their spelling, and its arguments by their position."""
    root = typer.main.get_command(app)
    found = {}
    for name, command in {"simstudy": root, **root.commands}.items():
        found[name] = {}
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            is_argument = each in arguments
            spellings = [f"argument {arguments.index(each) + 1}"] if is_argument else each.opts
            for spelling in [*spellings, *each.secondary_opts]:
                found[name][spelling] = {
                    "values": 0 if getattr(each, "is_flag", False) else each.nargs,
                    "repeats": each.multiple,
                    "default": REQUIRED if each.required else str(each.default),
                }
    return found


if __name__ == "__main__":
    require_release()
    names = [*simstudy.__all__, *(f"survey.{name}" for name in simstudy.survey.__all__)]
    names += [f"{owner}.{member}" for owner, members in METHODS.items() for member in members.split()]
    write_table("names", {name: parameters(find(name)) for name in names})
    write_table("commands", commands())
