"""A study: factors, a generator of data, estimators and the truth that they aim at."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from simstudy.study import checks
from simstudy.study.arguments import ByName, bind
from simstudy.study.labels import Label
from simstudy.study.mcse import Precision
from simstudy.study.measures import Catalogue

Cell = tuple[int, ...]
"""The position of a cell's level in each factor."""

Attachment = Mapping[str, np.ndarray]
"""Columns of numbers that are stored beside the results, such as a realized population."""


@dataclass(frozen=True, eq=False)
class Study:
    """A Monte Carlo study: every estimator meets `samples` data sets in every cell.

    Functions ask for arguments by name. Each may take the factors, and gets the cell's levels.

    Args:
        factors: Each factor's levels: a list of labels, or a dict from labels to any values.
        generate: `generate(rng, size, ...)` returns the data of `size` samples, along the first axis.
        estimators: `estimator(data, ...)` returns `size` estimates, `(estimates, variances)` or an
            `Estimate`. One that asks for `rng` or `seed` gets its own. Under a tuple of labels, one call
            returns a dict with a result for each.
        truth: A number, or a function that returns one for the cell or, given `data`, for each replicate.
            A dict in place of the number names several targets. Tests and scores need no truth.
        targets: The labels of the targets, where `truth` does not tell them all.
        alpha: The level of tests; by default 1 − `confidence`.
        null: A function that is true for the cells in which the null hypothesis holds.
        responses_per_sample: Replicates nested in each sample. With more than one, `generate` may take
            `responses`, and estimators return arrays of shape `(size, responses)`.
        exclude: A function of a cell's labels that is true for the cells to leave out.
        same_data: Factors that make no difference to the random numbers, such as tuning constants.
        tolerate: Exceptions that are expected. They count as failed replicates, and the run succeeds.
        measures: Scores of `estimate`, `truth`, `variance`, `se`, `low`, `high` and `p`, whose means are
            reported.
        confidence: The level of the intervals built from variances; 0.95 means ± 1.96 standard errors.
        keep: The replicates to store: each sample's "first", "all" or "none".
        keep_samples: Store the replicates of only this many samples of each cell.
        precision: Run cells beyond `samples` until their figures are this precise.
        groups: Coordinates that group a factor's levels: `{"shape": ("population", {label: group})}`.
        prepare: Work shared by a cell's samples. Other functions get its result as `setting`.
        block: The samples generated at a time, or a function that gives it. It shapes the random streams.
        attachments: A function that returns named tables to store beside the results.
        source: Where the study came from, recorded in the store.
    """

    name: str
    _: KW_ONLY
    generate: Callable[..., Any]
    estimators: Mapping[Any, Callable[..., Any]]
    samples: int
    truth: float | Mapping[Any, float] | Callable[..., Any] | None = None
    targets: Sequence[Label] | Mapping[Any, Any] | None = None
    factors: Mapping[str, Sequence[Label] | Mapping[Any, Any]] = field(default_factory=dict)
    seed: int = 1
    alpha: float | None = None
    null: Callable[..., bool] | None = None
    responses_per_sample: int = 1
    exclude: Callable[..., bool] | None = None
    same_data: Sequence[str] = ()
    tolerate: type[Exception] | Sequence[type[Exception]] = ()
    measures: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    confidence: float = 0.95
    keep: Literal["first", "all", "none"] = "first"
    keep_samples: int | None = None
    precision: Precision | None = None
    groups: Mapping[str, tuple[str, Mapping[Any, str]]] = field(default_factory=dict)
    prepare: Callable[..., Any] | None = None
    block: int | Callable[..., int] = 500
    attachments: Callable[[], Mapping[str, Attachment]] | None = field(default=None, repr=False)
    source: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if hasattr(self.truth, "to_dict"):  # a Series
            object.__setattr__(self, "truth", self.truth.to_dict())  # type: ignore[union-attr]
        for name, single in (("same_data", str), ("tolerate", type)):
            if isinstance(getattr(self, name), single):
                object.__setattr__(self, name, (getattr(self, name),))
        checks.check(self)

    def replace(self, **changes: Any) -> "Study":
        """A copy with some arguments changed."""
        return replace(self, **changes)

    @cached_property
    def labels(self) -> dict[str, list[Label]]:
        """Each factor's labels, in order."""
        return {name: [_plain(label) for label in levels] for name, levels in self.factors.items()}

    @cached_property
    def levels(self) -> dict[str, list[Any]]:
        """What functions receive for each label."""
        return {
            name: list(levels.values()) if isinstance(levels, Mapping) else self.labels[name]
            for name, levels in self.factors.items()
        }

    @cached_property
    def estimator_of(self) -> dict[str, Any]:
        """By label. A function that stands for several is there under each."""
        return {label: function for key, function in self.estimators.items() for label in labels_in(key)}

    @cached_property
    def estimator_labels(self) -> list[str]:
        return [label for key in self.estimators for label in labels_in(key)]

    @cached_property
    def target_labels(self) -> list[Label]:
        """Empty if the study has one target, and so no such dimension."""
        named = self.truth if self.targets is None and isinstance(self.truth, Mapping) else self.targets
        return [] if named is None else [_plain(label) for label in named]

    @cached_property
    def columns(self) -> dict[str, list[Any]]:
        """The dimensions within a cell. A column is a flat position in them."""
        targets = {"target": self.target_labels} if self.target_labels else {}
        return targets | {"estimator": self.estimator_labels}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.labels.values())

    @cached_property
    def included(self) -> np.ndarray:
        """True for each cell that `exclude` leaves in."""
        if self.exclude is None:
            return np.ones(self.shape, bool)
        exclude = self.bind("exclude", self.exclude)
        kept = [not exclude(self.labels_of(cell)) for cell in np.ndindex(self.shape)]
        return np.reshape(kept, self.shape)

    @property
    def test_level(self) -> float:
        return round(float(1 - self.confidence if self.alpha is None else self.alpha), 14)

    @property
    def catalogue(self) -> Catalogue:
        return Catalogue(self.test_level, self.measures, (), self.truth is not None, self.null is not None)

    def labels_of(self, cell: Cell) -> dict[str, Label]:
        return {name: labels[i] for (name, labels), i in zip(self.labels.items(), cell, strict=True)}

    def levels_of(self, cell: Cell) -> dict[str, Any]:
        return {name: levels[i] for (name, levels), i in zip(self.levels.items(), cell, strict=True)}

    def bind(self, role: str, function: Any) -> ByName:
        """`function` with the arguments that it may ask for in its role."""
        return bind(role, function, self.factors)

    def functions(self) -> Iterator[tuple[str, str, Any]]:
        """The role, title and value of everything that must be a function."""
        yield "generate", "generate", self.generate
        for role, plain in checks.PLAIN.items():
            if not isinstance(function := getattr(self, role), plain):
                yield role, role, function
        yield from (("estimator", f"estimator {name!r}", f) for name, f in self.estimators.items())
        yield from (("measure", f"measure {name!r}", f) for name, f in self.measures.items())


def labels_in(key: str | tuple[str, ...]) -> tuple[str, ...]:
    """The estimators that one key of `estimators` stands for."""
    return key if isinstance(key, tuple) else (key,)


def kept_responses(keep: str, responses_per_sample: int) -> int:
    return {"first": 1, "all": responses_per_sample, "none": 0}[keep]


def _plain(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else label
