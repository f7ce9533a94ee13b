"""Kernels that turn stored samples into a trace. `Backend` defines what each computes."""

import math

import numpy as np

from gpuqrs.backends import gaps
from gpuqrs.backends.base import LANES, MISSING_INT16, StoredRows, dc_offset
from gpuqrs.backends.cpu import simd16
from gpuqrs.backends.cpu.simd8 import equal, load, magnitude, prefetch, reduce_max, store
from gpuqrs.kernels.cpu import jit
from gpuqrs.kernels.cpu.spans import as_span

_ALL_LANES = (1 << simd16.LANES) - 1
_AHEAD = 512  # samples; the processor itself never fetches beyond the end of a page


@jit.inner
def _offset(row: np.ndarray, zero: float) -> float:
    offset = dc_offset(as_span(row), zero, math.nan)
    for i in range(row.size):
        if math.isfinite(offset):
            break
        offset = float(row[i])
    return offset


@jit.inner
def _level_of(row: np.ndarray, i: int, offset: float) -> np.float32:
    return np.float32(math.nan if gaps.is_missing(as_span(row), i) else row[i] - offset)


@jit.inner
def _differences(row: np.ndarray, zero: float, slope: np.ndarray, suspects: np.ndarray) -> int:
    """Also lists where each vector starts that may hold lost samples, and gives their number."""
    offset, whole = 0.0 if row.itemsize == 2 else _offset(row, math.nan), row.size - row.size % simd16.LANES
    plain_zero, stored_zero = simd16.splat(-offset), simd16.splat(row.dtype.type(zero) - offset)
    before, was_stuck, count = simd16.splat(_level_of(row, 0, offset)), 0, 0
    for i in range(0, whole, simd16.LANES):
        prefetch(row, i + _AHEAD)
        prefetch(row, i + _AHEAD + LANES)
        now = simd16.load_samples(row, i, offset)
        steps = now - simd16.delay_by_one(before, now)
        finite = simd16.finite_or_zero(steps)
        store(slope, i, finite)
        is_stuck = equal(steps, simd16.splat(0)) & (equal(now, plain_zero) | equal(now, stored_zero))
        suspects[count] = i
        count += (is_stuck & (is_stuck << 1 | was_stuck) | equal(steps, finite) ^ _ALL_LANES) != 0
        before, was_stuck = now, is_stuck >> simd16.LANES - 1
    for i in range(whole, row.size):
        step = _level_of(row, i, offset) - _level_of(row, max(i - 1, 0), offset)
        slope[i] = step if math.isfinite(step) else np.float32(0)
    suspects[count] = whole
    return count + 1


@jit.inner
def _bridge_gaps(row: np.ndarray, zero: float, longest: int, suspects: np.ndarray, slope: np.ndarray) -> None:
    samples, i = as_span(row), 0
    for start in suspects:
        i = max(i, start)
        while i < min(start + simd16.LANES, row.size):
            after = i + 1
            if gaps.may_be_lost(samples, i, zero):
                before, after = gaps.end_of_run(samples, i, -1, longest), gaps.end_of_run(samples, i, 1, longest)
                step = gaps.bridge_slope(samples, before, after, longest)
                for k in range(before + 1, after + 1 if math.isfinite(step) else 0):
                    slope[k] = step
            i = after


@jit.entry
def slope(
    data: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    zeros: np.ndarray,
    flat: int,
    suspects: np.ndarray,
    out: np.ndarray,
) -> None:
    """`suspects` is scratch, with an entry for each vector of a row and one more."""
    for r in range(out.shape[0]):
        row, beyond = data[starts[r] : starts[r] + lengths[r]], out[r, lengths[r] :]
        for i in range(beyond.size):
            beyond[i] = 0
        if row.size > 0:
            count = _differences(row, zeros[r], out[r], suspects)
            _bridge_gaps(row, zeros[r], flat, suspects[:count], out[r])


@jit.entry
def level(cut: StoredRows, out: np.ndarray) -> None:
    for r in range(out.shape[0]):
        row = cut.data[cut.starts[r] : cut.starts[r] + cut.lengths[r]]
        offset = _offset(row, cut.zeros[r])
        for i in range(row.size):
            value = np.float32(row[i] - offset)
            if math.isfinite(value) and not (row.itemsize == 2 and row[i] == MISSING_INT16):
                out[r, i] = value


@jit.inner
def _clear_jumps(d: np.ndarray, flat: int) -> None:
    # A run of `flat` zeros holds a multiple of `flat`, so only those places need a look.
    probe, pending = 0, -1
    while probe < d.size:
        low, high = max(probe - LANES, 0), min(probe + 1, d.size - LANES)
        before, after = reduce_max(magnitude(load(d, low))), reduce_max(magnitude(load(d, high)))
        if d[probe] == 0 and (flat <= 2 * LANES or before == 0 or after == 0):
            start, stop = probe, probe
            while start > 0 and d[start - 1] == 0:
                start -= 1
            while stop < d.size and d[stop] == 0:
                stop += 1
            if stop - start >= flat:
                # The jump after a run is cleared late, or it would lengthen the run that follows it.
                if pending >= 0:
                    d[pending] = 0
                if start > 0:
                    d[start - 1] = 0
                pending = stop if stop < d.size else -1
            probe = stop
        probe += flat
    if pending >= 0:
        d[pending] = 0


@jit.entry
def clear_jumps(slope: np.ndarray, flat: int) -> None:
    for r in range(slope.shape[0]):
        _clear_jumps(slope[r], flat)
