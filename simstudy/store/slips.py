"""Warn of slips in a study's code, from what its store holds: the sums, and the findings of probes."""

from collections.abc import Iterator
from enum import IntEnum
from typing import Literal

import numpy as np

from simstudy.engine.slips import PROBED_CELLS, Draws, Findings, Spread, findings_in
from simstudy.store.manifest import Manifest
from simstudy.study import measures
from simstudy.study.labels import tidy
from simstudy.study.measures import Sums

Kind = Literal["repeats", "shared draw", "spread", "compiled"]

EVIDENCE = np.dtype(
    [
        *((name, np.int64) for name in Findings._fields),
        ("repeats", bool),  # whether the store holds a sample twice
        ("is_exact", bool),  # whether it always gives the truth, with no variance, as in a census
        ("is_constant", bool),  # whether it gave figures, and no estimates that vary
        ("samples", np.int64),
        ("empirical_se", float),
        ("model_se", float),
    ]
)
"""What is kept of each result, to judge it by."""

_FEWEST_SAMPLES = 50
_ALIKE = 0.15
"""Two figures are alike if their logarithms differ by less than this, and a little Monte Carlo error."""
_APART = 3
"""Variances are questioned only if they are too large or too small by this factor in some cell."""


def evidence_in(totals: Sums, witnesses: np.ndarray, useful: np.ndarray) -> np.ndarray:
    """Return the `EVIDENCE` of some results, given their sums, their witnesses, and which gave figures."""
    evidence, findings = np.zeros(witnesses.shape[:-2], EVIDENCE), findings_in(witnesses)
    for name, values in findings._asdict().items():
        evidence[name] = values
    samples, draws = totals["samples"], findings.draws
    evidence["samples"] = samples
    has_blocks = samples > witnesses[..., 0, 2]  # That is where a witness has the size of a block.
    evidence["repeats"] = (draws == Draws.SAME_SAMPLE) & (samples > 1) | (
        draws == Draws.SAME_BLOCK
    ) & has_blocks
    with np.errstate(all="ignore"):
        errors = measures.rmse(totals) + np.nan_to_num(measures.interval_width(totals))
        evidence["is_exact"] = errors <= 1e-7 * np.abs(measures.mean_truth(totals)) + 1e-14
        evidence["empirical_se"] = measures.empirical_se(totals)
        evidence["model_se"] = measures.model_se(totals)
    evidence["is_constant"] = useful & ~(evidence["empirical_se"] > 0)
    return evidence


def repeating(manifest: Manifest, evidence: np.ndarray) -> np.ndarray:
    """Return a mask of the results whose replicates repeat.

    One fixed sample is no slip in a census, nor if all the estimators are random.
    """
    columns = tuple(range(len(manifest.cell_factors), evidence.ndim))
    is_census = evidence["is_exact"].any(axis=columns, keepdims=True) & manifest.has_truth
    is_meant = is_census | ~evidence["is_constant"].any(axis=columns, keepdims=True)
    return evidence["repeats"] & ~(is_meant & (evidence["draws"] == Draws.SAME_SAMPLE))


def slips(manifest: Manifest, evidence: np.ndarray) -> Iterator[tuple[Kind, str]]:
    """Yield the kind and the text of each warning."""
    if (found := repeating(manifest, evidence)).any():
        what = "block of samples" if evidence["draws"][found][0] == Draws.SAME_BLOCK else "sample"
        yield (
            "repeats",
            f"The replicates repeat{_at(manifest, found)}: `generate` gives the same {what} in every call, "
            "as it does if it sets a seed of its own. The figures and their Monte Carlo errors cannot be "
            "trusted. Draw from `rng`.",
        )
    if (found := evidence["draws"] == Draws.SHARED).any():
        yield (
            "shared draw",
            f"The samples of a block share a random draw{_at(manifest, found)}, so Monte Carlo errors may be "
            "far too small. Let `generate` draw it for each of the `size` samples or, if it is to be fixed, "
            "draw it in `prepare` and read it as `setting`.",
        )
    if (samples := evidence["compiled_generator"]).any():
        yield "compiled", _not_as_in_python("`generate`", manifest, samples)
    for position, name in enumerate(manifest.labels["estimator"]):
        own = evidence[..., position : position + 1]
        if (samples := own["compiled_estimator"]).any():
            yield "compiled", _not_as_in_python(f"the estimator {name!r}", manifest, samples)
        if manifest.is_imported:
            continue
        by_target = np.moveaxis(own, -2, 0) if manifest.has_targets else [own]
        for given in (Spread.VARIANCE, Spread.NAMED_VARIANCE, Spread.STANDARD_ERROR):
            doubt = max(_mistaken(each, given) for each in by_target)
            if doubt > (_Doubt.OPEN if given == Spread.NAMED_VARIANCE else _Doubt.NONE):
                yield "spread", _wrong_spread(name, given, doubt)


class _Doubt(IntEnum):
    """How strongly an estimator's variances look like standard errors, or the other way round."""

    NONE = 0
    OPEN = 1
    """They fit, but a poor variance estimator could have landed there by chance."""
    STRONG = 2
    """They fit in every cell, and follow the empirical SE between cells as no constant factor would."""


