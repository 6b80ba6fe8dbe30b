"""The manifest: what a store records about the study that it holds."""

import dataclasses
import hashlib
import json
import math
import platform
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np

from simstudy.engine.sums import parts_for
from simstudy.fingerprint.hashes import differ, fingerprints
from simstudy.store.records import WHOLE_STUDY, Parts, Record, parts_of
from simstudy.study.labels import Label, label_key
from simstudy.study.mcse import Precision
from simstudy.study.measures import GROUPS, RETURNED, STATISTICS, Catalogue, Score
from simstudy.study.study import Study, kept_responses
from simstudy.version import __version__

FORMAT = 2
USUAL_VARIABLES = ("estimate", "variance", "low", "high", "truth")
LAYOUT = ("statistics", "runs", "variables", "tile", "sample_chunk", "moving", "format")
"""The fields that say where numbers lie, and nothing of what they mean."""

_CHUNK_BYTES = 2**21


@dataclass(frozen=True)
class Manifest:
    """Dimensions are the factors, then any `target`, then `estimator`. Labels are only ever appended."""

    name: str
    seed: int
    samples: int
    responses_per_sample: int
    keep: str
    confidence: float
    alpha: float
    precision: dict[str, Any] | None
    own_measures: list[str]
    has_truth: bool
    has_targets: bool
    labels: dict[str, list[Label]]
    """Every label that the store has held, by dimension, in order of arrival."""
    asked: dict[str, list[int]]
    """The positions in `labels` of the latest study's levels, in that study's order."""
    excluded: list[int]
    """The latest study's excluded cells, as flat indices into its own grid."""
    null: str | None
    """For each cell and target of the store, whether the null hypothesis holds: 1, 0 or ?."""
    groups: dict[str, tuple[str, dict[str, str]]]
    parts: Parts
    accepted: list[dict[str, Any]]
    """The changes of parts across which the user has chosen to keep results."""
    sequential: list[str]
    """The parts that keep the streams of format 1: "generate", and "estimator LABEL"."""
    erasures: int
    """How often results have been discarded."""
    longest: int
    """The most samples that a cell may have."""
    capacity: int
    """The length of the `sample` dimension."""
    statistics: list[str]
    runs: list[str]
    """The labels of the `part` dimension."""
    variables: list[str]
    """Those of the kept replicates that any estimator has given."""
    tile: list[int]
    """The chunk length along each dimension."""
    sample_chunk: int
    moving: list[str]
    """The arrays whose chunks still lie aside, halfway through a change of layout."""
    attachments: dict[str, dict[str, Any]]
    source: dict[str, Any]
    versions: dict[str, str]
    format: int = FORMAT
    _text: str = field(default="", init=False, compare=False, repr=False)

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(self.labels)

    @property
    def factors(self) -> tuple[str, ...]:
        """To a reader, `target` is one of them."""
        return self.dimensions[:-1]

    @property
    def cell_factors(self) -> tuple[str, ...]:
        return self.dimensions[: -1 - self.has_targets]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.labels.values())

    @cached_property
    def catalogue(self) -> Catalogue:
        titles = (row.rpartition(":")[0] for row in self.statistics if row.startswith(RETURNED))
        returned = [title.removeprefix(RETURNED) for title in dict.fromkeys(titles)]
        return Catalogue(self.alpha, self.own_measures, returned, self.has_truth, self.null is not None)

    @property
    def is_imported(self) -> bool:
        """Whether other software made its replicates."""
        return "imported" in self.source

    @property
    def kept_responses(self) -> int:
        return kept_responses(self.keep, self.responses_per_sample)

    @property
    def stopping_rule(self) -> Precision | None:
        return None if self.precision is None else Precision(**self.precision)

    @property
    def layout(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in LAYOUT}

    @cached_property
    def in_study(self) -> tuple[np.ndarray, ...]:
        """The index that picks the latest study's grid out of the store's."""
        return np.ix_(*self.asked.values())

    @cached_property
    def included(self) -> np.ndarray:
        """True for the cells of the latest study's grid that it does not exclude."""
        included = np.ones([len(self.asked[factor]) for factor in self.cell_factors], bool)
        included.reshape(-1)[self.excluded] = False
        return included

    @cached_property
    def nulls(self) -> np.ndarray:
        """`null` as an array over the factors: 1, 0, or −1 where it is unknown."""
        marks = np.frombuffer((self.null or "?" * math.prod(self.shape[:-1])).encode(), "S1")
        return np.where(marks == b"?", -1, marks == b"1").reshape(self.shape[:-1])

    def by_column(self, results: np.ndarray) -> np.ndarray:
        """The latest study's part of an array over the store's results, as its cells × columns."""
        return results[self.in_study].reshape(*self.included.shape, -1)

    def replace(self, **changes: Any) -> "Manifest":
        return dataclasses.replace(self, **changes)

    def coordinate(self, name: str) -> np.ndarray:
        """The values of a dimension or a group, as one type."""
        if name in self.groups:
            dimension, groups = self.groups[name]
            return np.array([groups.get(label_key(label), "") for label in self.labels[dimension]], object)
        values = np.array(self.labels[name])
        return values if values.dtype.kind in "bif" else np.array(list(map(str, self.labels[name])), object)

    def definitions(self, place: str) -> dict[str, Record]:
        """`parts[place]`, with the levels that are plain labels, for which 10, 10.0 and "10" all differ."""
        plain = {key: repr(label) for key, label in _by_key(self.labels.get(place, [])).items()}
        records = {
            key: dict.fromkeys(("source", "fingerprint", "description"), v) for key, v in plain.items()
        }
        return records | self.parts.get(place, {})

    def to_attributes(self) -> dict[str, Any]:
        names = (each.name for each in dataclasses.fields(self) if each.init and each.name != "format")
        text = self._text or json.dumps({name: getattr(self, name) for name in names})
        return {"simstudy_format": self.format, "manifest": text, "manifest_sha256": _sha256(text)}

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> "Manifest | None":
        """The manifest in a store's attributes, or None if it is absent or fails its checksum."""
        text = attributes.get("manifest")
        if not isinstance(text, str) or attributes.get("manifest_sha256") != _sha256(text):
            return None
        fields = json.loads(text)
        manifest = cls(**(fields if "statistics" in fields else _from_format_1(fields)))
        object.__setattr__(manifest, "_text", text)
        return manifest


