"""Long filters and filter banks as batched cuFFT convolutions, by overlap-save.

Rows are cut into frames of a few sizes, and those are transformed in slabs of two sizes. So the same few plans
serve signals of any length.
"""

from collections.abc import Iterator, Sequence

import cupy
import numpy as np

from gpuqrs.backends.base import Array
from gpuqrs.backends.cuda import kernels
from gpuqrs.backends.cuda.device import Device
from gpuqrs.backends.cuda.kernels import Frames
from gpuqrs.backends.cuda.layout import Rows

_SMALLEST_FRAME_BITS = 10  # larger ones go up by factors of four
_SMALL_SLAB, _LARGE_SLAB = 1 << 17, 1 << 21  # points
_FILTERS_AT_ONCE = 8


def _spectra(bank: Sequence[np.ndarray], size: int) -> np.ndarray:
    """Each filter's response, with its centre tap at time zero."""
    rolled = [np.roll(np.pad(taps, (0, size - taps.size)), -(taps.size // 2)) for taps in bank]
    return np.fft.rfft(rolled).astype(np.complex64)


def _slabs(device: Device, x: Rows, margin: int, is_short_of_memory: bool) -> Iterator[tuple[Frames, Array]]:
    """Frames, and their spectra followed by those of silence."""
    bits = _SMALLEST_FRAME_BITS
    while 1 << bits < 4 * margin:
        bits += 2
    size, share = 1 << bits, (1 << bits) - 2 * margin
    counts = -(-x.layout.widths // share)
    row = np.repeat(np.arange(counts.size), counts)
    first = (np.arange(row.size) - (np.cumsum(counts) - counts)[row]) * share
    table = cupy.asarray(np.array([row, first], np.int32))
    is_small = row.size * size <= 2 * _SMALL_SLAB or is_short_of_memory
    at_once = max((_SMALL_SLAB if is_small else _LARGE_SLAB) // size, 1)
    for start in range(0, row.size, at_once):
        frames = Frames(table[0, start : start + at_once], table[1, start : start + at_once], margin, bits)
        cut = cupy.empty((at_once, size), np.float32)
        kernels.cut_frames.on(device, cut.size)(x.trace, frames, cut)
        yield frames, cupy.fft.rfft(cut)


def _filtered(device: Device, spectra: Array, bank: Sequence[np.ndarray], size: int) -> Array:
    """Frame by frame, and within each filter by filter."""
    responses = device.cached((size, *(taps.tobytes() for taps in bank)), lambda: _spectra(bank, size))
    return cupy.fft.irfft((spectra[:, None] * responses).reshape(-1, size // 2 + 1))


def convolve(device: Device, x: Rows, taps: np.ndarray, is_short_of_memory: bool) -> Rows:
    out = x.layout.empty()
    for frames, spectra in _slabs(device, x, taps.size // 2 + 1, is_short_of_memory):
        filtered = _filtered(device, spectra, [taps], 1 << frames.size_bits)
        kernels.join_frames.on(device, frames.row.size << frames.size_bits)(filtered, frames, out.trace)
    return out


def bank_energy(
    device: Device, x: Rows, bank: Sequence[np.ndarray], widths: Sequence[int], is_short_of_memory: bool
) -> Rows:
    out, margin = x.layout.empty(), max(map(len, bank)) // 2 + max(widths) // 2 + 2
    for frames, spectra in _slabs(device, x, margin, is_short_of_memory):
        for first in range(0, len(bank), _FILTERS_AT_ONCE):
            group = slice(first, first + _FILTERS_AT_ONCE)
            filtered = _filtered(device, spectra, bank[group], 1 << frames.size_bits)
            own = device.constant(np.array(widths[group], np.int32))
            kernels.bank_sum.on(device, frames.row.size << frames.size_bits)(
                filtered, frames, own, first > 0, out.trace
            )
    return out
