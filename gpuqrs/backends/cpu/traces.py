"""Kernels that turn one trace into another. `Backend` defines what each computes."""

from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import LANES, TILE
from gpuqrs.backends.cpu import simd16
from gpuqrs.backends.cpu.simd8 import Vector, load, logarithm, magnitude, maximum, reduce_maxima, splat, store
from gpuqrs.kernels.cpu import jit

_TINY = 1e-30
_LONGEST_DIRECT_BOX = 32


class Bank(NamedTuple):
    """Filter q is taps[ends[q] : ends[q + 1]]."""

    taps: np.ndarray
    ends: np.ndarray
    widths: np.ndarray


class Workspace(NamedTuple):
    """Two lines that hold a row between `margin` zeros, two plain rows, and the taps of a short box."""

    margin: int
    one: np.ndarray
    two: np.ndarray
    first: np.ndarray
    second: np.ndarray
    box: np.ndarray


def line_for(width: int, before: int, after: int) -> np.ndarray:
    """Scratch space for one row between zeros."""
    line = np.empty(before + width + after, np.float32)
    line[:before] = line[before + width :] = 0
    return line


def workspace(width: int, margin: int) -> Workspace:
    one, two = np.zeros((2, width + 2 * margin), np.float32)
    first, second = np.empty((2, width), np.float32)
    return Workspace(margin, one, two, first, second, np.empty(_LONGEST_DIRECT_BOX, np.float32))


@jit.inner
def copy_part(x: np.ndarray, row_start: int, start: int, stop: int, line: np.ndarray, at: int, square: bool) -> None:
    """The whole vectors that hold samples start:stop of a row, into a line that has the row's start `at`."""
    for i in range(start & -simd16.LANES, stop, simd16.LANES):
        v = simd16.load(x, row_start + i)
        store(line, at + i, v * v if square else v)


@jit.inner
def copy_row(x: np.ndarray, r: int, line: np.ndarray, at: int, square: bool) -> None:
    copy_part(x, r * x.shape[1], 0, x.shape[1], line, at, square)