def manifest_of(study: Study, like: Manifest | None = None) -> Manifest:
    """The manifest of a new store for `study`, with fingerprints of the kinds that `like` has."""
    labels: dict[str, list[Any]] = study.labels | study.columns
    longest = int(study.precision.max_samples if study.precision else study.samples)
    bounds = {name: float(bound) for name, bound in study.precision.mcse.items()} if study.precision else {}
    records = [record for members in like.parts.values() for record in members.values()] if like else []
    format_1 = like.own_measures if like and any("source" not in record for record in records) else None
    manifest = Manifest(
        name=study.name,
        seed=int(study.seed),
        samples=int(study.samples),
        responses_per_sample=int(study.responses_per_sample),
        keep=study.keep,
        confidence=float(study.confidence),
        alpha=study.test_level,
        precision={"mcse": bounds, "max_samples": longest} if bounds else None,
        own_measures=list(study.measures),
        has_truth=study.truth is not None,
        has_targets=bool(study.target_labels),
        labels=labels,
        asked={dimension: list(range(len(values))) for dimension, values in labels.items()},
        excluded=np.flatnonzero(~study.included).tolist(),
        null=_null_of(study),
        groups={
            name: (dimension, {label_key(label): str(group) for label, group in groups.items()})
            for name, (dimension, groups) in study.groups.items()
        },
        parts=parts_of(study, format_1),
        accepted=[],
        sequential=[],
        erasures=0,
        longest=longest,
        capacity=min(longest, int(study.keep_samples or longest)),
        statistics=in_order(study.catalogue.statistics),
        runs=list(parts_for(longest)),
        variables=[],
        tile=[],
        sample_chunk=0,
        moving=[],
        attachments={},
        source=dict(study.source),
        versions=library_versions(),
    )
    return _chunked(manifest)


def grown(old: Manifest, new: Manifest, reached: int) -> Manifest:
    """The manifest of the store `old`, whose longest cell has `reached` samples, once it also holds `new`."""
    labels, asked = {}, {}
    for dimension in old.dimensions:
        union = _by_key([*old.labels[dimension], *new.labels[dimension]])
        position = {key: index for index, key in enumerate(union)}
        labels[dimension] = list(union.values())
        asked[dimension] = [position[label_key(label)] for label in new.labels[dimension]]
    groups = {
        name: (dimension, {**old.groups.get(name, ("", {}))[1], **values})
        for name, (dimension, values) in new.groups.items()
    }
    manifest = new.replace(
        labels=labels,
        asked=asked,
        null=_grown_null(old, new, labels, asked),
        groups=groups,
        parts={place: _merged(old, new, place) for place in new.parts},
        longest=max(old.longest, new.longest),
        capacity=old.capacity if reached > old.capacity else max(reached, new.capacity),
        statistics=in_order([*old.statistics, *new.statistics]),
        runs=list(parts_for(max(old.longest, new.longest))),
        **{name: getattr(old, name) for name in ("accepted", "sequential", "erasures", "attachments")},
        **{name: getattr(old, name) for name in ("variables", "tile", "sample_chunk", "versions")},
    )
    afresh = _chunked(manifest)
    return afresh if _chunks(manifest) > 2 * _chunks(afresh) + 4 else manifest


