"""A study: factors, a generator of data, estimators and the truth that they aim at."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from simstudy.study import checks
from simstudy.study.arguments import ByName
from simstudy.study.conditions import holds
from simstudy.study.labels import Label
from simstudy.study.mcse import Precision
from simstudy.study.measures import Catalogue

Cell = tuple[int, ...]
"""The position of a cell's level in each factor."""

Attachment = Mapping[str, np.ndarray]
"""Columns of numbers that are stored beside the results, such as a realized population."""


@dataclass(frozen=True, eq=False)
class Study:
    """A Monte Carlo study, in which every estimator is applied to `samples` data sets in every cell.

    Use it for a simulation in any field, and pass it to `simstudy.run`. For survey nonresponse,
    `simstudy.survey.Survey` builds one from ready-made parts.

    A cell is one combination of the factors' levels. The study's functions ask for what they need by the
    names of their parameters, and any of them may name a factor to get the cell's level. They work on a block
    of samples at once, unless they are wrapped in `per_replicate`.

    Args:
        name: The study's name, which is also the default name of its store.
        generate: `generate(rng, size, ...)` returns the data of `size` samples, along the first axis. It may
            also ask for `seed`, `responses`, `streams` and `setting`.
        estimators: A function for each label. `estimator(data, ...)` returns `size` estimates,
            `(estimates, variances)` or an `Estimate`. It may ask for `setting`, and for its own `rng` or
            `seed`. Under a tuple of labels, one call returns a dict with a result for each label.
        samples: The number of samples in each cell, from 1 to 1,000,000,000.
        truth: The value that the estimators aim at. It is a number, or a function that returns one for the
            cell or, if it asks for `data`, one for each replicate. A dict in place of the number names
            several targets. By default there is none, which is enough for tests and scores.
        targets: The labels of several targets. By default they are the keys of the truth, so they are needed
            only if there is no truth, or if some keys appear only in some cells' data.
        factors: The levels of each factor: a list of numbers or strings, or a dict from such labels to any
            values. By default there are none, and the study has one cell.
        seed: The whole number, from 0 to 2**64, from which all random streams follow. The default is 1.
        alpha: The level of tests, between 0 and 1. The default is 1 − `confidence`.
        null: A function of the factors, and of `target`, that is true where the null hypothesis holds. The
            measures `size` and `power` need it. By default there is none.
        responses_per_sample: The number of replicates that are nested in each sample, from 1, the default,
            to 10,000. With more than one, `generate` may ask for `responses`, and estimators return arrays of
            shape `(size, responses)`.
        exclude: A function of a cell's labels that is true for the cells to leave out. By default all are
            run.
        same_data: The factors that make no difference to the random numbers, such as tuning constants. By
            default each cell has its own.
        tolerate: The classes of exceptions that are to be expected. They count as failed replicates, and the
            run still succeeds. By default every exception is an error.
        measures: Your own measures by name. Each is a function of any of `estimate`, `truth`, `variance`,
            `se`, `low`, `high` and `p` that scores each replicate, and the mean score is reported. By default
            there are only the built-in measures.
        confidence: The level of the intervals that are built from variances, between 0 and 1. The default of
            0.95 gives the estimate ± 1.96 standard errors.
        keep: The replicates to store beside the sums: the "first" of each sample, which is the default,
            "all" or "none".
        keep_samples: Store the replicates of only this many samples of each cell. By default there is no
            limit.
        precision: A `Precision`, to run each cell beyond `samples` until its figures are precise enough. By
            default each cell stops at `samples`.
        groups: Further coordinates that group a factor's levels in tables, as in
            `{"tails": ("df", {3: "heavy", 30: "light"})}`. By default there are none.
        prepare: A function for the work that a cell's samples share. It may ask for `streams`, and the other
            functions get its result as `setting`. By default there is none.
        block: The number of samples that are generated at a time, from 1 to 1,000,000, or a function that
            returns it. The default is 500. Lower it if samples are large. Changing it changes the random
            numbers.
        attachments: A function that returns named tables to store beside the results. Each table is a dict
            of numeric columns. By default there are none.
        source: A dict that says where the study came from, which the store records. It is empty by default,
            and `load_study` fills it in.

    Raises:
        InputError: If the arguments have faults. It names all that can be seen without running the study.

    Examples:
        >>> import numpy as np
        >>> import simstudy
        >>> study = simstudy.Study(
        ...     "location",
        ...     factors={"n": [10, 40]},
        ...     generate=lambda rng, size, n: rng.normal(size=(size, n)),
        ...     estimators={
        ...         "mean": lambda data: data.mean(axis=-1),
        ...         "median": lambda data: np.median(data, axis=-1),
        ...     },
        ...     truth=0.0,
        ...     samples=1000,
        ... )
        >>> results = simstudy.run(study, workers=0)
        >>> results.summary("rmse", where={"n": 40})["value"].round(2).values.ravel().tolist()
        [0.16, 0.19]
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
        if hasattr(self.truth, "to_dict"):  # It is a pandas Series.
            object.__setattr__(self, "truth", self.truth.to_dict())  # type: ignore[union-attr]
        for name, single in (("same_data", str), ("tolerate", type)):
            if isinstance(getattr(self, name), single):
                object.__setattr__(self, name, (getattr(self, name),))
        checks.check(self)

    def replace(self, **changes: Any) -> "Study":
        """Return a copy of the study with some arguments changed, and check it.

        Running the copy on the same store computes only what is new.

        Args:
            **changes: New values for any arguments of `Study`, such as `samples=10_000`.

        Returns:
            The new study. This one is left as it is.
        """
        return replace(self, **changes)

    @cached_property
    def labels(self) -> dict[str, list[Label]]:
        """Each factor's labels, in order."""
        return {name: [_plain(label) for label in levels] for name, levels in self.factors.items()}

    @cached_property
    def levels(self) -> dict[str, list[Any]]:
        """Each factor's values, which functions receive in place of the labels."""
        return {
            name: list(levels.values()) if isinstance(levels, Mapping) else self.labels[name]
            for name, levels in self.factors.items()
        }

    @cached_property
    def estimator_of(self) -> dict[str, Any]:
        """The function of each estimator label. One with a tuple of labels appears under each of them."""
        return {label: function for key, function in self.estimators.items() for label in labels_in(key)}

    @cached_property
    def estimator_labels(self) -> list[str]:
        return [label for key in self.estimators for label in labels_in(key)]

    @cached_property
    def target_labels(self) -> list[Label]:
        """The labels of the targets. It is empty for a single target, which needs no dimension."""
        named = self.truth if self.targets is None and isinstance(self.truth, Mapping) else self.targets
        return [] if named is None else [_plain(label) for label in named]

    @cached_property
    def columns(self) -> dict[str, list[Any]]:
        """The labels of the dimensions within a cell. A column is a flat position in these dimensions."""
        targets = {"target": self.target_labels} if self.target_labels else {}
        return targets | {"estimator": self.estimator_labels}

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each factor."""
        return tuple(len(labels) for labels in self.labels.values())

    @cached_property
    def included(self) -> np.ndarray:
        """True for each cell that `exclude` leaves in."""
        if self.exclude is None:
            return np.ones(self.shape, bool)
        return np.asarray(~holds(self.bind("exclude", self.exclude), self.labels))

    @property
    def test_level(self) -> float:
        """`alpha`, or its default."""
        return round(float(1 - self.confidence if self.alpha is None else self.alpha), 14)

    @property
    def catalogue(self) -> Catalogue:
        """The measures that the study has before any estimator has returned a score."""
        return Catalogue(self.test_level, self.measures, (), self.truth is not None, self.null is not None)

    def labels_of(self, cell: Cell) -> dict[str, Label]:
        """Return a cell's label in each factor. This is for simstudy's own use.

        Args:
            cell: The position of the cell's level in each factor.
        """
        return {name: labels[i] for (name, labels), i in zip(self.labels.items(), cell, strict=True)}

    def levels_of(self, cell: Cell) -> dict[str, Any]:
        """Return the value of each factor that functions get in a cell. This is for simstudy's own use.

        Args:
            cell: The position of the cell's level in each factor.
        """
        return {name: levels[i] for (name, levels), i in zip(self.levels.items(), cell, strict=True)}

    def bind(self, role: str, function: Any) -> ByName:
        """Pair a function with the arguments that it may ask for. This is for simstudy's own use.

        Args:
            role: What the function is for, such as "generate", "estimator" or "truth".
            function: The function.
        """
        return ByName(role, function, self.factors)

    def functions(self) -> Iterator[tuple[str, str, Any]]:
        """Yield the role, title and value of all that must be a function. This is for simstudy's own use."""
        yield "generate", "generate", self.generate
        for role, plain in checks.PLAIN.items():
            if not isinstance(function := getattr(self, role), plain):
                yield role, role, function
        yield from (("estimator", f"estimator {name!r}", f) for name, f in self.estimators.items())
        yield from (("measure", f"measure {name!r}", f) for name, f in self.measures.items())


def labels_in(key: str | tuple[str, ...]) -> tuple[str, ...]:
    """The labels that one key of `estimators` stands for."""
    return key if isinstance(key, tuple) else (key,)


def kept_responses(keep: str, responses_per_sample: int) -> int:
    """The number of each sample's replicates that a store keeps."""
    return {"first": 1, "all": responses_per_sample, "none": 0}[keep]


def _plain(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else label
