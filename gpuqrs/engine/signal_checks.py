"""What to tell a user whose signal is not what the detector was set for."""

import numpy as np

from gpuqrs._util.signals import Signal
from gpuqrs.engine.rows import with_nan
from gpuqrs.species import HUMAN

_SHORTEST, _FEWEST_A_MINUTE = 5.0, 10  # seconds, and beats, for saying that there is no ECG
_EXCERPT, _LOWEST_RATE = 4.0, 200.0  # seconds and hertz, for a look at the rhythm
_SMOOTHING = 0.02  # seconds: a period of mains hum
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 0.07, 0.3
_SPIKY, _PERIODIC = 5.0, 0.45  # kurtosis of the slope; correlation of its envelope after one interval
_LULL = 0.4  # of the usual steepest slope
_NARROW = 0.022  # seconds in which that correlation halves; a human's complexes are wider
_FASTEST = {"rabbit": 330, "rat": 460, "mouse": np.inf}  # beats a minute


def has_no_ecg(beats: np.ndarray | int, samples: np.ndarray | int, fs: float) -> np.ndarray:
    """Whether a detector found next to nothing."""
    seconds = np.divide(samples, fs)
    return (seconds >= _SHORTEST) & (60 * beats < _FEWEST_A_MINUTE * seconds)


def _has_lulls(slope: np.ndarray, fs: float) -> bool:
    """A quick way to know most human ECG: a small heart leaves no stretch without a complex."""
    width = round(_LONGEST_INTERVAL * fs)
    steepest = sorted(np.abs(slope[: slope.size // width * width]).reshape(-1, width).max(axis=1).tolist())
    return steepest[len(steepest) // 4] < _LULL * steepest[3 * len(steepest) // 4]


def _small_hearts_rate(excerpt: np.ndarray, fs: float) -> float | None:
    """Beats a minute, if narrow complexes follow each other faster than a human's."""
    with np.errstate(invalid="ignore", over="ignore"):
        slope = excerpt[1:] - excerpt[:-1]
    slope[~np.isfinite(slope)] = 0
    if _has_lulls(slope, fs):
        return None
    energy = (slope / (np.abs(slope).max() or 1)) ** 2
    if not np.mean(energy**2) > _SPIKY * np.mean(energy) ** 2:
        return None
    totals, width = np.cumsum(energy), round(_SMOOTHING * fs)
    envelope = np.sqrt(np.maximum(totals[width:] - totals[:-width], 0))
    spectrum = np.abs(np.fft.rfft(envelope - envelope.mean(), 1 << (envelope.size + round(fs)).bit_length()))
    likeness = np.fft.irfft(spectrum**2)[: round(2.2 * _LONGEST_INTERVAL * fs)]
    likeness /= likeness[0] or 1
    first = round(_SHORTEST_INTERVAL * fs)
    tallest = likeness[first:].max()
    if tallest < _PERIODIC or likeness[round(_NARROW * fs)] > 0.5:
        return None
    start = first + np.argmax(likeness[first:] > 0.8 * tallest)
    lag = start + np.argmax(likeness[start : start + width])
    return 60 * fs / lag if lag < _LONGEST_INTERVAL * fs else None


def on_species(signal: Signal, fs: float, species: str) -> str:
    """A sentence if the middle of a signal that is taken for a human's looks like a small animal's."""
    count = round(_EXCERPT * fs)
    if species != HUMAN or fs < _LOWEST_RATE or len(signal) < count:
        return ""
    start = (len(signal) - count) // 2
    rate = _small_hearts_rate(with_nan(signal[start : start + count]), fs)
    if rate is None:
        return ""
    animal = next(name for name, fastest in _FASTEST.items() if rate < fastest)
    return f"narrow complexes come about {rate:.0f} times a minute; if this is a {animal}, set the species to {animal}"


def on_beats(signal: Signal, fs: float, species: str, beats: int) -> str:
    """A sentence on one signal's result, or nothing."""
    found = f"only {beats} beats were found in {len(signal) / fs:.0f} s" if beats else "no beats were found"
    absence = f"{found}, so this may not be an ECG" if has_no_ecg(beats, len(signal), fs) else ""
    return on_species(signal, fs, species) or absence
