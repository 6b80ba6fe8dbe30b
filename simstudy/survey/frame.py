"""The frame: the values of every unit of a finite population."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from simstudy.errors import InputError, unknown

NO_X = "no column was named as x. Name one, or use only parts that need none."


@dataclass(frozen=True, eq=False, init=False)
class Frame:
    """The units of a finite population: the study variable y, the auxiliary x, and any further columns.

    `Population.realize` returns one, and designs and mechanisms read it. Make one yourself when you write
    a population of your own, or to try out a design or a mechanism.

    Args:
        x: The auxiliary variable, with one number for each unit, or None if there is none. In that case
            `has_x` is false and the attribute `x` holds zeros.
        y: The study variable, with one number for each unit.
        columns: Further columns by name, such as strata. Each has one number or label for each unit.
            By default there are none.
        y_name: A second name for y, such as the one that it has in its file. By default "y".

    Examples:
        >>> from simstudy.survey import Frame
        >>> frame = Frame(x=[1, 2, 3], y=[10, 25, 28], columns={"region": ["south", "north", "south"]})
        >>> frame.size, frame.names
        (3, ['x', 'y', 'region'])
        >>> frame.column("y")
        array([10., 25., 28.])
    """

    x: np.ndarray
    y: np.ndarray
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    y_name: str = "y"

    has_x = True

    def __init__(
        self, x: Any, y: Any, columns: Mapping[str, Any] = MappingProxyType({}), y_name: str = "y"
    ) -> None:
        if x is None:
            object.__setattr__(self, "has_x", False)
        object.__setattr__(self, "x", np.zeros(np.shape(y)) if x is None else np.asarray(x, float))
        object.__setattr__(self, "y", np.asarray(y, float))
        object.__setattr__(self, "columns", {name: np.asarray(c) for name, c in columns.items()})
        object.__setattr__(self, "y_name", y_name)
        if any(column.shape != (self.x.size,) for column in (self.x, self.y, *self.columns.values())):
            raise InputError("x, y and every other column must be one-dimensional and equally long.")

    @property
    def size(self) -> int:
        """The number of units."""
        return len(self.x)

    @property
    def names(self) -> list[str]:
        """The names that `column` accepts."""
        x = ["x"] if self.has_x else []
        return list(dict.fromkeys([*x, "y", self.y_name, *self.columns]))

    def is_y(self, name: str) -> bool:
        """Say whether a name stands for the study variable.

        Args:
            name: The name of a column. "x" always means the auxiliary, even if a file calls y so.
        """
        return name != "x" and name in ("y", self.y_name)

    def column(self, name: str) -> np.ndarray:
        """Return a column, with one number or label for each unit.

        Args:
            name: One of `names`. Any other raises an `InputError`.
        """
        if name == "x" and not self.has_x:
            raise InputError(NO_X)
        if name == "x" or self.is_y(name):
            return self.x if name == "x" else self.y
        if name not in self.columns:
            raise InputError(unknown("column", name, self.names))
        return self.columns[name]

    def numbers(self, name: str) -> np.ndarray:
        """Return a column as floats.

        Args:
            name: One of `names`. A column of text raises an `InputError`.
        """
        column = self.column(name)
        if column.dtype.kind not in "fiub":
            raise InputError(
                f"column {name!r} holds text, such as {str(column[0])!r}. Name a column of numbers."
            )
        return column.astype(float, copy=False)

    def classes(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Group the units by their value in a column.

        Args:
            name: One of `names`.

        Returns:
            The distinct values in ascending order, and for each unit the position of its value among them.
        """
        if name not in self._cache:
            self._cache[name] = np.unique(self.column(name), return_inverse=True)
        return self._cache[name]

    def quantiles(self, name: str, count: int) -> np.ndarray:
        """Return the limits that cut a column into classes of equal size.

        Args:
            name: The name of a column of numbers.
            count: The number of classes. There are `count` − 1 limits, or fewer if some coincide.
        """
        if (name, count) not in self._cache:
            self._cache[name, count] = equal_limits(self.numbers(name), count)
        return self._cache[name, count]

    def sorted_by_x(self) -> tuple["Frame", np.ndarray]:
        """Return this frame in ascending order of x, and the row that each of its units has in this one."""
        rows = np.argsort(self.x, kind="stable")
        return self.take(rows), rows

    def take(self, rows: np.ndarray) -> "Frame":
        """Return a frame of some of the units.

        Args:
            rows: The positions of the units, counted from 0, in the order that they are to have.
        """
        columns = {name: column[rows] for name, column in self.columns.items()}
        taken = Frame(self.x[rows] if self.has_x else None, self.y[rows], columns, self.y_name)
        object.__setattr__(taken, "rows", self.rows[rows])
        return taken

    @cached_property
    def rows(self) -> np.ndarray:
        """The row that each unit had in the original frame, before any `take` or sorting."""
        return np.arange(self.size)

    @cached_property
    def _cache(self) -> dict[Any, Any]:
        return {}


def equal_limits(values: np.ndarray, count: int) -> np.ndarray:
    """The distinct limits that cut `values` into `count` classes of equal size."""
    return np.unique(np.quantile(values, np.arange(1, count) / count))
