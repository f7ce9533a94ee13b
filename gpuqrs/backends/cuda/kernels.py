"""Declare the hand-written kernels in cu/*.cu with their types, which both mypy and the C++ compiler check.

Each named tuple here becomes a C++ struct with the same name and fields. Unless its docstring says otherwise, a kernel
has a thread for each sample of the trace that it writes or marks, or for each point. `Backend` defines the results.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any, Generic, NamedTuple, ParamSpec

import numpy as np

from gpuqrs.backends.base import Points, StoredRows
from gpuqrs.kernels import (
    BoolArray,
    Float32,
    Float32Array,
    Float32Matrix,
    Float64Array,
    Float64Matrix,
    Int32Array,
    Int32Matrix,
    Int64Array,
    UInt8Array,
)
from gpuqrs.kernels.types import parameters_of

P = ParamSpec("P")
Int = Annotated[int, np.int32]  # a C++ int; a plain Python int has 64 bits

# The files in cu/ define these too, and a test checks that they agree.
BLOCK = 256  # threads in a CUDA block
WARP = 32  # threads in a warp
ROW_THREADS = 8  # threads that share one output row of `patches` or `take`
NETWORK_ROWS = 32  # rows of a network's input that one block evaluates
ACTIVATION_SLOTS = 368  # floats of shared memory for one row's inputs and outputs of a layer
MAX_BANK_MARGIN = 512  # samples on either side of a block's own that the direct filter bank holds in shared memory


class Trace(NamedTuple):
    """Hold rows of any widths end to end in `data`, as kernels take a trace.

    Row r has widths[r] samples from starts[r], which is a multiple of `BLOCK`. So each CUDA block works within one row,
    which is row_of_block[block].
    """

    data: Float32Array
    starts: Int32Array
    widths: Int32Array
    row_of_block: Int32Array


class Frames(NamedTuple):
    """Describe overlap-save frames: frame f is 2 ** size_bits samples of row[f], from `margin` before first[f]."""

    row: Int32Array
    first: Int32Array
    margin: Int
    size_bits: Int


class FilterBank(NamedTuple):
    """Hold a filter bank: filter q is reversed_taps[offsets[q] : offsets[q + 1]], and its box has widths[q] samples.

    No output depends on an input that is more than `margin` samples away.
    """

    reversed_taps: Float32Array
    offsets: Int32Array
    widths: Int32Array
    margin: Int


class PeakParameters(NamedTuple):
    """Hold a `PeakRule` in the number types that the kernel uses."""

    radius: Int
    floor: Float32
    gap: Int
    share: Float32


class TracePatch(NamedTuple):
    """Hold a `PatchSource` in the number types that the kernel uses."""

    x: Trace
    rate_hz: float
    first: float
    column: Int
    keeps_sign: bool
    size: Int


class TracePatches(NamedTuple):
    """Hold the patches that one launch writes."""

    first: TracePatch
    second: TracePatch
    third: TracePatch
    fourth: TracePatch
    fifth: TracePatch


class RowCopy(NamedTuple):
    """Hold the bytes of an array and of the rows that are taken from it. Each row has `size` bytes."""

    source: UInt8Array
    out: UInt8Array
    size: Int


class RowCopies(NamedTuple):
    """Hold the arrays from which one launch takes rows."""

    first: RowCopy
    second: RowCopy
    third: RowCopy
    fourth: RowCopy
    fifth: RowCopy
    sixth: RowCopy


def fill_slots(bundle: Any, items: Sequence[TracePatch | RowCopy]) -> Iterator[Any]:
    """Yield as many `TracePatches` or `RowCopies` as the items need, with a `size` of 0 in the spare fields.

    A launch has a fixed number of arguments, so it cannot take a list of arrays.
    """
    slot_count = len(bundle._fields)
    for start in range(0, len(items), slot_count):
        group = items[start : start + slot_count]
        yield bundle(*group, *[group[0]._replace(size=0)] * (slot_count - len(group)))


class NetworkLayers(NamedTuple):
    """Hold the arrays of a `Network` on the device."""

    weights: Float32Array
    widths: Int32Array
    spans: Int32Matrix


class HandWrittenKernel(Generic[P]):
    """Represent a kernel of cu/<file>.cu, whose name and parameter types are those of a Python declaration."""

    def __init__(self, file: str, declaration: Callable[P, None]) -> None:
        self.file, self.name, self.parameters = file, declaration.__name__, parameters_of(declaration)
        HAND_WRITTEN_KERNELS.append(self)

    def on(self, device: Any, threads: int) -> Callable[P, None]:
        """Return a function that takes the kernel's arguments and launches `threads` threads on `device`."""
        return lambda *arguments, **_: device.prepare(self, threads, arguments)()


HAND_WRITTEN_KERNELS: list[HandWrittenKernel[...]] = []


def _defined_in(file: str) -> Callable[[Callable[P, None]], HandWrittenKernel[P]]:
    """Return a decorator that registers a declaration as that of a kernel in cu/<file>.cu."""
    return lambda declaration: HandWrittenKernel(file, declaration)


