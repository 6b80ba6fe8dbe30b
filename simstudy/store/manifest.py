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
from simstudy.fingerprint.hashes import Likeness, compare
from simstudy.store import format1
from simstudy.store.records import ALL_MEASURES, WHOLE_STUDY, Parts, Record, parts_of
from simstudy.study.conditions import holds
from simstudy.study.labels import Label, label_key
from simstudy.study.mcse import Precision
from simstudy.study.measures import GROUPS, STATISTICS, Catalogue, returned_scores
from simstudy.study.study import Cell, Study, kept_responses
from simstudy.version import __version__

FORMAT = 3
"""The store format that this version writes, and the newest that it reads."""
USUAL_VARIABLES = ("estimate", "variance", "low", "high", "truth")
"""The arrays of kept replicates that every store has, unless it keeps none."""
LAYOUT = ("statistics", "runs", "variables", "tile", "sample_chunk", "moving", "format")
"""The fields of a manifest that say only where numbers are stored. Changing them changes no result."""

_CHUNK_BYTES = 2**21


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """The settings, labels, fingerprints and layout of a store. It is saved as JSON in the root's attributes.

    The store's dimensions are the study's factors, then `target` if there are targets, then `estimator`.
    Labels are only ever appended, so a store may hold more than the latest study that was run into it asks
    for.
    """

    name: str
    seed: int
    samples: int
    responses_per_sample: int
    keep: str
    confidence: float
    alpha: float
    precision: dict[str, Any] | None
    own_measures: list[str]
    """The names of the measures that the study defines itself."""
    has_truth: bool
    has_targets: bool
    labels: dict[str, list[Label]]
    """Every label that the store has held, by dimension, in order of arrival."""
    asked: dict[str, list[int]]
    """The positions in `labels` of the latest study's levels, in that study's order."""
    excluded: list[int]
    """The latest study's excluded cells, as flat indices into its own grid."""
    null: str | None
    """One character for each cell and target: 1 if the null hypothesis holds, 0 if not, ? if unknown."""
    groups: dict[str, tuple[str, dict[str, str]]]
    """For each grouping, the dimension that it groups and the group of each label."""
    parts: Parts
    """The fingerprints and the description of each part of the study."""
    accepted: list[dict[str, Any]] = field(default_factory=list)
    """The changes of parts that the user has accepted, keeping the earlier results."""
    sequential: list[str] = field(default_factory=list)
    """The parts that keep the random streams of format 1, as "generate" or "estimator LABEL"."""
    tolerated: list[str] = field(default_factory=list)
    """The names of the classes in the latest study's `tolerate`."""
    erasures: int = 0
    """How often results have been discarded. It tells a reader that what it has read may be out of date."""
    longest: int
    """The most samples that a cell may have."""
    capacity: int
    """The length of the `sample` dimension: the most samples of a cell whose replicates are kept."""
    statistics: list[str]
    """The labels of the `statistic` dimension of the sums."""
    runs: list[str]
    """The labels of the `part` dimension of the sums, which keeps unfinished runs of samples apart."""
    variables: list[str] = field(default_factory=list)
    """The variables of the kept replicates that any estimator has returned so far."""
    tile: list[int] = field(default_factory=list)
    """The chunk length along each dimension."""
    sample_chunk: int = 0
    """The chunk length along the `sample` dimension."""
    moving: list[str] = field(default_factory=list)
    """The arrays whose chunks are in the folder `layout.ASIDE`, halfway through a change of layout."""
    attachments: dict[str, dict[str, Any]] = field(default_factory=dict)
    source: dict[str, Any]
    """Where the study came from, such as a paper's name or the path and text of a file."""
    versions: dict[str, str]
    """The versions of simstudy, Python and the libraries with which the store was created."""
    format: int = FORMAT
    edition: str = ""
    """A hash of the other fields as they were published. A tile's seal names the edition that it is for."""
    _text: str = field(default="", init=False, compare=False, repr=False)
    """The JSON text that was read, if any. It is written back as it was, to keep its checksum."""

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(self.labels)

    @property
    def factors(self) -> tuple[str, ...]:
        """All dimensions but `estimator`. Tables and figures treat `target` as a factor too."""
        return self.dimensions[:-1]

    @property
    def cell_factors(self) -> tuple[str, ...]:
        """The study's own factors, whose levels make up a cell."""
        return self.dimensions[:-2] if self.has_targets else self.dimensions[:-1]

    @property
    def pooled_factor(self) -> str | None:
        """The factor, if any, whose levels are independent repetitions, so that summaries pool their sums.

        The study's `prepare` names it. Stores that lack that field show it only in the part's description.
        """
        prepare = self.parts[WHOLE_STUDY]["prepare"]
        implied = "draw" if prepare["description"].startswith("Prepare(design=") else None
        name = prepare.get("pooled_factor", implied)
        return name if name in self.cell_factors else None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.labels.values())

    @property
    def tile_counts(self) -> tuple[int, ...]:
        """The number of tiles along each dimension."""
        return tuple(-(-length // chunk) for length, chunk in zip(self.shape, self.tile, strict=True))

    @cached_property
    def catalogue(self) -> Catalogue:
        """The measures that can be computed from this store."""
        returned = returned_scores(self.statistics)
        return Catalogue(self.alpha, self.own_measures, returned, self.has_truth, self.null is not None)

    @property
    def has_older_records(self) -> bool:
        """Whether any part has only the fingerprints of format 1 or 2."""
        return any("text" not in record for members in self.parts.values() for record in members.values())

    @property
    def is_imported(self) -> bool:
        """Whether its replicates were made by other software and imported."""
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
        """Select the latest study's results from an array, with axes for the factors and the columns."""
        return results[self.in_study].reshape(*self.included.shape, -1)

    def place_in_study(self, result: tuple[int, ...]) -> tuple[Cell, int]:
        """Translate a result's position in the store into its cell and column in the latest study."""
        asked, cut = list(self.asked.values()), len(self.cell_factors)
        at = [positions.index(position) for positions, position in zip(asked, result, strict=True)]
        return tuple(at[:cut]), int(np.ravel_multi_index(at[cut:], [len(each) for each in asked[cut:]]))

    def replace(self, **changes: Any) -> "Manifest":
        return dataclasses.replace(self, **changes)

    def with_edition(self) -> "Manifest":
        """Return the manifest as it is published. Where the arrays are during a move is no part of it."""
        if self.format < 3:
            return self
        text = self.replace(edition="", moving=[]).to_attributes()["manifest"]
        return self.replace(edition=_sha256(text)[:16])

    @property
    def was_read(self) -> bool:
        """Whether it is just as it was read from a store."""
        return bool(self._text)

    def coordinate(self, name: str) -> np.ndarray:
        """Return the labels of a dimension or a grouping, as numbers if all are numbers or else as text."""
        if name in self.groups:
            dimension, groups = self.groups[name]
            return np.array([groups.get(label_key(label), "") for label in self.labels[dimension]], object)
        values = np.array(self.labels[name])
        return values if values.dtype.kind in "bif" else np.array(list(map(str, self.labels[name])), object)

    def definitions(self, place: str) -> dict[str, Record]:
        """Return the records of the parts in one place, by key.

        Unlike `parts[place]`, this includes the levels that are plain values. Their record is their `repr`,
        so that 10, 10.0 and "10" count as different although they share a label.
        """
        plain = {key: repr(label) for key, label in _by_key(self.labels.get(place, [])).items()}
        records = {
            key: dict.fromkeys(("text", "source", "fingerprint", "description"), v)
            for key, v in plain.items()
        }
        return records | self.parts.get(place, {})

    def to_attributes(self) -> dict[str, Any]:
        """Return the attributes of the store's root: the format, the manifest as JSON, and its checksum."""
        names = [each.name for each in dataclasses.fields(self) if each.init]
        if self.format < 3:
            names = [name for name in names if name not in ("format", "edition", "tolerated")]
        text = self._text or json.dumps({name: getattr(self, name) for name in names})
        return {"simstudy_format": self.format, "manifest": text, "manifest_sha256": _sha256(text)}

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> "Manifest | None":
        """Read the manifest from a store's attributes. Return None if it is absent or fails its checksum."""
        text = attributes.get("manifest")
        if not isinstance(text, str) or attributes.get("manifest_sha256") != _sha256(text):
            return None
        fields = json.loads(text)
        if format1.wrote(fields):
            fields = format1.upgrade_fields(fields)
        manifest = cls(**{"format": 2} | fields)  # Later formats say which they are within the checked text.
        object.__setattr__(manifest, "_text", text)
        return manifest


def manifest_of(study: Study, like: Manifest | None = None) -> Manifest:
    """Make the manifest of a new store for `study`.

    If `like` is given, the fingerprints are of the kind that it has, so that the two can be compared.
    """
    labels: dict[str, list[Any]] = study.labels | study.columns
    longest = int(study.precision.max_samples if study.precision else study.samples)
    bounds = {name: float(bound) for name, bound in study.precision.mcse.items()} if study.precision else {}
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
        parts=parts_of(study, like.has_older_records, format1.recorded_measures(like))
        if like
        else parts_of(study),
        tolerated=sorted(kind.__name__ for kind in study.tolerate),  # type: ignore[union-attr]
        longest=longest,
        capacity=min(longest, int(study.keep_samples or longest)),
        statistics=in_order(study.catalogue.statistics),
        runs=list(parts_for(longest)),
        source=dict(study.source),
        versions=library_versions(),
    )
    return with_chunk_sizes(manifest)


def grown(old: Manifest, new: Manifest, reached: int) -> Manifest:
    """Return the manifest of the store `old` once it also holds the study whose manifest is `new`.

    `reached` is the number of samples in the store's longest cell. The store keeps its chunk sizes, unless it
    would then have more than about twice as many files as a new store.
    """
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
        parts={place: _merged_parts(old, new, place) for place in new.parts},
        longest=max(old.longest, new.longest),
        capacity=old.capacity if reached > old.capacity else max(reached, new.capacity),
        statistics=in_order([*old.statistics, *new.statistics]),
        runs=list(parts_for(max(old.longest, new.longest))),
        **{name: getattr(old, name) for name in ("accepted", "sequential", "erasures", "attachments")},
        **{name: getattr(old, name) for name in ("variables", "tile", "sample_chunk", "versions", "edition")},
    )
    afresh = with_chunk_sizes(manifest)
    return afresh if _count_chunks(manifest) > 2 * _count_chunks(afresh) + 4 else manifest


