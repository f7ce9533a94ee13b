"""What a backend provides.

A *trace* is a batch of float32 rows, each with a width that is a multiple of `TILE`; how it is held is the
backend's business. Samples outside a row are zero. Lengths here are in samples; the times of points are in
seconds from the row's start. No primitive lets one row affect another, so beats do not depend on the batch.
"""

import ctypes
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpuqrs.kernels import Float32Array, Float64Array, Int32Array, Int64Array, SampleArray, device_function
from gpuqrs.kernels.language import Kernel

Array = Any  # a NumPy array on the CPU, a CuPy array on CUDA
Layers = Sequence[tuple[np.ndarray, np.ndarray]]
Shape = int | tuple[int, ...]

TILE = 64
LANES = 8
NEURON_GROUP = 16
MISSING_INT16 = -32768
PHASE_BITS = 6
SQUASH = 0.25
_CACHE_LINE = 64  # bytes


def round_up_to_tile(width: float) -> int:
    return int(-(-width // TILE)) * TILE


def empty_aligned(*shape: int) -> np.ndarray:
    """Empty float32 on the host, starting on a cache line, so that no vector of it straddles two."""
    room = np.empty(4 * math.prod(shape) + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, np.float32, room, -ctypes.addressof(ctypes.c_char.from_buffer(room.data)) % _CACHE_LINE)


def aligned_copy(array: np.ndarray) -> np.ndarray:
    copy = empty_aligned(*array.shape)
    copy[...] = array
    return copy


class StoredRows(NamedTuple):
    """Rows of stored samples: row r is data[starts[r] : starts[r] + lengths[r]], and is missing after that.

    zeros[r] is the stored value that means 0 V.
    """

    data: SampleArray
    starts: Int64Array
    lengths: Int64Array
    zeros: Float64Array


@device_function
def dc_offset(row: SampleArray, zero: float, otherwise: float) -> float:
    """What a row loses: `zero`, or a value near the middle of its range. A large one would swallow a small ECG."""
    if not math.isnan(zero):
        return zero
    a, b, c = float(row[row.size // 4]), float(row[row.size // 2]), float(row[3 * row.size // 4])
    return max(min(a, b), min(max(a, b), c)) if math.isfinite(a + b + c) else otherwise


class Points(NamedTuple):
    """Places in a batch, ordered by row, and the trace's value at each."""

    row: Int32Array
    time: Float32Array
    value: Float32Array


class PeakRule(NamedTuple):
    """A peak is a maximum of the magnitude over ±`radius` samples that exceeds `floor` times the local scale.

    A chain of ever taller maxima leaves only its last. So more than `gap` samples from any such peak, a maximum over
    half the radius, rounded up, is enough. It must exceed `share` times the sum of the scale and the largest magnitude
    within the radius, and so never does with a share of 1.
    """

    radius: int
    floor: float
    gap: int
    share: float


class Patch(NamedTuple):
    """`size` samples, 16 or more, from `first` samples after each point, for the columns from `column` on.

    Each is divided by the point's value, or its magnitude unless `signed`, and squashed to v / (1 + SQUASH |v|).
    """

    first: float
    size: int
    column: int
    signed: bool


class PatchSource(NamedTuple):
    """A trace, and the patch to take from it."""

    data: Array
    rate: float
    patch: Patch


def _spans(matrix: np.ndarray) -> Iterator[tuple[int, int]]:
    for column in range(0, matrix.shape[1], NEURON_GROUP):
        used = np.flatnonzero(matrix[:, column : column + NEURON_GROUP].any(axis=1))
        yield (used[0], used[-1] + 1) if used.size else (0, 0)


class Network(NamedTuple):
    """Dense layers with ReLU between them. `widths` are of the input and of each layer, in groups of `NEURON_GROUP`.

    `weights` holds each layer's matrix and then its bias. `spans` has a row for each group: where its inputs start and
    stop. The other weights are zero, as between the members of a committee.
    """

    weights: np.ndarray
    widths: np.ndarray
    spans: np.ndarray

    @classmethod
    def from_layers(cls, layers: Layers) -> "Network":
        widths = np.array([len(layers[0][0]), *(bias.size for _, bias in layers)], np.int32)
        spans = np.array([span for matrix, _ in layers for span in _spans(matrix)], np.int32)
        return cls(aligned_copy(np.concatenate([part.ravel() for layer in layers for part in layer])), widths, spans)

    @property
    def layers(self) -> Layers:
        """Views of `weights`."""
        shapes = [(depth + 1, width) for depth, width in itertools.pairwise(self.widths.tolist())]
        parts = np.split(self.weights, np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int))
        matrices = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        return [(matrix[:-1], matrix[-1]) for matrix in matrices]


class Resampler(NamedTuple):
    """Output j is the dot product of one row of `table` with the input from floor(j * step) - lead on.

    The row is chosen by the fraction of j * step, in 2 ** PHASE_BITS parts. Its length is a multiple of
    `LANES`.
    """

    table: np.ndarray
    step: float
    lead: int

    @property
    def fixed_step(self) -> int:
        """The step with 32 fractional bits, so that both backends pick the same phases."""
        return round(self.step * 2**32)


@dataclass(frozen=True)
class CosineFit:
    """The cost of eq. 10 in Nayak et al. (2020), for which each backend has a kernel.

    The response is `x @ basis`, with `basis[n, k]` proportional to cos(n ω_k) on a grid symmetric about π/2.
    """

    basis: np.ndarray
    target: np.ndarray
    weight: float

    def folded(self) -> tuple[np.ndarray, np.ndarray]:
        """The basis on half the grid, with an even number of terms; and the target from both ends inwards.

        cos(n (π - ω)) = (-1)^n cos(n ω), so the sums over even and odd n on half the grid give all of it.
        """
        half = self.target.size // 2
        basis = np.pad(self.basis[:, :half], ((0, len(self.basis) % 2), (0, 0))).astype(np.float32)
        return basis, np.concatenate([self.target[:half], self.target[: half - 1 : -1]], dtype=np.float32)


class Backend(Protocol):
    name: str
    description: str
    shares_memory: bool  # with the host, so that nothing need be copied
    mixes_widths: bool  # in one trace

    def __hash__(self) -> int: ...

    def batch_samples(self) -> int:
        """How many input samples one batch should hold."""

    def concurrent_threads(self, threads: int) -> int:
        """How many of a kernel's threads can run at the same time, and so need scratch space of their own."""

    def shrink(self) -> None:
        """After running out of memory: release caches, and halve the batch size until there is room again."""

    def staging(self, size: int, dtype: Any) -> np.ndarray:
        """A host buffer to fill and pass to `upload`."""

    def upload(self, staged: np.ndarray) -> Array:
        """Start copying a buffer from `staging`, which must not change afterwards."""

    def put(self, values: np.ndarray) -> Array:
        """A small host array, for kernels to read."""

    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        """Bring arrays to the host in one transfer. A trace comes as (rows, width), so its rows must be alike."""

    def empty(self, shape: Shape, dtype: Any) -> Array: ...

    def zeros(self, shape: Shape, dtype: Any) -> Array: ...

    def flatnonzero(self, flags: Array) -> Array:
        """On CUDA this waits for the count."""

    def cumsum(self, counts: Array) -> Array: ...

    def take(self, array: Array, rows: Array) -> Array: ...

    def concatenate(self, arrays: Sequence[Array]) -> Array: ...

    def run(self, kernel: Kernel[...], threads: int, *arguments: Any) -> None:
        """See `Kernel.on`."""

    def prepare(self, kernel: Kernel[...], threads: int, *arguments: Any) -> Callable[[], None]:
        """A launch that can be repeated without looking at its arguments again."""

    def repeat(self, launches: Sequence[Callable[[], None]], times: int) -> None:
        """Run prepared launches in turn, many times over."""

    def evaluate(self, objective: Callable[[Array], Array], positions: Array, costs: Array) -> None:
        """Write what the caller's own function makes of `positions` into `costs`."""

    def slope(self, cut: StoredRows, widths: np.ndarray, flat: int, resampler: Resampler | None = None) -> Array:
        """The trace of first differences, at the signal's rate or a resampler's.

        Up to `flat` lost samples are bridged; see `gaps`. Differences are zero next to any other missing sample,
        and at a jump into or out of `flat` zero differences.
        """

    def level(self, cut: StoredRows, widths: np.ndarray) -> Array:
        """The trace of the samples themselves, less their zeros. Missing ones are zero."""

    def resample(self, x: Array, resampler: Resampler, square: bool = False) -> Array:
        """Filter `x`, or its square, and change its rate."""

    def convolve(self, x: Array, taps: np.ndarray) -> Array:
        """Convolve with `taps`, whose element len(taps) // 2 is at zero lag."""

    def bank_energy(self, x: Array, bank: Sequence[np.ndarray], widths: Sequence[int]) -> Array:
        """Sum over filters of the squared output, smoothed by a unit-norm box of that filter's width."""

    def block_peak(self, x: Array, block: int, reach: int) -> Array:
        """Largest magnitude in each block (a multiple of `LANES`) and the `reach` blocks on either side."""

    def shannon(self, x: Array, scale: Array, block: int) -> Array:
        """-a² ln a² of a = x / scale, with one scale per block."""

    def guided(self, x: Array, radius: int, scale: Array, block: int, epsilon: float) -> Array:
        """Self-guided filter with a regulariser of epsilon * scale², with one scale per block."""

    def first_row(self, x: Array) -> Array:
        """Of a trace, as a plain array that kernels can take."""

    def peaks(self, x: Array, rate: float, rule: PeakRule, scale: Array, block: int) -> Points:
        """The first of equals, timed by a parabola."""

    def crossings(self, x: Array, rate: float) -> Points:
        """Crossings from negative to non-negative; the value is the rise."""

    def extremum(self, x: Array, rate: float, at: Points, first: int, last: int, signed: bool) -> Points:
        """Largest |x| from `first` to `last` samples after each point, timed by a parabola.

        With `signed`, the largest x of the sign opposite to the point's value instead.
        """

    def second_lobe(self, x: Array, rate: float, at: Points, radius: int) -> Points:
        """The largest other local maximum of |x| within `radius` of each point. Without one the value is 0."""

    def gather(self, x: Array, rate: float, at: Points, shift: int) -> Array:
        """The sample `shift` after the one nearest to each point, held within the row."""

    def patches(self, sources: Sequence[PatchSource], at: Points, out: Array) -> None:
        """Write interpolated samples around each point into its row of `out`."""

    def network(self, inputs: Array, network: Network, rows: Array = None) -> Array:
        """Its outputs for each row of `inputs`, or for some `rows` of them."""

    def cosine_cost(self, fit: CosineFit, positions: Array, costs: Array) -> Callable[[], None]:
        """A prepared launch that writes the cost of each row of `positions`."""


def put_structs(backend: Backend, rows: Sequence[tuple[Any, ...]]) -> Array:
    """Named tuples of floats, as a table of records."""
    return backend.put(np.array(rows, np.float64))
