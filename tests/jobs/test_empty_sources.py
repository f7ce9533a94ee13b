"""Check the warning for a source of which a job uses nothing."""

import warnings

import numpy as np
import pytest

import gpuqrs
from gpuqrs.errors import IgnoredInputWarning
from helpers import run_command, write_record

QUIET = {"workers": 0, "progress": False}


def test_each_kind_of_source_is_named(short, tmp_path):
    folder, file = write_record(tmp_path / "folder", "x", 4), write_record(tmp_path / "one", "y", 5) / "y.hea"
    gpuqrs.ingest(write_record(tmp_path / "packed", "z", 6), tmp_path / "store", **QUIET)
    sources = [short, folder, file, tmp_path / "store", gpuqrs.Recording(np.sin(np.arange(2500)), 250, name="m")]
    with pytest.warns(IgnoredInputWarning) as caught:
        gpuqrs.evaluate(sources, tmp_path / "out", detectors="riesz", records="a", **QUIET)
    assert str(caught.pop(IgnoredInputWarning).message) == (
        f"nothing is used from {folder}, {file}, {tmp_path / 'store'}, the recordings of the database memory:"
        " no record there matches a"
    )
    with warnings.catch_warnings(action="error", category=IgnoredInputWarning):
        gpuqrs.evaluate(sources, tmp_path / "out", detectors="riesz", records=list("axyzm"), **QUIET)


def test_a_command_warns_in_one_line(short, tmp_path):
    other = write_record(tmp_path / "other", "x", 4)
    args = ("--records", "a", "--detector", "riesz", "--out", tmp_path / "out")
    lines = run_command("evaluate", short, other, *args).stderr.splitlines()
    assert f"warning: nothing is used from {other}: no record there matches a" in lines


def test_tuning_warns_of_a_database_without_labels(short, tmp_path):
    (write_record(tmp_path / "other", "x", 4) / "x.syn").unlink()
    args = ("--detector", "riesz", "--evaluations", 16, "--population", 8, "--workers", 0, "--out", tmp_path / "out")
    stderr = run_command("tune", short, tmp_path / "other", *args).stderr
    assert "warning: nothing is used from other: no chosen record has beat labels" in stderr
