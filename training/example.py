"""A training signal, and the small edits that the distortions are made of."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import oaconvolve, resample_poly, windows


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def either_sign(rng: np.random.Generator) -> float:
    return 1.0 if rng.random() < 0.5 else -1.0


def within(time: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Spans are rows of (start, stop), and may overlap."""
    starts, stops = np.sort(spans[spans[:, 0] <= spans[:, 1]], axis=0).T
    return np.searchsorted(starts, time, "right") > np.searchsorted(stops, time)


@dataclass
class Example:
    """Times are in seconds; `skipped` and `fibrillation` are rows of (start, stop).

    `precise` says that the beats sit on this lead's R peaks, and `natural` that their classes and rhythm hold.
    """

    signal: np.ndarray
    fs: float
    beats: np.ndarray
    classes: np.ndarray
    precise: bool = False
    natural: bool = False
    noisy: bool = False
    has_unknown_spikes: bool = False
    size: float = 1.0  # of a QRS complex, from peak to peak
    skipped: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    fibrillation: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    spikes: np.ndarray = field(default_factory=lambda: np.empty(0))
    patients: set[str] = field(default_factory=set)

    @property
    def seconds(self) -> float:
        return self.signal.size / self.fs

    def move_marks(self, move: Callable[[np.ndarray], np.ndarray]) -> None:
        self.beats, self.spikes = move(self.beats), move(self.spikes)
        self.skipped, self.fibrillation = move(self.skipped), move(self.fibrillation)

    def keep_beats(self, kept: np.ndarray) -> None:
        self.beats, self.classes = self.beats[kept], self.classes[kept]

    def add_beats(self, times: np.ndarray, kind: int) -> None:
        self.beats = np.append(self.beats, times)
        self.classes = np.append(self.classes, np.full(times.size, kind, np.uint8))
        self.keep_beats(np.argsort(self.beats))

    def crop(self, start: float, seconds: float) -> None:
        first = round(start * self.fs)
        self.signal = self.signal[first : first + round(seconds * self.fs)]
        self.move_marks(lambda time: time - first / self.fs)
        self.keep_beats((self.beats >= 0) & (self.beats < self.seconds))

    def warp(self, speed: np.ndarray) -> None:
        """Play each sample at its own speed."""
        time, clock = np.arange(self.signal.size) / self.fs, np.cumsum(1 / speed) / self.fs
        clock -= clock[0]
        where = np.interp(np.arange(0, clock[-1], 1 / self.fs), clock, time) * self.fs * 4
        fine = resample_poly(self.signal, 4, 1, padtype="edge")
        self.signal = np.interp(where, np.arange(fine.size), fine)
        self.move_marks(lambda marks: np.interp(marks, time, clock))

    def stamp(self, times: np.ndarray, lags: np.ndarray, wave: np.ndarray, sizes: np.ndarray | float = 1.0) -> None:
        """Add a wave, given at `lags` from its middle, at each time."""
        places = np.ceil((times + lags[0]) * self.fs).astype(int)[:, None] + np.arange(int(np.ptp(lags) * self.fs))
        values = np.interp(places / self.fs - times[:, None], lags, wave) * np.reshape(sizes, (-1, 1))
        inside = (places >= 0) & (places < self.signal.size)
        self.signal = self.signal + np.bincount(places[inside], values[inside], self.signal.size)

    def bumps(self, times: np.ndarray, width: float, sizes: np.ndarray | float = 1.0) -> np.ndarray:
        """Gaussians that are as high as `sizes`."""
        sd, reach = width * self.fs, int(4 * width * self.fs) + 1
        places = np.rint(times * self.fs).astype(int)[:, None] + np.arange(-reach, reach + 1)
        values = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sd) ** 2) * np.reshape(sizes, (-1, 1))
        inside = (places >= 0) & (places < self.signal.size)
        return np.bincount(places[inside], np.broadcast_to(values, places.shape)[inside], self.signal.size) + 0.0

    def scale_waves(self, times: np.ndarray, width: float, gain: float, baseline: float) -> None:
        """Around each time, whatever is quicker than `baseline` seconds."""
        reach = round(2.5 * baseline * self.fs)
        taps = windows.gaussian(2 * reach + 1, baseline * self.fs)
        slow = oaconvolve(np.pad(self.signal, reach, "symmetric"), taps / taps.sum(), "valid")
        self.signal = slow + (self.signal - slow) * (1 + (gain - 1) * np.minimum(1.5 * self.bumps(times, width), 1))

    def flatten(self, start: float, stop: float) -> None:
        """Replace a stretch by a line."""
        a, b = (min(max(round(time * self.fs), 0), self.signal.size - 1) for time in (start, stop))
        self.signal[a:b] = np.linspace(self.signal[a], self.signal[b], max(b - a, 0))

    def erase(self, k: int, onset: float = 0.09) -> None:
        """Beat k's QRS complex and T wave."""
        following = self.beats[k + 1] if k + 1 < self.beats.size else np.inf
        self.flatten(self.beats[k] - onset, min(self.beats[k] + 0.5, following - 0.12))
