"""Test external detectors: functions that fail or are edited, entry points, annotation folders and peers."""

import os

import pytest

import gpuqrs
from gpuqrs.plugins.peers import PACKAGES
from helpers import evaluate, query_rows, read_rows, run_command

MINE = """
import os, time
import numpy as np

def good(signal, fs):
    print("chatter")
    near = np.lib.stride_tricks.sliding_window_view(np.pad(signal, int(fs) // 4, "edge"), int(fs) // 4 * 2 + 1)
    return list(np.flatnonzero((near.argmax(axis=1) == int(fs) // 4) & (signal > near.mean(axis=1) + 0.5)))

def moody(signal, fs):
    beats = good(signal, fs)
    if signal.max() < 1.3:
        return beats
    {}
"""


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("raise KeyError('boom')", "raised KeyError: 'boom'"),
        ("time.sleep(600)", "no answer within 2 s"),
        ("os.abort()", "crashed"),
        ("return [len(signal)]", "outside the signal"),
        ("return [0.5]", "whole sample indices"),
    ],
)
def test_a_detector_that_fails_on_a_record(few, tmp_path, fault, reason):
    (tmp_path / "mine.py").write_text(MINE.format(fault))
    timeout_s = 2 if "sleep" in fault else 60  # a busy machine must not turn another fault into a timeout
    args = (
        "--detector",
        "mine:moody,riesz",
        "--timeout",
        timeout_s,
        "--records",
        "sinus,ectopic-noisy",
        "--out",
        "out",
    )
    done = run_command("evaluate", few, *args, "--workers", 0, cwd=tmp_path, expect=1)
    assert reason in done.stderr
    assert "incomplete: the totals of mine:moody leave out 1" in done.stdout
    assert "chatter" not in done.stdout
    assert sorted(query_rows(tmp_path / "out", "SELECT detector, records FROM summary")) == [
        ("mine:moody", 1),
        ("riesz", 2),
    ]


def test_an_edited_function_is_run_again(few, tmp_path):
    file, out = tmp_path / "mine.py", tmp_path / "out"
    file.write_text(MINE.format("return []"))
    assert evaluate(few, out, detectors=f"{file}:moody").done == 3
    assert evaluate(few, out, detectors=f"{file}:moody").done == 0
    before = query_rows(out, "SELECT sum(tp) FROM scores")
    file.write_text(MINE.format("return beats"))
    assert evaluate(few, out, detectors=f"{file}:moody").done == 3
    assert len(read_rows(out, "scores")) == 3
    assert query_rows(out, "SELECT sum(tp) FROM scores") > before
    with pytest.raises(gpuqrs.InputError, match="cannot load the detector"):
        evaluate(few, out, detectors=f"{file}:absent")


def test_an_entry_point(few, tmp_path):
    (tmp_path / "site/plug-1.dist-info").mkdir(parents=True)
    (tmp_path / "site/plug.py").write_text(MINE)
    (tmp_path / "site/plug-1.dist-info/METADATA").write_text("Name: plug\nVersion: 1\n")
    (tmp_path / "site/plug-1.dist-info/entry_points.txt").write_text("[gpuqrs.detectors]\nplugged = plug:good\n")
    env = {"PYTHONPATH": os.fspath(tmp_path / "site")}
    assert "plug:good" in run_command("list", "detectors", env=env).stdout
    run_command("evaluate", few / "sinus", "--detector", "plugged", "--out", tmp_path / "out", "--workers", 1, env=env)
    assert read_rows(tmp_path / "out", "scores", "detector", "fp", "fn") == [("plugged", 0, 0)]


def test_a_folder_of_annotations(data, tmp_path):
    step = evaluate(data / "mitdb", tmp_path, detectors=str(data / "scoring/*.test"), records=["100", "101", "207"])
    assert "no annotation file for record 101" in step.failures[0]["reason"]
    found = read_rows(tmp_path, "scores", "record", "tp", "fp", "fn", "veb_tp")
    assert found == [("100", 2031, 521, 242, 1), ("207", 1635, 474, 225, 171)]


def test_the_peers(any_ecg, tmp_path):
    signal, beats, fs = any_ecg("mitdb/100", 60)
    (tmp_path / "r.csv").write_text(f"fs: {fs}\nECG [uV]\n" + "\n".join(map(str, 1000 * signal)))
    (tmp_path / "r.beats.csv").write_text("\n".join(map(str, beats)))
    assert not evaluate(tmp_path / "r.csv", tmp_path / "out", detectors=list(PACKAGES)).failures
    assert query_rows(tmp_path / "out", "SELECT count(*) FROM scores WHERE f1 > 98 AND labels = 'unknown'") == [(4,)]
