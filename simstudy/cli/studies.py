"""The commands that compute: `run`, `reproduce`, `solve` and `replay`.

Their docstrings are the text of `--help`. Each imports what it needs when it runs, so that `--help` is quick.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from simstudy.cli.options import RUNNING, Filters, StorePath, parse_filters, running_options, with_options
from simstudy.errors import InputError
from simstudy.papers import NAMES

_StudyName = Annotated[str, Argument(metavar="STUDY", help="A paper's name, a .toml file or a .py file.")]
_Samples = Annotated[int | None, Option(metavar="N", help="Samples in each cell, instead of the study's.")]
_StoreOption = Annotated[str | None, Option(metavar="PATH", help="The store. [default: NAME.zarr]")]
_Seed = Annotated[int | None, Option(metavar="S", help="The seed, instead of the study's.")]


@with_options(RUNNING)
def run(
    study: _StudyName,
    store: _StoreOption = None,
    samples: _Samples = None,
    seed: _Seed = None,
    *,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Only show the cells, replicates, time and disk a run would take.")
    ] = False,
    **running: Any,
) -> None:
    """Run a study. Running it again resumes or grows its store."""
    from simstudy.api.load import runnable
    from simstudy.api.run import consent_to, default_store, run_on
    from simstudy.runner.backend import Backend
    from simstudy.runner.dry_run import forecast

    running = running_options(running)
    consent = consent_to(*(running.pop(name) for name in ("recompute", "accept_changes", "redo")))
    with contextlib.closing(Backend(**running)) as backend:
        checked = runnable(study, samples=samples, seed=seed)
        store = store or default_store(checked)
        if dry_run:
            print(forecast(checked, store, backend.slots, consent))
        else:
            run_on(backend, checked, store, consent)
            print(store)


@with_options(RUNNING, without=["timeout"])
def reproduce(
    papers: Annotated[
        list[str] | None, Argument(metavar="[PAPER]...", help=f"{', '.join(NAMES)}. [default: all]")
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for stores and reports.")] = Path("results"),
    draws: Annotated[
        int | None,
        Option(metavar="K", help="Draw each population K times (40 or more), to give each figure its band."),
    ] = None,
    samples: _Samples = None,
    **running: Any,
) -> None:
    """Run the papers' studies, and set the results beside the published figures."""
    from simstudy.api import run as api

    pages = api.reproduce(papers or NAMES, out, draws=draws, samples=samples, **running_options(running))
    print(*pages.values(), sep="\n")


@with_options(RUNNING)
def solve(
    study: _StudyName,
    factor: Annotated[str, Option(metavar="NAME", help="The factor whose level is sought.")],
    between: Annotated[
        tuple[str, str], Option(metavar="LOW HIGH", help="The range. Two integers ask for whole levels.")
    ],
    measure: Annotated[str, Option(metavar="NAME", help="The measure, such as rejection or rrmse.")],
    equals: Annotated[float, Option(metavar="VALUE", help="The value to reach: 80 for 80%.")],
    where: Filters = None,
    store: _StoreOption = None,
    samples: _Samples = None,
    seed: _Seed = None,
    **running: Any,
) -> None:
    """Find the level of a factor at which a measure reaches a value."""
    from simstudy.api.load import load_with
    from simstudy.api.solve import solve

    ends = [_number(end) for end in between]
    loaded, levels = load_with(study, samples=samples, seed=seed), parse_filters(where)
    running = running_options(running)
    found = solve(
        loaded, store, factor=factor, between=ends, measure=measure, equals=equals, where=levels, **running
    )
    print(found)


def replay(
    store: StorePath,
    where: Filters = None,
    sample: Annotated[int, Option(metavar="I", help="The sample's number, counted from 0.")] = 0,
    response: Annotated[int, Option(metavar="J", help="Its response set, counted from 0.")] = 0,
    study: Annotated[
        str | None, Option(metavar="FILE", help="The study, if it is in Python or its file has moved.")
    ] = None,
) -> None:
    """Show one replicate's data and estimates. Name its cell with --where, a level for each factor."""
    from simstudy.api.replay import replay

    found = replay(store, parse_filters(where), sample, response, study=study)
    levels = [f"{factor} {label}" for factor, label in found.labels.items()]
    print(*levels, f"sample {sample}", f"response {response}", sep=", ")
    print(f"truth: {found.truth!r}")
    _print_data(dict(_fields("data", found.data)))
    print(f"\n{found.estimates.reset_index().to_string(index=False, float_format=_exact)}")


def _number(text: str) -> float:
    """Read one end of --between. It is an int if it has no decimals, which asks for whole levels."""
    try:
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    except ValueError:
        raise InputError(f"--between takes two numbers, as in --between 10 500, not {text!r}.") from None


def _print_data(fields: dict[str, Any]) -> None:
    """Print the data's vectors as one table if they are equally long, and all else one by one."""
    import numpy as np
    import pandas as pd

    vectors = {name: v for name, v in fields.items() if isinstance(v, np.ndarray) and v.ndim == 1}
    columns = vectors if len({len(vector) for vector in vectors.values()}) == 1 else {}
    with np.printoptions(threshold=10**6, floatmode="unique"):
        for name in fields:
            if name not in columns:
                print(f"{name}: {fields[name]}")
    if columns:
        print(f"\n{pd.DataFrame(columns).to_string(index=False, float_format=_exact)}")


def _fields(name: str, data: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the values inside nested dataclasses, tuples and dicts, each with a dotted name."""
    if dataclasses.is_dataclass(data):
        data = vars(data)
    elif isinstance(data, tuple):
        data = dict(zip(getattr(data, "_fields", range(len(data))), data, strict=True))
    if not isinstance(data, Mapping):
        yield name, data
        return
    for key, value in data.items():
        yield from _fields(f"{prefix}{key}", value, f"{prefix}{key}.")


def _exact(value: float) -> str:
    """Format a number with all its digits."""
    return repr(float(value))
