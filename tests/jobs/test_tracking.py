"""Test that rows stay until they are proven out of date, follow their files, and count once."""

import os
import shutil
import subprocess
import zipfile

import numpy as np
import pytest

import gpuqrs
from gpuqrs.resume import journal
from helpers import (
    copy_records,
    digest_results,
    evaluate,
    interrupt_after,
    move_record,
    query_rows,
    read_rows,
    run_command,
    stress,
    write_record,
)

DETECTORS = ["riesz", "guided"]


def scores(out):
    return read_rows(out, "scores")


def as_csv(folder, name, target, rate=""):
    signal, _ = gpuqrs.read_signal(folder / name)
    (folder / f"{target}.csv").write_text(rate + "\n".join(f"{value:.4f}" for value in signal))
    (folder / f"{target}.syn").write_bytes((folder / f"{name}.syn").read_bytes())


@pytest.fixture
def out(short, tmp_path):
    evaluate(short, tmp_path / "out", detectors=DETECTORS)
    return tmp_path / "out"


def test_a_mistyped_annotator_keeps_every_row(short, out):
    before = digest_results(out)
    done = run_command("evaluate", short, "--detector", "riesz", "--annotator", "sny", "--out", out, expect=2)
    assert "kept from an earlier run" in done.stdout
    assert query_rows(out, "SELECT DISTINCT records, failed_records, complete FROM summary") == [(3, 0, True)]
    assert evaluate(short, out, detectors=DETECTORS).done == 0
    assert digest_results(out) == before


def test_a_forgotten_or_mistyped_rate_keeps_the_other_rows(short, out):
    as_csv(short, "a", "text")
    evaluate(short, out, detectors=DETECTORS, fs=125)
    before = scores(out)
    assert "--fs" in evaluate(short, out).failures[0]["reason"]
    assert scores(out) == before
    assert evaluate(short, out, fs=120).done == 1
    assert query_rows(out, "SELECT DISTINCT complete, shared_signals FROM summary") == [(False, 3)]
    assert evaluate(short, out, detectors=DETECTORS, fs=125).done == 1
    assert scores(out) == before


@pytest.mark.parametrize("suffix", [".hea", ".dat", ".syn"])
def test_a_file_that_is_away_is_reported_and_its_rows_are_kept(short, out, suffix):
    before = digest_results(out)
    (short / f"a{suffix}").rename(short / ".away")
    done = run_command("evaluate", short, "--detector", "riesz", "--out", out, expect=int(suffix != ".hea"))
    assert "db/a" in done.stderr
    assert "1 record, a" in done.stdout
    (short / ".away").rename(short / f"a{suffix}")
    assert evaluate(short, out, detectors=DETECTORS).done == 0
    assert digest_results(out) == before
    assert query_rows(out, "SELECT bool_or(missing) FROM origins") == [(False,)]


@pytest.mark.parametrize("source", ["files", "touched files", "store"])
def test_annotator_none_keeps_scores_and_labels_can_follow(short, out, tmp_path, source):
    before = scores(out)
    if source == "touched files":
        os.utime(short / "a.dat")
    place = out / "store" if source == "store" else short
    step = evaluate(place, out, detectors=["riesz", "ramanujan"], annotator="none")
    assert (step.done, step.reused) == (3, 3)
    assert scores(out) == before
    assert evaluate(short, out, detectors=[*DETECTORS, "ramanujan"]).done == 3
    evaluate(short, tmp_path / "fresh", detectors=[*DETECTORS, "ramanujan"])
    assert digest_results(out) == digest_results(tmp_path / "fresh")


def test_other_labels_replace_only_what_is_asked_for_and_are_not_compared(short, out):
    for name in "abc":
        shutil.copy(short / "a.syn", short / f"{name}.alt")
    done = run_command("evaluate", short, "--detector", "riesz", "--annotator", "alt", "--out", out)
    assert "not ranked" in done.stdout
    assert set(read_rows(out, "signals", "detector", "annotator")) == {("riesz", "alt"), ("guided", "syn")}
    assert read_rows(out, "comparisons") == []


def test_an_edit_withdraws_the_lead_in_every_step(short, out):
    evaluate(short, out, leads="all")
    stress(short, out)
    write_record(short, "a", 9)
    evaluate(short, out)
    assert [row for row in read_rows(out, "scores", "record", "lead", "detector") if row[0] == "a"] == [
        ("a", "II", "riesz")
    ]
    assert read_rows(out, "stress", "record") == [("b",), ("c",)]


def test_pruning_withdraws_deleted_records_and_labels(short, out, tmp_path):
    move_record(short, tmp_path / "bin", "a")
    (short / "b.syn").unlink()
    assert not evaluate(short, out, detectors=DETECTORS, prune=True).failures
    evaluate(short, tmp_path / "fresh", detectors=DETECTORS)
    assert digest_results(out) == digest_results(tmp_path / "fresh")


@pytest.mark.parametrize("first_has_moved", [False, True])
@pytest.mark.parametrize("store", [None, "another"])
def test_a_namesake_never_takes_a_records_place(short, out, tmp_path, first_has_moved, store):
    before, other = scores(out), write_record(tmp_path / "other/db", "a", 9)
    if first_has_moved:
        short.rename(tmp_path / "elsewhere")
    (failure,) = evaluate(other, out, store=store and str(tmp_path / store)).failures
    assert "NAME=PATH" in failure["reason"]
    assert scores(out) == before
    assert evaluate(other, out, store=store and str(tmp_path / store), prune=True).done == first_has_moved


def test_a_moved_or_copied_folder_is_the_same_database(short, out, tmp_path):
    copy = shutil.copytree(short, tmp_path / "copy/db")
    step = evaluate(copy, out, detectors=DETECTORS)
    assert (step.done, step.failures) == (0, [])


