"""Running a linear filter over a whole signal on a backend."""

import numpy as np

from gpuqrs._signals import Lazy, Signal
from gpuqrs.backends.base import Backend, whole_tiles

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
    rows, parts = np.lib.stride_tricks.sliding_window_view(padded, width)[::core][:count], []
    for first in range(0, count, _ROWS):
        host = backend.staging(rows[first : first + _ROWS].shape, np.float32)
        host[:] = rows[first : first + _ROWS]
        parts.append(backend.download([backend.convolve(backend.upload(host)(), taps)])[0][:, half : half + core])
    filtered = np.concatenate(parts, dtype=np.float64).ravel()[: signal.size] + offset * taps.sum()
    return np.where(present, filtered, np.nan)


def filtered(signal: Signal, taps: np.ndarray, backend: Backend) -> Signal:
    """`apply_filter` for a signal of any length: each piece is filtered when it is read."""

    def compute(start: int, stop: int) -> np.ndarray:
        first = max(start - taps.size, 0)
        return apply_filter(signal[first : stop + taps.size], taps, backend)[start - first : stop - first]

    return Lazy(len(signal), compute)
