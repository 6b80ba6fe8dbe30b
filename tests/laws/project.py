"""A user's project as a value: a study, a helper module, data files and variables, and how to write them.

Each *knob* is a number that some function of the study uses. It has a *channel*, which is the way in which
the number reaches that function, and it may affect every replicate or only rare ones.
"""

import contextlib
import re
import sqlite3
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

VALUES = (0, 1, 2)
SITES = ("generate", "cell", "prepare", "truth", "level", "mean", "median", "measure")
SIZES, LAWS = (4, 6, 9), ("flat", "wide", "far")
ESTIMATORS, TARGETS, MEASURES = ("mean", "median", "fragile", "timed", "pair"), ("mu", "two"), ("m4", "m1")
UFUNCS = ("np.sqrt", "np.log1p", "np.square")
REDUCERS = ("np.mean", "np.median", "np.ma.median")

# In these, K stands for the knob's name and V for its value. Each defines the function K().
COMPILABLE = {
    "literal": "def K():\n    return V",
    "global": "K_ = V\ndef K():\n    return K_",
    "array": "K_ = np.array([7.0, V])\ndef K():\n    return K_[1]",
    "closure": "def K_(k):\n    return lambda: k\nK = K_(V)",
    "helper's constant": "def K():\n    return helper.K_CONSTANT",
}
IN_CODE = COMPILABLE | {
    "helper's function": "from helper import K",
    "default": "def K(k=V):\n    return k",
    "dict": "K_ = {'k': [V]}\ndef K():\n    return K_['k'][0]",
    "set": "K_ = {'a', V}\ndef K():\n    return (K_ - {'a'}).pop()",
    "partial": "K = functools.update_wrapper(functools.partial(max, 0, V), max)",
    "class attribute": "class K_:\n    k: float = V\ndef K():\n    return K_.k",
    "instance": "@dataclasses.dataclass\nclass K_:\n    k: float\n    def __call__(self):\n"
    "        return self.k\nK = K_(V)",
    "decorator class": "class K_:\n    def __init__(self, f, k):\n        self.__wrapped__, self.k = f, k\n"
    "    def __get__(self, *_):\n        return self\n    def __call__(self):\n"
    "        return self.k\nK = K_(max, V)",
    "namespace": "K_ = types.SimpleNamespace(k=V)\ndef K():\n    return K_.k",
    "private global": "__K = V\ndef K():\n    return __K",
    "import inside": "def K():\n    import helper\n    return helper.K_CONSTANT",
    "module handed on": "def K_(m):\n    return m.K_CONSTANT\ndef K():\n    return K_(helper) * helper.ONE",
    "ufunc": "K_ = UFUNC\ndef K():\n    return K_(2.0)",
    "reducer": "K_ = REDUCER\ndef K():\n    return K_(np.ma.array([1.0, 2, 9, 50], mask=[0, 0, 0, 1]))",
    "mask": "K_ = np.ma.array([1e20] * 3, mask=[i != V for i in range(3)])\n"
    "def K():\n    return (~K_.mask).argmax()",
    "field name": "K_ = np.zeros(1, [('fV', float)])\ndef K():\n    return int(K_.dtype.names[0][1])",
    "series name": "import pandas\nK_ = pandas.Series([1.0], name=V)\ndef K():\n    return K_.name",
    "distribution": "from scipy import stats\nK_ = stats.multivariate_normal([V])\n"
    "def K():\n    return K_.mean[0]",
    "try": "def K_():\n    try:\n        k = 0\nINSIDE    except KeyError:\n        return 1\nOUTSIDE"
    "def K():\n    with contextlib.suppress(KeyError):\n        return K_()\n    return 0",
}
IN_FILES = {
    "relative file": "def K():\n    return float(Path('K.txt').read_text())",
    "loadtxt": "def K():\n    return float(np.loadtxt('K.txt'))",
    "os.open": "def K():\n    fd = os.open('K.txt', os.O_RDONLY)\n    k = os.read(fd, 9)\n"
    "    os.close(fd)\n    return float(k)",
    "absolute file": "K_ = Path(__file__).resolve().parent / 'K.txt'\n"
    "def K():\n    return float(K_.read_text())",
    "beside the script": "def K():\n    return float((Path(__file__).parent / 'K.txt').read_text())",
    "working folder": "def K():\n    return float((Path.cwd() / 'K.txt').read_text())",
    "year's folder": "K_ = Path(__file__).resolve().parent / '202V'\n"
    "def K():\n    return float((K_ / 'year.txt').read_text())",
    "optional file": "def K():\n    try:\n        return float(Path('K.optional').read_text())\n"
    "    except FileNotFoundError:\n        return 0",
    "lru_cache": "from helper import K_cached as K",
    "own cache": "K_ = {}\ndef K():\n    if not K_:\n        K_['k'] = float(Path('K.txt').read_text())\n"
    "    return K_['k']",
    "database": "def K():\n    with contextlib.closing(sqlite3.connect('file:K.db?mode=ro', uri=True))"
    " as db:\n"
    "        return db.execute('select k from t').fetchone()[0]",
    "read on import": "def K():\n    import helper\n    return helper.K_READ",
    "memmap": "def K():\n    return np.memmap('K.txt')[0] - 48.0",
    "cached library function": "K_ = functools.cache(np.loadtxt)\ndef K():\n    return float(K_('K.txt'))",
    "variable": "def K():\n    return float(os.environ['LAW_K'])",
    "optional variable": "def K():\n    return float(os.getenv('LAW_OPTIONAL_K', '0'))",
    "folder in a variable": "def K():\n    folder = os.environ['LAW_FOLDER_K']\n"
    "    return float(Path(folder, 'year.txt').read_text())",
}
ONLY_BY_RUNNING = {
    "looked up": "K_ = V\ndef K():\n    return globals()['K' + '_']",
    "opaque": "K_ = memoryview(bytes([V]))\ndef K():\n    return K_[0]",
    "fitted": "K_ = helper.Model()\nK_.k_ = V\ndef K():\n    return K_.k_",
    "listing": "def K():\n    return len(os.listdir('K.d'))",
    "whole environment": "def K():\n    return float(dict(os.environ)['LAW_K'])",
    "another thread": "def K():\n    with ThreadPoolExecutor(1) as pool:\n"
    "        return float(pool.submit(Path('K.txt').read_text).result())",
    "size of a file": "def K():\n    return os.stat('K.size').st_size",
}
"""The manual says that a change through these can escape if it affects only rare replicates."""
CHANNELS = IN_CODE | IN_FILES | ONLY_BY_RUNNING


