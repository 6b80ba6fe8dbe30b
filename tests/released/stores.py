"""Stores written by the releases, with the figures that each gave before and after growing them.

Commit 31adc51 made stores.zip, of format 1. Commit 7218325 made stores-7218325.zip, of format 2, by
`python -m tests.released.stores 7218325`. Never make either again with a later simstudy, and never edit the
files in studies/: they stand for the stores and studies that users already have.
"""

import json
import os
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

import simstudy
from tests.released.recording import HERE, NEW_NOTES, require_release

FORMAT_1 = {"paper": "beaumont2000", "toml": "frame.toml", "python": "blocks.py", "looped": "looped.py"}
FORMAT_2 = {
    "paper-2": "beaumont2000",
    "domains": "domains.toml",
    "vectorized": "vectorized.py",
    "fits": "fits.py",
    "compiled": "compiled.py",
    "own-parts": "own_parts.py",
    "subclasses": "subclasses.py",
    "own-targets": "own_targets.py",
}
RELEASES = {"31adc51": ("stores.zip", FORMAT_1), "7218325": ("stores-7218325.zip", FORMAT_2)}
"""For each release, its archive and the study of each store in it."""
STUDIES = FORMAT_1 | FORMAT_2
SAMPLES, GROWN = 30, 75
PYTHON = (3, 11)
"""Format 1 fingerprinted bytecode, so other versions of Python see its functions as changed."""


def study_of(name, samples):
    """From the current folder, which holds a copy of studies/."""
    return simstudy.load_study(STUDIES[name]).replace(samples=samples)


def figures(results, measures=None):
    summary = results.summary(measures)
    numbers = {n: summary[n].values.ravel().tolist() for n in ("value", "mcse", "replicates", "failed")}
    return {"measures": summary["measure"].values.tolist(), **numbers, "causes": causes(results)}


def causes(results):
    """List each cause with its cell, its estimator, its count and the first replicate that had it."""
    failures = results.failures()
    failures = failures[~failures["cause"].isin(NEW_NOTES)]
    labels = list(failures.columns[: failures.columns.get_loc("estimator") + 1])
    rows = failures[[*labels, "effect", "cause", "replicates", "sample", "response"]]
    return sorted(rows.astype(str).to_numpy().tolist())


def restore(name, folder):
    """Put the studies and the store NAME.zarr into `folder`. Return its figures, by samples."""
    shutil.copytree(HERE / "studies", folder, dirs_exist_ok=True)
    (archive_name,) = (file for file, studies in RELEASES.values() if name in studies)
    with zipfile.ZipFile(HERE / archive_name) as archive:
        archive.extractall(folder, [file for file in archive.namelist() if file.startswith(f"{name}.zarr/")])
        return {int(samples): found for samples, found in json.loads(archive.read(f"{name}.json")).items()}


def _rounded(found):
    """Keep eleven digits, which is more than the tests compare, so that the archive stays small."""
    return json.loads(json.dumps(found), parse_float=lambda text: float(f"{float(text):.11g}"))


def _make(archive, names):
    for name in names:
        found = {}
        for samples in (SAMPLES, GROWN):
            found[samples] = figures(simstudy.run(study_of(name, samples), f"{name}.zarr", workers=0))
            for file in sorted(Path(f"{name}.zarr").rglob("*")) if samples == SAMPLES else ():
                if file.is_file():
                    archive.write(file)
        archive.writestr(f"{name}.json", json.dumps(_rounded(found)))


if __name__ == "__main__":
    require_release()
    archive_name, names = RELEASES[sys.argv[1]]
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(shutil.copytree(HERE / "studies", scratch, dirs_exist_ok=True))
        with zipfile.ZipFile(HERE / archive_name, "x", zipfile.ZIP_DEFLATED) as archive:
            _make(archive, names)
