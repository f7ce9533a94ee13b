"""Test the faults that users of other detectors report most, each built from a clean record."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.signal import resample_poly

import gpuqrs
from gpuqrs.detectors.registry import DETECTORS
from helpers import ORIGINS, find_errors

FS = 360
RECORDS = {"generated": (112, 220), "real": (115, 122, 230)}
pytestmark = pytest.mark.parametrize("detector", [name for name in DETECTORS if not name.endswith("-paper")])


@pytest.fixture(params=[f"{origin} {record}" for origin in ORIGINS for record in RECORDS[origin]])
def ecg(ecg_of, request):
    origin, record = request.param.split()
    signal, beats, _ = ecg_of(origin)(f"mitdb/{record}", 120)
    end = (beats[-2] + beats[-1]) // 2
    start = (beats[0] + beats[1]) // 2
    return signal[start:end] - np.median(signal), beats[1:-1] - start


def error_times(signal, beats, detector, fs=FS, allowed=()):
    """Return the times of false and missed beats, in seconds, apart from those within the allowed spans."""
    found = gpuqrs.detect(signal, fs, detector)
    assert found.dtype == np.int64
    assert (np.diff(found) > 0).all()
    assert found.size == 0 or 0 <= found[0] <= found[-1] < len(signal)
    times = np.concatenate(find_errors(beats, found, fs)) / fs
    return [round(t, 2) for t in times.tolist() if not any(start <= t <= stop for start, stop in allowed)]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("filler", [np.nan, np.inf, 0.0, 5.0, "hold"])
@pytest.mark.parametrize(("start", "stop"), [(30.2, 32.3), (40.55, 75), (0, 20), (100, 130)])
def test_gaps_hold_no_beats_and_cost_none_outside(ecg, detector, filler, start, stop):
    signal, beats = ecg
    first, end = round(start * FS), round(stop * FS)
    signal[first:end] = signal[first] if filler == "hold" else filler
    found = gpuqrs.detect(signal, FS, detector)
    assert not ((found >= first) & (found < end)).any()
    assert error_times(signal, beats, detector, allowed=[(start - 1, stop + 1)]) == []


@pytest.mark.parametrize("value", [0.0, 1234.5, np.nan])
def test_a_signal_that_never_changes_has_no_beats(detector, value):
    assert gpuqrs.detect(np.full(20 * FS, value), FS, detector).size == 0


@pytest.mark.parametrize("width", [1, 10])
@pytest.mark.parametrize("time", [0.7, 50.3])
def test_a_spike_fifty_times_the_qrs(ecg, detector, width, time):
    signal, beats = ecg
    signal[round(time * FS) :][:width] += 50 * np.ptp(signal)
    assert error_times(signal, beats, detector, allowed=[(time - 1.5, time + 3)]) == []


@pytest.mark.parametrize("loudness", [2, 20])
def test_loud_noise_at_the_start(ecg, detector, loudness):
    signal, beats = ecg
    signal[: 5 * FS] += loudness * np.random.default_rng(0).standard_normal(5 * FS)
    assert error_times(signal, beats, detector, allowed=[(0, 8)]) == []


@pytest.mark.parametrize("gain", [0.1, 10])
@pytest.mark.parametrize("time", [20, 61.3, 100.6])
def test_a_tenfold_change_in_amplitude(ecg, detector, gain, time):
    signal, beats = ecg
    signal[round(time * FS) :] *= gain
    assert error_times(signal, beats, detector, allowed=[(time - 1, time + 3)]) == []


@pytest.mark.parametrize("level", [0.001, 0.01])
def test_an_hour_of_faint_noise_after_the_ecg(ecg, detector, level):
    signal, beats = ecg
    faint = signal[-1] + level * np.random.default_rng(0).standard_normal(3600 * FS)
    end = signal.size / FS
    assert error_times(np.concatenate([signal, faint]), beats, detector, allowed=[(end - 0.1, end + 3)]) == []


def test_polarity_offset_and_units_change_nothing(ecg, detector):
    signal, _ = ecg
    counts = np.rint(signal * 200)
    expected = gpuqrs.detect(counts / 200, FS, detector)
    for form in (
        -counts / 200,
        counts / 200 + 1e6,
        counts / 2e5,
        counts * 5,
        (counts + 1024).astype(np.int16),
        (counts + 2**23).astype(np.int32),
        (counts + 1024).astype(np.uint16),
        counts.tolist(),
    ):
        np.testing.assert_array_equal(gpuqrs.detect(form, FS, detector), expected)


@pytest.mark.parametrize("fs", [50, 100, 130, 513.625, 2000, 8000])
def test_other_rates(ecg, detector, fs):
    signal, beats = ecg
    ratio = Fraction(fs) / FS
    resampled = resample_poly(signal, ratio.numerator, ratio.denominator, padtype="line")
    assert error_times(resampled, np.rint(beats * fs / FS).astype(int), detector, fs) == []


@pytest.mark.parametrize("bpm", [30, 220])
def test_slow_and_fast_hearts(ecg, detector, bpm):
    signal, beats = ecg
    period = round(60 * FS / bpm)
    before, after = min(period // 3, 80), min(period - period // 3, 150)
    pieces = [signal[beat - before : beat + after] for beat in beats[1:61]]
    pieces = [np.pad(p - np.linspace(p[0], p[-1], p.size), (0, period - p.size)) for p in pieces]
    joined = np.concatenate(pieces) + 0.005 * np.random.default_rng(0).standard_normal(60 * period)
    assert error_times(joined, before + period * np.arange(60), detector) == []


def test_t_waves_taller_than_r(ecg, detector):
    signal, beats = ecg
    lag = np.arange(signal.size)[:, None] - beats - 0.27 * FS
    t_waves = 1.3 * np.median(signal[beats]) * np.exp(-0.5 * (lag / (0.045 * FS)) ** 2).sum(axis=1)
    assert error_times(signal + t_waves, beats, detector) == []


@pytest.mark.parametrize("seconds", [0, 1 / FS, 0.5, 2])
def test_very_short_signals(ecg, detector, seconds):
    signal, beats = ecg
    start, length = beats[3] - round(0.25 * FS), round(seconds * FS)
    inside = beats[(beats >= start) & (beats < start + length)] - start
    assert error_times(signal[start : start + length], inside, detector, allowed=[(1.9, 2.1)]) == []


def test_beats_a_tenth_of_a_second_from_either_end(ecg, detector):
    signal, beats = ecg
    start = beats[2] - FS // 10
    assert error_times(signal[start : beats[14] + FS // 10], beats[2:15] - start, detector) == []
