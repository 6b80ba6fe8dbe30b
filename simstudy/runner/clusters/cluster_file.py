"""Reading and checking cluster files, the TOML files that say where to start workers.

Their values are pasted into job scripts, so the types below refuse characters that a shell would interpret.
docs/clusters.md describes every key.
"""

import sys
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from simstudy.datafile.text import read_toml
from simstudy.errors import InputError, unknown


def _text_without(characters: str, requirement: str) -> AfterValidator:
    """Make a validator that refuses text which is empty, unprintable, or has any of `characters`."""

    def check(text: str) -> str:
        if not text or not text.isprintable() or set(text) & set(characters):
            raise ValueError(f"{text!r} must be {requirement}")
        return text

    return AfterValidator(check)


def _check_memory(text: str) -> str:
    from dask.utils import parse_bytes

    if parse_bytes(text) < 10**8:
        raise ValueError(f'{text!r} is too little; give an amount such as "16GB"')
    return text


Line = Annotated[str, _text_without("", "one line of text")]
Word = Annotated[
    str, _text_without(" '\"`$;&|<>()#%*?\\", "one word, without spaces, quotes or shell characters")
]
Quotable = Annotated[str, _text_without("'", "a path without a single quote")]
Count = Annotated[int, Field(ge=1, le=10_000)]


class _StrictModel(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class Certificates(_StrictModel):
    """The user's own TLS files, which have the same paths on every machine."""

    ca_file: Quotable
    cert: Quotable
    key: Quotable


class ClusterFile(_StrictModel):
    """The keys that every kind of cluster file has."""

    cores: Count
    """The number of worker processes in each job, or on each host."""
    python: Line = sys.executable
    interface: Word | None = None
    host: Word | None = None
    port: Annotated[int, Field(ge=0, le=65_535)] = 0
    dashboard: Annotated[int, Field(ge=1, le=65_535)] | None = None
    tls: bool = True
    certificates: Certificates | None = None

    @model_validator(mode="after")
    def _names_one_network(self) -> Self:
        if (self.interface is None) == (self.host is None):
            raise ValueError(
                'give either `interface`, such as "ib0", or `host`, the address at which workers reach this '
                "machine. Nothing listens on the network unless you name it"
            )
        if self.certificates and not self.tls:
            raise ValueError("[certificates] needs tls = true")
        return self


class QueueFile(ClusterFile):
    """A cluster file for SLURM or PBS."""

    kind: Literal["slurm", "pbs"]
    memory: Annotated[str, AfterValidator(_check_memory)]
    walltime: Word = "01:00:00"
    jobs: Count = 1
    max_jobs: Count | None = None
    queue: Word | None = None
    account: Word | None = None
    logs: Word = "simstudy-logs"
    directives: list[Line] = []
    prologue: list[Line] = []

    @model_validator(mode="after")
    def _has_room_to_grow(self) -> Self:
        if self.max_jobs is not None and self.max_jobs < self.jobs:
            raise ValueError("max_jobs must be at least jobs")
        return self


class SshFile(ClusterFile):
    """A cluster file for hosts that are reached by SSH."""

    kind: Literal["ssh"]
    hosts: Annotated[list[Word], Field(min_length=1)]
    ssh_config: Line | None = None


_KINDS: dict[str, type[QueueFile | SshFile]] = {"slurm": QueueFile, "pbs": QueueFile, "ssh": SshFile}


def read_cluster_file(path: Path) -> QueueFile | SshFile:
    """Read a cluster file. If it has faults, raise an `InputError` that lists them all."""
    table = read_toml(path)
    if "kind" not in table:
        raise InputError(f"{path}: kind is missing. Choose from: {', '.join(_KINDS)}.")
    model = _KINDS.get(str(table["kind"]))
    if model is None:
        raise InputError(f"{path}: {unknown('kind', table['kind'], _KINDS)}")
    try:
        return model.model_validate(table)
    except ValidationError as error:
        raise InputError(*(f"{path}: {_explain(fault, model)}" for fault in error.errors())) from None


def _explain(fault: Any, model: type[ClusterFile]) -> str:
    """Turn one of pydantic's errors into a sentence for the user."""
    key = ".".join(str(part) for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        return unknown("key", key, (Certificates if "." in key else model).model_fields)
    if fault["type"] == "missing":
        return f"{key} is missing. Add it."
    given = f", not {fault['input']!r:.60}" if fault["type"].endswith("_type") else ""
    message = f"{fault['msg'].removeprefix('Value error, ')}{given}."
    return f"{key}: {message}" if key else message
