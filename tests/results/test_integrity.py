"""Test that lost, truncated and changed files are noticed, and that a rerun remakes exactly what they held."""

import os
import shutil
import zipfile
from pathlib import Path

import pytest

import gpuqrs
from gpuqrs._util.files import Folder
from gpuqrs.api.jobs import denoising_study
from gpuqrs.errors import InputError, SignalWarning
from gpuqrs.jobs.check import check
from gpuqrs.results.folder import ResultFolder
from gpuqrs.results.schemas import DERIVED_DATASETS
from helpers import (
    digest_results,
    evaluate,
    interrupt_after,
    move_record,
    query_rows,
    read_files,
    read_rows,
    run_command,
    run_quietly,
    stress,
    write_record,
)

HARMS = {
    "delete": Path.unlink,
    "empty": lambda file: file.write_bytes(b""),
    "truncate": lambda file: file.write_bytes(file.read_bytes()[:-9]),
}


def flip_a_byte(file):
    content = bytearray(file.read_bytes())
    content[40] ^= 1
    file.write_bytes(content)


def last_part(out, dataset):
    """Return the file that the latest run wrote in a dataset."""
    return next((out / dataset).glob(f"part-{ResultFolder(out).manifest()['runs'][-1]['id']}-*"))


@pytest.fixture
def db(tmp_path):
    for seed, name in enumerate("abcd"):
        write_record(tmp_path / "db", name, seed)
    return tmp_path / "db"


@pytest.fixture
def out(db, tmp_path):
    """Evaluate two records and then two more, so that each dataset has two parts."""
    evaluate(db, tmp_path / "out", records=["a", "b"])
    evaluate(db, tmp_path / "out")
    return tmp_path / "out"


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("dataset", ["scores", "beats", "signals"])
def test_a_damaged_part_is_refused_and_only_its_task_runs_again(db, out, dataset, harm):
    before, part = digest_results(out), last_part(out, dataset)
    HARMS[harm](part)
    with pytest.raises(InputError, match=f"{dataset}/{part.name}"):
        query_rows(out, "FROM summary")
    with pytest.warns(SignalWarning, match="was damaged"):
        again = evaluate(db, out)
    assert (again.done, again.reused) == (2, 2)
    assert digest_results(out) == before
    assert not check(str(out), repair=False)


def test_every_reader_refuses_and_force_mends(db, out):
    HARMS["empty"](last_part(out, "beats"))
    for command in (("report", out), ("compare", out, "riesz", "riesz"), ("paper", out), ("query", out, "FROM scores")):
        assert "is damaged" in run_command(*command, expect=2).stderr
    assert evaluate(db, out, force=True).done == 4


def test_the_loss_of_any_whole_folder_is_mended(db, out):
    before = digest_results(out)
    for name in [*ResultFolder(out).manifest()["datasets"], "gpuqrs-inventory"]:
        held_parts = any((out / name).glob("part-*"))
        shutil.rmtree(out / name)
        assert check(str(out), repair=False), name
        assert bool(evaluate(db, out).done) == held_parts, name
        assert digest_results(out) == before, name


@pytest.mark.parametrize("dataset", ["scores", "signals"])
def test_a_repaired_folder_is_not_complete_until_it_is_run_again(db, out, dataset):
    last_part(out, dataset).unlink()
    before = read_files(out)
    assert "is missing" in run_command("check", out, expect=1).stdout
    assert read_files(out) == before
    run_command("check", out, "--repair", expect=1)
    run_command("check", out)
    evaluate(db, out, records=["a", "b"])
    assert query_rows(out, "SELECT complete, records, failed_records FROM summary") == [(False, 2, 2)]
    assert evaluate(db, out).done == 2
    assert query_rows(out, "SELECT complete, records, failed_records FROM summary") == [(True, 4, 0)]


def test_a_changed_byte_is_found_in_a_part_that_the_journal_rewrote(db, out):
    part = last_part(out, "beats")
    move_record(db, db / "sub", "c")
    evaluate(db, out)
    assert not check(str(out), repair=False)
    flip_a_byte(part)
    assert check(str(out), repair=True) == {f"beats/{part.name}": "fails its checksum"}
    assert read_rows(out, "failures", "record") == [("d",), ("sub/c",)]
    assert evaluate(db, out).done == 2


def test_a_truncated_journal_loses_only_the_half_edited_task(db, out):
    move_record(db, db / "sub", "c")
    with pytest.raises(KeyboardInterrupt), interrupt_after(gpuqrs.resume.journal, "rewrite_file", 1):
        evaluate(db, out)
    HARMS["truncate"](out / ".gpuqrs-journal.json")
    assert evaluate(db, out).done == 2
    assert read_rows(out, "scores", "record") == [("a",), ("b",), ("d",), ("sub/c",)]


