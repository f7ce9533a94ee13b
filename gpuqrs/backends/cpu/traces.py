"""Turn one trace into another on the CPU. `Backend` defines what each entry point computes."""

from typing import NamedTuple

import numpy as np

from gpuqrs.backends.base import LANES, TILE
from gpuqrs.backends.cpu import simd16
from gpuqrs.backends.cpu.simd8 import Vector, load, logarithm, magnitude, maximum, reduce_maxima, splat, store
from gpuqrs.kernels.cpu import jit

_TINY = 1e-30  # keeps divisors and the arguments of logarithms above zero
_MAX_DIRECT_BOX_SAMPLES = 32  # a wider moving sum is computed as a running sum


class FilterBank(NamedTuple):
    """Hold a bank of FIR filters: filter q is taps[ends[q] : ends[q + 1]], and its box is widths[q] samples wide."""

    taps: np.ndarray
    ends: np.ndarray
    widths: np.ndarray


class Workspace(NamedTuple):
    """Hold the scratch arrays for filtering one row.

    `padded_a` and `padded_b` each hold a row between `margin` zeros, and `row_a` and `row_b` each hold a plain row.
    `box_taps` holds the taps of a short box filter.
    """

    margin: int
    padded_a: np.ndarray
    padded_b: np.ndarray
    row_a: np.ndarray
    row_b: np.ndarray
    box_taps: np.ndarray


def padded_row_buffer(width: int, before: int, after: int) -> np.ndarray:
    """Allocate scratch space for a row of `width` samples, with `before` zeros before it and `after` zeros after it."""
    padded = np.empty(before + width + after, np.float32)
    padded[:before] = padded[before + width :] = 0
    return padded


def make_workspace(width: int, margin: int) -> Workspace:
    """Allocate the scratch arrays for rows of `width` samples, with `margin` zeros on either side."""
    padded_a, padded_b = np.zeros((2, width + 2 * margin), np.float32)
    row_a, row_b = np.empty((2, width), np.float32)
    return Workspace(margin, padded_a, padded_b, row_a, row_b, np.empty(_MAX_DIRECT_BOX_SAMPLES, np.float32))


@jit.inner
def copy_part(
    x: np.ndarray, row_start: int, start: int, stop: int, padded: np.ndarray, offset: int, square: bool
) -> None:
    """Copy the whole vectors that cover samples start:stop of a row, or their squares, into `padded`.

    The row starts at the flat index `row_start` of `x`, and at `offset` in `padded`.
    """
    for i in range(start & -simd16.LANES, stop, simd16.LANES):
        vector = simd16.load(x, row_start + i)
        store(padded, offset + i, vector * vector if square else vector)


@jit.inner
def copy_row(x: np.ndarray, r: int, padded: np.ndarray, offset: int, square: bool) -> None:
    """Copy row r of a trace, or its square, into `padded` from `offset` on."""
    copy_part(x, r * x.shape[1], 0, x.shape[1], padded, offset, square)


