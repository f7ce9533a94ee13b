"""Run the primitives on the CPU: vectorised Numba functions on cache-sized batches, and SciPy's FFT for long filters.

A trace is a C-contiguous array of the shape (rows, width). The compiled functions cannot allocate, so the methods here
allocate their results and scratch space.
"""

import contextlib
import functools
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuqrs._util.clock import spent_on, timed_as_backend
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
    aligned_copy,
    empty_aligned,
    round_up_to_tile,
)
from gpuqrs.backends.cpu import cosine, resampling, simd16, stored, traces
from gpuqrs.backends.cpu import points as point_kernels
from gpuqrs.backends.cpu.dense import BAND_ROWS, apply_network
from gpuqrs.backends.cpu.traces import padded_row_buffer
from gpuqrs.kernels import cpu_launch
from gpuqrs.kernels.language import Kernel

_BATCH_DECISIONS = 1 << 22  # variants times candidates
_BATCH_SAMPLES = 1 << 22  # fewer would spend more time in Python, and more would leave the cache
_MAX_DIRECT_TAPS = 256  # longer filters are applied by FFT
_BAND_INDICES = np.arange(BAND_ROWS)
_CACHED_SAMPLES = 1 << 16  # how much of a slope is computed at once, if it is only needed to be resampled


def _convolve_by_fft(x: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Convolve each row with a centred FIR filter, by one FFT of the whole row."""
    with spent_on("compile"):  # so that the import is no part of a detector's timing
        from scipy import fft

    width, centre = x.shape[1], taps.size // 2
    size = fft.next_fast_len(width + taps.size, real=True)
    response = fft.rfft(taps, size).astype(np.complex64)
    return np.stack([fft.irfft(fft.rfft(row, size) * response, size)[centre : centre + width] for row in x])


def _empty_points(count: int) -> Points:
    """Allocate uninitialised columns for `count` points."""
    return Points(np.empty(count, np.int32), np.empty(count, np.float32), np.empty(count, np.float32))


@timed_as_backend
def _call_timed(function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    """Call a compiled kernel, so that its time counts as the backend's but converting its arguments does not."""
    function(*arguments)


class CpuBackend:
    """Implement `Backend`, which defines what each method computes, with NumPy arrays and Numba."""

    name = "cpu"
    shares_memory = True
    mixes_widths = False

    def __init__(self, description: str = "cpu") -> None:
        self.description = description
        self._released_buffer: deque[np.ndarray] = deque(maxlen=1)

    def reserve(self) -> contextlib.AbstractContextManager[None]:
        """Return a context that does nothing, since any number of threads may compute at once."""
        return contextlib.nullcontext()

    def batch_samples(self) -> int:
        """Return the fixed number of input samples in a batch."""
        return _BATCH_SAMPLES

    def batch_decisions(self, bytes_each: int) -> int:
        """Return the fixed number of decisions to make at once."""
        return _BATCH_DECISIONS

    def concurrent_threads(self, threads: int) -> int:
        """Return 1, since a kernel's threads run one after another."""
        return 1

    def shrink(self) -> None:
        """Do nothing, since the CPU's batch size is fixed."""
        pass

    def staging(self, size: int, dtype: Any) -> np.ndarray:
        """Return a host buffer of `size` items, reusing the last one that was released if it is large enough.

        Touching fresh memory costs more than decoding samples into it.
        """
        needed_bytes = size * np.dtype(dtype).itemsize
        try:
            buffer = self._released_buffer.pop()
        except IndexError:
            buffer = np.empty(0, np.uint8)
        if buffer.size < needed_bytes:
            buffer = np.empty(needed_bytes * 3 // 2, np.uint8)
        staged = np.frombuffer(buffer.data, dtype, size)
        weakref.finalize(staged, self._released_buffer.append, buffer)
        return staged

    def upload(self, staged: np.ndarray) -> Array:
        """Return the staged buffer itself, since nothing has to be copied."""
        return staged

    def put(self, values: np.ndarray) -> Array:
        """Return the array, or a copy of it if it is not writable, aligned and C-contiguous."""
        # Numba would compile everything again for an array that is read-only or strided.
        return values if values.flags.carray else np.array(values, order="C")

    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        """Return the arrays themselves, which are already on the host."""
        return list(arrays)

    def empty(self, shape: Shape, dtype: Any) -> Array:
        """Allocate an uninitialised array."""
        return np.empty(shape, dtype)

    @timed_as_backend
    def zeros(self, shape: Shape, dtype: Any) -> Array:
        """Allocate an array of zeros."""
        return np.zeros(shape, dtype)

    @timed_as_backend
    def flatnonzero(self, flags: Array) -> Array:
        """Return the flat indices of the nonzero items."""
        return flags.ravel().nonzero()[0]

    @timed_as_backend
    def cumsum(self, counts: Array) -> Array:
        """Return the inclusive running totals of an array."""
        return counts.cumsum()

    @timed_as_backend
    def take(self, arrays: Sequence[Array], rows: Array) -> list[Array]:
        """Return the items or rows of each array at the indices `rows`."""
        return [array.take(rows, axis=0) for array in arrays]

    @timed_as_backend
    def concatenate(self, arrays: Sequence[Array]) -> Array:
        """Join arrays along their first axis, without copying a single one."""
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)

    def run(self, kernel: Kernel[...], threads: int, *arguments: Any) -> None:
        """Run a kernel in a compiled loop over its threads."""
        loop = cpu_launch.loop_of(kernel)
        _call_timed(loop.entry, loop.flatten(threads, *arguments))

    def prepare(self, kernel: Kernel[...], threads: int, *arguments: Any) -> Callable[[], None]:
        """Return a function that runs a kernel's loop with these arguments."""
        return cpu_launch.prepare(kernel, threads, *arguments)

    @timed_as_backend
    def repeat(self, launches: Sequence[Callable[[], None]], times: int) -> None:
        """Call the prepared launches in order, `times` times over."""
        for _ in range(times):
            for launch in launches:
                launch()

    def evaluate(self, objective: Callable[[Array], Array], positions: Array, costs: Array) -> None:
        """Call a user's objective function on a read-only view of `positions`, and write its results into `costs`."""
        read_only = positions.view()
        read_only.flags.writeable = False
        costs[:] = objective(read_only)

    @timed_as_backend
    def slope(
        self, stored_rows: StoredRows, widths: np.ndarray, flatline_samples: int, resampler: Resampler | None = None
    ) -> Array:
        """Return the rows' first differences; to resample them, work on a few rows at a time, which stay in cache."""
        rows, width = widths.size, int(widths[0])
        rows_at_once = max(_CACHED_SAMPLES // width, 1) if resampler else rows
        slope = empty_aligned(min(rows_at_once, rows), width)
        out, resample = resampling.prepare(rows, width, resampler, False) if resampler else (slope, None)
        suspect_starts = np.empty(width // simd16.LANES + 1, np.int64)
        for first in range(0, rows, rows_at_once):
            part = slope[: rows - first]
            starts, lengths, zeros = stored_rows.starts[first:], stored_rows.lengths[first:], stored_rows.zeros[first:]
            stored.slope(stored_rows.data, starts, lengths, zeros, flatline_samples, suspect_starts, part)
            stored.clear_jumps(part, flatline_samples)
            if resample:
                resample(part, out[first:])
        return out

    @timed_as_backend
    def level(self, stored_rows: StoredRows, widths: np.ndarray) -> Array:
        """Return the rows' samples as float32, less their offsets and with missing ones as zero."""
        out = np.zeros((widths.size, widths[0]), np.float32)
        stored.level(stored_rows, out)
        return out

    @timed_as_backend
    def resample(self, x: Array, resampler: Resampler, square: bool = False) -> Array:
        """Filter a trace, or its square, and change its rate."""
        out, resample = resampling.prepare(len(x), x.shape[1], resampler, square)
        resample(x, out)
        return out

    @timed_as_backend
    def convolve(self, x: Array, taps: np.ndarray) -> Array:
        """Convolve each row with a centred FIR filter: directly if the filter is short, and otherwise by FFT."""
        if taps.size > _MAX_DIRECT_TAPS:
            return _convolve_by_fft(x, taps)
        out, padded = empty_aligned(*x.shape), padded_row_buffer(x.shape[1], taps.size, taps.size)
        traces.convolve(x.reshape(-1), taps.astype(np.float32), round_up_to_tile(taps.size), padded, out)
        return out

    @timed_as_backend
    def bank_energy(self, x: Array, bank: Sequence[np.ndarray], widths: Sequence[int]) -> Array:
        """Return the total smoothed energy of a filter bank's outputs, by direct convolution."""
        out, margin = np.zeros_like(x), max(*widths, *map(len, bank))
        filters = traces.FilterBank(
            np.concatenate(bank, dtype=np.float32), np.cumsum([0, *map(len, bank)]), np.array(widths)
        )
        traces.bank_energy(x, filters, traces.make_workspace(x.shape[1], margin), out)
        return out

    @timed_as_backend
    def block_peak(self, x: Array, block_samples: int, reach_blocks: int) -> Array:
        """Return the largest magnitude in each block and the `reach_blocks` on either side."""
        blocks = -(-x.shape[1] // block_samples)
        out = np.empty((x.shape[0], blocks), np.float32)
        block_maxima, widened = (
            padded_row_buffer(blocks, reach_blocks, reach_blocks + LANES),
            padded_row_buffer(blocks, 0, LANES),
        )
        traces.block_peak(x, block_samples, reach_blocks, block_maxima, widened, out)
        return out

    @timed_as_backend
    def shannon(self, x: Array, scale: Array, block_samples: int) -> Array:
        """Return the Shannon energy of each sample, normalised by its block's scale."""
        out = np.empty_like(x)
        traces.shannon(x, scale, block_samples, out)
        return out

    @timed_as_backend
    def guided(self, x: Array, radius: int, scale: Array, block_samples: int, epsilon: float) -> Array:
        """Smooth a trace with a guided filter that has the trace itself as its guide."""
        out = np.empty_like(x)
        traces.guided(x, scale, block_samples, float(epsilon), traces.make_workspace(x.shape[1], 2 * radius + 1), out)
        return out

    def first_row(self, x: Array) -> Array:
        """Return a view of a trace's first row."""
        return x[0]

    @timed_as_backend
    def peaks(self, x: Array, rate_hz: float, rule: PeakRule, scale: Array, block_samples: int) -> Points:
        """Find the peaks of each row's magnitude, as `rule` defines them."""
        rows, width = x.shape
        max_peaks = rows * (width // (rule.radius // 2 + 1) + 1)
        out, indices = _empty_points(max_peaks), np.empty((2, width + 1), np.int32)
        magnitudes = padded_row_buffer(width, rule.radius, 2 * rule.radius + simd16.LANES)
        count = point_kernels.peaks(
            x, rate_hz, rule, scale, block_samples, magnitudes, np.empty_like(magnitudes), indices, out
        )
        return Points(*(column[:count] for column in out))

    @timed_as_backend
    def crossings(self, x: Array, rate_hz: float) -> Points:
        """Find where each row crosses from negative to non-negative."""
        rows, width = x.shape
        out = _empty_points(rows * (width // 2 + 1))
        count = point_kernels.crossings(x, rate_hz, np.empty(width, np.int32), out)
        return Points(*(column[:count] for column in out))

    @timed_as_backend
    def extremum(self, x: Array, rate_hz: float, points: Points, first: int, last: int, signed: bool) -> Points:
        """Find the largest magnitude, or with `signed` the largest opposite deflection, in a window by each point."""
        out = Points(points.row, np.empty_like(points.time), np.empty_like(points.time))
        point_kernels.extremum(x, rate_hz, points, first, last, signed, out)
        return out

    @timed_as_backend
    def second_lobe(self, x: Array, rate_hz: float, points: Points, radius: int) -> Points:
        """Find the largest other local maximum of the magnitude within `radius` samples of each point."""
        out = Points(points.row, np.empty_like(points.time), np.empty_like(points.time))
        point_kernels.second_lobe(x, rate_hz, points, radius, out)
        return out

    @timed_as_backend
    def gather(self, x: Array, rate_hz: float, points: Points, shift: int) -> Array:
        """Return the value `shift` samples after the sample nearest to each point."""
        out = np.empty_like(points.time)
        point_kernels.gather(x, rate_hz, points, shift, out)
        return out

    @timed_as_backend
    def patches(self, sources: Sequence[PatchSource], points: Points, out: Array) -> None:
        """Write each source's patch around point n into row n of `out`."""
        edge_buffer = np.empty((1, out.shape[1] + 1), np.float32)
        point_kernels.patches(
            tuple(source.data for source in sources), point_kernels.patch_table(sources), points, edge_buffer, out
        )

    @timed_as_backend
    def network(self, inputs: Array, network: Network, rows: Array = None) -> Array:
        """Return a network's outputs for each row of `inputs`, or only for the row indices `rows`."""
        rows = np.arange(len(inputs)) if rows is None else rows
        widths = network.widths.tolist()
        hidden, out = empty_aligned(2, BAND_ROWS * max(widths)), np.empty((rows.size, widths[-1]), np.float32)
        apply_network(
            inputs.reshape(-1),
            rows,
            network.weights,
            network.widths,
            network.spans,
            _BAND_INDICES,
            hidden,
            out.reshape(-1),
        )
        return out

    def scatter_network(self, inputs: Array, network: Network, targets: Array, out: Array) -> None:
        """Write a network's first output for row n of `inputs` to out[targets[n]], where `targets` is int32."""
        out[targets] = self.network(inputs, network)[:, 0]

    def cosine_cost(self, fit: CosineFit, positions: Array, costs: Array) -> Callable[[], None]:
        """Return a function that writes the filter design cost of each row of `positions` into `costs`."""
        basis, target = map(aligned_copy, fit.folded())
        coefficients = np.zeros(len(basis), np.float32)
        return functools.partial(cosine.cosine_cost, positions, basis, target, fit.weight, coefficients, costs)
