"""The laws of stores, as one state machine that edits a project, runs it, and checks what comes out.

Fresh: a run is refused, or its figures equal those of a new store in a new process.
Way on: every cure that a refusal, an error or a note names does work.
No false alarm: an edit that cannot change results is not refused.
Like with like, and Copies: see the modules of those names.

A history follows from its number. `python -m tests.laws.test_stores FIRST LAST` tries any range of them.
"""

import contextlib
import dataclasses
import itertools
import logging
import os
import random
import re
import shutil
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path
from unittest import mock

import pytest

import simstudy
from simstudy import InputError, RunError
from simstudy.engine.inputs import InputLog
from simstudy.fingerprint.hashes import Likeness
from simstudy.runner import driver
from simstudy.store import manifest
from simstudy.store.growth import evidence, recheck
from simstudy.store.status import notes
from simstudy.store.writer import Writer
from tests.laws import copies, like_with_like, new_process
from tests.laws import project as projects
from tests.laws.project import Knob, Project

SLOW_SHARE = 0.03
COUNTS = Counter()
"""How often each kind of event has happened, to show that the histories reach them all."""
_GROWING = {"sizes": projects.SIZES, "laws": projects.LAWS, "estimators": projects.ESTIMATORS}
_GROWING |= {"targets": projects.TARGETS, "measures": projects.MEASURES}


