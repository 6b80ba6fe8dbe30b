"""What only stores of format 1 need: reading their manifests, migrating them, and checking them by replay.

Format 1 has fewer statistics than format 2, and no targets, timings or witnesses. Reading such a store leaves
it as it is. The first run on it migrates it, as a change of layout. Two things outlast the migration: the
random streams of its `per_replicate` parts, and the lack of witnesses for the results that it had.

The manifest imports this module, so the store's classes are named here only as types.
"""

import dataclasses
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.fingerprint.hashes import fingerprints
from simstudy.store.records import WHOLE_STUDY
from simstudy.study.arguments import PerReplicate
from simstudy.study.measures import STATISTICS, Score
from simstudy.study.study import Study, labels_in

if TYPE_CHECKING:
    from simstudy.store.layout import Tile
    from simstudy.store.manifest import Manifest
    from simstudy.store.reader import Store

COMPARED_SUMS = ("estimates", "squared_error", "truth", "variances", "variance", "width")
"""The statistics that the replay check compares for a result that has neither witness nor kept replicates."""
_VARIABLES = ("estimate", "high", "low", "truth", "variance")


def wrote(fields: dict[str, Any]) -> bool:
    """Return whether these are the stored fields of a manifest of format 1."""
    return "statistics" not in fields


def upgrade_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """Add the fields that format 2 introduced, where format 1 implied other values than the defaults."""
    fields["parts"][WHOLE_STUDY]["same_data"] = fingerprints([]) | {"description": "[]"}
    return fields | {
        "format": 1,
        "alpha": round(1 - fields["confidence"], 14),
        "has_truth": True,
        "has_targets": False,
        "null": None,
        "sequential": ["generate", *(_stream_name(label) for label in fields["labels"]["estimator"])],
        "longest": fields["capacity"],
        "statistics": [
            *STATISTICS,
            *(row for name in fields["own_measures"] for row in Score(name).rows[:2]),
        ],
        "runs": ["whole blocks", "last block"],
        "variables": [] if fields["keep"] == "none" else list(_VARIABLES),
    }


def recorded_measures(manifest: "Manifest") -> list[str] | None:
    """Return the study's own measures if the store's fingerprints are those of format 1, or else None.

    `records.parts_of` needs them to make fingerprints that can be compared with the stored ones. We look at
    the records and not at `manifest.format`, since a migration replaces the layout before the fingerprints.
    """
    records = (record for members in manifest.parts.values() for record in members.values())
    return (
        manifest.own_measures if any(not {"source", "text"} & record.keys() for record in records) else None
    )


def fill_offered(old: "Manifest", new: "Manifest", old_sums: np.ndarray, new_sums: np.ndarray) -> None:
    """Fill in the statistic `NAME:offered` of each of the study's own measures, which format 1 lacks.

    In format 1 every replicate was offered to every measure, so it is the number of replicates.
    """
    parts = slice(old_sums.shape[-3])
    for offered in (Score(name).rows[2] for name in old.own_measures):
        if offered in new.statistics:
            row = new.statistics.index(offered)
            new_sums[..., parts, row, :] = old_sums[..., 0, :] * old.responses_per_sample


def with_old_streams(study: Study, manifest: "Manifest") -> Study:
    """Return the study with the random streams that its store was begun with.

    In format 1, a `per_replicate` part drew all the replicates of a block from one stream, in sequence. Such
    a part must go on doing so, or a grown store would differ from a single run.
    """

    def streamed(part: Any, name: str) -> Any:
        is_old = isinstance(part, PerReplicate) and name in manifest.sequential
        return dataclasses.replace(part, sequential=True) if is_old else part

    return study.replace(
        generate=streamed(study.generate, "generate"),
        estimators={key: streamed(f, _stream_name(labels_in(key)[0])) for key, f in study.estimators.items()},
    )


def old_streams_left(manifest: "Manifest", recomputed: Collection[str]) -> list[str]:
    """Return `manifest.sequential` without the `recomputed` estimators, which get today's streams."""
    renewed = {_stream_name(label) for label in recomputed}
    return [name for name in manifest.sequential if name not in renewed]


def stored_sums(store: "Store", tile: "Tile", at: tuple[int, ...]) -> np.ndarray:
    """Return the `COMPARED_SUMS` of one result, by group."""
    sums = store.by_group(store.read("sums", tile)[at])
    return np.array([sums[name] for name in COMPARED_SUMS])


def differing_sums(stored: np.ndarray, replayed: np.ndarray) -> frozenset[str]:
    """Return the names of those `COMPARED_SUMS` that differ by more than rounding."""
    slack = 1e-13 * np.abs(stored[COMPARED_SUMS.index("truth")])
    same = np.isclose(stored, replayed, rtol=1e-9, atol=slack).all(axis=1)
    return frozenset(np.array(COMPARED_SUMS)[~same].tolist())


def first_replicates(
    store: "Store", tile: "Tile", at: tuple[int, ...], samples: int
) -> dict[str, np.ndarray]:
    """Return the kept replicates of one result's first samples, from which a witness can be made."""
    wanted = np.zeros(store.blank("samples_done", tile).shape, int)
    wanted[at] = samples
    return {name: values[at] for name, values in store.replicates(tile, wanted).items()}


def _stream_name(estimator: object) -> str:
    """Return the entry of `Manifest.sequential` for the estimator with this label."""
    return f"estimator {estimator}"
