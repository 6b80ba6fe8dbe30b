"""Compiling once, loading afterwards, and every way in which the cache can be of no use."""

import os
import subprocess
import sys

import numpy as np
import pytest

from simstudy.survey.arithmetic import normal_numbers, uniform_numbers

MAIN = """
import logging
import numpy as np
from simstudy.kernels import kernel
from loops.helper import total

@kernel
def twice(values):
    return 2 * total(values)

logging.basicConfig(level=logging.INFO)
print(twice(np.sqrt(np.arange(1001.0))).hex())
"""
HELPER = """
from simstudy.kernels import sums_in_any_order

@sums_in_any_order
def total(values):
    found = 0.0
    for k in range(len(values)):
        found += values[k]
    return found
"""


@pytest.fixture
def package(tmp_path):
    (tmp_path / "loops").mkdir()
    (tmp_path / "loops" / "main.py").write_text(MAIN)
    (tmp_path / "loops" / "helper.py").write_text(HELPER)
    return tmp_path


def run(folder, processes=1, cache="cache"):
    """The values that processes started together print, and how many of them compiled."""
    settings = {"env": os.environ | {"NUMBA_CACHE_DIR": str(folder / cache)}, "cwd": folder, "text": True}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    command = [sys.executable, "-B", "-c", "import loops.main"]
    started = [subprocess.Popen(command, **settings, **pipes) for _ in range(processes)]
    outputs = [process.communicate() for process in started]
    assert all(out for out, _ in outputs), outputs
    return {float.fromhex(out) for out, _ in outputs}, sum("Compiling" in said for _, said in outputs)


@pytest.mark.slow
def test_one_of_many_compiles_and_neither_damage_nor_an_edited_helper_leaves_old_code(package):
    (value,), compiling = run(package, processes=3)
    assert (value, compiling) == (pytest.approx(2 * np.sqrt(np.arange(1001)).sum()), 1)
    assert {path.name for path in (package / "loops").iterdir()} == {"main.py", "helper.py"}
    for path in (package / "cache").rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert run(package) == ({value}, 1)
    (package / "loops" / "helper.py").write_text(HELPER.replace("+=", "-="))
    assert run(package)[0] == {-value}


def test_without_a_folder_to_write_to_it_compiles_in_memory(package):
    (package / "file").touch()
    (value,), compiling = run(package, cache="file")
    assert (value, compiling) == (pytest.approx(2 * np.sqrt(np.arange(1001)).sum()), 1)


def test_reading_a_study_loads_no_compiler():
    code = "import simstudy, sys; simstudy.load_study('lee1994'); sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("draw", "method"), [(uniform_numbers, "random"), (normal_numbers, "standard_normal")]
)
def test_random_numbers_are_numpys_and_leave_its_state(draw, method):
    ours, theirs = (np.random.Generator(np.random.SFC64(3)) for _ in range(2))
    for rng in (ours, theirs):
        rng.integers(9, dtype=np.uint32)  # half a word stays behind
    np.testing.assert_allclose(draw(ours, 700, 100), getattr(theirs, method)((700, 100)), rtol=1e-15)
    np.testing.assert_array_equal(ours.integers(99, size=9), theirs.integers(99, size=9))
