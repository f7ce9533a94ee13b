"""Running a linear filter over a whole signal on a backend."""

import numpy as np

from gpuqrs._util.signals import Lazy, Signal
from gpuqrs.backends.base import Backend, Cut, whole_tiles

_CORE = 1 << 16
_ROWS = 64


def apply_filter(signal: np.ndarray, taps: np.ndarray, backend: Backend) -> np.ndarray:
    """The ends are held at their last value. Missing samples are bridged for the filter, and stay missing."""
    present = np.isfinite(signal)
    if not present.any():
        return np.full(signal.size, np.nan)
    offset = signal[present].mean()
    bridged = signal if present.all() else np.interp(np.arange(signal.size), np.flatnonzero(present), signal[present])
    half, core = taps.size // 2 + 1, min(_CORE, signal.size)
    width, count = whole_tiles(core + 2 * half), -(-signal.size // core)
    padded = np.pad(bridged - offset, (half, width + core), "edge")
    parts = []
    for first in range(0, count, _ROWS):
        starts = np.arange(min(count - first, _ROWS)) * core
        staged, widths = backend.staging(int(starts[-1]) + width, np.float32), np.full(starts.size, width)
        staged[:] = padded[first * core :][: staged.size]
        cut = Cut(backend.upload(staged), *map(backend.put, (starts, widths, np.zeros(starts.size))))
        parts.append(backend.download([backend.convolve(backend.level(cut, widths), taps)])[0][:, half : half + core])
    filtered = np.concatenate(parts, dtype=np.float64).ravel()[: signal.size] + offset * taps.sum()
    return np.where(present, filtered, np.nan)


def filtered(signal: Signal, taps: np.ndarray, backend: Backend) -> Signal:
    """`apply_filter` for a signal of any length: each piece is filtered when it is read."""

    def compute(start: int, stop: int) -> np.ndarray:
        first = max(start - taps.size, 0)
        return apply_filter(signal[first : stop + taps.size], taps, backend)[start - first : stop - first]

    return Lazy(len(signal), compute)
