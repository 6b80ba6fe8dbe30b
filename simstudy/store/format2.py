"""What stores of formats 1 and 2 need for want of seals: a check of the kept replicates against the sums.

It finds most copies whose files were taken at different moments of a run. A run migrates the store only after
this check, so that the new seals do not vouch for such files.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from simstudy.store.chunks import DamageError
from simstudy.store.layout import Tile
from simstudy.store.reader import Store, samples_done
from simstudy.study.measures import RETURNED, Score

_TOLERANCE = 1e-9
"""Two sums of the same values differ by less than this share of the sum of their sizes."""


class _Comparison(NamedTuple):
    """Some kept values, and the statistics of the sums that count and add them."""

    variable: str
    counted_in: str
    added_in: str = ""
    """If this is empty, the values only have to be there as often as they were counted."""


def check_replicates(store: Store, tile: Tile, sums: np.ndarray) -> None:
    """Raise a `DamageError` unless a tile's kept replicates are those that its sums count."""
    manifest, done = store.manifest, samples_done(sums)
    if (done > manifest.longest).any():
        raise DamageError(store.location, store.key("sums", tile), "is newer than the manifest")
    totals = {name: values.sum(axis=-1) for name, values in store.by_group(sums).items()}
    kept = np.minimum(done, manifest.capacity) * manifest.kept_responses
    not_kept = done * manifest.responses_per_sample - kept
    for comparison, (present, finite, total, size) in _totals_of_kept(store, tile, done).items():
        count = totals[comparison.counted_in]
        differs = present + not_kept < count
        if comparison.added_in:
            with np.errstate(invalid="ignore"):
                is_off = np.abs(total - totals[comparison.added_in]) > _TOLERANCE * size
            differs |= (finite > count) | ((not_kept == 0) & (present == finite) & is_off)
        if differs.any():
            folder = store.key(store.kept[comparison.variable], tile).rsplit("/", 2)[0]
            raise DamageError(store.location, folder, "does not hold the replicates that the sums count")


def _totals_of_kept(store: Store, tile: Tile, done: np.ndarray) -> dict[_Comparison, np.ndarray]:
    """Count each result's values that are present and finite, and add up the finite ones and their sizes."""
    found: dict[_Comparison, np.ndarray] = defaultdict(lambda: np.zeros((4, *done.shape)))
    for chunk in store.sample_chunks(int(done.max())):
        kept = {
            variable: store.read(name, tile, chunk, required=True) for variable, name in store.kept.items()
        }
        with np.errstate(all="ignore"):
            for comparison, values in _compared(kept, store.manifest.statistics):
                samples = chunk * store.manifest.sample_chunk + np.arange(values.shape[-2])
                is_done = (samples < done[..., None])[..., None]
                finite = is_done & np.isfinite(values)
                addends = np.where(finite, values, 0)
                terms = is_done & ~np.isnan(values), finite, addends, np.abs(addends)
                found[comparison] += [term.sum(axis=(-2, -1)) for term in terms]
    return found


def _compared(kept: dict[str, np.ndarray], statistics: list[str]) -> Iterator[tuple[_Comparison, np.ndarray]]:
    """Yield each comparison that these variables allow, with its values."""
    for variable, values in kept.items():
        if variable == "estimate":
            yield _Comparison(variable, "estimates", "error"), values - kept.get("truth", 0)
        elif variable == "variance":
            yield _Comparison(variable, "variances", "variance"), values
        elif variable in ("low", "high"):  # An interval comes from limits, or else from a variance.
            yield _Comparison(variable, "intervals"), np.fmax(values, kept.get("variance", np.nan))
        elif variable.startswith(RETURNED) and Score(variable).rows[0] in statistics:
            yield _Comparison(variable, *Score(variable).rows[:2]), values