@_defined_in("traces")
def slope(stored_rows: StoredRows, flatline_samples: Int, out: Trace) -> None:
    """Write the stored rows' first differences, with short gaps bridged and the jumps at flat stretches removed."""


@_defined_in("traces")
def level(stored_rows: StoredRows, out: Trace) -> None:
    """Write the stored rows' samples less their offsets, with missing ones as zero."""


@_defined_in("traces")
def resample(
    x: Trace, table: Float32Matrix, fixed_step: int, lookback: Int, phase_bits: Int, square: bool, out: Trace
) -> None:
    """Apply a polyphase resampler to a trace or its square. `fixed_step` has 32 fractional bits."""


@_defined_in("traces")
def convolve(x: Trace, reversed_taps: Float32Array, out: Trace) -> None:
    """Convolve each row directly with a centred FIR filter, whose taps are given in reverse."""


@_defined_in("traces")
def cut_frames(x: Trace, frames: Frames, out: Float32Matrix) -> None:
    """Copy each frame into a row of `out`, and fill any further rows with zeros, with a thread for each item."""


@_defined_in("traces")
def join_frames(filtered: Float32Matrix, frames: Frames, out: Trace) -> None:
    """Copy each filtered frame, without its margins, back into its row, with a thread for each frame sample."""


@_defined_in("traces")
def sum_bank_energy(filtered: Float32Matrix, frames: Frames, widths: Int32Array, accumulate: bool, out: Trace) -> None:
    """Square, smooth and sum each frame's filter outputs, and write them to `out` or, with `accumulate`, add them.

    There is a thread for each frame sample.
    """


@_defined_in("traces")
def bank_energy(x: Trace, bank: FilterBank, out: Trace) -> None:
    """Convolve each row directly with each filter of a bank, and square, smooth and sum the outputs."""


@_defined_in("traces")
def window_peak(x: Trace, step: Int, before: Int, after: Int, out: Trace) -> None:
    """Write as sample i of each row the largest magnitude in x[i * step - before : i * step + after]."""


@_defined_in("traces")
def shannon(x: Trace, scale: Trace, block_samples: Int, out: Trace) -> None:
    """Write the Shannon energy of each sample, normalised by its block's scale."""


@_defined_in("traces")
def guided_fit(
    x: Trace, radius: Int, scale: Trace, block_samples: Int, epsilon: Float32, gain: Trace, intercept: Trace
) -> None:
    """Write the guided filter's gain and intercept for the window around each sample."""


@_defined_in("traces")
def guided_apply(x: Trace, radius: Int, gain: Trace, intercept: Trace, out: Trace) -> None:
    """Write each sample times the mean gain, plus the mean intercept, of the windows that contain it."""


@_defined_in("points")
def mark_peaks(x: Trace, rule: PeakParameters, scale: Trace, block_samples: Int, is_marked: BoolArray) -> None:
    """Flag each sample that is a peak or a masked peak."""


@_defined_in("points")
def mark_crossings(x: Trace, is_marked: BoolArray) -> None:
    """Flag each negative sample that is followed by a non-negative one."""


@_defined_in("points")
def locate_marks(x: Trace, rate_hz: float, marked: Int64Array, are_crossings: bool, out: Points) -> None:
    """Write the row, interpolated time and value of the peak or crossing at each flat index in `marked`."""


@_defined_in("points")
def extremum(x: Trace, rate_hz: float, points: Points, first: Int, last: Int, opposite: bool, out: Points) -> None:
    """Write the largest magnitude, or the largest `opposite` deflection, in a window by each point."""


@_defined_in("points")
def second_lobe(x: Trace, rate_hz: float, points: Points, radius: Int, out: Points) -> None:
    """Write the largest other local maximum of the magnitude within `radius` samples of each point."""


@_defined_in("points")
def gather(x: Trace, rate_hz: float, points: Points, shift: Int, out: Float32Array) -> None:
    """Write the value `shift` samples after the sample nearest to each point."""


@_defined_in("points")
def patches(sources: TracePatches, points: Points, softsign_coefficient: Float32, out: Float32Matrix) -> None:
    """Write the patches around each point into its row of `out`, with `ROW_THREADS` threads for each point."""


@_defined_in("points")
def take(copies: RowCopies, rows: Int64Array) -> None:
    """Copy row rows[n] of each source to row n of its output, with `ROW_THREADS` threads for each n."""


@_defined_in("dense")
def network(
    inputs: Float32Matrix, row_indices: Int64Array, layers: NetworkLayers, targets: Int32Array, out: Float32Matrix
) -> None:
    """Write a network's leading outputs for some rows of `inputs`, or for all if `row_indices` is empty.

    They go to the rows `targets` of `out`, or to all its rows if that is empty.
    There is a CUDA block for every `NETWORK_ROWS` rows.
    """


@_defined_in("dense")
def cosine_cost(
    positions: Float64Matrix, basis: Float32Matrix, target: Float32Array, weight: float, costs: Float64Array
) -> None:
    """Write the filter design cost of each row of `positions`, with a warp for each row."""