def _mistaken(evidence: np.ndarray, given: Spread) -> _Doubt:
    """Whether what one estimator gave as variances are standard errors, or the other way round.

    The rival explanation is that the variances are too large or too small by a constant factor. If the cells
    refute that, the slip must fit most of them. Otherwise it must fit them all, and as well as its rival.
    """
    cells = evidence[(evidence["spread"] == given) & (evidence["samples"] >= _FEWEST_SAMPLES)]
    with np.errstate(all="ignore"):
        stated, actual = 2 * np.log(cells["model_se"]), np.log(cells["empirical_se"])
    known = np.isfinite(stated) & np.isfinite(actual)
    stated, actual, error = stated[known], actual[known], 1 / np.sqrt(2 * cells["samples"][known])
    scale = 2 if given == Spread.STANDARD_ERROR else 1  # Errors are compared in the numbers as given.
    as_given, mended = stated - 2 * actual, stated / scale**2 - actual
    fits = np.abs(mended) < _ALIKE + 2 * error
    if not (fits & (np.abs(as_given) > np.log(_APART))).any():
        return _Doubt.NONE
    lead = as_given.std() / scale - mended.std() * scale
    if lead > _ALIKE + 2 * error.mean() and fits.mean() > 0.5:
        return _Doubt.STRONG if fits.all() else _Doubt.OPEN
    fits_all = (np.abs(mended) < _ALIKE + 4 * error).all()  # One cell of many may stray by chance.
    return _Doubt.OPEN if fits_all and fits.mean() > 0.5 and lead >= -error.mean() else _Doubt.NONE


def _wrong_spread(name: object, given: Spread, doubt: _Doubt) -> str:
    if given == Spread.STANDARD_ERROR:
        taken, seem, keyword = "standard errors", "variances", "variance"
        sign = "they are near the square of the empirical SE"
    else:
        taken, seem, keyword = "variances", "standard errors", "se"
        sign = "their mean is near the empirical SE, and far from its square"
    cure = f"its intervals and tests are wrong: return `simstudy.Estimate(value, {keyword}=...)`."
    if doubt == _Doubt.STRONG:
        return f"The {taken} of the estimator {name!r} look like {seem}: {sign}. If they are, {cure}"
    answer = " If not, say so with `variance=...`." if given == Spread.VARIANCE else ""
    return (
        f"Does the estimator {name!r} return {seem} in place of {taken}? They look like {seem}, since "
        f"{sign}, but poor {taken} can land there by chance. If it does, {cure}{answer}"
    )


def _not_as_in_python(what: str, manifest: Manifest, samples: np.ndarray) -> str:
    return (
        f"Compiled, {what} gives other results than in Python, as in sample {samples[samples > 0][0] - 1}"
        f"{_at(manifest, samples > 0)}. Some of Numba's functions differ from NumPy's: its `np.median` "
        "overlooks NaN, for one. Rewrite the function, or remove compile=True."
    )


def evidence_within(manifest: Manifest, evidence: np.ndarray, selected: np.ndarray) -> np.ndarray:
    """Return the evidence that bears on the `selected` results.

    In a small store every cell was probed, so each speaks for itself. In a larger one, what a probe saw in
    another cell still counts, since a store does not record which cells were probed and found sound.
    """
    cells = tuple(range(len(manifest.cell_factors)))
    columns = tuple(range(len(cells), evidence.ndim))
    in_cells = selected.any(axis=columns, keepdims=True)
    may_stand_in = np.count_nonzero(evidence["samples"].any(axis=columns)) > PROBED_CELLS
    # One fixed sample would show in the selected cells, as estimates that never vary.
    is_refuted = (evidence["draws"] == Draws.SAME_SAMPLE) & ~(evidence["is_constant"] & in_cells).any()
    narrow = evidence.copy()
    for name in ("draws", "repeats"):
        narrow[name] *= in_cells | (may_stand_in & ~is_refuted)
    narrow["compiled_generator"] *= in_cells | may_stand_in
    narrow["compiled_estimator"] *= selected.any(axis=cells, keepdims=True) & (in_cells | may_stand_in)
    narrow["model_se"] = np.where(selected, evidence["model_se"], np.nan)
    return narrow


def seen_by_probes(manifest: Manifest, evidence: np.ndarray) -> np.ndarray:
    """Return a mask of the results in which a probe saw a slip that is warned of."""
    is_compiled = (evidence["compiled_generator"] > 0) | (evidence["compiled_estimator"] > 0)
    return repeating(manifest, evidence) | (evidence["draws"] == Draws.SHARED) | is_compiled


def _at(manifest: Manifest, results: np.ndarray) -> str:
    """Name the cell of the first of the marked `results`, or return "" if the study has no factors."""
    first = zip(manifest.cell_factors, np.argwhere(results)[0], strict=False)
    cell = ", ".join(f"{name}={tidy(manifest.labels[name][level])}" for name, level in first)
    return f" (seen at {cell})" if cell else ""
