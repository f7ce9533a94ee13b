"""The primitives on CUDA: batched cuFFT convolution, and the kernels in kernels/."""

from collections.abc import Callable, Sequence
from typing import Any

import cupy
import cupyx
import numpy as np
from scipy.fft import next_fast_len

from gpuqrs.backends.base import PHASE_BITS, SQUASH, Array, Layers, Objective, Points, Resampler, Search, whole_tiles
from gpuqrs.backends.cuda import swarm
from gpuqrs.backends.cuda.device import Device
from gpuqrs.backends.cuda.sources import BLOCK

_BYTES_PER_SAMPLE = 256  # of a batch at its peak, with cuFFT's work areas; `shrink` covers the rest
_LARGEST_BATCH = 1 << 23  # samples: enough to fill a GPU, and a task still has batches to overlap
_FILTERS_AT_ONCE = 8


def _spectra(bank: Sequence[np.ndarray], size: int) -> np.ndarray:
    """Each filter's response, with its centre tap at time zero."""
    rolled = [np.roll(np.pad(taps, (0, size - taps.size)), -(taps.size // 2)) for taps in bank]
    return np.fft.rfft(rolled).astype(np.complex64)


def _like(at: Points) -> tuple[Array, Array]:
    return cupy.empty(at.row.size, np.float32), cupy.empty(at.row.size, np.float32)


class CudaBackend:
    """See `Backend` for what each method computes."""

    name = "cuda"
    xp = cupy
    prefetches = True

    def __init__(self) -> None:
        self._device = Device()
        self._launch, self._halvings = self._device.launch, 0
        self.description = f"cuda ({self._device.name})"

    def probe(self) -> None:
        ramp = cupy.asarray(np.arange(64, dtype=np.float32)[None])
        ones = self.convolve(self.slope(ramp, 8), np.ones(1))
        (total,) = self.download([self.network(ones, [(np.ones((64, 16), np.float32), np.zeros(16, np.float32))])])
        if not np.allclose(total, 63, rtol=1e-3):
            raise RuntimeError(f"a test computation gave {total[0, 0]}, not 63")

    def batch_samples(self) -> int:
        return min(self._device.free_bytes() // _BYTES_PER_SAMPLE, _LARGEST_BATCH) >> self._halvings

    def shrink(self) -> None:
        self._halvings = min(self._halvings + 1, 6)
        self._device.release()

    def staging(self, shape: tuple[int, int], dtype: type) -> np.ndarray:
        return cupyx.empty_pinned(shape, dtype)

    def upload(self, rows: np.ndarray) -> Callable[[], Array]:
        return self._device.upload(rows)

    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        return self._device.download(arrays)

    def slope(self, rows: Array, flat: int) -> Array:
        out = cupy.empty(rows.shape, np.float32)
        self._launch("traces", f"slope_{rows.dtype}", rows.size, rows, *rows.shape, flat, out)
        return out

    def resample(self, x: Array, resampler: Resampler, square: bool = False) -> Array:
        out = cupy.empty((x.shape[0], whole_tiles(x.shape[1] / resampler.step)), np.float32)
        table = self._device.constant(resampler.table)
        self._launch(
            "traces",
            "resample",
            out.size,
            x,
            *x.shape,
            table,
            table.shape[1],
            PHASE_BITS,
            resampler.fixed_step,
            resampler.lead,
            square,
            out.shape[1],
            out,
        )
        return out

    def _transform(self, x: Array, bank: Sequence[np.ndarray]) -> tuple[Array, int]:
        """The rows' spectra, at a size that no filter of the bank wraps around."""
        self._device.bound_plan_cache()
        size = 2 * next_fast_len((x.shape[1] + max(taps.size for taps in bank) + 1) // 2, real=True)
        return cupy.fft.rfft(x, n=size), size

    def _responses(self, bank: Sequence[np.ndarray], size: int) -> Array:
        return self._device.cached((size, *(taps.tobytes() for taps in bank)), lambda: _spectra(bank, size))

    def convolve(self, x: Array, taps: np.ndarray) -> Array:
        spectrum, size = self._transform(x, [taps])
        spectrum *= self._responses([taps], size)
        return cupy.ascontiguousarray(cupy.fft.irfft(spectrum, n=size)[:, : x.shape[1]])

    def bank_energy(self, x: Array, bank: Sequence[np.ndarray], widths: Sequence[int]) -> Array:
        (spectrum, size), out = self._transform(x, bank), cupy.zeros(x.shape, np.float32)
        threads = x.shape[0] * -(-x.shape[1] // BLOCK) * BLOCK
        for first in range(0, len(bank), _FILTERS_AT_ONCE):
            group = slice(first, first + _FILTERS_AT_ONCE)
            outputs = cupy.fft.irfft(spectrum[:, None] * self._responses(bank[group], size), n=size)
            own = self._device.constant(np.array(widths[group], np.int64))
            self._launch(
                "traces", "bank_sum", threads, cupy.ascontiguousarray(outputs), own.size, size, own, x.shape[1], out
            )
        return out

    def _window_peak(self, x: Array, step: int, before: int, after: int) -> Array:
        out = cupy.empty((x.shape[0], -(-x.shape[1] // step)), np.float32)
        self._launch("traces", "window_peak", out.size, x, *x.shape, step, before, after, out.shape[1], out)
        return out

    def block_peak(self, x: Array, block: int, reach: int) -> Array:
        own = self._window_peak(x, block, 0, block)
        return self._window_peak(own, 1, reach, reach + 1) if reach else own

    def shannon(self, x: Array, scale: Array, block: int) -> Array:
        out = cupy.empty(x.shape, np.float32)
        self._launch("traces", "shannon", x.size, x, *x.shape, scale, scale.shape[1], block, out)
        return out

    def guided(self, x: Array, radius: int, scale: Array, block: int, epsilon: float) -> Array:
        a, b, out = (cupy.empty(x.shape, np.float32) for _ in range(3))
        run = max(2 * radius + 1, 8)
        threads, common = x.shape[0] * -(-x.shape[1] // run), (x, *x.shape, radius, run)
        self._launch("traces", "guided_fit", threads, *common, scale, scale.shape[1], block, float(epsilon), a, b)
        self._launch("traces", "guided_apply", threads, *common, a, b, out)
        return out

    def _marked(self, x: Array, rate: float, kernel: str, *arguments: Any) -> Points:
        mark = cupy.empty(x.shape, np.bool_)
        self._launch("points", kernel, x.size, x, *x.shape, *arguments, mark)
        index = cupy.flatnonzero(mark)  # waits for the count
        found = Points(*(cupy.empty(index.size, kind) for kind in (np.int32, np.float32, np.float32)))
        self._launch(
            "points",
            "place_marks",
            index.size,
            x,
            x.shape[1],
            float(rate),
            index,
            index.size,
            kernel == "mark_crossings",
            *found,
        )
        return found

    def peaks(self, x: Array, rate: float, radius: int, scale: Array, block: int, floor: float) -> Points:
        return self._marked(x, rate, "mark_peaks", radius, scale, scale.shape[1], block, float(floor))

    def crossings(self, x: Array, rate: float) -> Points:
        return self._marked(x, rate, "mark_crossings")

    def extremum(self, x: Array, rate: float, at: Points, first: int, last: int, signed: bool) -> Points:
        found, count = _like(at), at.row.size
        self._launch("points", "extremum", count, x, x.shape[1], float(rate), *at, count, first, last, signed, *found)
        return Points(at.row, *found)

    def gather(self, x: Array, rate: float, at: Points, shift: int) -> Array:
        value = cupy.empty(at.row.size, np.float32)
        self._launch(
            "points", "gather", value.size, x, x.shape[1], float(rate), at.row, at.time, value.size, shift, value
        )
        return value

    def patches(
        self, x: Array, rate: float, at: Points, first: float, gain: Array, out: Array, column: int, count: int
    ) -> None:
        self._launch(
            "points",
            "patches",
            gain.size * count,
            x,
            x.shape[1],
            float(rate),
            at.row,
            at.time,
            gain,
            gain.size,
            float(first),
            count,
            SQUASH,
            out.shape[1],
            column,
            out,
        )

    def network(self, inputs: Array, layers: Layers) -> Array:
        for depth, (weights, bias) in enumerate(layers, 1):
            inputs = cupy.matmul(inputs, self._device.constant(weights))
            inputs += self._device.constant(bias)
            if depth < len(layers):
                cupy.maximum(inputs, np.float32(0), out=inputs)
        return inputs

    def search(self, search: Search, objective: Objective) -> tuple[np.ndarray, np.ndarray]:
        return swarm.run(self._device, search, objective)