class Knob(NamedTuple):
    channel: str
    value: int = 0
    is_rare: bool = False


@dataclass(frozen=True)
class Project:
    mode: str
    knobs: tuple[tuple[str, Knob], ...]
    keep: str = "first"
    sizes: tuple[int, ...] = (4, 6)
    laws: tuple[str, ...] = ("flat",)
    estimators: tuple[str, ...] = ("mean", "median")
    targets: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()
    samples: int = 12
    seed: int = 1
    tolerates: bool = False
    excludes: bool = False
    style: frozenset[str] = field(default=frozenset())
    """The edits that cannot change a result."""


STYLES = ("comment", "docstring", "local name", "annotation", "layout", "unused code", "unread inputs")

STUDY = """
import contextlib, dataclasses, functools, os, sqlite3, time, types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
import numpy as np
import simstudy
import helper
#COMMENT
{knobs}

def turned(x, k, is_rare):
    "DOCSTRING"
    #COMMENT
    LOCAL_ANNOTATED = 0.37 * k
    return x + LOCAL * (x > 1.6 if is_rare else x == x)

class Law:
    #COMMENT
    spread: float
    def __init__(self, spread):
        self.spread = spread
    def __call__(self, x):
        return x * self.spread

def flat(x):
    return {level}

def prepare(n):
    return {prepare}

def generate(rng, n, law, setting{size}):
    x = {generate}
    if n == 6:
        x = {cell}
    return law(x) + setting

def truth(n):
    mu = {truth}
    return {truths}

def by_target(estimate, variance):
    return {by_target}

def mean(data):
    x = {first}
    return by_target(({mean}) + data.sum({axis}) / 9, 1 + 0 * x)

def median(data):
    x = {second}
    return by_target(({median}), 2 + 0 * x)

def fragile(data):
    if data[0] > -0.5:
        raise ValueError(f"{{data[0]:.6f}} is too high")
    return by_target(data[1], 1.0)

def timed(data):
    return {timed}

def pair(data, rng):
    noise = rng.normal(size=len(data))
    return {{"low": by_target(data.min(1) + noise, 1 + 0 * noise), "high": by_target(data.max(1), noise**2)}}

def m4(estimate, truth):
    return {measure}

def m1(estimate):
    return abs(estimate)

ESTIMATORS = {{
    "mean": {mode}(mean), "median": {mode}(median), "fragile": simstudy.per_replicate(fragile),
    "timed": timed, ("low", "high"): pair,
}}
LAWS = {{"flat": flat, "wide": Law(2.0), "far": lambda x: x + 1}}

study = simstudy.Study(
    "project",
    factors={{"n": {p.sizes}, "law": {{name: LAWS[name] for name in {p.laws}}}}},
    prepare=prepare,
    generate={generator}(generate),
    truth=truth,
    estimators={{key: ESTIMATORS[key] for key in {estimators}}},
    measures={{name: {{"m4": m4, "m1": m1}}[name] for name in {p.measures}}},
    tolerate={tolerate},
    exclude={exclude},
    samples={p.samples},
    seed={p.seed},
    keep={p.keep!r},
    block=8,
)
"""

