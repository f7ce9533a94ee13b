"""Check the detectors' accuracy on real ECG, agreement with plain versions, and independence from batching."""

import functools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal, special

import gpuqrs
from gpuqrs.backends import get_backend
from gpuqrs.detectors.ramanujan.paper_labels import label_from_rises
from gpuqrs.detectors.registry import DETECTORS
from gpuqrs.detectors.riesz import designed_taps
from gpuqrs.engine import rows, scanning
from gpuqrs.engine.signals import HostSignals
from gpuqrs.engine.sorting import running_median
from gpuqrs.filters.ramanujan import ramanujan_filter
from gpuqrs.filters.riesz import RieszProblem
from gpuqrs.ingestion.reading import read_record
from gpuqrs.jobs.worker.selfcheck import matching_beat_fraction
from gpuqrs.readers.discovery import discover
from gpuqrs.readers.record import Options
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.scoring.matching import match
from gpuqrs.scoring.metrics import compute_ratios, counts_from_match
from helpers import find_errors

CPU = get_backend("cpu")
DS2 = "100 103 105 111 113 117 121 123 200 202 210 212 213 214 219 221 222 228 231 232 233 234"


@functools.cache
def database(folder):
    records = [read_record(entry.path, Options()) for entry in discover(folder)]
    return [(record, record.read([0, 1])) for record in records]


def totals(folder, detector, only="", fused=False):
    method, total = DETECTORS[detector], Counter()
    for record, leads in database(folder):
        if record.path.stem in only or not only:
            fs = record.channels[0].fs
            signals, lead_offsets = HostSignals(leads[: 1 + fused], fs), np.array([0, 2]) if fused else None
            beats = scanning.detect(signals, scanning.Chain(method), CPU, True, lead_offsets)
            test = Annotations.from_beats(beats.sample, fs, beats.columns.get("label"))
            total.update(counts_from_match(match(record.annotations, test, 0)))
    return {**compute_ratios(total), "errors": total["fp"] + total["fn"]}


# Each bound on accuracy allows about 3% more error than the detector makes. For a percentage, the error is its
# shortfall from 100.
@pytest.mark.parametrize(
    ("detector", "max_mitdb_errors", "max_svdb_errors"),
    [
        ("learned", 76, 114),
        ("riesz", 272, 286),
        ("ramanujan", 279, 334),
        ("guided", 320, 354),
        ("pan-tompkins", 598, 732),
        ("fractional-pt", 649, 1041),
    ],
)
def test_errors_on_mitdb_and_svdb(data, detector, max_mitdb_errors, max_svdb_errors):
    assert totals(data / "mitdb", detector)["errors"] <= max_mitdb_errors
    assert totals(data / "svdb", detector)["errors"] <= max_svdb_errors


def test_the_default_detector(data):
    first_lead, unseen = totals(data / "mitdb", "learned"), totals(data / "mitdb", "learned", DS2)
    # Paced beats are labelled at their spike, and some are marked on the complex.
    assert first_lead["timing_error_ms"] <= 2.64
    assert unseen["timing_error_ms"] <= 1.8
    assert totals(data / "mitdb", "learned", fused=True)["errors"] <= min(45, first_lead["errors"] - 1)
    assert totals(data / "nstdb", "learned")["f1"] >= 97.02
    assert unseen["veb_se"] >= 97.91
    assert unseen["veb_ppv"] >= 98.48
    assert unseen["sveb_se"] >= 77.1
    assert unseen["sveb_ppv"] >= 77.2


def test_the_labels_of_ramanujan(data):
    unseen, whole = totals(data / "mitdb", "ramanujan", DS2), totals(data / "mitdb", "ramanujan")
    assert unseen["veb_se"] >= 90.9
    assert unseen["veb_ppv"] >= 89.8
    assert whole["sveb_se"] >= 61.1
    assert whole["sveb_ppv"] >= 42.7


