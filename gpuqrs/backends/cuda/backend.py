"""The primitives on CUDA: the kernels in cu/, batched cuFFT convolution, and translated Python kernels."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import cupy
import cupyx
import numpy as np

from gpuqrs._util.clock import on_backend
from gpuqrs._util.text import describe_error
from gpuqrs.backends.base import (
    PHASE_BITS,
    SQUASH,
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
from gpuqrs.backends.cuda import kernels, spectral
from gpuqrs.backends.cuda.device import Device
from gpuqrs.backends.cuda.kernels import BLOCK
from gpuqrs.backends.cuda.layout import Layout, Rows
from gpuqrs.errors import DeviceError, DeviceMemoryError
from gpuqrs.kernels.language import Kernel

F = TypeVar("F", bound=Callable[..., Any])
_BYTES_PER_SAMPLE = 256  # of a batch at its peak, with room for the other workers; `shrink` covers the rest
_LARGEST_BATCH = 1 << 23  # samples: enough to fill a GPU
_MOST_HALVINGS = 6
_LONGEST_DIRECT_FILTER = 64
_OUT_OF_MEMORY = ("ALLOC_FAILED", "OUT_OF_MEMORY", "cudaErrorMemoryAllocation")


def _on_device(method: F) -> F:
    """Run on this thread's stream, and turn CuPy's errors, which share no base class, into ours."""

    @functools.wraps(method)
    def guarded(self: "CudaBackend", *args: Any, **keywords: Any) -> Any:
        try:
            with self._device.stream:
                return method(self, *args, **keywords)
        except Exception as error:
            if not type(error).__module__.startswith("cupy"):
                raise
            is_full = isinstance(error, MemoryError) or any(sign in str(error) for sign in _OUT_OF_MEMORY)
            message = f"{self.description} failed: {describe_error(error)}"
        # Outside the handler, whose traceback would keep the device's arrays alive
        raise DeviceMemoryError(message) if is_full else DeviceError(message)

    return cast(F, guarded)


def _primitive(method: F) -> F:
    return on_backend(_on_device(method))


def _points(count: int) -> Points:
    return Points(cupy.empty(count, np.int32), cupy.empty(count, np.float32), cupy.empty(count, np.float32))


class CudaBackend:
    """See `Backend` for what each method computes."""

    name = "cuda"
    shares_memory = False
    mixes_widths = True

    def __init__(self) -> None:
        self._device = Device()
        self._halvings, self._was_short = 0, False
        self.description = f"cuda ({self._device.name})"

    def probe(self) -> None:
        """Counting devices is not enough: a kernel must compile and run, and so must an FFT."""
        ramp, one = self.put(np.arange(TILE, dtype=np.float32)), np.ones(1, np.int64)
        cut = StoredRows(ramp, self.put(0 * one), self.put(TILE * one), self.put(np.zeros(1)))
        (sums,) = self.download([self.convolve(self.slope(cut, TILE * one, 8), np.ones(4 * TILE + 1))])
        if not np.allclose(sums, TILE - 1, rtol=1e-3):
            raise RuntimeError(f"a test computation gave {sums[0, 0]}, not {TILE - 1}")

    @_on_device
    def batch_samples(self) -> int:
        """After a shortage, each call that follows one without trouble doubles the size again."""
        self._halvings = max(self._halvings - (not self._was_short), 0)
        self._was_short = False
        return min(self._device.free_bytes() // _BYTES_PER_SAMPLE, _LARGEST_BATCH) >> self._halvings

    @_on_device
    def concurrent_threads(self, threads: int) -> int:
        return threads

    def shrink(self) -> None:
        self._halvings, self._was_short = min(self._halvings + 1, _MOST_HALVINGS), True
        self._device.release()

    @_on_device
    def staging(self, size: int, dtype: Any) -> np.ndarray:
        return cupyx.empty_pinned(max(size, 1), dtype)

    @_on_device
    def upload(self, staged: np.ndarray) -> Array:
        return self._device.upload(staged)

    @_on_device
    def put(self, values: np.ndarray) -> Array:
        return cupy.asarray(np.ascontiguousarray(values))

    @_primitive
    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        found = self._device.download([array.trace.data if isinstance(array, Rows) else array for array in arrays])
        return [
            host.reshape(array.layout.widths.size, -1)[:, : array.layout.widths[0]] if isinstance(array, Rows) else host
            for array, host in zip(arrays, found, strict=True)
        ]

    @_on_device
    def empty(self, shape: Shape, dtype: Any) -> Array:
        return cupy.empty(shape, dtype)

    @_primitive
    def zeros(self, shape: Shape, dtype: Any) -> Array:
        return cupy.zeros(shape, dtype)

    @_primitive
    def flatnonzero(self, flags: Array) -> Array:
        return cupy.flatnonzero(flags)

    @_primitive
    def cumsum(self, counts: Array) -> Array:
        return cupy.cumsum(counts)

    @_primitive
    def take(self, array: Array, rows: Array) -> Array:
        return cupy.take(array, rows, axis=0) if rows.size else cupy.empty((0, *array.shape[1:]), array.dtype)

    @_primitive
    def concatenate(self, arrays: Sequence[Array]) -> Array:
        return arrays[0] if len(arrays) == 1 else cupy.concatenate(arrays)

    @_primitive
    def run(self, kernel: Kernel[...], threads: int, *arguments: Any) -> None:
        self._device.prepare(kernel, threads, arguments)()

    @_on_device
    def prepare(self, kernel: Kernel[...], threads: int, *arguments: Any) -> Callable[[], None]:
        return self._device.prepare(kernel, threads, arguments)

    @_primitive
    def repeat(self, launches: Sequence[Callable[[], None]], times: int) -> None:
        self._device.repeat(launches, times)

    @_on_device
    def evaluate(self, objective: Callable[[Array], Array], positions: Array, costs: Array) -> None:
        cupy.copyto(costs, objective(positions))

    @_primitive
    def slope(self, cut: StoredRows, widths: np.ndarray, flat: int, resampler: Resampler | None = None) -> Array:
        out = Layout(widths).empty()
        kernels.slope.on(self._device, out.layout.size)(cut, flat, out.trace)
        return self.resample(out, resampler) if resampler else out

    @_primitive
    def level(self, cut: StoredRows, widths: np.ndarray) -> Array:
        out = Layout(widths).empty()
        kernels.level.on(self._device, out.layout.size)(cut, out.trace)
        return out

    @_primitive
    def resample(self, x: Rows, resampler: Resampler, square: bool = False) -> Array:
        out = x.layout.derived(resampler.step, lambda widths: np.ceil(widths / resampler.step / TILE) * TILE).empty()
        table = self._device.constant(resampler.table)
        launch = kernels.resample.on(self._device, out.layout.size)
        launch(x.trace, table, resampler.fixed_step, resampler.lead, PHASE_BITS, square, out.trace)
        return out

    @_primitive
    def convolve(self, x: Rows, taps: np.ndarray) -> Array:
        if taps.size > _LONGEST_DIRECT_FILTER:
            return spectral.convolve(self._device, x, taps, self._halvings > 0)
        out, reversed_taps = x.layout.empty(), self._device.constant(taps[::-1].astype(np.float32))
        kernels.convolve.on(self._device, out.layout.size)(x.trace, reversed_taps, out.trace)
        return out

    @_primitive
    def bank_energy(self, x: Rows, bank: Sequence[np.ndarray], widths: Sequence[int]) -> Array:
        return spectral.bank_energy(self._device, x, bank, widths, self._halvings > 0)

    def _window_peak(self, x: Rows, layout: Layout, step: int, before: int, after: int) -> Rows:
        out = layout.empty()
        kernels.window_peak.on(self._device, layout.size)(x.trace, step, before, after, out.trace)
        return out

    @_primitive
    def block_peak(self, x: Rows, block: int, reach: int) -> Array:
        layout = x.layout.derived(("blocks", block), lambda widths: -(-widths // block))
        own = self._window_peak(x, layout, block, 0, block)
        return self._window_peak(own, layout, 1, reach, reach + 1) if reach else own

    @_primitive
    def shannon(self, x: Rows, scale: Rows, block: int) -> Array:
        out = x.layout.empty()
        kernels.shannon.on(self._device, x.layout.size)(x.trace, scale.trace, block, out.trace)
        return out

    @_primitive
    def guided(self, x: Rows, radius: int, scale: Rows, block: int, epsilon: float) -> Array:
        gain, rest, out = (x.layout.empty() for _ in range(3))
        threads = x.layout.size
        kernels.guided_fit.on(self._device, threads)(
            x.trace, radius, scale.trace, block, epsilon, gain.trace, rest.trace
        )
        kernels.guided_apply.on(self._device, threads)(x.trace, radius, gain.trace, rest.trace, out.trace)
        return out

    def first_row(self, x: Rows) -> Array:
        return x.trace.data[: int(x.layout.widths[0])]

    def _marked(self, x: Rows, rate: float, mark: Array, are_crossings: bool) -> Points:
        marked = cupy.flatnonzero(mark)  # waits for the count
        out = _points(marked.size)
        kernels.place_marks.on(self._device, marked.size)(x.trace, rate, marked, are_crossings, out)
        return out

    @_primitive
    def peaks(self, x: Rows, rate: float, rule: PeakRule, scale: Rows, block: int) -> Points:
        mark = cupy.empty(x.layout.size, np.bool_)
        kernels.mark_peaks.on(self._device, mark.size)(x.trace, kernels.Picking(*rule), scale.trace, block, mark)
        return self._marked(x, rate, mark, are_crossings=False)

    @_primitive
    def crossings(self, x: Rows, rate: float) -> Points:
        mark = cupy.empty(x.layout.size, np.bool_)
        kernels.mark_crossings.on(self._device, mark.size)(x.trace, mark)
        return self._marked(x, rate, mark, are_crossings=True)

    @_primitive
    def extremum(self, x: Rows, rate: float, at: Points, first: int, last: int, signed: bool) -> Points:
        out = _points(at.row.size)._replace(row=at.row)
        kernels.extremum.on(self._device, at.row.size)(x.trace, rate, at, first, last, signed, out)
        return out

    @_primitive
    def second_lobe(self, x: Rows, rate: float, at: Points, radius: int) -> Points:
        out = Points(at.row, cupy.empty(at.row.size, np.float32), cupy.empty(at.row.size, np.float32))
        kernels.second_lobe.on(self._device, at.row.size)(x.trace, rate, at, radius, out)
        return out

    @_primitive
    def gather(self, x: Rows, rate: float, at: Points, shift: int) -> Array:
        out = cupy.empty(at.row.size, np.float32)
        kernels.gather.on(self._device, out.size)(x.trace, rate, at, shift, out)
        return out

    @_primitive
    def patches(self, sources: Sequence[PatchSource], at: Points, out: Array) -> None:
        for x, rate, patch in sources:
            patching = kernels.Patching(patch.first, patch.size, patch.column, patch.signed, SQUASH)
            kernels.patches.on(self._device, at.row.size * kernels.PATCH_THREADS)(x.trace, rate, at, patching, out)

    @_primitive
    def network(self, inputs: Array, network: Network, rows: Array = None) -> Array:
        widths = network.widths
        if (widths[:-1] + widths[1:]).max() > kernels.NETWORK_ROOM:
            raise DeviceError(f"on CUDA a layer may have {kernels.NETWORK_ROOM} inputs and outputs; use --device cpu")
        layers = kernels.Layers(*map(self._device.constant, network))
        count, chosen = (inputs.shape[0], cupy.empty(0, np.int64)) if rows is None else (rows.size, rows)
        out = cupy.empty((count, int(widths[-1])), np.float32)
        threads = -(-count // kernels.NETWORK_ROWS) * BLOCK
        kernels.network.on(self._device, threads)(inputs, chosen, layers, out)
        return out

    @_on_device
    def cosine_cost(self, fit: CosineFit, positions: Array, costs: Array) -> Callable[[], None]:
        basis, target = map(self._device.constant, fit.folded())
        arguments = (positions, basis, target, fit.weight, costs)
        return self._device.prepare(kernels.cosine_cost, costs.size * kernels.WARP, arguments)
