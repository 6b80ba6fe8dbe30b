"""What a survey study stores beside its results, for reports to draw on."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from simstudy.study.study import Attachment
from simstudy.survey.cell import realize, response_probabilities
from simstudy.survey.frame import Frame
from simstudy.survey.parts import OWN_RATE, Mechanism, Population
from simstudy.survey.populations.own import GivenPopulation, ModelPopulation

_CURVE_POINTS = 100


def attachments(
    populations: Mapping[str, Population],
    mechanisms: Mapping[str, Mechanism],
    rates: Sequence[float] | None,
    seed: int,
    draws: int,
    is_run: Callable[..., bool],
) -> Iterator[tuple[str, Attachment]]:
    """Each realized population, and each mechanism's response curves on the first of them."""
    for label, population in populations.items():
        count = 1 if isinstance(population, GivenPopulation) else draws
        frames = [realize(population, seed, {"population": label, "draw": d + 1}) for d in range(count)]
        yield f"population/{label}", _stacked([_units(frame, d + 1) for d, frame in enumerate(frames)])
        if isinstance(population, GivenPopulation | ModelPopulation):
            names = f"x is {population.x_name}", f"y is {frames[0].y_name}"
            yield f"names/{label}", dict.fromkeys(names, np.zeros(1))
    for label, population in itertools.islice(populations.items(), 1):
        frame = realize(population, seed, {"population": label})
        for name, mechanism in mechanisms.items():
            asked = [OWN_RATE] if rates is None else rates
            reached = [rate for rate in asked if is_run(population=label, draw=1, mechanism=name, rate=rate)]
            if reached:
                yield f"response/{name}", _stacked([_curve(mechanism, frame, rate) for rate in reached])


def _units(frame: Frame, draw: int) -> Attachment:
    """Text columns are stored as the position of each value among the sorted distinct ones."""
    extra = {n: c if c.dtype.kind in "fiub" else frame.classes(n)[1] for n, c in frame.columns.items()}
    x = {"x": frame.x} if frame.has_x else {}
    return extra | {"draw": np.full(frame.size, draw), **x, "y": frame.y}


def _curve(mechanism: Mechanism, frame: Frame, rate: float) -> Attachment:
    probabilities = response_probabilities(mechanism, frame, rate)
    on, z = _axis(mechanism, frame, probabilities)
    shown = np.argsort(z, kind="stable")[np.unique(np.linspace(0, frame.size - 1, _CURVE_POINTS).astype(int))]
    rate = round(1 - probabilities.mean(), 3) if mechanism.has_own_rate else rate
    return {"rate": np.full(len(shown), rate), "probability": probabilities[shown], f"on {on}": z[shown]}


def _axis(mechanism: Mechanism, frame: Frame, probabilities: np.ndarray) -> tuple[str, np.ndarray]:
    """The axis of a response curve: the one numeric column that it depends on, or else percentiles."""
    columns = [name for name in mechanism.column_names() if name != getattr(mechanism, "clusters", None)]
    on, *others = columns or [getattr(mechanism, "on", "x")]
    if not others and on in frame.names and frame.column(on).dtype.kind in "fiub":
        return on, frame.numbers(on)
    return "percentile of the units", np.linspace(0, 100, frame.size)[probabilities.argsort().argsort()]


def _stacked(tables: list[Attachment]) -> Attachment:
    return {name: np.concatenate([table[name] for table in tables]).astype(float) for name in tables[0]}