def test_noise_is_flagged_and_lowers_confidence(any_ecg):
    ecg, _, fs = any_ecg("mitdb/115", 180)
    ecg[60 * 360 : 80 * 360] += ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 3, 20 * 360), 3)
    ecg[120 * 360 : 140 * 360] = np.nan
    found = gpuqrs.annotate(ecg, fs)
    flagged = np.zeros(ecg.size, bool)
    for start, stop in found["unreadable"]:
        flagged[start:stop] = True
    by_second = flagged.reshape(-1, 360).all(axis=1)
    assert by_second[62:78].mean() > 0.7
    assert by_second[121:139].all()
    assert not by_second[np.r_[:55, 85:118, 142:180]].any()
    inside = flagged[found["sample"]]
    assert np.median(found["confidence"][inside]) < 0.99 < np.median(found["confidence"][~inside])


def test_riesz_paper_is_the_plain_scipy_chain(real):
    x, _, fs = real("mitdb/105", 400)
    band = signal.sosfiltfilt(signal.cheby1(3, 1, [5, 22], "band", fs=fs, output="sos"), x)
    feature = np.convolve(band, designed_taps(RieszProblem(), "mrfo"), "same").reshape(-1, 3600)
    energy = special.entr((feature / np.abs(feature).max(axis=1, keepdims=True)) ** 2).ravel()
    hilbert = signal.hilbert(ndimage.uniform_filter1d(energy, 55)).imag
    hilbert -= ndimage.uniform_filter1d(hilbert, 401)
    crossings = np.flatnonzero((hilbert[:-1] < 0) & (hilbert[1:] >= 0))
    expected = np.unique([c - 25 + np.abs(x[c - 25 : c + 26]).argmax() for c in crossings[crossings > 25]])
    assert matching_beat_fraction(gpuqrs.detect(x, fs, "riesz-paper"), expected) > 0.985


def test_the_time_period_plane_is_the_plain_scipy_chain(backend, any_ecg):
    x, _, fs = any_ecg("mitdb/104", 10)
    low = signal.sosfiltfilt(signal.butter(4, 20, fs=fs, output="sos"), x)
    times, periods, plane = gpuqrs.time_period_plane(x, fs, device=backend.name)
    assert (times[-1], periods[-1], plane.shape) == (3599 / 360, 21 / 360, (20, 3600))
    for q, found in zip(range(2, 22), plane, strict=True):
        expected = np.convolve(np.convolve(low, ramanujan_filter(q))[q:] ** 2, np.full(6 * q, (6 * q) ** -0.5))[3 * q :]
        np.testing.assert_allclose(found[300:3300], expected[300:3300], atol=5e-3 * expected.max())


def test_q_and_s_points(real):
    x, _, fs = real("mitdb/115", 60)
    for sign in (1, -1):
        found = gpuqrs.annotate(sign * x, fs, "ramanujan-paper", threshold=0.1)
        for r_peak, q_point, s_point in list(zip(found["sample"], found["q"], found["s"], strict=True))[1:-1]:
            assert r_peak - 23 <= q_point < r_peak < s_point <= r_peak + 23
            assert x[q_point] - x[r_peak - 22 : r_peak].min() < 0.06
            assert abs(s_point - r_peak - x[r_peak : r_peak + 22].argmin()) <= 1


def test_the_label_rule():
    rises = [(0, 0.25), (0.4, 0.25), (0.4, 0), (-0.4, -0.5)]
    assert bytes(label_from_rises(peak, valley, 0.2) for peak, valley in rises) == b"SVNN"


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("fs", [100, 2000])
def test_every_detector_at_both_ends_of_the_rates(any_ecg, detector, fs):
    x, beats, _ = any_ecg("mitdb/112", 30)
    found = gpuqrs.detect(signal.resample_poly(x - np.median(x), fs, 360), fs, detector)
    assert sum(map(len, find_errors(np.rint(beats * fs / 360).astype(int), found, fs))) <= 2