class History:
    def __init__(self, slow_share):
        """`slow_share` is the share of projects that are compiled, and about that which run on workers."""
        self.slow_share = slow_share
        self.undo = contextlib.ExitStack()
        self.root = Path(self.undo.enter_context(tempfile.TemporaryDirectory())).resolve()
        self.names, self.story, self.expected = itertools.count(), [], {}
        for patch in (
            contextlib.chdir(self.root),
            mock.patch.dict(os.environ),
            mock.patch.object(sys, "path", list(sys.path)),
            mock.patch.object(sys, "dont_write_bytecode", True),  # Python misses two edits in one second.
            mock.patch.object(os, "fsync", lambda descriptor: None),
            mock.patch.object(recheck, "_SECONDS", 60),  # No verdict may depend on the machine's load.
            mock.patch.object(driver, "COMMIT_SECONDS", 0),
        ):
            self.undo.enter_context(patch)
        self.undo.callback(sys.modules.pop, "helper", None)

    def close(self):
        self.undo.close()

    def begin(self, rng):
        mode = "compiled" if rng.random() < self.slow_share else rng.choice(["vectorized", "looped"])
        sites = rng.sample(projects.SITES, rng.randint(1, 3))
        self.project = Project(
            mode,
            tuple((site, _knob(rng, site, mode)) for site in sites),
            keep=rng.choice(["first", "first", "none"]),
            targets=("mu",) if mode != "compiled" and rng.random() < 0.3 else (),
            measures=("m4",) if "measure" in sites else (),
        )
        self.folder, self.store = self.root / "project", self.root / "store.zarr"
        self.is_edited = self.was_ever_edited = False
        COUNTS["histories"] += 1
        self.save(f"begin {self.project}")
        if rng.random() < 0.8:
            self.run_and_check(rng)

    # What a user does.

    def edit_and_run(self, rng):
        self.turn_a_knob(rng)
        for _ in range(rng.choice([0, 0, 1, 2])):
            self.reshape(rng)
        self.run_and_check(rng)

    def reshape_and_run(self, rng):
        for _ in range(rng.randint(1, 3)):
            rng.choice([self.reshape, self.reshape, self.tidy])(rng)
        self.run_and_check(rng)

    def move_and_run(self, rng):
        what = rng.choice(["folder", "store"])
        if getattr(self, what).exists():
            new = self.root / f"{what}-{next(self.names)}"
            shutil.copytree(getattr(self, what), new)
            os.chdir(self.root)
            if removes := rng.random() < 0.5:
                shutil.rmtree(getattr(self, what))
            setattr(self, what, new)
            self.save(f"{'move' if removes else 'copy'} the {what}")
        rng.choice([self.tidy, self.turn_a_knob])(rng)
        self.run_and_check(rng)

    def be_interrupted(self, rng):
        rng.choice([self.reshape, self.turn_a_knob])(rng)
        flags, writes = self.flags(rng), rng.randint(1, 45)
        self.story.append(f"kill a run with {flags} at write {writes}")
        new_process.run_and_die(self.folder, self.variables, self.store, writes, flags)
        COUNTS["kills"] += 1
        if rng.random() < 0.3:  # The edit may be undone, with the store halfway to it.
            self.turn_a_knob(rng)
        self.run_and_check(rng)

    def edit_during_a_run(self, rng):
        in_files = [site for site, knob in self.project.knobs if _is_file(knob) and site != "measure"]
        self.change(samples=self.project.samples + 5)
        add, calls = Writer.add, itertools.count()

        def adding(writer, tally):
            if in_files and next(calls) == 0:
                self.turn_a_knob(rng, rng.choice(in_files))
                COUNTS["edits during a run"] += 1
            add(writer, tally)

        with mock.patch.object(Writer, "add", adding):
            error = self.attempt(self.store, recompute=True)
        if "during the run" in str(error):
            self.check_cures(error)
        else:
            self.check_fresh(self.store, error)

    def copy_during_a_run(self, rng):
        rng.choice([self.reshape, self.turn_a_knob])(rng)
        copy = self.root / f"copy-{next(self.names)}"
        with copies.copying(self.store, copy, rng.getrandbits(32)) as seen:
            self.attempt(self.store, recompute=True)
        COUNTS["damaged copies" if (damage := copies.check(copy, seen)) else "sound copies"] += 1
        if "there is no manifest" not in damage:
            self.store = copy
            self.story.append("go on with a copy that was made meanwhile")
        self.run_and_check(rng)

    def prune_and_run(self, rng):
        self.reshape(rng)
        self.run_and_check(rng)
        self.story.append("prune")
        simstudy.prune(self.store)
        held = self.check_fresh(self.store, self.had_error)
        assert held.keys() == self.new_store(self.project.samples)[0].keys(), self.told("prune left some")
        COUNTS["prunes"] += 1

    # Edits.

    def turn_a_knob(self, rng, site=None):
        knobs = dict(self.project.knobs)
        site = site or rng.choice(list(knobs))
        knobs[site] = knobs[site]._replace(value=(knobs[site].value + rng.randint(1, 2)) % 3)
        self.is_edited = self.was_ever_edited = True
        self.change(knobs=tuple(knobs.items()))

    def reshape(self, rng):
        project = self.project
        what = rng.choice([*_GROWING, "sizes", "estimators", "samples", "samples", "tolerates", "excludes"])
        if rng.random() < 0.03:
            self.is_edited = True
            self.change(seed=project.seed + 1)
        elif what == "samples":
            self.change(samples=rng.choice([5, 12, 16, 21]))
        elif what not in _GROWING:
            self.change(**{what: not getattr(project, what)})
        elif what != "targets" or project.targets:
            labels = list(getattr(project, what))
            others = [label for label in _GROWING[what] if label not in labels]
            how = rng.choice(["add", "drop", "swap"])
            if how != "add" and len(labels) > (how == "drop" and what != "measures"):
                labels.remove(rng.choice(labels))
            if others and (how != "drop" or not labels) and not (what == "measures" and how == "drop"):
                labels.insert(rng.randint(0, len(labels)), rng.choice(others))
            self.change(**{what: tuple(labels or getattr(project, what) * (what != "measures"))})
        # What returns to the study may have been edited while it was away.
        self.is_edited |= self.was_ever_edited and what != "tolerates"

    def tidy(self, rng):
        self.change(style=self.project.style ^ {rng.choice(projects.STYLES)})

    def change(self, **changes):
        self.project = dataclasses.replace(self.project, **changes)
        self.save(f"change {changes}")

    def save(self, what):
        self.story.append(what)
        self.variables = projects.write(self.project, self.folder)
        new_process.set_variables(self.variables)
        os.chdir(self.folder)

    def flags(self, rng):
        parts = ["all", "generate", f"n={self.project.sizes[0]}", *self.project.measures, *self.project.laws]
        parts += [label.replace("pair", "low") for label in self.project.estimators]
        return rng.choice([{}, {}, {}, {"recompute": True}, {"redo": [rng.choice(parts)]}])

    # The laws.

    def run_and_check(self, rng):
        flags = self.flags(rng)
        can_travel = all(knob.channel != "opaque" for _, knob in self.project.knobs)
        if can_travel and rng.random() < self.slow_share / 3:
            flags["workers"] = 2
            COUNTS["runs on workers"] += 1
        error = self.attempt(self.store, **flags)
        if isinstance(error, InputError):
            assert self.is_edited and not flags.get("recompute"), self.told(f"No false alarm: {error}")
            COUNTS["refusals"] += 1
            self.check_cures(error)
        else:
            COUNTS["runs that went on"] += 1
            self.check_fresh(self.store, error)
        self.is_edited = False
        if rng.random() < 0.3:
            like_with_like.check(self.store)

    def attempt(self, store, **flags):
        """Run the project in this process, as in a notebook. Return the error, if there is one."""
        try:
            simstudy.run("study.py", store, **{"workers": 0} | flags)
        except (InputError, RunError) as error:
            self.story.append(f"run with {flags}: {error}")
            return error
        self.story.append(f"run with {flags}")
        return None

    def check_cures(self, error):
        """Try the cures that a refusal names: accepting on a copy, and recomputing on the store itself."""
        faults = getattr(error, "faults", [str(error)])
        accepted = [found[1] for fault in faults if (found := re.search(r"accept-changes (\S+)", fault))]
        if len(accepted) == len(faults):
            copy = shutil.copytree(self.store, self.root / f"accepted-{next(self.names)}")
            for flags in ({"accept_changes": accepted}, {}):
                again = self.attempt(copy, **flags)
                assert not isinstance(again, InputError), self.told(f"Way on: {again}")
            COUNTS["acceptances"] += 1
        assert all("--recompute" in fault for fault in faults), self.told("Way on: no cure is named")
        again = self.attempt(self.store, recompute=True)
        assert not isinstance(again, InputError), self.told(f"Way on: {again}")
        self.check_fresh(self.store, again)

    def check_fresh(self, store, error):
        """Compare the results that the study asks for with those of a new store. Return all the figures."""
        assert error is None or "had errors" in str(error), self.told(f"Way on: {error}")
        if _lacks_scores(store):
            error = self.attempt(store, recompute=True)
            assert not _lacks_scores(store), self.told("Way on")
        held, self.had_error = new_process.figures(store), error
        asked, has_errors = self.new_store(self.project.samples)
        for labels in asked:
            assert labels in held, self.told(f"Fresh: {labels} is missing")
            samples = max(held[labels][0], self.project.samples)  # A store never gives up samples unasked.
            expected, had_errors = self.new_store(samples)
            assert held[labels] == expected[labels], self.told(f"Fresh: {labels} is stale")
            has_errors |= had_errors
        assert has_errors == (error is not None), self.told("Fresh: only one of the runs had errors")
        return held

    def new_store(self, samples):
        key = dataclasses.replace(self.project, samples=samples, style=frozenset())
        if key not in self.expected:
            self.expected[key] = new_process.in_new_store(self.folder, self.variables, samples)
        return self.expected[key]

    def told(self, fault):
        return "\n".join([fault, *self.story])


