import dataclasses
import os
import runpy
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.fingerprint.hashes import Likeness, compare, fingerprint, fingerprints, record_of
from simstudy.survey import Ratio

SCRIPT = """
import dataclasses, functools
import numpy as np
import helper
from numpy import mean as centre

TRIM = 0.1
TABLE = np.array([1.0, 2.0])
NAMES = {"a", "b", "c"}
UNUSED = 1

@dataclasses.dataclass(frozen=True)
class Shrink:
    by: float = 0.5
    def __call__(self, x):
        return round(x, ndigits=9) * self.by + 1

@functools.lru_cache
def cached(n):
    return n + 2

def times(k):
    return lambda x: k * x

triple, shrink, power = times(3), Shrink(by=0.25), functools.partial(pow, exp=4)

def estimator(data, floor=5):
    '''Says what it does.'''
    if "a" in NAMES:  # a comment
        data = [helper.clip(value) + 6 for value in data]
    return centre(power(shrink(triple(data))) * TRIM * TABLE * cached(floor))
"""
HELPER = "LIMIT = 7\ndef clip(x):\n    return min(x, LIMIT)\ndef other():\n    return 8\n"


def fingerprint_after(folder, old="", new="", script=SCRIPT):
    record = record_after(folder, old, new, script)
    return record["text"] + record.get("state", "")


def record_after(folder, old="", new="", script=SCRIPT):
    assert old in script + HELPER
    folder.mkdir()
    (folder / "helper.py").write_text(HELPER.replace(old, new))
    (folder / "script.py").write_text(script.replace(old, new))
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        try:
            return record_of(runpy.run_path(str(folder / "script.py"))["estimator"])
        finally:
            sys.modules.pop("helper", None)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("TRIM = 0.1", "TRIM = 0.2"),
        ("2.0]", "2.5]"),
        ('"c"}', '"d"}'),
        ("self.by + 1", "self.by - 1"),
        ("by=0.25", "by=0.75"),
        ("n + 2", "n + 3"),
        ("times(3)", "times(4)"),
        ("exp=4", "exp=2"),
        ("round(x, ndigits=", "round(x, number="),
        ("floor=5", "floor=6"),
        ("+ 6 for", "+ 7 for"),
        ("import mean as", "import median as"),
        ("LIMIT = 7", "LIMIT = 9"),
        ("min(x", "max(x"),
    ],
)
def test_whatever_a_result_depends_on_counts(tmp_path, old, new):
    assert fingerprint_after(tmp_path / "a") != fingerprint_after(tmp_path / "b", old, new)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("a comment", "another"),
        ("    '''Says what it does.'''\n", ""),
        ("UNUSED = 1", "\n\n\nUNUSED = 2"),
        ("return 8", "return 9"),
        ("value) + 6 for value", "item) + 6 for item"),
        ("(k):\n    return lambda x: k", "(factor):\n    return lambda x: factor"),
    ],
)
def test_comments_layout_and_unused_names_do_not(tmp_path, old, new):
    assert fingerprint_after(tmp_path / "a") == fingerprint_after(tmp_path / "b", old, new)


def test_another_process_and_way_of_loading_agree(tmp_path):
    here = fingerprint_after(tmp_path / "a")
    script = tmp_path / "a" / "script.py"
    script.write_text(
        SCRIPT + "from simstudy.fingerprint.hashes import record_of\nr = record_of(estimator)\n"
        "print(r['text'] + r['state'])"
    )
    environment = os.environ | {"PYTHONHASHSEED": "123"}
    assert subprocess.check_output([sys.executable, script], env=environment, text=True).strip() == here


ROUNDABOUT = {
    "import inside": "def f(x):\n    import helper\n    return helper.clip(x)",
    "from inside": "def f(x):\n    from helper import clip\n    return clip(x)",
    "getattr": "import helper\ndef f(x, name='clip'):\n    return getattr(helper, name)(x) + helper.other()",
    "module as default": "import helper\ndef f(x, tools=helper):\n    return tools.clip(x)",
    "attribute": "def f(x):\n    return x * f.k\nf.k = 7",
    "wraps": "@functools.wraps(np.median)\ndef f(x):\n    return x * 7",
    "dict subclass": "class D(dict):\n    def __call__(self, x):\n        return x * 7\nf = D()",
    "frompyfunc": "f = np.frompyfunc(lambda x: x * 7, 1, 1)",
    "singledispatch": "@functools.singledispatch\ndef f(x):\n    return x * 7",
    "revised closure": "def make(k):\n    g = lambda x: x * k\n    g.revision = 1\n    return g\nf = make(7)",
    "frozen distribution": "from scipy.stats import t\nf = t(7).cdf",
}