def test_pairs_with_a_lost_detector_are_not_doubled(db, out):
    part = last_part(out, "beats")
    evaluate(db, out, detectors="guided")
    before = digest_results(out)
    part.unlink()
    assert evaluate(db, out).done == 2
    assert digest_results(out) == before


JOBS = {
    "stress": stress,
    "denoising": lambda db, out, **options: run_quietly(denoising_study, db, out, noise="white", **options),
    "design_curves": lambda _, out: run_quietly(gpuqrs.design, out, optimizers=["de", "pso"], runs=3, evaluations=200),
    "study_curves": lambda _, out: run_quietly(
        gpuqrs.study, out=out, problems="sphere", optimizers=["de", "pso"], runs=3, evaluations=200
    ),
}


@pytest.mark.parametrize("dataset", JOBS)
def test_other_jobs_remake_their_lost_parts(db, tmp_path, dataset):
    out, derived = tmp_path / "out", [name for names in DERIVED_DATASETS.values() for name in names]
    JOBS[dataset](db, out)
    counts = {name: len(read_rows(out, name)) for name in ResultFolder(out).manifest()["datasets"]}
    HARMS["truncate"](last_part(out, dataset))
    JOBS[dataset](db, out)
    assert {name: len(read_rows(out, name)) for name in counts} == counts
    last_part(out, dataset).unlink()
    assert check(str(out), repair=True)
    assert not any(read_rows(out, name) for name in derived if name in counts)
    if dataset in ("stress", "denoising"):
        JOBS[dataset](db, out, records="a")
        assert query_rows(out, f"SELECT DISTINCT complete FROM {dataset}_summary") == [(False,)]
        JOBS[dataset](db, out)
        assert query_rows(out, f"SELECT DISTINCT complete FROM {dataset}_summary") == [(True,)]


def test_files_that_no_task_makes_are_restored(db, out):
    run_quietly(gpuqrs.tune, db, out, detector="riesz", bounds={"threshold": (0.1, 0.6)}, folds=2)
    names = ["tuning/all.parquet", "tuning_runs/all.parquet", "intervals/all.parquet", "tuned.json", "gpuqrs.json"]
    before = read_files(out)
    for name in names:
        HARMS["truncate"](out / name)
    assert check(str(out), repair=True).keys() == set(names)
    assert all((out / name).read_bytes() == before[name] for name in names[:-1])
    assert not check(str(out), repair=False)


@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_index_file_is_ingested_again(db, out, harm):
    HARMS[harm](max((out / "store/index").glob("*.parquet")))
    assert "store/index/" in run_command("check", out, expect=1).stdout
    with pytest.raises(InputError, match="gpuqrs check"):
        evaluate(out / "store", out.with_name("other"))
    assert "was damaged" in run_command("ingest", db, "--store", out / "store", "--force", "--workers", 0).stderr
    run_command("check", out / "store")


def test_a_repair_takes_only_damaged_records_from_a_store(db, out):
    flip_a_byte(max((out / "store/packs").glob("*/first_int16/c/0")))
    (out / "store/zarr.json").write_bytes(b"")
    assert sorted(check(str(out / "store"), repair=True)) == ["db/c", "db/d", "zarr.json"]
    assert not check(str(out), repair=False)
    assert sorted(set(gpuqrs.store.Store(out / "store").index()["record"].to_pylist())) == ["a", "b"]
    assert evaluate(db, out, detectors="guided").done == 4


@pytest.mark.parametrize("name", ["version-1", "version-1-studies", "version-2", "version-3", "version-4"])
@pytest.mark.parametrize(("dataset", "harm"), [("scores", "delete"), ("beats", "truncate"), ("signals", "delete")])
def test_older_folders_are_checked_by_their_rows(tmp_path, name, dataset, harm):
    zipfile.ZipFile(Path(__file__).parents[1] / f"formats/{name}.zip").extractall(tmp_path)
    out = tmp_path / "results"
    before = read_files(out)
    assert not check(str(out), repair=False)
    assert read_files(out) == before
    HARMS[harm](max((out / dataset).glob("part-*")))
    with pytest.raises(InputError, match="is damaged"):
        query_rows(out, "FROM summary")
    assert check(str(out), repair=True)
    assert not check(str(out), repair=False)
    assert read_rows(out, "failures")


def test_a_file_is_synced_before_it_gets_its_name_and_its_folder_after(tmp_path, monkeypatch):
    is_named = []
    monkeypatch.setattr(os, "fsync", lambda _: is_named.append((tmp_path / "file").exists()))
    Folder(tmp_path).write("file", b"content")
    assert is_named == [False, True]


def test_a_folder_that_is_not_from_gpuqrs_is_refused(db):
    assert "neither a result folder nor a store" in run_command("check", db, "--repair", expect=2).stderr
    assert not (db / ".lock").exists()
