"""What a survey study is made of. Each part is a frozen dataclass with one method.

The built-in parts by `kind`. Any `Part` in this package that has one is found.
"""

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
_RATE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Part:
    kind: ClassVar[str] = ""
    """What study files call it."""
    revision: ClassVar[int] = 1
    """Raised when a built-in part's results change, so that stores do not mix old with new."""

    def __post_init__(self) -> None:
        refuse(list(_field_faults(self)) or self.setting_faults())

    def setting_faults(self) -> Iterable[str]:
        """What is wrong with this part's own settings."""
        return ()

    def column_names(self) -> Iterable[str]:
        """The columns of the frame that it reads."""
        return ()

    def columns_with_gaps(self) -> Iterable[str]:
        """Those of its columns in which a unit may lack a value."""
        return ()


def columns_of(parts: Collection[Part]) -> tuple[list[str], list[str]]:
    """The columns that `parts` read, and those among them in which all of them allow gaps."""
    names = list(dict.fromkeys(name for part in parts for name in part.column_names()))
    whole = {name for part in parts for name in set(part.column_names()) - set(part.columns_with_gaps())}
    return names, [name for name in names if name not in whole]


@dataclass(frozen=True)
class Population(Part, ABC):
    @abstractmethod
    def realize(self, rng: np.random.Generator, shared: np.random.Generator) -> Frame:
        """Draw the population. Every population of a study gets the same `shared` stream."""


@dataclass(frozen=True)
class Design(Part, ABC):
    @abstractmethod
    def plan(self, frame: Frame) -> Plan:
        """Apply the design to a frame, or raise `InputError`."""


@dataclass(frozen=True)
class Mechanism(Part, ABC):
    @property
    def has_own_rate(self) -> bool:
        """Whether it takes no notice of `rate`. Its study then has no `rates`, and gives it NaN."""
        return False

    @abstractmethod
    def probabilities(self, frame: Frame, rate: float) -> np.ndarray:
        """Each unit's probability of responding, when the mean probability of nonresponse is `rate`."""

    def faults(self, frame: Frame, rate: float) -> Iterable[str]:
        """Why this rate cannot be had on this frame. Asked before the run."""
        reached = 1 - np.mean(self.probabilities(frame, rate))
        if not (self.has_own_rate or abs(reached - rate) <= _RATE_TOLERANCE):
            yield (
                f"at the rate {rate}, its mean probability of nonresponse is {reached:.3g}. Return "
                "probabilities of responding that average 1 − rate, or override `faults` if that is meant."
            )

    def respond(
        self, rng: np.random.Generator, frame: Frame, units: np.ndarray, drawn: Responses
    ) -> Responses:
        """A chance to add response errors or further data to the independent responses `drawn`."""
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
    return {cls.kind: cls for cls in _built_in() if issubclass(cls, base)}


@functools.cache
def _built_in() -> list[type[Part]]:
    found = pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}.")
    modules = [importlib.import_module(module.name) for module in found]
    classes = {cls for module in modules for _, cls in inspect.getmembers(module, inspect.isclass)}
    return sorted((cls for cls in classes if issubclass(cls, Part) and cls.kind), key=lambda cls: cls.kind)