def test_rows_follow_records_that_move_or_change_places(short, out, tmp_path):
    stress(short, out)
    move_record(short, short / "sub", "a")
    for suffix in (".hea", ".syn"):  # b takes the name c, and c the name b
        for old, new in ("bx", "cb", "xc"):
            (short / f"{old}{suffix}").rename(short / f"{new}{suffix}")
    assert evaluate(short, out).done == 0
    evaluate(short, tmp_path / "fresh", detectors=DETECTORS)
    stress(short, tmp_path / "fresh")
    assert digest_results(out) == digest_results(tmp_path / "fresh")
    assert read_rows(out, "stress") == read_rows(tmp_path / "fresh", "stress")


@pytest.mark.parametrize("writes", range(0, 10, 2))
def test_a_stop_among_the_changes_is_finished_by_the_next_run(short, out, tmp_path, writes):
    move_record(short, short / "sub", "a")
    write_record(short, "a", 8)
    kept = (short / "b.dat").read_bytes(), (short / "b.hea").read_bytes(), (short / "b.syn").read_bytes()
    write_record(short, "b", 9)
    with pytest.raises(KeyboardInterrupt), interrupt_after(journal, "rewrite_file", writes):
        evaluate(short, out)
    for suffix, content in zip((".dat", ".hea", ".syn"), kept, strict=True):
        (short / f"b{suffix}").write_bytes(content)
    for folder in (out, tmp_path / "fresh"):
        evaluate(short, folder, detectors=DETECTORS)
    assert digest_results(out) == digest_results(tmp_path / "fresh")


def test_a_file_reached_by_two_paths_counts_once(short, tmp_path):
    move_record(short, short / "sub", "a")
    run_command("ingest", f"db={short}/sub", "--store", tmp_path / "st")
    evaluate(short, tmp_path / "one", store=str(tmp_path / "st"))
    evaluate(tmp_path / "st", tmp_path / "two")
    evaluate([f"db={short}/sub", short], tmp_path / "three")
    for name in ("one", "two", "three"):
        assert read_rows(tmp_path / name, "scores", "record") == [("b",), ("c",), ("sub/a",)]


def test_copies_are_counted_and_pointed_out(short, out):
    copy_records(short, short / "backup", "a")
    assert "a = backup/a" in run_command("evaluate", short, "--detector", "riesz", "--out", out).stdout


def test_a_header_can_join_and_leave_a_csv_of_the_same_name(short, tmp_path):
    out = tmp_path / "out"
    as_csv(short, "a", "a", "fs: 125\n")
    (short / "a.hea").rename(short / ".hea")
    evaluate(short, out, detectors=DETECTORS)
    (short / ".hea").rename(short / "a.hea")
    step = evaluate(short, out, detectors=DETECTORS)
    assert (step.done, step.failures) == (2, [])
    evaluate(short, tmp_path / "fresh", detectors=DETECTORS)
    assert digest_results(out) == digest_results(tmp_path / "fresh")
    (short / "a.hea").unlink()
    assert not evaluate(short, out, detectors=DETECTORS).failures
    assert scores(out) == scores(tmp_path / "fresh")


def test_a_missing_annotation_file_keeps_its_row(short, tmp_path):
    theirs, out = copy_records(short, tmp_path / "theirs", "a", "b", "c"), tmp_path / "out"
    evaluate(short, out, detectors=f"{theirs}/*.syn")
    before = scores(out)
    (theirs / "a.syn").unlink()
    assert [failure["record"] for failure in evaluate(short, out, detectors=f"{theirs}/*.syn").failures] == ["a"]
    assert scores(out) == before


def test_a_name_may_hold_a_time_of_day(tmp_path):
    folder = tmp_path / "db"
    signal, fs = gpuqrs.read_signal(write_record(tmp_path / "spare", "a", 7) / "a")
    folder.mkdir()
    for name in ("ecg 12:30:00", "9:15"):
        np.savez(folder / f"{name}.npz", ecg=signal, fs=fs)
        shutil.copy(tmp_path / "spare/a.syn", folder / f"{name}.syn")
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        archive.write(folder / "9:15.npz", "ecg 13:45.npz")
    assert gpuqrs.read_signal(tmp_path / "export.zip")[1] == fs
    evaluate(folder, tmp_path / "out")
    assert read_rows(tmp_path / "out", "scores", "record") == [("9:15",), ("ecg 12:30:00",)]


def test_odd_names_deep_folders_and_pipes_stop_nothing(short, tmp_path):
    odd = short / os.fsdecode(b"caf\xe9")
    write_record(odd, "a", 7)
    np.savez(short / os.fsdecode(b"\xff.npz"), ecg=np.zeros(500), fs=125)
    (short / os.fsdecode(b"\xfe.csv")).write_text("")
    os.mkfifo(short / "pipe.hea")
    deep = short
    try:
        for _ in range(1100):
            deep /= "d"
            deep.mkdir()
        copy_records(write_record(tmp_path / "spare", "z", 8), deep, "z")
        for reused in (0, 6):
            done = run_command("evaluate", short, "--detector", "riesz", "--out", tmp_path / "out", expect=1)
            assert f"{reused} reused, 2 failed" in done.stderr
    finally:
        subprocess.run(["rm", "-r", short / "d"], check=True)  # shutil would recurse too deeply
    assert {name for (name,) in read_rows(tmp_path / "out", "signals", "record")} >= {
        r"caf\xe9/a",
        r"\xff",
        "d/" * 1100 + "z",
    }
    assert read_rows(tmp_path / "out", "failures", "record") == [(r"\xfe",), ("pipe",)]
    assert "UTF-8" in run_command("evaluate", short, "--out", odd / "out", expect=2).stderr
