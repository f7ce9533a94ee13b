"""The CPU backend: vectorised Numba kernels on cache-sized batches, and SciPy's FFT for long filters.

A trace is a C-contiguous array of (rows, width).
"""

import functools
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuqrs._util.clock import on_backend
from gpuqrs.backends.base import (
    LANES,
    Array,
    CosineFit,
    Network,
    PatchSource,
    PeakRule,
    Points,
    Resampler,
    Shape,
    StoredRows,
    empty_aligned,
    round_up_to_tile,
)
from gpuqrs.backends.cpu import cosine, points, resampling, simd16, stored, traces
from gpuqrs.backends.cpu.dense import BAND_ROWS, apply_network
from gpuqrs.backends.cpu.traces import line_for
from gpuqrs.kernels import cpu_launch
from gpuqrs.kernels.language import Kernel

_BATCH_SAMPLES = 1 << 22  # fewer would spend more time in Python, and more would leave the cache
_LONGEST_DIRECT_FILTER = 256
_IN_TURN = np.arange(BAND_ROWS)
_CACHED_SAMPLES = 1 << 16  # of a slope that is only made to be resampled


def _convolve_by_fft(x: np.ndarray, taps: np.ndarray) -> np.ndarray:
    from scipy import fft

    width, centre = x.shape[1], taps.size // 2
    size = fft.next_fast_len(width + taps.size, real=True)
    response = fft.rfft(taps, size).astype(np.complex64)
    return np.stack([fft.irfft(fft.rfft(row, size) * response, size)[centre : centre + width] for row in x])


def _points(count: int) -> Points:
    return Points(np.empty(count, np.int32), np.empty(count, np.float32), np.empty(count, np.float32))


@on_backend
def _call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    function(*arguments)


