"""Fast, resumable Monte Carlo simulation studies.

Describe a study with `Study`, or a study of survey nonresponse with `simstudy.survey.Survey`, and compute it
with `run`. The results go into a store on disk. Running again resumes the store, or adds whatever the study
has gained, such as more samples or another estimator. `Results` opens a store, and gives tables, figures and
reports in which every figure has a Monte Carlo standard error.

`solve` searches for a level such as a sample size, `replay` generates one replicate again, and
`from_replicates` imports the replicates of other software. `estimate` applies the survey methods to one real
sample, and `reproduce` runs the studies of the published papers.

Examples:
    >>> import numpy as np
    >>> import simstudy
    >>> study = simstudy.Study(
    ...     "median",
    ...     generate=lambda rng, size: rng.normal(size=(size, 25)),
    ...     estimators={"median": lambda data: np.median(data, axis=-1)},
    ...     truth=0.0,
    ...     samples=2000,
    ... )
    >>> rmse = simstudy.run(study, workers=0).summary("rmse")
    >>> round(rmse["value"].item(), 3), round(rmse["mcse"].item(), 3)
    (0.246, 0.004)
"""

import importlib
from typing import TYPE_CHECKING, Any

from simstudy.version import __version__

if TYPE_CHECKING:
    from simstudy.api.estimate import estimate
    from simstudy.api.from_replicates import from_replicates
    from simstudy.api.load import load_study
    from simstudy.api.prune import prune
    from simstudy.api.replay import replay
    from simstudy.api.run import reproduce, run
    from simstudy.api.solve import solve
    from simstudy.errors import InputError, RunError
    from simstudy.results import Results
    from simstudy.study.arguments import per_replicate
    from simstudy.study.estimate import Estimate
    from simstudy.study.mcse import Precision
    from simstudy.study.measures import Measure
    from simstudy.study.study import Study
    from simstudy.studyfile.population import read_population
    from simstudy.summary.tables.table import Table

_HOMES = {
    "Estimate": "study.estimate",
    "InputError": "errors",
    "Measure": "study.measures",
    "Precision": "study.mcse",
    "Results": "results",
    "RunError": "errors",
    "Study": "study.study",
    "Table": "summary.tables.table",
    "estimate": "api.estimate",
    "from_replicates": "api.from_replicates",
    "load_study": "api.load",
    "per_replicate": "study.arguments",
    "prune": "api.prune",
    "read_population": "studyfile.population",
    "replay": "api.replay",
    "reproduce": "api.run",
    "run": "api.run",
    "solve": "api.solve",
}

__all__ = [
    "Estimate",
    "InputError",
    "Measure",
    "Precision",
    "Results",
    "RunError",
    "Study",
    "Table",
    "__version__",
    "estimate",
    "from_replicates",
    "load_study",
    "per_replicate",
    "prune",
    "read_population",
    "replay",
    "reproduce",
    "run",
    "solve",
]


def __getattr__(name: str) -> Any:
    """Import each public name on first use, so that the command line and the workers start quickly."""
    if name == "survey":
        return importlib.import_module("simstudy.survey")
    if name not in _HOMES:
        raise AttributeError(f"module 'simstudy' has no attribute {name!r}")
    return getattr(importlib.import_module(f"simstudy.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "survey"]
