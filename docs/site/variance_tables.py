"""Write the manual's tables of which variance serves which method, design and target.

Each variance is asked, so the tables say what the program does. Run `python docs/site/variance_tables.py`
after adding a method, a design or a variance. A test fails until then.
"""

from pathlib import Path

import numpy as np

from simstudy.survey import Design, Frame, Method
from simstudy.survey.estimator import variance_of, variances_for
from simstudy.survey.parts import kinds
from simstudy.survey.variances import VARIANCES

PAGE = Path(__file__).parents[1] / "methods" / "variances.md"
START, END = "<!-- Written by docs/site/variance_tables.py. -->", "<!-- End of the written tables. -->"
COMMON = ["ordinary", "linearized", "bootstrap", "jackknife"]
"""The variances that get a column of their own."""

REQUIRED = {
    "learner": {"model": "tree"},
    "cluster": {"clusters": "group", "n": 2},
    "stratified": {"strata": "group", "n": 8},
    **{kind: {"n": 8} for kind in ("srswor", "pps", "poisson", "systematic")},
}
"""Settings without which a kind cannot be made."""
VARIANTS = {
    "hot-deck": {"`imputations`": {"imputations": 2}},
    "matching": {"`imputations`": {"imputations": 2, "neighbours": 5, "donor": "random"}},
    "ratio": {"`classes`": {"classes": "group"}, "a `correction`": {"correction": "k4"}},
    "regression": {
        "`classes` or drawn `residuals`": {"residuals": "drawn"},
        '`response = "known"`': {"response": "known"},
        '`response = "robust"`': {"response": "robust", "quantiles": 2},
        "`imputations`": {"imputations": 2, "residuals": "drawn"},
    },
}
"""Settings that change which variances a method has."""


def tables():
    return f"{_by_method()}\n\n{_by_design()}"


def with_tables(page):
    """The text of the page, with the tables between its two marks."""
    before, after = page.partition(START)[0], page.partition(END)[2]
    return f"{before}{START}\n\n{tables()}\n\n{END}{after}"


def _by_method():
    rows = []
    for kind, cls in kinds(Method).items():
        variants = {f" with {words}": settings for words, settings in VARIANTS.get(kind, {}).items()}
        for words, settings in {"": {}, **variants}.items():
            method = cls(**REQUIRED.get(kind, {}), **settings)
            served = variances_for(method) if "variance" in vars(method) else [variance_of(method).name]
            others = ", ".join(f"`{name}`" for name in served if name not in (*COMMON, "none"))
            rows.append([f"`{kind}`{words}", *(_yes(name in served) for name in COMMON), others])
    return _table(["Method", *(f"`{name}`" for name in COMMON), "Others"], rows)


def _by_design():
    frame = Frame(np.arange(1, 41), np.arange(40), {"group": np.arange(40) % 4})
    plans = {kind: cls(**REQUIRED.get(kind, {})).plan(frame) for kind, cls in kinds(Design).items()}
    rows = []
    for name, variance in VARIANCES.items():
        designs = [f"`{kind}`" for kind, plan in plans.items() if not variance.why_not_under(plan)]
        targets = "All" if variance.serves_every_target else "The population's mean and total"
        if name != "none":
            rows.append([f"`{name}`", "All" if len(designs) == len(plans) else ", ".join(designs), targets])
    return _table(["Variance", "Designs", "Targets"], rows)


def _yes(is_served):
    return "yes" if is_served else "no"


def _table(header, rows):
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]])


if __name__ == "__main__":
    PAGE.write_text(with_tables(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
