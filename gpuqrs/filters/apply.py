"""Run a linear filter over a whole signal on a backend."""

import numpy as np

from gpuqrs._util.signals import LazySignal, Signal
from gpuqrs.backends.base import Backend, StoredRows, round_up_to_tile

_CORE_SAMPLES = 1 << 16  # the output samples of one row
_ROWS_PER_BATCH = 64


def apply_filter(signal: np.ndarray, taps: np.ndarray, backend: Backend) -> np.ndarray:
    """Convolve a signal with centred FIR taps, and return float64 samples of the same length.

    The signal is extended by repeating its first and last values. Missing samples (NaN) are interpolated for the
    filter, and stay missing in the result.
    """
    is_present = np.isfinite(signal)
    if not is_present.any():
        return np.full(signal.size, np.nan)
    offset = signal[is_present].mean()  # taken off, since a large one would cost precision in float32
    bridged = (
        signal
        if is_present.all()
        else np.interp(np.arange(signal.size), np.flatnonzero(is_present), signal[is_present])
    )
    halo, core = taps.size // 2 + 1, min(_CORE_SAMPLES, signal.size)
    width, row_count = round_up_to_tile(core + 2 * halo), -(-signal.size // core)
    padded = np.pad(bridged - offset, (halo, width + core), "edge")
    parts = []
    for first_row in range(0, row_count, _ROWS_PER_BATCH):
        starts = np.arange(min(row_count - first_row, _ROWS_PER_BATCH)) * core
        staged, widths = backend.staging(int(starts[-1]) + width, np.float32), np.full(starts.size, width)
        staged[:] = padded[first_row * core :][: staged.size]
        cut = StoredRows(backend.upload(staged), *map(backend.put, (starts, widths, np.zeros(starts.size))))
        parts.append(backend.download([backend.convolve(backend.level(cut, widths), taps)])[0][:, halo : halo + core])
    output = np.concatenate(parts, dtype=np.float64).ravel()[: signal.size] + offset * taps.sum()
    return np.where(is_present, output, np.nan)


def filter_lazily(signal: Signal, taps: np.ndarray, backend: Backend) -> Signal:
    """Return a signal of any length whose segments are filtered by `apply_filter` only when they are read."""

    def compute(start: int, stop: int) -> np.ndarray:
        """Filter the samples start:stop, reading a margin as long as the taps on either side."""
        first = max(start - taps.size, 0)
        return apply_filter(signal[first : stop + taps.size], taps, backend)[start - first : stop - first]

    return LazySignal(len(signal), compute)