def changed_parts(old: Manifest, new: Manifest) -> Iterator[tuple[str, str]]:
    """The place and label of each part that `new` defines otherwise than `old` did."""
    for place in new.parts:
        before, after = old.definitions(place), new.definitions(place)
        for key, part in after.items():
            if key in before and differ(before[key], part):
                if (place, key) == (WHOLE_STUDY, "measures"):  # format 1 has one record for them all
                    yield from (("measure", name) for name in old.own_measures if name in new.own_measures)
                else:
                    yield place, key


def in_order(statistics: Iterable[str]) -> list[str]:
    """An order that does not depend on when each arrived."""
    return [*STATISTICS, *sorted(set(statistics) - set(STATISTICS))]


def library_versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "zarr", "distributed")}
    return {"simstudy": __version__, "python": platform.python_version(), **libraries}


def _from_format_1(fields: dict[str, Any]) -> dict[str, Any]:
    fields["parts"][WHOLE_STUDY]["same_data"] = fingerprints([]) | {"description": "[]"}
    return fields | {
        "format": 1,
        "alpha": round(1 - fields["confidence"], 14),
        "has_truth": True,
        "has_targets": False,
        "null": None,
        "accepted": [],
        "sequential": ["generate", *(f"estimator {label}" for label in fields["labels"]["estimator"])],
        "erasures": 0,
        "longest": fields["capacity"],
        "statistics": [
            *STATISTICS,
            *(row for name in fields["own_measures"] for row in Score(name).rows[:2]),
        ],
        "runs": ["whole blocks", "last block"],
        "variables": [] if fields["keep"] == "none" else sorted(USUAL_VARIABLES),
        "moving": [],
    }


def _null_of(study: Study) -> str | None:
    if study.null is None:
        return None
    null = study.bind("null", study.null)
    targets = [{"target": label} for label in study.target_labels] or [{}]
    cells = (study.levels_of(cell) for cell in np.ndindex(study.shape))
    return "".join("01"[bool(null(levels | target))] for levels in cells for target in targets)


def _grown_null(old: Manifest, new: Manifest, labels: Mapping, asked: Mapping) -> str | None:
    if new.null is None:
        return None
    nulls = np.full([len(labels[factor]) for factor in old.factors], -1)
    nulls[tuple(map(slice, old.nulls.shape))] = old.nulls
    nulls[np.ix_(*(asked[factor] for factor in old.factors))] = new.nulls
    return "".join("01?"[mark] for mark in nulls.flat)


def _merged(old: Manifest, new: Manifest, place: str) -> dict[str, Record]:
    """The parts of `new`, and those that only earlier studies asked for."""
    if place == WHOLE_STUDY:
        return {key: part for key, part in new.parts[place].items() if key != "measures"}
    asked = new.definitions(place)
    return {key: part for key, part in old.parts.get(place, {}).items() if key not in asked} | new.parts[
        place
    ]


def _by_key(labels: list[Label]) -> dict[str, Label]:
    return {label_key(label): label for label in labels}


def _chunked(manifest: Manifest) -> Manifest:
    """With chunks of about 2 MB: all estimators, and as many neighbouring cells as fit."""
    *shape, estimators = manifest.shape
    sample_bytes = 8 * estimators * max(manifest.kept_responses, 1)
    sample_chunk = int(min(max(manifest.capacity, 256), max(_CHUNK_BYTES // sample_bytes, 1)))
    sums_bytes = 8 * estimators * len(manifest.runs) * len(manifest.statistics) * GROUPS
    room = _CHUNK_BYTES // max(sums_bytes, sample_bytes * sample_chunk * (manifest.keep != "none"))
    tile = [estimators]
    for levels in reversed(shape):
        tile.insert(0, math.ceil(levels / math.ceil(levels / max(room, 1))))
        room //= levels
    return manifest.replace(tile=tile, sample_chunk=sample_chunk)


def _chunks(manifest: Manifest) -> int:
    """Those of one array of replicates, and of the sums."""
    tiles = math.prod(
        -(-length // chunk) for length, chunk in zip(manifest.shape, manifest.tile, strict=True)
    )
    return tiles * (1 + bool(manifest.kept_responses) * -(-manifest.capacity // manifest.sample_chunk))


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