@pytest.mark.parametrize("detector", DETECTORS)
def test_beats_do_not_depend_on_the_batch(any_ecg, monkeypatch, detector):
    x = any_ecg("mitdb/203")[0]
    signals = [
        x[:250_000],
        x[:3600],
        np.empty(0),
        x[5:3605].astype(np.float32),
        (200 * x[:9000]).astype(np.int16),
        x[9:3500],
    ]
    alone = [gpuqrs.detect(ecg, 360, detector).tolist() for ecg in signals]
    for size in (1, 10**9):
        monkeypatch.setattr(CPU, "batch_samples", lambda size=size: size)
        assert [beats.tolist() for beats in gpuqrs.detect_many(signals, 360, detector)] == alone


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("fs", [360, 513.625])
def test_beats_do_not_depend_on_how_long_rows_are(any_ecg, monkeypatch, detector, fs):
    x = any_ecg("mitdb/208", 900)[0]
    expected = gpuqrs.detect(x, fs, detector)
    monkeypatch.setattr(rows, "_MAX_CORE_S", 20.0)
    # At a fractional rate the rows' working grids are shifted against each other by part of a sample.
    assert matching_beat_fraction(gpuqrs.detect(x, fs, detector), expected) >= (0.998 if fs == 360 else 0.975)


@given(st.lists(st.integers(0, 2_000_000), max_size=5), st.floats(40, 2000), st.sampled_from([5.0, 10.0]))
def test_rows_cover_each_signal_once(lengths, fs, halo):
    grid = rows.cut_into_rows(np.array(lengths, np.int64), fs, halo)
    for k, length in enumerate(lengths):
        low, high = grid.core_start[grid.signal == k], grid.core_stop[grid.signal == k]
        assert [*low, length] == [0, *high]
    assert (grid.width > grid.stop - grid.start).all()
    assert not (grid.width % 64).any()


@given(st.lists(st.integers(0, 9), min_size=7, max_size=60))
def test_running_median(values):
    x = np.array(values, np.float32)
    expected = np.median(np.lib.stride_tricks.sliding_window_view(x, 7), axis=1)
    found = np.empty_like(x)
    running_median(x, 7, np.empty(7, np.float32), found)
    np.testing.assert_array_equal(found, np.pad(expected, 3, "edge"))


@given(st.lists(st.floats(width=32) | st.sampled_from([0.0, 1.0]), max_size=400), st.sampled_from(list(DETECTORS)))
def test_any_numbers_give_valid_indices(values, detector):
    x = np.tile(values, 5)
    with np.errstate(all="ignore"):
        found = gpuqrs.annotate(x, 100, detector)["sample"]
    assert (np.diff(found) > 0).all()
    assert np.isfinite(x[found]).all()


def test_a_denoiser_in_front_equals_denoising_first(any_ecg):
    x, _, fs = any_ecg("mitdb/105", 300)
    expected = gpuqrs.detect(gpuqrs.denoise(x, fs, "azp"), fs, "riesz")
    assert matching_beat_fraction(gpuqrs.detect(x, fs, "riesz", denoiser="azp"), expected) > 0.997
    assert not np.array_equal(expected, gpuqrs.detect(x, fs, "riesz", denoiser="gl"))  # which delays the signal


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"signal": np.zeros((2, 99))}, "must be 1-D"),
        ({"signal": ["a"]}, "real numbers"),
        ({"fs": 0}, "sampling rate must be between 40"),
        ({"fs": None}, "sampling rate"),
        ({"detector": "reisz"}, "Did you mean 'riesz'"),
        ({"detector": "riesz", "treshold": 1}, "Did you mean 'threshold'"),
        ({"detector": "riesz", "order": 21}, "even"),
        ({"detector": "riesz", "taps": [1, 2, 3]}, "symmetric"),
        ({"bias": "much"}, "must be a number"),
        ({"weights": "nowhere.npz"}, "not a weights file"),
        ({"device": "gpu"}, "auto, cpu, cuda"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(gpuqrs.InputError, match=message):
        gpuqrs.detect(**{"signal": np.zeros(500), "fs": 250, **arguments})


def test_leads_in_columns_are_not_taken_for_signals():
    with pytest.raises(gpuqrs.InputError, match="transpose"):
        gpuqrs.detect_many(np.zeros((5000, 12)), 500)