class CpuBackend:
    """See `Backend` for what each method computes."""

    name = "cpu"
    shares_memory = True
    mixes_widths = False

    def __init__(self, description: str = "cpu") -> None:
        self.description = description
        self._spare: deque[np.ndarray] = deque(maxlen=1)

    def batch_samples(self) -> int:
        return _BATCH_SAMPLES

    def concurrent_threads(self, threads: int) -> int:
        return 1

    def shrink(self) -> None:
        pass

    def staging(self, size: int, dtype: Any) -> np.ndarray:
        """The last block that was let go is used again: touching fresh memory costs more than decoding into it."""
        needed = size * np.dtype(dtype).itemsize
        try:
            block = self._spare.pop()
        except IndexError:
            block = np.empty(0, np.uint8)
        block = block if block.size >= needed else np.empty(needed * 3 // 2, np.uint8)
        staged = np.frombuffer(block.data, dtype, size)
        weakref.finalize(staged, self._spare.append, block)
        return staged

    def upload(self, staged: np.ndarray) -> Array:
        return staged

    def put(self, values: np.ndarray) -> Array:
        # Numba would compile everything again for an array that is read-only or strided.
        return values if values.flags.carray else np.array(values, order="C")

    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        return list(arrays)

    def empty(self, shape: Shape, dtype: Any) -> Array:
        return np.empty(shape, dtype)

    @on_backend
    def zeros(self, shape: Shape, dtype: Any) -> Array:
        return np.zeros(shape, dtype)

    @on_backend
    def flatnonzero(self, flags: Array) -> Array:
        return flags.ravel().nonzero()[0]

    @on_backend
    def cumsum(self, counts: Array) -> Array:
        return counts.cumsum()

    @on_backend
    def take(self, array: Array, rows: Array) -> Array:
        return array.take(rows, axis=0)

    @on_backend
    def concatenate(self, arrays: Sequence[Array]) -> Array:
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)

    def run(self, kernel: Kernel[...], threads: int, *arguments: Any) -> None:
        loop = cpu_launch.loop_of(kernel)
        _call(loop.entry, loop.flatten(threads, *arguments))

    def prepare(self, kernel: Kernel[...], threads: int, *arguments: Any) -> Callable[[], None]:
        return cpu_launch.prepare(kernel, threads, *arguments)

    @on_backend
    def repeat(self, launches: Sequence[Callable[[], None]], times: int) -> None:
        for _ in range(times):
            for launch in launches:
                launch()

    def evaluate(self, objective: Callable[[Array], Array], positions: Array, costs: Array) -> None:
        shown = positions.view()
        shown.flags.writeable = False
        costs[:] = objective(shown)

    @on_backend
    def slope(self, cut: StoredRows, widths: np.ndarray, flat: int, resampler: Resampler | None = None) -> Array:
        rows, width = widths.size, int(widths[0])
        step = max(_CACHED_SAMPLES // width, 1) if resampler else rows
        slope = empty_aligned(min(step, rows), width)
        out, resample = resampling.prepare(rows, width, resampler, False) if resampler else (slope, None)
        suspects = np.empty(width // simd16.LANES + 1, np.int64)
        for first in range(0, rows, step):
            part = slope[: rows - first]
            stored.slope(cut.data, cut.starts[first:], cut.lengths[first:], cut.zeros[first:], flat, suspects, part)
            stored.clear_jumps(part, flat)
            if resample:
                resample(part, out[first:])
        return out

    @on_backend
    def level(self, cut: StoredRows, widths: np.ndarray) -> Array:
        out = np.zeros((widths.size, widths[0]), np.float32)
        stored.level(cut, out)
        return out

    @on_backend
    def resample(self, x: Array, resampler: Resampler, square: bool = False) -> Array:
        out, resample = resampling.prepare(len(x), x.shape[1], resampler, square)
        resample(x, out)
        return out

    @on_backend
    def convolve(self, x: Array, taps: np.ndarray) -> Array:
        if taps.size > _LONGEST_DIRECT_FILTER:
            return _convolve_by_fft(x, taps)
        out, line = empty_aligned(*x.shape), line_for(x.shape[1], taps.size, taps.size)
        traces.convolve(x.reshape(-1), taps.astype(np.float32), round_up_to_tile(taps.size), line, out)
        return out

    @on_backend
    def bank_energy(self, x: Array, bank: Sequence[np.ndarray], widths: Sequence[int]) -> Array:
        out, margin = np.zeros_like(x), max(*widths, *map(len, bank))
        filters = traces.Bank(np.concatenate(bank, dtype=np.float32), np.cumsum([0, *map(len, bank)]), np.array(widths))
        traces.bank_energy(x, filters, traces.workspace(x.shape[1], margin), out)
        return out

    @on_backend
    def block_peak(self, x: Array, block: int, reach: int) -> Array:
        blocks = -(-x.shape[1] // block)
        out = np.empty((x.shape[0], blocks), np.float32)
        traces.block_peak(x, block, reach, line_for(blocks, reach, reach + LANES), line_for(blocks, 0, LANES), out)
        return out

    @on_backend
    def shannon(self, x: Array, scale: Array, block: int) -> Array:
        out = np.empty_like(x)
        traces.shannon(x, scale, block, out)
        return out

    @on_backend
    def guided(self, x: Array, radius: int, scale: Array, block: int, epsilon: float) -> Array:
        out = np.empty_like(x)
        traces.guided(x, scale, block, float(epsilon), traces.workspace(x.shape[1], 2 * radius + 1), out)
        return out

    def first_row(self, x: Array) -> Array:
        return x[0]

    @on_backend
    def peaks(self, x: Array, rate: float, rule: PeakRule, scale: Array, block: int) -> Points:
        rows, width = x.shape
        out, places = _points(rows * (width // (rule.radius // 2 + 1) + 1)), np.empty((2, width + 1), np.int32)
        size = line_for(width, rule.radius, 2 * rule.radius + simd16.LANES)
        count = points.peaks(x, rate, rule, scale, block, size, np.empty_like(size), places, out)
        return Points(*(column[:count] for column in out))

    @on_backend
    def crossings(self, x: Array, rate: float) -> Points:
        rows, width = x.shape
        out = _points(rows * (width // 2 + 1))
        count = points.crossings(x, rate, np.empty(width, np.int32), out)
        return Points(*(column[:count] for column in out))

    @on_backend
    def extremum(self, x: Array, rate: float, at: Points, first: int, last: int, signed: bool) -> Points:
        out = Points(at.row, np.empty_like(at.time), np.empty_like(at.time))
        points.extremum(x, rate, at, first, last, signed, out)
        return out

    @on_backend
    def second_lobe(self, x: Array, rate: float, at: Points, radius: int) -> Points:
        out = Points(at.row, np.empty_like(at.time), np.empty_like(at.time))
        points.second_lobe(x, rate, at, radius, out)
        return out

    @on_backend
    def gather(self, x: Array, rate: float, at: Points, shift: int) -> Array:
        out = np.empty_like(at.time)
        points.gather(x, rate, at, shift, out)
        return out

    @on_backend
    def patches(self, sources: Sequence[PatchSource], at: Points, out: Array) -> None:
        edge = np.empty((1, out.shape[1] + 1), np.float32)
        points.patches(tuple(source.data for source in sources), points.patch_table(sources), at, edge, out)

    @on_backend
    def network(self, inputs: Array, network: Network, rows: Array = None) -> Array:
        rows = np.arange(len(inputs)) if rows is None else rows
        hidden = empty_aligned(2, BAND_ROWS * int(network.widths.max()))
        out = np.empty((rows.size, network.widths[-1]), np.float32)
        apply_network(
            inputs.reshape(-1), rows, network.weights, network.widths, network.spans, _IN_TURN, hidden, out.reshape(-1)
        )
        return out

    def cosine_cost(self, fit: CosineFit, positions: Array, costs: Array) -> Callable[[], None]:
        basis, target = fit.folded()
        coefficients = np.zeros(len(basis), np.float32)
        return functools.partial(cosine.cosine_cost, positions, basis, target, fit.weight, coefficients, costs)