@jit.inner
def _slide(line: np.ndarray, start: int, taps: np.ndarray, out: np.ndarray) -> None:
    """out[i] = Σ taps[k] line[start + i - k], with a tile of outputs held in registers."""
    apart = simd16.LANES
    paired = taps.size // (2 * apart) * (2 * apart)
    for i in range(0, out.size, TILE):
        a = b = c = d = simd16.splat(0)
        for pair in range(paired // 2):  # taps a vector apart need the same loads, which halves those
            k = pair + (pair & -apart)
            near, far, at = simd16.broadcast(taps, k), simd16.broadcast(taps, k + apart), start + i - k
            v0, v1, v2 = simd16.load(line, at), simd16.load(line, at + 16), simd16.load(line, at + 32)
            a, b = a + far * simd16.load(line, at - 16) + near * v0, b + far * v0 + near * v1
            c, d = c + far * v1 + near * v2, d + far * v2 + near * simd16.load(line, at + 48)
        for k in range(paired, taps.size):
            tap, at = simd16.broadcast(taps, k), start + i - k
            a, b = a + tap * simd16.load(line, at), b + tap * simd16.load(line, at + 16)
            c, d = c + tap * simd16.load(line, at + 32), d + tap * simd16.load(line, at + 48)
        for place, v in enumerate((a, b, c, d)):
            store(out, i + apart * place, v)


@jit.entry
def convolve(x: np.ndarray, taps: np.ndarray, reach: int, line: np.ndarray, out: np.ndarray) -> None:
    """`x` is flat. Only `reach` samples at either end of a row go through `line`, for its zeros."""
    rows, width = out.shape
    head = min(reach, width)
    tail = max(width - reach, head)
    for r in range(rows):
        for start, stop in ((0, head), (head, tail), (tail, width)):
            source, first = x, r * width
            if start == 0 or stop == width:
                source, first = line, taps.size
                copy_part(x, r * width, max(start - reach, 0), min(stop + reach, width), line, first, False)
            _slide(source, first + start + taps.size // 2, taps, out[r, start:stop])


@jit.inner
def _box(line: np.ndarray, space: Workspace, width: int, gain: float, out: np.ndarray) -> None:
    """Centred moving sum times `gain`, at a cost per sample that is bounded whatever the width."""
    newest = space.margin + width // 2
    if width <= _LONGEST_DIRECT_BOX:
        for k in range(width):
            space.box[k] = gain
        _slide(line, newest, space.box[:width], out)
        return
    running = 0.0
    for i in range(newest - width, newest):
        running += line[i]
    entering, leaving = line[newest:], line[newest - width :]
    for i in range(out.size):
        running += np.float64(entering[i]) - leaving[i]
        out[i] = running * gain


@jit.entry
def bank_energy(x: np.ndarray, bank: Bank, space: Workspace, out: np.ndarray) -> None:
    """Adds to `out`."""
    width, margin = x.shape[1], space.margin
    line, power, work = space.one, space.two, space.first
    for r in range(x.shape[0]):
        copy_row(x, r, line, margin, False)
        for q in range(bank.widths.size):
            taps = bank.taps[bank.ends[q] : bank.ends[q + 1]]
            _slide(line, margin + taps.size // 2, taps, work)
            for i in range(0, width, LANES):
                store(power, margin + i, load(work, i) * load(work, i))
            _box(power, space, bank.widths[q], bank.widths[q] ** -0.5, work)
            for i in range(0, width, LANES):
                store(out, r * width + i, load(out, r * width + i) + load(work, i))


@jit.inner
def _tops(x: np.ndarray, start: int, block: int, stop: int) -> Vector:
    top = splat(0)
    for i in range(start, min(start + block, stop), LANES):
        top = maximum(top, magnitude(load(x, i)))
    return top


@jit.inner
def _peaks_of_blocks(x: np.ndarray, i: int, block: int, stop: int) -> Vector:
    t0, t1 = _tops(x, i, block, stop), _tops(x, i + block, block, stop)
    t2, t3 = _tops(x, i + 2 * block, block, stop), _tops(x, i + 3 * block, block, stop)
    t4, t5 = _tops(x, i + 4 * block, block, stop), _tops(x, i + 5 * block, block, stop)
    t6, t7 = _tops(x, i + 6 * block, block, stop), _tops(x, i + 7 * block, block, stop)
    return reduce_maxima((t0, t1, t2, t3, t4, t5, t6, t7))


@jit.inner
def _peaks_of_vectors(x: np.ndarray, i: int) -> Vector:
    """`_peaks_of_blocks` for the shortest block, at a quarter of the cost."""
    t0, t1 = magnitude(load(x, i)), magnitude(load(x, i + 8))
    t2, t3 = magnitude(load(x, i + 16)), magnitude(load(x, i + 24))
    t4, t5 = magnitude(load(x, i + 32)), magnitude(load(x, i + 40))
    t6, t7 = magnitude(load(x, i + 48)), magnitude(load(x, i + 56))
    return reduce_maxima((t0, t1, t2, t3, t4, t5, t6, t7))


@jit.entry
def block_peak(x: np.ndarray, block: int, reach: int, own: np.ndarray, widened: np.ndarray, out: np.ndarray) -> None:
    width, blocks = x.shape[1], out.shape[1]
    for r in range(x.shape[0]):
        for b in range(0, blocks, LANES):
            i, stop = r * width + b * block, (r + 1) * width
            store(own, reach + b, _peaks_of_vectors(x, i) if block == LANES else _peaks_of_blocks(x, i, block, stop))
        for b in range(0, blocks, LANES):
            top = load(own, b)
            for k in range(1, 2 * reach + 1):
                top = maximum(top, load(own, b + k))
            store(widened, b, top)
        for b in range(blocks):
            out[r, b] = widened[b]


@jit.entry
def shannon(x: np.ndarray, scale: np.ndarray, block: int, out: np.ndarray) -> None:
    width = x.shape[1]
    for r in range(x.shape[0]):
        for b in range(scale.shape[1]):
            gain = splat(1 / max(scale[r, b], _TINY))
            for i in range(r * width + b * block, r * width + min((b + 1) * block, width), LANES):
                a = load(x, i) * gain
                power = maximum(a * a, splat(_TINY))
                store(out, i, splat(0) - power * logarithm(power))


@jit.inner
def _means(space: Workspace) -> None:
    """Of the two lines into the two rows, over a window as wide as the margin."""
    _box(space.one, space, space.margin, 1 / space.margin, space.first)
    _box(space.two, space, space.margin, 1 / space.margin, space.second)


@jit.entry
def guided(x: np.ndarray, scale: np.ndarray, block: int, epsilon: float, space: Workspace, out: np.ndarray) -> None:
    width = x.shape[1]
    margin, one, two, first, second, _ = space
    for r in range(x.shape[0]):
        copy_row(x, r, one, margin, False)
        copy_row(x, r, two, margin, True)
        _means(space)
        for b in range(scale.shape[1]):
            regulariser = splat(max(epsilon * scale[r, b] ** 2, _TINY))
            for i in range(b * block, min((b + 1) * block, width), LANES):
                mean = load(first, i)
                variance = maximum(load(second, i) - mean * mean, splat(0))
                a = variance / (variance + regulariser)  # Jain et al., eq. 33
                store(one, margin + i, a)
                store(two, margin + i, mean - a * mean)
        _means(space)
        for i in range(0, width, LANES):
            store(out, r * width + i, load(first, i) * load(x, r * width + i) + load(second, i))  # eq. 34