@pytest.mark.parametrize("code", ROUNDABOUT.values(), ids=ROUNDABOUT)
def test_roundabout_code_counts_and_calling_it_changes_nothing(tmp_path, code):
    def after(name, number):
        script = f"import functools, numpy as np\n{code}\nestimator = f\n{'f(1)' * (name == 'called')}"
        np.random.seed(len(name))  # noqa: NPY002
        return fingerprint_after(tmp_path / name, "7", number, script)

    assert after("first", "7") == after("called", "7") != after("changed", "9")


def likeness(tmp_path, code, old, new):
    script = f"import cmath, functools, math, os, numpy as np\n{code}"
    (tmp_path / "a").mkdir(), (tmp_path / "b").mkdir()
    before = record_after(tmp_path / "a" / "one", script=script)
    return compare(before, record_after(tmp_path / "b" / "two", old, new, script))


TRIED = (
    "def estimator(x):\n    try:\n        x = x + 1\n{}    except ValueError:\n        pass\n{}    return x"
)
NAMED = "F = {}\ndef estimator(x):\n    return F(x)"
ONCE_OVERLOOKED = [
    (NAMED.format("np.log"), "np.log", "np.sqrt"),
    (NAMED.format("np.median"), "np.median", "np.ma.median"),
    (NAMED.format("math.log"), "math.log", "cmath.log"),
    (NAMED.format("np.add.reduce"), "np.add", "np.multiply"),
    (NAMED.format("functools.update_wrapper(functools.partial(np.round, decimals=1), np.round)"), "=1", "=2"),
    (NAMED.format("np.ma.array([1e20, 1e20], mask=[0, 1]).dot"), "[0, 1]", "[1, 0]"),
    (NAMED.format("np.zeros(1, [('a', float)]).take"), "'a'", "'b'"),
    (
        TRIED.format("", "    x = int(x)\n"),
        TRIED.format("", "    x = int(x)\n"),
        TRIED.format("        x = int(x)\n", ""),
    ),
]


@pytest.mark.parametrize(("code", "old", "new"), ONCE_OVERLOOKED)
def test_what_has_no_content_to_hash_counts_by_its_name(tmp_path, code, old, new):
    assert likeness(tmp_path, code, old, new) is Likeness.CHANGED


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("    y = x", "    y: float = x"),
        ("class Rule", "# A comment\n\nclass Rule"),
        ("by: float", "by: int"),
    ],
)
def test_annotations_and_comments_are_no_change(tmp_path, old, new):
    code = "class Rule:\n    by: float = 2\ndef estimator(x):\n    y = x\n    return y * Rule.by"
    assert likeness(tmp_path, code, old, new) is not Likeness.CHANGED


@pytest.mark.parametrize("value", ["memoryview(b'1').tolist", "eval", "(x for x in [1]).__next__"])
def test_what_cannot_be_hashed_is_opaque(tmp_path, value):
    script = f"def estimator(x):\n    return {value}(x)" if value == "eval" else NAMED.format(value)
    assert record_after(tmp_path / "a", script=script)["opaque"]
    assert "opaque" not in record_after(tmp_path / "b")


def test_a_revision_stands_for_the_code():
    def versions(revision, body):
        names = {}
        exec(textwrap.dedent(f"def f(x):\n    return {body}\nf.revision = {revision}"), names)
        return fingerprint(names["f"])

    assert versions(1, "x") == versions(1, "x + 0") != versions(2, "x")


def test_parts_and_data_count_by_value():
    assert (
        fingerprint(Ratio()) == fingerprint(Ratio(correction="none")) != fingerprint(Ratio(correction="k4"))
    )
    frame = pd.DataFrame({"a": [1.0, 2.0], "b": ["u", "v"]})
    assert fingerprint(frame) == fingerprint(frame.copy()) != fingerprint(frame.replace("v", "w"))
    large = np.zeros(10_000)
    assert fingerprint(large) != fingerprint(np.where(np.arange(10_000) == 5000, 1.0, large))


