"""The user's own populations: given as data, or drawn from formulas."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from simstudy.errors import InputError, faults_of, unknown, within
from simstudy.survey.formulas.formula import Formula
from simstudy.survey.formulas.functions import Draws, is_labels
from simstudy.survey.frame import Frame
from simstudy.survey.parts import Population
from simstudy.survey.populations.published import size_faults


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


MAX_VALUES = 200_000_000


@dataclass(frozen=True, kw_only=True)
class ModelPopulation(Population):
    """A population whose variables are written as formulas, such as "2*x + normal(0, 1)".

    Use it for any model that the other populations do not cover. Every variable becomes a column, which
    designs, mechanisms and estimators can name. The manual's page on populations lists the functions that
    a formula may call. In a study file this is `kind = "model"`.

    Each variable has its own random stream, keyed by its name, so adding a variable changes no other.
    The populations of one study share these streams, except that of y. A variable with the same name and
    formula therefore has the same values in all of them.

    Args:
        size: The number of units, from 2 to 10,000,000.
        variables: A formula or a number for each variable, by name. They are computed in order, and each
            may use the `normals` and the variables before it.
        y: The name of the study variable. By default "y".
        x: The name of the auxiliary variable, for the methods that take only one. By default it is the
            variable called "x", if there is one.
        normals: The names of correlated standard normal variables, which are drawn before all others.
            By default there are none.
        correlation: The correlation of the `normals`, which is required with them. Give one number for
            all pairs (0 if they are independent), or a positive definite matrix as a tuple of rows.

    Examples:
        >>> from numpy.random import default_rng
        >>> from simstudy.survey import ModelPopulation
        >>> variables = {"x": "gamma(2, 10)", "large": "x > 30", "y": "2*x + normal(0, 5)"}
        >>> frame = ModelPopulation(size=1000, variables=variables).realize(default_rng(1), default_rng(2))
        >>> frame.names
        ['x', 'y', 'large']
        >>> print(round(frame.y.mean() / frame.x.mean(), 1))
        2.0
    """

    kind = "model"
    size: int
    variables: dict[str, str | float]
    y: str = "y"
    x: str | None = None
    normals: tuple[str, ...] = ()
    correlation: float | tuple[tuple[float, ...], ...] | None = None

    @property
    def x_name(self) -> str:
        """The name of the auxiliary variable."""
        return self.x or "x"

    def setting_faults(self) -> Iterator[str]:
        yield from size_faults(self.size)
        if not isinstance(self.variables, dict):
            yield 'variables must map names to formulas, as in {"y": "normal(0, 1)"}.'
            return
        names = list(self.normals)
        for name, text in self.variables.items():
            yield from faults_of(name, _check_formula, text, names)
            names.append(name)
        if len(set(names)) < len(names):
            yield "a name in `normals` is used twice. Give each variable its own name."
        if len(names) * self.size > MAX_VALUES:
            yield f"size × variables may be {MAX_VALUES:,} at most. Lower size, or use fewer variables."
        yield from self._role_faults(names)
        if self.normals or self.correlation is not None:
            yield from faults_of("correlation", self._cholesky_factor)

    def realize(self, rng: np.random.Generator, shared: np.random.Generator) -> Frame:
        seed, columns = int(shared.integers(2**63)), dict[str, np.ndarray]()

        def draws(name: str) -> Draws:
            key = int.from_bytes(hashlib.blake2b(name.encode(), digest_size=16).digest(), "little")
            own = rng if name == self.y else np.random.Generator(np.random.SFC64([seed, key]))
            return Draws(own, self.size)

        if self.normals:
            independent = np.array([draws(name).normal(0, 1) for name in self.normals])
            for name, loadings in zip(self.normals, self._cholesky_factor(), strict=True):
                columns[name] = np.einsum("i,ik->k", loadings, independent)
        for name, text in self.variables.items():
            with within(name):
                columns[name] = Formula.read(text, may_draw=True).values(columns, self.size, draws(name))
        return self._frame(columns)

    def _frame(self, columns: dict[str, np.ndarray]) -> Frame:
        x, y = columns.get(self.x_name), columns[self.y]
        if is_labels(y) or (x is not None and is_labels(x)):
            raise InputError("x and y must be numbers, not labels. Compare, as in (status == 'employed').")
        others = {name: column for name, column in columns.items() if name not in ("x", self.y)}
        return Frame(x, y, others, self.y)

    def _role_faults(self, names: list[str]) -> Iterator[str]:
        """Check the variables that were named as x and as y."""
        for role, name in (("x", self.x), ("y", self.y)):
            if name is not None and name not in names:
                yield f"{role}: {unknown('variable', name, names)}"
            elif name not in (None, role) and role in names:
                yield (
                    f"designs, mechanisms and estimators know {name!r} as {role}, so no other variable may "
                    f"have that name. Rename {role!r}."
                )
        if self.x_name == self.y:
            yield "x is known for nonrespondents and y is not, so they must be different variables."

    def _cholesky_factor(self) -> np.ndarray:
        """The Cholesky factor of the correlation matrix of the `normals`."""
        count = len(self.normals)
        if self.correlation is None:
            raise InputError("`normals` need a correlation. Write correlation = 0 if they are independent.")
        if not count:
            raise InputError('this goes with `normals`, as in normals = ["z1", "z2"] and correlation = 0.7.')
        try:
            matrix = np.array(self.correlation, float)
            if isinstance(self.correlation, Real):
                matrix = np.where(np.eye(count), 1, matrix)
            if (
                matrix.shape == (count, count)
                and (matrix == matrix.T).all()
                and (matrix.diagonal() == 1).all()
            ):
                return np.linalg.cholesky(matrix)
        except ValueError:  # ragged, or not positive definite
            pass
        raise InputError(
            f"give one number, or {count} rows of {count}, symmetric with 1 on the diagonal. "
            "The matrix must be positive definite."
        )


def _check_formula(text: str | float, names: list[str]) -> None:
    Formula.read(text, may_draw=True).require_names(names)
