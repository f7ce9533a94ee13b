"""Run the primitives on CUDA, with the kernels in cu/, batched cuFFT convolution, and translated Python kernels."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import cupy
import cupyx
import numpy as np

from gpuqrs._util.clock import timed_as_backend
from gpuqrs._util.text import describe_error
from gpuqrs.backends.base import (
    PHASE_BITS,
    SOFTSIGN_COEFFICIENT,
    TILE,
    Array,
    CosineFit,
    Network,
    PatchSource,
    PeakRule,
    Points,
    Resampler,
    Shape,
    StoredRows,
)
from gpuqrs.backends.cuda import kernels, routes, spectral
from gpuqrs.backends.cuda.device import Device, as_bytes
from gpuqrs.backends.cuda.kernels import BLOCK
from gpuqrs.backends.cuda.layout import CudaTrace, Layout
from gpuqrs.errors import DeviceError, DeviceMemoryError
from gpuqrs.kernels.language import Kernel

F = TypeVar("F", bound=Callable[..., Any])
_BYTES_PER_SAMPLE = 256  # of a batch at its peak, with room for its candidates; `shrink` covers the rest
_MAX_BATCH_SAMPLES = 1 << 25  # a whole task
_MAX_BATCH_DECISIONS = 1 << 25
_MAX_HALVINGS = 6  # of the batch size, after running out of memory
_OUT_OF_MEMORY_MARKERS = ("ALLOC_FAILED", "OUT_OF_MEMORY", "cudaErrorMemoryAllocation")


def _on_device(method: F) -> F:
    """Decorate a method so that it runs on this thread's stream, and raises DeviceError in place of CuPy's errors.

    CuPy's errors share no base class, so they are recognised by their module. A lack of memory is a DeviceMemoryError.
    """

    @functools.wraps(method)
    def guarded(self: "CudaBackend", *args: Any, **keywords: Any) -> Any:
        """Call the method on this thread's stream, and convert any error from CuPy."""
        try:
            with self._device.stream:
                return method(self, *args, **keywords)
        except Exception as error:
            if not type(error).__module__.startswith("cupy"):
                raise
            is_out_of_memory = isinstance(error, MemoryError) or any(
                marker in str(error) for marker in _OUT_OF_MEMORY_MARKERS
            )
            message = f"{self.description} failed: {describe_error(error)}"
        # This is raised outside the handler, whose traceback would keep the device's arrays alive.
        raise DeviceMemoryError(message) if is_out_of_memory else DeviceError(message)

    return cast(F, guarded)


def _primitive(method: F) -> F:
    """Decorate a method as `_on_device` does, and also count its time as the backend's."""
    return timed_as_backend(_on_device(method))


def _empty_points(count: int) -> Points:
    """Allocate uninitialised device columns for `count` points."""
    return Points(cupy.empty(count, np.int32), cupy.empty(count, np.float32), cupy.empty(count, np.float32))


