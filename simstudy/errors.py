"""The two errors that simstudy raises, and helpers for writing their messages."""

import contextlib
import difflib
from collections.abc import Callable, Iterable, Iterator


class InputError(ValueError):
    """A study, a file or an argument cannot be used as it is.

    It is raised before any work wherever that is possible, and names all the faults that can be seen at once.
    It is a `ValueError`.

    Args:
        *faults: One message for each fault, which says what is wrong and how to put it right. They are kept,
            without repeats, in the attribute `faults`.

    Examples:
        >>> import simstudy
        >>> try:
        ...     simstudy.Study("s", generate=lambda rng: rng.random(), estimators={}, samples=0)
        ... except simstudy.InputError as error:
        ...     print(error)
        2 faults:
          - the study has no estimators. Give at least one.
          - samples must be a whole number from 1 to 1,000,000,000, not 0.
    """

    def __init__(self, *faults: str) -> None:
        self.faults = tuple(dict.fromkeys(faults))
        super().__init__(*self.faults)

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return self.faults[0]
        return f"{len(self.faults)} faults:" + "".join(f"\n  - {fault}" for fault in self.faults)


class RunError(RuntimeError):
    """A run did not finish cleanly, for instance because an estimator raised an exception.

    Everything that the run did finish is in its store, which `Results` can open. It is a `RuntimeError`.

    Examples:
        >>> import simstudy
        >>> study = simstudy.Study(
        ...     "faulty",
        ...     generate=lambda rng, size: rng.normal(size=size),
        ...     estimators={"sound": lambda data: data, "broken": lambda data: 1 / 0},
        ...     truth=0.0,
        ...     samples=100,
        ... )
        >>> try:
        ...     simstudy.run(study, "faulty.zarr", workers=0)
        ... except simstudy.RunError:
        ...     print(simstudy.Results("faulty.zarr").failures()["estimator"].tolist())
        ['broken']
    """


def refuse(faults: Iterable[str]) -> None:
    """Raise all of `faults` in one error, if there are any."""
    if found := list(faults):
        raise InputError(*found)


@contextlib.contextmanager
def within(where: str) -> Iterator[None]:
    """Put `where` in front of each fault that is raised within this block."""
    try:
        yield
    except InputError as error:
        raise InputError(*(f"{where}: {fault}" for fault in error.faults)) from None


def faults_of(where: str, function: Callable[..., object], *arguments: object) -> tuple[str, ...]:
    """Call `function`, and return the faults that it raises, each with `where` in front."""
    try:
        with within(where):
            function(*arguments)
    except InputError as error:
        return error.faults
    return ()


def unknown(what: str, name: object, known: Iterable[object], most: int = 30) -> str:
    """A message that `name` is not a known `what`, with the nearest match and up to `most` choices."""
    choices = [str(choice) for choice in known]
    nearest = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    more = f" and {len(choices) - most} more" if len(choices) > most else ""
    return f"unknown {what} {name!r}.{hint} Choose from: {', '.join(choices[:most])}{more}."


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 cell" or "1,200 cells"."""
    return f"{count:,} {noun}" if int(count) == 1 else f"{count:,} {noun}s"
