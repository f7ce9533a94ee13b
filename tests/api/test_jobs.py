"""Test the jobs as Python functions."""

import functools
import os
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import gpuqrs
from gpuqrs.synthetic.ecg import Heart, generate
from helpers import digest_results, read_rows, run_command

QUIET = {"progress": False, "device": "cpu"}


def recording(seed):
    leads, marks = generate(Heart(rhythm="sinus"), 20, 250, np.random.default_rng(seed))
    return leads[0], 250, marks.sample


def peaks(signal, fs, height=0.6):
    middle = signal[1:-1]
    return 1 + np.flatnonzero((middle > height) & (middle > signal[:-2]) & (middle >= signal[2:]))


def test_the_function_and_the_command_write_the_same(short, tmp_path):
    results = gpuqrs.evaluate(
        short, tmp_path / "a", detectors="riesz", set={"threshold": np.array([0.2, 0.3])}, **QUIET
    )
    printed = run_command(
        "evaluate", short, "--detector=riesz", "--set=threshold=0.2,0.3", "--out", tmp_path / "b"
    ).stdout
    assert digest_results(tmp_path / "a") == digest_results(tmp_path / "b")
    assert repr(gpuqrs.open_results(tmp_path / "b")) == printed.strip("\n")
    assert (results.done, results.table("scores").num_rows, os.fspath(results)) == (6, 6, str(tmp_path / "a"))
    assert "Leaderboard" in gpuqrs.open_results(tmp_path / "b").report().read_text()
    with pytest.raises(gpuqrs.InputError, match="Did you mean 'scores'"):
        results.table("score")


def test_a_notebook_gets_tables_in_which_names_stay_text(tmp_path):
    page = gpuqrs.evaluate(recording(0), tmp_path, detectors={"<b>": peaks}, **QUIET)._repr_html_()
    assert "<table>" in page
    assert ">&lt;b&gt;</td>" in page


def test_signals_in_memory_in_every_form(tmp_path):
    signal, fs, beats = recording(0)
    frame = pd.DataFrame({"II": signal, "V1": -signal})
    sources = {
        "tuple": (signal, fs, beats),
        "dict": {"signal": signal.tolist(), "fs": fs, "beats": beats[::-1].tolist()},
        "frame": gpuqrs.Recording(frame, fs, beats, labels="V" * beats.size),
        "unlabelled": (signal[:, None], fs),
    }
    results = gpuqrs.evaluate(sources, tmp_path, detectors="riesz", leads="all", **QUIET)
    found = read_rows(tmp_path, "scores", "record", "lead", "tp", "fp", "fn")
    names = [("dict", "ch1"), ("frame", "II"), ("frame", "V1"), ("tuple", "ch1")]
    assert found == [(*name, beats.size, 0, 0) for name in names]
    assert results.table("signals").num_rows == 5
    assert gpuqrs.evaluate(sources, tmp_path, detectors="riesz", leads="all", **QUIET).done == 0
    assert gpuqrs.evaluate({"tuple": recording(1)}, tmp_path, detectors="riesz", **QUIET).done == 1
    assert not any(results.table("origins")["missing"].to_pylist())


def test_unnamed_signals_never_replace_each_other(tmp_path):
    for seeds in ([0, 1], [2, 1]):
        results = gpuqrs.evaluate(map(recording, seeds), tmp_path, detectors="riesz", **QUIET)
    assert (results.done, results.reused, results.table("scores").num_rows) == (1, 1, 3)


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        (np.zeros(500), {}, "a source must be a path, a Recording or a tuple"),
        ((np.zeros(500), 250, [0.4, 1.2]), {}, "whole sample indices"),
        ((np.zeros(500), 250, [100, 9000]), {}, "after the end"),
        ([gpuqrs.Recording(np.arange(k, 500), 250, name="a") for k in (0, 1)], {}, "both memory/a"),
        (recording(0), {"detector": "riesz"}, "did you mean 'detectors'"),
        (recording(0), {"detectors": [lambda s, fs: [], lambda s, fs: [1]]}, "both called lambda"),
        (recording(0), {"detectors": {"riesz": peaks}}, "name of a known detector"),
        (recording(0), {"detectors": functools.partial(peaks, height=threading.Lock())}, "cannot be sent"),
        (recording(0), {"leads": "V9"}, "no lead 'V9'"),
        (recording(0), {"client": "tcp://127.0.0.1:1"}, "must be a dask.distributed.Client"),
    ],
)
def test_unusable_calls(tmp_path, sources, options, message):
    with pytest.raises(gpuqrs.InputError, match=message):
        gpuqrs.evaluate(sources, tmp_path, **options, **QUIET)


