"""Resample a trace on the CPU, by whichever of three methods suits the resampler's step.

`padded` is scratch space for one row between zeros, in which the row starts at index `lookback`. A `fixed_step` or a
`position` has 32 fractional bits.
"""

import functools
from collections.abc import Callable

import numpy as np

from gpuqrs.backends.base import LANES, PHASE_BITS, TILE, Resampler, empty_aligned, round_up_to_tile
from gpuqrs.backends.cpu import simd16
from gpuqrs.backends.cpu.simd8 import Vector, load, reduce_sums, splat, store
from gpuqrs.backends.cpu.traces import copy_part, copy_row, padded_row_buffer
from gpuqrs.kernels.cpu import jit

_POLYPHASE_STEPS = (3, 4)  # from 360 Hz to the working rate, and from that to an envelope's
_CHUNK_OUTPUTS = 8 * TILE  # their inputs are deinterleaved at once, and stay in the L1 cache


@jit.inner
def _decimate_row(padded: np.ndarray, table: np.ndarray, step: int, out: np.ndarray) -> None:
    """Filter one padded row with the first phase of `table`, computing an output for every `step` samples."""
    for j in range(0, out.size, LANES):
        sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = sum6 = sum7 = splat(0)
        for k in range(0, table.shape[1], LANES):
            taps, index = load(table, k), j * step + k
            sum0, sum1 = sum0 + taps * load(padded, index), sum1 + taps * load(padded, index + step)
            sum2, sum3 = sum2 + taps * load(padded, index + 2 * step), sum3 + taps * load(padded, index + 3 * step)
            sum4, sum5 = sum4 + taps * load(padded, index + 4 * step), sum5 + taps * load(padded, index + 5 * step)
            sum6, sum7 = sum6 + taps * load(padded, index + 6 * step), sum7 + taps * load(padded, index + 7 * step)
        store(out, j, reduce_sums((sum0, sum1, sum2, sum3, sum4, sum5, sum6, sum7)))


@jit.inner
def _partial_products(padded: np.ndarray, table: np.ndarray, tap_count: int, position: int) -> Vector:
    """Return a vector whose lanes add up to the resampler's output at `position`."""
    index, phase_start = position >> 32, (position >> 32 - PHASE_BITS & (1 << PHASE_BITS) - 1) * tap_count
    products = load(padded, index) * load(table, phase_start)
    for k in range(LANES, tap_count, LANES):
        products = products + load(padded, index + k) * load(table, phase_start + k)
    return products


@jit.inner
def _interpolate_row(padded: np.ndarray, table: np.ndarray, tap_count: int, fixed_step: int, out: np.ndarray) -> None:
    """Resample one padded row, choosing the nearest phase of `table` for each output."""
    for j in range(0, out.size, LANES):
        position = j * fixed_step + (1 << 31 - PHASE_BITS)  # rounds to the nearest phase
        sum0 = _partial_products(padded, table, tap_count, position)
        sum1 = _partial_products(padded, table, tap_count, position + fixed_step)
        sum2 = _partial_products(padded, table, tap_count, position + 2 * fixed_step)
        sum3 = _partial_products(padded, table, tap_count, position + 3 * fixed_step)
        sum4 = _partial_products(padded, table, tap_count, position + 4 * fixed_step)
        sum5 = _partial_products(padded, table, tap_count, position + 5 * fixed_step)
        sum6 = _partial_products(padded, table, tap_count, position + 6 * fixed_step)
        sum7 = _partial_products(padded, table, tap_count, position + 7 * fixed_step)
        store(out, j, reduce_sums((sum0, sum1, sum2, sum3, sum4, sum5, sum6, sum7)))


