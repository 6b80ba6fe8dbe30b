"""Read a survey study from a TOML file.

A file can name only built-in parts, so reading one runs none of its author's code. Each table becomes a
dataclass value. Faults are collected along the way and raised together, so that the user sees all at once.
"""

import dataclasses
import functools
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import TypeAdapter, ValidationError

from simstudy.datafile.text import read_text, read_toml
from simstudy.errors import InputError, refuse, unknown
from simstudy.study.checks import setting_faults
from simstudy.study.mcse import Precision
from simstudy.studyfile.population import FileTable
from simstudy.survey import Design, Estimator, Mechanism, Population, Survey
from simstudy.survey.checks import SurveyParts
from simstudy.survey.parts import columns_of, kinds
from simstudy.survey.targets import Target

_SECTIONS = {
    "populations": "population",
    "designs": "design",
    "mechanisms": "mechanism",
    "estimators": "estimator",
    "targets": "target",
}
"""The sections that hold labelled tables, with the dimension that each gives the results."""

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class _Keys:
    """The top-level keys of a study file. The sections are listed only so that they count as known."""

    name: str
    samples: int
    rates: list[float] | None = None
    seed: int = 1
    responses_per_sample: int = 1
    target: Literal["mean", "total"] = "mean"
    keep: Literal["first", "all", "none"] = "first"
    keep_samples: int | None = None
    confidence: float = 0.95
    draws: int | None = None
    precision: dict[str, Any] | None = None
    design: Any = None
    designs: Any = None
    populations: Any = None
    mechanisms: Any = None
    estimators: Any = None
    targets: Any = None


def read_study_file(path: Path) -> Survey:
    """Read the study in a file, or raise an `InputError` that names all its faults."""
    document, faults = read_toml(path), _FaultList()
    keys = faults.value("", {"name": path.stem} | document, _Keys)
    precision = None
    if keys is not None and keys.precision is not None:
        precision = faults.value("[precision]", keys.precision, Precision)
    parts, groups = _read_parts(document, path.parent, faults), _groups(document, faults)
    settings: dict[str, Any] = {} if keys is None else _settings(keys) | {"precision": precision}
    faults.extend(setting_faults(settings) if settings else ())
    if faults:
        refuse([*faults, *_faults_between_parts(parts, document)])
    designs, source = parts.pop("designs"), {"path": str(path.resolve()), "text": read_text(path)}
    return Survey(**parts, design=designs.get("", designs), groups=groups, source=source, **settings)


def read_estimators_and_targets(path: Path) -> tuple[dict[str, Estimator], dict[str, Target]]:
    """Read only the estimators and targets of a study file, for a real sample. It must have at least one."""
    document, faults = read_toml(path), _FaultList()
    targets = _section(document, "targets", kinds(Target), faults) if "targets" in document else {}
    has_estimators = "estimators" in document or "targets" not in document
    estimators = _section(document, "estimators", kinds(Estimator), faults) if has_estimators else {}
    refuse(faults)
    return estimators, targets


def _settings(keys: _Keys) -> dict[str, Any]:
    """The top-level keys that are passed on to `Survey` as they are."""
    return {
        key: value for key, value in dataclasses.asdict(keys).items() if key not in (*_SECTIONS, "design")
    }