def changed_parts(
    old: Manifest, new: Manifest, likeness: Likeness = Likeness.CHANGED
) -> Iterator[tuple[str, str]]:
    """Yield the place and the key of each part that both manifests have, and that has changed.

    With another `likeness`, yield the parts of that likeness instead.
    """
    for place in new.parts:
        before, after = old.definitions(place), new.definitions(place)
        for key, part in after.items():
            if key in before and _likeness(before[key], part, old) is likeness:
                if (place, key) == (WHOLE_STUDY, ALL_MEASURES):
                    yield from (("measure", name) for name in old.own_measures if name in new.own_measures)
                else:
                    yield place, key


def _likeness(before: Record, after: Record, old: Manifest) -> Likeness:
    """Compare two records of a part.

    The hashes of format 2 do not set the state of a library's objects apart. So if such a part looks as it
    did and that library has been upgraded, the replay check must decide.
    """
    found, libraries = compare(before, after), after.get("libraries", {})
    is_upgraded = any(old.versions.get(name, now) != now for name, now in libraries.items())
    may_be_state = "text" not in before and "state" in after and before["description"] == after["description"]
    return Likeness.UNSURE if found is Likeness.CHANGED and is_upgraded and may_be_state else found


def in_order(statistics: Iterable[str]) -> list[str]:
    """Sort statistics into an order that does not depend on when each was added to the store."""
    return [*STATISTICS, *sorted(set(statistics) - set(STATISTICS))]


