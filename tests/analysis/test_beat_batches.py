"""Test that the derived tables say the same of a beat list whatever else is in its batch."""

import numpy as np
import pytest
import wfdb
from scipy.ndimage import median_filter

import gpuqrs
from gpuqrs.analysis import beat_lists, hrv
from gpuqrs.readers.writing import write_wfdb
from helpers import evaluate

# Each record's rate, seconds and number of labelled beats. They come in this order in a batch.
RECORDS = [(360, 10, 12), (360, 7, 1), (500, 12, 14), (360, 320, 390), (360, 4, 2), (128, 9, 0), (360, 10, 11)]


def metronome(signal, fs):
    """Act as a detector that marks a beat every 0.9 s, and so makes many errors."""
    return np.arange(0.1 * fs, len(signal), 0.9 * fs).astype(int)


def silent(signal, fs):
    """Act as a detector that finds nothing."""
    return np.array([], int)


def write_records(folder):
    """Write records that differ in rate, length, noise, gaps and annotated rhythm."""
    rng = np.random.default_rng(0)
    for k, (fs, seconds, count) in enumerate(RECORDS):
        time_s, beats_s = np.arange(fs * seconds) / fs, 0.3 + 0.8 * np.arange(count) + rng.uniform(-0.15, 0.15, count)
        signal = k + 0.02 * (k + 1) * rng.standard_normal(time_s.size)
        for beat_s in beats_s:
            signal += rng.uniform(0.3, 2) * np.exp(-0.5 * ((time_s - beat_s) / 0.015) ** 2)
        if k % 3 == 0:
            signal[-fs // 2 :] = np.nan
        write_wfdb(folder / f"r{k}.hea", [signal], fs, ["II"], ["mV"])
        marks = [(time, "NNNV"[beat % 4], "") for beat, time in enumerate(beats_s)]
        if k not in (1, 6):
            marks.append((k / 2, "+", "(AFIB" if k % 2 else "(N"))
        times, symbols, notes = zip(*sorted(marks), strict=True)
        samples = np.rint(fs * np.array(times)).astype(int)
        wfdb.wrann(f"r{k}", "atr", samples, list(symbols), aux_note=list(notes), write_dir=str(folder))


@pytest.mark.parametrize("annotator", ["atr", "none"])
def test_a_batch_gives_what_its_lists_give_one_by_one(annotator, tmp_path, monkeypatch):
    write_records(tmp_path / "db")
    evaluate(tmp_path / "db", tmp_path / "out", detectors=[metronome, silent, "riesz"], annotator=annotator)
    tables = ["hrv"]
    if annotator == "atr":
        tables += ["errors", *(f"scores_by_{facet}" for facet in ("rhythm", "beat_type", "heart_rate", "noise"))]
    together = [gpuqrs.query(tmp_path / "out", f"FROM {table}").to_pylist() for table in tables]
    assert all(together)
    monkeypatch.setattr(beat_lists, "_BATCH_BEATS", 1)
    assert together == [gpuqrs.query(tmp_path / "out", f"FROM {table}").to_pylist() for table in tables]


def test_the_local_median_is_scipys_within_each_list():
    rng = np.random.default_rng(0)
    lists = [rng.uniform(500, 1100, size) for size in (0, 1, 2, 3, 0, 5, 6, 11, 40)]
    medians = np.concatenate([median_filter(rr[None], (1, 11), mode="mirror")[0] for rr in lists if rr.size])
    intervals, list_index = np.concatenate(lists), np.repeat(np.arange(len(lists)), [rr.size for rr in lists])
    expected = np.abs(intervals - medians) <= 0.2 * medians
    np.testing.assert_array_equal(hrv._is_near_local_median(intervals, list_index), expected)
