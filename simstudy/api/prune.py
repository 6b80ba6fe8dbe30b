"""`prune`, which removes from a store what its latest study does not ask for."""

import logging
import os

from simstudy.store.prune import prune_store
from simstudy.store.status import notes


def prune(store: str | os.PathLike[str]) -> list[str]:
    """Remove from a store what the latest study that was run into it does not ask for.

    That is the levels, estimators, targets and measures that the study has dropped and the cells that it
    excludes, with their fingerprints, accepted changes and attachments. A label that was removed can come
    back later with other code. Samples beyond those that the study asks for cannot be taken out of the sums,
    and stay: a run with `redo="all"` replaces them.

    It needs no study and runs none of your code. It takes the store's lock, and needs room on the disk for a
    second copy of what is kept. If it is interrupted, the store is either as it was or pruned.

    Args:
        store: A folder, or `s3://BUCKET/NAME.zarr`.

    Returns:
        A description of each thing that was removed.

    Raises:
        InputError: If there is no such store, or a run is writing to it.
        RunError: If the store is damaged. Nothing is then removed.

    Examples:
        >>> import simstudy
        >>> study = simstudy.Study(
        ...     "means",
        ...     factors={"n": [10, 40]},
        ...     generate=lambda rng, size, n: rng.normal(size=(size, n)),
        ...     estimators={"mean": lambda data: data.mean(axis=1)},
        ...     truth=0.0,
        ...     samples=100,
        ... )
        >>> _ = simstudy.run(study, "means.zarr", workers=0)
        >>> _ = simstudy.run(study.replace(factors={"n": [40]}), "means.zarr", workers=0)
        >>> simstudy.prune("means.zarr")
        ['n 10']
    """
    removed, state = prune_store(store)
    for note in notes(state):
        if note.kind == "surplus":
            logging.getLogger("simstudy").warning("%s", note.text)
    return removed