class CudaBackend:
    """Implement `Backend`, which defines what each method computes, with CuPy arrays and CUDA kernels.

    `route` is one of `routes.ROUTES`, and says how filters and filter banks are applied.
    """

    name = "cuda"
    shares_memory = False
    mixes_widths = True

    def __init__(self, route: str) -> None:
        self._device, self.route = Device(), route
        self.description = f"cuda ({self._device.name})"

    @_on_device
    def probe(self) -> None:
        """Check that kernels compile and an FFT runs, by summing a ramp's differences with a long filter."""
        ramp, one = self.put(np.arange(TILE, dtype=np.float32)), np.ones(1, np.int64)
        stored_rows = StoredRows(ramp, self.put(0 * one), self.put(TILE * one), self.put(np.zeros(1)))
        differences = self.slope(stored_rows, TILE * one, 8)
        (sums,) = self.download([spectral.convolve(self._device, differences, np.ones(4 * TILE + 1))])
        if not np.allclose(sums, TILE - 1, rtol=1e-3):
            raise RuntimeError(f"a test computation gave {sums[0, 0]}, not {TILE - 1}")

    def reserve(self) -> AbstractContextManager[None]:
        """Wait for a share of the device's memory, and queue all of this thread's work on its stream meanwhile."""
        return self._device.reserve()

    @_on_device
    def batch_samples(self) -> int:
        """Return how many input samples a batch should hold, given the memory that is available to this thread.

        After `shrink`, the size doubles again at each call that follows a batch with no shortage of memory.
        """
        thread = self._device.thread
        if not thread.ran_out_of_memory:
            thread.halvings = max(thread.halvings - 1, 0)
        thread.ran_out_of_memory = False
        return min(self._device.available_bytes() // _BYTES_PER_SAMPLE, _MAX_BATCH_SAMPLES) >> thread.halvings

    @_on_device
    def batch_decisions(self, bytes_each: int) -> int:
        """Return how many decisions fit in half of the memory that is available to this thread."""
        return min(self._device.available_bytes() // (2 * bytes_each), _MAX_BATCH_DECISIONS)

    @_on_device
    def concurrent_threads(self, threads: int) -> int:
        """Return `threads`, since all of them may run at once."""
        return threads

    def shrink(self) -> None:
        """Halve this thread's batch size, and release the device memory that its caches hold."""
        thread = self._device.thread
        thread.halvings, thread.ran_out_of_memory = min(thread.halvings + 1, _MAX_HALVINGS), True
        self._device.release()

    @_on_device
    def staging(self, size: int, dtype: Any) -> np.ndarray:
        """Return a buffer of pinned host memory, from which a copy to the device is asynchronous."""
        return cupyx.empty_pinned(max(size, 1), dtype)

    @_on_device
    def upload(self, staged: np.ndarray) -> Array:
        """Start copying a pinned buffer to the device, and return the device array."""
        return self._device.upload(staged)

    @_on_device
    def put(self, values: np.ndarray) -> Array:
        """Copy a small host array to the device."""
        return cupy.asarray(np.ascontiguousarray(values))

    @_primitive
    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        """Copy arrays to the host in one transfer, and reshape each trace to (rows, width)."""
        buffers = [array.trace.data if isinstance(array, CudaTrace) else array for array in arrays]
        on_host = self._device.download(buffers)
        for k, array in enumerate(arrays):
            if isinstance(array, CudaTrace):
                widths = array.layout.widths
                on_host[k] = on_host[k].reshape(widths.size, -1)[:, : widths[0]]
        return on_host

    @_on_device
    def empty(self, shape: Shape, dtype: Any) -> Array:
        """Allocate an uninitialised device array."""
        return cupy.empty(shape, dtype)

    @_primitive
    def zeros(self, shape: Shape, dtype: Any) -> Array:
        """Allocate a device array of zeros."""
        return cupy.zeros(shape, dtype)

    @_primitive
    def flatnonzero(self, flags: Array) -> Array:
        """Return the flat indices of the nonzero items, after waiting for their count."""
        return cupy.flatnonzero(flags)

    @_primitive
    def cumsum(self, counts: Array) -> Array:
        """Return the inclusive running totals of an array."""
        return cupy.cumsum(counts)

    @_primitive
    def take(self, arrays: Sequence[Array], rows: Array) -> list[Array]:
        """Return the items or rows of each array at the indices `rows`, with one launch for several arrays."""
        taken = [cupy.empty((rows.size, *array.shape[1:]), array.dtype) for array in arrays]
        if rows.size:
            copies = [
                kernels.RowCopy(as_bytes(array), as_bytes(out), out.nbytes // rows.size)
                for array, out in zip(arrays, taken, strict=True)
            ]
            for group in kernels.fill_slots(kernels.RowCopies, copies):
                kernels.take.on(self._device, rows.size * kernels.ROW_THREADS)(group, rows)
        return taken

    @_primitive
    def concatenate(self, arrays: Sequence[Array]) -> Array:
        """Join arrays along their first axis, without copying a single one."""
        return arrays[0] if len(arrays) == 1 else cupy.concatenate(arrays)

    @_primitive
    def run(self, kernel: Kernel[...], threads: int, *arguments: Any) -> None:
        """Launch a kernel's CUDA translation with `threads` threads."""
        self._device.prepare(kernel, threads, arguments)()

    @_on_device
    def prepare(self, kernel: Kernel[...], threads: int, *arguments: Any) -> Callable[[], None]:
        """Return a function that launches a kernel's CUDA translation with these arguments."""
        return self._device.prepare(kernel, threads, arguments)

    @_primitive
    def repeat(self, launches: Sequence[Callable[[], None]], times: int) -> None:
        """Run the prepared launches in order `times` times, as a CUDA graph if that is many."""
        self._device.repeat(launches, times)

    @_on_device
    def evaluate(self, objective: Callable[[Array], Array], positions: Array, costs: Array) -> None:
        """Call a user's objective function on the CuPy array `positions`, and copy its results into `costs`."""
        cupy.copyto(costs, objective(positions))

    @_primitive
    def slope(
        self, stored_rows: StoredRows, widths: np.ndarray, flatline_samples: int, resampler: Resampler | None = None
    ) -> Array:
        """Return the rows' first differences, resampled if there is a resampler."""
        out = Layout(widths).empty()
        kernels.slope.on(self._device, out.layout.size)(stored_rows, flatline_samples, out.trace)
        return self.resample(out, resampler) if resampler else out

    @_primitive
    def level(self, stored_rows: StoredRows, widths: np.ndarray) -> Array:
        """Return the rows' samples as float32, less their offsets and with missing ones as zero."""
        out = Layout(widths).empty()
        kernels.level.on(self._device, out.layout.size)(stored_rows, out.trace)
        return out

    @_primitive
    def resample(self, x: CudaTrace, resampler: Resampler, square: bool = False) -> Array:
        """Filter a trace, or its square, and change its rate."""
        out = x.layout.derived(resampler.step, lambda widths: np.ceil(widths / resampler.step / TILE) * TILE).empty()
        table = self._device.constant(resampler.table)
        launch = kernels.resample.on(self._device, out.layout.size)
        launch(x.trace, table, resampler.fixed_step, resampler.lookback_samples, PHASE_BITS, square, out.trace)
        return out

    @_primitive
    def convolve(self, x: CudaTrace, taps: np.ndarray) -> Array:
        """Convolve each row with a centred FIR filter: directly or by FFT, as `routes` chooses."""
        if not routes.is_filter_direct(self.route, taps):
            return spectral.convolve(self._device, x, taps)
        out, reversed_taps = x.layout.empty(), self._device.constant(taps[::-1].astype(np.float32))
        kernels.convolve.on(self._device, out.layout.size)(x.trace, reversed_taps, out.trace)
        return out

    @_primitive
    def bank_energy(self, x: CudaTrace, bank: Sequence[np.ndarray], widths: Sequence[int]) -> Array:
        """Return the total smoothed energy of a filter bank's outputs: in one launch or by FFT, as `routes` chooses."""
        if not routes.is_bank_direct(self.route, bank, widths):
            return spectral.bank_energy(self._device, x, bank, widths)
        filters = kernels.FilterBank(
            reversed_taps=self._device.constant(np.concatenate([taps[::-1] for taps in bank], dtype=np.float32)),
            offsets=self._device.constant(np.cumsum([0, *map(len, bank)], dtype=np.int32)),
            widths=self._device.constant(np.array(widths, np.int32)),
            margin=routes.bank_margin(bank, widths),
        )
        out = x.layout.empty()
        kernels.bank_energy.on(self._device, out.layout.size)(x.trace, filters, out.trace)
        return out

    def _window_peak(self, x: CudaTrace, layout: Layout, step: int, before: int, after: int) -> CudaTrace:
        """Return a trace whose sample i is the largest magnitude in x[i * step - before : i * step + after]."""
        out = layout.empty()
        kernels.window_peak.on(self._device, layout.size)(x.trace, step, before, after, out.trace)
        return out

    @_primitive
    def block_peak(self, x: CudaTrace, block_samples: int, reach_blocks: int) -> Array:
        """Return the largest magnitude in each block and the `reach_blocks` on either side."""
        layout = x.layout.derived(("blocks", block_samples), lambda widths: -(-widths // block_samples))
        maxima = self._window_peak(x, layout, block_samples, 0, block_samples)
        return self._window_peak(maxima, layout, 1, reach_blocks, reach_blocks + 1) if reach_blocks else maxima

    @_primitive
    def shannon(self, x: CudaTrace, scale: CudaTrace, block_samples: int) -> Array:
        """Return the Shannon energy of each sample, normalised by its block's scale."""
        out = x.layout.empty()
        kernels.shannon.on(self._device, x.layout.size)(x.trace, scale.trace, block_samples, out.trace)
        return out

    @_primitive
    def guided(self, x: CudaTrace, radius: int, scale: CudaTrace, block_samples: int, epsilon: float) -> Array:
        """Apply a self-guided filter: fit each window's gain and intercept, and then apply their means."""
        gain, intercept, out = (x.layout.empty() for _ in range(3))
        threads = x.layout.size
        kernels.guided_fit.on(self._device, threads)(
            x.trace, radius, scale.trace, block_samples, epsilon, gain.trace, intercept.trace
        )
        kernels.guided_apply.on(self._device, threads)(x.trace, radius, gain.trace, intercept.trace, out.trace)
        return out

    def first_row(self, x: CudaTrace) -> Array:
        """Return a view of a trace's first row."""
        return x.trace.data[: int(x.layout.widths[0])]

    def _marked_points(self, x: CudaTrace, rate_hz: float, is_marked: Array, are_crossings: bool) -> Points:
        """Return the points at the samples that are marked as peaks or, if `are_crossings`, as zero crossings."""
        marked = cupy.flatnonzero(is_marked)  # waits for the count
        out = _empty_points(marked.size)
        kernels.locate_marks.on(self._device, marked.size)(x.trace, rate_hz, marked, are_crossings, out)
        return out

    @_primitive
    def peaks(self, x: CudaTrace, rate_hz: float, rule: PeakRule, scale: CudaTrace, block_samples: int) -> Points:
        """Find the peaks of each row's magnitude, as `rule` defines them."""
        is_marked = cupy.empty(x.layout.size, np.bool_)
        parameters = kernels.PeakParameters(*rule)
        kernels.mark_peaks.on(self._device, is_marked.size)(x.trace, parameters, scale.trace, block_samples, is_marked)
        return self._marked_points(x, rate_hz, is_marked, are_crossings=False)

    @_primitive
    def crossings(self, x: CudaTrace, rate_hz: float) -> Points:
        """Find where each row crosses from negative to non-negative."""
        is_marked = cupy.empty(x.layout.size, np.bool_)
        kernels.mark_crossings.on(self._device, is_marked.size)(x.trace, is_marked)
        return self._marked_points(x, rate_hz, is_marked, are_crossings=True)

    @_primitive
    def extremum(self, x: CudaTrace, rate_hz: float, points: Points, first: int, last: int, signed: bool) -> Points:
        """Find the largest magnitude, or with `signed` the largest opposite deflection, in a window by each point."""
        out = _empty_points(points.row.size)._replace(row=points.row)
        kernels.extremum.on(self._device, points.row.size)(x.trace, rate_hz, points, first, last, signed, out)
        return out

    @_primitive
    def second_lobe(self, x: CudaTrace, rate_hz: float, points: Points, radius: int) -> Points:
        """Find the largest other local maximum of the magnitude within `radius` samples of each point."""
        out = Points(points.row, cupy.empty(points.row.size, np.float32), cupy.empty(points.row.size, np.float32))
        kernels.second_lobe.on(self._device, points.row.size)(x.trace, rate_hz, points, radius, out)
        return out

    @_primitive
    def gather(self, x: CudaTrace, rate_hz: float, points: Points, shift: int) -> Array:
        """Return the value `shift` samples after the sample nearest to each point."""
        out = cupy.empty(points.row.size, np.float32)
        kernels.gather.on(self._device, out.size)(x.trace, rate_hz, points, shift, out)
        return out

    @_primitive
    def patches(self, sources: Sequence[PatchSource], points: Points, out: Array) -> None:
        """Write each source's patch around point n into row n of `out`, with one launch for several sources."""
        patches = [
            kernels.TracePatch(x.trace, rate_hz, patch.first, patch.column, patch.signed, patch.size)
            for x, rate_hz, patch in sources
        ]
        launch = kernels.patches.on(self._device, points.row.size * kernels.ROW_THREADS)
        for group in kernels.fill_slots(kernels.TracePatches, patches):
            launch(group, points, SOFTSIGN_COEFFICIENT, out)

    def _launch_network(self, inputs: Array, network: Network, rows: Array, targets: Array, out: Array) -> None:
        """Launch `kernels.network`, or raise DeviceError if a layer exceeds shared memory."""
        widths = network.widths
        if (widths[:-1] + widths[1:]).max() > kernels.ACTIVATION_SLOTS:
            raise DeviceError(
                f"on CUDA a network's layer may have at most {kernels.ACTIVATION_SLOTS} inputs and outputs in total; "
                "use --device cpu"
            )
        layers = kernels.NetworkLayers(*map(self._device.constant, network))
        threads = -(-(targets.size or out.shape[0]) // kernels.NETWORK_ROWS) * BLOCK
        kernels.network.on(self._device, threads)(inputs, rows, layers, targets, out)

    @_primitive
    def network(self, inputs: Array, network: Network, rows: Array = None) -> Array:
        """Return a network's outputs for each row of `inputs`, or only for the row indices `rows`."""
        count, row_indices = (inputs.shape[0], cupy.empty(0, np.int64)) if rows is None else (rows.size, rows)
        out = cupy.empty((count, int(network.widths[-1])), np.float32)
        self._launch_network(inputs, network, row_indices, cupy.empty(0, np.int32), out)
        return out

    @_primitive
    def scatter_network(self, inputs: Array, network: Network, targets: Array, out: Array) -> None:
        """Write a network's first output for row n of `inputs` to out[targets[n]], where `targets` is int32."""
        if targets.size:
            self._launch_network(inputs, network, cupy.empty(0, np.int64), targets, out.reshape(-1, 1))

    @_on_device
    def cosine_cost(self, fit: CosineFit, positions: Array, costs: Array) -> Callable[[], None]:
        """Return a launch that writes the filter design cost of each row of `positions` into `costs`."""
        basis, target = map(self._device.constant, fit.folded())
        arguments = (positions, basis, target, fit.weight, costs)
        return self._device.prepare(kernels.cosine_cost, costs.size * kernels.WARP, arguments)
