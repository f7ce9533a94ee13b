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
from helpers import ask, command, contents, evaluate, move_record, rows, stress


def unpack(name, folder):
    zipfile.ZipFile(Path(__file__).parents[1] / f"formats/{name}.zip").extractall(folder)
    return folder / "results"


@pytest.fixture
def old(tmp_path):
    """Unpack format 1 results of every kind of step, whose records are in `db` beside them."""
    return unpack("version-1-studies", tmp_path)


def test_format_1_still_opens(tmp_path):
    results = unpack("version-1", tmp_path)
    assert ask(results, "SELECT record, detector, tp FROM scores") == [("tiny", "riesz", 24)]
    assert not evaluate(results / "store", results, detectors="guided").failures
    assert ask(results, "SELECT matched FROM agreement") == [(24,)]


@pytest.mark.parametrize(("version", "reused"), [(2, 0), (3, 2)])
def test_later_formats_open_and_only_a_changed_detector_runs_again(tmp_path, monkeypatch, version, reused):
    monkeypatch.setattr("gpuqrs.detectors.riesz.Riesz.revision", 2)  # as it was when format 3 came
    results = unpack(f"version-{version}", tmp_path)
    for dataset in {file.parent.name for file in results.glob("*/all.parquet")}:
        assert ask(results, f"SELECT count(*) FROM {dataset}") == [(len(rows(results, dataset)),)]
    assert ask(results, "SELECT sum(tp) FROM scores_by_noise WHERE from_noise >= 0") == ask(
        results, "SELECT sum(tp) FROM scores"
    )
    again = evaluate(results / "store", results), stress(results / "store", results)
    assert [(outcome.done, outcome.reused) for outcome in again] == [(2 - reused, reused)] * 2
    assert len(rows(results, "records")) == 2


def test_reading_format_1_gives_every_row_and_changes_nothing(old):
    before = contents(old)
    for dataset in {file.parent.name for file in old.glob("*/all.parquet")}:
        table = pq.read_table(old / dataset)
        names = ", ".join(f'"{name}"' for name in table.column_names)
        assert sorted(ask(old, f"SELECT {names} FROM {dataset}"), key=repr) == rows(old, dataset)
    assert ask(old, "SELECT DISTINCT complete, records FROM summary") == [(True, 3)]
    assert "superseded SNR scale" in render_report(str(old))
    assert contents(old) == before


def test_a_run_brings_format_1_up_to_date(old, tmp_path):
    counts = rows(old, "scores", "detector", "tp", "fp", "fn")
    move_record(tmp_path / "db", tmp_path / "db/sub", "a")
    assert evaluate(tmp_path / "db", old).done == 3  # riesz has changed since; guided is not asked for
    assert evaluate(tmp_path / "db", old, annotator="none").done == 0
    assert rows(old, "scores", "detector", "tp", "fp", "fn") == counts
    assert set(rows(old, "scores", "record")) == set(rows(old, "records", "record")) == {("sub/a",), ("b",), ("c",)}
    assert sorted(pq.read_table(old / "store/index")["record"].to_pylist()) == ["b", "c", "sub/a"]
    assert xarray.open_datatree(old / "store", engine="zarr")["packs"].children
    evaluate(tmp_path / "db", old, detectors="ramanujan")
    assert duckdb.sql(f"SELECT count(*) FROM '{old}/scores/*.parquet'").fetchall() == [(9,)]
    assert [len(rows(old, name)) for name in ("stress", "denoising", "design_runs")] == [3, 6, 2]


def test_stress_rows_on_the_old_scale_are_kept_apart(old, tmp_path):
    before = rows(old, "stress", "record", "fp", "fn")
    assert stress(tmp_path / "db", old, records="a").done == 1
    assert rows(old, "stress", "record", "schedule") == [("a", "continuous")]
    assert rows(old, "stress_superseded", "record", "fp", "fn") == before


def test_parameters_tuned_without_marks_are_not_called_unseen(old, tmp_path):
    command("evaluate", tmp_path / "db", "--params", old, "--out", tmp_path / "new")
    assert set(rows(tmp_path / "new", "scores", "fitted")) == {(None,)}