def our_class(*, extended, has_fields=True):
    """One of our dataclasses, before or after a later version has added two fields."""
    added = {"metadata": {"added": "0.2.0"}, "kw_only": True}
    fields = [("classes", str, "size")] if has_fields else []
    if extended:
        fields.append(("adjust", str, dataclasses.field(default=None, **added)))
        fields.append(("calibrate", dict, dataclasses.field(default_factory=dict, **added)))
    cls = dataclasses.make_dataclass("Method", fields, frozen=True, namespace={"__post_init__": lambda _: 0})
    cls.__module__ = "simstudy.errors"
    return cls


def plain_subclass(base):
    class Mine(base):
        def estimate(self, data):
            return data + 1

    return Mine


def subclass_with_fields(base, **options):
    @dataclasses.dataclass(frozen=True, **options)
    class Mine(base):
        growth: float = 1.1
        shares: list = dataclasses.field(default_factory=list)

    return Mine


SUBCLASSES = {
    "ours": lambda base: base,
    "plain": plain_subclass,
    "without fields": lambda base: dataclasses.dataclass(frozen=True)(plain_subclass(base)),
    "with fields": subclass_with_fields,
    "with slots": lambda base: subclass_with_fields(base, slots=True),
}


@pytest.mark.parametrize("has_fields", [True, False])
@pytest.mark.parametrize("kind", SUBCLASSES)
def test_an_added_field_counts_only_where_it_is_set(kind, has_fields):
    old, new = (SUBCLASSES[kind](our_class(extended=e, has_fields=has_fields)) for e in (False, True))
    before, after, adjusted, calibrated = (
        fingerprints(part, estimator=True, format_1=kind != "with slots")
        for part in (old(), new(), new(adjust="1.1*y"), new(calibrate={"x": np.ones(2)}))
    )
    assert record_of(old()) == record_of(new()) != record_of(new(adjust="1.1*y"))
    assert before == after
    assert all(len({after[key], adjusted[key], calibrated[key]}) == 3 for key in after)


def test_a_users_own_field_counts_whatever_its_metadata():
    def holding(factory):
        field = dataclasses.field(default_factory=factory, metadata={"added": "1"})
        return dataclasses.make_dataclass("Mine", [("a", list, field)], namespace={"__module__": __name__})()

    assert fingerprint(holding(list)) != fingerprint(holding(dict))


PORTABLE = """
import collections, dataclasses, enum, typing

class Side(enum.Enum):
    LEFT = 1

class Pair(typing.NamedTuple):
    a: int = 2

@dataclasses.dataclass(frozen=True, order=True)
class Rule:
    weights: list = dataclasses.field(default_factory=list)
    def __call__(self, x):
        return [w * x for w in self.weights if Side.LEFT and Pair().a]

def make(k, rule=Rule([1])):
    def estimator(data, *, width=3):
        try:
            total = sum({v: f"{v:>{width}} and {k!r}" for v in rule(data)})
        except (TypeError, ValueError) as error:
            raise RuntimeError(error) from None
        return max([total, k], key=lambda v: -v)
    return estimator

estimator = make(2)
"""


def other_pythons():
    homes = Path(sys.base_prefix).parent.glob("3.1[1-9]*/bin/python")
    found = [*homes, *filter(None, (shutil.which(f"python3.{minor}") for minor in range(11, 16)))]
    ask = "import sys; print(sys.version_info[1])"
    minors = {subprocess.run([p, "-c", ask], capture_output=True, text=True).stdout.strip(): p for p in found}
    return [python for minor, python in minors.items() if minor not in ("", str(sys.version_info[1]))]


def test_another_version_of_python_agrees(tmp_path):
    """They have no NumPy, and this code needs none, so a stand-in lets the module load."""
    here = record_after(tmp_path / "a", script=PORTABLE)["text"]
    stand_in = """
import sys, unittest.mock
numpy = sys.modules["numpy"] = unittest.mock.MagicMock(generic=type("g", (), {}), ndarray=type("a", (), {}))
numpy.random.Generator = numpy.random.RandomState = numpy.random.BitGenerator = numpy.generic
numpy.ma.MaskedArray = numpy.ufunc = numpy.generic
from simstudy.fingerprint.hashes import record_of
print(record_of(estimator)["text"])
"""
    (script := tmp_path / "a" / "script.py").write_text(PORTABLE + stand_in)
    environment = os.environ | {"PYTHONPATH": str(Path(simstudy.__file__).parents[1])}
    for python in other_pythons() or pytest.skip("no other Python is installed"):
        assert subprocess.check_output([python, "-B", script], env=environment, text=True).strip() == here
