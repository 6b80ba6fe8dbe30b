"""Write and read the tables in tables/, which record what a release did."""

import json
import sys
from pathlib import Path

import simstudy

HERE = Path(__file__).resolve().parent
PYTHON = (3, 11)
"""The version of Python under which every file of this folder was made."""

NEW_NOTES = (
    "all bootstrap samples gave one estimate, so the variance of 0 means nothing",
    "the variance rests on the parent class's fit, not on what `completed` returned",
)
"""Notes that no release gave. A note changes no figure, so comparisons with a release leave these out."""


def require_release():
    """Stop a generator that is run with a later simstudy, whose output would prove nothing."""
    if simstudy.__version__ != "0.1.0" or sys.version_info[:2] != PYTHON:
        raise SystemExit("Only the release can make this file, under Python 3.11. Never make it again.")


def write_table(name, rows):
    """Write a dict as JSON with one line for each key. A table that exists is never overwritten."""
    lines = [f"{json.dumps(key)}:{json.dumps(row, separators=(',', ':'))}" for key, row in rows.items()]
    with (HERE / "tables" / f"{name}.json").open("x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


def read_table(name):
    return json.loads((HERE / "tables" / f"{name}.json").read_text(encoding="utf-8"))
