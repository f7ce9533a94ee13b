"""The hand-written kernels in cu/*.cu, declared with their types. Both mypy and the C++ compiler check them."""

from collections.abc import Callable
from typing import Annotated, Any, Generic, NamedTuple, ParamSpec

import numpy as np

from gpuqrs.backends.base import Cut, Points
from gpuqrs.backends.language import (
    Doubles,
    DoubleTable,
    Flags,
    Floats,
    FloatTable,
    Ints,
    Single,
    SmallInts,
    SmallIntTable,
    parameters_of,
)

P = ParamSpec("P")
Int = Annotated[int, np.int32]
BLOCK = 256  # as in common.cuh
PATCH_THREADS = 8  # as in points.cu
NETWORK_ROOM, NETWORK_ROWS, WARP = 368, 32, 32  # as in dense.cu


class Trace(NamedTuple):
    """Rows of any widths, end to end. Each starts at a multiple of `BLOCK`."""

    data: Floats
    starts: SmallInts
    widths: SmallInts
    row_of_block: SmallInts


class Frames(NamedTuple):
    """Frame f is 2 ** size_bits samples of row[f], from `margin` before first[f]."""

    row: SmallInts
    first: SmallInts
    margin: Int
    size_bits: Int


class Picking(NamedTuple):
    """A `PeakRule`."""

    radius: Int
    least: Single
    gap: Int
    share: Single


class Patching(NamedTuple):
    first: float
    size: Int
    column: Int
    keeps_sign: bool
    squash: Single


class Layers(NamedTuple):
    """A `Network`."""

    weights: Floats
    widths: SmallInts
    spans: SmallIntTable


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
def slope(cut: Cut, flat: Int, out: Trace) -> None: ...
@_in("traces")
def level(cut: Cut, out: Trace) -> None: ...
@_in("traces")
def resample(x: Trace, table: FloatTable, step: int, lead: Int, phase_bits: Int, square: bool, out: Trace) -> None: ...
@_in("traces")
def convolve(x: Trace, reversed_taps: Floats, out: Trace) -> None: ...
@_in("traces")
def cut_frames(x: Trace, frames: Frames, out: FloatTable) -> None: ...
@_in("traces")
def join_frames(filtered: FloatTable, frames: Frames, out: Trace) -> None: ...
@_in("traces")
def bank_sum(filtered: FloatTable, frames: Frames, widths: SmallInts, adds: bool, out: Trace) -> None: ...
@_in("traces")
def window_peak(x: Trace, step: Int, before: Int, after: Int, out: Trace) -> None: ...
@_in("traces")
def shannon(x: Trace, scale: Trace, block: Int, out: Trace) -> None: ...
@_in("traces")
def guided_fit(x: Trace, radius: Int, scale: Trace, block: Int, epsilon: Single, gain: Trace, rest: Trace) -> None: ...
@_in("traces")
def guided_apply(x: Trace, radius: Int, gain: Trace, rest: Trace, out: Trace) -> None: ...


@_in("points")
def mark_peaks(x: Trace, rule: Picking, scale: Trace, block: Int, mark: Flags) -> None: ...
@_in("points")
def mark_crossings(x: Trace, mark: Flags) -> None: ...
@_in("points")
def place_marks(x: Trace, rate: float, marked: Ints, are_crossings: bool, out: Points) -> None: ...
@_in("points")
def extremum(x: Trace, rate: float, at: Points, first: Int, last: Int, opposite: bool, out: Points) -> None: ...
@_in("points")
def second_lobe(x: Trace, rate: float, at: Points, radius: Int, out: Points) -> None: ...
@_in("points")
def gather(x: Trace, rate: float, at: Points, shift: Int, out: Floats) -> None: ...
@_in("points")
def patches(x: Trace, rate: float, at: Points, patch: Patching, out: FloatTable) -> None: ...


@_in("dense")
def network(inputs: FloatTable, chosen: Ints, layers: Layers, out: FloatTable) -> None: ...
@_in("dense")
def cosine_cost(positions: DoubleTable, basis: FloatTable, target: Floats, weight: float, costs: Doubles) -> None: ...
