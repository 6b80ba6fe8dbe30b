"""What a survey study is made of. Each part is a frozen dataclass that implements one method."""

import dataclasses
import functools
import importlib
import inspect
import math
import pkgutil
import typing
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal, TypeVar

import numpy as np

from simstudy.errors import refuse, unknown
from simstudy.survey.data import Responses
from simstudy.survey.frame import Frame
from simstudy.survey.plan import Plan

OWN_RATE = math.nan
"""The rate that a mechanism is given if it has its own."""
_RATE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Part:
    """The base of populations, designs, mechanisms, estimators and targets. It checks its own settings."""

    kind: ClassVar[str] = ""
    """What study files call it."""
    revision: ClassVar[int] = 1
    """Raised when a built-in part's results change, so that stores do not mix old with new."""

    def __post_init__(self) -> None:
        refuse(list(_field_faults(self)) or self.setting_faults())

    def setting_faults(self) -> Iterable[str]:
        """What is wrong with this part's own settings, in sentences. It is asked at construction."""
        return ()

    def _not_positive(self, *names: str) -> list[str]:
        """A fault for each of these settings that is not positive."""
        return [f"{n} must be positive, not {getattr(self, n)}." for n in names if getattr(self, n) <= 0]

    def column_names(self) -> Iterable[str]:
        """The columns of the frame that this part reads."""
        return ()

    def columns_with_gaps(self) -> Iterable[str]:
        """Those of its columns in which a unit may lack a value."""
        return ()


def columns_of(parts: Collection[Part]) -> tuple[list[str], list[str]]:
    """The columns that `parts` read, and those of them in which every such part allows gaps."""
    names = list(dict.fromkeys(name for part in parts for name in part.column_names()))
    whole = {name for part in parts for name in set(part.column_names()) - set(part.columns_with_gaps())}
    return names, [name for name in names if name not in whole]


@dataclass(frozen=True)
class Population(Part, ABC):
    """The base class for a population of your own. Subclass it as a frozen dataclass, and write `realize`.

    Examples:
        >>> import numpy as np
        >>> from simstudy.survey import Frame, Population
        >>> class Farms(Population):
        ...     def realize(self, rng, shared):
        ...         area = rng.gamma(2, 50, 300)
        ...         return Frame(area, rng.poisson(4 * area))
        >>> Farms().realize(np.random.default_rng(1), np.random.default_rng(2)).size
        300
    """

    @abstractmethod
    def realize(self, rng: np.random.Generator, shared: np.random.Generator) -> Frame:
        """Draw the population, and return it as a `Frame`.

        Args:
            rng: This population's own random stream.
            shared: A stream that every population of the study gets alike, so that they can share their x.
        """


@dataclass(frozen=True)
class Design(Part, ABC):
    """The base class for a sampling design of your own. Subclass it, and write `plan`.

    Examples:
        >>> from simstudy.survey import SRSWOR, Design, Frame
        >>> class Tenth(Design):
        ...     def plan(self, frame):
        ...         return SRSWOR(frame.size // 10).plan(frame)
        >>> Tenth().plan(Frame(range(50), range(50))).n
        5
    """

    @abstractmethod
    def plan(self, frame: Frame) -> Plan:
        """Apply the design to a frame and return a `Plan`, or raise `InputError` if that cannot be done.

        Args:
            frame: The population.
        """


@dataclass(frozen=True)
class Mechanism(Part, ABC):
    """The base class for a response mechanism of your own. Subclass it, and write `probabilities`.

    Examples:
        >>> import numpy as np
        >>> from simstudy.survey import Frame, Mechanism
        >>> class LargestRefuse(Mechanism):
        ...     def probabilities(self, frame, rate):
        ...         large = frame.y > np.median(frame.y)
        ...         return 1 - large * rate / large.mean()
        >>> LargestRefuse().probabilities(Frame([1, 2, 3, 4], [5, 6, 7, 8]), 0.25).tolist()
        [1.0, 1.0, 0.5, 0.5]
    """

    @property
    def has_own_rate(self) -> bool:
        """Whether the mechanism ignores `rate`. Its study then has no `rates`, and passes NaN."""
        return False

    @abstractmethod
    def probabilities(self, frame: Frame, rate: float) -> np.ndarray:
        """Each unit's probability of responding.

        Args:
            frame: The population.
            rate: The mean probability of nonresponse that the study asks for, from 0 to below 1.
        """

    def faults(self, frame: Frame, rate: float) -> Iterable[str]:
        """Why this rate cannot be had on this frame, in sentences. It is asked before the run.

        By default a mechanism is refused if its probabilities miss the rate by more than 0.01.

        Args:
            frame: The population.
            rate: The mean probability of nonresponse that the study asks for, from 0 to below 1.
        """
        reached = 1 - np.mean(self.probabilities(frame, rate))
        if not (self.has_own_rate or abs(reached - rate) <= _RATE_TOLERANCE):
            yield (
                f"at the rate {rate}, its mean probability of nonresponse is {reached:.3g}. Return "
                "probabilities of responding that average 1 − rate, or override `faults` if that is meant."
            )

    def respond(
        self, rng: np.random.Generator, frame: Frame, units: np.ndarray, drawn: Responses
    ) -> Responses:
        """Change the responses that were drawn, for instance to add response errors. By default they stay.

        Args:
            rng: The random stream of the block's responses.
            frame: The population, sorted by x.
            units: The sampled units, of (sample, unit).
            drawn: The responses, drawn independently with the mechanism's probabilities.
        """
        return drawn


def _field_faults(part: Part) -> Iterator[str]:
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        if typing.get_origin(field.type) is Literal and value not in typing.get_args(field.type):
            yield unknown(field.name, value, typing.get_args(field.type))
        elif field.type is int and (isinstance(value, bool) or not isinstance(value, int | np.integer)):
            yield f"{field.name} must be a whole number, not {value!r}."
        elif isinstance(value, float) and not math.isfinite(value):
            yield f"{field.name} must be a finite number, not {value}."


P = TypeVar("P", bound=Part)


def kinds(base: type[P]) -> dict[str, type[P]]:
    """The built-in subclasses of `base`, by the `kind` that study files call them."""
    return {cls.kind: cls for cls in _built_in() if issubclass(cls, base)}


@functools.cache
def _built_in() -> list[type[Part]]:
    """Every part in this package that has a `kind`. A new file is found without being listed anywhere."""
    found = pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}.")
    modules = [importlib.import_module(module.name) for module in found]
    classes = {cls for module in modules for _, cls in inspect.getmembers(module, inspect.isclass)}
    return sorted((cls for cls in classes if issubclass(cls, Part) and cls.kind), key=lambda cls: cls.kind)
