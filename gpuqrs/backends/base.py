"""Define the interface that every backend implements, and the types that its methods take.

A *trace* is a batch of float32 rows, each with a width that is a multiple of `TILE`; each backend chooses how to lay it
out in memory. Samples outside a row count as zero. Lengths here are in samples, and the times of points are in seconds
from the row's start. No primitive lets one row affect another, so beats do not depend on the batch.
"""

import ctypes
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuqrs.kernels import Float32Array, Float64Array, Int32Array, Int64Array, SampleArray, device_function
from gpuqrs.kernels.language import Kernel

Array = Any  # a NumPy array on the CPU, a CuPy array on CUDA
Layers = Sequence[tuple[np.ndarray, np.ndarray]]  # a matrix and a bias for each layer of a network
Shape = int | tuple[int, ...]

TILE = 64  # samples that a CPU filter computes at once; every row's width is a multiple of it
LANES = 8  # float32 values in a SIMD vector of `cpu.simd8`
NEURON_GROUP = 16  # neurons of a layer that are computed together
MISSING_INT16 = -32768  # marks a missing sample in int16 data; floats use NaN
PHASE_BITS = 6  # a resampler has 2 ** PHASE_BITS fractional delays
SOFTSIGN_COEFFICIENT = 0.25  # compresses a patch's values to within ±4; see `Patch`
_CACHE_LINE_BYTES = 64


