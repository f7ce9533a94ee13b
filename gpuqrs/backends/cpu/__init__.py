"""The CPU backend: vectorised Numba kernels on cache-sized batches, and SciPy's FFT for long filters."""

from collections.abc import Callable, Sequence

import numpy as np

from gpuqrs.backends.base import Array, Layers, Objective, Points, Resampler, Search, whole_tiles
from gpuqrs.backends.cpu import points, traces

_BATCH_SAMPLES = 1 << 20
_LONGEST_DIRECT_FILTER = 256
_NETWORK_ROWS = 4096  # at once, so that the hidden layers stay in cache


def _convolve_by_fft(x: np.ndarray, taps: np.ndarray) -> np.ndarray:
    from scipy import fft

    width, centre = x.shape[1], taps.size // 2
    size = fft.next_fast_len(width + taps.size, real=True)
    response = fft.rfft(taps, size).astype(np.complex64)
    return np.stack([fft.irfft(fft.rfft(row, size) * response, size)[centre : centre + width] for row in x])


class CpuBackend:
    """See `Backend` for what each method computes."""

    name = "cpu"
    xp: Array = np
    prefetches = False

    def __init__(self, description: str = "cpu") -> None:
        self.description = description
        self._batch_samples = _BATCH_SAMPLES

    def batch_samples(self) -> int:
        return self._batch_samples

    def shrink(self) -> None:
        self._batch_samples //= 2

    def staging(self, shape: tuple[int, int], dtype: type) -> np.ndarray:
        return np.empty(shape, dtype)

    def upload(self, rows: np.ndarray) -> Callable[[], Array]:
        return lambda: rows

    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        return list(arrays)

    def slope(self, rows: Array, flat: int) -> Array:
        out = np.empty(rows.shape, np.float32)
        traces.slope(rows, flat, out)
        return out

    def resample(self, x: Array, resampler: Resampler, square: bool = False) -> Array:
        out = np.empty((x.shape[0], whole_tiles(x.shape[1] / resampler.step)), np.float32)
        traces.resample(x, resampler.table, resampler.fixed_step, resampler.lead, square, out)
        return out

    def convolve(self, x: Array, taps: np.ndarray) -> Array:
        if taps.size > _LONGEST_DIRECT_FILTER:
            return _convolve_by_fft(x, taps)
        out = np.empty_like(x)
        traces.convolve(x, taps.astype(np.float32), out)
        return out

    def bank_energy(self, x: Array, bank: Sequence[np.ndarray], widths: Sequence[int]) -> Array:
        out = np.empty_like(x)
        ends = np.cumsum([0, *map(len, bank)])
        traces.bank_energy(x, np.concatenate(bank, dtype=np.float32), ends, np.array(widths), out)
        return out

    def block_peak(self, x: Array, block: int, reach: int) -> Array:
        out = np.empty((x.shape[0], -(-x.shape[1] // block)), np.float32)
        traces.block_peak(x, block, reach, out)
        return out

    def shannon(self, x: Array, scale: Array, block: int) -> Array:
        out = np.empty_like(x)
        traces.shannon(x, scale, block, out)
        return out

    def guided(self, x: Array, radius: int, scale: Array, block: int, epsilon: float) -> Array:
        out = np.empty_like(x)
        traces.guided(x, radius, scale, block, epsilon, out)
        return out

    def peaks(self, x: Array, rate: float, radius: int, scale: Array, block: int, floor: float) -> Points:
        return Points(*points.peaks(x, rate, radius, scale, block, floor))

    def crossings(self, x: Array, rate: float) -> Points:
        return Points(*points.crossings(x, rate))

    def extremum(self, x: Array, rate: float, at: Points, first: int, last: int, signed: bool) -> Points:
        return Points(*points.extremum(x, rate, tuple(at), first, last, signed))

    def gather(self, x: Array, rate: float, at: Points, shift: int) -> Array:
        return points.gather(x, rate, tuple(at), shift)

    def patches(
        self, x: Array, rate: float, at: Points, first: float, gain: Array, out: Array, column: int, count: int
    ) -> None:
        points.patches(x, rate, tuple(at), first, gain, out, column, count)

    def network(self, inputs: Array, layers: Layers) -> Array:
        out = np.empty((inputs.shape[0], layers[-1][1].size), np.float32)
        for first in range(0, len(out), _NETWORK_ROWS):
            x = inputs[first : first + _NETWORK_ROWS]
            for weights, bias in layers[:-1]:
                hidden = np.empty((len(x), bias.size), np.float32)
                points.dense(x, weights, bias, 0.0, hidden)
                x = hidden
            points.dense(x, *layers[-1], -np.inf, out[first : first + _NETWORK_ROWS])
        return out

    def search(self, search: Search, objective: Objective) -> tuple[np.ndarray, np.ndarray]:
        from gpuqrs.backends.cpu import swarm

        return swarm.run(search, objective)
