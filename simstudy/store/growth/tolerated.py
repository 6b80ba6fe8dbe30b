"""Bringing a store's causes into line with the study's `tolerate`, so that nothing need be computed again."""

from collections.abc import Collection

from simstudy.engine.failures import INTOLERABLE, Cause, merge_causes, parse_cause
from simstudy.store.reader import Store, samples_done
from simstudy.store.status import State
from simstudy.store.writer import write_causes
from simstudy.study.study import Study

_OUR_OWN = ("TimeoutError", "CrashError")
"""The exceptions that can be tolerated although they do not pass through the user's code."""


def apply_tolerate(store: Store, state: State, study: Study, before: Collection[str]) -> bool:
    """Count stored exceptions as failed replicates if the study tolerates them, and otherwise as errors.

    `before` names the classes that the last study tolerated. Return whether any cause has changed.
    """
    kinds = list(study.tolerate)  # type: ignore[arg-type]
    for kind in kinds:  # the list grows as we go, to take in all subclasses
        kinds += kind.__subclasses__()
    names = {kind.__name__ for kind in kinds if kind not in INTOLERABLE}
    # A subclass from a module that is not loaded yet is unknown here, so only a narrower `tolerate` counts.
    is_narrower = not names.issuperset(before)
    if not (state.logs and (names or is_narrower)):
        return False

    def judged(cause: Cause) -> Cause:
        parsed = parse_cause(cause.text)
        if cause.effect == "error" and parsed.exception in names:
            return cause._replace(effect="no estimate")
        is_exception = parsed.from_user_code or parsed.exception in _OUR_OWN
        if cause.effect == "no estimate" and is_narrower and is_exception and parsed.exception not in names:
            return cause._replace(effect="error")
        return cause

    if all(judged(cause) is cause for log in state.logs.values() for cause in log.causes):
        return False
    for tile, _ in store.tiles():
        logs = store.logs(tile, samples_done(store.read("sums", tile)))
        revised = {
            at: log._replace(causes=tuple(merge_causes(map(judged, log.causes)))) for at, log in logs.items()
        }
        if revised != logs:
            write_causes(store, tile, revised)
    return True