def _lacks_scores(store):
    """Whether a note says that a measure came too late, and that --recompute mends this."""
    return any(note.kind == "late measure" for note in notes(simstudy.Results(store).state))


def _knob(rng, site, mode):
    if mode == "compiled" and site in ("mean", "median"):
        channels = projects.COMPILABLE
    else:
        kinds = [projects.IN_CODE, projects.IN_FILES, projects.IN_FILES]
        channels = rng.choice(kinds if site == "measure" else [*kinds, projects.ONLY_BY_RUNNING])
    is_rare = channels is not projects.ONLY_BY_RUNNING and site not in ("prepare", "truth")
    return Knob(rng.choice(list(channels)), rng.choice(projects.VALUES), is_rare and rng.random() < 0.5)


def _is_file(knob):
    """Whether turning a knob edits only a file, which the study reads as it runs and could not write."""
    return knob.channel in projects.IN_FILES and not re.search(
        "variable|year|import|memmap|database", knob.channel
    )


def live(number, slow_share):
    """Live through the history of this number."""
    rng = random.Random(number)
    with contextlib.closing(History(slow_share)) as history:
        history.begin(rng)
        actions = {history.edit_and_run: 5, history.reshape_and_run: 3, history.move_and_run: 2}
        actions |= {history.be_interrupted: 2, history.edit_during_a_run: 1}
        actions |= {history.copy_during_a_run: 1, history.prune_and_run: 1}
        for action in rng.choices(list(actions), list(actions.values()), k=rng.randint(1, 4)):
            action(rng)


@pytest.mark.parametrize("number", range(4))
def test_a_few_histories(number):
    live(number, slow_share=0)


@pytest.mark.slow
@pytest.mark.parametrize("number", [*range(4, 100), 177, 298, 543, 1205])
def test_many_histories(number):
    """The last few numbers have each found a fault."""
    live(number, SLOW_SHARE)


def _overlook_inputs(patch):
    patch.setattr(InputLog, "hear", lambda *arguments, **options: None)
    patch.setattr(recheck.Recheck, "replay", lambda *arguments, **options: None)


def _ignore_acceptance(patch):
    patch.setattr(evidence.Change, "is_accepted", lambda *arguments: False)


def _refuse_what_is_in_doubt(patch):
    same, changed, compare = Likeness.SAME, Likeness.CHANGED, manifest.compare
    patch.setattr(manifest, "compare", lambda *records: same if compare(*records) is same else changed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "put_fault"),
    [
        ("Fresh", _overlook_inputs),
        ("Way on", _ignore_acceptance),
        ("No false alarm", _refuse_what_is_in_doubt),
    ],
)
def test_each_law_finds_a_fault_that_is_put_in(monkeypatch, law, put_fault):
    put_fault(monkeypatch)
    with pytest.raises(AssertionError, match=f"^{law}"):
        for number in range(60):
            live(number, slow_share=0)


if __name__ == "__main__":
    logging.getLogger("simstudy").setLevel("ERROR")
    for each in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        try:
            live(each, SLOW_SHARE)
        except Exception:
            COUNTS["BROKEN"] += 1
            print(f"History {each}: {traceback.format_exc(limit=-2)}", flush=True)
    print(dict(COUNTS))
    sys.exit(COUNTS["BROKEN"] > 0)