@jit.inner
def _filter_row(source: np.ndarray, start: int, taps: np.ndarray, out: np.ndarray) -> None:
    """Compute out[i] = Σ taps[k] source[start + i - k], with a tile of outputs held in registers."""
    lanes = simd16.LANES
    paired_taps = taps.size // (2 * lanes) * (2 * lanes)
    for i in range(0, out.size, TILE):
        sum0 = sum1 = sum2 = sum3 = simd16.splat(0)
        for pair in range(paired_taps // 2):  # taps a vector apart share their loads, which halves the loads
            k = pair + (pair & -lanes)
            near, far, index = simd16.broadcast(taps, k), simd16.broadcast(taps, k + lanes), start + i - k
            v0, v1, v2 = simd16.load(source, index), simd16.load(source, index + 16), simd16.load(source, index + 32)
            sum0, sum1 = sum0 + far * simd16.load(source, index - 16) + near * v0, sum1 + far * v0 + near * v1
            sum2, sum3 = sum2 + far * v1 + near * v2, sum3 + far * v2 + near * simd16.load(source, index + 48)
        for k in range(paired_taps, taps.size):
            tap, index = simd16.broadcast(taps, k), start + i - k
            sum0, sum1 = sum0 + tap * simd16.load(source, index), sum1 + tap * simd16.load(source, index + 16)
            sum2, sum3 = sum2 + tap * simd16.load(source, index + 32), sum3 + tap * simd16.load(source, index + 48)
        for vector, total in enumerate((sum0, sum1, sum2, sum3)):
            store(out, i + lanes * vector, total)


@jit.entry
def convolve(x: np.ndarray, taps: np.ndarray, edge_samples: int, padded: np.ndarray, out: np.ndarray) -> None:
    """Convolve every row of the flattened trace `x` with a centred FIR filter, into `out`.

    Only `edge_samples` at either end of a row are copied to `padded`, for its zeros; the rest is read in place.
    """
    rows, width = out.shape
    head = min(edge_samples, width)
    tail = max(width - edge_samples, head)
    for r in range(rows):
        for start, stop in ((0, head), (head, tail), (tail, width)):
            source, first = x, r * width
            if start == 0 or stop == width:
                source, first = padded, taps.size
                copy_part(
                    x, r * width, max(start - edge_samples, 0), min(stop + edge_samples, width), padded, first, False
                )
            _filter_row(source, first + start + taps.size // 2, taps, out[r, start:stop])


@jit.inner
def _moving_sum(padded: np.ndarray, scratch: Workspace, width: int, gain: float, out: np.ndarray) -> None:
    """Write a padded row's centred moving sum over `width` samples, times `gain`, into `out`.

    A wide window uses a running sum, so the cost for each sample is bounded whatever the width.
    """
    newest = scratch.margin + width // 2
    if width <= _MAX_DIRECT_BOX_SAMPLES:
        for k in range(width):
            scratch.box_taps[k] = gain
        _filter_row(padded, newest, scratch.box_taps[:width], out)
        return
    running_sum = 0.0
    for i in range(newest - width, newest):
        running_sum += padded[i]
    entering, leaving = padded[newest:], padded[newest - width :]
    for i in range(out.size):
        running_sum += np.float64(entering[i]) - leaving[i]
        out[i] = running_sum * gain


@jit.entry
def bank_energy(x: np.ndarray, bank: FilterBank, scratch: Workspace, out: np.ndarray) -> None:
    """Add the squared and smoothed output of each filter of the bank to `out`."""
    width, margin = x.shape[1], scratch.margin
    padded, power, filtered = scratch.padded_a, scratch.padded_b, scratch.row_a
    for r in range(x.shape[0]):
        copy_row(x, r, padded, margin, False)
        for q in range(bank.widths.size):
            taps = bank.taps[bank.ends[q] : bank.ends[q + 1]]
            _filter_row(padded, margin + taps.size // 2, taps, filtered)
            for i in range(0, width, LANES):
                store(power, margin + i, load(filtered, i) * load(filtered, i))
            _moving_sum(power, scratch, bank.widths[q], bank.widths[q] ** -0.5, filtered)
            for i in range(0, width, LANES):
                store(out, r * width + i, load(out, r * width + i) + load(filtered, i))


@jit.inner
def _lane_maxima(x: np.ndarray, start: int, block_samples: int, stop: int) -> Vector:
    """Return the lane-wise largest magnitudes in the block at the flat index `start`, cut off at `stop`."""
    largest = splat(0)
    for i in range(start, min(start + block_samples, stop), LANES):
        largest = maximum(largest, magnitude(load(x, i)))
    return largest


@jit.inner
def _block_maxima(x: np.ndarray, i: int, size: int, stop: int) -> Vector:
    """Return a vector of the largest magnitudes in eight blocks of `size` samples, from the flat index i on."""
    t0, t1 = _lane_maxima(x, i, size, stop), _lane_maxima(x, i + size, size, stop)
    t2, t3 = _lane_maxima(x, i + 2 * size, size, stop), _lane_maxima(x, i + 3 * size, size, stop)
    t4, t5 = _lane_maxima(x, i + 4 * size, size, stop), _lane_maxima(x, i + 5 * size, size, stop)
    t6, t7 = _lane_maxima(x, i + 6 * size, size, stop), _lane_maxima(x, i + 7 * size, size, stop)
    return reduce_maxima((t0, t1, t2, t3, t4, t5, t6, t7))


@jit.inner
def _vector_maxima(x: np.ndarray, i: int) -> Vector:
    """Return what `_block_maxima` does for blocks of a single vector, at a quarter of the cost."""
    t0, t1 = magnitude(load(x, i)), magnitude(load(x, i + 8))
    t2, t3 = magnitude(load(x, i + 16)), magnitude(load(x, i + 24))
    t4, t5 = magnitude(load(x, i + 32)), magnitude(load(x, i + 40))
    t6, t7 = magnitude(load(x, i + 48)), magnitude(load(x, i + 56))
    return reduce_maxima((t0, t1, t2, t3, t4, t5, t6, t7))


@jit.entry
def block_peak(
    x: np.ndarray, block_samples: int, reach_blocks: int, maxima: np.ndarray, widened: np.ndarray, out: np.ndarray
) -> None:
    """Write into `out` the largest magnitude in each block and the `reach_blocks` on either side.

    `maxima` is zero-padded scratch space for the maxima of one row's blocks, and `widened` for that row's result.
    """
    width, blocks = x.shape[1], out.shape[1]
    for r in range(x.shape[0]):
        for block in range(0, blocks, LANES):
            i, stop = r * width + block * block_samples, (r + 1) * width
            store(
                maxima,
                reach_blocks + block,
                _vector_maxima(x, i) if block_samples == LANES else _block_maxima(x, i, block_samples, stop),
            )
        for block in range(0, blocks, LANES):
            largest = load(maxima, block)
            for k in range(1, 2 * reach_blocks + 1):
                largest = maximum(largest, load(maxima, block + k))
            store(widened, block, largest)
        for block in range(blocks):
            out[r, block] = widened[block]


@jit.entry
def shannon(x: np.ndarray, scale: np.ndarray, block_samples: int, out: np.ndarray) -> None:
    """Write into `out` the Shannon energy of each sample, normalised by its block's scale."""
    width = x.shape[1]
    for r in range(x.shape[0]):
        for block in range(scale.shape[1]):
            gain = splat(1 / max(scale[r, block], _TINY))
            for i in range(
                r * width + block * block_samples, r * width + min((block + 1) * block_samples, width), LANES
            ):
                normalised = load(x, i) * gain
                power = maximum(normalised * normalised, splat(_TINY))
                store(out, i, splat(0) - power * logarithm(power))


@jit.inner
def _moving_means(scratch: Workspace) -> None:
    """Write the moving means over `margin` samples of a workspace's two padded rows into its plain rows."""
    _moving_sum(scratch.padded_a, scratch, scratch.margin, 1 / scratch.margin, scratch.row_a)
    _moving_sum(scratch.padded_b, scratch, scratch.margin, 1 / scratch.margin, scratch.row_b)


@jit.entry
def guided(
    x: np.ndarray, scale: np.ndarray, block_samples: int, epsilon: float, scratch: Workspace, out: np.ndarray
) -> None:
    """Write the self-guided filter of every row into `out`; the window is as wide as the workspace's margin.

    The first pair of moving means gives each window's variance, and from it a gain and an intercept. The second pair
    averages those over the windows that contain a sample.
    """
    width = x.shape[1]
    margin, padded_a, padded_b, mean_a, mean_b, _ = scratch
    for r in range(x.shape[0]):
        copy_row(x, r, padded_a, margin, False)
        copy_row(x, r, padded_b, margin, True)
        _moving_means(scratch)
        for block in range(scale.shape[1]):
            regulariser = splat(max(epsilon * scale[r, block] ** 2, _TINY))
            for i in range(block * block_samples, min((block + 1) * block_samples, width), LANES):
                mean = load(mean_a, i)
                variance = maximum(load(mean_b, i) - mean * mean, splat(0))
                gain = variance / (variance + regulariser)  # Jain et al., eq. 33
                store(padded_a, margin + i, gain)
                store(padded_b, margin + i, mean - gain * mean)
        _moving_means(scratch)
        for i in range(0, width, LANES):
            store(out, r * width + i, load(mean_a, i) * load(x, r * width + i) + load(mean_b, i))  # eq. 34