HELPER = """
import functools
from pathlib import Path
#COMMENT
ONE = 1

class Model:
    def get_params(self, deep):
        return {}
    def fit(self):
        return self
"""
HELPER_KNOB = """
K_CONSTANT = V
def K():
    return V
@functools.lru_cache
def K_cached():
    return float(Path('K.txt').read_text())
"""


def write(project, folder):
    """Write all the project's files, and return its environment variables, with None for those not set."""
    folder.mkdir(exist_ok=True)
    helper, variables = HELPER, {"LAW_UNREAD": str(project.style)}
    for year in VALUES:
        (folder / f"202{year}").mkdir(exist_ok=True)
        _put(folder / f"202{year}" / "year.txt", str(year))
    for site, knob in project.knobs:
        name, value = f"k{site}", knob.value
        in_helper = "helper" in CHANNELS[knob.channel] and knob.channel in IN_CODE
        helper += _filled(HELPER_KNOB, site, value if in_helper else 0)
        if knob.channel == "read on import":
            helper += _filled("K_READ = float(Path('K.txt').read_text())\n", site, value)
        variables[f"LAW_{name}"], variables[f"LAW_OPTIONAL_{name}"] = (
            str(value),
            str(value) if value else None,
        )
        variables[f"LAW_FOLDER_{name}"] = str(folder / f"202{value}")
        _write_files(folder / name, knob)
    helper += "def unused():\n    return 5\n" if "unused code" in project.style and _spares(project) else ""
    _put(folder / "helper.py", _styled(helper, project.style))
    _put(folder / "study.py", _styled(_study(project), project.style))
    _put(folder / "unread.txt", str("unread inputs" in project.style))
    return variables


def _spares(project):
    """Whether the study names the helper's members one by one, so that the others cannot matter."""
    return all(knob.channel != "module handed on" for _, knob in project.knobs)


