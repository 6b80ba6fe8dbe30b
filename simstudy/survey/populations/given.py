"""A population whose units come from the user's data instead of being drawn from a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from simstudy.survey.frame import Frame
from simstudy.survey.parts import Population


@dataclass(frozen=True, eq=False)
class GivenPopulation(Population):
    """A fixed population, as `read_population` returns it.

    Attributes:
        x: The auxiliary variable, or None if there is none.
        y: The study variable.
        origin: A hash of the data that the columns came from. The fingerprint uses it in place of
            `columns`, so that reading one more column does not count as a change of the population.
        columns: The further columns, by name.
        y_name: What y is called in the data.
        description: The number of units and their source, for reports.
        x_name: What x is called in the data.
    """

    x: np.ndarray | None
    y: np.ndarray
    origin: str
    columns: Mapping[str, np.ndarray] = field(compare=False, repr=False)
    y_name: str = field(default="y", compare=False)
    description: str = field(default="", compare=False)
    x_name: str = field(default="x", compare=False)

    def realize(self, rng: np.random.Generator, shared: np.random.Generator) -> Frame:
        return Frame(self.x, self.y, self.columns, self.y_name)
