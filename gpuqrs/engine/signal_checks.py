"""Write the warnings for a signal that seems to hold no ECG, or a small animal's when a human's was expected."""

import numpy as np

from gpuqrs._util.signals import Signal
from gpuqrs.engine.rows import missing_to_nan
from gpuqrs.species import HUMAN

# Deciding that there is no ECG
_MIN_DURATION_S = 5.0
_MIN_BEATS_PER_MINUTE = 10

# Deciding that the ECG is a small animal's
_EXCERPT_S = 4.0
_MIN_SAMPLING_RATE_HZ = 200.0
_SMOOTHING_S = 0.02  # one period of mains hum
_MIN_RR_S = 0.07
_MAX_RR_S = 0.3
_MIN_KURTOSIS = 5.0  # of the slope
_MIN_AUTOCORRELATION = 0.45  # of the slope's envelope, at a lag of one RR interval
_QUIET_SLOPE_RATIO = 0.4  # a block is quiet if its steepest slope is under this share of the usual steepest
_MAX_HALF_WIDTH_S = 0.022  # the lag by which the autocorrelation must halve; a human's complexes are wider
_MAX_HEART_RATE_BPM = {"rabbit": 330, "rat": 460, "mouse": np.inf}


def has_no_ecg(beat_count: np.ndarray | int, sample_count: np.ndarray | int, fs: float) -> np.ndarray:
    """Return, for each signal, whether it is long enough to judge and has too few beats to be an ECG."""
    duration_s = np.divide(sample_count, fs)
    return (duration_s >= _MIN_DURATION_S) & (60 * beat_count < _MIN_BEATS_PER_MINUTE * duration_s)


def _has_quiet_blocks(slope: np.ndarray, fs: float) -> bool:
    """Return whether over a quarter of the signal's 0.3 s blocks have no steep slope.

    That quickly recognises most human ECG, since a small animal's heart leaves no such block without a complex.
    """
    width = round(_MAX_RR_S * fs)
    steepest = sorted(np.abs(slope[: slope.size // width * width]).reshape(-1, width).max(axis=1).tolist())
    return steepest[len(steepest) // 4] < _QUIET_SLOPE_RATIO * steepest[3 * len(steepest) // 4]


def _small_animal_heart_rate(excerpt: np.ndarray, fs: float) -> float | None:
    """Return the beats per minute if narrow complexes follow each other faster than a human's, and otherwise None.

    The rate comes from the first tall peak in the autocorrelation of the slope's envelope.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        slope = excerpt[1:] - excerpt[:-1]
    slope[~np.isfinite(slope)] = 0
    if _has_quiet_blocks(slope, fs):
        return None
    energy = (slope / (np.abs(slope).max() or 1)) ** 2
    if not np.mean(energy**2) > _MIN_KURTOSIS * np.mean(energy) ** 2:
        return None
    cumulative, width = np.cumsum(energy), round(_SMOOTHING_S * fs)
    envelope = np.sqrt(np.maximum(cumulative[width:] - cumulative[:-width], 0))
    spectrum = np.abs(np.fft.rfft(envelope - envelope.mean(), 1 << (envelope.size + round(fs)).bit_length()))
    autocorrelation = np.fft.irfft(spectrum**2)[: round(2.2 * _MAX_RR_S * fs)]
    autocorrelation /= autocorrelation[0] or 1
    min_lag = round(_MIN_RR_S * fs)
    tallest = autocorrelation[min_lag:].max()
    if tallest < _MIN_AUTOCORRELATION or autocorrelation[round(_MAX_HALF_WIDTH_S * fs)] > 0.5:
        return None
    peak_start = min_lag + np.argmax(autocorrelation[min_lag:] > 0.8 * tallest)
    lag = peak_start + np.argmax(autocorrelation[peak_start : peak_start + width])
    return 60 * fs / lag if lag < _MAX_RR_S * fs else None


def describe_species_mismatch(signal: Signal, fs: float, species: str) -> str:
    """Return a warning if the species is human but the signal's middle looks like a small animal's ECG, else ""."""
    excerpt_samples = round(_EXCERPT_S * fs)
    if species != HUMAN or fs < _MIN_SAMPLING_RATE_HZ or len(signal) < excerpt_samples:
        return ""
    start = (len(signal) - excerpt_samples) // 2
    bpm = _small_animal_heart_rate(missing_to_nan(signal[start : start + excerpt_samples]), fs)
    if bpm is None:
        return ""
    animal = next(name for name, max_bpm in _MAX_HEART_RATE_BPM.items() if bpm < max_bpm)
    return f"narrow complexes come about {bpm:.0f} times a minute; if this is a {animal}, set the species to {animal}"


def describe_suspect_result(signal: Signal, fs: float, species: str, beat_count: int) -> str:
    """Return a warning if a signal looks like a small animal's or gave too few beats to be an ECG, else ""."""
    finding = f"only {beat_count} beats were found in {len(signal) / fs:.0f} s" if beat_count else "no beats were found"
    no_ecg_warning = f"{finding}, so this may not be an ECG" if has_no_ecg(beat_count, len(signal), fs) else ""
    return describe_species_mismatch(signal, fs, species) or no_ecg_warning