def round_up_to_tile(width: float) -> int:
    """Round a width in samples up to a multiple of `TILE`."""
    return int(-(-width // TILE)) * TILE


def empty_aligned(*shape: int) -> np.ndarray:
    """Allocate a float32 host array that starts on a cache line, so that no SIMD vector of it straddles two."""
    buffer = np.empty(4 * math.prod(shape) + _CACHE_LINE_BYTES, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(buffer.data))
    return np.ndarray(shape, np.float32, buffer, -address % _CACHE_LINE_BYTES)


def aligned_copy(array: np.ndarray) -> np.ndarray:
    """Copy an array into a float32 host array that starts on a cache line."""
    copy = empty_aligned(*array.shape)
    copy[...] = array
    return copy


class StoredRows(NamedTuple):
    """Describe rows of samples in their stored number type, before they become a trace.

    Row r is data[starts[r] : starts[r] + lengths[r]], and counts as missing after that. zeros[r] is the stored value
    that means 0 V.
    """

    data: SampleArray
    starts: Int64Array
    lengths: Int64Array
    zeros: Float64Array


@device_function
def dc_offset(row: SampleArray, zero: float, fallback: float) -> float:
    """Return the offset to subtract from a row's samples, so that a large one does not swamp a small ECG in float32.

    That is `zero`, unless it is NaN. Then it is the median of the samples at a quarter, a half and three quarters of
    the row, or `fallback` if one of those is not finite.
    """
    if not math.isnan(zero):
        return zero
    early, middle, late = float(row[row.size // 4]), float(row[row.size // 2]), float(row[3 * row.size // 4])
    return max(min(early, middle), min(max(early, middle), late)) if math.isfinite(early + middle + late) else fallback


class Points(NamedTuple):
    """Hold positions in a trace, ordered by row: each one's row, time in seconds, and the trace's value there."""

    row: Int32Array
    time: Float32Array
    value: Float32Array


class PeakRule(NamedTuple):
    """Define which maxima of a trace's magnitude count as peaks.

    A peak is a maximum of the magnitude over ±`radius` samples that exceeds `floor` times the local scale.

    By that rule a chain of ever taller maxima leaves only its last, and masks the others. So more than `gap` samples
    from any such peak, a maximum over half the radius, rounded up, is enough. This *masked peak* must also exceed
    `share` times the sum of the scale and the largest magnitude within the radius, so a share of 1 admits none.
    """

    radius: int
    floor: float
    gap: int
    share: float


class Patch(NamedTuple):
    """Describe a window of samples around each point, which becomes part of a network's input.

    The window has `size` samples, 16 or more, and starts `first` samples after the point. It is written to the columns
    from `column` on. Each sample is divided by the point's value, or by its magnitude unless `signed`, and the result v
    is compressed to v / (1 + SOFTSIGN_COEFFICIENT |v|).
    """

    first: float
    size: int
    column: int
    signed: bool


class PatchSource(NamedTuple):
    """Hold a trace, its sampling rate, and the patch to take from it around each point."""

    data: Array
    rate_hz: float
    patch: Patch


def _nonzero_input_spans(matrix: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield, for each group of a layer's neurons, the start and stop of the inputs that have nonzero weights."""
    for column in range(0, matrix.shape[1], NEURON_GROUP):
        used = np.flatnonzero(matrix[:, column : column + NEURON_GROUP].any(axis=1))
        yield (used[0], used[-1] + 1) if used.size else (0, 0)


class Network(NamedTuple):
    """Hold the weights of a neural network of dense layers with ReLU between them.

    `widths` are the sizes of the input and of each layer; a layer's is a multiple of `NEURON_GROUP`. `weights` is flat,
    and holds each layer's matrix and then its bias. `spans` has a row for each group of neurons: where its inputs start
    and stop. The group's other weights are zero, as between the members of an ensemble, and are skipped.
    """

    weights: np.ndarray
    widths: np.ndarray
    spans: np.ndarray

    @classmethod
    def from_layers(cls, layers: Layers) -> "Network":
        """Pack a list of (matrix, bias) pairs, in which a matrix has the shape (inputs, outputs)."""
        widths = np.array([len(layers[0][0]), *(bias.size for _, bias in layers)], np.int32)
        spans = np.array([span for matrix, _ in layers for span in _nonzero_input_spans(matrix)], np.int32)
        return cls(aligned_copy(np.concatenate([part.ravel() for layer in layers for part in layer])), widths, spans)

    @property
    def layers(self) -> Layers:
        """Return each layer's matrix and bias, as views of `weights`."""
        shapes = [(inputs + 1, outputs) for inputs, outputs in itertools.pairwise(self.widths.tolist())]
        parts = np.split(self.weights, np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int))
        matrices = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        return [(matrix[:-1], matrix[-1]) for matrix in matrices]


class Resampler(NamedTuple):
    """Hold a polyphase FIR filter that gives one output for every `step` input samples.

    Output j is the dot product of one row of `table` with the input from floor(j * step) - lookback_samples on. The
    row, or phase, is chosen by the fraction of j * step, in 2 ** PHASE_BITS parts. Its length is a multiple of `LANES`.
    """

    table: np.ndarray
    step: float
    lookback_samples: int

    @property
    def fixed_step(self) -> int:
        """Return the step in fixed point with 32 fractional bits, so that both backends pick the same phases."""
        return round(self.step * 2**32)


@dataclass(frozen=True)
class CosineFit:
    """Describe the filter design cost of eq. 10 in Nayak et al. (2020), for which each backend has a kernel.

    The response of coefficients x is `x @ basis`, with `basis[n, k]` proportional to cos(n ω_k) on a grid symmetric
    about π/2. The error is the response's magnitude less `target`. The cost is `weight` times the largest absolute
    error, plus 1 - `weight` times the sum of squared errors, plus `weight` times π for each negative response.
    """

    basis: np.ndarray
    target: np.ndarray
    weight: float

    def folded(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the basis and the target folded about π/2, which halves the work of computing a response.

        The basis covers half the grid, and is padded to an even number of terms. The target's second half is reversed,
        so that both halves run from an end inwards. Since cos(n (π - ω)) = (-1)^n cos(n ω), the sums over even and odd
        n on half the grid give the response on all of it.
        """
        half = self.target.size // 2
        basis = np.pad(self.basis[:, :half], ((0, len(self.basis) % 2), (0, 0))).astype(np.float32)
        return basis, np.concatenate([self.target[:half], self.target[: half - 1 : -1]], dtype=np.float32)


class Backend(Protocol):
    """Define the memory operations, kernel launches and signal-processing primitives that a device provides.

    An `Array` lives on the backend's device. A parameter called `x` is a trace, and `rate_hz` is its sampling rate. A
    `scale` is a result of `block_peak`, with one value for every `block_samples` samples of `x`.
    """

    name: str  # "cpu" or "cuda"
    description: str  # for messages: the name, with the GPU's model or the reason why none is used
    shares_memory: bool  # whether device arrays are in the host's memory, so that nothing need be copied
    mixes_widths: bool  # whether the rows of one trace may differ in width

    def __hash__(self) -> int: ...

    def reserve(self) -> AbstractContextManager[None]:
        """Wait until this thread may use a share of the device's memory, and keep that for a `with` block.

        Inside the block, a user's own operations on device arrays are queued in order with the backend's.
        """

    def batch_samples(self) -> int:
        """Return how many input samples one batch should hold."""

    def batch_decisions(self, bytes_each: int) -> int:
        """Return how many decisions (variants times candidates) to make at once, if each needs `bytes_each` bytes."""

    def concurrent_threads(self, threads: int) -> int:
        """Return how many of a kernel's threads can run at the same time, and so need separate scratch space."""

    def shrink(self) -> None:
        """Recover from running out of memory: release caches, and halve the batch size until there is room again."""

    def staging(self, size: int, dtype: Any) -> np.ndarray:
        """Return a host buffer of `size` items, to fill and pass to `upload`."""

    def upload(self, staged: np.ndarray) -> Array:
        """Start copying a buffer from `staging` to the device, and return the copy; the buffer must not change."""

    def put(self, values: np.ndarray) -> Array:
        """Return a small host array as a device array, for kernels to read."""

    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        """Bring arrays to the host in one transfer.

        A trace comes with the shape (rows, width), so its rows must be equally wide.
        """

    def empty(self, shape: Shape, dtype: Any) -> Array:
        """Allocate an uninitialised array on the device."""

    def zeros(self, shape: Shape, dtype: Any) -> Array:
        """Allocate an array of zeros on the device."""

    def flatnonzero(self, flags: Array) -> Array:
        """Return the flat indices of the nonzero items. On CUDA the host has to wait for their count."""

    def cumsum(self, counts: Array) -> Array:
        """Return the inclusive running totals of an array."""

    def take(self, arrays: Sequence[Array], rows: Array) -> list[Array]:
        """Return the items or rows of each array at the indices `rows`."""

    def concatenate(self, arrays: Sequence[Array]) -> Array:
        """Join arrays along their first axis. A single array is returned without being copied."""

    def run(self, kernel: Kernel[...], threads: int, *arguments: Any) -> None:
        """Run a kernel once for each of `threads` threads. Call it through `Kernel.on`, which mypy can check."""

    def prepare(self, kernel: Kernel[...], threads: int, *arguments: Any) -> Callable[[], None]:
        """Return a function that launches a kernel, and can be repeated without converting the arguments again."""

    def repeat(self, launches: Sequence[Callable[[], None]], times: int) -> None:
        """Run a sequence of prepared launches in order, `times` times over."""

    def evaluate(self, objective: Callable[[Array], Array], positions: Array, costs: Array) -> None:
        """Call a user's objective function on the device array `positions`, and write its results into `costs`."""

    def slope(
        self, stored_rows: StoredRows, widths: np.ndarray, flatline_samples: int, resampler: Resampler | None = None
    ) -> Array:
        """Return the trace of the rows' first differences, at the signal's rate or resampled by `resampler`.

        `widths` are the rows' padded lengths, before any resampling. Runs of up to `flatline_samples` lost samples are
        bridged with a straight line; see `gaps`. Differences are zero next to any other missing sample, and at a jump
        into or out of a flat stretch of at least `flatline_samples` zero differences.
        """

    def level(self, stored_rows: StoredRows, widths: np.ndarray) -> Array:
        """Return the trace of the rows' samples, less each row's `dc_offset`. Missing samples become zero.

        `widths` are the rows' padded lengths.
        """

    def resample(self, x: Array, resampler: Resampler, square: bool = False) -> Array:
        """Filter a trace, or its square if `square` is set, and divide its rate by the resampler's step."""

    def convolve(self, x: Array, taps: np.ndarray) -> Array:
        """Convolve each row with an FIR filter whose tap len(taps) // 2 is at zero lag, keeping the row's width."""

    def bank_energy(self, x: Array, bank: Sequence[np.ndarray], widths: Sequence[int]) -> Array:
        """Return the total smoothed energy of the outputs of a bank of FIR filters.

        The output of filter bank[q] is squared and convolved with a unit-norm box of widths[q] samples. The results are
        summed over the filters.
        """

    def block_peak(self, x: Array, block_samples: int, reach_blocks: int) -> Array:
        """Return, for each block of samples, the largest magnitude in it and the `reach_blocks` on either side.

        `block_samples` is a multiple of `LANES`. The result is like a trace with one sample for each block.
        """

    def shannon(self, x: Array, scale: Array, block_samples: int) -> Array:
        """Return the Shannon energy -a² ln a² of each normalised sample a = x / scale."""

    def guided(self, x: Array, radius: int, scale: Array, block_samples: int, epsilon: float) -> Array:
        """Smooth a trace with a guided filter that has the trace itself as its guide.

        The windows span ±`radius` samples, and the regulariser is epsilon * scale².
        """

    def first_row(self, x: Array) -> Array:
        """Return a trace's first row as a plain array that kernels can take."""

    def peaks(self, x: Array, rate_hz: float, rule: PeakRule, scale: Array, block_samples: int) -> Points:
        """Find the peaks of each row's magnitude, as `rule` defines them.

        Of equal neighbours the first is taken. Its time is refined by a parabola, and its value keeps its sign.
        """

    def crossings(self, x: Array, rate_hz: float) -> Points:
        """Find where each row crosses from negative to non-negative.

        The time is interpolated linearly, and the value is the rise from one sample to the next.
        """

    def extremum(self, x: Array, rate_hz: float, points: Points, first: int, last: int, signed: bool) -> Points:
        """Find the largest magnitude from `first` to `last` samples after each point, timed by a parabola.

        With `signed`, find the largest deflection of the sign opposite to the point's value instead.
        """

    def second_lobe(self, x: Array, rate_hz: float, points: Points, radius: int) -> Points:
        """Find the largest other local maximum of the magnitude within `radius` samples of each point.

        It lies more than one sample from the point. If there is none, the value is 0 and the time is the point's.
        """

    def gather(self, x: Array, rate_hz: float, points: Points, shift: int) -> Array:
        """Return the value `shift` samples after the sample nearest to each point, clamped to the row's ends."""

    def patches(self, sources: Sequence[PatchSource], points: Points, out: Array) -> None:
        """Write each source's patch of linearly interpolated samples around point n into row n of `out`."""

    def network(self, inputs: Array, network: Network, rows: Array = None) -> Array:
        """Return a network's outputs for each row of `inputs`, or only for the row indices `rows`."""

    def scatter_network(self, inputs: Array, network: Network, targets: Array, out: Array) -> None:
        """Write a network's first output for row n of `inputs` to out[targets[n]], where `targets` is int32."""

    def cosine_cost(self, fit: CosineFit, positions: Array, costs: Array) -> Callable[[], None]:
        """Return a prepared launch that writes the filter design cost of each row of `positions` into `costs`."""


def put_structs(backend: Backend, rows: Sequence[tuple[Any, ...]]) -> Array:
    """Put named tuples of floats on the device, as the array of structs that a kernel takes."""
    return backend.put(np.array(rows, np.float64))