def test_a_closure_is_run_again_only_when_what_it_holds_changes(tmp_path):
    def every(step):
        return lambda signal, fs: range(100, len(signal), step)

    def run(step):
        results = gpuqrs.evaluate(recording(0), tmp_path, detectors={"grid": every(step), "mine": "guided"}, **QUIET)
        return results.done, read_rows(tmp_path, "signals", "detector", "beats")[0]

    assert [run(500), run(500), run(1000)] == [(2, ("grid", 10)), (0, ("grid", 10)), (1, ("grid", 5))]


def test_failures_warn_and_are_listed(short, tmp_path):
    (short / "a.dat").write_bytes(b"")
    with pytest.warns(gpuqrs.FailureWarning, match="db/a: .*truncated"):
        results = gpuqrs.evaluate(short, tmp_path / "out", detectors="riesz", **QUIET)
    assert (results.done, [failure["record"] for failure in results.failures]) == (2, ["a"])


def test_the_callers_own_client_is_used_and_left_open(short, tmp_path):
    private = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **private) as cluster,
        Client(cluster) as client,
    ):
        store = gpuqrs.ingest(short, tmp_path / "store", client=client, **QUIET)
        results = gpuqrs.evaluate(store, tmp_path / "out", detectors=["riesz", peaks], client=client, **QUIET)
        tuned = gpuqrs.tune(store, tmp_path / "out", detector="riesz", evaluations=40, client=client, **QUIET)
        gpuqrs.design(tmp_path / "out", runs=2, evaluations=100, client=client, **QUIET)
        assert client.submit(abs, -1).result() == 1
        assert {"_run_ingest_task", "evaluate_task"} <= set(cluster.scheduler.task_prefixes) | {
            f"_{name}" for name in cluster.scheduler.task_prefixes
        }
    assert (results.done, len(tuned.tuned["fitted"]["records"])) == (6, 2)


SCRIPT = """
import os, gpuqrs
print("started")
step, before = 300, dict(os.environ)
def mine(signal, fs):
    return range(50, len(signal), step)
results = gpuqrs.evaluate("db", "out", detectors=[mine, "riesz"], workers=2, device="cpu")
print(results.done, dict(os.environ) == before)
"""


def test_a_script_needs_no_main_guard_and_resumes(short, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    # `make test` sets these too, which would hide a job that left them set.
    env = {name: value for name, value in os.environ.items() if not name.startswith(("MALLOC_", "OPENBLAS_"))}
    for done in (6, 0):
        run = subprocess.run(
            [sys.executable, "script.py"], cwd=tmp_path, env=env, capture_output=True, text=True, timeout=200
        )
        assert run.stdout.split() == ["started", str(done), "True"], run.stderr


def test_detect_takes_peers_and_single_columns():
    signal, fs, beats = recording(0)
    for form in (signal[:, None], pd.DataFrame({"ecg": signal}), pd.Series(signal)):
        assert np.array_equal(gpuqrs.detect(form, fs), gpuqrs.detect(signal, fs))
    found = gpuqrs.detect(signal, fs, "sleepecg")
    assert found.dtype == np.int64
    assert gpuqrs.score(beats, found, fs)["f1"] > 95


def test_score_refuses_times_and_a_protocol_that_lacks_the_length():
    assert gpuqrs.score([], [], 360)["f1"] is None
    with pytest.raises(gpuqrs.InputError, match="found must be"):
        gpuqrs.score([1], [0.5], 360)
    with pytest.raises(gpuqrs.InputError, match="length="):
        gpuqrs.score([1], [1], 360, protocol="cpsc2019")