@jit.entry
def decimate(
    table: np.ndarray, fixed_step: int, lookback: int, square: bool, padded: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Resample every row of `x`, or its square, into `out` by a whole-number step."""
    for r in range(x.shape[0]):
        copy_row(x, r, padded, lookback, square)
        _decimate_row(padded, table, fixed_step >> 32, out[r])


@jit.entry
def interpolate(
    table: np.ndarray, fixed_step: int, lookback: int, square: bool, padded: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Resample every row of `x`, or its square, into `out` by a fractional step."""
    tap_count = table.shape[1]
    for r in range(x.shape[0]):
        copy_row(x, r, padded, lookback, square)
        if tap_count == LANES:  # a constant length lets LLVM unroll the common cases
            _interpolate_row(padded, table, LANES, fixed_step, out[r])
        elif tap_count == 2 * LANES:
            _interpolate_row(padded, table, 2 * LANES, fixed_step, out[r])
        elif tap_count == 4 * LANES:
            _interpolate_row(padded, table, 4 * LANES, fixed_step, out[r])
        else:
            _interpolate_row(padded, table, tap_count, fixed_step, out[r])


@jit.inner
def _deinterleave(source: np.ndarray, start: int, step: int, count: int, phases: np.ndarray) -> None:
    """Deinterleave samples so that phases[p, j] = source[start + j * step + p], for one of `_POLYPHASE_STEPS`."""
    phase_length = phases.shape[1]
    for j in range(0, count, simd16.LANES):
        index = start + j * step
        if step == 3:
            store(phases, j, simd16.load_strided(source, index, 3, 0))
            store(phases, j + phase_length, simd16.load_strided(source, index, 3, 1))
            store(phases, j + 2 * phase_length, simd16.load_strided(source, index, 3, 2))
        else:
            store(phases, j, simd16.load_strided(source, index, 4, 0))
            store(phases, j + phase_length, simd16.load_strided(source, index, 4, 1))
            store(phases, j + 2 * phase_length, simd16.load_strided(source, index, 4, 2))
            store(phases, j + 3 * phase_length, simd16.load_strided(source, index, 4, 3))


@jit.entry
def decimate_by_phases(
    taps: np.ndarray,
    tap_offsets: np.ndarray,
    phases: np.ndarray,
    lookback: int,
    square: bool,
    padded: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """Decimate every row of `x`, or its square, into `out` by polyphase decomposition.

    Each chunk of a row is deinterleaved into the scratch array `phases`. Consecutive outputs then read consecutive
    items, as in `traces.convolve`. `taps` and `tap_offsets` come from `_polyphase_taps`.
    """
    step, (rows, length), width = phases.shape[0], x.shape, out.shape[1]
    for r in range(rows):
        for first in range(0, width, _CHUNK_OUTPUTS):
            count = min(_CHUNK_OUTPUTS, width - first)
            needed, start = count + phases.shape[1] - _CHUNK_OUTPUTS, first * step - lookback
            source, source_start = x, r * length + start
            if square or start < 0 or start + needed * step > length:  # otherwise read it in place
                copy_part(x, r * length, max(start, 0), min(start + needed * step, length), padded, lookback, square)
                source, source_start = padded, lookback + start
            _deinterleave(source, source_start, step, needed, phases)
            for j in range(0, count, TILE):
                sum0 = sum1 = sum2 = sum3 = simd16.splat(0)
                for k in range(taps.size):
                    tap, index = simd16.broadcast(taps, k), j + tap_offsets[k]
                    sum0 = sum0 + tap * simd16.load(phases, index)
                    sum1 = sum1 + tap * simd16.load(phases, index + 16)
                    sum2 = sum2 + tap * simd16.load(phases, index + 32)
                    sum3 = sum3 + tap * simd16.load(phases, index + 48)
                for vector, total in enumerate((sum0, sum1, sum2, sum3)):
                    store(out, r * width + first + j + vector * simd16.LANES, total)


@functools.lru_cache(maxsize=64)
def _polyphase_taps(table_row: bytes, step: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Return a decimator's nonzero taps, the flat index in the phases at which each starts, and a phase's length."""
    all_taps = np.frombuffer(table_row, np.float32)
    nonzero = np.flatnonzero(all_taps)
    phase_length = _CHUNK_OUTPUTS + -(-all_taps.size // (step * simd16.LANES)) * simd16.LANES
    return all_taps[nonzero], nonzero % step * phase_length + nonzero // step, phase_length


def prepare(rows: int, width: int, resampler: Resampler, square: bool) -> tuple[np.ndarray, Callable[..., None]]:
    """Allocate the resampled trace, and return it with a function `resample(x, out)` that fills some of its rows."""
    fixed_step, table = resampler.fixed_step, resampler.table
    out = empty_aligned(rows, round_up_to_tile(width / resampler.step))
    lookback = resampler.lookback_samples
    overhang = max((out.shape[1] * fixed_step >> 32) - width, 0)
    padded = padded_row_buffer(width, lookback, overhang + table.shape[1] + 2 * TILE)
    if resampler.step in _POLYPHASE_STEPS:
        taps, tap_offsets, phase_length = _polyphase_taps(table[0].tobytes(), int(resampler.step))
        phases = empty_aligned(int(resampler.step), phase_length)
        return out, functools.partial(decimate_by_phases, taps, tap_offsets, phases, lookback, square, padded[None])
    method = interpolate if fixed_step % 2**32 else decimate
    return out, functools.partial(method, table, fixed_step, lookback, square, padded)
