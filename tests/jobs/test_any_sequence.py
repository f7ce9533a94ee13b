"""Test that no row is lost or doubled, whatever a user does to records or results, and wherever a run stops."""

import contextlib
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from gpuqrs._util.files import Folder
from gpuqrs.errors import InputError
from gpuqrs.jobs.check import check
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.integrity import find_damage
from gpuqrs.results.inventory import read_inventory
from helpers import evaluate, interrupt_after, move_record, query_rows, read_files, write_record

DETECTORS = ["guided", "riesz"]
USER_FILES = ["comparisons/mine.csv", "intervals/x/y.txt", "beats/part-0.parquet", "scores/mine.partial", "notes.txt"]
DATASETS = ["scores", "signals", "beats", "agreement", "strips", "failures", "intervals", "comparisons", "origins"]
OPTIONS = st.fixed_dictionaries(
    {"detectors": st.lists(st.sampled_from(DETECTORS), min_size=1, unique=True)},
    optional={
        "annotator": st.sampled_from(["none", "sny", "syn"]),
        "leads": st.sampled_from(["all", "V1", "V9"]),
        "fs": st.just(200),
    },
)
PICK = st.integers(0, 99)


def table(out, dataset):
    """Return a dataset's rows as sorted text, without their times, which differ from run to run."""
    return sorted(repr(row | {"seconds": None}) for row in ResultFolder(out).read(dataset).to_pylist())


def stopping(write_count):
    """Return a context that acts as Ctrl-C after so many writes, or never if the count is None."""
    return contextlib.nullcontext() if write_count is None else interrupt_after(Folder, "write", write_count)


class Study(RuleBasedStateMachine):
    """Add, move, edit and hide records, and damage results, between runs of `evaluate` that may be interrupted.

    A record's file name is unique and never changes, so it tells which record a row belongs to after any move.
    """

    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp())
        self.db, self.out = self.root / "db", self.root / "out"
        self.folders, self.hidden, self.seeds = {}, {}, iter(range(10_000))
        self.user_files, self.scored = {}, {}
        self.moved, self.edited = set(), set()  # since a run last read them
        self.may_be_damaged = False

    def teardown(self):
        shutil.rmtree(self.root)

    def pick(self, number, besides=()):
        names = [name for name in self.folders if name not in {*self.hidden, *besides}]
        return names[number % len(names)] if names else None

    @initialize()
    def begin(self):
        write_record(self.db, "anchor", 10_001)  # is never touched, so that the folder is never empty
        self.add()
        self.add()
        self.run({"detectors": DETECTORS}, None)

    @rule()
    def add(self):
        name = f"r{len(self.folders)}"
        self.folders[name] = write_record(self.db, name, next(self.seeds))

    @rule(number=PICK, place=st.sampled_from(["", "sub", "sub/deep", "other"]))
    def move(self, number, place):
        # Moved and edited at once, a record is a new one beside a missing one: nothing shows that they are the same.
        if name := self.pick(number, self.edited):
            move_record(self.folders[name], self.db / place, name)
            self.folders[name] = self.db / place
            self.moved.add(name)

    @rule(number=PICK, only_labels=st.booleans())
    def edit(self, number, only_labels):
        if name := self.pick(number, self.moved):
            changed = write_record(self.root / "spare", name, next(self.seeds))
            for suffix in (".syn",) if only_labels else (".syn", ".hea", ".dat"):
                shutil.copy(changed / f"{name}{suffix}", self.folders[name])
            self.edited.add(name)
            self.scored = {key: row for key, row in self.scored.items() if key[0] != name}

    @rule(number=PICK, suffix=st.sampled_from([".hea", ".dat", ".syn"]))
    def hide(self, number, suffix):
        if name := self.pick(number):
            self.hidden[name] = self.folders[name] / f"{name}{suffix}"
            self.hidden[name].rename(self.root / name)

    @precondition(lambda self: self.hidden)
    @rule()
    def restore(self):
        for name, file in self.hidden.items():
            (self.root / name).rename(file)
        self.hidden.clear()

    @rule(name=st.sampled_from(USER_FILES))
    def keep_a_file_there(self, name):
        (self.out / name).parent.mkdir(parents=True, exist_ok=True)
        (self.out / name).write_text(name)
        self.user_files[name] = name.encode()

    @precondition(lambda self: not self.may_be_damaged)
    @rule(number=st.integers(0, 999), kept_share=st.sampled_from([None, 0, 0.5]))
    def delete_or_truncate(self, number, kept_share):
        states = read_inventory(Folder(self.out)).states
        files = sorted(file for file in states if len(states[file]) == 1)
        file = self.out / files[number % len(files)]
        if "part-" in file.name:  # only the rows of that task may be lost
            lost = ResultFolder(self.out).read_completed("signals", ["record", "lead", "detector"], [file.name])
            for row in lost.to_pylist():
                self.scored.pop((row["record"].rpartition("/")[2], row["lead"], row["detector"]), None)
        content = file.read_bytes()
        file.unlink() if kept_share is None else file.write_bytes(content[: int(kept_share * len(content))])
        self.may_be_damaged = True
        with pytest.raises(InputError, match=file.name):
            query_rows(self.out, "FROM summary")

    @precondition(lambda self: self.may_be_damaged)
    @rule(stop_after=st.none() | st.integers(0, 12))
    def repair(self, stop_after):
        with contextlib.suppress(KeyboardInterrupt), stopping(stop_after):
            check(str(self.out), repair=True)
            self.may_be_damaged = False

    @rule(options=OPTIONS, stop_after=st.none() | st.integers(0, 50))
    def run(self, options, stop_after):
        with contextlib.suppress(KeyboardInterrupt), stopping(stop_after):
            evaluate(self.db, self.out, **options)
            self.may_be_damaged = False
            if options.get("annotator") in (None, "syn"):
                self.moved &= self.hidden.keys()
                self.edited &= self.hidden.keys()
            self.scored.update({key: row for key, row in self.scores().items() if key[0] not in self.edited})

    def scores(self):
        rows = ResultFolder(self.out).read("scores").to_pylist()
        keys = [(row.pop("record").rpartition("/")[2], row["lead"], row["detector"]) for row in rows]
        assert len(set(keys)) == len(keys), "a record counts twice"
        return dict(zip(keys, rows, strict=True))

    @invariant()
    def no_valid_row_is_lost_and_none_counts_twice(self):
        if self.out.exists() and not self.may_be_damaged:
            assert not find_damage(ResultFolder(self.out), full=True)
            assert self.scores().items() >= self.scored.items()

    @invariant()
    def no_file_of_the_users_changes(self):
        assert read_files(self.out).items() >= self.user_files.items()

    def check_that_a_full_run_equals_a_fresh_one(self):
        self.restore()
        for out in (self.out, self.root / "fresh"):
            evaluate(self.db, out, detectors=DETECTORS, leads="all")
        for dataset in DATASETS:
            assert table(self.out, dataset) == table(self.root / "fresh", dataset), dataset
        assert not check(str(self.out), repair=False)


class FinishedStudy(Study):
    def teardown(self):
        try:
            if self.folders:
                self.check_that_a_full_run_equals_a_fresh_one()
        finally:
            super().teardown()


def test_any_sequence():
    options = settings(max_examples=50, stateful_step_count=25, phases=[Phase.generate])
    run_state_machine_as_test(FinishedStudy, settings=options)
