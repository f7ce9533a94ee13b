"""Turn stored samples into a trace on the CPU. `Backend` defines what `slope` and `level` compute."""

import math

import numpy as np

from gpuqrs.backends import gaps
from gpuqrs.backends.base import LANES, MISSING_INT16, StoredRows, dc_offset
from gpuqrs.backends.cpu import simd16
from gpuqrs.backends.cpu.simd8 import equal, load, magnitude, prefetch, reduce_max, store
from gpuqrs.kernels.cpu import jit
from gpuqrs.kernels.cpu.spans import as_span

_ALL_LANES = (1 << simd16.LANES) - 1
_PREFETCH_SAMPLES = 512  # how far ahead; the processor itself never fetches beyond the end of a page


@jit.inner
def _row_offset(row: np.ndarray, zero: float) -> float:
    """Return a row's `dc_offset`, or its first finite sample if that offset is not finite."""
    offset = dc_offset(as_span(row), zero, math.nan)
    for i in range(row.size):
        if math.isfinite(offset):
            break
        offset = float(row[i])
    return offset


@jit.inner
def _centred_sample(row: np.ndarray, i: int, offset: float) -> np.float32:
    """Return sample i less `offset` as float32, or NaN if it is missing."""
    return np.float32(math.nan if gaps.is_missing(as_span(row), i) else row[i] - offset)


@jit.inner
def _write_differences(row: np.ndarray, zero: float, slope: np.ndarray, suspect_starts: np.ndarray) -> int:
    """Write a row's first differences into `slope`, with zero next to a missing sample.

    Also list in `suspect_starts` the first index of each vector that may hold lost samples, and return their number.
    Such a vector has a non-finite step, or two steps in succession that are stuck at a zero value. The samples after
    the last whole vector are always listed.
    """
    offset, vector_end = 0.0 if row.itemsize == 2 else _row_offset(row, math.nan), row.size - row.size % simd16.LANES
    plain_zero, stored_zero = simd16.splat(-offset), simd16.splat(row.dtype.type(zero) - offset)
    previous, was_stuck, count = simd16.splat(_centred_sample(row, 0, offset)), 0, 0
    for i in range(0, vector_end, simd16.LANES):
        prefetch(row, i + _PREFETCH_SAMPLES)
        prefetch(row, i + _PREFETCH_SAMPLES + LANES)
        current = simd16.load_samples(row, i, offset)
        steps = current - simd16.delay_by_one(previous, current)
        finite_steps = simd16.finite_or_zero(steps)
        store(slope, i, finite_steps)
        is_stuck = equal(steps, simd16.splat(0)) & (equal(current, plain_zero) | equal(current, stored_zero))
        suspect_starts[count] = i
        count += (is_stuck & (is_stuck << 1 | was_stuck) | equal(steps, finite_steps) ^ _ALL_LANES) != 0
        previous, was_stuck = current, is_stuck >> simd16.LANES - 1
    for i in range(vector_end, row.size):
        step = _centred_sample(row, i, offset) - _centred_sample(row, max(i - 1, 0), offset)
        slope[i] = step if math.isfinite(step) else np.float32(0)
    suspect_starts[count] = vector_end
    return count + 1


@jit.inner
def _bridge_gaps(row: np.ndarray, zero: float, max_samples: int, suspect_starts: np.ndarray, slope: np.ndarray) -> None:
    """Bridge each short lost run that the listed vectors touch, by writing a constant step into `slope`."""
    samples, i = as_span(row), 0
    for start in suspect_starts:
        i = max(i, start)
        while i < min(start + simd16.LANES, row.size):
            after = i + 1
            if gaps.may_be_lost(samples, i, zero):
                before = gaps.end_of_run(samples, i, -1, max_samples)
                after = gaps.end_of_run(samples, i, 1, max_samples)
                step = gaps.bridge_slope(samples, before, after, max_samples)
                for k in range(before + 1, after + 1 if math.isfinite(step) else 0):
                    slope[k] = step
            i = after


@jit.entry
def slope(
    data: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    zeros: np.ndarray,
    flatline_samples: int,
    suspect_starts: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write each stored row's first differences into `out`, with short gaps bridged and zeros after the row's end.

    `suspect_starts` is scratch space, with an entry for each vector of a row and one more.
    """
    for r in range(out.shape[0]):
        row, padding = data[starts[r] : starts[r] + lengths[r]], out[r, lengths[r] :]
        for i in range(padding.size):
            padding[i] = 0
        if row.size > 0:
            count = _write_differences(row, zeros[r], out[r], suspect_starts)
            _bridge_gaps(row, zeros[r], flatline_samples, suspect_starts[:count], out[r])


@jit.entry
def level(stored_rows: StoredRows, out: np.ndarray) -> None:
    """Write each stored row's samples less its offset into `out`, which starts as zeros; skip the missing ones."""
    for r in range(out.shape[0]):
        row = stored_rows.data[stored_rows.starts[r] : stored_rows.starts[r] + stored_rows.lengths[r]]
        offset = _row_offset(row, stored_rows.zeros[r])
        for i in range(row.size):
            value = np.float32(row[i] - offset)
            if math.isfinite(value) and not (row.itemsize == 2 and row[i] == MISSING_INT16):
                out[r, i] = value


@jit.inner
def _clear_row_jumps(slope: np.ndarray, flatline_samples: int) -> None:
    """Set to zero the step into and the step out of each run of at least `flatline_samples` zeros in one row."""
    # Probes that are `flatline_samples` apart cannot miss such a run, so no other samples need to be read.
    probe, pending = 0, -1
    while probe < slope.size:
        low, high = max(probe - LANES, 0), min(probe + 1, slope.size - LANES)
        before, after = reduce_max(magnitude(load(slope, low))), reduce_max(magnitude(load(slope, high)))
        if slope[probe] == 0 and (flatline_samples <= 2 * LANES or before == 0 or after == 0):
            start, stop = probe, probe
            while start > 0 and slope[start - 1] == 0:
                start -= 1
            while stop < slope.size and slope[stop] == 0:
                stop += 1
            if stop - start >= flatline_samples:
                # The jump after a run is cleared late, or it would lengthen the run that follows it.
                if pending >= 0:
                    slope[pending] = 0
                if start > 0:
                    slope[start - 1] = 0
                pending = stop if stop < slope.size else -1
            probe = stop
        probe += flatline_samples
    if pending >= 0:
        slope[pending] = 0


@jit.entry
def clear_jumps(slope: np.ndarray, flatline_samples: int) -> None:
    """Set to zero, in every row of first differences, the steps into and out of each flat stretch."""
    for r in range(slope.shape[0]):
        _clear_row_jumps(slope[r], flatline_samples)
