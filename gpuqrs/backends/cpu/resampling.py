"""Changing a trace's rate on the CPU."""

import functools
from collections.abc import Callable

import numpy as np

from gpuqrs.backends.base import LANES, PHASE_BITS, TILE, Resampler, empty_aligned, round_up_to_tile
from gpuqrs.backends.cpu import simd16
from gpuqrs.backends.cpu.simd8 import Vector, load, reduce_sums, splat, store
from gpuqrs.backends.cpu.traces import copy_part, copy_row, line_for
from gpuqrs.kernels.cpu import jit

_SPLIT_STEPS = (3, 4)  # from 360 Hz to the working rate, and from that to an envelope's
_STRETCH = 8 * TILE  # outputs whose inputs are split at once, and so stay in the nearest cache


@jit.inner
def _decimate(line: np.ndarray, table: np.ndarray, step: int, out: np.ndarray) -> None:
    for j in range(0, out.size, LANES):
        a = b = c = d = e = f = g = h = splat(0)
        for k in range(0, table.shape[1], LANES):
            taps, at = load(table, k), j * step + k
            a, b = a + taps * load(line, at), b + taps * load(line, at + step)
            c, d = c + taps * load(line, at + 2 * step), d + taps * load(line, at + 3 * step)
            e, f = e + taps * load(line, at + 4 * step), f + taps * load(line, at + 5 * step)
            g, h = g + taps * load(line, at + 6 * step), h + taps * load(line, at + 7 * step)
        store(out, j, reduce_sums((a, b, c, d, e, f, g, h)))


@jit.inner
def _dot(line: np.ndarray, table: np.ndarray, taps: int, position: int) -> Vector:
    at, phase = position >> 32, (position >> 32 - PHASE_BITS & (1 << PHASE_BITS) - 1) * taps
    products = load(line, at) * load(table, phase)
    for k in range(LANES, taps, LANES):
        products = products + load(line, at + k) * load(table, phase + k)
    return products


@jit.inner
def _interpolate(line: np.ndarray, table: np.ndarray, taps: int, step: int, out: np.ndarray) -> None:
    for j in range(0, out.size, LANES):
        p = j * step + (1 << 31 - PHASE_BITS)  # rounds to the nearest phase
        a, b = _dot(line, table, taps, p), _dot(line, table, taps, p + step)
        c, d = _dot(line, table, taps, p + 2 * step), _dot(line, table, taps, p + 3 * step)
        e, f = _dot(line, table, taps, p + 4 * step), _dot(line, table, taps, p + 5 * step)
        g, h = _dot(line, table, taps, p + 6 * step), _dot(line, table, taps, p + 7 * step)
        store(out, j, reduce_sums((a, b, c, d, e, f, g, h)))


@jit.entry
def decimate(
    table: np.ndarray, step: int, lead: int, square: bool, line: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    for r in range(x.shape[0]):
        copy_row(x, r, line, lead, square)
        _decimate(line, table, step >> 32, out[r])


@jit.entry
def interpolate(
    table: np.ndarray, step: int, lead: int, square: bool, line: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    taps = table.shape[1]
    for r in range(x.shape[0]):
        copy_row(x, r, line, lead, square)
        if taps == LANES:  # a constant length lets LLVM unroll the common cases
            _interpolate(line, table, LANES, step, out[r])
        elif taps == 2 * LANES:
            _interpolate(line, table, 2 * LANES, step, out[r])
        elif taps == 4 * LANES:
            _interpolate(line, table, 4 * LANES, step, out[r])
        else:
            _interpolate(line, table, taps, step, out[r])


@jit.inner
def _split(line: np.ndarray, start: int, step: int, count: int, phases: np.ndarray) -> None:
    """phases[p, j] = line[start + j * step + p], for one of `_SPLIT_STEPS`."""
    apart = phases.shape[1]
    for j in range(0, count, simd16.LANES):
        at = start + j * step
        if step == 3:
            store(phases, j, simd16.load_strided(line, at, 3, 0))
            store(phases, j + apart, simd16.load_strided(line, at, 3, 1))
            store(phases, j + 2 * apart, simd16.load_strided(line, at, 3, 2))
        else:
            store(phases, j, simd16.load_strided(line, at, 4, 0))
            store(phases, j + apart, simd16.load_strided(line, at, 4, 1))
            store(phases, j + 2 * apart, simd16.load_strided(line, at, 4, 2))
            store(phases, j + 3 * apart, simd16.load_strided(line, at, 4, 3))


@jit.entry
def decimate_by_phases(
    taps: np.ndarray,
    places: np.ndarray,
    phases: np.ndarray,
    lead: int,
    square: bool,
    line: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """With its samples dealt into phases, a line is filtered as by `convolve`."""
    step, (rows, length), width = phases.shape[0], x.shape, out.shape[1]
    for r in range(rows):
        for first in range(0, width, _STRETCH):
            count = min(_STRETCH, width - first)
            needed, start = count + phases.shape[1] - _STRETCH, first * step - lead
            source, source_start = x, r * length + start
            if square or start < 0 or start + needed * step > length:  # otherwise it is read where it lies
                copy_part(x, r * length, max(start, 0), min(start + needed * step, length), line, lead, square)
                source, source_start = line, lead + start
            _split(source, source_start, step, needed, phases)
            for j in range(0, count, TILE):
                a = b = c = d = simd16.splat(0)
                for k in range(taps.size):
                    tap, at = simd16.broadcast(taps, k), j + places[k]
                    a, b = a + tap * simd16.load(phases, at), b + tap * simd16.load(phases, at + 16)
                    c, d = c + tap * simd16.load(phases, at + 32), d + tap * simd16.load(phases, at + 48)
                for place, total in enumerate((a, b, c, d)):
                    store(out, r * width + first + j + place * simd16.LANES, total)


@functools.lru_cache(maxsize=64)
def _by_phase(table_row: bytes, step: int) -> tuple[np.ndarray, np.ndarray, int]:
    """A decimator's taps, where each starts among the phases, and the length of a phase."""
    every = np.frombuffer(table_row, np.float32)
    used, length = np.flatnonzero(every), _STRETCH + -(-every.size // (step * simd16.LANES)) * simd16.LANES
    return every[used], used % step * length + used // step, length


def prepare(rows: int, width: int, resampler: Resampler, square: bool) -> tuple[np.ndarray, Callable[..., None]]:
    """Room for the result, and a function that resamples some rows into some of that room."""
    step, table = resampler.fixed_step, resampler.table
    out = empty_aligned(rows, round_up_to_tile(width / resampler.step))
    beyond = max((out.shape[1] * step >> 32) - width, 0)
    line = line_for(width, resampler.lead, beyond + table.shape[1] + 2 * TILE)
    if resampler.step in _SPLIT_STEPS:
        taps, places, length = _by_phase(table[0].tobytes(), int(resampler.step))
        phases = empty_aligned(int(resampler.step), length)
        return out, functools.partial(decimate_by_phases, taps, places, phases, resampler.lead, square, line[None])
    return out, functools.partial(interpolate if step % 2**32 else decimate, table, step, resampler.lead, square, line)
