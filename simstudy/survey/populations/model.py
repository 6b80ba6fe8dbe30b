"""A population written as formulas."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np

from simstudy.errors import InputError, faults_of, unknown, within
from simstudy.survey.formulas.formula import Formula
from simstudy.survey.formulas.functions import Draws, is_labels
from simstudy.survey.frame import Frame
from simstudy.survey.parts import Population
from simstudy.survey.populations.published import size_faults

MAX_VALUES = 200_000_000


@dataclass(frozen=True, kw_only=True)
class ModelPopulation(Population):
    """`variables` are formulas, each of which may use those before it. All become columns.

    Each variable draws from a stream of its name. The populations of a study share these, but for y's.

    Args:
        y: The study variable.
        x: The auxiliary of the methods that take only one. By default the variable called x, if any.
        normals: The names of standard normal variables, which come before all others.
        correlation: Theirs: one number for every pair, or a matrix.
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
        return self.x or "x"

    def setting_faults(self) -> Iterator[str]:
        yield from size_faults(self.size)
        if not isinstance(self.variables, dict):
            yield 'variables must map names to formulas, as in {"y": "normal(0, 1)"}.'
            return
        names = list(self.normals)
        for name, text in self.variables.items():
            yield from faults_of(name, _check, text, names)
            names.append(name)
        if len(set(names)) < len(names):
            yield "a name in `normals` is used twice. Give each variable its own."
        if len(names) * self.size > MAX_VALUES:
            yield f"size × variables may be {MAX_VALUES:,} at most. Lower size, or use fewer variables."
        yield from self._role_faults(names)
        if self.normals or self.correlation is not None:
            yield from faults_of("correlation", self._root)

    def realize(self, rng: np.random.Generator, shared: np.random.Generator) -> Frame:
        seed, columns = int(shared.integers(2**63)), dict[str, np.ndarray]()

        def draws(name: str) -> Draws:
            key = int.from_bytes(hashlib.blake2b(name.encode(), digest_size=16).digest(), "little")
            own = rng if name == self.y else np.random.Generator(np.random.SFC64([seed, key]))
            return Draws(own, self.size)

        if self.normals:
            independent = np.array([draws(name).normal(0, 1) for name in self.normals])
            for name, loadings in zip(self.normals, self._root(), strict=True):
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
        for role, name in (("x", self.x), ("y", self.y)):
            if name is not None and name not in names:
                yield f"{role}: {unknown('variable', name, names)}"
            elif name not in (None, role) and role in names:
                yield f"other parts call {name!r} {role}, so no other variable may be. Rename {role!r}."
        if self.x_name == self.y:
            yield "x is known for nonrespondents and y is not, so they must be different variables."

    def _root(self) -> np.ndarray:
        """The Cholesky factor of the correlations."""
        count = len(self.normals)
        if self.correlation is None:
            raise InputError("`normals` need one. Write correlation = 0 if they are independent.")
        if not count:
            raise InputError('it goes with `normals`, as in normals = ["z1", "z2"] and correlation = 0.7.')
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


def _check(text: str | float, names: list[str]) -> None:
    Formula.read(text, may_draw=True).require_names(names)