class _FaultList(list[str]):
    """The faults found so far. Its methods build a value, or else note why they cannot and return None."""

    def attempt(self, where: str, function: Callable[..., T], *arguments: Any) -> T | None:
        """Call a function, and note the faults that it raises as lying at `where`."""
        try:
            return function(*arguments)
        except InputError as error:
            self.extend(f"{where}: {fault}" if where else fault for fault in error.faults)
            return None

    def part(self, where: str, table: Any, kinds: Mapping[str, type[T]]) -> T | None:
        """Build the part that a table describes. Its `kind` chooses the class among `kinds`."""
        if not isinstance(table, dict):
            self.append(f"{where}: must be a table with a `kind`, not {table!r}.")
        elif "kind" not in table:
            self.append(f"{where}: `kind` is missing. Choose from: {', '.join(kinds)}.")
        elif not isinstance(table["kind"], str) or table["kind"] not in kinds:
            self.append(f"{where}: {unknown('kind', table['kind'], kinds)}")
        else:
            settings = {key: value for key, value in table.items() if key not in ("kind", "groups")}
            return self.value(where, settings, kinds[table["kind"]])
        return None

    def value(self, where: str, table: Mapping[str, Any], cls: type[T]) -> T | None:
        """Build a dataclass from the keys of a table, checking their names and types."""
        known = {field.name for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
        prefix = f"{where}: " if where else ""
        self.extend(prefix + unknown("key", key, sorted(known)) for key in table if key not in known)
        return self.attempt(where, _validated, cls, {key: table[key] for key in table if key in known})


def _read_parts(document: dict[str, Any], folder: Path, faults: _FaultList) -> dict[str, Any]:
    """Build the parts that can be read, by section and then by label. A lone [design] has the label "".

    Populations come last, since a file is read with the columns that the others use.
    """
    bases: dict[str, Any] = {"mechanisms": Mechanism, "estimators": Estimator}
    if "targets" in document:
        bases["targets"] = Target
        if "target" in document:
            faults.append(
                'give `target` or [targets], not both. In [targets], write mean = { kind = "mean" }.'
            )
    if ("design" in document) == ("designs" in document):
        faults.append("give either one [design] table or several [designs.LABEL] tables.")
    found: dict[str, Any] = {"designs": {}}
    designs = kinds(Design)  # type: ignore[type-abstract]
    if "design" in document:
        if (design := faults.part("[design]", document["design"], designs)) is not None:
            found["designs"] = {"": design}
    elif "designs" in document:
        found["designs"] = _section(document, "designs", designs, faults)
    found |= {name: _section(document, name, kinds(base), faults) for name, base in bases.items()}
    columns = columns_of([part for parts in found.values() for part in parts.values()])
    tables = _section(document, "populations", {"file": FileTable, **kinds(Population)}, faults)
    populations = {
        label: faults.attempt(f"[populations.{label}]", table.read, folder, *columns)
        if isinstance(table, FileTable)
        else table
        for label, table in tables.items()
    }
    read = {label: population for label, population in populations.items() if population is not None}
    return {"populations": read, "targets": {}, **found}


def _section(
    document: dict[str, Any], name: str, choices: Mapping[str, Any], faults: _FaultList
) -> dict[str, Any]:
    """Build the labelled parts of one section, such as [mechanisms]. `choices` has their classes by kind."""
    tables = document.get(name)
    if not isinstance(tables, dict) or not tables or isinstance(tables.get("kind"), str):
        faults.append(f"give at least one [{name}.LABEL] table, with a label of your choice and a `kind`.")
        return {}
    parts = {}
    for label, table in tables.items():
        if _holds_only_parts(table):
            faults.append(
                f'[{name}.{label}]: a label with a dot needs quotes: [{name}."{label}.{next(iter(table))}"].'
            )
        elif (part := faults.part(f"[{name}.{label}]", table, choices)) is not None:
            parts[label] = part
    return parts


def _holds_only_parts(table: Any) -> bool:
    """Whether a table holds nothing but tables with a `kind`. TOML reads an unquoted label a.b that way."""
    if not isinstance(table, dict) or not table:
        return False
    return all(isinstance(inner, dict) and "kind" in inner for inner in table.values())


def _groups(document: dict[str, Any], faults: _FaultList) -> dict[str, tuple[str, dict[str, str]]]:
    """Collect every `groups = { shape = "ratio" }`: for each group, its dimension and each label's value."""
    groups: dict[str, tuple[str, dict[str, str]]] = {}
    for section, dimension in _SECTIONS.items():
        tables = document[section] if isinstance(document.get(section), dict) else {}
        for label, table in tables.items():
            given = table.get("groups", {}) if isinstance(table, dict) else {}
            if not isinstance(given, dict) or any(isinstance(value, dict | list) for value in given.values()):
                faults.append(f'[{section}.{label}]: write groups as in groups = {{ shape = "ratio" }}.')
                continue
            for name, value in given.items():
                owner, values = groups.setdefault(name, (dimension, {}))
                values[label] = str(value)
                if owner != dimension:
                    faults.append(f"[{section}.{label}]: the group {name!r} belongs to {owner}s. Rename it.")
    return groups


def _faults_between_parts(parts: dict[str, Any], document: dict[str, Any]) -> list[str]:
    """Try the parts that could be read on each other, so that those faults are reported with the rest."""
    rates, seed = document.get("rates"), document.get("seed")
    numbers = [rate for rate in rates if isinstance(rate, int | float)] if isinstance(rates, list) else []
    seed = seed if isinstance(seed, int) else 1
    return SurveyParts(**parts, rates=None if rates is None else numbers, seed=seed).faults()


def _validated(cls: type[T], table: Mapping[str, Any]) -> T:
    """Build a dataclass with pydantic.

    Validation is strict, so that "30" and true are not taken for numbers. It goes through JSON, because
    strict validation of Python values would refuse a list where a field is a tuple.
    """
    try:
        return _adapter(cls).validate_json(json.dumps(table, default=str), strict=True)  # type: ignore[arg-type]
    except ValidationError as error:
        raise InputError(*_explained(error)) from None


def _explained(error: ValidationError) -> Iterator[str]:
    """Turn pydantic's errors into our faults, with one for each key."""
    said = set()
    for fault in error.errors():
        key, cause = "".join(map(str, fault["loc"][:1])), fault.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            yield from cause.faults
        elif fault["type"] == "missing":
            yield f"`{'.'.join(map(str, fault['loc']))}` is missing. Add it."
        elif key not in said:  # a field that allows several types has an error for each of them
            said.add(key)
            yield f"`{key}` {fault['msg'].removeprefix('Input ')}, not {fault['input']!r:.60}."


@functools.cache
def _adapter(cls: type) -> TypeAdapter:
    return TypeAdapter(cls)
