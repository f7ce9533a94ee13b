"""Represent one labelled training signal, with the basic edits from which the augmentations are built."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import oaconvolve, resample_poly, windows


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a number from `low` to `high` whose logarithm is uniformly distributed."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_sign(rng: np.random.Generator) -> float:
    """Draw 1 or -1 with equal probability."""
    return 1.0 if rng.random() < 0.5 else -1.0


def within(time: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Return whether each time lies in any span. Spans are rows of (start, stop), and may overlap."""
    starts, stops = np.sort(spans[spans[:, 0] <= spans[:, 1]], axis=0).T
    return np.searchsorted(starts, time, "right") > np.searchsorted(stops, time)


@dataclass
class Example:
    """Hold one lead of a training signal and its labels. All times are in seconds.

    `skipped`, from which nothing is learnt, and `fibrillation` are rows of (start, stop). `spikes` holds the times of
    pacing spikes. `patients` names everyone whose ECG went into the example, for cross-validation.
    """

    signal: np.ndarray
    fs: float
    beats: np.ndarray
    classes: np.ndarray  # each beat's EC57 class
    beats_on_r_peaks: bool = False  # whether the beats lie on this lead's R peaks
    has_valid_classes: bool = (
        False  # whether the beats' classes and the rhythm labels are true of the signal as it stands
    )
    noisy: bool = False  # whether noise has been added
    has_unknown_spikes: bool = False  # whether there may be pacing spikes that `spikes` does not list
    qrs_amplitude: float = 1.0  # from peak to peak
    skipped: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    fibrillation: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    spikes: np.ndarray = field(default_factory=lambda: np.empty(0))
    patients: set[str] = field(default_factory=set)

    @property
    def duration_s(self) -> float:
        """Return the signal's duration in seconds."""
        return self.signal.size / self.fs

    def map_label_times(self, transform: Callable[[np.ndarray], np.ndarray]) -> None:
        """Apply a function to the times of all labels: beats, spikes, skipped stretches and fibrillation."""
        self.beats, self.spikes = transform(self.beats), transform(self.spikes)
        self.skipped, self.fibrillation = transform(self.skipped), transform(self.fibrillation)

    def keep_beats(self, kept: np.ndarray) -> None:
        """Keep only the beats that a mask or an array of indices selects, with their classes."""
        self.beats, self.classes = self.beats[kept], self.classes[kept]

    def add_beats(self, times: np.ndarray, beat_class: int) -> None:
        """Add labels for beats of one class, keeping all beats in time order. The signal does not change."""
        self.beats = np.append(self.beats, times)
        self.classes = np.append(self.classes, np.full(times.size, beat_class, np.uint8))
        self.keep_beats(np.argsort(self.beats))

    def crop(self, start_s: float, duration_s: float) -> None:
        """Cut the signal and its labels down to `duration_s` seconds from `start_s`."""
        first = round(start_s * self.fs)
        self.signal = self.signal[first : first + round(duration_s * self.fs)]
        self.map_label_times(lambda time: time - first / self.fs)
        self.keep_beats((self.beats >= 0) & (self.beats < self.duration_s))

    def warp(self, speed: np.ndarray) -> None:
        """Warp time so that each sample plays at its own relative `speed`, and move the labels to match."""
        time, warped_time = np.arange(self.signal.size) / self.fs, np.cumsum(1 / speed) / self.fs
        warped_time -= warped_time[0]
        positions = np.interp(np.arange(0, warped_time[-1], 1 / self.fs), warped_time, time) * self.fs * 4
        upsampled = resample_poly(self.signal, 4, 1, padtype="edge")
        self.signal = np.interp(positions, np.arange(upsampled.size), upsampled)
        self.map_label_times(lambda label_times: np.interp(label_times, time, warped_time))

    def add_wave(self, times: np.ndarray, lags: np.ndarray, wave: np.ndarray, gains: np.ndarray | float = 1.0) -> None:
        """Add a copy of a wave, multiplied by its gain, at each time. `lags` holds the wave's time axis in seconds."""
        indices = np.ceil((times + lags[0]) * self.fs).astype(int)[:, None] + np.arange(int(np.ptp(lags) * self.fs))
        values = np.interp(indices / self.fs - times[:, None], lags, wave) * np.reshape(gains, (-1, 1))
        inside = (indices >= 0) & (indices < self.signal.size)
        self.signal = self.signal + np.bincount(indices[inside], values[inside], self.signal.size)

    def gaussians(self, times: np.ndarray, width_s: float, heights: np.ndarray | float = 1.0) -> np.ndarray:
        """Return an array as long as the signal, with a Gaussian of standard deviation `width_s` at each time."""
        sd, half_length = width_s * self.fs, int(4 * width_s * self.fs) + 1
        indices = np.rint(times * self.fs).astype(int)[:, None] + np.arange(-half_length, half_length + 1)
        values = np.exp(-0.5 * (np.arange(-half_length, half_length + 1) / sd) ** 2) * np.reshape(heights, (-1, 1))
        inside = (indices >= 0) & (indices < self.signal.size)
        return np.bincount(indices[inside], np.broadcast_to(values, indices.shape)[inside], self.signal.size) + 0.0

    def scale_waves(self, times: np.ndarray, width_s: float, gain: float, baseline_s: float) -> None:
        """Multiply the waves around each time by `gain`, over a Gaussian window of `width_s`.

        The baseline, which is the signal smoothed by a Gaussian of `baseline_s`, is not scaled.
        """
        half_length = round(2.5 * baseline_s * self.fs)
        taps = windows.gaussian(2 * half_length + 1, baseline_s * self.fs)
        smoothed = oaconvolve(np.pad(self.signal, half_length, "symmetric"), taps / taps.sum(), "valid")
        self.signal = smoothed + (self.signal - smoothed) * (
            1 + (gain - 1) * np.minimum(1.5 * self.gaussians(times, width_s), 1)
        )

    def flatten(self, start_s: float, stop_s: float) -> None:
        """Replace a stretch of the signal with a straight line."""
        first, last = (min(max(round(time * self.fs), 0), self.signal.size - 1) for time in (start_s, stop_s))
        self.signal[first:last] = np.linspace(self.signal[first], self.signal[last], max(last - first, 0))

    def erase_beat(self, k: int, onset_s: float = 0.09) -> None:
        """Flatten beat k's QRS complex and T wave, from `onset_s` before the beat. Its label stays."""
        following = self.beats[k + 1] if k + 1 < self.beats.size else np.inf
        self.flatten(self.beats[k] - onset_s, min(self.beats[k] + 0.5, following - 0.12))