def library_versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "zarr", "distributed")}
    return {"simstudy": __version__, "python": platform.python_version(), **libraries}


def _null_of(study: Study) -> str | None:
    """Evaluate the study's `null` for every cell and target, as the text of `Manifest.null`."""
    if study.null is None:
        return None
    targets = {"target": study.target_labels} if study.target_labels else {}
    found = holds(study.bind("null", study.null), study.levels | targets)
    return "".join("1" if is_null else "0" for is_null in found.flat)


def _grown_null(old: Manifest, new: Manifest, labels: Mapping, asked: Mapping) -> str | None:
    """Return `Manifest.null` for the grown store. It is unknown in cells that neither study has."""
    if new.null is None:
        return None
    nulls = np.full([len(labels[factor]) for factor in old.factors], -1)
    nulls[tuple(map(slice, old.nulls.shape))] = old.nulls
    nulls[np.ix_(*(asked[factor] for factor in old.factors))] = new.nulls
    marks = {1: "1", 0: "0", -1: "?"}
    return "".join(marks[mark] for mark in nulls.ravel().tolist())


def _merged_parts(old: Manifest, new: Manifest, place: str) -> dict[str, Record]:
    """Return the parts of `new` in one place, with those that only earlier studies asked for."""
    if place == WHOLE_STUDY:
        return {key: part for key, part in new.parts[place].items() if key != ALL_MEASURES}
    asked = new.definitions(place)
    earlier = {key: part for key, part in old.parts.get(place, {}).items() if key not in asked}
    return earlier | new.parts[place]


def _by_key(labels: list[Label]) -> dict[str, Label]:
    return {label_key(label): label for label in labels}


def with_chunk_sizes(manifest: Manifest) -> Manifest:
    """Choose chunks of about 2 MB, each with all estimators and as many neighbouring cells as fit."""
    *shape, estimators = manifest.shape
    sample_bytes = 8 * estimators * max(manifest.kept_responses, 1)
    sample_chunk = int(min(max(manifest.capacity, 256), max(_CHUNK_BYTES // sample_bytes, 1)))
    sums_bytes = 8 * estimators * len(manifest.runs) * len(manifest.statistics) * GROUPS
    kept_bytes = 0 if manifest.keep == "none" else sample_bytes * sample_chunk
    room = _CHUNK_BYTES // max(sums_bytes, kept_bytes)  # in cells
    tile = [estimators]
    for levels in reversed(shape):
        tile.insert(0, math.ceil(levels / math.ceil(levels / max(room, 1))))
        room //= levels
    return manifest.replace(tile=tile, sample_chunk=sample_chunk)


def _count_chunks(manifest: Manifest) -> int:
    """Count the chunks of the sums and of one array of kept replicates."""
    sample_chunks = -(-manifest.capacity // manifest.sample_chunk) if manifest.kept_responses else 0
    return math.prod(manifest.tile_counts) * (1 + sample_chunks)


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
