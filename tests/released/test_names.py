"""Every call and command that the release accepted is still accepted, with the same defaults.

A later version may add names, optional parameters and flags, and may give a default to what had none.
"""

import pytest

import simstudy
from tests.released.names import REQUIRED, commands, find, parameters
from tests.released.recording import read_table

NAMES, COMMANDS = read_table("names"), read_table("commands")


def positional(listed):
    return [name for name, kind, _ in listed if "POSITIONAL" in kind]


def test_the_public_names_are_still_exported():
    exported = {*simstudy.__all__, *(f"survey.{name}" for name in simstudy.survey.__all__)}
    released = {name for name in NAMES if "." not in name.removeprefix("survey.")}
    assert released - exported == set()


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_keeps_its_parameters(name):
    before, now = NAMES[name], parameters(find(name))
    if now and now[0][0] == "self":  # callers never write the name of a method's first parameter
        before, now = before[1:], now[1:]
    assert positional(now)[: len(positional(before))] == positional(before)
    remaining = {parameter: (kind, default) for parameter, kind, default in now}
    for parameter, kind, default in before:
        assert parameter in remaining
        kind_now, default_now = remaining.pop(parameter)
        assert kind_now == kind, parameter
        assert default in (default_now, REQUIRED), parameter
    assert [parameter for parameter, (_, default) in remaining.items() if default == REQUIRED] == []


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_keeps_its_arguments_and_flags(command):
    remaining = commands()[command]
    for flag, before in COMMANDS[command].items():
        assert flag in remaining
        now = remaining.pop(flag)
        assert now["values"] == before["values"], flag
        assert now["repeats"] or not before["repeats"], flag
        assert before["default"] in (now["default"], REQUIRED), flag
    assert [flag for flag, now in remaining.items() if now["default"] == REQUIRED] == []