def _write_files(stem, knob):
    _put(stem.with_suffix(".txt"), str(knob.value))
    if knob.channel == "size of a file":
        _put(stem.with_suffix(".size"), "." * knob.value)
    if knob.channel == "optional file":
        _put(stem.with_suffix(".optional"), str(knob.value) if knob.value else None)
    if knob.channel == "listing":
        stem.with_suffix(".d").mkdir(exist_ok=True)
        for number in VALUES:
            _put(stem.with_suffix(".d") / str(number), "" if number < knob.value else None)
    if knob.channel == "database":
        stem.with_suffix(".db").unlink(missing_ok=True)
        with contextlib.closing(sqlite3.connect(stem.with_suffix(".db"))) as db, db:
            db.execute(f"create table t as select {knob.value} as k")


def _put(path: Path, text):
    if text is None:
        path.unlink(missing_ok=True)
    elif not path.exists() or path.read_text() != text:
        path.write_text(text)


def _definition(site, knob):
    text = (
        CHANNELS[knob.channel].replace("UFUNC", UFUNCS[knob.value]).replace("REDUCER", REDUCERS[knob.value])
    )
    lookup = ("        {}[k]\n", "") if knob.value else ("", "    {}[k]\n")
    return _filled(text.replace("INSIDE", lookup[0]).replace("OUTSIDE", lookup[1]), site, knob.value)


def _filled(text, site, value):
    return re.sub(r"K(?!eyError)", f"k{site}", text.replace("V", str(value)))


def _study(project):
    knobs, looped = dict(project.knobs), project.mode != "vectorized"

    def turned(site, x):
        return f"turned({x}, k{site}(), {knobs[site].is_rare})" if site in knobs else x

    def for_targets(values):
        return "{" + ", ".join(f"{t!r}: {values[TARGETS.index(t)]}" for t in project.targets) + "}"

    draws_one, cells = project.mode == "looped", len(project.sizes) * len(project.laws)
    timed = "simstudy.Estimate(data[:, 0], scores={'time': time.perf_counter() + data[:, 0]})"
    return STUDY.format(
        p=project,
        knobs="\n\n".join(_definition(site, knob) for site, knob in project.knobs),
        **{site: turned(site, "x") for site in ("level", "cell", "mean", "median")},
        prepare=turned("prepare", "2.0") + " - 2",
        truth=turned("truth", "2.0") + " - 1.5",
        measure=turned("measure", "estimate") + " ** 4 - truth",
        generate=turned("generate", "rng.normal(size=n)" if draws_one else "rng.normal(size=(size, n))"),
        size="" if draws_one else ", size",
        generator="simstudy.per_replicate" if draws_one else "",
        first="data[0]" if looped else "data[:, 0]",
        second="data[1]" if looped else "data[:, 1]",
        axis="" if looped else "1",
        mode={"vectorized": "", "looped": "simstudy.per_replicate"}.get(
            project.mode, "simstudy.per_replicate(compile=True)"
        ),
        truths=for_targets(["mu", "2 * mu"]) if project.targets else "mu",
        by_target="{'mu': (estimate, variance), 'two': (2 * estimate, variance)}"
        if project.targets
        else "estimate, variance",
        timed=f"{{'mu': {timed}, 'two': {timed}}}" if project.targets else timed,
        estimators=[("low", "high") if name == "pair" else name for name in project.estimators],
        tolerate="ValueError" if project.tolerates else "()",
        exclude="lambda n, law: n == 6 and law == 'flat'" if project.excludes and cells > 1 else None,
    )


def _styled(text, style):
    text = text.replace("#COMMENT", "# A comment,\n\n# in two lines." if "comment" in style else "")
    text = text.replace('"DOCSTRING"', '"""Turn a knob."""' if "docstring" in style else "")
    text = text.replace("LOCAL_ANNOTATED", "LOCAL: float" if "annotation" in style else "LOCAL")
    text = text.replace(
        "(x, k, is_rare):", "(x: float, k: 'float', is_rare) -> float:", "annotation" in style
    )
    text = text.replace("LOCAL", "shift" if "local name" in style else "step")
    return text.replace("0.37 * k", "(\n        0.37\n        * k\n    )", "layout" in style)
