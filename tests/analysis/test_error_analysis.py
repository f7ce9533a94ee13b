"""Test the causes of errors, the scores by context, and heart-rate variability."""

import shutil

import neurokit2
import numpy as np
import pytest
import wfdb

import gpuqrs
from gpuqrs.readers.writing import write_wfdb
from helpers import copy_records, evaluate, move_record, query_rows

FS = 500
BEATS_S = np.arange(0.3, 120, 1.0)
TIME_S = np.arange(120 * FS) / FS
# The index of each beat that is missed, and the expected cause
MISSED = {0: "edge", 10: "small-beat", 20: "wide-beat", 30: "mistimed", 40: "other", 90: "noise", 100: "lost-signal"}
# For each false beat: the index of the beat before it, its delay in seconds, and the expected cause
FALSE = [
    (30, 0.2, "mistimed"),
    (50, 0.3, "t-wave"),
    (55, 0.83, "p-wave"),
    (60, 0.09, "double-detection"),
    (70, 0.78, "pacing-spike"),
    (75, 0.58, "other"),
    (90, 0.6, "noise"),
]


def bump(time, width, height):
    """Return a Gaussian wave at a time, over the whole record."""
    return height * np.exp(-0.5 * ((TIME_S - time) / width) ** 2)


def planted(signal, fs):
    """Act as a detector that makes exactly the errors in MISSED and FALSE."""
    found = [*np.delete(BEATS_S, list(MISSED)), *(BEATS_S[beat] + lag for beat, lag, _ in FALSE)]
    return np.sort(np.rint(FS * np.array(found))).astype(int)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Evaluate a record that is labelled as sinus rhythm for a minute, and then as fibrillation."""
    folder, rng = tmp_path_factory.mktemp("planted"), np.random.default_rng(0)
    signal = 0.005 * rng.standard_normal(TIME_S.size) + bump(BEATS_S[70] + 0.78, 0.002, 1.5)
    for k, time in enumerate(BEATS_S):
        signal += bump(time, 0.035 if k == 20 else 0.012, 0.25 if k == 10 else 1)
        signal += bump(time - 0.17, 0.025, 0.15) + bump(time + 0.3, 0.05, 0.7)
    signal += (np.abs(TIME_S - 91) < 1) * 0.4 * rng.standard_normal(TIME_S.size)
    signal[np.abs(TIME_S - BEATS_S[100]) < 0.2] = np.nan
    write_wfdb(folder / "db/a.hea", [signal], FS, ["II"], ["mV"])
    with (folder / "db/a.hea").open("a") as header:
        header.write("#Age: 61\n#Sex: Female\n#Dx: 164889003,59118001\n")
    marks = sorted([(0, "+", "(N"), (60, "+", "(AFIB"), *((time, "N", "") for time in BEATS_S)])
    times, symbols, notes = zip(*marks, strict=True)
    samples = np.rint(FS * np.array(times)).astype(int)
    wfdb.wrann("a", "atr", samples, list(symbols), aux_note=list(notes), write_dir=str(folder / "db"))
    return evaluate(folder / "db", folder / "out", detectors=[planted, "riesz"])


def test_planted_errors_get_their_causes(results):
    expected = [(BEATS_S[beat], "fn", cause) for beat, cause in MISSED.items()]
    expected += [(BEATS_S[beat] + lag, "fp", cause) for beat, lag, cause in FALSE]
    found = query_rows(results, "SELECT time_s, outcome, cause FROM errors WHERE detector = 'planted' ORDER BY sample")
    assert found == [(pytest.approx(time), *rest) for time, *rest in sorted(expected)]
    context = "SELECT DISTINCT rhythm, time_s > 60, round(bpm) FROM errors ORDER BY ALL"
    assert query_rows(results, context) == [("AFIB", True, 60), ("N", False, 60)]


@pytest.mark.parametrize("facet", ["rhythm", "quality", "beat_type", "heart_rate", "noise"])
def test_each_breakdown_adds_up_to_the_scores(results, facet):
    totals = "SELECT detector, sum(tp), sum(fp), sum(fn) FROM {} GROUP BY ALL ORDER BY ALL"
    assert query_rows(results, totals.format(f"scores_by_{facet}")) == query_rows(results, totals.format("scores"))


def test_context_is_kept(results):
    assert query_rows(results, "SELECT age, sex, diagnoses FROM records") == [(61, "F", ["164889003", "59118001"])]
    by_rhythm = "SELECT rhythm, tp, fp, fn FROM scores_by_rhythm WHERE detector = 'planted'"
    assert query_rows(results, by_rhythm) == [("AFIB", 58, 4, 2), ("N", 55, 3, 5)]
    assert ("errors",) in query_rows(results, "SHOW TABLES")


def test_context_follows_a_record_and_a_store_elsewhere_is_found(short, tmp_path):
    options = {"store": tmp_path / "elsewhere", "set": {"threshold": 2}}
    evaluate(short, tmp_path / "out", **options)
    move_record(short, short / "old", "a")
    evaluate(short, tmp_path / "out", **options)
    for table in ("records", "errors WHERE noise > 0"):
        assert query_rows(tmp_path / "out", f"SELECT DISTINCT record FROM {table} ORDER BY 1") == [
            ("b",),
            ("c",),
            ("old/a",),
        ]
    shutil.rmtree(tmp_path / "elsewhere")
    with pytest.warns(gpuqrs.SignalWarning, match="no store holds the samples of 3 signals"):
        assert query_rows(tmp_path / "out", "SELECT count(*) > 0, count(noise) FROM errors") == [(True, 0)]


def test_hrv_equals_neurokit2s(data, real, tmp_path):
    evaluate(copy_records(data / "mitdb", tmp_path / "mitdb", "119", "122"), tmp_path / "out")
    names = "mean_nn_ms, sdnn_ms, rmssd_ms, sdsd_ms, pnn50"
    (found,) = query_rows(tmp_path / "out", f"SELECT {names} FROM hrv WHERE record = '122' AND detector = 'reference'")
    expected = neurokit2.hrv_time(real("mitdb/122")[1], sampling_rate=360).iloc[0]
    np.testing.assert_allclose(found[:4], [expected[f"HRV_{name}"] for name in ("MeanNN", "SDNN", "RMSSD", "SDSD")])
    assert found[4] == pytest.approx(expected["HRV_pNN50"], abs=0.3)  # which counts some of exactly 50 ms, by rounding
    bigeminy = dict(query_rows(tmp_path / "out", "SELECT detector, rmssd_ms FROM hrv WHERE record = '119'"))
    assert bigeminy == {"reference": pytest.approx(34.5, abs=0.05), "riesz": pytest.approx(34.5, rel=0.1)}
    assert query_rows(tmp_path / "out", "SELECT round(rmssd_ms, -1) FROM signals WHERE record = '119'") == [(460,)]


def test_without_labels_normal_intervals_are_told_by_their_length(few, tmp_path):
    evaluate(few, tmp_path / "with")
    evaluate(few, tmp_path / "without", annotator="none")
    sql = "SELECT normal_by, sdnn_ms FROM hrv WHERE record = 'sinus' AND detector = 'riesz'"
    ((_, expected),) = query_rows(tmp_path / "with", sql)
    assert query_rows(tmp_path / "without", sql) == [("intervals", pytest.approx(expected, rel=0.05))]
