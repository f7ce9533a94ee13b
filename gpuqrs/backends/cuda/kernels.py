"""The hand-written kernels in cu/*.cu, declared with their types. Both mypy and the C++ compiler check them."""

from collections.abc import Callable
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
)
from gpuqrs.kernels.types import parameters_of

P = ParamSpec("P")
Int = Annotated[int, np.int32]
BLOCK = 256  # as in common.cuh
PATCH_THREADS = 8  # as in points.cu
NETWORK_ROOM, NETWORK_ROWS, WARP = 368, 32, 32  # as in dense.cu


class Trace(NamedTuple):
    """Rows of any widths, end to end. Each starts at a multiple of `BLOCK`."""

    data: Float32Array
    starts: Int32Array
    widths: Int32Array
    row_of_block: Int32Array


class Frames(NamedTuple):
    """Frame f is 2 ** size_bits samples of row[f], from `margin` before first[f]."""

    row: Int32Array
    first: Int32Array
    margin: Int
    size_bits: Int


class Picking(NamedTuple):
    """A `PeakRule`."""

    radius: Int
    least: Float32
    gap: Int
    share: Float32


class Patching(NamedTuple):
    first: float
    size: Int
    column: Int
    keeps_sign: bool
    squash: Float32


class Layers(NamedTuple):
    """A `Network`."""

    weights: Float32Array
    widths: Int32Array
    spans: Int32Matrix


class Written(Generic[P]):
    def __init__(self, file: str, declaration: Callable[P, None]) -> None:
        self.file, self.name, self.parameters = file, declaration.__name__, parameters_of(declaration)
        WRITTEN.append(self)

    def on(self, device: Any, threads: int) -> Callable[P, None]:
        return lambda *arguments, **_: device.prepare(self, threads, arguments)()


WRITTEN: list[Written[...]] = []


def _in(file: str) -> Callable[[Callable[P, None]], Written[P]]:
    return lambda declaration: Written(file, declaration)


@_in("traces")
def slope(cut: StoredRows, flat: Int, out: Trace) -> None: ...
@_in("traces")
def level(cut: StoredRows, out: Trace) -> None: ...
@_in("traces")
def resample(
    x: Trace, table: Float32Matrix, step: int, lead: Int, phase_bits: Int, square: bool, out: Trace
) -> None: ...
@_in("traces")
def convolve(x: Trace, reversed_taps: Float32Array, out: Trace) -> None: ...
@_in("traces")
def cut_frames(x: Trace, frames: Frames, out: Float32Matrix) -> None: ...
@_in("traces")
def join_frames(filtered: Float32Matrix, frames: Frames, out: Trace) -> None: ...
@_in("traces")
def bank_sum(filtered: Float32Matrix, frames: Frames, widths: Int32Array, adds: bool, out: Trace) -> None: ...
@_in("traces")
def window_peak(x: Trace, step: Int, before: Int, after: Int, out: Trace) -> None: ...
@_in("traces")
def shannon(x: Trace, scale: Trace, block: Int, out: Trace) -> None: ...
@_in("traces")
def guided_fit(x: Trace, radius: Int, scale: Trace, block: Int, epsilon: Float32, gain: Trace, rest: Trace) -> None: ...
@_in("traces")
def guided_apply(x: Trace, radius: Int, gain: Trace, rest: Trace, out: Trace) -> None: ...


@_in("points")
def mark_peaks(x: Trace, rule: Picking, scale: Trace, block: Int, mark: BoolArray) -> None: ...
@_in("points")
def mark_crossings(x: Trace, mark: BoolArray) -> None: ...
@_in("points")
def place_marks(x: Trace, rate: float, marked: Int64Array, are_crossings: bool, out: Points) -> None: ...
@_in("points")
def extremum(x: Trace, rate: float, at: Points, first: Int, last: Int, opposite: bool, out: Points) -> None: ...
@_in("points")
def second_lobe(x: Trace, rate: float, at: Points, radius: Int, out: Points) -> None: ...
@_in("points")
def gather(x: Trace, rate: float, at: Points, shift: Int, out: Float32Array) -> None: ...
@_in("points")
def patches(x: Trace, rate: float, at: Points, patch: Patching, out: Float32Matrix) -> None: ...


@_in("dense")
def network(inputs: Float32Matrix, chosen: Int64Array, layers: Layers, out: Float32Matrix) -> None: ...
@_in("dense")
def cosine_cost(
    positions: Float64Matrix, basis: Float32Matrix, target: Float32Array, weight: float, costs: Float64Array
) -> None: ...
