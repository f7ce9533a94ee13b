"""What a backend provides.

A *trace* is a C-contiguous float32 array of (rows, width), with the width a multiple of `TILE`. Samples
outside a row are zero. Lengths here are in samples; the times of points are in seconds from the row's start.
No primitive lets one row affect another, which is why beats do not depend on the batch.
"""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

Array = Any  # a NumPy array on the CPU, a CuPy array on CUDA
Layers = Sequence[tuple[np.ndarray, np.ndarray]]

TILE = 64
LANES = 8
MISSING_INT16 = -32768
PHASE_BITS = 6
SQUASH = 0.25


def whole_tiles(width: float) -> int:
    return int(-(-width // TILE)) * TILE


class Points(NamedTuple):
    """Places in a batch, ordered by row, and the trace's value at each."""

    row: Array
    time: Array
    value: Array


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


class Move(enum.IntEnum):
    """One pass over a population, which costs one evaluation per individual."""

    FORAGE = 0
    SOMERSAULT = 1
    EMPLOY = 2
    ONLOOK = 3
    POLLINATE = 4


class Strategy(NamedTuple):
    """An optimiser as the kernels see it: a cycle of moves and the four numbers that they read."""

    moves: tuple[Move, ...]
    settings: tuple[float, float, float, float]
    greedy: bool = True


@dataclass(frozen=True)
class CosineFit:
    """The cost of eq. 10 in Nayak et al. (2020), which backends fuse with the optimiser's moves.

    The response is `x @ basis`, with `basis[n, k]` proportional to cos(n ω_k) on a grid symmetric about π/2.
    """

    basis: np.ndarray
    target: np.ndarray
    weight: float


Objective = Callable[[Array], Array] | CosineFit


class Search(NamedTuple):
    """Independent runs to advance together. Run r draws all its random numbers from `keys[r]`."""

    strategy: Strategy
    lower: np.ndarray
    upper: np.ndarray
    keys: np.ndarray
    population: int
    steps: int


class Backend(Protocol):
    name: str
    description: str
    xp: Any
    prefetches: bool

    def batch_samples(self) -> int:
        """How many input samples one batch should hold."""

    def shrink(self) -> None:
        """After running out of memory: release caches and halve the batch size."""

    def staging(self, shape: tuple[int, int], dtype: type) -> np.ndarray:
        """A host buffer to fill and pass to `upload`."""

    def upload(self, rows: np.ndarray) -> Callable[[], Array]:
        """Start copying `rows` to the device. Calling the result orders later work after the copy."""

    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        """Bring arrays to the host in one transfer."""

    def slope(self, rows: Array, flat: int) -> Array:
        """First differences of int16 or float32 rows.

        They are zero next to a missing sample, and at a jump into or out of `flat` zero differences.
        """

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

    def peaks(self, x: Array, rate: float, radius: int, scale: Array, block: int, floor: float) -> Points:
        """Maxima of |x| over ±radius that exceed floor * scale, the first of equals, timed by a parabola."""

    def crossings(self, x: Array, rate: float) -> Points:
        """Crossings from negative to non-negative; the value is the rise."""

    def extremum(self, x: Array, rate: float, at: Points, first: int, last: int, signed: bool) -> Points:
        """Largest |x| from `first` to `last` samples after each point, timed by a parabola.

        With `signed`, the largest x of the sign opposite to the point's value instead.
        """

    def gather(self, x: Array, rate: float, at: Points, shift: int) -> Array:
        """The sample `shift` after the one nearest to each point, held within the row."""

    def patches(
        self, x: Array, rate: float, at: Points, first: float, gain: Array, out: Array, column: int, count: int
    ) -> None:
        """Write `count` (a multiple of `LANES`) interpolated samples per point into `out`, from `column` on.

        Each is multiplied by the point's gain and squashed to v / (1 + SQUASH |v|).
        """

    def network(self, inputs: Array, layers: Layers) -> Array:
        """Dense layers, with widths that are multiples of 16 and ReLU between them."""

    def search(self, search: Search, objective: Objective) -> tuple[np.ndarray, np.ndarray]:
        """Each run's best position, and its best cost after every step. NaN costs count as infinite."""
