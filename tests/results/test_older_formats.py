"""Test that what each released version wrote still opens in full.

The archives hold generated records, and never change.
"""

import zipfile
from pathlib import Path

import duckdb
import pyarrow.parquet as pq
import pytest
import xarray

from gpuqrs.report.page import render_report
from helpers import evaluate, move_record, query_rows, read_files, read_rows, run_command, stress


def unpack(name, folder):
    zipfile.ZipFile(Path(__file__).parents[1] / f"formats/{name}.zip").extractall(folder)
    return folder / "results"


@pytest.fixture
def old(tmp_path):
    """Unpack format 1 results of every kind of step, whose records are in `db` beside them."""
    return unpack("version-1-studies", tmp_path)


def test_format_1_still_opens(tmp_path):
    results = unpack("version-1", tmp_path)
    assert query_rows(results, "SELECT record, detector, tp FROM scores") == [("tiny", "riesz", 24)]
    assert not evaluate(results / "store", results, detectors="guided").failures
    assert query_rows(results, "SELECT matched FROM agreement") == [(24,)]


@pytest.mark.parametrize(("version", "reused"), [(2, 0), (3, 2)])
def test_later_formats_open_and_only_a_changed_detector_runs_again(tmp_path, monkeypatch, version, reused):
    monkeypatch.setattr("gpuqrs.detectors.riesz.Riesz.revision", 2)  # as it was when format 3 came
    results = unpack(f"version-{version}", tmp_path)
    for dataset in {file.parent.name for file in results.glob("*/all.parquet")}:
        assert query_rows(results, f"SELECT count(*) FROM {dataset}") == [(len(read_rows(results, dataset)),)]
    assert query_rows(results, "SELECT sum(tp) FROM scores_by_noise WHERE from_noise >= 0") == query_rows(
        results, "SELECT sum(tp) FROM scores"
    )
    again = evaluate(results / "store", results), stress(results / "store", results)
    assert [(outcome.done, outcome.reused) for outcome in again] == [(2 - reused, reused)] * 2
    assert len(read_rows(results, "records")) == 2


def test_format_4_opens_and_knows_which_rows_lack_classes(tmp_path, monkeypatch):
    monkeypatch.setattr("gpuqrs.detectors.learned.Learned.revision", 9)  # as it was when format 4 came
    results = unpack("version-4", tmp_path)
    assert query_rows(results, "SELECT DISTINCT detector FROM signals WHERE NOT classes_kept") == [("learned",)]
    assert evaluate(results / "store", results, detectors="learned", labels=False).reused == 2
    assert evaluate(results / "store", results, detectors="learned").done == 2


def test_reading_format_1_gives_every_row_and_changes_nothing(old):
    before = read_files(old)
    for dataset in {file.parent.name for file in old.glob("*/all.parquet")}:
        table = pq.read_table(old / dataset)
        names = ", ".join(f'"{name}"' for name in table.column_names)
        assert sorted(query_rows(old, f"SELECT {names} FROM {dataset}"), key=repr) == read_rows(old, dataset)
    assert query_rows(old, "SELECT DISTINCT complete, records FROM summary") == [(True, 3)]
    assert "superseded SNR scale" in render_report(str(old))
    assert read_files(old) == before


def test_a_run_brings_format_1_up_to_date(old, tmp_path):
    counts = read_rows(old, "scores", "detector", "tp", "fp", "fn")
    move_record(tmp_path / "db", tmp_path / "db/sub", "a")
    assert evaluate(tmp_path / "db", old).done == 3  # riesz has changed since; guided is not asked for
    assert evaluate(tmp_path / "db", old, annotator="none").done == 0
    assert read_rows(old, "scores", "detector", "tp", "fp", "fn") == counts
    assert (
        set(read_rows(old, "scores", "record"))
        == set(read_rows(old, "records", "record"))
        == {("sub/a",), ("b",), ("c",)}
    )
    assert sorted(pq.read_table(old / "store/index")["record"].to_pylist()) == ["b", "c", "sub/a"]
    assert xarray.open_datatree(old / "store", engine="zarr")["packs"].children
    evaluate(tmp_path / "db", old, detectors="ramanujan")
    assert duckdb.sql(f"SELECT count(*) FROM '{old}/scores/*.parquet'").fetchall() == [(9,)]
    assert [len(read_rows(old, name)) for name in ("stress", "denoising", "design_runs")] == [3, 6, 2]


def test_stress_rows_on_the_old_scale_are_kept_apart(old, tmp_path):
    before = read_rows(old, "stress", "record", "fp", "fn")
    assert stress(tmp_path / "db", old, records="a").done == 1
    assert read_rows(old, "stress", "record", "schedule") == [("a", "continuous")]
    assert read_rows(old, "stress_superseded", "record", "fp", "fn") == before


def test_parameters_tuned_without_marks_are_not_called_unseen(old, tmp_path):
    run_command("evaluate", tmp_path / "db", "--params", old, "--out", tmp_path / "new")
    assert set(read_rows(tmp_path / "new", "scores", "fitted")) == {(None,)}
