"""Test that leaderboards compare the same signals, and say what they lack and what was fitted on."""

import functools
import html
import json

import numpy as np
import pytest

import gpuqrs
from gpuqrs.analysis import statistics
from gpuqrs.report.page import render_report
from gpuqrs.results.folder import ResultFolder
from gpuqrs.scoring import uncertainty
from helpers import (
    copy_records,
    evaluate,
    interrupt_after,
    query_rows,
    read_files,
    read_rows,
    run_command,
    stress,
    write_record,
)


@pytest.fixture
def is_reported(monkeypatch):
    """Return a function of (folder, text) that tells whether the terminal shows the text; the report must agree."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # Only the text is read.

    @functools.cache
    def pages(out, _files):
        """Render the terminal's text and the report, again only when the folder's files have changed."""
        return repr(gpuqrs.open_results(out)), html.unescape(render_report(str(out)))

    def check(out, text):
        terminal, report = pages(out, frozenset(read_files(out).items()))
        assert (text in report) == (text in terminal)
        return text in terminal

    return check


def test_detectors_are_ranked_on_the_signals_that_all_have(few, tmp_path, is_reported):
    out = tmp_path / "out"
    evaluate(few, out, detectors="learned")
    evaluate(few, out, records="sinus", set={"threshold": 1.05})
    evaluate(few, out, records="sinus", set={"threshold": 1.05}, leads="V1")
    found = query_rows(out, "SELECT detector, complete, signals, missing_signals, shared_signals, rank FROM summary")
    assert found == [("learned", False, 3, 1, 1, 1), ("riesz[threshold=1.05]", False, 2, 2, 1, 2)]
    shared = "SELECT detector, tp, fp, fn FROM scores WHERE record = 'sinus' AND lead = 'II' ORDER BY f1 DESC"
    assert query_rows(out, "SELECT detector, tp, fp, fn FROM ranking") == query_rows(out, shared)
    assert is_reported(out, "Ranked on the 1 signal that all have")
    assert is_reported(out, "learned: missing 1 of 4 signals (sinus V1)")
    evaluate(few, out, detectors=["learned", "riesz"], set={"threshold": 1.05}, leads="all")
    assert query_rows(out, "SELECT DISTINCT complete, shared_signals FROM summary") == [(True, 6)]
    assert not is_reported(out, "incomplete")


def test_detectors_with_no_signal_in_common_are_not_ranked(short, tmp_path, is_reported):
    evaluate(short, tmp_path / "out", leads="II")
    evaluate(short, tmp_path / "out", leads="V1", detectors="guided")
    assert query_rows(tmp_path / "out", "SELECT DISTINCT complete, rank FROM summary") == [(False, None)]
    assert is_reported(tmp_path / "out", "not ranked")


@pytest.mark.parametrize(("step", "view"), [(evaluate, "summary"), (stress, "stress_summary")])
def test_a_detector_that_always_fails_has_its_row_and_spoils_no_other(short, tmp_path, is_reported, step, view):
    (tmp_path / "bad.py").write_text("def f(signal, fs):\n    raise KeyError\n")
    out, bad = tmp_path / "out", f"{tmp_path}/bad.py:f"
    done = step(short, out, detectors=["riesz", bad])
    assert (done.done, done.failed) == (3, 3)
    step(short, out)
    found = query_rows(
        out, f"SELECT detector, complete, signals, failed_records, shared_signals FROM {view} ORDER BY ALL"
    )
    assert found == [(bad, False, 0, 3, 0), ("riesz", True, 3, 0, 3)]
    assert is_reported(out, "leave out 3 records that failed")


def test_a_failure_stays_until_that_signal_is_tried_again(short, tmp_path):
    (tmp_path / "picky.py").write_text("def f(signal, fs):\n    raise KeyError\n")
    out, picky = tmp_path / "out", f"{tmp_path}/picky.py:f"
    evaluate(short, out, detectors=picky, leads="V1", records="a")
    evaluate(short, out, detectors=picky, leads="II", records="a")
    assert read_rows(out, "failures", "lead") == [("II",), ("V1",)]


def test_a_stopped_run_stays_marked_until_its_rows_exist(short, tmp_path, is_reported):
    out = tmp_path / "out"
    with pytest.raises(KeyboardInterrupt), interrupt_after(ResultFolder, "commit", 0):
        evaluate(short, out)
    evaluate(short, out, records="a")
    assert is_reported(out, "a run stopped before riesz had every signal")
    evaluate(short, out)
    assert not is_reported(out, "incomplete")


def test_stress_tables_compare_the_same_signals_and_say_when_they_pool_seeds(short, tmp_path, is_reported):
    out = tmp_path / "out"
    stress(short, out, snr=[6, 0])
    assert not is_reported(out, "seeds")
    stress(short, out, snr=[6, 0], seed=1)
    assert is_reported(out, "2 seeds are pooled")
    stress(short, out, snr=[6, 0], detectors="guided", records="a")
    found = query_rows(
        out, "SELECT DISTINCT detector, seeds, complete, shared_signals FROM stress_summary ORDER BY ALL"
    )
    assert found == [("guided", 1, False, 1), ("riesz", 2, True, 1)]
    assert is_reported(out, "compared on the 1 signal that every detector has at every SNR")


def test_fitted_records_are_known_by_content(data, real, tmp_path, is_reported):
    db, out = copy_records(data / "mitdb", tmp_path / "mitdb", "100", "101"), tmp_path / "out"
    for suffix in (".hea", ".atr"):  # each takes the other's name
        for old, new in (("100", "x"), ("101", "100"), ("x", "101")):
            (db / f"{old}{suffix}").rename(db / f"{new}{suffix}")
    signal, beats, fs = real("svdb/800")
    start, stop = 77_777, 77_777 + 10 * 128
    (db / "excerpt.csv").write_text(
        f"fs: {fs}\nECG [uV]\n" + "\n".join(f"{1000 * x + 7:.1f}" for x in signal[start:stop])
    )
    (db / "excerpt.beats.csv").write_text(
        "sample\n" + "\n".join(map(str, beats[(beats > start) & (beats < stop)] - start))
    )
    evaluate(db, out, detectors=["riesz", "riesz-paper", "sleepecg"], leads="all")
    fitted = query_rows(
        out, "SELECT DISTINCT detector, record, fitted FROM scores WHERE fitted IS NOT false ORDER BY ALL"
    )
    assert fitted[:2] == [("riesz", "100", True), ("riesz", "excerpt", True)]
    assert {(detector, flag) for detector, _, flag in fitted[2:]} == {("sleepecg", None)}
    assert is_reported(out, "riesz: fitted on 2 of the 3 records")


def test_exactly_the_fitting_data_is_recognised(data, tmp_path):
    from training.sources import DS1

    evaluate([data / name for name in ("mitdb", "svdb", "nstdb", "aftdb")], tmp_path, leads="all")
    shares = dict(query_rows(tmp_path, "SELECT database, avg(fitted::INT) FROM scores GROUP BY ALL"))
    assert shares == pytest.approx({"mitdb": 20 / 48, "svdb": 1, "nstdb": 0, "aftdb": 0})
    fitted = query_rows(
        tmp_path, "SELECT DISTINCT record::INT FROM scores WHERE fitted AND database = 'mitdb' ORDER BY ALL"
    )
    assert [record for (record,) in fitted] == list(DS1)


def test_fitted_noise_is_known_by_content(data, short, tmp_path, is_reported):
    for name, alias in (("MA", "EM"), ("EM", "MA")):
        np.savez(tmp_path / alias, ecg=3 * gpuqrs.read_signal(data / f"noise/{name}.mat")[0][50_000:90_000], fs=360)
    noises = ["white", f"{tmp_path}/EM.npz", f"{tmp_path}/MA.npz"]
    stress(short, tmp_path / "out", noise=noises, detectors=["riesz", "riesz-paper"])
    fitted = query_rows(tmp_path / "out", "SELECT detector, noise FROM stress_summary WHERE fitted_noise")
    assert fitted == [("riesz", "EM"), ("riesz", "white")]
    assert is_reported(tmp_path / "out", "riesz: fitted on the noise EM")


def test_records_that_were_tuned_on_are_known_by_content(short, tmp_path):
    tuned, out = tmp_path / "tuned", tmp_path / "out"
    run_command(
        "tune", short, "--detector", "riesz", "--population", 2, "--evaluations", 2, "--out", tuned, "--workers", 0
    )
    report = json.loads((tuned / "tuned.json").read_text())
    settings = {name: [value] for name, value in report["parameters"].items()}
    evaluate(f"renamed={short}", out, set=settings, leads="V1")
    assert evaluate(f"renamed={short}", out, detectors=[], params=str(tuned), leads="all").reused == 3
    fitted = query_rows(out, "SELECT 'db/' || record FROM scores GROUP BY ALL HAVING bool_and(fitted) ORDER BY ALL")
    assert [name for (name,) in fitted] == report["fitted"]["records"]


def test_a_large_sweep_has_few_pairs_and_its_statistics_are_kept(short, tmp_path, monkeypatch):
    out, sweep = tmp_path / "out", {"threshold": [k / 100 for k in range(31, 61)]}
    evaluate(short, out, set=sweep)
    assert (len(read_rows(out, "agreement")), len(read_rows(out, "comparisons"))) == (3 * 29, 29)
    monkeypatch.setattr(uncertainty, "compare_detectors", None)
    monkeypatch.setattr(statistics, "invalidate", None)
    assert evaluate(short, out, set=sweep).done == 0
    monkeypatch.undo()
    evaluate(write_record(short, "d", 9), out, set=sweep)
    assert set(read_rows(out, "comparisons", "records")) == {(4,)}
