"""Apply long filters and long filter banks as batched cuFFT convolutions, by overlap-save.

Rows are cut into frames of a few sizes, and the frames are transformed in chunks of two sizes. So the same few FFT
plans serve signals of any length.
"""

from collections.abc import Iterator, Sequence

import cupy
import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.backends.cuda import kernels, routes
from gpuqrs.backends.cuda.device import Device
from gpuqrs.backends.cuda.kernels import Frames
from gpuqrs.backends.cuda.layout import CudaTrace

_SMALL_CHUNK_SAMPLES = 1 << 17
_LARGE_CHUNK_SAMPLES = 1 << 21
_FILTERS_AT_ONCE = 8


def _frequency_responses(bank: Sequence[np.ndarray], size: int) -> np.ndarray:
    """Return each filter's frequency response for an FFT of `size` points, with its centre tap at time zero."""
    rolled = [np.roll(np.pad(taps, (0, size - taps.size)), -(taps.size // 2)) for taps in bank]
    return np.fft.rfft(rolled).astype(np.complex64)


def _frame_spectra(device: Device, x: CudaTrace, margin: int) -> Iterator[tuple[Frames, Array]]:
    """Cut a trace into frames with `margin` extra samples at each end, and yield chunks of them with their spectra.

    The last chunk's spectra are padded with those of silent frames, so that it needs no FFT plan of its own.
    """
    bits = routes.frame_bits(margin)
    size, hop = 1 << bits, (1 << bits) - 2 * margin
    frame_counts = -(-x.layout.widths // hop)
    row = np.repeat(np.arange(frame_counts.size), frame_counts)
    first = (np.arange(row.size) - (np.cumsum(frame_counts) - frame_counts)[row]) * hop
    table = cupy.asarray(np.array([row, first], np.int32))
    is_small = row.size * size <= 2 * _SMALL_CHUNK_SAMPLES or device.thread.halvings > 0  # memory is short
    chunk_frames = max((_SMALL_CHUNK_SAMPLES if is_small else _LARGE_CHUNK_SAMPLES) // size, 1)
    for start in range(0, row.size, chunk_frames):
        frames = Frames(table[0, start : start + chunk_frames], table[1, start : start + chunk_frames], margin, bits)
        samples = cupy.empty((chunk_frames, size), np.float32)
        kernels.cut_frames.on(device, samples.size)(x.trace, frames, samples)
        yield frames, cupy.fft.rfft(samples)


def _filter_frames(device: Device, spectra: Array, bank: Sequence[np.ndarray], size: int) -> Array:
    """Return each frame filtered by each filter, with filter q of frame f in row f * len(bank) + q."""
    responses = device.cached((size, *(taps.tobytes() for taps in bank)), lambda: _frequency_responses(bank, size))
    return cupy.fft.irfft((spectra[:, None] * responses).reshape(-1, size // 2 + 1))


def convolve(device: Device, x: CudaTrace, taps: np.ndarray) -> CudaTrace:
    """Convolve each row with a centred FIR filter, in small chunks if memory is short."""
    out = x.layout.empty()
    for frames, spectra in _frame_spectra(device, x, routes.filter_margin(taps)):
        filtered = _filter_frames(device, spectra, [taps], 1 << frames.size_bits)
        kernels.join_frames.on(device, frames.row.size << frames.size_bits)(filtered, frames, out.trace)
    return out


def bank_energy(device: Device, x: CudaTrace, bank: Sequence[np.ndarray], widths: Sequence[int]) -> CudaTrace:
    """Return the total smoothed energy of a filter bank's outputs, as `Backend.bank_energy` defines it."""
    out, margin = x.layout.empty(), routes.bank_margin(bank, widths)
    for frames, spectra in _frame_spectra(device, x, margin):
        for first in range(0, len(bank), _FILTERS_AT_ONCE):
            group = slice(first, first + _FILTERS_AT_ONCE)
            filtered = _filter_frames(device, spectra, bank[group], 1 << frames.size_bits)
            box_widths = device.constant(np.array(widths[group], np.int32))
            kernels.sum_bank_energy.on(device, frames.row.size << frames.size_bits)(
                filtered, frames, box_widths, first > 0, out.trace
            )
    return out
